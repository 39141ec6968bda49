"""Batches of files give the answers of the same rows in memory."""

import itertools
import os
import subprocess
import sys
import tracemalloc

import dask
import numpy as np
import pandas as pd
import pytest

import jaxiv
from jaxiv import JaxivError, tuning
from jaxiv.execution.merging import MergedMoments
from jaxiv.kernels import RowView
from tests.closeness import assert_close
from tests.data.routes import from_partitions
from tests.textbook import FORMULA, panel

RTOL = 1e-9
DATA = panel(clusters=60).sample(frac=1, random_state=0).reset_index(drop=True)
DATA = DATA.assign(
    t=DATA.year + 2000,
    far=DATA.x1 + 1e8,
    flat=DATA.g * 0.1,
    name=DATA.g.map("village {}".format),
    kind=np.where(DATA.index > 400, "late", DATA.year.map({1: "b", 2: "c", 3: "b", 4: "d"})),
    gappy=DATA.y.mask((DATA.index < 120) | (DATA.index % 11 == 0)),
    job=np.random.default_rng(0).integers(0, 90, len(DATA)),
)


def save(folder, suffix="parquet", data=DATA):
    for number, start in enumerate(range(0, len(data), 170)):
        getattr(data[start : start + 170], f"to_{suffix}")(folder / f"part-{number}.{suffix}", index=False)
    return folder


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(tuning, "BATCH_ROWS", 100)


def assert_same(streamed, whole):
    assert (streamed.nobs, streamed.nclusters) == (whole.nobs, whole.nclusters)
    for name in whole:
        pd.testing.assert_frame_equal(streamed[name].tidy(), whole[name].tidy(), rtol=RTOL, atol=0)
    assert streamed.heterogeneity().reason == whole.heterogeneity().reason
    if not whole.heterogeneity().reason:
        assert_close(streamed.heterogeneity().statistic, whole.heterogeneity().statistic, rtol=RTOL)
    assert sorted(streamed.notes) == sorted(whole.notes)


@pytest.mark.parametrize(
    ("formula", "cluster"),
    [
        (FORMULA, "g"),
        ("gappy ~ far + flat | d ~ z", "name"),
        ("y ~ kind | d ~ z", "g"),
        ("y ~ x1 + g | d ~ z", "g"),
        ("y ~ x1 + x2 | year | d ~ z", "g"),
        ("y ~ x1 + flat | unit + year | d ~ z", "g"),
        ("y ~ x1 + x2 | g^year | d ~ z", "g"),
    ],
)
def test_estimates_and_draws(tmp_path, formula, cluster):
    streamed = jaxiv.compare(formula, save(tmp_path), cluster, "w", "CR1", stream=True)
    whole = jaxiv.compare(formula, DATA, cluster, "w", "CR1")
    assert_same(streamed, whole)
    assert_close(streamed.bootstrap(20, seed=3).draws, whole.bootstrap(20, seed=3).draws, rtol=RTOL)


def test_a_glob_of_csv_files_with_the_jackknife(tmp_path):
    streamed = jaxiv.compare(FORMULA, save(tmp_path, "csv") / "part-*.csv", "name", vcov="CR3", stream=True)
    assert_same(streamed, jaxiv.compare(FORMULA, DATA, "name", vcov="CR3"))


def test_two_way_clustering_with_effects(tmp_path):
    formula, ways = "y ~ x1 + x2 | year + job | d ~ z", ["g", "firm"]
    streamed = jaxiv.compare(formula, save(tmp_path), ways, vcov="CR1", stream=True)
    assert_same(streamed, jaxiv.compare(formula, DATA, ways, vcov="CR1"))


def test_nearly_collinear_columns_take_another_pass(tmp_path):
    streamed = jaxiv.compare("y ~ t + I(t**2) | d ~ z", save(tmp_path), "g", stream=True)
    assert_close(streamed.tidy(), jaxiv.compare("y ~ year + I(year**2) | d ~ z", DATA, "g").tidy(), rtol=1e-8)


def test_each_outcome_keeps_its_rows(tmp_path):
    formula = "y + gappy ~ x1 + x2 | g | d ~ z"
    streamed, whole = jaxiv.fit(formula, save(tmp_path), "g", stream=True), jaxiv.fit(formula, DATA, "g")
    pd.testing.assert_frame_equal(streamed.tidy(), whole.tidy(), rtol=RTOL)
    assert streamed["gappy"].nobs == DATA.gappy.count() < streamed["y"].nobs


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ x1 + scale(x2) | d ~ z", {}, "depend on other rows"),
        (FORMULA, {"drop_singletons": True}, "singletons"),
    ],
)
def test_models_that_need_all_rows(tmp_path, monkeypatch, formula, options, cause):
    with pytest.raises(JaxivError, match=cause):
        jaxiv.fit(formula, save(tmp_path), "g", stream=True, **options)
    monkeypatch.setitem(tuning.LARGE_FILE, "rows", 10)
    fit = jaxiv.fit(formula, tmp_path, "g", **options)
    assert any(cause in note for note in fit.notes)
    assert_close(fit.tidy(), jaxiv.fit(formula, DATA, "g", **options).tidy(), rtol=RTOL)


