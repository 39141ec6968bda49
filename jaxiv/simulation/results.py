"""The result of a simulation: each estimator's performance over replications, with Monte Carlo standard errors."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxiv.core.estimators.procedures import PROCEDURES
from jaxiv.core.numerics.distributions import t_critical
from jaxiv.core.numerics.namespace import take
from jaxiv.core.numerics.status import Status
from jaxiv.errors import JaxivError
from jaxiv.report.document import Part
from jaxiv.report.simulation_text import MEASURES, simulation_parts
from jaxiv.report.summary import note_parts
from jaxiv.report.values import SCHEMA_VERSION, plain
from jaxiv.showable import Showable
from jaxiv.simulation.design import Design, Form
from jaxiv.simulation.intervals import INTERVALS, TermRuns, Verdicts
from jaxiv.simulation.kernel import NO_ESTIMATE, OVERFLOW, Analysis, Outcome, PairTests

_CAUSES = {
    OVERFLOW: "the sample had more rows than the design has room for (give it a larger capacity)",
    NO_ESTIMATE: "the estimator gave NaN or infinity",
    Status.NOT_FINITE: "the sample held NaN or infinity",
    Status.BAD_WEIGHT: "a weight was negative or not finite, or an instrument to reweight by was not 0 or 1",
    Status.BAD_CLUSTER: "a cluster code was outside 0 to num_clusters - 1, or an effect's outside its levels",
    Status.TOO_FEW_CLUSTERS: "fewer than two clusters had rows",
    Status.PRECISION_LOST: "float64 could not resolve the variation in a column",
    Status.NO_TREATMENT_VARIATION: "the treatment did not vary{where}",
    Status.NO_INSTRUMENT_VARIATION: "the instrument did not vary{where}",
    Status.ZERO_FIRST_STAGE: "the first stage was exactly zero",
    Status.NOT_CONVERGED: "absorbing the fixed effects did not converge",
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
    form: Form


class Simulation(Showable):
    """What `jaxiv.simulate` returns.

    Attributes:
        design, seed: as they were passed.
        replications: how many finished; fewer than were asked for after Ctrl-C.
        estimates, std_errors: a row per replication and a column per procedure, or with several treatments per
            procedure and term; NaN where a fit failed.
        df: the same for the degrees of freedom of the variance's reference t; infinite for the normal.
        failed: the number of failed replications of each procedure. `notes` gives the causes.
        heterogeneity: the t statistic of each replication, for the pair without covariates; a Wald chi-square with
            several treatments. It is NaN where undefined, as without clusters or with a function as the estimator.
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
        procedures = request.analysis.names(request.form)
        terms = request.form.treatments
        self._procedures = procedures
        self._names = pd.Index(procedures, name="procedure")
        if len(terms) > 1:
            self._names = pd.MultiIndex.from_product([procedures, terms], names=["procedure", "term"])
        self._columns = [_column(outcome, *place) for place in np.ndindex(len(procedures), len(terms))]
        judge = INTERVALS[request.analysis.interval].judge
        self._verdicts = [judge(column, request.alpha, request.null) for column in self._columns]

        def table(values: np.ndarray) -> pd.DataFrame:
            index = pd.RangeIndex(self.replications, name="replication")
            return pd.DataFrame(values.reshape(len(index), -1), index=index, columns=self._names, copy=True)

        self.estimates = table(outcome.fits.estimate)
        self.std_errors = table(outcome.fits.std_error)
        self.df = table(outcome.fits.df)
        self.failed = pd.Series(self._failures(), index=self._names, name="failed")
        self._tests: list[PairTests] = []
        if outcome.tests is not None:
            self._tests = [take(outcome.tests, (slice(None), pair)) for pair in range(outcome.tests.status.shape[1])]
        pairs = len(self._tests)
        self.heterogeneity = np.array(self._tests[0].statistic) if pairs else np.full(self.replications, np.nan)
        self.adjusted_heterogeneity = np.array(self._tests[1].statistic) if pairs > 1 else None
        self.heterogeneity_rejection: float = self._test_summary(0)["rejection"] if pairs else math.nan

    def _failures(self) -> list[int]:
        return [int(np.count_nonzero(column.status)) for column in self._columns]

    def _labels(self) -> list[str]:
        """Name each row of `tidy()` for a note."""
        return [name if isinstance(name, str) else f"{name[0]} for {name[1]}" for name in self._names]

    def tidy(self) -> pd.DataFrame:
        """Tabulate how each procedure did, over the replications in which it succeeded.

        Returns:
            A row per procedure: `mean`, `bias`, `mse`, `coverage`, `ci_length` and `rejection` (of `null`), the Monte
                Carlo standard error of each as `mean_se`, `bias_se` and so on, and the count that `failed`.
                With several treatments there is a row per procedure and term.

        Examples:
            >>> import jaxiv
            >>> run = jaxiv.simulate(jaxiv.designs.Heterogeneous(delta=2), replications=100)
            >>> run.tidy()["bias"].round(1).abs().to_dict()
            {'2sls': 0.7, '2sfe': 0.0}
        """
        rows = list(map(_performance, self._columns, self._verdicts))
        table = pd.DataFrame(rows, index=self._names, columns=[*MEASURES, *(f"{name}_se" for name in MEASURES)])
        return table.assign(failed=self._failures())

    @property
    def notes(self) -> list[str]:
        """What failed or is doubtful, and why."""
        notes = []
        requested = self._request.replications
        if self.replications < requested:
            notes.append(f"Interrupted: these are the first {self.replications:,} of {requested:,} replications.")
        custom = self._request.analysis.custom
        if custom is not None and custom.ignores_mask:
            notes.append(
                "The design leaves some rows out, and the estimator uses them all. Give it the sample's weights, which "
                "are zero in those rows."
            )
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
        effects = [np.mean(effect) if np.ptp(effect) else effect[0] for effect in outcome.effect.T]
        record = {
            "schema_version": SCHEMA_VERSION,
            "design": {"name": name, "parameters": parameters},
            "replications": self.replications,
            "requested_replications": request.replications,
            "seed": request.seed,
            "alpha": request.alpha,
            "null": request.null,
            "vcov": analysis.choice.vcov if analysis.custom is None else None,
            "estimator": analysis.choice.estimator if analysis.custom is None else analysis.custom.name,
            "interval": analysis.interval,
            "method": analysis.method,
            "target": analysis.target,
            "probability": analysis.probability,
            "interval_label": INTERVALS[analysis.interval].label,
            "wild_bootstrap": analysis.wild._asdict() if analysis.interval == "wild_bootstrap" else None,
            "effect": effects if len(effects) > 1 else effects[0],
            "treatments": list(request.form.treatments),
            "mean_nobs": np.mean(outcome.nobs),
            "mean_nclusters": np.mean(outcome.nclusters) if request.form.clustered else None,
            "procedures": self.tidy().reset_index().to_dict("records"),
            "heterogeneity": self._test_summary(0) if self._tests else None,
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

        if not self._tests or len(self._request.form.treatments) > 1:
            raise JaxivError(
                "The plot is of the t statistic of 2SLS against 2SFE, which needs clusters, one treatment and a "
                "built-in estimator. Plot .estimates instead."
            )
        return plot_statistics(self.heterogeneity, critical=t_critical(self._request.alpha), ax=ax)

    def _parts(self) -> list[Part]:
        record = self.to_dict()
        return simulation_parts(record) + note_parts(record)

    def _test_summary(self, pair: int) -> dict[str, Any]:
        """Summarize the heterogeneity test of the pair without covariates (0) or with them (1)."""
        test = self._tests[pair]
        defined = test.status == Status.SUCCESS
        mean, mean_se = _mean_and_error(test.statistic[defined])
        rate, rate_se = _mean_and_error(test.pvalue[defined] < self._request.alpha)
        undefined = int(np.sum(~defined))
        return {"mean": mean, "mean_se": mean_se, "rejection": rate, "rejection_se": rate_se, "undefined": undefined}

    def _out_of_all(self, count: int) -> str:
        return f"{count:,} of {self.replications:,} replications"

    def _failure_notes(self) -> Iterator[str]:
        """Yield one note for all the procedures that failed equally often, for the same causes."""
        alike: dict[tuple[int, str], list[str]] = {}
        for name, status in zip(self._procedures, self._outcome.fits.status.T, strict=True):
            count = int(np.count_nonzero(status))
            if count:
                causes = _causes(status, within=name not in PROCEDURES or PROCEDURES[name].within)
                alike.setdefault((count, causes), []).append(name)
        for (count, causes), names in alike.items():
            rest = " The measures are over the rest." if count < self.replications else ""
            yield f"{', '.join(names)} failed in {self._out_of_all(count)}: {causes}.{rest}"

    def _interval_notes(self) -> Iterator[str]:
        for name, column, verdicts in zip(self._labels(), self._columns, self._verdicts, strict=True):
            missing = int(np.sum(np.isnan(verdicts.covers) & (column.status == Status.SUCCESS)))
            if missing:
                yield (
                    f"{name} has an estimate but no interval in {self._out_of_all(missing)}, as when the model fits "
                    "exactly or too few clusters identify it. Coverage is over the rest."
                )
            unbounded = int(np.sum(np.isinf(verdicts.length)))
            if unbounded:
                yield f"The set of {name} is unbounded in {self._out_of_all(unbounded)}, so its mean length is too."

    def _test_notes(self) -> Iterator[str]:
        undefined = int(np.count_nonzero(self._tests[0].status == Status.UNDEFINED_TEST)) if self._tests else 0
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
            names = ", ".join(itertools.compress(self._labels(), heavy))
            yield (
                f"The estimates of {names} have heavy tails, as with a weak instrument, so "
                "their mean, bias, MSE and interval length may never settle. Use coverage, and quantiles of .estimates."
            )


def _mean_and_error(values: np.ndarray) -> tuple[float, float]:
    """Return the mean of independent replications and its standard error; NaN where there are too few."""
    count = len(values)
    mean = float(np.mean(values)) if count else math.nan
    if count < 2 or not math.isfinite(mean):
        return mean, math.nan
    return mean, float(np.std(values, ddof=1)) / math.sqrt(count)


def _column(outcome: Outcome, procedure: int, treatment: int) -> TermRuns:
    fits = take(outcome.fits, (slice(None), procedure))
    estimate, std_error, df = (values[:, treatment] for values in (fits.estimate, fits.std_error, fits.df))
    return TermRuns(estimate, std_error, df, fits.status, outcome.forms[procedure], outcome.effect[:, treatment])


def _performance(column: TermRuns, verdicts: Verdicts) -> list[float]:
    """Return `MEASURES` and then their standard errors, each over the replications in which it is not NaN."""
    error = column.estimate - column.effect
    measured = (column.estimate, error, error**2, verdicts.covers, verdicts.length, verdicts.rejects)
    means, errors = zip(*(_mean_and_error(values[~np.isnan(values)]) for values in measured), strict=True)
    return [*means, *errors]


def _causes(status: np.ndarray, *, within: bool) -> str:
    codes, counts = np.unique(status[status != Status.SUCCESS], return_counts=True)
    causes = [_CAUSES.get(code, _SINGULAR).format(where=" within clusters" if within else "") for code in codes]
    if len(causes) == 1:
        return causes[0]
    return "; ".join(f"in {count:,}, {cause}" for cause, count in zip(causes, counts, strict=True))
