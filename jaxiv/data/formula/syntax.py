"""Cutting a formula's text at its operators, but never inside brackets, quotes or backticks."""

import re

from jaxiv.errors import JaxivError
from jaxiv.limits import MAX_FORMULA_DEPTH

QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_MARKS = "`\"'()[]{}"
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def outline(text: str) -> str:
    """Return `text` with "_" for every character inside brackets, quotes or backticks, so that positions agree."""
    if set(text).isdisjoint(_MARKS):
        return text
    shown = list(text)
    opened: list[int] = []
    for match in re.finditer(f"{QUOTED}|[{re.escape(_MARKS)}]", text, re.DOTALL):
        mark = match.group()
        start = match.start()
        if len(mark) > 1:
            shown[start + 1 : match.end() - 1] = "_" * (len(mark) - 2)
        elif mark in _CLOSERS:
            opened.append(start)
            if len(opened) > MAX_FORMULA_DEPTH:
                raise JaxivError(
                    f"The formula nests brackets more than {MAX_FORMULA_DEPTH} deep, which is the limit. "
                    "Compute the term as a column of the data."
                )
        elif opened and _CLOSERS[text[opened[-1]]] == mark:
            inside = opened.pop() + 1
            shown[inside:start] = "_" * (start - inside)
        else:
            raise _unmatched(text, start)
    if opened:
        raise _unmatched(text, opened[-1])
    return "".join(shown)


def split(text: str, separators: str) -> list[str]:
    """Return the stripped pieces of `text` between the outermost occurrences of any of these characters."""
    pieces = []
    start = 0
    for position, character in enumerate(outline(text)):
        if character in separators:
            pieces.append(text[start:position].strip())
            start = position + 1
    pieces.append(text[start:].strip())
    return pieces


def has_operator(text: str, operators: str) -> bool:
    """Return whether any of these characters stands outside all brackets, quotes and backticks."""
    return not set(outline(text)).isdisjoint(operators)


def is_enclosed(text: str, brackets: str) -> bool:
    """Return whether one pair of these brackets, "()" or "[]", holds the whole of `text`."""
    return outline(text) == brackets[0] + "_" * (len(text) - 2) + brackets[1]


def excerpt(text: str) -> str:
    """Return `text` in quotes, short enough for a message."""
    return repr(text if len(text) <= 80 else text[:77] + "...")


def _unmatched(text: str, position: int) -> JaxivError:
    return JaxivError(
        f"The formula has an unmatched {text[position]} at character {position + 1}, in "
        f"{excerpt(text[max(position - 30, 0) : position + 30])}. Close it, or put the column's name in backticks."
    )
