"""The passes over a model's rows that make its samples, one for each outcome.

Large clusters are reduced to their moments in one pass, and the rows are not read again. Otherwise moments would be
nearly as large as the rows, so one pass finds the clusters' means, a second the cross-products about them, and the
sample reads the rows for its scores. Further outcomes are further columns of those two passes.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxiv import kernels
from jaxiv.core.clusters.moments import Totals
from jaxiv.core.clusters.sample import Layout
from jaxiv.execution import row_samples
from jaxiv.execution.checksums import Checksums
from jaxiv.execution.merging import MergedMoments, moments_in
from jaxiv.execution.partition import Partition
from jaxiv.execution.row_samples import ClusteredRows, RowSample
from jaxiv.execution.samples import Rebasing, TableSample, centred_products, from_moments, sample_fields, totals_of
from jaxiv.execution.scale import Scale
from jaxiv.kernels import FittedEffect, RowView
from jaxiv.memory import require_memory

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

    def _columns_of(self, outcome: int) -> list[int]:
        return [outcome, *range(self._outcomes, len(self.view.columns))]

    def _alone(self, outcome: int, basis: np.ndarray | None) -> "SampleBuilder":
        """Return the builder of one outcome, in these coordinates."""
        chosen = self._columns_of(outcome)
        view = self.view.select(chosen)._replace(basis=basis)
        scale = Scale._make(values[chosen] for values in self.scale)
        return replace(self, view=view, scale=scale, checksums=self._checksums_of(outcome))

    def _checksums_of(self, outcome: int) -> Checksums:
        return self.checksums.without(self.view.columns[at] for at in range(self._outcomes) if at != outcome)

    @property
    def _holds_moments(self) -> bool:
        width = self.layout.columns
        moments = self.clusters.count * (width + 1) * (width + 2) // 2
        return width <= row_samples.WIDEST_MOMENTS and VALUES_PER_MOMENT * moments <= self.view.nobs * width

    def _require_memory(self, numbers: int) -> None:
        width = len(self.view.columns)
        require_memory(8 * (numbers + _WORKING_MATRICES * width**2), f"Fitting {width:,} columns", _ADVICE)

    @cached_property
    def _unexposed(self) -> "SampleBuilder":
        """A clustered fit still answers after the table is edited, so it copies the columns that edits reach."""
        if not self.checksums.exposed or self.clusters.each_row:
            return self

        def own(array: np.ndarray) -> np.ndarray:
            return array.copy() if self.checksums.covers(array) else array

        self._require_memory(self.view.nobs * len(self.checksums.columns))
        weights = None if self.view.weights is None else own(self.view.weights)
        view = self.view._replace(columns=list(map(own, self.view.columns)), weights=weights)
        return replace(self, view=view, checksums=Checksums())

    @cached_property
    def _summed(self) -> tuple[RowView, np.ndarray | None, Totals]:
        """The rows less their clusters' means and those clusters' weights, where needed; and all columns' totals."""
        view, codes, apart = self.view, self.clusters.codes, self._outcomes
        self._require_memory(0 if codes is None else 2 * self.clusters.count * (len(view.columns) + 1))
        if codes is None or self.are_demeaned or self.are_cells:
            weight, mean, pooled = centred_products(view, apart=apart)
            return view, None, Totals(weight, mean, pooled, np.zeros_like(pooled) if codes is None else pooled)
        table = kernels.moment_table(self.clusters.count, len(view.columns), within=False)
        kernels.level_moments(view, codes, table)
        weights, means, _ = moments_in(table, len(view.columns))
        view = view._replace(centre=FittedEffect(codes, means))
        within = kernels.cross_products(view, apart=apart)[:-1, :-1]
        return view, weights, totals_of(weights, means, within, apart=apart)

    def _from_moments(self, rebasing: Rebasing | None) -> TableSample:
        assert self.clusters.codes is not None
        merged = MergedMoments(self.layout.columns)
        merged.add_rows(self.clusters.codes, self.view)
        moments = merged.moments()
        return from_moments(moments, self.clusters.sizes, self.layout, self.scale, rebasing, backend=self.view.backend)

    def _from_rows(self, outcome: int, rebasing: Rebasing | None) -> RowSample:
        view, cluster_weights, every = self._summed
        chosen = self._columns_of(outcome)
        block = np.ix_(chosen, chosen)
        totals = Totals(every.weight, every.mean[chosen], every.pooled[block], every.within[block])
        scale = Scale._make(values[chosen] for values in self.scale)
        fields = sample_fields(totals, self.clusters.sizes, self.layout, scale, rebasing)
        rows = ClusteredRows(
            view, chosen, self.clusters, self._checksums_of(outcome), cluster_weights, self.are_demeaned
        )
        return RowSample(**fields, nobs=view.nobs, backend=view.backend, blocks=rows)

    def build(self, outcome: int, rebasing: Rebasing | None = None) -> TableSample:
        """Return one outcome's sample, in the user's coordinates or in new ones."""
        basis = None if rebasing is None else rebasing.basis
        if self._holds_moments:
            return self._alone(outcome, basis)._from_moments(rebasing)
        if rebasing is None:
            return self._unexposed._from_rows(outcome, None)
        return self._unexposed._alone(outcome, basis)._from_rows(0, rebasing)
