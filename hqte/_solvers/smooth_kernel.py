"""Compiled Newton steps for quantile regression with a smoothed rank score."""

import numpy as np

from hqte._jit import kernel, subroutine
from hqte._solvers.triangular import solve_lower, solve_upper
from hqte._typing import Floats, Indices

# The fit is done when the squared length of the summed scores, whose noise is near one, is this.
_TOLERANCE = 1e-14
# A Hessian costs several steps, and is kept while each cuts that squared length to this share.
_FAST_ENOUGH = 1e-4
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


@subroutine
def _dot(left: Floats, right: Floats, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += left[i] * right[i]
    return total


@subroutine
def _add_four_dots(left: Floats, rights: Floats, size: int, totals: Floats) -> None:
    """Four at a time read ``left`` once, and keep the processor's adders busy."""
    a = b = c = d = 0.0
    for i in range(size):
        a += left[i] * rights[0, i]
        b += left[i] * rights[1, i]
        c += left[i] * rights[2, i]
        d += left[i] * rights[3, i]
    totals[0] += a
    totals[1] += b
    totals[2] += c
    totals[3] += d


@subroutine
def _curvature(
    basis: Floats, weight: Floats, hessian: Floats, packed: Floats, rows: Indices
) -> None:
    """Set the lower triangle of ``hessian`` to ``basis @ diag(weight) @ basis.T``.

    Only rows of positive weight count. They are ``packed``, (s + 1, m), m at a time.
    """
    (s, n), root = basis.shape, packed[-1]
    for j in range(s):
        for k in range(j + 1):
            hessian[j, k] = 0.0
    i = 0
    while i < n:
        count = 0
        while i < n and count < len(rows):
            rows[count] = i
            count += weight[i] > 0
            i += 1
        for c in range(count):
            root[c] = np.sqrt(weight[rows[c]])
        for j in range(s):
            for c in range(count):
                packed[j, c] = root[c] * basis[j, np.uintp(rows[c])]
            for k in range(0, j - 2, 4):
                _add_four_dots(packed[j], packed[k : k + 4], count, hessian[j, k:])
            for k in range((j + 1) // 4 * 4, j + 1):
                hessian[j, k] += _dot(packed[j], packed[k], count)


@kernel
def curvature(
    basis: Floats, weight: Floats, hessian: Floats, packed: Floats, rows: Indices
) -> None:
    """``_curvature``, for callers in Python."""
    _curvature(basis, weight, hessian, packed, rows)


@kernel
def newton(
    basis: Floats,
    residual: Floats,
    width: Floats,
    mass: Floats,
    tau: float,
    score: Floats,
    change: Floats,
    direction: Floats,
    hessian: Floats,
    packed: Floats,
    rows: Indices,
    limit: int,
) -> bool:
    """Move ``residual`` along the rows of ``basis`` until ``score`` is orthogonal to them.

    The arrays after ``score`` are room to work. Return whether it converged.
    """
    s, n = basis.shape
    damping, earlier = 0.0, 0.0
    for i in range(n):
        change[i] = 0.0
        damping += _DAMPING * mass[i] / width[i] / n
    _slope(residual, change, 0.0, width, mass, tau, score)
    for steps in range(limit + 1):
        for j in range(s):
            direction[j] = 0.0 if j < s // 4 * 4 else _dot(basis[j], score, n)
        for j in range(0, s - 3, 4):
            _add_four_dots(score, basis[j : j + 4], n, direction[j:])
        length = _dot(direction, direction, s)
        if length < _TOLERANCE:
            return True
        if steps == limit:
            break

        if length > _FAST_ENOUGH * earlier:
            for i in range(n):
                change[i] = mass[i] * (width[i] - abs(residual[i])) / (width[i] * width[i])
            _curvature(basis, change, hessian, packed, rows)
            for j in range(s):
                solve_lower(hessian, j, hessian[j])
                pivot = hessian[j, j] - _dot(hessian[j], hessian[j], j)
                hessian[j, j] = np.sqrt(abs(pivot) + damping)
        earlier = length
        solve_lower(hessian, s, direction)
        slope = _dot(direction, direction, s)
        solve_upper(hessian, s, direction)
        for i in range(n):
            change[i] = 0.0
        for j in range(0, s - 3, 4):
            a, b, c, d = direction[j], direction[j + 1], direction[j + 2], direction[j + 3]
            four = basis[j : j + 4]
            for i in range(n):
                change[i] += a * four[0, i] + b * four[1, i] + c * four[2, i] + d * four[3, i]
        for j in range(s // 4 * 4, s):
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
