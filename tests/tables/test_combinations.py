"""Seeded combinations of formula, weights, estimator, variance and source, through every method that they support.

Each result must be the same from the drawn source as from a clean DataFrame, and is held to a dense computation where
there is one. What must work is read from the table in docs/limits.md.

JAXIV_COMBINATIONS=500 runs that many seeds, and `-k` with a seed repeats one. A new method takes a line in `METHODS`,
and a new estimator or variance one in dense_fits.py.
"""

import json
import os
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import jaxiv
from jaxiv import tuning
from jaxiv.core import choices
from jaxiv.core.estimators.procedures import PROCEDURES
from tests.closeness import assert_close
from tests.tables.dense_fits import COVARIANCES, ESTIMATES, Dense, basis_of, k_class, left_by

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SEEDS = int(os.environ.get("JAXIV_COMBINATIONS", "32"))

# Each part of a formula, with the columns that it stands for.
COVARIATES = {
    "1": (),
    "x": ("x",),
    "x + C(k)": ("x", "C(k)[T.1]", "C(k)[T.2]"),
    "x*b + log(size)": ("x", "b", "log(size)", "x:b"),
    "x + twice + of_g": ("x", "twice", "of_g"),
}
EFFECTS = {
    "": (),
    "g": ("g",),
    "t": ("t",),
    "g + t": ("g", "t"),
    "unit + g + t": ("unit", "g", "t"),
    "half + firm": ("half", "firm"),
    "g + half^t": ("g", "half^t"),
    "g + t + age": ("g", "t", "age"),
    "g[year] + t": ("g", "g:t", "t"),
    "unit + t[size]": ("unit", "t", "t:size"),
    "g[[size]]": ("g:size",),
}
INSTRUMENTED = {
    "d ~ z": (("d",), ("z",)),
    "d ~ z + z2": (("d",), ("z", "z2")),
    "d + d2 ~ z + z2 + z3": (("d", "d2"), ("z", "z2", "z3")),
    "d ~ C(judge)": (("d",), ("judge1", "judge2", "judge3")),
    "": (("d",), ("d",)),
}
CLUSTERS = [("g",), ("g",), ("g",), ("g", "h")]


def draw_table(rng):
    """Shuffled clusters of unequal size. The units lie within them, and some are seen once."""
    g = rng.permutation(np.repeat(np.arange(20), rng.integers(10, 17, 20)))
    rows = len(g)
    x, z2, z3, confounder, noise = rng.normal(size=(5, rows))
    t, judge, k, b = (rng.integers(levels, size=rows) for levels in (5, 4, 3, 2))
    z = (rng.random(rows) < 0.2 + 0.2 * judge) * 1
    d = (3 * z + 0.4 * z2 + 0.5 * judge + 0.9 * confounder > 2.2) * 1
    y = 2 * d + x + np.sin(g) + 0.3 * t + confounder + noise * (1 + b)
    columns = {"y": y, "d": d, "d2": z2 + z3 + confounder, "z": z, "z2": z2, "z3": z3, "x": x, "k": k, "b": b}
    columns |= {"judge": judge, "g": g, "t": t, "year": 2000 + t, "age": t + g % 2, "half": g % 2}
    columns |= {"unit": 2 * g + (rng.random(rows) < 0.2), "firm": 3 * (g % 2) + rng.integers(3, size=rows)}
    columns |= {"h": rng.integers(40, size=rows), "twice": 2 * x + 1, "of_g": np.cos(g)}
    return pd.DataFrame(columns | {"size": rng.uniform(1, 9, rows), "w": rng.uniform(0.5, 3, rows)})


def with_terms(data):
    terms = {"Intercept": 1.0, "x:b": data.x * data.b, "log(size)": np.log(data["size"])}
    terms |= {f"C(k)[T.{level}]": data.k == level for level in (1, 2)}
    terms |= {f"judge{level}": data.judge == level for level in (1, 2, 3)}
    return data.assign(**terms, **{"half^t": 10 * data.half + data.t})


def written(suffix, write):
    def source(data, folder):
        write(data, folder / f"rows.{suffix}")
        return folder / f"rows.{suffix}"

    return source


SOURCES = {
    "pandas": lambda data, folder: data,
    "polars": lambda data, folder: pl.from_pandas(data),
    "stata": written("dta", lambda data, path: data.to_stata(path, write_index=False)),
    "csv": written("csv", lambda data, path: data.to_csv(path, index=False)),
    "parquet": written("parquet", lambda data, path: data.to_parquet(path, row_group_size=100)),
}
STREAMS = ("csv", "parquet")


