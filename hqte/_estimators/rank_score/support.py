"""Whether an arm has the rows to support a profile."""

import numpy as np

from hqte._estimators.checks import unsupported_profile
from hqte._estimators.rank_score.balance import Weights
from hqte._estimators.rank_score.model import OutcomeModel
from hqte._estimators.rank_score.span import carried_by
from hqte._estimators.rank_score.units import Units
from hqte._estimators.records import Concern
from hqte._typing import Floats, Indices

# In units of the weights' length. It is half the standard error of two such arms' difference,
# a bias that costs a 95% interval three points of coverage.
_SIZEABLE_BIAS = 0.9
# With fewer rows than this expected on the short side of the quantile, no normal law holds.
_FEWEST_BEYOND = 1.5


def support_concerns(
    arm_name: str,
    names: tuple[str, ...],
    units: Units,
    model: OutcomeModel,
    weights: Weights,
    tau: Floats,
) -> list[Concern]:
    """Name the columns that stay out of balance, or that leave the estimate to a few rows."""
    u = weights.balance.weights * model.arm.root
    # Suppose that a column moves the outcome by one standard deviation over its range.
    bias = weights.unmet / units.span
    unbalanced = (bias > _SIZEABLE_BIAS * np.linalg.norm(u)).nonzero()[0]
    if len(unbalanced):
        columns = [names[j] for j in unbalanced[np.argsort(-bias[unbalanced])]]
        return [unsupported_profile(f"no weighting of the {arm_name} arm matches it in", columns)]
    rows, short_side = float(carried_by(u)), np.minimum(tau, 1 - tau).min()
    # If even equal weights leave too few rows, the level is at fault and not the profile.
    if rows * short_side < _FEWEST_BEYOND <= len(u) * short_side:
        columns = [names[j] for j in _concentrating(model, weights)]
        finding = f"it rests on about {rows:.0f} rows of the {arm_name} arm, because of"
        return [unsupported_profile(finding, columns)]
    return []


def _concentrating(model: OutcomeModel, weights: Weights) -> Indices:
    """The columns that contribute most to the heaviest row's weight."""
    used = weights.balance.dual.nonzero()[0]
    heaviest = np.abs(weights.balance.weights * model.arm.root).argmax()
    part = np.abs(weights.balance.dual[used] * model.span.columns.take(used)[:, heaviest])
    order = np.argsort(-part)
    return used[order[part[order] >= part.max() / 2]]
