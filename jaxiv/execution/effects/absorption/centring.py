"""The variables of varying slopes without their offsets, which would cost digits and change no fitted value.

A variable far from zero, such as a calendar year, is centred wherever the effects span its grouping's levels. Its
successive powers become those of the centred variable: as given, a fifth power of years is mostly rounding error.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxiv import kernels
from jaxiv.core.absorption.effects import power_of_two
from jaxiv.kernels.extension import slices
from jaxiv.kernels.ids import SEVERAL

Slopes = Sequence[tuple[np.ndarray, np.ndarray]]  # the codes and the variable of each

_ROUNDED = 16 * float(np.finfo(np.float64).eps)  # the relative error of a power that was computed in a few steps
_PIECE = 1 << 14  # rows


class Host(NamedTuple):
    """An effect or a slope whose levels lie within those of some slope, and so can take up a part of it."""

    position: int
    enclosing: np.ndarray | slice  # the slope's level in which each of the host's levels lies


class SlopeVariable(NamedTuple):
    """What stands for a slope's variable: ((t - centre) / unit)^p, where t is the first of the p `powers`."""

    powers: tuple[int, ...]  # the slopes whose variables are multiples of t, t^2, ..., t^p; the last is this one
    factors: tuple[float, ...]  # each of those variables over (t / unit)^q
    centre: float
    unit: float
    hosts: tuple[Host, ...]  # the effect and the slopes that take up t^0, ..., t^(p-1); none if the centre is 0

    def gap(self, columns: Sequence[np.ndarray], rows: slice | np.ndarray) -> np.ndarray:
        """Return how far the given variable is from the power that it is taken for, where that is beyond rounding."""
        power = np.divide(columns[self.powers[0]][rows], self.unit, dtype=np.float64) ** len(self.powers)
        gap = np.divide(columns[self.powers[-1]][rows], self.factors[-1], dtype=np.float64) - power
        return np.where(np.abs(gap) <= _ROUNDED * np.abs(power), 0, gap)

    def of(self, columns: Sequence[np.ndarray], rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Return the variable in these rows, given the variables of all slopes. They may be those of new rows."""
        centred = np.subtract(columns[self.powers[0]][rows], self.centre, dtype=np.float64) / self.unit
        if len(self.powers) == 1:
            return centred
        return math.prod([centred] * len(self.powers), start=1.0) + self.gap(columns, rows)


def value_range(column: np.ndarray, weights: np.ndarray | None) -> tuple[float, float]:
    """Return the least and the greatest value among the rows that have weight."""
    present = column if weights is None or weights.all() else column[weights > 0]
    return (float(present.min()), float(present.max())) if len(present) else (0, 0)


def _host(grouping: np.ndarray, candidates: Mapping[int, np.ndarray]) -> Host | None:
    for at, effect in candidates.items():
        if effect is grouping:
            return Host(at, slice(None))
    for at, effect in candidates.items():
        enclosing = kernels.enclosing_levels(effect, int(effect.max()) + 1, grouping)
        if SEVERAL not in enclosing:
            return Host(at, enclosing)
    return None


def _centred(at: int, codes: Sequence[np.ndarray], slopes: Slopes, weights: np.ndarray | None) -> SlopeVariable:
    grouping, column = slopes[at]
    low, high = value_range(np.asarray(column), weights)
    # Within a factor of two, a difference is exact (Sterbenz 1974). Any other variable is near enough to zero.
    is_far = 0 < high - low <= min(abs(low), abs(high))
    host = _host(grouping, dict(enumerate(codes))) if is_far else None
    centre = 0 if host is None else low + (high - low) / 2
    unit = float(power_of_two(np.asarray(max(abs(low - centre), abs(high - centre)), np.float64)))
    return SlopeVariable((at,), (unit,), centre, unit, () if host is None else (host,))


def _next_power(
    last: SlopeVariable, at: int, codes: Sequence[np.ndarray], slopes: Slopes, weights: np.ndarray | None
) -> SlopeVariable | None:
    """Return the slope's variable as the power that follows `last`, if it is a multiple of that in every row."""
    columns = [np.asarray(column) for _, column in slopes]
    row = 0 if weights is None else int(weights.argmax())
    with np.errstate(all="ignore"):
        factor = columns[at][row] / (np.float64(columns[last.powers[0]][row]) / last.unit) ** (len(last.powers) + 1)
        power = last._replace(powers=(*last.powers, at), factors=(*last.factors, float(factor)))
        for rows in slices(len(columns[at]), _PIECE):
            differs = power.gap(columns, rows) != 0
            if differs.any() and (weights is None or weights[rows][differs].any()):
                return None
    grouping = slopes[at][0]
    hosts = [_host(grouping, dict(enumerate(codes)))]
    hosts += [_host(grouping, {lower: slopes[lower][0]}) for lower in last.powers]
    return power._replace(hosts=tuple(filter(None, hosts))) if all(hosts) else None


def centred_variables(codes: Sequence[np.ndarray], slopes: Slopes, weights: np.ndarray | None) -> list[SlopeVariable]:
    """Return a variable of size below 2 for each slope. With the effects, they span what the given ones do."""
    order = list(range(len(slopes)))
    if len({id(grouping) for grouping, _ in slopes}) > 1:  # a lower power may be in a finer grouping
        order.sort(key=lambda at: -int(slopes[at][0].max()))
    variables: dict[int, SlopeVariable] = {}
    for at in order:
        powers = (_next_power(last, at, codes, slopes, weights) for last in variables.values() if last.centre)
        variables[at] = next(filter(None, powers), None) or _centred(at, codes, slopes, weights)
    return [variables[at] for at in range(len(slopes))]


def as_given(
    variables: Sequence[SlopeVariable], levels: Sequence[np.ndarray], slopes: Sequence[np.ndarray]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Turn effects and slopes on the centred variables into those on the given ones, by the binomial theorem."""
    given_levels = list(levels)
    given_slopes = [np.zeros_like(slope) for slope in slopes]
    for variable, slope in zip(variables, slopes, strict=True):
        degree = len(variable.powers)
        shift = -variable.centre / variable.unit
        given_slopes[variable.powers[-1]] += slope / variable.factors[-1]
        for power, (at, enclosing) in enumerate(variable.hosts):
            part = slope[enclosing] * (math.comb(degree, power) * shift ** (degree - power))
            if power:
                given_slopes[at] += part / variable.factors[power - 1]
            else:
                given_levels[at] = given_levels[at] + part
    return given_levels, given_slopes
