"""Choosing whether a text column is read as numbers, as 0/1 or as labels, or saying why it cannot be read."""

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
from jaxiv.data.text.markers import MARKERS, TRUE_WORDS, among, without
from jaxiv.data.text.spelling import (
    FEW_NUMBERS,
    GROUPING,
    NUMERIC,
    PROOF_OF_MARK,
    TRUTH_INITIALS,
    Example,
    Kind,
    KindCounts,
    SpellingEvidence,
)
from jaxiv.errors import JaxivError
from jaxiv.limits import MAX_COLUMNS

_NOT_NUMERIC = (Kind.WORD, Kind.DRESSED, Kind.TRUTH)
_MARK_NAMES = {".": "point", ",": "comma"}
_WHOLE_ENDINGS = ("", ".0", ".00", ".0000", ".000000", ",0", ",00", ",0000", ",000000")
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
        blanks = ["", *(self.na or ())]
        for code in self.codes:
            if code.is_finite() and code == int(code):
                blanks += [f"{int(code)}{ending}" for ending in _WHOLE_ENDINGS]
        return tuple(blanks)


class Target(enum.Enum):
    """The type that a text column is read as."""

    INTEGER = enum.auto()
    FLOAT = enum.auto()
    TRUTH = enum.auto()
    TEXT = enum.auto()


@dataclass(frozen=True)
class Reading:
    """How one text column is read, with the notes that tell the user."""

    target: Target
    decimal: str = "."
    keep_markers: bool = False
    notes: tuple[str, ...] = ()


def choose_reading(name: str, role: Role, kind_counts: KindCounts, conventions: Conventions) -> Reading:
    """Decide how to read a column, given the evidence from all its rows."""
    if role in (Role.LABEL, Role.FACTOR):
        return _as_ids(name, role, kind_counts, conventions)
    if not kind_counts.count(_NOT_NUMERIC):
        return _as_numbers(name, role, kind_counts, conventions)
    if _are_truth_values(kind_counts):
        return Reading(Target.TRUTH)
    mostly_numbers = kind_counts.count((*NUMERIC, Kind.DRESSED)) >= kind_counts.count((Kind.WORD, Kind.TRUTH))
    if role is Role.TERM and not mostly_numbers and len(kind_counts.spellings) <= FEW_NUMBERS:
        return _as_labels(name, kind_counts, conventions, _mixture_notes(name, kind_counts, conventions))
    _refuse(name, role, kind_counts, conventions)


def apply_reading(column: SpellingEvidence, reading: Reading) -> pa.ChunkedArray:
    """Return the column's values, with null for those that are missing."""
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
    """Parse with Arrow, which rounds correctly, so that a float comes back exactly as it was written."""
    text = pc.replace_substring(text, "," if decimal == "." else ".", "")
    if decimal == ",":
        text = pc.replace_substring(text, ",", ".")
    if pc.any(pc.match_substring_regex(text, f"{GROUPING}|\u2212")).as_py():
        text = pc.replace_substring(pc.replace_substring_regex(text, GROUPING, ""), "\u2212", "-")
    return text.cast(pa.float64())


def _are_integers(kind_counts: KindCounts) -> bool:
    return kind_counts.count(NUMERIC) == kind_counts.rows[Kind.INTEGER]


def _are_truth_values(kind_counts: KindCounts) -> bool:
    """Return whether the words are yes and no, or one pair of initials, and the only numbers are 0 and 1."""
    words = kind_counts.count(_NOT_NUMERIC)
    is_pair = any(kind_counts.words == set(pair) for pair in TRUTH_INITIALS.items())
    are_initials = is_pair and words == kind_counts.rows[Kind.WORD]
    return (are_initials or words == kind_counts.rows[Kind.TRUTH]) and kind_counts.spellings <= {"0", "1"}


def _as_numbers(name: str, role: Role, kind_counts: KindCounts, conventions: Conventions) -> Reading:
    decimal, notes = _choose_decimal(name, kind_counts, conventions)
    if kind_counts.count(NUMERIC) and conventions.typed and role is Role.TERM:
        notes += (
            f"Column {name!r} is stored as text and was read as numbers. C({_in_formula(name)}) makes it a factor.",
        )
    return Reading(Target.INTEGER if _are_integers(kind_counts) else Target.FLOAT, decimal, notes=notes)


def _as_ids(name: str, role: Role, kind_counts: KindCounts, conventions: Conventions) -> Reading:
    """Read ids or levels as numbers only where the format has no types and no two of them would merge."""
    if not conventions.typed and not kind_counts.count(_NOT_NUMERIC):
        if _are_integers(kind_counts):
            return Reading(Target.INTEGER)
        if role is Role.FACTOR and (decimal := _decimal_of_levels(kind_counts, conventions)):
            return Reading(Target.FLOAT, decimal)
    notes = _check_ids(name, kind_counts, conventions) if role is Role.LABEL else _floated_notes(name, kind_counts)
    return _as_labels(name, kind_counts, conventions, notes)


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
    floated = kind_counts.first.get(Kind.FLOATED)
    if floated is None or not kind_counts.rows[Kind.INTEGER]:
        return ()
    return (
        f"Column {name!r} writes some ids with a decimal part and some without. Ids are labels, so "
        f"{floated.value} and {floated.value[:-2]} count as two. If they are one, write them in one way.",
    )


