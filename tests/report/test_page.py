"""The report opens with the finding, and folds the rest away."""

import os
import re
import shutil
import subprocess

import numpy as np
import pyreadstat
import pytest

import jaxiv
from jaxiv import JaxivError
from jaxiv.cli import main
from jaxiv.report import page
from jaxiv.report.conclusion import Conclusion, conclusion_parts
from jaxiv.report.values import format_number
from tests.report.pages import Page
from tests.textbook import FORMULA, panel

DATA = panel()


@pytest.fixture
def written(tmp_path, monkeypatch):
    """Gives a report's three sections. Drawing is most of the time, so pictures are only captioned."""
    monkeypatch.setattr(page, "_figure", lambda picture: f"<figure>{page._escape(picture.caption)}</figure>")

    def sections(result=None, **options):
        if result is not None:
            result.report(tmp_path / "out.html", **options)
        text = (tmp_path / "out.html").read_text(encoding="utf-8")
        found = re.findall(r'<section id="(\w+)">(.*?)</section>', text, re.DOTALL)
        assert [name for name, _ in found] == ["finding", "plots", "details"]
        return [Page(body) for _, body in found]

    return sections


def ends(low, high):
    return f"[{format_number(low)}, {format_number(high)}]"


@pytest.mark.parametrize("assignment", [None, "equal"])
def test_a_comparison_opens_with_the_recommendation(written, assignment):
    result = jaxiv.compare("x2 ~ 1 | d ~ z", DATA, "g")
    advice = result.recommendation(0.1, assignment=assignment)
    assert advice.procedure == ("2sls" if assignment else "2sfe")
    finding, _, details = written(result, alpha=0.1, assignment=assignment)
    estimate = format_number(result[advice.procedure].coef()["d"])
    assert f"effect of d on x2 is {estimate}. Its 90% interval is {ends(*advice.interval[0])}." in finding.text
    assert finding.row("Recommended")[0].endswith(f"({advice.procedure})")
    assert [it for it in (*advice.reasons, *advice.caveats, advice.method) if it not in finding.text] == []
    folds = [attributes for tag, attributes in details.tags if tag == "details"]
    assert len(folds) > 5
    assert not any(folds)


def test_a_fit_opens_with_the_jackknife_set_and_its_warnings(written):
    fit = jaxiv.fit("y ~ x1 | d ~ z", DATA[DATA.g < 9], "g")
    finding = written(fit)[0]
    assert ends(*fit.anderson_rubin(method="jackknife").intervals[0]) in finding.text
    assert fit.notes
    assert all(note in finding.text for note in fit.notes)


def test_an_irrelevant_instrument_gives_an_unbounded_interval(written):
    noise = np.random.default_rng(1).normal(size=len(DATA))
    finding = written(jaxiv.fit("y ~ 1 | d ~ z", DATA.assign(z=noise), "g"))[0]
    assert "(-∞, " in finding.text
    assert "unbounded" in finding.text


def test_an_estimate_outside_its_interval_is_pointed_out():
    record, names = jaxiv.fit("y ~ 1 | d ~ z", DATA).to_dict(), {"y": "y", "d": "d"}
    inside, outside = (conclusion_parts([Conclusion(record, [it], "AR", [], [])], names) for it in [(0, 5), (5, 6)])
    assert "outside" not in repr(inside)
    assert "outside" in repr(outside)


@pytest.mark.parametrize(
    ("formula", "cluster", "words"),
    [
        ("y ~ d + x1", None, "With no instrument"),
        ("y ~ 1 | d + d2 ~ z + z2", "g", "several treatments"),
        ("y + x2 ~ 1 | d ~ z", ["g", "firm", "year"], "multiway"),
    ],
)
def test_where_there_is_no_such_set_wald_intervals_are_named_as_such(written, formula, cluster, words):
    result = jaxiv.fit(formula, DATA, cluster)
    finding = written(result)[0]
    rows = result.tidy().query("term != 'Intercept'")
    expected = [[format_number(it.estimate), ends(it.conf_low, it.conf_high)] for it in rows.itertuples()]
    assert [row[1:] for row in finding.rows[1:3]] == expected
    assert finding.row("Interval")[0].startswith("Wald")
    assert words in finding.text


def test_two_way_clustering_quotes_its_jackknife(written):
    finding = written(jaxiv.fit("y ~ 1 | d ~ z", DATA, ["g", "firm"]))[0]
    assert ends(*jaxiv.fit("y ~ 1 | d ~ z", DATA, ["g", "firm"], vcov="CR3").confint().loc["d"]) in finding.text
    assert "two-way jackknife" in finding.row("Interval")[0]


