"""Effects that cross the clusters with many levels give, in batches, the answers of the same rows in memory."""

import itertools
import pickle
import tracemalloc

import dask
import numpy as np
import pandas as pd
import pytest

import jaxiv
from jaxiv import JaxivError, tuning
from jaxiv.data.sources import partitions, streams
from jaxiv.pipeline import reading
from tests.closeness import assert_close
from tests.data.routes import from_partitions

RTOL = 1e-9
FORMULA = "y ~ x1 + x2 | worker + firm + year | d ~ z"


def careers(workers=150, firms=60, years=6, seed=0):
    """A shuffled panel with gaps, in which a third of the workers move each year."""
    rng = np.random.default_rng(seed)
    firm = np.cumsum(rng.integers(0, firms, (workers, years)) * (rng.random((workers, years)) < 0.3), axis=1)
    firm = (firm + rng.integers(0, firms, (workers, 1))).ravel() % firms
    worker, year = np.divmod(np.arange(workers * years), years)
    x1, x2, z, confounder, noise = rng.normal(size=(5, len(worker)))
    d = z + confounder + np.sin(firm)
    y = 2 * d + x1 + np.cos(worker) + 3 * np.sin(3 * firm) + year + confounder + noise
    data = pd.DataFrame({"y": y, "d": d, "z": z, "x1": x1, "x2": x2, "worker": worker, "firm": firm, "year": year})
    return data.assign(w=rng.uniform(0.5, 3, len(data))).sample(frac=0.9, random_state=0).reset_index(drop=True)


DATA = careers()
DATA = DATA.assign(
    name=DATA.worker.map("worker {}".format),
    plant=DATA.firm * 2**40,
    sector=DATA.firm % 7,
    town=DATA.worker // 3,
    region=DATA.worker % 8,
    age=DATA.year + DATA.worker % 5,
    far=DATA.x1 + 1e8,
    fixed=1e6 * np.cos(DATA.firm) + 0.1,
    trend=DATA.year * 0.1,
    close=DATA.x1 + 1e-6 * DATA.x2,
    gappy=DATA.y.mask((DATA.index < 220) | (DATA.index % 11 == 0)),
    kind=np.where(DATA.index > 700, "late", "early"),
)


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(tuning, "BATCH_ROWS", 200)
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture
def path(tmp_path):
    DATA.to_parquet(tmp_path / "careers.parquet")
    return tmp_path / "careers.parquet"


def assert_same_fit(streamed, whole, rtol=RTOL):
    pd.testing.assert_frame_equal(streamed.tidy(), whole.tidy(), rtol=rtol, atol=0)
    assert (streamed.nobs, streamed.nclusters) == (whole.nobs, whole.nclusters)
    assert_close(streamed.vcov(), whole.vcov(), rtol=rtol, atol=rtol * whole.vcov().abs().to_numpy().max())
    assert_close([streamed.r2, streamed.r2_within], [whole.r2, whole.r2_within], rtol=rtol)
    assert_close(streamed.first_stage().F, whole.first_stage().F, rtol=rtol)


@pytest.mark.parametrize(
    ("formula", "cluster", "weights"),
    [
        (FORMULA, "worker", None),
        (FORMULA, "firm", "w"),
        (FORMULA, ["worker", "firm"], "w"),
        (FORMULA, ["firm", "year"], None),
        (FORMULA, "region", None),
        (FORMULA, "sector^year", None),
        ("gappy ~ far + kind | name + plant + year | d ~ z", "name", "w"),
        ("y ~ x1 | town | d ~ z", "worker", None),
        ("y ~ x1 + fixed | firm | d ~ z", "town", None),
        ("y ~ x1 + trend + fixed | worker + firm + year + age + sector | d ~ z", "town", None),
        ("y ~ x1 | worker + sector^year + region^year | d ~ z", "firm", "w"),
        ("y ~ x1 + trend | year + sector | d ~ z", ["worker", "firm"], None),
    ],
)
def test_comparisons(path, formula, cluster, weights):
    streamed = jaxiv.compare(formula, path, cluster, weights, "CR1", stream=True)
    whole = jaxiv.compare(formula, DATA, cluster, weights, "CR1")
    for name in whole:
        assert_same_fit(streamed[name], whole[name], rtol=1e-7 if "far" in formula else RTOL)
    assert sorted(streamed.notes) == sorted(whole.notes)


