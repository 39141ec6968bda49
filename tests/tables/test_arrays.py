"""`Fit.arrays` gives the core the model that was fitted, or says why it cannot."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxiv
from tests.closeness import assert_close


def table():
    rng = np.random.default_rng(0)
    z, x, error, noise = rng.normal(size=(4, 120))
    judge = rng.integers(4, size=120)
    d = z + judge + error
    groups = {"g": np.arange(120) // 10, "unit": np.arange(120) // 5, "year": rng.integers(4, size=120), "judge": judge}
    data = pd.DataFrame({"y": d + x + error + noise, "d": d, "z": z, "x": x, "w": rng.uniform(0.5, 2, 120), **groups})
    data.loc[3, "y"] = np.nan
    data.loc[7, "w"] = 0
    return data.assign(twice=2 * x, offer=(z > 0) * 1)


DATA = table()


def fit(formula, cluster="g", **options):
    return jaxiv.fit(formula, DATA, cluster, weights="w", **options)


def compare(formula, **options):
    return jaxiv.compare(formula, DATA, "g", weights="w", **options)


FITS = {
    "finer and crossing effects": lambda: fit("y ~ x + twice | unit + year + g | d ~ z", vcov="CR1"),
    "ols": lambda: fit("y ~ d + x + twice", None, vcov="HC1"),
    "one effect under HC2": lambda: fit("y ~ 1 | year | d ~ z", None, vcov="HC2"),
    "a factor under Fuller": lambda: fit("y ~ 1 | g | d ~ C(judge)", estimator="fuller", fuller=4),
    "unadjusted": lambda: compare("y ~ x | d ~ z")["2sfe"],
    "reweighted": lambda: compare("y ~ 1 | d ~ offer").reweighted(),
}


@pytest.mark.parametrize("name", FITS)
def test_the_core_fits_the_same_model(x64, name):
    fitted = FITS[name]()
    found = jaxiv.core.estimate(**fitted.arrays())
    terms = sorted(fitted.coef().index, key=lambda term: term == "Intercept")
    assert_close(found.coef, fitted.coef()[terms], rtol=1e-9)
    assert_close(found.vcov, fitted.vcov().loc[terms, terms], rtol=1e-8)


def test_the_arrays_go_through_jit_vmap_and_grad(x64):
    formula = "y ~ 1 | g + year | d ~ z"
    fitted = fit(formula, vcov="CR1")
    arrays = fitted.arrays()
    rows = fitted.resid().index
    changes = np.random.default_rng(1).uniform(size=(2, len(rows)))

    def std_error(distance, change):
        return jaxiv.core.estimate(**arrays | {"weights": arrays["weights"] + distance * change}).se[0]

    def refitted(change):
        moved = DATA.loc[rows].assign(w=DATA.w[rows] + change)
        return jaxiv.fit(formula, moved, "g", weights="w", vcov="CR1").se()["d"]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(std_error), (None, 0)))(1.0, changes)
    below, here, above = (np.array([refitted(change) for change in changes * (1 + step)]) for step in (-1e-4, 0, 1e-4))
    assert_close(values, here, rtol=1e-9)
    assert_close(slopes, (above - below) / 2e-4, rtol=1e-5)


def test_the_arrays_are_copies():
    fitted = fit("y ~ x | g + year | d ~ z")
    before = jax.tree.map(np.copy, fitted.arrays())
    for leaf in jax.tree.leaves(fitted.arrays()):
        if isinstance(leaf, np.ndarray):
            leaf[...] = 0
    assert jax.tree.all(jax.tree.map(np.array_equal, fitted.arrays(), before))


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("y ~ 1 | g[x] | d ~ z", {}, "varying slopes"),
        ("y ~ 1 | year | d ~ z", {"vcov": "CR2"}, "effects 'year'.* no CR2"),
        ("y ~ 1 | year | d ~ z", {"estimator": "ujive"}, "no UJIVE"),
        ("y ~ 1 | d ~ z", {"cluster": ["g", "year"]}, "two-way"),
        ("y ~ 1", {}, "needs a regressor"),
    ],
)
def test_what_the_core_cannot_fit_is_refused(formula, options, reason):
    fitted = fit(formula, **options)
    with pytest.raises(jaxiv.JaxivError, match=reason):
        fitted.arrays()
