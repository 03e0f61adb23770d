"""The debiased lasso of Zhao et al. (2019): one Newton step with a CLIME inverse."""

import numpy as np

from hqte._estimators.article.records import Arm, Density, Loading, Pilot
from hqte._estimators.article.sandwich import unit_hessian
from hqte._solvers import clime_column
from hqte._typing import Floats

# A bound of one gives a zero inverse; in tiny samples, stay well short of it.
_LARGEST_RATE = 0.5
# The method needs the p x p matrix: 800 MB here.
_MAX_COLUMNS = 10_000


def clime_loading(arm: Arm, pilot: Pilot, density: Density, z: Floats) -> Loading:
    """Return ``a_i = x_i' Theta z``, where Theta nearly inverts ``sum f_i x_i x_i'``.

    Only the columns of Theta that z touches are solved for, so Theta is not made symmetric.
    """
    n, p = arm.exog.shape
    if p > _MAX_COLUMNS:
        raise ValueError(
            f"method='debiased-lasso' inverts a square matrix of all columns, so it takes at most "
            f"{_MAX_COLUMNS:,}; got {p:,}. The default method has no such limit."
        )
    rate = min(np.sqrt(np.log(p) / n), _LARGEST_RATE)
    bound = _bound(arm, rate)
    hessian, size = unit_hessian(arm.exog, arm.weights * density.values)
    # A ridge far below the bound, so that empty and collinear columns leave each program feasible.
    hessian[np.diag_indices(p)] += rate**2
    direction, converged = np.zeros(p), True
    for k in z.nonzero()[0].tolist():
        column, optimal = clime_column(hessian, k, bound, maxiter=arm.settings.maxiter)
        direction += column * (z[k] / size[k])
        converged &= optimal
    return Loading(arm.weights * (arm.exog @ (direction / size)), bound, converged)


def _bound(arm: Arm, rate: float) -> float:
    """How far ``H Theta`` may be from the identity; the article names no value, so CLIME's rate."""
    given = arm.tuning.gamma
    if given is None:
        return rate
    if isinstance(given, str) or given >= 1:
        raise ValueError(
            "With method='debiased-lasso', gamma is the bound of CLIME, a number below 1; "
            f"got {given!r}."
        )
    return given
