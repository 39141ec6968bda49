"""Opening CSV and TSV files, from bytes in any encoding to a header and the rows below it."""

import codecs
from collections.abc import Iterator

from jaxiv.data.options import ReadOptions, spell_option
from jaxiv.data.sources.files.body import Body
from jaxiv.data.sources.files.decoding import (
    decode,
    encoding_doubt,
    encoding_note,
    is_utf8,
    wide_encoding,
    with_byte_order,
)
from jaxiv.data.sources.files.part import Part
from jaxiv.data.sources.files.sniffing import SEPARATORS, TextLayout, sniff_layout, spell_separator
from jaxiv.data.sources.files.storage import BLOCK, Stored, spool
from jaxiv.errors import JaxivError

_SAMPLE_LINES = 60
_LONGEST_HEAD = 64 * BLOCK
_OTHER_DOCUMENTS = (b"<!DOCTYPE", b"<?xml", b"<html", b'{"', b"[{", b"%PDF")


def open_delimited(stored: Stored, options: ReadOptions) -> Part:
    wide = wide_encoding(stored.head(4096))
    if encoding := options.encoding or wide:
        stored = spool(stored.name, stored.suffix, _as_utf8(stored, with_byte_order(encoding, stored.head(4096))))
    head = _first_lines(stored)
    _require_text(stored.name, head, wide)
    lines = head.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
    try:
        layout = sniff_layout(stored.name, "".join(map(decode, lines)), options.sep)
    except JaxivError as error:
        raise JaxivError(f"{error}{encoding_doubt([head])}") from None
    header = b"".join(lines[: layout.header.last_line])
    start = len(header)
    if head.startswith(codecs.BOM_UTF8):
        start += len(codecs.BOM_UTF8)
    has_rows = bool(layout.sample) or len(stored.head(len(head) + 1)) > len(head)
    body = Body(stored, layout, start, has_rows=has_rows)
    notes = []
    if not is_utf8(lines[layout.header.first_line - 1 : layout.header.last_line]):
        notes.append(encoding_note(stored.name))
    if layout.row_names:
        notes.append(f"The header of {stored.name} is one name short, so the first cell of each row was set aside.")
    return Part(
        name=stored.name,
        format=f"text separated by {layout.separator!r}",
        names=body.names,
        chunks=body.chunks,
        origin=_origin(
            stored.name, layout, encoding_in_doubt=not (options.encoding or (header.isascii() and is_utf8([head])))
        ),
        typed=False,
        separator=layout.separator,
        sample=[row for row in layout.sample if len(row) == len(layout.names)],
        notes=tuple(notes),
    )


def _require_text(name: str, head: bytes, wide: str | None) -> None:
    zero = head.find(b"\0")
    if zero > 0 and is_utf8([head[:zero]]):
        line = len(head[: zero + 1].splitlines())
        if line > 1:
            raise JaxivError(f"Line {line} of {name} has a zero byte, so the file may be damaged. Save it again.")
    if zero >= 0 or head.lstrip().startswith(_OTHER_DOCUMENTS):
        remedy = f"If it is text, give its encoding, such as {spell_option('encoding', wide or 'utf-16')}."
        raise JaxivError(f"{name} is not a CSV, TSV, Parquet, Feather, Stata, SPSS, SAS or Excel file. {remedy}")


def _origin(name: str, layout: TextLayout, *, encoding_in_doubt: bool) -> str:
    """Say where the names were found, for a user who expected others."""
    origin = f"The names are those in line {layout.header.first_line} of {name}."
    if len(layout.names) == 1 or any(mark in cell for cell in layout.names for mark in SEPARATORS):
        origin += f" If they are split wrongly, give the separator, such as {spell_separator(';')}."
    if encoding_in_doubt:
        origin += f" If their letters are garbled, give the encoding, such as {spell_option('encoding', 'cp1250')}."
    return origin


def _as_utf8(stored: Stored, encoding: str) -> Iterator[bytes]:
    try:
        yield from (text.encode() for text in codecs.iterdecode(stored.blocks(), encoding))
    except UnicodeError as error:
        raise JaxivError(
            f"{stored.name} is not valid {encoding} ({error}). "
            f"Give the encoding it was saved in, such as {spell_option('encoding', 'cp1252')}."
        ) from error


def _first_lines(stored: Stored) -> bytes:
    """Return whole lines from the top of the file, enough to see its layout however wide it is."""
    size = 1 << 16
    while len(head := stored.head(size)) == size:
        if max(head.count(b"\n"), head.count(b"\r")) >= _SAMPLE_LINES or size >= _LONGEST_HEAD:
            last_line_end = max(head.rfind(b"\n"), head.rfind(b"\r"))
            return head[: last_line_end + 1] or head
        size *= 4
    return head
