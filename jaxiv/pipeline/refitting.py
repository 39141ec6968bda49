"""One procedure again, from the start, on some of its clusters."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxiv.data.model.arrays import ModelData
from jaxiv.pipeline import effects
from jaxiv.pipeline.estimation import Estimation, hold_rows
from jaxiv.pipeline.fitting import estimate_columns
from jaxiv.pipeline.row_regressions import take_rows
from jaxiv.pipeline.running import with_chosen_variance


def without_clusters(model: ModelData, clusters: np.ndarray) -> ModelData:
    kept = np.ones(model.clusters[0].size if model.clusters else model.nobs, bool)
    kept[clusters] = False
    return take_rows(model, np.flatnonzero(kept[effects.cluster_codes(model)]))


def refit(estimation: Estimation, model: ModelData, **changes: Any) -> Estimation:
    """The same procedure, estimator and variance on other rows, weights or outcome. `changes` are to its context."""
    clustering, rows = effects.group_clusters(model)
    own: dict[str, Any] = {
        "clustering": clustering,
        "terms": model.terms,
        "effect_parameters": effects.effect_parameters(model),
    }
    held = None if estimation.context.rows is None else hold_rows(model)[0]
    context = replace(estimation.context, **own, reload=partial(_same, model), rows=held, **changes)
    (sets,) = effects.column_sets(model, [estimation.name], rows, backend=context.backend)
    found = estimate_columns(context, sets)
    found[estimation.name].require_identified()
    return with_chosen_variance(found)[estimation.name]


def _same(model: ModelData) -> ModelData:
    return model


def refit_without(estimation: Estimation, model: ModelData, clusters: np.ndarray) -> Estimation:
    """Without the clusters that have these codes."""
    return refit(estimation, without_clusters(model, clusters))
