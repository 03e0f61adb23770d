"""Quantile regression in which each outcome is spread over a triangular kernel."""

from dataclasses import dataclass

import numpy as np

from hqte._arrays import sum_of_squares
from hqte._matrix import Basis
from hqte._pieces import in_runs
from hqte._solvers.directions import MANY_COLUMNS, directions_for
from hqte._solvers.smooth_kernel import search_lines
from hqte._typing import Floats, Mask

# Few columns take about five steps, and many a dozen; the default limit only stops a runaway.
_STEPS = 200
# The fit is done when the squared length of the summed scores, whose noise is near one, is this.
_TOLERANCE = 1e-14
# A search along a line reads each row about this often.
_PASSES = 8


@dataclass(frozen=True)
class SmoothFit:
    """At each of T levels: the residuals, and their smoothed scores times their mass."""

    residual: Floats  # (T, n)
    score: Floats  # (T, n)
    converged: Mask  # (T,)


def fit_smooth_quantile(
    basis: Basis,
    start: Floats,
    tau: Floats,
    width: Floats,
    mass: Floats,
    maxiter: int | None = None,
) -> SmoothFit:
    """Solve ``basis @ (mass * (tau - K(-residual / width))) = 0``, K the triangular law on +-1.

    Each level has a row of ``start`` and of ``width``. Its residual is the start less a
    combination of the basis. The levels step together, and so share each pass over it.
    """
    residual, score, tau = start.copy(), np.empty(start.shape), np.array(tau, float)
    directions = directions_for(basis, residual, width, mass)
    change, gradient = np.zeros(start.shape), np.empty((len(tau), len(basis)))
    (slope, taken), moving = np.zeros((2, len(tau))), np.ones(len(tau), bool)
    live: slice | Mask = slice(None)

    def search(t: slice) -> None:
        line = residual[t], change[t], slope[t]
        search_lines(*line, tau[t], width[t], mass, moving[t], score[t], taken[t])

    for left in range(_STEPS if maxiter is None else maxiter, -1, -1):
        in_runs(search, len(tau), _PASSES * len(mass))
        gradient[live] = basis.coordinates(score[live])
        length = sum_of_squares(gradient)
        moving = ~(length < _TOLERANCE)
        if not left or not moving.any():
            break
        direction = directions.next(gradient, length, moving, taken)
        slope = np.einsum("tj,tj->t", gradient, direction)
        if len(basis) > MANY_COLUMNS and not moving.all():  # the others are not worth their pass
            live = moving
            change[live] = basis.combination(direction[live])
        else:
            basis.combination(direction, out=change)
    return SmoothFit(residual, score, ~moving)
