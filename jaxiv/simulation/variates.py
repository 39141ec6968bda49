"""Random variates for the built-in designs, by inversion of Threefry words.

Entry i of a stream depends on the key, the stream's number and i alone, so padding an array changes none of its
values. These fuse into one loop, and run several times as fast on a CPU as their `jax.random` counterparts.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxiv.core.randomness import key_words, threefry


def _words(key: PRNGKeyArray, stream: int, count: int) -> tuple[Array, Array]:
    return threefry(key_words(key), jnp.uint32(stream), jnp.arange(count, dtype=jnp.uint32))


def uniform(key: PRNGKeyArray, stream: int, count: int) -> Float[Array, " count"]:
    """Uniform on (0, 1), from 52 bits each."""
    high, low = _words(key, stream, count)
    return high.astype(float) * 2.0**-32 + ((low >> 12).astype(float) + 0.5) * 2.0**-52


def uniform_pair(key: PRNGKeyArray, stream: int, count: int) -> tuple[Float[Array, " count"], Float[Array, " count"]]:
    """Two independent uniforms on (0, 1), from 32 bits each: enough to decide an event."""
    first, second = ((word.astype(float) + 0.5) * 2.0**-32 for word in _words(key, stream, count))
    return first, second


def normal_quantile(probability: Array) -> Array:
    return math.sqrt(2) * jax.lax.erf_inv(2 * probability - 1)


def normal(key: PRNGKeyArray, stream: int, count: int) -> Float[Array, " count"]:
    return normal_quantile(uniform(key, stream, count))


def poisson(key: PRNGKeyArray, stream: int, count: int, mean: Array, *, largest_mean: float) -> Int[Array, " count"]:
    """Poisson counts. The table of the distribution ends where the tail of `largest_mean` is below 2^-64."""
    values = jnp.arange(math.ceil(largest_mean + 10 * math.sqrt(largest_mean) + 20), dtype=float)
    below = jnp.cumsum(jnp.exp(values * jnp.log(mean) - mean - special.gammaln(values + 1)))
    return jnp.sum(uniform(key, stream, count)[None, :] > (below / below[-1])[:, None], axis=0, dtype=jnp.int32)
