"""What each estimator averages: the sample identities behind Theorem 2."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.core.inference.decomposition import cluster_estimates, weight_between_clusters
from jaxiv.methods.partialling import partial_pair, unabsorbed_sample, within_products
from jaxiv.methods.printable import Finding, cluster_records, cluster_table, counted, largest_clusters, percent
from jaxiv.pipeline.estimation import Estimation
from jaxiv.report.document import Bullets, Part, TextTable
from jaxiv.report.plots import plot_cluster_estimates
from jaxiv.report.values import format_number


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition(Finding):
    """Two exact identities, as `Comparison.decomposition` returns them.

        2SFE = sum(contribution) = sum(weight * wald) + remainder
        canonical 2SLS = within_weight * 2SFE + between_contribution

    With S a cluster's centred cross-products, its first_stage is S_zd / S_zz and its wald S_zy / S_zd. Its weight and
    contribution are S_zd and S_zy over the sum of S_zd. A ratio is NaN where its denominator is zero.

    Attributes:
        procedures: The two that it describes.
        clusters: A row for each: size, instrument_share, first_stage, wald, weight and contribution. `to_dict` holds
            only those of largest weight.
        canonical_estimate, within_estimate: Canonical 2SLS and 2SFE.
        within_weight: The share of the covariance of Z and D that lies within clusters.
        between_estimate: NaN if there is no first stage between clusters.
        between_contribution: (1 - within_weight) * between_estimate, which is defined even where that is NaN.
        effective_clusters: One over the sum of squares of the absolute weights, scaled to sum to one.
        largest_share, top_tenth_share: Of those weights, in one cluster and in a tenth of them.
        constant_instrument: The number of clusters in which the instrument does not vary.
        no_contribution: The same, once it is net of any covariates and fixed effects.
        zero_first_stage: The number in which it varies, and the treatment does not move with it.
        remainder: What those add to 2SFE.
        negative_weights, negative_total: The number of negative weights, and their sum.
        notes: What is undefined, and what the numbers are net of.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
        >>> both = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster")
        >>> round(both.decomposition().within_weight, 2)
        0.93
    """

    procedures: tuple[str, str]
    clusters: pd.DataFrame
    canonical_estimate: float
    within_estimate: float
    within_weight: float
    between_estimate: float
    between_contribution: float
    effective_clusters: float
    largest_share: float
    top_tenth_share: float
    constant_instrument: int
    no_contribution: int
    zero_first_stage: int
    remainder: float
    negative_weights: int
    negative_total: float
    notes: tuple[str, ...]

    def plot(self, ax: Any = None) -> Any:
        """Draw each cluster's Wald estimate against its weight in 2SFE. It needs the `plot` extra.

        Args:
            ax: Matplotlib axes to draw on; by default new ones.

        Returns:
            The axes.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> both = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster")
            >>> both.decomposition().plot().figure.savefig("weights.png")
        """
        estimates = dict(zip(self.procedures, (self.canonical_estimate, self.within_estimate), strict=True))
        weights = self.clusters["weight"].to_numpy()
        return plot_cluster_estimates(weights, self.clusters["wald"].to_numpy(), estimates, ax)

    def _record(self) -> dict[str, Any]:
        record = super()._record()
        del record["clusters"]
        heaviest = cluster_records(largest_clusters(self.clusters, "weight"))
        return record | {"nclusters": len(self.clusters), "heaviest_clusters": heaviest}

    def _remarks(self) -> list[str]:
        remarks = []
        if not self.constant_instrument:
            remarks.append("The instrument varies within every cluster.")
        if self.no_contribution:
            remarks.append(
                f"No contribution, for want of variation in the instrument: {counted(self.no_contribution, 'cluster')}."
            )
        if self.constant_instrument > self.no_contribution:
            remarks.append(
                f"A constant instrument: {counted(self.constant_instrument, 'cluster')}. Such a cluster can still have "
                "a weight, through the covariates and fixed effects, and its own estimate then means little."
            )
        if self.zero_first_stage:
            remarks.append(
                f"A first stage of zero: {counted(self.zero_first_stage, 'cluster')}, with no weight and no Wald "
                "estimate. Outcomes there still move the numerator, which is the remainder."
            )
        if self.negative_weights:
            remarks.append(
                f"A negative weight: {counted(self.negative_weights, 'cluster')}, "
                f"{format_number(self.negative_total)} in all. Their first stage has the opposite sign to the overall "
                "one. Chance does that in small clusters; in large ones it speaks against monotonicity."
            )
        return remarks + list(self.notes)

    def _parts(self) -> list[Part]:
        pooled, within = self.procedures
        split = [
            (f"Within ({within})", self.within_estimate, self.within_weight, self.within_weight * self.within_estimate),
            ("Between", self.between_estimate, 1 - self.within_weight, self.between_contribution),
            (f"Total ({pooled})", self.canonical_estimate, 1.0, self.canonical_estimate),
        ]
        rest = f", plus a remainder of {format_number(self.remainder)}" if self.remainder else ""
        return [
            f"{within} = {format_number(self.within_estimate)} is a weighted average of the clusters' own Wald "
            f"estimates{rest}. Its weights are as concentrated as equal weights on {self.effective_clusters:,.1f} of "
            f"the {len(self.clusters):,} clusters: the heaviest cluster has {percent(self.largest_share)} of the "
            f"absolute weight, and the heaviest tenth {percent(self.top_tenth_share)}.",
            cluster_table("Heaviest clusters", largest_clusters(self.clusters, "weight")),
            f"{pooled} mixes {within} with a comparison between clusters, which estimates the effect if clusters are "
            "homogeneous and otherwise in general does not (Theorem 2).",
            TextTable(("Part", "estimate", "weight", "contribution"), split),
            Bullets(self._remarks()),
        ]


def _notes(pooled: Estimation, between_weight: float) -> tuple[str, ...]:
    notes = []
    if between_weight == 0:
        notes.append("There is no between estimate: the clusters' means of the instrument and treatment do not covary.")
    if pooled.procedure.adjusted or set(pooled.context.effects) - set(pooled.context.clustering.names):
        notes.append(
            "All but the sizes and instrument shares are net of the covariates and fixed effects, with slopes common "
            "to all clusters. Theorem 2 is stated without them."
        )
    return tuple(notes)


def decomposition(pooled: Estimation, within: Estimation) -> Decomposition:
    """Split both estimators. The split of canonical 2SLS holds with covariates too.

    Y = D tau + X beta + alpha + e at 2SFE's fit, and e is orthogonal to Z, X and the clusters. So for Z net of X,
    canonical 2SLS less 2SFE is Z'alpha / Z'D, which comes from cluster means alone.
    """
    total, inner = partial_pair(pooled, within, "decomposition")
    clustering = pooled.context.clustering
    raw = unabsorbed_sample(pooled, within, "decomposition")
    z = total.instrument
    cluster_weight, means = raw.cluster_means()
    instrument_share = means[:, z] + raw.scale.origin[z]
    constant = within_products(raw, z, z) <= cluster_weight / cluster_weight.sum() * raw.rounding_ss[z]
    by_cluster = cluster_estimates(inner)
    weight = by_cluster.weight
    varies = ~np.isnan(by_cluster.first_stage)
    shares = np.sort(np.abs(weight))[::-1] / np.abs(weight).sum()

    canonical = pooled.coef[pooled.treatments].item()
    within_estimate = within.coef[within.treatments].item()
    between_weight, varies_between = weight_between_clusters(total)
    between = canonical - (1 - between_weight) * within_estimate if varies_between else 0.0
    return Decomposition(
        procedures=(pooled.name, within.name),
        clusters=pd.DataFrame(
            {"size": clustering.sizes, "instrument_share": instrument_share, **by_cluster._asdict()},
            index=clustering.labels.rename(clustering.names[0]),
        ),
        canonical_estimate=canonical,
        within_estimate=within_estimate,
        within_weight=1 - between_weight,
        between_estimate=between / between_weight if between_weight else math.nan,
        between_contribution=between,
        effective_clusters=float(1 / (shares @ shares)),
        largest_share=float(shares[0]),
        top_tenth_share=float(shares[: math.ceil(len(shares) / 10)].sum()),
        constant_instrument=int(constant.sum()),
        no_contribution=int(np.sum(~varies)),
        zero_first_stage=int(np.sum(varies & (weight == 0))),
        remainder=float(by_cluster.contribution[weight == 0].sum()),
        negative_weights=int(np.sum(weight < 0)),
        negative_total=float(weight[weight < 0].sum()),
        notes=_notes(pooled, between_weight),
    )
