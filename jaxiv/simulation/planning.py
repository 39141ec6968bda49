"""Standard errors and power before any data exist, from Theorem 1 and Proposition 2."""

import math
import statistics
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from jaxiv.core import theory
from jaxiv.core.inference.reliability import FEW_CLUSTERS, WEAK_F
from jaxiv.core.numerics.distributions import t_critical
from jaxiv.errors import JaxivError, check_integer, check_probability
from jaxiv.limits import MAX_ROWS
from jaxiv.report.document import Part
from jaxiv.report.simulation_text import plan_parts
from jaxiv.report.summary import note_parts
from jaxiv.report.values import SCHEMA_VERSION, plain
from jaxiv.showable import Showable
from jaxiv.simulation.checks import check_correlation, check_explained, check_number, check_positive

if TYPE_CHECKING:
    from jaxiv.simulation.equicorrelated import Equicorrelated

_MODEL = (
    "Y = effect x D + cluster effect + unit error, in many homogeneous clusters of equal size. All compliers have the "
    "same effect, unit errors are uncorrelated with equal variance, and the binary instrument is independent of both "
    "terms (Theorem 1). If clusters differ in instrument share and outcome level, canonical 2SLS is biased, however "
    "precise."
)
_NORMAL = statistics.NormalDist()


class _Inputs(NamedTuple):
    """The checked arguments of `plan`."""

    clusters: int
    size: int
    instrument_share: float
    correlation: float
    complier_share: float
    var_cluster: float
    var_unit: float
    var_explained: float | None
    effect: float | None
    alpha: float
    power: float


class Plan(Showable):
    """What `jaxiv.plan` returns.

    Attributes:
        kappa, c: the share of the instrument's variance within clusters, and its design effect.
        variance_ratio: var(2sls) / var(2sfe); NaN if 2SFE is not identified.
        cutoff: 2SFE is the more precise when var_cluster / var_unit exceeds this.
        correlation_range: the (low, high) instrument correlations between which it is, or None if there are none.

    Examples:
        >>> import jaxiv
        >>> study = jaxiv.plan(clusters=200, size=10, complier_share=0.5, var_cluster=0.5)
        >>> round(study.kappa, 2), round(study.cutoff, 2)
        (0.9, 0.11)
    """

    def __init__(self, given: _Inputs) -> None:
        self._given = given
        self._nobs = given.clusters * given.size
        components = {"var_cluster": given.var_cluster, "var_unit": given.var_unit}
        shares = {"instrument_share": given.instrument_share, "complier_share": given.complier_share}
        kappa, c = theory.assignment(given.size, given.correlation)
        identified = kappa > 0
        self.kappa = float(kappa)
        self.c = float(c)
        self.variance_ratio = float(theory.variance_ratio(kappa=kappa, c=c, **components)) if identified else math.nan
        self.cutoff = float(theory.cutoff(kappa=kappa, c=c))
        self.correlation_range: tuple[float, float] | None = None
        if given.size > 1:  # clusters of one have no correlation
            low, high = theory.correlation_range(size=given.size, **components)
            if low < high:
                self.correlation_range = float(low), float(high)
        canonical, within = theory.variances(kappa=kappa, c=c, **components, **shares)
        self._variances = {"2sls": float(canonical), "2sfe": float(within) if identified else math.nan}
        if given.var_explained is not None:
            gain = theory.adjustment_ratio(c=c, var_explained=given.var_explained, **components)
            self._variances["2sls-x"] = float(canonical * gain)

    def tidy(self) -> pd.DataFrame:
        """Tabulate what each procedure can be expected to detect.

        Returns:
            A row per procedure: `std_error`, `mde` (the minimum detectable effect) and, given an effect, `power`.

        Examples:
            >>> import jaxiv
            >>> study = jaxiv.plan(clusters=200, size=10, complier_share=0.5, var_cluster=0.5)
            >>> study.tidy()["mde"].round(2).to_dict()
            {'2sls': 0.31, '2sfe': 0.26}
        """
        given = self._given
        critical = t_critical(given.alpha)
        std_error = (pd.Series(self._variances) / self._nobs).rename_axis("procedure") ** 0.5
        table = pd.DataFrame({"std_error": std_error, "mde": (critical + _NORMAL.inv_cdf(given.power)) * std_error})
        if given.effect is not None:
            shifts = given.effect / std_error
            table["power"] = [_NORMAL.cdf(shift - critical) + _NORMAL.cdf(-shift - critical) for shift in shifts]
        return table

    def design(self) -> "Equicorrelated":
        """Make a design with these assumptions, for `jaxiv.simulate` to check the approximation at this sample size.

        Returns:
            An `Equicorrelated` design.

        Examples:
            >>> import jaxiv
            >>> study = jaxiv.plan(clusters=200, size=10, complier_share=0.5, var_cluster=0.5)
            >>> study.design().clusters
            200
        """
        from jaxiv.simulation.equicorrelated import Equicorrelated  # it needs JAX, which a plan does not

        shared = self._given._replace(effect=self._given.effect or 0.0)._asdict()
        del shared["alpha"], shared["power"]
        return Equicorrelated(**shared)

    @property
    def notes(self) -> list[str]:
        """Where the approximation is doubtful."""
        given = self._given
        notes = []
        if self.kappa == 0:
            notes.append("2SFE is not identified: the instrument does not vary within clusters.")
        encouraged = given.size * given.instrument_share
        var_instrument = given.instrument_share * (1 - given.instrument_share)
        # A whole number of encouraged units varies least if it takes only the two values beside its mean.
        fraction = encouraged % 1
        if self.c * var_instrument * given.size < fraction * (1 - fraction) - 1e-9:
            notes.append(
                f"No assignment has so low a correlation: a cluster cannot have {encouraged:g} encouraged units. "
                "The nearest one gives somewhat larger standard errors."
            )
        if given.clusters < FEW_CLUSTERS:
            notes.append(
                f"With {given.clusters} clusters, large-sample power is optimistic; check it with jaxiv.simulate."
            )
        # The first stage's error has variance at most 1/4, so this is the least F to expect.
        least_F = 1 + 4 * self._nobs * var_instrument * given.complier_share**2 * (self.kappa or 1)
        if least_F < WEAK_F:
            notes.append(
                f"The first-stage F may be as low as {least_F:.1f}, and the normal approximation fails for a weak "
                "instrument; check it with jaxiv.simulate, and plan to use the jackknife Anderson-Rubin test."
            )
        return notes

    def _parts(self) -> list[Part]:
        record = self.to_dict()
        return plan_parts(record) + note_parts(record)

    def to_dict(self) -> dict[str, Any]:
        """Return the plan as plain values, which serialise as strict JSON.

        Returns:
            The `inputs`, and the results by name.

        Examples:
            >>> import jaxiv
            >>> study = jaxiv.plan(clusters=200, size=10, complier_share=0.5, var_cluster=0.5)
            >>> study.to_dict()["nobs"]
            2000
        """
        record = {
            "schema_version": SCHEMA_VERSION,
            "inputs": self._given._asdict(),
            "nobs": self._nobs,
            "procedures": self.tidy().reset_index().to_dict("records"),
            "kappa": self.kappa,
            "c": self.c,
            "variance_ratio": self.variance_ratio,
            "cutoff": self.cutoff,
            "correlation_range": self.correlation_range,
            "model": _MODEL,
            "notes": self.notes,
        }
        return plain(record)


