"""How numbers and names are written: in full for JSON, and rounded or labelled for people."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxiv.errors import JaxivError

SCHEMA_VERSION = 1  # keys may be added under one version; none is ever removed or given another meaning

Record = Mapping[str, Any]  # what a result's `to_dict` returns
Labels = Mapping[str, str] | Literal[False] | None  # the user's: None adds none to the file's, and False shows none

_TIMES = " \N{MULTIPLICATION SIGN} "
_LEVEL = re.compile(r"(?:C\((?P<inner>[^,()]+)(?:,.*)?\)|(?P<bare>[^\[\]]+))\[(?P<coded>T\.)?(?P<level>.*)\]")
_PLAIN_FACTOR = re.compile(r"^C\(([^,()]+)\)(?=\[)")
_NUMPY = re.compile(r"^(np|numpy)\.(?=\w+\()")
_CALL = re.compile(r"([\w.]+)\(([^,()]+)(,[^()]*)?\)")


def plain(value: Any) -> Any:
    """Reduce nested arrays, Series and containers to what strict JSON can hold. NaN and infinity become None."""
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    return [plain(item) for item in value] if isinstance(value, Sequence) else str(value)


def to_json(record: Record) -> str:
    return json.dumps(record, indent=2, allow_nan=False)


def format_number(value: float | None, digits: int = 4) -> str:
    """Round a number to at least `digits` significant digits and two decimals. None stands for NaN.

    An integer is written whole, and a very large or very small number with an exponent.
    """
    if value is None or math.isnan(value):
        return "NaN"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if value == 0 or math.isinf(value):
        return f"{value:zg}"
    magnitude = math.floor(math.log10(abs(value)))
    if not -5 < magnitude < 10:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(digits - 1 - magnitude, 2)}f}"


def format_pvalue(value: float | None) -> str:
    """Round a p-value to three decimals, or give a bound if they cannot show it. None stands for NaN."""
    if value is None or math.isnan(value):
        return "NaN"
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def format_percent(share: float) -> str:
    """Write a level such as 0.95 as "95%", without the rounding error of 1 - alpha."""
    return f"{100 * share:.10g}%"


def format_interval(low: float | None, high: float | None) -> str:
    """Write an interval, which is open at an infinite end."""
    opening = "(" if low == -math.inf else "["
    closing = ")" if high == math.inf else "]"
    return f"{opening}{format_number(low)}, {format_number(high)}{closing}"


def format_set(intervals: Iterable[Sequence[float | str | None]]) -> str:
    """Write a confidence set, whose infinite ends may be text, as they are in JSON."""
    pieces = []
    for ends in intervals:
        low, high = (None if end is None else float(end) for end in ends)
        pieces.append(format_interval(low, high))
    return " and ".join(pieces) or "empty"


def gather_labels(records: Iterable[Record], given: Labels) -> dict[str, str]:
    """Join the variable labels of the records' files to the user's, which take precedence.

    A label on which the files disagree is left out.
    """
    if given is False:
        return {}
    if not isinstance(given, Mapping | None):
        raise JaxivError(f"labels must be a dict such as {{'educ': 'Years of school'}}, or False; got {given!r}.")
    given = dict(given or {})
    for name, label in given.items():
        if not (isinstance(name, str) and isinstance(label, str) and label.strip()):
            raise JaxivError(f"labels must map names to text that is not blank; got {name!r}: {label!r}.")
    pairs = dict.fromkeys(pair for record in records for pair in record.get("labels", {}).items())
    versions = Counter(name for name, _ in pairs)
    agreed = {name: label for name, label in pairs if versions[name] == 1 and label}
    return agreed | given


def display_names(names: Iterable[str], labels: Mapping[str, str]) -> dict[str, str]:
    """Map each term to its label, which carries over to levels, interactions and functions of a labelled variable.

    Where two labels would be the same, the name follows in parentheses.
    """
    shown = {name: _label_term(name, labels) if labels else name for name in names}
    while True:
        uses = Counter(shown.values())
        clashes = {name: f"{label} ({name})" for name, label in shown.items() if uses[label] > 1 and label != name}
        if not clashes:
            return shown
        shown |= clashes


def factor_of(term: str) -> str | None:
    """Return the variable of which a term is one level, as "year" for "C(year)[T.2001]", or None for any other term."""
    level = _LEVEL.fullmatch(term)
    if level is None or len(_split_interaction(term)) > 1:
        return None
    return (level["inner"] or level["bare"]).strip("`")


def identity_of(name: str) -> tuple[str, ...]:
    """Return what the spellings of one term share, as x:b and b:x do, or C(k)[T.a] and k[T.a]."""
    sides = [_PLAIN_FACTOR.sub(r"\1", side) for side in _split_interaction(name)]
    return tuple(sorted(_NUMPY.sub("", side) for side in sides))


def first_stage_F(row: Record) -> float | None:
    """Return the F in a row of a record's first stage, or None if it is undefined."""
    return math.inf if row.get("F_is_infinite") else row["F"]


def _split_interaction(term: str) -> list[str]:
    """Return the sides of an interaction of terms, a:b, or of effects, a^b."""
    sides = [""]
    depth = 0
    for character in term:
        if character in "([":
            depth += 1
        elif character in ")]":
            depth -= 1
        if character in ":^" and depth == 0:
            sides.append("")
        else:
            sides[-1] += character
    return sides


def _label_term(term: str, labels: Mapping[str, str]) -> str:
    if term in labels:
        return labels[term]
    sides = _split_interaction(term)
    labelled = [_label_side(side, labels) for side in sides]
    return term if labelled == sides else _TIMES.join(labelled)


def _label_side(side: str, labels: Mapping[str, str]) -> str:
    if side in labels:
        return labels[side]
    level = _LEVEL.fullmatch(side)
    variable = factor_of(side) or ""
    if level and variable in labels:
        # Only under treatment coding is the coefficient that of a level; and unit[t] is a varying slope.
        if level["coded"] or (level["inner"] and side.startswith(f"C({level['inner']})[")):
            return f"{labels[variable]} = {level['level']}"
        return f"{labels[variable]} [{labels.get(level['level'], level['level'])}]"
    call = _CALL.fullmatch(side)
    if call:
        function, argument, options = call.groups("")
        variable = argument.strip("`")
        if variable in labels:
            return f"{function}({labels[variable]}{options})"
    return side
