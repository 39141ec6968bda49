"""The hat matrix of fixed effects and varying slopes.

Rows are scaled by the roots of their weights, and the effects' columns to length one. The columns E of the largest
grouping are then orthonormal. With D the other columns, C = E'D and S = D'D - C'C, the hat matrix is

    E E' + (D - E C) S^- (D - E C)'.

Only S is inverted, and only as far as its levels are linked with one another.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from jaxiv.core.absorption.effects import Effect
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.errors import JaxivError
from jaxiv.execution.effects.absorption.design import Slopes, orthogonal_terms

Matrix = Any  # a NumPy array, or one of SciPy's sparse arrays
LookUp = Callable[[np.ndarray, np.ndarray], np.ndarray]  # the entries of a matrix in these rows and columns

MOST_DENSE = 1 << 24  # numbers in a table that is written out to save time
_PRODUCT_PIECE = 1 << 16
# of a multiplication, in those of a dense product
_SPARSE_COST = 100
_MIXED_COST = 12

MOST_LEVELS = 5_000  # beside those of the largest effect; their inverse is held as a dense matrix
_NEGLIGIBLE = 1e-10  # the share of a level's weight that rounding can leave once the others explain it
_PIECE = 1 << 20  # rows


def dense(matrix: Matrix) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _fill(matrix: Matrix) -> float:
    return matrix.nnz / max(matrix.shape[0] * matrix.shape[1], 1) if sparse.issparse(matrix) else 1.0


def product(left: Matrix, right: Matrix) -> Matrix:
    """left @ right, with either written out first if that is faster and small."""
    fills = _fill(left), _fill(right)
    small = [not sparse.issparse(it) or it.shape[0] * it.shape[1] <= MOST_DENSE for it in (left, right)]
    room = left.shape[0] * right.shape[1] <= 2 * MOST_DENSE
    costs = [
        _SPARSE_COST * fills[0] * fills[1] if sparse.issparse(left) and sparse.issparse(right) else np.inf,
        _MIXED_COST * fills[0] if small[1] and room else np.inf,
        _MIXED_COST * fills[1] if small[0] and room else np.inf,
        1 if all(small) and room else np.inf,
    ]
    best = int(np.argmin(costs))
    return (dense(left) if best >= 2 else left) @ (dense(right) if best % 2 else right)


def trace_of_product(left: Matrix, right: Matrix) -> float:
    if sparse.issparse(left):
        return float(left.multiply(right.T).sum())
    return trace_of_product(right, left) if sparse.issparse(right) else float(np.einsum("ab,ba->", left, right))


def entries_of(table: np.ndarray) -> LookUp:
    flat = table.ravel()
    width = table.shape[1]
    return lambda rows, columns: flat.take(np.multiply(rows, width, dtype=np.intp) + columns)


def sampled_product(left: LookUp, right: sparse.csr_array, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The entries (rows, others) of left @ right.T, at a cost that does not depend on how many it has."""
    found = np.zeros(len(rows))
    counts = np.diff(right.indptr)[others]
    ends = np.cumsum(counts)
    edges = np.searchsorted(ends, np.arange(0, ends[-1] if len(ends) else 0, _PRODUCT_PIECE), side="right")
    for start, stop in zip(edges, [*edges[1:], len(rows)], strict=False):
        if stop > start:
            part = right[others[start:stop]]
            part.data *= left(np.repeat(rows[start:stop], counts[start:stop]), part.indices)
            found[start:stop] = part @ np.ones(part.shape[1])
    return found


