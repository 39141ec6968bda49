"""From the plans of samples to solutions: build each sample, fit its procedures, and name their terms."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jaxiv.core.choices import Choice, load
from jaxiv.core.estimators.procedures import PROCEDURES, Procedure
from jaxiv.core.estimators.two_stage import Fitted
from jaxiv.core.numerics.namespace import take
from jaxiv.core.numerics.status import Status
from jaxiv.execution.samples import Rebasing, TableSample
from jaxiv.execution.solving import fit_procedures
from jaxiv.pipeline.estimation import INTERCEPT, ModelContext, Solution
from jaxiv.pipeline.sample_plans import SamplePlan


def _build_sample(context: ModelContext, plan: SamplePlan, rebasing: Rebasing | None) -> TableSample:
    sample = plan.build_sample(rebasing)
    counts = plan.count_effects(context)
    return replace(
        sample,
        nclusters=context.clustering.count,
        dependence=context.clustering.dependence,
        effect_parameters=counts.parameters,
        absorbed_levels=sample.absorbed_levels + counts.levels,
        classical=context.choice.variance.classical,
    )


def full_contrasts(sample: TableSample) -> np.ndarray:
    """Return the matrix that takes the solver's coefficients to the treatments, named covariates and intercept."""
    layout = sample.layout
    basis = sample.coefficient_basis()
    if not layout.controls:
        return basis
    return np.delete(basis, slice(layout.treatments, layout.treatments + layout.controls), axis=0)


def _reported_terms(name: str, context: ModelContext, kept: np.ndarray) -> tuple[tuple[str, ...], list[int]]:
    """Return a procedure's terms and their rows in `full_contrasts`. `kept` says which named covariates it used."""
    treatments = context.terms.treatments
    terms = [*treatments, *context.terms.covariates, INTERCEPT]
    places = [*range(len(treatments)), *(len(treatments) + np.flatnonzero(kept)).tolist()]
    if not PROCEDURES[name].within and not context.effects:
        places.insert(0, len(terms) - 1)
    return tuple(terms[place] for place in places), places


def _needs_words(solution: Solution) -> bool:
    """Most solutions have nothing to explain, and then need not load the messages."""
    sample = solution.sample
    layout = sample.layout
    procedure = solution.procedure
    if solution.fitted.status or sample.basis is not None or layout.controls or not solution.terms:
        return True
    columns = len(layout.columns_of(procedure.instruments(layout)))
    if procedure.adjusted:
        columns += layout.covariates
    return int(np.count_nonzero(solution.fitted.factor.kept)) < columns


def as_failure(solution: Solution, failure: str, lost: np.ndarray | None = None) -> Solution:
    return replace(solution, coef=solution.coef * np.nan, notes=(failure,), failure=failure, lost=lost)


def _explained(solution: Solution) -> Solution:
    """Add the reason why the procedure is not identified, or notes on the columns that it dropped."""
    from jaxiv.pipeline import messages

    estimator_row = solution.context.choice.estimator_row
    if estimator_row.leaves_out and solution.fitted.status == Status.SINGULAR_COVARIANCE:
        lost_clusters = load("estimators", str(estimator_row.module), "lost_clusters")
        lost = np.flatnonzero(lost_clusters(solution.sample, solution.procedure, solution.fitted))
        return as_failure(solution, messages.explain_lost_instrument(solution.context, lost), lost)
    failure = messages.explain_failure(solution)
    if failure is not None:
        return as_failure(solution, failure)
    return replace(solution, notes=tuple(messages.dropped_columns(solution)))


def _solution(
    name: str, context: ModelContext, plan: SamplePlan, sample: TableSample, procedure: Procedure, fitted: Fitted
) -> Solution:
    terms, places = _reported_terms(name, context, fitted.factor.kept[sample.layout.named])
    transform = full_contrasts(sample)[places]
    solution = Solution(
        name=name,
        context=context,
        procedure=procedure,
        absorbed=plan.absorbed,
        crossing=plan.crossing if context.clustering.independent else (),
        sample=sample,
        fitted=fitted,
        terms=terms,
        places=places,
        transform=transform,
        coef=transform @ fitted.coef,
        notes=(),
        failure=None,
    )
    return _explained(solution) if _needs_words(solution) else solution


def _solve_plan(context: ModelContext, plan: SamplePlan, choice: Choice) -> Iterator[Solution]:
    procedures = tuple(PROCEDURES[name] for name in plan.names)
    if not context.clustering.one_way:  # any cluster effects have been absorbed
        procedures = tuple(procedure._replace(within=False) for procedure in procedures)
    for indices, sample, fitted in fit_procedures(partial(_build_sample, context, plan), procedures, choice):
        for at, index in enumerate(indices):
            yield _solution(plan.names[index], context, plan, sample, procedures[index], take(fitted, at))


def solve_plans(context: ModelContext, plans: Sequence[SamplePlan], choice: Choice) -> list[Solution]:
    """Solve every procedure of every plan, and return them in the order of `PROCEDURES`.

    `choice` is the context's, or its 2SLS for an estimator that goes on from there in the rows.
    """
    with np.errstate(over="ignore", invalid="ignore"):  # an overflow is reported as a failure
        solutions = {solution.name: solution for plan in plans for solution in _solve_plan(context, plan, choice)}
    return [solutions[name] for name in PROCEDURES if name in solutions]
