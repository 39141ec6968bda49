"""Reading a pandas DataFrame.

It does not go through Narwhals or Arrow's stream protocol. Five float columns of 1,000 rows took 0.13 ms to read here,
0.74 ms with Narwhals and 2.9 ms by the protocol, where a whole small fit has about 3 ms. And Narwhals refuses a frame
that repeats a name, and Arrow one that mixes numbers and text in a column.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxiv.data.table import Header, Role, TableColumns


def locate_row(position: int) -> str:
    return f"row {position}"


def pickled_names(names: Sequence[str]) -> Header:
    """Return the names of the columns that a pickle has kept, with the reason why it has no others."""
    return Header(names, "A pickled result keeps only the columns of its model. Fit it again to use others.")


def order_like(earlier: pd.DataFrame, later: pd.DataFrame) -> np.ndarray:
    """Return the order that puts the rows of a later evaluation where they were in an earlier one.

    Rows that agree in all the earlier columns may change places, which nothing made of those columns can tell. If the
    rows are not the same ones, the order means nothing, and the model's checksum shows that.
    """
    order = np.arange(len(later))
    if len(earlier) == len(later):
        old, new = (pd.util.hash_pandas_object(frame[earlier.columns], index=False) for frame in (earlier, later))
        order[np.argsort(old.to_numpy(), kind="stable")] = np.argsort(new.to_numpy(), kind="stable")
    return order


class PandasTable:
    """A DataFrame's columns, and the named levels of its index that no column hides."""

    def __init__(self, frame: pd.DataFrame, index: pd.Index | None = None) -> None:
        self._frame = frame
        self._index = frame.index if index is None else index  # as it was for the fit
        self._held: dict[str, pd.Series] = {}
        self._labels = frame.columns.tolist()
        columns = [column_name(label) for label in self._labels]
        self._levels = [
            level
            for level, label in enumerate(frame.index.names)
            if label is not None and column_name(label) not in columns
        ]
        self.names = columns + [column_name(frame.index.names[level]) for level in self._levels]

    def __reduce__(self) -> tuple[type, tuple[pd.DataFrame, pd.Index]]:
        columns = {name: series.reset_index(drop=True) for name, series in self._held.items()}
        return _PickledFrame, (pd.DataFrame(columns, pd.RangeIndex(len(self._index))), self._index)

    def reopened(self) -> "PandasTable":
        """Return the frame with the columns that it has now, and the labels that its rows had."""
        return PandasTable(self._frame, self._index)

    def read(self, roles: Mapping[str, Role]) -> TableColumns:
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
        return TableColumns(values, notes, self.locate, self._index, exposed=not _copies_on_write())

    def series(self, name: str) -> pd.Series:
        position = self.names.index(name)
        if position >= len(self._labels):
            return pd.Series(self._frame.index.get_level_values(self._levels[position - len(self._labels)]))
        return self._frame[self._labels[position]]

    def locate(self, position: int) -> str:
        (label,) = self._frame.index[position : position + 1].tolist()
        row = locate_row(position)
        return row if str(label) == str(position) else f"{row} (index {label!r})"


class _PickledFrame(PandasTable):
    """The columns that were read of a frame."""

    def __init__(self, frame: pd.DataFrame, index: pd.Index) -> None:
        super().__init__(frame.set_axis(index))
        self.names = pickled_names(self.names)
        self._held = {name: self.series(name) for name in map(str, frame)}

    def reopened(self) -> PandasTable:
        return self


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
