"""The solver's findings in words: why a procedure is not identified, and which columns it dropped."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxiv.core.estimators.procedures import PROCEDURES
from jaxiv.core.numerics.status import Status
from jaxiv.core.variances.covariance import MissingSE
from jaxiv.errors import quoted
from jaxiv.execution.samples import TableSample
from jaxiv.pipeline.estimation import ModelContext, Solution

F_FOR_MANY = 20  # the first-stage F below which many instruments bias 2SLS

_NEARLY_COLLINEAR = 1e-12  # of a column's variance; other programs drop a column that has less than this left
_SINGULAR = {
    Status.TOO_MANY_INSTRUMENTS: (
        "it needs more {unit}s than instruments, and there are {count} for {instruments} instruments"
    ),
    Status.EXACT_FIT: "the regression fits exactly",
    Status.NOT_POSITIVE_DEFINITE: "the {kind.name} covariance{kind.formula} is not positive definite; {kind.remedy}",
    Status.SINGULAR_COVARIANCE: "the robust covariance is singular, as when an instrument varies in too few {unit}s",
    Status.CONFINED_INSTRUMENTS: (
        "each instrument lies within about one {unit}, over which its residuals cancel, so robust statistics cannot "
        "tell strong instruments from noise"
    ),
}


class _Cause(NamedTuple):
    """Why a column has no variation of its own."""

    text: str
    is_collinear: bool = False  # it varies, but only as other columns do
    is_in_clusters: bool = False  # it is constant within the clusters


_ByCause = dict[_Cause, list[str]]


def column_names(context: ModelContext, sample: TableSample) -> list[str]:
    """Return a name for each of the sample's columns. Those that stand for effects have an empty one."""
    terms = context.terms
    return [*terms.outcomes, *terms.treatments, *terms.instruments, *[""] * sample.layout.controls, *terms.covariates]


