"""The few operations that NumPy and JAX spell differently, so that every formula is written once for both.

A function asks `namespace(...)` for the module that suits its arrays. JAX is never imported here: an array that is
not NumPy's is JAX's, so its owner has imported it.

Annotations with named axes are jaxtyping's where it has been imported, as it is to check them in the tests.
Elsewhere they are inert, since importing jaxtyping takes as long as a dozen small fits.
"""

import importlib
import math
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import numpy as np

from jaxiv import tuning
from jaxiv.core.numerics.device import widening

Array = Any  # NumPy's or JAX's; to jaxtyping, anything with a shape and a dtype

T = TypeVar("T")

_ON_HOST = (np.ndarray, np.generic, int, float, type(None))
_LONG_SEGMENT = 16  # rows in a segment, from which NumPy sums sorted ones faster as runs
_LONG_BATCH = 128  # matrices, from which NumPy gains by running along the batch
_TINY_PRODUCT = 512  # multiplications; larger matrices are worth a call to BLAS each
_UNTHREADED = 1 << 18  # multiplications, up to which OpenBLAS starts no threads that would compete with ours
_SHORTEST_STRIP = 32  # rows of a tall matrix that are worth a call to BLAS
_FEW_PAIRS = 12  # up to here NumPy sums each product faster than it can stack the segments


def namespace(*arrays: Array) -> Any:
    """Return `jax.numpy` if any of these is a JAX array, and otherwise `numpy`."""
    for array in arrays:
        if not isinstance(array, _ON_HOST):
            return sys.modules["jax.numpy"]
    return np


def widened(size: int, *arrays: Array) -> int:
    """Scale a size of work that suits a CPU's cache to the device that works on these arrays."""
    return size if namespace(*arrays) is np else size * widening()


def _lax() -> Any:
    return sys.modules["jax.lax"]


def _varying() -> Any:
    return importlib.import_module("jaxiv.core.numerics.varying")


def leaves(tree: Any) -> list[Array]:
    if isinstance(tree, dict):
        tree = list(tree.values())
    if isinstance(tree, (tuple, list)):
        return [leaf for branch in tree for leaf in leaves(branch)]
    return [] if tree is None else [tree]


def tree_map(function: Callable[..., Array], tree: Any, *others: Any) -> Any:
    """Map a function over the arrays in tuples, named tuples, lists and dicts, as `jax.tree.map` does."""
    if isinstance(tree, np.ndarray):
        return function(tree, *others)
    if isinstance(tree, dict):
        return {key: tree_map(function, tree[key], *(other[key] for other in others)) for key in tree}
    if isinstance(tree, (tuple, list)):
        mapped = [tree_map(function, *branches) for branches in zip(tree, *others, strict=True)]
        return getattr(type(tree), "_make", type(tree))(mapped)
    return None if tree is None else function(tree, *others)


def take(tree: T, index: Any) -> T:
    """Return one member, or a slice, of a batched pytree."""
    return tree_map(lambda leaf: leaf[index], tree)


def _tall_product(tall: np.ndarray, small: np.ndarray) -> np.ndarray:
    """Multiply in strips that BLAS keeps on one thread. The result is held column by column."""
    height = _UNTHREADED // small.size
    whole = len(tall) - len(tall) % height
    product = np.empty((small.shape[1], len(tall)), np.result_type(tall, small)).T
    np.matmul(
        tall[:whole].reshape(-1, height, len(small)), small, out=product[:whole].reshape(-1, height, small.shape[1])
    )
    np.matmul(tall[whole:], small, out=product[whole:])
    return product


def _runs_along_batch(matrices: np.ndarray) -> bool:
    return len(matrices) >= _LONG_BATCH and matrices.strides[0] == matrices.itemsize


