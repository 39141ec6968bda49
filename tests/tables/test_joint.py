"""Tests across fits: the covariance against dense sums over pairs of rows, and the adjusted p-values."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxiv
from jaxiv import JaxivError, cli
from tests.closeness import assert_close
from tests.textbook import FORMULA, panel, two_stage

DATA = panel().assign(row=lambda data: data.index, y2=lambda data: data.y * data.x1, y3=lambda data: data.z2 + data.y)
DATA["t"] = DATA.groupby("g").cumcount()
PARTS = {"low": DATA.query("g < 22 and x2 < 4"), "high": DATA.query("g > 6 and x2 > 1").iloc[::-1]}
SHARES = {"g": np.arange(30), "sector": np.arange(30) // 2, "share": np.ones(30)}
OUTCOMES = "y + y2 + y3 ~ x1 | d ~ z"


def joined(formula=FORMULA, parts=PARTS, **options):
    fits = {name: jaxiv.fit(formula, rows, **options) for name, rows in parts.items()}
    both = jaxiv.joint(fits)
    assert_close(both.se(), [fit.se()["d"] for fit in fits.values()], 1e-14)
    assert_close(both.tidy(0.1), [fit.tidy(0.1).loc["d"] for fit in fits.values()], 1e-12)
    return both


def row_scores(parts=PARTS, **options):
    """Return each row's score for the treatment in each part, or zero where the part lacks the row."""
    scores = np.zeros((len(DATA), len(parts)))
    for at, rows in enumerate(parts.values()):
        scores[np.sort(rows.row), at] = two_stage(rows, x=["x1", "x2"], cluster="row", **options).scores[:, 0]
    return scores


def sharing(*ways):
    return np.any([np.equal.outer(DATA[way].to_numpy(), DATA[way].to_numpy()) for way in ways], axis=0)


@pytest.mark.parametrize("cluster", [None, "g", ["g", "firm"], ["g", "firm", "t"]], ids=str)
@pytest.mark.parametrize(("effects", "weights"), [((), None), (("g",), "w"), (("g", "year"), "w")])
def test_the_covariance_sums_over_pairs_of_rows_that_share_a_cluster(cluster, effects, weights):
    formula = f"{FORMULA} | {' + '.join(effects)}" if effects else FORMULA
    scores = row_scores(effects=effects, weights=weights)
    expected = scores.T @ sharing(*np.atleast_1d(cluster or "row")) @ scores
    assert_close(joined(formula, cluster=cluster, weights=weights).vcov(), expected, 1e-6)


@pytest.mark.parametrize("cluster", [None, "g"])
def test_each_score_has_the_root_of_its_own_factor(cluster):
    rows = np.array([len(part) for part in PARTS.values()])
    clusters = np.array([part[cluster or "row"].nunique() for part in PARTS.values()])
    scores = row_scores() * np.sqrt(clusters / (clusters - 1) * (rows - 1) / (rows - 4))
    expected = scores.T @ sharing(cluster or "row") @ scores
    both = joined(cluster=cluster, vcov="CR1")
    assert_close(both.vcov(), expected)
    t = np.diff(both.coef())[0] / np.sqrt([1, -1] @ expected @ [1, -1])
    pvalue = 2 * stats.t.sf(abs(t), min(clusters - 1 if cluster else rows - 4))
    assert_close([both.wald("low = high").statistic, both.wald("low = high").pvalue], [t**2, pvalue])
    assert_close([both.contrast("high - low").statistic, both.contrast("high - low").pvalue], [t, pvalue])


def test_the_jackknife_joins_the_changes_on_leaving_out_each_cluster():
    changes = np.zeros((30, 2))
    for at, rows in enumerate(PARTS.values()):
        for g in rows.g.unique():
            without, whole = (two_stage(kept, x=["x1", "x2"]).coef[0] for kept in (rows[rows.g != g], rows))
            changes[g, at] = (without - whole) * np.sqrt(1 - 1 / rows.g.nunique())
    assert_close(joined(cluster="g", vcov="CR3").vcov(), changes.T @ changes)


