"""`Fit`: one procedure's labelled results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxiv.errors import JaxivError
from jaxiv.execution.checksums import verified_once
from jaxiv.pipeline.estimation import Estimation
from jaxiv.results.fit_instruments import InstrumentMethods
from jaxiv.results.fit_resampling import ResamplingMethods

if TYPE_CHECKING:
    from jaxiv.methods.wald import Contrast, Wald


@lru_cache(maxsize=64)
def _term_index(terms: tuple[str, ...]) -> pd.Index:
    """Return an index that fits with the same terms share, since making one takes longer than all else in `coef`."""
    return pd.Index(terms, name="term")


class Fit(InstrumentMethods, ResamplingMethods):
    """A fitted model, as `jaxiv.fit` returns it and a `Comparison` holds it.

    Printing it shows the summary. Its terms are the intercept (unless there are fixed effects), the treatments and the
    covariates. Every method uses the fit's own rows, weights, clusters and variance. An OLS fit refuses the regressions
    and tests on the instruments.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
        >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
        >>> fit.procedure, fit.nobs, fit.nclusters
        ('2sfe-x', 2039, 200)
    """

    def __init__(self, estimation: Estimation) -> None:
        self._estimation = estimation
        self._context = estimation.context

    def _terms(self) -> pd.Index:
        """Return the terms in an index of the caller's own, which the user may rename."""
        return _term_index(tuple(self._estimation.terms)).view()

    def _goodness(self) -> dict[str, float]:
        from jaxiv.methods.goodness import goodness

        return goodness(self._estimation)

    @property
    def procedure(self) -> str:
        """Which estimator this is: 2sls, 2sfe, ols or fe, followed by -x if it has covariates."""
        return self._estimation.name

    @property
    def nobs(self) -> int:
        """N, the number of rows that were used."""
        return self._context.nobs

    @property
    def nclusters(self) -> int:
        """G: the clusters, of the variable with fewest; or the periods, sectors or rows that the variance counts."""
        return self._context.clustering.count

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each term's reference t distribution; infinite for the normal."""
        return pd.Series(self._estimation.df, index=self._terms(), name="df", copy=True)

    @property
    def kappa(self) -> float:
        """The k-class constant: 0 for OLS, 1 for 2SLS, and that of LIML or Fuller. It is NaN for other estimators."""
        return self._estimation.kappa

    @cached_property
    @verified_once()
    def notes(self) -> list[str]:
        """What was dropped or is doubtful, and why."""
        from jaxiv.methods.warnings import fit_warnings

        return [*self._context.notes, *self._estimation.notes, *fit_warnings(self._estimation)]

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of coefficients.

        Args:
            alpha: One less the level of the intervals.

        Returns:
            A row per term, with `estimate`, `std_error`, `statistic`, `p_value`, `conf_low` and `conf_high`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> print(fit.tidy().loc["d", ["conf_low", "conf_high"]].round(2).tolist())
            [0.46, 1.23]
        """
        from jaxiv.methods.coefficients import coefficient_table

        estimation = self._estimation
        return coefficient_table(estimation.coef, estimation.std_error, self._terms(), df=estimation.df, alpha=alpha)

    def coef(self) -> pd.Series:
        """Return the estimates. For 2SLS, b = (F'WF)^-1 F'WY, with F the regressors' projection on the instruments.

        Returns:
            A Series by term. A column that was dropped as collinear is absent, and `notes` names it.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> fit.coef().round(2).to_dict()
            {'d': 0.85, 'x_unit': 1.07}
        """
        return pd.Series(self._estimation.coef, index=self._terms(), name="estimate", copy=True)

    def se(self) -> pd.Series:
        """Return the standard errors: the roots of the diagonal of `vcov()`.

        Returns:
            A Series by term. Where the data leave an error undefined it is NaN, and `notes` says why.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> fit.se().round(2).to_dict()
            {'d': 0.2, 'x_unit': 0.04}
        """
        return pd.Series(self._estimation.std_error, index=self._terms(), name="std_error", copy=False)

    def tstat(self) -> pd.Series:
        """Return each estimate over its standard error.

        Returns:
            A Series by term.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> fit.tstat().round(1).to_dict()
            {'d': 4.3, 'x_unit': 25.8}
        """
        return self.tidy()["statistic"]

    def pvalue(self) -> pd.Series:
        """Return the two-sided p-values that the coefficients are zero, from t(`df`) or the normal.

        Returns:
            A Series by term.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> bool(fit.pvalue()["d"] < 0.01)
            True
        """
        return self.tidy()["p_value"]

    def confint(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals: each estimate plus and minus a quantile of t(`df`) times its standard error.

        They need strong instruments; `anderson_rubin` does not.

        Args:
            alpha: One less the level of the intervals.

        Returns:
            A row per term, in columns named by their levels, such as 2.5% and 97.5%.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> fit.confint(alpha=0.1).loc["d"].round(2).to_dict()
            {'5%': 0.52, '95%': 1.17}
        """
        from jaxiv.methods.coefficients import interval_labels

        return self.tidy(alpha)[["conf_low", "conf_high"]].set_axis(interval_labels(alpha), axis=1)

    def vcov(self) -> pd.DataFrame:
        """Return the covariance of the estimates.

        Under CR0 it is the paper's Definition 1: the sum over clusters of v_g v_g', where v_g = (F'WF)^-1 F_g' W_g e_g
        and e holds the residuals. The summary names any other variance and its factor. Two-way CR3 defines variances
        alone, so its covariances are NaN; `contrast` and `wald` apply its rule to combinations of terms.

        Returns:
            A DataFrame with a row and a column per term.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> fit.vcov().shape
            (2, 2)
        """
        terms = self._terms()
        return pd.DataFrame(self._estimation.covariance, index=terms, columns=terms, copy=True)

    @verified_once()
    def to_dict(self, alpha: float = 0.05) -> dict[str, Any]:
        """Return the whole result as plain values, which serialise as strict JSON. None stands for NaN.

        Args:
            alpha: One less the level of the intervals.

        Returns:
            The record that `jaxiv fit --format json` prints.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> fit.to_dict()["vcov"]["kind"]
            'CR0'
        """
        from jaxiv.results.records import result_record

        table = pd.concat({self.procedure: self.tidy(alpha)}, names=["procedure"])
        return result_record("fit", [self._estimation], table, alpha=alpha, heterogeneity=None, notes=self.notes)

    def _record(self, alpha: float) -> dict[str, Any]:
        return self.to_dict(alpha) | {"notes": list(self.notes)}

    @property
    def r2(self) -> float:
        """R-squared, 1 - RSS / TSS. The residuals are those of the treatments themselves, so it may be negative."""
        return self._goodness()["r2"]

    @property
    def r2_within(self) -> float:
        """R-squared for the outcome net of the fixed effects, or NaN if there are none."""
        return self._goodness()["r2_within"]

    @property
    def rmse(self) -> float:
        """The root of RSS / N, with the weights scaled to a mean of one."""
        return self._goodness()["rmse"]

    def resid(self) -> pd.Series:
        """Return the residuals y - X b less the fixed effects, unweighted, where X holds the treatments themselves.

        They are those of the rows as they were fitted. A fit that no longer has those, and cannot read them, refuses.

        Returns:
            A Series on the table's labels of the rows that were used.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> len(fit.resid()) == fit.nobs
            True
        """
        from jaxiv.methods.prediction import residuals

        return residuals(self._estimation)

    def predict(self, newdata: Any = None, *, read_options: Mapping[str, Any] | None = None) -> pd.Series:
        """Return X b plus the fixed effects, for the rows of the fit or for others.

        Args:
            newdata: A table or a path with the treatments, the covariates and the effects. None gives fitted values.
            read_options: How to read a file, as in `jaxiv.fit`.

        Returns:
            A Series on the rows' labels. A row with a missing value, or with a level or a combination of values that
            the fit does not identify, gives NaN. A warning says so, and the Series keeps it in `attrs["notes"]`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> bool(abs(fit.predict(data.head(1)).iloc[0] + fit.resid().iloc[0] - data.y[0]) < 1e-9)
            True
        """
        from jaxiv.methods.prediction import fitted_values, predictions

        if newdata is None:
            if read_options:
                raise JaxivError(f"read_options apply to a file, and newdata is None; got {read_options!r:.60}.")
            return fitted_values(self._estimation)
        return predictions(self._estimation, newdata, read_options)

    def fixef(self) -> dict[str, pd.Series]:
        """Return the estimates of the fixed effects and varying slopes.

        As in fixest, each effect but the first is zero at its first level. A warning says if that leaves some of the
        differences unidentified.

        Returns:
            For each effect, and each slope under a name such as `unit[t]`, a Series indexed by level.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> len(fit.fixef()["cluster"]) == fit.nclusters
            True
        """
        from jaxiv.methods.prediction import fixed_effects

        return fixed_effects(self._estimation)

    @verified_once()
    def arrays(self) -> dict[str, Any]:
        """Return the arguments with which `jaxiv.core.estimate` fits the same model.

        The rows are those of `resid`, and the columns those that the fit kept, as copies in float64. The core's
        coefficients come in the order of `coef`, but with any intercept last. For OLS, `d` and `z` hold all the
        regressors. A model that the core cannot fit is refused.

        Returns:
            `y`, `d`, `z`, `x`, `weights`, `cluster`, `num_clusters`, `within` and `vcov`; and `effects`, `estimator`
            and `fuller` where the model has them.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> arrays = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster").arrays()
            >>> arrays["x"].shape == (len(data), 1), arrays["within"]
            (True, True)
        """
        from jaxiv.methods.arrays import arrays

        return arrays(self._estimation)

    def wald(self, restrictions: str | Sequence[str] | Mapping[str, float]) -> Wald:
        """Run the Wald test of R b = r: (R b - r)' (R V R')^-1 (R b - r), on the fit's own covariance V.

        Under CR2 it is the HTZ test (Pustejovsky and Tipton 2018), which allows for few clusters.

        Args:
            restrictions: Equations in the terms, such as `"a = b, 2 * c = 1"`, or a list of them. A term or an
                expression that stands alone is set to zero, and a dict sets each to its value. A factor's name,
                such as `"year"` or `"i(t, dose, ref=3)"`, tests all its levels. The text is parsed, and never run.

        Returns:
            The test, with `statistic` (the chi-square form), `F`, `df` and `pvalue`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> fit.wald("d = 1, x_unit = 1").df
            2
        """
        from jaxiv.methods.wald import wald

        return wald(self._estimation, restrictions)

    def contrast(self, combination: str) -> Contrast:
        """Estimate a linear combination c'b of the terms, with the standard error sqrt(c'Vc).

        Args:
            combination: Such as `"d1 + 2 * d2"`. The text is parsed, and never run.

        Returns:
            The contrast, with `estimate`, `std_error`, `pvalue` and `confint(alpha)`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> bool(abs(fit.contrast("2 * d").std_error - 2 * fit.se()["d"]) < 1e-12)
            True
        """
        from jaxiv.methods.wald import contrast

        return contrast(self._estimation, combination)

    # The plug-in interface of the maketables package.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.tidy().set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    @property
    def __maketables_depvar__(self) -> str:
        return self._context.terms.outcomes[0]

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._estimation.effects) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        context = self._estimation.context
        return {"vcov_type": context.choice.label, "clustervar": "+".join(context.clustering.names)}

    def __maketables_stat__(self, key: str) -> Any:
        if key in ("fstat_1st", "f_statistic"):
            statistics = [row["F"] for row in self.to_dict()["first_stage"] if row["F"] is not None]
            return min(statistics, default=None)
        return {"N": self.nobs, "n_clusters": self.nclusters, **self._goodness()}.get(key)
