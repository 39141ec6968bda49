"""Comparing values by what they are: numbers by size, dates by time, and ordered categories by their order."""

import functools
import operator
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.data.model.expressions.arithmetic import Operator
from jaxiv.data.model.expressions.columns import (
    Column,
    TermError,
    is_missing,
    is_numeric,
    is_text,
    is_time,
    not_numbers,
    plain,
    subject,
)
from jaxiv.data.model.expressions.dates import looks_like_dates, on_dates
from jaxiv.data.model.matching import fold

_MATCHING = (operator.eq, operator.ne)
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")


def compare(operation: Operator, left: Any, right: Any) -> Any:
    """Compare constants or complete columns. The result is NaN where an operand is, so that the fault is reported."""
    matching = operation in _MATCHING
    if not matching:
        ranked = _by_category(operation, left, right)
        if ranked is not None:
            return ranked
    a = plain(left)
    b = plain(right)
    if any(isinstance(side, list | tuple) for side in (a, b)):
        raise TermError("a column is compared with a list. Write x.isin([1, 2]).")
    if is_numeric(a) and is_numeric(b):
        return _numbers(operation, a, b)
    if is_time(a) or is_time(b):
        return _times(operation, left, right)
    if is_numeric(a):
        return _number_and_label(operation, left, right, matching=matching)
    if is_numeric(b):
        return _number_and_label(lambda number, label: operation(label, number), right, left, matching=matching)
    if is_text(a) and is_text(b):
        return _texts(operation, left, right)
    return _as_mask(operation(a, b))


def is_among(column: Any, choices: Iterable[Any]) -> Any:
    """Compute `column.isin(choices)` as one equality with each choice."""
    if isinstance(choices, str) or not isinstance(choices, Iterable):
        raise TermError("isin() and 'in' need a list, as in x.isin([1, 2]). Write == for one value.")
    choices = [choice for choice in choices if not is_missing(choice)]
    values = plain(column)
    if is_numeric(values) and all(isinstance(choice, int) and abs(choice) < 2**53 for choice in choices):
        return _with_faults(np.isin(values, choices), values)
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    labels = Column(distinct, origin=getattr(column, "origin", None))
    matches = (compare(operator.eq, labels, choice) for choice in choices)
    return functools.reduce(np.maximum, matches, np.zeros(len(distinct), bool))[codes]


def absence_note(column: Column, wanted: Iterable[Any], matched: np.ndarray) -> str | None:
    """Return a note if none of the wanted labels occurs, or if the column has one in another spelling."""
    wanted = list(wanted)
    if not len(column.values) or is_time(column.values) or (is_numeric(column.values) and all(map(is_numeric, wanted))):
        return None
    labels = pd.unique(column.values)[:20_000].tolist()
    texts = [choice for choice in wanted if isinstance(choice, str)]
    for text in texts:
        others = (label for label in labels if isinstance(label, str) and label not in wanted)
        if twin := next((label for label in others if fold(label) == fold(text)), None):
            return f"{subject(column)} has {twin!r}, which does not equal {text!r}. Spell them alike if they are one."
    if matched.any():
        return None
    shown = ", ".join(map(repr, labels[:5]))
    if len(labels) > 5:
        shown += ", ..."
    return f"{subject(column)} never equals {' or '.join(map(repr, wanted[:5]))}: its values or labels are {shown}."


def _as_mask(result: Any) -> Any:
    return np.asarray(result, bool) if np.ndim(result) else bool(result)


def _with_faults(result: Any, *operands: Any) -> Any:
    """Return the result with NaN wherever an operand is NaN."""
    for values in operands:
        if np.asarray(values).dtype.kind == "f" and (faulty := np.isnan(values)).any():
            result = np.where(faulty, np.nan, result)
    return result


def _numbers(operation: Operator, a: Any, b: Any) -> Any:
    for values, other in ((a, b), (b, a)):
        is_float = isinstance(values, np.ndarray) and values.dtype.kind == "f"
        if is_float and operation in _MATCHING and isinstance(other, int) and abs(other) > 2**53:
            raise TermError(f"floats cannot tell {other} from its neighbours. Store the column as integers or text.")
    return _with_faults(operation(_comparable(a), _comparable(b)), a, b)


def _comparable(number: Any) -> Any:
    # NumPy compares integers exactly with an int, but as float64 with 1e18.
    if isinstance(number, float) and 2**53 <= abs(number) < 2**64:
        return int(number)
    return number.view(np.uint8) if getattr(number, "dtype", None) == np.bool_ else number


