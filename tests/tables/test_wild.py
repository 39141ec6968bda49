"""The wild bootstrap against a loop that builds each draw's rows and fits them again, with explicit dummies."""

import itertools
import json
import tracemalloc

import jax
import numpy as np
import pytest
from scipy import stats

import jaxiv
from jaxiv import tuning
from jaxiv.core.resampling.wild import SCHEMES, WildScheme, wild_statistics, wild_weights
from jaxiv.methods import wild, wild_sums
from tests.closeness import assert_close
from tests.textbook import dummies, panel


def refit(data, signs, null, *, z=("z",), x=(), effects=(), weights=None):
    """The observed t, and the t of each row of `signs` (Davidson and MacKinnon 2010)."""
    root = np.sqrt(data[weights].to_numpy()) if weights else np.ones(len(data))
    constants = [dummies(data[name]) for name in effects] or [np.ones(len(data))]
    included = np.column_stack([data[list(x)].to_numpy(float), *constants]) * root[:, None]
    instruments = np.column_stack([data[list(z)].to_numpy(float) * root[:, None], included])
    member, projector = dummies(data["g"]), instruments @ np.linalg.pinv(instruments, rcond=1e-10)

    def statistic(y, d):
        regressors = np.column_stack([d, included])
        solver = np.linalg.pinv(projector @ regressors, rcond=1e-10)
        coef = solver @ y
        return (coef[0] - null) / np.linalg.norm(member.T @ (solver[0] * (y - regressors @ coef)))

    y, d = data["y"].to_numpy() * root, data["d"].to_numpy() * root
    fitted = included @ np.linalg.lstsq(included, y - null * d, rcond=1e-10)[0]
    error = y - null * d - fitted
    first_stage = instruments @ np.linalg.lstsq(np.column_stack([instruments, error]), d, rcond=1e-10)[0][:-1]
    found = []
    for weight in signs @ member.T:
        drawn = first_stage + weight * (d - first_stage)
        found.append(statistic(null * drawn + fitted + weight * error, drawn))
    return statistic(y, d), np.array(found)


def pvalue(observed, draws):
    return np.mean(np.abs(draws) > abs(observed) * (1 + 1e-8))


def weights_of(scheme, draws, clusters):
    with jax.enable_x64(True):
        return np.asarray(_weights(scheme, np.arange(draws), clusters))


_weights = jax.jit(jax.vmap(wild_weights, (None, 0, None)), static_argnums=2)
_statistics = jax.jit(jax.vmap(wild_statistics, (None, 0, None)))

MODELS = {
    "plain": ("y ~ 1 | d ~ z", {}),
    "weighted": ("y ~ x1 + x2 | d ~ z", {"x": ("x1", "x2"), "weights": "w"}),
    "within": ("y ~ x1 + x2 | g | d ~ z", {"x": ("x1", "x2"), "effects": ("g",), "weights": "w"}),
    "nested": ("y ~ x1 + x2 | unit | d ~ z", {"x": ("x1", "x2"), "effects": ("unit",)}),
    "two instruments": ("y ~ x1 | d ~ z + z2", {"x": ("x1",), "z": ("z", "z2"), "weights": "w"}),
    "crossed": ("y ~ x1 | year | d ~ z", {"x": ("x1",), "effects": ("year",), "weights": "w"}),
    "more levels than clusters": (
        "y ~ x1 | year + firm | d ~ z + z2",
        {"x": ("x1",), "z": ("z", "z2"), "effects": ("year", "firm"), "weights": "w"},
    ),
    "within and crossed": ("y ~ x1 | g + year | d ~ z", {"x": ("x1",), "effects": ("g", "year")}),
}


@pytest.fixture(scope="module")
def data():
    return panel(clusters=12)


@pytest.fixture(scope="module")
def fit(data):
    return jaxiv.fit("y ~ 1 | d ~ z", data, "g")


@pytest.mark.parametrize(("model", "scheme"), [*((model, "webb") for model in MODELS), ("plain", "rademacher")])
def test_matches_a_refit_loop_with_the_same_weights(data, model, scheme):
    formula, roles = MODELS[model]
    result = jaxiv.fit(formula, data, "g", roles.get("weights")).wild_bootstrap(1.7, 99, 3, scheme=scheme)
    test = result._test
    weights = weights_of(test.scheme, 99, 16)
    observed, draws = refit(data, weights[:, :12], 1.7, **roles)
    with jax.enable_x64(True):
        fast = np.asarray(_statistics(test.sums, weights, np.array([-result.statistic * test.std_error])))
    assert_close(fast[:, 0], draws, rtol=1e-7)
    assert result.statistic == pytest.approx(observed, rel=1e-9)
    assert result.pvalue == pvalue(observed, draws)


