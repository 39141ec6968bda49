"""A design that meets the assumptions of Theorems 1 and 2 and Proposition 2 exactly."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxiv.errors import JaxivError, check_integer, check_probability
from jaxiv.simulation.checks import (
    MAX_SAMPLE_ROWS,
    check_compliance,
    check_correlation,
    check_explained,
    check_number,
    check_positive,
    check_rows,
)
from jaxiv.simulation.design import Design, DrawingRule, Form, Sample, builtin_rule
from jaxiv.simulation.variates import variates

ByCluster = float | Sequence[float]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Equicorrelated(Design):
    """An instrument that is equicorrelated within clusters, from stratified to cluster-level assignment.

        Y = effect_g D + baseline_g + alpha_g + error,  var(alpha) = var_cluster,  var(error) = var_unit

    `size`, `correlation`, the three shares, `effect` and `baseline` may each be a sequence, which is repeated over
    the clusters: `effect=(0, 2)` makes two types of cluster. The true effect is the LATE of all compliers, the mean
    of `effect` weighted by size and complier share.

    Attributes:
        clusters, size: The number of clusters, and of units in each.
        correlation: Of Z between two units of a cluster, from "stratified", -1/(size - 1), to "cluster", 1.
        instrument_share, complier_share: P(Z = 1), and the share of units whose treatment follows Z.
        always_share: Of always-takers; by default, half of those who are not compliers.
        effect, baseline: A cluster's LATE and the level of its outcome.
        var_cluster, var_unit: The variances of alpha and of the error.
        var_explained: Adds the covariate x_cluster, which explains this much of `var_cluster`.
        var_effect: Of a normal term in each cluster's effect, drawn anew in each replication.
        endogeneity: The correlation of the error with a unit's normal propensity to take the treatment.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Equicorrelated(correlation="stratified").sample(seed=0)
        >>> data.groupby("cluster").z.sum().unique().tolist()
        [5.0]
    """

    clusters: int = 200
    size: int | Sequence[int] = 10
    correlation: float | str | Sequence[float | str] = 0.0
    instrument_share: ByCluster = 0.5
    complier_share: ByCluster = 0.5
    always_share: ByCluster | None = None
    effect: ByCluster = 1.0
    baseline: ByCluster = 0.0
    var_cluster: float = 1.0
    var_unit: float = 1.0
    var_explained: float | None = None
    var_effect: float = 0.0
    endogeneity: float = 0.5

    def __post_init__(self) -> None:
        self._check("clusters", check_integer, 2, MAX_SAMPLE_ROWS)
        self._check("size", self._check_each, check_integer, 1, MAX_SAMPLE_ROWS)
        self._check("correlation", self._check_each, lambda _, value: value)  # its range depends on the size
        self._check("instrument_share", self._check_each, check_probability)
        self._check("complier_share", self._check_each, check_number, 0, 1)
        for name in ("effect", "baseline"):
            self._check(name, self._check_each, check_number)
        for name in ("var_cluster", "var_effect"):
            self._check(name, check_number, 0)
        self._check("var_unit", check_positive)
        self._check("endogeneity", check_number, -1, 1)
        if self.var_explained is not None:
            self._check("var_explained", check_explained, self.var_cluster)
        if self.always_share is not None:
            self._check("always_share", self._check_each, check_number, 0, 1)
            check_compliance(self._by_cluster(self.always_share), self._by_cluster(self.complier_share))
        if not np.any(self.complier_share):
            raise JaxivError("complier_share must be above 0 in some cluster, or there is no LATE to estimate.")
        check_rows(self._by_cluster(self.size).sum())
        self._correlations()

    def _check_each(self, argument: str, value: Any, check: Callable[..., Any], *bounds: float) -> Any:
        """Check one value for all clusters, or a sequence that is repeated over them."""
        if isinstance(value, str) or not (isinstance(value, Sequence) or np.ndim(value)):
            return check(argument, value, *bounds)
        if len(value) == 0 or self.clusters % len(value):
            raise JaxivError(
                f"{argument} is repeated over the {self.clusters} clusters, so its length must divide that number; "
                f"got {len(value)} values."
            )
        entries = value if isinstance(value, Sequence) else value.tolist()
        return tuple(check(argument, entry, *bounds) for entry in entries)

    def _by_cluster(self, value: Any) -> np.ndarray:
        return np.tile(value, self.clusters // np.size(value))

    def _correlations(self) -> np.ndarray:
        """Check each cluster's correlation against its size and instrument share, and return them as numbers."""
        sizes = self._by_cluster(self.size)
        given = self.correlation if isinstance(self.correlation, tuple) else (self.correlation,)
        period = int(np.lcm(len(given), np.size(self.size)))
        checked = [check_correlation(given[index % len(given)], int(sizes[index])) for index in range(period)]
        rho = self._by_cluster(checked)
        encouraged = sizes * self._by_cluster(self.instrument_share)
        uneven = (rho < 0) & (np.abs(encouraged - np.round(encouraged)) > 1e-9)
        if uneven.any():
            raise JaxivError(
                "A stratified or negatively correlated instrument needs a whole number of encouraged units in each "
                f"cluster, but size x instrument_share is {encouraged[uneven][0]:g}. Change one of them."
            )
        return rho

    def _drawing_rule(self) -> DrawingRule:
        from scipy import special

        sizes = self._by_cluster(self.size)
        share = self._by_cluster(self.instrument_share)
        compliers = self._by_cluster(self.complier_share)
        effect = self._by_cluster(self.effect)
        rho = self._correlations()
        explained = self.var_explained or 0.0
        always = (1 - compliers) / 2 if self.always_share is None else self._by_cluster(self.always_share)
        cluster = np.repeat(np.arange(self.clusters, dtype=np.int32), sizes)
        rank_in_cluster = np.arange(len(cluster)) - (np.cumsum(sizes) - sizes)[cluster]
        return builtin_rule(
            _draw,
            len(cluster),
            Form(covariates=self.var_explained is not None),
            {"covariate": self.var_explained is not None},
            cluster=cluster,
            instrument_share=share,
            copy_chance=np.sqrt(np.maximum(rho, 0)),
            stratify_chance=-rho * (sizes - 1),
            stratified_z=rank_in_cluster < np.round(sizes * share)[cluster],
            always_cutoff=special.ndtri(always),
            encouraged_cutoff=special.ndtri(np.minimum(always + compliers, 1)),
            effect=effect,
            late=np.average(effect, weights=sizes * compliers) if np.ptp(effect) else effect[0],
            baseline=self._by_cluster(self.baseline),
            sigma_explained=explained**0.5,
            sigma_unexplained=(self.var_cluster - explained) ** 0.5,
            sigma_unit=self.var_unit**0.5,
            sigma_effect=self.var_effect**0.5,
            endogeneity=self.endogeneity,
        )


