"""`jaxiv.plan` and the formulas of `jaxiv.theory`. test_theorems.py checks them against simulation."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxiv
from jaxiv import JaxivError, theory
from tests.closeness import assert_close

GIVEN = {"clusters": 200, "size": 10, "complier_share": 0.5, "var_cluster": 0.5}


def plan(**changes):
    return jaxiv.plan(**GIVEN | changes)


def test_a_worked_example():
    table = plan(instrument_share=0.2, correlation=0.1, var_unit=2, effect=-0.4, alpha=0.1, power=0.9).tidy()
    std_error = np.sqrt(np.array([2 + 0.5 * 1.9, 2 / 0.81]) / (0.16 * 0.25 * 2000))
    assert_close(table.std_error, std_error)
    assert_close(table.mde, stats.norm.ppf([0.95, 0.9]).sum() * std_error)
    assert_close(table.power, stats.ncx2.sf(stats.chi2.ppf(0.9, 1), 1, (0.4 / std_error) ** 2))


def test_power_is_the_level_at_no_effect_and_the_target_at_the_detectable_one():
    assert_close(plan(effect=0).tidy().power, 0.05)
    assert_close(plan(effect=plan().tidy().mde["2sfe"]).tidy().power["2sfe"], 0.8, rtol=1e-5)


def test_the_estimators_tie_at_the_cutoff_and_at_the_ends_of_the_range():
    assert_close(plan().correlation_range, [-1 / 9, 7 / 9])
    ties = [plan(correlation=end) for end in plan().correlation_range] + [plan(var_cluster=plan().cutoff)]
    assert_close([tie.variance_ratio for tie in ties], 1)
    assert plan(var_cluster=0.09).correlation_range is None
    assert plan(size=1).correlation_range is None


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_never_gives_a_stratified_design_a_cutoff(dtype, x64):
    sizes = np.arange(2, 500, dtype=dtype)
    cutoff = jax.jit(jax.vmap(lambda size, rho: theory.cutoff(**theory.assignment(size, rho)._asdict())))
    assert np.isposinf(cutoff(sizes, -1 / (sizes - 1))).all()


def test_unequal_clusters_and_derivatives():
    sizes = np.array([1, 2, 7, 0])
    assert_close(jax.jit(theory.assignment)(sizes, 0.5), [1 - 6.5 / 10, (1 + 3 + 28) / 10], rtol=1e-6)
    weights = jax.jit(theory.canonical_weights)(sizes=sizes, complier_share=np.array([0.6, 0, 0.2, 1]))
    assert_close(weights, [0.3, 0, 0.7, 0], rtol=1e-6)

    def ratio(rho):
        return theory.variance_ratio(**theory.assignment(10, rho)._asdict(), var_cluster=0.5, var_unit=1)

    rho = np.array([-1 / 9, 0.2, 1])
    assert_close(jax.jit(jax.vmap(jax.grad(ratio)))(rho), 0.9 * (3 - 9 * rho), rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "note"),
    [
        ({"correlation": "cluster"}, "2SFE is not identified"),
        ({"size": 1}, "2SFE is not identified"),
        ({"size": 5, "correlation": "stratified"}, "cannot have 2.5 encouraged units"),
        ({"clusters": 20}, "With 20 clusters"),
        ({"complier_share": 0.05}, "weak instrument"),
    ],
)
def test_warnings_are_noted(change, note):
    assert plan().notes == []
    (found,) = plan(**change).notes
    assert note in found


def test_the_summary_names_the_more_precise_estimator():
    assert "so 2SFE is" in plan().summary()
    assert "so canonical 2SLS is" in plan(var_cluster=0).summary()
    assert "var(2sls-x) / var(2sfe) = 0.9000" in " ".join(plan(var_explained=0.5).summary().split())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"clusters": 1}, "clusters must be"),
        ({"size": 9.5}, "size must be a whole number"),
        ({"complier_share": 50}, "complier_share must be"),
        ({"instrument_share": 1}, "instrument_share must be"),
        ({"correlation": -0.2}, "cannot be below"),
        ({"correlation": "none"}, "must be a number, 'stratified' or 'cluster'"),
        ({"var_unit": 0}, "var_unit must be above 0"),
        ({"var_explained": 0.6}, "at most 0.5"),
        ({"power": 0.01}, "power must be above alpha"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(JaxivError, match=message):
        plan(**change)
