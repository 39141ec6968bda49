"""CSV and TSV files. Arrow splits the rows; Python's csv module goes over them again only to explain a fault."""

import codecs
import csv
import functools
import io
import itertools
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxiv.data.files.part import Chunk, Part, tidy_names
from jaxiv.data.files.sniffing import (
    Layout,
    Record,
    decode,
    is_blank,
    sniff_layout,
    spell_separator,
    split_records,
    wide_encoding,
)
from jaxiv.data.files.storage import BLOCK, Stored, blaming, spool
from jaxiv.data.options import ReadOptions, spell_option
from jaxiv.data.table import Role
from jaxiv.errors import JaxivError

_SAMPLE_LINES = 60
_LONGEST_HEAD = 64 * BLOCK


def open_delimited(stored: Stored, options: ReadOptions) -> Part:
    wide = wide_encoding(stored.head(4096))
    if encoding := options.encoding or wide:
        stored = spool(stored.name, stored.suffix, _as_utf8(stored, encoding))
    head = _first_lines(stored)
    if b"\0" in head or head.lstrip().startswith((b"<!DOCTYPE", b"<?xml", b"<html", b'{"', b"[{", b"%PDF")):
        remedy = f"If it is text, give its encoding, such as {spell_option('encoding', wide or 'utf-16')}."
        raise JaxivError(f"{stored.name} is not a CSV, TSV, Parquet, Feather, Stata, SPSS, SAS or Excel file. {remedy}")
    lines = head.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
    layout = sniff_layout(stored.name, "".join(map(decode, lines)), options.sep)
    header = b"".join(lines[: layout.header.last_line])
    start = len(header) + len(codecs.BOM_UTF8) * head.startswith(codecs.BOM_UTF8)
    body = _Body(stored, layout, start, has_rows=bool(layout.sample) or len(stored.head(len(head) + 1)) > len(head))
    notes = []
    if not _is_utf8(b"".join(lines[layout.header.first_line - 1 : layout.header.last_line])):
        notes.append(_encoding_note(stored.name))
    if layout.row_names:
        notes.append(f"The header of {stored.name} is one name short, so the first cell of each row was set aside.")
    return Part(
        name=stored.name,
        format=f"text separated by {layout.separator!r}",
        names=body.names,
        chunks=body.chunks,
        typed=False,
        separator=layout.separator,
        sample=[row for row in layout.sample if len(row) == len(layout.names)],
        notes=tuple(notes),
    )


def _as_utf8(stored: Stored, encoding: str) -> Iterator[bytes]:
    try:
        yield from (text.encode() for text in codecs.iterdecode(stored.blocks(), encoding))
    except UnicodeError as error:
        raise JaxivError(
            f"{stored.name} is not valid {encoding} ({error}). "
            f"Give the encoding it was saved in, such as {spell_option('encoding', 'cp1252')}."
        ) from error


def _first_lines(stored: Stored) -> bytes:
    """Whole lines from the top of the file, enough to see its layout however wide it is."""
    size = 1 << 16
    while len(head := stored.head(size)) == size:
        if max(head.count(b"\n"), head.count(b"\r")) >= _SAMPLE_LINES or size >= _LONGEST_HEAD:
            return head[: max(head.rfind(b"\n"), head.rfind(b"\r")) + 1] or head
        size *= 4
    return head


def _is_utf8(raw: bytes) -> bool:
    return decode(raw).encode() == raw


def _encoding_note(name: str) -> str:
    return (
        f"{name} is not UTF-8, and was read as Windows-1252. "
        f"For another code page, give its name, such as {spell_option('encoding', 'cp1250')}."
    )


