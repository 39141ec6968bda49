"""The two designs of the paper's Section 5. The defaults are the paper's values."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxiv.errors import JaxivError, check_integer
from jaxiv.simulation.checks import MAX_SAMPLE_ROWS, check_compliance, check_number, check_positive, check_rows
from jaxiv.simulation.design import Design, DrawingRule, Form, Sample, builtin_rule
from jaxiv.simulation.variates import poisson_table, variates


@dataclasses.dataclass(frozen=True, kw_only=True)
class Homogeneous(Design):
    """Homogeneous clusters with a cluster-level and a unit-level covariate (Section 5.1, Table 1).

        Y = effect D + slope_cluster x_cluster + slope_unit x_unit + alpha + error,  alpha = loading x_cluster + eta

    Cluster sizes are Poisson, and each cluster's instrument share is uniform on (share_low, share_high); both are
    drawn anew in each replication. The error's mean depends on the unit's compliance type, so D is endogenous.

    Attributes:
        sigma_x, sigma_eta, sigma_error, sigma_x_unit: The standard deviations of x_cluster, eta, the error and x_unit.
        clusters, mean_size: The number of clusters, and their expected size.
        effect, slope_cluster, slope_unit, loading: The coefficients above.
        share_low, share_high: The range of the instrument shares.
        always_share, complier_share: The shares of these types. The rest are never-takers.
        mean_always, mean_complier, mean_never: The error's mean for each type.
        capacity: The rows after padding. Fix it to sweep `mean_size` widely with one compilation.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
        >>> data.cluster.nunique()
        200
    """

    sigma_x: float = 1.0
    sigma_eta: float = 1.0
    clusters: int = 200
    mean_size: float = 10.0
    effect: float = 1.0
    share_low: float = 0.4
    share_high: float = 0.6
    always_share: float = 0.3
    complier_share: float = 0.5
    mean_always: float = 2.0
    mean_complier: float = 0.0
    mean_never: float = -3.0
    sigma_error: float = 1.0
    sigma_x_unit: float = 1.0
    slope_cluster: float = 1.0
    slope_unit: float = 1.0
    loading: float = 1.0
    capacity: int | None = None

    def __post_init__(self) -> None:
        for name in ("sigma_x", "sigma_eta", "sigma_error", "sigma_x_unit"):
            self._check(name, check_number, 0)
        for name in ("effect", "mean_always", "mean_complier", "mean_never", "slope_cluster", "slope_unit", "loading"):
            self._check(name, check_number)
        for name in ("share_low", "share_high", "always_share"):
            self._check(name, check_number, 0, 1)
        self._check("complier_share", check_positive, 1)
        self._check("clusters", check_integer, 2, MAX_SAMPLE_ROWS)
        self._check("mean_size", check_positive)
        check_compliance(self.always_share, self.complier_share)
        expected = check_rows(self.clusters * self.mean_size)
        if self.capacity is not None:
            self._check("capacity", check_integer, math.ceil(expected), 2 * MAX_SAMPLE_ROWS)
        if self.share_low > self.share_high:
            raise JaxivError(f"share_low must be at most share_high; got {self.share_low} and {self.share_high}.")

    def _drawing_rule(self) -> DrawingRule:
        parameters: dict[str, Any] = dict(vars(self))
        capacity = parameters.pop("capacity") or _room_for(self.clusters * self.mean_size)
        settings = {"clusters": parameters.pop("clusters"), "capacity": capacity}
        size_table = poisson_table(parameters.pop("mean_size"), largest_mean=capacity / self.clusters)
        form = Form(covariates=True, masked=True)
        return builtin_rule(_draw_homogeneous, capacity, form, settings, size_table=size_table, **parameters)


def _draw_homogeneous(key: PRNGKeyArray, *, clusters: int, capacity: int, **given: Array) -> Sample:
    (size_rank, share_rank, type_rank, assignment), (x_cluster, eta, x_unit, noise) = variates(
        key,
        uniform={0: clusters, 1: clusters, 4: capacity, 5: capacity},
        normal={2: clusters, 3: clusters, 6: capacity, 7: capacity},
    )
    sizes = jnp.searchsorted(given["size_table"], size_rank)
    ends = jnp.cumsum(sizes)
    clusters_starting = jnp.zeros(capacity, jnp.int32).at[ends[:-1]].add(1, mode="drop")
    cluster = jnp.cumsum(clusters_starting)

    share = given["share_low"] + (given["share_high"] - given["share_low"]) * share_rank
    x_cluster = given["sigma_x"] * x_cluster
    level = (given["slope_cluster"] + given["loading"]) * x_cluster + given["sigma_eta"] * eta

    always = type_rank < given["always_share"]
    taker = type_rank < given["always_share"] + given["complier_share"]
    z = assignment < share[cluster]
    d = always | (z & taker)
    x_unit = given["sigma_x_unit"] * x_unit
    error = jnp.where(always, given["mean_always"], jnp.where(taker, given["mean_complier"], given["mean_never"]))
    error = error + given["sigma_error"] * noise
    y = given["effect"] * d + given["slope_unit"] * x_unit + level[cluster] + error
    covariates = {"x_cluster": x_cluster[cluster], "x_unit": x_unit}
    return Sample(y, d, z, cluster, clusters, given["effect"], x=covariates, nobs=ends[-1])


def _room_for(expected: float) -> int:
    """Return rows that a Poisson total exceeds with probability below 1e-9, rounded so that nearby means share them."""
    needed = math.ceil(expected + 6 * math.sqrt(expected) + 16)
    step = max(64, (1 << needed.bit_length()) // 16)
    return math.ceil(needed / step) * step


@dataclasses.dataclass(frozen=True, kw_only=True)
class Heterogeneous(Design):
    """Two types of cluster, which differ in outcome level and instrument share (Section 5.2, Figure 1).

        Y = effect D + alpha + error,  P(Z = 1) = 1 / (1 + exp(-selection alpha))

    alpha is `delta` in the last `shifted_share` of the clusters and 0 in the rest, so the clusters are homogeneous
    when `delta` is 0. Units are compliers or never-takers.

    Attributes:
        delta: The gap between the two types of cluster.
        clusters, size: The number of clusters, and of units in each.
        effect, selection: The coefficients above.
        shifted_share: The share of clusters whose alpha is `delta`, rounded to a whole number of them.
        complier_share: The share of units that are compliers.
        sigma_error: The error's standard deviation.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
        >>> data.shape
        (2000, 4)
    """

    delta: float = 1.0
    clusters: int = 100
    size: int = 20
    effect: float = 0.0
    shifted_share: float = 0.5
    selection: float = 0.5
    complier_share: float = 0.7
    sigma_error: float = 1.0

    def __post_init__(self) -> None:
        for name in ("delta", "effect", "selection"):
            self._check(name, check_number)
        self._check("clusters", check_integer, 2, MAX_SAMPLE_ROWS)
        self._check("size", check_integer, 1, MAX_SAMPLE_ROWS)
        self._check("shifted_share", check_number, 0, 1)
        self._check("complier_share", check_positive, 1)
        self._check("sigma_error", check_number, 0)
        check_rows(self.clusters * self.size)

    def _drawing_rule(self) -> DrawingRule:
        shifted = np.arange(self.clusters) >= self.clusters - round(self.shifted_share * self.clusters)
        return builtin_rule(
            _draw_heterogeneous,
            self.clusters * self.size,
            Form(),
            {"size": self.size},
            level=self.delta * shifted,
            effect=self.effect,
            selection=self.selection,
            complier_share=self.complier_share,
            sigma_error=self.sigma_error,
        )


def _draw_heterogeneous(key: PRNGKeyArray, *, size: int, level: Array, **given: Array) -> Sample:
    clusters = level.shape[0]
    rows = clusters * size
    cluster = jnp.arange(rows, dtype=jnp.int32) // size
    (type_rank, assignment), (noise,) = variates(key, uniform={0: rows, 1: rows}, normal={2: rows})
    z = assignment < jax.nn.sigmoid(given["selection"] * level)[cluster]
    d = z & (type_rank < given["complier_share"])
    y = given["effect"] * d + level[cluster] + given["sigma_error"] * noise
    return Sample(y, d, z, cluster, clusters, given["effect"])
