"""Quantile regression in which each outcome is spread over a triangular kernel."""

from dataclasses import dataclass

import numpy as np

from hqte._arrays import sum_of_squares
from hqte._matrix import combination, inner
from hqte._pieces import for_each, is_one_piece, runs
from hqte._solvers.smooth_kernel import TILE, curvature, newton_directions, search_lines
from hqte._typing import Floats, Indices, Mask

# Newton's method needs about five steps; the default limit only stops a runaway.
_STEPS = 200
# The fit is done when the squared length of the summed scores, whose noise is near one, is this.
_TOLERANCE = 1e-14
# A Hessian costs several steps, and is kept while each cuts that squared length to this share.
_FAST_ENOUGH = 1e-4
# With more columns than this it costs a dozen steps or more, and slower progress is accepted.
_MANY_COLUMNS, _FAST_ENOUGH_FOR_MANY = 64, 0.05
# This share of the largest possible curvature is added, for directions that have none.
_DAMPING = 1e-6
# Levels take their steps together, and so share each pass over the basis, up to this many
# multiplications in their Hessians: Ctrl-C is heard only in between.
_WORK_PER_CALL = 10**11
# This many rows of a few hundred columns stay in a core's cache while their products are summed.
# A power of two would send all columns to the same few lines of it.
_PACKED_ROWS = 200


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
    residual, score, converged = start.copy(), np.empty(start.shape), np.zeros(len(tau), bool)
    steps = _STEPS if maxiter is None else maxiter

    def solve(some: slice) -> None:
        levels = residual[some], np.array(tau[some], float), width[some]
        converged[some] = _newton(basis, *levels, mass, score[some], steps)

    list(for_each(solve, _batches(len(tau), *basis.shape)))
    return SmoothFit(residual, score, converged)


def curvatures(basis: Floats, density: Floats) -> Floats:
    """The lower triangle of ``basis @ diag(row) @ basis.T`` for each row of ``density``."""
    s = len(basis)
    lower = np.empty((len(density), s, s))

    def fill(some: slice) -> None:
        (hessian,), *room = _room_for_hessians(1, s)
        for row, triangle in zip(density[some], lower[some], strict=True):
            curvature(basis, row, hessian, *room)
            triangle[:] = hessian[:s, :s]

    list(for_each(fill, _batches(len(density), *basis.shape)))
    return np.tril(lower)


def _newton(
    basis: Floats, residual: Floats, tau: Floats, width: Floats, mass: Floats, score: Floats,
    steps: int,
) -> Mask:  # fmt: skip
    """Move ``residual`` and set ``score``, in place; return which levels have converged."""
    fast_enough = _FAST_ENOUGH if len(basis) <= _MANY_COLUMNS else _FAST_ENOUGH_FOR_MANY
    damping = _DAMPING * (mass / width).sum(axis=1) / len(mass)
    room = _room_for_hessians(len(tau), len(basis))
    change, (slope, earlier) = np.zeros(residual.shape), np.zeros((2, len(tau)))
    moving = np.ones(len(tau), bool)
    for taken in range(steps + 1):
        search_lines(residual, change, slope, tau, width, mass, moving, score)
        gradient = inner(score, basis)
        length = sum_of_squares(gradient)
        moving = ~(length < _TOLERANCE)
        if taken == steps or not moving.any():
            break
        renewed, earlier = length > fast_enough * earlier, length
        newton_directions(
            basis, residual, width, mass, damping, moving, renewed, gradient, slope, change, *room
        )
        combination(gradient, basis, out=change)
    return ~moving


def _batches(n_levels: int, s: int, n: int) -> list[slice]:
    """An even number of them if the work is large, for threads to share."""
    count = n_levels * n * s * s // _WORK_PER_CALL + 1
    return runs(n_levels, count if is_one_piece(n, s * n_levels) else count + count % 2)


def _room_for_hessians(count: int, s: int) -> tuple[Floats, Floats, Indices]:
    padded = -(-s // TILE) * TILE
    packed = np.zeros((padded + 1, _PACKED_ROWS))
    return np.empty((count, padded, padded)), packed, np.empty(_PACKED_ROWS, np.intp)
