"""The pass over the rows that makes a sample."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxiv.core.clusters.moments import (
    Clusters,
    IndependentRows,
    Moments,
    Rows,
    Totals,
    group_rows,
    merge_totals,
    sum_clusters,
)
from jaxiv.core.clusters.sample import Layout
from jaxiv.core.clusters.segments import Accumulators, Segments
from jaxiv.core.numerics.namespace import Array, dot, namespace, segment_sum, to_host, tree_map
from jaxiv.execution import compiling
from jaxiv.execution.blocks import Block, Partition, Span
from jaxiv.execution.effects.absorption import SolvedEffects
from jaxiv.execution.lanes import Placement, tile_layout
from jaxiv.execution.padding import aligned_empty, bucket, pad
from jaxiv.execution.runtime import map_blocks
from jaxiv.execution.samples import BlockedSample
from jaxiv.execution.scale import Scale
from jaxiv.execution.watching import ChecksummedColumns
from jaxiv.memory import require_memory

_WIDEST_MOMENTS = 12  # columns; beyond this, matrix products over rows beat scattering every pair of columns
_SMALL = 1 << 22  # numbers: too few for the choice between rows and moments to matter to memory
_MOMENT_BLOCK = 1 << 19  # numbers in a block of ready-made moments
_FEW_VALUES = 1 << 14  # beyond these, the pass over the rows is most of a fit, and worth optimising fully
_WORKING_COPIES = 12  # of a block, over all threads
_ADVICE = "Move a large factor to the fixed effects, or read a file in batches with stream=True."


class Rebasing(NamedTuple):
    """New coordinates for nearly collinear columns: (V - origin) @ basis."""

    basis: np.ndarray
    scale: Scale


class RowSet(NamedTuple):
    """The columns V of a model, and where each cluster's rows are."""

    columns: Sequence[np.ndarray]
    weights: np.ndarray | None
    clusters: Partition
    layout: Layout
    scale: Scale
    compiled: bool
    effects: SolvedEffects | None = None  # if given, V is what they leave of the columns, and the origin is 0

    def with_outcome(self, outcome: int) -> "RowSet":
        """Of columns that start with several outcomes."""
        chosen = [outcome, *range(len(self.columns) - self.layout.columns + 1, len(self.columns))]
        scale = Scale._make(values[chosen] for values in self.scale)
        effects = self.effects and self.effects.select(chosen)
        return self._replace(columns=[self.columns[at] for at in chosen], scale=scale, effects=effects)


def block_rows(block: Block, basis: Array) -> Rows:
    values = in_basis(block.columns, basis).T
    count = len(block.first_row)
    xp = namespace(values)
    cluster = block.cluster.astype(np.intp) if xp is np else block.cluster  # or NumPy would convert it for each use
    accumulators = Accumulators(cluster, None, xp.arange(count))
    segments = Segments(block.weights, segment_sum(block.weights, cluster, count), block.first_row, accumulators)
    return group_rows(values, segments, cluster)


def _reduce_rows(block: Block, basis: Array, *, keep_rows: bool = True) -> tuple[Clusters, Totals]:
    clusters = block_rows(block, basis) if keep_rows else block_rows(block, basis).as_moments()
    return clusters, sum_clusters(clusters)


def in_basis(values: Array, basis: Array) -> Array:
    """Of values whose leading axis is the columns."""
    return values if basis is None else dot(basis.T, values.reshape(len(values), -1)).reshape(values.shape)


def _reduce_tiles(values: Array, placement: Placement, basis: Array) -> tuple[Clusters, Totals]:
    from jaxiv.core.clusters.reducing import tile_moments

    moments = tile_moments(in_basis(values, basis), *placement)
    return moments, sum_clusters(moments)


def _assemble(
    blocks: Sequence[Clusters],
    totals: Iterable[Totals],
    lengths: Iterable[int],
    sizes: np.ndarray,
    layout: Layout,
    scale: Scale,
    rebasing: Rebasing | None,
    compiled: bool,
) -> BlockedSample:
    basis, scale = (None, scale) if rebasing is None else rebasing
    merged = merge_totals(list(totals))
    return BlockedSample(
        layout=layout,
        totals=merged,
        origin=scale.origin,
        rounding_ss=scale.rounding_ss(merged),
        nobs=int(sizes.sum()),
        nclusters=len(sizes),
        blocks=blocks,
        basis=basis,
        sizes=sizes,
        lengths=tuple(lengths),
        scale=scale,
        compiled=compiled,
    )


@dataclass(frozen=True)
class _GatheredRows(Sequence[IndependentRows]):
    """Independent rows, read from the model's columns for each pass. A copy would be as large as the table."""

    rows: RowSet
    spans: list[Span]
    basis: np.ndarray | None
    checksummed: ChecksummedColumns | None = None  # the columns, and then any weights; None once they have been checked
    leverage: np.ndarray | None = None

    def opened(self) -> "_GatheredRows":
        if self.checksummed is None:
            return self
        columns = self.checksummed.columns()
        width = self.rows.layout.columns
        rows = self.rows._replace(columns=columns[:width], weights=(*columns[width:], None)[0])
        return replace(self, rows=rows, checksummed=None)

    def __len__(self) -> int:
        return len(self.spans)

    def __getitem__(self, index: Any) -> Any:
        rows = self.opened().rows
        span = self.spans[index]
        columns = rows.clusters.gather(span, rows.columns, rows.scale.origin, rows.effects)
        if self.basis is not None:
            columns = np.matmul(self.basis.T, columns, out=aligned_empty(columns.shape))
        leverage = None if self.leverage is None else rows.clusters.gather_weights(span, self.leverage)
        return IndependentRows(rows.clusters.gather_weights(span, rows.weights), columns, leverage)


