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
from jaxiv.core.estimators.procedures import PROCEDURES, Procedure, Procedures, procedure_names, procedures_named
from jaxiv.core.estimators.reweighting import reweight_rows
from jaxiv.core.estimators.two_stage import Fitted, fit
from jaxiv.core.inference.heterogeneity import (
    EstimateWithScores,
    covariance_of_difference,
    estimate_with_scores,
    heterogeneity_test,
    is_stratified,
    pair_test,
)
from jaxiv.core.inference.regressions import Regressions
from jaxiv.core.interface.arguments import Arrays
from jaxiv.core.interface.samples import ArraySample, for_each_outcome
from jaxiv.core.numerics.algebra import diagonal, safe_sqrt
from jaxiv.core.numerics.namespace import Array, Bool, Float, Int, concatenate, segment_sum, stack, take
from jaxiv.core.numerics.status import Status, first_failure, inherited, nan_unless_success
from jaxiv.core.resampling.weights import stored
from jaxiv.core.variances.covariance import infer
from jaxiv.errors import JaxivError
from jaxiv.simulation.custom import CustomEstimator
from jaxiv.simulation.design import Drawn, Form, Sampler, replication_keys
from jaxiv.simulation.intervals import INTERVALS, Replication, WildOptions

# Statuses beside those of the core
OVERFLOW = -1  # the sample had more rows than its arrays
NO_ESTIMATE = -2  # a user's estimator gave NaN or infinity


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
    custom: CustomEstimator | None = None  # which takes the place of the procedures

    def compared(self, form: Form) -> tuple[str, ...]:
        """Name the procedures of a comparison that apply to a design."""
        names = procedure_names(covariates=form.covariates, ols=self.ols)
        return tuple(name for name in names if form.clustered or not PROCEDURES[name].within)

    def names(self, form: Form) -> tuple[str, ...]:
        """Name all that an `Outcome` holds."""
        if self.custom is not None:
            return (self.custom.name,)
        return self.compared(form) + (("reweighted",) if self.target else ())


class Trial(NamedTuple):
    """What one replication tests, beside its data."""

    null: Float[Array, ""]
    key_words: Array  # the key of this replication's bootstrap


class Estimates(NamedTuple):
    """What the procedures say of the treatments."""

    estimate: Float[Array, "procedures treatments"]
    std_error: Float[Array, "procedures treatments"]
    df: Float[Array, "procedures treatments"]
    status: Int[Array, " procedures"]


class PairTests(NamedTuple):
    """The heterogeneity test without covariates, and then with them if there are any."""

    statistic: Float[Array, " pairs"]
    pvalue: Float[Array, " pairs"]
    status: Int[Array, " pairs"]


class Outcome(NamedTuple):
    """One replication, or many along a leading axis."""

    fits: Estimates
    forms: list[Any]  # for each procedure, what its interval needs beyond the estimate and its error
    tests: PairTests | None
    effect: Float[Array, " treatments"]
    nobs: Int[Array, ""]
    nclusters: Int[Array, ""]
    ill_conditioned: Bool[Array, ""]  # it should be run again with care


_Analysed = tuple[Outcome, list[EstimateWithScores]]  # with each procedure's side of the heterogeneity test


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

    def fit_one(drawn: Drawn, bootstrap_key: Array) -> Outcome:
        if analysis.custom is not None:
            return _fit_custom(drawn, analysis.custom)
        return _fit_all(drawn, analysis, Trial(jnp.asarray(null, float), bootstrap_key))

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def run_batch(numbers: Array) -> Outcome:
        design_keys, bootstrap_keys = jax.vmap(replication_keys, (None, 0), 1)(seed, numbers)
        # Under one vmap, fixed clusters would be shared by the batch, and XLA sums by such codes more slowly.
        drawn = stored(jax.vmap(lambda words: sampler.draw(words, parameters)), design_keys)
        return jax.vmap(fit_one)(drawn, bootstrap_keys)

    batches = indices.reshape(-1, batch)

    def add_batch(at: Array, outcomes: Outcome) -> Outcome:
        put = partial(jax.lax.dynamic_update_index_in_dim, index=at, axis=0, allow_negative_indices=False)
        return jax.tree.map(put, outcomes, run_batch(batches[at]))

    shapes = run_batch.eval_shape(batches[0])
    empty = jax.tree.map(lambda leaf: jnp.zeros((len(batches), *leaf.shape), leaf.dtype), shapes)
    outcomes = jax.lax.fori_loop(0, jnp.sum(batches[:, 0] < count), add_batch, empty)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), outcomes)


