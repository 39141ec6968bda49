"""The random numbers of the built-in designs.

Entry i of a stream depends on the key, the stream's number and i alone, so padding an array changes none of its
values. On a CPU these are faster than their `jax.random` counterparts, whose rounds are not fused into one loop.
"""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxiv.core.resampling.weights import key_words, stored, threefry


def variates(
    key: PRNGKeyArray, *, uniform: Mapping[int, int], normal: Mapping[int, int]
) -> tuple[list[Array], list[Array]]:
    """Draw streams that are uniform on (0, 1) with 52 random bits, and streams that are standard normal.

    Each mapping takes a stream's number to its length. All are drawn as one array, so the generator is compiled once.
    """
    lengths = {**uniform, **normal}
    first_normal = sum(uniform.values())
    flat = stored(lambda words: _uniforms(words, lengths), key_words(key))
    bell = stored(lambda ranks: math.sqrt(2) * jax.lax.erf_inv(2 * ranks[first_normal:] - 1), flat)
    return [*jax.lax.split(flat[:first_normal], [*uniform.values()])], [*jax.lax.split(bell, [*normal.values()])]


def _uniforms(words: Array, lengths: Mapping[int, int]) -> Array:
    """Draw the streams end to end. Their counters are selected, since a concatenation would not be vectorised."""
    places = jnp.arange(sum(lengths.values()), dtype=jnp.uint32)
    streams = starts = jnp.zeros_like(places)
    start = 0
    for stream, length in lengths.items():
        begun = places >= start
        streams = jnp.where(begun, stream, streams)
        starts = jnp.where(begun, start, starts)
        start += length
    high, low = threefry(words, streams, places - starts)
    return high.astype(float) * 2.0**-32 + ((low >> 12).astype(float) + 0.5) * 2.0**-52


def poisson_table(mean: float, *, largest_mean: float) -> np.ndarray:
    """Tabulate the Poisson distribution function, up to where the tail of `largest_mean` is below 2^-64."""
    values = np.arange(math.ceil(largest_mean + 10 * math.sqrt(largest_mean) + 20))
    log_factorials = np.fromiter(map(math.lgamma, values + 1), float)
    cumulative = np.cumsum(np.exp(values * math.log(mean) - mean - log_factorials))
    return cumulative / cumulative[-1]
