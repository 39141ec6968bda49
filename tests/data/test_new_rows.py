"""A model's columns on other rows, and other columns on a model's rows."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

from jaxiv.data.model.new_rows import evaluate_new_rows, read_characteristics
from jaxiv.data.sources.opening import open_table
from jaxiv.errors import JaxivError
from tests.closeness import assert_close
from tests.data.models import columns_of, model_of, panel


def sample():
    data = panel()
    return data.assign(region=data.k.map({0: "north", 1: "south", 2: "west"}), dose=pd.Categorical(10 * data.k))


def new_rows(model, data):
    return evaluate_new_rows(pickle.loads(pickle.dumps(model.recipe)), open_table(data))


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "x*region + C(t, contr.treatment(3))",
        "dose + C(t, contr.sum):w + C(x > 0)",
        "center(x):scale(w) + standardize(t)",
        "poly(x, 3) + bs(w, df=5) + cr(t, df=3)",
        "I(x - x.mean()) + I(w > np.quantile(w, 0.3)) + np.digitize(x, x.quantile([0.2, 0.5, 0.7]))",
        "I(region == 'north') + log(t + 1)",
    ],
)
def test_a_few_rows_get_the_columns_that_they_had_in_the_fit(terms):
    data = sample()
    model = model_of(f"y ~ {terms} | d ~ z", data, weights=None)
    chosen = [17, 3, 5]
    found = new_rows(model, data.loc[chosen].drop(columns=["y", "z", "g"]).astype({"dose": int}))
    assert tuple(found.columns) == model.terms.treatments + model.terms.covariates
    assert_close(
        pd.DataFrame(found.columns), columns_of(model).loc[chosen, list(found.columns)], rtol=1e-12, atol=1e-14
    )
    assert found.usable.all() and found.notes == () and found.index.tolist() == chosen


def test_a_model_of_the_intercept_alone_counts_the_rows():
    assert new_rows(model_of("y ~ 1", sample()), sample()[:4]).usable.tolist() == [True] * 4


def test_the_recipe_does_not_grow_with_the_rows():
    formula = "y ~ scale(x) + I(w - w.mean()) + x.cumsum() + C(k) | t[w] | d ~ C(g)"
    small, large = (model_of(formula, panel(units)).recipe for units in (20, 300))
    assert len(pickle.dumps(large)) == len(pickle.dumps(small))


def test_effects_and_slopes_have_the_fitted_codes(tmp_path):
    data = sample().assign(g=lambda data: data.g.astype(str).str.zfill(2))
    model = model_of("y ~ x | g + region^b + b^region[[w, center(t)]]", data)
    data.astype({"g": int, "b": float})[::-1].to_csv(tmp_path / "a.csv", index=False)
    found = new_rows(model, tmp_path / "a.csv")
    groupings = [*model.effects, *(slope.grouping for slope in model.slopes)]
    for codes, grouping in zip(found.effects + found.slope_codes, groupings, strict=True):
        np.testing.assert_array_equal(codes[::-1], grouping.codes)
    assert_close(np.array(found.slope_values)[:, ::-1], [slope.values for slope in model.slopes], rtol=1e-14)


def test_rows_without_a_prediction_are_marked_and_explained():
    data = sample().query("not (k == 2 and b == 1)").assign(w=lambda data: data.w.abs())
    model = model_of("y ~ region + log(w) + bs(x, df=3) | g + k^b", data)
    new = pd.concat([data[:1]] * 8, ignore_index=True)
    new.loc[1, "region"], new.loc[2, "g"], new.loc[3, "w"], new.loc[4, "x"] = "east", 99, 0, 50
    new.loc[5, ["k", "b"]] = 2, 1
    new.loc[6, "w"] = new.loc[7, "g"] = np.nan
    found = new_rows(model, new)
    assert found.usable.tolist() == [True] + [False] * 7
    assert [np.flatnonzero(codes < 0).tolist() for codes in found.effects] == [[2, 7], [5]]
    assert all(np.isnan(column[1:]).all() and np.isfinite(column[0]) for column in found.columns.values())
    causes = [
        "level 'east'",
        "level 99",
        "log(w) is not finite",
        "fitted range",
        "(2, 1)",
        "log(w) is missing",
        "g is missing",
    ]
    assert all(cause in " ".join(found.notes) for cause in causes) and len(found.notes) == 7


def test_lags_use_the_new_rows_and_the_fitted_step():
    data = sample().assign(day=lambda data: pd.date_range("2020-01-01", periods=6, freq="W")[data.t])
    model = model_of("y ~ lag(x)", data, panel=("g", "day"))
    assert new_rows(model, data.loc[[0, 2, 4]]).usable.tolist() == [False] * 3
    assert_close(new_rows(model, data.loc[[2, 1]]).columns["lag(x)"][0], data.x[1], rtol=0)
    assert "rows of the new data" in new_rows(model_of("y ~ x.rank()", data), data[:5]).notes[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.drop(columns="x"), "no column 'x'"),
        (lambda data: data.assign(x="tall"), "not a number"),
        (lambda data: data[:0], "no rows"),
    ],
)
def test_unsuitable_new_data_are_refused(change, message):
    with pytest.raises(JaxivError, match=message):
        new_rows(model_of("y ~ x", sample()), change(sample()))


def test_characteristics_are_on_the_models_rows():
    data = sample()
    data = data.assign(y=data.y.mask(data.index < 3), **{"net pay": data.w.mask(data.index % 4 == 0)})
    data["male"] = np.where(data.b, "yes", "no")
    terms = ["net pay", "male", "I(`net pay` > 0)", "region", "lag(x)"]
    found = read_characteristics(open_table(data), terms, model_of("y ~ x", data).positions, panel=("g", "t"))
    pay = data["net pay"]
    expected = {"net pay": pay, "male": data.b, "I(`net pay` > 0)": np.sign(pay).clip(0)}
    expected |= {f"region[{level}]": data.region == level for level in ("north", "south", "west")}
    expected["lag(x)"] = data.x.groupby(data.g).shift()
    pd.testing.assert_frame_equal(pd.DataFrame(found, index=data.index[3:]), pd.DataFrame(expected)[3:].astype(float))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([], "Give a list"),
        ([1], "Give a list"),
        (["xx"], "no column"),
        (["x:w"], "I(a*b)"),
        (["log(t)"], "-inf in row 0"),
        (["sqrt(x)"], "not a number"),
    ],
)
def test_refused_characteristics(terms, message):
    with pytest.raises(JaxivError, match=re.escape(message)):
        read_characteristics(open_table(sample()), terms, None)
