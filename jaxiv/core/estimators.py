"""The estimators as pure functions of arrays."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxiv.core.algebra import dot, root
from jaxiv.core.covariance import cluster_scores, cr1_factor
from jaxiv.core.heterogeneity import HeterogeneityTest, heterogeneity_test, score_rounding
from jaxiv.core.inputs import Inputs, as_matrix, check_codes, clean_rows, stack_inputs
from jaxiv.core.moments import Totals, sum_clusters
from jaxiv.core.procedures import PROCEDURES, Procedure, procedure_names, stack_procedures
from jaxiv.core.solver import Solution, solve, solve_each
from jaxiv.core.status import Status, first_failure, nan_unless_success
from jaxiv.errors import check_choice


class Estimate(NamedTuple):
    """One procedure's coefficients: treatments, then covariates, then the intercept unless there are effects."""

    coef: Float[Array, " coefficients"]
    se: Float[Array, " coefficients"]
    vcov: Float[Array, "coefficients coefficients"]
    kept: Bool[Array, " coefficients"]  # False for a collinear covariate, whose coefficient and error are zero
    status: Int[Array, ""]


class Comparison(NamedTuple):
    """Canonical 2SLS beside 2SFE."""

    estimates: dict[str, Estimate]  # by procedure: 2sls, 2sfe, 2sls-x, 2sfe-x, ols, fe, ols-x, fe-x
    heterogeneity: HeterogeneityTest  # for the model as given
    unadjusted_heterogeneity: HeterogeneityTest  # for the pair without covariates
    joint_vcov: Float[Array, "2*treatments 2*treatments"]  # CR0, of the treatments under 2SLS and then 2SFE


class _Fitted(NamedTuple):
    estimate: Estimate
    scores: Array  # of the treatments
    slopes: Array  # of the treatments, and finite after a failure
    rounding: Array


def _infer(inputs: Inputs, totals: Totals, solution: Solution, procedure: Procedure, vcov: str) -> _Fitted:
    layout = inputs.layout
    slopes = layout.treatments + (layout.covariates if procedure.adjusted else 0)
    chosen = jnp.array([*range(slopes), *([] if procedure.within else [-1])])
    scores = cluster_scores(
        inputs.rows, solution.influence[:, chosen], solution.residual, centre=totals.mean, within=procedure.within
    )
    covariance = dot(scores.T, scores)
    kept = jnp.concatenate([jnp.ones(layout.treatments, bool), solution.factor.kept[layout.x], jnp.ones(1, bool)])
    if check_choice("vcov", vcov, ("CR0", "CR1")) == "CR1":
        parameters = jnp.sum(kept)
        counts = (jnp.maximum(inputs.nobs, parameters + 1), jnp.maximum(inputs.nclusters, 2), parameters)
        covariance = covariance * cr1_factor(*(count.astype(covariance.dtype) for count in counts))
    status = first_failure(
        (inputs.status != Status.SUCCESS, inputs.status), (solution.status != Status.SUCCESS, solution.status)
    )
    values = (solution.coef[chosen], root(jnp.diagonal(covariance)), covariance)
    coef, se, covariance = (nan_unless_success(status, value) for value in values)
    treatments = slice(layout.treatments)
    rounding = score_rounding(
        solution.influence[:-1, treatments],
        solution.residual,
        totals.within if procedure.within else totals.pooled,
        inputs.floor,
        jnp.maximum(inputs.nobs, 1).astype(scores.dtype),
    )
    estimate = Estimate(coef, se, covariance, kept[chosen], status)
    return _Fitted(estimate, scores[:, treatments], solution.coef[treatments], rounding)


def _test(pooled: _Fitted, within: _Fitted) -> HeterogeneityTest:
    gap = pooled.scores - within.scores
    return heterogeneity_test(
        pooled.slopes - within.slopes,
        dot(gap.T, gap),
        variance=jnp.sum(pooled.scores**2 + within.scores**2, axis=0),
        rounding=pooled.rounding + within.rounding,
        status=jnp.where(pooled.estimate.status != Status.SUCCESS, pooled.estimate.status, within.estimate.status),
    )


@partial(jax.jit, static_argnames=("num_clusters", "within", "vcov"))
def estimate(
    y: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    cluster: ArrayLike,
    num_clusters: int,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    within: bool = False,
    vcov: str = "CR0",
) -> Estimate:
    """Canonical 2SLS (Definition 2) or, with `within`, 2SFE (Definition 3). For OLS, pass `d` as `z`."""
    inputs = stack_inputs(y, d, z, cluster, num_clusters, x, weights)
    totals = sum_clusters(inputs.rows)
    procedure = Procedure(within=within, adjusted=True, ols=False)
    solution = solve(totals, inputs.layout, procedure, origin=inputs.origin, floor=inputs.floor)
    return _infer(inputs, totals, solution, procedure, vcov).estimate


@partial(jax.jit, static_argnames=("num_clusters", "ols", "vcov"))
def compare(
    y: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    cluster: ArrayLike,
    num_clusters: int,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    ols: bool = False,
    vcov: str = "CR0",
) -> Comparison:
    """Both estimators, with and without covariates, and the test for cluster heterogeneity (Theorem 3)."""
    inputs = stack_inputs(y, d, z, cluster, num_clusters, x, weights)
    totals = sum_clusters(inputs.rows)
    names = procedure_names(covariates=inputs.layout.covariates > 0, ols=ols)
    solutions = solve_each(totals, inputs.layout, stack_procedures(names), origin=inputs.origin, floor=inputs.floor)
    fits = {
        name: _infer(inputs, totals, jax.tree.map(lambda leaf, at=at: leaf[at], solutions), PROCEDURES[name], vcov)
        for at, name in enumerate(names)
    }
    pair = fits.get("2sls-x", fits["2sls"]), fits.get("2sfe-x", fits["2sfe"])
    test = _test(*pair)
    joint = jnp.concatenate([fit.scores for fit in pair], axis=1)
    return Comparison(
        estimates={name: fit.estimate for name, fit in fits.items()},
        heterogeneity=test,
        unadjusted_heterogeneity=_test(fits["2sls"], fits["2sfe"]),
        joint_vcov=nan_unless_success(jnp.maximum(*(fit.estimate.status for fit in pair)), dot(joint.T, joint)),
    )


@partial(jax.jit, static_argnames="num_clusters")
def demean(values: ArrayLike, cluster: ArrayLike, num_clusters: int, *, weights: ArrayLike | None = None) -> Array:
    """`values`, a vector or a matrix, less their weighted cluster means. All NaN if any input is invalid."""
    codes = check_codes(cluster, num_clusters)
    matrix = as_matrix("values", values, codes.shape[0])
    rows, _, status = clean_rows(matrix.astype(jnp.result_type(matrix, float)), codes, weights, num_clusters)
    return nan_unless_success(status, rows.deviations()).reshape(jnp.shape(values))
