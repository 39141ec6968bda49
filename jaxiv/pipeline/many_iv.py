"""ManyIV's UJIVE of a table, from the regressions of its rows."""

from dataclasses import replace

import numpy as np

from jaxiv.core.estimators import many_iv
from jaxiv.execution.effects.leverage.cluster_blocks import LEAST_GAP
from jaxiv.pipeline.estimation import Estimation, Solution
from jaxiv.pipeline.inferring import with_errors, without_errors
from jaxiv.pipeline.messages import explain_lost_instrument
from jaxiv.pipeline.row_regressions import RowRegression
from jaxiv.pipeline.solving import as_failure


def _for_the_core(regression: RowRegression) -> many_iv.Regression:
    outcome, treatment = regression.residuals
    return many_iv.Regression(outcome, treatment, regression.hat.leverage, regression.residuals_of)


def from_two_stage(start: Solution, short: RowRegression, long: RowRegression) -> Estimation:
    """Go from identified 2SLS to ManyIV's UJIVE, given the regressions without and with the instruments."""
    context = start.context
    lost = np.flatnonzero(1 - long.hat.leverage < LEAST_GAP)
    if len(lost):
        return without_errors(as_failure(start, explain_lost_instrument(context, lost), lost))
    y, d = (np.asarray(column, np.float64) for column in short.rows.model.columns[:2])
    effect, effect_scores = many_iv.estimate(y, d, _for_the_core(short), _for_the_core(long))

    # The other coefficients are those of a regression of y - b d. Their scores are its own, and their share of b's.
    fitted = start.fitted_at(effect[None])
    solution = replace(start, fitted=fitted, coef=start.transform @ fitted.coef)
    as_2sls = with_errors([replace(solution, context=replace(context, choice=context.choice.as_2sls()))])[start.name]
    scores = as_2sls.scores_of(slice(None))
    scores = scores + (effect_scores[:, None] - scores[:, start.treatments]) @ (start.carry() @ start.transform.T)
    is_known = as_2sls.missing_se == 0
    covariance = np.where(np.outer(is_known, is_known), scores.T @ scores, np.nan)
    return replace(as_2sls, context=context, covariance=covariance, every_score=scores)