def read_support():
    """Return the columns in which each row of the manual's table says yes."""
    lines = (Path(__file__).parents[2] / "docs" / "limits.md").read_text(encoding="utf-8").splitlines()
    header, *rows = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines if line.startswith("|"))
    rows = [row for row in rows if {"yes", "no"} & set(row)]
    allowed = {row[0]: {name for name, cell in zip(header, row, strict=True) if cell == "yes"} for row in rows}
    return {re.sub(r'vcov=|"|\(.*', "", name): columns for name, columns in allowed.items()}


SUPPORT = read_support()


class Case(NamedTuple):
    formula: str
    options: dict
    source: str
    stream: bool
    procedure: str | None  # of a comparison
    settings: set  # its columns in the manual's table
    dense: Dense  # of the formula as it is written

    def dense_of(self, name):
        within, adjusted, ols, *_ = PROCEDURES[name]
        dense = self.dense
        effects = tuple(dict.fromkeys(dense.effects + dense.cluster[:1] * within))
        dense = replace(dense, effects=effects, covariates=dense.covariates * adjusted)
        return replace(dense, instruments=dense.treatments, estimator="2sls") if ols else dense

    def estimate(self, data, **options):
        entry = jaxiv.compare if self.procedure else jaxiv.fit
        return entry(self.formula, data, **self.options, **options)


def draw_case(rng, data):
    def pick(options):
        return list(options)[rng.integers(len(options))]

    while True:
        covariates, effects, source, vcov = map(pick, (COVARIATES, EFFECTS, SOURCES, COVARIANCES))
        instrumented = pick([*INSTRUMENTED, "d ~ z", "d ~ z"])
        estimator = pick([*ESTIMATES, "2sls", "2sls"]) if instrumented else "2sls"
        cluster = pick(CLUSTERS) if choices.VARIANCES[vcov].clustered else ()
        stream = source in STREAMS and bool(cluster) and "[" not in effects
        columns = {"No clusters": not cluster, "Two-way": len(cluster) == 2, "Streamed": stream, estimator: True}
        settings = {name for name, applies in columns.items() if applies}
        is_defined = settings <= SUPPORT[vcov] and not {"ujive", "Two-way"} <= settings
        is_defined &= not ("[[" in effects and choices.VARIANCES[vcov].own_df)
        is_defined &= not (vcov == "CR3" and "Two-way" in settings)  # test_small_sample_tests.py has it
        if is_defined and (cluster or rng.random() < 0.3):
            break
    right_side = covariates if instrumented else f"d + {covariates}"
    formula = " | ".join(filter(None, [f"y ~ {right_side}", effects, instrumented]))
    weights = pick([None, "w"])
    options = {"cluster": list(cluster) or None, "weights": weights, "estimator": estimator}
    options["vcov"] = COVARIANCES[vcov].argument or vcov
    procedure = None
    if cluster and instrumented and rng.random() < 0.5:
        procedure = pick(["2sls", "2sfe"]) + pick(["", "-x"] if COVARIATES[covariates] else [""])
    sides = *INSTRUMENTED[instrumented], COVARIATES[covariates], EFFECTS[effects]
    dense = Dense(with_terms(data), *sides, cluster, weights, estimator, vcov)
    return Case(formula, options, source, stream, procedure, settings, dense)


def close(actual, expected):
    assert_close(actual, expected, rtol=1e-6, atol=1e-8)


def refits_exactly(dense):
    """In a refit, Fuller's N - L takes each cluster to hold an equal share of the absorbed levels."""
    return dense.estimator != "fuller" or dense.effects in ((), dense.cluster)


