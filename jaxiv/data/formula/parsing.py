"""Splitting a formula into its parts: fixest's `y ~ x | effects | d ~ z`, or linearmodels' `y ~ x + [d ~ z]`."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from jaxiv.data.formula.expansion import Cells, EffectsPart, Expansion, SlopeTerm, expand, parse_effects
from jaxiv.data.formula.syntax import excerpt, has_operator, is_enclosed, outline, split
from jaxiv.data.formula.variables import Term, Variable
from jaxiv.errors import JaxivError
from jaxiv.limits import MAX_COLUMNS, MAX_FORMULA_LENGTH

_FORMS = "Write 'y ~ x | effects | d ~ z' or 'y ~ x + [d ~ z]', with 1 for x if there are no covariates."


@dataclass(frozen=True)
class Formula:
    """The parts of a formula, with column names as it spells them. The intercept is not among the terms."""

    outcomes: tuple[Variable, ...]
    treatments: tuple[Term, ...]  # none for OLS
    instruments: tuple[Term, ...]
    covariates: tuple[Term, ...]
    effects: tuple[Cells, ...]
    notes: tuple[str, ...]  # operators that may not mean what they seem to
    slopes: tuple[SlopeTerm, ...] = ()
    colons: tuple[tuple[Cells, Cells], ...] = ()  # as in `EffectsPart`
    as_ivreg: str = ""  # for `y ~ x | a`: a sentence that gives our spelling of what R's ivreg would fit

    @functools.cached_property
    def regressors(self) -> tuple[Variable, ...]:
        """The distinct variables of the treatments, instruments and covariates."""
        terms = self.treatments + self.instruments + self.covariates
        return tuple(dict.fromkeys(variable for term in terms for variable in term))

    @functools.cached_property
    def right_side(self) -> tuple[Variable, ...]:
        """The distinct variables of the regressors and the varying slopes."""
        return tuple(dict.fromkeys((*self.regressors, *(slope.variable for slope in self.slopes))))


def parse_formula(text: str) -> Formula:
    """Split a formula into its parts and expand its operators. No data are needed, and no code is run."""
    if not isinstance(text, str):
        raise JaxivError(f"formula must be a string; got a {type(text).__name__}. {_FORMS}")
    if len(text) > MAX_FORMULA_LENGTH:
        raise JaxivError(
            f"The formula has {len(text):,} characters, and the limit is {MAX_FORMULA_LENGTH:,}. "
            "Use fewer terms or shorter names."
        )
    return _parse(text)


@functools.lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    main, *others = split(text, "|")
    left, right = _sides(main, text)
    right, stages = _lift_brackets(right)
    if others:
        others[-1] = _lift_parentheses(others[-1])
    stages += [part for part in others if has_operator(part, "~")]
    absorbed = [part for part in others if not has_operator(part, "~")]
    if len(stages) > 1:
        raise JaxivError(f"{excerpt(text)} has {len(stages)} IV parts. Join them, as in d1 + d2 ~ z1 + z2.")
    if len(absorbed) > 1 or "" in absorbed:
        hint = _explain_parts(left, right, others)
        raise JaxivError(f"{excerpt(text)} has a part after | that is empty or one too many. {_FORMS}{hint}")

    as_ivreg = _explain_two_parts(left, right, absorbed[0]) if absorbed and not stages else ""
    try:
        fixed = parse_effects(absorbed[0]) if absorbed else EffectsPart()
    except JaxivError as error:
        raise JaxivError(f"{error}{as_ivreg}") from None
    covariates = expand(right)
    treatments = instruments = Expansion((), False, ())
    if stages:
        treatments, instruments = map(expand, _sides(stages[0], text))
        if not (treatments.terms and instruments.terms):
            raise JaxivError(f"The IV part {excerpt(stages[0])} needs a treatment and an instrument, as in d ~ z.")
    parts = (treatments, instruments, covariates)
    if not fixed.effects and any(part.removes_intercept for part in parts):
        raise JaxivError(f"Every model has an intercept, which {excerpt(text)} removes. Leave out the 0 or -1.")
    outcomes = _outcomes(left)
    count = len(outcomes) + len(fixed.slopes) + sum(len(part.terms) for part in parts)
    if count > MAX_COLUMNS:
        raise JaxivError(f"The formula has {count:,} terms, and the limit is {MAX_COLUMNS:,} columns. Use fewer.")
    return Formula(
        outcomes=outcomes,
        treatments=treatments.terms,
        instruments=instruments.terms,
        covariates=covariates.terms,
        effects=fixed.effects,
        notes=tuple(dict.fromkeys(treatments.notes + instruments.notes + covariates.notes)),
        slopes=fixed.slopes,
        colons=fixed.colons,
        as_ivreg=as_ivreg,
    )


def _sides(part: str, text: str) -> list[str]:
    sides = split(part, "~")
    if len(sides) == 2 and all(sides):
        return sides
    from jaxiv.data.formula.hints import explain_operand

    where = excerpt(text) if part == text.strip() else f"{excerpt(part)} in {excerpt(text)}"
    hint = explain_operand(part.replace("~", ""))
    raise JaxivError(f"{where} needs one ~ with terms on both sides. {_FORMS}{hint}")


def _lift_parentheses(part: str) -> str:
    """Rewrite felm's `(d1 | d2 ~ z)` as `d1 + d2 ~ z`, and leave any other part as it is."""
    if not is_enclosed(part, "()"):
        return part
    sides = split(part[1:-1], "~")
    if len(sides) != 2:
        return part
    treatments = " + ".join(split(sides[0], "|"))
    return f"{treatments} ~ {sides[1]}"


