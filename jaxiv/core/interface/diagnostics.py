"""The first stage, the tests and the measures behind the warnings, as pure functions of arrays."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.moments import sum_clusters
from jaxiv.core.estimators.procedures import Procedure
from jaxiv.core.estimators.second_stage import second_stage
from jaxiv.core.estimators.two_stage import fit
from jaxiv.core.inference.anderson_rubin import METHODS, AndersonRubinTest, anderson_rubin_test, jackknife_test
from jaxiv.core.inference.diagnostics import ChiSquareTest, hansen_test
from jaxiv.core.inference.heterogeneity import METHODS as HETEROGENEITY_METHODS
from jaxiv.core.inference.heterogeneity import HeterogeneityFTest, estimate_with_scores, pair_test
from jaxiv.core.inference.regressions import Regressions, strength
from jaxiv.core.inference.reliability import cluster_variance, sandwich_law, shares
from jaxiv.core.inference.score import score_form, score_test
from jaxiv.core.interface.arguments import (
    Arrays,
    admit,
    admit_null,
    require_cluster,
    require_key,
    static_choice,
    static_switch,
)
from jaxiv.core.interface.samples import ArraySample, for_each_outcome
from jaxiv.core.numerics.distributions import t_critical, wald_pvalue
from jaxiv.core.numerics.namespace import Array, Bool, Float, Int, stack, take
from jaxiv.core.numerics.status import nan_unless_success
from jaxiv.core.resampling.wild import SCHEMES, TAILS, WildScheme, WildTest, wild_test
from jaxiv.core.variances.bias_reduced import bias_reduced
from jaxiv.core.variances.covariance import infer
from jaxiv.errors import JaxivError, check_choice, check_integer
from jaxiv.limits import MAX_DRAWS


class FirstStageEstimate(NamedTuple):
    """The treatments regressed on the instruments. A matrix `d` gives every field but `kept` a leading axis."""

    F: Float[Array, "*treatments"]  # with several treatments, conditional on the others; infinite under full compliance
    effective_F: Float[Array, "*treatments"]  # NaN with several treatments
    coef: Float[Array, "*treatments instruments"]
    se: Float[Array, "*treatments instruments"]
    kept: Bool[Array, " instruments"]  # False for a collinear instrument, whose coefficient and error are zero
    status: Int[Array, "*treatments"]  # why F is not finite


class Reliability(NamedTuple):
    """What `reliability` measures, for each treatment and then each covariate. A dropped covariate has NaN."""

    df: Float[Array, "*outcomes slopes"]  # of CR2
    leverage: Float[Array, "*outcomes slopes"]  # the largest share of one cluster in the identifying variation
    coverage: Float[Array, "*outcomes slopes"]  # predicted, of the 95% interval from CR0
    status: Int[Array, " *outcomes"]


def first_stage(
    d: ArrayLike,
    z: ArrayLike,
    cluster: ArrayLike | None,
    num_clusters: int | None,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    within: bool = False,
    *,
    vcov: str = "CR0",
) -> FirstStageEstimate:
    """Regress the treatments on the instruments, and measure how strong that is.

    With p the coefficients on the k instruments, once those are orthonormal and net of `x`, and V their covariance,

        F = p' V^-1 p / k,    effective_F = p'p / tr V    (Montiel Olea and Pflueger 2013).

    With several treatments F is Sanderson and Windmeijer's (2016), conditional on the other treatments.

    Args:
        d, z, cluster, num_clusters, x, weights, within, vcov: As in `estimate`.

    Returns:
        A pytree of `F`, `effective_F`, `coef`, `se`, `kept` and `status`.

    Examples:
        >>> import jax.numpy as jnp, jaxiv
        >>> z, cluster = jnp.tile(jnp.array([0.0, 1]), 4), jnp.repeat(jnp.arange(4), 2)
        >>> found = jaxiv.core.first_stage(jnp.array([0.0, 1, 0, 1, 0, 1, 0, 0]), z, cluster, 4)
        >>> print(f"{found.coef[0]:.2f} {found.F:.1f}")
        0.75 12.0
    """
    arrays, count = admit(cluster, num_clusters, weights, d=d, z=z, x=x)
    arrays.columns["y"] = jnp.zeros(len(arrays.cluster), bool)  # a sample needs an outcome
    result = on_instruments(_first_stage, arrays, count, *_static_options(cluster, within, vcov))
    if arrays.columns["d"].ndim == 2:
        return result
    return take(result, 0)._replace(kept=result.kept)


def _first_stage(regressions: Regressions, scale: Array) -> FirstStageEstimate:
    layout = regressions.sample.layout
    strengths = strength(regressions)
    treatments = regressions.endogenous[:, 1:]
    joint = strengths.covariance[:, :, None] if layout.treatments == 1 else regressions.joint(treatments)
    estimates = stack(
        [regressions.regress(treatments[:, index], joint[index, :, index]) for index in range(layout.treatments)]
    )
    units = scale[layout.d, None] / scale[None, layout.z]
    coef, se = (nan_unless_success(regressions.fitted.status, part * units) for part in estimates)
    return FirstStageEstimate(strengths.F, strengths.effective_F, coef, se, regressions.kept, strengths.status)


def anderson_rubin(
    y: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    cluster: ArrayLike | None,
    num_clusters: int | None,
    null: ArrayLike = 0.0,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    within: bool = False,
    *,
    vcov: str = "CR0",
    method: str = "wald",
) -> AndersonRubinTest:
    """Test that the effects equal `null`, at a level that holds with a weak instrument (Anderson and Rubin 1949).

    It is the Wald test that the k instruments have no coefficient in a regression of y - d null on them and `x`:
    against chi-square(k) where `vcov` has a normal reference, and otherwise divided by k, against F.

    The jackknife `method` also holds its level with few or unequal clusters and with many instruments, and makes no
    small-sample factor of `vcov`. The score `method` does not take all instruments to identify one effect: it tests
    their weighted average, against F(treatments, G - 1). `Fit.anderson_rubin` gives the equations of both.

    Args:
        y, d, z, cluster, num_clusters, x, weights, within, vcov: As in `estimate`.
        null: One effect for all treatments, or one for each. It may be traced, batched and differentiated.
        method: "wald", "jackknife" or "score". It is static.

    Returns:
        A pytree of `statistic`, `pvalue`, `df`, `status` and `df_denominator`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxiv
        >>> z, cluster = jnp.tile(jnp.array([0.0, 1]), 4), jnp.repeat(jnp.arange(4), 2)
        >>> y = jnp.array([0.0, 1, 1, 3, 2, 5, 3, 7])
        >>> test = lambda null: jaxiv.core.anderson_rubin(y, z, z, cluster, 4, null).statistic
        >>> [round(float(value)) for value in jax.vmap(test)(jnp.array([0.0, 2.5]))]
        [20, 0]
    """
    arrays, count = admit(cluster, num_clusters, weights, y=y, d=d, z=z, x=x)
    within, choice = _static_options(cluster, within, vcov)
    method = check_choice("method", method, METHODS)
    if within and method != "wald" and not choice.variance.clustered:
        raise JaxivError(
            f"The {method} test cannot leave single rows out of absorbed effects, as within=True and {vcov} ask. "
            "Leave vcov out to test by cluster, or pass the effects as dummies in x."
        )
    statistic = {"wald": _anderson_rubin, "jackknife": _jackknife, "score": _score}[method]
    return on_instruments(statistic, arrays, count, within, choice, admit_null(null, arrays))


def _anderson_rubin(regressions: Regressions, scale: Array, null: Array) -> AndersonRubinTest:
    return anderson_rubin_test(regressions, _in_sample_units(null, regressions, scale))


def _jackknife(regressions: Regressions, scale: Array, null: Array) -> AndersonRubinTest:
    return jackknife_test(regressions, _in_sample_units(null, regressions, scale))[0]


def _score(regressions: Regressions, scale: Array, null: Array) -> AndersonRubinTest:
    return score_test(score_form(regressions), _in_sample_units(null, regressions, scale))


def hansen_j(
    y: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    cluster: ArrayLike | None,
    num_clusters: int | None,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    within: bool = False,
    *,
    vcov: str = "CR0",
) -> ChiSquareTest:
    """Test the over-identifying restrictions by Hansen's (1982) J, or under classical errors by Sargan's statistic.

    With m(b) the instruments' products with y - d b, and S their covariance at the 2SLS residuals with no
    small-sample factor, J is the minimum of m(b)' S^-1 m(b), against chi-square(instruments - treatments).

    Args:
        y, d, z, cluster, num_clusters, x, weights, within, vcov: As in `estimate`.

    Returns:
        A pytree of `statistic`, `pvalue`, `df` and `status`. With no spare instrument the status is JUST_IDENTIFIED.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxiv
        >>> z, noise = jax.random.normal(jax.random.key(0), (2, 400, 2))
        >>> d = z.sum(axis=1) + noise[:, 0]
        >>> invalid = jaxiv.core.hansen_j(d + z[:, 0] + noise[:, 1], d, z, jnp.arange(400) // 4, 100)
        >>> int(invalid.df), bool(invalid.pvalue < 0.001)
        (1, True)
    """
    arrays, count = admit(cluster, num_clusters, weights, y=y, d=d, z=z, x=x)
    return on_instruments(_hansen_j, arrays, count, *_static_options(cluster, within, vcov))


def _hansen_j(regressions: Regressions, scale: Array) -> ChiSquareTest:
    return hansen_test(regressions)


def wild_bootstrap(
    y: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    cluster: ArrayLike | None,
    num_clusters: int | None,
    null: ArrayLike = 0.0,
    *,
    key: jax.Array,
    draws: int = 999,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    within: bool = False,
    scheme: str = "rademacher",
    tails: str = "symmetric",
) -> WildTest:
    """Test one treatment's effect by the wild restricted efficient cluster bootstrap (Davidson and MacKinnon 2010).

    A draw imposes the null, multiplies each cluster's residuals by a random weight, and computes the CR0 t again. The
    p-value is the share of draws with |t*| > |t|, or for equal tails min(1, 2 min(P(t* <= t), P(t* >= t))). With `d`
    as its own instrument this is the restricted wild cluster bootstrap of OLS.

    Args:
        y, d, z, cluster, num_clusters, x, weights, within: As in `estimate`.
        null: The effect that is tested. It may be traced and batched.
        key: With `jax.random.key(seed)` the draws are those of `Fit.wild_bootstrap`, but signs are never enumerated.
        draws, scheme, tails: As in `Fit.wild_bootstrap`. They are static.

    Returns:
        A pytree of `statistic`, `pvalue` and `status`. The p-value is a count, so its derivative is zero.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxiv
        >>> z, noise = jax.random.normal(jax.random.key(0), (2, 200))
        >>> test = jaxiv.core.wild_bootstrap(z + noise, z, z, jnp.arange(200) // 10, 20, key=jax.random.key(1))
        >>> bool(test.pvalue < 0.01)
        True
    """
    require_key(key)
    arrays, count = admit(cluster, num_clusters, weights, y=y, d=d, z=z, x=x)
    if arrays.width("d") != 1:
        raise JaxivError(f"The wild bootstrap tests one treatment; got d of shape {arrays.columns['d'].shape}.")
    statistic = _WildStatistic(
        check_integer("draws", draws, 1, MAX_DRAWS),
        check_choice("scheme", scheme, SCHEMES),
        check_choice("tails", tails, TAILS),
    )
    within, choice = _static_options(cluster, within, "CR0")
    key_words = jax.random.key_data(key)[-2:]
    return on_instruments(statistic, arrays, count, within, choice, admit_null(null, arrays), key_words)


class _WildStatistic(NamedTuple):
    """The wild bootstrap as a statistic for `on_instruments`. Equal ones share their compiled code."""

    draws: int
    scheme: str
    tails: str

    def __call__(self, regressions: Regressions, scale: Array, null: Array, words: Array) -> WildTest:
        scheme = WildScheme(words, jnp.asarray(SCHEMES[self.scheme], scale.dtype), jnp.asarray(False))
        nulls = _in_sample_units(null, regressions, scale)
        statistic, pvalue, status = wild_test(regressions, nulls, scheme, draws=self.draws, tails=self.tails)
        return WildTest(statistic[0], pvalue[0], status)


def heterogeneity(
    y: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    cluster: ArrayLike,
    num_clusters: int,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    method: str = "sandwich",
) -> HeterogeneityFTest:
    """Test for cluster heterogeneity: do canonical 2SLS and 2SFE differ by more than chance?

    "sandwich" is Theorem 3 of Zhao, Ding and Li, as in `compare`. Under "jackknife" the variance of the difference is
    (G - 1) / G times the sum of its squared changes on leaving out each cluster, and t is referred to

        df = min(G - 1, (V1 + V2)^2 / (V1^2 / df1 + V2^2 / df2)),

    with each estimator's CR3 variance V and CR2 degrees of freedom. That rule has no published source.

    Args:
        y, d, z, cluster, num_clusters, x, weights: As in `estimate`.
        method: "sandwich" or "jackknife". It is static.

    Returns:
        The fields of a `HeterogeneityTest`, and `df_denominator`. The status is UNDEFINED_TEST under stratified
        assignment, and if leaving out a cluster loses an estimator.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxiv
        >>> z, y = jax.random.normal(jax.random.key(0), (2, 80))
        >>> test = jaxiv.core.heterogeneity(y, z, z, jnp.arange(80) // 10, 8, method="jackknife")
        >>> int(test.status), bool(test.df_denominator <= 7)
        (0, True)
    """
    arrays, count = admit(require_cluster(cluster), num_clusters, weights, y=y, d=d, z=z, x=x)
    return _heterogeneity(arrays, count, check_choice("method", method, HETEROGENEITY_METHODS))


@partial(jax.jit, static_argnames=("num_clusters", "method"))
def _heterogeneity(arrays: Arrays, num_clusters: int, method: str) -> HeterogeneityFTest:
    procedures = tuple(Procedure(within, adjusted=True, ols=False) for within in (False, True))
    choice = Choice()

    def of_sample(sample: ArraySample) -> HeterogeneityFTest:
        treatments = sample.layout.treatments
        fitted = fit(sample, procedures, choice)
        inference = infer(sample, procedures, choice, fitted, sample.coefficient_basis()[:treatments], keep=treatments)
        sides = [estimate_with_scores(inference, fitted.status, side) for side in range(2)]
        test = pair_test(sample, procedures, choice, fitted, sides, method)
        units = sample.units[:treatments]
        return test._replace(difference=test.difference * units, std_error=test.std_error * units)

    return for_each_outcome(of_sample, arrays, num_clusters, procedures, choice)


def reliability(
    y: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    cluster: ArrayLike | None,
    num_clusters: int | None,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    within: bool = False,
) -> Reliability:
    """Compute CR2's degrees of freedom, and the two measures by which a fit warns of its clusters.

    With U the orthonormal regressors of the second stage, H_g = U_g'U_g and c a slope's contrast of length one, the
    leverage is the largest c'H_g c. The degrees of freedom are Bell and McCaffrey's (2002). The coverage is
    P(|t(df)| < 1.96 a), where a^2 is the expected ratio of CR0 to the true variance and df is CR0's own, for errors
    with a random cluster effect. It takes the instrument to be strong.

    Args:
        y, d, z, cluster, num_clusters, x, weights, within: As in `estimate`.

    Returns:
        A pytree of `df`, `leverage` and `coverage`, each for the treatments and then the covariates, and `status`.

    Examples:
        >>> import jax.numpy as jnp, jaxiv
        >>> z, cluster = jnp.tile(jnp.array([0.0, 1]), 4), jnp.repeat(jnp.arange(4), 2)
        >>> found = jaxiv.core.reliability(jnp.array([0.0, 1, 1, 3, 2, 5, 3, 7]), z, z, cluster, 4, within=True)
        >>> print(f"{found.df[0]:.1f} {found.leverage[0]:.2f} {found.coverage[0]:.2f}")
        3.0 0.25 0.81
    """
    arrays, count = admit(cluster, num_clusters, weights, y=y, d=d, z=z, x=x)
    return _reliability(arrays, count, *_static_options(cluster, within, "CR0"))


@partial(jax.jit, static_argnames=("num_clusters", "within", "choice"))
def _reliability(arrays: Arrays, num_clusters: int, within: bool, choice: Choice) -> Reliability:
    procedure = Procedure(within=within, adjusted=True, ols=False)

    def of_sample(sample: ArraySample) -> Reliability:
        fitted = take(fit(sample, (procedure,), choice), 0)
        contrasts = sample.coefficient_basis()[:-1]
        stage = second_stage(sample, procedure, fitted, contrasts)
        # The sample's own totals have only this procedure's centring, and the cluster effect needs both.
        with_both_totals = replace(sample, totals=sum_clusters(sample.blocks[0]))
        rho = cluster_variance(with_both_totals, fitted.residual, within=within)
        law = sandwich_law(sample, stage, rho, within=within)
        coverage = 1 - wald_pvalue((law.scale * t_critical(0.05)) ** 2, np.int32(1), law.df)
        df = bias_reduced(sample, procedure, fitted, contrasts).df
        leverage = shares(sample, stage, rho, within=within).leverage
        kept = jnp.pad(fitted.factor.kept[sample.layout.x], (sample.layout.treatments, 0), constant_values=True)

        def where_defined(measure: Array) -> Array:
            return nan_unless_success(fitted.status, jnp.where(kept, measure, jnp.nan))

        return Reliability(where_defined(df), where_defined(leverage), where_defined(coverage), fitted.status)

    return for_each_outcome(of_sample, arrays, num_clusters, (procedure,), choice)


@partial(jax.jit, static_argnames=("statistic", "num_clusters", "within", "choice"))
def on_instruments(
    statistic: Callable[..., Any], arrays: Arrays, num_clusters: int, within: bool, choice: Choice, *more: Array
) -> Any:
    """Compute `statistic(regressions, scale, *more)` for each outcome, where `scale` has the columns' units."""
    procedure = Procedure(within=within, adjusted=True, ols=False)

    def of_sample(sample: ArraySample) -> Any:
        fitted = take(fit(sample, (procedure,), choice), 0)
        return statistic(Regressions(sample, procedure, fitted, choice), sample.scale, *more)

    return for_each_outcome(of_sample, arrays, num_clusters, (procedure,), choice)


def _static_options(cluster: object, within: bool, vcov: str) -> tuple[bool, Choice]:
    return static_switch("within", within), static_choice(cluster, within, vcov)


def _in_sample_units(effects: Array, regressions: Regressions, scale: Array) -> Array:
    return effects.astype(scale.dtype) * scale[regressions.sample.layout.d] / scale[0]
