"""The notes that point to randomisation inference: on a rare or skewed outcome, and on one or two treated clusters.

With a each row's weight in the estimate, which for one instrument is that net of the controls, and e its residual, both
times the root of the row's weight, independent errors would give the estimate the skewness

    gamma = sum a^3 / (sum a^2)^1.5  x  mean(e^3) / mean(e^2)^1.5.

The rule is Cochran's (1977) for a mean, carried to a regression.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxiv import kernels, tuning
from jaxiv.errors import JaxivError, quoted
from jaxiv.execution.row_samples import RowSample
from jaxiv.kernels import FittedEffect, RowView
from jaxiv.kernels.extension import slices
from jaxiv.methods.coefficients import default_terms
from jaxiv.methods.leverage import cluster_warnings
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.sample_plans import split_absorbed
from jaxiv.runtime import map_in_threads

MOST_SKEWNESS = 0.25

_ONE_OF_TWO = 1 / 3  # a leverage that each of two treated clusters exceeds, and each of three does not
_MOST_TERMS = 4  # of OLS, whose further slopes are taken to be controls


class _Rows(NamedTuple):
    """The residual and then each term's a, as combinations of a view's columns and the constant."""

    view: RowView
    combinations: np.ndarray

    def power_sums(self, rows: slice | np.ndarray) -> np.ndarray:
        """Return the sums of their squares, and of their cubes, over these rows."""
        values = kernels.residuals(self.view, rows, self.combinations)
        if self.view.weights is not None:
            values *= np.sqrt(self.view.weights[rows], dtype=float)
        squares = values * values
        return np.array([squares.sum(axis=1), np.einsum("cr,cr->c", squares, values)])


def _rows_of(estimation: Estimation, combinations: np.ndarray) -> _Rows | None:
    """Return the rows, centred as the fit centres them, unless they would have to be read again at length."""
    sample = estimation.sample
    context = estimation.context
    within = estimation.procedure.within
    if isinstance(sample, RowSample):
        return _Rows(sample.blocks.centred(within=within), combinations)
    is_streamed = context.recipe is None
    is_far = context.rows.held is None and context.nobs > tuning.MOST_REREAD_ROWS
    if is_streamed or is_far or context.absorbed_instrument is not None:
        return None
    model = context.rows.model()
    origin = np.linalg.solve(sample.coordinates.T, sample.origin)
    view = RowView(model.columns, origin, model.weights, sample.backend, basis=sample.basis)
    if estimation.absorbed:
        from jaxiv.execution.effects.absorption import solve_effects

        columns = list(kernels.residuals(view, slice(None), combinations))
        codes, slopes = split_absorbed(estimation.absorbed)
        solved = solve_effects(columns, codes, model.weights, backend=sample.backend, slopes=slopes)
        return _Rows(solved.view(columns, model.weights), np.eye(len(columns) + 1, len(columns)))
    if within:
        centre = FittedEffect(model.clusters[0].codes, np.ascontiguousarray(sample.cluster_means()[1]))
    else:
        centre = FittedEffect(None, sample.totals.mean[None, :])
    return _Rows(view._replace(centre=centre), combinations)


def _is_plainly_symmetric(rows: _Rows) -> bool:
    """Return whether a fixed sample of the rows puts gamma well below the limit, which spares a pass over them all.

    Each sum of squares is known to be 1. Rare rows that hold the share u of it, and that the sample misses, can add up
    to u^1.5 to the sum of cubes.
    """
    count = rows.view.nobs
    step = count // tuning.PROBED_ROWS
    if step < 4:
        return False
    probed = np.arange(0, count - step, step)
    probed += np.random.default_rng(0).integers(step, size=len(probed))  # a stride could keep to one period of a panel
    squares, cubes = rows.power_sums(probed) * count / len(probed)
    bounds = np.abs(cubes) + np.abs(1 - squares) ** 1.5
    return bool(np.sqrt(count) * bounds[0] * bounds[1:].max() < MOST_SKEWNESS / 2)


def _skewness(estimation: Estimation, places: list[int]) -> np.ndarray | None:
    """Return gamma for these terms; or None if it is plainly small, or the rows are not at hand."""
    sample = estimation.sample
    fitted = estimation.fitted
    combinations = np.column_stack([np.append(fitted.residual, 0), fitted.influence @ estimation.transform[places].T])
    slopes = combinations[:-1]
    squares = np.sum(slopes * (sample.gram(estimation.procedure.within) @ slopes), axis=0)
    squares += sample.totals.weight * combinations[-1] ** 2
    rows = _rows_of(estimation, combinations / np.sqrt(squares)) if (squares > 0).all() else None
    if rows is None or _is_plainly_symmetric(rows):
        return None
    _, cubes = sum(map_in_threads(rows.power_sums, slices(rows.view.nobs, tuning.NUMPY_BLOCK // 4)), np.zeros((2, 1)))
    return np.sqrt(rows.view.nobs) * cubes[0] * cubes[1:]


def skewness_warnings(estimation: Estimation) -> list[str]:
    """Warn if a treatment's estimate, or under OLS one of the first slopes, is too skewed for its interval."""
    estimation = estimation.scoring or estimation
    places = [estimation.terms.index(term) for term in default_terms(estimation)[:_MOST_TERMS]]
    places = [at for at in places if estimation.covariance[at, at] > estimation.rounding[at]]
    gamma = None
    with contextlib.suppress(JaxivError):  # the table has changed or is gone, which is no reason to withhold a summary
        gamma = _skewness(estimation, places) if places else None
    if gamma is None or not (np.abs(gamma) > MOST_SKEWNESS).any():
        return []
    names = quoted(estimation.terms[at] for at in np.compress(np.abs(gamma) > MOST_SKEWNESS, places))
    note = (
        f"Large-sample inference is doubtful: the outcome is rare or skewed, and the estimate for {names} is far from "
        "normal. Its interval may miss on one side, and the jackknife does not mend that."
    )
    if _can_randomize(estimation):
        assigned = "the regressor" if estimation.procedure.ols else "the instrument"
        note += f" If {assigned} was assigned at random, use randomization(unit=..., strata=...)."
    return [note]


def _can_randomize(estimation: Estimation) -> bool:
    """Return whether the model is of a kind that `randomization` takes."""
    context = estimation.context
    is_one_pair = len(context.terms.instruments) == 1 and context.absorbed_instrument is None
    return context.clustering.independent and (estimation.slopes > 0 if estimation.procedure.ols else is_one_pair)


def few_assigned_advice(estimation: Estimation) -> str:
    """Return a sentence, with a leading space, where the jackknife's set rests on one or two clusters; or nothing."""
    clustering = estimation.context.clustering
    if not clustering.names or estimation.procedure.within or not _can_randomize(estimation):
        return ""
    if cluster_warnings(estimation).leverage <= max(_ONE_OF_TWO, 2 / clustering.count):
        return ""
    return (
        f" If whole clusters were assigned at random, randomization(unit={clustering.names[0]!r}, strata=...) is exact "
        "for a constant effect, and its set is usually far shorter than the jackknife's."
    )
