"""With no cluster, each row is one."""

import pickle

import numpy as np
import pytest

import jaxiv
from jaxiv import JaxivError, tuning
from tests.closeness import assert_close
from tests.textbook import panel

DATA = panel().assign(row=lambda it: it.index)


def statistics(fit):
    found = fit.identification()
    tests = [fit.hansen_j(), fit.anderson_rubin(), fit.endogeneity()]
    return [
        *fit.coef(),
        *fit.se(),
        fit.first_stage().F,
        found.kp_lm,
        found.cd_F,
        *(it.statistic for it in tests),
        fit.r2,
    ]


@pytest.mark.parametrize("effects", ["", "| year", "| g + year"])
def test_it_is_clustering_by_the_row(effects):
    formula = f"y ~ x1 + x2 {effects} | d ~ z + z2"
    alone, clustered = jaxiv.fit(formula, DATA, weights="w"), jaxiv.fit(formula, DATA, "row", "w")
    assert_close(statistics(alone), statistics(clustered), rtol=1e-9)
    assert_close(alone.jackknife(), clustered.jackknife(), rtol=1e-6, atol=1e-12)
    assert_close(
        alone.sensitivity().rows[["estimate", "statistic"]],
        clustered.sensitivity().rows[["estimate", "statistic"]],
        rtol=1e-7,
        atol=1e-12,
    )
    assert (alone.to_dict()["vcov"]["kind"], alone.to_dict()["cluster"]) == ("HC0", [])
    assert "cluster" not in alone.summary()


def test_classical_errors_and_the_small_sample_factors():
    fits = {name: jaxiv.fit("y ~ x1 | d ~ z + z2", DATA, vcov=name) for name in ("iid0", "iid", "HC0", "HC1", "CR1")}
    x, z = (np.column_stack([np.ones(len(DATA)), DATA[names]]) for names in (["d", "x1"], ["z", "z2", "x1"]))
    fitted, residual = z @ np.linalg.lstsq(z, x)[0], fits["iid"].resid().to_numpy()
    assert_close(fits["iid0"].vcov(), np.mean(residual**2) * np.linalg.inv(fitted.T @ fitted), rtol=1e-9)
    for small, plain in (("iid", "iid0"), ("HC1", "HC0"), ("CR1", "HC0")):
        assert_close(fits[small].vcov(), fits[plain].vcov() * len(DATA) / (len(DATA) - 3), rtol=1e-12)
        assert set(fits[small].df) == {len(DATA) - 3}
    explained = z @ np.linalg.lstsq(z, residual)[0]
    assert_close(fits["iid"].hansen_j().statistic, explained @ explained / np.mean(residual**2), rtol=1e-9)
    assert_close(fits["iid"].identification().kp_F, fits["iid"].identification().cd_F, rtol=1e-9)
    assert "Sargan" in fits["iid"].summary()


def test_an_exact_fit_has_no_classical_error():
    fit = jaxiv.fit("y ~ x1 | d ~ z", DATA.assign(y=DATA.d / 3 + DATA.x1 / 7), vcov="iid")
    assert fit.se().isna().all()
    assert "fits exactly" in fit.notes[0]


def test_large_tables_are_read_in_place_and_a_change_is_noticed(monkeypatch, backend):
    data = panel(clusters=1200)
    whole = statistics(jaxiv.fit("y ~ x1 | d ~ z + z2", data, weights="w", backend="numpy"))
    monkeypatch.setattr(tuning, "BLOCK_NUMBERS", 1 << 10)
    monkeypatch.setattr(tuning, "MOST_COPIED", 1 << 11)
    columns = {name: data[name].to_numpy(copy=True) for name in data}
    fit = jaxiv.fit("y ~ x1 | d ~ z + z2", columns, weights="w")
    assert len(fit._estimation.sample.blocks) > 2
    assert_close(statistics(fit), whole, rtol=1e-9)
    stored = pickle.dumps(fit)
    columns["d"][[0, 5]] = columns["d"][[0, 5]] + [1, -1]
    with pytest.raises(JaxivError, match="table has changed"):
        fit.reduced_form()
    assert_close(pickle.loads(stored).hansen_j().statistic, whole[-4], rtol=1e-9)


def test_what_needs_clusters_says_so(tmp_path):
    with pytest.raises(JaxivError, match="compare needs a cluster"):
        jaxiv.compare("y ~ 1 | d ~ z", DATA, None)
    DATA.to_parquet(tmp_path / "data.parquet")
    with pytest.raises(JaxivError, match="each row has its own score"):
        jaxiv.fit("y ~ 1 | d ~ z", tmp_path / "data.parquet", stream=True)
