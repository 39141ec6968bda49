"""Tables on both backends, the core, resamples and simulations agree, on exact fits, collinearity and failures too."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import jaxiv
from jaxiv import core, tuning
from jaxiv.core.resampling.weights import cluster_weights
from jaxiv.execution.backends import choose_backend
from tests.closeness import assert_close
from tests.textbook import panel

CLUSTERS, SIZE, FORMULA = 12, 6, "y ~ x1 + x2 + x3 | d ~ z1 + z2"
CLUSTER = np.repeat(np.arange(CLUSTERS, dtype=np.int32), SIZE)
NAMES = ("2sls", "2sfe", "2sls-x", "2sfe-x")


def _cubic(it, rng):
    year = 2001.0 + np.arange(len(CLUSTER)) % SIZE
    return {"x1": year, "x2": year**2, "x3": year**3}


TWISTS = {
    "none": lambda it, rng: {},
    "exact fit": lambda it, rng: {"y": 2 * it["d"] - it["x1"] + 0.1},
    "exact within": lambda it, rng: {"y": 2 * it["d"] + rng.normal(size=CLUSTERS)[CLUSTER]},
    "constant outcome": lambda it, rng: {"y": np.full(len(CLUSTER), 0.1)},
    "repeated covariate": lambda it, rng: {"x3": 3 * it["x1"] - it["x2"]},
    "nearly repeated covariate": lambda it, rng: {"x3": it["x1"] + 1e-7 * it["x3"]},
    "cubic trend": _cubic,
    "covariate of the cluster": lambda it, rng: {"x2": 0.1 * CLUSTER},
    "repeated instrument": lambda it, rng: {"z2": it["z1"] + 10},
    "instruments of the cluster": lambda it, rng: {"z1": 0.1 * CLUSTER, "z2": np.sin(CLUSTER)},
    "treatment of the cluster": lambda it, rng: {"d": np.cos(CLUSTER)},
    "treatment among the covariates": lambda it, rng: {"x2": 2 * it["d"]},
    "offsets": lambda it, rng: {"y": it["y"] + 1e6, "x1": it["x1"] * 1e-6, "z1": it["z1"] + 1e5},
}


def _columns(twist, seed):
    rng = np.random.default_rng(seed)
    columns = dict(zip(["z1", "z2", "x1", "x2", "x3", "u", "e"], rng.normal(size=(7, len(CLUSTER))), strict=True))
    columns["d"] = columns["z1"] + columns["z2"] + columns["u"]
    columns["y"] = columns["d"] + columns["x1"] + columns["u"] + columns["e"] + rng.normal(size=CLUSTERS)[CLUSTER]
    return columns | TWISTS[twist](columns, rng)


def _fixed(key, y, d, z, x):
    return jaxiv.designs.Sample(y, d, z, jnp.asarray(CLUSTER), CLUSTERS, 1.0, x=x)


def _from_table(data, backend):
    """Each procedure's estimate and error, by `fit` since `compare` raises where canonical 2SLS fails."""
    found = []
    for covariates in ("1", "x1 + x2 + x3"):
        for effects in ("", "| g"):
            try:
                fit = jaxiv.fit(f"y ~ {covariates} {effects} | d ~ z1 + z2", data, "g", backend=backend)
                found.append([fit.coef()["d"], fit.se()["d"], len(fit.coef())])
            except jaxiv.JaxivError:
                found.append([np.nan] * 3)
    return np.array(found)


def _agree(actual, expected, rtol):
    assert np.isnan(actual).tolist() == np.isnan(expected).tolist()
    assert_close(np.nan_to_num(actual), np.nan_to_num(expected), rtol=rtol, atol=1e-12)


def _every_twist(test):
    for twist in TWISTS:
        test = example(twist=twist, seed=0)(test)
    return test


