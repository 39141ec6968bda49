"""Further findings that the command and the HTML report set beside the estimates."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from operator import methodcaller
from typing import Any, NamedTuple

from jaxiv.errors import JaxivError
from jaxiv.methods.printable import Finding
from jaxiv.report.document import Part
from jaxiv.report.summary import summary_parts

Result = Any  # a `Fit` or a `Comparison`, which import this module in their turn


_ADVICE = "Which estimator to use"


@dataclass(frozen=True, repr=False)
class _FurtherFit(Finding):
    """A fit's record, at the level that was asked for."""

    _fit: dict[str, Any]

    def _record(self) -> dict[str, Any]:
        return self._fit

    def _parts(self) -> list[Part]:
        return summary_parts(self._fit)[1:]


class Supplement(NamedTuple):
    """A finding, or the reason why this model has none."""

    key: str  # in JSON
    title: str
    finding: Finding | str
    procedure: str | None = None  # if there is one for each procedure

    def record(self) -> dict[str, Any]:
        record = {"not_applicable": self.finding} if isinstance(self.finding, str) else self.finding.to_dict()
        return record if self.procedure is None else {"procedure": self.procedure, **record}

    def parts(self) -> list[Part]:
        return [self.finding] if isinstance(self.finding, str) else self.finding._parts()


def _attempt(find: Callable[..., Finding], *arguments: Any) -> Finding | str:
    """Return a finding, or the message with which it is refused."""
    try:
        return find(*arguments)
    except JaxivError as error:
        return str(error)


def _compares(result: Result) -> bool:
    """Say whether a result is a comparison. Its context cannot tell, since the fits taken from it share that."""
    return isinstance(result, Mapping)


def main_fits(result: Result) -> list[Result]:
    """Return the fit itself, or the two estimators of the model as written."""
    return [result[estimation.name] for estimation in result._pair(adjusted=True)] if _compares(result) else [result]


def _for_each_fit(
    result: Result, key: str, title: str, find: Callable[[Result], Finding], *, required: bool
) -> list[Supplement]:
    """Return a finding for each main fit. If it is `required`, it is an error that no fit has it."""
    supplements = [
        Supplement(key, f"{title}: {fit.procedure}", _attempt(find, fit), fit.procedure) for fit in main_fits(result)
    ]
    if required and all(isinstance(supplement.finding, str) for supplement in supplements):
        raise JaxivError(supplements[0].finding)
    return supplements


def anderson_rubin(
    result: Result, alpha: float, null: float = 0.0, *, required: bool, method: str = "wald"
) -> list[Supplement]:
    find = methodcaller("anderson_rubin", alpha, null=null, method=method)
    title = "Jackknife score" if method == "score" else "Anderson-Rubin"
    return _for_each_fit(result, "anderson_rubin", title, find, required=required)


def wild_bootstrap(result: Result, *arguments: Any, **options: Any) -> list[Supplement]:
    find = methodcaller("wild_bootstrap", *arguments, **options)
    return _for_each_fit(result, "wild_bootstrap", "Wild bootstrap", find, required=True)


def randomization(result: Result, **options: Any) -> list[Supplement]:
    find = methodcaller("randomization", **options)
    return _for_each_fit(result, "randomization", "Randomisation", find, required=True)


def compliers(result: Result, columns: Sequence[str]) -> list[Supplement]:
    return _for_each_fit(result, "compliers", "Compliers", methodcaller("compliers", columns), required=True)


def recommendation(result: Result, alpha: float, assignment: str | None) -> Supplement:
    return Supplement("recommendation", _ADVICE, result.recommendation(alpha, assignment=assignment))


def reweighted(result: Result, alpha: float, target: str, probability: float | str | None) -> Supplement:
    record = result.reweighted(target, probability).to_dict(alpha)
    return Supplement("reweighted", "Reweighted", _FurtherFit(record | {"target": target, "probability": probability}))


def restrictions(result: Result, walds: Sequence[str], contrasts: Sequence[str]) -> Iterator[Supplement]:
    for key, title, texts in (("wald", "Wald test", walds), ("contrast", "Contrast", contrasts)):
        for text in texts:
            yield from _for_each_fit(result, key, title, methodcaller(key, text), required=True)


def diagnostics(result: Result, alpha: float) -> Iterator[Supplement]:
    """Yield the first stage and, for a comparison, what the paper's theory says of these data."""
    if _compares(result):
        yield Supplement("recommendation", _ADVICE, _attempt(result.recommendation, alpha))
        yield Supplement("efficiency", "Which is the more precise", _attempt(result.efficiency))
        yield Supplement("decomposition", "What each estimator averages", _attempt(result.decomposition))
        yield Supplement("compliance", "Compliance", _attempt(result.compliance))
        yield Supplement("cluster_sizes", "Cluster sizes", _attempt(result.cluster_sizes))
    if result._context.terms.treatments:
        yield from _for_each_fit(
            result, "first_stage_regression", "First stage", methodcaller("first_stage"), required=False
        )
        if _compares(result):  # the summary of one fit has them already
            for key in ("identification", "endogeneity"):
                yield from _for_each_fit(result, key, key.title(), methodcaller(key), required=False)
