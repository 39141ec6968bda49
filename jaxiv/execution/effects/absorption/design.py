"""From a model's codes and slopes to effects whose columns are orthogonal within each grouping, and back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxiv import kernels
from jaxiv.core.absorption.effects import Effect, EffectDesign, GroupTerms, slope_varies, terms_by_group
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.execution.effects.absorption.centring import Slopes, SlopeVariable, centred_variables
from jaxiv.kernels import FittedEffect, RowView
from jaxiv.kernels.extension import as_codes, host_backend, slices
from jaxiv.runtime import map_in_threads

_ORTHOGONAL = 64 * float(np.finfo(np.float64).eps)  # a cosine between two columns that is as good as 0
_CANCELLED = 32  # times what is left of a variable, past which the earlier slopes are taken out without rounding
_ROUNDS = 3  # of Gram-Schmidt at most. Two leave no trace of an offset.
_PIECE = 1 << 14  # rows


class Slope(NamedTuple):
    """How a slope's column is made. Its variable loses multiples of the earlier variables, and then of their columns.

    Each multiple has a number for each level. The variable of the level's own effect is 1.
    """

    variable: SlopeVariable
    shifts: list[np.ndarray]  # empty unless nearly all of the variable cancels
    loadings: list[np.ndarray]


class OrthogonalTerms(NamedTuple):
    """A grouping's level, if it has one, and then its slopes, each made orthogonal to those before it."""

    terms: GroupTerms
    effects: tuple[Effect, ...]
    slopes: tuple[Slope, ...]

    def on_variables(self, coefficients: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Turn coefficients on the columns into those on the centred variables, by back-substitution."""
        found = list(coefficients)
        slopes = list(enumerate(self.slopes, len(self.effects) - len(self.slopes)))
        for later, slope in reversed(slopes):
            for earlier, loading in enumerate(slope.loadings):
                found[earlier] = found[earlier] - loading * found[later]
        for later, slope in slopes:
            for earlier, shift in enumerate(slope.shifts):
                found[earlier] = found[earlier] - shift * found[later]
        return found


def slope_values(effect: Effect) -> np.ndarray | None:
    return None if effect.values is None else effect.values[:, 0]


def fitted(effect: Effect, coefficients: np.ndarray) -> FittedEffect:
    return FittedEffect(effect.codes, coefficients, slope_values(effect))


def _halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split numbers into two of 26 bits each, whose products are exact (Dekker 1971)."""
    scaled = values * (2**27 + 1)
    high = scaled - (scaled - values)
    return high, values - high


def _exact_difference(values: np.ndarray, products: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Return the values less the products, as if computed in twice the precision (Ogita, Rump and Oishi 2005)."""
    error = np.zeros_like(values)
    for left, right in products:
        product = left * right
        left_high, left_low = _halves(left)
        right_high, right_low = _halves(right)
        error -= left_high * right_high - product + left_high * right_low + left_low * right_high + left_low * right_low
        difference = values - product
        taken = values - difference
        error += (values - (difference + taken)) + (taken - product)
        values = difference
    return values + error


class _Remainder(NamedTuple):
    """What is left of a variable beside the earlier columns of its grouping."""

    values: np.ndarray
    totals: np.ndarray
    loadings: list[np.ndarray]
    varies: np.ndarray


def _explained(earlier: Sequence[Effect], loadings: Sequence[np.ndarray]) -> np.ndarray | int:
    return sum(loading * loading * effect.totals for effect, loading in zip(earlier, loadings, strict=True))


def _remainder(
    earlier: Sequence[Effect], codes: np.ndarray, levels: int, view: RowView, unit: float, offset: np.ndarray | int
) -> _Remainder:
    """Take the earlier columns out of the view's one column over `unit`, by Gram-Schmidt until they are orthogonal.

    `offset` is the sum of squares that the variable has lost in each level, and whose rounding it still carries.
    """
    targets = [(codes, levels, slope_values(effect)) for effect in earlier]
    sloped = [target for target in targets if target[2] is not None]
    inverses = [safe_reciprocal(effect.totals) for effect in earlier]
    sums = kernels.effect_sums(view, targets)[0] if earlier else []
    steps = [table[:, :1] * inverse for table, inverse in zip(sums, inverses, strict=True)]
    loadings = [step / unit for step in steps]
    whole = _explained(earlier, loadings) + offset
    for remaining in reversed(range(_ROUNDS)):
        view = view._replace(effects=tuple(map(fitted, earlier, steps)))
        (values,) = kernels.residuals(view, slice(None), np.array([[1 / unit], [0.0]]))
        view = RowView([values], np.zeros(1), view.weights, view.backend)
        unit = 1
        own, *sums = kernels.effect_sums(view, [(codes, levels, values), *sloped])[0]
        if len(sums) < len(earlier):
            sums.insert(0, own[:, 1:])  # the variable's sum is its product with the level's own column
        totals = own[:, :1]
        varies = slope_varies(totals, whole + totals)
        steps = [table[:, :1] * inverse for table, inverse in zip(sums, inverses, strict=True)]
        if not remaining or not (varies & (_explained(earlier, steps) > _ORTHOGONAL**2 * totals)).any():
            break
        loadings = [loading + step for loading, step in zip(loadings, steps, strict=True)]
    return _Remainder(values, totals, loadings, varies)


def _with_slope(
    found: OrthogonalTerms, codes: np.ndarray, level_weights: np.ndarray, variable: SlopeVariable, given: RowView
) -> OrthogonalTerms:
    """Add a slope to a grouping's terms. This is `core.absorption.effects.orthogonal_slope` by the kernels.

    A rounding error in its column is a direction that the model does not have. If other effects overlap with the
    slopes, as years do with trends, they would fit that direction too. So a column is rounded only once it is small.
    """
    earlier = found.effects
    levels = len(level_weights)
    first_slope = len(earlier) - len(found.slopes)
    if len(variable.powers) == 1:
        view = given._replace(columns=[given.columns[variable.powers[0]]], origin=np.array([float(variable.centre)]))
        offset = (variable.centre / variable.unit) ** 2 * level_weights if variable.centre else 0
        left = _remainder(earlier, codes, levels, view, variable.unit, offset)
    else:
        power = np.empty(given.nobs)
        pieces = slices(given.nobs, _PIECE)
        list(map_in_threads(lambda rows: np.copyto(power[rows], variable.of(given.columns, rows)), pieces))
        left = _remainder(earlier, codes, levels, given._replace(columns=[power]), 1, 0)
        if variable.powers[-2] in found.terms.slopes:  # where that has only rounding to vary by, so has this
            lower = earlier[first_slope + found.terms.slopes.index(variable.powers[-2])]
            left = left._replace(varies=left.varies & (lower.totals > 0))
    varies = left.varies
    shifts = []
    if found.slopes:
        by_slopes = _explained(earlier[first_slope:], left.loadings[first_slope:])
        cancels = varies & (by_slopes > _CANCELLED**2 * left.totals)
        if cancels.any():
            shifts = found.on_variables([loading * cancels for loading in left.loadings])
            shifted = _shifted(found, codes, variable, given, shifts, cancels[:, 0])
            left = _remainder(earlier, codes, levels, given._replace(columns=[shifted]), 1, 0)
            varies = varies & left.varies
    values = left.values
    if not varies.all():
        values *= varies[:, 0].take(codes)
    effect = Effect(codes, left.totals * varies, values[:, None])
    return OrthogonalTerms(found.terms, (*earlier, effect), (*found.slopes, Slope(variable, shifts, left.loadings)))


def _shifted(
    found: OrthogonalTerms,
    codes: np.ndarray,
    variable: SlopeVariable,
    given: RowView,
    shifts: Sequence[np.ndarray],
    is_shifted: np.ndarray,
) -> np.ndarray:
    """Return the variable less each level's multiples of the earlier variables, rounded once."""
    shifted = np.empty(given.nobs)

    def fill(piece: slice) -> None:
        shifted[piece] = variable.of(given.columns, piece)
        rows = piece.start + np.flatnonzero(is_shifted.take(codes[piece]))
        earlier = [np.ones(len(rows))] * (len(found.effects) - len(found.slopes))
        earlier += [slope.variable.of(given.columns, rows) for slope in found.slopes]
        multiples = [shift[:, 0].take(codes[rows]) for shift in shifts]
        shifted[rows] = _exact_difference(shifted[rows], list(zip(multiples, earlier, strict=True)))

    list(map_in_threads(fill, slices(given.nobs, _PIECE)))
    return shifted


def orthogonal_terms(
    codes: Sequence[np.ndarray], slopes: Slopes, weights: np.ndarray | None, backend: str | None = None
) -> list[OrthogonalTerms]:
    """Return every grouping's terms, starting with the grouping that has most columns."""
    variables = centred_variables(codes, slopes, weights)
    given = RowView([np.asarray(column) for _, column in slopes], np.zeros(1), weights, backend or host_backend())
    groups = []
    for grouping, terms in terms_by_group(codes, slopes):
        grouping = as_codes(grouping)
        level_weights = kernels.tabulate(grouping, None, weights, np.zeros((int(grouping.max()) + 1, 1)))
        found = OrthogonalTerms(terms, (Effect(grouping, level_weights),) if terms.effects else (), ())
        for at in terms.slopes:
            with np.errstate(over="ignore", invalid="ignore"):  # a row without weight may hold anything
                found = _with_slope(found, grouping, level_weights, variables[at], given)
        groups.append(found)
    return sorted(groups, key=lambda terms: -len(terms.effects) * len(terms.effects[0].totals))


def orthogonal_variables(codes: Sequence[np.ndarray], slopes: Slopes, weights: np.ndarray | None) -> list[np.ndarray]:
    """Return a variable for each slope that spans the same with the effects, and from which little can cancel."""
    by_position: dict[int, np.ndarray] = {}
    for terms in orthogonal_terms(codes, slopes, weights) if slopes else ():
        sloped = [effect.values[:, 0] for effect in terms.effects if effect.values is not None]
        by_position.update(zip(terms.terms.slopes, sloped, strict=True))
    return [by_position[at] for at in range(len(slopes))]


def design_of(found: Sequence[OrthogonalTerms], weights: np.ndarray | None) -> EffectDesign:
    others = tuple(effect for terms in found[1:] for effect in terms.effects)
    return EffectDesign(None if weights is None else weights[:, None], found[0].effects, others)
