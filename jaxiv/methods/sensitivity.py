"""Which rows and clusters a result rests on (Broderick, Giordano and Meager's approximate maximum influence).

The gradient of a coefficient and of its CR0 variance in the rows' weights.

It is reverse-mode differentiation of Definition 1 written out, so that it takes any absorbed effects and compiles
nothing. With X the regressors and P the projection on the instruments, the effects being among both, a coefficient
c'beta is sum(w h y), where q = X (X'WPX)^-1 c and h = Pq. Its variance is the sum over clusters of sum(w h e)^2.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxiv.core.numerics.distributions import t_pvalue
from jaxiv.data.model.arrays import ModelData
from jaxiv.errors import JaxivError, check_probability, quoted, suggest
from jaxiv.execution.effects.absorption import absorb_columns
from jaxiv.execution.scale import typical_values
from jaxiv.methods.coefficients import critical_value
from jaxiv.methods.printable import Finding, cluster_table, counted, largest_clusters, percent
from jaxiv.pipeline.driver import refit
from jaxiv.pipeline.estimation import Clustering, Estimation
from jaxiv.pipeline.rows import cluster_codes, without_clusters
from jaxiv.pipeline.sample_plans import effects_to_absorb, row_labels, split_absorbed
from jaxiv.report.document import Bullets, Part, TextTable
from jaxiv.report.values import format_number, format_percent, format_pvalue

_FEWEST_CLUSTERS = 2  # that a refit needs
_APPROXIMATE = (
    "The sets come from a linear approximation. A confirmed set is enough to overturn the result, but a smaller one "
    "may exist; and finding none is no proof that there is none."
)
_REFITTED = (
    "The influence on t and the predictions hold the ratio of {vcov} to CR0 fixed. The refits use {vcov} exactly."
)


class Gradient(NamedTuple):
    """Derivatives in a factor that multiplies one row's weight, at 1."""

    estimate: np.ndarray
    variance: np.ndarray
    scores: np.ndarray  # of the clusters: the variance is their sum of squares


def _net_of_effects(columns: Sequence[np.ndarray], model: ModelData, *, within: bool, backend: str) -> np.ndarray:
    """The (columns, rows) residuals on the procedure's fixed effects, or on the intercept if it has none."""
    absorbed = effects_to_absorb(model, within=within)
    if absorbed:
        effects, slopes = split_absorbed(absorbed)
        return np.array(absorb_columns(columns, effects, model.weights, backend=backend, slopes=slopes))
    codes = model.clusters[0].codes if within else np.zeros(model.nobs, np.intp)
    total = np.bincount(codes, model.weights)
    values = np.array(columns, np.float64)
    for column, origin in zip(values, typical_values(columns), strict=True):
        column -= origin
        column -= (np.bincount(codes, column if model.weights is None else column * model.weights) / total)[codes]
    return values


