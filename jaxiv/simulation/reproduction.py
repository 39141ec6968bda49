"""The paper's Table 1 and Figure 1, computed and set beside its printed values."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from jaxiv.core.numerics.distributions import t_critical
from jaxiv.errors import JaxivError, check_integer
from jaxiv.limits import MAX_DRAWS
from jaxiv.report.document import Part
from jaxiv.report.simulation_text import reproduction_parts
from jaxiv.report.summary import note_parts
from jaxiv.report.values import SCHEMA_VERSION, plain
from jaxiv.showable import Showable
from jaxiv.signatures import checked
from jaxiv.simulation.engine import simulate
from jaxiv.simulation.paper_designs import Heterogeneous, Homogeneous
from jaxiv.simulation.results import Simulation

_SOURCE = (
    "Zhao, Ding and Li, Two-stage Least Squares with Clustered Data under the Local Average Treatment Effect "
    "Framework, Section 5"
)
_PAPER_REPLICATIONS = 1000
_FEWEST_REPLICATIONS = 100  # for the Monte Carlo errors to be worth judging by
_FALSE_ALARM = 0.01  # the chance that any gap passes the bound, by Bonferroni's inequality

# The paper's values, as text because their last digit says how they were rounded.
_PROCEDURES = ("2sls", "2sfe", "2sls-x", "2sfe-x")
_TABLE_1 = {  # by sigma_x = sigma_eta
    1.0: {
        "mse": "0.081 0.044 0.040 0.037",
        "coverage": "0.957 0.951 0.947 0.947",
        "ci_length": "1.134 0.831 0.790 0.743",
    },
    0.5: {
        "mse": "0.050 0.045 0.036 0.038",
        "coverage": "0.949 0.952 0.944 0.941",
        "ci_length": "0.889 0.835 0.726 0.746",
    },
    0.2: {
        "mse": "0.043 0.045 0.032 0.035",
        "coverage": "0.950 0.948 0.950 0.952",
        "ci_length": "0.795 0.825 0.699 0.738",
    },
}
_FIGURE_1 = {  # by delta
    0.0: {("2sls", "mean"): "0.0004", ("2sfe", "mean"): "0.0008", ("t", "rejection"): "0.046"},
    1.0: {("2sls", "mean"): "0.175", ("2sfe", "mean"): "-0.002", ("t", "mean"): "4.93", ("t", "rejection"): "0.997"},
    2.0: {("2sls", "mean"): "0.695", ("2sfe", "mean"): "-0.0005", ("t", "mean"): "10.23", ("t", "rejection"): "1.000"},
}


class _Setting(NamedTuple):
    """One design of the paper, with the values that it prints."""

    exhibit: str
    label: str
    design: Homogeneous | Heterogeneous
    printed: dict[tuple[str, str], str]  # by procedure and measure


class Reproduction(Showable):
    """What `jaxiv.reproduce` returns.

    Attributes:
        agrees: whether every gap is within what chance allows for that many comparisons.
        notes: says so if Ctrl-C cut the run short.

    Examples:
        >>> import jaxiv
        >>> found = jaxiv.reproduce(replications=200)
        >>> found.agrees, found.notes
        (True, [])
    """

    def __init__(self, runs: list[tuple[_Setting, Simulation]], notes: list[str]) -> None:
        self._simulations = [simulation for _, simulation in runs]
        self.notes = notes
        self._rows = [row for run in runs for row in _rows(*run)]
        self._largest_gap = max(abs(row["gap"]) for row in self._rows)
        self._gap_bound = t_critical(_FALSE_ALARM / len(self._rows))
        self.agrees: bool = self._largest_gap <= self._gap_bound

    def tidy(self) -> pd.DataFrame:
        """Tabulate the paper's values beside the computed ones.

        Returns:
            A row per printed value: `paper`, `paper_se`, `value`, `value_se`, and their `gap` in standard errors.

        Examples:
            >>> import jaxiv
            >>> found = jaxiv.reproduce(replications=200)
            >>> len(found.tidy())
            47
        """
        table = pd.DataFrame(self._rows).drop(columns="paper_decimals")
        return table.set_index(["exhibit", "setting", "procedure", "measure"])

    def _parts(self) -> list[Part]:
        record = self.to_dict()
        return reproduction_parts(record) + note_parts(record)

    def to_dict(self) -> dict[str, Any]:
        """Return the comparison as plain values, which serialise as strict JSON.

        Returns:
            The `rows` of `tidy()`, with the settings and the verdict.

        Examples:
            >>> import jaxiv
            >>> found = jaxiv.reproduce(replications=200)
            >>> found.to_dict()["agrees"]
            True
        """
        record = {
            "schema_version": SCHEMA_VERSION,
            "source": _SOURCE,
            "paper_replications": _PAPER_REPLICATIONS,
            "replications": self._simulations[0].replications,
            "seed": self._simulations[0].seed,
            "rows": self._rows,
            "largest_gap": self._largest_gap,
            "gap_bound": self._gap_bound,
            "agrees": self.agrees,
            "notes": self.notes,
        }
        return plain(record)

    def plot(self, axes: Any = None) -> Any:
        """Draw the paper's Figure 1. It needs the `plot` extra.

        Args:
            axes: A row of three Matplotlib axes; by default new ones.

        Returns:
            The axes.

        Examples:
            >>> import jaxiv
            >>> found = jaxiv.reproduce(replications=200)
            >>> len(found.plot())
            3
        """
        from jaxiv.report.plots import plot_panels

        panels = {
            run.design.delta: run.heterogeneity for run in self._simulations if isinstance(run.design, Heterogeneous)
        }
        if len(panels) < len(_FIGURE_1):
            raise JaxivError("The run was interrupted before Figure 1 was complete; run it again to plot it.")
        return plot_panels(panels, critical=t_critical(0.05), axes=axes)


@checked
def reproduce(
    replications: int = 1000, seed: int = 0, *, progress: bool | None = None, client: Any = None
) -> Reproduction:
    """Compute the paper's Table 1 and Figure 1, and compare them with its printed values.

    Each of the six settings is `jaxiv.simulate(design, replications, seed)`, so the settings of one exhibit share
    their random numbers. Ctrl-C keeps the settings that had finished.

    Args:
        replications: How many data sets to draw in each setting.
        seed, progress, client: As for `simulate`.

    Returns:
        The `Reproduction`, which has each printed value beside its computed one.

    Examples:
        >>> import jaxiv
        >>> found = jaxiv.reproduce(replications=200)
        >>> found.agrees
        True
    """
    replications = check_integer("replications", replications, _FEWEST_REPLICATIONS, MAX_DRAWS)
    runs: list[tuple[_Setting, Simulation]] = []
    settings = list(_settings())
    try:
        for setting in settings:
            simulation = simulate(setting.design, replications, seed, progress=progress, client=client)
            if simulation.replications < replications:
                raise KeyboardInterrupt
            runs.append((setting, simulation))
    except KeyboardInterrupt:
        if not runs:
            raise
        return Reproduction(runs, [f"Interrupted: {len(runs)} of {len(settings)} settings had finished."])
    return Reproduction(runs, [])


def _settings() -> Iterator[_Setting]:
    for sigma, measures in _TABLE_1.items():
        printed = {
            (procedure, measure): value
            for measure, values in measures.items()
            for procedure, value in zip(_PROCEDURES, values.split(), strict=True)
        }
        design = Homogeneous(sigma_x=sigma, sigma_eta=sigma)
        yield _Setting("Table 1", f"sigma_x = sigma_eta = {sigma:g}", design, printed)
    for delta, printed in _FIGURE_1.items():
        yield _Setting("Figure 1", f"delta = {delta:g}", Heterogeneous(delta=delta), printed)


def _rows(setting: _Setting, simulation: Simulation) -> Iterator[dict[str, Any]]:
    record = simulation.to_dict()
    computed = {row["procedure"]: row for row in record["procedures"]} | {"t": record["heterogeneity"]}
    for (procedure, measure), printed in setting.printed.items():
        value = computed[procedure][measure]
        value_se = computed[procedure][f"{measure}_se"]
        labels = {"exhibit": setting.exhibit, "setting": setting.label, "procedure": procedure, "measure": measure}
        rate = measure in ("coverage", "rejection")
        yield labels | _compare_with_paper(printed, value, value_se, simulation.replications, rate=rate)


def _compare_with_paper(
    printed: str, value: float, value_se: float, replications: int, *, rate: bool
) -> dict[str, float]:
    """Measure the gap between two estimates of one number. The paper's has a Monte Carlo error too, and is rounded."""
    paper = float(printed)
    decimals = len(printed.partition(".")[2])
    variance = replications * value_se**2
    if rate:  # pooled, because either rate may be exactly 0 or 1
        pooled = (paper * _PAPER_REPLICATIONS + value * replications) / (_PAPER_REPLICATIONS + replications)
        variance = pooled * (1 - pooled)
    rounding_variance = 100.0**-decimals / 12
    paper_se = math.sqrt(variance / _PAPER_REPLICATIONS + rounding_variance)
    gap = (value - paper) / math.sqrt(variance / replications + paper_se**2)
    return {
        "paper": paper,
        "paper_decimals": decimals,
        "paper_se": paper_se,
        "value": value,
        "value_se": value_se,
        "gap": gap,
    }
