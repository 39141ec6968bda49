"""A generated table gives one fit by every format and library, whole and in batches.

JAXIV_ROUTE_SEEDS=50 tries more tables.
"""

import os
import pickle

import dask
import numpy as np
import pandas as pd
import pytest

import jaxiv
from jaxiv import tuning
from jaxiv.data.sources import streams
from jaxiv.data.sources.opening import open_table
from tests.closeness import assert_close
from tests.data.routes import TYPED, UNORDERED

ROWS = 120
SEEDS = range(int(os.environ.get("JAXIV_ROUTE_SEEDS", "1")))
# Each role for each kind of column; g is the cluster and a term's factor at once.
FORMULAS = ["y ~ x + kind + flag + C(year) | day | d ~ z", "y ~ x + year + C(g) | flag | d ~ z"]


def generate(seed):
    random = np.random.default_rng(seed)

    def spread(count):
        return random.permutation(np.arange(ROWS) % count)

    def gaps(values, dtype=None):
        """Mark one stretch of rows as missing, so that some batches have none."""
        start = random.integers(ROWS - 3)
        return pd.Series(values, dtype=dtype).mask(np.isin(np.arange(ROWS), range(start, start + 3)))

    levels = list(random.permutation(["low", "mid, or so", "high", "Zürich"])[:3])
    kind, flag, year, day, g = spread(3), spread(2) == 1, spread(3), spread(4), spread(8)
    x, z, u = random.normal(size=(3, ROWS)).round(6)
    d = z + u + random.normal(size=ROWS) > 0
    frame = pd.DataFrame(
        {
            "y": gaps((d + x + u + 2 * (kind == 1) + flag + year**2 + day).round(6)),
            "d": gaps(d, "boolean"),
            "z": z,
            "x": x,
            "kind": gaps(pd.Categorical.from_codes(kind, levels, ordered=bool(seed % 2))),
            "flag": gaps(flag, "boolean"),
            "year": gaps(2001 + year, "Int64"),
            "day": gaps(pd.Timestamp("2020-02-27") + pd.to_timedelta(day, "D")),
            "g": gaps(g + [2**60, -3, 2**53 - 4][seed % 3], "Int64"),
            "secret": [f"confidential {row}" for row in range(ROWS)],
        }
    )
    # Sorted rows leave some batches without some levels.
    return frame.sort_values(["x", "kind", "g", "flag"][seed % 4], ignore_index=True)


def by_hand(frame, covariates, factors):
    """Return the slopes and CR0 errors of 2SLS with a dummy for each level but the first."""
    frame = frame.dropna(subset=["y", "d", "g", *covariates, *factors])
    dummies = [frame[name] == level for name in factors for level in frame[name].drop_duplicates().sort_values()[1:]]
    controls = np.column_stack([frame[covariates].astype(float) - frame[covariates].astype(float).mean(), *dummies])
    x, z = (np.column_stack([frame[name], controls, np.ones(len(frame))]).astype(float) for name in "dz")
    influence = np.linalg.solve(z.T @ x, z.T)
    coef = influence @ frame.y.to_numpy()
    scores = pd.DataFrame(influence.T * (frame.y.to_numpy() - x @ coef)[:, None]).groupby(frame.g.array).sum()
    return np.column_stack([coef, np.linalg.norm(scores, axis=0)]), len(frame)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("route", TYPED | UNORDERED)
def test_every_route_gives_the_fit_of_the_table(route, seed, tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "BATCH_ROWS", 50)
    monkeypatch.setattr(tuning, "LARGE_FILE", {"rows": 0, "bytes": 0})
    frame = generate(seed)
    data = (TYPED | UNORDERED)[route](frame, tmp_path)
    if route in UNORDERED:
        frame["kind"] = frame.kind.cat.reorder_categories(sorted(frame.kind.cat.categories))
    kinds = [f"kind[T.{level}]" for level in frame.kind.cat.categories[1:]]
    cases = [
        (["d", "x", "flag", *kinds, "C(year)[T.2002]"], by_hand(frame, ["x", "flag"], ["kind", "year", "day"])),
        (["d", "x", "year"], by_hand(frame, ["x", "year"], ["g", "flag"])),
    ]
    for formula, (terms, (expected, rows)) in zip(FORMULAS, cases, strict=True):
        for stream in (False, True) if streams.as_stream(open_table(data)) else (None,):
            with dask.config.set(scheduler="sync"):
                fit = jaxiv.fit(formula, data, "g", stream=stream)
            assert (fit.nobs, fit.nclusters) == (rows, 8)
            assert_close(fit.tidy().loc[terms, ["estimate", "std_error"]], expected[: len(terms)], rtol=1e-8)
            stored = pickle.dumps(fit)
            assert b"confidential" not in stored
            assert_close(pickle.loads(stored).coef(), fit.coef(), rtol=0)
        if route == "Arrow stream":
            data = TYPED[route](frame, tmp_path)
