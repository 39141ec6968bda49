"""One table of moments that stays on the device, into which rows are added in any order.

A group's products are taken about one of its own rows, so nothing large cancels when they are moved to its mean.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.core.clusters.moments import Moments, pair_products
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.core.numerics.device import widening
from jaxiv.core.numerics.namespace import in_blocks
from jaxiv.execution.effects.absorption.passes import centred
from jaxiv.execution.padding import aligned_empty, bucket, pad
from jaxiv.execution.runtime import in_float64, on_cpu

_BLOCK = 1 << 19  # values that go to the device at a time
_CACHE_TILE = 1 << 15  # products formed at a time on a CPU
_VALID: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_MOST_PROGRAMS = 32


def _anchor(anchors: Any, columns: Any, groups: Any, known: Any) -> Any:
    return anchors.at[jnp.where(groups < known, len(anchors), groups)].set(columns.T, mode="drop")


def _add(sums: Any, anchors: Any, columns: Any, weights: Any, groups: Any, *, tile: int) -> Any:
    def add(sums: Any, part: tuple[Any, Any, Any]) -> tuple[Any, None]:
        values, part_weights, part_groups = part
        terms = pair_products(jnp.concatenate([jnp.ones_like(values[:, :1]), values], axis=1))
        return sums.at[part_groups].add(terms * part_weights[:, None], **_VALID), None

    shifted = columns.T - anchors.at[groups].get(**_VALID)  # inside the loop, XLA would copy all the anchors
    return jax.lax.scan(add, sums, tuple(in_blocks(it, tile) for it in (shifted, weights, groups)))[0]


def _moments(sums: Any, anchors: Any, groups: Any) -> Moments:
    sums = sums.at[groups].get(**_VALID)
    width = anchors.shape[1]
    weight = sums[:, 0]
    offset = sums[:, 1 : width + 1] * safe_reciprocal(weight)[:, None]
    within = sums[:, width + 1 :] - pair_products(offset) * weight[:, None]
    return Moments(weight, anchors.at[groups].get(**_VALID) + offset, within)


@functools.lru_cache(maxsize=_MOST_PROGRAMS)
def _programs(slots: int, width: int, tile: int) -> tuple[Callable[..., Any], ...]:
    """Each shape has its own functions, so that old code is let go. Tables are updated in place."""
    return (
        jax.jit(lambda *tables: [jnp.pad(it, ((0, slots - len(it)), (0, 0))) for it in tables]),
        jax.jit(functools.partial(_anchor), donate_argnums=0),
        jax.jit(functools.partial(_add, tile=tile), donate_argnums=0),
        jax.jit(functools.partial(_moments)),
    )


def _slots(groups: int) -> int:
    """Every size compiles again and copies the table, while every spare slot takes memory."""
    bits = groups.bit_length()
    return 1 << max(bits + bits % 2, 12) if bits <= 18 else 1 << bits if bits <= 20 else bucket(groups + groups // 3)


class RunningMoments:
    """Groups must be numbered from zero in the order in which their rows first come.

    Rows are gathered into a block of one shape, and the device adds it while the next is filled.
    """

    @in_float64
    def __init__(self, origin: np.ndarray) -> None:
        width = len(origin)
        pairs = (len(origin) + 1) * (len(origin) + 2) // 2
        block = _BLOCK if on_cpu() else _BLOCK * widening()
        self._origin = origin
        self._rows = 1 << (block // width).bit_length() - 1
        products = _CACHE_TILE if on_cpu() else block
        self._tile = min(self._rows, 1 << max(products // pairs, 32).bit_length() - 1)
        self._sums: Any = np.zeros((0, pairs))
        self._anchors: Any = np.zeros((0, width))
        self._blocks = [
            (aligned_empty((width, self._rows)), aligned_empty((self._rows,)), aligned_empty((self._rows,), np.int32))
            for _ in range(2)
        ]
        self._filled = self._known = 0

    def add(self, groups: np.ndarray, columns: Sequence[np.ndarray], weights: np.ndarray | None) -> None:
        start = 0
        while start < len(groups):
            count = min(len(groups) - start, self._rows - self._filled)
            rows = slice(start, start + count)
            places = slice(self._filled, self._filled + count)
            block, block_weights, block_groups = self._blocks[0]
            centred(columns, self._origin, rows, block[:, places])
            block_weights[places], block_groups[places] = 1 if weights is None else weights[rows], groups[rows]
            start = rows.stop
            self._filled = places.stop
            if self._filled == self._rows:
                self._send()

    @in_float64
    def _send(self) -> None:
        block, weights, groups = self._blocks[0]
        last = self._filled - 1  # the padding repeats it, with no weight
        block[:, last + 1 :], weights[last + 1 :], groups[last + 1 :] = block[:, last, None], 0, groups[last]
        count = max(int(groups.max()) + 1, self._known)
        slots = len(self._sums) if count <= len(self._sums) else _slots(count)
        grow, anchor, add, _ = _programs(slots, len(block), self._tile)
        jax.block_until_ready(self._sums)  # the other block is free again
        if slots > len(self._sums):
            self._sums, self._anchors = grow(self._sums, self._anchors)
        block, weights, groups = jax.device_put((block, weights, groups))
        if count > self._known:
            self._anchors = anchor(self._anchors, block, groups, self._known)
        self._sums = add(self._sums, self._anchors, block, weights, groups)
        self._blocks.reverse()
        self._filled = 0
        self._known = count

    @in_float64
    def moments(self, order: np.ndarray) -> Moments:
        """Of the groups in this order, on the host. Nothing may be added afterwards."""
        if self._filled:
            self._send()
        width = len(self._origin)
        step = 8 * self._tile
        *_, gather = _programs(len(self._sums), width, self._tile)
        found = [np.empty((len(order), *shape)) for shape in ((), (width,), (width * (width + 1) // 2,))]
        for start in range(0, len(order), step):
            groups = order[start : start + step].astype(np.int32)
            for array, part in zip(found, gather(self._sums, self._anchors, pad(groups, step)), strict=True):
                array[start : start + step] = np.asarray(part)[: len(groups)]
        return Moments._make(found)
