"""Who the compliers are (Abadie 2003): the mean of x among them is the effect of D on x D."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.data.model.arrays import ModelData
from jaxiv.errors import ClusterWarning, JaxivError, StrengthWarning, quoted
from jaxiv.methods.instruments import count_instruments, require_instruments
from jaxiv.methods.partialling import is_binary, used_columns
from jaxiv.methods.printable import Finding, bullets_if_any, counted
from jaxiv.methods.warnings import fit_warnings
from jaxiv.pipeline.driver import refit
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.rows import take_rows
from jaxiv.report.document import Part, TextTable

_NAME = "compliers"
_COLUMNS = ("estimate", "std_error", "sample_mean")


@dataclass(frozen=True, eq=False, repr=False)
class Compliers(Finding):
    """The means of some columns among compliers, who are weighted as the fit weights them: see `Fit.compliers`.

    Attributes:
        procedure: The fit that it describes.
        vcov: The variance behind the standard errors.
        notes: What was dropped, and the warnings.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
        >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
        >>> fit.compliers(["x_cluster"]).procedure
        '2sfe-x'
    """

    procedure: str
    vcov: str
    notes: tuple[str, ...]
    _table: pd.DataFrame

    def tidy(self) -> pd.DataFrame:
        """Tabulate the compliers' means beside those of the sample.

        Returns:
            A row per column: the compliers' mean as `estimate`, its `std_error`, and the weighted `sample_mean`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> fit.compliers(["x_cluster"]).tidy().round(2).loc["x_cluster"].to_dict()
            {'estimate': -0.07, 'std_error': 0.09, 'sample_mean': -0.05}
        """
        return self._table.copy()

    def _record(self) -> dict[str, Any]:
        return super()._record() | {"estimates": self._table.reset_index().to_dict("records")}

    def _parts(self) -> list[Part]:
        return [
            f"Means among the compliers of {self.procedure}, with {self.vcov} standard errors.",
            TextTable(("Column", "Compliers", "s.e.", "Whole sample"), list(self._table.itertuples(name=None))),
            *bullets_if_any(self.notes),
        ]


def _require_one_pair(estimation: Estimation) -> None:
    require_instruments(estimation, _NAME)
    estimation.context.require_columns(_NAME)
    layout = estimation.sample.layout
    if layout.treatments > 1 or count_instruments(estimation) != 1:
        raise JaxivError(
            f"{_NAME} needs one treatment and one instrument, since each pair has its own compliers; "
            f"{estimation.context.formula!r} has more. Fit one pair at a time."
        )


def _require_binary(estimation: Estimation, model: ModelData) -> None:
    columns = (1, *used_columns(estimation, estimation.sample.layout.z))
    nonbinary = [model.terms.names[at] for at in columns if not is_binary(model.columns[at])]
    if nonbinary:
        raise JaxivError(
            f"{_NAME} needs a treatment and an instrument that are 0 or 1, and there are other values in "
            f"{quoted(nonbinary)}. Recode a column that has two."
        )


def _describe(estimation: Estimation, model: ModelData, name: str, values: np.ndarray) -> tuple[list[float], list[str]]:
    """Return one column's row of the table, and its notes."""
    present = ~np.isnan(values)
    notes = []
    if not present.any():
        raise JaxivError(f"{name!r} is missing in every row of the fit. Leave it out.")
    if not present.all():
        model = take_rows(model, np.flatnonzero(present))
        values = values[present]
        notes.append(f"{name!r} is missing in {counted(int(np.sum(~present)), 'row')}, and is described on the rest.")
    mean = float(np.average(values, weights=model.weights))
    if np.ptp(values) == 0:
        return [mean, 0.0, mean], notes
    # An offset in x moves the effect on x D by just as much, and would cost digits.
    outcome = (values - mean) * model.columns[1]
    try:
        refitted = refit(estimation, replace(model, columns=(outcome, *model.columns[1:])))
    except JaxivError as error:
        return [np.nan, np.nan, mean], [*notes, f"No estimate for {name!r}. {error}"]
    estimate = refitted.coef[refitted.treatments].item() + mean
    std_error = refitted.std_error[refitted.treatments].item()
    if np.isnan(std_error):
        notes += [f"For {name!r}: {note}" for note in refitted.notes]
    return [estimate, std_error, mean], notes


def compliers(estimation: Estimation, columns: str | Sequence[str]) -> Compliers:
    _require_one_pair(estimation)
    model, characteristics = estimation.context.rows.model_with(_NAME, columns)
    _require_binary(estimation, model)
    rows = []
    notes = []
    for name, values in characteristics.items():
        row, column_notes = _describe(estimation, model, name, values)
        rows.append(row)
        notes += column_notes
    table = pd.DataFrame(rows, pd.Index(list(characteristics), name="column"), list(_COLUMNS))
    if any(isinstance(note, ClusterWarning | StrengthWarning) for note in fit_warnings(estimation)):
        notes.append("These are IV estimates, so the fit's warnings about its standard errors apply to them too.")
    return Compliers(estimation.name, estimation.context.choice.vcov, tuple(notes), table)
