"""How the values of a text file are read: numbers, ids, missing values, and the faults that stop the run."""

import pandas as pd
import pytest

import jaxiv
from jaxiv.data.model.prepare import prepare
from jaxiv.data.options import check_options
from jaxiv.data.sources.opening import open_table
from tests.data.forms import write
from tests.data.reading import read, refusal

Y = {"y": "number"}


@pytest.fixture
def column(tmp_path):
    """Write a file whose column v has these values, with a neighbour that proves nothing unless one is given."""

    def save(*values, sep=",", neighbour="7"):
        return write(tmp_path, f"n{sep}v\n" + "".join(f'"{neighbour}"{sep}"{value}"\n' for value in values))

    return save


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["1", "2", "3", "4.5"], [1, 2, 3, 4.5]),
        (["1.234", "2.345", "3,5"], [1234, 2345, 3.5]),
        (["1,234", "2,345", "3,5"], [1.234, 2.345, 3.5]),
        (["1,234", "12", "1,234,567"], [1234, 12, 1234567]),
        (["1,234", "12", "0,125"], [1.234, 12, 0.125]),
        (["12,34,567.5", "1"], [1234567.5, 1]),
        (["1 234", "1\u00a0234,5", "1'000"], [1234, 1234.5, 1000]),
        (["+1", "\u22122", "007", ".5", "5.", "1e3", "-1E-2"], [1, -2, 7, 0.5, 5, 1000, -0.01]),
        (["0.1234567890123456789", "99999999999999999999"], [0.1234567890123456789, 1e20]),
        (["", "NA", ".", "#N/A", "NULL", ".z", " ", "1"], [*[None] * 7, 1]),
        (["TRUE", "false", "Yes", "NO", "1", "0", "NA"], [1, 0, 1, 0, 1, 0, None]),
        (["WAHR", "FALSCH"], [1, 0]),
        (["Y", "Y", "n", ""], [1, 1, 0, None]),
    ],
)
@pytest.mark.parametrize("role", ["number", "term"])
def test_numbers_as_people_write_them(values, expected, role, column):
    assert read(column(*values, sep=";"), {"v": role})[0] == {"v": expected}


@pytest.mark.parametrize("stray", ["oops", "12kg", "$5", "5%", "<0.1", "1.2.3", "0x1A", "Nan", "#DIV/0!", "yes"])
@pytest.mark.parametrize("role", ["number", "term"])
@pytest.mark.parametrize("step", [1, 0.25])
def test_a_stray_word_gives_its_line_and_value(stray, role, step, tmp_path):
    rows = "".join(f"a,{number * step}\n" for number in range(5))
    path = write(tmp_path, f'A title\n\ng,y\n"two\nlines",1\n\n,\n{rows}b,{stray}\n{rows}')
    message = refusal(path, {"y": role})
    assert f"{stray!r} in line 13 of {path}" in message
    assert "--na" in message
    assert read(path, {"y": role}, na=stray, rows=20)[0]["y"][5:8] == [4 * step, None, 0]


@pytest.mark.parametrize("stray", ["oops", "Nan", "0x1A"])
@pytest.mark.parametrize("step", [1, 0.25])
def test_a_stray_word_is_found_far_below_clean_numbers(stray, step, column):
    path = column(*(number * step for number in range(300)), stray)
    with pytest.raises(jaxiv.JaxivError, match=f"'{stray}' in line 302"):
        read(path, {"v": "term"})


def test_many_numbers_never_become_a_factor_unless_asked(column):
    path = column(*range(30), *["refused"] * 40)
    assert "write C(v)" in refusal(path, {"v": "term"})
    assert len(set(read(path, {"v": "factor"}, rows=50)[0]["v"])) == 31


@pytest.mark.parametrize("values", [["0", "1", "unsure", "unsure", "unsure"], ["yes", "no", "no", "unsure"]])
def test_a_factor_that_may_be_a_number_with_gaps_gets_a_note(values, column):
    found, notes = read(column(*values), {"v": "term"})
    assert found == {"v": values}
    assert "read as a factor" in notes
    assert "--na unsure" in notes


