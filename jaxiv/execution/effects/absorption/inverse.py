"""The generalised inverse of the effects' normal equations, which are singular wherever levels repeat one another."""

from typing import NamedTuple

import numpy as np

from jaxiv.core.numerics.algebra import safe_reciprocal

NEGLIGIBLE = 1e-11  # relative to a level's weight, what rounding can leave of an entry or eigenvalue of 0
_FEW_LEVELS = 64  # beyond which Cholesky's method is several times faster than eigenvalues


class GeneralizedInverse(NamedTuple):
    matrix: np.ndarray
    rank: int
    gap: float  # a lower bound on the positive eigenvalues, on the scale of the levels' weights


def _by_eigenvalues(scaled: np.ndarray) -> GeneralizedInverse:
    """A stack of matrices stands for the blocks of one."""
    values, vectors = np.linalg.eigh(scaled)
    kept = values > NEGLIGIBLE
    root = vectors / np.sqrt(np.where(kept, values, np.inf))[..., None, :]
    return GeneralizedInverse(root @ root.swapaxes(-1, -2), int(kept.sum()), float(values[kept].min(initial=1)))


def _by_pivoted_cholesky(scaled: np.ndarray) -> GeneralizedInverse:
    from scipy.linalg import lapack

    # The last pivot of a linked set gathers the rounding of all its levels, which an eigenvalue would average.
    tolerance = NEGLIGIBLE * np.sqrt(len(scaled))
    if scaled.diagonal().max() <= tolerance:  # LAPACK takes any positive first pivot
        return GeneralizedInverse(np.zeros_like(scaled), 0, 0)
    factor, order, rank, _ = lapack.dpstrf(scaled.T, tol=tolerance, overwrite_a=True)
    factor[:, rank:] = 0
    np.fill_diagonal(factor[rank:, rank:], 1)
    inverse = np.triu(lapack.dpotri(factor, overwrite_c=True)[0])
    inverse[rank:] = 0
    inverse += np.triu(inverse, 1).T
    back = np.argsort(order)
    return GeneralizedInverse(inverse[np.ix_(back, back)], rank, 0)


def inverse_root(scaled: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return R such that R R' is a generalised inverse, and a basis of the null space. It needs no SciPy.

    This is Cholesky's method by halves, without pivoting. It suits a preconditioner, whose rank need not be exact.
    """
    if len(scaled) <= _FEW_LEVELS:
        values, vectors = np.linalg.eigh(scaled)
        kept = values > tolerance
        return vectors[:, kept] / np.sqrt(values[kept]), vectors[:, ~kept]
    half = len(scaled) // 2
    first, first_null = inverse_root(scaled[:half, :half], tolerance)
    link = first.T @ scaled[:half, half:]
    second, second_null = inverse_root(scaled[half:, half:] - link.T @ link, tolerance)

    def joined(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        return np.block([[upper, -(first @ (link @ lower))], [np.zeros((len(lower), upper.shape[1])), lower]])

    return joined(first, second), joined(first_null, second_null)


def generalized_inverse(system: np.ndarray, scale: np.ndarray, *, by_eigenvalues: bool = False) -> GeneralizedInverse:
    """Invert a positive semidefinite system, given each level's weight, against which its rank is judged.

    `by_eigenvalues` gives the pseudo-inverse on that scale and the exact gap, and does not import SciPy. It also takes
    a stack of blocks.
    """
    unit = safe_reciprocal(np.sqrt(scale))[..., None]
    scaled = unit * system
    scaled *= unit.swapaxes(-1, -2)
    invert = _by_eigenvalues if by_eigenvalues or len(system) <= _FEW_LEVELS else _by_pivoted_cholesky
    inverse = invert(scaled)
    inverse.matrix[...] *= unit
    inverse.matrix[...] *= unit.swapaxes(-1, -2)
    return inverse
