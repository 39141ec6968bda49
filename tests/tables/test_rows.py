"""A method gets the very rows that were fitted or an error, and a fit holds no more of them than it must."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxiv
from jaxiv import tuning
from tests.closeness import assert_close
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


def test_a_pickle_has_the_columns_of_a_frame_once_and_none_of_a_file(tmp_path):
    data = DATA.loc[np.tile(DATA.index, 20), ["y", "d", "z", "cluster"]].reset_index(drop=True)
    data.to_parquet(tmp_path / "data.parquet")
    size = len(pickle.dumps(data))
    assert len(pickle.dumps(jaxiv.fit(FORMULAS[0], data, "cluster"))) < 1.2 * size
    assert len(pickle.dumps(jaxiv.fit(FORMULAS[0], tmp_path / "data.parquet", "cluster"))) < 0.2 * size


def test_a_record_has_plain_sentences():
    notes = jaxiv.compare(FORMULAS[0], DATA[DATA.cluster < 10], "cluster").to_dict()["notes"]
    assert {type(note) for note in notes} == {str}
