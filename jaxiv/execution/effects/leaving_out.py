"""Leaving out a cluster that effects cross, as an exact change of low rank in the fit's own system S.

A cluster meets few levels. Let A and B be its shares in S and in the right side (see `refit`), and H the block of S^-
for its levels. The other clusters' sides add up to -B, so by Woodbury's identity their effects explain the further
cross-products B' H (I - A H)^-1 B.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxiv import tuning
from jaxiv.core.numerics.algebra import diagonal
from jaxiv.core.numerics.namespace import segment_products
from jaxiv.core.resampling.levels import keeps_digits
from jaxiv.core.resampling.replicates import Replicate, ResampleArrays, ResampleSpec, from_gram
from jaxiv.execution.effects.factored_inverse import Elimination, FactoredInverse, eliminations
from jaxiv.execution.effects.refit import ClusterLevels, find_cluster_levels
from jaxiv.execution.partition import partition
from jaxiv.execution.samples import Unabsorbed
from jaxiv.kernels.extension import slices
from jaxiv.memory import available_memory
from jaxiv.runtime import map_in_threads

_COPIES = 4  # of it, while it is made
_ITERATION_COST = 20_000  # of a cluster level in a replicate that iterates, where inverting S costs levels^3
_ENTRY_COST = 1_000  # in the same units, of a product in an entry of an inverse that is not written out
_ALWAYS_INVERTED = 512  # levels
_LARGEST_INVERSE = 1e7  # on the scale of the levels' weights; beyond it, rounding in A H would show
_SHIFT = 1e-11  # I - A H is singular where a cluster alone links two sets of levels, and B has no part there
_LARGEST_SHIFTED = 1e-9  # of a column's sum of squares: the shift's first-order effect, which is made good


class _InvertedSystem(NamedTuple):
    cluster_levels: ClusterLevels
    place: np.ndarray  # of each cluster level in the inverse
    inverse: FactoredInverse  # S^-
    reach: np.ndarray  # for each cluster, the numbers that stand for its levels in the inverse
    unit: np.ndarray  # for each cluster level, the factor that gives its level the weight 1


def _invert(cluster_levels: ClusterLevels, clusters: int) -> _InvertedSystem | None:
    """Return None if the levels are too many, or too faintly linked.

    S is taken as the sum of the very shares that will be subtracted from it, so that its rounding is theirs.
    """
    levels, place = np.unique(cluster_levels.level, return_inverse=True)
    count = len(levels)
    weight = np.bincount(place, cluster_levels.own.diagonal(), count)
    sizes = np.bincount(cluster_levels.cluster, minlength=clusters).astype(float)
    affordable = max(_ITERATION_COST * clusters * len(place), _ALWAYS_INVERTED**3)
    if count > _ALWAYS_INVERTED and (sizes**3).sum() > affordable:
        return None
    to_levels = sparse.csr_array((np.ones(len(place)), (place, np.arange(len(place)))), shape=(count, len(place)))
    coupling = to_levels @ cluster_levels.coupling
    system = (to_levels @ cluster_levels.own @ to_levels.T - coupling @ coupling.T).tocsr()

    def reach_of(elimination: Elimination) -> np.ndarray:
        return np.bincount(cluster_levels.cluster, elimination.reach[place], clusters)

    def cost(elimination: Elimination) -> float:
        remaining = len(elimination.weight)
        if remaining > tuning.MOST_LOW_RANK_LEVELS or 8 * _COPIES * remaining**2 > available_memory():
            return np.inf
        return remaining**3 + (_ENTRY_COST * (reach_of(elimination) ** 2).sum() if remaining < count else 0)

    cheapest = min(eliminations(system, weight), key=cost)
    if cost(cheapest) > affordable:
        return None
    inverse = cheapest.inverse()
    pieces = slices(count, tuning.LOW_RANK_PIECE // int(cheapest.reach.max(initial=1)) ** 2 + 1)
    for some in (np.arange(piece.start, piece.stop) for piece in pieces):
        if (inverse.entries(some, some) * weight[some] > _LARGEST_INVERSE).any():
            return None
    return _InvertedSystem(cluster_levels, place, inverse, reach_of(cheapest), weight[place] ** -0.5)


def _flat_blocks(cluster_levels: ClusterLevels, starts: np.ndarray) -> np.ndarray:
    """Write out the A of the clusters whose levels start here, row by row and one after another."""
    sizes = np.diff(starts)
    shares = cluster_levels.shares(slice(starts[0], starts[-1])).tocoo()
    row_lengths = np.repeat(sizes, sizes)
    row_starts = np.cumsum(row_lengths) - row_lengths
    first_columns = np.repeat(starts[:-1] - starts[0], sizes)
    blocks = np.zeros(row_lengths.sum())
    blocks[(row_starts - first_columns)[shares.row] + shares.col] = shares.data
    return blocks


def _explained(system: _InvertedSystem, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the further cross-products of the clusters whose levels start here, and the shift's part in them."""
    sizes = np.diff(starts)
    columns = system.cluster_levels.sides.shape[1]
    explained = np.zeros((len(sizes), columns, columns))
    shifted = np.zeros_like(explained)
    blocks = _flat_blocks(system.cluster_levels, starts)
    block_starts = np.cumsum(sizes**2) - sizes**2
    for size in np.unique(sizes[sizes > 0]):
        members = np.flatnonzero(sizes == size)
        cluster_levels = starts[members, None] + np.arange(size)
        place = system.place[cluster_levels]
        unit = system.unit[cluster_levels][..., None]
        units = unit * unit.mT
        share = blocks[block_starts[members, None] + np.arange(size**2)].reshape(-1, size, size) * units
        inverse = system.inverse.entries(place[:, :, None], place[:, None, :]) / units
        sides = system.cluster_levels.sides[cluster_levels] * unit
        solution = np.linalg.solve((1 + _SHIFT) * np.eye(size) - share @ inverse, sides)
        effects = inverse @ solution
        shifted[members] = _SHIFT * solution.mT @ effects
        explained[members] = sides.mT @ effects + shifted[members]
    return (explained + explained.mT) / 2, diagonal(shifted)


