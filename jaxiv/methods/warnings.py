"""Warnings that large-sample inference is unreliable, each with what to use: weak instruments, few or uneven clusters.

docs/inference.md gives the rules. A warning holds no number that differs between procedures, so that a comparison can
merge those that are the same.
"""

from weakref import WeakKeyDictionary

import numpy as np

from jaxiv.core.choices import VARIANCES
from jaxiv.core.clusters.dependence import MultiWay
from jaxiv.core.inference.reliability import FEW_CLUSTERS, WEAK_F
from jaxiv.data.model.arrays import Grouping
from jaxiv.errors import ClusterWarning, StrengthWarning, quoted
from jaxiv.methods.instruments import (
    count_instruments,
    sample_instruments,
)
from jaxiv.methods.jackknife import jackknife_notes, multiway_remedy
from jaxiv.methods.leverage import FEW_FOR_ANY_METHOD, auxiliary_warnings, cluster_warnings
from jaxiv.methods.randomization_notes import few_assigned_advice, skewness_warnings
from jaxiv.methods.strength import strengths
from jaxiv.pipeline.estimation import Clustering, Estimation
from jaxiv.pipeline.messages import F_FOR_MANY, many_instruments_warning

_PROBED_PER_LEVEL = 64  # rows; they mostly show that an effect's levels are each in many clusters
MANY_INSTRUMENTS = 5
_WEAK_F_OF_FACTOR = 10  # what the critical value tends to as the instruments grow many


def _has_columns(estimation: Estimation) -> bool:
    """Return whether the instruments are columns, or can be made so, as the Anderson-Rubin test needs."""
    absorbed = estimation.context.absorbed_instrument
    return absorbed is None or absorbed.expand is not None


def _robust_test(estimation: Estimation) -> str:
    arguments = []
    if len(estimation.context.terms.treatments) > 1:
        arguments.append("null=...")
    if estimation.context.clustering.independent:
        arguments.append('method="jackknife"')
    return f"anderson_rubin({', '.join(arguments)})"


def _remedy(estimation: Estimation) -> str:
    context = estimation.context
    choice = context.choice
    if isinstance(context.clustering.dependence, MultiWay):
        return multiway_remedy(estimation)
    if not context.clustering.independent:
        return "Read the interval as too short."
    candidates = ("CR2", "CR3") if context.clustering.names else ("HC3",)
    allowed = [name for name in candidates if not choice.estimator_row.refuses(VARIANCES[name])]
    remedies = []
    if allowed and allowed[0] != choice.vcov:
        remedies.append(f'vcov="{allowed[0]}"')
    if estimation.procedure.ols:
        remedies.append('wild_bootstrap(term=..., scheme="webb")')
    elif _has_columns(estimation) and not _is_confined(estimation):
        remedies.insert(0, _robust_test(estimation))
    remedy = f"Use {' or '.join(remedies)}." if remedies else "Read the interval as too short."
    if context.clustering.count < FEW_FOR_ANY_METHOD or cluster_warnings(estimation).lone:
        remedy += f" With so few {context.clustering.unit}s to go on, no method is dependable."
    return remedy


