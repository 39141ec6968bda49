"""Which rows and clusters a result rests on (Broderick, Giordano and Meager's approximate maximum influence)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxiv.core.estimators.instruments import Instruments
from jaxiv.core.inference.influence import Gradient, weight_gradient
from jaxiv.core.numerics.distributions import t_pvalue
from jaxiv.data.model.arrays import ModelData
from jaxiv.errors import JaxivError, check_probability, quoted, suggest
from jaxiv.execution.effects.absorption import absorb_columns
from jaxiv.execution.scale import typical_values
from jaxiv.methods.coefficients import critical_value, default_terms
from jaxiv.methods.printable import Finding, cluster_records, cluster_table, counted, largest_clusters, percent
from jaxiv.pipeline.driver import refit
from jaxiv.pipeline.estimation import Clustering, Estimation
from jaxiv.pipeline.rows import cluster_codes, without_clusters
from jaxiv.pipeline.sample_plans import effects_to_absorb, row_labels, split_absorbed
from jaxiv.report.document import Bullets, Part, TextTable
from jaxiv.report.values import format_number, format_percent, format_pvalue

_FEWEST_CLUSTERS = 2  # that a refit needs
_NAMED = 5  # clusters in a sentence
_APPROXIMATE = (
    "The sets come from a linear approximation. A confirmed set is enough to overturn the result, but a smaller one "
    "may exist; and finding none is no proof that there is none."
)
_REFITTED = (
    "The influence on t and the predictions hold the ratio of {vcov} to CR0 fixed. The refits use {vcov} exactly."
)


def _net_of_effects(columns: Sequence[np.ndarray], model: ModelData, *, within: bool, backend: str) -> np.ndarray:
    """Return the (columns, rows) residuals on the procedure's fixed effects, or on the intercept if it has none."""
    absorbed = effects_to_absorb(model, within=within)
    if absorbed:
        effects, slopes = split_absorbed(absorbed)
        return np.array(absorb_columns(columns, effects, model.weights, backend=backend, slopes=slopes))
    codes = model.clusters[0].codes if within else np.zeros(model.nobs, np.intp)
    total = np.bincount(codes, model.weights)
    values = np.array(columns, np.float64)
    for column, origin in zip(values, typical_values(columns), strict=True):
        column -= origin
        weighted = column if model.weights is None else column * model.weights
        column -= (np.bincount(codes, weighted) / total)[codes]
    return values


def _gradient(estimation: Estimation, model: ModelData, place: int) -> Gradient:
    sample = estimation.sample
    net_of_effects = partial(_net_of_effects, model=model, within=estimation.procedure.within, backend=sample.backend)
    return weight_gradient(
        Instruments(sample, estimation.procedure, estimation.fitted),
        estimation.transform[place],
        values=sample.coordinates.T @ net_of_effects(model.columns),
        weights=1.0 if model.weights is None else np.asarray(model.weights, np.float64),
        codes=cluster_codes(model),
        net_of_effects=net_of_effects,
    )


