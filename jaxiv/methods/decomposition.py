"""What each estimator averages: the sample identities behind Theorem 2."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.methods.partialling import Partialled, partial_pair, unabsorbed_sample, within_products
from jaxiv.methods.printable import Finding, cluster_table, counted, largest_clusters, percent
from jaxiv.pipeline.estimation import Estimation
from jaxiv.report.document import Bullets, Part, TextTable
from jaxiv.report.plots import plot_cluster_estimates
from jaxiv.report.values import format_number

_UNCORRELATED = 1e-11  # a correlation that rounding in a sum of products can account for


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
        notes: What is doubtful.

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
    # Concentration, of the absolute weights scaled to sum to one.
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
        return plot_cluster_estimates(
            self.clusters["weight"].to_numpy(), self.clusters["wald"].to_numpy(), estimates, ax
        )

    def _record(self) -> dict[str, Any]:
        record = super()._record()
        del record["clusters"]
        heaviest = largest_clusters(self.clusters, "weight").reset_index(names="cluster").to_dict("records")
        return record | {"nclusters": len(self.clusters), "heaviest_clusters": heaviest}

    def _remarks(self) -> list[str]:
        remarks = ["The instrument varies within every cluster."] if not self.constant_instrument else []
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


def _is_zero(zd: Any, zz: Any, dd: Any, z_noise: Any, d_noise: Any) -> Any:
    """Whether a cross-product of Z and D is no more than rounding, given their sums of squares and their errors'."""
    z = np.sqrt(np.abs(zz))
    d = np.sqrt(np.abs(dd))
    return np.abs(zd) <= _UNCORRELATED * z * d + np.sqrt(z_noise) * d + np.sqrt(d_noise) * z


def _by_cluster(columns: Partialled) -> dict[str, np.ndarray]:
    z = columns.z
    d = columns.d
    zz, zd, zy = columns.cluster_products(np.column_stack([z, d, columns.y]), z).T
    dd = columns.cluster_products(d[:, None], d)[:, 0]
    share = columns.sample.cluster_means()[0] / columns.sample.totals.weight
    z_noise = share * columns.noise(z)
    varies = zz > z_noise
    moves = varies & ~_is_zero(zd, zz, dd, z_noise, share * columns.noise(d))
    zd = np.where(moves, zd, 0)
    zy = np.where(varies, zy, 0)
    missing = np.full(len(zz), np.nan)
    return {
        "first_stage": np.divide(zd, zz, out=missing.copy(), where=varies),
        "wald": np.divide(zy, zd, out=missing, where=moves),
        "weight": zd / zd.sum() + 0.0,  # adding zero turns -0.0 into 0.0
        "contribution": zy / zd.sum() + 0.0,
    }


def _between_weight(columns: Partialled) -> tuple[float, bool]:
    """The share of the covariance of Z and D that lies between clusters, and whether Z varies between them at all."""
    z = columns.z
    d = columns.d
    weight, means = columns.cluster_means(np.column_stack([z, d]))
    (zz, zd), (_, dd) = means.T * weight @ means
    z_noise, d_noise = (columns.noise(it) + _UNCORRELATED**2 * columns.product(it, it) for it in (z, d))
    return 0.0 if _is_zero(zd, zz, dd, z_noise, d_noise) else float(zd / columns.product(z, d)), bool(zz > z_noise)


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
    """The split of canonical 2SLS holds with covariates too.

    Y = D tau + X beta + alpha + e at 2SFE's fit, and e is orthogonal to Z, X and the clusters. So for Z net of X,
    canonical 2SLS less 2SFE is Z'alpha / Z'D, which comes from cluster means alone.
    """
    total, inner = partial_pair(pooled, within, "decomposition")
    clustering = pooled.context.clustering
    raw = unabsorbed_sample(pooled, within, "decomposition")
    z = total.instrument
    mass, means = raw.cluster_means()
    share = means[:, z] + raw.scale.origin[z]
    constant = within_products(raw, z, z) <= mass / mass.sum() * raw.rounding_ss[z]
    columns = _by_cluster(inner)
    weight = columns["weight"]
    varies = ~np.isnan(columns["first_stage"])
    shares = np.sort(np.abs(weight))[::-1] / np.abs(weight).sum()

    canonical, fixed = (float(one.coef[one.treatments][0]) for one in (pooled, within))
    between_weight, varies_between = _between_weight(total)
    between = canonical - (1 - between_weight) * fixed if varies_between else 0.0
    return Decomposition(
        procedures=(pooled.name, within.name),
        clusters=pd.DataFrame(
            {"size": clustering.sizes, "instrument_share": share, **columns},
            index=clustering.labels.rename(clustering.names[0]),
        ),
        canonical_estimate=canonical,
        within_estimate=fixed,
        within_weight=1 - between_weight,
        between_estimate=between / between_weight if between_weight else math.nan,
        between_contribution=between,
        effective_clusters=float(1 / (shares @ shares)),
        largest_share=float(shares[0]),
        top_tenth_share=float(shares[: math.ceil(len(shares) / 10)].sum()),
        constant_instrument=int(constant.sum()),
        no_contribution=int(np.sum(~varies)),
        zero_first_stage=int(np.sum(varies & (weight == 0))),
        remainder=float(columns["contribution"][weight == 0].sum()),
        negative_weights=int(np.sum(weight < 0)),
        negative_total=float(weight[weight < 0].sum()),
        notes=_notes(pooled, between_weight),
    )
