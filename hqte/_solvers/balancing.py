"""Least-variance balancing weights, from the dual program along a path of gamma."""

from dataclasses import dataclass

import numpy as np

from hqte._solvers.balancing_kernel import OPTIMAL, UNBOUNDED, UNFINISHED, descend
from hqte._solvers.columns import Columns
from hqte._typing import Floats, Indices

# A constraint holds if it fails by less than this share of the terms in it.
_TOLERANCE = 1e-9
# A finished solution that fails one by this many tolerances has lost its digits.
_DIVERGED = 1e5
# Each restart costs about as much as carrying this many further columns.
_FEWEST_TO_ADD = 24
# Steps of one compiled call, so that Ctrl-C is heard in between.
_STEPS_PER_CALL = 200
# A column enters and leaves a few times at most; the default limit only stops a runaway.
_STEPS_PER_COLUMN = 100
# So wide a bound that only the columns to be balanced exactly count.
_NO_BOUND = 1e100


@dataclass(frozen=True)
class Balance:
    """A solution of the balancing program. If not ``feasible``, its arrays mean nothing."""

    weights: Floats  # u, (n,)
    dual: Floats  # v, (p,), with u = A v
    gap: Floats  # target - A'u, (p,)
    feasible: bool
    converged: bool


class BalancingProgram:
    """Minimise ``|u|^2`` subject to ``|A'u - target| <= gamma * load``, column by column.

    The dual is ``min |Av|^2 / 2 + ridge'v^2 / 2 - target'v + gamma * load'|v|``. A load of
    zero asks for exact balance; a positive ridge lets a column exceed its bound at a price.
    Each ``solve`` starts from the one before, and only columns near their bounds enter the
    Gram matrix, so none of size p x p is formed.
    """

    def __init__(
        self,
        columns: Columns,
        target: Floats,
        *,
        load: Floats | None = None,
        ridge: Floats | None = None,
        maxiter: int | None = None,
    ) -> None:
        n, p = columns.shape
        self._columns, self._target, self._maxiter = columns, target, maxiter
        self._load = np.ones(p) if load is None else load
        self._ridge = np.zeros(p) if ridge is None else ridge
        self._working: Indices = np.empty(0, np.intp)
        self._block: Floats = np.empty((0, n))
        self._gram: Floats = np.empty((0, 0))
        self._factor: Floats = np.empty((0, 0))
        self._v: Floats = np.empty(0)
        self._sign: Floats = np.empty(0)
        self._active: Indices = np.empty(0, np.intp)
        self._size = 0
        self._widen((self._load == 0).nonzero()[0])

    def solve(self, gamma: float) -> Balance:
        """Return the weights at ``gamma``; a path is fastest from large values to small."""
        slack = gamma * self._load
        tolerance = _TOLERANCE * (slack + np.abs(self._target).max())
        while True:
            status = self._descend(slack[self._working], tolerance[self._working])
            weights = self._v @ self._block
            gap = self._target - self._columns.cross(weights)
            excess = np.abs(gap) - slack - tolerance
            excess[self._working] = -np.inf
            if status != OPTIMAL or excess.max() <= 0:
                break
            count = max(_FEWEST_TO_ADD, len(self._working) // 2)
            count = min(count, len(gap) - len(self._working))
            self._widen(np.sort(np.argpartition(-excess, count - 1)[:count]))
        # At the edge of feasibility, rounding can pass a diverging dual off as a solution.
        missed = np.abs(gap[self._working] - self._ridge[self._working] * self._v)
        if status == OPTIMAL and (missed > (slack + _DIVERGED * tolerance)[self._working]).any():
            status = UNBOUNDED
        dual = np.zeros(len(gap))
        dual[self._working] = self._v
        return Balance(weights, dual, gap, status != UNBOUNDED, status != UNFINISHED)

    def loosest(self) -> tuple[float, Balance]:
        """The solution that heeds only exact balance, and the least gamma that gives it."""
        balance, free = self.solve(_NO_BOUND), self._load > 0
        return float((np.abs(balance.gap[free]) / self._load[free]).max(initial=0.0)), balance

    def _descend(self, slack: Floats, tolerance: Floats) -> int:
        m = len(slack)
        remaining = _STEPS_PER_COLUMN * (m + 1) if self._maxiter is None else self._maxiter
        # Columns to be balanced exactly always get their step, or early weights would be void.
        remaining += int(np.sum((self._load[self._working] == 0) & (self._sign == 0)))
        problem = self._gram, self._target[self._working], slack, tolerance
        state = self._v, self._sign, self._active, self._factor, np.empty((2, m))
        # A multiplier without slack may have changed sign freely.
        np.copysign(self._sign, self._v, out=self._sign, where=self._v != 0)
        status = UNFINISHED
        while status == UNFINISHED and remaining > 0:
            limit = min(remaining, _STEPS_PER_CALL)
            status, self._size = descend(*problem, *state, self._size, limit)
            remaining -= limit
        return status

    def _widen(self, positions: Indices) -> None:
        old, m = len(self._working), len(self._working) + len(positions)
        block = self._columns.take(positions)
        gram, factor = np.empty((m, m)), np.empty((m, m))
        gram[:old, :old], factor[:old, :old] = self._gram, self._factor
        gram[old:, :old] = block @ self._block.T
        gram[:old, old:] = gram[old:, :old].T
        gram[old:, old:] = block @ block.T + np.diag(self._ridge[positions])
        self._gram, self._factor = gram, factor
        self._block = np.concatenate([self._block, block])
        self._working = np.concatenate([self._working, positions])
        self._active = np.concatenate([self._active, positions])
        self._v = np.concatenate([self._v, np.zeros(m - old)])
        self._sign = np.concatenate([self._sign, np.zeros(m - old)])
