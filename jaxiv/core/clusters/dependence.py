"""Which scores are correlated, and so what the meat of a sandwich is.

Every robust statistic is built on the covariance of a sum of scores s_i, one for each of a sample's clusters:

    meat = sum over i and j of k_ij s_i s_j'.

A `Dependence` is the weights k_ij. The errors, the first stage, the tests and GMM's weight all get their meat from it.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxiv.core.numerics.algebra import cross
from jaxiv.core.numerics.namespace import Array, Float, segment_sum
from jaxiv.errors import JaxivError

FEW_SPANS = 30  # as for clusters; docs/dependence.md shows the coverage on either side


class Dependence:
    """The base of every kind. A new kind sets `name`, `unit` and `count`, and defines `meat`."""

    name: str  # as in "the two-way variance"
    unit = "cluster"  # what `count` counts
    count: int  # G, for the small-sample factor, the degrees of freedom and the warnings
    groupings: tuple[np.ndarray, ...] = ()  # a code for each score; an effect nested in one adds nothing to K
    formula = ""  # follows the name in a message that the variance is negative
    negative_with = "few clusters"  # when that happens
    remedy = "use another variance"  # for a negative variance
    notes: tuple[str, ...] = ()  # for the fit, on options that do not do what they seem to

    # True only if k_ij is 0 for i != j. Then blocks of clusters may be summed apart, clusters may be resampled or left
    # out, and the meat is never negative.
    independent = False
    # True if just the instrument's products with other variables have a covariance. The covariates then have no errors.
    instrument_alone = False

    def scores(self, sample: Any, left: Array, right: Array, *, within: bool) -> Float[Array, "clusters a b"]:
        """Return the scores of which `meat` is taken. They are those of the sample's clusters, unless it has others."""
        return sample.scores(left, right, within=within)

    def meat(self, scores: Float[Array, "clusters a"]) -> Float[Array, "a a"]:
        """Return the covariance of the sum of all the scores, with no small-sample factor."""
        raise NotImplementedError

    def notes_on(self, instruments: Sequence[np.ndarray]) -> tuple[str, ...]:
        """Return notes on whether this kind of errors suits the instruments, as the table has them."""
        return ()

    def doubts(self) -> list[str]:
        """Return the reasons, beside a small `count`, why intervals from this meat may be too short."""
        return []

    def _few_spans(self, spans: str, rows: int) -> list[str]:
        """Doubt a kernel that is wide for its sample. N^2 / sum of k_ij is G for G equal clusters."""
        effective = rows**2 / self.meat(np.ones((rows, 1))).item()
        if effective >= FEW_SPANS:
            return []
        if effective < 1 + 1e-9:
            return ["every pair of rows is taken to be correlated in full, so the scores cancel"]
        return [f"the sample amounts to only {math.floor(10 * effective + 1e-6) / 10:.1f} independent {spans}"]

    def refusal(self, method: str) -> str:
        """Return the message that a method does not apply to this kind of errors."""
        return (
            f"{method} takes clusters or rows to be independent, so it does not apply to {self.name} errors. "
            "Fit again with a variance that does."
        )

    def require_independent(self, method: str) -> None:
        """Refuse a method that resamples clusters or has sums of its own. `method` starts the sentence."""
        if not self.independent:
            raise JaxivError(self.refusal(method))


class Independent(Dependence):
    """Independent clusters, or rows: the meat is the sum of s_g s_g' (Definition 1; Liang and Zeger 1986)."""

    name = "robust"
    independent = True

    def meat(self, scores: Float[Array, "clusters a"]) -> Float[Array, "a a"]:
        return cross(scores, scores)


class MultiWay(Dependence):
    """Clustering in several ways: k_ij is 1 if two rows share any cluster (Cameron, Gelbach and Miller 2011).

    The meat adds the one-way meats of the variables' odd intersections, and subtracts those of the even ones. The
    sample's clusters are the cells in which all the variables cross, and `groupings` has each cell's code under each.
    """

    name = "multiway"
    remedy = "cluster one way"

    def __init__(self, variables: tuple[str, ...], groupings: tuple[np.ndarray, ...]) -> None:
        self.variables = variables
        self.groupings = groupings
        self.counts = [int(codes.max()) + 1 for codes in groupings]
        self.count = min(self.counts)

    def sums(self, scores: Float[Array, "clusters a"], way: int) -> Float[Array, "_ a"]:
        """Sum the cells' scores within each cluster of one variable."""
        return segment_sum(scores, self.groupings[way], self.counts[way])

    def _intersections(self, way: int, codes: np.ndarray, sign: int) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the sign and codes of an intersection whose last variable is `way`, and of those with later ones."""
        later = range(way + 1, len(self.groupings))
        if later and codes.max() + 1 == len(codes):  # these are the cells, as all the further are, and the signs cancel
            return
        yield sign, codes
        for other in later:
            keys = codes.astype(np.int64) * self.counts[other] + self.groupings[other]
            yield from self._intersections(other, np.unique(keys, return_inverse=True)[1].astype(np.int32), -sign)

    @cached_property
    def _terms(self) -> list[tuple[int, np.ndarray]]:
        return [term for way, codes in enumerate(self.groupings) for term in self._intersections(way, codes, 1)]

    def meat(self, scores: Float[Array, "clusters a"]) -> Float[Array, "a a"]:
        meat = np.zeros((scores.shape[1], scores.shape[1]))
        for sign, codes in self._terms:
            sums = segment_sum(scores, codes, int(codes.max()) + 1)
            meat += sign * cross(sums, sums)
        return meat

    def refusal(self, method: str) -> str:
        ways = " or by ".join(map(repr, self.variables))
        return f"{method} does not apply to {self.name} clustering. Cluster by {ways}."


class TwoWay(MultiWay):
    """Two-way clustering: the meat is V(a) + V(b) - V(a and b), and the one intersection is the cells themselves."""

    name = "two-way"
    formula = " V(a) + V(b) - V(a and b)"

    def meat(self, scores: Float[Array, "clusters a"]) -> Float[Array, "a a"]:
        first = self.sums(scores, 0)
        second = self.sums(scores, 1)
        return self.combined(cross(first, first), cross(second, second), cross(scores, scores))

    @staticmethod
    def combined(first: Array, second: Array, cells: Array) -> Float[Array, "a a"]:
        """Return the meat, given the one-way meats of each variable's clusters and of the cells."""
        return first + second - cells


INDEPENDENT = Independent()
