"""lag, lead and diff."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxiv
from jaxiv.errors import JaxivError
from tests.closeness import assert_close
from tests.data.models import columns_of, model_of, panel


def ragged():
    """Shuffled, with rows absent and values missing."""
    data = panel().sample(frac=0.85, random_state=0, ignore_index=True)
    return data.assign(y=data.y.mask(data.index % 7 == 3), x=data.x.mask(data.index % 13 == 1))


def earlier(data, values, periods=1):
    known = pd.Series(np.asarray(values), pd.MultiIndex.from_arrays([data.g, data.t]))
    return known.reindex(pd.MultiIndex.from_arrays([data.g, data.t - periods])).reset_index(drop=True)


def assert_term(term, data, expected, time="t", source=None):
    found = columns_of(model_of(f"y ~ {term}", data if source is None else source, panel=("g", time)))
    expected = expected[data.y.notna()].dropna()
    assert found.index.tolist() == expected.index.tolist() and len(found) > 20
    assert_close(found.iloc[:, 1], expected.astype(float), rtol=1e-13)


TERMS = {
    "lag(x)": lambda v: earlier(v, v.x),
    "lag(y)": lambda v: earlier(v, v.y),
    "lag(x, k=2)": lambda v: earlier(v, v.x, 2),
    "lag(x, periods=2)": lambda v: earlier(v, v.x, 2),
    "lag(x, -1)": lambda v: earlier(v, v.x, -1),
    "lead(x, 2)": lambda v: earlier(v, v.x, -2),
    "diff(x)": lambda v: v.x - earlier(v, v.x),
    "diff(x, 2)": lambda v: v.x - earlier(v, v.x, 2),
    "diff(w > 0)": lambda v: (v.w > 0) - earlier(v, 1.0 * (v.w > 0)),
    "lag(diff(w))": lambda v: earlier(v, v.w - earlier(v, v.w)),
    "exp(lag(x * w))": lambda v: np.exp(earlier(v, v.x * v.w)),
    "I(lag(x) > 0)": lambda v: np.sign(earlier(v, v.x)).clip(0),
    "C(lag(b))": lambda v: earlier(v, v.b),
    "lag(x).fillna(0)": lambda v: earlier(v, v.x).fillna(0),
    "center(lag(w))": lambda v: earlier(v, v.w) - earlier(v, v.w)[v.y.notna()].mean(),
}


@pytest.mark.parametrize("term", TERMS)
def test_shifts_go_by_time_before_rows_are_dropped(term):
    assert_term(term, ragged(), TERMS[term](ragged()))


def dates(frequency, start="2019-01-01", **options):
    return lambda t: pd.date_range(start, periods=6, freq=frequency, **options)[t]


TIMES = {
    "floats": lambda t: t + 2000.0,
    "text": lambda t: (t + 8).astype(str),
    "categories": lambda t: pd.Categorical(t, range(5, -1, -1)),
    "periods": lambda t: pd.period_range("2019Q3", periods=6, freq="Q")[t],
    "years": dates("YS"),
    "month ends": dates("ME"),
    "quarters": dates("QS"),
    "weeks": dates("W"),
    "days across a change of clock": dates("D", "2019-03-29", tz="Europe/Paris"),
    "hours across a change of clock": dates("h", "2019-10-27", tz="Europe/Paris"),
    "date objects": lambda t: dates("MS")(t).date,
    "written dates": lambda t: dates("ME")(t).strftime("%m/%d/%Y"),
    "days of Stata": lambda t: (dates("YS")(t) - pd.Timestamp("1960")).days,
    "milliseconds of Stata": lambda t: (dates("QE")(t) - pd.Timestamp("1960")).days * 86_400_000.0,
    "seconds of SPSS": lambda t: ((dates("MS")(t) - pd.Timestamp("1970")).days + 141_428) * 86_400.0,
    "written quarters": lambda t: dates("QS")(t).to_period("Q").astype(str),
}


@pytest.mark.parametrize("kind", TIMES)
def test_time_of_any_type(kind):
    data = ragged().query("t != 2").reset_index(drop=True)
    assert_term("lag(x)", data.assign(when=TIMES[kind](data.t)), earlier(data, data.x), "when")


@pytest.mark.parametrize("closing", [["06-30"], ["03-31", "06-15", "02-28"]])
def test_a_period_is_the_step_of_the_units_whatever_their_closing_dates(closing):
    data = ragged()
    days = data.g.map(dict(enumerate(closing))).fillna("12-31")
    data["closing"] = pd.to_datetime((data.t + 2000).astype(str) + "-" + days)
    assert_term("lag(x)", data, earlier(data, data.x), "closing")
    assert "taken to be 12 months" in model_of("y ~ lag(x)", data, panel=("g", "closing")).notes[-1]


def test_a_firm_that_moves_its_closing_date_loses_that_lag_alone():
    data = panel()
    days = np.where((data.g == 0) & (data.t < 3), "-06-30", "-12-31")
    data["closing"] = pd.to_datetime((data.t + 2000).astype(str) + days)
    assert_term("lag(x)", data, earlier(data, data.x).mask(data.index == 3), "closing")


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("y ~ lag(x, 1:2)", "y ~ lag(x, 1) + lag(x, 2)"),
        ("y ~ b:lag(x, k=-1:1)", "y ~ b:lag(x, -1) + b:lag(x, 0) + b:lag(x, 1)"),
        ("y ~ exp(lead(x.clip(0, 1), [1, 3]))", "y ~ exp(lead(x.clip(0, 1), 1)) + exp(lead(x.clip(0, 1), 3))"),
        ("y ~ 1 | lag(d, c(0, 1)) ~ diff(z, range(1, 3))", "y ~ 1 | lag(d, 0) + lag(d, 1) ~ diff(z, 1) + diff(z, 2)"),
    ],
)
def test_a_range_gives_a_term_for_each_period(short, long):
    found, expected = (columns_of(model_of(formula, ragged(), panel=("g", "t"))) for formula in (short, long))
    pd.testing.assert_frame_equal(found, expected)


def event_study():
    """Return a panel with an offer and a dose that are constant in a unit, and their products with the periods."""
    data = panel()
    data = data.assign(offer=data.groupby("g").z.transform("mean"), dose=data.groupby("g").d.transform("mean"))
    data = data.assign(treated=data.g % 2, state=data.g // 2)
    return data.assign(**{f"{x}{t}": data[x] * (data.t == t) for x in ("offer", "dose", "treated") for t in range(6)})


@pytest.mark.parametrize(
    ("formula", "written_out", "base"),
    [
        ("y ~ offer:C(t, contr.treatment(3)) | g + t", "y ~ {offer} | g + t", 3),
        ("y ~ C(g) + C(t) + offer:C(t, Treatment(3))", "y ~ C(g) + C(t) + {offer}", 3),
        ("y ~ C(treated):C(t, contr.treatment(3)) | g + t", "y ~ {treated} | g + t", 3),
        ("y ~ i(t, offer, ref=3) | state", "y ~ {offer} | state", 3),
        ("y ~ 1 | g + t | dose:C(t, Treatment(3)) ~ offer:C(t, Treatment(3))", "y ~ 1 | g + t | {dose} ~ {offer}", 3),
        ("y ~ 1 | g + t | dose:C(t) ~ offer:C(t)", "y ~ 1 | g + t | {dose} ~ {offer}", 0),
        ("y ~ 1 | t | i(t, dose, ref=3) ~ i(t, offer, ref=3)", "y ~ 1 | t | {dose} ~ {offer}", 3),
        ("y ~ 1 | state + t | dose:C(t) ~ offer:C(t)", "y ~ 1 | state + t | {dose} ~ {offer}", None),
    ],
)
def test_an_event_study_leaves_out_its_base_period(formula, written_out, base):
    sums = {x: " + ".join(f"{x}{t}" for t in range(6) if t != base) for x in ("offer", "dose", "treated")}
    found, expected = (jaxiv.fit(text, event_study(), "g") for text in (formula, written_out.format(**sums)))
    assert_close(found.tidy(), expected.tidy(), rtol=1e-7)


def test_a_text_file_with_a_trend_and_words(tmp_path):
    data = ragged().assign(smoker=lambda data: np.where(data.b, "Yes", "No"))
    data.to_csv(tmp_path / "a.csv", index=False)
    assert_term("I(t * (lag(smoker) == 'Yes'))", data, data.t * earlier(data, data.b), source=tmp_path / "a.csv")


def test_rows_of_weight_zero_lend_their_values_and_rows_without_a_time_do_not():
    data = panel().assign(weight=lambda data: 1.0 * (data.t != 0), t=lambda data: data.t.mask(data.index == 3))
    model = model_of("y ~ lag(x)", data, weights="weight", panel=("g", "t"))
    assert model.positions[:4].tolist() == [1, 2, 5, 7]
    assert_close(model.columns[1], data.x[model.positions - 1], rtol=0)


def test_dynamic_models_get_no_note_beyond_the_dropped_rows():
    model = model_of("diff(y) ~ diff(x) | diff(lag(y)) + d ~ lag(y, 2) + lag(d)", panel(), panel=["g", "t"])
    assert len(model.notes) == 1 and model.nobs == 80
    assert model_of("lead(y) ~ y", panel(), panel=["g", "t"]).nobs == 100


def test_months_spelt_as_integers_are_noted():
    data = panel().assign(
        month=lambda data: data.t.map(dict(enumerate([201910, 201911, 201912, 202001, 202002, 202003])))
    )
    assert "202001 does not follow 201912" in model_of("y ~ lag(x)", data, panel=("g", "month")).notes[-1]


@pytest.mark.parametrize(
    ("term", "keys", "message"),
    [
        ("lag(x)", None, 'panel=("unit", "year")'),
        ("lag(x)", ("g", "t", "x"), "must name two columns"),
        ("x", ("g", "tt"), "no column 'tt'"),
        ("lag(x)", ("g", "G"), "two different columns"),
        ("lag(x)", ("g", "one"), "g 0 at one 1 is repeated, in row 0 and row 1"),
        ("lag(x)", ("g", "w"), "no whole number"),
        ("lag(x)", ("g", "word"), "'p', which is no whole number"),
        ("lag(x)", ("g", "uneven"), "no regular step"),
        ("lag(x)", ("g", "even"), "lag(x, 2)"),
        ("lag(x, 10**30)", ("g", "t"), "No rows are left"),
        ("lag(x, 1.5)", ("g", "t"), "whole number of periods"),
        ("lag(x, n=2)", ("g", "t"), "as in lag(x, 2)"),
        ("lag(x, 1, 2)", ("g", "t"), "as in lag(x, 1:3)"),
        ("lag(x, range(0))", ("g", "t"), "has 0 periods"),
        ("lag(x, 1:999999999)", ("g", "t"), "1 to 2,000"),
        ("I(lag(x, 1:2) - lag(w, 1:2))", ("g", "t"), "2 ranges"),
        ("lag(x, w)", ("g", "t"), "whole number of periods"),
        ("lag(log(t))", ("g", "t"), "is -inf in row 1"),
    ],
)
def test_refusals(term, keys, message):
    data = panel()
    data = data.assign(one=1, even=2 * data.t, word="p", uneven=pd.to_datetime(data.t**2, unit="D"))
    with pytest.raises(JaxivError, match=re.escape(message)):
        model_of(f"y ~ {term}", data, panel=keys)


@pytest.mark.parametrize(
    ("formula", "is_noted"),
    [
        ("diff(y) ~ x + diff(d):x | diff(d) ~ diff(z)", True),
        ("y ~ x + lag(d):x | lag(d) ~ lag(z)", True),
        ("y ~ diff(d) | d ~ z", True),
        ("y ~ x | diff(d) + diff(d):x ~ diff(z) + diff(z):x", False),
        ("diff(y) ~ lag(diff(d)) | diff(d) ~ lag(d, 2)", False),
    ],
)
def test_a_shifted_treatment_inside_a_control_is_noted(formula, is_noted):
    assert any("exogenous" in note for note in model_of(formula, panel(), panel=("g", "t")).notes) == is_noted


def test_an_event_study_gets_advice_on_its_base_alone():
    assert not any("ivreg" in note for note in model_of("y ~ offer*C(t) | g + t", event_study()).notes)
    assert "i(t, x, ref=3)" in " ".join(jaxiv.compare("y ~ 1 | t | dose:C(t) ~ offer:C(t)", event_study(), "g").notes)
    both = jaxiv.compare("y ~ 1 | t | i(t, dose, ref=3) ~ i(t, offer, ref=3)", event_study(), "g")
    expected = jaxiv.fit("y ~ 1 | g + t | dose:C(t, Treatment(3)) ~ offer:C(t, Treatment(3))", event_study(), "g")
    assert_close(both["2sfe"].coef(), expected.coef(), rtol=1e-7)
