"""The compiled part of a simulation: draw samples, reduce each to cluster moments, and fit every procedure."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.moments import cluster_products, sum_clusters
from jaxiv.core.clusters.reducing import cluster_moments
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.clusters.segments import group
from jaxiv.core.estimators.procedures import Procedure, Procedures, procedure_names, procedures_named
from jaxiv.core.estimators.reweighting import reweight_rows
from jaxiv.core.estimators.two_stage import Fitted, fit
from jaxiv.core.inference.heterogeneity import EstimateWithScores, estimate_with_scores, pair_test
from jaxiv.core.inference.regressions import Regressions
from jaxiv.core.interface.arguments import Arrays
from jaxiv.core.interface.samples import ArraySample, for_each_outcome
from jaxiv.core.numerics.algebra import safe_sqrt
from jaxiv.core.numerics.namespace import Array, Bool, Float, Int, segment_sum, stack, take
from jaxiv.core.numerics.status import Status, first_failure, inherited, nan_unless_success
from jaxiv.core.resampling.weights import stored
from jaxiv.core.variances.covariance import Inference, infer
from jaxiv.errors import JaxivError
from jaxiv.simulation.design import Drawn, Sampler, replication_keys
from jaxiv.simulation.intervals import INTERVALS, Replication, WildOptions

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


class _Tests(NamedTuple):
    statistic: Array
    pvalue: Array
    status: Array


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

    Batches from `count` on are skipped.
    """

    def run_one(number: Array) -> Outcome:
        design_key, bootstrap_key = replication_keys(seed, number)
        drawn = stored(lambda words: sampler.draw(words, parameters), design_key)
        return _fit_all(drawn, analysis, Trial(jnp.asarray(null, float), bootstrap_key))

    batches = indices.reshape(-1, batch)
    run_batch = jax.jit(jax.vmap(run_one))  # so that it is traced once, for its shapes and for the loop

    def add_batch(at: Array, outcomes: Outcome) -> Outcome:
        put = partial(jax.lax.dynamic_update_index_in_dim, index=at, axis=0, allow_negative_indices=False)
        return jax.tree.map(put, outcomes, run_batch(batches[at]))

    shapes = run_batch.eval_shape(batches[0])
    empty = jax.tree.map(lambda leaf: jnp.zeros((len(batches), *leaf.shape), leaf.dtype), shapes)
    outcomes = jax.lax.fori_loop(0, jnp.sum(batches[:, 0] < count), add_batch, empty)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), outcomes)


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


class _MomentSample(ClusterSample):
    """One block of moments, whose procedures have their scores made side by side so that these are compiled once."""

    def sandwiches(
        self, sides: list[tuple[Array, Array]], *, within: tuple[bool, ...], keep: int = 0
    ) -> list[tuple[Array, Array]]:
        if len(sides) == 1:
            return super().sandwiches(sides, within=within, keep=keep)
        (moments,) = self.blocks

        def sandwich(side: tuple[Array, Array], is_within: Array) -> tuple[Array, Array]:
            # The weight multiplies nothing but the part between clusters, which the effects take out.
            clusters = moments._replace(weight=jnp.where(is_within, 0, moments.weight))
            scores = cluster_products(clusters, *side, self.totals.mean, within=False).reshape(len(moments.weight), -1)
            return self.covariance_of(scores), scores[:, :keep]

        return list(zip(*jax.vmap(sandwich)(stack(sides), jnp.array(within)), strict=True))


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
    valid_weight = np.True_ if drawn.weights is None else jnp.isfinite(weights) & (weights >= 0)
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
    return _MomentSample(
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


def _test_pairs(
    sample: ClusterSample,
    procedures: Procedures,
    analysis: Analysis,
    fitted: Fitted,
    inference: Inference,
    status: Array,
) -> _Tests:
    """Compare each canonical 2SLS with the next procedure, which adds the cluster effects to it."""
    firsts = [at for at, procedure in enumerate(procedures) if not (procedure.ols or procedure.within)]
    if not firsts:
        return _Tests(*jnp.zeros((3, 0)))

    def test_pair(sides: list[EstimateWithScores], pair: slice = slice(0)) -> _Tests:
        test = pair_test(sample, procedures[pair], analysis.choice, take(fitted, pair), sides, analysis.method)
        return _Tests(test.statistic, test.pvalue, test.status)

    sides = [[estimate_with_scores(inference, status, at) for at in (first, first + 1)] for first in firsts]
    if analysis.method == "sandwich":  # it reads the sides alone, so the pairs share their compiled code
        return jax.vmap(test_pair)(stack(sides))
    return stack([test_pair(pair, slice(first, first + 2)) for pair, first in zip(sides, firsts, strict=True)])


def _analyse(sample: ClusterSample, drawn: Drawn, procedures: Procedures, analysis: Analysis, trial: Trial) -> Outcome:
    choice = analysis.choice
    unit = sample.units[0] if isinstance(sample, ArraySample) else 1.0  # only that kind is standardized
    fitted = fit(sample, procedures, choice)
    inference = infer(sample, procedures, choice, fitted, sample.coefficient_basis()[:1], keep=1)
    status = first_failure(
        (drawn.overflowed, OVERFLOW), (~jnp.isfinite(drawn.effect), Status.NOT_FINITE), inherited(fitted.status)
    )

    tests = _test_pairs(sample, procedures, analysis, fitted, inference, status)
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
        statistic=tests.statistic,
        pvalue=tests.pvalue,
        test_status=tests.status,
        effect=drawn.effect,
        nobs=jnp.asarray(sample.nobs).astype(int),
        nclusters=sample.nclusters,
        ill_conditioned=fitted.factor.ill_conditioned.any(),
    )
