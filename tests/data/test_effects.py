"""Clusters, effects, varying slopes and instruments that are absorbed."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxiv
from jaxiv.errors import JaxivError
from tests.closeness import assert_close
from tests.data.models import model_of, panel


def test_independent_rows_have_no_clusters():
    data = panel()
    data.loc[3, "x"] = np.nan
    model = model_of("y ~ x | d ~ z", data, cluster=None, drop_singletons=True)
    assert (model.clusters, model.effects, model.nobs) == ((), (), 119)


def test_singletons_of_independent_rows_are_those_of_the_effects():
    data = panel()
    data.loc[0, "g"] = 99
    model = model_of("y ~ x | g", data, cluster=None, drop_singletons=True, cluster_effects=True)
    assert model.positions.tolist() == list(range(1, 120))


@pytest.mark.parametrize("cluster", ["g^b", "g:b", "~ g ^ b", "g#b", ["g^b"], "C(g):`b`"])
def test_an_interacted_cluster_is_its_cells(cluster):
    data = panel()
    (cells,) = model_of("y ~ x", data, cluster=cluster).clusters
    assert cells.name == "g^b"
    assert cells.labels[cells.codes].tolist() == [f"{g}^{b}" for g, b in zip(data.g, data.b, strict=True)]


@pytest.mark.parametrize(
    ("cluster", "names"),
    [("~g", ["g"]), ("g + t", ["g", "t"]), ("~g+t", ["g", "t"]), ("g,t", ["g", "t"]), (["g^b", "t"], ["g^b", "t"])],
)
def test_ways_of_clustering(cluster, names):
    assert [way.name for way in model_of("y ~ x", panel(), cluster=cluster).clusters] == names


def test_a_column_comes_before_a_combination():
    data = panel().assign(**{"g+t": lambda data: data.k, "a": ["p^", "p"] * 60, "e": ["q", "^q"] * 60})
    assert [way.size for way in model_of("y ~ x", data, cluster="g+t").clusters] == [3]
    assert model_of("y ~ x", data, cluster="a^e").clusters[0].size == 2


def test_cells_cluster_alike_in_memory_and_in_batches(tmp_path):
    data = panel().assign(cell=lambda data: 2 * data.g + data.b)
    data.to_parquet(tmp_path / "a.parquet", row_group_size=50)
    expected = jaxiv.fit("y ~ x | cell | d ~ z", data, "cell").se()
    assert_close(jaxiv.fit("y ~ x | g^b | d ~ z", data, "g^b").se(), expected, rtol=1e-9)
    assert_close(jaxiv.fit("y ~ x | g^b | d ~ z", tmp_path / "a.parquet", "g^b", stream=True).se(), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("cluster", "message"),
    [("g*t", "'a^b'"), ("g^", "'a^b'"), ("g^b + b^g", "two different"), ("g^tt", "'tt'")],
)
def test_refused_clusters(cluster, message):
    with pytest.raises(JaxivError, match=re.escape(message)):
        model_of("y ~ x", panel(), cluster=cluster)


@pytest.mark.parametrize(
    ("part", "effects", "slopes"),
    [
        ("g[t]", ["g"], [("g", "t")]),
        ("g[[t]]", [], [("g", "t")]),
        ("g[t, w] + k", ["g", "k"], [("g", "t"), ("g", "w")]),
        ("g + g[[t, I(t**2)]] + g[t]", ["g"], [("g", "t"), ("g", "I(t ** 2)")]),
        ("k^b[t] + t", ["k^b", "t"], [("k^b", "t")]),
    ],
)
def test_varying_slopes(part, effects, slopes):
    data = panel()
    data["t"] = data.t.mask(data.index == 7)
    model = model_of(f"y ~ x | {part} | d ~ z", data)
    assert [effect.name for effect in model.effects] == effects
    assert [(slope.grouping.name, slope.name) for slope in model.slopes] == slopes
    assert_close(model.slopes[0].values, data.t.dropna(), rtol=0)
    assert not effects or model.slopes[0].grouping is model.effects[0]
    assert model.terms.names == ("y", "d", "z", "x") and len(model.slopes[0].grouping.codes) == 119


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ("g[d]", "both a treatment and a varying slope"),
        ("g[log(y)]", "both an outcome and a varying slope"),
        ("g[C(k)]", "unit^g"),
        ("g[word]", "needs numbers"),
        ("g[t + w]", "separated by commas"),
        ("g[t^2]", "I(t**2)"),
        ("g[poly(t, 2)]", "List the slopes"),
        ("g[t]^k", "a^b[t]"),
        ("g[]", "separated by commas"),
    ],
)
def test_refused_slopes(part, message):
    with pytest.raises(JaxivError, match=re.escape(message)):
        model_of(f"y ~ x | {part} | d ~ z", panel().assign(word=["p", "q"] * 60))


@pytest.mark.parametrize("instrument", ["C(judge)", "name", "category"])
def test_an_instrument_with_many_levels_is_not_expanded(instrument):
    data = panel(units=1000).assign(judge=lambda data: data.index % 3000)
    data["name"] = "j" + data.judge.astype(str).str.zfill(4)
    data["category"] = pd.Categorical(data.judge, range(2999, -1, -1))
    model = model_of(f"y ~ x + C(k) | t | d ~ {instrument}", data, absorb_instrument=True)
    assert model.terms.names == ("y", "d", "x", "C(k)[T.1]", "C(k)[T.2]") and len(model.columns) == 5
    assert model.instrument_factor.name == instrument
    np.testing.assert_array_equal(model.instrument_factor.codes, data.judge)


@pytest.mark.parametrize(("instruments", "levels", "columns"), [("C(judge)", 200, 199), ("C(judge) + z", 201, 201)])
def test_other_instruments_are_expanded(instruments, levels, columns):
    data = panel(units=100).assign(judge=lambda data: data.index % levels)
    model = model_of(f"y ~ x | d ~ {instruments}", data, absorb_instrument=True)
    assert model.instrument_factor is None and len(model.terms.instruments) == columns
