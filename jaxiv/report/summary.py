"""The summary of a fit, a comparison, several outcomes or a bootstrap, drawn from its `to_dict`."""

from collections.abc import Mapping, Sequence

from jaxiv.core.choices import ESTIMATORS, VARIANCES
from jaxiv.errors import ClusterWarning
from jaxiv.report.document import Bullets, Cell, Facts, Heading, Part, TextTable, render_document, render_table
from jaxiv.report.values import (
    Record,
    first_stage_F,
    format_interval,
    format_number,
    format_percent,
    format_pvalue,
    format_set,
    to_json,
)

Fact = tuple[str, str]  # a label and its value

_TITLES = {
    "2sls": "Canonical 2SLS",
    "2sfe": "2SLS with cluster fixed effects (2SFE)",
    "ols": "OLS",
    "fe": "OLS with cluster fixed effects",
}


def render_record(record: Record, style: str) -> str:
    """Write the summary of a fit, a comparison or several outcomes. The style "csv" holds the estimates alone."""
    if style == "json":
        return to_json(record)
    if style == "csv":
        return render_table(tidy_table(record), style)
    return render_document(summary_parts(record), style)


def summary_parts(record: Record, *, notes: bool = True) -> list[Part]:
    """Return the title, the model, the estimates, the tests and, if they are wanted, the notes."""
    if record["kind"] == "outcomes":
        return [part for result in record["results"] for part in summary_parts(result, notes=notes)]
    parts: list[Part] = [
        Heading(f"{_title(record)}: {record['outcome']}"),
        Facts(_model_facts(record)),
        _estimates_table(record),
        *_robust_parts(record),
    ]
    estimator_row = ESTIMATORS[record["estimator"]]
    if estimator_row.leaves_out and not estimator_row.in_rows:
        parts.append('These errors leave out what unequal effects add. anderson_rubin(method="score") allows for it.')
    diagnostics = _diagnostic_facts(record)
    if diagnostics:
        parts.append(Facts(diagnostics))
    if notes:
        parts += note_parts(record)
    return parts


def note_parts(record: Record) -> list[Part]:
    return [Heading("Notes"), Bullets(record["notes"])] if record["notes"] else []


def tidy_table(record: Record) -> TextTable:
    """Tabulate the estimates for programs, at full precision."""
    if record["kind"] != "outcomes":
        return _table_of(record["estimates"], labels=2)
    rows = [{"outcome": result["outcome"], **row} for result in record["results"] for row in result["estimates"]]
    return _table_of(rows, labels=3)


def outcomes_table(records: Sequence[Record]) -> list[Part]:
    """Return what several outcomes share, and their estimates: fits side by side, and comparisons stacked."""
    from jaxiv.report.side_by_side import SideBySide

    first = records[0]
    parts: list[Part] = [Heading(_title(first)), Facts(_shared_facts(records))]
    if first["kind"] == "compare":
        return [*parts, _stacked_table(records)]
    return parts + SideBySide(records, labels=False).parts()


def outcome_details(record: Record, records: Sequence[Record]) -> list[Part]:
    """Return what `outcomes_table` of the `records` leaves out of one outcome's summary."""
    shared = _shared_facts(records)
    facts = [fact for fact in _model_facts(record) if fact not in shared]
    if record["kind"] == "fit":
        label = f"{format_percent(1 - record['alpha'])} interval"
        for row in record["estimates"]:
            if row["term"] in record["treatments"] and row["std_error"]:
                facts.append((label, f"{row['term']}: {format_interval(row['conf_low'], row['conf_high'])}"))
    facts += _diagnostic_facts(record)
    parts: list[Part] = [Heading(record["outcome"])]
    if facts:
        parts.append(Facts(facts))
    return parts + _robust_parts(record)


