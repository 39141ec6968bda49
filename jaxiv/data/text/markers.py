"""The words that stand for a missing value, for true and for false, and finding them in a column of text."""

import string
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxiv.data.text.buffers import text_buffers

MARKERS = (
    *("NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NULL", "null", "Null", "NaN", "nan", "NAN", "-nan", "\\N", "."),
    *("#NULL!", "#NV", "#N/D"),  # SPSS's export to Excel, and #N/A as Excel writes it in other languages
    *(f".{letter}" for letter in string.ascii_lowercase),  # Stata's extended missing values
)
# Excel writes TRUE and FALSE in the language of its user.
TRUE_WORDS = ("true", "yes", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar")
FALSE_WORDS = ("false", "no", "falsch", "faux", "falso", "onwaar")

_LONGEST_MARKER = max(map(len, MARKERS))
_IS_MARKER_ENDS = np.zeros(1 << 16, bool)  # by a text's first and last bytes
_IS_MARKER_ENDS[[ord(marker[0]) << 8 | ord(marker[-1]) for marker in MARKERS]] = True
_PIECE = 1 << 16  # rows whose temporaries stay in the cache


def among(text: pa.ChunkedArray, values: Iterable[str]) -> pa.ChunkedArray:
    return pc.is_in(text, pa.array(list(values), text.type))


def without(text: pa.ChunkedArray, values: Iterable[str]) -> pa.ChunkedArray:
    """Return `text` with null in place of these values."""
    unwanted = among(text, values)
    return pc.if_else(unwanted, pa.scalar(None, text.type), text) if pc.any(unwanted).as_py() else text


def find_markers(text: pa.ChunkedArray) -> frozenset[str]:
    """Return the markers of a missing value that occur in `text`."""
    return frozenset(pc.unique(text.filter(among(text, MARKERS))).to_pylist())


def has_blank_or_marker(text: pa.ChunkedArray) -> bool:
    """Return whether any value is empty or one of `MARKERS`. Most rows are cleared by their length and ends."""
    for chunk in text.chunks:
        data, offsets = text_buffers(chunk)
        for start in range(0, len(chunk), _PIECE):
            edges = offsets[start : start + _PIECE + 1]
            lengths = np.diff(edges)
            if lengths.min() > _LONGEST_MARKER:
                continue
            suspect = lengths == 0
            if len(data):
                ends = data.take(edges[:-1], mode="clip").astype(np.uint16) << 8
                ends |= data.take(edges[1:] - 1, mode="clip")
                suspect |= _IS_MARKER_ENDS.take(ends)
            if suspect.any() and among(chunk.slice(start, _PIECE).filter(suspect), ("", *MARKERS)).true_count:
                return True
    return False
