"""The HTZ test, a factor's name in `wald`, the two-way jackknife and GMM's jackknife, against dense matrices."""

import json
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxiv
from jaxiv import JaxivError
from jaxiv.cli import main
from tests.closeness import assert_close
from tests.dense import adjusted, power
from tests.tables.dense_fits import Dense, residual_maker
from tests.textbook import panel

DATA = panel().assign(Intercept=1.0, z3=lambda data: np.sin(data.index), h=lambda data: data.firm % 9)
DATA["cell"] = DATA.g * 9 + DATA.h
DATA["first"] = (DATA.g == 0) * 1.0


def both(effects=(), *, data=DATA, covariates=("x1", "x2"), cluster=("g",), estimator="2sls", vcov="CR3"):
    """Return a weighted fit with three instruments, and its dense form."""
    formula = " | ".join(filter(None, ["y ~ " + " + ".join(covariates), " + ".join(effects), "d ~ z + z2 + z3"]))
    fit = jaxiv.fit(formula, data, list(cluster), "w", vcov, estimator=estimator)
    return fit, Dense(data, ("d",), ("z", "z2", "z3"), covariates, effects, cluster, "w", estimator, vcov)


def dense_htz(dense, terms):
    """Return F, its denominator's degrees of freedom and the p-value, with a G x G matrix for each pair of terms."""
    places = [dense.terms.index(term) for term in terms]
    count = len(places)
    maker = residual_maker(dense, dense.estimate.levers.T)
    rows = np.array([adjusted(lever, maker, dense.groups, 0.5) for lever in dense.estimate.levers[places]])
    scores = rows @ dense.residual
    coef = dense.estimate.coef[places]
    statistic = coef @ np.linalg.solve(scores @ scores.T, coef)
    rows = rows @ maker
    mixed = np.einsum("st,tgn->sgn", power(np.einsum("sgn,tgn->st", rows, rows), -0.5), rows)
    pairs = np.einsum("sgn,thn->stgh", mixed, mixed)
    eta = count * (count + 1) / (np.einsum("stgh,tsgh->", pairs, pairs) + np.einsum("ssgh,ttgh->", pairs, pairs))
    scaled = statistic * (eta - count + 1) / (eta * count)
    return [statistic, scaled, eta - count + 1, stats.f.sf(scaled, count, eta - count + 1)]


@pytest.mark.parametrize(
    ("effects", "covariates"),
    [((), ("x1", "x2")), (("g",), ("x1", "x2")), (("g", "firm"), ("x1", "x2")), ((), ("x1", "first"))],
    ids=["plain", "nested", "crossing", "one cluster's own term"],
)
def test_htz_is_that_of_dense_matrices(effects, covariates):
    fit, dense = both(effects, covariates=covariates, vcov="CR2")
    found = fit.wald(["d", *covariates])
    assert found.method == "HTZ"
    expected = dense_htz(dense, ["d", *covariates])
    assert_close([found.statistic, found.F, found.df_denominator, found.pvalue], expected, rtol=1e-7)


def test_htz_does_not_depend_on_how_restrictions_are_written_and_is_the_t_test_of_one():
    fit, _ = both(vcov="CR2")
    assert_close(fit.wald("d = 2, x1 = 1").pvalue, fit.wald("d + 1e3 * x1 = 1002, d = 2 * x1").pvalue, rtol=1e-8)
    assert_close(fit.wald("x2").pvalue, fit.pvalue()["x2"], rtol=1e-9)


def test_htz_cannot_reject_what_too_few_clusters_inform():
    test = jaxiv.fit("y ~ C(h)", DATA.assign(g=np.maximum(DATA.g, 21)), "g", vcov="CR2").wald("h")
    assert (test.pvalue, test.df_denominator) == (1, 0)
    assert "Too few clusters" in test.notes[-1]