def check_estimates(fit, dense):
    assert sorted(fit.coef().index) == sorted(dense.terms)
    table = fit.tidy().loc[dense.terms]
    covariance, df = dense.inference
    close(table.estimate, dense.estimate.coef)
    # Only a two-way variance can be negative, and only the jackknife can lose a covariate.
    known = table.std_error.notna().to_numpy()
    refits = choices.VARIANCES[dense.vcov].refits
    assert known.all() or (fit.notes and (len(dense.cluster) == 2 or refits))
    if covariance is not None and known.any() and (refits_exactly(dense) or not refits):
        terms = table.index[known]
        close(fit.vcov().loc[terms, terms], covariance[np.ix_(known, known)])
        close(fit.df[dense.terms], df)
        close(table.p_value[known], 2 * stats.t.sf(abs(table.estimate / table.std_error), df)[known])
    outcome = left_by(dense.root[:, None], dense.columns(["y"]))
    squares = dense.residual @ dense.residual
    close([fit.r2, fit.rmse], [1 - squares / np.sum(outcome**2), np.sqrt(squares / np.sum(dense.root**2))])
    if dense.effects:
        close(fit.r2_within, 1 - squares / (dense.y @ dense.y))
    assert (fit.nobs, fit.nclusters) == dense.counts[:2]

    (column,) = json.loads(jaxiv.table(fit, "json"))["columns"]
    close([row["estimate"] for row in column["estimates"] if row["term"] == "d"], table.estimate["d"])
    close(column["r2"], fit.r2)
    assert f"{fit.nobs:,}" in fit.summary()


def check_wald(test, dense, fit):
    close(test.statistic, ((fit.coef()["d"] - 1) / fit.se()["d"]) ** 2)


def check_contrast(contrast, dense, fit):
    close([contrast.estimate, contrast.std_error, contrast.df], [2 * fit.coef()["d"], 2 * fit.se()["d"], fit.df["d"]])


def check_first_stage(stage, dense, fit):
    if len(dense.treatments) == 1 and not stage.reason:
        close(stage.F, dense.on_instruments(dense.data.d).wald / len(dense.instruments))
        close(fit.to_dict()["first_stage"][0]["F"], stage.F)


def check_reduced_form(form, dense, fit):
    if not form.reason:
        close(form.F, dense.on_instruments(dense.data.y).wald / len(dense.instruments))


def check_anderson_rubin(test, dense, fit):
    regression = dense.on_instruments(dense.data.y)
    if np.isfinite(test.statistic):
        count = len(dense.instruments)
        close(test.statistic, regression.wald / (1 if np.isinf(regression.inference[1]) else count))


def check_identification(tests, dense, fit):
    treatments, instruments = (
        basis_of(dense.partial(dense.net(side))) for side in (dense.treatments, dense.instruments)
    )
    share = np.linalg.svd(treatments.T @ instruments)[1].min() ** 2
    rows, _, parameters = dense.on_instruments(dense.data.d).counts
    close(tests.cd_F, (rows - parameters) / len(dense.instruments) * share / (1 - share))
    if len(dense.treatments) == 1 and not tests.reason and dense.vcov in ("CR0", "CR1", "CR2", "CR3", "HC0", "HC1"):
        corrected = dense.on_instruments(dense.data.d, "CR1" if dense.cluster else "HC1")
        close(tests.kp_F, corrected.wald / len(dense.instruments))


def criterion(dense, instruments, residual):
    """Return the least value of GMM's criterion, with the weight at this residual."""
    moments = dense.partial(dense.net(instruments))
    weight = np.linalg.inv(dense.meat(moments, residual))
    slopes, target = moments.T @ dense.net(dense.treatments), moments.T @ dense.y
    gap = target - slopes @ np.linalg.solve(slopes.T @ weight @ slopes, slopes.T @ weight @ target)
    return gap @ weight @ gap


def check_hansen_j(test, dense, fit):
    if not test.reason:
        close(test.statistic, criterion(dense, dense.instruments, k_class(dense).residual))


def check_endogeneity(test, dense, fit):
    if not test.reason:
        residual = left_by(dense.regressors, dense.y)
        both = criterion(dense, dense.instruments + dense.treatments, residual)
        close(test.statistic, both - criterion(dense, dense.instruments, residual))


def check_wild_bootstrap(test, dense, fit):
    plain = replace(dense, vcov="CR0")
    close(test.statistic, plain.estimate.coef[0] / np.sqrt(plain.inference[0][0, 0]))


def check_jackknife(changes, dense, fit):
    if refits_exactly(dense):
        close(changes["d"][:2], [dense.change_without(rows)[0] for rows in dense.groups[:2]])


def check_sensitivity(found, dense, fit):
    def moved(step):
        weights = dense.root**2
        weights[dense.groups[0]] *= 1 + step
        return replace(dense, data=dense.data.assign(moved=weights), weights="moved").estimate.coef[0]

    close(found.clusters["estimate"].iloc[0], (moved(1e-4) - moved(-1e-4)) / 2e-4)


def check_arrays(arrays, dense, fit):
    close(arrays["y"], dense.data.y)
    assert arrays["vcov"] == fit.to_dict()["vcov"]["kind"]


