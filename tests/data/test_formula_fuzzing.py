"""Whatever the formula, the outcome is a model or a JaxivError. JAXIV_FUZZ_EXAMPLES asks for a longer search."""

import os

import numpy as np
import pandas as pd
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jaxiv.data.formula.parsing import parse_formula
from jaxiv.data.model.new_rows import evaluate_new_rows
from jaxiv.data.model.prepare import prepare
from jaxiv.data.sources.opening import open_table
from jaxiv.errors import JaxivError
from tests.closeness import assert_close
from tests.data.models import panel

EXAMPLES = int(os.environ.get("JAXIV_FUZZ_EXAMPLES", "100"))


def mixed():
    data = panel(units=6, periods=4)
    day = pd.Timestamp("2020-01-31") + pd.to_timedelta(data.t, "D")
    return data.assign(
        m=data.x.mask(data.index % 5 == 1),
        s=np.float32(data.t / 10),
        word=data.k.map({0: "a", 1: "b"}),
        yes=np.where(data.b, "Yes", "No"),
        rank=pd.Categorical.from_codes(data.k - 1, ["b", "a"], ordered=True),
        day=day.mask(data.index == 2),
        written=day.dt.strftime("%m/%d/%Y"),
        big=(2**62 + data.k).astype("Int64").mask(data.index == 4),
        flag=data.b == 1,
    )


DATA = mixed()
COLUMNS = [name for name in DATA if name not in ("y", "d", "z")]
CONSTANTS = [
    "0",
    "1",
    "2",
    "-1",
    "0.1",
    "1e308",
    "10**30",
    "'a'",
    "'Yes'",
    "'2020-02-01'",
    "''",
    "np.nan",
    "True",
    "None",
]
SHAPES = [
    *(
        f"({{}} {sign} {{}})"
        for sign in ["+", "-", "*", "/", "//", "%", "**", "@", "&", "|", "==", "!=", "<", ">=", "in"]
    ),
    *(
        f"{name}({{}})"
        for name in [
            "I",
            "log",
            "exp",
            "abs",
            "round",
            "int",
            "center",
            "scale",
            "lag",
            "diff",
            "max",
            "np.isnan",
            "np.floor",
            "np.median",
        ]
    ),
    *(
        f"{name}({{}}, {{}})"
        for name in ["log", "lead", "poly", "np.maximum", "np.fmin", "np.roll", "np.isin", "pd.cut"]
    ),
    *(
        f"({{}}).{name}"
        for name in ["isna()", "mean()", "cumsum()", "shift()", "rank()", "astype(str)", "astype(int)", "values"]
    ),
    *(f"({{}}).{name}" for name in ["dt.year", "dt.days", "str.len()", "str[0]", "cat.codes"]),
    *(f"({{}}).{name}({{}})" for name in ["fillna", "where", "clip", "map", "eq"]),
    *("(~{})", "(-{})", "[{}, {}]", "({})[{}]", "({}).isin([{}])", "({}).replace({}, {})", "({}).between({}, {})"),
    *(
        "np.where({}, {}, {})",
        "({} < {} < {})",
        "({}).groupby({}).transform('max')",
        "bs({}, df=4)",
        "({}).map({{{}: {}}})",
    ),
]
TOKENS = [
    *"~|+-*/:^()[]{}`'\",.=#!&%@<>\\\0\n é01",
    *(
        "C(",
        "I(",
        "np.",
        " + ",
        " | ",
        "d ~ z",
        "[[",
        "]]",
        "if",
        "lambda",
        "lag(",
        "**",
        "i.",
        "contr.treatment(",
        "levels=",
    ),
    *("x", "k", "g", "t", "word", "y", "_0", "_quoted0_", "9**9**9", "f'", "\ud800"),
]


def fill(shape, operands):
    return shape.format(*operands)


leaves = st.sampled_from(COLUMNS) | st.sampled_from(COLUMNS + CONSTANTS)
expressions = st.recursive(
    leaves,
    lambda inner: st.builds(fill, st.sampled_from(SHAPES), st.tuples(inner, leaves | inner, leaves)),
    max_leaves=5,
)
PLACES = ["y ~ I({})", "y ~ C({})", "y ~ x:I({}) | g | d ~ z", "I({}) ~ d", "y ~ d | g[I({})]", "y ~ 1 | d ~ I({})"]
PLACES += ["y ~ C(k, {})", "y ~ C(word, contr.treatment({}))", "y ~ C(k, levels=[0, 1, 2, {}])"]


def check(formula, cluster="g"):
    table = open_table(DATA)
    try:
        models = prepare(formula, table, cluster=cluster, panel=("g", "t"))
    except JaxivError as error:
        assert len(str(error)) > 20
        return
    for model in models:
        for column in model.columns:
            assert column.shape == (model.nobs,) and column.dtype.kind in "biuf" and np.isfinite(column).all()
    # A term that counts as row-wise gives a batch the values that it gives the whole.
    parsed = parse_formula(formula)
    first = 19 if all(variable.row_wise for variable in parsed.outcomes + parsed.right_side) else 0
    positions = np.arange(len(DATA)) if model.positions is None else model.positions
    try:
        again = evaluate_new_rows(model.recipe, open_table(DATA[first:]))
    except JaxivError:
        assert first or model.positions is not None  # other rows may hold what the term cannot take
        return
    for name, column in again.columns.items():
        fitted = model.columns[model.terms.names.index(name)][positions >= first]
        assert_close(column[positions[positions >= first] - first], fitted, rtol=1e-9, atol=1e-12)


@given(st.sampled_from(PLACES), expressions)
@example("y ~ I({})", "x + 9**9**9**9")
@example("y ~ I({})", "word + 'a' * 10**12")
@example("y ~ I({})", "k in range(10**12)")
@example("y ~ I({})", "x" + " + x" * 300)
@settings(max_examples=2 * EXAMPLES)
def test_any_expression(place, expression):
    check(place.format(expression))
    pd.testing.assert_frame_equal(DATA, UNTOUCHED)


UNTOUCHED = mixed()


@given(
    st.sampled_from(["", "y ~ ", "y ~ x | ", "y ~ I({})", "y ~ C(k, {})", "y ~ x | g[{}]"]),
    st.lists(st.sampled_from(TOKENS), max_size=10),
)
@settings(max_examples=2 * EXAMPLES)
def test_any_text(start, tokens):
    check(start.replace("{}", "".join(tokens)) if "{}" in start else start + "".join(tokens))


@given(st.lists(st.sampled_from(TOKENS), max_size=5))
@settings(max_examples=EXAMPLES)
def test_any_cluster(tokens):
    check("y ~ x", "".join(tokens))
