"""The rank of the columns of fixed effects and varying slopes: how many of their coefficients the rows identify.

It is exact for one grouping, for two effects, and where the groupings beside the largest have few levels in all.
Otherwise it is an upper bound, which compares the effects in pairs as reghdfe does (Correia 2017).
"""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxiv import kernels, tuning
from jaxiv.core.absorption.effects import Effect, EffectDesign, stacked_totals
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.execution.effects.absorption import SolvedEffects
from jaxiv.execution.effects.absorption.design import design_of, orthogonal_terms
from jaxiv.execution.effects.absorption.inverse import NEGLIGIBLE
from jaxiv.execution.effects.absorption.linking import link
from jaxiv.execution.effects.absorption.schur import schur_complement
from jaxiv.kernels.extension import host_backend, slices

_PROBE = 1 << 14  # rows


def matrix_rank(products: np.ndarray, scale: np.ndarray) -> int:
    """Return the rank of some columns' cross-products, judged against the sums of squares in `scale`."""
    unit = safe_reciprocal(np.sqrt(scale))
    return int(np.count_nonzero(np.linalg.eigvalsh(products * np.outer(unit, unit)) > NEGLIGIBLE))


def _some_rows(rows: int) -> np.ndarray:
    """Choose the first rows, which hold whole levels of a sorted table, and others from all over it."""
    return np.concatenate([np.arange(min(_PROBE, rows)), np.arange(0, rows, rows // _PROBE | 1)])


def _linked_sets(first: np.ndarray, second: np.ndarray, count: int) -> int:
    """Count the sets of the second effect's `count` levels that the first's link."""
    partner = second.take(kernels.last_rows(first, int(first.max()) + 1))
    levels = np.arange(count, dtype=np.int32)
    least = levels.copy()
    for rows in slices(len(first), max(4 * _PROBE, 4 * count)):
        partners = partner.take(first[rows])
        moves = np.flatnonzero(partners != second[rows])
        least = link(least, partners[moves], second[rows][moves])
        if not least.any():
            break
    return int(np.count_nonzero(least == levels))


def connected_groups(first: np.ndarray, second: np.ndarray) -> int:
    """Count the sets of two effects' levels that rows link, given their codes. Each set has one redundant level.

    It is quickest if `first` has the more levels.
    """
    count = int(second.max()) + 1
    if count < _PROBE < len(first):
        some = _some_rows(len(first))
        if _linked_sets(first[some], second[some], count) == 1:
            return 1
    return _linked_sets(first, second, count)


def _levels_in_use(effects: Sequence[Effect]) -> int:
    return sum(int(np.count_nonzero(effect.totals)) for effect in effects)


def _repeated_in_pairs(codes: Sequence[np.ndarray]) -> int:
    """Count the levels of each effect that some one earlier effect makes redundant."""
    return sum(max(connected_groups(earlier, codes[at]) for earlier in codes[:at]) for at in range(1, len(codes)))


def _reduced_rank(design: EffectDesign) -> int:
    """Count what the other groupings add to the largest."""
    reduced = schur_complement(design, host_backend()).written_out().dense()
    return matrix_rank(reduced, stacked_totals(design.others)[:, 0])


def _unweighted(codes: Sequence[np.ndarray]) -> EffectDesign:
    """Return the design in which the first effect is eliminated."""
    first, *others = (orthogonal_terms([levels], (), None)[0].effects[0] for levels in codes)
    return EffectDesign(None, (first,), tuple(others))


def rank_of_effects(codes: Sequence[np.ndarray]) -> int:
    """Return the rank of the dummies of effects in which every code occurs."""
    by_size = sorted(((int(levels.max()) + 1, levels) for levels in codes), key=lambda pair: -pair[0])
    (largest, *others), codes = zip(*by_size, strict=True)
    bound = largest + sum(others) - _repeated_in_pairs(codes)
    if len(codes) < 3 or sum(others) > tuning.MOST_RANKED_LEVELS:
        return bound
    # In some of the rows the other effects add no more than in all, so at the bound the rest need not be read.
    if len(codes[0]) > _PROBE:
        some = _some_rows(len(codes[0]))
        if largest + _reduced_rank(_unweighted([levels[some] for levels in codes])) == bound:
            return bound
    return largest + _reduced_rank(_unweighted(codes))


def _rank_with_slopes(design: EffectDesign) -> int:
    if not design.others:
        return _levels_in_use(design.largest)
    if sum(len(effect.totals) for effect in design.others) <= tuning.MOST_RANKED_LEVELS:
        return _levels_in_use(design.largest) + _reduced_rank(design)
    plain = [effect.codes for effect in design.effects if effect.values is None]
    bound = _levels_in_use(design.largest) + sum(len(effect.totals) for effect in design.others)
    bound -= _repeated_in_pairs(plain)
    slopes = tuple(effect for effect in design.others if effect.values is not None)
    if slopes:
        unexplained = schur_complement(design._replace(others=slopes), host_backend()).diagonal()
        bound -= int(np.count_nonzero(unexplained <= NEGLIGIBLE * stacked_totals(slopes)[:, 0]))
    return bound


def rank_of_solved(solved: SolvedEffects, effects: Sequence[int], slopes: Sequence[int]) -> int:
    """Return the rank of some of the effects and slopes that were solved for, given by their positions.

    A slope must come with its grouping's effect, if that was solved for too.
    """
    groups = []
    is_chosen: list[bool] = []
    for found in solved.group_terms:
        flags = [at in effects for at in found.terms.effects[:1]] + [at in slopes for at in found.terms.slopes]
        is_chosen += flags
        if any(flags):
            groups.append(tuple(itertools.compress(found.effects, flags)))
    if len(groups) < 2:
        return sum(map(_levels_in_use, groups))
    whole = design_of(solved.group_terms, solved.weights)
    count = len(whole.largest)
    if solved.reduced is not None and all(is_chosen[:count]):  # solving has formed all that is needed
        kept = np.repeat(is_chosen[count:], [len(effect.totals) for effect in whole.others])
        scale = stacked_totals(whole.others)[kept, 0]
        return _levels_in_use(whole.largest) + matrix_rank(solved.reduced[np.ix_(kept, kept)], scale)
    if not slopes:
        return rank_of_effects([effect.codes for (effect,) in groups])
    largest, *others = sorted(groups, key=lambda group: -len(group) * len(group[0].totals))
    return _rank_with_slopes(EffectDesign(whole.weights, largest, tuple(itertools.chain(*others))))
