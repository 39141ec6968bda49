import itertools
import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxiv
from tests.closeness import assert_close
from tests.textbook import FORMULA, panel, two_stage

DATA = panel().eval("y = y - 1.7 * d")  # an effect that a few clusters can overturn
WITHIN = "y ~ x1 + x2 | g | d ~ z"
COLUMNS = ["estimate", "statistic"]


def without(data, removal):
    return data[~data.g.isin(removal.clusters)]


def test_influence_is_the_gradient_through_the_core():
    y, d, z, g, w, x = (DATA[name].to_numpy() for name in ("y", "d", "z", "g", "w", ["x1", "x2"]))

    def estimate_and_t(factor):
        found = jaxiv.core.estimate(y, d, z, g, 30, x=x, weights=w * factor, within=True, vcov="CR1")
        return found.coef[0], found.coef[0] / found.se[0]

    with jax.enable_x64(True):
        expected = np.column_stack(jax.jit(jax.jacfwd(estimate_and_t))(np.ones(len(DATA))))
    found = jaxiv.fit(WITHIN, DATA, "g", "w", "CR1").sensitivity()
    assert_close(found.rows[COLUMNS], expected, atol=1e-11)
    assert_close(found.clusters[COLUMNS], pd.DataFrame(expected).groupby(g).sum(), atol=1e-11)


@pytest.mark.parametrize(
    ("formula", "term", "at", "model"),
    [
        ("y ~ x1 | d ~ z + z2", "d", 0, {"z": ["z", "z2"], "x": ["x1"]}),
        ("y ~ x1 | d ~ z + z2", "Intercept", 2, {"z": ["z", "z2"], "x": ["x1"]}),
        ("y ~ x1 | g + year | d ~ z + z2", "x1", 1, {"z": ["z", "z2"], "x": ["x1"], "effects": ["g", "year"]}),
        ("y ~ x1 | firm | d ~ z + z2", "d", 0, {"z": ["z", "z2"], "x": ["x1"], "effects": ["firm"]}),
        ("y ~ x1 + x2 | unit | d ~ z", "d", 0, {"x": ["x1", "x2"], "effects": ["unit"]}),
        ("y ~ 1 | d + d2 ~ z + z2", "d2", 1, {"d": ["d", "d2"], "z": ["z", "z2"]}),
        ("y ~ x1 + x2", "x1", 0, {"d": ["x1", "x2"], "z": ["x1", "x2"]}),
    ],
)
def test_influence_matches_differences_of_the_textbook(formula, term, at, model):
    direction, step = np.random.default_rng(0).normal(size=len(DATA)), 1e-4

    def moved(by):
        answer = two_stage(DATA.assign(w=DATA.w * (1 + by * direction)), weights="w", **model)
        return np.array([answer.coef[at], answer.coef[at] / answer.se[at]])

    rows = jaxiv.fit(formula, DATA, "g", "w").sensitivity(term).rows
    assert_close(direction @ rows[COLUMNS], (moved(step) - moved(-step)) / (2 * step), rtol=1e-6)


def test_offsets_and_nearly_collinear_columns_change_nothing():
    plain = DATA.assign(x2=DATA.year**2, x1=DATA.year)
    hard = DATA.assign(x2=(DATA.year + 2000) ** 2, x1=DATA.year + 2000, y=DATA.y + 1e6, z=DATA.z * 1e-6)
    for formula in (FORMULA, WITHIN):
        first, second = (jaxiv.fit(formula, data, "g").sensitivity() for data in (plain, hard))
        assert_close(second.rows[COLUMNS], first.rows[COLUMNS], atol=1e-8)
        assert second.sign.clusters.equals(first.sign.clusters)


@pytest.mark.parametrize(
    ("formula", "vcov"),
    [(FORMULA, "CR0"), (WITHIN, "CR1"), ("y ~ x1 + x2 | g + firm | d ~ z", "CR1"), (WITHIN, "CR3")],
)
def test_refits_equal_fits_of_the_reduced_table(formula, vcov):
    fit = jaxiv.fit(formula, DATA, "g", "w", vcov)
    found = fit.sensitivity(alpha=0.2)
    assert found.statistic == fit.tstat()["d"]
    assert found.significant == (fit.pvalue()["d"] < 0.2)
    refits = {}
    for name in ("sign", "significance"):
        removal = getattr(found, name)
        refit = refits[name] = jaxiv.fit(formula, without(DATA, removal), "g", "w", vcov).tidy().loc["d"]
        assert_close([removal.estimate, removal.std_error, removal.statistic, removal.pvalue], refit[:4], rtol=1e-8)
        assert removal.nobs == DATA.g.isin(removal.clusters).sum()
    assert found.sign.confirmed == (refits["sign"].estimate * found.estimate < 0)
    assert found.significance.confirmed == ((refits["significance"].p_value < 0.2) != found.significant)


def test_a_procedure_of_a_comparison_leaves_out_the_covariates():
    found = jaxiv.compare(FORMULA, DATA, "g")["2sfe"].sensitivity()
    alone = jaxiv.fit("y ~ 1 | g | d ~ z", DATA, "g").sensitivity()
    assert_close(found.rows[COLUMNS], alone.rows[COLUMNS], atol=1e-11)
    assert found.sign.statistic == pytest.approx(alone.sign.statistic)


