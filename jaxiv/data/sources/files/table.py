"""Reading one file, or many with the same columns, as one table, whole or in batches."""

import dataclasses
import functools
import os
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from jaxiv.data.options import ReadOptions
from jaxiv.data.sources.arrow import is_text
from jaxiv.data.sources.categories import LEVEL_ROLES
from jaxiv.data.sources.columns import Chunk, ColumnReading, Piece, read_chunks
from jaxiv.data.sources.files.formats import open_part
from jaxiv.data.sources.files.keys import key_values, order_notes
from jaxiv.data.sources.files.part import ALL_ROWS, Part
from jaxiv.data.sources.files.paths import Listing, expand
from jaxiv.data.sources.files.storage import Stored, store_file, store_standard_input
from jaxiv.data.table import Header, Role, TableColumns, WrongGuessError, find_column
from jaxiv.data.text.reading import Conventions
from jaxiv.data.text.spelling import PROOF_OF_MARK, Kind, survey
from jaxiv.errors import JaxivError
from jaxiv.limits import MAX_COLUMNS

_Readings = dict[str, ColumnReading]

_GLANCE = 4096  # rows
_COMPRESSION = 4  # about what text shrinks by


@dataclasses.dataclass(frozen=True)
class Size:
    """The rows, if every file states them, or else about the bytes once they are unpacked."""

    amount: int
    unit: Literal["rows", "bytes"]


