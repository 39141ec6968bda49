"""The blocks H_gh of a hat matrix of effects and further columns, on rows that are in cluster order.

UJIVE needs two things of them. The residuals of cluster g from a fit without it are (I - H_gg)^-1 times its residuals
from the fit to all rows. And its variance sums products of a_g' H_gh s_h over all pairs of clusters.

That sum needs no matrix of clusters by clusters. H is a sum of terms F K F'. With A and S the clusters' sums of a F and
s F, the matrix of a term is A K S', and the trace of a product of two such is also that of a product of matrices S'A,
which are levels by levels.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxiv import tuning
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.execution.effects.leverage.hat_matrix import (
    EffectHat,
    Matrix,
    dense,
    product,
    sampled_dense_product,
    trace_of_product,
)
from jaxiv.execution.partition import Partition
from jaxiv.kernels.extension import slices

_FEW_ROWS = 24  # in a cluster, up to which its block is written out
LEAST_GAP = 1e-8  # an eigenvalue of I - H_gg under this is zero
_TOLERANCE = 1e-11
_UNSOLVED = 1e10  # times the square of the tolerance: more than rounding can leave in a direction that has no inverse
_MOST_STEPS = 300


def _by_cell(columns: sparse.csr_array, cluster: np.ndarray) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Cut up the columns by cluster. Return the pieces, which are in that order, and the cluster and column of each."""
    width = columns.shape[1]
    per_row = columns.nnz // columns.shape[0]
    keys = np.repeat(cluster.astype(np.intp), per_row) * width + columns.indices
    size = (cluster[-1] + 1) * width
    if size <= 8 * len(keys):
        present = np.zeros(size, bool)
        present[keys] = True
        cells = np.flatnonzero(present)
        places = (np.cumsum(present, dtype=np.int32) - 1)[keys]
    else:
        order = np.argsort(keys, kind="stable")  # they are nearly in order
        first = np.diff(keys[order], prepend=-1) > 0
        places = np.empty(len(keys), np.int32)
        cells = keys[order[first]]
        places[order] = np.cumsum(first) - 1
    cut = sparse.csr_array((columns.data, places, columns.indptr), shape=(columns.shape[0], len(cells)))
    return cut, cells // width, cells % width


