"""CSV and TSV files: from bytes in any encoding to a header and the rows below it."""

import codecs
from collections.abc import Iterator

from jaxiv.data.options import ReadOptions, spell_option
from jaxiv.data.sources.files.body import Body
from jaxiv.data.sources.files.decoding import decode, encoding_note, wide_encoding, with_byte_order
from jaxiv.data.sources.files.sniffing import (
    SEPARATORS,
    TextLayout,
    sniff_layout,
    spell_separator,
)
from jaxiv.data.sources.files.storage import BLOCK, Part, Stored, spool
from jaxiv.errors import JaxivError

_SAMPLE_LINES = 60
_LONGEST_HEAD = 64 * BLOCK


def open_delimited(stored: Stored, options: ReadOptions) -> Part:
    wide = wide_encoding(stored.head(4096))
    if encoding := options.encoding or wide:
        stored = spool(stored.name, stored.suffix, _as_utf8(stored, with_byte_order(encoding, stored.head(4096))))
    head = _first_lines(stored)
    if (zero := head.find(b"\0")) > 0 and (line := len(head[: zero + 1].splitlines())) > 1 and _is_utf8(head[:zero]):
        raise JaxivError(f"Line {line} of {stored.name} has a zero byte, so the file may be damaged. Save it again.")
    if zero >= 0 or head.lstrip().startswith((b"<!DOCTYPE", b"<?xml", b"<html", b'{"', b"[{", b"%PDF")):
        remedy = f"If it is text, give its encoding, such as {spell_option('encoding', wide or 'utf-16')}."
        raise JaxivError(f"{stored.name} is not a CSV, TSV, Parquet, Feather, Stata, SPSS, SAS or Excel file. {remedy}")
    lines = head.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
    layout = sniff_layout(stored.name, "".join(map(decode, lines)), options.sep)
    header = b"".join(lines[: layout.header.last_line])
    start = len(header) + len(codecs.BOM_UTF8) * head.startswith(codecs.BOM_UTF8)
    body = Body(stored, layout, start, has_rows=bool(layout.sample) or len(stored.head(len(head) + 1)) > len(head))
    notes = []
    if not _is_utf8(b"".join(lines[layout.header.first_line - 1 : layout.header.last_line])):
        notes.append(encoding_note(stored.name))
    if layout.row_names:
        notes.append(f"The header of {stored.name} is one name short, so the first cell of each row was set aside.")
    return Part(
        name=stored.name,
        format=f"text separated by {layout.separator!r}",
        names=body.names,
        chunks=body.chunks,
        origin=_origin(stored.name, layout, encoding_in_doubt=not (options.encoding or header.isascii())),
        typed=False,
        separator=layout.separator,
        sample=[row for row in layout.sample if len(row) == len(layout.names)],
        notes=tuple(notes),
    )


def _origin(name: str, layout: TextLayout, *, encoding_in_doubt: bool) -> str:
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
    """Whole lines from the top of the file, enough to see its layout however wide it is."""
    size = 1 << 16
    while len(head := stored.head(size)) == size:
        if max(head.count(b"\n"), head.count(b"\r")) >= _SAMPLE_LINES or size >= _LONGEST_HEAD:
            return head[: max(head.rfind(b"\n"), head.rfind(b"\r")) + 1] or head
        size *= 4
    return head


def _is_utf8(raw: bytes) -> bool:
    return decode(raw).encode() == raw
