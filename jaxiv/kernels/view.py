"""A table's rows as the kernels read them: the caller's own columns, and what to take out of them on the way."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxiv.kernels.extension import slices

_PIECE = 1 << 15  # numbers of a table, which stay in cache while their columns are chosen


class FittedEffect(NamedTuple):
    """An effect with its coefficients. It puts `table[codes]` in each row, times `values` if it is a slope."""

    codes: np.ndarray | None  # None if all rows have the one level 0
    table: np.ndarray  # (levels, columns)
    values: np.ndarray | None = None

    def of_columns(self, columns: Sequence[int]) -> "FittedEffect":
        """Return the effect on the columns at these positions, which must rise."""
        if len(columns) == self.table.shape[1]:
            return self
        table = np.empty((len(self.table), len(columns)))
        for levels in slices(len(table), _PIECE // self.table.shape[1] + 1):
            table[levels] = self.table[levels, columns]
        return self._replace(table=table)

    def of_rows(self, rows: slice | np.ndarray) -> "FittedEffect":
        codes = None if self.codes is None else self.codes[rows]
        return FittedEffect(codes, self.table, None if self.values is None else self.values[rows])


class RowView(NamedTuple):
    """The rows v = (columns - origin - effects) @ basis - centre, which are never held all at once.

    The columns may have any real dtype and any stride. A row of weight zero reads as zeros, whatever it holds.
    """

    columns: Sequence[np.ndarray]
    origin: np.ndarray
    weights: np.ndarray | None
    backend: str  # the form of the kernels that reads it: "c", "numpy" or "jax"
    effects: tuple[FittedEffect, ...] = ()
    basis: np.ndarray | None = None  # (columns, columns)
    centre: FittedEffect | None = None  # the clusters' means, or the overall mean

    @property
    def nobs(self) -> int:
        return len(self.columns[0])

    def select(self, columns: Sequence[int]) -> "RowView":
        """Return the view of the columns at these positions, which must rise. A basis would mix in the others."""
        if len(columns) == len(self.columns):
            return self
        assert self.basis is None
        return self._replace(
            columns=[self.columns[at] for at in columns],
            origin=self.origin.take(columns),
            effects=tuple(effect.of_columns(columns) for effect in self.effects),
            centre=self.centre and self.centre.of_columns(columns),
        )

    def of_rows(self, rows: slice | np.ndarray) -> "RowView":
        return self._replace(
            columns=[column[rows] for column in self.columns],
            weights=None if self.weights is None else self.weights[rows],
            effects=tuple(effect.of_rows(rows) for effect in self.effects),
            centre=self.centre and self.centre.of_rows(rows),
        )
