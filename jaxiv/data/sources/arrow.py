"""Reducing Arrow's many types to the few that a model tells apart, and handing those to pandas."""

import uuid
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxiv.data.table import Role
from jaxiv.errors import JaxivError

ID_ROLES = (Role.LABEL, Role.FACTOR)
PANDAS_EXTENSIONS = ("pandas.period", "pandas.interval")  # their storage is not what the user sees
_INT64_DIGITS = 18


def is_text(datatype: pa.DataType) -> bool:
    return pa.types.is_string(datatype) or pa.types.is_large_string(datatype)


def is_number(datatype: pa.DataType) -> bool:
    return pa.types.is_integer(datatype) or pa.types.is_floating(datatype)


def simplify(name: str, column: pa.ChunkedArray, role: Role) -> pa.ChunkedArray:
    """Return the column as null, bool, integer, float, text, bytes or time, or as a dictionary of those.

    The type that results depends on the type alone, so it is the same in every batch.
    """
    datatype = column.type
    if is_text(datatype) or pa.types.is_boolean(datatype) or pa.types.is_null(datatype):
        return column
    if is_number(datatype):
        return column.cast(pa.float32()) if pa.types.is_float16(datatype) else column
    if isinstance(datatype, pa.BaseExtensionType):
        return _simplify_extension(name, column, role)
    if pa.types.is_dictionary(datatype):
        return _by_chunk(column, lambda chunk: _simplify_dictionary(name, chunk, role))
    if pa.types.is_run_end_encoded(datatype):
        return _by_chunk(column, lambda chunk: _expand_runs(name, chunk, role))
    if pa.types.is_string_view(datatype):
        return column.cast(pa.large_string())
    if pa.types.is_decimal(datatype):
        if datatype.scale == 0 and datatype.precision <= _INT64_DIGITS:
            return column.cast(pa.string()).cast(pa.int64())
        # Through text, because the direct cast to float is not correctly rounded.
        text = column.cast(pa.string())
        are_ids = role is Role.LABEL or (role is Role.FACTOR and datatype.scale == 0)
        return text if are_ids else text.cast(pa.float64())
    if pa.types.is_nested(datatype) or role is Role.NUMBER:
        refuse_type(name, datatype, role)
    if pa.types.is_temporal(datatype):
        return column
    if role not in ID_ROLES:
        refuse_type(name, datatype, role)
    return column.cast(pa.large_binary())


def _by_chunk(column: pa.ChunkedArray, change: Callable[[pa.Array], pa.Array]) -> pa.ChunkedArray:
    chunks = column.chunks or [pa.nulls(0, column.type)]  # the result takes its type from a chunk
    return pa.chunked_array([change(chunk) for chunk in chunks])


def _simplify_array(name: str, array: pa.Array, role: Role) -> pa.Array:
    column = simplify(name, pa.chunked_array([array]), role)
    return column.chunk(0) if column.num_chunks else pa.nulls(0, column.type)


def _simplify_extension(name: str, column: pa.ChunkedArray, role: Role) -> pa.ChunkedArray:
    kind = column.type.extension_name
    if kind in PANDAS_EXTENSIONS:
        if role is Role.NUMBER:
            refuse_type(name, kind, role)
        return column
    stored = pa.chunked_array([chunk.storage for chunk in column.chunks], column.type.storage_type)
    if kind == "arrow.bool8":
        return stored.cast(pa.bool_())
    if kind == "arrow.uuid":
        distinct = pc.unique(stored).drop_null()
        text = pa.array([str(uuid.UUID(bytes=raw)) for raw in distinct.to_pylist()], pa.large_string())
        return _by_chunk(pc.index_in(stored, distinct), text.take)
    return simplify(name, stored, role)


def _simplify_dictionary(name: str, chunk: pa.DictionaryArray, role: Role) -> pa.Array:
    """Cast the levels by themselves, since Arrow cannot cast a whole dictionary of every type."""
    levels = _simplify_array(name, chunk.dictionary, Role.FACTOR if role is Role.TERM else role)
    if role is Role.NUMBER:
        return levels.take(chunk.indices)
    return pa.DictionaryArray.from_arrays(chunk.indices, levels, ordered=chunk.type.ordered)


def _expand_runs(name: str, chunk: pa.RunEndEncodedArray, role: Role) -> pa.Array:
    rows = np.arange(chunk.offset, chunk.offset + len(chunk))
    runs = np.searchsorted(chunk.run_ends.to_numpy(), rows, "right")
    return _simplify_array(name, chunk.values, role).take(runs)


def decode_levels(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return a dictionary's values, row by row."""
    return _by_chunk(column, lambda chunk: chunk.dictionary.take(chunk.indices))


def refuse_type(name: str, datatype: object, role: Role) -> NoReturn:
    wanted = "real numbers" if role is Role.NUMBER else "real numbers or labels"
    raise JaxivError(f"Column {name!r} holds values of type {datatype}. Convert it to {wanted}.")


def as_series(column: pa.ChunkedArray, role: Role) -> pd.Series:
    """Return a column of a simple type as `TableColumns` promises it."""
    is_whole = pa.types.is_integer(column.type)
    is_truth = pa.types.is_boolean(column.type)
    if (is_whole or is_truth) and column.null_count and role in ID_ROLES:
        # NaN would need floats, which merge ids above 2^53 and make another level of True.
        filled = column.fill_null(0 if is_whole else False).to_numpy()
        masked = pd.arrays.IntegerArray if is_whole else pd.arrays.BooleanArray
        return pd.Series(masked(filled, column.is_null().to_numpy()), copy=False)
    if (is_truth and column.null_count) or pa.types.is_null(column.type):
        column = column.cast(pa.float64())
    if is_number(column.type) or is_truth:
        return pd.Series(column.to_numpy(), copy=False)
    return column.to_pandas(date_as_object=False)


def find_codes(values: np.ndarray, codes: Sequence[Decimal]) -> np.ndarray:
    """Mark the numbers that are among the codes. Integers are compared exactly, and floats at their precision."""
    if values.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return np.isin(values, np.array(list(map(float, codes)), values.dtype))
    limits = np.iinfo(values.dtype)
    whole = [int(code) for code in codes if limits.min <= code <= limits.max and code == int(code)]
    return np.isin(values, np.array(whole, values.dtype))


def without_codes(column: pa.ChunkedArray, codes: Sequence[Decimal]) -> pa.ChunkedArray:
    """Return the column with null for each number that the user declared missing."""
    if not (codes and is_number(column.type)):
        return column
    is_code = find_codes(column.fill_null(0).to_numpy(), codes)
    return pc.if_else(is_code, pa.scalar(None, column.type), column) if is_code.any() else column
