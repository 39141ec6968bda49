"""CR3 and each cluster's influence against refits that leave the cluster out."""

import numpy as np
import pytest

import jaxiv
from jaxiv.core.resampling import replicates
from jaxiv.pipeline import replicating as jobs
from tests import textbook
from tests.closeness import assert_close
from tests.textbook import FORMULA, panel

pytestmark = pytest.mark.usefixtures("backend")

RTOL = 1e-7
DATA = panel(clusters=12)


def changes(name, data, **model):
    def coef(rows):
        return textbook.procedure(name, rows, weights="w", **model).coef[: 3 if name.endswith("-x") else 1]

    return np.array([coef(data[data.g != g]) for g in np.unique(data.g)]) - coef(data)


@pytest.mark.parametrize(("effects", "dummies"), [((), True), (("year",), True), (("unit", "year"), False)])
def test_cr3_is_the_exact_jackknife(effects, dummies, monkeypatch):
    monkeypatch.setattr(jobs, "_prefers_dummies", lambda *_: dummies)
    formula = FORMULA.replace("|", f"| {' + '.join(effects)} |") if effects else FORMULA
    result = jaxiv.compare(formula, DATA, "g", "w", "CR3", ols=not effects)
    for name, fit in result.items():
        slow = changes(name, DATA, effects=effects)
        terms = ["d", "x1", "x2"][: slow.shape[1]]
        assert_close(fit.vcov().loc[terms, terms], 11 / 12 * slow.T @ slow, rtol=RTOL)
    assert result.to_dict()["vcov"]["df"] == 11


def test_each_cluster_s_influence_over_several_pieces(monkeypatch):
    monkeypatch.setattr(replicates.ResampleSpec, "solves_at_once", 16)
    data = panel(clusters=70).groupby("g").head(3)
    table = jaxiv.fit(FORMULA, data.assign(g=data.g + 100), "g", "w").jackknife()
    assert (table.index.name, table.index[0]) == ("g", 100)
    assert_close(table[["d", "x1", "x2"]], changes("2sls-x", data), rtol=RTOL)


def test_leaving_out_an_outlying_cluster_costs_no_digits():
    data = DATA.assign(x1=DATA.x1 * np.where(DATA.g == 3, 1e9, 1))
    fit = jaxiv.fit(FORMULA, data, "g", "w")
    without = textbook.procedure("2sls-x", DATA[DATA.g != 3], weights="w")
    assert_close((fit.jackknife().loc[3] + fit.coef())[["d", "x1", "x2", "Intercept"]], without.coef, rtol=RTOL)


def test_a_covariate_of_one_cluster_has_no_error_but_the_treatment_has():
    data = DATA.assign(x2=(DATA.g == 3) * DATA.x1**2)
    fit = jaxiv.fit(FORMULA, data, "g", "w", "CR3")
    assert_close(fit.se()["d"] ** 2, 11 / 12 * np.sum(changes("2sls-x", data)[:, 0] ** 2), rtol=RTOL)
    assert fit.se().isna().tolist() == [False, False, False, True]
    assert any("No CR3 standard error for 'x2'" in note and "cluster 3" in note for note in fit.notes)


def test_an_instrument_that_varies_in_one_cluster():
    fit = jaxiv.fit(FORMULA, DATA.assign(z=DATA.z * (DATA.g == 0)), "g", "w", "CR3")
    assert np.isnan(fit.se()["d"])
    assert any("No CR3 standard error" in note for note in fit.notes)


def test_three_ways_of_clustering_are_refused():
    with pytest.raises(jaxiv.JaxivError, match=r"CR3 .* does not apply to multiway"):
        jaxiv.fit(FORMULA, DATA, ["g", "firm", "year"], vcov="CR3")
