"""The random numbers of the built-in designs.

Entry i of a stream depends on the key, the stream's number and i alone, so padding an array changes none of its
values. On a CPU these are faster than their `jax.random` counterparts, whose rounds are not fused into one loop.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxiv.core.resampling.weights import key_words, threefry


def uniforms(key: PRNGKeyArray, streams: Sequence[int], count: int) -> Float[Array, "streams count"]:
    """Draw `count` numbers from each stream, uniform on (0, 1) with 52 random bits."""
    return _streams(key, streams, count, lambda probability: probability)


def normals(key: PRNGKeyArray, streams: Sequence[int], count: int) -> Float[Array, "streams count"]:
    """Draw `count` standard normal numbers from each stream."""
    return _streams(key, streams, count, lambda probability: math.sqrt(2) * jax.lax.erf_inv(2 * probability - 1))


def poisson_quantile(probability: Float[Array, " count"], mean: Array, *, largest_mean: float) -> Int[Array, " count"]:
    """Invert the Poisson distribution, from a table that ends where the tail of `largest_mean` is below 2^-64."""
    values = jnp.arange(math.ceil(largest_mean + 10 * math.sqrt(largest_mean) + 20), dtype=float)
    cumulative = jnp.cumsum(jnp.exp(values * jnp.log(mean) - mean - special.gammaln(values + 1)))
    return jnp.searchsorted(cumulative / cumulative[-1], probability)


def _streams(key: PRNGKeyArray, streams: Sequence[int], count: int, quantile: Callable[[Array], Array]) -> Array:
    def draw_stream(stream: Array) -> Array:
        high, low = threefry(key_words(key), stream, jnp.arange(count, dtype=jnp.uint32))
        return quantile(high.astype(float) * 2.0**-32 + ((low >> 12).astype(float) + 0.5) * 2.0**-52)

    # A loop is compiled once, and stores its results; XLA would otherwise make them again for each of their uses.
    return jax.lax.map(draw_stream, jnp.array(streams, jnp.uint32))
