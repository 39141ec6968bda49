"""Choosing a variance's lags from the residuals of a first fit, for `lags="auto"`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxiv.core.variances.serial import automatic_lags
from jaxiv.data.model.arrays import ModelData
from jaxiv.errors import JaxivError
from jaxiv.pipeline.estimation import ByProcedure, Estimation, Request
from jaxiv.pipeline.rows import split_outcomes, with_dummies


def _with_lags(request: Request, lags: int) -> Request:
    choice = request.choice
    return request._replace(choice=choice._replace(options=replace(choice.options, lags=lags)))


def _summed_moments(model: ModelData, pilot: Estimation) -> np.ndarray:
    """Return each row's weighted residual times the sum of its instruments and covariates, or of the constant."""
    layout = pilot.sample.layout
    constant = np.eye(layout.columns + 1)[:, -1:]
    residuals = pilot.sample.products(constant, pilot.fitted.residual[:, None], within=False).ravel()
    used = [at for at in np.flatnonzero(pilot.fitted.factor.kept) if at > layout.treatments]
    return residuals * sum(model.columns[at].astype(np.float64) for at in used) if used else residuals


def estimate_with_chosen_lags(
    model: ModelData, request: Request, estimate: Callable[[ModelData, Request], dict[str, ByProcedure]]
) -> dict[str, ByProcedure]:
    """Estimate each outcome with the lags that its 2SLS residuals call for."""
    time, *units = model.variance_columns
    if units and np.ptp(units[0]):
        raise JaxivError(
            f'lags="auto" is a rule for one series, and the rows have {len(np.unique(units[0])):,} units. '
            "Give a number of lags."
        )
    pilot_request = _with_lags(request._replace(choice=request.choice.as_2sls()), 0)
    by_outcome: dict[str, ByProcedure] = {}
    for single in split_outcomes(model):
        explicit = single if single.instrument_factor is None else with_dummies(single)
        (pilot,) = estimate(explicit, pilot_request)[single.terms.outcomes[0]].values()
        lags = 0 if pilot.failure else automatic_lags(time, _summed_moments(explicit, pilot))
        note = f'lags="auto" chose {lags} by the rule of Newey and West (1994).'
        by_outcome |= estimate(replace(single, notes=(*single.notes, note)), _with_lags(request, lags))
    return by_outcome
