"""Each cluster's share in the normal equations of effects that cross the clusters, and the forms that replicates read.

A replicate starts from the fit's own residuals: see `jaxiv.core.resampling.levels`. A cluster level is a cluster and a
level that meet in some row. The shares of all clusters are one block-diagonal matrix with a row for each cluster level.
A worker who never changes firm adds nothing to it, and has no cluster level.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxiv import kernels, tuning
from jaxiv.core.absorption.effects import Effect, EffectDesign, stacked_totals
from jaxiv.core.clusters.moments import Moments, Rows
from jaxiv.core.clusters.segments import group, group_rows
from jaxiv.core.numerics.namespace import tree_map
from jaxiv.core.numerics.padding import pad, padded
from jaxiv.core.resampling.levels import ClusterShares, EffectRows, LevelSystem, ResidualRows
from jaxiv.execution.effects.absorption import absorb_columns, solve_effects
from jaxiv.execution.effects.absorption.design import OrthogonalTerms, design_of, orthogonal_terms
from jaxiv.execution.effects.absorption.inverse import NEGLIGIBLE
from jaxiv.execution.effects.absorption.preconditioning import coarse_space, in_strips, preconditioned
from jaxiv.execution.effects.absorption.schur import Bordered, schur_complement, unit_dummies, weighted_dummies
from jaxiv.execution.merging import moments_in
from jaxiv.execution.samples import Unabsorbed
from jaxiv.kernels.extension import host_backend
from jaxiv.kernels.ids import SEVERAL
from jaxiv.kernels.sparse import SparseRows
from jaxiv.memory import available_memory

_BYTES_PER_SHARE = 64  # while the shares are being sorted into their entries


class ClusterLevels(NamedTuple):
    """The cluster levels, in the order of their clusters, and within a cluster of their levels."""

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
        """Return the blocks of these cluster levels, which must be those of whole clusters."""
        coupling = self.coupling[some]
        return self.own[some, some] - coupling @ coupling.T


def residuals_of(rows: Unabsorbed, *, backend: str) -> np.ndarray:
    """Return the residuals on the effects, as (rows, columns)."""
    columns = absorb_columns(list(rows.values.T), rows.effects, rows.weights, backend=backend, slopes=rows.slopes)
    return np.array(columns).T


def absorbed_clusters(rows: Unabsorbed, counts: np.ndarray, *, backend: str) -> Moments | Rows:
    """Return the clusters' residuals on the effects, when those are fitted to each cluster `counts` times."""
    columns = list(rows.values.T)
    weights = rows.weights * counts[rows.cluster]
    solved = solve_effects(columns, rows.effects, weights, backend=backend, slopes=rows.slopes)
    if len(counts) * len(columns) > len(weights):  # the moments would outgrow the rows
        return group_rows(solved.residuals(columns).T, group(rows.weights, rows.cluster, len(counts)), rows.cluster)
    table = kernels.moment_table(len(counts), len(columns), within=True)
    kernels.level_moments(solved.view(columns, rows.weights), rows.cluster, table)
    return moments_in(table, len(columns))


def _is_nested(terms: OrthogonalTerms, cluster: np.ndarray) -> bool:
    effect = terms.effects[0]
    return SEVERAL not in kernels.enclosing_levels(effect.codes, len(effect.totals), cluster)


def find_cluster_levels(rows: Unabsorbed, residuals: np.ndarray) -> ClusterLevels:
    """Take out the largest of the groupings that are nested in the clusters, and cut the other effects by cluster."""
    group_terms = orthogonal_terms(rows.effects, rows.slopes, rows.weights)
    taken_out = next((terms for terms in group_terms if _is_nested(terms, rows.cluster)), None)
    nested = () if taken_out is None else taken_out.effects
    others = tuple(effect for terms in group_terms if terms is not taken_out for effect in terms.effects)

    roots = np.sqrt(rows.weights)
    by_level = weighted_dummies(others, roots)
    keys = by_level.columns + by_level.width * np.repeat(rows.cluster.astype(np.int64), len(others))
    distinct, places = np.unique(keys, return_inverse=True)
    columns = by_level._replace(columns=places.astype(np.int32), width=len(distinct)).to_scipy()
    transposed = columns.T.tocsr()
    own = transposed @ columns
    coupling = transposed @ unit_dummies(nested, roots).to_scipy()

    kept = np.flatnonzero(own.diagonal() * (1 - NEGLIGIBLE) > coupling.power(2).sum(axis=1))
    sides = (transposed @ (residuals * roots[:, None]))[kept]
    cluster, level = np.divmod(distinct[kept], by_level.width)
    return ClusterLevels(cluster, level, own[kept][:, kept], coupling[kept], sides, nested, others)


