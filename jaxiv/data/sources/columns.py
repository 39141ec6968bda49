"""Settling a column's type, levels and missing values from all its chunks, by one rule for every source."""

import bisect
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxiv.data.sources.arrow import ID_ROLES, as_series, decode_levels, is_number, is_text, simplify, without_codes
from jaxiv.data.sources.categories import StoredFactor, from_dictionary, merge_orders, read_factor, recode
from jaxiv.data.table import Role, TableColumns
from jaxiv.data.text.markers import find_markers, without
from jaxiv.data.text.reading import Conventions, Reading, apply_reading, choose_reading
from jaxiv.data.text.spelling import Kind, KindCounts, SpellingEvidence, survey
from jaxiv.errors import JaxivError

# One chunk's part of a column, as `ColumnReading.prepare` gives it.
Piece: TypeAlias = SpellingEvidence | StoredFactor | pa.ChunkedArray

_INTEGERS = (pa.int64(), pa.uint64())
_MANY_ORDERS = 64  # orders of levels that are kept before they are merged
_EXACT_FLOATS = 2**53


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows, as their source stores them."""

    columns: Mapping[str, pa.ChunkedArray | pd.Categorical]
    locate: Callable[[int], str]
    notes: tuple[str, ...] = ()
    place: str = ""  # the file or partition

    @property
    def rows(self) -> int:
        return len(next(iter(self.columns.values()), ()))


@dataclass(frozen=True)
class Evidence:
    """What a chunk tells of its column, without its rows."""

    datatype: pa.DataType
    place: str
    is_empty: bool  # a column without values gets whatever type its writer falls back on
    kind_counts: KindCounts = field(default_factory=KindCounts)
    orders: tuple[pd.CategoricalDtype, ...] = ()
    integers: tuple[pa.DataType, ...] = _INTEGERS  # the types that hold all its ids exactly

    def detached(self) -> "Evidence":
        """Return a copy with its examples located, which can leave the process that holds the rows."""
        first = {}
        for kind, example in self.kind_counts.first.items():
            first[kind] = replace(example, place=functools.partial(str, example.place()))
        return replace(self, kind_counts=replace(self.kind_counts, first=first))


@dataclass
class ColumnReading:
    """The reading of one column.

    `prepare` turns a chunk's column into a piece, and `observe` takes in the `evidence` of each piece. Then `settle`
    decides, and `read` reads any pieces in that way.
    """

    name: str
    role: Role
    conventions: Conventions
    keeps_levels: bool = True  # otherwise a stored factor is read as its values
    _seen: dict[tuple[pa.DataType, bool], str] = field(default_factory=dict)  # a type and whether it was empty -> where
    _kind_counts: KindCounts = field(default_factory=KindCounts)
    _orders: list[pd.CategoricalDtype] = field(default_factory=list)
    _integers: tuple[pa.DataType, ...] = _INTEGERS
    _type: pa.DataType = field(default_factory=pa.null)
    _levels: pd.CategoricalDtype | None = None
    _reading: Reading | None = None

    def prepare(self, column: pa.ChunkedArray | pd.Categorical, locate: Callable[[int], str]) -> Piece:
        """Simplify a chunk's column, and survey it if it is text."""
        if isinstance(column, pd.Categorical):
            return StoredFactor(column, (column.dtype,))
        column = simplify(self.name, column, self.role)
        if pa.types.is_dictionary(column.type):
            if self.keeps_levels:
                return from_dictionary(column)
            column = decode_levels(column)
        if not is_text(column.type):
            return column
        if self.role not in ID_ROLES or not self.conventions.typed:
            return survey(column, self.role, na=self.conventions.blanks, locate=locate)
        # Ids that were stored as text are taken as they are, so only a doubtful marker is of interest.
        text = without(column, self.conventions.blanks)
        return SpellingEvidence(text, KindCounts(markers=find_markers(text)))

    def evidence(self, piece: Piece, place: str) -> Evidence:
        if isinstance(piece, SpellingEvidence):
            return Evidence(pa.large_string(), place, piece.text.null_count == len(piece.text), piece.kind_counts)
        if isinstance(piece, StoredFactor):
            levels = piece.values.categories
            markers = piece.markers.difference(self.conventions.blanks)
            datatype = pa.dictionary(pa.int32(), pa.float64() if levels.dtype.kind in "iuf" else pa.string())
            return Evidence(datatype, place, not len(levels), KindCounts(markers=markers), piece.orders)
        if _is_empty(piece):
            return Evidence(piece.type, place, True)
        integers = _exact_integers(piece) if self.role in ID_ROLES else ()
        return Evidence(piece.type, place, False, integers=integers)

    def observe(self, evidence: Evidence) -> None:
        self._seen.setdefault((evidence.datatype, evidence.is_empty), evidence.place)
        self._kind_counts += evidence.kind_counts
        self._integers = tuple(datatype for datatype in self._integers if datatype in evidence.integers)
        for order in evidence.orders:
            if not self._orders or not order.categories.equals(self._orders[-1].categories):
                self._orders.append(order)
        if len(self._orders) > _MANY_ORDERS:
            self._orders = [merge_orders(self._orders)]  # ids, which must not be kept once for each chunk

    def settle(self) -> tuple[str, ...]:
        """Choose the reading, and return the notes on it."""
        filled = {datatype for datatype, is_empty in self._seen if not is_empty}
        numeric = {datatype for datatype in filled if is_number(datatype) or pa.types.is_boolean(datatype)}
        if self.role not in ID_ROLES and numeric and filled - numeric == {pa.large_string()}:
            # One marker of a missing value makes a writer store a whole piece of a numeric column as text.
            reading = choose_reading(self.name, Role.NUMBER, self._kind_counts, self.conventions)
            self._type = pa.float64()
            self._reading = reading
            return reading.notes
        self._type = self._common_type()
        if is_text(self._type):
            self._reading = choose_reading(self.name, self.role, self._kind_counts, self.conventions)
            return self._reading.notes
        if pa.types.is_dictionary(self._type):
            self._levels = merge_orders(self._orders)
            if self._kind_counts.markers and self._series(np.empty(0, np.int32)).dtype == "category":
                as_typed = replace(self.conventions, typed=True)
                return choose_reading(self.name, Role.FACTOR, self._kind_counts, as_typed).notes
        return ()

    def _common_type(self) -> pa.DataType:
        places = {datatype: place for (datatype, _), place in self._seen.items() if not pa.types.is_null(datatype)}
        if (common := _unify(list(places), self.role, self._integers)) is not None:
            return common
        filled = {datatype: place for (datatype, is_empty), place in self._seen.items() if not is_empty}
        if (common := _unify(list(filled), self.role, self._integers)) is not None:
            return common
        first, *others = filled
        odd = next((other for other in others if _unify([first, other], self.role, ()) is None), others[-1])
        raise JaxivError(
            f"Column {self.name!r} is of type {_spell(odd)} in {filled[odd]} but {_spell(first)} in {filled[first]}. "
            "Give it one type throughout."
        )

    @property
    def is_evident(self) -> bool:
        """Whether there is text to go by, and no number that later ones could make a thousand times as large."""
        count = self._kind_counts.count
        has_values = self._kind_counts.rows.total() > count((Kind.BLANK, Kind.MARKER))
        is_doubtful = count((Kind.EITHER_POINT, Kind.EITHER_COMMA)) and not count((Kind.POINT, Kind.COMMA))
        return has_values and (self.role is Role.LABEL or not is_doubtful)

    def stays(self) -> bool:
        """Return whether the text observed since `settle` leaves the reading as it was."""
        try:
            return self._reading in (None, choose_reading(self.name, self.role, self._kind_counts, self.conventions))
        except JaxivError:
            return False

    def foresaw(self, piece: Piece) -> bool:
        """Return whether a chunk holds nothing of a kind that `settle` did not know."""
        if isinstance(piece, pa.ChunkedArray) and piece.type == self._type:
            return True
        new = self.evidence(piece, "")
        if not new.kind_counts.markers <= self._kind_counts.markers:
            return False
        for kind in (Kind.WORD, Kind.TRUTH, Kind.DRESSED):
            if new.kind_counts.rows[kind] > self._kind_counts.rows[kind]:
                return False
        known = None if self._levels is None else self._levels.categories
        for order in new.orders:
            levels = order.categories
            if known is None or not (known.equals(levels) or (known.get_indexer(levels) >= 0).all()):
                return new.is_empty
        return new.is_empty or new.datatype == self._type or (new.datatype, False) in self._seen

    def read(self, pieces: Sequence[tuple[Piece, str]]) -> pd.Series:
        """Read the pieces, each given with its place, into one column."""
        if self._levels is not None:
            codes = [
                recode(piece.values, self._levels) if isinstance(piece, StoredFactor) else np.full(_rows(piece), -1)
                for piece, _ in pieces
            ]
            return self._series(codes[0] if len(codes) == 1 else np.concatenate(codes))
        columns = [self._convert(piece, place) for piece, place in pieces]
        whole = pa.chunked_array([array for column in columns for array in column.chunks], columns[0].type)
        return as_series(without_codes(whole, self.conventions.codes), self.role)

    def _series(self, codes: np.ndarray) -> pd.Series:
        values: Any = pd.Categorical.from_codes(codes, dtype=self._levels, validate=False)
        return read_factor(values, self.role, self.conventions)

    def _convert(self, piece: Piece, place: str) -> pa.ChunkedArray:
        if self._reading is not None and is_text(self._type):
            if not isinstance(piece, SpellingEvidence):
                piece = SpellingEvidence(pa.chunked_array([pa.nulls(_rows(piece), self._type)]), KindCounts())
            column = apply_reading(piece, self._reading)
            return column.cast(pa.large_string()) if is_text(column.type) else column
        if self._reading is not None and isinstance(piece, SpellingEvidence):
            piece = apply_reading(piece, self._reading)
        if isinstance(piece, pa.ChunkedArray) and piece.type == self._type:
            return piece
        if not isinstance(piece, pa.ChunkedArray) or _is_empty(piece):
            return pa.chunked_array([pa.nulls(_rows(piece), self._type)])
        try:
            if pa.types.is_floating(piece.type) and self.role in ID_ROLES:
                piece = pc.if_else(pc.is_nan(piece), None, piece)
                if piece.type == pa.float32():
                    piece.cast(pa.int64())  # fails unless whole: 0.1 in float32 is another id than 0.1 in float64
            may_round = self.role not in ID_ROLES and pa.types.is_floating(self._type)
            return piece.cast(self._type, safe=not may_round)
        except pa.ArrowInvalid as error:
            raise JaxivError(
                f"Column {self.name!r} is of type {piece.type} in {place}, and its values would change as "
                f"{self._type}, which other rows need. Give it one type throughout."
            ) from error


