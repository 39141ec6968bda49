"""A caller's columns, brought to a common size about zero, and the tests of whether their dtype has lost them."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxiv import tuning
from jaxiv.core.clusters.conditioning import inexact_in_float32
from jaxiv.core.clusters.segments import Segments
from jaxiv.core.numerics.algebra import Orthogonal, power_of_two
from jaxiv.core.numerics.namespace import dot, widened
from jaxiv.core.numerics.products import reduce_together
from jaxiv.core.numerics.varying import cond

T = TypeVar("T")

_FEWEST_STEPS = 100  # a column must vary by this many rounding steps, in standard deviation, to be believed
_FEWEST_STEPS_16_BIT = 8  # a hundred steps are more than most such columns have
_REAL_REMAINDER = 1e-9  # of a sum of squares: more than the coefficients leave of a collinear column
_FLOAT32_STEP = float(np.finfo(np.float32).eps)

_WIDEST_CHUNK = 256  # outcomes; more would share no further work, and would leave a CPU's cache
_MOST_CHUNKS = 16  # the reverse derivative of each chunk passes over all of y


class Columns(NamedTuple):
    """Standardized columns: the caller's are (values + origin) * scale. One that is not finite is held as zeros."""

    values: Float[Array, "rows columns"]
    origin: Float[Array, " columns"]
    scale: Float[Array, " columns"]  # powers of two, which change no digit
    finite: Bool[Array, " columns"]  # in the rows of positive weight
    step: Float[Array, " columns"]  # the relative rounding step of the dtype in which each column arrived
    rounded: Bool[Array, " columns"]  # it arrived in float32 beside float64, and its values are not exact there

    def rounding(self, spread: Float[Array, " columns"], total_weight: Array) -> "Rounding":
        """Weigh the columns' rounding against `spread`, their weighted sums of squares about their means."""
        spread, total_weight = jax.lax.stop_gradient((spread, total_weight))
        squares = spread + total_weight * self.origin**2
        working_error = float(4 * jnp.finfo(self.values.dtype).eps)
        error_ss = jnp.where(self.rounded, self.step / 2, working_error) ** 2 * squares
        return Rounding(spread, squares, error_ss, self.step, jnp.abs(self.origin) * self.scale * self.step)


class Rounding(NamedTuple):
    """How large the rounding in standardized columns is."""

    spread: Float[Array, " columns"]  # the weighted sum of squares about the mean
    squares: Float[Array, " columns"]  # and about zero
    error_ss: Float[Array, " columns"]  # and that of the rounding error
    step: Float[Array, " columns"]
    step_at_mean: Float[Array, " columns"]  # in the caller's units

    def lost(self, spread: Float[Array, "*columns"]) -> Bool[Array, "*columns"]:
        """Say whether rounding is a sizeable part of a column's variation: overall, or the `spread` that a fit uses.

        Rounding may also leave a column exactly constant. That cannot be told from an honest constant, and is
        suspected only where a step exceeds 1. In float64, variation of a few tiny steps counts as none.
        """
        has_tiny_steps = (self.step < _FLOAT32_STEP) & (self.step_at_mean < 1 / _FEWEST_STEPS)
        negligible_ss = jnp.where(has_tiny_steps, self.error_ss, 0)
        least = jnp.where(self.step > _FLOAT32_STEP, _FEWEST_STEPS_16_BIT * self.step, _FEWEST_STEPS * self.step)

        def is_faint(sum_of_squares: Array) -> Array:
            return (negligible_ss < sum_of_squares) & (sum_of_squares < least**2 * self.squares)

        return is_faint(self.spread) | is_faint(spread) | self.flattened(self.spread)

    def flattened(self, spread: Float[Array, "*columns"]) -> Bool[Array, "*columns"]:
        """Say whether rounding may be why a column's `spread` is exactly zero."""
        return (spread == 0) & (self.step_at_mean > 1)