def test_no_smaller_set_is_predicted_to_change_the_sign():
    found = jaxiv.fit(FORMULA, DATA, "g").sensitivity()
    scores, size = two_stage(DATA, x=["x1", "x2"]).scores[:, 0], len(found.sign.clusters)
    assert 1 < size < 6
    assert found.sign.predicted_estimate == pytest.approx(found.estimate - scores[found.sign.clusters].sum())
    assert found.sign.predicted_estimate < 0 < found.estimate - max(map(sum, itertools.combinations(scores, size - 1)))


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("alpha", "significant"), [(0.5, True), (0.01, False)])
def test_significance_is_overturned_in_either_direction(side, alpha, significant):
    found = jaxiv.fit(FORMULA, DATA.assign(y=side * DATA.y), "g").sensitivity(alpha=alpha)
    removal = found.significance
    assert found.significant == significant
    assert (abs(removal.predicted_statistic) > stats.norm.isf(alpha / 2)) != significant
    assert (removal.pvalue < alpha) != significant
    assert removal.confirmed
    assert f"make it {'in' * significant}significant. The refit confirms it." in " ".join(str(found).split())


def test_a_strong_result_has_no_set():
    found = jaxiv.fit(FORMULA, DATA.eval("y = y + 50 * d"), "g").sensitivity()
    assert (found.sign, found.significance, found.to_dict()["sign"]) == (None, None, None)
    assert "No set of clusters is predicted to change its sign" in str(found)


def test_a_refit_that_does_not_confirm_says_so():
    data = pd.DataFrame({"g": np.repeat(np.arange(4), 2), "z": [0, 1] * 4, "d": [0, 1, 0, 1, 0, 1, 0, -1]})
    data["y"] = [0, -3, 0, 2, 0, 0, 0, -2]
    found = jaxiv.fit("y ~ 1 | g | d ~ z", data, "g").sensitivity()
    refit = two_stage(without(data, found.sign), effects=["g"]).coef[0]
    assert found.sign.estimate == pytest.approx(refit)
    assert found.sign.predicted_estimate * found.estimate < 0 < refit * found.estimate
    assert not found.sign.confirmed
    assert "The refit does not confirm it" in " ".join(str(found).split())


def test_a_refit_that_loses_identification_says_so():
    data = pd.DataFrame({"g": np.repeat(np.arange(4), 2), "z": [0, 1] * 4, "d": [0, 1, 0, 0, 0, 0, 0, 0]})
    data["y"] = [0, 5, 0, -1, 0, -1, 0, -1]
    removal = jaxiv.fit("y ~ 1 | g | d ~ z", data, "g").sensitivity().sign
    assert (removal.clusters.tolist(), removal.confirmed) == ([0], False)
    assert np.isnan(removal.estimate)
    assert "not identified" in removal.note


def test_a_covariate_that_the_refit_loses_is_named():
    first = jaxiv.fit(FORMULA, DATA, "g").sensitivity().sign.clusters[0]
    data = DATA.assign(x2=DATA.x2 * (DATA.g == first))
    removal = jaxiv.fit(FORMULA, data, "g").sensitivity().sign
    assert removal.note == "The refit drops 'x2' as collinear."
    assert removal.estimate == pytest.approx(two_stage(without(data, removal), x=["x1"]).coef[0])


def test_rows_and_clusters_carry_the_users_labels():
    data = DATA.assign(g="<" + DATA.g.astype(str), y=DATA.y.mask(DATA.index == 7), w=DATA.w.mask(DATA.index == 9, 0))
    shuffled = data.sample(frac=1, random_state=0)
    ordered, found = (jaxiv.fit(FORMULA, table, "g", "w").sensitivity() for table in (data, shuffled))
    assert ordered.rows.index.equals(data.index.drop([7, 9]))
    used = shuffled.loc[found.rows.index]
    assert found.rows.cluster.tolist() == used.g.tolist()
    assert_close(found.rows[COLUMNS], ordered.rows.loc[used.index, COLUMNS], atol=1e-11)
    assert found.clusters["size"].to_dict() == used.g.value_counts().to_dict()
    record = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert record["sign"]["clusters"] == ordered.sign.clusters.tolist()
    assert record["most_influential"][0]["cluster"] == found.clusters.estimate.abs().idxmax()
    assert f"&lt;{found.sign.clusters[0][1:]}" in found.summary(format="html")


@pytest.mark.parametrize(
    ("formula", "cluster", "arguments", "message"),
    [
        (FORMULA, "g", {"term": "X1"}, "Did you mean 'x1'"),
        (FORMULA, "g", {"alpha": 5}, "alpha must be"),
        ("y ~ 1 | d + d2 ~ z + z2", "g", {}, "Pass term=, with one of 'd', 'd2'"),
        (FORMULA, ["g", "year"], {}, "does not apply to two-way clustering"),
        ("exact ~ x1 + x2 | d ~ z", "g", {}, "needs a standard error"),
    ],
)
def test_refusals(formula, cluster, arguments, message):
    fit = jaxiv.fit(formula, DATA.eval("exact = 2 * d"), cluster)
    with pytest.raises(jaxiv.JaxivError, match=message):
        fit.sensitivity(**arguments)
