"""Tables of moments that grow as rows or other moments are merged into them.

Two sets of rows with weights a and b, whose means differ by the vector g, have the within cross-product
S_a + S_b + g g' ab/(a+b) (Chan, Golub and LeVeque 1983). The last term is what `kernels.level_moments` adds for a row,
so a group's mean is merged as a row with the group's weight, and its own S is added.
"""

import numpy as np

from jaxiv import kernels
from jaxiv.core.clusters.moments import Moments
from jaxiv.execution.partition import Partition
from jaxiv.kernels import FittedEffect, RowView
from jaxiv.kernels.extension import host_backend


def make_room(array: np.ndarray, size: int) -> None:
    """Lengthen an array that has no views, with zeros. The system can do so without holding it twice."""
    if size > len(array):
        array.resize((size + size // 8, *array.shape[1:]), refcheck=False)


def moments_in(table: np.ndarray, columns: int) -> Moments:
    """Return the parts of a table that `kernels.level_moments` has filled, without a copy."""
    return Moments._make((table[:, 0], table[:, 1 : columns + 1], table[:, columns + 1 :]))


def view_of_table(table: np.ndarray, weights: np.ndarray | None, backend: str) -> RowView:
    """Return a table with a row for each group as the kernels read it."""
    return RowView(list(table.T), np.zeros(table.shape[1]), weights, backend)


class MergedMoments:
    """Numbered groups, into which their rows or parts of them are merged. Without `pairs`, only weights and means.

    A group's moments are taken about an anchor, which is one of its rows. An offset of its own then costs no digits.
    """

    def __init__(self, columns: int, *, pairs: bool = True) -> None:
        self._anchors = np.zeros((0, columns))
        self._table = kernels.moment_table(0, columns, within=pairs).copy()
        self._size = 0

    @property
    def weight(self) -> np.ndarray:
        return self._table[: self._size, 0]

    def add_rows(self, places: np.ndarray, view: RowView) -> None:
        """Merge each row into the group at its place. New groups take the next numbers, with none left out."""
        size = max(self._size, int(places.max()) + 1)
        if size > self._size:
            make_room(self._table, size)
            make_room(self._anchors, size)
            rows = kernels.last_rows(places, size)[self._size :]
            self._anchors[self._size : size] = kernels.residuals(view, rows).T
            self._size = size
        kernels.level_moments(view._replace(centre=FittedEffect(places, self._anchors)), places, self._table[:size])

    def add(self, places: np.ndarray, part: Moments) -> None:
        """Merge the groups of `part` into those at `places`."""
        self.add_rows(places, view_of_table(part.mean, part.weight, host_backend()))
        if pairs := part.within.shape[1]:
            within = kernels.level_sums(view_of_table(part.within, None, host_backend()), places, self._size)
            self._table[: self._size, -pairs:] += within[:, :-1]

    def moments(self, order: np.ndarray | None = None) -> Moments:
        """Return the groups in this order, or as they are numbered. This ends the merging."""
        table = self._table[: self._size]
        moments_in(table, self._anchors.shape[1]).mean[:] += self._anchors[: self._size]
        self._anchors = self._anchors[:0].copy()
        return moments_in(table if order is None else table[order], self._anchors.shape[1])


def pool(moments: Moments, unions: Partition) -> Moments:
    """Return the moments of unions of groups."""
    if unions.codes is None or (unions.count == len(unions.codes) and unions.rows is None):
        return moments
    merged = MergedMoments(moments.mean.shape[1])
    merged.add(unions.codes, moments)
    return merged.moments()
