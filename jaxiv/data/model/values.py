"""The values of a formula's variables on the rows in use: named numbers, or a factor."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxiv.data.formula.variables import Reach, Variable
from jaxiv.data.model.arrays import State
from jaxiv.data.model.expressions.columns import Column, is_numeric, is_text, plain
from jaxiv.data.model.expressions.evaluation import Evaluated
from jaxiv.data.model.factors import Factor, make_factor, partial_label
from jaxiv.data.model.grouping import EXACT_FLOATS, Values
from jaxiv.data.model.masks import count
from jaxiv.data.model.rows import UsedRows, and_others, has_finite_sum
from jaxiv.data.model.spec import ModelSpec
from jaxiv.data.text.markers import FALSE_WORDS, TRUE_WORDS
from jaxiv.errors import JaxivError

Numbers = dict[str, np.ndarray]


@dataclass(frozen=True)
class VariableValues:
    found: dict[Variable, Numbers | Factor]
    states: dict[Variable, State]
    notes: tuple[str, ...]  # on the expressions; true of these rows, and so not of one batch among others

    @property
    def factors(self) -> dict[Variable, Factor]:
        return {variable: value for variable, value in self.found.items() if isinstance(value, Factor)}


def evaluate_variables(spec: ModelSpec, rows: UsedRows, levels: Mapping[str, pd.Index]) -> VariableValues:
    found: dict[Variable, Numbers | Factor] = {}
    states = {}
    notes = []
    treatments = {term[0] for term in spec.formula.treatments if len(term) == 1 and term[0].is_column}
    for variable in rows.outcomes + spec.formula.right_side:
        unused = None
        if variable.code is None:
            source = rows.inputs.bare(variable)
            values = rows.take(source)
            if variable in treatments and variable.name not in levels and not is_numeric(values):
                values = _as_treatment(variable, values, rows)
            parts = {variable.name: values}
        else:
            evaluated = _on_used_rows(variable, rows)
            parts = _checked_parts(variable, evaluated, rows)
            states[variable] = evaluated.state
            notes += [*evaluated.notes, *_dropped_rows_notes(variable, rows)]
        numbers = {name: a for name, a in parts.items() if isinstance(a, np.ndarray) and a.dtype.kind in "biuf"}
        if len(numbers) == len(parts) and not variable.is_factor and variable.name not in levels:
            found[variable] = numbers
            notes += [note for name, values in numbers.items() for note in _rounding_notes(name, values)]
            continue
        if len(parts) != 1:
            raise JaxivError(f"{variable.name} has {len(parts)} columns, and a factor needs one. Remove the C().")
        (values,) = parts.values()
        if variable.code is None:
            if rows.positions is not None and variable.name not in levels:
                unused = source.take(np.delete(np.arange(len(source)), rows.positions))
        elif values.dtype.kind == "f" and all(rows.source[n].dtype.kind in "iu" for n in spec.columns_of((variable,))):
            values = _as_integers(np.asarray(values))
        found[variable] = make_factor(variable, values, unused=unused, levels=levels.get(variable.name))
    return VariableValues(found, states, tuple(notes))


def _on_used_rows(variable: Variable, rows: UsedRows) -> Evaluated:
    if not variable.sees_all_rows:
        return rows.inputs.evaluate(variable, rows.positions)
    if Reach.SAMPLE not in variable.reach or rows.positions is None:
        return rows.evaluated[variable].take(rows.positions)
    # As in center(lag(x)): the first evaluation told which rows are used, and this one is fitted to them.
    sample = np.zeros(rows.drops.read, bool)
    sample[rows.positions] = True
    return rows.inputs.evaluate(variable, sample=sample).take(rows.positions)


def _dropped_rows_notes(variable: Variable, rows: UsedRows) -> list[str]:
    early = rows.evaluated.get(variable)
    if early is None or not early.spans_rows or len(rows) + count(early.column.missing) == rows.drops.read:
        return []
    return [f"{variable.name} is computed from all {rows.drops.read:,} rows of the data, including those dropped."]


def _checked_parts(variable: Variable, evaluated: Evaluated, rows: UsedRows) -> dict[str, Values]:
    missing = evaluated.column.missing
    if missing is not None and missing.any():
        raise JaxivError(
            f"The term {variable.name} is missing in {rows.locate(int(missing.argmax()))}{and_others(missing)}. "
            "Change the term, or remove such rows from the data."
        )
    parts = evaluated.parts()
    for name, values in parts.items():
        if not (is_numeric(values) and has_finite_sum(np.asarray(values))):
            own = () if variable.uses_other_rows else variable.columns
            check_values(name, values, rows, {it: rows.take(rows.source[rows.inputs.spelling[it]]) for it in own})
    return parts


def check_values(name: str, values: Values, rows: UsedRows, inputs: Mapping[str, Values]) -> None:
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        if has_finite_sum(values):
            return
        bad = ~np.isfinite(values)
    else:
        bad = np.asarray(pd.isna(values))
    if bad.any():
        row = int(bad.argmax())
        causes = " and ".join(f"{column} is {given[row]}" for column, given in inputs.items())
        raise JaxivError(
            f"The term {name} is {values[row]} in {rows.locate(row)}{', where ' * bool(causes)}{causes}"
            f"{and_others(bad)}. Change the term, or remove such rows from the data."
        )


def _as_treatment(variable: Variable, values: Values, rows: UsedRows) -> Values:
    """A categorical treatment is a factor, as any categorical is. With levels 0 and 1 it is its own dummy."""
    name = rows.inputs.spelling[variable.columns[0]]
    if not len(values):
        return np.empty(0)
    if isinstance(values, pd.Categorical):
        if label := partial_label(values.categories):
            raise JaxivError(
                f"The treatment {name!r} is a categorical with the label {label!r} among numbers. Make it numeric "
                f"(pd.read_stata has convert_categoricals=False), or write C({variable.name}) for a factor."
            )
        codes = pd.to_numeric(pd.Series(values.categories, dtype=object), errors="coerce").to_numpy(float)
        # By the categories and not by the values that occur, which differ from batch to batch.
        return codes[values.codes] if set(codes) <= {0, 1} or np.diff(codes).tolist() == [1] else values
    if is_text(values):
        raise _not_a_number(name, rows)
    if is_numeric(numbers := plain(Column(values))):
        return numbers
    raise JaxivError(f"Column {name!r} holds values of type {values.dtype}. Convert it to real numbers.")


def _not_a_number(name: str, rows: UsedRows) -> JaxivError:
    texts = pd.Series(rows.source[name]).dropna().drop_duplicates()
    is_word = ~texts.str.lower().isin([*TRUE_WORDS, *FALSE_WORDS]) & pd.to_numeric(texts, errors="coerce").isna()
    row = int(texts.index[int(is_word.argmax())])
    return JaxivError(
        f"Column {name!r} has {texts[row][:60]!r} in {rows.locate_source(row)}, which is not a number. Code it as "
        f"numbers. A treatment may also be a factor: write C({name if name.isidentifier() else f'`{name}`'})."
    )


def _rounding_notes(name: str, values: np.ndarray) -> list[str]:
    """Estimation is in float64, which can lose most of what varies in integers such as ids."""
    if values.dtype.kind not in "iu" or not len(values) or abs(int(values[0])) < EXACT_FLOATS:
        return []
    if (span := int(values.max()) - int(values.min())) == 0 or span > 1e9 * np.spacing(abs(float(values[0]))):
        return []
    return [
        f"{name} has integers above 2^53, whose last digits are lost. Write I({name} - {values.min()}) to keep them."
    ]


def _as_integers(values: np.ndarray) -> np.ndarray:
    """Whole numbers as integers, so that the levels of C(np.floor(year / 10)) read 200 and not 200.0."""
    whole = (values == np.rint(values)).all() and np.abs(values).max(initial=0) < EXACT_FLOATS
    return values.astype(np.int64) if whole else values
