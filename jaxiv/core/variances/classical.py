"""The classical covariance, for independent errors whose variance is one number over the weight."""

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.procedures import Procedures
from jaxiv.core.estimators.two_stage import Fitted, cross_products
from jaxiv.core.numerics.algebra import as_float, diagonal, quadratic, rank_tolerance, safe_reciprocal
from jaxiv.core.numerics.namespace import Array, namespace
from jaxiv.core.variances.covariance import RawCovariance


def covariance(
    sample: ClusterSample, procedures: Procedures, choice: Choice, fitted: Fitted, contrasts: Array
) -> RawCovariance:
    """Return V = (e'e / N) times the bread, which for 2SLS is (F'F)^-1. Rows are scaled by their weights' roots."""
    gram, _, _ = cross_products(sample, procedures)
    squares = quadratic(gram, fitted.residual[..., None])
    # Cross-products hold half the digits of a residual, so they tell an exact fit less finely than scores do.
    error = rank_tolerance(gram.dtype) / 100 * (fitted.residual**2 * abs(diagonal(gram))).sum(axis=-1)
    squares = namespace(gram).where(squares > error[:, None, None], squares, 0)
    bread = quadratic(fitted.bread, contrasts.T[None])
    return RawCovariance(bread * squares * safe_reciprocal(as_float(sample.nobs, gram)))
