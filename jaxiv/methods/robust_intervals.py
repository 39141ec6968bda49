"""The intervals that a summary sets beside those of a fit, where those are in doubt."""

import math
from typing import Any

import numpy as np

from jaxiv.core.clusters.dependence import TwoWay
from jaxiv.core.inference.inversion import Intervals
from jaxiv.core.numerics.distributions import t_critical
from jaxiv.core.variances.bias_reduced import bias_reduced
from jaxiv.errors import JaxivError
from jaxiv.methods.anderson_rubin import LABELS, condition_of, robust_tests
from jaxiv.methods.jackknife import TWO_WAY, two_way_sets
from jaxiv.methods.leverage import cluster_warnings
from jaxiv.methods.printable import plain_set
from jaxiv.methods.score import has_quick_leverage
from jaxiv.methods.warnings import effect_warnings, strength_warnings
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.replicating import with_explicit_effects

_AFFORDABLE_ROWS = 1 << 16  # with an absorbed instrument, whose set costs several fits
_AMPLE_TWO_WAY = 100  # clusters of each variable; with fewer, even ones give somewhat short intervals


def _bias_reduced_sets(estimation: Estimation, places: list[int], alpha: float) -> list[Intervals]:
    explicit = with_explicit_effects(estimation, "CR2")
    cr2 = bias_reduced(explicit.sample, explicit.procedure, explicit.fitted, explicit.transform[places])
    std_errors = np.sqrt(cr2.covariance[:, 0, :, 0].diagonal())
    sets = []
    for at, estimate in enumerate(estimation.coef[places]):
        # CR2 cannot see the error of a cluster that a term rests on.
        margin = math.inf if cr2.essential[at] else t_critical(alpha, float(cr2.df[at])) * std_errors[at]
        sets.append([(estimate - margin, estimate + margin)])
    return sets


def _is_affordable(estimation: Estimation) -> bool:
    context = estimation.context
    if context.absorbed_instrument is not None:
        return context.nobs <= _AFFORDABLE_ROWS
    return has_quick_leverage(estimation) and not (estimation.crossing and context.rows.held is None)


def _record(
    estimation: Estimation, place: int, method: str, intervals: Intervals, condition: str | None = None
) -> dict[str, Any]:
    return {
        "procedure": estimation.name,
        "term": estimation.terms[place],
        "method": method,
        "condition": condition,
        "intervals": plain_set(intervals),
    }


def _main_places(estimation: Estimation) -> list[int]:
    """Return the places of the treatments, or in a model that has none, of every slope."""
    stop = estimation.treatments.stop if estimation.context.terms.treatments else len(estimation.terms)
    return list(range(estimation.treatments.start, stop))


def _two_way_records(estimation: Estimation, alpha: float) -> list[dict[str, Any]]:
    """Return the two-way jackknife's intervals, unless the fit has them or its clusters are both many and even."""
    context = estimation.context
    if estimation.candidates is not None or strength_warnings(estimation):
        return []
    places = list(cluster_warnings(estimation).terms)
    if context.clustering.count < _AMPLE_TWO_WAY:
        places = _main_places(estimation)
    if estimation.procedure.ols:
        places = [at for at in places if not estimation.missing_se[at]]
    try:
        sets = two_way_sets(estimation, places, alpha, quick=True) if places else []
    except JaxivError:  # the variance says why when it is asked for
        return []
    return [_record(estimation, at, TWO_WAY, ends) for at, ends in zip(places, sets, strict=True)]


def robust_records(estimation: Estimation, alpha: float) -> list[dict[str, Any]]:
    """Return records for each term that is warned of, of the methods that hold their level here and are quick."""
    context = estimation.context
    if estimation.failure is not None:
        return []
    if not context.clustering.independent:
        return _two_way_records(estimation, alpha) if isinstance(context.clustering.dependence, TwoWay) else []
    places = list(cluster_warnings(estimation).terms)
    weak = bool(strength_warnings(estimation))
    if weak or (not places and effect_warnings(estimation)):
        places = _main_places(estimation)
    if estimation.procedure.ols:
        places = [at for at in places if not estimation.missing_se[at]]
    if not places or not _is_affordable(estimation):
        return []
    if not estimation.procedure.ols and len(context.terms.treatments) == 1:
        tests, _ = robust_tests(estimation, alpha, expand=False)
        return [
            _record(estimation, places[0], LABELS[test.method], test.intervals, condition_of(test)) for test in tests
        ]
    if weak or (not context.choice.estimator_row.is_2sls and not estimation.procedure.ols):
        return []
    try:
        method = f"{'CR2' if context.clustering.names else 'HC2'} with Satterthwaite's df"
        sets = _bias_reduced_sets(estimation, places, alpha)
    except JaxivError:  # the method says why when it is asked for
        return []
    return [_record(estimation, at, method, ends) for at, ends in zip(places, sets, strict=True)]
