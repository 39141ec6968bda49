import datetime
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxiv import tuning
from jaxiv.data.model.grouping import find_singletons, group, interact, is_nested, label_order, lookalike_notes
from jaxiv.errors import JaxivError
from jaxiv.kernels import extension

# Each keeps the order of the integers 0..20.
SPELLINGS = {
    "int8": lambda ids: (ids * 12 - 128).astype(np.int8),
    "negative": lambda ids: ids - 7,
    "sparse": lambda ids: (ids - 10) * 2**59,
    "above 2^53": lambda ids: ids + 2**53,
    "uint64": lambda ids: ids.astype(np.uint64) + np.uint64(2**64 - 21),
    "whole floats": lambda ids: ids * 1e9,
    "float16": lambda ids: (ids / 2).astype(np.float16),
    "fractions": lambda ids: ids / 10 - 1,
    "text": lambda ids: ids.astype(str),
    "object text": lambda ids: pd.Series((ids - 10).astype(str), dtype=object),
    "long text": lambda ids: [str(10**25 - 10 + int(i)) for i in ids],
    "64-bit text": lambda ids: [str(-(10**18) - 10 + int(i)) for i in ids],
    "words": lambda ids: [f"village {i:02}" for i in ids],
    "dates": lambda ids: pd.to_datetime(ids, unit="D", utc=True),
    "date objects": lambda ids: [datetime.date(2001, 1, 1 + i) for i in ids],
    "mixed": lambda ids: pd.Series([str(i) if i % 2 else int(i) for i in ids], dtype=object),
    "nullable": lambda ids: pd.array(ids + 2**60, dtype="Int64"),
    "arrow": lambda ids: pd.array(ids, dtype="int32[pyarrow]"),
    "categorical": lambda ids: pd.Categorical(ids.astype(str), [str(i) for i in range(30, -1, -1)]),
}
small_ids = st.lists(st.integers(0, 20), min_size=1, max_size=40).map(np.array)
pairs = st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7)), min_size=1, max_size=20)


ARRANGEMENTS = {
    "sorted": np.sort,
    "shuffled": np.asarray,
    "in runs": lambda ids: np.roll(np.sort(ids), 2**16),
    "nearly sorted": lambda ids: np.unique(ids)[:9000].reshape(-1, 3)[:, [2, 0, 1, 0]].ravel(),
    "strided": lambda ids: ids[::-2],
}


@pytest.fixture(params=["C", "NumPy"])
def either_form(request, monkeypatch):
    monkeypatch.setattr(tuning, "THREADED_WORK", 1000)
    if request.param == "NumPy":
        monkeypatch.setattr(extension, "C", None)


@given(small_ids, st.booleans())
def test_codes_depend_on_neither_dtype_nor_row_order(ids, in_order):
    ids = np.sort(ids) if in_order else ids
    expected = np.unique(ids, return_inverse=True)[1]
    for name, spell in SPELLINGS.items():
        column = pd.Series(spell(ids))
        grouping = group("g", column)
        assert grouping.codes.dtype == np.int32
        assert grouping.codes.tolist() == expected.tolist(), name
        assert grouping.labels[grouping.codes].tolist() == column.tolist(), name


@pytest.mark.parametrize("step", [1, 3, 10**9, 0.5])
@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
def test_ids_that_span_several_pieces(step, arrangement, either_form):
    ids = ARRANGEMENTS[arrangement](np.random.default_rng(0).integers(-5000, 5000, 300_000) * step)
    labels, codes = np.unique(ids, return_inverse=True)
    grouping = group("g", ids)
    assert np.array_equal(grouping.codes, codes) and np.array_equal(grouping.labels, labels)


