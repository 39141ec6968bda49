"""Which rows a model uses, and the account of those it does not."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxiv.data.formula.variables import Variable
from jaxiv.data.model.arrays import Grouping
from jaxiv.data.model.expressions.evaluation import Evaluated
from jaxiv.data.model.grouping import Values, group
from jaxiv.data.model.inputs import TermInputs, gather_inputs
from jaxiv.data.model.masks import count, union
from jaxiv.data.model.spec import ModelSpec
from jaxiv.data.table import TableColumns
from jaxiv.errors import JaxivError


@dataclass(frozen=True)
class Drops:
    """Counts of rows. Those of several batches add up with +."""

    read: int = 0
    zero_weight: int = 0
    incomplete: int = 0  # of the rows whose weight is not zero
    missing: Counter[str] = field(default_factory=Counter)  # per column or term; a row may count in several
    singletons: int = 0

    def __add__(self, other: "Drops") -> "Drops":
        return Drops(**{name: own + getattr(other, name) for name, own in vars(self).items()})

    def notes(self) -> tuple[str, ...]:
        columns = ", ".join(f"{name}: {n:,}" for name, n in sorted(self.missing.items()))
        reasons = {
            f"with missing values ({columns})": self.incomplete,
            "of weight zero": self.zero_weight,
            "in singleton groups": self.singletons,
        }
        return tuple(f"Dropped {n:,} row{'s' * (n > 1)} {reason}." for reason, n in reasons.items() if n)

    def require_rows(self, advice: str = "") -> None:
        if not self.read:
            raise JaxivError("The data have no rows. Check the file, or the filter that made the table.")
        if self.read == self.zero_weight + self.incomplete + self.singletons:
            raise JaxivError(
                f"No rows are left of {self.read:,}. {' '.join(self.notes())} Mend the data, or change the model."
                + advice
            )


@dataclass(frozen=True)
class UsedRows:
    """The rows that some outcomes share. There may be none."""

    outcomes: tuple[Variable, ...]
    inputs: TermInputs
    evaluated: Mapping[Variable, Evaluated]  # the variables that see all rows, on all of them
    positions: np.ndarray | None  # None if every row is used
    drops: Drops
    locate_source: Callable[[int], str]

    @property
    def source(self) -> Mapping[str, Values]:
        """The model's columns, with all their rows."""
        return self.inputs.values

    def __len__(self) -> int:
        return self.drops.read if self.positions is None else len(self.positions)

    def take(self, values: Values) -> Values:
        """These rows of a column of the table."""
        return values if self.positions is None else values.take(self.positions)

    def group(self, name: str, ids: Values) -> Grouping:
        """Group these rows by a column of the table."""
        return group(name, self.take(ids))

    def locate(self, row: int) -> str:
        return self.locate_source(int(row if self.positions is None else self.positions[row]))


def complete_rows(spec: ModelSpec, columns: TableColumns, labels: TableColumns | None = None) -> list[UsedRows]:
    """The complete rows of positive weight, for each set of outcomes that have the same ones.

    `labels` has the second reading of the plan's `relabelled` columns. Without it, text that needs one is refused.
    An infinite value or a negative weight is an error if it is in a row that would be used.
    """
    inputs = gather_inputs(columns, labels, spec.spelling, spec.panel)
    source = inputs.values
    formula = spec.formula
    size = len(next(iter(source.values())))
    variables = formula.outcomes + formula.right_side
    if labels is None and spec.relabelled:
        _require_one_reading(spec, variables)
    evaluated = {variable: inputs.evaluate(variable) for variable in variables if variable.sees_all_rows and size}

    def needs(variables: tuple[Variable, ...]) -> set[str | Variable]:
        """What must not be missing: columns, and the variables that deal with their own columns' missing values."""
        plain = tuple(variable for variable in variables if variable not in evaluated)
        return {*spec.columns_of(plain), *(variable for variable in variables if variable in evaluated)}

    shared = needs(formula.right_side) | {*spec.ids, *([] if spec.weights is None else [spec.weights])}
    suspects = [name for name, values in source.items() if not _is_surely_clean(values)]
    missing: dict[str | Variable, np.ndarray] = {name: np.asarray(pd.isna(source[name])) for name in suspects}
    missing |= {variable: it.column.missing for variable, it in evaluated.items() if it.column.missing is not None}
    weightless = None
    if spec.weights is not None and size and not np.asarray(source[spec.weights]).min() > 0:
        weightless = np.asarray(source[spec.weights] == 0)
        missing = {name: mask & ~weightless for name, mask in missing.items()}

    shared_missing = union(mask for name, mask in missing.items() if name in shared)
    sets: dict[bytes, list[Variable]] = {}
    for outcome in formula.outcomes:
        own = union(map(missing.get, needs((outcome,))))
        if own is not None and shared_missing is not None:
            own = own & ~shared_missing
        sets.setdefault(np.packbits(own).tobytes() if own is not None and own.any() else b"", []).append(outcome)

    found = []
    for outcomes in map(tuple, sets.values()):
        used = shared | needs(outcomes)
        masks = {name if isinstance(name, str) else name.name: mask for name, mask in missing.items() if name in used}
        missing_rows = union(masks.values())
        unused = union([missing_rows, weightless])
        counts = Counter({name: count(mask) for name, mask in masks.items()})
        rows = UsedRows(
            outcomes=outcomes,
            inputs=inputs,
            evaluated=evaluated,
            positions=None if unused is None else np.flatnonzero(~unused),
            drops=Drops(size, count(weightless), count(missing_rows), +counts),
            locate_source=columns.locate,
        )
        for name in suspects:
            if name in used and source[name].dtype.kind == "f":
                values = np.asarray(source[name])
                _refuse(np.isinf(values), unused, name, values, columns, "Correct it, or make it missing.")
        if spec.weights is not None and weightless is not None:
            values = np.asarray(source[spec.weights])
            _refuse(values < 0, unused, spec.weights, values, columns, "Weights cannot be negative: correct it.")
        found.append(rows)
    return found


def _require_one_reading(spec: ModelSpec, variables: tuple[Variable, ...]) -> None:
    for variable in variables:
        for column, as_written in variable.inputs:
            if as_written and spec.spelling[column] in spec.relabelled:
                raise JaxivError(
                    f"{variable.name} needs the text of {column!r}, which batches read as numbers for another use. "
                    "Read the data whole with stream=False (--no-stream)."
                )


def has_finite_sum(values: np.ndarray) -> bool:
    """A test that needs no temporary: it proves that every value is finite, and seldom fails when they are."""
    with np.errstate(all="ignore"):
        return math.isfinite(np.add.reduce(values))


def _is_surely_clean(values: Values) -> bool:
    if not isinstance(values, np.ndarray):
        return False
    return values.dtype.kind in "biu" or (values.dtype.kind == "f" and has_finite_sum(values))


def _refuse(
    bad: np.ndarray, unused: np.ndarray | None, name: str, values: np.ndarray, columns: TableColumns, advice: str
) -> None:
    if unused is not None:
        bad &= ~unused
    if bad.any():
        row = int(bad.argmax())
        raise JaxivError(f"Column {name!r} is {values[row]} in {columns.locate(row)}{and_others(bad)}. {advice}")


def and_others(bad: np.ndarray) -> str:
    """What follows the first faulty row in a message."""
    others = count(bad) - 1
    return f" (and {others:,} more row{'s' * (others > 1)} like it)" if others else ""
