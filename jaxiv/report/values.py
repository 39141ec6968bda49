"""Plain values for JSON, and numbers and labels for people. Labels are a file's variable labels, or the user's."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxiv.errors import JaxivError

SCHEMA_VERSION = 1  # keys may be added under one version; none is ever removed or given another meaning

Labels = Mapping[str, str] | Literal[False] | None

_TIMES = " \N{MULTIPLICATION SIGN} "
_LEVEL = re.compile(r"(?:C\((?P<inner>[^,()]+)(?:,.*)?\)|(?P<bare>[^\[\]]+))\[(?P<coded>T\.)?(?P<level>.*)\]")
_CALL = re.compile(r"([\w.]+)\(([^,()]+)(,[^()]*)?\)")


def plain(value: Any) -> Any:
    """Reduce a value to what strict JSON can hold.

    Args:
        value: Numbers, text, arrays, Series, mappings and sequences, nested in any way.

    Returns:
        Dicts, lists, strings, numbers and None alone. NaN and infinity become None.

    >>> plain({"se": np.array([0.5, np.nan])})
    {'se': [0.5, None]}
    """
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    return [plain(item) for item in value] if isinstance(value, Sequence) else str(value)


def format_number(value: float | None, digits: int = 4) -> str:
    """Round a number for people.

    Args:
        value: None stands for NaN.
        digits: The fewest significant digits. At least two decimals are shown.

    Returns:
        The number, with an exponent if it is very large or very small. An integer is written whole.

    >>> [format_number(value) for value in (0.012345678, 1234.5, 1e-7, 12000)]
    ['0.01235', '1234.50', '1.000e-07', '12,000']
    """
    if value is None or math.isnan(value):
        return "NaN"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if value == 0 or math.isinf(value):
        return f"{value + 0:g}"
    magnitude = math.floor(math.log10(abs(value)))
    if not -5 < magnitude < 10:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(digits - 1 - magnitude, 2)}f}"


def format_pvalue(value: float | None) -> str:
    """Round a p-value for people.

    Args:
        value: None stands for NaN.

    Returns:
        Three decimals, or a bound if it is smaller than they can show.

    >>> format_pvalue(0.0412), format_pvalue(1e-9)
    ('0.041', '<0.001')
    """
    if value is None or math.isnan(value):
        return "NaN"
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def gather_labels(records: Iterable[Mapping[str, Any]], given: Labels) -> dict[str, str]:
    """Join the labels that came with the data to those of the user.

    Args:
        records: The `to_dict` of fits or comparisons. A label on which their files disagree is left out.
        given: Labels by name, which take precedence; None for no more; False for none at all.

    Returns:
        Labels by name.

    >>> gather_labels([{"labels": {"y": "Wage", "d": "Trained"}}], {"y": "Pay"})
    {'y': 'Pay', 'd': 'Trained'}
    """
    if given is False:
        return {}
    if not isinstance(given, Mapping | None):
        raise JaxivError(f"labels must be a dict such as {{'educ': 'Years of school'}}, or False; got {given!r}.")
    for name, label in (given or {}).items():
        if not (isinstance(name, str) and isinstance(label, str) and label.strip()):
            raise JaxivError(f"labels must map names to text that is not blank; got {name!r}: {label!r}.")
    pairs = dict.fromkeys(pair for record in records for pair in record.get("labels", {}).items())
    versions = Counter(name for name, _ in pairs)
    return {name: label for name, label in pairs if versions[name] == 1 and label} | dict(given or {})


def _factors(term: str) -> list[str]:
    """The sides of an interaction of terms, a:b, or of effects, a^b."""
    sides = [""]
    depth = 0
    for character in term:
        depth += (character in "([") - (character in ")]")
        if character in ":^" and depth == 0:
            sides.append("")
        else:
            sides[-1] += character
    return sides


def factor_of(term: str) -> str | None:
    """Find the variable of which a term is one level.

    Args:
        term: A coefficient's name.

    Returns:
        The variable, or None for any other term.

    >>> factor_of("C(year)[T.2001]"), factor_of("age")
    ('year', None)
    """
    level = _LEVEL.fullmatch(term) if len(_factors(term)) == 1 else None
    return (level["inner"] or level["bare"]).strip("`") if level else None


def _label_factor(factor: str, labels: Mapping[str, str]) -> str:
    if factor in labels:
        return labels[factor]
    if (level := _LEVEL.fullmatch(factor)) and (variable := factor_of(factor) or "") in labels:
        # Only under treatment coding is the coefficient that of a level; and unit[t] is a varying slope.
        if level["coded"] or (level["inner"] and factor.startswith(f"C({level['inner']})[")):
            return f"{labels[variable]} = {level['level']}"
        return f"{labels[variable]} [{labels.get(level['level'], level['level'])}]"
    if (call := _CALL.fullmatch(factor)) and (variable := call[2].strip("`")) in labels:
        return f"{call[1]}({labels[variable]}{call[3] or ''})"
    return factor


def _label(name: str, labels: Mapping[str, str]) -> str:
    if name in labels:
        return labels[name]
    factors = _factors(name)
    labelled = [_label_factor(factor, labels) for factor in factors]
    return name if labelled == factors else _TIMES.join(labelled)


def display_names(names: Iterable[str], labels: Mapping[str, str]) -> dict[str, str]:
    """Label terms, with the levels, interactions and functions of labelled variables.

    Args:
        names: The terms or variables that will be printed together.
        labels: Labels by variable or by whole term.

    Returns:
        What to print for each. Where two would be the same, the name follows the label.

    >>> display_names(["log(w)", "C(k)[T.2]", "a", "b"], {"w": "Wage", "k": "Wave", "a": "Age", "b": "Age"})
    {'log(w)': 'log(Wage)', 'C(k)[T.2]': 'Wave = 2', 'a': 'Age (a)', 'b': 'Age (b)'}
    """
    shown = {name: _label(name, labels) if labels else name for name in names}
    while True:
        uses = Counter(shown.values())
        shared = {name: f"{label} ({name})" for name, label in shown.items() if uses[label] > 1 and label != name}
        if not shared:
            return shown
        shown |= shared
