"""Canonical 2SLS, 2SFE and their comparison, as pure functions of arrays."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxiv.core.choices import Choice, choose
from jaxiv.core.clusters.layout import Layout
from jaxiv.core.estimators.procedures import Procedure, Procedures, procedure_names, procedures_named
from jaxiv.core.estimators.two_stage import Fitted, fit, kept_treatments
from jaxiv.core.inference.heterogeneity import (
    EstimateWithScores,
    HeterogeneityTest,
    covariance_of_difference,
    estimate_with_scores,
    heterogeneity_test,
    is_stratified,
)
from jaxiv.core.interface.arguments import Arrays, admit, require_cluster, static_switch
from jaxiv.core.interface.options import Model, admit_model
from jaxiv.core.interface.samples import ArraySample, for_each_outcome, units_and_status
from jaxiv.core.numerics.algebra import diagonal, safe_sqrt
from jaxiv.core.numerics.namespace import Array, Bool, Float, Int
from jaxiv.core.numerics.status import Status, first_failure, inherited, nan_unless_success
from jaxiv.core.variances.covariance import Inference, infer


class Estimate(NamedTuple):
    """One procedure's coefficients: treatments, then covariates, then any intercept.

    Attributes:
        coef: The estimates.
        se: Their standard errors; NaN where they would be rounding alone, as in an exact fit.
        vcov: Their covariance.
        kept: False for a collinear covariate, or a treatment that `ridge` dropped. Its coefficient and error are zero.
        status: A `Status`; 0 is success.

    Examples:
        >>> import jax.numpy as jnp, jaxiv
        >>> z, cluster = jnp.array([0.0, 1, 1, 0, 0, 1, 0, 1]), jnp.array([0, 0, 0, 1, 1, 1, 2, 2])
        >>> y = jnp.array([4.0, 5, 7, 0, 2, 3, 1, 3])
        >>> jaxiv.core.compare(y, z, z, cluster, 3).estimates["2sls"].kept.tolist()
        [True, True]
    """

    coef: Float[Array, "*outcomes coefficients"]
    se: Float[Array, "*outcomes coefficients"]
    vcov: Float[Array, "*outcomes coefficients coefficients"]
    kept: Bool[Array, "*outcomes coefficients"]
    status: Int[Array, " *outcomes"]


class ArrayComparison(NamedTuple):
    """Canonical 2SLS beside 2SFE, as `jaxiv.core.compare` returns them.

    Attributes:
        estimates: An `Estimate` for each procedure, by name.
        heterogeneity: The test for the model as given.
        unadjusted_heterogeneity: The test for the pair without covariates.
        joint_vcov: The CR0 covariance of the treatments' coefficients, under 2SLS and then 2SFE.

    Examples:
        >>> import jax.numpy as jnp, jaxiv
        >>> z, cluster = jnp.array([0.0, 1, 1, 0, 0, 1, 0, 1]), jnp.array([0, 0, 0, 1, 1, 1, 2, 2])
        >>> y = jnp.array([4.0, 5, 7, 0, 2, 3, 1, 3])
        >>> sorted(jaxiv.core.compare(y, z, z, cluster, 3).estimates)
        ['2sfe', '2sls']
    """

    estimates: dict[str, Estimate]
    heterogeneity: HeterogeneityTest
    unadjusted_heterogeneity: HeterogeneityTest
    joint_vcov: Float[Array, "*outcomes 2*treatments 2*treatments"]


Comparison = ArrayComparison  # its public name


def estimate(
    y: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    cluster: ArrayLike | None,
    num_clusters: int | None,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    within: bool = False,
    vcov: str = "CR0",
    estimator: str = "2sls",
    fuller: float = 1.0,
    terms: str = "all",
    effects: tuple[Sequence[ArrayLike], Sequence[int]] | None = None,
    intercept: bool = True,
    ridge: ArrayLike = 0.0,
) -> Estimate:
    """Fit canonical 2SLS (Definition 2 of Zhao, Ding and Li) or, with `within`, 2SFE (Definition 3).

    Let R = (D, X, 1), and F its projection on (Z, X, 1); with `within`, cluster dummies stand for the 1. With weights
    W and residuals e = Y - R coef, Definition 1 gives

        coef = (F'WF)^-1 F'WY,    vcov = sum over clusters of v_g v_g',    v_g = (F'WF)^-1 F_g' W_g e_g.

    Args:
        y: The outcome, of shape (rows,). Shape (rows, outcomes) gives every result a leading outcome axis.
        d: Treatments, a vector or a matrix.
        z: At least as many instruments. For OLS, pass `d`.
        cluster: Integer codes from 0 to `num_clusters` - 1, in any order. Clusters may be empty. None for
            independent rows.
        num_clusters: Static under `jit`, as are `within`, `vcov`, `estimator`, `fuller`, `terms` and `intercept`.
        x: Covariates, without a constant. One that is collinear is dropped: see `Estimate.kept`.
        weights: Analytic weights. A row of weight zero is absent, whatever it holds.
        within: Whether to include cluster fixed effects.
        vcov: "CR0", as above, or any other variance of `jaxiv.fit`. Under the HC and iid ones the errors are
            independent, and `cluster` serves `within` alone. `reliability` gives CR2's degrees of freedom.
        estimator, fuller: As in `jaxiv.fit`.
        terms: "all", or "treatments" to report those alone, which spares the scores of every covariate.
        effects: Further fixed effects, as `((unit, year), (units, years))`: each one's codes, and then its static
            number of levels. They are absorbed, and the small-sample factors count them as `jaxiv.fit` does.
        intercept: False leaves out the 1, and centres nothing. With `within` or `effects` there is none to leave out.
        ridge: The share of each instrument's own sum of squares, about its mean or net of the effects, that the first
            stage adds to its diagonal. That fit F then instruments R, so F'WR stands for F'WF (Carrasco 2012). A
            treatment that is constant, or whose fit repeats the earlier ones', is then dropped: see `Estimate.kept`.
            It may be traced.

    Returns:
        An `Estimate`. Bad values in the data give NaN and a nonzero `Status`; bad shapes raise `JaxivError`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxiv
        >>> z, cluster = jnp.array([0.0, 1, 0, 1, 0, 1]), jnp.array([0, 0, 1, 1, 2, 2])
        >>> d, y = jnp.array([0.0, 1, 0, 1, 0, 0]), jnp.array([1.0, 4, 2, 4, 3, 4])
        >>> effect = lambda y: jaxiv.core.estimate(y, d, z, cluster, 3, within=True).coef[0]
        >>> value, gradient = jax.value_and_grad(effect)(y)
        >>> print(f"{value:.2f} {gradient[1]:.2f}")
        3.00 0.50
    """
    arrays, count = admit(cluster, num_clusters, weights, y=y, d=d, z=z, x=x)
    arrays, model = admit_model(arrays, cluster, within, vcov, estimator, fuller, terms, effects, intercept, ridge)
    return _estimate(arrays, count, model)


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
    estimator: str = "2sls",
    fuller: float = 1.0,
) -> ArrayComparison:
    """Fit both estimators, with and without covariates, and test for cluster heterogeneity.

    With v_g the scores of `estimate`, the statistic of Theorem 3 in Zhao, Ding and Li is

        t = (2SLS - 2SFE) / sqrt(sum over clusters of (v_g of 2SLS - v_g of 2SFE)^2),

    whatever `vcov` is. Several treatments give a Wald chi-square. The arguments are those of `estimate`; `ols`, which
    is static, adds the procedures in which the treatments are their own instruments. Each result has its own status.

    Returns:
        A `jaxiv.core.Comparison`, with `estimates` by procedure and the `heterogeneity` test.

    Examples:
        >>> import jax.numpy as jnp, jaxiv
        >>> z, cluster = jnp.array([0.0, 1, 1, 0, 0, 1, 0, 1]), jnp.array([0, 0, 0, 1, 1, 1, 2, 2])
        >>> y = jnp.array([4.0, 5, 7, 0, 2, 3, 1, 3])
        >>> both = jaxiv.core.compare(y, z, z, cluster, 3)
        >>> print(f"{both.estimates['2sls'].coef[0]:.2f} {both.estimates['2sfe'].coef[0]:.2f}")
        2.75 2.00
        >>> print(f"{both.heterogeneity.difference[0]:.2f}")
        0.75
    """
    arrays, count = admit(require_cluster(cluster), num_clusters, weights, y=y, d=d, z=z, x=x)
    return _compare(arrays, count, static_switch("ols", ols), choose(estimator, vcov, fuller))


@partial(jax.jit, static_argnames=("num_clusters", "model"))
def _estimate(arrays: Arrays, num_clusters: int, model: Model) -> Estimate:
    procedures = (model.procedure,)

    def of_sample(sample: ArraySample) -> Estimate:
        fitted = fit(sample, procedures, model.choice)
        (found,), _ = report(sample, procedures, model.choice, fitted, most=model.most_terms)
        return found

    return for_each_outcome(of_sample, arrays, num_clusters, procedures, model.choice)


@partial(jax.jit, static_argnames=("num_clusters", "ols", "choice"))
def _compare(arrays: Arrays, num_clusters: int, ols: bool, choice: Choice) -> ArrayComparison:
    names = procedure_names(covariates=arrays.has_covariates, ols=ols)
    procedures = procedures_named(names)

    def of_sample(sample: ArraySample) -> ArrayComparison:
        fitted = fit(sample, procedures, choice)
        estimates, inference = report(sample, procedures, choice, fitted, keep=sample.layout.treatments)
        status = jnp.stack([estimate.status for estimate in estimates])

        def test_pair(pooled: str, within: str) -> tuple[HeterogeneityTest, Array]:
            sides = (estimate_with_scores(inference, status, names.index(name)) for name in (pooled, within))
            return _test_and_joint_covariance(sample, *sides)

        unadjusted_test, joint_vcov = test_pair("2sls", "2sfe")
        test = unadjusted_test
        if arrays.has_covariates:
            test, joint_vcov = test_pair("2sls-x", "2sfe-x")
        return ArrayComparison(dict(zip(names, estimates, strict=True)), test, unadjusted_test, joint_vcov)

    return for_each_outcome(of_sample, arrays, num_clusters, procedures, choice)


def _reported(layout: Layout, procedure: Procedure) -> list[int]:
    """Return the places of a procedure's terms among the coefficients: treatments, covariates and the intercept."""
    slopes = layout.treatments + layout.covariates
    places = list(range(slopes if procedure.adjusted else layout.treatments))
    return places if procedure.within else [*places, slopes]


