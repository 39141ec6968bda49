"""Making a model's named numeric columns from its terms, and checking that they are what was meant."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxiv import tuning
from jaxiv.data.formula.expansion import Cells
from jaxiv.data.formula.variables import Term, Variable
from jaxiv.data.model.arrays import Grouping, State, Terms
from jaxiv.data.model.coding import Block, check_size, code_terms
from jaxiv.data.model.grouping import Values, interact
from jaxiv.data.model.rows import UsedRows
from jaxiv.data.model.spec import ModelSpec
from jaxiv.data.model.values import Numbers, VariableValues, evaluate_variables
from jaxiv.errors import JaxivError
from jaxiv.execution.scale import is_rounded

if TYPE_CHECKING:
    from jaxiv.data.model.factors import Factor

_Columns = list[tuple[str, np.ndarray]]

_PROBE = 100  # values that are looked at to tell whether ids are numbers


@dataclass(frozen=True)
class ModelMatrix:
    """A model's columns on some rows, and how they were made."""

    terms: Terms
    columns: tuple[np.ndarray, ...]  # one per name in `terms.names`
    notes: tuple[str, ...]
    slopes: tuple[np.ndarray, ...] = ()  # the values of each of the formula's varying slopes
    instrument_factor: Grouping | None = None
    # How the treatments and the covariates were made.
    blocks: Mapping[Block, tuple[str, ...]] = field(default_factory=dict)  # with the names of their columns
    levels: Mapping[Variable, pd.Index] = field(default_factory=dict)
    states: Mapping[Variable, State] = field(default_factory=dict)


def find_levels(spec: ModelSpec, rows: UsedRows) -> dict[str, pd.Index]:
    """Return the levels that occur in these rows, for each variable that is a factor, by the variable's name."""
    return {variable.name: factor.levels for variable, factor in evaluate_variables(spec, rows, {}).factors.items()}


def evaluate_terms(
    spec: ModelSpec, rows: UsedRows, *, levels: Mapping[str, pd.Index] | None = None, absorb_instrument: bool = False
) -> ModelMatrix:
    """Make the model's columns on these rows. Plain numeric columns are not copied unless rows are dropped.

    `levels` fixes the levels of factors, as `find_levels` names them, so that every batch gets the same columns.
    """
    values = evaluate_variables(spec, rows, levels or {})
    factors = values.factors
    operands: dict[Variable, Numbers | Factor] = {**values.numbers, **factors}
    for outcome in rows.outcomes:
        if outcome in factors:
            raise JaxivError(
                f"The outcome {outcome.name} holds labels such as {factors[outcome].levels[0]!r}. It must be numeric."
            )
    outcomes: list[Block] = [((outcome, False),) for outcome in rows.outcomes]
    examiner = _examiner(spec, factors) if absorb_instrument else None
    expanded = spec.formula.instruments if examiner is None else ()
    # One batch cannot tell what the effects absorb in all the rows.
    absorbed = _absorbed_margins(spec, values, rows) if factors and levels is None else set()
    treatments, instruments, covariates = _code(spec, factors, expanded, spec.formula.covariates, absorbed)
    blocks = outcomes + treatments + instruments + covariates
    _check_size(blocks, values, len(rows))
    made = {block: _make_columns(block, operands, rows) for block in blocks}

    def names_in(part: list[Block]) -> tuple[str, ...]:
        return tuple(name for block in part for name, _ in made[block])

    terms = Terms(
        outcomes=names_in(outcomes),
        treatments=names_in(treatments),
        instruments=names_in(instruments),
        covariates=names_in(covariates),
        from_float32=_from_float32(spec, rows, made, factors),
    )
    _check_identification(spec, terms, examiner)
    _check_names(terms)
    notes = [note for factor in factors.values() for note in factor.notes]
    if levels is None:
        notes += values.notes
    notes += _colon_notes(spec, rows)
    # New rows need the regressors and the slopes, but no outcome and no instrument.
    needed = {variable for block in treatments + covariates for variable, _ in block}
    needed.update(slope.variable for slope in spec.formula.slopes)
    return ModelMatrix(
        terms=terms,
        columns=tuple(column for block in blocks for _, column in made[block]),
        notes=tuple(notes),
        slopes=tuple(_slope_values(slope.variable, values) for slope in spec.formula.slopes),
        instrument_factor=examiner,
        blocks={block: names_in([block]) for block in treatments + covariates},
        levels={variable: factor.levels for variable, factor in factors.items() if variable in needed},
        states={variable: state for variable, state in values.states.items() if variable in needed},
    )


