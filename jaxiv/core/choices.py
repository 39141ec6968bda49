"""The estimators and the variances, a row each. No other file branches on their names.

Options, refusals, `--help`, summaries and the manual's table are drawn from these rows. A row names the file that
holds its formula, which is imported when it is needed, so reading the tables loads neither NumPy nor JAX.
"""

import importlib
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxiv.errors import JaxivError, check_choice

Count = Callable[[Any, Any, Any], Any]  # of N rows, G clusters and K parameters, as numbers or arrays


class Variance(NamedTuple):
    description: str
    module: str | None = None  # in core/variances, with a function `covariance`; None for the sandwich itself
    factor: Count | None = None
    factor_text: str = ""
    df: Count | None = None  # of the reference t; None for the normal, unless the module gives each term its own
    clustered: bool = True  # False if it takes rows to be independent
    classical: bool = False  # errors have one variance
    by_row: str | None = None  # what this name means where there are no clusters
    auxiliary: str | None = None  # what regressions on the instruments use in its place
    two_way: bool = True
    refits_effects: bool = False  # effects that cross the clusters cannot just be absorbed and forgotten
    own_df: bool = False  # each term has Satterthwaite's degrees of freedom
    leverage_power: float = 0  # a row's residual is divided by this power of 1 - its leverage


class Estimator(NamedTuple):
    label: str
    module: str | None = None  # in core/estimators, with a function `adjust` that starts from 2SLS
    from_totals: bool = True  # False if it reads each cluster's moments
    two_step: bool = False  # its scores are at the 2SLS residuals
    refits_effects: bool = False  # it leaves clusters out, which moves the effects that cross them
    shifted: bool = False  # it takes Fuller's constant
    refused: tuple[str, ...] = ()  # variances that are not defined for it
    why: str = ""


def _clusters_less_one(rows: Any, clusters: Any, parameters: Any) -> Any:
    return clusters - 1


def _residual_rows(rows: Any, clusters: Any, parameters: Any) -> Any:
    return rows - parameters


def _row_factor(rows: Any, clusters: Any, parameters: Any) -> Any:
    return rows / (rows - parameters)


VARIANCES = {
    "CR0": Variance("cluster-robust", by_row="HC0"),
    "CR1": Variance(
        "cluster-robust",
        factor=lambda rows, clusters, parameters: clusters / (clusters - 1) * (rows - 1) / (rows - parameters),
        factor_text="G/(G-1) x (N-1)/(N-K)",
        df=_clusters_less_one,
        by_row="HC1",
    ),
    "CR2": Variance(
        "bias-reduced cluster-robust",
        "bias_reduced",
        by_row="HC2",
        auxiliary="CR1",
        two_way=False,
        refits_effects=True,
        own_df=True,
    ),
    "CR3": Variance(
        "cluster jackknife",
        "jackknife",
        factor=lambda rows, clusters, parameters: (clusters - 1) / clusters,
        factor_text="(G-1)/G",
        df=_clusters_less_one,
        by_row="HC3",
        auxiliary="CR1",
        two_way=False,
        refits_effects=True,
    ),
    "HC0": Variance("heteroskedasticity-robust", clustered=False),
    "HC1": Variance(
        "heteroskedasticity-robust", factor=_row_factor, factor_text="N/(N-K)", df=_residual_rows, clustered=False
    ),
    "HC2": Variance(
        "heteroskedasticity-robust, each squared residual over 1 - leverage",
        "row_leverage",
        df=_residual_rows,
        clustered=False,
        auxiliary="HC1",
        refits_effects=True,
        leverage_power=0.5,
    ),
    "HC3": Variance(
        "heteroskedasticity-robust, each residual over 1 - leverage",
        "row_leverage",
        df=_residual_rows,
        clustered=False,
        auxiliary="HC1",
        refits_effects=True,
        leverage_power=1,
    ),
    "iid": Variance(
        "classical",
        "classical",
        factor=_row_factor,
        factor_text="N/(N-K)",
        df=_residual_rows,
        clustered=False,
        classical=True,
    ),
    "iid0": Variance("classical", "classical", clustered=False, classical=True),
}

