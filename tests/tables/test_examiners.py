"""An instrument factor that is absorbed gives what its dummies give, or says that it cannot."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import jaxiv
from jaxiv import tuning
from jaxiv.pipeline import driver
from tests.closeness import assert_close
from tests.tables.leaving_out import cases, dense_ujive, dummies

DATA = cases(rows=300, judges=12, clusters=30).assign(
    seniority=lambda it: it.judge % 5 * 0.1, bench=lambda it: it.judge // 4, b=lambda it: it.d > it.d.median()
)
FORMULA = "y ~ x | court + year | d ~ C(judge)"


@pytest.fixture
def absorbed(monkeypatch):
    """Calls `fit` or `compare` as if a dozen judges were thousands."""

    def call(function, *arguments, expandable=False, **options):
        with monkeypatch.context() as patch:
            patch.setattr(tuning, "MANY_INSTRUMENT_LEVELS", 5)
            for name in ("QUICKLY_EXPANDED", "EXPANDED_FOR_CLUSTERS"):
                patch.setattr(tuning, name, 0)
            if not expandable:
                patch.setattr(driver, "MAX_COLUMNS", 10)
            return function(*arguments, **options)

    return call


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1 | d ~ C(judge)",
        FORMULA,
        "y ~ x + seniority | g | d ~ C(judge)",
        "y ~ x | bench^year | d + d2 ~ C(judge)",
        "y ~ x | court[t] | d ~ C(judge)",
    ],
)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"vcov": "HC3", "weights": "w"},
        {"vcov": "iid", "estimator": "fuller"},
        {"cluster": "g", "vcov": "CR1", "weights": "w", "estimator": "fuller"},
        {"cluster": "g", "vcov": "CR2"},
        {"cluster": "pair", "estimator": "liml"},
        {"cluster": "g", "estimator": "ujive", "weights": "w"},
        {"estimator": "ujive", "vcov": "HC1"},
    ],
    ids=str,
)
def test_absorbed_equals_expanded(absorbed, formula, options):
    found, expected = absorbed(jaxiv.fit, formula, DATA, **options), jaxiv.fit(formula, DATA, **options)
    assert found._context.absorbed_instrument is not None
    assert_close(found.tidy(), expected.tidy(), rtol=1e-7, atol=1e-12)
    assert_close([found.r2, np.nan_to_num(found.kappa)], [expected.r2, np.nan_to_num(expected.kappa)], rtol=1e-9)
    stage, full = found.first_stage(), expected.first_stage()
    if "d2" not in formula:
        assert_close(stage.effective_F, full.effective_F, rtol=1e-8)
    if options.get("vcov") == "iid":
        assert_close(stage.F, full.F, rtol=1e-8)
        assert found.hansen_j().df == expected.hansen_j().df
        assert_close(found.hansen_j().pvalue, expected.hansen_j().pvalue, rtol=1e-7)


def test_the_f_is_classical_and_says_so(absorbed):
    fit = absorbed(jaxiv.fit, FORMULA, DATA, "g")
    stage, record = fit.first_stage(), json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    assert_close(stage.F, jaxiv.fit(FORMULA, DATA, vcov="iid").first_stage().F, rtol=1e-9)
    assert stage.kind == record["first_stage"][0]["kind"] == stage.to_dict()["kind"] == "classical"
    assert "classical" in stage.summary() and jaxiv.fit(FORMULA, DATA, "g").first_stage().kind == "cluster-robust"
    assert (record["instruments"], record["hansen_j"], record["identification"]) == (["C(judge)"], [], None)
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


@pytest.mark.parametrize("cluster", ["judge", ["g", "year"]])
def test_a_missing_effective_f_has_its_reason(absorbed, cluster):
    fit = absorbed(jaxiv.fit, FORMULA, DATA, cluster)
    assert_close(fit.vcov(), jaxiv.fit(FORMULA, DATA, cluster).vcov(), rtol=1e-8)
    assert np.isnan(fit.first_stage().effective_F) and fit.first_stage().F > 1
    assert any("there is no effective F" in note for note in fit.notes)


def test_predictions(absorbed):
    found, expected = absorbed(jaxiv.fit, FORMULA, DATA, "g"), jaxiv.fit(FORMULA, DATA, "g")
    assert_close(found.resid(), expected.resid(), atol=1e-9)
    assert_close(found.predict(DATA[:9]), expected.predict(DATA[:9]), rtol=1e-9)


@pytest.mark.parametrize(
    "method",
    [
        *("anderson_rubin", "bootstrap", "endogeneity", "hansen_j", "identification"),
        *("jackknife", "reduced_form", "sensitivity", "wild_bootstrap"),
    ],
)
def test_what_needs_the_dummies_refuses(absorbed, method):
    with pytest.raises(jaxiv.JaxivError, match=r"needs a column for each instrument, but C\(judge\) has 12 levels"):
        getattr(absorbed(jaxiv.fit, FORMULA, DATA, "g"), method)()


@pytest.mark.parametrize("options", [{"vcov": "CR3"}, {"estimator": "gmm"}], ids=str)
def test_fits_that_need_the_dummies_expand_or_refuse(absorbed, options):
    expected = jaxiv.fit(FORMULA, DATA, "g", **options)
    assert absorbed(jaxiv.fit, FORMULA, DATA, "g", expandable=True, **options).summary() == expected.summary()
    with pytest.raises(jaxiv.JaxivError, match="needs a column for each instrument"):
        absorbed(jaxiv.fit, FORMULA, DATA, "g", **options)


def test_methods_expand_a_factor_that_can_be(absorbed):
    found, expected = absorbed(jaxiv.fit, FORMULA, DATA, "g", expandable=True), jaxiv.fit(FORMULA, DATA, "g")
    for method in ("first_stage", "reduced_form", "hansen_j", "anderson_rubin"):
        assert getattr(found, method)().summary() == getattr(expected, method)().summary()
    assert_close(found.jackknife(), expected.jackknife(), rtol=1e-9)


@pytest.mark.parametrize("estimator", ["2sls", "ujive"])
def test_a_comparison_of_several_outcomes(absorbed, estimator):
    arguments, options = ("y + d2 ~ x | year | b ~ C(judge)", DATA, "g"), {"estimator": estimator, "ols": True}
    found, expected = absorbed(jaxiv.compare, *arguments, **options), jaxiv.compare(*arguments, **options)
    for outcome in ("y", "d2"):
        assert_close(found[outcome].tidy(), expected[outcome].tidy(), rtol=1e-7, atol=1e-12)
        assert_close(found[outcome].heterogeneity().statistic, expected[outcome].heterogeneity().statistic, rtol=1e-7)
    assert "first-stage F" in found.summary()
    for method in ("efficiency", "decomposition", "compliance", "bootstrap"):
        with pytest.raises(jaxiv.JaxivError):
            getattr(found["y"], method)()


@pytest.mark.parametrize("formula", ["y ~ x | judge | d ~ C(judge)", "y ~ x | judge^year | d ~ C(judge)"])
def test_effects_that_absorb_the_instrument(absorbed, formula):
    with pytest.raises(jaxiv.JaxivError, match=r"not identified: .* C\(judge\) does not move"):
        absorbed(jaxiv.fit, formula, DATA)


def test_examiners_of_one_cluster(absorbed):
    data = DATA.assign(judge=DATA.judge.mask(DATA.room == 6, 100))
    fit, kept = absorbed(jaxiv.fit, FORMULA, data, "g", estimator="ujive"), data[data.judge < 100]
    expected = dense_ujive(kept, effects=dummies(kept, "court", "year"), cluster="g")
    assert_close(fit.vcov(), expected[1], rtol=1e-7)
    assert any(note.startswith(f"Dropped {len(data) - len(kept)} rows") for note in fit.notes)
    with pytest.raises(jaxiv.JaxivError, match=r"leaving out any of the clusters 0, 1, 2 loses an instrument"):
        absorbed(jaxiv.fit, FORMULA, DATA, "bench", estimator="ujive")


def test_effects_too_large_for_their_leverage(absorbed, monkeypatch):
    formula = "y ~ x | bench^year | d ~ C(judge)"
    expected = jaxiv.fit(formula, DATA, vcov="iid")
    monkeypatch.setattr(tuning, "MOST_LEVERAGE_LEVELS", 3)
    fit = absorbed(jaxiv.fit, formula, DATA, vcov="iid")
    assert_close(fit.vcov(), expected.vcov(), rtol=1e-9)
    assert fit.hansen_j().df == expected.hansen_j().df
    assert "the limit is 3" in absorbed(jaxiv.fit, FORMULA, DATA).first_stage().reason
    with pytest.raises(jaxiv.JaxivError, match="UJIVE needs the exact leverage"):
        absorbed(jaxiv.fit, formula, DATA, estimator="ujive")


def test_thousands_of_examiners():
    data = cases(rows=12_000, judges=3_000, clusters=2_000).assign(y=lambda it: it.y + it.d2)
    two_stage, ujive = (
        jaxiv.fit("y ~ x | court + year | d ~ C(judge)", data, "g", estimator=it) for it in ("2sls", "ujive")
    )
    assert two_stage.coef()["d"] - 1 > 4 * two_stage.se()["d"]
    assert abs(ujive.coef()["d"] - 1) < 2 * ujive.se()["d"]
    assert 'estimator="ujive"' in two_stage.summary() and 'estimator="ujive"' not in ujive.summary()


def test_a_large_file_is_read_whole_for_them(tmp_path, monkeypatch):
    data = cases(rows=6_000, judges=2_100, clusters=50)
    data.to_parquet(path := tmp_path / "cases.parquet")
    with pytest.raises(jaxiv.JaxivError, match="stream=False absorbs it"):
        jaxiv.fit(FORMULA, path, "g", stream=True)
    monkeypatch.setattr(tuning, "LARGE_FILE", dict.fromkeys(tuning.LARGE_FILE, 0))
    fit = jaxiv.fit(FORMULA, path, "g")
    assert_close(fit.tidy(), jaxiv.fit(FORMULA, data, "g").tidy(), rtol=1e-9)
    assert any("too many levels to expand" in note for note in fit.notes)


def noise_for_judges(judges, strays):
    """Judges who move nothing, clustered by judge but for a share of stray rows."""
    rng = np.random.default_rng(0)
    judge, stray = rng.integers(judges, size=(2, 50 * judges))
    error, noise, x = rng.normal(size=(3, len(judge)))
    cluster = np.where(rng.random(len(judge)) < strays, stray, judge)
    return pd.DataFrame({"y": error + noise, "d": error, "x": x, "judge": judge, "cluster": cluster})


@pytest.mark.parametrize("strays", [0, 0.03])
def test_judges_within_the_clusters_have_no_robust_strength(strays):
    fit = jaxiv.fit("y ~ x | d ~ C(judge)", noise_for_judges(40, strays), "cluster")
    assert np.isnan(fit.first_stage().effective_F)
    assert np.isnan(fit.hansen_j().pvalue)
    assert np.isnan(fit.identification().kp_lm)
    assert any("strength cannot be judged" in note for note in fit.notes)
    with pytest.raises(jaxiv.JaxivError, match="within about one cluster"):
        fit.anderson_rubin(method="jackknife")


def test_an_absorbed_factor_that_is_nearly_within_the_clusters_has_no_effective_f():
    fit = jaxiv.fit("y ~ x | d ~ C(judge)", noise_for_judges(400, 0.03), "cluster", estimator="liml")
    assert np.isnan(fit.first_stage().effective_F)
    assert any("strength cannot be judged" in note for note in fit.notes)
    assert "classical F" in fit.summary()


def test_judges_who_cross_the_clusters_are_found_weak():
    fit = jaxiv.fit("y ~ x | d ~ C(judge)", noise_for_judges(40, 1), "cluster")
    assert 0.5 < fit.first_stage().effective_F < 2
    assert any("may be weak" in note for note in fit.notes)


@pytest.mark.parametrize("seed", range(3))
def test_weights_leave_one_examiner_of_each_court_collinear_with_its_effect(seed):
    rng = np.random.default_rng(seed)
    judge = rng.integers(12, size=40_000)
    d = 1.0 * (rng.random(len(judge)) < 0.2 + judge / 20)
    columns = {"y": d + rng.normal(size=len(d)), "d": d, "w": rng.choice([0.1, 0.3], len(d))}
    data = pd.DataFrame(columns | {"judge": judge, "court": judge // 4, "day": rng.integers(200, size=len(d))})
    fit = jaxiv.fit("y ~ 1 | court | d ~ C(judge)", data, "day", "w")
    explicit = jaxiv.fit("y ~ C(court) | d ~ C(judge)", data, "day", "w")
    assert fit.hansen_j().df == 12 - 3 - 1
    assert_close(fit.tidy().loc["d"], explicit.tidy().loc["d"])
