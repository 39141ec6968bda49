"""Levels, their order, missing values and Arrow's rarer types mean the same wherever they are stored."""

import datetime
import decimal
import subprocess
import sys
import uuid

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jaxiv import JaxivError
from jaxiv.data.sources.opening import open_table
from jaxiv.data.table import Role
from tests.data.reading import read
from tests.data.routes import from_partitions


def levels(data, role=Role.TERM, **options):
    """Return the levels of the factor k, which every batch must have too."""
    table = open_table(data, options)
    batches = list(table.batches({"k": role}, rows=2)) if hasattr(table, "files") else []
    (found,) = {tuple(one.values["k"].cat.categories) for one in [table.read({"k": role}), *batches]}
    return list(found)


def stored(frame, folder):
    frame.to_parquet(folder / "a.parquet")
    frame.to_feather(folder / "a.feather")
    return folder / "a.parquet", folder / "a.feather"


@pytest.mark.parametrize("values", [[30, 10, 20], [2.5, 0.5, 1.5], pd.to_datetime(["2022", "2020", "2021"]).tolist()])
def test_a_categorical_of_numbers_or_dates_stays_a_factor(values, tmp_path):
    frame = pd.DataFrame({"k": pd.Categorical([*values, None, values[0]]), "y": 1.0})
    for data in (frame, pa.table(frame), *stored(frame, tmp_path)):
        assert levels(data) == sorted(values)


def test_a_partition_key_has_the_type_that_it_had_in_the_frame(tmp_path):
    frame = pd.DataFrame({"k": pd.Categorical([10, 9, 10]), "zip": ["007", "NA", "7"], "n": [1, 2, 1], "y": 1.0})
    frame.assign(day=datetime.date(2020, 1, 2)).to_parquet(tmp_path, partition_cols=["k", "zip", "n", "day"])
    assert levels(tmp_path) == [9, 10]
    values, _ = read(tmp_path, {"zip": "label", "n": "term", "day": "term"})
    assert values == {"zip": ["007", "7", "NA"], "n": [1, 1, 2], "day": [pd.Timestamp("2020-01-02")] * 3}


def test_folders_that_lose_a_declared_order_say_so(tmp_path):
    frame = pd.DataFrame({"k": pd.Categorical(["low", "high"], ["low", "high"], ordered=True), "y": 1.0})
    frame.to_parquet(tmp_path, partition_cols=["k"])
    assert "C(k, levels=" in read(tmp_path, {"k": "term"})[1]
    assert read(tmp_path, {"k": "label"})[1] == ""


@pytest.mark.parametrize("ordered", [False, True])
def test_the_order_outlasts_the_levels_that_mean_missing(ordered, tmp_path):
    order = ["low", "", "mid", "refused", "high"]
    frame = pd.DataFrame({"k": pd.Categorical(order[::-1], order, ordered=ordered)})
    assert levels(frame) == levels(pa.table(frame)) == ["low", "mid", "refused", "high"]
    for path in stored(frame, tmp_path):
        assert levels(path, na="refused") == levels(path, Role.LABEL, na="refused") == ["low", "mid", "high"]
        assert open_table(path).read({"k": Role.TERM}).values["k"].cat.ordered == ordered


@pytest.mark.parametrize("role", ["number", "term", "factor", "label"])
@pytest.mark.parametrize("values", [[1, -99, 2], [1.0, -99.0, 2.0]])
def test_a_missing_code_applies_in_every_role_and_format(role, values, tmp_path):
    frame = pd.DataFrame({"k": pd.Categorical(values), "y": 1})
    frame.to_csv(tmp_path / "a.csv")
    for path in (*stored(frame, tmp_path), tmp_path / "a.csv"):
        assert [value and float(value) for value in read(path, {"k": role}, na=-99)[0]["k"]] == [1, None, 2]


def test_a_missing_code_is_compared_exactly(tmp_path):
    for path in stored(pd.DataFrame({"k": [2**53, 2**53 + 1], "x": np.float32([-9.9, 1])}), tmp_path):
        assert read(path, {"k": "label", "x": "term"}, na=[2**53 + 1, -9.9])[0] == {"k": [2**53, None], "x": [None, 1]}


