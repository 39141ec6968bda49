"""Definition 1 as it is printed, with explicit dummies and N x N matrices, and a small panel to try it on."""

from typing import NamedTuple

import numpy as np
import pandas as pd

FORMULA = "y ~ x1 + x2 | d ~ z"


def panel(seed=0, clusters=30):
    """Unequal clusters with a binary instrument and treatment, a second pair, weights, and ids for effects."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), rng.integers(4, 13, clusters))
    rows = len(g)
    effect, confounder = rng.normal(size=clusters)[g], rng.normal(size=rows)
    z, z2 = (rng.random(rows) < rng.uniform(0.3, 0.7, clusters)[g]).astype(float), rng.normal(size=rows)
    d = (2 * z + 0.5 * confounder > 1).astype(float)
    d2 = z2 + 0.3 * z + confounder
    x1, x2 = rng.normal(size=rows) + 0.5 * effect, rng.integers(0, 6, rows).astype(float)
    y = 2 * d + x1 - 0.3 * x2 + effect + confounder + rng.normal(size=rows)
    return pd.DataFrame({"y": y, "d": d, "z": z, "d2": d2, "z2": z2, "x1": x1, "x2": x2, "g": g}).assign(
        w=rng.uniform(0.5, 3, rows),
        year=rng.integers(1, 5, rows),
        unit=2 * g + rng.integers(0, 2, rows),
        firm=rng.integers(0, 25, rows),
    )


class Answer(NamedTuple):
    coef: np.ndarray  # treatments, covariates, then the intercept or the dummies
    vcov: np.ndarray
    scores: np.ndarray

    @property
    def se(self):
        return np.sqrt(np.abs(np.diag(self.vcov)))  # a variance of zero may round below it


def dummies(labels):
    return pd.get_dummies(labels).to_numpy(float)


def two_stage(data, *, d=("d",), z=("z",), x=(), effects=(), cluster="g", weights=None):
    constants = np.column_stack([dummies(data[name]) for name in effects]) if effects else np.ones((len(data), 1))
    root = np.sqrt(data[weights].to_numpy())[:, None] if weights else 1
    u = (data[["y"]].to_numpy() * root)[:, 0]
    v = np.column_stack([data[[*d, *x]].to_numpy(float), constants]) * root
    w = np.column_stack([data[[*z, *x]].to_numpy(float), constants]) * root
    projection = w @ np.linalg.pinv(w, rcond=1e-10)
    bread = np.linalg.pinv(v.T @ projection @ v, rcond=1e-10, hermitian=True)
    coef = bread @ v.T @ projection @ u
    residual, member = u - v @ coef, dummies(data[cluster])
    omega = np.outer(residual, residual) * (member @ member.T)
    vcov = bread @ v.T @ projection @ omega @ projection @ v @ bread
    return Answer(coef, vcov, member.T @ (projection @ v @ bread * residual[:, None]))


def procedure(name, data, *, d=("d",), z=("z",), x=("x1", "x2"), effects=(), weights=None):
    """One of the eight procedures, by its name."""
    return two_stage(
        data,
        d=d,
        z=z if name.startswith("2") else d,
        x=x if name.endswith("-x") else (),
        effects=(*effects, "g") if "fe" in name else effects,
        weights=weights,
    )


def heterogeneity(pooled, within, treatments=1):
    difference = (pooled.coef[:treatments] - within.coef[:treatments]).ravel()
    gap = pooled.scores[:, :treatments] - within.scores[:, :treatments]
    if treatments == 1:
        return difference[0] / np.sqrt(np.sum(gap**2))
    return difference @ np.linalg.solve(gap.T @ gap, difference)
