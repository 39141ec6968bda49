"""The p-values and critical values that need no SciPy, against SciPy's."""

import itertools
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import special

from jaxiv import tuning
from jaxiv.core.numerics import distributions
from jaxiv.core.numerics.distributions import chi_square_pvalue, t_critical, t_pvalue, wald_critical, wald_pvalue
from tests.closeness import assert_close

DEGREES = [1, 1.37, 2, 3, 7.5, 29, 30, 31, 200, 999, 5e4, 1e6, 1e9]
RESTRICTIONS = [1, 2, 3, 10, 51, 600, 6000]
LEVELS = np.array([1e-100, 1e-30, 1e-12, 1e-6, 0.001, 0.01, 0.05, 0.1, 0.2, 0.32, 0.5, 0.9, 0.999])


def f_tail(wald, restrictions, df):
    """Whichever of x and 1 - x is smaller keeps its digits."""
    direct = special.betainc(df / 2, restrictions / 2, df / (df + wald))
    return np.where(wald > df, direct, special.betaincc(restrictions / 2, df / 2, wald / (df + wald)))


@pytest.mark.parametrize("df", DEGREES)
def test_student_s_t(df):
    statistics = np.append(np.geomspace(1e-3, 30, 60), -2)
    assert_close(t_pvalue(statistics, df), f_tail(statistics**2, 1, df), rtol=1e-12)
    critical = np.array([t_critical(alpha, df) for alpha in LEVELS])
    assert_close(critical[2:], -special.stdtrit(df, LEVELS[2:] / 2), rtol=1e-10)  # SciPy's own search stops early
    assert_close(f_tail(critical**2, 1, df), LEVELS, rtol=1e-12)


@pytest.mark.parametrize("restrictions", RESTRICTIONS)
def test_f(restrictions):
    for df in DEGREES[:-1]:
        critical = np.array([wald_critical(alpha, restrictions, df) for alpha in LEVELS])
        assert_close(f_tail(critical, restrictions, df), LEVELS, rtol=1e-11)  # the tail is steep in the statistic
        assert_close(wald_pvalue(critical, restrictions, df), f_tail(critical, restrictions, df), rtol=1e-12)


@pytest.mark.parametrize("df", RESTRICTIONS)
def test_chi_square(df):
    critical = special.chdtri(df, LEVELS)
    assert_close([wald_critical(alpha, df, None) for alpha in LEVELS], critical, rtol=1e-12)
    assert_close(chi_square_pvalue(critical, df), special.chdtrc(df, critical), rtol=1e-11 if df > 600 else 1e-12)


@pytest.mark.parametrize("df", [1, 1.4, 3, 27.5, 400, 6000])
def test_noncentral_chi_square(df):
    for probability, ratio in itertools.product([0.5, 0.9, 0.95, 0.9999], [0, 0.01, 3.3, 10, 20]):
        quantile = distributions.noncentral_chi_square_quantile(probability, df, ratio * df)
        assert_close(quantile, special.chndtrix(probability, df, ratio * df), rtol=1e-10)


def test_the_ends():
    found = t_pvalue(np.array([0, 1e-200, 1e200, -np.inf, np.nan, 1]), np.array([5, 5, 5, 5, 5, np.nan]))
    np.testing.assert_array_equal(found, [1, 1, 0, 0, np.nan, np.nan])
    assert_close(t_critical(0.05, np.array([np.inf, 4])), [1.959963984540054, 2.7764451051977934], rtol=1e-14)
    assert np.isnan(t_critical(0.05, np.array([0, np.nan]))).all()
    assert t_pvalue(np.zeros(0), 5).shape == (0,)


def test_long_vectors_agree_with_short_ones(monkeypatch):
    statistics, df = np.linspace(0.1, 9, 40), np.linspace(1, 300, 40)

    def values():
        squares = statistics**2
        return (
            t_pvalue(statistics, df),
            t_critical(0.05, df),
            wald_pvalue(squares, 3, df),
            wald_pvalue(squares, 3, None),
        )

    short = values()
    monkeypatch.setattr(tuning, "MOST_WITHOUT_SCIPY", 0)
    assert_close(values(), short, rtol=1e-11)


def test_intervals_and_tests_under_cr1_do_not_import_scipy():
    program = """
import sys, jaxiv
from tests.textbook import panel
fit = jaxiv.fit("y ~ x1 | d ~ z", panel(clusters=200), "g", vcov="CR1")
fit.tidy(), fit.anderson_rubin()
assert "scipy" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-11), (np.float32, 1e-4)])
def test_f_under_jax_keeps_its_digits_at_any_degrees_of_freedom(x64, dtype, rtol):
    grid = list(itertools.product(LEVELS[2:], RESTRICTIONS[:5], DEGREES[:-1]))
    wald = np.array([wald_critical(*point) for point in grid], dtype)
    _, restrictions, df = np.array(grid, dtype).T
    expected = f_tail(*(values.astype(float) for values in (wald, restrictions, df)))
    assert_close(jax.jit(wald_pvalue)(wald, restrictions, df), expected, rtol=rtol)


def test_f_under_jax_has_two_derivatives_in_both_arguments(x64):
    def along(distance, tail):
        return tail(np.array([0.5, 6]) + distance, 2, np.array([3.0, 40]) + 5 * distance)

    def with_slope(distance):
        return jax.jvp(lambda at: along(at, wald_pvalue), (distance,), (1.0,))

    _, found = jax.jit(lambda at: jax.jvp(with_slope, (at,), (1.0,)))(0.0)
    below, here, above = (along(distance, f_tail) for distance in (-1e-4, 0, 1e-4))
    assert_close(found, [(above - below) / 2e-4, (above - 2 * here + below) / 1e-8], rtol=1e-5)
