"""Quantile regression in which each outcome is spread over a triangular kernel."""

from dataclasses import dataclass

import numpy as np

from hqte._solvers.smooth_kernel import curvature, newton
from hqte._typing import Floats, Indices, Mask

# Newton's method needs about five steps; the default limit only stops a runaway.
_STEPS = 200
# A compiled call does about this many multiplications, so that Ctrl-C is heard in between.
_WORK_PER_CALL = 10**10
# This many rows of a few hundred columns stay in a core's cache while their products are summed.
_PACKED_ROWS = 256


@dataclass(frozen=True)
class SmoothFit:
    """At each of T levels: the residuals, and their smoothed scores times their mass."""

    residual: Floats  # (T, n)
    score: Floats  # (T, n)
    converged: Mask  # (T,)


def fit_smooth_quantile(
    basis: Floats,
    start: Floats,
    tau: Floats,
    width: Floats,
    mass: Floats,
    maxiter: int | None = None,
) -> SmoothFit:
    """Solve ``basis @ (mass * (tau - K(-residual / width))) = 0``, K the triangular law on +-1.

    Each level has a row of ``start`` and of ``width``. Its residual is the start less a
    combination of the orthonormal rows of ``basis``.
    """
    s, n = basis.shape
    residual, score, converged = start.copy(), np.empty(start.shape), np.zeros(len(tau), bool)
    work = np.empty(n), np.empty(s), np.empty((s, s)), *_room_to_pack(s)
    steps = _STEPS if maxiter is None else maxiter
    per_call = max(_WORK_PER_CALL // (n * s * s + 1), 1)
    for t, level in enumerate(tau):
        for taken in range(0, steps, per_call):
            limit = min(per_call, steps - taken)
            converged[t] = newton(basis, residual[t], width[t], mass, level, score[t], *work, limit)
            if converged[t]:
                break
    return SmoothFit(residual, score, converged)


def curvatures(basis: Floats, density: Floats) -> Floats:
    """The lower triangle of ``basis @ diag(row) @ basis.T`` for each row of ``density``."""
    s = len(basis)
    lower, room = np.zeros((len(density), s, s)), _room_to_pack(s)
    for row, triangle in zip(density, lower, strict=True):
        curvature(basis, row, triangle, *room)
    return lower


def _room_to_pack(s: int) -> tuple[Floats, Indices]:
    return np.empty((s + 1, _PACKED_ROWS)), np.empty(_PACKED_ROWS, np.intp)
