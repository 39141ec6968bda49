"""One table for several fits."""

import csv
import io
import json
import pickle

import pyreadstat
import pytest

import jaxiv
from jaxiv import JaxivError
from jaxiv.report.side_by_side import FORMATS, SideBySide
from jaxiv.report.values import display_names
from tests.closeness import assert_close
from tests.report.pages import Page
from tests.textbook import FORMULA, panel, two_stage

DATA = panel()
TIMES = "\N{MULTIPLICATION SIGN}"


@pytest.fixture(scope="module")
def within():
    return jaxiv.fit("y ~ x1 + x2 | g | d ~ z", DATA, "g")


@pytest.fixture(scope="module")
def comparison():
    return jaxiv.compare(FORMULA, DATA, "g")


def shown(results, **options):
    return Page(jaxiv.table(results, "html", **options))


def terms(results, **options):
    return json.loads(jaxiv.table(results, "json", **options))["terms"]


def test_each_estimate_stands_over_its_error_in_its_own_column(within):
    page = shown([within, jaxiv.fit("y ~ x2 | d ~ z", DATA, "g")])
    first, second = two_stage(DATA, x=["x1", "x2"], effects=["g"]), two_stage(DATA, x=["x2"])
    assert page.rows[:2] == [["", "(1)", "(2)"], ["", "y", "y"]]
    assert page.row("x2") == [f"{first.coef[2]:.3f}", f"{second.coef[1]:.3f}"]
    assert page.row("x2", 1) == [f"({first.se[2]:.3f})", f"({second.se[1]:.3f})"]
    assert page.row("x1") == [f"{first.coef[1]:.3f}", ""]
    assert "*" not in page.text


def test_r_squared_is_that_of_least_squares():
    page = shown([jaxiv.fit("y ~ x1", DATA), jaxiv.fit("y ~ x1 | g", DATA)])
    centred = DATA - DATA.groupby("g").transform("mean")
    assert page.row("R²")[0] == f"{DATA.y.corr(DATA.x1) ** 2:.3f}"
    assert page.row("Within R²") == ["", f"{centred.y.corr(centred.x1) ** 2:.3f}"]


def test_comparisons_and_outcomes_give_a_column_each(within, comparison):
    page = shown({"One": within, "Both": comparison, "OLS": jaxiv.fit("y + d2 ~ d", DATA, weights="w", vcov="HC1")})
    assert page.rows[0][1:] == ["One", *["Both"] * 4, "OLS", "OLS"]
    assert page.rows[1][1:] == [*"yyyyyy", "d2"]
    assert page.rows[2][1:] == ["", "2sls", "2sfe", "2sls-x", "2sfe-x", "", ""]
    assert page.row("d")[1:5] == [f"{it:.3f}" for it in comparison.tidy()["estimate"]]
    assert page.row("Fixed effects: g") == ["Yes", "No", "Yes", "No", "Yes", "No", "No"]
    assert page.row("Estimator") == [*["2SLS"] * 5, "OLS", "OLS"]
    assert page.row("Variance") == [*["CR0"] * 5, "HC1", "HC1"]
    assert page.row("Weights") == [*[""] * 5, "w", "w"]
    assert page.row("Clustered by") == [*"ggggg", "", ""]
    assert page.row("N") == [str(len(DATA))] * 7
    assert page.row("Clusters") == [*["30"] * 5, "", ""]
    assert (
        page.row("First-stage F") == [f"{it.first_stage().F:.2f}" for it in (within, *comparison.values())] + [""] * 2
    )


def test_one_procedure_of_a_comparison_keeps_its_effects(comparison):
    assert shown([comparison["2sfe"], comparison["2sls"]]).row("Fixed effects: g") == ["Yes", "No"]


def test_records_alone_give_the_table_of_several_outcomes():
    results = jaxiv.compare("y + d2 ~ x1 | year | d ~ z", DATA, "g")
    record = json.loads(results.summary(format="json"))
    whole = [row for row in shown(results, keep="d").rows if not row[0].endswith("R²")]
    assert Page(SideBySide([record]).render("html")).rows == whole
    assert shown(results, keep="d").row("Covariates") == ["No", "No", "Yes", "Yes"] * 2


