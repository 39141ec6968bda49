"""What a `Fit` tells of its instruments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jaxiv.execution.checksums import verified_once
from jaxiv.pipeline.estimation import Estimation
from jaxiv.results.presentation import Presentation

if TYPE_CHECKING:
    from jaxiv.methods.anderson_rubin import AndersonRubin
    from jaxiv.methods.binned import Binned
    from jaxiv.methods.compliers import Compliers
    from jaxiv.methods.first_stage import FirstStage, ReducedForm
    from jaxiv.methods.specification_tests import Endogeneity, HansenJ, Identification


class InstrumentMethods(Presentation):
    """The regressions and tests on the instruments, and the compliers whom they move."""

    _estimation: Estimation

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
