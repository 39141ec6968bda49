"""A pass over a stream: every batch becomes the same columns, and is reduced to the moments of cells.

A cell is a combination of some id columns, such as the clusters. One pass serves several accumulators, such as one for
each outcome.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd

from jaxiv.core.clusters.moments import Moments
from jaxiv.core.clusters.sample import Layout
from jaxiv.data.formula.expansion import Cells
from jaxiv.data.model.arrays import Grouping, Terms
from jaxiv.data.model.level_counts import LevelCounts, codes_among, ids_of, rows_of
from jaxiv.data.model.numbering import Combinations
from jaxiv.data.model.rows import Drops, UsedRows
from jaxiv.data.model.spec import ModelSpec
from jaxiv.data.model.terms import ModelMatrix, evaluate_terms
from jaxiv.data.sources.streams import Batch, Stream, Wanted
from jaxiv.data.table import ChangedDataError, NeedsAllRows
from jaxiv.errors import JaxivError
from jaxiv.execution.backends import choose_backend
from jaxiv.execution.merging import MergedMoments, make_room
from jaxiv.execution.scale import Scale, measure
from jaxiv.kernels import FittedEffect, RowView
from jaxiv.pipeline.effects import layout_of, linked_columns
from jaxiv.pipeline.streaming.streamed_rows import sums_of_squares

T = TypeVar("T")


@dataclass(frozen=True)
class Coding:
    """How every batch becomes the same columns."""

    spec: ModelSpec  # with one outcome
    level_counts: LevelCounts  # of all batches, unless the first showed that there is nothing to learn
    levels: Mapping[str, pd.Index]  # of the factors
    dummies: Mapping[Cells, pd.Index] = field(default_factory=dict)  # the levels of the effects that become dummies

    def design(self, rows: UsedRows) -> ModelMatrix:
        """The model's columns, with the dummies as leading covariates that have no names."""
        design = evaluate_terms(self.spec, rows, levels=self.levels)
        dummies = []
        for effect, levels in self.dummies.items():
            codes = codes_among(levels, effect, rows)
            dummies += [codes == level for level in range(1, len(levels))]
        first = len(design.columns) - len(design.terms.covariates)
        return replace(design, columns=(*design.columns[:first], *dummies, *design.columns[first:]))


class BatchRecipe(NamedTuple):
    """A coding, and what the earliest batch with rows fixed for the others."""

    coding: Coding
    terms: Terms
    layout: Layout
    scale: Scale
    backend: str
    labels: Mapping[str, str]  # a file's variable labels, by column
    checks: bool = False  # whether the account has the sums of squares, to compare with another pass
    room: float = math.inf  # the numbers that may be held, past which reading the rows whole takes less memory


def make_recipe(coding: Coding, batch: Batch, backend: str, total_rows: float) -> BatchRecipe:
    rows = rows_of(coding.spec, batch)
    design = coding.design(rows)
    layout = layout_of(design.terms, controls=len(design.columns) - len(design.terms.names))
    scale = measure(design.columns, linked_columns(design.terms, layout.controls))
    values = int(total_rows if math.isfinite(total_rows) else len(rows)) * layout.columns
    return BatchRecipe(coding, design.terms, layout, scale, choose_backend(backend, values), batch.columns.labels)


class BatchStats(NamedTuple):
    """What some batches held. Those of several are joined with `and_`."""

    drops: Drops = Drops()
    notes: tuple[str, ...] = ()
    precision: np.ndarray | float = 0.0  # the coarsest of each column in any batch
    squares: np.ndarray | float = 0.0

    def and_(self, other: "BatchStats") -> "BatchStats":
        notes = tuple(dict.fromkeys(self.notes + other.notes))
        precision = np.maximum(self.precision, other.precision)
        return BatchStats(self.drops + other.drops, notes, precision, self.squares + other.squares)


class BatchColumns(NamedTuple):
    rows: UsedRows
    columns: tuple[np.ndarray, ...]
    weights: np.ndarray | None


def read_batch(recipe: BatchRecipe, batch: Batch) -> tuple[BatchColumns | None, BatchStats]:
    """The model's columns, unless no row of the batch is used."""
    spec = recipe.coding.spec
    rows = rows_of(spec, batch)
    notes = batch.columns.notes + batch.labels.notes
    if not len(rows):
        return None, BatchStats(rows.drops, notes)
    design = recipe.coding.design(rows)
    if design.terms != recipe.terms:
        odd = next(iter(set(design.terms.names) ^ set(recipe.terms.names)))
        raise JaxivError(
            f"The term {odd} exists in some batches and not in others (see {rows.locate(0)}), so a column is numbers "
            "in some and words in others. Give it one type throughout, or write C(name) if it is a factor."
        )
    weights = None if spec.weights is None else np.asarray(rows.take(rows.source[spec.weights]), np.float64)
    precision = measure(design.columns, linked_columns(design.terms, recipe.layout.controls)).precision
    squares = sums_of_squares(design.columns, weights, recipe.scale.origin) if recipe.checks else 0.0
    return BatchColumns(rows, design.columns, weights), BatchStats(rows.drops, notes + design.notes, precision, squares)


