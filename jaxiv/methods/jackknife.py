"""The leave-one-cluster-out jackknife: each cluster's exact influence."""

import pandas as pd

from jaxiv.core.variances.jackknife import changes
from jaxiv.errors import JaxivError
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.replicating import resampling_samples

_NAME = "The jackknife"


def leave_one_out(estimation: Estimation) -> pd.DataFrame:
    estimation.require_identified()
    choice = estimation.context.choice
    clustering = estimation.context.clustering
    if not choice.estimator_row.from_totals:
        raise JaxivError(
            f"{_NAME} does not apply to {choice.estimator_row.label}, each refit of which reads every "
            f"{clustering.unit}. Use bootstrap()."
        )
    (shared,) = resampling_samples([estimation], _NAME)
    moved = changes(shared.sample, shared.procedures, choice, shared.fitted, shared.members[0].transform)[:, 0]
    named = clustering.names and clustering.labels.nlevels == 1
    index = clustering.labels.set_names(clustering.names[0]) if named else clustering.labels
    return pd.DataFrame(moved, index=index, columns=pd.Index(estimation.terms, name="term"))
