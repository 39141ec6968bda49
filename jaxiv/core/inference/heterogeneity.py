"""The test for cluster heterogeneity: whether canonical 2SLS and 2SFE differ by more than chance (Theorem 3)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.dependence import MultiWay
from jaxiv.core.clusters.moments import Clusters
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.procedures import Procedures
from jaxiv.core.estimators.two_stage import Fitted
from jaxiv.core.numerics.algebra import as_float, cross, diagonal, orthogonalize, safe_reciprocal, safe_sqrt
from jaxiv.core.numerics.distributions import chi_square_pvalue, normal_pvalue, wald_pvalue
from jaxiv.core.numerics.namespace import Array, Bool, Float, Int, dot, namespace, take
from jaxiv.core.numerics.status import Status, first_failure, inherited, nan_unless_success
from jaxiv.core.variances.bias_reduced import bias_reduced
from jaxiv.core.variances.covariance import Inference, MissingSE
from jaxiv.core.variances.jackknife import changes

METHODS = ("sandwich", "jackknife")
STRATIFIED = 1e-10  # the most of an instrument's sum of squares that lies between clusters with one mean


class HeterogeneityTest(NamedTuple):
    """Canonical 2SLS less 2SFE, against its cluster-robust standard error.

    Attributes:
        statistic: With one treatment the paper's signed t; with several a Wald chi-square.
        pvalue: Two-sided.
        difference, std_error: For each treatment.
        df: The rank of the difference's covariance.
        status: A `Status`; 0 is success.

    Examples:
        >>> import jax.numpy as jnp, jaxiv
        >>> z, cluster = jnp.array([0.0, 1, 1, 0, 0, 1, 0, 1]), jnp.array([0, 0, 0, 1, 1, 1, 2, 2])
        >>> y = jnp.array([4.0, 5, 7, 0, 2, 3, 1, 3])
        >>> print(f"{jaxiv.core.compare(y, z, z, cluster, 3).heterogeneity.difference[0]:.2f}")
        0.75
    """

    statistic: Float[Array, "*outcomes"]
    pvalue: Float[Array, ""]
    difference: Float[Array, " treatments"]
    std_error: Float[Array, " treatments"]
    df: Int[Array, ""]
    status: Int[Array, ""]


class HeterogeneityFTest(NamedTuple):
    """The fields of `HeterogeneityTest`, with a reference of t or F."""

    statistic: Float[Array, "*outcomes"]
    pvalue: Float[Array, ""]
    difference: Float[Array, " treatments"]
    std_error: Float[Array, " treatments"]
    df: Int[Array, ""]
    status: Int[Array, ""]
    df_denominator: Float[Array, ""]  # infinite for the paper's test


class EstimateWithScores(NamedTuple):
    """One estimator's side of the test: what it says of the treatments."""

    coef: Float[Array, " treatments"]
    scores: Float[Array, "clusters treatments"]
    rounding: Float[Array, " treatments"]
    missing_se: Int[Array, " treatments"]
    status: Int[Array, ""]


def estimate_with_scores(inference: Inference, status: Array, at: int) -> EstimateWithScores:
    """Take procedure `at` from an inference that kept the scores of the treatments, which are its leading terms."""
    scores = inference.scores[at]
    treatments = slice(scores.shape[1])
    return EstimateWithScores(
        coef=inference.coef[at, treatments],
        scores=scores,
        rounding=inference.rounding[at, treatments],
        missing_se=inference.missing_se[at, treatments],
        status=status[at],
    )


def variance_floor(pooled: EstimateWithScores, within: EstimateWithScores) -> Float[Array, " treatments"]:
    """Return the variance below which t is taken for 0/0, as when every cluster has the same instrument share."""
    squares = sum(diagonal(dot(side.scores.T, side.scores)) for side in (pooled, within))
    return np.finfo(pooled.coef.dtype).eps * squares + pooled.rounding + within.rounding


def covariance_of_difference(sample: ClusterSample, pooled: EstimateWithScores, within: EstimateWithScores) -> Array:
    """Return the meat of the differences of the scores: the sum of (v_g,2sls - v_g,2sfe)^2 in Theorem 3."""
    gaps = pooled.scores - within.scores
    if isinstance(sample.dependence, MultiWay):
        # Identical estimators have the same scores in each cluster of the first variable, though not of the second.
        sums = sample.dependence.sums(gaps, 0)
        if np.all((sums**2).sum(axis=0) <= variance_floor(pooled, within)):
            return dot(sums.T, sums)
    return sample.covariance_of(gaps)


def _between_squares(block: Clusters, centre: Array) -> Array:
    return cross(block.weight[:, None], (block.mean - centre[None, :]) ** 2)[0]


def is_stratified(sample: ClusterSample) -> Bool[Array, ""]:
    """Say whether the instruments have the same mean in every cluster. The estimators then differ only by chance."""
    z = sample.layout.z
    totals = sample.totals
    squares = diagonal(totals.pooled)[z]
    if squares.dtype != np.float64:  # the difference of the totals would be rounding
        return (sample.total(_between_squares, totals.mean)[z] <= STRATIFIED * squares).all()
    between = squares - diagonal(totals.within)[z]
    return (between <= STRATIFIED * squares).all() & sample.dependence.independent


