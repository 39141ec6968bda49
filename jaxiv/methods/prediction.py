"""Residuals, fitted values, the effects' estimates, and predictions for new rows."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxiv.data.model.arrays import Grouping, KnownGroups, ModelData, ModelRecipe
from jaxiv.data.sources.opening import open_table
from jaxiv.errors import JaxivError
from jaxiv.execution.effects.absorption import solve_effects
from jaxiv.execution.effects.absorption.centring import Slopes, SlopeVariable, as_given, centred_variables
from jaxiv.execution.scale import typical_values
from jaxiv.pipeline.estimation import INTERCEPT, Estimation
from jaxiv.pipeline.sample_plans import constant_effect, row_labels, slope_names

if TYPE_CHECKING:
    from jaxiv.data.model.new_rows import NewRows

_IDENTIFIED = 1e-5  # what solving may leave of a combination of standard normal effects that should be zero
_ROUNDED = 2e-7  # relative: what storing a value as float32 may change


@dataclass(frozen=True)
class _Effects:
    """The effects and then the varying slopes, fitted to what the other terms leave of the outcome."""

    names: list[str]
    groupings: list[Grouping]
    variables: list[SlopeVariable]  # those of the slopes, centred so that offsets cost no digits
    estimates: list[np.ndarray]  # on those variables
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


def _codes_and_slopes(estimation: Estimation, model: ModelData) -> tuple[list[np.ndarray], Slopes]:
    codes = [grouping.codes for grouping in _groupings(estimation, model)]
    slopes = [(slope.grouping.codes, slope.values) for slope in model.slopes]
    return codes or [np.zeros(model.nobs, np.int32)], slopes  # slopes alone leave the intercept in the model


def _solve(estimation: Estimation, model: ModelData, columns: Sequence[np.ndarray]) -> Any:
    codes, slopes = _codes_and_slopes(estimation, model)
    return solve_effects(columns, codes, model.weights, backend=estimation.context.backend, slopes=slopes)


def _centred_variables(estimation: Estimation, model: ModelData) -> list[SlopeVariable]:
    return centred_variables(*_codes_and_slopes(estimation, model), model.weights)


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
    variables = _centred_variables(estimation, model)
    given = [slope.values for slope in model.slopes]
    factors = [1.0] * len(plain) + [variable.of(given) for variable in variables]

    # What solving does not recover of random effects is a change that no fitted value shows.
    generator = np.random.default_rng(0)
    drawn = [generator.normal(size=grouping.size) for grouping in groupings]
    probe = _sum_by_row(drawn, [grouping.codes for grouping in groupings], factors)
    levels, slopes = _solve(estimation, model, [_unexplained(estimation, model), probe]).estimates(centred=True)
    solved = [*levels, *slopes]
    unrecovered = [values - table[:, 1] for values, table in zip(drawn, solved, strict=True)]
    return _Effects(
        names=[*(grouping.name for grouping in plain), *slope_names(model)],
        groupings=groupings,
        variables=variables,
        estimates=[table[:, 0] for table in solved],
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
    count = len(effects.names) - len(effects.variables)
    levels, slopes = as_given(effects.variables, effects.estimates[:count], effects.estimates[count:])
    estimates = _with_references([*levels, *slopes], count)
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
        by_name[name] = _noted(pd.Series(estimates[at], index=labels, name=name), notes)
    return by_name


def _recipe(estimation: Estimation) -> ModelRecipe:
    """Return the model's recipe, with this procedure's own terms and the levels of its own rows."""
    from jaxiv.data.model.matching import split_cells

    recipe = estimation.context.recipe
    if recipe is None:
        raise JaxivError(
            "predict needs the terms as they were made of the rows, and these data were streamed. Fit again "
            "with stream=False."
        )
    if not estimation.procedure.adjusted:
        blocks = {block: names for block, names in recipe.blocks.items() if set(names) & set(estimation.terms)}
        recipe = replace(recipe, blocks=blocks)
    if not estimation.effects:
        return recipe
    model = _rows(estimation, "predict")  # reweighting and UJIVE may have dropped levels since the recipe was made
    effects = [
        known._replace(labels=effect.labels) for known, effect in zip(recipe.effects, model.effects, strict=True)
    ]
    slopes = [
        (known._replace(labels=slope.grouping.labels), variable)
        for (known, variable), slope in zip(recipe.slopes, model.slopes, strict=True)
    ]
    if _adds_clusters(estimation):
        cluster = model.clusters[0]
        if cluster.name in recipe.spelling.values():
            effects.append(KnownGroups((cluster.name,), cluster.labels))
        else:
            effects.append(KnownGroups(tuple(cluster.name.split("^")), split_cells(cluster.labels)))
    return replace(recipe, effects=tuple(effects), slopes=tuple(slopes))


def _effects_on(new: "NewRows", variables: Sequence[SlopeVariable], estimates: Sequence[np.ndarray]) -> np.ndarray:
    codes = [*(new.effects or [np.zeros(len(new.usable), np.intp)]), *new.slope_codes]
    factors = [1.0] * (len(codes) - len(variables)) + [variable.of(new.slope_values) for variable in variables]
    return _sum_by_row(estimates, codes, factors)


def _dependencies(estimation: Estimation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return, for each dropped covariate, a weighted sum of the covariates that does not vary beyond the effects.

    The weights are a column of the first array. Then come the sums' means, and the spread of their parts.
    """
    sample = estimation.sample
    layout = sample.layout
    gram = sample.gram(estimation.procedure.within)
    is_kept = estimation.fitted.factor.kept
    kept = np.flatnonzero(layout.mask(layout.x) & is_kept)
    dropped = np.flatnonzero(layout.mask(layout.named) & ~is_kept)
    scale = np.sqrt(gram.diagonal()[kept])[:, None]
    correlations = gram[np.ix_(kept, kept)] / scale / scale.T
    sums = np.eye(layout.columns)[:, dropped]
    sums[kept] = -np.linalg.solve(correlations, gram[np.ix_(kept, dropped)] / scale) / scale
    weights = sample.coordinates @ sums
    inverse = np.linalg.inv(sample.coordinates)
    variances = np.sum(inverse * (sample.totals.pooled @ inverse), axis=0) / sample.totals.weight
    spreads = np.sqrt(np.abs(variances)) @ np.abs(weights)
    return weights[layout.named], (sample.origin + sample.totals.mean) @ sums, spreads