def _draw(key: PRNGKeyArray, *, covariate: bool, cluster: Array, **given: Array) -> Sample:
    rows = cluster.shape[0]
    clusters = given["effect"].shape[0]
    ranks, (reluctance, noise, x, unexplained, deviation) = variates(
        key,
        uniform={0: clusters, 1: clusters, 2: rows, 3: rows},
        normal={4: rows, 5: rows, 6: clusters, 7: clusters, 8: clusters},
    )
    z = _draw_instrument(ranks, cluster, given)
    d = reluctance < jnp.where(z, given["encouraged_cutoff"][cluster], given["always_cutoff"][cluster])
    error = jnp.sqrt(1 - given["endogeneity"] ** 2) * noise - given["endogeneity"] * reluctance
    level = given["baseline"] + given["sigma_explained"] * x + given["sigma_unexplained"] * unexplained
    effect = given["effect"] + given["sigma_effect"] * deviation
    y = effect[cluster] * d + level[cluster] + given["sigma_unit"] * error
    return Sample(y, d, z, cluster, clusters, given["late"], x={"x_cluster": x[cluster]} if covariate else None)


def _draw_instrument(ranks: list[Array], cluster: Array, given: dict[str, Array]) -> Array:
    """Draw a binary instrument with correlation rho between any two units of a cluster.

    For rho > 0 each unit copies its cluster's draw with probability sqrt(rho). For rho < 0 the cluster is stratified
    with probability -rho (n - 1); its units are exchangeable, so it is enough to encourage the first of them.
    """
    share = given["instrument_share"]
    common, stratify, individual, copy = ranks
    copies = copy < given["copy_chance"][cluster]
    z = jnp.where(copies, (common < share)[cluster], individual < share[cluster])
    stratified = stratify < given["stratify_chance"]
    return jnp.where(stratified[cluster], given["stratified_z"], z)
