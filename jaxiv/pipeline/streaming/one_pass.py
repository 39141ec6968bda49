"""Streaming a model whose effects are nested in the clusters, or have so few levels that they are dummies.

The cells are the combinations of the clusters and the nested effects. An effect that is constant in a cell moves the
cell's mean and nothing inside it. So absorbing effects from the cells' weighted means, and then pooling the cells of
each cluster, gives the very moments that the rows would.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from jaxiv.core.clusters.moments import Moments, unpack
from jaxiv.core.estimators.procedures import PROCEDURES
from jaxiv.data.formula.expansion import Cells
from jaxiv.data.model.arrays import Grouping
from jaxiv.data.model.grouping import is_nested
from jaxiv.data.model.spec import ModelSpec
from jaxiv.data.sources.streams import Stream
from jaxiv.execution.effects.rank import matrix_rank
from jaxiv.pipeline.effect_counts import EffectCounter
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


class _Dummies:
    """The columns that stand for effects of few levels, as the cells' moments show them."""

    def __init__(self, recipe: BatchRecipe, moments: Moments) -> None:
        self._recipe = recipe
        self._moments = moments

    @cached_property
    def _within(self) -> np.ndarray:
        return unpack(self._moments.within.sum(axis=0), self._recipe.layout.columns)

    def _is_spanned(self, levels: pd.Index, columns: list[int], fitted: Sequence[Grouping]) -> bool:
        if self._within.diagonal()[columns].any():
            return False
        dummies = self._moments.mean[:, columns] + self._recipe.scale.origin[columns]
        codes = np.rint(dummies @ np.arange(1, len(levels))).astype(np.int32)
        return any(is_nested(finer, Grouping("", codes, levels)) for finer in fitted)

    def count_beside(self, fitted: Sequence[Grouping]) -> int:
        """Count what they add to K, as in memory: their rank, without an effect that one of these groupings spans."""
        start = self._recipe.layout.x.start
        counted = []
        for levels in self._recipe.coding.dummies.values():
            columns = list(range(start, start + len(levels) - 1))
            start += len(columns)
            if not self._is_spanned(levels, columns, fitted):
                counted.append(columns)
        if len(counted) < 2:
            return sum(map(len, counted))
        columns = list(itertools.chain(*counted))
        return matrix_rank(self._pooled[np.ix_(columns, columns)], self._pooled.diagonal()[columns])

    @cached_property
    def _pooled(self) -> np.ndarray:
        weight, mean, _ = self._moments
        deviations = mean - np.average(mean, axis=0, weights=weight)
        return self._within + (deviations.T * weight) @ deviations


def _outcome(request: Request, stream: Stream, recipe: BatchRecipe, reduced: Reduced) -> StreamedOutcome:
    cells = reduced.require_cells()
    recipe = recipe.with_precision_of(reduced.batch_stats)
    model = model_of_cells(recipe, _nested_effects(recipe), cells.ids, {})
    if len(model.clusters) == 1 and crossing_effects(model.effects, model):
        raise NotNestedError
    clustering, clusters = cluster_the_cells(request, model, cells)
    context = streamed_context(request, recipe, model, clustering, reduced.batch_stats)
    dummies = _Dummies(recipe, cells.moments)
    plans = []
    clusters_per_level = {}
    for names, absorbed in procedure_groups(request, recipe, model):
        samples = CellSamples(stream, _reduction(recipe), reduced, recipe.scale, clusters, clustering.sizes, absorbed)
        by_count: dict[int, list[str]] = {}
        for name in names:
            fitted = (*absorbed, *model.clusters) if PROCEDURES[name].within else absorbed
            by_count.setdefault(dummies.count_beside(fitted), []).append(name)
            clusters_per_level[name] = _clusters_per_level(recipe.coding, name, clustering.count)
        for count, members in by_count.items():
            counter = EffectCounter(absorbed, model.clusters, further=count)
            plans.append(SamplePlan(tuple(members), samples.make, counter, absorbed))
    return StreamedOutcome(context, plans, clusters_per_level)


def stream_once(
    request: Request, stream: Stream, spec: ModelSpec, recipes: Sequence[BatchRecipe]
) -> list[StreamedOutcome]:
    """Return the outcome of each recipe, from one pass that they share."""
    results = take_pass(stream, spec, [_reduction(recipe).start for recipe in recipes])
    return [_outcome(request, stream, recipe, reduced) for recipe, reduced in zip(recipes, results, strict=True)]
