"""Making columns after a fit: its own on new rows, for predictions, and further ones on its rows, for compliers."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.data.formula.expansion import single_variable
from jaxiv.data.formula.variables import Variable
from jaxiv.data.model.arrays import KnownGroups, ModelRecipe
from jaxiv.data.model.coding import check_size
from jaxiv.data.model.expressions.columns import Column, from_table, is_numeric, plain
from jaxiv.data.model.expressions.evaluation import Evaluated
from jaxiv.data.model.factors import Factor, coding_of, list_levels, make_factor
from jaxiv.data.model.grouping import Values, group
from jaxiv.data.model.inputs import TermInputs, Use, choose_roles, gather_inputs, needs_panel, read_twice, uses_of
from jaxiv.data.model.masks import count, mask_of, union
from jaxiv.data.model.matching import find_labels
from jaxiv.data.model.spec import is_column, locate_column, panel_columns
from jaxiv.data.model.terms import multiply
from jaxiv.data.model.values import Numbers
from jaxiv.data.table import Role, Table
from jaxiv.errors import JaxivError
from jaxiv.limits import MAX_FORMULA_LENGTH


@dataclass(frozen=True)
class NewRows:
    """A model's columns and effects on new rows. Every array has an entry for every row of the table."""

    columns: Mapping[str, np.ndarray]  # the treatments and covariates by their fitted names; NaN in unusable rows
    effects: tuple[np.ndarray, ...]  # each row's place among a fitted effect's labels; -1 if unseen or missing
    slope_codes: tuple[np.ndarray, ...]  # likewise, for each varying slope
    slope_values: tuple[np.ndarray, ...]  # NaN in unusable rows
    usable: np.ndarray  # nothing in the row is missing, unseen or not finite
    notes: tuple[str, ...]
    index: pd.Index | None


class _Obstacles:
    """The rows that cannot be used, and why."""

    def __init__(self, size: int) -> None:
        self.unusable = np.zeros(size, bool)
        self.notes: list[str] = []

    def add(self, rows: np.ndarray | None, reason: str) -> None:
        number = count(rows)
        if rows is not None and number:
            self.unusable |= rows
            subject = "1 row has" if number == 1 else f"{number:,} rows have"
            self.notes.append(f"{subject} no prediction: {reason}.")


def evaluate_new_rows(recipe: ModelRecipe, table: Table, dropped: Collection[str] = ()) -> NewRows:
    """Evaluate the treatments, covariates and effects on a table, which need not have the model's other columns.

    The columns named in `dropped` have no coefficient, so they may be absent, or NaN in rows that are usable.
    """
    needed = {variable for _, variable in recipe.slopes}
    blocks = []
    for block, names in recipe.blocks.items():
        sources = [recipe.spelling[name] for variable, _ in block for name in variable.columns]
        if set(names).difference(dropped):
            needed.update(variable for variable, _ in block)
        elif not all(is_column(name, table.names) for name in sources):
            continue
        blocks.append(block)
    regressors = [variable for block in blocks for variable, _ in block]
    variables = list(dict.fromkeys([*regressors, *(variable for _, variable in recipe.slopes)]))
    groups = [*recipe.effects, *(known for known, _ in recipe.slopes)]
    panel = recipe.panel if needs_panel(variables) else None
    id_names = [name for known in groups for name in known.cells]
    ids = {name: locate_column(name, table.names) for name in (*id_names, *(panel or ()))}
    written = [name for variable in variables for name in variable.columns]
    spelling = {name: locate_column(recipe.spelling[name], table.names) for name in written}

    uses = [use for variable in variables for use in _uses(variable, recipe, spelling)]
    uses += [(name, Role.LABEL) for name in ids.values()]
    roles, relabelled = choose_roles(uses)
    if not roles and not table.names:
        raise JaxivError("The new data have no columns, so their rows cannot be counted.")
    columns, labels = read_twice(table, roles or {table.names[0]: Role.LABEL}, relabelled, variables, spelling)
    if panel is not None:
        panel = tuple(ids[name] for name in panel)
    inputs = gather_inputs(columns, labels, spelling, panel, recipe.clock)
    if not inputs.size:
        raise JaxivError("The new data have no rows. Check the file, or the filter that made the table.")

    obstacles = _Obstacles(inputs.size)
    values = {}
    gaps = {}
    for variable in variables:
        evaluated = _evaluate(variable, recipe, inputs, obstacles)
        gaps[variable] = evaluated.column.missing
        if variable in needed:
            obstacles.add(gaps[variable], f"{variable.name} is missing")
        values[variable] = _as_fitted(variable, evaluated, recipe, obstacles)
    codes = []
    for known in groups:
        id_columns = [inputs.as_labels(ids[name]) for name in known.cells]
        codes.append(_group_codes(known, id_columns, obstacles))
    made: Numbers = {}
    for block in blocks:
        missing = union(gaps[variable] for variable, _ in block)
        for name, column, _ in multiply(block, values):
            obstacles.add(~np.isfinite(column) & ~obstacles.unusable, f"{name} is not finite")
            made[name] = column if missing is None else np.where(missing, np.nan, column)
    slopes = []
    for _, variable in recipe.slopes:
        slopes += [column for _, column, _ in multiply(((variable, False),), values)]
    usable = ~obstacles.unusable
    return NewRows(
        columns={name: np.where(usable, column, np.float64("nan")) for name, column in made.items()},
        effects=tuple(codes[: len(recipe.effects)]),
        slope_codes=tuple(codes[len(recipe.effects) :]),
        slope_values=tuple(np.where(usable, column, np.float64("nan")) for column in slopes),
        usable=usable,
        notes=tuple(dict.fromkeys([*columns.notes, *labels.notes, *obstacles.notes])),
        index=columns.index,
    )


