"""The draws of the pairs cluster bootstrap, and the errors, intervals and test that follow from them."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.core.numerics.status import Status
from jaxiv.core.resampling.replicates import ResampleSpec, problem_of
from jaxiv.core.resampling.weights import SCHEMES
from jaxiv.errors import JaxivError, check_choice, check_integer, check_probability, quoted
from jaxiv.execution.resampling import PRECISIONS, Job, run_bootstrap
from jaxiv.limits import MAX_DRAWN_VALUES, MAX_DRAWS, MAX_SEED
from jaxiv.methods.coefficients import critical_value, interval_labels
from jaxiv.methods.heterogeneity import Heterogeneity, compare_estimations
from jaxiv.methods.printable import Finding
from jaxiv.pipeline.estimation import Estimation, SharedSample, Solution
from jaxiv.pipeline.replicating import resampling_samples
from jaxiv.report.document import STYLES, Part, render_document
from jaxiv.report.plots import plot_draws
from jaxiv.report.summary import bootstrap_parts
from jaxiv.report.values import SCHEMA_VERSION, plain

_NORMAL_IQR = 2 * critical_value(0.5)
_NO_ERROR = 1e-7  # of the fit's standard error; a draw's that is smaller is rounding noise
_HEAVY_TAILS = 1.5  # the standard deviation over the quantile-based spread
_ENOUGH_TO_JUDGE = 100  # draws; with fewer, normal draws would often seem heavy-tailed


def _quantiles(values: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Return the (levels, columns) quantiles of each column's known values."""
    quantiles = np.full((len(levels), values.shape[1]), np.nan)
    for at, column in enumerate(values.T):
        known = column[~np.isnan(column)]
        if len(known):
            quantiles[:, at] = np.quantile(known, levels)
    return quantiles


