"""Cluster means and within-cluster deviations, by segment sums."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxiv.core.algebra import reciprocal


class Rows(NamedTuple):
    """Clusters held as their rows, in any order. Padding has weight zero and any valid code."""

    weight: Float[Array, " clusters"]
    mean: Float[Array, "clusters columns"]
    values: Float[Array, "rows columns"]
    row_weight: Float[Array, " rows"]
    cluster: Int[Array, " rows"]

    def deviations(self) -> Float[Array, "rows columns"]:
        """Each row less its cluster's mean.

        A row of a weightless cluster would be a singleton if it gained weight, so it deviates by zero.
        """
        return jnp.where((self.weight > 0)[self.cluster, None], self.values - self.mean[self.cluster], 0)

    def sum(self, per_row: Float[Array, "rows ..."]) -> Float[Array, "clusters ..."]:
        return jax.ops.segment_sum(per_row, self.cluster, self.weight.shape[0])


def group_rows(
    values: Float[Array, "rows columns"],
    weights: Float[Array, " rows"],
    cluster: Int[Array, " rows"],
    num_clusters: int,
) -> Rows:
    """Weighted cluster means.

    They are summed as differences from one row of each cluster. So an offset costs no digits, and a column that is
    constant in a cluster deviates from its mean by exactly zero.
    """
    rows = values.shape[0]
    first = jax.ops.segment_min(jnp.where(weights > 0, jnp.arange(rows), rows - 1), cluster, num_clusters)
    anchor = jax.lax.stop_gradient(values[jnp.minimum(first, rows - 1)])
    weight = jax.ops.segment_sum(weights, cluster, num_clusters)
    sums = jax.ops.segment_sum((values - anchor[cluster]) * weights[:, None], cluster, num_clusters)
    return Rows(weight, anchor + sums * reciprocal(weight)[:, None], values, weights, cluster)
