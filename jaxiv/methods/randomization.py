"""Randomisation inference for a fit whose instrument was assigned at random: its p-value, and its exact set."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxiv import tuning
from jaxiv.core.inference.inversion import Intervals
from jaxiv.core.inference.randomization import always_ties, is_extreme, pvalue, randomization_set, statistic
from jaxiv.core.numerics.namespace import concatenate
from jaxiv.core.numerics.padding import bucket, pad
from jaxiv.core.resampling.assignments import (
    EffectScale,
    Slopes,
    Units,
    log_assignments,
    numbered_assignments,
    slopes_of,
)
from jaxiv.errors import JaxivError, check_integer, check_probability, quoted, suggest
from jaxiv.execution.progress import progress_bar
from jaxiv.limits import MAX_DRAWS, MAX_SEED
from jaxiv.memory import require_memory
from jaxiv.methods.coefficients import default_terms, interval_labels
from jaxiv.methods.instruments import count_instruments
from jaxiv.methods.printable import Finding, bullets_if_any, check_null, describe_set, plain_set
from jaxiv.methods.stated_design import NAME, Columns, Experiment, own_assignments, stated_experiment
from jaxiv.pipeline.estimation import INTERCEPT, Estimation
from jaxiv.report.document import Facts, Part
from jaxiv.report.values import format_number, format_pvalue

_BYTES_PER_DRAW = 250  # its slopes, and its crossings while they are sorted
_TILES_PER_CALL = 16  # about a tenth of a second, which is what Ctrl-C loses
_TILES_ON_HOST = 16  # at once, since enumerating takes a step of Python for each unit
_FEW_IN_AN_ARM = 10  # units
_NARROW_GAP = 0.02  # of a set's length


@dataclass(frozen=True, eq=False, repr=False)
class Randomization(Finding):
    """The test that a treatment's effect is `null`, as `Fit.randomization` returns it.

    Nothing here depends on the fit's `vcov` or estimator.

    Attributes:
        procedure: The fit that it describes.
        term: The treatment.
        estimate: The effect at which the statistic is zero: 2SLS, with the strata among the effects.
        null, alpha, seed, unit, strata: As they were given.
        statistic: The robust t of the outcome less `null` times the treatment, on the instrument.
        pvalue: The share of assignments whose |t| is at least as large. The observed one is among them.
        least_pvalue: The share that tie with it under every effect, below which no p-value lies.
        intervals: The effects whose p-value exceeds `alpha`, as a list of (low, high), which may be infinite.
        draws: How many assignments were made.
        enumerated: Whether they are all there are, so that the seed plays no part.
        studentized_by: The column by which the statistic's variance is clustered; None for the row.
        notes: The warnings.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
        >>> fit = jaxiv.fit("y ~ 1 | cluster | d ~ z", data, "cluster")
        >>> fit.randomization(unit=None, strata="cluster", draws=199).pvalue > 0.05
        True
    """

    procedure: str
    term: str
    estimate: float
    null: float
    statistic: float
    pvalue: float
    least_pvalue: float
    alpha: float
    intervals: Intervals
    draws: int
    enumerated: bool
    seed: int | None
    unit: str | None
    strata: str | None
    studentized_by: str | None
    notes: list[str]
    _design: str
    _set_at: Callable[[float], Intervals]

    def confint(self, alpha: float | None = None) -> pd.DataFrame:
        """Return the effects whose p-value, on the same draws, exceeds `alpha`.

        Args:
            alpha: One less the level of the set; by default the test's own.

        Returns:
            A row for each piece of the set. The p-value steps up and down, so short pieces may lie near an end.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> fit = jaxiv.fit("y ~ 1 | cluster | d ~ z", data, "cluster")
            >>> list(fit.randomization(unit=None, strata="cluster", draws=199).confint(0.1))
            ['5%', '95%']
        """
        alpha = self.alpha if alpha is None else check_probability("alpha", alpha)
        intervals = self.intervals if alpha == self.alpha else self._set_at(alpha)
        index = pd.Index([self.term] * len(intervals), name="term")
        return pd.DataFrame(intervals, index=index, columns=interval_labels(alpha), dtype=float)

    def _record(self) -> dict[str, Any]:
        return super()._record() | {"intervals": plain_set(self.intervals)}

    def _parts(self) -> list[Part]:
        source = "as given" if self.seed is None else f"seed {self.seed}"
        shown = _without_narrow_gaps(self.intervals)
        label, text = describe_set(shown, self.alpha)
        facts = [
            ("Randomisation", f"{self.procedure}, studentised by {self.studentized_by or 'row'}"),
            ("Design", self._design),
            ("Estimate", format_number(self.estimate)),
            ("Null", f"effect of {self.term} = {self.null:g}"),
            ("Test", f"t = {self.statistic:.3f}, p-value {format_pvalue(self.pvalue)}"),
            (label, text if shown == self.intervals else f"{text}, but for narrow gaps that `intervals` has"),
            ("Draws", f"{self.draws:,}, {'every assignment' if self.enumerated else source}"),
        ]
        return [Facts(facts), *bullets_if_any(self.notes)]


def _without_narrow_gaps(intervals: Intervals) -> Intervals:
    """Join the pieces that the steps of the p-value part near an end, which would crowd a summary."""
    ends = [end for interval in intervals for end in interval if math.isfinite(end)]
    joined = intervals[:1]
    for low, high in intervals[1:]:
        if low - joined[-1][1] < _NARROW_GAP * (ends[-1] - ends[0]):
            low = joined.pop()[0]
        joined.append((low, high))
    return joined


@dataclass(frozen=True, eq=False)
class _Inversion:
    """The set as a function of alpha, in the user's units."""

    observed: Slopes
    drawn: Slopes
    enumerated: bool
    scale: EffectScale

    def __call__(self, alpha: float) -> Intervals:
        centre, unit = map(float, self.scale)
        intervals = randomization_set(self.observed, self.drawn, alpha, enumerated=self.enumerated)
        return [(centre + unit * low, centre + unit * high) for low, high in intervals]


