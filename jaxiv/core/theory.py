"""The paper's large-sample results, as differentiable functions of population quantities.

Theorem 1 and Proposition 2 assume homogeneous clusters and Y = D tau + alpha_g + epsilon, where the cluster effect
alpha has variance `var_cluster` and the uncorrelated unit errors epsilon have variance `var_unit`. Their arguments
broadcast. Theorem 2 lets clusters differ, and its arguments have one entry per cluster, or one for all.
"""

import math
from typing import NamedTuple

from jaxiv.core.numerics.namespace import Array, Float, namespace, stop_gradient

ArrayLike = Array


class Assignment(NamedTuple):
    """What efficiency depends on in how the instrument is assigned."""

    kappa: Array  # the share of the instrument's variance that lies within clusters
    c: Array  # N var(mean of Z) / var(Z): the design effect of the instrument


class Pair(NamedTuple):
    """One quantity for each estimator."""

    canonical: Array  # canonical 2SLS
    within: Array  # 2SFE


def assignment(sizes: ArrayLike, correlation: ArrayLike) -> Assignment:
    """Compute the two numbers by which the instrument's assignment bears on efficiency (Section S3).

    kappa = 1 - sum(n_g phi_g) / N and c = sum(n_g^2 phi_g) / N, with n_g phi_g = 1 + (n_g - 1) rho.

    A vector has an entry per cluster; to trace a curve over sizes or correlations, use `jax.vmap`.

    Args:
        sizes: The common cluster size, or a vector of sizes.
        correlation: rho, that of the instrument between two units of a cluster: 0 if they are assigned independently, 1
            if whole clusters are, -1 / (n - 1) if stratified.

    Returns:
        `kappa`, the share of the instrument's variance within clusters, and `c`, its design effect.

    Examples:
        >>> from jaxiv import theory
        >>> print("{:.2f} {:.2f}".format(*theory.assignment(10, 0.0)))
        0.90 1.00
    """
    n, rho = _floats(sizes, correlation)
    return Assignment(
        kappa=(namespace(n).maximum(n - 1, 0) * (1 - rho)).sum() / n.sum(),
        c=(n * _design_effect(n, rho)).sum() / n.sum(),
    )


def variances(
    *,
    kappa: ArrayLike,
    c: ArrayLike,
    var_cluster: ArrayLike,
    var_unit: ArrayLike,
    instrument_share: ArrayLike,
    complier_share: ArrayLike,
) -> Pair:
    """Compute N times each estimator's variance (Theorem 1).

    V_2sls = (var_unit + var_cluster c) / (e (1 - e) p^2) and V_2sfe = var_unit / (kappa e (1 - e) p^2).

    Args:
        kappa, c: As `assignment` gives them.
        var_cluster, var_unit: The variances of the cluster and unit parts of Y - D tau.
        instrument_share, complier_share: e and p.

    Returns:
        The pair `canonical` and `within`. The second is infinite when kappa is 0.

    Examples:
        >>> from jaxiv import theory
        >>> parts = dict(kappa=0.9, c=1, var_cluster=0.5, var_unit=1)
        >>> print(f"{theory.variances(**parts, instrument_share=0.5, complier_share=0.5).canonical:.2f}")
        24.00
    """
    kappa, c, cluster, unit, e, p = _floats(kappa, c, var_cluster, var_unit, instrument_share, complier_share)
    strength = e * (1 - e) * p**2
    return Pair(_divide(unit + cluster * c, strength, math.inf), _divide(unit, kappa * strength, math.inf))


def variance_ratio(*, kappa: ArrayLike, c: ArrayLike, var_cluster: ArrayLike, var_unit: ArrayLike) -> Array:
    """Compute V_2sls / V_2sfe = kappa (1 + c var_cluster / var_unit) (Theorem 1).

    Args:
        kappa, c: As `assignment` gives them.
        var_cluster, var_unit: The variances of the cluster and unit parts of Y - D tau.

    Returns:
        The ratio. Above 1, 2SFE is the more efficient.

    Examples:
        >>> from jaxiv import theory
        >>> print(f"{theory.variance_ratio(kappa=0.9, c=1, var_cluster=0.5, var_unit=1):.2f}")
        1.35
    """
    kappa, c, cluster, unit = _floats(kappa, c, var_cluster, var_unit)
    return kappa * (1 + c * cluster / unit)


