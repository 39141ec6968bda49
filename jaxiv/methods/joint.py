"""The covariance of coefficients from several fits, as if their estimating equations had been stacked (White 1982).

Let v_ag be the score of cluster g for fit a's coefficient, and zero if that fit lacks the cluster. With c_a the fit's
small-sample factor and k_gh the weights of the fits' `Dependence`,

    V_ab = sqrt(c_a c_b) sum over g and h of k_gh v_ag v_bh.

Under the jackknife, v_ag is the change in the coefficient on leaving the cluster out.
"""

import importlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxiv.core.clusters.dependence import INDEPENDENT, Dependence, MultiWay
from jaxiv.data.model.arrays import ModelData
from jaxiv.data.model.matching import find_labels
from jaxiv.errors import JaxivError, quoted, suggest
from jaxiv.kernels.extension import host_backend
from jaxiv.memory import require_memory
from jaxiv.methods.coefficients import default_terms
from jaxiv.methods.jackknife import leave_one_out
from jaxiv.pipeline.estimation import Clustering, Estimation
from jaxiv.report.values import identity_of

Fits = Mapping[str, Estimation]

_SAME_VARIANCE = 1e-6  # relative


class _Matching(NamedTuple):
    """The clusters of all the fits together."""

    places: list[np.ndarray]  # of each fit's clusters among them
    size: int
    dependence: Dependence = INDEPENDENT
    notes: tuple[str, ...] = ()


class JointCovariance(NamedTuple):
    """The covariance of one coefficient of each fit."""

    covariance: np.ndarray
    clusters: int  # G, or what stands for it, of the fits together
    notes: tuple[str, ...]


def _default_term(name: str, estimation: Estimation, treatments: set[str]) -> str:
    """Return the one treatment or slope. Beside IV fits, an OLS fit gives the coefficient of their treatment."""
    terms = default_terms(estimation)
    if len(terms) > 1 and len(treatments) == 1 and treatments <= set(terms):
        terms = tuple(treatments)
    if len(terms) > 1:
        raise JaxivError(
            f"joint takes one coefficient of each fit, and {name!r} has {quoted(terms)}. Choose with term=."
        )
    return terms[0]


def choose_terms(fits: Fits, term: Any) -> list[int]:
    """Return the place of each fit's coefficient among its terms."""
    given = {str(key): value for key, value in term.items()} if isinstance(term, Mapping) else dict.fromkeys(fits, term)
    if not set(given) <= set(fits) or not all(isinstance(value, str | None) for value in given.values()):
        raise JaxivError(f"term must be a term's name, or a dict of them by the fits {quoted(fits)}; got {term!r:.80}.")
    treatments = {treatment for estimation in fits.values() for treatment in estimation.context.terms.treatments}
    places = []
    for name, estimation in fits.items():
        if estimation.failure is not None:
            raise JaxivError(f"The fit {name!r} has no estimates. {estimation.failure}")
        terms = estimation.terms
        wanted = given.get(name)
        if wanted is None:
            wanted = _default_term(name, estimation, treatments)
        found = [wanted] if wanted in terms else [known for known in terms if identity_of(known) == identity_of(wanted)]
        if not found:
            raise JaxivError(
                f"The fit {name!r} has no term {wanted!r}.{suggest(wanted, terms)} It has {quoted(terms)}."
            )
        place = terms.index(found[0])
        if np.isnan(estimation.std_error[place]):
            raise JaxivError(f"The fit {name!r} has no standard error for {wanted!r}; its notes say why. Leave it out.")
        places.append(place)
    return places


def describe_errors(estimation: Estimation) -> str:
    """Name the variance, with the cluster variables."""
    context = estimation.context
    names = context.clustering.names
    return f"{context.choice.label}, clustered by {' and '.join(names)}" if names else context.choice.label


def _kind_of_errors(estimation: Estimation) -> tuple[str, set[str]]:
    return estimation.context.choice.label, set(estimation.context.clustering.names)


