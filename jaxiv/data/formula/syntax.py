"""Cutting a formula's text at its operators, and recognising spellings from Stata, R and linearmodels.

Cuts never look inside brackets, quotes or backticks. A sentence that gives our spelling starts with a space, or is
empty.
"""

import re
from collections.abc import Sequence

from jaxiv.errors import JaxivError
from jaxiv.limits import MAX_FORMULA_DEPTH

QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_MARKS = re.compile(QUOTED + r"""|[`"'()\[\]{}]""", re.DOTALL)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}

_PANEL = "with panel=(unit, time)"
_SHIFTS = {"l": "lag", "f": "lead", "d": "diff", "s": "diff"}
_NAMES = {
    "EntityEffects": "Effects follow a bar and are named by their column, as in y ~ x | unit | d ~ z.",
    "TimeEffects": "Effects follow a bar and are named by their column, as in y ~ x | unit + year | d ~ z.",
    "FixedEffects": "Effects follow a bar and are named by their column, as in y ~ x | unit | d ~ z.",
    **dict.fromkeys(["TRUE", "FALSE", "T", "F", "true", "false"], "Truth values are written True and False."),
    **dict.fromkeys(["NA", "NaN", "nan"], "A missing value is written np.nan, and x.isna() tests for one."),
    **dict.fromkeys(["_cons", "const", "Intercept"], "Every model has an intercept, so leave it out."),
    **dict.fromkeys(["pi", "Inf", "inf"], "Constants are written np.pi and np.inf."),
    **dict.fromkeys(["numpy", "math", "pandas"], "A formula knows NumPy as np, and some of pandas as pd."),
    **dict.fromkeys(["_n", "_N"], "Row numbers and counts must be columns of the data."),
}
_STEPWISE = "fixest's stepwise syntax is not supported. Fit each model in turn; y1 + y2 ~ ... gives several outcomes."
_FACTORS = "Write C(g) for a factor, C(g):x for its slopes, and C(g, contr.treatment(base)) to choose the base level."
_FUNCTIONS = {
    **dict.fromkeys(["sw", "sw0", "csw", "csw0", "mvsw"], _STEPWISE),
    **dict.fromkeys(["c", "cbind"], "Write a list as [1, 2], a factor as C(g), and several outcomes as y1 + y2 ~ ..."),
    **dict.fromkeys(["l", "L", "f", "F", "d", "D"], f"Write lag(x, 1), lead(x, 1) or diff(x, 1), {_PANEL}."),
    **dict.fromkeys(["i", "factor", "as.factor", "ordered", "relevel", "ref", "hashed", "sunab"], _FACTORS),
    **dict.fromkeys(["ifelse", "if_else", "fifelse", "cond"], "Write np.where(condition, a, b)."),
    **dict.fromkeys(["pmax", "pmin"], "Write np.maximum(a, b) or np.minimum(a, b)."),
    **dict.fromkeys(["is.na", "missing", "mi"], "Write x.isna()."),
    **dict.fromkeys(["as.numeric", "as.integer", "as.double"], "Write I(x > 0) for a condition, or x.astype(float)."),
    **dict.fromkeys(["absorb", "fe"], "Effects follow a bar, as in y ~ x | unit + year | d ~ z."),
    **dict.fromkeys(["cluster", "vce"], "Give the clusters as an argument: cluster='g' (--cluster g)."),
    **dict.fromkeys(["math.log", "ln"], "Write log(x)."),
    "interaction": "Write C(a):C(b), or a^b in the fixed-effects part.",
    "inlist": "Write x.isin([1, 2]).",
    "inrange": "Write x.between(low, high).",
    "cut": "Write pd.cut(x, [0, 1, 2]).",
    "ns": "Write cr(x, df=4) for a natural cubic spline.",
    "offset": "Subtract it from the outcome, as in I(y - x) ~ ...",
    "C": "C() goes around the whole expression, as in C(x > 0). Multiply factors with a colon, as in C(g):x.",
}
_SIGNS = {
    r"\w\s*=\s*\w": "Stata's (d = z) is written y ~ x | d ~ z.",
    r"~": "The IV part is written y ~ x | d ~ z or y ~ x + [d ~ z].",
    r"#": "Stata's a#b is written a:b and a##b is a*b, with C(k) for i.k, x for c.x, and I(x**2) for c.x#c.x.",
    r"%in%": "R's a %in% b is written b:a among the terms, and x.isin([1, 2]) in a condition.",
    r"^[A-Za-z]\w*\([^()]*\)\.\w": f"Stata's L(1/2).x is lag(x, 1) + lag(x, 2), {_PANEL}, and i(...).k is C(k).",
    r"^[icLFDlfd]\d*\.\(": "Write C(k) for Stata's i.k, x for c.x and lag(x) for L.x, for each column in turn.",
}
_PYTHON = {
    r"%in%": "Write x.isin([1, 2]) for R's %in%.",
    r"&&|\|\|": "Write & for 'and' and | for 'or'.",
    r"!(?!=)": "Write ~ for 'not', as in ~x.isna().",
    r"~=|<>": "Write != for 'is not equal'.",
    r"[=<>]\s*\.\s*(\W|$)": "Write x.isna() or x.notna() to test for a missing value.",
    r"\d\s*:\s*\d": "Write a term for each number, as in lag(x, 1) + lag(x, 2), or a list such as [1, 2].",
    r"\$": "Name a column by itself, without its table.",
}


