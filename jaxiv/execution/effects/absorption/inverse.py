"""The generalised inverse of the effects' normal equations, which are singular wherever levels repeat one another."""

from typing import NamedTuple

import numpy as np

from jaxiv.core.numerics.algebra import safe_reciprocal

NEGLIGIBLE = 1e-11  # relative to a level's weight, what rounding can leave of an entry or eigenvalue of 0
_FEW_LEVELS = 64  # beyond which Cholesky's method is several times faster than eigenvalues


class GeneralizedInverse(NamedTuple):
    matrix: np.ndarray
    rank: int
    dropped: np.ndarray  # the levels that the others explain, whose rows are zero; a pseudo-inverse drops none
    gap: float  # a lower bound on the positive eigenvalues, on the scale of the levels' weights


def _by_eigenvalues(scaled: np.ndarray) -> GeneralizedInverse:
    values, vectors = np.linalg.eigh(scaled)
    kept = values > NEGLIGIBLE
    root = vectors[:, kept] / np.sqrt(values[kept])
    return GeneralizedInverse(root @ root.T, root.shape[1], np.zeros(0, np.intp), float(values[kept].min(initial=1)))


def _by_pivoted_cholesky(scaled: np.ndarray) -> GeneralizedInverse:
    from scipy.linalg import lapack

    # The last pivot of a linked set gathers the rounding of all its levels, which an eigenvalue would average.
    tolerance = NEGLIGIBLE * np.sqrt(len(scaled))
    if scaled.diagonal().max() <= tolerance:  # LAPACK takes any positive first pivot
        return GeneralizedInverse(np.zeros_like(scaled), 0, np.arange(len(scaled)), 0)
    factor, order, rank, _ = lapack.dpstrf(scaled.T, tol=tolerance, overwrite_a=True)
    factor[:, rank:] = 0
    np.fill_diagonal(factor[rank:, rank:], 1)
    inverse = np.triu(lapack.dpotri(factor, overwrite_c=True)[0])
    inverse[rank:] = 0
    inverse += np.triu(inverse, 1).T
    back = np.argsort(order)
    return GeneralizedInverse(inverse[np.ix_(back, back)], rank, order[rank:] - 1, 0)


def generalized_inverse(system: np.ndarray, scale: np.ndarray, *, by_eigenvalues: bool = False) -> GeneralizedInverse:
    """Invert a positive semidefinite system, given each level's weight, against which its rank is judged.

    `by_eigenvalues` gives the pseudo-inverse on that scale and the exact gap, and does not import SciPy.
    """
    unit = safe_reciprocal(np.sqrt(scale))[:, None]
    scaled = unit * system
    scaled *= unit.T
    invert = _by_eigenvalues if by_eigenvalues or len(system) <= _FEW_LEVELS else _by_pivoted_cholesky
    inverse = invert(scaled)
    inverse.matrix[...] *= unit
    inverse.matrix[...] *= unit.T
    return inverse
