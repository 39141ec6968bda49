"""Reading one column in memory: a pandas Series of any dtype, or an Arrow column."""

import contextlib
import decimal
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxiv.data.sources.arrow import ID_ROLES, as_series, is_text, refuse_type, simplify
from jaxiv.data.table import Role
from jaxiv.data.text.markers import has_blank_or_marker
from jaxiv.errors import JaxivError

_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")
_NULLABLE = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)
_TIMES = ("date", "datetime", "time", "timedelta", "period", "interval")


def read_series(
    name: str, series: pd.Series, role: Role, locate: Callable[[int], str]
) -> tuple[pd.Series, tuple[str, ...]]:
    """Return the Series in its role, and the notes on how it was read. What needs converting goes through Arrow."""
    dtype: Any = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return _native(series), ()
    if isinstance(series.array, _NULLABLE) and not series.hasnans:
        return pd.Series(series.to_numpy(dtype.numpy_dtype), copy=False), ()
    if isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype) and role is not Role.NUMBER:
        return series, ()
    if isinstance(dtype, np.dtype) and dtype.kind == "O":
        content = pd.api.types.infer_dtype(series, skipna=True)
        if content != "string" and (role in ID_ROLES or (role is Role.TERM and content in _TIMES)):
            _check_objects(name, series, locate, _is_label, "cannot be a label")
            if "mixed" in content:
                series = series.mask(series.isin([""]))
            return series, ()
    return read_column(name, as_stored(name, series, role, locate), role, locate)


def read_column(
    name: str, column: pa.ChunkedArray | pd.Categorical, role: Role, locate: Callable[[int], str]
) -> tuple[pd.Series, tuple[str, ...]]:
    """Return a stored column in its role, and the notes on how it was read."""
    if isinstance(column, pa.ChunkedArray):
        column = simplify(name, column, role)
        if is_text(column.type):
            if role in ID_ROLES and not has_blank_or_marker(column):
                return as_series(column.cast(pa.large_string()), role), ()
        elif not pa.types.is_dictionary(column.type):
            return as_series(column, role), ()
    from jaxiv.data.sources.columns import settle_and_read

    return settle_and_read(name, column, role, locate)


def as_stored(
    name: str, series: pd.Series, role: Role, locate: Callable[[int], str], *, keep_levels: bool = True
) -> pa.ChunkedArray | pd.Categorical:
    """Return the Series as a `Chunk` holds it."""
    if isinstance(series.dtype, pd.ArrowDtype):  # pandas knows little else about the rarer types
        return series.array.__arrow_array__()  # type: ignore[attr-defined]
    if isinstance(series.array, pd.Categorical):
        levels = series.array.categories
        codes = series.array.codes
        if keep_levels and role is not Role.NUMBER:
            return series.array
        if levels.dtype != object:
            stored_levels = as_stored(name, pd.Series(levels), role, locate)
            return stored_levels.take(pa.array(codes, mask=codes < 0))
        series = series.astype(object)
    if isinstance(series.dtype, pd.SparseDtype):
        series = pd.Series(np.asarray(series))
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        return pa.chunked_array([pa.array(_native(series).to_numpy())])
    if series.dtype.kind == "c":
        refuse_type(name, series.dtype, role)
    try:
        column = _from_objects(name, series, role, locate) if series.dtype == object else pa.array(series)
    except UnicodeError:
        _check_objects(name, series, locate, _is_unicode, "is not valid Unicode")
        raise
    except (pa.ArrowException, TypeError):
        refuse_type(name, series.dtype, role)
    return column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])


def _native(series: pd.Series) -> pd.Series:
    """Return the Series in a dtype that the processor computes with: in its byte order, and no long double."""
    dtype: Any = series.dtype
    if dtype.itemsize > 8:
        return series.astype(np.float64)
    return series if dtype.isnative else series.astype(dtype.newbyteorder("="))


def _from_objects(name: str, series: pd.Series, role: Role, locate: Callable[[int], str]) -> pa.Array:
    if pd.api.types.infer_dtype(series, skipna=True) == "string":
        return pa.array(series, pa.large_string(), from_pandas=True)
    missing = series.isna().to_numpy()
    objects = np.where(missing, np.array(None), series.to_numpy())
    content = pd.api.types.infer_dtype(objects[~missing])
    if content in ("integer", "boolean", "empty") or (content in (*_TIMES, "bytes") and role is not Role.NUMBER):
        with contextlib.suppress(OverflowError, pa.ArrowException):
            return pa.array(objects)
    if content == "floating" or (content in _NUMBERS and role not in ID_ROLES):
        with contextlib.suppress(OverflowError):
            return pa.array(np.where(missing, np.nan, objects).astype(np.float64))
    if role in ID_ROLES:
        _check_objects(name, series, locate, _is_label, "cannot be a label")
        return pa.array([None if value is None else str(value) for value in objects], pa.large_string())
    _check_objects(name, series, locate, _is_number_or_text, "is neither a real number nor text")
    return pa.array([None if value is None else as_text(value) for value in objects], pa.large_string())


def _is_label(value: object) -> bool:
    return pd.api.types.is_hashable(value) and not isinstance(value, complex)


def _is_number_or_text(value: object) -> bool:
    return isinstance(value, str | numbers.Real | decimal.Decimal | np.bool_)


def _is_unicode(value: object) -> bool:
    return not isinstance(value, str) or value.encode(errors="replace").decode() == value


def _check_objects(
    name: str, series: pd.Series, locate: Callable[[int], str], accept: Callable[[object], bool], fault: str
) -> None:
    missing = series.isna().to_numpy()
    for position, value in enumerate(series.to_numpy()):
        if not missing[position] and not accept(value):
            raise JaxivError(f"Column {name!r} has {value!r:.60} in {locate(position)}, which {fault}. Correct it.")


def as_text(value: Any) -> str:
    """Spell a cell of a column that mixes numbers and text, so that a number's decimal point is beyond doubt."""
    if isinstance(value, str | bool | np.bool_ | numbers.Integral):
        return str(value)
    number = float(value)
    if number.is_integer() and abs(number) < 2**53:
        return str(int(number))
    text = repr(number)
    could_be_thousands = text[-4:-3] == "."
    return text + "0" if could_be_thousands else text
