"""Fixed effects in the core: against dummies, and counted as a table's fit counts them."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxiv
from jaxiv import JaxivError, core
from tests.closeness import assert_close
from tests.core import cases
from tests.core.cases import CLUSTER, ROWS, SLOTS, strict_float64  # noqa: F401

DATA = cases.arrays()
LEVELS = (30, 30, 30)
YEAR, FIRM, PLACE = np.random.default_rng(3).integers(0, (4, 5, 3), (ROWS, 3)).T
ONE = np.zeros(ROWS, int)
DESIGNS = {
    "crossed": (YEAR, FIRM, PLACE),
    "nested in the clusters": (2 * CLUSTER + YEAR % 2, FIRM, ONE),
    "spanned by a nested one": (CLUSTER, CLUSTER // 3, YEAR),
    "disconnected": (YEAR, FIRM + 5 * (YEAR % 2), ONE),
    "age, period and cohort": (YEAR, FIRM, YEAR + FIRM),
}


def estimate(data, codes, **options):
    codes = [effect.astype(np.int32) for effect in codes]
    return core.estimate(**data, cluster=CLUSTER, num_clusters=SLOTS, effects=(codes, LEVELS[: len(codes)]), **options)


def table_fit(codes, *more, **options):
    effects = {f"effect{at}": effect[DATA["weights"] > 0] for at, effect in enumerate(codes) if effect.any()}
    data = pd.DataFrame(cases.frame(DATA)).assign(**effects)
    return jaxiv.fit(f"y ~ x1 + x2 | {' + '.join([*effects, *more])} | d ~ z", data, weights="w", **options)


def assert_is_the_fit(found, fit):
    assert found.status == 0
    assert_close(found.coef, [*fit.coef()[["d", "x1", "x2"]], 0], rtol=1e-8)
    assert_close(found.se, [*fit.se()[["d", "x1", "x2"]], 0], rtol=1e-8)


@pytest.mark.parametrize("design", DESIGNS)
def test_cr1_counts_the_effects_as_a_table_s_fit_does(design):
    codes = DESIGNS[design]
    assert_is_the_fit(estimate(DATA, codes, vcov="CR1"), table_fit(codes, cluster="g", vcov="CR1"))


def test_independent_errors_and_fuller_count_the_clusters_effects_too():
    options = {"vcov": "HC1", "estimator": "fuller"}
    assert_is_the_fit(estimate(DATA, (YEAR,), within=True, **options), table_fit((YEAR,), "g", **options))


def test_effects_that_do_not_converge_give_a_status_and_no_derivative(monkeypatch):
    monkeypatch.setattr("jaxiv.core.absorption.projection.MAX_ROUNDS", 1)  # the second round confirms the first
    y, d, z = np.random.default_rng(0).normal(size=(3, 23))  # a shape of its own, since the limit is compiled in
    effects = tuple(codes[:23].astype(np.int32) for codes in (YEAR, FIRM)), (4, 5)

    def slope(y):
        found = core.estimate(y, d, z, None, None, effects=effects)
        return found.coef[0], found.status

    (coef, status), gradient = jax.jit(jax.value_and_grad(slope, has_aux=True))(y)
    assert status == core.Status.NOT_CONVERGED
    assert np.isnan(coef)
    assert not np.any(gradient)


def test_a_code_out_of_range_matters_only_in_a_row_of_positive_weight():
    expected = estimate(DATA, DESIGNS["crossed"], vcov="CR1")
    absent = estimate(DATA, (np.where(DATA["weights"] > 0, YEAR, -1), FIRM, PLACE), vcov="CR1")
    assert_close(absent.se, expected.se, rtol=1e-10)
    assert estimate(DATA, (YEAR + 27, FIRM, PLACE), vcov="CR1").status == core.Status.BAD_CLUSTER


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effects": (YEAR, 4)}, "a tuple of codes and a tuple of their numbers"),
        ({"effects": ((YEAR, FIRM), (4,))}, "a tuple of codes and a tuple of their numbers"),
        ({"effects": ((YEAR[1:],), (4,))}, r"effects\[0\]\[0\] must have a code for each of the 60 rows"),
        ({"effects": ((YEAR / 2,), (4,))}, r"effects\[0\]\[0\] must be a vector of integer codes"),
        ({"effects": ((YEAR,), (0,))}, r"effects\[1\]\[0\] must be a whole number"),
        ({"effects": ((YEAR,), (4,)), "vcov": "CR3"}, "CR3 leaves out or reweights rows"),
        ({"effects": ((YEAR,), (4,)), "estimator": "ujive"}, "UJIVE leaves out"),
    ],
)
def test_bad_effects_are_refused(options, message):
    with pytest.raises(JaxivError, match=message):
        core.estimate(**DATA, cluster=CLUSTER, num_clusters=SLOTS, **options)
