"""The jackknife tests, the leverage variances, the wild bootstrap and reweighting as pure functions."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxiv
from jaxiv import core
from tests import dense
from tests.closeness import assert_close
from tests.textbook import panel

pytestmark = pytest.mark.usefixtures("x64")

DATA = panel(clusters=10)
Y, D, Z, X, W, G = (DATA[name].to_numpy() for name in ("y", "d", "z", "x1", "w", "g"))
SHARED = {"x": X, "weights": W}
ROWS = dense.model(DATA, x=["x1"], weights="w")


@pytest.fixture(autouse=True)
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def test_cr2_and_the_measures_of_reliability():
    covariance, df = dense.corrected(ROWS, 0.5)
    assert_close(core.estimate(Y, D, Z, G, 12, **SHARED, vcov="CR2").vcov[:2, :2], covariance)
    found, one = core.reliability(Y, D, Z, G, 12, **SHARED), jaxiv.fit("y ~ x1 | d ~ z", DATA, "g", "w")._estimation
    rho = jaxiv.core.inference.reliability.cluster_variance(one.sample, one.fitted.residual, within=False)
    scale, own_df = dense.sandwich_law(ROWS, rho)
    assert_close(found.df, df)
    assert_close(found.coverage[0], 1 - 2 * stats.t.sf(scale * stats.norm.isf(0.025), own_df))


def test_hc3_counts_the_leverage_of_the_effects():
    rows = dense.model(DATA, x=["x1"], weights="w", effects=["g"], cluster=None)
    assert_close(core.estimate(Y, D, Z, G, 12, **SHARED, within=True, vcov="HC3").vcov, dense.corrected(rows, 1)[0])


def test_the_jackknife_test_picks_its_form_by_the_kept_instruments_and_has_a_gradient():
    def pvalue(z):
        return core.anderson_rubin(Y, D, z, G, 12, 1.5, X, W, True, method="jackknife").pvalue

    def expected(z):
        rows = dense.model(DATA.assign(a=z[:, 0], b=z[:, 1]), z=["a", "b"], x=["x1"], weights="w", effects=["g"])
        return dense.jackknife_pvalue(rows, 1.5)

    run, step = jax.jit(jax.value_and_grad(pvalue)), np.random.default_rng(0).normal(size=len(Z))
    for second in (DATA.z2.to_numpy(), np.zeros(len(Z))):
        z, direction = np.column_stack([Z, second]), np.column_stack([step, 0 * step])
        value, gradient = run(z)
        assert_close(value, expected(z))
        slope = (expected(z + 1e-5 * direction) - expected(z - 1e-5 * direction)) / 2e-5
        assert_close(np.sum(np.asarray(gradient) * direction), slope, rtol=1e-5)


def test_the_heterogeneity_test_and_the_wild_bootstrap_are_the_tables():
    result = jaxiv.compare("y ~ x1 | d ~ z", DATA, "g", "w")
    found, expected = (
        core.heterogeneity(Y, D, Z, G, 12, **SHARED, method="jackknife"),
        result.heterogeneity(method="jackknife"),
    )
    assert_close([found.pvalue, found.df_denominator], [expected.pvalue, expected.df_denominator])
    options = {"draws": 199, "scheme": "webb", "tails": "equal"}
    wild = core.wild_bootstrap(Y, D, Z, G, 12, 1.5, key=jax.random.key(4), **SHARED, **options)
    table = result["2sls-x"].wild_bootstrap(1.5, seed=4, **options)
    assert_close(wild[:2], [table.statistic, table.pvalue])


def test_reweighting_and_compliers_are_the_tables_and_need_zeros_and_ones():
    result = jaxiv.compare("y ~ x1 | d ~ z", DATA, "g", "w")
    for options in ({}, {"target": "clusters", "probability": 0.4}):
        assert_close(core.reweighted(Y, D, Z, G, 12, **SHARED, **options).se, result.reweighted(**options).se())
    assert core.reweighted(Y, D, 2 * Z, G, 12, **SHARED).status == core.Status.BAD_WEIGHT
    found = core.compliers(DATA.x2.to_numpy(), D, Z, G, 12, **SHARED, within=True)
    assert_close(found[:3], result["2sfe-x"].compliers("x2").tidy().iloc[0])
    assert core.compliers(DATA.x2.to_numpy(), D / 2, Z, G, 12, **SHARED, within=True).status == core.Status.NOT_FINITE
