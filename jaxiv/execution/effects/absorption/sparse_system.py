"""The reduced system of effects with many levels, written out on the host (see `jaxiv.core.absorption.projection`).

Repeated pairs of levels collapse into one entry and workers who never move drop out, so an iteration costs a small
fraction of a pass over the rows. The shapes depend on the data, which is why the core cannot do this itself. Effects
with few levels, such as years, meet nearly every other level, and are kept apart as a dense border.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import dijkstra

from jaxiv.core.absorption.effects import Effect, EffectDesign, stacked_totals
from jaxiv.core.absorption.projection import SparseSystem
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.execution.effects.absorption.dense_system import (
    NEGLIGIBLE,
    Coupling,
    cell_weights,
    crossed,
    fits_densely,
    through_largest,
)
from jaxiv.execution.padding import aligned_empty, bucket, pad

_PRODUCTS_PER_ROW = 200  # past this, forming the system costs more than the passes over the rows that it saves
_ENTRIES_PER_ROW = 4  # past this, so does multiplying by it
_MAX_GROUPS = 1024
_WIDEST_BORDER = 64
_STRIP = 8
_SMOOTHINGS = 10


class Bordered(NamedTuple):
    """S: its block for the effects with many levels, and its whole columns for those with few."""

    inner: sparse.csr_array
    border: np.ndarray
    levels: list[int]  # of each effect in `inner`

    def dense(self) -> np.ndarray:
        return np.hstack([np.vstack([self.inner.toarray(), self.border[: self.inner.shape[0]].T]), self.border])


def _crossed_sparsely(first: Effect, second: Effect, weights: np.ndarray | None) -> sparse.csr_array:
    """A spell of rows with the same two levels becomes one entry first, which spares most of the sorting."""
    changes = np.ones(len(first.codes), bool)
    changes[1:] = (first.codes[1:] != first.codes[:-1]) | (second.codes[1:] != second.codes[:-1])
    starts = np.flatnonzero(changes)
    shares = cell_weights(first, second, weights, slice(None))
    entries = np.diff(starts, append=len(changes)).astype(float) if shares is None else np.add.reduceat(shares, starts)
    places = first.codes[starts], second.codes[starts]
    return sparse.csr_array((entries, places), shape=(len(first.totals), len(second.totals)))


def _joined(stack: Callable[..., sparse.csr_array], parts: Sequence[sparse.csr_array]) -> sparse.csr_array:
    return parts[0] if len(parts) == 1 else stack(parts, format="csr")


def reduce(design: EffectDesign) -> tuple[Coupling, Bordered | None]:
    """C, and S unless it is too dense."""
    weights, largest, others = design
    rows = len(largest[0].codes)
    inverse = safe_reciprocal(stacked_totals(largest))
    levels = [len(effect.totals) for effect in others]
    split = len(others)
    while split > 1 and (width := sum(levels[split - 1 :])) <= _WIDEST_BORDER:
        if not fits_densely(max(len(inverse), sum(levels)) * width, rows):
            break
        split -= 1
    many = others[:split]
    few = others[split:]
    cells = [_joined(sparse.vstack, [_crossed_sparsely(it, second, weights) for it in largest]) for second in many]
    coupling = Coupling(_joined(sparse.hstack, cells), crossed(largest, few, weights))
    if not _is_sparse(cells, rows):
        return coupling, None
    blocks: list[list[sparse.sparray | None]] = [[None] * split for _ in many]
    for at, first in enumerate(many):
        blocks[at][at] = sparse.diags_array(first.totals[:, 0])
        for before, second in enumerate(many[:at]):
            block = _crossed_sparsely(first, second, weights)
            blocks[at][before], blocks[before][at] = block, block.T
    shares = coupling.many.copy()
    shares.data *= np.repeat(inverse[:, 0], np.diff(shares.indptr))
    transposed = shares.T.tocsr()
    inner = sparse.block_array(blocks, format="csr") - transposed @ coupling.many
    border = crossed(others, few, weights)
    border -= np.concatenate([transposed @ coupling.few, through_largest(coupling.few, inverse)])
    return coupling, Bordered(inner, border, levels[:split])


def _is_sparse(cells: Sequence[sparse.csr_array], rows: int) -> bool:
    """Whether S is cheap to form and to hold, from the number of levels that each level of the first effect meets."""
    met = [np.diff(table.indptr).astype(float) for table in cells]
    products = np.array([[np.sum(first * second) for second in met] for first in met])
    levels = np.array([table.shape[1] for table in cells], float)
    entries = np.minimum(products, np.outer(levels, levels))
    return bool(products.sum() <= _PRODUCTS_PER_ROW * rows and entries.sum() <= _ENTRIES_PER_ROW * bucket(rows))


def preconditioned(matrix: Bordered, scale: np.ndarray, rows: int) -> SparseSystem:
    """S in padded arrays, with its preconditioner. Each level of the border is a group of its own."""
    count = matrix.inner.shape[0]
    few = matrix.border.shape[1]
    diagonal = np.concatenate([matrix.inner.diagonal(), np.diagonal(matrix.border[count:])])
    linked = diagonal > NEGLIGIBLE * scale
    # Inverting the coarse system takes groups^3 steps, which this keeps in proportion to the passes over the rows.
    groups = bucket(min(len(scale), math.isqrt(rows) // 2, _MAX_GROUPS), smallest=max(32, 2 * few))
    group = _group_neighbours(matrix.inner, linked[:count], matrix.levels, groups - few)
    group = np.concatenate([group, np.arange(groups - few, groups, dtype=np.int32)])
    # Every iteration pays for the padding of the unknowns, so it comes in finer steps than usual.
    inner = matrix.inner
    unknowns = bucket(16 * len(scale), smallest=512) // 16
    coarse = np.bincount(
        np.repeat(group[:count] * groups, np.diff(inner.indptr)) + group[inner.indices], inner.data, groups**2
    )
    coarse = coarse.astype(float, copy=False).reshape(groups, groups)
    for at, column in enumerate(matrix.border.T, groups - few):
        coarse[at] = coarse[:, at] = np.bincount(group, column, groups)
    border = pad(matrix.border, unknowns)
    border[count:] /= 2
    return SparseSystem(
        *in_strips(matrix.inner),
        border,
        np.arange(count, count + few, dtype=np.int32),
        pad(safe_reciprocal(np.where(linked, diagonal, scale)), unknowns)[:, None],
        pad(group, unknowns),
        _coarse_inverse(coarse, np.bincount(group, scale, groups)),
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
    """How far linked levels differ in random vectors that have been smoothed (Ron, Safro and Brandt 2011).

    A mover between two distant regions then makes a long link, so that groups do not straddle it.
    """
    probes = generator.random((block.shape[0], 4)) - 0.5
    step = 0.7 * safe_reciprocal(block.diagonal())[:, None]
    for _ in range(_SMOOTHINGS):
        probes -= step * (block @ probes)
    lengths = np.diff(block.indptr)
    distances = block.copy()
    distances.data = sum(np.square(probe.take(block.indices) - probe.repeat(lengths)) for probe in probes.T.copy())
    distances.data *= safe_reciprocal(np.abs(block.data))  # weak links are long too
    return distances


def scaled_inverse(scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A generalised inverse of a system whose levels have weight 1, and the levels that the others explain.

    Pivoted Cholesky is several times faster than eigenvalues.
    """
    if scaled.diagonal().max(initial=0) <= NEGLIGIBLE:  # LAPACK takes any positive first pivot
        return np.zeros_like(scaled), np.arange(len(scaled))
    factor, order, rank, _ = lapack.dpstrf(scaled, tol=NEGLIGIBLE)
    factor[:, rank:] = 0
    np.fill_diagonal(factor[rank:, rank:], 1)
    inverse = np.triu(lapack.dpotri(factor, overwrite_c=True)[0])
    del factor
    inverse[rank:] = 0
    inverse += np.triu(inverse, 1).T
    back = np.argsort(order)
    return inverse[np.ix_(back, back)], order[rank:] - 1


def _coarse_inverse(coarse: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The pseudo-inverse. `scale` sets the rank."""
    unit = safe_reciprocal(np.sqrt(scale))[:, None]
    scaled = unit * coarse * unit.T
    inverse, dropped = scaled_inverse(scaled)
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
