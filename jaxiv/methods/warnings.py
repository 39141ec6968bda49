"""Warnings that large-sample inference is unreliable, each with what to use: weak instruments, few or uneven clusters.

docs/inference.md gives the rules.

A warning holds no number that differs between procedures, so that a comparison can merge those that are the same.
"""

import math
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from jaxiv.core.choices import VARIANCES
from jaxiv.core.clusters.dependence import TwoWay
from jaxiv.core.estimators.instruments import SecondStage, second_stage
from jaxiv.core.inference import reliability
from jaxiv.core.inference.diagnostics import conditional_treatments, strength
from jaxiv.core.inference.reliability import FEW_CLUSTERS, MOST_LEVERAGE, WEAK_F
from jaxiv.core.numerics.distributions import noncentral_chi_square_quantile, t_critical
from jaxiv.core.numerics.status import Status
from jaxiv.core.variances.covariance import small_sample
from jaxiv.data.model.arrays import Grouping
from jaxiv.errors import ClusterWarning, JaxivError, StrengthWarning, quoted
from jaxiv.methods.instruments import (
    EXACT_FIRST_STAGE,
    reason_for,
    regressions_of,
    require_instruments,
    sample_instruments,
)
from jaxiv.pipeline.estimation import INTERCEPT, Clustering, Estimation, FactorStage
from jaxiv.pipeline.messages import F_FOR_MANY, many_instruments_warning

FEW_FOR_ANY_METHOD = 5

_FEW_INFORMATIVE = 25  # under two-way clustering, for which no coverage is predicted
_LONE_LEVERAGE = 0.6  # with two clusters of equal importance each has at most a half
_HARMLESS = 0.03  # a bound on the sandwich's relative bias, under which its coverage need not be predicted
_MOST_PREDICTED = 8  # terms, each of which takes a pass
_PROBED_PER_LEVEL = 64  # rows; they mostly show that an effect's levels are each in many clusters

_NAME = "The first stage"

FEW_FOR_SIGNS = 10  # fewer clusters have so few patterns of signs that the steps of a wild p-value matter
MANY_INSTRUMENTS = 5
_WEAK_F_OF_FACTOR = 10  # what the critical value tends to as the instruments grow many


class ClusterWarnings(NamedTuple):
    causes: tuple[str, ...] = ()
    terms: tuple[int, ...] = ()  # the places of those that are in doubt
    lone: tuple[int, ...] = ()  # of those that rest mostly on a single cluster


def _judged_terms(estimation: Estimation) -> np.ndarray:
    """The treatments; or in a model that has none, every slope with a standard error."""
    places = np.arange(len(estimation.terms))
    if estimation.context.terms.treatments:
        return places[estimation.treatments]
    return places[(np.array(estimation.terms) != INTERCEPT) & (estimation.missing_se == 0)]


def _by_way(clustering: Clustering, values: np.ndarray) -> list[np.ndarray]:
    """Values of the sample's clusters, summed within the clusters of each clustering variable."""
    return [np.bincount(codes, values) for codes in clustering.dependence.groupings] or [values]


def _dominant(estimation: Estimation) -> str | None:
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
    """Which terms rest on few clusters of either variable, by Kish's number; and their largest leverage."""
    sample = estimation.sample
    clustering = estimation.context.clustering
    score_weights = stage.basis @ stage.contrasts
    blocks = sample.squares(score_weights / abs(score_weights).max(axis=0), within=False)
    squares = np.hstack([own for own, _ in blocks])
    shares = [_by_way(clustering, column / column.sum()) for column in squares]
    effective = np.array([min(1 / (way @ way) for way in ways) for ways in shares])
    fewest = clustering.count / 2 if clustering.count < FEW_CLUSTERS else _FEW_INFORMATIVE
    return effective < fewest, np.array([max(way.max() for way in ways) for ways in shares])


