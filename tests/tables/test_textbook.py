"""The table interface against Definition 1 with explicit dummies."""

import numpy as np
import pytest
from scipy import stats

import jaxiv
from jaxiv import tuning
from tests import textbook
from tests.closeness import assert_close
from tests.textbook import FORMULA, panel

pytestmark = pytest.mark.usefixtures("backend")

RTOL = 1e-9
DATA = panel()


def assert_matches(fit, answer, terms):
    """`terms` are in the textbook's order, where the intercept is last."""
    terms = [*terms, *(["Intercept"] if "Intercept" in fit.coef() else [])]
    size = len(terms)
    assert sorted(fit.coef().index) == sorted(terms)
    assert_close(fit.coef()[terms], answer.coef[:size], rtol=RTOL)
    assert_close(fit.vcov().loc[terms, terms], answer.vcov[:size, :size], rtol=RTOL, atol=1e-13)


def assert_comparison(result, data, *, d=("d",), x=("x1", "x2"), **model):
    answers = {name: textbook.procedure(name, data, d=d, x=x, **model) for name in result}
    for name, answer in answers.items():
        assert_matches(result[name], answer, [*d, *(x if name.endswith("-x") else ())])
    for adjusted, suffix in ((True, "-x"), (False, "")):
        expected = textbook.heterogeneity(answers["2sls" + suffix], answers["2sfe" + suffix], len(d))
        assert_close(result.heterogeneity(adjusted=adjusted).statistic, expected, rtol=1e-8)
        scores = np.hstack([answers[name + suffix].scores[:, : len(d)] for name in ("2sls", "2sfe")])
        assert_close(result.joint_vcov(adjusted=adjusted), scores.T @ scores, rtol=1e-8)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(("d", "z"), [(["d"], ["z"]), (["d"], ["z", "z2"]), (["d", "d2"], ["z", "z2"])])
def test_eight_procedures_and_the_test(d, z, weights):
    result = jaxiv.compare(f"y ~ x1 + x2 | {'+'.join(d)} ~ {'+'.join(z)}", DATA, "g", weights, ols=True)
    assert list(result) == ["2sls", "2sfe", "2sls-x", "2sfe-x", "ols", "fe", "ols-x", "fe-x"]
    assert_comparison(result, DATA, d=d, z=z, weights=weights)
    test = result.heterogeneity()
    assert_close(test.pvalue, stats.chi2.sf(test.statistic**2 if len(d) == 1 else test.statistic, len(d)))


@pytest.mark.parametrize("effects", [["year"], ["year", "firm"]])
def test_effects_are_controls_in_both_estimators(effects):
    result = jaxiv.compare(f"y ~ x1 + x2 | {'+'.join(effects)} | d ~ z", DATA, "g", "w")
    assert_comparison(result, DATA, effects=effects, weights="w")


@pytest.mark.parametrize(
    ("effects", "name"),
    [(["g"], "2sfe-x"), (["unit"], "2sfe-x"), (["unit", "year"], "2sfe-x"), (["firm"], "2sls-x")],
)
def test_fit_with_effects(effects, name):
    fit = jaxiv.fit(f"y ~ x1 + x2 | {'+'.join(effects)} | d ~ z", DATA, "g")
    assert fit.procedure == name
    assert_matches(fit, textbook.two_stage(DATA, x=("x1", "x2"), effects=effects), ["d", "x1", "x2"])


def test_no_instruments_is_ols():
    assert_matches(
        jaxiv.fit("y ~ x1 + x2", DATA, "g"), textbook.two_stage(DATA, d=["x1", "x2"], z=["x1", "x2"]), ["x1", "x2"]
    )
    assert_close(jaxiv.fit("y ~ 1", DATA, "g").coef()["Intercept"], DATA.y.mean())


def test_two_way_clustering_adds_and_subtracts_one_way_covariances():
    data = DATA.assign(cell=DATA.g * 100 + DATA.firm)
    result = jaxiv.compare(FORMULA, data, ["g", "firm"])
    for name, effects in (("2sls-x", ()), ("2sfe-x", ("g",))):
        a, b, both = (
            textbook.two_stage(data, x=("x1", "x2"), effects=effects, cluster=way) for way in ("g", "firm", "cell")
        )
        assert_matches(result[name], a._replace(vcov=a.vcov + b.vcov - both.vcov), ["d", "x1", "x2"])
    assert result.nclusters == 25


def test_many_covariates_keep_rows_in_place_of_moments():
    extra = np.random.default_rng(1).normal(size=(20, len(DATA)))
    data = DATA.assign(**{f"v{at}": column for at, column in enumerate(extra)})
    x = [f"v{at}" for at in range(20)]
    assert_comparison(jaxiv.compare(f"y ~ {'+'.join(x)} | d ~ z", data, "g", "w"), data, x=x, weights="w")


@pytest.mark.parametrize("shuffled", [False, True])
def test_several_blocks_give_the_answer_of_one(monkeypatch, shuffled):
    data = panel(clusters=1500)
    data.loc[data.g.between(600, 900), "g"] = 600  # one cluster that is larger than a block
    data = data.sample(frac=1, random_state=0) if shuffled else data
    whole = jaxiv.compare(FORMULA, data, "g", "w")
    monkeypatch.setattr(tuning, "BLOCK_NUMBERS", 1 << 10)
    cut = jaxiv.compare(FORMULA, data, "g", "w")
    assert len(cut["2sls"]._estimation.sample.blocks) > 4
    for name in whole:
        assert_close(cut[name].tidy(), whole[name].tidy(), rtol=RTOL)
    assert_close(cut.heterogeneity().statistic, whole.heterogeneity().statistic, rtol=RTOL)
