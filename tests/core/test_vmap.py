"""Batches, of data sets and of outcomes, against loops; and failed members beside sound ones."""

import chex
import jax
import numpy as np

from jaxiv import tuning
from jaxiv.core import Status
from tests.closeness import assert_close
from tests.core import cases
from tests.core.cases import CLUSTER, ROWS, SLOTS, strict_float64  # noqa: F401

DATA = cases.arrays()
ROW = int(np.argmax(DATA["weights"]))


def spoil(values, value):
    return np.where(np.arange(ROWS) == ROW, value, values).astype(values.dtype)


def test_each_member_has_its_own_status_value_and_gradient():
    members = [
        (Status.SUCCESS, {}, CLUSTER),
        (Status.NOT_FINITE, {"y": spoil(DATA["y"], np.nan)}, CLUSTER),
        (Status.NOT_FINITE, {"z": spoil(DATA["z"], np.inf)}, CLUSTER),
        (Status.BAD_WEIGHT, {"weights": spoil(DATA["weights"], -1)}, CLUSTER),
        (Status.BAD_WEIGHT, {"weights": spoil(DATA["weights"], np.nan)}, CLUSTER),
        (Status.BAD_CLUSTER, {}, spoil(CLUSTER, -1)),
        (Status.BAD_CLUSTER, {}, spoil(CLUSTER, SLOTS)),
        (Status.TOO_FEW_CLUSTERS, {}, 0 * CLUSTER),
        (Status.PRECISION_LOST, {"y": DATA["y"] + 1e17}, CLUSTER),
        (Status.NO_TREATMENT_VARIATION, {"d": 0.1 * CLUSTER}, CLUSTER),
        (Status.NO_INSTRUMENT_VARIATION, {"z": DATA["x"][:, 1]}, CLUSTER),
        (Status.SUCCESS, cases.arrays(1), CLUSTER[::-1]),
    ]
    data, cluster = cases.stack([(DATA | change, codes) for _, change, codes in members])

    def total(shift):
        """`shift` is shared, so a NaN from any member would reach its derivative."""
        found = jax.vmap(cases.estimate)(data | {"y": data["y"] + shift * DATA["x"][None, :, 0] ** 2}, cluster)
        return jax.numpy.nansum(found.coef[:, 0] / found.se[:, 0]), found

    slope, found = jax.jit(jax.grad(total, has_aux=True))(0.0)
    assert found.status.tolist() == [status for status, _, _ in members]
    assert np.isnan(np.asarray(found.coef)[1:-1]).all()
    loop = [cases.estimate(*cases.member((data, cluster), at)) for at in range(len(members))]
    chex.assert_trees_all_close(jax.device_get(found), cases.stack(loop), rtol=1e-10)

    def sound(shift):
        pairs = [cases.member((data, cluster), at) for at in (0, -1)]
        fits = cases.stack([cases.estimate(it | {"y": it["y"] + shift * DATA["x"][:, 0] ** 2}, g) for it, g in pairs])
        return np.sum(fits.coef[:, 0] / fits.se[:, 0])

    assert_close(slope, (sound(1e-5) - sound(-1e-5)) / 2e-5, rtol=1e-6)


def test_outcomes_in_chunks_and_rows_in_tiles_match_a_loop(monkeypatch):
    monkeypatch.setattr(tuning, "OUTCOME_VALUES", 3 * ROWS)
    monkeypatch.setattr(tuning, "PRODUCT_TILE", 100)
    y = np.column_stack([cases.arrays(seed)["y"] * 10.0**seed for seed in range(7)])
    y[ROW, 1], y[:, 4] = np.nan, y[:, 4] + 1e21
    along = np.random.default_rng(0).normal(size=y.shape) * 10.0 ** np.arange(7)

    def total(y):
        found = cases.estimate(DATA | {"y": y})
        return jax.numpy.nansum(found.coef[:, 0] / found.se[:, 0]), found

    def loop(y):
        return cases.stack([cases.estimate(DATA | {"y": column}) for column in y.T])

    gradient, found = jax.jit(jax.grad(total, has_aux=True))(y)
    assert found.status.tolist() == [0, Status.NOT_FINITE, 0, 0, Status.PRECISION_LOST, 0, 0]
    chex.assert_trees_all_close(jax.device_get(found), loop(y), rtol=1e-10)
    up, down = (np.nansum(fit.coef[:, 0] / fit.se[:, 0]) for fit in (loop(y + h * along) for h in (1e-5, -1e-5)))
    assert_close(np.vdot(gradient, along), (up - down) / 2e-5, rtol=1e-6)


def test_a_batch_of_bootstraps_of_two_outcomes_matches_a_loop():
    members = [DATA, DATA | {"z": spoil(DATA["z"], np.nan)}, cases.arrays(1)]
    outcomes = [np.column_stack([data["y"], DATA["y"] ** 2]) for data in members]
    found = jax.vmap(cases.bootstrap)(cases.stack([data | {"y": y} for data, y in zip(members, outcomes, strict=True)]))
    loop = [[cases.bootstrap(data | {"y": it}) for it in y.T] for data, y in zip(members, outcomes, strict=True)]
    chex.assert_trees_all_close(jax.device_get(found), cases.stack(map(cases.stack, loop)), rtol=1e-9)
    assert np.isnan(found.se["2sfe-x"]).all(axis=(1, 2)).tolist() == [False, True, False]


def test_no_array_grows_with_the_square_of_the_outcomes():
    text = str(jax.make_jaxpr(cases.compare)(DATA | {"y": np.zeros((ROWS, 37))}))
    shapes = [part.split("]")[0].split(",") for part in text.split(":f64[")[1:]]
    assert max(shape.count("37") for shape in shapes) == 1