def test_large_integers_with_gaps_are_read_whole(tmp_path, monkeypatch):
    monkeypatch.setitem(tuning.LARGE_FILE, "rows", 10)
    data = DATA.assign(code=(DATA.job + 2**60).astype("Int64").mask(DATA.index % 50 == 0))
    fit = jaxiv.fit("y ~ I(code % 3) | d ~ z", save(tmp_path, data=data), "g")
    assert any("whole" in note and "2^53" in note for note in fit.notes)
    assert_close(fit.tidy(), jaxiv.fit("y ~ I(code % 3) | d ~ z", data, "g").tidy(), rtol=RTOL)


@pytest.mark.parametrize("form", ["c", "numpy", "jax"])
@pytest.mark.parametrize("clusters", [100, 5000], ids=["fewer than a batch's rows", "more"])
def test_the_table_of_moments_grows_and_keeps_the_digits_of_distant_clusters(form, clusters):
    rng = np.random.default_rng(0)
    groups = pd.factorize(rng.integers(0, clusters, 20_000))[0]
    frame = pd.DataFrame({"x": rng.normal(size=len(groups)), "w": rng.uniform(0.5, 2, len(groups)), "g": groups})
    frame["x"] = (frame.x * 2**20).round() / 2**20  # so that adding the offset is exact
    table = MergedMoments(2)
    for _, part in frame.groupby(frame.index // 700):
        columns = [(part.x + 1e5 * part.g).to_numpy(), part.g.to_numpy() * 0.1]
        table.add_rows(part.g.to_numpy(), RowView(columns, np.zeros(2), part.w.to_numpy(), form))
    weight, mean, within = table.moments(np.arange(groups.max() + 1)[::-1])
    total = frame.w.groupby(groups).sum()
    centre = (frame.w * frame.x).groupby(groups).sum() / total
    squares = (frame.w * (frame.x - centre.to_numpy()[groups]) ** 2).groupby(groups).sum()
    assert_close(weight[::-1], total, rtol=1e-14)
    assert_close(mean[::-1, 0], centre + 1e5 * centre.index, rtol=1e-14)
    assert_close(within[::-1, 0], squares, rtol=1e-12, atol=1e-24)
    assert not within[:, 1:].any()


def test_a_bad_file_is_named(tmp_path):
    save(tmp_path)
    DATA.assign(x1=np.inf).to_parquet(tmp_path / "part-1.parquet")
    with pytest.raises(JaxivError, match=r"inf in row 1 of .*part-1"):
        jaxiv.compare(FORMULA, tmp_path, "g", stream=True)
    DATA.drop(columns="x2").to_parquet(tmp_path / "part-1.parquet")
    with pytest.raises(JaxivError, match=r"part-1.*other columns"):
        jaxiv.compare(FORMULA, tmp_path, "g", stream=True)
    (tmp_path / "part-1.parquet").write_bytes((tmp_path / "part-0.parquet").read_bytes()[:-100])
    with pytest.raises(JaxivError, match="part-1"):
        jaxiv.compare(FORMULA, tmp_path, "g", stream=True)


def test_no_rows_and_one_cluster(tmp_path):
    with pytest.raises(JaxivError, match="No rows are left"):
        jaxiv.compare(FORMULA, save(tmp_path, data=DATA.assign(y=np.nan)), "g", stream=True)
    with pytest.raises(JaxivError, match="one cluster"):
        jaxiv.compare(FORMULA, save(tmp_path, data=DATA.assign(g=1)), "g", stream=True)


def test_memory_does_not_grow_with_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "BATCH_ROWS", 2000)
    peaks = []
    for copies in (20, 20, 200):  # the first run compiles
        pd.concat([DATA] * copies).to_parquet(tmp_path / "data.parquet")
        tracemalloc.start()
        assert jaxiv.compare(FORMULA, tmp_path / "data.parquet", "g", stream=True).nobs == copies * len(DATA)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 2 * peaks[1]


