"""Reading a text column as numbers, as 0/1 or as labels, or saying why it cannot be done."""

import enum
import functools
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import NoReturn

import pyarrow as pa
import pyarrow.compute as pc

from jaxiv.data.options import spell_option
from jaxiv.data.table import Role
from jaxiv.data.text.spelling import (
    FEW_NUMBERS,
    GROUPING,
    MARKERS,
    NUMERIC,
    TRUE_WORDS,
    TRUTH_INITIALS,
    Example,
    Kind,
    KindCounts,
    SpellingEvidence,
    among,
    without,
)
from jaxiv.errors import JaxivError
from jaxiv.limits import MAX_COLUMNS

_NOT_NUMERIC = (Kind.WORD, Kind.DRESSED, Kind.TRUTH)
_MARK_NAMES = {".": "point", ",": "comma"}
_CODE = re.compile(r"[-+]?([0-9]{1,40}\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,3})?|[-+]?(?i:inf|infinity)")


def _no_mark() -> None:
    return None


@dataclass(frozen=True)
class Conventions:
    """What is known of a table's text before a column is looked at."""

    in_file: bool = False  # read options can settle a doubt
    typed: bool = True  # the format tells numbers from text, and has a missing value of its own
    decimal: str | None = None
    na: tuple[str, ...] | None = None
    separator: str | None = None
    usual_decimal: Callable[[], str | None] = _no_mark  # the mark that the other columns prove

    @functools.cached_property
    def codes(self) -> tuple[Decimal, ...]:
        """The numbers among the values that were declared missing."""
        return tuple(Decimal(value) for value in self.na or () if _CODE.fullmatch(value))

    @functools.cached_property
    def blanks(self) -> tuple[str, ...]:
        """The texts that stand for no value. A program that has stored -99 among fractions writes it as -99.0."""
        whole = (int(code) for code in self.codes if code.is_finite() and code == int(code))
        ends = ("", *(mark + "0" * zeros for mark in ".," for zeros in (1, 2, 4, 6)))
        return ("", *(self.na or ()), *(f"{code}{end}" for code in whole for end in ends))


class Target(enum.Enum):
    INTEGER = enum.auto()
    FLOAT = enum.auto()
    TRUTH = enum.auto()
    TEXT = enum.auto()


@dataclass(frozen=True)
class Reading:
    target: Target
    decimal: str = "."
    keep_markers: bool = False
    notes: tuple[str, ...] = ()


def choose_reading(name: str, role: Role, kind_counts: KindCounts, conventions: Conventions) -> Reading:
    """How to read a column, given the evidence from all its rows."""
    numbers = kind_counts.count(NUMERIC)
    words = kind_counts.count(_NOT_NUMERIC)
    integers = numbers == kind_counts.rows[Kind.INTEGER]
    if role in (Role.LABEL, Role.FACTOR):
        if not conventions.typed and not words:
            if integers:
                return Reading(Target.INTEGER)
            if role is Role.FACTOR and (decimal := _decimal_of_levels(kind_counts, conventions)):
                return Reading(Target.FLOAT, decimal)
        notes = _check_ids(name, kind_counts, conventions) if role is Role.LABEL else _floated_notes(name, kind_counts)
        return _as_labels(name, kind_counts, conventions, notes)

    if not words:
        decimal, notes = _choose_decimal(name, kind_counts, conventions)
        if numbers and conventions.typed and role is Role.TERM:
            notes += (
                f"Column {name!r} is stored as text and was read as numbers. C({_in_formula(name)}) makes it a factor.",
            )
        return Reading(Target.INTEGER if integers else Target.FLOAT, decimal, notes=notes)
    initials = words == kind_counts.rows[Kind.WORD] and kind_counts.words in map(frozenset, TRUTH_INITIALS.items())
    if (initials or words == kind_counts.rows[Kind.TRUTH]) and kind_counts.spellings <= {"0", "1"}:
        return Reading(Target.TRUTH)
    mostly_numbers = numbers + kind_counts.rows[Kind.DRESSED] >= kind_counts.count((Kind.WORD, Kind.TRUTH))
    if role is Role.TERM and not mostly_numbers and len(kind_counts.spellings) <= FEW_NUMBERS:
        return _as_labels(name, kind_counts, conventions, _mixture_notes(name, kind_counts, conventions))
    _refuse(name, role, kind_counts, conventions)


