"""A formula and its options, matched to a table's column names: what to read, and in which role.

Columns in two roles that exclude each other are refused, and those that suggest a slip get a note.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from jaxiv.core.choices import VarianceColumn
from jaxiv.data.formula.expansion import Cells, parse_clusters
from jaxiv.data.formula.parsing import Formula, parse_formula
from jaxiv.data.formula.variables import Term, Variable, term_name
from jaxiv.data.model.inputs import choose_roles, needs_panel, uses_of
from jaxiv.data.table import Role, find_column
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
    parts = {
        "an outcome": [(outcome,) for outcome in formula.outcomes],
        "a treatment": formula.treatments,
        "an instrument": formula.instruments,
        "a covariate": formula.covariates,
        "a varying slope": [(slope.variable,) for slope in formula.slopes],
    }
    uses = [(role, term_name(term), _identity(term, spelling)) for role, terms in parts.items() for term in terms]
    uses += [("a fixed effect", spelling[name], spelling[name]) for name, *others in formula.effects if not others]
    uses += [("the cluster", "^".join(way), way[0] if len(way) == 1 else frozenset(way)) for way in clusters]
    if weights is not None:
        uses.append(("the weights", weights, weights))
    seen: dict[object, list[str]] = {}
    for role, name, identity in uses:
        for earlier in seen.setdefault(identity, []):
            if (earlier, role) not in _COMPATIBLE:
                advice = _ADVICE.get((earlier, role), "Give it one role.")
                clash = f"given twice as {role}" if earlier == role else f"both {earlier} and {role}"
                raise JaxivError(f"{name!r} is {clash}. {advice}")
        seen[identity].append(role)

    # I(y - y0) ~ y0 is a model, and so is y ~ lag(y). log(y) ~ y, or y ~ x:y, explains the outcome by itself.
    of_one_column = [term for term in parts.pop("an outcome") if len(term[0].columns) == 1]
    sources = {name for term in of_one_column for name in _own_row(term, spelling)}
    users = [(role, name, columns) for role in parts for name, columns in _users(parts[role], spelling)]
    users += [("a fixed effect", name, columns) for name, columns in _effects(formula, spelling)]
    for role, user, columns in users:
        for name in sorted(columns):
            if name in sources:
                raise JaxivError(f"{name!r} is both an outcome and {role}, in {user}. Give it one role.")


def slip_notes(formula: Formula, spelling: Mapping[str, str], *, has_units: bool) -> tuple[str, ...]:
    shifts = _row_order_notes(formula) if has_units else ()
    return (*_exogeneity_notes(formula, spelling), *_two_part_notes(formula, spelling), *shifts)


def _row_order_notes(formula: Formula) -> Iterable[str]:
    for variable in formula.outcomes + formula.right_side:
        if variable.code and re.search(_BY_ROW_ORDER, variable.code) and ".groupby(" not in variable.code:
            yield (
                f"{variable.name} follows the order of the rows, and runs on from one unit into the next. "
                "lag(x), lead(x) and diff(x) go by time within each unit, with panel=(unit, time)."
            )


def _exogeneity_notes(formula: Formula, spelling: Mapping[str, str]) -> Iterable[str]:
    """A treatment's column that a control or an instrument uses too is taken to be exogenous there."""
    instruments = _users(formula.instruments, spelling)
    controls = [(f"covariate {name}", columns) for name, columns in _users(formula.covariates, spelling)]
    controls += [(f"fixed effect {name}", columns) for name, columns in _effects(formula, spelling)]
    controls += [(f"slope on {n}", c) for n, c in _users([(slope.variable,) for slope in formula.slopes], spelling)]
    instrumenting = {name for _, columns in instruments for name in columns}
    controlled = {name for _, columns in controls for name in columns}
    for treatment, columns in _users(formula.treatments, spelling):
        # In d:x ~ z:x, x is exogenous by the user's own account, which leaves d.
        if suspects := columns - instrumenting:
            if suspects <= controlled:
                yield from (
                    f"The {control} is treated as exogenous, although it uses {min(used & suspects)!r}, as the "
                    f"treatment {treatment} does. To instrument it, move it to the IV part."
                    for control, used in controls
                    if used & suspects
                )
        elif columns:
            yield from (
                f"The instrument {instrument} uses {min(used & culprits)!r}, as the treatment {treatment} does, so "
                "that column is treated as exogenous. Build the instruments from exogenous columns alone."
                for culprits in [columns - controlled or columns]
                for instrument, used in instruments
                if used & culprits
            )


