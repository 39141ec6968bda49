"""Every format and way of saving gives the clean table, and a broken file is named."""

import datetime
import gzip
import io
import os
import subprocess
import sys
import threading
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyreadstat
import pytest
import xlwt

import jaxiv
from jaxiv import memory
from jaxiv.data.model.grouping import group
from jaxiv.data.sources.opening import open_table
from jaxiv.data.table import Role
from tests.closeness import assert_close
from tests.data.forms import FORMS, as_csv, write
from tests.data.reading import read, refusal

ROLES = {"y": "number", "d": "number", "z": "term", "x": "term", "region": "term", "g": "label"}
Y = {"y": "number"}


@pytest.fixture(scope="module")
def clean():
    random = np.random.default_rng(0)
    z = random.integers(0, 2, 60)
    frame = pd.DataFrame(
        {
            "g": random.integers(1, 13, 60) * 250.0,
            "y": random.normal(0, 4000, 60).round(2),
            "d": z * (random.random(60) < 0.8) * 1.0,
            "z": z,
            "x": random.normal(size=60).round(6),
            "region": random.choice(["north", "south east", "west"], 60),
            "unused": np.where(z, np.nan, 0.5),
        }
    )
    frame.loc[3, "y"] = frame.loc[9, "d"] = frame.loc[20, "x"] = np.nan
    return frame


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_table_reads_as_the_clean_one(form, clean, tmp_path):
    values, _ = read(FORMS[form](clean, tmp_path), ROLES, rows=25)
    expected, _ = read(clean, ROLES)
    ids, clean_ids = (group("g", pd.Series(one.pop("g"))).codes for one in (values, expected))
    assert values == expected
    # Bootstrap draws follow the order of the clusters. Ids grouped by points or spaces sort as they are written.
    if form in ("thousands with points", "thousands with spaces", "thousands with apostrophes"):
        ids, clean_ids = pd.factorize(ids)[0], pd.factorize(clean_ids)[0]
    assert ids.tolist() == clean_ids.tolist()


@pytest.mark.parametrize("stream", [False, True])
def test_a_path_gives_the_estimates_of_the_table(stream, clean, tmp_path):
    frame = clean.rename(columns={"x": "revenu du ménage", "y": "Y"})
    path = write(tmp_path, f"Enquête\r\n{as_csv(frame, sep=';', decimal=',', na_rep='.')}".encode("cp1252"))
    found = jaxiv.fit("y ~ `revenu du ménage` + region | d ~ z", path, cluster="G", stream=stream)
    expected = jaxiv.fit("y ~ x + region | d ~ z", clean, cluster="g")
    assert_close(found.tidy(), expected.tidy(), rtol=1e-9)
    assert found.nobs == 57
    assert "Windows-1252" in " ".join(found.notes)


@pytest.mark.parametrize("form", ["csv", "utf-16", "gzip", "zip", "parquet", "feather", "stata", "excel"])
def test_standard_input_takes_any_format(form, clean, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMS[form](clean, tmp_path).read_bytes())))
    assert read("-", Y, rows=25)[0] == read(clean, Y)[0]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_read_once_and_kept(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=write, args=(tmp_path, "y,g\n1,a\n2,b\n3,c\n", "pipe"), daemon=True).start()
    assert read(tmp_path / "pipe", Y)[0] == {"y": [1, 2, 3]}


