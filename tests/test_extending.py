"""The steps in docs/architecture.md: one file and one row give a new variance or estimator to every entry point."""

import json
import sys
import types

import jax
import pytest

import jaxiv
from jaxiv.cli import main
from jaxiv.core import choices
from jaxiv.core.estimators.scores import sandwich
from jaxiv.core.numerics.namespace import namespace
from jaxiv.core.variances.covariance import RawCovariance
from tests.closeness import assert_close

pytestmark = pytest.mark.usefixtures("unoptimized")


def covariance(sample, procedures, choice, fitted, contrasts):
    """Four times the sandwich."""
    return RawCovariance(4 * sandwich(sample, procedures, choice, fitted, contrasts)[0])


def adjust(sample, procedures, choice, fitted):
    """Twice the effect of 2SLS."""
    xp = namespace(fitted.coef)
    return fitted._replace(coef=xp.concatenate([fitted.coef[..., :1] * 2, fitted.coef[..., 1:]], axis=-1))


@pytest.fixture
def extended(monkeypatch):
    monkeypatch.setitem(
        sys.modules, "jaxiv.core.variances.wide", types.SimpleNamespace(covariance=covariance, __spec__=None)
    )
    monkeypatch.setitem(sys.modules, "jaxiv.core.estimators.twice", types.SimpleNamespace(adjust=adjust, __spec__=None))
    monkeypatch.setitem(choices.VARIANCES, "WIDE", choices.Variance("a wide sandwich", "wide"))
    monkeypatch.setitem(choices.ESTIMATORS, "twice", choices.Estimator("Twice 2SLS", "twice"))
    return {"estimator": "twice", "vcov": "WIDE"}


def test_a_new_row_reaches_every_entry_point(extended, tmp_path, capsys):
    design, formula, path = jaxiv.designs.Heterogeneous(effect=1), "y ~ 1 | d ~ z", tmp_path / "data.parquet"
    data = design.sample(seed=0)
    data.to_parquet(path)
    expected = 2 * jaxiv.fit(formula, data, "cluster").tidy().loc["d"].iloc[:2].to_numpy()

    for source, stream in ((data, None), (path, True)):
        assert_close(jaxiv.compare(formula, source, "cluster", stream=stream, **extended).tidy().iloc[0, :2], expected)
    with jax.enable_x64(True):
        found = jaxiv.core.estimate(*(data[name].to_numpy() for name in ("y", "d", "z", "cluster")), 100, **extended)
    assert_close([found.coef.tolist()[0], found.se.tolist()[0]], expected)
    study = jaxiv.simulate(design, 1, **extended)
    assert_close([study.estimates["2sls"][0], study.std_errors["2sls"][0]], expected)
    flags = ["--cluster", "cluster", "--estimator", "twice", "--vcov", "wide"]
    assert main(["fit", str(path), formula, *flags, "--format", "json"]) == 0
    row = json.loads(capsys.readouterr().out)["estimates"][1]
    assert_close([row["estimate"], row["std_error"]], expected)
    assert "WIDE, a wide sandwich" in jaxiv.fit(formula, data, "cluster", **extended).summary()
