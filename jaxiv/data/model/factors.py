"""Finding a factor's levels in the rows that are used, and making its dummy or contrast columns."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.data.formula.variables import Variable
from jaxiv.data.model.arrays import Grouping
from jaxiv.data.model.contrasts import BaseLevel, coding_of
from jaxiv.data.model.grouping import Values, group, label_order
from jaxiv.data.model.matching import find_labels, label_notes
from jaxiv.data.model.passes import map_pieces, take
from jaxiv.errors import JaxivError

_TIMES = ("datetime64", "datetime", "date", "timedelta64", "timedelta", "period")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")


@dataclass(frozen=True)
class Factor:
    """A categorical variable on the rows in use: each row's place among the levels, and how they become columns."""

    variable: Variable
    codes: np.ndarray
    levels: pd.Index
    contrasts: Any  # a `BaseLevel` for dummies, or one of formulaic's
    notes: tuple[str, ...] = ()
    grouping: Grouping | None = None  # the same rows, coded in the order of their labels

    @property
    def has_dummies(self) -> bool:
        return isinstance(self.contrasts, BaseLevel) or len(self.levels) < 2

    def columns(self, *, reduced: bool) -> dict[str, np.ndarray]:
        """Return a column for each level or, if `reduced`, the contrasts, which are one fewer."""
        return _dummies(self, reduced=reduced) if self.has_dummies else _contrasts(self, reduced=reduced)


def make_factor(variable: Variable, values: Values, *, unused: Values | None, levels: pd.Index | None) -> Factor:
    """Code `values` by the levels that occur, or by `levels`. `unused` are the values of the rows that were dropped.

    Levels are sorted, unless a categorical column or `C(g, levels=)` gives them an order.
    """
    name = variable.name
    grouping = group(name, values)
    seen = grouping.labels
    is_categorical = isinstance(values, pd.Categorical)
    if not variable.is_factor and not is_categorical and seen.inferred_type in _TIMES:
        raise JaxivError(
            f"{name!r} holds dates or times. Write C({name}) for a dummy each, or make it a number for a trend."
        )
    contrasts, declared = coding_of(variable)
    notes = []
    empty = seen[:0]
    if declared is not None:
        listed = pd.Index(declared, tupleize_cols=False)
        if levels is None:
            levels, empty = _in_listed_order(name, seen, listed)
        else:
            levels, _ = _in_listed_order(name, levels, listed)
    elif levels is None and isinstance(values, pd.Categorical):
        occurs = values.categories.isin(seen)
        levels = values.categories[occurs]
        empty = values.categories[~occurs]
    elif levels is None:
        levels = seen
        if unused is not None:
            lost = group(name, unused[~np.asarray(pd.isna(unused))]).labels
            empty = lost[~lost.isin(seen)]
    if len(empty):
        notes.append(f"Dropped {list_levels(empty[label_order(empty)])} of {name}: empty in the rows that are used.")
    if levels.dtype == object and (text := levels.map(str)).has_duplicates:
        raise JaxivError(
            f"{name} has the level {text[text.duplicated()][0]} both as text and as another type. "
            "Convert the column to one type."
        )
    if len(levels) == 1:
        notes.append(f"{name} is constant: it has only {list_levels(levels)} in the rows that are used.")
    notes += label_notes(name, levels, "levels")
    if is_categorical and variable.is_column and (label := partial_label(levels)):
        notes.append(
            f"{name} is a factor with {len(levels):,} levels, since it is a categorical with the label {label!r} among "
            f"numbers. For one slope, make it numeric (pd.read_stata has convert_categoricals=False). "
            f"If a factor is meant, write C({name})."
        )
    codes = grouping.codes
    if levels is not seen and not levels.equals(seen):
        places = _require_listed(name, seen, levels.get_indexer(seen))
        codes = take(places.astype(np.int32), codes)
    return Factor(variable, codes, levels, contrasts, tuple(notes), grouping)