def _two_part_notes(formula: Formula, spelling: Mapping[str, str]) -> Iterable[str]:
    """R's ivreg repeats the exogenous regressors after the bar."""
    effects = [columns for _, columns in _effects(formula, spelling)] if formula.as_ivreg else []
    covariates = _users(formula.covariates, spelling) if effects else []
    repeated = [name for name, columns in covariates if columns in effects]
    used = [columns for _, columns in covariates]
    if 0 < len(repeated) < len(covariates) and any(columns not in used for columns in effects):
        yield f"This model is OLS with fixed effects, and {repeated[0]} is on both sides of the bar.{formula.as_ivreg}"


def _own_row(variables: Iterable[Variable], spelling: Mapping[str, str]) -> set[str]:
    return {spelling[name] for variable in variables if not variable.uses_other_rows for name in variable.columns}


def _users(terms: Iterable[Term], spelling: Mapping[str, str]) -> list[tuple[str, set[str]]]:
    return [(term_name(term), _own_row(term, spelling)) for term in terms]


def _effects(formula: Formula, spelling: Mapping[str, str]) -> list[tuple[str, set[str]]]:
    return [("^".join(cells), {spelling[name] for name in cells}) for cells in formula.effects]


def _identity(term: Term, spelling: Mapping[str, str]) -> object:
    """Return what two spellings of one term share. For a bare column, its name."""
    if len(term) == 1 and term[0].is_column:
        return spelling[term[0].columns[0]]
    return frozenset((tuple(spelling[name] for name in part.columns), part.code, part.is_factor) for part in term)


@dataclass(frozen=True)
class ModelSpec:
    """What a model takes from a table. Outside `formula`, columns have the table's spelling."""

    formula: Formula
    spelling: Mapping[str, str]  # a column as the user wrote it -> as the table has it
    cluster_cells: tuple[Cells, ...]  # the columns of each way of clustering; none for independent rows
    effects: tuple[Cells, ...]
    slopes: tuple[Cells, ...]  # the groups of each of the formula's varying slopes
    weights: str | None
    roles: Mapping[str, Role]  # every column that is used
    # Columns that one use reads as numbers, which may round or recode them, and another needs again as labels.
    relabelled: tuple[str, ...]
    notes: tuple[str, ...]
    panel: tuple[str, str] | None = None  # the unit and the time, if a term needs them
    variance_columns: tuple[VarianceColumn, ...] = ()  # the further columns that the variance reads

    def columns_of(self, term: Term) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.spelling[name] for variable in term for name in variable.columns))

    def in_both_spellings(self, labels: Mapping[str, str]) -> dict[str, str]:
        """Return the labels by column, under the user's spelling too, which the terms keep."""
        return {**labels, **{name: labels[found] for name, found in self.spelling.items() if found in labels}}

    @property
    def clusters(self) -> tuple[str, ...]:
        """The name of each way of clustering: a column's, or "a^b" for cells."""
        return tuple("^".join(cells) for cells in self.cluster_cells)

    @property
    def ids(self) -> tuple[str, ...]:
        """The columns that group the rows."""
        return tuple(dict.fromkeys(name for cells in self.cluster_cells + self.effects + self.slopes for name in cells))

    @property
    def required(self) -> tuple[str, ...]:
        """The columns, beside those of the terms, in which a row that is used must have a value."""
        weights = () if self.weights is None else (self.weights,)
        return (*self.ids, *weights, *(column.name for column in self.variance_columns))


