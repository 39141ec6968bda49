"""Telling the separator and the header of a text file, and a value of several lines from a stray quotation mark."""

import csv
import functools
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from jaxiv.data.options import spell_option
from jaxiv.data.text.spelling import MARKERS
from jaxiv.errors import JaxivError

SAMPLE_ROWS = 200
SEPARATORS = (",", ";", "\t", "|")
_NUMBER = re.compile(r"\s*[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?\s*")
_DECLARATION = re.compile(r'"?sep=(.)"?[\r\n]', re.IGNORECASE)  # Excel's way to state the separator

_LONG = 50_000  # characters; the csv module's limit on a cell can be raised only for everyone
_QUOTED = re.compile(r'(?:"[^"]*")+')
_LINE_END = re.compile(r"\r\n?|\n")


@dataclass(frozen=True)
class Record:
    first_line: int
    last_line: int
    cells: list[str]


@dataclass(frozen=True)
class TextLayout:
    separator: str
    header: Record
    names: list[str]  # one for each cell of a row
    sample: list[list[str]]
    row_names: bool = False  # the first cell of each row has no cell in the header

    @functools.cached_property
    def _numeric(self) -> list[int]:
        columns = zip(*(row for row in self.sample if len(row) == len(self.names)), strict=True)
        return [at for at, cells in enumerate(columns) if 2 * sum(map(_is_number, cells)) > len(cells)]

    def could_be_row(self, cells: Sequence[str]) -> bool:
        """Whether cells are as many as the names, and hold no word where the first rows have numbers."""
        return len(cells) == len(self.names) and all(
            _is_number(cells[at]) or cells[at].strip() in ("", *MARKERS) for at in self._numeric
        )


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_blank(cells: Iterable[str]) -> bool:
    return not any(cell.strip(" \t\x1a") for cell in cells)  # DOS ends a file with Ctrl-Z


def split_records(lines: Iterable[str], separator: str, start: int = 0) -> Iterator[Record]:
    """Rows with their line numbers, split as Arrow splits them. `start` lines came before."""
    reader = csv.reader(lines, delimiter=separator)
    previous = start
    for cells in reader:
        yield Record(previous + 1, start + reader.line_num, cells)
        previous = start + reader.line_num


def find_header(rows: Sequence[Sequence[str]]) -> int | None:
    """The position of the row of names, below any titles.

    A wrong guess cannot go unnoticed, because the model's columns are then not found.
    """
    filled = {position: sum(bool(cell.strip()) for cell in row) for position, row in enumerate(rows)}
    filled = {position: count for position, count in filled.items() if count}
    if not filled:
        return None
    width = _usual_width([rows[position] for position in filled])
    needed = max(filled[position] for position in filled if len(rows[position]) == width) // 2 + 1
    full = [position for position, count in filled.items() if count >= needed]
    worded = list(itertools.takewhile(lambda position: not any(map(_NUMBER.fullmatch, rows[position])), full))
    if not worded:  # names such as 2001 are allowed beside others, in a row as wide as the data
        first = next(position for position in full if len(rows[position]) == width)
        return None if all(_NUMBER.fullmatch(cell) for cell in rows[first] if cell.strip()) else first
    if len(worded) == len(full):  # no numbers anywhere, so only the widths tell
        worded = worded[: 1 + next(index for index, position in enumerate(worded) if len(rows[position]) == width)]

    def merit(position: int) -> tuple[bool, bool, int, bool]:
        row = rows[position]
        return not row[0].startswith("#"), len(row) == width, filled[position], position + 1 in filled

    return max(worded, key=merit)


