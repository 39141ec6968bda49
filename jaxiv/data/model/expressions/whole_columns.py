"""Calling any other function of pandas and NumPy. It gets whole columns, with NaN where they are missing."""

import inspect
import types
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from jaxiv.data.model.expressions.columns import Column, as_series, by_row, columns_in, from_table, is_text, map_columns
from jaxiv.data.model.expressions.dates import looks_like_dates, on_dates
from jaxiv.data.model.grouping import as_values
from jaxiv.data.model.masks import union

_LARGEST_SUMMARY = 1000  # values
_STATISTICS = {"quantile", "percentile", "nanquantile", "nanpercentile", "unique", "value_counts", "linspace"}
_STATISTICS |= {"mean", "median", "sum", "min", "max", "std", "var", "count", "size"}  # of groups


def call(function: Callable[..., Any], operands: list[Any], options: dict[str, Any], size: int) -> Any:
    """Call `function` on copies of the columns. A result with a value for each of the `size` rows is a `Column`."""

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


def cut(
    function: Callable[..., Any], state: dict[str, Any], operands: list[Any], options: dict[str, Any], size: int
) -> Any:
    """Call `pd.cut` or `pd.qcut` and record the bins in `state`, or put new rows into the bins that it holds."""

    def binned(*args: Any, **keywords: Any) -> Any:
        given = inspect.signature(function).bind(*args, **keywords).arguments
        if not state:
            result, edges = function(**given | {"retbins": True})
            state.update(edges=edges, dtype=result.dtype)
            return (result, edges) if given.get("retbins") else result
        if function is pd.cut:
            return pd.cut(**given | {"bins": state["edges"]})
        codes = pd.cut(given["x"], state["edges"], labels=False, include_lowest=True)
        if isinstance(state["dtype"], pd.CategoricalDtype):
            codes = pd.Series(pd.Categorical.from_codes(codes.fillna(-1).astype(int), dtype=state["dtype"]))
        return (codes, state["edges"]) if given.get("retbins") else codes

    return call(binned, operands, options, size)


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
    """Return whether a result is a few numbers about the data, such as a mean or some quantiles."""
    if isinstance(result, np.ndarray | pd.Series):
        return function in _STATISTICS and result.size <= _LARGEST_SUMMARY
    return np.isscalar(result) or isinstance(result, pd.Timestamp | pd.Timedelta)


def _complete(column: Column) -> Column:
    return column if column.missing is None else column.take(~column.missing)


def _to_datetime(operand: Any, size: int) -> Any:
    """Read dates by our rule, since pandas would guess from the first row whether the day comes first."""
    if isinstance(operand, Column) and is_text(_complete(operand).values):
        return by_row(on_dates, lambda dates: dates, operand)
    return call(pd.to_datetime, [operand], {}, size)


def _as_column(result: Any, size: int) -> Any:
    """Return a result that has a value for each row as a `Column`, and any other as it is."""
    if not isinstance(result, pd.Series | pd.DataFrame | np.ndarray | ExtensionArray) or result.shape[:1] != (size,):
        return result
    if isinstance(result, np.ndarray | ExtensionArray):
        return from_table(as_values(pd.Series(result)) if result.ndim == 1 else result)
    # It is aligned by its index, as pandas would assign it. Rolling within groups puts the groups' keys in front.
    rows = result.index.get_level_values(-1)
    if rows.dtype.kind != "i":
        return result
    order = rows.argsort()
    if not np.array_equal(rows[order], np.arange(size)):
        return result
    if isinstance(result, pd.DataFrame):
        basis = from_table(result.to_numpy(float, na_value=np.nan)[order])
        return replace(basis, keys=tuple(map(str, result.columns)), original=result)
    column = from_table(as_values(result.take(order).infer_objects()))
    is_in_order = result.index.nlevels == 1 and rows.is_monotonic_increasing
    return column if is_in_order else replace(column, original=result)
