"""Numbers for labels that arrive in batches. A label keeps its number, and a batch costs no more for coming late."""

import threading
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxiv.data.model.arrays import Grouping
from jaxiv.data.model.grouping import Values, as_values, group

Labels = Values | pd.Index

# integers index a table if they span no more than this, or than so many for each
_DIRECT = 1 << 22
_SPARSEST = 16
_HASHING = threading.Lock()  # an Index makes its hash table on first use, which two threads cannot do at once


def _as_integers(labels: Labels) -> np.ndarray | None:
    if labels.dtype.kind not in "iu":
        return None
    values = np.asarray(labels)
    return values if np.can_cast(values.dtype, np.int64) else None


def _factorize(labels: Labels) -> tuple[np.ndarray, pd.Index]:
    """Codes, and the distinct labels as they are met. How a batch happens to store them leaves no trace."""
    values = as_values(pd.Series(labels, copy=False)) if isinstance(labels, pd.Index) else labels
    codes, distinct = pd.factorize(np.asarray(values) if values.dtype.kind in "iuf" else values)  # type: ignore[arg-type]
    if isinstance(distinct, pd.Categorical):
        return codes, distinct.categories[distinct.codes]
    return codes, pd.Index(distinct, tupleize_cols=False)


class Numbering:
    """Labels are numbered from zero in the order in which they are first met."""

    def __init__(self) -> None:
        self.size = 0
        # Each tier is at most half of the one before it, so a label is hashed again only when its tier doubles.
        self._tiers: list[pd.Index] = []
        self._range: tuple[float, float] | None = (np.inf, -np.inf)  # None unless all labels are integers
        self._table: np.ndarray | None = None  # the number of each integer from `_low`, between two -1
        self._low = 0

    @property
    def labels(self) -> pd.Index:
        return self._tiers[0].append(self._tiers[1:])

    def find(self, labels: Labels) -> np.ndarray:
        """Each label's number, or -1."""
        if (integers := _as_integers(labels)) is None:
            codes, distinct = _factorize(labels)
            return self._search(distinct)[codes]
        return self._look_up(integers)

    def add(self, labels: Labels) -> np.ndarray:
        """Each label's number, after numbering those that are new."""
        if (integers := _as_integers(labels)) is None:
            codes, distinct = _factorize(labels)
            numbers = self._search(distinct)
            fresh = np.flatnonzero(numbers < 0)
            numbers[fresh] = np.arange(self.size, self.size + len(fresh))
            self._append(distinct[fresh])
            return numbers[codes]
        numbers = self._look_up(integers)
        if len(fresh := np.flatnonzero(numbers < 0)):
            codes, distinct = _factorize(integers[fresh])
            numbers[fresh] = codes + self.size
            self._append(distinct)
        return numbers

    def _look_up(self, integers: np.ndarray) -> np.ndarray:
        if self._table is None:
            return self._search(pd.Index(integers, copy=False))
        return self._table.take(np.subtract(integers, self._low, dtype=np.int64), mode="clip")

    def _search(self, labels: pd.Index) -> np.ndarray:
        numbers = np.full(len(labels), -1, np.int32)
        wanted = np.arange(len(labels))
        start = 0
        for tier in self._tiers:
            with _HASHING:
                places = tier.get_indexer(labels)
            known = places >= 0
            numbers[wanted[known]] = places[known] + start
            labels = labels[~known]
            wanted = wanted[~known]
            start = start + len(tier)
        return numbers

    def _append(self, fresh: pd.Index) -> None:
        if not len(fresh):
            return
        self._tiers.append(fresh)
        while len(self._tiers) > 1 and 2 * len(self._tiers[-1]) > len(self._tiers[-2]):
            self._tiers[-2:] = [self._tiers[-2].append(self._tiers[-1])]
        self.size += len(fresh)
        self._tabulate(_as_integers(fresh))

    def _tabulate(self, fresh: np.ndarray | None) -> None:
        if fresh is None or self._range is None:
            self._range = self._table = None
            return
        low, high = self._range = int(min(self._range[0], int(fresh.min()))), int(max(self._range[1], int(fresh.max())))
        if high - low > max(_DIRECT, _SPARSEST * self.size) or max(-low, high) > 2**62:
            self._table = None
            return
        if self._table is None or low <= self._low or high >= self._low + len(self._table) - 1:
            room = (high - low) // 4 + 1
            self._low = low - room
            self._table = np.full(high - low + 2 * room + 1, -1, np.int32)
            fresh = np.asarray(self.labels)
        self._table[np.subtract(fresh, self._low, dtype=np.int64)] = np.arange(self.size - len(fresh), self.size)


def _paired(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Negative if either number is."""
    return first.astype(np.int64) << 32 | second


class Combinations:
    """The combinations of some id columns that occur, numbered as they are first met."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = tuple(names)
        self._columns = [Numbering() for _ in names]
        self._pairs = [Numbering() for _ in names[1:]]

    @property
    def size(self) -> int:
        return (self._pairs or self._columns)[-1].size

    def add(self, ids: Sequence[Labels | Grouping]) -> np.ndarray:
        """The number of each row's combination."""
        numbers, *others = (
            column.add(it.labels)[it.codes] if isinstance(it, Grouping) else column.add(it)
            for column, it in zip(self._columns, ids, strict=True)
        )
        for pairs, more in zip(self._pairs, others, strict=True):
            numbers = pairs.add(_paired(numbers, more))
        return numbers

    def find(self, ids: Sequence[Labels]) -> np.ndarray:
        """The number of each row's combination, or -1."""
        numbers, *others = (column.find(it) for column, it in zip(self._columns, ids, strict=True))
        for pairs, more in zip(self._pairs, others, strict=True):
            numbers = pairs.find(_paired(numbers, more))
        return numbers

    def groupings(self) -> tuple[Grouping, ...]:
        """Each column, with the combinations as its rows."""
        numbers = np.arange(self.size)
        by_column = list[np.ndarray]()
        for pairs in reversed(self._pairs):
            keys = np.asarray(pairs.labels)[numbers]
            numbers = keys >> 32
            by_column.append(keys.astype(np.int32))
        found = []
        for name, column, rows in zip(self.names, self._columns, [numbers, *reversed(by_column)], strict=True):
            ranked = group(name, pd.Series(column.labels))
            found.append(Grouping(name, ranked.codes[rows], ranked.labels))
        return tuple(found)
