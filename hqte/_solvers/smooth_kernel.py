"""Compiled Newton steps for quantile regression with a smoothed rank score."""

import numpy as np

from hqte._solvers.jit import kernel, subroutine
from hqte._solvers.triangular import solve_lower, solve_upper
from hqte._typing import Floats

# The fit is done when the squared length of the summed scores, whose noise is near one, is this.
_TOLERANCE = 1e-14
# This share of the largest possible curvature is added, for directions that have none.
_DAMPING = 1e-6
# A step is long enough once the slope along it has fallen to this share.
_FLAT_ENOUGH = 0.3
# Doubling or halving this often covers the range of a float's digits.
_SEARCH_STEPS = 60


@subroutine
def _slope(
    residual: Floats, change: Floats, step: float, width: Floats, mass: Floats, tau: float,
    score: Floats,
) -> float:  # fmt: skip
    """Set the scores that a step would give, and return how fast the loss still falls there."""
    total = 0.0
    for i in range(len(score)):
        t = (residual[i] - step * change[i]) / width[i]
        t = -1.0 if t < -1.0 else (1.0 if t > 1.0 else t)
        score[i] = mass[i] * (tau - 0.5 + t - 0.5 * t * abs(t))
        total += score[i] * change[i]
    return total


@kernel
def newton(
    basis: Floats,
    residual: Floats,
    width: Floats,
    mass: Floats,
    tau: float,
    score: Floats,
    scratch: Floats,
    hessian: Floats,
    limit: int,
) -> bool:
    """Move ``residual`` along the rows of ``basis`` until ``score`` is orthogonal to them.

    ``scratch`` is (s + 2, n + 1) and ``hessian`` (s + 1, s). Return whether it converged.
    """
    s, n = basis.shape
    change, direction, near = scratch[s], hessian[s], scratch[s + 1]
    damping = 0.0
    for i in range(n):
        change[i] = 0.0
        damping += _DAMPING * mass[i] / width[i] / n
    _slope(residual, change, 0.0, width, mass, tau, score)
    for steps in range(limit + 1):
        length = 0.0
        for j in range(s):
            total = 0.0
            for i in range(n):
                total += basis[j, i] * score[i]
            direction[j] = total
            length += total * total
        if length < _TOLERANCE:
            return True
        if steps == limit:
            break

        # Only rows inside their kernel have curvature: pack them, then factor their products.
        count = 0
        for i in range(n):
            near[count] = i
            count += abs(residual[i]) < width[i]
        for c in range(count):
            i = int(near[c])
            change[c] = np.sqrt(mass[i] * (width[i] - abs(residual[i]))) / width[i]
        for j in range(s):
            for c in range(count):
                scratch[j, c] = change[c] * basis[j, int(near[c])]
            for k in range(j + 1):
                total = 0.0
                for c in range(count):
                    total += scratch[j, c] * scratch[k, c]
                hessian[j, k] = total
            solve_lower(hessian, j, hessian[j])
            pivot = hessian[j, j]
            for k in range(j):
                pivot -= hessian[j, k] * hessian[j, k]
            hessian[j, j] = np.sqrt(abs(pivot) + damping)
        solve_lower(hessian, s, direction)
        slope = 0.0
        for j in range(s):
            slope += direction[j] * direction[j]
        solve_upper(hessian, s, direction)
        for i in range(n):
            change[i] = 0.0
        for j in range(s):
            along = direction[j]
            for i in range(n):
                change[i] += along * basis[j, i]

        short, long, step = 0.0, np.inf, 1.0
        for _ in range(_SEARCH_STEPS):
            left = _slope(residual, change, step, width, mass, tau, score)
            if abs(left) <= _FLAT_ENOUGH * slope:
                break
            short, long = (step, long) if left > 0 else (short, step)
            step = 2 * step if long == np.inf else 0.5 * (short + long)
        for i in range(n):
            residual[i] -= step * change[i]
    return False