@pytest.mark.parametrize("compliance", ["partial", "full"])
def test_enumerates_every_pattern_of_signs_and_counts_no_tie(compliance):
    data = panel(clusters=6) if compliance == "partial" else panel(clusters=6).assign(d=lambda it: it["z"])
    fit, signs = jaxiv.fit("y ~ 1 | d ~ z", data, "g"), np.array(list(itertools.product([-1, 1], repeat=6)))
    for null, seed in [(0.0, 0), (1.5, 1), (40.0, 2)]:
        result = fit.wild_bootstrap(null, 64, seed)
        assert (result.draws, result.enumerated) == (64, True)
        assert result.pvalue == pvalue(*refit(data, signs, null))
    assert "webb" in result.notes[0]
    far = pvalue(*refit(data, signs, 1e4))
    assert np.isfinite(result.confint(0.02).to_numpy()).all() == (far < 0.02)
    assert not fit.wild_bootstrap(draws=63).enumerated
    assert fit.wild_bootstrap(draws=999, scheme="webb").draws == 999


def test_weights_have_their_distribution_and_ignore_padding():
    for name, values in SCHEMES.items():
        scheme = WildScheme(np.array([0, 5], np.uint32), values, np.array(False))
        weights = weights_of(scheme, 4000, 32)
        np.testing.assert_array_equal(weights[:99, :16], weights_of(scheme, 99, 16))
        shares = np.unique(weights, return_counts=True)[1] / weights.size
        assert_close(shares, 1 / 2 if name == "rademacher" else np.full(6, 1 / 6), atol=0.005)
        assert_close(weights.T @ weights / 4000, np.eye(32), atol=0.07)


def test_draws_depend_on_the_seed_and_not_on_tiles_rows_units_or_vcov(data, fit, monkeypatch):
    expected = fit.wild_bootstrap(1.5, 999, 7)
    assert fit.wild_bootstrap(1.5, 999, 2**40 + 7).pvalue != expected.pvalue
    moved = data.sample(frac=1, random_state=0).assign(y=lambda it: it["y"] * 1e6 + 1e8, z=lambda it: it["z"] * 1e-6)
    result = jaxiv.fit("y ~ 1 | d ~ z", moved, "g", vcov="CR1").wild_bootstrap(1.5e6, 999, 7)
    assert result.pvalue == expected.pvalue
    assert_close(result.confint(), expected.confint() * 1e6, rtol=1e-6)
    monkeypatch.setattr(tuning, "WILD_DRAWS_AT_ONCE", 7)
    assert fit.wild_bootstrap(1.5, 999, 7).pvalue == expected.pvalue


@pytest.mark.parametrize("model", ["plain", "two instruments"])
def test_the_interval_ends_where_the_test_starts_to_reject(data, model):
    fit = jaxiv.fit(MODELS[model][0], data, "g")
    interval = fit.wild_bootstrap(draws=999).confint(0.1)
    assert (list(interval.index), list(interval.columns)) == (["d"], ["5%", "95%"])
    low, high = interval.iloc[0]
    pvalues = [fit.wild_bootstrap(null, 999).pvalue for null in (low - 1e-6, low + 1e-9, high - 1e-9, high + 1e-6)]
    assert [value >= 0.1 for value in pvalues] == [False, True, True, False]


def test_a_weak_instrument_gives_an_unbounded_set(data):
    fit = jaxiv.fit("y ~ 1 | d ~ z2", data, "g")
    result = fit.wild_bootstrap(draws=999)
    intervals = json.loads(json.dumps(result.to_dict(), allow_nan=False))["intervals"]
    assert (intervals[0][0], intervals[-1][1]) == ("-Infinity", "Infinity")
    assert fit.wild_bootstrap(1e300, 999).pvalue == fit.wild_bootstrap(1e9, 999).pvalue >= 0.05
    assert "Rademacher weights, seed 0" in repr(result)
    assert "The set is unbounded" in repr(result)


def test_effects_that_are_too_large_for_dummies_give_the_same_draws(data, monkeypatch):
    fit = jaxiv.fit(MODELS["within and crossed"][0], data, "g")
    expected = fit.wild_bootstrap(1.7, 4096)
    monkeypatch.setattr(wild_sums, "has_explicit_form", lambda _: False)
    monkeypatch.setattr(tuning, "WILD_ABSORBED_VALUES", 5 * len(data))
    result = fit.wild_bootstrap(1.7, 4096)
    assert result._test.sums.included.shape[1] == 1 + 12
    assert (result.pvalue, result.enumerated) == (expected.pvalue, True)


def test_inversion_finds_every_piece():
    found = wild._invert(lambda t: (t <= -300) | ((t >= -2) & (t <= 1.5)) | ((t >= 7) & (t <= 9)))
    assert_close(found, [(-np.inf, -300), (-2, 1.5), (7, 9)], rtol=1e-7)
    assert wild._invert(lambda t: np.zeros(len(t), bool)) == []