@pytest.mark.parametrize("values", [["F", "M"], ["N", "F"], ["T", "F", "X"]])
def test_letters_that_are_no_pair_of_truth_values_stay_labels(values, column):
    assert read(column(*values), {"v": "term"}) == ({"v": values}, "")


@pytest.mark.parametrize(("value", "sep"), [("1,234", ","), ("1,234", ";"), ("1,234", "\t"), ("1.234", ";")])
def test_an_ambiguous_number_names_the_option_that_settles_it(value, sep, column):
    path = column("5", "6", value, sep=sep)
    message = refusal(path, {"v": "number"})
    assert f"{value!r} in line 4" in message
    assert "--decimal" in message
    for mark in ".,":
        assert read(path, {"v": "number"}, decimal=mark) == ({"v": [5, 6, 1.234 if mark in value else 1234]}, "")


@pytest.mark.parametrize(
    ("value", "neighbour", "sep"), [("1,234", "0.5", ","), ("1,234", "0.5", ";"), ("1.234", "0,5", ";")]
)
def test_other_columns_settle_thousands_and_a_note_says_so(value, neighbour, sep, column):
    values, notes = read(column(value, sep=sep, neighbour=neighbour), {"v": "number"})
    assert values == {"v": [1234]}
    assert f"{value} was read as 1234" in notes
    assert "--decimal" in notes


def test_three_decimals_in_a_plain_csv_file_raise_no_doubt(column):
    assert read(column("1.234", "5.678"), {"v": "number"}) == ({"v": [1.234, 5.678]}, "")
    assert "--decimal" in refusal(column("1.234", "5.678", neighbour="1,3"), {"v": "number"})


def test_decimal_marks_that_disagree_are_refused(column):
    message = refusal(column("1.5", "2", "3", "2,5"), {"v": "number"})
    assert "'1.5' in line 2" in message
    assert "'2,5' in line 5" in message
    assert "no number with a decimal comma" in refusal(column("1.5"), {"v": "number"}, decimal=",")


def test_a_declared_code_is_missing_however_it_is_written(column):
    assert read(column("-99", "-99.0", "NA", "2.5"), {"v": "number"}, na=-99)[0] == {"v": [None, None, None, 2.5]}


@pytest.mark.parametrize(
    "ids",
    [
        ["1.1", "1.10", "1.100"],
        ["7", "8", "07", "007"],
        ["1", "2", "1e0", "+1"],
        ["0", "1", "-0"],
        ["9007199254740992", "9007199254740993", "1"],
        ["1", "2", "123456789012345678901234567890", "123456789012345678901234567891"],
        ["9223372036854775807", "9223372036854775808", "9223372036854775809"],
        ["1", "16", "0x10"],
        ["true", "TRUE", "yes"],
    ],
)
@pytest.mark.parametrize("role", ["label", "factor"])
def test_ids_that_are_written_differently_stay_apart(ids, role, column):
    *found, missing = read(column(*ids, ""), {"v": role})[0]["v"]
    assert list(map(str, found)) == ids
    assert missing is None


def test_na_among_text_ids_is_missing_until_the_user_says_it_is_namibia(column):
    path = column("ZA", "NULL", "BW", "NA", "")
    values, notes = read(path, {"v": "label"})
    assert values == {"v": ["ZA", None, "BW", None, None]}
    assert "'NA' or 'NULL' was read as missing" in notes
    assert "--na ''" in notes
    values, notes = read(path, {"v": "label"}, na="")
    assert values == {"v": ["ZA", "NULL", "BW", "NA", None]}
    assert "'NA' or 'NULL' was read as a label" in notes
    assert read(path, {"v": "label"}, na="NULL")[0] == {"v": ["ZA", None, "BW", "NA", None]}


def test_na_is_a_label_where_the_format_has_its_own_missing_value(tmp_path):
    frame = pd.DataFrame({"v": ["ZA", "NA", None]})
    frame.to_parquet(tmp_path / "a.parquet")
    for data, remedy in ((tmp_path / "a.parquet", "--na NA"), (frame, "replace it with None")):
        values, notes = read(data, {"v": "label"})
        assert values == {"v": ["ZA", "NA", None]}
        assert remedy in notes
    assert read(tmp_path / "a.parquet", {"v": "label"}, na="NA") == ({"v": ["ZA", None, None]}, "")


