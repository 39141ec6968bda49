"""A sample that holds no copy of its rows, and reads the model's columns again for each pass."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxiv import kernels, tuning
from jaxiv.core.clusters.moments import Clusters, IndependentRows, Moments, Rows, cluster_offsets
from jaxiv.core.numerics.namespace import Array, dot, take
from jaxiv.execution.checksums import Checksums
from jaxiv.execution.merging import moments_in
from jaxiv.execution.partition import Partition
from jaxiv.execution.samples import Sides, TableSample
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


def _with_constant(combinations: np.ndarray, columns: int, *, within: bool) -> np.ndarray:
    """Return combinations of the columns and the constant, which has no part in deviations from a cluster's mean."""
    padded = np.zeros((columns + 1, combinations.shape[1]))
    used = columns if within else len(combinations)
    padded[:used] = combinations[:used]
    return padded


@dataclass(frozen=True, eq=False)
class ClusteredRows(Sequence[Clusters]):
    """The rows of several outcomes' shared columns and of one outcome, with their clusters' weights and means."""

    every_outcome: RowView  # its centre is the clusters' means, if the totals needed them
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

    def _centred(self, *, within: bool) -> RowView:
        if within and not self.blocks.clusters.each_row:
            return self.blocks.deviations()
        return self.blocks.view()._replace(centre=FittedEffect(None, self.totals.mean[None, :]))

    def _independent_scores(self, sides: Sides) -> tuple[int, Callable[[int], list[np.ndarray]]]:
        view = self._centred(within=False)
        matrices = [_with_constant(side, self.layout.columns, within=False) for pair in sides for side in pair]
        combinations = np.hstack(matrices)
        edges = np.cumsum([matrix.shape[1] for matrix in matrices[:-1]])
        spans = self.spans()

        def scores(at: int) -> list[np.ndarray]:
            combined = np.split(kernels.residuals(view, spans[at], combinations), edges)
            found = []
            for left, right in zip(combined[::2], combined[1::2], strict=True):
                weighted = right if view.weights is None else right * view.weights[spans[at]]
                found.append((left[:, None] * weighted).transpose(2, 0, 1))
            return found

        return len(spans), scores

    def _cluster_sums(self, view: RowView, spans: list[slice], **terms: Any) -> Callable[[int], np.ndarray]:
        """Return what gives `kernels.level_sums` for the clusters of each span.

        Where rows are sorted by cluster, C sums a span when it is asked for, into a table that never leaves the cache.
        """
        clusters = self.blocks.clusters
        codes = clusters.codes
        assert codes is not None
        if len(spans) == 1 or view.backend != "c" or not clusters.is_sorted:
            table = kernels.level_sums(view, codes, self.size, **terms)
            return lambda at: table[spans[at]]
        edges = np.searchsorted(codes, np.array([span.start for span in spans] + [self.size], codes.dtype)).tolist()

        def of_span(at: int) -> np.ndarray:
            rows = slice(edges[at], edges[at + 1])
            span = spans[at]
            return kernels.level_sums(view.of_rows(rows), codes[rows] - span.start, span.stop - span.start, **terms)

        return of_span

    def _score_spans(self) -> list[slice]:
        return slices(self.size, max(tuning.BLOCK_NUMBERS // (4 * (self.layout.columns + 1)), 256))

    def block_scores(self, sides: Sides, within: tuple[bool, ...]) -> tuple[int, Callable[[int], list[np.ndarray]]]:
        """A kernel sums each cluster's rows times their `right` combinations, and `left` is applied to those sums."""
        if self.blocks.clusters.each_row:
            return self._independent_scores(sides)
        columns = self.layout.columns
        spans = self._score_spans()
        passes = []  # one for the sides within clusters, and one for the others
        for kind in set(within):
            members = [at for at, own in enumerate(within) if own == kind]
            lefts = [_with_constant(sides[at][0], columns, within=kind) for at in members]
            rights = [_with_constant(sides[at][1], columns, within=kind) for at in members]
            sums = self._cluster_sums(self._centred(within=kind), spans, combinations=np.hstack(rights))
            passes.append((members, lefts, np.cumsum([right.shape[1] for right in rights[:-1]], dtype=int), sums))

        def scores(at: int) -> list[np.ndarray]:
            by_side = {}
            for members, lefts, edges, sums in passes:
                for side, left, by_right in zip(members, lefts, np.split(sums(at).swapaxes(0, 1), edges), strict=True):
                    products = [dot(by_cluster, left).T for by_cluster in by_right]
                    by_side[side] = (products[0][None] if len(products) == 1 else np.array(products)).T
            return [by_side[side] for side in range(len(sides))]

        return len(spans), scores

    def squares(self, directions: Array, *, within: bool) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        view = self._centred(within=within)
        combinations = _with_constant(directions, self.layout.columns, within=within)

        def of_independent_rows(span: slice) -> tuple[np.ndarray, None]:
            squares = kernels.residuals(view, span, combinations) ** 2
            return squares if view.weights is None else squares * view.weights[span], None

        if self.blocks.clusters.each_row:
            return map_in_threads(of_independent_rows, self.spans())
        spans = self._score_spans()
        squares = self._cluster_sums(view, spans, combinations=combinations, squared=True)
        means = None if within else self.blocks.means

        def of_clusters(at: int) -> tuple[np.ndarray, np.ndarray | None]:
            if means is None:
                return squares(at).T.copy(), None
            weight, mean = take(means, spans[at])
            return squares(at).T.copy(), cluster_offsets(mean, directions, self.totals.mean) * weight

        return map_in_threads(of_clusters, range(len(spans)))
