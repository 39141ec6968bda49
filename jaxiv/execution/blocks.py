"""Cutting rows into padded blocks of whole clusters.

A block is copied from the caller's columns, used and released while it is still in cache. So memory does not grow
with the rows, and all large tables share a few compiled shapes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxiv.core.numerics.device import widening
from jaxiv.execution.effects.absorption import SolvedEffects
from jaxiv.execution.effects.absorption.passes import centred
from jaxiv.execution.ordering import sort_rows
from jaxiv.execution.padding import aligned_empty, bucket
from jaxiv.execution.runtime import on_cpu

_CELLS = 1 << 20  # values in a block
_ACCELERATOR_CELLS = 1 << 25  # large enough to fill the device
_FEWEST_ROWS = 2048


class Span(NamedTuple):
    """Clusters first..stop-1, and the shape that they are padded to."""

    first: int
    stop: int
    row_slots: int
    cluster_slots: int


class Block(NamedTuple):
    """Arrays that are filled in NumPy and then traced."""

    columns: Any  # (columns, row_slots)
    weights: Any  # zero in the padding
    cluster: Any  # numbered from zero in each block
    first_row: Any  # of each cluster


def block_rows_for(columns: int, cells: int | None = None) -> int:
    cells = cells or (_CELLS if on_cpu() else min(_CELLS * widening(), _ACCELERATOR_CELLS))
    return max(1 << (cells // columns).bit_length() - 1, _FEWEST_ROWS)


@dataclass(frozen=True)
class Partition:
    """Where each cluster's rows are."""

    rows: np.ndarray | None  # in cluster order; None when they are in that order already
    starts: Any  # cluster g has the rows starts[g]..starts[g+1]-1 in cluster order; a range if each row is a cluster

    @property
    def each_row(self) -> bool:
        return isinstance(self.starts, range)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.broadcast_to(1, len(self.starts) - 1) if self.each_row else np.diff(self.starts)

    @property
    def order(self) -> np.ndarray:
        """The rows in cluster order."""
        return np.arange(self.starts[-1]) if self.rows is None else self.rows

    def spans(self, columns: int, *, padded: bool = True) -> list[Span]:
        """NumPy needs no padding, since it compiles nothing."""
        if padded:
            return self.cut(block_rows_for(columns))
        edges = [span[:2] for span in self.cut(block_rows_for(columns, 2 * _CELLS))]
        return [Span(first, stop, int(self.starts[stop] - self.starts[first]), stop - first) for first, stop in edges]

    def cut(self, limit: int, *, fewest: int = _FEWEST_ROWS) -> list[Span]:
        """Spans of at most `limit` rows, but for a cluster that has more."""
        rows = int(self.starts[-1])
        clusters = len(self.starts) - 1
        if rows <= limit:
            slots = bucket(rows, smallest=fewest)
            return [Span(0, clusters, slots, slots if self.each_row else bucket(clusters))]
        if self.each_row:
            return [Span(first, min(first + limit, rows), limit, limit) for first in range(0, rows, limit)]
        # Room for the clusters of an average block, in steps of an eighth so that padding stays small.
        slots = bucket(-(-limit * clusters // rows) << 16, smallest=256 << 16) >> 16
        spans = []
        first = 0
        while first < clusters:
            fitting = int(np.searchsorted(self.starts, self.starts[first] + limit, side="right")) - 1
            stop = max(min(fitting, first + slots), first + 1)
            size = int(self.starts[stop] - self.starts[first])
            spans.append(Span(first, stop, limit if size <= limit else 1 << (size - 1).bit_length(), slots))
            first = stop
        return spans

    def gather(
        self, span: Span, columns: Sequence[np.ndarray], origin: np.ndarray, effects: SolvedEffects | None = None
    ) -> np.ndarray:
        """The span's rows of some columns in float64, less `origin` or their `effects`: (columns, row_slots)."""
        start = self.starts[span.first]
        stop = self.starts[span.stop]
        rows = slice(start, stop) if self.rows is None else self.rows[start:stop].astype(np.intp)
        gathered = aligned_empty((len(columns), span.row_slots))
        if effects is None:
            centred(columns, origin, rows, gathered[:, : stop - start])
        else:
            effects.residuals(rows, columns, gathered[:, : stop - start])
        gathered[:, stop - start :] = 0
        return gathered

    def gather_weights(self, span: Span, weights: np.ndarray | None) -> np.ndarray:
        if weights is not None:
            return self.gather(span, [weights], np.zeros(1))[0]
        ones = aligned_empty((span.row_slots,))
        size = self.starts[span.stop] - self.starts[span.first]
        ones[:size] = 1
        ones[size:] = 0
        return ones

    def first_rows(self, span: Span) -> np.ndarray:
        first = np.zeros(span.cluster_slots, np.int32)
        first[: span.stop - span.first] = self.starts[span.first : span.stop] - self.starts[span.first]
        return first

    def block(
        self,
        span: Span,
        columns: Sequence[np.ndarray],
        weights: np.ndarray | None,
        origin: np.ndarray,
        effects: SolvedEffects | None = None,
    ) -> Block:
        start = self.starts[span.first]
        stop = self.starts[span.stop]
        block = Block(
            self.gather(span, columns, origin, effects),
            self.gather_weights(span, weights),
            aligned_empty((span.row_slots,), np.int32),
            self.first_rows(span),
        )
        block.cluster[:] = 0
        block.cluster[block.first_row[1 : span.stop - span.first]] = 1
        np.cumsum(block.cluster[: stop - start], out=block.cluster[: stop - start], dtype=np.int32)
        return block


def partition(codes: np.ndarray) -> Partition:
    """Group rows by their codes, every one of which from zero to the largest must occur."""
    if np.any(codes[1:] < codes[:-1]):
        rows, sizes = sort_rows(codes)
        return Partition(rows, np.concatenate([[0], np.cumsum(sizes)]))
    return Partition(None, np.concatenate([[0], np.flatnonzero(codes[1:] != codes[:-1]) + 1, [len(codes)]]))


def each_row(rows: int) -> Partition:
    return Partition(None, range(rows + 1))
