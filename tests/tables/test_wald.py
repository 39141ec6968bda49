"""Wald tests, contrasts, and the tests of identification and endogeneity."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import jaxiv
from jaxiv import JaxivError
from jaxiv.cli import main
from tests.closeness import assert_close
from tests.textbook import dummies, panel

DATA = panel().assign(z3=lambda it: np.sin(it.index), e=lambda it: np.cos(it.index))
FIT = jaxiv.fit("y ~ x1 * x2 + C(year) + I(x1**2) + e | d + d2 ~ z + z2 + z3", DATA, "g", "w", "CR1")


def row(**weights):
    return np.array([weights.get(term, 0) for term in FIT.coef().index], float)


@pytest.mark.parametrize(
    ("text", "matrix", "values"),
    [
        ("d = d2, x1 = 0", [row(d=1, d2=-1), row(x1=1)], [0, 0]),
        (["d", "x1:x2"], [row(d=1), row(**{"x1:x2": 1})], [0, 0]),
        ("d == d2 = 1e-1", [row(d=1, d2=-1), row(d2=1)], [0, 0.1]),
        ("2 * (d - e / 4) + 1 = -C(year)[T.2]", [row(d=2, e=-0.5, **{"C(year)[T.2]": 1})], [-1]),
        ("`x1:x2` = I( x1 ** 2 )", [row(**{"x1:x2": 1, FIT.coef().filter(like="I(").index[0]: -1})], [0]),
    ],
)
def test_restrictions_are_tested_on_the_fits_covariance(text, matrix, values):
    matrix, found = np.array(matrix), FIT.wald(text)
    gaps = matrix @ FIT.coef() - values
    statistic = gaps @ np.linalg.solve(matrix @ FIT.vcov().to_numpy() @ matrix.T, gaps)
    assert_close([found.statistic, found.F, found.df], [statistic, statistic / len(gaps), len(gaps)], rtol=1e-10)
    assert_close(found.pvalue, stats.f.sf(found.F, len(gaps), 29), rtol=1e-9)


def test_a_contrast_of_one_term_is_its_row():
    assert_close(FIT.contrast("d").tidy(0.1), FIT.tidy(0.1).loc[["d"]], rtol=1e-12)
    found = FIT.contrast("d + 2 * d2 - 1")
    weights = row(d=1, d2=2)
    assert_close([found.estimate, found.std_error**2], [weights @ FIT.coef() - 1, weights @ FIT.vcov() @ weights])
    assert_close(found.pvalue, FIT.wald("d + 2 * d2 = 1").pvalue, rtol=1e-9)
    assert found.confint().columns.tolist() == ["2.5%", "97.5%"]


def test_a_repeated_restriction_counts_once():
    found = FIT.wald("d = 1, d2 = 1, d = d2")
    assert (found.df, found.statistic) == (2, pytest.approx(FIT.wald("d = 1, d2 = 1").statistic))
    assert "follow from the others" in found.notes[0]


@pytest.mark.parametrize("vcov", ["CR0", "CR3"])
def test_nearly_collinear_terms_cost_no_digits(vcov):
    def test(start):
        data = DATA.assign(t=start + DATA.year, t2=(start + DATA.year) ** 2, t3=(start + DATA.year) ** 3.0)
        return jaxiv.fit("y ~ t + t2 + t3 | d ~ z", data, "g", vcov=vcov).wald(["t", "t2", "t3"]).statistic

    assert_close(test(2000), test(0), rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("d3 = 0", "no term 'd3'"),
        ("d * d2 = 0", "Terms can be added"),
        ("d / 0", "Terms can be added"),
        ("d > 0", "is an equation"),
        ("d = 1, d = 2", "contradict"),
        ("d = d", "nothing to test"),
        ("__import__('os').getpid()", "no term"),
        ("d = ", "Cannot read"),
        ("(" * 5000, "Cannot read"),
        ("1e999 * d", "Cannot read"),
        ([], "as a list of terms"),
        (3, "as a list of terms"),
    ],
    ids=lambda it: str(it)[:20],
)
def test_bad_text_is_refused(text, message):
    with pytest.raises(JaxivError, match=message):
        FIT.wald(text)


@given(
    st.lists(st.sampled_from(["d", "d2", "x1:x2", "e", "1", "0", ".5", "1e308", *"+-*/=,()` []'\0", "**"]), max_size=12)
)
@settings(max_examples=400)
def test_any_text_gives_a_test_or_our_error(tokens):
    try:
        found = FIT.wald("".join(tokens))
    except JaxivError as error:
        assert str(error).endswith(".")
    else:
        assert 0 <= found.pvalue <= 1


def test_more_restrictions_than_clusters_are_refused():
    with pytest.raises(JaxivError, match="too few to test so many"):
        jaxiv.fit("y ~ x1 + x2 + e", DATA.assign(g=DATA.g % 3), "g").wald(["x1", "x2", "e"])


def test_the_rank_statistics_are_those_of_the_singular_value_form():
    """Kleibergen and Paap's own form, with Kronecker products."""
    found = jaxiv.fit("y ~ x1 | d + d2 ~ z + z2 + z3", DATA, "g").identification()
    x, rows = np.column_stack([np.ones(len(DATA)), DATA.x1]), len(DATA)
    d, z = (
        linalg.orth(it - x @ np.linalg.lstsq(x, it)[0])
        for it in (DATA[["d", "d2"]].to_numpy(), DATA[["z", "z2", "z3"]].to_numpy())
    )
    left, values, right = np.linalg.svd(z.T @ d)
    select = np.kron(right[1:], left[:, 1:].T)

    def statistic(residuals):
        scores = dummies(DATA.g).T @ (residuals[:, :, None] * z[:, None, :]).reshape(rows, -1) @ select.T
        moments = select @ (z.T @ d).T.ravel()
        return moments @ np.linalg.solve(scores.T @ scores, moments)

    factor = (rows - 5) / (rows - 1) * 29 / 30
    expected = [
        statistic(d),
        statistic(d - z @ (z.T @ d)) / 3 * factor,
        (rows - 5) / 3 * values[1] ** 2 / (1 - values[1] ** 2),
    ]
    assert_close([found.kp_lm, found.kp_F, found.cd_F], expected, rtol=1e-9)
    assert_close(found.kp_lm_pvalue, stats.chi2.sf(found.kp_lm, 2))


