"""`Comparison`: canonical 2SLS beside 2SFE, and what the paper's theory says of the choice."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxiv.errors import UnknownName, suggest
from jaxiv.execution.checksums import verified_once
from jaxiv.pipeline.estimation import Estimation
from jaxiv.results.fit import Fit
from jaxiv.results.presentation import Presentation

if TYPE_CHECKING:
    from jaxiv.methods.bootstrap import PairsBootstrap
    from jaxiv.methods.compliance import ClusterSizes, Compliance
    from jaxiv.methods.decomposition import Decomposition
    from jaxiv.methods.efficiency import Efficiency
    from jaxiv.methods.heterogeneity import Heterogeneity
    from jaxiv.methods.recommendation import Recommendation


@lru_cache(maxsize=64)
def _table_index(procedures: tuple[str, ...], treatments: tuple[str, ...]) -> pd.MultiIndex:
    """Return an index that comparisons share, since making one takes a tenth as long as a small comparison."""
    codes = np.indices((len(procedures), len(treatments))).reshape(2, -1)
    return pd.MultiIndex([procedures, treatments], list(codes), names=["procedure", "term"], verify_integrity=False)


class Comparison(Presentation, Mapping[str, Fit]):
    """What `jaxiv.compare` returns: a mapping from each procedure's name to its `Fit`.

    The names are "2sls" and "2sfe"; with covariates also "2sls-x" and "2sfe-x"; and with `ols=True` their counterparts
    "ols", "fe", "ols-x" and "fe-x". Printing it shows the summary.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
        >>> both = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster")
        >>> list(both), both["2sfe"].coef().round(2).to_dict()
        (['2sls', '2sfe'], {'d': 0.01})
    """

    def __init__(self, estimations: Mapping[str, Estimation]) -> None:
        self._estimations = dict(estimations)
        self._fits = {name: Fit(estimation) for name, estimation in estimations.items()}
        self._context = estimations["2sls"].context

    def __getitem__(self, procedure: str) -> Fit:
        if procedure not in self._fits:
            raise UnknownName(
                f"This comparison has {', '.join(self)}, not {procedure!r}.{suggest(procedure, self)} "
                "The -x procedures need covariates, and the OLS ones ols=True."
            )
        return self._fits[procedure]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def nobs(self) -> int:
        """N, the number of rows, which every procedure shares."""
        return self._context.nobs

    @property
    def nclusters(self) -> int:
        """G, the number of clusters. With several ways of clustering it is the smallest count."""
        return self._context.clustering.count

    @cached_property
    @verified_once()
    def notes(self) -> list[str]:
        """What was dropped or is doubtful, and why. A note about some of the procedures starts with their names."""
        concerned: dict[str, list[str]] = {}
        for name, fit in self._fits.items():
            for note in fit.notes:
                concerned.setdefault(note, []).append(name)
        notes = []
        for note, names in concerned.items():
            prefix = "" if len(names) == len(self) else f"{', '.join(names)}: "
            notes.append(type(note)(prefix + note))  # it keeps its kind
        reason = self._default_test.reason
        if reason:
            notes.append(reason)
        return notes

    @cached_property
    def _default_test(self) -> Heterogeneity:
        """The heterogeneity test that the notes and the record share."""
        return self.heterogeneity()

    def _pair(self, adjusted: bool) -> tuple[Estimation, Estimation]:
        """Return canonical 2SLS and 2SFE, with the covariates if there are any and `adjusted` asks for them."""
        suffix = "-x" if adjusted and "2sls-x" in self._fits else ""
        return self._estimations["2sls" + suffix], self._estimations["2sfe" + suffix]

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of the treatments' coefficients.

        Args:
            alpha: One less the level of the intervals.

        Returns:
            A row per procedure and treatment, with the columns of `Fit.tidy`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> both = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster")
            >>> both.tidy()["estimate"].round(2).to_dict()
            {('2sls', 'd'): 0.16, ('2sfe', 'd'): 0.01}
        """
        from jaxiv.methods.coefficients import coefficient_table

        estimations = self._estimations.values()
        index = _table_index(tuple(self), self._context.terms.treatments).view()
        estimate = np.concatenate([estimation.coef[estimation.treatments] for estimation in estimations])
        std_error = np.concatenate([estimation.std_error[estimation.treatments] for estimation in estimations])
        df = np.concatenate([estimation.df[estimation.treatments] for estimation in estimations])
        return coefficient_table(estimate, std_error, index, df=df, alpha=alpha)

    @verified_once()
    def heterogeneity(self, adjusted: bool = True, *, method: str = "sandwich") -> Heterogeneity:
        """Test for cluster heterogeneity: do the two estimators differ by more than chance?

        t = (2SLS - 2SFE) / sqrt(V). In Theorem 3, V sums the squared differences of the clusters' scores, and t is
        normal. The jackknife's V is (G - 1) / G times the sum of the squared changes in the difference on leaving out
        each cluster, and its degrees of freedom combine the two estimators' as Welch's do.

        Args:
            adjusted: False tests the pair without covariates.
            method: "sandwich", the paper's; or "jackknife", which holds its level with few or unequal clusters.

        Returns:
            The test, with `statistic`, `pvalue`, `difference`, `std_error`, `df` and `df_denominator`. Where there is
            nothing to test, as under stratified assignment, they are NaN and `reason` says why.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> jaxiv.compare("y ~ 1 | d ~ z", data, "cluster").heterogeneity(method="jackknife").pvalue < 0.05
            True
        """
        from jaxiv.methods.heterogeneity import heterogeneity

        return heterogeneity(*self._pair(adjusted), method)

    def joint_vcov(self, adjusted: bool = True) -> pd.DataFrame:
        """Return the CR0 covariance of the two estimators' treatment coefficients, between them too (Theorem 3).

        It is the sum over clusters of v_g v_g', where v_g stacks the two estimators' scores.

        Args:
            adjusted: False describes the pair without covariates.

        Returns:
            A DataFrame with a row and a column per procedure and treatment.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> both = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster")
            >>> both.joint_vcov().shape
            (2, 2)
        """
        pair = self._pair(adjusted)
        index = pd.MultiIndex.from_product(
            [[side.name for side in pair], self._context.terms.treatments], names=["procedure", "term"]
        )
        covariance = pair[0].sample.covariance_of(np.hstack([side.scores for side in pair]))
        known = np.concatenate([np.isfinite(side.std_error[side.treatments]) for side in pair])
        return pd.DataFrame(np.where(known[:, None] & known, covariance, np.nan), index=index, columns=index)

    @verified_once()
    def to_dict(self, alpha: float = 0.05) -> dict[str, Any]:
        """Return the whole result as plain values, which serialise as strict JSON. None stands for NaN.

        Args:
            alpha: One less the level of the intervals.

        Returns:
            The record that `jaxiv compare --format json` prints.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> both = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster")
            >>> both.to_dict()["heterogeneity"]["procedures"]
            ['2sls', '2sfe']
        """
        from jaxiv.results.records import result_record

        estimations = list(self._estimations.values())
        test = asdict(self._default_test)
        return result_record(
            "compare", estimations, self.tidy(alpha), alpha=alpha, heterogeneity=test, notes=self.notes
        )

    def _record(self, alpha: float) -> dict[str, Any]:
        return self.to_dict(alpha) | {"notes": list(self.notes)}

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Draw each procedure's estimate and Wald interval. It needs the `plot` extra.

        Args:
            ax: Matplotlib axes to draw on; by default new ones.
            alpha: One less the level of the intervals.

        Returns:
            The axes.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> both = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster")
            >>> both.plot().figure.savefig("estimates.png")
        """
        from jaxiv.report.plots import plot_estimates

        return plot_estimates(self.to_dict(alpha), ax)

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
        """Run the pairs cluster bootstrap of every procedure, on the same resamples.

        Args:
            draws: How many. Ctrl-C keeps those that have finished.
            seed: Draw i depends on the seed and i, and not on the order of rows or on where it runs.
            scheme: "multinomial" draws G clusters with replacement; "poisson" and "bayesian" weight each independently.
            studentized: Also compute each draw's standard error, for studentized intervals.
            precision: "float32" multiplies the weights and the clusters' moments in single precision, for speed.
            progress: Whether to show a bar; by default, on long runs in a terminal or notebook.
            client: A `distributed.Client` to spread the draws over.

        Returns:
            The draws, with `se()`, `confint()`, `heterogeneity()` and `plot()`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> both = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster")
            >>> both.bootstrap(draws=200, seed=0).draws.shape
            (200, 2)
        """
        from jaxiv.methods.bootstrap import PairsBootstrap

        options = {"studentized": studentized, "precision": precision, "progress": progress, "client": client}
        return PairsBootstrap([*self._estimations.values()], draws, seed, scheme, comparing=True, **options)

    @verified_once()
    def efficiency(self, adjusted: bool = True) -> Efficiency:
        """Say which estimator should be the more precise here, and by how much (Theorem 1 and Proposition 2).

        With homogeneous clusters, V_2sls / V_2sfe = kappa (1 + c var_cluster / var_unit). Each part is estimated.

        Args:
            adjusted: False describes the pair without covariates.

        Returns:
            The parts, with `predicted_ratio`, `observed_ratio` and `cutoff`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> efficiency = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster").efficiency()
            >>> print(f"{efficiency.predicted_ratio:.1f} {efficiency.observed_ratio:.1f}")
            1.9 1.5
        """
        from jaxiv.methods.efficiency import efficiency

        return efficiency(self._estimations, *self._pair(adjusted))

    @verified_once()
    def decomposition(self, adjusted: bool = True) -> Decomposition:
        """Show what each estimator averages (Theorem 2): 2SFE's weight on each cluster, and 2SLS within and between.

        A cluster's weight is its share of the within-cluster covariance of the instrument and the treatment.

        Args:
            adjusted: False describes the pair without covariates.

        Returns:
            The table `clusters`, the split of canonical 2SLS, and `plot()`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> both = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster")
            >>> print(f"{both.decomposition().clusters.weight.sum():.2f}")
            1.00
        """
        from jaxiv.methods.decomposition import decomposition

        return decomposition(*self._pair(adjusted))

    @verified_once()
    def compliance(self) -> Compliance:
        """Estimate the shares of compliers, always-takers and never-takers, for a binary instrument and treatment.

        Always-takers are P(D = 1 | Z = 0), never-takers P(D = 0 | Z = 1), and compliers the rest.

        Returns:
            The shares overall, and with 2SFE's weights.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> both = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster")
            >>> round(both.compliance().compliers, 2)
            0.71
        """
        from jaxiv.methods.compliance import compliance

        return compliance(*self._pair(adjusted=False))

    def cluster_sizes(self) -> ClusterSizes:
        """Check the cluster sizes against the paper's Assumption 5, under which no cluster may dominate.

        Returns:
            Their range, and `effective_clusters`, which is N^2 / sum(n_g^2).

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> both = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster")
            >>> both.cluster_sizes().largest
            20
        """
        from jaxiv.methods.compliance import cluster_sizes

        return cluster_sizes(self._context)

    @verified_once()
    def recommendation(self, alpha: float = 0.05, *, assignment: str | None = None) -> Recommendation:
        """Say which estimator the design points to, and why, with a confidence set that holds its level.

        Neither a test nor the standard errors choose. 2SFE is valid whenever the instrument is random within
        clusters. If every unit had the same chance of it, canonical 2SLS is valid too (Theorem 2), and the one that
        Theorem 1 predicts to be the more precise is taken.

        Args:
            alpha: One less the level of the set.
            assignment: What the design guarantees: "within", "equal", or None for nothing. Under None canonical 2SLS
                is taken only if 2SFE is not identified, which under "within" is an error.

        Returns:
            The advice, with `procedure`, `interval` (a list of (low, high) from the jackknife Anderson-Rubin test),
            `method`, `reasons`, `interpretation` and `caveats`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> advice = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster").recommendation()
            >>> advice.procedure, advice.method
            ('2sfe', 'jackknife Anderson-Rubin')
        """
        from jaxiv.methods.recommendation import recommendation

        return recommendation(self._estimations, *self._pair(adjusted=True), alpha=alpha, assignment=assignment)

    @verified_once()
    def reweighted(self, target: str = "compliers", probability: float | str | None = None) -> Fit:
        """Fit 2SFE with its clusters reweighted, for one instrument that is 0 or 1.

        By Theorem 2, 2SFE weights a cluster's LATE by its share of compliers times S_g = N_g p_g (1 - p_g), where N_g
        is its weight and p_g its share of the instrument. Here each row's weight is multiplied by M_g / S_g. Clusters
        with S_g = 0 are dropped, and counted in a note.

        Args:
            target: "compliers" takes M_g = N_g, for the LATE of all compliers. "clusters" takes M_g = 1, so that a
                cluster's size plays no part.
            probability: The chance with which units were assigned independently, as a number or as a column that is
                constant in clusters. S_g is then its expectation, which small clusters need.

        Returns:
            A `Fit`, with this comparison's covariates, effects and variance.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> jaxiv.compare("y ~ 1 | d ~ z", data, "cluster").reweighted().procedure
            '2sfe'
        """
        from jaxiv.methods.reweighting import reweighted

        return Fit(reweighted(*self._pair(adjusted=True), target, probability))