@pytest.mark.parametrize("estimator", ["liml", "fuller", "gmm", "ujive-manyiv"])
def test_an_estimator_moves_with_its_own_copy_on_the_same_rows_in_another_order(estimator):
    parts = {"once": DATA, "doubled": DATA.assign(y=2 * DATA.y).iloc[::-1]}
    both = joined("y ~ x1 | year | d ~ z + z2", parts, estimator=estimator)
    assert_close(both.vcov(), both.se()["once"] ** 2 * np.array([[1, 2], [2, 4]]))


@pytest.mark.parametrize("cluster", ["g", ["g", "firm"]], ids=str)
def test_streamed_fits_and_ids_of_another_type_are_matched(cluster, tmp_path):
    low, high = PARTS.values()
    high.astype({"g": str}).to_parquet(tmp_path / "high.parquet")
    formula = f"{FORMULA} | g + year"
    fits = [jaxiv.fit(formula, low, cluster), jaxiv.fit(formula, tmp_path / "high.parquet", cluster, stream=True)]
    assert_close(jaxiv.joint(fits).vcov(), joined(formula, cluster=cluster).vcov(), 1e-6)


def test_dependent_errors_are_joined_where_one_fit_has_all_the_rows():
    options = {"vcov": jaxiv.NeweyWest(2), "panel": ("g", "t")}
    parts = {"high": PARTS["high"], "all": DATA}
    kernel = sharing("g") * np.maximum(0, 1 - abs(np.subtract.outer(DATA.t.to_numpy(), DATA.t.to_numpy())) / 3)
    scores = row_scores(parts)
    assert_close(joined(parts=parts, **options).vcov(), scores.T @ kernel @ scores)
    with pytest.raises(JaxivError, match=r"different tables.*subset="):
        joined(**options)
    moved = {"all": DATA, "moved": DATA.assign(t=DATA.t * 2)}
    with pytest.raises(JaxivError, match="disagree on which rows are correlated"):
        joined(parts=moved, **options)


@pytest.mark.parametrize("subsets", [("t < 3", "t >= 3"), ("g < 15", "g >= 15"), ("x2 < 3", "x2 > 2 and g > 4")])
@pytest.mark.parametrize("kind", ["Newey-West", "Driscoll-Kraay", "Conley", "Conley with lags"])
def test_dependent_errors_are_joined_over_the_union_of_subgroups(kind, subsets):
    data = DATA.assign(lat=DATA.g / 10, lon=0.0)
    serial = np.maximum(0, 1 - abs(np.subtract.outer(DATA.t.to_numpy(), DATA.t.to_numpy())) / 3)
    near = abs(np.subtract.outer(DATA.g.to_numpy(), DATA.g.to_numpy())) <= 1  # neighbours are 11 km apart
    vcov, kernel = {
        "Newey-West": (jaxiv.NeweyWest(2), sharing("g") * serial),
        "Driscoll-Kraay": (jaxiv.DriscollKraay(2), serial),
        "Conley": (jaxiv.Conley("lat", "lon", 15), near),
        "Conley with lags": (
            jaxiv.Conley("lat", "lon", 15, lags=2),
            np.where(sharing("g"), serial, near & sharing("t")),
        ),
    }[kind]
    fits = [jaxiv.fit(FORMULA, data, vcov=vcov, panel=("g", "t"), subset=subset) for subset in subsets]
    scores = row_scores({subset: DATA.query(subset) for subset in subsets})
    assert_close(jaxiv.joint(fits).vcov(), scores.T @ kernel @ scores, 1e-7, 1e-15)  # some covariances are zero


