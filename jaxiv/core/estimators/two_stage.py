"""The one solver: two-stage least squares from cross-products (Definitions 1-3, Theorems S1 and S2).

2SFE solves from the within cross-products and canonical 2SLS from the pooled ones. OLS takes the treatments as their
own instruments, and an unadjusted procedure masks the covariates. The procedures are the last batch axis.

`fit` is the one function from moments to a fitted record. Tables, arrays, resamples and simulations all call it.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxiv.core.choices import Choice, load
from jaxiv.core.clusters.sample import ClusterSample, Layout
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
from jaxiv.core.numerics.namespace import Array, Float, Int, dot, namespace, stack, stop_gradient
from jaxiv.core.numerics.status import Status, first_failure, inherited


class Procedure(NamedTuple):
    within: bool  # with cluster fixed effects
    adjusted: bool  # with the covariates
    ols: bool  # the treatments are their own instruments

    def covariates(self, layout: Layout) -> np.ndarray:
        return layout.mask(layout.x if self.adjusted else slice(layout.x.start, layout.named.start))

    def instruments(self, layout: Layout) -> slice:
        """The excluded ones."""
        return layout.d if self.ols else layout.z


Procedures = tuple[Procedure, ...]

PROCEDURES = {
    name + suffix: Procedure(within, adjusted, ols)
    for ols, names in ((False, ("2sls", "2sfe")), (True, ("ols", "fe")))
    for adjusted, suffix in ((False, ""), (True, "-x"))
    for within, name in zip((False, True), names, strict=True)
}


def procedure_names(*, covariates: bool, ols: bool) -> tuple[str, ...]:
    """The procedures of a comparison, in the order in which they are shown."""
    return tuple(name for name, it in PROCEDURES.items() if (covariates or not it.adjusted) and (ols or not it.ols))


def procedures_named(names: tuple[str, ...]) -> Procedures:
    return tuple(PROCEDURES[name] for name in names)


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
        """With `step` added to the coefficients."""
        return self._replace(coef=self.coef + step, residual=self.residual - _as_combination(step[..., :-1], layout))


class Roles(NamedTuple):
    """Masks with a row for each procedure."""

    within: np.ndarray
    covariates: np.ndarray
    instruments: np.ndarray


@functools.lru_cache(maxsize=256)
def roles_of(layout: Layout, procedures: Procedures, rank: int) -> Roles:
    """With as many axes as a batch of vectors of this rank."""
    within = np.array([[one.within] for one in procedures])
    covariates = np.array([one.covariates(layout) for one in procedures])
    instruments = np.array([layout.mask(one.instruments(layout)) for one in procedures])
    return Roles(*(batched(mask, rank) for mask in (within, covariates, instruments)))


def _as_combination(slopes: Array, layout: Layout) -> Array:
    """The combination of all the columns that has these slopes on the regressors."""
    xp = namespace(slopes)
    split = layout.treatments
    zeros = xp.zeros((*slopes.shape[:-1], layout.instruments + 1), slopes.dtype)
    return xp.concatenate([zeros[..., :1], slopes[..., :split], zeros[..., 1:], slopes[..., split:]], axis=-1)


def cross_products(sample: ClusterSample, procedures: Procedures) -> tuple[Array, Array, Roles]:
    """Each procedure's cross-product matrix, the floor of its columns, and its roles."""
    totals = sample.totals
    xp = namespace(*sample.totals)
    roles = roles_of(sample.layout, procedures, totals.mean.ndim + 1)
    gram = xp.where(roles.within[..., None], totals.within[..., None, :, :], totals.pooled[..., None, :, :])
    rounding_ss = batched(sample.rounding_ss, roles.within.ndim)
    return (
        gram,
        rounding_ss
        if sample.cancellation_ss is None
        else xp.where(roles.within, rounding_ss, rounding_ss + sample.cancellation_ss[..., None, :]),
        roles,
    )


def factorize(gram: Array, rounding_ss: Array, layout: Layout, roles: Roles) -> Orthogonal:
    used = roles.covariates | roles.instruments
    wanted = used.reshape(-1, layout.columns).any(axis=0)
    order = [column for role in (layout.x, layout.z, layout.d) for column in layout.columns_of(role) if wanted[column]]
    return orthogonalize(gram, rounding_ss, order=order, use=used)


