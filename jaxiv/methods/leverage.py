"""Whether an estimate rests on too few clusters for large-sample inference. docs/inference.md gives the rules."""

import math
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from jaxiv.core.clusters.dependence import MultiWay
from jaxiv.core.estimators.second_stage import SecondStage, second_stage
from jaxiv.core.inference import reliability
from jaxiv.core.inference.lone_treatment import LoneTreatment
from jaxiv.core.inference.reliability import FEW_CLUSTERS, MOST_LEVERAGE
from jaxiv.core.numerics.distributions import t_critical
from jaxiv.core.variances.covariance import small_sample
from jaxiv.errors import quoted
from jaxiv.methods.instruments import (
    sample_instruments,
)
from jaxiv.methods.printable import counted
from jaxiv.pipeline.estimation import INTERCEPT, Clustering, Estimation

FEW_FOR_ANY_METHOD = 5  # clusters

_FEW_INFORMATIVE = 25  # under two-way clustering, for which no coverage is predicted
_LONE_LEVERAGE = 0.6  # with two clusters of equal importance each has at most a half
_HARMLESS = 0.03  # a bound on the sandwich's relative bias, under which its coverage need not be predicted
_MOST_PREDICTED = 8  # terms, each of which takes a pass


class ClusterWarnings(NamedTuple):
    """Why the clusters are too few or too uneven, and for which terms."""

    causes: tuple[str, ...] = ()
    terms: tuple[int, ...] = ()  # their places among the estimation's
    lone: tuple[int, ...] = ()  # the places of those that rest mostly on a single cluster
    leverage: float = 0.0  # the largest of any cluster; zero if it cannot matter


def _judged_terms(estimation: Estimation) -> np.ndarray:
    """Return the places of the treatments; or in a model that has none, of every slope with a standard error."""
    places = np.arange(len(estimation.terms))
    if estimation.context.terms.treatments:
        return places[estimation.treatments]
    return places[(np.array(estimation.terms) != INTERCEPT) & (estimation.missing_se == 0)]


def _by_way(clustering: Clustering, values: np.ndarray) -> list[np.ndarray]:
    """Sum values of the sample's clusters within the clusters of each clustering variable."""
    return [np.bincount(codes, values) for codes in clustering.dependence.groupings] or [values]


def _dominant(estimation: Estimation) -> str | None:
    """Describe a cluster that has too much of the sample, if there is one."""
    clustering = estimation.context.clustering
    weighted = estimation.context.weights
    if not clustering.names:
        return None
    weight = estimation.sample.cluster_means()[0] if weighted else clustering.sizes
    for name, weights in zip(clustering.names, _by_way(clustering, weight), strict=False):
        share = weights.max() / weights.sum()
        if share > max(MOST_LEVERAGE, 2 / len(weights)):
            return f"one cluster of {name!r} has {share:.0%} of the {'weight' if weighted else 'rows'}"
    return None


def _two_way(estimation: Estimation, stage: SecondStage) -> tuple[np.ndarray, np.ndarray]:
    """Mark the terms that rest on few clusters of either variable, by Kish's number; and give their leverage."""
    sample = estimation.sample
    clustering = estimation.context.clustering
    score_weights = stage.basis @ stage.contrasts
    by_way = sample.squares_by_way(score_weights / abs(score_weights).max(axis=0))
    shares = [squares / squares.sum(axis=0) for squares in by_way]
    effective = np.min([1 / (way**2).sum(axis=0) for way in shares], axis=0)
    fewest = clustering.count / 2 if clustering.count < FEW_CLUSTERS else _FEW_INFORMATIVE
    return effective < fewest, np.max([way.max(axis=0) for way in shares], axis=0)


def _is_plainly_even(estimation: Estimation, rho: float, harmless: float) -> bool:
    """Return whether a bound shows that no cluster has more than a `harmless` share in a lone treatment's variance.

    The bound comes with the first stage's pass, and so spares one. It is at least about 1 / sqrt(G).
    """
    clustering = estimation.context.clustering
    is_2sls = estimation.context.choice.estimator_row.is_2sls and not estimation.procedure.ols
    if not is_2sls or clustering.count * harmless**2 < 1:
        return False
    regressions = sample_instruments(estimation)
    if not isinstance(regressions, LoneTreatment) or regressions.leverage_bound > MOST_LEVERAGE:
        return False
    if rho == 0 or not clustering.names:
        return regressions.leverage_bound <= harmless
    return regressions.share_bound(rho, *estimation.sample.cluster_means()) <= harmless


