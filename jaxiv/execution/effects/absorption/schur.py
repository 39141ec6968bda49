"""The Schur complement of the effects' normal equations, once the largest grouping is eliminated.

Let E hold the orthogonal columns of the largest grouping, D those of the other effects, and W the weights. Then

    C = E'WD,    S = D'WD - C' diag(1 / totals of E) C.

Repeated pairs of levels collapse into one entry of C, so a product with S costs a fraction of a pass over the rows.
Effects with few levels, such as years, meet nearly every other level. Their columns are held apart, as a dense border.
NumPy is told to run along the levels (order="F"), since it is slow along the few columns of their tables.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxiv import kernels, tuning
from jaxiv.core.absorption.effects import Effect, EffectDesign, stacked_totals
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.kernels import sparse
from jaxiv.kernels.extension import slices
from jaxiv.kernels.sparse import SparseRows
from jaxiv.runtime import map_in_threads

_ENTRIES_PER_ROW = 4  # past this, multiplying by S costs more than multiplying by C and its transpose
_DENSE_SPEEDUP = 4  # how many dense products take as long as one sparse one, at the least
_WIDEST_BORDER = 64  # beside effects with many levels
_CELLS_PER_ROW = 4  # of a dense C, which then takes no more memory than a sparse one with its transpose
_FEW_CELLS = 1 << 18
_PROBE = 128  # rows of S that are formed to foresee its size
_PIECE = 1 << 15  # numbers in a piece of a dense matrix, which stays in cache


class Bordered(NamedTuple):
    """A symmetric matrix: its block for the effects with many levels, and its whole columns for those with few."""

    inner: SparseRows
    border: np.ndarray
    levels: list[int]  # of each effect in `inner`

    def dense(self) -> np.ndarray:
        return np.hstack([np.vstack([self.inner.dense(), self.border[: self.inner.height].T]), self.border])

    def diagonal(self) -> np.ndarray:
        return np.concatenate([self.inner.diagonal(), self.border[self.inner.height :].diagonal()])

    def times(self, unknowns: np.ndarray, backend: str) -> np.ndarray:
        count = self.inner.height
        product = np.empty_like(unknowns)
        product[:count] = sparse.times_dense(self.inner, unknowns[:count], backend)
        product[count:] = 0
        if self.border.size:
            for rows in slices(len(unknowns), max(_PIECE // self.border.shape[1], 256)):  # or BLAS would start threads
                product[count:] += self.border[rows].T @ unknowns[rows]
                inner_rows = slice(min(rows.start, count), min(rows.stop, count))
                product[inner_rows] += (unknowns[count:].T @ self.border[inner_rows].T).T
        return product


def _fits_densely(cells: int, rows: int) -> bool:
    return cells <= max(_CELLS_PER_ROW * rows, _FEW_CELLS)


def _levels(effects: Sequence[Effect]) -> list[int]:
    return [len(effect.totals) for effect in effects]


def _row_factors(weights: np.ndarray | None, *effects: Effect) -> np.ndarray | None:
    """Return the product of the weights and of the effects' slopes in each row; None stands for ones."""
    factors = [factor[:, 0] for factor in (weights, *(effect.values for effect in effects)) if factor is not None]
    return functools.reduce(np.multiply, factors) if factors else None


def dense_products(firsts: Sequence[Effect], seconds: Sequence[Effect], weights: np.ndarray | None) -> np.ndarray:
    """Return the weighted products of two sets of effects' columns, as a dense matrix."""
    table = np.zeros((sum(_levels(firsts)), sum(_levels(seconds))))
    for first, band in zip(firsts, np.split(table, np.cumsum(_levels(firsts))[:-1]), strict=False):
        for second, block in zip(seconds, np.split(band, np.cumsum(_levels(seconds))[:-1], axis=1), strict=False):
            if first is second:
                np.fill_diagonal(block, first.totals[:, 0])
            else:
                kernels.tabulate(first.codes, second.codes, _row_factors(weights, first, second), block)
    return table


def dummies(effects: Sequence[Effect]) -> SparseRows:
    """Return the effects' columns side by side. Every row has one entry for each effect, in their order."""
    rows = len(effects[0].codes)
    offsets = np.cumsum([0, *_levels(effects)]).tolist()
    if rows * len(effects) >= 2**31:
        raise MemoryError("The effects' dummies would have more than 2^31 entries.")
    starts = np.arange(0, rows * len(effects) + 1, len(effects), dtype=np.int32)
    if len(effects) == 1:
        return SparseRows(starts, effects[0].codes, _row_factors(None, effects[0]), offsets[-1])
    columns = np.column_stack([effect.codes + offset for effect, offset in zip(effects, offsets, strict=False)])
    values = None
    if any(effect.values is not None for effect in effects):
        values = np.hstack([np.ones((rows, 1)) if effect.values is None else effect.values for effect in effects])
    return SparseRows(starts, columns.ravel(), None if values is None else values.ravel(), offsets[-1])


