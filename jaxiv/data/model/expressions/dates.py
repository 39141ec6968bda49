"""Reading dates that arrive as text. Where the day and the month could be swapped, both readings must agree."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.data.model.expressions.columns import Column, TermError, is_text, plain, subject
from jaxiv.data.model.grouping import as_values

_CLOCK = r"((?:[ T]+\d{1,2}:\d\d.{0,25})?)"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?){_CLOCK}")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}}|\d\d){_CLOCK}")
_MONTH = re.compile(r"(?P<y>[12]\d{3})[-/mM](?P<m>\d\d?)|(?P<m2>\d\d?)[-/](?P<y2>[12]\d{3})")
_QUARTER = re.compile(r"([12]\d{3})[- ]?[qQ]([1-4])")
_NAMED = re.compile(
    r"(\d\d?\.?[ -]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?[ -]?(\d\d?,? )?(\d{4}|\d\d)"
    + _CLOCK,
    re.IGNORECASE,
)
_ORDERS = ("month first", "day first", "year first")


def looks_like_dates(values: Any) -> bool:
    """Return whether a text, or the first of a column of texts, could be a date."""
    first = values[0] if getattr(values, "ndim", 0) == 1 and len(values) else values
    return isinstance(first, str) and any(_respell(first, order) for order in _ORDERS)


def on_dates(function: Callable[..., Any], *operands: Any) -> Any:
    """Call `function` on constants and complete columns, of which those that are text are read as dates."""
    values = [plain(operand) for operand in operands]
    codes = {}
    texts = {}
    for position, side in enumerate(values):
        if is_text(side):
            codes[position], texts[position] = _distinct(side)
    results = []
    for dates in _readings(texts):
        for position, distinct in dates.items():
            rows = codes[position]
            values[position] = distinct[0] if rows is None else as_values(pd.Series(distinct.take(rows)))
        results.append(function(*values))
    if not results:
        raise _no_dates(texts, operands)
    if not all(np.array_equal(results[0], other) for other in results[1:]):
        raise _ambiguous(texts, operands)
    return results[0]


def _readings(texts: dict[int, list[str]]) -> Iterator[dict[int, pd.DatetimeIndex]]:
    """Yield each distinct way to read all the texts as dates in one order of day, month and year."""
    tried = []
    for order in _ORDERS:
        respelt = {}
        for position, distinct in texts.items():
            respelt[position] = [_respell(text, order) for text in distinct]
        if respelt in tried:
            continue
        tried.append(respelt)
        parsed = {position: _parse(spellings) for position, spellings in respelt.items()}
        readable = {position: dates for position, dates in parsed.items() if dates is not None}
        if len(readable) == len(texts):
            yield readable


def _distinct(values: Any) -> tuple[np.ndarray | None, list[str]]:
    if isinstance(values, str):
        return None, [values]
    codes, texts = pd.factorize(values)
    return codes, texts.tolist()


def _respell(text: str, order: str) -> str | None:
    """Return the date with its year first, or with the name of its month, or None if it is none in this order."""
    text = text.strip()
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day, clock = match.groups()
    elif match := _YEAR_LAST.fullmatch(text):
        first, mark, second, year, clock = match.groups()
        month, day = (first, second) if order == "month first" and mark != "." else (second, first)
        if order == "year first" and mark == "-" and len(year) == len(first) == 2:
            year, month, day = first, second, year
        if len(year) == 2:
            century = "19" if int(year) > 68 else "20"  # as strptime has it
            year = century + year
    elif match := _MONTH.fullmatch(text):
        year = match["y"] or match["y2"]
        month = match["m"] or match["m2"]
        day = "1"
        clock = ""
    elif match := _QUARTER.fullmatch(text):
        year = match[1]
        month = str(3 * int(match[2]) - 2)
        day = "1"
        clock = ""
    else:
        return text if _NAMED.fullmatch(text) else None
    if not (1 <= int(month) <= 12 and 1 <= int(day) <= 31):
        return None
    return f"{year}-{month:0>2}-{day:0>2}{clock}"


def _parse(texts: list[str | None]) -> pd.DatetimeIndex | None:
    if None in texts:
        return None
    try:
        return pd.to_datetime(pd.Index(texts), format="mixed")
    except (ValueError, OverflowError):
        return None


def _no_dates(texts: dict[int, list[str]], operands: tuple[Any, ...]) -> TermError:
    for position, distinct in texts.items():
        odd = next((text for text in distinct if not looks_like_dates(text)), None)
        if odd is not None:
            culprit = f"{subject(operands[position])} has {odd[:60]!r}, which" if len(distinct) > 1 else repr(odd[:60])
            return TermError(f"{culprit} is no date. Write dates as YYYY-MM-DD.")
    subjects = " and ".join(subject(operands[position]) for position in texts)
    return TermError(f"{subjects} cannot be read as dates in one format. Write dates as YYYY-MM-DD.")


def _ambiguous(texts: dict[int, list[str]], operands: tuple[Any, ...]) -> TermError:
    year_last = [position for position, distinct in texts.items() if _YEAR_LAST.fullmatch(distinct[0].strip())]
    position = year_last[0] if year_last else max(texts)
    operand = operands[position]
    if not isinstance(operand, Column):
        return TermError(f"the date {operand!r} may have its day or its month first. Write it as YYYY-MM-DD.")
    return TermError(
        f"{subject(operand)} has dates such as {texts[position][0]!r}, with the day or the month first. "
        "Write them as YYYY-MM-DD, or read them with pd.to_datetime(day, format='%d/%m/%Y')."
    )
