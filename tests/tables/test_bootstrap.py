"""The pairs bootstrap against refits on physically resampled rows."""

import json
import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxiv
from jaxiv import JaxivError, tuning
from jaxiv.core.resampling.weights import cluster_weights
from jaxiv.execution import replications, resampling
from jaxiv.pipeline import replicating as jobs
from tests import textbook
from tests.closeness import assert_close
from tests.textbook import FORMULA, panel

RTOL = 1e-8
DATA = panel()
RARE = DATA.assign(x2=(DATA.g == 3) * DATA.x1**2)


def counts(seed, draws, scheme="multinomial"):
    with jax.enable_x64(True):
        key, indices = jax.random.key(seed), np.arange(draws)
        return np.asarray(cluster_weights(key, indices, 30, slots=30, scheme=scheme, dtype=float))


def resampled(data, times):
    """A cluster that is drawn twice becomes two clusters, with units of their own."""
    drawn = np.repeat(np.arange(len(times)), times.astype(int))
    members = [np.flatnonzero(data.g == old) for old in drawn]
    rows = data.iloc[np.concatenate(members)].reset_index(drop=True)
    new = np.repeat(np.arange(len(drawn)), list(map(len, members)))
    return rows.assign(g=new, unit=rows.unit % 2 + 2 * new)


def refits(data, times, names, **model):
    rows = resampled(data, times)
    answers = [textbook.procedure(name, rows, weights="w", **model) for name in names]
    return [answer.coef[0] for answer in answers], [answer.se[0] for answer in answers]


@pytest.mark.parametrize("scheme", ["multinomial", "poisson"])
def test_a_draw_is_a_refit_on_the_resampled_rows(scheme):
    draws = jaxiv.compare(FORMULA, DATA, "g", "w", ols=True).bootstrap(20, 5, scheme).draws
    assert list(draws) == ["2sls", "2sfe", "2sls-x", "2sfe-x", "ols", "fe", "ols-x", "fe-x"]
    for at, times in enumerate(counts(5, 3, scheme)):
        assert scheme == "poisson" or times.sum() == 30
        assert_close(draws.loc[at], refits(DATA, times, draws)[0], rtol=RTOL)


def test_a_bayesian_draw_is_a_reweighted_fit():
    draws = jaxiv.compare(FORMULA, DATA, "g", "w").bootstrap(20, 5, "bayesian").draws
    reweighted = DATA.assign(w=DATA.w * counts(5, 2, "bayesian")[1][DATA.g])
    assert_close(draws.loc[1], [textbook.procedure(name, reweighted, weights="w").coef[0] for name in draws])


@pytest.mark.parametrize(("effects", "dummies"), [(("unit",), True), (("year",), True), (("unit", "firm"), False)])
def test_effects_are_estimated_again_in_each_draw(effects, dummies, monkeypatch):
    monkeypatch.setattr(jobs, "_prefers_dummies", lambda *_: dummies)
    result = jaxiv.compare(f"y ~ x1 + x2 | {' + '.join(effects)} | d ~ z", DATA, "g", "w")
    draws = result.bootstrap(20, seed=2).draws
    for at, times in enumerate(counts(2, 2)):
        assert_close(draws.loc[at], refits(DATA, times, draws, effects=effects)[0], rtol=RTOL)


@pytest.mark.parametrize("effects", [(), ("firm",)])
def test_studentized_intervals_use_each_refit_s_error(effects, monkeypatch):
    monkeypatch.setattr(jobs, "_prefers_dummies", lambda *_: False)
    fit = jaxiv.fit(f"y ~ x1 + x2 | {' + '.join(('g', *effects))} | d ~ z", DATA, "g", "w", "CR1")
    whole = textbook.procedure("2sfe-x", DATA, weights="w", effects=effects)
    coef, se = np.array([refits(DATA, times, ["2sfe-x"], effects=effects) for times in counts(1, 8)])[:, :, 0].T
    expected = whole.coef[0] - np.quantile((coef - whole.coef[0]) / se, [0.9, 0.1]) * whole.se[0]
    assert_close(fit.bootstrap(8, seed=1, studentized=True).confint(0.2, "studentized").loc["d"], expected)


def test_studentized_intervals_never_divide_by_rounding_noise():
    boot = jaxiv.fit("y ~ x1 + x2 | g | d ~ z", DATA.assign(z=DATA.z * (DATA.g < 3), x1=0, x2=0), "g", "w").bootstrap(
        32, studentized=True
    )
    assert np.abs(boot.confint(method="studentized").to_numpy()).max() < 1e3
    assert any("Studentized intervals leave those out" in note for note in boot.notes)


def test_a_pickled_result_keeps_its_digits():
    result = jaxiv.compare(FORMULA, DATA, "g")
    assert_close(pickle.loads(pickle.dumps(result)).bootstrap(20).draws, result.bootstrap(20).draws, rtol=1e-13)


