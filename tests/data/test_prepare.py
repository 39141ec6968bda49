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

FORMULA = "y ~ x | d ~ z"


@pytest.fixture
def data():
    random = np.random.default_rng(0)
    numbers = {name: random.uniform(1, 2, 24) for name in ("y", "x", "d", "z", "w", "unused")}
    return pd.DataFrame(numbers | {"g": np.arange(24) // 4, "year": 2001 + np.arange(24) % 4})


def one(formula, data, cluster="g", **options):
    (model,) = prepare(formula, open_table(data), cluster=cluster, **options)
    return model


def test_plain_columns_of_a_large_table_are_not_copied(data, monkeypatch):
    monkeypatch.setattr(tuning, "MOST_COPIED", 10)
    data["unused"] = np.nan
    model = one(FORMULA, data, weights="w")
    assert model.terms.names == ("y", "d", "z", "x") and model.positions is None and model.notes == ()
    for name, column in zip([*model.terms.names, "w"], [*model.columns, model.weights], strict=True):
        assert np.shares_memory(column, data[name].to_numpy())


def test_plain_columns_of_a_small_table_are_copied(data):
    model = one(FORMULA, data, weights="w")
    for name, column in zip([*model.terms.names, "w"], [*model.columns, model.weights], strict=True):
        assert not np.shares_memory(column, data[name].to_numpy())
        np.testing.assert_array_equal(column, data[name])


def test_factors_and_simple_transforms_need_no_formulaic():
    script = (
        "import sys, pandas; from jaxiv.data.model.prepare import prepare;"
        "from jaxiv.data.sources.opening import open_table;"
        "prepare('y ~ np.log(x) + I(x**2) + C(g, contr.treatment(2))',"
        "open_table(pandas.DataFrame(dict.fromkeys('yxg', [1, 2]))), cluster='g');"
        "print('formulaic' in sys.modules or 'scipy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


def test_dropped_rows_are_counted(data):
    data["g"] = data.g.astype(str).where(data.index != 3)
    data.loc[[0, 1, 5], "x"] = np.nan
    data.loc[1, "y"] = data.loc[2, "w"] = data.loc[6, "year"] = np.nan
    data.loc[[4, 5], "w"] = 0
    data.loc[4, "d"] = np.inf
    model = one("y ~ x | year | d ~ z", data, weights="w")
    assert model.notes == (
        "Dropped 5 rows with missing values (g: 1, w: 1, x: 2, y: 1, year: 1).",
        "Dropped 2 rows of weight zero.",
    )
    assert model.positions.tolist() == list(range(7, 24))
    assert model.clusters[0].labels.tolist() == list("12345")
    np.testing.assert_array_equal([*model.columns, model.weights], data[list("ydzxw")][7:].T)


def test_large_finite_values_are_kept(data):
    assert one(FORMULA, data.assign(x=1e308)).nobs == 24


def test_each_outcome_keeps_its_own_rows(data):
    data.loc[0, "x"] = np.nan
    data = data.assign(a=data.y.where(data.index != 1), b=data.y.where(data.index != 0), c=data.y.where(data.index > 1))
    first, second = prepare("y + a + b + log(c) ~ x | d ~ z", open_table(data), cluster="g")
    assert (first.terms.outcomes, first.nobs) == (("y", "b"), 23)
    assert (second.terms.outcomes, second.nobs) == (("a", "log(c)"), 22)
    assert second.notes == ("Dropped 2 rows with missing values (a: 1, c: 2, x: 1).",)


def test_names_in_another_case_or_in_backticks(data):
    data = data.rename(columns={"y": "Y", "g": "région + 1", "d": "took ~ up"})
    model = one("y ~ x | `région + 1`^year | `took ~ up` ~ z", data, cluster="Région + 1")
    assert model.terms.names == ("y", "took ~ up", "z", "x")
    assert (model.clusters[0].name, model.effects[0].name, model.effects[0].size) == (
        "région + 1",
        "région + 1^year",
        24,
    )
    assert model.notes == ("'y' is read as the column 'Y'.", "'Région + 1' is read as the column 'région + 1'.")


def test_roles_that_go_together(data):
    model = one("I(y - x) ~ x + w + year + C(g) | g | d ~ z + I(x**2)", data, cluster=["g", "year"], weights="w")
    assert model.effects[0] is model.clusters[0] and model.clusters[1].size == 4 and model.notes == ()


def test_an_id_that_is_also_a_covariate_stays_a_label(data):
    model = one("y ~ g", data.assign(g=["1.1", "1.10", "2"] * 8))
    assert model.clusters[0].size == 3 and model.columns[1][:3].tolist() == [1.1, 1.1, 2]


def test_doubtful_readings_are_noted(data):
    assert "d:x is treated as exogenous" in one("y ~ d:x | d ~ z", data).notes[0]
    assert "both as text and as another type" in one(FORMULA, data.assign(g=[1, "1", 2] * 8)).notes[0]


@pytest.mark.parametrize(
    ("formula", "cluster_effects", "dropped"),
    [("y ~ x", False, [0]), ("y ~ x | year", False, [4]), ("y ~ x | year", True, [0, 1, 2, 3, 4])],
)
def test_singletons(data, formula, cluster_effects, dropped):
    data.loc[:4, ["g", "year"]] = [[10, 1], [11, 1], [11, 2], [12, 2], [12, 3]]
    assert one(formula, data).nobs == 24
    model = one(formula, data, drop_singletons=True, cluster_effects=cluster_effects)
    kept = data.drop(dropped)
    assert model.positions.tolist() == kept.index.tolist() and model.clusters[0].size == kept.g.nunique()
    assert re.fullmatch(rf"Dropped {len(dropped)} rows? in singleton groups\.", model.notes[0])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ yaer", {}, "Did you mean 'year'?"),
        (FORMULA, {"cluster": ["g", 3]}, "a list of them"),
        (FORMULA, {"cluster": ["g", "G"]}, "two different columns"),
        (FORMULA, {"weights": np.ones(24)}, "weights must be the name of a column"),
        (FORMULA, {"weights": "y"}, "'y' is both an outcome and the weights"),
        (FORMULA, {"cluster": "d"}, "'d' is both a treatment and the cluster"),
        ("y ~ x | d ~ d", {}, "OLS"),
        ("y ~ x | d ~ X", {}, "both an instrument and a covariate"),
        ("y ~ x | d*x ~ z*x", {}, "'x' is both a treatment and an instrument"),
        ("y ~ d | d ~ z", {}, "both a treatment and a covariate"),
        ("y ~ 1 | d | d ~ z", {}, "both a treatment and a fixed effect"),
        ("log(y) ~ x:y", {}, "'y' is both an outcome and a covariate"),
        ("y ~ 1 | d + x ~ z", {}, "fewer instruments than treatments"),
        (FORMULA, {"cluster": "unused", "drop_singletons": True}, "No rows are left of 24"),
    ],
)
def test_refused_models(data, formula, options, message):
    with pytest.raises(JaxivError, match=re.escape(message)):
        one(formula, data, **options)


@pytest.mark.parametrize(
    ("column", "rows", "value", "message"),
    [
        ("x", [5, 6], -np.inf, "'x' is -inf in row 5 (and 1 more row like it)"),
        ("w", [5], np.inf, "'w' is inf in row 5"),
        ("w", [5], -2.0, "'w' is -2.0 in row 5"),
        ("w", slice(None), 0.0, "24 rows of weight zero"),
        ("z", slice(None), np.nan, "z: 24"),
        ("g", slice(None), 3, "one cluster: 'g' is always 3"),
    ],
)
def test_refused_values(data, column, rows, value, message):
    data.loc[0, "y"] = np.nan
    data.loc[rows, column] = value
    with pytest.raises(JaxivError, match=re.escape(message)):
        one(FORMULA, data, weights="w")


def test_an_empty_table_is_refused(data):
    with pytest.raises(JaxivError, match="no rows"):
        one(FORMULA, data[:0], weights="w")
