"""Two-step efficient GMM (Hansen 1982), weighted by the covariance S of the moments at the 2SLS residuals.

Efficient GMM is 2SLS less its regression on the over-identifying restrictions. So it needs the inverse of S among
the excluded instruments alone, however many covariates there are.
"""

import numpy as np

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.instruments import Instruments
from jaxiv.core.estimators.procedures import Procedure, Procedures
from jaxiv.core.estimators.two_stage import Fitted, step_each
from jaxiv.core.numerics.namespace import dot, namespace
from jaxiv.core.numerics.status import first_failure, inherited


def _second_step(sample: ClusterSample, procedure: Procedure, fitted: Fitted) -> Fitted:
    xp = namespace(fitted.coef)
    instruments = Instruments(sample, procedure, fitted)
    excluded = xp.pad(instruments.excluded, [(0, 1), (0, 0)])
    size = excluded.shape[1]
    score_weights = xp.concatenate([excluded, fitted.influence], axis=1)
    joint = sample.covariance(score_weights, fitted.residual[:, None], within=procedure.within)
    of_moments = joint[:size, 0, :size, 0]  # S
    with_coefficients = joint[:size, 0, size:, 0]  # C
    whitening = instruments.whiten(of_moments, fitted.residual)

    over_identified = instruments.count > sample.layout.treatments
    restrictions = whitening.spare(instruments.coefficients(instruments.endogenous[:, 1:]))  # H is its square
    restrictions = xp.where(over_identified & (whitening.status == 0), restrictions, 0)
    regression = dot(restrictions, dot(restrictions.T, with_coefficients))
    step = -dot(instruments.coefficients(fitted.residual), regression)
    return fitted.moved(step, sample.layout)._replace(
        influence=fitted.influence - dot(excluded, regression),
        kappa=xp.full_like(fitted.kappa, np.nan),
        status=first_failure(inherited(fitted.status), (over_identified & (whitening.status != 0), whitening.status)),
    )


def adjust(sample: ClusterSample, procedures: Procedures, choice: Choice, fitted: Fitted) -> Fitted:
    """Move each 2SLS fit to two-step efficient GMM (Hansen 1982).

    Let m = Q'e be the moments of the excluded instruments at the 2SLS residuals, S their covariance, C their
    covariance with the 2SLS coefficients, and A = Q'D. Then

        b = b_2sls - C'H m,    H = S^-1 - S^-1 A (A'S^-1 A)^-1 A'S^-1.
    """
    return step_each(_second_step, sample, procedures, fitted)
