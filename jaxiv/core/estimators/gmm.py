"""Two-step efficient GMM (Hansen 1982), weighted by the covariance S of the moments at the 2SLS residuals.

Efficient GMM is 2SLS less its regression on the over-identifying restrictions. So it needs the inverse of S among
the excluded instruments alone, however many covariates there are.
"""

import numpy as np

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.instruments import Instruments
from jaxiv.core.estimators.two_stage import Fitted, Procedure, Procedures
from jaxiv.core.numerics.namespace import dot, namespace, stack, take
from jaxiv.core.numerics.status import first_failure, inherited


def _second_step(sample: ClusterSample, procedure: Procedure, fitted: Fitted) -> Fitted:
    xp = namespace(fitted.coef)
    instruments = Instruments(sample, procedure, fitted)
    excluded = xp.pad(instruments.excluded, [(0, 1), (0, 0)])
    size = excluded.shape[1]
    score_weights = xp.concatenate([excluded, fitted.influence], axis=1)
    covariance = sample.covariance(score_weights, fitted.residual[:, None], within=procedure.within)[:size, 0, :, 0]
    whitening = instruments.whiten(covariance[:, :size], fitted.residual)

    over = instruments.count > sample.layout.treatments
    spare = xp.where(
        over & (whitening.status == 0), whitening.spare(instruments.coefficients(instruments.endogenous[:, 1:])), 0
    )
    regression = dot(spare, dot(spare.T, covariance[:, size:]))
    return fitted.moved(-dot(instruments.coefficients(fitted.residual), regression), sample.layout)._replace(
        influence=fitted.influence - dot(excluded, regression),
        kappa=xp.full_like(fitted.kappa, np.nan),
        status=first_failure(inherited(fitted.status), (over & (whitening.status != 0), whitening.status)),
    )


def adjust(sample: ClusterSample, procedures: Procedures, choice: Choice, fitted: Fitted) -> Fitted:
    steps = [(one, take(fitted, at)) for at, one in enumerate(procedures)]
    return stack([first if one.ols else _second_step(sample, one, first) for one, first in steps])
