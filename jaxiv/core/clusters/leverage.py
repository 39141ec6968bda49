"""Each cluster's leverage H_g = U_g'U_g on an orthonormal basis U, and powers of I - H_g.

The H_g sum to the identity, so few can be large. Those few are decomposed, and a power series serves the rest.
Vectors have the shape (clusters, size, count); a leading axis of one gives every cluster the same vectors.

    leverage = leverage_of(block, basis, centre, within=within)
    leverage.times(vectors)                    # H_g v
    leverage.function(INVERSE_ROOT)(vectors)   # (I - H_g)^-1/2 v; keep the callable to use it on more vectors
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxiv.core.clusters.moments import Clusters, IndependentRows, Rows, affine, cluster_products
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.numerics.algebra import diagonal, safe_reciprocal, safe_sqrt
from jaxiv.core.numerics.namespace import (
    Array,
    Float,
    Int,
    cond,
    dot,
    namespace,
    scan,
    segment_products,
    segment_sum,
    set_at,
)

Operator = Callable[[Array], Array]

_HEAVY = 16  # a cluster is decomposed if its trace is over 1 / _HEAVY, as at most _HEAVY x size can be
_NARROW = 12  # columns of U, up to which compiled elementwise products beat batched ones
_SMALL = 1 << 16  # numbers: too few for the form that they are held in to matter


def least_gap(dtype: Any) -> float:
    """An eigenvalue of I - H_g under this is zero: the cluster alone determines that direction."""
    return 1e-10 if np.dtype(dtype).itemsize == 8 else 1e-5


class Power(NamedTuple):
    """The function (1 - x)^-exponent, taken as 0 at x = 1; or with `excess`, that less one, over x."""

    exponent: float  # 1 or 1/2
    excess: bool = False

    def __call__(self, values: Array) -> Array:
        xp = namespace(values)
        kept = 1 - values > least_gap(values.dtype)
        gap = xp.where(kept, 1 - values, 1)
        power = gap**-self.exponent
        if not self.excess:
            return xp.where(kept, power, 0)
        # Written without the difference, which would cancel at small x.
        excess = power if self.exponent == 1 else power / (1 + xp.sqrt(gap))
        return xp.where(kept, excess, -1)

    def chord(self, values: Array) -> Array:
        """Return (f(x) - f(0)) / x, in a form that does not cancel at small x."""
        if not self.excess:
            return self._replace(excess=True)(values)
        xp = namespace(values)
        kept = 1 - values > least_gap(values.dtype)
        root = xp.sqrt(xp.where(kept, 1 - values, 1))
        chord = root**-2 if self.exponent == 1 else (2 + root) / (2 * root * (1 + root) ** 2)
        return xp.where(kept, chord, -1 - self.exponent)

    def series(self, terms: int) -> list[float]:
        """Return the leading coefficients of the power series."""
        ratios = [(self.exponent + order) / (order + 1) for order in range(terms)]
        first = 1 if self.excess else 0
        return [math.prod(ratios[:order]) for order in range(first, first + terms)]


INVERSE = Power(1)
INVERSE_ROOT = Power(0.5)


def _product(left: Array, right: Array) -> Array:
    if namespace(left, right) is np or left.shape[2] > _NARROW:
        return dot(left, right)
    total = left[:, :, :1] * right[:, :1]
    for at in range(1, left.shape[2]):
        total += left[:, :, at, None] * right[:, None, at]
    return total


def _low_rank(directions: Array, scales: Array, power: Power) -> Operator:
    """Return the operator f(0) I + directions diag(scales) directions'."""
    (start,) = power.series(1)
    return lambda vectors: start * vectors + _product(directions, scales[:, :, None] * _product(directions.mT, vectors))


def _differentiable_power(matrices: Array, power: Power) -> Array:
    """Build the power from inverse roots, with the directions that it drops set apart."""
    from jaxiv.core.numerics.spectral import identity_like, inverse_root, projector, spectrum_of

    spectrum = spectrum_of(matrices)
    is_dropped = 1 - spectrum.values <= least_gap(matrices.dtype)
    gaps = namespace(matrices).where(is_dropped, 1, 1 - spectrum.values)
    identity = identity_like(matrices)
    dropped = projector(matrices, spectrum, is_dropped)
    root = inverse_root(identity - dot(identity - dropped, matrices), spectrum.with_values(gaps))
    if power.exponent == 1:
        return dot(root, root) - (2 if power.excess else 1) * dropped
    if not power.excess:
        return root - dropped
    factor = dot(root, inverse_root(identity + root, spectrum.with_values(1 + gaps**-0.5)))
    return dot(factor, factor) - 1.5 * dropped  # the product is 1/2 in those directions