class _Body:
    """The rows below the header. They are numbered from 0, leaving out those that are blank."""

    def __init__(self, stored: Stored, layout: Layout, start: int, *, has_rows: bool) -> None:
        self._stored, self._layout, self._start, self._has_rows = stored, layout, start, has_rows
        self._quotes_checked = False
        self.names = tidy_names(layout.names)

    def chunks(self, roles: Mapping[str, Role], rows: int) -> Iterator[Chunk]:
        fields = {name: str(self.names.index(name)) for name in roles}
        parsed = kept = 0
        with blaming(self._stored.name):
            # The first column comes along as a witness that a row is not blank.
            for table in self._tables(sorted({"0", *fields.values()}), rows):
                size = table.num_rows
                table = self._drop_blank_rows(table, parsed)
                columns, notes = {}, ()
                for name, field in fields.items():
                    try:
                        columns[name] = table[field].cast(pa.string())
                    except pa.ArrowInvalid:
                        columns[name], notes = _decode_column(table[field]), (_encoding_note(self._stored.name),)
                yield Chunk(columns, functools.partial(self._locate, kept), notes)
                parsed, kept = parsed + size, kept + table.num_rows
            self._check_quotes(parsed)

    def _tables(self, fields: list[str], rows: int) -> Iterator[pa.Table]:
        pending = pa.schema([(field, pa.binary()) for field in fields]).empty_table()
        if self._has_rows:
            with self._stored.open() as stream:
                stream.read(self._start)
                try:
                    for batch in self._parse(stream, fields):
                        pending = pa.concat_tables([pending, pa.Table.from_batches([batch])])
                        while pending.num_rows > rows:
                            yield pending.slice(0, rows)
                            pending = pa.Table.from_batches(pending.slice(rows).to_batches(), pending.schema)
                except pa.ArrowInvalid:
                    self._audit()
                    raise
        yield pending

    def _parse(self, stream: pa.NativeFile, fields: list[str]) -> pa.csv.CSVStreamingReader:
        separator = self._layout.separator
        return pa.csv.open_csv(
            stream,
            pa.csv.ReadOptions(
                column_names=[str(position) for position in range(len(self.names))],
                block_size=max(BLOCK, 256 * len(self.names)),  # a block must hold a row
                use_threads=False,
            ),
            pa.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                invalid_row_handler=lambda row: "skip" if is_blank(row.text.split(separator)) else "error",
            ),
            pa.csv.ConvertOptions(include_columns=fields, column_types=dict.fromkeys(fields, pa.binary())),
        )

    def _drop_blank_rows(self, table: pa.Table, parsed: int) -> pa.Table:
        """Spreadsheets write an empty row as separators alone. It is no observation, so it is not counted as one."""
        suspects = table
        for field in table.column_names:
            trimmed = pc.ascii_trim(suspects[field].cast(options=_UNCHECKED_TEXT), " \t\x1a")
            empty = pc.equal(pc.binary_length(trimmed), 0)
            if not pc.any(empty).as_py():
                return table
            suspects = suspects.filter(empty)
        return table.filter(~np.isin(np.arange(parsed, parsed + table.num_rows), self._blank_rows))

    @functools.cached_property
    def _blank_rows(self) -> list[int]:
        """Positions among the rows that Arrow gives, which are those of the right width."""
        rows = (record.cells for record in self._records() if len(record.cells) == len(self.names))
        return [position for position, cells in enumerate(rows) if is_blank(cells)]

    def _check_quotes(self, rows: int) -> None:
        """A stray quotation mark swallows the lines that follow, and no parser objects. Counting lines shows it."""
        if self._quotes_checked:
            return
        if any(b'"' in block for block in self._stored.blocks()):
            feeds = returns = 0
            for block in self._stored.blocks():
                feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
            if max(feeds, returns) + (block[-1] not in b"\r\n") != rows + self._layout.header.last_line:
                self._audit()
        self._quotes_checked = True

    def _audit(self) -> None:
        """Raise for the first row that is ragged or has swallowed others."""
        separator, width = self._layout.separator, len(self.names)
        for record in self._records():
            cells = record.cells
            if record.last_line > record.first_line and any(
                line.count(separator) >= width - 1 for cell in cells for line in cell.splitlines()[1:]
            ):
                raise self._open_quote(record.first_line)
            if len(cells) != width and not is_blank(cells):
                shown = decode(separator.join(cells).encode("latin-1"))[:60]
                raise JaxivError(
                    f"Line {record.first_line} of {self._stored.name} has {len(cells):,} values where the header in "
                    f"line {self._layout.header.first_line} has {width:,}: {shown!r}. Correct or remove the line, and "
                    f"put any value that holds {separator!r} in double quotes. If the separator is another, give it, "
                    f"such as {spell_separator(';' if separator == ',' else ',')}."
                )

    def _open_quote(self, line: int) -> JaxivError:
        return JaxivError(
            f"Line {line} of {self._stored.name} opens a quotation mark that takes in the rows below it. "
            "Close or remove it."
        )

    def _records(self) -> Iterator[Record]:
        line = self._layout.header.last_line
        with self._stored.open() as stream:
            stream.read(self._start)
            # Latin-1 accepts any byte, and only the ASCII marks matter here.
            lines = io.TextIOWrapper(stream, encoding="latin-1", newline="")
            try:
                for record in split_records(lines, self._layout.separator, line):
                    line = record.last_line
                    yield record
            except csv.Error as error:  # a cell of more than 128 kB
                raise self._open_quote(line + 1) from error

    def _locate(self, start: int, position: int) -> str:
        with blaming(self._stored.name):
            rows = (record for record in self._records() if not is_blank(record.cells))
            return f"line {next(itertools.islice(rows, start + position, None)).first_line} of {self._stored.name}"


_UNCHECKED_TEXT = pc.CastOptions(pa.string(), allow_invalid_utf8=True)


def _decode_column(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Value by value, so that the result does not depend on where batches begin."""
    distinct = pc.unique(column)
    return pa.array(map(decode, distinct.to_pylist()), pa.string()).take(pc.index_in(column, distinct))
