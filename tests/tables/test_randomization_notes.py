"""The warning of a rare or skewed outcome, and the advice for one or two treated clusters."""

import numpy as np
import pandas as pd
import pytest

import jaxiv
from jaxiv import tuning
from jaxiv.methods import randomization_notes
from tests.closeness import assert_close


def trial(rows=1200, clusters=40, share=0.1):
    rng = np.random.default_rng(0)
    x, error = rng.normal(size=(2, rows))
    z = 1.0 * (rng.random(rows) < share)
    columns = {
        "bill": np.exp(2 * error),
        "y": x + error,
        "z": z,
        "d": z * (x > -1),
        "x": x,
        "near": x + 1e-5 * error**2,
    }
    ids = {"g": rng.integers(clusters, size=rows), "h": rng.integers(5, size=rows)}
    return pd.DataFrame({**columns, **ids, "w": rng.uniform(0.5, 2, rows)})


def is_warned(fit):
    return any("rare or skewed" in note for note in fit.notes)


@pytest.mark.parametrize("clusters", [10, 400])  # a sample of moments, and one of rows
@pytest.mark.parametrize(
    ("covariates", "effects", "iv"),
    [("x", "", True), ("x", "g", True), ("x", "g + h", True), ("x", "h", False), ("x + near", "", True)],
)
def test_gamma_is_that_of_the_dense_residuals(covariates, effects, iv, clusters):
    data = trial(clusters=clusters)
    parts = [f"bill ~ {'' if iv else 'z + '}{covariates}", effects, "d ~ z" if iv else ""]
    fit = jaxiv.fit(" | ".join(filter(None, parts)), data, "g", weights="w")
    root = np.sqrt(data.w.to_numpy())
    dummies = [pd.get_dummies(data[name]) for name in effects.split(" + ") if name]
    controls = np.column_stack([np.ones(len(data)), data[covariates.split(" + ")], *dummies]) * root[:, None]
    a = data.z * root - controls @ np.linalg.lstsq(controls, data.z * root)[0]
    e = fit.resid() * root
    gamma = np.sum(a**3) / np.sum(a**2) ** 1.5 * np.mean(e**3) / np.mean(e**2) ** 1.5
    place = fit._estimation.treatments.start
    assert_close(randomization_notes._skewness(fit._estimation, [place]), [gamma], rtol=1e-6)
    assert is_warned(fit) == (abs(gamma) > 0.25)


def test_it_takes_both_a_skewed_outcome_and_uneven_arms():
    assert is_warned(jaxiv.fit("bill ~ 1 | d ~ z", trial(), "g"))
    assert not is_warned(jaxiv.fit("y ~ 1 | d ~ z", trial(), "g"))
    assert not is_warned(jaxiv.fit("bill ~ 1 | d ~ z", trial(share=0.5), "g"))


def test_a_probe_spares_the_pass_unless_it_misses_rare_rows(monkeypatch):
    monkeypatch.setattr(tuning, "PROBED_ROWS", 1000)
    data = trial(20_000).assign(rare=lambda data: 1.0 * (data.index % 9000 == 7))
    assert randomization_notes._skewness(jaxiv.fit("y ~ 1 | d ~ z", data, "g")._estimation, [1]) is None
    assert is_warned(jaxiv.fit("rare ~ 1 | d ~ z", data, "g"))


def test_a_small_file_is_read_again_but_not_a_stream_or_a_large_one(tmp_path, monkeypatch):
    path = tmp_path / "trial.parquet"
    trial().to_parquet(path)
    fits = [jaxiv.fit("bill ~ 1 | d ~ z", path, "g", stream=stream) for stream in (False, True, False, False)]
    assert [is_warned(fit) for fit in fits[:2]] == [True, False]
    with monkeypatch.context() as patch:
        patch.setattr(tuning, "MOST_REREAD_ROWS", 100)
        assert not is_warned(fits[2])
    path.unlink()
    assert not is_warned(fits[3])


@pytest.mark.parametrize(("treated", "advised"), [(1, True), (2, True), (5, False)])
def test_one_or_two_treated_clusters_point_to_randomization(treated, advised):
    data = trial().assign(z=lambda data: 1.0 * (data.g < treated), d=lambda data: data.z * (data.x > -1))
    notes = jaxiv.fit("y ~ x | d ~ z", data, "g").notes
    assert any("randomization(unit='g'" in note for note in notes) == advised
    caveats = jaxiv.compare("y ~ x | d ~ z", data, "g").recommendation().caveats
    assert any("randomization(unit='g'" in caveat for caveat in caveats) == advised


@pytest.mark.parametrize(("outcome", "doubted"), [("bill", True), ("y", False)])
def test_the_recommended_set_is_doubted_for_a_skewed_outcome(outcome, doubted):
    caveats = jaxiv.compare(f"{outcome} ~ 1 | d ~ z", trial(), "g").recommendation().caveats
    assert any("rare or skewed" in caveat for caveat in caveats) == doubted


def test_the_advice_for_one_treated_cluster_leads_with_randomization():
    data = trial().assign(z=lambda data: 1.0 * (data.g == 0))
    note = jaxiv.fit("y ~ z", data, "g").notes[0]
    assert note.index("randomization(") < note.index("wild_bootstrap(")
    assert "CR2" not in note


def test_a_difference_in_differences_is_pointed_to_a_matrix_of_draws():
    g, t = np.divmod(np.arange(48), 4)
    draws = np.equal.outer(g, np.arange(12)) & (t > 1)[:, None]
    y = np.random.default_rng(0).normal(size=48)
    fit = jaxiv.fit("y ~ did | g + t", {"y": y, "did": 1.0 * draws[:, 0], "g": g, "t": t}, "g")
    with pytest.raises(jaxiv.JaxivError, match=r"difference in differences.*draws="):
        fit.randomization(unit="g", strata=None)
    test = fit.randomization(unit=None, strata=None, draws=draws[:, 1:])
    assert test.studentized_by == "g"
    assert_close(test.estimate, fit.coef()["did"])
