"""Simulations, plans and the paper's reproduction in words, drawn from their `to_dict`."""

from collections.abc import Mapping
from typing import Any

from jaxiv.core.choices import ESTIMATORS, VARIANCES
from jaxiv.report.document import Bullets, Cell, Facts, Heading, Part, TextTable
from jaxiv.report.values import format_number

Record = Mapping[str, Any]

_MEASURES = ("mean", "bias", "mse", "coverage", "ci_length", "rejection")


def note_parts(record: Record) -> list[Part]:
    return [Heading("Notes"), Bullets(record["notes"])] if record["notes"] else []


def _with_error(value: float | None, error: float | None) -> tuple[str, str]:
    """A value to the second significant digit of its Monte Carlo standard error, and that error in brackets."""
    if value is None or not error:
        return format_number(value), "(0)" if error == 0 else ""
    exponent = int(f"{error:.1e}".partition("e")[2])
    if not -7 < exponent < 6:
        return f"{value:.3e}", f"({error:.1e})"
    decimals = max(1 - exponent, 0)
    return f"{value:z.{decimals}f}", f"({error:.{decimals}f})"


def _parameter(value: Any) -> str:
    text = f"{value:g}" if isinstance(value, float) else repr(value).replace(" ", "")
    return text if len(text) <= 40 else text[:37] + "..."


def _describe_test(test: Record, replications: int) -> str:
    if test["undefined"] == replications:
        return "undefined in every replication"
    mean, rate = (" ".join(_with_error(test[key], test[f"{key}_se"])).strip() for key in ("mean", "rejection"))
    undefined = f", undefined in {test['undefined']:,} replications" if test["undefined"] else ""
    return f"mean t {mean}, rejection rate {rate}{undefined}"


def _describe_interval(record: Record) -> str:
    label = record["interval_label"]
    variance = VARIANCES[record["vcov"]]
    if wild := record["wild_bootstrap"]:
        return f"{label} with {wild['draws']:,} draws of {wild['scheme'].title()} weights and {wild['tails']} tails"
    if record["interval"] == "jackknife":
        return label
    name = record["vcov"] if record["interval"] == "wald" else variance.auxiliary or record["vcov"]
    reference = "Satterthwaite t" if VARIANCES[name].own_df else "normal" if VARIANCES[name].df is None else "t(G-1)"
    return f"{label} for {ESTIMATORS[record['estimator']].label}, from {name} with a {reference} reference"


def simulation_parts(record: Record) -> list[Part]:
    design = record["design"]
    count = record["replications"]
    given = [f"{name}={_parameter(value)}" for name, value in design["parameters"].items() if value is not None]
    rows: list[list[Cell]] = []
    for row in record["procedures"]:
        values, errors = zip(*(_with_error(row[name], row[f"{name}_se"]) for name in _MEASURES), strict=True)
        rows.append([row["procedure"], *values, row["failed"]])
        if any(errors):
            rows.append(["", *errors, ""])
    facts = [
        ("Design", f"{design['name']}({', '.join(given)})"),
        ("Sample", f"{record['mean_nobs']:,.0f} rows in {record['mean_nclusters']:,.0f} clusters, on average"),
        ("Effect", f"{format_number(record['effect'])}; rejection is of an effect of {record['null']:g}"),
        ("Intervals", f"{100 * (1 - record['alpha']):.10g}%, {_describe_interval(record)}"),
    ]
    name = "Heterogeneity test" + " (jackknife)" * (record["method"] == "jackknife")
    tests = {name: record["heterogeneity"], "With covariates": record["adjusted_heterogeneity"]}
    runs = f"{count:,} replications" if count > 1 else "1 replication"
    return [
        Heading(f"{runs} from seed {record['seed']}, with Monte Carlo standard errors in brackets"),
        Facts(facts),
        TextTable(["procedure", *_MEASURES, "failed"], rows),
        Facts([(label, _describe_test(test, count)) for label, test in tests.items() if test]),
    ]


