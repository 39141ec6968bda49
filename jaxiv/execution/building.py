"""The passes over a model's rows that make its samples, one for each outcome.

Large clusters are reduced to their moments in one pass, and the rows are not read again. Otherwise moments would be
nearly as large as the rows, so the kernels find the clusters' means and the cross-products about them, and the sample
reads the rows again for its scores. Further outcomes are further columns of those passes, a group at a time.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxiv import kernels, tuning
from jaxiv.core.clusters.layout import Layout
from jaxiv.core.clusters.moments import Moments, Totals, triangle
from jaxiv.execution.checksums import Checksums
from jaxiv.execution.merging import MergedMoments
from jaxiv.execution.partition import Partition
from jaxiv.execution.row_samples import ClusteredRows, RowSample
from jaxiv.execution.samples import Rebasing, TableSample, centred_products, from_moments, sample_fields, totals_of
from jaxiv.execution.scale import Scale
from jaxiv.kernels import FittedEffect, RowView
from jaxiv.memory import require_memory

VALUES_PER_MOMENT = 8  # moments are held in the place of the rows if they are this many times smaller
_WORKING_MATRICES = 40  # of columns x columns numbers, in the threads and in the solver
_ADVICE = "Move a large factor to the fixed effects, or read a file in batches with stream=True."


def outcomes_at_once(layout: Layout) -> int:
    """Return the outcomes in a group: enough to repay reading the other columns, and too few for costly products."""
    return layout.columns + 4


@dataclass(frozen=True, eq=False)
class SampleBuilder:
    """The columns V of a model, which may start with several outcomes, and how its rows are clustered."""

    view: RowView
    clusters: Partition
    layout: Layout  # with one outcome
    scale: Scale
    checksums: Checksums
    are_demeaned: bool = False  # the clusters' own effects are among those that the view takes out
    are_cells: bool = False  # of two-way clustering, within which no procedure works
    _groups: dict[int, "_Summed | _Merged"] = field(default_factory=dict, init=False)

    @property
    def _outcomes(self) -> int:
        return len(self.view.columns) - self.layout.columns + 1

    def _columns_of(self, outcomes: range) -> list[int]:
        return [*outcomes, *range(self._outcomes, len(self.view.columns))]

    def _of_outcomes(self, outcomes: range, basis: np.ndarray | None = None) -> "SampleBuilder":
        """Return the builder of some of the outcomes, in these coordinates."""
        chosen = self._columns_of(outcomes)
        view = self.view.select(chosen)._replace(basis=basis)
        return replace(self, view=view, scale=self.scale.select(chosen), checksums=self._checksums_of(outcomes))

    def _checksums_of(self, outcomes: range) -> Checksums:
        return self.checksums.without(self.view.columns[at] for at in range(self._outcomes) if at not in outcomes)

    @property
    def _holds_moments(self) -> bool:
        width = self.layout.columns
        moments = self.clusters.count * (width + 1) * (width + 2) // 2
        return width <= tuning.WIDEST_MOMENTS and VALUES_PER_MOMENT * moments <= self.view.nobs * width

    def _require_memory(self, numbers: int) -> None:
        width = len(self.view.columns)
        require_memory(8 * (numbers + _WORKING_MATRICES * width**2), f"Fitting {width:,} columns", _ADVICE)

    def _summed(self) -> "_Summed":
        """Pass over the rows for the clusters' means, where those are needed, and for the totals."""
        view = self.view
        codes = self.clusters.codes
        self._require_memory(0 if codes is None else 2 * self.clusters.count * (len(view.columns) + 1))
        if codes is None or self.are_demeaned or self.are_cells:
            weight, mean, pooled = centred_products(view)
            return _Summed(self, None, Totals(weight, mean, pooled, np.zeros_like(pooled) if codes is None else pooled))
        weights, means, within = kernels.level_means(
            view, codes, self.clusters.count, are_sorted=self.clusters.is_sorted
        )
        view = view._replace(centre=FittedEffect(codes, means))
        return _Summed(replace(self, view=view), weights, totals_of(weights, means, within))

    def _merged(self) -> "_Merged":
        assert self.clusters.codes is not None
        merged = MergedMoments(len(self.view.columns))
        merged.add_rows(self.clusters.codes, self.view)
        return _Merged(self, merged.moments())

    def _pass_over(self, outcomes: range, basis: np.ndarray | None = None) -> "_Summed | _Merged":
        builder = self._of_outcomes(outcomes, basis)
        return builder._merged() if self._holds_moments else builder._summed()

    def build(self, outcome: int, rebasing: Rebasing | None = None) -> TableSample:
        """Return one outcome's sample, in the user's coordinates or in new ones. Threads may take a group each."""
        if rebasing is not None:
            return self._pass_over(range(outcome, outcome + 1), rebasing.basis).sample(0, rebasing)
        size = outcomes_at_once(self.layout)
        group, place = divmod(outcome, size)
        if group not in self._groups:
            self._groups[group] = self._pass_over(range(self._outcomes)[group * size : (group + 1) * size])
        return self._groups[group].sample(place, None)


class _Merged(NamedTuple):
    """The clusters' moments of some outcomes and of the other columns."""

    builder: SampleBuilder
    moments: Moments

    def sample(self, outcome: int, rebasing: Rebasing | None) -> TableSample:
        builder, moments = self
        chosen = builder._columns_of(range(outcome, outcome + 1))
        if builder._outcomes > 1:
            pairs = np.flatnonzero(np.isin(triangle(len(builder.view.columns)), chosen).all(axis=0))
            moments = Moments(moments.weight, moments.mean.take(chosen, axis=1), moments.within.take(pairs, axis=1))
        scale = builder.scale.select(chosen)
        sizes = builder.clusters.sizes
        return from_moments(moments, sizes, builder.layout, scale, rebasing, backend=builder.view.backend)


class _Summed(NamedTuple):
    """What the passes over some outcomes have found."""

    builder: SampleBuilder  # its view is centred at the clusters' means, if they were needed
    cluster_weights: np.ndarray | None
    totals: Totals  # of all its columns

    def sample(self, outcome: int, rebasing: Rebasing | None) -> RowSample:
        builder, cluster_weights, (weight, mean, pooled, within) = self
        alone = range(outcome, outcome + 1)
        chosen = builder._columns_of(alone)
        block = np.ix_(chosen, chosen)
        totals = Totals(weight, mean[chosen], pooled[block], within[block])
        fields = sample_fields(totals, builder.clusters.sizes, builder.layout, builder.scale.select(chosen), rebasing)
        checksums = builder._checksums_of(alone)
        rows = ClusteredRows(
            builder.view, mean, chosen, builder.clusters, checksums, cluster_weights, builder.are_demeaned
        )
        return RowSample(**fields, nobs=builder.view.nobs, backend=builder.view.backend, blocks=rows)