def _tested_term(estimation: Estimation, term: str | None) -> str:
    estimation.require_identified()
    estimation.context.require_independent(NAME)
    estimation.context.require_columns(NAME)
    candidates = [name for name in default_terms(estimation) if name != INTERCEPT]
    if not candidates or (not estimation.procedure.ols and count_instruments(estimation) > 1):
        raise JaxivError(
            f"{NAME} needs one treatment and one instrument, or OLS with a slope; got {estimation.context.formula!r}. "
            "For several arms, fit each against the controls on those rows alone."
        )
    if term is None and len(candidates) > 1:
        raise JaxivError(f"Name the regressor that was assigned, with term= (--term): one of {quoted(candidates)}.")
    if term is not None and term not in candidates:
        raise JaxivError(f"term must be one of {quoted(candidates)}; got {term!r}.{suggest(term, candidates)}")
    return candidates[0] if term is None else term


def _listed_slopes(units: Units, listed: Callable[[np.ndarray], np.ndarray], count: int, show: bool | None) -> Slopes:
    """Return the slopes of assignments that the host lists by number. Part of a list is no sample, so Ctrl-C stops."""
    step = max(_TILES_ON_HOST * tuning.ASSIGNED_AT_ONCE // len(units.weight), 1)
    parts = []
    with progress_bar(count, unit="draws", show=show) as advance:
        for start in range(0, count, step):
            places = np.arange(start, min(start + step, count))
            parts.append(slopes_of(units, listed(places)))
            advance(len(places))
    return concatenate(parts)


def _padded(units: Units) -> Units:
    """Add units of weight zero, in a last stratum, so that experiments of about one size share their program."""
    size = bucket(len(units.weight), smallest=64)
    strata = bucket(len(units.stratum_weight), smallest=2)
    terms = size if units.cluster is None else bucket(len(units.stratum_leverage), smallest=64)
    return Units(
        instrument=pad(units.instrument, size),
        weight=pad(units.weight, size),
        totals=pad(units.totals, size),
        stratum=pad(units.stratum, size, strata - 1),
        stratum_weight=pad(units.stratum_weight, strata),
        cluster=None if units.cluster is None else pad(units.cluster, size),
        stratum_leverage=pad(units.stratum_leverage, terms),
    )


def _random_slopes(units: Units, draws: int, seed: int, progress: bool | None) -> Slopes:
    """Return the slopes of random assignments. There are fewer than `draws` after Ctrl-C."""
    from jaxiv.core.resampling.shuffling import shuffled_slopes, tile_size
    from jaxiv.execution.compiling import effort_for
    from jaxiv.execution.replications import replicate

    units = _padded(units)
    chunk = min(_TILES_PER_CALL * tile_size(units), tuning.DRAWS_AT_ONCE, bucket(draws))
    arrays = units, np.array(divmod(seed, 2**32), np.uint32)
    effort = effort_for(len(units.weight) * (draws // 32))
    options: dict[str, Any] = {"count": draws, "chunk": chunk, "effort": effort, "progress": progress}
    return replicate(shuffled_slopes, arrays, {}, unit="draws", **options).values


def _describe(experiment: Experiment) -> str:
    units = experiment.units
    kind = "rows" if experiment.unit is None else f"units by {experiment.unit}"
    strata = f"{units.stratum[-1] + 1:,} strata by {experiment.strata}" if experiment.strata else "one stratum"
    return f"{experiment.instrument} assigned to {len(units.weight):,} {kind}, in {strata}"


def _design_notes(estimation: Estimation, experiment: Experiment, term: str, estimate: float) -> list[str]:
    notes = []
    place = estimation.terms.index(term)
    fitted = estimation.coef[place]
    if experiment.strata and abs(estimate - fitted) > estimation.std_error[place] / 10:
        notes.append(
            f"The fit's estimate is {format_number(fitted)}, since it compares units between the strata too. "
            f"Add {experiment.strata} to its effects."
        )
    _, arms = np.unique(experiment.units.instrument, return_counts=True)
    if len(arms) == 2 and arms.min() < min(_FEW_IN_AN_ARM, arms.max() / 2):
        notes.append(
            f"One arm has only {arms.min()} of the {arms.sum():,} units. The test is exact for a constant effect. "
            "If those units are noisier than the rest, the set is too short and the jackknife's is safer."
        )
    return notes


def _set_notes(intervals: Intervals, least: float, alpha: float, remedy: str) -> list[str]:
    if least > alpha:
        return [f"No p-value can be below {least:.3g}, which exceeds alpha, so the set is the whole line. {remedy}"]
    if np.isinf(intervals).any():
        return ["The set is unbounded: these draws do not show that the instrument moves the treatment."]
    return []


def randomization(
    estimation: Estimation,
    unit: Columns,
    strata: Columns,
    draws: Any,
    seed: int,
    null: float,
    alpha: float,
    term: str | None,
    progress: bool | None,
) -> Randomization:
    null = check_null(null)
    seed = check_integer("seed", seed, 0, MAX_SEED)
    alpha = check_probability("alpha", alpha)
    is_count = draws is None or isinstance(draws, numbers.Number)
    if is_count:
        draws = check_integer("draws", draws, 1, MAX_DRAWS)
    term = _tested_term(estimation, term)
    experiment = stated_experiment(estimation, term, unit, strata)
    units = experiment.units

    possible = round(math.exp(min(log_assignments(units.instrument, units.stratum), math.log(2 * MAX_DRAWS))))
    enumerated = is_count and possible <= draws
    matrix = None if is_count else own_assignments(experiment, draws)
    asked = min(possible, draws) if matrix is None else matrix.shape[1]
    require_memory(_BYTES_PER_DRAW * asked, f"{asked:,} draws", "Use fewer.")
    if matrix is not None:
        drawn = _listed_slopes(units, lambda at: matrix[np.ix_(experiment.order, at)].astype(float), asked, progress)
    elif enumerated:
        drawn = _listed_slopes(units, lambda at: numbered_assignments(units, at), asked, progress)
    else:
        drawn = _random_slopes(units, asked, seed, progress)
    made = len(drawn.coef)

    observed = slopes_of(units, units.instrument[:, None])
    centre, size = map(float, experiment.scale)
    effect = np.array((null - centre) / size)
    outcome_slope, treatment_slope = observed.coef[0].tolist()
    estimate = centre + size * outcome_slope / treatment_slope if treatment_slope else math.nan
    set_at = _Inversion(observed, drawn, enumerated, experiment.scale)
    intervals = set_at(alpha)
    least = float(pvalue(always_ties(observed, drawn).sum(), made, enumerated=enumerated))
    if not observed.covariance.any():
        remedy = f"The instrument varies in too few of {experiment.studentized_by or 'the rows'} for a variance."
    elif enumerated:
        remedy = f"The design has only {made:,} assignments."
    else:
        remedy = "Use more draws."
    notes = _set_notes(intervals, least, alpha, remedy) + _design_notes(estimation, experiment, term, estimate)
    if made < asked:
        notes.append(f"Interrupted: these are the first {made:,} of {asked:,} draws.")
    return Randomization(
        procedure=estimation.name,
        term=term,
        estimate=estimate,
        null=null,
        statistic=float(statistic(observed, effect)),
        pvalue=float(pvalue(is_extreme(observed, drawn, effect.reshape(1, 1)).sum(), made, enumerated=enumerated)),
        least_pvalue=least,
        alpha=alpha,
        intervals=intervals,
        draws=made,
        enumerated=enumerated,
        seed=seed if is_count else None,
        unit=experiment.unit,
        strata=experiment.strata,
        studentized_by=experiment.studentized_by,
        notes=notes,
        _design=_describe(experiment),
        _set_at=set_at,
    )
