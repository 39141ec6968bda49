"""A pass over a stream, in which every batch becomes the same columns and is handed to some accumulators.

One pass serves several accumulators, such as one for each outcome.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd

from jaxiv import kernels
from jaxiv.core.clusters.layout import Layout
from jaxiv.data.formula.expansion import Cells
from jaxiv.data.model.arrays import Terms
from jaxiv.data.model.level_counts import LevelCounts, codes_among, ids_of, rows_of
from jaxiv.data.model.rows import Drops, UsedRows
from jaxiv.data.model.spec import ModelSpec
from jaxiv.data.model.terms import ModelMatrix, evaluate_terms
from jaxiv.data.sources.streams import Batch, Stream, Wanted
from jaxiv.data.table import ChangedDataError, NeedsAllRows
from jaxiv.errors import JaxivError
from jaxiv.execution.backends import choose_backend
from jaxiv.execution.scale import Scale, measure
from jaxiv.kernels import RowView
from jaxiv.pipeline.sample_plans import layout_of, linked_columns
from jaxiv.pipeline.streaming.streamed_rows import checksum_in_any_order

T = TypeVar("T")

_SAME = 1e-9  # relative: room for another order of summation, here or in the columns that Dask computes for each pass


def id_columns(groupings: Iterable[Cells]) -> tuple[str, ...]:
    """Return the id columns of which these groupings are made, each once."""
    return tuple(dict.fromkeys(name for cells in groupings for name in cells))


@dataclass(frozen=True)
class Coding:
    """The levels by which every batch becomes the same columns."""

    spec: ModelSpec  # with one outcome
    level_counts: LevelCounts  # of all batches, unless the first showed that there is nothing to learn
    levels: Mapping[str, pd.Index]  # of the factors
    dummies: Mapping[Cells, pd.Index] = field(default_factory=dict)  # the levels of the effects that become dummies

    def model_matrix(self, rows: UsedRows) -> ModelMatrix:
        """Return the model's columns, with the dummies as leading covariates that have no names."""
        matrix = evaluate_terms(self.spec, rows, levels=self.levels)
        dummies = []
        for effect, levels in self.dummies.items():
            codes = codes_among(levels, effect, rows)
            dummies += [codes == level for level in range(1, len(levels))]
        first = len(matrix.columns) - len(matrix.terms.covariates)
        return replace(matrix, columns=(*matrix.columns[:first], *dummies, *matrix.columns[first:]))


class BatchStats(NamedTuple):
    """What some batches held, apart from their moments."""

    drops: Drops = Drops()
    notes: tuple[str, ...] = ()
    precision: np.ndarray | float = 0.0  # the coarsest of each column in any batch
    squares: np.ndarray | float = 0.0  # of each column less its origin, if the recipe asks for them
    checksum: int = 0  # of the rows, if the recipe asks for it

    def merged_with(self, other: "BatchStats") -> "BatchStats":
        notes = tuple(dict.fromkeys(self.notes + other.notes))
        precision = np.maximum(self.precision, other.precision)
        squares = self.squares + other.squares
        return BatchStats(self.drops + other.drops, notes, precision, squares, self.checksum + other.checksum)

    def require_like(self, other: "BatchStats") -> None:
        """Raise unless another pass met as many rows, with the same sums of squares."""
        has_same_squares = np.allclose(self.squares, other.squares, rtol=_SAME, atol=0, equal_nan=True)
        if self.drops != other.drops or not has_same_squares:
            raise ChangedDataError


class BatchRecipe(NamedTuple):
    """A coding, and what the earliest batch with rows fixed for the others."""

    coding: Coding
    terms: Terms
    layout: Layout
    scale: Scale
    backend: str  # for every pass, and for what is solved from them
    labels: Mapping[str, str]  # a file's variable labels, by column
    sums_squares: bool = False  # whether `BatchStats` has the sums of squares
    has_checksum: bool = False  # whether it has the checksum, to which rows that are read later are held
    room: float = math.inf  # the numbers that may be held, past which reading the rows whole takes less memory

    @property
    def spec(self) -> ModelSpec:
        return self.coding.spec

    def with_precision_of(self, batch_stats: BatchStats) -> "BatchRecipe":
        """Return the recipe with the precision of all batches, in place of the earliest one's."""
        return self._replace(scale=self.scale._replace(precision=np.asarray(batch_stats.precision)))


