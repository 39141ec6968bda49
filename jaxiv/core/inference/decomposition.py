"""The sample identities behind Theorem 2. With S_g a cluster's centred cross-products and S their sum,

    2SFE = sum over g of (S_g,zd / S_zd) (S_g,zy / S_g,zd),

and canonical 2SLS mixes it with a comparison of the clusters' means, by the parts of Z'D within and between clusters.
"""

from typing import NamedTuple

import numpy as np

from jaxiv.core.inference.partialled import Partialled
from jaxiv.core.numerics.namespace import Array

_UNCORRELATED = 1e-11  # a correlation that rounding in a sum of products can account for


class ClusterEstimates(NamedTuple):
    """Each cluster's part in 2SFE. A ratio is NaN where its denominator is no more than rounding."""

    first_stage: np.ndarray  # S_g,zd / S_g,zz
    wald: np.ndarray  # S_g,zy / S_g,zd
    weight: np.ndarray  # S_g,zd / S_zd
    contribution: np.ndarray  # S_g,zy / S_zd


def _is_rounding(zd: Array, zz: Array, dd: Array, z_rounding: Array, d_rounding: Array) -> Array:
    """Return whether a cross-product of Z and D is rounding, given their sums of squares and those of their errors."""
    z_length = np.sqrt(np.abs(zz))
    d_length = np.sqrt(np.abs(dd))
    error = _UNCORRELATED * z_length * d_length + np.sqrt(z_rounding) * d_length + np.sqrt(d_rounding) * z_length
    return np.abs(zd) <= error


def cluster_estimates(within: Partialled) -> ClusterEstimates:
    zz, zd, zy = within.cluster_products(np.column_stack([within.z, within.d, within.y]), within.z).T
    dd = within.cluster_products(within.d[:, None], within.d)[:, 0]
    share = within.cluster_weight / within.sample.totals.weight
    z_rounding = share * within.rounding_ss(within.z)
    d_rounding = share * within.rounding_ss(within.d)
    varies = zz > z_rounding
    moves = varies & ~_is_rounding(zd, zz, dd, z_rounding, d_rounding)
    zd = np.where(moves, zd, 0)
    zy = np.where(varies, zy, 0)
    return ClusterEstimates(
        first_stage=np.divide(zd, zz, out=np.full(len(zz), np.nan), where=varies),
        wald=np.divide(zy, zd, out=np.full(len(zz), np.nan), where=moves),
        weight=zd / zd.sum() + 0.0,  # adding zero turns -0.0 into 0.0
        contribution=zy / zd.sum() + 0.0,
    )


def weight_between_clusters(pooled: Partialled) -> tuple[float, bool]:
    """Return the share of Z'D that lies between clusters, and whether Z varies between them at all."""
    means = pooled.cluster_means(np.column_stack([pooled.z, pooled.d]))
    (zz, zd), (_, dd) = means.T * pooled.cluster_weight @ means
    z_rounding = pooled.rounding_ss(pooled.z) + _UNCORRELATED**2 * pooled.product(pooled.z, pooled.z)
    d_rounding = pooled.rounding_ss(pooled.d) + _UNCORRELATED**2 * pooled.product(pooled.d, pooled.d)
    varies = bool(zz > z_rounding)
    if _is_rounding(zd, zz, dd, z_rounding, d_rounding):
        return 0.0, varies
    return float(zd / pooled.product(pooled.z, pooled.d)), varies