def bootstrap_parts(record: Record) -> list[Part]:
    """Describe a pairs bootstrap: its draws, its errors and intervals, any heterogeneity test, and its notes."""
    interval = f"{format_percent(1 - record['alpha'])} percentile interval"
    rows = [
        {
            "procedure": row["procedure"],
            "term": row["term"],
            "estimate": row["estimate"],
            "s.e.": row["std_error"],
            "quantile s.e.": row["quantile_se"],
            interval: format_interval(row["conf_low"], row["conf_high"]),
            "failed": row["failed"],
        }
        for row in record["estimates"]
    ]
    parts: list[Part] = [
        f"Pairs cluster bootstrap: {record['draws']:,} {record['scheme']} draws, seed {record['seed']}.",
        _table_of(rows, labels=2),
    ]
    test = record["heterogeneity"]
    if test is not None:
        parts.append(Facts([("Bootstrap heterogeneity test", test["reason"] or describe_test(test, record["alpha"]))]))
    if record["notes"]:
        parts.append(Bullets(record["notes"]))
    return parts


def describe_test(test: Record, alpha: float) -> str:
    """Word a heterogeneity test, with what follows from it at the level `alpha`."""
    if test["statistic"] is None:
        return "undefined; see the notes."
    denominator = test.get("df_denominator")
    if isinstance(test["difference"], Mapping):  # of several treatments
        name = "chi-square" if denominator is None else "Wald"
        result = f"{name}({test['df']}) = {test['statistic']:.3f}"
    else:
        difference = f"{format_number(test['difference'])} ({format_number(test['std_error'])})"
        result = f"{' - '.join(test['procedures'])} = {difference}, t = {test['statistic']:.3f}"
    if denominator is not None:
        result += f" on {denominator:.1f} df"
    level = f"at the {format_percent(alpha)} level"
    if test["pvalue"] < alpha:
        reading = f"Homogeneous clusters are rejected {level}, which favours 2SFE."
    else:
        reading = f"Homogeneous clusters are not rejected {level}; that is no proof of them."
    return f"{result}, {_describe_pvalue(test['pvalue'])}. {reading}"


def describe_identification(tests: Record, *, classical: bool = False) -> list[Fact]:
    """Word the rank test and the weak-instrument statistics, where they are defined."""
    facts = []
    if tests["kp_lm"] is not None:
        name = "Anderson" if classical else "Kleibergen-Paap"  # the one is a special case of the other
        result = _describe_chi_square(tests["kp_lm"], tests["kp_lm_df"], tests["kp_lm_pvalue"])
        facts.append(("Rank test", f"{name} LM = {result}"))
    if tests["cd_F"] is not None:
        strength = f"Cragg-Donald F = {format_number(tests['cd_F'], 3)}"
        if tests["kp_F"] is not None:
            strength = f"Kleibergen-Paap F = {format_number(tests['kp_F'], 3)}, {strength}"
        facts.append(("Weak instruments", strength))
    return facts


def describe_endogeneity(test: Record) -> Fact:
    return "Endogeneity test", _describe_chi_square(test["statistic"], test["df"], test["pvalue"])


def _describe_chi_square(statistic: float | None, df: int, pvalue: float | None) -> str:
    return f"{format_number(statistic, 3)} on {df} df, {_describe_pvalue(pvalue)}"


def _describe_pvalue(pvalue: float | None) -> str:
    text = format_pvalue(pvalue)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def _title(record: Record) -> str:
    if record["kind"] == "compare":
        title = f"{_TITLES['2sls']} against {_TITLES['2sfe']}"
    else:
        procedure = next(iter(record["vcov"]["factor"])).removesuffix("-x")
        if record["effects"] and "fe" not in procedure:
            title = f"{procedure.upper()} with fixed effects"
        else:
            title = _TITLES[procedure]
    return title.replace("2SLS", ESTIMATORS[record["estimator"]].label)


def _model_facts(record: Record) -> list[Fact]:
    facts = [("Model", record["formula"]), ("Sample", _describe_sample(record))]
    if not ESTIMATORS[record["estimator"]].is_2sls:
        facts.append(("Estimator", _describe_estimator(record)))
    if record["weights"] is not None:
        facts.append(("Weights", f"{record['weights']} (analytic)"))
    facts.append(("Variance", _describe_variance(record["vcov"], record["cluster"])))
    if "options" in record["vcov"]:
        facts.append(("Options", ", ".join(f"{name}={value}" for name, value in record["vcov"]["options"].items())))
    return facts