def test_the_order_of_the_cluster_variables_does_not_matter():
    low, high = PARTS.values()
    fits = [jaxiv.fit(FORMULA, low, ["g", "firm"]), jaxiv.fit(FORMULA, high, ["firm", "g"])]
    scores = row_scores()
    assert_close(jaxiv.joint(fits).vcov(), scores.T @ sharing("g", "firm") @ scores)


def test_outcomes_with_their_own_missing_rows_need_no_distinct_index():
    data = DATA.assign(y2=DATA.y2.where(DATA.x2 > 0), y3=DATA.y3.where(DATA.x2 < 5))
    expected = jaxiv.joint(jaxiv.fit(OUTCOMES, data, "row")).vcov()
    assert_close(jaxiv.joint(jaxiv.fit(OUTCOMES, data.set_index("g"))).vcov(), expected)


def test_rows_that_merely_have_the_same_labels_are_not_matched_quietly():
    with pytest.raises(JaxivError, match=r"other values of 'y'.*subset="):
        joined(parts={name: rows.reset_index(drop=True) for name, rows in PARTS.items()})
    with pytest.raises(JaxivError, match="repeated labels"):
        joined(parts={name: rows.set_index("g") for name, rows in PARTS.items()})
    waves = {t: DATA[DATA.t == t].set_index("g") for t in (0, 1)}
    both = joined(parts=waves)
    assert "the same units, measured again" in both.notes[0]
    assert_close(both.vcov(), joined(parts=waves, cluster="g").vcov())
    assert_close(both.wald("`0` = `1`").statistic, both.contrast("`0` - `1`").statistic ** 2)
    with pytest.raises(JaxivError, match="backticks"):
        both.wald("0 = 1")


def test_a_comparison_gives_the_test_of_heterogeneity():
    comparison = jaxiv.compare(FORMULA, DATA, "g", ols=True)
    assert_close(jaxiv.joint(comparison).contrast("2sls-x - 2sfe-x").statistic, comparison.heterogeneity().statistic)


def test_terms_are_chosen_by_name_or_by_the_treatment():
    fits = {"ols": jaxiv.fit("y ~ x1 + d", DATA, "g"), "iv": jaxiv.fit(FORMULA, DATA, "g")}
    assert_close(jaxiv.joint(fits).coef(), [fit.coef()["d"] for fit in fits.values()])
    assert_close(jaxiv.joint(fits, term="x1").coef(), [fit.coef()["x1"] for fit in fits.values()])
    assert_close(jaxiv.joint(fits, term={"iv": "x2"}).coef(), [fits["ols"].coef()["d"], fits["iv"].coef()["x2"]])
    with pytest.raises(JaxivError, match="'ols' has no term 'x2'"):
        jaxiv.joint(fits, term="x2")
    with pytest.raises(JaxivError, match="Choose with term="):
        jaxiv.joint([fits["ols"], fits["ols"]])
    with pytest.raises(JaxivError, match="a fit repeats others"):
        jaxiv.joint({"a": fits["iv"], "b": fits["iv"]}).wald("a = b")


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"cluster": "g"}, {"cluster": "firm"}, "one kind of errors"),
        ({"cluster": "g"}, {}, "one kind of errors"),
        ({}, {"vcov": "HC1"}, "one kind of errors"),
        (*({"vcov": jaxiv.NeweyWest(lags), "panel": "row"} for lags in (0, "auto")), "lags as a number"),
        ({"cluster": "g", "vcov": "CR2"}, None, 'vcov="CR1"'),
        ({"cluster": ["g", "firm"], "vcov": "CR3"}, None, 'vcov="CR1"'),
        ({"vcov": jaxiv.ShiftShare(SHARES, on="g", sector="sector", share="share")}, None, "shift-share"),
        ({"vcov": "HC3"}, None, 'vcov="HC1"'),
        ({"vcov": "iid"}, None, 'vcov="HC1"'),
        ({"cluster": "g", "estimator": "ujive"}, None, "many instruments"),
    ],
)
def test_what_cannot_be_joined_is_refused(first, second, message):
    fits = [jaxiv.fit(FORMULA, DATA, **options) for options in (first, first if second is None else second)]
    with pytest.raises(JaxivError, match=message):
        jaxiv.joint(fits)


