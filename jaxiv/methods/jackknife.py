"""The leave-one-cluster-out jackknife: each cluster's exact influence, and the advice to use it."""

import math

import numpy as np
import pandas as pd

from jaxiv.core.clusters.dependence import TwoWay
from jaxiv.core.inference.inversion import Intervals
from jaxiv.core.inference.reliability import FEW_CLUSTERS
from jaxiv.core.numerics.distributions import t_critical
from jaxiv.core.variances.jackknife import changes
from jaxiv.errors import JaxivError
from jaxiv.methods.instruments import count_instruments
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.replicating import resampling_samples
from jaxiv.pipeline.sample_plans import count_columns
from jaxiv.pipeline.two_way import JACKKNIFE, NAME, two_way_jackknife

TWO_WAY = "two-way jackknife"

_NAME = "The jackknife"
_QUICK = 1 << 28  # rows x columns^2, plus clusters x columns^3: about a second's work
_ROW_WORK = 200  # in the same units, of reading and grouping a row for each of the three fits


def leave_one_out(estimation: Estimation) -> pd.DataFrame:
    estimation.require_identified()
    choice = estimation.context.choice
    clustering = estimation.context.clustering
    if choice.estimator_row.leaves_out:
        remedy = 'Fit with estimator="ujive", and use' if choice.estimator_row.in_rows else "Use"
        raise JaxivError(
            f"{_NAME} does not apply to {choice.estimator_row.label}, each refit of which reads every "
            f"{clustering.unit}. {remedy} bootstrap()."
        )
    (shared,) = resampling_samples([estimation], _NAME)
    moved = changes(shared.sample, shared.procedures, choice, shared.fitted, shared.members[0].transform)[:, 0]
    named = clustering.names and clustering.labels.nlevels == 1
    index = clustering.labels.set_names(clustering.names[0]) if named else clustering.labels
    return pd.DataFrame(moved, index=index, columns=pd.Index(estimation.terms, name="term"))


def _is_quick(estimation: Estimation) -> bool:
    """Tell whether the two-way jackknife can be had for a summary, with the effects that cross each way as dummies."""
    context = estimation.context
    dependence = context.clustering.dependence
    assert isinstance(dependence, TwoWay)
    work = _ROW_WORK * context.nobs
    for name, clusters in zip(dependence.variables, dependence.counts, strict=True):
        dummies = sum(count_columns(effect) for effect in estimation.absorbed if effect.name != name)
        columns = estimation.sample.layout.columns + dummies
        work += context.nobs * columns**2 + clusters * columns**3
    return work <= _QUICK


def two_way_sets(estimation: Estimation, places: list[int], alpha: float, *, quick: bool = False) -> list[Intervals]:
    """Return the two-way jackknife's interval for each of these terms. With `quick`, refuse if that would take long.

    A term that one cluster alone identifies gets the whole line.
    """
    context = estimation.context
    estimator_row = context.choice.estimator_row
    if estimator_row.two_step:
        raise JaxivError(f"{NAME} does not apply to {estimator_row.label}. Use 2SLS.")
    context.require_columns(NAME)
    if estimation.candidates is not None:
        variances = estimation.std_error[places] ** 2
    elif quick and not _is_quick(estimation):
        raise JaxivError(f'{NAME} fits the model again without each cluster. Ask for it with vcov="{JACKKNIFE}".')
    else:
        variances = two_way_jackknife(estimation, np.eye(len(estimation.terms))[places], dummies=quick).variances
    margins = t_critical(alpha, context.clustering.count - 1) * np.sqrt(variances)
    margins[np.isnan(margins)] = math.inf
    pairs = zip(estimation.coef[places].tolist(), margins.tolist(), strict=True)
    return [[(estimate - margin, estimate + margin)] for estimate, margin in pairs]


def two_way_advice(estimation: Estimation, alpha: float, *, weak: bool) -> Intervals | None:
    """Return the interval to recommend for a lone treatment, or None if the clustering is not two-way."""
    context = estimation.context
    if not isinstance(context.clustering.dependence, TwoWay) or len(context.terms.treatments) != 1:
        return None
    if weak:
        raise JaxivError(f"{NAME} needs a strong first stage, which is in doubt. Use anderson_rubin().")
    return two_way_sets(estimation, [estimation.treatments.start], alpha)[0]


def multiway_remedy(estimation: Estimation) -> str:
    """Say what to use if the clusters of several variables are too few or too uneven."""
    choice = estimation.context.choice
    if len(estimation.context.clustering.names) > 2:
        return f'Cluster by the two variables with the fewest clusters, for vcov="{JACKKNIFE}".'
    if choice.variance.refits:
        return "The two-way jackknife allows for most of that, but its interval may still be somewhat short."
    estimator = "2SLS with " if choice.estimator_row.two_step else ""
    return f'Use {estimator}vcov="{JACKKNIFE}", the two-way jackknife.'


def jackknife_notes(estimation: Estimation) -> list[str]:
    """Say what the two-way jackknife leaves undefined; or warn that GMM's weight is noisy, and name its jackknife."""
    context = estimation.context
    choice = context.choice
    clustering = context.clustering
    if estimation.candidates is not None:
        note = (
            "The two-way jackknife takes the largest of three variances for each term, so vcov() has no covariances. "
            "contrast() and wald() apply its rule to combinations of terms."
        )
        if not estimation.procedure.ols:
            note += f" The first stage and the tests on the instruments use two-way {choice.auxiliary}."
        return [note]
    if not choice.estimator_row.two_step or estimation.procedure.ols or not choice.variance.is_sandwich:
        return []
    instruments = count_instruments(estimation)
    if instruments == len(context.terms.treatments) or clustering.count >= FEW_CLUSTERS * instruments:
        return []
    remedy = f'vcov="{JACKKNIFE}", which repeats both steps without each cluster' if clustering.one_way else "2SLS"
    note = (
        f"Large-sample inference is doubtful: GMM's errors take its weight as known, and there are fewer than "
        f"{FEW_CLUSTERS} {clustering.unit}s for each instrument. Use {remedy}."
    )
    return [note]
