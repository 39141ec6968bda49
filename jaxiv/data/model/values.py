"""Evaluating a formula's variables on the rows in use, each as named numbers or as a factor."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxiv.data.formula.variables import Reach, Variable
from jaxiv.data.model.arrays import State
from jaxiv.data.model.codes import EXACT_FLOATS, are_whole
from jaxiv.data.model.grouping import Values, is_numbers
from jaxiv.data.model.masks import count, mask_of
from jaxiv.data.model.rows import UsedRows, and_others
from jaxiv.data.model.spec import ModelSpec
from jaxiv.errors import JaxivError

if TYPE_CHECKING:
    from jaxiv.data.model.expressions.evaluation import Evaluated
    from jaxiv.data.model.factors import Factor

Numbers = dict[str, np.ndarray]  # a variable's columns by name: one, or several for a basis such as poly(x, 2)


class VariableValues(NamedTuple):
    """The values of a formula's variables. Each variable is among the numbers or among the factors."""

    numbers: dict[Variable, Numbers]
    factors: dict[Variable, "Factor"]
    states: dict[Variable, State]
    notes: list[str]  # on the expressions; true of these rows, and so not of one batch among others


def evaluate_variables(spec: ModelSpec, rows: UsedRows, levels: Mapping[str, pd.Index]) -> VariableValues:
    """Evaluate the outcomes of these rows and the right-hand side. A variable named in `levels` is a factor."""
    values = VariableValues({}, {}, {}, [])
    treatments = {term[0] for term in spec.formula.treatments if len(term) == 1 and term[0].is_column}
    for variable in rows.outcomes + spec.formula.right_side:
        has_levels = variable.name in levels
        if variable.code is None:
            column = rows.take(rows.inputs.bare(variable))
            if variable in treatments and not has_levels and not is_numbers(column):
                from jaxiv.data.model.treatments import as_treatment

                column = as_treatment(variable, column, rows)
            parts = {variable.name: column}
        else:
            evaluated = _on_used_rows(variable, rows)
            parts = _checked_parts(variable, evaluated, rows)
            values.states[variable] = evaluated.state
            values.notes.extend([*evaluated.notes, *_dropped_rows_notes(variable, rows)])
        numbers = {name: part for name, part in parts.items() if is_numbers(part)}
        if variable.is_factor or has_levels or len(numbers) < len(parts):
            values.factors[variable] = _as_factor(variable, parts, spec, rows, levels.get(variable.name))
            continue
        values.numbers[variable] = numbers
        for name, part in numbers.items():
            values.notes.extend(_rounding_notes(name, part))
    return values


def _as_factor(
    variable: Variable, parts: Mapping[str, Values], spec: ModelSpec, rows: UsedRows, levels: pd.Index | None
) -> "Factor":
    from jaxiv.data.model.factors import make_factor

    if len(parts) != 1:
        raise JaxivError(f"{variable.name} has {len(parts)} columns, and a factor needs one. Remove the C().")
    (values,) = parts.values()
    unused = None
    if variable.code is not None:
        is_of_integers = all(rows.source[name].dtype.kind in "iu" for name in spec.columns_of((variable,)))
        if is_of_integers and values.dtype.kind == "f":
            values = _as_integers(np.asarray(values))
    elif rows.positions is not None and levels is None:
        dropped = np.flatnonzero(~mask_of(rows.positions, rows.drops.read))
        unused = rows.inputs.bare(variable).take(dropped)
    return make_factor(variable, values, unused=unused, levels=levels)


def _on_used_rows(variable: Variable, rows: UsedRows) -> "Evaluated":
    if not variable.sees_all_rows:
        return rows.inputs.evaluate(variable, rows.positions)
    if Reach.SAMPLE not in variable.reach or rows.positions is None:
        return rows.evaluated[variable].take(rows.positions)
    # As in center(lag(x)): the first evaluation told which rows are used, and this one is fitted to them.
    sample = mask_of(rows.positions, rows.drops.read)
    return rows.inputs.evaluate(variable, sample=sample).take(rows.positions)


def _dropped_rows_notes(variable: Variable, rows: UsedRows) -> list[str]:
    early = rows.evaluated.get(variable)
    if early is None or not early.spans_rows or len(rows) + count(early.column.missing) == rows.drops.read:
        return []
    return [f"{variable.name} is computed from all {rows.drops.read:,} rows of the data, including those dropped."]


def _checked_parts(variable: Variable, evaluated: "Evaluated", rows: UsedRows) -> dict[str, Values]:
    missing = evaluated.column.missing
    if missing is not None and missing.any():
        raise JaxivError(
            f"The term {variable.name} is missing in {rows.locate(int(missing.argmax()))}{and_others(missing)}. "
            "Change the term, or remove such rows from the data."
        )

    def inputs() -> dict[str, Values]:
        if variable.uses_other_rows:
            return {}
        return {name: rows.take(rows.source[rows.inputs.spelling[name]]) for name in variable.columns}

    parts = evaluated.parts()
    for name, values in parts.items():
        rows.require_values(name, values, inputs)
    return parts


def _rounding_notes(name: str, values: np.ndarray) -> list[str]:
    """Note integers such as ids, in which float64, the type of estimation, loses most of what varies."""
    if values.dtype.kind not in "iu" or not len(values) or abs(int(values[0])) < EXACT_FLOATS:
        return []
    span = int(values.max()) - int(values.min())
    if span == 0 or span > 1e9 * np.spacing(abs(float(values[0]))):
        return []
    return [
        f"{name} has integers above 2^53, whose last digits are lost. Write I({name} - {values.min()}) to keep them."
    ]


def _as_integers(values: np.ndarray) -> np.ndarray:
    """Return whole numbers as integers, so that the levels of C(np.floor(year / 10)) read 200 and not 200.0."""
    return values.astype(np.int64) if are_whole(values) else values