def _uses(variable: Variable, recipe: ModelRecipe, spelling: Mapping[str, str]) -> list[Use]:
    """Read a column as it was read in the fit, whatever these rows alone would make of it."""
    if variable.code is not None:
        return uses_of(variable, spelling)
    return [(spelling[variable.columns[0]], Role.FACTOR if variable in recipe.levels else Role.NUMBER)]


def _evaluate(variable: Variable, recipe: ModelRecipe, inputs: TermInputs, obstacles: _Obstacles) -> Evaluated:
    name = variable.name
    if variable.code is None:
        source = inputs.spelling[variable.columns[0]]
        values = inputs.as_labels(source) if variable in recipe.levels else inputs.values[source]
        evaluated = Evaluated(name, from_table(values))
    else:
        evaluated = inputs.evaluate(variable, state=recipe.states[variable])
    if evaluated.spans_rows:
        obstacles.notes.append(f"{name} is computed from the rows of the new data, and not from those of the fit.")
    missing = evaluated.column.missing
    if not variable.sees_all_rows:
        sources = [inputs.values[inputs.spelling[column]] for column in variable.columns]
        missing = union([missing, *(np.asarray(pd.isna(source)) for source in sources)])
    for rows, labels in evaluated.unseen:
        obstacles.add(rows, _unseen(name, labels))
    return replace(evaluated, column=replace(evaluated.column, missing=missing))


def _as_fitted(
    variable: Variable, evaluated: Evaluated, recipe: ModelRecipe, obstacles: _Obstacles
) -> Numbers | Factor:
    """Return a factor with the fitted levels, or numbers. Missing values become the first level, or zero."""
    name = variable.name
    missing = evaluated.column.missing
    if variable in recipe.levels:
        codes = _place(name, evaluated.column, recipe.levels[variable], obstacles)
        return Factor(variable, np.maximum(codes, 0), recipe.levels[variable], coding_of(variable)[0])
    present = slice(None) if missing is None else ~missing
    numbers = {}
    for key, values in evaluated.parts().items():
        numbers[key] = np.zeros(len(values))
        part = plain(Column(values[present]))
        if len(part):
            if not is_numeric(part):
                raise JaxivError(f"{name} held numbers in the fit, but has {part[0]!r} in the new data. Convert it.")
            numbers[key][present] = part
        fault = "is outside the fitted range, or not finite" if "bs(" in name else "is not finite"
        obstacles.add(~np.isfinite(numbers[key]) & ~obstacles.unusable, f"{name} {fault}")
    return numbers


def _place(name: str, column: Column, labels: pd.Index, obstacles: _Obstacles) -> np.ndarray:
    """Return each row's place among the labels, or -1."""
    present = np.ones(len(column.values), bool) if column.missing is None else ~column.missing
    faulty = present & np.asarray(pd.isna(column.values))
    obstacles.add(faulty, f"{name} is not finite")
    present &= ~faulty
    codes = np.full(len(present), -1, np.int32)
    if present.any():
        seen = group(name, column.values[present])
        places = find_labels(labels, seen.labels)
        codes[present] = places[seen.codes]
        obstacles.add(present & (codes < 0), _unseen(name, seen.labels[places < 0]))
    return codes


def _unseen(name: str, labels: pd.Index) -> str:
    return f"{name} has {list_levels(labels)}, unseen in the fit"


