"""Estimating a model whose rows are in memory: the one place that picks its route.

The sample serves most models. An instrument with many levels is absorbed (`examiners`), and UJIVE works in the rows
where leaving out a cluster moves absorbed effects or the sample would be too wide (`ujive`). Every route returns
finished estimations.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

from jaxiv import tuning
from jaxiv.core.choices import Choice
from jaxiv.data.model.arrays import ModelData
from jaxiv.errors import JaxivError
from jaxiv.execution.backends import choose_backend
from jaxiv.execution.building import outcomes_at_once
from jaxiv.execution.partition import Partition
from jaxiv.kernels.extension import slices
from jaxiv.limits import MAX_COLUMNS
from jaxiv.pipeline.estimation import AbsorbedInstrument, ByProcedure, Estimation, ModelContext, Request
from jaxiv.pipeline.inferring import estimate_outcomes
from jaxiv.pipeline.rows import RowSource, split_outcomes, with_dummies
from jaxiv.pipeline.sample_plans import (
    SamplePlan,
    effect_names,
    group_clusters,
    has_cluster_effects,
    layout_of,
    plan_samples,
)
from jaxiv.runtime import map_in_threads, thread_count

_THREADED_ROWS = 1 << 16  # from which groups of outcomes are estimated side by side
_MOST_LEVERAGES = 1 << 24  # clusters times columns squared, past which it is cheaper to leave them out of the rows

# Makes the source of one outcome's rows. The flag says that they must be held, as the samples do not stand for them.
KeepRows = Callable[[ModelData, bool], RowSource]


def prefers_dummies(choice: Choice) -> bool:
    """With correlated rows 2SLS reports the robust F of all the dummies, so more is spent on expanding a factor."""
    return choice.estimator_row.is_2sls and (choice.variance.clustered or choice.variance.dependence is not None)


def _has_room_for_dummies(model: ModelData) -> bool:
    assert model.instrument_factor is not None
    return len(model.columns) + model.instrument_factor.size - 1 <= MAX_COLUMNS


def expands_instrument(model: ModelData, choice: Choice) -> bool:
    """Tell whether a model's `instrument_factor` is to become dummies, and not be absorbed."""
    factor = model.instrument_factor
    if factor is None or choice.estimator_row.leaves_out:
        return False
    if not choice.estimator_row.two_step and not choice.variance.refits:
        most = tuning.EXPANDED_FOR_CLUSTERS if prefers_dummies(choice) else tuning.QUICKLY_EXPANDED
        return _has_room_for_dummies(model) and model.nobs * factor.size <= most
    if not _has_room_for_dummies(model):
        raise JaxivError(
            f"{choice.estimator_row.label} with {choice.vcov} needs a column for each instrument, but {factor.name} "
            f"has {factor.size:,} levels and the limit is {MAX_COLUMNS:,} columns. Use 2SLS, LIML or UJIVE with "
            f'vcov="{choice.auxiliary}".'
        )
    return True


def _leaves_out_from_rows(model: ModelData, choice: Choice, plans: Sequence[SamplePlan]) -> bool:
    if not choice.estimator_row.leaves_out:
        return False
    if not model.clusters or any(plan.absorbed for plan in plans):
        return True
    return model.clusters[0].size * len(model.columns) ** 2 > _MOST_LEVERAGES


def _estimate_columns(
    contexts: Sequence[ModelContext], models: Sequence[ModelData], plans: Sequence[Sequence[SamplePlan]]
) -> list[ByProcedure]:
    """Estimate the models of some outcomes, which have a column for each instrument."""
    if _leaves_out_from_rows(models[0], contexts[0].choice, plans[0]):
        from jaxiv.pipeline.ujive import estimate_from_rows

        return list(map(estimate_from_rows, contexts, models, plans))
    return estimate_outcomes(contexts, plans)


def _estimate_again(context: ModelContext, model: ModelData, names: Sequence[str]) -> ByProcedure:
    clustering, partition = group_clusters(model, context.choice, context.backend)
    context = replace(
        context,
        terms=model.terms,
        clustering=clustering,
        rows=context.rows.holding(model),
    )
    plans = plan_samples(model, names, partition, backend=context.backend)
    return _estimate_columns([context], [model], plans)[0]


