"""The compiled part of a simulation: draw samples, reduce each to cluster moments, and fit every procedure."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.moments import sum_clusters
from jaxiv.core.clusters.reducing import cluster_moments
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.clusters.segments import group
from jaxiv.core.estimators.reweighting import reweight_rows
from jaxiv.core.estimators.two_stage import Procedure, Procedures, fit, procedure_names, procedures_named
from jaxiv.core.inference.anderson_rubin import anderson_rubin_form, jackknife_form
from jaxiv.core.inference.diagnostics import Regressions
from jaxiv.core.inference.heterogeneity import HeterogeneityFTest, estimate_with_scores, pair_test
from jaxiv.core.inference.inversion import Intervals, anderson_rubin_set, jackknife_set
from jaxiv.core.interface.arguments import Arrays
from jaxiv.core.interface.samples import for_each_outcome
from jaxiv.core.numerics.algebra import safe_sqrt
from jaxiv.core.numerics.distributions import t_critical
from jaxiv.core.numerics.namespace import Array, Bool, Float, Int, segment_sum, take
from jaxiv.core.numerics.status import Status, first_failure, inherited, nan_unless_success
from jaxiv.core.resampling.weights import threefry
from jaxiv.core.resampling.wild import SCHEMES, WildScheme, WildTest, wild_test
from jaxiv.core.variances.covariance import infer
from jaxiv.errors import JaxivError
from jaxiv.simulation.design import Drawn, Sampler

T = TypeVar("T")
R = TypeVar("R")

OVERFLOW = -1  # a status beside those of the core: the sample had more rows than its arrays


class Verdicts(NamedTuple):
    """Of one procedure's replications; NaN in those that have no interval."""

    covers: np.ndarray
    length: np.ndarray
    rejects: np.ndarray


class WildOptions(NamedTuple):
    draws: int = 399
    scheme: str = "rademacher"
    tails: str = "symmetric"


class Replication(NamedTuple):
    """What an interval may need beside the fit."""

    unit: Array  # of an effect in the sample's columns
    effects: Array  # the true one and the null
    words: Array  # a key of its own
    wild: WildOptions


class Interval(NamedTuple):
    label: str
    form: Callable[[Regressions, Replication], Any]  # compiled: what a procedure's interval needs
    judge: Callable[..., Verdicts]  # on the host: (outcomes, procedure, alpha, null)


def _judge_wald(outcome: Any, at: int, alpha: float, null: float) -> Verdicts:
    df, position = np.unique(outcome.df[:, at], return_inverse=True)
    estimate = outcome.estimate[:, at]
    margin = np.broadcast_to(t_critical(alpha, df), df.shape)[position] * outcome.std_error[:, at]
    covers = np.abs(estimate - outcome.effect) <= margin
    rejects = np.abs(estimate - null) > margin
    return Verdicts(*(np.where(np.isnan(margin), np.nan, it) for it in (covers, 2 * margin, rejects)))


def _in_units(form_of: Callable[[Regressions], Any]) -> Callable[[Regressions, Replication], Any]:
    """For sets that are measured from a `centre` in some `unit`."""

    def form(regressions: Regressions, replication: Replication) -> Any:
        found = form_of(regressions)
        return found._replace(centre=found.centre * replication.unit, unit=found.unit * replication.unit)

    return form


def _judge_sets(set_of: Callable[[Any, float], Intervals]) -> Callable[..., Verdicts]:
    def judge(outcome: Any, at: int, alpha: float, null: float) -> Verdicts:
        forms = outcome.forms[at]
        verdicts = np.full((len(outcome.effect), 3), np.nan)
        for index in np.flatnonzero((forms.status == 0) & (outcome.status[:, at] == 0)):
            pieces = set_of(take(forms, index), alpha)
            covers, accepts = (any(low <= it <= high for low, high in pieces) for it in (outcome.effect[index], null))
            verdicts[index] = covers, math.fsum(high - low for low, high in pieces), not accepts
        return Verdicts(*verdicts.T)

    return judge


def _wild_form(regressions: Regressions, replication: Replication) -> WildTest:
    draws, scheme, tails = replication.wild
    weights = WildScheme(replication.words, jnp.asarray(SCHEMES[scheme]), jnp.asarray(False))
    return wild_test(regressions, replication.effects / replication.unit, weights, draws=draws, tails=tails)


def _judge_wild(outcome: Any, at: int, alpha: float, null: float) -> Verdicts:
    """A set covers when the test of the true effect does not reject, so no set is searched for, or measured."""
    truth, other = outcome.forms[at].pvalue.T
    missing = np.where(np.isnan(truth) | (outcome.status[:, at] != 0), np.nan, 0)
    return Verdicts((truth >= alpha) + missing, np.full(len(truth), np.nan), (other < alpha) + missing)


