"""How the values of a text column are spelt: the evidence from which its reading is chosen.

Evidence adds up over batches, so a column gets the same reading however its rows are split.
"""

import enum
import functools
import string
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from jaxiv.data.table import Role
from jaxiv.limits import MAX_COLUMNS

MARKERS = (
    *("NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NULL", "null", "Null", "NaN", "nan", "NAN", "-nan", "\\N", "."),
    *(f".{letter}" for letter in string.ascii_lowercase),  # Stata's extended missing values
)
TRUE_WORDS, FALSE_WORDS = ("true", "yes"), ("false", "no")
GROUPING = "[ '\u2019\u00a0\u202f\u2009]"  # thousands separators that are never a decimal mark
FEW_NUMBERS = 20  # distinct numbers that a factor of words may have among its levels
_PROBE = 256  # a cast that fails is slow, so each is tried on this many values first


class Kind(enum.Enum):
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


NUMERIC = (Kind.INTEGER, Kind.WHOLE, Kind.EITHER_POINT, Kind.EITHER_COMMA, Kind.POINT, Kind.COMMA)

_SIGN, _EXPONENT = "[-+\u2212]?", r"([eE][-+]?\d+)?"
_DIGITS = rf"\d+|[1-9]\d{{0,2}}({GROUPING}\d{{3}})+"
_CURRENCY = r"[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|CHF"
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


@dataclass(frozen=True)
class Example:
    value: str
    place: Callable[[], str]  # finding a line takes a pass over the file, so it waits for an error


@dataclass(frozen=True)
class Tally:
    """Rows of each kind, the first example of each, and some of the distinct numbers as they are written."""

    rows: Counter[Kind] = field(default_factory=Counter)
    first: dict[Kind, Example] = field(default_factory=dict)
    spellings: frozenset[str] = frozenset()

    def __add__(self, later: "Tally") -> "Tally":
        spellings = self.spellings if len(self.spellings) > MAX_COLUMNS else self.spellings | later.spellings
        return Tally(self.rows + later.rows, later.first | self.first, spellings)

    def count(self, kinds: Iterable[Kind]) -> int:
        return sum(self.rows[kind] for kind in kinds)


@dataclass(frozen=True)
class Survey:
    text: pa.ChunkedArray  # trimmed, with null for what is blank
    tally: Tally
    numbers: pa.ChunkedArray | None = None  # the values, if they were plain enough to be parsed on the way


def among(text: pa.ChunkedArray, values: Iterable[str]) -> pa.ChunkedArray:
    return pc.is_in(text, pa.array(list(values), text.type))


def without(text: pa.ChunkedArray, values: Iterable[str]) -> pa.ChunkedArray:
    """`text` with null in place of these values."""
    found = among(text, values)
    return pc.if_else(found, pa.scalar(None, text.type), text) if pc.any(found).as_py() else text


def survey(text: pa.ChunkedArray, role: Role, *, na: Iterable[str], locate: Callable[[int], str]) -> Survey:
    """Count the kinds of spelling in a column."""
    text = without(pc.utf8_trim_whitespace(text), ["", *na])
    present = without(text, MARKERS)
    rows = Counter({Kind.BLANK: text.null_count, Kind.MARKER: present.null_count - text.null_count})

    def example(value: str) -> Example:
        return Example(value, functools.partial(locate, pc.index(text, value).as_py()))

    first = {}
    if rows[Kind.MARKER]:
        markers = pc.unique(text.filter(pc.is_null(present))).drop_null().to_pylist()
        first[Kind.MARKER] = example("NA" if "NA" in markers else markers[0])

    numbers = None if role is Role.FACTOR else _parse_plain(present)
    if numbers is not None:
        kind = Kind.INTEGER if pa.types.is_integer(numbers.type) else Kind.POINT
        rows[kind] = len(present) - present.null_count
        distinct = pc.unique(present[:_PROBE]).drop_null()
        if kind is Kind.POINT:
            first[kind] = example(dict(_classify(distinct))[kind][0].as_py())
        if len(distinct) <= FEW_NUMBERS and role is not Role.LABEL:
            distinct = pc.unique(present).drop_null()
        elif kind is Kind.INTEGER and not len(distinct):
            distinct = present.drop_null()[:1]
        if kind is Kind.INTEGER and len(distinct):
            first[kind] = example(distinct[0].as_py())
        return Survey(text, Tally(rows, first, frozenset(distinct[:_PROBE].to_pylist())), numbers)

    distinct, counts = pc.value_counts(present.drop_null()).flatten()
    spellings: set[str] = set()
    for kind, values, repeats in _classify(distinct, counts):
        rows[kind], first[kind] = pc.sum(repeats).as_py(), example(values[0].as_py())
        if kind in NUMERIC:
            spellings.update(values[: MAX_COLUMNS + 1].to_pylist())
    return Survey(text, Tally(rows, first, frozenset(spellings)))


def _parse_plain(text: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """The short cut for clean columns: all canonical integers, or all floats that prove a decimal point."""
    probe = pc.unique(text[:_PROBE]).drop_null()
    try:
        if pc.all(_is_integer(probe), min_count=0).as_py():
            integers = text.cast(pa.int64())
            return integers if pc.all(pc.equal(integers.cast(text.type), text), min_count=0).as_py() else None
        probe.cast(pa.float64())
        return text.cast(pa.float64()) if Kind.POINT in dict(_classify(probe)) else None
    except pa.ArrowInvalid:
        return None


def _is_integer(values: pa.Array) -> pa.Array:
    shaped = pc.match_substring_regex(values, r"^(0|-?[1-9]\d{0,18})$")
    digits = pc.ascii_ltrim(values, "-")
    return pc.and_(shaped, pc.or_(pc.less(pc.binary_length(digits), 19), pc.less_equal(digits, str(2**63 - 1))))


def _classify(values: pa.Array, *companions: pa.Array) -> Iterable[tuple]:
    """Each kind that occurs, with its values and the matching entries of the companion arrays."""
    arrays = (values, *companions)
    for kind in (Kind.INTEGER, *_PATTERNS):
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