def _slope_influence(gram: Array, rounding_ss: Array, layout: Layout, roles: Roles) -> tuple[Array, Orthogonal, Array]:
    """The matrix L for which the slopes are L' V'Y, the factorisation behind it, and a status. Y plays no part."""
    xp = namespace(gram)
    d = layout.d
    x = layout.x
    tolerance = rank_tolerance(gram.dtype)
    factor = factorize(gram, rounding_ss, layout, roles)
    partial = factor.inverse(roles.covariates)
    on_covariates = dot(partial, gram[..., d])

    # The first stage: each treatment's loadings on the instruments, once those are orthogonal to the covariates.
    loadings = xp.where(roles.instruments[..., None], factor.loadings[..., d], 0)
    explained = dot(loadings.mT * factor.pivots[..., None, :], loadings)

    # What rounding alone would explain: the error in a covariance of Z and D, squared, over the variance of Z.
    spread = abs(diagonal(gram))
    error = vecmat(tolerance**2 * spread + rounding_ss, factor.directions**2) * safe_reciprocal(factor.pivots)
    error = xp.where(roles.instruments, error, 0).sum(axis=-1, keepdims=True)
    second = orthogonalize(explained, error * spread[..., d] + rounding_ss[..., d])

    treatments = dot(dot(factor.directions, loadings), second.inverse())
    slopes = xp.concatenate([treatments, partial[..., x] - dot(treatments, on_covariates[..., x, :].mT)], axis=-1)

    free = batched(np.eye(layout.columns, layout.treatments, -1, gram.dtype), gram.ndim) - on_covariates
    flat = (free * gram[..., d]).sum(axis=-2) <= vecmat(tolerance * spread + rounding_ss, free**2)
    status = first_failure(
        (flat.any(axis=-1), Status.NO_TREATMENT_VARIATION),
        ((factor.kept & roles.instruments).sum(axis=-1) < layout.treatments, Status.NO_INSTRUMENT_VARIATION),
        (~second.kept.all(axis=-1), Status.ZERO_FIRST_STAGE),
    )
    return slopes, factor, status


def two_stage(sample: ClusterSample, procedures: Procedures) -> Fitted:
    layout = sample.layout
    totals = sample.totals
    xp = namespace(*sample.totals)
    gram, rounding_ss, roles = cross_products(sample, procedures)
    finite = xp.isfinite(gram).all(axis=(-2, -1))
    gram = xp.where(finite[..., None, None], gram, 0)
    influence, factor, status = _slope_influence(gram, rounding_ss, layout, roles)

    slopes = vecmat(gram[..., 0, :], influence)
    residual = batched(np.eye(1, layout.columns, 0, gram.dtype), slopes.ndim) - _as_combination(slopes, layout)

    # The intercept makes the residuals sum to zero. Under fixed effects there is none.
    centre = xp.where(roles.within, 0, (batched(sample.origin, totals.mean.ndim) + totals.mean)[..., None, :])
    centre = xp.where(finite[..., None], centre, 0)
    share = xp.where(roles.within, 0, safe_reciprocal(totals.weight)[..., None, None])
    influence = xp.concatenate([influence, -dot(influence, centre[..., layout.regressors, None])], axis=-1)
    constant = xp.concatenate([xp.zeros_like(slopes), share], axis=-1)
    return Fitted(
        coef=xp.concatenate([slopes, (centre * residual).sum(axis=-1, keepdims=True)], axis=-1),
        residual=residual,
        influence=xp.concatenate([influence, constant[..., None, :]], axis=-2),
        bread=quadratic(gram, influence) + outer(constant, constant * totals.weight[..., None, None]),
        initial=residual,
        kappa=xp.ones(status.shape, gram.dtype),
        factor=factor,
        status=first_failure(inherited(sample.status), (~finite, Status.NOT_FINITE), inherited(status)),
    )


def _refined(sample: ClusterSample, procedures: Procedures, fitted: Fitted) -> Fitted:
    """A step of iterative refinement. It would be zero in exact arithmetic, and so has no derivative."""
    moments = [sample.moments_of(fitted.residual[at], within=one.within) for at, one in enumerate(procedures)]
    fitted = fitted.moved(stop_gradient(vecmat(stack(moments), fitted.influence)), sample.layout)
    return fitted._replace(initial=fitted.residual)


def fit(sample: ClusterSample, procedures: Procedures, choice: Choice) -> Fitted:
    """Each procedure by the chosen estimator, along the last batch axis. Every estimator starts from 2SLS."""
    fitted = two_stage(sample, procedures)
    if sample.refines:
        fitted = _refined(sample, procedures, fitted)
    if choice.estimator_row.is_2sls or all(one.ols for one in procedures):
        return fitted
    return load("estimators", str(choice.estimator_row.module), "adjust")(sample, procedures, choice, fitted)