def _thin_effect_warnings(effect: Grouping, cluster: Grouping) -> tuple[str, ...]:
    """Warn of one effect. A probe of the rows bounds each level's clusters from below, and mostly spares the pass."""
    from jaxiv.data.model.level_counts import count_clusters_per_level, few_clusters_warning

    step = len(effect.codes) // (_PROBED_PER_LEVEL * effect.size)
    if step > 2:
        rows = np.arange(0, len(effect.codes) - step, step)
        rows += np.random.default_rng(0).integers(step, size=len(rows))  # a stride could keep to one period of a panel
        pairs = np.unique(effect.codes[rows].astype(np.int64) * cluster.size + cluster.codes[rows])
        fewest = np.bincount(pairs // cluster.size, minlength=effect.size)
        # A level in one cluster does not count, so the worst case is that it is in two.
        if not few_clusters_warning(effect.name, np.maximum(fewest, 2), cluster.size):
            return ()
    return few_clusters_warning(effect.name, count_clusters_per_level(effect, cluster), cluster.size)


# The procedures and outcomes of a model share its clustering and its effects, and each answer may be a pass.
_KNOWN_EFFECTS: WeakKeyDictionary[Clustering, dict[str, tuple[str, ...]]] = WeakKeyDictionary()


def effect_warnings(estimation: Estimation) -> list[str]:
    """Warn of effects whose levels are each fitted to few clusters. A streamed fit has these among its notes."""
    context = estimation.context
    model = context.rows.held
    if model is None or not model.clusters or context.choice.variance.needs_effect_rows:
        return []
    known = _KNOWN_EFFECTS.setdefault(context.clustering, {})
    for effect in estimation.crossing:
        if effect.name not in known:
            known[effect.name] = _thin_effect_warnings(effect, model.clusters[0])
    return [note for effect in estimation.crossing for note in known[effect.name]]


def _is_confined(estimation: Estimation) -> bool:
    """Return whether each of many instruments lies within about one cluster."""
    if estimation.stage is not None:
        return estimation.stage.confined
    return bool(estimation.context.clustering.names) and bool(sample_instruments(estimation).confined)


def strength_warnings(estimation: Estimation) -> list[str]:
    """Warn of many instruments, and of weak ones."""
    if estimation.procedure.ols:
        return []
    by_treatment = strengths(estimation)
    context = estimation.context
    if len(by_treatment) > 1:
        pairs = zip(context.terms.treatments, by_treatment, strict=True)
        terms = [term for term, strength in pairs if strength.F < WEAK_F]
        note = (
            f"The instruments may be weak: the conditional first-stage F of {quoted(terms)} is below {WEAK_F:.2f}, "
            "so the estimates may be biased and their intervals misleading. Test values jointly with "
            f"{_robust_test(estimation)}."
        )
        return [StrengthWarning(note)] if terms else []
    if _is_confined(estimation):
        note = (
            "The instruments' strength cannot be judged with these clusters, since each lies within about one. If they "
            "are weak, the estimate is biased towards OLS and its interval too short. Cluster at a level that crosses "
            'the instruments, such as the case, and use estimator="ujive".'
        )
        return [StrengthWarning(note)]
    notes = []
    (strength,) = by_treatment
    effective = strength.effective_F
    could_leave_out = context.choice.estimator_row.is_2sls and context.clustering.independent
    if could_leave_out and effective < F_FOR_MANY and count_instruments(estimation) >= MANY_INSTRUMENTS:
        notes.append(many_instruments_warning("an effective first-stage F", "ujive"))
    if estimation.stage is not None:
        weak = effective < _WEAK_F_OF_FACTOR
        limit = f"{_WEAK_F_OF_FACTOR}"
    else:
        weak = effective < WEAK_F and (len(strength.variances) == 1 or effective < strength.critical_value(0.1, 0.05))
        limit = "the critical value that first_stage() shows"
    if weak:
        advice = f" Use {_robust_test(estimation)}." if _has_columns(estimation) else ""
        note = (
            f"The instrument may be weak: the effective first-stage F is below {limit}, so the estimate may be biased "
            f"and its interval misleading.{advice}"
        )
        notes.append(StrengthWarning(note))
    return notes


def fit_warnings(estimation: Estimation) -> list[str]:
    """Return the warnings about one estimation; none if it has no estimate."""
    if estimation.failure is not None:
        return []
    choice = estimation.context.choice
    notes: list[str] = [
        ClusterWarning(
            f"Large-sample inference is doubtful: {cause}. {_remedy(estimation)}{few_assigned_advice(estimation)}"
        )
        for cause in cluster_warnings(estimation).causes
    ]
    notes += effect_warnings(estimation)
    notes += jackknife_notes(estimation)
    notes += skewness_warnings(estimation)
    if estimation.procedure.ols:
        return notes
    if not choice.variance.has_meat and choice.variance.auxiliary is None:
        notes.append(f"The first stage and the tests on the instruments use {choice.auxiliary}, and not {choice.vcov}.")
    notes += dict.fromkeys(strength.explanation for strength in strengths(estimation) if strength.explanation)
    return notes + strength_warnings(estimation)


def anderson_rubin_warnings(estimation: Estimation, instruments: int) -> list[str]:
    """Warn of the Wald form, which inverts a covariance of the instruments and so needs clusters for each."""
    context = estimation.context
    clustering = context.clustering
    causes = list(auxiliary_warnings(estimation).causes)
    crowded = instruments > 1 and FEW_CLUSTERS <= clustering.count < FEW_CLUSTERS * instruments
    if crowded and not context.choice.variance.classical:
        causes.append(f"there are only {clustering.count:,} {clustering.unit}s for {instruments:,} instruments")
    if not causes:
        return []
    advice = "Use" if clustering.independent else f"{clustering.dependence.remedy.capitalize()} for"
    return [f'This is a large-sample test, and may reject too often: {"; ".join(causes)}. {advice} method="jackknife".']
