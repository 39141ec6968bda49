"""The test for cluster heterogeneity (Theorem 3), on two estimations."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxiv.core.inference.heterogeneity import (
    METHODS,
    STRATIFIED,
    EstimateWithScores,
    HeterogeneityFTest,
    LeftOut,
    covariance_of_difference,
    heterogeneity_test,
    is_stratified,
    jackknife_heterogeneity,
    left_out,
    variance_floor,
)
from jaxiv.core.variances.bias_reduced import bias_reduced
from jaxiv.core.variances.jackknife import changes
from jaxiv.errors import JaxivError, check_choice
from jaxiv.methods.instruments import count_instruments
from jaxiv.methods.printable import Finding, by_treatment
from jaxiv.methods.warnings import MANY_INSTRUMENTS, strength_warnings
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.replicating import resampling_samples, with_explicit_effects
from jaxiv.report.document import Facts, Part
from jaxiv.report.summary import describe_test

_NAME = "The jackknife heterogeneity test"
_CLEARLY = 1e4  # times the rounding in a variance


@dataclass(frozen=True, repr=False)
class Heterogeneity(Finding):
    """Canonical 2SLS less 2SFE, which estimate the same effect if the clusters are homogeneous (Theorem 3).

    Attributes:
        statistic: With one treatment the paper's signed t; with several a Wald chi-square.
        pvalue: The two-sided p-value.
        difference: The difference of the estimates; a Series for several treatments.
        std_error: Its standard error. By default it is the paper's (CR0) whatever `vcov` is.
        df: The rank of the difference's covariance.
        procedures: The two that are compared.
        reason: Why the test is undefined and its numbers NaN, if they are.
        method: Where the variance comes from.
        df_denominator: The degrees of freedom of the jackknife's reference, t or F; otherwise infinite.
        notes: The warnings.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
        >>> both = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster")
        >>> print(f"{both.heterogeneity().statistic:.1f}")
        4.0
    """

    statistic: float
    pvalue: float
    difference: float | pd.Series
    std_error: float | pd.Series
    df: int
    procedures: tuple[str, str]
    reason: str | None = None
    method: str = "sandwich"
    df_denominator: float = math.inf
    notes: tuple[str, ...] = ()

    def _parts(self) -> list[Part]:
        return [Facts([("Heterogeneity test", self.reason or describe_test(self.to_dict(), 0.05))]), *self.notes]


def _side(estimation: Estimation) -> EstimateWithScores:
    treatments = estimation.treatments
    return EstimateWithScores(
        estimation.coef[treatments],
        estimation.scores,
        estimation.rounding[treatments],
        estimation.missing_se[treatments],
        estimation.fitted.status,
    )


def lacks_std_error(estimation: Estimation) -> bool:
    return bool(np.isnan(estimation.std_error[estimation.treatments]).any())


def _why_undefined(pooled: Estimation, within: Estimation) -> str | None:
    for estimation in (pooled, within):
        if estimation.failure:
            return f"{estimation.name} is not identified."
    if lacks_std_error(pooled) or lacks_std_error(within):
        return "one of the two estimators has no standard error."
    return None


def _is_stratified(pooled: Estimation) -> bool:
    """Return whether the instruments have the same mean in every cluster."""
    sample = pooled.sample
    context = pooled.context
    if is_stratified(sample):
        return True
    # Absorbing effects that cross the clusters moves the clusters' means a little, so then the rows decide.
    whole = sample.totals.pooled.diagonal()[sample.layout.z]
    between = whole - sample.totals.within.diagonal()[sample.layout.z]
    by_chance = whole * context.clustering.count / context.nobs  # between clusters, under independent assignment
    has_rows = context.rows.held is not None and pooled.stage is None
    if not has_rows or not pooled.crossing or np.any(between > by_chance):
        return False
    try:
        model = context.rows.model()
    except JaxivError:  # the table has changed
        return False
    codes = model.clusters[0].codes
    weights = np.ones(model.nobs) if model.weights is None else model.weights
    cluster_weights = np.bincount(codes, weights)
    for column in model.columns[sample.layout.z]:
        centred = column - np.average(column, weights=weights)
        if np.bincount(codes, weights * centred) ** 2 @ (1 / cluster_weights) > STRATIFIED * (weights @ centred**2):
            return False
    return True


def _why_degenerate(pooled: Estimation, covariance: np.ndarray, floor: np.ndarray) -> str:
    if np.any(covariance.diagonal() < -_CLEARLY * floor):
        return f"the {pooled.context.clustering.dependence.name} variance of the difference is negative."
    cluster = pooled.context.clustering.names[0]
    if cluster in pooled.context.effects:
        return (
            f"the formula's effects include the clusters, so the two estimators are identical: {pooled.name} is 2SFE "
            f"too, and not canonical. Remove {cluster!r} from the formula: compare adds it for 2SFE."
        )
    if np.any(covariance.diagonal() > floor):
        return (
            "every cluster has the same instrument share, as under stratified assignment, so there is nothing to test. "
            "The two estimators differ only by chance imbalance in the covariates or effects."
        )
    cause = "every cluster has the same instrument share, as under stratified assignment"
    if pooled.context.effects:
        cause = "the formula's effects include the clusters, or " + cause
    return f"the two estimators are identical, so t is 0/0. That happens when {cause}."


def _labelled(
    pooled: Estimation, within: Estimation, test: HeterogeneityFTest | None, reason: str | None, method: str
) -> Heterogeneity:
    treatments = pooled.context.terms.treatments
    return Heterogeneity(
        statistic=math.nan if test is None else float(test.statistic),
        pvalue=math.nan if test is None else float(test.pvalue),
        difference=by_treatment(pooled.coef[pooled.treatments] - within.coef[within.treatments], treatments),
        std_error=by_treatment(np.full(len(treatments), np.nan) if test is None else test.std_error, treatments),
        df=0 if test is None else int(test.df),
        procedures=(pooled.name, within.name),
        reason=reason and f"The heterogeneity test is undefined: {reason}",
        method=method,
        df_denominator=math.nan if test is None else float(test.df_denominator),
        notes=() if reason or method != "jackknife" else _power_notes(pooled, within),
    )


def _power_notes(pooled: Estimation, within: Estimation) -> tuple[str, ...]:
    if not strength_warnings(pooled) and not strength_warnings(within):
        return ()
    if count_instruments(pooled) >= MANY_INSTRUMENTS and pooled.context.choice.estimator_row.is_2sls:
        return (
            "With many instruments both estimators are biased, by unequal amounts, and the test compares that too.",
        )
    return ("With a weak instrument the test almost never rejects, so passing it says little.",)


def compare_estimations(pooled: Estimation, within: Estimation, covariance: np.ndarray | None = None) -> Heterogeneity:
    """Run the paper's test. `covariance` is that of the difference, if it is to come from bootstrap draws."""
    test = None
    reason = _why_undefined(pooled, within)
    if reason is None and covariance is not None and np.isnan(covariance).any():
        reason = "fewer than two draws identify both estimators."
    if reason is None:
        sides = _side(pooled), _side(within)
        if covariance is None:
            covariance = covariance_of_difference(pooled.sample, *sides)
        test = HeterogeneityFTest(*heterogeneity_test(*sides, covariance, _is_stratified(pooled)), math.inf)
        reason = None if test.df else _why_degenerate(pooled, covariance, variance_floor(*sides))
    return _labelled(pooled, within, test, reason, "sandwich")