def _rows(piece: Piece) -> int:
    if isinstance(piece, SpellingEvidence):
        return len(piece.text)
    return len(piece.values if isinstance(piece, StoredFactor) else piece)


def _is_empty(column: pa.ChunkedArray) -> bool:
    if column.null_count == len(column):
        return True
    may_be_nan = pa.types.is_floating(column.type) and pd.isna(column[0].as_py())
    return may_be_nan and pc.all(pc.is_nan(column)).as_py()


def _exact_integers(column: pa.ChunkedArray) -> tuple[pa.DataType, ...]:
    """Return the 64-bit integer types that hold every value exactly."""
    if not is_number(column.type):
        return ()
    low, high = (end.as_py() for end in pc.min_max(column).values())
    if pa.types.is_floating(column.type):
        is_too_large = max(-low, high) > _EXACT_FLOATS
        if is_too_large or pc.any(pc.less(pc.floor(column), column)).as_py():
            return ()
    types = []
    if high < 2**63:
        types.append(pa.int64())
    if low >= 0:
        types.append(pa.uint64())
    return tuple(types)


def _unify(types: Sequence[pa.DataType], role: Role, integers: Sequence[pa.DataType]) -> pa.DataType | None:
    """Return the type that holds the values of all these, if there is one. Ids stay integers where they can."""
    if len(types) < 2:
        return types[0] if types else pa.null()
    if all(map(pa.types.is_integer, types)):
        if integers:
            return integers[0]
        return pa.float64() if pa.uint64() in types else pa.int64()
    if all(is_number(datatype) or pa.types.is_boolean(datatype) for datatype in types):
        return integers[0] if integers and role is Role.LABEL else pa.float64()
    if all(pa.types.is_timestamp(datatype) or pa.types.is_date(datatype) for datatype in types):
        zones = {getattr(datatype, "tz", None) for datatype in types}
        return pa.timestamp("us", zones.pop()) if len(zones) == 1 else None
    return None


