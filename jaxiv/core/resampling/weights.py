"""Weights of the cluster bootstrap, and their products with a table of cluster moments.

Each random number sits at the counter (draw, position), so a draw depends on the key, its index and the number
of clusters G alone, however the work is cut into chunks, tiles or devices.

Multinomial weights are made at nearly the price of Poisson ones. Independent Poisson counts with total M are,
given M, multinomial with M trials. Adding G - M uniformly drawn clusters, the top-up, makes them multinomial with G
trials. With a rate just below 1 the top-up is of order sqrt(G). It is added to a draw's counts, held as bytes.

The generator is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011), which is JAX's default. It is
spelled out because `jax.random` takes no counters, and so that it fuses with the arithmetic on its output.
Everything is in 32-bit integers, so the numbers are the same with and without x64.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt8, UInt16, UInt32

from jaxiv.core.numerics.device import widening
from jaxiv.core.numerics.namespace import dot, in_batches
from jaxiv.core.numerics.varying import cond, scan
from jaxiv.errors import check_choice

T = TypeVar("T")
R = TypeVar("R")

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)
_LARGEST_COUNT = 12  # a Poisson count of rate at most 1 exceeds this with probability below 2^-33

SCHEMES = ("multinomial", "poisson", "bayesian")

# These four define the draws: changing one changes the multinomial draws of a seed.
_FEW_CLUSTERS = 512  # up to here the Poisson rate is 0, and the top-up is the whole draw
_MARGIN = 9.2  # standard deviations; by Chernoff's bound M strays further with probability exp(-9.2^2 / 2) < 2^-61
_RATES_PER_DOUBLING = 4  # rates are tabulated by G, since float32 could not work out thresholds to 32 bits
_TOP_UP_START = np.uint32(2**31)  # the first position of the top-up, beyond those of the clusters

# These only cut up the work. They suit a CPU, and an accelerator widens them.
_TILE = 2048  # clusters whose weights are held at once as floats
_TILE_WEIGHTS = 2**19  # draws x clusters held at once as floats
_COUNTS = 2**24  # draws x clusters that may always be held as bytes
_DRAWS_PER_MOMENT = 3  # beyond that: enough to hide reading the table, in less than half its memory
_STRIPS = 16  # of Poisson counts, which are at most 12 and so can be added up within their bytes
_UNTILED_SLOTS = 8192  # up to here all of a draw's weights are one tile


def seed_words(seed: int) -> np.ndarray:
    """Return the data of `jax.random.key(seed)`, whatever JAX's settings."""
    return np.array(divmod(seed, 2**32), np.uint32)


def key_words(key: PRNGKeyArray) -> UInt32[Array, "2"]:
    """Return the 64 bits of a typed or raw JAX key that key the generator."""
    return jax.random.key_data(key)[-2:]


def threefry(
    words: UInt32[Array, "2"], first: UInt32[Array, "..."], second: UInt32[Array, "..."]
) -> tuple[UInt32[Array, "..."], UInt32[Array, "..."]]:
    """Return two random words for each counter (first, second). The halves of the counter broadcast together."""
    schedule = (words[0], words[1], words[0] ^ words[1] ^ _KEY_PARITY)
    left = first + schedule[0]
    right = second + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = left ^ ((right << bits) | (right >> (32 - bits)))
        left = left + schedule[group % 3]
        right = right + (schedule[(group + 1) % 3] + group)
    return left, right


def stored(function: Callable[[T], R], operand: T) -> R:
    """Return `function(operand)` from a branch that is always taken, so that XLA stores both ends.

    On a CPU it would otherwise work out a chain of cheap steps, such as the generator, again for each use and without
    vector instructions. It drops an `optimization_barrier` before it decides that.
    """
    traced = jax.jit(function)
    shapes = traced.eval_shape(operand)
    always = jax.lax.optimization_barrier(np.True_)
    return cond(always, lambda: traced(operand), lambda: jax.tree.map(jnp.zeros_like, shapes))


