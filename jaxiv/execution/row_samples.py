"""A sample that holds no copy of its rows, and reads the model's columns again for each pass."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxiv import kernels, tuning
from jaxiv.core.clusters.dependence import MultiWay, TwoWay
from jaxiv.core.clusters.moments import Clusters, IndependentRows, Moments, Rows, cluster_offsets
from jaxiv.core.numerics.namespace import Array, take
from jaxiv.execution.checksums import Checksums
from jaxiv.execution.merging import moments_in
from jaxiv.execution.partition import Partition, each_row
from jaxiv.execution.row_scores import block_scores, cluster_spans, cluster_sums, with_constant
from jaxiv.execution.samples import BlockScores, Sandwiches, Sides, TableSample, independent_sandwiches
from jaxiv.kernels import FittedEffect, RowView
from jaxiv.kernels.extension import slices
from jaxiv.runtime import map_in_threads

_SMALL = 1 << 22  # numbers: too few for the choice between rows and moments to matter to memory


@dataclass(frozen=True)
class _Blocks(Sequence[Clusters]):
    """Blocks that are made when they are asked for."""

    make: Callable[[slice], Clusters]
    spans: list[slice]

    def __len__(self) -> int:
        return len(self.spans)

    def __getitem__(self, index: Any) -> Any:
        return self.make(self.spans[index])


def _weights_of(view: RowView, rows: slice | np.ndarray, count: int) -> np.ndarray:
    return np.ones(count) if view.weights is None else view.weights[rows].astype(np.float64)


@dataclass(frozen=True, eq=False)
class ClusteredRows(Sequence[Clusters]):
    """The rows of several outcomes' shared columns and of one outcome, with their clusters' weights and means."""

    every_outcome: RowView  # its centre is the clusters' means, if the totals needed them
    overall_mean: np.ndarray  # of its columns
    chosen: Sequence[int]  # the columns of this outcome's model
    clusters: Partition
    checksums: Checksums
    cluster_weights: np.ndarray | None  # if they came with the means
    are_demeaned: bool  # by the clusters' own effects
    leverage: np.ndarray | None = None  # of independent rows, under the effects that were absorbed

    def view(self) -> RowView:
        """Return the rows, once they are known not to have changed."""
        self.checksums.verify()
        return self.every_outcome.select(self.chosen)

    @cached_property
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's weight and mean."""
        codes = self.clusters.codes
        centre = self.every_outcome.centre
        assert codes is not None
        if centre is not None and self.cluster_weights is not None:
            return self.cluster_weights, centre.of_columns(self.chosen).table
        table = kernels.moment_table(self.clusters.count, len(self.chosen), within=False)
        if self.are_demeaned:
            kernels.tabulate(codes, None, self.view().weights, table)
        else:
            kernels.level_moments(self.view(), codes, table)
        return moments_in(table, len(self.chosen))[:2]

    def deviations(self) -> RowView:
        """Return the rows less their clusters' means."""
        view = self.view()
        if view.centre is not None or self.are_demeaned:
            return view
        return view._replace(centre=FittedEffect(self.clusters.codes, self.means[1]))

    def centred(self, *, within: bool) -> RowView:
        """Return the rows less their clusters' means, or less the overall mean."""
        if within and not self.clusters.each_row:
            return self.deviations()
        self.checksums.verify()
        centre = FittedEffect(None, self.overall_mean[None, :])
        return self.every_outcome._replace(centre=centre).select(self.chosen)

    def sandwiches(self, sides: Sides, within: tuple[bool, ...], keep: int) -> Sandwiches:
        """Return the sandwiches of these clusters, taken to be independent."""
        scores = partial(block_scores, self.centred, self.clusters, within=within)
        return independent_sandwiches(scores, sides, self.clusters.count, keep)

    @property
    def has_small_moments(self) -> bool:
        """Whether the clusters are best worked on as their moments."""
        width = len(self.chosen)
        room = max(self.every_outcome.nobs * width, _SMALL)
        return (
            not self.clusters.each_row
            and width <= tuning.WIDEST_MOMENTS
            and self.clusters.count * width**2 // 2 <= room
        )

    @cached_property
    def moments(self) -> Moments:
        assert self.clusters.codes is not None
        table = kernels.moment_table(self.clusters.count, len(self.chosen), within=True)
        kernels.level_moments(self.deviations(), self.clusters.codes, table)
        return Moments(*self.means, moments_in(table, len(self.chosen)).within)

    @cached_property
    def spans(self) -> list[slice]:
        """The clusters of each block."""
        width = len(self.chosen)
        if self.has_small_moments:
            return slices(self.clusters.count, max(2 * tuning.BLOCK_NUMBERS // (width * (width + 1)), 16))
        return self.clusters.cut(max(tuning.BLOCK_NUMBERS * (1 if self.clusters.each_row else 4) // width, 16))

    def opened(self) -> Sequence[Clusters]:
        """Return the blocks for one pass, with one check of the rows."""
        clusters = self.clusters
        if self.has_small_moments:
            moments = self.moments
            return _Blocks(lambda span: Moments._make(part[span] for part in moments), self.spans)
        view = self.view() if clusters.each_row else self.deviations()

        def independent_rows(span: slice) -> IndependentRows:
            columns = kernels.residuals(view, span)
            leverage = None if self.leverage is None else self.leverage[span]
            return IndependentRows(_weights_of(view, span, columns.shape[1]), columns, leverage)

        def rows_in_clusters(span: slice) -> Rows:
            at = clusters.rows_of(span)
            codes = np.repeat(np.arange(span.stop - span.start), clusters.sizes[span])
            deviations = kernels.residuals(view, at).T
            return Rows(weight[span], mean[span], deviations, _weights_of(view, at, len(codes)), codes)

        if clusters.each_row:
            return _Blocks(independent_rows, self.spans)
        weight, mean = self.means
        clusters.rows_of(slice(0, 0))  # sorts the rows now, and not in every thread
        return _Blocks(rows_in_clusters, self.spans)

    def __len__(self) -> int:
        return len(self.spans)

    def __getitem__(self, index: Any) -> Any:
        return self.opened()[index]


@dataclass(frozen=True, eq=False, kw_only=True)
class RowSample(TableSample):
    """Scores come straight from the kernels. Blocks are made only for the methods that read each cluster."""

    blocks: ClusteredRows

    @property
    def numbers(self) -> int:
        return super().numbers if self.blocks.has_small_moments else self.nobs * (self.layout.columns + 2)

    def spans(self) -> list[slice]:
        return self.blocks.spans

    def opened(self) -> Sequence[Clusters]:
        return self.blocks.opened()

    def cluster_means(self) -> tuple[np.ndarray, np.ndarray]:
        return super().cluster_means() if self.blocks.clusters.each_row else self.blocks.means

    def with_leverage(self, leverage: np.ndarray) -> "RowSample":
        return replace(self, blocks=replace(self.blocks, leverage=leverage))

    def block_scores(self, sides: Sides, within: tuple[bool, ...]) -> BlockScores:
        return block_scores(self.blocks.centred, self.blocks.clusters, sides, within)

    def _ways(self) -> list[Partition]:
        """Divide the rows by each cluster variable."""
        dependence = self.dependence
        cells = self.blocks.clusters.codes
        assert isinstance(dependence, MultiWay)
        assert cells is not None
        by_row = [by_cell.take(cells) for by_cell in dependence.groupings]
        return list(map(Partition, by_row, dependence.counts))

    def squares_by_way(self, directions: np.ndarray) -> list[np.ndarray]:
        view = self.blocks.centred(within=False)
        combinations = with_constant(directions, self.layout.columns, within=False)
        every_cluster = [slice(None)]
        return [
            cluster_sums(view, way, every_cluster, combinations=combinations, squared=True)(0) for way in self._ways()
        ]

    def sandwiches(self, sides: Sides, *, within: tuple[bool, ...], keep: int = 0) -> Sandwiches:
        """Under two-way clustering, a pass for each way costs less than holding the scores of all the cells."""
        rows = self.blocks
        if self.dependence.independent:
            return rows.sandwiches(sides, within, keep)
        if not isinstance(self.dependence, TwoWay):
            return super().sandwiches(sides, within=within, keep=keep)
        by_way = [replace(rows, clusters=way).sandwiches(sides, within, 0) for way in self._ways()]
        cells = rows.clusters
        if cells.count == self.nobs and not keep:
            rows = replace(rows, clusters=each_row(cells.count))
        by_side = zip(*by_way, rows.sandwiches(sides, within, keep), strict=True)
        return [(TwoWay.combined(first, second, both), kept) for (first, _), (second, _), (both, kept) in by_side]

    def squares(self, directions: Array, *, within: bool) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        view = self.blocks.centred(within=within)
        combinations = with_constant(directions, self.layout.columns, within=within)

        def of_independent_rows(span: slice) -> tuple[np.ndarray, None]:
            squares = kernels.residuals(view, span, combinations) ** 2
            return squares if view.weights is None else squares * view.weights[span], None

        if self.blocks.clusters.each_row:
            return map_in_threads(of_independent_rows, self.spans())
        spans = cluster_spans(self.blocks.clusters, 4 * len(combinations))
        squares = cluster_sums(view, self.blocks.clusters, spans, combinations=combinations, squared=True)
        means = None if within else self.blocks.means

        def of_clusters(at: int) -> tuple[np.ndarray, np.ndarray | None]:
            if means is None:
                return squares(at).T.copy(), None
            weight, mean = take(means, spans[at])
            return squares(at).T.copy(), cluster_offsets(mean, directions, self.totals.mean) * weight

        return map_in_threads(of_clusters, range(len(spans)))


def joint_sandwiches(
    samples: Sequence[RowSample], sides: Sequence[Sides], within: Sequence[tuple[bool, ...]], keep: int
) -> list[Sandwiches]:
    """Return the `sandwiches` of samples that have one `every_outcome`, as further sides of one sample's passes."""
    first = samples[0]
    columns = len(first.blocks.every_outcome.columns)

    def among_all(side: np.ndarray, sample: RowSample) -> np.ndarray:
        widened = np.zeros((columns + 1, side.shape[1]))
        widened[[*sample.blocks.chosen, columns][: len(side)]] = side
        return widened

    all_sides: Sides = []
    for sample, pairs in zip(samples, sides, strict=True):
        sample.blocks.checksums.verify()
        all_sides += [(among_all(left, sample), among_all(right, sample)) for left, right in pairs]
    together = replace(first, blocks=replace(first.blocks, chosen=range(columns)))
    sandwiches = iter(together.sandwiches(all_sides, within=sum(within, ()), keep=keep))
    return [[next(sandwiches) for _ in pairs] for pairs in sides]