def _lift_brackets(text: str) -> tuple[str, list[str]]:
    """Return the right-hand side with 1 in place of each `[d ~ z]`, and what those brackets held."""
    if "[" not in text:
        return text, []
    pieces = split(text, "+")
    stages = []
    for index, piece in enumerate(pieces):
        if match := re.fullmatch(r"(\[_*\])\s*(-.*)?", outline(piece), re.DOTALL):
            stages.append(piece[1 : match.end(1) - 1].strip())
            pieces[index] = "1" + piece[match.end(1) :]
    return " + ".join(pieces) if stages else text, stages


def _outcomes(text: str) -> tuple[Variable, ...]:
    terms = () if has_operator(text, "-*/:^") else expand(text).terms
    if not terms or any(len(term) > 1 or term[0].is_factor for term in terms):
        raise JaxivError(
            f"{excerpt(text)} cannot be the outcome. Name a numeric column, join several outcomes with +, "
            "or put arithmetic inside I(), as in I(y1 - y0)."
        )
    return tuple(term[0] for term in terms)


def _explain_parts(outcome: str, right: str, parts: Sequence[str]) -> str:
    """Give our spelling of more parts than a formula has: those of felm, or the three of ivreg."""
    if len(parts) == 3 or any(part == "0" or is_enclosed(part, "()") for part in parts):
        return " felm's last part is the argument cluster= (--cluster), and a part that is 0 is left out."
    if len(parts) == 2 and all(parts):
        ours = excerpt(f"{outcome} ~ {right} | {parts[0]} ~ {parts[1]}")
        return f" Join several effects with +. If these are the three parts of R's ivreg, write {ours}."
    return ""


def _explain_two_parts(outcome: str, right: str, second: str) -> str:
    """Give our spelling of `y ~ d + x | z + x`, which in R's ivreg lists the regressors and then the instruments."""
    regressors = split(right, "+")
    instruments = split(second, "+")
    treatments = [term for term in regressors if term not in instruments and term != "1"]
    excluded = [term for term in instruments if term not in regressors and term != "1"]
    ours = "y ~ x | d ~ z"
    if treatments and excluded and not second.startswith("."):
        shared = " + ".join(term for term in regressors if term in instruments) or "1"
        in_full = f"{outcome} ~ {shared} | {' + '.join(treatments)} ~ {' + '.join(excluded)}"
        if len(in_full) <= 300:
            ours = in_full
    return f" If what follows the bar are instruments, as in R's ivreg, write {ours!r}."
