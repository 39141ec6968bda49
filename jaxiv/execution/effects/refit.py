"""Resampling and leaving out clusters where effects cross them, starting from the fit's own solution.

Each cluster has a share in the normal equations of the effects (see `jaxiv.core.resampling.levels`).
A cluster level is a cluster and a level that meet in some row. The shares of all clusters are one block-diagonal matrix
with a row for each cluster level. A worker who never changes firm adds nothing to it, and has no cluster level.

Leaving out a cluster is an exact change of low rank in the fit's own system.
A cluster meets few levels. Let A and B be its shares, and H the block of S^- for its levels. The other clusters' sides
add up to -B, so by Woodbury's identity their effects explain the further cross-products B' H (I - A H)^-1 B.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxiv.core.absorption.effects import Effect, EffectDesign, stacked_totals, times
from jaxiv.core.clusters.moments import Moments, Rows, group_rows
from jaxiv.core.clusters.segments import group
from jaxiv.core.numerics.algebra import diagonal, safe_reciprocal
from jaxiv.core.numerics.namespace import segment_products, tree_map
from jaxiv.core.numerics.padding import bucket, pad
from jaxiv.core.resampling.levels import ClusterShares, EffectRows, LevelSystem, ResidualRows, keeps_digits
from jaxiv.core.resampling.replicates import Replicate, ResampleArrays, ResampleSpec, from_gram
from jaxiv.execution.effects.absorption import absorb_columns
from jaxiv.execution.effects.absorption.design import OrthogonalTerms, design_of, orthogonal_terms
from jaxiv.execution.effects.absorption.preconditioning import coarse_space, in_strips, preconditioned, scaled_inverse
from jaxiv.execution.effects.absorption.schur import NEGLIGIBLE, Bordered, schur_complement
from jaxiv.execution.partition import partition
from jaxiv.execution.samples import Unabsorbed
from jaxiv.kernels.extension import host_backend
from jaxiv.kernels.sparse import SparseRows
from jaxiv.memory import available_memory
from jaxiv.runtime import map_in_threads

_PRODUCTS_PER_ROW = 32  # past this, taking out a nested grouping costs more than the passes over the rows that it saves
_SHARES_PER_ROW = 1
_BYTES_PER_SHARE = 64  # while the shares are being sorted into their entries

_MOST_LEVELS = 10_000  # S^- is dense
_COPIES = 3  # of it, while it is made
_ITERATION_COST = (
    20_000  # of a cluster level in a replicate that iterates, in units of which inverting S costs levels^3
)
_ALWAYS_INVERTED = 512  # levels
_LARGEST_INVERSE = 1e7  # on the scale of the levels' weights; beyond it, rounding in A H would show
_SHIFT = 1e-11  # I - A H is singular where a cluster alone links two sets of levels, and B has no part there
_LARGEST_SHIFTED = 1e-9  # of a column's sum of squares: the shift's first-order effect, which is made good
_PIECE = 1 << 19  # entries of the clusters' blocks that are held at a time


class ClusterLevels(NamedTuple):
    """In the order of their clusters, and within a cluster of their levels."""

    cluster: np.ndarray
    level: np.ndarray  # among the columns of all the `others`
    own: sparse.csr_array  # the weighted products of the cluster levels' columns
    coupling: sparse.csr_array  # and their products with the orthonormal columns of `nested`
    sides: np.ndarray  # and with the fit's residuals
    nested: tuple[Effect, ...]  # the grouping that is taken out
    others: tuple[Effect, ...]

    @property
    def unknowns(self) -> int:
        return sum(len(effect.totals) for effect in self.others)

    @property
    def products(self) -> int:
        """A bound on the entries that taking out the nested grouping adds to the shares."""
        return int(np.sum(np.bincount(self.coupling.indices) ** 2)) // max(len(self.nested), 1)

    def shares(self, some: slice = slice(None)) -> sparse.csr_array:
        """The blocks of these cluster levels, which must be those of whole clusters."""
        coupling = self.coupling[some]
        return self.own[some, some] - coupling @ coupling.T


def fit_residuals(rows: Unabsorbed, *, backend: str) -> np.ndarray:
    """Of shape (rows, columns)."""
    found = absorb_columns(list(rows.values.T), rows.effects, rows.weights, backend=backend, slopes=rows.slopes)
    return np.array(found).T


def nests_in(own_terms: OrthogonalTerms, cluster: np.ndarray) -> bool:
    codes = own_terms.effects[0].codes
    owner = np.empty(len(own_terms.effects[0].totals), cluster.dtype)
    owner[codes] = cluster
    return bool((owner[codes] == cluster).all())


def _columns(places: np.ndarray, effects: Sequence[Effect], roots: np.ndarray, count: int) -> sparse.csr_array:
    """Weighted columns with an entry in each row for each effect, at these `places` of shape (rows, effects)."""
    values = np.empty(places.shape)
    for at, effect in enumerate(effects):
        values[:, at : at + 1] = times(roots[:, None], effect.values)
    pointers = np.arange(len(roots) + 1) * len(effects)
    return sparse.csr_array((values.ravel(), places.ravel(), pointers), shape=(len(roots), count))


def numbered_together(effects: Sequence[Effect], rows: int) -> np.ndarray:
    """Each row's levels among the columns of all these effects, of shape (rows, effects)."""
    places = np.empty((rows, len(effects)), np.int64)
    start = 0
    for at, effect in enumerate(effects):
        places[:, at] = effect.codes
        places[:, at] += start
        start += len(effect.totals)
    return places