def sampled_dense_product(
    left: np.ndarray, right: sparse.csr_array, rows: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """The same for a table, by whichever way is cheapest."""
    count, width = right.shape
    each = right.nnz / count
    if len(left) * count <= MOST_DENSE and len(left) * count * (2 + min(each, width / 8)) < 8 * len(rows) * each:
        return entries_of(dense(product(right, left.T)))(others, rows)
    if width > 6 * each or count * width > MOST_DENSE:
        found = np.empty(len(rows))
        order = np.argsort(rows.astype(np.uint16), kind="stable")  # to stay in cache
        found[order] = sampled_product(entries_of(left), right, rows[order], others[order])
        return found
    found = np.empty(len(rows))
    table = right.toarray()
    step = _PRODUCT_PIECE // width + 1
    for start in range(0, len(rows), step):
        piece = slice(start, start + step)
        found[piece] = np.einsum("rc,rc->r", left.take(rows[piece], axis=0), table.take(others[piece], axis=0))
    return found


class TooManyLevels(JaxivError):
    """The effects are too large for their hat matrix. The message completes a sentence on what needed it."""


def _columns(effects: Sequence[Effect], roots: np.ndarray) -> sparse.csr_array:
    """Every row has one entry for each effect, in their order, even if it is zero."""
    starts = np.cumsum([0, *(len(effect.totals) for effect in effects)])
    shape = (len(roots), len(effects))
    index = np.int32 if len(roots) * len(effects) < 2**31 else np.int64
    places = np.empty(shape, index)
    values = np.empty(shape)
    for at, effect in enumerate(effects):
        places[:, at] = effect.codes + starts[at]
        values[:, at] = np.sqrt(safe_reciprocal(effect.totals[:, 0])).take(effect.codes) * roots
        if effect.values is not None:
            values[:, at] *= effect.values[:, 0]
    pointers = (np.arange(len(roots) + 1) * len(effects)).astype(index)
    return sparse.csr_array((values.ravel(), places.ravel(), pointers), shape=(len(roots), starts[-1]))


def slots(columns: sparse.csr_array, rows: slice | np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each effect, the column in which these rows have their entry, and its value."""
    shape = columns.shape[0], columns.nnz // columns.shape[0]
    places = columns.indices.reshape(shape)
    values = columns.data.reshape(shape)
    return [(places[:, at][rows], values[:, at][rows]) for at in range(shape[1])]


def _generalized_inverse(system: Matrix) -> tuple[np.ndarray, int]:
    """With the rank. Cholesky's method with pivoting leaves out the levels that the others explain."""
    count, group = connected_components(system, directed=False) if sparse.issparse(system) else (1, None)
    order = np.arange(system.shape[0]) if group is None else np.argsort(group, kind="stable")
    system = dense(system)
    inverse = np.zeros_like(system)
    rank = 0
    for levels in [order] if group is None else np.split(order, np.cumsum(np.bincount(group, minlength=count))[:-1]):
        block = system if count == 1 else system[np.ix_(levels, levels)]
        if block.diagonal().max() > _NEGLIGIBLE:
            factor, pivots, size, _ = lapack.dpstrf(block, tol=_NEGLIGIBLE)
            upper = np.triu(lapack.dpotri(factor[:size, :size])[0])
            kept = levels[pivots[:size] - 1]
            inverse[np.ix_(kept, kept)], rank = upper + np.triu(upper, 1).T, rank + size
    return inverse, rank


@dataclass(frozen=True, eq=False)
class EffectHat:
    largest: sparse.csr_array  # E
    others: sparse.csr_array  # D
    coupling: sparse.csr_array  # C
    inverse: np.ndarray  # S^-
    rank: int
    is_crossed: bool  # whether the others add anything

    @cached_property
    def compact_inverse(self) -> Matrix:
        """For products: sparse, where the levels fall into many groups."""
        return (
            self.inverse if 20 * np.count_nonzero(self.inverse) > self.inverse.size else sparse.csr_array(self.inverse)
        )

    @cached_property
    def _through(self) -> np.ndarray | None:
        """C S^-, if it is small."""
        if self.coupling.shape[0] * self.coupling.shape[1] > min(MOST_DENSE, 64 * self.largest.shape[0]):
            return None
        return np.ascontiguousarray(dense(product(self.coupling, self.compact_inverse)))

    @property
    def _through_at(self) -> LookUp:
        if self._through is not None:
            return entries_of(self._through)
        return lambda levels, others: sampled_product(entries_of(self.inverse), self.coupling, others, levels)

    def _between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Entries of C S^- C'."""
        if self._through is None:
            return sampled_product(self._through_at, self.coupling, first, second)
        return sampled_dense_product(self._through, self.coupling, first, second)

    @cached_property
    def _among(self) -> np.ndarray:
        """The entries of C S^- C' that one row can need: (effects of the largest grouping, the same, groups)."""
        count = self.largest.nnz // self.largest.shape[0]
        levels = np.arange(self.largest.shape[1]).reshape(count, -1)
        return np.array([[self._between(first, second) for second in levels] for first in levels])

    def crossed_entries(self, first: slice | np.ndarray, second: np.ndarray | None = None) -> np.ndarray:
        """Of what the other effects add to E E', for these pairs of rows; without `second`, on the diagonal."""
        sides = [(slots(self.largest, it), slots(self.others, it)) for it in (first, second) if it is not None]
        large, other = sides[0]
        large_2, other_2 = sides[-1]
        inverse = entries_of(self.inverse)
        found: Any = sum(a * b * inverse(i, j) for i, a in other for j, b in other_2)
        mixed = sum(a * b * self._through_at(i, j) for i, a in large for j, b in other_2)
        if second is None:
            groups = large[0][0]
            pairs = [(at, to) for at in range(len(large)) for to in range(len(large))]
            return found - 2 * mixed + sum(large[i][1] * large[j][1] * self._among[i, j][groups] for i, j in pairs)
        mixed += sum(a * b * self._through_at(i, j) for i, a in large_2 for j, b in other)
        return found - mixed + sum(a * b * self._between(i, j) for i, a in large for j, b in large_2)

    def leverage(self) -> np.ndarray:
        """The diagonal. It includes the constant's share, if the effects span it."""
        found = np.empty(self.largest.shape[0])
        for start in range(0, len(found), _PIECE):
            rows = slice(start, start + _PIECE)
            found[rows] = sum(values**2 for _, values in slots(self.largest, rows))
            if self.is_crossed:
                found[rows] += self.crossed_entries(rows)
        return np.clip(found, 0, 1, out=found)


def effect_hat(codes: Sequence[np.ndarray], weights: np.ndarray | None, slopes: Slopes = ()) -> EffectHat:
    """Of at least one effect or slope. The arguments are those of `solve_effects`."""
    if weights is not None:
        weights = np.asarray(weights, np.float64) / np.max(weights)
    first, *rest = orthogonal_terms(codes, slopes, weights)
    smaller = [effect for own_terms in rest for effect in own_terms.effects]
    if (levels := sum(len(effect.totals) for effect in smaller)) > MOST_LEVELS:
        raise TooManyLevels(
            f"the exact leverage of the absorbed effects, and beside the largest they have {levels:,} levels, where "
            f"the limit is {MOST_LEVELS:,}"
        )
    roots = np.ones(len(first.effects[0].codes)) if weights is None else np.sqrt(weights)
    largest = _columns(first.effects, roots)
    others = _columns(smaller, roots)
    coupling = sparse.csr_array(largest.T.tocsr() @ others) if levels else sparse.csr_array((largest.shape[1], 0))
    inverse = np.zeros((0, 0))
    rank = 0
    if levels:
        inverse, rank = _generalized_inverse(others.T.tocsr() @ others - product(coupling.T, coupling))
    whole = rank + sum(int(np.count_nonzero(effect.totals)) for effect in first.effects)
    return EffectHat(largest, others, coupling, inverse, whole, rank > 0)
