"""The built-in designs draw what they say they do."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from jaxiv import JaxivError
from jaxiv.designs import Custom, Equicorrelated, Heterogeneous, Homogeneous, Sample
from jaxiv.simulation.paper_designs import _room_for
from jaxiv.simulation.variates import poisson_table, variates
from tests.closeness import assert_close


def pooled(design, count=50):
    frames = [design.sample(replication=at).assign(replication=at) for at in range(count)]
    return pd.concat(frames, ignore_index=True)


def test_variates_have_their_laws_and_streams_are_independent(x64):
    draw = jax.jit(lambda key: variates(key, uniform={0: 50_000, 1: 50_000}, normal={2: 50_000, 3: 50_000}))
    flat, bell = map(np.array, draw(jax.random.key(0)))
    assert stats.kstest(flat.ravel(), "uniform").pvalue > 0.001
    assert stats.kstest(bell.ravel(), "norm").pvalue > 0.001
    assert_close(np.corrcoef(np.vstack([flat, bell])), np.eye(4), atol=4 / 50_000**0.5)


def test_poisson_counts_are_exact_quantiles():
    probability = np.r_[1e-12, np.linspace(0.001, 0.999, 500), 1 - 1e-9]
    for mean in (0.05, 10.0, 900.0):
        counts = np.searchsorted(poisson_table(mean, largest_mean=900), probability)
        assert_array_equal(counts, stats.poisson.ppf(probability, mean))


def test_a_design_s_key_is_the_seed_s_with_the_replication_folded_in(x64):
    def draw(key):
        words = jax.random.key_data(key)
        return Sample(words, words, words, np.arange(2), 2, effect=0)

    key = jax.random.fold_in(jax.random.key(2**40 + 3), 7)
    assert_array_equal(Custom(draw).sample(2**40 + 3, replication=7).y, jax.random.key_data(key))


def test_the_default_padding_is_almost_never_too_small():
    means = np.geomspace(0.1, 2e7, 200)
    assert stats.poisson.sf([_room_for(mean) for mean in means], means).max() < 1e-9


def test_the_homogeneous_design_is_section_5_1():
    data = pooled(Homogeneous(sigma_x=0.5, sigma_eta=2))
    assert list(data)[:6] == ["y", "d", "z", "cluster", "x_cluster", "x_unit"]
    sizes = data.groupby(["replication", "cluster"]).size()
    assert_close([sizes.mean(), sizes.var()], 10, rtol=0.05)
    assert data.groupby("replication").size().nunique() > 30
    assert_close([data.z.mean(), *data.groupby("z").d.mean()], [0.5, 0.3, 0.8], atol=0.01)
    assert_close(data[["x_cluster", "x_unit"]].std(), [0.5, 1], rtol=0.03)
    rest = data.y - data.d - 2 * data.x_cluster - data.x_unit
    assert_close(rest.var(), 2**2 + 4, rtol=0.03)
    assert_close([rest[data.d > data.z].mean(), rest[data.d < data.z].mean()], [2, -3], atol=0.1)


def test_the_heterogeneous_design_is_section_5_2():
    data = pooled(Heterogeneous(delta=2))
    assert set(data.groupby(["replication", "cluster"]).size()) == {20}
    kinds = data.groupby(data.cluster >= 50)
    assert_close(kinds.z.mean(), [0.5, 1 / (1 + np.exp(-1))], atol=0.01)
    assert_close([*kinds.y.mean(), *kinds.y.std()], [0, 2, 1, 1], atol=0.02)
    assert_close(data.groupby("z").d.mean(), [0, 0.7], atol=0.01)


@pytest.mark.parametrize(("given", "rho"), [("stratified", -1 / 9), (-0.05, -0.05), (0, 0), (0.4, 0.4), ("cluster", 1)])
def test_the_instrument_has_the_correlation_asked_for(given, rho):
    data = pooled(Equicorrelated(correlation=given, instrument_share=0.3, var_explained=0))
    encouraged = data.groupby(["replication", "cluster"]).z.sum()
    assert_close(encouraged.mean(), 3, rtol=0.05)
    assert_close(encouraged.var(), 10 * 0.3 * 0.7 * (1 + 9 * rho), rtol=0.07, atol=1e-12)


@pytest.mark.parametrize(
    ("design", "parameters", "message"),
    [
        (Homogeneous, {"sigma_x": -1}, "sigma_x must be a number from 0"),
        (Homogeneous, {"clusters": 1}, "clusters must be"),
        (Homogeneous, {"always_share": 0.6}, "sum to at most 1"),
        (Homogeneous, {"share_low": 0.7}, "share_low must be at most share_high"),
        (Homogeneous, {"capacity": 100}, "capacity must be a whole number from 2,000"),
        (Homogeneous, {"mean_size": 1e9}, "the limit is"),
        (Heterogeneous, {"delta": np.inf}, "delta must be"),
        (Heterogeneous, {"complier_share": 0}, "complier_share must be above 0"),
        (Equicorrelated, {"correlation": -0.5}, "cannot be below"),
        (Equicorrelated, {"correlation": "stratify"}, "Did you mean 'stratified'"),
        (Equicorrelated, {"correlation": "stratified", "size": 5}, "whole number of encouraged units"),
        (Equicorrelated, {"effect": (0, 1, 2)}, "its length must divide"),
        (Equicorrelated, {"var_explained": 2}, "at most 1"),
        (Equicorrelated, {"complier_share": (0, 0)}, "no LATE"),
    ],
)
def test_bad_parameters_are_named(design, parameters, message):
    with pytest.raises(JaxivError, match=message):
        design(**parameters)