def _one_way(estimation: Estimation, stage: SecondStage, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which terms rest on few clusters, and their largest leverage."""
    sample = estimation.sample
    within = estimation.procedure.within
    variance = estimation.context.choice.variance
    count = estimation.context.clustering.count
    plain = variance.is_sandwich
    rho = reliability.cluster_variance(sample, estimation.fitted.residual, within=within)
    shares = reliability.shares(sample, stage, rho, within=within)
    uneven = shares.leverage > _LONE_LEVERAGE
    if variance.own_df:
        return uneven, shares.leverage
    if count < FEW_CLUSTERS:  # this is news only if fewer still matter
        return uneven | (shares.effective < count / 2), shares.leverage
    uneven |= plain & (shares.leverage > max(MOST_LEVERAGE, 2 / count))
    unsure = np.flatnonzero(~uneven & (shares.largest * stage.basis.shape[1] > _HARMLESS))
    for at in unsure[np.argsort(-shares.largest[unsure])][:_MOST_PREDICTED]:
        law = reliability.sandwich_law(sample, stage._replace(contrasts=stage.contrasts[:, [at]]), rho, within=within)
        critical = t_critical(0.05, estimation.df[places[at]]) * math.sqrt(estimation.factor if plain else 1)
        # The other variances correct the sandwich's bias, but not its degrees of freedom.
        uneven[at] = reliability.undercovers(law if plain else law._replace(scale=1), critical).item()
    return uneven, shares.leverage


def _judge(estimation: Estimation) -> ClusterWarnings:
    context = estimation.context
    places = _judged_terms(estimation)
    clustering = context.clustering
    variance = context.choice.variance
    few = clustering.count < (FEW_FOR_ANY_METHOD if variance.own_df else FEW_CLUSTERS)
    causes = [f"there are only {clustering.count} {clustering.unit}s"] * few
    # Leverage says nothing of classical errors, and there are rules for it under one way of clustering or two alone.
    has_rules = clustering.independent or isinstance(clustering.dependence, TwoWay)
    if variance.classical or not has_rules or not len(places):
        return ClusterWarnings(tuple(causes), tuple(places.tolist()) * few)
    dominant = None if variance.own_df else _dominant(estimation)
    stage = second_stage(estimation.sample, estimation.procedure, estimation.fitted, estimation.transform[places])
    uneven, leverage = _one_way(estimation, stage, places) if clustering.independent else _two_way(estimation, stage)
    lone = tuple(places[leverage > _LONE_LEVERAGE].tolist())
    if dominant:
        causes.append(dominant)
    elif uneven.any():
        names = quoted((estimation.terms[at] for at in places[uneven]), most=4)
        holders = (
            f"one {clustering.unit} holds"
            if leverage[uneven].min() > _LONE_LEVERAGE
            else f"few {clustering.unit}s hold"
        )
        causes.append(f"{holders} most of the variation in {names if estimation.procedure.ols else 'the instrument'}")
    return ClusterWarnings(tuple(causes), tuple((places if few or dominant else places[uneven]).tolist()), lone)


# A summary asks twice, for its notes and for its further intervals, and each answer is a pass over the clusters.
_KNOWN_WARNINGS: WeakKeyDictionary[Estimation, ClusterWarnings] = WeakKeyDictionary()


def cluster_warnings(estimation: Estimation) -> ClusterWarnings:
    """Of an estimation that is identified."""
    if estimation not in _KNOWN_WARNINGS:
        _KNOWN_WARNINGS[estimation] = _judge(estimation)
    return _KNOWN_WARNINGS[estimation]


def auxiliary_warnings(estimation: Estimation) -> ClusterWarnings:
    """The same for the regressions on its instruments, whose variance makes no correction for leverage."""
    context = estimation.context
    choice = estimation.context.choice
    if choice.auxiliary == choice.vcov:
        return cluster_warnings(estimation)
    choice = choice._replace(vcov=choice.auxiliary)
    factor, df = small_sample(choice.variance, estimation.sample, np.array(estimation.slopes), estimation.coef)
    df = np.full(len(estimation.terms), df)
    return _judge(replace(estimation, context=replace(context, choice=choice), factor=float(factor), df=df))


class TreatmentStrength(NamedTuple):
    """`reason` says why F is NaN or infinite. F has the fit's kind of variance, unless it is `classical`."""

    F: float
    effective_F: float  # defined for a lone treatment
    reason: str | None = None
    variances: tuple[float, ...] = ()  # the eigenvalues of the coefficients' covariance, with a finite effective F
    classical: bool = False  # as for a factor that was absorbed

    @property
    def explanation(self) -> str | None:
        return (
            self.reason and f"The first-stage F is {'undefined' if math.isnan(self.F) else 'infinite'}: {self.reason}."
        )

    def critical_value(self, bias: float, alpha: float) -> float:
        """Montiel Olea and Pflueger's simplified critical value: Patnaik's approximation to a noncentral form."""
        if not self.variances:
            return math.nan
        shares = np.array(self.variances) / sum(self.variances)
        noncentrality = 1 / bias
        df = (1 + 2 * noncentrality) / (shares @ shares + 2 * noncentrality * shares.max())
        return float(noncentral_chi_square_quantile(1 - alpha, df, noncentrality * df) / df)


def _of_factor(estimation: Estimation, stage: FactorStage) -> tuple[TreatmentStrength, ...]:
    """The robust F would invert a covariance of all the levels. The classical and the effective F need sums alone."""
    regressions = sample_instruments(estimation)
    choice = estimation.context.choice
    rows = estimation.context.nobs
    variables = conditional_treatments(regressions).T
    if stage.instruments is None or stage.rank is None or stage.rank >= rows:
        reason = stage.obstacle if stage.rank is None else "the instruments, covariates and effects fit every row"
        return (TreatmentStrength(math.nan, math.nan, reason, classical=True),) * len(variables)
    slopes = np.int32(estimation.slopes - len(variables) + stage.instruments)
    factor = float(small_sample(VARIANCES[choice.auxiliary], estimation.sample, slopes, regressions.gram)[0])

    def measure(variable: np.ndarray, count: int, rank: int) -> TreatmentStrength:
        explained = regressions.coefficients(variable)
        residual = regressions.residuals(variable)
        if regressions.fits_exactly(residual):
            return TreatmentStrength(
                math.inf, math.inf if len(variables) == 1 else math.nan, EXACT_FIRST_STAGE, classical=True
            )
        ratio = float(explained @ explained / (residual @ regressions.gram @ residual))
        if choice.variance.classical:
            statistic = effective = ratio * rows / factor / count
        else:
            statistic = ratio * (rows - rank) / count
            effective = ratio / factor / stage.variance_share
        return TreatmentStrength(statistic, effective if len(variables) == 1 else math.nan, classical=True)

    return tuple(measure(variable, stage.instruments - len(variables) + 1, stage.rank) for variable in variables)


# A summary asks twice, for its table and for its warnings, and each answer is a pass over the clusters.
_KNOWN_STRENGTHS: WeakKeyDictionary[Estimation, tuple[TreatmentStrength, ...]] = WeakKeyDictionary()


def strengths(estimation: Estimation) -> tuple[TreatmentStrength, ...]:
    """One for each treatment of an identified IV estimation."""
    if estimation not in _KNOWN_STRENGTHS:
        require_instruments(estimation, _NAME)
        if stage := estimation.stage:
            return _of_factor(estimation, stage)
        try:
            regressions = regressions_of(estimation, _NAME)
        except JaxivError as error:  # too few rows for the small-sample factor
            return (TreatmentStrength(math.nan, math.nan, str(error).removesuffix(".")),) * len(
                estimation.context.terms.treatments
            )
        kept = np.ix_(regressions.kept, regressions.kept)
        found = strength(regressions)
        _KNOWN_STRENGTHS[estimation] = tuple(
            TreatmentStrength(
                float(statistic),
                float(effective),
                EXACT_FIRST_STAGE if status == Status.EXACT_FIT else reason_for(status, estimation),
                tuple(np.linalg.eigvalsh(covariance[kept]).tolist()) if math.isfinite(effective) else (),
            )
            for statistic, effective, covariance, status in zip(*found, strict=True)
        )
    return _KNOWN_STRENGTHS[estimation]


def _has_columns(estimation: Estimation) -> bool:
    """Whether its instruments are columns, or can be made so, as the Anderson-Rubin test needs."""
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
    choice = estimation.context.choice
    if isinstance(context.clustering.dependence, TwoWay):
        return "Cluster one way, by the variable with fewer clusters, for the jackknife and the bootstraps."
    if not context.clustering.independent:
        return "Read the interval as too short."
    candidates = ("CR2", "CR3") if context.clustering.names else ("HC3",)
    better = [name for name in candidates if not choice.estimator_row.refuses(VARIANCES[name])][:1]
    remedies = [f'vcov="{name}"' for name in better if name != choice.vcov]
    if estimation.procedure.ols:
        remedies.append('wild_bootstrap(term=..., scheme="webb")')
    elif _has_columns(estimation) and not is_confined(estimation):
        remedies.insert(0, _robust_test(estimation))
    remedy = f"Use {' or '.join(remedies)}." if remedies else "Read the interval as too short."
    if context.clustering.count < FEW_FOR_ANY_METHOD or cluster_warnings(estimation).lone:
        remedy += f" With so few {context.clustering.unit}s to go on, no method is dependable."
    return remedy


def _thin_effect_warnings(effect: Grouping, cluster: Grouping) -> tuple[str, ...]:
    """Some of the rows give each level's fewest clusters, which mostly rules the warning out without a pass."""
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


def count_instruments(estimation: Estimation) -> int:
    return int(estimation.fitted.factor.kept[estimation.sample.layout.z].sum())


def is_confined(estimation: Estimation) -> bool:
    """Whether each of many instruments lies within about one cluster."""
    if stage := estimation.stage:
        return stage.confined
    return bool(estimation.context.clustering.names) and bool(sample_instruments(estimation).confined)


def strength_warnings(estimation: Estimation) -> list[str]:
    """Warn of many instruments, and of weak ones."""
    if estimation.procedure.ols:
        return []
    found = strengths(estimation)
    context = estimation.context
    if len(found) > 1:
        terms = [term for term, strength in zip(context.terms.treatments, found, strict=True) if strength.F < WEAK_F]
        note = (
            f"The instruments may be weak: the conditional first-stage F of {quoted(terms)} is below {WEAK_F:.2f}, "
            "so the estimates may be biased and their intervals misleading. Test values jointly with "
            f"{_robust_test(estimation)}."
        )
        return [StrengthWarning(note)] if terms else []
    if is_confined(estimation):
        note = (
            "The instruments' strength cannot be judged with these clusters, since each lies within about one. If they "
            "are weak, the estimate is biased towards OLS and its interval too short. Cluster at a level that crosses "
            'the instruments, such as the case, and use estimator="ujive".'
        )
        return [StrengthWarning(note)]
    notes = []
    effective = found[0].effective_F
    could_leave_out = context.choice.estimator_row.is_2sls and context.clustering.independent
    if could_leave_out and effective < F_FOR_MANY and count_instruments(estimation) >= MANY_INSTRUMENTS:
        notes.append(many_instruments_warning("an effective first-stage F", "ujive"))
    if estimation.stage is not None:
        weak = effective < _WEAK_F_OF_FACTOR
        limit = f"{_WEAK_F_OF_FACTOR}"
    else:
        weak = effective < WEAK_F and (len(found[0].variances) == 1 or effective < found[0].critical_value(0.1, 0.05))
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
        ClusterWarning(f"Large-sample inference is doubtful: {cause}. {_remedy(estimation)}")
        for cause in cluster_warnings(estimation).causes
    ]
    notes += effect_warnings(estimation)
    if estimation.procedure.ols:
        return notes
    if not choice.variance.has_meat and choice.variance.auxiliary is None:
        notes.append(f"The first stage and the tests on the instruments use {choice.auxiliary}, and not {choice.vcov}.")
    notes += dict.fromkeys(strength.explanation for strength in strengths(estimation) if strength.explanation)
    return notes + strength_warnings(estimation)


def anderson_rubin_warnings(estimation: Estimation, instruments: int) -> list[str]:
    """The Wald form inverts the covariance of the instruments' coefficients, so each needs its own clusters."""
    context = estimation.context
    clustering = estimation.context.clustering
    causes = list(auxiliary_warnings(estimation).causes)
    crowded = instruments > 1 and FEW_CLUSTERS <= clustering.count < FEW_CLUSTERS * instruments
    if crowded and not context.choice.variance.classical:
        causes.append(f"there are only {clustering.count:,} {clustering.unit}s for {instruments:,} instruments")
    if not causes:
        return []
    advice = "Use" if clustering.independent else f"{clustering.dependence.remedy.capitalize()} for"
    return [f'This is a large-sample test, and may reject too often: {"; ".join(causes)}. {advice} method="jackknife".']
