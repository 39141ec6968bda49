"""How far the plain sandwich can be trusted, from the leverage of the clusters; and where warnings begin.

With U the second stage, c a term's contrast of length one, f_g = H_g c and o_g = U_g' sqrt(w_g), let the errors be
independent but for a cluster effect of relative variance rho. The clusters' scores then have the covariance

    B = diag(c'f_g) - (f_g'f_h) + rho C C',    C = diag(c'o_g) - (f_g'o_h),

so the sandwich is too small by a^2 = tr B / (1 + rho sum (c'o_g)^2), and has (tr B)^2 / tr B^2 degrees of freedom.
B is diagonal but for a part of low rank, so its traces need no matrix of clusters by clusters.
"""

from typing import NamedTuple

import numpy as np

from jaxiv.core.clusters.moments import Clusters, cluster_offsets, cluster_products
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.second_stage import SecondStage
from jaxiv.core.numerics.algebra import as_float, cross, diagonal, safe_reciprocal, safe_sqrt
from jaxiv.core.numerics.distributions import expanded_critical
from jaxiv.core.numerics.namespace import Array, Float, dot, namespace, stack

# Past each of these a 95% interval from the plain sandwich covers less than about LEAST_COVERAGE.
LEAST_COVERAGE = 0.93
FEW_CLUSTERS = 30
MOST_LEVERAGE = 0.1
WEAK_F = 23.108511  # Montiel Olea and Pflueger's critical value for one instrument, which is its largest

_MOST_CORRELATION = 1e6  # between over within sums of squares, for outcomes that are constant in clusters


class LeverageShares(NamedTuple):
    """How each term's variance is spread over the clusters."""

    leverage: Float[Array, " terms"]  # the largest c'H_g c
    effective: Float[Array, " terms"]  # Kish's number of clusters, by their c'H_g c
    largest: Float[Array, " terms"]  # the largest share once the cluster effect is counted


class SandwichLaw(NamedTuple):
    """A t statistic from the plain sandwich is distributed about as t(df) / scale."""

    scale: Float[Array, " terms"]
    df: Float[Array, " terms"]


def cluster_variance(sample: ClusterSample, residual: Float[Array, " columns"], *, within: bool) -> Array:
    """Return rho: the variance of the residuals' cluster effect over that of a row of weight one."""
    totals = sample.totals
    xp = namespace(residual)
    if within:
        return xp.zeros((), residual.dtype)
    inside = dot(residual, dot(totals.within, residual))
    between = dot(residual, dot(totals.pooled, residual)) - inside
    clusters = as_float(sample.nclusters, residual)
    ratio = between * safe_reciprocal(xp.maximum(inside, between / _MOST_CORRELATION))
    within_df = as_float(sample.nobs, residual) - clusters
    return xp.maximum(ratio * within_df - clusters, 0) * safe_reciprocal(totals.weight)


def _score_weights(stage: SecondStage) -> Array:
    """Return U c for each term, with its contrast c scaled to length one."""
    lengths = safe_sqrt((stage.contrasts**2).sum(axis=0))
    return dot(stage.basis, stage.contrasts * safe_reciprocal(lengths)[None, :])


def _share_sums(leverages: Array, sums: Array, rho: Array) -> tuple[Array, ...]:
    """Return a block's largest c'H_g c and their sum of squares, and the largest and the sum with a cluster effect."""
    largest = leverages.max(axis=1)
    squares = (leverages**2).sum(axis=1)
    if sums is None:  # there is no cluster effect
        return largest, squares, largest, leverages.sum(axis=1)
    variances = leverages + rho * sums**2
    return largest, squares, variances.max(axis=1), variances.sum(axis=1)


def shares(sample: ClusterSample, stage: SecondStage, rho: Array, *, within: bool) -> LeverageShares:
    """Measure the clusters' shares in one cheap pass.

    The sandwich is too small by about the size of U times `largest` at most.
    """
    blocks = sample.squares(_score_weights(stage), within=within)
    leverage, squares, largest, total = stack([_share_sums(*block, rho) for block in blocks])
    return LeverageShares(
        leverage=leverage.max(axis=0),
        effective=safe_reciprocal(squares.sum(axis=0)),
        largest=largest.max(axis=0) * safe_reciprocal(total.sum(axis=0)),
    )


def _law_sums(block: Clusters, basis: Array, contrast: Array, rho: Array, centre: Array, *, within: bool) -> tuple:
    """Return a block's sums for the traces of B = diag(variances) + L M L', where L has rows (f_g, c'o_g o_g)."""
    xp = namespace(basis, rho)
    moved = cluster_products(block, basis, dot(basis, contrast), centre, within=within)[..., 0]
    totals = xp.zeros_like(moved) if within else cluster_offsets(block.mean, basis, centre).T * block.weight[:, None]
    shift = dot(totals, contrast)
    variances = dot(moved, contrast) + rho * shift**2
    low_rank = xp.concatenate([moved, shift * totals], axis=1)
    return (
        variances.sum(),
        (variances**2).sum(),
        cross(low_rank, low_rank),
        cross(low_rank * variances, low_rank),
        cross(totals, totals),
    )


def sandwich_law(sample: ClusterSample, stage: SecondStage, rho: Array, *, within: bool) -> SandwichLaw:
    """Return each term's scale a and degrees of freedom (tr B)^2 / tr B^2, at a pass for each term."""
    xp = namespace(stage.contrasts, rho)
    laws = []
    identity = xp.eye(len(stage.contrasts), dtype=stage.contrasts.dtype)
    for contrast in stage.contrasts.T:
        unit = contrast[:, None] * safe_reciprocal(safe_sqrt(dot(contrast, contrast)))
        variance, squares, gram, weighted, totals = sample.total(
            _law_sums, stage.basis, unit, rho, sample.totals.mean, within=within
        )
        middle = xp.block([[rho * totals - identity, -rho * identity], [-rho * identity, 0 * identity]])  # M
        product = dot(middle, gram)
        trace = variance + diagonal(product).sum()
        squares = squares + 2 * (middle * weighted).sum() + (product * product.T).sum()
        scale = safe_sqrt(trace * safe_reciprocal(variance))
        df = xp.maximum(trace**2 * safe_reciprocal(squares), 1)
        laws.append(SandwichLaw(scale, df))
    return stack(laws)


def undercovers(law: SandwichLaw, critical: float) -> np.ndarray:
    """Say whether P(|t(df)| < scale x critical) is under LEAST_COVERAGE.

    That turns near 20 degrees of freedom, so an expansion of the quantile will do.
    """
    return law.scale * critical < expanded_critical(1 - LEAST_COVERAGE, law.df)
