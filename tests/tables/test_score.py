"""The jackknife score test and its set, against regressions that leave out each cluster."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxiv
from jaxiv import tuning
from jaxiv.cli import main
from tests.closeness import assert_close


def cases(clusters=14, seed=0):
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.repeat(np.arange(clusters), 5 + np.arange(clusters) % 9))
    z1, z2, z3, x, u, v = rng.normal(size=(6, len(g)))
    judge, t = rng.integers(6, size=len(g)), rng.integers(4, size=len(g))
    d = z1 + z2 + judge + x + u
    y = (1 + z1 * z1) * d + x + u + rng.normal(size=clusters)[g]
    columns = {"y": y, "d": d, "d2": z3 - z2 + v, "z1": z1, "z2": z2, "z3": z3, "x": x, "judge": judge, "t": t, "g": g}
    return pd.DataFrame(columns | {"w": rng.uniform(0.3, 3, len(g)), "half": 2 * g + rng.integers(2, size=len(g))})


def dummies(values):
    return pd.get_dummies(values).to_numpy(float)


def dense_test(data, null, instruments, controls, *, cluster, weighted, treatments=("d",)):
    """Return F and its p-value. `leniency` takes d to what instruments add to its prediction by other clusters."""
    root = np.sqrt(data.w.to_numpy())[:, None] if weighted else np.ones((len(data), 1))
    groups = data.g.to_numpy() if cluster else np.arange(len(data))
    short = root * np.column_stack([np.ones(len(data)), *controls])
    long = np.column_stack([short, root * instruments])
    leniency = np.zeros((len(data), len(data)))
    for group in np.unique(groups):
        inside = groups == group
        for sign, columns in ((1, long), (-1, short)):
            leniency[np.ix_(inside, ~inside)] += sign * columns[inside] @ np.linalg.pinv(columns[~inside], 1e-10)

    def net(values, columns):
        return values - columns @ np.linalg.lstsq(columns, values, rcond=1e-10)[0]

    d = root * data[list(treatments)].to_numpy()
    e = net(root * data[["y"]].to_numpy() - d @ np.reshape(null, (-1, 1)), short)
    instrument = net(leniency @ d, short)
    scores = dummies(groups).T @ (instrument * e + net(d, long) * (leniency.T @ e))
    moment = (instrument * e).sum(axis=0)
    statistic = moment @ np.linalg.solve(scores.T @ scores, moment) / len(moment)
    predictions = leniency @ d / np.linalg.norm(net(d, short), axis=0)
    own_blocks = short @ np.linalg.pinv(short, 1e-10) * (groups[:, None] == groups)
    values, vectors = np.linalg.eigh(own_blocks)
    predictions = net(predictions, vectors * (values > 1 - 1e-9))  # other clusters say nothing of a cluster's effects
    absorbed = np.vdot(predictions, own_blocks @ predictions) / np.vdot(predictions, predictions)
    if absorbed > max(0.15, 2 / len(scores)):
        statistic *= 1 - absorbed
    return statistic, stats.f.sf(statistic, len(moment), len(scores) - 1)


CONTROLS = {
    "1": lambda data: [],
    "x": lambda data: [data.x],
    "x | g": lambda data: [data.x, dummies(data.g)],
    "x | half": lambda data: [data.x, dummies(data.half)],
    "x | g + t": lambda data: [data.x, dummies(data.g), dummies(data.t)],
    "1 | t[x]": lambda data: [dummies(data.t), dummies(data.t) * data[["x"]].to_numpy()],
}


@pytest.fixture(params=["columns", "rows", "absorbed"])
def route(request, monkeypatch):
    if request.param != "columns":
        monkeypatch.setattr(tuning, "QUICK_LEVERAGE", 0)
    if request.param == "absorbed":
        for name in ("MANY_INSTRUMENT_LEVELS", "QUICKLY_EXPANDED", "EXPANDED_FOR_CLUSTERS"):
            monkeypatch.setattr(tuning, name, 2)
    return request.param


@pytest.mark.parametrize(("cluster", "weights"), [("g", "w"), (None, None)])
@pytest.mark.parametrize("controls", CONTROLS)
def test_the_test_and_its_ends_are_those_of_dense_matrices(route, controls, cluster, weights):
    data = cases(clusters=14 if cluster else 7)
    fit = jaxiv.fit(f"y ~ {controls} | d ~ C(judge)", data, cluster, weights)
    assert (fit._context.absorbed_instrument is not None) == (route == "absorbed")
    test = fit.anderson_rubin(0.3, null=0.7, method="score")
    model = dummies(data.judge), CONTROLS[controls](data)
    options = {"cluster": cluster, "weighted": weights}
    assert_close([test.statistic, test.pvalue], dense_test(data, 0.7, *model, **options), rtol=1e-7)
    end = next(end for end in np.ravel(test.intervals) if np.isfinite(end))
    assert_close(dense_test(data, end, *model, **options)[1], 0.3, rtol=1e-7)


@pytest.mark.parametrize("estimator", ["2sls", "liml", "gmm", "ujive"])
def test_it_is_centred_on_ujive_whatever_the_estimator(route, estimator):
    model = "y ~ x | t | d ~ C(judge)", cases(), "g", "w"
    estimate = jaxiv.fit(*model, estimator="ujive").coef()["d"]
    test = jaxiv.fit(*model, "CR1", estimator=estimator).anderson_rubin(null=estimate, method="score")
    assert test.statistic < 1e-15
    assert_close(test.intervals, jaxiv.fit(*model).anderson_rubin(method="score").intervals, rtol=1e-7)


@pytest.mark.parametrize("quick", [0, tuning.QUICK_LEVERAGE])
def test_several_treatments_are_tested_at_a_point(quick, monkeypatch):
    monkeypatch.setattr(tuning, "QUICK_LEVERAGE", quick)
    data = cases()
    test = jaxiv.fit("y ~ x | t | d + d2 ~ z1 + z2 + z3", data, "g", "w").anderson_rubin(null=[2, 1], method="score")
    model = data[["z1", "z2", "z3"]].to_numpy(), [data.x, dummies(data.t)]
    expected = dense_test(data, [2, 1], *model, cluster=True, weighted=True, treatments=("d", "d2"))
    assert_close([test.statistic, test.pvalue], expected, rtol=1e-8)
    assert test.distribution == "F(2, 13)"


def test_each_procedure_of_a_comparison_has_its_own_controls(route):
    data = cases()
    result = jaxiv.compare("y ~ x | t | d ~ C(judge)", data, "g")
    for name, fit in result.items():
        controls = [dummies(data.t), *[data.x] * name.endswith("-x"), *[dummies(data.g)] * ("fe" in name)]
        expected = dense_test(data, 0, dummies(data.judge), controls, cluster=True, weighted=False)
        assert_close(fit.anderson_rubin(method="score").statistic, expected[0], rtol=1e-7)


def test_units_offsets_repeated_instruments_and_streaming_change_nothing(tmp_path):
    data = cases(clusters=60)
    expected = jaxiv.fit("y ~ x | d ~ z1 + z2", data, "g").anderson_rubin(method="score").intervals
    data = data.assign(y=1e9 * (data.y + 1e5), d=1e-6 * (data.d + 1e4), twice=2 * data.z1)
    data.to_parquet(tmp_path / "cases.parquet")
    fit = jaxiv.fit("y ~ x | d ~ z1 + twice + z2", tmp_path / "cases.parquet", "g", stream=True)
    assert_close(fit.anderson_rubin(method="score").intervals, 1e15 * np.array(expected), rtol=1e-8)
    far = [fit.anderson_rubin(null=null, method="score").statistic for null in (1e40, 1e300)]
    assert_close(*far, rtol=1e-12)


def test_what_cannot_be_tested_is_refused_with_the_reason(route):
    data = cases()
    confined = data.assign(judge=data.judge.mask((data.g == 3) & (data.x > 0), 9))
    for arguments, reason in (
        ((confined, "g"), "leaving out one loses an instrument"),
        ((data, ["g", "t"]), "two-way"),
        ((data.assign(y=2 * data.d + data.x), "g"), "is undefined"),
    ):
        with pytest.raises(jaxiv.JaxivError, match=reason):
            jaxiv.fit("y ~ x | t | d ~ C(judge)", *arguments).anderson_rubin(method="score")


def test_the_core_has_the_same_test_and_its_derivative():
    import jax

    data = cases()
    z = data[["z1", "z2"]].to_numpy()

    def statistic(null):
        arrays = (data[name].to_numpy() for name in ("y", "d", "g", "x", "w"))
        y, d, g, x, w = arrays
        return jaxiv.core.anderson_rubin(y, d, z, g, 16, null, x, w, method="score").statistic

    def expected(null):
        return dense_test(data, null, z, [data.x], cluster=True, weighted=True)[0]

    with jax.enable_x64():
        value, slope = jax.jvp(statistic, (0.7,), (1.0,))
    assert_close(value, expected(0.7), rtol=1e-9)
    assert_close(slope, (expected(0.7 + 1e-5) - expected(0.7 - 1e-5)) / 2e-5, rtol=1e-6)


def unequal_effects(villages=24):
    """Four prices within villages, where those who buy first gain most."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(villages), 120)
    price, eagerness = rng.integers(4, size=len(g)), rng.random(len(g))
    d = 1.0 * (eagerness > 0.1 + 0.27 * price)
    y = 6 * eagerness * d + 0.3 * rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "d": d, "price": price, "g": g})


