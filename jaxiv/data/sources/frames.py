"""A pandas DataFrame, and a dict of arrays.

These do not go through Narwhals or Arrow's stream protocol. Five float columns of 1,000 rows took 0.13 ms to read here,
0.74 ms with Narwhals and 2.9 ms by the protocol, where a whole small fit has about 3 ms. And Narwhals refuses a frame
that repeats a name, and Arrow one that mixes numbers and text in a column.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxiv.data.sources.categories import restore_factor
from jaxiv.data.sources.series import read_column, read_series
from jaxiv.data.table import Role, TableColumns
from jaxiv.errors import JaxivError


def locate_row(position: int) -> str:
    return f"row {position}"


class PandasTable:
    """A DataFrame's columns, and the named levels of its index that no column hides."""

    def __init__(self, frame: pd.DataFrame, used: Iterable[str] = ()) -> None:
        self._frame = frame
        self._held: dict[str, pd.Series] = {}
        self._labels = frame.columns.tolist()
        columns = [_column_name(label) for label in self._labels]
        self._levels = [
            level
            for level, label in enumerate(frame.index.names)
            if label is not None and _column_name(label) not in columns
        ]
        self.names = columns + [_column_name(frame.index.names[level]) for level in self._levels]
        self._used = set(used)

    def __reduce__(self) -> tuple[type, tuple[pd.DataFrame, set[str]]]:
        now = PandasTable(self._frame)  # the user may have dropped or moved columns since
        columns = {name: now.series(name).reset_index(drop=True) for name in now.names if name in self._used}
        frame = pd.DataFrame(columns, pd.RangeIndex(len(self._frame)))
        return PandasTable, (frame.set_axis(self._frame.index), self._used)

    def read(self, roles: Mapping[str, Role]) -> TableColumns:
        self._used.update(roles)
        values = {}
        notes = tuple[str, ...]()
        for name, role in roles.items():
            # While we hold the Series, pandas copies on the user's writes, and so leaves the arrays that a fit holds.
            self._held.setdefault(name, series := self.series(name))
            values[name], more = read_series(name, series, role, self.locate)
            notes += more
        return TableColumns(values, notes, self.locate, self._frame.index, exposed=not _copies_on_write())

    def series(self, name: str) -> pd.Series:
        position = self.names.index(name)
        if position >= len(self._labels):
            return pd.Series(self._frame.index.get_level_values(self._levels[position - len(self._labels)]))
        try:
            return self._frame[self._labels[position]]
        except KeyError:
            raise JaxivError(f"The data no longer have the column {name!r}.") from None

    def locate(self, position: int) -> str:
        (label,) = self._frame.index[position : position + 1].tolist()
        return locate_row(position) + ("" if str(label) == str(position) else f" (index {label!r})")


def _copies_on_write() -> bool:
    return int(pd.__version__.partition(".")[0]) >= 3 or pd.options.mode.copy_on_write is True


def _column_name(label: object) -> str:
    """A label as a formula can name it. The parts of a MultiIndex label are joined: ("y", "mean") is y_mean."""
    if isinstance(label, tuple):
        return "_".join(str(part) for part in label if part != "")
    return str(label)


class ArraysTable:
    """Columns by name: lists, or arrays of any library. An entry that no model uses may be anything."""

    def __init__(self, arrays: Mapping[Any, Any], used: Iterable[str] = ()) -> None:
        self.names = [_column_name(key) for key in arrays]
        self._arrays = dict(zip(self.names, arrays.values(), strict=True))
        self._used = set(used)

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any], set[str]]]:
        return ArraysTable, ({name: _as_column(name, self._arrays[name]) for name in sorted(self._used)}, self._used)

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
        notes = tuple[str, ...]()
        for name, column in columns.items():
            read = read_series if isinstance(column, pd.Series) else read_column
            values[name], more = read(name, column, roles[name], locate_row)
            notes += more
        return TableColumns(values, notes, locate_row, indexes[0][1] if indexes else None, exposed=True)


def _as_column(name: str, values: Any) -> Any:
    """A Series, or an Arrow column."""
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
        table = pa.table(values.to_frame())
        return restore_factor(table.field(0), table.column(0), Role.FACTOR)
    array = np.asanyarray(values) if hasattr(values, "__array__") or isinstance(values, range) else np.array(None)
    if array.ndim == 0 or array.shape[1:] not in ((), (1,)) or array.dtype.names:
        found = f"has the shape {array.shape}" if array.ndim else f"is a {type(values).__name__}"
        raise JaxivError(f"Column {name!r} {found}. Give a list or an array with one value for each row.")
    if np.ma.is_masked(array):
        return pd.Series(np.ma.ravel(array).tolist(), dtype=object)
    flat = np.asarray(array).reshape(-1)
    if flat.dtype.kind == "V":  # bfloat16 and its kin
        flat = flat.astype(np.float32)
    return pd.Series(flat.astype(object) if flat.dtype.kind in "SUT" else flat, copy=False)