def _design_status(drawn: Drawn) -> Int[Array, ""]:
    return first_failure((drawn.overflowed, OVERFLOW), (~jnp.isfinite(drawn.effect).all(), Status.NOT_FINITE))


def _fit_custom(drawn: Drawn, estimator: CustomEstimator) -> Outcome:
    estimate, std_error = estimator(drawn)[:, None]
    status = first_failure(inherited(_design_status(drawn)), (~jnp.isfinite(estimate).all(axis=1), NO_ESTIMATE))
    fits = Estimates(
        estimate=nan_unless_success(status[:, None], estimate),
        std_error=nan_unless_success(status[:, None], jnp.where(std_error >= 0, std_error, jnp.nan)),
        df=jnp.full_like(estimate, jnp.inf),
        status=status,
    )
    sizes = segment_sum(drawn.present.astype(int), drawn.cluster, drawn.num_clusters)
    return Outcome(fits, [None], None, drawn.effect, drawn.present.sum(), jnp.sum(sizes > 0), jnp.asarray(False))


def _fit_all(drawn: Drawn, analysis: Analysis, trial: Trial) -> Outcome:
    """Fit the procedures of a comparison, and then any reweighted 2SFE."""
    procedures = procedures_named(analysis.compared(drawn.form))
    if drawn.form.absorbs and drawn.form.clustered:
        return _fit_apart(drawn, procedures, analysis, trial)
    outcome, _ = _fit(drawn, procedures, analysis, trial)
    if analysis.target is None:
        return outcome
    within = Procedure(within=True, adjusted=drawn.form.covariates, ols=False)
    reweighted, _ = _fit(_reweight(drawn, analysis.target, analysis.probability), (within,), analysis, trial)
    return outcome._replace(
        fits=concatenate([outcome.fits, reweighted.fits]),
        forms=outcome.forms + reweighted.forms,
        ill_conditioned=outcome.ill_conditioned | reweighted.ill_conditioned,
    )


def _fit_apart(drawn: Drawn, procedures: Procedures, analysis: Analysis, trial: Trial) -> Outcome:
    """Absorb the design's effects for every other procedure, and for the next those and the clusters' together."""
    pooled, pooled_sides = _fit(drawn, procedures[0::2], analysis, trial)
    within, within_sides = _fit(drawn, procedures[1::2], analysis, trial)
    unabsorbed = _sample_in_one_pass(drawn)
    tests = []
    for procedure, *sides in zip(procedures[0::2], pooled_sides, within_sides, strict=True):
        if not procedure.ols:
            covariance = covariance_of_difference(unabsorbed, *sides)
            test = heterogeneity_test(sides[0], sides[1], covariance, is_stratified(unabsorbed))
            tests.append(PairTests(test.statistic, test.pvalue, test.status))
    alternating = np.arange(len(procedures)).reshape(2, -1).T.ravel()
    forms = pooled.forms + within.forms
    return pooled._replace(
        fits=take(concatenate([pooled.fits, within.fits]), alternating),
        forms=[forms[at] for at in alternating],
        tests=stack(tests),
    )