def test_several_treatments_two_ways_and_another_estimator():
    fit = jaxiv.fit("y ~ 1 | d + d2 ~ z + z2 + x1", DATA, ["g", "firm"], estimator="liml")
    page = shown(fit)
    assert page.row("Conditional first-stage F: d2") == [f"{fit.first_stage().F['d2']:.2f}"]
    assert (page.row("Estimator"), page.row("Clustered by"), page.row("Clusters")) == (["LIML"], ["g and firm"], ["25"])


@pytest.mark.parametrize("style", FORMATS)
def test_a_procedure_that_is_not_identified_keeps_its_column(style):
    text = jaxiv.table(jaxiv.compare("y ~ 1 | d ~ z", DATA.assign(z=DATA.g % 2), "g"), style, stars=True)
    assert "2sfe" in text
    assert ("NaN marks" in text) == (style not in ("csv", "json"))


def test_stars_follow_the_p_values_and_have_a_legend():
    fit = jaxiv.fit("x2 ~ d + y + z2", DATA)
    page, levels = shown(fit, stars=True), (0.1, 0.05, 0.01)
    counts = [page.row(term)[0].count("*") for term in fit.pvalue().index]
    assert counts == [sum(p < level for level in levels) for p in fit.pvalue()]
    assert len(set(counts)) > 1
    assert "* p < 0.1, ** p < 0.05, *** p < 0.01." in page.text
    assert jaxiv.table(fit, stars=[0.001, 0.05]).endswith("* p < 0.05, ** p < 0.001.")
    assert r"\rlap{$^{***}$}" in jaxiv.table(fit, "latex", stars=True)


def test_a_small_estimate_is_not_rounded_to_nothing(within):
    fit = jaxiv.fit("y ~ x1 + x2 | g | d ~ z", DATA.assign(x1=DATA.x1 * 1e4, x2=DATA.x2 * 1e9), "g")
    assert_close([float(shown(fit).row(term)[0]) for term in ("x1", "x2")], fit.coef()[1:], rtol=0.05, atol=0)
    assert shown(within, digits=5).row("d", 1) == [f"({within.se()['d']:.5f})"]


def test_csv_and_json_keep_every_digit(within):
    rows = {tuple(row[:2]): row[2] for row in csv.reader(io.StringIO(jaxiv.table(within, "csv")))}
    assert float(rows["x2", "estimate"]) == within.coef()["x2"] < 0
    assert float(rows["x2", "std_error"]) == within.se()["x2"]
    assert int(rows["", "N"]) == len(DATA)
    (column,) = json.loads(jaxiv.table(within, "json"))["columns"]
    assert column["estimates"] == within.to_dict()["estimates"]


def test_keep_drop_and_order():
    fit = jaxiv.fit("y ~ x1 + C(year) + x1:x2 | d ~ z", DATA, "g")
    years = [f"C(year)[T.{year}]" for year in (2, 3, 4)]
    assert terms(fit) == ["d", "x1", *years, "x1:x2", "Intercept"]
    assert terms(fit, keep=["x1", "d"]) == ["x1", "d"]
    assert terms(fit, keep="year") == terms(fit, keep="C(year)") == terms(fit, keep="C(*") == years
    assert terms(fit, drop=["year", "Intercept"], order="*x2") == ["x1:x2", "d", "x1"]
    assert terms(fit, keep="year", drop=years[1], order="d") == years[::2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "x11"}, "keep names 'x11'.*Did you mean 'x1'"),
        ({"drop": [1]}, "drop must be"),
        ({"drop": "*"}, "leaves none of the terms"),
        ({"format": "word"}, "format must be one of"),
        ({"digits": -1}, "digits must be"),
        ({"stars": "no"}, "stars must be"),
        ({"stars": [5, 1]}, "stars must be"),
        ({"labels": ["Wage"]}, "labels must be a dict"),
        ({"labels": {"y": 1}}, "labels must map"),
    ],
)
def test_bad_options_are_refused(within, options, message):
    with pytest.raises(JaxivError, match=message):
        jaxiv.table(within, **options)


@pytest.mark.parametrize(("results", "message"), [([], "got none"), (DATA, "got a DataFrame"), ([1], "got a int")])
def test_what_is_no_result_is_refused(results, message):
    with pytest.raises(JaxivError, match=message):
        jaxiv.table(results)


