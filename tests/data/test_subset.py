"""`subset=` chooses rows after the terms have seen them all."""

import json

import numpy as np
import pytest

import jaxiv
from jaxiv import tuning
from jaxiv.cli import main
from tests.closeness import assert_close
from tests.textbook import panel

FORMULA = "y ~ x1 + C(year) | g | d ~ z"


def assert_same(fit, expected):
    assert (fit.nobs, fit.nclusters) == (expected.nobs, expected.nclusters)
    assert_close(fit.tidy(), expected.tidy(), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("condition", ["year >= 2", "year in [0, 2, 3] and x2 < 4", "kind == 'a'", "`is used`"])
def test_it_is_the_fit_to_those_rows(condition):
    data = panel().assign(kind=lambda data: np.where(data.g % 3, "a", "b"))
    data["is used"] = data.x2 > 1
    fit = jaxiv.fit(FORMULA, data, "g", "w", "CR1", subset=condition)
    chosen = data.query(condition)
    assert_same(fit, jaxiv.fit(FORMULA, chosen, "g", "w", "CR1"))
    assert fit.resid().index.equals(chosen.index)
    assert f"Dropped {len(data) - len(chosen)} rows outside the subset." in fit.notes


def test_a_lag_reaches_rows_outside_it():
    data = panel().assign(t=lambda data: data.groupby("g").cumcount())
    fit = jaxiv.fit("y ~ lag(x1) | d ~ z", data, "g", panel=("g", "t"), subset="t >= 2 and lag(x2) < 4")
    lagged = data.assign(**{f"last_{name}": data.groupby("g")[name].shift() for name in ("x1", "x2")})
    assert_same(fit, jaxiv.fit("y ~ last_x1 | d ~ z", lagged.query("t >= 2 and last_x2 < 4"), "g"))


def test_faults_outside_it_do_not_count_and_a_missing_condition_does():
    data = panel()
    outside = data.index[data.x2 < 2]
    data.loc[outside[:4], ["y", "x1", "w"]] = [[np.inf, 1, 1], [1, np.nan, 1], [1, 1, -1], [1, 1, 0]]
    data.loc[data.index[data.x2 > 2][:2], "x2"] = np.nan
    fit = jaxiv.fit("y ~ x1 | d ~ z", data, "g", "w", subset="x2 >= 2")
    assert_same(fit, jaxiv.fit("y ~ x1 | d ~ z", data[data.x2 >= 2], "g", "w"))
    dropped = [f"Dropped {len(outside)} rows outside the subset.", "Dropped 2 rows with missing values (x2 >= 2: 2)."]
    assert [note for note in fit.notes if note.startswith("Dropped")] == dropped


def test_batches_and_the_command_take_it(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(tuning, "BATCH_ROWS", 40)
    data = panel().sort_values("x2")
    data.to_parquet(path := tmp_path / "rows.parquet")
    expected = jaxiv.compare("y ~ x1 | d ~ z", data.query("x2 > 0"), "g")
    assert_same(jaxiv.compare("y ~ x1 | d ~ z", path, "g", subset="x2 > 0", stream=True), expected)
    main(["compare", str(path), "y ~ x1 | d ~ z", "--cluster", "g", "--subset", "x2 > 0", "--format", "json"])
    record = json.loads(capsys.readouterr().out)
    assert (record["subset"], record["nobs"]) == ("x2 > 0", expected.nobs)
    with pytest.raises(jaxiv.JaxivError, match="other rows"):
        jaxiv.fit("y ~ x1 | d ~ z", path, "g", subset="x2 > x2.mean()", stream=True)


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("year", "takes the value"),
        ("year = 2", "subset cannot be read"),
        ("yaer > 2", "yaer"),
        ("year > 99", "No rows are left.*outside the subset"),
        (np.ones(3, bool), "a condition as text"),
        ("", "a condition as text"),
    ],
)
def test_what_is_no_condition_is_refused(subset, message):
    with pytest.raises(jaxiv.JaxivError, match=message):
        jaxiv.fit(FORMULA, panel(), "g", subset=subset)