def _reweight(drawn: Drawn, target: str, probability: float | None) -> Drawn:
    if drawn.layout.instruments > 1:
        raise JaxivError(f"Reweighting needs one instrument, and the design has {drawn.layout.instruments}.")
    cluster = jnp.clip(drawn.cluster, 0, drawn.num_clusters - 1).astype(jnp.int32)
    segments = group(drawn.row_weights, cluster, drawn.num_clusters)
    weights = reweight_rows(segments, cluster, drawn.columns[2], target, probability)
    return replace(drawn, weights=weights, present=drawn.present & (weights != 0))


def _fit(drawn: Drawn, procedures: Procedures, analysis: Analysis, trial: Trial) -> _Analysed:
    if drawn.form.clustered and not (analysis.careful or drawn.form.absorbs):
        return _analyse(_sample_in_one_pass(drawn), drawn, procedures, analysis, trial)
    layout = drawn.layout
    values = jnp.stack(drawn.columns, axis=1)
    columns = {"y": values[:, 0], "d": values[:, layout.d], "z": values[:, layout.z], "x": values[:, layout.x]}
    return for_each_outcome(
        lambda sample: _analyse(sample, drawn, procedures, analysis, trial),
        Arrays(drawn.cluster, drawn.row_weights, columns, drawn.effects),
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
    sample: ClusterSample, procedures: Procedures, analysis: Analysis, fitted: Fitted, sides: list[EstimateWithScores]
) -> PairTests | None:
    """Compare each canonical 2SLS with the next procedure, which adds the cluster effects to it."""
    if len({procedure.within for procedure in procedures}) == 1:
        return None

    def test_pair(both: list[EstimateWithScores], pair: slice = slice(0)) -> PairTests:
        test = pair_test(sample, procedures[pair], analysis.choice, take(fitted, pair), both, analysis.method)
        return PairTests(test.statistic, test.pvalue, test.status)

    pairs = [slice(at, at + 2) for at, procedure in enumerate(procedures) if not (procedure.ols or procedure.within)]
    if analysis.method == "sandwich":  # it reads the sides alone, so the pairs share their compiled code
        return jax.vmap(test_pair)(stack([sides[pair] for pair in pairs]))
    return stack([test_pair(sides[pair], pair) for pair in pairs])


def _analyse(
    sample: ClusterSample, drawn: Drawn, procedures: Procedures, analysis: Analysis, trial: Trial
) -> _Analysed:
    choice = analysis.choice
    treatments = sample.layout.treatments
    is_careful = isinstance(sample, ArraySample)  # that kind is standardized, and rebased where it needs to be
    units = sample.units[:treatments] if isinstance(sample, ArraySample) else np.ones(treatments)
    fitted = fit(sample, procedures, choice)
    inference = infer(sample, procedures, choice, fitted, sample.coefficient_basis()[:treatments], keep=treatments)
    status = first_failure(inherited(_design_status(drawn)), inherited(fitted.status))
    sides = [estimate_with_scores(inference, status, at) for at in range(len(inference.scores))]

    replication = Replication(units[0], jnp.append(drawn.effect, trial.null), trial.key_words, analysis.wild)
    forms = []
    for index, procedure in enumerate(procedures):
        regressions = Regressions(sample, procedure, take(fitted, index), choice)
        forms.append(INTERVALS[analysis.interval].form(regressions, replication))
    std_error = safe_sqrt(diagonal(inference.covariance)) * units
    fits = Estimates(
        estimate=nan_unless_success(status[:, None], inference.coef * units),
        std_error=nan_unless_success(status[:, None] | inference.missing_se, std_error),
        df=inference.df,
        status=status,
    )
    outcome = Outcome(
        fits=fits,
        forms=forms,
        tests=_test_pairs(sample, procedures, analysis, fitted, sides),
        effect=drawn.effect,
        nobs=jnp.asarray(sample.nobs).astype(int),
        nclusters=sample.nclusters,
        ill_conditioned=fitted.factor.ill_conditioned.any() & (not is_careful),
    )
    return outcome, sides
