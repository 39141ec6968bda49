"""2SFE with its clusters reweighted, so that it estimates the LATE of all compliers or of the average cluster."""

import numbers
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxiv.core.clusters.moments import Moments
from jaxiv.core.estimators.reweighting import TARGETS, expected_spread, multipliers, observed_spread
from jaxiv.data.model.arrays import ModelData
from jaxiv.errors import JaxivError, check_choice, check_probability
from jaxiv.execution.samples import Rebasing, TableSample, from_moments
from jaxiv.methods.partialling import is_binary, nonbinary_columns, unabsorbed_sample, used_columns, within_products
from jaxiv.methods.printable import counted, percent
from jaxiv.pipeline.driver import refit
from jaxiv.pipeline.effect_counts import known_counts
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.inferring import estimate_plans
from jaxiv.pipeline.messages import column_names
from jaxiv.pipeline.rows import cluster_codes, without_clusters
from jaxiv.pipeline.sample_plans import SamplePlan

_NAME = "reweighted"
_NEGLIGIBLE = 0.02  # of the target's weight, in clusters that are dropped
_ROUNDING = 1e-12  # of a cluster's weight, in the sum of squares of a 0/1 column


class _Spreads(NamedTuple):
    """Each cluster's weight, and the sum of squares S_g of the instrument within it."""

    weight: np.ndarray
    spread: np.ndarray


def _not_binary(name: str) -> JaxivError:
    return JaxivError(
        f"{_NAME} needs an instrument that is 0 or 1, and {name!r} has other values. Recode it if it has two."
    )


def _streamed(what: str) -> JaxivError:
    return JaxivError(f"{_NAME} needs the rows {what}, and these data were streamed. Fit again with stream=False.")


def _probabilities(within: Estimation, model: ModelData, column: str) -> np.ndarray:
    _, by_name = within.context.rows.model_with(_NAME, column)
    codes = cluster_codes(model)
    values = next(iter(by_name.values()))
    if len(by_name) > 1 or not np.all((values >= 0) & (values <= 1)):
        raise JaxivError(f"probability must be a number from 0 to 1 in every row, and {column!r} is not.")
    by_cluster = np.empty(model.clusters[0].size)
    by_cluster[codes] = values
    differs = abs(by_cluster[codes] - values) > 1e-9
    if differs.any():
        label = model.clusters[0].labels[codes[differs.argmax()]]
        raise JaxivError(f"probability must be constant within clusters, and {column!r} varies within {label}.")
    return by_cluster


def _from_rows(within: Estimation, model: ModelData, column: int, probability: float | str | None) -> _Spreads:
    codes = cluster_codes(model)
    instrument = model.columns[column]
    if not is_binary(instrument):
        raise _not_binary(model.terms.names[column])
    weights = np.ones(model.nobs) if model.weights is None else model.weights.astype(float)
    ones = np.bincount(codes, weights * (instrument == 1))
    zeros = np.bincount(codes, weights * (instrument == 0))
    weight = ones + zeros
    if probability is None:
        return _Spreads(weight, observed_spread(ones, zeros))
    chances = _probabilities(within, model, probability) if isinstance(probability, str) else probability
    if np.any((chances == 0) & (ones > 0) | (chances == 1) & (zeros > 0)):
        raise JaxivError(f"{probability!r} is 0 or 1 in a cluster whose instrument takes the other value. Correct it.")
    return _Spreads(weight, expected_spread(chances, weight, np.bincount(codes, weights**2), np.bincount(codes)))


def _from_moments(pooled: Estimation, within: Estimation, column: int, probability: float | str | None) -> _Spreads:
    sample = unabsorbed_sample(pooled, within, _NAME)
    if sample.basis is not None or within.sample.basis is not None:
        raise _streamed("when columns are nearly collinear")
    if nonbinary_columns(pooled, sample, (column,)):
        raise _not_binary(column_names(pooled.context, sample)[column])
    weight = sample.cluster_means()[0]
    if probability is None:
        spread = within_products(sample, column, column)
        return _Spreads(weight, np.where(spread > _ROUNDING * weight, spread, 0))
    if isinstance(probability, str) or within.context.weights:
        raise _streamed("for a column of probabilities, or for a probability beside weights")
    return _Spreads(weight, expected_spread(probability, weight, weight, sample.sizes))


