"""A pilot's coefficients in the formula's own columns, as `pilot_params` shows them."""

from dataclasses import replace

import numpy as np

from hqte._estimators.learners.nuisances import OutcomeFit
from hqte._typing import Floats, Indices


def in_formula(outcome: OutcomeFit, d: int, used: Indices, coef: Floats, fitted: Floats) -> Floats:
    """The (T, p) coefficients; if the learner added terms, the least-squares projection.

    ``coef`` is in standard units, on the columns that are ``used``. ``fitted`` has its values in
    arm d's rows, on the transformed scale. Rows count by their sampling weights.
    """
    units, arm, p = outcome.data.units, outcome.data.arms[d], outcome.n_own
    if not outcome.added_terms:
        return units.coefficients(coef)
    own = used[used < p]
    columns = arm.columns.take(own)
    if units.intercept is not None and units.intercept >= p:  # the formula has none
        columns += np.outer(units.centre[own] / units.scale[own], arm.root)
    quantiles = outcome.transform.inverse(fitted) * arm.root
    projected = np.zeros_like(coef)
    projected[:, own] = np.linalg.lstsq(columns.T, quantiles.T, rcond=None)[0].T
    return replace(units, y_centre=0.0, y_scale=1.0).coefficients(projected)[:, :p]
