"""The estimators and the variances, a row each. No other file branches on their names.

Options, refusals, `--help`, summaries and the manual's table are drawn from these rows. A row names the file that
holds its formula, which is imported when it is needed, so reading the tables loads neither NumPy nor JAX.
"""

import importlib
import inspect
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxiv.core.variance_options import Conley, DriscollKraay, NeweyWest, ShiftShare
from jaxiv.errors import JaxivError, check_choice

Count = Callable[[Any, Any, Any], Any]  # of N rows, G clusters and K parameters, as numbers or arrays


class VarianceColumn(NamedTuple):
    """A column of the table that a variance reads. Unless it has bounds, rows in which it is missing are dropped."""

    name: str
    is_label: bool = False  # it arrives as integer codes in the order of its labels, and otherwise as float64
    keeps_labels: bool = False  # it arrives as a Categorical, for matching to another table
    is_time: bool = False  # it is the time of `panel`, and arrives as periods on the clock of `lag`
    is_unit: bool = False  # it is the unit of `panel`, and its codes count the units of the whole table
    bounds: tuple[float, float] | None = None  # a value outside them is an error, and so is a missing one
    meaning: str = ""  # what that error calls the values


def _no_columns(options: Any, panel: Sequence[str] | None) -> Sequence[VarianceColumn]:
    return ()


def _time_and_unit(options: Any, panel: Sequence[str] | None) -> Sequence[VarianceColumn]:
    names = [panel] if isinstance(panel, str) else panel
    if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
        raise JaxivError(
            f'{options} needs the time. Give panel=("unit", "year") (--panel unit year), or panel="year" for one '
            f"series; got panel={panel!r:.60}."
        )
    *units, time = names
    by_unit = [VarianceColumn(unit, is_label=True, is_unit=True) for unit in units]
    return [VarianceColumn(time, is_label=True, is_time=True), *by_unit]


def _coordinates(options: Conley, panel: Sequence[str] | None) -> Sequence[VarianceColumn]:
    return [
        VarianceColumn(options.lat, bounds=(-90, 90), meaning="latitudes in degrees"),
        VarianceColumn(options.lon, bounds=(-180, 360), meaning="longitudes in degrees"),
        *(() if options.lags is None else _time_and_unit(options, panel)),
    ]


def _regions(options: ShiftShare, panel: Sequence[str] | None) -> Sequence[VarianceColumn]:
    return [VarianceColumn(name, is_label=True, keeps_labels=True) for name in options.on]


class Variance(NamedTuple):
    """A row of `VARIANCES`. It may name a `dependence` or a `module`, and never both.

    With neither it is the sandwich over the clusters. A `dependence` changes the meat, and so every statistic. A
    `module` changes the coefficients' covariance alone, and other statistics use the `auxiliary` variance.
    """

    description: str
    module: str | None = None  # a file in core/variances with a function `covariance`
    dependence: str | None = None  # the path from `jaxiv` to a module with a function `dependence`
    options: type | None = None  # a hashable record, which is passed as `vcov` in the place of the name
    columns: Callable[[Any, Sequence[str] | None], Sequence[VarianceColumn]] = _no_columns  # of the options and `panel`
    factor: Count | None = None  # the small-sample factor
    factor_text: str = ""  # how a summary writes it
    df: Count | None = None  # of the reference t; None for the normal, unless the module gives each term its own
    clustered: bool = True  # False if it takes no cluster variable
    by_period: bool = False  # it takes none, but its G counts the periods
    classical: bool = False  # errors have one variance
    by_row: str | None = None  # what this name means where there are no clusters
    auxiliary: str | None = None  # what regressions on the instruments use in its place
    two_way: bool = True  # False if it takes just one cluster variable
    needs_effect_rows: bool = False  # effects that cross the clusters cannot just be absorbed and forgotten
    refits: bool = False  # it fits the model again without each cluster
    instrument_alone: bool = False  # it is for 2SLS of one treatment on one instrument, as its dependence says
    own_df: bool = False  # each term has Satterthwaite's degrees of freedom
    leverage_power: float = 0  # a row's residual is divided by this power of 1 - its leverage

    @property
    def is_sandwich(self) -> bool:
        """Whether it is the bread around the sample's meat, up to a factor."""
        return self.module is None

    @property
    def has_meat(self) -> bool:
        """Whether it gives the covariance of any moments, and not just that of the coefficients."""
        return self.is_sandwich or self.classical


