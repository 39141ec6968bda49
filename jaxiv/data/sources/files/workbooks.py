"""Reading Excel and OpenDocument workbooks."""

import datetime
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa

from jaxiv.data.options import ReadOptions, spell_option
from jaxiv.data.sources.columns import Chunk
from jaxiv.data.sources.files.part import Part, tidy_names
from jaxiv.data.sources.files.sniffing import SAMPLE_ROWS, find_header
from jaxiv.data.sources.files.storage import Stored
from jaxiv.data.sources.series import as_text
from jaxiv.data.table import Role
from jaxiv.errors import JaxivError, suggest

_EXCEL_DIGITS = 15


def open_workbook(stored: Stored, options: ReadOptions) -> Part:
    sheet, cells, others = _read_sheet(stored, options.sheet)
    place = f"sheet {sheet!r} of {stored.name}"
    choice = f" It also has {', '.join(map(repr, others))}: give {spell_option('sheet', others[0])}." if others else ""
    numbers = [number for number, row in enumerate(cells, 1) if not all(map(_is_blank, row))]
    sample = [list(map(_label, cells[number - 1])) for number in numbers[:SAMPLE_ROWS]]
    header = find_header(sample)
    if header is None:
        raise JaxivError(f"There is no row of column names in {place}.{choice or ' Add one.'}")
    names = tidy_names(sample[header])
    origin = f"The names are those in row {numbers[header]} of {place}.{choice}"
    numbers = numbers[header + 1 :]

    def locate(start: int, position: int) -> str:
        return f"row {numbers[start + position]} of {place}"

    def chunks(roles: Mapping[str, Role], rows: int) -> Iterator[Chunk]:
        columns = {}
        for name, role in roles.items():
            position = names.index(name)
            values = [cells[number - 1][position] for number in numbers]
            if role in (Role.LABEL, Role.FACTOR):
                _check_digits(name, values, place)
            columns[name] = pa.chunked_array([_column(values, role, options.decimal)])
        for start in range(0, max(len(numbers), 1), rows):
            sliced = {name: column.slice(start, rows) for name, column in columns.items()}
            yield Chunk(sliced, functools.partial(locate, start))

    notes = (f"Read {place}.{choice}",) if others else ()
    return Part(stored.name, "Excel", names, chunks, origin, divisible=False, typed=False, notes=notes)


def _read_sheet(stored: Stored, wanted: str | int | None) -> tuple[str, list[list[Any]], list[str]]:
    """Return the name and cells of the wanted sheet, or else of the first that has any, and the sheets after it."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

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
            if cells := book.get_sheet_by_name(name).to_python(skip_empty_area=False):
                return name, cells, names[position + 1 :]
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
