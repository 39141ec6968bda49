"""A small panel, and the columns that a formula makes of it."""

import numpy as np
import pandas as pd

from jaxiv.data.model.prepare import prepare
from jaxiv.data.sources.opening import open_table


def panel(units=20, periods=6):
    random = np.random.default_rng(0)
    size = units * periods
    unit, time = np.divmod(np.arange(size), periods)
    numbers = {name: random.normal(size=size) for name in ("y", "x", "w", "z")}
    codes = {"b": random.integers(0, 2, size), "k": random.integers(0, 3, size), "g": unit, "t": time}
    return pd.DataFrame(numbers | codes | {"d": numbers["z"] + random.normal(size=size)})


def model_of(formula, data, cluster="g", **options):
    (model,) = prepare(formula, open_table(data), cluster=cluster, **options)
    return model


def columns_of(model):
    """Return the model's columns, indexed by the positions of its rows."""
    return pd.DataFrame(dict(zip(model.terms.names, model.columns, strict=True)), index=model.positions).astype(float)