@pytest.mark.parametrize(("suffix", "stream"), [("dta", False), ("dta", True), ("sav", False), ("xport", False)])
def test_a_file_s_labels_are_used_and_the_user_s_come_first(suffix, stream, tmp_path):
    labels, path = (
        {"y": "Wage", "d": "Trained", "g": "Village", "w": "Unused"},
        tmp_path / f"a.{suffix.replace('or', '')}",
    )
    getattr(pyreadstat, f"write_{suffix}")(DATA, path, column_labels=labels)
    fit = jaxiv.fit("Y ~ x1 | g | d ~ z", path, "g", stream=stream)
    assert fit.to_dict()["labels"] == {"y": "Wage", "Y": "Wage", "d": "Trained", "g": "Village"}
    page = shown(fit, labels={"d": "Enrolled"})
    assert (page.rows[1][1], page.rows[2][0], page.row("Clustered by")) == ("Wage", "Enrolled", ["Village"])
    assert "Wage" not in jaxiv.table(fit, labels=False)


def test_labels_reach_levels_and_interactions_and_never_merge_two_terms():
    names = ["k[T.a:b]", "C(k, contr.sum)[S.a]", "x:k[T.b]", "k^t", "lag(x, 2)", "I(x + 1)", "u", "v", "Age"]
    assert list(display_names(names, {"k": "Kind", "x": "Size", "u": "Age", "v": "Age"}).values()) == [
        *("Kind = a:b", "Kind [S.a]", f"Size {TIMES} Kind = b", f"Kind {TIMES} t", "lag(Size, 2)", "I(x + 1)"),
        *("Age (u)", "Age (v)", "Age"),
    ]


def test_it_is_a_string_that_a_notebook_shows_as_a_table(within):
    text = jaxiv.table(within)
    assert isinstance(text, str)
    assert Page(pickle.loads(pickle.dumps(text))._repr_html_()).rows == shown(within).rows
    assert jaxiv.table(within, "latex")._repr_html_() is None


def test_a_term_has_one_row_however_it_is_spelt():
    data = DATA.assign(kind=DATA.year.map("k{}".format))
    fits = [
        jaxiv.fit("y ~ x1:x2 + np.log(w) + kind | d + d:x1 ~ z + z:x1", data, "g"),
        jaxiv.fit("y ~ x2:x1 + log(w) + C(kind) | d + x1:d ~ z + z:x1", data, "g"),
    ]
    page = shown(fits)
    assert sorted(terms(fits)) == sorted(fits[0].coef().index)
    assert all(row[1] == row[2] != "" for row in page.rows[1:])
    assert terms(fits, keep="x2:x1") == ["x1:x2"]


def test_columns_whose_names_look_like_one_term_keep_their_rows():
    data = DATA.rename(columns={"x1": "a:b", "x2": "b:a"})
    assert len(terms(jaxiv.fit("y ~ `a:b` + `b:a`", data))) == 3


def test_no_effect_that_is_there_is_denied():
    data = DATA.assign(half=DATA.g % 2)
    sloped = [jaxiv.fit(f"y ~ 1 | {cells}[x1] | d ~ z", data, "g") for cells in ("half^year", "year^half")]
    page = shown(sloped)
    assert [row[1:] for row in page.rows if row[0].startswith("Fixed")] == [["Yes", "Yes"]] * 2
    compared = jaxiv.compare("y ~ 1 | year^half | d ~ z", data, "half^year")
    assert list(compared["2sfe"].fixef()) == ["year^half"]
    assert [row[1:] for row in shown(compared).rows if row[0].startswith("Fixed")] == [["Yes", "Yes"]]
    fits = [jaxiv.fit(formula, data, "g") for formula in ("y ~ d | year", "y ~ d + C(year)", "y ~ d")]
    assert shown(fits, keep="d").row("Fixed effects: year") == ["Yes", "Yes", "No"]


def test_an_infinite_f_is_not_shown_as_undefined():
    fit = jaxiv.fit("y ~ 1 | d ~ z", DATA.assign(d=DATA.z), "g")
    assert shown(fit).row("First-stage F") == ["inf"]
    assert json.loads(jaxiv.table(fit, "json"))["columns"][0]["first_stage_F"] == {"d": None}


