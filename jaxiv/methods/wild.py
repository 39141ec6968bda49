"""The wild restricted efficient cluster bootstrap of a fit: its p-value, and its confidence set by inversion."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.core.inference.inversion import Intervals, between
from jaxiv.core.resampling.wild import (
    FARTHEST,
    SCHEMES,
    TAILS,
    WildScheme,
    WildSums,
    count_extreme,
    tail_pvalue,
    tile_size,
)
from jaxiv.core.variances.bias_reduced import bias_reduced
from jaxiv.errors import JaxivError, check_choice, check_integer, check_probability, quoted, suggest
from jaxiv.execution import replications
from jaxiv.execution.compiling import Effort
from jaxiv.execution.replications import replicate
from jaxiv.limits import MAX_DRAWS, MAX_SEED
from jaxiv.methods.coefficients import default_terms, interval_labels
from jaxiv.methods.leverage import cluster_warnings
from jaxiv.methods.printable import Finding, check_null, describe_set, plain_set
from jaxiv.methods.wild_sums import NAME, wild_sums
from jaxiv.pipeline.estimation import Estimation
from jaxiv.report.document import Facts, Part
from jaxiv.report.values import format_number, format_pvalue
from jaxiv.runtime import in_float64

_FEW_FOR_SIGNS = 10  # fewer clusters have so few patterns of signs that the steps of a p-value matter
_TILES_PER_CALL = 4
_UNBOUNDED = "The set is unbounded: the instrument may be irrelevant, or too few clusters inform the estimate."

# The values of t at which the search for the set starts: in steps of 5% up to 27, then of 30% up to ten million.
_HALF_GRID = np.sinh(np.r_[np.linspace(0, 4, 80, endpoint=False), np.linspace(4, 17, 48)])
_GRID = np.r_[-_HALF_GRID[:0:-1], _HALF_GRID]
_RESOLUTION = 1e-7  # of an end: in standard errors, or relative to its distance from the estimate if that is more


@dataclass(frozen=True, eq=False)
class _Test:
    """The bootstrap test as a function of the null, always on the same weights."""

    sums: WildSums
    scheme: WildScheme
    draws: int
    std_error: float  # CR0, in the units of `sums`, where the estimate is zero
    tails: str

    def __call__(self, distances: np.ndarray) -> np.ndarray:
        """Return the p-values of the nulls that lie so many standard errors above the estimate."""
        tile = tile_size(self.sums, len(distances))
        tiles = -(-self.draws // tile)
        settings = {"tile": tile, "tails": self.tails}
        arrays = self.sums, self.scheme, distances * self.std_error, -distances, np.int32(self.draws)
        counts, finished = replicate(
            count_extreme, arrays, settings, count=tiles, chunk=_TILES_PER_CALL, unit="tiles", effort=Effort.SOME
        )
        if finished < tiles:  # part of an enumeration is no sample of it, and a set needs the same draws throughout
            raise KeyboardInterrupt
        return np.asarray(tail_pvalue(counts.sum(axis=0) / self.draws))


def _invert(accepts: Callable[[np.ndarray], np.ndarray]) -> Intervals:
    """Find the set on which `accepts` holds. Each call has as many points as the grid, so that it compiles once."""
    inside = accepts(_GRID)
    changes = np.flatnonzero(inside[1:] != inside[:-1])
    accepted = _GRID[changes + ~inside[changes]]
    rejected = _GRID[changes + inside[changes]]
    while np.any(np.abs(rejected - accepted) > _RESOLUTION * np.maximum(np.abs(accepted), 1)):
        points = np.linspace(rejected, accepted, len(_GRID) // len(changes) + 2, axis=1)
        inner = points[:, 1:-1]
        verdicts = accepts(np.resize(inner, len(_GRID)))[: inner.size].reshape(inner.shape)
        # The p-value can cross the level several times in a short stretch. The outermost crossing is the end.
        first = 1 + np.argmax(np.column_stack([verdicts, np.ones(len(changes), bool)]), axis=1)
        ends = np.arange(len(changes))
        accepted = points[ends, first]
        rejected = points[ends, first - 1]
    return between(accepted.tolist(), unbounded_below=bool(inside[0]))


@dataclass(frozen=True, eq=False, repr=False)
class WildBootstrap(Finding):
    """The test that a coefficient equals `null`, as `Fit.wild_bootstrap` returns it.

    A small-sample factor would cancel, so nothing here depends on the fit's `vcov`.

    Attributes:
        procedure: The fit that it describes.
        term, estimate: The coefficient in question, and its estimate.
        null: The value that was tested.
        statistic: The CR0 t.
        pvalue: With symmetric tails, the share of draws whose |t| is strictly larger, as in Stata's boottest. With
            equal ones, twice the smaller of the shares whose t is at most and at least as large.
        draws: How many were made.
        enumerated: Whether they are all 2^G patterns of signs, so that the seed plays no part.
        scheme, tails, seed: As they were given.
        alpha: One less the level of `intervals`.
        notes: The warnings.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
        >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
        >>> wild = fit.wild_bootstrap(null=1, draws=199)
        >>> wild.pvalue > 0.05
        True
    """

    procedure: str
    term: str
    estimate: float
    null: float
    statistic: float
    pvalue: float
    draws: int
    enumerated: bool
    scheme: str
    tails: str
    seed: int
    alpha: float
    notes: list[str]
    _kind: str
    _std_error: float
    _test: _Test
    _sets: dict[float, Intervals] = field(default_factory=dict)

    def _intervals(self, alpha: float) -> Intervals:
        alpha = check_probability("alpha", alpha)
        if alpha not in self._sets:
            test = replace(self._test, sums=in_float64(replications.place)(self._test.sums))  # sent once for the search
            self._sets[alpha] = [
                (self.estimate + self._std_error * low, self.estimate + self._std_error * high)
                for low, high in _invert(lambda distances: test(distances) >= alpha)
            ]
        return self._sets[alpha]

    @property
    def intervals(self) -> Intervals:
        """The set at the level `alpha`, as a list of (low, high)."""
        return list(self._intervals(self.alpha))

    def confint(self, alpha: float | None = None) -> pd.DataFrame:
        """Return the values whose p-value, on the same weights, is at least `alpha`.

        Args:
            alpha: One less the level of the set; by default the test's own.

        Returns:
            A row for each piece of the set. There is usually one; with a weak instrument there may be several, and
                infinite ends.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> wild = fit.wild_bootstrap(null=1, draws=199)
            >>> wild.confint().shape
            (1, 2)
        """
        alpha = self.alpha if alpha is None else alpha
        intervals = self._intervals(alpha)
        index = pd.Index([self.term] * len(intervals), name="term")
        return pd.DataFrame(intervals, index=index, columns=interval_labels(alpha), dtype=float)

    def _record(self) -> dict[str, Any]:
        return super()._record() | {"intervals": plain_set(self.intervals)}

    def _parts(self) -> list[Part]:
        intervals = self._intervals(self.alpha)
        source = "every pattern of signs" if self.enumerated else f"{self.scheme.title()} weights, seed {self.seed}"
        pvalue = format_pvalue(self.pvalue) if self.pvalue else "0 (no draw is more extreme)"
        tails = "equal-tailed" if self.tails == "equal" else self.tails
        facts = [
            ("Wild bootstrap", f"{self.procedure}, {self._kind}"),
            ("Estimate", format_number(self.estimate)),
            ("Null", f"effect of {self.term} = {self.null:g}"),
            ("Test", f"t = {self.statistic:.3f}, {tails} p-value {pvalue}"),
            describe_set(intervals, self.alpha),
            ("Draws", f"{self.draws:,}, {source}"),
        ]
        parts: list[Part] = [Facts(facts), *self.notes]
        if np.isinf(intervals).any():
            parts.append(_UNBOUNDED)
        return parts


def _place_of(estimation: Estimation, term: object) -> int:
    """Return the place among the fit's terms of the one that is tested."""
    terms = estimation.terms
    treatments = estimation.context.terms.treatments
    estimator_row = estimation.context.choice.estimator_row
    if term is not None and term not in terms:
        raise JaxivError(f"term must be one of {quoted(terms)}; got {term!r}.{suggest(term, terms)}")
    if estimation.procedure.ols:
        candidates = default_terms(estimation)
        if term is None and len(candidates) > 1:
            raise JaxivError(f"{NAME} tests one coefficient. Name it with term= (--term): one of {quoted(candidates)}.")
        return terms.index(candidates[0] if term is None else term)
    if not estimator_row.is_2sls:
        remedy = "Fit by 2SLS" if estimator_row.in_rows else "Fit by 2SLS, or use bootstrap()"
        raise JaxivError(f"{NAME} refits 2SLS in each draw, and this fit is {estimator_row.label}. {remedy}.")
    better = "CR2" if estimation.context.clustering.names else "HC3"
    if len(treatments) > 1:
        raise JaxivError(
            f"{NAME} tests one treatment, and this model has {quoted(treatments)}. "
            f'Use vcov="{better}", or the joint test of anderson_rubin(null=[...], method="jackknife").'
        )
    if term not in (None, treatments[0]):
        raise JaxivError(
            f'{NAME} of an IV fit tests its treatment {treatments[0]!r}. For {term!r} use vcov="{better}".'
        )
    return estimation.treatments.start


