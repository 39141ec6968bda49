"""Sparse matrices and their products, which form the effects' normal equations and apply them in each iteration.

Without C these are SciPy's. C spares importing it, which takes longer than fitting two million rows, and uses threads.
Those that eliminate an effect also take a dense matrix, and divide by the totals of its levels on the way.
The form that JAX iterates is `jaxiv.core.absorption`'s `SparseSystem`, in segment sums.
"""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxiv import tuning
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.core.numerics.padding import aligned_zeros
from jaxiv.kernels import extension
from jaxiv.kernels.ids import is_sorted, sort_by_level, tabulate
from jaxiv.runtime import map_in_threads, thread_count

_PIECE = 1 << 15  # numbers in a piece of a dense matrix, which stays in cache
_TERMS_PER_SUM = 8  # that a part of the rows must have to be given sums of its own
_WIDEST_IN_C = 64  # columns of two dense matrices, past which BLAS multiplies them faster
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
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def size(self) -> int:
        return len(self.columns)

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
        return from_entries(self.columns, self.entry_rows(), self.values, (self.width, self.height))

    def band(self, rows: slice) -> "SparseRows":
        """Return consecutive rows, which share this matrix's entries."""
        entries = slice(self.starts[rows.start], self.starts[rows.stop])
        starts = self.starts[rows.start : rows.stop + 1]
        values = None if self.values is None else self.values[entries]
        return SparseRows(starts - starts[0] if starts[0] else starts, self.columns[entries], values, self.width)

    def dense(self) -> np.ndarray:
        return tabulate(self.entry_rows(), self.columns, self.values, np.zeros((self.height, self.width)))

    def to_scipy(self) -> Any:
        from scipy import sparse

        return sparse.csr_array((self.entries, self.columns, self.starts), shape=(self.height, self.width))


Matrix = SparseRows | np.ndarray  # a dense one is float64, in rows


def _starts(lengths: np.ndarray) -> np.ndarray:
    ends = np.cumsum(lengths, dtype=np.int64)
    if len(ends) and ends[-1] >= 2**31:
        raise MemoryError("A sparse matrix would have more than 2^31 entries.")
    return np.concatenate([[0], ends], dtype=np.int32, casting="unsafe")


def from_entries(
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray | None,
    shape: tuple[int, int],
    lengths: np.ndarray | None = None,
) -> SparseRows:
    """Return the matrix with these entries. Those that share a place stay apart, and count as their sum.

    The `lengths` of its rows are counted unless they are given, as (rows, 1).
    """
    if lengths is None:
        lengths = tabulate(rows, None, None, np.zeros((shape[0], 1)))
    starts = _starts(lengths[:, 0].astype(np.int32))
    if is_sorted(rows):
        return SparseRows(starts, columns, None if values is None else np.ascontiguousarray(values), shape[1])
    values = None if values is None else sort_by_level(values, rows, starts)
    return SparseRows(starts, sort_by_level(columns, rows, starts), values, shape[1])


def from_dense(table: np.ndarray) -> SparseRows:
    places = np.flatnonzero(table != 0)
    rows, columns = np.divmod(places.astype(np.int32), table.shape[1])
    return from_entries(rows, columns, table.take(places), (len(table), table.shape[1]))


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


def _some_rows(matrix: Matrix, rows: slice) -> Any:
    """Return consecutive rows as C takes them."""
    if isinstance(matrix, np.ndarray):
        return matrix[rows]
    return matrix.starts[rows.start : rows.stop + 1], matrix.columns, matrix.values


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
        extension.C.sparse_product(_some_rows(left, slice(*rows)), right[:3], right.width, (starts, columns, values))
        return SparseRows(starts, columns[: starts[-1]], values[: starts[-1]], right.width)

    return stack_rows(list(map_in_threads(multiply, _row_ranges(left.starts, 4 * average))))


