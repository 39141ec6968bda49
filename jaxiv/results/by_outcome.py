"""The results of a formula with several outcomes."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from jaxiv.errors import UnknownName, quoted, suggest
from jaxiv.execution.checksums import verified_once
from jaxiv.report.document import Heading, Part
from jaxiv.report.values import SCHEMA_VERSION
from jaxiv.results.comparison import Comparison
from jaxiv.results.fit import Fit
from jaxiv.results.presentation import Presentation
from jaxiv.showable import Showable


class BootstrapByOutcome(Showable, dict[str, Any]):
    """A dict from each outcome to its bootstrap, which prints as their tables."""

    def _parts(self) -> list[Part]:
        return [part for outcome, draws in self.items() for part in (Heading(outcome), *draws._parts())]


class ByOutcome(Presentation, Mapping[str, Fit | Comparison]):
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
        """The outcomes' tables, stacked.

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
        """Each outcome's bootstrap, by its name. The arguments are those of `Comparison.bootstrap`.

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
        found = BootstrapByOutcome()
        try:
            for outcome, result in self.items():
                found[outcome] = result.bootstrap(*arguments, **options)
                if found[outcome]._interrupted:
                    break
        except KeyboardInterrupt:
            if not found:
                raise
        if len(found) < len(self):
            warnings.warn(f"Interrupted: {quoted(list(self)[len(found) :])} had no bootstrap yet.", stacklevel=2)
        return found

    @verified_once()
    def to_dict(self, alpha: float = 0.05) -> dict[str, Any]:
        """Every outcome's result as plain values, which serialise as strict JSON.

        Args:
            alpha: One less the level of the intervals.

        Returns:
            A record whose `results` lists each outcome's own.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> results = jaxiv.compare("y + above ~ 1 | d ~ z", data.eval("above = y > 0"), "cluster")
            >>> [one["outcome"] for one in results.to_dict()["results"]]
            ['y', 'above']
        """
        results = [result.to_dict(alpha) for result in self.values()]
        return {"schema_version": SCHEMA_VERSION, "kind": "outcomes", "results": results}

    @verified_once()
    def _record(self, alpha: float) -> dict[str, Any]:
        results = [result._record(alpha) for result in self.values()]
        return {"schema_version": SCHEMA_VERSION, "kind": "outcomes", "results": results}