def require_joinable(fits: Fits) -> None:
    """Refuse fits whose variances differ in kind, or are not given by scores that can be matched."""
    first_name, first = next(iter(fits.items()))
    for name, estimation in fits.items():
        choice = estimation.context.choice
        clustering = estimation.context.clustering
        if _kind_of_errors(estimation) != _kind_of_errors(first):
            lags = ', and give lags as a number: "auto" chooses for each fit' if hasattr(choice.options, "lags") else ""
            raise JaxivError(
                f"joint needs one kind of errors, but {first_name!r} has {describe_errors(first)} and {name!r} has "
                f"{describe_errors(estimation)}. Fit them with the same vcov and cluster{lags}."
            )
        if not choice.variance.is_sandwich and not (choice.variance.refits and clustering.independent):
            remedy = "HC1" if choice.variance.classical else choice.auxiliary
            raise JaxivError(
                f"joint multiplies the fits' scores, and {describe_errors(estimation)} is not the plain sum of their "
                f'squares. Fit with vcov="{remedy}".'
            )
        if clustering.dependence.instrument_alone:
            raise JaxivError(
                f"joint does not apply to {clustering.dependence.name} errors, whose scores are not those of rows or "
                "clusters that it could match. For two outcomes in the same rows, fit their difference."
            )
        if choice.estimator_row.leaves_out and not choice.estimator_row.in_rows and not estimation.procedure.ols:
            raise JaxivError(
                f"joint does not apply to {name!r}: the variance of {choice.estimator_row.label} has a term for many "
                "instruments, which its scores do not give. Use LIML."
            )


def _union(labels: Sequence[pd.Index]) -> tuple[list[np.ndarray], int]:
    """Return the places of each list of distinct labels among all of them, and how many there are."""
    known = max(labels, key=len)
    places = []
    for wanted in labels:
        found = np.arange(len(wanted)) if wanted.equals(known) else find_labels(known, wanted).copy()
        is_new = found < 0
        if is_new.any():
            found[is_new] = len(known) + np.arange(is_new.sum())
            known = known.append(wanted[is_new])
        places.append(found)
    return places, len(known)


def _match_cells(clusterings: Sequence[Clustering], dependence: MultiWay) -> _Matching:
    """Match the clusters of each variable, and then the cells in which they cross."""
    cells = [clustering.labels for clustering in clusterings if isinstance(clustering.labels, pd.MultiIndex)]
    by_way = []
    for variable in dependence.variables:
        ways = [clustering.names.index(variable) for clustering in clusterings]
        places, _ = _union([labels.levels[way] for labels, way in zip(cells, ways, strict=True)])
        codes_by_fit = [found[labels.codes[way]] for found, labels, way in zip(places, cells, ways, strict=True)]
        by_way.append(np.concatenate(codes_by_fit))
    codes, distinct = pd.MultiIndex.from_arrays(by_way).factorize()
    groupings = np.empty((len(by_way), len(distinct)), np.int32)
    groupings[:, codes] = by_way
    ends = np.cumsum([len(labels) for labels in cells])
    return _Matching(
        np.split(codes, ends[:-1]), len(distinct), type(dependence)(dependence.variables, tuple(groupings))
    )


def _is_numbered(model: ModelData) -> bool:
    """Tell whether the rows' labels are just their positions in the table."""
    index = model.index
    return index is None or (index.name is None and index.equals(pd.RangeIndex(len(index))))


def _differing_columns(
    models: Sequence[ModelData], places: Sequence[np.ndarray], size: int
) -> tuple[int, list[str]] | None:
    """Find a model in which most columns disagree with the earlier models' of that name, in rows that were matched."""
    known: dict[str, np.ndarray] = {}
    for at, (model, rows) in enumerate(zip(models, places, strict=True)):
        differs = {}
        covariates = set(model.terms.covariates)
        for name, column in zip(model.terms.names, model.columns, strict=True):
            if name in covariates and not name.isidentifier():  # such as a spline, which depends on the sample
                continue
            if name not in known:
                known[name] = np.full(size, np.nan)
            earlier = known[name][rows]
            is_shared = ~np.isnan(earlier)
            if is_shared.any():
                differs[name] = not np.allclose(earlier[is_shared], column[is_shared], atol=0)
            known[name][rows] = column
        if 2 * sum(differs.values()) > len(differs):
            return at, [name for name in differs if differs[name]]
    return None