INTERVALS = {
    "wald": Interval("Wald", lambda regressions, replication: None, _judge_wald),
    "anderson_rubin": Interval("Anderson-Rubin", _in_units(anderson_rubin_form), _judge_sets(anderson_rubin_set)),
    "jackknife": Interval("jackknife Anderson-Rubin", _in_units(jackknife_form), _judge_sets(jackknife_set)),
    "wild_bootstrap": Interval("wild bootstrap", _wild_form, _judge_wild),
}


class Analysis(NamedTuple):
    """What is done with each sample."""

    choice: Choice
    ols: bool
    interval: str
    method: str = "sandwich"  # of the heterogeneity test
    wild: WildOptions = WildOptions()
    target: str | None = None  # of a further, reweighted 2SFE
    probability: float | None = None
    careful: bool = False  # take the further passes that nearly collinear columns need


class Trial(NamedTuple):
    null: Float[Array, ""]
    words: Array  # the key of this replication's bootstrap


class Outcome(NamedTuple):
    """One replication, or many along a leading axis."""

    estimate: Float[Array, " procedures"]
    std_error: Float[Array, " procedures"]
    df: Float[Array, " procedures"]
    status: Int[Array, " procedures"]
    forms: list[Any]  # for each procedure, what its interval needs beyond the estimate and its error
    statistic: Float[Array, " pairs"]  # the heterogeneity t: without covariates, then with them if there are any
    pvalue: Float[Array, " pairs"]
    test_status: Int[Array, " pairs"]
    effect: Float[Array, ""]
    nobs: Int[Array, ""]
    nclusters: Int[Array, ""]
    ill_conditioned: Bool[Array, ""]  # it should be run again with care


def _in_one_pass(drawn: Drawn) -> ClusterSample:
    rows = drawn.cluster.shape[0]
    count = drawn.num_clusters
    valid = (drawn.cluster >= 0) & (drawn.cluster.astype(int) < count)
    cluster = jnp.where(valid, drawn.cluster, 0).astype(jnp.int32)
    values = jnp.where(drawn.present[:, None], jnp.stack(drawn.columns, axis=1), 0)
    index = jnp.where(drawn.present, jnp.arange(rows, dtype=jnp.int32), 0)
    anchor = values[jnp.zeros(count, jnp.int32).at[cluster].max(index)]
    weights = drawn.row_weights
    sound = jnp.isfinite(drawn.row_weights) & (drawn.row_weights >= 0)
    moments = cluster_moments(values, jnp.where(sound, weights, 0), cluster, anchor)
    sizes = moments.weight if drawn.weights is None else segment_sum(drawn.present.astype(float), cluster, count)
    totals = sum_clusters(moments)
    nclusters = jnp.sum(moments.weight > 0)
    status = first_failure(
        (~jnp.all(sound), Status.BAD_WEIGHT),
        (jnp.any(drawn.present & ~valid), Status.BAD_CLUSTER),
        (~jnp.all(jnp.isfinite(totals.pooled)), Status.NOT_FINITE),
        (nclusters < 2, Status.TOO_FEW_CLUSTERS),
    )
    rounding_ss = (4 * jnp.finfo(float).eps) ** 2 * (jnp.diagonal(totals.pooled) + totals.weight * totals.mean**2)
    return ClusterSample(
        layout=drawn.layout,
        totals=totals,
        origin=jnp.zeros_like(rounding_ss),
        rounding_ss=rounding_ss,
        nobs=sizes.sum(),
        nclusters=nclusters,
        blocks=(moments,),
        status=status,
        sizes=sizes,
    )


