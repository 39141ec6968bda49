"""The solver's findings in words: why a procedure is not identified, and which columns it dropped."""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxiv.core.estimators.two_stage import PROCEDURES, Fitted
from jaxiv.core.numerics.status import Status
from jaxiv.core.variances.covariance import MissingSE
from jaxiv.execution.samples import TableSample
from jaxiv.pipeline.estimation import ModelContext

_NEARLY_COLLINEAR = 1e-12  # of a column's variance; other programs drop a column that has less than this left
_SINGULAR = {
    Status.TOO_MANY_INSTRUMENTS: (
        "it needs more {unit}s than instruments, and there are {count} for {instruments} instruments"
    ),
    Status.EXACT_FIT: "the regression fits exactly",
    Status.NOT_POSITIVE_DEFINITE: (
        "the two-way covariance V(a) + V(b) - V(a and b) is not positive definite; cluster one way"
    ),
    Status.SINGULAR_COVARIANCE: "the robust covariance is singular, as when an instrument varies in too few {unit}s",
    Status.CONFINED_INSTRUMENTS: (
        "each instrument lies within about one {unit}, over which its residuals cancel, so robust statistics cannot "
        "tell strong instruments from noise"
    ),
}


def quoted(names: Iterable[str], most: int = 8) -> str:
    shown = [repr(name) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def column_names(context: ModelContext, sample: TableSample) -> list[str]:
    """A name for each of the sample's columns; those that stand for effects have an empty one."""
    terms = context.terms
    return [*terms.outcomes, *terms.treatments, *terms.instruments, *[""] * sample.layout.controls, *terms.covariates]


def _original_spread(sample: TableSample, *, within: bool) -> tuple[np.ndarray, np.ndarray]:
    """The sum of squares of each of the user's columns, and whether that is nothing but rounding."""
    inverse = np.linalg.inv(sample.coordinates)
    spread = np.sum(inverse * (sample.gram(within) @ inverse), axis=0)
    return spread, spread <= sample.rounding_ss @ inverse**2


def _causes(name: str, context: ModelContext, sample: TableSample, others: str) -> list[str]:
    """For each column, what to say of it if it turns out to have no variation of its own."""
    within = PROCEDURES[name].within
    constant = _original_spread(sample, within=False)[1]
    flat = _original_spread(sample, within=within and not context.clustering.ways)[1]
    cluster = (*context.clustering.names, "")[0]
    if set(context.effects) - {cluster} or (within and context.clustering.ways):
        effects = dict.fromkeys([*([cluster] if within else []), *context.effects])
        absorbed = f"constant or absorbed by the fixed effects ({', '.join(effects)})"
        return [absorbed if is_flat else f"collinear with {others} and the fixed effects" for is_flat in flat]
    in_clusters = f"constant within every cluster of {cluster!r}"
    overall = in_clusters if context.effects and not within else "constant"
    return [
        overall if is_constant else in_clusters if is_flat else f"collinear with {others}"
        for is_constant, is_flat in zip(constant, flat, strict=True)
    ]


def _grouped(columns: Iterable[int], names: Sequence[str], causes: Sequence[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for column in columns:
        if names[column]:
            groups.setdefault(causes[column], []).append(names[column])
    return groups


def _sentence(noun: str, groups: dict[str, list[str]]) -> str:
    return "; ".join(
        f"the {noun}s {quoted(names)} are {cause}" if len(names) > 1 else f"the {noun} {quoted(names)} is {cause}"
        for cause, names in groups.items()
    )


def why_singular(status: int, context: ModelContext, instruments: int) -> str | None:
    """Why a covariance of the instruments' moments cannot be inverted; None if it can."""
    clustering = context.clustering
    return (
        _SINGULAR[Status(status)].format(unit=clustering.unit, count=clustering.count, instruments=instruments)
        if status
        else None
    )


def explain_missing_se(
    context: ModelContext, terms: Sequence[str], missing_se: np.ndarray, lost: np.ndarray | None
) -> list[str]:
    """Why these terms have no standard error. `lost` says which clusters each of them cannot do without."""
    unit = context.clustering.unit
    notes = []
    negative, zero, needy = (quoted(np.array(terms)[missing_se == kind].tolist()) for kind in list(MissingSE)[1:])
    if negative:
        notes.append(
            f"No standard error for {negative}: the two-way variance V(a) + V(b) - V(a and b) is negative, which "
            "happens with few clusters. Cluster one way."
        )
    if zero:
        notes.append(
            f"No standard error for {zero}: every {unit}'s score is zero, because the model fits exactly or too few "
            f"{unit}s identify the coefficient."
        )
    if needy and lost is not None:
        labels = context.clustering.labels[np.flatnonzero(lost[:, missing_se == MissingSE.LOST].any(axis=1))].tolist()
        notes.append(
            f"No {context.choice.vcov} standard error for {needy}: not identified once the {unit} "
            f"{quoted(labels, most=3)} {'is' if len(labels) == 1 else '(any one) is'} left out."
        )
    return notes


def explain_failure(name: str, context: ModelContext, sample: TableSample, fitted: Fitted) -> str | None:
    """Why this procedure has no estimate, or None if it has one."""
    status = Status(int(fitted.status))
    layout = sample.layout
    terms = context.terms
    if status == Status.SUCCESS:
        return None
    names = column_names(context, sample)
    columns = np.arange(layout.columns)
    if status == Status.NOT_FINITE:
        overflowed = [names[column] for column in columns[~np.isfinite(np.diagonal(sample.totals.pooled))]]
        return f"The weighted squares of {quoted(overflowed)} overflow float64. Divide by a power of ten."
    if status in _SINGULAR:
        cause = why_singular(status, context, int(fitted.factor.kept[layout.z].sum()))
        return (
            f"The weight of {context.choice.estimator_row.label} is undefined: {cause}. Use 2SLS or LIML, "
            "or fewer instruments."
        )
    if status == Status.NO_TREATMENT_VARIATION:
        groups = _grouped(columns[layout.d], names, _causes(name, context, sample, "the covariates"))
        flat = {cause: found for cause, found in groups.items() if not cause.startswith("collinear")}
        if flat or layout.treatments == 1:
            cause = _sentence("treatment", flat or groups)
        else:
            cause = f"one of the treatments {quoted(terms.treatments)} is collinear with the covariates"
    elif PROCEDURES[name].ols:
        cause = f"the treatments {quoted(terms.treatments)} are collinear with one another"
    elif status == Status.NO_INSTRUMENT_VARIATION:
        lost = columns[layout.z][~np.asarray(fitted.factor.kept)[layout.z]]
        others = "the covariates" if layout.instruments == 1 else "the covariates or other instruments"
        cause = _sentence("instrument", _grouped(lost, names, _causes(name, context, sample, others)))
        cause += ", which leaves fewer instruments than treatments" if len(lost) < layout.instruments else ""
    elif layout.treatments == 1:
        cause = f"the first stage is zero: {quoted(terms.treatments)} does not move with {quoted(terms.instruments)}"
    else:
        cause = (
            f"the first stage is zero for a combination of {quoted(terms.treatments)}: they are collinear, or "
            f"{quoted(terms.instruments)} do not move them separately"
        )
    estimator = name.removesuffix("-x").upper()
    advice = " Canonical 2SLS, without the cluster effects, does not need variation within clusters."
    return f"{estimator} is not identified: {cause}." + (
        advice if estimator == "2SFE" and "every cluster" in cause else ""
    )


def dropped_columns(name: str, context: ModelContext, sample: TableSample, fitted: Fitted) -> list[str]:
    """Notes on the covariates and instruments that this procedure left out, or kept by a narrow margin."""
    layout = sample.layout
    procedure = PROCEDURES[name]
    kept = np.asarray(fitted.factor.kept)
    used = layout.covariates * procedure.adjusted + len(layout.columns_of(procedure.instruments(layout)))
    if sample.basis is None and not layout.controls and np.count_nonzero(kept) == used:
        return []
    roles = []
    if procedure.adjusted:
        roles.append(("covariate", layout.mask(layout.x), "earlier covariates"))
    if not procedure.ols:
        roles.append(("instrument", layout.mask(layout.z), "the covariates or earlier instruments"))
    notes = []
    names = column_names(context, sample)
    for noun, role, others in roles:
        lost = np.flatnonzero(role & ~kept)
        groups = _grouped(lost, names, _causes(name, context, sample, others)) if len(lost) else {}
        for cause, found in groups.items():
            notes.append(f"Dropped the {noun}{'s' * (len(found) > 1)} {quoted(found, most=50)}: {cause}.")
    if sample.basis is not None:
        spread, _ = _original_spread(sample, within=procedure.within and not context.clustering.ways)
        narrow = np.flatnonzero(kept & (np.asarray(fitted.factor.pivots) < _NEARLY_COLLINEAR * spread))
        if len(narrow):
            notes.append(
                f"Kept {quoted(names[column] for column in narrow)}, though collinear with earlier columns to six "
                "digits or more. If the rest is rounding in the data, remove it from the formula."
            )
    return notes
