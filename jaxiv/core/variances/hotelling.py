"""The HTZ test: the CR2 Wald statistic of q restrictions, referred to Hotelling's T^2 (Pustejovsky and Tipton 2018).

Let T_g and F_g have as their columns the t_g and f_g of `bias_reduced` for each restriction. Under independent errors
the scores of the clusters g and h have the covariance B_gh = [g = h] T_g'F_g - F_g'F_h. The restrictions are mixed so
that the B_gg sum to I. A Wishart matrix then has the total variance of the CR2 covariance if its degrees of freedom are

    eta = q (q + 1) / sum over g and h of (tr(B_gh B_gh) + (tr B_gh)^2).

For g != h that sum needs only the sums over the clusters of the products of F_g's entries, so B is never formed.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxiv.core.clusters.leverage import INVERSE_ROOT, least_gap, leverage_of
from jaxiv.core.clusters.moments import Clusters, cluster_products
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.second_stage import SecondStage
from jaxiv.core.numerics.algebra import cross, orthogonalize

_MOST_HELD = 1 << 26  # numbers
_MOST_PRODUCTS = 1 << 39  # about a minute's work


class Hotelling(NamedTuple):
    """The CR2 covariance of some restrictions, and its degrees of freedom as a Wishart matrix."""

    covariance: np.ndarray
    eta: float


class _WishartSums(NamedTuple):
    covariance: np.ndarray
    expected: np.ndarray  # the sum of the B_gg
    on_diagonal: float  # the terms of eta's sum for g = h
    overcounted: float  # what `_all_pairs` has in their place
    entries: np.ndarray  # the F_g, a row each; or the sum of the products of those rows, if that is smaller


def _variance_terms(blocks: np.ndarray) -> float:
    """Sum tr(B B) + (tr B)^2 over symmetric matrices B."""
    return float((blocks**2).sum() + (np.einsum("gss->g", blocks) ** 2).sum())


def _sums(
    block: Clusters, stage: SecondStage, residual: np.ndarray, centre: np.ndarray, *, within: bool, summed: bool
) -> _WishartSums:
    leverage = leverage_of(block, stage.basis, centre, within=within)
    corrected = leverage.function(INVERSE_ROOT)(stage.contrasts[None])  # T_g
    moved = leverage.times(corrected)  # F_g
    moments = cluster_products(block, stage.basis, residual[:, None], centre, within=within)
    scores = np.einsum("gas,ga->gs", corrected, moments[..., 0])
    transposed = np.ascontiguousarray(moved.mT)
    diagonal = transposed @ (corrected - moved)
    entries = moved.reshape(len(moved), -1)
    return _WishartSums(
        covariance=cross(scores, scores),
        expected=diagonal.sum(axis=0),
        on_diagonal=_variance_terms(diagonal),
        overcounted=_variance_terms(transposed @ moved),
        entries=cross(entries, entries) if summed else entries,
    )


def _all_pairs(entries: np.ndarray, size: int, count: int, *, summed: bool) -> float:
    """Sum tr(B B) + (tr B)^2 over all B = F_g'F_h, from the products M[a, s, b, t] of F_g[a, s] and F_g[b, t]."""
    total = 0.0
    for row in range(size):
        of_row = slice(row * count, (row + 1) * count)
        products = entries[of_row] if summed else entries[:, of_row].T @ entries
        products = products.reshape(count, size, count)
        total += np.vdot(products, products + products.transpose(2, 1, 0))
    return float(total)


def _total(
    sample: ClusterSample, stage: SecondStage, residual: np.ndarray, *, within: bool, summed: bool
) -> _WishartSums:
    arguments = stage, residual, sample.totals.mean
    if summed:
        return sample.total(_sums, *arguments, within=within, summed=True)
    *sums, entries = zip(*sample.map(_sums, *arguments, within=within, summed=False), strict=True)
    return _WishartSums._make([*map(sum, sums), np.concatenate(entries)])


def hotelling(sample: ClusterSample, stage: SecondStage, residual: np.ndarray, *, within: bool) -> Hotelling | None:
    """Return CR2 and eta for the stage's contrasts, which are NumPy arrays; or None if they are too many."""
    size, count = stage.contrasts.shape
    clusters = int(sample.nclusters)
    width = size * count
    if min(width, clusters) * width > _MOST_HELD or clusters * width**2 > _MOST_PRODUCTS:
        return None
    summed = width <= clusters
    units, lengths = np.linalg.qr(stage.contrasts)
    sums = _total(sample, stage._replace(contrasts=units), residual, within=within, summed=summed)
    covariance = lengths.T @ sums.covariance @ lengths
    # The B_gg of orthonormal contrasts sum to I, unless one cluster alone determines a part of them.
    gap = least_gap(units.dtype)
    if abs(sums.expected - np.eye(count)).max() > 100 * gap:
        mixing = orthogonalize(sums.expected, np.full(1, gap)).orthonormal()
        sums = _total(sample, stage._replace(contrasts=units @ mixing), residual, within=within, summed=summed)
    off_diagonal = max(_all_pairs(sums.entries, size, count, summed=summed) - sums.overcounted, 0)
    variance = sums.on_diagonal + off_diagonal
    return Hotelling(covariance, count * (count + 1) / variance if variance else math.nan)
