"""What each function and method does. `jaxiv.data.formula.rewriting` says which of them work on single rows.

Any other of pandas and NumPy gets whole columns, with NaN where they are missing. formulaic, whose transforms are
fitted to a sample, is imported only for those and for contrasts, as it takes long.
"""

import builtins
import functools
import operator
import types
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from jaxiv.data.formula.operations import as_ufunc
from jaxiv.data.model.coding import check_size
from jaxiv.data.model.expressions import missing_values
from jaxiv.data.model.expressions.arithmetic import calculate, logarithm, looks_like_dates, on_dates
from jaxiv.data.model.expressions.columns import (
    Column,
    TermError,
    as_floats,
    as_numbers,
    as_series,
    by_row,
    columns_in,
    from_table,
    is_numeric,
    is_text,
    magnitude,
    map_columns,
    plain,
    spread,
    union,
)
from jaxiv.data.model.expressions.comparisons import compare
from jaxiv.data.model.grouping import as_values

_LONGEST_RANGE = 10**6

_LARGEST_SUMMARY = 1000  # values
_STATISTICS = {"quantile", "percentile", "nanquantile", "nanpercentile", "unique", "value_counts", "linspace"}


def _row_wise(function: Callable[..., Any], *first: Any) -> Callable[..., Any]:
    return functools.partial(by_row, functools.partial(function, *first))


def _between(x: Any, left: Any, right: Any, inclusive: str = "both") -> Any:
    if inclusive not in ("both", "neither", "left", "right"):
        raise TermError("inclusive must be 'both', 'neither', 'left' or 'right'.")
    above = compare(operator.ge if inclusive in ("both", "left") else operator.gt, x, left)
    return np.minimum(above, compare(operator.le if inclusive in ("both", "right") else operator.lt, x, right))


def _astype(column: Column, dtype: Any) -> Any:
    """Numbers are never narrowed, since int8 would wrap around and float32 round."""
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
    if len(found := range(*bounds)) > _LONGEST_RANGE:
        raise TermError("range() is too long. Write x.between(low, high).")
    return list(found)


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
    "np.select": _row_wise(
        lambda *lists, **options: np.select(*map_columns(plain, lists), **map_columns(plain, options))
    ),
    ".where": lambda column, cond, other=None: missing_values.choose(cond, column, other),
    ".mask": lambda column, cond, other=None: missing_values.choose(cond, other, column),
    ".replace": missing_values.replace,
    ".map": missing_values.recode,
    ".between": _row_wise(_between),
    ".astype": _row_wise(_astype),
}


def call_on_rows(name: str, /, *operands: Any, **options: Any) -> Any:
    """A function, or a method with its owner first, that looks at one row at a time."""
    if name in _FUNCTIONS:
        return _FUNCTIONS[name](*operands, **options)
    if name.startswith((".dt.", ".str.")):
        _, accessor, method = name.split(".")

        def call(owner: Any, *args: Any, **options: Any) -> Any:
            return through(accessor, lambda found: getattr(found, method)(*args, **options), owner)

        return by_row(call, *operands, **options)
    if name in ("float", "int") and isinstance(operands[0], Column):
        return by_row(_astype, operands[0], name)
    return by_row(functools.partial(_on_numbers, name), *operands, **options)


def _on_numbers(name: str, /, *operands: Any, **options: Any) -> Any:
    ufunc = as_ufunc(name)
    # Only these give back one of their operands' digits. The others would overflow on large integers.
    keeps = ufunc is None or ufunc.__name__ in ("maximum", "minimum", "absolute", "fmod")
    operands, options = map_columns(as_numbers if keeps else as_floats, (operands, options))
    if name.startswith(".") or name in ("abs", "round"):
        owner = pd.Series(operands[0]) if np.ndim(operands[0]) == 1 else operands[0]
        function = getattr(type(owner), name[1:]) if name.startswith(".") else getattr(builtins, name)
        return function(owner, *operands[1:], **options)
    module, _, function = name.rpartition(".")
    return (ufunc or getattr({"np": np, "pd": pd, "": builtins}[module], function))(*operands, **options)


def through(accessor: str, use: Callable[[Any], Any], column: Any) -> Any:
    """`use` of `column.dt` or `column.str`, for a column without missing values."""
    values = plain(column)
    if accessor == "dt":
        return on_dates(lambda dates: use(getattr(pd.Series(dates), accessor)), column)
    # A text file's 101 and 205 are read as integers, though they may be codes whose digits mean something.
    return use((_astype(column, "str") if is_numeric(values) else pd.Series(values)).str)


