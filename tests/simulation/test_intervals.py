"""A simulation's choices of interval, test and reweighting, against the table interface on the same data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxiv
from tests.closeness import assert_close


def weighted(key):
    cluster = jnp.repeat(jnp.arange(9), 12)
    coin, noise, level, spread = jax.random.normal(key, (4, 108))
    z = coin > 0.3 * level[cluster]
    d = z + 0.5 * noise > 0.4
    weights = jnp.where(spread > 2, 0, jnp.exp(spread / 2))
    return jaxiv.designs.Sample(d + noise + level[cluster + 9], d, z, cluster, 9, effect=1.0, weights=weights)


DESIGN = jaxiv.designs.Custom(weighted)


def test_the_jackknife_cr2_weights_and_reweighting_are_those_of_a_fit():
    options = {"vcov": "CR2", "interval": "anderson_rubin", "method": "jackknife", "target": "compliers"}
    study = jaxiv.simulate(DESIGN, 4, alpha=0.4, **options)
    lengths, rejected = [], []
    for at in range(4):
        result = jaxiv.compare("y ~ 1 | d ~ z", DESIGN.sample(replication=at), "cluster", "weight", "CR2")
        fits, test = [*result.values(), result.reweighted()], result.heterogeneity(method="jackknife")
        assert_close(study.std_errors.loc[at], [fit.se()["d"] for fit in fits])
        assert_close(study.df.loc[at], [fit.df["d"] for fit in fits])
        assert_close(study.heterogeneity[at], test.statistic)
        lengths.append([np.ptp(fit.anderson_rubin(0.4, method="jackknife").intervals) for fit in fits])
        rejected.append(test.pvalue < 0.4)
    assert_close(study.tidy().ci_length, np.mean(lengths, axis=0))
    assert study.heterogeneity_rejection == np.mean(rejected)
    assert "60%, jackknife Anderson-Rubin" in study.summary()


def test_the_wild_bootstrap_covers_and_rejects():
    study = jaxiv.simulate(DESIGN, 300, interval="wild_bootstrap", draws=99, scheme="webb", tails="equal", null=-1)
    table = study.tidy()
    assert table.coverage.between(0.9, 0.99).all()
    assert (table.rejection > 0.7).all()
    assert study.to_dict()["wild_bootstrap"] == {"draws": 99, "scheme": "webb", "tails": "equal"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tails": "equal"}, 'interval="wild_bootstrap" too'),
        ({"interval": "wild_bootstrap", "estimator": "liml"}, "does not apply to LIML"),
        ({"method": "jackknife", "estimator": "gmm"}, "does not apply to two-step GMM"),
        ({"target": "all"}, "target must be one of"),
    ],
)
def test_choices_that_do_not_go_together(options, message):
    with pytest.raises(jaxiv.JaxivError, match=message):
        jaxiv.simulate(DESIGN, **options)


def test_cr3_and_the_wald_form_of_anderson_rubin_are_those_of_a_fit():
    study = jaxiv.simulate(DESIGN, 4, alpha=0.4, vcov="CR3", interval="anderson_rubin")
    fits = [
        jaxiv.fit("y ~ 1 | cluster | d ~ z", DESIGN.sample(replication=at), "cluster", "weight", "CR3")
        for at in range(4)
    ]
    assert_close(study.std_errors["2sfe"], [fit.se()["d"] for fit in fits])
    tests = [fit.anderson_rubin(0.4, null=1) for fit in fits]
    assert study.tidy().coverage["2sfe"] == np.mean([test.pvalue >= 0.4 for test in tests])
    assert_close(study.tidy().ci_length["2sfe"], np.mean([np.ptp(test.intervals) for test in tests]))