@pytest.mark.parametrize("equal", [False, True])
def test_it_comes_first_and_an_empty_set_is_never_offered(equal):
    data = unequal_effects()
    if equal:
        data["y"] = data.d + np.random.default_rng(1).normal(size=len(data))
    result = jaxiv.compare("y ~ 1 | d ~ C(price)", data, "g")
    fit = result["2sfe"]
    score, jackknife = (fit.anderson_rubin(method=method).intervals for method in ("score", "jackknife"))
    assert bool(jackknife) == equal

    expected = [("jackknife score", None), ("jackknife Anderson-Rubin", "if all instruments identify one effect")]
    offered = fit.to_dict()["robust_intervals"]
    assert [(row["method"], row["condition"]) for row in offered] == expected[: 1 + equal]
    assert_close(offered[0]["intervals"], score)
    assert "empty" not in str(fit)
    assert ("identify one effect" in str(fit)) == equal

    advice = result.recommendation()
    assert (advice.method, advice.interval, advice.one_effect_interval) == ("jackknife score", score, jackknife or None)
    assert ("identify one effect" in " ".join(str(advice).split())) == equal
    json.dumps(advice.to_dict(), allow_nan=False)


def test_an_absorbed_instrument_gets_the_set_without_dummies(monkeypatch):
    for name in ("MANY_INSTRUMENT_LEVELS", "EXPANDED_FOR_CLUSTERS"):
        monkeypatch.setattr(tuning, name, 2)
    result = jaxiv.compare("y ~ 1 | d ~ C(price)", unequal_effects(), "g")
    assert result.recommendation().method == "jackknife score"
    assert [row["method"] for row in result["2sfe"].to_dict()["robust_intervals"]] == ["jackknife score"]
    assert "expansion" not in vars(result._context.absorbed_instrument)


