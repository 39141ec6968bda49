"""From the design that a user states to the units of an experiment, or to the way in which the data contradict it."""

import functools
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxiv.core.numerics.namespace import segment_sum
from jaxiv.core.resampling.assignments import EffectScale, Units, arrange, log_assignments, standardized_totals
from jaxiv.data.formula.parsing import parse_formula
from jaxiv.data.model.arrays import Grouping, ModelData
from jaxiv.data.model.grouping import as_values, group, interact, is_nested, join_labels
from jaxiv.data.model.spec import is_column, locate_column
from jaxiv.data.sources.opening import open_table
from jaxiv.data.table import Role, Table
from jaxiv.errors import JaxivError, quoted
from jaxiv.execution.partition import each_row
from jaxiv.kernels import last_rows
from jaxiv.methods.partialling import used_columns
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.row_regressions import SortedRows, regress_rows
from jaxiv.pipeline.sample_plans import constant_effect, row_labels

NAME = "randomization"

_INCREDIBLE = 1e6  # to one: odds against the observed assignment's pattern, at which a stated design is refused
_VANISHED = 1e-10  # of a column's spread: no more than absorbing may leave of one that the controls determine

Columns = str | Sequence[str] | None


class Experiment(NamedTuple):
    units: Units
    scale: EffectScale
    order: np.ndarray  # the code of each of `units`
    labels: pd.Index  # of the units, by code
    unit: str | None
    strata: str | None
    studentized_by: str | None  # None stands for the row
    instrument: str


def _read_ids(table: Table, texts: Sequence[str], positions: np.ndarray | None) -> dict[str, Grouping]:
    """Group the fit's rows by each column, or by the cells of several as in "a^b"."""
    cells = {}
    for text in texts:
        parts = [text] if is_column(text, table.names) else text.split("^")
        cells[text] = [locate_column(part, table.names) for part in parts]
    columns = table.read({name: Role.LABEL for names in cells.values() for name in names}).values
    by_column = {}
    for name, column in columns.items():
        ids = column if positions is None else column.iloc[positions]
        if missing := int(ids.isna().sum()):
            raise JaxivError(f"{name!r} is missing in {missing:,} of the fit's rows. Fill it in, or drop those rows.")
        by_column[name] = group(name, as_values(ids))
    return {text: functools.reduce(interact, [by_column[name] for name in names]) for text, names in cells.items()}


def _names(argument: str, given: object) -> list[str]:
    if given is None:
        return []
    names: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if not names or not all(isinstance(name, str) for name in names):
        raise JaxivError(f"{argument} must name a column, or be a list of names, or None; got {given!r:.60}.")
    return names


def _model_and_groupings(estimation: Estimation, *wanted: list[str]) -> tuple[ModelData, list[Grouping | None]]:
    """Return the fitted rows, and their grouping by each list of columns. The model's own are not read again."""
    rows = estimation.context.rows
    model = rows.model(NAME)
    known = {grouping.name: grouping for grouping in (*model.effects, *model.clusters)}
    if others := [name for names in wanted for name in names if name not in known]:
        known |= rows.model_with(NAME, others, _read_ids)[1]
    parts = [[known[name] for name in names] for names in wanted]
    return model, [join_labels(functools.reduce(interact, part)) if part else None for part in parts]


def _of_units(values: np.ndarray, unit: Grouping) -> tuple[np.ndarray, Any]:
    """Return each unit's value, and the label of a unit that has several if there is one."""
    by_unit = values[last_rows(unit.codes, unit.size)]
    differs = values != by_unit[unit.codes]
    return by_unit, unit.labels.tolist()[unit.codes[differs.argmax()]] if differs.any() else None