def report(
    sample: ArraySample,
    procedures: Procedures,
    choice: Choice,
    fitted: Fitted,
    *,
    most: int | None = None,
    keep: int = 0,
) -> tuple[list[Estimate], Inference]:
    """Return each procedure's first `most` terms in the caller's units, and the inference of all in the sample's."""
    layout = sample.layout
    places = [_reported(layout, procedure)[:most] for procedure in procedures]
    count = 1 + max(map(max, places))
    inference = infer(sample, procedures, choice, fitted, sample.coefficient_basis()[:count], keep=keep)
    treatments = kept_treatments(sample, fitted)
    estimates = []
    for index, reported in enumerate(places):
        pick = slice(len(reported)) if reported[-1] < len(reported) else np.array(reported)
        kept = jnp.concatenate([treatments[index], fitted.factor.kept[index, layout.x], np.ones(1, bool)])
        is_reported = np.isin(np.arange(len(kept)), reported)
        units, status = units_and_status(sample, kept & is_reported, fitted.status[index])
        units = units[pick]
        kept = kept[pick]
        covariance = inference.covariance[index][pick][:, pick]
        coef = inference.coef[index, pick] * units
        se = safe_sqrt(diagonal(covariance)) * units
        # NOT_FINITE is the least failure. XLA stores a maximum of two or more, and would repeat any other form of the
        # status in each of its uses.
        overflows = first_failure((~(jnp.isfinite(coef) & jnp.isfinite(se)), Status.NOT_FINITE))
        status = jnp.maximum(jnp.pad(overflows, (0, 1)), status).max()
        has_se = (status == Status.SUCCESS) & ((inference.missing_se[index, pick] == 0) | ~kept)
        vcov = jnp.where(has_se[:, None] & has_se[None, :], covariance * units[:, None] * units[None, :], jnp.nan)
        estimates.append(Estimate(nan_unless_success(status, coef), jnp.where(has_se, se, jnp.nan), vcov, kept, status))
    return estimates, inference


def _test_and_joint_covariance(
    sample: ArraySample, pooled: EstimateWithScores, within: EstimateWithScores
) -> tuple[HeterogeneityTest, Array]:
    units = sample.units[: sample.layout.treatments]
    units = jnp.where(jnp.isinf(units), 1, units)
    test = heterogeneity_test(pooled, within, covariance_of_difference(sample, pooled, within), is_stratified(sample))
    test = test._replace(difference=test.difference * units, std_error=test.std_error * units)
    joint = sample.covariance_of(jnp.concatenate([pooled.scores, within.scores], axis=1))
    joint_units = jnp.tile(units, 2)
    status = first_failure(inherited(pooled.status), inherited(within.status))
    return test, nan_unless_success(status, joint * joint_units[:, None] * joint_units[None, :])
