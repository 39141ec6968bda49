"""Streaming a model whose effects are nested in the clusters, or have so few levels that they are dummies.

The cells are the combinations of the clusters and the nested effects. An effect that is constant in a cell moves the
cell's mean and nothing inside it. So absorbing effects from the cells' weighted means, and then pooling the cells of
each cluster, gives the very moments that the rows would.
"""

from collections.abc import Sequence

import numpy as np

from jaxiv.core.estimators.procedures import PROCEDURES
from jaxiv.data.formula.expansion import Cells
from jaxiv.data.model.spec import ModelSpec
from jaxiv.data.sources.streams import Stream
from jaxiv.pipeline.estimation import Request
from jaxiv.pipeline.sample_plans import SamplePlan, crossing_effects
from jaxiv.pipeline.streaming.batches import BatchRecipe, Coding, id_columns, take_pass
from jaxiv.pipeline.streaming.cells import CellReduction, Reduced
from jaxiv.pipeline.streaming.outcome import (
    CellSamples,
    StreamedOutcome,
    cluster_the_cells,
    model_of_cells,
    procedure_groups,
    streamed_context,
)


class NotNestedError(Exception):
    """An effect was nested in the clusters in each batch, and is not in all of them together."""


def _nested_effects(recipe: BatchRecipe) -> list[Cells]:
    return [cells for cells in recipe.spec.effects if cells not in recipe.coding.dummies]


def _reduction(recipe: BatchRecipe) -> CellReduction:
    return CellReduction(recipe, id_columns([*recipe.spec.cluster_cells, *_nested_effects(recipe)]))


def _clusters_per_level(coding: Coding, procedure: str, clusters: int) -> dict[str, np.ndarray]:
    """Return the counts for the effects whose dummies a procedure fits.

    The clusters' own effects leave nothing to an effect that has one level in each of them.
    """
    counts = coding.level_counts.crossing_cluster_counts()
    within = PROCEDURES[procedure].within
    return {"^".join(cells): counts[cells] for cells in coding.dummies if not within or counts[cells].sum() != clusters}


def _outcome(request: Request, stream: Stream, recipe: BatchRecipe, reduced: Reduced) -> StreamedOutcome:
    cells = reduced.require_cells()
    recipe = recipe.with_precision_of(reduced.batch_stats)
    model = model_of_cells(recipe, _nested_effects(recipe), cells.ids, {})
    if len(model.clusters) == 1 and crossing_effects(model.effects, model):
        raise NotNestedError
    clustering, clusters = cluster_the_cells(request, model, cells)
    context = streamed_context(request, recipe, model, clustering, reduced.batch_stats)
    plans = []
    clusters_per_level = {}
    for names, absorbed in procedure_groups(request, recipe, model):
        samples = CellSamples(stream, _reduction(recipe), reduced, recipe.scale, clusters, clustering.sizes, absorbed)
        plans.append(SamplePlan(names, samples.make, absorbed))
        for name in names:
            clusters_per_level[name] = _clusters_per_level(recipe.coding, name, clustering.count)
    return StreamedOutcome(context, plans, clusters_per_level)


def stream_once(
    request: Request, stream: Stream, spec: ModelSpec, recipes: Sequence[BatchRecipe]
) -> list[StreamedOutcome]:
    """Return the outcome of each recipe, from one pass that they share."""
    results = take_pass(stream, spec, [_reduction(recipe).start for recipe in recipes])
    return [_outcome(request, stream, recipe, reduced) for recipe, reduced in zip(recipes, results, strict=True)]
