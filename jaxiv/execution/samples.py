"""A table as the core sees it: its totals, and its clusters in blocks that threads work through on the host."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxiv import kernels, tuning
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

    def block_scores(self, sides: Sides, within: tuple[bool, ...]) -> tuple[int, Callable[[int], list[np.ndarray]]]:
        """Return a number of blocks, and what gives the scores of each for every (left, right)."""

        def scores(at: int) -> list[np.ndarray]:
            pairs = zip(sides, within, strict=True)
            return [cluster_products(self.blocks[at], *pair, self.totals.mean, within=own) for pair, own in pairs]

        return len(self.blocks), scores

    def products(self, left: Array, right: Array, *, within: bool) -> np.ndarray:
        count, scores = self.block_scores([(left, right)], (within,))
        return concatenate([part for (part,) in map_in_threads(scores, range(count))])

    def sandwiches(self, sides: Sides, *, within: tuple[bool, ...], keep: int = 0) -> list[tuple[Array, Array]]:
        """One pass serves all the sides, and only the scores that are kept leave their block."""
        if not self.dependence.independent:
            return super().sandwiches(sides, within=within, keep=keep)
        count, scores = self.block_scores(sides, within)

        def summed(at: int) -> list[tuple[np.ndarray, np.ndarray]]:
            flat = [part.reshape(len(part), -1) for part in scores(at)]
            return [(self.covariance_of(part), part[:, :keep].copy()) for part in flat]

        by_side = zip(*map_in_threads(summed, range(count)), strict=True)
        return [(sum(meat for meat, _ in parts), concatenate([kept for _, kept in parts])) for parts in by_side]

    def cluster_means(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each cluster's weight and mean."""
        return self.each(lambda block: (block.weight, block.mean))

    def moments(self) -> Moments:
        """Return every cluster's moments, which are clusters x columns^2 / 2 numbers."""
        return self.each(lambda block: block.as_moments())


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
