"""Balance: row weights that match the profile exactly on the selected columns, nearly on all."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from hqte._estimators.cross_validation import cross_validate_gamma
from hqte._estimators.rank_score.model import OutcomeModel
from hqte._estimators.records import CrossValidation, Settings
from hqte._solvers import Balance, BalancingProgram, PrimalProgram
from hqte._typing import Floats, Indices, Mask

# Chance alone leaves a column about one standard error out of balance; two are tolerated.
_TOLERATED = 2.0
# A column that is this many out is no accident, even among thousands: it joins the refit.
_INDISPENSABLE = 3.7
# It must hold this share of all multipliers: a profile that stands out in hundreds of columns
# leans on none of them.
_LEANED_ON = 0.05
# A column that is rare in the arm is tolerated as if it had this share of its pooled variance,
_LEAST_VARIANCE = 0.5
# and may exceed its bound at this price; else one such column would blow up all the weights.
_RIDGE = 0.02
# Binding more columns than this share of the rows only fits the weights to noise.
_MOST_BOUND = 0.5
# The search for gamma stops this close to its rule, after about five steps.
_CLOSE_ENOUGH = 0.01
_SEARCH_STEPS = 40

_Program = TypeVar("_Program", BalancingProgram, PrimalProgram)


@dataclass(frozen=True)
class Weights:
    """A solution of the balancing program, and the gamma that it was found at."""

    balance: Balance
    gamma: float
    imbalance: float  # the largest, in pooled standard deviations
    unmet: Floats  # (p,): by how much each column's imbalance exceeds its bound
    converged: bool
    curve: CrossValidation | None = None


class Balancer:
    """One arm's balancing program for one profile."""

    def __init__(self, model: OutcomeModel, z: Floats, rare: Mask) -> None:
        # Matching a rare column would stake the estimate on a row or two; it is reported instead.
        given_up = rare.copy()
        given_up[model.span.positions] = False
        self._model, self._z, self._forgone = model, z * ~given_up, z * given_up
        n = len(model.arm.y)
        unit = np.mean(model.span.columns.row_weight**2)
        self._load = np.sqrt(np.maximum(model.unexplained / n, _LEAST_VARIANCE * unit))
        self._ridge = np.full(len(z), _RIDGE * unit * n)
        self._load[model.span.positions] = self._ridge[model.span.positions] = 0.0
        self._program = self._build(BalancingProgram)
        self._loosest = self._program.loosest()

    def indispensable(self) -> Indices:
        """Double selection: the columns that the profile cannot do without, strongest first."""
        balance = self._search(_INDISPENSABLE)[1]
        strength = np.abs(balance.dual) * self._load
        leaned_on = (strength > _LEANED_ON * strength.sum()).nonzero()[0]
        return leaned_on[np.argsort(-strength[leaned_on], kind="stable")]

    def weights(self, settings: Settings) -> Weights:
        """The weights at the arm's own gamma, or else at the tolerated imbalance."""
        arm, curve, converged = self._model.arm, None, True
        gamma, balance = arm.tuning.gamma, None
        if gamma is None:
            gamma, balance = self._search(_TOLERATED)
        elif isinstance(gamma, str):
            chosen = cross_validate_gamma(
                self._model.span.columns,
                self._z,
                gamma,
                load=self._load,
                ridge=self._ridge,
                clusters=arm.clusters,
                seed=settings.seed,
                maxiter=arm.maxiter,
            )
            gamma, curve, converged = chosen.gamma, chosen.curve, chosen.converged
        if settings.solver == "cvxpy":
            balance = self._build(PrimalProgram).solve(gamma)
        elif balance is None:
            balance = self._program.solve(gamma)
        imbalance = np.abs(balance.gap + self._forgone)
        tolerated = (
            _TOLERATED * self._standard_error(balance) if arm.tuning.gamma is None else gamma
        )
        unmet = np.maximum(imbalance - tolerated * self._load, 0.0)
        converged = converged and balance.converged
        return Weights(balance, gamma, float(imbalance.max()), unmet, converged, curve)

    def _build(self, kind: type[_Program]) -> _Program:
        columns, maxiter = self._model.span.columns, self._model.arm.maxiter
        return kind(columns, self._z, load=self._load, ridge=self._ridge, maxiter=maxiter)

    def _standard_error(self, balance: Balance) -> float:
        """How far chance leaves a standardised column out of balance under these weights."""
        spread = np.linalg.norm(balance.weights * self._model.arm.root)
        return float(spread * np.sqrt(self._model.design_effect))

    def _search(self, errors: float) -> tuple[float, Balance]:
        """Find the gamma that is ``errors`` standard errors of the weights that it gives."""
        (gamma, balance), free = self._loosest, self._load > 0
        room = int(_MOST_BOUND * (len(balance.weights) - len(self._model.span)))
        wanted = errors * self._standard_error(balance)
        if gamma <= wanted:
            return wanted, balance
        # The weights grow as gamma falls, so the answer lies between gamma and what it wants.
        low, high, slope = wanted, gamma, 1.0
        for _ in range(_SEARCH_STEPS):
            excess, earlier = gamma - wanted, gamma
            gamma = max(gamma - excess / slope, low, gamma / 2, self._crowding(balance, room))
            gamma = min(gamma, high)
            balance = self._program.solve(gamma)
            wanted = errors * self._standard_error(balance)
            crowded = gamma > wanted and np.count_nonzero(balance.dual[free]) >= room
            if abs(gamma - wanted) <= _CLOSE_ENOUGH * gamma or crowded or gamma == earlier:
                break
            low, high = (max(low, wanted), gamma) if gamma > wanted else (gamma, min(high, wanted))
            slope = max((gamma - wanted - excess) / (gamma - earlier), 1.0)
        return gamma, balance

    def _crowding(self, balance: Balance, room: int) -> float:
        """The gamma at which ``room`` further columns would exceed their bounds."""
        slack = (self._load > 0) & (balance.dual == 0)
        gaps = np.abs(balance.gap[slack]) / self._load[slack]
        return float(np.partition(gaps, -room - 1)[-room - 1]) if len(gaps) > room else 0.0