class Estimator(NamedTuple):
    """A row of `ESTIMATORS`."""

    label: str
    module: str | None = None  # in core/estimators, with a function `adjust` that starts from 2SLS
    from_totals: bool = True  # False if it reads each cluster's moments
    two_step: bool = False  # its scores are at the 2SLS residuals
    leaves_out: bool = False  # it leaves clusters out, which moves the effects that cross them
    in_rows: bool = False  # it needs a table's independent, unweighted rows, and one treatment; it has no `adjust`
    shifted: bool = False  # it takes Fuller's constant
    refuses: Callable[[Variance], bool] = lambda variance: False  # whether a variance is undefined for it
    why: str = ""  # the reason that the refusal gives

    @property
    def is_2sls(self) -> bool:
        return self.module is None


def _cluster_factor(rows: Any, clusters: Any, parameters: Any) -> Any:
    return clusters / (clusters - 1) * (rows - 1) / (rows - parameters)


def _jackknife_factor(rows: Any, clusters: Any, parameters: Any) -> Any:
    return (clusters - 1) / clusters


def _clusters_less_one(rows: Any, clusters: Any, parameters: Any) -> Any:
    return clusters - 1


def _residual_rows(rows: Any, clusters: Any, parameters: Any) -> Any:
    return rows - parameters


def _row_factor(rows: Any, clusters: Any, parameters: Any) -> Any:
    return rows / (rows - parameters)


def _places_factor(rows: Any, clusters: Any, parameters: Any) -> Any:
    return (rows - 1) / (rows - parameters)


def _and_small(name: str, variance: Variance, factor: Count, factor_text: str, df: Count) -> dict[str, Variance]:
    """Return the rows of a variance whose options have the switch `small`."""
    variance = variance._replace(clustered=False)
    return {name: variance, f"{name}-small": variance._replace(factor=factor, factor_text=factor_text, df=df)}


VARIANCES = {
    "CR0": Variance("cluster-robust", by_row="HC0"),
    "CR1": Variance(
        "cluster-robust",
        factor=_cluster_factor,
        factor_text="G/(G-1) x (N-1)/(N-K)",
        df=_clusters_less_one,
        by_row="HC1",
    ),
    "CR2": Variance(
        "bias-reduced cluster-robust",
        "bias_reduced",
        by_row="HC2",
        auxiliary="CR1",
        two_way=False,
        needs_effect_rows=True,
        own_df=True,
    ),
    "CR3": Variance(
        "cluster jackknife",
        "jackknife",
        factor=_jackknife_factor,
        factor_text="(G-1)/G",
        df=_clusters_less_one,
        by_row="HC3",
        auxiliary="CR1",
        needs_effect_rows=True,
        refits=True,
    ),
    "HC0": Variance("heteroskedasticity-robust", clustered=False),
    "HC1": Variance(
        "heteroskedasticity-robust", factor=_row_factor, factor_text="N/(N-K)", df=_residual_rows, clustered=False
    ),
    "HC2": Variance(
        "heteroskedasticity-robust, each squared residual over 1 - leverage",
        "row_leverage",
        df=_residual_rows,
        clustered=False,
        auxiliary="HC1",
        needs_effect_rows=True,
        leverage_power=0.5,
    ),
    "HC3": Variance(
        "heteroskedasticity-robust, each residual over 1 - leverage",
        "row_leverage",
        df=_residual_rows,
        clustered=False,
        auxiliary="HC1",
        needs_effect_rows=True,
        leverage_power=1,
    ),
    "iid": Variance(
        "classical",
        "classical",
        factor=_row_factor,
        factor_text="N/(N-K)",
        df=_residual_rows,
        clustered=False,
        classical=True,
    ),
    "iid0": Variance("classical", "classical", clustered=False, classical=True),
    **_and_small(
        "Conley",
        Variance("robust to spatial correlation", None, "execution.spatial", Conley, _coordinates),
        _places_factor,
        "(N-1)/(N-K)",
        _residual_rows,
    ),
    **_and_small(
        "Newey-West",
        Variance("robust to serial correlation", None, "core.variances.serial", NeweyWest, _time_and_unit),
        _row_factor,
        "N/(N-K)",
        _residual_rows,
    ),
    **_and_small(
        "Driscoll-Kraay",
        Variance(
            "robust to common shocks", None, "core.variances.serial", DriscollKraay, _time_and_unit, by_period=True
        ),
        _cluster_factor,
        "T/(T-1) x (N-1)/(N-K)",
        _clusters_less_one,
    ),
    "Shift-share": Variance(
        "robust to shocks that regions share",
        dependence="pipeline.shares",
        options=ShiftShare,
        columns=_regions,
        clustered=False,
        instrument_alone=True,
    ),
}