def check_binned(bins, dense, fit):
    instrument, *others = dense.partial(dense.net([*dense.instruments, *dense.treatments, "y"])).T
    close(bins.attrs["slopes"], others @ instrument / (instrument @ instrument))


def check_joint(covariance, dense, fit):
    close(covariance, np.full((2, 2), fit.se()["d"] ** 2))


def joined_to_itself(fit):
    return jaxiv.joint([fit, fit], term="d").vcov()


def check_resid(residuals, dense, fit):
    close(residuals, dense.residual / dense.root)


def check_predict(predictions, dense, fit):
    close(predictions, dense.data.y - dense.residual / dense.root)
    close(fit.predict(dense.data), predictions)


def check_fixef(effects, dense, fit):
    total = dense.columns(dense.terms) @ dense.estimate.coef / dense.root
    total += effects.get("Intercept", np.zeros(1)).sum()
    for name in effects.keys() - {"Intercept"}:
        cells, _, variable = name.removesuffix("]").partition("[")
        labels = pd.MultiIndex.from_frame(dense.data[cells.split("^")]) if "^" in cells else dense.data[cells]
        total += effects[name].loc[labels].to_numpy() * (dense.data[variable].to_numpy() if variable else 1)
    close(total, fit.predict())


def dense_pair(case):
    return [case.dense_of(name + "-x" * bool(case.dense.covariates)) for name in ("2sls", "2sfe")]


def check_heterogeneity(test, case, comparison):
    pooled, within = (dense.estimate for dense in dense_pair(case))
    if len(case.dense.treatments) == 1 and not test.reason:
        close(test.difference, pooled.coef[0] - within.coef[0])
        if pooled.levers is not None:
            scores = pooled.levers[0] * pooled.residual - within.levers[0] * within.residual
            close(test.std_error, np.sqrt(scores @ case.dense.kernel @ scores))


def check_decomposition(parts, case, comparison):
    pooled, within = (k_class(dense).coef[0] for dense in dense_pair(case))
    close(parts.clusters.contribution.sum(), within)
    close(parts.within_weight * within + parts.between_contribution, pooled)


def check_compliance(shares, case, comparison):
    data, weights = case.dense.data, case.dense.root**2
    close(shares.always_takers, np.average(data.d, weights=weights * (1 - data.z)))


def check_cluster_sizes(sizes, case, comparison):
    assert sizes.largest == max(map(len, case.dense.groups))


class Method(NamedTuple):
    """`check` gets the result, the `Dense` and the fit; for a comparison's method, the `Case` and the comparison."""

    check: Callable | None = None  # without one, the result is held only to that from another source
    arguments: tuple = ()
    options: dict | None = None
    applies: Callable = lambda dense: True  # if not, it may be refused although the manual's table says yes
    every: int = 1  # a method that compiles runs for one seed in so many
    function: Callable | None = None  # of a fit, for what is no method


def has_instruments(dense):
    return dense.instruments != dense.treatments


def has_one_treatment(dense):
    return len(dense.treatments) == 1


def is_binary(dense):
    return dense.instruments == ("z",)


METHODS = {
    "wald": Method(check_wald, ("d = 1",)),
    "contrast": Method(check_contrast, ("2 * d",)),
    "first_stage": Method(check_first_stage, applies=has_instruments),
    "reduced_form": Method(check_reduced_form, applies=has_instruments),
    "identification": Method(check_identification, applies=has_instruments),
    "endogeneity": Method(check_endogeneity, applies=has_instruments),
    "hansen_j": Method(check_hansen_j, applies=lambda dense: len(dense.instruments) > len(dense.treatments)),
    "anderson_rubin": Method(check_anderson_rubin, applies=has_instruments),
    "wild_bootstrap": Method(check_wild_bootstrap, (), {"draws": 19, "term": "d"}, has_one_treatment, every=10),
    "randomization": Method(None, (), {"unit": None, "strata": None, "draws": 19, "term": "d"}, is_binary, every=10),
    "bootstrap": Method(arguments=(4,), every=40),
    "jackknife": Method(check_jackknife),
    "sensitivity": Method(check_sensitivity, ("d",), applies=lambda dense: dense.kernel is not None),
    "compliers": Method(arguments=(["x"],), applies=is_binary),
    "resid": Method(check_resid),
    "predict": Method(check_predict),
    "fixef": Method(check_fixef),
    "arrays": Method(check_arrays, applies=lambda dense: set(dense.effects) <= set(dense.cluster)),
    "binned": Method(check_binned, applies=lambda dense: has_instruments(dense) and len(dense.instruments) == 1),
    "joint": Method(
        check_joint, applies=lambda dense: dense.vcov in ("CR0", "CR1", "HC0", "HC1"), function=joined_to_itself
    ),
    "heterogeneity": Method(check_heterogeneity),
    "recommendation": Method(),
    "efficiency": Method(applies=is_binary),
    "decomposition": Method(check_decomposition, applies=is_binary),
    "compliance": Method(check_compliance, applies=is_binary),
    "cluster_sizes": Method(check_cluster_sizes),
    "reweighted": Method(applies=is_binary),
}

