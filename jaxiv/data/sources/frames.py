"""Reading a pandas DataFrame.

It does not go through Narwhals or Arrow's stream protocol. Five float columns of 1,000 rows took 0.13 ms to read here,
0.74 ms with Narwhals and 2.9 ms by the protocol, where a whole small fit has about 3 ms. And Narwhals refuses a frame
that repeats a name, and Arrow one that mixes numbers and text in a column.
"""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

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
        columns = [column_name(label) for label in self._labels]
        self._levels = [
            level
            for level, label in enumerate(frame.index.names)
            if label is not None and column_name(label) not in columns
        ]
        self.names = columns + [column_name(frame.index.names[level]) for level in self._levels]
        self._used = set(used)

    def __reduce__(self) -> tuple[type, tuple[pd.DataFrame, set[str]]]:
        current = PandasTable(self._frame)  # the user may have dropped or moved columns since
        columns = {name: current.series(name).reset_index(drop=True) for name in current.names if name in self._used}
        frame = pd.DataFrame(columns, pd.RangeIndex(len(self._frame)))
        return PandasTable, (frame.set_axis(self._frame.index), self._used)

    def read(self, roles: Mapping[str, Role]) -> TableColumns:
        self._used.update(roles)
        values = {}
        notes: tuple[str, ...] = ()
        for name, role in roles.items():
            series = self.series(name)
            # While we hold the Series, pandas copies on the user's writes, and so leaves the arrays that a fit holds.
            self._held.setdefault(name, series)
            if _is_plain(series.dtype):
                values[name] = series
                continue
            from jaxiv.data.sources.series import read_series

            values[name], column_notes = read_series(name, series, role, self.locate)
            notes += column_notes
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
        row = locate_row(position)
        return row if str(label) == str(position) else f"{row} (index {label!r})"


def _is_plain(dtype: object) -> bool:
    """Return whether a column of this dtype serves in every role as it is."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf" and dtype.isnative and dtype.itemsize <= 8


def _copies_on_write() -> bool:
    return int(pd.__version__.partition(".")[0]) >= 3 or pd.options.mode.copy_on_write is True


def column_name(label: object) -> str:
    """Return a label as a formula can name it. The parts of a MultiIndex label are joined, as in y_mean."""
    if isinstance(label, tuple):
        return "_".join(str(part) for part in label if part != "")
    return str(label)