def _in_quads(columns: int) -> int:
    return -(-columns // QUAD) * QUAD


def _work_per_row(matrix: Matrix, columns: int) -> int:
    return (matrix.size // max(matrix.shape[0], 1) + 2) * max(_in_quads(columns) // 2, 1)


def _pieces(matrix: np.ndarray, columns: int) -> list[slice]:
    return extension.slices(len(matrix), max(_PIECE // (matrix.shape[1] + columns + 1), 4 * columns))


def subtract_product(
    out: np.ndarray, matrix: Matrix, dense: np.ndarray, totals: np.ndarray | None, backend: str
) -> None:
    """Replace `out` with (out - matrix @ dense) / totals. There is a total for each row, and one of 0 gives zeros."""
    if not extension.runs_in_c(backend):
        if isinstance(matrix, SparseRows):
            out -= matrix.to_scipy() @ dense
        else:
            for rows in _pieces(matrix, out.shape[1]):
                out[rows] -= matrix[rows] @ dense
        if totals is not None:
            out *= safe_reciprocal(totals)[:, None]
        return
    padded = aligned_zeros((len(dense), _in_quads(dense.shape[1])))
    padded[:, : dense.shape[1]] = dense

    def subtract(rows: slice) -> None:
        extension.C.subtract_product(_some_rows(matrix, rows), padded, _of_rows(totals, rows), out[rows])

    list(map_in_threads(subtract, extension.slices_for_threads(matrix.shape[0], _work_per_row(matrix, out.shape[1]))))


def _of_rows(totals: np.ndarray | None, rows: slice) -> np.ndarray | None:
    return None if totals is None else totals[rows]


def times_dense(matrix: SparseRows, dense: np.ndarray, backend: str) -> np.ndarray:
    """Return matrix @ dense."""
    out = np.zeros((matrix.height, dense.shape[1]))
    subtract_product(out, matrix, -dense, None, backend)
    return out


def _transposed_in_numpy(matrix: Matrix, dense: np.ndarray, totals: np.ndarray | None) -> np.ndarray:
    def of_piece(rows: slice) -> np.ndarray:
        shares = dense[rows] if totals is None else dense[rows] * safe_reciprocal(totals[rows])[:, None]
        left = matrix.to_scipy() if isinstance(matrix, SparseRows) else matrix[rows]
        return np.vstack([left.T @ shares, np.einsum("lc,lc->c", dense[rows], shares)])

    pieces = [slice(None)] if isinstance(matrix, SparseRows) else _pieces(matrix, dense.shape[1])
    return sum(map_in_threads(of_piece, pieces), np.zeros((matrix.shape[1] + 1, dense.shape[1])))


def transposed_product(
    matrix: Matrix, dense: np.ndarray, totals: np.ndarray | None, backend: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return matrix' (dense / totals), and each column's sum of dense^2 / totals. A total of 0 leaves its row out."""
    height, width = matrix.shape
    columns = dense.shape[1]
    is_for_blas = isinstance(matrix, np.ndarray) and min(width, columns) > _WIDEST_IN_C
    if is_for_blas or not extension.runs_in_c(backend):
        sums = _transposed_in_numpy(matrix, dense, totals)
        return sums[:-1], sums[-1]

    def of_part(rows: slice) -> np.ndarray:
        part = aligned_zeros((width + 1, _in_quads(columns)))
        extension.C.add_transposed_product(_some_rows(matrix, rows), dense[rows], _of_rows(totals, rows), part)
        return part[:, :columns]

    fewest = _TERMS_PER_SUM * width * height // max(matrix.size, 1)
    parts = extension.fixed_parts(height, _work_per_row(matrix, columns), fewest)
    sums = sum(map_in_threads(of_part, parts), np.zeros((width + 1, columns)))
    return sums[:-1], sums[-1]


def gram(matrix: SparseRows, totals: np.ndarray, backend: str) -> SparseRows:
    """Return matrix' (matrix / totals). Its entries may be repeated.

    A narrow one is summed in a dense table, which spares transposing it.
    """
    height, width = matrix.shape
    if width**2 > 2 * matrix.size or not extension.runs_in_c(backend):
        return product(matrix.transposed(), matrix.scaled(safe_reciprocal(totals)), backend)
    cost = (matrix.size // max(height, 1) + 1) ** 2

    def of_part(rows: slice) -> np.ndarray:
        sums = np.zeros((width, width))

        def add(share: slice) -> None:
            extension.C.add_gram(_some_rows(matrix, rows), totals[rows], share.start, sums[share])

        list(map_in_threads(add, extension.slices_for_threads(width, (rows.stop - rows.start) * cost // width)))
        return sums

    # Short sums keep rounding small. If the table is too large to have many, threads share its rows.
    count = max(height * cost // max(4 * _TERMS_PER_SUM * width**2, tuning.THREADED_WORK), 1)
    table = functools.reduce(operator.iadd, map_in_threads(of_part, extension.slices(height, -(-height // count))))
    half = from_dense(table)
    places = half.entry_rows(), half.columns
    return from_entries(np.concatenate(places), np.concatenate(places[::-1]), np.tile(half.entries, 2), (width, width))


def nearest_centres(graph: SparseRows, centres: np.ndarray, backend: str) -> np.ndarray:
    """Return the position among `centres` of the one nearest to each node, or -1. The entries are links' lengths."""
    nearest = np.full(graph.height, -1, np.int32)
    nearest[centres] = np.arange(len(centres))
    if extension.runs_in_c(backend):
        extension.C.nearest_centres(graph[:3], nearest)
        return nearest
    from scipy.sparse.csgraph import dijkstra

    *_, sources = dijkstra(graph.to_scipy(), indices=centres, min_only=True, return_predecessors=True)
    return np.where(sources >= 0, nearest[np.maximum(sources, 0)], -1)
