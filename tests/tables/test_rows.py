"""A method gets the very rows that were fitted or an error, and a fit holds no more of them than it must."""

import itertools
import pickle

import dask
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxiv
from jaxiv import tuning
from tests.closeness import assert_close
from tests.data.routes import from_partitions
from tests.kernels.cases import without_c

DATA = jaxiv.designs.Homogeneous().sample(seed=0).assign(year=lambda data: data.index % 5)
FORMULAS = ["y ~ 1 | d ~ z", "y ~ 1 | cluster + year | d ~ z"]


def swap_two_outcomes(data):
    """Change no cluster's mean and no sum of squares."""
    data.loc[[0, 1], "y"] = data.y[[1, 0]].to_numpy()


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_small_fit_answers_for_its_own_rows_after_an_edit(formula):
    data = DATA.copy()
    fit = jaxiv.fit(formula, data, "cluster")
    before = fit.resid()
    swap_two_outcomes(data)
    assert_close(fit.resid(), before, rtol=0)


@pytest.mark.parametrize("cluster", ["cluster", None])
def test_a_large_fit_with_effects_outlives_an_edit_of_the_arrays_that_it_was_given(cluster, monkeypatch):
    monkeypatch.setattr(tuning, "MOST_COPIED", 0)
    arrays = {name: column.to_numpy().copy() for name, column in DATA.items()}
    fit = jaxiv.fit(FORMULAS[1], arrays, cluster)
    before = fit.resid()
    arrays["y"][:100] = 0
    assert_close(fit.resid(), before, rtol=0)
    assert_close(pickle.loads(pickle.dumps(fit)).resid(), before, rtol=0)


