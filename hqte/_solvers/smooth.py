"""Quantile regression in which each outcome is spread over a triangular kernel."""

from dataclasses import dataclass

import numpy as np

from hqte._solvers.smooth_kernel import newton
from hqte._typing import Floats

# Newton's method needs about five steps; the default limit only stops a runaway.
_STEPS = 200


@dataclass(frozen=True)
class SmoothFit:
    """What is left of the outcome, and its smoothed rank scores times their mass."""

    residual: Floats
    score: Floats
    converged: bool


def fit_smooth_quantile(
    basis: Floats,
    start: Floats,
    tau: float,
    width: Floats,
    mass: Floats,
    maxiter: int | None = None,
) -> SmoothFit:
    """Solve ``basis @ (mass * (tau - K(-residual / width))) = 0``, K the triangular law on +-1.

    The residual is ``start`` less a combination of the orthonormal rows of ``basis``.
    """
    s, n = basis.shape
    residual, score = start.copy(), np.empty(n)
    scratch, hessian = np.empty((s + 2, n + 1)), np.empty((s + 1, s))
    limit = _STEPS if maxiter is None else maxiter
    converged = newton(basis, residual, width, mass, tau, score, scratch, hessian, limit)
    return SmoothFit(residual, score, converged)
