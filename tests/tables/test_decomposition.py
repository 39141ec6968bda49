import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxiv
from jaxiv.report.plots import plot_cluster_estimates
from tests.closeness import assert_close
from tests.textbook import FORMULA, dummies, panel, two_stage

DATA = panel()
# Two ordinary clusters, then a negative first stage, a zero one, a constant instrument and a singleton.
AWKWARD = pd.DataFrame(
    {
        "g": list("aaaabbccddeef"),
        "z": [0, 0, 1, 1, 0, 1, 0, 1, 0, 1, 1, 1, 0],
        "d": [0, 0, 1, 1, 0, 1, 1, 0, 1, 1, 0, 1, 0],
        "y": [1, 3, 4, 6, 0, 1, 2, 4, 0, 5, 7, 3, 9],
    }
)


def net(data, name, controls):
    root = np.sqrt(data.w.to_numpy())
    return data[name] - controls @ np.linalg.lstsq(controls * root[:, None], data[name] * root, rcond=1e-10)[0]


def test_each_cluster_has_its_own_regression():
    found = jaxiv.compare("y ~ 1 | d ~ z", DATA, "g", "w").decomposition()
    for label, rows in DATA.groupby("g"):
        row = found.clusters.loc[label]
        assert (row["size"], row.instrument_share) == pytest.approx((len(rows), np.average(rows.z, weights=rows.w)))
        if rows.z.nunique() == 1:
            assert_close(row[2:], [np.nan, np.nan, 0, 0], nan_ok=True)
        else:
            assert row.wald == pytest.approx(two_stage(rows, weights="w").coef[0])
            assert row.first_stage == pytest.approx(np.polyfit(rows.z, rows.d, 1, w=np.sqrt(rows.w))[0])


def test_the_between_part_is_2sls_on_cluster_means():
    found = jaxiv.compare("y ~ 1 | d ~ z", DATA, "g", "w").decomposition()
    total = DATA.groupby("g").w.sum()
    means = DATA[["y", "d", "z"]].mul(DATA.w, axis=0).groupby(DATA.g).sum().div(total, axis=0)
    assert found.between_estimate == pytest.approx(two_stage(means.assign(w=total).reset_index(), weights="w").coef[0])


@pytest.mark.parametrize(
    ("formula", "x", "effects"),
    [("y ~ 1 | d ~ z", [], []), (FORMULA, ["x1", "x2"], []), ("y ~ x1 + x2 | year | d ~ z", ["x1", "x2"], ["year"])],
)
def test_the_identities_are_exact(formula, x, effects):
    found = jaxiv.compare(formula, DATA, "g", "w").decomposition()
    pooled, within = (two_stage(DATA, x=x, effects=[*effects, *more], weights="w").coef[0] for more in ([], ["g"]))
    table, share = found.clusters, found.within_weight
    assert (table.weight * table.wald).sum() + found.remainder == pytest.approx(within, rel=1e-10)
    assert table.contribution.sum() == pytest.approx(within, rel=1e-10)
    assert share * within + (1 - share) * found.between_estimate == pytest.approx(pooled, rel=1e-10)

    controls = np.column_stack([np.ones(len(DATA)), DATA[x], *(dummies(DATA[name]) for name in effects)])
    z, d = (net(DATA, name, np.hstack([controls, dummies(DATA.g)])) for name in "zd")
    assert_close(table.weight, (DATA.w * z * d).groupby(DATA.g).sum() / (DATA.w * z @ d), atol=1e-12)
    total = DATA.assign(**{name: net(DATA, name, controls) for name in "zd"})
    assert share == pytest.approx(net(total, "z", dummies(DATA.g)) * DATA.w @ total.d / (total.z * DATA.w @ total.d))
    assert_close(table.instrument_share, (DATA.w * DATA.z).groupby(DATA.g).sum() / DATA.w.groupby(DATA.g).sum())
    assert found.constant_instrument == (DATA.groupby("g").z.nunique() == 1).sum() > 0
    assert ("A constant instrument" in str(found)) == bool(x)


