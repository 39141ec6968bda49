"""An orthonormal basis of the second stage's regressors, to whose hat matrix every leverage refers."""

from typing import NamedTuple

import numpy as np

from jaxiv.core.clusters.leverage import with_constant
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.procedures import Procedure
from jaxiv.core.estimators.two_stage import Fitted
from jaxiv.core.numerics.algebra import (
    orthogonalize,
    quadratic,
    safe_sqrt,
)
from jaxiv.core.numerics.namespace import Array, Float, dot, namespace


class SecondStage(NamedTuple):
    """A fit's second stage. With U the rows times `basis`, a term's estimate is its contrast times U'Y."""

    basis: Float[Array, "_ size"]  # the fitted treatments, the covariates, and the constant unless `within`
    contrasts: Float[Array, "size terms"]


def covariate_basis(sample: ClusterSample, procedure: Procedure, fitted: Fitted) -> Float[Array, "columns covariates"]:
    """Return an orthonormal basis of the covariates, with a column of zeros for one that was dropped."""
    covariates = np.flatnonzero(procedure.covariates(sample.layout)).astype(np.int32)
    return fitted.factor.orthonormal()[:, covariates]


def second_stage(
    sample: ClusterSample, procedure: Procedure, fitted: Fitted, contrasts: Float[Array, "terms coefficients"]
) -> SecondStage:
    """Return an orthonormal basis of the second stage, and the terms contrasts @ coef in that basis."""
    xp = namespace(fitted.coef)
    gram = sample.gram(procedure.within)
    gram = xp.where(xp.isfinite(gram).all(), gram, 0)
    predicted = fitted.influence[:-1, : sample.layout.treatments]
    whitening = orthogonalize(quadratic(gram, predicted), np.zeros(1, gram.dtype)).orthonormal()
    predicted = dot(predicted, whitening)
    directions = xp.concatenate([predicted, covariate_basis(sample, procedure, fitted)], axis=1)
    score_weights = dot(fitted.influence, contrasts.T)
    in_stage = dot(directions.T, dot(gram, score_weights[:-1]))
    if not procedure.within:
        in_stage = xp.concatenate([in_stage, score_weights[-1:] * safe_sqrt(sample.totals.weight)])
    return SecondStage(with_constant(directions, sample, within=procedure.within), in_stage)
