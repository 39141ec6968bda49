"""The two-way jackknife (MacKinnon, Nielsen and Webb 2024), from three fits that are each clustered one way.

With J_a and J_b the CR3 covariances by each variable, and V_ab the CR1 covariance by their cells, the variance of any
one combination of the terms is the largest of those that J_a, J_b and J_a + J_b - V_ab give it. No one matrix holds
those variances, so an estimation keeps the three `candidates`, and its `covariance` has a diagonal alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxiv.core.choices import VARIANCES
from jaxiv.core.clusters.dependence import TwoWay
from jaxiv.core.estimators.procedures import PROCEDURES
from jaxiv.core.variances import jackknife
from jaxiv.core.variances.covariance import MissingSE, infer, small_sample
from jaxiv.data.model.arrays import Grouping, ModelData
from jaxiv.data.model.grouping import interact
from jaxiv.errors import JaxivError, quoted
from jaxiv.pipeline.estimation import Estimation, SharedSample, Solution
from jaxiv.pipeline.messages import explain_missing_se
from jaxiv.pipeline.replicating import with_effect_rows, with_explicit_effects
from jaxiv.pipeline.sample_plans import group_clusters, has_cluster_effects, plan_samples
from jaxiv.pipeline.solving import solve_plans

NAME = "The two-way jackknife"
JACKKNIFE = "CR3"
_OF_CELLS = "CR1"
_NAMES = {procedure: name for name, procedure in PROCEDURES.items()}


class TwoWayJackknife(NamedTuple):
    """What the three fits say of some combinations of a procedure's terms."""

    candidates: np.ndarray  # J_a, J_b and J_a + J_b - V_ab
    missing_se: np.ndarray
    rounding: np.ndarray
    lost: list[tuple[Solution, np.ndarray]]  # for each way, its fit and the clusters that each combination needs

    @property
    def variances(self) -> np.ndarray:
        largest = self.candidates.diagonal(0, 1, 2).max(axis=0)
        return np.where(self.missing_se == 0, largest, np.nan)


def _one_way(solution: Solution, model: ModelData, clusters: tuple[Grouping, ...], vcov: str) -> Solution:
    """Solve the same model again, with other clusters."""
    model = replace(model, clusters=clusters)
    choice = solution.context.choice._replace(vcov=vcov)
    clustering, partition = group_clusters(model, choice)
    rows = solution.context.rows.holding(model)
    context = replace(solution.context, clustering=clustering, choice=choice, effects=solution.effects, rows=rows)
    name = _NAMES[PROCEDURES[solution.name]._replace(within=has_cluster_effects(model))]
    (plans,) = plan_samples(model, [name], partition, backend=context.backend)
    (again,) = solve_plans(context, plans, choice)
    if again.terms != solution.terms or again.failure is not None:
        raise JaxivError(
            f"{NAME} does not apply: a column is so nearly collinear with the others that the fit changes when it is "
            "clustered one way. Remove it from the formula."
        )
    return again


def two_way_jackknife(solution: Solution, combinations: np.ndarray, *, dummies: bool = False) -> TwoWayJackknife:
    """Return the candidates for combinations @ coef. With `dummies`, crossing effects become columns or are refused."""
    model = solution.context.rows.model(NAME)
    if PROCEDURES[solution.name].within and not has_cluster_effects(model):  # a comparison adds those effects
        model = replace(model, effects=(model.clusters[0], *model.effects))
    cells = interact(*model.clusters)
    by_cell = _one_way(solution, model, (cells,) if cells.size < model.nobs else (), _OF_CELLS)
    by_cell.require_rows_for(NAME, by_cell.slopes)
    shared = SharedSample([by_cell], by_cell.sample)
    contrasts = combinations @ by_cell.transform
    of_cells = infer(shared.sample, shared.procedures, by_cell.context.choice, shared.fitted, contrasts)

    missing_se = of_cells.missing_se[0]
    of_ways = []
    lost = []
    for way in model.clusters:
        by_way = _one_way(solution, model, (way,), JACKKNIFE)
        (shared,) = with_effect_rows([with_explicit_effects(by_way, NAME) if dummies else by_way])
        contrasts = combinations @ shared.members[0].transform
        raw = jackknife.covariance(shared.sample, shared.procedures, by_way.context.choice, shared.fitted, contrasts)
        assert raw.lost is not None
        factor, _ = small_sample(VARIANCES[JACKKNIFE], by_way.sample, np.array(by_way.slopes), by_way.coef)
        of_ways.append(factor * raw.covariance[0])
        lost.append((by_way, raw.lost[:, 0]))
        missing_se = np.where(raw.lost[:, 0].any(axis=0), MissingSE.LOST, missing_se)
    first, second = of_ways
    candidates = np.array([first, second, TwoWay.combined(first, second, of_cells.covariance[0])])
    return TwoWayJackknife(candidates, missing_se, of_cells.rounding[0], lost)


def _missing_notes(solution: Solution, found: TwoWayJackknife) -> Sequence[str]:
    notes = explain_missing_se(solution.context, solution.terms, found.missing_se, None)
    for by_way, lost in found.lost:
        missing_se = np.where(lost.any(axis=0), MissingSE.LOST, MissingSE.NONE)
        variable = quoted(by_way.context.clustering.names)
        reasons = explain_missing_se(by_way.context, solution.terms, missing_se, lost)
        notes += [f"{reason} That is a cluster of {variable}." for reason in reasons]
    return notes


def with_two_way_errors(estimation: Estimation) -> Estimation:
    """Give the two-way jackknife's errors to an estimation that has none yet, if it is identified."""
    if estimation.failure is not None:
        return estimation
    found = two_way_jackknife(estimation, np.eye(len(estimation.terms)))
    covariance = np.full_like(estimation.covariance, np.nan)
    np.fill_diagonal(covariance, found.variances)
    return replace(
        estimation,
        covariance=covariance,
        candidates=found.candidates,
        factor=np.nan,  # each of the three fits has its own
        rounding=found.rounding,
        missing_se=found.missing_se,
        kept_scores=None,
        notes=(*estimation.notes, *_missing_notes(estimation, found)),
    )