@dataclass(frozen=True, eq=False)
class ClusteredHat:
    """The hat matrix of some effects and of further columns, on rows that are in cluster order."""

    effects: EffectHat
    basis: np.ndarray  # (columns, rows): orthonormal, and orthogonal to the effects
    clusters: Partition

    @property
    def rank(self) -> int:
        return self.effects.rank + len(self.basis)

    @cached_property
    def _cluster(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.clusters.sizes)), self.clusters.sizes)

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(self.clusters.starts[-1], dtype=np.int32), self.clusters.starts.astype(np.int32)

    def sums(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return each cluster's sum of products."""
        if self.clusters.each_row:
            return first * second
        return sparse.csr_array((first, *self._pattern), (len(self.clusters.sizes), len(first))) @ second

    @cached_property
    def leverage(self) -> np.ndarray:
        return self.effects.leverage() + np.einsum("cr,cr->r", self.basis, self.basis)

    @cached_property
    def _cells(self) -> sparse.csr_array:
        return _by_cell(self.effects.largest, self._cluster)[0]

    @cached_property
    def _small(self) -> Callable[[np.ndarray], np.ndarray]:
        """The operator that the other effects add to the blocks of small clusters, which are written out."""
        sizes = self.clusters.sizes[self._cluster]
        rows = np.arange(len(self._cluster))
        small = sizes <= _FEW_ROWS
        if not small.any():
            return np.zeros_like
        earlier = np.where(small, rows - self.clusters.starts[self._cluster], 0)
        pointers = np.append(0, np.cumsum(earlier))
        first = np.repeat(rows, earlier)
        second = first - 1 - (np.arange(len(first)) - pointers[first])
        lower = sparse.csr_array(
            (self.effects.crossed_entries(first, second), second, pointers), (len(rows), len(rows))
        )
        diagonal = self.effects.crossed_diagonal(slice(None)) * small
        return lambda values: diagonal * values + lower @ values + lower.T @ values

    @cached_property
    def _large(self) -> list[Callable[[np.ndarray, np.ndarray], None]]:
        """The operators for large clusters, in batches that keep their coefficients on the other effects small."""
        large = np.flatnonzero(self.clusters.sizes > _FEW_ROWS)
        step = tuning.MOST_DENSE // 4 // len(self.effects.inverse)
        return [self._batch(large[some]) for some in slices(len(large), step)]

    def _batch(self, clusters: np.ndarray) -> Callable[[np.ndarray, np.ndarray], None]:
        hat = self.effects
        place = np.full(len(self.clusters.sizes), -1)
        place[clusters] = np.arange(len(clusters))
        rows = np.flatnonzero(place[self._cluster] >= 0)
        codes = place[self._cluster[rows]]
        cells, owner, level = _by_cell(hat.largest[rows], codes)
        other_cells, other_owner, other_level = _by_cell(hat.others[rows], codes)
        pointers = np.searchsorted(owner, np.arange(len(clusters) + 1))
        shape = (len(clusters), hat.largest.shape[1])

        def add(values: np.ndarray, total: np.ndarray) -> None:
            inside = values[rows]
            sums = -dense(product(sparse.csr_array((cells.T @ inside, level, pointers), shape), hat.coupling))
            sums[other_owner, other_level] += other_cells.T @ inside
            solved = np.ascontiguousarray(sums @ hat.compact_inverse)
            through = sampled_dense_product(solved, hat.coupling, owner, level)
            total[rows] += other_cells @ solved[other_owner, other_level] - cells @ through

        return add

    def own(self, values: np.ndarray) -> np.ndarray:
        """Return H_gg times each cluster's values."""
        if self.clusters.each_row:
            return self.leverage * values
        total = self._cells @ (self._cells.T @ values)
        for column in self.basis:
            total += column * self.sums(column, values).take(self._cluster)
        if self.effects.is_crossed:
            total += self._small(values)
            for add in self._large:
                add(values, total)
        return total

    def left_out(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (I - H_gg)^- times each cluster's residuals, and the clusters for which there is no such solution.

        All clusters take their own steps of conjugate gradients together. Few are needed, as most H_gg are small.
        """
        noise = _TOLERANCE**2 * (residuals @ residuals) / len(residuals) * self.clusters.sizes
        if self.clusters.each_row:
            alone = 1 - self.leverage < LEAST_GAP
            solved = np.where(alone, 0, residuals) / np.where(alone, 1, 1 - self.leverage)
            return solved, alone & (residuals**2 > _UNSOLVED * noise)
        solved = np.zeros_like(residuals)
        left = residuals.copy()
        direction = residuals.copy()
        size = self.sums(left, left)
        noise = noise + _TOLERANCE**2 * size
        active = size > noise
        lost = np.zeros(len(size), bool)
        for _ in range(_MOST_STEPS):
            if not active.any():
                break
            image = direction - self.own(direction)
            curvature = self.sums(direction, image)
            flat = active & (curvature < LEAST_GAP * self.sums(direction, direction))
            lost = lost | (flat & (size > _UNSOLVED * noise))
            active = active & ~flat
            step = (active * size * safe_reciprocal(curvature)).take(self._cluster)
            solved += step * direction
            left -= step * image
            before = size
            size = self.sums(left, left)
            active &= size > noise
            direction *= (active * size * safe_reciprocal(before)).take(self._cluster)
            direction += left
        return solved, lost | active


@dataclass(frozen=True, eq=False)
class _Sums:
    """The clusters' sums of some columns, as a matrix of clusters by levels."""

    matrix: Matrix

    @cached_property
    def transposed(self) -> Matrix:
        return self.matrix.T.tocsr() if sparse.issparse(self.matrix) else self.matrix.T


@dataclass(frozen=True, eq=False)
class _NetSums:
    """The clusters' sums of D - E C, which may be far larger than those of D and of E."""

    others: _Sums
    largest: _Sums
    coupling: _Sums

    @property
    def matrix(self) -> Matrix:
        return self.others.matrix - product(self.largest.matrix, self.coupling.matrix)


_Side = _Sums | _NetSums


class _Term(NamedTuple):
    left: _Side  # A
    right: _Side  # S
    kernel: Matrix | None = None  # K, unless it is the identity


def _sums(hat: ClusteredHat, columns: sparse.csr_array, values: np.ndarray) -> _Sums:
    entries = (columns.data.reshape(len(values), -1) * values[:, None]).ravel()
    if hat.clusters.each_row:
        return _Sums(sparse.csr_array((entries, columns.indices, columns.indptr), columns.shape))
    shape = len(hat.clusters.sizes), columns.shape[1]
    summed = sparse.csr_array((entries, columns.indices.copy(), columns.indptr[hat.clusters.starts]), shape)
    summed.sum_duplicates()
    return _Sums(summed)


def _sides(hat: ClusteredHat, values: np.ndarray) -> list[tuple[_Side, Matrix | None]]:
    """Return the sums of these values for each term, and its kernel."""
    effects = hat.effects
    largest = _sums(hat, hat.effects.largest, values)
    sides: list[tuple[_Side, Matrix | None]] = [(largest, None)]
    if len(hat.basis):
        sides.append((_Sums(np.column_stack([hat.sums(column, values) for column in hat.basis])), None))
    if effects.is_crossed:
        net = _NetSums(_sums(hat, effects.others, values), largest, _Sums(effects.coupling))
        small = len(hat.clusters.sizes) * len(effects.inverse) <= min(tuning.MOST_DENSE_SUMS, 32 * len(values))
        sides.append((_Sums(net.matrix) if small or _is_large(largest, largest) else net, effects.compact_inverse))
    return sides


def _strips(size: int, width: int) -> list[slice]:
    return slices(size, tuning.PRODUCT_STRIP // width + 1)


def _by_cluster(terms: list[_Term], count: int) -> np.ndarray:
    total = np.zeros((count, count))
    for left, right, kernel in terms:
        first = left.matrix if kernel is None else product(left.matrix, kernel)
        second = _Sums(right.matrix).transposed
        for strip in _strips(count, count):
            total[strip] += dense(product(first[strip], second))
    return total


def _is_large(right: _Sums, left: _Sums) -> bool:
    """Tell whether S'A would be too large to hold."""
    if not (sparse.issparse(right.matrix) and sparse.issparse(left.matrix)):
        return False
    products = np.diff(right.matrix.indptr).astype(float) @ np.diff(left.matrix.indptr)
    return min(products, right.matrix.shape[1] * left.matrix.shape[1]) > 2 * tuning.PRODUCT_STRIP


def _trace_in_strips(right: _Sums, left: _Sums, other_right: _Sums, other_left: _Sums) -> float:
    total = 0.0
    for strip in _strips(right.matrix.shape[1], other_left.matrix.shape[1]):
        there = product(right.transposed[strip], other_left.matrix)
        back = product(left.transposed[strip], other_right.matrix)
        total += trace_of_product(there, back.T)
    return total


def _linker() -> Callable[[_Side, _Side], Matrix]:
    """Return a function for S'A. The products of net sums are made of the others', so all are remembered."""

    @cache
    def link(right: _Side, left: _Side) -> Matrix:
        if isinstance(right, _NetSums):
            return link(right.others, left) - product(right.coupling.transposed, link(right.largest, left))
        if isinstance(left, _NetSums):
            return link(right, left.others) - product(link(right, left.largest), left.coupling.matrix)
        return product(right.transposed, left.matrix)

    return link


def _trace(first: _Term, second: _Term, link: Callable[[_Side, _Side], Matrix]) -> float:
    if first.kernel is None and second.kernel is not None:
        first, second = second, first
    match first, second:
        case (_Sums() as left, _Sums() as right, None), (_Sums() as other_left, _Sums() as other_right, None):
            if _is_large(right, other_left):
                return _trace_in_strips(right, left, other_right, other_left)
    there = link(first.right, second.left)
    back = link(second.right, first.left)
    if first.kernel is None:
        return trace_of_product(there, back)
    if second.kernel is None:
        return trace_of_product(first.kernel, product(there, back))
    return trace_of_product(product(first.kernel, there), product(second.kernel, back))


def _by_level(first: list[_Term], second: list[_Term]) -> float:
    link = _linker()
    if first is second:
        total = sum(_trace(term, term, link) for term in first)
        total += 2 * sum(_trace(*pair, link) for pair in itertools.combinations(first, 2))
    else:
        total = sum(_trace(*pair, link) for pair in itertools.product(first, second))
    link.cache_clear()  # type: ignore[attr-defined]
    return total


def pair_sums(hats: Sequence[tuple[ClusteredHat, np.ndarray]], treatments: np.ndarray) -> np.ndarray:
    """Sum c_gh c_hg' over all g and h, where c_gh adds up a_g' H_gh s_h for these (H, a), and s is a treatment."""
    lefts = [side for hat, values in hats for side, _ in _sides(hat, values)]
    terms = []
    for values in treatments:
        rights = [pair for hat, _ in hats for pair in _sides(hat, values)]
        terms.append([_Term(left, *right) for left, right in zip(lefts, rights, strict=True)])
    sizes = hats[0][0].clusters.sizes
    if len(sizes) ** 2 * len(terms) <= min(tuning.FEW_CLUSTERS**2, 4 * np.sum(np.square(sizes, dtype=float))):
        tables = [_by_cluster(of_treatment, len(sizes)) for of_treatment in terms]
        return np.array([[trace_of_product(first, second) for second in tables] for first in tables])
    totals = np.empty((len(terms), len(terms)))
    for row, column in zip(*np.tril_indices(len(terms)), strict=True):
        totals[row, column] = totals[column, row] = _by_level(terms[row], terms[column])
    return totals
