"""Every public function under `shard_map`, with its first and second derivatives against differences.

The path moves all the data, and lets in two rows of weight zero. Counts would jump there, so no variance has any.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

from jaxiv import core
from tests.closeness import assert_close
from tests.core.cases import strict_float64  # noqa: F401

CLUSTER, PERIOD = np.divmod(np.arange(45, dtype=np.int32), 3)
CLUSTERS = {"cluster": CLUSTER, "num_clusters": 15}
OFFER = (np.arange(45) % 2).astype(float)
STEP = 1e-5


def draw(seed):
    rng = np.random.default_rng(seed)
    z, x, noise = rng.normal(size=(3, 45, 2))
    d = z.sum(axis=1) + noise[:, 0]
    return {"y": d + noise.sum(axis=1), "d": d, "z": z, "x": x, "weights": rng.uniform(0.5, 2, 45)}


DATA, ALONG = draw(0), draw(1)
DATA["weights"][[0, 8]] = 0


def narrow(data):
    """With one instrument and one covariate, which compiles sooner."""
    return data | {"z": data["z"][:, 0], "x": data["x"][:, 0]}


def without(data, *names):
    return {name: value for name, value in data.items() if name not in names}


def absorbed(data):
    columns = core.absorb(data["z"], (CLUSTER, PERIOD), (15, 3), data["weights"], held_out=True)
    return data["weights"] @ columns**2


FUNCTIONS = {
    "absorb": absorbed,
    "anderson_rubin": lambda data: core.anderson_rubin(**narrow(data), **CLUSTERS, null=1.0, method="jackknife"),
    "compliers": lambda data: core.compliers(
        data["y"], OFFER * (PERIOD > 0), OFFER, **CLUSTERS, weights=data["weights"]
    ),
    "demean": lambda data: core.demean(data["x"], **CLUSTERS, weights=data["weights"]),
    "estimate": lambda data: core.estimate(**narrow(data), **CLUSTERS, vcov="HC2"),
    "explain": lambda data: core.explain(**data, **CLUSTERS, effects=((PERIOD,), (3,)), ridge=data["weights"][1]),
    "first_stage": lambda data: core.first_stage(**without(narrow(data), "y"), **CLUSTERS),
    "hansen_j": lambda data: core.hansen_j(**without(data, "x"), **CLUSTERS),
    "heterogeneity": lambda data: core.heterogeneity(**without(narrow(data), "x"), **CLUSTERS),
    "randomization": lambda data: core.randomization(
        **without(data, "z"), z=OFFER[CLUSTER], unit=CLUSTER, num_units=15, strata=None, key=jax.random.key(0), draws=9
    ),
    "reliability": lambda data: core.reliability(**narrow(data), **CLUSTERS, within=True),
    "reweighted": lambda data: core.reweighted(**without(data, "z", "x"), z=OFFER, **CLUSTERS),
    "wild_bootstrap": lambda data: core.wild_bootstrap(**narrow(data), **CLUSTERS, key=jax.random.key(0), draws=9),
}
ALWAYS = {"absorb", "compliers", "demean", "estimate"}  # the rest take over a minute together


def test_every_public_function_is_listed():
    in_test_grad = {"bootstrap", "compare"}
    assert {name for name in core.__all__ if name.islower()} <= set(FUNCTIONS) | in_test_grad


def test_vmap_inside_shard_map_without_weights():
    def fit(y, d, z):
        absorbed = core.absorb(y, (CLUSTER, PERIOD), (15, 3))
        return core.estimate(absorbed, d, z, **CLUSTERS, within=True).se

    columns = np.random.default_rng(0).standard_normal((3, 2, 45), np.float32)
    mesh = jax.make_mesh((1,), ("i",), axis_types=(AxisType.Auto,))
    shared = jax.shard_map(jax.vmap(fit), mesh=mesh, in_specs=P("i"), out_specs=P("i"))
    assert jax.jit(shared).lower(*columns).out_info.shape == (2, 1)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_two_derivatives_under_shard_map(name, request):
    if name not in ALWAYS and not request.config.getoption("optimized"):
        pytest.skip("it compiles slowly, and runs with --optimized")

    def total(distance):
        found = FUNCTIONS[name]({key: DATA[key] + distance[0] * ALONG[key] for key in DATA})
        numbers = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(found) if leaf.dtype == float])
        return jnp.where(jnp.isinf(numbers), 0, numbers) @ np.cos(np.arange(len(numbers)))

    def orders(distance):
        (value, slope), (_, curvature) = jax.jvp(jax.value_and_grad(total), (distance,), (jnp.ones_like(distance),))
        return value[None], slope, curvature

    mesh = jax.make_mesh((1,), ("i",), axis_types=(AxisType.Auto,))
    compiled = jax.jit(jax.shard_map(orders, mesh=mesh, in_specs=P("i"), out_specs=P("i")))
    here, near, far = (np.ravel(compiled(np.array([k * STEP]))) for k in range(3))
    assert np.abs(here).min() > 1e-3
    assert_close(here[1:], ((4 * near - 3 * here - far) / (2 * STEP))[:2], rtol=1e-6)