def test_errors_intervals_and_the_test_follow_from_the_draws():
    result = jaxiv.compare(FORMULA, DATA, "g")
    boot, estimate = result.bootstrap(1000), result.tidy()["estimate"].to_numpy()
    values = boot.draws.to_numpy()
    ends, sd = np.quantile(values, [0.05, 0.95], axis=0).T, values.std(axis=0, ddof=1)
    assert_close(boot.se(), sd)
    assert_close(boot.se("quantile"), np.subtract(*np.quantile(values, [0.75, 0.25], axis=0)) / 1.3489795)
    assert_close(boot.confint(0.1), ends)
    assert_close(boot.confint(0.1, "basic"), 2 * estimate[:, None] - ends[:, ::-1])
    assert_close(boot.confint(0.1, "normal"), estimate[:, None] + np.outer(sd, [-1.64485363, 1.64485363]))
    assert_close(boot.se(), result.tidy()["std_error"], rtol=0.15)
    for adjusted, (a, b) in ((False, (0, 1)), (True, (2, 3))):
        expected = (estimate[a] - estimate[b]) / np.std(values[:, a] - values[:, b], ddof=1)
        assert_close(boot.heterogeneity(adjusted).statistic, expected)
    assert (boot.notes, boot.failed.sum()) == ([], 0)
    assert json.loads(json.dumps(boot.to_dict(), allow_nan=False))["draws"] == 1000
    assert "1,000 multinomial draws" in repr(boot)


def test_several_treatments():
    boot = jaxiv.compare("y ~ x1 | d + d2 ~ z + z2", DATA, "g").bootstrap(20)
    refit = textbook.procedure("2sfe-x", resampled(DATA, counts(0, 1)[0]), d=("d", "d2"), z=("z", "z2"), x=("x1",))
    assert_close(boot.draws.loc[0, "2sfe-x"][["d", "d2"]], refit.coef[:2], rtol=RTOL)
    assert boot.heterogeneity().df == 2


def test_a_draw_depends_on_the_seed_and_its_number_alone(monkeypatch):
    result = jaxiv.compare(FORMULA, DATA, "g")
    many = result.bootstrap(1000, seed=2**40).draws
    monkeypatch.setattr(tuning, "DRAWS_AT_ONCE", 32)
    assert_close(result.bootstrap(70, seed=2**40).draws, many[:70], rtol=1e-12)
    assert not np.isclose(result.bootstrap(70, seed=0).draws, many[:70], rtol=1e-9).any()


@pytest.mark.parametrize("table", [True, False])
def test_wide_models_by_either_route(table, monkeypatch):
    monkeypatch.setattr(resampling, "is_table_affordable", lambda *_: table)
    monkeypatch.setattr(tuning, "UNTILED_VALUES", 0)
    names = [f"v{at}" for at in range(12)]
    data = DATA.assign(**dict(zip(names, np.random.default_rng(0).normal(size=(12, len(DATA))), strict=True)))
    draws = jaxiv.compare(f"y ~ {' + '.join(names)} | d ~ z", data, "g", "w").bootstrap(20).draws
    assert_close(draws.loc[1], refits(data, counts(0, 2)[1], draws, x=names)[0], rtol=RTOL)


@pytest.mark.parametrize("studentized", [False, True])
def test_a_covariate_that_vanishes_is_dropped_from_that_draw_alone(studentized):
    boot = jaxiv.fit(FORMULA, RARE, "g", "w").bootstrap(20, studentized=studentized)
    absent = counts(0, 20)[:, 3] == 0
    assert absent.any()
    assert boot.draws["x2"].isna().tolist() == absent.tolist()
    refit = textbook.two_stage(resampled(RARE, counts(0, 20)[absent][0]), x=("x1",), weights="w")
    assert_close(boot.draws[absent].iloc[0][["d", "x1", "Intercept"]], refit.coef, rtol=RTOL)
    assert boot.failed.tolist() == [0]
    assert "'x2'" in boot.notes[0]


def test_coefficients_that_would_stand_in_for_a_vanished_level_are_unknown():
    data = DATA.assign(x1=(DATA.g != 3) * (DATA.year < 3), x2=(DATA.g != 3) * (DATA.year >= 3))
    draws = jaxiv.fit(FORMULA, data, "g").bootstrap(20).draws[counts(0, 20)[:, 3] == 0]
    assert draws.notna().any().to_dict() == {"Intercept": False, "d": True, "x1": False, "x2": False}