def weighted_dummies(effects: Sequence[Effect], roots: np.ndarray) -> SparseRows:
    """Return the `dummies` of any number of effects, times the roots of the rows' weights."""
    if not effects:
        return _diagonal(np.zeros(0))._replace(starts=np.zeros(len(roots) + 1, np.int32))
    return dummies(effects).scaled(roots)


def inverse_lengths(effects: Sequence[Effect]) -> np.ndarray:
    """Return the factor that gives each weighted column the length one, or 0 for an empty column."""
    return np.sqrt(safe_reciprocal(stacked_totals(effects)[:, 0])) if effects else np.zeros(0)


def unit_dummies(effects: Sequence[Effect], roots: np.ndarray) -> SparseRows:
    """Return the `weighted_dummies`, scaled to length one."""
    columns = weighted_dummies(effects, roots)
    return columns._replace(values=columns.entries * inverse_lengths(effects).take(columns.columns))


def sparse_products(
    firsts: Sequence[Effect], seconds: Sequence[Effect], weights: np.ndarray | None, backend: str
) -> SparseRows:
    """Return the weighted products of two sets of effects' columns, as a sparse matrix."""
    if not seconds:
        return _diagonal(np.zeros(0))._replace(starts=np.zeros(sum(_levels(firsts)) + 1, np.int32))
    if len(firsts) == len(seconds) == 1 and firsts[0] is seconds[0]:
        return _diagonal(firsts[0].totals[:, 0])
    columns = dummies(seconds)
    by_level = (sparse.indicators_by_level(it.codes, len(it.totals), _row_factors(weights, it)) for it in firsts)
    return sparse.stack_rows([sparse.product(rows, columns, backend) for rows in by_level])


def _diagonal(values: np.ndarray) -> SparseRows:
    places = np.arange(len(values) + 1, dtype=np.int32)
    return SparseRows(places, places[:-1], np.ascontiguousarray(values), len(values))


def _difference(first: SparseRows, second: SparseRows, backend: str) -> SparseRows:
    """Return first - second, as the product of [I, -I] with the two matrices one below the other."""
    count = first.height
    pairs = np.arange(2 * count, dtype=np.int32).reshape(2, count).T.ravel()
    signs = SparseRows(np.arange(0, 2 * count + 1, 2, dtype=np.int32), pairs, np.tile([1.0, -1.0], count), 2 * count)
    return sparse.product(signs, sparse.stack_rows([first, second]), backend)


