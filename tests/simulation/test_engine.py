"""The Monte Carlo loop: what a replication is, what it depends on, and the measures taken over them."""

import json
import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import jaxiv
from jaxiv import JaxivError, tuning
from jaxiv.designs import Heterogeneous, Homogeneous
from tests.closeness import assert_close

pytestmark = pytest.mark.usefixtures("long_runs")

RTOL = 1e-9
DESIGN = Homogeneous()


@pytest.fixture(scope="module")
def study():
    return jaxiv.simulate(DESIGN, 600, seed=3)


@pytest.fixture(scope="module")
def cramped():
    """The same study in chunks of another size, with room for only the mean number of rows."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "SIMULATED_ROWS", 4000)
        patch.setattr(tuning, "REPLICATIONS_AT_ONCE", 14)
        return jaxiv.simulate(Homogeneous(capacity=2000), 75, seed=3)


@pytest.mark.parametrize("replication", [0, 599])
def test_a_replication_is_compare_on_its_sample(replication):
    result = jaxiv.simulate(DESIGN, replication + 1, seed=3)
    data = DESIGN.sample(3, replication=replication)
    comparison = jaxiv.compare("y ~ x_cluster + x_unit | d ~ z", data, cluster="cluster")
    table = comparison.tidy().droplevel("term").loc[result.estimates.columns]
    assert_close(result.estimates.iloc[-1], table["estimate"], rtol=RTOL)
    assert_close(result.std_errors.iloc[-1], table["std_error"], rtol=RTOL)
    assert_close(result.heterogeneity[-1], comparison.heterogeneity(adjusted=False).statistic, rtol=RTOL)
    assert_close(result.adjusted_heterogeneity[-1], comparison.heterogeneity().statistic, rtol=RTOL)
    assert not jax.config.jax_enable_x64


def test_a_replication_depends_on_the_seed_and_its_number(study):
    assert_array_equal(jaxiv.simulate(DESIGN, 7, seed=3).estimates, study.estimates[:7])
    others = [jaxiv.simulate(DESIGN, 20, seed=seed).heterogeneity for seed in (4, 3 + 2**32)]
    assert len(np.unique(np.concatenate([study.heterogeneity, *others]))) == 640


def test_chunks_and_padding_change_nothing(study, cramped):
    fitted = cramped.estimates.dropna().index
    assert len(fitted) > 20
    assert_close(cramped.estimates.loc[fitted], study.estimates.loc[fitted], rtol=RTOL)
    assert_close(cramped.std_errors.loc[fitted], study.std_errors.loc[fitted], rtol=RTOL)


def test_a_sample_without_room_fails_and_is_never_cut_short(study, cramped):
    too_long = np.array([len(DESIGN.sample(3, replication=at)) > 2000 for at in range(75)])
    assert too_long.any()
    assert_array_equal(cramped.estimates.isna().all(axis=1), too_long)
    assert_array_equal(np.isnan(cramped.heterogeneity), too_long)
    assert set(cramped.failed) == set(cramped.tidy()["failed"]) == {too_long.sum()}
    assert "larger capacity" in cramped.notes[0]
    assert study.notes == []
    with pytest.raises(JaxivError, match="more rows than the 2,000"):
        Homogeneous(capacity=2000).sample(3, replication=int(too_long.argmax()))


def test_sweeping_compiles_nothing(study, no_compiling):
    with no_compiling():
        design = Homogeneous(sigma_x=np.float32(0.5), sigma_eta=2, effect=3, mean_size=9.9, complier_share=0.6)
        swept = jaxiv.simulate(design, 33, seed=1, alpha=0.1, null=1)
    assert_close(swept.tidy()["mean"], 3, atol=0.2)


def test_ctrl_c_keeps_what_had_finished(study, press_ctrl_c):
    press_ctrl_c(after=2)
    partial = jaxiv.simulate(DESIGN, 100_000, seed=3)
    assert partial.replications == 500
    assert_array_equal(partial.estimates, study.estimates[:500])
    assert partial.notes == ["Interrupted: these are the first 500 of 100,000 replications."]
    with pytest.raises(KeyboardInterrupt):
        jaxiv.simulate(DESIGN, 100)


def test_progress_is_shown_on_request_and_not_in_a_pipe(capsys):
    jaxiv.simulate(DESIGN, 10)
    assert capsys.readouterr() == ("", "")
    jaxiv.simulate(DESIGN, 10, progress=True)
    assert "replications" in capsys.readouterr().err


@pytest.mark.parametrize(("vcov", "reference"), [("CR0", stats.norm()), ("CR1", stats.t(99))])
def test_measures_follow_their_definitions(vcov, reference):
    result = jaxiv.simulate(Heterogeneous(effect=0.3), 200, alpha=0.1, null=0.2, vcov=vcov)
    comparison = jaxiv.compare("y ~ 1 | d ~ z", result.design.sample(replication=199), "cluster", vcov=vcov)
    assert_close(result.std_errors.loc[199], comparison.tidy()["std_error"].to_numpy(), rtol=RTOL)
    estimate, margin = result.estimates, reference.ppf(0.95) * result.std_errors
    terms = {
        "mean": estimate,
        "bias": estimate - 0.3,
        "mse": (estimate - 0.3) ** 2,
        "coverage": (estimate - 0.3).abs() <= margin,
        "ci_length": 2 * margin,
        "rejection": (estimate - 0.2).abs() > margin,
    }
    table = result.tidy()
    for name, term in terms.items():
        assert_close(table[name], term.mean(), rtol=RTOL)
        assert_close(table[f"{name}_se"], term.astype(float).sem(), rtol=RTOL)
    assert result.heterogeneity_rejection == np.mean(np.abs(result.heterogeneity) > stats.norm.ppf(0.95))


def test_monte_carlo_errors_are_the_spread_over_seeds():
    tables = [jaxiv.simulate(Heterogeneous(), 50, seed).tidy().loc["2sls"] for seed in range(100)]
    for name in ("bias", "mse", "coverage", "ci_length", "rejection"):
        spread = np.std([table[name] for table in tables], ddof=1)
        # A standard deviation of 100 values has a relative error of 0.07.
        assert_close(spread, np.mean([table[f"{name}_se"] for table in tables]), rtol=0.25)


def test_failures_and_heavy_tails_are_noted():
    rare = jaxiv.simulate(Heterogeneous(complier_share=0.0005), 100)
    assert 0 < rare.failed["2sfe"] == rare.estimates["2sfe"].isna().sum() < 100
    assert "the treatment did not vary within clusters" in rare.summary()
    assert_close(rare.tidy()["mean"], rare.estimates.mean())
    assert "heavy tails" in jaxiv.simulate(Homogeneous(complier_share=0.02), 300).summary()


def test_results_print_and_can_be_stored(study):
    record = study.to_dict()
    assert json.loads(json.dumps(record, allow_nan=False)) == record
    assert pickle.loads(pickle.dumps(study)).to_dict() == record
    assert Homogeneous(**record["design"]["parameters"]) == DESIGN
    assert "2sfe-x" in str(study)
    assert "<table" in study._repr_html_()


def test_the_histogram_spans_the_statistics(study):
    plt.switch_backend("agg")
    _, ax = plt.subplots()
    assert study.plot(ax) is ax
    assert_close(sum(bar.get_width() * bar.get_height() for bar in ax.patches), 1)
    assert f"{study.heterogeneity_rejection:.1%} reject" in ax.get_title()
    plt.close("all")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"design": Homogeneous}, "not a class"),
        ({"design": "homogeneous"}, "got str"),
        ({"replications": 0}, "replications must be"),
        ({"replications": 10.5}, "replications must be"),
        ({"seed": -1}, "seed must be"),
        ({"alpha": 5}, "alpha must be"),
        ({"null": np.nan}, "null must be"),
        ({"vcov": "CR9"}, "vcov must be one of CR0, CR1"),
        ({"ols": "no"}, "ols must be True or False"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(JaxivError, match=message):
        jaxiv.simulate(**{"design": DESIGN} | arguments)
