"""Arithmetic on numbers, and dates that arrive as text.

Arithmetic is in float64, but exact on integers, whose last digits may be what an id is about. Where the day and the
month of a date could be swapped, both readings must give the same answer.
"""

import contextlib
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.data.model.expressions.columns import (
    Column,
    TermError,
    as_floats,
    is_numeric,
    is_text,
    is_time,
    magnitude,
    not_numbers,
    plain,
    subject,
)
from jaxiv.data.model.grouping import EXACT_FLOATS, as_values

_CLOCK = r"((?:[ T]+\d{1,2}:\d\d.{0,25})?)"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?){_CLOCK}")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}}|\d\d){_CLOCK}")
_MONTH = re.compile(r"(?P<y>[12]\d{3})[-/mM](?P<m>\d\d?)|(?P<m2>\d\d?)[-/](?P<y2>[12]\d{3})")
_QUARTER = re.compile(r"([12]\d{3})[- ]?[qQ]([1-4])")
_NAMED = re.compile(
    r"(\d\d?\.?[ -]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?[ -]?(\d\d?,? )?(\d{4}|\d\d)"
    + _CLOCK,
    re.IGNORECASE,
)
_ORDERS = ("month first", "day first", "year first")

Operator = Callable[[Any, Any], Any]

_DIVIDING = (operator.floordiv, operator.mod)
_EXACT = (operator.add, operator.sub, operator.mul, *_DIVIDING)
_MOST_BITS = 256  # of a constant that is kept as an integer


def looks_like_dates(values: Any) -> bool:
    """By a text, or by the first of a column of texts."""
    first = values[0] if getattr(values, "ndim", 0) == 1 and len(values) else values
    return isinstance(first, str) and any(_respell(first, order) for order in _ORDERS)


def on_dates(function: Callable[..., Any], *operands: Any) -> Any:
    """`function` of constants and columns without missing values, of which those that are text are read as dates."""
    values = [plain(operand) for operand in operands]
    coded = {at: _distinct(side) for at, side in enumerate(values) if is_text(side)}
    spelt = {tuple(tuple(_respell(text, order) for text in coded[at][1]) for at in coded): None for order in _ORDERS}
    results = []
    for spellings in spelt:
        dates = [_parse(texts) for texts in spellings]
        if all(found is not None for found in dates):
            for (at, (codes, _)), found in zip(coded.items(), dates, strict=True):
                assert found is not None
                values[at] = found[0] if codes is None else as_values(pd.Series(found.take(codes)))
            results.append(function(*values))
    if len(results) > 1 and not all(np.array_equal(results[0], other) for other in results[1:]):
        at = next(at for at in coded if _YEAR_LAST.fullmatch(coded[at][1][0].strip()) or at == max(coded))
        if not isinstance(operands[at], Column):
            raise TermError(f"the date {operands[at]!r} may have its day or its month first. Write it as YYYY-MM-DD.")
        raise TermError(
            f"{subject(operands[at])} has dates such as {coded[at][1][0]!r}, with the day or the month first. "
            "Write them as YYYY-MM-DD, or read them with pd.to_datetime(day, format='%d/%m/%Y')."
        )
    if not results:
        raise _no_dates({at: texts for at, (_, texts) in coded.items()}, operands)
    return results[0]


def _distinct(values: Any) -> tuple[np.ndarray | None, list[str]]:
    if isinstance(values, str):
        return None, [values]
    codes, texts = pd.factorize(values)
    return codes, texts.tolist()


def _respell(text: str, order: str) -> str | None:
    """The date with its year first, or with the name of its month; None if it is no date in this order."""
    text = text.strip()
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day, clock = match.groups()
    elif match := _YEAR_LAST.fullmatch(text):
        first, mark, second, year, clock = match.groups()
        month, day = (first, second) if order == "month first" and mark != "." else (second, first)
        if order == "year first" and mark == "-" and len(year) == len(first) == 2:
            year, month, day = first, second, year
        year = year if len(year) == 4 else f"{19 if int(year) > 68 else 20}{year}"  # as strptime has it
    elif match := _MONTH.fullmatch(text):
        year = match["y"] or match["y2"]
        month = match["m"] or match["m2"]
        day = "1"
        clock = ""
    elif match := _QUARTER.fullmatch(text):
        year = match[1]
        month = str(3 * int(match[2]) - 2)
        day = "1"
        clock = ""
    else:
        return text if _NAMED.fullmatch(text) else None
    return f"{year}-{month:0>2}-{day:0>2}{clock}" if 1 <= int(month) <= 12 and 1 <= int(day) <= 31 else None


