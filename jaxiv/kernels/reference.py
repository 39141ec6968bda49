"""The reference form of the passes in `rows`, written against the array namespace.

The host reads a block of rows at a time as float64. The `_step` functions then work on it in NumPy, or compiled by
JAX on its device. For JAX, blocks and tables are padded to a few sizes, since each new shape compiles.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxiv.core.clusters.moments import triangle
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.core.numerics.device import widening
from jaxiv.core.numerics.namespace import Array, add_at, dot, namespace, set_at, tree_map
from jaxiv.core.numerics.padding import aligned_zeros, bucket, pad
from jaxiv.kernels.extension import slices
from jaxiv.kernels.view import FittedEffect, RowView
from jaxiv.runtime import float64_scope

NUMPY_BLOCK = 1 << 17  # numbers, which stay in a CPU's cache
JAX_BLOCK = 1 << 19  # numbers on a CPU; an accelerator takes more
_FEWEST_ROWS = 2048  # in a block for JAX, so that all small tables share their programs


class _Block(NamedTuple):
    """Some rows of a view. Padding has weight zero, and the last code of a table that has one to spare."""

    columns: Array  # (columns + 1, rows): less the origin, and then ones
    weights: Array
    effects: list[tuple[Array, Array]]  # the codes and any values of each effect, and then of the centre
    codes: Array = None  # of the levels that are summed over
    values: Array = None


class _Coefficients(NamedTuple):
    """What all the blocks of a view share. Each table has a last column of zeros, for the constant."""

    effects: list[Array]
    basis: Array
    centre: list[Array]  # none or one


def _rows(block: _Block, known: _Coefficients) -> Array:
    """Return each row's v, as (rows, columns + 1)."""

    def less(rows: Array, tables: list[Array], effects: list[tuple[Array, Array]]) -> Array:
        for table, (codes, values) in zip(tables, effects, strict=True):
            fitted = table[:1] if codes is None else namespace(table).take(table, codes, axis=0, mode="clip")
            rows = rows - (fitted if values is None else fitted * values[:, None])
        return rows

    split = len(known.effects)
    rows = less(block.columns.T, known.effects, block.effects[:split])
    rows = rows if known.basis is None else dot(rows, known.basis)
    return less(rows, known.centre, block.effects[split:])


def _residuals_step(block: _Block, known: _Coefficients, combinations: Array) -> Array:
    rows = _rows(block, known)
    rows = namespace(rows).where(block.weights[:, None] != 0, rows, np.eye(rows.shape[1])[-1:])
    return rows[:, :-1] if combinations is None else dot(rows, combinations)


def _cross_products_step(total: Array, block: _Block, known: _Coefficients, *, diagonal: bool) -> Array:
    rows = _rows(block, known)
    if diagonal:
        return total + (rows * rows * block.weights[:, None]).sum(axis=0, keepdims=True)
    return total + dot(rows.T * block.weights[None, :], rows)


