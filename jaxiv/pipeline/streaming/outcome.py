"""From the cells' moments to an outcome's samples and estimations, whether the moments took one pass or two."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxiv.core.clusters.moments import Moments, unpack
from jaxiv.data.formula.expansion import Cells
from jaxiv.data.model.arrays import Grouping, ModelData
from jaxiv.data.model.grouping import interact, join_labels, lookalike_notes
from jaxiv.data.model.level_counts import few_clusters_warning
from jaxiv.data.model.prepare import require_clusters
from jaxiv.data.model.terms import continuous_notes
from jaxiv.data.sources.streams import Stream
from jaxiv.execution.merging import pool
from jaxiv.execution.partition import Partition
from jaxiv.execution.samples import Rebasing, TableSample, from_moments
from jaxiv.execution.scale import Scale
from jaxiv.pipeline.estimation import Clustering, Estimation, ModelContext, Request
from jaxiv.pipeline.inferring import estimate_plans
from jaxiv.pipeline.sample_plans import (
    SamplePlan,
    absorb,
    float32_rounding,
    group_clusters,
    has_cluster_effects,
    linked_columns,
    procedures_by_effects,
)
from jaxiv.pipeline.streaming.batches import BatchRecipe, BatchStats, take_pass
from jaxiv.pipeline.streaming.cells import CellMoments, CellReduction, Reduced


class StreamedOutcome(NamedTuple):
    """One outcome's model, ready to be solved."""

    context: ModelContext
    plans: list[SamplePlan]
    # For each procedure and each of its effects that cross the clusters, in how many of them each level occurs.
    clusters_per_level: Mapping[str, Mapping[str, np.ndarray]]

    def estimate(self) -> dict[str, Estimation]:
        """Return each procedure's estimation, with the warnings on its effects that only the passes could give."""
        estimations = estimate_plans(self.context, self.plans)
        if self.context.choice.variance.needs_effect_rows:
            return estimations
        return {name: self._with_warnings(estimation) for name, estimation in estimations.items()}

    def _with_warnings(self, estimation: Estimation) -> Estimation:
        if estimation.failure:
            return estimation
        notes = estimation.notes
        for effect, counts in self.clusters_per_level[estimation.name].items():
            notes += few_clusters_warning(effect, counts, self.context.clustering.count)
        return replace(estimation, notes=notes)


def model_of_cells(
    recipe: BatchRecipe, absorbed: Sequence[Cells], ids: Sequence[Grouping], ready: Mapping[Cells, Grouping]
) -> ModelData:
    """Return a model without columns, whose rows are cells.

    Its clusters and the `absorbed` effects are taken from `ready`, or else are made of the id columns.
    """
    cluster_cells = recipe.spec.cluster_cells
    columns = {column.name: column for column in ids}
    groupings = dict(ready)
    for cells in {*cluster_cells, *absorbed} - set(ready):
        groupings[cells] = functools.reduce(interact, [columns[name] for name in cells])
    clusters = tuple(join_labels(groupings[cells]) for cells in cluster_cells)
    for cluster in clusters:
        require_clusters(cluster)
    return ModelData(recipe.terms, (), None, clusters, tuple(groupings[cells] for cells in absorbed), None, ())


def cluster_the_cells(request: Request, model: ModelData, cells: CellMoments) -> tuple[Clustering, Partition]:
    """Return the clusters, with the number of rows in each, and the division of the cells among them."""
    clustering, clusters = group_clusters(model, request.choice)
    sizes = np.add.reduceat(cells.sizes[clusters.order], clusters.starts[:-1])
    return replace(clustering, sizes=sizes), clusters


def procedure_groups(
    request: Request, recipe: BatchRecipe, model: ModelData
) -> list[tuple[tuple[str, ...], tuple[Grouping, ...]]]:
    """Return the request's procedures in groups, each with the effects that it absorbs."""
    cluster_effects = has_cluster_effects(model)
    names = request.procedures(recipe.terms, cluster_effects=cluster_effects, any_effects=bool(recipe.spec.effects))
    return procedures_by_effects(model, names)


