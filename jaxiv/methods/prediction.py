"""Residuals, fitted values, the effects' estimates, and predictions for new rows."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.data.model.arrays import Grouping, KnownGroups, ModelData
from jaxiv.data.sources.opening import open_table
from jaxiv.errors import JaxivError
from jaxiv.execution.effects.absorption import solve_effects
from jaxiv.execution.scale import typical_values
from jaxiv.pipeline.estimation import INTERCEPT, Estimation
from jaxiv.pipeline.sample_plans import constant_effect, row_labels, slope_names

_IDENTIFIED = 1e-5  # what solving may leave of a combination of standard normal effects that should be zero


@dataclass(frozen=True)
class _Effects:
    """The effects and then the varying slopes, fitted to what the other terms leave of the outcome."""

    names: list[str]
    groupings: list[Grouping]
    estimates: list[np.ndarray]
    loose: list[np.ndarray]  # a random change in the estimates that changes no fitted value


def _linear_part(estimation: Estimation, columns: Mapping[str, np.ndarray], size: int) -> tuple[np.ndarray, float]:
    """The terms times their coefficients, as small values and a constant, so that offsets cost no digits."""
    values = np.zeros(size)
    constant = 0.0
    for term, coef in zip(estimation.terms, estimation.coef, strict=True):
        if term == INTERCEPT and term not in columns:
            constant += coef
        else:
            origin = np.nan_to_num(typical_values([columns[term]])[0])
            values += coef * np.subtract(columns[term], origin, dtype=np.float64)
            constant += coef * origin
    return values, constant


def _unexplained(estimation: Estimation, model: ModelData) -> np.ndarray:
    """The outcome less the terms, with the effects still in it."""
    start = len(model.columns) - len(model.terms.covariates)
    columns = dict(zip(model.terms.treatments, model.columns[1:], strict=False))
    columns.update(zip(model.terms.covariates, model.columns[start:], strict=True))
    values, constant = _linear_part(estimation, columns, model.nobs)
    return np.subtract(model.columns[0], constant, dtype=np.float64) - values


def _groupings(estimation: Estimation, model: ModelData) -> list[Grouping]:
    added = len(estimation.effects) > len(estimation.context.effects)
    return [*model.effects, *model.clusters[:added]]


def _solve(estimation: Estimation, model: ModelData, columns: Sequence[np.ndarray]) -> Any:
    codes = [it.codes for it in _groupings(estimation, model)]
    slopes = [(it.grouping.codes, it.values) for it in model.slopes]
    if not codes:  # slopes alone leave the intercept in the model
        codes = [np.zeros(model.nobs, np.int32)]
    return solve_effects(columns, codes, model.weights, backend=estimation.context.backend, slopes=slopes)


def _residuals(estimation: Estimation, model: ModelData) -> np.ndarray:
    values = _unexplained(estimation, model)
    return _solve(estimation, model, [values]).residuals([values])[0] if estimation.effects else values


def _rows(estimation: Estimation, purpose: str) -> ModelData:
    estimation.require_identified()
    return estimation.context.rows.model(purpose)


def residuals(estimation: Estimation) -> pd.Series:
    model = _rows(estimation, "resid")
    return pd.Series(_residuals(estimation, model), index=row_labels(model), name="residual", copy=False)


def fitted_values(estimation: Estimation) -> pd.Series:
    model = _rows(estimation, "predict")
    return pd.Series(model.columns[0] - _residuals(estimation, model), index=row_labels(model), name="prediction")


def _effects(estimation: Estimation, purpose: str) -> _Effects:
    model = _rows(estimation, purpose)
    plain = _groupings(estimation, model) or [constant_effect(model.nobs)]
    groupings = [*plain, *(it.grouping for it in model.slopes)]
    generator = np.random.default_rng(0)
    factors = [1.0] * len(plain) + [it.values for it in model.slopes]
    drawn = [
        generator.normal(size=it.size) / (np.abs(factor).max() or 1)
        for it, factor in zip(groupings, factors, strict=True)
    ]
    probe = sum(values[it.codes] * factor for values, it, factor in zip(drawn, groupings, factors, strict=True))
    levels, slopes = _solve(estimation, model, [_unexplained(estimation, model), np.asarray(probe)]).estimates()
    found = [*levels, *slopes]
    return _Effects(
        names=[*(it.name for it in plain), *slope_names(model)],
        groupings=groupings,
        estimates=_with_references([it[:, 0] for it in found], len(plain)),
        loose=_with_references([values - it[:, 1] for values, it in zip(drawn, found, strict=True)], len(plain)),
    )


def _with_references(estimates: list[np.ndarray], count: int) -> list[np.ndarray]:
    """As in fixest: of the `count` effects, each but the first is zero at its first level."""
    others = estimates[1:count]
    return [estimates[0] + sum(it[0] for it in others), *(it - it[0] for it in others), *estimates[count:]]


def _noted(series: pd.Series, notes: Sequence[str]) -> pd.Series:
    series.attrs["notes"] = list(notes)
    for note in notes:
        warnings.warn(note, stacklevel=4)
    return series


def fixed_effects(estimation: Estimation) -> dict[str, pd.Series]:
    if not estimation.effects:
        return {}
    effects = _effects(estimation, "fixef")
    found = {}
    for name, grouping, values, loose in zip(
        effects.names, effects.groupings, effects.estimates, effects.loose, strict=True
    ):
        labels = grouping.labels.rename(grouping.name) if grouping.labels.nlevels == 1 else grouping.labels
        doubt = (
            f"Not every difference between the levels of {name!r} is identified: the effects overlap, or the rows "
            "fall into unconnected sets. These estimates are one solution of many."
        )
        found[name] = _noted(pd.Series(values, index=labels, name=name), [doubt] * bool(np.ptp(loose) > _IDENTIFIED))
    return found


def predictions(estimation: Estimation, data: Any, read_options: Mapping[str, Any] | None) -> pd.Series:
    from jaxiv.data.model.new_rows import evaluate_new_rows

    estimation.require_identified()
    if (recipe := estimation.context.recipe) is None:
        raise JaxivError(
            "predict needs the terms as they were made of the rows, and these data were streamed. Fit again "
            "with stream=False."
        )
    if len(estimation.effects) > len(estimation.context.effects):
        cluster = _rows(estimation, "predict").clusters[0]
        cells = tuple(cluster.name.split("^")) if cluster.labels.nlevels > 1 else (cluster.name,)
        recipe = replace(recipe, effects=(*recipe.effects, KnownGroups(cells, cluster.labels)))
    new = evaluate_new_rows(recipe, open_table(data, read_options))
    values, constant = _linear_part(estimation, new.columns, len(new.usable))
    values = values + constant
    usable = new.usable
    notes = list(new.notes)
    if estimation.effects:
        effects = _effects(estimation, "predict")
        codes = [*(new.effects or [np.zeros(len(values), np.intp)]), *new.slope_codes]
        factors = [1.0] * (len(codes) - len(new.slope_values)) + list(new.slope_values)
        gains, looseness = (
            sum(levels[at] * factor for levels, at, factor in zip(parts, codes, factors, strict=True))
            for parts in (effects.estimates, effects.loose)
        )
        values += gains
        if count := int(np.sum(unlinked := usable & (np.abs(looseness) > _IDENTIFIED))):
            notes.append(
                f"No prediction for {count:,} of the rows: the fit does not identify their combination of effects."
            )
        usable = usable & ~unlinked
    return _noted(pd.Series(np.where(usable, values, np.nan), index=new.index, name="prediction"), notes)
