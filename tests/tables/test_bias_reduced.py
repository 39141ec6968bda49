"""CR2, HC2 and HC3 against the hat matrix of the rows."""

import numpy as np
import pytest
from scipy import stats

import jaxiv
from jaxiv import tuning
from tests import dense
from tests.closeness import assert_close
from tests.textbook import panel

DATA = panel()
X = ("x1", "x2")
MODELS = {
    "y ~ x1 + x2 | d ~ z": {"x": X},
    "y ~ 1 | g | d ~ z + z2": {"z": ("z", "z2"), "effects": ("g",)},
    "y ~ x1 + x2 | unit | d ~ z": {"x": X, "effects": ("unit",)},
    "y ~ x1 | year | d + d2 ~ z + z2": {"x": X[:1], "d": ("d", "d2"), "z": ("z", "z2"), "effects": ("year",)},
    "y ~ x1 | g + year | d ~ z": {"x": X[:1], "effects": ("g", "year")},
    "y ~ d + x1 | firm": {"x": X[:1], "z": ("d",), "effects": ("firm",)},
}


def slopes(fit):
    return [term for term in fit.coef().index if term != "Intercept"]


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("formula", MODELS)
def test_cr2_and_its_degrees_of_freedom(formula, weights):
    fit = jaxiv.fit(formula, DATA, "g", weights, "CR2")
    covariance, df = dense.corrected(dense.model(DATA, weights=weights, **MODELS[formula]), 0.5)
    terms = slopes(fit)
    assert_close(fit.vcov().loc[terms, terms], covariance, atol=1e-10)
    assert_close(fit.df[terms], df)
    assert_close(fit.pvalue()[terms], 2 * stats.t.sf(abs(fit.tstat()[terms]), df))


@pytest.mark.parametrize(("vcov", "exponent"), [("HC2", 0.5), ("CR2", 0.5), ("HC3", 1), ("CR3", 1)])
@pytest.mark.parametrize("formula", MODELS)
def test_hc2_and_hc3(formula, vcov, exponent):
    fit, one = (
        jaxiv.fit(formula, DATA, None, "w", vcov),
        dense.model(DATA, weights="w", cluster=None, **MODELS[formula]),
    )
    terms = slopes(fit)
    assert_close(fit.vcov().loc[terms, terms], dense.corrected(one, exponent)[0], rtol=1e-6, atol=1e-10)
    assert_close(fit.df, len(DATA) - np.linalg.matrix_rank(np.column_stack([one.d, one.w])))


def test_the_intercept_under_offsets_and_nearly_collinear_columns():
    data = DATA.assign(x1=DATA.x1 + 50, x2=DATA.x1 + 1e-5 * DATA.x2, one=1.0)
    one = dense.model(data, x=(*X, "one"))
    covariance, df = dense.corrected(one._replace(w=one.named), 0.5)
    fit, terms = jaxiv.fit("y ~ x1 + x2 | d ~ z", data, "g", vcov="CR2"), ["d", *X, "Intercept"]
    assert_close(fit.se()[terms], np.sqrt(covariance.diagonal()), rtol=1e-5)
    assert_close(fit.df[terms], df, rtol=1e-5)


def test_a_wide_model_of_small_clusters_in_batches_of_terms(monkeypatch):
    monkeypatch.setattr(tuning, "CONTRAST_NUMBERS", 20_000)
    data = panel(clusters=40).assign(g=lambda it: np.arange(len(it)) // 2)
    levels = {f"f{level}": 1.0 * (data.firm == level) for level in range(1, 25)}
    fit = jaxiv.fit(f"y ~ {' + '.join(levels)} | d ~ z", data.assign(**levels), "g", "w", "CR2")
    covariance, df = dense.corrected(dense.model(data.assign(**levels), x=levels, weights="w"), 0.5)
    assert_close(fit.vcov().iloc[1:, 1:], covariance, atol=1e-10)
    assert_close(fit.df.iloc[1:], df)


def test_dummies_of_the_clusters_give_what_absorbing_them_does():
    written, absorbed = (jaxiv.fit(f"y ~ x1 {it} | d ~ z", DATA, "g", "w", "CR2") for it in ("+ C(g)", "| g"))
    assert_close(written.tidy().loc[["d", "x1"]], absorbed.tidy())


def test_a_comparison_and_a_streamed_file(tmp_path):
    DATA.to_parquet(tmp_path / "panel.parquet")
    formula = "y ~ x1 | year | d ~ z"
    whole = jaxiv.compare(formula, DATA, "g", "w", "CR2", ols=True)
    streamed = jaxiv.compare(formula, tmp_path / "panel.parquet", "g", "w", "CR2", ols=True, stream=True)
    assert_close(streamed.tidy(), whole.tidy())
    assert_close(whole["2sfe"].df, dense.corrected(dense.model(DATA, effects=("g", "year"), weights="w"), 0.5)[1])
    assert whole.to_dict()["vcov"]["df_by_term"]["2sfe"] == whole["2sfe"].df.to_dict()
    assert "each term's own df" in " ".join(whole.summary().split())


def test_a_cluster_of_many_rows_needs_no_matrix_of_them():
    rng, g = np.random.default_rng(0), np.r_[np.zeros(200_000, int), np.repeat(np.arange(1, 20), 50)]
    data = DATA.sample(len(g), replace=True, random_state=rng).assign(g=g)
    assert 1 <= jaxiv.fit("y ~ 1 | g | d ~ z", data, "g", vcov="CR2").df["d"] < 1.1


def test_a_row_of_leverage_one_costs_only_the_terms_that_rest_on_it():
    data = DATA.assign(alone=1.0 * (DATA.index == 7))
    fit = jaxiv.fit("y ~ x1 + alone | d ~ z", data, vcov="HC3")
    assert_close(fit.se().drop("alone"), jaxiv.fit("y ~ x1 | d ~ z", data.drop(7), vcov="HC3").se())
    assert np.isnan(fit.se()["alone"])
    assert "No HC3 standard error for 'alone': not identified once the row 7 is left out." in fit.notes


def test_what_cr2_refuses():
    with pytest.raises(jaxiv.JaxivError, match="two-way"):
        jaxiv.fit("y ~ 1 | d ~ z", DATA, ["g", "firm"], vcov="CR2")
    with pytest.raises(jaxiv.JaxivError, match="not defined for LIML"):
        jaxiv.fit("y ~ 1 | d ~ z + z2", DATA, "g", vcov="CR2", estimator="liml")
    many = panel(clusters=300).assign(firm=lambda it: np.arange(len(it)) % 700)
    with pytest.raises(jaxiv.JaxivError, match=r"too many levels.*CR3"):
        jaxiv.fit("y ~ 1 | firm | d ~ z", many, "g", vcov="CR2")


def test_cr2_takes_crossing_effects_of_more_levels_than_cr3_writes_as_dummies():
    data = DATA.assign(period=np.random.default_rng(0).integers(30, size=len(DATA)))
    written, absorbed = (jaxiv.fit(f"y ~ x1 {it} | d ~ z", data, "g", vcov="CR2") for it in ("+ C(period)", "| period"))
    assert_close([absorbed.se()["d"], absorbed.df["d"]], [written.se()["d"], written.df["d"]])