def _spell(datatype: pa.DataType) -> str:
    if pa.types.is_dictionary(datatype):
        return f"categorical ({'text' if is_text(datatype.value_type) else 'numbers'})"
    return "text" if is_text(datatype) else str(datatype)


def read_chunks(readings: Mapping[str, ColumnReading], chunks: Sequence[Chunk]) -> TableColumns:
    """Settle and read the columns of chunks that are all at hand."""
    values = {}
    notes = [note for chunk in chunks for note in chunk.notes]
    for name, reading in readings.items():
        pieces = [(reading.prepare(chunk.columns[name], chunk.locate), chunk.place) for chunk in chunks]
        for piece, place in pieces:
            reading.observe(reading.evidence(piece, place))
        notes += reading.settle()
        values[name] = reading.read(pieces)
    starts = [0, *itertools.accumulate(chunk.rows for chunk in chunks[:-1])]
    locators = [chunk.locate for chunk in chunks]

    def locate(position: int) -> str:
        index = bisect.bisect_right(starts, position) - 1
        return locators[index](position - starts[index])

    return TableColumns(values, tuple(dict.fromkeys(notes)), locate)


def settle_and_read(
    name: str, column: pa.ChunkedArray | pd.Categorical, role: Role, locate: Callable[[int], str]
) -> tuple[pd.Series, tuple[str, ...]]:
    """Return a whole column of text or categories in its role, and the notes on how it was read."""
    reading = ColumnReading(name, role, Conventions())
    piece = reading.prepare(column, locate)
    reading.observe(reading.evidence(piece, ""))
    notes = reading.settle()
    return reading.read([(piece, "")]), notes
