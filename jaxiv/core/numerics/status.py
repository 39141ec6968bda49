"""Why a computation failed. Bad shapes raise while tracing; bad values give NaN and one of these codes."""

import enum

import numpy as np

from jaxiv.core.numerics.namespace import Array, namespace


class Status(enum.IntEnum):
    """Why a result of `jaxiv.core` is NaN, separately for each member of a batch. 0 is success.

    Examples:
        >>> import jaxiv
        >>> jaxiv.core.Status(8).name
        'ZERO_FIRST_STAGE'
    """

    SUCCESS = 0
    NOT_FINITE = 1  # NaN or infinity in a row of positive weight, or an overflow
    BAD_WEIGHT = 2  # a negative, NaN or infinite weight, or ridge
    BAD_CLUSTER = 3  # a row of positive weight with a cluster's or an effect's code out of range
    TOO_FEW_CLUSTERS = 4  # fewer than two clusters have weight
    PRECISION_LOST = 5  # the dtype cannot resolve the variation in a column
    NO_TREATMENT_VARIATION = 6  # a treatment is constant, or is explained by the covariates or effects
    NO_INSTRUMENT_VARIATION = 7  # fewer instruments than treatments vary, given the covariates or effects
    ZERO_FIRST_STAGE = 8  # the instruments do not move the treatments, or do not move them apart
    UNDEFINED_TEST = 9  # the two estimators coincide, so their difference has no variance
    TOO_MANY_INSTRUMENTS = 10  # a covariance of the instruments' moments needs more clusters than instruments
    EXACT_FIT = 11  # the residuals are nothing but rounding, so there is no covariance to invert
    NOT_POSITIVE_DEFINITE = 12  # as a two-way covariance can be
    SINGULAR_COVARIANCE = 13  # as when an instrument varies in too few clusters
    JUST_IDENTIFIED = 14  # there is no over-identifying restriction to test
    CONFINED_INSTRUMENTS = 15  # each lies within about one cluster, over which its residuals cancel
    NOT_CONVERGED = 16  # the iterations that absorb fixed effects
    SPLIT_UNIT = 17  # a unit of assignment has several values of the instrument, or lies in several strata or clusters


def first_failure(*checks: tuple[Array, Array]) -> Array:
    """Return the status of the earliest (failed, status) pair that failed, or SUCCESS."""
    xp = namespace(*(part for check in checks for part in check))
    status = np.int32(0)
    for failed, code in reversed(checks):
        status = xp.where(failed, xp.asarray(code, np.int32), status)
    return status


def inherited(status: Array) -> tuple[Array, Array]:
    """Turn an earlier step's status into a check for `first_failure`."""
    return status != 0, status


def nan_unless_success(status: Array, value: Array) -> Array:
    """NaN enters here, after all arithmetic, so that a failure sends zeros and not NaN back through a gradient."""
    return namespace(status, value).where(status == 0, value, np.nan)
