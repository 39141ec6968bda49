"""Reading tables that hand over Arrow data: Arrow's own, Polars, DuckDB, and any with Arrow's stream protocol.

The protocol does all the converting. A library is known by name only to ask it for the model's columns alone, which the
protocol cannot do. Narwhals can, but it is a further import, and it passes a name such as "^x$" to Polars as a pattern.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa

from jaxiv.data.sources.arrow import refuse_type
from jaxiv.data.sources.categories import POLARS_MARK, restore_factor
from jaxiv.data.sources.frames import locate_row, order_like, pickled_names
from jaxiv.data.sources.series import read_column
from jaxiv.data.table import Role, TableColumns, WrongGuessError
from jaxiv.errors import JaxivError


class ArrowTable:
    """Columns that are fetched together and once, since a query need not give the same rows twice, or in one order."""

    is_evaluated = True

    def __init__(self, names: Sequence[str], fetch: Callable[[list[int]], pa.Table]) -> None:
        self.names = list(names)
        self._fetch = fetch
        self._held = pa.table({})

    def __getstate__(self) -> dict[str, Any]:
        return {"names": pickled_names(self._held.column_names), "_held": self._held, "_fetch": None}

    def reopened(self) -> "ArrowTable":
        table = ArrowTable(self.names, self._fetch)
        vars(table).update(vars(self))
        return table

    def read(self, roles: Mapping[str, Role]) -> TableColumns:
        if not roles.keys() <= set(self._held.column_names):
            names = list(dict.fromkeys([*self._held.column_names, *roles]))
            table = self._fetch(list(map(self.names.index, names)))
            fields = [field.with_name(name) for field, name in zip(table.schema, names, strict=True)]
            self._held = _in_order_of(self._held, pa.Table.from_arrays(table.columns, schema=pa.schema(fields)))
        values = {}
        notes: tuple[str, ...] = ()
        for name, role in roles.items():
            column = restore_factor(self._held.field(name), self._held[name], role)
            values[name], column_notes = read_column(name, column, role, locate_row)
            notes += column_notes
        return TableColumns(values, notes, locate_row)


def _in_order_of(earlier: pa.Table, later: pa.Table) -> pa.Table:
    """Return a later evaluation with its rows in the order of an earlier one, if Arrow can rearrange them."""
    shared = later.select(earlier.column_names)
    if not earlier.num_columns or shared.equals(earlier):
        return later
    try:
        return later.take(order_like(earlier.to_pandas(), shared.to_pandas()))
    except (pa.ArrowNotImplementedError, TypeError):  # the model's checksum then refuses another order
        return later


def open_arrow(data: Any) -> ArrowTable | None:
    """Open data that can be had as Arrow columns. Return None for any other kind."""
    if isinstance(data, pa.Table | pa.RecordBatch):
        table = pa.table(data) if isinstance(data, pa.RecordBatch) else data
        return ArrowTable(table.column_names, table.select)
    if is_instance(data, "polars", "DataFrame") or is_instance(data, "polars", "LazyFrame"):
        with evaluating(data):
            return ArrowTable(data.collect_schema().names(), functools.partial(_fetch_polars, data))
    if is_instance(data, "duckdb", "DuckDBPyRelation"):
        with evaluating(data):
            return ArrowTable(data.columns, functools.partial(_fetch_duckdb, data))
    if is_instance(data, "pyarrow.dataset", "Dataset"):
        return ArrowTable(data.schema.names, functools.partial(_fetch_dataset, data))
    if not hasattr(data, "__arrow_c_stream__"):
        return None
    with evaluating(data):
        try:
            reader = pa.RecordBatchReader.from_stream(data)
        except pa.ArrowInvalid as error:
            if "non-struct" in str(error):  # a single column
                return None
            raise
    return ArrowTable(reader.schema.names, functools.partial(_fetch_stream, reader))


def is_instance(data: object, module: str, kind: str) -> bool:
    """Test for a library's class without importing it. Whoever has such a table has imported the library."""
    return isinstance(data, getattr(sys.modules.get(module), kind, ()))


@contextlib.contextmanager
def evaluating(data: object) -> Iterator[None]:
    """Name the source of a failure that is the query's own. Each library has exceptions of its own."""
    try:
        yield
    except (JaxivError, MemoryError, WrongGuessError):
        raise
    except Exception as error:
        raise JaxivError(
            f"The {type(data).__name__} given as data could not be evaluated. Mend what it reports: {str(error)[:500]}"
        ) from error


def _fetch_polars(frame: Any, positions: list[int]) -> pa.Table:
    import polars as pl

    with evaluating(frame):
        chosen = frame.select(map(pl.nth, positions))
        if isinstance(chosen, pl.LazyFrame):
            chosen = chosen.collect()
    columns = []
    fields = []
    for series in chosen.get_columns():
        if series.dtype == pl.Object:
            refuse_type(series.name, "Object", Role.TERM)
        if str(series.dtype) in ("Int128", "UInt128"):  # Arrow has no such type
            narrow = series.cast(pl.Int64, strict=False)
            series = narrow if narrow.null_count() == series.null_count() else series.cast(pl.String)
        columns.append(series.to_frame().to_arrow().column(0))
        mark = {POLARS_MARK: b""} if series.dtype == pl.Categorical else None  # older releases set none
        fields.append(pa.field(series.name, columns[-1].type, metadata=mark))
    return pa.Table.from_arrays(columns, schema=pa.schema(fields))


def _fetch_duckdb(relation: Any, positions: list[int]) -> pa.Table:
    with evaluating(relation):
        return pa.table(relation.project(", ".join(f"#{position + 1}" for position in positions)))


def _fetch_dataset(dataset: Any, positions: list[int]) -> pa.Table:
    with evaluating(dataset):
        return dataset.to_table(columns=[dataset.schema.names[position] for position in positions])


def _fetch_stream(reader: pa.RecordBatchReader, positions: list[int]) -> pa.Table:
    with evaluating(reader):
        batches = [batch.select(positions) for batch in reader]
    if not any(map(len, batches)):
        raise JaxivError(
            "The stream given as data has no rows. If it has been read before, it is used up: "
            "make it again, or keep its rows for several models with pyarrow.table(data)."
        )
    return pa.Table.from_batches(batches)
