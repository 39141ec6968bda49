"""Whatever a name holds, it is shown as written, runs nothing, and looks like no other."""

import csv
import io
import re
import shutil
import subprocess
import sys
import unicodedata

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import jaxiv
from jaxiv.cli import main
from jaxiv.report.document import STYLES, Bullets, Heading, TextTable, notebook_html, render_document, render_table
from jaxiv.report.escaping import display_width, escape_csv, escape_latex, escape_markdown, legible, told_apart
from jaxiv.report.plots import plot_estimates
from tests.report.pages import Page
from tests.textbook import panel

SIGNS = "=+-@\uff1d\uff0b\uff0d\uff20\ufe66"
NAMES = st.lists(st.text(SIGNS + "a1'\",; \t\r\n\x00\x0b\x1b\x85\xa0\u200b\u2028\u3000\ufeff", max_size=5), unique=True)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(NAMES)
def test_csv_keeps_its_rows_and_numbers_and_starts_no_formula_under_any_separator(names):
    text = render_table(TextTable(["term", "b", "n"], [[name, np.float64(-0.25), -3] for name in names]), "csv")
    rows = list(csv.reader(io.StringIO(text, newline="")))[1:]
    assert [row[1:] for row in rows] == [["-0.25", "-3"]] * len(names)
    assert len({row[0] for row in rows}) == len(names)
    for name, _, _ in rows:
        for cell in re.split(r"[;\t\r\n]", name):
            assert not cell.lstrip(' "\xa0\u200b\u3000\ufeff').startswith(tuple(SIGNS))


def test_a_carriage_return_stays_in_its_cell():
    fit = jaxiv.fit("y ~ `a\rb` | g | d ~ z", panel().rename(columns={"x1": "a\rb"}), "g")
    assert [row["term"] for row in csv.DictReader(io.StringIO(fit.summary(format="csv"), newline=""))] == ["d", "a\rb"]


@pytest.mark.parametrize("style", STYLES)
def test_names_that_differ_do_not_look_the_same(style):
    names = ["a b", "a  b", "a\tb", "a\nb", "a\xa0b", " a b", "a b ", "a\u200b b", "a<U+0009>b", "\xe9", "e\u0301"]
    names += ["\ud55c", "\u1112\u1161\u11ab", "\u212a", "K", "x\x1b", "x\x07"]
    table = render_table(TextTable(["term"], [[name] for name in names]), style)
    headings = render_document(map(Heading, names), style)
    for text, around in (
        (table, len(render_table(TextTable(["term"], [["a"]]), style).split("\n")) - 1),
        (headings, 0),
    ):
        seen = [
            " ".join(unicodedata.normalize("NFC", it).replace("\u200b", "").split()) for it in text.split("\n") if it
        ]
        assert len(seen) == len(names) + around
        assert [line for line in seen if seen.count(line) > 1 and line != r"\hline"] == []


@pytest.mark.parametrize("style", STYLES)
def test_ordinary_names_of_any_script_are_left_alone(style):
    names = ["Łódź", "所得", "Δ доход", "आय", "می\u200cشود"]
    text = render_table(TextTable(["term"], [[name] for name in names]), style)
    assert [name for name in names if name not in text] == []


@pytest.mark.parametrize(
    ("escape", "text", "expected"),
    [
        (legible, "net\nwage\x1b", "net wage<U+001B>"),
        (escape_markdown, "a_b|<i>", r"a\_b\|&lt;i&gt;"),
        (escape_latex, "a_b--5%", r"a\_b-{}-5\%"),
        (escape_csv, "=1+1", "'=1+1"),
        (escape_csv, "a;@b", '"a;\'@b"'),
        (escape_csv, "a-b", "a-b"),
    ],
)
def test_each_format_escapes_what_it_would_misread(escape, text, expected):
    assert escape(text) == expected


def test_only_names_that_look_alike_are_spelt_out():
    assert told_apart(["a", "a ", "b "]) == {"a": "a", "a ": "a<U+0020>", "b ": "b "}


def test_dollar_signs_are_not_mathematics():
    assert notebook_html(["US$ and CA$"]) == '<div class="jaxiv tex2jax_ignore mathjax_ignore"><p>US$ and CA$</p></div>'
    record = jaxiv.fit("y ~ 1 | d ~ z", panel()).to_dict()
    ax = plot_estimates(record, Figure().subplots(), {"d": "US$ per CA$"})
    assert ax.get_xlabel() == r"Coefficient of US\$ per CA\$, with its 95% interval"


def test_wide_characters_align():
    assert display_width("所得 x") == 6
    table = TextTable(["term", "b"], [["所得税", "1.5"], ["age", "2.5"], ["q\u0323\u0307", "3.5"]])
    assert render_table(table, "text").split("\n")[2:] == ["所得税  1.5", "age     2.5", "q\u0323\u0307       3.5"]


def test_markup_does_not_rewrite_a_name():
    assert escape_latex("a--b ``c''") == r"a-{}-b \textasciigrave{}\textasciigrave{}c'{}'"
    assert render_document([Bullets(["1. wave", "- x", "a^b^c"])], "markdown") == "- 1\\. wave\n- \\- x\n- a\\^b\\^c"
    assert Page(render_table(TextTable(["a"], [["&amp;<i>"]]), "html")).rows[1] == ["&amp;<i>"]


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdfLaTeX")
def test_latex_compiles_without_packages(tmp_path):
    fit = jaxiv.fit("y ~ x1 + x2 + x1:x2 | g | d ~ z", panel(), "g")
    labels = {"x1": "* Łódź e\u0301 !`\"#$%&'()<=>?@\\^_{|}~", "x2": "[1]"}
    body = jaxiv.table(fit, "latex", labels=labels, stars=True) + "\n\n" + fit.summary(format="latex")
    (tmp_path / "a.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", "utf-8")
    run = subprocess.run(["pdflatex", "-interaction=nonstopmode", "a.tex"], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout


@pytest.mark.parametrize("terminal", [False, True])
def test_the_command_writes_utf8_or_names_the_terminal_s_encoding(terminal, tmp_path, monkeypatch):
    class Stream(io.TextIOWrapper):
        def isatty(self):
            return terminal

    panel().rename(columns={"x1": "Łódź"}).to_csv(tmp_path / "a.csv", index=False)
    out, err = (Stream(io.BytesIO(), "cp1252", write_through=True) for _ in range(2))
    monkeypatch.setattr(sys, "stdout", out)
    monkeypatch.setattr(sys, "stderr", err)
    assert main(["fit", str(tmp_path / "a.csv"), "y ~ Łódź | d ~ z", "--cluster", "g", "--format", "latex"]) == 0
    assert ("<U+0141>ód<U+017A>".encode("cp1252") if terminal else "Łódź".encode()) in out.buffer.getvalue()
    assert (b"encoding, cp1252" in err.buffer.getvalue()) == terminal
