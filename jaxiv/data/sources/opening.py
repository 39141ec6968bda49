"""Opening the data that a user passes, whatever their kind. Each kind's reader is imported only if it is needed."""

import os
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxiv.data.sources.frames import PandasTable
from jaxiv.data.table import Table
from jaxiv.errors import JaxivError


def open_table(data: object, options: Mapping[str, object] | None = None) -> Table:
    """Open a table of any library, a dict of arrays, or a path, folder or glob ("-" is standard input).

    No column is read yet. Files and Dask DataFrames can also be read in batches: see `as_stream`.
    """
    if isinstance(data, pd.DataFrame) and options is None:
        return PandasTable(data)
    from jaxiv.data.options import check_options

    checked = check_options(options)
    if isinstance(data, str | os.PathLike):
        from jaxiv.data.sources.files.table import FileTable

        return FileTable(data, checked)
    table = _open_object(data)
    if checked.given:
        raise JaxivError(
            f"read_options ({', '.join(checked.given)}) apply to files, but data is a {type(data).__name__} "
            "that is already in memory. Leave them out, or pass the file's path as data."
        )
    return table


def reopen(table: Table) -> Table:
    """Return the table as it stands, for a method that reads it after the fit. Reading it leaves `table` as it is."""
    return table.reopened() if hasattr(table, "reopened") else table


def is_evaluated(table: Table) -> bool:
    """Tell whether reading further columns computes the earlier ones again, as it does for a query."""
    return getattr(table, "is_evaluated", False)


def _open_object(data: object) -> Table:
    from jaxiv.data.sources.mappings import ArraysTable
    from jaxiv.data.sources.queries import is_instance, open_arrow

    if isinstance(data, pd.DataFrame):
        return PandasTable(data)
    if is_instance(data, "dask.dataframe", "DataFrame"):
        from jaxiv.data.sources.partitions import DaskTable

        return DaskTable(data)
    if (table := open_arrow(data)) is not None:
        return table
    if isinstance(data, Mapping):
        return ArraysTable(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return ArraysTable({name: data[name] for name in data.dtype.names})
    hint = " Wrap it in pandas.DataFrame(...), with names for the columns." if hasattr(data, "__len__") else ""
    if is_instance(data, "duckdb", "DuckDBPyConnection"):
        hint = " That is what execute() returns. Pass connection.sql(query), or the result's df()."
    elif hasattr(data, "fetchall") or hasattr(data, "cursor"):
        hint = " Fetch the query's rows first, as pandas.read_sql(query, connection) does."
    raise JaxivError(
        "data must be a pandas, Polars, Arrow, DuckDB or Dask table, an Arrow stream, a dict of arrays, or the path of "
        f"a file; got {type(data).__name__}.{hint}"
    )