def with_leverage(sample: BlockedSample, leverage: np.ndarray) -> BlockedSample:
    """A sample of independent rows, with each row's leverage under the effects that were absorbed."""
    if isinstance(sample.blocks, _GatheredRows):
        return replace(sample, blocks=replace(sample.blocks, leverage=leverage))
    pairs = zip(sample.blocks, np.split(leverage, np.cumsum(sample.lengths)[:-1]), strict=True)
    return replace(
        sample, blocks=[IndependentRows(it.weight, it.mean.T, pad(own, len(it.weight))) for it, own in pairs]
    )


def _build_independent_sample(rows: RowSet, spans: list[Span], rebasing: Rebasing | None) -> BlockedSample:
    gathered = _GatheredRows(rows, spans, None if rebasing is None else rebasing.basis)
    effort = compiling.effort_for(len(rows.clusters.sizes) * rows.layout.columns)
    run = compiling.compiled(sum_clusters, effort) if rows.compiled else sum_clusters
    totals = list(map_blocks(lambda at: to_host(run(gathered[at])), range(len(spans)), compiled=rows.compiled))
    held = [*rows.columns, *([] if rows.weights is None else [rows.weights])]
    blocks = tuple(gathered) if len(spans) == 1 else replace(gathered, checksummed=ChecksummedColumns(held))
    lengths = (span.stop - span.first for span in spans)
    return _assemble(blocks, totals, lengths, rows.clusters.sizes, rows.layout, rows.scale, rebasing, rows.compiled)


def build_sample(rows: RowSet, rebasing: Rebasing | None = None, *, keep_rows: bool | None = None) -> BlockedSample:
    """One pass over the rows. It keeps the clusters' moments, or a copy of the rows where that is smaller or faster."""
    clusters = rows.clusters
    width = rows.layout.columns
    if clusters.each_row:
        return _build_independent_sample(rows, clusters.spans(width, padded=rows.compiled), rebasing)
    values = int(clusters.starts[-1]) * width
    sizes = clusters.sizes
    if keep_rows is None:
        moments = len(sizes) * (width + 1) // 2 * width
        keep_rows = not rows.compiled or width > _WIDEST_MOMENTS or moments > max(values, _SMALL)
    tiling = tile_layout(clusters, width) if rows.compiled and not keep_rows else None
    spans = tiling.spans if tiling else clusters.spans(width, padded=rows.compiled)
    held = values if keep_rows else len(sizes) * (width + 1) * (width + 2) // 2
    working = max(span.row_slots for span in spans) * width * (tiling.length if tiling else 1)
    needed = 8 * (held + working * _WORKING_COPIES)
    require_memory(needed, f"Fitting {width:,} columns", _ADVICE, on_device=rows.compiled)
    basis = None if rebasing is None else rebasing.basis
    effort = compiling.effort_for(values, small=_FEW_VALUES)
    run: Callable[..., Any] = partial(_reduce_rows, keep_rows=keep_rows)
    if rows.compiled:
        run = compiling.compiled(_reduce_tiles if tiling else _reduce_rows, effort)

    def one(span: Span) -> tuple[Clusters, Totals]:
        if tiling:
            places, placement = tiling.place(span, rows.weights)
            reduced, totals = run(
                tiling.gather(span, places, rows.columns, rows.scale.origin, rows.effects), placement, basis
            )
        else:
            reduced, totals = run(
                clusters.block(span, rows.columns, rows.weights, rows.scale.origin, rows.effects), basis
            )
        return reduced, to_host(totals)

    blocks, totals = zip(*map_blocks(one, spans, compiled=rows.compiled), strict=True)
    lengths = (span.stop - span.first for span in spans)
    return _assemble(blocks, totals, lengths, sizes, rows.layout, rows.scale, rebasing, rows.compiled)


def from_moments(
    moments: Moments, sizes: np.ndarray, layout: Layout, scale: Scale, rebasing: Rebasing | None, *, compiled: bool
) -> BlockedSample:
    """The sample of clusters whose moments are known already."""
    count = len(moments.weight)
    if not compiled:
        return _assemble((moments,), [sum_clusters(moments)], [count], sizes, layout, scale, rebasing, compiled)
    import jax

    slots = min(bucket(count), bucket(_MOMENT_BLOCK // moments.within.shape[1], smallest=16))
    run = compiling.compiled(sum_clusters, compiling.effort_for(moments.within.size))

    def one(start: int) -> tuple[Clusters, Totals]:
        block = jax.device_put(tree_map(lambda leaf: pad(leaf[start : start + slots], slots), moments))
        return block, to_host(run(block))

    starts = range(0, count, slots)
    blocks, totals = zip(*map_blocks(one, starts), strict=True)
    lengths = (min(slots, count - start) for start in starts)
    return _assemble(blocks, totals, lengths, sizes, layout, scale, rebasing, compiled)
