"""The one solver: two-stage least squares from cross-products (Definitions 1-3, Theorems S1 and S2).

2SFE solves from the within cross-products and canonical 2SLS from the pooled ones. OLS takes the treatments as their
own instruments, and an unadjusted procedure masks the covariates. The procedures are the last batch axis.

`fit` is the one function from moments to a fitted record. Tables, arrays, resamples and simulations all call it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxiv.core.choices import Choice, load
from jaxiv.core.clusters.layout import Layout
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.procedures import Procedure, Procedures
from jaxiv.core.numerics.algebra import (
    Orthogonal,
    batched,
    diagonal,
    orthogonalize,
    outer,
    quadratic,
    rank_tolerance,
    safe_reciprocal,
    vecmat,
)
from jaxiv.core.numerics.namespace import Array, Bool, Float, Int, dot, namespace, stack, stop_gradient, take
from jaxiv.core.numerics.status import Status, first_failure, inherited


class Fitted(NamedTuple):
    """Coefficients of the treatments, the covariates and the intercept. Those that a procedure lacks are zero.

    With v a row of V centred (at its cluster's mean under fixed effects, else at the overall mean), the row's
    residual is e = v @ residual, and it moves the coefficients by its weight times e * (v, 1) @ influence.
    Everything is finite even after a failure; `status` says whether it means anything.
    """

    coef: Float[Array, "*batch coefficients"]
    residual: Float[Array, "*batch columns"]
    influence: Float[Array, "*batch columns+1 coefficients"]
    bread: Float[Array, "*batch coefficients coefficients"]  # the covariance if errors had variance 1 / weight
    initial: Float[Array, "*batch columns"]  # the residual of 2SLS, whatever the estimator
    kappa: Float[Array, "*batch"]  # of the k-class; NaN for an estimator outside it
    factor: Orthogonal  # of the covariates and then the instruments; `factor.kept` says which were used
    status: Int[Array, "*batch"]

    def moved(self, step: Array, layout: Layout) -> "Fitted":
        """Return the fit with `step` added to its coefficients, and the residual that goes with them."""
        coef = self.coef + step
        residual = self.residual - _as_combination(step[..., :-1], layout)
        return self._replace(coef=coef, residual=residual)


class Solver(NamedTuple):
    """The parts of a `Fitted` that do not depend on the outcome, and so serve any number of outcomes."""

    influence: Float[Array, "*batch columns+1 coefficients"]
    bread: Float[Array, "*batch coefficients coefficients"]
    factor: Orthogonal
    finite: Bool[Array, "*batch"]  # the cross-products are
    status: Int[Array, "*batch"]


class Roles(NamedTuple):
    """Masks that say what each procedure takes out and instruments with, a row for each."""

    within: np.ndarray
    covariates: np.ndarray
    instruments: np.ndarray


@functools.lru_cache(maxsize=256)
def roles_of(layout: Layout, procedures: Procedures, rank: int) -> Roles:
    """Return the procedures' masks, with as many axes as a batch of vectors of this rank."""
    within = np.array([[procedure.within] for procedure in procedures])
    covariates = np.array([procedure.covariates(layout) for procedure in procedures])
    instruments = np.array([layout.mask(procedure.instruments(layout)) for procedure in procedures])
    return Roles(*(batched(mask, rank) for mask in (within, covariates, instruments)))


def _as_combination(slopes: Array, layout: Layout) -> Array:
    """Return the combination of all the columns that has these slopes on the regressors."""
    xp = namespace(slopes)
    split = layout.treatments
    zeros = xp.zeros((*slopes.shape[:-1], layout.instruments + 1), slopes.dtype)
    return xp.concatenate([zeros[..., :1], slopes[..., :split], zeros[..., 1:], slopes[..., split:]], axis=-1)


def cross_products(sample: ClusterSample, procedures: Procedures) -> tuple[Array, Array, Roles]:
    """Return each procedure's cross-product matrix, the sum of squares of its columns' rounding, and its roles."""
    totals = sample.totals
    xp = namespace(*totals)
    roles = roles_of(sample.layout, procedures, totals.mean.ndim + 1)
    gram = xp.where(roles.within[..., None], totals.within[..., None, :, :], totals.pooled[..., None, :, :])
    rounding_ss = batched(sample.rounding_ss, roles.within.ndim)
    if sample.cancellation_ss is not None:
        rounding_ss = xp.where(roles.within, rounding_ss, rounding_ss + sample.cancellation_ss[..., None, :])
    return gram, rounding_ss, roles


def _factorize(gram: Array, rounding_ss: Array, layout: Layout, roles: Roles) -> Orthogonal:
    """Orthogonalize the covariates and then the instruments, and skip those that are collinear."""
    used = roles.covariates | roles.instruments
    used_by_any = used.reshape(-1, layout.columns).any(axis=0)
    candidates = [*layout.columns_of(layout.x), *layout.columns_of(layout.z), *layout.columns_of(layout.d)]
    order = [column for column in candidates if used_by_any[column]]
    return orthogonalize(gram, rounding_ss, order=order, use=used)


def _slope_influence(
    gram: Array, rounding_ss: Array, layout: Layout, roles: Roles, penalty: Array
) -> tuple[Array, Orthogonal, Array]:
    """Return the matrix L for which the slopes are L' V'Y, the factorisation behind it, and a status.

    With F the treatments' first-stage fit net of the covariates X, the Frisch-Waugh-Lovell theorem gives

        b_D = (F'D)^-1 F'Y,    b_X = (X'X)^-1 X'(Y - D b_D).

    With a ridge's penalty P, the fit is F = Z (Z'Z + P)^-1 Z'D (Carrasco 2012). Without one, F'D = F'F.
    """
    xp = namespace(gram)
    if penalty is not None:
        gram = gram + batched(penalty, gram.ndim)
    d = layout.d
    x = layout.x
    tolerance = rank_tolerance(gram.dtype)
    factor = _factorize(gram, rounding_ss, layout, roles)
    covariates = factor.directions[..., x]
    on_covariates = dot(covariates, factor.loadings[..., x, d])  # (X'X)^-1 X'D
    covariates_inverse = dot(covariates * safe_reciprocal(factor.pivots)[..., None, x], covariates[..., x, :].mT)

    # The first stage: each treatment's loadings on the instruments, once those are orthogonal to the covariates.
    loadings = xp.where(roles.instruments[..., None], factor.loadings[..., d], 0)
    explained = dot(loadings.mT * factor.pivots[..., None, :], loadings)  # F'D

    # A treatment does not vary if the covariates leave no more of it than rounding would.
    squares = abs(diagonal(gram))
    treatments = batched(np.eye(layout.columns, layout.treatments, -1, gram.dtype), gram.ndim)
    net_treatments = treatments - on_covariates
    variation = (net_treatments * gram[..., d]).sum(axis=-2)
    varies = variation > vecmat(tolerance * squares + rounding_ss, net_treatments**2)

    # What rounding alone would explain: the error in a covariance of Z and D, squared, over the variance of Z.
    error = vecmat(tolerance**2 * squares + rounding_ss, factor.directions**2) * safe_reciprocal(factor.pivots)
    error = xp.where(roles.instruments, error, 0).sum(axis=-1, keepdims=True)
    second_stage = orthogonalize(
        explained, error * squares[..., d] + rounding_ss[..., d], use=None if penalty is None else varies
    )

    predicted = dot(factor.directions, loadings)  # F, as combinations of the columns
    of_treatments = dot(predicted, second_stage.inverse())
    of_covariates = covariates_inverse - dot(of_treatments, on_covariates[..., x, :].mT)
    influence = xp.concatenate([of_treatments, of_covariates], axis=-1)

    # Under a ridge the treatments are features, of which some may be dead or repeat others. Those are dropped.
    fewest = layout.treatments if penalty is None else xp.where((penalty != 0).any(), 1, layout.treatments)
    varying = varies.sum(axis=-1)
    status = first_failure(
        (varying < fewest, Status.NO_TREATMENT_VARIATION),
        ((factor.kept & roles.instruments).sum(axis=-1) < varying, Status.NO_INSTRUMENT_VARIATION),
        (second_stage.kept.sum(axis=-1) < fewest, Status.ZERO_FIRST_STAGE),
    )
    return influence, factor, status


def kept_treatments(sample: ClusterSample, fitted: Fitted) -> Bool[Array, "*batch treatments"]:
    """Mark the treatments that have a coefficient: all of them, unless a ridge has dropped some."""
    variances = diagonal(fitted.bread)[..., : sample.layout.treatments]
    if sample.penalty is None:
        return np.ones(variances.shape, bool)
    return (variances > 0) | (fitted.status != 0)[..., None]


def _centre(sample: ClusterSample, roles: Roles, finite: Array) -> Array:
    """Return the columns' means for each procedure that has an intercept, and zeros for the others."""
    means = batched(sample.origin, sample.totals.mean.ndim) + sample.totals.mean
    return namespace(means).where(~roles.within & finite[..., None], means[..., None, :], 0)


def solver_of(sample: ClusterSample, procedures: Procedures) -> Solver:
    """Do all of `two_stage` that the outcome has no part in."""
    totals = sample.totals
    xp = namespace(*totals)
    gram, rounding_ss, roles = cross_products(sample, procedures)
    finite = xp.isfinite(gram).all(axis=(-2, -1))
    gram = xp.where(finite[..., None, None], gram, 0)
    influence, factor, status = _slope_influence(gram, rounding_ss, sample.layout, roles, sample.penalty)

    # A row moves the intercept through the slopes, and by its share of the mean residual.
    through_slopes = xp.zeros_like(influence[..., :1])
    if not roles.within.all():
        through_slopes = -dot(influence, _centre(sample, roles, finite)[..., sample.layout.regressors, None])
    share = xp.where(roles.within, 0, safe_reciprocal(totals.weight)[..., None, None])
    constant = xp.concatenate([xp.zeros_like(influence[..., 0, :]), share], axis=-1)
    influence = xp.concatenate([influence, through_slopes], axis=-1)
    return Solver(
        influence=xp.concatenate([influence, constant[..., None, :]], axis=-2),
        bread=quadratic(gram, influence) + outer(constant, constant * totals.weight[..., None, None]),
        factor=factor,
        finite=finite,
        status=status,
    )


def two_stage(sample: ClusterSample, procedures: Procedures) -> Fitted:
    """Solve every procedure by two-stage least squares (Definition 1), from the sample's totals alone.

    Scale each row by the root of its weight. With R the treatments, the covariates and the intercept or the cluster
    effects, and F the projection of R on the instruments, the covariates and the intercept or the effects,

        b = (F'F)^-1 F'Y,    e = Y - R b,    bread = (F'F)^-1.

    Centring the columns takes out the intercept (Definition 2, Theorem S1) or the effects (Definition 3, Theorem S2).
    """
    layout = sample.layout
    xp = namespace(*sample.totals)
    solver = sample.solvers.get(procedures) or solver_of(sample, procedures)
    roles = roles_of(layout, procedures, sample.totals.mean.ndim + 1)
    with_outcome = xp.where(roles.within, sample.totals.within[..., :1, :], sample.totals.pooled[..., :1, :])
    with_outcome = xp.where(solver.finite[..., None], with_outcome, 0)
    slopes = vecmat(with_outcome, solver.influence[..., :-1, :-1])
    outcome = batched(np.eye(1, layout.columns, 0, slopes.dtype), slopes.ndim)
    residual = outcome - _as_combination(slopes, layout)

    # The intercept makes the residuals sum to zero. Under fixed effects there is none.
    intercept = (_centre(sample, roles, solver.finite) * residual).sum(axis=-1, keepdims=True)
    return Fitted(
        coef=xp.concatenate([slopes, intercept], axis=-1),
        residual=residual,
        influence=solver.influence,
        bread=solver.bread,
        initial=residual,
        kappa=xp.ones(solver.status.shape, slopes.dtype),
        factor=solver.factor,
        status=first_failure(inherited(sample.status), (~solver.finite, Status.NOT_FINITE), inherited(solver.status)),
    )


def _refined(sample: ClusterSample, procedures: Procedures, fitted: Fitted) -> Fitted:
    """Take a step of iterative refinement. It would be zero in exact arithmetic, and so has no derivative."""
    moments = [
        sample.moments_of(fitted.residual[at], within=procedure.within) for at, procedure in enumerate(procedures)
    ]
    step = stop_gradient(vecmat(stack(moments), fitted.influence))
    fitted = fitted.moved(step, sample.layout)
    return fitted._replace(initial=fitted.residual)


def step_each(
    step: Callable[[ClusterSample, Procedure, Fitted], Fitted],
    sample: ClusterSample,
    procedures: Procedures,
    fitted: Fitted,
) -> Fitted:
    """Apply an estimator's step from 2SLS to one procedure at a time. OLS procedures take none."""
    fits = []
    for at, procedure in enumerate(procedures):
        start = take(fitted, at)
        fits.append(start if procedure.ols else step(sample, procedure, start))
    return stack(fits)


def fit(sample: ClusterSample, procedures: Procedures, choice: Choice) -> Fitted:
    """Fit each procedure by the chosen estimator, along the last batch axis.

    Every estimator starts from 2SLS, b = (F'F)^-1 F'Y (Definition 1). The `adjust` of the file that its row of
    `ESTIMATORS` names then takes the step from there. OLS procedures stay as they are.
    """
    fitted = two_stage(sample, procedures)
    if sample.refines:
        fitted = _refined(sample, procedures, fitted)
    if choice.estimator_row.is_2sls or all(procedure.ols for procedure in procedures):
        return fitted
    adjust = load("estimators", str(choice.estimator_row.module), "adjust")
    return adjust(sample, procedures, choice, fitted)