def high_product(left: UInt32[Array, "..."], right: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """Return the upper half of the 64-bit product. `lax.mulhi` does not compile for several devices."""
    left_low = left & 0xFFFF
    left_high = left >> 16
    right_low = right & 0xFFFF
    right_high = right >> 16
    middle = left_high * right_low + (left_low * right_low >> 16)
    return left_high * right_high + (middle >> 16) + ((left_low * right_high + (middle & 0xFFFF)) >> 16)


def uniform_index(high: UInt32[Array, "..."], low: UInt32[Array, "..."], size: Int[Array, ""]) -> Int[Array, "..."]:
    """Return floor(size * u) for the 64-bit fraction u = (high, low). Each index is as likely, to within 2^-64."""
    factor = jnp.broadcast_to(size.astype(jnp.uint32), high.shape)
    fraction = high * factor
    carry = fraction + high_product(low, factor) < fraction
    return (high_product(high, factor) + carry.astype(jnp.uint32)).astype(jnp.int32)


def poisson_thresholds(rate: float) -> np.ndarray:
    """Return 2^32 P(count > k) for k = 0, 1, ..., to the nearest integer, for a Poisson rate in [0, 1]."""
    mass = [math.exp(-rate) * rate**k / math.factorial(k) for k in range(2 * _LARGEST_COUNT)]
    return np.array([round(2**32 * math.fsum(mass[k + 1 :])) for k in range(_LARGEST_COUNT)], dtype=np.uint32)


def poisson_count(word: UInt32[Array, "..."], thresholds: UInt32[Array, " counts"]) -> UInt32[Array, "..."]:
    """Turn each word into a Poisson count, by inversion: the number of thresholds above it."""
    return sum(((word < thresholds[k]).astype(jnp.uint32) for k in range(_LARGEST_COUNT)), jnp.zeros_like(word))


def exponential(word: UInt32[Array, "..."], dtype: jax.typing.DTypeLike) -> Float[Array, "..."]:
    """Turn each word into a standard exponential variate, by inversion."""
    return -jnp.log((word.astype(dtype) + 0.5) * 2.0**-32)


@functools.partial(jax.jit, static_argnames=("slots", "scheme", "dtype"))
def cluster_weights(
    key: PRNGKeyArray,
    draws: Int[Array, " draws"],
    num_clusters: int | Int[Array, ""],
    *,
    slots: int,
    scheme: str,
    dtype: jax.typing.DTypeLike,
) -> Float[Array, "draws slots"]:
    """Return the weight of each cluster in the draws with these indices, and 0 in the slots from `num_clusters` on.

    Under "multinomial" a weight is how often the cluster comes up in G draws with replacement. Under "poisson" and
    "bayesian" the weights are independent, Poisson or exponential, with mean 1. `num_clusters` may be traced; if it
    exceeds `slots` the weights are NaN.
    """
    scheme = check_choice("scheme", scheme, SCHEMES)
    words = key_words(key)
    size = jnp.asarray(num_clusters, jnp.int32)
    if scheme == "bayesian":
        weights = _exponential_weights(words, draws, size, jnp.int32(0), slots, dtype)
    elif scheme == "multinomial" and slots <= _FEW_CLUSTERS:
        clusters, used = _top_up(words, draws, size, jnp.zeros(len(draws), jnp.int32), slots)
        weights = _added(jnp.zeros((len(draws), slots), dtype), clusters, used.astype(dtype))
    else:
        if scheme == "multinomial":
            paired = _multinomial_counts(words, draws, size, slots)
        else:
            paired = _paired_counts(words, draws, size, jnp.int32(0), slots + slots % 2, _unit_thresholds())
        weights = _unpaired(paired).astype(dtype)
    return jnp.where(size <= slots, weights[:, :slots], jnp.nan)


@functools.partial(jax.jit, static_argnames=("scheme", "dtype"))
def resampled_sums(
    key: PRNGKeyArray,
    draws: Int[Array, " draws"],
    table: Float[Array, "slots moments"],
    num_clusters: int | Int[Array, ""],
    *,
    scheme: str,
    dtype: jax.typing.DTypeLike | None = None,
) -> Float[Array, "draws moments"]:
    """Return `cluster_weights(...) @ table`, in memory that does not grow with the draws, also under `grad`.

    The rows of `table` from `num_clusters` on are padding, and must be finite. Products are taken in the table's
    precision, and those of its tiles are added up in `dtype`.
    """
    scheme = check_choice("scheme", scheme, SCHEMES)
    slots, moments = table.shape
    dtype = table.dtype if dtype is None else dtype
    size = jnp.asarray(num_clusters, jnp.int32)

    def untiled_sums(chunk: Int[Array, " chunk"]) -> Float[Array, "chunk moments"]:
        weights = cluster_weights(key, chunk, size, slots=slots, scheme=scheme, dtype=table.dtype)
        return dot(weights, table).astype(dtype)

    if slots <= _UNTILED_SLOTS:
        sum_chunk = untiled_sums
        most = _TILE_WEIGHTS * widening() // max(slots, 1)
    else:
        # Rounding grows with a tile's height, so tiles that are added up in more digits are never widened.
        tiles = _as_tiles(table, _TILE * (widening() if dtype == table.dtype else 1))
        sum_chunk = functools.partial(_tiled_sums, key_words(key), tiles=tiles, size=size, scheme=scheme, dtype=dtype)
        most = _TILE_WEIGHTS * widening() // tiles.shape[1]
        if scheme == "multinomial":
            most = min(most, max(_COUNTS * widening() // slots, _DRAWS_PER_MOMENT * moments, 1))

    chunks = max(1, math.ceil(len(draws) / most))
    per_chunk = math.ceil(len(draws) / chunks)
    padded = jnp.pad(draws, (0, chunks * per_chunk - len(draws))).reshape(chunks, per_chunk)
    sums = jax.lax.map(jax.checkpoint(sum_chunk), padded).reshape(padded.size, moments)
    return jnp.where(size <= slots, sums[: len(draws)], jnp.nan)


def _as_tiles(table: Float[Array, "slots moments"], tallest: int) -> Float[Array, "tiles tile moments"]:
    """Cut the table into tiles of an even height: one that divides it if possible, which saves a padded copy."""
    slots, moments = table.shape
    tallest = min(tallest, slots + slots % 2)
    height = next((height for height in range(tallest, tallest // 8, -2) if slots % height == 0), tallest)
    return jnp.pad(table, ((0, -slots % height), (0, 0))).reshape(math.ceil(slots / height), height, moments)


def _tiled_sums(
    words: UInt32[Array, "2"],
    draws: Int[Array, " draws"],
    *,
    tiles: Float[Array, "tiles tile moments"],
    size: Int[Array, ""],
    scheme: str,
    dtype: jax.typing.DTypeLike,
) -> Float[Array, "draws moments"]:
    """Pass over the table once, in its order. Fetching the rows of a top-up from all over it would cost as much."""
    count, height, moments = tiles.shape
    counts = _multinomial_counts(words, draws, size, count * height) if scheme == "multinomial" else None

    def product(start: Array, tile: Array) -> Array:
        if scheme == "bayesian":
            return dot(_exponential_weights(words, draws, size, start, height, tile.dtype), tile)
        if counts is None:
            paired = _paired_counts(words, draws, size, start, height, _unit_thresholds())
        else:
            paired = jax.lax.dynamic_slice_in_dim(counts, start // 2, height // 2, axis=1)
        return dot(_unpaired(paired).astype(tile.dtype), tile)

    @jax.checkpoint
    def add_tile(sums: Array, step: tuple[Array, Array]) -> Array:
        start, tile = step
        # Tied to the draws, or differentiation would hoist every tile's masks out of the loop over chunks.
        start, _ = jax.lax.optimization_barrier((start, draws))
        return cond(start < size, lambda: sums + product(start, tile).astype(dtype), lambda: sums)

    starts = height * jnp.arange(count, dtype=jnp.int32)
    return scan(add_tile, jnp.zeros((len(draws), moments), dtype), (starts, tiles))


def _exponential_weights(
    words: UInt32[Array, "2"],
    draws: Int[Array, " draws"],
    size: Int[Array, ""],
    start: Int[Array, ""],
    height: int,
    dtype: jax.typing.DTypeLike,
) -> Float[Array, "draws height"]:
    """Return the weights of the `height` clusters from `start`."""
    clusters = start + jnp.arange(height, dtype=jnp.int32)[None, :]
    word, _ = threefry(words, _stream(draws)[:, None], clusters.astype(jnp.uint32))
    return jnp.where(clusters < size, exponential(word, dtype), 0)


def _paired_counts(
    words: UInt32[Array, "2"],
    draws: Int[Array, " draws"],
    size: Int[Array, ""],
    start: Int[Array, ""],
    height: int,
    thresholds: UInt32[Array, " counts"],
) -> UInt16[Array, "draws pairs"]:
    """Return the Poisson counts of the `height` clusters from `start` (both even), a byte for each."""

    def counts() -> Array:
        pairs = start // 2 + jnp.arange(height // 2, dtype=jnp.int32)[None, :]
        even, odd = threefry(words, _stream(draws)[:, None], pairs.astype(jnp.uint32))
        low = jnp.where(2 * pairs < size, poisson_count(even, thresholds), 0)
        high = jnp.where(2 * pairs + 1 < size, poisson_count(odd, thresholds), 0)
        return (low | high << 8).astype(jnp.uint16)

    # The branch makes XLA store the packed counts. Fused with the unpacking, the generator
    # would run once for each of its two words, and without vector instructions.
    return cond(start < size, counts, lambda: jnp.zeros((len(draws), height // 2), jnp.uint16))


def _unpaired(paired: UInt16[Array, "draws pairs"]) -> UInt8[Array, "draws clusters"]:
    return jax.lax.bitcast_convert_type(paired, jnp.uint8).reshape(len(paired), 2 * paired.shape[1])


def _multinomial_counts(
    words: UInt32[Array, "2"], draws: Int[Array, " draws"], size: Int[Array, ""], slots: int
) -> UInt16[Array, "draws pairs"]:
    """Return paired counts for at least these slots. One overflows its byte with a probability below 1 / 256!."""
    thresholds = _multinomial_thresholds(size)
    strip = math.ceil(slots / (2 * _STRIPS))

    def count_batch(chunk: Array) -> Array:
        paired = _paired_counts(words, chunk, size, jnp.int32(0), 2 * _STRIPS * strip, thresholds)
        summed = functools.reduce(jnp.add, jnp.split(paired, _STRIPS, axis=1))
        totals = ((summed & 0xFF) + (summed >> 8)).sum(axis=1, dtype=jnp.int32)
        clusters, used = _top_up(words, chunk, size, totals, slots)
        return _added(paired, clusters >> 1, used.astype(jnp.uint16) << (8 * (clusters & 1)).astype(jnp.uint16))

    return in_batches(count_batch, draws, max(_TILE_WEIGHTS * widening() // slots, 1))


def _top_up(
    words: UInt32[Array, "2"],
    draws: Int[Array, " draws"],
    size: Int[Array, ""],
    totals: Int[Array, " draws"],
    slots: int,
) -> tuple[Int[Array, "draws positions"], Bool[Array, "draws positions"]]:
    """Draw clusters uniformly, and tell which of them are among the G - M that each draw still needs."""
    positions = np.arange(_top_up_capacity(slots), dtype=np.int32)[None, :]
    counters = jnp.asarray(_TOP_UP_START + positions.astype(np.uint32))

    def clusters(streams: Array) -> Array:
        return uniform_index(*threefry(words, streams[:, None], counters), size)

    return stored(clusters, _stream(draws)), (size - totals)[:, None] > positions


def _added(counts: Array, places: Int[Array, "draws positions"], amounts: Array) -> Array:
    def add(row: Array, at: Array, amount: Array) -> Array:
        return row.at[at].add(amount, wrap_negative_indices=False)

    return jax.vmap(add)(counts, places, amounts)


def _unit_thresholds() -> UInt32[Array, " counts"]:
    return jnp.asarray(poisson_thresholds(1.0))


def _stream(draws: Int[Array, " draws"]) -> UInt32[Array, " draws"]:
    """The first word of a draw's counters counts down, away from those that `jax.random` uses with the same key."""
    return ~draws.astype(jnp.uint32)


def _top_up_capacity(slots: int) -> int:
    """Bound G - M for any G up to `slots` by its mean at the tabulated rate, plus the margin."""
    bound = math.ceil(_MARGIN * (2 ** (0.5 / _RATES_PER_DOUBLING) + 1) * math.sqrt(slots))
    return min(slots, max(_FEW_CLUSTERS, bound))


def _multinomial_thresholds(size: Int[Array, ""]) -> UInt32[Array, " counts"]:
    """Return the thresholds of the largest tabulated Poisson rate that keeps the total M below G by the margin."""
    floors, thresholds = _rate_table()
    return jnp.asarray(thresholds)[jnp.sum(size > floors, dtype=jnp.int32)]


@functools.cache
def _rate_table() -> tuple[np.ndarray, np.ndarray]:
    """Return numbers of clusters, and the thresholds to use once G exceeds none, one, two, ... of them."""
    steps = np.arange(_RATES_PER_DOUBLING * math.log2(2**31 / _FEW_CLUSTERS))
    floors = np.ceil(_FEW_CLUSTERS * 2 ** (steps / _RATES_PER_DOUBLING)).astype(np.int32)
    return floors, np.stack([poisson_thresholds(rate) for rate in (0.0, *(1 - _MARGIN / np.sqrt(floors)))])
