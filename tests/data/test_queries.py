"""Sources that need not repeat themselves, dicts of arrays, and what a pickle keeps of each."""

import pickle

import duckdb
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest

import jaxiv
from jaxiv import JaxivError
from jaxiv.data.sources.opening import open_table
from jaxiv.data.table import Role
from tests.closeness import assert_close
from tests.data.reading import read
from tests.data.routes import from_partitions
from tests.textbook import FORMULA, panel

DATA = panel().assign(secret="confidential")


class Offer:
    """Nothing but the protocol."""

    def __init__(self, table):
        self.table, self.calls = table, 0

    def __arrow_c_stream__(self, requested_schema=None):
        self.calls += 1
        return self.table.__arrow_c_stream__(requested_schema)


def test_a_query_is_evaluated_once_though_a_column_has_two_roles():
    calls = []
    query = pl.from_pandas(DATA).lazy().map_batches(lambda it: calls.append(1) or it.sample(fraction=1, shuffle=True))
    offer, formula = Offer(pa.table(DATA)), "y ~ x1 + g | d ~ z"
    expected = jaxiv.fit(formula, DATA, "g")
    for data in (query, offer):
        fit = jaxiv.fit(formula, data, "g")
        assert_close(fit.tidy(), expected.tidy(), rtol=1e-9)
        assert len(fit.sensitivity().rows) == len(DATA)
    assert (len(calls), offer.calls) == (1, 1)


def test_a_reader_outlasts_a_misspelt_name_and_says_when_it_is_used_up():
    reader = pa.table(DATA).to_reader(50)
    with pytest.raises(JaxivError, match="no column"):
        jaxiv.fit("wage ~ x1", reader, "g")
    assert jaxiv.fit(FORMULA, reader, "g").nobs == len(DATA)
    with pytest.raises(JaxivError, match="used up"):
        jaxiv.fit(FORMULA, reader, "g")


def test_only_the_columns_of_the_model_are_computed():
    relation = duckdb.sql("""select range as "a.""b", error('boom') as bad from range(2)""")
    query = pl.LazyFrame({"^a$": [0, 1], "s": "x"}).with_columns(bad=pl.col("s").cast(int))
    for data, name in ((relation, 'a."b'), (query, "^a$")):
        assert read(data, {name: "number"})[0] == {name: [0, 1]}
        with pytest.raises(JaxivError, match="could not be evaluated"):
            read(data, {"bad": "number"})


@pytest.mark.parametrize(
    "column",
    [
        [2**53 + 1, None],
        (2**53 + 1, np.nan),
        np.ma.masked_equal([2**53 + 1, 0], 0),
        pd.array([2**53 + 1, None]),
        pa.array([2**53 + 1, None]),
        pl.Series([2**53 + 1, None]),
    ],
    ids=lambda column: type(column).__name__,
)
def test_a_dict_takes_columns_of_any_library(column):
    data = {"g": column, "y": jnp.array([[0.5], [2]]), "k": np.array(["a", "b"]), 7: range(2), "title": "unused"}
    values, _ = read(data, {"g": "label", "y": "number", "k": "term", "7": "term"})
    assert values == {"g": [2**53 + 1, None], "y": [0.5, 2], "k": ["a", "b"], "7": [0, 1]}


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"y": [1, 2], "x": [1]}, "'x' has 1 values, but 'y' has 2"),
        ({"y": [1, 2], "x": np.eye(2)}, r"shape \(2, 2\)"),
        ({"y": [1, 2], "x": "ab"}, "is a str"),
        ({"y": [1, 2], "x": {0: 1, 1: 2}}, "is a dict"),
        ({"y": pd.Series([1, 2]), "x": pd.Series([1, 2], [1, 0])}, "different indexes"),
        (DATA.y, "got Series"),
        (pa.chunked_array([[1]]), "got ChunkedArray"),
        (np.eye(2), "got ndarray"),
        (duckdb.connect().execute("select 1 as y, 2 as x"), r"Pass connection\.sql\(query\)"),
    ],
)
def test_what_is_no_table_is_refused(data, cause):
    with pytest.raises(JaxivError, match=cause):
        read(data, {"y": "number", "x": "term"})


def write_csv(folder):
    DATA.to_csv(folder / "a.csv", encoding="utf-16")
    return "a.csv"


SOURCES = {
    "pandas": lambda _: DATA.set_index("g"),
    "records": lambda _: DATA.to_records(),
    "Polars": lambda _: pl.from_pandas(DATA).lazy(),
    "DuckDB": lambda _: duckdb.from_df(DATA),
    "dataset": lambda _: pyarrow.dataset.dataset(pa.table(DATA)),
    "Dask": lambda _: from_partitions([DATA[:100], DATA[100:]]),
    "file": write_csv,
}


@pytest.mark.parametrize("source", SOURCES)
def test_a_pickle_can_go_back_to_its_rows_and_knows_no_other_column(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = jaxiv.fit(FORMULA, SOURCES[source](tmp_path), "g", stream=False)
    monkeypatch.chdir(tmp_path.parent)
    stored = pickle.dumps(pickle.loads(pickle.dumps(fit)))
    assert b"confidential" not in stored
    assert b"secret" not in stored
    assert pickle.loads(stored).sensitivity().to_dict() == fit.sensitivity().to_dict()


def test_a_pickle_loads_where_its_file_is_gone(tmp_path):
    fit = jaxiv.fit(FORMULA, tmp_path / write_csv(tmp_path), "g")
    stored = pickle.dumps(fit)
    (tmp_path / "a.csv").unlink()
    assert pickle.loads(stored).summary() == fit.summary()
    with pytest.raises(JaxivError, match="needs the rows"):
        pickle.loads(stored).sensitivity()


def test_a_frame_pickles_with_a_column_that_it_has_lost_since():
    frame = DATA.copy()
    table = open_table(frame)
    table.read({"y": Role.NUMBER, "x1": Role.TERM})
    del frame["y"]
    assert_close(pickle.loads(pickle.dumps(table)).read({"y": Role.NUMBER}).values["y"], DATA.y, rtol=0)
