"""Warnings that large-sample inference is doubtful. The thresholds follow the coverage table in docs/inference.md.

A warning holds no number that differs between procedures, so that a comparison can merge those that are the same.
"""

import numpy as np

from jaxiv.analysis.failures import quoted
from jaxiv.analysis.strength import strengths
from jaxiv.analysis.study import Clustering, Estimation
from jaxiv.execution.products import cluster_products

_FEW_CLUSTERS = 50
_FEW_INFORMATIVE = 15
_DOMINANT_SHARE = 0.2
_WEAK_F = 10


def _by_way(clustering: Clustering, values: np.ndarray) -> list[np.ndarray]:
    """Values of the sample's clusters, summed within the clusters of each clustering variable."""
    return [np.bincount(codes, values) for codes in clustering.ways] or [values]


def _remedy(estimation: Estimation) -> str:
    study = estimation.study
    if study.clustering.ways:
        return "Cluster one way, by the variable with fewer clusters, for the jackknife and the bootstraps."
    wild = len(study.terms.treatments) == 1
    if study.vcov == "CR3":
        return "Check CR3 against wild_bootstrap()." if wild else "Check how far jackknife() moves the estimates."
    return 'Use wild_bootstrap() or vcov="CR3".' if wild else 'Use vcov="CR3".'


def _dominant(estimation: Estimation) -> str | None:
    clustering = estimation.study.clustering
    weight = estimation.sample.cluster_means()[0] if estimation.study.weights else clustering.sizes
    for name, weights in zip(clustering.names, _by_way(clustering, weight), strict=True):
        share = weights.max() / weights.sum()
        if share > max(_DOMINANT_SHARE, 2 / len(weights)):
            return f"one cluster of {name!r} has {share:.0%} of the {'weight' if estimation.study.weights else 'rows'}"
    return None


def _informative_clusters(estimation: Estimation) -> float:
    """Kish's effective number of clusters, by their shares in the variation that identifies a treatment's effect."""
    sample, fewest = estimation.sample, np.inf
    for column in np.asarray(estimation.solution.influence)[:-1, : sample.layout.treatments].T:
        direction = column[:, None] / np.abs(column).max()
        squares = cluster_products(sample, direction, direction, within=estimation.procedure.within).ravel()
        for shares in _by_way(estimation.study.clustering, squares / squares.sum()):
            fewest = min(fewest, 1 / (shares @ shares))
    return fewest


def _cluster_doubts(estimation: Estimation) -> list[str]:
    count, dominant = estimation.study.clustering.count, _dominant(estimation)
    causes = [f"there are only {count} clusters"] if count < _FEW_CLUSTERS else []
    if dominant:
        causes.append(dominant)
    elif _informative_clusters(estimation) < min(_FEW_INFORMATIVE, count / 2):
        varying = "treatment" if estimation.procedure.ols else "instrument"
        causes.append(f"few clusters hold most of the variation in the {varying}")
    return [f"Large-sample inference is doubtful: {cause}. {_remedy(estimation)}" for cause in causes]


def _instrument_doubts(estimation: Estimation) -> list[str]:
    found, treatments = strengths(estimation), estimation.study.terms.treatments
    notes = list(dict.fromkeys(one.explanation for one in found if one.explanation))
    if len(found) == 1 and found[0].effective_F < _WEAK_F:
        notes.append(
            f"Weak instrument: the effective first-stage F is below {_WEAK_F}, so the estimate may be biased and its "
            "interval misleading. Use anderson_rubin()."
        )
    elif len(found) > 1 and (weak := [term for term, one in zip(treatments, found, strict=True) if one.F < _WEAK_F]):
        notes.append(
            f"Weak instruments: the conditional first-stage F of {quoted(weak)} is below {_WEAK_F}, so the estimates "
            "may be biased and their intervals misleading. Test values jointly with anderson_rubin(null=...)."
        )
    return notes


def doubts(estimation: Estimation) -> list[str]:
    """The warnings about one estimation, each with what to use; none if it has no estimate."""
    if estimation.failure is not None:
        return []
    return _cluster_doubts(estimation) + ([] if estimation.procedure.ols else _instrument_doubts(estimation))
