"""HC2 and HC3 (MacKinnon and White 1985): each row's residual is divided by a power of 1 - its leverage.

The leverage is that of the second stage, effects included. A row of leverage one has no residual and adds nothing,
so a term that depends on such a row has no standard error.
"""

import numpy as np

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.leverage import least_gap
from jaxiv.core.clusters.moments import IndependentRows, affine
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.procedures import Procedures
from jaxiv.core.estimators.second_stage import SecondStage, second_stage
from jaxiv.core.estimators.two_stage import Fitted
from jaxiv.core.numerics.algebra import cross
from jaxiv.core.numerics.namespace import Array, dot, namespace, stack, take
from jaxiv.core.variances.covariance import RawCovariance


def _rows(block: IndependentRows, stage: SecondStage, centre: Array) -> tuple[Array, Array, Array]:
    """Return each row's weight in every term, 1 - its leverage or else 0, and the terms that need that row."""
    xp = namespace(block.weight, centre)
    weight = block.weight  # its square root would have no derivative at zero
    rows = affine(block.mean - centre[None, :], stage.basis)
    least = least_gap(weight.dtype)
    if block.leverage is None:
        gap = 1 - weight * (rows**2).sum(axis=1)
    else:  # the effects span the constant, and their leverage may come from an iteration
        constants = len(stage.basis) - len(centre)
        slopes = rows[:, : rows.shape[1] - constants]
        gap = 1 - block.leverage - weight * (slopes**2).sum(axis=1)
        least = max(least, 1e-8)
    unweighted = dot(rows, stage.contrasts)
    score_weights = unweighted * weight[:, None]
    matters = score_weights * unweighted > least * (stage.contrasts**2).sum(axis=0)[None, :]
    lost = (gap <= least)[:, None] & matters
    return score_weights, xp.where(gap > least, gap, 0), lost


def _sandwich(
    block: IndependentRows, stage: SecondStage, residual: Array, centre: Array, *, power: float
) -> tuple[Array, Array]:
    xp = namespace(block.weight, centre)
    score_weights, gap, lost = _rows(block, stage, centre)
    errors = dot(block.mean - centre[None, :], residual)
    has_residual = gap > 0
    corrected = xp.where(has_residual, errors / xp.where(has_residual, gap, 1) ** power, 0)
    scores = score_weights * corrected[:, None]
    return cross(scores, scores), lost.sum(dtype=np.int32)


def _lost(block: IndependentRows, stage: SecondStage, centre: Array) -> Array:
    return _rows(block, stage, centre)[2]


def covariance(
    sample: ClusterSample, procedures: Procedures, choice: Choice, fitted: Fitted, contrasts: Array
) -> RawCovariance:
    """Return HC2 or HC3 (MacKinnon and White 1985).

    With F the second stage's regressors, h_i the leverage of row i, and p = 1/2 for HC2 and 1 for HC3,

        V = sum over i of v_i v_i',    v_i = (F'F)^-1 F_i'e_i / (1 - h_i)^p.
    """
    xp = namespace(fitted.coef)
    centre = sample.totals.mean
    power = choice.variance.leverage_power
    stages = [second_stage(sample, procedure, take(fitted, at), contrasts) for at, procedure in enumerate(procedures)]
    sandwiches, lost_counts = stack(
        [sample.total(_sandwich, stage, fitted.residual[at], centre, power=power) for at, stage in enumerate(stages)]
    )
    if xp is np and not lost_counts.any():  # the host can skip the pass that finds those rows
        return RawCovariance(sandwiches)
    lost = xp.stack([sample.each(_lost, stage, centre) for stage in stages], axis=1)
    return RawCovariance(sandwiches, lost=lost)
