"""Each row's leverage under absorbed effects, against the hat matrix of their dummies."""

import numpy as np
import pytest

import jaxiv
from jaxiv import tuning
from jaxiv.execution.effects.leverage import hat_matrix
from tests.closeness import assert_close
from tests.tables.leaving_out import cases, dummies, hat

DATA = cases(rows=200, judges=30, clusters=20).assign(
    island=lambda it: it.judge % 3 * 4 + it.year, area=lambda it: it.judge // 5, calendar=lambda it: it.year + 2000.0
)


@pytest.mark.parametrize("table", [True, False])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("names", "slopes"),
    [
        (["judge"], []),
        (["judge", "court", "year"], []),
        (["judge", "island"], []),
        (["judge", "area"], []),
        (["pair", "judge", "g"], []),
        (["judge", "court"], [("judge", "t"), ("judge", "x"), ("court", "calendar")]),
        (["year"], [("judge", "t")]),
    ],
)
def test_it_is_the_diagonal_of_the_hat_matrix(names, slopes, weighted, table, monkeypatch):
    monkeypatch.setattr(tuning, "MOST_DENSE", tuning.MOST_DENSE * table)
    codes, weights = {name: DATA[name].to_numpy(np.int32) for name in DATA}, DATA.w.to_numpy() if weighted else None
    pairs = [(codes[name], DATA[variable].to_numpy()) for name, variable in slopes]
    found = hat_matrix.effect_hat([codes[name] for name in names], weights, pairs)
    columns = np.hstack([dummies(DATA, *names), *(dummies(DATA, name) * DATA[[it]].to_numpy() for name, it in slopes)])
    expected = hat(columns * np.sqrt(weights)[:, None] if weighted else columns)
    assert_close(found.leverage(), expected.diagonal(), rtol=1e-9)
    assert found.rank == round(expected.trace())


@pytest.mark.parametrize("vcov", ["HC2", "HC3"])
def test_absorbed_effects_give_the_errors_of_their_dummies(vcov):
    absorbed = jaxiv.fit("y ~ x | judge + court[t] | d ~ d2", DATA, weights="w", vcov=vcov)
    written = jaxiv.fit("y ~ x + C(judge) + C(court) + C(court):t | d ~ d2", DATA, weights="w", vcov=vcov)
    assert_close(absorbed.se(), written.se()[["d", "x"]], rtol=1e-9)


def test_rows_that_are_gathered_block_by_block(monkeypatch):
    data, formula = cases(rows=5000, judges=300), "y ~ x | judge + court | d ~ d2"
    whole = jaxiv.fit(formula, data, vcov="HC3")
    monkeypatch.setattr(tuning, "BLOCK_NUMBERS", 8000)
    pieces = jaxiv.fit(formula, data, vcov="HC3")
    assert len(pieces._estimation.sample.blocks) == 3
    assert_close(pieces.vcov(), whole.vcov(), rtol=1e-10)


def test_too_many_levels_are_refused(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_LEVERAGE_LEVELS", 9)
    with pytest.raises(jaxiv.JaxivError, match=r'HC2 needs the exact leverage.* 10 levels.*vcov="HC1"'):
        jaxiv.fit("y ~ x | judge + court + year", DATA, vcov="HC2")
