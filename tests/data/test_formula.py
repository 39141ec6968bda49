import re

import formulaic
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxiv.data.formula.parsing import parse_formula
from jaxiv.data.formula.syntax import split
from jaxiv.data.formula.variables import term_name
from jaxiv.errors import JaxivError


def parts(text):
    formula = parse_formula(text)
    named = [
        [term_name(term) for term in part] for part in (formula.covariates, formula.treatments, formula.instruments)
    ]
    return [outcome.name for outcome in formula.outcomes], *named, list(formula.effects)


@pytest.mark.parametrize(
    "text",
    [
        "y ~ x | a + b^c | d ~ z + w",
        "y~x|d~z+w|a+b^c",
        "y ~ x + [d ~ z + w] | a + b:c",
        "y ~ 1 + [d ~ z + w] + x | C(a) + b ^ c + c^b",
        "y ~ [d ~ z + w] - 1 + x | a + b^c",
        "\n y ~ 0 + x\n | a + b^c\n | d ~ 1 + z + w\n",
    ],
)
def test_every_form_gives_the_same_model(text):
    assert parts(text) == (["y"], ["x"], ["d"], ["z", "w"], [("a",), ("b", "c")])


def test_parts_are_optional():
    assert parts("y1 + y2 ~ 1") == (["y1", "y2"], [], [], [], [])
    assert parts("y ~ x | g") == (["y"], ["x"], [], [], [("g",)])
    assert parts("y ~ 1 | 0 | d ~ z") == parts("y ~ [d ~ z]") == (["y"], [], ["d"], ["z"], [])


names = st.text(st.sampled_from(list("ab é~|+-*^:()[]{}'\"\\,.01\n")), min_size=1, max_size=6)


@given(st.lists(names, min_size=6, max_size=6, unique=True), st.booleans())
@settings(max_examples=100)
def test_a_backticked_name_is_never_syntax(columns, brackets):
    y, x, a, b, d, z = columns
    text = f"`{y}` ~ log(`{x}`)"
    text += f" + [`{d}` ~ `{z}`] | `{a}`^`{b}`" if brackets else f" | `{a}`^`{b}` | `{d}` ~ `{z}`"
    assert parts(text) == ([y], [f"log(`{x}`)"], [d], [z], [(a, b)])
    assert parse_formula(text).covariates[0][0].columns == (x,)


enclosed = st.recursive(
    st.sampled_from(["x", "'|)'", '"(\\"|"', "`|'`"]),
    lambda inner: st.builds(str.format, st.sampled_from(["({}|{})", "[{}|{}]", "{{{}|{}}}", "{}+{}"]), inner, inner),
)


@given(st.lists(enclosed, min_size=1, max_size=4))
def test_splitting_undoes_joining(pieces):
    assert split(" | ".join(pieces), "|") == pieces


@given(st.lists(st.sampled_from([*"xy10 ~|+-*/:^()[]{}`'\",.=\0", "C(", "I(", "np.", " + ", "if"]), max_size=12))
@settings(max_examples=300)
def test_any_text_is_parsed_or_refused(tokens):
    try:
        assert parse_formula("y ~ " + "".join(tokens)).outcomes[0].name == "y"
    except JaxivError as error:
        assert str(error).endswith(".")


@pytest.mark.parametrize(
    "terms",
    [
        "a*b*c",
        "c:a + b + a:c",
        "(a + b + c)**2",
        "(a + b + c + e)^3 - a:b",
        "(a + b)*(a + c)",
        "a/b/c",
        "(a + b)/c",
        "a:(b + c)*e",
        "a*b - a",
        "I(a+b) + {a*b} + np.log( a ):`b c` + C(e,contr.treatment('x'))",
    ],
)
def test_terms_are_those_of_formulaic(terms):
    expected = [":".join(factor.expr for factor in term.factors) for term in formulaic.Formula(terms)]
    assert parts(f"y ~ {terms}")[1] == expected[1:]