def transform(
    name: str, state: dict[str, Any], sample: np.ndarray | None, x: Any, *args: Any, **options: Any
) -> Column:
    """Fit to the rows in `sample`, and record that in `state`; or repeat what it holds. Other rows become missing."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.cast import as_columns

    if not isinstance(x, Column) or any(columns_in((args, options))):
        raise TermError(f"{name}() takes one column, and then its options. Write a term for each column.")
    absent = union([x.missing, None if sample is None else ~sample])
    if absent is not None and absent.all():
        raise TermError(f"{name}() has no value to work on, since all are missing. Mend the data, or the term.")
    values = as_floats(x if absent is None else x.take(~absent))
    finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if not finite.any():
        return spread(Column(values), absent)
    if name not in ("center", "scale", "standardize"):
        _check_basis(name, values[finite], args, options, is_fitted=bool(state))
    if name == "bs" and state and len(args) < 7 and options.get("extrapolation", "raise") == "raise":
        options["extrapolation"] = "clip"
        finite &= (state["lower_bound"] <= values) & (values <= state["upper_bound"])
    # A faulty value would spoil every row, and hide which one is at fault.
    stand_in = values[np.isfinite(values)][0]
    result = as_columns(TRANSFORMS[name](np.where(finite, values.T, stand_in).T, *args, _state=state, **options))
    result = getattr(result, "__wrapped__", result)
    keys = None
    if isinstance(result, dict):
        parts = {str(key): part for key, part in result.items() if not str(key).startswith("__")}
        keys = tuple(parts)
        result = np.array(list(parts.values()), float).T
    return spread(Column(np.where(finite, np.asarray(result).T, np.nan).T, keys=keys), absent)


def _check_basis(name: str, x: np.ndarray, args: tuple[Any, ...], options: dict[str, Any], *, is_fitted: bool) -> None:
    sizes = [size for size in (*args, options.get("degree"), options.get("df")) if isinstance(size, int | np.integer)]
    width = int(max(sizes, default=1))
    check_size(width, 8 * width * len(x), f"{name}()", "Ask for fewer.")
    # formulaic would scale rounding noise up to a column of unit length.
    is_raw = options.get("raw") or args[1:2] == (True,)
    if name == "poly" and not (is_fitted or is_raw) and width >= (distinct := len(np.unique(x))):
        raise TermError(f"degree {width} needs more than the {distinct} distinct values that there are. Lower it.")


_STATISTICS |= {"mean", "median", "sum", "min", "max", "std", "var", "count", "size"}  # of groups


def call(function: Callable[..., Any], operands: list[Any], options: dict[str, Any], size: int) -> Any:
    def run(convert: Callable[[Column], Any]) -> Any:
        return function(*map_columns(convert, operands), **map_columns(convert, options))

    columns = list(columns_in((operands, options)))
    missing = union(column.missing for column in columns)
    # np.median and Python's max give NaN, or worse, for a column with a gap, where pandas' methods skip it.
    if missing is not None and function in (min, max, sum, sorted):
        return run(lambda column: as_series(column.take(~missing)))
    result = _as_column(run(as_series), size)
    is_numpys = str(getattr(function, "__module__", "")).startswith("numpy")
    if missing is not None and is_numpys and is_summary(function.__name__, result) and np.any(pd.isna(result)):
        return run(lambda column: as_series(column.take(~missing)))
    if isinstance(result, Column) and result.values.dtype.kind in "biu":  # these cannot say that they are missing
        return replace(result, missing=union([result.missing, missing]))
    return result


def call_method(owner: Any, name: str, operands: list[Any], options: dict[str, Any], size: int) -> Any:
    if owner is pd and name == "to_datetime" and not options and len(operands) == 1:
        return _to_datetime(operands[0], size)
    if not isinstance(owner, Column):
        return call(getattr(owner, name), operands, options, size)
    if name in ("min", "max") and looks_like_dates(_complete(owner).values):
        owner = _to_datetime(owner, size)
    return call(lambda series, *args, **kw: getattr(series, name)(*args, **kw), [owner, *operands], options, size)


def _complete(column: Column) -> Column:
    return column if column.missing is None else column.take(~column.missing)


def _to_datetime(operand: Any, size: int) -> Any:
    """pandas would guess from the first row whether the day or the month comes first."""
    if isinstance(operand, Column) and is_text(_complete(operand).values):
        return by_row(on_dates, lambda dates: dates, operand)
    return call(pd.to_datetime, [operand], {}, size)


def attribute(owner: Any, name: str, size: int) -> Any:
    if isinstance(owner, Column):
        is_same = name == "values" and owner.original is None
        return owner if is_same else call(lambda series: getattr(series, name), [owner], {}, size)
    return getattr(owner, name) if isinstance(owner, types.ModuleType) else _as_column(getattr(owner, name), size)


def subscript(owner: Any, index: Any, size: int) -> Any:
    if isinstance(index, Column) and index.values.dtype == bool:
        index = index.values if index.missing is None else index.values & ~index.missing
    return call(lambda owner, index: owner[index], [owner, index], {}, size)


def is_summary(function: str, result: Any) -> bool:
    """Whether a result is a few numbers about the data, such as a mean or some quantiles."""
    if isinstance(result, np.ndarray | pd.Series):
        return function in _STATISTICS and result.size <= _LARGEST_SUMMARY
    return np.isscalar(result) or isinstance(result, pd.Timestamp | pd.Timedelta)


def _as_column(result: Any, size: int) -> Any:
    """A result that has a value for each row as a `Column`, and any other as it is."""
    if not isinstance(result, pd.Series | pd.DataFrame | np.ndarray | ExtensionArray) or result.shape[:1] != (size,):
        return result
    if isinstance(result, np.ndarray | ExtensionArray):
        return from_table(as_values(pd.Series(result)) if result.ndim == 1 else result)
    # It is aligned by its index, as pandas would assign it. Rolling within groups puts the groups' keys in front.
    rows = result.index.get_level_values(-1)
    if rows.dtype.kind != "i" or not np.array_equal(rows[order := rows.argsort()], np.arange(size)):
        return result
    if isinstance(result, pd.DataFrame):
        return replace(
            from_table(result.to_numpy(float, na_value=np.nan)[order]),
            keys=tuple(map(str, result.columns)),
            original=result,
        )
    is_in_order = result.index.nlevels == 1 and rows.is_monotonic_increasing
    return replace(from_table(as_values(result.take(order).infer_objects())), original=None if is_in_order else result)