def outline(text: str) -> str:
    """`text` with "_" for every character inside brackets, quotes or backticks, so that positions still agree."""
    if not _MARKS.search(text):
        return text
    shown = list(text)
    opened: list[int] = []
    for match in _MARKS.finditer(text):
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


def split(text: str, separator: str) -> list[str]:
    """The stripped pieces of `text` between the outermost occurrences of any character in `separator`."""
    cuts = [match.start() for match in re.finditer(f"[{re.escape(separator)}]", outline(text))]
    return [text[start + 1 : stop].strip() for start, stop in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def excerpt(text: str) -> str:
    """`text` in quotes, short enough for a message."""
    return repr(text if len(text) <= 80 else text[:77] + "...")


def _unmatched(text: str, position: int) -> JaxivError:
    return JaxivError(
        f"The formula has an unmatched {text[position]} at character {position + 1}, in "
        f"{excerpt(text[max(position - 30, 0) : position + 30])}. Close it, or put the column's name in backticks."
    )


def explain_name(name: str) -> str:
    """For a name that is no column of the data."""
    if name in _NAMES:
        return f" {_NAMES[name]}"
    prefix, _, column = name.rpartition(".")
    if not (prefix and column):
        return ""
    if prefix.endswith((".dt", ".cat")):
        return f" An expression goes inside I() or C(), as in I({name})."
    if hint := explain_operand(name):
        return hint
    if base := re.fullmatch(r"i?b(\d+)", prefix):
        ours = f"C({column}, contr.treatment({base[1]}))"
    elif level := re.fullmatch(r"i?(\d+)", prefix):
        ours = f"I({column} == {level[1]})"
    elif prefix in ("i", "ibn", "bn"):
        ours = f"C({column})"
    elif prefix == "c":
        ours = column
    elif re.fullmatch(r"([lfds]\d{0,3}\.?){1,4}", prefix, re.IGNORECASE):
        ours = column
        for letter, count in reversed(re.findall(r"([lfds])(\d*)", prefix.lower())):
            if letter == "d":  # Stata's D2 is the difference of the difference
                for _ in range(min(int(count or 1), 4)):
                    ours = f"diff({ours})"
            else:
                ours = f"{_SHIFTS[letter]}({ours}{', ' * bool(count)}{count})"
        ours += f", {_PANEL}"
    else:
        return ""
    return f" Stata's {name} is written {ours}."


def explain_function(name: str) -> str:
    return f" {_FUNCTIONS[name]}" if name in _FUNCTIONS else ""


def explain_operand(text: str) -> str:
    """For text that is no term."""
    return _first_match(_SIGNS, text)


def explain_python(text: str) -> str:
    """For an expression that Python cannot parse."""
    return _first_match(_PYTHON, text)


def _first_match(sentences: dict[str, str], text: str) -> str:
    return next((f" {sentence}" for pattern, sentence in sentences.items() if re.search(pattern, text)), "")


def explain_parts(outcome: str, right: str, parts: Sequence[str]) -> str:
    """For more parts than a formula has: those of felm, or the three of ivreg."""
    if len(parts) == 3 or any(part == "0" or re.fullmatch(r"\(_*\)", outline(part)) for part in parts):
        return " felm's last part is the argument cluster= (--cluster), and a part that is 0 is left out."
    if len(parts) == 2 and all(parts):
        ours = excerpt(f"{outcome} ~ {right} | {parts[0]} ~ {parts[1]}")
        return f" Join several effects with +. If these are the three parts of R's ivreg, write {ours}."
    return ""


def explain_two_parts(outcome: str, right: str, second: str) -> str:
    """For `y ~ d + x | z + x`, which in R's ivreg lists the regressors and then all the instruments."""
    regressors = split(right, "+")
    instruments = split(second, "+")
    treatments = [term for term in regressors if term not in instruments and term != "1"]
    excluded = [term for term in instruments if term not in regressors and term != "1"]
    ours = "y ~ x | d ~ z"
    if treatments and excluded and not second.startswith("."):
        shared = " + ".join(term for term in regressors if term in instruments) or "1"
        ours = f"{outcome} ~ {shared} | {' + '.join(treatments)} ~ {' + '.join(excluded)}"
    ours = ours if len(ours) <= 300 else "y ~ x | d ~ z"
    return f" If what follows the bar are instruments, as in R's ivreg, write {ours!r}."
