"""The hat matrix of fixed effects and varying slopes.

Rows are scaled by the roots of their weights, and the effects' columns to length one. The columns E of the largest
grouping are then orthonormal. With D the other columns, C = E'D and S = D'D - C'C, the hat matrix is

    E E' + (D - E C) S^- (D - E C)'.

Only S is inverted, and only as far as its levels are linked with one another.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxiv import tuning
from jaxiv.errors import JaxivError
from jaxiv.execution.effects.absorption.design import Slopes, design_of, orthogonal_terms
from jaxiv.execution.effects.absorption.inverse import NEGLIGIBLE, generalized_inverse
from jaxiv.execution.effects.absorption.schur import Bordered, inverse_lengths, schur_complement, unit_dummies
from jaxiv.kernels.extension import host_backend, slices

Matrix = Any  # a NumPy array, or one of SciPy's sparse arrays
LookUp = Callable[[np.ndarray, np.ndarray], np.ndarray]  # the entries of a matrix in these rows and columns
RowEntries = list[tuple[np.ndarray, np.ndarray]]  # for each effect, the column and the value of some rows' entries

_PRODUCT_PIECE = 1 << 16  # multiplications
_SPARSE_COST = 100  # of a multiplication in a product of two sparse matrices, in those of a dense product
_MIXED_COST = 12  # and in a product of a sparse and a dense one

_PIECE = 1 << 20  # rows


def dense(matrix: Matrix) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _fill(matrix: Matrix) -> float:
    return matrix.nnz / max(matrix.shape[0] * matrix.shape[1], 1) if sparse.issparse(matrix) else 1.0


def _can_be_dense(matrix: Matrix) -> bool:
    return not sparse.issparse(matrix) or matrix.shape[0] * matrix.shape[1] <= tuning.MOST_DENSE


def product(left: Matrix, right: Matrix) -> Matrix:
    """Return left @ right, with either written out first if that is faster and small."""
    costs = {(False, False): np.inf}  # by whether each side is written out
    if sparse.issparse(left) and sparse.issparse(right):
        costs[False, False] = _SPARSE_COST * _fill(left) * _fill(right)
    if left.shape[0] * right.shape[1] <= 2 * tuning.MOST_DENSE:
        if _can_be_dense(right):
            costs[False, True] = _MIXED_COST * _fill(left)
        if _can_be_dense(left):
            costs[True, False] = _MIXED_COST * _fill(right)
        if _can_be_dense(left) and _can_be_dense(right):
            costs[True, True] = 1
    dense_left, dense_right = min(costs, key=costs.__getitem__)
    return (dense(left) if dense_left else left) @ (dense(right) if dense_right else right)


def trace_of_product(left: Matrix, right: Matrix) -> float:
    if sparse.issparse(left):
        return float(left.multiply(right.T).sum())
    if sparse.issparse(right):
        return trace_of_product(right, left)
    return float(np.einsum("ab,ba->", left, right))


def entries_of(table: np.ndarray) -> LookUp:
    flat = table.ravel()
    width = table.shape[1]
    return lambda rows, columns: flat.take(np.multiply(rows, width, dtype=np.intp) + columns)


def sampled_product(left: LookUp, right: sparse.csr_array, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the entries (rows, others) of left @ right.T, at a cost that does not depend on how many it has."""
    entries = np.zeros(len(rows))
    counts = np.diff(right.indptr)[others]
    ends = np.cumsum(counts)
    edges = np.searchsorted(ends, np.arange(0, ends[-1] if len(ends) else 0, _PRODUCT_PIECE), side="right")
    for start, stop in zip(edges, [*edges[1:], len(rows)], strict=False):
        if stop > start:
            part = right[others[start:stop]]
            part.data *= left(np.repeat(rows[start:stop], counts[start:stop]), part.indices)
            entries[start:stop] = part @ np.ones(part.shape[1])
    return entries