def updated_replicates(
    spec: ResampleSpec, arrays: ResampleArrays, rows: Unabsorbed, residuals: np.ndarray
) -> Iterator[Replicate] | None:
    """Return the replicates without each cluster, piece by piece, or None if S is not a system to invert."""
    clusters = partition(rows.cluster)
    system = _invert(find_cluster_levels(rows, residuals), clusters.count)
    if system is None:
        return None
    order = clusters.order
    columns = residuals.shape[1]
    whole = (residuals * rows.weights[:, None]).T @ residuals
    weights = np.bincount(rows.cluster, rows.weights)
    starts = np.searchsorted(system.cluster_levels.cluster, np.arange(clusters.count + 1))
    work = np.cumsum(system.reach**2 + 4 * len(spec.procedures) * columns**2 + clusters.sizes * columns)
    edges = [0, *(np.flatnonzero(np.diff(work // tuning.LOW_RANK_PIECE)) + 1).tolist(), clusters.count]

    def solve(piece: int) -> Replicate:
        first, stop = edges[piece : piece + 2]
        inside = order[clusters.starts[first] : clusters.starts[stop]]
        values = residuals[inside]
        weighted = values * rows.weights[inside, None]
        left_out = segment_products(values, weighted, rows.cluster[inside] - first, stop - first)
        explained, shifted = _explained(system, starts[first : stop + 1])
        gram = np.asfortranarray(whole - left_out - explained)  # NumPy then runs along the clusters
        counted = len(residuals) - clusters.sizes[first:stop], np.full(stop - first, clusters.count - 1)
        replicates = from_gram(spec, arrays, gram, weights.sum() - weights[first:stop], counted)
        is_exact = (abs(shifted) <= _LARGEST_SHIFTED * diagonal(whole)).all(axis=1)
        return replicates._replace(converged=is_exact & keeps_digits(diagonal(gram), diagonal(whole)))

    return map_in_threads(solve, range(len(edges) - 1))
