"""What absorbed effects and varying slopes add to a model's count of parameters.

K counts the coefficients that the rows identify, so it does not depend on how the effects are written. As in fixest,
an effect that is nested in the clusters is set apart: its levels add nothing, and its slopes count in full.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from jaxiv.core.clusters.dependence import MultiWay
from jaxiv.data.model.arrays import Grouping
from jaxiv.data.model.grouping import is_nested
from jaxiv.pipeline.estimation import Clustering, ModelContext

if TYPE_CHECKING:
    from jaxiv.execution.effects.absorption import SolvedEffects


class EffectCounts(NamedTuple):
    """The fields of a sample that count its effects."""

    parameters: int = 0  # beside the constant, in K
    levels: int = 0  # nested or not; they are counted only for Fuller's estimator


CountEffects = Callable[[ModelContext], EffectCounts]


def known_counts(parameters: int = 0, levels: int = 0) -> CountEffects:
    return lambda context: EffectCounts(parameters, levels)


@dataclass(frozen=True, eq=False)
class EffectCounter:
    """The `CountEffects` of some absorbed effects, none of which spans another. Outcomes share its work."""

    effects: Sequence[Grouping]
    clusters: Sequence[Grouping]
    slopes: Sequence[Grouping] = ()
    solved: "SolvedEffects | None" = None  # for these effects and slopes; slopes cannot be counted without it
    further: int = 0  # parameters of effects that are columns of the sample
    _ranks: dict[tuple[tuple[int, ...], ...], int] = field(default_factory=dict)

    def __call__(self, context: ModelContext) -> EffectCounts:
        levels = self._rank(range(len(self.effects)), range(len(self.slopes))) if context.choice.fuller else 0
        return EffectCounts(self._parameters(context.clustering) + self.further, levels)

    def _rank(self, effects: Sequence[int], slopes: Sequence[int] = ()) -> int:
        """Return the rank of the effects and the slopes at these positions."""
        if len(effects) < 2 and not slopes:
            return sum(self.effects[at].size for at in effects)
        key = tuple(effects), tuple(slopes)
        if key not in self._ranks:
            from jaxiv.execution.effects.rank import rank_of_effects, rank_of_solved

            if self.solved is None:
                self._ranks[key] = rank_of_effects([self.effects[at].codes for at in effects])
            else:
                self._ranks[key] = rank_of_solved(self.solved, effects, slopes)
        return self._ranks[key]

    def _ways(self, clustering: Clustering) -> Sequence[Grouping]:
        """Return the groupings within which errors may be correlated."""
        if clustering.independent or isinstance(clustering.dependence, MultiWay):
            return self.clusters
        return [Grouping("", codes, pd.RangeIndex(codes.max() + 1)) for codes in clustering.dependence.groupings]

    def _parameters(self, clustering: Clustering) -> int:
        all_effects = range(len(self.effects))
        all_slopes = range(len(self.slopes))
        effects = list(all_effects)
        slopes = list(all_slopes)
        parameters = 0
        for way in self._ways(clustering):
            nested = [at for at in all_effects if is_nested(self.effects[at], way)]
            nested_slopes = [at for at in slopes if is_nested(self.slopes[at], way)]
            if nested_slopes:
                parameters += self._rank(nested, nested_slopes) - self._rank(nested)
            effects = [at for at in effects if at not in nested]
            slopes = [at for at in slopes if at not in nested_slopes]
        if len(effects) == len(all_effects) and len(slopes) == len(all_slopes):
            return max(self._rank(effects, slopes) - 1, 0)
        if slopes:
            set_apart = [at for at in all_slopes if at not in slopes]
            parameters += max(self._rank(all_effects, all_slopes) - self._rank(all_effects, set_apart), 0)
        return parameters + max(self._rank(effects) - 1, 0)