def _refits(pair: list[Estimation]) -> list[LeftOut]:
    by_name: dict[str, LeftOut] = {}
    choice = pair[0].context.choice
    for shared in resampling_samples(pair, _NAME):
        if shared.sample.crossed is None:
            sides = left_out(shared.sample, shared.procedures, choice, shared.fitted)
        else:  # the refits absorb the effects anew, but the degrees of freedom need them as dummies
            explicit = [with_explicit_effects(member, _NAME) for member in shared.members]
            first = shared.members[0]
            moved = changes(shared.sample, shared.procedures, choice, shared.fitted, first.transform[first.treatments])
            sides = []
            for at, solution in enumerate(explicit):
                contrasts = solution.transform[solution.treatments]
                df = bias_reduced(solution.sample, solution.procedure, solution.fitted, contrasts).df
                sides.append(LeftOut(moved[:, at], df))
        by_name |= {member.name: side for member, side in zip(shared.members, sides, strict=True)}
    return [by_name[estimation.name] for estimation in pair]


def _by_jackknife(pooled: Estimation, within: Estimation) -> Heterogeneity:
    pooled = pooled.expanded(_NAME)
    within = within.expanded(_NAME)
    context = pooled.context
    estimator_row = context.choice.estimator_row
    context.require_independent(_NAME)
    if not estimator_row.from_totals:
        raise JaxivError(
            f"{_NAME} does not apply to {estimator_row.label}, each refit of which reads every cluster. Use "
            "bootstrap().heterogeneity()."
        )
    plain = compare_estimations(pooled, within)
    if plain.reason is not None:
        return replace(plain, method="jackknife", df_denominator=math.nan)
    refits = _refits([pooled, within])
    test = jackknife_heterogeneity((_side(pooled), _side(within)), refits, context.clustering.count, False)
    reason = None if test.df else "leaving out any cluster moves the two estimators alike."
    for estimation, side in zip((pooled, within), refits, strict=True):
        lost = np.isnan(side.changes).any(axis=1)
        if lost.any():
            label = context.clustering.labels[lost.argmax()]
            reason = f"{estimation.name} is not identified once the cluster {label} is left out."
    return _labelled(pooled, within, test, reason, "jackknife")


def heterogeneity(pooled: Estimation, within: Estimation, method: str) -> Heterogeneity:
    if check_choice("method", method, METHODS) == "sandwich":
        return compare_estimations(pooled, within)
    return _by_jackknife(pooled, within)