def _efficiency(record: Record) -> list[tuple[str, str]]:
    ratio = record["variance_ratio"]
    span = record["correlation_range"]
    if ratio is None:
        verdict = "Only canonical 2SLS is identified."
    elif abs(ratio - 1) < 1e-9:
        verdict = "2SLS and 2SFE are equally precise."
    else:
        winner = "2SFE" if ratio > 1 else "canonical 2SLS"
        verdict = f"var(2sls) / var(2sfe) = {format_number(ratio)}, so {winner} is the more precise of the two."
    errors = {row["procedure"]: row["std_error"] for row in record["procedures"]}
    if "2sls-x" in errors and ratio is not None:
        adjusted = (errors["2sls-x"] / errors["2sfe"]) ** 2
        verdict += f" With covariates, var(2sls-x) / var(2sfe) = {format_number(adjusted)}."
    if record["inputs"]["size"] == 1:
        wins = "never, as clusters have one unit"
    elif span is None:
        wins = "at no instrument correlation, as var_cluster is not above var_unit / size"
    else:
        wins = f"when the instrument's correlation is between {span[0]:z.3f} and {span[1]:z.3f}"
        if record["cutoff"] is not None:
            wins += f"; at this one, when var_cluster / var_unit exceeds {format_number(record['cutoff'])}"
    return [("Efficiency", verdict), ("2SFE wins", wins)]


def plan_parts(record: Record) -> list[Part]:
    given = record["inputs"]
    variances = f"{given['var_cluster']:g} between clusters, {given['var_unit']:g} between units"
    if given["var_explained"] is not None:
        variances += f"; cluster-level covariates explain {given['var_explained']:g} of the first (2sls-x)"
    facts = [
        ("Sample", f"{given['clusters']:,} clusters of {given['size']:,}, N = {record['nobs']:,}"),
        (
            "Instrument",
            f"share {given['instrument_share']:g}, correlation {given['correlation']:.4g} within clusters "
            f"(kappa = {record['kappa']:.4g}, c = {record['c']:.4g}); complier share {given['complier_share']:g}",
        ),
        ("Variance", variances),
        ("Test", f"two-sided, at the {100 * given['alpha']:.10g}% level"),
    ]
    columns = {"std_error": "standard error", "mde": f"effect detectable with {100 * given['power']:.10g}% power"}
    if given["effect"] is not None:
        columns["power"] = f"power at effect {given['effect']:g}"
    rows = [[row["procedure"], *(row[name] for name in columns)] for row in record["procedures"]]
    return [
        Heading("Large-sample precision of canonical 2SLS and 2SLS with cluster fixed effects (2SFE)"),
        Facts(facts),
        TextTable(["procedure", *columns.values()], rows),
        Facts([*_efficiency(record), ("Model", record["model"])]),
    ]


def reproduction_parts(record: Record) -> list[Part]:
    parts: list[Part] = [
        f"{record['source']}. The paper used {record['paper_replications']:,} replications; these values are from "
        f"{record['replications']:,}, with seed {record['seed']}. Monte Carlo standard errors are in brackets, and "
        "the gap is jaxiv less the paper, in standard errors of that difference."
    ]
    for exhibit in dict.fromkeys(row["exhibit"] for row in record["rows"]):
        rows = [
            [
                *(row[key] for key in ("setting", "procedure", "measure")),
                f"{row['paper']:.{row['paper_decimals']}f}",
                " ".join(_with_error(row["value"], row["value_se"])),
                f"{row['gap']:+z.1f}",
            ]
            for row in record["rows"]
            if row["exhibit"] == exhibit
        ]
        parts += [Heading(exhibit), TextTable(["setting", "procedure", "measure", "paper", "jaxiv", "gap"], rows, 3)]
    verdict = "agree with the paper within" if record["agrees"] else "DIFFER from the paper by more than"
    return [
        *parts,
        f"The values {verdict} Monte Carlo error: the largest of {len(record['rows'])} gaps is "
        f"{record['largest_gap']:.1f}, and chance alone exceeds {record['gap_bound']:.1f} in about 1 run of 100.",
    ]