def _in_listed_order(name: str, present: pd.Index, listed: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Return the present levels in the order of the list, and the listed levels that are not present."""
    places = _require_listed(name, present, find_labels(listed, present))
    # Levels are named as they were listed, unless only their meaning matches: '1' for 1.
    is_exact = listed.isin(present).sum() == len(present)
    levels = listed[np.sort(places)] if is_exact else present[np.argsort(places)]
    return levels, listed.delete(places)


def partial_label(levels: pd.Index) -> str | None:
    """Return a word among levels that are otherwise numbers, as where a Stata file labels only some values."""
    if levels.inferred_type not in ("string", "mixed", "mixed-integer"):
        return None
    labels = levels.tolist()
    words = [label for label in labels if isinstance(label, str) and not _NUMBER.fullmatch(label)]
    has_numbers = any(isinstance(label, int | float) for label in labels) or len(labels) - len(words) > len(words) + 1
    return words[0] if words and has_numbers else None


def _dummies(factor: Factor, *, reduced: bool) -> dict[str, np.ndarray]:
    levels = factor.levels.tolist()
    base = _base(factor)
    prefix = "T." if reduced else ""
    kept = [code for code in range(len(levels)) if code != base]
    if not reduced:
        # Of collinear columns the last is dropped, and that should be the base if one was chosen.
        kept.insert(len(kept) if kept and factor.contrasts.base is not None else 0, base)
    names = [f"{factor.variable.name}[{prefix}{levels[code]}]" for code in kept]
    return dict(zip(names, _indicators(factor.codes, len(levels), kept), strict=True))


def _contrasts(factor: Factor, *, reduced: bool) -> dict[str, np.ndarray]:
    name = factor.variable.name
    levels = factor.levels.tolist()
    try:
        matrix = factor.contrasts.get_coding_matrix(levels, reduced_rank=reduced)
        template = factor.contrasts.get_factor_format(levels, reduced_rank=reduced)
        weights = matrix.to_numpy(float)
    except Exception as error:
        raise _misfit(factor, error) from error
    if not np.isfinite(weights).all():
        raise JaxivError(f"The contrasts of {name} are not finite. Use others, or fewer levels.")
    if np.isin(weights, (0, 1)).all():
        weights = weights.astype(bool)
    names = [template.format(name=name, field=field) for field in matrix.columns]
    return {label: take(column, factor.codes) for label, column in zip(names, weights.T, strict=True)}


def _indicators(codes: np.ndarray, levels: int, wanted: list[int]) -> np.ndarray:
    """Return a row of bools for each of the wanted codes."""
    indicators = np.empty((len(wanted), len(codes)), bool)
    narrow = np.min_scalar_type(levels)  # which compares several times as fast

    def compare(rows: slice) -> None:
        np.equal(np.array(wanted, narrow)[:, None], codes[rows].astype(narrow), out=indicators[:, rows])

    map_pieces(compare, len(codes), cost=len(wanted) // 8 + 1)
    return indicators


def _base(factor: Factor) -> int:
    if len(factor.levels) < 2 or factor.contrasts.base is None:
        return 0
    base = factor.contrasts.base
    place = int(find_labels(factor.levels, pd.Index([base], tupleize_cols=False))[0])
    if place < 0:
        raise _misfit(factor, f"{base!r} is not among them")
    return place


def _misfit(factor: Factor, cause: object) -> JaxivError:
    return JaxivError(
        f"The contrasts of {factor.variable.name} do not fit {list_levels(factor.levels)} of the rows that are used "
        f"({cause}). Name a level that occurs, as in C(g, contr.treatment('a'))."
    )


def _require_listed(name: str, seen: pd.Index, places: np.ndarray) -> np.ndarray:
    if (places < 0).any():
        raise JaxivError(
            f"{name} has {list_levels(seen[places < 0])} beyond those listed for it. "
            "List every level, or remove the rows."
        )
    return places


def list_levels(levels: pd.Index) -> str:
    """Name the first few levels in a message."""
    noun = "levels" if len(levels) > 1 else "level"
    more = f" and {len(levels) - 8:,} more" if len(levels) > 8 else ""
    return f"the {noun} {', '.join(map(repr, levels[:8].tolist()))}{more}"
