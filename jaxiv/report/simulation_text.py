"""Simulations, plans and the paper's reproduction in words, drawn from their `to_dict`."""

from typing import Any

from jaxiv.core.choices import ESTIMATORS, VARIANCES, Choice
from jaxiv.report.document import Cell, Facts, Heading, Part, TextTable
from jaxiv.report.values import Record, format_number, format_percent

MEASURES = ("mean", "bias", "mse", "coverage", "ci_length", "rejection")

_LONGEST_PARAMETER = 40  # characters


def simulation_parts(record: Record) -> list[Part]:
    """Describe a Monte Carlo study: its design, each procedure's performance, and the heterogeneity tests."""
    replications = record["replications"]
    runs = f"{replications:,} replications" if replications > 1 else "1 replication"
    clusters = "" if record["mean_nclusters"] is None else f" in {record['mean_nclusters']:,.0f} clusters"
    several = len(record["treatments"]) > 1
    effects = ", ".join(map(format_number, record["effect"] if several else [record["effect"]]))
    facts = [
        ("Design", _describe_design(record["design"])),
        ("Sample", f"{record['mean_nobs']:,.0f} rows{clusters}, on average"),
        ("Effect", f"{effects}; rejection is of an effect of {record['null']:g}"),
        ("Intervals", f"{format_percent(1 - record['alpha'])}, {_describe_interval(record)}"),
    ]
    test_name = "Heterogeneity test (jackknife)" if record["method"] == "jackknife" else "Heterogeneity test"
    tests = {test_name: record["heterogeneity"], "With covariates": record["adjusted_heterogeneity"]}
    statistic = "chi-square" if several else "t"
    verdicts = [(label, _describe_test(test, replications, statistic)) for label, test in tests.items() if test]
    return [
        Heading(f"{runs} from seed {record['seed']}, with Monte Carlo standard errors in brackets"),
        Facts(facts),
        _performance_table(record),
        *([Facts(verdicts)] if verdicts else []),
    ]


def plan_parts(record: Record) -> list[Part]:
    """Describe a plan: its assumptions, each procedure's precision, and where 2SFE is the more precise."""
    inputs = record["inputs"]
    instrument = (
        f"share {inputs['instrument_share']:g}, correlation {inputs['correlation']:.4g} within clusters "
        f"(kappa = {record['kappa']:.4g}, c = {record['c']:.4g}); complier share {inputs['complier_share']:g}"
    )
    variances = f"{inputs['var_cluster']:g} between clusters, {inputs['var_unit']:g} between units"
    if inputs["var_explained"] is not None:
        variances += f"; cluster-level covariates explain {inputs['var_explained']:g} of the first (2sls-x)"
    assumptions = [
        ("Sample", f"{inputs['clusters']:,} clusters of {inputs['size']:,}, N = {record['nobs']:,}"),
        ("Instrument", instrument),
        ("Variance", variances),
        ("Test", f"two-sided, at the {format_percent(inputs['alpha'])} level"),
    ]
    columns = {"std_error": "standard error", "mde": f"effect detectable with {format_percent(inputs['power'])} power"}
    if inputs["effect"] is not None:
        columns["power"] = f"power at effect {inputs['effect']:g}"
    rows = [[row["procedure"], *(row[name] for name in columns)] for row in record["procedures"]]
    verdicts = [
        ("Efficiency", _describe_efficiency(record)),
        ("2SFE wins", _describe_when_2sfe_wins(record)),
        ("Model", record["model"]),
    ]
    return [
        Heading("Large-sample precision of canonical 2SLS and 2SLS with cluster fixed effects (2SFE)"),
        Facts(assumptions),
        TextTable(["procedure", *columns.values()], rows),
        Facts(verdicts),
    ]


def reproduction_parts(record: Record) -> list[Part]:
    """Set the computed values beside those of each exhibit of the paper, and say whether they agree."""
    parts: list[Part] = [
        f"{record['source']}. The paper used {record['paper_replications']:,} replications; these values are from "
        f"{record['replications']:,}, with seed {record['seed']}. Monte Carlo standard errors are in brackets, and "
        "the gap is jaxiv less the paper, in standard errors of that difference."
    ]
    header = ["setting", "procedure", "measure", "paper", "jaxiv", "gap"]
    for exhibit in dict.fromkeys(row["exhibit"] for row in record["rows"]):
        rows = [_reproduction_cells(row) for row in record["rows"] if row["exhibit"] == exhibit]
        parts += [Heading(exhibit), TextTable(header, rows, labels=3)]
    verdict = "agree with the paper within" if record["agrees"] else "DIFFER from the paper by more than"
    parts.append(
        f"The values {verdict} Monte Carlo error: the largest of {len(record['rows'])} gaps is "
        f"{record['largest_gap']:.1f}, and chance alone exceeds {record['gap_bound']:.1f} in about 1 run of 100."
    )
    return parts


