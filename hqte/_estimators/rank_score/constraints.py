"""The balancing program of one arm and one profile, stated so that a solver keeps its digits."""

from dataclasses import dataclass

import numpy as np

from hqte._estimators.rank_score.model import OutcomeModel
from hqte._solvers import Balance, Columns
from hqte._typing import Floats

# A column that is rare in the arm is tolerated as if it had this share of its pooled variance,
_LEAST_VARIANCE = 0.5
# and may exceed its bound at this price; else one such column would blow up all the weights.
_RIDGE = 0.02


@dataclass(frozen=True)
class Constraints:
    """The arguments of a `BalancingProgram`, and its solution when no bound binds."""

    columns: Columns
    target: Floats
    load: Floats
    ridge: Floats
    loosest: Balance


def state_constraints(model: OutcomeModel, z: Floats) -> Constraints:
    """Ask for exact balance on the selected columns, and bound the others by their new part."""
    span, columns, n = model.span, model.steady_columns, len(model.arm.y)
    selected, unit = span.positions, np.mean(span.columns.row_weight**2)
    load = np.sqrt(np.maximum(model.unexplained / n, _LEAST_VARIANCE * unit))
    ridge = np.full(len(z), _RIDGE * unit * n)
    load[selected] = ridge[selected] = 0.0

    # The shortest weights that match the selected columns lie in their span.
    coordinates = np.linalg.solve(model.products[:, selected].T, z[selected]).astype(float)
    target, gap, dual = z.copy(), z - coordinates @ model.products, np.zeros(len(z))
    if columns is span.columns:
        dual = model.coefficients(coordinates[None])[0]
    else:
        target[selected], dual[selected] = coordinates * np.sqrt(n), coordinates / np.sqrt(n)
    loosest = Balance(lambda: coordinates @ span.basis, dual, gap)
    return Constraints(columns, target, load, ridge, loosest)