def find_cluster_levels(rows: Unabsorbed, residuals: np.ndarray, *, eliminate: bool = True) -> ClusterLevels:
    """With `eliminate`, the largest of the groupings that are nested in the clusters is taken out."""
    group_terms = orthogonal_terms(rows.effects, rows.slopes, rows.weights)
    roots = np.sqrt(rows.weights)
    chosen = next((it for it in group_terms if eliminate and nests_in(it, rows.cluster)), None)
    nested = () if chosen is None else chosen.effects
    others = tuple(effect for it in group_terms if it is not chosen for effect in it.effects)

    unknowns = sum(len(effect.totals) for effect in others)
    keys = numbered_together(others, len(roots)) + unknowns * rows.cluster[:, None].astype(np.int64)
    distinct, places = np.unique(keys, return_inverse=True)
    columns = _columns(places.reshape(keys.shape), others, roots, len(distinct))
    transposed = columns.T.tocsr()
    units = np.sqrt(safe_reciprocal(stacked_totals(nested)[:, 0])) if nested else np.zeros(0)
    coupling = transposed @ _columns(numbered_together(nested, len(roots)), nested, roots, len(units))
    coupling.data *= units[coupling.indices]

    own = transposed @ columns
    kept = np.flatnonzero(own.diagonal() * (1 - NEGLIGIBLE) > coupling.power(2).sum(axis=1))
    sides = (transposed @ (residuals * roots[:, None]))[kept]
    cluster, level = np.divmod(distinct[kept], unknowns)
    return ClusterLevels(cluster, level, own[kept][:, kept], coupling[kept], sides, nested, others)


def _padded(array: np.ndarray) -> np.ndarray:
    return pad(array, bucket(len(array)))


def _shares(cluster: np.ndarray, row: np.ndarray, values: np.ndarray) -> ClusterShares:
    return tree_map(_padded, ClusterShares(cluster.astype(np.int32), row.astype(np.int32), values))


def _residual_rows(rows: Unabsorbed, residuals: np.ndarray, cluster_levels: ClusterLevels) -> ResidualRows:
    places = numbered_together(cluster_levels.others, len(residuals)).astype(np.int32)
    nested = tuple(effect._replace(codes=effect.codes.astype(np.int32)) for effect in cluster_levels.nested)
    others = tuple(
        Effect(codes, np.zeros((0, 1)), it.values) for codes, it in zip(places.T, cluster_levels.others, strict=True)
    )
    return tree_map(_padded, ResidualRows(residuals, rows.weights, rows.cluster.astype(np.int32), nested, others))


def _clusters(rows: Unabsorbed, residuals: np.ndarray, slots: int) -> Moments | Rows:
    """In whichever form is smaller."""
    clusters = group_rows(residuals, group(rows.weights, rows.cluster, slots), rows.cluster)
    if slots * (residuals.shape[1] + 1) <= 4 * len(residuals):
        return clusters.as_moments()
    return Rows(clusters.weight, clusters.mean, *tree_map(_padded, (clusters.deviations, rows.weights, rows.cluster)))