def _host_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """NumPy is several times faster on many tiny matrices if the batch is their contiguous axis, so it is kept so."""
    if left.ndim == right.ndim == 2:
        if len(right) >= 8 * _LONG_BATCH and left.flags.forc and right.flags.forc:
            return np.dot(left, right)  # `@` would keep the GIL for so small a result, however long it takes
        is_tall = len(left) >= 8 * _LONG_BATCH and 0 < right.size <= _UNTHREADED // _SHORTEST_STRIP
        return _tall_product(left, right) if is_tall else left @ right
    is_tiny = left.ndim == right.ndim > 2 and left.shape[-2] * left.shape[-1] * right.shape[-1] <= _TINY_PRODUCT
    if is_tiny and (_runs_along_batch(left) or _runs_along_batch(right)):
        return np.einsum("...ab,...bc->...ac", left, right, order="F")
    return left @ right


def dot(left: Array, right: Array) -> Array:
    """Return the matrix product at full precision. By default a GPU would round float32 operands to 10 bits."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right if max(len(left), len(right)) < _LONG_BATCH else _host_product(left, right)
    return sys.modules["jax.numpy"].matmul(left, right, precision="highest")


def stop_gradient(tree: T) -> T:
    """Return the same values, without a derivative."""
    return tree if namespace(*leaves(tree)) is np else _lax().stop_gradient(tree)


def optimization_barrier(tree: T) -> T:
    """Return the same values, which a compiler is to store rather than work out again for each use."""
    return tree if namespace(*leaves(tree)) is np else _lax().optimization_barrier(tree)


def set_at(array: Array, index: Any, value: Array) -> Array:
    """Replace these entries. A NumPy array is changed in place, so it must be the caller's own."""
    xp = namespace(array, value)
    if xp is not np:
        return xp.asarray(array).at[index].set(value)
    array[index] = value
    return array


