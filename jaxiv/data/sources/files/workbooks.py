"""Reading Excel and OpenDocument workbooks."""

import bisect
import datetime
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from jaxiv.data.options import ReadOptions, spell_option
from jaxiv.data.sources.columns import Chunk
from jaxiv.data.sources.files.part import Part, tidy_names
from jaxiv.data.sources.files.sheets import EVERY_PLACE, Merge, compact, inspect_workbook
from jaxiv.data.sources.files.sniffing import SAMPLE_ROWS, find_header
from jaxiv.data.sources.files.storage import Stored
from jaxiv.data.sources.series import as_text
from jaxiv.data.table import Role
from jaxiv.errors import JaxivError, suggest

_EXCEL_DIGITS = 15


class _Sheet(NamedTuple):
    name: str
    cells: list[list[Any]]
    rows: Sequence[int]  # where each row of `cells` is in the sheet, counted from 0
    merges: list[tuple[range, range]]  # the rows and the columns of `cells` that each merged cell covers


def open_workbook(stored: Stored, options: ReadOptions) -> Part:
    sheet, others = _read_sheet(stored, options.sheet)
    cells = sheet.cells
    place = f"sheet {sheet.name!r} of {stored.name}"
    choice = f" It also has {', '.join(map(repr, others))}: give {spell_option('sheet', others[0])}." if others else ""
    filled = [row for row, values in enumerate(cells) if not all(map(_is_blank, values))]
    sample = [list(map(_label, cells[row])) for row in filled[:SAMPLE_ROWS]]
    header = find_header(sample)
    if header is None:
        raise JaxivError(f"There is no row of column names in {place}.{choice or ' Add one.'}")
    merge_notes = _fill_merged(sheet, filled[header])
    names = tidy_names(map(_label, cells[filled[header]]))
    origin = f"The names are those in row {sheet.rows[filled[header]] + 1} of {place}.{choice}"
    filled = filled[header + 1 :]

    def locate(start: int, position: int) -> str:
        return f"row {sheet.rows[filled[start + position]] + 1} of {place}"

    def chunks(roles: Mapping[str, Role], rows: int) -> Iterator[Chunk]:
        columns = {}
        notes: list[str] = []
        for name, role in roles.items():
            position = names.index(name)
            values = [cells[row][position] for row in filled]
            notes += [f"Column {name!r} in {place} has {note}" for note in merge_notes.get(position, ())]
            if role in (Role.LABEL, Role.FACTOR):
                _check_digits(name, values, place)
            columns[name] = pa.chunked_array([_column(values, role, options.decimal)])
        for start in range(0, max(len(filled), 1), rows):
            sliced = {name: column.slice(start, rows) for name, column in columns.items()}
            yield Chunk(sliced, functools.partial(locate, start), tuple(notes))

    notes = (f"Read {place}.{choice}",) if others else ()
    return Part(stored.name, "Excel", names, chunks, origin, divisible=False, typed=False, notes=notes)


def _fill_merged(sheet: _Sheet, header: int) -> dict[int, dict[str, None]]:
    """Give a merged cell's value to each of its rows, and return the ends of the notes on each column.

    A cell that is merged across columns is mostly a heading, so its value stays in the first.
    """
    notes: dict[int, dict[str, None]] = {}
    for rows, columns in sheet.merges:
        if not rows or not columns or rows[-1] < header:
            continue
        value = sheet.cells[rows[0]][columns[0]]
        if rows[0] <= header:
            sheet.cells[header][columns[0]] = value
        elif not _is_blank(value):
            for row in rows[1:]:
                sheet.cells[row][columns[0]] = value
                notes.setdefault(columns[0], {})["merged cells, whose value was given to each of their rows."] = None
            for column in columns[1:]:
                notes.setdefault(column, {})["cells that are merged with those to their left, and so missing."] = None
    return notes


def _covered(places: Sequence[int], count: int, first: int, last: int) -> range:
    """Return which of the first `count` places lie from `first` to `last`. There are none if `first` is empty."""
    start = bisect.bisect_left(places, first, hi=count)
    is_present = start < count and places[start] == first
    return range(start, bisect.bisect_right(places, last, hi=count) if is_present else start)


def _sheet(stored: Stored, book: Any, name: str, other_merges: list[Merge]) -> _Sheet:
    rows: Sequence[int] = EVERY_PLACE
    columns: Sequence[int] = EVERY_PLACE
    if compacted := compact(stored, name):
        file, rows, columns = compacted
        book = type(book).from_filelike(file)
    loaded = book.get_sheet_by_name(name)
    cells = loaded.to_python(skip_empty_area=False)
    width = len(cells[0]) if cells else 0
    merges = [
        (_covered(rows, len(cells), top, bottom), _covered(columns, width, left, right))
        for (top, left), (bottom, right) in loaded.merged_cell_ranges or other_merges
    ]
    return _Sheet(name, cells, rows, merges)


def _read_sheet(stored: Stored, wanted: str | int | None) -> tuple[_Sheet, list[str]]:
    """Return the wanted sheet, or else the first that has any cells, and the names of the sheets after it."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    merges = inspect_workbook(stored)
    with stored.path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        if wanted is None:
            names = [
                sheet.name
                for sheet in book.sheets_metadata
                if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
            ]
        else:
            names = [find_sheet(stored.name, wanted, book.sheet_names)]
        for position, name in enumerate(names):
            sheet = _sheet(stored, book, name, merges.get(name, []))
            if sheet.cells:
                return sheet, names[position + 1 :]
    where = "" if wanted is None else f" in sheet {names[0]!r}"
    raise JaxivError(f"{stored.name} is empty{where}.")


def find_sheet(name: str, wanted: str | int, sheets: Sequence[str]) -> str:
    """Return the sheet of this name, in any letter case, or else the one at this position, counted from 1."""
    for sheet in sheets:
        if isinstance(wanted, str) and sheet.strip().casefold() == wanted.strip().casefold():
            return sheet
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(sheets):
        return sheets[int(wanted) - 1]
    raise JaxivError(
        f"{name} has no sheet {wanted!r}.{suggest(wanted, sheets)} "
        f"Give a position counted from 1, or one of {', '.join(map(repr, sheets))}."
    )


def _is_blank(cell: object) -> bool:
    return isinstance(cell, str) and not cell.strip()


def _label(cell: object) -> str:
    """Return a cell as it shows, since a workbook stores 7 as 7.0."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _check_digits(name: str, values: list[Any], place: str) -> None:
    for value in values:
        if isinstance(value, float | int) and abs(value) >= 10**_EXCEL_DIGITS:
            raise JaxivError(
                f"Column {name!r} in {place} stores ids such as {value:.0f} as numbers, of which Excel keeps "
                f"{_EXCEL_DIGITS} digits, so some may have merged. Store them as text, from the original data."
            )


def _column(values: list[Any], role: Role, decimal: str | None) -> pa.Array:
    """Keep the type of dates and of fractional ids. Anything else goes the way of a column in a text file."""
    kinds = {type(value) for value in values if value != ""}
    if kinds and kinds <= {datetime.date, datetime.datetime}:
        return pa.array([value.isoformat() if value else None for value in values]).cast(pa.timestamp("us"))
    if role in (Role.LABEL, Role.FACTOR):
        if kinds <= {float, int} and any(value != "" and value % 1 for value in values):
            return pa.array([None if value == "" else float(value) for value in values], pa.float64())
        return pa.array(map(_label, values), pa.string())
    mark = decimal or "."
    texts = (as_text(value).replace(".", mark) if type(value) is float else str(value) for value in values)
    return pa.array(texts, pa.string())
