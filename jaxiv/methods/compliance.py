"""Who complies with the instrument, and whether any cluster dominates (Assumption 5)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxiv.errors import JaxivError, quoted
from jaxiv.methods.partialling import (
    has_controls,
    nonbinary_columns,
    sole_instrument,
    unabsorbed_sample,
    within_products,
)
from jaxiv.methods.printable import Finding, bullets_if_any, counted
from jaxiv.pipeline.estimation import Estimation, ModelContext
from jaxiv.pipeline.messages import column_names
from jaxiv.report.document import Part, TextTable

_ZERO_SHARE = 1e-13  # one-sided noncompliance is common, and its share of zero should not show as rounding error


@dataclass(frozen=True, repr=False)
class Compliance(Finding):
    """The shares of the three types of unit, as `Comparison.compliance` returns them.

    The within shares average those of the clusters with weights n_g e_g (1 - e_g), where e_g is the cluster's
    instrument share, as 2SFE's first stage does. They are NaN if the instrument varies in no cluster.

    Attributes:
        instrument_share: P(Z = 1).
        compliers: Those who take the treatment if and only if Z = 1. Their share is the first stage.
        always_takers: P(D = 1 | Z = 0).
        never_takers: P(D = 0 | Z = 1).
        compliers_within, always_takers_within, never_takers_within: The same, within clusters.
        notes: Why any of the numbers may not be shares.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
        >>> both = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster")
        >>> both.compliance().always_takers
        0.0
    """

    instrument_share: float
    compliers: float
    always_takers: float
    never_takers: float
    compliers_within: float
    always_takers_within: float
    never_takers_within: float
    notes: tuple[str, ...]

    def _parts(self) -> list[Part]:
        rows = [
            ("Compliers", self.compliers, self.compliers_within),
            ("Always-takers", self.always_takers, self.always_takers_within),
            ("Never-takers", self.never_takers, self.never_takers_within),
        ]
        return [
            f"The instrument is 1 for {self.instrument_share:.1%} of the sample. If it is as good as random and there "
            "are no defiers, the population divides as follows; the LATE is the effect on compliers. The pooled shares "
            "also need homogeneous clusters, or one instrument share for all.",
            TextTable(("Share", "Pooled", "Within clusters"), rows),
            *bullets_if_any(self.notes),
        ]


class _Shares(NamedTuple):
    compliers: float
    always_takers: float
    never_takers: float


def _shares(zz: np.ndarray, zd: np.ndarray, mean_z: np.ndarray, mean_d: np.ndarray) -> _Shares:
    """Return the shares of the types, from the cross-products and means of one or more groups."""
    if not zz.sum() > 0:
        return _Shares(math.nan, math.nan, math.nan)
    compliers = zd.sum() / zz.sum()
    always_takers = np.sum(zz * mean_d - zd * mean_z) / zz.sum()
    shares = compliers, always_takers, 1 - compliers - always_takers
    return _Shares._make(0.0 if abs(share) < _ZERO_SHARE else float(share) for share in shares)


def _compliance_notes(context: ModelContext, instrument: str, pooled: float, within: float) -> tuple[str, ...]:
    notes = []
    negative = " and ".join(where for where, share in (("pooled", pooled), ("within clusters", within)) if share < 0)
    if negative:
        notes.append(
            f"The first stage is negative ({negative}), so those numbers are not shares: treatment is less common "
            f"when {instrument!r} is 1, against monotonicity as the paper states it. If the instrument discourages "
            "treatment, use 1 minus it; the estimates will not change."
        )
    if math.isnan(within):
        notes.append(f"There are no shares within clusters, as {instrument!r} is constant in every cluster.")
    if has_controls(context):
        notes.append("The shares are not adjusted for the formula's covariates or fixed effects.")
    return tuple(notes)


def compliance(pooled: Estimation, within: Estimation) -> Compliance:
    d = 1
    z = sole_instrument(pooled, "compliance")
    sample = unabsorbed_sample(pooled, within, "compliance")
    names = column_names(pooled.context, sample)
    nonbinary = nonbinary_columns(pooled, sample, (d, z))
    if nonbinary:
        raise JaxivError(
            "compliance needs a treatment and an instrument that are 0 or 1, and there are other values in "
            f"{quoted(names[column] for column in nonbinary)}. Recode a two-valued column, or use first_stage()."
        )
    products = sample.totals.pooled
    mean = sample.totals.mean + sample.scale.origin
    overall = _shares(products[z, z], products[z, d], mean[z], mean[d])
    cluster_means = sample.cluster_means()[1][:, [z, d]] + sample.scale.origin[[z, d]]
    inside = _shares(within_products(sample, z, z), within_products(sample, z, d), *cluster_means.T)
    notes = _compliance_notes(pooled.context, names[z], overall.compliers, inside.compliers)
    return Compliance(float(mean[z]), *overall, *inside, notes)


@dataclass(frozen=True, repr=False)
class ClusterSizes(Finding):
    """The sizes n_g, in rows. By Assumption 5, max(n_g^2) / N tends to 0 and sum(n_g^2) / N stays bounded.

    Attributes:
        nobs, nclusters: N and G.
        smallest, median, largest: The least, the median and the greatest size.
        singletons: The number of clusters of one row.
        largest_share: max(n_g) / N.
        max_square_ratio: max(n_g^2) / N.
        sum_square_ratio: sum(n_g^2) / N, the size of the average row's cluster.
        effective_clusters: N^2 / sum(n_g^2), which is G if the sizes are equal.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
        >>> both = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster")
        >>> round(both.cluster_sizes().effective_clusters)
        100
    """

    nobs: int
    nclusters: int
    smallest: int
    median: float
    largest: int
    singletons: int
    largest_share: float
    max_square_ratio: float
    sum_square_ratio: float
    effective_clusters: float

    def _parts(self) -> list[Part]:
        size = self.nobs / self.nclusters
        rows = [
            ("max n^2 / N, which should tend to 0", self.max_square_ratio, size / self.nclusters),
            ("sum n^2 / N, which should stay bounded", self.sum_square_ratio, size),
            ("Share of rows in the largest cluster", self.largest_share, 1 / self.nclusters),
            ("Effective number of clusters", self.effective_clusters, float(self.nclusters)),
        ]
        if self.max_square_ratio < 1:
            reading = "the largest cluster has fewer than sqrt(N) rows, which is the direction that it asks for."
        else:
            reading = (
                "the largest cluster has sqrt(N) rows or more, so it gives little assurance. It is sufficient and not "
                'necessary: see whether vcov="CR3" and the wild bootstrap agree with the usual interval.'
            )
        return [
            f"{self.nobs:,} rows in {self.nclusters:,} clusters of {self.smallest:,} to {self.largest:,} rows (median "
            f"{self.median:,.10g}; {counted(self.singletons, 'singleton')}).",
            TextTable(("Quantity", "These data", "If sizes were equal"), rows),
            f"Assumption 5 is about ever larger samples, so no one sample can meet or break it. Here {reading}",
        ]


def cluster_sizes(context: ModelContext) -> ClusterSizes:
    context.require_independent("cluster_sizes")
    sizes = context.clustering.sizes
    rows = context.nobs
    largest = int(sizes.max())
    squares = float(np.sum(sizes.astype(float) ** 2))
    return ClusterSizes(
        nobs=rows,
        nclusters=len(sizes),
        smallest=int(sizes.min()),
        median=float(np.median(sizes)),
        largest=largest,
        singletons=int(np.sum(sizes == 1)),
        largest_share=largest / rows,
        max_square_ratio=largest**2 / rows,
        sum_square_ratio=squares / rows,
        effective_clusters=rows**2 / squares,
    )