def _one_way(estimation: Estimation, stage: SecondStage, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the terms that rest on few clusters, and give their largest leverage: zero if it cannot matter."""
    sample = estimation.sample
    within = estimation.procedure.within
    variance = estimation.context.choice.variance
    count = estimation.context.clustering.count
    plain = variance.is_sandwich
    rho = reliability.cluster_variance(sample, estimation.fitted.residual, within=within)
    harmless = _HARMLESS / stage.basis.shape[1]
    if _is_plainly_even(estimation, rho, harmless):
        return np.zeros(1, bool), np.zeros(1)
    shares = reliability.shares(sample, stage, rho, within=within)
    uneven = shares.leverage > _LONE_LEVERAGE
    if variance.own_df:
        return uneven, shares.leverage
    if count < FEW_CLUSTERS:  # this is news only if fewer still matter
        return uneven | (shares.effective < count / 2), shares.leverage
    if plain:
        uneven |= shares.leverage > max(MOST_LEVERAGE, 2 / count)
    unsure = np.flatnonzero(~uneven & (shares.largest > harmless))
    for at in unsure[np.argsort(-shares.largest[unsure])][:_MOST_PREDICTED]:
        law = reliability.sandwich_law(sample, stage._replace(contrasts=stage.contrasts[:, [at]]), rho, within=within)
        critical = t_critical(0.05, estimation.df[places[at]])
        if plain:
            critical *= math.sqrt(estimation.factor)
        else:  # the other variances correct the sandwich's bias, but not its degrees of freedom
            law = law._replace(scale=1)
        uneven[at] = reliability.undercovers(law, critical).item()
    return uneven, shares.leverage


def _judge(estimation: Estimation) -> ClusterWarnings:
    context = estimation.context
    places = _judged_terms(estimation)
    clustering = context.clustering
    variance = context.choice.variance
    few = clustering.count < (FEW_FOR_ANY_METHOD if variance.own_df else FEW_CLUSTERS)
    causes = (
        [f"there {'is' if clustering.count == 1 else 'are'} only {counted(clustering.count, clustering.unit)}"]
        if few
        else []
    )
    causes = causes or clustering.dependence.doubts()
    # Leverage says nothing of classical errors, and there are rules for it under clustering alone.
    has_rules = clustering.independent or isinstance(clustering.dependence, MultiWay)
    if variance.classical or not has_rules or not len(places):
        return ClusterWarnings(tuple(causes), tuple(places.tolist()) if causes else ())
    dominant = None if variance.own_df else _dominant(estimation)
    stage = second_stage(estimation.sample, estimation.procedure, estimation.fitted, estimation.transform[places])
    uneven, leverage = _one_way(estimation, stage, places) if clustering.independent else _two_way(estimation, stage)
    lone = tuple(places[leverage > _LONE_LEVERAGE].tolist())
    if dominant:
        causes.append(dominant)
    elif uneven.any():
        names = quoted((estimation.terms[at] for at in places[uneven]), most=4)
        is_lone = leverage[uneven].min() > _LONE_LEVERAGE
        holders = f"one {clustering.unit} holds" if is_lone else f"few {clustering.unit}s hold"
        causes.append(f"{holders} most of the variation in {names if estimation.procedure.ols else 'the instrument'}")
    concerned = places if few or dominant else places[uneven]
    return ClusterWarnings(tuple(causes), tuple(concerned.tolist()), lone, float(leverage.max()))


# A summary asks twice, for its notes and for its further intervals, and each answer is a pass over the clusters.
_KNOWN_WARNINGS: WeakKeyDictionary[Estimation, ClusterWarnings] = WeakKeyDictionary()


def cluster_warnings(estimation: Estimation) -> ClusterWarnings:
    """Judge the clusters of an estimation that is identified."""
    if estimation not in _KNOWN_WARNINGS:
        _KNOWN_WARNINGS[estimation] = _judge(estimation)
    return _KNOWN_WARNINGS[estimation]


def auxiliary_warnings(estimation: Estimation) -> ClusterWarnings:
    """Judge them for the regressions on the instruments, whose variance makes no correction for leverage."""
    context = estimation.context
    choice = context.choice
    if choice.auxiliary == choice.vcov:
        return cluster_warnings(estimation)
    choice = choice._replace(vcov=choice.auxiliary)
    factor, df = small_sample(choice.variance, estimation.sample, np.array(estimation.slopes), estimation.coef)
    df = np.full(len(estimation.terms), df)
    return _judge(replace(estimation, context=replace(context, choice=choice), factor=float(factor), df=df))
