"""Streaming a model whose effects are nested in the clusters, or have so few levels that they are dummies.

An effect that is constant in a cell moves the cell's mean and nothing inside it. So absorbing effects from the cells'
weighted means, and then pooling the cells of each cluster, gives the very moments that the rows would.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxiv.core.clusters.moments import Moments
from jaxiv.core.estimators.two_stage import PROCEDURES
from jaxiv.data.formula.expansion import Cells
from jaxiv.data.model.arrays import Grouping, ModelData
from jaxiv.data.model.grouping import interact, join_labels, lookalike_notes
from jaxiv.data.model.level_counts import few_clusters_warning
from jaxiv.data.model.prepare import require_clusters
from jaxiv.data.model.spec import ModelSpec
from jaxiv.data.model.terms import continuous_notes
from jaxiv.data.sources.streams import Stream
from jaxiv.data.table import ChangedDataError
from jaxiv.execution.backends import choose_backend
from jaxiv.execution.merging import pool
from jaxiv.execution.partition import Partition
from jaxiv.execution.samples import Rebasing, TableSample, from_moments
from jaxiv.pipeline import effects
from jaxiv.pipeline.estimation import Clustering, Estimation, ModelContext
from jaxiv.pipeline.fitting import estimate_columns
from jaxiv.pipeline.request import Request
from jaxiv.pipeline.streaming.batches import (
    BatchRecipe,
    BatchStats,
    CellAccumulator,
    CellMoments,
    Coding,
    Reduced,
    take_pass,
)


class StreamedOutcome(NamedTuple):
    """One outcome's model, ready to be solved."""

    context: ModelContext
    sets: list[effects.ColumnSet]
    warnings: Mapping[str, Sequence[str]]  # about the effects of each procedure, which only the passes could tell

    def estimate(self) -> dict[str, Estimation]:
        found = estimate_columns(self.context, self.sets)
        if self.context.choice.variance.refits_effects:
            return found
        return {
            name: one if one.failure else replace(one, notes=(*one.notes, *self.warnings[name]))
            for name, one in found.items()
        }


def columns_in(groupings: Sequence[Cells]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for cells in groupings for name in cells))


def stand_in(
    recipe: BatchRecipe, absorbed: Sequence[Cells], ids: Sequence[Grouping], ready: Mapping[Cells, Grouping]
) -> ModelData:
    """A model without columns. Its clusters and these effects are `ready`, or are made of the id columns."""
    spec = recipe.coding.spec
    made = {(it.name,): it for it in ids} | dict(ready)
    for cells in {*spec.cluster_cells, *absorbed} - set(made):
        made[cells] = functools.reduce(interact, [next(it for it in ids if it.name == name) for name in cells])
    clusters = tuple(join_labels(made[cells]) for cells in spec.cluster_cells)
    for cluster in clusters:
        require_clusters(cluster)
    return ModelData(recipe.terms, (), None, clusters, tuple(made[cells] for cells in absorbed), None, ())


def group_cells(model: ModelData, cells: CellMoments) -> tuple[Clustering, Partition]:
    """The clusters, with the number of rows in each, and where their cells are."""
    clustering, clusters = effects.group_clusters(model)
    return replace(clustering, sizes=np.add.reduceat(cells.sizes[clusters.order], clusters.starts[:-1])), clusters


def procedures_of(request: Request, recipe: BatchRecipe, model: ModelData) -> tuple[str, ...]:
    cluster_effects = effects.has_cluster_effects(model)
    any_effects = bool(recipe.coding.spec.effects)
    return request.procedures(recipe.terms, cluster_effects=cluster_effects, any_effects=any_effects)


