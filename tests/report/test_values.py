"""Numbers, sets and labels read as they should, in each layout."""

import math

import numpy as np
import pytest

from jaxiv.report.document import Facts, Heading, TextTable, render_document, render_table
from jaxiv.report.values import display_names, format_number, format_pvalue, format_set, gather_labels, plain


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.012345678, "0.01235"), (1234.5, "1234.50"), (1e-7, "1.000e-07"), (12000, "12,000"), (-0.0, "0"), (None, "NaN")],
)
def test_numbers_keep_four_digits(value, text):
    assert format_number(value) == text


def test_a_small_pvalue_is_a_bound():
    assert [format_pvalue(0.0412), format_pvalue(1e-9)] == ["0.041", "<0.001"]


def test_a_set_is_open_at_its_infinite_ends():
    assert format_set([(-math.inf, 1), (2, "inf")]) == "(-inf, 1.000] and [2.000, inf)"
    assert format_set([]) == "empty"


def test_json_holds_no_nan():
    assert plain({"se": np.array([0.5, np.nan])}) == {"se": [0.5, None]}


def test_labels_reach_levels_and_functions_and_never_coincide():
    labels = gather_labels([{"labels": {"w": "Pay", "k": "Wave"}}], {"w": "Wage", "a": "Age", "b": "Age"})
    shown = display_names(["log(w)", "C(k)[T.2]", "a", "b"], labels)
    assert list(shown.values()) == ["log(Wage)", "Wave = 2", "Age (a)", "Age (b)"]


def test_tables_and_facts_align():
    table = render_table(TextTable(["term", "estimate"], [["d", 0.5]]), "markdown")
    assert table.splitlines() == ["| term | estimate |", "| :--- | -------: |", "| d    |   0.5000 |"]
    document = render_document([Heading("Sample"), Facts([("Rows", "40"), ("Clusters", "8")])])
    assert document.splitlines() == ["Sample", "", "Rows:     40", "Clusters: 8"]
