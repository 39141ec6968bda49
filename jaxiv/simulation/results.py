"""The result of a simulation: each estimator's performance over replications, with Monte Carlo standard errors."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxiv.core.estimators.two_stage import PROCEDURES, procedure_names
from jaxiv.core.numerics.distributions import t_critical
from jaxiv.core.numerics.status import Status
from jaxiv.report.document import Part
from jaxiv.report.plots import plot_statistics
from jaxiv.report.simulation_text import simulation_parts
from jaxiv.report.summary import note_parts
from jaxiv.report.values import SCHEMA_VERSION, plain
from jaxiv.showable import Showable
from jaxiv.simulation.design import Design
from jaxiv.simulation.kernel import INTERVALS, OVERFLOW, Analysis

MEASURES = ("mean", "bias", "mse", "coverage", "ci_length", "rejection")

_CAUSES = {
    OVERFLOW: "the sample had more rows than the design has room for (give it a larger capacity)",
    Status.NOT_FINITE: "the sample held NaN or infinity",
    Status.BAD_WEIGHT: "a weight was negative or not finite, or an instrument to reweight by was not 0 or 1",
    Status.BAD_CLUSTER: "a cluster code was outside 0 to num_clusters - 1",
    Status.TOO_FEW_CLUSTERS: "fewer than two clusters had rows",
    Status.PRECISION_LOST: "float64 could not resolve the variation in a column",
    Status.NO_TREATMENT_VARIATION: "the treatment did not vary{where}",
    Status.NO_INSTRUMENT_VARIATION: "the instrument did not vary{where}",
    Status.ZERO_FIRST_STAGE: "the first stage was exactly zero",
    Status.UNDEFINED_TEST: "the two estimators coincided, as they do when all clusters have one instrument share",
}
_SINGULAR = "the covariance of the instruments' moments could not be inverted"
# R (standard error of the MSE / MSE)^2 is the errors' kurtosis less 1, so 2 if they are normal.
_HEAVY_TAILS = 20


def average(values: np.ndarray) -> tuple[float, float]:
    """The mean of independent replications and its standard error; NaN where there are too few."""
    count = len(values)
    mean = float(np.mean(values)) if count else math.nan
    return mean, float(np.std(values, ddof=1)) / math.sqrt(count) if count > 1 and math.isfinite(mean) else math.nan


def performance(estimate: np.ndarray, effect: np.ndarray, verdicts: Sequence[np.ndarray]) -> list[float]:
    """`MEASURES` and then their standard errors, each over the replications in which it is not NaN."""
    error = estimate - effect
    means, errors = zip(*(average(it[~np.isnan(it)]) for it in (estimate, error, error**2, *verdicts)), strict=True)
    return [*means, *errors]


class SimulationRequest(NamedTuple):
    design: Design
    replications: int
    seed: int
    alpha: float
    null: float
    analysis: Analysis


def _causes(status: np.ndarray, *, within: bool) -> str:
    codes, counts = np.unique(status[status != Status.SUCCESS], return_counts=True)
    causes = [_CAUSES.get(code, _SINGULAR).format(where=" within clusters" if within else "") for code in codes]
    if len(causes) == 1:
        return causes[0]
    return "; ".join(f"in {count:,}, {cause}" for cause, count in zip(causes, counts, strict=True))


class Simulation(Showable):
    """What `jaxiv.simulate` returns.

    Attributes:
        design, seed: as they were passed.
        replications: how many finished; fewer than were asked for after Ctrl-C.
        estimates, std_errors: a row per replication and a column per procedure; NaN where a fit failed.
        df: the same for the degrees of freedom of the variance's reference t; infinite for the normal.
        failed: the number of failed replications of each procedure. `notes` gives the causes.
        heterogeneity: the t statistic of each replication, for the pair without covariates; NaN where undefined.
        adjusted_heterogeneity: the same for the pair with covariates, if the design has any.
        heterogeneity_rejection: the share of the defined statistics in `heterogeneity` that reject at level alpha.

    Examples:
        >>> import jaxiv
        >>> run = jaxiv.simulate(jaxiv.designs.Heterogeneous(delta=2), replications=100)
        >>> run.estimates.shape
        (100, 2)
    """

    def __init__(self, request: SimulationRequest, outcome: Any) -> None:
        self._request = request
        self._outcome = outcome
        self.design = request.design
        self.seed = request.seed
        self.replications = len(outcome.effect)
        covariates = outcome.statistic.shape[1] > 1
        names = procedure_names(covariates=covariates, ols=request.analysis.ols)
        self._names = pd.Index([*names, *["reweighted"] * bool(request.analysis.target)], name="procedure")
        judge = INTERVALS[request.analysis.interval].judge
        self._verdicts = [judge(outcome, at, request.alpha, request.null) for at in range(len(self._names))]
        index = pd.RangeIndex(self.replications, name="replication")
        self.estimates = pd.DataFrame(outcome.estimate, index=index, columns=self._names, copy=True)
        self.std_errors = pd.DataFrame(outcome.std_error, index=index, columns=self._names, copy=True)
        self.df = pd.DataFrame(outcome.df, index=index, columns=self._names, copy=True)
        self.failed = pd.Series(np.count_nonzero(outcome.status, axis=0), index=self._names, name="failed")
        self.heterogeneity = np.array(outcome.statistic[:, 0])
        self.adjusted_heterogeneity = np.array(outcome.statistic[:, 1]) if covariates else None
        self.heterogeneity_rejection: float = self._test(0)["rejection"]

    def tidy(self) -> pd.DataFrame:
        """How each procedure did, over the replications in which it succeeded.

        Returns:
            A row per procedure: `mean`, `bias`, `mse`, `coverage`, `ci_length` and `rejection` (of `null`), the Monte
                Carlo standard error of each as `mean_se`, `bias_se` and so on, and the count that `failed`.

        Examples:
            >>> import jaxiv
            >>> run = jaxiv.simulate(jaxiv.designs.Heterogeneous(delta=2), replications=100)
            >>> run.tidy()["bias"].round(1).abs().to_dict()
            {'2sls': 0.7, '2sfe': 0.0}
        """
        outcome = self._outcome
        rows = [performance(outcome.estimate[:, at], outcome.effect, it) for at, it in enumerate(self._verdicts)]
        table = pd.DataFrame(rows, index=self._names, columns=[*MEASURES, *(f"{name}_se" for name in MEASURES)])
        return table.assign(failed=np.count_nonzero(outcome.status, axis=0))

    def _test(self, pair: int) -> dict[str, Any]:
        defined = self._outcome.test_status[:, pair] == Status.SUCCESS
        statistic = self._outcome.statistic[defined, pair]
        mean, mean_se = average(statistic)
        rate, rate_se = average(self._outcome.pvalue[defined, pair] < self._request.alpha)
        undefined = int(np.sum(~defined))
        return {"mean": mean, "mean_se": mean_se, "rejection": rate, "rejection_se": rate_se, "undefined": undefined}

    @property
    def notes(self) -> list[str]:
        """What failed or is doubtful, and why."""
        outcome = self._outcome
        table = self.tidy()
        total = self.replications
        notes = []
        if total < self._request.replications:
            notes.append(f"Interrupted: these are the first {total:,} of {self._request.replications:,} replications.")
        sharing: dict[tuple[int, str], list[str]] = {}
        for at, name in enumerate(self._names):
            if count := int(np.count_nonzero(outcome.status[:, at])):
                causes = _causes(outcome.status[:, at], within=name not in PROCEDURES or PROCEDURES[name].within)
                sharing.setdefault((count, causes), []).append(name)
        for (count, causes), names in sharing.items():
            rest = " The measures are over the rest." if count < total else ""
            notes.append(f"{', '.join(names)} failed in {count:,} of {total:,} replications: {causes}.{rest}")
        for at, (name, verdicts) in enumerate(zip(self._names, self._verdicts, strict=True)):
            if count := int(np.sum(np.isnan(verdicts.covers) & (outcome.status[:, at] == Status.SUCCESS))):
                notes.append(
                    f"{name} has an estimate but no interval in {count:,} of {total:,} replications, as when the model "
                    "fits exactly or too few clusters identify it. Coverage is over the rest."
                )
            if count := int(np.sum(np.isinf(verdicts.length))):
                notes.append(
                    f"The set of {name} is unbounded in {count:,} of {total:,} replications, so its mean length is too."
                )
        if count := int(np.count_nonzero(outcome.test_status[:, 0] == Status.UNDEFINED_TEST)):
            cause = _CAUSES[Status.UNDEFINED_TEST]
            cause += ", or one of them rested on a single cluster" * (self._request.analysis.method == "jackknife")
            notes.append(f"The heterogeneity test is undefined in {count:,} of {total:,} replications: {cause}.")
        heavy = (total - table["failed"]) * table["mse_se"] ** 2 > _HEAVY_TAILS * table["mse"] ** 2
        if heavy.any():
            notes.append(
                f"The estimates of {', '.join(table.index[heavy])} have heavy tails, as with a weak instrument, so "
                "their mean, bias, MSE and interval length may never settle. Use coverage, and quantiles of .estimates."
            )
        return notes

    def _parts(self) -> list[Part]:
        record = self.to_dict()
        return simulation_parts(record) + note_parts(record)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values, which serialise as strict JSON.

        Returns:
            The design, the settings and the measures, without each replication's estimates.

        Examples:
            >>> import jaxiv
            >>> run = jaxiv.simulate(jaxiv.designs.Heterogeneous(delta=2), replications=100)
            >>> run.to_dict()["replications"]
            100
        """
        request = self._request
        outcome = self._outcome
        name, parameters = request.design._describe()
        record = {
            "schema_version": SCHEMA_VERSION,
            "design": {"name": name, "parameters": {key: _listed(value) for key, value in parameters.items()}},
            "replications": self.replications,
            "requested_replications": request.replications,
            **{key: getattr(request, key) for key in ("seed", "alpha", "null")},
            "vcov": request.analysis.choice.vcov,
            "estimator": request.analysis.choice.estimator,
            **{key: getattr(request.analysis, key) for key in ("interval", "method", "target", "probability")},
            "interval_label": INTERVALS[request.analysis.interval].label,
            "wild_bootstrap": request.analysis.wild._asdict()
            if request.analysis.interval == "wild_bootstrap"
            else None,
            "effect": np.mean(outcome.effect) if np.ptp(outcome.effect) else outcome.effect[0],
            "mean_nobs": np.mean(outcome.nobs),
            "mean_nclusters": np.mean(outcome.nclusters),
            "procedures": self.tidy().reset_index().to_dict("records"),
            "heterogeneity": self._test(0),
            "adjusted_heterogeneity": None if self.adjusted_heterogeneity is None else self._test(1),
            "notes": self.notes,
        }
        return plain(record)

    def plot(self, ax: Any = None) -> Any:
        """Draw the histogram of `heterogeneity` under the normal density (Figure 1). It needs the `plot` extra.

        Args:
            ax: Matplotlib axes to draw on; by default new ones.

        Returns:
            The axes.

        Examples:
            >>> import jaxiv
            >>> run = jaxiv.simulate(jaxiv.designs.Heterogeneous(delta=2), replications=100)
            >>> run.plot().figure.savefig("statistics.png")
        """
        return plot_statistics(self.heterogeneity, critical=t_critical(self._request.alpha), ax=ax)


def _listed(value: Any) -> Any:
    return np.asarray(value) if hasattr(value, "shape") else value