def apply_reading(column: SpellingEvidence, reading: Reading) -> pa.ChunkedArray:
    """The column's values, with null for those that are missing."""
    if column.numbers is not None and reading.target in (Target.INTEGER, Target.FLOAT):
        return column.numbers.cast(pa.int64() if reading.target is Target.INTEGER else pa.float64(), safe=False)
    text = column.text if reading.keep_markers else without(column.text, MARKERS)
    match reading.target:
        case Target.INTEGER:
            return text.cast(pa.int64())
        case Target.FLOAT:
            return _parse_floats(text, reading.decimal)
        case Target.TRUTH:
            truth = among(pc.ascii_lower(text), (*TRUE_WORDS, *TRUTH_INITIALS, "1"))
            return pc.if_else(pc.is_valid(text), truth, None).cast(pa.int64())
        case Target.TEXT:
            return text


def _parse_floats(text: pa.ChunkedArray, decimal: str) -> pa.ChunkedArray:
    """Arrow's parser rounds correctly, so a float comes back exactly as it was written."""
    text = pc.replace_substring(text, "," if decimal == "." else ".", "")
    if decimal == ",":
        text = pc.replace_substring(text, ",", ".")
    if pc.any(pc.match_substring_regex(text, f"{GROUPING}|\u2212")).as_py():
        text = pc.replace_substring(pc.replace_substring_regex(text, GROUPING, ""), "\u2212", "-")
    return text.cast(pa.float64())


def _as_labels(name: str, kind_counts: KindCounts, conventions: Conventions, notes: tuple[str, ...]) -> Reading:
    keep = conventions.typed or conventions.na is not None
    if markers := [marker for marker in MARKERS if marker in kind_counts.markers]:
        if keep:
            reading = f"a label. If it means missing, {_declare_missing(markers[0], conventions)}"
        else:
            reading = f"missing. If it is a label, as NA is for Namibia, give {spell_option('na', '')}"
        notes += (f"In column {name!r}, {' or '.join(map(repr, markers))} was read as {reading}.",)
    return Reading(Target.TEXT, keep_markers=keep, notes=notes)


def _declare_missing(value: str, conventions: Conventions) -> str:
    return f"give {spell_option('na', value[:60])}" if conventions.in_file else "replace it with None"


def _floated_notes(name: str, kind_counts: KindCounts) -> tuple[str, ...]:
    if not ((floated := kind_counts.first.get(Kind.FLOATED)) and kind_counts.rows[Kind.INTEGER]):
        return ()
    return (
        f"Column {name!r} writes some ids with a decimal part and some without. Ids are labels, so "
        f"{floated.value} and {floated.value[:-2]} count as two. If they are one, write them in one way.",
    )


def _check_ids(name: str, kind_counts: KindCounts, conventions: Conventions) -> tuple[str, ...]:
    """Ids are taken as they are written, which is not what was meant if a program or a typist has altered them."""
    notes: list[str] = []
    total = kind_counts.first.get(Kind.TOTAL)
    word = kind_counts.first.get(Kind.WORD)
    stray = word if len(kind_counts.words) <= 2 and kind_counts.count(NUMERIC) > kind_counts.rows[Kind.WORD] else None
    if total and stray:
        raise JaxivError(
            f"Column {name!r} has {_show(total)} among ids that are numbers, so that row seems to sum up the others. "
            f"Remove it or, to leave it out, {_declare_missing(total.value, conventions)}."
        )
    if odd := total or stray:
        notes.append(
            f"In column {name!r}, {odd.value[:60]!r} was read as an id like the others. "
            f"To leave its rows out, {_declare_missing(odd.value, conventions)}."
        )
    notes += _floated_notes(name, kind_counts)
    if shortened := kind_counts.first.get(Kind.SHORTENED):
        notes.append(
            f"Column {name!r} has ids such as {shortened.value}, as a spreadsheet shortens long numbers, so "
            "different ids may have merged. Export them again as text, from the original data."
        )
    return tuple(notes)


def _mixture_notes(name: str, kind_counts: KindCounts, conventions: Conventions) -> tuple[str, ...]:
    """A factor of words that has numbers too, or is mostly yes and no, may be a numeric column with missing values."""
    word = kind_counts.first.get(Kind.WORD)
    if word is None or not (kind_counts.count(NUMERIC) or kind_counts.rows[Kind.TRUTH] > kind_counts.rows[Kind.WORD]):
        return ()
    return (
        f"Column {name!r} was read as a factor, since it has words such as {word.value[:60]!r}. "
        f"If that means missing, {_declare_missing(word.value, conventions)}.",
    )