def _weighted_products(left: np.ndarray, weights: np.ndarray | None, right: np.ndarray) -> np.ndarray:
    """Return left' diag(weights) right for tall matrices, without a second array of their size."""

    def of_piece(rows: slice) -> np.ndarray:
        if weights is None:
            return left[rows].T @ right[rows]
        return np.dot(np.multiply(left[rows], weights[rows], order="F").T, right[rows])

    size = max(_PIECE // (left.shape[1] + 1), 4 * right.shape[1])
    return sum(map_in_threads(of_piece, slices(len(left), size)), np.zeros((left.shape[1], right.shape[1])))


@dataclass(frozen=True, eq=False)
class SchurComplement:
    """S in its parts. The unknowns are those of the effects with many levels, and then of those with few."""

    own: Bordered  # D'WD
    coupling: SparseRows  # the columns of C for the effects with many levels
    transposed: SparseRows
    dense_coupling: np.ndarray  # and for those with few
    inverse_totals: np.ndarray  # (columns of E, 1)
    rows: int
    backend: str

    def to_others(self, means: np.ndarray) -> np.ndarray:
        """Return C' means."""
        few = _weighted_products(self.dense_coupling, None, means)
        if not self.transposed.height:
            return few
        return np.concatenate([sparse.times_dense(self.transposed, means, self.backend), few])

    def subtract_means(self, means: np.ndarray, unknowns: np.ndarray) -> None:
        """Subtract from `means` the coefficients of D @ unknowns on E, which are diag(1 / totals) C unknowns."""
        count = self.coupling.width
        many = sparse.times_dense(self.coupling, unknowns[:count], self.backend) if count else None

        def of_piece(levels: slice) -> None:
            sums = (unknowns[count:].T @ self.dense_coupling[levels].T).T
            if many is not None:
                sums += many[levels]
            sums *= self.inverse_totals[levels]
            np.subtract(means[levels], sums, out=means[levels], order="F")

        list(
            map_in_threads(of_piece, slices(len(means), max(_PIECE // (len(unknowns) - count + unknowns.shape[1]), 32)))
        )

    def times(self, unknowns: np.ndarray) -> np.ndarray:
        """Return S @ unknowns without forming S."""
        negated_means = np.zeros((len(self.inverse_totals), unknowns.shape[1]))
        self.subtract_means(negated_means, unknowns)
        return self.own.times(unknowns, self.backend) + self.to_others(negated_means)

    def diagonal(self) -> np.ndarray:
        squares = self.transposed._replace(values=self.transposed.entries**2)
        many = sparse.times_dense(squares, self.inverse_totals, self.backend)[:, 0]
        few = np.einsum("gl,gl,g->l", self.dense_coupling, self.dense_coupling, self.inverse_totals[:, 0])
        return self.own.diagonal() - np.concatenate([many, few])

    def _is_worth_forming(self) -> bool:
        sparse_products = np.square(self.coupling.lengths, dtype=np.float64).sum() if self.coupling.width else 0
        dense_products = self.dense_coupling.size * self.dense_coupling.shape[1] / _DENSE_SPEEDUP
        if sparse_products + dense_products > tuning.SCHUR_PRODUCTS_PER_ROW * self.rows:
            return False
        count = self.transposed.height
        if count**2 <= _ENTRIES_PER_ROW * self.rows or sparse_products <= _ENTRIES_PER_ROW * self.rows:
            return True
        chosen = np.arange(0, count, count // _PROBE + 1, dtype=np.int32)
        selector = SparseRows(np.arange(len(chosen) + 1, dtype=np.int32), chosen, None, count)
        probe = sparse.product(sparse.product(selector, self.transposed, self.backend), self.coupling, self.backend)
        return probe.lengths.mean() * count <= _ENTRIES_PER_ROW * self.rows

    def _explained_border(self) -> np.ndarray:
        if not self.dense_coupling.size:
            return np.zeros((self.transposed.height, 0))
        shares = self.transposed.entries * self.inverse_totals[:, 0].take(self.transposed.columns)
        return sparse.times_dense(self.transposed._replace(values=shares), self.dense_coupling, self.backend)

    def formed(self) -> Bordered | None:
        """Return S written out, unless that would cost more than it saves."""
        return self.written_out() if self._is_worth_forming() else None

    def written_out(self) -> Bordered:
        inner = self.own.inner
        few = self.dense_coupling
        explained = [_weighted_products(few, self.inverse_totals, few)]
        if inner.height:
            shares = self.coupling.scaled(self.inverse_totals[:, 0])
            inner = _difference(inner, sparse.product(self.transposed, shares, self.backend), self.backend)
            explained.insert(0, self._explained_border())
        return Bordered(inner, self.own.border - np.concatenate(explained), self.own.levels)


def _count_sparse(design: EffectDesign) -> int:
    """Return how many of the other effects, which come in order of size, are too large for dense columns of C."""
    rows = len(design.largest[0].codes)
    levels = _levels(design.others)
    height = max(sum(_levels(design.largest)), sum(levels))
    if _fits_densely(height * sum(levels), rows):
        return 0
    widths = (sum(levels[count:]) for count in range(1, len(levels) + 1))
    return 1 + next(
        at for at, width in enumerate(widths) if width <= _WIDEST_BORDER and _fits_densely(height * width, rows)
    )


def schur_complement(design: EffectDesign, backend: str) -> SchurComplement:
    weights, largest, others = design
    count = _count_sparse(design)
    many = others[:count]
    few = others[count:]
    coupling = sparse_products(largest, many, weights, backend)
    return SchurComplement(
        own=Bordered(
            sparse_products(many, many, weights, backend), dense_products(others, few, weights), _levels(many)
        ),
        coupling=coupling,
        transposed=coupling.transposed() if many else _diagonal(np.zeros(0))._replace(width=coupling.height),
        dense_coupling=dense_products(largest, few, weights),
        inverse_totals=safe_reciprocal(stacked_totals(largest)),
        rows=len(largest[0].codes),
        backend=backend,
    )