def streamed_context(
    request: Request, recipe: BatchRecipe, model: ModelData, clustering: Clustering, batch_stats: BatchStats
) -> ModelContext:
    """Return the context that the same rows would have in memory."""
    spec = recipe.spec
    codes = np.broadcast_to(np.int32(0), int(clustering.sizes.sum()))  # the notes look at their number alone
    absorbed = [replace(effect, codes=codes) for effect in model.effects]
    absorbed += [Grouping("^".join(cells), codes, levels) for cells, levels in recipe.coding.dummies.items()]
    notes = [
        *spec.notes,
        *batch_stats.drops.notes(),
        *batch_stats.notes,
        *lookalike_notes([*model.clusters, *absorbed]),
        *continuous_notes(spec, absorbed),
    ]
    return ModelContext(
        formula=request.formula,
        terms=recipe.terms,
        clustering=clustering,
        weights=request.weights,
        effects=tuple("^".join(effect) for effect in spec.effects),
        choice=request.choice,
        backend=recipe.backend,
        notes=tuple(dict.fromkeys(notes)),
        comparing=request.comparing,
        subset=request.subset,
        files=request.files,
        labels=spec.in_both_spellings(recipe.labels),
    )


@dataclass(frozen=True)
class CellSamples:
    """The maker of samples for procedures that absorb the same effects.

    Effects that cross the clusters were subtracted by the reduction. Those that are constant in each cell are
    absorbed here, from the cells' means.
    """

    stream: Stream
    reduction: CellReduction
    reduced: Reduced  # what the reduction gave, in the columns' own coordinates
    scale: Scale  # of the columns in those moments
    clusters: Partition  # of the cells
    sizes: np.ndarray  # the rows in each cluster
    nested: tuple[Grouping, ...] = ()  # the effects that are still to be absorbed, with the cells as their rows

    def make(self, rebasing: Rebasing | None) -> TableSample:
        """Return the sample. New coordinates take another pass over the data."""
        recipe = self.reduction.recipe
        reduced = self.reduced if rebasing is None else self._reduce_again(rebasing.basis)
        moments = reduced.require_cells().moments
        scale = self.scale
        if self.nested:
            moments, scale = _absorb_from_means(moments, self.nested, scale, recipe.backend)
        moments = pool(moments, self.clusters)
        sample = from_moments(moments, self.sizes, recipe.layout, scale, rebasing, backend=recipe.backend)
        if rebasing is None and (self.nested or self.reduction.effects):
            return _allow_for_float32(sample, recipe)
        return sample

    def _reduce_again(self, basis: np.ndarray) -> Reduced:
        reduction = self.reduction._replace(basis=basis)
        (again,) = take_pass(self.stream, reduction.recipe.spec, [reduction.start])
        again.require_cells().require_like(self.reduced.require_cells())
        again.batch_stats.require_like(self.reduced.batch_stats)
        return again


def _absorb_from_means(
    moments: Moments, nested: Sequence[Grouping], scale: Scale, backend: str
) -> tuple[Moments, Scale]:
    """Absorb effects that are constant in each cell, and so move its mean and nothing inside it."""
    weight, mean, within = map(np.asarray, moments)
    means = list(mean.T)
    solved, scale = absorb(means, weight, nested, scale, backend=backend)
    within_variance = unpack(within.sum(axis=0), len(means)).diagonal() / weight.sum()
    residuals = Moments._make((weight, solved.residuals(means).T.copy(), within))
    return residuals, scale._replace(variance=scale.variance + within_variance)


def _allow_for_float32(sample: TableSample, recipe: BatchRecipe) -> TableSample:
    """Take a column made from float32 to have vanished if the effects leave no more of it than that would round."""
    scale = sample.scale
    linked = np.array(linked_columns(recipe.terms, recipe.layout.controls))
    rounding = float32_rounding(scale.variance, recipe.scale.origin)
    vanished = linked & (sample.totals.pooled.diagonal() <= rounding * sample.totals.weight)
    scale = scale._replace(error=np.where(vanished, np.maximum(scale.error, rounding), scale.error))
    return replace(sample, scale=scale, rounding_ss=scale.rounding_ss(sample.totals))