def _examiner(spec: ModelSpec, factors: Mapping[Variable, "Factor"]) -> Grouping | None:
    """Return the sole instrument's grouping if it is a factor with too many levels to expand, such as judges."""
    match spec.formula.instruments:
        case ((variable,),) if variable in factors and len(factors[variable].levels) > tuning.MANY_INSTRUMENT_LEVELS:
            return factors[variable].grouping
    return None


def _slope_values(variable: Variable, values: VariableValues) -> np.ndarray:
    if variable in values.factors:
        raise JaxivError(
            f"The varying slope on {variable.name} needs numbers, but it holds labels such as "
            f"{values.factors[variable].levels[0]!r}. Make it numeric, or write unit^{variable.name} for an effect of "
            "each unit in each of its levels."
        )
    columns = list(values.numbers[variable].values())
    if len(columns) != 1:
        raise JaxivError(f"{variable.name} has {len(columns)} columns. List the slopes, as in unit[t, I(t**2)].")
    return np.asarray(columns[0], dtype=np.float64)


def _from_float32(
    spec: ModelSpec, rows: UsedRows, made: Mapping[Block, _Columns], factors: Collection[Variable]
) -> frozenset[str]:
    """Name the terms that are computed from a rounded float32 column, and that column if it is a term too."""

    def sources(block: Block) -> set[str]:
        if not any(column.dtype.kind == "f" for _, column in made[block]):
            return set()
        return set(spec.columns_of(tuple(variable for variable, _ in block if variable not in factors)))

    computed = [block for block in made if len(block) > 1 or block[0][0].code is not None]
    inputs = {name: rows.source[name] for block in computed for name in sources(block)}
    rounded = {name for name, values in inputs.items() if isinstance(values, np.ndarray) and is_rounded(values)}
    if not rounded:
        return frozenset()
    affected = [block for block in made if rounded & sources(block)]
    return frozenset(name for block in affected for name, _ in made[block])


def _absorbed_margins(spec: ModelSpec, values: VariableValues, rows: UsedRows) -> set[frozenset[Variable]]:
    """Return the margins of the IV part that an effect absorbs, if a treatment has one.

    The columns of dose:C(t) add up to the dose. If that is constant in each unit, one of them must go.
    """

    def margins(terms: Sequence[Term]) -> set[frozenset[Variable]]:
        return {frozenset(term) - {factor} for term in terms if len(term) > 1 for factor in {*term} & {*values.factors}}

    @functools.cache
    def peers(cells: Cells) -> np.ndarray:
        """Return for each row one fixed row of its level."""
        effect = functools.reduce(interact, [rows.group(name, rows.inputs.as_labels(name)) for name in cells])
        chosen = np.empty(effect.size, np.intp)
        chosen[effect.codes] = np.arange(len(effect.codes))
        return chosen[effect.codes]

    def is_absorbed(margin: frozenset[Variable]) -> bool:
        columns = [values.factors[variable].codes for variable in margin if variable in values.factors]
        columns += [column for variable in margin for column in values.numbers.get(variable, {}).values()]
        return any(all(np.array_equal(column, column[peers(cells)]) for column in columns) for cells in spec.effects)

    endogenous = margins(spec.formula.treatments)
    exogenous = margins(spec.formula.instruments)
    absorbed = set(filter(is_absorbed, endogenous - exogenous))
    return absorbed and absorbed | set(filter(is_absorbed, exogenous - endogenous))


