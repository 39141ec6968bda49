"""Coding terms to full rank: which factors lose their base level, and whether the columns will fit.

The columns are formulaic's, and the tests hold them to that. It codes one formula at a time, whereas treatments and
instruments must be coded given the covariates and the effects. And it costs more: with version 1.2.2, a model of 4,360
rows with a factor took 6.8 ms against 0.7 ms for all of `prepare`, beside 0.29 s for the import, and a factor of 50
levels in a million rows peaked at 466 MB against 53 MB, since a dummy here takes one byte.
"""

import itertools
from collections.abc import Callable, Collection, Iterator, Sequence

from jaxiv.data.formula.variables import Term, Variable, term_name
from jaxiv.errors import TooManyColumns
from jaxiv.limits import MAX_COLUMNS
from jaxiv.memory import require_memory

# A product of variables, each with whether it is a factor that is coded without its base level.
Block = tuple[tuple[Variable, bool], ...]


def code_terms(
    terms: Sequence[Term], factors: Collection[Variable], is_spanned: Callable[[frozenset[Variable]], bool]
) -> tuple[list[Block], set[frozenset[Variable]]]:
    """Return blocks of columns that span the terms with no structural redundancy, and the subspaces they add.

    The rule is that of patsy and formulaic. A factor is the constant plus its contrasts, so a term is a direct sum of
    subspaces, one for each subset of its factors. Those that the intercept, an earlier term or `is_spanned` already
    gives are left out, and the others are merged where "the constant plus the contrasts" makes a whole factor again.
    """
    blocks: list[Block] = []
    added: set[frozenset[Variable]] = set()
    for term in terms:
        count = sum(variable in factors for variable in term)
        check_size(2**count - 1, 0, term_name(term), "Interact fewer factors.")
        fresh = []
        for subspace in _subspaces(term, factors):
            if subspace and subspace not in added and not is_spanned(subspace):
                added.add(subspace)
                fresh.append(tuple((variable, variable in factors) for variable in term if variable in subspace))
        blocks += _merge(fresh)
    return blocks, added


def _subspaces(term: Term, factors: Collection[Variable]) -> Iterator[frozenset[Variable]]:
    """Yield the term's numeric variables with each subset of its factors."""
    choices = [(True, False) if variable in factors and not variable.omits_base else (True,) for variable in term]
    for kept in itertools.product(*choices):
        yield frozenset(itertools.compress(term, kept))


def _merge(blocks: list[Block]) -> list[Block]:
    """Join a block and its product with a factor's contrasts into its product with the whole factor."""
    merged: dict[Block, int] = {}  # with the order of arrival
    for arrival, block in enumerate(sorted(blocks, key=len)):
        while partners := list(_partners(block, merged)):
            _, position, rest = min(partners)
            del merged[rest]
            variable, _ = block[position]
            block = (*rest[:position], (variable, False), *rest[position:])
        merged[block] = arrival
    return list(merged)


def _partners(block: Block, merged: dict[Block, int]) -> Iterator[tuple[int, int, Block]]:
    """Yield each merged block that is this one less one factor's contrasts, after its arrival and that position."""
    for position, (_, reduced) in enumerate(block):
        rest = block[:position] + block[position + 1 :]
        if reduced and rest in merged:
            yield merged[rest], position, rest


def check_size(columns: int, nbytes: int, subject: str, advice: str) -> None:
    """Refuse columns that are too many, or too large for this process, before they are made."""
    if columns > MAX_COLUMNS:
        raise TooManyColumns(f"{subject} would make {columns:,} columns, and the limit is {MAX_COLUMNS:,}. {advice}")
    require_memory(nbytes, f"{subject} would make {columns:,} columns that", advice)
