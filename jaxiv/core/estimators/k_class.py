"""The k-class: LIML (Anderson and Rubin 1949) and Fuller's (1977) modification of it."""

import numpy as np

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.procedures import Procedures
from jaxiv.core.estimators.two_stage import Fitted, Roles, cross_products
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


def _residual_rows(sample: ClusterSample, procedures: Procedures, roles: Roles, fitted: Fitted) -> Array:
    """Return N - L, where L counts the instruments, the covariates and every level of the effects."""
    xp = namespace(fitted.coef)
    like = fitted.coef
    rows, clusters, absorbed = (
        batched(as_float(count, like)[..., None], fitted.kappa.ndim)
        for count in (sample.nobs, sample.nclusters, sample.absorbed_levels)
    )
    levels = xp.where(absorbed > 0, absorbed, xp.where(roles.within[..., 0], clusters, 1))
    if all(procedure.about_zero for procedure in procedures):
        levels = 0
    return rows - levels - as_float(fitted.factor.kept.sum(axis=-1), like)


def adjust(sample: ClusterSample, procedures: Procedures, choice: Choice, fitted: Fitted) -> Fitted:
    """Move each 2SLS fit to LIML (Anderson and Rubin 1949), or to Fuller's (1977) estimate.

    With R the regressors and M the residual maker of all the instruments,

        b = (R'(I - kappa M)R)^-1 R'(I - kappa M)Y.

    LIML's kappa is the least ratio of what the covariates leave of Y - D b to what all the instruments leave of it.
    Fuller takes a / (N - L) from that. The scores come from the first-stage fit, as in ivreg2.
    """
    xp = namespace(fitted.coef)
    layout = sample.layout
    factor = fitted.factor
    gram, rounding_ss, roles = cross_products(sample, procedures)
    gram = xp.where((fitted.status == 0)[..., None, None], gram, 0)
    tolerance = rank_tolerance(gram.dtype)
    count = layout.treatments

    # The variables are (Y, D) net of the covariates. The 2SLS residual stands for Y, which keeps kappa - 1 accurate
    # however small it is.
    treatments = xp.zeros_like(gram[..., layout.d]) + batched(np.eye(layout.columns, count, -1, gram.dtype), gram.ndim)
    variables = xp.concatenate([fitted.residual[..., None], treatments], axis=-1)
    variables = variables - dot(factor.inverse(roles.covariates), dot(gram, variables))
    slopes = xp.where(roles.instruments[..., None], dot(factor.orthonormal().mT, dot(gram, variables)), 0)
    total = quadratic(gram, variables)
    explained = dot(slopes.mT, slopes)

    # LIML's kappa is 1 / (1 - the least share that the instruments explain of any combination of the variables).
    error = vecmat(tolerance**2 * abs(diagonal(gram)) + rounding_ss, variables**2)
    shares, _ = eigh(quadratic(explained, orthogonalize(total, error).orthonormal()))
    least_share = shares[..., 0]
    excess = least_share * safe_reciprocal(1 - least_share)  # kappa - 1
    if choice.fuller:
        excess = excess - choice.fuller * safe_reciprocal(_residual_rows(sample, procedures, roles, fitted))

    products = explained - excess[..., None, None] * (total - explained)  # (Y, D)'(I - kappa M)(Y, D)
    second_stage = orthogonalize(products[..., 1:, 1:], tolerance * diagonal(explained)[..., 1:])
    inverse = second_stage.inverse()
    first_stage = explained[..., 1:, 1:]
    carry = dot(first_stage, fitted.bread[..., :count, :])  # how each coefficient moves with the treatments'
    bread_change = dot(inverse - fitted.bread[..., :count, :count], carry)
    treatment_step = vecmat(products[..., 0, 1:], inverse)
    return fitted.moved(vecmat(treatment_step, carry), layout)._replace(
        influence=fitted.influence + dot(dot(fitted.influence[..., :count], first_stage), bread_change),
        bread=fitted.bread + dot(carry.mT, bread_change),
        kappa=1 + excess,
        status=first_failure(inherited(fitted.status), (~second_stage.kept.all(axis=-1), Status.ZERO_FIRST_STAGE)),
    )
