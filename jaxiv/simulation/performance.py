"""Measures of an estimator's performance over replications, each with its Monte Carlo standard error."""

import math
import statistics

import numpy as np

MEASURES = ("mean", "bias", "mse", "coverage", "ci_length", "rejection")


def normal_critical(alpha: float) -> float:
    return -statistics.NormalDist().inv_cdf(alpha / 2)


def student_critical(alpha: float, df: np.ndarray) -> np.ndarray:
    from scipy import special

    distinct, position = np.unique(df, return_inverse=True)
    return -special.stdtrit(distinct, alpha / 2)[position]


def average(values: np.ndarray) -> tuple[float, float]:
    """The mean of independent replications and its standard error; NaN where there are too few."""
    count = len(values)
    mean = float(np.mean(values)) if count else math.nan
    return mean, float(np.std(values, ddof=1)) / math.sqrt(count) if count > 1 else math.nan


def performance(estimate: np.ndarray, margin: np.ndarray, effect: np.ndarray, null: float) -> list[float]:
    """`MEASURES` and then their standard errors, for the intervals estimate +- margin."""
    error = estimate - effect
    terms = (estimate, error, error**2, np.abs(error) <= margin, 2 * margin, np.abs(estimate - null) > margin)
    means, errors = zip(*map(average, terms), strict=True)
    return [*means, *errors]
