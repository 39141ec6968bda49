"""Telling the separator and the header of a text file from its first lines."""

import csv
import functools
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from jaxiv.data.options import spell_option
from jaxiv.data.text.markers import MARKERS
from jaxiv.errors import JaxivError

SAMPLE_ROWS = 200
SEPARATORS = (",", ";", "\t", "|")
_NUMBER = re.compile(r"\s*[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?\s*")
_DECLARATION = re.compile(r'"?sep=(.)"?[\r\n]', re.IGNORECASE)  # Excel's way to state the separator


@dataclass(frozen=True)
class Record:
    """A row's cells, and the lines that it takes up, counted from 1."""

    first_line: int
    last_line: int
    cells: list[str]


@dataclass(frozen=True)
class TextLayout:
    """How a text file is split into columns, with its first rows as a sample."""

    separator: str
    header: Record
    names: list[str]  # one for each cell of a row
    sample: list[list[str]]
    row_names: bool = False  # the first cell of each row has no cell in the header

    @functools.cached_property
    def _numeric_columns(self) -> list[int]:
        columns = zip(*(row for row in self.sample if len(row) == len(self.names)), strict=True)
        return [position for position, cells in enumerate(columns) if 2 * sum(map(_is_number, cells)) > len(cells)]

    def could_be_row(self, cells: Sequence[str]) -> bool:
        """Return whether the cells are as many as the names, and hold no word where the first rows have numbers."""
        if len(cells) != len(self.names):
            return False
        numeric = (cells[position] for position in self._numeric_columns)
        return all(_is_number(cell) or cell.strip() in ("", *MARKERS) for cell in numeric)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _has_number(cells: Iterable[str]) -> bool:
    return any(map(_is_number, cells))


def is_blank(cells: Iterable[str]) -> bool:
    return not any(cell.strip(" \t\x1a") for cell in cells)  # DOS ends a file with Ctrl-Z


def split_records(lines: Iterable[str], separator: str, start: int = 0) -> Iterator[Record]:
    """Yield rows with their line numbers, split as Arrow splits them. `start` lines came before."""
    reader = csv.reader(lines, delimiter=separator)
    previous = start
    for cells in reader:
        yield Record(previous + 1, start + reader.line_num, cells)
        previous = start + reader.line_num


def find_header(rows: Sequence[Sequence[str]]) -> int | None:
    """Return the position of the row of names, below any titles.

    A wrong guess cannot go unnoticed, because the model's columns are then not found.
    """
    filled = {position: sum(bool(cell.strip()) for cell in row) for position, row in enumerate(rows)}
    filled = {position: count for position, count in filled.items() if count}
    if not filled:
        return None
    width = _usual_width([rows[position] for position in filled])
    needed = max(filled[position] for position in filled if len(rows[position]) == width) // 2 + 1
    full = [position for position, count in filled.items() if count >= needed]
    worded = list(itertools.takewhile(lambda position: not _has_number(rows[position]), full))
    if not worded:  # names such as 2001 are allowed beside others, in a row as wide as the data
        first = next(position for position in full if len(rows[position]) == width)
        return None if all(_NUMBER.fullmatch(cell) for cell in rows[first] if cell.strip()) else first
    if len(worded) == len(full):  # no numbers anywhere, so only the widths tell
        first = next(position for position in worded if len(rows[position]) == width)
        worded = [position for position in worded if position <= first]

    def merit(position: int) -> tuple[bool, bool, int, bool]:
        row = rows[position]
        return not row[0].startswith("#"), len(row) == width, filled[position], position + 1 in filled

    return max(worded, key=merit)


