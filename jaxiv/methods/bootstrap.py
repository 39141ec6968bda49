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
from jaxiv.pipeline.estimation import Estimation, SharedSample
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
    """Of each column's known values."""
    known = [column[~np.isnan(column)] for column in values.T]
    return np.array([np.quantile(column, levels) if len(column) else [np.nan] * len(levels) for column in known]).T


class PairsBootstrap(Finding):
    """What `.bootstrap()` returns.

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
        self._estimations = {one.name: one for one in estimations}
        self._comparing = comparing
        self._context = estimations[0].context
        self._rows = {one.name: one.treatments if comparing else slice(None) for one in estimations}
        self._keys = [(one.name, term) for one in estimations for term in one.terms[self._rows[one.name]]]
        self._requested = check_integer("draws", draws, 2, min(MAX_DRAWS, MAX_DRAWN_VALUES // len(self._keys)))
        self._estimate = np.concatenate([one.coef[self._rows[one.name]] for one in estimations])

        shared_samples = resampling_samples(estimations, "The pairs bootstrap", drawn=True)
        jobs = [self._job(shared) for shared in shared_samples]
        options = {"seed": self.seed, "scheme": self.scheme, "progress": progress, "client": client}
        found = run_bootstrap(jobs, draws=self._requested, studentized=studentized, precision=self.precision, **options)
        count = len(found[0].coef)
        values = np.full((count, len(self._keys)), np.nan)
        self._errors = values.copy() if studentized else None
        failed = dict.fromkeys(self._estimations, count)
        for shared, replicates in zip(shared_samples, found, strict=True):
            for at, name in enumerate(one.name for one in shared.members):
                values[:, self._columns(name)] = replicates.coef[:, at]
                if self._errors is not None and replicates.se is not None:
                    self._errors[:, self._columns(name)] = replicates.se[:, at]
                failed[name] = int(np.count_nonzero(replicates.status[:, at] != Status.SUCCESS))
        if self._errors is not None:
            self._errors[self._errors <= _NO_ERROR * self._cr0_errors] = np.nan
        self.draws = pd.DataFrame(values, index=pd.RangeIndex(count, name="draw"), columns=self._index(), copy=False)
        self.failed = pd.Series(failed, name="failed").rename_axis("procedure")

    def _job(self, shared: SharedSample) -> Job:
        """A comparison reports the treatments, whose rows all its procedures share; a fit has one procedure."""
        first = shared.members[0]
        sample = shared.sample
        problem = problem_of(sample, shared.fitted, first.transform[self._rows[first.name]])
        return sample, ResampleSpec(sample.layout, shared.procedures, self._context.choice), problem

    @property
    def _interrupted(self) -> bool:
        return len(self.draws) < self._requested

    def _columns(self, name: str) -> list[int]:
        return [at for at, key in enumerate(self._keys) if key[0] == name]

    def _index(self) -> pd.Index:
        index = pd.MultiIndex.from_tuples(self._keys, names=["procedure", "term"])
        if not self._comparing:
            return index.get_level_values("term")
        return index.get_level_values("procedure") if len(index) == len(self._estimations) else index

    def se(self, method: str = "sd") -> pd.Series:
        """The bootstrap standard errors.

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
        """Of the kind that each draw has, whatever the fit's `vcov`."""
        scores = (one.scores_of(self._rows[name]) for name, one in self._estimations.items())
        return np.concatenate([np.linalg.norm(each, axis=0) for each in scores])

    def confint(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """Bootstrap intervals.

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
        elif method != "studentized":
            ends = _quantiles(values, levels)
            ends = ends if method == "percentile" else 2 * estimate - ends[::-1]
        elif self._errors is None:
            raise JaxivError("Studentized intervals need each draw's standard error: use .bootstrap(studentized=True).")
        else:
            ends = estimate - _quantiles((values - estimate) / self._errors, levels)[::-1] * self._cr0_errors
        return pd.DataFrame(ends.T, index=self.draws.columns, columns=interval_labels(alpha))

    def heterogeneity(self, adjusted: bool = True) -> Heterogeneity:
        """The test for cluster heterogeneity, with the variance of the difference taken from the draws.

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
        names = [name + "-x" * (adjusted and "2sls-x" in self._estimations) for name in ("2sls", "2sfe")]
        pooled, within = (self.draws.to_numpy()[:, self._columns(name)] for name in names)
        gaps = (pooled - within)[np.isfinite(pooled - within).all(axis=1)]
        covariance = np.atleast_2d(np.cov(gaps.T)) if len(gaps) > 1 else np.full((gaps.shape[1],) * 2, np.nan)
        return compare_estimations(self._estimations[names[0]], self._estimations[names[1]], covariance)

    def tidy(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """The estimates beside their bootstrap errors and intervals.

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
        """An interruption, failed draws and heavy tails."""
        count = len(self.draws)
        table = self.tidy()
        notes = []
        if self._interrupted:
            notes.append(f"Interrupted: these are the {count:,} draws that had finished, of {self._requested:,}.")
        failures = [
            f"{name} {self.failed[name]:,}"
            for name, one in self._estimations.items()
            if self.failed[name] and one.failure is None
        ]
        if failures:
            notes.append(f"Of {count:,} draws, some lost identification and are left out: {', '.join(failures)}.")
        if vanished := [
            term for (name, term), lost in zip(self._keys, table["failed"], strict=True) if lost > self.failed[name]
        ]:
            notes.append(f"Some draws do not identify {quoted(vanished)}, and count for the other terms alone.")
        if self._errors is not None and (
            lost := np.any(np.isnan(self._errors) & self.draws.notna().to_numpy(), 1).sum()
        ):
            notes.append(
                f"In {lost:,} draws too few clusters identify a coefficient for it to have a standard error. "
                "Studentized intervals leave those out, and may be too short."
            )
        judged = table["failed"] <= count - _ENOUGH_TO_JUDGE
        if heavy := self.draws.columns[judged & (table["std_error"] > _HEAVY_TAILS * table["quantile_se"])].tolist():
            notes.append(
                f"The draws of {quoted(heavy)} have heavy tails: their standard deviation is over {_HEAVY_TAILS} times "
                "their quantile-based spread, and may not settle as draws are added. Prefer the percentile interval, "
                "and Anderson-Rubin if the first stage is weak."
            )
        return notes

    def to_dict(self, alpha: float = 0.05) -> dict[str, Any]:
        """The result as plain values, which serialise as strict JSON.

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
        """The table of errors and percentile intervals, with the notes. Printing the result shows the same.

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
        terms = list(dict.fromkeys(key[1] for key in self._keys))
        default = (*self._context.terms.treatments, terms[-1])[0]
        term = default if term is None else term
        if term not in terms:
            raise JaxivError(f"term must be one of {quoted(terms)}; got {term!r}.")
        violins = {}
        for name, one in self._estimations.items():
            at = one.terms.index(term)
            values = self.draws.to_numpy()[:, self._keys.index((name, term))]
            violins[name] = (values, one.coef[at], critical_value(alpha, one.df[at]) * one.std_error[at])
        return plot_draws(violins, term, alpha, ax)
