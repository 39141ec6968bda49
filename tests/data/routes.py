"""One table by every format and library. A route takes a frame and a folder, and gives what is passed as `data`."""

import dask
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import xlwt


def pieces(frame, count=3):
    return [frame.iloc[rows] for rows in np.array_split(np.arange(len(frame)), count)]


def saved(name, write):
    def route(frame, folder):
        write(frame, str(folder / name))
        return folder / name

    return route


def in_parts(suffix, write):
    def route(frame, folder):
        for number, piece in enumerate(pieces(frame)):
            write(piece.reset_index(drop=True), folder / f"{number}.{suffix}")
        return folder / f"*.{suffix}"

    return route


def from_partitions(frames):
    """Make a Dask frame whose partitions are just as they are given, whatever the first declares."""
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed([dask.delayed(frame) for frame in frames], meta=frames[0][:0], verify_meta=False)


def narrowest(frame):
    """Type a piece as a reader of that piece alone would, with a nullable dtype only where there are gaps."""
    nullable = (name for name in frame if str(frame[name].dtype) in ("Int64", "boolean") and not frame[name].hasnans)
    return frame.astype({name: frame[name].dtype.numpy_dtype for name in nullable})


def to_polars(frame):
    factors = {name: list(frame[name].cat.categories) for name in frame.select_dtypes("category")}
    return pl.from_pandas(frame.astype(dict.fromkeys(factors, "string"))).cast(
        {name: pl.Enum(levels) for name, levels in factors.items()}
    )


def to_arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


def in_runs(frame, _):
    """Text as views, other plain columns in runs, and all cut from a longer table."""
    table = to_arrow(pd.concat([frame[-5:], frame]))
    for at, field in enumerate(table.schema):
        if pa.types.is_large_string(field.type) or pa.types.is_string(field.type):
            table = table.set_column(at, field.name, table[at].cast(pa.string_view()))
        elif not pa.types.is_dictionary(field.type):
            table = table.set_column(at, field.name, pa.compute.run_end_encode(table[at]))
    return table.slice(5)


def plain(frame, *, truths=True):
    """Convert for programs that have no categories and hold every number as a float. Large ids go as text."""
    frame = frame.astype(dict.fromkeys(frame.select_dtypes("category"), object))
    for name in frame:
        if str(frame[name].dtype) == "Int64" and frame[name].abs().max() > 10**14:
            frame[name] = frame[name].astype("string").fillna("").astype(object)
        elif str(frame[name].dtype) == "Int64" or (str(frame[name].dtype) == "boolean" and not truths):
            frame[name] = frame[name].astype(float)
        elif pd.api.types.infer_dtype(frame[name]) == "string":
            frame[name] = frame[name].fillna("").astype(object)
    return frame


def write_xls(frame, path):
    book = xlwt.Workbook()
    sheet, day = book.add_sheet("data"), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    for column, name in enumerate(frame):
        for row, value in enumerate([name, *frame[name].tolist()]):
            if not pd.isna(value):
                sheet.write(row, column, value, *[day] * isinstance(value, pd.Timestamp))
    book.save(path)


def write_arrow_stream(frame, path):
    table = to_arrow(frame)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=37)


def statistical(name, writer):
    return saved(name, lambda frame, path: getattr(pyreadstat, writer)(plain(frame, truths=False), path))


def shuffled_query(frame, _):
    return to_polars(frame).lazy().with_row_index("row").sort(pl.col("row").shuffle())


# These keep a categorical's levels and their order.
TYPED = {
    "pandas with objects": lambda frame, _: frame.astype(
        dict.fromkeys(frame.select_dtypes(exclude="category"), object)
    ),
    "pandas with Arrow dtypes": lambda frame, _: to_arrow(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "dict": lambda frame, _: {
        name: frame[name].array if frame[name].dtype == "category" else frame[name].tolist() for name in frame
    },
    "Arrow": lambda frame, _: pa.concat_tables(map(to_arrow, pieces(frame))),
    "Arrow in runs and views": in_runs,
    "Arrow stream": lambda frame, _: to_arrow(frame).to_reader(50),
    "Polars": lambda frame, _: to_polars(frame),
    "Polars query": shuffled_query,
    "DuckDB": lambda frame, _: duckdb.from_df(frame).order("random()"),
    "Dask": lambda frame, _: dd.from_pandas(frame, 3),
    "Dask with uneven dtypes": lambda frame, _: from_partitions(list(map(narrowest, pieces(frame, 4)))),
    "Parquet": saved("a.parquet", lambda frame, path: pq.write_table(to_arrow(frame), path, row_group_size=70)),
    "Parquet in parts": in_parts("parquet", lambda frame, path: narrowest(frame).to_parquet(path)),
    "Parquet from Polars": saved("a.parquet", lambda frame, path: to_polars(frame).write_parquet(path)),
    "Hive": saved("hive", lambda frame, path: frame.to_parquet(path, partition_cols=["flag", "year"])),
    "Feather": saved("a.feather", lambda frame, path: frame.to_feather(path, chunksize=70)),
    "Feather from Polars": saved("a.arrow", lambda frame, path: to_polars(frame).write_ipc(path)),
    "Arrow stream file": saved("a.arrows", write_arrow_stream),
}
# These keep the levels, and sort them.
UNORDERED = {
    "Hive by a categorical": saved("hive", lambda frame, path: frame.to_parquet(path, partition_cols=["kind", "day"])),
    "Dask with unknown categories": lambda frame, _: dd.from_pandas(frame.astype({"kind": "string"}), 3).astype(
        {"kind": "category"}
    ),
    "Polars Categorical": lambda frame, _: to_polars(frame).cast({"kind": pl.String}).cast({"kind": pl.Categorical}),
    "CSV": saved("a.csv", lambda frame, path: frame.to_csv(path, index=False)),
    "CSV in parts": in_parts("csv", lambda frame, path: frame.to_csv(path, sep=";", decimal=",", na_rep="NA")),
    "Stata": statistical("a.dta", "write_dta"),
    "SPSS": statistical("a.sav", "write_sav"),
    "SAS": statistical("a.sas7bdat", "write_sas7bdat"),
    "SAS transport": statistical("a.xpt", "write_xport"),
    "Excel": saved("a.xlsx", lambda frame, path: plain(frame).to_excel(path, index=False)),
    "Excel 97": saved("a.xls", lambda frame, path: write_xls(plain(frame), path)),
    "OpenDocument": saved("a.ods", lambda frame, path: plain(frame).to_excel(path, index=False)),
}