def _effect_rows(rows: Unabsorbed, residuals: np.ndarray, design: EffectDesign) -> EffectRows:
    levels = [len(effect.totals) for effect in design.others]
    groups = np.zeros(sum(levels), np.int32)
    inverse = np.zeros((1, 1))
    if design.others and (reduced := schur_complement(design, host_backend()).formed()) is not None:
        groups, inverse = coarse_space(reduced, stacked_totals(design.others)[:, 0], len(residuals))
    if levels:  # each effect's levels are padded, so its groups are too
        groups = np.concatenate([_padded(part) for part in np.split(groups, np.cumsum(levels)[:-1])])
    narrow = (tuple(it._replace(codes=it.codes.astype(np.int32)) for it in part) for part in design[1:])
    padded = tree_map(_padded, EffectDesign(design.weights, *narrow))
    return EffectRows(_padded(residuals), _padded(rows.cluster.astype(np.int32)), padded, groups, inverse)


def fastest_form(rows: Unabsorbed, residuals: np.ndarray, slots: int, *, keep_rows: bool) -> LevelSystem | EffectRows:
    """For counts with so many `slots`. With `keep_rows`, a replicate has each cluster's residuals."""
    group_terms = orthogonal_terms(rows.effects, rows.slopes, rows.weights)
    room = available_memory() / _BYTES_PER_SHARE
    if nests_in(group_terms[0], rows.cluster):
        cluster_levels = find_cluster_levels(rows, residuals)
        if cluster_levels.products <= min(_PRODUCTS_PER_ROW * len(residuals), room):
            return _level_system(rows, residuals, cluster_levels, slots, keep_rows)
    # With nothing taken out, a search takes two or three times the iterations. So the shares must be few.
    cluster_levels = find_cluster_levels(rows, residuals, eliminate=False)
    if cluster_levels.own.nnz <= _SHARES_PER_ROW * len(residuals):
        return _level_system(rows, residuals, cluster_levels, slots, keep_rows)
    return _effect_rows(rows, residuals, design_of(group_terms, rows.weights))


def _level_system(
    rows: Unabsorbed, residuals: np.ndarray, cluster_levels: ClusterLevels, slots: int, keep_rows: bool
) -> LevelSystem:
    unknowns = cluster_levels.unknowns
    level = cluster_levels.level
    scale = cluster_levels.own.diagonal()

    shares = sparse.triu(cluster_levels.shares(), format="coo")
    keys, entry = np.unique(level[shares.row] * unknowns + level[shares.col], return_inverse=True)
    upper = sparse.csr_array((np.arange(1.0, len(keys) + 1), np.divmod(keys, unknowns)), shape=(unknowns, unknowns))
    numbers = (upper + sparse.triu(upper, 1).T).tocsr()  # each entry's row in the table of entries
    whole = numbers.copy()
    whole.data = np.bincount(entry, shares.data, len(keys))[numbers.data.astype(np.intp) - 1].astype(float)

    matrix = Bordered(
        SparseRows.from_scipy(whole), np.zeros((unknowns, 0)), [len(effect.totals) for effect in cluster_levels.others]
    )
    system = preconditioned(matrix, np.bincount(level, scale, unknowns).astype(float), len(residuals))
    return LevelSystem(
        entries=_shares(cluster_levels.cluster[shares.row], entry + 1, shares.data[:, None]),
        sides=_shares(cluster_levels.cluster, level, np.column_stack([cluster_levels.sides, scale])),
        layout=in_strips(numbers)[2][..., 0].astype(np.int32),
        diagonal=pad(numbers.diagonal().astype(np.int32), len(system.group)),
        system=system._replace(entry=None, inverse_diagonal=None),
        residuals=_residual_rows(rows, residuals, cluster_levels) if keep_rows else _clusters(rows, residuals, slots),
    )


class _Inverted(NamedTuple):
    cluster_levels: ClusterLevels
    place: np.ndarray  # of each cluster level in the inverse
    inverse: np.ndarray  # of S scaled on both sides
    unit: np.ndarray  # for each cluster level, by which it was scaled


