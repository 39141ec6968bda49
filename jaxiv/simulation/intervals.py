"""The intervals that a simulation can judge: what each computes in compiled code, and its verdicts on the host."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import numpy as jnp

from jaxiv.core.inference.anderson_rubin import anderson_rubin_form, jackknife_form
from jaxiv.core.inference.inversion import Intervals, anderson_rubin_set, jackknife_set, score_set
from jaxiv.core.inference.regressions import Regressions
from jaxiv.core.inference.score import score_form
from jaxiv.core.numerics.distributions import t_critical
from jaxiv.core.numerics.namespace import Array, take
from jaxiv.core.numerics.status import Status
from jaxiv.core.resampling.wild import SCHEMES, WildScheme, WildTest, wild_test


class WildOptions(NamedTuple):
    draws: int = 399
    scheme: str = "rademacher"
    tails: str = "symmetric"


class Replication(NamedTuple):
    """What an interval may need beside the fit."""

    unit: Array  # the factor that takes an effect from the sample's columns to the design's
    effects: Array  # the true one and the null
    key_words: Array  # the key of this replication's bootstrap
    wild: WildOptions


class Verdicts(NamedTuple):
    """How the interval of one procedure and treatment did in each replication; NaN where there is no interval."""

    covers: np.ndarray
    length: np.ndarray
    rejects: np.ndarray


class TermRuns(NamedTuple):
    """What one procedure found for one treatment, in each replication."""

    estimate: np.ndarray
    std_error: np.ndarray
    df: np.ndarray
    status: np.ndarray
    forms: Any  # what the interval's `form` gave
    effect: np.ndarray  # the true one


class Interval(NamedTuple):
    """A row of `INTERVALS`."""

    label: str
    form: Callable[[Regressions, Replication], Any]  # compiled: what a procedure's interval needs
    judge: Callable[[TermRuns, float, float], Verdicts]  # on the host, given alpha and the null


def _judge_wald(column: TermRuns, alpha: float, null: float) -> Verdicts:
    df, position = np.unique(column.df, return_inverse=True)
    critical = np.broadcast_to(t_critical(alpha, df), df.shape)[position]
    margin = critical * column.std_error
    covers = np.abs(column.estimate - column.effect) <= margin
    rejects = np.abs(column.estimate - null) > margin
    missing = np.isnan(margin)
    return Verdicts(np.where(missing, np.nan, covers), 2 * margin, np.where(missing, np.nan, rejects))


def _inverted_test(
    label: str, form_of: Callable[[Regressions], Any], set_of: Callable[[Any, float], Intervals]
) -> Interval:
    """Make the row of a confidence set that inverts a test, whose form is measured from a `centre` in some `unit`."""

    def form_in_design_units(regressions: Regressions, replication: Replication) -> Any:
        form = form_of(regressions)
        return form._replace(centre=form.centre * replication.unit, unit=form.unit * replication.unit)

    def judge(column: TermRuns, alpha: float, null: float) -> Verdicts:
        defined = (column.forms.status == Status.SUCCESS) & (column.status == Status.SUCCESS)
        verdicts = Verdicts(*np.full((3, len(column.effect)), np.nan))
        for index in np.flatnonzero(defined):
            pieces = set_of(take(column.forms, index), alpha)
            verdicts.covers[index] = _contains(pieces, column.effect[index])
            verdicts.length[index] = math.fsum(high - low for low, high in pieces)
            verdicts.rejects[index] = not _contains(pieces, null)
        return verdicts

    return Interval(label, form_in_design_units, judge)


def _contains(pieces: Intervals, value: float) -> bool:
    return any(low <= value <= high for low, high in pieces)


def _wild_form(regressions: Regressions, replication: Replication) -> WildTest:
    draws, scheme, tails = replication.wild
    weights = WildScheme(replication.key_words, jnp.asarray(SCHEMES[scheme]), jnp.asarray(False))
    return wild_test(regressions, replication.effects / replication.unit, weights, draws=draws, tails=tails)


def _judge_wild(column: TermRuns, alpha: float, null: float) -> Verdicts:
    # A set covers when the test of the true effect does not reject, so no set is searched for, or measured.
    pvalue_of_truth, pvalue_of_null = column.forms.pvalue.T
    missing = np.isnan(pvalue_of_truth) | (column.status != Status.SUCCESS)
    return Verdicts(
        covers=np.where(missing, np.nan, pvalue_of_truth >= alpha),
        length=np.full(len(missing), np.nan),
        rejects=np.where(missing, np.nan, pvalue_of_null < alpha),
    )


INTERVALS = {
    "wald": Interval("Wald", lambda regressions, replication: None, _judge_wald),
    "anderson_rubin": _inverted_test("Anderson-Rubin", anderson_rubin_form, anderson_rubin_set),
    "jackknife": _inverted_test("jackknife Anderson-Rubin", jackknife_form, jackknife_set),
    "score": _inverted_test("jackknife score", score_form, score_set),
    "wild_bootstrap": Interval("wild bootstrap", _wild_form, _judge_wild),
}
