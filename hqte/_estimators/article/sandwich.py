"""The textbook standard error of a fit whose columns are taken as the true ones."""

import numpy as np

from hqte._estimators.article.records import Arm, Density, Loading, Pilot
from hqte._estimators.records import Concern
from hqte._typing import Floats

# Directions with a smaller share of the largest eigenvalue are collinear, but for rounding.
_RANK_TOLERANCE = 1e-13
# A profile with a larger share outside the span of the rows is not identified.
_SPAN_TOLERANCE = 1e-6


def sandwich_loading(arm: Arm, pilot: Pilot, density: Density, z: Floats) -> Loading:
    """Return ``a_i = x_i' H^-1 z`` on the support, where ``H = sum f_i x_i x_i'``."""
    exog = arm.exog[:, pilot.support]
    hessian, size = unit_hessian(exog, arm.weights * density.values)
    target = z[pilot.support] / size
    direction = np.linalg.lstsq(hessian, target, rcond=_RANK_TOLERANCE)[0]
    concerns: tuple[Concern, ...] = ()
    if np.linalg.norm(hessian @ direction - target) > _SPAN_TOLERANCE * np.linalg.norm(target):
        finding = (
            f"In the {arm.name} arm at tau={pilot.tau:g}, some fitted columns are empty, "
            "collinear or too rare to have a density, and the profile depends on them"
        )
        concerns = (Concern("balance", finding, "Drop those columns, or change the profile"),)
    return Loading(arm.weights * (exog @ (direction / size)), concerns=concerns)


def unit_hessian(exog: Floats, row_weight: Floats) -> tuple[Floats, Floats]:
    """Return ``sum row_weight_i x_i x_i'`` scaled to a unit diagonal, and each column's divisor."""
    weighted = exog * np.sqrt(row_weight)[:, None]
    size = np.linalg.norm(weighted, axis=0)
    size[size == 0] = np.sqrt(row_weight.sum())  # an empty column is scaled like a constant
    weighted /= size
    return weighted.T @ weighted, size