def _with_error(row: Record, key: str) -> tuple[str, str]:
    """Round a value to the second significant digit of its Monte Carlo standard error, and bracket that error."""
    value = row[key]
    error = row[f"{key}_se"]
    if value is None or not error:
        return format_number(value), "(0)" if error == 0 else ""
    exponent = int(f"{error:.1e}".partition("e")[2])
    if not -7 < exponent < 6:
        return f"{value:.3e}", f"({error:.1e})"
    decimals = max(1 - exponent, 0)
    return f"{value:z.{decimals}f}", f"({error:.{decimals}f})"


def _describe_design(design: Record) -> str:
    given = [f"{name}={_shorten(value)}" for name, value in design["parameters"].items() if value is not None]
    return f"{design['name']}({', '.join(given)})"


def _shorten(parameter: Any) -> str:
    text = f"{parameter:g}" if isinstance(parameter, float) else repr(parameter).replace(" ", "")
    return text if len(text) <= _LONGEST_PARAMETER else text[: _LONGEST_PARAMETER - 3] + "..."


def _describe_interval(record: Record) -> str:
    label = record["interval_label"]
    wild = record["wild_bootstrap"]
    if wild:
        return f"{label} with {wild['draws']:,} draws of {wild['scheme'].title()} weights and {wild['tails']} tails"
    if record["interval"] == "jackknife":
        return label
    if record["vcov"] is None:
        return f"{label}, from the estimator's own standard error with a normal reference"
    vcov = record["vcov"] if record["interval"] == "wald" else Choice(vcov=record["vcov"]).auxiliary
    if VARIANCES[vcov].own_df:
        reference = "Satterthwaite t"
    elif VARIANCES[vcov].df is None:
        reference = "normal"
    else:
        reference = "t(G-1)" if VARIANCES[vcov].clustered else "t(N-K)"
    return f"{label} for {ESTIMATORS[record['estimator']].label}, from {vcov} with a {reference} reference"


def _performance_table(record: Record) -> TextTable:
    labels = ["procedure", "term"] if len(record["treatments"]) > 1 else ["procedure"]
    rows: list[list[Cell]] = []
    for row in record["procedures"]:
        values, errors = zip(*(_with_error(row, measure) for measure in MEASURES), strict=True)
        rows.append([*(row[label] for label in labels), *values, row["failed"]])
        if any(errors):
            rows.append([*[""] * len(labels), *errors, ""])
    return TextTable([*labels, *MEASURES, "failed"], rows, labels=len(labels))


def _describe_test(test: Record, replications: int, statistic: str) -> str:
    if test["undefined"] == replications:
        return "undefined in every replication"
    mean = " ".join(_with_error(test, "mean")).strip()
    rate = " ".join(_with_error(test, "rejection")).strip()
    undefined = f", undefined in {test['undefined']:,} replications" if test["undefined"] else ""
    return f"mean {statistic} {mean}, rejection rate {rate}{undefined}"


def _describe_efficiency(record: Record) -> str:
    ratio = record["variance_ratio"]
    if ratio is None:
        return "Only canonical 2SLS is identified."
    if abs(ratio - 1) < 1e-9:
        verdict = "2SLS and 2SFE are equally precise."
    else:
        winner = "2SFE" if ratio > 1 else "canonical 2SLS"
        verdict = f"var(2sls) / var(2sfe) = {format_number(ratio)}, so {winner} is the more precise of the two."
    errors = {row["procedure"]: row["std_error"] for row in record["procedures"]}
    if "2sls-x" in errors:
        adjusted = (errors["2sls-x"] / errors["2sfe"]) ** 2
        verdict += f" With covariates, var(2sls-x) / var(2sfe) = {format_number(adjusted)}."
    return verdict


def _describe_when_2sfe_wins(record: Record) -> str:
    if record["inputs"]["size"] == 1:
        return "never, as clusters have one unit"
    if record["correlation_range"] is None:
        return "at no instrument correlation, as var_cluster is not above var_unit / size"
    low, high = record["correlation_range"]
    text = f"when the instrument's correlation is between {low:z.3f} and {high:z.3f}"
    if record["cutoff"] is not None:
        text += f"; at this one, when var_cluster / var_unit exceeds {format_number(record['cutoff'])}"
    return text


def _reproduction_cells(row: Record) -> list[Cell]:
    paper = f"{row['paper']:.{row['paper_decimals']}f}"
    value = " ".join(_with_error(row, "value"))
    return [row["setting"], row["procedure"], row["measure"], paper, value, f"{row['gap']:+z.1f}"]