def _inverted(cluster_levels: ClusterLevels, clusters: int) -> _Inverted | None:
    """None if the levels are too many, or too faintly linked."""
    levels, place = np.unique(cluster_levels.level, return_inverse=True)
    count = len(levels)
    worthwhile = max(_ITERATION_COST * clusters * len(place), _ALWAYS_INVERTED**3)
    if count > _MOST_LEVELS or count**3 > worthwhile or 8 * _COPIES * count**2 > available_memory():
        return None
    unit = np.bincount(place, cluster_levels.own.diagonal(), count)[place] ** -0.5
    to_levels = sparse.csr_array((unit, (place, np.arange(len(place)))), shape=(count, len(place)))
    coupling = to_levels @ cluster_levels.coupling
    inverse, _ = scaled_inverse((to_levels @ cluster_levels.own @ to_levels.T - coupling @ coupling.T).toarray())
    return (
        _Inverted(cluster_levels, place, inverse, unit)
        if inverse.diagonal().max(initial=0) <= _LARGEST_INVERSE
        else None
    )


def _explained(system: _Inverted, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the clusters whose levels start here, the further cross-products, and what the shift did to the squares."""
    sizes = np.diff(starts)
    columns = system.cluster_levels.sides.shape[1]
    explained, shifted = np.zeros((2, len(sizes), columns, columns))

    # Every cluster's block, row by row, one after another.
    shares = system.cluster_levels.shares(slice(starts[0], starts[-1])).tocoo()
    lengths = np.repeat(sizes, sizes)
    row_starts = np.cumsum(lengths) - lengths
    blocks = np.zeros(lengths.sum())
    blocks[(row_starts - np.repeat(starts[:-1] - starts[0], sizes))[shares.row] + shares.col] = shares.data
    block_starts = np.cumsum(sizes**2) - sizes**2

    for size in np.unique(sizes[sizes > 0]):
        members = np.flatnonzero(sizes == size)
        cluster_levels = starts[members, None] + np.arange(size)
        place = system.place[cluster_levels]
        unit = system.unit[cluster_levels][..., None]
        share = blocks[block_starts[members, None] + np.arange(size**2)].reshape(-1, size, size) * unit * unit.mT
        inverse = system.inverse[place[:, :, None], place[:, None, :]]
        sides = system.cluster_levels.sides[cluster_levels] * unit
        solution = np.linalg.solve((1 + _SHIFT) * np.eye(size) - share @ inverse, sides)
        effects = inverse @ solution
        shifted[members] = _SHIFT * solution.mT @ effects
        explained[members] = sides.mT @ effects + shifted[members]
    return (explained + explained.mT) / 2, diagonal(shifted)


def updated_replicates(
    task: ResampleSpec, problem: ResampleArrays, rows: Unabsorbed, residuals: np.ndarray
) -> Iterator[Replicate] | None:
    """The replicates without each cluster, piece by piece; None if the fit's system is not one to invert."""
    clusters = partition(rows.cluster)
    count = len(clusters.sizes)
    order = clusters.order
    columns = residuals.shape[1]
    if (system := _inverted(find_cluster_levels(rows, residuals), count)) is None:
        return None
    whole = (residuals * rows.weights[:, None]).T @ residuals
    weights = np.bincount(rows.cluster, rows.weights)
    starts = np.searchsorted(system.cluster_levels.cluster, np.arange(count + 1))
    work = np.cumsum(np.diff(starts) ** 2 + 4 * len(task.procedures) * columns**2 + clusters.sizes * columns)
    edges = [0, *(np.flatnonzero(np.diff(work // _PIECE)) + 1).tolist(), count]

    def solve(piece: int) -> Replicate:
        first, stop = edges[piece : piece + 2]
        some = order[clusters.starts[first] : clusters.starts[stop]]
        values = residuals[some]
        own = segment_products(values, values * rows.weights[some, None], rows.cluster[some] - first, stop - first)
        explained, shifted = _explained(system, starts[first : stop + 1])
        gram = whole - own - explained
        counted = len(residuals) - clusters.sizes[first:stop], np.full(stop - first, count - 1)
        found = from_gram(task, problem, gram, weights.sum() - weights[first:stop], counted)
        exact = (abs(shifted) <= _LARGEST_SHIFTED * diagonal(whole)).all(axis=1)
        return found._replace(converged=exact & keeps_digits(diagonal(gram), diagonal(whole)))

    return map_in_threads(solve, range(len(edges) - 1))
