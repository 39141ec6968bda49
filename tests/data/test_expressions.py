"""An expression works on the values as the user knows them, and on the data's rows."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxiv
from jaxiv.errors import JaxivError
from tests.closeness import assert_close
from tests.data.models import columns_of, model_of, panel


def assert_term(term, data, expected, source=None):
    """Assert that the term has these values, and that a row is dropped just where they or the outcome are missing."""
    found = columns_of(model_of(f"y ~ {term}", data if source is None else source))
    expected = pd.Series(expected, dtype=float)[data.y.notna()].dropna()
    assert found.shape[1] == 2 and found.index.tolist() == expected.index.tolist()
    assert_close(found.iloc[:, 1], expected, rtol=1e-13)


def refusal(term, data):
    with pytest.raises(JaxivError) as raised:
        model_of(f"y ~ {term}", data)
    return str(raised.value)


def with_gaps():
    data = panel()
    return data.assign(y=data.y.mask(data.index % 7 == 3), m=data.x.mask(data.index % 5 == 1))


CONDITIONS = {
    "I(x > 0 & b)": lambda v: (v.x > 0) & (v.b == 1),
    "I(b & x > 0 | k == 2)": lambda v: ((v.b == 1) & (v.x > 0)) | (v.k == 2),
    "I(b & k == 0)": lambda v: (v.b == 1) & (v.k == 0),
    "I(t > 1 & t < 4)": lambda v: v.t.isin([2, 3]),
    "I(t > 1 and t < 4)": lambda v: v.t.isin([2, 3]),
    "I(1 < t < 4)": lambda v: v.t.isin([2, 3]),
    "I(t in range(2, 4))": lambda v: v.t.isin([2, 3]),
    "I(t not in (2, 3) or not b)": lambda v: ~v.t.isin([2, 3]) | (v.b == 0),
    "I(~(x > 0) & ~b)": lambda v: (v.x <= 0) & (v.b == 0),
    "I(((x > 0) | (w > 0)) == 0)": lambda v: (v.x <= 0) & (v.w <= 0),
    "I(x if b else w)": lambda v: v.x.where(v.b == 1, v.w),
    "I((x > 0).astype(int) - (w > 0))": lambda v: 1.0 * (v.x > 0) - (v.w > 0),
    "I(t.between(1, 3, inclusive='left'))": lambda v: v.t.isin([1, 2]),
    "np.logical_and(k, b)": lambda v: (v.k > 0) & (v.b > 0),
    "np.select([k == 0, k == 1], [x, w], 5)": lambda v: np.select([v.k == 0, v.k == 1], [v.x, v.w], 5),
    "log(t + 1, 10)": lambda v: np.log10(v.t + 1),
    "np.maximum(x, 0)": lambda v: v.x.clip(0),
    "I(abs(x).round(1) + round(w) + x.clip(upper=0))": lambda v: v.x.abs().round(1) + v.w.round() + v.x.clip(upper=0),
    "I(k == '1')": lambda v: v.k == 1,
    "k.map({0: 5, 1: 7, 2: 9})": lambda v: 5 + 2 * v.k,
    "np.digitize(x, [-1, 1])": lambda v: np.digitize(v.x, [-1, 1]),
}
GAPS = {
    "m.fillna(0)": lambda v: v.m.fillna(0),
    "m.fillna(m.mean())": lambda v: v.m.fillna(v.m.mean()),
    "m.fillna(w)": lambda v: v.m.fillna(v.w),
    "np.isnan(m)": lambda v: v.m.isna(),
    "I(~m.notna())": lambda v: v.m.isna(),
    "pd.isna(m)": lambda v: v.m.isna(),
    "np.isfinite(m)": lambda v: v.m.notna(),
    "np.nan_to_num(m, nan=-1)": lambda v: v.m.fillna(-1),
    "np.fmax(m, w)": lambda v: np.fmax(v.m, v.w),
    "np.where(b == 1, m, 0)": lambda v: v.m.where(v.b == 1, 0),
    "np.where(m > 0, 1, 2)": lambda v: (2 - (v.m > 0)).mask(v.m.isna()),
    "np.where(x > 0, log(x), np.nan)": lambda v: np.log(v.x.where(v.x > 0)),
    "I(m.notna() & (m > 0))": lambda v: v.m > 0,
    "I(x.fillna(0) > m)": lambda v: v.x.gt(v.m).mask(v.m.isna()),
    "I((m > 0).fillna(True))": lambda v: ~(v.m <= 0),
    "k.replace(2, np.nan)": lambda v: v.k.mask(v.k == 2),
    "k.replace({0: 1, 1: 0})": lambda v: v.k.map({0: 1, 1: 0, 2: 2}),
    "m.mask(m < 0, 0)": lambda v: v.m.clip(0),
    "x.where(w > 0)": lambda v: v.x.where(v.w > 0),
}
OTHER_ROWS = {
    "np.roll(m, 1)": lambda v: np.roll(v.m, 1),
    "m.cumsum()": lambda v: v.m.cumsum(),
    "I(x[::-1].cumsum())": lambda v: v.x[::-1].cumsum().sort_index(),
    "I(x.sort_values().cumsum())": lambda v: v.x.sort_values().cumsum().sort_index(),
    "I(m.shift(1) > 0)": lambda v: (v.m.shift(1) > 0).mask(v.m.shift(1).isna()),
    "m.groupby(g).shift(1)": lambda v: v.m.groupby(v.g).shift(1),
    "m.groupby(k).ffill()": lambda v: v.m.groupby(v.k).ffill(),
    "x.groupby([k, b]).transform('mean')": lambda v: v.x.groupby([v.k, v.b]).transform("mean"),
    "x.groupby(k).rolling(2).mean()": lambda v: v.x.groupby(v.k).rolling(2).mean().droplevel(0).sort_index(),
    "k.map(x.groupby(k).mean())": lambda v: v.x.groupby(v.k).transform("mean"),
    "np.append(0, np.diff(m))": lambda v: v.m.diff().mask(v.index == 0, 0),
    "m.rank()": lambda v: v.m.rank(),
    "I(m > np.median(m))": lambda v: (v.m > v.m.median()).mask(v.m.isna()),
    "I(m / max(m))": lambda v: v.m / v.m.max(),
    "I(x - x[m > 0].mean())": lambda v: v.x - v.x[v.m > 0].mean(),
    "np.digitize(m, np.quantile(m, [0.5]))": lambda v: (v.m >= v.m.median()).mask(v.m.isna()),
}


@pytest.mark.parametrize("term", CONDITIONS | GAPS | OTHER_ROWS)
def test_values_beside_missing_ones(term):
    data = with_gaps()
    assert_term(term, data, (CONDITIONS | GAPS | OTHER_ROWS)[term](data))
    pd.testing.assert_frame_equal(data, with_gaps())


def test_a_transform_is_fitted_to_the_rows_in_use_even_around_a_filled_column():
    data = with_gaps()
    filled = data.m.fillna(9)
    assert_term("center(m.fillna(9))", data, filled - filled[data.y.notna()].mean())


def test_rows_that_a_term_lacks_are_counted_under_its_name():
    notes = model_of("y ~ x.groupby(g).shift(1) + m.fillna(0)", with_gaps()).notes
    assert notes[0] == "Dropped 34 rows with missing values (x.groupby(g).shift(1): 20, y: 17)."


def test_notes_on_other_rows():
    assert "from one unit into the next" in model_of("y ~ x.shift(1)", panel()).notes[0]
    assert "all 120 rows" in model_of("y ~ I(x > x.median())", with_gaps()).notes[-1]
    assert model_of("y ~ I(x > x.median()) + w.groupby(g).cumsum()", panel()).notes == ()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("np.log(x, w)", "place of its output"),
        ("np.log(x, 10)", "log(x, 10)"),
        ("log(x, w)", "its base"),
        ("sqrt(x, w)", "place of its output"),
        ("np.maximum(x, w, z)", "np.maximum(a, np.maximum(b, c))"),
        ("np.logical_and(b, b, k)", "Nest the calls"),
        ("np.clip(x, 0, 1, w)", "takes 3 arguments"),
        ("np.nan_to_num(m, 0)", "x.fillna(value)"),
        ("np.exp(x, out=w)", "out= would write"),
        ("np.log(x, where=x > 0)", "where= would write"),
        ("m.fillna(0, inplace=True)", "inplace= would write"),
        ("I(x - np.max(x, 0))", "np.maximum(a, b)"),
        ("min(x, 0)", "np.minimum(a, b)"),
        ("scale(x, w)", "takes one column"),
        ("I(k == 0 | 1)", "k.isin([1, 2])"),
        ("I(k & b)", "need conditions"),
        ("I((x > 0) | (w > 0) == 0)", "Add brackets"),
        ("I(m == np.nan)", "x.isna()"),
        ("I(m is None)", "x.isna()"),
        ("I(m.isin([1, np.nan]))", "x.isna()"),
        ("I(k == [1, 2])", "isin"),
        ("I(k=1)", "Write =="),
        ("I(log(x) > 0)", "is nan in row"),
        ("log(m.fillna(0))", "in row"),
        ("center(log(x))", "where x is -"),
        ("k.map({0: 1})", "is nan in row"),
        ("m.dropna()", "one value per row"),
    ],
)
def test_misread_python_is_refused(term, message):
    data = with_gaps()
    assert message in refusal(term, data)
    pd.testing.assert_frame_equal(data, with_gaps())


def worded():
    data = with_gaps()
    smoker = pd.Series(np.where(data.b, "Yes", "No")).mask(data.index % 11 == 0)
    return data.assign(smoker=smoker, area="0" + data.k.astype(str))


WORDS = {
    "I(smoker == 'Yes')": lambda v: v.b.mask(v.smoker.isna()),
    "I('No' != smoker)": lambda v: v.b.mask(v.smoker.isna()),
    "I(smoker == 1)": lambda v: v.b.mask(v.smoker.isna()),
    "I((smoker == 'No') + 2 * smoker)": lambda v: (1 + v.b).mask(v.smoker.isna()),
    "I(smoker.fillna('Yes') == 'Yes')": lambda v: v.b.mask(v.smoker.isna(), 1),
    "smoker.map({'Yes': 3, 'No': 1})": lambda v: (1 + 2 * v.b).mask(v.smoker.isna()),
    "np.where(smoker.eq('Yes'), x, 0)": lambda v: (v.x * v.b).mask(v.smoker.isna()),
    "I(area == '01')": lambda v: v.k == 1,
    "I(area in ['00', '02'])": lambda v: v.k != 1,
    "area.str.endswith('02')": lambda v: v.k == 2,
    "I(area.str[:2] == '01')": lambda v: v.k == 1,
    "I(area + 'x' == '01x')": lambda v: v.k == 1,
}


@pytest.mark.parametrize("term", WORDS)
def test_text_is_compared_as_it_is_written(term, tmp_path):
    data = worded()
    data.to_csv(tmp_path / "a.csv", index=False)
    for source in (data, tmp_path / "a.csv"):
        assert_term(term, data, WORDS[term](data), source)


def test_one_terms_reading_does_not_leak_into_anothers(tmp_path):
    data = worded().assign(code=["1.1", "1.10", "2"] * 40)
    data.to_csv(tmp_path / "a.csv", index=False)
    formula = "y ~ C(smoker, contr.treatment('Yes')) + x:smoker + C(code) + log(code) + area + I(area == '01')"
    for source in (data, tmp_path / "a.csv"):
        found = columns_of(model_of(formula, source))
        used = data.loc[found.index]
        assert_close(found["C(smoker, contr.treatment('Yes'))[T.No]"], 1 - used.b, rtol=0)
        assert_close(found["C(code)[T.1.10]"], used.code == "1.10", rtol=0)
        assert_close(found[["area", "I(area == '01')"]], np.column_stack([used.k, used.k == 1]), rtol=0)


def test_text_that_cannot_match_is_named(tmp_path):
    data = worded().assign(region=lambda data: data.k.map({0: "north", 1: "south", 2: "west"}))
    assert "has 'Yes', which does not equal 'yes'" in model_of("y ~ I(smoker == 'yes')", data).notes[-1]
    assert "never equals 1" in model_of("y ~ I(region == 1)", data).notes[-1]
    assert model_of("x ~ I(region in ['north', 'east']) + I(k == 7)", data).notes == ()
    assert "is read as numbers" in refusal("I(k == 'south')", data)
    assert "is read as numbers" in refusal("k.replace('south', 1)", data)
    assert "does not hold numbers" in refusal("I(region > 1)", data)


def test_categories_compare_by_their_order_and_compute_as_their_numbers():
    data = with_gaps()
    ranked = pd.Categorical.from_codes(data.k, ["low", "mid", "high"], ordered=True)
    data = data.assign(ranked=ranked, loose=ranked.as_unordered(), dose=pd.Categorical(10 * data.k))
    assert_term("I(ranked >= 'mid')", data, data.k >= 1)
    assert_term("I(dose / 10 + (dose > 5))", data, data.k + (data.k > 0))
    assert "without an order" in refusal("I(loose >= 'mid')", data)
    assert "no category 'top'" in refusal("I(ranked >= 'top')", data)
    filled = model_of("y ~ ranked.fillna('none')", data.assign(ranked=data.ranked.mask(data.m.isna())))
    assert [name.partition("[")[2] for name in filled.terms.covariates] == ["T.mid]", "T.high]", "T.none]"]


def dated():
    return with_gaps().assign(day=lambda data: pd.Timestamp("2019-10-15") + pd.to_timedelta(30 * data.t, "D"))


@pytest.mark.parametrize(
    "style", ["%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%Y-%m-%d", "%d%b%Y", "%b %d, %Y", "%m/%d/%y %H:%M"]
)
def test_dates_in_text_are_compared_by_time(style):
    data = dated()
    text = data.assign(day=data.day.dt.strftime(style))
    for cutoff in ("2020-01-13", pd.Timestamp("2020-01-13").strftime(style)):
        assert_term(f"I(day >= '{cutoff}')", text, data.t >= 3)
        assert_term(f"I(day == '{cutoff}')", text, data.t == 3)
    assert_term("I(day.dt.month)", text, data.day.dt.month)
    assert_term("I((pd.to_datetime(day) - '2019-10-15').dt.days)", text, 30 * data.t)


def test_dates_in_text_have_differences_and_a_first():
    data = dated()
    assert_term("I((day - day.min()).dt.days)", data.assign(day=data.day.dt.strftime("%m/%d/%Y")), 30 * data.t)


@pytest.mark.parametrize(
    "convert",
    [
        lambda day: day,
        lambda day: day.dt.date,
        lambda day: day.dt.tz_localize("UTC"),
        lambda day: day.dt.to_period("M"),
    ],
)
def test_dates_of_any_type_meet_a_written_date(convert):
    data = dated()
    data["day"] = convert(data.day)
    assert_term("I(day >= '2020-01-01')", data, data.t >= 3)
    assert_term("I(day.between('2020', '02/29/2020'))", data, data.t.isin([3, 4]))
    assert "plain number" in refusal("I(day == 2020)", data)


def test_dates_that_could_be_read_in_two_ways_are_refused():
    data = dated()
    assert "Write it as YYYY-MM-DD" in refusal("I(day >= '01/03/2020')", data)
    data["day"] = [f"0{month + 1}/01/2020" for month in data.t]
    assert "the day or the month first" in refusal("I(day >= '2020-03-01')", data)
    assert_term("I(pd.to_datetime(day, format='%m/%d/%Y') >= '2020-03-01')", data, data.t >= 2)
    assert "'soon', which is no date" in refusal(
        "I(day >= '2020-03-01')", data.assign(day=data.day.mask(data.t == 5, "soon"))
    )


@pytest.mark.parametrize(
    "term",
    [
        "I(s >= 0.7)",
        "I(s - 0.7 >= 0)",
        "I(s > 0.6)",
        "s.between(0.7, 1)",
        "s.isin([0.7, 0.8, 0.9])",
        "I(s >= cut)",
        "I(np.floor(s * 10) >= 7)",
    ],
)
def test_a_float32_is_the_decimal_that_it_shows(term):
    data = with_gaps().assign(s=lambda data: (data.index % 10 / 10).astype(np.float32), cut=0.7)
    assert_term(term, data, data.index % 10 >= 7)


@pytest.mark.parametrize("dtype", ["int64", "uint64", "Int64"])
def test_large_integers_keep_their_digits(dtype):
    data = with_gaps()
    data["id"] = (2**60 + data.k).astype(dtype)
    known = data.k
    if dtype == "Int64":
        data.loc[5, "id"], known = pd.NA, data.k.mask(data.index == 5)
    assert_term(f"I(id == {2**60 + 1})", data, (known == 1).mask(known.isna()))
    assert_term(f"I(id.isin([{2**60 + 1}]))", data, (known == 1).mask(known.isna()))
    assert_term("I(id - 2**60)", data, known)
    assert_term("I(id % 4)", data, known)
    assert_term("np.mod(id * 10 + 1, 40)", data, 10 * known + 1)
    assert "last digits" in refusal("I(id * 1000 % 7)", data)
    assert len(model_of("y ~ C(id // 1) + C(b * 10**17 + t)", data).terms.covariates) == 2 + 11


@pytest.mark.parametrize("term", ["m.fillna(0) + m.isna()", "I(smoker == 'Yes')", "np.where(b == 1, m, 0)"])
def test_terms_on_single_rows_are_the_same_in_batches(term, tmp_path):
    worded().to_parquet(tmp_path / "a.parquet", row_group_size=25)
    whole, streamed = (jaxiv.fit(f"y ~ {term} | d ~ z", tmp_path / "a.parquet", "g", stream=s) for s in (False, True))
    assert_close(streamed.tidy(), whole.tidy(), rtol=1e-9)
    assert streamed.nobs == whole.nobs


@pytest.mark.parametrize(
    "term", ["x.cumsum()", "I(x > x.mean())", "m.ffill()", "x.rank()", "pd.qcut(x, 3)", "center(x)"]
)
def test_terms_on_other_rows_are_refused_in_batches(term, tmp_path):
    with_gaps().to_parquet(tmp_path / "a.parquet")
    with pytest.raises(JaxivError, match=re.escape(term)):
        jaxiv.fit(f"y ~ {term} | d ~ z", tmp_path / "a.parquet", "g", stream=True)


def test_digits_that_floats_lose_are_named():
    data = panel().assign(id=lambda data: 2**60 + data.t, stamp=lambda data: 2**60 + 10**15 * data.t)
    assert f"I(id - {2**60})" in model_of("y ~ id", data).notes[0]
    assert model_of("y ~ stamp", data).notes == ()
    assert "from its neighbours" in refusal(f"I(id == {2**60 + 1})", data.astype({"id": float}))
