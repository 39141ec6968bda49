"""Reading the rows of a text file. Arrow splits them, and Python's csv module goes over them to explain a fault."""

import csv
import functools
import io
import itertools
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxiv.data.sources.columns import Chunk
from jaxiv.data.sources.files.decoding import decode, decode_column, encoding_doubt, encoding_note, is_utf8
from jaxiv.data.sources.files.part import ALL_ROWS, regroup, tidy_names
from jaxiv.data.sources.files.quoting import LineFeed, swallows_rows
from jaxiv.data.sources.files.sniffing import Record, TextLayout, is_blank, spell_separator, split_records
from jaxiv.data.sources.files.storage import BLOCK, Stored, blaming, read_blocks
from jaxiv.data.table import Role
from jaxiv.errors import JaxivError

_UNCHECKED_TEXT = pc.CastOptions(pa.string(), allow_invalid_utf8=True)


class Body:
    """The rows below the header. They are numbered from 0, leaving out those that are blank."""

    def __init__(self, stored: Stored, layout: TextLayout, start: int, *, has_rows: bool) -> None:
        self._stored = stored
        self._layout = layout
        self._start = start
        self._has_rows = has_rows
        self._audited = False
        self._quotes_checked = False
        # After ", " Arrow takes a quotation mark for a part of the value.
        cells = itertools.chain(layout.header.cells, *layout.sample)
        self._late_quotes = any(cell.startswith(" ") and '"' in cell for cell in cells)
        self.names = tidy_names(layout.names)
        self._block_size = max(BLOCK, 256 * len(self.names))  # a block must hold a row

    def chunks(self, roles: Mapping[str, Role], rows: int) -> Iterator[Chunk]:
        fields = {name: str(self.names.index(name)) for name in roles}
        parsed = 0
        kept = 0
        with blaming(self._stored.name):
            # The first column comes along as a witness that a row is not blank.
            for table in self._tables(sorted({"0", *fields.values()}), rows):
                size = table.num_rows
                table = self._drop_blank_rows(table, parsed)
                columns = {}
                notes: tuple[str, ...] = ()
                for name, field in fields.items():
                    columns[name], is_windows = decode_column(table[field], lambda: self._is_utf8)
                    if is_windows:
                        notes = (encoding_note(self._stored.name),)
                    if self._late_quotes:
                        columns[name] = pc.replace_substring_regex(columns[name], r'^\s+"(.*)"\s*$', r"\1")
                yield Chunk(columns, functools.partial(self._locate, kept), notes)
                parsed += size
                kept += table.num_rows
            self._check_quotes(parsed)

    def _tables(self, fields: list[str], rows: int) -> Iterator[pa.Table]:
        empty = pa.schema([(field, pa.binary()) for field in fields]).empty_table()
        batches = self._batches(fields, whole=rows == ALL_ROWS) if self._has_rows else ()
        return regroup(batches, empty, rows)

    def _batches(self, fields: list[str], *, whole: bool) -> Iterator[pa.RecordBatch]:
        """Parse strictly, and go on leniently if Arrow stopped only at a blank line or at a very long one."""
        done = 0
        try:
            for batch in self._parse(fields, whole=whole, lenient=False):
                done += len(batch)
                yield batch
        except pa.ArrowInvalid:
            self._audit()
            for batch in self._parse(fields, whole=False, lenient=True):
                yield batch[min(done, len(batch)) :]
                done = max(done - len(batch), 0)

    def _parse(self, fields: list[str], *, whole: bool, lenient: bool) -> Iterator[pa.RecordBatch]:
        options = (
            pa.csv.ReadOptions(
                column_names=[str(position) for position in range(len(self.names))],
                block_size=self._block_size,
                use_threads=whole,
            ),
            pa.csv.ParseOptions(
                delimiter=self._layout.separator,
                newlines_in_values=self._has_quotes,  # without them, threads can start at any line
                invalid_row_handler=self._skip_if_blank if lenient else None,
            ),
            pa.csv.ConvertOptions(include_columns=fields, column_types=dict.fromkeys(fields, pa.binary())),
        )
        # Arrow's threads may still be reading ahead when this returns, so the stream is left for them to close.
        stream = self._open()
        if whole:
            yield from pa.csv.read_csv(stream, *options).to_batches()
        else:
            yield from pa.csv.open_csv(stream, *options)

    def _skip_if_blank(self, row: pa.csv.InvalidRow) -> str:
        cells = row.text.replace('"', "").split(self._layout.separator)
        return "skip" if is_blank(cells) else "error"

    def _open(self) -> pa.NativeFile:
        stream = self._stored.open()
        stream.read(self._start)
        return stream

    def _blocks(self) -> Iterator[bytes]:
        with self._open() as stream:
            yield from read_blocks(stream)

    @functools.cached_property
    def _has_quotes(self) -> bool:
        return any(b'"' in block for block in self._blocks())

    @functools.cached_property
    def _is_utf8(self) -> bool:
        return is_utf8(self._stored.blocks())

    def _drop_blank_rows(self, table: pa.Table, parsed: int) -> pa.Table:
        """Drop rows of separators alone, which is how spreadsheets write an empty row. It is no observation."""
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
        """The blank rows' positions among those that Arrow gives, which are the rows of the right width."""
        rows = (record.cells for record in self._records() if len(record.cells) == len(self.names))
        return [position for position, cells in enumerate(rows) if is_blank(cells)]

    def _check_quotes(self, rows: int) -> None:
        """Look for a stray quotation mark. It swallows the lines that follow, and no parser objects."""
        if self._has_quotes and not self._quotes_checked and self._count_lines() != rows:
            self._audit()
        self._quotes_checked = True

    def _count_lines(self) -> int:
        """Count the lines that are not empty, as Arrow does."""
        lines = 0
        after_line_end = True
        for block in self._blocks():
            codes = np.frombuffer(block, np.uint8)
            is_line_end = (codes == ord("\n")) | (codes == ord("\r"))
            if after_line_end and not is_line_end[0]:
                lines += 1
            lines += int(np.count_nonzero(is_line_end[:-1] > is_line_end[1:]))
            after_line_end = is_line_end[-1]
        return lines

    def _audit(self) -> None:
        """Raise for the first row that is ragged or has swallowed others."""
        if self._audited:
            return
        separator = self._layout.separator
        width = len(self.names)
        for record, lines in self._records_with_lines():
            cells = record.cells
            if swallows_rows(lines, cells, self._layout):
                raise self._open_quote(record.first_line)
            if len(cells) != width and not is_blank(cells):
                shown = decode(separator.join(cells).encode("latin-1"))[:60]
                raise JaxivError(
                    f"Line {record.first_line} of {self._stored.name} has {len(cells):,} value(s) where the header in "
                    f"line {self._layout.header.first_line} has {width:,}: {shown!r}."
                    f"{encoding_doubt(self._stored.blocks())} Correct or remove the line, and "
                    f"put any value that holds {separator!r} in double quotes. If the separator is another, give it, "
                    f"such as {spell_separator(';' if separator == ',' else ',')}."
                )
        self._audited = True

    def _open_quote(self, line: int) -> JaxivError:
        return JaxivError(
            f"Line {line} of {self._stored.name} opens a quotation mark that takes in the rows below it. "
            f"Close or remove it.{encoding_doubt(self._stored.blocks())}"
        )

    def _records(self) -> Iterator[Record]:
        return (record for record, _ in self._records_with_lines())

    def _records_with_lines(self) -> Iterator[tuple[Record, list[str]]]:
        line = self._layout.header.last_line
        with self._open() as stream:
            # Latin-1 accepts any byte, and only the ASCII marks matter here.
            feed = LineFeed(io.TextIOWrapper(stream, encoding="latin-1", newline=""))
            try:
                for record in split_records(feed, self._layout.separator, line):
                    self._block_size = max(self._block_size, min(2 * feed.size, 2**30))
                    line = record.last_line
                    yield record, feed.take()
            except csv.Error as error:  # a cell of more than 128 kB
                raise self._open_quote(line + 1) from error

    def _locate(self, start: int, position: int) -> str:
        with blaming(self._stored.name):
            rows = (record for record in self._records() if not is_blank(record.cells))
            row = next(itertools.islice(rows, start + position, None))
        return f"line {row.first_line} of {self._stored.name}"