@pytest.mark.parametrize(("cluster", "weights"), [("worker", None), (["firm", "year"], "w")])
def test_partitions_are_merged_in_a_tree(cluster, weights):
    frame = from_partitions([part for _, part in DATA.groupby("year")])
    streamed, whole = (jaxiv.fit(FORMULA, data, cluster, weights, "CR1") for data in (frame, DATA))
    assert_same_fit(streamed, whole)
    assert sorted(streamed.notes) == sorted(whole.notes)


def test_an_effect_that_is_nested_in_each_batch_and_not_in_all():
    frame = from_partitions([part for _, part in DATA.groupby("year")])
    formula = "y ~ x1 | worker | d ~ z"
    assert_same_fit(jaxiv.fit(formula, frame, "firm", vcov="CR1"), jaxiv.fit(formula, DATA, "firm", vcov="CR1"))


@pytest.mark.parametrize("options", [{"vcov": "CR2"}, {"vcov": "CR3"}, {"estimator": "ujive"}])
def test_a_fit_that_refits_the_effects_reads_the_rows_or_is_refused(options, path, monkeypatch):
    formula = "y ~ x1 | firm | d ~ z"
    with pytest.raises(JaxivError, match="needs the rows to estimate again"):
        jaxiv.fit(formula, path, "town", stream=True, **options)
    monkeypatch.setitem(tuning.LARGE_FILE, "rows", 10)
    fit = jaxiv.fit(formula, path, "town", **options)
    assert any("read into memory whole" in note for note in fit.notes)
    assert_close(fit.tidy(), jaxiv.fit(formula, DATA, "town", **options).tidy(), rtol=RTOL)


def test_compiled_passes(path):
    streamed = jaxiv.fit("y ~ far | firm | d ~ z", path, "worker", "w", stream=True, backend="jax")
    assert_same_fit(streamed, jaxiv.fit("y ~ far | firm | d ~ z", DATA, "worker", "w"))


def test_nearly_collinear_columns_and_a_dominant_year_effect(tmp_path):
    data = DATA.assign(y=DATA.y + 1e5 * DATA.year**2)
    data.to_parquet(tmp_path / "a.parquet")
    formula = "y ~ x1 + close | worker + firm + year | d ~ z"
    streamed = jaxiv.fit(formula, tmp_path, "worker", stream=True)
    assert_close(streamed.tidy(), jaxiv.fit(formula, data, "worker").tidy(), rtol=1e-6)


def test_a_link_of_more_rows_than_a_byte_counts(tmp_path):
    data = pd.concat([DATA, careers(workers=1, firms=1, years=900, seed=1).assign(year=lambda it: it.year % 2)])
    data.to_parquet(tmp_path / "a.parquet")
    assert_same_fit(jaxiv.fit(FORMULA, tmp_path, "worker", stream=True), jaxiv.fit(FORMULA, data, "worker"))


def test_outcomes_share_their_passes(path, monkeypatch):
    passes, fold = itertools.count(), streams.FileStream.fold
    monkeypatch.setattr(streams.FileStream, "fold", lambda *arguments: (next(passes), fold(*arguments))[1])
    formula = "y + gappy + x2 ~ x1 | worker + firm | d ~ z"
    streamed, whole = jaxiv.fit(formula, path, "worker", stream=True), jaxiv.fit(formula, DATA, "worker")
    pd.testing.assert_frame_equal(streamed.tidy(), whole.tidy(), rtol=RTOL)
    assert next(passes) == 2


REFITTING = {
    "bootstrap": lambda result: result.bootstrap(10, seed=1).draws,
    "wild": lambda result: result["2sls-x"].wild_bootstrap(draws=99, seed=1).pvalue,
    "jackknife": lambda result: result["2sfe-x"].jackknife().to_numpy(),
    "jackknife test": lambda result: result["2sls-x"].anderson_rubin(method="jackknife").pvalue,
    "efficiency": lambda result: [it for it in result.efficiency().to_dict().values() if isinstance(it, float)],
}


