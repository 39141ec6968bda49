"""Tables long enough to be read in pieces and threads give what pandas does, and plain ones load little."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxiv import tuning
from jaxiv.data.model.prepare import prepare
from jaxiv.data.sources.opening import open_table
from jaxiv.errors import JaxivError
from jaxiv.kernels import extension

ROWS = 300_000


@pytest.fixture(autouse=True)
def threads(monkeypatch):
    monkeypatch.setattr(tuning, "THREADED_WORK", 1000)
    monkeypatch.setenv("JAXIV_NUM_THREADS", "2")


@pytest.fixture
def data():
    random = np.random.default_rng(0)
    numbers = random.normal(size=(ROWS, 2))
    frame = pd.DataFrame(numbers, columns=["y", "x"], copy=False)  # its columns are strided
    frame["g"] = pd.Series(np.arange(ROWS) % 1000).astype("string[pyarrow]")
    frame["k"] = random.integers(0, 300, ROWS)
    return frame


def model_of(formula, data):
    (model,) = prepare(formula, open_table(data), cluster="g")
    return model


@pytest.mark.parametrize("has_c", [True, False])
@pytest.mark.parametrize("gaps_in", [["y"], ["x", "g"]])
def test_incomplete_rows_are_dropped(data, gaps_in, has_c, monkeypatch):
    if not has_c:
        monkeypatch.setattr(extension, "C", None)
    data.loc[0, "g"] = "a word, which would change the order of the numbers"
    for name in gaps_in:
        data.loc[[0, 2**17, ROWS - 1], name] = None
    complete = data.dropna()
    model = model_of("y ~ x", data)
    assert np.array_equal(model.positions, complete.index)
    assert np.array_equal(model.columns, [complete.y, complete.x])
    assert np.array_equal(model.clusters[0].codes, complete.g.astype(int))


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64", "Float64"])
def test_huge_values_are_finite_and_an_infinite_one_is_found(data, dtype):
    data["x"] = pd.Series(np.finfo(dtype.lower()).max, data.index, dtype)
    assert model_of("y ~ x", data).positions is None
    data.loc[ROWS - 1, "x"] = np.inf
    with pytest.raises(JaxivError, match=f"'x' is inf in row {ROWS - 1}"):
        model_of("y ~ x", data)


def test_dummies_of_more_levels_than_a_byte_holds(data):
    data = data[:2000]
    model = model_of("y ~ C(k)", data)
    assert np.array_equal(np.transpose(model.columns[1:]), pd.get_dummies(data.k, drop_first=True))


def test_a_late_blank_is_missing_and_a_late_marker_is_noted(data):
    data.loc[ROWS - 1, "g"] = ""
    assert model_of("y ~ x", data).nobs == ROWS - 1
    data.loc[ROWS - 1, "g"] = "N/A"
    assert "'N/A' was read as a label" in model_of("y ~ x", data).notes[0]


@pytest.mark.parametrize("dtype", ["Float64", "float64[pyarrow]"])
def test_a_complete_nullable_column_is_not_copied(data, dtype, monkeypatch):
    monkeypatch.setattr(tuning, "MOST_COPIED", 10)
    stored = data.x.to_numpy(copy=True)
    data["x"] = pd.Series(pd.array(stored, dtype, copy=False), copy=False)
    first, second = (model_of("y ~ x", data).columns[1] for _ in range(2))
    assert np.shares_memory(first, second) and np.array_equal(first, stored)


def test_plain_numbers_load_no_reader_of_text_and_no_evaluator():
    script = (
        "import sys, pandas, jaxiv\n"
        "data = pandas.DataFrame({'y': [1.0, 3, 2, 5, 4, 9], 'x': [1, 2, 3, 5, 8, 9], 'g': [1, 1, 2, 2, 3, 3]})\n"
        "from jaxiv.data.model.prepare import prepare\n"
        "from jaxiv.data.sources.opening import open_table\n"
        "prepare('y ~ x | g', open_table(data), cluster='g')\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    unwanted = r"jaxiv\.data\..*(text|expressions|hints|factors|files|series|queries|options)|formulaic|scipy"
    assert "jaxiv.data.model.terms" in loaded
    assert [name for name in loaded if re.match(unwanted, name)] == []
