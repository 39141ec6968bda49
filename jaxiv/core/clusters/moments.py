"""The forms in which clusters are held, and the two sums over them: over all clusters, and within each.

A cluster's moments are its weight, its mean of V = (Y, D, Z, X) and its within cross-product of V. Clusters may also
be held as their rows, and independent rows are each a cluster.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxiv import tuning
from jaxiv.core.numerics.algebra import cross, outer, safe_reciprocal
from jaxiv.core.numerics.namespace import (
    Array,
    Float,
    Int,
    dot,
    in_blocks,
    namespace,
    scan,
    segment_products,
    segment_sum,
    stop_gradient,
)

_MANY_MATRICES = 200  # from which NumPy gains more by running along a batch than by BLAS
_WIDE = 32  # columns
_ROW_TILE = 1024  # rows


@functools.lru_cache(maxsize=64)
def triangle(columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the column of each entry of an upper triangle, row by row.

    They are 32-bit, since JAX remembers how it converted an array, whether or not float64 is still on.
    """
    first, second = np.triu_indices(columns)
    return first.astype(np.int32), second.astype(np.int32)


def pair_products(values: Float[Array, "*batch columns"]) -> Float[Array, "*batch pairs"]:
    """Return the upper triangle of each outer product v v'."""
    first, second = triangle(values.shape[-1])
    return values[..., first] * values[..., second]


def unpack(pairs: Float[Array, "*batch pairs"], columns: int) -> Float[Array, "*batch columns columns"]:
    """Return the symmetric matrices with these upper triangles."""
    first, second = triangle(columns)
    position = np.empty((columns, columns), np.int32)
    position[first, second] = position[second, first] = np.arange(len(first))
    if namespace(pairs) is np and len(pairs) < _MANY_MATRICES:
        return pairs.take(position, axis=-1)  # indexing would put the batch last in memory, where BLAS cannot read it
    return pairs[..., position]


def _largest(side: Float[Array, "columns a"]) -> Float[Array, " a"]:
    largest = abs(side).max(axis=0)
    return namespace(side).where(largest > 0, largest, 1)


class Moments(NamedTuple):
    """Clusters held as their moments. Padding has weight zero."""

    weight: Float[Array, " clusters"]
    mean: Float[Array, "clusters columns"]
    within: Float[Array, "clusters pairs"]  # the upper triangle, row by row

    def within_products(
        self, left: Float[Array, "columns a"], right: Float[Array, "columns b"]
    ) -> Float[Array, "clusters a b"]:
        columns = len(left)
        shape = (len(self.within), left.shape[1], right.shape[1])
        # The form below has every pair of columns for each entry, which in a wide model can outgrow the matrices.
        entries = shape[1] * shape[2]
        if entries > 8 * columns or (columns > _WIDE and entries > 2 * len(self.within)):
            return dot(left.T[None], dot(unpack(self.within, columns), right[None]))
        first, second = triangle(columns)
        # Each side holds the inverse of the columns' units, and their product could leave the dtype's range.
        left_size = stop_gradient(_largest(left))
        right_size = stop_gradient(_largest(right))
        left = left / left_size[None, :]
        right = right / right_size[None, :]
        mirrored = left[second, :, None] * right[first, None, :]
        form = left[first, :, None] * right[second, None, :]
        form = form + namespace(form).where((first != second)[:, None, None], mirrored, 0)
        products = dot(self.within, form.reshape(len(first), entries)).reshape(shape)
        products *= left_size[None, :, None]
        products *= right_size[None, None, :]
        return products

    def within_total(self, counts: Float[Array, " clusters"] | None) -> Float[Array, "columns columns"]:
        counts = namespace(self.weight).ones_like(self.weight) if counts is None else counts
        return unpack(dot(counts, self.within), self.mean.shape[1])

    def as_moments(self) -> "Moments":
        return self


class Totals(NamedTuple):
    """All that the estimates depend on. Leading axes are resamples."""

    weight: Float[Array, "*batch"]
    mean: Float[Array, "*batch columns"]
    pooled: Float[Array, "*batch columns columns"]  # cross-products about the overall mean
    within: Float[Array, "*batch columns columns"]  # cross-products about the cluster means


class Rows(NamedTuple):
    """Clusters held as their rows, in any order. Padding has weight zero and any valid code."""

    weight: Float[Array, " clusters"]
    mean: Float[Array, "clusters columns"]
    deviations: Float[Array, "rows columns"]  # from the cluster's mean
    row_weight: Float[Array, " rows"]
    cluster: Int[Array, " rows"]
    accumulators: Any = None  # the `segments.Accumulators` that keep long float32 sums accurate

    def _sums(self, left: Array, right: Array) -> Array:
        weighted = right * self.row_weight[:, None]
        if self.accumulators is not None:
            return self.accumulators.sum_products(left, weighted)
        return segment_products(left, weighted, self.cluster, len(self.weight))

    def within_products(
        self, left: Float[Array, "columns a"], right: Float[Array, "columns b"]
    ) -> Float[Array, "clusters a b"]:
        variables = dot(self.deviations, right)
        if 2 * left.shape[1] <= len(left):  # sum whichever is cheaper: the combinations, or the columns
            return self._sums(dot(self.deviations, left), variables)
        sums = self._sums(self.deviations, variables).mT
        return dot(sums.reshape(-1, len(left)), left).reshape(*sums.shape[:2], left.shape[1]).mT

    def within_total(self, counts: Float[Array, " clusters"] | None) -> Float[Array, "columns columns"]:
        xp = namespace(*self)
        weights = self.row_weight if counts is None else self.row_weight * counts[self.cluster]

        def add(total: Array, part: tuple[Array, ...]) -> Array:
            deviations, row_weights = part
            return total + cross(deviations * row_weights[:, None], deviations)

        columns = self.mean.shape[1]
        start = xp.zeros((columns, columns), self.mean.dtype)
        whole = (self.deviations, weights)
        if xp is np or self.deviations.size <= tuning.UNTILED_VALUES:
            return add(start, whole)
        return scan(add, start, tuple(in_blocks(array, _ROW_TILE) for array in whole))

    def as_moments(self) -> Moments:
        products = self._sums(self.deviations, self.deviations)
        return Moments(self.weight, self.mean, products[:, *triangle(self.mean.shape[1])])