def cutoff(*, kappa: ArrayLike, c: ArrayLike) -> Array:
    """Compute (1 - kappa) / (kappa c), the var_cluster / var_unit above which 2SFE is the more efficient (Theorem 1).

    Args:
        kappa, c: As `assignment` gives them.

    Returns:
        The cutoff. It is infinite for a cluster-level instrument (kappa = 0) or a stratified one (c = 0).

    Examples:
        >>> from jaxiv import theory
        >>> print(f"{theory.cutoff(kappa=0.9, c=1):.2f}")
        0.11
    """
    kappa, c = _floats(kappa, c)
    return _divide(1 - kappa, kappa * c, math.inf)


def correlation_range(*, size: ArrayLike, var_cluster: ArrayLike, var_unit: ArrayLike) -> tuple[Array, Array]:
    """Find the open interval of the instrument's correlation in which 2SFE is the more efficient, for equal clusters.

    -1 / (n - 1) < rho < 1 - var_unit / (var_cluster (n - 1)) (Section 3.2). The interval is empty, and its ends are
    equal, unless var_cluster > var_unit / n.

    Args:
        size: n, the size of every cluster.
        var_cluster, var_unit: The variances of the cluster and unit parts of Y - D tau.

    Returns:
        The two ends.

    Examples:
        >>> from jaxiv import theory
        >>> print("{:.2f} {:.2f}".format(*theory.correlation_range(size=10, var_cluster=0.5, var_unit=1)))
        -0.11 0.78
    """
    n, cluster, unit = _floats(size, var_cluster, var_unit)
    low = -1 / (n - 1)
    return low, namespace(low).maximum(low, 1 - _divide(unit, cluster * (n - 1), math.inf))


def adjustment_ratio(*, c: ArrayLike, var_cluster: ArrayLike, var_unit: ArrayLike, var_explained: ArrayLike) -> Array:
    """Divide the variance of canonical 2SLS with cluster-level covariates by its variance without (Proposition 2).

    Args:
        c: As `assignment` gives it.
        var_cluster, var_unit: The variances of the cluster and unit parts of Y - D tau.
        var_explained: The variance of the linear projection of the cluster effect on the covariates.

    Returns:
        1 - var_explained c / (var_unit + var_cluster c).

    Examples:
        >>> from jaxiv import theory
        >>> print(f"{theory.adjustment_ratio(c=1, var_cluster=1, var_unit=1, var_explained=0.5):.2f}")
        0.75
    """
    c, cluster, unit, explained = _floats(c, var_cluster, var_unit, var_explained)
    return 1 - explained * c / (unit + cluster * c)


def within_weights(
    *, sizes: ArrayLike, instrument_share: ArrayLike, complier_share: ArrayLike, correlation: ArrayLike = 0.0
) -> Float[Array, "*clusters"]:
    """Weight each cluster's LATE as the limit of 2SFE does (Theorem 2): by n_g (1 - phi_g) e_g (1 - e_g) p_g, scaled.

    Args:
        sizes, instrument_share, complier_share: n_g, e_g and p_g, with an entry per cluster or one for all.
        correlation: As for `assignment`.

    Returns:
        Weights that sum to one; NaN if the instrument moves the treatment within no cluster.

    Examples:
        >>> from jaxiv import theory
        >>> print(f"{theory.within_weights(sizes=[11, 31], instrument_share=0.5, complier_share=0.5)[0]:.2f}")
        0.25
    """
    n, e, p, rho = _floats(sizes, instrument_share, complier_share, correlation)
    mass = namespace(n).maximum(n - 1, 0) * (1 - rho) * e * (1 - e) * p
    return _divide(mass, mass.sum(), math.nan)


