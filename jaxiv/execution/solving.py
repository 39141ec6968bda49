"""Fitting procedures to a table's sample, with a further pass over the rows when columns are nearly collinear.

The totals are small whatever the table, so the solver always runs on the host.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.conditioning import MOST_REBASINGS, reorthogonalize
from jaxiv.core.estimators.procedures import Procedures
from jaxiv.core.estimators.two_stage import Fitted, fit
from jaxiv.execution.samples import Rebasing, TableSample

# A pass over the rows, in the user's coordinates (None) or in new ones.
BuildSample = Callable[[Rebasing | None], TableSample]


class Solved(NamedTuple):
    """Procedures that were fitted to one sample."""

    indices: list[int]  # among the procedures that were asked for
    sample: TableSample
    fitted: Fitted  # in the sample's coordinates


def _refine(sample: TableSample, build_sample: BuildSample, *, within: bool) -> TableSample:
    original = sample
    for _ in range(MOST_REBASINGS):
        step, needed = reorthogonalize(sample.gram(within), sample.rounding_ss, sample.layout)
        if not needed:
            break
        basis = sample.coordinates @ step
        sample = build_sample(
            Rebasing(basis, original.scale.rebase(basis, original.rounding_ss / original.totals.weight))
        )
    return sample


def fit_procedures(build_sample: BuildSample, procedures: Procedures, choice: Choice) -> list[Solved]:
    """They share one pass over the rows unless a pass has to be repeated."""
    sample = build_sample(None)
    fitted = fit(sample, procedures, choice)
    ill_conditioned = fitted.factor.ill_conditioned.any(axis=1)
    if not ill_conditioned.any():
        return [Solved(list(range(len(procedures))), sample, fitted)]
    solved = []
    for within in sorted({one.within for one in procedures}):
        indices = [at for at, one in enumerate(procedures) if one.within == within]
        refined = _refine(sample, build_sample, within=within) if ill_conditioned[indices].any() else sample
        solved.append(Solved(indices, refined, fit(refined, tuple(procedures[at] for at in indices), choice)))
    return solved
