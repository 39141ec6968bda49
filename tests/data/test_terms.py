import re

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxiv import memory, tuning
from jaxiv.data.model.prepare import prepare
from jaxiv.data.model.rows import complete_rows
from jaxiv.data.model.spec import make_spec
from jaxiv.data.model.terms import evaluate_terms, find_levels
from jaxiv.data.sources.opening import open_table
from jaxiv.errors import JaxivError
from tests.closeness import assert_close


def sample(size=240):
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {name: random.uniform(1, 2, size) for name in ("y", "x", "d", "z", "net pay")}
        | {
            "id": np.arange(size) // 4,
            "year": random.integers(2001, 2004, size),
            "g": random.choice(["a", "b", "c"], size),
            "size": pd.Categorical(random.choice(["small", "large"], size), ["small", "large"]),
            "took": random.random(size) < 0.5,
            "offered": random.random(size) < 0.5,
        }
    )


def columns(formula, data, **options):
    (model,) = prepare(formula, open_table(data), cluster="id", **options)
    return model, pd.DataFrame(dict(zip(model.terms.names, model.columns, strict=True))).drop(columns="y")


def assert_matches_formulaic(terms):
    expected = pd.DataFrame(formulaic.model_matrix(terms, sample())).drop(columns="Intercept")
    found = columns(f"y ~ {terms}", sample())[1]
    pd.testing.assert_frame_equal(found.astype(float), expected.astype(float), rtol=1e-12)


@pytest.mark.parametrize(
    "terms",
    [
        "C(year) + g + size + took + C(took)",
        "np.log(`net pay`) + log(x) + I(x**2) + {x/d} + `net pay`:x",
        "poly(x, 3) + bs(d, df=4) + scale(z) + center(x):g + I(x - x.mean())",
        "poly(x, 2):C(year)",
        "C(g, contr.sum)*x + C(year, contr.treatment(2002)) + C(size, contr.helmert):d",
        "C(g, levels=['c', 'a', 'b']) + C(year, Poly)",
        "C(x > 1.5) + C(year // 2) + I(g == 'a')",
    ],
)
def test_names_and_values_are_those_of_formulaic(terms):
    assert_matches_formulaic(terms)


products = st.lists(st.sampled_from(["x", "g", "C(year)", "size"]), min_size=1, max_size=4, unique=True).map(":".join)


@given(st.lists(products, min_size=1, max_size=3).map(" + ".join))
def test_interactions_are_coded_as_by_formulaic(terms):
    assert_matches_formulaic(terms)


@pytest.mark.parametrize(
    ("formula", "treatments", "covariates"),
    [
        ("y ~ 1 | C(g) ~ C(year)", ["C(g)[T.b]", "C(g)[T.c]"], []),
        ("y ~ size | d:size ~ z:size", ["d:size[small]", "d:size[large]"], ["size[T.large]"]),
        ("y ~ size | d + d:size ~ z + z:size", ["d", "d:size[T.large]"], ["size[T.large]"]),
        ("y ~ x | x:C(took) ~ x:C(offered)", ["x:C(took)[T.True]"], ["x"]),
        ("y ~ 1 | x:C(took) ~ x:C(offered)", ["x:C(took)[T.True]"], ["x"]),
        (
            "y ~ 1 | size | C(took):size ~ C(offered):size",
            ["C(took)[T.True]:size[small]", "C(took)[T.True]:size[large]"],
            [],
        ),
    ],
)
def test_the_iv_part_is_coded_given_the_controls(formula, treatments, covariates):
    model, found = columns(formula, sample())
    assert (list(model.terms.treatments), list(model.terms.covariates)) == (treatments, covariates)
    assert len(model.terms.instruments) == len(treatments)
    assert np.linalg.matrix_rank(found.assign(one=1).astype(float)) == found.shape[1] + 1


def test_arithmetic_is_in_float64():
    data = sample().assign(small=np.int8(100), wage=10**7, single=np.float32(0.1))
    terms = "small:year + I(small*small) + I(wage**3) + I(single**2) + I(took + offered) + I((x > 0) + (d > 0))"
    found = columns(f"y ~ {terms} + I(took & ~offered) + np.exp(x > 0) + exp10(took)", data)[1]
    took, offered = data.took.to_numpy(float), data.offered.to_numpy(float)
    expected = [1e4, 1e21, float(np.float32(0.1)) ** 2, took + offered, 2, took * (1 - offered), np.e, 10**took]
    for name, values in zip(found, [*expected, 100.0 * data.year], strict=True):
        assert_close(found[name], values, rtol=1e-15, err_msg=name)