def sniff_layout(name: str, text: str, separator: str | None) -> TextLayout:
    """Return the layout in which the first lines make the best table: rows of one width, numbers below names."""
    if declared := _DECLARATION.match(text):
        separator = separator or declared[1]
        text = text[declared.end() - 1 :]
    if not text.strip():
        raise JaxivError(f"{name} is empty.")
    if separator:
        layout = _lay_out(text, separator)
    else:
        usual = [mark for mark in SEPARATORS if mark in text]
        # The last is for a file of one column.
        layout = _best_layout(name, text, usual) or _best_layout(name, text, [" "]) or _lay_out(text, ",")
    if layout is None:
        raise JaxivError(
            f"{name} has no line of column names above its numbers. Add one or, if it has one, "
            f"give the separator, such as {spell_separator(';')}."
        )
    return layout


def _best_layout(name: str, text: str, separators: Sequence[str]) -> TextLayout | None:
    """Return the best of the layouts that have several columns, and refuse a tie."""
    layouts = [_lay_out(text, separator) for separator in separators]
    tables = [layout for layout in layouts if layout is not None and len(layout.names) > 1]
    plausible = [layout for layout in tables if _evenness(layout) >= 0.5]
    if not plausible:
        plausible = [layout for layout in tables if layout.header.first_line == 1]
    ranked = sorted(plausible, key=_merit, reverse=True)
    if len(ranked) > 1 and _merit(ranked[0]) == _merit(ranked[1]):
        first, second = (layout.separator for layout in ranked[:2])
        raise JaxivError(
            f"The columns of {name} may be separated by {first!r} or by {second!r}. "
            f"Say which, such as {spell_separator(first)}."
        )
    return ranked[0] if ranked else None


def spell_separator(separator: str) -> str:
    return spell_option("sep", {"\t": "tab", " ": "space"}.get(separator, separator))


def _usual_width(rows: Sequence[Sequence[str]]) -> int:
    """Return the commonest number of cells, among the rows with numbers if any, so that titles do not count."""
    widths = Counter(len(row) for row in rows if _has_number(row)) or Counter(map(len, rows))
    return max(widths, key=lambda width: (widths[width], width))


def _lay_out(text: str, separator: str) -> TextLayout | None:
    records: list[Record] = []
    try:
        records.extend(itertools.islice(split_records(io.StringIO(text, newline=""), separator), SAMPLE_ROWS))
    except csv.Error:  # a cell without end, as the wrong separator can give
        if not records:
            return None
    position = find_header([record.cells for record in records])
    if position is None:
        return None
    header = records[position]
    sample = [record.cells for record in records[position + 1 :] if not is_blank(record.cells)]
    names = [re.sub(r'^\s+"(.*)"\s*$', r"\1", cell) for cell in header.cells]
    widths = set(map(len, sample))
    if len(widths) == 1:
        (width,) = widths
        if is_blank(names[width:]) and all(is_blank(row[len(names) :]) for row in sample):
            names = (names + [""] * width)[:width]  # separators trail the header or the rows, but not both
        elif width == len(names) + 1 and _has_row_names(text, separator, sample):
            return TextLayout(separator, header, ["", *names], sample, row_names=True)
    return TextLayout(separator, header, names, sample)


def _has_row_names(text: str, separator: str, sample: list[list[str]]) -> bool:
    """Return whether R's write.table wrote this. An unquoted comma in a value also makes a row too long."""
    firsts = [row[0] for row in sample]
    quoted = f'\n"{firsts[0]}"{separator}' in text
    return len(set(firsts)) == len(firsts) and (quoted or separator == "\t")


def _evenness(layout: TextLayout) -> float:
    """Return the share of the sample's rows that are as wide as the header."""
    if not layout.sample:
        return 1.0
    return sum(len(row) == len(layout.names) for row in layout.sample) / len(layout.sample)


def _merit(layout: TextLayout) -> tuple[bool, float, int]:
    cells = [cell for row in layout.sample[:50] for cell in row[:100] if cell.strip()]
    numeric = sum(map(_is_number, cells)) / max(len(cells), 1)
    worded = not _has_number(layout.names)
    return worded and bool(layout.sample), _evenness(layout) + numeric, len(layout.names)