def test_many_clusters_need_no_square_array():
    fit = jaxiv.fit("y ~ 1 | d ~ z", panel(clusters=4000), "g")
    fit.wild_bootstrap(2.0, 9)
    tracemalloc.start()
    result = fit.wild_bootstrap(2.0, 1999)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000**2 * 8 / 20
    assert result.pvalue == pytest.approx(2 * stats.norm.sf(abs(result.statistic)), abs=0.04)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"null": np.nan}, "null must be a finite number"),
        ({"draws": 0}, "draws must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"scheme": "web"}, "Did you mean 'webb'"),
    ],
)
def test_bad_arguments_are_named(fit, arguments, message):
    with pytest.raises(jaxiv.JaxivError, match=message):
        fit.wild_bootstrap(**arguments)


@pytest.mark.parametrize(
    ("formula", "cluster", "message"),
    [
        ("y ~ 1 | d ~ z", ["g", "firm"], "does not apply to two-way clustering"),
        ("y ~ 1 | d + d2 ~ z + z2", "g", "tests one treatment"),
        ("exact ~ 1 | d ~ z", "g", "has no standard error"),
    ],
)
def test_says_where_it_does_not_apply(data, formula, cluster, message):
    fit = jaxiv.fit(formula, data.assign(exact=0.3 * data["d"] + 1), cluster)
    with pytest.raises(jaxiv.JaxivError, match=message):
        fit.wild_bootstrap()


def equal_tails(observed, draws):
    tie = 1e-8 * (1 + abs(observed))
    return min(1, 2 * min(np.mean(draws <= observed + tie), np.mean(draws >= observed - tie)))


def test_equal_tails_count_ties_on_both_sides(data, fit):
    signs = weights_of(fit.wild_bootstrap(draws=99, scheme="webb")._test.scheme, 99, 16)[:, :12]
    for null in (1.2, 1.9, 2.8):
        found = fit.wild_bootstrap(null, 99, scheme="webb", tails="equal")
        assert found.pvalue == pytest.approx(equal_tails(*refit(data, signs, null)))
    assert "equal-tailed" in repr(found)
    five, signs = panel(clusters=5), np.array(list(itertools.product([-1, 1], repeat=5)))
    found = jaxiv.fit("y ~ 1 | d ~ z", five, "g").wild_bootstrap(-3, tails="equal")
    assert found.pvalue == equal_tails(*refit(five, signs, -3)) >= 2 / 32
    assert found.intervals == [(-np.inf, np.inf)]


@pytest.mark.parametrize("effects", [(), ("g",), ("year",), ("year", "firm")])
def test_ols_imposes_the_null_on_the_named_term(data, effects):
    formula = " | ".join(["y ~ x1 + d + x2", *[" + ".join(effects)] * bool(effects)])
    found = jaxiv.fit(formula, data, "g", "w").wild_bootstrap(1.9, 99, scheme="webb", term="d")
    signs = weights_of(found._test.scheme, 99, 16)[:, :12]
    observed, draws = refit(data, signs, 1.9, z=("d",), x=("x1", "x2"), effects=effects, weights="w")
    assert (found.statistic, found.pvalue) == pytest.approx((observed, pvalue(observed, draws)))


def test_independent_rows_have_a_weight_each_and_the_intercept_can_be_tested(data):
    rows = data.head(16).assign(g=np.arange(16))
    found = jaxiv.fit("y ~ 1 | d ~ z", rows).wild_bootstrap(1.0, 99, scheme="webb")
    signs = weights_of(found._test.scheme, 99, 16)
    assert found.pvalue == pvalue(*refit(rows, signs, 1.0))
    assert "by row" in repr(found)
    drawn = signs * (rows.y.to_numpy() - 0.5)
    statistics = drawn.sum(axis=1) / drawn.std(axis=1) / 4
    mean = jaxiv.fit("y ~ 1", rows).wild_bootstrap(0.5, 99, scheme="webb")
    assert (mean.term, mean.pvalue) == ("Intercept", pvalue(mean.statistic, statistics))


def test_the_term_must_be_clear_and_signs_want_enough_degrees_of_freedom(data, fit):
    with pytest.raises(jaxiv.JaxivError, match="Name it with term="):
        jaxiv.fit("y ~ x1 + d", data, "g").wild_bootstrap()
    with pytest.raises(jaxiv.JaxivError, match="tests its treatment 'd'"):
        fit.wild_bootstrap(term="Intercept")
    many = panel(clusters=16)
    assert jaxiv.fit("y ~ 1 | d ~ z", many, "g").wild_bootstrap(draws=99).notes == []
    few = jaxiv.fit("y ~ 1 | g | d ~ z", many.assign(z=many.z * (many.g < 5)), "g").wild_bootstrap(draws=99)
    assert 'degrees of freedom), so p is coarse. Use scheme="webb"' in few.notes[0]
