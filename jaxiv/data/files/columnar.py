"""Parquet and Feather files."""

from collections.abc import Iterator, Mapping

import pyarrow as pa

from jaxiv.data.files.part import Chunk, Part, number_rows, tidy_names
from jaxiv.data.files.storage import BLOCK, Stored, blaming
from jaxiv.data.options import ReadOptions
from jaxiv.data.table import Role


def open_parquet(stored: Stored, options: ReadOptions) -> Part:
    import pyarrow.parquet as pq

    with pq.ParquetFile(stored.path) as file:
        schema, count = file.schema_arrow, file.metadata.num_rows
    names = tidy_names(schema.names)

    def tables(fields: list[str], rows: int) -> Iterator[pa.Table]:
        # A buffer makes Arrow read a row group page by page, however large it is.
        with pq.ParquetFile(stored.path, buffer_size=BLOCK, pre_buffer=False, page_checksum_verification=True) as file:
            if not count:
                yield schema.empty_table().select(fields)
            elif count <= rows:
                yield file.read(fields).select(fields)
            else:
                for batch in file.iter_batches(rows, columns=fields):
                    yield pa.Table.from_batches([batch]).select(fields)

    def chunks(roles: Mapping[str, Role], rows: int) -> Iterator[Chunk]:
        fields = [schema.names[names.index(name)] for name in roles]
        with blaming(stored.name, "Parquet"):
            yield from number_rows(stored.name, tables(fields, rows), list(roles), rows)

    return Part(stored.name, "Parquet", names, chunks, rows=count, schema=schema)


def open_feather(stored: Stored, options: ReadOptions) -> Part:
    import pyarrow.feather

    if stored.head(4) == b"FEA1":  # the first version has no schema apart from its columns, which are mapped
        fields = pa.feather.read_table(stored.path, memory_map=True).column_names
    else:
        with pa.OSFile(str(stored.path)) as file:
            fields = pa.ipc.open_file(file).schema.names
    names = tidy_names(fields)

    def chunks(roles: Mapping[str, Role], rows: int) -> Iterator[Chunk]:
        chosen = [fields[names.index(name)] for name in roles]
        with blaming(stored.name, "Feather"):
            table = pa.feather.read_table(stored.path, columns=chosen).select(chosen)
            table.validate(full=True)
        return number_rows(stored.name, [table], list(roles), rows)

    return Part(stored.name, "Feather", names, chunks)