def weight_gradient(estimation: Estimation, model: ModelData, term: int) -> Gradient:
    """`model` holds the rows of a one-way clustered `estimation`, and `term` is a position in its terms."""
    sample = estimation.sample
    fitted = estimation.fitted
    within = bool(estimation.procedure.within)
    codes = cluster_codes(model)
    regressors = sample.layout.regressors
    weights = 1.0 if model.weights is None else np.asarray(model.weights, np.float64)
    values = sample.coordinates.T @ _net_of_effects(model.columns, model, within=within, backend=sample.backend)

    # These matrices act on combinations of the columns, which `@ values` turns into a value for each row.
    gram = sample.gram(within)
    slopes = np.asarray(fitted.influence)[:-1, :-1]
    directions = np.asarray(fitted.factor.directions)
    pivots = np.asarray(fitted.factor.pivots)
    inverse = directions / np.where(pivots > 0, pivots, 1) @ directions.T
    project = inverse @ gram
    bread = np.zeros_like(gram)
    bread[np.ix_(regressors, regressors)] = slopes.T @ gram @ slopes

    def split(combination: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the instruments explain of it, and the rest."""
        explained = project @ combination
        return explained @ values, (combination - explained) @ values

    chosen = np.zeros(len(gram))
    intercept = estimation.transform[term, -1]
    centre = sample.scale.origin + sample.totals.mean
    chosen[regressors] = estimation.transform[term, :-1] - intercept * centre[regressors]
    h, unexplained = split(bread @ chosen)
    h += intercept / sample.totals.weight
    misfit, e = split(np.asarray(fitted.residual))  # the misfit is zero unless there are spare instruments
    e += misfit
    scores = np.bincount(codes, weights * h * e)

    # A row's weight enters the scores directly, through every residual, and through every h.
    score_h = scores[codes] * h
    score_e = scores[codes] * e
    net_h, net_e = _net_of_effects([score_h, score_e], model, within=within, backend=sample.backend)
    projected, rest = split(bread @ (values @ (weights * score_h)))
    through_residuals = (net_h - projected) * e - rest * misfit
    on_instruments = inverse @ (values @ (weights * score_e))
    on_regressors = bread @ gram @ on_instruments
    through_h = (on_instruments - project @ on_regressors) @ values * unexplained
    through_h -= (score_e - net_e + on_regressors @ values) * h
    return Gradient(weights * (h * e + unexplained * misfit), 2 * weights * (through_residuals + through_h), scores)


@dataclass(frozen=True, eq=False)
class Removal:
    """The fewest clusters whose removal is predicted to overturn a conclusion, and the exact refit without them.

    Attributes:
        clusters: Their ids, the most influential first.
        nobs: Their rows.
        predicted_estimate, predicted_statistic: By the linear approximation.
        estimate, std_error, statistic, pvalue: Of the refit.
        confirmed: Whether the refit overturns the conclusion.
        note: Why the refit has no answer, or how its model differs.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
        >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
        >>> len(fit.sensitivity().significance.clusters)
        17
    """

    clusters: pd.Index
    nobs: int
    predicted_estimate: float
    predicted_statistic: float
    estimate: float = math.nan
    std_error: float = math.nan
    statistic: float = math.nan
    pvalue: float = math.nan
    confirmed: bool = False
    note: str | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Finding):
    """Influence on one term, and what would overturn its sign or its significance: see `Fit.sensitivity`.

    Attributes:
        term: The coefficient in question.
        procedure: The fit that it describes.
        vcov: The fit's variance.
        alpha: The level at which significance is judged.
        estimate, std_error, statistic, significant: Of the term, on all the data.
        rows: The derivatives of the `estimate` and of the t `statistic` in a factor that multiplies each row's weight.
            So dropping a row moves the estimate by about minus the first. `to_dict` leaves them out.
        clusters: The same for each cluster. `to_dict` holds only the most influential.
        sign, significance: The `Removal` that overturns each; None if no set is predicted to.
        notes: What is approximate or doubtful.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
        >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
        >>> fit.sensitivity().significant
        True
    """

    term: str
    procedure: str
    vcov: str
    alpha: float
    estimate: float
    std_error: float
    statistic: float
    significant: bool
    rows: pd.DataFrame
    clusters: pd.DataFrame
    sign: Removal | None
    significance: Removal | None
    notes: tuple[str, ...]

    def _record(self) -> dict[str, Any]:
        record = {name: value for name, value in super()._record().items() if name not in ("rows", "clusters")}
        for name, removal in (("sign", self.sign), ("significance", self.significance)):
            record[name] = removal and vars(removal) | {"clusters": removal.clusters.tolist()}
        most = largest_clusters(self.clusters, "estimate").reset_index(names="cluster").to_dict("records")
        return record | {"nobs": len(self.rows), "nclusters": len(self.clusters), "most_influential": most}

    def _verdict(self, aim: str, removal: Removal | None) -> str:
        if removal is None:
            return f"No set of clusters is predicted to {aim}."
        shown = ", ".join(map(str, removal.clusters[:5]))
        outcome = "The refit confirms it." if removal.confirmed else "The refit does not confirm it."
        return (
            f"Dropping {len(removal.clusters):,} of the {len(self.clusters):,} clusters ({shown}"
            f"{', ...' * (len(removal.clusters) > 5)}), with {counted(removal.nobs, 'row')}, is predicted to {aim}. "
            f"{outcome} {removal.note or ''}"
        ).rstrip()

    def _parts(self) -> list[Part]:
        aim = f"make it {'in' * self.significant}significant"
        refits = [
            (
                *(name, len(it.clusters), percent(len(it.clusters) / len(self.clusters))),
                *(it.predicted_estimate, it.predicted_statistic, it.estimate, it.statistic, format_pvalue(it.pvalue)),
            )
            for name, it in (("Sign", self.sign), ("Significance", self.significance))
            if it is not None
        ]
        header = ("To overturn", "clusters", "share", "predicted", "predicted t", "refit", "refit t", "p-value")
        return [
            f"The {self.procedure} estimate for {self.term!r} is {format_number(self.estimate)}, with t = "
            f"{format_number(self.statistic, 3)} ({self.vcov}): {'' if self.significant else 'not '}significant at the "
            f"{format_percent(self.alpha)} level.",
            Bullets([self._verdict("change its sign", self.sign), self._verdict(aim, self.significance)]),
            *([TextTable(header, refits)] if refits else []),
            "Influence is the derivative in a cluster's weight: dropping the cluster moves the estimate the other way.",
            cluster_table(
                "Most influential",
                largest_clusters(self.clusters, "estimate").set_axis(["size", "on the estimate", "on t"], axis=1),
            ),
            Bullets(self.notes),
        ]


class _Linear(NamedTuple):
    """A term, and what each cluster is predicted to take from it when dropped."""

    estimate: float
    std_error: float
    estimate_loss: np.ndarray
    std_error_loss: np.ndarray

    def fewest(self, side: float, critical: float) -> np.ndarray | None:
        """The fewest clusters whose removal takes side * estimate + critical * std_error below zero."""
        loss = side * self.estimate_loss + critical * self.std_error_loss
        order = np.flatnonzero(loss > 0)
        order = order[np.argsort(-loss[order], kind="stable")][: len(loss) - _FEWEST_CLUSTERS]
        margin = side * self.estimate + critical * self.std_error
        count = int(np.searchsorted(np.cumsum(loss[order]), margin, side="right")) + 1
        return order[:count] if count <= len(order) else None


def _find_term(estimation: Estimation, term: str | None) -> int:
    terms = estimation.terms
    if term is None:
        candidates = estimation.context.terms.treatments or terms[estimation.treatments.start :] or terms
        if len(candidates) > 1:
            raise JaxivError(f"sensitivity describes one term. Pass term=, with one of {quoted(candidates)}.")
        term = candidates[0]
    if not isinstance(term, str) or term not in terms:
        raise JaxivError(f"term must be one of this fit's, {quoted(terms)}; got {term!r}.{suggest(term, terms)}")
    return terms.index(term)


def _labels(clustering: Clustering) -> pd.Index:
    return clustering.labels.rename(clustering.names[0]) if clustering.names else clustering.labels


def _refit(estimation: Estimation, model: ModelData, term: str, clusters: np.ndarray) -> dict[str, Any]:
    """The fields of a `Removal` that come from the refit."""
    try:
        again = refit(estimation, without_clusters(model, clusters))
    except JaxivError as error:
        return {"note": f"Without them there is no estimate. {error}"}
    if term not in again.terms:
        return {"note": f"Without them {term!r} is collinear, and has no estimate."}
    at = again.terms.index(term)
    lost = [name for name in estimation.terms if name not in again.terms]
    estimate = float(again.coef[at])
    std_error = float(again.std_error[at])
    notes = ["Without them there is no standard error."] if math.isnan(std_error) else []
    if lost:
        warning = "" if term in estimation.context.terms.treatments else f", which may change what {term!r} measures"
        notes.append(f"The refit drops {quoted(lost)} as collinear{warning}.")
    return {
        "estimate": estimate,
        "std_error": std_error,
        "statistic": estimate / std_error,
        "pvalue": float(t_pvalue(np.array(estimate / std_error), again.df[at])),
        "note": " ".join(notes) or None,
    }


def _removals(
    estimation: Estimation, model: ModelData, term: str, linear: _Linear, alpha: float
) -> tuple[bool, Removal | None, Removal | None]:
    """Whether the term is significant, and the removals that overturn its sign and that conclusion."""
    clustering = estimation.context.clustering
    critical = critical_value(alpha, estimation.df[estimation.terms.index(term)])
    side = math.copysign(1, linear.estimate)
    significant = abs(linear.estimate) > critical * linear.std_error

    def removal(candidates: list[np.ndarray | None]) -> Removal | None:
        chosen = min((it for it in candidates if it is not None), key=len, default=None)
        if chosen is None:
            return None
        estimate = linear.estimate - float(linear.estimate_loss[chosen].sum())
        std_error = linear.std_error - float(linear.std_error_loss[chosen].sum())
        return Removal(
            _labels(clustering)[chosen],
            int(clustering.sizes[chosen].sum()),
            estimate,
            estimate / std_error if std_error > 0 else math.nan,
            **_refit(estimation, model, term, chosen),
        )

    sign = removal([linear.fewest(side, 0)])
    sign = sign and replace(sign, confirmed=side * sign.estimate < 0)
    if significant:  # the near end of the interval has to cross zero
        other = removal([linear.fewest(side, -critical)])
        other = other and replace(other, confirmed=other.pvalue >= alpha or side * other.statistic < 0)
    else:  # either end may
        other = removal([linear.fewest(-side, critical), linear.fewest(side, critical)])
        other = other and replace(other, confirmed=other.pvalue < alpha)
    return significant, sign, other


def sensitivity(estimation: Estimation, term: str | None, alpha: float) -> Sensitivity:
    estimation.require_identified()
    estimation = estimation.expanded("sensitivity")
    context = estimation.context
    alpha = check_probability("alpha", alpha)
    context.require_independent("sensitivity")
    if not context.choice.estimator_row.is_2sls or context.choice.variance.classical:
        raise JaxivError(
            "sensitivity differentiates 2SLS and its robust variance, and this fit is "
            f"{context.choice.estimator_row.label} with {context.choice.vcov}. Fit by 2SLS with a robust variance."
        )
    at = _find_term(estimation, term)
    name = estimation.terms[at]
    estimate = float(estimation.coef[at])
    std_error = float(estimation.std_error[at])
    if not math.isfinite(std_error):
        raise JaxivError(f"sensitivity needs a standard error, and {name!r} has none. The fit's notes say why.")
    model = estimation.context.rows.model("sensitivity")
    codes = cluster_codes(model)
    labels = _labels(context.clustering)
    gradient = weight_gradient(estimation, model, at)

    # CR1 is CR0 times a factor that the weights do not move, and CR3 is treated so.
    per_variance = std_error / (2 * gradient.scores @ gradient.scores)
    on_statistic = (gradient.estimate - estimate / std_error * per_variance * gradient.variance) / std_error
    by_row = {"estimate": gradient.estimate, "statistic": on_statistic}
    by_cluster = {column: np.bincount(codes, values) for column, values in by_row.items()}
    # A cluster's own term in the variance is quadratic in its weight, so the tangent would remove that term twice.
    variance_loss = np.bincount(codes, gradient.variance) - gradient.scores**2
    linear = _Linear(estimate, std_error, by_cluster["estimate"], per_variance * variance_loss)
    significant, sign, significance = _removals(estimation, model, name, linear, alpha)

    notes = [_APPROXIMATE]
    if not context.choice.variance.is_sandwich:
        notes.append(_REFITTED.format(vcov=context.choice.vcov))
    return Sensitivity(
        term=name,
        procedure=estimation.name,
        vcov=context.choice.vcov,
        alpha=alpha,
        estimate=estimate,
        std_error=std_error,
        statistic=estimate / std_error,
        significant=bool(significant),
        rows=pd.DataFrame({"cluster": labels.take(codes).to_flat_index(), **by_row}, row_labels(model)),
        clusters=pd.DataFrame({"size": context.clustering.sizes, **by_cluster}, labels),
        sign=sign,
        significance=significance,
        notes=tuple(notes),
    )
