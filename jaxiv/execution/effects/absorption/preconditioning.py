"""A coarse correction for conjugate gradients on weakly linked effects, and S in the padded form that JAX iterates.

Levels that are near one another in the graph of S are grouped, and the system of those groups is inverted
(Nicolaides 1987). See `jaxiv.core.absorption.projection.SparseSystem`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxiv.core.absorption.projection import SparseSystem
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.core.numerics.padding import aligned_empty, bucket, pad
from jaxiv.execution.effects.absorption.inverse import NEGLIGIBLE, generalized_inverse
from jaxiv.execution.effects.absorption.schur import Bordered
from jaxiv.kernels.extension import host_backend, slices
from jaxiv.kernels.sparse import SparseRows, times_dense

_MAX_GROUPS = 1024
_UNTHREADED = 64  # rows of the coarse inverse, in a product for which BLAS starts no threads
_STRIP = 8
_SMOOTHINGS = 10


class CoarseSpace(NamedTuple):
    group: np.ndarray  # of each unknown
    inverse: np.ndarray  # of the groups' system

    def correction(self, residual: np.ndarray) -> np.ndarray:
        """This is `coarse_correction`, a column at a time so that the result is laid out as the residual is."""
        sums = np.array([np.bincount(self.group, column, len(self.inverse)) for column in residual.T])
        coarse = np.hstack([sums @ self.inverse[levels].T for levels in slices(len(self.inverse), _UNTHREADED)])
        return coarse.take(self.group, axis=1).T


def coarse_space(matrix: Bordered, scale: np.ndarray, rows: int) -> CoarseSpace:
    """Group the unknowns of S, whose diagonal is at most `scale`. Each level of the border is a group of its own."""
    inner = matrix.inner.to_scipy()
    count = inner.shape[0]
    few = matrix.border.shape[1]
    # Inverting the coarse system takes groups^3 steps, which this keeps in proportion to the passes over the rows.
    groups = bucket(min(len(scale), math.isqrt(rows) // 2, _MAX_GROUPS), smallest=max(32, 2 * few))
    group = _group_neighbours(inner, inner.diagonal() > NEGLIGIBLE * scale[:count], matrix.levels, groups - few)
    group = np.concatenate([group, np.arange(groups - few, groups, dtype=np.int32)])
    places = np.repeat(group[:count] * groups, np.diff(inner.indptr)) + group[inner.indices]
    coarse = np.bincount(places, inner.data, groups**2).astype(float, copy=False).reshape(groups, groups)
    for at, column in enumerate(matrix.border.T, groups - few):
        coarse[at] = coarse[:, at] = np.bincount(group, column, groups)
    return CoarseSpace(group, _coarse_inverse(coarse, np.bincount(group, scale, groups)))


def preconditioned(matrix: Bordered, scale: np.ndarray, rows: int) -> SparseSystem:
    """Return S in padded arrays, with its preconditioner."""
    count = matrix.inner.height
    diagonal = matrix.diagonal()
    coarse = coarse_space(matrix, scale, rows)
    # Every iteration pays for the padding of the unknowns, so it comes in finer steps than usual.
    unknowns = bucket(16 * len(scale), smallest=512) // 16
    border = pad(matrix.border, unknowns)
    border[count:] /= 2
    return SparseSystem(
        *in_strips(matrix.inner.to_scipy()),
        border,
        np.arange(count, len(scale), dtype=np.int32),
        pad(safe_reciprocal(np.where(diagonal > NEGLIGIBLE * scale, diagonal, scale)), unknowns)[:, None],
        pad(coarse.group, unknowns),
        coarse.inverse,
    )


def in_strips(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    lengths = np.diff(matrix.indptr)
    counts = -(-lengths // _STRIP)
    row = np.repeat(np.arange(len(lengths), dtype=np.int32), counts)
    size = bucket(int(counts.sum()))
    left = lengths[row] - _STRIP * (np.arange(len(row)) - (np.cumsum(counts) - counts)[row])  # at each strip's start
    filled = np.arange(_STRIP) < left[:, None]
    column = aligned_empty((_STRIP, size), np.int32)
    entry = aligned_empty((_STRIP, size))
    for strips, values in (column, matrix.indices), (entry, matrix.data):
        strips[:] = 0
        strips.T[: len(row)][filled] = values
    return pad(row, size), column, entry[..., None]


def _distances(block: sparse.csr_array, generator: np.random.Generator) -> sparse.csr_array:
    """Return how far linked levels differ in smoothed random vectors (Ron, Safro and Brandt 2011).

    A mover between two distant regions then makes a long link, so that groups do not straddle it.
    """
    probes = generator.random((block.shape[0], 4)) - 0.5
    step = 0.7 * safe_reciprocal(block.diagonal())[:, None]
    matrix = SparseRows.from_scipy(block)
    for _ in range(_SMOOTHINGS):
        probes -= step * times_dense(matrix, probes, host_backend())
    lengths = np.diff(block.indptr)
    distances = block.copy()
    gaps = probes.take(block.indices, axis=0)
    gaps -= probes.repeat(lengths, axis=0)
    distances.data = np.einsum("ep,ep->e", gaps, gaps)
    distances.data *= safe_reciprocal(np.abs(block.data))  # weak links are long too
    return distances


def _coarse_inverse(coarse: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return the pseudo-inverse, whose rank is judged against `scale`."""
    unit = safe_reciprocal(np.sqrt(scale))[:, None]
    scaled = unit * coarse * unit.T
    inverse, _, dropped, _ = generalized_inverse(scaled, np.ones(len(scale)))
    # Rounding in the null space would be magnified, and triple the iterations, unless it is projected out.
    dropped = dropped[scale[dropped] > 0]
    null = np.linalg.qr((np.arange(len(scale))[:, None] == dropped) - inverse @ scaled[:, dropped])[0]
    inverse -= null @ (null.T @ inverse)
    inverse -= (inverse @ null) @ null.T
    return unit * inverse * unit.T


def _group_neighbours(matrix: sparse.csr_array, linked: np.ndarray, levels: Sequence[int], groups: int) -> np.ndarray:
    """Give each level the group of the nearest of a few centres in its own effect; group 0 is for those with none."""
    group = np.zeros(len(linked), np.int32)
    starts = np.cumsum([0, *levels])
    taken = 1
    generator = np.random.default_rng(0)  # the centres affect speed alone, and should not follow the levels' order
    for done, effect in enumerate(np.argsort(levels, kind="stable")):
        span = slice(starts[effect], starts[effect + 1])
        centres = generator.permutation(np.flatnonzero(linked[span]))[: (groups - taken) // (len(levels) - done)]
        if len(centres) == 0:
            continue
        distances = _distances(matrix if len(levels) == 1 else matrix[span, span], generator)
        *_, nearest = dijkstra(distances, indices=centres, min_only=True, return_predecessors=True)
        labels = np.zeros(levels[effect], np.int32)
        labels[centres] = taken + np.arange(len(centres))
        group[span] = np.where(nearest >= 0, labels[np.maximum(nearest, 0)], 0)
        taken += len(centres)
    return group
