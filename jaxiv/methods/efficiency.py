"""Which estimator should be the more precise on these data (Theorem 1 and Proposition 2)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxiv.core import theory
from jaxiv.core.inference.partialled import Partialled
from jaxiv.core.inference.variance_components import (
    Components,
    design_effect,
    explained_by_effect,
    exposure_to_clusters,
    fits_exactly,
    sandwich_variance,
    variance_components,
)
from jaxiv.errors import JaxivError, quoted
from jaxiv.execution.effects.rank import rank_of_effects
from jaxiv.methods.heterogeneity import compare_estimations, lacks_std_error
from jaxiv.methods.partialling import partial_pair, used_columns
from jaxiv.methods.printable import Finding
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.sample_plans import split_absorbed
from jaxiv.report.document import Bullets, Part, TextTable
from jaxiv.report.values import format_number

_MODEL = (
    "The predictions assume homogeneous clusters, one effect for all compliers, and Y = D tau + alpha + epsilon, with "
    "a random cluster effect alpha and uncorrelated unit errors epsilon of equal variance (Assumption 6). The paper "
    "proves them for an instrument and a treatment that are 0 or 1. The observed ratios come from the cluster-robust "
    "standard errors, which do not need that outcome model."
)
_VISIBLE = 1.005  # chance alone gives a penalty above 1, and one this small is no reason to depart from the theorem
_LEVEL = 0.05  # of the heterogeneity test, for a note


@dataclass(frozen=True, repr=False)
class Efficiency(Finding):
    """Theorem 1: V_2sls / V_2sfe = kappa (1 + c var_cluster / var_unit). Above 1, 2SFE is the more precise.

    With covariates, Z and Y - D tau are net of them, and the 1 becomes `covariate_penalty`.

    Attributes:
        procedures: The two that it describes.
        kappa: The share of the instrument's sum of squares that lies within clusters.
        c: The instrument's design effect: 0 if stratified, 1 if independent, the cluster size if clustered.
        var_cluster, var_unit: The variance components of Y - D tau.
        cutoff: 2SFE is the more precise when var_cluster / var_unit exceeds it.
        predicted_ratio: The formula above.
        observed_ratio: That of the two estimated variances.
        covariate_penalty: Above 1 when covariates are correlated with the cluster effects.
        cluster_covariates: Those that are constant within clusters, as in Proposition 2.
        var_explained: The part of var_cluster that they explain; None if there are none.
        predicted_adjustment, observed_adjustment: The variance of canonical 2SLS with them over that without.
        model: The assumptions, in words.
        notes: The warnings, and what the numbers are net of.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
        >>> both = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster")
        >>> round(both.efficiency().kappa, 2)
        0.93
    """

    procedures: tuple[str, str]
    kappa: float
    c: float
    var_cluster: float
    var_unit: float
    cutoff: float
    predicted_ratio: float
    observed_ratio: float
    covariate_penalty: float
    cluster_covariates: tuple[str, ...]
    var_explained: float | None
    predicted_adjustment: float | None
    observed_adjustment: float | None
    model: str
    notes: tuple[str, ...]

    def _verdict(self) -> str:
        """Say which estimator is predicted to be the more precise. A recommendation quotes this."""
        pooled, within = self.procedures
        if self.c == 0 and self.predicted_ratio == 1:
            return f"{pooled} and {within} are equally precise."
        better, side = (within, "above") if self.predicted_ratio > 1 else (pooled, "not above")
        if self.covariate_penalty * self.kappa > 1:
            return f"{better} is predicted to be the more precise, whatever var_cluster is."
        return (
            f"{better} is predicted to be the more precise: var_cluster / var_unit is "
            f"{format_number(self.var_cluster / self.var_unit)}, {side} the cutoff of {format_number(self.cutoff)}."
        )

    def _parts(self) -> list[Part]:
        pooled, within = self.procedures
        quantities = [
            ("kappa", "share of the instrument's variance within clusters", self.kappa),
            ("c", "design effect of the instrument", self.c),
            ("var_cluster", "variance of the cluster effects", self.var_cluster),
            ("var_unit", "variance of the unit errors", self.var_unit),
        ]
        ratios: list[tuple[str, float | None, float | None]] = [
            (f"{pooled} / {within} (Theorem 1)", self.predicted_ratio, self.observed_ratio)
        ]
        sentences = [self._verdict()]
        if self.cluster_covariates:
            label = "2SLS with / without cluster-level covariates (Proposition 2)"
            ratios.append((label, self.predicted_adjustment, self.observed_adjustment))
            sentences.append(
                f"Cluster-level covariates ({quoted(self.cluster_covariates)}), which 2SFE absorbs, explain "
                f"{format_number(self.var_explained)} of the cluster effects' variance for canonical 2SLS."
            )
        return [
            " ".join(sentences),
            TextTable(("Variance ratio", "Predicted", "Observed"), ratios),
            TextTable(("Quantity", "Meaning", "Estimate"), quantities, labels=2),
            Bullets([*self.notes, self.model]),
        ]


class _Adjustment(NamedTuple):
    cluster_covariates: tuple[str, ...] = ()
    var_explained: float | None = None
    predicted_adjustment: float | None = None
    observed_adjustment: float | None = None


def _residual_df(estimation: Estimation, columns: Partialled) -> int:
    """Count the rows less the parameters, with those of effects that are nested in the clusters."""
    if estimation.absorbed:
        levels = rank_of_effects([effect.codes for effect in estimation.absorbed])
    else:
        levels = estimation.context.clustering.count if estimation.procedure.within else 1
    return estimation.context.nobs - levels - columns.span.shape[1]


def _exposure(pooled: Estimation, columns: Partialled) -> float:
    if pooled.procedure.within or (pooled.absorbed and not pooled.crossing):  # the formula's effects span the clusters
        return 0.0
    by_effects = []
    if pooled.absorbed:
        model = pooled.context.rows.model()
        clusters = model.clusters[0].codes
        by_effects = [explained_by_effect(effect.codes, clusters, model.weights) for effect in pooled.absorbed]
    return exposure_to_clusters(columns, by_effects)


def _components(pooled: Estimation, within: Estimation, total: Partialled, inner: Partialled) -> Components:
    """Split the variance of Y - D tau. `total` and `inner` are the columns of `pooled` and `within`."""
    _, varying_slopes = split_absorbed(pooled.absorbed)
    if varying_slopes:
        raise JaxivError("efficiency takes clusters to differ by a constant, so it does not apply with varying slopes.")
    tau = within.coef[within.treatments][0]  # 2SFE's, as it allows clusters to differ
    within_df = _residual_df(within, inner)
    if within_df < 2 or fits_exactly(inner, tau):  # tau itself takes up one degree of freedom
        raise JaxivError(
            f"efficiency has no variance to split: {within.name} fits every row exactly. Check that the outcome is "
            "not a combination of the other columns, and that the clusters hold more rows than there are parameters."
        )
    return variance_components(
        total, inner, tau, pooled_df=_residual_df(pooled, total), within_df=within_df, exposure=_exposure(pooled, total)
    )


def _adjustment(estimations: Mapping[str, Estimation]) -> _Adjustment:
    """Apply Proposition 2 to the covariates that canonical 2SLS keeps and 2SFE absorbs. The others stay in."""
    pooled = estimations.get("2sls-x")
    within = estimations.get("2sfe-x")
    if pooled is None or within is None or within.failure is not None:
        return _Adjustment()
    covariates = pooled.context.terms.covariates
    names = tuple(name for name in covariates if name in pooled.terms and name not in within.terms)
    if not names:
        return _Adjustment()
    full, inner = partial_pair(pooled, within, "efficiency")
    layout = full.sample.layout
    absorbed = [layout.named.start + covariates.index(name) for name in names]
    reduced = full.keeping(np.setdiff1d(used_columns(pooled, layout.x), absorbed))

    before = _components(pooled, within, reduced, inner)
    after = _components(pooled, within, full, inner)
    var_cluster = max(before.cluster, 0.0)
    explained = max(var_cluster - max(after.cluster, 0.0), 0.0)
    predicted = theory.adjustment_ratio(
        c=design_effect(reduced),
        var_cluster=var_cluster,
        var_unit=before.penalty * before.unit,
        var_explained=explained,
    )
    with np.errstate(divide="ignore", invalid="ignore"):  # without the covariates the first stage may be zero
        observed = np.sum(pooled.scores**2) / sandwich_variance(reduced)
    return _Adjustment(names, explained, float(predicted), float(observed))


def _notes(pooled: Estimation, within: Estimation, *, c: float, raw_cluster: float, penalty: float) -> list[str]:
    context = pooled.context
    notes = []
    if compare_estimations(pooled, within).pvalue < _LEVEL:
        notes.append(
            f"The heterogeneity test rejects at the {_LEVEL:.0%} level. If clusters differ, Theorem 1 does not apply "
            "and the two estimate different things, so precision should not decide between them."
        )
    if c == 0:
        notes.append(
            "The instrument does not vary between clusters, as under stratified assignment or when the formula's "
            "effects include the clusters. Cluster effects then cost canonical 2SLS nothing, and the cutoff is given "
            "as infinite: no var_cluster moves the ratio."
        )
    if raw_cluster < 0:
        notes.append(
            f"The analysis of variance puts var_cluster at {format_number(raw_cluster)}, and 0 is used. Clusters "
            "differ by less than chance, or errors are negatively correlated within them."
        )
    if pooled.procedure.adjusted or context.effects:
        notes.append("The instrument and Y - D tau are net of the covariates and fixed effects of this pair.")
    if penalty > 1:
        notes.append(
            "The covariates have other slopes between clusters than within them, which multiplies the unit variance "
            f"that canonical 2SLS faces by {format_number(penalty)}. The prediction and the cutoff allow for it."
        )
    if context.weights is not None:
        notes.append(
            f"A unit's error is taken to have variance var_unit / weight, with {context.weights!r} scaled to a mean of "
            "1. If these are sampling weights, go by the observed ratio."
        )
    if lacks_std_error(pooled) or lacks_std_error(within):
        notes.append("There is no observed ratio, as one of the two estimators has no standard error.")
    return notes


def efficiency(estimations: Mapping[str, Estimation], pooled: Estimation, within: Estimation) -> Efficiency:
    total, inner = partial_pair(pooled, within, "efficiency")
    raw_cluster, unit, penalty = _components(pooled, within, total, inner)
    cluster = max(raw_cluster, 0.0)
    c = design_effect(total)
    kappa = min(float(inner.product(inner.z, inner.z) / total.product(total.z, total.z)), 1.0)
    if c == 0 and math.isclose(kappa, 1, rel_tol=1e-7):  # leave no rounding error in a ratio that is exactly 1
        kappa = 1.0
    if penalty <= _VISIBLE:
        penalty = 1.0
    # Canonical 2SLS faces unit errors of variance penalty * unit.
    predicted = theory.variance_ratio(kappa=penalty * kappa, c=c, var_cluster=cluster, var_unit=penalty * unit)
    cutoff = penalty * theory.cutoff(kappa=penalty * kappa, c=c)
    observed = float(pooled.std_error[pooled.treatments][0] / within.std_error[within.treatments][0]) ** 2
    return Efficiency(
        procedures=(pooled.name, within.name),
        kappa=kappa,
        c=c,
        var_cluster=cluster,
        var_unit=unit,
        cutoff=float(cutoff),
        predicted_ratio=float(predicted),
        observed_ratio=observed,
        covariate_penalty=penalty,
        **_adjustment(estimations)._asdict(),
        model=_MODEL,
        notes=tuple(_notes(pooled, within, c=c, raw_cluster=raw_cluster, penalty=penalty)),
    )
