"""Every cluster's moments in one compiled pass over the rows.

Products are taken about an anchor, a row of each cluster, so that nothing large cancels when they move to the mean.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxiv.core.clusters.moments import Moments, pair_products
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.core.numerics.namespace import Array, Float, Int, in_blocks
from jaxiv.core.numerics.padding import round_down
from jaxiv.core.numerics.varying import scan

_CACHE_TILE = 1 << 15  # products formed at a time on a CPU: enough to hide the loop, few enough to stay in cache
_MOST_SLICES = 13
_VALID_CODES: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _weighted_products(values: Float[Array, "rows columns"], weights: Float[Array, " rows"]) -> Array:
    """Weight the `pair_products`. Slices run faster than its gathers, but many of them compile slowly."""
    if values.shape[1] > _MOST_SLICES:
        return pair_products(values) * weights[:, None]
    values, weighted = jax.lax.optimization_barrier((values, values * weights[:, None]))  # or each slice redoes them
    return jnp.concatenate([weighted[:, at : at + 1] * values[:, at:] for at in range(values.shape[1])], axis=1)


def cluster_moments(
    values: Float[Array, "rows columns"],
    weights: Float[Array, " rows"],
    cluster: Int[Array, " rows"],
    anchor: Float[Array, "clusters columns"],
) -> Moments:
    """Return the moments of clusters whose rows may come in any order."""
    rows, columns = values.shape
    width = (columns + 1) * (columns + 2) // 2
    tile = min(rows, round_down(max(_CACHE_TILE // width, 32)))

    def add(sums: Array, part: tuple[Array, Array, Array]) -> Array:
        part_values, part_weights, part_cluster = part
        shifted = part_values - anchor.at[part_cluster].get(**_VALID_CODES)
        terms = _weighted_products(jnp.concatenate([jnp.ones_like(shifted[:, :1]), shifted], axis=1), part_weights)
        return sums.at[part_cluster].add(terms, **_VALID_CODES)

    start = jnp.zeros((anchor.shape[0], width), values.dtype)
    sums = scan(add, start, (in_blocks(values, tile), in_blocks(weights, tile), in_blocks(cluster, tile)))
    return _about_means(sums, anchor)


def _about_means(sums: Float[Array, "clusters width"], anchor: Float[Array, "clusters columns"]) -> Moments:
    """The sums are the upper triangle of the products of (1, v - anchor)."""
    weight = sums[:, 0]
    columns = anchor.shape[1]
    offset = sums[:, 1 : columns + 1] * safe_reciprocal(weight)[:, None]
    return Moments(weight, anchor + offset, sums[:, columns + 1 :] - _weighted_products(offset, weight))