def make_spec(
    formula: str,
    names: Sequence[str],
    *,
    cluster: str | Sequence[str] | None,
    weights: str | None = None,
    panel: Sequence[str] | None = None,
    variance_columns: Sequence[VarianceColumn] = (),
) -> ModelSpec:
    """Find a model's columns among a table's names, and refuse a column in two roles that exclude each other."""
    parsed = parse_formula(formula)
    ways = _ways_of_clustering(cluster, names)
    weighting = _weighting(weights, names)
    variables = parsed.outcomes + parsed.right_side
    groups = (*ways, *parsed.effects, *(slope.cells for slope in parsed.slopes))
    ids = [name for cells in groups for name in cells]
    written = [*(name for variable in variables for name in variable.columns), *ids, *weighting]
    written += [column.name for column in variance_columns]
    spelling = {name: locate_column(name, names) for name in dict.fromkeys(written)}

    keys = panel_columns(panel, names)
    keys = keys if needs_panel(variables) else None
    uses = [use for variable in variables for use in uses_of(variable, spelling)]
    numbers = [*(outcome.columns[0] for outcome in parsed.outcomes if outcome.is_column), *weighting]
    uses += [(spelling[name], Role.NUMBER) for name in numbers]
    uses += [(name, Role.LABEL) for name in (*(spelling[name] for name in ids), *(keys or ()))]
    uses += [(spelling[name], Role.LABEL if is_label else Role.NUMBER) for name, is_label in variance_columns]
    roles, relabelled = choose_roles(uses)
    orders: dict[frozenset[str], Cells] = {}

    def spelt(cells: Cells) -> Cells:
        """a^b and b^a are one grouping, in the order that came first."""
        found = tuple(dict.fromkeys(spelling[name] for name in cells))
        return orders.setdefault(frozenset(found), found)

    notes = [f"{name!r} is read as the column {found!r}." for name, found in spelling.items() if name != found]
    spec = ModelSpec(
        formula=parsed,
        spelling=spelling,
        effects=tuple(map(spelt, parsed.effects)),
        slopes=tuple(spelt(slope.cells) for slope in parsed.slopes),
        cluster_cells=tuple(map(spelt, ways)),
        weights=spelling[weighting[0]] if weighting else None,
        roles=roles,
        relabelled=relabelled,
        notes=(*parsed.notes, *notes, *slip_notes(parsed, spelling, has_units=bool(ids) or panel is not None)),
        panel=keys,
        variance_columns=tuple(column._replace(name=spelling[column.name]) for column in variance_columns),
    )
    check_roles(parsed, spelling, spec.cluster_cells, spec.weights)
    return spec


def locate_column(name: str, names: Sequence[str]) -> str:
    """Return the table's name for a column. A name that is another program's syntax is refused with our spelling."""
    try:
        return find_column(name, names)
    except JaxivError:
        from jaxiv.data.formula.hints import explain_name

        hint = explain_name(name)
        if hint and name not in names:
            raise JaxivError(f"The data have no column {name!r}.{hint}") from None
        raise


def panel_columns(panel: object, names: Sequence[str]) -> tuple[str, str] | None:
    """Return the table's names for the unit and the time."""
    if panel is None:
        return None
    if not (isinstance(panel, list | tuple) and len(panel) == 2 and all(isinstance(name, str) for name in panel)):
        raise JaxivError(f'panel must name two columns, as in panel=("unit", "year"); got {panel!r:.60}.')
    unit, time = (locate_column(name, names) for name in panel)
    if unit == time:
        raise JaxivError(f"panel names {unit!r} as both the unit and the time. Give two different columns.")
    return unit, time


def is_column(name: str, names: Sequence[str]) -> bool:
    try:
        find_column(name, names)
    except JaxivError:
        return name in names
    return True


def _ways_of_clustering(cluster: object, names: Sequence[str]) -> tuple[Cells, ...]:
    if cluster is None:
        return ()
    given = tuple(cluster) if isinstance(cluster, list | tuple) else (cluster,)
    ways: list[Cells] = []
    if all(isinstance(text, str) for text in given):
        for text in given:
            is_name = not set(text) & set("~+,^:#*(`") or is_column(text, names)
            ways += [(text,)] if is_name else parse_clusters(text)
    if 1 <= len(ways) <= 2:
        return tuple(ways)
    found = repr(cluster) if len(repr(cluster)) < 60 else f"a {type(cluster).__name__}"
    raise JaxivError(f"cluster must be the name of a column, or a list of two for two-way clustering; got {found}.")


def _weighting(weights: object, names: Sequence[str]) -> list[str]:
    if weights is None:
        return []
    if not isinstance(weights, str):
        raise JaxivError(f"weights must be the name of a column; got a {type(weights).__name__}. Add it to the data.")
    return [weights[1:].strip() if weights.startswith("~") and not is_column(weights, names) else weights]
