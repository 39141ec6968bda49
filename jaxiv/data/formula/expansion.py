"""Expanding the operators of a formula into lists of terms.

Wilkinson's operators, as in `a*b + (c + d):e`, give the regressors. Their precedence, from the loosest, is that of
`_sum`, `_product`, `_interaction` and `_power`. Effects and clusters are written as in `unit[t] + state^year`.

The terms and their order are formulaic's, and the tests hold them to that. They are worked out here for three reasons,
measured with formulaic 1.2.2. Importing it, and SciPy with it, takes 0.29 s of CPU time, in which some two hundred
small models are prepared. It reads `x + x^2` as `x` and `a - b` as `a` without a word, where we refuse them. And it
cannot stop an expansion at the limit: `x1*x2*...*x13` takes it 0.13 s, and each further variable doubles that.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxiv.data.formula.syntax import excerpt, has_operator, is_enclosed, outline, split
from jaxiv.data.formula.variables import Term, Variable, term_name
from jaxiv.errors import JaxivError
from jaxiv.limits import MAX_COLUMNS

# A formula of plain names needs neither pattern, so they are compiled on first use.
_OPERAND = r"`_*`|\{_*\}|[^\s+\-*/:^~|,=<>!&%$@#`'\"()\[\]{}]+(?:\s*\(_*\)(?:\(_*\)|\[_*\]|\.\w+)*)?"
_NUMBER = r"\d+\.?\d*|\.\d+"

Cells = tuple[str, ...]  # the columns whose combinations make a grouping: ("state", "year") for state^year


class Expansion(NamedTuple):
    """The terms of one part of a formula."""

    terms: tuple[Term, ...]  # main effects first, then interactions by degree
    removes_intercept: bool
    notes: tuple[str, ...]


class SlopeTerm(NamedTuple):
    """A slope on `variable` in each of the cells."""

    cells: Cells
    variable: Variable


class EffectsPart(NamedTuple):
    """The fixed effects and varying slopes that follow a formula's bar."""

    effects: tuple[Cells, ...] = ()
    slopes: tuple[SlopeTerm, ...] = ()
    # Effects written a:b, each with its columns that are outside C(). In felm such a column is a slope, if numeric.
    colons: tuple[tuple[Cells, Cells], ...] = ()


def expand(text: str) -> Expansion:
    """Return the terms of one part of a formula."""
    summands = []
    removes_intercept = False
    for sign, piece in _cut(text, r"[+-]"):
        if piece == "0":
            removes_intercept |= sign != "-"
        elif piece == "1":
            removes_intercept |= sign == "-"
        else:
            summands.append((sign, piece))
    notes: list[str] = []
    terms = _sum(summands, text, notes)
    return Expansion(tuple(sorted(terms, key=len)), removes_intercept, tuple(notes))


def single_variable(text: str) -> Variable | None:
    """Return the one variable that `text` expands to, or None if it gives a product, several terms or none."""
    match expand(text).terms:
        case ((variable,),):
            return variable
    return None


def _sum(pieces: list[tuple[str, str]], text: str, notes: list[str]) -> list[Term]:
    terms: list[Term] = []
    for sign, piece in pieces:
        operand = _product(piece, notes)
        if sign != "-":
            terms += operand
            if len(terms) > MAX_COLUMNS:
                terms = _distinct(terms, text)
            continue
        removed = set(map(frozenset, operand))
        if removed.isdisjoint(map(frozenset, terms)):
            raise JaxivError(
                f"In {excerpt(text)}, the minus sign removes the term {piece}, which is not there. "
                "Write I(a - b) for a difference, and put a name with a hyphen in backticks."
            )
        terms = [term for term in terms if frozenset(term) not in removed]
    return _distinct(terms, text)


def _product(text: str, notes: list[str]) -> list[Term]:
    if text.isidentifier():
        return [(_variable(text),)]
    (_, first), *others = _cut(text, r"(?<!\*)\*(?!\*)|/")
    terms = _interaction(first, notes)
    for operator, piece in others:
        operand = _interaction(piece, notes)
        if operator == "*":
            terms = _distinct(terms + operand + _cross(terms, operand, text), text)
        else:
            outer = tuple(dict.fromkeys(variable for term in terms for variable in term))
            terms = _distinct(terms + _cross([outer], operand, text), text)
            notes.append(f"{excerpt(text)} nests terms: a/b is a + a:b. Write I(a/b) for a ratio.")
    return terms


