"""Randomisation inference, held to regressions on the rows for each assignment."""

import itertools
import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxiv
from jaxiv import JaxivError, cli, core, tuning
from jaxiv.execution import replications
from tests.closeness import assert_close


def experiment(assigned, seed=0):
    """Return villages of unequal sizes, in blocks of four, with these values of the instrument."""
    rng = np.random.default_rng(seed)
    village = rng.permutation(np.repeat(np.arange(len(assigned)), rng.integers(3, 9, len(assigned))))
    z = np.array(assigned, float)[village]
    x, error, taste = rng.normal(size=(3, len(z)))
    d = 1.0 * (2.5 * z + taste + error / 2 > 1.2)
    y = 2 * d + x + error + rng.normal(size=len(assigned))[village]
    ids = {
        "village": village,
        "block": np.array(list("pqrstuvwxyz"))[village // 4],
        "wave": rng.integers(3, size=len(z)),
    }
    return pd.DataFrame({"y": y, "d": d, "z": z, "x": x, "w": rng.uniform(0.5, 2, len(z)), **ids})


SMALL = experiment([1, 0, 0, 1, 0, 1, 0, 0, 1, 0, 1, 0])
LARGER = experiment([1, 0, 0, 1] * 6)
BY_ROW = LARGER.assign(z=np.random.default_rng(1).permutation(LARGER.z), d=lambda data: data.z * (data.x > -1))


def dummies(labels):
    return pd.get_dummies(labels).to_numpy(float)


def dense_t(data, z, effect, controls, strata, group, *, by_unit=True):
    """Return the t of a weighted regression on z and the strata. A group's score is over sqrt(1 - its leverage)."""
    root = np.sqrt(data.w.to_numpy())[:, None]
    blocks = dummies(strata) * root
    known = np.hstack([blocks, controls * root])
    outcome = (data.y - effect * data.d).to_numpy() * root[:, 0]
    outcome = outcome - known @ np.linalg.lstsq(known, outcome)[0]
    design = np.column_stack([z * root[:, 0], blocks])
    lever = np.linalg.pinv(design)
    residual = outcome - design @ lever @ outcome
    leverage = np.diag(design @ lever) if by_unit else lever[0] ** 2 / np.sum(lever[0] ** 2)
    scores, room = dummies(group).T @ (lever[0] * residual), 1 - dummies(group).T @ leverage
    return lever[0] @ outcome / np.sqrt(np.sum(scores[room > 1e-9] ** 2 / room[room > 1e-9]))


def all_assignments(data, strata):
    villages = data.assign(stratum=strata).groupby("village")[["z", "stratum"]].first()
    within = [set(itertools.permutations(part.z)) for _, part in villages.groupby("stratum")]
    return np.array([sum(parts, ()) for parts in itertools.product(*within)]).T


def covers(test, effect):
    return any(low <= effect <= high for low, high in test.intervals)


@pytest.mark.parametrize("assigned", [[1, 0, 0, 1, 0, 1, 0, 0, 1, 0, 1, 0], [0, 1, 2, 0, 1, 1, 1, 1, 0, 2, 0, 0]])
def test_enumeration_is_every_regression_with_weights_covariates_and_effects(assigned):
    data = experiment(assigned)
    fit = jaxiv.fit("y ~ x | block + wave | d ~ z", data, "village", weights="w")
    test = fit.randomization(unit="village", strata="block", null=1.0)
    arguments = 1.0, np.column_stack([data.x, dummies(data.wave)]), data.block, data.village
    observed = dense_t(data, data.z, *arguments)
    drawn = np.array([dense_t(data, z[data.village], *arguments) for z in all_assignments(data, data.block).T])
    assert (test.enumerated, test.draws, test.studentized_by) == (True, len(drawn), "village")
    assert_close([test.statistic, test.estimate], [observed, fit.coef()["d"]])
    assert_close(test.pvalue, np.mean(abs(drawn) >= abs(observed) - 1e-9))


@pytest.mark.parametrize("cluster", ["village", None])
def test_rows_are_studentised_by_the_fits_clusters_under_the_users_draws(cluster):
    rng = np.random.default_rng(0)
    draws = np.column_stack([BY_ROW.groupby("village").z.transform(rng.permutation) for _ in range(19)])
    fit = jaxiv.fit("y ~ x | village | d ~ z", BY_ROW, cluster, weights="w")
    test = fit.randomization(unit=None, strata="village", draws=draws, null=0.5)
    arguments = 0.5, BY_ROW[["x"]], BY_ROW.village, BY_ROW.village if cluster else BY_ROW.index
    observed, *drawn = (dense_t(BY_ROW, z, *arguments, by_unit=not cluster) for z in [BY_ROW.z, *draws.T])
    assert_close([test.statistic, test.pvalue], [observed, (1 + np.sum(np.abs(drawn) >= abs(observed))) / 20])


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        ("y ~ x | d ~ z", SMALL),
        ("y ~ z", SMALL),
        ("I(1 * (y > 2.5)) ~ 1 | d ~ z", SMALL),
        ("y ~ 1 | I(1 * (x > 0)) ~ z", SMALL),
        ("y ~ 1 | d ~ z", SMALL.assign(y=1e6 * SMALL.d + SMALL.y + 1e8)),
    ],
)
def test_the_set_holds_the_effects_that_are_not_rejected(formula, data):
    fit = jaxiv.fit(formula, data, "village")
    options = {"unit": "village", "strata": "block", "alpha": 0.1}
    test = fit.randomization(**options)
    ends = np.ravel(test.intervals)
    ends = ends[np.isfinite(ends)]
    for effect in [0.0, -1e4, 1e4, test.estimate, *(ends[:4] - 1e-6), *(ends[-4:] + 1e-6)]:
        assert covers(test, effect) == (fit.randomization(null=effect, **options).pvalue > 0.1)
    assert_close(
        test.confint(0.2).to_numpy().clip(-1e9, 1e9),
        np.clip(fit.randomization(**options | {"alpha": 0.2}).intervals, -1e9, 1e9),
    )


