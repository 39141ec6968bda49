"""Many files as one table, and large files in batches."""

import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest

import jaxiv
from jaxiv import tuning
from jaxiv.data.model.spec import make_spec
from jaxiv.data.sources import streams
from jaxiv.data.sources.opening import open_table
from jaxiv.data.table import Role
from tests.data.forms import write
from tests.data.reading import read, refusal

ROLES = {"y": "number", "g": "label"}


def texts(folder, *contents):
    return [write(folder, content, f"{number}.csv") for number, content in enumerate(contents)]


def parquets(folder, *columns):
    for number, column in enumerate(columns):
        pd.DataFrame({"v": column}).to_parquet(folder / f"{number}.parquet")


def test_the_last_file_decides_how_the_first_is_read(tmp_path):
    texts(tmp_path, "y;g\n1.234;7\n5;8\n", "y;g\n", "Title\ng;y\n07;0,5\n")
    assert read(tmp_path, ROLES)[0] == {"y": [1234, 5, 0.5], "g": ["7", "8", "07"]}


def test_a_glob_chooses_files_and_a_folder_says_what_it_left_out(tmp_path):
    texts(tmp_path, "y,g\n1,a\n", "y,g\n2,b\n")
    for name in ("deeper/2.CSV", "README.md", ".hidden.csv", "_temporary/3.csv"):
        write(tmp_path, "y,g\n3,c\n", name)
    values, notes = read(tmp_path, ROLES)
    assert values["y"] == [1, 2, 3]
    assert "README.md" in notes
    assert read(f"{tmp_path}/**/*.csv", ROLES) == ({"y": [1, 2], "g": ["a", "b"]}, "")


def test_a_name_with_wildcards_is_the_file_if_it_exists(tmp_path):
    assert read(write(tmp_path, "y,g\n1,a\n", "data [1].csv"), ROLES)[0] == {"y": [1], "g": ["a"]}


def test_partition_folders_supply_columns(tmp_path):
    pd.DataFrame({"y": [1.5, 2.5, 3.5], "g": ["a b", "c", None], "year": [2001, 2002, 2002]}).to_parquet(
        tmp_path, partition_cols=["year", "g"]
    )
    values, _ = read(tmp_path, ROLES | {"year": "term"})
    assert values == {"y": [1.5, 3.5, 2.5], "g": ["a b", None, "c"], "year": [2001, 2002, 2002]}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("y,h\n1,a\n", "lacks 'g' and adds 'h'"),
        ("y,g,more\n1,a,2\n", "adds 'more'"),
        ("y;g\n1;a\n", "must be alike"),
        ("y,g\n1,a\n2,b\n3", "Line 4 of"),
        ("y,g\n1,a\nx,b\n", "'x' in line 3 of"),
        ("", "is empty"),
        ("y,g\n1,a\n\0\0\0\0", "has a zero byte"),
    ],
)
def test_the_file_at_fault_is_named(content, cause, tmp_path):
    _, bad, _ = texts(tmp_path, "y,g\n1,a\n2,b\n", content, "y,g\n3,c\n")
    message = refusal(tmp_path, ROLES)
    assert str(bad) in message
    assert cause in message


def test_a_damaged_page_of_parquet_is_named(tmp_path):
    parquets(tmp_path, np.arange(1000.0), np.arange(1000.0))
    content = bytearray((tmp_path / "1.parquet").read_bytes())
    content[4:200] = bytes(196)
    assert f"Cannot read {write(tmp_path, bytes(content), '1.parquet')}" in refusal(tmp_path, {"v": "number"})


@pytest.mark.parametrize(
    ("name", "cause"), [("O.csv", "Did you mean '0.csv'"), ("*.tsv", "No file matches"), ("empty", "holds no Parquet")]
)
def test_a_path_that_leads_nowhere(name, cause, tmp_path):
    texts(tmp_path, "y,g\n1,a\n")
    (tmp_path / "empty").mkdir()
    assert cause in refusal(tmp_path / name, ROLES)


@pytest.mark.parametrize(
    ("columns", "role", "expected"),
    [
        ([np.int8([1]), [2.5], [True], [None]], "number", [1, 2.5, 1, None]),
        ([[0.5], ["NA", "2,5"], [3]], "term", [0.5, None, 2.5, 3]),
        ([np.int32([1]), [2**53 + 1], pd.array([None], "Int64")], "label", [1, 2**53 + 1, None]),
        ([[1, 2], [2.0, np.nan]], "label", [1, 2, 2, None]),
        ([pd.Categorical(["b"]), ["a"], [None]], "label", ["b", "a", None]),
        ([pd.Categorical(["b", "c"]), pd.Categorical(["a", "b"])], "term", ["b", "c", "a", "b"]),
        ([pd.Categorical(["b"]), ["a"], [np.nan]], "term", ["b", "a", None]),
        ([pd.Categorical(["no"]), pd.Categorical(["yes"])], "term", [0, 1]),
    ],
)
def test_types_that_differ_between_files_are_reconciled(columns, role, expected, tmp_path):
    parquets(tmp_path, *columns)
    assert read(tmp_path, {"v": role})[0] == {"v": expected}