@given(twist=st.sampled_from(list(TWISTS)), seed=st.integers(0, 10**6))
@_every_twist
def test_every_route_gives_the_same_answer_or_the_same_failure(twist, seed):
    columns = _columns(twist, seed)
    data = pd.DataFrame(columns | {"g": CLUSTER})
    rtol = 1e-6 if twist in ("cubic trend", "nearly repeated covariate", "offsets") else 1e-10
    expected = _from_table(data, "numpy")
    _agree(_from_table(data, "jax"), expected, rtol)

    arrays = {
        "y": columns["y"],
        "d": columns["d"],
        "z": data[["z1", "z2"]].to_numpy(),
        "x": data[["x1", "x2", "x3"]].to_numpy(),
    }
    with jax.enable_x64(True):
        fits = jax.device_get(core.compare(**arrays, cluster=CLUSTER, num_clusters=CLUSTERS).estimates)
        draws = jax.device_get(
            core.bootstrap(**arrays, cluster=CLUSTER, num_clusters=CLUSTERS, key=jax.random.key(3), draws=2)
        )
        counts = cluster_weights(
            jax.random.key(3), np.arange(1), CLUSTERS, slots=CLUSTERS, scheme="multinomial", dtype=float
        )
    found = [[it.coef[0], it.se[0], np.nan if it.status else it.kept.sum()] for it in map(fits.get, NAMES)]
    _agree(np.array(found), expected, rtol)

    study = jaxiv.simulate(jaxiv.designs.Custom(_fixed, **arrays), 1)
    _agree(np.column_stack([study.estimates.iloc[0], study.std_errors.iloc[0]]), expected[:, :2], rtol)

    chosen = np.repeat(np.arange(CLUSTERS), np.asarray(counts[0], int))
    resample = pd.concat([data[data.g == cluster].assign(g=at) for at, cluster in enumerate(chosen)])
    _agree(np.array([draws.draws[name][0, 0] for name in NAMES]), _from_table(resample, "numpy")[:, 0], max(rtol, 1e-8))


@pytest.mark.parametrize(
    ("formula", "vcov"),
    [("y ~ x1 + x2 | d ~ z + z2", "CR1"), ("y ~ x1 | year + firm | d ~ z", "CR3"), ("y ~ x1 | d + d2 ~ z + z2", "CR0")],
)
def test_the_backends_agree_on_every_statistic(formula, vcov):
    def numbers(backend):
        result = jaxiv.compare(formula, panel(), "g", "w", vcov, backend=backend)
        fit = result["2sfe-x"]
        assert fit._estimation.sample.backend == choose_backend(backend, 0)
        tests = [result.heterogeneity().statistic, fit.anderson_rubin().statistic, fit.reduced_form().F]
        parts = [result.tidy().iloc[:, :2], fit.vcov(), fit.first_stage().F, fit.first_stage().se(), tests]
        return np.concatenate([np.ravel(part) for part in parts])

    assert_close(numbers("numpy"), numbers("jax"), rtol=1e-10)


def _cases(judges, clusters):
    """Return cases whose last judge has three, all in the first cluster."""
    rng = np.random.default_rng(0)
    rows = 3000
    judge, cluster, court = rng.integers(0, [[judges - 1], [clusters], [4]], (3, rows))
    judge[:3], cluster[:3] = judges - 1, 0
    error = rng.normal(size=rows)
    d = rng.normal(size=judges)[judge] + court + error + rng.normal(size=rows)
    return pd.DataFrame({"y": d + error, "d": d, "judge": judge, "court": court, "g": cluster})


@pytest.mark.parametrize(
    ("judges", "clusters", "dropped"),
    [(20, 30, "judge == 19"), (20, 300, "g == 0"), (220, 30, "judge == 219"), (220, 300, "judge == 219")],
)
def test_ujive_drops_the_same_rows_however_the_model_is_spelled(judges, clusters, dropped):
    data = _cases(judges, clusters)
    kept = data[~data.eval(dropped)]
    expected = jaxiv.fit("y ~ 1 | court | d ~ C(judge)", kept, "g", estimator="ujive")
    assert expected.nobs == len(kept)
    for formula in ("y ~ C(court) | d ~ C(judge)", "y ~ 1 | court | d ~ C(judge)"):
        fit = jaxiv.fit(formula, data, "g", estimator="ujive")
        assert fit.notes[0].startswith(f"Dropped {len(data) - len(kept)} rows that UJIVE cannot predict")
        assert_close(fit.tidy().loc["d"][:2], expected.tidy().loc["d"][:2], rtol=1e-8)


