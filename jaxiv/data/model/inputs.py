"""Reading the columns that terms need, each in the way in which its term uses it.

The evaluator of expressions is imported only by a formula that has one.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxiv.data.formula.variables import Reach, Variable
from jaxiv.data.model.arrays import Clock, State
from jaxiv.data.model.codes import EXACT_FLOATS
from jaxiv.data.model.grouping import Values, as_values
from jaxiv.data.table import NeedsAllRows, Role, Table, TableColumns

if TYPE_CHECKING:
    from jaxiv.data.model.expressions.evaluation import Evaluated
    from jaxiv.data.model.expressions.panel import Panel

Use = tuple[str, Role]  # a column as the table spells it, and a way of reading it

_PRECEDENCE = (Role.NUMBER, Role.TERM, Role.FACTOR, Role.LABEL)
_NEEDS_EVERY_DIGIT = r"%|//|[=!]=|isin|mod|remainder|floor_divide|astype|diff|\d{16}|\*\* \d\d|_\d+ - _\d"


def uses_of(variable: Variable, spelling: Mapping[str, str]) -> list[Use]:
    if variable.code is None:
        return [(spelling[variable.columns[0]], Role.FACTOR if variable.is_factor else Role.TERM)]
    return [(spelling[column], Role.LABEL if as_written else Role.TERM) for column, as_written in variable.inputs]


def choose_roles(uses: Iterable[Use]) -> tuple[dict[str, Role], tuple[str, ...]]:
    """Return the role in which each column is read, and the columns that another use needs again as labels."""
    wanted: dict[str, list[Role]] = {}
    for name, role in uses:
        wanted.setdefault(name, []).append(role)
    roles = {}
    relabelled = []
    for name, candidates in wanted.items():
        roles[name] = min(candidates, key=_PRECEDENCE.index)
        if any(role is not roles[name] and role in (Role.FACTOR, Role.LABEL) for role in candidates):
            relabelled.append(name)
    return roles, tuple(relabelled)


def read_twice(
    table: Table,
    roles: Mapping[str, Role],
    relabelled: Sequence[str],
    variables: Iterable[Variable],
    spelling: Mapping[str, str],
) -> tuple[TableColumns, TableColumns]:
    """Read the columns in their roles, and again as labels those that a use needs so, or that floats have rounded."""
    columns = table.read(roles)
    computed_with = set()
    for variable in variables:
        computed_with |= {spelling[column] for column, as_written in variable.inputs if not as_written}
    rounded = [name for name in sorted(computed_with) if _may_be_rounded(as_values(columns.values[name]))]
    again = dict.fromkeys([*relabelled, *rounded], Role.LABEL)
    labels = table.read(again) if again else TableColumns({}, (), columns.locate)
    return columns, labels


def _may_be_rounded(values: Values) -> bool:
    """Return whether these may be large integers that lost digits when a missing value made floats of them."""
    if not isinstance(values, np.ndarray) or values.dtype != np.float64 or not len(values):
        return False
    return bool(np.isnan(values.min()) and EXACT_FLOATS <= np.fmax.reduce(np.abs(values)) <= 2**64)


class TermInputs(NamedTuple):
    """The columns of a model with all their rows, under the table's names."""

    values: Mapping[str, Values]
    labels: Mapping[str, Values]  # the second readings
    spelling: Mapping[str, str]
    panel: "Panel | None" = None

    @property
    def size(self) -> int:
        return len(next(iter(self.values.values())))

    def as_labels(self, name: str) -> Values:
        return self.labels.get(name, self.values[name])

    def bare(self, variable: Variable) -> Values:
        """Return the values of a variable that has no code."""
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
    ) -> "Evaluated":
        """Evaluate a variable's code on these rows, or on all."""
        from jaxiv.data.model.expressions.columns import from_table
        from jaxiv.data.model.expressions.evaluation import evaluate

        inputs = []
        for column, as_written in variable.inputs:
            name = self.spelling[column]
            values = self.as_labels(name) if as_written else self._exact(name, variable)
            inputs.append(from_table(values if rows is None else values.take(rows), name))
        return evaluate(variable, inputs, panel=self.panel, sample=sample, state=state)

    def _exact(self, name: str, variable: Variable) -> Values:
        """Return a column's numbers, from its second reading if the first may have rounded them."""
        values = self.values[name]
        if name in self.labels:
            labels = self.labels[name]
            return labels if labels.dtype.kind in "iu" and _may_be_rounded(values) else values
        needs_every_digit = variable.is_factor or re.search(_NEEDS_EVERY_DIGIT, variable.code or "")
        if needs_every_digit and _may_be_rounded(values):
            raise NeedsAllRows(
                f"column {name!r} has missing values and numbers above 2^53, whose last digits {variable.name} needs "
                "and batches lose"
            )
        return values


def gather_inputs(
    columns: TableColumns,
    labels: TableColumns | None,
    spelling: Mapping[str, str],
    panel: tuple[str, ...] | None,
    clock: Clock | None = None,
) -> TermInputs:
    """Collect the two readings of the columns. `panel` names any unit and the time, if they are needed."""
    inputs = TermInputs(_arrays_of(columns), {} if labels is None else _arrays_of(labels), spelling)
    if panel is None:
        return inputs
    from jaxiv.data.model.expressions.columns import from_table
    from jaxiv.data.model.expressions.panel import make_panel

    *units, time = (from_table(inputs.as_labels(name), name) for name in panel)
    return inputs._replace(panel=make_panel(units[0] if units else None, time, columns.locate, clock))


def _arrays_of(columns: TableColumns) -> dict[str, Values]:
    return {name: as_values(series) for name, series in columns.values.items()}


def needs_panel(variables: Iterable[Variable]) -> bool:
    return any(Reach.PANEL in variable.reach for variable in variables)
