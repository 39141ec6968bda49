"""The cluster sums that the wild bootstrap of an estimation runs on."""

import numpy as np

from jaxiv.analysis.instruments import instruments_of
from jaxiv.analysis.resampling import with_explicit_effects
from jaxiv.analysis.study import Estimation
from jaxiv.core.wild import WildSums
from jaxiv.execution.padding import bucket, pad

NAME = "The wild bootstrap"


def wild_sums(estimation: Estimation) -> tuple[WildSums, float]:
    """The sums for the standardized residual and treatment, and what an effect of one there is in the user's units.

    Effects that are nested in the clusters need nothing: a residual times its cluster's weight is still orthogonal to
    them. All others are fitted again in each draw, like the covariates and the intercept.
    """
    estimation = with_explicit_effects(estimation, NAME)
    instruments, sample = instruments_of(estimation, NAME), estimation.sample
    variables, unit = instruments.standardized()
    stacked = np.column_stack([variables, instruments.excluded])
    products = instruments.products(np.column_stack([instruments.excluded, instruments.included]), stacked)
    excluded, included = np.split(products, [instruments.count], axis=1)
    if not estimation.procedure.within:
        weight, mean = sample.cluster_means()
        intercept = (mean - sample.totals.mean) @ stacked * (weight / np.sqrt(weight.sum()))[:, None]
        included = np.concatenate([included, intercept[:, None, :]], axis=1)

    residuals = instruments.residuals(variables)
    if instruments.fits_exactly(residuals[:, 1]):  # a distant null would magnify the rounding that is left
        residuals[:, 1] = 0
    slots = bucket(len(products), smallest=16)
    by_cluster = (pad(part, slots) for part in (excluded, included, included[:, :, 2:].swapaxes(1, 2)))
    return WildSums(*by_cluster, residuals.T @ instruments.gram @ residuals), unit