class Accumulator(Protocol[T]):
    """Takes in either batches or the results of other accumulators of its kind, and then gives its result once."""

    def add(self, batch: Batch) -> None: ...

    def merge(self, part: T) -> None: ...

    def result(self) -> T: ...


def _results(accumulators: list[Accumulator[T]]) -> list[T]:
    """Each accumulator is let go before the next one makes its result."""
    return [accumulators.pop(0).result() for _ in range(len(accumulators))]


def _reduce(starts: Sequence[Callable[[], Accumulator[T]]], batches: Iterable[Batch]) -> list[T]:
    accumulators = [start() for start in starts]
    for batch in batches:
        for at in range(len(accumulators)):
            accumulators[at].add(batch)
    return _results(accumulators)


def _merge(starts: Sequence[Callable[[], Accumulator[T]]], parts: Iterable[list[T]]) -> list[T]:
    accumulators = [start() for start in starts]
    for part in parts:
        for at, result in enumerate(part):
            accumulators[at].merge(result)
    return _results(accumulators)


def take_pass(stream: Stream, wanted: Wanted, starts: Sequence[Callable[[], Accumulator[Any]]]) -> list[Any]:
    """The result of each accumulator. `starts` make empty ones, and must be able to travel to a worker."""
    return stream.fold(wanted, partial(_reduce, starts), partial(_merge, starts)) if starts else []


class NoRoom(NeedsAllRows):
    """What the batches are reduced to has outgrown the recipe's room."""

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return NoRoom, (self.cause,)


class CellMoments(NamedTuple):
    """Cells in the order of their labels, however the rows came."""

    ids: tuple[Grouping, ...]  # each id column, with the cells as its rows
    sizes: np.ndarray
    moments: Moments

    def require_like(self, other: "CellMoments") -> None:
        """For a later pass over the same data."""
        pairs = zip(self.ids, other.ids, strict=True)
        alike = all(len(a.labels) == len(b.labels) and (a.labels == b.labels).all() for a, b in pairs)
        codes = [[self.sizes, *(it.codes for it in self.ids)], [other.sizes, *(it.codes for it in other.ids)]]
        if not alike or not all(map(np.array_equal, *codes)):
            raise ChangedDataError


class Reduced(NamedTuple):
    cells: CellMoments | None
    batch_stats: BatchStats


class CellAccumulator:
    """The moments of (V - origin - effects) @ basis, where V is the model's columns."""

    def __init__(
        self,
        recipe: BatchRecipe,
        ids: Sequence[str],
        basis: np.ndarray | None = None,
        effects: Callable[[BatchColumns], tuple[FittedEffect, ...]] | None = None,
    ) -> None:
        self._recipe = recipe
        self._basis = basis
        self._effects = effects
        self._cells = Combinations(ids)
        self._sizes = np.zeros(0, np.int64)
        self._batch_stats = BatchStats()
        self._table = MergedMoments(recipe.layout.columns)

    def _number(self, ids: Sequence[Any], sizes: np.ndarray | int) -> np.ndarray:
        places = self._cells.add(ids)
        width = self._recipe.layout.columns
        if self._cells.size * ((width + 1) * (width + 2) // 2) > self._recipe.room:
            raise NoRoom("the clusters are so small that their moments would take more memory than the rows")
        make_room(self._sizes, self._cells.size)
        np.add.at(self._sizes, places, sizes)
        return places

    def add(self, batch: Batch) -> None:
        recipe = self._recipe
        found, batch_stats = read_batch(recipe, batch)
        self._batch_stats = self._batch_stats.and_(batch_stats)
        if found is None:
            return
        places = self._number(ids_of(self._cells.names, found.rows), 1)
        effects = () if self._effects is None else self._effects(found)
        view = RowView(found.columns, recipe.scale.origin, found.weights, recipe.backend, effects, self._basis)
        self._table.add_rows(places, view)

    def merge(self, part: Reduced) -> None:
        self._batch_stats = self._batch_stats.and_(part.batch_stats)
        if part.cells is not None:
            self._table.add(self._number(part.cells.ids, part.cells.sizes), part.cells.moments)

    def result(self) -> Reduced:
        if not self._cells.size:
            return Reduced(None, self._batch_stats)
        ids = self._cells.groupings()
        if len(ids) == 1:
            order = np.empty(self._cells.size, np.intp)
            order[ids[0].codes] = np.arange(len(order))
        else:
            order = np.lexsort([it.codes for it in reversed(ids)])
        ids = tuple(Grouping(it.name, it.codes[order], it.labels) for it in ids)
        return Reduced(CellMoments(ids, self._sizes[order], self._table.moments(order)), self._batch_stats)
