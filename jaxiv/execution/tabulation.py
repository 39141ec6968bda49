"""A sample's clusters in the forms that resampling reads: an additive table, whole or in pieces, or one block.

A CPU works through the blocks in NumPy, in pieces that stay in cache. On an accelerator they never leave the device.
"""

from typing import NamedTuple, cast

import numpy as np

from jaxiv.core.clusters.moments import Clusters, IndependentRows, Moments, Rows
from jaxiv.core.numerics.namespace import Array, concatenate, namespace, take, to_host, tree_map
from jaxiv.core.resampling.replicates import AdditiveTable, ResampleSpec, additive_table
from jaxiv.execution.compiling import Effort, compiled
from jaxiv.execution.padding import aligned_empty, bucket, pad
from jaxiv.execution.runtime import in_float64, map_blocks, on_cpu
from jaxiv.execution.samples import BlockedSample

_PIECE = 1 << 18  # numbers of the table that are made at a time
_PROBE = 1001  # clusters that are looked at to place the table's centre


class Piece(NamedTuple):
    """Clusters first..stop-1 of a block, which are those from `start` on in the sample."""

    block: int
    first: int
    stop: int
    start: int


def cluster_slots(clusters: int) -> int:
    return bucket(clusters, smallest=64)


def padded_sizes(sample: BlockedSample) -> np.ndarray:
    return pad(sample.sizes.astype(np.int32), cluster_slots(sample.size))


def is_on_accelerator(sample: BlockedSample) -> bool:
    return sample.compiled and not on_cpu()


def _real_rows(rows: Rows) -> int:
    return int(np.count_nonzero(rows.row_weight))


def _moments(block: Clusters, first: int, stop: int) -> Moments:
    """The moments of some clusters of a block on the host, whose rows are in cluster order."""
    some = slice(first, stop)
    if isinstance(block, Moments):
        return take(block, some)
    if isinstance(block, IndependentRows):
        return IndependentRows(block.weight[some], block.columns[:, some]).as_moments()
    rows = slice(*np.searchsorted(block.cluster[: _real_rows(block)], [first, stop]))
    own = block.deviations[rows], block.row_weight[rows], block.cluster[rows] - first
    return Rows(block.weight[some], block.mean[some], *own).as_moments()


def _median(means: Array) -> Array:
    """The table's centre. Unlike the mean of the clusters, it stays close to a resample that lacks an outlier."""
    return namespace(means).sort(means, axis=0)[(len(means) - 1) // 2]


class Tabulator:
    """Makes a sample's additive table on the host."""

    def __init__(self, sample: BlockedSample, task: ResampleSpec) -> None:
        self._sample = sample
        self._task = task
        self._blocks = sample.opened()
        self._last: tuple[int, Clusters] | None = None
        step = sample.size // _PROBE + 1
        blocks = zip(self._blocks, sample.lengths, strict=True)
        self.centre = _median(np.concatenate([to_host(block).mean[:length:step].copy() for block, length in blocks]))

    def pieces(self, size: int) -> list[Piece]:
        starts = np.cumsum([0, *self._sample.lengths]).tolist()
        return [
            Piece(block, at, min(at + size, length), starts[block] + at)
            for block, length in enumerate(self._sample.lengths)
            for at in range(0, length, size)
        ]

    def rows(self, piece: Piece) -> np.ndarray:
        last = self._last  # a block may be put together anew each time that it is asked for
        if last is None or last[0] != piece.block:
            last = self._last = piece.block, to_host(self._blocks[piece.block])
        sizes = self._sample.sizes[piece.start :][: piece.stop - piece.first] if self._task.counts_rows else None
        return additive_table(_moments(last[1], piece.first, piece.stop), self.centre, sizes)

    def whole(self) -> AdditiveTable:
        size = self._sample.size
        width = self.rows(Piece(0, 0, 1, 0)).shape[1]
        table = aligned_empty((cluster_slots(size), width))
        table[size:] = 0

        def fill(piece: Piece) -> None:
            table[piece.start : piece.start + piece.stop - piece.first] = self.rows(piece)

        list(map_blocks(fill, self.pieces(max(_PIECE // width, 16)), compiled=False))
        return AdditiveTable(table, self.centre)


def _joined(blocks: list[Clusters], *, lengths: tuple[int, ...]) -> Clusters:
    """`one_block` under `jit`. Rows keep their padding, which has no weight."""
    xp = namespace(blocks[0].weight)
    first = blocks[0]
    spare = cluster_slots(sum(lengths)) - sum(lengths)

    def join(*parts: Array) -> Array:
        real = [part[:length] for part, length in zip(parts, lengths, strict=True)]
        return xp.concatenate([*real, xp.zeros((spare, *parts[0].shape[1:]), parts[0].dtype)])

    if isinstance(first, Moments):
        return tree_map(join, *blocks)
    weight, mean = tree_map(join, *((block.weight, block.mean) for block in blocks))
    if isinstance(first, IndependentRows):
        return IndependentRows(weight, mean.T)
    starts = np.cumsum([0, *lengths[:-1]]).tolist()
    pairs = zip(cast(list[Rows], blocks), starts, strict=True)
    parts = [(it.deviations, it.row_weight, xp.where(it.row_weight > 0, it.cluster + start, 0)) for it, start in pairs]
    return Rows(weight, mean, *concatenate(parts))


def _tabulated(clusters: Clusters, sizes: Array, *, count: int) -> AdditiveTable:
    centre = _median(clusters.mean[: count : count // _PROBE + 1])
    return AdditiveTable(additive_table(clusters.as_moments(), centre, sizes), centre)


@in_float64
def whole_table(sample: BlockedSample, task: ResampleSpec) -> AdditiveTable:
    """Padded to `cluster_slots`, and held where the sample is."""
    if not is_on_accelerator(sample):
        return Tabulator(sample, task).whole()
    sizes = padded_sizes(sample) if task.counts_rows else None
    return compiled(_tabulated, Effort.FULL, ("count",))(one_block(sample), sizes, count=sample.size)


@in_float64
def one_block(sample: BlockedSample) -> Clusters:
    """All the clusters together, padded to `cluster_slots`."""
    if is_on_accelerator(sample):
        return compiled(_joined, Effort.FULL, ("lengths",))(list(sample.opened()), lengths=sample.lengths)
    slots = cluster_slots(sample.size)
    if sample.form is Moments:
        return Moments._make(pad(array, slots) for array in sample.moments())
    weight, mean = (pad(array, slots) for array in sample.cluster_means())
    if sample.form is IndependentRows:
        return IndependentRows(weight, mean.T)
    parts = []
    for block, start in zip(map(to_host, sample.opened()), np.cumsum([0, *sample.lengths[:-1]]), strict=True):
        assert isinstance(block, Rows)
        real = slice(_real_rows(block))
        parts.append((block.deviations[real], block.row_weight[real], (block.cluster[real] + start).astype(np.int32)))
    joined = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    deviations, weights, codes = (pad(array, bucket(len(array))) for array in joined)
    return Rows(weight, mean, deviations, weights, codes)