def _parse(texts: tuple[str | None, ...]) -> pd.DatetimeIndex | None:
    if None in texts:
        return None
    try:
        return pd.to_datetime(pd.Index(texts), format="mixed")
    except (ValueError, OverflowError):
        return None


def _no_dates(texts: dict[int, list[str]], operands: tuple[Any, ...]) -> TermError:
    for at, found in texts.items():
        if (odd := next((text for text in found if not looks_like_dates(text)), None)) is not None:
            culprit = f"{subject(operands[at])} has {odd[:60]!r}, which" if len(found) > 1 else repr(odd[:60])
            return TermError(f"{culprit} is no date. Write dates as YYYY-MM-DD.")
    subjects = " and ".join(subject(operands[at]) for at in texts)
    return TermError(f"{subjects} cannot be read as dates in one format. Write dates as YYYY-MM-DD.")


def calculate(operation: Operator, left: Any, right: Any) -> Any:
    """One operation on constants, or on columns without missing values."""
    a, b = plain(left), plain(right)
    if is_numeric(a) and is_numeric(b):
        if not isinstance(a, np.ndarray) and not isinstance(b, np.ndarray):
            return _on_constants(operation, a, b)
        if operation in _EXACT and _is_whole(a) and _is_whole(b) and not (operation in _DIVIDING and np.any(b == 0)):
            return _on_integers(operation, a, b)
        if operation is operator.mod and not _is_whole(a) and np.any(np.isfinite(a) & (np.abs(a) >= EXACT_FLOATS)):
            raise TermError("% needs the last digits of floats above 2^53, which have none. Store them as integers.")
        return operation(as_floats(a), as_floats(b))
    if operation is operator.add and is_text(a) and is_text(b):
        return _boxed(a) + _boxed(b)
    if all(is_time(side) or looks_like_dates(side) for side in (a, b)):
        return on_dates(lambda a, b: operation(_boxed(a), _boxed(b)), left, right)
    for operand, values in ((left, a), (right, b)):
        if isinstance(operand, list | tuple):
            raise TermError("a list is no number. Use np.array([...]), or compute the term as a column.")
        if isinstance(operand, Column | str) and not (is_numeric(values) or is_time(values)):
            raise not_numbers(operand)
    if any(map(is_time, (a, b))) and operation in (operator.add, operator.sub) and any(map(is_numeric, (a, b))):
        raise TermError("a plain number is added to a time. Write pd.Timedelta(days=1), or use day.dt.year.")
    return operation(_boxed(a), _boxed(b))


def _boxed(values: Any) -> Any:
    return pd.Series(values) if getattr(values, "ndim", 0) == 1 else values


def _on_constants(operation: Operator, a: Any, b: Any) -> Any:
    if isinstance(a, int) and isinstance(b, int) and operation is not operator.truediv:
        is_power = operation == operator.pow
        bits = a.bit_length() * b if is_power else a.bit_length() + b.bit_length()
        if bits <= _MOST_BITS and (b or operation not in _DIVIDING):
            return operation(a, b)
    return operation(np.float64(a), np.float64(b))


def _is_whole(values: Any) -> bool:
    if isinstance(values, np.ndarray):
        return values.dtype.kind in "biu"
    return not isinstance(values, float | np.floating) or (abs(float(values)) < 2**63 and float(values).is_integer())


def _on_integers(operation: Operator, a: Any, b: Any) -> np.ndarray:
    m = magnitude(a)
    n = magnitude(b)
    fits = max(m + n, m * n if operation is operator.mul else 0) < 2**63
    dtype = np.int64 if fits else object
    result = operation(*(side.astype(dtype) if isinstance(side, np.ndarray) else int(side) for side in (a, b)))
    if fits:
        return result
    for narrow in (np.int64, np.uint64):
        with contextlib.suppress(OverflowError):
            return result.astype(narrow)
    return result.astype(np.float64)


def logarithm(x: Any, base: Any = None) -> Any:
    if isinstance(base, Column):
        raise TermError("the second argument of log() is its base, which must be a number. Write log(a) + log(b).")
    return np.log(as_floats(x)) if base is None else np.log(as_floats(x)) / np.log(as_floats(base))
