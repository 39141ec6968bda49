"""Several outcomes in one call give what separate calls give."""

import numpy as np
import pytest

import jaxiv
from jaxiv import kernels, tuning
from jaxiv.execution import building
from tests.closeness import assert_close
from tests.textbook import panel

pytestmark = pytest.mark.usefixtures("backend")

RTOL = 1e-8
DATA = panel().sample(frac=1, random_state=0)
DATA = DATA.assign(large=DATA.d2 * 1e6 + 1e12, gaps=DATA.z2.mask(DATA.g < 3), t=DATA.year + 2000)
NAMES = ["y", "gaps", "large"]


def assert_as_separate(right, data=DATA):
    together = jaxiv.compare(f"{' + '.join(NAMES)} ~ {right}", data, "g", "w", "CR1")
    assert list(together) == NAMES
    for name in NAMES:
        alone = jaxiv.compare(f"{name} ~ {right}", data, "g", "w", "CR1")
        assert (together[name].nobs, together[name].notes) == (alone.nobs, alone.notes)
        assert_close(together.tidy().loc[name], alone.tidy(), rtol=RTOL)
        assert_close(together[name]["2sls-x"].vcov(), alone["2sls-x"].vcov(), rtol=RTOL)
    return together, alone


@pytest.mark.parametrize("right", ["x1 + x2 | d ~ z", "x1 + x2 | year | d ~ z", "t + I(t**2) | d ~ z"])
def test_each_outcome_has_its_own_rows_and_answers(right):
    together, last = assert_as_separate(right)
    assert together["gaps"].nclusters == together["y"].nclusters - 3
    assert_close(together["large"].bootstrap(20).draws, last.bootstrap(20).draws, rtol=RTOL)


def test_outcomes_that_are_held_as_rows_in_several_blocks(monkeypatch):
    monkeypatch.setattr(tuning, "WIDEST_MOMENTS", 0)
    monkeypatch.setattr(tuning, "BLOCK_NUMBERS", 64)
    together, last = assert_as_separate("x1 + x2 | d ~ z")
    assert_close(together["large"]["2sfe-x"].jackknife(), last["2sfe-x"].jackknife(), rtol=1e-6)


@pytest.mark.parametrize(("kernel", "values_per_moment"), [("level_moments", 0.5), ("level_means", 10**6)])
def test_the_other_columns_are_reduced_once(kernel, values_per_moment, monkeypatch):
    monkeypatch.setattr(building, "VALUES_PER_MOMENT", values_per_moment)
    calls, run = [], getattr(kernels, kernel)
    monkeypatch.setattr(kernels, kernel, lambda *given, **options: calls.append(1) or run(*given, **options))
    fits = jaxiv.fit("y + large + d2 ~ x1 + x2 | d ~ z", DATA, "g", "w")
    assert (len(fits), len(calls)) == (3, 1)
    assert np.isfinite(fits.tidy()).all(axis=None)
    with pytest.raises(jaxiv.JaxivError, match="Did you mean 'large'"):
        fits["larg"]


@pytest.mark.parametrize("sizes", ["nearly equal", "unequal"])
def test_small_blocks_and_any_order_give_the_same_answers(sizes, monkeypatch):
    data = panel(clusters=900).eval("far = y * x1 + 1e7")
    data["g"] = data.index // 3 if sizes == "nearly equal" else data.g.where(data.g > 400, 0)  # one beyond a block
    data = data.drop(index=range(7, 900, 30))
    for table, effects in ((data, ""), (data.sample(frac=1, random_state=0), ""), (data, "| year")):
        expected = jaxiv.compare(f"y + far ~ x1 {effects} | d ~ z", data, "g", "w", backend="numpy")
        with monkeypatch.context() as small:
            small.setattr(tuning, "BLOCK_NUMBERS", 1 << 10)
            found = jaxiv.compare(f"y + far ~ x1 {effects} | d ~ z", table, "g", "w")
            weights = found["far"].decomposition().clusters.weight
        assert_close(found.tidy().iloc[:, :2], expected.tidy().iloc[:, :2], rtol=1e-8)
        assert_close(weights, expected["far"].decomposition().clusters.weight, rtol=1e-6, atol=1e-12)


def many_outcomes(count=11):
    data = panel().sort_values("g")
    noise = np.random.default_rng(0).normal(size=(count, len(data)))
    outcomes = {f"y{at}": (data.y * at + noise[at] + 1e4 * data.g) * 10.0**at for at in range(count)}
    return data.assign(**outcomes), list(outcomes)


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("x1 + x2 | g | d ~ z", {"cluster": "g", "weights": "w"}),
        ("x1 + x2 | d ~ z + z2", {"cluster": "g", "estimator": "liml"}),
        ("x1 | d ~ z", {"weights": "w"}),
        ("x1 | g | d ~ z", {"cluster": ["g", "year"]}),
    ],
)
@pytest.mark.parametrize("values_per_moment", [0.5, 10**6], ids=["moments", "rows"])
def test_groups_of_outcomes_share_passes_and_keep_their_answers(
    right, options, values_per_moment, monkeypatch, backend
):
    if backend == "jax":
        pytest.skip("The other forms cover how outcomes share passes, without compiling for each width.")
    monkeypatch.setattr(building, "VALUES_PER_MOMENT", values_per_moment)
    data, names = many_outcomes()
    together = jaxiv.fit(f"{' + '.join(names)} ~ {right}", data, **options)
    for name in names[::5]:
        alone = jaxiv.fit(f"{name} ~ {right}", data, **options)
        assert_close(together[name].coef(), alone.coef(), rtol=RTOL)
        assert_close(together[name].vcov(), alone.vcov(), rtol=RTOL)


def test_one_pass_gives_the_scores_of_all_outcomes_and_one_more_a_summary(monkeypatch):
    monkeypatch.setattr(tuning, "WIDEST_MOMENTS", 0)
    calls, run = [], kernels.level_sums

    def counted(*given, **options):
        calls.append(options.get("squared", False))
        return run(*given, **options)

    monkeypatch.setattr(kernels, "level_sums", counted)
    fits = jaxiv.fit("y + large + d2 ~ x1 + x2 | d ~ z", DATA, "g", "w")
    assert calls == [False]
    fits["y"].identification()
    fits["y"].endogeneity()
    assert calls == [False, False]


def test_a_far_last_row_of_little_weight_costs_no_digits(monkeypatch):
    monkeypatch.setattr(tuning, "WIDEST_MOMENTS", 0)
    is_last = ~DATA.g.duplicated(keep="last")
    data = DATA.assign(x1=DATA.x1 + 1e6 * is_last, w=DATA.w * np.where(is_last, 1e-12, 1))
    found, expected = (jaxiv.fit("y ~ x1 | g | d ~ z", table, "g", "w") for table in (data, data[::-1]))
    assert_close(found.coef(), expected.coef(), rtol=RTOL)


def test_a_table_of_several_tiles_gives_the_same_answers_in_every_form(monkeypatch):
    monkeypatch.setattr(tuning, "WIDEST_MOMENTS", 0)
    data = panel().sample(20_000, replace=True, random_state=0)
    found, expected = (jaxiv.fit("y ~ x1 | g | d ~ z", data, "g", "w", backend=form) for form in (None, "numpy"))
    assert_close(found.tidy(), expected.tidy(), rtol=RTOL)