def make_recipe(coding: Coding, batch: Batch, backend: str, total_rows: float) -> BatchRecipe:
    """Return the recipe that this batch fixes. `total_rows` is infinite where the stream does not know it."""
    rows = rows_of(coding.spec, batch)
    matrix = coding.model_matrix(rows)
    layout = layout_of(matrix.terms, controls=len(matrix.columns) - len(matrix.terms.names))
    scale = measure(matrix.columns, linked_columns(matrix.terms, layout.controls))
    nobs = int(total_rows) if math.isfinite(total_rows) else len(rows)
    backend = choose_backend(backend, nobs * layout.columns)
    return BatchRecipe(coding, matrix.terms, layout, scale, backend, batch.columns.labels)


class BatchColumns(NamedTuple):
    """The rows of a batch that a model uses, and its columns in them."""

    rows: UsedRows
    view: RowView


def read_batch(recipe: BatchRecipe, batch: Batch) -> tuple[BatchColumns | None, BatchStats]:
    """Return the model's columns, or None if no row of the batch is used, and what else the batch held."""
    spec = recipe.spec
    rows = rows_of(spec, batch)
    notes = batch.columns.notes + batch.labels.notes
    if not len(rows):
        return None, BatchStats(rows.drops, notes)
    matrix = recipe.coding.model_matrix(rows)
    if matrix.terms != recipe.terms:
        odd_term = next(iter(set(matrix.terms.names) ^ set(recipe.terms.names)))
        raise JaxivError(
            f"The term {odd_term} exists in some batches and not in others (see {rows.locate(0)}), so a column is "
            "numbers in some and words in others. Give it one type throughout, or write C(name) if it is a factor."
        )
    weights = None if spec.weights is None else np.asarray(rows.take(rows.source[spec.weights]), np.float64)
    precision = measure(matrix.columns, linked_columns(matrix.terms, recipe.layout.controls)).precision
    view = RowView(matrix.columns, recipe.scale.origin, weights, recipe.backend)
    squares = kernels.sums_of_squares(view) if recipe.sums_squares else 0.0
    checksum = checksum_in_any_order(matrix.columns, weights, ids_of(spec.ids, rows)) if recipe.has_checksum else 0
    return BatchColumns(rows, view), BatchStats(rows.drops, notes + matrix.notes, precision, squares, checksum)


class Accumulator(Protocol[T]):
    """A running total, which takes in either batches or the results of others of its kind, and gives one result."""

    def add(self, batch: Batch) -> None: ...

    def merge(self, part: T) -> None: ...

    def result(self) -> T: ...


class NoRoom(NeedsAllRows):
    """What the batches are reduced to has outgrown the recipe's room."""

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return NoRoom, (self.cause,)


def _results(accumulators: list[Accumulator[T]]) -> list[T]:
    """Let each accumulator go before the next one makes its result."""
    return [accumulators.pop(0).result() for _ in range(len(accumulators))]


def _reduce(starts: Sequence[Callable[[], Accumulator[T]]], batches: Iterable[Batch]) -> list[T]:
    accumulators = [start() for start in starts]
    for batch in batches:
        for at in range(len(accumulators)):  # a loop variable would keep the last accumulator alive
            accumulators[at].add(batch)
    return _results(accumulators)


def _merge(starts: Sequence[Callable[[], Accumulator[T]]], parts: Iterable[list[T]]) -> list[T]:
    accumulators = [start() for start in starts]
    for part in parts:
        for at, result in enumerate(part):
            accumulators[at].merge(result)
    return _results(accumulators)


def take_pass(stream: Stream, wanted: Wanted, starts: Sequence[Callable[[], Accumulator[Any]]]) -> list[Any]:
    """Return the result of each accumulator. `starts` make empty ones, and must be able to travel to a worker."""
    if not starts:
        return []
    return stream.fold(wanted, partial(_reduce, starts), partial(_merge, starts))
