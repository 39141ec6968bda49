"""P-values that are adjusted for testing m hypotheses at once. Rank 1 is the most significant of them."""

from statistics import NormalDist

import numpy as np

_NUMBERS_AT_ONCE = 1 << 20
_LEAST_TAIL = 1e-300  # the normal has no quantile at zero


def _unranked(by_rank: np.ndarray, order: np.ndarray) -> np.ndarray:
    return np.minimum(by_rank, 1)[np.argsort(order)]


def holm(pvalues: np.ndarray) -> np.ndarray:
    """Return Holm's (1979) p-values: the running maximum of (m - rank + 1) p."""
    order = np.argsort(pvalues)
    remaining = np.arange(len(pvalues), 0, -1)
    return _unranked(np.maximum.accumulate(remaining * pvalues[order]), order)


def benjamini_hochberg(pvalues: np.ndarray) -> np.ndarray:
    """Return Benjamini and Hochberg's (1995) p-values: the running minimum, from the last, of m p / rank."""
    order = np.argsort(pvalues)
    scaled = len(pvalues) * pvalues[order] / np.arange(1, len(pvalues) + 1)
    return _unranked(np.minimum.accumulate(scaled[::-1])[::-1], order)


def romano_wolf(pvalues: np.ndarray, correlation: np.ndarray, draws: int, seed: int) -> np.ndarray:
    """Return Romano and Wolf's (2005, 2016) step-down p-values, from normal draws with the estimates' correlation.

    For each rank, count the draws whose largest absolute entry, over this and later ranks, is at least its |z|. The
    p-value is the running maximum of (count + 1) / (draws + 1). Here z is the normal deviate with the test's own
    p-value, which is its t under a normal reference, and otherwise keeps the allowance for few degrees of freedom.
    """
    order = np.argsort(pvalues)
    thresholds = np.array([-NormalDist().inv_cdf(max(pvalue / 2, _LEAST_TAIL)) for pvalue in pvalues[order]])
    values, vectors = np.linalg.eigh(correlation[np.ix_(order, order)])
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T  # unlike the vectors, it is the same on any machine
    generator = np.random.default_rng(seed)
    counts = np.zeros(len(pvalues))
    step = max(_NUMBERS_AT_ONCE // len(pvalues), 1)
    for start in range(0, draws, step):
        drawn = abs(generator.standard_normal((min(step, draws - start), len(pvalues))) @ root)
        largest = np.maximum.accumulate(drawn[:, ::-1], axis=1)[:, ::-1]
        counts += (largest >= thresholds).sum(axis=0)
    # Only the noise of the draws could put one below the p-value that it adjusts.
    shares = np.maximum((counts + 1) / (draws + 1), pvalues[order])
    return _unranked(np.maximum.accumulate(shares), order)
