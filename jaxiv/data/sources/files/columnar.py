"""Reading Parquet and Feather files."""

import base64
import contextlib
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxiv.data.options import ReadOptions
from jaxiv.data.sources.arrow import PANDAS_EXTENSIONS
from jaxiv.data.sources.categories import LEVEL_ROLES, restore_factor, sort_levels
from jaxiv.data.sources.columns import Chunk
from jaxiv.data.sources.files.part import Part, number_rows, regroup, tidy_names
from jaxiv.data.sources.files.storage import BLOCK, Stored, blaming
from jaxiv.data.table import Role


def open_parquet(stored: Stored, options: ReadOptions) -> Part:
    import pyarrow.parquet as pq

    _register_pandas_types()
    with pq.ParquetFile(stored.path) as file:
        schema = file.schema_arrow
        count = file.metadata.num_rows
        written = (file.metadata.metadata or {}).get(b"ARROW:schema")
    names = tidy_names(schema.names)
    described = _pandas_columns(schema)
    factors = _decoded_factors(schema, written)

    def tables(fields: list[str], rows: int) -> Iterator[pa.Table]:
        # A buffer makes Arrow read a row group page by page, however large it is.
        with pq.ParquetFile(stored.path, buffer_size=BLOCK, pre_buffer=False, page_checksum_verification=True) as file:
            if not count:
                yield _empty(schema).select(fields)
            elif count <= rows:
                yield file.read(fields).select(fields)
            else:
                for batch in file.iter_batches(rows, columns=fields):
                    yield pa.Table.from_batches([batch]).select(fields)

    def chunks(roles: Mapping[str, Role], rows: int) -> Iterator[Chunk]:
        fields = [schema.names[names.index(name)] for name in roles]
        with blaming(stored.name, "Parquet"):
            restored = (_with_factors(table, roles.values(), factors) for table in tables(fields, rows))
            yield from number_rows(stored.name, restored, list(roles), rows)

    types = [pa.dictionary(pa.int32(), field.type) if field.name in factors else field.type for field in schema]
    return Part(stored.name, "Parquet", names, chunks, rows=count, types=types, described=described)


def open_feather(stored: Stored, options: ReadOptions) -> Part:
    head = stored.head(6)
    is_old = head.startswith(b"FEA1")  # the first version has neither batches nor a schema apart from its columns
    is_stream = head.startswith(b"\xff\xff\xff\xff")
    open_reader = pa.ipc.open_stream if is_stream else pa.ipc.open_file
    open_bytes = pa.memory_map if is_stream else pa.OSFile  # a map allocates nothing for a length that is damaged

    def read_schema() -> pa.Schema:
        if is_old:
            return _read_first_version(stored, None).schema
        with open_bytes(str(stored.path)) as file:
            return open_reader(file).schema

    schema = read_schema()
    # pandas' types are registered only on demand, because a file with a categorical of intervals then cannot be opened.
    plain = (field.metadata or {} for field in schema if not pa.types.is_dictionary(field.type))
    if any(metadata.get(b"ARROW:extension:name", b"").decode() in PANDAS_EXTENSIONS for metadata in plain):
        _register_pandas_types()
        schema = read_schema()
    names = tidy_names(schema.names)

    def batches(positions: list[int]) -> Iterator[pa.RecordBatch]:
        if is_old:
            yield from _read_first_version(stored, positions).to_batches()
            return
        with open_bytes(str(stored.path)) as file:
            reader = open_reader(file, options=pa.ipc.IpcReadOptions(included_fields=positions))
            if is_stream:
                yield from reader
            else:
                yield from map(reader.get_batch, range(reader.num_record_batches))

    def chunks(roles: Mapping[str, Role], rows: int) -> Iterator[Chunk]:
        positions = sorted(map(names.index, roles))
        ordered = {names[position]: roles[names[position]] for position in positions}
        with blaming(stored.name, "Feather"):
            tables = regroup(map(_validated, batches(positions)), _empty(schema).select(positions), rows)
            restored = (_with_factors(table, ordered.values()) for table in tables)
            yield from number_rows(stored.name, restored, list(ordered), rows)

    described = _pandas_columns(schema)
    return Part(stored.name, "Feather", names, chunks, divisible=not is_old, types=schema.types, described=described)


def _decoded_factors(schema: pa.Schema, written_schema: bytes | None) -> set[str]:
    """Name the factors of numbers or dates. Parquet gives back their values, so only the writer's record tells."""
    if written_schema:
        original = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written_schema)))
        factors = {field.name for field in original if pa.types.is_dictionary(field.type)}
    else:
        described = _pandas_columns(schema)
        factors = {name for name, column in described.items() if column.get("pandas_type") == "categorical"}
    intact = {field.name for field in schema if pa.types.is_dictionary(field.type) or pa.types.is_null(field.type)}
    return factors - intact


def _read_first_version(stored: Stored, positions: list[int] | None) -> pa.Table:
    import pyarrow.feather

    return pyarrow.feather.read_table(stored.path, columns=positions, memory_map=positions is None)


def _register_pandas_types() -> None:
    """Hand Arrow a period. Until then, it reads one from a file as the integer that stores it."""
    pa.array(pd.PeriodIndex([], freq="D").array)


def _empty(schema: pa.Schema) -> pa.Table:
    return pa.Table.from_batches([], schema)


def _pandas_columns(schema: pa.Schema) -> dict[str, Mapping[str, Any]]:
    """Return what pandas recorded of each column of the frame that it wrote."""
    with contextlib.suppress(ValueError, TypeError, KeyError):
        return {str(column["name"]): column for column in schema.pandas_metadata["columns"]}
    return {}


def _with_factors(table: pa.Table, roles: Iterable[Role], factors: Container[str] = ()) -> pa.Table:
    columns = []
    for field, column, role in zip(table.schema, table.columns, roles, strict=True):
        if field.name in factors and role in LEVEL_ROLES:
            columns.append(sort_levels(column))
        else:
            columns.append(restore_factor(field, column, role))
    return pa.table(columns, names=table.column_names)


def _validated(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Check a batch in full. Feather's buffers are used as they are, so damaged offsets would crash the process."""
    batch.validate(full=True)
    return batch
