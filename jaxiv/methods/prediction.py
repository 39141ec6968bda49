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
    null_direction: list[np.ndarray]  # a random change in the estimates that changes no fitted value


def _linear_part(estimation: Estimation, columns: Mapping[str, np.ndarray], size: int) -> tuple[np.ndarray, float]:
    """Return the terms times their coefficients as small values and a constant, so that offsets cost no digits."""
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
    """Return the outcome less the terms, with the effects still in it."""
    start = len(model.columns) - len(model.terms.covariates)
    columns = dict(zip(model.terms.treatments, model.columns[1:], strict=False))
    columns.update(zip(model.terms.covariates, model.columns[start:], strict=True))
    values, constant = _linear_part(estimation, columns, model.nobs)
    return np.subtract(model.columns[0], constant, dtype=np.float64) - values


def _adds_clusters(estimation: Estimation) -> bool:
    """Return whether a comparison added the clusters to the formula's effects."""
    return len(estimation.effects) > len(estimation.context.effects)


def _groupings(estimation: Estimation, model: ModelData) -> list[Grouping]:
    return [*model.effects, model.clusters[0]] if _adds_clusters(estimation) else list(model.effects)


def _solve(estimation: Estimation, model: ModelData, columns: Sequence[np.ndarray]) -> Any:
    codes = [grouping.codes for grouping in _groupings(estimation, model)]
    slopes = [(slope.grouping.codes, slope.values) for slope in model.slopes]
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
    groupings = [*plain, *(slope.grouping for slope in model.slopes)]
    factors = [1.0] * len(plain) + [slope.values for slope in model.slopes]

    # What solving does not recover of random effects is a change that no fitted value shows.
    generator = np.random.default_rng(0)
    drawn = [
        generator.normal(size=grouping.size) / (np.abs(factor).max() or 1)
        for grouping, factor in zip(groupings, factors, strict=True)
    ]
    probe = _sum_by_row(drawn, [grouping.codes for grouping in groupings], factors)
    levels, slopes = _solve(estimation, model, [_unexplained(estimation, model), probe]).estimates()
    solved = [*levels, *slopes]
    unrecovered = [values - table[:, 1] for values, table in zip(drawn, solved, strict=True)]
    return _Effects(
        names=[*(grouping.name for grouping in plain), *slope_names(model)],
        groupings=groupings,
        estimates=_with_references([table[:, 0] for table in solved], len(plain)),
        null_direction=_with_references(unrecovered, len(plain)),
    )


def _sum_by_row(effects: Sequence[np.ndarray], codes: Sequence[np.ndarray], factors: Sequence[Any]) -> np.ndarray:
    """Add up each row's levels of the effects. A factor is 1, or the variable of a varying slope."""
    return np.asarray(sum(levels[at] * factor for levels, at, factor in zip(effects, codes, factors, strict=True)))


def _with_references(estimates: list[np.ndarray], count: int) -> list[np.ndarray]:
    """Make each of the `count` effects but the first zero at its first level, as fixest does."""
    first, *others = estimates[:count]
    shift = sum(levels[0] for levels in others)
    return [first + shift, *(levels - levels[0] for levels in others), *estimates[count:]]


def _noted(series: pd.Series, notes: Sequence[str]) -> pd.Series:
    series.attrs["notes"] = list(notes)
    for note in notes:
        warnings.warn(note, stacklevel=4)
    return series


def fixed_effects(estimation: Estimation) -> dict[str, pd.Series]:
    if not estimation.effects:
        return {}
    effects = _effects(estimation, "fixef")
    by_name = {}
    for at, name in enumerate(effects.names):
        grouping = effects.groupings[at]
        labels = grouping.labels.rename(grouping.name) if grouping.labels.nlevels == 1 else grouping.labels
        notes = []
        if np.ptp(effects.null_direction[at]) > _IDENTIFIED:
            notes.append(
                f"Not every difference between the levels of {name!r} is identified: the effects overlap, or the rows "
                "fall into unconnected sets. These estimates are one solution of many."
            )
        by_name[name] = _noted(pd.Series(effects.estimates[at], index=labels, name=name), notes)
    return by_name


def predictions(estimation: Estimation, data: Any, read_options: Mapping[str, Any] | None) -> pd.Series:
    from jaxiv.data.model.new_rows import evaluate_new_rows

    estimation.require_identified()
    recipe = estimation.context.recipe
    if recipe is None:
        raise JaxivError(
            "predict needs the terms as they were made of the rows, and these data were streamed. Fit again "
            "with stream=False."
        )
    if _adds_clusters(estimation):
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
        values += _sum_by_row(effects.estimates, codes, factors)
        unlinked = usable & (np.abs(_sum_by_row(effects.null_direction, codes, factors)) > _IDENTIFIED)
        count = np.count_nonzero(unlinked)
        if count:
            notes.append(
                f"No prediction for {count:,} of the rows: the fit does not identify their combination of effects."
            )
        usable = usable & ~unlinked
    return _noted(pd.Series(np.where(usable, values, np.nan), index=new.index, name="prediction"), notes)