class FileTable:
    """The files' rows in the order of their paths. `key=value` folders add columns."""

    def __init__(self, location: str | os.PathLike[str] | Listing, options: ReadOptions) -> None:
        if isinstance(location, str) and location == "-":
            listing = Listing([], [{}])
            stored = [store_standard_input()]
        else:
            listing = location if isinstance(location, Listing) else expand(location)
            stored = list(map(store_file, listing.files))
        self.files = listing.files
        self._keys = listing.keys
        self._lasting = Listing([file.absolute() for file in self.files if file.is_file()], self._keys)
        # Only the first file's sample is consulted, and a folder may hold thousands.
        self._parts = [open_part(stored[0], options)]
        self._parts += [dataclasses.replace(open_part(file, options), sample=()) for file in stored[1:]]
        self._options = options
        first = self._parts[0]
        self.names = Header(_shared_names(self._parts, self._keys), first.origin or f"The file is {first.name}.")
        self.divisible = first.divisible or len(stored) > 1
        self._key_values = {
            name: key_values([keys.get(name, "") for keys in self._keys], first.described.get(name, {}))
            for name in {name for keys in self._keys for name in keys}
        }
        self._notes = (*listing.notes, *(note for part in self._parts for note in part.notes), *_repeat_notes(first))
        self._settled: dict[tuple[tuple[str, Role], ...], tuple[_Readings, tuple[str, ...]]] = {}
        self.size = _measure(self._parts, stored)

    def __reduce__(self) -> tuple[Callable[..., object], tuple[Listing, ReadOptions]]:
        return _Paths, (self._lasting, self._options)

    def reopened(self) -> "FileTable":
        """Open the files afresh, since their columns may have moved. What came through a pipe cannot have changed."""
        is_lasting = self.files and len(self._lasting.files) == len(self.files)
        return FileTable(self._lasting, self._options) if is_lasting else self

    def read(self, roles: Mapping[str, Role]) -> TableColumns:
        """Read every row of these columns."""
        readings = self._new_readings(roles)
        columns = read_chunks(readings, list(self._chunks(roles, ALL_ROWS)))
        notes = tuple(dict.fromkeys((*self._opening_notes(roles), *columns.notes)))
        return dataclasses.replace(columns, notes=notes, labels=self._labels(roles))

    def batches(self, roles: Mapping[str, Role], *, rows: int, guess: bool = False) -> Iterator[TableColumns]:
        """Yield the rows and notes that `read` gives, at most `rows` at a time. No batch is empty.

        Columns that hold text are looked through once before the first batch, since their last value can decide
        how their first is read. `guess` spares a text file that pass by going on its first batch, and raises
        `WrongGuessError` if a later one overturns it. What that pass learns is kept for later calls with the same
        roles. As in pandas, integers and booleans take a dtype that allows missing values only where there are some.
        """
        key = tuple(roles.items())
        if guess and key not in self._settled and self._parts[0].separator:
            finished = yield from self._guessed_batches(roles, rows)
            if finished:
                return
        if key not in self._settled:
            self._settled[key] = self._settle(roles, rows)
        readings, notes = self._settled[key]
        for chunk in self._chunks(roles, rows):
            if chunk.rows:
                yield self._batch(readings, _prepare(readings, chunk), chunk, notes)

    def _batch(
        self, readings: _Readings, pieces: dict[str, Piece], chunk: Chunk, notes: tuple[str, ...]
    ) -> TableColumns:
        values = {name: reading.read([(pieces[name], chunk.place)]) for name, reading in readings.items()}
        return TableColumns(values, notes, chunk.locate, labels=self._labels(readings))

    def _guessed_batches(self, roles: Mapping[str, Role], rows: int) -> Generator[TableColumns, None, bool]:
        """Yield batches as the first one settles them. If it cannot settle them all, yield none and return False."""
        readings = self._new_readings(roles)
        notes = self._opening_notes(roles)
        started = False
        for chunk in self._chunks(roles, rows):
            if not chunk.rows:
                continue
            pieces = _prepare(readings, chunk)
            _observe(readings, pieces, chunk.place)
            if not started:
                try:
                    notes += tuple(note for reading in readings.values() for note in reading.settle())
                except JaxivError:
                    return False
                if not all(reading.is_evident for reading in readings.values()):
                    return False
            elif not all(reading.stays() for reading in readings.values()):
                raise WrongGuessError
            notes = tuple(dict.fromkeys(notes + chunk.notes))
            started = True
            yield self._batch(readings, pieces, chunk, notes)
        return started

    def _settle(self, roles: Mapping[str, Role], rows: int) -> tuple[_Readings, tuple[str, ...]]:
        """Settle each column's reading, with a pass over those whose stated type does not decide it."""
        readings = self._new_readings(roles)
        notes = list(self._opening_notes(roles))
        unknown = {}
        for name, reading in readings.items():
            types = self._types(name)
            piece = reading.prepare(pa.chunked_array([], *types), str) if len(types) == 1 else None
            if isinstance(piece, pa.ChunkedArray):  # one type in every file, and it says all
                reading.observe(reading.evidence(piece, ""))
            else:
                unknown[name] = reading
        for chunk in self._chunks({name: roles[name] for name in unknown}, rows):
            notes += chunk.notes
            _observe(unknown, _prepare(unknown, chunk), chunk.place)
        notes += [note for reading in readings.values() for note in reading.settle()]
        return readings, tuple(dict.fromkeys(notes))

    def _types(self, name: str) -> set[pa.DataType]:
        """Return a column's types in the files, if they state any."""
        return {
            part.types[part.names.index(name)] if name in part.names else self._key_values[name][0].type
            for part in self._parts
            if part.types is not None
        }

    def _chunks(self, roles: Mapping[str, Role], rows: int) -> Iterator[Chunk]:
        if not roles:
            return
        for number, part in enumerate(self._parts):
            in_file = {name: role for name, role in roles.items() if name in part.names}
            for chunk in part.chunks(in_file or {part.names[0]: Role.TERM}, rows):  # some column must give the length
                columns = {}
                for name in roles:
                    if name in in_file:
                        columns[name] = chunk.columns[name]
                    else:
                        columns[name] = self._key_values[name][0].take(np.full(chunk.rows, number))
                yield dataclasses.replace(chunk, columns=columns, place=part.name)

    def _labels(self, wanted: Mapping[str, object]) -> dict[str, str]:
        return {name: label for name, label in self._parts[0].labels.items() if name in wanted}

    def _opening_notes(self, roles: Mapping[str, Role]) -> tuple[str, ...]:
        first = self._parts[0]
        notes = self._notes
        for name, role in roles.items():
            if role in LEVEL_ROLES and name not in first.names:
                notes += order_notes(name, self._key_values[name][0], first.described.get(name, {}))
        return notes

    def _new_readings(self, roles: Mapping[str, Role]) -> _Readings:
        first = self._parts[0]
        options = self._options
        conventions = Conventions(
            in_file=True,
            typed=first.typed,
            decimal=options.decimal,
            na=options.na,
            separator=first.separator,
            usual_decimal=functools.cache(functools.partial(_usual_decimal, first, roles)),
        )
        readings = {}
        for name, role in roles.items():
            column_conventions = conventions
            if find_column(name, self.names) not in first.names:
                column_conventions = dataclasses.replace(conventions, typed=self._key_values[name][1], decimal=".")
            readings[name] = ColumnReading(name, role, column_conventions, self._keeps_levels(name, role))
        return readings

    def _keeps_levels(self, name: str, role: Role) -> bool:
        """Return whether a stored factor is read as a factor, and not as its values.

        It is not if some file holds it as plain text, or if it is ids, whose many levels are slow to reconcile.
        """
        types = {datatype for datatype in self._types(name) if not pa.types.is_null(datatype)}
        if role is not Role.LABEL:
            return not any(map(is_text, types))
        if not types or not all(map(pa.types.is_dictionary, types)):
            return False
        first: Any = next(self._chunks({name: role}, _GLANCE)).columns[name]
        if not pa.types.is_dictionary(first.type):
            return pa.types.is_null(first.type)
        return all(len(chunk.dictionary) <= MAX_COLUMNS for chunk in first.chunks)