class PairsBootstrap(Finding):
    """The draws of the pairs cluster bootstrap, as `.bootstrap()` returns them.

    Attributes:
        draws: A row per draw. A fit has a column per term. A comparison has one per procedure, or with several
            treatments per procedure and term. NaN where a draw does not identify the coefficient.
        failed: The number of draws that lost identification, by procedure. They are left out of every statistic.
        seed, scheme, precision: As they were given.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
        >>> drawn = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster").bootstrap(draws=200, seed=0)
        >>> drawn.failed.to_dict()
        {'2sls': 0, '2sfe': 0}
    """

    def __init__(
        self,
        estimations: Sequence[Estimation],
        draws: int,
        seed: int,
        scheme: str,
        *,
        comparing: bool,
        studentized: bool,
        precision: str,
        progress: bool | None,
        client: Any,
    ) -> None:
        self.seed = check_integer("seed", seed, 0, MAX_SEED)
        self.scheme = check_choice("scheme", scheme, SCHEMES)
        self.precision = check_choice("precision", precision, PRECISIONS)
        self._estimations = {estimation.name: estimation for estimation in estimations}
        self._comparing = comparing
        self._context = estimations[0].context
        self._keys = [(fit.name, term) for fit in estimations for term in fit.terms[self._reported(fit)]]
        self._requested = check_integer("draws", draws, 2, min(MAX_DRAWS, MAX_DRAWN_VALUES // len(self._keys)))
        self._estimate = np.concatenate([fit.coef[self._reported(fit)] for fit in estimations])

        shared_samples = resampling_samples(estimations, "The pairs bootstrap", drawn=True)
        by_sample = run_bootstrap(
            [self._job(shared) for shared in shared_samples],
            draws=self._requested,
            seed=self.seed,
            scheme=self.scheme,
            studentized=studentized,
            precision=self.precision,
            progress=progress,
            client=client,
        )
        count = len(by_sample[0].coef)
        values = np.full((count, len(self._keys)), np.nan)
        self._errors = values.copy() if studentized else None
        failed = dict.fromkeys(self._estimations, count)
        for shared, replicates in zip(shared_samples, by_sample, strict=True):
            for at, name in enumerate(member.name for member in shared.members):
                values[:, self._columns(name)] = replicates.coef[:, at]
                if self._errors is not None and replicates.se is not None:
                    self._errors[:, self._columns(name)] = replicates.se[:, at]
                failed[name] = int(np.count_nonzero(replicates.status[:, at] != Status.SUCCESS))
        if self._errors is not None:
            self._errors[self._errors <= _NO_ERROR * self._cr0_errors] = np.nan
        self.draws = pd.DataFrame(values, index=pd.RangeIndex(count, name="draw"), columns=self._index(), copy=False)
        self.failed = pd.Series(failed, name="failed").rename_axis("procedure")

    def _reported(self, solution: Solution) -> slice:
        """Return the terms that are drawn: the treatments in a comparison, and all of them in a fit."""
        return solution.treatments if self._comparing else slice(None)

    def _job(self, shared: SharedSample) -> Job:
        first = shared.members[0]  # a comparison's procedures share the treatments' contrasts
        sample = shared.sample
        problem = problem_of(sample, shared.fitted, first.transform[self._reported(first)])
        return sample, ResampleSpec(sample.layout, shared.procedures, self._context.choice), problem

    def _columns(self, name: str) -> list[int]:
        return [at for at, (procedure, _) in enumerate(self._keys) if procedure == name]

    def _index(self) -> pd.Index:
        if not self._comparing:
            return pd.Index([term for _, term in self._keys], name="term")
        if len(self._keys) == len(self._estimations):
            return pd.Index([procedure for procedure, _ in self._keys], name="procedure")
        return pd.MultiIndex.from_tuples(self._keys, names=["procedure", "term"])

    def se(self, method: str = "sd") -> pd.Series:
        """Return the bootstrap standard errors.

        Args:
            method: "sd", the draws' standard deviation; or "quantile", their interquartile range over the normal's,
                1.349, which heavy tails do not move.

        Returns:
            A Series on the columns of `draws`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> drawn = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster").bootstrap(draws=200, seed=0)
            >>> drawn.se().round(2).to_dict()
            {'2sls': 0.07, '2sfe': 0.07}
        """
        if check_choice("method", method, ("sd", "quantile")) == "sd":
            return self.draws.std().rename("std_error")
        low, high = _quantiles(self.draws.to_numpy(), [0.25, 0.75])
        return pd.Series((high - low) / _NORMAL_IQR, index=self.draws.columns, name="std_error")

    @cached_property
    def _cr0_errors(self) -> np.ndarray:
        """The CR0 errors of the estimates. Each draw has that kind, whatever the fit's `vcov`."""
        by_procedure = (fit.scores_of(self._reported(fit)) for fit in self._estimations.values())
        return np.concatenate([np.linalg.norm(scores, axis=0) for scores in by_procedure])

    def confint(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """Return bootstrap intervals.

        Args:
            alpha: One less the level of the intervals.
            method: "percentile" takes the draws' quantiles q, and "basic" 2b - q. "normal" is b plus and minus z times
                `se()`. "studentized" takes the quantiles of the draws' t, and needs `bootstrap(studentized=True)`.

        Returns:
            A row for each column of `draws`, in columns named by their levels.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> drawn = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster").bootstrap(draws=200, seed=0)
            >>> drawn.confint().loc["2sfe"].round(2).to_dict()
            {'2.5%': -0.13, '97.5%': 0.13}
        """
        method = check_choice("method", method, ("percentile", "basic", "normal", "studentized"))
        levels = [check_probability("alpha", alpha) / 2, 1 - alpha / 2]
        values = self.draws.to_numpy()
        estimate = self._estimate
        if method == "normal":
            ends = estimate + np.outer([-1, 1], critical_value(alpha) * self.se().to_numpy())
        elif method == "percentile":
            ends = _quantiles(values, levels)
        elif method == "basic":
            ends = 2 * estimate - _quantiles(values, levels)[::-1]
        elif self._errors is None:
            raise JaxivError("Studentized intervals need each draw's standard error: use .bootstrap(studentized=True).")
        else:
            ends = estimate - _quantiles((values - estimate) / self._errors, levels)[::-1] * self._cr0_errors
        return pd.DataFrame(ends.T, index=self.draws.columns, columns=interval_labels(alpha))

    def heterogeneity(self, adjusted: bool = True) -> Heterogeneity:
        """Test for cluster heterogeneity, with the variance of the difference taken from the draws.

        Args:
            adjusted: False tests the pair without covariates.

        Returns:
            The test, as `Comparison.heterogeneity` gives it.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> drawn = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster").bootstrap(draws=200, seed=0)
            >>> drawn.heterogeneity().pvalue < 0.05
            True
        """
        if not self._comparing:
            raise JaxivError("The heterogeneity test needs both estimators: bootstrap the result of jaxiv.compare.")
        suffix = "-x" if adjusted and "2sls-x" in self._estimations else ""
        pooled = self._estimations["2sls" + suffix]
        within = self._estimations["2sfe" + suffix]
        values = self.draws.to_numpy()
        differences = values[:, self._columns(pooled.name)] - values[:, self._columns(within.name)]
        differences = differences[np.isfinite(differences).all(axis=1)]
        count, treatments = differences.shape
        covariance = np.atleast_2d(np.cov(differences.T)) if count > 1 else np.full((treatments, treatments), np.nan)
        return compare_estimations(pooled, within, covariance)

    def tidy(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """Tabulate the estimates beside their bootstrap errors and intervals.

        Args:
            alpha: One less the level of the intervals.
            method: The kind of interval, as for `confint`.

        Returns:
            A row per procedure and term: `estimate`, `std_error`, `quantile_se`, `conf_low`, `conf_high`, `failed`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> drawn = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster").bootstrap(draws=200, seed=0)
            >>> drawn.tidy().shape
            (2, 6)
        """
        low, high = self.confint(alpha, method).to_numpy().T
        columns = {
            "estimate": self._estimate,
            "std_error": self.se().to_numpy(),
            "quantile_se": self.se("quantile").to_numpy(),
            "conf_low": low,
            "conf_high": high,
            "failed": self.draws.isna().sum().to_numpy(),
        }
        return pd.DataFrame(columns, index=pd.MultiIndex.from_tuples(self._keys, names=["procedure", "term"]))

    @property
    def notes(self) -> list[str]:
        """The warnings of an interruption, of failed draws and of heavy tails."""
        count = len(self.draws)
        table = self.tidy()
        notes = []
        if count < self._requested:
            notes.append(f"Interrupted: these are the {count:,} draws that had finished, of {self._requested:,}.")
        identified = [name for name, fit in self._estimations.items() if fit.failure is None]
        failures = [f"{name} {self.failed[name]:,}" for name in identified if self.failed[name]]
        if failures:
            notes.append(f"Of {count:,} draws, some lost identification and are left out: {', '.join(failures)}.")
        missing = zip(self._keys, table["failed"], strict=True)
        vanished = [term for (name, term), draws in missing if draws > self.failed[name]]
        if vanished:
            notes.append(f"Some draws do not identify {quoted(vanished)}, and count for the other terms alone.")
        lost = 0
        if self._errors is not None:
            lost = np.any(np.isnan(self._errors) & self.draws.notna().to_numpy(), axis=1).sum()
        if lost:
            notes.append(
                f"In {lost:,} draws too few clusters identify a coefficient for it to have a standard error. "
                "Studentized intervals leave those out, and may be too short."
            )
        judged = table["failed"] <= count - _ENOUGH_TO_JUDGE
        heavy = self.draws.columns[judged & (table["std_error"] > _HEAVY_TAILS * table["quantile_se"])].tolist()
        if heavy:
            notes.append(
                f"The draws of {quoted(heavy)} have heavy tails: their standard deviation is over {_HEAVY_TAILS} times "
                "their quantile-based spread, and may not settle as draws are added. Prefer the percentile interval, "
                "and Anderson-Rubin if the first stage is weak."
            )
        return notes

    def to_dict(self, alpha: float = 0.05) -> dict[str, Any]:
        """Give the result as plain values, which serialise as strict JSON.

        Args:
            alpha: One less the level of the intervals.

        Returns:
            The settings and the rows of `tidy()`, with percentile intervals and without the draws.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> drawn = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster").bootstrap(draws=200, seed=0)
            >>> drawn.to_dict()["scheme"]
            'multinomial'
        """
        record = {
            "schema_version": SCHEMA_VERSION,
            "draws": len(self.draws),
            "seed": self.seed,
            "scheme": self.scheme,
            "precision": self.precision,
            "alpha": alpha,
            "estimates": self.tidy(alpha).reset_index().to_dict("records"),
            "failed": self.failed,
            "heterogeneity": asdict(self.heterogeneity()) if self._comparing else None,
            "notes": self.notes,
        }
        return plain(record)

    def _parts(self) -> list[Part]:
        return bootstrap_parts(self.to_dict())

    def summary(self, alpha: float = 0.05, *, format: str = "text") -> str:
        """Give the table of errors and percentile intervals, with the notes. Printing the result shows the same.

        Args:
            alpha: One less the level of the intervals.
            format: "text", "markdown", "latex" or "html".

        Returns:
            The summary, with names from the data escaped.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> drawn = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster").bootstrap(draws=200, seed=0)
            >>> drawn.summary().splitlines()[0]
            'Pairs cluster bootstrap: 200 multinomial draws, seed 0.'
        """
        return render_document(bootstrap_parts(self.to_dict(alpha)), check_choice("format", format, STYLES))

    def plot(self, ax: Any = None, *, term: str | None = None, alpha: float = 0.05) -> Any:
        """Draw the paper's Figure 2. It needs the `plot` extra.

        Each procedure has a violin of its draws, a circle at its estimate, and a bar for its cluster-robust interval.

        Args:
            ax: Matplotlib axes to draw on; by default new ones.
            term: By default the first treatment.
            alpha: One less the level of the intervals.

        Returns:
            The axes.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> drawn = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster").bootstrap(draws=200, seed=0)
            >>> drawn.plot().figure.savefig("draws.png")
        """
        terms = list(dict.fromkeys(name for _, name in self._keys))
        if term is None:
            treatments = self._context.terms.treatments
            term = treatments[0] if treatments else terms[-1]
        if term not in terms:
            raise JaxivError(f"term must be one of {quoted(terms)}; got {term!r}.")
        violins = {}
        for name, fit in self._estimations.items():
            at = fit.terms.index(term)
            values = self.draws.to_numpy()[:, self._keys.index((name, term))]
            violins[name] = (values, fit.coef[at], critical_value(alpha, fit.df[at]) * fit.std_error[at])
        return plot_draws(violins, term, alpha, ax)