def test_the_level_is_exact_over_all_assignments_of_one_treated_village():
    data = experiment([0] * 10)
    pvalues = []
    for treated in range(10):
        z = 1.0 * (data.village == treated)
        fit = jaxiv.fit("y ~ x + z", data.assign(z=z, y=data.y + 3 * z), "village")
        pvalues.append(fit.randomization(unit="village", strata=None, null=3.0, term="z").pvalue)
    assert_close(np.sort(pvalues), np.arange(1, 11) / 10)


def test_too_few_assignments_are_reported():
    data = experiment([1, 0] * 5).assign(pair=lambda data: data.village // 2)
    test = jaxiv.fit("y ~ 1 | pair | d ~ z", data, "village").randomization(unit="village", strata="pair")
    assert (test.least_pvalue, test.intervals) == (2 / 32, [(-np.inf, np.inf)])
    assert "below 0.0625" in test.notes[0]
    assert "only 32 assignments" in str(test).replace("\n ", "")


def test_strata_that_the_model_lacks_are_read_on_its_rows_and_noted():
    data = experiment([1, 1, 1, 0, 0, 1, 0, 0]).assign(y=lambda data: data.y + 5 * (data.block == "p"))
    data = data.assign(x=data.x.mask(data.index < 3), block=data.block.mask(data.index < 2))
    test = jaxiv.fit("y ~ x | d ~ z", data).randomization(unit=["block", "village"], strata="Block")
    assert_close(test.estimate, jaxiv.fit("y ~ x | block | d ~ z", data).coef()["d"])
    assert any("Add block to its effects" in note for note in test.notes)


def test_own_draws_are_matched_by_label_in_a_frame_and_by_the_command(tmp_path, capsys):
    draws = all_assignments(SMALL, SMALL.block)[:, ::3]
    frame = pd.DataFrame(draws).rename_axis("village").add_prefix("draw").iloc[::-1]
    frame.to_csv(tmp_path / "draws.csv")
    SMALL.to_csv(tmp_path / "data.csv")
    fit = jaxiv.fit("y ~ x | d ~ z", SMALL, "village")
    expected = fit.randomization(unit="village", strata=None, draws=draws, null=1.0)
    assert fit.randomization(unit="village", strata=None, draws=frame, null=1.0).to_dict() == expected.to_dict()
    command = ["fit", str(tmp_path / "data.csv"), "y ~ x | d ~ z", "--cluster", "village", "--null", "1"]
    command += ["--format", "json", "--randomization", str(tmp_path / "draws.csv"), "--unit", "village"]
    assert cli.main(command) == 2
    assert "--no-strata" in capsys.readouterr().err
    assert cli.main([*command, "--no-strata"]) == 0
    (record,) = json.loads(capsys.readouterr().out)["randomization"]
    assert_close([record["pvalue"], *np.ravel(record["intervals"])], [expected.pvalue, *np.ravel(expected.intervals)])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 1 | d ~ z", {"unit": "block"}, "varies within"),
        ("y ~ 1 | d ~ z", {"strata": "wave"}, "one stratum"),
        ("y ~ 1 | d ~ z", {"strata": "village"}, "constant within each"),
        ("y ~ 1 | d ~ z", {"unit": None}, "never differs within a cluster"),
        ("y ~ 1 | d ~ z", {"strata": "blok"}, "Did you mean 'block'"),
        ("y ~ 1 | d ~ z", {"strata": "gaps"}, "missing in 1 of"),
        ("y ~ 1 | d ~ z", {"draws": np.ones((5, 12))}, "each of the 12 units"),
        ("y ~ 1 | d ~ z", {"draws": pd.DataFrame(np.eye(11))}, "no row for 11"),
        ("y ~ 1 | d ~ z", {"draws": 1 + np.eye(12)}, "Code the draws"),
        ("y ~ 1 | d ~ z", {"draws": np.full((12, 2), np.nan)}, "missing or infinite"),
        ("y ~ 1 | d ~ z + z:x", {}, "one instrument"),
        ("y ~ z * x", {"term": "z"}, "'z:x' would change with 'z'"),
        ("y ~ z:x | d ~ z", {}, "would change with 'z'"),
        ("y ~ z + x", {}, "term="),
        ("twice ~ 1 | d ~ z", {}, "fits the outcome exactly"),
    ],
)
def test_a_design_that_cannot_be_is_refused(formula, options, message):
    fit = jaxiv.fit(formula, SMALL.assign(twice=2 * SMALL.d, gaps=SMALL.block.mask(SMALL.index == 0)), "village")
    with pytest.raises(JaxivError, match=message):
        fit.randomization(**{"unit": "village", "strata": None} | options)


