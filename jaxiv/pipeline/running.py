"""A request from the user's data to each outcome's estimations."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from jaxiv.data.sources.opening import open_table
from jaxiv.data.sources.streams import as_stream
from jaxiv.data.table import NeedsAllRows, Table
from jaxiv.errors import JaxivError, check_switch
from jaxiv.execution.checksums import verified_once
from jaxiv.limits import MAX_COLUMNS
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.finishing import with_chosen_variance
from jaxiv.pipeline.in_memory import estimate_table, read_outcome
from jaxiv.pipeline.request import Request

ByProcedure = dict[str, Estimation]


def _may_be_absorbed(request: Request, table: Table, error: JaxivError) -> bool:
    """Whether a lone instrument made too many columns in a batch. In memory it makes none."""
    return f"the limit is {MAX_COLUMNS:,}" in str(error) and len(request.spec(table).formula.instruments) == 1


def _read_and_estimate(request: Request, table: Table, stream: bool | None) -> dict[str, ByProcedure]:
    pieces = as_stream(table)
    if stream and pieces is None:
        raise JaxivError(
            "stream=True applies to files and Dask DataFrames. These data are in memory already, or come from a "
            "query or an Arrow stream, which is read whole. Leave stream out, or pass the path of a Parquet file."
        )
    if pieces is None or not (pieces.is_large if stream is None else stream):
        return estimate_table(request, table)

    from jaxiv.pipeline.streaming.driver import estimate_stream

    try:
        return estimate_stream(
            request, pieces, request.spec(table), None if stream else partial(read_outcome, request, table)
        )
    except NeedsAllRows as obstacle:
        if stream:
            raise
        note = f"The model's columns were read into memory whole, because {obstacle.cause}."
    except JaxivError as error:
        if not _may_be_absorbed(request, table, error):
            raise
        if stream:
            raise JaxivError(f"{error} If it is the instrument, stream=False absorbs it.") from error
        note = "The model's columns were read into memory whole, because the instrument has too many levels to expand."
    found = estimate_table(request, table)
    for estimations in found.values():
        context = next(iter(estimations.values())).context
        context = replace(context, notes=(*context.notes, note))
        estimations.update({name: replace(one, context=context) for name, one in estimations.items()})
    return found


@verified_once()
def run_request(
    request: Request, data: Any, read_options: Mapping[str, Any] | None, stream: bool | None
) -> dict[str, ByProcedure]:
    stream = None if stream is None else check_switch("stream", stream)
    table = open_table(data, read_options)
    request = replace(request, files=tuple(file.absolute() for file in getattr(table, "files", ())))
    found = _read_and_estimate(request, table, stream)
    for outcome, estimations in found.items():
        # In a comparison the canonical estimator must exist; 2SFE may be missing, with its reason.
        required = estimations.get("2sls-x") or next(iter(estimations.values()))
        if required.failure is not None:
            raise JaxivError(required.failure if len(found) == 1 else f"For {outcome!r}: {required.failure}")
    return {outcome: with_chosen_variance(estimations) for outcome, estimations in found.items()}
