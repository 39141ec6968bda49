"""A factor's name among restrictions, which stands for the terms of all its levels. It is spelt as in a formula."""

import re
from collections.abc import Sequence

from jaxiv.data.formula.expansion import expand
from jaxiv.data.formula.parsing import parse_formula
from jaxiv.data.formula.syntax import has_operator, split
from jaxiv.data.formula.variables import Term, Variable, term_name
from jaxiv.errors import JaxivError, quoted
from jaxiv.limits import MAX_FORMULA_LENGTH
from jaxiv.methods.restrictions import is_term


class _Levels:
    """The terms of a fit that have levels, such as `x:C(t)[T.2]`, by the product of variables that they come from."""

    def __init__(self, formula: str, terms: Sequence[str]) -> None:
        variables = {variable.name: variable for variable in parse_formula(formula).regressors}
        names = "|".join(map(re.escape, sorted(variables, key=len, reverse=True)))
        pattern = re.compile(rf"({names})(\[.*?\])?(?::(?={names})|$)", re.DOTALL)
        self.terms: dict[Term, list[str]] = {}
        self.factors: set[Variable] = set()
        for term in terms:
            pieces = list(pattern.finditer(term))
            factors = [variables[piece[1]] for piece in pieces if piece[2]]
            if factors and "".join(piece[0] for piece in pieces) == term:
                self.terms.setdefault(tuple(variables[piece[1]] for piece in pieces), []).append(term)
                self.factors.update(factors)

    def named(self, name: str) -> list[str]:
        """Return the terms of a product; or else of the one interaction that has this factor, as in an event study."""
        try:
            (written,) = expand(name).terms
        except (JaxivError, ValueError):
            return []
        holding = [product for product in self.terms if all(_is_among(variable, product) for variable in written)]
        found = [product for product in holding if len(product) == len(written)]
        if not found and any(_is_among(variable, tuple(self.factors)) for variable in written):
            found = holding
        if len(found) > 1:
            raise JaxivError(f"{name!r} could be any of {quoted(map(term_name, found))}. Name the one to test.")
        return self.terms[found[0]] if found else []


def _is_among(written: Variable, variables: Term) -> bool:
    """Tell whether a variable is one of these. Both `t` and `C(t)` stand for any factor of the column t."""
    if written.code is None and written.coding is None:
        factors = [variable for variable in variables if variable.is_factor and variable.code is None]
        if any(written.columns == factor.columns for factor in factors):
            return True
    return any(written.name == variable.name for variable in variables)


def _levels_of(part: str, formula: str, terms: Sequence[str]) -> list[str]:
    """Return the terms that `part` sets to zero, if it is a factor's name, alone or with "= 0"."""
    name = re.sub(r"==?\s*0(\.0*)?$", "", part).strip()
    if has_operator(name, "+-*/^=") or is_term(name, terms):  # a formula would read those operators in its own way
        return []
    return _Levels(formula, terms).named(name)


def with_levels(texts: Sequence[str], formula: str, terms: Sequence[str]) -> list[str]:
    """Return the texts of restrictions, with the terms of its levels in the place of each factor's name."""
    written_out = []
    for text in texts:
        try:
            parts = split(text, ",") if len(text) <= MAX_FORMULA_LENGTH else []
        except JaxivError:  # a level's name may have a lone bracket or quote
            parts = []
        by_part = [_levels_of(part, formula, terms) for part in parts]
        if not any(by_part):
            written_out.append(text)
            continue
        for part, levels in zip(parts, by_part, strict=True):
            written_out += levels or [part]
    return written_out
