"""The reference form of the passes in `rows`, written against the array namespace.

The host reads a block of rows at a time as float64. The `_step` functions then work on it in NumPy, or compiled by
JAX on its device. For JAX, blocks and tables are padded to a few sizes, since each new shape compiles.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxiv import tuning
from jaxiv.core.clusters.moments import triangle
from jaxiv.core.numerics.device import widening
from jaxiv.core.numerics.namespace import Array, add_at, dot, namespace, scan, tree_map
from jaxiv.core.numerics.padding import aligned_empty, aligned_zeros, bucket, pad, round_down
from jaxiv.kernels.extension import slices
from jaxiv.kernels.ids import last_rows
from jaxiv.kernels.view import FittedEffect, RowView
from jaxiv.runtime import float64_scope

_WIDE = 48  # columns, from which a call to BLAS for each level costs less than a row's pairs
_MOST_CANCELLED = 16  # a sum of squares may be this many times smaller than what was subtracted to get it
_CACHES_PER_BLOCK = 4  # each block costs JAX a dispatch, so on a CPU it is larger than the tiles that `widening` scales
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
    anchors: Array  # for each level that is summed over, a further row to take out


def _rows(block: _Block, known: _Coefficients) -> Array:
    """Return each row's v, as (rows, columns + 1)."""
    rows = block.columns.T
    split = len(known.effects)
    for table, effect in zip(known.effects, block.effects[:split], strict=True):
        rows = _less(rows, table, *effect)
    if known.basis is not None:
        rows = dot(known.basis.T, rows.T).T
    for table, effect in zip(known.centre, block.effects[split:], strict=True):
        rows = _less(rows, table, *effect)
    return rows if known.anchors is None else _less(rows, known.anchors, block.codes, None)


def _less(rows: Array, table: Array, codes: Array, values: Array) -> Array:
    xp = namespace(rows, table)
    fitted = table[:1] if codes is None else xp.take(table, codes, axis=0, mode="clip")
    fitted = fitted if values is None else fitted * values[:, None]
    # Left to itself, NumPy would run its inner loop across the few columns.
    return np.subtract(rows, fitted, out=rows, order="F") if xp is np else rows - fitted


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
    table: Array,
    block: _Block,
    known: _Coefficients,
    combinations: Array = None,
    grid: Array = None,
    squared: bool = False,
) -> Array:
    rows = _rows(block, known)
    xp = namespace(rows)
    weights = (block.weights if block.values is None else block.weights * block.values)[:, None]
    if squared:
        terms = weights * dot(rows, combinations) ** 2
    elif combinations is not None:
        terms = xp.hstack([factor[:, None] * rows for factor in (weights * dot(rows, combinations)).T])
    elif grid is not None:
        coarse = xp.rint(weights * rows / grid[None, :]) * grid[None, :]
        terms = xp.concatenate([coarse, weights * rows - coarse], axis=1)
    else:
        terms = weights * rows
    return add_at(table, block.codes, terms)


def _level_products_step(table: Array, block: _Block, known: _Coefficients) -> Array:
    """Add each row's w v, and then the upper triangle of w v v' without the constant."""
    rows = _rows(block, known)
    weighted = rows * block.weights[:, None]
    first, second = triangle(rows.shape[1] - 1)
    return add_at(table, block.codes, namespace(rows).hstack([weighted, weighted[:, first] * rows[:, second]]))


def _level_means_step(state: tuple[Array, Array], block: _Block, known: _Coefficients) -> tuple[Array, Array]:
    """Add each row's w v to its level, and its w v v' to the total."""
    table, total = state
    rows = _rows(block, known)
    weighted = rows * block.weights[:, None]
    return add_at(table, block.codes, weighted), total + dot(weighted.T, rows)


def _wide_products_step(table: np.ndarray, block: _Block, known: _Coefficients) -> np.ndarray:
    """Do as `_level_products_step` does by a matrix product for each level, which takes NumPy a tenth of the time."""
    rows = _rows(block, known)
    weighted = rows * block.weights[:, None]
    size = rows.shape[1]
    first, second = triangle(size - 1)
    places = np.concatenate([np.arange(size) * size + size - 1, first * size + second])
    for level in np.unique(block.codes):
        members = block.codes == level
        table[level] += (weighted[members].T @ rows[members]).take(places)
    return table


def _require_codes(codes: np.ndarray | None, levels: int, rows: int) -> None:
    if codes is not None and len(codes) != rows:
        raise ValueError("An array has the wrong length.")
    if codes is not None and rows and not 0 <= codes.min() <= codes.max() < levels:
        raise ValueError("A code or a position is out of range.")