def test_first_stages_and_reduced_forms_are_columns():
    fit = jaxiv.fit("y ~ x1 + C(year) | g | d ~ z", DATA, "g", weights="w", vcov="CR2")
    page = shown([fit, fit.first_stage(), fit.reduced_form()], keep=["d", "z"], digits=6, outcome_mean=True)
    direct = [jaxiv.fit(f"{name} ~ z + x1 + C(year) | g", DATA, "g", weights="w", vcov="CR1") for name in "dy"]
    assert page.rows[1:3] == [["", "y", "d", "y"], ["", "", "First stage", "Reduced form"]]
    assert page.row("z") == ["", *(f"{ols.coef()['z']:.6f}" for ols in direct)]
    assert page.row("z", 1) == ["", *(f"({ols.se()['z']:.6f})" for ols in direct)]
    assert page.row("Variance") == ["CR2", "CR1", "CR1"]
    assert page.row("Estimator") == ["2SLS", "OLS", "OLS"]
    assert page.row("Covariates") == ["Yes"] * 3
    assert page.row("First-stage F") == [f"{direct[0].tstat()['z'] ** 2:.2f}"] * 2 + [""]
    assert page.row("Outcome mean") == [f"{DATA[name] @ DATA.w / DATA.w.sum():.6f}" for name in "ydy"]
    assert shown([fit.first_stage(), jaxiv.fit("y ~ d | year", DATA)]).row("Fixed effects: year") == ["Yes", "Yes"]


def test_each_treatment_has_its_own_first_stage():
    first = jaxiv.fit("y ~ x1 | d + d2 ~ z + z2", DATA, "g").first_stage()
    page = shown(first, digits=3)
    assert page.row("z2") == [f"{jaxiv.fit(f'{name} ~ z + z2 + x1', DATA).coef()['z2']:.3f}" for name in ("d", "d2")]
    assert page.row("Conditional first-stage F: d2") == ["", f"{first.F['d2']:.2f}"]


@pytest.mark.parametrize("formula", ["y ~ x1", "y ~ x1 | g + year", "y ~ x1 + I(x1 + 1e-6 * z2)"])
def test_the_outcome_mean_is_that_of_the_rows_in_use(formula):
    data = DATA.assign(x1=DATA.x1.where(DATA.x2 > 0))
    (column,) = json.loads(jaxiv.table(jaxiv.fit(formula, data, "g"), "json", outcome_mean=True))["columns"]
    assert_close(column["outcome_mean"], data.dropna().y.mean(), 1e-12)


def test_the_users_rows_are_escaped_in_every_format(within):
    rows = {
        "<b>R&D_%": ["=a|b", None],
        "Year": [1990, 0.12345],
        "Estimator": [True, False],
        "p": [float("inf"), float("nan")],
    }
    page = shown([within, within], rows=rows)
    assert [page.row(label) for label in rows] == [["=a|b", ""], ["1990", "0.123"], ["Yes", "No"], ["inf", ""]]
    written = {style: jaxiv.table([within, within], style, rows=rows) for style in FORMATS}
    assert r"R\&D\_\%" in written["latex"]
    assert r"a\|b" in written["markdown"]
    assert ["", "<b>R&D_%", "'=a|b", ""] in list(csv.reader(io.StringIO(written["csv"])))
    assert json.loads(written["json"])["rows"]["Year"] == [1990, 0.12345]


@pytest.mark.parametrize("rows", [{"a": "xy"}, {"a": [1]}, {"a": [[1], [2]]}, {1: [1, 2]}, [["a", 1, 2]]])
def test_bad_rows_are_refused(within, rows):
    with pytest.raises(JaxivError, match="rows"):
        jaxiv.table([within, within], rows=rows)


def test_interactions_among_the_covariates_count_as_their_effects():
    controls = ["| half^year + half[x1]", "+ C(year):C(half)", "+ C(half) * x1", "+ C(half):C(year):x1"]
    page = shown([jaxiv.fit(f"y ~ d {part}", DATA.assign(half=DATA.g % 2)) for part in controls], keep="d")
    assert page.row("Fixed effects: half^year") == ["Yes", "Yes", "No", "No"]
    assert page.row("Fixed effects: half[x1]") == ["Yes", "No", "Yes", "No"]
