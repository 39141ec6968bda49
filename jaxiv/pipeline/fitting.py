"""From sets of columns to estimations: fit, infer, and return to the user's columns and their names."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxiv.core.choices import VARIANCES, Choice
from jaxiv.core.estimators.two_stage import PROCEDURES, Fitted, Procedure
from jaxiv.core.numerics.namespace import take
from jaxiv.core.numerics.status import Status
from jaxiv.core.variances.covariance import Inference, infer
from jaxiv.data.model.arrays import Grouping
from jaxiv.execution.samples import TableSample
from jaxiv.execution.solving import Solved, fit_procedures
from jaxiv.pipeline.effects import ColumnSet, count_columns
from jaxiv.pipeline.estimation import INTERCEPT, Estimation, ModelContext
from jaxiv.pipeline.messages import dropped_columns, explain_failure, explain_missing_se, quoted


def _in_context(sample: TableSample, context: ModelContext, absorbed: Sequence[Grouping]) -> TableSample:
    return replace(
        sample,
        nclusters=context.clustering.count,
        ways=context.clustering.ways,
        effect_parameters=context.effect_parameters,
        absorbed_levels=sample.absorbed_levels + sum(map(count_columns, absorbed)) + bool(absorbed),
        classical=context.choice.variance.classical,
    )


def full_contrasts(sample: TableSample) -> np.ndarray:
    """Takes the solver's coefficients to the user's treatments, named covariates and intercept."""
    layout = sample.layout
    return np.delete(sample.coefficient_basis(), slice(layout.treatments, layout.treatments + layout.controls), axis=0)


def reported_terms(name: str, context: ModelContext, kept: np.ndarray) -> tuple[tuple[str, ...], list[int]]:
    """A procedure's terms, and their rows in `full_contrasts`. `kept` says which named covariates it used."""
    terms = context.terms
    count = len(context.terms.treatments)
    chosen = [] if PROCEDURES[name].within or context.effects else [(INTERCEPT, count + len(kept))]
    chosen += [(term, at) for at, term in enumerate(terms.treatments)]
    chosen += [(term, count + at) for at, term in enumerate(terms.covariates) if kept[at]]
    return tuple(term for term, _ in chosen), [at for _, at in chosen]


def inferred_fields(
    context: ModelContext, terms: tuple[str, ...], rows: list[int], inference: Inference, at: int
) -> tuple[dict[str, Any], list[str]]:
    """The fields of an `Estimation` that depend on the variance, and the notes on errors that are missing."""
    missing_se = inference.missing_se[at, rows]
    covariance = inference.covariance[at][rows][:, rows]
    notes = []
    if missing_se.any():
        covariance = np.where((missing_se[:, None] | missing_se) != 0, np.nan, covariance)
        notes = explain_missing_se(
            context, terms, missing_se, None if inference.lost is None else inference.lost[:, at, rows]
        )
    fields = {"covariance": covariance, "df": inference.df[at, rows], "factor": float(inference.factor[at])}
    return fields | {"missing_se": missing_se}, notes


def leaves_out_from_rows(context: ModelContext) -> bool:
    """Whether the estimator leaves clusters out, and is to do so in the rows and not in the sample."""
    return context.choice.estimator_row.refits_effects and context.rows is not None


def explain_lost_instrument(context: ModelContext, lost: np.ndarray | None = None) -> str:
    """`lost` holds the clusters that are concerned, where they are known."""
    unit = context.clustering.unit
    which = f"a {unit}"
    if lost is not None:
        labels = quoted(context.clustering.labels[lost].tolist(), most=3)
        which = f"the {unit} {labels}" if len(lost) == 1 else f"any of the {unit}s {labels}"
    remedy = ", cluster by something that the instruments cross," if context.clustering.names else ","
    return (
        f"{context.choice.estimator_row.label} predicts the treatment in each {unit} from the other {unit}s, "
        f"but leaving out {which} loses an instrument, as when all of an examiner's cases are in one "
        f"{unit}. Drop such cases{remedy} or use LIML."
    )