def _interaction(text: str, notes: list[str]) -> list[Term]:
    (_, first), *others = _cut(text, ":")
    terms = _power(first, notes)
    for _, piece in others:
        terms = _cross(terms, _power(piece, notes), text)
    return terms


def _power(text: str, notes: list[str]) -> list[Term]:
    (_, base), *exponents = _cut(text, r"\*\*|\^")
    terms = _operand(base, notes)
    if not exponents:
        return terms
    exponent = exponents[0][1]
    if len(terms) == 1 and re.fullmatch(_NUMBER, exponent):
        raise JaxivError(f"In a formula, {excerpt(text)} is not a power. Write I({base}**{exponent}).")
    if len(exponents) > 1 or not re.fullmatch(r"[1-9][0-9]{0,8}", exponent):
        raise JaxivError(
            f"{excerpt(text)} has no meaning among the terms. Write a:b for an interaction and I(a**b) for a power; "
            "a^b belongs in the fixed-effects part, as in y ~ x | a^b."
        )
    base_terms = terms
    for _ in range(int(exponent) - 1):
        size = len(terms)
        terms = _cross(terms, base_terms, text)
        if len(terms) == size:
            break
    notes.append(f"{excerpt(text)} gives interactions up to degree {exponent}, and no powers. Use I() for a power.")
    return terms


def _operand(text: str, notes: list[str]) -> list[Term]:
    if is_enclosed(text, "()"):
        return _sum(_cut(text[1:-1], r"[+-]"), text, notes)
    if re.fullmatch(_NUMBER, text):
        raise JaxivError(
            f"The number {text} is not a term. Put arithmetic inside I(), as in I(2*x), "
            f"or write `{text}` in backticks if it names a column."
        )
    if text in (".", ".."):
        raise JaxivError("A dot for all other columns is not supported. List the columns in the formula.")
    if not re.fullmatch(_OPERAND, outline(text)):
        from jaxiv.data.formula.hints import explain_operand

        raise JaxivError(
            f"{excerpt(text)} is not a term.{explain_operand(text)} Join terms with +, put arithmetic and comparisons "
            "inside I(), and put a column's name in backticks if it has spaces or signs, as in `household income`."
        )
    if re.match(r"i\s*\(", text) and (term := _without_reference(text)):
        return [term]
    if "," not in text:
        return [(_variable(text),)]
    from jaxiv.data.formula.shifts import expand_ranges

    return [(_variable(spelling),) for spelling in expand_ranges(text)]


def _without_reference(text: str) -> Term | None:
    """Return the term of fixest's i(t, x, ref=3) or i(t, ref=3), which never has a column for that level."""
    *operands, last = split(text[text.index("(") + 1 : -1], ",")
    reference = re.fullmatch(r"ref\s*=\s*(.+)", last, re.DOTALL)
    if not reference or len(operands) not in (1, 2) or not re.fullmatch(r"i\s*\(_*\)", outline(text)):
        return None
    factor = _variable(f"C({operands[0]}, contr.treatment({reference[1]}))")._replace(omits_base=True)
    if len(operands) == 1:
        return (factor,)
    slope = single_variable(operands[1])
    return None if slope is None else (slope, factor)


def _variable(text: str) -> Variable:
    if text.startswith("`") and re.fullmatch(r"`[^`]*`", text):
        return Variable(text[1:-1], (text[1:-1],))
    if not text.endswith((")", "]", "}")):
        return Variable(text, (text,))
    from jaxiv.data.formula.expressions import parse_expression

    return parse_expression(text)


def _cut(text: str, operators: str) -> list[tuple[str, str]]:
    """Return the operands of `text`, each with the operator before it."""
    if text.strip() and not re.search(operators, text):
        return [("", text.strip())]
    pieces = []
    operator = ""
    start = 0
    for match in re.finditer(operators, outline(text)):
        pieces.append((operator, text[start : match.start()].strip()))
        operator = match.group()
        start = match.end()
    pieces.append((operator, text[start:].strip()))
    has_leading_sign = len(pieces) > 1 and not pieces[0][1] and pieces[1][0] in "+-"
    if has_leading_sign:
        del pieces[0]
    if not all(piece for _, piece in pieces):
        raise JaxivError(f"A term is missing beside an operator in {excerpt(text)}. Add it, or remove the operator.")
    return pieces