_NO_HAT = "it has no second-stage regression, whose leverages that variance corrects for"


def _corrects_for_leverage(variance: Variance) -> bool:
    return variance.own_df or variance.leverage_power > 0


ESTIMATORS = {
    "2sls": Estimator("2SLS"),
    "liml": Estimator("LIML", "k_class", refuses=_corrects_for_leverage, why=_NO_HAT),
    "fuller": Estimator("Fuller", "k_class", shifted=True, refuses=_corrects_for_leverage, why=_NO_HAT),
    "gmm": Estimator(
        "two-step GMM",
        "gmm",
        from_totals=False,
        two_step=True,
        refuses=lambda variance: not variance.has_meat and not variance.refits,
        why="its weight is the fit's own covariance of the moments, and that variance gives none",
    ),
    "ujive": Estimator(
        "UJIVE",
        "ujive",
        from_totals=False,
        leaves_out=True,
        refuses=lambda variance: not variance.is_sandwich or variance.dependence is not None,
        why="its variance is a sandwich over independent clusters, with a further term for many instruments",
    ),
    "ujive-manyiv": Estimator(
        "ManyIV's UJIVE",
        "many_iv",
        from_totals=False,
        leaves_out=True,
        in_rows=True,
        refuses=lambda variance: variance != VARIANCES["HC0"],
        why="it has one variance, for independent rows",
    ),
}

CLUSTERED = tuple(name for name, row in VARIANCES.items() if row.clustered and row.dependence is None)
RECORDS = {row.options.__name__: row.options for row in VARIANCES.values() if row.options is not None}


class Choice(NamedTuple):
    """A row of each table. It is hashable, so it can be static under `jit`."""

    estimator: str = "2sls"
    vcov: str = "CR0"
    fuller: float = 0.0
    options: Any = None  # the variance's record, if it has one

    @property
    def estimator_row(self) -> Estimator:
        return ESTIMATORS[self.estimator]

    @property
    def variance(self) -> Variance:
        return VARIANCES[self.vcov]

    @property
    def label(self) -> str:
        """The variance's name, with its options."""
        return self.vcov if self.options is None else str(self.options)

    @property
    def auxiliary(self) -> str:
        """The name of the variance that the regressions and tests on the instruments use."""
        variance = self.variance
        if variance.has_meat:
            return self.vcov
        assert variance.dependence is None, "no row would name the meat that this variance gives the sample"
        return variance.auxiliary or ("CR0" if variance.clustered else "HC0")

    def as_2sls(self) -> "Choice":
        """Return the same variance with 2SLS, from which every estimator starts."""
        return self._replace(estimator="2sls", fuller=0.0)


def plain_variances() -> list[str]:
    """Return the names of the variances that take no options."""
    return [name for name, row in VARIANCES.items() if row.options is None]


def corrected(variance: Variance) -> Variance:
    """Return the plain variance of the same kind of errors, with Stata's small-sample factor."""
    return VARIANCES["CR1" if variance.clustered or variance.by_period else "HC1"]


def load(folder: str, module: str, function: str) -> Callable[..., Any]:
    """Import the function that a row names."""
    return getattr(importlib.import_module(f"jaxiv.core.{folder}.{module}"), function)


def _check_fuller(fuller: object, estimator_row: Estimator) -> float:
    if isinstance(fuller, bool) or not isinstance(fuller, numbers.Real) or not 0 <= float(fuller) < math.inf:
        raise JaxivError(f"fuller must be a number from 0, usually 1 or 4; got {fuller!r}.")
    if not estimator_row.shifted and fuller != 1:
        raise JaxivError(f'fuller={fuller} is the constant of estimator="fuller", and {estimator_row.label} has none.')
    return float(fuller) if estimator_row.shifted else 0.0


def spell_record(options: type) -> str:
    """Return a call of a record of options, with the arguments that it requires."""
    parameters = inspect.signature(options).parameters.values()
    required = [parameter.name for parameter in parameters if parameter.default is parameter.empty]
    return f"{options.__name__}({', '.join(f'{name}=...' for name in required)})"