def standardize(parts: list[Array], segments: Segments, *, about_zero: bool = False) -> Columns:
    """Put matrices side by side, scale them by their rows of positive weight, and centre them unless `about_zero`."""
    dtype = segments.row_weight.dtype
    present = (segments.row_weight > 0)[:, None]
    raw = jnp.concatenate([part.astype(dtype) for part in parts], axis=1)
    fixed, fixed_segments = jax.lax.stop_gradient((raw, segments))
    fixed = jnp.where(jnp.isnan(fixed), jnp.inf, fixed)
    high, low = reduce_together(jax.lax.max, -np.inf, *(jnp.where(present, side, -np.inf) for side in (fixed, -fixed)))
    size = jnp.maximum(high, low)
    finite = size < np.inf
    scale = power_of_two(size)
    shrink = 1 / scale

    # A weightless row keeps its values, for the derivative in its weight, unless their products could overflow.
    scaled = raw * shrink[None, :]
    limit = jnp.where(finite, float(jnp.finfo(dtype).max) ** 0.25, 0).astype(dtype)
    scaled = jnp.where(jnp.abs(scaled) < limit[None, :], scaled, 0)

    # Keeping the mean within the column's range makes that of a constant exact.
    mean = fixed_segments.mean(jax.lax.stop_gradient(scaled))
    origin = jnp.where(jnp.isfinite(size) & (not about_zero), jnp.clip(mean, -low * shrink, high * shrink), 0)

    steps = [jnp.finfo(part.dtype if jnp.issubdtype(part.dtype, jnp.floating) else dtype).eps for part in parts]
    step = jnp.asarray(np.repeat(steps, [part.shape[1] for part in parts]), dtype)
    rounded = jnp.concatenate([_is_rounded(part, present, dtype) for part in parts])
    return Columns(scaled - origin[None, :], origin, scale, finite, step, rounded)


def _is_rounded(part: Array, present: Array, dtype: np.dtype) -> Array:
    if part.dtype != jnp.float32 or dtype != jnp.float64:
        return jnp.zeros(part.shape[1], bool)
    return jnp.any(inexact_in_float32(jax.lax.stop_gradient(part)) & present, axis=0)


def map_outcomes(function: Callable[[Array], T], y: Array) -> T:
    """Apply `function` to a matrix of outcomes. Its results lead with an outcome axis.

    A large `y` is taken a few columns at a time, so that the same buffers serve again and again.
    """
    rows, outcomes = y.shape
    at_once = min(max(tuning.OUTCOME_VALUES // rows, 1), widened(_WIDEST_CHUNK, y))
    chunks = min(math.ceil(outcomes / at_once), _MOST_CHUNKS)
    if chunks == 1:
        return function(y)
    width = math.ceil(outcomes / chunks)
    starts = np.minimum(np.arange(0, outcomes, width), outcomes - width)  # the last chunk overlaps the one before

    @jax.checkpoint
    def run_chunk(start: Array) -> T:
        # The branch makes XLA store the slice. Otherwise every later pass would pick it out of `y` again.
        take = partial(jax.lax.dynamic_slice_in_dim, y, start, width, axis=1)
        return function(cond(start >= 0, take, lambda: jnp.zeros_like(y[:, :width])))

    chunk = np.arange(outcomes) // width
    position = np.arange(outcomes) - starts[chunk]
    return jax.tree.map(lambda leaf: leaf[chunk, position], jax.lax.map(run_chunk, starts))


def dropped_in_error(
    factor: Orthogonal, centred: Float[Array, "rows columns"], segments: Segments, spread: Array, rounding: Rounding
) -> Bool[Array, ""]:
    """Say whether a column that float32 cross-products make out to be collinear has, in the rows, a part of its own.

    `factor` has the outcome as its column 0, and the other arguments do not.
    """
    suspects = (factor.ill_conditioned & ~factor.kept)[1:]
    combinations, centred, segments, spread = jax.lax.stop_gradient((factor.remainders, centred, segments, spread))

    def check_rows() -> Array:
        remainders = combinations[1:, 1:]
        tolerance = _REAL_REMAINDER * spread + (rounding.step / 2) ** 2 * rounding.squares
        remainder_ss = segments.sum(dot(centred, remainders) ** 2)
        return jnp.any(suspects & (remainder_ss > dot(tolerance, remainders**2)))

    return cond(jnp.any(suspects), check_rows, lambda: jnp.zeros((), bool))
