"""An orthonormal basis of a fit's instruments, from which GMM, the first stage and the tests all start.

The instruments are also orthogonal to the covariates. A regression coefficient is then a plain sum of products, and
whether a covariance is singular can be judged without regard to units.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.procedures import Procedure
from jaxiv.core.estimators.two_stage import Fitted
from jaxiv.core.numerics.algebra import (
    as_float,
    diagonal,
    orthogonalize,
    quadratic,
    rank_tolerance,
    safe_reciprocal,
    safe_sqrt,
)
from jaxiv.core.numerics.namespace import Array, Bool, Float, Int, dot, namespace
from jaxiv.core.numerics.status import Status, first_failure, inherited

# A robust covariance of the instruments' moments is too small by the share that `Instruments.confined` measures.
MOST_CONFINED = 2 / 3
_SEVERAL = 5  # fewer instruments can be confined only to a few clusters, of which a fit warns anyway


class Whitening(NamedTuple):
    """The inverse of a covariance is root @ root.T, unless `status` says why there is none."""

    root: Float[Array, "moments moments"]
    noise: Float[Array, ""]  # the variance that rounding alone could account for
    indefinite: Bool[Array, ""]
    status: Int[Array, ""]

    def square(self, moments: Array) -> Array:
        """Return the Wald form m'S^-1 m, where S is the covariance."""
        return (dot(moments, self.root) ** 2).sum()

    def spare(self, slopes: Float[Array, "moments treatments"]) -> Float[Array, "moments moments"]:
        """Return the over-identifying restrictions: the combinations of the whitened moments that no effect moves."""
        slopes = dot(self.root.T, slopes)
        factor = orthogonalize(dot(slopes.T, slopes), np.zeros(1, slopes.dtype))
        movable = dot(slopes, factor.orthonormal())
        return self.root - dot(dot(self.root, movable), movable.T)

    def criterion(self, moments: Float[Array, "moments variables"]) -> Float[Array, ""]:
        """Return the least GMM criterion, given the moments of a residual and then of the treatments."""
        return (dot(moments[:, 0], self.spare(moments[:, 1:])) ** 2).sum()