def test_restrictions_that_are_too_many_for_htz_get_an_approximation_that_says_so(monkeypatch):
    fit, _ = both(vcov="CR2")
    expected = fit.wald("x1, x2").statistic
    monkeypatch.setattr("jaxiv.core.variances.hotelling._MOST_HELD", 0)
    found = fit.wald("x1, x2")
    assert_close([found.statistic, found.F], [expected, expected / 2])
    assert found.method == "Wald"
    assert "too many for the HTZ test" in found.notes[0]


def test_htz_of_ten_clusters_is_that_of_dense_matrices():
    data = DATA.assign(g=DATA.g // 3)
    fit, dense = both(data=data, vcov="CR2")
    assert_close(fit.wald("d, x1, x2").pvalue, dense_htz(dense, ["d", "x1", "x2"])[-1], rtol=1e-7)


def test_other_variances_name_htz_where_clusters_are_few_for_the_restrictions():
    fit, _ = both(vcov="CR1")
    assert "HTZ" in fit.wald("x1, x2").notes[0]
    assert not fit.wald("x1").notes
    assert not jaxiv.fit("y ~ x1 + x2", DATA, "cell").wald("x1, x2").notes
    assert not jaxiv.fit("y ~ x1 + x2", DATA.head(40), vcov="iid").wald("x1, x2").notes


def test_a_factors_name_tests_all_its_levels():
    data = DATA.assign(area=(DATA.h % 3).map({0: "a", 1: "b:c]", 2: "d, e"}))
    fit = jaxiv.fit("y ~ area * x1 + C(year) | i(year, d, ref=2) ~ i(year, z, ref=2)", data, "g")
    terms = fit.coef().index
    names = {
        "area": terms[terms.str.startswith("area") & ~terms.str.endswith("x1")],
        "x1:area = 0": terms[terms.str.endswith(":x1")],
        "year": terms[terms.str.startswith("C(year)")],
        "C(year), x1": [*terms[terms.str.startswith("C(year)")], "x1"],
        "i(year, d, ref=2)": terms[terms.str.startswith("d:")],
        "d:year": terms[terms.str.startswith("d:")],
    }
    for name, levels in names.items():
        found = fit.wald(name)
        coef = fit.coef()[levels]
        assert found.df == len(levels) > 1
        assert_close(found.statistic, coef @ np.linalg.solve(fit.vcov().loc[levels, levels], coef), rtol=1e-8)
    for text in ("d", "year = 1", "year + x1"):
        with pytest.raises(JaxivError, match="no term"):
            fit.wald(text)


def test_a_factor_stands_for_its_one_interaction():
    assert jaxiv.fit("y ~ i(year, d, ref=2) | g + year", DATA, "g").wald("year").df == 3
    with pytest.raises(JaxivError, match="could be any of"):
        jaxiv.fit("y ~ i(year, d, ref=2) + i(year, x1, ref=2) | year", DATA, "g").wald("year")


def candidates_of(dense):
    first, second = (replace(dense, cluster=(way,)).inference[0] for way in dense.cluster)
    return np.array([first, second, first + second - replace(dense, cluster=("cell",), vcov="CR1").inference[0]])


@pytest.mark.parametrize(("effects", "estimator"), [((), "2sls"), (("g", "h"), "2sls"), (("year",), "liml")], ids=str)
def test_the_two_way_jackknife_takes_the_largest_of_three_variances(effects, estimator):
    fit, dense = both(effects, cluster=("g", "h"), estimator=estimator)
    candidates = candidates_of(dense)
    assert_close(fit.se()[dense.terms] ** 2, candidates.diagonal(0, 1, 2).max(axis=0), rtol=1e-7)
    assert (fit.df == 8).all()
    assert_close(np.diag(fit.vcov()), fit.se() ** 2)
    assert fit.vcov().isna().to_numpy().sum() == len(dense.terms) * (len(dense.terms) - 1)

    places = [dense.terms.index(term) for term in ("d", "x2")]
    pair = candidates[:, places][:, :, places]
    assert_close(fit.contrast("d - 3 * x2").std_error ** 2, (pair @ [1, -3] @ [1, -3]).max(), rtol=1e-7)
    gaps = dense.estimate.coef[places] - [2, 0]
    least = min(gaps @ np.linalg.solve(matrix, gaps) for matrix in pair if np.linalg.eigvalsh(matrix)[0] > 0)
    assert_close(fit.wald("d = 2, x2").pvalue, stats.f.sf(least / 2, 2, 8), rtol=1e-6)


def test_other_statistics_under_the_two_way_jackknife_name_their_own_variance():
    stage = both(cluster=("g", "h"))[0].first_stage()
    assert stage.vcov == "CR1"
    assert stage.F == both(cluster=("g", "h"), vcov="CR1")[0].first_stage().F


def test_a_comparison_has_the_two_way_jackknife_of_each_fit():
    compared = jaxiv.compare("y ~ x1 | d ~ z", DATA, ["g", "h"], vcov="CR3")
    for name, formula in {"2sls": "y ~ 1 | d ~ z", "2sfe-x": "y ~ x1 | g | d ~ z"}.items():
        assert_close(compared[name].se(), jaxiv.fit(formula, DATA, ["g", "h"], vcov="CR3").se())
    assert compared.heterogeneity().pvalue == jaxiv.compare("y ~ x1 | d ~ z", DATA, ["g", "h"]).heterogeneity().pvalue


def test_the_two_way_jackknife_is_the_advice_under_two_way_clustering():
    formula = "y ~ x1 | g | d ~ z"
    expected = jaxiv.fit(formula, DATA, ["g", "h"], vcov="CR3").confint().loc["d"]
    fit = jaxiv.fit(formula, DATA, ["g", "h"])
    (record,) = fit.to_dict()["robust_intervals"]
    assert record["method"] == "two-way jackknife"
    assert_close(record["intervals"][0], expected)
    assert any('vcov="CR3"' in note for note in fit.notes)
    assert 'vcov="CR3"' in fit.anderson_rubin().notes[-1]
    assert_close(jaxiv.compare("y ~ x1 | d ~ z", DATA, ["g", "h"]).recommendation().interval[0], expected)


@pytest.mark.parametrize("formula", ["y ~ 1 | d ~ z", "y ~ d"])
@pytest.mark.parametrize(("count", "is_shown"), [(40, True), (100, False)])
def test_even_two_way_clusters_get_the_jackknife_and_no_warning_until_they_are_many(formula, count, is_shown):
    g, h = np.divmod(np.arange(count**2), count)
    z, u, error = np.random.default_rng(0).normal(size=(3, len(g)))
    data = pd.DataFrame({"y": z + u + error, "d": z + u, "z": z, "g": g, "h": h})
    fit = jaxiv.fit(formula, data, ["g", "h"])
    expected = jaxiv.fit(formula, data, ["g", "h"], vcov="CR3").confint().loc["d"]
    records = fit.to_dict()["robust_intervals"]
    assert len(records) == is_shown
    for record in records:
        assert_close(record["intervals"][0], expected)
    assert not fit.notes
    assert "see the notes" not in fit.summary()


def test_a_term_that_one_cluster_identifies_has_no_two_way_error():
    fit, _ = both(covariates=("x1", "first"), cluster=("h", "g"))
    assert fit.se().isna().to_dict() == {"Intercept": False, "d": False, "x1": False, "first": True}
    assert any("'first'" in note and "cluster of 'g'" in note for note in fit.notes)


def test_nearly_collinear_terms_cost_the_two_way_jackknife_no_digits():
    def statistic(start):
        data = DATA.assign(t=start + DATA.year, t2=(start + DATA.year) ** 2, t3=(start + DATA.year) ** 3.0)
        return jaxiv.fit("y ~ t + t2 + t3 | d ~ z", data, ["g", "h"], vcov="CR3").wald("t, t2, t3").statistic

    assert_close(statistic(2000), statistic(0), rtol=1e-5)


@pytest.mark.parametrize(
    ("effects", "covariates"),
    [((), ("x1", "x2")), (("g",), ("x1",)), (("year",), ("x1",)), (("g", "firm"), ("x1",))],
    ids=str,
)
def test_the_jackknife_of_gmm_repeats_both_steps(effects, covariates):
    fit, dense = both(effects, covariates=covariates, estimator="gmm")
    changes = fit.jackknife()
    expected = [dense.change_without(rows) for rows in dense.groups[::10]]
    assert_close(changes[dense.terms][::10], expected, rtol=1e-6, atol=1e-10)
    assert_close(fit.vcov(), 29 / 30 * changes.T @ changes)


def test_gmm_refits_a_cluster_without_which_a_covariate_is_lost():
    fit, _ = both(covariates=("x1", "first"), estimator="gmm")
    for cluster in (0, 1):
        others, _ = both(data=DATA[DATA.g != cluster], covariates=("x1", "first"), estimator="gmm", vcov="CR0")
        assert_close(fit.jackknife().loc[cluster, "d"], others.coef()["d"] - fit.coef()["d"], rtol=1e-7)
    assert np.isnan(fit.se()["first"])


@pytest.mark.parametrize("formula", ["y ~ x1 + first | d + d2 ~ z + z2 + z3", "y ~ x1 | g | d ~ z", "y ~ x1 + x2"])
def test_the_route_for_many_clusters_gives_the_same_replicates(formula, monkeypatch):
    fit = jaxiv.fit(formula, DATA, "g", "w")
    expected = fit.jackknife()
    monkeypatch.setattr("jaxiv.tuning.DOWNDATED_CLUSTERS", 0)
    found = fit.jackknife()
    assert found.isna().equals(expected.isna())
    assert_close(found.fillna(0), expected.fillna(0), rtol=1e-7, atol=1e-12)


def test_the_core_has_the_jackknife_of_gmm():
    columns = DATA.y, DATA.d, DATA[["z", "z2", "z3"]], DATA.g
    options = {"x": DATA[["x1", "x2"]].to_numpy(), "weights": DATA.w.to_numpy(), "estimator": "gmm", "vcov": "CR3"}
    with jax.enable_x64(True):
        found = jaxiv.core.estimate(*(column.to_numpy() for column in columns), 30, **options)
    assert_close(found.se[0], both(estimator="gmm")[0].se()["d"], rtol=1e-7)


def test_gmm_warns_of_few_clusters_for_its_instruments():
    def warns(formula="y ~ x1 | d ~ z + z2", cluster="g", **options):
        return any(
            "GMM's errors" in note for note in jaxiv.fit(formula, DATA, cluster, estimator="gmm", **options).notes
        )

    assert warns()
    assert not (warns(vcov="CR3") or warns("y ~ x1 | d ~ z") or warns(cluster="cell"))
    with pytest.raises(JaxivError, match="another weight"):
        warns(cluster=["g", "h"], vcov="CR3")


def test_the_command_gives_each_as_json(tmp_path, capsys):
    path = str(tmp_path / "data.csv")
    DATA.to_csv(path, index=False)
    formula = "y ~ C(year) | d ~ z + z2"
    cases = {
        "HTZ": ("--cluster g --vcov CR2 --stream", {"cluster": "g", "vcov": "CR2"}),
        "two-way jackknife": ("--cluster g --cluster h --vcov CR3", {"cluster": ["g", "h"], "vcov": "CR3"}),
        "Wald": (
            "--cluster g --vcov CR3 --estimator gmm --stream",
            {"cluster": "g", "vcov": "CR3", "estimator": "gmm"},
        ),
    }
    for method, (flags, options) in cases.items():
        assert main(["fit", path, formula, *flags.split(), "--wald", "year", "--format", "json"]) == 0
        (test,) = json.loads(capsys.readouterr().out)["wald"]
        assert test["method"] == method
        assert_close(test["pvalue"], jaxiv.fit(formula, DATA, **options).wald("year").pvalue, rtol=1e-7)
    with pytest.raises(JaxivError, match="two-way jackknife"):
        jaxiv.fit(formula, path, ["g", "h"], vcov="CR3", stream=True)