def plan(
    *,
    clusters: int,
    size: int,
    complier_share: float,
    var_cluster: float,
    var_unit: float = 1.0,
    instrument_share: float = 0.5,
    correlation: float | str = 0.0,
    var_explained: float | None = None,
    effect: float | None = None,
    alpha: float = 0.05,
    power: float = 0.8,
) -> Plan:
    """Find each estimator's standard error, power and minimum detectable effect, and where 2SFE is the more precise.

    The standard errors are sqrt(V / N), with V from Theorem 1 (`jaxiv.theory.variances`). The minimum detectable
    effect is (z(1 - alpha / 2) + z(power)) standard errors.

    Args:
        clusters, size: the number of clusters, and of units in each.
        complier_share: the share of units whose treatment follows the instrument.
        var_cluster, var_unit: the variances of the cluster and unit parts of Y - effect x D.
        instrument_share: P(Z = 1).
        correlation: of Z between two units of a cluster; 0 for independent assignment, or "stratified" or "cluster".
        var_explained: the part of `var_cluster` that cluster-level covariates explain; adds 2sls-x (Proposition 2).
        effect: the effect at which to compute power.
        alpha: the level of the two-sided test.
        power: the power at which an effect counts as detectable.

    Returns:
        The `Plan`, whose `tidy()` has each estimator's standard error and minimum detectable effect.

    Examples:
        >>> import jaxiv
        >>> round(jaxiv.plan(clusters=200, size=10, complier_share=0.5, var_cluster=0.5).variance_ratio, 2)
        1.35
    """
    size = check_integer("size", size, 1, MAX_ROWS)
    var_cluster = check_number("var_cluster", var_cluster, 0)
    given = _Inputs(
        clusters=check_integer("clusters", clusters, 2, MAX_ROWS),
        size=size,
        instrument_share=check_probability("instrument_share", instrument_share),
        correlation=check_correlation(correlation, size),
        complier_share=check_positive("complier_share", complier_share, 1),
        var_cluster=var_cluster,
        var_unit=check_positive("var_unit", var_unit),
        var_explained=None if var_explained is None else check_explained("var_explained", var_explained, var_cluster),
        effect=None if effect is None else check_number("effect", effect),
        alpha=check_probability("alpha", alpha),
        power=check_probability("power", power),
    )
    if given.power <= given.alpha:
        raise JaxivError(f"power must be above alpha, which a test has with no effect at all; got {power} and {alpha}.")
    return Plan(given)
