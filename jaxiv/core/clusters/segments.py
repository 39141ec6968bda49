"""Sums over the rows of each cluster, accurate in float32 however large a cluster is."""

import math
from typing import NamedTuple

import numpy as np

from jaxiv.core.clusters.moments import Rows
from jaxiv.core.numerics.algebra import as_float, cross, safe_reciprocal
from jaxiv.core.numerics.namespace import (
    Array,
    Bool,
    Float,
    Int,
    Shaped,
    namespace,
    optimization_barrier,
    rows_at,
    segment_min,
    segment_products,
    segment_sum,
    stop_gradient,
)

_ACCUMULATOR_ROWS = 256  # rows that a float32 accumulator may always take
_ONE_ACCUMULATOR = 4096  # rows of a sample, up to which no cluster is long enough to need several
_WIDE = 12  # columns, past which XLA copies rows faster than it looks up each value
_GOLDEN = np.uint32(2654435761)  # 2^32 / the golden ratio: its multiples fall evenly, whatever the order of the rows


class Accumulators(NamedTuple):
    """A segment sum adds terms one after another, so in float32 a large cluster is given several."""

    of_row: Int[Array, " rows"]
    owner: Int[Array, " accumulators"] | None  # the cluster of each; None if they are the clusters
    clusters: Int[Array, " clusters"]

    @property
    def size(self) -> int:
        return len(self.clusters if self.owner is None else self.owner)

    def merge(self, per_accumulator: Array) -> Array:
        return per_accumulator if self.owner is None else segment_sum(per_accumulator, self.owner, len(self.clusters))

    def sum(self, per_row: Shaped[Array, "rows ..."]) -> Shaped[Array, "clusters ..."]:
        return self.merge(segment_sum(per_row, self.of_row, self.size))

    def spread(self, per_cluster: Shaped[Array, "clusters ..."]) -> Shaped[Array, "rows ..."]:
        """Return each row's entry. It goes by way of the accumulators, since its reverse derivative is a sum."""
        spread = rows_at(per_cluster if self.owner is None else rows_at(per_cluster, self.owner), self.of_row)
        return optimization_barrier(spread) if math.prod(spread.shape[1:]) > _WIDE else spread

    def sum_products(self, left: Float[Array, "rows a"], right: Float[Array, "rows b"]) -> Float[Array, "clusters a b"]:
        """Return each cluster's left' right, without holding the products of all rows at once."""
        return self.merge(segment_products(left, right, self.of_row, self.size))


def count_rows(cluster: Int[Array, " rows"], num_clusters: int) -> Int[Array, " clusters"]:
    return segment_sum(namespace(cluster).ones_like(cluster), cluster, num_clusters)


def _accumulators(cluster: Int[Array, " rows"], num_clusters: int, dtype: np.dtype) -> Accumulators:
    """With about sqrt(rows) rows to an accumulator, neither the sum in one nor that over a cluster's is long."""
    xp = namespace(cluster)
    rows = len(cluster)
    clusters = xp.arange(num_clusters, dtype=np.int32)
    if dtype == np.float64 or rows <= _ONE_ACCUMULATOR:
        return Accumulators(cluster, None, clusters)
    length = max(_ACCUMULATOR_ROWS, math.isqrt(rows))
    counts = 1 + count_rows(cluster, num_clusters).astype(np.uint32) // length
    ends = xp.cumsum(counts, dtype=np.uint32)
    scrambled = (xp.arange(rows, dtype=np.uint32) * _GOLDEN) >> 16
    of_row = (rows_at(ends, cluster) - 1 - (scrambled * rows_at(counts, cluster) >> 16)).astype(np.int32)
    owner = segment_min(cluster, of_row, num_clusters + rows // length, initial=num_clusters - 1)
    return Accumulators(of_row, owner, clusters)


class Segments(NamedTuple):
    """Weighted rows and their clusters, ready for any number of columns."""

    row_weight: Float[Array, " rows"]
    weight: Float[Array, " clusters"]
    anchor: Int[Array, " clusters"]  # a row of positive weight, where the cluster has one
    accumulators: Accumulators
    occupied: Bool[Array, " rows"] | None  # the row's cluster has weight; None where every row has weight 1
    unit: Array = 1.0  # the caller's weights are these times it

    @property
    def is_weighted(self) -> bool:
        return self.occupied is not None

    @property
    def total(self) -> Float[Array, ""]:
        return self.weight.sum() if self.is_weighted else as_float(len(self.row_weight), self.weight)

    def sum(self, values: Float[Array, "rows columns"]) -> Float[Array, " columns"]:
        """Return the weighted sum over all the rows."""
        return cross(self.row_weight[:, None], values)[0] if self.is_weighted else values.sum(axis=0)

    def mean(self, values: Float[Array, "rows columns"]) -> Float[Array, " columns"]:
        return self.sum(values) * safe_reciprocal(self.total)

    def cluster_means(self, values: Float[Array, "rows columns"]) -> Float[Array, "clusters columns"]:
        """Return the weighted means, summed as differences from one row of each cluster.

        So an offset costs no digits, and a column that is constant in a cluster deviates by exactly zero.
        """
        anchor = rows_at(stop_gradient(values), self.anchor)
        sums = self.accumulators.sum((values - self.accumulators.spread(anchor)) * self.row_weight[:, None])
        unit = stop_gradient(safe_reciprocal(self.weight))
        if not self.is_weighted:
            return anchor + sums * unit[:, None]
        # Dividing by a number near 1 keeps 1 / weight^2, which may overflow, out of the derivative.
        return anchor + sums * unit[:, None] * safe_reciprocal(self.weight * unit)[:, None]

    def deviations(
        self, values: Float[Array, "rows columns"], mean: Float[Array, "clusters columns"] | None = None
    ) -> Float[Array, "rows columns"]:
        """Return each row less its cluster's mean: zero in a weightless cluster, where it would be alone."""
        if mean is None:
            mean = self.cluster_means(values)
        deviations = values - self.accumulators.spread(mean)
        return deviations if self.occupied is None else namespace(values).where(self.occupied[:, None], deviations, 0)


def group(weights: Float[Array, " rows"], cluster: Int[Array, " rows"], num_clusters: int) -> Segments:
    xp = namespace(weights, cluster)
    last = len(cluster) - 1
    rows = xp.where(weights > 0, xp.arange(last + 1, dtype=np.int32), np.int32(last))
    accumulators = _accumulators(xp.asarray(cluster), num_clusters, weights.dtype)
    anchor = segment_min(rows, cluster, num_clusters, initial=last)
    weight = accumulators.sum(weights)
    return Segments(weights, weight, anchor, accumulators, rows_at(weight > 0, cluster))


def group_unweighted(cluster: Int[Array, " rows"], num_clusters: int, dtype: np.dtype) -> Segments:
    """Group rows of weight 1. A compiler sees that they are, and drops every product with them."""
    xp = namespace(cluster)
    rows = len(cluster)
    anchor = segment_min(xp.arange(rows, dtype=np.int32), cluster, num_clusters, initial=rows - 1)
    weight = count_rows(cluster, num_clusters).astype(dtype)
    return Segments(xp.ones_like(cluster, dtype), weight, anchor, _accumulators(cluster, num_clusters, dtype), None)


def group_rows(values: Float[Array, "rows columns"], segments: Segments, cluster: Int[Array, " rows"]) -> Rows:
    mean = segments.cluster_means(values)
    accumulators = None if segments.accumulators.owner is None else segments.accumulators
    return Rows(segments.weight, mean, segments.deviations(values, mean), segments.row_weight, cluster, accumulators)
