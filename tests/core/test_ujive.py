"""UJIVE under JAX's transformations and in resamples."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxiv
from jaxiv.core.choices import choose
from jaxiv.core.numerics.namespace import stack
from jaxiv.core.resampling.replicates import ResampleSpec, from_clusters, problem_of
from jaxiv.pipeline.replicating import resampling_samples
from tests.closeness import assert_close
from tests.tables.leaving_out import cases, dense_ujive, dummies

DATA = cases(rows=120, judges=4, clusters=12)
Z = dummies(DATA, "judge")[:, 1:]
COUNTS = np.array([2.0, 0, 1, 3, 1, 0, 1, 1, 2, 0, 1, 1])
COPIES = pd.concat([DATA[COUNTS[DATA.g] > copy] for copy in range(3)])


def estimate(y, d, weights, cluster):
    return jaxiv.core.estimate(y, d, Z, cluster, 12, x=DATA.x.to_numpy(), weights=weights, estimator="ujive")


def test_arrays_equal_the_definition(x64):
    found = estimate(*DATA[["y", "d", "w"]].to_numpy().T, DATA.g.to_numpy())
    coef, covariance, _ = dense_ujive(DATA, cluster="g", weights="w")
    assert_close(found.coef, coef, rtol=1e-9)
    assert_close(found.vcov, covariance, rtol=1e-8)


def test_batched_gradients_of_the_error_in_the_weights(x64):
    def error(weights, y):
        d, z, g = DATA.d.to_numpy(), Z[:, 0], DATA.g.to_numpy()
        return jaxiv.core.estimate(y, d, z, g, 12, weights=weights, within=True, estimator="ujive").se[0]

    outcomes, step = jnp.asarray(DATA[["y", "d2"]].to_numpy().T), DATA.t.to_numpy()
    gradients = jax.jit(jax.vmap(jax.grad(error), (None, 0)))(DATA.w.to_numpy(), outcomes)
    for gradient, name in zip(gradients, ("y", "d2"), strict=True):
        sides = (DATA.assign(y=DATA[name], judge=Z[:, 0], w=DATA.w + sign * 1e-5 * step) for sign in (1, -1))
        up, down = (np.sqrt(dense_ujive(it, ("d",), (), dummies(DATA, "g"), "g", "w")[1][0, 0]) for it in sides)
        assert_close(gradient @ step, (up - down) / 2e-5, rtol=1e-6)


def test_a_lost_instrument_is_a_status(x64):
    cluster = np.where(DATA.judge == 1, 0, DATA.g)
    found = estimate(*DATA[["y", "d", "w"]].to_numpy().T, cluster)
    assert found.status == jaxiv.core.Status.SINGULAR_COVARIANCE and np.isnan(found.coef).all()


@pytest.mark.parametrize("cluster", ["g", None])
def test_a_resample_leaves_out_the_copies_of_a_cluster_together(cluster):
    one = jaxiv.fit("y ~ x | d ~ C(judge)", DATA, cluster, estimator="ujive")._estimation
    task, sample = ResampleSpec(one.sample.layout, (one.procedure,), choose("ujive")), one.sample
    problem = problem_of(sample, stack([one.fitted]), one.transform)
    found = from_clusters(task, problem, sample.blocks[0], sample.sizes, COUNTS if cluster else COUNTS[DATA.g], se=True)
    assert_close(found.coef[0, [1, 2, 0]], dense_ujive(COPIES.reset_index(), cluster=cluster or "index")[0], rtol=1e-9)
    assert np.isfinite(found.se).all()


def test_a_resample_refits_effects_that_cross_the_clusters():
    (family,) = resampling_samples(
        [jaxiv.fit("y ~ x | year | d ~ C(judge)", DATA, "g", estimator="ujive")._estimation], ""
    )
    task, sample = ResampleSpec(family.sample.layout, family.procedures, choose("ujive")), family.sample
    problem = problem_of(sample, family.fitted, family.members[0].transform)
    found = from_clusters(task, problem, sample.blocks[0], sample.sizes, COUNTS, se=False)
    assert_close(found.coef[0], dense_ujive(COPIES, effects=dummies(COPIES, "year"), cluster="g")[0], rtol=1e-9)
