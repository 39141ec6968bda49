"""Reading the columns that terms need, each in the way in which its term uses it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxiv.data.formula.variables import Reach, Variable
from jaxiv.data.model.arrays import Clock, State
from jaxiv.data.model.expressions.columns import Column, from_table
from jaxiv.data.model.expressions.evaluation import Evaluated, evaluate
from jaxiv.data.model.expressions.panel import Panel, make_panel
from jaxiv.data.model.grouping import EXACT_FLOATS, Values, as_values
from jaxiv.data.table import NeedsAllRows, Role, Table, TableColumns

Use = tuple[str, Role]  # a column as the table spells it, and a way of reading it

_PRECEDENCE = (Role.NUMBER, Role.TERM, Role.FACTOR, Role.LABEL)
_NEEDS_EVERY_DIGIT = re.compile(r"%|//|[=!]=|isin|mod|remainder|floor_divide|astype|diff|\d{16}|\*\* \d\d|_\d+ - _\d")


def uses_of(variable: Variable, spelling: Mapping[str, str]) -> list[Use]:
    if variable.code is None:
        return [(spelling[variable.columns[0]], Role.FACTOR if variable.is_factor else Role.TERM)]
    return [(spelling[one.column], Role.LABEL if one.as_written else Role.TERM) for one in variable.inputs]


def choose_roles(uses: Iterable[Use]) -> tuple[dict[str, Role], tuple[str, ...]]:
    """The role in which each column is read, and the columns that another use needs to read again as labels."""
    wanted: dict[str, set[Role]] = {}
    for name, role in uses:
        wanted.setdefault(name, set()).add(role)
    roles = {name: min(found, key=_PRECEDENCE.index) for name, found in wanted.items()}
    return roles, tuple(name for name, found in wanted.items() if (found - {roles[name]}) & {Role.FACTOR, Role.LABEL})


def read_twice(
    table: Table,
    roles: Mapping[str, Role],
    relabelled: Sequence[str],
    variables: Iterable[Variable],
    spelling: Mapping[str, str],
) -> tuple[TableColumns, TableColumns]:
    """The columns in their roles, and as labels those that a use needs so, or that floats have rounded."""
    columns = table.read(roles)
    exact = {spelling[one.column] for variable in variables for one in variable.inputs if not one.as_written}
    again = [*relabelled, *sorted(name for name in exact if _may_be_rounded(as_values(columns.values[name])))]
    return columns, table.read(dict.fromkeys(again, Role.LABEL)) if again else replace(columns, values={}, notes=())


def _may_be_rounded(values: Values) -> bool:
    """Integers with missing values are read as floats, which lose the last digits of large ones."""
    if not isinstance(values, np.ndarray) or values.dtype != np.float64 or not len(values):
        return False
    return bool(np.isnan(values.min()) and EXACT_FLOATS <= np.fmax.reduce(np.abs(values)) <= 2**64)


@dataclass(frozen=True)
class TermInputs:
    """Columns with all their rows, under the table's names."""

    values: Mapping[str, Values]
    labels: Mapping[str, Values]  # the second readings
    spelling: Mapping[str, str]
    panel: Panel | None = None

    def as_labels(self, name: str) -> Values:
        return self.labels.get(name, self.values[name])

    def bare(self, variable: Variable) -> Values:
        """The values of a variable that has no code."""
        name = self.spelling[variable.columns[0]]
        values = self.values[name]
        labels = self.as_labels(name)
        if not variable.is_factor or labels is values or labels.dtype.kind == "f":
            return values
        # A text file's 0.5 is a level as a number, as it would be with no other term, unless that merges two.
        spelt = pd.Series(labels).dropna().unique()
        are_numbers = all(isinstance(label, str) and re.search(r"\d", label) for label in spelt[:100])
        is_text = not isinstance(labels, pd.Categorical) and are_numbers
        return values if is_text and len(spelt) == pd.Series(values).nunique() else labels

    def evaluate(
        self,
        variable: Variable,
        rows: np.ndarray | None = None,
        *,
        sample: np.ndarray | None = None,
        state: State | None = None,
    ) -> Evaluated:
        """A variable's code on these rows, or on all."""
        inputs = []
        for column, as_written in variable.inputs:
            name = self.spelling[column]
            values = self.as_labels(name) if as_written else self._exact(name, variable)
            inputs.append(from_table(values if rows is None else values.take(rows), name))
        return evaluate(variable, inputs, panel=self.panel, sample=sample, state=state)

    def _exact(self, name: str, variable: Variable) -> Values:
        values = self.values[name]
        if name in self.labels:
            return self.labels[name] if self.labels[name].dtype.kind in "iu" and _may_be_rounded(values) else values
        if (variable.is_factor or _NEEDS_EVERY_DIGIT.search(variable.code or "")) and _may_be_rounded(values):
            raise NeedsAllRows(
                f"column {name!r} has missing values and numbers above 2^53, whose last digits {variable.name} needs "
                "and batches lose"
            )
        return values


def gather_inputs(
    columns: TableColumns,
    labels: TableColumns | None,
    spelling: Mapping[str, str],
    panel: tuple[str, str] | None,
    clock: Clock | None = None,
) -> TermInputs:
    """`panel` names the unit and the time, if any term needs them."""
    readings = (columns.values, {} if labels is None or labels is columns else labels.values)
    first, second = ({name: as_values(one) for name, one in reading.items()} for reading in readings)
    inputs = TermInputs(first, second, spelling)
    if panel is None:
        return inputs
    keys: list[Column] = [from_table(inputs.as_labels(name), name) for name in panel]
    return replace(inputs, panel=make_panel(keys[0], keys[1], columns.locate, clock))


def needs_panel(variables: Iterable[Variable]) -> bool:
    return any(Reach.PANEL in variable.reach for variable in variables)
