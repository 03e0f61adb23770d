"""The choice of gamma by cross-validating the dual of the balancing program."""

from dataclasses import dataclass

import numpy as np

from hqte._nuisance.records import CrossValidation, GammaRule
from hqte._solvers import Balance, BalancingProgram, Columns
from hqte._util.arrays import Floats, Indices, Mask
from hqte.exceptions import EstimationError

FOLDS = 10  # the article's number
ERRORS_ALLOWED: dict[GammaRule, float] = {"min": 0.0, "1se": 1.0, "2se": 2.0}

# The article names no grid. Past its minimum the loss rises steeply, so the steps are small;
# they reach down far enough for columns whose units differ by several powers of ten.
GRID = 0.85 ** np.arange(1, 72)


@dataclass(frozen=True)
class ChosenGamma:
    """A cross-validated gamma, with the curve that it was read from."""

    gamma: float
    curve: CrossValidation
    converged: bool  # in every fold


def cross_validate_gamma(
    columns: Columns,
    target: Floats,
    rule: GammaRule,
    *,
    load: Floats | None = None,
    ridge: Floats | None = None,
    clusters: Indices | None = None,
    seed: int,
    maxiter: int | None = None,
) -> ChosenGamma:
    """Choose the gamma of ``BalancingProgram(columns, target, load=load, ridge=ridge)``.

    The rules take the *smallest* gamma whose held-out loss is within 0, 1 or 2 standard errors
    of the best: bias matters more than variance here. ``clusters`` has a code for each row, and
    keeps a cluster in one fold. The gamma is always feasible, and the folds always use the dual.
    """
    n, p = columns.shape
    load = np.ones(p) if load is None else load
    ridge = np.zeros(p) if ridge is None else ridge
    whole = BalancingProgram(columns, target, load=load, ridge=ridge, maxiter=maxiter)
    largest = whole.largest_gamma()

    held_out = _split(np.arange(n) if clusters is None else clusters, seed)
    folds = [_Fold(columns, target, load, ridge, rows, maxiter) for rows in held_out]
    # A fold that holds all the rows of a rare column leaves nothing to balance it with.
    folds = [fold for fold in folds if np.isfinite(fold.loss(largest * GRID[0]))]
    if len(folds) < 2:
        raise EstimationError(
            "gamma cannot be cross-validated: without the held-out rows, the arm has nothing "
            "like the profile. Ask for a profile nearer to the data, or pass a number as gamma."
        )
    curve = _trace(folds, largest * GRID if largest > 0 else np.zeros(1))
    gamma = curve.gamma[curve.loss <= _threshold(curve, ERRORS_ALLOWED[rule])].min()
    return ChosenGamma(float(gamma), curve, all(fold.converged for fold in folds))


def _split(groups: Indices, seed: int) -> list[Mask]:
    """Deal the groups to the folds at random, and return each fold's rows."""
    labels, codes = np.unique(groups, return_inverse=True)
    if len(labels) < 2:
        raise EstimationError(
            "gamma cannot be cross-validated in an arm of one cluster. Pass a number as gamma."
        )
    fold = np.random.default_rng(seed).permutation(len(labels))[codes] % FOLDS
    return [fold == k for k in range(min(FOLDS, len(labels)))]


class _Fold:
    """The program without some rows, judged on those. Both parts are scaled to all rows."""

    def __init__(
        self,
        columns: Columns,
        target: Floats,
        load: Floats,
        ridge: Floats,
        held_out: Mask,
        maxiter: int | None,
    ) -> None:
        training = columns.weighted(~held_out / np.sqrt(1 - held_out.mean()))
        self._program = BalancingProgram(training, target, load=load, ridge=ridge, maxiter=maxiter)
        self._testing = columns.weighted(held_out / np.sqrt(held_out.mean()))
        self._target = target
        self._ridge = ridge
        self.converged = True

    def loss(self, gamma: float) -> float:
        balance = self._program.solve(gamma)
        self.converged &= balance.converged
        return self._dual_loss(balance) if balance.feasible else np.inf

    def _dual_loss(self, balance: Balance) -> float:
        """The dual objective, less its l1 term: that is the price of gamma, not a misfit."""
        active = balance.dual.nonzero()[0]
        v = balance.dual[active]
        weights = v @ self._testing.take(active)
        quadratic = weights @ weights + self._ridge[active] @ v**2
        return float(quadratic / 2 - self._target[active] @ v)


def _trace(folds: list[_Fold], grid: Floats) -> CrossValidation:
    """Go down the grid until a fold is infeasible or the loss is beyond every rule's reach."""
    losses: list[list[float]] = []
    for gamma in grid:
        latest = [fold.loss(gamma) for fold in folds]
        if not np.isfinite(latest).all():
            break
        losses.append(latest)
        error = np.std(losses, axis=1, ddof=1) / np.sqrt(len(folds))
        curve = CrossValidation(grid[: len(losses)], np.mean(losses, axis=1), error)
        if curve.loss[-1] > _threshold(curve, max(ERRORS_ALLOWED.values())):
            break
    return curve


def _threshold(curve: CrossValidation, errors: float) -> float:
    best = curve.loss.argmin()
    return curve.loss[best] + errors * curve.loss_error[best]
