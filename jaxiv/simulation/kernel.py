"""The compiled part of a simulation: draw samples, reduce each to cluster moments, and fit every procedure."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.moments import sum_clusters
from jaxiv.core.clusters.reducing import cluster_moments
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.clusters.segments import group
from jaxiv.core.estimators.procedures import Procedure, Procedures, procedure_names, procedures_named
from jaxiv.core.estimators.reweighting import reweight_rows
from jaxiv.core.estimators.two_stage import fit
from jaxiv.core.inference.heterogeneity import HeterogeneityFTest, estimate_with_scores, pair_test
from jaxiv.core.inference.regressions import Regressions
from jaxiv.core.interface.arguments import Arrays
from jaxiv.core.interface.samples import ArraySample, for_each_outcome
from jaxiv.core.numerics.algebra import safe_sqrt
from jaxiv.core.numerics.namespace import Array, Bool, Float, Int, segment_sum, take
from jaxiv.core.numerics.status import Status, first_failure, inherited, nan_unless_success
from jaxiv.core.resampling.weights import threefry
from jaxiv.core.variances.covariance import infer
from jaxiv.errors import JaxivError
from jaxiv.simulation.design import Drawn, Sampler
from jaxiv.simulation.intervals import INTERVALS, Replication, WildOptions

T = TypeVar("T")
R = TypeVar("R")

OVERFLOW = -1  # a status beside those of the core: the sample had more rows than its arrays


class Analysis(NamedTuple):
    """What is done with each sample."""

    choice: Choice
    ols: bool
    interval: str
    method: str = "sandwich"  # the form of the heterogeneity test
    wild: WildOptions = WildOptions()
    target: str | None = None  # what a further, reweighted 2SFE averages over
    probability: float | None = None
    careful: bool = False  # take the further passes that nearly collinear columns need


class Trial(NamedTuple):
    """What one replication tests, beside its data."""

    null: Float[Array, ""]
    key_words: Array  # the key of this replication's bootstrap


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
    """Run the numbered replications, `batch` at a time so that their rows stay in cache and buffers are reused.

    Batches from `count` on are skipped. Drawing and fitting have a branch each, which makes XLA store the columns:
    otherwise it fuses the random numbers into the stacking, where they are made several times and not vectorised.
    """

    def draw_one(number: Array) -> Drawn:
        return sampler.draw(seed, number, parameters)

    def fit_one(numbered: tuple[Drawn, Array]) -> Outcome:
        drawn, number = numbered
        # The design's key has a first counter of zero, so this one shares no numbers with it.
        key_words = jnp.stack(threefry(seed, jnp.uint32(1), number.astype(jnp.uint32)))
        return _fit_all(drawn, analysis, Trial(jnp.asarray(null, float), key_words))

    def run_batch(numbers: Array) -> Outcome:
        wanted = numbers[0] < count
        drawn = _apply_if(wanted, jax.vmap(draw_one), numbers)
        return _apply_if(wanted, jax.vmap(fit_one), (drawn, numbers))

    outcomes = jax.lax.map(run_batch, indices.reshape(-1, batch))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), outcomes)


def _apply_if(condition: Array, function: Callable[[T], R], operand: T) -> R:
    """Return `function(operand)`, or zeros if the condition is false."""
    traced = jax.jit(function)
    shapes = traced.eval_shape(operand)
    return jax.lax.cond(condition, traced, lambda _: jax.tree.map(jnp.zeros_like, shapes), operand)


def _fit_all(drawn: Drawn, analysis: Analysis, trial: Trial) -> Outcome:
    """Fit the procedures of a comparison, and then any reweighted 2SFE."""
    adjusted = drawn.layout.covariates > 0
    procedures = procedures_named(procedure_names(covariates=adjusted, ols=analysis.ols))
    outcome = _fit(drawn, procedures, analysis, trial)
    if analysis.target is None:
        return outcome
    within = Procedure(within=True, adjusted=adjusted, ols=False)
    reweighted = _fit(_reweight(drawn, analysis.target, analysis.probability), (within,), analysis, trial)
    return outcome._replace(
        estimate=jnp.concatenate([outcome.estimate, reweighted.estimate]),
        std_error=jnp.concatenate([outcome.std_error, reweighted.std_error]),
        df=jnp.concatenate([outcome.df, reweighted.df]),
        status=jnp.concatenate([outcome.status, reweighted.status]),
        forms=outcome.forms + reweighted.forms,
        ill_conditioned=outcome.ill_conditioned | reweighted.ill_conditioned,
    )


def _reweight(drawn: Drawn, target: str, probability: float | None) -> Drawn:
    if drawn.layout.instruments > 1:
        raise JaxivError(f"Reweighting needs one instrument, and the design has {drawn.layout.instruments}.")
    cluster = jnp.clip(drawn.cluster, 0, drawn.num_clusters - 1).astype(jnp.int32)
    segments = group(drawn.row_weights, cluster, drawn.num_clusters)
    weights = reweight_rows(segments, cluster, drawn.columns[2], target, probability)
    return replace(drawn, weights=weights, present=drawn.present & (weights != 0))


def _fit(drawn: Drawn, procedures: Procedures, analysis: Analysis, trial: Trial) -> Outcome:
    if not analysis.careful:
        return _analyse(_sample_in_one_pass(drawn), drawn, procedures, analysis, trial)
    layout = drawn.layout
    values = jnp.stack(drawn.columns, axis=1)
    columns = {"y": values[:, 0], "d": values[:, layout.d], "z": values[:, layout.z], "x": values[:, layout.x]}
    return for_each_outcome(
        lambda sample: _analyse(sample, drawn, procedures, analysis, trial),
        Arrays(drawn.cluster, drawn.row_weights, columns),
        drawn.num_clusters,
        procedures,
        analysis.choice,
    )


def _sample_in_one_pass(drawn: Drawn) -> ClusterSample:
    """Reduce the rows to cluster moments, without the further passes that nearly collinear columns need."""
    rows = drawn.cluster.shape[0]
    count = drawn.num_clusters
    valid_code = (drawn.cluster >= 0) & (drawn.cluster.astype(int) < count)
    cluster = jnp.where(valid_code, drawn.cluster, 0).astype(jnp.int32)
    values = jnp.where(drawn.present[:, None], jnp.stack(drawn.columns, axis=1), 0)
    index = jnp.where(drawn.present, jnp.arange(rows, dtype=jnp.int32), 0)
    last_row = jnp.zeros(count, jnp.int32).at[cluster].max(index)
    weights = drawn.row_weights
    valid_weight = jnp.isfinite(weights) & (weights >= 0)
    moments = cluster_moments(values, jnp.where(valid_weight, weights, 0), cluster, values[last_row])
    sizes = moments.weight if drawn.weights is None else segment_sum(drawn.present.astype(float), cluster, count)
    totals = sum_clusters(moments)
    nclusters = jnp.sum(moments.weight > 0)
    status = first_failure(
        (~jnp.all(valid_weight), Status.BAD_WEIGHT),
        (jnp.any(drawn.present & ~valid_code), Status.BAD_CLUSTER),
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
    unit = sample.units[0] if isinstance(sample, ArraySample) else 1.0  # only that kind is standardized
    fitted = fit(sample, procedures, choice)
    inference = infer(sample, procedures, choice, fitted, sample.coefficient_basis()[:1], keep=1)
    status = first_failure(
        (drawn.overflowed, OVERFLOW), (~jnp.isfinite(drawn.effect), Status.NOT_FINITE), inherited(fitted.status)
    )

    def test_pair(pooled: int) -> HeterogeneityFTest:
        """Compare a procedure with the next, which adds the cluster effects to it."""
        sides = [estimate_with_scores(inference, status, index) for index in (pooled, pooled + 1)]
        pair = slice(pooled, pooled + 2)
        return pair_test(sample, procedures[pair], choice, take(fitted, pair), sides, analysis.method)

    tests = [test_pair(index) for index, procedure in enumerate(procedures) if not (procedure.ols or procedure.within)]
    replication = Replication(unit, jnp.stack([drawn.effect, trial.null]), trial.key_words, analysis.wild)
    forms = []
    for index, procedure in enumerate(procedures):
        regressions = Regressions(sample, procedure, take(fitted, index), choice)
        forms.append(INTERVALS[analysis.interval].form(regressions, replication))
    std_error = safe_sqrt(inference.covariance[:, 0, 0]) * unit
    return Outcome(
        estimate=nan_unless_success(status, inference.coef[:, 0] * unit),
        std_error=nan_unless_success(status | inference.missing_se[:, 0], std_error),
        df=inference.df[:, 0],
        status=status,
        forms=forms,
        statistic=jnp.array([test.statistic for test in tests]),
        pvalue=jnp.array([test.pvalue for test in tests]),
        test_status=jnp.array([test.status for test in tests]),
        effect=drawn.effect,
        nobs=jnp.asarray(sample.nobs).astype(int),
        nclusters=sample.nclusters,
        ill_conditioned=fitted.factor.ill_conditioned.any(),
    )
