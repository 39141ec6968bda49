"""The Monte Carlo loop."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxiv import tuning
from jaxiv.core.choices import Choice, choose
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
from jaxiv.simulation.custom import Custom, custom_estimator
from jaxiv.simulation.design import Design, DrawingRule, Form, Sample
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
    estimator: str | Callable[[Sample], Any] = "2sls",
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
        vcov: any clustered variance of `jaxiv.fit`; or for a design with no cluster, one for independent rows.
        estimator: as in `jaxiv.fit`; or a JAX function from a `Sample` to an estimate and its standard error, which is
            judged alone, by its normal interval. The sample's `weights` are zero in the rows that are left out.
        fuller: as in `jaxiv.fit`.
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
    design = _as_design(design)
    replications = check_integer("replications", replications, 1, MAX_DRAWS)
    seed = check_integer("seed", seed, 0, MAX_SEED)
    alpha = check_probability("alpha", alpha)
    null = check_number("null", null)
    rule = design._drawing_rule()
    wild = WildOptions(draws, scheme, tails)
    if callable(estimator):
        _refuse_with_function(vcov=vcov, fuller=fuller, interval=interval, method=method, ols=ols)
        _refuse_with_function(target=target, probability=probability, **wild._asdict())
        analysis = Analysis(Choice(), False, "wald", custom=custom_estimator(estimator, rule))
    else:
        choice = choose(estimator, vcov, fuller, ways=int(rule.form.clustered))
        analysis = _check_analysis(Analysis(choice, ols, interval, method or "sandwich", wild, target, probability))
        _check_form(analysis, rule.form)
    request = SimulationRequest(design, replications, seed, alpha, null, analysis, rule.form)
    return Simulation(request, _run(request, rule, progress, client))


def _run(request: SimulationRequest, rule: DrawingRule, progress: bool | None, client: Any) -> Outcome:
    sampler, parameters, rows, _ = rule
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


def _refuse_with_function(**options: Any) -> None:
    parameters = inspect.signature(simulate).parameters
    for name, value in options.items():
        if value != parameters[name].default:
            raise JaxivError(
                f"{name}={value!r} is an option of the built-in estimators, and estimator is a function. Leave it out, "
                "and make the choice inside the function."
            )


def _check_form(analysis: Analysis, form: Form) -> None:
    """Refuse what does not apply to a design with several treatments, with fixed effects or without clusters."""
    if len(form.treatments) > 1 and analysis.interval != "wald":
        raise JaxivError(
            f"The {INTERVALS[analysis.interval].label} interval is for one treatment, and the design has "
            f'{len(form.treatments)}. Use interval="wald".'
        )
    if not form.clustered and (
        analysis.target or (analysis.method == "jackknife" and analysis.interval != "jackknife")
    ):
        option = "target" if analysis.target else 'method="jackknife"'
        raise JaxivError(f"{option} concerns 2SFE, and the design has no cluster. Leave it out, or return a cluster.")
    choice = analysis.choice
    moves_effects = {
        f'vcov="{choice.vcov}"': choice.variance.needs_effect_rows,
        f'estimator="{choice.estimator}"': choice.estimator_row.leaves_out,
        'method="jackknife"': analysis.method == "jackknife",
        f'interval="{analysis.interval}"': analysis.interval in ("jackknife", "score", "wild_bootstrap"),
        "target": analysis.target is not None,
    }
    for option, is_chosen in moves_effects.items():
        if form.absorbs and is_chosen:
            raise JaxivError(
                f"{option} leaves out or reweights rows, which would move the design's effects. Return their dummies "
                "in x instead."
            )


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