def _analyse(sample: ClusterSample, drawn: Drawn, procedures: Procedures, analysis: Analysis, trial: Trial) -> Outcome:
    choice = analysis.choice
    unit = sample.units[0] if analysis.careful else 1.0  # type: ignore[attr-defined]
    fitted = fit(sample, procedures, choice)
    found = infer(sample, procedures, choice, fitted, sample.coefficient_basis()[:1], keep=1)
    status = first_failure(
        (drawn.overflowed, OVERFLOW), (~jnp.isfinite(drawn.effect), Status.NOT_FINITE), inherited(fitted.status)
    )

    def test(at: int) -> HeterogeneityFTest:
        sides = [estimate_with_scores(found, status, at + side) for side in (0, 1)]
        pair = slice(at, at + 2)
        return pair_test(sample, procedures[pair], choice, take(fitted, pair), sides, analysis.method)

    tests = [test(at) for at, one in enumerate(procedures) if not one.ols and not one.within]
    replication = Replication(unit, jnp.stack([drawn.effect, trial.null]), trial.words, analysis.wild)
    regressions = [Regressions(sample, one, take(fitted, at), choice) for at, one in enumerate(procedures)]
    return Outcome(
        estimate=nan_unless_success(status, found.coef[:, 0] * unit),
        std_error=nan_unless_success(status | found.missing_se[:, 0], safe_sqrt(found.covariance[:, 0, 0]) * unit),
        df=found.df[:, 0],
        status=status,
        forms=[INTERVALS[analysis.interval].form(one, replication) for one in regressions],
        statistic=jnp.array([one.statistic for one in tests]),
        pvalue=jnp.array([one.pvalue for one in tests]),
        test_status=jnp.array([one.status for one in tests]),
        effect=drawn.effect,
        nobs=jnp.asarray(sample.nobs).astype(int),
        nclusters=sample.nclusters,
        ill_conditioned=fitted.factor.ill_conditioned.any(),
    )


def _fit(drawn: Drawn, procedures: Procedures, analysis: Analysis, trial: Trial) -> Outcome:
    if not analysis.careful:
        return _analyse(_in_one_pass(drawn), drawn, procedures, analysis, trial)
    layout = drawn.layout
    values = jnp.stack(drawn.columns, axis=1)
    columns = {"y": values[:, 0], "d": values[:, layout.d], "z": values[:, layout.z], "x": values[:, layout.x]}
    return for_each_outcome(
        lambda it: _analyse(it, drawn, procedures, analysis, trial),
        Arrays(drawn.cluster, drawn.row_weights, columns),
        drawn.num_clusters,
        procedures,
        analysis.choice,
    )


def _reweight(drawn: Drawn, target: str, probability: float | None) -> Drawn:
    if drawn.layout.instruments > 1:
        raise JaxivError(f"Reweighting needs one instrument, and the design has {drawn.layout.instruments}.")
    cluster = jnp.clip(drawn.cluster, 0, drawn.num_clusters - 1).astype(jnp.int32)
    segments = group(drawn.row_weights, cluster, drawn.num_clusters)
    weights = reweight_rows(segments, cluster, drawn.columns[2], target, probability)
    return replace(drawn, weights=weights, present=drawn.present & (weights != 0))


def _fit_all(drawn: Drawn, analysis: Analysis, trial: Trial) -> Outcome:
    adjusted = drawn.layout.covariates > 0
    found = _fit(drawn, procedures_named(procedure_names(covariates=adjusted, ols=analysis.ols)), analysis, trial)
    if analysis.target is None:
        return found
    procedure = Procedure(within=True, adjusted=adjusted, ols=False)
    further = _fit(_reweight(drawn, analysis.target, analysis.probability), (procedure,), analysis, trial)
    rows = ("estimate", "std_error", "df", "status")
    joined: dict[str, Any] = {name: jnp.concatenate([getattr(found, name), getattr(further, name)]) for name in rows}
    return found._replace(
        **joined, forms=found.forms + further.forms, ill_conditioned=found.ill_conditioned | further.ill_conditioned
    )


def _when(condition: Array, function: Callable[[T], R], operand: T) -> R:
    """`function(operand)`, or zeros if the condition is false."""
    traced = jax.jit(function)
    shapes = traced.eval_shape(operand)
    return jax.lax.cond(condition, traced, lambda _: jax.tree.map(jnp.zeros_like, shapes), operand)


def run_replications(
    indices: Array,
    count: Array,
    seed: Array,
    parameters: dict[str, Any],
    null: Array = 0.0,
    *,
    sampler: Sampler,
    analysis: Analysis,
    batch: int,
) -> Outcome:
    """The numbered replications, `batch` at a time so that their rows stay in cache and their buffers are reused.

    Batches from `count` on are skipped. Drawing and fitting have a branch each, which makes XLA store the columns:
    otherwise it fuses the random numbers into the stacking, where they are made several times and not vectorised.
    """

    def trial(number: Array) -> Trial:
        # The design's key has a first counter of zero, so this one shares no numbers with it.
        return Trial(jnp.asarray(null, float), jnp.stack(threefry(seed, jnp.uint32(1), number.astype(jnp.uint32))))

    def run_batch(numbers: Array) -> Outcome:
        wanted = numbers[0] < count
        drawn = _when(wanted, jax.vmap(lambda number: sampler.draw(seed, number, parameters)), numbers)
        return _when(wanted, jax.vmap(lambda it: _fit_all(it[0], analysis, trial(it[1]))), (drawn, numbers))

    outcomes = jax.lax.map(run_batch, indices.reshape(-1, batch))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), outcomes)