def test_yes_and_no_are_numbers_once_the_other_level_is_missing(tmp_path):
    for path in stored(pd.DataFrame({"k": pd.Categorical(["yes", "refused", "no"])}), tmp_path):
        assert read(path, {"k": "term"}, na="refused") == ({"k": [1, None, 0]}, "")


def test_a_level_that_may_mean_missing_gets_the_note_that_text_gets():
    text = pd.DataFrame({"k": ["a", "NA", "b"]})
    assert read(text.astype("category"), {"k": "term"}) == read(text, {"k": "term"})
    assert "'NA' was read as a label" in read(text.astype("category"), {"k": "label"})[1]
    assert read(text.astype("category")[::2], {"k": "term"})[1] == ""


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([["low"], ["high"], ["low", "mid", "high"]], ["low", "mid", "high"]),
        ([["mid", "low"], ["mid", "high"]], ["high", "low", "mid"]),
        ([[], [10], [9]], [9, 10]),
    ],
)
def test_pieces_keep_an_order_that_one_declares_for_all(parts, expected, tmp_path):
    frames = [pd.DataFrame({"k": pd.Categorical([*part, None], part)}) for part in parts]
    for number, frame in enumerate(frames):
        frame.to_parquet(tmp_path / f"{number}.parquet")
    assert (
        levels(tmp_path) == levels(from_partitions(frames)) == levels(from_partitions(frames), Role.LABEL) == expected
    )


def test_polars_declares_an_order_only_in_an_enum(tmp_path):
    order = ["north", "south", "east"]
    for kind, expected in ((pl.Categorical, sorted(order)), (pl.Enum(order), order)):
        frame = pl.DataFrame({"k": ["south", None, "north", "east"]}).cast({"k": kind})
        frame.write_parquet(tmp_path / "a.parquet")
        frame.write_ipc(tmp_path / "a.arrow")
        frame.write_ipc_stream(tmp_path / "a.arrows")
        for data in (frame, frame.lazy(), pa.table(frame), {"k": frame["k"]}, *tmp_path.iterdir()):
            assert levels(data) == levels(data, Role.LABEL) == expected
            assert read(data, {"k": "label"})[0] == {"k": ["south", None, "north", "east"]}


def test_a_duckdb_enum_keeps_its_order():
    assert levels(duckdb.sql("select 'a'::enum('c', 'b', 'a') as k")) == ["c", "b", "a"]


def dictionary(indices, values, datatype=None):
    return pa.DictionaryArray.from_arrays(pa.array(indices, pa.uint8()), pa.array(values, datatype))


LONG, KEY = 10**30, uuid.UUID(int=7)
COLUMNS = [
    (dictionary([0, 1, None, 2], ["b", None, "a"]), "term", ["b", None, None, "a"]),
    (dictionary([0, 1, 2], ["a", "b", "a"], pa.string_view()), "factor", ["a", "b", "a"]),
    (dictionary([0, 1, 2], [2**53, None, 2**53 + 1]), "label", [2**53, None, 2**53 + 1]),
    (dictionary([0, 1], [0.5, float("nan")]), "term", [0.5, None]),
    (dictionary([1, 0], ["1.5", "2"], pa.string_view()), "number", [2, 1.5]),
    (dictionary([None, None], [], pa.string()), "term", [None, None]),
    (dictionary([0, 1], [decimal.Decimal("0.1"), decimal.Decimal("0.2")]), "term", [0.1, 0.2]),
    (pa.RunEndEncodedArray.from_arrays([2, 3, 5], [1.5, None, 2.5])[1:4], "number", [1.5, None, 2.5]),
    (pa.RunEndEncodedArray.from_arrays([2, 3], pa.array(["a", "b"], pa.string_view())), "label", ["a", "a", "b"]),
    (pa.array([2**53 + 1, None], pa.decimal128(18)), "factor", [2**53 + 1, None]),
    (pa.array([LONG, LONG + 1], pa.decimal256(40)), "factor", [str(LONG), str(LONG + 1)]),
    (pa.array([decimal.Decimal("1e-9"), 0], pa.decimal128(12, 10)), "number", [1e-9, 0]),
    (pa.array([b"a", None], pa.binary_view()), "label", [b"a", None]),
    (pa.array([KEY.bytes, None], pa.uuid()), "label", [str(KEY), None]),
    (pa.ExtensionArray.from_storage(pa.bool8(), pa.array([2, 0, None], pa.int8())), "number", [1, 0, None]),
    (pa.ExtensionArray.from_storage(pa.opaque(pa.float64(), "metres", "a"), pa.array([1.5])), "term", [1.5]),
    (pa.array(np.float16([0.5, 2])), "number", [0.5, 2]),
    (pa.array([True, None]), "factor", [True, None]),
    (pa.nulls(2), "label", [None, None]),
]