def _code(
    spec: ModelSpec,
    factors: Collection[Variable],
    instruments: tuple[Term, ...],
    covariates: tuple[Term, ...],
    absorbed: Collection[frozenset[Variable]],
) -> tuple[list[Block], list[Block], list[Block]]:
    """Return the blocks of the treatments, the instruments and the covariates, each coded given the controls."""
    treatments = spec.formula.treatments
    if not factors:
        return _as_blocks(treatments), _as_blocks(instruments), _as_blocks(covariates)
    covariate_blocks, controlled = code_terms(covariates, factors, lambda _: False)
    whole_terms = set(map(frozenset, treatments + instruments))

    def is_controlled(subspace: frozenset[Variable]) -> bool:
        # A term that is absorbed as a whole stays, for the solver to name. Only its margins go without a word.
        if subspace in whole_terms:
            return False
        columns = set(spec.columns_of(tuple(subspace)))
        of_ids = all(variable in factors and variable.code is None for variable in subspace)
        is_effect = of_ids and any(columns.issubset(effect) for effect in spec.effects)
        return is_effect or subspace in controlled or subspace in absorbed

    treatment_blocks, endogenous = code_terms(treatments, factors, is_controlled)
    instrument_blocks, exogenous = code_terms(instruments, factors, is_controlled)
    # C(d):C(g) ~ C(z):C(g) has the margin C(g) on both sides, and what instruments itself is a covariate.
    shared = (endogenous & exogenous) - whole_terms
    if not shared:
        return treatment_blocks, instrument_blocks, covariate_blocks
    place = spec.formula.regressors.index
    margins = [tuple(sorted(margin, key=place)) for margin in shared]
    margins.sort(key=lambda margin: (len(margin), list(map(place, margin))))
    return _code(spec, factors, instruments, (*covariates, *margins), absorbed)


def _as_blocks(terms: Sequence[Term]) -> list[Block]:
    return [tuple((variable, False) for variable in term) for term in terms]


def _check_size(blocks: list[Block], values: VariableValues, size: int) -> None:
    columns = 0
    nbytes = 0
    factors = []
    for block in blocks:
        width = 1
        itemsize = 1  # of a product of dummies
        for variable, reduced in block:
            if variable in values.numbers:
                width *= len(values.numbers[variable])
                itemsize = 8 if len(block) > 1 else 0
                continue
            factor = values.factors[variable]
            factors.append(factor)
            width *= len(factor.levels) - 1 if reduced else len(factor.levels)
            if not factor.has_dummies:
                itemsize = 8
        columns += width
        nbytes += width * itemsize * size
    advice = "Use fewer terms."
    if factors:
        largest = max(factors, key=lambda factor: len(factor.levels))
        advice = (
            f"{largest.variable.name} has {len(largest.levels):,} levels. To control for it, absorb it in the "
            f"fixed-effects part of the formula, as in y ~ x | {largest.variable.columns[0]} | d ~ z."
        )
    check_size(columns, nbytes, "The formula", advice)


def multiply(block: Block, values: Mapping[Variable, "Numbers | Factor"]) -> Iterator[tuple[str, np.ndarray, Numbers]]:
    """Yield the name and the values of each of a block's columns, and the columns of which it is the product."""
    operands = []
    for variable, reduced in block:
        value = values[variable]
        operands.append(value if isinstance(value, dict) else value.columns(reduced=reduced))
    if len(operands) == 1:
        yield from ((name, column, {}) for name, column in operands[0].items())
        return
    # The first variable's columns vary fastest, as in R and formulaic.
    for backwards in itertools.product(*(operand.items() for operand in reversed(operands))):
        pairs = dict(reversed(backwards))
        dtype = bool if all(column.dtype == bool for column in pairs.values()) else float
        with np.errstate(all="ignore"):
            product = functools.reduce(functools.partial(np.multiply, dtype=dtype), pairs.values())
        yield ":".join(pairs), product, pairs


