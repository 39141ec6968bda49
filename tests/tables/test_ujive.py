"""UJIVE against its definition, by every route."""

import json

import numpy as np
import pytest

import jaxiv
from jaxiv import tuning
from tests.closeness import assert_close
from tests.tables.leaving_out import cases, dense_ujive, dummies

DATA = cases(rows=160, judges=12, clusters=20)


def ujive(formula="y ~ x | d ~ C(judge)", data=DATA, **options):
    return jaxiv.fit(formula, data, estimator="ujive", **options)


def assert_matches(fit, expected):
    order = [term for term in ("d", "d2", "x", "Intercept") if term in fit.coef()]
    assert_close(fit.coef()[order], expected[0], rtol=1e-8)
    assert_close(fit.vcov().loc[order, order], expected[1], rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("treatments", [("d",), ("d", "d2")])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("effects", "cluster"),
    [
        ((), None),
        ((), "g"),
        ((), "pair"),
        (("g",), "g"),
        (("room",), "g"),
        (("court",), None),
        (("court", "year"), None),
        (("court", "year"), "pair"),
        (("court", "year"), "g"),
        (("court", "year"), "court"),
    ],
)
def test_it_equals_the_definition(effects, cluster, weights, treatments):
    formula = f"y ~ x | {' + '.join(effects) + ' |' * bool(effects)} {' + '.join(treatments)} ~ C(judge)"
    controls = dummies(DATA, *effects) if effects else None
    expected = dense_ujive(DATA, treatments, effects=controls, cluster=cluster, weights=weights)
    assert_matches(ujive(formula, cluster=cluster, weights=weights), expected)


@pytest.mark.parametrize("cluster", [None, "pair", "g"])
def test_the_second_sum_over_levels_equals_that_over_clusters(cluster, monkeypatch):
    for name, value in {"FEW_CLUSTERS": 0, "MOST_DENSE_SUMS": 0, "PRODUCT_STRIP": 16}.items():
        monkeypatch.setattr(tuning, name, value)
    expected = dense_ujive(DATA, ("d", "d2"), effects=dummies(DATA, "court", "year"), cluster=cluster)
    assert expected[2].max() > 0.01
    assert_matches(ujive("y ~ x | court + year | d + d2 ~ C(judge)", cluster=cluster), expected)


@pytest.mark.parametrize("cluster", [None, "g", "year"])
def test_varying_slopes(cluster):
    controls = np.hstack([dummies(DATA, "court", "year"), dummies(DATA, "court") * DATA[["t"]].to_numpy()])
    fit = ujive("y ~ x | court[t] + year | d ~ C(judge)", cluster=cluster, weights="w")
    assert_matches(fit, dense_ujive(DATA, effects=controls, cluster=cluster, weights="w"))


def test_a_covariate_of_one_cluster_loses_no_instrument():
    data = DATA.assign(x=DATA.x * (DATA.g == 3))
    assert_matches(ujive(data=data, cluster="g"), dense_ujive(data, cluster="g"))


@pytest.mark.parametrize("effects", ["", "year |"])
def test_a_comparison_holds_the_fits(effects):
    both = jaxiv.compare(f"y ~ x | {effects} d ~ C(judge)", DATA, "g", estimator="ujive", ols=True)
    years = ["year"] * bool(effects)
    assert_matches(both["2sfe"], dense_ujive(DATA, covariates=(), effects=dummies(DATA, "g", *years), cluster="g"))
    assert_matches(both["2sls-x"], dense_ujive(DATA, effects=dummies(DATA, *years) if years else None, cluster="g"))
    assert_close(both["ols-x"].se(), jaxiv.fit(f"y ~ d + x | {effects}".rstrip(" |"), DATA, "g").se(), rtol=1e-10)
    assert np.isfinite(json.loads(json.dumps(both.to_dict()))["heterogeneity"]["statistic"])


@pytest.mark.parametrize("effects", ["", "court + year |"])
def test_the_diagnostics_are_those_of_2sls_and_the_residuals_its_own(effects):
    formula = f"y ~ x | {effects} d ~ C(judge)"
    fit, plain = ujive(formula, cluster="g", vcov="CR1"), jaxiv.fit(formula, DATA, "g", vcov="CR1")
    assert_close(fit.first_stage().F, plain.first_stage().F, rtol=1e-10)
    assert_close(fit.hansen_j().statistic, plain.hansen_j().statistic, rtol=1e-10)
    assert_close(fit.rmse, np.sqrt(np.mean(fit.resid() ** 2)), rtol=1e-10)
    factor = plain.to_dict()["vcov"]["factor"]["2sls-x"]
    assert_close(fit.vcov(), factor * ujive(formula, cluster="g").vcov(), rtol=1e-10)
    assert np.isnan(fit.kappa) and "UJIVE" in fit.summary()


@pytest.mark.parametrize("effects", [(), ("g",), ("g", "year")])
def test_streamed_data(effects, tmp_path):
    DATA.to_csv(tmp_path / "cases.csv", index=False)
    formula = f"y ~ x | {' + '.join(effects) + ' |' * bool(effects)} d ~ C(judge)"
    expected = dense_ujive(DATA, effects=dummies(DATA, *effects) if effects else None, cluster="g")
    assert_matches(ujive(formula, tmp_path / "cases.csv", cluster="g", stream=True), expected)


def test_rows_that_cannot_be_predicted_are_dropped_with_a_note():
    fit = ujive(data=DATA.assign(judge=DATA.judge.mask(DATA.index < 2, 100 + DATA.index)))
    assert_matches(fit, dense_ujive(DATA[2:]))
    assert fit.nobs == 158 and fit.resid().index[0] == 2
    assert any(note.startswith("Dropped 2 rows that UJIVE cannot predict") for note in fit.notes)


@pytest.mark.parametrize("effects", ["", "g |", "year |"])
def test_an_instrument_of_one_cluster_is_refused(effects):
    data = DATA.assign(z=DATA.x**2 * (DATA.room == 6))
    with pytest.raises(jaxiv.JaxivError, match="leaving out the cluster 3 loses an instrument"):
        ujive(f"y ~ x | {effects} d ~ C(judge) + z", data, cluster="g")


@pytest.mark.parametrize("cluster", [["g", "year"], "g + year"])
def test_two_way_clustering_is_refused(cluster):
    with pytest.raises(jaxiv.JaxivError, match="two-way"):
        ujive(cluster=cluster)