def test_a_large_file_is_read_whole_for_ujive_to_drop_rows(tmp_path, monkeypatch):
    data = _cases(20, 30)
    data.to_parquet(tmp_path / "cases.parquet")
    monkeypatch.setattr(tuning, "LARGE_FILE", dict.fromkeys(tuning.LARGE_FILE, 0))
    fit = partial(jaxiv.fit, "y ~ C(court) | d ~ C(judge)", cluster="g", estimator="ujive")
    assert_close(fit(tmp_path / "cases.parquet").se(), fit(data).se())
    with pytest.raises(jaxiv.JaxivError, match="leaving out the cluster 0 loses an instrument"):
        fit(tmp_path / "cases.parquet", stream=True)


def test_a_bare_fit_loads_no_method_and_its_summary_no_scipy():
    script = """
import sys, jaxiv
from tests.textbook import panel

def loaded(*prefixes):
    print([name for name in sys.modules if name.startswith(prefixes)])

data = panel()
before = set(sys.modules)
fit = jaxiv.fit("y ~ x1 | g + year | d ~ z", data, "g", vcov="CR1")
fit.coef(), fit.se()
loaded("jaxiv.methods", "jaxiv.report", "jaxiv.core.resampling", "jaxiv.core.inference", "jaxiv.pipeline.streaming")
str(fit), str(fit.first_stage()), str(fit.anderson_rubin()), str(fit.wald("d = 1"))
print({"jax", "scipy"} & set(sys.modules) - before)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=jaxiv.__path__[0] + "/..")
    assert run.stdout == "[]\nset()\n", run.stderr


def test_a_small_model_and_all_that_is_asked_of_it_need_no_jax():
    script = """
import sys, jaxiv
from tests.textbook import panel

for formula in ("y ~ x1 + C(year) | d ~ z", "y ~ x1 | year | d ~ z", "y ~ x1 | firm | d ~ z"):
    result = jaxiv.compare(formula, panel(), "g", "w", "CR3")
    str(result), result.efficiency(), result.decomposition(), result.compliance(), result.recommendation()
    fit = result["2sfe-x"]
    fit.first_stage().summary(), fit.anderson_rubin(), fit.jackknife(), fit.sensitivity()
fit = jaxiv.fit("y ~ x1 | g + year | d ~ z + z2", panel(), "g", estimator="liml")
str(fit), fit.hansen_j(), fit.anderson_rubin()
print(bool({"jax", "jaxtyping", "formulaic"} & set(sys.modules)))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=jaxiv.__path__[0] + "/..")
    assert run.stdout == "False\n", run.stderr


def test_a_large_table_goes_to_an_accelerator_and_no_other_to_jax(monkeypatch):
    from jaxiv.execution import backends

    def chosen(formula):
        return jaxiv.fit(formula, panel(), "g")._estimation.sample.backend

    monkeypatch.setattr(tuning, "SMALL_TABLE", 3 * len(panel()))
    assert chosen("y ~ x1 + x2 | d ~ z + z2") == backends.host_backend()
    monkeypatch.setattr(backends, "_has_accelerator", lambda: True)
    assert (chosen("y ~ 1 | d ~ z"), chosen("y ~ x1 + x2 | d ~ z + z2")) == (backends.host_backend(), "jax")
    with pytest.raises(jaxiv.JaxivError, match="backend must be one of auto, numpy, jax"):
        jaxiv.fit("y ~ 1 | d ~ z", panel(), "g", backend="gpu")