def _shares(cluster: np.ndarray, row: np.ndarray, values: np.ndarray) -> ClusterShares:
    return tree_map(padded, ClusterShares(cluster.astype(np.int32), row.astype(np.int32), values))


def _residual_rows(rows: Unabsorbed, residuals: np.ndarray, cluster_levels: ClusterLevels) -> ResidualRows:
    others = []
    first_unknown = 0
    for effect in cluster_levels.others:
        others.append(Effect(effect.codes + first_unknown, np.zeros((0, 1)), effect.values))
        first_unknown += len(effect.totals)
    cluster = rows.cluster.astype(np.int32)
    return tree_map(padded, ResidualRows(residuals, rows.weights, cluster, cluster_levels.nested, tuple(others)))


def _clusters(rows: Unabsorbed, residuals: np.ndarray, slots: int) -> Moments | Rows:
    """Return the residuals' clusters in whichever form is smaller."""
    clusters = group_rows(residuals, group(rows.weights, rows.cluster, slots), rows.cluster)
    if slots * (residuals.shape[1] + 1) <= 4 * len(residuals):
        return clusters.as_moments()
    return Rows(clusters.weight, clusters.mean, padded(clusters.deviations), padded(rows.weights), padded(rows.cluster))


def _effect_rows(rows: Unabsorbed, residuals: np.ndarray, design: EffectDesign) -> EffectRows:
    levels = [len(effect.totals) for effect in design.others]
    groups = np.zeros(sum(levels), np.int32)
    inverse = np.zeros((1, 1))
    if design.others:
        system = schur_complement(design, host_backend()).formed()
        if system is not None:
            groups, inverse = coarse_space(system, stacked_totals(design.others)[:, 0], len(residuals))
        # Each effect's levels are padded, so its groups are too.
        groups = np.concatenate([padded(part) for part in np.split(groups, np.cumsum(levels)[:-1])])
    cluster = rows.cluster.astype(np.int32)
    return EffectRows(padded(residuals), padded(cluster), tree_map(padded, design), groups, inverse)


def fastest_form(rows: Unabsorbed, residuals: np.ndarray, slots: int, *, keep_rows: bool) -> LevelSystem | EffectRows:
    """Return the form in which a replicate iterates fastest, for counts with so many `slots`.

    With `keep_rows`, a replicate has each cluster's residuals.
    """
    group_terms = orthogonal_terms(rows.effects, rows.slopes, rows.weights)
    cluster_levels = find_cluster_levels(rows, residuals)
    nobs = len(residuals)
    has_few_shares = cluster_levels.products <= min(
        tuning.REFIT_PRODUCTS_PER_ROW * nobs, available_memory() / _BYTES_PER_SHARE
    )
    if not _is_nested(group_terms[0], rows.cluster):
        entries = min(cluster_levels.products, cluster_levels.unknowns**2)
        has_few_shares &= max(cluster_levels.own.nnz, entries) <= tuning.REFIT_SHARES_PER_ROW * nobs
    if has_few_shares:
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
    # The entries are numbered from 1, and a matrix of those numbers tells where each lands in the strips of S.
    upper = sparse.csr_array((np.arange(1.0, len(keys) + 1), np.divmod(keys, unknowns)), shape=(unknowns, unknowns))
    numbers = (upper + sparse.triu(upper, 1).T).tocsr()
    whole = numbers.copy()
    whole.data = np.bincount(entry, shares.data, len(keys))[numbers.data.astype(np.intp) - 1].astype(float)

    levels = [len(effect.totals) for effect in cluster_levels.others]
    matrix = Bordered(SparseRows.from_scipy(whole), np.zeros((unknowns, 0)), levels)
    system = preconditioned(matrix, np.bincount(level, scale, unknowns).astype(float), len(residuals))
    return LevelSystem(
        entries=_shares(cluster_levels.cluster[shares.row], entry + 1, shares.data[:, None]),
        sides=_shares(cluster_levels.cluster, level, np.column_stack([cluster_levels.sides, scale])),
        layout=in_strips(numbers)[2][..., 0].astype(np.int32),
        diagonal=pad(numbers.diagonal().astype(np.int32), len(system.group)),
        system=system._replace(entry=None, inverse_diagonal=None),
        residuals=_residual_rows(rows, residuals, cluster_levels) if keep_rows else _clusters(rows, residuals, slots),
    )