def _require_credible(instrument: np.ndarray, stratum: np.ndarray, cluster: np.ndarray, name: str, way: str) -> None:
    """Refuse units that are finer than the clusters if the instrument never differs within a cluster and stratum."""
    cells = stratum.astype(np.int64) * len(cluster) + cluster
    _, firsts, cell = np.unique(cells, return_index=True, return_inverse=True)
    if (instrument != instrument[firsts][cell]).any():
        return
    log_odds = log_assignments(instrument, stratum) - log_assignments(instrument[firsts], stratum[firsts])
    if log_odds > math.log(_INCREDIBLE):
        raise JaxivError(
            f"{name!r} never differs within a cluster of {way!r}, which is not credible if smaller units were "
            f"assigned one by one. If whole clusters were, pass unit={way!r} (--unit)."
        )


def _assigned_column(estimation: Estimation, model: ModelData, term: str) -> str:
    """Name the column that was assigned. Refuse covariates that are made of it, which the draws would leave behind."""
    assert model.recipe is not None
    sources = {
        name: {column for variable, _ in block for column in variable.columns}
        for block, names in model.recipe.blocks.items()
        for name in names
    }
    if estimation.procedure.ols:
        assigned = term
        columns = sources[term]
    else:
        assigned = model.terms.names[used_columns(estimation, estimation.sample.layout.z)[0]]
        instruments = parse_formula(estimation.context.formula).instruments
        columns = {column for product in instruments for variable in product for column in variable.columns}
    others = [name for name in model.terms.covariates if name in estimation.terms and name != term]
    if tied := [name for name in others if columns <= sources.get(name, set())]:
        raise JaxivError(
            f"{NAME} holds the covariates fixed, but {quoted(tied)} would change with {assigned!r}. Leave out "
            "interactions with it. For several arms, fit each against the controls on those rows alone."
        )
    return assigned


def _net_columns(estimation: Estimation, model: ModelData, term: str, strata: Grouping | None) -> np.ndarray:
    """Return the outcome and the tested term as (rows, 2), net of the strata and the fit's other terms and effects."""
    columns = dict(zip(model.terms.names, model.columns, strict=True))
    covariates = [columns[name] for name in model.terms.covariates if name in estimation.terms and name != term]
    pair = (model.columns[0], columns[term])
    effects = model.effects if strata is None else (*model.effects, strata)
    model = replace(model, terms=replace(model.terms, treatments=(term,)), columns=pair, effects=effects)
    rows = SortedRows(model, each_row(model.nobs), None)
    regression, _ = regress_rows(rows, covariates, [], within=estimation.procedure.within)
    left = rows.unscaled(regression.residuals)
    vanished = left.std(axis=1) <= _VANISHED * np.std(pair, axis=1, dtype=float)
    return np.where(vanished, 0, left.T)


def stated_experiment(estimation: Estimation, term: str, unit: Columns, strata: Columns) -> Experiment:
    """Return the experiment in which these units were assigned within these strata, for the effect of `term`."""
    model, (assigned, blocks) = _model_and_groupings(estimation, _names("unit", unit), _names("strata", strata))
    name = _assigned_column(estimation, model, term)
    values = model.columns[model.terms.names.index(name)]
    grouping = assigned or Grouping("row", np.arange(model.nobs, dtype=np.int32), row_labels(model))

    instrument, split = _of_units(np.asarray(values, float), grouping)
    if split is not None:
        raise JaxivError(
            f"unit={grouping.name!r} says that each was assigned whole, but {name!r} varies within {split!r}. "
            f"If rows were assigned within them, pass unit=None and strata={grouping.name!r} (--by-row, --strata). "
            "If each was assigned a path over time, as in a difference in differences, pass unit=None, strata=None "
            f"and as draws= a matrix of every row's {name!r}, with a column for each reassignment of the paths."
        )
    layers = blocks or constant_effect(model.nobs)
    stratum, split = _of_units(layers.codes, grouping)
    if split is not None:
        raise JaxivError(
            f"Each unit must lie in one stratum, but {grouping.name} {split!r} spans several of {layers.name!r}. "
            "If the units' ids repeat between strata, name both columns as the unit."
        )
    if log_assignments(instrument, stratum) < math.log(2) / 2:
        raise JaxivError(
            f"{name!r} is constant within each of strata={layers.name!r}, so it was not assigned within them. "
            f"If they were assigned whole, pass unit={layers.name!r} (--unit)."
        )
    clusters = next((way for way in model.clusters if way.size < grouping.size and is_nested(grouping, way)), None)
    cluster = None
    if clusters is not None:
        cluster, _ = _of_units(clusters.codes, grouping)
        _require_credible(instrument, stratum, cluster, name, clusters.name)

    weights = np.ones(model.nobs) if model.weights is None else np.asarray(model.weights, float) / model.weights.max()
    weighted = _net_columns(estimation, model, term, blocks) * weights[:, None]
    totals, scale = standardized_totals(segment_sum(weighted, grouping.codes, grouping.size))
    if scale.unit == 0:
        raise JaxivError(
            f"{NAME} has no statistic here: given the strata and the model's controls, {term!r} is the same in all "
            "units or fits the outcome exactly. Check the strata and the outcome."
        )
    weight = np.bincount(grouping.codes, weights)
    units, order = arrange(instrument, weight, totals, stratum, layers.size, cluster, clusters.size if clusters else 0)
    unit, strata, studentized_by = (part.name if part else None for part in (assigned, blocks, clusters or assigned))
    return Experiment(units, scale, order, grouping.labels, unit, strata, studentized_by, name)


