"""The engine bears out Theorems 1 and 2 and Proposition 2, and so `jaxiv.plan`.

Every design has 2,000 rows in 200 clusters and a covariate, so one compiled program serves them all. The expected
values are worked by hand from the paper's formulas.
"""

import jax
import numpy as np
import pytest

import jaxiv
from jaxiv import JaxivError, theory
from jaxiv.designs import Equicorrelated
from tests.closeness import assert_close

pytestmark = pytest.mark.usefixtures("long_runs")

REPLICATIONS = 2000
SHARED = {"clusters": 200, "size": 10, "complier_share": 0.8, "var_explained": 0.0}


def assert_mean(terms, expected):
    """Within 3.5 Monte Carlo standard errors."""
    assert abs(terms.mean() - expected) < 3.5 * terms.sem()


def assert_variance_ratio(result, top, bottom, expected):
    squares = (result.estimates - result.estimates.mean()) ** 2
    assert_mean(squares[top] - expected * squares[bottom], 0)
    assert (squares[top].mean() > squares[bottom].mean()) == (expected > 1)


@pytest.mark.parametrize(
    ("correlation", "var_cluster", "cutoff", "ratio"),
    [
        (0, 0.02, 1 / 9, 0.918),
        (0, 0.5, 1 / 9, 1.35),
        (0.5, 0.1, 2 / 9, 0.6975),
        (0.5, 1, 2 / 9, 2.925),
        (-0.05, 1, 0.055 / (0.945 * 0.55), 1.46475),
    ],
)
def test_theorem_1_on_both_sides_of_the_cutoff(correlation, var_cluster, cutoff, ratio):
    plan = jaxiv.plan(**SHARED, correlation=correlation, var_cluster=var_cluster)
    assert_close([plan.cutoff, plan.variance_ratio], [cutoff, ratio])
    low, high = plan.correlation_range or (0, 0)
    assert (low < correlation < high) == (var_cluster > cutoff) == (ratio > 1)
    result = jaxiv.simulate(plan.design(), REPLICATIONS)
    assert_variance_ratio(result, "2sls", "2sfe", ratio)
    for name, std_error in plan.tidy()["std_error"].items():
        assert_mean(result.estimates[name] ** 2, std_error**2)


def test_theorem_1_when_stratified():
    plan = jaxiv.plan(**SHARED, correlation="stratified", var_cluster=5)
    assert_close([plan.kappa, plan.c, plan.variance_ratio, plan.cutoff], [1, 0, 1, np.inf])
    result = jaxiv.simulate(plan.design(), REPLICATIONS)
    assert_close(result.estimates["2sls"], result.estimates["2sfe"], atol=1e-12)
    assert_mean(result.estimates["2sls"] ** 2, 1 / (2000 * 0.25 * 0.8**2))
    assert np.isnan(result.heterogeneity).all()
    assert "estimators coincided" in result.notes[0]
    with pytest.raises(JaxivError, match="nothing to plot"):
        result.plot()


def test_a_cluster_level_instrument_leaves_only_2sls():
    plan = jaxiv.plan(**SHARED, correlation="cluster", var_cluster=0.5)
    assert plan.tidy().loc["2sfe"].isna().all()
    result = jaxiv.simulate(plan.design(), REPLICATIONS)
    assert result.failed[["2sls", "2sfe"]].tolist() == [0, REPLICATIONS]
    assert "instrument did not vary within clusters" in result.notes[0]
    assert_mean(result.estimates["2sls"] ** 2, plan.tidy().loc["2sls", "std_error"] ** 2)


@pytest.mark.parametrize(("explained", "gain"), [(0.5, 0.75), (1.0, 0.5)])
def test_proposition_2(explained, gain):
    plan = jaxiv.plan(**SHARED | {"var_explained": explained}, var_cluster=1, effect=0.15)
    planned = plan.tidy()
    assert_close((planned.std_error["2sls-x"] / planned.std_error["2sls"]) ** 2, gain)
    result = jaxiv.simulate(plan.design(), REPLICATIONS)
    assert_variance_ratio(result, "2sls-x", "2sls", gain)
    assert_variance_ratio(result, "2sls-x", "2sfe", gain * 1.8)
    assert_close(((result.std_errors["2sls-x"] / result.std_errors["2sls"]) ** 2).mean(), gain, rtol=0.02)
    assert_close(result.std_errors["2sfe-x"], result.std_errors["2sfe"], rtol=1e-9)
    measured = result.tidy().loc[planned.index]
    assert ((measured.rejection - planned.power).abs() < 3.5 * measured.rejection_se).all()


@pytest.mark.parametrize(
    ("shares", "correlation", "baseline", "canonical", "within"),
    [
        # One instrument share: 2SLS weights the clusters as 5 x 0.9 to 15 x 0.6, and 2SFE as 4 x 0.9 to 14 x 0.5 x 0.6.
        ((0.5, 0.5), (0, 0.5), (0, 1), 2 * 9 / 13.5, 2 * 4.2 / 7.8),
        # Unequal shares: 2SLS leaves the range of the clusters' LATEs.
        ((0.2, 0.6), (0, 0), (0, 2), 8.4 / 3.15, 2 * 2.016 / 2.592),
    ],
)
def test_theorem_2(shares, correlation, baseline, canonical, within, x64):
    given = {"instrument_share": shares, "correlation": correlation, "baseline": baseline, "complier_share": (0.9, 0.6)}
    limits = jax.jit(theory.limits)(sizes=(5, 15), late=(0, 2), **given)
    assert_close(limits, [canonical, within])
    design = Equicorrelated(size=(5, 15), effect=(0, 2), always_share=0, var_cluster=0.2, var_explained=0, **given)
    result = jaxiv.simulate(design, REPLICATIONS)
    assert_mean(result.estimates["2sls"], canonical)
    assert_mean(result.estimates["2sfe"], within)
    assert_close(result.to_dict()["effect"], 2 * 9 / 13.5)


def test_theorem_2_with_always_takers(x64):
    """A cluster's mean outcome when Z = 0 includes the effect on its always-takers."""
    given = {"instrument_share": (0.3, 0.7), "always_share": (0.1, 0.3), "complier_share": (0.8, 0.6)}
    limits = jax.jit(theory.limits)(sizes=10, late=(1, 2), baseline=(0.1, 0.6), **given)
    result = jaxiv.simulate(Equicorrelated(effect=(1, 2), var_effect=0.5, var_explained=0, **given), REPLICATIONS)
    assert_mean(result.estimates["2sls"], float(limits.canonical))
    assert_mean(result.estimates["2sfe"], float(limits.within))
