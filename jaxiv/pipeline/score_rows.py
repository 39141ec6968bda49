"""The sums of the jackknife score test from the rows, where the instrument or crossing effects are absorbed.

With A and B the hat matrices of `pipeline.ujive`, UJIVE's instrument is (I - B) C d, where

    C = (I - B_gg)^-1 (I - B) - (I - A_gg)^-1 (I - A).

Its blocks C_gg are zero, and the U_g (m - m_g) of `core.inference.score` are cluster g's rows of C'e.
"""

import numpy as np

from jaxiv.core.inference.score import ScoreSums
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.execution.effects.leverage.cluster_blocks import ClusteredHat
from jaxiv.pipeline.estimation import Solution
from jaxiv.pipeline.row_regressions import sort_rows
from jaxiv.pipeline.ujive import regress_solution


def _residuals(hat: ClusteredHat, values: np.ndarray) -> np.ndarray:
    """Return (I - H) times the values."""
    effects = hat.effects
    on_largest = effects.largest.T @ values
    fitted = (hat.basis @ values) @ hat.basis
    if effects.is_crossed:
        on_others = effects.inverse @ (effects.others.T @ values - effects.coupling.T @ on_largest)
        on_largest -= effects.coupling @ on_others
        fitted += effects.others @ on_others
    return values - fitted - effects.largest @ on_largest


def sums_from_rows(solution: Solution, variables: np.ndarray, method: str) -> ScoreSums:
    """Return the sums for these combinations of the outcome and the treatments. This may raise `TooManyLevels`."""
    short, long = regress_solution(solution, sort_rows(solution.context.rows.model(method)))
    mixing = variables[: len(short.residuals)].T
    errors = mixing @ short.residuals
    unexplained = mixing[1:] @ long.residuals

    on_controls = [short.hat.left_out(error)[0] for error in errors]
    on_all, is_lost = zip(*map(long.hat.left_out, errors), strict=True)
    predictions = np.subtract(on_controls[1:], [long.hat.left_out(residual)[0] for residual in unexplained])
    instruments = [_residuals(short.hat, prediction) for prediction in predictions]
    absorbed = sum(prediction @ short.hat.own(prediction) for prediction in predictions)
    scores = []
    for error, before, after in zip(errors, on_controls, on_all, strict=True):
        through_others = _residuals(short.hat, before) - _residuals(long.hat, after)
        for instrument, residual in zip(instruments, unexplained, strict=True):
            scores.append(short.hat.sums(instrument, error) + short.hat.sums(residual, through_others))
    moments = errors @ np.transpose(instruments)
    covariance = np.inner(scores, scores).reshape(2 * moments.shape)
    share = absorbed * safe_reciprocal(np.vdot(predictions, predictions))
    return ScoreSums(moments, covariance, share, np.any(is_lost, axis=0).sum())