def _decomposed(matrices: Array, power: Power) -> Operator:
    if namespace(matrices) is np:
        values, vectors = np.linalg.eigh(matrices)
        powered = (vectors * power(values)[:, None, :]) @ vectors.mT
    else:
        powered = _differentiable_power(matrices, power)
    return lambda vectors: _product(powered, vectors)


class Leverage:
    """The H_g of a block of clusters, in whichever form is smallest."""

    trace: Float[Array, " clusters"]
    size: int

    def times(self, vectors: Float[Array, "#clusters size count"]) -> Float[Array, "clusters size count"]:
        raise NotImplementedError

    def _exact(self, chosen: Int[Array, " some"], power: Power) -> Operator:
        """Return the operator of the chosen clusters alone, from their eigenvalues."""
        raise NotImplementedError

    def _series(self, vectors: Array, power: Power, largest: Array) -> Array:
        """Sum as many terms as a trace of `largest` needs. The result is finite for every cluster."""
        xp = namespace(self.trace, vectors)
        dtype = self.trace.dtype
        precision = float(np.finfo(dtype).eps) * 16
        first, second, *rest = power.series(math.ceil(-math.log(precision, _HEAVY)))
        bounds = [precision ** (1 / order) for order in range(2, 2 + len(rest))]

        def step(state: tuple[Array, Array], item: Array) -> tuple[Array, Array]:
            total, last_term = state
            coefficient, bound = item

            def further() -> tuple[Array, Array]:
                term = self.times(last_term)
                return total + coefficient * term, term

            return cond(largest > bound, further, lambda: state)

        term = self.times(vectors)
        return scan(step, (first * vectors + second * term, term), xp.asarray([rest, bounds], dtype).T)[0]

    def function(self, power: Power) -> Operator:
        """Return the operator that multiplies each cluster's vectors by this function of its H_g."""
        xp = namespace(self.trace)
        count = len(self.trace)
        heavy = self.trace > 1 / _HEAVY
        if count <= _HEAVY * (2 if xp is np else self.size):
            return self._exact(xp.arange(count, dtype=np.int32), power)
        largest = xp.where(heavy, 0, self.trace).max()
        if xp is np:
            chosen = np.flatnonzero(heavy)
        else:  # an index past the end reads zeros and writes nothing
            (chosen,) = xp.nonzero(heavy, size=_HEAVY * self.size, fill_value=count)
        if not len(chosen):
            return lambda vectors: self._series(vectors, power, largest)
        exact = self._exact(chosen, power)
        return lambda vectors: set_at(
            self._series(vectors, power, largest), chosen, exact(_of_clusters(vectors, chosen))
        )


def _of_clusters(vectors: Array, chosen: Array) -> Array:
    if len(vectors) == 1:
        return vectors
    xp = namespace(vectors, chosen)
    return vectors[chosen] if xp is np else xp.asarray(vectors).at[chosen].get(mode="fill", fill_value=0)


class _Matrices(Leverage):
    def __init__(self, matrices: Float[Array, "clusters size size"]) -> None:
        self.matrices = matrices
        self.trace = diagonal(matrices).sum(axis=1)
        self.size = matrices.shape[1]

    def times(self, vectors: Array) -> Array:
        return _product(self.matrices, vectors)

    def _exact(self, chosen: Array, power: Power) -> Operator:
        return _decomposed(_of_clusters(self.matrices, chosen), power)


class _Single(Leverage):
    """Clusters of one row, held apart from its weight: a square root would have no derivative at a weight of zero."""

    def __init__(self, rows: Float[Array, "clusters size"], weight: Float[Array, " clusters"]) -> None:
        self.rows = rows[:, :, None]
        self.weight = weight[:, None]
        self.trace = (rows**2).sum(axis=1) * weight
        self.size = rows.shape[1]

    def times(self, vectors: Array) -> Array:
        return _product(self.rows, self.weight[:, :, None] * _product(self.rows.mT, vectors))

    def function(self, power: Power) -> Operator:
        return _low_rank(self.rows, self.weight * power.chord(self.trace[:, None]), power)


class _Short(Leverage):
    """Clusters with fewer rows than U has columns, held as those rows. This needs NumPy."""

    def __init__(self, rows: Float[Array, "clusters rows size"]) -> None:
        self.rows = rows
        self.trace = (rows**2).sum(axis=(1, 2))
        self.size = rows.shape[2]

    def times(self, vectors: Array) -> Array:
        return _product(self.rows.mT, _product(self.rows, vectors))

    def _exact(self, chosen: Array, power: Power) -> Operator:
        rows = self.rows[chosen]
        values, vectors = np.linalg.eigh(rows @ rows.mT)
        return _low_rank(rows.mT @ vectors, power.chord(values), power)


