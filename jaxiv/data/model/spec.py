"""A formula and its options, matched to a table's column names: what to read, and in which role."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from jaxiv.core.choices import VarianceColumn
from jaxiv.data.formula.expansion import Cells, parse_clusters
from jaxiv.data.formula.parsing import Formula, parse_formula
from jaxiv.data.formula.variables import Term, Variable
from jaxiv.data.model.inputs import choose_roles, needs_panel, uses_of
from jaxiv.data.model.roles import check_roles, slip_notes
from jaxiv.data.table import Role, find_column
from jaxiv.errors import JaxivError
from jaxiv.limits import MAX_FORMULA_LENGTH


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
    panel: tuple[str, ...] | None = None  # any unit, and the time, if a term or the variance needs them
    variance_columns: tuple[VarianceColumn, ...] = ()  # the further columns that the variance reads
    subset: Variable | None = None  # the condition that a row must meet

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The operands of the terms, and the subset's condition."""
        return _variables(self.formula, self.subset)

    def columns_of(self, term: Term) -> tuple[str, ...]:
        """Return the table's names for the columns that a term reads, each once."""
        return tuple(dict.fromkeys(self.spelling[name] for variable in term for name in variable.columns))

    def in_both_spellings(self, labels: Mapping[str, str]) -> dict[str, str]:
        """Return the labels by column, under the user's spelling too, which the terms keep."""
        as_written = {written: labels[column] for written, column in self.spelling.items() if column in labels}
        return {**labels, **as_written}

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
        return (*self.ids, *weights, *(column.name for column in self.variance_columns if not column.bounds))


def make_spec(
    formula: str,
    names: Sequence[str],
    *,
    cluster: str | Sequence[str] | None,
    weights: str | None = None,
    panel: Sequence[str] | None = None,
    variance_columns: Sequence[VarianceColumn] = (),
    subset: str | None = None,
) -> ModelSpec:
    """Find a model's columns among a table's names, and refuse a column in two roles that exclude each other."""
    parsed = parse_formula(formula)
    ways = _ways_of_clustering(cluster, names)
    weighting = _weighting(weights, names)
    condition = _condition(subset, names)
    variables = _variables(parsed, condition)
    groups = (*ways, *parsed.effects, *(slope.cells for slope in parsed.slopes))
    ids = [name for cells in groups for name in cells]
    written = [*(name for variable in variables for name in variable.columns), *ids, *weighting]
    written += [column.name for column in variance_columns]
    spelling = {name: locate_column(name, names) for name in dict.fromkeys(written)}

    unit_and_time = panel_columns(panel, names)  # a bad `panel` is refused even if no term needs it
    if not needs_panel(variables) and not any(column.is_time for column in variance_columns):
        unit_and_time = None
    uses = [use for variable in variables for use in uses_of(variable, spelling)]
    numbers = [*(outcome.columns[0] for outcome in parsed.outcomes if outcome.is_column), *weighting]
    uses += [(spelling[name], Role.NUMBER) for name in numbers]
    uses += [(spelling[name], Role.LABEL) for name in ids]
    uses += [(name, Role.LABEL) for name in unit_and_time or ()]
    uses += [(spelling[column.name], Role.LABEL if column.is_label else Role.NUMBER) for column in variance_columns]
    roles, relabelled = choose_roles(uses)
    orders: dict[frozenset[str], Cells] = {}

    def spelt(cells: Cells) -> Cells:
        """Return the table's names. a^b and b^a are one grouping, in the order that came first."""
        actual = tuple(dict.fromkeys(spelling[name] for name in cells))
        return orders.setdefault(frozenset(actual), actual)

    notes = [f"{name!r} is read as the column {actual!r}." for name, actual in spelling.items() if name != actual]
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
        panel=unit_and_time,
        variance_columns=tuple(column._replace(name=spelling[column.name]) for column in variance_columns),
        subset=condition,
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


def panel_columns(panel: object, names: Sequence[str]) -> tuple[str, ...] | None:
    """Return the table's names for the unit and the time, or for the time of one series."""
    if panel is None:
        return None
    given = panel if isinstance(panel, list | tuple) else [panel]
    if len(given) not in (1, 2) or not all(isinstance(name, str) for name in given):
        raise JaxivError(
            f'panel must name two columns, as in panel=("unit", "year"), or the time of one series; got {panel!r:.60}.'
        )
    *units, time = (locate_column(str(name), names) for name in given)
    if time in units:
        raise JaxivError(f"panel names {time!r} as both the unit and the time. Give two different columns.")
    return *units, time


def is_column(name: str, names: Sequence[str]) -> bool:
    """Say whether a name stands for one of the table's columns, and so is not to be parsed."""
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
    if ways:
        return tuple(ways)
    shown = repr(cluster) if len(repr(cluster)) < 60 else f"a {type(cluster).__name__}"
    raise JaxivError(
        f"cluster must be the name of a column, or a list of them to cluster in several ways; got {shown}."
    )


def _weighting(weights: object, names: Sequence[str]) -> list[str]:
    """Return the name of the weights in a list, which is empty if there are none."""
    if weights is None:
        return []
    if not isinstance(weights, str):
        raise JaxivError(f"weights must be the name of a column; got a {type(weights).__name__}. Add it to the data.")
    if weights.startswith("~") and not is_column(weights, names):  # as R writes it
        return [weights[1:].strip()]
    return [weights]


def _variables(formula: Formula, condition: Variable | None) -> tuple[Variable, ...]:
    of_terms = formula.outcomes + formula.right_side
    return of_terms if condition is None else (*of_terms, condition)


def _condition(subset: object, names: Sequence[str]) -> Variable | None:
    if subset is None:
        return None
    if not isinstance(subset, str) or not subset.strip() or len(subset) > MAX_FORMULA_LENGTH:
        shown = f"{subset!r:.60}" if isinstance(subset, str) else f"a {type(subset).__name__}"
        raise JaxivError(
            f'subset must be a condition as text, such as "year >= 1990", or a column\'s name; got {shown}.'
        )
    if subset in names:
        return Variable(subset, (subset,))
    from jaxiv.data.formula.expressions import parse_expression

    try:
        return parse_expression(f"{{{subset}}}")
    except JaxivError as error:
        raise JaxivError(f"subset cannot be read. {error}") from None