def _group_codes(known: KnownGroups, ids: Sequence[Values], obstacles: _Obstacles) -> np.ndarray:
    """Return each row's place among a fitted effect's levels, or -1."""
    labels = known.labels
    levels: list[Any] = list(labels.levels) if isinstance(labels, pd.MultiIndex) else [labels]
    parts = []
    for name, values, level in zip(known.cells, ids, levels, strict=True):
        column = from_table(values)
        obstacles.add(column.missing, f"{name} is missing")
        parts.append(_place(name, column, level, obstacles))
    if not isinstance(labels, pd.MultiIndex):
        return parts[0]
    codes = pd.MultiIndex.from_arrays(list(labels.codes)).get_indexer(pd.MultiIndex.from_arrays(parts))
    parts_are_known = np.all([part >= 0 for part in parts], axis=0)
    unseen = (codes < 0) & parts_are_known
    if unseen.any():
        cells = pd.MultiIndex(levels, [part[unseen] for part in parts]).unique()
        obstacles.add(unseen, _unseen("^".join(known.cells), cells))
    return codes.astype(np.int32)


def read_characteristics(
    table: Table, terms: str | Sequence[str], positions: np.ndarray | None, *, panel: Sequence[str] | None = None
) -> dict[str, np.ndarray]:
    """Return columns or expressions as float64, on the rows at `positions`, with NaN where they are missing.

    A factor gives a 0/1 column for each of its levels, named as in `region[north]`.
    """
    given = [terms] if isinstance(terms, str) else terms
    if not isinstance(given, Sequence | np.ndarray) and hasattr(given, "tolist"):  # a DataFrame's columns
        given = given.tolist()
    if (
        not isinstance(given, Sequence | np.ndarray)
        or not len(given)
        or not all(isinstance(text, str) for text in given)
    ):
        raise JaxivError(f"Give a list of columns or terms, such as ['age', 'I(income > 0)']; got {terms!r:.60}.")
    variables = list(dict.fromkeys(_variable(text, table.names) for text in given))
    spelling = {name: locate_column(name, table.names) for variable in variables for name in variable.columns}
    keys = panel_columns(panel, table.names) if needs_panel(variables) else None
    uses = [use for variable in variables for use in uses_of(variable, spelling)]
    uses += [(name, Role.LABEL) for name in keys or ()]
    roles, relabelled = choose_roles(uses)
    columns, labels = read_twice(table, roles, relabelled, variables, spelling)
    inputs = gather_inputs(columns, labels, spelling, keys)
    if not inputs.size or (positions is not None and positions.max(initial=0) >= inputs.size):
        raise JaxivError("The table has fewer rows than when the model was fitted. Fit it again.")

    characteristics: dict[str, np.ndarray] = {}
    for variable in variables:
        characteristics |= _numbers(variable, inputs, positions)
    for name, values in characteristics.items():
        infinite = np.isinf(values)
        if infinite.any():
            row = int(infinite.argmax())
            where = columns.locate(row if positions is None else int(positions[row]))
            raise JaxivError(f"{name} is {values[row]} in {where}. Correct it, or make it missing.")
    return characteristics


def _variable(text: str, names: Sequence[str]) -> Variable:
    if is_column(text, names) or not set(text) & set("(`{+-*/:^<>=") or len(text) > MAX_FORMULA_LENGTH:
        return Variable(text, (text,))
    variable = single_variable(text.strip())
    if variable is not None:
        return variable
    raise JaxivError(f"{text!r:.80} is not one column or expression. List them one by one, and write I(a*b) for a:b.")


def _numbers(variable: Variable, inputs: TermInputs, positions: np.ndarray | None) -> dict[str, np.ndarray]:
    if variable.code is None:
        evaluated = Evaluated(variable.name, from_table(inputs.bare(variable))).take(positions)
    elif variable.sees_all_rows and positions is not None:
        evaluated = inputs.evaluate(variable, sample=mask_of(positions, inputs.size)).take(positions)
    else:
        evaluated = inputs.evaluate(variable, positions)
    missing = evaluated.column.missing
    present = np.ones(len(evaluated.column.values), bool) if missing is None else ~missing
    if not present.any():
        return {variable.name: np.full(len(present), np.nan)}
    parts = {}
    for name, values in evaluated.take(np.flatnonzero(present)).parts().items():
        if from_table(values).missing is not None:
            raise JaxivError(f"The term {name} is not a number in some rows that have its columns. Change the term.")
        if is_numeric(values) and not variable.is_factor:
            parts[name] = np.asarray(values)
            continue
        factor = make_factor(variable, values, unused=None, levels=None)
        check_size(len(factor.levels), 8 * len(factor.levels) * len(present), name, "Give it as numbers.")
        parts |= {f"{name}[{level}]": factor.codes == code for code, level in enumerate(factor.levels.tolist())}
    columns = {name: np.full(len(present), np.nan) for name in parts}
    for name, values in parts.items():
        columns[name][present] = values
    return columns