class _BySize(Leverage):
    """Clusters in groups, each held in its own form. The groups depend on the data, so this needs NumPy."""

    def __init__(self, groups: list[tuple[np.ndarray, Leverage]]) -> None:
        self.members, self.parts = zip(*groups, strict=True)
        self.size = self.parts[0].size
        self.trace = np.empty(sum(map(len, self.members)))
        for members, part in groups:
            self.trace[members] = part.trace

    def _apply(self, operators: list[Operator], vectors: np.ndarray) -> np.ndarray:
        products = np.empty((len(self.trace), *vectors.shape[1:]), vectors.dtype)
        for members, operator in zip(self.members, operators, strict=True):
            products[members] = operator(_of_clusters(vectors, members))
        return products

    def times(self, vectors: Array) -> Array:
        return self._apply([part.times for part in self.parts], vectors)

    def function(self, power: Power) -> Operator:
        operators = [part.function(power) for part in self.parts]
        return lambda vectors: self._apply(operators, vectors)


class _Scattered(Leverage):
    """Many small clusters under `jit`, held as the rows of U in any order."""

    def __init__(self, rows: Array, weights: Float[Array, " rows"], cluster: Int[Array, " rows"], count: int) -> None:
        self.rows = rows
        self.weighted = rows * weights[:, None]
        self.cluster = cluster
        self.size = rows.shape[1]
        self.trace = segment_sum((self.weighted * rows).sum(axis=1), cluster, count)

    def times(self, vectors: Array) -> Array:
        fitted = (self.rows[:, :, None] * _of_clusters(vectors, self.cluster)).sum(axis=1)
        return segment_products(self.weighted, fitted, self.cluster, len(self.trace))

    def _exact(self, chosen: Array, power: Power) -> Operator:
        xp = namespace(self.rows)
        count = len(chosen)
        slots = set_at(xp.full(len(self.trace), count, np.int32), chosen, xp.arange(count, dtype=np.int32))
        return _decomposed(segment_products(self.weighted, self.rows, slots[self.cluster], count + 1)[:count], power)


def _by_size(rows: np.ndarray, cluster: np.ndarray, count: int) -> Leverage:
    """Short clusters are padded to a power of two, so that the groups are few."""
    size = rows.shape[1]
    used = rows.any(axis=1)
    rows = rows[used]
    cluster = cluster[used]
    sizes = np.bincount(cluster, minlength=count)
    order = np.append(np.argsort(cluster, kind="stable"), len(rows))
    starts = np.cumsum(sizes) - sizes
    rows = np.pad(rows, [(0, 1), (0, 0)])
    lengths = np.minimum(2 ** np.ceil(np.log2(np.maximum(sizes, 1))).astype(int), size)
    groups: list[tuple[np.ndarray, Leverage]] = []
    for length in np.unique(lengths):
        members = np.flatnonzero(lengths == length)
        if length < size:
            steps = np.arange(length)
            places = np.where(steps < sizes[members, None], starts[members, None] + steps, -1)
            short = rows[order[places]]
            groups.append((members, _Short(short) if length > 1 else _Single(short[:, 0], np.ones(len(short)))))
        else:
            inside = np.flatnonzero(lengths[cluster] == length)
            their_rows = rows[inside]
            codes = np.searchsorted(members, cluster[inside])
            groups.append((members, _Matrices(segment_products(their_rows, their_rows, codes, len(members)))))
    return _BySize(groups)


def leverage_of(
    block: Clusters, basis: Float[Array, "_ size"], centre: Float[Array, " columns"], *, within: bool
) -> Leverage:
    """Return the leverage on U = rows @ basis, with the rows centred and weighted as in `cluster_products`.

    The columns of U must be orthonormal over the whole sample, or zero. `IndependentRows.leverage` is not included.
    """
    xp = namespace(block.weight, basis)
    count = len(block.weight)
    size = basis.shape[1]
    if isinstance(block, IndependentRows):
        return _Single(affine(block.mean - centre[None, :], basis), block.weight)
    if not isinstance(block, Rows) or size <= 4 or count * size**2 <= max(_SMALL, 2 * block.deviations.size):
        return _Matrices(cluster_products(block, basis, basis, centre, within=within))
    rows = dot(block.deviations, basis[: len(centre)])
    if not within:
        rows = rows + affine(block.mean - centre[None, :], basis)[block.cluster]
    if xp is np:
        return _by_size(rows * safe_sqrt(block.row_weight)[:, None], block.cluster, count)
    return _Scattered(rows, block.row_weight, block.cluster, count)


def with_constant(directions: Float[Array, "columns size"], sample: ClusterSample, *, within: bool) -> Array:
    """Return the basis of these directions and then the constant, which cluster effects leave no room for."""
    if within:
        return directions
    padded = namespace(directions, sample.totals.weight).pad(directions, [(0, 1), (0, 1)])
    return set_at(padded, (-1, -1), safe_reciprocal(safe_sqrt(sample.totals.weight)))
