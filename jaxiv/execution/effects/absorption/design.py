"""From a model's codes and slopes to orthogonal effects on the host, and from their coefficients back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxiv.core.absorption.effects import (
    Effect,
    EffectDesign,
    GroupTerms,
    orthogonal_slope,
    power_of_two,
    terms_by_group,
)

Slopes = Sequence[tuple[np.ndarray, np.ndarray]]

_PIECE = 1 << 16  # rows that NumPy works on in cache


class OrthogonalTerms(NamedTuple):
    """A grouping's level, if it has one, and then its slopes, each made orthogonal to those before it."""

    terms: GroupTerms
    effects: tuple[Effect, ...]
    loadings: tuple[list[np.ndarray], ...]  # of each effect's own variable on the effects before it
    units: tuple[float, ...]  # that each variable was divided by

    def as_given(self, coefficients: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The coefficients on the variables themselves, by back-substitution."""
        found = list(coefficients)
        for later in reversed(range(len(found))):
            for earlier, loading in enumerate(self.loadings[later]):
                found[earlier] = found[earlier] - loading * found[later]
        return [by_level / unit for by_level, unit in zip(found, self.units, strict=True)]


def level_totals(codes: np.ndarray, weights: np.ndarray | None, levels: int) -> np.ndarray:
    """`np.bincount` in pieces, since it would first copy all the codes to 64 bits. Sorted codes are only scanned."""
    totals = np.zeros(levels)
    if weights is None and len(codes) > _PIECE and not (codes[1:] < codes[:-1]).any():
        ends = np.append(np.flatnonzero(codes[1:] != codes[:-1]), len(codes) - 1)
        totals[codes[ends]] = np.diff(ends, prepend=-1)
        return totals
    for start in range(0, len(codes), _PIECE):
        piece = codes[start : start + _PIECE].astype(np.intp)
        shares = None if weights is None else weights[start : start + _PIECE]
        if levels <= _PIECE:
            totals += np.bincount(piece, shares, levels)
        else:
            np.add.at(totals, piece, 1.0 if shares is None else shares)
    return totals


def orthogonal_terms(codes: Sequence[np.ndarray], slopes: Slopes, weights: np.ndarray | None) -> list[OrthogonalTerms]:
    """Every grouping, the one with most columns first."""
    found = []
    for grouping, terms in terms_by_group(codes, slopes):
        levels = int(grouping.max()) + 1
        effects = []
        loadings = list[list[np.ndarray]]()
        units = []
        if terms.effects:
            effects = [Effect(grouping, level_totals(grouping, weights, levels)[:, None])]
            loadings = [[]]
            units = [1.0]
        for at in terms.slopes:
            variable = np.asarray(slopes[at][1], np.float64)
            variable = variable if weights is None else np.where(weights > 0, variable, 0)
            units.append(float(power_of_two(np.asarray(np.abs(variable).max()))))
            effect, loading = orthogonal_slope(
                effects, grouping, levels, variable[:, None] / units[-1], _column(weights)
            )
            effects.append(effect)
            loadings.append(loading)
        found.append(OrthogonalTerms(terms, tuple(effects), tuple(loadings), tuple(units)))
    return sorted(found, key=lambda own_terms: -len(own_terms.effects) * len(own_terms.effects[0].totals))


def _column(values: np.ndarray | None) -> np.ndarray | None:
    return None if values is None else values[:, None]


def design_of(found: Sequence[OrthogonalTerms], weights: np.ndarray | None) -> EffectDesign:
    return EffectDesign(_column(weights), found[0].effects, sum((own_terms.effects for own_terms in found[1:]), ()))


def rows_of(effect: Effect, rows: slice | np.ndarray) -> Effect:
    """Some rows of an effect, with codes that NumPy indexes by without a further copy."""
    codes = effect.codes[rows].astype(np.intp, copy=False)
    return Effect(codes, effect.totals, None if effect.values is None else effect.values[rows])
