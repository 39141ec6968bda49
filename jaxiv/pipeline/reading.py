"""Reading the data of a request, whole or in batches, and handing its models on to be estimated."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxiv import tuning
from jaxiv.core.choices import check_clustering
from jaxiv.data.model.arrays import ModelData
from jaxiv.data.model.prepare import prepare
from jaxiv.data.model.spec import ModelSpec, make_spec
from jaxiv.data.sources.frames import PandasTable
from jaxiv.data.sources.opening import open_table
from jaxiv.data.table import NeedsAllRows, Table
from jaxiv.errors import JaxivError, TooManyColumns, check_switch
from jaxiv.execution.checksums import verified_once
from jaxiv.pipeline.driver import estimate, expands_instrument
from jaxiv.pipeline.estimation import ByProcedure, Request
from jaxiv.pipeline.rows import Fingerprint, RowSource, TableReader, checksum_of, split_outcomes, with_dummies


def _spec_of(request: Request, table: Table) -> ModelSpec:
    return make_spec(
        request.formula,
        table.names,
        cluster=request.cluster,
        weights=request.weights,
        panel=request.panel,
        variance_columns=request.variance_columns,
        subset=request.subset,
    )


def _read_models(request: Request, table: Table) -> list[ModelData]:
    """Return a model for each set of outcomes that have the same rows."""
    read = partial(
        prepare,
        request.formula,
        table,
        cluster=request.cluster,
        weights=request.weights,
        panel=request.panel,
        variance_columns=request.variance_columns,
        subset=request.subset,
        drop_singletons=request.drop_singletons,
        cluster_effects=request.comparing,
    )
    models = read(absorb_instrument=True)
    check_clustering(request.choice, len(models[0].clusters))  # one text, such as "a + b", may name two variables
    expands = [expands_instrument(model, request.choice) for model in models]
    if all(expands):
        return read()
    return [with_dummies(model) if wanted else model for model, wanted in zip(models, expands, strict=True)]


def read_outcome(request: Request, table: Table, outcome: str) -> ModelData:
    singles = (single for model in _read_models(request, table) for single in split_outcomes(model))
    return next(single for single in singles if single.terms.outcomes == (outcome,))


def _read_terms(request: Request, table: Table, terms: Any, positions: np.ndarray | None) -> dict[str, np.ndarray]:
    from jaxiv.data.model.new_rows import read_characteristics

    return read_characteristics(table, terms, positions, panel=request.panel)


def _reader(request: Request, table: Table, outcome: str, fitted: ModelData | Fingerprint) -> TableReader:
    return TableReader(table, partial(read_outcome, request, outcome=outcome), partial(_read_terms, request), fitted)


def _is_cheap_to_hold(model: ModelData) -> bool:
    """Columns that are shared with the user's table cost nothing."""
    shared = {id(column.values) for column in model.checksums.columns}
    return model.nobs * sum(id(column) not in shared for column in model.columns) <= tuning.MOST_HELD


def _estimate_whole(request: Request, table: Table) -> dict[str, ByProcedure]:
    models = _read_models(request, table)
    known: dict[int, tuple[np.ndarray, int]] = {}

    def keep_rows(model: ModelData, needed: bool) -> RowSource:
        outcome = model.terms.outcomes[0]
        if needed or (not request.files and _is_cheap_to_hold(model)):
            return RowSource(model, _reader(request, table, outcome, model), spare=not needed)
        return RowSource(None, _reader(request, table, outcome, checksum_of(model, known)))

    by_outcome: dict[str, ByProcedure] = {}
    for model in models:
        by_outcome |= estimate(model, request, keep_rows)
    if len(models) == 1:
        return by_outcome
    return {outcome.name: by_outcome[outcome.name] for outcome in _spec_of(request, table).formula.outcomes}


def _estimate_batches(request: Request, table: Table, batches: Any, *, insist: bool) -> dict[str, ByProcedure]:
    """Raise `NeedsAllRows` where the model is better read whole, or must be."""
    from jaxiv.pipeline.streaming.driver import estimate_stream

    if request.choice.variance.dependence is not None:
        raise NeedsAllRows(f"{request.choice.vcov} needs the score of each row")
    spec = _spec_of(request, table)
    check_clustering(request.choice, len(spec.clusters))
    try:
        by_outcome = estimate_stream(request, batches, spec, None if insist else partial(_reader, request, table))
    except TooManyColumns as error:
        if len(spec.formula.instruments) != 1:
            raise
        if insist:
            raise JaxivError(f"{error} If it is the instrument, stream=False absorbs it.") from error
        raise NeedsAllRows("the instrument has too many levels to expand") from error
    estimations = (estimation for by_procedure in by_outcome.values() for estimation in by_procedure.values())
    if not insist and any(estimation.lost is not None for estimation in estimations):
        raise NeedsAllRows(f"some rows may have to be dropped for {request.choice.estimator_row.label}")
    return by_outcome


def _with_note(estimations: ByProcedure, note: str) -> ByProcedure:
    context = next(iter(estimations.values())).context
    context = replace(context, notes=(*context.notes, note))
    return {name: replace(estimation, context=context) for name, estimation in estimations.items()}


def _read_and_estimate(request: Request, table: Table, stream: bool | None) -> dict[str, ByProcedure]:
    batches = None
    if not isinstance(table, PandasTable):  # which need not load the streams
        from jaxiv.data.sources.streams import as_stream

        batches = as_stream(table)
    if stream and batches is None:
        raise JaxivError(
            "stream=True applies to files and Dask DataFrames. These data are in memory already, or come from a "
            "query or an Arrow stream, which is read whole. Leave stream out, or pass the path of a Parquet file."
        )
    if batches is None or not (batches.is_large if stream is None else stream):
        return _estimate_whole(request, table)
    try:
        return _estimate_batches(request, table, batches, insist=bool(stream))
    except NeedsAllRows as obstacle:
        if stream:
            raise
        note = f"The model's columns were read into memory whole, because {obstacle.cause}."
    by_outcome = _estimate_whole(request, table)
    return {outcome: _with_note(estimations, note) for outcome, estimations in by_outcome.items()}


@verified_once()
def run_request(
    request: Request, data: Any, read_options: Mapping[str, Any] | None, stream: bool | None
) -> dict[str, ByProcedure]:
    """Return the estimations of each outcome, or raise the reason why a model is not identified."""
    stream = None if stream is None else check_switch("stream", stream)
    table = open_table(data, read_options)
    request = request._replace(files=tuple(file.absolute() for file in getattr(table, "files", ())))
    by_outcome = _read_and_estimate(request, table, stream)
    for outcome, estimations in by_outcome.items():
        # In a comparison the canonical estimator must exist; 2SFE may be missing, with its reason.
        required = estimations.get("2sls-x") or next(iter(estimations.values()))
        if required.failure is not None:
            raise JaxivError(required.failure if len(by_outcome) == 1 else f"For {outcome!r}: {required.failure}")
    return by_outcome
