"""`core.bootstrap` of a statistic, of one procedure and of independent rows, against dense refits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxiv import JaxivError, core
from jaxiv.core.resampling.weights import cluster_weights
from tests.closeness import assert_close

pytestmark = pytest.mark.usefixtures("x64")

ROWS, CLUSTERS, DRAWS = 48, 8, 12
CLUSTER = np.arange(ROWS) % CLUSTERS
Z, X, ERROR, SHIFT = np.random.default_rng(0).normal(size=(4, ROWS))
X = 30 * X + 100
D = Z + 0.3 * ERROR
Y = 2 * D + 0.1 * X + ERROR


def counts(clusters):
    options = {"slots": clusters, "scheme": "multinomial", "dtype": float}
    return np.asarray(cluster_weights(jax.random.key(1), np.arange(DRAWS), clusters, **options))


def dense(y, weights, x=X, *, within=False):
    """Return the coefficients of each draw, whose rows have these weights."""
    constants = np.eye(CLUSTERS)[CLUSTER] if within else np.ones(ROWS)
    z, d = np.column_stack([Z, x, constants]), np.column_stack([D, x, constants])
    coef = np.array([np.linalg.pinv(z.T * row @ d, rcond=1e-12) @ (z.T * row @ y) for row in weights])
    return coef[:, :2] if within else coef


def drawn(y, x=X, **options):
    return core.bootstrap(y, D, Z, CLUSTER, CLUSTERS, x=x, key=jax.random.key(1), draws=DRAWS, **options)


def ratio(coef):
    return coef[0] / coef[1]


def test_a_statistic_gets_each_adjusted_procedure_s_coefficients():
    outcomes = np.column_stack([Y, Y + SHIFT])
    every, ratios = (drawn(outcomes, statistic=statistic) for statistic in (lambda coef: coef, ratio))
    assert sorted(every.draws) == ["2sfe-x", "2sls-x"]
    for name, within in {"2sls-x": False, "2sfe-x": True}.items():
        expected = np.array([dense(y, counts(CLUSTERS)[:, CLUSTER], within=within) for y in outcomes.T])
        assert_close(every.draws[name], expected)
        assert_close(ratios.draws[name], ratio(expected.T).T)
        assert_close(ratios.se[name], ratio(expected.T).std(axis=0, ddof=1))
        assert not ratios.status[name].any()


def test_jit_vmap_and_grad_with_a_covariate_that_some_draws_lose():
    x = X * (CLUSTER == 3)
    times = counts(CLUSTERS)
    lost = times[:, 3] == 0
    assert 0 < lost.sum() < DRAWS - 2

    def error(y, power):
        found = drawn(y, x, within=True, statistic=lambda coef: jnp.array([coef[0], power * ratio(coef)]))
        return found.se["2sfe-x"].sum(), found

    def by_hand(y):
        coef = dense(y, times[:, CLUSTER], x, within=True)
        return coef[:, 0].std(ddof=1), ratio(coef[~lost].T).std(ddof=1)

    outcomes = np.array([Y, Y + SHIFT])
    differentiate = jax.vmap(jax.value_and_grad(error, (0, 1), has_aux=True), (0, None))
    (_, found), (in_y, in_power) = jax.jit(differentiate)(outcomes, 1.0)
    assert list(found.draws) == ["2sfe-x"]
    for at, y in enumerate(outcomes):
        assert_close(found.se["2sfe-x"][at], by_hand(y))
        assert found.status["2sfe-x"][at].tolist() == (lost * core.Status.NOT_FINITE).tolist()
        slope = (sum(by_hand(y + 1e-5 * SHIFT)) - sum(by_hand(y - 1e-5 * SHIFT))) / 2e-5
        assert_close(in_y[at] @ SHIFT, slope, rtol=1e-6)
        assert_close(in_power[at], by_hand(y)[1])


@pytest.mark.parametrize("table", [True, False])
def test_independent_rows_are_resampled_but_for_those_of_weight_zero(table, monkeypatch):
    monkeypatch.setattr("jaxiv.core.interface.bootstrap.is_table_affordable", lambda *_: table)
    weights = np.where(np.arange(ROWS) % 7 == 2, 0, np.exp(SHIFT))
    times = np.zeros((DRAWS, ROWS))
    times[:, weights > 0] = counts(int(np.count_nonzero(weights)))
    draws = DRAWS - table  # or the routes would share a compiled program

    def coefficients(y):
        options = {"x": X, "weights": weights, "key": jax.random.key(1), "draws": draws}
        return core.bootstrap(y, D, Z, None, None, statistic=lambda coef: coef, **options).draws

    found, change = jax.jit(lambda y: jax.jvp(coefficients, (y,), (SHIFT,)))(Y)
    assert list(found) == ["2sls-x"]
    assert_close(found["2sls-x"], dense(Y, times * weights)[:draws])
    assert_close(change["2sls-x"], dense(SHIFT, times * weights)[:draws])  # they are linear in y


def test_within_chooses_among_the_procedures():
    shapes = jax.eval_shape(lambda y: drawn(y, within=False, ols=True), Y)
    assert sorted(shapes.draws) == ["2sls", "2sls-x", "ols", "ols-x"]


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (lambda coef: coef[0] / coef[2], "the 2 coefficients of 2sfe-x: index 2 is out of bounds"),
        (lambda coef: np.log(coef[0]), "use jax.numpy"),
        (lambda coef: max(coef[0], 0), "use jax.numpy"),
        (lambda first, second: first / second, "must take that vector alone"),
    ],
)
def test_a_statistic_that_cannot_be_evaluated_is_refused(statistic, message):
    with pytest.raises(JaxivError, match=message):
        jax.eval_shape(lambda y: drawn(y, statistic=statistic), Y)


@pytest.mark.parametrize("statistic", [lambda coef: coef.at[0].set(0)[1], lambda coef: coef[jnp.argmax(coef)]])
def test_a_statistic_may_use_what_numpy_lacks(statistic):
    assert jax.eval_shape(lambda y: drawn(y, statistic=statistic), Y).draws["2sfe-x"].shape == (DRAWS,)


def test_bad_arguments_are_named():
    with pytest.raises(JaxivError, match="statistic must be a function"):
        drawn(Y, statistic="ratio")
    with pytest.raises(JaxivError, match="a number or an array; got dict"):
        drawn(np.column_stack([Y, Y]), statistic=lambda coef: {"ratio": ratio(coef)})
    with pytest.raises(JaxivError, match="needs a cluster"):
        core.bootstrap(Y, D, Z, None, None, key=jax.random.key(0), within=True)
