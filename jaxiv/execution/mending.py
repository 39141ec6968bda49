"""Making again, by a careful route, the replicates that a fast one left in doubt."""

from collections.abc import Callable

import numpy as np

from jaxiv.core.numerics.namespace import set_at, take, tree_map
from jaxiv.core.resampling.replicates import Replicate
from jaxiv.errors import JaxivError


def redo_unconverged(found: Replicate, again: Callable[[np.ndarray], Replicate]) -> Replicate:
    """`again` makes the replicates with the given indices. If Ctrl-C stops it, those up to the first doubt are kept."""
    unconverged = np.flatnonzero(~found.converged)
    if not len(unconverged):
        return found
    try:
        careful = again(unconverged)
    except KeyboardInterrupt:
        if unconverged[0] == 0:
            raise
        return take(found, slice(unconverged[0]))
    if not careful.converged.all():
        raise JaxivError(
            "Absorbing the fixed effects did not converge on a resample of the clusters. Their levels are too weakly "
            "linked: use fewer or coarser effects."
        )
    done, left = np.split(unconverged, [len(careful.coef)])
    found = tree_map(lambda old, new: set_at(old.copy(), done, new), found, careful)
    return take(found, slice(left[0])) if len(left) else found
