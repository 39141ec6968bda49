"""The coefficients of columns on fixed effects, by iterative refinement of the normal equations.

A round passes over the rows to sum the residuals in every level, and corrects the coefficients by what those sums
call for. Nothing as long as the rows is kept, and the last pass is the check that the sums have come to zero.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxiv.core.absorption.effects import (
    MAX_ITERATIONS,
    MAX_ROUNDS,
    ROUNDING,
    TOLERANCE,
    EffectDesign,
    LevelSums,
    power_of_two,
    split_levels,
    stacked_totals,
    take_out,
    weighted_norm,
)
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.errors import JaxivError
from jaxiv.execution.effects.absorption.design import OrthogonalTerms, Slopes, design_of, orthogonal_terms, rows_of
from jaxiv.execution.effects.absorption.passes import centred, pass_on_host
from jaxiv.execution.effects.absorption.systems import Equations, equations

_EPSILON = float(np.finfo(np.float64).eps)
_PROBE = 31  # rows that are looked at to place a column
_SAFE = 1e100  # sizes between this and its inverse can be squared
_PIECE = 1 << 15  # rows whose residuals are formed in cache


@dataclass(frozen=True, eq=False)
class SolvedEffects:
    """What the effects explain of some columns. It holds no column, but shares the codes that it was given."""

    group_terms: Sequence[OrthogonalTerms]
    absent: np.ndarray | None  # whether each row has weight 0, if any has
    origin: np.ndarray  # taken from each column before anything else
    coefficients: Sequence[np.ndarray]  # (levels, columns) for each effect of each grouping
    vanished: np.ndarray  # for each column, whether the effects explain it to rounding error
    variance: np.ndarray  # of each column, weighted, before the effects were taken out
    remaining: np.ndarray  # and after

    def residuals(
        self, rows: slice | np.ndarray, columns: Sequence[np.ndarray], out: np.ndarray | None = None
    ) -> np.ndarray:
        """These rows of the residuals, as (columns, rows), given the whole columns that were solved for.

        A column that vanished is exact zeros, as is a row of weight 0.
        """
        span = range(len(columns[0]))[rows] if isinstance(rows, slice) else rows
        out = np.empty((len(columns), len(span))) if out is None else out
        for start in range(0, len(span), _PIECE):
            some = span[start : start + _PIECE]
            piece = slice(some.start, some.stop) if isinstance(some, range) and some.step == 1 else np.asarray(some)
            block = centred(columns, self.origin, piece, out[:, start : start + _PIECE])
            take_out(
                block.T, [rows_of(effect, piece) for it in self.group_terms for effect in it.effects], self.coefficients
            )
            if self.absent is not None:
                block[:, self.absent[piece]] = 0
        out[self.vanished] = 0
        return out

    def select(self, columns: Sequence[int]) -> "SolvedEffects":
        """The solution for the columns at these positions."""
        if (at := list(columns)) == list(range(len(self.origin))):
            return self
        coefficients = [by_level.take(at, axis=1) for by_level in self.coefficients]
        own = {name: getattr(self, name)[at] for name in ("origin", "vanished", "variance", "remaining")}
        return replace(self, coefficients=coefficients, **own)

    def in_units(self, units: np.ndarray) -> "SolvedEffects":
        """The solution for the columns times these numbers."""
        with np.errstate(over="ignore"):
            variance = self.variance * units * units
            remaining = self.remaining * units * units
        coefficients = [by_level * units for by_level in self.coefficients]
        return replace(
            self, origin=self.origin * units, coefficients=coefficients, variance=variance, remaining=remaining
        )

    def estimates(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The coefficients (levels, columns) of each effect and of each slope, in the order that they were given.

        Only their sum in each row is identified. A slope is 0 in a level where its variable does not vary.
        """
        levels: dict[int, np.ndarray] = {}
        slopes: dict[int, np.ndarray] = {}
        rest = iter(self.coefficients)
        origin = self.origin
        for own_terms in self.group_terms:
            found = own_terms.as_given([next(rest) for _ in own_terms.effects])
            if own_terms.terms.effects:
                first, *repeated = own_terms.terms.effects
                levels[first], origin = found.pop(0) + origin, np.zeros_like(origin)
                levels.update({at: np.zeros_like(levels[first]) for at in repeated})
            slopes.update(zip(own_terms.terms.slopes, found, strict=True))
        return [levels[at] for at in sorted(levels)], [slopes[at] for at in sorted(slopes)]


