"""Estimating a request on data that come in batches: choosing the passes that its effects call for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from jaxiv.data.model.arrays import ModelData
from jaxiv.data.model.level_counts import LevelAccumulator, LevelCounts, count_levels, rows_of
from jaxiv.data.model.rows import Drops
from jaxiv.data.model.spec import ModelSpec
from jaxiv.data.sources.streams import Batch, Stream
from jaxiv.data.table import ChangedDataError, NeedsAllRows
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.request import Request
from jaxiv.pipeline.streaming.batches import BatchRecipe, Coding, NoRoom, make_recipe, take_pass
from jaxiv.pipeline.streaming.one_pass import NotNestedError, StreamedOutcome, columns_in, stream_once
from jaxiv.pipeline.streaming.two_passes import stream_twice

_AFFORDABLE = 1 << 24  # numbers in the moments, however few the rows
_WITH_DUMMIES = 1 << 28  # numbers in the moments, past which effects of few levels take a second pass instead

ReadOutcome = Callable[[str], ModelData]


def _first_batches(stream: Stream, spec: ModelSpec, singles: Sequence[ModelSpec]) -> list[Batch]:
    """For each outcome, the first batch that has rows of it."""
    drops = [Drops()] * len(singles)
    found = dict[int, Batch]()
    for batch in stream.batches(spec):
        for at in set(range(len(singles))) - set(found):
            drops[at] += (rows := rows_of(singles[at], batch)).drops
            found.update({at: batch} if len(rows) else {})
        if len(found) == len(singles):
            break
    for one in drops:
        one.require_rows()
    return [found[at] for at in range(len(singles))]


def _takes_two_passes(spec: ModelSpec, level_counts: LevelCounts) -> bool:
    if len(spec.clusters) == 1:
        return any(level_counts.clusters_per_level[effect] is None for effect in level_counts.crossing)
    return not set(columns_in(spec.effects)) <= set(columns_in(spec.cluster_cells))


def _needs_level_counts(spec: ModelSpec, first: LevelCounts, twice: bool) -> bool:
    """Whether the first batch leaves open the levels of a factor, or of an effect that may have few."""
    few = first.few_levels()
    may_cross = [cells for cells in spec.effects if len(spec.clusters) == 1 and set(spec.cluster_cells[0]) - set(cells)]
    return bool(first.levels) or any(twice or cells in may_cross for cells in few)


def _plan_passes(request: Request, stream: Stream, spec: ModelSpec, *, twice: bool) -> tuple[list[BatchRecipe], bool]:
    """Each outcome's recipe, and whether they take two passes, as they do if `twice` says so."""
    singles = [replace(spec, formula=replace(spec.formula, outcomes=(it,))) for it in spec.formula.outcomes]
    batches = _first_batches(stream, spec, singles)
    all_level_counts = [
        level_counts for pair in zip(singles, batches, strict=True) if (level_counts := count_levels(*pair))
    ]
    twice = twice or any(_takes_two_passes(spec, level_counts) for level_counts in all_level_counts)
    if counted := any(_needs_level_counts(spec, level_counts, twice) for level_counts in all_level_counts):
        all_level_counts = take_pass(stream, spec, [partial(LevelAccumulator, single) for single in singles])
        if not all(all_level_counts):
            raise ChangedDataError
        twice = twice or any(_takes_two_passes(spec, level_counts) for level_counts in all_level_counts)
    recipes = []
    for single, level_counts, batch in zip(singles, all_level_counts, batches, strict=True):
        few = level_counts.few_levels()
        shared = level_counts.crossing_cluster_counts() if counted and len(spec.clusters) == 1 else {}
        dummies = {cells: few[cells] for cells in spec.effects if cells in shared and not twice}
        coding = Coding(single, level_counts, level_counts.ordered_levels(), dummies)
        recipes.append(make_recipe(coding, batch, request.backend, stream.rows))
        request.procedures(recipes[-1].terms, cluster_effects=False, any_effects=bool(spec.effects))  # refuse early
    return recipes, twice


def _reduce(
    request: Request, stream: Stream, spec: ModelSpec, read: ReadOutcome | None, *, twice: bool = False
) -> list[StreamedOutcome]:
    recipes, twice = _plan_passes(request, stream, spec, twice=twice)
    choice = request.choice
    refitter = (
        choice.vcov
        if choice.variance.refits_effects
        else choice.estimator_row.label * choice.estimator_row.refits_effects
    )
    can_spare_dummies = not refitter and any(recipe.coding.dummies for recipe in recipes)
    for at, recipe in enumerate(recipes):
        whole = math.inf if read is None else max(stream.rows * (len(recipe.terms.names) + len(spec.ids)), _AFFORDABLE)
        recipes[at] = recipe._replace(room=min(whole, _WITH_DUMMIES) if can_spare_dummies else whole)
    if twice and refitter:
        raise NeedsAllRows(f"{refitter} needs the rows to estimate again the effects that cross the clusters")
    if twice:
        return stream_twice(request, stream, spec, recipes, read)
    try:
        return stream_once(request, stream, spec, recipes)
    except NotNestedError:
        pass
    except NoRoom:
        if not can_spare_dummies:
            raise
    return _reduce(request, stream, spec, read, twice=True)


def _estimate(
    request: Request, stream: Stream, spec: ModelSpec, read: ReadOutcome | None
) -> dict[str, dict[str, Estimation]]:
    outcomes = _reduce(request, stream, spec, read)
    found = {}
    while outcomes:  # each one's cells are let go once it has its samples
        outcome = outcomes.pop(0)
        found[outcome.context.terms.outcomes[0]] = outcome.estimate()
    return found


def estimate_stream(
    request: Request, stream: Stream, spec: ModelSpec, read: ReadOutcome | None
) -> dict[str, dict[str, Estimation]]:
    """The estimations of each outcome, by procedure. The outcomes share their passes.

    `read` gives an outcome's rows whole, and is None if the caller insists on batches. Otherwise this gives up once
    what it holds outgrows the rows.
    """
    if not spec.clusters:
        raise NeedsAllRows("with no cluster, each row has its own score")
    if spec.slopes:
        raise NeedsAllRows("varying slopes are fitted to the rows themselves")
    if request.drop_singletons:
        raise NeedsAllRows("singletons are known only once all rows are")
    if spec.formula.not_row_wise:
        raise NeedsAllRows(f"the term {spec.formula.not_row_wise[0]} may depend on other rows than its own")
    return stream.surely(partial(_estimate, request, stream, spec, read))
