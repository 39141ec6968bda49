"""The parts of a fit, the ridge, absorbed effects and models with no intercept, against dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxiv
from jaxiv import JaxivError, core
from jaxiv.core import Status
from tests.closeness import assert_close
from tests.core import cases
from tests.core.cases import CLUSTER, ROWS, SLOTS, strict_float64  # noqa: F401

YEAR = np.arange(ROWS, dtype=np.int32) % 4
MEMBERS = np.eye(SLOTS)[CLUSTER]
MODELS = {  # the options, and the columns that they stand for
    "no intercept": ({"intercept": False}, np.ones((ROWS, 0))),
    "effects": ({"effects": ((YEAR,), (4,)), "terms": "treatments"}, np.eye(4)[YEAR]),
}


def arrays(seed=0):
    rng = np.random.default_rng(seed)
    z, x, noise = 1 + rng.normal(size=(ROWS, 3)), rng.normal(size=(ROWS, 1)), rng.normal(size=(ROWS, 3))
    d = z[:, :2] + x + noise[:, :2] / 2
    y = 5 + d.sum(axis=1) + noise.sum(axis=1)
    return {"y": y, "d": d, "z": z, "x": x, "weights": 10 * cases.arrays(seed)["weights"]}


def explain(data, **options):
    return core.explain(**data, cluster=CLUSTER, num_clusters=SLOTS, **options)


def dense(data, constants, members=MEMBERS):
    """Return the coefficients, the residuals, the first stage's fit, the influence and the criterion."""
    y, d, z, x, weights = (data[name] for name in ("y", "d", "z", "x", "weights"))
    regressors, instruments = np.hstack([d, x, constants]), np.hstack([z, x, constants])
    weighted, weighted_constants = instruments * weights[:, None], constants * weights[:, None]
    net = z - constants @ (weighted_constants.T @ z / weighted_constants.sum(axis=0)[:, None])
    penalty = np.pad(data.get("ridge", 0.0) * weights @ net**2, (0, instruments.shape[1] - z.shape[1]))
    weight_matrix = np.linalg.inv(weighted.T @ instruments + np.diag(penalty))
    fitted = instruments @ weight_matrix @ weighted.T @ regressors
    by_row = fitted * weights[:, None] @ np.linalg.inv(regressors.T @ (fitted * weights[:, None]))
    coef = y @ by_row
    residuals = y - regressors @ coef
    moments = residuals @ weighted
    influence = members.T @ (by_row * residuals[:, None])
    return coef, residuals, fitted[:, : d.shape[1]], influence, moments @ weight_matrix @ moments


def assert_all_close(found, expected, rtol=1e-8):
    jax.tree.map(lambda ours, theirs: assert_close(ours, theirs, rtol=rtol, atol=rtol), found, expected)


@pytest.mark.parametrize("model", MODELS)
def test_values_and_gradients_of_a_batch(model):
    options, constants = MODELS[model]
    terms = 2 if "terms" in options else 3 + constants.shape[1]
    batch = cases.stack([arrays(seed) | {"ridge": np.float64(ridge)} for seed, ridge in enumerate([0, 0.3])])

    def total(parts):
        return sum((part**2).sum() for part in parts)

    def ours(data):
        found = explain(data, **options)
        parts = (found.estimate.coef, *found[1:], found.estimate.vcov)
        return total(parts), parts

    def theirs(data):
        coef, residuals, fitted, influence, criterion = dense(data, constants)
        influence = influence[:, :terms]
        return coef[:terms], residuals, fitted, influence, criterion, influence.T @ influence

    gradients, parts = jax.jit(jax.vmap(jax.grad(ours, has_aux=True)))(batch)
    for at in range(2):
        data = cases.member(batch, at)
        assert_all_close(cases.member(parts, at), theirs(data))
        for name, value in data.items():
            along = np.random.default_rng(7).normal(size=np.shape(value))
            slope = total(theirs(data | {name: value + 1e-30j * along})).imag / 1e-30  # a complex step is exact
            assert_close(np.vdot(np.asarray(gradients[name])[at], along), slope, rtol=1e-7)


def test_outcomes_lead_and_a_failed_one_is_nan():
    """The instruments are so nearly collinear that they are fitted in another basis, and penalised in their own."""
    data = arrays() | {"ridge": 0.1}
    data["z"][:, 2] = data["z"][:, 0] + 1e-7 * data["z"][:, 2]
    found = jax.device_get(explain(data | {"y": np.column_stack([data["y"], np.full(ROWS, np.nan)])}, within=True))
    coef, residuals, fitted, influence, criterion = dense(data, MEMBERS[:, :11])
    sound, present = cases.member(found, 0), data["weights"] > 0
    assert_all_close((sound.estimate.coef, sound.influence, sound.criterion), (coef[:3], influence[:, :3], criterion))
    assert_all_close((sound.residuals[present], sound.fitted[present]), (residuals[present], fitted[present]))
    assert found.estimate.status.tolist() == [0, Status.NOT_FINITE]
    assert all(np.isnan(part[1]).all() for part in found[1:])


