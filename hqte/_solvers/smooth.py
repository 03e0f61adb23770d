"""Quantile regression in which each outcome is spread over a triangular kernel."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri

from hqte._matrix import Basis
from hqte._solvers.smooth_kernel import DAMPING, TILE, TOLERANCE, curvature, newton, search_lines
from hqte._util.arrays import Floats, Indices, Mask, sum_of_squares
from hqte._util.parallel import in_runs

# Few columns take about five steps, and many a dozen; the default limit only stops a runaway.
_STEPS = 200
# With more columns than this, the levels step together and so share each pass over the basis.
_MANY_COLUMNS = 64
# A search along a line, or a whole fit, reads its vectors about this often.
_PASSES = 8
# The Hessian of many columns costs a dozen steps or more. It serves for at least this many, and
# is kept while each cuts the squared gradient to this share.
_PATIENCE = 5
_FAST_ENOUGH = 0.05
# This many rows of a few hundred columns stay in a core's cache while their products are summed.
# A power of two would send all columns to the same few lines of it.
_PACKED_ROWS = 200


class SmoothFit(NamedTuple):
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
    """Solve ``basis @ (mass * (tau - K(-residual / width))) = 0``, K the triangular CDF on +-1.

    Each level has a row of ``start`` and of ``width``. Its residual is the start less a
    combination of the basis.
    """
    fit = SmoothFit(start.copy(), np.empty(start.shape), np.zeros(len(tau), bool))
    solve = _in_turn if len(basis) <= _MANY_COLUMNS else _together
    solve(basis, np.array(tau, float), width, mass, _STEPS if maxiter is None else maxiter, fit)
    return fit


def floored_inverses(basis: Basis, density: Floats, floor: Floats) -> Callable[[Floats], Floats]:
    """What multiplies (T, s) vectors by the inverse `curvatures`, floored in each eigenvalue."""
    inverses = curvatures(basis.vectors, density)

    def invert(some: slice) -> None:
        for lower, least in zip(inverses[some], floor[some], strict=True):
            lower[:] = _floored_inverse(lower, least)

    in_runs(invert, len(floor), len(basis) ** 3)
    return partial(np.einsum, "tjk,tk->tj", inverses)


def curvatures(vectors: Floats, density: Floats) -> Floats:
    """The lower triangle of ``vectors @ diag(row) @ vectors.T`` for each row of ``density``."""
    s = len(vectors)
    hessians = _room_for_hessians(len(density), s)

    def fill(some: slice) -> None:
        room = _room_to_pack(s)
        for row, hessian in zip(density[some], hessians[some], strict=True):
            curvature(vectors, row, hessian, *room)

    in_runs(fill, len(density), vectors.size)
    hessians *= np.tri(hessians.shape[1])
    return hessians[:, :s, :s]


def _in_turn(
    basis: Basis, tau: Floats, width: Floats, mass: Floats, steps: int, fit: SmoothFit
) -> None:
    s, n = basis.vectors.shape

    def solve(t: slice) -> None:
        room = np.empty(n), np.empty(s), _room_for_hessians(1, s)[0], *_room_to_pack(s)
        problem = basis.vectors, fit.residual[t], tau[t], width[t], mass, steps
        newton(*problem, fit.score[t], fit.converged[t], *room)

    in_runs(solve, len(tau), _PASSES * s * n)


def _together(
    basis: Basis, tau: Floats, width: Floats, mass: Floats, steps: int, fit: SmoothFit
) -> None:
    directions = _Secants(basis, fit.residual, width, mass)
    change = np.zeros(width.shape)
    gradient = np.empty((len(tau), len(basis)))
    slope, taken = np.zeros((2, len(tau)))
    moving = np.ones(len(tau), bool)

    def search(t: slice) -> None:
        line = fit.residual[t], change[t], slope[t]
        search_lines(*line, tau[t], width[t], mass, moving[t], fit.score[t], taken[t])

    for left in range(steps, -1, -1):
        in_runs(search, len(tau), _PASSES * len(mass))
        gradient[moving] = basis.coordinates(fit.score if moving.all() else fit.score[moving])
        length = sum_of_squares(gradient)
        moving = ~(length < TOLERANCE)
        if not left or not moving.any():
            break
        direction = directions.next(gradient, length, moving, taken)
        slope = np.einsum("tj,tj->t", gradient, direction)
        if moving.all():
            basis.combination(direction, out=change)
        else:
            change[moving] = basis.combination(direction[moving])
    fit.converged[:] = ~moving


class _Secants:
    """L-BFGS for T levels, whose ``residual`` the caller moves in place.

    It takes the density as equal in all rows, until that proves too slow.
    """

    def __init__(self, basis: Basis, residual: Floats, width: Floats, mass: Floats) -> None:
        self._basis = basis
        self._residual = residual
        self._width = width
        self._mass = mass
        self._damping = DAMPING * (mass / width).sum(axis=1) / len(mass)
        self._mean_density = [self._density(t).mean() + d for t, d in enumerate(self._damping)]
        self._factors: dict[int, Floats] = {}
        self._earlier = np.zeros(len(width))  # the last squared length of each gradient
        self._age = np.zeros(len(width), int)
        self._pairs: list[tuple[Floats, Floats]] = []  # each step, and the gradient's fall over it
        self._last: tuple[Floats, Floats] | None = None

    def next(self, gradient: Floats, length: Floats, moving: Mask, taken: Floats) -> Floats:
        """The steps of the ``moving`` levels, which have ``taken`` these shares of their last."""
        if self._last is not None:
            self._pairs.append((self._last[0] * taken[:, None], self._last[1] - gradient))
        slow = length > _FAST_ENOUGH * self._earlier
        self._earlier = length
        self._renew(np.flatnonzero(moving & slow & (self._age >= _PATIENCE)))
        direction = np.zeros_like(gradient)
        for t in np.flatnonzero(moving).tolist():
            direction[t] = self._two_loops(t, gradient[t])
        self._age += 1
        self._last = direction, gradient.copy()
        return direction

    def _density(self, levels: Indices | int) -> Floats:
        width = self._width[levels]
        return self._mass * np.maximum(width - np.abs(self._residual[levels]), 0) / width**2

    def _renew(self, levels: Indices) -> None:
        if len(levels):
            hessians = curvatures(self._basis.vectors, self._density(levels))
            for t, hessian in zip(levels.tolist(), hessians, strict=True):
                hessian[np.diag_indices_from(hessian)] += self._damping[t]
                self._factors[t] = dpotrf(hessian, lower=True)[0]
                self._age[t] = 0

    def _two_loops(self, t: int, vector: Floats) -> Floats:
        """Correct a level's Hessian by the steps since it was found."""
        recent = self._pairs[len(self._pairs) - self._age[t] :]
        pairs = [(step[t], fall[t]) for step, fall in recent if step[t] @ fall[t] > 0]
        shares = []
        for step, fall in reversed(pairs):
            shares.append(step @ vector / (step @ fall))
            vector = vector - shares[-1] * fall
        if t in self._factors:
            vector = dpotrs(self._factors[t], vector, lower=True)[0]
        else:
            vector = vector / self._mean_density[t]
        for step, fall in pairs:
            vector += (shares.pop() - fall @ vector / (step @ fall)) * step
        return vector


def _room_for_hessians(count: int, s: int) -> Floats:
    padded = -(-s // TILE) * TILE
    return np.zeros((count, padded, padded))


def _room_to_pack(s: int) -> tuple[Floats, Indices]:
    return np.zeros((-(-s // TILE) * TILE + 1, _PACKED_ROWS)), np.empty(_PACKED_ROWS, np.intp)


def _floored_inverse(lower: Floats, floor: float) -> Floats:
    if len(lower) and not dpotrf(lower - floor * np.eye(len(lower)), lower=True)[1]:
        root = dtrtri(dpotrf(lower, lower=True)[0], lower=True)[0]  # none is below it
        return root.T @ root
    values, vectors = np.linalg.eigh(lower, "L")
    return vectors / np.maximum(values, floor) @ vectors.T
