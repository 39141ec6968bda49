"""The coefficients of columns on fixed effects, by iterative refinement of the normal equations.

A round passes over the rows to sum the residuals in every level, and corrects the coefficients by what those sums
call for. Nothing as long as the rows is kept, and the last pass is the check that the sums have come to zero.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from jaxiv import kernels
from jaxiv.core.absorption.effects import (
    MAX_ITERATIONS,
    MAX_ROUNDS,
    ROUNDING,
    TOLERANCE,
    EffectDesign,
    power_of_two,
    split_levels,
)
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.errors import JaxivError
from jaxiv.execution.effects.absorption.centring import Slopes, SlopeVariable, as_given, value_range
from jaxiv.execution.effects.absorption.design import (
    OrthogonalTerms,
    design_of,
    fitted,
    orthogonal_terms,
    slope_values,
)
from jaxiv.execution.effects.absorption.schur import uncoupled
from jaxiv.execution.effects.absorption.systems import Equations, equations
from jaxiv.execution.merging import view_of_table
from jaxiv.execution.scale import typical_values
from jaxiv.kernels import RowView
from jaxiv.kernels.extension import host_backend

T = TypeVar("T")

_EPSILON = float(np.finfo(np.float64).eps)
_SAFE = 1e100  # sizes between this and its inverse can be squared


class _LevelSums(NamedTuple):
    """The sums D'Wr of the residuals r for each effect, and r'Wr."""

    by_effect: list[np.ndarray]
    squares: np.ndarray


@dataclass(frozen=True, eq=False)
class SolvedEffects:
    """What the effects explain of some columns. It holds no column, but shares the codes that it was given."""

    group_terms: Sequence[OrthogonalTerms]
    present: np.ndarray | None  # whether each row has weight, unless all have
    origin: np.ndarray  # taken from each column before anything else
    coefficients: Sequence[np.ndarray]  # (levels, columns) for each effect of each grouping
    vanished: np.ndarray  # for each column, whether the effects explain it to rounding error
    variance: np.ndarray  # of each column, weighted, before the effects were taken out
    remaining: np.ndarray  # and after
    backend: str
    weights: np.ndarray | None  # in the units of the effects' totals
    reduced: np.ndarray | None  # the Schur complement S, if it was solved directly

    def view(self, columns: Sequence[np.ndarray], weights: np.ndarray | None) -> RowView:
        """Return the residuals as the kernels read them, given the columns that were solved for."""
        origin = self.origin
        tables = self.coefficients
        if self.vanished.any():  # those columns become exact zeros
            zeros = np.broadcast_to(0.0, len(columns[0]))
            columns = [zeros if is_gone else column for column, is_gone in zip(columns, self.vanished, strict=True)]
            origin = np.where(self.vanished, 0, origin)
            tables = [np.where(self.vanished, 0, table) for table in tables]
        effects = [effect for terms in self.group_terms for effect in terms.effects]
        return RowView(columns, origin, weights, self.backend, tuple(map(fitted, effects, tables)))

    def residuals(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """Return the residuals as (columns, rows). A row of weight 0 is exact zeros."""
        return kernels.residuals(self.view(columns, self.present), slice(None))

    def in_units(self, units: np.ndarray) -> "SolvedEffects":
        """Return the solution for the columns times these numbers."""
        with np.errstate(over="ignore"):
            variance = self.variance * units * units
            remaining = self.remaining * units * units
        coefficients = [by_level * units for by_level in self.coefficients]
        return replace(
            self, origin=self.origin * units, coefficients=coefficients, variance=variance, remaining=remaining
        )

    def estimates(self, *, centred: bool = False) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return the coefficients (levels, columns) of each effect and each slope, in the order they were given.

        Only their sum in each row is identified. A slope is 0 in a level where its variable does not vary.
        With `centred`, they go with the `centred_variables`, on which that sum keeps its digits.
        """
        levels: dict[int, np.ndarray] = {}
        slopes: dict[int, np.ndarray] = {}
        variables: dict[int, SlopeVariable] = {}
        rest = iter(self.coefficients)
        origin = self.origin
        for own_terms in self.group_terms:
            found = own_terms.on_variables([next(rest) for _ in own_terms.effects])
            if own_terms.terms.effects:
                first, *repeated = own_terms.terms.effects
                levels[first] = found.pop(0) + origin
                origin = np.zeros_like(origin)
                levels.update({at: np.zeros_like(levels[first]) for at in repeated})
            slopes.update(zip(own_terms.terms.slopes, found, strict=True))
            variables.update(zip(own_terms.terms.slopes, (slope.variable for slope in own_terms.slopes), strict=True))
        estimates = _in_order(levels), _in_order(slopes)
        return estimates if centred else as_given(_in_order(variables), *estimates)


