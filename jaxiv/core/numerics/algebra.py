"""Small linear algebra in plain array operations. Matrices may have leading batch axes, the same for all arguments.

LAPACK calls are kept out of compiled code: two batched solves in one program can deadlock JAX's CPU thread pool.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from jaxiv.core.numerics.namespace import Array, Bool, Float, dot, namespace, scan, set_at, stop_gradient


def vecmat(vector: Float[Array, "*batch a"], matrix: Float[Array, "*batch a b"]) -> Float[Array, "*batch b"]:
    return dot(vector[..., None, :], matrix)[..., 0, :]


def outer(left: Float[Array, "*batch a"], right: Float[Array, "*batch b"]) -> Float[Array, "*batch a b"]:
    return left[..., :, None] * right[..., None, :]


def diagonal(matrix: Float[Array, "*batch a a"]) -> Float[Array, "*batch a"]:
    if namespace(matrix) is np:
        return matrix.diagonal(0, -2, -1)
    from jax import lax

    # XLA fuses a strided slice with what reads it, where it would compile a gather and its indices apart.
    size = matrix.shape[-1]
    return lax.slice_in_dim(matrix.reshape(*matrix.shape[:-2], size * size), 0, None, size + 1, axis=-1)


def quadratic(matrix: Float[Array, "*batch a a"], sides: Float[Array, "*batch a b"]) -> Float[Array, "*batch b b"]:
    """Return sides' matrix sides."""
    return dot(sides.mT, dot(matrix, sides))


def batched(array: Array, rank: int) -> Array:
    """Add leading axes of length one, up to this rank, since a caller may forbid implicit rank promotion."""
    return array.reshape((1,) * (rank - array.ndim) + array.shape)


def as_float(count: Array, like: Array) -> Array:
    """Convert a count to the dtype of `like`, since a caller may forbid implicit dtype promotion."""
    return namespace(count, like).asarray(count).astype(like.dtype)


def cross(left: Float[Array, "rows a"], right: Float[Array, "rows b"]) -> Float[Array, "a b"]:
    """Return left' right. A float32 sum is taken block by block, since a long one stops taking in its small terms."""
    if namespace(left, right) is np:
        return dot(left.T, right)
    from jaxiv.core.numerics import products

    return products.cross(left, right)


def safe_reciprocal(value: Array) -> Array:
    """Return 1 / value where it is positive and 0 elsewhere, with finite derivatives."""
    xp = namespace(value)
    positive = value > 0
    if xp is np:
        return 1 / np.where(positive, value, np.inf)
    return xp.where(positive, 1 / xp.where(positive, value, 1), 0)


def safe_sqrt(value: Array) -> Array:
    """Return the square root where the value is positive and 0 elsewhere, with finite derivatives."""
    xp = namespace(value)
    if xp is np:
        return np.sqrt(np.fmax(value, 0))
    positive = value > 0
    return xp.where(positive, xp.sqrt(xp.where(positive, value, 1)), 0)


def power_of_two(sizes: Array) -> Array:
    """Return the largest power of two up to each size: a unit that divides without rounding, on any device.

    The unit and its reciprocal are normal numbers. It is 1 for a size that is zero, subnormal or not finite.
    """
    xp = namespace(sizes)
    info = xp.finfo(sizes.dtype)
    sizes = stop_gradient(sizes)
    sizes = xp.where(xp.isfinite(sizes) & (sizes >= info.tiny), xp.minimum(sizes, 1 / info.tiny), 1)
    bits = sizes.view(f"int{info.bits}")
    return ((bits >> info.nmant) << info.nmant).view(sizes.dtype)


def rank_tolerance(dtype: DTypeLike) -> float:
    """Return the share of a sum of squares that rounding in a long sum of products can account for."""
    return 1e-11 if np.dtype(dtype).itemsize == 8 else 1e-5


class Orthogonal(NamedTuple):
    """Columns made orthogonal one after another. Skipped and dependent columns have a zero direction and pivot."""

    directions: Float[Array, "*batch columns columns"]  # column j: what is new in j, as a combination of the columns
    pivots: Float[Array, "*batch columns"]  # the sum of squares of each direction
    loadings: Float[Array, "*batch columns columns"]  # row j: the coefficient of every column on direction j
    kept: Bool[Array, "*batch columns"]
    remainders: Float[Array, "*batch columns columns"]  # like `directions`, but not zeroed for dependent columns
    ill_conditioned: Bool[Array, "*batch columns"]  # rounding may have decided the rank, or cost half the digits

    def inverse(self, subset: Array = True) -> Float[Array, "*batch columns columns"]:
        """Return the inverse cross-product of the kept columns, or of a leading subset of them, and zero elsewhere."""
        scale = namespace(self.pivots).where(subset, safe_reciprocal(self.pivots), 0)
        return dot(self.directions * scale[..., None, :], self.directions.mT)

    def orthonormal(self) -> Float[Array, "*batch columns columns"]:
        """Return the directions, scaled to length one."""
        return self.directions * safe_reciprocal(safe_sqrt(self.pivots))[..., None, :]


