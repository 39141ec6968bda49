"""Telling a quoted value of several lines from a stray quotation mark that swallows the rows below it."""

import csv
import re
from collections.abc import Iterable, Iterator

from jaxiv.data.sources.files.sniffing import TextLayout

_LONG = 50_000  # characters; the csv module's limit on a cell can be raised only for everyone
_QUOTED = re.compile(r'(?:"[^"]*")+')
_LINE_END = re.compile(r"\r\n?|\n")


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
        """Return the lines of the row that has just ended, and start the next."""
        row = self._row
        self._row = []
        self.size = 0
        return row


def swallows_rows(lines: list[str], cells: list[str], layout: TextLayout) -> bool:
    """Return whether a row's quotation is never properly closed, or its lines would be rows without it."""
    if len(lines) < 2:
        return False
    separator = layout.separator
    try:
        # Spaces may follow a closing mark, and so may the Ctrl-Z with which DOS ends a file.
        tidied = (re.sub(r'" +(?=[,;|\t\r\n]|$)', '"', line.rstrip("\x1a")) for line in lines)
        list(csv.reader(tidied, delimiter=separator, strict=True))
    except csv.Error:
        return True
    for position, cell in enumerate(cells):
        first, *others = (line.split(separator) for line in _LINE_END.split(cell))
        if others and layout.could_be_row(cells[:position] + first):
            others[-1] += cells[position + 1 :]
            if any(map(layout.could_be_row, others)):
                return True
    return False