def _by_category(operation: Operator, left: Any, right: Any) -> np.ndarray | None:
    """Compare by the order of categories. Return None if the values' own order decides."""
    a, b = (side.values if isinstance(side, Column) else side for side in (left, right))
    for operand, values, other in ((left, a, b), (right, b, a)):
        if not isinstance(values, pd.Categorical):
            continue
        is_category = isinstance(other, pd.Categorical) or (np.isscalar(other) and other in values.categories)
        if values.ordered and is_category:
            return _as_mask(operation(a, b))
        if isinstance(other, str) and not (looks_like_dates(other) or _NUMBER.fullmatch(other)):
            reason = f"has no category {other!r}" if values.ordered else "is a categorical without an order"
            raise TermError(f"{subject(operand)} {reason}. List the categories that count, as in x.isin(['a', 'b']).")
    return None


def _as_number(text: Any) -> Any:
    """Return the number that a label spells, or NaN."""
    if isinstance(text, str) and _NUMBER.fullmatch(text):
        return int(text) if re.fullmatch(r"\s*[-+]?\d{1,30}\s*", text) else float(text)
    return text if is_numeric(text) else np.nan


def _spelt_numbers(values: Any) -> np.ndarray:
    """Return the numbers that labels spell as Python objects, which compare exactly."""
    codes, labels = pd.factorize(np.array([values], object) if np.isscalar(values) else values)
    numbers = np.array([_as_number(label) for label in labels.tolist()], object)
    return numbers[codes[0]] if np.isscalar(values) else numbers[codes]


def _number_and_label(operation: Callable[..., Any], number: Any, label: Any, *, matching: bool) -> Any:
    spelt = _spelt_numbers(plain(label))
    unread = pd.isna(spelt)
    if isinstance(number, Column) and np.any(unread):
        raise TermError(
            f"{subject(number)} is read as numbers, and is compared with the text of {subject(label)}. Compare it with "
            "a number: yes and no count as 1 and 0, and a Stata, SPSS or SAS file gives codes for labels and dates."
        )
    if not matching and np.any(unread):
        raise not_numbers(label)
    return _as_mask(operation(plain(number), spelt))


def _times(operation: Operator, left: Any, right: Any) -> Any:
    a = plain(left)
    b = plain(right)
    if is_numeric(a) or is_numeric(b):
        raise TermError(
            f"{subject(left)} and {subject(right)} are a time and a plain number. "
            "Write a date in quotes, as in day >= '2020-01-31', or use day.dt.year or (a - b).dt.days."
        )
    if any(hasattr(side, "dtype") and side.dtype.kind == "m" for side in (a, b)):
        durations = [pd.array(side) if np.ndim(side) else pd.Timedelta(side) for side in (a, b)]  # such as "7 days"
        return _as_mask(operation(*durations))
    return _dates(operation, left, right)


def _dates(operation: Operator, left: Any, right: Any) -> Any:
    return on_dates(functools.partial(_instants, operation), _year_as_date(left), _year_as_date(right))


def _year_as_date(operand: Any) -> Any:
    return f"{operand}-01-01" if isinstance(operand, str) and re.fullmatch(r"\d{4}", operand) else operand


def _instants(operation: Operator, a: Any, b: Any) -> Any:
    a, b = (pd.array(side) if np.ndim(side) else side for side in (a, b))
    return _as_mask(operation(_in_terms_of(a, b), _in_terms_of(b, a)))


def _in_terms_of(value: Any, other: Any) -> Any:
    """Put a date that was written out in the time zone, or the periods, of the column that it meets."""
    if isinstance(value, pd.Timestamp | np.datetime64) and np.ndim(other):
        if isinstance(other.dtype, pd.PeriodDtype):
            return pd.Timestamp(value).to_period(other.freq)
        if pd.Timestamp(value).tz is None:
            return pd.Timestamp(value).tz_localize(getattr(other, "tz", None))
    return value


def _texts(operation: Operator, left: Any, right: Any) -> Any:
    a = plain(left)
    b = plain(right)
    if operation in _MATCHING:
        if looks_like_dates(a) and looks_like_dates(b) and _shape(a) != _shape(b):
            return _dates(operation, left, right)
    elif looks_like_dates(a) or looks_like_dates(b):
        return _dates(operation, left, right)
    elif all(_NUMBER.fullmatch(_first(side)) for side in (a, b)):
        numbers = _spelt_numbers(a), _spelt_numbers(b)
        for operand, spelt in zip((left, right), numbers, strict=True):
            if np.any(pd.isna(spelt)):
                raise TermError(f"{subject(operand)} has both numbers and words, which have no order. Use isin().")
        return _as_mask(operation(*numbers))
    return _as_mask(operation(a, b))


def _first(texts: Any) -> str:
    return texts if isinstance(texts, str) else texts[0]


def _shape(texts: Any) -> str:
    """Return a shape such as 00/00/0000. Texts of one shape are equal dates only if they are equal texts."""
    return re.sub(r"\d", "0", _first(texts))
