"""Tables in memory: every library and dtype gives the same columns."""

import decimal

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxiv import JaxivError
from tests.data.reading import read

VALUES = {"y": [1.5, None, 3.0], "d": [True, False, None], "g": [2**53, None, 2**53 + 1], "k": ["a", None, "b"]}
ROLES = {"y": "number", "d": "number", "g": "label", "k": "term"}


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table,
        lambda table: table.to_batches()[0],
        lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
        lambda table: pd.DataFrame(table.to_pydict(), dtype=object),
        lambda table: pd.DataFrame({name: pd.array(values) for name, values in table.to_pydict().items()}),
        lambda table: table.to_pandas(types_mapper=pd.ArrowDtype).set_index(["g", "k"]),
        pl.from_arrow,
        lambda table: pl.from_arrow(table).lazy(),
    ],
)
def test_any_table_keeps_its_values_and_gaps(convert):
    assert read(convert(pa.table(VALUES)), ROLES) == (VALUES, "")


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(["1.234", 0, "NA"], dtype=object),
        pd.Series([decimal.Decimal("1.234"), 0, None]),
        pd.Series([1.234, 0, None], dtype="category"),
        pd.Series([1.234, 0, None], dtype="Sparse[float]"),
    ],
)
def test_numbers_in_disguise(column):
    assert read(column.to_frame("y"), {"y": "number"})[0] == {"y": [1.234, 0, None]}


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ([1.5, "oops"], r"'oops' in row 1 \(index 'b'\)"),
        ([1j, 2j], "complex128"),
        (pd.to_datetime(["2020", "2021"]), "timestamp"),
        ([1.5, [2]], "neither a real number nor text"),
    ],
)
def test_what_is_no_number_is_refused(values, cause):
    with pytest.raises(JaxivError, match=cause):
        read(pd.DataFrame({"y": values}, index=["a", "b"]), {"y": "number"})
