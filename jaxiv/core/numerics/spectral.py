"""Functions of symmetric matrices, with a derivative that holds where eigenvalues repeat."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxiv.core.numerics.jacobi import jacobi_eigh
from jaxiv.core.numerics.namespace import dot

Scalar = Callable[[Array], Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def matrix_function(function: Scalar, matrices: Float[Array, "batch size size"]) -> Float[Array, "batch size size"]:
    """Apply `function` to the matrices' eigenvalues, which must be of order one at most."""
    values, vectors = jacobi_eigh(matrices)
    return dot(vectors * function(values)[:, None, :], vectors.mT)


@matrix_function.defjvp
def _derivative(function: Scalar, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Daleckii and Krein's divided differences become slopes between eigenvalues that are close."""
    values, vectors = jacobi_eigh(*primals)
    heights, slopes = jax.jvp(function, (values,), (jnp.ones_like(values),))
    gaps = values[:, :, None] - values[:, None, :]
    close = jnp.abs(gaps) < jnp.finfo(gaps.dtype).eps ** 0.5
    chords = (heights[:, :, None] - heights[:, None, :]) / jnp.where(close, 1, gaps)
    rates = jnp.where(close, (slopes[:, :, None] + slopes[:, None, :]) / 2, chords)
    moved = rates * dot(vectors.mT, dot(tangents[0], vectors))
    return dot(vectors * heights[:, None, :], vectors.mT), dot(vectors, dot(moved, vectors.mT))
