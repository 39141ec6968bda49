"""Designs with several treatments, with fixed effects or without clusters, and a user's own estimator."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxiv
from jaxiv import JaxivError
from jaxiv.designs import Custom, Sample
from tests import textbook
from tests.closeness import assert_close

ROWS, CLUSTERS, YEARS = 96, 12, 4
CLUSTER = np.arange(ROWS) // 8
YEAR = np.random.default_rng(0).integers(YEARS, size=ROWS)


def draw(key, *, treatments=1, clustered=True, years=False, covariate=False):
    first, second, x, error, spare = jax.random.normal(key, (5, ROWS))
    z = jnp.stack([first + 0.3 * np.sin(CLUSTER), second + 0.2 * YEAR], axis=1)
    d = jnp.stack([z[:, 0] + z[:, 1] + error, 40 * (z[:, 1] - z[:, 0] + spare)], axis=1)
    effect = np.array([1.0, -0.05])
    y = d[:, :treatments] @ effect[:treatments] + x + error + np.cos(CLUSTER) + YEAR
    return Sample(
        y,
        d if treatments > 1 else d[:, 0],
        z[:, 1] if years else z,
        CLUSTER if clustered else None,
        CLUSTERS if clustered else None,
        effect if treatments > 1 else 1.0,
        x=x if covariate else None,
        nobs=ROWS - 5,
        effects=((YEAR,), (YEARS,)) if years else None,
    )


def as_json(study):
    return json.loads(json.dumps(study.to_dict(), allow_nan=False))


def test_several_treatments_are_each_judged():
    design = Custom(draw, treatments=2, covariate=True)
    study = jaxiv.simulate(design, 20, alpha=0.3)
    data = design.sample(replication=19)
    assert list(data) == ["y", "d1", "d2", "z1", "cluster", "z2", "x"]
    model = {"d": ("d1", "d2"), "z": ("z1", "z2"), "x": ("x",)}
    for name in ("2sls", "2sfe", "2sls-x", "2sfe-x"):
        expected = textbook.procedure(name, data.assign(g=data.cluster), **model)
        assert_close(study.estimates.loc[19, name], expected.coef[:2])
        assert_close(study.std_errors.loc[19, name], expected.se[:2])
    comparison = jaxiv.compare("y ~ x | d1 + d2 ~ z1 + z2", data, "cluster")
    assert_close(study.adjusted_heterogeneity[19], comparison.heterogeneity().statistic)
    errors = study.estimates - np.tile([1, -0.05], 4)
    assert_close(study.tidy()["bias"], errors.mean())
    assert_close(study.tidy()["coverage"], (errors.abs() < 1.0364334 * study.std_errors).mean())
    assert (as_json(study)["effect"], as_json(study)["procedures"][1]["term"]) == ([1, -0.05], "d2")
    assert "mean chi-square" in study.summary()


def test_effects_are_absorbed_and_counted():
    design = Custom(draw, years=True)
    study = jaxiv.simulate(design, 1, vcov="CR1", ols=True)
    data = design.sample()
    comparison = jaxiv.compare("y ~ 1 | fe1 | d ~ z", data, "cluster", vcov="CR1", ols=True)
    dense = [textbook.procedure(name, data.assign(g=data.cluster), effects=("fe1",)) for name in study.estimates]
    assert_close(study.estimates.loc[0], [answer.coef[0] for answer in dense])
    assert_close(study.std_errors.loc[0], [comparison[name].se()["d"] for name in study.estimates])
    assert_close(study.heterogeneity[0], comparison.heterogeneity().statistic)


def test_independent_rows_have_no_2sfe():
    design = Custom(draw, clustered=False)
    study = jaxiv.simulate(design, 1, vcov="CR1", ols=True)
    assert list(study.estimates) == ["2sls", "ols"]
    for name, formula in {"2sls": "y ~ 1 | d ~ z1 + z2", "ols": "y ~ d"}.items():
        expected = jaxiv.fit(formula, design.sample(), vcov="HC1").tidy().loc["d"]
        assert_close(study.estimates[name], expected["estimate"])
        assert_close(study.tidy().loc[name, "ci_length"], expected["conf_high"] - expected["conf_low"])
    assert np.isnan(study.heterogeneity).all()
    assert [as_json(study)[key] for key in ("vcov", "mean_nclusters", "heterogeneity")] == ["HC1", None, None]
    assert "91 rows, on average" in study.summary()
    with pytest.raises(JaxivError, match="needs clusters"):
        study.plot()


def ratio(sample):
    """The Wald ratio for the first instrument, without an intercept. It fails when the first outcome is large."""
    z = sample.weights * sample.z[:, 0]
    estimate = z @ sample.y / (z @ sample.d)
    std_error = jnp.linalg.norm(z * (sample.y - estimate * sample.d)) / abs(z @ sample.d)
    return jnp.where(sample.y[0] > 6, jnp.nan, estimate), std_error


def test_a_function_is_judged_on_the_design_s_samples(no_compiling):
    design = Custom(draw)
    study = jaxiv.simulate(design, 12, estimator=ratio)
    expected = []
    for at in range(12):
        data = design.sample(replication=at)
        estimate = data.z1 @ data.y / (data.z1 @ data.d)
        std_error = np.linalg.norm(data.z1 * (data.y - estimate * data.d)) / abs(data.z1 @ data.d)
        expected.append((np.nan, np.nan) if data.y[0] > 6 else (estimate, std_error))
    failed = np.isnan(expected).any(axis=1)
    estimate, std_error = np.array(expected)[~failed].T
    assert 0 < study.failed["ratio"] == failed.sum() < 12
    assert_close(study.estimates["ratio"][~failed], estimate)
    assert_close(study.tidy().loc["ratio", "ci_length"], 2 * 1.959963985 * std_error.mean())
    assert [note.partition(": ")[2][:22] for note in study.notes] == ["the estimator gave NaN"]
    assert as_json(study)["estimator"] == "ratio"
    assert "own standard error" in study.summary()
    with no_compiling():
        jaxiv.simulate(design, 5, seed=1, estimator=ratio)


def test_a_function_may_take_derivatives_of_the_core():
    def with_slope(sample):
        def treatments(y):
            arrays = y, sample.d, sample.z, sample.cluster, sample.num_clusters
            return jaxiv.core.estimate(*arrays, weights=sample.weights, terms="treatments").coef

        return treatments(sample.y), jnp.linalg.norm(jax.jacrev(treatments)(sample.y), axis=1)

    design = Custom(draw, treatments=2, clustered=False)
    study = jaxiv.simulate(design, 1, estimator=with_slope)
    data = design.sample()
    data -= data.mean()
    z, d = data[["z1", "z2"]].to_numpy(), data[["d1", "d2"]].to_numpy()
    slopes = np.linalg.solve(z.T @ d, z.T)
    assert_close(study.estimates.loc[0], slopes @ data.y)
    assert_close(study.std_errors.loc[0], np.linalg.norm(slopes, axis=1))


def test_a_changed_global_is_seen_and_unread_padding_is_noted():
    shift = [0.0]

    def mean(sample):
        return sample.y.mean() + shift[0], 1.0

    before = jaxiv.simulate(draw, 2, estimator=mean)
    shift[0] = 3.0
    assert_close(jaxiv.simulate(draw, 2, estimator=mean).estimates, before.estimates + 3)
    assert "the estimator uses them all" in before.notes[0]


@pytest.mark.parametrize(
    ("form", "options", "message"),
    [
        ({}, {"estimator": lambda sample: sample.y.mean()}, "an estimate and its standard error"),
        ({}, {"estimator": lambda sample: (sample.y, 1)}, "each one number"),
        ({}, {"estimator": lambda y, d: (0, 1)}, "with a Sample alone"),
        ({}, {"estimator": lambda sample: (np.asarray(sample.y).sum(), 1)}, "cannot trace the estimator"),
        ({}, {"estimator": ratio, "vcov": "CR1"}, "option of the built-in estimators"),
        ({}, {"vcov": "HC1"}, "ignores clusters"),
        ({"treatments": 2}, {"interval": "anderson_rubin"}, "for one treatment"),
        ({"clustered": False}, {"target": "compliers"}, "has no cluster"),
        ({"years": True}, {"vcov": "CR3"}, "would move the design's effects"),
        ({"years": True}, {"interval": "score"}, "would move the design's effects"),
        ({"years": True}, {"interval": "wild_bootstrap"}, "would move the design's effects"),
    ],
)
def test_what_does_not_apply_is_refused(form, options, message):
    with pytest.raises(JaxivError, match=message):
        jaxiv.simulate(Custom(draw, **form), **options)
