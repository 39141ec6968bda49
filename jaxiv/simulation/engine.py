"""The Monte Carlo loop."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxiv import tuning
from jaxiv.core.choices import choose
from jaxiv.core.estimators.reweighting import TARGETS
from jaxiv.core.numerics.namespace import tree_map
from jaxiv.core.resampling.weights import seed_words
from jaxiv.core.resampling.wild import SCHEMES, TAILS
from jaxiv.errors import JaxivError, check_choice, check_integer, check_probability, check_switch
from jaxiv.execution.compiling import Effort
from jaxiv.execution.replications import replicate
from jaxiv.limits import MAX_DRAWS, MAX_SEED
from jaxiv.signatures import checked
from jaxiv.simulation.checks import check_number
from jaxiv.simulation.custom import Custom
from jaxiv.simulation.design import Design
from jaxiv.simulation.intervals import INTERVALS, WildOptions
from jaxiv.simulation.kernel import Analysis, Outcome, run_replications
from jaxiv.simulation.results import Simulation, SimulationRequest

_CHUNK_ROWS = 640_000  # between two looks at the progress bar and Ctrl-C


@checked
def simulate(
    design: Design | Callable[..., Any],
    replications: int = 1000,
    seed: int = 0,
    *,
    alpha: float = 0.05,
    null: float = 0.0,
    vcov: str = "CR0",
    estimator: str = "2sls",
    fuller: float = 1.0,
    interval: str = "wald",
    method: str | None = None,
    draws: int = 399,
    scheme: str = "rademacher",
    tails: str = "symmetric",
    target: str | None = None,
    probability: float | None = None,
    ols: bool = False,
    progress: bool | None = None,
    client: Any = None,
) -> Simulation:
    """Fit canonical 2SLS and 2SFE, with and without covariates, to many data sets drawn from a design.

    Replication i depends on the seed and i alone; `design.sample(seed, replication=i)` returns its data. Ctrl-C
    keeps the replications that had finished.

    Args:
        design: one of `jaxiv.designs`, or a JAX function from a key to a `jaxiv.designs.Sample`.
        replications: how many data sets to draw.
        seed: a whole number from 0.
        alpha: the level of the tests; the intervals aim at 1 - alpha.
        null: the effect whose rejection rate is reported.
        vcov: any clustered variance of `jaxiv.fit`.
        estimator, fuller: as in `jaxiv.fit`.
        interval: the one whose coverage, length and rejections are reported: "wald", "anderson_rubin", "jackknife"
            or "score" for those forms of that test, or "wild_bootstrap", whose length is not measured.
        method: "jackknife" takes that form of the heterogeneity test, and of interval="anderson_rubin".
        draws, scheme, tails: of the wild bootstrap, as in `Fit.wild_bootstrap`.
        target, probability: add a row for `Comparison.reweighted` with this target, and this chance if it is known.
        ols: also fit ols and fe, which ignore the instrument.
        progress: show a progress bar. By default it is shown in a terminal or notebook.
        client: a `distributed.Client` to spread the replications over.

    Returns:
        The `Simulation`, whose `tidy()` has each procedure's bias, coverage and rejection rate.

    Examples:
        >>> import jaxiv
        >>> jaxiv.simulate(jaxiv.designs.Heterogeneous(delta=2), replications=100).heterogeneity_rejection
        1.0
    """
    request = SimulationRequest(
        design=_as_design(design),
        replications=check_integer("replications", replications, 1, MAX_DRAWS),
        seed=check_integer("seed", seed, 0, MAX_SEED),
        alpha=check_probability("alpha", alpha),
        null=check_number("null", null),
        analysis=_check_analysis(
            Analysis(
                choice=choose(estimator, vcov, fuller),
                ols=ols,
                interval=interval,
                method=method or "sandwich",
                wild=WildOptions(draws, scheme, tails),
                target=target,
                probability=probability,
            )
        ),
    )
    return Simulation(request, _run(request, progress, client))


def _run(request: SimulationRequest, progress: bool | None, client: Any) -> Outcome:
    sampler, parameters, rows = request.design._drawing_rule()
    # The sizes follow from the design alone, so that a new number of replications compiles nothing.
    batch = max((size for size in (2, 5, 10, 25, 50) if size * rows <= tuning.SIMULATED_ROWS), default=1)
    chunk = batch * max(1, min(_CHUNK_ROWS // rows, tuning.REPLICATIONS_AT_ONCE) // batch)
    run = partial(replicate, run_replications, chunk=chunk, unit="replications", effort=Effort.SOME)

    def run_with(analysis: Analysis, count: int) -> Outcome:
        arrays = np.int32(count), seed_words(request.seed), parameters, np.float64(request.null)
        settings = {"sampler": sampler, "analysis": analysis, "batch": batch}
        return run(arrays, settings, count=count, progress=progress, client=client).values

    quick = run_with(request.analysis, request.replications)
    if not quick.ill_conditioned.any():
        return quick
    # This is a second run, since under vmap every replication would pay for the passes that few designs need.
    careful = run_with(request.analysis._replace(careful=True), len(quick.ill_conditioned))
    finished = len(careful.ill_conditioned)  # fewer after Ctrl-C

    def careful_where_needed(quick_leaf: np.ndarray, careful_leaf: np.ndarray) -> np.ndarray:
        return np.where(quick.ill_conditioned[:finished], careful_leaf.T, quick_leaf[:finished].T).T

    return tree_map(careful_where_needed, quick, careful)


def _as_design(design: Any) -> Design:
    if isinstance(design, type) and issubclass(design, Design):
        raise JaxivError(f"design must be an instance, not a class: write {design.__name__}(...).")
    return design if isinstance(design, Design) else Custom(design)


def _check_analysis(given: Analysis) -> Analysis:
    estimator_row = given.choice.estimator_row
    interval = check_choice("interval", given.interval, INTERVALS)
    jackknife = check_choice("method", given.method, ("jackknife", "sandwich", "wald")) == "jackknife"
    if jackknife and not estimator_row.from_totals:
        raise JaxivError(
            f"The jackknife heterogeneity test does not apply to {estimator_row.label}. For the set, "
            'use interval="jackknife".'
        )
    wild = WildOptions(
        check_integer("draws", given.wild.draws, 1, MAX_DRAWS),
        check_choice("scheme", given.wild.scheme, SCHEMES),
        check_choice("tails", given.wild.tails, TAILS),
    )
    if interval != "wild_bootstrap" and wild != WildOptions():
        raise JaxivError('draws, scheme and tails are the wild bootstrap\'s. Give interval="wild_bootstrap" too.')
    if interval == "wild_bootstrap" and not estimator_row.is_2sls:
        raise JaxivError(f"The wild bootstrap refits 2SLS in each draw, so it does not apply to {estimator_row.label}.")
    reweighted = given.target is not None or given.probability is not None
    return Analysis(
        choice=given.choice,
        ols=check_switch("ols", given.ols),
        interval="jackknife" if jackknife and interval == "anderson_rubin" else interval,
        method="jackknife" if jackknife else "sandwich",
        wild=wild,
        target=check_choice("target", given.target or "compliers", TARGETS) if reweighted else None,
        probability=None if given.probability is None else check_probability("probability", given.probability),
    )
