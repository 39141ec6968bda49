"""From solutions to finished estimations, by the variance that was asked for."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxiv.core.choices import VARIANCES
from jaxiv.core.variances.covariance import Inference, infer, small_sample
from jaxiv.pipeline.estimation import ByProcedure, Estimation, ModelContext, SharedSample, Solution, group_by_sample
from jaxiv.pipeline.sample_plans import SamplePlan
from jaxiv.pipeline.solving import full_contrasts, solve_plans


def without_errors(solution: Solution) -> Estimation:
    """Finish a solution that is not identified."""
    context = solution.context
    count = len(solution.terms)
    variance = VARIANCES[context.choice.auxiliary]
    factor, df = small_sample(variance, solution.sample, np.array(solution.slopes), solution.coef)
    scores = np.broadcast_to(0.0, (solution.sample.size, len(context.terms.treatments)))
    return Estimation(
        **vars(solution),
        covariance=np.full((count, count), np.nan),
        df=np.full(count, df),
        factor=float(factor),
        rounding=np.zeros(count),
        missing_se=np.zeros(count, np.int32),
        kept_scores=scores,
    )


def _estimation(solution: Solution, inference: Inference, at: int, places: list[int]) -> Estimation:
    """`at` is the solution's place among the procedures of the inference, and `places` those of its terms."""
    context = solution.context
    missing_se = inference.missing_se[at, places]
    covariance = inference.covariance[at][places][:, places]
    if missing_se.any():
        from jaxiv.pipeline.messages import explain_missing_se

        covariance = np.where((missing_se[:, None] | missing_se) != 0, np.nan, covariance)
        lost = None if inference.lost is None else inference.lost[:, at, places]
        notes = explain_missing_se(context, solution.terms, missing_se, lost)
        solution = replace(solution, notes=(*solution.notes, *notes))
    return Estimation(
        **vars(solution),
        covariance=covariance,
        df=inference.df[at, places],
        factor=float(inference.factor[at]),
        rounding=inference.rounding[at, places],
        missing_se=missing_se,
        kept_scores=inference.scores[at] if context.clustering.names and inference.scores else None,
    )


def _samples_for_variance(identified: Sequence[Solution]) -> list[SharedSample]:
    context = identified[0].context
    variance = context.choice.variance
    if variance.needs_effect_rows:
        from jaxiv.pipeline.replicating import with_effect_rows

        return with_effect_rows(identified)
    if variance.factor:
        for solution in identified:
            solution.require_rows_for(context.choice.vcov, solution.slopes)
    return group_by_sample(identified)


def with_errors(solutions: Sequence[Solution]) -> ByProcedure:
    """Finish the solutions of one outcome. Those that share a sample share the pass for their scores."""
    by_name = {solution.name: solution for solution in solutions}
    identified = [solution for solution in solutions if solution.failure is None]
    estimations = {solution.name: without_errors(solution) for solution in solutions if solution.failure is not None}
    for shared in _samples_for_variance(identified) if identified else ():
        context = shared.members[0].context
        sample = shared.sample
        keep = sample.layout.treatments if context.clustering.names else 0
        with np.errstate(over="ignore", invalid="ignore"):
            inference = infer(
                sample, shared.procedures, context.choice, shared.fitted, full_contrasts(sample), keep=keep
            )
        for at, member in enumerate(shared.members):
            estimations[member.name] = _estimation(by_name[member.name], inference, at, member.places)
    return {name: estimations[name] for name in by_name}


def estimate_plans(context: ModelContext, plans: Sequence[SamplePlan]) -> ByProcedure:
    """Estimate the procedures of these plans from their samples."""
    return with_errors(solve_plans(context, plans, context.choice))
