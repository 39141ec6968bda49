"""Reading a dict of arrays or lists."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxiv.data.sources.frames import column_name, locate_row, pickled_names
from jaxiv.data.sources.series import read_column, read_series
from jaxiv.data.table import Role, TableColumns
from jaxiv.errors import JaxivError


class ArraysTable:
    """Columns by name: lists, or arrays of any library. An entry that no model uses may be anything."""

    def __init__(self, arrays: Mapping[Any, Any], used: Iterable[str] = ()) -> None:
        """Only a pickle gives `used`, which names the columns that have been read."""
        self.names = [column_name(key) for key in arrays]
        self._arrays = dict(zip(self.names, arrays.values(), strict=True))
        self._used = set(used)
        if self._used:
            self.names = pickled_names(self.names)

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any], set[str]]]:
        columns = {name: _as_column(name, self._arrays[name]) for name in sorted(self._used)}
        return ArraysTable, (columns, self._used)

    def read(self, roles: Mapping[str, Role]) -> TableColumns:
        columns = {name: _as_column(name, self._arrays[name]) for name in roles}
        self._used.update(roles)
        first = next(iter(columns), "")
        for name, column in columns.items():
            if len(column) != len(columns[first]):
                raise JaxivError(
                    f"Column {name!r} has {len(column):,} values, but {first!r} has {len(columns[first]):,}. "
                    "Give every column one value for each row."
                )
        indexes = [(name, self._arrays[name].index) for name in roles if isinstance(self._arrays[name], pd.Series)]
        for name, index in indexes[1:]:
            if not index.equals(indexes[0][1]):
                raise JaxivError(
                    f"The Series {name!r} and {indexes[0][0]!r} have different indexes. Pass pandas.DataFrame(data) "
                    "to match their rows by label, or their .to_numpy() to match them by position."
                )
        values = {}
        notes: tuple[str, ...] = ()
        for name, column in columns.items():
            read = read_series if isinstance(column, pd.Series) else read_column
            values[name], column_notes = read(name, column, roles[name], locate_row)
            notes += column_notes
        return TableColumns(values, notes, locate_row, indexes[0][1] if indexes else None, exposed=True)


def _as_column(name: str, values: Any) -> Any:
    """Return the values as a Series or as an Arrow column."""
    if isinstance(values, pd.Series | pa.ChunkedArray):
        return values
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values, copy=False)
    if isinstance(values, list | tuple):  # as objects, since NumPy would round large integers that stand beside None
        series = pd.Series(values, dtype=object)
        return series if series.isna().any() else series.infer_objects()
    if isinstance(values, pa.Array):
        return pa.chunked_array([values])
    if hasattr(values, "to_frame") and hasattr(values, "__arrow_c_stream__"):
        from jaxiv.data.sources.categories import restore_factor

        table = pa.table(values.to_frame())
        return restore_factor(table.field(0), table.column(0), Role.FACTOR)
    array = np.asanyarray(values) if hasattr(values, "__array__") or isinstance(values, range) else np.array(None)
    if array.ndim == 0 or array.shape[1:] not in ((), (1,)) or array.dtype.names:
        fault = f"has the shape {array.shape}" if array.ndim else f"is a {type(values).__name__}"
        raise JaxivError(f"Column {name!r} {fault}. Give a list or an array with one value for each row.")
    if np.ma.is_masked(array):
        return pd.Series(np.ma.ravel(array).tolist(), dtype=object)
    flat = np.asarray(array).reshape(-1)
    if flat.dtype.kind == "V":  # bfloat16 and its kin
        flat = flat.astype(np.float32)
    return pd.Series(flat.astype(object) if flat.dtype.kind in "SUT" else flat, copy=False)
