"""The warnings about few clusters and weak instruments, and the tests' results as users read and store them."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxiv
from jaxiv import cli
from jaxiv.core.estimators.second_stage import second_stage
from jaxiv.core.inference import reliability
from jaxiv.core.numerics.distributions import t_critical
from jaxiv.methods.instruments import sample_instruments
from tests import dense
from tests.closeness import assert_close
from tests.textbook import panel

FORMULA = "y ~ x1 + x2 | d ~ z"
X = ("x1", "x2")
WITHIN = "y ~ x1 + x2 | g | d ~ z"
REMEDY = 'Use anderson_rubin(method="jackknife") or vcov="CR2".'


@pytest.fixture(scope="module")
def data():
    return panel(clusters=60)


def test_a_clean_panel_has_no_warning(data):
    result = jaxiv.compare(FORMULA, data, "g")
    assert result.notes == result["2sfe-x"].anderson_rubin().notes == []


@pytest.mark.parametrize(
    ("clusters", "advice"),
    [
        (2, f"{REMEDY} With so few clusters to go on, no method is dependable."),
        (29, REMEDY),
    ],
)
def test_few_clusters_give_a_result_and_say_what_to_use(data, clusters, advice):
    result = jaxiv.compare(FORMULA, data.assign(g=data["g"] % clusters), "g")
    assert np.isfinite(result.tidy()["std_error"]).all()
    assert f"Large-sample inference is doubtful: there are only {clusters} clusters. {advice}" in result.notes
    assert f"only {clusters} clusters" in result["2sfe"].anderson_rubin().notes[-1]


def test_the_advice_names_only_methods_that_apply(data):
    few = data.assign(g=data["g"] % 12)
    assert jaxiv.compare("y ~ 1 | d ~ z", few, "g", ols=True)["ols"].notes[0].endswith('(term=..., scheme="webb").')
    assert jaxiv.fit("y ~ 1 | d ~ z + z2", few, "g", estimator="liml").notes[0].endswith('or vcov="CR3".')
    note = jaxiv.fit("y ~ 1 | d ~ z", data.head(25)).notes[0]
    assert note.endswith('only 25 rows. Use anderson_rubin(method="jackknife") or vcov="HC3".')
    assert "two-way jackknife" in jaxiv.fit("y ~ x1 | g | d ~ z + z2", panel(), ["g", "firm"]).notes[0]


def test_one_dominant_cluster(data):
    merged = data.assign(g=data["g"].clip(lower=14))
    (note,) = jaxiv.compare(FORMULA, merged, "g").notes
    assert f"one cluster of 'g' has {(merged['g'] == 14).mean():.0%} of the rows. {REMEDY}" in note
    heavy = data.assign(w=np.where(data["g"] == 0, 30, 1))
    (note,) = jaxiv.fit(FORMULA, heavy, "g", "w").notes
    assert f"has {np.average(data['g'] == 0, weights=heavy['w']):.0%} of the weight" in note


def test_few_clusters_in_which_the_instrument_varies(data):
    z = data["z"].where(data["g"] < 8, data["g"] % 2)
    (note,) = jaxiv.compare(FORMULA, data.assign(z=z, d=z + 0.1 * data["z2"]), "g").notes
    assert note.startswith("2sfe, 2sfe-x: Large-sample inference is doubtful: few clusters hold most of the variation")

    encouraged = 1.0 * (data["g"] < 4)
    (note,) = jaxiv.fit(FORMULA, data.assign(z=encouraged, d=encouraged + 0.1 * data["z2"]), "g").notes
    assert "few clusters hold most of the variation in the instrument" in note


@pytest.mark.parametrize("instruments", ["z", "z + x2"])
def test_the_weak_instrument_warning_follows_the_critical_value_that_is_printed(data, instruments):
    found = []
    remedy = 'method="jackknife"' if instruments == "z" else 'method="score"'
    for strength in np.linspace(0.2, 0.8, 25):
        fit = jaxiv.fit(f"y ~ x1 | g | d ~ {instruments}", data.assign(d=strength * data["z"] + data["z2"]), "g")
        found.append(any("may be weak" in note and remedy in note for note in fit.notes))
        first = fit.first_stage()
        assert found[-1] == (first.effective_F < first.critical_value()) == bool(fit.to_dict()["robust_intervals"])
    assert set(found) == {False, True}


def test_many_weak_instruments_point_to_ujive(data):
    fit = jaxiv.fit("y ~ 1 | d ~ C(firm)", data, "g")
    assert 'Use estimator="ujive"' in fit.notes[-2]
    assert 'method="jackknife"' in fit.anderson_rubin().notes[-1]


@pytest.mark.parametrize(("formula", "effects"), [(FORMULA, ()), (WITHIN, ("g",))])
def test_the_predicted_law_of_the_sandwich_equals_that_of_the_rows(formula, effects):
    data, within = panel(clusters=15), bool(effects)
    one, rows = jaxiv.fit(formula, data, "g", "w")._estimation, dense.model(data, x=X, effects=effects, weights="w")
    stage = second_stage(one.sample, one.procedure, one.fitted, one.transform[one.treatments])
    rho = reliability.cluster_variance(one.sample, one.fitted.residual, within=within)
    score_weights, residual, _ = dense.second_stage(rows)
    between = sum((residual[own] @ rows.root[own]) ** 2 / np.sum(rows.root[own] ** 2) for own in rows.groups)
    inside = (residual @ residual - between) / (len(data) - 15)
    assert_close(rho, max(0, (between / inside - 15) / data.w.sum()))
    law = reliability.sandwich_law(one.sample, stage, rho, within=within)
    assert_close(np.ravel(law), dense.sandwich_law(rows, rho))
    shares = np.bincount(data.g, score_weights[0] ** 2) / np.sum(score_weights[0] ** 2)
    found = reliability.shares(one.sample, stage, rho, within=within)
    assert_close(np.ravel(found[:2]), [shares.max(), 1 / (shares @ shares)])


@pytest.mark.parametrize("formula", [FORMULA, WITHIN, "y ~ x1 | d ~ z + x2"])
def test_the_first_stage_bounds_the_shares_of_the_clusters(data, formula):
    fit = jaxiv.fit(formula, data, "g", "w")._estimation
    within = fit.procedure.within
    stage = second_stage(fit.sample, fit.procedure, fit.fitted, fit.transform[fit.treatments])
    rho = reliability.cluster_variance(fit.sample, fit.fitted.residual, within=within)
    shares = reliability.shares(fit.sample, stage, rho, within=within)
    regressions = sample_instruments(fit)
    assert_close(regressions.leverage_bound**-2, shares.effective[0])
    assert shares.largest[0] <= regressions.share_bound(rho, *fit.sample.cluster_means())


@pytest.mark.parametrize("formula", ["y ~ 1 | d ~ z", "y ~ 1 | g | d ~ z"])
@pytest.mark.parametrize(("scale", "warns"), [(1, False), (1000, True)])
def test_one_of_very_many_clusters_can_hold_the_instrument(formula, scale, warns):
    g = np.arange(60_000) // 3
    z, error = np.random.default_rng(0).normal(size=(2, len(g)))
    z[g == 0] *= scale
    table = pd.DataFrame({"g": g, "z": z, "d": z + error, "y": z + 2 * error + np.sin(g)})
    assert any("one cluster holds" in note for note in jaxiv.fit(formula, table, "g").notes) == warns


def test_critical_values_of_t_are_scipys():
    for alpha, df in itertools.product((0.9, 0.05, 1e-4, 1e-9), (1, 1.3, 2, 7.5, 60, 999, 1000, 1e7)):
        assert_close(t_critical(alpha, df), stats.t.isf(alpha / 2, df), rtol=1e-9)
    laws = reliability.SandwichLaw(np.array([[1], [0.95]]), np.arange(2, 200))
    covered = 1 - 2 * stats.t.sf(1.96 * laws.scale, laws.df)
    assert np.array_equal(reliability.undercovers(laws, 1.96), covered < 0.93)


def test_several_large_clusters_draw_a_warning_though_none_dominates():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(205), [130] * 5 + [6] * 200)
    z = 1.0 * (rng.random(len(g)) < rng.choice([0.15, 0.85], 205)[g])
    data = pd.DataFrame({"g": g, "z": z, "d": z + rng.normal(size=len(g)), "y": rng.normal(size=len(g))})
    assert jaxiv.fit("y ~ 1 | d ~ z", data, "g").notes == []
    clustered = data.assign(y=data.y + rng.normal(size=205)[g])
    (note,) = jaxiv.fit("y ~ 1 | d ~ z", clustered, "g").notes
    assert note.endswith(f"few clusters hold most of the variation in the instrument. {REMEDY}")
    assert jaxiv.fit("y ~ 1 | d ~ z", clustered, "g", vcov="CR2").notes == []


@pytest.mark.parametrize("vcov", ["CR0", "CR2"])
def test_a_policy_in_few_clusters_of_an_ols_fit(data, vcov):
    def fit(treated):
        rows = data.eval(f"policy = (g < {treated} and year > 2) * 1")
        return jaxiv.fit("y ~ policy + x2 | g + year", rows, "g", vcov=vcov)

    assert "one cluster holds most of the variation in 'policy'" in fit(1).notes[0]
    assert "no method is dependable" in fit(1).notes[0]
    assert [row["intervals"] for row in fit(1).to_dict()["robust_intervals"]] == [[["-Infinity", "Infinity"]]]
    assert any("few clusters hold" in note for note in fit(4).notes) == (vcov == "CR0")
    assert fit(30).notes == fit(30).to_dict()["robust_intervals"] == []


def test_a_summary_with_warnings_shows_the_sets_that_hold(data):
    few = data.assign(g=data["g"] % 12)
    result = jaxiv.compare("y ~ 1 | year | d ~ z", few, "g", ols=True)
    shown = {row["procedure"]: row["intervals"] for row in result.to_dict(0.1)["robust_intervals"]}
    assert_close(shown["2sfe"], result["2sfe"].anderson_rubin(0.1, method="jackknife").intervals)
    assert_close(shown["ols"], jaxiv.fit("y ~ d | year", few, "g", vcov="CR2").confint(0.1))
    assert f"[{shown['2sls'][0][0]:.3f}, {shown['2sls'][0][1]:.3f}]" in result.summary(0.1)
    several = "y ~ 1 | d + d2 ~ z + z2"
    rows = jaxiv.fit(several, few, "g").to_dict()["robust_intervals"]
    assert_close([row["intervals"][0] for row in rows], jaxiv.fit(several, few, "g", vcov="CR2").confint().iloc[1:])
    assert "in doubt" not in jaxiv.compare(FORMULA, data, "g").summary()


def test_anderson_rubin_wants_clusters_for_each_instrument(data):
    fit = jaxiv.fit("y ~ x1 | d ~ z + z2", data.assign(g=data["g"] % 50), "g")
    assert "only 50 clusters for 2 instruments" in fit.anderson_rubin().notes[-1]


def findings(fit):
    return [fit.first_stage(), fit.reduced_form(), fit.hansen_j(), fit.anderson_rubin(), fit.wild_bootstrap(1.8, 99)]


def numbers(value):
    if isinstance(value, dict | list):
        return [leaf for item in (value.values() if isinstance(value, dict) else value) for leaf in numbers(item)]
    return [value] if isinstance(value, float) else []


def test_streamed_files_give_the_findings_of_the_table(tmp_path):
    data = panel(clusters=12)
    data.to_parquet(tmp_path / "panel.parquet")
    formula = "y ~ x1 | year | d ~ z + z2"
    whole = jaxiv.fit(formula, data, "g", "w", "CR1")
    streamed = jaxiv.fit(formula, tmp_path / "panel.parquet", "g", "w", "CR1", stream=True)
    for one, other in zip(findings(streamed), findings(whole), strict=True):
        assert_close(numbers(one.to_dict()), numbers(other.to_dict()), rtol=1e-6)
    assert streamed.notes == whole.notes


def test_findings_are_strict_json_and_keep_names_as_text():
    named = panel(clusters=12).rename(columns={"d": "<i>d", "z": "<i>z"})
    first, reduced, hansen, test, wild = findings(jaxiv.fit("y ~ x1 | `<i>d` ~ `<i>z` + z2", named, "g"))
    for finding, shown in (
        (first, "Effective F"),
        (reduced, "p-value"),
        (hansen, "(1)"),
        (test, "95% set"),
        (wild, "95% set"),
    ):
        assert json.loads(json.dumps(finding.to_dict(), allow_nan=False))["procedure"] == "2sls-x"
        assert shown in repr(finding)
        assert "<i>" not in finding.summary(format="html") + finding.summary(format="markdown")
    assert "&lt;i&gt;z" in first._repr_html_()
    assert r"95\% set" in wild.summary(format="latex")


def test_small_effects_without_clusters_name_a_variance_that_allows_for_them(data):
    data = data.assign(pair=np.arange(len(data)) // 2, seven=np.arange(len(data)) // 7, row=np.arange(len(data)))

    def notes(effect, **options):
        fit = jaxiv.fit(f"y ~ x1 | {effect} | d ~ z + z2", data, **options)
        return [note for note in fit.notes if "fitted to few rows" in note]

    (note,) = notes("pair")
    assert "'pair'" in note and note.endswith('Use vcov="HC2".')
    assert notes("pair", estimator="liml")[0].endswith('Use vcov="HC1".')
    assert notes("seven") == notes("pair", vcov="HC1") == notes("pair", vcov="HC2") == []
    data["mostly_alone"] = data.row.where(data.row < len(data) // 2, -1)  # a row alone in its level adds no error
    assert notes("mostly_alone") == []


@pytest.mark.parametrize("judges", [40, 240])  # as dummies, and absorbed
@pytest.mark.parametrize("spread", [0.0, 0.45])
def test_ujive_is_judged_by_the_joint_strength_of_its_instruments(judges, spread):
    rng = np.random.default_rng(0)
    judge = np.arange(12 * judges) % judges
    d = spread * rng.normal(size=judges)[judge] + rng.normal(size=len(judge))
    cases = pd.DataFrame({"y": d + rng.normal(size=len(d)), "d": d, "judge": judge})
    fit = jaxiv.fit("y ~ 1 | d ~ C(judge)", cases, estimator="ujive")
    assert fit.first_stage().effective_F < 10
    assert any("may be weak" in note and 'method="score"' in note for note in fit.notes) == (spread == 0)
    assert "leave out what unequal effects add" in str(fit)


@pytest.mark.parametrize(("instruments", "clusters"), [(30, 50), (10, 50), (30, 200), (4, 6)])
def test_hansens_j_says_when_it_can_hardly_reject(instruments, clusters):
    rng = np.random.default_rng(0)
    z = pd.DataFrame(rng.normal(size=(600, instruments))).add_prefix("z")
    d = z.sum(axis=1) + rng.normal(size=600)
    data = z.assign(y=d + rng.normal(size=600), d=d, g=np.arange(600) % clusters)
    fit = jaxiv.fit(f"y ~ 1 | d ~ {' + '.join(z)}", data, "g")
    df = instruments - 1
    size = stats.beta.sf(stats.chi2.isf(0.05, df) / clusters, df / 2, (clusters - df) / 2)
    assert any("no power" in note for note in fit.notes) == bool(fit.hansen_j().notes) == (size < 0.01)


def test_pairs_written_as_dummies_are_pointed_to_hc2(data):
    pairs = data.head(80).assign(pair=np.arange(80) // 2, z=np.arange(80) % 2)
    assert jaxiv.fit("y ~ C(pair) | d ~ z", pairs).notes[0].endswith('or vcov="HC2".')


def test_one_series_of_a_panel_is_told_that_all_rows_are_checked(data):
    rows = data.assign(t=data.groupby("g").cumcount())
    with pytest.raises(jaxiv.JaxivError, match=r'panel=\("unit", "t"\).*before any subset='):
        jaxiv.fit("y ~ lag(x1)", rows, subset="g == 2", panel="t")
    options = {"vcov": jaxiv.NeweyWest("auto")}
    series = jaxiv.fit("y ~ x1", rows, subset="g == 2", panel=("g", "t"), **options)
    assert_close(series.se(), jaxiv.fit("y ~ x1", rows.query("g == 2"), panel="t", **options).se())
    fit = jaxiv.fit(FORMULA, rows, subset="t == 0", panel=("g", "t"), vcov=jaxiv.DriscollKraay(1))
    assert "there is only 1 period." in " ".join(fit.notes)
    assert "1 periods" not in fit.summary()


def test_the_time_of_one_series_may_precede_the_file_or_the_formula(data, tmp_path):
    path = str(tmp_path / "series.csv")
    data.assign(t=np.arange(len(data))).to_csv(path, index=False)
    assert cli.main(["fit", "--panel", "t", path, "y ~ lag(x1)"]) == 0
    assert cli.main(["fit", path, "--panel", "t", "y ~ lag(x1)"]) == 0
    assert cli.main(["fit", "--panel", "g", "t", path, "y ~ lag(x1)"]) == 0


def test_the_summary_says_why_hansens_j_is_undefined(data):
    fit = jaxiv.fit("y ~ 1 | d ~ z + z2 + x1 + x2", data.assign(g=data.g % 3), "g")
    assert "Hansen's J: undefined: it needs more clusters than instruments" in " ".join(fit.summary().split())


def test_hansens_j_is_undefined_just_where_the_three_way_meat_is_indefinite():
    found = []
    for seed in range(8):
        random = np.random.default_rng(seed)
        ids = random.integers(7, size=(3, 150))
        y, d, *z = random.normal(size=(5, 150)) + random.normal(size=150)
        rows = dict(zip(["y", "d", "z0", "z1", "z2", "a", "b", "c"], [y, d, *z, *ids], strict=True))
        fit = jaxiv.fit("y ~ 1 | a + b | d ~ z0 + z1 + z2", rows, ["a", "b", "c"])
        effects = np.column_stack([np.eye(7)[codes] for codes in ids[:2]])
        net = np.transpose(z) - effects @ np.linalg.lstsq(effects, np.transpose(z), rcond=None)[0]
        scores = net * np.asarray(fit.resid())[:, None]
        meat = scores.T @ (ids[:, :, None] == ids[:, None, :]).any(axis=0) @ scores
        found.append(np.linalg.eigvalsh(meat)[0] < 0)
        test = fit.hansen_j()
        assert np.isnan(test.statistic) == found[-1] == ("not positive definite" in (test.reason or ""))
    assert set(found) == {True, False}
