"""From solutions to finished estimations, by the variance that was asked for."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxiv.core.choices import VARIANCES
from jaxiv.core.estimators.scores import score_sides
from jaxiv.core.variances.covariance import Inference, infer, small_sample
from jaxiv.execution.row_samples import RowSample, joint_sandwiches
from jaxiv.pipeline.estimation import ByProcedure, Estimation, ModelContext, SharedSample, Solution, group_by_sample
from jaxiv.pipeline.sample_plans import SamplePlan
from jaxiv.pipeline.solving import full_contrasts, solve_plans


def without_errors(solution: Solution) -> Estimation:
    """Finish a solution that is not identified, or whose errors come from other fits."""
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
        kept_scores=inference.scores[at] if context.comparing and inference.scores else None,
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


def _kept(shared: SharedSample) -> int:
    """Count the terms whose scores are kept. A comparison tests the difference of the treatments' estimates."""
    return shared.sample.layout.treatments if shared.members[0].context.comparing else 0


def _sandwiches_in_common(groups: Sequence[SharedSample]) -> dict[int, tuple[np.ndarray, list[np.ndarray]]]:
    """Find the `sandwich` of the samples whose outcomes are columns of one view. The keys are places in `groups`."""
    by_view: dict[int, dict[int, RowSample]] = {}
    for at, (members, sample) in enumerate(groups):
        choice = members[0].context.choice
        if isinstance(sample, RowSample) and not choice.variance.classical and not choice.estimator_row.leaves_out:
            by_view.setdefault(id(sample.blocks.every_outcome), {})[at] = sample
    found = {}
    for samples in by_view.values():
        if len(samples) == 1:
            continue
        sharing = [groups[at] for at in samples]
        choice = sharing[0].members[0].context.choice
        sides = [score_sides(choice, shared.fitted, full_contrasts(shared.sample)) for shared in sharing]
        within = [tuple(procedure.within for procedure in shared.procedures) for shared in sharing]
        by_sample = joint_sandwiches(list(samples.values()), sides, within, _kept(sharing[0]))
        for at, sandwiches in zip(samples, by_sample, strict=True):
            covariances, scores = zip(*sandwiches, strict=True)
            found[at] = np.array(covariances), list(scores)
    return found


def _finish_outcomes(by_outcome: Sequence[Sequence[Solution]]) -> list[ByProcedure]:
    """Finish the solutions of each outcome. Those that share their rows share the passes for their scores."""
    finished: list[ByProcedure] = []
    groups: list[SharedSample] = []
    outcome_of_group: list[int] = []
    for outcome, solutions in enumerate(by_outcome):
        failed = [solution for solution in solutions if solution.failure is not None]
        finished.append({solution.name: without_errors(solution) for solution in failed})
        identified = [solution for solution in solutions if solution.failure is None]
        groups += _samples_for_variance(identified) if identified else []
        outcome_of_group += [outcome] * (len(groups) - len(outcome_of_group))
    with np.errstate(over="ignore", invalid="ignore"):
        found = _sandwiches_in_common(groups)
        for place, (shared, outcome) in enumerate(zip(groups, outcome_of_group, strict=True)):
            sample = shared.sample
            arguments = sample, shared.procedures, shared.members[0].context.choice, shared.fitted
            inference = infer(*arguments, full_contrasts(sample), keep=_kept(shared), found=found.get(place))
            by_name = {solution.name: solution for solution in by_outcome[outcome]}
            for at, member in enumerate(shared.members):
                finished[outcome][member.name] = _estimation(by_name[member.name], inference, at, member.places)
    return [
        {solution.name: estimations[solution.name] for solution in solutions}
        for solutions, estimations in zip(by_outcome, finished, strict=True)
    ]


def with_errors(solutions: Sequence[Solution]) -> ByProcedure:
    """Finish the solutions of one outcome."""
    contexts = (solution.context for solution in solutions)
    if any(context.choice.variance.refits and not context.clustering.independent for context in contexts):
        from jaxiv.pipeline.two_way import with_two_way_errors

        return {solution.name: with_two_way_errors(without_errors(solution)) for solution in solutions}
    return _finish_outcomes([solutions])[0]


def estimate_outcomes(contexts: Sequence[ModelContext], plans: Sequence[Sequence[SamplePlan]]) -> list[ByProcedure]:
    """Estimate the procedures of each outcome's plans from their samples."""
    choice = contexts[0].choice
    solved = map(solve_plans, contexts, plans, [choice] * len(plans))
    if choice.variance.needs_effect_rows:  # each outcome then has a wide sample, and one of those is held at a time
        return list(map(with_errors, solved))
    return _finish_outcomes(list(solved))


def estimate_plans(context: ModelContext, plans: Sequence[SamplePlan]) -> ByProcedure:
    """Estimate the procedures of these plans from their samples."""
    return with_errors(solve_plans(context, plans, context.choice))