def test_moments_that_would_outgrow_the_rows_are_not_streamed_unasked(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "AFFORDABLE_MOMENTS", 0)
    monkeypatch.setattr(tuning, "LARGE_FILE", {"rows": 0})
    data = panel().groupby("g").head(3)
    data.to_parquet(tmp_path / "data.parquet")
    fit = jaxiv.fit("y ~ x1 + x2 | d ~ z", tmp_path / "data.parquet", "g")
    assert "more memory than the rows" in fit.notes[0]
    assert_close(fit.tidy(), jaxiv.fit("y ~ x1 + x2 | d ~ z", data, "g").tidy())


def test_float32_rounding_that_a_late_batch_shows(tmp_path):
    data = panel()
    data = data.assign(x2=np.float32(37 * data.g + 100.37 * (data.year - 1)))
    for year, part in data.groupby("year"):
        part.to_parquet(tmp_path / f"{year}.parquet")
    formula = "y ~ x1 + x2 | g + year | d ~ z"
    assert_close(jaxiv.fit(formula, tmp_path, "g", stream=True).tidy(), jaxiv.fit(formula, data, "g").tidy())


@pytest.mark.parametrize("effects", ["g^year", "g + job"], ids=["one pass", "two passes"])
def test_a_term_that_effects_leave_only_float32_rounding_of_is_dropped(effects, tmp_path):
    jitter = np.random.default_rng(0).uniform(-1e-8, 1e-8, len(DATA))
    data = DATA.assign(x2=np.float32(1.37 + DATA.g / 7), tiny=jitter)
    formula = f"y ~ x1 + I(x2**2 + tiny) | {effects} | d ~ z"
    streamed, _ = assert_same_fit(formula, save(tmp_path, data=data), data)
    assert list(streamed.coef().index) == ["d", "x1"]


@pytest.mark.parametrize("effects", ["g", "g + job + year"], ids=["one pass", "two passes"])
def test_streaming_on_a_cpu_does_not_import_jax(effects, tmp_path):
    script = (
        "import sys, jaxiv\n"
        f"jaxiv.fit('y ~ x1 | {effects} | d ~ z', sys.argv[1], 'g', stream=True).summary()\n"
        "assert 'jax' not in sys.modules"
    )
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAXIV_BACKEND": "auto"}
    subprocess.run([sys.executable, "-c", script, save(tmp_path)], env=environment, check=True)


def assert_same_fit(formula, data, whole, cluster="g", **options):
    with dask.config.set(scheduler="sync"):
        streamed = jaxiv.fit(formula, data, cluster, stream=True, **options)
    expected = jaxiv.fit(formula, whole, cluster, **options)
    assert list(streamed.coef().index) == list(expected.coef().index)
    assert_close(streamed.tidy(), expected.tidy(), rtol=1e-7)
    assert (streamed.nobs, streamed.nclusters) == (expected.nobs, expected.nclusters)
    return streamed, expected


@pytest.mark.parametrize(("term", "early", "late"), [("k", "1", "a"), ("k", "no", "maybe"), ("C(k)", "1", "1.5")])
def test_a_column_whose_type_changes_late_is_read_again(term, early, late, tmp_path, monkeypatch):
    monkeypatch.setitem(tuning.LARGE_FILE, "bytes", 0)
    DATA.assign(k=np.where(DATA.index < 130, early, late)).to_csv(tmp_path / "a.csv")
    path = tmp_path / "a.csv"
    streamed, whole = (jaxiv.fit(f"y ~ x1 + {term} | d ~ z", path, "g", stream=it) for it in (True, False))
    pd.testing.assert_frame_equal(streamed.tidy(), whole.tidy(), rtol=RTOL)
    assert streamed.notes == whole.notes


def test_dask_partitions_share_one_decimal_mark():
    data = DATA.assign(x2=(5000 + 300 * DATA.x2).round() + (DATA.index >= 200) / 2)
    text = data.x2.map(lambda value: f"{value:_}".removesuffix(".0").replace(".", ",").replace("_", "."))
    assert_same_fit(FORMULA, from_partitions([data.assign(x2=text)[:200], data.assign(x2=text)[200:]]), data)


def test_dask_partitions_with_ids_of_different_types():
    data = DATA.assign(g=DATA.g + 2**60 * (DATA.g >= 30))
    small, large = data[data.g < 30], data[data.g >= 30]
    parts = [large[:50], small[:50].astype({"g": float}), large[50:].astype({"g": "uint64"}), small[50:]]
    assert_same_fit(FORMULA, from_partitions(parts), data)