def _in_order(by_position: dict[int, T]) -> list[T]:
    return [by_position[at] for at in sorted(by_position)]


def absorb_columns(
    columns: Sequence[np.ndarray],
    codes: Sequence[np.ndarray],
    weights: np.ndarray | None,
    *,
    backend: str | None = None,
    slopes: Slopes = (),
) -> tuple[np.ndarray, ...]:
    """Return each column's residuals on the effects, in float64. The arguments are those of `solve_effects`."""
    return tuple(solve_effects(columns, codes, weights, backend=backend, slopes=slopes).residuals(columns))


def solve_effects(
    columns: Sequence[np.ndarray],
    codes: Sequence[np.ndarray],
    weights: np.ndarray | None,
    *,
    backend: str | None = None,
    slopes: Slopes = (),
) -> SolvedEffects:
    """Regress each column on the effects, whose levels are coded from 0, and on the varying slopes.

    Each of `slopes` is a pair of codes and values. Terms whose codes are the same object are eliminated together.
    """
    if weights is not None:
        weights = np.asarray(weights, np.float64)
        if not 1 / _SAFE**0.25 < (heaviest := weights.max()) < _SAFE**0.25:
            weights = weights / heaviest
    backend = backend or host_backend()
    group_terms = orthogonal_terms(codes, slopes, weights, backend)
    design = design_of(group_terms, weights)
    origin = typical_values(columns, weights) if len(codes) else np.zeros(len(columns))
    view = RowView(columns, origin, weights, backend)
    with np.errstate(over="ignore", invalid="ignore"):
        sums = _level_sums(view, design)
    units = _units(columns, weights, sums.squares, origin)
    if (units != 1).any():
        scaled = [column if unit == 1 else column / unit for column, unit in zip(columns, units, strict=True)]
        return solve_effects(scaled, codes, weights, backend=backend, slopes=slopes).in_units(units)

    weight = len(columns[0]) if weights is None else weights.sum()
    variance = _variance(design, sums, weight)  # before solving overwrites the sums
    system = equations(design, backend) if design.others else None
    coefficients, size, vanished = _refine(view, design, system, sums, weight)
    present = None if weights is None or weights.all() else weights > 0
    reduced = None if system is None else system.matrix
    return SolvedEffects(
        group_terms, present, origin, coefficients, vanished, variance, size**2 / weight, backend, weights, reduced
    )


def _variance(design: EffectDesign, sums: _LevelSums, weight: float) -> np.ndarray:
    """Return each column's variance. The sums over any effect's levels add up to the column's own."""
    plain = [table for table, effect in zip(sums.by_effect, design.effects, strict=True) if effect.values is None]
    mean = plain[-1].sum(axis=0) / weight if plain else 0
    return np.maximum(sums.squares / weight - mean**2, 0)


