"""Columns in more than one role: refused where the roles exclude each other, and noted where they suggest a slip."""

import re
from collections.abc import Iterable, Mapping, Sequence

from jaxiv.data.formula.expansion import Cells
from jaxiv.data.formula.parsing import Formula
from jaxiv.data.formula.variables import Reach, Term, Variable, term_name
from jaxiv.errors import JaxivError

_BY_ROW_ORDER = r"\.(shift|roll|diff|pct_change|rolling|ffill|bfill|interpolate)\("

_ADVICE = {
    ("a treatment", "an instrument"): "A treatment that is its own instrument is OLS: make it a covariate instead.",
    ("a treatment", "a covariate"): "Keep it in one part: d + d:x ~ z + z:x interacts a treatment with a covariate.",
    ("an instrument", "a covariate"): "Covariates instrument themselves: list only excluded instruments after the ~.",
    ("an instrument", "the cluster"): "If that is meant, write it as C(name) or I(name) among the instruments.",
    ("the cluster", "the cluster"): "Two-way clustering needs two different columns.",
}

_COMPATIBLE = {
    ("a covariate", "a fixed effect"),
    ("a covariate", "the cluster"),
    ("a covariate", "the weights"),
    ("a fixed effect", "a fixed effect"),
    ("a fixed effect", "the cluster"),
    ("a fixed effect", "the weights"),
    ("a covariate", "a covariate"),
    ("an instrument", "an instrument"),
    ("a covariate", "a varying slope"),
    ("a varying slope", "a varying slope"),
    ("a varying slope", "a fixed effect"),
    ("a varying slope", "the cluster"),
    ("a varying slope", "the weights"),
}


def check_roles(formula: Formula, spelling: Mapping[str, str], clusters: Sequence[Cells], weights: str | None) -> None:
    """Refuse a column in two roles that exclude each other. `clusters` and `weights` have the table's spelling."""
    seen: dict[object, list[str]] = {}
    for role, name, identity in _roles(formula, spelling, clusters, weights):
        for earlier in seen.setdefault(identity, []):
            if (earlier, role) not in _COMPATIBLE:
                advice = _ADVICE.get((earlier, role), "Give it one role.")
                clash = f"given twice as {role}" if earlier == role else f"both {earlier} and {role}"
                raise JaxivError(f"{name!r} is {clash}. {advice}")
        seen[identity].append(role)
    _check_outcomes(formula, spelling)


def _slope_terms(formula: Formula) -> list[Term]:
    return [(slope.variable,) for slope in formula.slopes]


def _right_side(formula: Formula) -> dict[str, Sequence[Term]]:
    return {
        "a treatment": formula.treatments,
        "an instrument": formula.instruments,
        "a covariate": formula.covariates,
        "a varying slope": _slope_terms(formula),
    }


def _roles(
    formula: Formula, spelling: Mapping[str, str], clusters: Sequence[Cells], weights: str | None
) -> Iterable[tuple[str, str, object]]:
    """Yield the role, the name and the identity of everything that a model uses."""
    for outcome in formula.outcomes:
        yield "an outcome", term_name((outcome,)), _identity((outcome,), spelling)
    for role, terms in _right_side(formula).items():
        for term in terms:
            yield role, term_name(term), _identity(term, spelling)
    for name, *others in formula.effects:
        if not others:
            yield "a fixed effect", spelling[name], spelling[name]
    for way in clusters:
        yield "the cluster", "^".join(way), way[0] if len(way) == 1 else frozenset(way)
    if weights is not None:
        yield "the weights", weights, weights


def _check_outcomes(formula: Formula, spelling: Mapping[str, str]) -> None:
    """Refuse an outcome that explains itself, as in log(y) ~ y or y ~ x:y. I(y - y0) ~ y0 and y ~ lag(y) are models."""
    sources = _own_row([outcome for outcome in formula.outcomes if len(outcome.columns) == 1], spelling)
    users_by_role = {role: _users(terms, spelling) for role, terms in _right_side(formula).items()}
    users_by_role["a fixed effect"] = _effects(formula, spelling)
    for role, users in users_by_role.items():
        for user, columns in users:
            shared = columns & sources
            if shared:
                raise JaxivError(f"{min(shared)!r} is both an outcome and {role}, in {user}. Give it one role.")


def slip_notes(formula: Formula, spelling: Mapping[str, str], *, has_units: bool) -> tuple[str, ...]:
    """Return notes on what is allowed but may not be meant. `has_units` says that the rows are grouped."""
    shifts = _row_order_notes(formula) if has_units else ()
    return (*_exogeneity_notes(formula, spelling), *_two_part_notes(formula, spelling), *shifts)


