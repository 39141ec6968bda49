"""What must be known of a workbook beside its cells: whether it is encrypted, how far it reaches, and what is merged.

Calamine lays out the whole rectangle around a sheet's cells, and aborts the process if that does not fit in memory.
One stray cell can make it gigabytes, so a sheet is measured first.
"""

import io
import re
import struct
import sys
import zipfile
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import NamedTuple
from xml.etree import ElementTree

from jaxiv.data.sources.files.storage import Stored, password_error
from jaxiv.errors import JaxivError
from jaxiv.memory import require_memory

Merge = tuple[tuple[int, int], tuple[int, int]]  # the row and column of the first cell and of the last, counted from 0

EVERY_PLACE = range(sys.maxsize)
_CELL_BYTES = 40  # in calamine's rectangle and in Python's lists
_SMALL_AREA = 1 << 20  # cells
_LARGEST_EMPTY_AREA = 1 << 25

_CELL = re.compile(rb"<(?:\w+:)?c\s[^>]*>")
_ADDRESS = re.compile(rb"""(?<=\sr=["'])([A-Z]+)(\d+)""")
# Records of the binary format, from [MS-XLS] 2.4: a FilePass after the first BOF, and a sheet's Dimensions.
_FILE_PASS = re.compile(rb"\x09\x08\x10\x00\x00\x06\x05\x00.{12}(\x86\x00\x00\x00)?\x2f\x00", re.DOTALL)
_DIMENSIONS = re.compile(rb"\x00\x02\x0e\x00(..\x00\x00..[\x00\x01]\x00.\x00.[\x00\x01])\x00\x00", re.DOTALL)
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class Compacted(NamedTuple):
    """A workbook in which one sheet has lost its empty rows and columns, and where the others were."""

    file: io.BytesIO
    rows: Sequence[int]
    columns: Sequence[int]


def _require_room(name: str, rows: int, columns: int, file_bytes: int) -> None:
    """Refuse a rectangle that does not fit, or that is vast and has far more cells than the file can fill."""
    subject = f"The cells of {name} reach over {rows:,} rows and {columns:,} columns"
    advice = "Delete any stray cells far from the table (Ctrl+End goes to the last), or save it as CSV."
    if rows * columns > max(_LARGEST_EMPTY_AREA, file_bytes):
        raise JaxivError(f"{subject}, nearly all of them empty. {advice}")
    require_memory(_CELL_BYTES * rows * columns, f"{subject}, and", advice)


def inspect_workbook(stored: Stored) -> dict[str, list[Merge]]:
    """Refuse a workbook that cannot be opened. Return the merged cells that calamine does not report, by sheet."""
    if not stored.head(2).startswith(b"PK"):
        content = stored.path.read_bytes()
        if "EncryptedPackage".encode("utf-16-le") in content or _FILE_PASS.search(content):
            raise password_error(stored.name)
        for record in _DIMENSIONS.findall(content):
            _, rows, _, columns = struct.unpack("<IIHH", record)
            _require_room(stored.name, min(rows, 1 << 16), min(columns, 1 << 8), len(content))
        return {}
    with zipfile.ZipFile(stored.path) as archive:
        members = archive.namelist()
        if "META-INF/manifest.xml" in members and b"encryption-data" in archive.read("META-INF/manifest.xml"):
            raise password_error(stored.name)
        content = archive.read("content.xml") if "content.xml" in members else b""
    return _open_document_merges(stored.name, content) if re.search(rb'-spanned=|-repeated="\d\d', content) else {}


def _open_document_merges(name: str, content: bytes) -> dict[str, list[Merge]]:
    """Walk over the cells, each of which may stand for many, and measure every sheet on the way."""

    def count(element: ElementTree.Element, what: str) -> int:
        return int(element.get(f"{_TABLE}number-{what}", 1))

    by_sheet = {}
    merges: list[Merge] = []
    row = height = width = 0
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        if element.tag == f"{_TABLE}table-row":
            column = 0
            for cell in element:
                last = row + count(cell, "rows-spanned") - 1, column + count(cell, "columns-spanned") - 1
                if last != (row, column):
                    merges.append(((row, column), last))
                column += count(cell, "columns-repeated")
                if any(key.endswith("}value-type") for key in cell.attrib):
                    height = row + count(element, "rows-repeated")
                    width = max(width, column)
            row += count(element, "rows-repeated")
            element.clear()
        elif element.tag == f"{_TABLE}table":
            _require_room(name, height, width, len(content))
            by_sheet[element.get(f"{_TABLE}name", "")] = merges
            merges = []
            row = height = width = 0
    return by_sheet


def _sheet_member(archive: zipfile.ZipFile, sheet: str) -> str | None:
    """Return the member of an .xlsx file that holds this sheet."""
    if "xl/workbook.xml" not in archive.namelist():
        return None
    listed = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    links = [link for entry in listed if entry.get("name") == sheet for key, link in entry.items() if "}id" in key]
    relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = [relation.get("Target", "") for relation in relations if relation.get("Id") in links]
    members = (str(PurePosixPath("/xl", target)).lstrip("/") for target in targets)
    return next((member for member in members if member in archive.namelist()), None)


def _column_number(letters: bytes) -> int:
    """Count from 1, as in A, B, ..., Z, AA."""
    return 26 * _column_number(letters[:-1]) + letters[-1] - ord("A") + 1 if letters else 0


def _column_letters(number: int) -> bytes:
    return _column_letters((number - 1) // 26) + bytes([ord("A") + (number - 1) % 26]) if number else b""


def compact(stored: Stored, sheet: str) -> Compacted | None:
    """Close the gaps in a sheet of an .xlsx file. Return None if it can be read as it is."""
    if not stored.head(2).startswith(b"PK"):
        return None
    with zipfile.ZipFile(stored.path) as archive:
        member = _sheet_member(archive, sheet)
        xml = b"" if member is None else archive.read(member)
        width = max(map(_column_number, set(re.findall(rb""" r=["']([A-Z]+)""", xml))), default=0)
        height = max(map(int, re.findall(rb"""row [^>]*?\br=["'](\d+)""", xml)), default=1 << 20)
        if height * width <= max(_SMALL_AREA, len(xml) // 8):
            return None
        addresses = [_ADDRESS.search(tag) for tag in _CELL.findall(xml) if not tag.endswith(b"/>")]
        if not all(addresses):  # such a cell follows the one before it, so none may be moved
            _require_room(stored.name, height, width, len(xml))
            return None
        rows = sorted({int(address[2]) for address in addresses if address})
        columns = sorted({address[1] for address in addresses if address}, key=_column_number)
        _require_room(stored.name, len(rows), len(columns), len(xml))
        new_rows = {row: b"%d" % number for number, row in enumerate(rows, 1)}
        new_columns = {letters: _column_letters(number) for number, letters in enumerate(columns, 1)}

        def moved(cell: re.Match[bytes]) -> bytes:
            if cell[0].endswith(b"/>"):  # it has a style and no value
                return b""
            return _ADDRESS.sub(lambda address: new_columns[address[1]] + new_rows[int(address[2])], cell[0])

        file = io.BytesIO()
        with zipfile.ZipFile(file, "w") as copy:
            for name in archive.namelist():
                copy.writestr(name, _CELL.sub(moved, xml) if name == member else archive.read(name))
    file.seek(0)
    return Compacted(file, [row - 1 for row in rows], [_column_number(letters) - 1 for letters in columns])
