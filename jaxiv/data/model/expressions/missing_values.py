"""The operations that can give a row a value although an operand is missing in it, or that make a value missing."""

import operator
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.data.model.expressions.columns import (
    Column,
    TermError,
    as_floats,
    as_series,
    by_row,
    columns_in,
    is_missing,
    is_numeric,
    is_time,
    plain,
    subject,
)
from jaxiv.data.model.expressions.comparisons import compare, is_among
from jaxiv.data.model.expressions.dates import on_dates
from jaxiv.data.model.masks import union


def is_absent(operand: Any) -> Any:
    if not isinstance(operand, Column):
        return pd.isna(operand)
    absent = np.asarray(pd.isna(operand.values))
    return Column(absent if operand.missing is None else absent | operand.missing)


def is_present(operand: Any) -> Any:
    return negate(is_absent(operand))


def is_finite(operand: Any) -> Any:
    return choose(is_absent(operand), False, by_row(lambda values: np.isfinite(as_floats(values)), operand))


def _truth(operand: Any) -> Any:
    values = plain(operand)
    if not is_numeric(values) or not np.all((values == 0) | (values == 1) | (values != values)):
        raise TermError(
            f"&, | and ~ need conditions, as in (x > 0) & (z < 1), but {subject(operand)} has values beside 0 and 1."
        )
    return values if np.any(values != values) else values != 0


def negate(operand: Any) -> Any:
    return by_row(lambda values: compare(operator.eq, Column(np.asarray(_truth(values))), 0), operand)


def connect(decisive: bool, *operands: Any) -> Any:
    """Compute `|` if `decisive` is True, and `&` if it is False. One operand with that value decides a row."""
    conditions = [by_row(_truth, operand) for operand in operands]
    missing = union(column.missing for column in columns_in(conditions))
    decided: Any = False
    faulty: Any = False
    for condition in conditions:
        known: Any = np.True_
        values = condition
        if isinstance(condition, Column):
            values = condition.values
            known = np.True_ if condition.missing is None else ~condition.missing
        decided = decided | ((values == decisive) & known)
        faulty = faulty | ((values != values) & known)
    result = decided if decisive else ~decided
    faulty = faulty & ~decided
    if np.any(faulty):
        result = np.where(faulty, np.nan, result)
    if not np.ndim(result):
        return result
    return Column(result, None if missing is None else union([missing & ~decided]))


def choose(condition: Any, a: Any, b: Any) -> Any:
    """Compute `np.where`. A row is missing if the condition is, or if the value that it chooses is."""
    test = by_row(lambda values: compare(operator.ne, values, 0), condition)
    if not isinstance(test, Column):
        return a if test else b
    if any(side.values.ndim > 1 if isinstance(side, Column) else np.ndim(side) for side in (test, a, b)):
        raise TermError("a choice needs single values or columns. Compute the term as a column of the data.")
    chosen = np.asarray(test.values != 0)
    missing = union([test.missing, chosen & _missing_of(a), ~chosen & _missing_of(b)])
    # A side without values has no say in the type of the result.
    if_true = b if np.all(_missing_of(a)) else a
    if_false = a if np.all(_missing_of(b)) else b
    values = _merge(chosen, if_true, if_false)
    if test.values.dtype != bool:
        values = np.where(np.isnan(test.values), np.nan, values if is_numeric(values) else values.astype(object))
    origins = [column.origin for column in columns_in((if_true, if_false))]
    return Column(values, missing, origins[0] if origins else None)


def _missing_of(operand: Any) -> Any:
    if isinstance(operand, Column):
        return False if operand.missing is None else operand.missing
    return is_missing(operand)


def _merge(chosen: np.ndarray, a: Any, b: Any) -> Any:
    """Take `a` in the chosen rows and `b` in the others. A column that meets a constant keeps its type."""
    for column, other, rows in ((a, b, ~chosen), (b, a, chosen)):
        if not isinstance(column, Column) or (isinstance(other, Column) and other is not column):
            continue
        values = column.values
        if other is column:
            return values
        if isinstance(values, pd.Categorical):  # which keeps the order of its categories, and so its base
            merged = values.copy() if other in values.categories else values.add_categories([other])
            merged[rows] = other
            return merged
        if is_time(values):
            return pd.Series(values).mask(rows, on_dates(lambda date: date, other)).array
    sides = [side.values if isinstance(side, Column) else side for side in (a, b)]
    if all(map(is_numeric, sides)):
        return np.where(chosen, *map(_widened, sides))
    return np.where(chosen, *map(_as_objects, sides))


def _widened(values: Any) -> Any:
    is_narrow = isinstance(values, np.ndarray) and values.dtype.kind in "iu" and values.itemsize < 8
    return values.astype(np.int64) if is_narrow else values


def _as_objects(values: Any) -> np.ndarray:
    if is_time(values) and np.ndim(values):
        values = pd.array(values)  # NumPy would turn its own times into integers
    return np.asarray(values, object)


def fill(column: Any, value: Any) -> Any:
    return choose(is_absent(column), value, column)


def nan_to_num(column: Any, *, nan: Any = 0.0, posinf: Any = np.inf, neginf: Any = -np.inf) -> Any:
    """Compute `np.nan_to_num`, but leave an infinite value to be reported. NumPy would make it 1.8e308."""
    bounded = by_row(lambda x: np.nan_to_num(as_floats(x), nan=np.nan, posinf=posinf, neginf=neginf), column)
    return fill(bounded, nan)


def extreme(ufunc: np.ufunc, a: Any, b: Any) -> Any:
    """Compute `np.fmax` or `np.fmin`, which take the other operand where one is missing."""
    return by_row(lambda a, b: ufunc(as_floats(a), as_floats(b)), fill(a, b), fill(b, a))


def replace(column: Any, to_replace: Any, value: Any = ...) -> Any:
    if isinstance(to_replace, dict) and value is ...:
        pairs = list(to_replace.items())
    elif isinstance(to_replace, list | tuple) and isinstance(value, list | tuple):
        pairs = list(zip(to_replace, value, strict=True))
    elif value is not ...:
        old_values = to_replace if isinstance(to_replace, list | tuple) else [to_replace]
        pairs = [(old, value) for old in old_values]
    else:
        raise TermError("replace() needs the old value and the new one, as in x.replace(-99, np.nan).")
    return _recode(column, pairs, column)


def recode(column: Any, mapping: Any) -> Any:
    """Compute `column.map(mapping)`. A value that the mapping lacks is a fault."""
    if callable(mapping):
        return by_row(lambda values: as_series(values).map(mapping), column)
    if not isinstance(mapping, dict):
        raise TermError("map() needs a dict, as in g.map({'a': 1, 'b': 2}).")
    unmapped = by_row(lambda values: np.full(len(values.values), np.nan), column)
    return _recode(column, list(mapping.items()), unmapped)


def _recode(column: Any, pairs: list[tuple[Any, Any]], rest: Any) -> Any:
    """Return each pair's new value where the column has its old one, and `rest` elsewhere."""
    result = rest
    for old, new in pairs:
        matches = is_absent(column) if is_missing(old) else fill(by_row(is_among, column, [old]), False)
        result = choose(matches, new, result)
    return result