def _decimal_of_levels(kind_counts: KindCounts, conventions: Conventions) -> str | None:
    """The mark with which a factor's levels are numbers, provided that no two of them become the same number."""
    marks = [
        mark
        for mark, kinds in ((".", (Kind.COMMA, Kind.EITHER_COMMA)), (",", (Kind.POINT, Kind.EITHER_POINT)))
        if not kind_counts.count(kinds) and conventions.decimal in (None, mark)
    ]
    if not marks or len(kind_counts.spellings) > MAX_COLUMNS:
        return None
    levels = _parse_floats(pa.chunked_array([list(kind_counts.spellings)]), marks[0]).to_pylist()
    return marks[0] if len(set(levels)) == len(levels) else None


def _choose_decimal(name: str, kind_counts: KindCounts, conventions: Conventions) -> tuple[str, tuple[str, ...]]:
    """The user's decimal mark, or else the one that the column proves, or else the one that its neighbours prove."""
    proof = {
        mark: kind_counts.first[kind]
        for mark, kind in ((".", Kind.POINT), (",", Kind.COMMA))
        if kind in kind_counts.first
    }
    if conventions.decimal:
        for mark, example in proof.items():
            if mark != conventions.decimal:
                raise JaxivError(
                    f"Column {name!r} has {_show(example)}, which is no number with a decimal "
                    f"{_MARK_NAMES[conventions.decimal]}. Correct it, or give {spell_option('decimal', mark)}."
                )
        return conventions.decimal, ()
    if len(proof) == 2:
        raise JaxivError(
            f"Column {name!r} mixes decimal points, as in {_show(proof['.'])}, with decimal commas, as in "
            f"{_show(proof[','])}. Write all its numbers in one way."
        )
    point = kind_counts.first.get(Kind.EITHER_POINT)
    comma = kind_counts.first.get(Kind.EITHER_COMMA)
    if proof:
        (mark,) = proof
        grouped = comma if mark == "." else point
    elif comma is None and point is None:
        return ".", ()
    # Between commas, a neighbour's "1,3" may be a list of answers: enough for a doubt, not for a reading in thousands.
    elif (neighbours := conventions.usual_decimal()) and not (point and neighbours == conventions.separator):
        mark = neighbours
        grouped = comma if neighbours == "." else point
    elif comma is None and not neighbours and (conventions.typed or conventions.separator == ","):
        return ".", ()
    elif comma is None and conventions.separator not in (",", ";"):
        assert point is not None
        other = spell_option("decimal", ",")
        return ".", (f"In column {name!r}, {point.value} was read as a decimal. If it is in thousands, give {other}.",)
    else:
        doubtful = comma or point
        assert doubtful is not None
        remedy = "Convert the column to numbers."
        if conventions.in_file:
            remedy = f"Give the decimal mark: {spell_option('decimal', ',')} or {spell_option('decimal', '.')}."
        raise JaxivError(f"Column {name!r} has {_show(doubtful)}, which may be a decimal or in thousands. {remedy}")
    if grouped is None:
        return mark, ()
    whole = grouped.value.replace(",", "").replace(".", "")
    return mark, (
        f"In column {name!r}, {grouped.value} was read as {whole}, since other numbers have a decimal "
        f"{_MARK_NAMES[mark]}."
        + ("" if proof else f" If it is a decimal, give {spell_option('decimal', ',' if mark == '.' else '.')}."),
    )


def _show(example: Example) -> str:
    value = example.value if len(example.value) <= 60 else example.value[:57] + "..."
    return f"{value!r} in {example.place()}"


def _refuse(name: str, role: Role, kind_counts: KindCounts, conventions: Conventions) -> NoReturn:
    stray = next(kind_counts.first[kind] for kind in _NOT_NUMERIC if kind in kind_counts.first)
    count = kind_counts.count(_NOT_NUMERIC)
    others = f" ({count:,} of its values are not)" if count > 1 else ""
    remedy = f"Correct it or, if it means missing, {_declare_missing(stray.value, conventions)}."
    if kind_counts.rows[Kind.DRESSED] > 1 and not kind_counts.rows[Kind.WORD]:
        remedy = "Write plain numbers: no currency or percent sign, and a leading minus for those below zero."
    if role is Role.TERM:
        remedy += f" To make the column a factor on purpose, write C({_in_formula(name)})."
    elif kind_counts.rows[Kind.WORD] and not kind_counts.count((*NUMERIC, Kind.DRESSED, Kind.TRUTH)):
        remedy = f"Code it as numbers. A treatment may also be a factor: write C({_in_formula(name)})."
    raise JaxivError(f"Column {name!r} has {_show(stray)}, which is not a number{others}. {remedy}")


def _in_formula(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"
