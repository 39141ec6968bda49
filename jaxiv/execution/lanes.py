"""Blocks in which each cluster's rows lie in lanes of one length, side by side.

A scatter adds one number at a time. Sums along lanes are plain vector arithmetic, and leave a scatter for each lane
at most. On a CPU that reduces rows to moments in under half the time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxiv.execution.blocks import Partition, Span, block_rows_for
from jaxiv.execution.effects.absorption import SolvedEffects
from jaxiv.execution.effects.absorption.passes import centred
from jaxiv.execution.padding import aligned_empty, bucket
from jaxiv.execution.runtime import on_cpu

_LENGTHS = (4, 8, 12, 16)  # few, since each compiles apart
_SCATTER = 2.5  # the cost of adding a lane to its cluster, in rows
_SIDE_BY_SIDE = 248  # lanes in a tile, which stays in cache; a power of two would map them all to one part of it
_PROBE = 1 << 14  # clusters whose sizes choose the length


class Placement(NamedTuple):
    """Where the rows of a span go. Arrays that are filled in NumPy and then traced."""

    weights: Any  # (tiles, length, side); zero in the padding
    owner: Any  # (tiles, side): each lane's cluster; None if every cluster is one lane
    first_lane: Any  # of each cluster; likewise


@dataclass(frozen=True)
class TileLayout:
    clusters: Partition
    length: int
    lanes: Partition | None  # where each cluster's lanes are; None if each has one
    spans: list[Span]  # their `row_slots` count lanes

    def _shape(self, span: Span) -> tuple[int, int, int]:
        side = _SIDE_BY_SIDE if on_cpu() else span.row_slots
        return -(-span.row_slots // side), self.length, side

    def place(self, span: Span, weights: np.ndarray | None) -> tuple[np.ndarray, Placement]:
        """Each slot's place in cluster order, counted from the span's start. Padding repeats a row of its lane."""
        tiles, length, side = self._shape(span)
        starts = self.clusters.starts[span.first : span.stop + 1] - self.clusters.starts[span.first]
        first = starts[:-1]
        ends = starts[1:]
        owner = None
        first_lane = None
        if self.lanes is not None:
            lane_starts = self.lanes.starts[span.first : span.stop + 1] - self.lanes.starts[span.first]
            own = np.repeat(np.arange(len(first)), np.diff(lane_starts))
            first = first[own] + (np.arange(len(own)) - lane_starts[own]) * length
            ends = ends[own]
            owner = np.pad(own.astype(np.int32), (0, tiles * side - len(own))).reshape(tiles, side)
            first_lane = np.pad(lane_starts[:-1].astype(np.int32), (0, span.cluster_slots + 1 - len(lane_starts)))
        first, ends = (np.pad(it, (0, tiles * side - len(it))).reshape(tiles, 1, side) for it in (first, ends))
        places = first + np.arange(length)[:, None]
        slots = np.less(places, ends, out=aligned_empty(places.shape), casting="unsafe")
        places = np.minimum(places, np.maximum(ends - 1, 0), out=places).ravel()
        if weights is not None:
            slots *= self.gather(span, places, [weights], np.zeros(1))[0]
        return places, Placement(slots, owner, first_lane)

    def gather(
        self,
        span: Span,
        places: np.ndarray,
        columns: Sequence[np.ndarray],
        origin: np.ndarray,
        effects: SolvedEffects | None = None,
    ) -> np.ndarray:
        """As `Partition.gather`, of shape (columns, tiles, length, side)."""
        start = self.clusters.starts[span.first]
        stop = self.clusters.starts[span.stop]
        gathered = aligned_empty((len(columns), len(places)))
        if effects is not None:
            in_order = self.clusters.gather(span._replace(row_slots=stop - start), columns, origin, effects)
            in_order.take(places, axis=1, out=gathered, mode="clip")
        elif self.clusters.rows is None:
            centred([column[start:stop] for column in columns], origin, places, gathered)
        else:
            centred(columns, origin, self.clusters.rows[start:stop].astype(np.intp).take(places), gathered)
        return gathered.reshape(len(columns), *self._shape(span))


def tile_layout(clusters: Partition, columns: int) -> TileLayout:
    """With the length that wastes least, on padding and on scatters."""
    sizes = clusters.sizes
    rows = block_rows_for(columns)
    length = _LENGTHS[0]
    longest = int(sizes.max())
    if clusters.starts[-1] > rows:  # small tables share one program
        probe = sizes[:: len(sizes) // _PROBE + 1]
        costs = {it: np.mean(-(-probe // it)) * (it + _SCATTER) for it in _LENGTHS}
        length = min(costs, key=costs.__getitem__)
        if longest <= min(costs[length], _LENGTHS[-1]):
            slots = bucket(rows // longest << 16, smallest=1) >> 16
            slots = -(-slots // _SIDE_BY_SIDE) * _SIDE_BY_SIDE
            spans = [Span(first, min(first + slots, len(sizes)), slots, slots) for first in range(0, len(sizes), slots)]
            return TileLayout(clusters, longest, None, spans)
    lanes = Partition(None, np.concatenate([[0], np.cumsum(-(-sizes // length))]))
    return TileLayout(clusters, length, lanes, lanes.cut(rows // length, fewest=2 * _SIDE_BY_SIDE))
