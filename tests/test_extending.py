"""The steps in docs/architecture.md: a file and a row add a variance or an estimator, which no method then mistakes."""

import json
import sys
import types
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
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


def test_a_variance_of_the_coefficients_alone_puts_its_name_on_nothing_else(extended):
    data = regions(units=40, periods=6)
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


# What would be the file core/variances/driscoll_kraay.py.


class AcrossPeriods(Dependence):
    name = "Driscoll-Kraay"
    unit = "period"

    def __init__(self, time, lags):
        periods, codes = np.unique(time, return_inverse=True)
        self.count = len(periods)
        self.groupings = (codes,)
        self.kernel = np.maximum(0, 1 - abs(periods[:, None] - periods[None, :]) / (lags + 1))

    def meat(self, scores):
        by_period = segment_sum(scores, self.groupings[0], self.count)
        return by_period.T @ self.kernel @ by_period


def dependence(options, columns, clusters):
    (time,) = columns
    return AcrossPeriods(time, options.lags)


# What would be added to core/choices.py.


class DriscollKraay(NamedTuple):
    time: str
    lags: int


ROW = choices.Variance(
    "Driscoll-Kraay",
    dependence="driscoll_kraay",
    options=DriscollKraay,
    columns=lambda options, panel: [choices.VarianceColumn(options.time)],
)

FORMULA = "y ~ x | d ~ z1 + z2"
LAGS = 2


@pytest.fixture
def vcov(monkeypatch):
    module = types.SimpleNamespace(dependence=dependence, __spec__=None)
    monkeypatch.setitem(sys.modules, "jaxiv.core.variances.driscoll_kraay", module)
    monkeypatch.setitem(choices.VARIANCES, "DK", ROW)
    return DriscollKraay("year", LAGS)


def regions(units=15, periods=40):
    """Return a shuffled panel in which each year's shocks reach every unit, and linger."""
    rng = np.random.default_rng(0)
    unit, year = np.divmod(rng.permutation(units * periods), periods)
    shocks = rng.normal(size=(4, periods + 1))
    z1, z2, x, error = (shocks[:, 1:] + shocks[:, :-1])[:, year] + rng.normal(size=(4, len(year)))
    d = z1 + z2 + error / 2 + rng.normal(size=len(year))
    columns = {"y": d + x + error + np.sin(unit), "d": d, "z1": z1, "z2": z2, "x": x}
    return pd.DataFrame(columns | {"unit": unit, "year": 1980 + year, "w": rng.uniform(0.5, 2, len(year))})


def meat_by_lags(scores, year):
    sums = pd.DataFrame(scores).groupby(year.to_numpy()).sum().to_numpy()
    meat = sums.T @ sums
    for lag in range(1, LAGS + 1):
        lagged = sums[lag:].T @ sums[:-lag]
        meat += (1 - lag / (LAGS + 1)) * (lagged + lagged.T)
    return meat


def by_hand(data, within):
    """Return the statistics from their definitions, and the scores of the treatment."""
    columns = data[["y", "d", "z1", "z2", "x"]]
    groups = data.unit if within else np.zeros(len(data))
    totals = columns.mul(data.w, axis=0).groupby(groups).transform("sum")
    centred = columns - totals.div(data.w.groupby(groups).transform("sum"), axis=0)
    y, d, z1, z2, x = centred.to_numpy().T * np.sqrt(data.w.to_numpy())
    X, Z = np.column_stack([d, x]), np.column_stack([z1, z2, x])

    def regress(outcome, regressors, instruments):
        influence = instruments @ np.linalg.inv(regressors.T @ instruments)
        coef = outcome @ influence
        return coef, influence * (outcome - regressors @ coef)[:, None]

    def wald_on_instruments(outcome):
        coef, scores = regress(outcome, Z, Z)
        return coef[:2] @ np.linalg.solve(meat_by_lags(scores[:, :2], data.year), coef[:2])

    coef, scores = regress(y, X, Z @ np.linalg.lstsq(Z, X)[0])
    if not within:  # GMM moves the intercept too
        constant = np.sqrt(data.w.to_numpy())
        X, Z, coef = np.column_stack([X, constant]), np.column_stack([Z, constant]), np.append(coef, 0)
    weight = np.linalg.inv(meat_by_lags(Z * (y - X @ coef)[:, None], data.year))
    gmm_covariance = np.linalg.inv(X.T @ Z @ weight @ Z.T @ X)
    gmm = gmm_covariance @ X.T @ Z @ weight @ Z.T @ y
    moments = Z.T @ (y - X @ gmm)
    covariance = meat_by_lags(scores, data.year)
    statistics = {
        "estimate": coef[0],
        "se": np.sqrt(covariance[0, 0]),
        "wald": (coef[0] - coef[1]) ** 2 / ([1, -1] @ covariance @ [1, -1]),
        "first stage": wald_on_instruments(d) / 2,
        "Anderson-Rubin": wald_on_instruments(y - 0.5 * d),
        "J": moments @ weight @ moments,
        "GMM": gmm[0],
        "GMM se": np.sqrt(gmm_covariance[0, 0]),
    }
    return statistics, scores[:, :1]


