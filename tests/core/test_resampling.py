import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxiv.core.resampling import weights as resampling
from jaxiv.core.resampling.weights import SCHEMES, cluster_weights, resampled_sums
from jaxiv.errors import JaxivError
from tests.closeness import assert_close

TILED = 10_240  # slots in several tiles
LEVEL = 1e-4  # of each seeded test of a law


def weights_of(draws, clusters, slots, scheme="multinomial", key=None, dtype=np.float32):
    key = jax.random.key(0) if key is None else key
    draws = np.arange(draws) if isinstance(draws, int) else np.asarray(draws)
    return np.asarray(cluster_weights(key, draws, clusters, slots=slots, scheme=scheme, dtype=dtype), np.float64)


def fits(counts, law, top):
    observed = np.bincount(np.minimum(counts, top).astype(int).ravel(), minlength=top + 1)
    expected = counts.size * np.append(law.pmf(np.arange(top)), law.sf(top - 1))
    return stats.chisquare(observed, expected).pvalue > LEVEL


def has_variance(standardized):
    return LEVEL < stats.chi2.cdf(np.sum(standardized**2), standardized.size) < 1 - LEVEL


def test_generator_is_threefry():
    words, *counter = (np.random.default_rng(0).integers(0, 2**32, n, dtype=np.uint32) for n in (2, 50, 100))
    first, second = counter[0], counter[1][50:]
    ours = jax.jit(resampling.threefry)(words, first, second)
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(words, np.concatenate([first, second])))


@pytest.mark.parametrize("size", [1, 6, 1_000_003, 2**31 - 1])
def test_uniform_index_uses_all_64_bits(size):
    high, low = np.random.default_rng(1).integers(0, 2**32, (2, 1000), dtype=np.uint32)
    high[:2] = low[:2] = 0, 2**32 - 1
    exact = [((int(a) << 32) + int(b)) * size >> 64 for a, b in zip(high, low, strict=True)]
    np.testing.assert_array_equal(jax.jit(resampling.uniform_index)(high, low, np.int32(size)), exact)


@pytest.mark.parametrize("rate", [0.0, 0.6, 0.99, 1.0])
def test_poisson_thresholds_are_right_to_32_bits(rate):
    tail = np.append(resampling.poisson_thresholds(rate), 0) / 2**32
    assert np.abs(tail - stats.poisson.sf(np.arange(len(tail)), rate)).max() <= 2**-33


def test_top_up_is_never_negative_nor_beyond_its_buffer():
    floors, thresholds = resampling._rate_table()
    rates = thresholds[1:].sum(axis=1) / 2**32
    for rate, least, most in zip(rates, floors + 1, [*floors[1:], 2**31 - 1], strict=True):
        for size in (int(least), int(most)):
            assert stats.poisson.sf(size, rate * size) < 2**-61
            assert stats.poisson.cdf(size - resampling._top_up_capacity(size) - 1, rate * size) < 2**-61


def test_few_clusters_follow_the_whole_multinomial_law():
    patterns, observed = np.unique(weights_of(40_000, 4, 8), axis=0, return_counts=True)
    assert len(patterns) == 35
    assert not patterns[:, 4:].any()
    assert stats.chisquare(observed, 40_000 * stats.multinomial.pmf(patterns[:, :4], 4, [0.25] * 4)).pvalue > LEVEL


@pytest.mark.parametrize("clusters", [1, 81, 512, 513, 2049, 9_999, TILED])
def test_multinomial_weights_sum_to_the_number_of_clusters(clusters):
    weights = weights_of(600, clusters, TILED)
    assert (weights.sum(axis=1) == clusters).all()
    assert not weights[:, clusters:].any()


