"""Names from the data stay text in every format, and files are written whole."""

import csv
import io
import os
import re

import maketables
import pyfixest
import pytest

import jaxiv
from jaxiv import JaxivError
from jaxiv.report.page import write_whole
from tests.report.pages import Page
from tests.textbook import FORMULA, panel

DATA = panel()
NAME = "=<b>_a&$x^$|%"


@pytest.fixture(scope="module")
def odd():
    data = DATA.rename(columns={"d": NAME}).assign(g=DATA.g.map("<script>{:02}</script>".format))
    return jaxiv.compare(f"y ~ x1 + x2 | `{NAME}` ~ z", data, "g")


def test_latex_markdown_and_html_escape_names(odd):
    assert r"=\textless{}b\textgreater{}\_a\&\$x\textasciicircum{}\$\textbar{}\%" in odd.summary(format="latex")
    assert r"=&lt;b&gt;\_a&amp;\$x^\$\|%" in odd.summary(format="markdown")
    assert NAME in Page(odd._repr_html_()).text
    assert NAME in odd.summary()


def test_a_name_is_never_a_spreadsheet_formula_and_numbers_stay_numbers(odd):
    rows = list(csv.DictReader(io.StringIO(odd.summary(format="csv"))))
    assert {row["term"] for row in rows} == {"'" + NAME}
    negative = jaxiv.compare(FORMULA, DATA.assign(y=-DATA.y), "g")
    row = next(csv.DictReader(io.StringIO(negative.summary(format="csv"))))
    assert float(row["estimate"]) == negative.tidy()["estimate"].iloc[0] < 0


def test_the_report_is_one_page_with_nothing_to_fetch_or_run(odd, tmp_path):
    odd.report(tmp_path / "out.html", bootstrap=odd.bootstrap(20))
    page = Page((tmp_path / "out.html").read_text(encoding="utf-8"))
    assert not {"script", "link", "b", "a"} & {tag for tag, _ in page.tags}
    assert [attributes["src"][:14] for tag, attributes in page.tags if tag == "img"] == ["data:image/png"] * 3
    for words in (NAME, "<script>", "Heterogeneity test", "Recommended", "kappa", "Anderson-Rubin", "Pairs cluster"):
        assert words in page.text
    assert os.listdir(tmp_path) == ["out.html"]  # noqa: PTH208


def test_the_report_says_what_does_not_apply(tmp_path):
    jaxiv.compare(FORMULA, DATA.assign(z=DATA.g % 2), "g").report(tmp_path / "out.html")
    assert "2SFE is not identified" in (tmp_path / "out.html").read_text(encoding="utf-8")


def test_the_report_never_replaces_the_data_or_shows_another_s_bootstrap(odd, tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "link.html").symlink_to(tmp_path / "data.csv")
    result = jaxiv.compare(FORMULA, tmp_path / "data.csv", "g")
    with pytest.raises(JaxivError, match="holds the data"):
        result.report(tmp_path / "link.html")
    with pytest.raises(JaxivError, match="this result's own"):
        result.report(tmp_path / "out.html", bootstrap=odd.bootstrap(20))


@pytest.mark.parametrize(("clusters", "doubted"), [(6, True), (100, False)])
def test_a_rejection_is_doubted_with_few_clusters_alone(clusters, doubted):
    data = panel(clusters=200).assign(g=lambda rows: rows.g % clusters)
    data["z"] += data.g % 2
    data["y"] += 50 * (data.g % 2)
    summary = " ".join(jaxiv.compare("y ~ 1 | d ~ z", data.assign(d=data.z), "g").summary().split())
    assert "clusters are rejected" in summary
    assert ("With such clusters it can reject too often" in summary) == doubted


def test_a_failed_write_leaves_what_was_there(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "out.html").write_text("before")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(JaxivError, match="No space left"):
        write_whole(tmp_path / "out.html", "after")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["before"]


def test_a_fit_stands_beside_pyfixest_s_in_maketables():
    formula = "y ~ x1 + x2 | g | d ~ z"
    fits = [jaxiv.fit(formula, DATA, "g", vcov="CR1"), pyfixest.feols(formula, DATA, vcov={"CRV1": "g"})]
    table = maketables.ETable(fits, model_stats=["N"]).df
    assert table.iloc[:, 0].tolist() == table.iloc[:, 1].tolist()
    assert re.search(r"\d\.\d+.*\(\d\.\d+\)", table.iloc[0, 0], re.DOTALL)