def _row_order_notes(formula: Formula) -> Iterable[str]:
    """Note pandas methods that go by the order of the rows, whatever their units."""
    for variable in formula.outcomes + formula.right_side:
        if variable.code and re.search(_BY_ROW_ORDER, variable.code) and ".groupby(" not in variable.code:
            yield (
                f"{variable.name} follows the order of the rows, and runs on from one unit into the next. "
                "lag(x), lead(x) and diff(x) go by time within each unit, with panel=(unit, time)."
            )


def _exogeneity_notes(formula: Formula, spelling: Mapping[str, str]) -> Iterable[str]:
    """Note a treatment's column that a control or an instrument uses too, where it is taken to be exogenous."""

    def users(terms: Iterable[Term]) -> list[tuple[str, set[str]]]:
        return [(term_name(term), {name for part in term for name in _sources(part, spelling)}) for term in terms]

    instruments = users(formula.instruments)
    controls = [(f"covariate {name}", columns) for name, columns in users(formula.covariates)]
    controls += [(f"fixed effect {name}", columns) for name, columns in _effects(formula, spelling)]
    controls += [(f"slope on {name}", columns) for name, columns in users(_slope_terms(formula))]
    instrumenting = {name for _, columns in instruments for name in columns}
    controlled = {name for _, columns in controls for name in columns}
    for treatment, columns in users(formula.treatments):
        # In d:x ~ z:x, x is exogenous by the user's own account, which leaves d.
        suspects = columns - instrumenting
        if not suspects:
            culprits = (columns - controlled) or columns
            for instrument, used in instruments:
                if used & culprits:
                    yield (
                        f"The instrument {instrument} uses {min(used & culprits)!r}, as the treatment {treatment} "
                        "does, so that column is treated as exogenous. "
                        "Build the instruments from exogenous columns alone."
                    )
        elif suspects <= controlled:
            for control, used in controls:
                if used & suspects:
                    yield (
                        f"The {control} is treated as exogenous, although it uses {min(used & suspects)!r}, as the "
                        f"treatment {treatment} does. To instrument it, move it to the IV part."
                    )


def _sources(variable: Variable, spelling: Mapping[str, str]) -> set[str]:
    """Return the columns that a variable has in its own row, as a difference does. A lag stands for itself."""
    is_difference = variable.reach == {Reach.PANEL} and not re.search(r"\b(lag|lead)\(", variable.code or "")
    if variable.uses_other_rows and not is_difference:
        return {variable.name}
    return {spelling[name] for name in variable.columns}


def _two_part_notes(formula: Formula, spelling: Mapping[str, str]) -> Iterable[str]:
    """Note a formula that may be meant for R's ivreg, which repeats the exogenous regressors after the bar."""
    if not (formula.as_ivreg and formula.effects):
        return
    effects = [columns for _, columns in _effects(formula, spelling)]
    covariates = _users(formula.covariates, spelling)
    # An event study, as in offer*C(t) | unit + t, repeats its periods as a matter of course.
    interacted = {variable.name for term in formula.covariates if len(term) > 1 for variable in term}
    repeated = [name for name, columns in covariates if columns in effects and name not in interacted]
    used = [columns for _, columns in covariates]
    if 0 < len(repeated) < len(covariates) and any(columns not in used for columns in effects):
        yield f"This model is OLS with fixed effects, and {repeated[0]} is on both sides of the bar.{formula.as_ivreg}"


def _own_row(variables: Iterable[Variable], spelling: Mapping[str, str]) -> set[str]:
    """Return the columns that these variables read in their own row, as a lag does not."""
    return {spelling[name] for variable in variables if not variable.uses_other_rows for name in variable.columns}


def _users(terms: Iterable[Term], spelling: Mapping[str, str]) -> list[tuple[str, set[str]]]:
    """Return each term's name, with the columns that it reads in its own row."""
    return [(term_name(term), _own_row(term, spelling)) for term in terms]


def _effects(formula: Formula, spelling: Mapping[str, str]) -> list[tuple[str, set[str]]]:
    """Return each effect's name, with its columns."""
    return [("^".join(cells), {spelling[name] for name in cells}) for cells in formula.effects]


def _identity(term: Term, spelling: Mapping[str, str]) -> object:
    """Return what two spellings of one term share. For a bare column, its name."""
    if len(term) == 1 and term[0].is_column:
        return spelling[term[0].columns[0]]
    return frozenset((tuple(spelling[name] for name in part.columns), part.code, part.is_factor) for part in term)