def test_dask_may_deal_the_rows_anew_in_every_pass():
    random = np.random.default_rng(0)
    frame = from_partitions([DATA[:200], DATA[200:]]).map_partitions(
        lambda part: part.sample(frac=1, random_state=random.integers(1000)), meta=DATA[:0]
    )
    assert_same_fit("y ~ t + I(t**2) + g | d ~ z", frame, DATA)


def test_a_level_that_appears_between_passes_is_not_taken_for_the_base():
    passes = itertools.count()
    frame = from_partitions([DATA]).map_partitions(
        lambda part: part.assign(year=part.year + next(passes)), meta=DATA[:0]
    )
    with dask.config.set(scheduler="sync"), pytest.raises(JaxivError, match="changed between two passes"):
        jaxiv.fit("y ~ x1 | year | d ~ z", frame, "g")


@pytest.mark.parametrize(("clusters_in_a_level", "is_doubtful"), [(3, True), (10, False)])
def test_an_effect_fitted_to_few_clusters_is_noted(clusters_in_a_level, is_doubtful, tmp_path):
    data = DATA.assign(block=DATA.g // clusters_in_a_level)
    formula = "y ~ x1 | block | d ~ z"
    streamed = jaxiv.compare(formula, save(tmp_path, data=data), "g", stream=True)
    whole = jaxiv.compare(formula, data, "g")
    assert_close(streamed.tidy(), whole.tidy(), rtol=RTOL)
    found, expected = ([note for note in it.notes if "fitted to few clusters" in note] for it in (streamed, whole))
    assert found == expected
    assert bool(found) == is_doubtful


def test_a_factor_of_many_levels(tmp_path):
    data = DATA.assign(job=DATA.job % 50)
    assert_same_fit("y ~ far + flat + C(job) | g | d ~ z", save(tmp_path, data=data), data, weights="w")


def in_stages():
    """Levels that come one after another, so that no batch has them all."""
    stage = DATA.index * 3 // len(DATA)
    return DATA.assign(
        arm=pd.Categorical(stage),
        dummy=pd.Categorical(np.minimum(stage, 1)),
        pair=pd.Categorical(np.minimum(stage, 1) + 1),
        grade=pd.Categorical.from_codes(np.where(DATA.index % 50, stage, -1), ["low", "mid", "high"], ordered=True),
        answer=np.where(stage, "Yes", "No"),
        dose=stage + 0.5,
    )


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1 | arm ~ z + x1",
        "y ~ 1 | dummy ~ z + x1",
        "y ~ 1 | pair ~ z + x1",
        'y ~ grade.fillna("mid") | d ~ z',
        'y ~ I(grade > "low") | d ~ z',
        'y ~ I(answer == "Yes") + answer:x1 | d ~ z',
    ],
)
def test_a_term_is_judged_by_the_levels_of_all_batches(formula, tmp_path):
    assert_same_fit(formula, save(tmp_path, data=in_stages()), in_stages())


def test_numbers_in_text_as_levels_and_as_a_slope(tmp_path):
    formula, data = "y ~ C(dose) + dose:x1 | d ~ z", in_stages()
    assert_same_fit(formula, save(tmp_path, "csv", data), data)
    save(tmp_path, "csv", data.assign(dose=np.where(data.index < 170, "1.1", "1.10")))
    with pytest.raises(JaxivError, match="are the same number"):
        jaxiv.fit(formula, tmp_path, "g", stream=True)


@pytest.mark.parametrize("unit", [1e-120, 1e120])
def test_a_column_in_extreme_units_keeps_its_error(unit, tmp_path):
    data = jaxiv.designs.Homogeneous().sample(seed=0)
    data.assign(x_unit=data["x_unit"] * unit).to_parquet(tmp_path / "rows.parquet")
    plain = jaxiv.fit("y ~ x_unit | d ~ z", data, "cluster").se()
    streamed = jaxiv.fit("y ~ x_unit | d ~ z", tmp_path / "rows.parquet", "cluster", stream=True).se()
    assert_close(streamed * [1, 1, unit], plain, rtol=1e-9)


def test_the_scores_of_a_wide_streamed_model_take_no_memory_for_each_triple_of_columns(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(3000, 3)), columns=["y", "d", "z"]).eval("d = d + z")
    data = data.assign(g=np.arange(3000) % 20, k=rng.integers(0, 200, 3000))
    data.to_parquet(tmp_path / "wide.parquet")
    whole = jaxiv.fit("y ~ C(k) | d ~ z", data, "g")
    tracemalloc.start()
    streamed = jaxiv.fit("y ~ C(k) | d ~ z", tmp_path / "wide.parquet", "g", stream=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_close(streamed.se(), whole.se(), rtol=1e-8)
    assert peak < 2 * 8 * 200**3 / 2  # two tables of every pair of columns for each term
