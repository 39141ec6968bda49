"""Eigenvalues of small symmetric matrices by Jacobi's rotations, which batch as plain array operations."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxiv.core.numerics.varying import scan, while_loop

_MOST_SWEEPS = 30  # convergence is quadratic, and ten are seldom needed


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def _rounds(size: int) -> np.ndarray:
    """Return each index's partner in each round of a round-robin tournament. One that sits out is its own."""
    odd = size - 1 + size % 2
    partners = (2 * np.arange(odd)[:, None] - np.arange(odd)) % odd
    if size == odd:
        return partners
    partners[np.arange(odd), np.arange(odd)] = odd
    return np.column_stack([partners, np.arange(odd)])


def _rotate(state: tuple[Array, Array], partner: Array) -> tuple[Array, Array]:
    """Annul the entry between each index and its partner, all at once."""
    matrix, vectors = state
    index = jnp.arange(len(matrix), dtype=partner.dtype)
    entry = jnp.where(partner == index, 0, matrix[jnp.minimum(index, partner), jnp.maximum(index, partner)])
    gap = (jnp.diagonal(matrix) - jnp.diagonal(matrix)[partner]) / 2
    side = jnp.where((gap > 0) | ((gap == 0) & (index < partner)), entry, -entry)
    tangent = side / jnp.where(entry == 0, 1, jnp.abs(gap) + jnp.hypot(gap, entry))
    cosine = jax.lax.rsqrt(1 + tangent**2)

    def turn(columns: Array) -> Array:
        return (columns + columns[:, partner] * tangent[None, :]) * cosine[None, :]

    return turn(turn(matrix).T), turn(vectors)


def _decompose(matrix: Array) -> tuple[Array, Array]:
    size = len(matrix)
    identity = jnp.eye(size, dtype=matrix.dtype)
    negligible = jnp.finfo(matrix.dtype).eps ** 2 * jnp.max(jnp.abs(matrix))

    def unfinished(state: tuple[Array, Array, int]) -> Array:
        rotated, _, sweeps = state
        scale = jnp.sqrt(jnp.abs(jnp.diagonal(rotated)) * jnp.finfo(matrix.dtype).eps)
        off_diagonal = jnp.abs(rotated) * (1 - identity)
        return jnp.any(off_diagonal > scale[:, None] * scale[None, :] + negligible) & (sweeps < _MOST_SWEEPS)

    def sweep(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        rotated, vectors, sweeps = state
        rotated, vectors = scan(_rotate, (rotated, vectors), jnp.asarray(_rounds(size)))
        return rotated, vectors, sweeps + 1

    diagonal, vectors, _ = while_loop(unfinished, sweep, (matrix, identity, 0))
    order = jnp.argsort(jnp.diagonal(diagonal))
    return jnp.diagonal(diagonal)[order], vectors[:, order]


@jax.custom_jvp
def jacobi_eigh(
    matrices: Float[Array, "*batch size size"],
) -> tuple[Float[Array, "*batch size"], Float[Array, "*batch size size"]]:
    """Return what `numpy.linalg.eigh` does. Eigenvectors of a repeated eigenvalue are held still in the derivative.

    That is right for two derivatives of a simple eigenvalue. A function of the whole matrix needs `spectral`.
    """
    return jnp.vectorize(_decompose, signature="(n,n)->(n),(n,n)")((matrices + matrices.mT) / 2)


@jacobi_eigh.defjvp
def _derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, vectors = jacobi_eigh(*primals)
    moved = _product(vectors.mT, _product((tangents[0] + tangents[0].mT) / 2, vectors))
    gaps = values[..., None, :] - values[..., :, None]
    mixing = jnp.where(gaps == 0, 0, moved / jnp.where(gaps == 0, 1, gaps))
    return (values, vectors), (jnp.diagonal(moved, axis1=-2, axis2=-1), _product(vectors, mixing))
