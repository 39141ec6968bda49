"""A sample's clusters in the forms that resampling reads: an additive table, whole or in pieces, or one block."""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from jaxiv.core.clusters.moments import Clusters, IndependentRows, Moments, Rows
from jaxiv.core.numerics.namespace import take, tree_map
from jaxiv.core.numerics.padding import aligned_empty, bucket, pad
from jaxiv.core.resampling.replicates import AdditiveTable, ResampleSpec, additive_table, table_width
from jaxiv.execution.samples import TableSample
from jaxiv.kernels.extension import slices
from jaxiv.runtime import map_in_threads

T = TypeVar("T")

_PIECE = 1 << 18  # numbers of the table that are made at a time
_PROBE = 1001  # clusters that are looked at to place the table's centre


def cluster_slots(clusters: int) -> int:
    return bucket(clusters, smallest=64)


def padded_sizes(sample: TableSample) -> np.ndarray:
    return pad(sample.sizes.astype(np.int32), cluster_slots(sample.size))


def _moments(block: Clusters, some: slice) -> Moments:
    """Return the moments of some clusters of a block, whose rows are in cluster order."""
    if isinstance(block, Moments):
        return take(block, some)
    if isinstance(block, IndependentRows):
        return IndependentRows(block.weight[some], block.columns[:, some]).as_moments()
    rows = slice(*np.searchsorted(block.cluster, [some.start, some.stop]))
    codes = block.cluster[rows] - some.start
    return Rows(
        block.weight[some], block.mean[some], block.deviations[rows], block.row_weight[rows], codes
    ).as_moments()


class Tabulator:
    """A sample's additive table, which is made a piece at a time."""

    def __init__(self, sample: TableSample, spec: ResampleSpec) -> None:
        self._sample = sample
        self._blocks = sample.opened()
        self._counts_rows = spec.counts_rows
        # Unlike the mean of the clusters, their median stays close to a resample that lacks an outlier.
        step = sample.size // _PROBE + 1
        means = sample.each(lambda block: block.mean[::step].copy())
        self.centre = np.sort(means, axis=0)[(len(means) - 1) // 2]

    def map_pieces(self, function: Callable[[slice, np.ndarray], T], size: int) -> Iterator[T]:
        """Yield `function(clusters, their rows of the table)` in order, for pieces of at most `size` clusters."""
        spans = self._sample.spans()

        def of_piece(block: Clusters, start: int, some: slice) -> T:
            clusters = slice(start + some.start, start + some.stop)
            sizes = self._sample.sizes[clusters] if self._counts_rows else None
            moments = tree_map(np.asfortranarray, _moments(block, some))  # NumPy then runs along the clusters
            return function(clusters, additive_table(moments, self.centre, sizes))

        def of_block(at: int) -> list[T]:
            block = self._blocks[at]
            count = len(block.weight)
            pieces = slices(count, math.ceil(count / math.ceil(count / size)))
            return list(map_in_threads(lambda some: of_piece(block, spans[at].start, some), pieces))

        for results in map_in_threads(of_block, range(len(spans))):
            yield from results

    def whole(self) -> AdditiveTable:
        """Return the table, padded to `cluster_slots`."""
        width = table_width(self._sample.layout.columns) + (2 if self._counts_rows else 0)
        table = aligned_empty((cluster_slots(self._sample.size), width))
        table[self._sample.size :] = 0
        list(self.map_pieces(table.__setitem__, max(_PIECE // width, 16)))
        return AdditiveTable(table, self.centre)


def one_block(sample: TableSample) -> Clusters:
    """Return all the clusters together, padded to `cluster_slots`."""
    slots = cluster_slots(sample.size)
    blocks = list(sample.map(lambda block: block))
    weight = pad(np.concatenate([block.weight for block in blocks]), slots)
    mean = pad(np.concatenate([block.mean for block in blocks]), slots)
    if isinstance(blocks[0], Moments):
        return Moments(weight, mean, pad(np.concatenate([block.within for block in blocks]), slots))
    if isinstance(blocks[0], IndependentRows):
        return IndependentRows(weight, mean.T)
    rows = bucket(sample.nobs)
    deviations = pad(np.concatenate([block.deviations for block in blocks]), rows)
    row_weight = pad(np.concatenate([block.row_weight for block in blocks]), rows)
    codes = pad(np.repeat(np.arange(sample.size, dtype=np.int32), sample.sizes), rows)
    return Rows(weight, mean, deviations, row_weight, codes)