def _scale_moments(within: Estimation, factors: np.ndarray) -> Estimation:
    """Refit from scaled moments. Where no rows are held, absorbed effects lie within clusters and do not move."""
    sample = within.sample
    kept = factors > 0
    clustering = within.context.clustering
    weight, mean, inner = (part[kept] for part in sample.moments())
    scaled = Moments(weight * factors[kept], mean, inner * factors[kept, None])
    sizes = clustering.sizes[kept]

    def build_sample(rebasing: Rebasing | None) -> TableSample:
        if rebasing is not None:
            raise _streamed("when columns are nearly collinear")
        return from_moments(scaled, sizes, sample.layout, sample.scale, None, backend=sample.backend)

    context = replace(within.context, clustering=replace(clustering, labels=clustering.labels[kept], sizes=sizes))
    counts = known_counts(int(sample.effect_parameters), int(sample.absorbed_levels))
    refitted = estimate_plans(context, [SamplePlan((within.name,), build_sample, counts, within.absorbed)])[within.name]
    refitted.require_identified()
    return refitted


def _notes(spreads: _Spreads, target: str, *, by_design: bool) -> list[str]:
    dropped = spreads.spread == 0
    if not dropped.any():
        return []
    share = np.average(dropped, weights=spreads.weight if target == "compliers" else None)
    notes = [
        f"Dropped {counted(int(dropped.sum()), 'cluster')} with a constant instrument ({percent(share)} of the "
        f"{'sample' if target == 'compliers' else 'clusters'}). The estimate is for the others."
    ]
    if share > _NEGLIGIBLE and not by_design:
        notes.append(
            "Reweighting is unreliable here. Small clusters and those with an extreme share are the likeliest to have "
            "a constant instrument by chance, so the estimate underweights them and its interval can miss the target. "
            "If units were assigned independently, give their chance as probability=."
        )
    return notes


def reweighted(pooled: Estimation, within: Estimation, target: str, probability: float | str | None) -> Estimation:
    target = check_choice("target", target, TARGETS)
    context = within.context
    if isinstance(probability, numbers.Real):
        probability = check_probability("probability", probability)
    elif not isinstance(probability, str | None):
        raise JaxivError(f"probability must be a number or the name of a column; got {type(probability).__name__}.")
    context.require_independent(_NAME)
    context.require_columns(_NAME)
    within.require_identified()
    instruments = used_columns(within, within.sample.layout.z)
    if len(instruments) != 1:
        raise JaxivError(
            f"{_NAME} follows Theorem 2, which has one instrument that is 0 or 1; {context.formula!r} has "
            f"{len(instruments)}. Use one at a time."
        )
    column = int(instruments[0])
    model = context.rows.model(_NAME) if context.rows.has_rows else None
    if model is None:
        spreads = _from_moments(pooled, within, column, probability)
    else:
        spreads = _from_rows(within, model, column, probability)
    factors = multipliers(*spreads, target)
    if np.count_nonzero(factors) < 2:
        raise JaxivError(f"{_NAME} needs two clusters in which the instrument varies, and there is one.")
    aim = "the LATE of all compliers" if target == "compliers" else "clusters by their shares of compliers alone"
    description = f"cluster multipliers for {aim}"
    context = replace(
        context,
        weights=f"{context.weights} x {description}" if context.weights else description,
        effects=within.effects,
        comparing=False,
        notes=(*context.notes, *_notes(spreads, target, by_design=probability is not None)),
    )
    within = replace(within, context=context)
    if model is None:
        return _scale_moments(within, factors)
    weights = factors[cluster_codes(model)] * (1 if model.weights is None else model.weights)
    return refit(within, without_clusters(replace(model, weights=weights), np.flatnonzero(factors == 0)))
