"""Leaving out each row or small cluster takes work in proportion to the table, or is refused."""

import numpy as np
import pandas as pd
import pytest

import jaxiv
from jaxiv import tuning
from tests.closeness import assert_close


def units(count=300, periods=5):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(count * periods, 3)), columns=["y", "d", "z"]).eval("d = d + z")
    unit, year = np.divmod(data.index, periods)
    data = data.assign(unit=unit, year=year, w=rng.uniform(0.5, 2, len(data)), pair=rng.permutation(len(data)) // 2)
    return data.assign(wave=unit // 3 * periods + year, firm=rng.integers(0, 200, len(data)))[: 1 - periods]


DATA = units()  # its last unit has one row


@pytest.fixture(autouse=True)
def no_large_inverse_and_no_refits(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_LOW_RANK_LEVELS", 20)
    monkeypatch.setattr(tuning, "MOST_REFITS", 0)
    monkeypatch.setattr(tuning, "FEW_REFITTED_ROWS", 0)


@pytest.mark.parametrize("cluster", [None, "pair"])
@pytest.mark.parametrize("effects", ["unit", "unit + year", "unit[year] + year", "unit + wave"])
def test_levels_are_eliminated_from_the_inverse(effects, cluster):
    def fit(data):
        return jaxiv.fit(f"y ~ 1 | {effects} | d ~ z", data, cluster, "w")

    whole = fit(DATA)
    ids = DATA.index if cluster is None else DATA[cluster].to_numpy()
    chosen = ids[[0, 700, -1]]
    expected = [fit(DATA[ids != label]).coef()["d"] - whole.coef()["d"] for label in chosen]
    assert_close(whole.jackknife()["d"][chosen], expected, rtol=1e-6, atol=1e-11)


def test_a_solution_for_each_of_many_rows_is_refused():
    with pytest.raises(jaxiv.JaxivError, match=r"1,496 times over 1,496 rows.*bootstrap\(\)"):
        jaxiv.fit("y ~ 1 | unit + firm | d ~ z", DATA).jackknife()
