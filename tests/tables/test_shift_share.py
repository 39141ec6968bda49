"""Shift-share errors and their Anderson-Rubin set, against the dense sums of their definition."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxiv
from jaxiv.cli import main
from tests.closeness import assert_close

REGIONS, SECTORS = 90, 24
FORMULA = "y ~ x | period | d ~ z"


def economy():
    """Return two periods of regions, and their shares in long form with the zeros left out."""
    rng = np.random.default_rng(0)
    period, region = np.divmod(np.arange(2 * REGIONS), REGIONS)
    own = rng.dirichlet(np.full(SECTORS, 0.5), 2 * REGIONS) * (rng.random((2 * REGIONS, SECTORS)) < 0.6)
    matrix = np.hstack([own * (period == 0)[:, None], own * (period == 1)[:, None]])
    z, shared = (matrix @ rng.normal(size=(2 * SECTORS, 2))).T
    x, noise = rng.normal(size=(2, 2 * REGIONS))
    d = 3 * z + x + noise / 4
    columns = {"y": d + x + shared + noise / 4, "d": d, "z": z, "x": x, "w": rng.uniform(0.5, 3, len(x))}
    data = pd.DataFrame(columns | {"region": [f"r{at}" for at in region], "period": period})
    row, sector = np.nonzero(own)
    shares = data.loc[row, ["region", "period"]].assign(sector=sector, branch=sector // 2, share=own[row, sector])
    return data, shares.sample(frac=1, random_state=0), matrix


DATA, SHARES, MATRIX = economy()


def options(shares=SHARES, **changes):
    named = {"on": ["region", "period"], "sector": ["period", "sector"], "share": "share"}
    return jaxiv.ShiftShare(shares, **named | changes)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cluster", [None, "branch"])
def test_it_equals_the_definition(weights, cluster):
    data = DATA.assign(y=DATA.y.mask(DATA.index < 3))
    fit = jaxiv.fit(FORMULA, data, weights=weights, vcov=options(cluster=cluster))
    data, matrix = data[3:], MATRIX[3:]
    root = np.sqrt(data[["w"]].to_numpy()) if weights else np.ones((len(data), 1))
    controls = np.column_stack([data.x, data.period, 1 - data.period]) * root
    columns = data[["y", "d", "z"]].to_numpy() * root
    y, d, z = (columns - controls @ np.linalg.lstsq(controls, columns)[0]).T
    shocks = np.linalg.lstsq(matrix * root, z)[0]
    clusters = np.arange(2 * SECTORS) % SECTORS // 2 if cluster else np.arange(2 * SECTORS)

    def spread(residual):
        return np.linalg.norm(np.bincount(clusters, shocks * ((matrix * root).T @ residual)))

    def statistic(null):
        return (z @ (y - null * d) / spread(y - null * d)) ** 2

    assert_close(fit.se()["d"], spread(y - z @ y / (z @ d) * d) / (z @ d))
    assert np.isnan(fit.se()["x"]) and fit.nclusters == clusters.max() + 1
    assert_close(fit.first_stage().se()["z"], spread(d - z @ d / (z @ z) * z) / (z @ z))
    assert_close(fit.reduced_form().se()["z"], spread(y - z @ y / (z @ z) * z) / (z @ z))
    test = fit.anderson_rubin(null=0.8)
    assert_close(test.pvalue, stats.chi2.sf(statistic(0.8), 1))
    assert_close(list(map(statistic, np.ravel(test.intervals))), [stats.chi2.isf(0.05, 1)] * 2, rtol=1e-7)
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


def test_a_sector_that_earlier_ones_span_is_left_out():
    twins = SHARES[SHARES.sector == 0].assign(sector=99)
    fit = jaxiv.fit(FORMULA, DATA, vcov=options(pd.concat([SHARES, twins])))
    assert_close(fit.se()["d"], jaxiv.fit(FORMULA, DATA, vcov=options()).se()["d"])
    assert any("2 of 50 sectors are collinear" in note for note in fit.notes)


def test_rows_without_shares_and_few_large_sectors_are_noted():
    shares = SHARES[SHARES.region != "r0"]
    fit = jaxiv.fit(FORMULA, DATA, vcov=options(shares.assign(share=shares.share * (1 + 30 * (shares.sector < 2)))))
    assert "2 of the model's rows match no share" in " ".join(fit.notes)
    assert "the shares amount to only" in " ".join(fit.notes)
    assert "amount to only" not in jaxiv.fit(FORMULA, DATA, vcov=options()).summary()


def test_the_command_reads_both_files(tmp_path, capsys):
    DATA.to_csv(data := tmp_path / "data.csv", index=False)
    SHARES.to_csv(shares := tmp_path / "shares.csv", index=False)
    vcov = f"ShiftShare({str(shares)!r}, on=[region, period], sector=[period, sector], share=share)"
    main(["fit", str(data), FORMULA, "--vcov", vcov, "--anderson-rubin", "--format", "json"])
    record = json.loads(capsys.readouterr().out)
    assert_close(record["estimates"][0]["std_error"], jaxiv.fit(FORMULA, DATA, vcov=options()).se()["d"])
    assert (record["vcov"]["label"], record["endogeneity"]) == ("Shift-share", None)


@pytest.mark.parametrize(
    ("formula", "vcov", "message"),
    [
        (FORMULA, options(SHARES.assign(region="elsewhere")), "No row of the shares matches"),
        (FORMULA, options(on="region", sector="sector"), "repeats an earlier one"),
        (FORMULA, options(SHARES.assign(share=np.nan)), "'share' of the shares is nan"),
        (FORMULA, options(cluster="region"), "a grouping of the sectors"),
        (FORMULA, options(SHARES.assign(branch=1), cluster="branch"), "all in one cluster"),
        (FORMULA, options(share="shear"), "The shares cannot be read.*shear"),
        ("y ~ 1 | d ~ z + x", options(), "one treatment and one instrument"),
        ("y ~ z", options(), "reduced_form"),
    ],
)
def test_bad_input_is_refused(formula, vcov, message):
    with pytest.raises(jaxiv.JaxivError, match=message):
        jaxiv.fit(formula, DATA, vcov=vcov)


@pytest.mark.parametrize("method", ["endogeneity", "identification", "bootstrap", "jackknife", "wild_bootstrap"])
def test_what_has_no_such_variance_is_refused(method):
    with pytest.raises(jaxiv.JaxivError, match="shift-share"):
        getattr(jaxiv.fit(FORMULA, DATA, vcov=options()), method)()


def test_shares_that_do_not_give_the_shocks_are_noted():
    def notes(data=DATA, **changes):
        return " ".join(jaxiv.fit(FORMULA, data, vcov=options(**changes)).notes)

    assert "explain only" not in notes(DATA.assign(z=100 + 5 * DATA.z))
    pooled = np.column_stack([MATRIX[:, :SECTORS] + MATRIX[:, SECTORS:], np.ones(len(DATA))])
    explained = np.var(pooled @ np.linalg.lstsq(pooled, DATA.z)[0]) / np.var(DATA.z)
    assert f"explain only {explained:.0%} of" in notes(sector="sector")
    assert "outnumber the 20 regions" in notes(DATA[DATA.index % REGIONS < 10])
