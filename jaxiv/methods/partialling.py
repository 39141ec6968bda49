"""What the paper's own analyses of a comparison share: one treatment and one instrument, and their columns."""

import contextlib

import numpy as np

from jaxiv.core.inference.partialled import Partialled
from jaxiv.errors import JaxivError
from jaxiv.execution.samples import TableSample
from jaxiv.pipeline.estimation import Estimation, ModelContext
from jaxiv.pipeline.sample_plans import partition_rows, plans_absorbing

_ROUNDING = 1e-10  # in a cluster's mean or variance of values that are 0 or 1


def used_columns(estimation: Estimation, role: slice) -> np.ndarray:
    """Return the columns of a role that were neither left out nor dropped as collinear."""
    return role.start + np.flatnonzero(np.asarray(estimation.fitted.factor.kept)[role])


def within_products(sample: TableSample, first: int, second: int) -> np.ndarray:
    """Return each cluster's cross-product of two columns, about its own means."""
    unit = np.eye(sample.layout.columns)
    return sample.products(unit[:, [first]], unit[:, [second]], within=True).ravel()


def sole_instrument(pooled: Estimation, method: str) -> int:
    """Return the instrument's column. Refuse any model but one of one treatment and instrument, clustered one way."""
    pooled.context.require_independent(method)
    pooled.context.require_columns(method)
    layout = pooled.sample.layout
    instruments = used_columns(pooled, layout.z)
    if layout.treatments > 1 or len(instruments) > 1:
        raise JaxivError(
            f"{method} follows the paper, which has one treatment and one instrument; {pooled.context.formula!r} has "
            f"{layout.treatments} and {len(instruments)}. Compare the standard errors, and use heterogeneity() and "
            "recommendation()."
        )
    return int(instruments[0])


def unabsorbed_sample(pooled: Estimation, within: Estimation, purpose: str) -> TableSample:
    """Return a sample whose treatment and instruments are the user's values, with no fixed effect taken out of them."""
    for estimation in (pooled, within):
        if not estimation.absorbed:
            return estimation.sample
    model = pooled.context.rows.model(purpose)
    (plan,) = plans_absorbing(model, (), (), partition_rows(model), backend=pooled.context.backend)
    return plan.build_sample(None)


def has_controls(context: ModelContext) -> bool:
    """Return whether the formula has covariates, or fixed effects other than the clusters'."""
    of_clusters = sum(map(context.has_effect, context.clustering.names))
    return bool(context.terms.covariates) or len(context.effects) > of_clusters


def is_binary(values: np.ndarray) -> bool:
    return bool(np.all((values == 0) | (values == 1)))


def nonbinary_columns(pooled: Estimation, sample: TableSample, columns: tuple[int, ...]) -> list[int]:
    """Return the columns that hold anything but 0 and 1.

    Such values have variance m (1 - m) about their mean m, in every cluster. Other values would have to be contrived
    for that, and the rows rule those out too if they can still be read.
    """
    weight, mean = sample.cluster_means()

    def has_binary_moments(column: int) -> bool:
        share = mean[:, column] + sample.scale.origin[column]
        variance = within_products(sample, column, column) / weight
        return bool(np.all(np.abs(variance - share * (1 - share)) <= _ROUNDING))

    nonbinary = [column for column in columns if not has_binary_moments(column)]
    if not nonbinary:
        with contextlib.suppress(JaxivError):
            values = pooled.context.rows.model("compliance").columns
            nonbinary = [column for column in columns if not is_binary(values[column])]
    return nonbinary


def _partialled(estimation: Estimation, instrument: int) -> Partialled:
    sample = estimation.sample
    span = estimation.fitted.factor.orthonormal()[:, used_columns(estimation, sample.layout.x)]
    return Partialled(
        sample, estimation.procedure, estimation.fitted, instrument, span, sample.coordinates, *sample.cluster_means()
    )


def partial_pair(pooled: Estimation, within: Estimation, method: str) -> tuple[Partialled, Partialled]:
    """Return the columns of canonical 2SLS and of 2SFE, for a method that needs both."""
    for estimation in (pooled, within):
        if estimation.failure is not None:
            raise JaxivError(f"{method} needs both estimators. {estimation.failure}")
    instrument = sole_instrument(pooled, method)
    return _partialled(pooled, instrument), _partialled(within, instrument)
