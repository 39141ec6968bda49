"""From a model's codes and slopes to effects whose columns are orthogonal within each grouping, and back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxiv import kernels
from jaxiv.core.absorption.effects import Effect, EffectDesign, GroupTerms, power_of_two, slope_varies, terms_by_group
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.kernels import FittedEffect, RowView
from jaxiv.kernels.extension import as_codes, host_backend

Slopes = Sequence[tuple[np.ndarray, np.ndarray]]  # the codes and the variable of each


class OrthogonalTerms(NamedTuple):
    """A grouping's level, if it has one, and then its slopes, each made orthogonal to those before it."""

    terms: GroupTerms
    effects: tuple[Effect, ...]
    loadings: tuple[list[np.ndarray], ...]  # of each effect's own variable on the effects before it
    units: tuple[float, ...]  # that each variable was divided by

    def as_given(self, coefficients: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the coefficients on the variables themselves, by back-substitution."""
        found = list(coefficients)
        for later in reversed(range(len(found))):
            for earlier, loading in enumerate(self.loadings[later]):
                found[earlier] = found[earlier] - loading * found[later]
        return [by_level / unit for by_level, unit in zip(found, self.units, strict=True)]


def slope_values(effect: Effect) -> np.ndarray | None:
    return None if effect.values is None else effect.values[:, 0]


def fitted(effect: Effect, coefficients: np.ndarray) -> FittedEffect:
    return FittedEffect(effect.codes, coefficients, slope_values(effect))


def _orthogonal_slope(
    earlier: Sequence[Effect], codes: np.ndarray, levels: int, variable: RowView, unit: float
) -> tuple[Effect, list[np.ndarray]]:
    """This is `core.absorption.effects.orthogonal_slope` by the kernels, which hold no long temporary."""
    in_units = np.array([[1 / unit], [0.0]])
    whole = kernels.level_sums(variable, codes, levels, combinations=in_units, squared=True)
    loadings = [np.zeros_like(whole) for _ in earlier]
    for _ in range(2):
        for effect, loading in zip(earlier, loadings, strict=True):
            step = kernels.level_sums(variable, codes, levels, values=slope_values(effect))[:, :1]
            step = step * safe_reciprocal(effect.totals)
            variable = variable._replace(effects=(*variable.effects, fitted(effect, step)))
            loading += step / unit
    (values,) = kernels.residuals(variable, slice(None), in_units)
    left = variable._replace(columns=[values], effects=())
    totals = kernels.level_sums(left, codes, levels, combinations=np.eye(2, 1), squared=True)
    varies = slope_varies(totals, whole)
    if not varies.all():
        values *= varies[:, 0].take(codes)
    return Effect(codes, totals * varies, values[:, None]), loadings


def largest_size(column: np.ndarray, weights: np.ndarray | None) -> float:
    """Return the largest absolute value among the rows that have weight."""
    present = column if weights is None or weights.all() else column[weights > 0]
    return max(abs(float(present.min(initial=0))), abs(float(present.max(initial=0))))


def orthogonal_terms(
    codes: Sequence[np.ndarray], slopes: Slopes, weights: np.ndarray | None, backend: str | None = None
) -> list[OrthogonalTerms]:
    """Return every grouping's terms, starting with the grouping that has most columns."""
    found = []
    for grouping, terms in terms_by_group(codes, slopes):
        grouping = as_codes(grouping)
        levels = int(grouping.max()) + 1
        effects: list[Effect] = []
        loadings: list[list[np.ndarray]] = []
        units: list[float] = []
        if terms.effects:
            effects.append(Effect(grouping, kernels.tabulate(grouping, None, weights, np.zeros((levels, 1)))))
            loadings.append([])
            units.append(1.0)
        for at in terms.slopes:
            column = np.asarray(slopes[at][1])
            units.append(float(power_of_two(np.asarray(largest_size(column, weights)))))
            variable = RowView([column], np.zeros(1), weights, backend or host_backend())
            effect, loading = _orthogonal_slope(effects, grouping, levels, variable, units[-1])
            effects.append(effect)
            loadings.append(loading)
        found.append(OrthogonalTerms(terms, tuple(effects), tuple(loadings), tuple(units)))
    return sorted(found, key=lambda terms: -len(terms.effects) * len(terms.effects[0].totals))


def design_of(found: Sequence[OrthogonalTerms], weights: np.ndarray | None) -> EffectDesign:
    others = tuple(effect for terms in found[1:] for effect in terms.effects)
    return EffectDesign(None if weights is None else weights[:, None], found[0].effects, others)
