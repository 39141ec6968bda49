"""Fits whose residuals on the effects are formed block by block."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxiv
from jaxiv import tuning
from tests.closeness import assert_close


@pytest.mark.parametrize("cluster", ["unit", None])
def test_several_blocks_and_outcomes_equal_dummies(backend, monkeypatch, cluster):
    monkeypatch.setattr(tuning, "BLOCK_NUMBERS", 1024)
    rng, rows = np.random.default_rng(0), 5000
    data = pd.DataFrame(rng.normal(size=(rows, 4)), columns=["a", "b", "x", "z"])
    data = data.assign(unit=rng.integers(0, 40, rows), year=rng.integers(0, 6, rows), w=rng.lognormal(size=rows))
    data = data.assign(d=data.z + data.a + data.year, b=data.b + np.sin(data.unit))
    fits = jaxiv.fit("a + b ~ x | unit + year | d ~ z", data, cluster, weights="w")
    for outcome in "ab":
        expected = jaxiv.fit(f"{outcome} ~ x + C(unit) + C(year) | d ~ z", data, cluster, weights="w", backend="numpy")
        found = pickle.loads(pickle.dumps(fits[outcome]))
        assert_close(found.coef(), expected.coef()[["d", "x"]], rtol=1e-10)
        assert_close(found.se(), expected.se()[["d", "x"]], rtol=1e-9)
        assert_close(found.first_stage().F, expected.first_stage().F, rtol=1e-9)