def test_dummies_take_one_byte():
    assert {dtype.itemsize for dtype in columns("y ~ g*C(year) + C(size, Treatment('large'))", sample())[1].dtypes} == {
        1
    }


def test_dropped_rows_reach_no_transform_and_no_level():
    data = sample().assign(w=1.0)
    extra = data[:2].assign(x=-1e9, g=["A", "B"], y=[np.nan, 1], w=[1, 0])
    formula = "y ~ scale(x) + poly(x, 2) + log(x) + g"
    model, found = columns(formula, pd.concat([extra, data]), weights="w")
    pd.testing.assert_frame_equal(found, columns(formula, data)[1])
    assert "Dropped the levels 'A', 'B' of g: empty in the rows that are used." in model.notes


def test_unused_categories_and_constant_factors_are_named():
    data = sample().assign(size=pd.Categorical(["large"] * 240, ["small", "large"]))
    model, _ = columns("y ~ x + size", data)
    assert model.terms.covariates == ("x",)
    assert "'small' of size" in model.notes[0] and "size is constant" in model.notes[1]


def test_names_and_values_are_never_code():
    data = sample().rename(columns={"x": "1/0", "d": "np"}).assign(g=["{1/0}", "a:b"] * 120)
    found = columns("y ~ np.log(`1/0`) + I(np) + C(g, Treatment('a:b'))", data)[1]
    assert list(found) == ["np.log(`1/0`)", "I(np)", "C(g, Treatment('a:b'))[T.{1/0}]"]
    np.testing.assert_array_equal(found.iloc[:, 0], np.log(data["1/0"]))


def test_batches_with_fixed_levels_make_the_whole():
    data = sample().sort_values(["g", "year"], ignore_index=True)
    data.loc[:9, "y"] = np.nan
    spec = make_spec("y ~ g*log(x) + C(year // 2) + C(size, contr.sum) | d:g ~ z:g", list(data), cluster="id")
    whole, *batches = (
        complete_rows(spec, open_table(part).read(spec.roles))[0] for part in (data, data[:10], data[10:20], data[20:])
    )
    levels = find_levels(spec, whole)
    assert set(levels) == {"g", "C(year // 2)", "C(size, contr.sum)"}
    expected = evaluate_terms(spec, whole)
    designs = [evaluate_terms(spec, batch, levels=levels) for batch in batches]
    assert all(design.terms == expected.terms for design in designs)
    np.testing.assert_array_equal(np.hstack([design.columns for design in designs]), expected.columns)
    assert batches[0].drops + batches[1].drops + batches[2].drops == whole.drops


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ log(t)", "log(t) is -inf in row 7, where t is 0"),
        ("y ~ np.sqrt(t - 1)", "is nan in row 7"),
        ("y ~ C(1/t)", "is inf in row 7"),
        ("y ~ I(1e200*x):I(1e200*d)", "is inf in row 1"),
        ("y ~ lgo(x)", "Did you mean 'log'?"),
        ("y ~ log(g)", "the column 'g' does not hold numbers"),
        ("y ~ np.mean(x)", "one value per row"),
        ("y ~ I(x > 1 & d)", "need conditions"),
        ("y ~ poly(year, 3)", "3 distinct values"),
        ("y ~ poly(x, 10**9)", "limit is 2,000"),
        ("y ~ C(g, Treatment('e'))", "Name a level that occurs"),
        ("y ~ C(g, levels=['a', 'b'])", "the level 'c' beyond those listed"),
        ("y ~ C(id):C(x)", "fixed-effects part of the formula, as in y ~ x | x |"),
        ("y ~ day", "Write C(day)"),
        ("y ~ C(mixed)", "both as text and as another type"),
        ("I(g) ~ x", "must be numeric"),
        ("y ~ 1 | C(g) ~ z", "fewer instruments than treatments: 1 (z) for 2"),
        ("y ~ 1 | C(x > 0) ~ z", "C(x > 0) is constant"),
    ],
)
def test_refusals(formula, message):
    data = sample().assign(t=abs(np.arange(240) - 7), day=pd.Timestamp("2001-01-01"), mixed=[1, "1"] * 120)
    data.loc[0, "y"] = np.nan
    with pytest.raises(JaxivError, match=re.escape(message)):
        columns(formula, data)


def test_columns_beyond_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 50_000)
    monkeypatch.setattr(tuning, "UNCHECKED_BYTES", 0)
    assert len(columns("y ~ C(id)", sample())[0].terms.covariates) == 59
    with pytest.raises(JaxivError, match="GB of memory"):
        columns("y ~ C(id):x", sample())
