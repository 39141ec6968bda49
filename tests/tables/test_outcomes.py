"""Several outcomes in one call give what separate calls give."""

import numpy as np
import pytest

import jaxiv
from jaxiv.execution import blocks, outcomes, summarizing
from tests.closeness import assert_close
from tests.textbook import panel

pytestmark = pytest.mark.usefixtures("backend")

RTOL = 1e-8
DATA = panel().sample(frac=1, random_state=0)
DATA = DATA.assign(large=DATA.d2 * 1e6 + 1e12, gaps=DATA.z2.mask(DATA.g < 3), t=DATA.year + 2000)
NAMES = ["y", "gaps", "large"]


def assert_as_separate(right, data=DATA):
    together = jaxiv.compare(f"{' + '.join(NAMES)} ~ {right}", data, "g", "w", "CR1")
    assert list(together) == NAMES
    for name in NAMES:
        alone = jaxiv.compare(f"{name} ~ {right}", data, "g", "w", "CR1")
        assert (together[name].nobs, together[name].notes) == (alone.nobs, alone.notes)
        assert_close(together.tidy().loc[name], alone.tidy(), rtol=RTOL)
        assert_close(together[name]["2sls-x"].vcov(), alone["2sls-x"].vcov(), rtol=RTOL)
    return together, alone


@pytest.mark.parametrize("right", ["x1 + x2 | d ~ z", "x1 + x2 | year | d ~ z", "t + I(t**2) | d ~ z"])
def test_each_outcome_has_its_own_rows_and_answers(right):
    together, last = assert_as_separate(right)
    assert together["gaps"].nclusters == together["y"].nclusters - 3
    assert_close(together["large"].bootstrap(20).draws, last.bootstrap(20).draws, rtol=RTOL)


def test_outcomes_that_are_held_as_rows_in_several_blocks(monkeypatch):
    monkeypatch.setattr(summarizing, "_WIDEST_MOMENTS", 0)
    monkeypatch.setattr(blocks, "_CELLS", 64)
    monkeypatch.setattr(blocks, "_FEWEST_ROWS", 64)
    together, last = assert_as_separate("x1 + x2 | d ~ z")
    assert_close(together["large"]["2sfe-x"].jackknife(), last["2sfe-x"].jackknife(), rtol=1e-6)


def test_the_other_columns_are_reduced_once(monkeypatch):
    calls = []
    monkeypatch.setattr(outcomes, "build_sample", lambda *given: calls.append(1) or summarizing.build_sample(*given))
    fits = jaxiv.fit("y + large + d2 ~ x1 + x2 | d ~ z", DATA, "g", "w", backend="jax")
    assert (len(fits), len(calls)) == (3, 1)
    assert np.isfinite(fits.tidy()).all(axis=None)
    with pytest.raises(jaxiv.JaxivError, match="Did you mean 'large'"):
        fits["larg"]
