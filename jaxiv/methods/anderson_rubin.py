"""The Anderson-Rubin test and confidence set of a fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxiv.core.inference.anderson_rubin import (
    METHODS,
    AndersonRubinForm,
    AndersonRubinTest,
    JackknifeForm,
    anderson_rubin_form,
    anderson_rubin_test,
    evaluate_form,
    jackknife_form,
    jackknife_test,
)
from jaxiv.core.inference.inversion import Intervals, anderson_rubin_set, jackknife_set, nonnegative, score_set
from jaxiv.core.inference.regressions import Regressions, UnderTheNull
from jaxiv.core.inference.score import score_test
from jaxiv.errors import JaxivError, check_choice, check_probability, quoted
from jaxiv.methods.instruments import instruments_of, reason_for, regressions_of, require_instruments
from jaxiv.methods.printable import Finding, by_treatment, check_null, describe_set, plain_set
from jaxiv.methods.score import SCORE, SCORE_NAME, score_form_of
from jaxiv.methods.warnings import anderson_rubin_warnings, effect_warnings, has_several_instruments
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.replicating import with_explicit_effects
from jaxiv.report.document import Facts, Part
from jaxiv.report.values import format_number, format_pvalue

JACKKNIFE = "jackknife Anderson-Rubin"
ONE_EFFECT = "if all instruments identify one effect"
LABELS = {"score": SCORE, "jackknife": JACKKNIFE}

_NAME = "The Anderson-Rubin test"
_JACKKNIFE_NAME = f"The {JACKKNIFE} test"


@dataclass(frozen=True, eq=False, repr=False)
class AndersonRubin(Finding):
    """The test that the effects equal `null`, and the effects that it does not reject: see `Fit.anderson_rubin`.

    Attributes:
        procedure: The fit that it describes.
        null: The effect that was tested; a Series for several treatments.
        statistic: Under CR0 the Wald statistic, against chi-square(k) for k instruments. Under CR1, CR2 or CR3 it has
            the CR1 factor and is divided by k, against F(k, G - 1). The jackknife's is a squared t, against F(1,
            `df_denominator`), for one instrument, and is referred to chi-square(k) for more. The score test's is
            referred to F(treatments, G - 1).
        distribution: The reference, in words.
        pvalue: The p-value of the test.
        alpha: One less the level of the set.
        vcov: The variance that was used.
        method: Which form of the test it is.
        df_denominator: The denominator's degrees of freedom in F; infinite for a chi-square.
        notes: The warnings, and what an unbounded or empty set means.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
        >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
        >>> fit.anderson_rubin(null=1).pvalue > 0.05
        True
    """

    procedure: str
    null: float | pd.Series
    statistic: float
    distribution: str
    pvalue: float
    alpha: float
    vcov: str
    method: str
    df_denominator: float
    notes: list[str]
    _intervals: Intervals | None

    @property
    def intervals(self) -> Intervals:
        """The confidence set as ascending (low, high) pairs. Ends may be infinite, and the list may be empty."""
        if self._intervals is None:
            raise JaxivError(
                "With several treatments the Anderson-Rubin set is a joint region, not a list of intervals. Test a "
                "point of it with anderson_rubin(null=[...]).pvalue, giving an effect for each treatment."
            )
        return list(self._intervals)

    def _record(self) -> dict[str, Any]:
        return super()._record() | {"intervals": None if self._intervals is None else plain_set(self._intervals)}

    def _parts(self) -> list[Part]:
        null = ", ".join(f"{value:g}" for value in np.atleast_1d(self.null))
        facts = [
            ("Anderson-Rubin", f"{self.procedure}, {self.vcov}"),
            ("Null", f"effect = {null}"),
            ("Test", f"{self.distribution} = {format_number(self.statistic)}, p-value {format_pvalue(self.pvalue)}"),
        ]
        if self._intervals is not None:
            facts.append(describe_set(self._intervals, self.alpha))
        return [Facts(facts), *self.notes]


def _null_effects(null: Any, treatments: Sequence[str]) -> np.ndarray:
    """Read one number for all treatments, one for each in order, or a mapping from their names."""
    if isinstance(null, Mapping | pd.Series):
        named = dict(null.items())
        if set(named) != set(treatments):
            raise JaxivError(f"null must name the treatments {quoted(treatments)}; got {quoted(map(str, named))}.")
        null = [named[term] for term in treatments]
    if isinstance(null, np.ndarray):
        null = null.tolist()
    values = list(null) if isinstance(null, list | tuple) else [null] * len(treatments)
    if len(values) != len(treatments):
        raise JaxivError(f"null must have one effect for each of {quoted(treatments)}; got {len(values)} values.")
    return np.array([check_null(value) for value in values])


class _Answer(NamedTuple):
    test: AndersonRubinTest
    intervals: Intervals | None
    notes: list[str]
    vcov: str


def _shape_notes(intervals: Intervals, *, has_score_set: bool = True) -> list[str]:
    if not intervals:
        advice = ', and then method="score" gives a set for their average' if has_score_set else ""
        return [
            "Every effect is rejected: the instruments disagree with one another. One is invalid, or their compliers' "
            f"effects differ{advice}. See hansen_j()."
        ]
    if np.isinf(intervals).any():
        return ["The set is unbounded because the first stage is not significant at this level."]
    return []


def _require_defined(status: int, estimation: Estimation, name: str, advice: str = "") -> None:
    reason = reason_for(status, estimation)
    if reason:
        raise JaxivError(f"{name} is undefined: {reason}.{advice}")


def _is_indefinite_somewhere(regressions: Regressions, form: AndersonRubinForm) -> bool:
    if regressions.fits_exactly(regressions.residuals(regressions.endogenous[:, 1])):
        return False  # the covariance is then the same at every effect
    return nonnegative(form.covariance[:, form.kept][..., form.kept]) != [(-math.inf, math.inf)]


def _wald(estimation: Estimation, alpha: float, effects: np.ndarray) -> _Answer:
    regressions = regressions_of(estimation, _NAME)
    if regressions.sample.dependence.instrument_alone:
        regressions = UnderTheNull(regressions.sample, regressions.procedure, regressions.fitted, regressions.choice)
    intervals = None
    notes = []
    test = anderson_rubin_test(regressions, effects)
    crowded = regressions.count >= estimation.context.clustering.count
    dependence = estimation.context.clustering.dependence
    advice = ' Use method="jackknife".' if crowded and dependence.independent else ""
    if len(effects) > 1:
        _require_defined(test.status, estimation, _NAME, advice)
    else:
        form = anderson_rubin_form(regressions)
        _require_defined(form.status, estimation, _NAME, advice)
        intervals = anderson_rubin_set(form, alpha)
        notes = _shape_notes(intervals, has_score_set=dependence.independent)
        if not dependence.independent and _is_indefinite_somewhere(regressions, form):
            notes.append(
                f"At some effects the {dependence.name} covariance is not positive definite. They cannot be tested, "
                f"and are left out of the set. {dependence.remedy.capitalize()} to test them."
            )
    notes += anderson_rubin_warnings(estimation, int(regressions.count))
    return _Answer(test, intervals, notes, regressions.choice.auxiliary)


def _explicit_instruments(estimation: Estimation) -> Regressions:
    explicit = with_explicit_effects(estimation.expanded(_JACKKNIFE_NAME), _JACKKNIFE_NAME)
    return instruments_of(explicit, _JACKKNIFE_NAME)


def _jackknife_form(estimation: Estimation) -> JackknifeForm:
    """Return the jackknife test of every effect of a lone treatment."""
    form = jackknife_form(_explicit_instruments(estimation))
    _require_defined(form.status, estimation, _JACKKNIFE_NAME)
    return form


def _jackknife(estimation: Estimation, alpha: float, effects: np.ndarray) -> _Answer:
    if len(effects) > 1:
        test, essential = jackknife_test(_explicit_instruments(estimation), effects)
        intervals = None
        _require_defined(test.status, estimation, _JACKKNIFE_NAME)
    else:
        form = _jackknife_form(estimation)
        test = evaluate_form(form, effects[0])
        essential = form.terms.essential
        intervals = jackknife_set(form, alpha)
    unit = estimation.context.clustering.unit
    notes = []
    if essential:
        notes.append(
            f"No effect is rejected: leaving out one {unit} loses {'an' if test.df > 1 else 'the'} instrument, so the "
            f"error of that {unit} cannot be told from the effect."
        )
    elif intervals is not None:
        notes = _shape_notes(intervals)
    if test.df > 1 and effect_warnings(estimation):
        notes.append(
            f"With several instruments this test may reject too often where an effect is fitted to few {unit}s. "
            'Use method="score".'
        )
    return _Answer(test, intervals, notes, "jackknife")


def _score(estimation: Estimation, alpha: float, effects: np.ndarray) -> _Answer:
    form = score_form_of(estimation)
    test = score_test(form, effects)
    intervals = None
    notes = []
    if len(effects) > 1:
        _require_defined(test.status, estimation, SCORE_NAME)
    else:
        intervals = score_set(form, alpha)
        notes = _shape_notes(intervals)
    if form.factor > 1:
        notes.append(
            f"The effects or covariates are fitted to few {estimation.context.clustering.unit}s, and absorb part of "
            f"their errors. The test's variance is multiplied by {form.factor:.2f} for that."
        )
    return _Answer(test, intervals, notes, SCORE)


def anderson_rubin(estimation: Estimation, alpha: float, null: Any, method: str = "wald") -> AndersonRubin:
    require_instruments(estimation, _NAME)
    method = check_choice("method", method, METHODS)
    treatments = estimation.context.terms.treatments
    alpha = check_probability("alpha", alpha)
    effects = _null_effects(null, treatments)
    run = {"wald": _wald, "jackknife": _jackknife, "score": _score}[method]
    test, intervals, notes, vcov = run(estimation, alpha, effects)
    reason = reason_for(test.status, estimation)
    df = float(test.df_denominator)
    return AndersonRubin(
        procedure=estimation.name,
        null=by_treatment(effects, treatments),
        statistic=float(test.statistic),
        distribution=f"chi-square({test.df})" if math.isinf(df) else f"F({test.df}, {round(df, 1):.12g})",
        pvalue=float(test.pvalue),
        alpha=alpha,
        vcov=vcov,
        method=method,
        df_denominator=df,
        notes=[f"The test of this null is undefined: {reason}.", *notes] if reason else notes,
        _intervals=intervals,
    )


def robust_tests(estimation: Estimation, alpha: float, *, expand: bool = True) -> tuple[list[AndersonRubin], list[str]]:
    """Return the tests whose sets are to be reported, the most dependable first, and why any is missing.

    With several instruments the jackknife set needs them to identify one effect. It comes second, and not if it is
    empty, which only says that they do not. It is a last resort where an absorbed instrument would have to be expanded,
    or an effect has small levels, for which it does not allow.
    """
    context = estimation.context
    has_set = context.clustering.independent and len(context.terms.treatments) == 1
    methods = ["score", "jackknife"] if has_set and has_several_instruments(estimation) else ["jackknife"]
    is_absorbed = context.absorbed_instrument is not None
    tests: list[AndersonRubin] = []
    reasons = []
    for method in methods:
        if method == "jackknife" and is_absorbed and not expand:
            break
        if tests and (is_absorbed or effect_warnings(estimation)):
            break
        try:
            test = anderson_rubin(estimation, alpha, 0.0, method)
            if test.intervals:
                tests.append(test)
            else:
                reasons += test.notes
        except JaxivError as error:
            reasons.append(str(error))
    return tests, list(dict.fromkeys(reasons))


def condition_of(test: AndersonRubin) -> str | None:
    """Return what one of the `robust_tests` assumes. Several instruments give a chi-square."""
    return ONE_EFFECT if test.method == "jackknife" and math.isinf(test.df_denominator) else None