def _refine(
    view: RowView, design: EffectDesign, system: Equations | None, sums: _LevelSums, weight: float
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Return the coefficients, the length of each column's residuals, and whether those are rounding error alone."""
    whole = np.sqrt(sums.squares)
    noise = ROUNDING * _EPSILON * (whole + np.abs(view.origin) * np.sqrt(weight))
    done = np.zeros(len(whole), bool)
    coefficients, explained, iterations = _correction(design, system, sums, done, MAX_ITERATIONS)
    size = np.sqrt(np.maximum(sums.squares - explained, 0))
    vanished = size <= noise

    # A direct solve errs by rounding alone, which needs no check while it is far below what is left of every column.
    gap = 1 if system is None else system.gap
    done = _EPSILON * whole <= TOLERANCE * size * (0 if iterations else gap)
    totals = [effect.totals for effect in design.effects]
    rounds = 1
    while not done.all():
        if rounds == MAX_ROUNDS or not np.isfinite(sums.squares).all():
            raise JaxivError(
                f"Absorbing the fixed effects did not converge in {iterations:,} iterations. Their levels "
                "are too weakly linked, or the weights too unequal: use fewer or coarser effects, keep a well "
                "connected part of the data, or trim the weights."
            )
        rounds += 1
        # Long runs of equal values round alike, and can keep plain sums from ever reaching zero.
        bound = np.sqrt(weight * sums.squares) if rounds > 2 else None
        residuals = view._replace(effects=tuple(map(fitted, design.effects, coefficients)))
        sums = _level_sums(residuals, design, bound)
        size = np.sqrt(sums.squares)
        fitted_size = _norm(coefficients, totals)
        means = _norm(sums.by_effect, list(map(safe_reciprocal, totals)))
        vanished = size <= np.maximum(noise, ROUNDING * _EPSILON * fitted_size)

        # The coefficients are themselves rounded, which sets a floor under the means. One refinement reaches it.
        floor = _EPSILON * fitted_size if rounds > 2 else 0
        done = vanished | (means <= TOLERANCE * size + floor)
        if not done.all():
            steps, _, spent = _correction(design, system, sums, done, MAX_ITERATIONS - iterations)
            coefficients = list(map(operator.iadd, coefficients, steps))
            iterations += spent
    return coefficients, size, vanished


def _level_sums(view: RowView, design: EffectDesign, bound: np.ndarray | None = None) -> _LevelSums:
    """Pass over the rows. A `bound` on each column's sum of absolute values keeps rounding from growing with them."""
    effects = [(effect.codes, len(effect.totals), slope_values(effect)) for effect in design.effects]
    if bound is None:
        tables, squares = kernels.effect_sums(view, effects)
    else:
        grid = np.append(power_of_two(bound) * 4 * _EPSILON, 1)
        tables = [kernels.level_sums(view, codes, size, values=values, grid=grid) for codes, size, values in effects]
        squares = kernels.sums_of_squares(view)
    return _LevelSums([table[:, :-1] for table in tables], squares)


def _norm(tables: Sequence[np.ndarray], weights: Sequence[np.ndarray]) -> np.ndarray:
    pairs = zip(tables, weights, strict=True)
    views = [view_of_table(table, by_level[:, 0], host_backend()) for table, by_level in pairs]
    return np.sqrt(sum(map(kernels.sums_of_squares, views)))


def _correction(
    design: EffectDesign, system: Equations | None, sums: _LevelSums, done: np.ndarray, allowed: int
) -> tuple[list[np.ndarray], np.ndarray, int]:
    """Solve the normal equations. Return the solution, the sum of squares that it explains, and the iterations.

    The sums are overwritten: in a short panel they are a good part of the table's size.
    """
    count = len(design.largest)
    if system is None:
        couplings = [uncoupled(effect, host_backend()) for effect in design.largest]
    else:
        couplings = system.schur.couplings
    tables = sums.by_effect[:count]
    right_side = np.concatenate([tables[0][:0], *sums.by_effect[count:]])
    explained = np.zeros(len(done))
    for coupling, table in zip(couplings, tables, strict=True):
        through, squares = coupling.to_others(table)
        right_side -= through
        explained += squares
    size = np.sqrt(np.maximum(sums.squares - explained, 0))
    target = np.maximum(TOLERANCE * size / 16, ROUNDING * _EPSILON * np.sqrt(sums.squares))
    solution, spent = right_side, 0
    if system is not None:
        solution, spent = system.solve(right_side, np.where(done, np.inf, target), allowed)
    for coupling, table in zip(couplings, tables, strict=True):
        coupling.substitute(table, solution)
    explained += np.einsum("lc,lc->c", right_side, solution)
    return [*tables, *split_levels(solution, design.others)], explained, spent


def _units(
    columns: Sequence[np.ndarray], weights: np.ndarray | None, squares: np.ndarray, origin: np.ndarray
) -> np.ndarray:
    """Return the unit of each column, which is 1 unless its squares would overflow or underflow."""
    units = np.ones(len(columns))
    for at in np.flatnonzero(~((squares > _SAFE**-2) & (squares < _SAFE**2) & (np.abs(origin) < _SAFE))).tolist():
        largest = max(map(abs, value_range(columns[at], weights)))
        if np.isfinite(largest) and not _SAFE**-0.5 < largest < _SAFE**0.5:
            units[at] = power_of_two(np.asarray(largest))
    return units