@pytest.mark.parametrize(
    "form",
    [
        "gzip",
        "bzip2",
        "xz",
        "zstandard",
        "zip",
        "parquet",
        "feather",
        "stata",
        "compressed spss",
        "sas transport",
        "excel",
    ],
)
def test_a_file_that_is_cut_short_is_named(form, clean, tmp_path):
    path = FORMS[form](clean, tmp_path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 4 // 5 - 1])
    message = refusal(path, ROLES)
    assert str(path) in message
    assert "cut short" in message


@pytest.mark.parametrize("form", ["csv", "parquet", "feather", "stata", "excel"])
def test_a_file_with_no_rows_says_so(form, clean, tmp_path):
    with pytest.raises(jaxiv.JaxivError, match="no rows"):
        jaxiv.fit("y ~ x | d ~ z", FORMS[form](clean[:0], tmp_path), cluster="g")


@pytest.mark.parametrize(
    ("content", "name", "cause"),
    [
        (b"", "a.csv", "is empty"),
        (b"\n \n", "a.csv", "is empty"),
        (gzip.compress(b""), "a.csv.gz", "is empty"),
        (b"1,2\n3,4\n", "a.csv", "no line of column names"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "a.csv", "is not a CSV"),
        (b'{"y": 1}\n', "a.json", "is not a CSV"),
        (b"y,g\n1,2\n", "a.parquet", "as Parquet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_table_is_refused(content, name, cause, tmp_path):
    assert cause in refusal(write(tmp_path, content, name), Y)


def test_an_archive_of_several_files_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("one.csv", "y\n1\n")
        archive.writestr("two.csv", "y\n2\n")
    assert "holds 2 files (one.csv, two.csv)" in refusal(tmp_path / "a.zip", Y)


def test_columns_that_the_model_does_not_use_are_not_looked_at(tmp_path):
    pd.DataFrame({"y": [1.5, 2.5], "lists": [[1], [2, 3]]}).to_parquet(tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet", Y) == ({"y": [1.5, 2.5]}, "")
    assert read(write(tmp_path, b"y,junk\n1.5,\xff\x81\n2.5,3\n"), Y) == ({"y": [1.5, 2.5]}, "")


@pytest.mark.filterwarnings("ignore:Feather V1")
def test_feather_in_many_batches_and_in_its_first_version(tmp_path):
    table = pa.table({"g": list("abcde"), "skipped": range(5), "y": [1.0, None, 3.0, 4.0, 5.0]})
    expected = table.select(["y", "g"]).to_pydict()
    with pa.ipc.new_file(tmp_path / "a.arrow", table.schema) as writer:
        writer.write_table(table, max_chunksize=3)
    assert read(tmp_path / "a.arrow", Y | {"g": "label"})[0] == expected
    pa.feather.write_feather(table, tmp_path / "a.feather", version=1)
    assert read(tmp_path / "a.feather", Y | {"g": "label"})[0] == expected


def test_stata_extended_missing_values_and_labels(tmp_path):
    frame = pd.DataFrame({"y": [1.5, "a", "z", 2.5], "d": [0, 1, "b", 1], "g": ["a", "", "b", "b"]})
    pyreadstat.write_dta(
        frame,
        str(tmp_path / "a.dta"),
        missing_user_values={"y": ["a", "z"], "d": ["b"]},
        variable_value_labels={"d": {0: "yes, control", 1: "no"}},
    )
    values, _ = read(tmp_path / "a.dta", {"y": "number", "d": "term", "g": "label"})
    assert values == {"y": [1.5, None, None, 2.5], "d": [0, 1, None, 1], "g": ["a", None, "b", "b"]}


def test_spss_declared_missing_values_and_whole_levels(tmp_path):
    frame = pd.DataFrame({"y": [1.5, -99, 97, 2.5], "k": [1.0, 2, 3, 1]})
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), missing_ranges={"y": [-99, {"lo": 90, "hi": 99}]})
    values, _ = read(tmp_path / "a.sav", {"y": "number", "k": "factor"})
    assert str(values) == "{'y': [1.5, None, None, 2.5], 'k': [1, 2, 3, 1]}"


@pytest.mark.parametrize("writer", ["dta", "sav", "sas7bdat", "xport"])
def test_variable_labels_come_with_the_columns(writer, tmp_path):
    frame, path = pd.DataFrame({"y": [1.5], "x": [2.5], "z": [3.5]}), str(tmp_path / "data")
    getattr(pyreadstat, f"write_{writer}")(frame, path, column_labels={"y": "Hourly wage", "z": "Unused"})
    table, roles = open_table(path), {"y": Role.NUMBER, "x": Role.TERM}
    assert table.read(roles).labels == next(table.batches(roles, rows=1)).labels == {"y": "Hourly wage"}
    assert open_table(frame).read(roles).labels == {}


@pytest.mark.parametrize("writer", ["dta", "sav"])
def test_codes_that_their_labels_show_to_be_no_quantities_get_a_note(writer, tmp_path):
    frame, path = pd.DataFrame({"k": [1, 2, 3], "age": [30, 90, -9], "d": [0, 1, 1]}), str(tmp_path / "data")
    labels = {"k": {1: "north", 2: "east", 3: "west"}, "age": {90: "90+", -9: "Refused"}, "d": {0: "no", 1: "yes"}}
    getattr(pyreadstat, f"write_{writer}")(frame, path, variable_value_labels=labels)
    assert "C(k) makes it a factor" in read(path, {"k": "term"})[1]
    assert "-9 is labelled 'Refused'" in read(path, {"age": "number"})[1]
    assert read(path, {"k": "factor", "age": "term", "d": "term"}, na=-9)[1] == ""


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("skipped", [0, 240], ids=["libraries joined", "one library"])
def test_the_members_of_a_sas_library_are_read_apart(version, skipped, tmp_path):
    for name, values in (("WAVE1", [1.5, 2.5]), ("WAVE2", [7.5])):
        pyreadstat.write_xport(
            pd.DataFrame({"y": values}), str(tmp_path / name), table_name=name, file_format_version=version
        )
    path = write(tmp_path, (tmp_path / "WAVE1").read_bytes() + (tmp_path / "WAVE2").read_bytes()[skipped:], "a.xpt")
    values, notes = read(path, Y)
    assert values == {"y": [1.5, 2.5]}
    assert "--sheet WAVE2" in notes
    assert read(path, Y, sheet="wave2") == read(path, Y, sheet=2) == ({"y": [7.5]}, "")


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1250", "Łódź"), ("latin2", "Łódź"), ("shift_jis", "東京"), ("mac_roman", "Zürich"), ("euc_kr", "서울")],
)
def test_an_old_stata_file_in_a_code_page(encoding, name, tmp_path):
    frame = pd.DataFrame({"g": [name.encode(encoding).decode("latin-1")]})
    frame.to_stata(tmp_path / "a.dta", version=114)
    assert read(tmp_path / "a.dta", {"g": "label"}, encoding=encoding)[0] == {"g": [name]}


def test_workbooks_agree_whether_or_not_a_column_has_fractions(tmp_path):
    for number, values in enumerate([[1, 2], [1.234, 1e-7], [0.5, "NA"]]):
        pd.DataFrame({"y": values}).to_excel(tmp_path / f"{number}.xlsx", index=False)
    assert read(tmp_path / "*.xlsx", Y) == ({"y": [1, 2, 1.234, 1e-7, 0.5, None]}, "")


def workbook(folder, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "a.xlsx")
    return folder / "a.xlsx"


def test_sheets_are_chosen_by_name_or_position(tmp_path):
    path = workbook(tmp_path, Empty=[], Notes=[["About"], ["Collected in May"]], Data=[["y"], [1], [2]])
    assert read(path, Y, sheet="data")[0] == read(path, Y, sheet=3)[0] == read(path, Y, sheet="3")[0] == {"y": [1, 2]}
    assert "--sheet Data" in refusal(path, Y)
    assert "Did you mean 'Data'?" in refusal(path, Y, sheet="Dta")
    assert "Read sheet 'Notes'" in read(path, {"About": "label"})[1]


def test_cells_keep_their_meaning_in_mixed_columns(tmp_path):
    day = datetime.datetime(2020, 5, 1)
    rows = [["y", "d", "g", "t"], [1.234, True, 7, day], ["NA", 0, "1.10", day], [], [" 2 ", "no", "1.1", None]]
    values, _ = read(workbook(tmp_path, Data=rows), {"y": "number", "d": "number", "g": "label", "t": "label"})
    assert values == {"y": [1.234, None, 2], "d": [1, 0, 0], "g": ["7", "1.10", "1.1"], "t": [day, day, None]}


def test_faults_in_a_workbook_give_the_row_as_excel_shows_it(tmp_path):
    path = workbook(tmp_path, Data=[["Title"], [], ["y", "g"], [1.5, 1], [], ["oops", 1234567890123456789]])
    assert "'oops' in row 6 of sheet 'Data'" in refusal(path, Y)
    assert "Excel keeps 15 digits" in refusal(path, {"g": "label"})


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
def test_a_merged_cell_is_the_value_of_each_of_its_rows(suffix, tmp_path):
    frame = pd.DataFrame({"g": list("aaabcc"), "t": [1, 2, 3, 1, 1, 2], "y": [1, None, 3, 4, 5, 6]})
    frame.set_index(["g", "t"]).to_excel(tmp_path / f"a.{suffix}")
    values, notes = read(tmp_path / f"a.{suffix}", {"g": "label", "y": "number"})
    assert values == {"g": list("aaabcc"), "y": [1, None, 3, 4, 5, 6]}
    assert "'g' in sheet" in notes
    assert "merged cells" in notes
    assert read(tmp_path / f"a.{suffix}", Y)[1] == ""


@pytest.mark.parametrize("stray", ["XFD3000", "A1048576", "XFD1048576"])
def test_a_stray_cell_far_from_the_table_changes_nothing(stray, tmp_path):
    book = openpyxl.Workbook()
    for row in [["Title"], [], ["g", None, "y", "x"], ["a", None, 1.5, 1], [None, None, 2, "oops"], ["b", None, 3]]:
        book.active.append(row)
    for cells in ("A1:D1", "A4:A5", "C6:D6"):
        book.active.merge_cells(cells)
    book.active[stray] = " "
    book.save(tmp_path / "a.xlsx")
    assert read(tmp_path / "a.xlsx", {"g": "label", "y": "number"})[0] == {"g": list("aab"), "y": [1.5, 2, 3]}
    assert "merged with those to their left" in read(tmp_path / "a.xlsx", {"x": "label"})[1]
    assert "'oops' in row 5 of" in refusal(tmp_path / "a.xlsx", {"x": "number"})


def test_a_vast_sheet_in_another_format_is_refused_for_its_stray_cell(tmp_path, monkeypatch):
    far = '<t:table-cell t:number-columns-repeated="16000"/><t:table-cell t:value-type="float"/>'
    rows = f'<t:table-row t:number-rows-repeated="9000"/><t:table-row>{far}</t:table-row>'
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr(
            "content.xml", f'<t:table xmlns:t="urn:oasis:names:tc:opendocument:xmlns:table:1.0">{rows}</t:table>'
        )
    assert "9,001 rows and 16,001 columns" in refusal(tmp_path / "a.ods", Y)
    book = xlwt.Workbook()
    book.add_sheet("Data").write(65535, 255, " ")
    book.save(tmp_path / "a.xls")
    monkeypatch.setattr(memory, "available_memory", lambda: 5e8)
    assert "65,536 rows and 256 columns" in refusal(tmp_path / "a.xls", Y)


def test_a_file_with_a_password_is_not_called_damaged(tmp_path):
    compound = b"\xd0\xcf\x11\xe0" + bytes(508)
    (tmp_path / "a.xlsx").write_bytes(compound + "EncryptedPackage".encode("utf-16-le"))
    (tmp_path / "a.xls").write_bytes(compound + b"\x09\x08\x10\x00\x00\x06\x05\x00" + bytes(12) + b"\x2f\x00")
    (tmp_path / "a.sav").write_bytes(b"\x1c" + bytes(7) + b"ENCRYPTEDSAV\x15")
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("content.xml", b"\x93\x07")
        archive.writestr("META-INF/manifest.xml", "<manifest:encryption-data/>")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", b"\x93\x07")
        archive.getinfo("a.csv").flag_bits |= 1
    for suffix in ("xlsx", "xls", "sav", "ods", "zip"):
        assert "is protected by a password" in refusal(tmp_path / f"a.{suffix}", Y)


@pytest.mark.parametrize(("encoding", "separator", "word"), [("shift-jis", "|", "ポ"), ("iso2022-jp", ",", "が")])
def test_a_character_that_splits_a_row_is_blamed_on_the_encoding(encoding, separator, word, tmp_path):
    path = tmp_path / "a.csv"
    path.write_text(f"y,g\n1,a\n2,{word}\n3,b\n".replace(",", separator), encoding=encoding)
    assert "--encoding" in refusal(path, Y)
    assert read(path, {"g": "label"}, encoding=encoding)[0] == {"g": ["a", word, "b"]}


@pytest.mark.parametrize("twin", ["New\u00a0York", "New \u200bYork", "\ufeffNew York"])
def test_an_unseen_character_inside_a_label_is_noted(twin, tmp_path):
    data = jaxiv.designs.Homogeneous().sample(seed=0)
    data["state"] = np.array(["New York", twin, "Ohio"])[data.index % 3]
    data.to_csv(tmp_path / "a.csv")
    for formula in ("y ~ state | d ~ z", "y ~ 1 | state | d ~ z"):
        assert repr(twin) in " ".join(jaxiv.fit(formula, tmp_path / "a.csv", "cluster").notes)


def test_a_csv_file_loads_no_other_reader(tmp_path):
    code = (
        "import sys; from jaxiv.data.sources.opening import open_table; from jaxiv.data.table import Role;"
        "open_table(sys.argv[1]).read({'y': Role.NUMBER}); print(*sys.modules)"
    )
    path = write(tmp_path, "y,g\n1.5,a\n")
    loaded = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True, check=True).stdout
    heavy = {"jax", "scipy", "pyreadstat", "python_calamine", "pyarrow.parquet", "pyarrow.dataset", "dask", "polars"}
    assert heavy.intersection(loaded.split()) == set()
