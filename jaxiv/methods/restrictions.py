"""Linear restrictions and combinations of a fit's terms, read from text. Nothing in the text is ever run.

formulaic's parser of constraints cannot take names such as `d:x` or `C(year)[T.2]` unless they are quoted.
"""

import ast
import itertools
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxiv.data.formula.shifts import expand_ranges, plain_periods
from jaxiv.errors import JaxivError, quoted, suggest
from jaxiv.limits import MAX_FORMULA_LENGTH

_PLACE = "__term{}__"  # stands for the term at a place
_ANY_PLACE = re.compile(_PLACE.format(r"(\d+)"))
_NUMBER = r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\w.])"


class Restrictions(NamedTuple):
    """The equations matrix @ coef = values."""

    matrix: np.ndarray
    values: np.ndarray


def _pattern(term: str) -> str:
    """Match a name, with any spacing around its punctuation, bare or in backticks."""
    if re.fullmatch(_NUMBER, term):
        return f"`{re.escape(term)}`"
    loose = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", term)))
    return rf"`{re.escape(term)}`|(?<![\w.]){loose}(?![\w.])"


def _squeezed(text: str) -> str:
    return "".join(text.split())


def _with_places(text: str, terms: Sequence[str]) -> str:
    """Replace each term's name by a plain identifier, the longest names first. A number stays a number."""
    spellings = [plain_periods(term) for term in terms]
    if len(set(spellings)) == len(terms):  # lag(x, 1) finds lag(x)
        terms = spellings
        text = plain_periods(text)
    squeezed = _squeezed(text)
    named = sorted((term for term in terms if _squeezed(term) in squeezed), key=lambda term: -len(_squeezed(term)))
    if not named:
        return text

    def place(match: re.Match[str]) -> str:
        written = match.group() if match.group() in named else match.group().removeprefix("`").removesuffix("`")
        alike = [term for term in named if _squeezed(term) in (_squeezed(written), _squeezed(match.group()))]
        if written not in alike and len(alike) > 1:
            raise JaxivError(f"{written!r} could be any of the terms {quoted(alike)}. Spell it exactly.")
        return _PLACE.format(terms.index(written if written in alike else alike[0]))

    return re.sub("|".join(map(_pattern, named)), place, text)


def _with_names(text: str, terms: Sequence[str]) -> str:
    """Undo `_with_places`."""
    return _ANY_PLACE.sub(lambda match: terms[int(match[1])] if int(match[1]) < len(terms) else match[0], text)


def is_term(text: str, terms: Sequence[str]) -> bool:
    """Tell whether a text is the name of one term, in any spelling."""
    return bool(_ANY_PLACE.fullmatch(_with_places(text, terms)))


def _linear(node: ast.expr, terms: Sequence[str]) -> np.ndarray:
    """Return an expression's coefficient on each term, and then its constant."""
    coefficients = np.zeros(len(terms) + 1)
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            coefficients[-1] = value
            return coefficients
        case ast.Name(id=name):
            place = _ANY_PLACE.fullmatch(name)
            if place and int(place[1]) < len(terms):
                coefficients[int(place[1])] = 1
                return coefficients
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _linear(operand, terms) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):  # a sum may be long
                coefficients += _linear(node.right, terms) * (-1 if isinstance(node.op, ast.Sub) else 1)
                node = node.left
            return coefficients + _linear(node, terms)
        case ast.BinOp(left=left, op=operator, right=right):
            first = _linear(left, terms)
            second = _linear(right, terms)
            if isinstance(operator, ast.Mult) and not (first[:-1].any() and second[:-1].any()):
                return first * second[-1] if first[:-1].any() else second * first[-1]
            if isinstance(operator, ast.Div) and not second[:-1].any() and second[-1]:
                return first / second[-1]
            raise JaxivError("Terms can be added, and multiplied or divided by numbers other than zero; no more.")
    name = _with_names(ast.unparse(node), terms)
    raise JaxivError(f"The fit has no term {name!r}.{suggest(name, terms)} It has {quoted(terms)}.")


def _sides(text: str, terms: Sequence[str]) -> list[list[np.ndarray]]:
    """Return, for each part between commas, its expressions between equals signs."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise JaxivError(f"The text has {len(text):,} characters, and the limit is {MAX_FORMULA_LENGTH:,}.")
    source = " ".join(re.sub(r"(?<![<>!=])==?", "==", _with_places(text, terms)).split())
    try:
        whole = ast.parse(source, mode="eval").body
        parts = whole.elts if isinstance(whole, ast.Tuple) else [whole]
        if any(not isinstance(op, ast.Eq) for part in parts for op in getattr(part, "ops", ())):
            raise JaxivError(f"A restriction is an equation; got {text!r}.")
        chains = [[part.left, *part.comparators] if isinstance(part, ast.Compare) else [part] for part in parts]
        with np.errstate(over="raise", invalid="raise"):
            sides = [[_linear(side, terms) for side in chain] for chain in chains]
        if sides and all(np.isfinite(chain).all() for chain in sides):
            return sides
    except JaxivError:
        raise
    except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError):
        pass
    raise JaxivError(f"Cannot read {text[:200]!r}. Write it as in 'a = b, 2 * c = 1', with the terms {quoted(terms)}.")


def as_equations(given: Any) -> list[str]:
    """Return the texts of restrictions that are a text, a list of texts, or a mapping from terms to their values."""
    texts: list[Any] = []
    if isinstance(given, str):
        texts = [given]
    elif isinstance(given, Mapping) or (isinstance(given, pd.Series) and given.dtype.kind in "iuf"):
        texts = [_as_equation(term, value) for term, value in given.items()]
    elif np.iterable(given) and not hasattr(given, "columns"):  # a table would yield its columns' names
        texts = list(given)
    if not texts or not all(isinstance(text, str) for text in texts):
        raise JaxivError(
            "Give restrictions as text, such as 'a = b, c = 0', as a list of terms, or as a dict from terms to "
            f"numbers; got {given!r:.80}."
        )
    return texts


def _as_equation(term: object, value: object) -> str | None:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    # With a comma outside brackets, the value would bind the last part alone.
    if not (isinstance(term, str) and is_number) or "," in re.sub(r"[(\[`].*[)\]`]", "", term):
        return None
    return f"{term} = {value}"


def parse_restrictions(texts: Sequence[str], terms: Sequence[str]) -> Restrictions:
    """Read equations. An expression that stands alone is set equal to zero, and a range of lags gives one for each."""
    rows: list[np.ndarray] = []
    for text in itertools.chain.from_iterable(map(expand_ranges, texts)):
        for chain in _sides(text, terms):
            rows += chain if len(chain) == 1 else [left - right for left, right in itertools.pairwise(chain)]
    equations = np.array(rows)
    return Restrictions(equations[:, :-1], -equations[:, -1])


def parse_combination(given: object, terms: Sequence[str]) -> tuple[np.ndarray, float]:
    """Return a combination's weight on each term, and its constant."""
    match _sides(given, terms) if isinstance(given, str) else []:
        case [[expression]] if expression[:-1].any():
            return expression[:-1], float(expression[-1])
    raise JaxivError(
        f"contrast takes one combination of terms, such as 'a + 2 * b'; got {given!r}. For equations use wald."
    )
