"""A data set as every estimator, variance and test sees it.

A formula is written against `ClusterSample`, and so runs wherever a sample can be made: on NumPy arrays, on the
blocks of a large table, and inside `jit` on a caller's arrays, a bootstrap draw or a simulated replication.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxiv.core.clusters.dependence import INDEPENDENT, Dependence
from jaxiv.core.clusters.layout import Layout
from jaxiv.core.clusters.moments import Clusters, Totals, cluster_products, cluster_squares
from jaxiv.core.numerics.algebra import as_float, cross, quadratic, safe_reciprocal
from jaxiv.core.numerics.namespace import Array, Float, concatenate, dot, namespace, tree_map


def add_up(trees: Iterable[Any]) -> Any:
    """Sum pytrees leaf by leaf, in their order."""
    return tree_map(lambda first, *others: sum(others, first), *trees)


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
    penalty: Array = None  # what a ridge adds to the first stage's cross-products, for a sample of one procedure
    classical: bool = False  # errors are taken to have one variance
    refines: bool = False  # `moments_of` reads the rows, which give more digits than the totals
    solvers: Mapping[Any, Any] = field(default_factory=dict)  # a `Solver` that outcomes share, by its procedures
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
        return add_up(self.map(function, *arrays, **settings))

    def each(self, function: Callable[..., Any], *arrays: Any, **settings: Any) -> Any:
        """Join the blocks' pytrees, whose leading axes are the clusters."""
        return concatenate(list(self.map(function, *arrays, **settings)))

    def gram(self, within: bool) -> Array:
        """Return the weighted cross-products of the columns, about the clusters' means or the overall mean."""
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
        sandwiches = []
        for (left, right), is_within in zip(sides, within, strict=True):
            scores = self.dependence.scores(self, left, right, within=is_within)
            scores = scores.reshape(len(scores), left.shape[1] * right.shape[1])
            sandwiches.append((self.covariance_of(scores), scores[:, :keep]))
        return sandwiches

    def covariance(self, left: Array, right: Array, *, within: bool) -> Float[Array, "a b a b"]:
        """Return the covariance of the sum of `scores`, of this sample's kind and with no small-sample factor."""
        if not self.classical:
            ((covariance, _),) = self.sandwiches([(left, right)], within=(within,))
            return covariance.reshape(2 * (left.shape[1], right.shape[1]))

        # With one error variance, it is that variance times the cross-products of the left side.
        gram = self.gram(within)
        constant = left[self.layout.columns :]
        score_weights = quadratic(gram, left[: len(gram)]) + dot(constant.T, constant) * self.totals.weight
        error_variance = quadratic(gram, right) * safe_reciprocal(as_float(self.nobs, gram))
        return score_weights[:, None, :, None] * error_variance[None, :, None, :]

    def coefficient_basis(self) -> Float[Array, "coefficients coefficients"]:
        """Return the matrix that takes the slopes and the intercept of these columns to those of the user's."""
        xp = namespace(self.rounding_ss)
        regressors = self.layout.regressors
        dtype = self.rounding_ss.dtype
        identity = xp.eye(len(regressors) + 1, dtype=dtype)
        if self.basis is None:
            return identity
        slopes = xp.pad(self.basis[regressors][:, regressors], [(0, 0), (0, 1)])
        return xp.concatenate([slopes, identity[-1:]])