def test_one_fit_of_a_comparison_has_a_report_of_its_own(written):
    fit = jaxiv.compare(FORMULA, DATA, "g")["2sfe"]
    finding, _, details = written(fit)
    assert finding.row("Estimator") == ["2SLS with fixed effects for g (2sfe)"]
    assert details.row("F") == [format_number(fit.first_stage().F, 3)]


def test_a_procedure_that_is_not_identified_has_no_report_but_its_comparison_has(written):
    result = jaxiv.compare("y ~ 1 | d ~ z", DATA.assign(z=DATA.g % 2), "g")
    assert written(result)[0].row("Recommended") == ["2SLS (2sls)"]
    with pytest.raises(JaxivError, match="not identified"):
        written(result["2sfe"])


def test_several_outcomes_share_one_finding_and_each_warning_is_given_once(written):
    results = jaxiv.compare("y + x2 ~ x1 | d ~ z", DATA.assign(x2=DATA.x2.mask(DATA.index < 3)), "g")
    finding, plots, _ = written(results, labels={"x2": "Children"})
    for outcome, label in (("y", "y"), ("x2", "Children")):
        advice = results[outcome].recommendation()
        estimate = results[outcome][advice.procedure].coef()["d"]
        assert finding.row(label) == [format_number(estimate), ends(*advice.interval[0])]
        assert finding.text.count(advice.reasons[0]) == 1
    assert f"Children: {results['x2'].notes[0]}" in finding.text
    assert "Children: The estimates" in plots.text


def test_labels_come_from_the_file_and_the_user_and_are_escaped(written, tmp_path):
    labels = {"y": "<script>Wage", "d": "Trained", "z": "Offered", "g": "Village"}
    pyreadstat.write_dta(DATA, tmp_path / "a.dta", column_labels=labels)
    result = jaxiv.compare(FORMULA, tmp_path / "a.dta", "g")
    finding, _, details = written(result, labels={"d": "<b>Enrolled"})
    assert "effect of <b>Enrolled on <script>Wage is" in finding.text
    assert "clusters by Village" in finding.text
    assert (details.row("2sfe")[0], details.row("z")) == ("<b>Enrolled", ["Offered"])
    assert not {"script", "b"} & {tag for tag, _ in Page((tmp_path / "out.html").read_text(encoding="utf-8")).tags}
    assert "Wage" not in written(result, labels=False)[0].text


def test_the_command_s_further_findings_are_all_kept(written, tmp_path):
    DATA.to_csv(tmp_path / "a.csv", index=False)
    flags = ["--cluster", "g", "--contrast", "2 * x1", "--contrast", "3 * x2", "--report", str(tmp_path / "out.html")]
    assert main(["fit", str(tmp_path / "a.csv"), FORMULA, *flags]) == 0
    assert [row[1] for row in written()[2].rows if row[0] == "Contrast"] == ["2sls-x: 2 * x1", "2sls-x: 3 * x2"]


@pytest.mark.parametrize(
    ("options", "message"), [({"labels": "y"}, "labels must"), ({"assignment": "equal"}, "one fit")]
)
def test_bad_options_are_refused(written, options, message):
    with pytest.raises(JaxivError, match=message):
        written(jaxiv.fit(FORMULA, DATA, "g"), **options)


@pytest.mark.filterwarnings("error:Glyph")
def test_a_label_that_cannot_be_drawn_goes_in_the_caption(tmp_path):
    jaxiv.fit("y ~ x1 + x2", DATA).report(tmp_path / "out.html", labels={"x1": "所得", "x2": "$^_$"})
    assert "Here x1 is 所得." in (tmp_path / "out.html").read_text(encoding="utf-8")


@pytest.mark.skipif(not (shutil.which("chromium") and shutil.which("pdftotext")), reason="needs Chromium and Poppler")
def test_folded_details_are_printed(written, tmp_path):
    assert "Critical value" in written(jaxiv.fit(FORMULA, DATA, "g"))[2].text
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)  # it will not start as root otherwise
    command = ["chromium", *flags, f"--print-to-pdf={tmp_path / 'a.pdf'}", (tmp_path / "out.html").as_uri()]
    subprocess.run(command, check=True, capture_output=True, timeout=120)
    assert b"Critical value" in subprocess.run(["pdftotext", tmp_path / "a.pdf", "-"], capture_output=True).stdout
