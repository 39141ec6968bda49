"""A user's own design."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxiv
from jaxiv import JaxivError
from jaxiv.designs import Custom, Sample
from tests.closeness import assert_close

ROWS, CLUSTERS = 300, 25


def survey(key, *, effect=1.0, length=280.0, shift=0.0, stray=0.0):
    """Two instruments, clusters in any order, padding, and non-response that is NaN."""
    first, second, noise, place, answer = jax.random.normal(key, (5, ROWS))
    cluster = (CLUSTERS * jax.scipy.special.ndtr(place) + stray).astype(int)
    d = first + second + noise + first * noise
    y = jnp.where(answer < 1, shift + effect * d + jnp.sin(cluster) + noise, jnp.nan)
    z = jnp.stack([first, second], axis=1)
    return Sample(y, d, z, cluster, CLUSTERS, effect, nobs=length, mask=answer < 1)


def run(**changes):
    parameters = {"effect": 1.0, "length": 280.0, "shift": 0.0, "stray": 0.0} | changes
    return jaxiv.simulate(Custom(survey, **parameters), 20, ols=True)


@pytest.fixture(scope="module")
def study():
    return run()


def test_a_replication_is_the_textbook_fit_of_its_sample(study):
    data = study.design.sample(replication=19)
    assert list(data) == ["y", "d", "z1", "cluster", "z2"]
    assert 200 < len(data) < 280
    assert list(study.estimates) == ["2sls", "2sfe", "ols", "fe"]
    dummies = np.eye(CLUSTERS)[data.cluster]
    for name, within in {"2sls": False, "2sfe": True, "ols": False, "fe": True}.items():
        columns = data[["y", "d", "z1", "z2"]]
        columns = columns - (columns.groupby(data.cluster).transform("mean") if within else columns.mean())
        z = columns[["z1", "z2"] if name.startswith("2") else ["d"]].to_numpy()
        fitted = z @ np.linalg.lstsq(z, columns.d)[0]
        estimate = fitted @ columns.y / (fitted @ columns.d)
        scores = (fitted * (columns.y - estimate * columns.d)) @ dummies / (fitted @ columns.d)
        assert_close(study.estimates[name][19], estimate, rtol=1e-9)
        assert_close(study.std_errors[name][19], np.linalg.norm(scores), rtol=1e-9)


def test_sweeping_compiles_nothing_and_an_offset_changes_nothing(study, no_compiling):
    with no_compiling():
        swept = run(effect=3.0, shift=1e8)
    assert_close(swept.estimates, study.estimates + 2, rtol=1e-6)
    assert_close(swept.std_errors, study.std_errors, rtol=1e-6)


def test_nearly_collinear_covariates_lose_no_digits():
    def nearly_collinear(key):
        z, x, wobble, error = jax.random.normal(key, (4, 60))
        d = z + 0.5 * error
        y = 1000 * (d + wobble + error)
        return Sample(y, d, z, jnp.arange(60) // 6, 10, 1000.0, x={"a": x, "b": x + 1e-6 * wobble})

    design = Custom(nearly_collinear)
    expected = jaxiv.compare("y ~ a + b | d ~ z", design.sample(replication=1), "cluster").tidy()
    study = jaxiv.simulate(design, 2)
    assert_close(study.estimates.loc[1], expected["estimate"].to_numpy(), rtol=1e-8)
    assert_close(study.std_errors.loc[1], expected["std_error"].to_numpy(), rtol=1e-8)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"length": 301.0}, "more rows than"),
        ({"length": 1.0}, "fewer than two clusters"),
        ({"shift": np.inf}, "NaN or infinity"),
        ({"stray": 5.0}, "cluster code was outside"),
        ({"stray": -5.0}, "cluster code was outside"),
    ],
)
def test_bad_values_fail_their_replications(change, cause):
    result = run(**change)
    assert result.estimates.isna().all(axis=None)
    assert set(result.failed) == {20}
    assert cause in result.summary()


def tiny(**changes):
    return {"y": jnp.ones(4), "d": jnp.ones(4), "z": jnp.ones(4), "cluster": jnp.arange(4), "num_clusters": 4} | changes


def test_a_changed_global_is_seen():
    outcome = np.zeros(4)
    design = Custom(lambda key: tiny(y=outcome.copy(), effect=0))
    assert design.sample().y.sum() == 0
    outcome[2] = 5
    assert design.sample().y.sum() == 5


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda key: (1, 2), "must return a jaxiv.designs.Sample"),
        (lambda key: tiny(), "must also return effect"),
        (lambda key: tiny(efect=1), "Did you mean 'effect'"),
        (lambda key: tiny(effect=1, y=jnp.ones(5)), r"y must have shape \(4,\)"),
        (lambda key: tiny(effect=1, cluster=jnp.ones(4)), "integer codes"),
        (lambda key: tiny(effect=1, mask=jnp.ones(4)), "mask must be boolean"),
        (lambda key: tiny(effect=1, x={"y": jnp.ones(4)}), "names other than"),
        (lambda key: tiny(effect=1, y=np.random.default_rng().normal(size=4)), "numpy.random"),
        (lambda key: tiny(effect=1 if jax.random.normal(key) > 0 else 0), "JAX cannot trace"),
        (lambda key, scale: tiny(effect=1), "missing a required argument: 'scale'"),
    ],
)
def test_a_bad_design_is_explained(function, message):
    with pytest.raises(JaxivError, match=message):
        jaxiv.simulate(function)


@pytest.mark.parametrize("value", [[1.0], ([1.0],), np.array(["a"])])
def test_a_parameter_that_cannot_be_passed_is_named(value):
    with pytest.raises(JaxivError, match="The parameter effect must be"):
        Custom(survey, effect=value)
