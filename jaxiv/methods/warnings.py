"""Warnings that large-sample inference is unreliable, each with what to use: weak instruments, few or uneven clusters.

docs/inference.md gives the rules. A warning holds no number that differs between procedures, so that a comparison can
merge those that are the same.
"""

import math
from weakref import WeakKeyDictionary

import numpy as np

from jaxiv.core.choices import VARIANCES, Choice
from jaxiv.core.clusters.dependence import MultiWay, TwoWay
from jaxiv.core.inference.reliability import FEW_CLUSTERS, MOST_LEVERAGE, WEAK_F
from jaxiv.core.numerics.distributions import wald_critical, wald_pvalue
from jaxiv.data.model.arrays import Grouping
from jaxiv.errors import ClusterWarning, StrengthWarning, quoted
from jaxiv.methods.instruments import (
    count_instruments,
    sample_instruments,
)
from jaxiv.methods.jackknife import jackknife_notes, multiway_remedy
from jaxiv.methods.leverage import FEW_FOR_ANY_METHOD, auxiliary_warnings, cluster_warnings
from jaxiv.methods.randomization_notes import few_assigned_advice, skewness_warnings
from jaxiv.methods.strength import TreatmentStrength, strengths
from jaxiv.pipeline.estimation import Clustering, Estimation
from jaxiv.pipeline.messages import F_FOR_MANY, many_instruments_warning

_PROBED_PER_LEVEL = 64  # rows; they mostly show that an effect's levels are each in many clusters
MANY_INSTRUMENTS = 5
_WEAK_F_OF_FACTOR = 10  # what the critical value tends to as the instruments grow many
_WEAK_FOR_LEAVING_OUT = 4.14  # of Mikusheva and Sun's (2022) statistic, which is about sqrt(k / 2) (F - 1)
_LARGE_LEVELS = 8  # rows on average, from which no spread of the levels' sizes can give a warning
_LEAST_SIZE = 0.01  # of Hansen's J at the 5% level


def has_several_instruments(estimation: Estimation) -> bool:
    """Return whether the instruments outnumber the treatments, and so may identify different effects."""
    stage = estimation.stage
    count = count_instruments(estimation) if stage is None else stage.instruments
    return count is None or count > len(estimation.context.terms.treatments)


def _has_robust_test(estimation: Estimation) -> bool:
    """Return whether `_robust_test` applies. Only the score test does without a column for each instrument."""
    absorbed = estimation.context.absorbed_instrument
    return absorbed is None or absorbed.expand is not None or estimation.context.clustering.independent


def _robust_test(estimation: Estimation) -> str:
    arguments = []
    if len(estimation.context.terms.treatments) > 1:
        arguments.append("null=...")
    if estimation.context.clustering.independent:
        arguments.append('method="score"' if has_several_instruments(estimation) else 'method="jackknife"')
    return f"anderson_rubin({', '.join(arguments)})"


def _variance_for_rows(estimation: Estimation) -> str:
    """Name HC3, unless many controls give the leverage, as dummies for pairs do. There it overshoots."""
    context = estimation.context
    has_many_controls = estimation.count_parameters(estimation.slopes) > MOST_LEVERAGE * context.nobs
    return (
        "HC2" if has_many_controls and context.nobs >= FEW_CLUSTERS and context.choice.variance.is_sandwich else "HC3"
    )


def _remedy(estimation: Estimation) -> str:
    context = estimation.context
    choice = context.choice
    if isinstance(context.clustering.dependence, MultiWay):
        return multiway_remedy(estimation)
    if context.clustering.dependence.instrument_alone:
        return "Use anderson_rubin()."
    if not context.clustering.independent:
        return "Read the interval as too short."
    candidates = ("CR2", "CR3") if context.clustering.names else (_variance_for_rows(estimation),)
    allowed = [name for name in candidates if not choice.estimator_row.refuses(VARIANCES[name])]
    judged = cluster_warnings(estimation)
    assigned = few_assigned_advice(estimation)
    # No variance sees the error of a single treated cluster.
    is_lone = bool(context.clustering.names) and bool(judged.lone) and judged.lone == judged.terms
    remedies = []
    if allowed and allowed[0] != choice.vcov and not is_lone:
        remedies.append(f'vcov="{allowed[0]}"')
    if estimation.procedure.ols:
        remedies.append('wild_bootstrap(term=..., scheme="webb")')
    elif _has_robust_test(estimation) and not _is_confined(estimation):
        remedies.insert(0, _robust_test(estimation))
    remedy = f"Use {' or '.join(remedies)}." if remedies else "Read the interval as too short."
    if assigned:
        remedy = f"{assigned.lstrip()} Otherwise {remedy[0].lower()}{remedy[1:]}"
    if context.clustering.count < FEW_FOR_ANY_METHOD or judged.lone:
        verdict = "only randomisation is dependable" if assigned else "no method is dependable"
        remedy += f" With so few {context.clustering.unit}s to go on, {verdict}."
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


def _small_level_warnings(effect: Grouping, choice: Choice) -> tuple[str, ...]:
    """Warn of one effect where each row is a cluster."""
    from jaxiv.data.model.level_counts import few_clusters_warning

    rows = len(effect.codes)
    if rows >= _LARGE_LEVELS * effect.size or not few_clusters_warning(effect.name, np.bincount(effect.codes), rows):
        return ()
    better = "HC1" if choice.estimator_row.refuses(VARIANCES["HC2"]) else "HC2"
    return (
        f"Standard errors may be too small: each level of the effect {effect.name!r} is fitted to few rows, and "
        f'absorbs part of their errors. Use vcov="{better}".',
    )


