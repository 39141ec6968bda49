"""Choosing the rows that a model uses, and accounting for those that it does not."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxiv import kernels
from jaxiv.data.formula.variables import Variable
from jaxiv.data.model.arrays import Grouping
from jaxiv.data.model.grouping import Values, group, group_text, is_numbers
from jaxiv.data.model.inputs import TermInputs, gather_inputs
from jaxiv.data.model.masks import count, union
from jaxiv.data.model.passes import find_nan, take
from jaxiv.data.model.spec import ModelSpec
from jaxiv.data.table import TableColumns
from jaxiv.errors import JaxivError

if TYPE_CHECKING:
    from jaxiv.data.model.expressions.evaluation import Evaluated

# What a row must have: a column, or a variable that decides for itself what its columns' missing values mean.
_Need = str | Variable


@dataclass(frozen=True)
class Drops:
    """Counts of the rows that were read and dropped. Those of several batches add up with +."""

    read: int = 0
    outside_subset: int = 0
    zero_weight: int = 0  # of the rows in the subset
    incomplete: int = 0  # of those whose weight is not zero
    missing: Counter[str] = field(default_factory=Counter)  # per column or term; a row may count in several
    singletons: int = 0

    def __add__(self, other: "Drops") -> "Drops":
        return Drops(**{name: number + getattr(other, name) for name, number in vars(self).items()})

    def notes(self) -> tuple[str, ...]:
        columns = ", ".join(f"{name}: {number:,}" for name, number in sorted(self.missing.items()))
        reasons = {
            "outside the subset": self.outside_subset,
            f"with missing values ({columns})": self.incomplete,
            "of weight zero": self.zero_weight,
            "in singleton groups": self.singletons,
        }
        return tuple(f"Dropped {number:,} {_rows(number)} {reason}." for reason, number in reasons.items() if number)

    def require_rows(self, advice: str = "") -> None:
        if not self.read:
            raise JaxivError("The data have no rows. Check the file, or the filter that made the table.")
        if self.read == self.outside_subset + self.zero_weight + self.incomplete + self.singletons:
            raise JaxivError(
                f"No rows are left of {self.read:,}. {' '.join(self.notes())} Mend the data, or change the model."
                + advice
            )


@dataclass(frozen=True)
class UsedRows:
    """The rows that some outcomes share. There may be none."""

    outcomes: tuple[Variable, ...]
    inputs: TermInputs
    evaluated: Mapping[Variable, "Evaluated"]  # the variables that see all rows, on all of them
    positions: np.ndarray | None  # None if every row is used
    drops: Drops
    locate_source: Callable[[int], str]
    checksums: Mapping[int, int | None]  # of columns in `source`, by their `id`, where the scan for gaps gave one
    notes: tuple[str, ...]  # on the subset's condition; true of these rows, and so not of one batch among others

    @property
    def source(self) -> Mapping[str, Values]:
        """The model's columns, with all their rows."""
        return self.inputs.values

    def __len__(self) -> int:
        return self.drops.read if self.positions is None else len(self.positions)

    def take(self, values: Values) -> Values:
        """Return these rows of a column of the table."""
        if self.positions is None:
            return values
        if is_numbers(values):
            return take(values, self.positions)
        return values.take(self.positions)

    def group(self, name: str, ids: Values) -> Grouping:
        """Group these rows by a column of the table."""
        if isinstance(ids, pd.arrays.ArrowStringArray) and not ids.isna().any():
            return group_text(name, ids, self.positions)
        return group(name, self.take(ids))

    def locate(self, row: int) -> str:
        return self.locate_source(int(row if self.positions is None else self.positions[row]))

    def require_values(self, name: str, values: Values, inputs: Callable[[], Mapping[str, Values]]) -> None:
        """Refuse a term that is infinite or missing in one of these rows, showing the `inputs` that made it so."""
        if is_numbers(values):
            if values.dtype.kind != "f" or kernels.survey([values])[0].is_finite:
                return
            bad = ~np.isfinite(values)
        else:
            bad = np.asarray(pd.isna(values))
        if not bad.any():
            return
        row = int(bad.argmax())
        where = self.locate(row)
        if causes := [f"{column} is {given[row]}" for column, given in inputs().items()]:
            where += f", where {' and '.join(causes)}"
        raise JaxivError(
            f"The term {name} is {values[row]} in {where}{and_others(bad)}. "
            "Change the term, or remove such rows from the data."
        )


