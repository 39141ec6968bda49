"""Decoding the bytes of a text file into characters."""

import codecs
import re
from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxiv.data.options import spell_option

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Windows-1252 as browsers read it: its five unassigned bytes stand for themselves, so distinct ids stay distinct.
_WINDOWS = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)}
# An accented capital and a punctuation mark of Windows-1252 can pass for UTF-8, and then give a letter of another
# script in the middle of a Latin word.
_RARE = f"[^\0-\u017f{''.join(_WINDOWS.values())}]"
_ACCIDENT = f"[A-Za-z]{_RARE}|{_RARE}[A-Za-z]"


def encoding_note(name: str) -> str:
    return (
        f"{name} is not UTF-8, and was read as Windows-1252. "
        f"For another code page, give its name, such as {spell_option('encoding', 'cp1250')}."
    )


def encoding_doubt(blocks: Iterable[bytes]) -> str:
    """Return a sentence, with a leading space, for text that splits wrongly and is not UTF-8; or nothing.

    In Shift-JIS, GBK and Big5 the second byte of a character may be a bar. In ISO-2022, which shifts by an escape, it
    may be any mark.
    """
    blocks = (block.replace(b"\x1b$", b"\xff") for block in blocks)
    if is_utf8(blocks):
        return ""
    return (
        " The file is not UTF-8, and in some encodings a part of a character looks like a separator: give its "
        f"encoding, such as {spell_option('encoding', 'shift-jis')}."
    )


def wide_encoding(head: bytes) -> str | None:
    """Return UTF-16 or UTF-32, if a byte-order mark or the pattern of zero bytes shows it."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    zeros = [head[start::4].count(0) for start in range(4)]
    few = len(head) / 50
    if len(head) >= 8 and min(zeros[1:3]) > few:
        for encoding, high_byte, low_byte in (("utf-32-le", 3, 0), ("utf-32-be", 0, 3)):
            if zeros[high_byte] >= len(head) // 4 and zeros[low_byte] <= few:
                return encoding
    even = sum(zeros[0::2])
    odd = sum(zeros[1::2])
    if max(even, odd) > len(head) / 4 and min(even, odd) <= few:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def with_byte_order(encoding: str, head: bytes) -> str:
    """Add the byte order, which Python needs if there is no mark. The zeros of the separators show it."""
    if encoding not in ("utf-16", "utf-32") or head.startswith(tuple(mark for mark, _ in _MARKS)):
        return encoding
    width = 2 if encoding == "utf-16" else 4
    first = head[::width].count(0)
    last = head[width - 1 :: width].count(0)
    if first == last:
        return encoding
    return f"{encoding}-be" if first > last else f"{encoding}-le"


def is_utf8(blocks: Iterable[bytes]) -> bool:
    try:
        for _ in codecs.iterdecode(blocks, "utf-8"):
            pass
    except UnicodeDecodeError:
        return False
    return True


def _as_windows(raw: bytes) -> str:
    return raw.decode("latin-1").translate(_WINDOWS)


def decode(raw: bytes) -> str:
    """Decode as UTF-8 if all of it is, and otherwise all as Windows-1252."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return _as_windows(raw)


def decode_column(column: pa.ChunkedArray, file_is_utf8: Callable[[], bool]) -> tuple[pa.ChunkedArray, bool]:
    """Return the text, and whether any was Windows-1252. It goes by value, so batches make no difference."""
    buffers = (chunk.buffers()[2] for chunk in column.chunks)
    if all(np.frombuffer(buffer, np.uint8).max() < 128 for buffer in buffers if buffer):
        return pa.chunked_array([chunk.view(pa.string()) for chunk in column.chunks], pa.string()), False
    if file_is_utf8():
        return column.cast(pa.string()), False
    distinct = pc.unique(column)
    raws = distinct.to_pylist()
    texts = [_decode_among_windows(raw) for raw in raws]
    is_windows = any(text.encode() != raw for text, raw in zip(texts, raws, strict=True))
    return pa.array(texts, pa.string()).take(pc.index_in(column, distinct)), is_windows


def _decode_among_windows(raw: bytes) -> str:
    """Decode a value of a file that is not all UTF-8."""
    text = decode(raw)
    return _as_windows(raw) if re.search(_ACCIDENT, text) else text
