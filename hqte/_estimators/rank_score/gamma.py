"""The balancing program of one arm and profile, and the search for its gamma."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hqte._arrays import ratio
from hqte._estimators.outcome.model import OutcomeModel
from hqte._solvers import Balance, BalancingProgram, Columns
from hqte._typing import Floats

# A column that is rare in the arm is tolerated as if it had this share of its pooled variance,
_LEAST_VARIANCE = 0.5
# and may exceed its bound at this price; else one such column would blow up all the weights.
_RIDGE = 0.02
# Binding more columns than this share of the rows gains nothing, and is five times as slow.
_MOST_BOUND = 0.5
# The search stops this close to its rule, after about five steps.
_CLOSE_ENOUGH = 0.01
_SEARCH_STEPS = 40


@dataclass(frozen=True)
class Constraints:
    """The arguments of a `BalancingProgram`, and its solution when no bound binds."""

    columns: Columns
    target: Floats
    load: Floats
    ridge: Floats
    loosest: Balance


def state_constraints(model: OutcomeModel, z: Floats) -> Constraints:
    """Ask for exact balance on the selected columns, and bound the others by their new part."""
    span, columns, n = model.span, model.steady_columns, len(model.arm.y)
    selected, unit = span.positions, np.mean(span.columns.row_weight**2)
    load = np.sqrt(np.maximum(model.unexplained / n, _LEAST_VARIANCE * unit))
    ridge = np.full(len(z), _RIDGE * unit * n)
    load[selected] = ridge[selected] = 0.0

    # The shortest weights that match the selected columns lie in their span.
    coordinates = np.linalg.solve(model.products[:, selected].T, z[selected]).astype(float)
    target, gap, dual = z.copy(), z - coordinates @ model.products, np.zeros(len(z))
    if columns is span.columns:
        dual = model.coefficients(coordinates[None])[0]
    else:
        target[selected], dual[selected] = coordinates * np.sqrt(n), coordinates / np.sqrt(n)
    loosest = Balance(lambda: coordinates @ span.basis, dual, gap)
    return Constraints(columns, target, load, ridge, loosest)


class GammaPath:
    """The solutions as gamma falls, from the one that heeds only the selected columns."""

    def __init__(self, model: OutcomeModel, constraints: Constraints, use_gram: bool) -> None:
        self._model, self._constraints, self._use_gram = model, constraints, use_gram
        self._free = constraints.load > 0
        self._per_load = ratio(np.ones(len(self._free)), constraints.load)
        self._equal_weights = bool((model.arm.root == 1).all())
        self._solved: dict[float, Balance] = {}  # searches set out alike

    def at(self, gamma: float, near: Balance | None = None) -> Balance:
        """The solution at ``gamma``."""
        if gamma not in self._solved:
            self._solved[gamma] = self._program.solve(gamma, near or self._constraints.loosest)
        return self._solved[gamma]

    def standard_error(self, balance: Balance) -> float:
        """How far chance leaves a standardised column out of balance under these weights."""
        if self._equal_weights:  # u'u = v'A'u, which spares finding u
            variance = abs(float(balance.dual @ (self._constraints.target - balance.gap)))
        else:
            variance = float(np.sum((balance.weights * self._model.arm.root) ** 2))
        return float(np.sqrt(variance * self._model.design_effect))

    def search(self, errors: float) -> tuple[float, Balance]:
        """Find the gamma that is ``errors`` standard errors of the weights that it gives."""
        balance = self._constraints.loosest
        gamma, wanted = float(self._imbalance(balance).max()), errors * self.standard_error(balance)
        if gamma <= wanted:
            return wanted, balance
        room = int(_MOST_BOUND * (len(self._model.arm.y) - len(self._model.span)))
        # The weights grow as gamma falls, so the answer lies between gamma and what it wants.
        low, high, slope = wanted, gamma, 1.0
        for _ in range(_SEARCH_STEPS):
            excess, earlier = gamma - wanted, gamma
            gamma = max(gamma - excess / slope, low, gamma / 2, self._crowding(balance, room))
            gamma = min(gamma, high)
            balance = self.at(gamma, balance)
            wanted = errors * self.standard_error(balance)
            crowded = gamma > wanted and np.count_nonzero(balance.dual[self._free]) >= room
            if abs(gamma - wanted) <= _CLOSE_ENOUGH * gamma or crowded or gamma == earlier:
                break
            low, high = (max(low, wanted), gamma) if gamma > wanted else (gamma, min(high, wanted))
            slope = max((gamma - wanted - excess) / (gamma - earlier), 1.0)
        return gamma, balance

    @cached_property
    def _program(self) -> BalancingProgram:
        return BalancingProgram(
            self._constraints.columns,
            self._constraints.target,
            load=self._constraints.load,
            ridge=self._constraints.ridge,
            maxiter=self._model.arm.maxiter,
            all_at_once=self._use_gram,
        )

    def _imbalance(self, balance: Balance) -> Floats:
        """Each column's gap, as the gamma that would just tolerate it; zero for a selected one."""
        return np.abs(balance.gap) * self._per_load

    def _crowding(self, balance: Balance, room: int) -> float:
        """The gamma at which ``room`` further columns would exceed their bounds."""
        gaps = self._imbalance(balance)[self._free & (balance.dual == 0)]
        return float(np.partition(gaps, -room - 1)[-room - 1]) if len(gaps) > room else 0.0