def _check_ids(name: str, kind_counts: KindCounts, conventions: Conventions) -> tuple[str, ...]:
    """Look for ids that a program or a typist has altered or added, since ids are taken as they are written."""
    notes: list[str] = []
    total = kind_counts.first.get(Kind.TOTAL)
    has_stray_words = len(kind_counts.words) <= 2 and kind_counts.count(NUMERIC) > kind_counts.rows[Kind.WORD]
    stray = kind_counts.first.get(Kind.WORD) if has_stray_words else None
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
    """Note a factor that has numbers too, or is mostly yes and no. It may be numeric, with words for missing."""
    word = kind_counts.first.get(Kind.WORD)
    if word is None or not (kind_counts.count(NUMERIC) or kind_counts.rows[Kind.TRUTH] > kind_counts.rows[Kind.WORD]):
        return ()
    return (
        f"Column {name!r} was read as a factor, since it has words such as {word.value[:60]!r}. "
        f"If that means missing, {_declare_missing(word.value, conventions)}.",
    )


def _decimal_of_levels(kind_counts: KindCounts, conventions: Conventions) -> str | None:
    """Return the mark with which a factor's levels are numbers, provided that no two become the same number."""
    if len(kind_counts.spellings) > MAX_COLUMNS:
        return None
    if conventions.decimal != "," and not kind_counts.count((Kind.COMMA, Kind.EITHER_COMMA)):
        mark = "."
    elif conventions.decimal != "." and not kind_counts.count((Kind.POINT, Kind.EITHER_POINT)):
        mark = ","
    else:
        return None
    levels = _parse_floats(pa.chunked_array([list(kind_counts.spellings)]), mark).to_pylist()
    return mark if len(set(levels)) == len(levels) else None


def _choose_decimal(name: str, kind_counts: KindCounts, conventions: Conventions) -> tuple[str, tuple[str, ...]]:
    """Return the user's decimal mark, or else the one that the column proves, and the notes on that choice."""
    proofs = {mark: kind_counts.first[kind] for mark, kind in PROOF_OF_MARK.items() if kind in kind_counts.first}
    if conventions.decimal:
        for mark, example in proofs.items():
            if mark != conventions.decimal:
                raise JaxivError(
                    f"Column {name!r} has {_show(example)}, which is no number with a decimal "
                    f"{_MARK_NAMES[conventions.decimal]}. Correct it, or give {spell_option('decimal', mark)}."
                )
        return conventions.decimal, ()
    if len(proofs) == 2:
        raise JaxivError(
            f"Column {name!r} mixes decimal points, as in {_show(proofs['.'])}, with decimal commas, as in "
            f"{_show(proofs[','])}. Write all its numbers in one way."
        )
    if not proofs:
        return _infer_decimal(name, kind_counts, conventions)
    (mark,) = proofs
    return mark, _thousands_notes(name, kind_counts, mark, is_proved=True)


def _infer_decimal(name: str, kind_counts: KindCounts, conventions: Conventions) -> tuple[str, tuple[str, ...]]:
    """Settle numbers such as 1.234 and 1,234, which prove no mark, by the other columns or by the separator."""
    point = kind_counts.first.get(Kind.EITHER_POINT)
    comma = kind_counts.first.get(Kind.EITHER_COMMA)
    doubtful = comma or point
    if doubtful is None:
        return ".", ()
    usual = conventions.usual_decimal()
    # Between commas, a neighbour's "1,3" may be a list of answers: enough for a doubt, not for a reading in thousands.
    if usual and not (point and usual == conventions.separator):
        return usual, _thousands_notes(name, kind_counts, usual, is_proved=False)
    if comma is None and not usual and (conventions.typed or conventions.separator == ","):
        return ".", ()
    if comma is None and conventions.separator not in (",", ";"):
        other = spell_option("decimal", ",")
        note = f"In column {name!r}, {doubtful.value} was read as a decimal. If it is in thousands, give {other}."
        return ".", (note,)
    remedy = "Convert the column to numbers."
    if conventions.in_file:
        remedy = f"Give the decimal mark: {spell_option('decimal', ',')} or {spell_option('decimal', '.')}."
    raise JaxivError(f"Column {name!r} has {_show(doubtful)}, which may be a decimal or in thousands. {remedy}")


def _thousands_notes(name: str, kind_counts: KindCounts, mark: str, *, is_proved: bool) -> tuple[str, ...]:
    """Note a number such as 1,234 that this decimal mark puts in thousands."""
    grouped = kind_counts.first.get(Kind.EITHER_COMMA if mark == "." else Kind.EITHER_POINT)
    if grouped is None:
        return ()
    whole = grouped.value.replace(",", "").replace(".", "")
    note = (
        f"In column {name!r}, {grouped.value} was read as {whole}, since other numbers have a decimal "
        f"{_MARK_NAMES[mark]}."
    )
    if not is_proved:
        note += f" If it is a decimal, give {spell_option('decimal', ',' if mark == '.' else '.')}."
    return (note,)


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
