"""Counting the ways in which the values of a text column are spelt, as the evidence for how to read it.

Evidence adds up over batches, so a column gets the same reading however its rows are split.
"""

import contextlib
import enum
import functools
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from jaxiv.data.table import Role
from jaxiv.data.text.markers import FALSE_WORDS, MARKERS, TRUE_WORDS, find_markers, without
from jaxiv.limits import MAX_COLUMNS

TRUTH_INITIALS = {"t": "f", "y": "n"}  # only as a pair: F may be female, and N north
GROUPING = "[ '\u2019\u00a0\u202f\u2009]"  # thousands separators that are never a decimal mark
FEW_NUMBERS = 20  # distinct numbers that a factor of words may have among its levels
_PROBE = 256  # a cast that fails is slow, so each is tried on this many values first


class Kind(enum.Enum):
    """A way to spell a value."""

    BLANK = enum.auto()  # empty, or declared missing by the user
    MARKER = enum.auto()  # a usual spelling of a missing value
    INTEGER = enum.auto()  # as Python prints it, and within int64
    WHOLE = enum.auto()  # any other number that reads the same with either decimal mark
    EITHER_POINT = enum.auto()  # 1.234
    EITHER_COMMA = enum.auto()  # 1,234
    POINT = enum.auto()  # a number only with a decimal point: 1.5 or 1,234,567
    COMMA = enum.auto()  # a number only with a decimal comma
    DRESSED = enum.auto()  # a number with a unit or a sign of accounting: $5, 12% or (3.5)
    TRUTH = enum.auto()
    WORD = enum.auto()
    # Signs that ids have been through a spreadsheet or the like. These have an example and no count.
    FLOATED = enum.auto()  # 47.0
    SHORTENED = enum.auto()  # 1.23457E+15
    TOTAL = enum.auto()  # the label of a row that sums up the others


NUMERIC = (Kind.INTEGER, Kind.WHOLE, Kind.EITHER_POINT, Kind.EITHER_COMMA, Kind.POINT, Kind.COMMA)
PROOF_OF_MARK = {".": Kind.POINT, ",": Kind.COMMA}
_SIGN = "[-+\u2212]?"
_EXPONENT = r"([eE][-+]?\d+)?"
_DIGITS = rf"\d+|[1-9]\d{{0,2}}({GROUPING}\d{{3}})+"
_CURRENCY_CODES = ("USD", "EUR", "GBP", "CHF")
_CURRENCY = "|".join((r"[A-Z]{0,2}\p{Sc}", *_CURRENCY_CODES))
# The first pattern that matches decides.
_PATTERNS = {
    Kind.WHOLE: rf"{_SIGN}(({_DIGITS}){_EXPONENT}|(?i:inf|infinity))",
    Kind.EITHER_POINT: rf"{_SIGN}[1-9]\d{{0,2}}\.\d{{3}}",
    Kind.EITHER_COMMA: rf"{_SIGN}[1-9]\d{{0,2}},\d{{3}}",
    Kind.POINT: rf"{_SIGN}(({_DIGITS}|[1-9]\d{{0,2}}(,\d{{2,3}})*,\d{{3}})(\.\d*)?|\.\d+){_EXPONENT}",
    Kind.COMMA: rf"{_SIGN}(({_DIGITS}|[1-9]\d{{0,2}}(\.\d{{3}})+)(,\d+)?|,\d+){_EXPONENT}",
    Kind.DRESSED: rf"[('=\"]*{_SIGN}({_CURRENCY})?\pZ?{_SIGN}\.?\d([\d.,]|{GROUPING})*(%|{_CURRENCY}|-)?[)\"]?",
    Kind.TRUTH: f"(?i:{'|'.join(TRUE_WORDS + FALSE_WORDS)})",
}
_DAMAGE = {
    Kind.FLOATED: r"^-?\d+[.,]0$",
    Kind.SHORTENED: r"^\d[.,]\d{1,5}E\+[1-9]\d$",
    Kind.TOTAL: r"^(?i:(grand |sub)?(totals?|totale|totaal|sum|summe|gesamt|mean|average)):?$",
}


@dataclass(frozen=True)
class Example:
    """A value to show in a message, and where the user finds it."""

    value: str
    place: Callable[[], str]  # finding a line takes a pass over the file, so it waits for an error


@dataclass(frozen=True)
class KindCounts:
    """The number of rows of each kind, the first example of each, and some distinct values as they are written."""

    rows: Counter[Kind] = field(default_factory=Counter)
    first: dict[Kind, Example] = field(default_factory=dict)
    spellings: frozenset[str] = frozenset()  # of numbers
    markers: frozenset[str] = frozenset()
    words: frozenset[str] = frozenset()  # in lower case, and enough to tell whether there are more than two

    def __add__(self, later: "KindCounts") -> "KindCounts":
        spellings = self.spellings if len(self.spellings) > MAX_COLUMNS else self.spellings | later.spellings
        words = self.words if len(self.words) > 2 else self.words | later.words
        return KindCounts(
            rows=self.rows + later.rows,
            first=later.first | self.first,
            spellings=spellings,
            markers=self.markers | later.markers,
            words=words,
        )

    def count(self, kinds: Iterable[Kind]) -> int:
        return sum(self.rows[kind] for kind in kinds)


@dataclass(frozen=True)
class SpellingEvidence:
    """A text column, with the counts of its spellings."""

    text: pa.ChunkedArray  # trimmed, with null for what is blank
    kind_counts: KindCounts
    numbers: pa.ChunkedArray | None = None  # the values, if they were plain enough to be parsed on the way


