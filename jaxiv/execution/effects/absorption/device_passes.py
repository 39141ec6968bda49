"""Compiled passes over the rows. Blocks go to the device one after another, and the running sums stay there."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiv.core.absorption.effects import Effect, EffectDesign, LevelSums, sweep
from jaxiv.core.numerics.device import widening
from jaxiv.execution.effects.absorption.passes import centred, clear_absent
from jaxiv.execution.padding import aligned_empty, bucket, pad
from jaxiv.execution.progress import progress_bar
from jaxiv.execution.runtime import in_float64, map_blocks

_CACHED_CELLS = 1 << 19  # values in a block on a CPU
_AT_A_TIME = 4  # lanes
_SHORT_LANE = 4  # blocks
_FEWEST_ROWS = 2048
_WAVE = 32  # blocks in each lane between two chances for Ctrl-C
_MOST_PROGRAMS = 32


def slots(levels: int) -> int:
    return bucket(levels, smallest=32)


class _Lane(NamedTuple):
    """Consecutive rows that one thread sums, and the range of each effect's levels that occurs in them."""

    rows: range
    windows: list[slice]


def _lanes(effects: Sequence[Effect], size: int) -> list[_Lane]:
    """Many short lanes where rows are sorted by the largest effect, and otherwise as many as there is memory for."""
    count = len(effects[0].codes)
    levels = sum(len(effect.totals) for effect in effects)
    blocks = -(-count // size)
    for wanted in blocks // (_SHORT_LANE * _AT_A_TIME) * _AT_A_TIME, _AT_A_TIME, 2:
        if not 2 <= wanted <= blocks // 2:
            continue
        edges = [min(blocks * at // wanted * size, count) for at in range(wanted + 1)]
        lanes = [
            _Lane(range(start, stop), [_window(effect.codes[start:stop]) for effect in effects])
            for start, stop in itertools.pairwise(edges)
        ]
        if wanted * sum(_widths(lanes)) <= max(1.5 * levels, count / 4):
            return lanes
    return [_Lane(range(count), [slice(0, len(effect.totals)) for effect in effects])]


def _window(codes: np.ndarray) -> slice:
    return slice(int(codes.min()), int(codes.max()) + 1)


def _widths(lanes: Sequence[_Lane]) -> list[int]:
    """The length of each effect's table, alike in all lanes so that one program serves them. Its last row is spare."""
    by_effect = zip(*(lane.windows for lane in lanes), strict=True)
    return [slots(max(window.stop - window.start for window in windows) + 1) for windows in by_effect]


def _add_block(sums: LevelSums, columns: Any, weights: Any, terms: Any, coefficients: Any, bound: Any) -> LevelSums:
    pairs = zip(terms, sums.by_effect, strict=True)
    effects = tuple(Effect(codes, table[:, :1], values) for (codes, values), table in pairs)  # totals are not used
    return sweep(sums, columns, EffectDesign(weights, effects, ()), coefficients, bound)


@functools.lru_cache(maxsize=_MOST_PROGRAMS)
def _programs(levels: tuple[int, ...], width: int, size: int) -> tuple[Callable[..., LevelSums], ...]:
    """Empty sums, and `_add_block` in place. Each set of shapes has its own functions, so that old code is let go."""

    def empty() -> LevelSums:
        return LevelSums(tuple(jax.numpy.zeros((count, width)) for count in levels), jax.numpy.zeros(width))

    return jax.jit(empty), jax.jit(lambda *arguments: _add_block(*arguments), donate_argnums=0)


def _blocks(
    columns: Sequence[np.ndarray],
    origin: np.ndarray,
    design: EffectDesign,
    lane: _Lane,
    size: int,
    widths: Sequence[int],
) -> Iterator[tuple[Any, ...]]:
    """The lane's padded columns, weights and effects. One block overwrites the last, which keeps them in cache."""
    block = aligned_empty((len(columns), size))
    weights = None if design.weights is None else aligned_empty((size, 1))
    terms = [
        (aligned_empty((size,), np.int32), None if it.values is None else aligned_empty((size, 1)))
        for it in design.effects
    ]
    for start in lane.rows[::size]:
        count = min(size, lane.rows.stop - start)
        rows = slice(start, start + count)
        clear_absent(centred(columns, origin, rows, block[:, :count]), design.weights, rows)
        block[:, count:] = 0
        if weights is not None and design.weights is not None:
            weights[:count] = design.weights[rows]
            weights[count:] = 0
        for (codes, values), effect, window, width in zip(terms, design.effects, lane.windows, widths, strict=True):
            np.subtract(effect.codes[rows], window.start, out=codes[:count], casting="unsafe")
            codes[count:] = width - 1
            if values is not None and effect.values is not None:
                values[:count] = effect.values[rows]
                values[count:] = 0
        yield block, weights, terms


@in_float64
def pass_on_device(
    columns: Sequence[np.ndarray],
    origin: np.ndarray,
    design: EffectDesign,
    coefficients: Sequence[np.ndarray] | None,
    bound: np.ndarray | None,
) -> LevelSums:
    """Each of a few lanes adds its blocks into tables of its own, since XLA scatters on one core."""
    count = len(columns[0])
    width = len(columns)
    size = max(1 << (_CACHED_CELLS * widening() // width).bit_length() - 1, _FEWEST_ROWS)
    size = min(size, bucket(count, smallest=_FEWEST_ROWS))
    lanes = _lanes(design.effects, size)
    widths = tuple(_widths(lanes))
    empty, add = _programs(widths, width, size)

    def carry_on(job: tuple[_Lane, Iterator[Any], Any]) -> tuple[_Lane, Iterator[Any], Any]:
        lane, blocks, state = job
        if state is None:
            known = coefficients and [pad(it[lane.windows[at]], widths[at]) for at, it in enumerate(coefficients)]
            state = empty(), jax.device_put((known, bound))
        sums, shared = state
        for block in itertools.islice(blocks, _WAVE):
            sums = add(sums, *jax.device_put(block), *shared)
            sums.squares.block_until_ready()  # the next block overwrites this one
        return lane, blocks, (sums, shared)

    total = LevelSums(tuple(np.zeros((len(effect.totals), width)) for effect in design.effects), np.zeros(width))
    with progress_bar(count, unit="rows") as advance:
        for first in range(0, len(lanes), _AT_A_TIME):
            some = lanes[first : first + _AT_A_TIME]
            jobs = [(lane, _blocks(columns, origin, design, lane, size, widths), None) for lane in some]
            for done in range(0, max(len(lane.rows) for lane in some), size * _WAVE):
                jobs = list(map_blocks(carry_on, jobs))
                advance(sum(len(lane.rows[done : done + size * _WAVE]) for lane in some))
            for lane, _, state in jobs:
                _collect(total, lane, state)
    return total


def _collect(total: LevelSums, lane: _Lane, state: Any) -> None:
    sums = jax.device_get(state[0])
    for table, window, part in zip(total.by_effect, lane.windows, sums.by_effect, strict=True):
        table[window] += part[: window.stop - window.start]
    total.squares[:] += sums.squares
