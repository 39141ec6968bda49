"""From a formula's terms and the rows in use to named numeric columns.

Fixed effects are checked for having been meant as something else: a slope, or the instruments of R's ivreg.
"""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxiv.data.formula.variables import Term, Variable
from jaxiv.data.model.arrays import Grouping, State, Terms
from jaxiv.data.model.coding import Block, check_size, code_terms
from jaxiv.data.model.factors import Factor, dummies
from jaxiv.data.model.grouping import Values
from jaxiv.data.model.rows import UsedRows
from jaxiv.data.model.spec import ModelSpec
from jaxiv.data.model.values import Numbers, check_values, evaluate_variables
from jaxiv.errors import JaxivError
from jaxiv.execution.scale import is_rounded

_PROBE = 100  # values

MANY_INSTRUMENTS = 200  # levels of a factor, past which it is absorbed and not expanded


def colon_notes(spec: ModelSpec, rows: UsedRows) -> list[str]:
    """In R's felm and among the terms, k:t with a numeric t is a slope for each k."""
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
    """An effect of a measurement, whose values hardly repeat, absorbs nearly every row."""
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
    """Some values as text, which is how a text file gives ids that are no integers. None of a categorical."""
    if isinstance(values, pd.Categorical) or values.dtype.kind == "b":
        return []
    some = values[:: len(values) // _PROBE + 1]
    return list(map(str, some[~np.asarray(pd.isna(some))].tolist()))


def _are_numbers(values: Values) -> bool:
    texts = _probe(values)
    return bool(texts) and all(re.fullmatch(r"-?(0|[1-9]\d*)?([.,]\d+)?([eE][-+]?\d+)?", text) for text in texts)


def _has_fractions(values: Values) -> bool:
    return _are_numbers(values) and any(re.search(r"[.,]\d*[1-9]", text) for text in _probe(values))


@dataclass(frozen=True)
class ModelMatrix:
    terms: Terms
    columns: tuple[np.ndarray, ...]  # one per name in `terms.names`
    notes: tuple[str, ...]
    slopes: tuple[np.ndarray, ...] = ()  # the values of each of the formula's varying slopes
    instrument_factor: Grouping | None = None
    # How the treatments and the covariates were made.
    blocks: tuple[Block, ...] = ()
    levels: Mapping[Variable, pd.Index] = field(default_factory=dict)
    states: Mapping[Variable, State] = field(default_factory=dict)


def find_levels(spec: ModelSpec, rows: UsedRows) -> dict[str, pd.Index]:
    """The levels that occur in these rows, for each variable that is a factor, by the variable's name."""
    return {variable.name: factor.levels for variable, factor in evaluate_variables(spec, rows, {}).factors.items()}


def evaluate_terms(
    spec: ModelSpec, rows: UsedRows, *, levels: Mapping[str, pd.Index] | None = None, absorb_instrument: bool = False
) -> ModelMatrix:
    """The model's columns on these rows. Plain numeric columns are not copied unless rows are dropped.

    `levels` fixes the levels of factors, as `find_levels` names them, so that every batch gets the same columns.
    """
    values = evaluate_variables(spec, rows, levels or {})
    found = values.found
    factors = values.factors
    for outcome in rows.outcomes:
        if outcome in factors:
            raise JaxivError(
                f"The outcome {outcome.name} holds labels such as {factors[outcome].levels[0]!r}. It must be numeric."
            )
    outcomes: list[Block] = [((outcome, False),) for outcome in rows.outcomes]
    examiner = _examiner(spec, factors) if absorb_instrument else None
    coded = spec if examiner is None else replace(spec, formula=replace(spec.formula, instruments=()))
    parts = [outcomes, *_code(coded, factors, spec.formula.covariates)]
    _check_size([block for part in parts for block in part], found, len(rows))
    made = {block: list(_checked(block, found, rows)) for part in parts for block in part}
    built = [[pair for block in part for pair in made[block]] for part in parts]
    outcome_names, treatments, instruments, covariates = (tuple(name for name, _ in part) for part in built)
    terms = Terms(outcome_names, treatments, instruments, covariates, _from_float32(spec, rows, made, factors))
    _check_identification(spec, terms, examiner)
    _check_names(terms)
    notes = [note for factor in factors.values() for note in factor.notes]
    blocks = (*parts[1], *parts[3])
    needed = {*(variable for block in blocks for variable, _ in block), *(it.variable for it in spec.formula.slopes)}
    return ModelMatrix(
        terms=terms,
        columns=tuple(column for part in built for _, column in part),
        notes=(*notes, *(values.notes if levels is None else ()), *colon_notes(spec, rows)),
        slopes=tuple(_slope_values(slope.variable, found[slope.variable]) for slope in spec.formula.slopes),
        instrument_factor=examiner,
        blocks=blocks,
        levels={variable: factor.levels for variable, factor in factors.items() if variable in needed},
        states={variable: state for variable, state in values.states.items() if variable in needed},
    )


def _examiner(spec: ModelSpec, factors: Mapping[Variable, Factor]) -> Grouping | None:
    match spec.formula.instruments:
        case ((variable,),) if variable in factors and len(factors[variable].levels) > MANY_INSTRUMENTS:
            return factors[variable].grouping
    return None


def _slope_values(variable: Variable, value: Numbers | Factor) -> np.ndarray:
    if isinstance(value, Factor):
        raise JaxivError(
            f"The varying slope on {variable.name} needs numbers, but it holds labels such as {value.levels[0]!r}. "
            f"Make it numeric, or write unit^{variable.name} for an effect of each unit in each of its levels."
        )
    if len(value) != 1:
        raise JaxivError(f"{variable.name} has {len(value)} columns. List the slopes, as in unit[t, I(t**2)].")
    return np.asarray(next(iter(value.values())), dtype=np.float64)


def _from_float32(
    spec: ModelSpec,
    rows: UsedRows,
    made: Mapping[Block, list[tuple[str, np.ndarray]]],
    factors: Mapping[Variable, Factor],
) -> frozenset[str]:
    def sources(block: Block) -> set[str]:
        numeric = tuple(variable for variable, _ in block if variable not in factors)
        return set(spec.columns_of(numeric)) if any(column.dtype.kind == "f" for _, column in made[block]) else set()

    computed = [block for block in made if len(block) > 1 or block[0][0].code is not None]
    inputs = {name: rows.source[name] for block in computed for name in sources(block)}
    rounded = {name for name, values in inputs.items() if isinstance(values, np.ndarray) and is_rounded(values)}
    return frozenset(name for block in made if rounded and rounded & sources(block) for name, _ in made[block])


def _code(spec: ModelSpec, factors: Mapping[Variable, Factor], controls: tuple[Term, ...]) -> list[list[Block]]:
    """The blocks of the treatments, the instruments and the covariates."""
    formula = spec.formula
    if not factors:
        parts = (formula.treatments, formula.instruments, controls)
        return [[tuple((variable, False) for variable in term) for term in part] for part in parts]
    covariates, controlled = code_terms(controls, factors, lambda _: False)
    whole_terms = set(map(frozenset, formula.treatments + formula.instruments))

    def is_controlled(subspace: frozenset[Variable]) -> bool:
        # A term that is absorbed as a whole stays, for the solver to name. Only its margins go without a word.
        if subspace in whole_terms:
            return False
        columns = set(spec.columns_of(tuple(subspace)))
        of_ids = all(variable in factors and variable.code is None for variable in subspace)
        return subspace in controlled or (of_ids and any(columns.issubset(effect) for effect in spec.effects))

    treatments, endogenous = code_terms(formula.treatments, factors, is_controlled)
    instruments, exogenous = code_terms(formula.instruments, factors, is_controlled)
    # C(d):C(g) ~ C(z):C(g) has the margin C(g) on both sides, and what instruments itself is a covariate.
    if shared := (endogenous & exogenous) - whole_terms:
        order = formula.regressors.index
        margins = sorted((sorted(margin, key=order) for margin in shared), key=lambda m: (len(m), list(map(order, m))))
        return _code(spec, factors, controls + tuple(map(tuple, margins)))
    return [treatments, instruments, covariates]


def _check_size(blocks: list[Block], found: Mapping[Variable, Numbers | Factor], size: int) -> None:
    columns = nbytes = 0
    largest: Factor | None = None
    for block in blocks:
        width = 1
        itemsize = 1
        for variable, reduced in block:
            value = found[variable]
            if isinstance(value, Factor):
                width *= len(value.levels) - reduced
                largest = value if largest is None or len(value.levels) > len(largest.levels) else largest
            else:
                width *= len(value)
            if not isinstance(value, Factor) or not value.has_dummies:
                itemsize = 8 if len(block) > 1 or isinstance(value, Factor) else 0
        columns += width
        nbytes += width * itemsize * size
    advice = "Use fewer terms."
    if largest is not None:
        advice = (
            f"{largest.variable.name} has {len(largest.levels):,} levels. To control for it, absorb it in the "
            f"fixed-effects part of the formula, as in y ~ x | {largest.variable.columns[0]} | d ~ z."
        )
    check_size(columns, nbytes, "The formula", advice)


def multiply(block: Block, found: Mapping[Variable, Numbers | Factor]) -> Iterator[tuple[str, np.ndarray, Numbers]]:
    """The name and the values of each of a block's columns, and the columns of which it is the product."""
    operands = [
        dummies(value, reduced=reduced) if isinstance(value := found[variable], Factor) else value
        for variable, reduced in block
    ]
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


def _checked(
    block: Block, found: Mapping[Variable, Numbers | Factor], rows: UsedRows
) -> Iterator[tuple[str, np.ndarray]]:
    for name, column, operands in multiply(block, found):
        if operands and column.dtype != bool:
            check_values(name, column, rows, operands)
        yield name, column


def _check_identification(spec: ModelSpec, terms: Terms, examiner: Grouping | None) -> None:
    if spec.formula.treatments and not terms.treatments:
        name = spec.formula.treatments[0][0].name
        raise JaxivError(
            f"The treatment {name} is constant in the rows that are used, so it has no effect to estimate."
        )
    if (len(terms.instruments) if examiner is None else examiner.size - 1) < len(terms.treatments):
        instruments = _listed(terms.instruments) if examiner is None else f"{examiner.size - 1:,} ({examiner.name})"
        raise JaxivError(
            f"There are fewer instruments than treatments: {instruments} for "
            f"{_listed(terms.treatments)}. Add instruments that vary, or make exogenous treatments covariates."
        )


def _check_names(terms: Terms) -> None:
    for name, count in Counter(terms.names).items():
        if count > 1:
            raise JaxivError(f"The formula makes {count} columns named {name!r}. Remove a term, or rename a column.")


def _listed(names: tuple[str, ...]) -> str:
    return f"{len(names):,} ({', '.join(names[:5])}{', ...' * (len(names) > 5)})" if names else "none"