def _original_spread(sample: TableSample, *, within: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum of squares of each of the user's columns, and whether that is nothing but rounding."""
    inverse = np.linalg.inv(sample.coordinates)
    spread = np.sum(inverse * (sample.gram(within) @ inverse), axis=0)
    return spread, spread <= sample.rounding_ss @ inverse**2


def _causes(solution: Solution, others: str) -> list[_Cause]:
    """Say of each column why it has no variation of its own, in case it has none."""
    context = solution.context
    within = PROCEDURES[solution.name].within
    _, constant = _original_spread(solution.sample, within=False)
    _, flat = _original_spread(solution.sample, within=solution.procedure.within)
    cluster = context.clustering.names[0] if context.clustering.names else ""
    if set(context.effects) - {cluster} or (within and not context.clustering.one_way):
        effects = dict.fromkeys([cluster, *context.effects] if within else context.effects)
        absorbed = _Cause(f"constant or absorbed by the fixed effects ({', '.join(effects)})")
        collinear = _Cause(f"collinear with {others} and the fixed effects", is_collinear=True)
        return [absorbed if is_flat else collinear for is_flat in flat]

    in_clusters = _Cause(f"constant within every cluster of {cluster!r}", is_in_clusters=True)
    overall = in_clusters if context.effects and not within else _Cause("constant")
    collinear = _Cause(f"collinear with {others}", is_collinear=True)
    causes = [in_clusters if is_flat else collinear for is_flat in flat]
    return [overall if is_constant else cause for is_constant, cause in zip(constant, causes, strict=True)]


def _by_cause(solution: Solution, columns: Iterable[int], others: str) -> _ByCause:
    """Group the names of these columns by their cause. `others` is what they may be collinear with."""
    names = column_names(solution.context, solution.sample)
    causes = _causes(solution, others)
    groups: _ByCause = {}
    for column in columns:
        if names[column]:
            groups.setdefault(causes[column], []).append(names[column])
    return groups


def _sentence(noun: str, groups: _ByCause) -> str:
    clauses = []
    for cause, names in groups.items():
        subject = f"{noun}s {quoted(names)} are" if len(names) > 1 else f"{noun} {quoted(names)} is"
        clauses.append(f"the {subject} {cause.text}")
    return "; ".join(clauses)


def why_singular(status: int, context: ModelContext, instruments: int) -> str | None:
    """Say why a covariance of the instruments' moments cannot be inverted, or return None if it can."""
    if not status:
        return None
    clustering = context.clustering
    return _SINGULAR[Status(status)].format(
        unit=clustering.unit, count=clustering.count, instruments=instruments, kind=clustering.dependence
    )


def many_instruments_warning(statistic: str, better: str) -> str:
    return (
        f"With many instruments and {statistic} below {F_FOR_MANY}, 2SLS is biased towards OLS. "
        f'Use estimator="{better}".'
    )


def explain_missing_se(
    context: ModelContext, terms: Sequence[str], missing_se: np.ndarray, lost: np.ndarray | None
) -> list[str]:
    """Say why these terms have no standard error. `lost` says which clusters each of them cannot do without."""

    def terms_with(reason: MissingSE) -> str:
        return quoted(term for term, own in zip(terms, missing_se, strict=True) if own == reason)

    unit = context.clustering.unit
    kind = context.clustering.dependence
    notes = []
    if negative := terms_with(MissingSE.NEGATIVE):
        notes.append(
            f"No standard error for {negative}: the {kind.name} variance{kind.formula} is negative, which happens "
            f"with {kind.negative_with}. {kind.remedy.capitalize()}."
        )
    if zero := terms_with(MissingSE.ZERO):
        notes.append(
            f"No standard error for {zero}: every {unit}'s score is zero, because the model fits exactly or too few "
            f"{unit}s identify the coefficient."
        )
    if terms_with(MissingSE.UNDEFINED):
        notes.append(f"The {kind.name} variance gives no standard error but the treatment's.")
    if lost is not None and (needy := terms_with(MissingSE.LOST)):
        essential = np.flatnonzero(lost[:, missing_se == MissingSE.LOST].any(axis=1))
        labels = context.clustering.labels[essential].tolist()
        notes.append(
            f"No {context.choice.vcov} standard error for {needy}: not identified once the {unit} "
            f"{quoted(labels, most=3)} {'is' if len(labels) == 1 else '(any one) is'} left out."
        )
    return notes


def explain_lost_instrument(context: ModelContext, lost: np.ndarray) -> str:
    """Say why UJIVE fails, given the codes of the clusters that the others cannot predict."""
    unit = context.clustering.unit
    labels = quoted(context.clustering.labels[lost].tolist(), most=3)
    which = f"the {unit} {labels}" if len(lost) == 1 else f"any of the {unit}s {labels}"
    remedy = ", cluster by something that the instruments cross," if context.clustering.names else ","
    return (
        f"{context.choice.estimator_row.label} predicts the treatment in each {unit} from the other {unit}s, "
        f"but leaving out {which} loses an instrument, as when all of an examiner's cases are in one "
        f"{unit}. Drop such cases{remedy} or use LIML."
    )


def _why_unidentified(solution: Solution, status: Status) -> tuple[str, _ByCause]:
    """Return the reason, and the columns that it names."""
    layout = solution.sample.layout
    terms = solution.context.terms
    treatments = quoted(terms.treatments)
    absorbed = solution.context.absorbed_instrument
    if status == Status.NO_TREATMENT_VARIATION:
        groups = _by_cause(solution, layout.columns_of(layout.d), "the covariates")
        flat = {cause: names for cause, names in groups.items() if not cause.is_collinear}
        if flat or layout.treatments == 1:
            return _sentence("treatment", flat or groups), flat
        return f"one of the treatments {treatments} is collinear with the covariates", {}
    if absorbed is not None:
        reason = (
            f"given the covariates and effects, {absorbed.factor.name} does not move the treatments, or does not move "
            "them separately. Effects that are as fine as its levels leave it nothing to explain"
        )
        return reason, {}
    if solution.procedure.ols:
        return f"the treatments {treatments} are collinear with one another", {}
    if status == Status.NO_INSTRUMENT_VARIATION:
        lost = np.flatnonzero(layout.mask(layout.z) & ~solution.fitted.factor.kept)
        others = "the covariates" if layout.instruments == 1 else "the covariates or other instruments"
        groups = _by_cause(solution, lost, others)
        reason = _sentence("instrument", groups)
        if len(lost) < layout.instruments:
            reason += ", which leaves fewer instruments than treatments"
        return reason, groups
    instruments = quoted(terms.instruments)
    if layout.treatments == 1:
        return f"the first stage is zero: {treatments} does not move with {instruments}", {}
    reason = f"they are collinear, or {instruments} do not move them separately"
    return f"the first stage is zero for a combination of {treatments}: {reason}", {}


def _is_slope_by_level(term: str) -> bool:
    return ":" in term and "[" in term


def explain_failure(solution: Solution) -> str | None:
    """Say why a procedure has no estimate, or return None if it has one."""
    context = solution.context
    sample = solution.sample
    status = Status(int(solution.fitted.status))
    if status == Status.SUCCESS:
        if solution.terms:
            return None
        advice = "Add one that varies within the effects, or remove an effect."
        return " ".join(["No regressor is left to estimate.", *dropped_columns(solution), advice])
    if status == Status.NOT_FINITE:
        names = column_names(context, sample)
        overflowed = np.flatnonzero(~np.isfinite(np.diagonal(sample.totals.pooled)))
        return (
            f"The weighted squares of {quoted(names[column] for column in overflowed)} overflow float64. "
            "Divide by a power of ten."
        )
    if status in _SINGULAR:
        reason = why_singular(status, context, int(solution.fitted.factor.kept[sample.layout.z].sum()))
        return (
            f"The weight of {context.choice.estimator_row.label} is undefined: {reason}. Use 2SLS or LIML, "
            "or fewer instruments."
        )
    reason, groups = _why_unidentified(solution, status)
    failure = f"{solution.name.removesuffix('-x').upper()} is not identified: {reason}."
    if sum(map(_is_slope_by_level, context.terms.treatments)) > 1:
        failure += " If a slope for every period is one too many, leave out a base period, as in i(t, x, ref=3)."
    is_2sfe = PROCEDURES[solution.name].within and not solution.procedure.ols
    if is_2sfe and any(cause.is_in_clusters for cause in groups):
        failure += " Canonical 2SLS, without the cluster effects, does not need variation within clusters."
    return failure


def dropped_columns(solution: Solution) -> list[str]:
    """Write notes on the covariates and instruments that a procedure left out, or kept by a narrow margin."""
    sample = solution.sample
    layout = sample.layout
    factor = solution.fitted.factor
    reported = np.ones(layout.columns, bool)
    if solution.context.absorbed_instrument is not None:  # the sample's instruments are none of the user's
        reported[layout.z] = False

    roles = []
    if solution.procedure.adjusted:
        roles.append(("covariate", layout.x, "earlier covariates"))
    if not solution.procedure.ols:
        roles.append(("instrument", layout.z, "the covariates or earlier instruments"))
    notes = []
    for noun, role, others in roles:
        lost = np.flatnonzero(layout.mask(role) & reported & ~factor.kept)
        groups = _by_cause(solution, lost, others) if len(lost) else {}
        for cause, names in groups.items():
            nouns = f"{noun}s" if len(names) > 1 else noun
            notes.append(f"Dropped the {nouns} {quoted(names, most=50)}: {cause.text}.")

    if sample.basis is not None:
        names = column_names(solution.context, sample)
        spread, _ = _original_spread(sample, within=solution.procedure.within)
        narrow = np.flatnonzero(reported & factor.kept & (factor.pivots < _NEARLY_COLLINEAR * spread))
        if len(narrow):
            notes.append(
                f"Kept {quoted(names[column] for column in narrow)}, though collinear with earlier columns to six "
                "digits or more. If the rest is rounding in the data, remove it from the formula."
            )
    return notes
