"""Sparse matrices and their products, which form the effects' normal equations and apply them in each iteration.

Without C these are SciPy's. C spares importing it, which takes longer than fitting two million rows, and uses threads.
The form that JAX iterates is `jaxiv.core.absorption`'s `SparseSystem`, in segment sums.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxiv import tuning
from jaxiv.core.numerics.padding import aligned_empty
from jaxiv.kernels import extension
from jaxiv.kernels.ids import is_sorted, sort_by_level, tabulate
from jaxiv.runtime import map_in_threads, thread_count

_PIECE = 1 << 18  # numbers
QUAD = 4  # C multiplies so many columns at a time


class SparseRows(NamedTuple):
    """A matrix in compressed sparse rows. The entries of a row may come in any order."""

    starts: np.ndarray  # int32: row i has the entries starts[i]..starts[i+1]-1
    columns: np.ndarray  # int32
    values: np.ndarray | None  # float64; None stands for ones
    width: int

    @classmethod
    def from_scipy(cls, matrix: Any) -> "SparseRows":
        return cls(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data, matrix.shape[1])

    @property
    def height(self) -> int:
        return len(self.starts) - 1

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def entries(self) -> np.ndarray:
        return np.ones(len(self.columns)) if self.values is None else self.values

    def entry_rows(self) -> np.ndarray:
        """Return the row of each entry."""
        return np.repeat(np.arange(self.height, dtype=np.int32), self.lengths)

    def scaled(self, by_row: np.ndarray) -> "SparseRows":
        return self._replace(values=self.entries * np.repeat(by_row, self.lengths))

    def diagonal(self) -> np.ndarray:
        on_diagonal = np.flatnonzero(self.columns == self.entry_rows())
        return np.bincount(self.columns[on_diagonal], self.entries[on_diagonal], self.height).astype(np.float64)

    def transposed(self) -> "SparseRows":
        return _from_entries(self.columns, self.entry_rows(), self.values, (self.width, self.height))

    def dense(self) -> np.ndarray:
        return tabulate(self.entry_rows(), self.columns, self.values, np.zeros((self.height, self.width)))

    def to_scipy(self) -> Any:
        from scipy import sparse

        return sparse.csr_array((self.entries, self.columns, self.starts), shape=(self.height, self.width))


def _starts(lengths: np.ndarray) -> np.ndarray:
    ends = np.cumsum(lengths, dtype=np.int64)
    if len(ends) and ends[-1] >= 2**31:
        raise MemoryError("A sparse matrix would have more than 2^31 entries.")
    return np.concatenate([[0], ends], dtype=np.int32, casting="unsafe")


def _from_entries(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray | None, shape: tuple[int, int]
) -> SparseRows:
    starts = _starts(tabulate(rows, None, None, np.zeros((shape[0], 1)))[:, 0].astype(np.int32))
    if is_sorted(rows):
        return SparseRows(starts, columns, None if values is None else np.ascontiguousarray(values), shape[1])
    values = None if values is None else sort_by_level(values, rows, starts)
    return SparseRows(starts, sort_by_level(columns, rows, starts), values, shape[1])


def indicators_by_level(codes: np.ndarray, levels: int, values: np.ndarray | None = None) -> SparseRows:
    """Return the (levels, rows) matrix that has each row's value, or 1, in the row's level."""
    return _from_entries(codes, np.arange(len(codes), dtype=np.int32), values, (levels, len(codes)))


def stack_rows(parts: Sequence[SparseRows]) -> SparseRows:
    """Return the matrices one below another."""
    if len(parts) == 1:
        return parts[0]
    starts = _starts(np.concatenate([part.lengths for part in parts]))
    columns = np.concatenate([part.columns for part in parts])
    return SparseRows(starts, columns, np.concatenate([part.entries for part in parts]), parts[0].width)


def _row_ranges(work: np.ndarray, cost: int) -> list[tuple[int, int]]:
    """Cut the rows into ranges of about equal work, given the work before each row and the cost of a unit of it."""
    total = int(work[-1])
    parts = max(thread_count() if total * cost >= tuning.THREADED_WORK else 1, total * cost // tuning.WORK_AT_ONCE)
    edges = np.searchsorted(work, (np.arange(1, parts) * total // parts).astype(work.dtype)).tolist()
    return list(itertools.pairwise([0, *edges, len(work) - 1]))


def _some_rows(matrix: SparseRows, first: int, last: int) -> tuple[Any, ...]:
    return matrix.starts[first : last + 1], matrix.columns, matrix.values


def product(left: SparseRows, right: SparseRows, backend: str) -> SparseRows:
    """Return left @ right, in which no entry is repeated."""
    if not extension.runs_in_c(backend):
        return SparseRows.from_scipy(left.to_scipy() @ right.to_scipy())
    lengths = right.lengths
    longest = int(lengths.max(initial=0))
    average = max(len(right.columns) // max(right.height, 1), 1)

    def multiply(rows: tuple[int, int]) -> SparseRows:
        first, last = rows
        met = left.columns[left.starts[first] : left.starts[last]]
        products = len(met) * longest if longest <= 4 * average else int(lengths.take(met).sum(dtype=np.int64))
        room = min(products, (last - first) * right.width, 2**31 - 1)
        # The system gives memory only to the part of this that is written to.
        columns = np.empty(room, np.int32)
        values = np.empty(room)
        starts = np.empty(last - first + 1, np.int32)
        extension.C.sparse_product(_some_rows(left, first, last), right[:3], right.width, (starts, columns, values))
        return SparseRows(starts, columns[: starts[-1]], values[: starts[-1]], right.width)

    return stack_rows(list(map_in_threads(multiply, _row_ranges(left.starts, 4 * average))))


def times_dense(matrix: SparseRows, dense: np.ndarray, backend: str) -> np.ndarray:
    """Return matrix @ dense."""
    if not extension.runs_in_c(backend):
        return matrix.to_scipy() @ dense
    count = dense.shape[1]
    width = -(-count // QUAD) * QUAD
    padded = aligned_empty((len(dense), width))
    out = np.empty((matrix.height, width))

    def fill(rows: slice) -> None:
        padded[rows] = 0
        padded[rows, :count] = dense[rows]

    list(map_in_threads(fill, extension.slices(len(dense), _PIECE // width)))

    def multiply(rows: tuple[int, int]) -> None:
        extension.C.sparse_times_dense(_some_rows(matrix, *rows), padded, out[slice(*rows)])

    list(map_in_threads(multiply, _row_ranges(matrix.starts, width // 2)))
    return out[:, :count]
