"""The intervals that a summary sets beside those of a fit that is in doubt."""

import math
from typing import Any

import numpy as np

from jaxiv.core.inference.inversion import Intervals, jackknife_set
from jaxiv.core.numerics.distributions import t_critical
from jaxiv.core.variances.bias_reduced import bias_reduced
from jaxiv.errors import JaxivError
from jaxiv.methods.anderson_rubin import JACKKNIFE, jackknife_form_of
from jaxiv.methods.printable import plain_set
from jaxiv.methods.warnings import cluster_warnings, effect_warnings, strength_warnings
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.replicating import count_dummies, with_explicit_effects

_AFFORDABLE = 1 << 28  # rows x columns^2: about a second's work
_NARROW = 12  # columns, up to which the work is of the order of the fit's own, however many the rows


def _bias_reduced_sets(estimation: Estimation, places: list[int], alpha: float) -> list[Intervals]:
    explicit = with_explicit_effects(estimation, "CR2")
    found = bias_reduced(explicit.sample, explicit.procedure, explicit.fitted, explicit.transform[places])
    margins = np.array([t_critical(alpha, float(df)) for df in found.df]) * np.sqrt(
        found.covariance[:, 0, :, 0].diagonal()
    )
    # CR2 cannot see the error of a cluster that a term rests on.
    margins = np.where(found.essential, math.inf, margins)
    return [
        [(centre - margin, centre + margin)] for centre, margin in zip(estimation.coef[places], margins, strict=True)
    ]


def _is_affordable(estimation: Estimation) -> bool:
    context = estimation.context
    if context.absorbed_instrument is not None or (estimation.crossing and context.rows.held is None):
        return False
    dummies = count_dummies(estimation)
    columns = estimation.sample.layout.columns
    return (columns <= _NARROW and not dummies) or estimation.context.nobs * (columns + dummies) ** 2 <= _AFFORDABLE


def robust_records(estimation: Estimation, alpha: float) -> list[dict[str, Any]]:
    """A record for each term in doubt, if a method holds its level here and is quick. The notes name it either way."""
    context = estimation.context
    if estimation.failure is not None or not context.clustering.independent:
        return []
    places = list(cluster_warnings(estimation).terms)
    weak = bool(strength_warnings(estimation))
    if weak or (not places and effect_warnings(estimation)):
        slopes = range(estimation.treatments.start, len(estimation.terms))
        places = list(slopes[: len(context.terms.treatments) or None])
    places = [at for at in places if not estimation.missing_se[at] or not estimation.procedure.ols]
    if not places or not _is_affordable(estimation):
        return []
    try:
        if not estimation.procedure.ols and len(context.terms.treatments) == 1:
            method, sets = JACKKNIFE, [jackknife_set(jackknife_form_of(estimation), alpha)]
        elif weak or (not context.choice.estimator_row.is_2sls and not estimation.procedure.ols):
            return []
        else:
            method = f"{'CR2' if context.clustering.names else 'HC2'} with Satterthwaite's df"
            sets = _bias_reduced_sets(estimation, places, alpha)
    except JaxivError:  # the method says why when it is asked for
        return []
    return [
        {"procedure": estimation.name, "term": estimation.terms[at], "method": method, "intervals": plain_set(found)}
        for at, found in zip(places, sets, strict=True)
    ]
