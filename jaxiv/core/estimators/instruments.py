"""Orthonormal bases of a fit's two stages: the instruments, and the second stage's regressors.

GMM, the first stage and the tests all start from the first. Leverage refers to the hat matrix of the second.

The instruments are made orthonormal and orthogonal to the covariates. A regression coefficient is then a plain sum
of products, and whether a covariance is singular can be judged without regard to units.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxiv.core.clusters.leverage import with_constant
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.two_stage import Fitted, Procedure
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
        return (dot(moments, self.root) ** 2).sum()

    def spare(self, slopes: Float[Array, "moments treatments"]) -> Float[Array, "moments moments"]:
        """The combinations of the whitened moments that no effect can move: the over-identifying restrictions."""
        slopes = dot(self.root.T, slopes)
        moved = dot(slopes, orthogonalize(dot(slopes.T, slopes), np.zeros(1, slopes.dtype)).orthonormal())
        return self.root - dot(dot(self.root, moved), moved.T)

    def criterion(self, moments: Float[Array, "moments variables"]) -> Float[Array, ""]:
        """The least GMM criterion, given the moments of a residual and then of the treatments."""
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
        gram = self.sample.gram(self.procedure.within)
        return namespace(gram).where(self.fitted.status == 0, gram, 0)

    @cached_property
    def _orthonormal(self) -> Array:
        return self.fitted.factor.orthonormal()

    @property
    def excluded(self) -> Float[Array, "columns instruments"]:
        return self._orthonormal[:, self.procedure.instruments(self.sample.layout)]

    @property
    def included(self) -> Float[Array, "columns covariates"]:
        return self._orthonormal[:, self.sample.layout.x]

    @property
    def kept(self) -> Bool[Array, " instruments"]:
        return self.fitted.factor.kept[self.procedure.instruments(self.sample.layout)]

    @cached_property
    def count(self) -> Int[Array, ""]:
        return self.kept.sum(dtype=np.int32)

    @property
    def endogenous(self) -> Float[Array, "columns variables"]:
        """The outcome and then the treatments."""
        layout = self.sample.layout
        return namespace(self.gram).eye(layout.columns, layout.d.stop, dtype=self.gram.dtype)

    def coefficients(self, variables: Array) -> Array:
        return dot(self.excluded.T, dot(self.gram, variables))

    def partial(self, variables: Array) -> Array:
        """What the covariates leave."""
        return variables - dot(self.included, dot(self.included.T, dot(self.gram, variables)))

    def residuals(self, variables: Array) -> Array:
        """What the covariates and instruments leave."""
        return self.partial(variables) - dot(self.excluded, self.coefficients(variables))

    def error(self, power: int = 1) -> Array:
        """The sum of squares of each column's error: in cross-products, or with `power` 2 in its values."""
        return self.sample.rounding_ss + rank_tolerance(self.gram.dtype) ** power * abs(diagonal(self.gram))

    def standardized(self) -> tuple[Float[Array, "columns 2"], Float[Array, ""]]:
        """The 2SLS residual and a lone treatment, partialled and of length one; and the ratio of their lengths.

        An effect b of the one on the other is the effect 2SLS + ratio * b, whatever the user's units and offsets.
        """
        xp = namespace(self.gram)
        variables = self.partial(xp.stack([self.fitted.initial, self.endogenous[:, 1]], axis=1))
        # The floor keeps a length positive where the model fits exactly.
        squares = xp.maximum(diagonal(quadratic(self.gram, variables)), dot(self.error(), variables**2))
        lengths = xp.where(squares > 0, safe_sqrt(squares), 1)
        return variables / lengths[None, :], lengths[0] / lengths[1]

    def covariance(self, residuals: Float[Array, "columns v"]) -> Float[Array, "v instruments v instruments"]:
        """The covariance of the instruments' products with these residuals, with no small-sample factor."""
        covariance = self.sample.covariance(self.excluded, residuals, within=self.procedure.within)
        return covariance.transpose(1, 0, 3, 2)

    def fits_exactly(self, residual: Float[Array, " columns"]) -> Bool[Array, ""]:
        """Whether a residual is nothing but rounding."""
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
        spread = xp.trace(self.covariance(self.excluded.sum(axis=1, keepdims=True))[0, :, 0])
        return (spread > MOST_CONFINED * as_float(self.count, spread)) & (self.count >= _SEVERAL)

    def whiten(self, covariance: Float[Array, "moments moments"], residual: Array, rank: Array = None) -> Whitening:
        """For a covariance of products with this residual, whose `rank` should be the number of instruments."""
        xp = namespace(covariance)
        rank = self.count if rank is None else rank
        rounding = dot(residual**2, self.error(2)) * safe_reciprocal(as_float(self.sample.nobs, covariance))
        noise = xp.maximum(rounding, rank_tolerance(covariance.dtype) * abs(covariance).max())
        factor = orthogonalize(covariance, noise[None])
        left = diagonal(quadratic(covariance, factor.remainders))
        indefinite = (left < -noise * (factor.remainders**2).sum(axis=0)).any()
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


class SecondStage(NamedTuple):
    """With U the rows times `basis`, a term's estimate is its contrast times U'y."""

    basis: Float[Array, "_ size"]  # the fitted treatments, the covariates, and the constant unless `within`
    contrasts: Float[Array, "size terms"]


def covariate_basis(sample: ClusterSample, procedure: Procedure, fitted: Fitted) -> Float[Array, "columns covariates"]:
    """Orthonormal, with a column of zeros for a covariate that was dropped."""
    return fitted.factor.orthonormal()[:, np.flatnonzero(procedure.covariates(sample.layout)).astype(np.int32)]


def second_stage(
    sample: ClusterSample, procedure: Procedure, fitted: Fitted, contrasts: Float[Array, "terms coefficients"]
) -> SecondStage:
    xp = namespace(fitted.coef)
    gram = sample.gram(procedure.within)
    gram = xp.where(xp.isfinite(gram).all(), gram, 0)
    predicted = fitted.influence[:-1, : sample.layout.treatments]
    predicted = dot(predicted, orthogonalize(quadratic(gram, predicted), np.zeros(1, gram.dtype)).orthonormal())
    directions = xp.concatenate([predicted, covariate_basis(sample, procedure, fitted)], axis=1)
    score_weights = dot(fitted.influence, contrasts.T)
    in_stage = dot(directions.T, dot(gram, score_weights[:-1]))
    if not procedure.within:
        in_stage = xp.concatenate([in_stage, score_weights[-1:] * safe_sqrt(sample.totals.weight)])
    return SecondStage(with_constant(directions, sample, within=procedure.within), in_stage)