def absorb_columns(
    columns: Sequence[np.ndarray],
    codes: Sequence[np.ndarray],
    weights: np.ndarray | None,
    *,
    compiled: bool = True,
    slopes: Slopes = (),
) -> tuple[np.ndarray, ...]:
    """Each column's weighted residuals on the effects, in float64. The arguments are those of `solve_effects`."""
    return tuple(
        solve_effects(columns, codes, weights, compiled=compiled, slopes=slopes).residuals(slice(None), columns)
    )


def solve_effects(
    columns: Sequence[np.ndarray],
    codes: Sequence[np.ndarray],
    weights: np.ndarray | None,
    *,
    compiled: bool = True,
    slopes: Slopes = (),
) -> SolvedEffects:
    """Regress each column on the effects, whose levels are coded from 0, and on the varying slopes.

    Each of `slopes` is a pair of codes and values. Terms whose codes are the same object are eliminated together.
    Unless `compiled`, the work is NumPy's alone.
    """
    if weights is not None:
        weights = np.asarray(weights, np.float64)
        if not 1 / _SAFE**0.25 < (heaviest := weights.max()) < _SAFE**0.25:
            weights = weights / heaviest
    group_terms = orthogonal_terms(codes, slopes, weights)
    design = design_of(group_terms, weights)
    origin = _typical(columns, weights) if len(codes) else np.zeros(len(columns))
    run = pass_on_host
    if compiled:
        from jaxiv.execution.effects.absorption.device_passes import pass_on_device as run

    with np.errstate(over="ignore", invalid="ignore"):
        sums = run(columns, origin, design, None, None)
    units = _units(columns, weights, sums.squares, origin)
    if (units != 1).any():
        scaled = [column if unit == 1 else column / unit for column, unit in zip(columns, units, strict=True)]
        return solve_effects(scaled, codes, weights, compiled=compiled, slopes=slopes).in_units(units)

    weight = len(columns[0]) if weights is None else weights.sum()
    plain = [table for table, effect in zip(sums.by_effect, design.effects, strict=True) if effect.values is None]
    variance = np.maximum(sums.squares / weight - (plain[-1].sum(axis=0) / weight if plain else 0) ** 2, 0)
    system = equations(design, compiled=compiled) if design.others else None
    whole = np.sqrt(sums.squares)
    noise = ROUNDING * _EPSILON * (whole + np.abs(origin) * np.sqrt(weight))
    coefficients, explained, spent = _correction(design, system, sums, whole < 0, MAX_ITERATIONS)
    # A direct solve errs by rounding alone, which needs no check while it is far below what is left of every column.
    size = np.sqrt(np.maximum(sums.squares - explained, 0))
    gap = 1 if system is None else system.gap * (spent == 0)
    vanished = size <= noise
    rounds = 1
    done = _EPSILON * whole <= TOLERANCE * size * gap
    while not done.all():
        if rounds == MAX_ROUNDS or not np.isfinite(sums.squares).all():
            raise JaxivError(
                f"Absorbing the fixed effects did not converge in {spent:,} iterations. Their levels "
                "are too weakly linked, or the weights too unequal: use fewer or coarser effects, keep a well "
                "connected part of the data, or trim the weights."
            )
        # Long runs of equal values round alike, and can keep plain sums from ever reaching zero.
        sums = run(columns, origin, design, coefficients, np.sqrt(weight * sums.squares) if rounds > 1 else None)
        size = np.sqrt(sums.squares)
        rounds = rounds + 1
        fitted = _norm(coefficients, [effect.totals for effect in design.effects])
        means = _norm(sums.by_effect, [safe_reciprocal(effect.totals) for effect in design.effects])
        vanished = size <= np.maximum(noise, ROUNDING * _EPSILON * fitted)
        # The coefficients are themselves rounded, which sets a floor under the means. One refinement reaches it.
        done = vanished | (means <= TOLERANCE * size + (rounds > 2) * _EPSILON * fitted)
        if not done.all():
            steps, _, more = _correction(design, system, sums, done, MAX_ITERATIONS - spent)
            coefficients = list(map(operator.iadd, coefficients, steps))
            spent = spent + more
    absent = None if weights is None or weights.all() else weights == 0
    return SolvedEffects(group_terms, absent, origin, coefficients, vanished, variance, size**2 / weight)


