"""The gradient of a 2SLS coefficient and of its CR0 variance in the rows' weights (Broderick, Giordano and Meager).

With X the regressors and P the projection on the instruments, the effects being among both, and e the residuals,

    c'beta = sum(w h y),    q = X (X'WPX)^-1 c,    h = Pq,    variance = sum over clusters of sum(w h e)^2.

This is reverse-mode differentiation of those (Definition 1) written out, so that it takes any absorbed effects and
compiles nothing.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxiv.core.estimators.instruments import Instruments


class Gradient(NamedTuple):
    """Derivatives in a factor that multiplies one row's weight, at 1."""

    estimate: np.ndarray
    variance: np.ndarray
    scores: np.ndarray  # of the clusters: the variance is their sum of squares


def weight_gradient(
    instruments: Instruments,
    contrast: np.ndarray,
    *,
    values: np.ndarray,
    weights: np.ndarray | float,
    codes: np.ndarray,
    net_of_effects: Callable[[Sequence[np.ndarray]], np.ndarray],
) -> Gradient:
    """Differentiate contrast @ coef, and its variance, in the weight of each row.

    `values` holds the sample's (columns, rows) net of the effects, and `codes` the rows' clusters. `net_of_effects`
    takes the effects, or the intercept if there are none, out of further columns.
    """
    sample = instruments.sample
    fitted = instruments.fitted
    regressors = sample.layout.regressors

    # These matrices act on combinations of the columns, which `@ values` turns into a value for each row.
    gram = instruments.gram
    slopes = fitted.influence[:-1, :-1]
    pivots = fitted.factor.pivots
    inverse = fitted.factor.directions / np.where(pivots > 0, pivots, 1) @ fitted.factor.directions.T
    project = inverse @ gram
    bread = np.zeros_like(gram)
    bread[np.ix_(regressors, regressors)] = slopes.T @ gram @ slopes

    def split(combination: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what the instruments explain of a combination in each row, and the rest."""
        explained = project @ combination
        return explained @ values, (combination - explained) @ values

    intercept = contrast[-1]
    centre = sample.origin + sample.totals.mean
    centred_contrast = np.zeros(len(gram))
    centred_contrast[regressors] = contrast[:-1] - intercept * centre[regressors]
    h, unexplained = split(bread @ centred_contrast)
    h += intercept / sample.totals.weight
    misfit, e = split(fitted.residual)  # the misfit is zero unless there are spare instruments
    e += misfit
    scores = np.bincount(codes, weights * h * e)

    # A row's weight enters the scores directly, through every residual, and through every h.
    score_h = scores[codes] * h
    score_e = scores[codes] * e
    net_h, net_e = net_of_effects([score_h, score_e])
    projected, rest = split(bread @ (values @ (weights * score_h)))
    through_residuals = (net_h - projected) * e - rest * misfit
    on_instruments = inverse @ (values @ (weights * score_e))
    on_regressors = bread @ gram @ on_instruments
    through_h = (on_instruments - project @ on_regressors) @ values * unexplained
    through_h -= (score_e - net_e + on_regressors @ values) * h
    return Gradient(weights * (h * e + unexplained * misfit), 2 * weights * (through_residuals + through_h), scores)