def _effects(view: RowView) -> list[FittedEffect]:
    return [*view.effects] if view.centre is None else [*view.effects, view.centre]


def _slots(view: RowView, levels: int) -> int:
    return bucket(levels + 1, smallest=32) if view.backend == "jax" else levels


def _coefficients(view: RowView, anchors: np.ndarray | None = None) -> _Coefficients:
    def with_constant(table: np.ndarray) -> np.ndarray:
        widened = aligned_zeros((_slots(view, len(table)), table.shape[1] + 1))
        widened[: len(table), :-1] = table
        return widened

    tables = [with_constant(effect.table) for effect in _effects(view)]
    basis = None
    if view.basis is not None:
        basis = np.pad(view.basis, (0, 1))
        basis[-1, -1] = 1
    return _Coefficients(
        tables[: len(view.effects)],
        basis,
        tables[len(view.effects) :],
        None if anchors is None else with_constant(anchors),
    )


def _block_rows(view: RowView, count: int, width: int) -> int:
    """Return the rows in a block, for a step that makes `width` numbers of each."""
    width = max(width, len(view.columns) + 1)
    if view.backend != "jax":
        return max(min(tuning.NUMPY_BLOCK // width, count), 256)
    with float64_scope():  # which starts JAX, or says why it cannot
        numbers = tuning.JAX_BLOCK * max(widening() // _CACHES_PER_BLOCK, 1)
    most = 1 << max(numbers // width, 256).bit_length() - 1
    return min(most, bucket(count, smallest=_FEWEST_ROWS))


def _buffer(view: RowView, size: int) -> np.ndarray:
    """Return room for a block's columns, its ones and its weights."""
    return aligned_empty((len(view.columns) + 2, size))


def _block(
    view: RowView, rows: slice | np.ndarray, buffer: np.ndarray, *more: np.ndarray | None, spare: int = 0
) -> _Block:
    """Read these rows into the buffer, which JAX takes whole. `more` are the codes and values of a sum by level."""
    count = len(view.columns[0][rows])
    size = buffer.shape[1] if view.backend == "jax" else count
    columns = buffer[:-1, :size]
    weights = buffer[-1, :size]
    for target, column, origin in zip(columns, view.columns, view.origin, strict=False):
        np.subtract(column[rows], origin, out=target[:count], dtype=np.float64)
    weights[:count] = 1 if view.weights is None else view.weights[rows]
    columns[-1, :count] = 1
    buffer[:, count:size] = 0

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
    # Fresh memory costs more than filling it. A device is done with one buffer before the other has been filled.
    buffers = itertools.cycle([_buffer(view, size) for _ in range(2 if view.backend == "jax" else 1)])
    for rows in slices(view.nobs, size):
        if view.weights is None or view.weights[rows].all():
            yield _block(view, rows, next(buffers), *more, spare=spare)
        elif len(present := np.flatnonzero(view.weights[rows])):
            yield _block(view, rows.start + present, next(buffers), *more, spare=spare)


def _in_tiles(step: Callable[..., Any], state: Any, block: _Block, *shared: Any) -> Any:
    """Run a step on each tile of a block. XLA would take fresh memory for the temporaries of a whole one."""
    from jax import lax

    rows = len(block.weights)
    most = max(round_down(tuning.PRODUCT_TILE * widening() // len(block.columns)), _FEWEST_ROWS)
    if rows <= most:
        return step(state, block, *shared)
    size = math.gcd(rows, most)

    def of_tile(state: Any, start: Array) -> Any:
        return step(state, tree_map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size, -1), block), *shared)

    return scan(of_tile, state, namespace(block.weights).arange(0, rows, size))


@functools.lru_cache(maxsize=64)
def _jitted(step: Callable[..., Any], settings: tuple, shapes: str) -> Callable[..., Any]:
    """Each set of shapes has a function of its own, so that JAX lets go of its code when it leaves this cache."""
    import jax

    if step is _residuals_step:
        return jax.jit(step)
    return jax.jit(functools.partial(_in_tiles, functools.partial(step, **dict(settings))), donate_argnums=0)


def _shapes(*trees: Any) -> str:
    return repr(tree_map(np.shape, [[leaf for leaf in tree if leaf is not None] for tree in trees]))


def _accumulate(
    view: RowView,
    step: Callable[..., Any],
    state: Any,
    blocks: Iterator[_Block],
    *arrays: Array,
    anchors: np.ndarray | None = None,
    **settings: Any,
) -> Any:
    """Return the state after a step for each block. On a device, it and the coefficients are sent once."""
    shared = _coefficients(view, anchors), *arrays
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
        view = _some_rows(view, positions)
        positions = range(len(positions))
    shared = _coefficients(view), combinations
    size = _block_rows(view, len(positions), len(out))
    buffer = _buffer(view, size)

    def fill(step: Callable[..., Array]) -> None:
        for some in slices(len(positions), size):
            chosen = positions[some]
            rows = slice(chosen.start, chosen.stop) if isinstance(chosen, range) else chosen
            with np.errstate(invalid="ignore"):  # a row without weight may hold anything
                out[:, some] = np.asarray(step(_block(view, rows, buffer), *shared))[: len(chosen)].T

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


def effect_sums(view: RowView, targets: Sequence[FittedEffect]) -> np.ndarray:
    for codes, table, values in targets:
        assert codes is not None
        level_sums(view, codes, values, None, False, None, table)
    return cross_products(view, diagonal=True)[0, :-1]


class _Anchored(NamedTuple):
    """The rows that have weight, and one row of each level among them."""

    view: RowView
    codes: np.ndarray  # among the levels that are met
    met: np.ndarray
    anchors: np.ndarray  # (columns, met)


def _anchored(view: RowView, codes: np.ndarray, levels: int) -> _Anchored:
    _require_codes(codes, levels, view.nobs)
    if view.weights is not None and not view.weights.all():
        present = np.flatnonzero(view.weights)
        view = view.of_rows(present)
        codes = codes[present]
    anchor_rows = last_rows(codes, levels)
    met = np.flatnonzero(anchor_rows >= 0)
    anchors = np.empty((len(view.columns), len(met)))
    if len(met):
        residuals(view, anchor_rows[met], None, anchors)
    if len(met) < levels:
        codes = (np.cumsum(anchor_rows >= 0, dtype=np.int32) - 1).take(codes)
    return _Anchored(view, codes, met, anchors)


def level_means(view: RowView, codes: np.ndarray, table: np.ndarray) -> np.ndarray | None:
    """Fill the table's weights and means, and return the within products of all the levels.

    They come from products about a row of each level. Return None if those lie so far out that digits were lost.
    """
    view, codes, met, anchors = _anchored(view, codes, len(table))
    size = len(view.columns) + 1
    slots = _slots(view, len(met))
    blocks = _blocks_with_weight(view, size, codes, spare=slots - 1)
    start = np.zeros((slots, size)), np.zeros((size, size))
    sums, total = _accumulate(view, _level_means_step, start, blocks, anchors=anchors.T)
    shift = np.zeros((size - 1, size - 1))
    for some in slices(len(met), tuning.NUMPY_BLOCK // size + 1):
        gaps, weight = np.split(np.ascontiguousarray(sums[some].T), [-1])
        offset = gaps / weight
        shift += dot(gaps, offset.T)
        table[some if len(met) == len(table) else met[some]] = np.vstack([weight, anchors[:, some] + offset]).T
    within = total[:-1, :-1] - shift
    return within if (shift.diagonal() <= _MOST_CANCELLED * within.diagonal()).all() else None


def level_moments(view: RowView, codes: np.ndarray, table: np.ndarray) -> None:
    """Sum each level's rows about one of them, and merge those moments in (Chan, Golub and LeVeque 1983)."""
    view, codes, met, anchors = _anchored(view, codes, len(table))
    if not len(met):
        return
    width = len(view.columns)
    step: Callable[..., Array] = _level_products_step if table.shape[1] > width + 1 else _level_sums_step
    made_of_a_row = table.shape[1]
    if step is _level_products_step and view.backend != "jax" and width >= _WIDE:
        step = _wide_products_step
        made_of_a_row = width
    start = np.zeros((_slots(view, len(met)), table.shape[1]))
    blocks = _blocks_with_weight(view, made_of_a_row, codes, spare=len(start) - 1)
    sums = _accumulate(view, step, start, blocks, anchors=anchors.T)
    for some in slices(len(met), tuning.NUMPY_BLOCK // table.shape[1] + 1):
        places = some if len(met) == len(table) else met[some]
        table[places] = _merged(table[places].T, sums[some].T, anchors[:, some]).T


def _merged(moments: np.ndarray, sums: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """Merge sums about anchors into moments. Each array has a column for each level."""
    width = len(anchors)
    before, mean, within = np.split(np.ascontiguousarray(moments), [1, 1 + width])
    gaps, weight, products = np.split(np.ascontiguousarray(sums), [width, width + 1])
    offset = gaps / weight
    shift = anchors + offset - mean
    portion = weight / (before + weight)
    if len(within):
        first, second = triangle(width)
        within = within + (products - gaps[first] * offset[second]) + before * portion * shift[first] * shift[second]
    return np.vstack([before + weight, mean + portion * shift, within])
