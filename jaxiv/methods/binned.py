"""The first stage and the reduced form as means within bins of the instrument."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.core.estimators.procedures import PROCEDURES
from jaxiv.errors import JaxivError, check_integer
from jaxiv.methods.instruments import count_instruments, require_instruments
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.row_regressions import regress_rows, sort_rows
from jaxiv.report.values import Labels, display_names, gather_labels

_NAME = "A binned scatter"
_MOST_BINS = 10_000
_TIED = 1e-9  # of the instrument's spread: taking out the controls leaves equal values this far apart at most
_ON_THE_CUT = 1e-12  # of the total weight


class Binned(pd.DataFrame):
    """A DataFrame with a row per bin, and the means of the instrument, the treatment and the outcome: see `Fit.binned`.

    `attrs` has each bin's number of `rows`, and the `slopes` of the two regressions on the rows, which pass through
    the three `means`.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
        >>> list(jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster").binned().columns)
        ['z', 'd', 'y']
    """

    def plot(self, *, labels: Labels = None, axes: Any = None) -> Any:  # type: ignore[override]
        """Draw the first stage and the reduced form, each with the line that fits its rows. It needs the `plot` extra.

        Args:
            labels: What to call the variables, as in `jaxiv.table`.
            axes: Two matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The two axes.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> first, reduced = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster").binned().plot()
            >>> first.get_ylabel(), reduced.get_ylabel()
            ('d', 'y')
        """
        from jaxiv.report.plots import plot_bins

        names = display_names(self.columns, gather_labels([{"labels": self.attrs["labels"]}], labels))
        return plot_bins(self.to_numpy(), self.attrs["means"], self.attrs["slopes"], list(names.values()), axes)


def _net_of_controls(estimation: Estimation) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray]:
    """Return the names of the instrument, the treatment and the outcome, their means and residuals, and the weights."""
    model = estimation.context.rows.model(_NAME)
    terms = model.terms
    z = estimation.sample.layout.z
    instrument = z.start + int(np.argmax(estimation.fitted.factor.kept[z]))
    places = [instrument, 1, 0]
    places += [z.stop + terms.covariates.index(term) for term in estimation.terms[estimation.treatments.stop :]]
    names = [terms.names[place] for place in places]
    # The three take the places of an outcome and two treatments, which are what is regressed on the controls.
    regressed = replace(
        terms, outcomes=(names[0],), treatments=tuple(names[1:3]), instruments=(), covariates=tuple(names[3:])
    )
    rows = sort_rows(replace(model, terms=regressed, columns=tuple(model.columns[place] for place in places)))
    columns = rows.model.columns
    regression, _ = regress_rows(rows, columns[3:], (), within=PROCEDURES[estimation.name].within)
    weights = np.ones(model.nobs) if rows.roots is None else np.asarray(rows.model.weights, np.float64)
    means = np.array([np.average(column, weights=weights) for column in columns[:3]])
    return names[:3], means, rows.unscaled(regression.residuals), weights


def _bin_codes(values: np.ndarray, weights: np.ndarray, bins: int) -> np.ndarray:
    """Cut at the weighted quantiles. A value on a cut goes below it, and bins that ties leave empty are not counted."""
    order = np.argsort(values)
    shares = np.cumsum(weights[order])
    shares /= shares[-1]
    cuts = values[order[np.searchsorted(shares, np.arange(1, bins) / bins - _ON_THE_CUT)]]
    codes = np.searchsorted(cuts + _TIED * values.std(), values)
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def binned(estimation: Estimation, bins: object) -> Binned:
    bins = check_integer("bins", bins, 2, _MOST_BINS)
    require_instruments(estimation, _NAME)
    context = estimation.context
    if context.absorbed_instrument is not None or count_instruments(estimation) > 1:
        raise JaxivError(
            f"{_NAME} has one instrument on its axis, and {context.formula!r} has several. Fit with one of them, or "
            "with one index of them such as the examiners' leniency."
        )
    names, means, residuals, weights = _net_of_controls(estimation)
    instrument = residuals[0]
    codes = _bin_codes(instrument, weights, bins)
    sums = np.column_stack([np.bincount(codes, weights * column) for column in residuals])
    table = Binned(means + sums / np.bincount(codes, weights)[:, None], columns=names)
    table.index = pd.RangeIndex(1, len(table) + 1, name="bin")
    products = residuals @ (weights * instrument)
    table.attrs = {
        "rows": np.bincount(codes).tolist(),
        "means": means.tolist(),
        "slopes": (products[1:] / products[0]).tolist(),
        "labels": dict(context.labels),
    }
    return table