def test_a_pickle_opens_where_the_c_kernels_were_not_built():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(6000, 3)), columns=["y", "d", "z"]).eval("d = d + z")
    data = data.assign(worker=np.arange(6000) // 4, firm=rng.integers(0, 400, 6000))
    fit = jaxiv.fit("y ~ 1 | worker + firm | d ~ z", data, "worker")
    stored = pickle.dumps(fit)
    with without_c():
        residuals = pickle.loads(stored).resid()
    assert_close(residuals, fit.resid(), atol=1e-8)


def test_rows_that_are_read_again_are_held_to_their_checksum(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_HELD", 0)
    data = DATA.copy()
    fit = jaxiv.fit(FORMULAS[0], data, "cluster")
    assert len(fit.resid()) == len(data)
    swap_two_outcomes(data)
    with pytest.raises(jaxiv.JaxivError, match="sensitivity needs the rows, and the table has changed"):
        fit.sensitivity()


@pytest.mark.parametrize("formula", FORMULAS)
def test_compliers_never_takes_its_columns_from_other_rows(formula):
    data = DATA.copy()
    fit = jaxiv.fit(formula, data, "cluster")
    assert np.isfinite(fit.compliers("x_unit").tidy()).all(axis=None)
    data.iloc[:] = data[::-1].reset_index(drop=True)
    with pytest.raises(jaxiv.JaxivError, match="compliers needs the rows, and the table has changed"):
        fit.compliers("x_unit")


def test_a_streamed_fit_notices_other_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "LARGE_FILE", dict.fromkeys(tuning.LARGE_FILE, 0))
    data = DATA.assign(firm=DATA.index % 301)
    data.to_parquet(tmp_path / "data.parquet")
    first, second = (jaxiv.fit("y ~ 1 | firm | d ~ z", tmp_path / "data.parquet", "cluster") for _ in range(2))
    assert first._context.rows.held is None
    assert len(first.resid()) == len(data)
    data.loc[0, "y"] += 1e-9
    data.to_parquet(tmp_path / "data.parquet")
    with pytest.raises(jaxiv.JaxivError, match="changed"):
        second.resid()


@pytest.fixture
def one_thread_of_dask():
    with dask.config.set(scheduler="sync"):
        yield


def polars_query(change):
    return pl.from_pandas(DATA).lazy().map_batches(change, projection_pushdown=False)


def shuffled_partitions():
    seeds = itertools.count()
    frame = from_partitions([DATA[:700], DATA[700:]])
    return frame.map_partitions(lambda part: part.sample(frac=1, random_state=next(seeds)), meta=DATA[:0])


SHUFFLED = {
    "DuckDB": lambda: duckdb.from_df(DATA).order("random()"),
    "Polars": lambda: polars_query(lambda frame: frame.sample(fraction=1, shuffle=True)),
    "Dask": shuffled_partitions,
}


@pytest.mark.parametrize("source", SHUFFLED)
@pytest.mark.parametrize("formula", FORMULAS)
def test_further_columns_follow_the_rows_of_a_query_whose_order_varies(source, formula, one_thread_of_dask):
    fit = jaxiv.fit(formula, SHUFFLED[source](), "cluster", stream=False)
    expected = jaxiv.fit(formula, DATA, "cluster").compliers("x_unit").tidy()
    assert_close(fit.compliers("x_unit").tidy(), expected, rtol=1e-8)


def test_a_query_that_gives_other_rows_is_refused_and_the_fit_keeps_its_own(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_HELD", 0)
    calls = itertools.count()
    fit = jaxiv.fit(FORMULAS[0], polars_query(lambda frame: frame.with_columns(pl.col("y") + next(calls))), "cluster")
    with pytest.raises(jaxiv.JaxivError, match="compliers needs the rows, and the table has changed"):
        fit.compliers("x_unit")
    assert_close(fit.resid(), jaxiv.fit(FORMULAS[0], DATA, "cluster").resid(), atol=1e-10)


def test_a_file_whose_columns_have_moved_gives_the_one_that_is_named(tmp_path):
    data = DATA[["y", "d", "z", "cluster", "x_unit", "x_cluster"]]
    data.to_csv(tmp_path / "a.csv", index=False)
    fit = jaxiv.fit(FORMULAS[0], tmp_path / "a.csv", "cluster")
    data[["y", "d", "z", "cluster", "x_cluster", "x_unit"]].to_csv(tmp_path / "a.csv", index=False)
    expected = jaxiv.fit(FORMULAS[0], DATA, "cluster").compliers("x_unit").tidy()
    assert_close(fit.compliers("x_unit").tidy(), expected, rtol=1e-9)


def test_rows_that_are_read_again_keep_their_labels_and_their_ids(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_HELD", 0)
    data = DATA.copy()
    fit = jaxiv.fit("y ~ 1 | cluster | d ~ z", data, "cluster")
    data.index += 7
    data["added"] = data.x_unit
    assert fit.resid().index.equals(DATA.index)
    assert_close(fit.compliers("added").tidy(), fit.compliers("x_unit").tidy(), rtol=0)
    data["cluster"] += 1
    with pytest.raises(jaxiv.JaxivError, match="fixef needs the rows, and the table has changed"):
        fit.fixef()


@pytest.mark.parametrize("spell", [int, "id {}".format])
@pytest.mark.parametrize("column", ["firm", "cluster"])
def test_a_streamed_fit_notices_rows_that_have_swapped_ids(column, spell, tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "LARGE_FILE", dict.fromkeys(tuning.LARGE_FILE, 0))
    data = DATA.assign(firm=DATA.index % 301)
    data[column] = data[column].map(spell).mask(data.index == 5)
    data.to_parquet(tmp_path / "data.parquet")
    first = jaxiv.fit("y ~ 1 | firm | d ~ z", tmp_path / "data.parquet", "cluster")
    second = pickle.loads(pickle.dumps(first))
    assert len(first.resid()) == len(data) - 1
    data.loc[[0, 900], column] = data[column][[900, 0]].to_numpy()
    data.to_parquet(tmp_path / "data.parquet")
    with pytest.raises(jaxiv.JaxivError, match="resid needs the rows, and the table has changed"):
        second.resid()


def test_a_pickle_says_what_it_has_left_out(one_thread_of_dask):
    fit = jaxiv.fit("y ~ 1 | firm | d ~ z", from_partitions([DATA.assign(firm=DATA.index % 301)]), "cluster")
    with pytest.raises(jaxiv.JaxivError, match="A pickle keeps no rows of a Dask DataFrame"):
        pickle.loads(pickle.dumps(fit)).resid()
    for data in (DATA, dict(DATA), pl.from_pandas(DATA), from_partitions([DATA])):
        fit = jaxiv.fit(FORMULAS[0], data, "cluster", stream=False)
        with pytest.raises(jaxiv.JaxivError, match="keeps only the columns of its model"):
            pickle.loads(pickle.dumps(fit)).compliers("x_unit")


def test_a_pickle_has_the_columns_of_a_frame_once_and_none_of_a_file(tmp_path):
    data = DATA.loc[np.tile(DATA.index, 20), ["y", "d", "z", "cluster"]].reset_index(drop=True)
    data.to_parquet(tmp_path / "data.parquet")
    size = len(pickle.dumps(data))
    assert len(pickle.dumps(jaxiv.fit(FORMULAS[0], data, "cluster"))) < 1.2 * size
    assert len(pickle.dumps(jaxiv.fit(FORMULAS[0], tmp_path / "data.parquet", "cluster"))) < 0.2 * size


def test_a_record_has_plain_sentences():
    notes = jaxiv.compare(FORMULAS[0], DATA[DATA.cluster < 10], "cluster").to_dict()["notes"]
    assert {type(note) for note in notes} == {str}