def effect_warnings(estimation: Estimation) -> list[str]:
    """Warn of effects whose levels are each fitted to few clusters. A streamed fit has these among its notes."""
    context = estimation.context
    variance = context.choice.variance
    model = context.rows.held
    if model is None or variance.needs_effect_rows:
        return []
    if not model.clusters and (variance.factor is not None or not context.clustering.independent):
        return []  # a factor for independent rows counts the levels
    known = _KNOWN_EFFECTS.setdefault(context.clustering, {})
    for effect in estimation.crossing:
        if effect.name in known:
            continue
        if model.clusters:
            known[effect.name] = _thin_effect_warnings(effect, model.clusters[0])
        else:
            known[effect.name] = _small_level_warnings(effect, context.choice)
    return [note for effect in estimation.crossing for note in known[effect.name]]


def _is_confined(estimation: Estimation) -> bool:
    """Return whether each of many instruments lies within about one cluster."""
    if estimation.stage is not None:
        return estimation.stage.confined
    return bool(estimation.context.clustering.names) and bool(sample_instruments(estimation).confined)


def _limit_of_leaving_out(estimation: Estimation, strength: TreatmentStrength) -> float:
    """Return the effective F that UJIVE needs. It draws on the k instruments' joint strength k (F - 1).

    That must be what a single instrument needs, and must stand out from the noise of many (Mikusheva and Sun 2022).
    """
    variances = np.array(strength.variances)
    if len(variances):
        count = variances.sum() ** 2 / (variances @ variances)
    else:
        count = (estimation.stage and estimation.stage.instruments) or 1
    return 1 + max(WEAK_F - 1, _WEAK_FOR_LEAVING_OUT * math.sqrt(2 * count)) / count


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
    if context.choice.estimator_row.leaves_out:
        weak = effective < _limit_of_leaving_out(estimation, strength)
        limit = f"what {context.choice.estimator_row.label} needs with this many instruments"
    elif estimation.stage is not None:
        weak = effective < _WEAK_F_OF_FACTOR
        limit = f"{_WEAK_F_OF_FACTOR}"
    else:
        weak = effective < WEAK_F and (len(strength.variances) == 1 or effective < strength.critical_value(0.1, 0.05))
        limit = "the critical value that first_stage() shows"
    if weak:
        advice = f" Use {_robust_test(estimation)}." if _has_robust_test(estimation) else ""
        note = (
            f"The instrument may be weak: the effective first-stage F is below {limit}, so the estimate may be biased "
            f"and its interval misleading.{advice}"
        )
        notes.append(StrengthWarning(note))
    return notes


def hansen_warnings(estimation: Estimation) -> list[str]:
    """Warn if Hansen's J can hardly reject. Its weight is uncentred, so that J is at most G.

    With normal scores of one law, (G - df) J / (G - J) is df times an F(df, G - df), which gives the test's true size.
    """
    context = estimation.context
    clustering = context.clustering
    if estimation.stage is not None or context.choice.variance.classical or not clustering.independent:
        return []
    instruments = count_instruments(estimation)
    df = instruments - len(context.terms.treatments)
    count = clustering.count
    if df < 1 or count <= instruments or _is_confined(estimation):  # there is no test
        return []
    critical = wald_critical(0.05, df, None)
    if critical < count and wald_pvalue((count - df) * critical / (count - critical), df, count - df) >= _LEAST_SIZE:
        return []
    return [
        f"Hansen's J has little or no power with {instruments:,} instruments and {count:,} {clustering.unit}s, so a "
        "large p-value does not show that they agree. Test fewer instruments at a time."
    ]


def fit_warnings(estimation: Estimation) -> list[str]:
    """Return the warnings about one estimation; none if it has no estimate."""
    if estimation.failure is not None:
        return []
    choice = estimation.context.choice
    notes: list[str] = [
        ClusterWarning(f"Large-sample inference is doubtful: {cause}. {_remedy(estimation)}")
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
    return notes + hansen_warnings(estimation) + strength_warnings(estimation)


def anderson_rubin_warnings(estimation: Estimation, instruments: int) -> list[str]:
    """Warn of the Wald form, which inverts a covariance of the instruments and so needs clusters for each."""
    context = estimation.context
    clustering = context.clustering
    causes = list(auxiliary_warnings(estimation).causes)
    crowded = instruments > 1 and FEW_CLUSTERS <= clustering.count < FEW_CLUSTERS * instruments
    if crowded and not context.choice.variance.classical:
        causes.append(f"there are only {clustering.count:,} {clustering.unit}s for {instruments:,} instruments")
    if not causes or clustering.dependence.instrument_alone:  # whose test imposes the null, and holds its level
        return []
    doubt = f"This is a large-sample test, and may reject too often: {'; '.join(causes)}."
    if context.choice.variance.dependence is not None:  # which has no jackknife
        return [doubt]
    if isinstance(clustering.dependence, TwoWay):  # clustering one way covers no better
        return [f'{doubt} If the first stage is strong, use 2SLS with vcov="CR3", the two-way jackknife.']
    advice = "Use" if clustering.independent else f"{clustering.dependence.remedy.capitalize()} for"
    return [f'{doubt} {advice} method="jackknife".']
