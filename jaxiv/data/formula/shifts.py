"""The periods of `lag`, `lead` and `diff` as they are written: ranges of them, and the spellings of one."""

import re
from collections.abc import Iterator

from jaxiv.data.formula.syntax import QUOTED, excerpt
from jaxiv.errors import JaxivError
from jaxiv.limits import MAX_COLUMNS

_WHOLE = r"[-+]?\d{1,9}"
_PERIODS = re.compile(r",\s*(?:(?:k|periods)\s*=\s*)?(.*?)\s*", re.DOTALL)
_MARKS = re.compile(QUOTED + r"|(?P<shift>(?<![\w.])(?:lag|lead|diff)\s*\()|[(\[{,)\]}]", re.DOTALL)


def _periods(text: str) -> Iterator[re.Match[str]]:
    """Yield what each shift has from its first comma up to its closing bracket, with the periods as the group."""
    is_shift: list[bool] = []  # for each open bracket
    commas: dict[int, int] = {}  # by depth
    for mark in _MARKS.finditer(text):
        sign = mark.group()
        if mark["shift"] or sign in "([{":
            is_shift.append(bool(mark["shift"]))
        elif sign == ",":
            commas.setdefault(len(is_shift), mark.start())
        elif sign in ")]}" and is_shift:
            comma = commas.pop(len(is_shift), None)
            if is_shift.pop() and comma is not None and (match := _PERIODS.fullmatch(text, comma, mark.start())):
                yield match


def _several(written: str) -> range | list[int] | None:
    """Return the numbers of R's 1:3 or c(1, 3), or of Python's range(1, 4) or [1, 3]. Other text gives None."""
    written = "".join(written.split())
    if ends := re.fullmatch(rf"\(?({_WHOLE})\)?:\(?({_WHOLE})\)?", written):
        first, last = map(int, ends.groups())
        step = 1 if first <= last else -1
        return range(first, last + step, step)
    numbers = list(map(int, re.findall(_WHOLE, written)))
    if re.fullmatch(rf"range\({_WHOLE}(,{_WHOLE}(,-?[1-9]\d{{0,8}})?)?\)", written):
        return range(*numbers)
    if re.fullmatch(rf"(\[|c?\(){_WHOLE}(,{_WHOLE})*,?[\])]", written):
        return numbers
    return None


def expand_ranges(text: str) -> list[str]:
    """Return an operand once for each period of its range: lag(x, 1:2) gives lag(x, 1) and lag(x, 2)."""
    ranges = [(match, periods) for match in _periods(text) if (periods := _several(match[1])) is not None]
    if not ranges:
        return [text]
    if len(ranges) > 1:
        raise JaxivError(f"{excerpt(text)} has {len(ranges)} ranges of periods. Write a term for each period.")
    ((match, periods),) = ranges
    if not 0 < len(periods) <= MAX_COLUMNS:
        raise JaxivError(
            f"{excerpt(text)} has {len(periods):,} periods, and may have 1 to {MAX_COLUMNS:,}. Write lag(x, 1:3)."
        )
    return [f"{text[: match.start()]}, {period}{text[match.end() :]}" for period in periods]


def plain_periods(text: str) -> str:
    """Spell the periods in one way: lag(x, 1) as lag(x), and lag(x, k=2) as lag(x, 2)."""
    for match in reversed(list(_periods(text))):
        if re.fullmatch(_WHOLE, match[1]):
            periods = "" if int(match[1]) == 1 else f", {int(match[1])}"
            text = text[: match.start()] + periods + text[match.end() :]
    return text