def heterogeneity_test(
    pooled: EstimateWithScores,
    within: EstimateWithScores,
    covariance: Float[Array, "treatments treatments"],
    stratified: Array = False,
) -> HeterogeneityTest:
    """Test that the two estimators have the same limit (Theorem 3), given the covariance V of their difference.

        t = (b_2sls - b_2sfe) / sqrt(V),    against the normal.

    With several treatments it is the Wald statistic of the differences, against chi-square with the rank of V.
    """
    xp = namespace(covariance)
    difference = pooled.coef - within.coef
    floor = variance_floor(pooled, within)
    std_error = safe_sqrt(diagonal(covariance))
    if len(difference) == 1:
        df = (diagonal(covariance) > floor).sum(dtype=np.int32)
        statistic = (difference * safe_reciprocal(std_error))[0]
        pvalue = normal_pvalue(statistic)
    else:
        factor = orthogonalize(covariance, floor)
        df = factor.kept.sum(dtype=np.int32)
        statistic = (dot(difference, factor.orthonormal()) ** 2).sum()
        pvalue = chi_square_pvalue(statistic, df)
    fit_status = first_failure(inherited(pooled.status), inherited(within.status))
    missing_ses = xp.concatenate([pooled.missing_se, within.missing_se])
    lacks_variance = (missing_ses == MissingSE.NEGATIVE).any() | (missing_ses == MissingSE.ZERO).any()
    df = xp.where(lacks_variance | stratified, np.int32(0), df)
    test_status = first_failure(inherited(fit_status), (df == 0, Status.UNDEFINED_TEST))
    return HeterogeneityTest(
        statistic=nan_unless_success(test_status, statistic),
        pvalue=nan_unless_success(test_status, pvalue),
        difference=nan_unless_success(fit_status, difference),
        std_error=nan_unless_success(test_status, std_error),
        df=df,
        status=test_status,
    )


class LeftOut(NamedTuple):
    """One estimator's side of the jackknife test."""

    changes: Float[Array, "clusters treatments"]  # on leaving out each cluster; NaN if that loses identification
    df: Float[Array, " treatments"]  # of CR2


def left_out(sample: ClusterSample, procedures: Procedures, choice: Choice, fitted: Fitted) -> list[LeftOut]:
    """Return each procedure's side of the jackknife test."""
    contrasts = sample.coefficient_basis()[: sample.layout.treatments]
    moved = changes(sample, procedures, choice, fitted, contrasts)
    return [
        LeftOut(moved[:, at], bias_reduced(sample, procedure, take(fitted, at), contrasts).df)
        for at, procedure in enumerate(procedures)
    ]


def jackknife_heterogeneity(
    sides: Sequence[EstimateWithScores], refits: Sequence[LeftOut], clusters: Array, stratified: Array
) -> HeterogeneityFTest:
    """Test canonical 2SLS against 2SFE with the jackknife's variance of their difference.

    With c_g the change in an estimate on leaving out cluster g, s the share of 2SLS in the two sums of c_g^2, and
    each estimator's degrees of freedom those of CR2,

        V = (G - 1) / G * sum of (c_g,2sls - c_g,2sfe)^2,    1 / df = s^2 / df_2sls + (1 - s)^2 / df_2sfe.

    That is Welch's rule, which here rests on simulation alone, and df is at most G - 1. With q treatments the least
    of theirs is taken, and the Wald statistic is referred to Hotelling's T^2: a multiple of F(q, df - q + 1).
    """
    xp = namespace(*(refit.changes for refit in refits))
    lost = xp.isnan(refits[0].changes).any() | xp.isnan(refits[1].changes).any()
    pooled, within = (xp.where(xp.isnan(refit.changes), 0, refit.changes) for refit in refits)
    count = xp.maximum(as_float(clusters, pooled), 2)
    gaps = pooled - within
    test = heterogeneity_test(sides[0], sides[1], cross(gaps, gaps) * (1 - 1 / count), stratified | lost)

    pooled_squares = (pooled**2).sum(axis=0)
    within_squares = (within**2).sum(axis=0)
    share = pooled_squares * safe_reciprocal(pooled_squares + within_squares)
    welch_df = 1 / (share**2 / refits[0].df + (1 - share) ** 2 / refits[1].df)
    df = xp.minimum(welch_df.min(), count - 1)
    denominator = xp.maximum(df - as_float(xp.maximum(test.df, 1), df) + 1, 1)
    wald = xp.where(test.status == 0, test.statistic, 0)
    if len(share) == 1:  # the statistic is a signed t
        wald = wald**2
    pvalue = nan_unless_success(test.status, wald_pvalue(wald * denominator / df, test.df, denominator))
    return HeterogeneityFTest(*test._replace(pvalue=pvalue), nan_unless_success(test.status, denominator))


def pair_test(
    sample: ClusterSample,
    procedures: Procedures,
    choice: Choice,
    fitted: Fitted,
    sides: Sequence[EstimateWithScores],
    method: str,
) -> HeterogeneityFTest:
    """Run the test that `method` names, for canonical 2SLS and 2SFE on one sample."""
    if method == "jackknife":
        refits = left_out(sample, procedures, choice, fitted)
        return jackknife_heterogeneity(sides, refits, sample.nclusters, is_stratified(sample))
    test = heterogeneity_test(sides[0], sides[1], covariance_of_difference(sample, *sides), is_stratified(sample))
    return HeterogeneityFTest(*test, namespace(test.pvalue).full_like(test.pvalue, np.inf))
