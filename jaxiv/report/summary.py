"""The summary of a fit, a comparison, several outcomes or a bootstrap, drawn from its `to_dict`, in each format."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxiv.core.choices import ESTIMATORS, VARIANCES
from jaxiv.report.document import Bullets, Cell, Facts, Heading, Part, TextTable, render_document, render_table
from jaxiv.report.plots import POOLED_COLOUR, WITHIN_COLOUR, literal, new_axes
from jaxiv.report.side_by_side import SideBySide
from jaxiv.report.values import format_number, format_pvalue

Record = Mapping[str, Any]

_TITLES = {"2sls": "Canonical 2SLS", "2sfe": "2SLS with cluster fixed effects (2SFE)", "ols": "OLS"}
_TITLES["fe"] = "OLS with cluster fixed effects"

_FENCE = 4  # interquartile ranges beyond the quartiles; a single wild draw would flatten every violin


def title_of(record: Record) -> str:
    label = ESTIMATORS[record["estimator"]].label
    if record["kind"] == "compare":
        return "Canonical 2SLS against 2SLS with cluster fixed effects (2SFE)".replace("2SLS", label)
    name = next(iter(record["vcov"]["factor"])).removesuffix("-x")
    title = f"{name.upper()} with fixed effects" if record["effects"] and "fe" not in name else _TITLES[name]
    return title.replace("2SLS", label)


def _variance(vcov: Record) -> str:
    row = VARIANCES[vcov["kind"]]
    factors = sorted({f"{it:.4f}" for it in vcov["factor"].values() if it is not None})
    factor = f" = {' to '.join(dict.fromkeys([factors[0], factors[-1]]))}" if factors else ""
    scaling = f"x {row.factor_text}{factor}" if row.factor else "with no small-sample factor (1)"
    reference = "normal reference" if vcov["df"] is None else f"t reference with {vcov['df']:,} df"
    reference = "t reference with each term's own df (Satterthwaite)" if row.own_df else reference
    return f"{vcov['kind']}, {row.description} {scaling}; {reference}"


def model_facts(record: Record) -> Facts:
    cluster = record["cluster"]
    clusters = f"by {cluster[0]}" if len(cluster) == 1 else f"(the fewer; two-way by {' and '.join(cluster)})"
    sample = f"N = {record['nobs']:,} " + (
        f"rows, G = {record['nclusters']:,} clusters {clusters}" if cluster else "independent rows"
    )
    facts = [("Model", record["formula"]), ("Sample", sample)]
    if (estimator_row := ESTIMATORS[record["estimator"]]).module is not None:
        kappas = [f"{it:.6f}" for name, it in record["kappa"].items() if it and not name.startswith(("ols", "fe"))]
        facts.append(("Estimator", estimator_row.label + (f", kappa = {', '.join(kappas)}" if kappas else "")))
    if record["weights"] is not None:
        facts.append(("Weights", f"{record['weights']} (analytic)"))
    return Facts([*facts, ("Variance", _variance(record["vcov"]))])


def _estimate_cells(row: Record, alpha: float) -> dict[str, str]:
    statistic = "NaN" if row["statistic"] is None else f"{row['statistic']:.2f}"
    return {
        "estimate (s.e.)": f"{format_number(row['estimate'])} ({format_number(row['std_error'])})",
        "t": statistic,
        "p": format_pvalue(row["p_value"]),
        f"{100 * (1 - alpha):.10g}% interval": f"[{format_number(row['conf_low'])}, {format_number(row['conf_high'])}]",
    }


def estimates_table(record: Record) -> TextTable:
    """Estimates for people: a row per term of a fit, or per procedure and treatment of a comparison."""
    comparing = record["kind"] == "compare"
    strength = {(row["procedure"], row["term"]): row["F"] for row in record["first_stage"]}
    absorbed = record["first_stage"] and all(row["kind"] == "classical" for row in record["first_stage"])
    rows = []
    for row in record["estimates"]:
        key = row["procedure"], row["term"]
        cells = {"procedure": row["procedure"]} if comparing else {}
        cells |= {"term": row["term"], **_estimate_cells(row, record["alpha"])}
        if "df_by_term" in record["vcov"]:
            cells["df"] = format_number(record["vcov"]["df_by_term"][key[0]].get(key[1]), 3)
        if comparing:
            title = "classical first-stage F" if absorbed else "first-stage F"
            cells[title] = format_number(strength[key], 3) if key in strength else ""
        rows.append(cells)
    return TextTable(list(rows[0]), [list(cells.values()) for cells in rows], labels=1 + comparing)


def format_set(intervals: Sequence[Sequence[float | str]]) -> str:
    """A confidence set, whose infinite ends may be spelt as in JSON."""
    pieces = [
        f"{'[('[math.isinf(low)]}{format_number(low)}, {format_number(high)}{'])'[math.isinf(high)]}"
        for low, high in (map(float, ends) for ends in intervals)
    ]
    return " and ".join(pieces) or "empty"


def robust_parts(record: Record) -> list[Part]:
    labels = ["procedure"] * (record["kind"] == "compare") + ["term", "method"]
    rows = [[*(row[key] for key in labels), format_set(row["intervals"])] for row in record["robust_intervals"]]
    table = TextTable([*labels, f"{100 * (1 - record['alpha']):.10g}% set"], rows, labels=len(labels))
    return ["The intervals above are in doubt (see the notes). These hold their level better.", table] if rows else []


def tidy_table(record: Record) -> TextTable:
    """Estimates for programs, at full precision."""
    several = record["kind"] == "outcomes"
    rows: list[dict[str, Cell]] = [
        ({"outcome": one["outcome"]} if several else {}) | row
        for one in (record["results"] if several else [record])
        for row in one["estimates"]
    ]
    return TextTable(list(rows[0]), [list(row.values()) for row in rows], labels=2 + several)


def _pvalue(value: float | None) -> str:
    text = format_pvalue(value)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def describe_test(test: Record, alpha: float) -> str:
    if test["statistic"] is None:
        return "undefined; see the notes."
    if isinstance(test["difference"], Mapping):
        result = f"chi-square({test['df']}) = {test['statistic']:.3f}"
    else:
        difference = f"{format_number(test['difference'])} ({format_number(test['std_error'])})"
        result = f"{' - '.join(test['procedures'])} = {difference}, t = {test['statistic']:.3f}"
    if test.get("df_denominator") is not None:
        result = f"{result.replace('chi-square', 'Wald')} on {test['df_denominator']:.1f} df"
    level = f"at the {100 * alpha:.10g}% level"
    if test["pvalue"] < alpha:
        reading = f"Homogeneous clusters are rejected {level}, which favours 2SFE."
    else:
        reading = f"Homogeneous clusters are not rejected {level}; that is no proof of them."
    return f"{result}, {_pvalue(test['pvalue'])}. {reading}"


def describe_identification(found: Record) -> list[tuple[str, str]]:
    lm, kp, cd = (format_number(found[key], 3) for key in ("kp_lm", "kp_F", "cd_F"))
    rank = f"Kleibergen-Paap LM = {lm} on {found['kp_lm_df']} df, {_pvalue(found['kp_lm_pvalue'])}"
    strength = [f"Kleibergen-Paap F = {kp}"] * (found["kp_F"] is not None) + [f"Cragg-Donald F = {cd}"]
    facts = [("Rank test", rank)] * (found["kp_lm"] is not None)
    return facts + [("Weak instruments", ", ".join(strength))] * (found["cd_F"] is not None)


def describe_endogeneity(test: Record) -> tuple[str, str]:
    return "Endogeneity test", f"{format_number(test['statistic'], 3)} on {test['df']} df, {_pvalue(test['pvalue'])}"


def _describe_fit(record: Record) -> str:
    labels = {"r2": "R2", "r2_within": "within R2", "rmse": "RMSE"}
    return ", ".join(
        f"{label} = {format_number(record[key])}" for key, label in labels.items() if record[key] is not None
    )


def checks_of(record: Record) -> list[tuple[str, str]]:
    checks = []
    variance = VARIANCES[record["vcov"]["kind"]]
    if record["kind"] == "fit":
        checks += [("Fit", _describe_fit(record))] * (record["rmse"] is not None)
        for row in record["first_stage"]:
            effective = "" if row["effective_F"] is None else f", effective F = {format_number(row['effective_F'], 3)}"
            checks.append(("First stage", f"{row['term']}: {row['kind']} F = {format_number(row['F'], 3)}{effective}"))
        found = describe_identification(record["identification"]) if record["identification"] else []
        lm = "Anderson LM" if variance.classical else "Kleibergen-Paap LM"  # the one is a special case of the other
        checks += [(label, text.replace("Kleibergen-Paap LM", lm)) for label, text in found]
        if record["endogeneity"] and record["endogeneity"]["statistic"] is not None:
            checks.append(describe_endogeneity(record["endogeneity"]))
    for row in record["hansen_j"]:
        value = f"{format_number(row['statistic'], 3)} on {row['df']} df, {_pvalue(row['pvalue'])}"
        name = "Sargan's test" if variance.classical else "Hansen's J"
        checks.append((name, f"{row['procedure']}: {value}" if record["kind"] == "compare" else value))
    if record["heterogeneity"] is not None:
        test = record["heterogeneity"]
        plain = test["method"] == "sandwich"
        text = describe_test(test, record["alpha"])
        label = " (CR0)" * (variance.df is not None or variance.own_df) if plain else " (jackknife)"
        if (
            plain
            and test["pvalue"] is not None
            and test["pvalue"] < record["alpha"]
            and any("is doubtful" in it for it in record["notes"])
        ):
            text += ' With such clusters it can reject too often: check it with method="jackknife".'
        checks.append((f"Heterogeneity test{label}", text))
    return checks


def summary_parts(record: Record, *, notes: bool = True) -> list[Part]:
    if record["kind"] == "outcomes":
        return [part for one in record["results"] for part in summary_parts(one, notes=notes)]
    parts: list[Part] = [
        Heading(f"{title_of(record)}: {record['outcome']}"),
        model_facts(record),
        estimates_table(record),
    ]
    parts += robust_parts(record)
    if checks := checks_of(record):
        parts.append(Facts(checks))
    if notes and record["notes"]:
        parts += [Heading("Notes"), Bullets(record["notes"])]
    return parts


def _stacked(records: Sequence[Record]) -> TextTable:
    """Comparisons have up to eight procedures each, which would be too many columns."""
    rows = []
    for record in records:
        table = estimates_table(record)
        sizes = (f"{record['nobs']:,}", f"{record['nclusters']:,}")
        rows += [[record["outcome"], *row, *sizes] for row in table.rows]
    return TextTable(["outcome", *table.header, "N", "G"], rows, labels=table.labels + 1)


def outcomes_table(records: Sequence[Record]) -> list[Part]:
    """What the outcomes share, and their estimates: fits side by side, and comparisons one below another."""
    first = records[0]
    each = [model_facts(record).items for record in records]
    shared = Facts([fact for fact in each[0] if all(fact in facts for facts in each)])
    table = [_stacked(records)] if first["kind"] == "compare" else SideBySide(records, labels=False).parts()
    return [Heading(title_of(first)), shared, *table]


def outcome_details(record: Record, records: Sequence[Record]) -> list[Part]:
    """What `outcomes_table` leaves out of one outcome's summary."""
    own = [fact for fact in model_facts(record).items if any(fact not in model_facts(it).items for it in records)]
    if record["kind"] == "fit":
        level = f"{100 * (1 - record['alpha']):.10g}% interval"
        rows = [row for row in record["estimates"] if row["term"] in record["treatments"] and row["std_error"]]
        own += [(level, f"{row['term']}: {format_set([(row['conf_low'], row['conf_high'])])}") for row in rows]
    facts = [*own, *checks_of(record)]
    return [Heading(record["outcome"]), *([Facts(facts)] if facts else []), *robust_parts(record)]


