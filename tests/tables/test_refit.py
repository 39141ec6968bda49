"""Resampling where effects cross the clusters, by every route, against plain refits."""

import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import jaxiv
from jaxiv import tuning
from jaxiv.core.resampling.weights import cluster_weights
from jaxiv.execution import jackknife, resampling
from jaxiv.execution.effects import leaving_out
from jaxiv.pipeline import replicating
from tests.closeness import assert_close
from tests.textbook import panel

RTOL, ATOL = 1e-8, 1e-11
DATA = panel(clusters=20)
TERMS = ["d", "x1", "x2"]


def chain():
    """Each cluster alone links two firms to the next, so leaving out any of them splits the firms in two."""
    return DATA.assign(firm=DATA.g + DATA.groupby("g").cumcount() % 3 // 2 * (DATA.g % 5 > 0))


MODELS = {
    "workers and firms": ("g + firm + year", DATA, {}),
    "nothing nested": ("firm + year", DATA, {}),
    "two nested": ("unit + g^cell + year", DATA.assign(z=DATA.z2, d=DATA.d2, cell=DATA.z), {}),
    "a chain": ("g + firm", chain(), {}),
    "nobody moves": ("g + half", DATA.assign(half=DATA.g // 2), {}),
    "nested slopes": ("g[d2] + year", DATA, {}),
    "crossing slopes": ("g + year[d2]", DATA, {}),
    "Fuller": ("g + firm", DATA, {"estimator": "fuller"}),
    "one effect": ("year[d2]", DATA, {}),
    "GMM": ("g[d2] + year[d2]", DATA, {"estimator": "gmm"}),
}


@pytest.fixture(autouse=True)
def no_dummies(monkeypatch):
    monkeypatch.setattr(replicating, "_prefers_dummies", lambda *_: False)


@pytest.fixture
def refitted(monkeypatch):
    """The clusters that had to be left out the slow way."""
    found, slow = [], jackknife._absorbed_again
    monkeypatch.setattr(jackknife, "_absorbed_again", lambda *given: found.extend(given[-1]) or slow(*given))
    return found


def fit(effects, data, cluster="g", **options):
    instruments = "z + z2" if "estimator" in options else "z"
    return jaxiv.fit(f"y ~ x1 + x2 | {effects} | d ~ {instruments}", data, cluster, "w", **options)


def without_each(effects, data, **options):
    return np.array([fit(effects, data[data.g != g], **options).coef().reindex(TERMS) for g in range(20)])


def resampled(data, counts):
    drawn = np.repeat(np.arange(len(counts)), counts.astype(int))
    return pd.concat([data[data.g == old].assign(g=new) for new, old in enumerate(drawn)], ignore_index=True)


def left_out(result):
    return (result.jackknife() + result.coef())[TERMS]


@pytest.mark.parametrize("model", [name for name, (*_, options) in MODELS.items() if not options])
def test_leaving_out_a_cluster_is_a_refit(model, refitted, monkeypatch):
    effects, data, _ = MODELS[model]
    result, expected = fit(effects, data), without_each(effects, data)
    routes = [
        [(tuning, "LOW_RANK_PIECE", 2000)],  # changes of low rank, in several pieces
        [(tuning, "MOST_LOW_RANK_LEVELS", -1), (tuning, "REFIT_SHARES_PER_ROW", 100)],  # iterating on the shares
        [(tuning, "REFIT_PRODUCTS_PER_ROW", -1), (tuning, "REFIT_SHARES_PER_ROW", -1)],  # iterating on the rows
    ]
    for settings in routes:
        for setting in settings:
            monkeypatch.setattr(*setting)
        assert_close(left_out(result), expected, rtol=RTOL, atol=ATOL)
    assert refitted == []


def test_fuller_s_estimator_counts_the_rows_that_are_left(monkeypatch):
    effects, data, options = MODELS["Fuller"]
    fast = left_out(fit(effects, data, **options))
    monkeypatch.setattr(leaving_out, "keeps_digits", lambda gram, _: np.zeros(len(gram), bool))
    assert_close(fast, left_out(fit(effects, data, **options)), rtol=RTOL)


def test_independent_rows(refitted):
    result = fit("g + year", DATA, None)
    expected = [fit("g + year", DATA.drop(index=row), None).coef()[TERMS] for row in range(12)]
    assert_close(left_out(result)[:12], expected, rtol=RTOL)
    assert refitted == []


def test_an_outlier_that_set_the_effects_is_left_out_from_the_rows(refitted):
    data = DATA.assign(x1=DATA.x1 * np.where(DATA.g == 3, 1e5, 1))
    assert_close(left_out(fit("g + firm", data)), without_each("g + firm", data), rtol=RTOL, atol=ATOL)
    assert refitted == [3]


def test_few_large_clusters_are_left_out_by_absorbing_again(refitted, monkeypatch):
    data = panel().assign(g=lambda data: data.g % 8)
    expected = fit("firm + year", data).jackknife()
    monkeypatch.setattr(tuning, "SMALL_TABLE", 0)
    assert_close(fit("firm + year", data).jackknife(), expected, rtol=1e-7)
    assert refitted == list(range(8))


def test_a_covariate_that_the_firms_explain_without_one_cluster():
    data = DATA.assign(x2=np.sin(DATA.firm) + (DATA.g == 3) * DATA.x1**2)
    found = left_out(fit("g + firm", data))
    assert found.isna().to_numpy().nonzero() == (3, 2)
    assert_close(found["d"], without_each("g + firm", data)[:, 0], rtol=RTOL)


@pytest.mark.parametrize(("model", "rare"), [("GMM", False), ("crossing slopes", False), ("a chain", True)])
def test_a_draw_is_a_refit(model, rare, x64, monkeypatch):
    effects, data, options = MODELS[model]
    data = data.assign(x2=np.sin(data.firm) + (data.g == 3) * data.x1**2) if rare else data
    if model == "crossing slopes":
        monkeypatch.setattr(tuning, "REFIT_PRODUCTS_PER_ROW", -1)
        monkeypatch.setattr(tuning, "REFIT_SHARES_PER_ROW", -1)
    if not rare:
        monkeypatch.setattr(resampling, "_careful", None)
    draws = fit(effects, data, **options).bootstrap(12, seed=4).draws[TERMS]
    counts = np.asarray(
        cluster_weights(jax.random.key(4), np.arange(12), 20, slots=20, scheme="multinomial", dtype=float)
    )
    expected = np.array([fit(effects, resampled(data, it), **options).coef().reindex(TERMS) for it in counts])
    assert (draws.isna() == np.isnan(expected)).all(axis=None)
    assert np.isnan(expected).any() == rare
    assert_close(draws.fillna(0), np.nan_to_num(expected), rtol=RTOL, atol=ATOL)


def test_cr3_by_any_route_does_not_import_jax_under_the_numpy_backend():
    program = """
import sys, numpy as np, jaxiv
from jaxiv import tuning
from tests.textbook import panel
data = panel(clusters=60)
data["firm"] = np.random.default_rng(0).integers(0, 70, len(data))
def se():
    return jaxiv.fit("y ~ x1 | g + firm | d ~ z", data, "g", vcov="CR3", backend="numpy").se()["d"]
tuning.SMALL_TABLE = 0
by_low_rank = se()
tuning.MOST_LOW_RANK_LEVELS = -1
by_shares = se()
tuning.REFIT_PRODUCTS_PER_ROW = -1
np.testing.assert_allclose([by_shares, se()], by_low_rank, rtol=1e-8)
assert "jax" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