def _scheme_notes(estimation: Estimation, place: int, patterns: float) -> list[str]:
    """Warn that Rademacher's weights give a coarse p-value, if they do."""
    count = estimation.context.clustering.count
    unit = estimation.context.clustering.unit
    if patterns < 2**_FEW_FOR_SIGNS:
        return [f'{count} {unit}s have only {patterns} patterns of signs, so p is coarse. Use scheme="webb".']
    (df,) = bias_reduced(estimation.sample, estimation.procedure, estimation.fitted, estimation.transform[[place]]).df
    note = f'The estimate rests on few {unit}s ({df:.1f} degrees of freedom), so p is coarse. Use scheme="webb".'
    return [note] if df < _FEW_FOR_SIGNS else []


def wild_bootstrap(
    estimation: Estimation,
    null: float,
    draws: int,
    seed: int,
    scheme: str,
    alpha: float,
    tails: str = "symmetric",
    term: str | None = None,
) -> WildBootstrap:
    null = check_null(null)
    scheme = check_choice("scheme", scheme, SCHEMES)
    tails = check_choice("tails", tails, TAILS)
    draws = check_integer("draws", draws, 1, MAX_DRAWS)
    seed = check_integer("seed", seed, 0, MAX_SEED)
    alpha = check_probability("alpha", alpha)
    clustering = estimation.context.clustering
    estimation.require_identified()
    estimation = estimation.expanded(NAME)
    estimation.context.require_independent(NAME)
    place = _place_of(estimation, term)
    term = estimation.terms[place]
    estimate = float(estimation.coef[place])
    std_error = float(np.linalg.norm(estimation.scores_of([place])))
    if std_error**2 <= estimation.rounding[place]:
        raise JaxivError(f"{NAME} needs a t statistic, and {term!r} has no standard error; see the notes.")

    patterns = 2**clustering.count if scheme == "rademacher" and clustering.count < 32 else math.inf
    enumerated = patterns <= draws
    draws = int(min(patterns, draws))
    notes = _scheme_notes(estimation, place, patterns) if scheme == "rademacher" else []
    if place in cluster_warnings(estimation).lone:
        notes.append(f"The estimate rests mostly on one {clustering.unit}, and then the test is unreliable.")

    sums, unit = wild_sums(estimation, place)
    weights = WildScheme._make((np.array(divmod(seed, 2**32), np.uint32), SCHEMES[scheme], np.array(enumerated)))
    test = _Test(sums, weights, draws, std_error / unit, tails)
    statistic = (estimate - null) / std_error
    return WildBootstrap(
        procedure=estimation.name,
        term=term,
        estimate=estimate,
        null=null,
        statistic=statistic,
        pvalue=test(np.clip([-statistic], -FARTHEST, FARTHEST)).item(),
        draws=draws,
        enumerated=enumerated,
        scheme=scheme,
        tails=tails,
        seed=seed,
        alpha=alpha,
        notes=notes,
        _kind=f"restricted{'' if estimation.procedure.ols else ' efficient'}, by {clustering.unit}",
        _std_error=std_error,
        _test=test,
    )
