"""The passes over a model's rows that make its samples, one for each outcome.

Large clusters are reduced to their moments in one pass, and the rows are not read again. Otherwise moments would be
nearly as large as the rows, so one pass finds the clusters' means, a second the cross-products about them, and the
sample reads the rows for its scores. Further outcomes are further columns of those two passes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxiv import kernels, tuning
from jaxiv.core.clusters.layout import Layout
from jaxiv.core.clusters.moments import Totals
from jaxiv.execution.checksums import Checksums
from jaxiv.execution.merging import MergedMoments, moments_in
from jaxiv.execution.partition import Partition
from jaxiv.execution.row_samples import ClusteredRows, RowSample
from jaxiv.execution.samples import Rebasing, TableSample, centred_products, from_moments, sample_fields, totals_of
from jaxiv.execution.scale import Scale
from jaxiv.kernels import FittedEffect, RowView
from jaxiv.kernels.extension import slices
from jaxiv.memory import require_memory
from jaxiv.runtime import map_in_threads

VALUES_PER_MOMENT = 8  # moments are held in the place of the rows if they are this many times smaller
_WORKING_MATRICES = 40  # of columns x columns numbers, in the threads and in the solver
_ADVICE = "Move a large factor to the fixed effects, or read a file in batches with stream=True."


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
        table = kernels.moment_table(self.clusters.count, len(view.columns), within=False)
        kernels.level_moments(view, codes, table)
        weights, means, _ = moments_in(table, len(view.columns))
        view = view._replace(centre=FittedEffect(codes, means))
        within = kernels.cross_products(view)[:-1, :-1]
        return _Summed(replace(self, view=view), weights, totals_of(weights, means, within))

    def _from_moments(self, rebasing: Rebasing | None) -> TableSample:
        assert self.clusters.codes is not None
        merged = MergedMoments(self.layout.columns)
        merged.add_rows(self.clusters.codes, self.view)
        moments = merged.moments()
        return from_moments(moments, self.clusters.sizes, self.layout, self.scale, rebasing, backend=self.view.backend)

    @property
    def _outcomes_at_once(self) -> int:
        """Enough to repay reading the other columns, and so few that the products among them cost little."""
        return self.layout.columns + 4

    @cached_property
    def _passes(self) -> list["_Summed"]:
        groups = [range(some.start, some.stop) for some in slices(self._outcomes, self._outcomes_at_once)]
        return list(map_in_threads(lambda outcomes: self._of_outcomes(outcomes)._summed(), groups))

    def build(self, outcome: int, rebasing: Rebasing | None = None) -> TableSample:
        """Return one outcome's sample, in the user's coordinates or in new ones."""
        alone = range(outcome, outcome + 1)
        if self._holds_moments:
            return self._of_outcomes(alone, None if rebasing is None else rebasing.basis)._from_moments(rebasing)
        group, place = divmod(outcome, self._outcomes_at_once)
        summed = self._passes[group]
        if rebasing is None:
            return summed.sample(place, None)
        uncentred = replace(summed.builder, view=summed.builder.view._replace(centre=None))
        return uncentred._of_outcomes(range(place, place + 1), rebasing.basis)._summed().sample(0, rebasing)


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
        rows = ClusteredRows(builder.view, chosen, builder.clusters, checksums, cluster_weights, builder.are_demeaned)
        return RowSample(**fields, nobs=builder.view.nobs, backend=builder.view.backend, blocks=rows)