def in_blocks(array: Array, size: int) -> Array:
    """Cut the leading axis into blocks of this size, and fill up the last with zeros."""
    padded = namespace(array).pad(array, [(0, -len(array) % size)] + [(0, 0)] * (array.ndim - 1))
    return padded.reshape(len(padded) // size, size, *array.shape[1:])


def scan(step: Callable[[T, Any], T], state: T, items: Any) -> T:
    """Run `step` on each entry along the leading axis of `items`, an array or a pytree. JAX compiles it once."""
    count = len(leaves(items)[0])
    if count and namespace(*leaves((state, items))) is not np:
        return _varying().scan(step, state, items)
    for at in range(count):
        state = step(state, take(items, at))
    return state


def repeat_while(unfinished: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    if namespace(*leaves(state)) is not np:
        return _varying().while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def cond(condition: Array, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """Run only the branch that is needed. Under `vmap` both run."""
    if namespace(condition) is np:
        return then() if condition else otherwise()
    return _varying().cond(condition, then, otherwise)


def in_batches(function: Callable[[Array], T], items: Array, size: int) -> T:
    """Apply a function that keeps the leading axis to `size` items at a time, so that its memory is bounded."""
    count = len(items)
    if count <= size:
        return function(items)
    if namespace(items) is np:
        return concatenate([function(items[start : start + size]) for start in range(0, count, size)])
    # The last batch is filled up, since a shorter one would compile apart.
    stacked = _lax().map(sys.modules["jax"].checkpoint(function), in_blocks(items, size))
    return tree_map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], stacked)


def stack(trees: list[T]) -> T:
    return tree_map(lambda *parts: namespace(*parts).stack(parts), *trees)


def concatenate(trees: list[T]) -> T:
    return trees[0] if len(trees) == 1 else tree_map(lambda *parts: namespace(*parts).concatenate(parts), *trees)


def segment_sum(values: Array, codes: Array, count: int) -> Array:
    """Return the sums of the rows that have each code from 0 to `count` - 1."""
    if namespace(values, codes) is not np:
        return sys.modules["jax"].ops.segment_sum(values, codes, count)
    codes = codes.astype(np.intp, copy=False)
    columns = values.reshape(len(values), math.prod(values.shape[1:])).T
    if len(codes) > _LONG_SEGMENT * count and columns.flags.c_contiguous and (codes[1:] >= codes[:-1]).all():
        starts = np.searchsorted(codes, np.arange(count + 1))
        if (starts[1:] > starts[:-1]).all():
            return np.add.reduceat(columns, starts[:-1], axis=1, dtype=float).T.reshape(count, *values.shape[1:])
    sums = np.empty((len(columns), count))
    for at, column in enumerate(columns):
        sums[at] = np.bincount(codes, column, count)
    return sums.T.reshape(count, *values.shape[1:])


def add_at(table: Array, codes: Array, values: Array) -> Array:
    """Return the table with each row of `values` added to its code's row. A NumPy table is changed in place."""
    if namespace(table, codes, values) is not np:
        return table.at[codes].add(values)
    first = int(codes.min())
    count = int(codes.max()) + 1 - first
    if count <= len(codes):
        table[first : first + count] += segment_sum(values, codes - first, count)
    elif table.flags.c_contiguous:  # a row's numbers then share their cache miss
        places = codes.astype(np.intp)[:, None] * table.shape[1] + np.arange(table.shape[1])
        np.add.at(table.reshape(-1), places.ravel(), values.ravel())
    else:
        for sums, column in zip(table.T, values.T, strict=True):
            np.add.at(sums, codes, column)
    return table


def rows_at(values: Array, codes: Array) -> Array:
    """Return values[codes]. NumPy's result is held column by column, like the columns that it will meet."""
    xp = namespace(values, codes)
    if xp is np:
        return values.T.take(codes, axis=-1).T
    return xp.asarray(values).at[codes].get(wrap_negative_indices=False)


def segment_min(values: Array, codes: Array, count: int, *, initial: int) -> Array:
    xp = namespace(values, codes)
    least = xp.full(count, initial, values.dtype)
    if xp is not np:
        return least.at[codes].min(values, wrap_negative_indices=False)
    np.minimum.at(least, codes, values)
    return least


def _stacked_products(left: np.ndarray, right: np.ndarray, codes: np.ndarray, count: int) -> np.ndarray:
    """Segments of one length are stacked, so that one batched matrix product serves them all."""
    order = np.argsort(codes, kind="stable")
    sizes = np.bincount(codes, minlength=count)
    starts = np.cumsum(sizes) - sizes
    sums = np.empty((count, left.shape[1], right.shape[1]))
    by_size = np.argsort(sizes, kind="stable")
    for members in np.split(by_size, np.flatnonzero(np.diff(sizes[by_size])) + 1):
        rows = order[starts[members, None] + np.arange(sizes[members[0]])]
        sums[members] = left[rows].mT @ right[rows]
    return sums


def segment_products(left: Array, right: Array, codes: Array, count: int) -> Array:
    """Return left' right over the rows of each code, as (count, a, b), without holding every row's products."""
    xp = namespace(left, right, codes)
    shape = (count, left.shape[1], right.shape[1])
    if xp is np:
        if shape[1] * shape[2] > _FEW_PAIRS and 1 not in shape[1:]:
            return _stacked_products(left, right, codes, count)
        products = (left.T[:, None] * right.T).reshape(-1, len(left))
        return segment_sum(products.T, codes, count).reshape(shape)

    def add(sums: Array, part: tuple[Array, ...]) -> Array:
        part_codes, part_left, part_right = part
        return sums.at[part_codes].add(part_left[:, :, None] * part_right[:, None, :], wrap_negative_indices=False)

    start = xp.zeros(shape, left.dtype)
    rows = (codes, left, right)
    tile = max(tuning.PRODUCT_TILE * widening() // max(shape[1] * shape[2], 1), 1)
    if len(left) <= tile or 1 in shape[1:]:
        return add(start, rows)
    return scan(add, start, tuple(in_blocks(array, tile) for array in rows))


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Return the ascending eigenvalues and the eigenvectors of small symmetric matrices. On JAX no LAPACK is called."""
    if namespace(matrices) is np:
        return np.linalg.eigh(matrices)
    from jaxiv.core.numerics.jacobi import jacobi_eigh

    return jacobi_eigh(matrices)


def special(*arrays: Array) -> Any:
    """Return the module of special functions that suits these arrays."""
    return importlib.import_module("scipy.special" if namespace(*arrays) is np else "jax.scipy.special")


if TYPE_CHECKING or "jaxtyping" in sys.modules:
    from jaxtyping import Bool, Float, Int, Shaped
else:
    Bool = Float = Int = Shaped = Annotated