def test_the_jackknife_set_stands_in_with_its_condition_where_an_instrument_is_lost():
    data = cases().assign(y=lambda data: data.d + data.z3)
    data["judge"] = data.judge.mask((data.g == 3) & (data.x > 0), 9)
    advice = jaxiv.compare("y ~ 1 | d ~ C(judge)", data, "g").recommendation()
    assert advice.method == "jackknife Anderson-Rubin"
    assert any("only if all instruments" in caveat and "loses an instrument" in caveat for caveat in advice.caveats)


def test_pair_effects_double_the_variance_and_a_note_says_so():
    data = cases().iloc[:100].assign(pair=np.arange(100) // 2)
    fit = jaxiv.fit("y ~ 1 | pair | d ~ z1 + z2", data)
    assert [row["method"] for row in fit.to_dict()["robust_intervals"]] == ["jackknife score"]
    assert "may reject too often" in fit.anderson_rubin(method="jackknife").notes[-1]
    test = fit.anderson_rubin(method="score")
    assert any("multiplied by 2.00" in note for note in test.notes)
    expected = dense_test(data, 0, data[["z1", "z2"]].to_numpy(), [dummies(data.pair)], cluster=False, weighted=False)
    assert_close(test.statistic, expected[0])


def test_the_command_and_its_report_have_it(tmp_path, capsys):
    data = unequal_effects()
    data.to_parquet(tmp_path / "prices.parquet")
    formula = "y ~ 1 | g | d ~ C(price)"
    flags = ["--cluster", "g", "--anderson-rubin", "--method", "score", "--format", "json"]
    main(["fit", str(tmp_path / "prices.parquet"), formula, *flags, "--report", str(tmp_path / "report.html")])
    (record,) = json.loads(capsys.readouterr().out)["anderson_rubin"]
    assert record["method"] == "score"
    assert_close(record["intervals"], jaxiv.fit(formula, data, "g").anderson_rubin(method="score").intervals)
    low, high = record["intervals"][0]
    assert f"Its 95% interval is [{low:#.4g}, {high:#.4g}]" in (tmp_path / "report.html").read_text()