@pytest.mark.parametrize("units", [15, 720])
@pytest.mark.parametrize(("effects", "cluster"), [("", None), ("| unit", None), ("", "unit"), ("| unit", "unit")])
def test_every_statistic_takes_its_meat_from_a_new_dependence(vcov, backend, monkeypatch, units, effects, cluster):
    monkeypatch.setattr(tuning, "BLOCK_NUMBERS", 1 << 15)
    data = regions(units)
    formula = f"y ~ x {effects} | d ~ z1 + z2"
    fit = jaxiv.fit(formula, data, cluster, "w", vcov)
    gmm = jaxiv.fit(formula, data, cluster, "w", vcov, estimator="gmm")
    assert (len(fit._estimation.sample.blocks) > 2) == (units == 720)
    found = {
        "estimate": fit.coef()["d"],
        "se": fit.se()["d"],
        "wald": fit.wald("d = x").statistic,
        "first stage": fit.first_stage().F,
        "Anderson-Rubin": fit.anderson_rubin(null=0.5).statistic,
        "J": fit.hansen_j().statistic,
        "GMM": gmm.coef()["d"],
        "GMM se": gmm.se()["d"],
    }
    expected, _ = by_hand(data, within=bool(effects))
    assert_close(pd.Series(found), pd.Series(expected), rtol=1e-8)
    assert fit.first_stage().vcov == fit.anderson_rubin().vcov == "DK"


def test_the_heterogeneity_test_takes_it_too(vcov):
    data = regions()
    (pooled, pooled_scores), (within, within_scores) = by_hand(data, False), by_hand(data, True)
    std_error = np.sqrt(meat_by_lags(pooled_scores - within_scores, data.year).item())
    both = jaxiv.compare(FORMULA, data, "unit", "w", vcov)
    assert_close(both.heterogeneity().statistic, (pooled["estimate"] - within["estimate"]) / std_error, rtol=1e-8)
    assert "CR0" not in both.summary()


def test_rows_without_the_column_of_a_variance_are_dropped_and_counted(vcov):
    data = regions()
    fit = jaxiv.fit(FORMULA, data.assign(year=data.year.mask(data.index < 3)), vcov=vcov)
    assert "Dropped 3 rows with missing values (year: 3)." in fit.notes
    assert_close(fit.se(), jaxiv.fit(FORMULA, data[3:], vcov=vcov).se())


def test_a_summary_leaves_out_what_takes_clusters_to_be_independent(vcov):
    fit = jaxiv.fit(FORMULA, regions(periods=12), "unit", vcov=vcov)
    assert (
        fit.notes[0] == "Large-sample inference is doubtful: there are only 12 periods. Read the interval as too short."
    )
    assert fit.to_dict()["robust_intervals"] == []
    assert "DK, Driscoll-Kraay" in fit.summary()
    assert "cluster" not in fit.summary()


@pytest.mark.parametrize("cluster", [None, "unit"])
def test_methods_for_independent_clusters_refuse_it(vcov, cluster):
    fit = jaxiv.fit(FORMULA, regions(), cluster, vcov=vcov)
    calls = [fit.jackknife, fit.bootstrap, fit.wild_bootstrap, fit.sensitivity]
    calls.append(lambda: fit.anderson_rubin(method="jackknife"))
    calls.append(lambda: fit._estimation.sample.total(lambda block: block.weight.sum()))  # as a new method would
    if cluster:
        both = jaxiv.compare("y ~ x | d ~ z1", regions(), cluster, vcov=vcov)
        calls += [both.efficiency, both.decomposition, both.reweighted, both.bootstrap, both.cluster_sizes]
        calls.append(lambda: both.heterogeneity(method="jackknife"))
    for call in calls:
        with pytest.raises(jaxiv.JaxivError, match="does not apply to Driscoll-Kraay errors"):
            call()


def test_other_routes_refuse_it(vcov, tmp_path):
    data = regions()
    with pytest.raises(jaxiv.JaxivError, match="DK is not defined for UJIVE"):
        jaxiv.fit(FORMULA, data, vcov=vcov, estimator="ujive")
    with pytest.raises(jaxiv.JaxivError, match="DK takes options"):
        jaxiv.fit(FORMULA, data, vcov="DK")
    with pytest.raises(jaxiv.JaxivError, match="clusters are taken to be independent"):
        jaxiv.core.estimate(
            *(data[name].to_numpy("float32") for name in ("y", "d", "z1")), data.unit.to_numpy("int32"), 15, vcov=vcov
        )
    with pytest.raises(jaxiv.JaxivError, match="clusters are taken to be independent"):
        jaxiv.simulate(jaxiv.designs.Homogeneous(), 1, vcov=vcov)
    data.to_parquet(tmp_path / "data.parquet")
    with pytest.raises(jaxiv.JaxivError, match="DK needs the score of each row"):
        jaxiv.fit(FORMULA, tmp_path / "data.parquet", "unit", vcov=vcov, stream=True)