def render_record(record: Mapping[str, Any], style: str, *, notes: bool = True) -> str:
    """Write the summary of a fit, a comparison or several outcomes.

    Args:
        record: Its `to_dict`.
        style: "text", "markdown", "latex", "html", "json", or "csv" for the estimates alone.
        notes: Whether the first four end with the notes.

    Returns:
        The summary, with no final line break.

    >>> import jaxiv
    >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
    >>> render_record(jaxiv.fit("y ~ d", data).to_dict(), "csv").splitlines()[0]
    'procedure,term,estimate,std_error,statistic,p_value,conf_low,conf_high'
    """
    if style == "json":
        return json.dumps(record, indent=2, allow_nan=False)
    if style == "csv":
        return render_table(tidy_table(record), style)
    return render_document(summary_parts(record, notes=notes), style)


def bootstrap_parts(record: Mapping[str, Any]) -> list[Part]:
    """Describe a pairs bootstrap.

    Args:
        record: Its `to_dict`.

    Returns:
        A sentence on the draws, the table of errors and intervals, any heterogeneity test, and the notes.

    >>> import jaxiv
    >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
    >>> draws = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster").bootstrap(20)
    >>> bootstrap_parts(draws.to_dict())[0]
    'Pairs cluster bootstrap: 20 multinomial draws, seed 0.'
    """
    interval = f"{100 * (1 - record['alpha']):.10g}% percentile interval"
    rows = [
        [
            *(row[key] for key in ("procedure", "term", "estimate", "std_error", "quantile_se")),
            f"[{format_number(row['conf_low'])}, {format_number(row['conf_high'])}]",
            row["failed"],
        ]
        for row in record["estimates"]
    ]
    parts: list[Part] = [
        f"Pairs cluster bootstrap: {record['draws']:,} {record['scheme']} draws, seed {record['seed']}.",
        TextTable(["procedure", "term", "estimate", "s.e.", "quantile s.e.", interval, "failed"], rows, labels=2),
    ]
    if (test := record["heterogeneity"]) is not None:
        parts.append(Facts([("Bootstrap heterogeneity test", test["reason"] or describe_test(test, record["alpha"]))]))
    return parts + ([Bullets(record["notes"])] if record["notes"] else [])


