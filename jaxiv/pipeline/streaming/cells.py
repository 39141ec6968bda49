"""Reducing batches to the moments of cells. A cell is a combination of some id columns, such as a cluster."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxiv import kernels
from jaxiv.core.clusters.moments import Moments
from jaxiv.data.model.arrays import Grouping
from jaxiv.data.model.level_counts import ids_of
from jaxiv.data.model.numbering import Combinations, Labels
from jaxiv.data.model.rows import UsedRows
from jaxiv.data.sources.streams import Batch
from jaxiv.data.table import ChangedDataError
from jaxiv.execution.merging import MergedMoments, make_room
from jaxiv.kernels import FittedEffect
from jaxiv.pipeline.streaming.batches import BatchRecipe, BatchStats, NoRoom, read_batch


class CellMoments(NamedTuple):
    """The cells, in the order of their labels however the rows came."""

    ids: tuple[Grouping, ...]  # each id column, with the cells as its rows
    sizes: np.ndarray
    moments: Moments

    def require_like(self, other: "CellMoments") -> None:
        """Raise unless another pass met the same cells, with as many rows in each."""
        if not np.array_equal(self.sizes, other.sizes):
            raise ChangedDataError
        for first, second in zip(self.ids, other.ids, strict=True):
            same_labels = first.size == second.size and (first.labels == second.labels).all()
            if not same_labels or not np.array_equal(first.codes, second.codes):
                raise ChangedDataError


class Reduced(NamedTuple):
    """What some batches are reduced to."""

    cells: CellMoments | None  # None if no row was used
    batch_stats: BatchStats

    def require_cells(self) -> CellMoments:
        """Return the cells of a whole pass. Rows were found before it began, so there must be some."""
        if self.cells is None:
            raise ChangedDataError
        return self.cells


class CellReduction(NamedTuple):
    """A pass to the cells' moments of (V - origin - effects) @ basis, where V is the model's columns."""

    recipe: BatchRecipe
    id_columns: tuple[str, ...]
    effects: Callable[[UsedRows], tuple[FittedEffect, ...]] | None = None
    basis: np.ndarray | None = None

    def start(self) -> "CellAccumulator":
        return CellAccumulator(self)


class CellAccumulator:
    """The cells' moments in the batches so far."""

    def __init__(self, reduction: CellReduction) -> None:
        self._reduction = reduction
        self._cells = Combinations(reduction.id_columns)
        # Without weights, a cell's weight is its number of rows.
        self._sizes = None if reduction.recipe.spec.weights is None else np.zeros((0, 1))
        self._batch_stats = BatchStats()
        self._moments = MergedMoments(reduction.recipe.layout.columns)

    def _number(self, ids: Sequence[Labels | Grouping], sizes: np.ndarray | None) -> np.ndarray:
        """Return the cell of each row, and count the rows. With `sizes`, each stands for so many."""
        recipe = self._reduction.recipe
        codes = self._cells.add(ids)
        width = recipe.layout.columns
        if self._cells.size * ((width + 1) * (width + 2) // 2) > recipe.room:
            raise NoRoom("the clusters are so small that their moments would take more memory than the rows")
        if self._sizes is not None:
            make_room(self._sizes, self._cells.size)
            kernels.tabulate(codes, None, sizes, self._sizes)
        return codes

    def add(self, batch: Batch) -> None:
        recipe, id_columns, effects, basis = self._reduction
        columns, batch_stats = read_batch(recipe, batch)
        self._batch_stats = self._batch_stats.merged_with(batch_stats)
        if columns is None:
            return
        codes = self._number(ids_of(id_columns, columns.rows), None)
        fitted = () if effects is None else effects(columns.rows)
        self._moments.add_rows(codes, columns.view._replace(effects=fitted, basis=basis))

    def merge(self, part: Reduced) -> None:
        self._batch_stats = self._batch_stats.merged_with(part.batch_stats)
        if part.cells is not None:
            self._moments.add(self._number(part.cells.ids, part.cells.sizes), part.cells.moments)

    def result(self) -> Reduced:
        if not self._cells.size:
            return Reduced(None, self._batch_stats)
        ids = self._cells.groupings()
        if len(ids) == 1:  # the codes are a permutation, which needs no sort to invert
            order = kernels.last_rows(ids[0].codes, self._cells.size)
        else:
            order = np.lexsort([column.codes for column in reversed(ids)])
        ids = tuple(Grouping(column.name, column.codes[order], column.labels) for column in ids)
        moments = self._moments.moments(order)
        sizes = np.asarray(moments.weight) if self._sizes is None else self._sizes[order, 0]
        return Reduced(CellMoments(ids, sizes.astype(np.int64), moments), self._batch_stats)
