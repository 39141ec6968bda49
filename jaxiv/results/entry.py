"""`fit` and `compare`: from a formula and data to labelled results."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxiv.core.choices import choose
from jaxiv.errors import JaxivError, check_switch
from jaxiv.execution.backends import check_backend
from jaxiv.pipeline.estimation import Request
from jaxiv.pipeline.reading import run_request
from jaxiv.results.fit import Fit

if TYPE_CHECKING:
    from jaxiv.core.variance_options import Conley, DriscollKraay, NeweyWest, ShiftShare
    from jaxiv.results.comparison import Comparison


def _ways(cluster: object) -> int:
    """Count the cluster variables, to refuse a variance before any data are read. The data layer checks the names."""
    if cluster is None:
        return 0
    return len(cluster) if isinstance(cluster, list | tuple) else 1


def _one_or_many(results: dict[str, Any]) -> Any:
    """Return the result of a lone outcome, or a mapping of several."""
    if len(results) == 1:
        return next(iter(results.values()))
    from jaxiv.results.by_outcome import ByOutcome

    return ByOutcome(results)


def fit(
    formula: str,
    data: Any,
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    vcov: "str | Conley | NeweyWest | DriscollKraay | ShiftShare" = "CR0",
    *,
    estimator: str = "2sls",
    fuller: float = 1.0,
    panel: str | Sequence[str] | None = None,
    subset: str | None = None,
    drop_singletons: bool = False,
    read_options: Mapping[str, Any] | None = None,
    stream: bool | None = None,
    backend: str | None = None,
) -> Fit:
    """Fit one model by instrumental variables, or by OLS if it has no instruments.

    With R the treatments, covariates and effects, and F their projection on the instruments, covariates and effects,
    2SLS is b = (F'WF)^-1 F'WY. It computes in float64, changes no global setting of JAX, and may be called from several
    threads.

    Args:
        formula: `y ~ x | effects | d ~ z` or `y ~ x + [d ~ z]`. With the clusters among the effects this is the paper's
            2SFE (Definition 3), and without effects its canonical 2SLS (Definition 2).
        data: A table or a path. Tables are pandas, Polars, Arrow or Dask frames, DuckDB relations and other Arrow
            streams, and dicts of arrays. A path names a file, a folder or a glob.
        cluster: The column of cluster ids, or several to cluster in several ways. None takes the rows to be
            independent.
        weights: A column of analytic weights. A row of weight zero is absent.
        vcov: "CR0" (the paper's, against the normal), "CR1" (fixest's), "CR2" (bias-reduced, with each term's own
            degrees of freedom) or "CR3" (the jackknife). With no cluster these mean "HC0" to "HC3", and "iid" and
            "iid0" give classical errors with and without N / (N - K). `Conley`, `NeweyWest` and `DriscollKraay`
            allow for correlation over space or time, and `ShiftShare` through shared sectors. They take no cluster.
        estimator: "2sls", "liml", "fuller", "gmm" (two-step), "ujive", or "ujive-manyiv" for that of R's ManyIV.
        fuller: The constant of Fuller's estimator.
        panel: The columns (unit, time) by which `lag`, `lead`, `diff` and a variance's lags go; or the time of one
            series.
        subset: A condition, such as "year >= 1990", that chooses rows after lags are taken, as Stata's `if` does.
        drop_singletons: Drop rows that are alone in a fixed effect's level, as pyfixest does.
        read_options: How to read a file: `sep`, `decimal`, `encoding`, `na`, `sheet`.
        stream: Whether to read the data in batches, in memory that grows with the clusters and not the rows. By default
            large files are.
        backend: What passes over the rows. "auto" uses the C kernels on a CPU (NumPy where they were not built), and
            JAX on an accelerator for a large table. "numpy" and "jax" force the reference form in that library. The
            default is the environment's JAXIV_BACKEND, or else "auto". JAXIV_NUM_THREADS caps the threads.

    Returns:
        The `Fit`. Several outcomes, `y1 + y2 ~ ...`, give a mapping from each to its own.

    Raises:
        JaxivError: If the input is bad or the model is not identified.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
        >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
        >>> fit.coef().round(2).to_dict()
        {'d': 0.85, 'x_unit': 1.07}
    """
    choice = choose(estimator, vcov, fuller, ways=_ways(cluster), any_dependence=True)
    singletons = check_switch("drop_singletons", drop_singletons)
    request = Request(
        formula,
        cluster,
        weights,
        choice,
        check_backend(backend),
        singletons,
        comparing=False,
        panel=panel,
        subset=subset,
    )
    by_outcome = run_request(request, data, read_options, stream)
    return _one_or_many({outcome: Fit(*estimations.values()) for outcome, estimations in by_outcome.items()})


def compare(
    formula: str,
    data: Any,
    cluster: str | Sequence[str],
    weights: str | None = None,
    vcov: str = "CR0",
    *,
    ols: bool = False,
    estimator: str = "2sls",
    fuller: float = 1.0,
    panel: str | Sequence[str] | None = None,
    subset: str | None = None,
    drop_singletons: bool = False,
    read_options: Mapping[str, Any] | None = None,
    stream: bool | None = None,
    backend: str | None = None,
) -> "Comparison":
    """Fit canonical 2SLS and 2SFE on the same rows, with and without the covariates, and test their difference.

    These are the paper's Definitions 2 and 3, and the test of its Theorem 3. The other arguments are those of `fit`.

    Args:
        formula: As for `fit`, but without the cluster effects, which are added for 2SFE. Its own effects are controls
            in every procedure.
        cluster: The column of cluster ids. With several, 2SFE has the effects of the first.
        ols: Also fit the OLS counterparts, which ignore the instruments.

    Returns:
        The `Comparison`, or for several outcomes a mapping from each to its own. If 2SFE is not identified its numbers
            are NaN, and `notes` says why.

    Raises:
        JaxivError: If the input is bad or canonical 2SLS is not identified.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
        >>> both = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster")
        >>> both.heterogeneity().pvalue < 0.05
        True
    """
    from jaxiv.results.comparison import Comparison

    if not _ways(cluster):
        raise JaxivError("compare needs a cluster, whose effects 2SFE takes out. For independent rows use fit.")
    choice = choose(estimator, vcov, fuller, ways=_ways(cluster), any_dependence=True)
    singletons = check_switch("drop_singletons", drop_singletons)
    request = Request(
        formula,
        cluster,
        weights,
        choice,
        check_backend(backend),
        singletons,
        comparing=True,
        ols=check_switch("ols", ols),
        panel=panel,
        subset=subset,
    )
    by_outcome = run_request(request, data, read_options, stream)
    return _one_or_many({outcome: Comparison(estimations) for outcome, estimations in by_outcome.items()})