class IndependentRows(NamedTuple):
    """Independent rows. Each is a cluster with nothing inside it, so no matrix is held for any."""

    weight: Float[Array, " clusters"]
    columns: Float[Array, "columns clusters"]
    leverage: Float[Array, " clusters"] | None = None  # of effects that were absorbed, if a method asked for it

    @property
    def mean(self) -> Float[Array, "clusters columns"]:
        return self.columns.T

    def within_products(self, left: Array, right: Array) -> None:
        return None

    def within_total(self, counts: Array) -> Float[Array, "columns columns"]:
        size = len(self.columns)
        return namespace(self.columns).zeros((size, size), self.columns.dtype)

    def as_moments(self) -> Moments:
        shape = len(self.weight), len(triangle(len(self.columns))[0])
        return Moments(self.weight, self.mean, namespace(self.columns).zeros(shape, self.columns.dtype))


Clusters = Moments | Rows | IndependentRows


def _scatter(points: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return the total weight, the mean and the centred cross-product of weighted points."""
    weight = weights.sum()
    mean = cross(weights[:, None], points)[0] * safe_reciprocal(weight)
    centred = points - mean[None, :]
    return weight, mean, cross(centred * weights[:, None], centred)


def sum_clusters(clusters: Clusters, counts: Float[Array, " clusters"] | None = None) -> Totals:
    """Return the totals over all clusters, each counted `counts` times."""
    weight, mean, between = _scatter(clusters.mean, clusters.weight if counts is None else clusters.weight * counts)
    within = clusters.within_total(counts)
    return Totals(weight, mean, between + within, within)


def affine(values: Float[Array, "rows columns"], combinations: Float[Array, "_ a"]) -> Float[Array, "rows a"]:
    """Return values @ combinations. A further last row of `combinations` is a constant."""
    columns = values.shape[1]
    linear = dot(values, combinations[:columns])
    return linear if len(combinations) == columns else linear + combinations[columns:]


def cluster_products(
    clusters: Clusters,
    left: Float[Array, "_ a"],
    right: Float[Array, "_ b"],
    centre: Float[Array, " columns"],
    *,
    within: bool,
) -> Float[Array, "clusters a b"]:
    """Return each cluster's sum over its rows of w * outer(v @ left, v @ right).

    v is the row less its cluster's mean if `within`. Otherwise it is the row less `centre`, and either side may have
    a further row for a constant. With a fit's influence and residual these are the paper's scores v_g (Definition 1).
    """
    inner = clusters.within_products(left[: len(centre)], right[: len(centre)])
    if within and inner is not None:
        return inner
    offset = clusters.mean - centre[None, :]
    between = outer(affine(offset, left), affine(offset, right) * clusters.weight[:, None])
    if inner is not None:
        between += inner
    return between


def cluster_offsets(
    mean: Float[Array, "clusters columns"], directions: Float[Array, "_ count"], centre: Float[Array, " columns"]
) -> Float[Array, "count clusters"]:
    """Return the directions at each cluster's mean. The clusters come last, where they are reduced fastest."""
    linear = dot(directions[: len(centre)].T, mean.T - centre[:, None])
    return linear if len(directions) == len(centre) else linear + directions[-1][:, None]


def cluster_squares(
    block: Clusters, directions: Float[Array, "_ count"], centre: Float[Array, " columns"], *, within: bool
) -> tuple[Float[Array, "count clusters"], Float[Array, "count clusters"] | None]:
    """Return each cluster's weighted sum of the directions' squares, and of the directions themselves.

    The first is the diagonal of `cluster_products`: c'H_g c, for a direction U c. The second is None where no cluster
    effect could act through it: within clusters, and for independent rows.
    """
    linear = directions[: len(centre)]
    inner = None
    if isinstance(block, Rows):
        squares = dot(block.deviations, linear) ** 2 * block.row_weight[:, None]
        inner = segment_sum(squares, block.cluster, len(block.weight)).T
    elif isinstance(block, Moments):
        first, second = triangle(len(centre))
        occurrences = np.where(first == second, 1, 2).astype(linear.dtype)
        inner = dot(block.within, linear[first] * linear[second] * occurrences[:, None]).T
    if within and inner is not None:
        return inner, None
    offsets = cluster_offsets(block.mean, directions, centre)
    sums = offsets * block.weight[None, :]
    return (offsets * sums, None) if inner is None else (inner + offsets * sums, sums)
