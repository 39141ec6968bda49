"""The quantities in Theorem 1: the variance components of Y - D tau, and the instrument's design effect.

The components come from the analysis of variance for unequal clusters. Each sum of squares is equated to its
expectation under Y - D tau = X beta + alpha_g + epsilon (Henderson's 1953 method 3). Without covariates that is

    var_unit = SSW / (N - G),    var_cluster = (SSB - (G - 1) var_unit) / (N - sum(n_g^2) / N).

Weights are scaled to a mean of one, and a row's epsilon is taken to have variance var_unit / weight.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxiv.core.inference.partialled import Partialled

_NOTHING_LEFT = 1e-9  # of the total weight
_EXACT_FIT = 1e-14  # of the columns' sums of squares
_ROUNDING = 1e-20  # of a sum of squares: what errors of a few digits in the cluster means amount to


class Components(NamedTuple):
    cluster: float  # as estimated, so possibly negative; zero if the model leaves nothing between clusters
    unit: float  # with the covariates at 2SFE's slopes
    penalty: float  # the factor by which canonical 2SLS's own slopes leave more variance within clusters


def explained_by_effect(effect: np.ndarray, cluster: np.ndarray, weights: np.ndarray | None) -> float:
    """Return the sum of squares that an effect explains of all the clusters' indicators, given the rows' codes.

    It is the sum of w_gl^2 / w_l, where w_gl is the weight of level l in cluster g, and w_l its whole weight.
    """
    level_weight = np.bincount(effect, weights)
    levels = len(level_weight)
    cells, cell = np.unique(cluster.astype(np.int64) * levels + effect, return_inverse=True)
    cell_weight = np.bincount(cell, weights).astype(float)
    return float(np.sum(cell_weight**2 / level_weight[cells % levels]))


def exposure_to_clusters(pooled: Partialled, by_effects: Sequence[float]) -> float:
    """Return the sum of squares that cluster effects of unit variance leave in the pooled residuals, in expectation.

    It is the total weight less what the intercept, the covariates and the fixed effects explain of each cluster's
    indicator. The parts of several effects, each an `explained_by_effect`, are added as if they were orthogonal.
    """
    weight = pooled.cluster_weight
    by_intercept = weight @ weight / weight.sum()
    by_covariates = weight**2 @ np.sum(pooled.cluster_means(pooled.span) ** 2, axis=1)
    left = weight.sum() - by_intercept - by_covariates
    for explained in by_effects:
        left -= explained - by_intercept
    return float(left) if left > _NOTHING_LEFT * weight.sum() else 0.0


def fits_exactly(within: Partialled, tau: float) -> bool:
    """Return whether Y - D tau is nothing but rounding."""
    error = within.y - tau * within.d
    rounding = within.rounding_ss(error) + _EXACT_FIT * error**2 @ within.gram.diagonal()
    return bool(within.product(error, error) <= rounding)


def _squares_within(residual: np.ndarray, pooled: Partialled, within: Partialled) -> float:
    """Return the sum of squares that 2SFE's fixed effects leave of a combination of the pooled sample's columns."""
    if pooled.sample is not within.sample:
        residual = np.linalg.solve(within.coordinates, pooled.coordinates @ residual)
    layout = within.sample.layout
    controls = np.count_nonzero(within.fitted.factor.kept[layout.x.start : layout.named.start])
    residual = replace(within, span=within.span[:, :controls]).partial(residual)
    return float(within.product(residual, residual))


def variance_components(
    pooled: Partialled, within: Partialled, tau: float, *, pooled_df: int, within_df: int, exposure: float
) -> Components:
    """Solve E[SSW] = within_df var_unit and E[SST] = pooled_df penalty var_unit + exposure var_cluster."""
    error = within.y - tau * within.d
    residual = pooled.y - tau * pooled.d
    within_squares = float(within.product(error, error))
    penalty = max(_squares_within(residual, pooled, within) / within_squares, 1.0)
    unit = within_squares / within_df
    between_squares = float(pooled.product(residual, residual)) - penalty * unit * pooled_df
    mean_weight = float(pooled.sample.totals.weight) / pooled.sample.nobs
    return Components(between_squares / exposure if exposure else 0.0, unit / mean_weight, penalty)


def design_effect(pooled: Partialled) -> float:
    """Return c = sum_g (sum_i (Z_i - mean Z))^2 / sum_i (Z_i - mean Z)^2, with weights that average one."""
    weight = pooled.cluster_weight
    means = pooled.cluster_means(pooled.z)
    squares = float(pooled.product(pooled.z, pooled.z))
    if weight @ means**2 <= pooled.rounding_ss(pooled.z) + _ROUNDING * squares:
        return 0.0
    return float(np.sum(weight / weight.sum() * weight * means**2) * pooled.sample.nobs / squares)


def sandwich_variance(columns: Partialled) -> float:
    """Return the CR0 variance of Z'Y / Z'D, which is not finite if Z'D is zero."""
    first_stage = columns.product(columns.z, columns.d)
    with np.errstate(divide="ignore", invalid="ignore"):
        residual = columns.y - columns.d * columns.product(columns.z, columns.y) / first_stage
        scores = columns.cluster_products(columns.z[:, None], residual) / first_stage
        return np.sum(scores**2)