@pytest.fixture(scope="module")
def noise():
    """Five correlated outcomes, whose p-values are neither tiny nor in order."""
    random = np.random.default_rng(1)
    outcomes = random.normal(size=(len(DATA), 5)) + random.normal(size=(len(DATA), 1))
    outcomes += np.outer(DATA.d, [0.3, 0, 0.6, 0.45, 0.4])
    data = DATA.join(pd.DataFrame(outcomes, columns=list("abcef")))
    return jaxiv.joint(jaxiv.fit("a + b + c + e + f ~ 1 | d ~ z", data, "g", vcov="CR1"))


def test_holm_and_benjamini_hochberg_follow_their_definitions(noise):
    p = noise.tidy().p_value.to_numpy()
    holm = [min(1, max((p >= other).sum() * other for other in p[p <= value])) for value in p]
    assert_close(noise.adjusted("holm"), holm)
    assert_close(noise.adjusted("BH"), stats.false_discovery_control(p))


def test_romano_wolf_is_the_tail_of_the_largest_of_the_remaining_normals(noise):
    p = noise.tidy().p_value.to_numpy()
    correlation = noise.vcov().to_numpy() / np.outer(noise.se(), noise.se())

    def tail(value):
        rest = p >= value
        limit = np.full(rest.sum(), stats.norm.isf(value / 2))
        return 1 - stats.multivariate_normal(cov=correlation[rest][:, rest], seed=0).cdf(limit, lower_limit=-limit)

    tails = np.array(list(map(tail, p)))
    adjusted = noise.adjusted("romano-wolf")
    assert_close(adjusted, [tails[p <= value].max() for value in p], 0, 0.006)  # four errors of the draws
    assert (adjusted >= p).all()
    assert adjusted.equals(noise.adjusted("romano-wolf"))
    assert not adjusted.equals(noise.adjusted("romano-wolf", seed=1))


def test_the_record_the_summary_and_the_plot_show_the_same_numbers(noise):
    record = json.loads(json.dumps(pickle.loads(pickle.dumps(noise)).to_dict(), allow_nan=False))
    statistic = noise.coef() @ np.linalg.solve(noise.vcov(), noise.coef())
    assert_close(record["all_zero"]["pvalue"], stats.f.sf(statistic / 5, 5, 29))
    assert_close([row["p_bh"] for row in record["estimates"]], noise.adjusted("bh"))
    assert f"F(5, 29) = {statistic / 5:.3f}" in noise.summary()
    assert f"{noise.adjusted('romano-wolf')['a']:.3f}" in noise.summary()
    ax = noise.plot(ax=pytest.importorskip("matplotlib.figure").Figure().subplots())
    assert_close(np.array(ax.collections[0].get_segments())[:, :, 0], noise.tidy()[["conf_low", "conf_high"]])


def test_the_command_joins_several_outcomes(tmp_path, capsys):
    DATA.to_parquet(tmp_path / "rows.parquet")
    command = ["fit", str(tmp_path / "rows.parquet"), OUTCOMES, "--cluster", "g", "--joint-wald", "y = y3"]
    both = jaxiv.joint(jaxiv.fit(OUTCOMES, DATA, "g"), term="x1")
    assert cli.main([*command, "--term", "x1", "--format", "json"]) == 0
    record = json.loads(capsys.readouterr().out)["joint"]
    assert_close(record["covariance"], both.vcov())
    assert_close(record["wald"][0]["statistic"], both.wald("y = y3").statistic)
    assert cli.main(command) == 0
    assert "Romano-Wolf p" in capsys.readouterr().out
    assert cli.main([*command[:2], FORMULA, "--joint"]) == 2
    assert "several outcomes" in capsys.readouterr().err
