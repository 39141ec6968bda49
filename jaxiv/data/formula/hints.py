"""Recognising spellings from Stata, R and linearmodels, in order to tell the user ours.

Each function returns a sentence with a leading space, to end an error's message with, or else an empty string.
"""

import re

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
_FACTORS = (
    "Write C(g) for a factor, C(g):x for its slopes, and C(g, contr.treatment(base)) to choose the base level. "
    "i(t, x, ref=base) gives the slopes of an event study."
)
_FUNCTIONS = {
    **dict.fromkeys(["sw", "sw0", "csw", "csw0", "mvsw"], _STEPWISE),
    **dict.fromkeys(["c", "cbind"], "Write a list as [1, 2], a factor as C(g), and several outcomes as y1 + y2 ~ ..."),
    **dict.fromkeys(
        ["l", "L", "f", "F", "d", "D"], f"Write lag(x, 1), lag(x, 1:3), lead(x, 1) or diff(x, 1), {_PANEL}."
    ),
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
    r"^[A-Za-z]\w*\([^()]*\)\.\w": f"Stata's L(1/2).x is lag(x, 1) + lag(x, 2) or lag(x, 1:2), {_PANEL}, and "
    "i(...).k is C(k).",
    r"^[icLFDlfd]\d*\.\(": "Write C(k) for Stata's i.k, x for c.x and lag(x) for L.x, for each column in turn.",
}
_PYTHON = {
    r"%in%": "Write x.isin([1, 2]) for R's %in%.",
    r"&&|\|\|": "Write & for 'and' and | for 'or'.",
    r"!(?!=)": "Write ~ for 'not', as in ~x.isna().",
    r"~=|<>": "Write != for 'is not equal'.",
    r"[=<>]\s*\.\s*(\W|$)": "Write x.isna() or x.notna() to test for a missing value.",
    r"\d\s*:\s*\d": "Write a list such as [1, 2]. A range is for periods alone, as in lag(x, 1:2).",
    r"\$": "Name a column by itself, without its table.",
}


def explain_name(name: str) -> str:
    """Explain a name that is no column of the data."""
    if name in _NAMES:
        return f" {_NAMES[name]}"
    prefix, _, column = name.rpartition(".")
    if not (prefix and column):
        return ""
    if prefix.endswith((".dt", ".cat")):
        return f" An expression goes inside I() or C(), as in I({name})."
    if hint := explain_operand(name):
        return hint
    ours = _from_stata(prefix, column)
    return f" Stata's {name} is written {ours}." if ours else ""


def _from_stata(prefix: str, column: str) -> str | None:
    """Translate a factor-variable or time-series operator, such as the i of i.k or the L2 of L2.x."""
    if base := re.fullmatch(r"i?b(\d+)", prefix):
        return f"C({column}, contr.treatment({base[1]}))"
    if level := re.fullmatch(r"i?(\d+)", prefix):
        return f"I({column} == {level[1]})"
    if prefix in ("i", "ibn", "bn"):
        return f"C({column})"
    if prefix == "c":
        return column
    if not re.fullmatch(r"([lfds]\d{0,3}\.?){1,4}", prefix, re.IGNORECASE):
        return None
    ours = column
    for letter, count in reversed(re.findall(r"([lfds])(\d*)", prefix.lower())):
        if letter == "d":  # Stata's D2 is the difference of the difference
            for _ in range(min(int(count or 1), 4)):
                ours = f"diff({ours})"
        elif count:
            ours = f"{_SHIFTS[letter]}({ours}, {count})"
        else:
            ours = f"{_SHIFTS[letter]}({ours})"
    return f"{ours}, {_PANEL}"


def explain_function(name: str) -> str:
    """Explain a function that another program has."""
    return f" {_FUNCTIONS[name]}" if name in _FUNCTIONS else ""


def explain_operand(text: str) -> str:
    """Explain text that is no term."""
    return _first_match(_SIGNS, text)


def explain_python(text: str) -> str:
    """Explain an expression that Python cannot parse."""
    return _first_match(_PYTHON, text)


def _first_match(sentences: dict[str, str], text: str) -> str:
    for pattern, sentence in sentences.items():
        if re.search(pattern, text):
            return f" {sentence}"
    return ""