@pytest.mark.parametrize("prefix", ["", "a prefix that all share "])
@pytest.mark.parametrize("storage", ["string[pyarrow]", object, "category"])
def test_many_text_ids_sort_by_their_bytes(prefix, storage, either_form):
    random = np.random.default_rng(0)
    pieces = np.array(["a", "b", "\0", "é", "eight by"], object)
    texts = [prefix + "".join(random.choice(pieces, length)) for length in random.integers(0, 8, 6000)]
    column = pd.Series(texts, dtype=storage)
    chunked_and_sliced = pd.concat([column, column])[100:]
    for ids in (column[100:], chunked_and_sliced):
        grouping = group("g", ids)
        assert grouping.labels.tolist() == sorted(set(ids), key=str.encode)
        assert grouping.labels[grouping.codes].tolist() == ids.tolist()


@pytest.mark.parametrize(
    ("labels", "twins"),
    [
        (["Ohio", "Iowa", "ohio "], "'Ohio' and 'ohio '"),
        (["U.S.", "US"], "'U.S.' and 'US'"),
        (["\uff21", "a"], "'a' and '\uff21'"),
        (["a\0b", "A\0B"], "'A\\x00B' and 'a\\x00b'"),
        (["a b", "ab", "1.1", "11"], None),
        (["Ohio", "Iowa"], None),
    ],
)
def test_labels_that_look_alike_are_noted(labels, twins):
    notes = lookalike_notes([group("g", pd.Series(labels, dtype="string[pyarrow]"))])
    assert [note.split(",")[0] for note in notes] == ([] if twins is None else [f"'g' holds both {twins}"])


@pytest.mark.parametrize("other", [1.0, 0.5, 1e12])
def test_the_two_zeros_are_one_label(other):
    assert group("g", np.array([0.0, other, -0.0])).codes.tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    "labels", [["-3", "01", "1", "1.1", "1.10", "2", "1e1"], ["10", "2", "a"], ["10", "2", "nan"], [10, 2, "a"]]
)
def test_order_of_labels(labels):
    backwards = pd.Index(labels[::-1])
    assert backwards[label_order(backwards)].tolist() == labels


def test_lists_are_not_labels():
    with pytest.raises(JaxivError, match="'g' holds values that cannot be labels"):
        group("g", pd.Series([[1], [2]]))


@given(pairs)
def test_interactions_and_nesting(rows):
    a, b = (group(name, np.array(ids)) for name, ids in zip("ab", zip(*rows, strict=True), strict=True))
    both = interact(a, b)
    assert both.name == "a^b" and both.labels.tolist() == sorted(set(rows))
    assert both.labels[both.codes].tolist() == rows
    assert label_order(both.labels[::-1]).tolist() == list(range(both.size))[::-1]
    assert interact(both, a).labels.tolist() == [(i, j, i) for i, j in both.labels]
    assert is_nested(both, a) and is_nested(both, b)
    assert is_nested(a, b) == (both.size == a.size)


def test_one_row_that_crosses_is_found_in_a_long_table(either_form):
    unit = group("unit", np.arange(100_000) // 10)
    # Each grouping is freed before the next is made, so that an answer kept for a dead array would be given again.
    for crossing_row in [None, 0, None, 54_321, None, 99_999]:
        states = unit.codes % 50
        if crossing_row is not None:
            states[crossing_row] += 1
        state = group("state", states)
        assert [is_nested(unit, state), is_nested(unit, state)] == [crossing_row is None] * 2
        del state


def test_an_interaction_of_many_levels_does_not_overflow():
    ids = np.arange(70_000)
    assert np.array_equal(interact(group("a", ids), group("b", -ids)).codes, ids)


@given(pairs)
def test_singletons_are_dropped_until_none_is_left(rows):
    kept = list(range(len(rows)))
    for _ in rows:
        counts = Counter((side, rows[i][side]) for i in kept for side in (0, 1))
        kept = [i for i in kept if all(counts[side, rows[i][side]] > 1 for side in (0, 1))]
    groupings = [group("g", np.array(ids)) for ids in zip(*rows, strict=True)]
    assert np.flatnonzero(~find_singletons(groupings)).tolist() == kept