def _shared_facts(records: Sequence[Record]) -> list[Fact]:
    first, *others = map(_model_facts, records)
    return [fact for fact in first if all(fact in facts for facts in others)]


def _describe_sample(record: Record) -> str:
    variance = VARIANCES[record["vcov"]["kind"]]
    if variance.by_period:
        return (
            f"N = {record['nobs']:,} rows, T = {record['nclusters']:,} period{'' if record['nclusters'] == 1 else 's'}"
        )
    if variance.dependence is not None:  # its G need not count clusters
        return f"N = {record['nobs']:,} rows"
    cluster = record["cluster"]
    if not cluster:
        return f"N = {record['nobs']:,} independent rows"
    clustering = f"by {' and '.join(cluster)}"
    if len(cluster) > 1:
        ways = "the fewer; two-way" if len(cluster) == 2 else f"the fewest; {len(cluster)} ways"
        clustering = f"({ways} {clustering})"
    return f"N = {record['nobs']:,} rows, G = {record['nclusters']:,} clusters {clustering}"


def _describe_estimator(record: Record) -> str:
    label = ESTIMATORS[record["estimator"]].label
    kappas = [
        f"{kappa:.6f}"
        for procedure, kappa in record["kappa"].items()
        if kappa and not procedure.startswith(("ols", "fe"))
    ]
    return f"{label}, kappa = {', '.join(kappas)}" if kappas else label


def _describe_variance(vcov: Record, cluster: Sequence[str]) -> str:
    variance = VARIANCES[vcov["kind"]]
    if variance.refits and len(cluster) == 2:
        scaling = f"by {cluster[0]}, by {cluster[1]}, or their sum less CR1 by cell, whichever is largest"
    elif variance.factor:
        scaling = f"x {variance.factor_text}"
        factors = sorted({f"{factor:.4f}" for factor in vcov["factor"].values() if factor is not None})
        if factors:
            scaling += f" = {factors[0]}"
        if len(factors) > 1:
            scaling += f" to {factors[-1]}"
    else:
        scaling = "with no small-sample factor (1)"
    if variance.own_df:
        reference = "t reference with each term's own df (Satterthwaite)"
    elif vcov["df"] is None:
        reference = "normal reference"
    else:
        reference = f"t reference with {vcov['df']:,} df"
    return f"{vcov.get('label', vcov['kind'])}, {variance.description} {scaling}; {reference}"


def _table_of(rows: Sequence[Mapping[str, Cell]], *, labels: int) -> TextTable:
    return TextTable(list(rows[0]), [list(row.values()) for row in rows], labels=labels)


def _estimates_table(record: Record) -> TextTable:
    """Tabulate the estimates for people: a row per term of a fit, or per procedure and treatment of a comparison."""
    comparing = record["kind"] == "compare"
    interval = f"{format_percent(1 - record['alpha'])} interval"
    first_stages = record["first_stage"]
    strengths = {(row["procedure"], row["term"]): format_number(first_stage_F(row), 3) for row in first_stages}
    classical = first_stages and all(row["kind"] == "classical" for row in first_stages)
    F_title = "classical first-stage F" if classical else "first-stage F"
    rows = []
    for row in record["estimates"]:
        procedure = row["procedure"]
        term = row["term"]
        cells = {"procedure": procedure} if comparing else {}
        cells["term"] = term
        cells["estimate (s.e.)"] = f"{format_number(row['estimate'])} ({format_number(row['std_error'])})"
        cells["t"] = "NaN" if row["statistic"] is None else f"{row['statistic']:.2f}"
        cells["p"] = format_pvalue(row["p_value"])
        cells[interval] = format_interval(row["conf_low"], row["conf_high"])
        if "df_by_term" in record["vcov"]:
            cells["df"] = format_number(record["vcov"]["df_by_term"][procedure].get(term), 3)
        if comparing:
            cells[F_title] = strengths.get((procedure, term), "")
        rows.append(cells)
    return _table_of(rows, labels=2 if comparing else 1)


