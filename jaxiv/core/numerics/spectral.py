"""Functions of symmetric matrices, with derivatives of every order that hold where eigenvalues repeat.

Eigenvectors have no derivative there, so none is taken. A function's derivative solves a Lyapunov equation in the
matrices themselves (Higham 2008, chapters 5 and 6), and the eigenvectors only serve to solve it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxiv.core.numerics.algebra import power_of_two
from jaxiv.core.numerics.jacobi import jacobi_eigh
from jaxiv.core.numerics.namespace import dot


class Spectrum(NamedTuple):
    """The eigenvalues and eigenvectors of some matrices, held as constants."""

    values: Float[Array, "*batch size"]
    vectors: Float[Array, "*batch size size"]

    def matrices(self) -> Float[Array, "*batch size size"]:
        return dot(self.vectors * self.values[..., None, :], self.vectors.mT)

    def with_values(self, values: Array) -> "Spectrum":
        return Spectrum(values.astype(self.values.dtype), self.vectors)


def spectrum_of(matrices: Float[Array, "*batch size size"]) -> Spectrum:
    return Spectrum(*jacobi_eigh(jax.lax.stop_gradient(matrices)))


def identity_like(matrices: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)


def _lyapunov(positive: Array, spectrum: Spectrum, right_side: Array) -> Array:
    """Solve A X + X A = B, for a positive definite A with this spectrum."""
    values, vectors = spectrum

    def solve(_: object, known: Array) -> Array:
        rotated = dot(vectors.mT, dot(known, vectors)) / (values[..., :, None] + values[..., None, :])
        return dot(vectors, dot(rotated, vectors.mT))

    def multiply(unknown: Array) -> Array:
        return dot(positive, unknown) + dot(unknown, positive)

    return jax.lax.custom_linear_solve(multiply, right_side, solve, symmetric=True)


@jax.custom_jvp
def inverse_root(matrices: Array, spectrum: Spectrum) -> Array:
    """Return A^-1/2, for a positive definite A with this spectrum."""
    return spectrum.with_values(spectrum.values**-0.5).matrices()


@inverse_root.defjvp
def _inverse_root_derivative(primals: tuple[Array, Spectrum], tangents: tuple[Array, Spectrum]) -> tuple[Array, Array]:
    """With T = A^-1/2 and S = A T, the derivative of S S = A gives S dT + dT S = -T dA T."""
    matrices, spectrum = primals
    inverse = inverse_root(matrices, spectrum)
    right_side = -dot(inverse, dot(tangents[0], inverse))
    return inverse, _lyapunov(dot(matrices, inverse), spectrum.with_values(spectrum.values**0.5), right_side)


@jax.custom_jvp
def _sign(matrices: Array, spectrum: Spectrum) -> Array:
    return spectrum.with_values(jnp.sign(spectrum.values)).matrices()


@_sign.defjvp
def _sign_derivative(primals: tuple[Array, Spectrum], tangents: tuple[Array, Spectrum]) -> tuple[Array, Array]:
    """With S the sign of A, |A| dS + dS |A| = dA - S dA S (Kenney and Laub 1991)."""
    matrices, spectrum = primals
    sign = _sign(matrices, spectrum)
    right_side = tangents[0] - dot(sign, dot(tangents[0], sign))
    return sign, _lyapunov(dot(sign, matrices), spectrum.with_values(jnp.abs(spectrum.values)), right_side)


def projector(matrices: Array, spectrum: Spectrum, upper: Bool[Array, "*batch size"]) -> Array:
    """Return the projection on the eigenvectors that are marked, whose eigenvalues must exceed all the others."""
    values = spectrum.values
    reach = 1 + 2 * jnp.abs(values).max(axis=-1, keepdims=True)
    below = jnp.where(upper, -reach, values).max(axis=-1, keepdims=True)
    above = jnp.where(upper, values, reach).min(axis=-1, keepdims=True)
    middle = (below + above) / 2  # as far from both groups as can be, since the derivative divides by the distance
    identity = identity_like(matrices)
    # Rounding may leave no number between the groups, so the marks decide the side.
    distance = jnp.maximum(jnp.abs(values - middle), jnp.finfo(values.dtype).eps * reach)
    sign = _sign(matrices - middle[..., None] * identity, spectrum.with_values(jnp.where(upper, distance, -distance)))
    return (identity + sign) / 2


def without_negative_part(matrices: Array) -> Array:
    """Set the negative eigenvalues to zero."""
    spectrum = spectrum_of(matrices)
    size = power_of_two(jnp.abs(spectrum.values).max(axis=-1, keepdims=True))
    scaled = spectrum.with_values(spectrum.values / size)
    return dot(projector(matrices / size[..., None], scaled, spectrum.values > 0), matrices)