def _make_columns(block: Block, values: Mapping[Variable, "Numbers | Factor"], rows: UsedRows) -> _Columns:
    columns = []
    for name, column, operands in multiply(block, values):
        if operands:  # a product of finite numbers can overflow
            rows.require_values(name, column, operands.copy)
        columns.append((name, column))
    return columns


def _check_identification(spec: ModelSpec, terms: Terms, examiner: Grouping | None) -> None:
    if spec.formula.treatments and not terms.treatments:
        name = spec.formula.treatments[0][0].name
        raise JaxivError(
            f"The treatment {name} is constant in the rows that are used, so it has no effect to estimate."
        )
    count = len(terms.instruments) if examiner is None else examiner.size - 1
    if count < len(terms.treatments):
        instruments = _listed(terms.instruments) if examiner is None else f"{count:,} ({examiner.name})"
        raise JaxivError(
            f"There are fewer instruments than treatments: {instruments} for "
            f"{_listed(terms.treatments)}. Add instruments that vary, or make exogenous treatments covariates."
        )


def _check_names(terms: Terms) -> None:
    for name, count in Counter(terms.names).items():
        if count > 1:
            raise JaxivError(f"The formula makes {count} columns named {name!r}. Remove a term, or rename a column.")


def _listed(names: tuple[str, ...]) -> str:
    if not names:
        return "none"
    more = ", ..." if len(names) > 5 else ""
    return f"{len(names):,} ({', '.join(names[:5])}{more})"


def _colon_notes(spec: ModelSpec, rows: UsedRows) -> list[str]:
    """Note an effect k:t with a numeric t. In R's felm, and among the terms, that is a slope for each k."""
    notes = []
    for cells, bare in spec.formula.colons:
        if numeric := [name for name in bare if _are_numbers(rows.source[spec.spelling[name]])]:
            fractions = [name for name in numeric if _has_fractions(rows.source[spec.spelling[name]])]
            slope = (fractions or numeric)[-1]
            groups = "^".join(name for name in cells if name != slope)
            notes.append(
                f"The effect {':'.join(cells)} has a level for each combination of these columns; write "
                f"{'^'.join(cells)} if that is meant. For a slope on {slope} in each {groups}, write {groups}[{slope}]."
            )
    return notes


def continuous_notes(spec: ModelSpec, effects: Sequence[Grouping]) -> list[str]:
    """Note an effect of a measurement, whose values hardly repeat, since it absorbs nearly every row."""
    notes = []
    for effect in effects:
        size = len(effect.codes)
        labels = effect.labels
        if 2 * effect.size <= size:
            continue
        levels = labels.levels if isinstance(labels, pd.MultiIndex) else [labels]
        if any(_has_fractions(level.array) for level in levels):
            message = (
                f"The fixed effect {effect.name} has {effect.size:,} levels in {size:,} rows, as it uses a continuous "
                f"column. Make that a covariate, or a varying slope as in unit[t].{spec.formula.as_ivreg}"
            )
            if effect.size == size:
                raise JaxivError(message)
            notes.append(message)
    return notes


def _probe(values: Values) -> list[str]:
    """Return some values as text, as a text file gives ids that are no integers. A categorical gives none."""
    if isinstance(values, pd.Categorical) or values.dtype.kind == "b":
        return []
    some = values[:: len(values) // _PROBE + 1]
    return list(map(str, some[~np.asarray(pd.isna(some))].tolist()))


def _are_numbers(values: Values) -> bool:
    texts = _probe(values)
    return bool(texts) and all(re.fullmatch(r"-?(0|[1-9]\d*)?([.,]\d+)?([eE][-+]?\d+)?", text) for text in texts)


def _has_fractions(values: Values) -> bool:
    return (
        values.dtype.kind not in "iu"
        and _are_numbers(values)
        and any(re.search(r"[.,]\d*[1-9]", text) for text in _probe(values))
    )
