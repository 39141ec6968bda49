"""The steps in docs/architecture.md: a file and a row add a variance or an estimator, which no method then mistakes."""

import json
import sys
import types
from dataclasses import dataclass

import jax
import numpy as np
import pytest

import jaxiv
from jaxiv import tuning
from jaxiv.cli import main
from jaxiv.core import choices
from jaxiv.core.clusters.dependence import Dependence
from jaxiv.core.estimators.scores import sandwich
from jaxiv.core.numerics.namespace import namespace, segment_sum
from jaxiv.core.variances.covariance import RawCovariance
from tests.closeness import assert_close
from tests.tables.test_dependent_errors import FORMULA, regions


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


def test_a_variance_of_the_coefficients_alone_puts_its_name_on_nothing_else(extended):
    data = regions()
    plain = jaxiv.fit(FORMULA, data, "unit")
    wide = jaxiv.fit(FORMULA, data, "unit", vcov="WIDE")
    assert_close(wide.se(), 2 * plain.se())
    assert_close(wide.wald("d").statistic, plain.wald("d").statistic / 4)
    for method in ("first_stage", "reduced_form", "anderson_rubin"):
        assert getattr(wide, method)().to_dict() == getattr(plain, method)().to_dict()
        assert getattr(wide, method)().vcov == "CR0"
    assert "tests on the instruments use CR0, and not WIDE" in " ".join(wide.notes)
    assert "Heterogeneity test (CR0)" in jaxiv.compare(FORMULA, data, "unit", vcov="WIDE").summary()
    for estimator in ("gmm", "ujive"):
        with pytest.raises(jaxiv.JaxivError, match="WIDE is not defined for"):
            jaxiv.fit(FORMULA, data, "unit", vcov="WIDE", estimator=estimator)


class SameLabel(Dependence):
    """Rows with one label are correlated, so this is clustering by another road."""

    name = "same-label"
    unit = "label"

    def __init__(self, options, columns, weights, backend):
        self.groupings = tuple(columns)
        self.count = int(columns[0].max()) + 1

    def meat(self, scores):
        sums = segment_sum(scores, self.groupings[0], self.count)
        return sums.T @ sums


@dataclass(frozen=True)
class Labels:
    column: str


@pytest.fixture
def vcov(monkeypatch):
    monkeypatch.setitem(sys.modules, "jaxiv.labels", types.SimpleNamespace(dependence=SameLabel, __spec__=None))
    row = choices.Variance(
        "by label",
        dependence="labels",
        options=Labels,
        columns=lambda options, panel: [choices.VarianceColumn(options.column, is_label=True)],
    )
    monkeypatch.setitem(choices.VARIANCES, "LABEL", row)
    return Labels("unit")


def test_every_statistic_takes_its_meat_from_a_new_dependence(vcov, backend, monkeypatch):
    monkeypatch.setattr(tuning, "BLOCK_NUMBERS", 1 << 15)
    data = regions(units=3000)
    new, clustered = (jaxiv.compare(FORMULA, data, "unit", "w", kind) for kind in (vcov, "CR0"))
    assert len(new["2sls-x"]._estimation.sample.blocks) > 2
    assert_close(new.tidy(), clustered.tidy())
    assert_close(new.heterogeneity().statistic, clustered.heterogeneity().statistic)
    assert_close(new["2sfe-x"].first_stage().F, clustered["2sfe-x"].first_stage().F)
    assert new.to_dict()["vcov"]["options"] == {"column": "unit"}
    assert "CR0" not in new.summary()


def test_whatever_takes_clusters_to_be_independent_refuses_it(vcov):
    both = jaxiv.compare("y ~ x | d ~ z1", regions(), "unit", vcov=vcov)
    calls = [both.efficiency, both.decomposition, both.reweighted, both.bootstrap, both.cluster_sizes]
    calls.append(lambda: both.heterogeneity(method="jackknife"))
    calls.append(lambda: both["2sls"]._estimation.sample.total(lambda block: block.weight.sum()))  # as a new one would
    for call in calls:
        with pytest.raises(jaxiv.JaxivError, match="does not apply to same-label errors"):
            call()
    with pytest.raises(jaxiv.JaxivError, match="clusters are taken to be independent"):
        jaxiv.core.estimate(*np.ones((3, 4), np.float32), np.arange(4, dtype=np.int32), 4, vcov=vcov)
    with pytest.raises(jaxiv.JaxivError, match="clusters are taken to be independent"):
        jaxiv.simulate(jaxiv.designs.Homogeneous(), 1, vcov=vcov)
