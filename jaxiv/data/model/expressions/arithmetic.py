"""Arithmetic in a term. It is in float64, but exact on integers, whose last digits may be what an id is about."""

import contextlib
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.data.model.codes import EXACT_FLOATS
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
)
from jaxiv.data.model.expressions.dates import looks_like_dates, on_dates

Operator = Callable[[Any, Any], Any]

_DIVIDING = (operator.floordiv, operator.mod)
_EXACT = (operator.add, operator.sub, operator.mul, *_DIVIDING)
_MOST_BITS = 256  # of a constant that is kept as an integer


def calculate(operation: Operator, left: Any, right: Any) -> Any:
    """Apply one operation to constants, or to columns without missing values."""
    a = plain(left)
    b = plain(right)
    if is_numeric(a) and is_numeric(b):
        return _on_numbers(operation, a, b)
    if operation is operator.add and is_text(a) and is_text(b):
        return _as_pandas(a) + _as_pandas(b)
    if all(is_time(side) or looks_like_dates(side) for side in (a, b)):
        return on_dates(lambda a, b: operation(_as_pandas(a), _as_pandas(b)), left, right)
    for operand, values in ((left, a), (right, b)):
        if isinstance(operand, list | tuple):
            raise TermError("a list is no number. Use np.array([...]), or compute the term as a column.")
        if isinstance(operand, Column | str) and not (is_numeric(values) or is_time(values)):
            raise not_numbers(operand)
    if any(map(is_time, (a, b))) and operation in (operator.add, operator.sub) and any(map(is_numeric, (a, b))):
        raise TermError("a plain number is added to a time. Write pd.Timedelta(days=1), or use day.dt.year.")
    return operation(_as_pandas(a), _as_pandas(b))


def _as_pandas(values: Any) -> Any:
    return pd.Series(values) if getattr(values, "ndim", 0) == 1 else values


def _on_numbers(operation: Operator, a: Any, b: Any) -> Any:
    if not isinstance(a, np.ndarray) and not isinstance(b, np.ndarray):
        return _on_constants(operation, a, b)
    if operation in _EXACT and _is_whole(a) and _is_whole(b):
        divides_by_zero = operation in _DIVIDING and np.any(b == 0)
        if not divides_by_zero:
            return _on_integers(operation, a, b)
    if operation is operator.mod and not _is_whole(a) and np.any(np.isfinite(a) & (np.abs(a) >= EXACT_FLOATS)):
        raise TermError("% needs the last digits of floats above 2^53, which have none. Store them as integers.")
    return operation(as_floats(a), as_floats(b))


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
    if isinstance(values, float | np.floating):
        return abs(float(values)) < 2**63 and float(values).is_integer()
    return True


def _on_integers(operation: Operator, a: Any, b: Any) -> np.ndarray:
    """Work in int64 if nothing can overflow, and otherwise in Python's integers."""
    largest_a = magnitude(a)
    largest_b = magnitude(b)
    fits = largest_a + largest_b < 2**63
    if operation is operator.mul:
        fits &= largest_a * largest_b < 2**63
    dtype = np.int64 if fits else object
    operands = [side.astype(dtype) if isinstance(side, np.ndarray) else int(side) for side in (a, b)]
    result = operation(*operands)
    if fits:
        return result
    for narrow in (np.int64, np.uint64):
        with contextlib.suppress(OverflowError):
            return result.astype(narrow)
    return result.astype(np.float64)


def logarithm(x: Any, base: Any = None) -> Any:
    if isinstance(base, Column):
        raise TermError("the second argument of log() is its base, which must be a number. Write log(a) + log(b).")
    natural = np.log(as_floats(x))
    return natural if base is None else natural / np.log(as_floats(base))
