"""Reading the shares of a shift-share instrument, and matching them to a model's rows."""

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from jaxiv.core.variance_options import ShiftShare
from jaxiv.core.variances.shift_share import AcrossSectors, independent_sectors
from jaxiv.data.model.arrays import Grouping
from jaxiv.data.model.grouping import group, interact, is_nested
from jaxiv.data.model.matching import find_labels
from jaxiv.data.sources.opening import open_table
from jaxiv.data.table import Role, TableColumns, find_column
from jaxiv.errors import JaxivError, quoted
from jaxiv.memory import require_memory

_WORKING_MATRICES = 10  # of sectors x sectors numbers, in the QR decomposition


def _read(options: ShiftShare) -> tuple[dict[str, pd.Series], TableColumns]:
    """Return the columns under the names that the options give them. None has a gap."""
    ids = [*options.on, *options.sector, *([] if options.cluster is None else [options.cluster])]
    roles = dict.fromkeys(ids, Role.LABEL) | {options.share: Role.NUMBER}
    try:
        table = open_table(options.shares)
        spelling = {name: find_column(name, table.names) for name in roles}
        read = table.read({spelling[name]: role for name, role in roles.items()})
    except JaxivError as error:
        raise JaxivError(f"The shares cannot be read. {error}") from None
    columns = {name: read.values[spelling[name]] for name in roles}
    for name, column in columns.items():
        is_bad = (~np.isfinite(column) if name == options.share else column.isna()).to_numpy()
        if is_bad.any():
            row = int(is_bad.argmax())
            raise JaxivError(
                f"Column {name!r} of the shares is {column.iloc[row]} in {read.locate(row)}. Correct it, or remove the "
                "row if the share is zero."
            )
    return columns, read


def _regions(ids: Sequence[pd.Categorical], of_shares: Sequence[Grouping]) -> tuple[np.ndarray, np.ndarray, int]:
    """Number the regions. Return those of the model's rows, those of the shares or else -1, and their number."""
    in_model = []
    in_shares = []
    for column, given in zip(ids, of_shares, strict=True):
        in_model.append(column.codes)
        in_shares.append(find_labels(column.categories, given.labels)[given.codes])
    of_rows = pd.MultiIndex.from_arrays(in_model)
    regions = of_rows.unique()
    return regions.get_indexer(of_rows), regions.get_indexer(pd.MultiIndex.from_arrays(in_shares)), len(regions)


def _clusters_of(sectors: Grouping, options: ShiftShare, columns: dict[str, pd.Series]) -> np.ndarray:
    if options.cluster is None:
        return np.arange(sectors.size)
    clusters = group(options.cluster, columns[options.cluster])
    if not is_nested(sectors, clusters):
        raise JaxivError(
            f"In the shares, a sector of {quoted(options.sector)} has several values of {options.cluster!r}. The "
            "cluster must be a grouping of the sectors."
        )
    by_sector = np.empty(sectors.size, np.int32)
    by_sector[sectors.codes] = clusters.codes
    return by_sector


def dependence(
    options: ShiftShare, ids: Sequence[pd.Categorical], weights: np.ndarray | None, backend: str
) -> AcrossSectors:
    """Return the dependence of rows that have these values of the columns `on`."""
    columns, read = _read(options)
    groupings = {name: group(name, columns[name]) for name in (*options.on, *options.sector)}
    of_rows, of_shares, regions = _regions(ids, [groupings[name] for name in options.on])
    matched = np.flatnonzero(of_shares >= 0)
    if not len(matched):
        raise JaxivError(f"No row of the shares matches a row of the model in {quoted(options.on)}. Check those ids.")
    sectors = functools.reduce(interact, [groupings[name] for name in options.sector])
    places = of_shares[matched], sectors.codes[matched]
    is_repeated = pd.MultiIndex.from_arrays(places).duplicated()
    if is_repeated.any():
        raise JaxivError(
            f"The shares need one row for each {quoted(dict.fromkeys([*options.on, *options.sector]))}, but "
            f"{read.locate(int(matched[is_repeated.argmax()]))} repeats an earlier one. Name further columns in `on` "
            "or `sector`, such as the period."
        )
    values = columns[options.share].to_numpy(np.float64)[matched]
    shares = sparse.csr_array((values, places), (regions, sectors.size))[of_rows]
    shares.eliminate_zeros()
    present = np.unique(shares.indices)
    if len(present) < 2:
        raise JaxivError("The model's rows have shares in fewer than two sectors. Check `sector` and `share`.")
    require_memory(8 * _WORKING_MATRICES * len(present) ** 2, f"Recovering {len(present):,} shocks", "Join sectors.")
    kept = present[independent_sectors(shares[:, present])]
    clusters = np.unique(_clusters_of(sectors, options, columns)[kept], return_inverse=True)[1]
    if not clusters.any():
        raise JaxivError("The shocks that the shares identify are all in one cluster, and errors need at least two.")

    notes = list(read.notes)
    if unexposed := np.count_nonzero(np.diff(shares.indptr) == 0):
        notes.append(f"{unexposed:,} of the model's rows match no share, and count as exposed to no shock.")
    exposed = len(np.unique(of_rows[np.diff(shares.indptr) > 0]))
    if len(present) > len(kept) >= exposed:
        notes.append(
            f"The {len(present):,} sectors outnumber the {exposed:,} regions, so the shocks cannot be recovered and "
            "neither the errors nor anderson_rubin() can be trusted. Join sectors until they are fewer."
        )
    elif len(kept) < len(present):
        notes.append(
            f"The shares of {len(present) - len(kept):,} of {len(present):,} sectors are collinear with those of "
            "earlier ones, and were left out. Their shocks cannot be recovered, so the errors depend on the sectors' "
            "order. Join such sectors."
        )
    unit = "sector" if options.cluster is None else "sector cluster"
    weights = np.ones(len(of_rows)) if weights is None else weights.astype(np.float64)
    return AcrossSectors(shares[:, kept], weights, clusters, unit, tuple(notes))