def _match_rows(fits: Fits) -> _Matching:
    """Match rows by the tables' index, and make sure that equal labels do not belong to unrelated rows."""
    labels = [estimation.context.clustering.labels for estimation in fits.values()]
    models = [estimation.context.rows.model("joint") for estimation in fits.values()]
    by_position = not all(index.is_unique for index in labels)
    if by_position:
        first = models[0].index
        if first is None or not all(first.equals(model.index) for model in models):
            raise JaxivError(
                "With no clusters joint matches rows by the index, and that has repeated labels. Call reset_index() on "
                "the table before choosing each fit's rows, or cluster by the unit that the labels name."
            )
        labels = [
            pd.RangeIndex(model.nobs) if model.positions is None else pd.Index(model.positions) for model in models
        ]
    places, size = _union(labels)
    conflict = _differing_columns(models, places, size)
    if conflict is None:
        return _Matching(places, size)
    at, columns = conflict
    doubt = f"rows of {list(fits)[at]!r} have other values of {quoted(columns)} than their matches in earlier fits"
    if by_position or any(map(_is_numbered, models)):
        raise JaxivError(
            f"With no clusters joint matches rows by the index, or by position, but {doubt}. Choose each fit's rows of "
            "one table with subset=, or cluster by an id that tells the units apart."
        )
    return _Matching(places, size, notes=(f"The {doubt}. They are taken to be the same units, measured again.",))


def _have_one_index(models: Sequence[ModelData]) -> bool:
    first = models[0].index
    return all(model.index is None if first is None else first.equals(model.index) for model in models)


def _dependence_of_union(fits: Fits, matching: _Matching) -> Dependence:
    """Return the dependence of all the fits' rows together, from their places and times."""
    context = next(iter(fits.values())).context
    choice = context.choice
    models = [estimation.context.rows.model("joint") for estimation in fits.values()]
    has_time = getattr(choice.options, "lags", None) is not None
    if has_time and not _have_one_index(models):  # each table numbers its own periods and units
        raise JaxivError(
            f"Under {context.clustering.dependence.name} errors joint needs the times of all the rows, and these fits "
            'are of different tables. Choose each fit\'s rows of one table, as with subset="group == 1".'
        )
    _, firsts = np.unique(np.concatenate(matching.places), return_index=True)
    by_column = zip(*(model.variance_columns for model in models), strict=True)
    columns = [np.concatenate(parts)[firsts] for parts in by_column]
    module = importlib.import_module(f"jaxiv.{choice.variance.dependence}")
    dependence: Dependence = module.dependence(choice.options, columns, None, host_backend())
    return dependence


def _match(fits: Fits) -> _Matching:
    clusterings = [estimation.context.clustering for estimation in fits.values()]
    first = clusterings[0]
    if all(clustering is first for clustering in clusterings):
        return _Matching([np.arange(len(first.sizes))] * len(fits), len(first.sizes), first.dependence)
    if first.one_way:
        return _Matching(*_union([clustering.labels for clustering in clusterings]))
    if isinstance(first.dependence, MultiWay):
        return _match_cells(clusterings, first.dependence)
    matching = _match_rows(fits)
    if first.independent:
        return matching
    widest = max(clusterings, key=lambda clustering: len(clustering.sizes))  # whose rows come first in `_union`
    if matching.size > len(widest.sizes):
        return matching._replace(dependence=_dependence_of_union(fits, matching))
    return matching._replace(dependence=widest.dependence)


def _scores(estimation: Estimation, place: int) -> np.ndarray:
    if estimation.context.choice.variance.refits:
        return leave_one_out(estimation).to_numpy()[:, place]
    return estimation.scores_of([place])[:, 0]


def joint_covariance(fits: Fits, terms: Sequence[int]) -> JointCovariance:
    """Return the covariance of the coefficients at these places, whose diagonal is the fits' own variances."""
    matching = _match(fits)
    require_memory(8 * matching.size * len(fits), f"The scores of {len(fits):,} fits", "Join fewer.")
    scores = np.zeros((matching.size, len(fits)))
    variances = np.empty(len(fits))
    for at, (estimation, term) in enumerate(zip(fits.values(), terms, strict=True)):
        scores[:, at] = np.bincount(matching.places[at], _scores(estimation, term), matching.size)
        scores[:, at] *= np.sqrt(estimation.factor)
        variances[at] = estimation.covariance[term, term]
    dependence = matching.dependence
    covariance = np.array(dependence.meat(scores))
    for name, found, wanted in zip(fits, covariance.diagonal(), variances, strict=True):
        if not abs(found - wanted) <= _SAME_VARIANCE * wanted:
            raise JaxivError(
                f"The fit {name!r} has another variance when its scores are matched to the others'. The fits disagree "
                "on which rows are correlated, as when each chose its own lags. Give them the same ids and options."
            )
    np.fill_diagonal(covariance, variances)
    count = matching.size if dependence.independent else dependence.count
    return JointCovariance(covariance, count, matching.notes)
