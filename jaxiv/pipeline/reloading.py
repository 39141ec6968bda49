"""Back to the rows, for the few things that a sample does not hold."""

import numpy as np

from jaxiv.data.model.arrays import ModelData
from jaxiv.errors import JaxivError
from jaxiv.execution.samples import TableSample
from jaxiv.pipeline import effects
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.fitting import estimate_columns

_SAME = 1e-7  # relative: room for another order of summation and for iterative absorption, and no more


def _close(first: np.ndarray, second: np.ndarray, scale: np.ndarray) -> bool:
    return first.shape == second.shape and bool(np.all(np.abs(first - second) <= _SAME * scale))


def _gives_the_same_fit(model: ModelData, estimation: Estimation) -> bool:
    context = estimation.context
    name = estimation.name
    clustering, rows = effects.group_clusters(model)
    same_clusters = clustering.labels.equals(context.clustering.labels)
    if (
        model.terms != context.terms
        or not same_clusters
        or not np.array_equal(clustering.sizes, context.clustering.sizes)
    ):
        return False
    again = estimate_columns(context, effects.column_sets(model, [name], rows, backend=context.backend)[0])[name]
    (weights, means), (old_weights, old_means) = (one.sample.cluster_means() for one in (again, estimation))
    spread = np.sqrt(
        (estimation.sample.totals.pooled.diagonal() + estimation.sample.rounding_ss / _SAME**2) / old_weights.sum()
    )
    shift = again.sample.origin - estimation.sample.origin
    if not _close(weights, old_weights, old_weights) or not _close(means + shift, old_means, spread):
        return False
    error = np.nan_to_num(estimation.std_error)
    return _close(again.coef, estimation.coef, np.abs(estimation.coef) + error) and _close(
        again.scores,
        estimation.scores,
        np.linalg.norm(estimation.scores, axis=0) + np.sqrt(estimation.rounding[estimation.treatments]) / _SAME,
    )


def reread(estimation: Estimation, purpose: str) -> ModelData:
    """The rows behind an estimation. A fit keeps no copy of the user's table, which may have changed since."""
    context = estimation.context
    if context.rows is not None:
        return context.rows.model()
    if context.reload is None:
        raise JaxivError(f"{purpose} needs the rows, and these data were streamed. Fit again with stream=False.")
    changed = f"{purpose} needs the rows, and the table has changed since this model was fitted. Fit it again."
    try:
        model = context.reload()
    except JaxivError as error:
        raise JaxivError(changed) from error
    if not _gives_the_same_fit(model, estimation):
        raise JaxivError(changed)
    return model


def unabsorbed_sample(pooled: Estimation, within: Estimation, purpose: str) -> TableSample:
    """A sample whose treatment and instruments are the user's values, with no fixed effect taken out of them."""
    for estimation in (pooled, within):
        if not estimation.absorbed:
            return estimation.sample
    model = reread(pooled, purpose)
    (columns,) = effects.absorbed_sets(model, (), (), effects.partition_rows(model), backend=pooled.context.backend)
    return columns.build_sample(None)
