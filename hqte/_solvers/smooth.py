"""Quantile regression in which each outcome is spread over a triangular kernel."""

from dataclasses import dataclass

import numpy as np

from hqte._solvers.smooth_kernel import newton
from hqte._typing import Floats, Mask

# Newton's method needs about five steps; the default limit only stops a runaway.
_STEPS = 200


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
    residual, score = start.copy(), np.empty(start.shape)
    work = np.empty((s + 2, n + 1)), np.empty((s + 1, s)), _STEPS if maxiter is None else maxiter
    converged = [
        newton(basis, residual[t], width[t], mass, level, score[t], *work)
        for t, level in enumerate(tau)
    ]
    return SmoothFit(residual, score, np.array(converged))