# The manual's further conditions: the words of a refusal, and where it is right.
REFUSALS = {
    "stream": lambda case: case.stream and (bool(case.dense.effects) or "twice" in case.formula),
    "varying slopes|without their own effect": lambda case: "[" in case.formula,
    "no standard error|not positive|negative": lambda case: len(case.dense.cluster) == 2,
}


def attempt(function, case, *, must_work):
    """Return the result, or None after a refusal that the manual allows."""
    try:
        return function()
    except jaxiv.JaxivError as error:
        if must_work and not any(re.search(words, str(error)) and holds(case) for words, holds in REFUSALS.items()):
            raise
    return None


def numbers(result, path=""):
    """Return every number in a result, by where it is."""
    if isinstance(result, pd.Series | pd.DataFrame):
        result = np.ravel(result).tolist()
    elif hasattr(result, "to_dict"):
        result = result.to_dict()
    if isinstance(result, list):
        result = dict(enumerate(result))
    if isinstance(result, dict):
        return {place: value for key, part in result.items() for place, value in numbers(part, f"{path}/{key}").items()}
    return {path: result} if isinstance(result, int | float) and not np.isnan(result) else {}


def assert_same(result, expected, case):
    found, wanted = numbers(result), numbers(expected)
    if {"Two-way", "Streamed"} <= case.settings:  # the two-way jackknife needs the rows
        lacking = ("/robust_intervals/", "/interval/")
        wanted = {place: value for place, value in wanted.items() if place in found or not place.startswith(lacking)}
    assert found == pytest.approx(wanted, rel=1e-6, abs=1e-8)


def test_everything_that_is_offered_is_drawn():
    assert {*ESTIMATES, "ujive-manyiv"} == set(choices.ESTIMATORS)  # test_many_iv.py has the little that it takes
    assert set(COVARIANCES) == set(choices.plain_variances())  # test_dependent_errors.py has the others
    assert {*METHODS, *COVARIANCES, *choices.RECORDS} == set(SUPPORT)


@pytest.mark.parametrize("seed", range(SEEDS), ids="seed{:04}".format)
def test_a_combination(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "BATCH_ROWS", 100)
    rng = np.random.default_rng(seed)
    data = draw_table(rng)
    case = draw_case(rng, data)
    print(*case[:5])
    unused = [data[:3].assign(y=np.nan), data[:2].assign(w=0.0, g=99)][: 2 if case.dense.weights else 1]
    source = SOURCES[case.source](pd.concat([data, *unused], ignore_index=True), tmp_path)

    held = case.estimate(data)
    other = attempt(lambda: case.estimate(source, stream=case.stream), case, must_work=True)
    if other is None:
        other = case.estimate(source, stream=False)
    assert_same(other, held, case)
    fits = [result[case.procedure] if case.procedure else result for result in (held, other)]
    dense = case.dense_of(case.procedure) if case.procedure else case.dense
    for fit in fits:
        check_estimates(fit, dense)

    for name, method in METHODS.items():
        of_fit = hasattr(jaxiv.Fit, name) or method.function
        if seed % method.every or not (of_fit or case.procedure):
            continue
        print(name)
        results = []
        for owner, stream in zip(fits if of_fit else (held, other), (False, case.stream), strict=True):
            settings = case.settings if stream else case.settings - {"Streamed"}
            must_work = method.applies(dense) and settings <= SUPPORT[name]
            function = partial(method.function, owner) if method.function else getattr(owner, name)
            call = partial(function, *method.arguments, **(method.options or {}))
            results.append(attempt(call, case._replace(stream=stream), must_work=must_work))
        expected, found = results
        if found is not None:
            assert_same(found, expected, case)
        if expected is not None and method.check:
            method.check(expected, *((dense, fits[0]) if of_fit else (case, held)))