def sampled_dense_product(
    left: np.ndarray, right: sparse.csr_array, rows: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """Return the `sampled_product` of a dense table, by whichever way is cheapest."""
    count, width = right.shape
    per_row = right.nnz / count
    whole = len(left) * count
    if whole <= tuning.MOST_DENSE and whole * (2 + min(per_row, width / 8)) < 8 * len(rows) * per_row:
        return entries_of(dense(product(right, left.T)))(others, rows)
    entries = np.empty(len(rows))
    if width > 6 * per_row or count * width > tuning.MOST_DENSE:
        order = np.argsort(rows.astype(np.uint16), kind="stable")  # to stay in cache
        entries[order] = sampled_product(entries_of(left), right, rows[order], others[order])
        return entries
    table = right.toarray()
    for piece in slices(len(rows), _PRODUCT_PIECE // width + 1):
        entries[piece] = np.einsum("rc,rc->r", left.take(rows[piece], axis=0), table.take(others[piece], axis=0))
    return entries


class TooManyLevels(JaxivError):
    """The effects are too large for their hat matrix. The message completes a sentence on what needed it."""


def row_entries(columns: sparse.csr_array, rows: slice | np.ndarray) -> RowEntries:
    shape = columns.shape[0], columns.nnz // columns.shape[0]
    places = columns.indices.reshape(shape)
    values = columns.data.reshape(shape)
    return [(places[:, at][rows], values[:, at][rows]) for at in range(shape[1])]


def _bilinear(left: RowEntries, matrix: LookUp, right: RowEntries) -> np.ndarray:
    """Return l' M r for each pair of rows l and r."""
    return sum(a * b * matrix(i, j) for i, a in left for j, b in right)  # type: ignore[return-value]


def _invert_by_group(system: Bordered, units: np.ndarray) -> tuple[np.ndarray, int]:
    """Return S^- for columns that are scaled by `units`, and its rank. Unlinked levels are inverted apart."""
    scaled = system.dense() * np.outer(units, units)
    count = 1
    if not system.border.size:
        count, group = connected_components(system.inner.to_scipy(), directed=False)
    if count == 1:
        return generalized_inverse(scaled, np.ones(len(units)))[:2]
    inverse = np.zeros_like(scaled)
    rank = 0
    # A level that a larger effect explains is often alone in its group, and there may be thousands of them.
    varying = np.flatnonzero(scaled.diagonal() > NEGLIGIBLE)
    order = varying[np.argsort(group[varying], kind="stable")]
    for levels in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        block = np.ix_(levels, levels)
        part = generalized_inverse(scaled[block], np.ones(len(levels)))
        inverse[block] = part.matrix
        rank += part.rank
    return inverse, rank


@dataclass(frozen=True, eq=False)
class EffectHat:
    """The hat matrix in its parts."""

    largest: sparse.csr_array  # E
    others: sparse.csr_array  # D
    coupling: sparse.csr_array  # C
    inverse: np.ndarray  # S^-
    rank: int
    is_crossed: bool  # whether the others add anything

    @cached_property
    def compact_inverse(self) -> Matrix:
        """S^- as products take it: sparse, where the levels fall into many groups."""
        is_sparse = 20 * np.count_nonzero(self.inverse) <= self.inverse.size
        return sparse.csr_array(self.inverse) if is_sparse else self.inverse

    @cached_property
    def _through(self) -> np.ndarray | None:
        """The matrix C S^-, or None if it is too large to hold."""
        if self.coupling.shape[0] * self.coupling.shape[1] > min(tuning.MOST_DENSE, 64 * self.largest.shape[0]):
            return None
        return np.ascontiguousarray(dense(product(self.coupling, self.compact_inverse)))

    @property
    def _through_at(self) -> LookUp:
        if self._through is not None:
            return entries_of(self._through)
        return lambda levels, others: sampled_product(entries_of(self.inverse), self.coupling, others, levels)

    def _between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return these entries of C S^- C'."""
        if self._through is None:
            return sampled_product(self._through_at, self.coupling, first, second)
        return sampled_dense_product(self._through, self.coupling, first, second)

    @cached_property
    def _among(self) -> np.ndarray:
        """The entries of C S^- C' that one row can need: (effects of the largest grouping, the same, groups)."""
        count = self.largest.nnz // self.largest.shape[0]
        levels = np.arange(self.largest.shape[1]).reshape(count, -1)
        return np.array([[self._between(first, second) for second in levels] for first in levels])

    def crossed_diagonal(self, rows: slice) -> np.ndarray:
        """Return the diagonal of what the other effects add to E E', in these rows."""
        large = row_entries(self.largest, rows)
        other = row_entries(self.others, rows)
        groups = large[0][0]
        total = _bilinear(other, entries_of(self.inverse), other) - 2 * _bilinear(large, self._through_at, other)
        for first, second in itertools.product(range(len(large)), repeat=2):
            total += large[first][1] * large[second][1] * self._among[first, second][groups]
        return total

    def crossed_entries(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the entries of what the other effects add to E E', for these pairs of rows."""
        first_large = row_entries(self.largest, first)
        first_other = row_entries(self.others, first)
        second_large = row_entries(self.largest, second)
        second_other = row_entries(self.others, second)
        total = _bilinear(first_other, entries_of(self.inverse), second_other)
        total -= _bilinear(first_large, self._through_at, second_other)
        total -= _bilinear(second_large, self._through_at, first_other)
        return total + _bilinear(first_large, self._between, second_large)

    def leverage(self) -> np.ndarray:
        """Return the diagonal. It includes the constant's share, if the effects span it."""
        diagonal = np.empty(self.largest.shape[0])
        for rows in slices(len(diagonal), _PIECE):
            diagonal[rows] = sum(values**2 for _, values in row_entries(self.largest, rows))
            if self.is_crossed:
                diagonal[rows] += self.crossed_diagonal(rows)
        return np.clip(diagonal, 0, 1, out=diagonal)


def effect_hat(codes: Sequence[np.ndarray], weights: np.ndarray | None, slopes: Slopes = ()) -> EffectHat:
    """Return the hat matrix of at least one effect or slope. The arguments are those of `solve_effects`."""
    if weights is not None:
        weights = np.asarray(weights, np.float64) / np.max(weights)
    design = design_of(orthogonal_terms(codes, slopes, weights), weights)
    levels = sum(len(effect.totals) for effect in design.others)
    if levels > tuning.MOST_LEVERAGE_LEVELS:
        raise TooManyLevels(
            f"the exact leverage of the absorbed effects, and beside the largest they have {levels:,} levels, where "
            f"the limit is {tuning.MOST_LEVERAGE_LEVELS:,}"
        )
    roots = np.ones(len(design.largest[0].codes)) if weights is None else np.sqrt(weights)
    largest = unit_dummies(design.largest, roots).to_scipy()
    others = unit_dummies(design.others, roots).to_scipy()
    largest_rank = sum(int(np.count_nonzero(effect.totals)) for effect in design.largest)
    if not levels:
        no_coupling = sparse.csr_array((largest.shape[1], 0))
        return EffectHat(largest, others, no_coupling, np.zeros((0, 0)), largest_rank, is_crossed=False)
    schur = schur_complement(design, host_backend())
    units = inverse_lengths(design.others)
    coupling = sparse.hstack([schur.coupling.to_scipy(), sparse.csr_array(schur.dense_coupling)], format="csr")
    coupling.data *= np.repeat(inverse_lengths(design.largest), np.diff(coupling.indptr)) * units[coupling.indices]
    inverse, rank = _invert_by_group(schur.written_out(), units)
    return EffectHat(largest, others, coupling, inverse, largest_rank + rank, is_crossed=rank > 0)
