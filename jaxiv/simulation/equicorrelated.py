"""A design that meets the assumptions of Theorems 1 and 2 and Proposition 2 exactly."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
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
from jaxiv.simulation.design import Design, DrawingRule, Sample, builtin_program, normals, uniforms

ByCluster = float | Sequence[float]


def _instrument(key: PRNGKeyArray, cluster: Array, p: dict[str, Array]) -> Array:
    """A binary instrument with correlation rho between any two units of a cluster.

    For rho > 0 each unit copies its cluster's draw with probability sqrt(rho). For rho < 0 the cluster is stratified
    with probability -rho (n - 1); its units are exchangeable, so it is enough to encourage the first of them.
    """
    share = p["instrument_share"]
    common, stratify = uniforms(key, (0, 1), share.shape[0])
    own, copy = uniforms(key, (2, 3), cluster.shape[0])
    z = jnp.where(copy < p["copy_chance"][cluster], (common < share)[cluster], own < share[cluster])
    return jnp.where((stratify < p["stratify_chance"])[cluster], p["stratified_z"], z)


def _draw(key: PRNGKeyArray, *, covariate: bool, cluster: Array, **p: Array) -> Sample:
    rows = cluster.shape[0]
    clusters = p["effect"].shape[0]
    z = _instrument(key, cluster, p)
    reluctance, noise = normals(key, (4, 5), rows)
    d = reluctance < jnp.where(z, p["encouraged_cutoff"][cluster], p["always_cutoff"][cluster])
    error = jnp.sqrt(1 - p["endogeneity"] ** 2) * noise - p["endogeneity"] * reluctance
    x, unexplained, deviation = normals(key, (6, 7, 8), clusters)
    level = p["baseline"] + p["sigma_explained"] * x + p["sigma_unexplained"] * unexplained
    effect = p["effect"] + p["sigma_effect"] * deviation
    y = effect[cluster] * d + level[cluster] + p["sigma_unit"] * error
    return Sample(y, d, z, cluster, clusters, p["late"], x={"x_cluster": x[cluster]} if covariate else None)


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
        self._check("size", self._each, check_integer, 1, MAX_SAMPLE_ROWS)
        self._check("correlation", self._each, lambda _, value: value)
        self._check("instrument_share", self._each, check_probability)
        self._check("complier_share", self._each, check_number, 0, 1)
        for name in ("effect", "baseline"):
            self._check(name, self._each, check_number)
        for name in ("var_cluster", "var_effect"):
            self._check(name, check_number, 0)
        self._check("var_unit", check_positive)
        self._check("endogeneity", check_number, -1, 1)
        if self.var_explained is not None:
            self._check("var_explained", check_explained, self.var_cluster)
        if self.always_share is not None:
            self._check("always_share", self._each, check_number, 0, 1)
            check_compliance(self._spread(self.always_share), self._spread(self.complier_share))
        if not np.any(self.complier_share):
            raise JaxivError("complier_share must be above 0 in some cluster, or there is no LATE to estimate.")
        check_rows(self._spread(self.size).sum())
        self._correlations()

    def _each(self, argument: str, value: Any, check: Callable[..., Any], *bounds: float) -> Any:
        if isinstance(value, str) or not (isinstance(value, Sequence) or np.ndim(value)):
            return check(argument, value, *bounds)
        if len(value) == 0 or self.clusters % len(value):
            raise JaxivError(
                f"{argument} is repeated over the {self.clusters} clusters, so its length must divide that number; "
                f"got {len(value)} values."
            )
        return tuple(
            check(argument, entry, *bounds) for entry in (value if isinstance(value, Sequence) else value.tolist())
        )

    def _spread(self, value: Any) -> np.ndarray:
        return np.tile(value, self.clusters // np.size(value))

    def _correlations(self) -> np.ndarray:
        sizes = self._spread(self.size)
        given = self.correlation if isinstance(self.correlation, tuple) else (self.correlation,)
        period = int(np.lcm(len(given), np.size(self.size)))
        rho = self._spread([check_correlation(given[at % len(given)], int(sizes[at])) for at in range(period)])
        encouraged = sizes * self._spread(self.instrument_share)
        uneven = (rho < 0) & (np.abs(encouraged - np.round(encouraged)) > 1e-9)
        if uneven.any():
            raise JaxivError(
                "A stratified or negatively correlated instrument needs a whole number of encouraged units in each "
                f"cluster, but size x instrument_share is {encouraged[uneven][0]:g}. Change one of them."
            )
        return rho

    def _program(self) -> DrawingRule:
        from scipy import special

        sizes, share, compliers, effect = map(
            self._spread, (self.size, self.instrument_share, self.complier_share, self.effect)
        )
        rho = self._correlations()
        explained = self.var_explained or 0.0
        always = (1 - compliers) / 2 if self.always_share is None else self._spread(self.always_share)
        cluster = np.repeat(np.arange(self.clusters, dtype=np.int32), sizes)
        position = np.arange(len(cluster)) - (np.cumsum(sizes) - sizes)[cluster]
        return builtin_program(
            _draw,
            len(cluster),
            {"covariate": self.var_explained is not None},
            cluster=cluster,
            instrument_share=share,
            copy_chance=np.sqrt(np.maximum(rho, 0)),
            stratify_chance=-rho * (sizes - 1),
            stratified_z=position < np.round(sizes * share)[cluster],
            always_cutoff=special.ndtri(always),
            encouraged_cutoff=special.ndtri(np.minimum(always + compliers, 1)),
            effect=effect,
            late=np.average(effect, weights=sizes * compliers) if np.ptp(effect) else effect[0],
            baseline=self._spread(self.baseline),
            sigma_explained=explained**0.5,
            sigma_unexplained=(self.var_cluster - explained) ** 0.5,
            sigma_unit=self.var_unit**0.5,
            sigma_effect=self.var_effect**0.5,
            endogeneity=self.endogeneity,
        )