def sniff_layout(name: str, text: str, separator: str | None) -> TextLayout:
    """The layout under which the first lines make the best table: rows of one width, with numbers below names."""
    if declared := _DECLARATION.match(text):
        separator = separator or declared[1]
        text = text[declared.end() - 1 :]
    if not text.strip():
        raise JaxivError(f"{name} is empty.")
    for candidates in ([separator],) if separator else (SEPARATORS, [" "], [","]):
        marks = [mark for mark in candidates if mark in text or len(candidates) == 1]
        layouts = [layout for mark in marks if (layout := _lay_out(text, mark))]
        ranked = sorted(layouts, key=_merit, reverse=True)
        if len(candidates) > 1 or candidates == [" "] != [separator]:
            ranked = [layout for layout in ranked if len(layout.names) > 1 and _evenness(layout) >= 0.5] or [
                layout for layout in ranked if len(layout.names) > 1 and layout.header.first_line == 1
            ]
        if len(ranked) > 1 and _merit(ranked[0]) == _merit(ranked[1]):
            first, second = (layout.separator for layout in ranked[:2])
            raise JaxivError(
                f"The columns of {name} may be separated by {first!r} or by {second!r}. "
                f"Say which, such as {spell_separator(first)}."
            )
        if ranked:
            return ranked[0]
    raise JaxivError(
        f"{name} has no line of column names above its numbers. Add one or, if it has one, "
        f"give the separator, such as {spell_separator(';')}."
    )


def spell_separator(separator: str) -> str:
    return spell_option("sep", {"\t": "tab", " ": "space"}.get(separator, separator))


def _usual_width(rows: Sequence[Sequence[str]]) -> int:
    """The commonest number of cells, among the rows with numbers if there are any, so that titles do not count."""
    widths = Counter(len(row) for row in rows if any(map(_NUMBER.fullmatch, row))) or Counter(map(len, rows))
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
    """Whether R's write.table wrote this. An unquoted comma in a value also makes a row one cell too long."""
    firsts = [row[0] for row in sample]
    quoted = f'\n"{firsts[0]}"{separator}' in text
    return len(set(firsts)) == len(firsts) and (quoted or separator == "\t")


def _evenness(layout: TextLayout) -> float:
    return sum(len(row) == len(layout.names) for row in layout.sample) / len(layout.sample) if layout.sample else 1.0


def _merit(layout: TextLayout) -> tuple[bool, float, int]:
    cells = [cell for row in layout.sample[:50] for cell in row[:100] if cell.strip()]
    numeric = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) / max(len(cells), 1)
    worded = not any(map(_NUMBER.fullmatch, layout.names))
    return worded and bool(layout.sample), _evenness(layout) + numeric, len(layout.names)


class LineFeed:
    """Lines for the csv module, with long quoted values such as polygons cut. It keeps those of the present row."""

    def __init__(self, lines: Iterable[str]) -> None:
        self._lines = lines
        self._row: list[str] = []
        self.size = 0  # of the present row, before it was cut

    def __iter__(self) -> Iterator[str]:
        for line in self._lines:
            is_inside = self.size > _LONG and '"' not in line.replace('""', "")
            self.size += len(line)
            if is_inside:
                yield ""
                continue
            if len(line) > _LONG:
                line = _QUOTED.sub(lambda value: value[0] if len(value[0]) < _LONG else '"..."', line)
            self._row.append(line)
            yield line

    def take(self) -> list[str]:
        """The lines of the row that has just ended."""
        row = self._row
        self._row = []
        self.size = 0
        return row


def swallows_rows(lines: list[str], cells: list[str], layout: TextLayout) -> bool:
    """Whether a row's quotation is never properly closed, or its lines would be rows of the table without it."""
    if len(lines) < 2:
        return False
    separator = layout.separator
    try:
        # Spaces may follow a closing mark, and so may the Ctrl-Z with which DOS ends a file.
        tidied = (re.sub(r'" +(?=[,;|\t\r\n]|$)', '"', line.rstrip("\x1a")) for line in lines)
        list(csv.reader(tidied, delimiter=separator, strict=True))
    except csv.Error:
        return True
    for at, cell in enumerate(cells):
        first, *others = (line.split(separator) for line in _LINE_END.split(cell))
        if others and layout.could_be_row(cells[:at] + first):
            others[-1] += cells[at + 1 :]
            if any(map(layout.could_be_row, others)):
                return True
    return False
