"""Compliance, cluster sizes and the recommendation, and where the paper's theory does not apply."""

import json

import numpy as np
import pytest

import jaxiv
from tests.textbook import FORMULA, panel, two_stage

DATA = panel()
PLAIN = "y ~ 1 | d ~ z"
METHODS = ("efficiency", "decomposition", "compliance", "cluster_sizes", "recommendation")


def words(finding):
    return " ".join(str(finding).split())


@pytest.mark.parametrize("formula", [PLAIN, "y ~ x1 + x2 | year | d ~ z"])
def test_compliance_shares_are_conditional_means(formula):
    found = jaxiv.compare(formula, DATA, "g", "w").compliance()
    sums = DATA.assign(taken=DATA.w * DATA.d).groupby(["g", "z"])[["taken", "w"]].sum()
    low, high = sums.taken.groupby("z").sum() / sums.w.groupby("z").sum()
    assert (found.always_takers, found.compliers, found.never_takers) == pytest.approx((low, high - low, 1 - high))
    arms = sums.w.unstack().dropna()
    rates = (sums.taken / sums.w).unstack().dropna()
    low, high = np.average(rates, axis=0, weights=arms.prod(axis=1) / arms.sum(axis=1))
    within = (found.always_takers_within, found.compliers_within, found.never_takers_within)
    assert within == pytest.approx((low, high - low, 1 - high))
    assert ("not adjusted" in words(found)) == (formula != PLAIN)


def test_one_sided_noncompliance_and_a_discouraging_instrument():
    assert jaxiv.compare(PLAIN, DATA.eval("d = d * z"), "g").compliance().always_takers == 0
    assert "are not shares" in jaxiv.compare(PLAIN, DATA.eval("z = 1 - z"), "g").compliance().notes[0]


@pytest.mark.parametrize("change", ["z = z + 1", "z = z + 0.01 * z2", "d = d + d2"])
def test_other_values_than_0_and_1_get_no_late(change):
    result = jaxiv.compare(PLAIN, DATA.eval(change), "g")
    with pytest.raises(jaxiv.JaxivError, match=f"other values in '{change[0]}'"):
        result.compliance()
    assert "LATE is not offered" in result.recommendation().interpretation


def test_cluster_sizes():
    found, sizes = jaxiv.compare(PLAIN, DATA, "g").cluster_sizes(), DATA.g.value_counts()
    assert (found.smallest, found.median, found.largest) == (sizes.min(), sizes.median(), sizes.max())
    assert found.max_square_ratio == pytest.approx(sizes.max() ** 2 / len(DATA))
    assert found.sum_square_ratio == pytest.approx(DATA.g.map(sizes).mean())
    assert "fewer than sqrt(N)" in words(found)
    assert "little assurance" in words(jaxiv.compare(PLAIN, DATA.assign(g=DATA.g.clip(10)), "g").cluster_sizes())


@pytest.mark.parametrize("assignment", [None, "within"])
def test_2sfe_is_recommended_with_its_jackknife_set_whatever_the_test_says(assignment):
    for shift in (0, 30):
        result = jaxiv.compare(FORMULA, DATA.assign(y=DATA.y + shift * DATA.groupby("g").z.transform("mean")), "g")
        found = result.recommendation(0.1, assignment=assignment)
        assert (result.heterogeneity().pvalue < 0.05) == bool(shift)
        assert (found.procedure, found.method) == ("2sfe-x", "jackknife Anderson-Rubin")
        assert found.interval == result["2sfe-x"].anderson_rubin(0.1, method="jackknife").intervals
        assert "independent of the covariates" in words(found)
        assert "no proof" not in words(found)


def test_under_equal_chances_precision_decides_and_a_rejection_is_a_caveat():
    noise = np.random.default_rng(0).normal(size=len(DATA))
    for outcome, winner in ((DATA.d + noise, "2sls"), (DATA.y, "2sfe")):
        result = jaxiv.compare(PLAIN, DATA.assign(y=outcome), "g")
        found = result.recommendation(assignment="equal")
        assert found.procedure == winner == ("2sfe" if result.efficiency().predicted_ratio > 1 else "2sls")
        assert ("LATE of all compliers." in found.interpretation.split("reweighted")[0]) == (winner == "2sls")
        assert "test rejects" not in words(found)
    assert "Check the design" in result.recommendation(0.99, assignment="equal").caveats[0]
    for options, message in (({"alpha": 0}, "alpha"), ({"assignment": "equals"}, "Did you mean 'equal'")):
        with pytest.raises(jaxiv.JaxivError, match=message):
            result.recommendation(**options)


def test_a_cluster_level_instrument_leaves_canonical_2sls():
    result = jaxiv.compare(PLAIN, DATA.assign(z=DATA.g % 2, d=DATA.d * (DATA.g % 2)), "g")
    assert result.recommendation().procedure == result.recommendation(assignment="equal").procedure == "2sls"
    assert "as good as random across them" in result.recommendation().caveats[0]
    with pytest.raises(jaxiv.JaxivError, match="calls for 2SFE"):
        result.recommendation(assignment="within")
    assert np.isnan(result.compliance().compliers_within)
    for method in (result.efficiency, result.decomposition, result["2sfe"].sensitivity):
        with pytest.raises(jaxiv.JaxivError, match="2SFE is not identified"):
            method()


@pytest.mark.parametrize(
    ("formula", "cluster", "message"),
    [
        ("y ~ 1 | d + d2 ~ z + z2", "g", "one treatment and one instrument"),
        ("y ~ x1 | d ~ z + z2", "g", "has 1 and 2"),
        (PLAIN, ["g", "firm"], "two-way clustering"),
    ],
)
def test_outside_the_paper_the_design_still_decides(formula, cluster, message):
    result = jaxiv.compare(formula, DATA, cluster)
    for method in (result.efficiency, result.decomposition, result.compliance):
        with pytest.raises(jaxiv.JaxivError, match=message):
            method()
    found = result.recommendation(assignment="equal")
    assert (found.procedure, result.recommendation().procedure) == result.heterogeneity().procedures
    assert "Theorem 1 predicts no precision" in words(found)
    missing = [found.interval is None, found.method is None, "No interval is recommended" in words(found)]
    assert missing == [message not in ("has 1 and 2", "two-way clustering")] * 3


def test_a_redundant_instrument_does_not_count():
    found = jaxiv.compare("y ~ x1 | d ~ z + I(z + 10)", DATA, "g").decomposition()
    assert found.clusters.contribution.sum() == pytest.approx(two_stage(DATA, x=["x1"], effects=["g"]).coef[0])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("choosing") / "panel.parquet"
    DATA.assign(half=DATA.year % 2).to_parquet(path)
    return path


def test_streamed_files_give_the_same_findings(path):
    whole, streamed = (jaxiv.compare("y ~ x1 | half | d ~ z", path, "g", "w", stream=it) for it in (False, True))
    for method in METHODS:
        expected, found = getattr(whole, method)(), getattr(streamed, method)()
        assert str(found) == str(expected)
        assert json.loads(json.dumps(found.to_dict(), allow_nan=False)).keys() == expected.to_dict().keys()


def test_what_needs_the_rows_of_a_streamed_file_says_so(path):
    result = jaxiv.compare("y ~ x1 + x2 | unit | d ~ z", path, "g", stream=True)
    for method in (result.decomposition, result.compliance, result["2sfe"].sensitivity):
        with pytest.raises(jaxiv.JaxivError, match="stream=False"):
            method()
    assert result.recommendation().interpretation.startswith("If the instrument is valid, and it and the treatment")