def _find_variance(vcov: object) -> tuple[str, Any]:
    """Return the name of the row that a name or a record of options stands for, and that record."""
    for name, variance in VARIANCES.items():
        if variance.options is None:
            continue
        if isinstance(vcov, variance.options):
            return f"{name}-small" if getattr(vcov, "small", False) else name, vcov
        record = variance.options.__name__
        if vcov is variance.options or (isinstance(vcov, str) and vcov.lower() in (name.lower(), record.lower())):
            call = spell_record(variance.options)
            raise JaxivError(f'{name} takes options. Give them as vcov=jaxiv.{call} (--vcov "{call}").')
    try:
        return check_choice("vcov", vcov, plain_variances()), None
    except JaxivError as error:
        raise JaxivError(f"{error} For dependent errors there are {', '.join(RECORDS)}, which take options.") from None


def check_clustering(choice: Choice, ways: int | None) -> None:
    """Refuse an estimator or a variance that does not go with this many cluster variables."""
    variance = choice.variance
    if not ways:
        return
    if choice.estimator_row.in_rows:
        raise JaxivError(f'{choice.estimator_row.label} has no clusters. Leave cluster out, or use estimator="ujive".')
    if not variance.clustered:
        assumes = f'vcov="{choice.vcov}" takes the rows to be independent'
        if variance.dependence is not None:
            assumes = f"{choice.label} says itself which rows are correlated"
        raise JaxivError(
            f"{assumes}, and so ignores clusters. Use it in fit with no cluster, "
            f"or cluster with one of {', '.join(CLUSTERED)}."
        )
    clustering = "two-way clustering" if ways == 2 else "multiway clustering"
    if ways > 1 and (not variance.two_way or (ways > 2 and variance.refits)):
        allowed = [name for name in CLUSTERED if VARIANCES[name].two_way]
        allowed = [name for name in allowed if ways == 2 or not VARIANCES[name].refits]
        raise JaxivError(
            f"{choice.vcov} ({variance.description}) does not apply to {clustering}. Cluster one way, or use "
            f"one of {', '.join(allowed)}."
        )
    if ways > 1 and choice.estimator_row.leaves_out:
        raise JaxivError(
            f"{choice.estimator_row.label} predicts each cluster from the others, and under {clustering} those "
            "share its errors through the other variable. Cluster one way, or use LIML."
        )
    if ways == 2 and variance.refits and choice.estimator_row.two_step:
        raise JaxivError(
            f"The two-way jackknife is made of fits that are clustered one way, and {choice.estimator_row.label} would "
            "have another weight in each. Cluster one way, or use 2SLS."
        )


def _check_defined(choice: Choice) -> None:
    estimator_row = choice.estimator_row
    if not estimator_row.refuses(choice.variance):
        return
    alike = [name for name in plain_variances() if VARIANCES[name].clustered == choice.variance.clustered]
    defined = [name for name in alike if not estimator_row.refuses(VARIANCES[name])]
    raise JaxivError(
        f"{choice.vcov} is not defined for {estimator_row.label}: {estimator_row.why}. Use one of {', '.join(defined)}."
    )


def choose(
    estimator: object = "2sls",
    vcov: object = "CR0",
    fuller: object = 1.0,
    *,
    ways: int | None = 1,
    any_dependence: bool = False,
) -> Choice:
    """Return the rows that a user names, or raise the reason why they do not go together.

    `ways` counts the cluster variables. With None, rows may be taken to be independent in spite of their clusters.
    `any_dependence` says that the caller gives its samples the dependence that a variance names.
    """
    estimator = check_choice("estimator", estimator, ESTIMATORS)
    name, options = _find_variance(vcov)
    if ways == 0:
        name = VARIANCES[name].by_row or name
    choice = Choice(estimator, name, options=options)
    if choice.variance.dependence is not None and not any_dependence:
        raise JaxivError(
            f"{name} ({choice.variance.description}) applies to a table, in jaxiv.fit. Here clusters "
            f"are taken to be independent, so use one of {', '.join(CLUSTERED)}."
        )
    if choice.estimator_row.in_rows and not any_dependence:
        raise JaxivError(f'{choice.estimator_row.label} applies to a table in jaxiv.fit. Here use estimator="ujive".')
    check_clustering(choice, ways)
    _check_defined(choice)
    return choice._replace(fuller=_check_fuller(fuller, choice.estimator_row))