@pytest.mark.parametrize(("column", "role", "expected"), COLUMNS, ids=[str(case[0].type) for case in COLUMNS])
def test_arrow_types(column, role, expected, tmp_path):
    table = pa.table({"k": column})
    with pa.ipc.new_file(tmp_path / "a.arrow", table.schema) as writer:
        writer.write_table(table)
    for data in (table, {"k": column}, tmp_path / "a.arrow", table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert read(data, {"k": role})[0] == {"k": expected}
    assert read(pa.Table.from_batches([], table.schema), {"k": role})[0] == {"k": []}


def test_integers_wider_than_arrow_has():
    frame = pl.DataFrame({"k": [LONG, LONG + 1], "x": [1, 2]}, schema={"k": pl.Int128, "x": pl.Int128})
    assert read(frame, {"k": "label", "x": "term"}) == ({"k": [str(LONG), str(LONG + 1)], "x": [1, 2]}, "")


def test_files_need_nothing_that_the_process_has_done_before(tmp_path):
    frame = pd.DataFrame({"k": pd.period_range("2020", periods=2, freq="Q")})
    frame.to_feather(tmp_path / "periods.feather")
    with pytest.warns((FutureWarning, DeprecationWarning)):
        frame.astype(str).to_feather(tmp_path / "first.feather", version=1)
    code = (
        "import sys; from jaxiv.data.sources.opening import open_table; from jaxiv.data.table import Role\n"
        "for path in sys.argv[1:]: print(open_table(path).read({'k': Role.TERM}).values['k'][1])"
    )
    paths = sorted(tmp_path.iterdir())
    run = subprocess.run([sys.executable, "-c", code, *paths], capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["2020Q2"] * 2


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([[2**60, 2**60 + 1], [7.0, np.nan]], [2**60, 2**60 + 1, 7, None]),
        ([np.int32([7]), np.uint64([2**63 + 1, 2**63 + 2])], [7, 2**63 + 1, 2**63 + 2]),
        ([[-1], np.uint64([2**53, 2**53 + 1])], [-1, 2**53, 2**53 + 1]),
        ([pd.array([2**53 + 1, None], object), [2**53]], [2**53 + 1, None, 2**53]),
        ([[np.nan], ["a"]], [None, "a"]),
        ([pd.to_datetime(["2020"]), [datetime.date(2020, 1, 1)]], [pd.Timestamp("2020")] * 2),
    ],
)
def test_ids_survive_pieces_of_different_types(parts, expected, tmp_path):
    frames = [pd.DataFrame({"k": part}) for part in parts]
    for number, frame in enumerate(frames):
        pq.write_table(pa.table(frame), tmp_path / f"{number}.parquet")
    for data in (tmp_path, from_partitions(frames)):
        assert read(data, {"k": "label"})[0] == {"k": expected}


def test_ids_that_are_numbers_here_and_text_there_are_refused():
    with pytest.raises(JaxivError, match="text in partition 1 but int64 in partition 0"):
        read(from_partitions([pd.DataFrame({"k": [1]}), pd.DataFrame({"k": ["1"]})]), {"k": "label"})


def test_text_that_is_not_unicode_is_named():
    with pytest.raises(JaxivError, match="in row 1, which is not valid Unicode"):
        read(pd.DataFrame({"k": pd.Series(["a", "\udce9"], dtype=object)}), {"k": "label"})