def test_random_draws_approach_the_enumeration_however_they_are_cut_up(monkeypatch):
    fit = jaxiv.fit("y ~ x | block | d ~ z", experiment([1, 0, 0, 1] * 5 + [0, 1, 0, 0]), "village")
    options = {"unit": "village", "strata": "block", "null": 1.5}
    exact = fit.randomization(draws=40_000, **options)
    drawn = fit.randomization(seed=2**40, **options)
    assert (exact.enumerated, drawn.enumerated) == (True, False)
    assert abs(drawn.pvalue - exact.pvalue) < 3 * np.sqrt(exact.pvalue * (1 - exact.pvalue) / 9999)
    assert fit.randomization(seed=1, **options).intervals != drawn.intervals
    monkeypatch.setattr(tuning, "DRAWS_AT_ONCE", 256)
    assert_close(fit.randomization(seed=2**40, **options).intervals, drawn.intervals)

    def interrupted(*arguments):
        yield next(chunks(*arguments))
        raise KeyboardInterrupt

    chunks = replications._local_chunks
    monkeypatch.setattr(replications, "_local_chunks", interrupted)
    assert any("Interrupted" in note for note in fit.randomization(**options).notes)


@pytest.mark.parametrize(("by_row", "x64"), [(False, True), (True, False)])
def test_the_core_has_the_tables_draws_in_either_precision(by_row, x64):
    data = BY_ROW if by_row else LARGER
    data = data.assign(w=data.w * (data.village != 5), block=data.village // 4)
    design = {"unit": None, "strata": "village"} if by_row else {"unit": "village", "strata": "block"}
    fit = jaxiv.fit(f"y ~ x | {design['strata']} | d ~ z", data, "village", weights="w")
    nulls = np.array([0.5, 1.5, np.nan])
    tables = [fit.randomization(**design, draws=199, seed=3, null=null) for null in nulls[:2]]
    y, d, z, x, w = data[["y", "d", "z", "x", "w"]].to_numpy(float if x64 else np.float32).T
    village = data.village.to_numpy()
    units = (None, None) if by_row else (village, 24)
    coarser = {"strata": village, "cluster": village} if by_row else {"strata": village // 4}

    def run(z, null):
        return core.randomization(y, d, z, *units, null, **coarser, key=jax.random.key(3), draws=199, x=x, weights=w)

    with jax.enable_x64(x64):
        found = jax.device_get(jax.jit(jax.vmap(run))(np.stack([z, z, z, 0 * z, x]), np.r_[nulls, 0, 0]))
    assert_close(found.statistic[:2], [table.statistic for table in tables], rtol=1e-9 if x64 else 1e-4)
    assert_close(found.pvalue[:2], [table.pvalue for table in tables], rtol=1e-6)
    expected = ["NOT_FINITE", "NO_INSTRUMENT_VARIATION", "SUCCESS" if by_row else "SPLIT_UNIT"]
    assert [core.Status(code).name for code in found.status[2:]] == expected