@pytest.mark.parametrize("method", REFITTING)
def test_a_method_that_refits_the_effects_has_the_rows_or_is_refused(method, path, monkeypatch):
    formula, run = "y ~ x1 | firm + year | d ~ z", REFITTING[method]
    with pytest.raises(JaxivError, match=r"'firm'.*cross the clusters.*stream=False"):
        run(jaxiv.compare(formula, path, "town", stream=True))
    monkeypatch.setitem(tuning.LARGE_FILE, "rows", 10)
    streamed = pickle.loads(pickle.dumps(jaxiv.compare(formula, path, "town")))
    assert not any("whole" in note for note in streamed.notes)
    assert_close(run(streamed), run(jaxiv.compare(formula, DATA, "town")), rtol=1e-7)


def test_showing_a_result_does_not_read_the_rows(path, monkeypatch):
    monkeypatch.setitem(tuning.LARGE_FILE, "rows", 10)
    monkeypatch.setattr(reading, "read_outcome", lambda *arguments: pytest.fail("the rows were read whole"))
    for estimate in (jaxiv.compare, jaxiv.fit):
        streamed, whole = (estimate("y ~ x1 | firm + year | d ~ z", data, "worker") for data in (path, DATA))
        assert str(streamed.summary()).splitlines()[:8] == str(whole.summary()).splitlines()[:8]
        assert streamed.notes == whole.notes
        assert streamed.to_dict().keys() == whole.to_dict().keys()
        assert "worker" in streamed._repr_html_()


def test_rows_that_have_changed_since_the_fit_are_not_used(path, monkeypatch):
    monkeypatch.setitem(tuning.LARGE_FILE, "rows", 10)
    fit = jaxiv.fit(FORMULA, path, "worker")
    DATA.assign(y=DATA.y + DATA.x1).to_parquet(path)
    with pytest.raises(JaxivError, match="changed"):
        fit.bootstrap(5)


@pytest.mark.parametrize("column", ["y", "firm"])
def test_rows_that_change_between_the_passes(column):
    passes = itertools.count()
    frame = from_partitions([DATA]).map_partitions(
        lambda part: part.assign(**{column: part[column] + next(passes)}), meta=DATA[:0]
    )
    with pytest.raises(JaxivError, match="changed between two passes"):
        jaxiv.fit("y ~ x1 | firm | d ~ z", frame, "worker")


def test_dummies_give_way_to_a_second_pass_when_their_moments_are_large(path, monkeypatch):
    monkeypatch.setattr(tuning, "MOMENTS_WITH_DUMMIES", 5000)
    formula = "y ~ x1 | worker + year | d ~ z"
    streamed = jaxiv.fit(formula, path, "worker", vcov="CR1", stream=True)
    assert_same_fit(streamed, jaxiv.fit(formula, DATA, "worker", vcov="CR1"))
    with pytest.raises(JaxivError, match="'year' cross the clusters"):
        streamed.bootstrap(5)
    streamed = jaxiv.fit(formula, path, "worker", vcov="CR3", stream=True)
    assert_same_fit(streamed, jaxiv.fit(formula, DATA, "worker", vcov="CR3"))


def test_memory_does_not_grow_with_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "BATCH_ROWS", 3000)
    peaks = []
    for copies in (10, 10, 100):  # the first run imports
        pd.concat([DATA] * copies).to_parquet(tmp_path / "a.parquet")
        tracemalloc.start()
        assert jaxiv.fit(FORMULA, tmp_path, "worker", stream=True).nobs == copies * len(DATA)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_each_pass_over_partitions_counts_them(monkeypatch, capsys):
    show = partitions.progress_bar
    monkeypatch.setattr(partitions, "progress_bar", lambda *total, **unit: show(*total, **unit, show=True))
    jaxiv.fit("y ~ x1 | firm | d ~ z", from_partitions([DATA[:400], DATA[400:]]), "worker")
    assert capsys.readouterr().err.count("0.00/2.00") == 2
