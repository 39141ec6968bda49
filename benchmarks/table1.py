"""The paper's Table 1 beside a loop of pyfixest fits on the same data sets."""

import warnings

import numpy as np
import pandas as pd

import jaxiv
from benchmarks.harness import Row, check_agreement, timed

_FORMULAS = {
    "2sls": "y ~ 1 | d ~ z",
    "2sfe": "y ~ 1 | cluster | d ~ z",
    "2sls-x": "y ~ x_cluster + x_unit | d ~ z",
    "2sfe-x": "y ~ x_unit | cluster | d ~ z",  # the effects absorb x_cluster
}
_LOOPED = 10  # replications of each setting that pyfixest fits; its time is scaled up to all of them


def _pyfixest_loop(samples: list[pd.DataFrame]) -> np.ndarray:
    """The estimate and CR0 standard error of each procedure on each sample."""
    import pyfixest

    options = {"vcov": {"CRV1": "cluster"}, "ssc": pyfixest.ssc(k_adj=False, G_adj=False), "lean": True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about singleton clusters, which change neither number
        fits = [[pyfixest.feols(formula, sample, **options) for formula in _FORMULAS.values()] for sample in samples]
    return np.array([[(fit.coef()["d"], fit.se()["d"]) for fit in row] for row in fits])


def run(scale: float) -> list[Row]:
    replications, looped = max(round(1000 * scale), _LOOPED), max(round(_LOOPED * min(scale, 1)), 1)
    designs = [jaxiv.designs.Homogeneous(sigma_x=sigma, sigma_eta=sigma) for sigma in (1, 0.5, 0.2)]

    def table() -> list:
        simulations = [jaxiv.simulate(design, replications, progress=False) for design in designs]
        return [(simulation, simulation.tidy()) for simulation in simulations]

    first, _ = timed(table)
    compiled, results = timed(table, repeats=5)

    # Drawing the data is part of jaxiv's time, and is left out of pyfixest's.
    samples = [design.sample(replication=at) for design in designs for at in range(looped)]
    _pyfixest_loop(samples[:1])
    seconds, theirs = timed(lambda: _pyfixest_loop(samples))
    ours = [np.stack([run.estimates[list(_FORMULAS)], run.std_errors[list(_FORMULAS)]], axis=-1) for run, _ in results]
    check_agreement(np.concatenate([values[:looped] for values in ours]), theirs)

    work, loop = f"Table 1, 3 x {replications:,} replications", seconds * replications / looped
    beside = f"a pyfixest loop (scaled from 3 x {looped})"
    return [
        Row(f"{work}, once compiled", beside, compiled, loop, at_least=300),
        Row(f"{work}, first call", beside, first, loop),
    ]