def survey(text: pa.ChunkedArray, role: Role, *, na: Iterable[str], locate: Callable[[int], str]) -> SpellingEvidence:
    """Count the kinds of spelling in a column."""
    text = without(pc.utf8_trim_whitespace(text), ["", *na])
    present = without(text, MARKERS)
    rows = Counter({Kind.BLANK: text.null_count, Kind.MARKER: present.null_count - text.null_count})

    def example(value: str) -> Example:
        return Example(value, functools.partial(locate, pc.index(text, value).as_py()))

    first = {}
    markers = find_markers(text) if rows[Kind.MARKER] else frozenset()
    if plain := _parse_plain(present, role):
        kind, proof, numbers = plain
        rows[kind] = len(present) - present.null_count
        first[kind] = example(proof)
        distinct = pc.unique(present[:_PROBE]).drop_null()
        if len(distinct) <= FEW_NUMBERS and role is not Role.LABEL:
            distinct = pc.unique(present).drop_null()
        kind_counts = KindCounts(rows, first, frozenset(distinct[:_PROBE].to_pylist()), markers)
        return SpellingEvidence(text, kind_counts, numbers)

    distinct, counts = pc.value_counts(present.drop_null()).flatten()
    composed = _compose(distinct)
    if composed is not None:
        respelt = composed.take(pc.index_in(text, distinct))
        return survey(pc.coalesce(respelt, text), role, na=na, locate=locate)
    spellings: set[str] = set()
    words: list[str] = []
    for kind, values, repeats in _classify(distinct, counts):
        rows[kind] = pc.sum(repeats).as_py()
        first[kind] = example(values[0].as_py())
        if kind in NUMERIC:
            spellings.update(values[: MAX_COLUMNS + 1].to_pylist())
        elif kind is Kind.WORD:
            words = pc.ascii_lower(values[:_PROBE]).to_pylist()
    if role in (Role.LABEL, Role.FACTOR):
        for kind, pattern in _DAMAGE.items():
            damaged = distinct.filter(pc.match_substring_regex(distinct, pattern))
            if len(damaged):
                first[kind] = example(damaged[0].as_py())
    return SpellingEvidence(text, KindCounts(rows, first, frozenset(spellings), markers, frozenset(words)))


def _compose(values: pa.Array) -> pa.Array | None:
    """Join each accent to its letter, since macOS may write them apart. Return None if all are joined already."""
    accented = values.filter(pc.invert(pc.string_is_ascii(values))).to_pylist()
    if all(unicodedata.is_normalized("NFC", value) for value in accented):
        return None
    return pa.array([unicodedata.normalize("NFC", value) for value in values.to_pylist()], values.type)


def _parse_plain(text: pa.ChunkedArray, role: Role) -> tuple[Kind, str, pa.ChunkedArray] | None:
    """Parse a clean column at once: all canonical integers, or all floats of which one proves a decimal point.

    Return the kind, the value that proves it and the numbers, or None for any other column.
    """
    head = text[:_PROBE]
    if head.null_count == _PROBE:
        head = text.drop_null()[:_PROBE]
    probe = pc.unique(head).drop_null()
    if role is Role.FACTOR or not len(probe) or _is_word(probe[0].as_py()):
        return None
    with contextlib.suppress(pa.ArrowInvalid):
        if pc.all(_is_integer(probe)).as_py():
            integers = text.cast(pa.int64())
            if pc.all(pc.equal(integers.cast(text.type), text)).as_py():
                return Kind.INTEGER, probe[0].as_py(), integers
    if role in (Role.LABEL, Role.FACTOR):
        return None
    try:
        probe.cast(pa.float64())
        floats = text.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    proofs = dict(_classify(probe)).get(Kind.POINT)
    if proofs is None:
        with_point = text.filter(pc.match_substring(text, "."))
        proofs = dict(_classify(pc.unique(with_point[:_PROBE]))).get(Kind.POINT)
    # Arrow takes more words for NaN than the markers.
    if proofs is None or pc.any(pc.is_nan(floats)).as_py():
        return None
    return Kind.POINT, proofs[0].as_py(), floats


def _is_word(value: str) -> bool:
    """Return whether a quick look proves that no pattern matches. Some words fail this test."""
    start = value[:3]
    if not start[:1].isalpha() or start in _CURRENCY_CODES or "Sc" in map(unicodedata.category, start):
        return False
    return value.casefold() not in (*TRUE_WORDS, *FALSE_WORDS, "inf", "infinity")


def _is_integer(values: pa.Array) -> pa.Array:
    shaped = pc.match_substring_regex(values, r"^(0|-?[1-9]\d{0,18})$")
    digits = pc.ascii_ltrim(values, "-")
    fits_int64 = pc.or_(pc.less(pc.binary_length(digits), 19), pc.less_equal(digits, str(2**63 - 1)))
    return pc.and_(shaped, fits_int64)


def _classify(values: pa.Array, *companions: pa.Array) -> Iterable[tuple]:
    """Yield each kind that occurs, with its values and the matching entries of the companion arrays."""
    arrays = (values, *companions)
    # Arrow takes a millisecond to compile the patterns, which is a third of a small fit.
    are_words = len(values) <= _PROBE and all(map(_is_word, values.to_pylist()))
    kinds = () if are_words else (Kind.INTEGER, *_PATTERNS)
    for kind in kinds:
        if not len(arrays[0]):
            return
        if kind is Kind.INTEGER:
            matched = _is_integer(arrays[0])
        else:
            matched = pc.match_substring_regex(arrays[0], f"^({_PATTERNS[kind]})$")
        if matched.true_count:
            yield kind, *(array.filter(matched) for array in arrays)
            arrays = tuple(array.filter(pc.invert(matched)) for array in arrays)
    if len(arrays[0]):
        yield Kind.WORD, *arrays
