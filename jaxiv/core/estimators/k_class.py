"""LIML (Anderson and Rubin 1949) and Fuller's (1977) modification of it.

With M the residual maker of all the instruments, the k-class estimate is (X'(I - kappa M)X)^-1 X'(I - kappa M)y.
LIML's kappa is the least ratio of what the covariates leave of y - D b to what all the instruments leave of it.
Fuller takes a / (N - L) from that. The scores come from the first-stage fit, as in ivreg2.
"""

import numpy as np

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.two_stage import Fitted, Procedures, Roles, cross_products
from jaxiv.core.numerics.algebra import (
    as_float,
    batched,
    diagonal,
    orthogonalize,
    quadratic,
    rank_tolerance,
    safe_reciprocal,
    vecmat,
)
from jaxiv.core.numerics.namespace import Array, dot, eigh, namespace
from jaxiv.core.numerics.status import Status, first_failure, inherited


def _residual_rows(sample: ClusterSample, roles: Roles, fitted: Fitted) -> Array:
    """N - L, where L counts the instruments, the covariates and every level of the effects."""
    xp = namespace(fitted.coef)
    like = fitted.coef
    rows, clusters, absorbed = (
        batched(as_float(count, like)[..., None], fitted.kappa.ndim)
        for count in (sample.nobs, sample.nclusters, sample.absorbed_levels)
    )
    levels = xp.where(absorbed > 0, absorbed, xp.where(roles.within[..., 0], clusters, 1))
    return rows - levels - as_float(fitted.factor.kept.sum(axis=-1), like)


def adjust(sample: ClusterSample, procedures: Procedures, choice: Choice, fitted: Fitted) -> Fitted:
    xp = namespace(fitted.coef)
    layout = sample.layout
    factor = fitted.factor
    gram, rounding_ss, roles = cross_products(sample, procedures)
    gram = xp.where((fitted.status == 0)[..., None, None], gram, 0)
    count = layout.treatments

    # The 2SLS residual stands for y, which keeps kappa - 1 accurate however small it is.
    unit = xp.zeros_like(gram[..., layout.d]) + batched(np.eye(layout.columns, count, -1, gram.dtype), gram.ndim)
    variables = xp.concatenate([fitted.residual[..., None], unit], axis=-1)
    variables = variables - dot(factor.inverse(roles.covariates), dot(gram, variables))
    slopes = xp.where(roles.instruments[..., None], dot(factor.orthonormal().mT, dot(gram, variables)), 0)
    total = quadratic(gram, variables)
    explained = dot(slopes.mT, slopes)

    error = vecmat(rank_tolerance(gram.dtype) ** 2 * abs(diagonal(gram)) + rounding_ss, variables**2)
    share = eigh(quadratic(explained, orthogonalize(total, error).orthonormal()))[0][..., 0]
    excess = share * safe_reciprocal(1 - share)
    if choice.fuller:
        excess = excess - choice.fuller * safe_reciprocal(_residual_rows(sample, roles, fitted))

    form = explained - excess[..., None, None] * (total - explained)
    second = orthogonalize(form[..., 1:, 1:], rank_tolerance(gram.dtype) * diagonal(explained)[..., 1:])
    inverse = second.inverse()
    first_stage = explained[..., 1:, 1:]
    carry = dot(first_stage, fitted.bread[..., :count, :])  # how each coefficient moves with the treatments'
    change = dot(inverse - fitted.bread[..., :count, :count], carry)
    return fitted.moved(vecmat(vecmat(form[..., 0, 1:], inverse), carry), layout)._replace(
        influence=fitted.influence + dot(dot(fitted.influence[..., :count], first_stage), change),
        bread=fitted.bread + dot(carry.mT, change),
        kappa=1 + excess,
        status=first_failure(inherited(fitted.status), (~second.kept.all(axis=-1), Status.ZERO_FIRST_STAGE)),
    )
