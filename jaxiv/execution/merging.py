"""Tables of moments that grow as rows or other moments are merged into them.

Two sets of rows with weights a and b, whose means differ by the vector g, have the within cross-product
S_a + S_b + g g' ab/(a+b) (Chan, Golub and LeVeque 1983). The last term is what `kernels.level_moments` adds for a row,
so a group's mean is merged as a row with the group's weight, and its own S is added.
"""

import numpy as np

from jaxiv import kernels
from jaxiv.core.clusters.moments import Moments
from jaxiv.core.numerics.padding import aligned_zeros
from jaxiv.execution.partition import Partition
from jaxiv.kernels import FittedEffect, RowView
from jaxiv.kernels.extension import host_backend


def make_room(array: np.ndarray, size: int) -> None:
    """Lengthen an array that has no views, with zeros. The system can do so without holding it twice."""
    if size > len(array):
        array.resize((size + size // 8, *array.shape[1:]), refcheck=False)


def rows_of_new_groups(codes: np.ndarray, known: int, size: int) -> np.ndarray:
    """Return the last row of each of the groups known..size-1, at a cost that does not grow with those known."""
    if not known:
        return kernels.last_rows(codes, size)
    new_rows = np.flatnonzero(codes >= known)
    return new_rows[kernels.last_rows(codes[new_rows] - known, size - known)]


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
        self._columns = columns
        self._has_pairs = pairs
        self._anchors = np.zeros((0, columns))
        self._table = kernels.moment_table(0, columns, within=pairs)
        self._size = 0

    @property
    def weight(self) -> np.ndarray:
        """Each group's weight so far."""
        return self._table[: self._size, 0]

    def add_rows(self, codes: np.ndarray, view: RowView) -> None:
        """Merge each row into the group with its code. New groups take the next numbers, with none left out."""
        size = max(self._size, int(codes.max()) + 1)
        if view.backend == "jax" and size * self._table.shape[1] > len(codes) * self._columns:
            # The table is held by the host. Sending it to a device and back would move more numbers than the rows have.
            view = view._replace(backend=host_backend())
        if size > self._size:
            self._add_groups(codes, view, size)
        table = self._table[:size]
        anchors = self._anchors[:size]
        if view.backend == "c" or size <= len(codes):
            kernels.level_moments(view._replace(centre=FittedEffect(codes, anchors)), codes, table)
            return
        # The reference kernel copies its tables, so it gets the groups of these rows alone.
        local_codes, first_rows = kernels.code_keys(codes.astype(np.int64))
        groups = codes[first_rows]
        part = table.take(groups, axis=0)
        centre = FittedEffect(local_codes, anchors.take(groups, axis=0))
        kernels.level_moments(view._replace(centre=centre), local_codes, part)
        table[groups] = part

    def _add_groups(self, codes: np.ndarray, view: RowView, size: int) -> None:
        """Make room for the groups that are new among these rows, and anchor each at its last row."""
        known = self._size
        if size > len(self._table):
            self._reserve(max(size, known + known // 2))
        rows = rows_of_new_groups(codes, known, size)
        self._anchors[known:size] = kernels.residuals(view, rows).T
        self._size = size

    def _reserve(self, groups: int) -> None:
        """Move to new arrays. One that is resized in place loses its alignment and its huge pages."""
        table = kernels.moment_table(groups, self._columns, within=self._has_pairs)
        table[: self._size] = self._table[: self._size]
        self._table = table
        anchors = aligned_zeros((groups, self._columns))
        anchors[: self._size] = self._anchors[: self._size]
        self._anchors = anchors

    def add(self, codes: np.ndarray, part: Moments) -> None:
        """Merge the groups of `part` into those with these codes."""
        self.add_rows(codes, view_of_table(part.mean, part.weight, host_backend()))
        if self._has_pairs:
            within = kernels.level_sums(view_of_table(part.within, None, host_backend()), codes, self._size)
            self._table[: self._size, self._columns + 1 :] += within[:, :-1]

    def moments(self, order: np.ndarray | None = None) -> Moments:
        """Return the groups in this order, or as they are numbered. This ends the merging."""
        table = self._table[: self._size]
        moments_in(table, self._columns).mean[:] += self._anchors[: self._size]
        self._anchors = np.zeros((0, self._columns))
        return moments_in(table if order is None else table.take(order, axis=0), self._columns)


def pool(moments: Moments, unions: Partition) -> Moments:
    """Return the moments of unions of groups."""
    if unions.codes is None or (unions.count == len(unions.codes) and unions.rows is None):
        return moments
    merged = MergedMoments(moments.mean.shape[1])
    merged.add(unions.codes, moments)
    return merged.moments()
