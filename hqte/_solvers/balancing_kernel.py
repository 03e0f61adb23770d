"""Compiled steps for ``min v'Gv / 2 - target'v + slack'|v|``, with ``G = gram + diag(ridge)``.

The first ``size`` entries of ``active`` are the columns with a nonzero multiplier, ``sign``
holds those multipliers' signs, and ``factor`` is the lower Cholesky factor of their block of G.
At an optimum, ``gap`` is ``target - gram @ v``.
"""

import numpy as np

from hqte._solvers.triangular import solve_lower, solve_upper
from hqte._util.arrays import Floats, Indices
from hqte._util.jit import kernel, subroutine

OPTIMAL = 0
UNBOUNDED = 1
UNFINISHED = 2

# A column with a smaller share of its squared length outside the active ones lies in their span.
SPAN_TOLERANCE = 1e-11


@subroutine
def _subtract(gap: Floats, multiplier: float, row: Floats) -> None:
    for j in range(len(gap)):
        gap[j] -= multiplier * row[j]


@subroutine
def _remove(factor: Floats, active: Indices, size: int, place: int) -> None:
    """Take one column out of the factor, and restore its triangle by Givens rotations."""
    for i in range(place, size - 1):
        active[i] = active[i + 1]
        for j in range(i + 2):
            factor[i, j] = factor[i + 1, j]
    for j in range(place, size - 1):
        radius = np.sqrt(factor[j, j] * factor[j, j] + factor[j, j + 1] * factor[j, j + 1])
        cos = factor[j, j] / radius
        sin = factor[j, j + 1] / radius
        for i in range(j, size - 1):
            left, right = factor[i, j], factor[i, j + 1]
            factor[i, j] = cos * left + sin * right
            factor[i, j + 1] = cos * right - sin * left


@subroutine
def _move(
    v: Floats,
    sign: Floats,
    slack: Floats,
    active: Indices,
    size: int,
    direction: Floats,
    step: float,
) -> tuple[float, int]:
    """Go ``step`` along ``direction``, or until a multiplier reaches zero; return its place."""
    blocking = -1
    for k in range(size):
        j = active[k]
        if slack[j] > 0 and sign[j] * direction[k] < 0 and abs(v[j] / direction[k]) < step:
            step = abs(v[j] / direction[k])
            blocking = k
    if step < np.inf:
        for k in range(size):
            v[active[k]] += step * direction[k]
    if blocking >= 0:
        v[active[blocking]] = sign[active[blocking]] = 0.0
    return step, blocking


@kernel
def sweep(gram: Floats, ridge: Floats, slack: Floats, v: Floats, gap: Floats, limit: int) -> None:
    """Minimise over each multiplier in turn, until a whole round changes no sign."""
    for _ in range(limit):
        settled = True
        for i in range(len(v)):
            pull = gap[i] + gram[i, i] * v[i]
            excess = abs(pull) - slack[i]
            best = np.copysign(excess, pull) / (gram[i, i] + ridge[i]) if excess > 0 else 0.0
            if best != v[i]:
                settled &= best * v[i] > 0
                _subtract(gap, best - v[i], gram[i])
                v[i] = best
        if settled:
            return


@kernel
def gather(gram: Floats, ridge: Floats, active: Indices, block: Floats) -> None:
    """Set the lower triangle of the active columns' block of G."""
    for k, i in enumerate(active):
        for place in range(k):
            block[k, place] = gram[i, np.uintp(active[place])]
        block[k, k] = gram[i, i] + ridge[i]


@kernel
def descend(
    gram: Floats,
    ridge: Floats,
    target: Floats,
    slack: Floats,
    tolerance: Floats,
    v: Floats,
    sign: Floats,
    active: Indices,
    factor: Floats,
    gap: Floats,
    direction: Floats,
    size: int,
    limit: int,
) -> tuple[int, int]:
    """Take at most ``limit`` steps in place. Return the status and the new ``size``."""
    m = len(target)
    for _ in range(limit):
        for k in range(size):
            j = active[k]
            direction[k] = target[j] - slack[j] * sign[j]
        solve_lower(factor, size, direction)
        solve_upper(factor, size, direction)
        for k in range(size):
            direction[k] -= v[active[k]]
        blocking = _move(v, sign, slack, active, size, direction, 1.0)[1]
        if blocking >= 0:
            _remove(factor, active, size, blocking)
            size -= 1
            continue

        for j in range(m):
            gap[j] = target[j]
        for k in range(size):
            _subtract(gap, v[active[k]], gram[active[k]])
        entering = -1
        steepest = 0.0
        for j in range(m):
            excess = abs(gap[j]) - slack[j]
            if sign[j] == 0 and excess > tolerance[j]:
                square = gram[j, j] + ridge[j]
                if excess * excess > steepest * square:
                    entering = j
                    steepest = excess * excess / square
        if entering < 0:
            return OPTIMAL, size

        towards = 1.0 if gap[entering] > 0 else -1.0
        square = gram[entering, entering] + ridge[entering]
        while True:
            row = factor[size]
            for k in range(size):
                row[k] = gram[entering, active[k]]
            solve_lower(factor, size, row)
            new = square
            for k in range(size):
                new -= row[k] * row[k]
            if new > SPAN_TOLERANCE * square:
                break
            # Trading active columns for this one leaves the weights and lowers the objective.
            for k in range(size):
                direction[k] = -towards * row[k]
            solve_upper(factor, size, direction)
            for k in range(size):
                j = active[k]
                if direction[k] * direction[k] * (gram[j, j] + ridge[j]) < SPAN_TOLERANCE * square:
                    direction[k] = 0.0
            step, blocking = _move(v, sign, slack, active, size, direction, np.inf)
            if blocking < 0:
                v[entering] = 0.0
                return UNBOUNDED, size
            v[entering] += towards * step
            _remove(factor, active, size, blocking)
            size -= 1
        row[size] = np.sqrt(new)
        active[size] = entering
        sign[entering] = towards
        size += 1
    return UNFINISHED, size
