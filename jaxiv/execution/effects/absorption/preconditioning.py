"""A coarse correction for conjugate gradients on weakly linked effects, and S in the padded form that JAX iterates.

Levels that are near one another in the graph of S are grouped, and the system of those groups is inverted
(Nicolaides 1987). See `jaxiv.core.absorption.projection.SparseSystem`.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxiv.core.absorption.projection import SparseSystem
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.core.numerics.padding import aligned_empty, bucket, pad
from jaxiv.execution.effects.absorption.inverse import NEGLIGIBLE, inverse_root
from jaxiv.execution.effects.absorption.schur import Bordered
from jaxiv.kernels.extension import host_backend, slices
from jaxiv.kernels.sparse import SparseRows, from_entries, nearest_centres, times_dense
from jaxiv.runtime import map_in_threads

if TYPE_CHECKING:
    from scipy import sparse

_MAX_GROUPS = 1024
_UNTHREADED = 64  # rows of the coarse inverse, in a product for which BLAS starts no threads
_STRIP = 8
_SMOOTHINGS = 10
_PIECE = 1 << 14  # entries


class CoarseSpace(NamedTuple):
    group: np.ndarray  # of each unknown, in the type that NumPy indexes by
    inverse: np.ndarray  # of the groups' system

    def correction(self, residual: np.ndarray) -> np.ndarray:
        """This is `coarse_correction`, a column at a time so that the result is laid out as the residual is."""
        sums = np.array([np.bincount(self.group, column, len(self.inverse)) for column in residual.T])
        coarse = np.hstack([sums @ self.inverse[levels].T for levels in slices(len(self.inverse), _UNTHREADED)])
        return coarse.take(self.group, axis=1).T


def coarse_space(matrix: Bordered, scale: np.ndarray, rows: int) -> CoarseSpace:
    """Group the unknowns of S, whose diagonal is at most `scale`. Each level of the border is a group of its own."""
    inner = matrix.inner
    count = inner.height
    few = matrix.border.shape[1]
    # Inverting the coarse system takes groups^3 steps, which this keeps in proportion to the passes over the rows.
    groups = bucket(min(len(scale), math.isqrt(rows) // 2, _MAX_GROUPS), smallest=max(32, 2 * few))
    group = _group_neighbours(inner, scale[:count], matrix.levels, groups - few)
    group = np.concatenate([group, np.arange(groups - few, groups, dtype=np.int32)])
    places = np.repeat(group[:count] * groups, inner.lengths) + group.take(inner.columns)
    coarse = np.bincount(places, inner.entries, groups**2).astype(float, copy=False).reshape(groups, groups)
    for at, column in enumerate(matrix.border.T, groups - few):
        coarse[at] = coarse[:, at] = np.bincount(group, column, groups)
    return CoarseSpace(group.astype(np.intp), _coarse_inverse(coarse, np.bincount(group, scale, groups)))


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
        pad(coarse.group.astype(np.int32), unknowns),
        coarse.inverse,
    )


def in_strips(matrix: "sparse.csr_array") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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


def _distances(block: SparseRows, diagonal: np.ndarray, generator: np.random.Generator) -> SparseRows:
    """Return how far linked levels differ in smoothed random vectors (Ron, Safro and Brandt 2011).

    A mover between two distant regions then makes a long link, so that groups do not straddle it.
    """
    probes = generator.random((block.height, 4)) - 0.5
    step = 0.7 * safe_reciprocal(diagonal)[:, None]
    for _ in range(_SMOOTHINGS):
        probes -= step * times_dense(block, probes, host_backend())
    rows = block.entry_rows()
    entries = block.entries
    distances = np.empty(block.size)

    def measure(some: slice) -> None:
        gaps = probes.take(block.columns[some], axis=0)
        gaps -= probes.take(rows[some], axis=0)
        gaps *= gaps
        distances[some] = sum(gaps.T) * safe_reciprocal(np.abs(entries[some]))  # weak links are long too

    list(map_in_threads(measure, slices(block.size, _PIECE)))
    return block._replace(values=distances)


def _block(matrix: SparseRows, span: slice) -> SparseRows:
    """Return the rows and columns of one effect."""
    size = span.stop - span.start
    if size == matrix.height:
        return matrix
    band = matrix.band(span)
    inside = (span.start <= band.columns) & (band.columns < span.stop)
    return from_entries(
        band.entry_rows()[inside], band.columns[inside] - span.start, band.entries[inside], (size, size)
    )


def _coarse_inverse(coarse: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return the pseudo-inverse, whose rank is judged against `scale`."""
    unit = safe_reciprocal(np.sqrt(scale))[:, None]
    # The last pivot of a linked set gathers the rounding of all its groups.
    root, null = inverse_root(unit * coarse * unit.T, NEGLIGIBLE * np.sqrt(len(scale)))
    # Rounding in the null space would be magnified, and triple the iterations, unless it is projected out.
    null = np.linalg.qr(null)[0]
    root -= null @ (null.T @ root)
    root *= unit
    return root @ root.T


def _group_neighbours(matrix: SparseRows, scale: np.ndarray, levels: Sequence[int], groups: int) -> np.ndarray:
    """Give each level the group of the nearest of a few centres in its own effect; group 0 is for those with none."""
    diagonal = matrix.diagonal()
    linked = diagonal > NEGLIGIBLE * scale
    group = np.zeros(len(linked), np.int32)
    starts = np.cumsum([0, *levels]).tolist()
    taken = 1
    generator = np.random.default_rng(0)  # the centres affect speed alone, and should not follow the levels' order
    for done, effect in enumerate(np.argsort(levels, kind="stable")):
        span = slice(starts[effect], starts[effect + 1])
        centres = generator.permutation(np.flatnonzero(linked[span]))[: (groups - taken) // (len(levels) - done)]
        if len(centres) == 0:
            continue
        nearest = nearest_centres(_distances(_block(matrix, span), diagonal[span], generator), centres, host_backend())
        group[span] = np.where(nearest >= 0, taken + nearest, 0)
        taken += len(centres)
    return group
