"""Dropping the few rows whose treatment UJIVE cannot predict from other clusters."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxiv.data.model.arrays import ModelData
from jaxiv.pipeline.constructed import Constructed
from jaxiv.pipeline.effects import cluster_codes
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.row_regressions import take_rows

_MOST_DROPPED = 0.25  # of the rows; more would make it another study
_MOST_IN_WHOLE_CLUSTERS = 0.01  # since their other rows go with them


def _confined(model: ModelData) -> np.ndarray:
    """The rows of the examiners whose cases are all in one cluster."""
    if (factor := model.instrument_factor) is None:
        return np.zeros(model.nobs, bool)
    cluster = cluster_codes(model)
    home = np.empty(factor.size, np.int32)
    home[factor.codes] = cluster
    return (np.bincount(factor.codes, home[factor.codes] != cluster) == 0)[factor.codes]


def without_unpredictable(model: ModelData, found: Mapping[str, Estimation]) -> ModelData | None:
    """None unless that may mend an estimation that lost an instrument."""
    lost = [one.lost for one in found.values() if isinstance(one, Constructed) and one.lost is not None]
    if not lost:
        return None
    context = next(iter(found.values())).context
    dropped = np.isin(cluster_codes(model), np.concatenate(lost))
    most = _MOST_DROPPED
    cause = f"an instrument rests on their {context.clustering.unit} alone, as when an examiner has one case"
    if model.clusters and (confined := _confined(model)).any():
        dropped = confined
        cause = f"their level of {context.terms.instruments[0]} is in no other cluster"
    elif model.clusters:
        most = _MOST_IN_WHOLE_CLUSTERS
    if (count := int(dropped.sum())) > most * model.nobs:
        return None
    note = (
        f"Dropped {count:,} row{'s' * (count > 1)} that {context.choice.estimator_row.label} cannot predict from other "
        f"{context.clustering.unit}s: {cause}."
    )
    fewer = take_rows(model, np.flatnonzero(~dropped))
    return None if any(it.size < 2 for it in fewer.clusters) else replace(fewer, notes=(*model.notes, note))