def _estimate_expanded(context: ModelContext, names: Sequence[str]) -> ByProcedure:
    return _estimate_again(context, with_dummies(context.rows.model()), names)


def _estimate_factor(
    context: ModelContext, model: ModelData, partition: Partition, names: Sequence[str]
) -> ByProcedure:
    """Estimate one outcome's model by absorbing its `instrument_factor`."""
    from jaxiv.pipeline.examiners import estimate_absorbed

    factor = model.instrument_factor
    assert factor is not None
    expand = partial(_estimate_expanded, context, names) if _has_room_for_dummies(model) else None
    terms = replace(model.terms, instruments=(factor.name,))
    context = replace(context, terms=terms, absorbed_instrument=AbsorbedInstrument(factor, expand))
    return estimate_absorbed(context, model, partition, names)


def _without_lost_rows(model: ModelData, request: Request, estimations: ByProcedure) -> ByProcedure:
    """Estimate again without the rows that UJIVE cannot predict, if they are few. Otherwise its failure stands."""
    from jaxiv.pipeline.ujive import without_unpredictable

    fewer = without_unpredictable(model, estimations)
    if fewer is None:
        return estimations
    rows = next(iter(estimations.values())).context.rows
    (again,) = estimate(fewer, request, lambda part, needed: rows.holding(part)).values()
    return again


def estimate(model: ModelData, request: Request, keep_rows: KeepRows) -> dict[str, ByProcedure]:
    """Return the finished estimations of each of a model's outcomes, which share the work on their other columns."""
    choice = request.choice
    if getattr(choice.options, "lags", None) == "auto":
        from jaxiv.pipeline.bandwidth import estimate_with_chosen_lags

        return estimate_with_chosen_lags(model, request, partial(estimate, keep_rows=keep_rows))
    effects = effect_names(model)
    names = request.procedures(model.terms, cluster_effects=has_cluster_effects(model), any_effects=bool(effects))
    backend = choose_backend(request.backend, model.nobs * len(model.columns))
    clustering, partition = group_clusters(model, choice, backend)
    start = len(model.terms.outcomes) + len(model.terms.treatments)
    instruments = model.columns[start : start + len(model.terms.instruments)]
    notes = model.notes + clustering.dependence.notes + clustering.dependence.notes_on(instruments)

    def context_of(single: ModelData, needs_rows: bool) -> ModelContext:
        return ModelContext(
            formula=request.formula,
            terms=single.terms,
            clustering=clustering,
            weights=request.weights,
            effects=effects,
            choice=choice,
            backend=backend,
            notes=notes,
            comparing=request.comparing,
            subset=request.subset,
            files=request.files,
            rows=keep_rows(single, needs_rows),
            recipe=model.recipe,
            labels=model.labels,
        )

    absorbs_instrument = model.instrument_factor is not None
    plans = [] if absorbs_instrument else plan_samples(model, names, partition, backend=backend)
    singles = split_outcomes(model)

    def estimate_group(group: slice) -> list[ByProcedure]:
        members = singles[group]
        if absorbs_instrument:
            return [_estimate_factor(context_of(single, True), single, partition, names) for single in members]
        needs_rows = any(plan.absorbed for plan in plans[0]) or (choice.variance.refits and not clustering.independent)
        return _estimate_columns([context_of(single, needs_rows) for single in members], members, plans[group])

    # With a group for each thread, one thread's Python runs beside another's kernel. Otherwise they share each pass.
    groups = slices(len(singles), outcomes_at_once(layout_of(model.terms)))
    is_long = backend == "c" and model.nobs >= _THREADED_ROWS
    in_threads = is_long and len(groups) >= thread_count() and not absorbs_instrument
    estimated = chain.from_iterable((map_in_threads if in_threads else map)(estimate_group, groups))
    by_outcome = dict(zip(model.terms.outcomes, estimated, strict=True))
    for outcome, single in zip(model.terms.outcomes, singles, strict=True):
        if any(estimation.lost is not None for estimation in by_outcome[outcome].values()):
            by_outcome[outcome] = _without_lost_rows(single, request, by_outcome[outcome])
    return by_outcome


def refit(estimation: Estimation, model: ModelData) -> Estimation:
    """Apply the same procedure, estimator and variance to a part of its rows, or to other weights or outcome."""
    again = _estimate_again(estimation.context, model, [estimation.name])[estimation.name]
    again.require_identified()
    return again