@dataclasses.dataclass(frozen=True)
class _Paths:
    """Files as a pickle holds them: by their paths, which are opened only if the rows are wanted again."""

    listing: Listing
    options: ReadOptions

    def reopened(self) -> FileTable:
        if not self.listing.files:
            raise JaxivError("The data came through a pipe, and cannot be read again.")
        return FileTable(self.listing, self.options)


def _prepare(readings: _Readings, chunk: Chunk) -> dict[str, Piece]:
    return {name: reading.prepare(chunk.columns[name], chunk.locate) for name, reading in readings.items()}


def _observe(readings: _Readings, pieces: Mapping[str, Piece], place: str) -> None:
    for name, reading in readings.items():
        reading.observe(reading.evidence(pieces[name], place))


def _measure(parts: Sequence[Part], stored: Sequence[Stored]) -> Size:
    rows = [part.rows for part in parts if part.rows is not None]
    if len(rows) == len(parts):
        return Size(sum(rows), "rows")
    nbytes = sum(file.path.stat().st_size * (_COMPRESSION if file.codec else 1) for file in stored)
    return Size(nbytes, "bytes")


def _shared_names(parts: Sequence[Part], keys: Sequence[Mapping[str, str]]) -> list[str]:
    """Return the columns' names, once it is sure that every file has the same ones, in any order."""
    first = parts[0]
    expected = _names_with_keys(first, keys[0])
    for part, part_keys in zip(parts[1:], keys[1:], strict=True):
        if part.format != first.format:
            raise JaxivError(
                f"{part.name} is {part.format}, but {first.name} is {first.format}. "
                "Files that are read together must be alike: choose some with a pattern such as 'folder/*.parquet'."
            )
        names = Counter(_names_with_keys(part, part_keys))
        faults = []
        if lacking := Counter(expected) - names:
            faults.append(f"lacks {_first_names(lacking)}")
        if extra := names - Counter(expected):
            faults.append(f"adds {_first_names(extra)}")
        if faults:
            raise JaxivError(
                f"{part.name} has other columns than {first.name}: it {' and '.join(faults)}. "
                "Correct it, or leave it out with a pattern such as 'folder/part-*'."
            )
    return expected


def _names_with_keys(part: Part, keys: Iterable[str]) -> list[str]:
    return [*part.names, *(key for key in keys if key not in part.names)]


def _first_names(names: Iterable[str]) -> str:
    return ", ".join(map(repr, list(names)[:5]))


def _repeat_notes(part: Part) -> tuple[str, ...]:
    repeated = [name for name, count in Counter(part.names).items() if count > 1]
    if not repeated:
        return ()
    return (f"{part.name} repeats column names that the model does not use: {_first_names(repeated)}.",)


def _usual_decimal(part: Part, roles: Mapping[str, Role]) -> str | None:
    """Return the decimal mark that the numeric columns' first rows prove, if they agree. Ids prove none."""
    marks: set[str] = set()
    for name, cells in zip(part.names, zip(*part.sample, strict=True), strict=False):
        # Few columns of a wide file could prove a mark that is not known yet, and only they are worth a survey.
        could_add = any(_could_prove(cells, mark) for mark in PROOF_OF_MARK if mark not in marks)
        if could_add and roles.get(name) not in (Role.LABEL, Role.FACTOR):
            kind_counts = survey(pa.chunked_array([cells], pa.string()), Role.TERM, na=(), locate=str).kind_counts
            if not kind_counts.rows[Kind.WORD]:
                marks.update(mark for mark, kind in PROOF_OF_MARK.items() if kind_counts.rows[kind])
    return marks.pop() if len(marks) == 1 else None


def _could_prove(cells: Iterable[str], mark: str) -> bool:
    other = "," if mark == "." else "."
    return any(mark in cell or cell.count(other) > 1 for cell in cells)
