"""The manual's table of what works with what is the one that the package itself gives."""

from functools import partial
from operator import methodcaller
from pathlib import Path

import numpy as np
import pandas as pd

import jaxiv
from jaxiv.core.choices import ESTIMATORS, VARIANCES

PAGE = Path(__file__).parent.parent / "docs" / "limits.md"
CALLS = {
    "wald": ("d = 1",),
    "contrast": ("2 * d",),
    "compliers": (["x"],),
    "bootstrap": (2,),
    "wild_bootstrap": (0.0, 9),
}
OPTIONS = {"randomization": {"unit": None, "strata": "g", "draws": np.eye(800, 3)}}
METHODS = (
    *("wald", "contrast", "first_stage", "reduced_form", "identification", "endogeneity", "hansen_j"),
    *("anderson_rubin", "wild_bootstrap", "randomization", "bootstrap", "jackknife", "sensitivity", "compliers"),
    *("resid", "predict", "fixef", "arrays", "binned", "joint"),
)
SHARES = {"g": np.arange(40), "sector": np.arange(40) // 2, "share": np.ones(40)}
RECORDS = (
    *(jaxiv.Conley("lat", "lon", 500), jaxiv.NeweyWest(2), jaxiv.DriscollKraay(2)),
    jaxiv.ShiftShare(SHARES, on="g", sector="sector", share="share"),
)
COMPARING = (
    *("heterogeneity", "recommendation", "efficiency", "decomposition", "compliance", "cluster_sizes"),
    "reweighted",
)


def experiment():
    rng = np.random.default_rng(0)
    z, other = rng.integers(2, size=(2, 800))
    x, error = rng.normal(size=(2, 800))
    d = (2 * z + other + error > 1.5) * 1
    ids = {"g": np.arange(800) // 20, "h": rng.integers(30, size=800)}
    ids |= {"t": np.arange(800) % 20, "lat": rng.uniform(0, 60, 800), "lon": rng.uniform(0, 60, 800)}
    return pd.DataFrame({"y": d + x + error, "d": d, "z": z, "other": other, "x": x, **ids})


def works(attempt):
    try:
        attempt()
    except jaxiv.JaxivError:
        return "no"
    return "yes"


def drawn_table(data, path):
    data.to_parquet(path)
    settings = {f"`{name}`": {"estimator": name} for name in ESTIMATORS}
    settings["`ujive-manyiv`"]["cluster"] = None
    settings |= {"No clusters": {"cluster": None}, "Two-way": {"cluster": ["g", "h"]}}
    settings |= {"Streamed": {"data": path, "stream": True}}

    def fit(setting, formula="y ~ x | g | d ~ z", entry=jaxiv.fit, **changes):
        return entry(formula, **{"data": data, "cluster": "g", **changes, **setting})

    def method(name, setting):
        if name in COMPARING:
            return getattr(fit(setting, "y ~ x | d ~ z", jaxiv.compare), name)()
        if name == "joint":
            return jaxiv.joint(fit(setting, "y + other ~ x | g | d ~ z"))
        formula = "y ~ x | g | d ~ z + other" if name == "hansen_j" else "y ~ x | g | d ~ z"
        return methodcaller(name, *CALLS.get(name, ()), **OPTIONS.get(name, {}))(fit(setting, formula))

    rows = {
        f'`vcov="{name}"`': partial(fit, vcov=name, cluster="g" if row.clustered else None)
        for name, row in VARIANCES.items()
        if row.options is None
    }
    for options in RECORDS:
        rows[f"`vcov={type(options).__name__}(...)`"] = partial(fit, vcov=options, cluster=None, panel=("g", "t"))
    rows |= {f"`{name}()`": partial(method, name) for name in (*METHODS, *COMPARING)}
    lines = [["", *settings], ["---"] * (1 + len(settings))]
    for name, attempt in rows.items():
        lines.append([name, *(works(partial(attempt, setting)) for setting in settings.values())])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def test_the_manual_shows_what_works(tmp_path):
    table = drawn_table(experiment(), tmp_path / "rows.parquet")
    assert table in PAGE.read_text(encoding="utf-8"), f"{PAGE.name} should hold:\n{table}"
