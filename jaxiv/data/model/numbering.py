"""Numbers for labels that arrive in batches. A label keeps its number, and a batch costs no more for coming late."""

import threading
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxiv import kernels
from jaxiv.data.model.arrays import Grouping
from jaxiv.data.model.grouping import Values, as_values, group

Labels = Values | pd.Index

_DIRECT = 1 << 22  # integers that span no more than this index a table, in place of being hashed
_SPARSEST = 16  # so do integers that span no more than this for each of them
_HASHING = threading.Lock()  # an Index makes its hash table on first use, which two threads cannot do at once


def _as_integers(labels: Labels) -> np.ndarray | None:
    if labels.dtype.kind not in "iu":
        return None
    values = np.asarray(labels)
    return values if np.can_cast(values.dtype, np.int64) else None


def _factorize(labels: Labels) -> tuple[np.ndarray, pd.Index]:
    """Return codes, and the distinct labels as they are met. How a batch happens to store them leaves no trace."""
    values = as_values(pd.Series(labels, copy=False)) if isinstance(labels, pd.Index) else labels
    codes, distinct = pd.factorize(np.asarray(values) if values.dtype.kind in "iuf" else values)  # type: ignore[arg-type]
    if isinstance(distinct, pd.Categorical):
        return codes, distinct.categories[distinct.codes]
    return codes, pd.Index(distinct, tupleize_cols=False)


class Numbering:
    """The numbers of one column's labels, from zero in the order in which they are first met."""

    def __init__(self) -> None:
        self.size = 0
        # Each tier is at most half of the one before it, so a label is hashed again only when its tier doubles.
        self._tiers: list[pd.Index] = []
        self._range: tuple[float, float] | None = (np.inf, -np.inf)  # None unless all labels are integers
        self._table: np.ndarray | None = None  # the number of each integer from `_low`, between two -1
        self._low = 0

    @property
    def labels(self) -> pd.Index:
        """The labels, in the order of their numbers."""
        return self._tiers[0].append(self._tiers[1:])

    def find(self, labels: Labels) -> np.ndarray:
        """Return each label's number, or -1 if it has none."""
        integers = _as_integers(labels)
        if integers is not None:
            return self._look_up(integers)
        codes, distinct = _factorize(labels)
        return self._search(distinct)[codes]

    def add(self, labels: Labels) -> np.ndarray:
        """Return each label's number, after numbering those that are new."""
        integers = _as_integers(labels)
        if integers is not None:
            return self._add_integers(integers)
        codes, distinct = _factorize(labels)
        numbers = self._search(distinct)
        new = np.flatnonzero(numbers < 0)
        numbers[new] = np.arange(self.size, self.size + len(new))
        self._append(distinct[new])
        return numbers[codes]

    def _add_integers(self, integers: np.ndarray) -> np.ndarray:
        numbers = self._look_up(integers)
        new_rows = np.flatnonzero(numbers < 0)
        if len(new_rows):
            new = integers[new_rows]
            codes, first_rows = kernels.code_keys(new.astype(np.int64, copy=False))
            numbers[new_rows] = codes + self.size
            self._append(pd.Index(new[first_rows]))
        return numbers

    def _look_up(self, integers: np.ndarray) -> np.ndarray:
        if self._table is None:
            return self._search(pd.Index(integers, copy=False))
        return self._table.take(np.subtract(integers, self._low, dtype=np.int64), mode="clip")

    def _search(self, labels: pd.Index) -> np.ndarray:
        """Look the labels up in one tier after another."""
        numbers = np.full(len(labels), -1, np.int32)
        unknown = np.arange(len(labels))
        start = 0
        for tier in self._tiers:
            with _HASHING:
                places = tier.get_indexer(labels)
            known = places >= 0
            numbers[unknown[known]] = places[known] + start
            labels = labels[~known]
            unknown = unknown[~known]
            start += len(tier)
        return numbers

    def _append(self, new: pd.Index) -> None:
        if not len(new):
            return
        self._tiers.append(new)
        while len(self._tiers) > 1 and 2 * len(self._tiers[-1]) > len(self._tiers[-2]):
            self._tiers[-2:] = [self._tiers[-2].append(self._tiers[-1])]
        self.size += len(new)
        self._update_table(_as_integers(new))

    def _update_table(self, new: np.ndarray | None) -> None:
        """Enter the latest labels in the table, or give it up if the labels are not integers that lie close."""
        if new is None or self._range is None:
            self._range = None
            self._table = None
            return
        low = int(min(self._range[0], int(new.min())))
        high = int(max(self._range[1], int(new.max())))
        self._range = low, high
        if high - low > max(_DIRECT, _SPARSEST * self.size) or max(-low, high) > 2**62:
            self._table = None
            return
        if self._table is None or low <= self._low or high >= self._low + len(self._table) - 1:
            margin = (high - low) // 4 + 1
            self._low = low - margin
            self._table = np.full(high - low + 2 * margin + 1, -1, np.int32)
            new = np.asarray(self.labels)
        self._table[np.subtract(new, self._low, dtype=np.int64)] = np.arange(self.size - len(new), self.size)


def _paired(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return one key for each pair of numbers, which is negative if either number is."""
    return first.astype(np.int64) << 32 | second


def _add_column(numbering: Numbering, ids: Labels | Grouping) -> np.ndarray:
    return numbering.add(ids.labels)[ids.codes] if isinstance(ids, Grouping) else numbering.add(ids)


class Combinations:
    """The combinations of some id columns that occur, numbered as they are first met."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = tuple(names)
        self._columns = [Numbering() for _ in names]
        self._pairs = [Numbering() for _ in names[1:]]  # of the combination so far with each further column

    @property
    def size(self) -> int:
        return (self._pairs or self._columns)[-1].size

    def add(self, ids: Sequence[Labels | Grouping]) -> np.ndarray:
        """Return the number of each row's combination, after numbering those that are new."""
        numbers = _add_column(self._columns[0], ids[0])
        for pairs, column, labels in zip(self._pairs, self._columns[1:], ids[1:], strict=True):
            numbers = pairs.add(_paired(numbers, _add_column(column, labels)))
        return numbers

    def find(self, ids: Sequence[Labels]) -> np.ndarray:
        """Return the number of each row's combination, or -1 if it has none."""
        numbers = self._columns[0].find(ids[0])
        for pairs, column, labels in zip(self._pairs, self._columns[1:], ids[1:], strict=True):
            numbers = pairs.find(_paired(numbers, column.find(labels)))
        return numbers

    def groupings(self) -> tuple[Grouping, ...]:
        """Return each id column, with the combinations as its rows."""
        numbers = np.arange(self.size)
        later_columns = list[np.ndarray]()
        for pairs in reversed(self._pairs):  # undo `_paired`
            keys = np.asarray(pairs.labels)[numbers]
            numbers = keys >> 32
            later_columns.insert(0, keys.astype(np.int32))
        groupings = []
        for name, column, rows in zip(self.names, self._columns, [numbers, *later_columns], strict=True):
            ranked = group(name, pd.Series(column.labels))
            groupings.append(Grouping(name, ranked.codes[rows], ranked.labels))
        return tuple(groupings)