def test_na_among_whole_ids_is_missing(column):
    assert read(column("1", "NA", "2"), {"v": "label"}) == ({"v": [1, None, 2]}, "")


def test_ids_that_another_program_has_rewritten_get_a_note(column):
    assert "47.0 and 47 count as two" in read(column("47", "48", "47.0"), {"v": "label"})[1]
    assert "may have merged" in read(column("1.23457E+15", "1.23458E+15"), {"v": "label"})[1]
    assert read(column("47.0", "48.0"), {"v": "label"})[1] == ""


def test_a_row_of_totals_is_never_a_cluster_quietly(column):
    assert "'Total' in line 5" in refusal(column("1", "2", "3", "Total"), {"v": "label"})
    assert "--na Total" in read(column("Shell", "Eni", "Total"), {"v": "label"})[1]
    assert "--na unknown" in read(column("1", "2", "unknown"), {"v": "label"})[1]


def test_an_accent_is_the_same_joined_or_apart(column):
    assert read(column("Z\u00fcrich", "NA", "Zu\u0308rich"), {"v": "label"})[0] == {"v": ["Zürich", None, "Zürich"]}


@pytest.mark.parametrize("twin", ["al", "AL.", "\uff21\uff2c"])
def test_ids_that_look_alike_stay_apart_with_a_note(twin, tmp_path):
    (model,) = prepare("y ~ 1", open_table(write(tmp_path, f"y,g\n1,AL\n2,{twin}\n3,AR\n")), cluster="g")
    assert model.clusters[0].size == 3
    assert f"both 'AL' and {twin!r}" in model.notes[0]


def test_amounts_with_a_currency_are_refused_with_their_own_remedy(column):
    assert "no currency or percent sign" in refusal(column("$5", "$6"), {"v": "term"})


@pytest.mark.parametrize(("line", "count"), [("1,a,é", 3), ("1", 1), ("Source: registry", 1)])
@pytest.mark.parametrize("above", [0, 300])
def test_a_ragged_row_gives_its_line(line, count, above, tmp_path):
    path = write(tmp_path, ("y,g\n" + "1,a\n" * above + f"{line}\n2,b\n3,c\n4,d\n").encode("cp1252"))
    message = refusal(path, Y)
    assert f"Line {above + 2} of {path} has {count} value(s) where the header in line 1 has 2" in message
    assert "--sep" in message


def test_unquoted_decimal_commas_between_commas_are_not_taken_for_row_names(tmp_path):
    assert "has 3 value" in refusal(write(tmp_path, "y,g\n1,5,a\n2,5,b\n3,5,c\n"), Y)


@pytest.mark.parametrize("rest", ["3,c\n4,d\n", '3,c"\n4,d\n'])
def test_a_stray_quotation_mark_cannot_swallow_rows(rest, tmp_path):
    assert "Line 3 of" in refusal(write(tmp_path, f'y,g\n1,a\n2,"b\n{rest}'), Y)


@pytest.mark.parametrize(
    "value",
    [
        "Mill\nFlat 2, Block C, Otley",
        "Mill, Otley, UK\r\na,b,c\r\nd,e",
        'the ""Mill""\n\n1,2,3,4',
        "a, b, c\n" * 200_000,
    ],
    ids=["address", "rows of words", "quotes", "long"],
)
@pytest.mark.parametrize("place", range(3))
def test_a_quoted_value_may_hold_line_ends_and_separators(value, place, tmp_path):
    rows = [["y", "x"], ["1", "5"], ["2", "6"], ["3", "7"]]
    for row, cell in zip(rows, ["text", "a", f'"{value}"', "b"], strict=True):
        row.insert(place, cell)
    path = write(tmp_path, "".join(",".join(row) + "\n" for row in rows))
    assert read(path, Y | {"x": "term"})[0] == {"y": [1, 2, 3], "x": [5, 6, 7]}


