"""What a `Fit` finds by resampling, reassigning or leaving out its clusters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxiv.execution.checksums import verified_once
from jaxiv.pipeline.estimation import Estimation
from jaxiv.results.presentation import Presentation

if TYPE_CHECKING:
    from jaxiv.methods.bootstrap import PairsBootstrap
    from jaxiv.methods.randomization import Randomization
    from jaxiv.methods.sensitivity import Sensitivity
    from jaxiv.methods.wild import WildBootstrap


class ResamplingMethods(Presentation):
    """The bootstraps, the jackknife, randomisation inference and the sensitivity to single clusters."""

    _estimation: Estimation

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
