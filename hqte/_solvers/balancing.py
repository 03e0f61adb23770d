"""Least-variance balancing weights, from the dual program along a path of gamma."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg.lapack import dpotrf

from hqte._matrix import Basis
from hqte._solvers.balancing_kernel import (
    OPTIMAL,
    SPAN_TOLERANCE,
    UNBOUNDED,
    UNFINISHED,
    descend,
    gather,
    sweep,
)
from hqte._solvers.columns import Columns
from hqte._util.arrays import NO_INDICES, Floats, Indices

# A constraint holds if it fails by less than this share of the terms in it.
_TOLERANCE = 1e-9
# Each restart costs about as much as carrying this many further columns.
_FEWEST_TO_ADD = 24
# A column with more than this share of its bound to spare is unlikely to be needed soon.
_WITHIN_REACH = 0.4
# So wide a bound that only the columns to be balanced exactly count.
_NO_BOUND = 1e100
# A finished solution that fails a constraint by this many tolerances has lost its digits.
_DIVERGED = 1e5
# Steps of one compiled call, so that Ctrl-C is heard in between.
_STEPS_PER_CALL = 200
# A column enters and leaves a few times at most; the default limit only stops a runaway.
_STEPS_PER_COLUMN = 100
# A new factor costs about as much as this many steps, each of which changes one column.
_STEPS_PER_FACTOR = 8
# Signs have usually settled after ten sweeps. Where they have not, the steps are faster.
_MOST_SWEEPS = 30


@dataclass(frozen=True)
class Balance:
    """A solution of the balancing program. If not ``feasible``, its arrays mean nothing."""

    find_weights: Callable[[], Floats]  # may cost a pass over the design
    dual: Floats  # v, (p,), with u = A v
    gap: Floats  # target - A'u, (p,)
    feasible: bool = True
    converged: bool = True

    @cached_property
    def weights(self) -> Floats:
        """u, (n,)."""
        return self.find_weights()


class BalancingProgram:
    """Minimise ``|u|^2`` subject to ``|A'u - target| <= gamma * load``, column by column.

    The dual is ``min |Av|^2 / 2 + ridge'v^2 / 2 - target'v + gamma * load'|v|``. A load of
    zero asks for exact balance; a positive ridge lets a column exceed its bound at a price.
    Each ``solve`` starts from the one before.

    Only columns near their bounds enter the Gram matrix, so none of size p x p is formed. With
    ``all_at_once`` it is: programs on the same ``columns`` share that matrix, and only their
    weights need a pass over the design. Otherwise u may be confined to lie ``outside`` a basis.
    """

    def __init__(
        self,
        columns: Columns,
        target: Floats,
        *,
        load: Floats | None = None,
        ridge: Floats | None = None,
        maxiter: int | None = None,
        all_at_once: bool = False,
        outside: Basis | None = None,
    ) -> None:
        n, p = columns.shape
        self._columns = columns
        self._target = target
        self._all_at_once = all_at_once
        self._load = np.ones(p) if load is None else load
        self._ridge = np.zeros(p) if ridge is None else ridge
        self._set = _ActiveSet(maxiter)
        self._outside = outside
        self._working: Indices = NO_INDICES
        self._block: Floats = np.empty((0, n))
        if all_at_once:
            self._working = np.arange(p)
            self._set.grow(columns.gram, target, self._ridge)
        else:
            self._widen((self._load == 0).nonzero()[0])

    def solve(self, gamma: float, near: Balance | None = None) -> Balance:
        """Return the weights at ``gamma``; a path is fastest from large values to small.

        A solution that is ``near`` shows which columns to look at first.
        """
        slack = gamma * self._load
        tolerance = _TOLERANCE * (slack + np.abs(self._target).max())
        if near is not None:
            self._admit(near.gap, slack + tolerance)
        while True:
            status = self._set.minimise(slack[self._working], tolerance[self._working])
            find_weights, gap = self._weights_and_gap()
            if status != OPTIMAL or not self._admit(gap, slack + tolerance):
                break
        status = self._set.checked(status, *(a[self._working] for a in (gap, slack, tolerance)))
        dual = np.zeros(len(gap))
        dual[self._working] = self._set.v
        return Balance(find_weights, dual, gap, status != UNBOUNDED, status != UNFINISHED)

    def largest_gamma(self) -> float:
        """The gamma beyond which only exact balance binds, and the solution no longer changes."""
        balance = self.solve(_NO_BOUND)
        free = self._load > 0
        return float((np.abs(balance.gap[free]) / self._load[free]).max(initial=0.0))

    def _weights_and_gap(self) -> tuple[Callable[[], Floats], Floats]:
        v = self._set.v.copy()
        if self._all_at_once:
            return partial(self._columns.combine, v), self._set.gap.copy()
        weights = v @ self._block
        return lambda: weights, self._target - self._columns.cross(weights)

    def _admit(self, gap: Floats, bound: Floats) -> bool:
        """If a column that is left out exceeds its bound, add it and those closest to theirs."""
        excess = np.abs(gap) - bound
        excess[self._working] = -np.inf
        if excess.max() <= 0:
            return False
        count = max(_FEWEST_TO_ADD, len(self._working) // 2)
        count = min(count, int(np.count_nonzero(excess > -_WITHIN_REACH * bound)))
        self._widen(np.sort(np.argpartition(-excess, count - 1)[:count]))
        return True

    def _widen(self, positions: Indices) -> None:
        old = len(self._working)
        m = len(self._working) + len(positions)
        block = self._columns.take(positions)
        gram = np.empty((m, m))
        if self._outside is not None:
            self._outside.project_out(block)
        gram[:old, :old] = self._set.gram
        gram[old:, :old] = block @ self._block.T
        gram[:old, old:] = gram[old:, :old].T
        gram[old:, old:] = block @ block.T
        self._block = np.concatenate([self._block, block])
        self._working = np.concatenate([self._working, positions])
        self._set.grow(gram, self._target[self._working], self._ridge[self._working])


class _ActiveSet:
    """Minimises ``v'Gv / 2 + ridge'v^2 / 2 - target'v + slack'|v|``, from the last solution."""

    def __init__(self, maxiter: int | None) -> None:
        self._maxiter = maxiter
        self.v: Floats = np.empty(0)
        self.gap: Floats = np.empty(0)  # target - G v
        self.gram: Floats = np.empty((0, 0))
        self._factor: Floats = np.empty((0, 0))
        self._target: Floats = np.empty(0)
        self._ridge: Floats = np.empty(0)
        self._sign: Floats = np.empty(0)
        self._active: Indices = NO_INDICES
        self._size = 0

    def grow(self, gram: Floats, target: Floats, ridge: Floats) -> None:
        """Take on a problem whose first columns are the present ones."""
        m = len(target)
        size = self._size
        factor = np.empty((m, m))
        factor[:size, :size] = self._factor[:size, :size]
        self.gram = gram
        self._factor = factor
        self._target = target
        self._ridge = ridge
        self.gap = target - self.v @ gram[: len(self.v)]
        new = np.zeros(m - len(self.v), np.intp)
        self.v = np.concatenate([self.v, new])
        self._sign = np.concatenate([self._sign, new])
        self._active = np.concatenate([self._active, new])

    def minimise(self, slack: Floats, tolerance: Floats) -> int:
        """Update ``v``, and return the status."""
        m = len(slack)
        # A multiplier without slack may have changed sign freely.
        np.copysign(self._sign, self.v, out=self._sign, where=self.v != 0)
        # Without a ridge many sets of columns give the same weights, and few have a factor.
        if np.count_nonzero(self._ridge) >= _STEPS_PER_FACTOR:
            self._leap(slack)
        remaining = _STEPS_PER_COLUMN * (m + 1) if self._maxiter is None else self._maxiter
        # Columns to be balanced exactly always get their step, or early weights would be void.
        remaining += int(np.count_nonzero((slack == 0) & (self._sign == 0)))
        problem = self.gram, self._ridge, self._target, slack, tolerance
        state = self.v, self._sign, self._active, self._factor, self.gap, np.empty(m)
        status = UNFINISHED
        while status == UNFINISHED and remaining > 0:
            limit = min(remaining, _STEPS_PER_CALL)
            status, self._size = descend(*problem, *state, self._size, limit)
            remaining -= limit
        if status != OPTIMAL:
            self.gap = self._target - self.v @ self.gram
        return status

    def checked(self, status: int, gap: Floats, slack: Floats, tolerance: Floats) -> int:
        """At the edge of feasibility, rounding can pass a diverging dual off as a solution."""
        missed = np.abs(gap - self._ridge * self.v) > slack + _DIVERGED * tolerance
        return UNBOUNDED if status == OPTIMAL and missed.any() else status

    def _leap(self, slack: Floats) -> None:
        """Guess the active columns by coordinate descent, and go there if that saves steps."""
        v = self.v.copy()
        sweep(self.gram, self._ridge, slack, v, self.gap.copy(), _MOST_SWEEPS)
        if np.count_nonzero((np.sign(v) != self._sign) & (slack > 0)) < _STEPS_PER_FACTOR:
            return
        active = v.nonzero()[0]
        size = len(active)
        block = np.empty((len(active), len(active)))
        gather(self.gram, self._ridge, active, block)
        squares = block.diagonal().copy()
        upper, failed = dpotrf(block.T, clean=False, overwrite_a=True)
        # Nearly collinear columns are left to the steps, which can trade one for another.
        if failed or (upper.diagonal() ** 2 <= SPAN_TOLERANCE * squares).any():
            return
        self._factor[:size, :size] = upper.T
        self._active[:size] = active
        self.v = v
        self._sign = np.sign(v)
        self._size = size