@dataclass(frozen=True, eq=False)
class Removal:
    """The fewest clusters whose removal is predicted to overturn a conclusion, and the exact refit without them.

    Attributes:
        clusters: Their ids, the most influential first.
        nobs: Their rows.
        predicted_estimate, predicted_statistic: By the linear approximation.
        estimate, std_error, statistic, pvalue: The refit's.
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
        estimate, std_error, statistic, significant: The term's, on all the data.
        rows: The derivatives of the `estimate` and of the t `statistic` in a factor that multiplies each row's weight.
            So dropping a row moves the estimate by about minus the first. `to_dict` leaves them out.
        clusters: The same for each cluster. `to_dict` holds only the most influential.
        sign, significance: The `Removal` that overturns each; None if no set is predicted to.
        notes: What is approximate.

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
        record = super()._record()
        del record["rows"], record["clusters"]
        for name, removal in (("sign", self.sign), ("significance", self.significance)):
            if removal is not None:
                record[name] = vars(removal) | {"clusters": removal.clusters.tolist()}
        influential = cluster_records(largest_clusters(self.clusters, "estimate"))
        return record | {"nobs": len(self.rows), "nclusters": len(self.clusters), "most_influential": influential}

    def _verdict(self, aim: str, removal: Removal | None) -> str:
        if removal is None:
            return f"No set of clusters is predicted to {aim}."
        names = ", ".join(map(str, removal.clusters[:_NAMED]))
        if len(removal.clusters) > _NAMED:
            names += ", ..."
        outcome = "The refit confirms it." if removal.confirmed else "The refit does not confirm it."
        verdict = (
            f"Dropping {len(removal.clusters):,} of the {len(self.clusters):,} clusters ({names}), with "
            f"{counted(removal.nobs, 'row')}, is predicted to {aim}. {outcome}"
        )
        return f"{verdict} {removal.note}" if removal.note else verdict

    def _refit_table(self) -> list[Part]:
        rows = []
        for name, removal in (("Sign", self.sign), ("Significance", self.significance)):
            if removal is not None:
                count = len(removal.clusters)
                predicted = removal.predicted_estimate, removal.predicted_statistic
                refitted = removal.estimate, removal.statistic, format_pvalue(removal.pvalue)
                rows.append((name, count, percent(count / len(self.clusters)), *predicted, *refitted))
        header = ("To overturn", "clusters", "share", "predicted", "predicted t", "refit", "refit t", "p-value")
        return [TextTable(header, rows)] if rows else []

    def _parts(self) -> list[Part]:
        conclusion = "significant" if self.significant else "not significant"
        level = format_percent(self.alpha)
        aim = "make it insignificant" if self.significant else "make it significant"
        influential = largest_clusters(self.clusters, "estimate").set_axis(["size", "on the estimate", "on t"], axis=1)
        return [
            f"The {self.procedure} estimate for {self.term!r} is {format_number(self.estimate)}, with t = "
            f"{format_number(self.statistic, 3)} ({self.vcov}): {conclusion} at the {level} level.",
            Bullets([self._verdict("change its sign", self.sign), self._verdict(aim, self.significance)]),
            *self._refit_table(),
            "Influence is the derivative in a cluster's weight: dropping the cluster moves the estimate the other way.",
            cluster_table("Most influential", influential),
            Bullets(self.notes),
        ]


class _Approximation(NamedTuple):
    """A term, and what each cluster is predicted to take from it when dropped."""

    estimate: float
    std_error: float
    estimate_loss: np.ndarray
    std_error_loss: np.ndarray

    def fewest(self, side: float, critical: float) -> np.ndarray | None:
        """Return the fewest clusters whose removal takes side * estimate + critical * std_error below zero."""
        loss = side * self.estimate_loss + critical * self.std_error_loss
        order = np.flatnonzero(loss > 0)
        order = order[np.argsort(-loss[order], kind="stable")][: len(loss) - _FEWEST_CLUSTERS]
        margin = side * self.estimate + critical * self.std_error
        count = int(np.searchsorted(np.cumsum(loss[order]), margin, side="right")) + 1
        return order[:count] if count <= len(order) else None


def _find_term(estimation: Estimation, term: str | None) -> int:
    terms = estimation.terms
    if term is None:
        candidates = default_terms(estimation)
        if len(candidates) > 1:
            raise JaxivError(f"sensitivity describes one term. Pass term=, with one of {quoted(candidates)}.")
        term = candidates[0]
    if not isinstance(term, str) or term not in terms:
        raise JaxivError(f"term must be one of this fit's, {quoted(terms)}; got {term!r}.{suggest(term, terms)}")
    return terms.index(term)


def _labels(clustering: Clustering) -> pd.Index:
    return clustering.labels.rename(clustering.names[0]) if clustering.names else clustering.labels


def _refit(estimation: Estimation, model: ModelData, term: str, clusters: np.ndarray) -> dict[str, Any]:
    """Return the fields of a `Removal` that come from the refit."""
    try:
        refitted = refit(estimation, without_clusters(model, clusters))
    except JaxivError as error:
        return {"note": f"Without them there is no estimate. {error}"}
    if term not in refitted.terms:
        return {"note": f"Without them {term!r} is collinear, and has no estimate."}
    at = refitted.terms.index(term)
    lost = [name for name in estimation.terms if name not in refitted.terms]
    estimate = float(refitted.coef[at])
    std_error = float(refitted.std_error[at])
    notes = ["Without them there is no standard error."] if math.isnan(std_error) else []
    if lost:
        warning = "" if term in estimation.context.terms.treatments else f", which may change what {term!r} measures"
        notes.append(f"The refit drops {quoted(lost)} as collinear{warning}.")
    return {
        "estimate": estimate,
        "std_error": std_error,
        "statistic": estimate / std_error,
        "pvalue": float(t_pvalue(np.array(estimate / std_error), refitted.df[at])),
        "note": " ".join(notes) or None,
    }


def _removals(
    estimation: Estimation, model: ModelData, term: str, linear: _Approximation, alpha: float
) -> tuple[bool, Removal | None, Removal | None]:
    """Return whether the term is significant, and the removals that overturn its sign and that conclusion."""
    clustering = estimation.context.clustering
    critical = critical_value(alpha, estimation.df[estimation.terms.index(term)])
    side = math.copysign(1, linear.estimate)
    significant = abs(linear.estimate) > critical * linear.std_error

    def removal(candidates: list[np.ndarray | None]) -> Removal | None:
        chosen = min((clusters for clusters in candidates if clusters is not None), key=len, default=None)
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
    if sign is not None:
        sign = replace(sign, confirmed=side * sign.estimate < 0)
    if significant:  # the near end of the interval has to cross zero
        significance = removal([linear.fewest(side, -critical)])
    else:  # either end may
        significance = removal([linear.fewest(-side, critical), linear.fewest(side, critical)])
    if significance is not None:
        if significant:
            confirmed = significance.pvalue >= alpha or side * significance.statistic < 0
        else:
            confirmed = significance.pvalue < alpha
        significance = replace(significance, confirmed=confirmed)
    return significant, sign, significance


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
    gradient = _gradient(estimation, model, at)

    # CR1 is CR0 times a factor that the weights do not move, and CR3 is treated so.
    per_variance = std_error / (2 * gradient.scores @ gradient.scores)
    on_statistic = (gradient.estimate - estimate / std_error * per_variance * gradient.variance) / std_error
    by_row = {"estimate": gradient.estimate, "statistic": on_statistic}
    by_cluster = {column: np.bincount(codes, values) for column, values in by_row.items()}
    # A cluster's own term in the variance is quadratic in its weight, so the tangent would remove that term twice.
    variance_loss = np.bincount(codes, gradient.variance) - gradient.scores**2
    linear = _Approximation(estimate, std_error, by_cluster["estimate"], per_variance * variance_loss)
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
