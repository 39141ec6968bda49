"""Sums over the rows of JAX arrays: in blocks where float32 needs it, with the derivatives of plain products."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxiv.core.numerics.device import widening
from jaxiv.core.numerics.namespace import Array, in_blocks

_BLOCK = 1024  # terms of a long float32 product that are added one after another
_SLICE = 32 * _BLOCK  # rows that stay in a CPU's cache


def reduce_together(combine: Callable[[Array, Array], Array], start: Any, *arrays: Array) -> tuple[Array, ...]:
    """Reduce arrays of one shape and dtype over their rows, in one pass and with no derivative.

    XLA makes one loop of this, where it would store each operand of a plain reduction and compile several loops for it.
    Terms may be combined one after another, so a long float32 sum is rough.
    """
    starts = tuple(np.array(start, array.dtype) for array in arrays)
    return jax.lax.reduce(jax.lax.stop_gradient(arrays), starts, lambda *sides: tuple(map(combine, *sides)), (0,))


def _product(left: Array, right: Array) -> Array:
    """Return left' right over any leading axes. Neither operand is turned, which XLA would do by copying it."""
    rows = left.ndim - 2
    batch = tuple(range(rows))
    return jax.lax.dot_general(left, right, (((rows,), (rows,)), (batch, batch)), precision="highest")


def cross(left: Array, right: Array) -> Array:
    if left.dtype == jnp.float64 or len(left) <= 2 * _BLOCK:
        return _product(left, right)
    return _cross_in_blocks(left, right)


def _by_block(*sides: Array) -> Array:
    """Return the product of each of several blocks of one length."""
    rows = len(sides[0])
    length = math.ceil(rows / math.ceil(rows / _BLOCK))
    return _product(*(in_blocks(side, length) for side in sides))


@jax.custom_jvp
def _cross_in_blocks(left: Array, right: Array) -> Array:
    """Slice long operands in a loop, since padding them to whole blocks would copy them."""
    size = _SLICE * widening()
    steps, remaining = divmod(len(left), size)
    if steps < 2:
        return _by_block(left, right).sum(axis=0)

    def of_slice(step: Array) -> Array:
        return _by_block(*(jax.lax.dynamic_slice_in_dim(side, step * size, size) for side in (left, right)))

    total = jax.lax.map(of_slice, jnp.arange(steps)).sum(axis=(0, 1))
    return total + cross(left[-remaining:], right[-remaining:]) if remaining else total


def _cross_derivative(sides: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    """Differentiate as one product, since the reverse derivative of each slice would be as large as its operand."""
    left, right = sides
    pairs = (changes[0], right), (left, changes[1])
    terms = [_product(*pair) for pair in pairs if not any(isinstance(side, SymbolicZero) for side in pair)]
    return _cross_in_blocks(left, right), sum(terms[1:], terms[0])


_cross_in_blocks.defjvp(_cross_derivative, symbolic_zeros=True)


@jax.custom_jvp
def weighted_gram(values: Array, weights: Array) -> Array:
    """Return V'WV."""
    return cross(values * weights[:, None], values)


def _gram_derivative(given: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    """Use the symmetry: with T = (W dV + dW V / 2)'V the derivative is T + T', which takes one product and not two."""
    values, weights = given
    of_values, of_weights = changes
    terms = [] if isinstance(of_values, SymbolicZero) else [of_values * weights[:, None]]
    terms += [] if isinstance(of_weights, SymbolicZero) else [values * (of_weights / 2)[:, None]]
    half = _product(sum(terms[1:], terms[0]), values)
    return weighted_gram(values, weights), half + half.T


weighted_gram.defjvp(_gram_derivative, symbolic_zeros=True)
