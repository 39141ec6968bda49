"""The choice between canonical 2SLS and 2SFE, by how the instrument was assigned (Table 2 and Theorem 2)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxiv.core.estimators.procedures import PROCEDURES
from jaxiv.core.inference.inversion import Intervals
from jaxiv.errors import JaxivError, check_choice, check_probability, quoted
from jaxiv.methods.anderson_rubin import JACKKNIFE, LABELS, ONE_EFFECT, condition_of, robust_tests
from jaxiv.methods.efficiency import efficiency
from jaxiv.methods.heterogeneity import compare_estimations, heterogeneity
from jaxiv.methods.jackknife import TWO_WAY, two_way_advice
from jaxiv.methods.leverage import cluster_warnings
from jaxiv.methods.partialling import has_controls, nonbinary_columns, sole_instrument, unabsorbed_sample
from jaxiv.methods.printable import Finding, describe_set, plain_set
from jaxiv.methods.randomization_notes import few_assigned_advice, skewness_warnings
from jaxiv.methods.warnings import strength_warnings
from jaxiv.pipeline.estimation import Estimation
from jaxiv.report.document import Bullets, Facts, Heading, Part
from jaxiv.report.values import format_percent, format_pvalue, format_set

ASSIGNMENTS = ("within", "equal")

_ROBUST = (
    "2SFE compares units within clusters, so it keeps its meaning when clusters differ in their share of the "
    "instrument and in their outcomes (Theorem 2). Canonical 2SLS in general does not, however precise it is."
)
_NO_TEST = (
    "The heterogeneity test does not choose: it often misses a bias that ruins the interval of canonical 2SLS. If "
    'every unit had the same chance of the instrument, pass assignment="equal", and precision decides.'
)
_EQUAL = (
    "Every unit had the same chance of the instrument, so both estimators average the clusters' effects even if "
    "clusters differ (Theorem 2), and precision decides. Shares that were drawn at random count as equal."
)
_ACROSS = (
    "Canonical 2SLS compares clusters with one another, so the instrument must be as good as random across them. "
    "Without 2SFE there is no test of that."
)
_COVARIATES = (
    "The paper takes the instrument to be independent of the covariates, which then serve precision alone. If it is "
    "valid only given the covariates or fixed effects, the reading as a LATE needs assumptions beyond the paper's."
)


@dataclass(frozen=True, repr=False)
class Recommendation(Finding):
    """The procedure that the design points to, as `Comparison.recommendation` returns it.

    Attributes:
        procedure: Its name, which is a key of the comparison.
        reasons: Why it was taken.
        interpretation: What it estimates.
        caveats: What the advice cannot promise.
        alpha: One less the level of the set.
        assignment: What was said of the design.
        interval: That procedure's confidence set, as a list of (low, high). None if it has none; a caveat says why.
        method: How the set was found.
        one_effect_interval: With several instruments, the jackknife Anderson-Rubin set, which holds if they all
            identify one effect. None if it is empty, the instrument was absorbed, or an effect has small levels.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
        >>> both = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster")
        >>> both[both.recommendation().procedure].coef().round(2).to_dict()
        {'d': 0.01}
    """

    procedure: str
    reasons: tuple[str, ...]
    interpretation: str
    caveats: tuple[str, ...]
    alpha: float
    assignment: str | None
    interval: Intervals | None
    method: str | None
    one_effect_interval: Intervals | None = None

    def _record(self) -> dict[str, Any]:
        sets = {"interval": self.interval, "one_effect_interval": self.one_effect_interval}
        return super()._record() | {key: None if ends is None else plain_set(ends) for key, ends in sets.items()}

    def _parts(self) -> list[Part]:
        kind = "with cluster fixed effects" if "fe" in self.procedure else "canonical two-stage least squares"
        parts: list[Part] = [f"Recommended: {self.procedure} ({kind}). {self.interpretation}"]
        if self.interval is not None:
            label, shown = describe_set(self.interval, self.alpha)
            facts = [(label, f"{shown}, by the {self.method} test")]
            if self.one_effect_interval is not None:
                shown = format_set(self.one_effect_interval)
                facts.append(("Or", f"{shown}, by the {JACKKNIFE} test, {ONE_EFFECT}"))
            parts.append(Facts(facts))
        parts += [Heading("Why"), Bullets(self.reasons)]
        if self.caveats:
            parts += [Heading("Bear in mind"), Bullets(self.caveats)]
        return parts


class _Advice(NamedTuple):
    estimation: Estimation
    reasons: list[str]
    caveats: list[str]


def _rejection(pooled: Estimation, within: Estimation, alpha: float) -> list[str]:
    try:
        test = heterogeneity(pooled, within, "jackknife")
    except JaxivError:
        test = compare_estimations(pooled, within)
    if not test.pvalue < alpha:  # it may be NaN
        return []
    return [
        f"The {test.method} heterogeneity test rejects at the {format_percent(alpha)} level (p-value "
        f"{format_pvalue(test.pvalue)}). Either the two estimators weight unequal effects differently, or the chances "
        f"of the instrument were not equal, and then only {within.name} is valid. Check the design."
    ]


def _by_precision(estimations: Mapping[str, Estimation], pooled: Estimation, within: Estimation) -> _Advice:
    try:
        theorem = efficiency(estimations, pooled, within)
    except JaxivError:
        reason = (
            f"Theorem 1 predicts no precision for this model, so {pooled.name}, which uses all the variation, stays."
        )
        return _Advice(pooled, [_EQUAL, reason], [])
    reasons = [
        _EQUAL,
        f"{theorem._verdict()} The variance of {pooled.name} is predicted to be {theorem.predicted_ratio:.2f} times "
        f"that of {within.name} (Theorem 1). The standard errors do not choose, since taking the smaller lowers "
        "coverage.",
    ]
    if theorem.cluster_covariates:
        reasons.append(
            f"Canonical 2SLS can gain from cluster-level covariates ({quoted(theorem.cluster_covariates)}), and 2SFE "
            f"cannot: they are predicted to multiply its variance by {theorem.predicted_adjustment:.2f} "
            "(Proposition 2). The comparison above includes that."
        )
    return _Advice(within if theorem.predicted_ratio > 1 else pooled, reasons, [])


def _choose(
    estimations: Mapping[str, Estimation], pooled: Estimation, within: Estimation, alpha: float, assignment: str | None
) -> _Advice:
    if within.failure is not None:
        if assignment == "within":
            raise JaxivError(
                f'assignment="within" says that the instrument is random within clusters, which calls for 2SFE. '
                f"{within.failure}"
            )
        return _Advice(pooled, [within.failure], [_ACROSS] if assignment is None else [])
    if assignment == "equal":
        return _by_precision(estimations, pooled, within)._replace(caveats=_rejection(pooled, within, alpha))
    if assignment == "within":
        return _Advice(within, [f"The instrument is random within clusters. {_ROBUST}"], [])
    return _Advice(within, [f"Nothing is stated of how the instrument was assigned. {_ROBUST}", _NO_TEST], [])


def _is_binary(pooled: Estimation, within: Estimation) -> bool | None:
    """Return whether there is one treatment and one instrument, both 0 or 1; or None if their values are lost."""
    try:
        columns = (1, sole_instrument(pooled, "recommendation"))
    except JaxivError:
        return False
    try:
        return not nonbinary_columns(pooled, unabsorbed_sample(pooled, within, "recommendation"), columns)
    except JaxivError:
        return None


def _interpretation(chosen: Estimation, binary: bool | None, assignment: str | None) -> str:
    within = PROCEDURES[chosen.name].within
    if binary is False:
        return (
            f"It estimates a linear IV coefficient from variation {'within' if within else 'within and between'} "
            "clusters. The paper's reading as a LATE is not offered: it is for one treatment and one instrument that "
            "are 0 or 1, clustered one way."
        )
    given = "With a valid instrument" if binary else "If the instrument is valid, and it and the treatment are 0 or 1,"
    if within:
        return (
            f"{given} it estimates an average of the clusters' LATEs, weighted by their compliers and by the variance "
            "of the instrument within them. reweighted() gives the LATE of all compliers."
        )
    if assignment == "equal":
        return f"{given} it weights the clusters' LATEs by their compliers, and so estimates the LATE of all compliers."
    return f"{given} it estimates the LATE, the average effect on compliers, if clusters are homogeneous."


class RecommendedSets(NamedTuple):
    """The confidence set to report of an IV estimation, and what to bear in mind of it or why there is none."""

    caveats: list[str]
    interval: Intervals | None = None
    method: str | None = None
    one_effect_interval: Intervals | None = None


def recommended_sets(estimation: Estimation, alpha: float) -> RecommendedSets:
    try:
        if two_way := two_way_advice(estimation, alpha, weak=bool(strength_warnings(estimation))):
            return RecommendedSets([], two_way, TWO_WAY)
    except JaxivError as error:
        return RecommendedSets([str(error)])
    tests, reasons = robust_tests(estimation, alpha)
    if not tests:
        return RecommendedSets(reasons)
    first, *others = tests
    caveats = list(first.notes)
    if condition_of(first):
        caveats.append(f"The set holds only {ONE_EFFECT}. {' '.join(reasons)}")
    return RecommendedSets(caveats, first.intervals, LABELS[first.method], others[0].intervals if others else None)


def _doubts(chosen: Estimation) -> list[str]:
    if strength_warnings(chosen):
        return ["The estimate may be biased by a weak first stage. The set allows for that, so report it."]
    if cluster_warnings(chosen).causes:
        doubt = "The usual interval is in doubt with these clusters. The set allows for that, so report it."
        return [doubt + few_assigned_advice(chosen)]
    return []


def recommendation(
    estimations: Mapping[str, Estimation],
    pooled: Estimation,
    within: Estimation,
    *,
    alpha: float,
    assignment: str | None,
) -> Recommendation:
    alpha = check_probability("alpha", alpha)
    if assignment is not None:
        assignment = check_choice("assignment", assignment, ASSIGNMENTS)
    chosen, reasons, caveats = _choose(estimations, pooled, within, alpha, assignment)
    sets = recommended_sets(chosen, alpha)
    further = list(sets.caveats)
    if sets.interval is None:
        further = [" ".join(["No interval is recommended.", *further])]
    elif sets.method != TWO_WAY:
        further += _doubts(chosen)
    further += skewness_warnings(chosen)
    binary = _is_binary(pooled, within)
    if binary is not False and has_controls(pooled.context):
        further.append(_COVARIATES)
    return Recommendation(
        procedure=chosen.name,
        reasons=tuple(reasons),
        interpretation=_interpretation(chosen, binary, assignment),
        caveats=(*caveats, *further),
        alpha=alpha,
        assignment=assignment,
        interval=sets.interval,
        method=sets.method,
        one_effect_interval=sets.one_effect_interval,
    )