def streamed_context(
    request: Request, recipe: BatchRecipe, model: ModelData, clustering: Clustering, batch_stats: BatchStats
) -> ModelContext:
    spec = recipe.coding.spec
    width = recipe.layout.columns
    rows = np.broadcast_to(np.int32(0), int(clustering.sizes.sum()))  # the checks look at their number alone
    absorbed = [replace(effect, codes=rows) for effect in model.effects]
    absorbed += [Grouping("^".join(cells), rows, levels) for cells, levels in recipe.coding.dummies.items()]
    notes = [
        *spec.notes,
        *batch_stats.drops.notes(),
        *batch_stats.notes,
        *lookalike_notes([*model.clusters, *absorbed]),
    ]
    notes += continuous_notes(spec, absorbed)
    return ModelContext(
        formula=request.formula,
        terms=recipe.terms,
        clustering=clustering,
        weights=request.weights,
        effects=tuple("^".join(effect) for effect in spec.effects),
        effect_parameters=effects.effect_parameters(model) + recipe.layout.controls,
        choice=request.choice,
        backend=choose_backend(request.backend, len(clustering.sizes) * (width * (width + 1) // 2)),
        notes=tuple(dict.fromkeys(notes)),
        comparing=request.comparing,
        files=request.files,
        labels=spec.in_both_spellings(recipe.labels),
    )


class NotNestedError(Exception):
    """An effect was nested in the clusters in each batch, and is not in all of them together."""


def _absorbed(recipe: BatchRecipe) -> list[Cells]:
    return [cells for cells in recipe.coding.spec.effects if cells not in recipe.coding.dummies]


def _accumulator(recipe: BatchRecipe, basis: np.ndarray | None = None) -> partial[CellAccumulator]:
    return partial(CellAccumulator, recipe, columns_in([*recipe.coding.spec.cluster_cells, *_absorbed(recipe)]), basis)


@dataclass(frozen=True)
class _CellSamples:
    """Samples from the cells. New coordinates take another pass over the data."""

    stream: Stream
    recipe: BatchRecipe
    cells: CellMoments
    clusters: Partition  # of the cells
    context: ModelContext

    def make(self, absorbed: tuple[Grouping, ...], rebasing: Rebasing | None) -> TableSample:
        moments = self.cells.moments
        scale = self.recipe.scale
        backend = self.context.backend
        if rebasing is not None:
            ((again, _),) = take_pass(self.stream, self.recipe.coding.spec, [_accumulator(self.recipe, rebasing.basis)])
            if again is None:
                raise ChangedDataError
            self.cells.require_like(again)
            moments = again.moments
        if absorbed:
            means = list(np.asarray(moments.mean).T)
            solved, scale = effects.solve(means, np.asarray(moments.weight), absorbed, scale, backend=backend)
            # The outcome's variance lies within the cells too.
            scale = scale._replace(variance=scale.variance + moments.within[:, 0].sum() / moments.weight.sum())
            moments = Moments._make((moments.weight, solved.residuals(means).T.copy(), moments.within))
        pooled = pool(moments, self.clusters)
        sizes = self.context.clustering.sizes
        return from_moments(pooled, sizes, self.recipe.layout, scale, rebasing, backend=backend)


def _warnings(coding: Coding, procedure: str, clusters: int) -> list[str]:
    """The clusters' own effects leave nothing to an effect that has one level in each of them."""
    clusters_per_level = coding.level_counts.crossing_cluster_counts()
    within = PROCEDURES[procedure].within
    fitted = [cells for cells in coding.dummies if not within or clusters_per_level[cells].sum() != clusters]
    return [
        note for cells in fitted for note in few_clusters_warning("^".join(cells), clusters_per_level[cells], clusters)
    ]


def _outcome(request: Request, stream: Stream, recipe: BatchRecipe, reduced: Reduced) -> StreamedOutcome:
    cells, batch_stats = reduced
    if cells is None:
        raise ChangedDataError
    recipe = recipe._replace(scale=recipe.scale._replace(precision=np.asarray(batch_stats.precision)))
    model = stand_in(recipe, _absorbed(recipe), cells.ids, {})
    if len(model.clusters) == 1 and effects.crossed_effects(model.effects, model):
        raise NotNestedError
    clustering, clusters = group_cells(model, cells)
    context = streamed_context(request, recipe, model, clustering, batch_stats)
    samples = _CellSamples(stream, recipe, cells, clusters, context)
    procedure_groups = effects.procedures_by_effects(model, procedures_of(request, recipe, model))
    sets = [effects.ColumnSet(names, recipe.layout, partial(samples.make, it), it) for names, it in procedure_groups]
    warnings = {
        name: _warnings(recipe.coding, name, clustering.count) for names, _ in procedure_groups for name in names
    }
    return StreamedOutcome(context, sets, warnings)


def stream_once(
    request: Request, stream: Stream, spec: ModelSpec, recipes: Sequence[BatchRecipe]
) -> list[StreamedOutcome]:
    """For each outcome's recipe."""
    reduced = take_pass(stream, spec, list(map(_accumulator, recipes)))
    return list(map(partial(_outcome, request, stream), recipes, reduced))
