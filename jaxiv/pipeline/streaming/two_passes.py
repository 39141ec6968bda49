"""Streaming a model whose effects cross the clusters, at any number of levels.

The first pass sums the columns in each effect cell, from which the effects are solved. The second subtracts their
estimates from each batch, and reduces what is left to the clusters' moments.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxiv.data.model.arrays import Grouping, ModelData
from jaxiv.data.model.level_counts import count_clusters_per_level
from jaxiv.data.model.spec import ModelSpec
from jaxiv.data.sources.streams import Stream
from jaxiv.data.table import ChangedDataError
from jaxiv.execution.scale import Scale
from jaxiv.pipeline.effect_counts import EffectCounter
from jaxiv.pipeline.estimation import Request
from jaxiv.pipeline.rows import Fingerprint, TableReader
from jaxiv.pipeline.sample_plans import SamplePlan, crossing_effects
from jaxiv.pipeline.streaming.batches import BatchRecipe, BatchStats, id_columns, take_pass
from jaxiv.pipeline.streaming.cells import CellReduction, Reduced
from jaxiv.pipeline.streaming.effect_cells import EffectCellAccumulator, EffectCells
from jaxiv.pipeline.streaming.effect_estimates import estimate_effects, residual_scale
from jaxiv.pipeline.streaming.outcome import (
    CellSamples,
    StreamedOutcome,
    cluster_the_cells,
    model_of_cells,
    procedure_groups,
    streamed_context,
)
from jaxiv.pipeline.streaming.streamed_rows import StreamedChecksum, StreamedEffect, StreamedRows

ReadOutcome = Callable[[str, Fingerprint], TableReader]  # makes the reader of an outcome's rows, whole


class _ProcedureGroup(NamedTuple):
    """Procedures that absorb the same effects, and the pass that subtracts those."""

    names: tuple[str, ...]
    absorbed: tuple[Grouping, ...]
    reduction: CellReduction
    scale: Scale  # of the residuals


class _FirstPass(NamedTuple):
    """All that is kept of an outcome's first pass."""

    recipe: BatchRecipe
    model: ModelData
    groups: list[_ProcedureGroup]
    batch_stats: BatchStats
    clusters_per_level: dict[str, np.ndarray]  # of each absorbed effect that crosses the clusters


def _clusters_per_level(
    recipe: BatchRecipe, model: ModelData, groups: Sequence[_ProcedureGroup]
) -> dict[str, np.ndarray]:
    if len(model.clusters) > 1:
        return {}
    absorbed = {effect.name: effect for group in groups for effect in group.absorbed}
    # The cells do not show all the clusters of a small effect's levels, so those were counted with the levels.
    small = {"^".join(cells): counts for cells, counts in recipe.coding.level_counts.crossing_cluster_counts().items()}
    return {
        effect.name: small[effect.name] if effect.name in small else count_clusters_per_level(effect, model.clusters[0])
        for effect in crossing_effects(list(absorbed.values()), model)
    }


def _solve_first_pass(request: Request, recipe: BatchRecipe, effect_cells: EffectCells) -> _FirstPass:
    sums = effect_cells.sums
    if sums is None:
        raise ChangedDataError
    batch_stats = effect_cells.batch_stats
    recipe = recipe.with_precision_of(batch_stats)
    spec = recipe.spec
    ids, small = effect_cells.groupings(recipe.coding.level_counts.few_levels())
    model = model_of_cells(recipe, spec.cluster_cells + spec.effects, ids, small)
    # The clusters are made as effects too: the labels of a cluster such as a^b are text, where batches have its parts.
    groupings = dict(zip(spec.cluster_cells + spec.effects, model.effects, strict=True))
    model = replace(model, effects=model.effects[len(spec.cluster_cells) :])
    by_name = {"^".join(cells): cells for cells in groupings}

    groups = []
    for names, absorbed in procedure_groups(request, recipe, model):
        reduction = CellReduction(recipe, id_columns(spec.cluster_cells))
        scale = recipe.scale
        if absorbed:
            chosen = [by_name[effect.name] for effect in absorbed]
            estimates = estimate_effects(recipe, sums, {cells: groupings[cells] for cells in chosen})
            reduction = reduction._replace(effects=estimates.in_rows)
            scale = residual_scale(recipe, sums, np.asarray(batch_stats.squares), chosen)
        groups.append(_ProcedureGroup(names, absorbed, reduction, scale))
    return _FirstPass(recipe, model, groups, batch_stats, _clusters_per_level(recipe, model, groups))


def _outcome(
    request: Request, stream: Stream, first: _FirstPass, results: Sequence[Reduced], read: ReadOutcome | None
) -> StreamedOutcome:
    """Return the outcome, given what the second pass found for each of its groups of procedures."""
    recipe = first.recipe
    cells = results[0].require_cells()
    results[0].batch_stats.require_like(first.batch_stats)  # the groups share the pass, and so its rows
    clustering, clusters = cluster_the_cells(request, model_of_cells(recipe, (), cells.ids, {}), cells)
    context = streamed_context(request, recipe, first.model, clustering, first.batch_stats)
    crossing = first.clusters_per_level
    checksum = StreamedChecksum(recipe.terms, tuple(recipe.spec.ids), results[0].batch_stats.checksum)
    rows = StreamedRows(tuple(crossing), None if read is None else read(recipe.terms.outcomes[0], checksum))
    plans = []
    clusters_per_level: dict[str, dict[str, np.ndarray]] = {}
    for group, reduced in zip(first.groups, results, strict=True):
        samples = CellSamples(stream, group.reduction, reduced, group.scale, clusters, clustering.sizes)
        absorbed = tuple(StreamedEffect(effect, rows) for effect in group.absorbed)
        moving = tuple(effect for effect in absorbed if effect.name in crossing)
        counter = EffectCounter(group.absorbed, first.model.clusters)
        plans.append(SamplePlan(group.names, samples.make, counter, absorbed, moving))
        counts = {effect.name: crossing[effect.name] for effect in moving}
        clusters_per_level |= dict.fromkeys(group.names, counts)
    if crossing:
        context = replace(context, rows=rows)
    return StreamedOutcome(context, plans, clusters_per_level)


def stream_twice(
    request: Request, stream: Stream, spec: ModelSpec, recipes: Sequence[BatchRecipe], read: ReadOutcome | None
) -> list[StreamedOutcome]:
    """Return the outcome of each recipe, from two passes that they share. Methods that need the rows call `read`."""
    recipes = [recipe._replace(sums_squares=True) for recipe in recipes]
    effect_cells = take_pass(stream, spec, [partial(EffectCellAccumulator, recipe) for recipe in recipes])
    recipes = [recipe._replace(has_checksum=read is not None) for recipe in recipes]
    # Each outcome's effect cells are let go once its effects are solved.
    first_passes = [_solve_first_pass(request, recipe, effect_cells.pop(0)) for recipe in recipes]
    results = take_pass(stream, spec, [group.reduction.start for first in first_passes for group in first.groups])
    return [_outcome(request, stream, first, [results.pop(0) for _ in first.groups], read) for first in first_passes]