def test_full_compliance_has_an_infinite_f_and_no_test_of_endogeneity():
    fit = jaxiv.fit("y ~ x1 | d ~ z", DATA.assign(d=DATA.z), "g")
    assert fit.identification().kp_F == fit.identification().cd_F == np.inf
    assert np.isnan(fit.endogeneity().statistic)
    assert "full compliance" in fit.endogeneity().reason
    assert "Endogeneity" not in fit.summary()


def test_the_command_takes_each_option_and_prints_each_statistic(tmp_path, capsys):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    options = ["--estimator", "fuller", "--fuller", "4", "--vcov", "hc1", "--wald", "d = 2, x1", "--contrast", "d - x1"]
    assert main(["fit", str(tmp_path / "data.csv"), "y ~ x1 | year | d ~ z + z2", *options, "--format", "json"]) == 0
    record = json.loads(capsys.readouterr().out)
    fit = jaxiv.fit("y ~ x1 | year | d ~ z + z2", DATA, vcov="HC1", estimator="fuller", fuller=4)
    found = [record["wald"][0]["F"], record["contrast"][0]["std_error"], record["kappa"]["2sls-x"], record["r2_within"]]
    assert_close(
        found, [fit.wald("d = 2, x1").F, fit.contrast("d - x1").std_error, fit.kappa, fit.r2_within], rtol=1e-9
    )
    assert_close(record["identification"]["kp_F"], fit.identification().kp_F, rtol=1e-9)
    assert_close(record["endogeneity"]["pvalue"], fit.endogeneity().pvalue, rtol=1e-9)


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_a_mapping_gives_the_values_of_its_terms(kind):
    assert FIT.wald(kind({"d": 1, "x1:x2": -0.5})).statistic == FIT.wald("d = 1, x1:x2 = -0.5").statistic


@pytest.mark.parametrize("given", [{"d": "1"}, {"d": True}, {"d, d2": 1}, pd.DataFrame({"d": [1], "d2": [-1]})])
def test_other_mappings_and_tables_are_not_read_as_their_keys(given):
    with pytest.raises(JaxivError, match="Give restrictions"):
        FIT.wald(given)


def test_each_spelling_finds_its_own_term():
    data = DATA.assign(area=(DATA.year % 3).map({0: "a", 1: "b c", 2: "b  c"}), t=DATA.groupby("g").cumcount())
    fit = jaxiv.fit("y ~ area + lag(x1) + lag(x1, 2) + lead(x2, 1:2)", data, "g", panel=("g", "t"))
    spellings = {"lag(x1, 1)": "lag(x1)", "lag(x1, k=2)": "lag(x1, 2)", "lead(x2)": "lead(x2, 1)"}
    for written, term in (spellings | {term: term for term in fit.coef().index}).items():
        assert_close(fit.contrast(written).estimate, fit.coef()[term], rtol=1e-12)
    assert fit.wald("lag(x1, 1:2)").statistic == fit.wald(["lag(x1)", "lag(x1, 2)"]).statistic
    with pytest.raises(JaxivError, match="Spell it exactly"):
        fit.wald("area[T.bc]")


@pytest.mark.parametrize("vcov", ["HC2", "HC3"])
def test_nearly_collinear_covariates_keep_the_leverage_of_the_effects(vcov):
    data = panel().assign(close=lambda data: data.x1 + 1e-6 * data.x2)
    fit = jaxiv.fit("y ~ x1 + close | g + year | d ~ z", data, vcov=vcov)
    assert_close(fit.contrast("d").std_error, fit.se()["d"])
