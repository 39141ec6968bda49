"""The compiled pass over a large table, in every arrangement of its lanes, against NumPy's."""

import numpy as np
import pytest

import jaxiv
from jaxiv.execution import blocks, lanes, ordering
from tests.closeness import assert_close
from tests.textbook import panel


@pytest.mark.parametrize(("rows", "count"), [(1000, 7), (5000, 1), (5000, 3000), (70_000, 70_000), (4097, 257)])
def test_rows_are_sorted_stably_a_digit_at_a_time(rows, count, monkeypatch):
    monkeypatch.setattr(ordering, "_PIECE", 1024)
    codes = np.random.default_rng(0).permutation(np.arange(rows, dtype=np.int32) % count)
    order, sizes = ordering.sort_rows(codes)
    assert order.tolist() == np.argsort(codes, kind="stable").tolist()
    assert sizes.tolist() == np.bincount(codes).tolist()


@pytest.mark.parametrize(("sizes", "one_lane_each"), [("nearly equal", True), ("unequal", False)])
def test_tiles_give_numpys_answers(sizes, one_lane_each, monkeypatch):
    monkeypatch.setattr(blocks, "_CELLS", 1 << 10)
    data = panel(clusters=900).eval("far = y * x1 + 1e7")
    data["g"] = data.index // 3 if one_lane_each else data.g.where(data.g > 400, 0)  # a cluster beyond a block
    data = data.drop(index=range(7, 900, 30))
    plan = lanes.tile_layout(blocks.partition(np.unique(data.g, return_inverse=True)[1].astype(np.int32)), 4)
    assert (plan.lanes is None, len(plan.spans) > 2) == (one_lane_each, True)
    for table, effects in ((data, ""), (data.sample(frac=1, random_state=0), ""), (data, "| year")):
        found = [
            jaxiv.compare(f"y + far ~ x1 {effects} | d ~ z", table, "g", "w", backend=it) for it in ("jax", "numpy")
        ]
        assert_close(*(one.tidy().iloc[:, :2] for one in found), rtol=1e-8)
        assert_close(*(one["far"].decomposition().clusters.weight for one in found), rtol=1e-6, atol=1e-12)