def _level_sums_step(
    table: Array, block: _Block, known: _Coefficients, combinations: Array, grid: Array, *, squared: bool
) -> Array:
    rows = _rows(block, known)
    xp = namespace(rows)
    weights = (block.weights if block.values is None else block.weights * block.values)[:, None]
    if squared:
        terms = weights * dot(rows, combinations) ** 2
    elif combinations is not None:
        terms = ((weights * dot(rows, combinations))[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)
    elif grid is not None:
        coarse = xp.rint(weights * rows / grid[None, :]) * grid[None, :]
        terms = xp.concatenate([coarse, weights * rows - coarse], axis=1)
    else:
        terms = weights * rows
    return add_at(table, block.codes, terms)


def _level_moments_step(moments: list[Array], block: _Block, known: _Coefficients) -> list[Array]:
    """The within products grow by the sum of w (v - old mean) (v - new mean)' (Chan, Golub and LeVeque 1983)."""
    weight, mean, within = moments
    rows = _rows(block, known)[:, :-1]
    codes = block.codes
    weights = block.weights[:, None]
    # A level that is new takes one of its rows for its old mean.
    mean = set_at(mean, codes, namespace(rows).where(weight[codes] > 0, mean[codes], rows))
    weighted_gaps = weights * (rows - mean[codes])
    weight = add_at(weight, codes, weights)
    mean = add_at(mean, codes, weighted_gaps * safe_reciprocal(weight[codes]))
    if within.shape[1]:
        first, second = triangle(rows.shape[1])
        within = add_at(within, codes, weighted_gaps[:, first] * (rows - mean[codes])[:, second])
    return [weight, mean, within]


def _require_codes(codes: np.ndarray | None, levels: int, rows: int) -> None:
    if codes is not None and len(codes) != rows:
        raise ValueError("An array has the wrong length.")
    if codes is not None and rows and not 0 <= codes.min() <= codes.max() < levels:
        raise ValueError("A code or a position is out of range.")


def _effects(view: RowView) -> list[FittedEffect]:
    return [*view.effects] if view.centre is None else [*view.effects, view.centre]


def _slots(view: RowView, levels: int) -> int:
    return bucket(levels + 1, smallest=32) if view.backend == "jax" else levels


def _coefficients(view: RowView) -> _Coefficients:
    def with_constant(table: np.ndarray) -> np.ndarray:
        widened = aligned_zeros((_slots(view, len(table)), table.shape[1] + 1))
        widened[: len(table), :-1] = table
        return widened

    tables = [with_constant(effect.table) for effect in _effects(view)]
    basis = None
    if view.basis is not None:
        basis = np.pad(view.basis, (0, 1))
        basis[-1, -1] = 1
    return _Coefficients(tables[: len(view.effects)], basis, tables[len(view.effects) :])


def _block_rows(view: RowView, count: int, width: int) -> int:
    """Return the rows in a block, for a step that makes `width` numbers of each."""
    width = max(width, len(view.columns) + 1)
    if view.backend != "jax":
        return max(NUMPY_BLOCK // width, 256)
    most = 1 << max(JAX_BLOCK * widening() // width, 256).bit_length() - 1
    return min(most, bucket(count, smallest=_FEWEST_ROWS))


def _block(view: RowView, rows: slice | np.ndarray, size: int, *more: np.ndarray | None, spare: int = 0) -> _Block:
    """Read these rows, and pad them to `size` for JAX. `more` are the codes and values of a sum by level."""
    count = len(view.columns[0][rows])
    size = size if view.backend == "jax" else count
    columns = aligned_zeros((len(view.columns) + 1, size))
    for target, column, origin in zip(columns, view.columns, view.origin, strict=False):
        np.subtract(column[rows], origin, out=target[:count], dtype=np.float64)
    columns[-1] = 1
    weights = np.zeros(size)
    weights[:count] = 1 if view.weights is None else view.weights[rows]

    def padded(array: np.ndarray | None, fill: int = 0) -> np.ndarray | None:
        return None if array is None else array[rows] if size == count else pad(array[rows], size, fill)

    effects = [(padded(effect.codes), padded(effect.values)) for effect in _effects(view)]
    for (codes, _), effect in zip(effects, _effects(view), strict=True):
        _require_codes(codes, len(effect.table), size)
    return _Block(columns, weights, effects, *map(padded, more, (spare, 0)))


def _blocks_with_weight(view: RowView, width: int, *more: np.ndarray | None, spare: int = 0) -> Iterator[_Block]:
    by_effect = [array for effect in _effects(view) for array in (effect.codes, effect.values)]
    if any(len(array) != view.nobs for array in (*view.columns, view.weights, *by_effect, *more) if array is not None):
        raise ValueError("An array has the wrong length.")
    size = _block_rows(view, view.nobs, width)
    for rows in slices(view.nobs, size):
        if view.weights is None or view.weights[rows].all():
            yield _block(view, rows, size, *more, spare=spare)
        elif len(present := np.flatnonzero(view.weights[rows])):
            yield _block(view, rows.start + present, size, *more, spare=spare)


@functools.lru_cache(maxsize=64)
def _jitted(step: Callable[..., Any], settings: tuple, shapes: str) -> Callable[..., Any]:
    """Each set of shapes has a function of its own, so that JAX lets go of its code when it leaves this cache."""
    import jax

    return jax.jit(functools.partial(step, **dict(settings)), donate_argnums=() if step is _residuals_step else 0)


def _shapes(*trees: Any) -> str:
    return repr(tree_map(np.shape, [[leaf for leaf in tree if leaf is not None] for tree in trees]))


def _accumulate(
    view: RowView, step: Callable[..., Any], state: Any, blocks: Iterator[_Block], *arrays: Array, **settings: Any
) -> Any:
    """Return the state after a step for each block. On a device, it and the coefficients are sent once."""
    shared = _coefficients(view), *arrays
    if view.backend != "jax":
        for block in blocks:
            state = step(state, block, *shared, **settings)
        return state
    with float64_scope() as jax:
        run = _jitted(step, tuple(settings.items()), _shapes([state], shared, [view.origin]))
        state = jax.device_put(state, may_alias=False)  # a copy, since each step overwrites it
        shared = jax.device_put(shared)
        for block in blocks:
            # The host reads the next block while the device works on this one, and gets no further ahead.
            state = run(jax.block_until_ready(state), jax.device_put(block), *shared)
        return jax.device_get(state)


def residuals(view: RowView, positions: range | np.ndarray, combinations: np.ndarray | None, out: np.ndarray) -> None:
    if isinstance(positions, np.ndarray):
        _require_codes(positions, view.nobs, len(positions))
    if len(positions) < sum(len(effect.table) for effect in _effects(view)):
        view, positions = _some_rows(view, positions), range(len(positions))
    shared = _coefficients(view), combinations
    size = _block_rows(view, len(positions), len(out))

    def fill(step: Callable[..., Array]) -> None:
        for some in slices(len(positions), size):
            chosen = positions[some]
            rows = slice(chosen.start, chosen.stop) if isinstance(chosen, range) else chosen
            with np.errstate(invalid="ignore"):  # a row without weight may hold anything
                out[:, some] = np.asarray(step(_block(view, rows, size), *shared))[: len(chosen)].T

    if view.backend != "jax":
        return fill(_residuals_step)
    with float64_scope() as jax:
        shared = jax.device_put(shared)
        return fill(_jitted(_residuals_step, (), _shapes(shared, [view.origin])))


def _some_rows(view: RowView, positions: range | np.ndarray) -> RowView:
    """Return a view of these rows alone, each with a level of its own, which spares copying the effects' tables."""
    rows = slice(positions.start, positions.stop) if isinstance(positions, range) else positions

    def narrowed(effect: FittedEffect) -> FittedEffect:
        if effect.codes is None:
            return effect
        _require_codes(effect.codes, len(effect.table), len(positions))
        return FittedEffect(np.arange(len(positions), dtype=np.int32), effect.table[effect.codes], effect.values)

    view = view.of_rows(rows)
    return view._replace(effects=tuple(map(narrowed, view.effects)), centre=view.centre and narrowed(view.centre))


def cross_products(view: RowView, *, diagonal: bool) -> np.ndarray:
    size = len(view.columns) + 1
    start = np.zeros((1 if diagonal else size, size))
    return _accumulate(view, _cross_products_step, start, _blocks_with_weight(view, size), diagonal=diagonal)


def level_sums(
    view: RowView,
    codes: np.ndarray,
    values: np.ndarray | None,
    combinations: np.ndarray | None,
    squared: bool,
    grid: np.ndarray | None,
    table: np.ndarray,
) -> None:
    levels, width = table.shape
    _require_codes(codes, levels, view.nobs)
    start = np.zeros((_slots(view, levels), width))
    blocks = _blocks_with_weight(view, width, codes, values, spare=len(start) - 1)
    table[:] = _accumulate(view, _level_sums_step, start, blocks, combinations, grid, squared=squared)[:levels]


def level_moments(view: RowView, codes: np.ndarray, table: np.ndarray) -> None:
    levels, width = table.shape
    _require_codes(codes, levels, view.nobs)
    slots = _slots(view, levels)
    parts = np.split(table, [1, 1 + len(view.columns)], axis=1)
    start = parts if slots == levels else [pad(part, slots) for part in parts]
    blocks = _blocks_with_weight(view, width, codes, spare=slots - 1)
    for part, moved in zip(parts, _accumulate(view, _level_moments_step, start, blocks), strict=True):
        if moved is not part:
            part[:] = moved[:levels]
