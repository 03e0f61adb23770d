"""Balance: row weights that match the profile exactly on the selected columns, nearly on all."""

from dataclasses import dataclass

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
# A profile that stands out in more columns than this leans on none of them much.
_MOST_INDISPENSABLE = 10
# A column that is rare in the arm is tolerated as if it had this share of its pooled variance,
_LEAST_VARIANCE = 0.5
# and may exceed its bound at this price; else one such column would blow up all the weights.
_RIDGE = 0.02
# The search for gamma stops this close to its rule, after about five steps.
_CLOSE_ENOUGH = 0.01
_SEARCH_STEPS = 40
# So wide a bound that only the selected columns count.
_NO_BOUND = 1e100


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
        self._loosest = self._program.solve(_NO_BOUND)

    def indispensable(self) -> Indices:
        """Double selection: the columns that the profile cannot do without, strongest first."""
        balance = self._search(_INDISPENSABLE)[1]
        strength = np.abs(balance.dual) * self._load
        order = np.argsort(-strength, kind="stable")[:_MOST_INDISPENSABLE]
        return order[strength[order] > 0]

    def weights(self, settings: Settings) -> Weights:
        """The weights at the arm's own gamma, or else at the tolerated imbalance."""
        arm, curve, converged = self._model.arm, None, True
        gamma = arm.tuning.gamma
        if gamma is None:
            gamma = self._search(_TOLERATED)[0]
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
        program = self._build(PrimalProgram) if settings.solver == "cvxpy" else self._program
        balance = program.solve(gamma)
        imbalance = np.abs(balance.gap + self._forgone)
        unmet = np.maximum(imbalance - gamma * self._load, 0.0)
        converged = converged and balance.converged
        return Weights(balance, gamma, float(imbalance.max()), unmet, converged, curve)

    def _build(
        self, kind: type[BalancingProgram | PrimalProgram]
    ) -> BalancingProgram | PrimalProgram:
        columns, maxiter = self._model.span.columns, self._model.arm.maxiter
        return kind(columns, self._z, load=self._load, ridge=self._ridge, maxiter=maxiter)

    def _search(self, errors: float) -> tuple[float, Balance]:
        """Find the gamma that is ``errors`` standard errors of the weights that it gives."""

        def wanted(balance: Balance) -> float:
            spread = np.linalg.norm(balance.weights * self._model.arm.root)
            return float(errors * spread * np.sqrt(self._model.design_effect))

        balance, free = self._loosest, self._load > 0
        gamma = float(np.max(np.abs(balance.gap[free]) / self._load[free], initial=0.0))
        if gamma <= wanted(balance):
            return wanted(balance), balance
        # The weights grow as gamma falls, so the answer lies between gamma and what it wants.
        low, high, excess = wanted(balance), gamma, gamma - wanted(balance)
        trial = max(low, gamma / 2)
        for _ in range(_SEARCH_STEPS):
            balance = self._program.solve(trial)
            target = wanted(balance)
            if abs(trial - target) <= _CLOSE_ENOUGH * trial:
                break
            low, high = (max(low, target), trial) if trial > target else (trial, min(high, target))
            secant = (trial - target - excess) / (trial - gamma) if trial != gamma else 1.0
            gamma, excess = trial, trial - target
            trial = min(max(gamma - excess / max(secant, 1.0), low, gamma / 2), high)
        return trial, balance