def canonical_weights(*, sizes: ArrayLike, complier_share: ArrayLike) -> Float[Array, "*clusters"]:
    """Weight each cluster's LATE as canonical 2SLS does if all have one instrument share: by n_g p_g, scaled.

    With unequal shares its limit is not an average of the clusters' LATEs (Theorem 2); `limits` gives it.

    Args:
        sizes, complier_share: n_g and p_g, with an entry per cluster or one for all.

    Returns:
        Weights that sum to one.

    Examples:
        >>> from jaxiv import theory
        >>> print(f"{theory.canonical_weights(sizes=[10, 30], complier_share=0.5)[0]:.2f}")
        0.25
    """
    n, p = _floats(sizes, complier_share)
    return _divide(n * p, (n * p).sum(), math.nan)


def limits(
    *,
    sizes: ArrayLike,
    late: ArrayLike,
    instrument_share: ArrayLike,
    complier_share: ArrayLike,
    correlation: ArrayLike = 0.0,
    baseline: ArrayLike = 0.0,
    always_share: ArrayLike = 0.0,
) -> Pair:
    """Compute the probability limits of the two estimators when clusters differ (Theorem 2).

    Canonical 2SLS tends to cov(Z, Y) / cov(Z, D) over all units, and 2SFE to the mean of `late` under `within_weights`.

    Args:
        sizes, instrument_share, complier_share, correlation: As for `within_weights`.
        late: Each cluster's local average treatment effect.
        baseline: Its mean outcome when Z = 0.
        always_share: Its share of always-takers.

    Returns:
        The pair `canonical` and `within`.

    Examples:
        >>> from jaxiv import theory
        >>> two = dict(sizes=20, late=0, instrument_share=[0.5, 0.7], complier_share=0.7, baseline=[0, 1])
        >>> print("{:.2f} {:.2f}".format(*theory.limits(**two)))
        0.30 0.00
    """
    n, tau, e, p, rho, mean, always = _floats(
        sizes, late, instrument_share, complier_share, correlation, baseline, always_share
    )
    overall = (n * e).sum() / n.sum()

    def covariance(level: Array, slope: Array) -> Array:
        """Return N cov(Z, V), for a V whose mean in each cluster is level + slope Z."""
        return (n * ((e - overall) * level + e * (1 - overall) * slope)).sum()

    weights = within_weights(sizes=n, instrument_share=e, complier_share=p, correlation=rho)
    canonical = _divide(covariance(mean, p * tau), covariance(always, p), math.nan)
    return Pair(canonical, (weights * tau).sum())


def _floats(*values: ArrayLike) -> list[Array]:
    """Broadcast the values against each other, in one floating dtype."""
    xp = namespace(*values)
    arrays = [xp.asarray(value) for value in values]
    dtype = xp.result_type(*arrays, float)
    return list(xp.broadcast_arrays(*(array.astype(dtype) for array in arrays)))


def _divide(top: Array, bottom: Array, otherwise: float) -> Array:
    """Return top / bottom, and `otherwise` where bottom is zero, with finite derivatives."""
    xp = namespace(top, bottom)
    return xp.where(bottom != 0, top / xp.where(bottom != 0, bottom, 1), otherwise)


def _design_effect(sizes: Array, correlation: Array) -> Array:
    """Return n_g phi_g, where phi_g is the mean correlation of Z over the pairs of a cluster, the diagonal included."""
    xp = namespace(sizes)
    effect = xp.where(sizes > 0, 1 + (sizes - 1) * correlation, 0)
    # The stratified correlation, -1 / (n - 1), is rounded. The error that it leaves would decide the cutoff.
    rounding_error = xp.where(xp.abs(effect) < 4 * xp.finfo(effect.dtype).eps, effect, 0)
    return effect - stop_gradient(rounding_error)
