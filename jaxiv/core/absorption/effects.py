"""Fixed effects and varying slopes as sets of columns, one for each level, that are never written out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxiv.core.numerics.algebra import power_of_two, safe_reciprocal
from jaxiv.core.numerics.namespace import Array, Float, Int, namespace, segment_sum

TOLERANCE = 1e-13
MAX_ITERATIONS = 100_000
MAX_ROUNDS = 20  # of iterative refinement; one to three are usual
ROUNDING = 8  # machine epsilons: relative sizes below this are taken for rounding error
_NO_SLOPE = 32  # machine epsilons: a variable that varies less than this within a level is constant there


def weighted_norm(values: Float[Array, "rows columns"], weights: Float[Array, "rows 1"]) -> Float[Array, " columns"]:
    """Return the root of each column's weighted sum of squares."""
    if namespace(values, weights) is np:
        return np.sqrt(np.einsum("r,rc,rc->c", weights[:, 0], values, values))
    return (weights * values * values).sum(axis=0) ** 0.5


def look_up(table: Float[Array, "levels columns"], codes: Int[Array, " rows"]) -> Float[Array, "rows columns"]:
    """Return each row's entry, laid out as the table is: NumPy would copy the table to read it across the grain."""
    if namespace(table, codes) is np and not table.flags.c_contiguous:
        return table.T.take(codes, axis=1, mode="clip").T
    return namespace(table, codes).take(table, codes, axis=0, mode="clip")


def times(values: Array, factor: Array | None) -> Array:
    """Return the product, where None stands for ones."""
    return values if factor is None else values * factor


class Effect(NamedTuple):
    """A column for each level, which is 0 outside the level's rows, and inside them 1 or, for a slope, `values`."""

    codes: Int[Array, " rows"]
    totals: Float[Array, "levels 1"]  # each column's weighted sum of squares
    values: Float[Array, "rows 1"] | None = None

    def sums(self, values: Float[Array, "rows columns"]) -> Float[Array, "levels columns"]:
        return segment_sum(times(values, self.values), self.codes, len(self.totals))

    def careful_sums(
        self, values: Float[Array, "rows columns"], bound: Float[Array, " columns"]
    ) -> Float[Array, "levels columns"]:
        """Return sums whose error does not grow with the rows, given a bound on each column's sum of absolute values.

        The parts on a coarse grid add up without rounding, and the rest is tiny (Rump, Ogita and Oishi 2008).
        """
        xp = namespace(values, self.codes)
        values = times(values, self.values)
        grid = power_of_two(bound) * (4 * xp.finfo(values.dtype).eps)
        coarse = xp.rint(values * (1 / grid)) * grid
        if xp is np:
            return sum(segment_sum(part, self.codes, len(self.totals)) for part in (coarse, values - coarse))
        from jax.lax import complex as as_complex

        sums = segment_sum(as_complex(coarse, values - coarse), self.codes, len(self.totals))  # both in one pass
        return sums.real + sums.imag

    def spread(self, by_level: Float[Array, "levels columns"]) -> Float[Array, "rows columns"]:
        return times(look_up(by_level, self.codes), self.values)


def stacked_totals(effects: Sequence[Effect]) -> Float[Array, "unknowns 1"]:
    """Return the diagonal of D' W D, where D holds the columns of these effects side by side."""
    return namespace(effects[0].totals).concatenate([effect.totals for effect in effects])


def split_levels(unknowns: Float[Array, "unknowns columns"], effects: Sequence[Effect]) -> list[Array]:
    """Return each effect's part of the coefficients on D."""
    stops = np.cumsum([len(effect.totals) for effect in effects])
    return [unknowns[stop - len(effect.totals) : stop] for effect, stop in zip(effects, stops, strict=True)]


def expand(effects: Sequence[Effect], unknowns: Float[Array, "unknowns columns"]) -> Float[Array, "rows columns"]:
    """Return D a."""
    parts = split_levels(unknowns, effects)
    first, *rest = (effect.spread(part) for effect, part in zip(effects, parts, strict=True))
    return sum(rest, first)


def stacked_sums(effects: Sequence[Effect], values: Float[Array, "rows columns"]) -> Float[Array, "unknowns columns"]:
    """Return D' v."""
    return namespace(values, effects[0].codes).concatenate([effect.sums(values) for effect in effects])


def take_out(
    values: Float[Array, "rows columns"], effects: Sequence[Effect], weights: Float[Array, "rows 1"] | None
) -> Float[Array, "rows columns"]:
    """Return the residuals on effects that are orthogonal under these weights."""
    for effect in effects:
        values = values - effect.spread(effect.sums(times(values, weights)) * safe_reciprocal(effect.totals))
    return values


class EffectDesign(NamedTuple):
    """Weights and effects. Those of one grouping, `largest`, are orthogonal and are eliminated exactly."""

    weights: Float[Array, "rows 1"] | None
    largest: tuple[Effect, ...]
    others: tuple[Effect, ...]

    @property
    def effects(self) -> tuple[Effect, ...]:
        return self.largest + self.others


class GroupTerms(NamedTuple):
    """The terms that share one array of codes, as positions among the effects and among the slopes."""

    effects: tuple[int, ...]
    slopes: tuple[int, ...]


def terms_by_group(effects: Sequence[Array], slopes: Sequence[tuple[Array, Array]]) -> list[tuple[Array, GroupTerms]]:
    """Return each distinct array of codes, with its terms."""
    distinct = {id(codes): codes for codes in (*effects, *(codes for codes, _ in slopes))}
    groups = []
    for codes in distinct.values():
        its_effects = tuple(at for at, other in enumerate(effects) if other is codes)
        its_slopes = tuple(at for at, (other, _) in enumerate(slopes) if other is codes)
        groups.append((codes, GroupTerms(its_effects, its_slopes)))
    return groups


def slope_varies(left: Float[Array, "levels 1"], whole: Float[Array, "levels 1"]) -> Array:
    """Tell in which levels more than rounding is left of a slope's sum of squares."""
    return left > (_NO_SLOPE * np.finfo(left.dtype).eps) ** 2 * whole


def orthogonal_slope(
    earlier: Sequence[Effect],
    codes: Int[Array, " rows"],
    levels: int,
    values: Float[Array, "rows 1"],
    weights: Float[Array, "rows 1"] | None,
) -> tuple[Effect, list[Array]]:
    """Return what a slope adds to the orthogonal effects of its grouping, and its coefficients on them in each level.

    Gram-Schmidt runs twice, which leaves no trace of a large offset such as a calendar year's. The slope is 0 in a
    level where nothing but rounding is left of it. `values` must be at most 1 or so, to keep squares within range.
    """
    xp = namespace(values, codes)
    whole = segment_sum(times(values * values, weights), codes, levels)
    loadings = [xp.zeros_like(whole) for _ in earlier]
    for _ in range(2):
        for at, effect in enumerate(earlier):
            loading = effect.sums(times(values, weights)) * safe_reciprocal(effect.totals)
            values = values - effect.spread(loading)
            loadings[at] = loadings[at] + loading
    totals = segment_sum(times(values * values, weights), codes, levels) if earlier else whole
    varies = slope_varies(totals, whole).astype(values.dtype)
    return Effect(codes, totals * varies, values * look_up(varies, codes)), loadings
