"""An opened file as the reader of each format provides it, and the steps that the readers share."""

import functools
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from jaxiv.data.sources.columns import Chunk
from jaxiv.data.table import Role

ALL_ROWS = 2**62  # as a chunk's size, asks for the whole file


@dataclass(frozen=True)
class Part:
    """A file that has been opened. `chunks(roles, rows)` yields at least one chunk, each of at most `rows` rows."""

    name: str
    format: str  # files that are read together must agree on it
    names: Sequence[str]
    chunks: Callable[[Mapping[str, Role], int], Iterator[Chunk]]
    origin: str = ""  # sentences on where in the file the names were found, and how to look elsewhere
    divisible: bool = True  # a chunk can be read without the others
    rows: int | None = None  # these two, if the file states them apart from its data
    types: Sequence[pa.DataType] | None = None
    described: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # pandas' record of each column
    labels: Mapping[str, str] = field(default_factory=dict)
    typed: bool = True  # the format tells numbers from text
    separator: str | None = None
    sample: Sequence[Sequence[str]] = ()  # the first rows as text, from which the usual decimal mark is learnt
    notes: tuple[str, ...] = ()


def tidy_names(names: Iterable[str]) -> list[str]:
    """Return names as a user types them: trimmed, on one line, with accents composed. A blank is named as in pandas."""
    tidied = []
    for position, name in enumerate(names):
        trimmed = name.strip("\ufeff\u200b").strip()
        on_one_line = " ".join(trimmed.splitlines()).replace("\u00a0", " ")
        tidied.append(unicodedata.normalize("NFC", on_one_line) or f"Unnamed: {position}")
    return tidied


def regroup(batches: Iterable[pa.RecordBatch], empty: pa.Table, rows: int) -> Iterator[pa.Table]:
    """Yield tables of `rows` rows, and then one of the rest, which is `empty` if there are no rows at all."""
    pending: list[pa.RecordBatch] = []
    count = 0
    for batch in batches:
        while count + len(batch) > rows:
            yield pa.Table.from_batches([*pending, batch[: rows - count]])
            batch = batch[rows - count :]
            pending = []
            count = 0
        pending.append(batch)
        count += len(batch)
    yield pa.Table.from_batches(pending) if count else empty


def number_rows(name: str, tables: Iterable[pa.Table], names: Sequence[str], rows: int) -> Iterator[Chunk]:
    """Cut consecutive tables into chunks, for a format whose users count rows from 1."""
    start = 0
    for table in tables:
        for offset in range(0, max(table.num_rows, 1), rows):
            columns = dict(zip(names, table.slice(offset, rows).columns, strict=True))
            yield Chunk(columns, functools.partial(_locate, name, start + offset))
        start += table.num_rows


def _locate(name: str, start: int, position: int) -> str:
    return f"row {start + position + 1} of {name}"