def _distinct(terms: Iterable[Term], text: str) -> list[Term]:
    distinct: dict[frozenset, Term] = {}
    for term in terms:
        distinct.setdefault(frozenset(term), term)
        if len(distinct) > MAX_COLUMNS:
            raise JaxivError(
                f"{excerpt(text)} expands to more than {MAX_COLUMNS:,} columns, which is the limit. Use fewer terms."
            )
    return list(distinct.values())


def _cross(left: list[Term], right: list[Term], text: str) -> list[Term]:
    if len(left) == 1 and left == right:
        name = term_name(left[0])
        raise JaxivError(f"In a formula, {excerpt(text)} crosses {name} with itself. Write I({name}**2) for a square.")
    products = (tuple(dict.fromkeys(first + second)) for first in left for second in right)
    return _distinct(products, text)


def parse_effects(text: str) -> EffectsPart:
    """Parse the fixed-effects part of a formula. a^b and b^a are one effect."""
    effects: dict[frozenset[str], Cells] = {}
    slopes: dict[tuple[frozenset[str], Variable], SlopeTerm] = {}
    colons = []
    for piece in split(text, "+"):
        if piece in ("0", "1"):
            continue
        grouping, varying, has_effect = _cut_slopes(piece)
        variables = [_grouping_column(name, text) for name in split(grouping, "^:")]
        cells = tuple(dict.fromkeys(variable.columns[0] for variable in variables))
        if has_effect:
            effects.setdefault(frozenset(cells), cells)
        for variable in varying:
            slopes.setdefault((frozenset(cells), variable), SlopeTerm(cells, variable))
        if has_operator(grouping, ":") and not varying and len(cells) > 1:
            bare = tuple(variable.columns[0] for variable in variables if variable.is_column)
            colons.append((cells, bare))
    return EffectsPart(tuple(effects.values()), tuple(slopes.values()), tuple(colons))


def _cut_slopes(piece: str) -> tuple[str, list[Variable], bool]:
    """Return the grouping of `a^b[t, s]`, the variables of its slopes, and whether it is an effect too."""
    shape = outline(piece)
    if "[" not in shape:
        return piece, [], True
    start = shape.index("[")
    if not start or not re.fullmatch(r"\[_*\]", shape[start:]):
        raise JaxivError(
            f"{excerpt(piece)} is no varying slope. Write unit[t] for an effect and a slope, unit[[t]] for the slope "
            "alone, and a^b[t] for the cells of a and b."
        )
    inside = piece[start + 1 : -1].strip()
    has_effect = not is_enclosed(inside, "[]")
    names = split(inside if has_effect else inside[1:-1], ",")
    variables = [_slope_variable(name, piece) for name in names]
    return piece[:start].strip(), variables, has_effect


def _slope_variable(name: str, piece: str) -> Variable:
    variable = single_variable(name) if name else None
    if variable is not None and not variable.is_factor:
        return variable
    raise JaxivError(
        f"The slopes in {excerpt(piece)} must be numeric columns or expressions, separated by commas, as in "
        "unit[t, I(t**2)]. For an effect of each unit in each level of g, write unit^g."
    )


def _grouping_column(name: str, text: str) -> Variable:
    if name and not has_operator(name, "-*/"):
        variable = single_variable(name)
        if variable is not None and variable.code is None:
            return variable
    raise JaxivError(
        f"The fixed effects {excerpt(text)} must be columns, joined by + or interacted by ^, as in unit + state^year. "
        "Compute any other grouping as a column of the data."
    )


def parse_clusters(text: str) -> tuple[Cells, ...]:
    """Return the ways of clustering in "a^b", "a + b" or "~a". Stata's a#b gives cells too."""
    ways = []
    for piece in split(text.strip().removeprefix("~"), "+,"):
        columns = map(_cluster_column, split(piece, "^:#"))
        ways.append(tuple(dict.fromkeys(columns)))
    if has_operator(text, "*") or any("" in way for way in ways):
        raise JaxivError(
            f"cluster={excerpt(text)} is neither a column nor a combination of columns. "
            "Write 'a^b' to cluster by the cells of a and b, or ['a', 'b'] for two-way clustering."
        )
    return tuple(ways)


def _cluster_column(name: str) -> str:
    wrapped = re.fullmatch(r"C\((.*)\)", name, re.DOTALL)
    return (wrapped[1].strip() if wrapped else name).strip("`")