def _norm(tables: Sequence[np.ndarray], weights: Sequence[np.ndarray]) -> np.ndarray:
    return np.sqrt(sum(weighted_norm(table, by_level) ** 2 for table, by_level in zip(tables, weights, strict=True)))


def _correction(
    design: EffectDesign, system: Equations | None, sums: LevelSums, done: np.ndarray, allowed: int
) -> tuple[list[np.ndarray], np.ndarray, int]:
    """The solution of the normal equations for these sums, the sum of squares that it explains, and the iterations.

    The sums are overwritten: in a short panel they are a good part of the table's size.
    """
    count = len(design.largest)
    inverse = safe_reciprocal(stacked_totals(design.largest))
    means = sums.by_effect[0] if count == 1 else np.concatenate(sums.by_effect[:count])
    explained = weighted_norm(means, inverse) ** 2
    means *= inverse
    if system is None:
        return split_levels(means, design.largest), explained, 0
    right_side = np.concatenate(sums.by_effect[count:]) - system.to_others(means)
    size = np.sqrt(np.maximum(sums.squares - explained, 0))
    target = np.maximum(TOLERANCE * size / 16, ROUNDING * _EPSILON * np.sqrt(sums.squares))
    solution, spent = system.solve(right_side, np.where(done, np.inf, target), allowed)
    for start in range(0, len(means), step := max(_PIECE, len(means) // 8 + 1)):
        levels = slice(start, start + step)
        means[levels] -= system.to_largest(solution, levels) * inverse[levels]
    explained += np.einsum("lc,lc->c", right_side, solution)
    return split_levels(means, design.largest) + split_levels(solution, design.others), explained, spent


def _typical(columns: Sequence[np.ndarray], weights: np.ndarray | None) -> np.ndarray:
    """A value in the midst of each column. Taking it out first keeps an offset from costing digits."""
    rows = np.arange(0, len(columns[0]), len(columns[0]) // _PROBE + 1)
    if weights is not None:
        rows = np.append(rows[weights[rows] > 0], weights.argmax())
    return np.sort(np.array([column[rows] for column in columns], np.float64), axis=1)[:, len(rows) // 2]


def _units(
    columns: Sequence[np.ndarray], weights: np.ndarray | None, squares: np.ndarray, origin: np.ndarray
) -> np.ndarray:
    """1 for each column, unless its squares would overflow or underflow."""
    units = np.ones(len(columns))
    for at in np.flatnonzero(~((squares > _SAFE**-2) & (squares < _SAFE**2) & (np.abs(origin) < _SAFE))).tolist():
        largest = np.max(np.abs(columns[at], dtype=np.float64), where=weights is None or weights > 0, initial=0)
        if np.isfinite(largest) and not _SAFE**-0.5 < largest < _SAFE**0.5:
            units[at] = power_of_two(np.asarray(largest))
    return units