@pytest.mark.parametrize("offset", [0, 1e6 + 0.1])
def test_negative_weights_and_zero_first_stages(offset):
    found = jaxiv.compare("y ~ 1 | d ~ z", AWKWARD.eval("d = d + @offset").eval("z = z + @offset"), "g").decomposition()
    assert_close(found.clusters.weight, [1, 0.5, -0.5, 0, 0, 0])
    assert_close(found.clusters.wald, [3, 1, -2, np.nan, np.nan, np.nan], nan_ok=True)
    assert_close(found.clusters.first_stage, [1, 1, -1, 0, np.nan, np.nan], nan_ok=True)
    assert (found.no_contribution, found.constant_instrument, found.zero_first_stage) == (2, 2, 1)
    assert (found.negative_weights, found.negative_total) == pytest.approx((1, -0.5))
    assert (found.remainder, found.within_estimate) == pytest.approx((2.5, 7))
    assert (found.largest_share, found.effective_clusters) == pytest.approx((0.5, 8 / 3))
    assert "plus a remainder of 2.500" in " ".join(str(found).split())
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["heaviest_clusters"][0]["cluster"] == "a"


def test_stratified_assignment_has_no_between_part():
    found = jaxiv.compare("y ~ 1 | d ~ z", AWKWARD[:10], "g").decomposition()
    assert (found.within_weight, found.between_contribution) == (1, 0)
    assert np.isnan(found.between_estimate)


def test_the_weights_and_estimates_tend_to_those_of_theorem_2():
    kinds = {"instrument_share": (0.2, 0.5), "complier_share": (0.8, 0.4), "correlation": (0.0, 0.3)}
    design = jaxiv.designs.Equicorrelated(
        clusters=20_000, size=(4, 16), effect=(0, 2), baseline=(0, 1), always_share=0.1, **kinds
    )
    result = jaxiv.compare("y ~ 1 | d ~ z", design.sample(seed=0), "cluster")
    population = {name: np.array(value) for name, value in (kinds | {"sizes": (4, 16)}).items()}
    weights = result.decomposition().clusters.groupby("size").weight.sum()
    assert_close(weights, jaxiv.theory.within_weights(**population), atol=0.01)
    late = np.array([0, 2])
    unencouraged = np.array([0, 1]) + 0.1 * late  # always-takers have their effect when Z = 0 too
    limits = jaxiv.theory.limits(late=late, baseline=unencouraged, always_share=0.1, **population)
    table = result.tidy()
    assert np.all(np.abs(table.estimate - np.array(limits)) < 3 * table.std_error)
    assert result.recommendation(assignment="equal").caveats[0].startswith("The jackknife heterogeneity test rejects")
    assert result.recommendation().procedure == "2sfe"
    assert "Theorem 1 does not apply" in result.efficiency().notes[0]


def test_the_plot_shows_each_cluster_and_both_estimates():
    found = jaxiv.compare("y ~ 1 | d ~ z", AWKWARD, "g").decomposition()
    ax = found.plot(Figure().subplots())
    assert_close(ax.collections[0].get_offsets(), [[1, 3], [0.5, 1], [-0.5, -2]])
    drawn = [line.get_ydata()[0] for line in ax.get_legend_handles_labels()[0]]
    assert drawn == [found.canonical_estimate, found.within_estimate]
    assert ax.get_title("left") == "6 clusters, 3 without an estimate"


def test_many_clusters_are_drawn_as_a_density_that_counts_what_it_leaves_out():
    wald = np.append(np.linspace(0, 1, 4999), 1e6)
    ax = plot_cluster_estimates(np.linspace(2, 1, 5000), wald, {"2sls": 0.4, "2sfe": 0.5}, Figure().subplots())
    assert ax.collections[0].get_array().sum() == 4999
    assert ax.get_title("left") == "5,000 clusters, 1 beyond the axis"
