"""A table as the core sees it: its totals, and its clusters in blocks that threads work through on the host."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxiv import kernels, tuning
from jaxiv.core.clusters.dependence import INDEPENDENT, MultiWay
from jaxiv.core.clusters.layout import Layout
from jaxiv.core.clusters.moments import Clusters, Moments, Totals, cluster_products, unpack
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.numerics.namespace import Array, concatenate, take
from jaxiv.execution.merging import view_of_table
from jaxiv.execution.scale import Scale
from jaxiv.kernels import FittedEffect, RowView
from jaxiv.kernels.extension import host_backend, slices
from jaxiv.runtime import map_in_threads

_MOST_CANCELLED = 16  # a centred sum of squares may be this many times smaller than what was subtracted to get it

Sides = list[tuple[Array, Array]]
Sandwiches = list[tuple[Array, Array]]  # for each side, the covariance of its scores and those that are kept


class BlockScores(NamedTuple):
    """A number of blocks, and what yields the place of each (left, right) with its scores in one of them."""

    blocks: int
    of_block: Callable[[int], Iterator[tuple[int, np.ndarray]]]


class Rebasing(NamedTuple):
    """New coordinates for nearly collinear columns: (V - origin) @ basis."""

    basis: np.ndarray
    scale: Scale


class Unabsorbed(NamedTuple):
    """The rows of a sample before its effects were absorbed, in its coordinates."""

    values: np.ndarray
    weights: np.ndarray
    cluster: np.ndarray
    effects: Sequence[np.ndarray]
    slopes: Sequence[tuple[np.ndarray, np.ndarray]]  # codes and values


@dataclass(frozen=True, eq=False, kw_only=True)
class TableSample(ClusterSample):
    """A sample whose blocks hold whole clusters, in the order of their codes. Here they are held as their moments."""

    scale: Scale
    backend: str  # the form of the kernels that passes over its rows
    crossed: Unabsorbed | None = None  # where leaving out or reweighting a cluster moves the effects

    @property
    def moves_effects(self) -> bool:
        return self.crossed is not None

    @property
    def size(self) -> int:
        """The number of clusters, or under two-way clustering of cells."""
        return len(self.sizes)

    @property
    def numbers(self) -> int:
        """About how many numbers the blocks hold."""
        return self.size * (self.layout.columns + 1) * (self.layout.columns + 2) // 2

    @property
    def coordinates(self) -> np.ndarray:
        """The `basis`, or the identity if there is none."""
        return np.eye(self.layout.columns) if self.basis is None else self.basis

    def opened(self) -> Sequence[Clusters]:
        """Return the blocks, for one pass."""
        return self.blocks

    def spans(self) -> list[slice]:
        """Return the clusters of each block."""
        ends = np.cumsum([len(block.weight) for block in self.blocks]).tolist()
        return list(map(slice, [0, *ends], ends))

    def map(self, function: Callable[..., Any], *arrays: Any, **settings: Any) -> Iterator[Any]:
        blocks = self.opened()
        return map_in_threads(lambda at: function(blocks[at], *arrays, **settings), range(len(blocks)))

    def block_scores(self, sides: Sides, within: tuple[bool, ...]) -> BlockScores:
        def scores(at: int) -> Iterator[tuple[int, np.ndarray]]:
            for place, pair in enumerate(sides):
                yield place, cluster_products(self.blocks[at], *pair, self.totals.mean, within=within[place])

        return BlockScores(len(self.blocks), scores)

    def products(self, left: Array, right: Array, *, within: bool) -> np.ndarray:
        count, scores = self.block_scores([(left, right)], (within,))
        return concatenate(list(map_in_threads(lambda at: next(scores(at))[1], range(count))))

    def sandwiches(self, sides: Sides, *, within: tuple[bool, ...], keep: int = 0) -> Sandwiches:
        if not self.dependence.independent:
            return super().sandwiches(sides, within=within, keep=keep)
        return independent_sandwiches(partial(self.block_scores, within=within), sides, self.size, keep)

    def squares_by_way(self, directions: np.ndarray) -> list[np.ndarray]:
        """Return the directions' weighted sums of squares in the clusters of each way, a row for each."""
        assert isinstance(self.dependence, MultiWay)
        squares = np.hstack([by_cell for by_cell, _ in self.squares(directions, within=False)])
        return [self.dependence.sums(squares.T, way) for way in range(len(self.dependence.groupings))]

    def cluster_means(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each cluster's weight and mean."""
        return self.each(lambda block: (block.weight, block.mean))

    def moments(self) -> Moments:
        """Return every cluster's moments, which are clusters x columns^2 / 2 numbers."""
        return self.each(lambda block: block.as_moments())


def _without_last_zeros(left: np.ndarray, keep: int) -> np.ndarray:
    """Terms that a procedure lacks, such as the intercept under fixed effects, need no scores."""
    used = np.flatnonzero(left.any(axis=0))
    return left[:, : max(used[-1] + 1 if len(used) else 1, keep)]


def independent_sandwiches(
    block_scores: Callable[[Sides], BlockScores], sides: Sides, clusters: int, keep: int
) -> Sandwiches:
    """Sum the meat of independent clusters block by block. Only the scores that are kept leave their block."""
    count, scores = block_scores([(_without_last_zeros(left, keep), right) for left, right in sides])

    def summed(at: int) -> list[tuple[int, np.ndarray, np.ndarray]]:
        flattened = ((place, part.reshape(len(part), -1)) for place, part in scores(at))
        return [(place, INDEPENDENT.meat(part), part[:, :keep].copy()) for place, part in flattened]

    sizes = [left.shape[1] * right.shape[1] for left, right in sides]
    sandwiches = [(np.zeros((size, size)), np.empty((clusters, min(keep, size)))) for size in sizes]
    start = 0
    for block in map_in_threads(summed, range(count)):
        for place, meat, leading in block:
            covariance, kept = sandwiches[place]
            covariance[: len(meat), : len(meat)] += meat
            kept[start : start + len(leading)] = leading
        start += len(leading)
    return sandwiches


def centred_products(view: RowView) -> tuple[np.float64, np.ndarray, np.ndarray]:
    """Return the rows' total weight, their mean, and their cross-products about it.

    One pass is enough where the view's origin lies amid the rows. Otherwise a second is taken about the mean.
    """
    mean = np.zeros(len(view.columns))
    for _ in range(2):
        products = kernels.cross_products(view)
        weight = products[-1, -1]
        sums = products[-1, :-1]
        mean = mean + sums / weight
        shift = np.outer(sums, sums / weight)
        centred = products[:-1, :-1] - shift
        if not (shift.diagonal() > _MOST_CANCELLED * centred.diagonal()).any():
            break
        view = view._replace(centre=FittedEffect(None, mean[None, :]))
    return weight, mean, centred


def totals_of(weight: np.ndarray, mean: np.ndarray, within: np.ndarray) -> Totals:
    """Return the totals of clusters with these weights and means, given the sum of their within products."""
    total, overall, between = centred_products(view_of_table(mean, weight, host_backend()))
    return Totals(total, overall, between + within, within)


def sample_fields(
    totals: Totals, sizes: np.ndarray, layout: Layout, scale: Scale, rebasing: Rebasing | None
) -> dict[str, Any]:
    """Return the fields of a `TableSample` that do not depend on how its clusters are held."""
    basis, scale = (None, scale) if rebasing is None else rebasing
    return {
        "layout": layout,
        "totals": totals,
        "origin": scale.origin,
        "rounding_ss": scale.rounding_ss(totals),
        "nclusters": len(sizes),
        "basis": basis,
        "sizes": sizes,
        "scale": scale,
    }


def from_moments(
    moments: Moments, sizes: np.ndarray, layout: Layout, scale: Scale, rebasing: Rebasing | None, *, backend: str
) -> TableSample:
    """Return the sample of clusters whose moments are known."""
    step = max(tuning.BLOCK_NUMBERS // moments.within.shape[1], 16)
    blocks = tuple(take(moments, clusters) for clusters in slices(len(sizes), step))
    within = unpack(sum(block.within.sum(axis=0) for block in blocks), layout.columns)
    fields = sample_fields(totals_of(moments.weight, moments.mean, within), sizes, layout, scale, rebasing)
    return TableSample(**fields, nobs=int(sizes.sum()), blocks=blocks, backend=backend)
