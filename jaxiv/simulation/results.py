"""The result of a simulation: each estimator's performance over replications, with Monte Carlo standard errors."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxiv.core.estimators.procedures import PROCEDURES, procedure_names
from jaxiv.core.numerics.distributions import t_critical
from jaxiv.core.numerics.status import Status
from jaxiv.report.document import Part
from jaxiv.report.simulation_text import MEASURES, simulation_parts
from jaxiv.report.summary import note_parts
from jaxiv.report.values import SCHEMA_VERSION, plain
from jaxiv.showable import Showable
from jaxiv.simulation.design import Design
from jaxiv.simulation.intervals import INTERVALS, Verdicts
from jaxiv.simulation.kernel import OVERFLOW, Analysis, Outcome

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


class SimulationRequest(NamedTuple):
    """The checked arguments of `simulate`."""

    design: Design
    replications: int
    seed: int
    alpha: float
    null: float
    analysis: Analysis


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

    def __init__(self, request: SimulationRequest, outcome: Outcome) -> None:
        self._request = request
        self._outcome = outcome
        self.design = request.design
        self.seed = request.seed
        self.replications = len(outcome.effect)
        covariates = outcome.statistic.shape[1] > 1
        names = list(procedure_names(covariates=covariates, ols=request.analysis.ols))
        if request.analysis.target:
            names.append("reweighted")
        self._names = pd.Index(names, name="procedure")
        judge = INTERVALS[request.analysis.interval].judge
        self._verdicts = [judge(outcome, column, request.alpha, request.null) for column in range(len(names))]
        index = pd.RangeIndex(self.replications, name="replication")
        self.estimates = pd.DataFrame(outcome.estimate, index=index, columns=self._names, copy=True)
        self.std_errors = pd.DataFrame(outcome.std_error, index=index, columns=self._names, copy=True)
        self.df = pd.DataFrame(outcome.df, index=index, columns=self._names, copy=True)
        self.failed = pd.Series(np.count_nonzero(outcome.status, axis=0), index=self._names, name="failed")
        self.heterogeneity = np.array(outcome.statistic[:, 0])
        self.adjusted_heterogeneity = np.array(outcome.statistic[:, 1]) if covariates else None
        self.heterogeneity_rejection: float = self._test_summary(0)["rejection"]

    def tidy(self) -> pd.DataFrame:
        """Tabulate how each procedure did, over the replications in which it succeeded.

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
        rows = [
            _performance(outcome.estimate[:, column], outcome.effect, verdicts)
            for column, verdicts in enumerate(self._verdicts)
        ]
        table = pd.DataFrame(rows, index=self._names, columns=[*MEASURES, *(f"{name}_se" for name in MEASURES)])
        return table.assign(failed=np.count_nonzero(outcome.status, axis=0))

    @property
    def notes(self) -> list[str]:
        """What failed or is doubtful, and why."""
        notes = []
        requested = self._request.replications
        if self.replications < requested:
            notes.append(f"Interrupted: these are the first {self.replications:,} of {requested:,} replications.")
        return [*notes, *self._failure_notes(), *self._interval_notes(), *self._test_notes(), *self._tail_notes()]

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain values, which serialise as strict JSON.

        Returns:
            The design, the settings and the measures, without each replication's estimates.

        Examples:
            >>> import jaxiv
            >>> run = jaxiv.simulate(jaxiv.designs.Heterogeneous(delta=2), replications=100)
            >>> run.to_dict()["replications"]
            100
        """
        request = self._request
        analysis = request.analysis
        outcome = self._outcome
        name, parameters = request.design._describe()
        # `plain` knows NumPy's arrays, and not JAX's.
        parameters = {key: np.asarray(value) if hasattr(value, "shape") else value for key, value in parameters.items()}
        record = {
            "schema_version": SCHEMA_VERSION,
            "design": {"name": name, "parameters": parameters},
            "replications": self.replications,
            "requested_replications": request.replications,
            "seed": request.seed,
            "alpha": request.alpha,
            "null": request.null,
            "vcov": analysis.choice.vcov,
            "estimator": analysis.choice.estimator,
            "interval": analysis.interval,
            "method": analysis.method,
            "target": analysis.target,
            "probability": analysis.probability,
            "interval_label": INTERVALS[analysis.interval].label,
            "wild_bootstrap": analysis.wild._asdict() if analysis.interval == "wild_bootstrap" else None,
            "effect": np.mean(outcome.effect) if np.ptp(outcome.effect) else outcome.effect[0],
            "mean_nobs": np.mean(outcome.nobs),
            "mean_nclusters": np.mean(outcome.nclusters),
            "procedures": self.tidy().reset_index().to_dict("records"),
            "heterogeneity": self._test_summary(0),
            "adjusted_heterogeneity": None if self.adjusted_heterogeneity is None else self._test_summary(1),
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
        from jaxiv.report.plots import plot_statistics

        return plot_statistics(self.heterogeneity, critical=t_critical(self._request.alpha), ax=ax)

    def _parts(self) -> list[Part]:
        record = self.to_dict()
        return simulation_parts(record) + note_parts(record)

    def _test_summary(self, pair: int) -> dict[str, Any]:
        """Summarize the heterogeneity test of the pair without covariates (0) or with them (1)."""
        defined = self._outcome.test_status[:, pair] == Status.SUCCESS
        mean, mean_se = _mean_and_error(self._outcome.statistic[defined, pair])
        rate, rate_se = _mean_and_error(self._outcome.pvalue[defined, pair] < self._request.alpha)
        undefined = int(np.sum(~defined))
        return {"mean": mean, "mean_se": mean_se, "rejection": rate, "rejection_se": rate_se, "undefined": undefined}

    def _out_of_all(self, count: int) -> str:
        return f"{count:,} of {self.replications:,} replications"

    def _failure_notes(self) -> Iterator[str]:
        """Yield one note for all the procedures that failed equally often, for the same causes."""
        alike: dict[tuple[int, str], list[str]] = {}
        for name, status in zip(self._names, self._outcome.status.T, strict=True):
            count = int(np.count_nonzero(status))
            if count:
                causes = _causes(status, within=name == "reweighted" or PROCEDURES[name].within)
                alike.setdefault((count, causes), []).append(name)
        for (count, causes), names in alike.items():
            rest = " The measures are over the rest." if count < self.replications else ""
            yield f"{', '.join(names)} failed in {self._out_of_all(count)}: {causes}.{rest}"

    def _interval_notes(self) -> Iterator[str]:
        for name, status, verdicts in zip(self._names, self._outcome.status.T, self._verdicts, strict=True):
            missing = int(np.sum(np.isnan(verdicts.covers) & (status == Status.SUCCESS)))
            if missing:
                yield (
                    f"{name} has an estimate but no interval in {self._out_of_all(missing)}, as when the model fits "
                    "exactly or too few clusters identify it. Coverage is over the rest."
                )
            unbounded = int(np.sum(np.isinf(verdicts.length)))
            if unbounded:
                yield f"The set of {name} is unbounded in {self._out_of_all(unbounded)}, so its mean length is too."

    def _test_notes(self) -> Iterator[str]:
        undefined = int(np.count_nonzero(self._outcome.test_status[:, 0] == Status.UNDEFINED_TEST))
        if undefined:
            cause = _CAUSES[Status.UNDEFINED_TEST]
            if self._request.analysis.method == "jackknife":
                cause += ", or one of them rested on a single cluster"
            yield f"The heterogeneity test is undefined in {self._out_of_all(undefined)}: {cause}."

    def _tail_notes(self) -> Iterator[str]:
        table = self.tidy()
        succeeded = self.replications - table["failed"]
        heavy = succeeded * table["mse_se"] ** 2 > _HEAVY_TAILS * table["mse"] ** 2
        if heavy.any():
            yield (
                f"The estimates of {', '.join(table.index[heavy])} have heavy tails, as with a weak instrument, so "
                "their mean, bias, MSE and interval length may never settle. Use coverage, and quantiles of .estimates."
            )


def _mean_and_error(values: np.ndarray) -> tuple[float, float]:
    """Return the mean of independent replications and its standard error; NaN where there are too few."""
    count = len(values)
    mean = float(np.mean(values)) if count else math.nan
    if count < 2 or not math.isfinite(mean):
        return mean, math.nan
    return mean, float(np.std(values, ddof=1)) / math.sqrt(count)


def _performance(estimate: np.ndarray, effect: np.ndarray, verdicts: Verdicts) -> list[float]:
    """Return `MEASURES` and then their standard errors, each over the replications in which it is not NaN."""
    error = estimate - effect
    measured = (estimate, error, error**2, verdicts.covers, verdicts.length, verdicts.rejects)
    means, errors = zip(*(_mean_and_error(values[~np.isnan(values)]) for values in measured), strict=True)
    return [*means, *errors]


def _causes(status: np.ndarray, *, within: bool) -> str:
    codes, counts = np.unique(status[status != Status.SUCCESS], return_counts=True)
    causes = [_CAUSES.get(code, _SINGULAR).format(where=" within clusters" if within else "") for code in codes]
    if len(causes) == 1:
        return causes[0]
    return "; ".join(f"in {count:,}, {cause}" for cause, count in zip(causes, counts, strict=True))
