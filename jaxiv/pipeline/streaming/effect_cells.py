"""Reducing batches to the sums from which effects that cross the clusters are solved.

An effect cell is a combination of the levels of the large effects that occurs, such as a worker at a firm. A small
effect, which has few levels as the year does, would make a cell of nearly every row. So it is summed apart: each cell
holds its weight in each of those levels. Below, T is the small effects' dummies and V the columns less their origin.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxiv import kernels
from jaxiv.core.clusters.moments import Moments
from jaxiv.data.formula.expansion import Cells
from jaxiv.data.model.arrays import Grouping
from jaxiv.data.model.level_counts import codes_among, ids_of
from jaxiv.data.model.numbering import Combinations, Labels
from jaxiv.data.sources.streams import Batch
from jaxiv.execution.merging import MergedMoments, make_room, rows_of_new_groups
from jaxiv.kernels.extension import slices
from jaxiv.pipeline.streaming.batches import BatchRecipe, BatchStats, NoRoom, id_columns, read_batch

_PIECE = 1 << 13  # rows that are searched for witnesses at a time
_SPANNED = 1e-9  # what rounding may leave of a standard normal direction


class EffectCellSums(NamedTuple):
    """The weighted sums that the effects' normal equations need."""

    weight: np.ndarray  # (cells,)
    mean: np.ndarray  # (cells, columns)
    dummy_sums: np.ndarray  # (cells, dummies): the sums of T
    dummy_products: np.ndarray  # T'T
    level_sums: np.ndarray  # T'V


class EffectCells(NamedTuple):
    """The cells, and some actual rows whose dummies span those of all the rows.

    So they show which groupings are nested in which, and the effects' rank. They are one row of each cell and then
    the witnesses: a row for each independent way in which T differs between a row and that of its cell.
    """

    ids: tuple[Grouping, ...]  # each id column of the large groupings, with the cells as its rows
    sums: EffectCellSums | None  # None if no row was used
    small_codes: np.ndarray  # (cells, small groupings): the levels of each cell's row
    witness_cells: np.ndarray  # (witnesses,)
    witness_codes: np.ndarray  # (witnesses, small groupings)
    batch_stats: BatchStats

    def groupings(self, small: Mapping[Cells, pd.Index]) -> tuple[list[Grouping], dict[Cells, Grouping]]:
        """Return the id columns and the small groupings, with the cells and then the witnesses as their rows."""
        ids = [replace(column, codes=np.append(column.codes, column.codes[self.witness_cells])) for column in self.ids]
        groupings = {}
        for at, (cells, labels) in enumerate(small.items()):
            codes = np.concatenate([self.small_codes[:, at], self.witness_codes[:, at]], dtype=np.int32)
            groupings[cells] = Grouping("^".join(cells), codes, labels)
        return ids, groupings


def dummy_ranges(small: Mapping[Cells, pd.Index]) -> dict[Cells, range]:
    """Return the columns of T that belong to each small grouping."""
    edges = itertools.accumulate(map(len, small.values()), initial=0)
    return dict(zip(small, itertools.starmap(range, itertools.pairwise(edges)), strict=True))