@pytest.mark.parametrize("clusters", [513, 9_999])
def test_multinomial_marginals_and_covariance(clusters):
    weights = weights_of(600, clusters, TILED)[:, :clusters]
    assert fits(weights, stats.binom(clusters, 1 / clusters), 7)
    # A covariance of -1/G gives a group with a share p of the clusters the variance G p (1 - p), in place of G p.
    for group in (weights[:, : clusters // 2], weights[:, ::2], weights[:, clusters // 10 :]):
        size = group.shape[1]
        assert has_variance((group.sum(axis=1) - size) / np.sqrt(size * (1 - size / clusters)))


def test_poisson_and_bayesian_marginals():
    assert fits(weights_of(600, 9_999, TILED, "poisson")[:, :9_999], stats.poisson(1), 8)
    assert stats.kstest(weights_of(600, 9_999, TILED, "bayesian")[:, :500].ravel(), "expon").pvalue > LEVEL


@pytest.mark.parametrize("scheme", SCHEMES)
def test_draws_keys_and_clusters_are_independent(scheme):
    centred = weights_of(600, TILED, TILED, scheme) - 1
    other = weights_of(600, TILED, TILED, scheme, jax.random.key(1)) - 1
    assert has_variance((centred @ centred.T)[np.triu_indices(600, 1)] / np.sqrt(TILED))
    assert has_variance(centred @ other.T / np.sqrt(TILED))
    for lag in (1, 2, resampling._TILE):
        assert has_variance((centred[:, lag:] * centred[:, :-lag]).sum(axis=1) / np.sqrt(TILED - lag))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_draw_depends_on_key_index_and_clusters_alone(scheme):
    for clusters, slots in [(81, 81), (701, 701)]:
        expected = weights_of(600, clusters, TILED, scheme)[[599, 3, 3], :slots]
        with jax.enable_x64(True):
            alone = weights_of([599, 3, 3], clusters, slots, scheme, jax.random.PRNGKey(0), np.float64)
        assert_close(alone, expected, rtol=0, atol=2e-6 if scheme == "bayesian" else 0)


@pytest.mark.parametrize(
    ("scheme", "slots"), [*((scheme, TILED) for scheme in SCHEMES), ("multinomial", 9_001), ("multinomial", 1000)]
)
def test_sums_are_weights_times_table(x64, scheme, slots):
    table = np.random.default_rng(2).normal(size=(slots, 3))
    for clusters in (6, slots - 501, slots):
        sums = resampled_sums(jax.random.key(0), np.arange(601), table, clusters, scheme=scheme)
        expected = weights_of(601, clusters, TILED, scheme, dtype=np.float64)[:, :slots] @ table
        assert_close(sums, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("slots", [8, TILED])
def test_gradient_under_vmap_in_float32(slots):
    def first_sum(key, table, clusters):
        return resampled_sums(key, jnp.arange(600), table, clusters, scheme="multinomial")[5, 0]

    keys, sizes = jax.random.split(jax.random.key(3)), np.array([slots, slots - 3])
    gradients = jax.jit(jax.vmap(jax.grad(first_sum, 1), (0, None, 0)))(keys, np.ones((slots, 1), np.float32), sizes)
    assert gradients.dtype == np.float32
    for gradient, key, size in zip(gradients, keys, sizes, strict=True):
        np.testing.assert_array_equal(gradient[:, 0], weights_of(600, int(size), TILED, key=key)[5, :slots])


def test_memory_does_not_grow_with_draws_times_clusters():
    def total(table):
        return jnp.sum(resampled_sums(jax.random.key(0), jnp.arange(1000), table, 10**6, scheme="multinomial") ** 2)

    compiled = jax.jit(jax.grad(total)).lower(jax.ShapeDtypeStruct((2**20, 4), np.float32)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100e6


@pytest.mark.parametrize("slots", [8, TILED])
def test_lowers_for_cuda_with_exact_products(slots):
    function = jax.jit(lambda key, table: resampled_sums(key, jnp.arange(9), table, 7, scheme="multinomial"))
    text = jax.export.export(function, platforms=["cuda"])(jax.random.PRNGKey(0), np.ones((slots, 2))).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
    assert "callback" not in text


def test_unknown_scheme_is_named():
    with pytest.raises(JaxivError, match="Did you mean 'poisson'"):
        weights_of(1, 2, 2, "poison")


def test_more_clusters_than_slots_give_nan(x64):
    assert np.isnan(weights_of(601, TILED + 1, TILED, dtype=np.float64)).all()
    table = np.ones((TILED, 3))
    assert np.isnan(resampled_sums(jax.random.key(0), np.arange(601), table, TILED + 1, scheme="poisson")).all()
