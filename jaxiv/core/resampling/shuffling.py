"""Random assignments of an experiment's units, in compiled code.

A draw sorts each stratum's units by a random word. As in the bootstrap, that sits at the counter (draw, position), so a
draw depends on the key and its index alone, however the work is cut up or padded.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import UInt32

from jaxiv import tuning
from jaxiv.core.numerics.device import widening
from jaxiv.core.numerics.namespace import Array, Float, Int, in_batches
from jaxiv.core.numerics.padding import round_down
from jaxiv.core.resampling.assignments import Slopes, Units, slopes_of
from jaxiv.core.resampling.weights import threefry


def shuffled(units: Units, words: UInt32[Array, "2"], draw: Int[Array, ""]) -> Float[Array, " units"]:
    """Return the instrument, permuted within each stratum."""
    positions = jnp.arange(len(units.stratum), dtype=np.uint32)
    word, _ = threefry(words, ~draw.astype(np.uint32), positions)
    bits = (len(positions) - 1).bit_length()
    if jax.dtypes.canonicalize_dtype(np.uint64) == np.uint64 and len(units.stratum_weight) << bits <= 2**32:
        # The order is the same, and a CPU sorts one array five times as fast as three.
        stratum, word, positions = (part.astype(np.uint64) for part in (units.stratum, word, positions))
        order = jax.lax.sort((stratum << 32 | word) << bits | positions, is_stable=False) & (2**bits - 1)
    else:
        *_, order = jax.lax.sort((units.stratum, word, positions), num_keys=2)
    return units.instrument[order.astype(np.int32)]


def tile_size(units: Units) -> int:
    """Return how many draws to make side by side."""
    return round_down(min(tuning.ASSIGNED_AT_ONCE * widening() // len(units.weight), tuning.DRAWS_AT_ONCE))


def shuffled_slopes(draws: Int[Array, " draws"], units: Units, words: UInt32[Array, "2"]) -> Slopes:
    """Return the slopes of the draws with these indices, in memory that holds one tile of assignments."""

    def of_tile(indices: Array) -> Slopes:
        return slopes_of(units, jax.vmap(lambda draw: shuffled(units, words, draw), out_axes=1)(indices))

    return in_batches(of_tile, draws, tile_size(units))