@pytest.mark.parametrize("columns", [[[1], ["1"]], [[0.5], [2**53 + 1]], [[0.1], np.float32([0.1])]])
def test_types_that_would_split_or_merge_ids_are_refused(columns, tmp_path):
    parquets(tmp_path, *columns)
    assert "1.parquet" in refusal(tmp_path, {"v": "label"})


@pytest.mark.parametrize(
    ("mark", "kind"),
    [("_delta_log/0.json", "Delta"), (".hoodie/hoodie.properties", "Hudi"), ("metadata/v2.metadata.json", "Iceberg")],
)
def test_a_table_whose_log_says_which_files_are_alive_is_not_read_as_a_folder(mark, kind, tmp_path):
    write(tmp_path, "{}", f"table/{mark}")
    (tmp_path / "table/data/year=1").mkdir(parents=True)
    parquets(tmp_path / "table/data/year=1", [1.5], [2.5])
    for path in ("", "table", "table/data/year=1", "table/**/*.parquet", "*/data/*"):
        assert kind in refusal(tmp_path / path, {"v": "number"})
    assert read(tmp_path / "table/data/year=1/0.parquet", {"v": "number"})[0] == {"v": [1.5]}


def test_a_link_brings_no_row_in_twice(tmp_path):
    write(tmp_path, "y,g\n1,a\n", "2020/a.csv")
    (tmp_path / "latest").symlink_to(tmp_path / "2020")
    (tmp_path / "2020/top").symlink_to(tmp_path)
    values, notes = read(tmp_path, ROLES)
    assert values == {"y": [1], "g": ["a"]}
    assert "latest" in notes


@pytest.fixture
def large(monkeypatch):
    """Every file counts as large, and is read four rows at a time."""
    monkeypatch.setitem(tuning.LARGE_FILE, "bytes", 0)
    monkeypatch.setattr(tuning, "BATCH_ROWS", 4)


def fold(path):
    table = open_table(path)
    spec = make_spec("y ~ 1", table.names, cluster="g")

    def pairs(batch):
        return list(zip(*(batch.columns.values[name].tolist() for name in "yg"), strict=True))

    def joined(parts):
        return [pair for part in parts for pair in part]

    stream = streams.as_stream(table)
    return stream.surely(lambda: stream.fold(spec, lambda batches: joined(map(pairs, batches)), joined))


@pytest.mark.parametrize(
    ("first", "last", "expected"),
    [
        ("1;7", "2;8", [(1, 7), (2, 8)]),
        ("1;7", "2,5;8", [(1, 7), (2.5, 8)]),
        ("1;7", "2;07", [(1, "7"), (2, "07")]),
        ("1.234;7", "2,5;8", [(1234, 7), (2.5, 8)]),
        ("1,234;7", "2.5;8", [(1234, 7), (2.5, 8)]),
        ("1;7", "yes;8", [(1, 7), (1, 8)]),
    ],
)
def test_a_large_file_is_read_again_if_its_end_overturns_its_start(first, last, expected, large, tmp_path):
    assert fold(write(tmp_path, "y;g\n" + f"{first}\n" * 9 + last)) == [expected[0]] * 9 + expected[1:]


def test_a_large_file_with_a_late_stray_word_gives_its_line(large, tmp_path):
    with pytest.raises(jaxiv.JaxivError, match="'oops' in line 11"):
        fold(write(tmp_path, "y,g\n" + "1.5,7\n" * 9 + "oops,8\n"))


def test_a_large_clean_file_is_parsed_once(large, tmp_path, monkeypatch):
    passes, parse = [], pa.csv.open_csv
    monkeypatch.setattr(pa.csv, "open_csv", lambda *options: passes.append(1) or parse(*options))
    assert len(fold(write(tmp_path, "y,g\n" + "1.5,a\n" * 9))) == 9
    assert len(passes) == 1


def test_files_that_cannot_be_read_in_pieces_are_not_streamed_by_default(large, tmp_path):
    pd.DataFrame({"y": [1.0]}).to_stata(tmp_path / "a.dta")
    assert not streams.as_stream(open_table(tmp_path / "a.dta")).is_large


@pytest.mark.parametrize("suffix", ["csv", "parquet", "feather"])
def test_memory_does_not_grow_with_the_rows(suffix, tmp_path):
    part = pa.table(
        {"y": np.random.default_rng(0).normal(size=20_000), "g": np.arange(20_000), "x": ["x" * 200] * 20_000}
    )
    writers = {"csv": pa.csv.CSVWriter, "parquet": pa.parquet.ParquetWriter, "feather": pa.ipc.new_file}

    def peak(parts):
        path = tmp_path / f"{parts}.{suffix}"
        with writers[suffix](path, part.schema) as writer:
            for _ in range(parts):
                writer.write_table(part)
        before = pa.total_allocated_bytes()
        tracemalloc.start()
        try:
            batches = open_table(path).batches({"y": Role.NUMBER, "g": Role.LABEL}, rows=20_000, guess=True)
            return max(pa.total_allocated_bytes() - before + tracemalloc.get_traced_memory()[0] for _ in batches)
        finally:
            tracemalloc.stop()
            path.unlink()

    assert peak(36) < 1.5 * peak(12)
