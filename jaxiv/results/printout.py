"""What `jaxiv fit` and `jaxiv compare` print: the estimates, and whatever else was asked for."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from jaxiv.errors import JaxivError
from jaxiv.report.document import Heading, Part, render_document, render_table
from jaxiv.report.summary import bootstrap_parts, outcome_details, outcomes_table, summary_parts, tidy_table
from jaxiv.report.values import plain
from jaxiv.results import sections
from jaxiv.results.by_outcome import ByOutcome
from jaxiv.results.comparison import Comparison
from jaxiv.results.sections import Result, Supplement

if TYPE_CHECKING:  # it imports JAX, which a small model does not need
    from jaxiv.methods.bootstrap import PairsBootstrap

_BOOTSTRAP_COLUMNS = ("std_error", "quantile_se", "conf_low", "conf_high", "failed")


@dataclass(frozen=True)
class Extras:
    """What to compute beyond the estimates."""

    alpha: float
    seed: int
    null: float
    scheme: str
    bootstrap: int | None
    wild_bootstrap: int | None
    wild_scheme: str
    anderson_rubin: bool
    diagnostics: bool
    wald: Sequence[str] = ()
    contrast: Sequence[str] = ()
    method: str | None = None  # the form of the Anderson-Rubin and heterogeneity tests
    precision: str = "float64"
    tails: str = "symmetric"
    term: str | None = None
    compliers: Sequence[str] = ()
    recommendation: bool = False
    assignment: str | None = None
    target: str | None = None  # of a reweighted fit, if one is wanted
    probability: float | str | None = None
    randomization: dict[str, Any] | None = None  # its design and draws


def _supplements(result: Result, extras: Extras) -> list[Supplement]:
    """Compute the findings that were asked for, in the order in which they are shown."""
    alpha = extras.alpha
    supplements = list(sections.diagnostics(result, alpha)) if extras.diagnostics else []
    if extras.recommendation:
        advice = sections.recommendation(result, alpha, extras.assignment)
        supplements = [advice, *(other for other in supplements if other.key != advice.key)]
    if extras.target is not None:
        supplements.append(sections.reweighted(result, alpha, extras.target, extras.probability))
    if extras.compliers:
        supplements += sections.compliers(result, extras.compliers)
    supplements += sections.restrictions(result, extras.wald, extras.contrast)
    if extras.anderson_rubin:
        method = extras.method if extras.method in ("jackknife", "score") else "wald"
        supplements += sections.anderson_rubin(result, alpha, extras.null, required=True, method=method)
    if extras.wild_bootstrap is not None:
        options = {"scheme": extras.wild_scheme, "alpha": alpha, "tails": extras.tails, "term": extras.term}
        supplements += sections.wild_bootstrap(result, extras.null, extras.wild_bootstrap, extras.seed, **options)
    if extras.randomization is not None:
        shared = {"seed": extras.seed, "null": extras.null, "alpha": alpha, "term": extras.term}
        supplements += sections.randomization(result, **extras.randomization, **shared)
    return supplements


def _widened(record: dict[str, Any]) -> dict[str, Any]:
    """Return a record whose estimates have the bootstrap's columns too. They are blank if Ctrl-C came first."""
    estimates = record["estimates"]
    if "bootstrap" in record:
        bootstrapped = record["bootstrap"]["estimates"]
    else:
        bootstrapped = [dict.fromkeys(_BOOTSTRAP_COLUMNS)] * len(estimates)
    rows = []
    for row, drawn in zip(estimates, bootstrapped, strict=True):
        rows.append(row | {f"bootstrap_{key}": drawn[key] for key in _BOOTSTRAP_COLUMNS})
    return record | {"estimates": rows}


