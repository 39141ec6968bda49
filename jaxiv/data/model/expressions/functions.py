"""The functions and methods that work on one row at a time, as `jaxiv.data.formula.operations` lists them."""

import builtins
import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.data.formula.operations import as_ufunc
from jaxiv.data.model.expressions import missing_values
from jaxiv.data.model.expressions.arithmetic import calculate, logarithm
from jaxiv.data.model.expressions.columns import (
    Column,
    TermError,
    as_floats,
    as_numbers,
    by_row,
    is_numeric,
    is_text,
    magnitude,
    map_columns,
    plain,
)
from jaxiv.data.model.expressions.comparisons import compare
from jaxiv.data.model.expressions.dates import on_dates

_LONGEST_RANGE = 10**6
_MODULES = {"np": np, "pd": pd, "": builtins}


def _row_wise(function: Callable[..., Any], *first: Any) -> Callable[..., Any]:
    return functools.partial(by_row, functools.partial(function, *first))


def _between(x: Any, left: Any, right: Any, inclusive: str = "both") -> Any:
    if inclusive not in ("both", "neither", "left", "right"):
        raise TermError("inclusive must be 'both', 'neither', 'left' or 'right'.")
    above = compare(operator.ge if inclusive in ("both", "left") else operator.gt, x, left)
    below = compare(operator.le if inclusive in ("both", "right") else operator.lt, x, right)
    return np.minimum(above, below)  # "and", which passes a NaN on


def _astype(column: Column, dtype: Any) -> Any:
    """Convert a column, but never narrow its numbers, since int8 would wrap around and float32 would round."""
    if dtype == "category":
        return pd.Series(column.values).astype("category")
    kind = pd.api.types.pandas_dtype(dtype).kind
    values = plain(column)
    if kind == "M" and is_text(values):
        return on_dates(lambda dates: dates, column)
    if is_numeric(values) and kind in "biuf":
        if kind == "f" or (kind != "b" and not np.isfinite(values).all()):
            return as_floats(column)
        if kind == "b":
            return compare(operator.ne, column, 0)
        if values.dtype.kind in "iu":
            return values
        return values.astype(np.int64) if magnitude(values) < 2**63 else np.trunc(values)
    if kind == "b":
        raise TermError("astype(bool) would make every text true. Compare it, as in x == 'yes'.")
    if is_numeric(values) and values.dtype.kind == "f" and np.all(values == np.rint(values)):
        values = _astype(column, "int")  # a gap has made floats of integers, and the user knows them as 7 and not 7.0
    widest: Any = {"i": "int64", "u": "int64", "f": "float64"}.get(kind, dtype)
    return pd.Series(values).astype(widest)


def _range(*bounds: Any) -> list[int]:
    numbers = range(*bounds)
    if len(numbers) > _LONGEST_RANGE:
        raise TermError("range() is too long. Write x.between(low, high).")
    return list(numbers)


def _select(*lists: Any, **options: Any) -> np.ndarray:
    return np.select(*map_columns(plain, lists), **map_columns(plain, options))


def _as_condition(operand: Any) -> Any:
    return by_row(compare, operator.ne, operand, 0)


COMPARISONS = {
    **{f".{name}": getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{"np.equal": operator.eq, "np.not_equal": operator.ne, "np.less": operator.lt, "np.greater": operator.gt},
    **{"np.less_equal": operator.le, "np.greater_equal": operator.ge},
}
_ARITHMETIC = {
    **{"np.add": operator.add, "np.subtract": operator.sub, "np.multiply": operator.mul},
    **{"np.mod": operator.mod, "np.remainder": operator.mod, "np.floor_divide": operator.floordiv},
    **{"pow": operator.pow, ".pow": operator.pow, "np.power": operator.pow},
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _row_wise(compare, operation) for name, operation in COMPARISONS.items()},
    **{name: _row_wise(calculate, operation) for name, operation in _ARITHMETIC.items()},
    **dict.fromkeys(["np.isnan", "pd.isna", "pd.isnull", ".isna", ".isnull"], missing_values.is_absent),
    **dict.fromkeys(["pd.notna", "pd.notnull", ".notna", ".notnull"], missing_values.is_present),
    **dict.fromkeys([".fillna", ".combine_first"], missing_values.fill),
    "I": lambda operand: operand,
    "log": _row_wise(logarithm),
    "exp10": _row_wise(lambda x: 10.0 ** as_floats(x)),
    "range": _range,
    "np.isfinite": missing_values.is_finite,
    "np.nan_to_num": missing_values.nan_to_num,
    "np.fmax": functools.partial(missing_values.extreme, np.fmax),
    "np.fmin": functools.partial(missing_values.extreme, np.fmin),
    "np.where": missing_values.choose,
    "np.logical_and": lambda a, b: missing_values.connect(False, _as_condition(a), _as_condition(b)),
    "np.logical_or": lambda a, b: missing_values.connect(True, _as_condition(a), _as_condition(b)),
    "np.select": _row_wise(_select),
    ".where": lambda column, cond, other=None: missing_values.choose(cond, column, other),
    ".mask": lambda column, cond, other=None: missing_values.choose(cond, other, column),
    ".replace": missing_values.replace,
    ".map": missing_values.recode,
    ".between": _row_wise(_between),
    ".astype": _row_wise(_astype),
}


def call_on_rows(name: str, /, *operands: Any, **options: Any) -> Any:
    """Call a function, or a method with its owner first, that looks at one row at a time."""
    if name in _FUNCTIONS:
        return _FUNCTIONS[name](*operands, **options)
    if name.startswith((".dt.", ".str.")):
        _, accessor, method = name.split(".")

        def call(owner: Any, *args: Any, **options: Any) -> Any:
            return through(accessor, operator.methodcaller(method, *args, **options), owner)

        return by_row(call, *operands, **options)
    if name in ("float", "int") and isinstance(operands[0], Column):
        return by_row(_astype, operands[0], name)
    return by_row(functools.partial(_on_numbers, name), *operands, **options)


def _on_numbers(name: str, /, *operands: Any, **options: Any) -> Any:
    ufunc = as_ufunc(name)
    # Only these give back one of their operands' digits. The others would overflow on large integers.
    keeps_digits = ufunc is None or ufunc.__name__ in ("maximum", "minimum", "absolute", "fmod")
    operands, options = map_columns(as_numbers if keeps_digits else as_floats, (operands, options))
    if name.startswith(".") or name in ("abs", "round"):
        owner = pd.Series(operands[0]) if np.ndim(operands[0]) == 1 else operands[0]
        function = getattr(type(owner), name[1:]) if name.startswith(".") else getattr(builtins, name)
        return function(owner, *operands[1:], **options)
    module, _, attribute = name.rpartition(".")
    function = ufunc or getattr(_MODULES[module], attribute)
    return function(*operands, **options)


def through(accessor: str, use: Callable[[Any], Any], column: Any) -> Any:
    """Apply `use` to `column.dt` or `column.str`, for a column without missing values."""
    values = plain(column)
    if accessor == "dt":
        return on_dates(lambda dates: use(getattr(pd.Series(dates), accessor)), column)
    # A text file's 101 and 205 are read as integers, though they may be codes whose digits mean something.
    texts = _astype(column, "str") if is_numeric(values) else pd.Series(values)
    return use(texts.str)
