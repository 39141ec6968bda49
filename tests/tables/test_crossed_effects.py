"""The forms that the reduced system takes for untidy panels give the residuals of explicit dummies."""

import numpy as np
import pytest

from jaxiv.execution.effects.absorption import schur, solve_effects, systems
from jaxiv.execution.effects.absorption.design import design_of, orthogonal_terms
from jaxiv.execution.effects.absorption.inverse import inverse_root
from jaxiv.execution.effects.leverage.hat_matrix import effect_hat
from tests.closeness import assert_close
from tests.textbook import dummies


@pytest.mark.parametrize("backend", [None, "numpy"])
@pytest.mark.parametrize("has_trends", [False, True])
def test_state_years_are_solved_state_by_state(backend, has_trends, monkeypatch):
    monkeypatch.setattr(schur, "_FEW_CELLS", 0)
    monkeypatch.setattr(systems, "_DIRECT_STEPS", 1000)
    rng = np.random.default_rng(0)
    unit, year = np.divmod(rng.permutation(300 * 5)[:1300], 5)
    unit, year = np.append(unit, [0] * 3), np.append(year, [1] * 3)  # a pair of levels that the probe does not see
    cell = unit % 30 * 5 + year
    weights = rng.uniform(0.5, 2, len(unit))
    slopes = [(unit, year * 1.0)] if has_trends else []
    system = systems.equations(design_of(orthogonal_terms([unit, cell], slopes, weights), weights), "numpy")
    assert system.gap > 0
    assert system.matrix is None

    columns = rng.normal(size=(2, len(unit)))
    found = solve_effects(list(columns), [unit, cell], weights, backend=backend, slopes=slopes).residuals(list(columns))
    root = np.sqrt(weights)
    for state in 0, 29:
        rows = unit % 30 == state
        span = [dummies(unit[rows]), dummies(year[rows]), dummies(unit[rows]) * year[rows, None] * has_trends]
        span = np.hstack(span) * root[rows, None]
        hat = span @ np.linalg.pinv(span, 1e-10)
        assert_close((found * root)[:, rows], (columns * root)[:, rows] @ (np.eye(len(hat)) - hat), atol=1e-12)
        assert_close(effect_hat([unit, cell], weights, slopes).leverage()[rows], hat.diagonal(), atol=1e-10)


def test_the_root_of_a_singular_system():
    columns = np.random.default_rng(0).normal(size=(400, 150))
    columns[:, [10, 100, 149]] = columns[:, [3, 20, 70]] - columns[:, [4, 90, 140]]
    columns[:, 80] = 0
    system = columns.T @ columns / 400
    root, null = inverse_root(system, 1e-10)
    assert_close(system @ root @ root.T @ system, system, atol=1e-11)
    assert_close(system @ null, np.zeros((150, 4)), atol=1e-11)
    assert np.linalg.matrix_rank(null) == 4