_NO_HAT = "it has no second-stage regression, whose leverages that variance corrects for"

ESTIMATORS = {
    "2sls": Estimator("2SLS"),
    "liml": Estimator("LIML", "k_class", refused=("CR2", "HC2", "HC3"), why=_NO_HAT),
    "fuller": Estimator("Fuller", "k_class", shifted=True, refused=("CR2", "HC2", "HC3"), why=_NO_HAT),
    "gmm": Estimator(
        "two-step GMM",
        "gmm",
        from_totals=False,
        two_step=True,
        refused=("CR2", "CR3", "HC2", "HC3"),
        why="its weight is the fit's own covariance of the moments, and that variance gives none",
    ),
    "ujive": Estimator(
        "UJIVE",
        "ujive",
        from_totals=False,
        refits_effects=True,
        refused=("CR2", "CR3", "HC2", "HC3", "iid", "iid0"),
        why="its variance is a sandwich with a further term for many instruments",
    ),
}

CLUSTERED = tuple(name for name, row in VARIANCES.items() if row.clustered)


class Choice(NamedTuple):
    """A row of each table. It is hashable, so it can be static under `jit`."""

    estimator: str = "2sls"
    vcov: str = "CR0"
    fuller: float = 0.0

    @property
    def estimator_row(self) -> Estimator:
        return ESTIMATORS[self.estimator]

    @property
    def variance(self) -> Variance:
        return VARIANCES[self.vcov]

    @property
    def auxiliary(self) -> str:
        """The variance of regressions on the instruments."""
        return self.variance.auxiliary or self.vcov


def corrected(variance: Variance) -> Variance:
    """The plain variance of the same kind of errors, with Stata's small-sample factor."""
    return VARIANCES["CR1" if variance.clustered else "HC1"]


def load(folder: str, module: str, function: str) -> Callable[..., Any]:
    return getattr(importlib.import_module(f"jaxiv.core.{folder}.{module}"), function)


def _check_fuller(fuller: object, estimator_row: Estimator) -> float:
    if isinstance(fuller, bool) or not isinstance(fuller, numbers.Real) or not 0 <= float(fuller) < math.inf:
        raise JaxivError(f"fuller must be a number from 0, usually 1 or 4; got {fuller!r}.")
    if not estimator_row.shifted and fuller != 1:
        raise JaxivError(f'fuller={fuller} is the constant of estimator="fuller", and {estimator_row.label} has none.')
    return float(fuller) * estimator_row.shifted


def choose(estimator: object = "2sls", vcov: object = "CR0", fuller: object = 1.0, *, ways: int | None = 1) -> Choice:
    """The rows that a user names, or the reason why they do not go together.

    `ways` counts the cluster variables. With None, rows may be taken to be independent in spite of their clusters.
    """
    estimator = check_choice("estimator", estimator, ESTIMATORS)
    vcov = check_choice("vcov", vcov, VARIANCES)
    if ways == 0:
        vcov = check_choice("vcov", VARIANCES[vcov].by_row or vcov, VARIANCES)
    estimator_row = ESTIMATORS[estimator]
    variance = VARIANCES[vcov]
    if ways and not variance.clustered:
        raise JaxivError(
            f'vcov="{vcov}" takes the rows to be independent, and so ignores clusters. Use it in fit with no cluster, '
            f"or cluster with one of {', '.join(CLUSTERED)}."
        )
    if ways == 2 and not variance.two_way:
        raise JaxivError(
            f"{vcov} ({variance.description}) does not apply to two-way clustering. Cluster one way, or use one of "
            f"{', '.join(name for name in CLUSTERED if VARIANCES[name].two_way)}."
        )
    if vcov in estimator_row.refused:
        others = [name for name, row in VARIANCES.items() if row.clustered == variance.clustered]
        raise JaxivError(
            f"{vcov} is not defined for {estimator_row.label}: {estimator_row.why}. Use one of "
            f"{', '.join(name for name in others if name not in estimator_row.refused)}."
        )
    return Choice(estimator, vcov, _check_fuller(fuller, estimator_row))