@dataclass(frozen=True, eq=False)
class Instruments:
    """One procedure's instruments. A variable is a combination of the sample's columns.

    Shapes are fixed, so an instrument or covariate that the fit dropped is here as a column of zeros.
    """

    sample: ClusterSample
    procedure: Procedure
    fitted: Fitted

    @cached_property
    def gram(self) -> Float[Array, "columns columns"]:
        """The cross-products of the columns, which are zero if the fit failed."""
        gram = self.sample.gram(self.procedure.within)
        return namespace(gram).where(self.fitted.status == 0, gram, 0)

    @cached_property
    def _orthonormal(self) -> Array:
        return self.fitted.factor.orthonormal()

    @property
    def excluded(self) -> Float[Array, "columns instruments"]:
        """The excluded instruments Q, orthonormal and net of the covariates."""
        return self._orthonormal[:, self.procedure.instruments(self.sample.layout)]

    @property
    def included(self) -> Float[Array, "columns covariates"]:
        """The covariates, made orthonormal."""
        return self._orthonormal[:, self.sample.layout.x]

    @property
    def kept(self) -> Bool[Array, " instruments"]:
        return self.fitted.factor.kept[self.procedure.instruments(self.sample.layout)]

    @cached_property
    def count(self) -> Int[Array, ""]:
        """The number of excluded instruments that were kept."""
        return self.kept.sum(dtype=np.int32)

    @property
    def endogenous(self) -> Float[Array, "columns variables"]:
        """The outcome and then the treatments."""
        layout = self.sample.layout
        return namespace(self.gram).eye(layout.columns, layout.d.stop, dtype=self.gram.dtype)

    def coefficients(self, variables: Array) -> Array:
        """Return Q'v for each variable v: its coefficients on the excluded instruments."""
        return dot(self.excluded.T, dot(self.gram, variables))

    def partial(self, variables: Array) -> Array:
        """Return what the covariates leave of the variables."""
        return variables - dot(self.included, dot(self.included.T, dot(self.gram, variables)))

    def residuals(self, variables: Array) -> Array:
        """Return what the covariates and the instruments leave of the variables."""
        return self.partial(variables) - dot(self.excluded, self.coefficients(variables))

    def error(self, power: int = 1) -> Array:
        """Return each column's squared error: in cross-products, or with `power` 2 in its values."""
        return self.sample.rounding_ss + rank_tolerance(self.gram.dtype) ** power * abs(diagonal(self.gram))

    def standardized(self) -> tuple[Float[Array, "columns 2"], Float[Array, ""]]:
        """Return the 2SLS residual and a lone treatment, partialled and of length one, and their lengths' ratio.

        An effect b of the one on the other is the effect 2SLS + ratio * b, whatever the user's units and offsets.
        """
        xp = namespace(self.gram)
        variables = self.partial(xp.stack([self.fitted.initial, self.endogenous[:, 1]], axis=1))
        # The floor keeps a length positive where the model fits exactly.
        squares = xp.maximum(diagonal(quadratic(self.gram, variables)), dot(self.error(), variables**2))
        lengths = xp.where(squares > 0, safe_sqrt(squares), 1)
        return variables / lengths[None, :], lengths[0] / lengths[1]

    def covariance(self, residuals: Float[Array, "columns v"]) -> Float[Array, "v instruments v instruments"]:
        """Return the covariance of the instruments' products with these residuals, with no small-sample factor."""
        covariance = self.sample.covariance(self.excluded, residuals, within=self.procedure.within)
        return covariance.transpose(1, 0, 3, 2)

    def orthonormal(self, variables: Array, rounding_ss: Array = 0.0) -> Array:
        """Make variables orthonormal. One that the others span becomes zero."""
        gram = quadratic(self.gram, variables)
        floor = namespace(gram).zeros_like(gram[0]) + rounding_ss
        return dot(variables, orthogonalize(gram, floor).orthonormal())

    @cached_property
    def exogenous(self) -> tuple[Float[Array, "columns moments"], Float[Array, " columns"]]:
        """The orthonormal instruments and the residual of OLS, which takes the treatments to be instruments too."""
        treatments = self.endogenous[:, 1:]
        initial = self.partial(self.fitted.initial)
        regressors = self.orthonormal(self.partial(treatments))
        residual = initial - dot(regressors, dot(regressors.T, dot(self.gram, initial)))

        # As instruments, the treatments add just what the others leave of them.
        unexplained = self.residuals(treatments)
        added = self.orthonormal(unexplained, dot(self.error(), unexplained**2))
        return namespace(added).concatenate([self.excluded, added], axis=1), residual

    def exogenous_covariance(self) -> Float[Array, "moments moments"]:
        """Return the covariance of the products of `exogenous`, with no small-sample factor."""
        instruments, residual = self.exogenous
        return self.sample.covariance(instruments, residual[:, None], within=self.procedure.within)[:, 0, :, 0]

    def fits_exactly(self, residual: Float[Array, " columns"]) -> Bool[Array, ""]:
        """Say whether a residual is nothing but rounding."""
        return dot(residual, dot(self.gram, residual)) <= dot(residual**2, self.error())

    @cached_property
    def confined(self) -> Bool[Array, ""]:
        """Whether the instruments each lie within about one cluster, as judges do when the clusters are their courts.

        With Q the k orthonormal instruments and A_g = Q_g'Q_g, fitting takes a share tr(sum of A_g^2) / k out of the
        residuals' robust covariance: all of it under such nesting. That is read along one mixture of the instruments.
        """
        xp = namespace(self.gram)
        if self.sample.classical or self.excluded.shape[1] < _SEVERAL:
            return xp.zeros((), bool)
        mixture = self.excluded.sum(axis=1, keepdims=True)
        spread = xp.trace(self.covariance(mixture)[0, :, 0])
        return (spread > MOST_CONFINED * as_float(self.count, spread)) & (self.count >= _SEVERAL)

    def whiten(self, covariance: Float[Array, "moments moments"], residual: Array, rank: Array = None) -> Whitening:
        """Invert a covariance of products with this residual, or say why it has no inverse.

        Its `rank` should be the number of instruments, unless another is given.
        """
        xp = namespace(covariance)
        rank = self.count if rank is None else rank
        rounding = dot(residual**2, self.error(2)) * safe_reciprocal(as_float(self.sample.nobs, covariance))
        noise = xp.maximum(rounding, rank_tolerance(covariance.dtype) * abs(covariance).max())
        factor = orthogonalize(covariance, noise[None])
        remaining_variance = diagonal(quadratic(covariance, factor.remainders))
        indefinite = (remaining_variance < -noise * (factor.remainders**2).sum(axis=0)).any()
        indefinite &= not self.sample.dependence.independent
        singular = factor.kept.sum(dtype=np.int32) < rank
        status = first_failure(
            inherited(self.fitted.status),
            (self.confined & ~self.fits_exactly(residual), Status.CONFINED_INSTRUMENTS),
            (as_float(self.sample.nclusters, noise) <= as_float(rank, noise), Status.TOO_MANY_INSTRUMENTS),
            (singular & self.fits_exactly(residual), Status.EXACT_FIT),
            (indefinite, Status.NOT_POSITIVE_DEFINITE),
            (singular, Status.SINGULAR_COVARIANCE),
        )
        return Whitening(factor.orthonormal(), noise, indefinite, status)