def _inside_fences(values: np.ndarray) -> np.ndarray:
    low, high = np.quantile(values, [0.25, 0.75])
    return values[(values >= low - _FENCE * (high - low)) & (values <= high + _FENCE * (high - low))]


def plot_draws(violins: Mapping[str, tuple[np.ndarray, float, float]], term: str, alpha: float, ax: Any) -> Any:
    """Draw a violin of each procedure's bootstrap draws, with its estimate and interval.

    Args:
        violins: Each procedure's draws, its estimate, and the half-length of its interval.
        term: Whose coefficient was drawn.
        alpha: One less the level of the intervals.
        ax: The matplotlib axes to draw on, or None for a new figure.

    Returns:
        The axes.

    >>> plot_draws({"2sls": (np.linspace(0, 2, 50), 1.0, 0.5)}, "d", 0.05, None).get_ylabel()
    'Coefficient of d'
    """
    ax = new_axes(ax, size=(8, 4.2))
    hidden = 0
    for at, (name, (values, estimate, margin)) in enumerate(violins.items()):
        finite = values[np.isfinite(values)]
        if len(finite) > 1 and np.ptp(shown := _inside_fences(finite)) > 0:
            hidden += len(finite) - len(shown)
            (body,) = ax.violinplot(shown, [at], widths=0.8, showextrema=False)["bodies"]
            body.set(facecolor=WITHIN_COLOUR if "fe" in name else POOLED_COLOUR, alpha=0.45)
        ax.errorbar([at], [estimate], [margin], fmt="o", color="black", markerfacecolor="white", capsize=4)
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_xticks(range(len(violins)), list(violins))
    ax.set_xlim(-0.6, len(violins) - 0.4)
    ax.set_ylabel(literal(f"Coefficient of {term}"))
    caption = f"Bootstrap draws, with the estimates and their {100 * (1 - alpha):.10g}% cluster-robust intervals"
    ax.set_xlabel(
        caption + (f"\n{hidden:,} outlying draw{'s are' if hidden > 1 else ' is'} not shown" if hidden else "")
    )
    return ax
