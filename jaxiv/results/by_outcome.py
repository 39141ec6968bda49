"""The results of a formula with several outcomes."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxiv.errors import UnknownName, quoted, suggest
from jaxiv.execution.checksums import verified_once
from jaxiv.results.fit import Fit
from jaxiv.results.presentation import Presentation
from jaxiv.showable import Showable

if TYPE_CHECKING:
    from jaxiv.report.document import Part
    from jaxiv.results.comparison import Comparison


def _outcomes_record(results: list[dict[str, Any]]) -> dict[str, Any]:
    from jaxiv.report.values import SCHEMA_VERSION

    return {"schema_version": SCHEMA_VERSION, "kind": "outcomes", "results": results}


class BootstrapByOutcome(Showable, dict[str, Any]):
    """A dict from each outcome to its bootstrap, which prints as their tables."""

    def _parts(self) -> list[Part]:
        from jaxiv.report.document import Heading

        parts: list[Part] = []
        for outcome, draws in self.items():
            parts += [Heading(outcome), *draws._parts()]
        return parts


class ByOutcome(Presentation, Mapping[str, "Fit | Comparison"]):
    """What a formula with several outcomes returns: a mapping from each to its `Fit` or `Comparison`.

    Each outcome keeps its own complete rows. In memory, outcomes with the same rows share the grouping, the absorption
    of effects and the moments of the treatments, instruments and covariates.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
        >>> results = jaxiv.compare("y + above ~ 1 | d ~ z", data.eval("above = y > 0"), "cluster")
        >>> list(results), results["above"].nobs
        (['y', 'above'], 2000)
    """

    def __init__(self, results: Mapping[str, Fit | Comparison]) -> None:
        self._results = dict(results)

    def __getitem__(self, outcome: str) -> Fit | Comparison:
        if outcome not in self._results:
            raise UnknownName(f"The formula has no outcome {outcome!r}.{suggest(outcome, self)}")
        return self._results[outcome]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    @verified_once()
    def notes(self) -> list[str]:
        """The notes of every outcome, each after its name."""
        return [f"{outcome}: {note}" for outcome, result in self.items() for note in result.notes]

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the outcomes' tables, stacked.

        Args:
            alpha: One less the level of the intervals.

        Returns:
            Their `tidy()` under a further index level, `outcome`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> results = jaxiv.compare("y + above ~ 1 | d ~ z", data.eval("above = y > 0"), "cluster")
            >>> list(results.tidy().index.names)
            ['outcome', 'procedure', 'term']
        """
        return pd.concat({outcome: result.tidy(alpha) for outcome, result in self.items()}, names=["outcome"])

    def bootstrap(self, *arguments: Any, **options: Any) -> dict[str, Any]:
        """Run each outcome's bootstrap. The arguments are those of `Comparison.bootstrap`.

        Outcomes with the same clusters share their resamples. Ctrl-C ends it all, and keeps the draws so far.

        Returns:
            A dict from each outcome to its draws.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> results = jaxiv.compare("y + above ~ 1 | d ~ z", data.eval("above = y > 0"), "cluster")
            >>> results.bootstrap(draws=200, seed=0)["above"].draws.shape
            (200, 2)
        """
        bootstraps = BootstrapByOutcome()
        try:
            for outcome, result in self.items():
                bootstrap = result.bootstrap(*arguments, **options)
                bootstraps[outcome] = bootstrap
                if len(bootstrap.draws) < bootstrap._requested:  # Ctrl-C cut it short
                    break
        except KeyboardInterrupt:
            if not bootstraps:
                raise
        if len(bootstraps) < len(self):
            remaining = list(self)[len(bootstraps) :]
            warnings.warn(f"Interrupted: {quoted(remaining)} had no bootstrap yet.", stacklevel=2)
        return bootstraps

    @verified_once()
    def to_dict(self, alpha: float = 0.05) -> dict[str, Any]:
        """Return every outcome's result as plain values, which serialise as strict JSON.

        Args:
            alpha: One less the level of the intervals.

        Returns:
            A record whose `results` lists each outcome's own.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> results = jaxiv.compare("y + above ~ 1 | d ~ z", data.eval("above = y > 0"), "cluster")
            >>> [record["outcome"] for record in results.to_dict()["results"]]
            ['y', 'above']
        """
        return _outcomes_record([result.to_dict(alpha) for result in self.values()])

    @verified_once()
    def _record(self, alpha: float) -> dict[str, Any]:
        return _outcomes_record([result._record(alpha) for result in self.values()])