@pytest.mark.parametrize(
    ("term", "columns"),
    [
        ("log(log)", ("log",)),
        ("C(C)", ("C",)),
        ("I(yield * class)", ("yield", "class")),
        ("np.log(hh.income / np.pi)", ("hh.income",)),
        ("I(x - x.mean())", ("x",)),
        ("C(day.dt.year)", ("day",)),
        ("I(µ + größe)", ("µ", "größe")),
        ("I(g == 'a `b`')", ("g",)),
        ("Q('a b')", ("a b",)),
        ("C(g, Sum)", ("g",)),
    ],
)
def test_columns_of_an_expression(term, columns):
    assert parse_formula(f"y ~ {term}").regressors[0].columns == columns


def test_only_known_operations_count_as_row_wise():
    own = "a*C(g) + np.log(a + 1) + I(-a**2 > b) + np.where(a > 0, a, np.pi) + I(g.isin([1, 2])) + C(t.dt.year)"
    others = ["scale(a)", "poly(a, 2)", "I(a - a.mean())", "np.cumsum(a)", "I(a.isin(b))", "I(a[::-1])", "I(a @ b)"]
    variables = parse_formula(f"y ~ {own} + {' + '.join(others)}").right_side
    assert [variable.name for variable in variables if not variable.row_wise] == others


@pytest.mark.parametrize("terms", ["(a + b)^2", "a/b"])
def test_operators_that_look_like_arithmetic_are_explained(terms):
    (note,) = parse_formula(f"y ~ {terms}").notes
    assert terms in note and "I(" in note


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "must be a string"),
        ("y + x", "needs one ~"),
        ("y ~ d ~ z", "needs one ~"),
        ("y ~ x |", "empty"),
        ("y ~ x | a | b", "one too many"),
        ("y ~ [d ~ z] | e ~ w", "2 IV parts"),
        ("y ~ x | d ~ 1", "needs a treatment and an instrument"),
        ("y ~ x +", "term is missing"),
        ("y ~ log(x", "unmatched ( at character 8"),
        ("y ~ `x", "unmatched `"),
        ("y ~ my income", "backticks"),
        ("y ~ 0 + x", "intercept"),
        ("y ~ x | d ~ z - 1", "intercept"),
        ("y ~ x + x^2", "I(x**2)"),
        ("y ~ x**0.5", "I(x**0.5)"),
        ("y ~ x*x", "I(x**2)"),
        ("y ~ I(x^2)", "Write **"),
        ("y ~ a^b", "fixed-effects part"),
        ("y ~ a - b", "I(a - b)"),
        ("y ~ 2*x", "I(2*x)"),
        ("y ~ .", "List the columns"),
        ("y1 - y0 ~ x", "I(y1 - y0)"),
        ("C(y) ~ x", "cannot be the outcome"),
        ("y ~ csw(a, b)", "stepwise"),
        ("y ~ x | sw(a, b)", "stepwise"),
        ("y ~ i(year, keep=2001)", "C(g)"),
        ("y ~ as.factor(year)", "C(g)"),
        ("y ~ x | log(g)", "must be columns"),
        ("y ~ I(2)", "uses no column"),
        ("y ~ I(x +)", "not valid Python"),
        pytest.param("y ~ " + "x + " * 20_000 + "x", "limit is 50,000", id="length"),
        pytest.param("y ~ " + "(" * 31 + "x" + ")" * 31, "30 deep", id="depth"),
        pytest.param("y ~ I(" + "x+" * 20_000 + "x)", "too long", id="long expression"),
        pytest.param("y ~ (" + "+".join(f"x{i}" for i in range(60)) + ")**9", "2,000 columns", id="power"),
        pytest.param("y ~ " + "*".join(f"x{i}" for i in range(60)), "2,000 columns", id="product"),
        pytest.param("y ~ " + "+".join(f"x{i}" for i in range(2000)), "2,000 columns", id="sum"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(JaxivError, match=re.escape(message)):
        parse_formula(text)