def _why_failed(name: str, context: ModelContext, sample: TableSample, fitted: Fitted) -> str | None:
    if context.choice.estimator_row.refits_effects and fitted.status == Status.SINGULAR_COVARIANCE:
        return explain_lost_instrument(context)
    failure = explain_failure(name, context, sample, fitted)
    terms = context.terms
    if failure or terms.treatments or fitted.factor.kept[sample.layout.named].any() or not context.effects:
        return failure
    return " ".join(["No regressor is left to estimate.", *dropped_columns(name, context, sample, fitted)]) + (
        " Add one that varies within the effects, or remove an effect."
    )


def _label(
    name: str, context: ModelContext, columns: ColumnSet, sample: TableSample, procedure: Procedure, fitted: Fitted,
    contrasts: np.ndarray, inference: Inference, at: int,
) -> Estimation:  # fmt: skip
    failure = _why_failed(name, context, sample, fitted)
    terms, rows = reported_terms(name, context, fitted.factor.kept[sample.layout.named])
    fields, notes = inferred_fields(context, terms, rows, inference, at)
    coef = inference.coef[at, rows]
    if failure is None:
        notes = dropped_columns(name, context, sample, fitted) + notes
        if VARIANCES[context.choice.auxiliary].factor and not context.choice.variance.refits_effects:
            context.require_rows_for(context.choice.vcov, len(terms) - (INTERCEPT in terms[:1]))
    else:
        coef, fields["covariance"], notes = coef * np.nan, fields["covariance"] * np.nan, [failure]
    return Estimation(
        name=name,
        context=context,
        procedure=procedure,
        absorbed=columns.absorbed,
        sample=sample,
        fitted=fitted,
        terms=terms,
        transform=contrasts[rows],
        coef=coef,
        rounding=inference.rounding[at, rows],
        kept_scores=inference.scores[at] if context.clustering.names else None,
        notes=tuple(notes),
        failure=failure,
        **fields,
    )


def _estimate(context: ModelContext, columns: ColumnSet, choice: Choice) -> dict[str, Estimation]:
    # With two ways or none, the sample's clusters are cells or rows, and any cluster effects have been absorbed.
    demeans = len(context.clustering.names) == 1
    procedures = [PROCEDURES[name]._replace(within=PROCEDURES[name].within and demeans) for name in columns.names]
    keep = columns.layout.treatments * bool(context.clustering.names)
    found = {}

    def label(solved: Solved) -> None:
        indices, sample, fitted = solved
        contrasts = full_contrasts(solved.sample)
        inference = infer(sample, tuple(procedures[at] for at in indices), choice, fitted, contrasts, keep=keep)
        for at, index in enumerate(indices):
            name = columns.names[index]
            own = take(fitted, at)
            found[name] = _label(name, context, columns, sample, procedures[index], own, contrasts, inference, at)

    for solved in fit_procedures(
        lambda rebasing: _in_context(columns.build_sample(rebasing), context, columns.absorbed),
        tuple(procedures),
        choice,
    ):
        label(solved)
    return found


def estimate_columns(context: ModelContext, sets: Sequence[ColumnSet]) -> dict[str, Estimation]:
    """Every procedure of every set, in the order of `PROCEDURES`.

    A variance that refits the effects is left to `with_chosen_variance`; until then its auxiliary one stands in.
    So is an estimator that leaves clusters out of the rows, for which 2SLS stands in.
    """
    choice = context.choice
    choice = choice._replace(vcov=choice.auxiliary) if choice.variance.refits_effects else choice
    choice = choice._replace(estimator=Choice().estimator) if leaves_out_from_rows(context) else choice
    with np.errstate(over="ignore", invalid="ignore"):  # an overflow is reported as a failure
        found = {name: one for columns in sets for name, one in _estimate(context, columns, choice).items()}
    return {name: found[name] for name in PROCEDURES if name in found}