def complete_rows(spec: ModelSpec, columns: TableColumns, labels: TableColumns | None = None) -> list[UsedRows]:
    """Return the complete rows of positive weight in the subset, for each set of outcomes that have the same ones.

    `labels` has the second reading of the columns in `spec.relabelled`. An infinite value or a negative weight is an
    error if it is in a row that would be used.
    """
    inputs = gather_inputs(columns, labels, spec.spelling, spec.panel)
    source = inputs.values
    size = inputs.size
    variables = spec.formula.outcomes + spec.formula.right_side
    evaluated = {variable: inputs.evaluate(variable) for variable in variables if variable.sees_all_rows and size}

    def needs_of(variables: Iterable[Variable]) -> set[_Need]:
        needs: set[_Need] = set()
        for variable in variables:
            if variable in evaluated:
                needs.add(variable)
            else:
                needs.update(spec.spelling[name] for name in variable.columns)
        return needs

    floats = {name: values for name, values in source.items() if is_numbers(values) and values.dtype.kind == "f"}
    surveys = dict(zip(floats, kernels.survey(list(floats.values())), strict=True))
    checksums = {id(source[name]): found.checksum for name, found in surveys.items()}
    missing, infinite = _scan(source, gapped=[name for name, found in surveys.items() if not found.is_finite])
    for variable, result in evaluated.items():
        if result.column.missing is not None:
            missing[variable] = result.column.missing
    shared = needs_of(spec.formula.right_side) | set(spec.required)
    excluded = None
    notes: tuple[str, ...] = ()
    if spec.subset is not None and size:
        from jaxiv.data.model.subset import excluded_rows

        excluded, undecided, notes = excluded_rows(spec.subset, inputs)
        if undecided is not None:
            missing[spec.subset] = undecided
            shared.add(spec.subset)
    weightless = None
    if spec.weights is not None and size and not np.asarray(source[spec.weights]).min() > 0:
        weightless = np.asarray(source[spec.weights] == 0)
    absent = union([excluded, weightless])
    if absent is not None:
        missing = {need: mask & ~absent for need, mask in missing.items()}

    shared_missing = union(mask for need, mask in missing.items() if need in shared)
    outcome_sets: dict[bytes, list[Variable]] = {}
    for outcome in spec.formula.outcomes:
        outcome_missing = union(map(missing.get, needs_of([outcome]))) if missing else None
        outcome_sets.setdefault(_further_rows(outcome_missing, shared_missing), []).append(outcome)

    row_sets = []
    for outcomes in outcome_sets.values():
        needs = shared | needs_of(outcomes)
        masks = {_name_of(need): mask for need, mask in missing.items() if need in needs}
        incomplete = union(masks.values())
        unused = union([incomplete, absent])
        for name in infinite:
            if name in needs:
                values = np.asarray(source[name])
                _refuse(np.isinf(values), unused, name, values, columns, "Correct it, or make it missing.")
        if spec.weights is not None and weightless is not None:
            values = np.asarray(source[spec.weights])
            _refuse(values < 0, unused, spec.weights, values, columns, "Weights cannot be negative: correct it.")
        counts = Counter({name: count(mask) for name, mask in masks.items() if mask.any()})
        drops = Drops(size, count(excluded), count(absent) - count(excluded), count(incomplete), counts)
        positions = None if unused is None else np.flatnonzero(~unused)
        row_sets.append(
            UsedRows(tuple(outcomes), inputs, evaluated, positions, drops, columns.locate, checksums, notes)
        )
    return row_sets


def _scan(source: Mapping[str, Values], gapped: list[str]) -> tuple[dict[_Need, np.ndarray], list[str]]:
    """Return the mask of each column that has missing values, and the names of those that have infinite ones.

    `gapped` names the numeric columns that are not all finite.
    """
    missing: dict[_Need, np.ndarray] = {}
    infinite = []
    for name, values in source.items():
        if is_numbers(values):
            if name not in gapped:
                continue
            mask, has_infinite = find_nan(values)
        else:
            mask = np.asarray(pd.isna(values))
            has_infinite = values.dtype.kind == "f"
        if mask.any():
            missing[name] = mask
        if has_infinite:
            infinite.append(name)
    return missing, infinite


def _further_rows(missing: np.ndarray | None, already_missing: np.ndarray | None) -> bytes:
    """Return the rows that an outcome loses beyond those that all lose, in a form that can be a key."""
    if missing is not None and already_missing is not None:
        missing = missing & ~already_missing
    return np.packbits(missing).tobytes() if missing is not None and missing.any() else b""


def _name_of(need: _Need) -> str:
    return need if isinstance(need, str) else need.name


def _refuse(
    bad: np.ndarray, unused: np.ndarray | None, name: str, values: np.ndarray, columns: TableColumns, advice: str
) -> None:
    if unused is not None:
        bad &= ~unused
    if bad.any():
        row = int(bad.argmax())
        raise JaxivError(f"Column {name!r} is {values[row]} in {columns.locate(row)}{and_others(bad)}. {advice}")


def and_others(bad: np.ndarray) -> str:
    """Return what follows the first faulty row in a message."""
    others = count(bad) - 1
    return f" (and {others:,} more {_rows(others)} like it)" if others else ""


def _rows(number: int) -> str:
    return "row" if number == 1 else "rows"