@pytest.mark.parametrize("rest", ['3,"c",7\n', '3,c",7\n', "3,c,7\n" * 30_000], ids=["reopened", "closed", "open"])
def test_a_stray_quotation_mark_in_the_middle_of_a_row(rest, tmp_path):
    assert "Line 3 of" in refusal(write(tmp_path, f'y,g,x\n1,a,5\n2,"b,6\n{rest}4,d,8\n'), Y)


def test_windows_text_that_could_pass_for_utf8(tmp_path):
    names = ["CAF\u00c9\u2019S", "CAF\u00c9\u2019S ZÜRICH", "Genève"]
    assert read(write(tmp_path, "\n".join(["g", *names]).encode("cp1252")), {"g": "label"}, rows=1)[0] == {"g": names}
    names = ["Łódź", "Iași", "東京"]
    assert read(write(tmp_path, "\n".join(["g", *names]).encode()), {"g": "label"}) == ({"g": names}, "")


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_wide_text_without_a_byte_order_mark(encoding, tmp_path):
    for name, given in (("Bern", None), ("東京都千代田区丸の内", encoding[:6])):
        path = write(tmp_path, f"y,g\n1,{name}\n".encode(encoding))
        assert read(path, {"g": "label"}, encoding=given) == ({"g": [name]}, "")


def test_a_blank_line_far_down_neither_loses_nor_repeats_rows(tmp_path):
    rows = [f"{number},{'x' * 1000}\n" for number in range(2500)]
    path = write(tmp_path, "".join(["y,text\n", *rows[:2400], "  \n", *rows[2400:]]))
    assert read(path, Y, rows=1000)[0] == {"y": list(range(2500))}


def test_a_row_may_be_longer_than_a_block(tmp_path):
    path = write(tmp_path, f'y,shape\n1,a\n\n2,"{"1 2, " * 500_000}"\n3,c\nx,d\n')
    assert read(path, Y, na="x")[0] == {"y": [1, 2, 3, None]}
    assert "'x' in line 6" in refusal(path, Y)


def test_repeated_names_stop_only_the_model_that_uses_them(tmp_path):
    path = write(tmp_path, "y,x, x\n1,2,3\n")
    assert f"2 columns named 'x'. Rename all but one. The names are those in line 1 of {path}" in refusal(
        path, {"x": "term"}
    )
    assert "repeats column names" in read(path, Y)[1]


def test_two_separators_that_fit_equally_are_left_to_the_user(tmp_path):
    path = write(tmp_path, "a,b;y\nc,d;e\n")
    assert "--sep" in refusal(path, Y)
    assert read(path, {"y": "label"}, sep=";")[0] == {"y": ["e"]}


def test_a_column_that_is_not_found_names_the_option_that_may_help(tmp_path):
    assert "--sep" in refusal(write(tmp_path, "y:g\n1:a\n"), Y)
    path = write(tmp_path, "płaca,g\n1,Łódź\n".encode("cp1250"))
    assert "--encoding" in refusal(path, {"płaca": "number"})
    assert read(path, {"płaca": "number", "g": "label"}, encoding="cp1250") == ({"płaca": [1], "g": ["Łódź"]}, "")
    assert "not valid utf-8" in refusal(path, Y, encoding="utf-8")


def test_a_code_page_that_shows_late_is_noted_and_ids_agree(tmp_path):
    path = write(tmp_path, "y,g\n1,Zürich\n2,Bern\n".encode() + "3,Zürich\n".encode("cp1252"))
    values, notes = read(path, {"g": "label"})
    assert values == {"g": ["Zürich", "Bern", "Zürich"]}
    assert "--encoding" in notes


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"seperator": ";"}, "no read option 'seperator'"),
        ({"sep": ";;"}, "one punctuation mark"),
        ({"decimal": ";"}, "must be '.' or ','"),
        ({"encoding": "hex"}, "must name an encoding"),
        ({"na": [None]}, "a text, a number or a list"),
        ({"sheet": 1.5}, "a sheet's name"),
        (";", "must be a dict"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(jaxiv.JaxivError, match=cause):
        check_options(options)


def test_an_option_that_cannot_apply_is_not_ignored(column):
    assert "sheet does not apply" in refusal(column("1"), Y, sheet="a")
    assert "already in memory" in refusal(pd.DataFrame({"y": [1]}), Y, sep=";")