def _weighted_sum(weights: np.ndarray, columns: Sequence[np.ndarray]) -> np.ndarray:
    return np.asarray(sum(weight * column for weight, column in zip(weights, columns, strict=True) if weight))


def _unidentified(estimation: Estimation, new: "NewRows") -> Iterator[np.ndarray]:
    """Yield, for each dropped covariate, the rows in which it does not follow from the others as it did in the fit.

    Their predictions would depend on which of the collinear columns was dropped. A missing value is taken to follow.
    """
    names = estimation.context.terms.covariates
    weights, means, spreads = _dependencies(estimation)
    columns = [new.columns.get(name, np.full(len(new.usable), np.nan)) for name in names]
    magnitudes = list(map(np.abs, columns))
    if estimation.effects:
        model = _rows(estimation, "predict")
        fitted = [_weighted_sum(column, model.columns[-len(names) :]) for column in weights.T]
        levels, slopes = _solve(estimation, model, fitted).estimates(centred=True)
        variables = _centred_variables(estimation, model)
        spreads = spreads + [values.std() for values in fitted]
    for at, mean in enumerate(means):
        expected = mean
        if estimation.effects:
            expected = _effects_on(new, variables, [table[:, at] for table in (*levels, *slopes)])
        tolerance = _IDENTIFIED * spreads[at] + _ROUNDED * _weighted_sum(np.abs(weights[:, at]), magnitudes)
        yield np.abs(_weighted_sum(weights[:, at], columns) - expected) > tolerance


def predictions(estimation: Estimation, data: Any, read_options: Mapping[str, Any] | None) -> pd.Series:
    from jaxiv.data.model.new_rows import evaluate_new_rows

    estimation.require_identified()
    dropped = [name for name in estimation.context.terms.covariates if name not in estimation.terms]
    new = evaluate_new_rows(_recipe(estimation), open_table(data, read_options), dropped)
    values, constant = _linear_part(estimation, new.columns, len(new.usable))
    values = values + constant
    obstacles = {}
    if estimation.effects:
        effects = _effects(estimation, "predict")
        values += _effects_on(new, effects.variables, effects.estimates)
        unlinked = np.abs(_effects_on(new, effects.variables, effects.null_direction)) > _IDENTIFIED
        obstacles["the fit does not identify their combination of effects"] = unlinked
    if dropped and estimation.procedure.adjusted:
        for name, rows in zip(dropped, _unidentified(estimation, new), strict=True):
            obstacles[f"they need a coefficient for {name}, which was empty or collinear in the fit"] = rows
    usable = new.usable
    notes = list(new.notes)
    for reason, rows in obstacles.items():
        count = np.count_nonzero(rows & usable)
        if count:
            notes.append(f"No prediction for {count:,} of the rows: {reason}.")
        usable = usable & ~rows
    return _noted(pd.Series(np.where(usable, values, np.nan), index=new.index, name="prediction"), notes)