def test_draws_that_lose_identification_are_counted():
    boot = jaxiv.compare(FORMULA, DATA.assign(z=DATA.z.where(DATA.g < 2, 0.1)), "g").bootstrap(20)
    absent = counts(0, 20)[:, :2].sum(axis=1) == 0
    assert boot.failed.tolist() == [absent.sum()] * 4 != [0] * 4
    assert (boot.draws.isna().to_numpy() == absent[:, None]).all()
    assert boot.se().notna().all()
    assert "lost identification" in boot.notes[0]


def test_a_draw_without_an_outlying_cluster_keeps_its_digits():
    data = DATA.assign(x1=DATA.x1 + 1e9 * (DATA.g == 3))
    at = np.flatnonzero(counts(0, 20)[:, 3] == 0)[0]
    draws = jaxiv.compare(FORMULA, data, "g", "w").bootstrap(20).draws
    assert_close(draws.loc[at], refits(data, counts(0, 20)[at], draws)[0], rtol=RTOL)


def test_heavy_tails_are_pointed_out():
    weak = DATA.assign(d=DATA.d * 0.1 + np.random.default_rng(0).normal(size=len(DATA)))
    assert any("heavy tails" in note for note in jaxiv.compare(FORMULA, weak, "g").bootstrap(1000).notes)


def test_the_test_is_undefined_under_stratified_assignment():
    data = DATA.groupby("g").head(4).assign(z=np.tile([0.0, 1.0], 60))
    test = jaxiv.compare("y ~ 1 | d ~ z", data.assign(d=data.d + data.z), "g").bootstrap(20).heterogeneity()
    assert np.isnan(test.statistic)
    assert "identical" in test.reason


def test_an_interrupt_keeps_the_finished_draws(monkeypatch):
    result, run = jaxiv.compare(FORMULA, DATA, "g"), replications._run_range
    whole = result.bootstrap(1000).draws

    def interrupted(program, arrays, start, chunk):
        if start >= 64:
            raise KeyboardInterrupt
        return run(program, arrays, start, chunk)

    monkeypatch.setattr(tuning, "DRAWS_AT_ONCE", 32)
    monkeypatch.setattr(replications, "_run_range", interrupted)
    boot = result.bootstrap(1000)
    assert_close(boot.draws, whole[:64])
    assert "64 draws that had finished, of 1,000" in boot.notes[0]


def test_forty_thousand_draws_finish_time_after_time():
    """Batched LAPACK solves of this shape deadlock JAX's thread pool."""
    result = jaxiv.compare(FORMULA, DATA, "g")
    runs = [result.bootstrap(40_000, seed).draws for seed in range(3)]
    assert [draws.count().min() for draws in runs] == [40_000] * 3
    assert_close(runs[0][:20], result.bootstrap(20).draws, rtol=1e-12)  # so few are solved in NumPy


def test_a_progress_bar_on_request(capsys):
    result = jaxiv.compare(FORMULA, DATA, "g")
    result.bootstrap(20)
    assert capsys.readouterr().err == ""
    result.bootstrap(20, progress=True)
    assert "draws" in capsys.readouterr().err


def test_the_core_gives_the_same_draws_and_ignores_empty_clusters(x64):
    columns = (DATA[name].to_numpy() for name in "ydz")
    options = {"key": jax.random.key(7), "draws": 20, "x": DATA[["x1", "x2"]].to_numpy()}
    core = jaxiv.core.bootstrap(*columns, 2 * DATA.g.to_numpy() + 1, 64, **options)
    boot = jaxiv.compare(FORMULA, DATA, "g").bootstrap(20, seed=7)
    for name in boot.draws:
        assert_close(core.draws[name][:, 0], boot.draws[name], rtol=RTOL)
        assert_close(core.se[name], boot.se()[name], rtol=RTOL)


def test_the_violin_plot_has_every_procedure():
    ax = jaxiv.compare(FORMULA, DATA, "g", "w", ols=True).bootstrap(20).plot(plt.Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()][::7] == ["2sls", "fe-x"]
    assert len(ax.containers) == 8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda it: it.bootstrap(1), "draws must be a whole number"),
        (lambda it: it.bootstrap(10**9), "draws must be a whole number"),
        (lambda it: it.bootstrap(seed=-1), "seed must be"),
        (lambda it: it.bootstrap(scheme="poison"), "Did you mean 'poisson'"),
        (lambda it: it.bootstrap(20).confint(method="studentized"), "studentized=True"),
        (lambda it: it.bootstrap(20).confint(95), "alpha must be"),
        (lambda it: it.bootstrap(20).plot(term="x1"), "term must be one of 'd'"),
        (lambda it: it["2sls-x"].bootstrap(20).heterogeneity(), "both estimators"),
        (lambda it: jaxiv.fit(FORMULA, DATA, ["g", "firm"]).bootstrap(), "does not apply to two-way"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(JaxivError, match=message):
        call(jaxiv.compare(FORMULA, DATA, "g"))