def _stacked_table(comparisons: Sequence[Record]) -> TextTable:
    """Put comparisons one below another. With up to eight procedures each, they would make too many columns."""
    rows = []
    for record in comparisons:
        table = _estimates_table(record)
        sizes = (f"{record['nobs']:,}", f"{record['nclusters']:,}")
        rows += [[record["outcome"], *row, *sizes] for row in table.rows]
    return TextTable(["outcome", *table.header, "N", "G"], rows, labels=table.labels + 1)


def _robust_parts(record: Record) -> list[Part]:
    """Tabulate the confidence sets that a result offers when its Wald intervals are in doubt."""
    if not record["robust_intervals"]:
        return []
    labels = ["procedure", "term", "method"] if record["kind"] == "compare" else ["term", "method"]
    rows = []
    for row in record["robust_intervals"]:
        method = f"{row['method']}, {row['condition']}" if row["condition"] else row["method"]
        rows.append([*(row[key] for key in labels[:-1]), method, format_set(row["intervals"])])
    table = TextTable([*labels, f"{format_percent(1 - record['alpha'])} set"], rows, labels=len(labels))
    doubt = "The intervals above are in doubt (see the notes)."
    if len(record["cluster"]) == 2:  # such a fit has further sets even where no note warns
        doubt = "Two-way clustered intervals are often too short."
    return [f"{doubt} These hold their level better.", table]


def _diagnostic_facts(record: Record) -> list[Fact]:
    classical = VARIANCES[record["vcov"]["kind"]].classical
    facts = []
    if record["kind"] == "fit":
        if record["rmse"] is not None:
            facts.append(("Fit", _describe_goodness(record)))
        facts += [("First stage", _describe_first_stage(row)) for row in record["first_stage"]]
        if record["identification"]:
            facts += describe_identification(record["identification"], classical=classical)
        if record["endogeneity"] and record["endogeneity"]["statistic"] is not None:
            facts.append(describe_endogeneity(record["endogeneity"]))
    for row in record["hansen_j"]:
        result = _describe_chi_square(row["statistic"], row["df"], row["pvalue"])
        if row["reason"]:
            result = row["reason"].removeprefix("Hansen's J is ")
        if record["kind"] == "compare":
            result = f"{row['procedure']}: {result}"
        facts.append(("Sargan's test" if classical else "Hansen's J", result))
    if record["heterogeneity"] is not None:
        facts.append(_heterogeneity_fact(record))
    return facts


def _describe_goodness(record: Record) -> str:
    labels = {"r2": "R2", "r2_within": "within R2", "rmse": "RMSE"}
    measures = [f"{label} = {format_number(record[key])}" for key, label in labels.items() if record[key] is not None]
    return ", ".join(measures)


def _describe_first_stage(row: Record) -> str:
    text = f"{row['term']}: {row['kind']} F = {format_number(row['F'], 3)}"
    if row["effective_F"] is not None:
        text += f", effective F = {format_number(row['effective_F'], 3)}"
    return text


def _heterogeneity_fact(record: Record) -> Fact:
    test = record["heterogeneity"]
    text = describe_test(test, record["alpha"])
    if test["method"] != "sandwich":
        return "Heterogeneity test (jackknife)", text
    rejects = test["pvalue"] is not None and test["pvalue"] < record["alpha"]
    if rejects and any(isinstance(note, ClusterWarning) for note in record["notes"]):
        text += ' With such clusters it can reject too often: check it with method="jackknife".'
    variance = VARIANCES[record["vcov"]["kind"]]
    corrects_cr0 = variance.dependence is None and (variance.df is not None or not variance.is_sandwich)
    if corrects_cr0:  # the estimates have the correction, and the test does not
        return "Heterogeneity test (CR0)", text
    return "Heterogeneity test", text