def test_the_residuals_of_gmm_need_not_sum_to_zero():
    data = arrays()
    found = jax.device_get(explain(data, estimator="gmm"))
    residuals = data["y"] - np.hstack([data["d"], data["x"], np.ones((ROWS, 1))]) @ found.estimate.coef
    rooted = np.hstack([data["z"], data["x"], np.ones((ROWS, 1))]) * np.sqrt(data["weights"])[:, None]
    explained = np.linalg.qr(rooted).Q.T @ (residuals * np.sqrt(data["weights"]))
    assert_all_close((found.residuals, found.criterion), (residuals, explained @ explained))
    assert_close(found.influence.T @ found.influence, found.estimate.vcov, rtol=1e-8)


@pytest.mark.parametrize("options", [{"vcov": "CR2"}, {"vcov": "HC1", "estimator": "fuller"}])
def test_a_column_of_ones_stands_for_the_intercept(options):
    data = cases.arrays()
    x = np.column_stack([data["x"][:, :2], np.ones(ROWS)])
    found = core.estimate(**data | {"x": x}, cluster=CLUSTER, num_clusters=SLOTS, intercept=False, **options)
    cluster = "g" if options["vcov"] == "CR2" else None
    fit = jaxiv.fit("y ~ x1 + x2 | d ~ z", cases.frame(data), cluster=cluster, weights="w", **options)
    terms = ["d", "x1", "x2", "Intercept"]
    assert_all_close(found[:2], (fit.coef()[terms].to_numpy(), fit.se()[terms].to_numpy()))


def test_a_ridge_trains_features_in_float32_though_some_are_dead():
    rng = np.random.default_rng(0)
    z, confounder = rng.standard_normal((2, 400, 1), np.float32)
    d = z + confounder / 2
    y = np.abs(d[:, 0]) + confounder[:, 0]
    instruments = np.tanh(z * rng.standard_normal((1, 40), np.float32) + rng.standard_normal((1, 40), np.float32))
    slopes, shifts = np.float32(
        [[[1, -1, 1, 2]], [[0, 0, -50, 0]]]
    )  # the third is dead, and the last repeats the first

    def loss(slopes, ridge):
        found = core.explain(y, jnp.maximum(d * slopes + shifts, 0), instruments, None, None, ridge=ridge, vcov="HC1")
        return found.criterion, found.estimate

    with jax.enable_x64(False):
        run = jax.jit(jax.value_and_grad(loss, has_aux=True))
        (_, plain), (_, negative) = (run(slopes, ridge)[0] for ridge in (0.0, -1.0))
        (criterion, found), gradient = jax.device_get(run(slopes, 0.01))
    alive = {"d": np.maximum(d * slopes[:, :2], 0), "x": np.ones((400, 0)), "weights": np.ones(400)}
    data = jax.tree.map(np.float64, alive | {"y": y, "z": instruments, "ridge": 0.01})
    coef, _, _, influence, expected = dense(data, np.ones((400, 1)), members=np.eye(400))
    assert (plain.status.tolist() != 0, negative.status.tolist()) == (True, Status.BAD_WEIGHT)
    assert (found.status, found.kept.tolist()) == (0, [True, True, False, False, True])
    assert_all_close((criterion, found.coef), (expected, np.insert(coef, 2, [0, 0])), rtol=1e-3)
    assert_close(found.se[found.kept], np.linalg.norm(influence, axis=0) * (400 / 397) ** 0.5, rtol=1e-3)
    assert_close(gradient, 0, atol=1e-3)  # rescaling a feature changes no fit


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ridge": -1}, "ridge must be a finite number from 0"),
        ({"ridge": [0.1, 0.2]}, "ridge must be one number"),
        ({"ridge": 0.1, "estimator": "liml"}, "LIML does not take it"),
        ({"ridge": 0.1, "vcov": "CR3"}, "CR3 would refit without the ridge"),
        ({"intercept": "no"}, "intercept must be True or False"),
        ({"terms": "d"}, "terms must be one of all, treatments"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(JaxivError, match=message):
        explain(arrays(), **options)


def test_a_symbolic_number_of_rows_is_refused_by_name():
    column = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows"), np.float64)
    with pytest.raises(JaxivError, match="symbolic shape"):
        jax.export.export(jax.jit(lambda y: core.estimate(y, y, y, None, None)))(column)
