"""`Fit`: one procedure's labelled results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxiv.errors import JaxivError
from jaxiv.execution.checksums import verified_once
from jaxiv.pipeline.estimation import Estimation
from jaxiv.results.presentation import Presentation

if TYPE_CHECKING:
    from jaxiv.methods.anderson_rubin import AndersonRubin
    from jaxiv.methods.binned import Binned
    from jaxiv.methods.bootstrap import PairsBootstrap
    from jaxiv.methods.compliers import Compliers
    from jaxiv.methods.first_stage import FirstStage, ReducedForm
    from jaxiv.methods.randomization import Randomization
    from jaxiv.methods.sensitivity import Sensitivity
    from jaxiv.methods.specification_tests import Endogeneity, HansenJ, Identification
    from jaxiv.methods.wald import Contrast, Wald
    from jaxiv.methods.wild import WildBootstrap


@lru_cache(maxsize=64)
def _term_index(terms: tuple[str, ...]) -> pd.Index:
    """Return an index that fits with the same terms share, since making one takes longer than all else in `coef`."""
    return pd.Index(terms, name="term")


class Fit(Presentation):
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
        """G, the number of clusters. With two-way clustering it is the smaller count."""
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

    @verified_once()
    def first_stage(self) -> FirstStage:
        """Regress the treatments on the instruments, given the covariates and effects.

        With p the k instruments' coefficients and V their covariance, F = p'V^-1 p / k. The effective F of Montiel Olea
        and Pflueger (2013) is p'Qp / tr(VQ), where Q is the instruments' cross-product.

        Returns:
            The regression, with `F`, `effective_F`, `critical_value()` and `tidy()`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> first = fit.first_stage()
            >>> first.effective_F > first.critical_value()
            True
        """
        from jaxiv.methods.first_stage import first_stage

        return first_stage(self._estimation)

    @verified_once()
    def reduced_form(self) -> ReducedForm:
        """Regress the outcome on the instruments. In an experiment that gives the intention-to-treat effect.

        Returns:
            The regression, with `tidy()`, and `F` and `pvalue` for the test that its coefficients are zero.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> ratio = fit.reduced_form().coef()["z"] / fit.first_stage().coef()["z"]
            >>> print(f"{ratio:.2f} {fit.coef().d:.2f}")
            0.85 0.85
        """
        from jaxiv.methods.first_stage import reduced_form

        return reduced_form(self._estimation)

    @verified_once()
    def binned(self, bins: int = 20) -> Binned:
        """Average the instrument, the treatment and the outcome, net of the controls, in bins of the one instrument.

        Args:
            bins: How many, of equal weight. Ties may leave fewer.

        Returns:
            A DataFrame with a row per bin, whose `plot()` draws the first stage and the reduced form.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster").binned(bins=10).shape
            (10, 3)
        """
        from jaxiv.methods.binned import binned

        return binned(self._estimation, bins)

    @verified_once()
    def identification(self) -> Identification:
        """Return Kleibergen and Paap's (2006) rank tests and Cragg and Donald's (1993) F, as in Stata's ivreg2.

        With c the least squared canonical correlation of the treatments with the l excluded instruments, and L all
        the instruments, `cd_F` is (N - L) / l x c / (1 - c). The other two are its robust counterparts.

        Returns:
            The statistics `kp_lm`, `kp_lm_pvalue`, `kp_F` and `cd_F`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> fit.identification().kp_lm_pvalue < 0.001
            True
        """
        from jaxiv.methods.specification_tests import identification

        return identification(self._estimation)

    def hansen_j(self) -> HansenJ:
        """Run Hansen's (1982) test of the over-identifying restrictions; under classical errors, Sargan's.

        J is the least value of m(b)' S^-1 m(b), where m(b) = Z'W(Y - Xb) and S is the covariance of m at the 2SLS
        residuals. It needs more instruments than treatments.

        Returns:
            The test, with `statistic`, `df` and `pvalue`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> jaxiv.fit("y ~ x_unit | d ~ z + z:x_unit", data, "cluster").hansen_j().df
            1
        """
        from jaxiv.methods.specification_tests import hansen_j

        return hansen_j(self._estimation)

    @verified_once()
    def endogeneity(self) -> Endogeneity:
        """Test that all the treatments are exogenous, as by endog() in Stata's ivreg2.

        It is Hansen's J with the treatments added to the instruments, less J without, both weighted by one
        covariance at the OLS residuals.

        Returns:
            The test, with `statistic`, `df` and `pvalue`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> fit.endogeneity().df
            1
        """
        from jaxiv.methods.specification_tests import endogeneity

        return endogeneity(self._estimation)

    @verified_once()
    def anderson_rubin(self, alpha: float = 0.05, *, null: Any = 0.0, method: str = "wald") -> AndersonRubin:
        """Return the Anderson-Rubin (1949) test and confidence set, which allow a weak instrument.

        It tests that the k instruments Q have no coefficient in a regression of u = Y - D null. The jackknife form
        holds its level with few or unequal clusters and with many instruments too, and ignores the fit's `vcov`. For
        k = 1 it refers a Q'u / sqrt(V) to t(df), where V sums the squared changes in Q'u on leaving out each cluster
        (after Hansen 2025). For more it refers k + sqrt(2k) n / sqrt(v) to chi-square(k), where n is about the sum
        of s_g's_h over pairs of clusters, s_g = Q_g'u_g, and v is twice the sum of their squares (Ligtenberg 2023).

        Both take all instruments to identify one effect. The score form tests their weighted average, by the one moment
        T = P'u that UJIVE solves, with P its instrument. It refers T^2 / V to F(1, G - 1), where V sums the squares of
        what each cluster adds to T, by its own errors and through the others' instruments. It too ignores `vcov`, and
        needs no dummies for an absorbed instrument.

        Args:
            alpha: One less the level of the set.
            null: The effect that is tested; with several treatments one for all, a list, or a dict by name.
            method: "wald", "jackknife" or "score".

        Returns:
            The test, with `statistic`, `pvalue`, and as `intervals` a list of (low, high), which may be infinite.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> fit = jaxiv.fit("y ~ 1 | cluster | d ~ z", data, "cluster")
            >>> ((low, high),) = fit.anderson_rubin(method="jackknife").intervals
            >>> bool(low < fit.coef()["d"] < high)
            True
        """
        from jaxiv.methods.anderson_rubin import anderson_rubin

        return anderson_rubin(self._estimation, alpha, null, method)

    @verified_once()
    def compliers(self, columns: str | Sequence[str]) -> Compliers:
        """Describe the compliers, for one treatment and one instrument that are 0 or 1.

        The mean of x among compliers is the effect of D on x D (Abadie 2003), so the fit is repeated with that
        outcome. Under 2SFE the compliers have 2SFE's weights. It reads the table again, so not a streamed one.

        Args:
            columns: Columns or terms of the table. A factor gives the share of each level. A column with missing
                values is described on its other rows.

        Returns:
            The means, whose `tidy()` has a row per column with `estimate`, `std_error` and `sample_mean`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> jaxiv.fit("y ~ 1 | cluster | d ~ z", data, "cluster").compliers(["x_unit"]).tidy().shape
            (1, 3)
        """
        from jaxiv.methods.compliers import compliers

        return compliers(self._estimation, columns)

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

    def bootstrap(
        self,
        draws: int = 1000,
        seed: int = 0,
        scheme: str = "multinomial",
        *,
        studentized: bool = False,
        precision: str = "float64",
        progress: bool | None = None,
        client: Any = None,
    ) -> PairsBootstrap:
        """Run the pairs cluster bootstrap of every term. The arguments are those of `Comparison.bootstrap`.

        Returns:
            The draws, with `se()`, `confint()` and `tidy()`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> fit.bootstrap(draws=200, seed=0).draws.shape
            (200, 2)
        """
        from jaxiv.methods.bootstrap import PairsBootstrap

        self._estimation.require_identified()
        options = {"studentized": studentized, "precision": precision, "progress": progress, "client": client}
        return PairsBootstrap([self._estimation], draws, seed, scheme, comparing=False, **options)

    def jackknife(self) -> pd.DataFrame:
        """Return how far each term moves when a cluster is left out and the model, with its effects, is fitted again.

        CR3 is (G - 1) / G times the sum of the squares of these changes.

        Returns:
            A row per cluster and a column per term. NaN where the other clusters do not identify the term.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> int(fit.jackknife()["d"].abs().idxmax())  # the most influential cluster
            61
        """
        from jaxiv.methods.jackknife import leave_one_out

        return leave_one_out(self._estimation)

    @verified_once()
    def wild_bootstrap(
        self,
        null: float = 0.0,
        draws: int = 9999,
        seed: int = 0,
        *,
        scheme: str = "rademacher",
        alpha: float = 0.05,
        tails: str = "symmetric",
        term: str | None = None,
    ) -> WildBootstrap:
        """Run the restricted wild cluster bootstrap of one coefficient, for few clusters.

        A draw imposes the null, multiplies each cluster's residuals by a random weight, and computes the CR0 t again:
        as Davidson and MacKinnon (2010) do for 2SLS, and Cameron, Gelbach and Miller (2008) for OLS. With no
        clusters each row has its own weight.

        Args:
            null: The value that is tested.
            draws: How many. If there are no more patterns of signs than this, each is taken once.
            seed: For the weights.
            scheme: "rademacher", or "webb" for six values, which suits fewer than ten clusters.
            alpha: One less the level of the set.
            tails: "symmetric" gives p = P(|t*| > |t|), and "equal" min(1, 2 min(P(t* <= t), P(t* >= t))).
            term: The coefficient of an OLS fit with several slopes. An IV fit tests its treatment.

        Returns:
            The test, with `pvalue`, and `confint()` and `intervals` for the values that it does not reject.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> fit = jaxiv.fit("y ~ 1 | cluster | d ~ z", data, "cluster")
            >>> fit.wild_bootstrap(null=1, draws=199).pvalue < 0.05
            True
        """
        from jaxiv.methods.wild import wild_bootstrap

        return wild_bootstrap(self._estimation, null, draws, seed, scheme, alpha, tails, term)

    @verified_once()
    def randomization(
        self,
        *,
        unit: str | Sequence[str] | None,
        strata: str | Sequence[str] | None,
        draws: Any = 9999,
        seed: int = 0,
        null: float = 0.0,
        alpha: float = 0.05,
        term: str | None = None,
        progress: bool | None = None,
    ) -> Randomization:
        """Test an effect by assigning the instrument again, as the experiment did (Imbens and Rosenbaum 2005).

        A draw permutes the units' instrument within each stratum, and takes the robust t of Y - D null on it. That is
        exact for a constant effect, and suits rare outcomes and one or two treated clusters. It is worse than the
        jackknife if few treated clusters are noisier than the rest. It needs the rows, so not streamed ones.

        Args:
            unit: The column of what was assigned whole, or None if each row was.
            strata: The column of the blocks within which that was done, or None. A list stands for its cells.
            draws: How many. If there are no more assignments than this, each is taken once. For another scheme give
                its assignments, with a column for each draw and a row for each unit: a DataFrame indexed by the units'
                ids, a file with those as a column, or an array in their sorted order.
            seed: For the draws.
            null: The effect that is tested.
            alpha: One less the level of the set.
            term: The regressor that was assigned, in an OLS fit with several.
            progress: Whether to show a bar. By default a long run does, in a terminal or a notebook.

        Returns:
            The test, with `pvalue`, and `intervals` and `confint()` for the effects that it does not reject.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> fit = jaxiv.fit("y ~ 1 | cluster | d ~ z", data, "cluster")
            >>> fit.randomization(unit=None, strata="cluster", draws=199, null=1).pvalue
            0.005
        """
        from jaxiv.methods.randomization import randomization

        return randomization(self._estimation, unit, strata, draws, seed, null, alpha, term, progress)

    @verified_once()
    def sensitivity(self, term: str | None = None, *, alpha: float = 0.05) -> Sensitivity:
        """Find each row's and cluster's influence on a term, and the fewest clusters whose removal overturns it.

        Influence is the derivative in a row's weight, as in Broderick, Giordano and Meager (2020). Each set that it
        predicts is checked by an exact refit. It reads the table again, so not a streamed one.

        Args:
            term: By default the treatment.
            alpha: The level at which significance is judged.

        Returns:
            The influences `rows` and `clusters`, and the removals `sign` and `significance`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> fit.sensitivity().clusters.shape[0] == fit.nclusters
            True
        """
        from jaxiv.methods.sensitivity import sensitivity

        return sensitivity(self._estimation, term, alpha)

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
