"""A data set as every estimator, variance and test sees it, with the layout and the conditioning of its columns.

A formula is written against `ClusterSample`, and so runs wherever a sample can be made: on NumPy arrays, on the
compiled blocks of a large table, and inside `jit` on a caller's arrays, a bootstrap draw or a simulated replication.

Cross-products square the condition number. Taking them again of nearly orthogonal columns undoes that: this is the
Cholesky QR algorithm, repeated. It also settles whether a column is collinear or just nearly so.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxiv.core.clusters.dependence import INDEPENDENT, Dependence
from jaxiv.core.clusters.moments import Clusters, Totals, cluster_products, cluster_squares
from jaxiv.core.numerics.algebra import as_float, batched, cross, orthogonalize, quadratic, safe_reciprocal
from jaxiv.core.numerics.namespace import Array, Bool, Float, concatenate, dot, namespace, tree_map

MOST_REBASINGS = 3  # each wins back about eleven digits, and float64 data have sixteen
_LAST_BITS = 0x3F  # of a float32; rounding would seldom leave them all zero in one value, let alone in a column


class Layout(NamedTuple):
    """How many columns of V = (Y, D, Z, X) each role has. Y is column 0."""

    treatments: int
    instruments: int
    covariates: int
    controls: int = 0  # leading covariates that stand for fixed effects, which unadjusted procedures keep too

    @property
    def columns(self) -> int:
        return 1 + self.treatments + self.instruments + self.covariates

    @property
    def d(self) -> slice:
        return slice(1, 1 + self.treatments)

    @property
    def z(self) -> slice:
        return slice(self.d.stop, self.d.stop + self.instruments)

    @property
    def x(self) -> slice:
        return slice(self.z.stop, self.columns)

    @property
    def regressors(self) -> np.ndarray:
        """The columns that have a slope, in the order of the coefficients: treatments, then covariates."""
        return np.array([*self.columns_of(self.d), *self.columns_of(self.x)], np.int32)

    @property
    def named(self) -> slice:
        """The covariates that do not stand for effects."""
        return slice(self.x.start + self.controls, self.columns)

    def columns_of(self, role: slice) -> range:
        return range(role.start, role.stop)

    def mask(self, role: slice) -> np.ndarray:
        chosen = np.zeros(self.columns, bool)
        chosen[role] = True
        return chosen


@dataclass(frozen=True, eq=False, kw_only=True)
class ClusterSample:
    """The columns (V - origin) @ basis of every cluster, and their totals.

    `basis` is None unless covariates or instruments were nearly collinear. It recombines covariates with earlier
    covariates and instruments with earlier instruments, so the outcome and the treatments are never touched.
    A combination c of these columns is the combination basis @ c of the user's.
    """

    layout: Layout
    totals: Totals
    origin: Array  # in these coordinates; it matters to the intercept alone
    rounding_ss: Array  # the sum of squares of each column's rounding error: variation below it is not variation
    nobs: Array
    nclusters: Array  # G: those with weight, and under two-way clustering the smaller count
    blocks: Sequence[Clusters] = ()  # none if the totals are all that is known
    basis: Array = None
    status: Array = 0  # of the data, or one for each procedure
    sizes: Array = None  # the rows of each cluster
    counts: Array = None  # in a resample, how many separate clusters each stands for
    cancellation_ss: Array = None  # a further floor for pooled cross-products that came from a subtraction
    dependence: Dependence = INDEPENDENT  # among the clusters' scores
    effect_parameters: int | Array = 0  # what effects add to K in the small-sample factors
    absorbed_levels: float | Array = 0  # of effects that were taken out of the columns, less those that repeat
    classical: bool = False  # errors are taken to have one variance
    refines: bool = False  # `moments_of` reads the rows, which give more digits than the totals
    # A sample that is too large for one step brings its own `resampling.replicates.leave_one_out`.
    leave_one_out: Callable[..., Any] | None = None

    @property
    def moves_effects(self) -> bool:
        """Whether leaving out or reweighting a cluster moves effects that were taken out of the columns."""
        return False

    def map(self, function: Callable[..., Any], *arrays: Any, **settings: Any) -> Iterator[Any]:
        """Yield `function(block, *arrays, **settings)` for each block."""
        return (function(block, *arrays, **settings) for block in self.blocks)

    def total(self, function: Callable[..., Any], *arrays: Any, **settings: Any) -> Any:
        """Sum a pytree over the blocks. Clusters of weight zero must add nothing to it.

        A formula with such sums of its own does not go through the meat, so it holds for independent clusters alone.
        """
        self.dependence.require_independent("This method")
        return tree_map(lambda *parts: sum(parts[1:], parts[0]), *self.map(function, *arrays, **settings))

    def each(self, function: Callable[..., Any], *arrays: Any, **settings: Any) -> Any:
        """Join the blocks' pytrees, whose leading axes are the clusters."""
        return concatenate(list(self.map(function, *arrays, **settings)))

    def gram(self, within: bool) -> Array:
        return self.totals.within if within else self.totals.pooled

    def products(self, left: Array, right: Array, *, within: bool) -> Float[Array, "clusters a b"]:
        """Return the `cluster_products` of every cluster."""
        return self.each(cluster_products, left, right, self.totals.mean, within=within)

    def scores(self, left: Array, right: Array, *, within: bool) -> Float[Array, "clusters a b"]:
        """Return the `products` for a `left` that leaves out the outcome, which some samples can do faster."""
        return self.products(left, right, within=within)

    def squares(self, directions: Array, *, within: bool) -> Iterator[tuple[Array, Array]]:
        """Yield the `cluster_squares` of each block."""
        return self.map(cluster_squares, directions, self.totals.mean, within=within)

    def moments_of(self, residual: Array, *, within: bool) -> Array:
        """Return a residual's products with the columns and the constant."""
        return namespace(residual).pad(dot(self.gram(within), residual), (0, 1))

    def covariance_of(self, scores: Float[Array, "clusters a"]) -> Float[Array, "a a"]:
        """Return the covariance of the sum of the clusters' scores: the meat of every robust statistic."""
        if self.counts is None:
            return self.dependence.meat(scores)
        self.dependence.require_independent("Resampling")
        return cross(scores * self.counts[:, None], scores)

    def sandwiches(
        self, sides: list[tuple[Array, Array]], *, within: tuple[bool, ...], keep: int = 0
    ) -> list[tuple[Array, Array]]:
        """Return, for each (left, right), the covariance of the flattened `scores`, and the first `keep` of them."""
        found = []
        for (left, right), own in zip(sides, within, strict=True):
            scores = self.scores(left, right, within=own)
            scores = scores.reshape(len(scores), left.shape[1] * right.shape[1])
            found.append((self.covariance_of(scores), scores[:, :keep]))
        return found

    def covariance(self, left: Array, right: Array, *, within: bool) -> Float[Array, "a b a b"]:
        """Return the covariance of the sum of `scores`, of this sample's kind and with no small-sample factor."""
        if not self.classical:
            ((covariance, _),) = self.sandwiches([(left, right)], within=(within,))
            return covariance.reshape(2 * (left.shape[1], right.shape[1]))
        gram = self.gram(within)
        constant = left[self.layout.columns :]
        score_weights = quadratic(gram, left[: len(gram)]) + dot(constant.T, constant) * self.totals.weight
        errors = quadratic(gram, right) * safe_reciprocal(as_float(self.nobs, gram))
        return score_weights[:, None, :, None] * errors[None, :, None, :]

    def coefficient_basis(self) -> Float[Array, "coefficients coefficients"]:
        """Return the matrix that takes the slopes and the intercept of these columns to those of the user's."""
        xp = namespace(self.rounding_ss)
        regressors = self.layout.regressors
        dtype = self.rounding_ss.dtype
        identity = xp.eye(len(regressors) + 1, dtype=dtype)
        if self.basis is None:
            return identity
        return xp.concatenate([xp.pad(self.basis[regressors][:, regressors], [(0, 0), (0, 1)]), identity[-1:]])


def reorthogonalize(
    gram: Float[Array, "*batch columns columns"], rounding_ss: Float[Array, " columns"], layout: Layout
) -> tuple[Float[Array, "*batch columns columns"], Bool[Array, "*batch"]]:
    """Return the basis that makes covariates mutually orthogonal, and instruments too; and whether it is needed."""
    x = layout.mask(layout.x)
    z = layout.mask(layout.z)
    apart = namespace(gram).where(batched(np.outer(x, x) | np.outer(z, z), gram.ndim), gram, 0)
    factor = orthogonalize(apart, rounding_ss, order=range(layout.z.start, layout.columns), use=x | z)
    return factor.remainders, factor.ill_conditioned.any(axis=-1)


def inexact_in_float32(values: Array) -> Array:
    """Mark the float32 values that look rounded. Years and quarters, which Stata stores so by default, are exact."""
    return (values != namespace(values).rint(values)) & (values.view(np.uint32) & _LAST_BITS != 0)
