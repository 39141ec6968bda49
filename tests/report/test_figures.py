"""Plots of estimates and event studies, and the binned first stage and reduced form."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxiv
from jaxiv import JaxivError
from tests.closeness import assert_close
from tests.textbook import FORMULA, dummies, panel

DATA = panel()
PERIODS = [-10, -2, -1, 0, 2, 10]


def study():
    random = np.random.default_rng(0)
    unit = np.repeat(np.arange(40), len(PERIODS))
    t = np.tile(PERIODS, 40)
    offer = unit % 2
    dose = offer + 0.2 * random.normal(size=40)[unit]
    x, error = random.normal(size=(2, len(t)))
    return pd.DataFrame({"y": dose * (t >= 0) + error, "x": x, "offer": offer, "dose": dose, "unit": unit, "t": t})


STUDY = study()


def drawn(results, **options):
    return jaxiv.coefplot(results, ax=Figure().subplots(), **options)


def points(ax, *, hollow=False):
    lines = [line for line in ax.lines if line.get_linestyle() == "None"]
    return [line.get_xydata() for line in lines if (line.get_markerfacecolor() == "white") == hollow]


def texts(artists):
    return [artist.get_text() for artist in artists]


def test_fits_stand_side_by_side_with_their_own_intervals():
    fits = {"OLS": jaxiv.fit("y ~ d + x1", DATA, "g", vcov="CR1"), "_IV $": jaxiv.fit(FORMULA, DATA, "g")}
    ax = drawn(fits, keep=["x1", "d"], alpha=0.1, labels={"d": "Enrolled"})
    assert texts(ax.get_yticklabels()) == ["x1", "Enrolled"]
    assert texts(ax.get_legend().get_texts()) == ["OLS", r"_IV \$"]
    for fit, markers, intervals in zip(fits.values(), points(ax), ax.collections, strict=True):
        order = np.argsort(markers[:, 1])
        assert_close(markers[order, 0], fit.coef()[["x1", "d"]])
        assert_close(np.array(intervals.get_segments())[order, :, 0], fit.confint(0.1).loc[["x1", "d"]])
    ax = drawn(fits)
    assert texts(ax.get_yticklabels()) == ["OLS", r"_IV \$"]
    assert_close(points(ax)[0][:, 0], [fit.coef()["d"] for fit in fits.values()])


def test_procedures_and_outcomes_are_named_by_what_differs():
    assert texts(drawn(jaxiv.compare("y ~ 1 | d ~ z", DATA, "g")).get_yticklabels()) == ["2sls", "2sfe"]
    outcomes = jaxiv.fit("y + x1 ~ 1 | d ~ z", DATA)
    assert texts(drawn({"All": outcomes}).get_yticklabels()) == ["All, y", "All, x1"]
    assert texts(drawn([outcomes["y"]] * 2).get_yticklabels()) == ["(1)", "(2)"]


@pytest.mark.parametrize(
    ("formula", "base"),
    [
        ("y ~ x + offer:C(t, contr.treatment(-1)) | unit + t", -1),
        ("y ~ x + offer:C(t) | unit + t", 10),
        ("y ~ offer:C(t, contr.treatment(-1)) | t", None),
        ("y ~ offer * C(t, contr.treatment(-1))", -1),
        ("y ~ C(offer):C(t, contr.treatment(-1)) + C(offer) | t", -1),
        ("y ~ x + C(t, contr.treatment(-1)) | unit", -1),
        ("y ~ 1 | unit + t | dose:C(t, contr.treatment(-1)) ~ offer:C(t, contr.treatment(-1))", -1),
        ("y ~ 1 | unit + t | C(t):dose ~ C(t):offer", -10),
        ("y ~ x | t | i(t, dose, ref=-1) ~ i(t, offer, ref=-1)", -1),
    ],
)
def test_an_event_study_is_in_time_order_with_its_base_at_zero(formula, base):
    fit = jaxiv.fit(formula, STUDY, "unit")
    ax = drawn(fit)
    periods = [period for period in PERIODS if period != base]
    estimates = [fit.coef().filter(regex=rf"C\(t.*\[(T\.)?{period}\]").iloc[-1] for period in periods]
    assert_close(points(ax)[0], np.column_stack([periods, estimates]))
    assert [marker.tolist() for marker in points(ax, hollow=True)] == ([] if base is None else [[[base, 0]]])
    assert ax.get_xlabel() == "t"


def test_a_streamed_study_stands_beside_its_reduced_form(tmp_path):
    STUDY.to_parquet(tmp_path / "study.parquet")
    fit = jaxiv.fit(
        "y ~ x | t | i(t, dose, ref=0) ~ i(t, offer, ref=0)", tmp_path / "study.parquet", "unit", stream=True
    )
    ax = drawn([fit, fit.reduced_form()], keep="t")
    assert texts(ax.get_legend().get_texts()) == ["2SLS", "Reduced form"]
    assert_close(points(ax)[1][:, 1], fit.reduced_form().coef())
    assert_close(np.concatenate(points(ax, hollow=True)), [[-0.11, 0], [0.11, 0]])


@pytest.mark.parametrize(
    "labels",
    [["pre2", "pre1", "eve", "on", "post2", "post10"], list(pd.date_range("2020-01-30", periods=6).date.astype(str))],
)
def test_words_and_dates_keep_their_order(labels):
    data = STUDY.assign(t=pd.Categorical.from_codes(STUDY.t.map(PERIODS.index), labels))
    ax = drawn(jaxiv.fit(f"y ~ i(t, offer, ref='{labels[2]}') | unit + t", data, "unit"))
    assert texts(ax.get_xticklabels()) in (labels, labels[::2])
    assert points(ax, hollow=True)[0].tolist() == [[2, 0]]


def test_a_control_with_a_named_base_is_no_event_study():
    ax = drawn(jaxiv.fit("y ~ d + C(year, contr.treatment(2))", DATA))
    assert texts(ax.get_yticklabels())[0] == "d"


def test_what_is_not_drawn_is_warned_of():
    comparison = jaxiv.compare("y ~ 1 | dose ~ offer", STUDY, "unit")
    with pytest.warns(UserWarning, match="'2sfe' has no interval for 'dose'"):
        drawn(comparison)
    with pytest.warns(UserWarning, match="'b' has none of these terms"):
        drawn({"a": comparison["2sls"], "b": jaxiv.fit("y ~ x", STUDY)}, keep="dose")


def test_a_period_that_was_dropped_for_another_reason_is_a_gap():
    fit = jaxiv.fit("y ~ i(t, offer, ref=-1) | t", STUDY.query("offer == 0 or t != 2"), "unit")
    with pytest.warns(UserWarning, match=r"gap for .*T\.2"):
        ax = drawn(fit)
    assert points(ax)[0][:, 0].tolist() == [-10, -2, 0, 10]


@pytest.mark.parametrize(("effects", "cluster"), [([], None), (["g"], "g"), (["g", "year"], ["g", "firm"])])
def test_bins_are_quantiles_of_the_instrument_net_of_the_controls(effects, cluster):
    data = DATA.sample(frac=1, random_state=0).assign(w=lambda data: data.w.round())
    formula = " | ".join(filter(None, ["y ~ x1 + x2", " + ".join(effects), "d2 ~ z2"]))
    fit = jaxiv.fit(formula, data, cluster, weights="w")
    repeated = data.loc[data.index.repeat(data.w)]
    controls = np.column_stack(
        [np.ones(len(repeated)), repeated[["x1", "x2"]], *(dummies(repeated[name]) for name in effects)]
    )
    values = repeated[["z2", "d2", "y"]]
    net = (values - controls @ np.linalg.lstsq(controls, values)[0] + values.mean()).round(9)
    cuts = np.quantile(net.z2, np.arange(1, 8) / 8, method="averaged_inverted_cdf")
    binned = fit.binned(bins=8)
    assert list(binned.columns) == ["z2", "d2", "y"]
    assert_close(binned, net.groupby(np.searchsorted(cuts, net.z2)).mean(), 0, 1e-7)
    assert_close(jaxiv.fit(formula, repeated).binned(bins=8), binned, 0, 1e-7)
    for ax, name, stage in zip(
        binned.plot(axes=Figure().subplots(1, 2)), ["d2", "y"], [fit.first_stage(), fit.reduced_form()], strict=True
    ):
        assert_close(points(ax)[0], binned[["z2", name]])
        x, y = ax.lines[1].get_data()
        assert_close(y, values[name].mean() + stage.coef()["z2"] * (x - values.z2.mean()))


def test_a_binary_instrument_has_two_bins():
    binned = jaxiv.fit("y ~ 1 | d ~ z", DATA).binned()
    assert_close(binned, DATA.groupby("z", as_index=False)[["d", "y"]].mean(), 0, 1e-12)
    assert binned.attrs["rows"] == DATA.groupby("z").size().tolist()


def test_the_bins_of_a_procedure_have_its_own_controls():
    comparison = jaxiv.compare("y ~ x1 | d2 ~ z2", DATA, "g")
    assert_close(comparison["2sfe"].binned(), jaxiv.fit("y ~ 1 | g | d2 ~ z2", DATA).binned())


@pytest.mark.parametrize(
    ("formula", "message"), [("y ~ d", "needs instruments"), ("y ~ 1 | d ~ z + z2", "has several")]
)
def test_bins_need_one_instrument(formula, message):
    with pytest.raises(JaxivError, match=message):
        jaxiv.fit(formula, DATA).binned()


@pytest.mark.parametrize("inches", [2, 3.5, 6.5])
def test_the_periods_labels_do_not_overlap_on_narrow_axes(inches):
    data = DATA.assign(t=2000 + np.arange(len(DATA)) % 12)
    ax = Figure(figsize=(inches, 3)).subplots()
    jaxiv.coefplot(jaxiv.fit("y ~ i(t, x1, ref=2003)", data, "g"), ax=ax)
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) >= inches
    assert (np.diff([box.intervalx for box in boxes], axis=0)[:, 0] > boxes[0].width).all()