class Printout:
    """A result with its extras, for each outcome."""

    def __init__(self, result: Result | ByOutcome, extras: Extras) -> None:
        self._results = list(result.values()) if isinstance(result, ByOutcome) else [result]
        self._result = result
        self._alpha = extras.alpha
        self._record = result._record(extras.alpha)
        self._records = self._record.get("results", [self._record])
        self._supplements = [_supplements(of_outcome, extras) for of_outcome in self._results]
        self._bootstraps: dict[str, PairsBootstrap] = {}
        self._joint_parts: list[Part] = []
        if extras.bootstrap is not None:
            drawn: Any = result.bootstrap(extras.bootstrap, extras.seed, extras.scheme, precision=extras.precision)
            self._bootstraps = drawn if isinstance(drawn, dict) else {self._record["outcome"]: drawn}
        self.notes = list(result.notes)
        for of_outcome, record, supplements in zip(self._results, self._records, self._supplements, strict=True):
            if extras.method == "jackknife" and isinstance(of_outcome, Comparison):
                self._add_jackknife_test(record, of_outcome)
            if record["outcome"] in self._bootstraps:
                record["bootstrap"] = self._bootstraps[record["outcome"]].to_dict(extras.alpha)
                self._add_notes(record, record["bootstrap"]["notes"])
            for supplement in supplements:
                if supplement.procedure is None:
                    record[supplement.key] = supplement.record()
                else:
                    record.setdefault(supplement.key, []).append(supplement.record())

    def _add_notes(self, record: dict[str, Any], notes: Sequence[str]) -> None:
        prefix = f"{record['outcome']}: " if len(self._results) > 1 else ""
        self.notes += [prefix + note for note in notes]

    def _add_jackknife_test(self, record: dict[str, Any], comparison: Comparison) -> None:
        """Put the jackknife form of the heterogeneity test in the place of the paper's."""
        test = comparison.heterogeneity(method="jackknife")
        record["heterogeneity"] = plain(asdict(test))
        further = [note for note in (test.reason, *test.notes) if note and note not in record["notes"]]
        record["notes"] += further
        self._add_notes(record, further)

    def add_joint(self, restrictions: Sequence[str], term: str | None, seed: int) -> None:
        """Add the tests across the outcomes."""
        from jaxiv.results.joint import joint

        if not isinstance(self._result, ByOutcome):
            raise JaxivError("--joint and --joint-wald need several outcomes, as in 'y1 + y2 ~ x | d ~ z'.")
        together = joint(self._result, term=term)
        tests = list(map(together.wald, restrictions))
        self._record["joint"] = together.to_dict(self._alpha, seed=seed) | {"wald": [test.to_dict() for test in tests]}
        self._joint_parts = [Heading("The outcomes together"), *together._findings(seed)]
        self._joint_parts += [part for test in tests for part in test._parts()]

    def render(self, style: str) -> str:
        """Return the text without the notes, which go elsewhere. JSON holds them too."""
        if style == "json":
            return json.dumps(self._record, indent=2, allow_nan=False)
        if style == "csv":
            return render_table(tidy_table(self._with_bootstrap_columns()), style)
        several = len(self._records) > 1
        parts: list[Part] = outcomes_table(self._records) if several else []
        for record, supplements in zip(self._records, self._supplements, strict=True):
            parts += outcome_details(record, self._records) if several else summary_parts(record, notes=False)
            if "bootstrap" in record:
                parts += bootstrap_parts({**record["bootstrap"], "notes": []})
            for supplement in supplements:
                parts += [Heading(supplement.title), *supplement.parts()]
        return render_document([*parts, *self._joint_parts], style)

    def write_report(self, path: str) -> None:
        from jaxiv.results.html_report import write_report

        draws = self._bootstraps if len(self._results) > 1 else next(iter(self._bootstraps.values()), None)
        write_report(self._result, path, self._alpha, draws, self._supplements)

    def _with_bootstrap_columns(self) -> dict[str, Any]:
        if not self._bootstraps:
            return self._record
        if "results" in self._record:
            return self._record | {"results": [_widened(record) for record in self._records]}
        return _widened(self._record)