class EffectCellAccumulator:
    """The effect cells of the batches so far."""

    def __init__(self, recipe: BatchRecipe) -> None:
        spec = recipe.spec
        self._recipe = recipe
        self._small = recipe.coding.level_counts.few_levels()
        large = [cells for cells in spec.cluster_cells + spec.effects if cells not in self._small]
        if len(spec.cluster_cells) == 1:  # however few the clusters, the cells must show in which a level occurs
            large += spec.cluster_cells
        self._cells = Combinations(id_columns(large))
        self._count = 0
        self._batch_stats = BatchStats()
        width = recipe.layout.columns
        dummies = sum(map(len, self._small.values()))
        self._means = MergedMoments(width, pairs=False)
        self._dummy_sums = np.zeros((0, dummies), np.uint8 if spec.weights is None else np.float64)
        self._dummy_products = np.zeros((dummies, dummies))
        self._level_sums = np.zeros((dummies, width))
        self._small_codes = np.zeros((0, len(self._small)), np.uint8)
        self._witness_cells = np.zeros(0, np.int32)
        self._witness_codes = np.zeros((0, len(self._small)), np.uint8)
        self._unspanned = np.eye(dummies)  # projects off the witnesses' differences
        self._direction = np.random.default_rng(0).normal(size=dummies)

    def _number(self, ids: Sequence[Labels | Grouping], small_codes: np.ndarray) -> np.ndarray:
        """Return the cell of each row. A new cell takes the small effects' levels from one of its rows."""
        known = self._count
        codes = self._cells.add(ids) if ids else np.zeros(len(small_codes), np.int32)
        self._count = self._cells.size if ids else 1
        numbers_per_cell = self._recipe.layout.columns + 1 + len(ids) + self._dummy_sums[:1].nbytes / 8
        if self._count * numbers_per_cell > self._recipe.room:
            raise NoRoom("the effects' levels come in so many combinations that they would take more memory than rows")
        make_room(self._dummy_sums, self._count)
        make_room(self._small_codes, self._count)
        self._small_codes[known : self._count] = small_codes[rows_of_new_groups(codes, known, self._count)]
        self._keep_witnesses(codes, small_codes)
        return codes

    def _keep_witnesses(self, codes: np.ndarray, small_codes: np.ndarray) -> None:
        if not self._small:
            return
        starts = np.array([span.start for span in dummy_ranges(self._small).values()])
        for rows in slices(len(codes), _PIECE):
            of_rows = small_codes[rows] + starts
            of_cells = self._small_codes.take(codes[rows], axis=0) + starts
            while True:
                # A random direction that is orthogonal to the witnesses' differences finds any that they do not span.
                direction = self._unspanned @ self._direction
                gaps = np.abs((direction.take(of_rows) - direction.take(of_cells)) @ np.ones(len(starts)))
                at = gaps.argmax()
                if gaps[at] < _SPANNED:
                    break
                new = self._unspanned[of_rows[at]].sum(axis=0) - self._unspanned[of_cells[at]].sum(axis=0)
                self._unspanned -= np.outer(new, new) / (new @ new)
                self._witness_cells = np.append(self._witness_cells, codes[rows][at])
                self._witness_codes = np.vstack([self._witness_codes, small_codes[rows][at]])

    def _widen_counts(self, codes: np.ndarray) -> None:
        """Without weights the dummies' sums are counts, in the narrowest type that holds their cell's."""
        if self._small and self._dummy_sums.dtype.kind == "u":
            needed = np.min_scalar_type(int(self._means.weight[codes].max()))
            self._dummy_sums = self._dummy_sums.astype(np.promote_types(self._dummy_sums.dtype, needed), copy=False)

    def add(self, batch: Batch) -> None:
        columns, batch_stats = read_batch(self._recipe, batch)
        self._batch_stats = self._batch_stats.merged_with(batch_stats)
        if columns is None:
            return
        rows, view = columns
        small_codes = np.empty((len(rows), len(self._small)), np.uint8)
        for at, (cells, levels) in enumerate(self._small.items()):
            small_codes[:, at] = codes_among(levels, cells, rows)
        codes = self._number(ids_of(self._cells.names, rows), small_codes)
        self._means.add_rows(codes, view)
        self._widen_counts(codes)
        self._add_dummies(codes, small_codes, view)

    def _add_dummies(self, codes: np.ndarray, small_codes: np.ndarray, view: kernels.RowView) -> None:
        count = len(self._dummy_products)
        ranges = dummy_ranges(self._small).values()
        dummies = [levels.astype(np.int32) + span.start for levels, span in zip(small_codes.T, ranges, strict=True)]
        amounts = self._dummy_sums.dtype.type(1) if view.weights is None else view.weights
        for dummy in dummies:
            # `kernels.tabulate` would need float64, which is eight times the memory of the counts.
            np.add.at(self._dummy_sums.reshape(-1), codes.astype(np.int64) * count + dummy, amounts)
            self._level_sums += kernels.level_sums(view, dummy, count)[:, :-1]
        for first, second in itertools.product(dummies, repeat=2):
            kernels.tabulate(first, second, view.weights, self._dummy_products)

    def merge(self, part: EffectCells) -> None:
        self._batch_stats = self._batch_stats.merged_with(part.batch_stats)
        sums = part.sums
        if sums is None:
            return
        codes = self._number(part.ids, part.small_codes)
        self._keep_witnesses(codes[part.witness_cells], part.witness_codes)
        self._means.add(codes, Moments._make((sums.weight, sums.mean, np.empty((len(codes), 0)))))
        self._widen_counts(codes)
        self._dummy_sums[codes] += sums.dummy_sums
        self._dummy_products += sums.dummy_products
        self._level_sums += sums.level_sums

    def result(self) -> EffectCells:
        ids: tuple[Grouping, ...] = ()
        sums = None
        if self._count:
            weight, mean, _ = map(np.asarray, self._means.moments())
            sums = EffectCellSums(weight, mean, self._dummy_sums[: self._count], self._dummy_products, self._level_sums)
            if self._cells.names:
                ids = self._cells.groupings()
        small_codes = self._small_codes[: self._count]
        return EffectCells(ids, sums, small_codes, self._witness_cells, self._witness_codes, self._batch_stats)