def _read_draws(path: str | os.PathLike[str], unit: str | None) -> pd.DataFrame:
    """Read a file with a column for each draw, and one of the units' ids unless they are the table's rows."""
    table = open_table(path, None)
    ids = None if unit is None else locate_column(unit, table.names)
    frame = pd.DataFrame(table.read({name: Role.LABEL if name == ids else Role.NUMBER for name in table.names}).values)
    return frame if ids is None else frame.set_index(ids)


def _in_order_of(labels: pd.Index, draws: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of these units. Ids from a text file may be text on one side and numbers on the other."""
    if draws.index.equals(labels):
        return draws
    if not draws.index.is_unique or not labels.is_unique:
        raise JaxivError("draws must have one row for each unit, and some labels repeat. Make them distinct.")
    places = draws.index.get_indexer(labels)
    if (places < 0).all():
        places = draws.index.astype(str).get_indexer(labels.astype(str))
    if (places < 0).any():
        raise JaxivError(f"draws has no row for {quoted(labels[places < 0].tolist())}. Index it by the units' ids.")
    return draws.iloc[places]


def own_assignments(experiment: Experiment, draws: Any) -> np.ndarray:
    """Check a user's assignments, and return them with a row for each unit's code. An array is not copied."""
    if isinstance(draws, str | os.PathLike):
        try:
            draws = _read_draws(draws, experiment.unit)
        except JaxivError as error:
            raise JaxivError(f"draws must be a number, a matrix or a file of assignments. {error}") from error
    if isinstance(draws, pd.DataFrame):
        draws = _in_order_of(experiment.labels, draws).infer_objects()
        if all(map(pd.api.types.is_numeric_dtype, draws.dtypes)):
            draws = draws.to_numpy(float, na_value=np.nan)
    matrix = np.asarray(draws)
    count = len(experiment.order)
    if matrix.dtype.kind not in "biuf" or matrix.ndim != 2 or len(matrix) != count or not matrix.size:
        raise JaxivError(
            f"draws must be a whole number, or a matrix of numbers with a row for each of the {count:,} units and a "
            f"column for each draw; got {matrix.dtype} of shape {matrix.shape}. A DataFrame is matched by its index."
        )
    low, high = matrix.min(), matrix.max()
    if not np.isfinite([low, high]).all():
        raise JaxivError("draws has missing or infinite values. Give each unit's instrument in every draw.")
    strange = np.setdiff1d(experiment.units.instrument, [low, high])
    if len(strange) and all(np.isin(row, [low, high]).all() for row in matrix):
        raise JaxivError(
            f"draws holds only {low:g} and {high:g}, but {experiment.instrument!r} is also {strange[0]:g}. "
            "Code the draws as the instrument is coded."
        )
    return matrix
