"""Estimating a request on data that come in batches: choosing the passes that its effects call for."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from jaxiv import tuning
from jaxiv.core.choices import Choice
from jaxiv.data.formula.expansion import Cells
from jaxiv.data.model.level_counts import LevelAccumulator, LevelCounts, count_levels, rows_of
from jaxiv.data.model.rows import Drops
from jaxiv.data.model.spec import ModelSpec
from jaxiv.data.sources.streams import Batch, Stream
from jaxiv.data.table import ChangedDataError, NeedsAllRows
from jaxiv.pipeline.estimation import ByProcedure, Request
from jaxiv.pipeline.streaming.batches import BatchRecipe, Coding, NoRoom, id_columns, make_recipe, take_pass
from jaxiv.pipeline.streaming.one_pass import NotNestedError, stream_once
from jaxiv.pipeline.streaming.outcome import StreamedOutcome
from jaxiv.pipeline.streaming.two_passes import ReadOutcome, stream_twice


def _first_batches(stream: Stream, spec: ModelSpec, outcome_specs: Sequence[ModelSpec]) -> list[Batch]:
    """Return, for each outcome, the first batch that has rows of it."""
    drops = [Drops()] * len(outcome_specs)
    batches = dict[int, Batch]()
    for batch in stream.batches(spec):
        for at, outcome_spec in enumerate(outcome_specs):
            if at in batches:
                continue
            rows = rows_of(outcome_spec, batch)
            drops[at] += rows.drops
            if len(rows):
                batches[at] = batch
        if len(batches) == len(outcome_specs):
            break
    for outcome_drops in drops:
        outcome_drops.require_rows()
    return [batches[at] for at in range(len(outcome_specs))]


def _takes_two_passes(spec: ModelSpec, level_counts: LevelCounts) -> bool:
    """Tell whether some effect is neither constant in the cells of one pass nor small enough for its dummies."""
    if len(spec.clusters) == 1:
        return any(level_counts.clusters_of_levels[effect] is None for effect in level_counts.crossing)
    return not set(id_columns(spec.effects)) <= set(id_columns(spec.cluster_cells))


def _needs_level_counts(spec: ModelSpec, first_counts: LevelCounts, twice: bool) -> bool:
    """Tell whether the first batch leaves open the levels of a factor, or of an effect that may have few."""
    if first_counts.levels:
        return True
    small = first_counts.few_levels()
    if twice:
        return bool(small)
    if len(spec.clusters) > 1:
        return False
    cluster = set(spec.cluster_cells[0])
    return any(cells in small and not cluster <= set(cells) for cells in spec.effects)


def _dummy_effects(spec: ModelSpec, level_counts: LevelCounts) -> dict[Cells, pd.Index]:
    """Return the levels of the effects that have few, and cross the clusters."""
    small = level_counts.few_levels()
    crossing = level_counts.crossing_cluster_counts()
    return {cells: small[cells] for cells in spec.effects if cells in crossing}


def _plan_passes(request: Request, stream: Stream, spec: ModelSpec, *, twice: bool) -> tuple[list[BatchRecipe], bool]:
    """Return each outcome's recipe, and whether they take two passes, as they do if `twice` says so."""
    formula = spec.formula
    outcome_specs = [replace(spec, formula=replace(formula, outcomes=(outcome,))) for outcome in formula.outcomes]
    batches = _first_batches(stream, spec, outcome_specs)
    all_counts = list(map(count_levels, outcome_specs, map(rows_of, outcome_specs, batches)))
    twice = twice or any(_takes_two_passes(spec, counts) for counts in all_counts)
    counts_all_batches = any(_needs_level_counts(spec, counts, twice) for counts in all_counts)
    if counts_all_batches:
        all_counts = take_pass(stream, spec, [partial(LevelAccumulator, each) for each in outcome_specs])
        if not all(all_counts):
            raise ChangedDataError
        twice = twice or any(_takes_two_passes(spec, counts) for counts in all_counts)
    takes_dummies = counts_all_batches and not twice and len(spec.clusters) == 1
    recipes = []
    for outcome_spec, counts, batch in zip(outcome_specs, all_counts, batches, strict=True):
        dummies = _dummy_effects(spec, counts) if takes_dummies else {}
        coding = Coding(outcome_spec, counts, counts.ordered_levels(), dummies)
        recipe = make_recipe(coding, batch, request.backend, stream.rows)
        request.procedures(recipe.terms, cluster_effects=False, any_effects=bool(spec.effects))  # refuse early
        recipes.append(recipe)
    return recipes, twice


def _what_refits_effects(choice: Choice) -> str | None:
    """Return the name of the variance or the estimator that estimates the effects again, if either does."""
    if choice.variance.needs_effect_rows:
        return choice.vcov
    return choice.estimator_row.label if choice.estimator_row.leaves_out else None


def _stream_outcomes(
    request: Request, stream: Stream, spec: ModelSpec, read: ReadOutcome | None, *, twice: bool = False
) -> list[StreamedOutcome]:
    """Take one pass where that seems enough, and start again with two if it proves not to be."""
    recipes, twice = _plan_passes(request, stream, spec, twice=twice)
    refitter = _what_refits_effects(request.choice)
    if twice and refitter:
        raise NeedsAllRows(f"{refitter} needs the rows to estimate again the effects that cross the clusters")
    can_spare_dummies = not refitter and any(recipe.coding.dummies for recipe in recipes)
    for at, recipe in enumerate(recipes):
        room: float = tuning.MOMENTS_WITH_DUMMIES if can_spare_dummies else math.inf
        if read is not None:
            numbers_in_rows = stream.rows * (len(recipe.terms.names) + len(spec.ids))
            room = min(room, max(numbers_in_rows, tuning.AFFORDABLE_MOMENTS))
        recipes[at] = recipe._replace(room=room)
    if twice:
        return stream_twice(request, stream, spec, recipes, read)
    try:
        return stream_once(request, stream, spec, recipes)
    except NotNestedError:
        pass
    except NoRoom:
        if not can_spare_dummies:
            raise
    return _stream_outcomes(request, stream, spec, read, twice=True)


def _estimate(request: Request, stream: Stream, spec: ModelSpec, read: ReadOutcome | None) -> dict[str, ByProcedure]:
    outcomes = _stream_outcomes(request, stream, spec, read)
    estimations = {}
    while outcomes:  # each one's cells are let go once it has its samples
        outcome = outcomes.pop(0)
        estimations[outcome.context.terms.outcomes[0]] = outcome.estimate()
    return estimations


def estimate_stream(
    request: Request, stream: Stream, spec: ModelSpec, read: ReadOutcome | None
) -> dict[str, ByProcedure]:
    """Return the estimations of each outcome, by procedure. The outcomes share their passes.

    `read` gives an outcome's rows whole, and is None if the caller insists on batches. Otherwise this gives up once
    what it holds outgrows the rows.
    """
    if not spec.clusters:
        raise NeedsAllRows("with no cluster, each row has its own score")
    if request.choice.variance.refits and len(spec.clusters) > 1:
        raise NeedsAllRows("the two-way jackknife fits the rows again by each variable")
    if spec.slopes:
        raise NeedsAllRows("varying slopes are fitted to the rows themselves")
    if request.drop_singletons:
        raise NeedsAllRows("singletons are known only once all rows are")
    for variable in spec.variables:
        if not variable.row_wise:
            raise NeedsAllRows(f"the term {variable.name} may depend on other rows than its own")
    return stream.surely(partial(_estimate, request, stream, spec, read))