def _eliminate_on_host(order: tuple[int, ...], gram: Array, error: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """This is `elimination.eliminate` where shapes may vary, so a row's updates are put off until its turn."""
    size = gram.shape[-1]
    steps = np.array(order, np.intp)
    wanted = np.zeros_like(error, bool) | wanted
    rows = np.concatenate([gram, np.zeros_like(gram) + np.eye(size, dtype=gram.dtype)], axis=-1)
    done = np.empty_like(rows, shape=(*rows.shape[:-2], len(steps), 2 * size))
    inverses = np.empty_like(error, shape=done.shape[:-1])
    for turn, column in enumerate(order):
        row = rows[..., column, :]
        if turn:
            row = row - vecmat(done[..., :turn, column] * inverses[..., :turn], done[..., :turn, :])
        keep = wanted[..., column] & (row[..., column] > (row[..., size:] ** 2 * error).sum(axis=-1))
        done[..., turn, :] = row
        inverses[..., turn] = 1 / np.where(keep, row[..., column], np.inf)

    # A column that has had no turn, in some member of the batch, loses its part along all the others.
    is_final = np.zeros_like(wanted)
    is_final[..., steps] = wanted[..., steps]
    late = np.flatnonzero(~is_final.all(axis=tuple(range(is_final.ndim - 1))))
    late_rows = rows[..., late, :] - dot(done[..., late].mT * inverses[..., None, :], done)
    rows[..., steps, :] = done
    rows[..., late, :] = np.where(is_final[..., late, None], rows[..., late, :], late_rows)
    by_column = np.zeros_like(error)
    by_column[..., steps] = inverses
    return rows[..., :size], rows[..., size:], by_column


def orthogonalize(
    gram: Float[Array, "*batch columns columns"],
    rounding_ss: Float[Array, "... #columns"],
    *,
    order: Sequence[int] | None = None,
    use: Bool[Array, "... columns"] | None = None,
) -> Orthogonal:
    """Run Gram-Schmidt on a cross-product matrix, which is an LDL' factorisation, and skip dependent columns.

    A column is dependent when what is new in it is no larger than the error carried by the combination that isolates
    it. Each column's error is a share of its own sum of squares plus `rounding_ss`, the sum of squares of the rounding
    in its values. Both scale with the column, so the decision does not depend on units.
    """
    xp = namespace(gram, rounding_ss)
    size = gram.shape[-1]
    tolerance = rank_tolerance(gram.dtype)
    gram = xp.asarray(gram)
    arithmetic = tolerance * abs(diagonal(gram))
    rounding_ss = batched(rounding_ss, gram.ndim - 1)
    wanted = batched(np.ones(size, bool) if use is None else use, gram.ndim - 1)
    if xp is np:
        eliminate = _eliminate_on_host
    else:
        from jaxiv.core.numerics.elimination import eliminate
    steps = tuple(range(size) if order is None else order)
    left, combinations, inverses = eliminate(steps, gram, arithmetic + rounding_ss, wanted)

    kept = inverses > 0
    pivots = xp.where(kept, diagonal(left), 0)
    squares = combinations**2
    error = (squares * arithmetic[..., None, :]).sum(axis=-1)
    resolved = error <= (squares * rounding_ss[..., None, :]).sum(axis=-1)
    return Orthogonal(
        directions=xp.where(kept[..., None, :], combinations.mT, 0),
        pivots=pivots,
        loadings=left * inverses[..., None],
        kept=kept,
        remainders=combinations.mT,
        ill_conditioned=wanted & xp.where(kept, pivots * tolerance**0.4 < error, ~resolved),
    )


def invert_upper(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """Invert an upper triangular matrix by back substitution. Rows with a zero diagonal are left out."""
    xp = namespace(matrix)
    size = len(matrix)
    identity = xp.eye(size, dtype=matrix.dtype)
    matrix = xp.triu(matrix)

    def step(inverse: Array, at: Array) -> Array:
        pivot = matrix[at, at]
        return set_at(inverse, at, (identity[at] - dot(matrix[at], inverse)) / xp.where(pivot != 0, pivot, np.inf))

    return scan(step, xp.zeros_like(matrix), np.arange(size - 1, -1, -1, dtype=np.int32))
