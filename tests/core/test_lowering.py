"""What the core would hand to a GPU, which can be read without one."""

import re

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

from jaxiv import core
from tests.core.cases import strict_float64  # noqa: F401

ROWS, CLUSTERS = 50_000, 10_000  # enough for the blocked, laned and tiled routes
SHAPES = {"y": (ROWS, 2), "d": (ROWS, 2), "z": (ROWS, 3), "x": (ROWS, 2), "weights": (ROWS,)}
ARGUMENTS = (
    {name: jax.ShapeDtypeStruct(shape, np.float32) for name, shape in SHAPES.items()},
    jax.ShapeDtypeStruct((ROWS,), np.int32),
)
ENTRY_POINTS = {
    "estimate": lambda data, g: core.estimate(**data, cluster=g, num_clusters=CLUSTERS, vcov="CR1"),
    "explain": lambda data, g: core.explain(
        **data, cluster=g, num_clusters=CLUSTERS, vcov="CR1", effects=((g % 7, g % 5, g % 3), (7, 5, 3)), ridge=0.01
    ),
    "compare": lambda data, g: core.compare(**data, cluster=g, num_clusters=CLUSTERS),
    "bootstrap": lambda data, g: core.bootstrap(**data, cluster=g, num_clusters=CLUSTERS, key=jax.random.key(0)),
    "demean": lambda data, g: core.demean(data["x"], g, CLUSTERS, weights=data["weights"]),
    "jackknife": lambda data, g: core.estimate(**data, cluster=g, num_clusters=CLUSTERS, vcov="CR3", estimator="liml"),
    "first_stage": lambda data, g: core.first_stage(data["d"], data["z"], g, CLUSTERS, data["x"], data["weights"]),
    "anderson_rubin": lambda data, g: core.anderson_rubin(**data, cluster=g, num_clusters=CLUSTERS, vcov="CR1"),
    "hansen_j": lambda data, g: core.hansen_j(**data, cluster=g, num_clusters=CLUSTERS),
    "absorb": lambda data, g: core.absorb(data["x"], (g, g % 7), (CLUSTERS, 7), data["weights"]),
    "heterogeneity": lambda data, g: core.heterogeneity(
        **one(data), cluster=g, num_clusters=CLUSTERS, method="jackknife"
    ),
    "reliability": lambda data, g: core.reliability(**one(data), cluster=g, num_clusters=CLUSTERS),
    "reweighted": lambda data, g: core.reweighted(**one(data), cluster=g, num_clusters=CLUSTERS),
    "compliers": lambda data, g: core.compliers(*list(one(data).values())[:3], g, CLUSTERS),
    "wild_bootstrap": lambda data, g: core.wild_bootstrap(
        **one(data), cluster=g, num_clusters=CLUSTERS, key=jax.random.key(0)
    ),
    "randomization": lambda data, g: core.randomization(
        **one(data), unit=g, num_units=CLUSTERS, strata=g % 2, cluster=g // 2, key=jax.random.key(0)
    ),
    "gradient": jax.grad(lambda data, g: ENTRY_POINTS["estimate"](data, g).se.sum()),
}


def one(data):
    """With one outcome, treatment and instrument."""
    return {name: data[name][:, 0] if name in "ydz" else data[name] for name in SHAPES}


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def test_every_public_function_is_listed():
    assert {name for name in core.__all__ if name.islower()} <= set(ENTRY_POINTS)


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_float32_lowers_for_cuda_at_full_precision_without_leaving_the_device(name):
    """It is traced under `shard_map`, whose checks see every loop and branch of the routes for large data."""
    mesh = jax.make_mesh((1,), ("i",), axis_types=(AxisType.Auto,))

    def with_leading_axis(data, cluster):
        return jax.tree.map(lambda leaf: leaf[None], ENTRY_POINTS[name](data, cluster))

    shared = jax.shard_map(with_leading_axis, mesh=mesh, in_specs=(P("i"), P()), out_specs=P("i"))
    traced = jax.jit(shared).trace(*ARGUMENTS)
    products = [it for it in equations(traced.jaxpr.jaxpr) if it.primitive.name == "dot_general"]
    expected = set() if name == "absorb" else {(jax.lax.Precision.HIGHEST,) * 2}  # absorbing has sums alone
    assert {it.params["precision"] for it in products} == expected
    assert {leaf.dtype.name for leaf in jax.tree.leaves(traced.out_info)} <= {"float32", "int32", "bool"}

    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.scatter" in text
    # Host callbacks, LAPACK and cuSOLVER all lower to custom calls.
    assert re.findall(r"stablehlo\.(custom_call|cholesky|triangular_solve|infeed|outfeed|send|recv)\b", text) == []
