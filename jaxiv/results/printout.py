"""What `jaxiv fit` and `jaxiv compare` print: the estimates, and whatever else was asked for."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from jaxiv.report.document import Heading, Part, render_document, render_table
from jaxiv.report.summary import bootstrap_parts, outcome_details, outcomes_table, summary_parts, tidy_table
from jaxiv.report.values import plain
from jaxiv.results import sections as supplements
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
    jackknife: bool = False  # the form of the Anderson-Rubin and heterogeneity tests
    precision: str = "float64"
    tails: str = "symmetric"
    term: str | None = None
    compliers: Sequence[str] = ()
    recommendation: bool = False
    assignment: str | None = None
    target: str | None = None  # of a reweighted fit, if one is wanted
    probability: float | str | None = None


def _supplements(result: Result, extras: Extras) -> list[Supplement]:
    found = list(supplements.diagnostics(result, extras.alpha)) if extras.diagnostics else []
    if extras.recommendation:
        advice = supplements.recommendation(result, extras.alpha, extras.assignment)
        found = [advice, *(one for one in found if one.key != advice.key)]
    if extras.target is not None:
        found.append(supplements.reweighted(result, extras.alpha, extras.target, extras.probability))
    if extras.compliers:
        found += supplements.compliers(result, extras.compliers)
    found += supplements.restrictions(result, extras.wald, extras.contrast)
    if extras.anderson_rubin:
        method = "jackknife" if extras.jackknife else "wald"
        found += supplements.anderson_rubin(result, extras.alpha, extras.null, required=True, method=method)
    if (draws := extras.wild_bootstrap) is not None:
        options = {"scheme": extras.wild_scheme, "alpha": extras.alpha, "tails": extras.tails, "term": extras.term}
        found += supplements.wild_bootstrap(result, extras.null, draws, extras.seed, **options)
    return found


class Printout:
    """A result with its extras, for each outcome."""

    def __init__(self, result: Result | ByOutcome, extras: Extras) -> None:
        self._results = list(result.values()) if isinstance(result, ByOutcome) else [result]
        self._result = result
        self._alpha = extras.alpha
        self._record = result._record(extras.alpha)
        self._records = self._record.get("results", [self._record])
        self._supplements = [_supplements(one, extras) for one in self._results]
        self._bootstraps: dict[str, PairsBootstrap] = {}
        if extras.bootstrap is not None:
            drawn: Any = result.bootstrap(extras.bootstrap, extras.seed, extras.scheme, precision=extras.precision)
            self._bootstraps = drawn if isinstance(drawn, dict) else {self._record["outcome"]: drawn}
        self.notes = list(result.notes)
        for one, record, found in zip(self._results, self._records, self._supplements, strict=True):
            prefix = f"{record['outcome']}: " if len(self._results) > 1 else ""
            if extras.jackknife and isinstance(one, Comparison):
                test = one.heterogeneity(method="jackknife")
                record["heterogeneity"] = plain(asdict(test))
                further = [note for note in (test.reason, *test.notes) if note and note not in record["notes"]]
                record["notes"] += further
                self.notes += [prefix + note for note in further]
            if (draws := self._bootstraps.get(record["outcome"])) is not None:
                record["bootstrap"] = draws.to_dict(extras.alpha)
                self.notes += [prefix + note for note in record["bootstrap"]["notes"]]
            for supplement in found:
                if supplement.procedure is None:
                    record[supplement.key] = supplement.record()
                else:
                    record.setdefault(supplement.key, []).append(supplement.record())

    def render(self, style: str) -> str:
        """Without the notes, which go elsewhere; but JSON holds them too."""
        if style == "json":
            return json.dumps(self._record, indent=2, allow_nan=False)
        if style == "csv":
            return render_table(tidy_table({**self._record, **self._with_bootstrap_columns()}), style)
        several = len(self._records) > 1
        parts: list[Part] = outcomes_table(self._records) if several else []
        for record, found in zip(self._records, self._supplements, strict=True):
            parts += outcome_details(record, self._records) if several else summary_parts(record, notes=False)
            if "bootstrap" in record:
                parts += bootstrap_parts({**record["bootstrap"], "notes": []})
            parts += [part for one in found for part in (Heading(one.title), *one.parts())]
        return render_document(parts, style)

    def write_report(self, path: str) -> None:
        from jaxiv.results.html_report import write_report

        draws = self._bootstraps if len(self._results) > 1 else next(iter(self._bootstraps.values()), None)
        write_report(self._result, path, self._alpha, draws, self._supplements)

    def _with_bootstrap_columns(self) -> dict[str, Any]:
        def widened(record: dict[str, Any]) -> dict[str, Any]:
            if not self._bootstraps:
                return record
            blank = [dict.fromkeys(_BOOTSTRAP_COLUMNS)] * len(record["estimates"])  # after Ctrl-C
            rows = zip(
                record["estimates"], record["bootstrap"]["estimates"] if "bootstrap" in record else blank, strict=True
            )
            wide = [row | {f"bootstrap_{key}": drawn[key] for key in _BOOTSTRAP_COLUMNS} for row, drawn in rows]
            return record | {"estimates": wide}

        records = list(map(widened, self._records))
        return {"results": records} if "results" in self._record else records[0]
