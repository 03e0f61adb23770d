"""Balance: row weights that match the profile exactly on the selected columns, nearly on all."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hqte._nuisance.cross_validation import cross_validate_gamma
from hqte._nuisance.outcome.model import OutcomeModel
from hqte._nuisance.outcome.standard import Units
from hqte._nuisance.records import CrossValidation, Settings
from hqte._solvers import Balance, BalancingProgram, Columns, PrimalProgram
from hqte._util.arrays import NO_INDICES, Floats, Indices, Mask, ratio

# A column that is rare in the arm is tolerated as if it had this share of its pooled variance,
_LEAST_VARIANCE = 0.5
# and may exceed its bound at this price; else one such column would blow up all the weights.
_RIDGE = 0.02
# Binding more columns than this share of the rows gains nothing, and is five times as slow.
_MOST_BOUND = 0.5
# The search stops this close to its rule, after about five steps.
_CLOSE_ENOUGH = 0.01
_SEARCH_STEPS = 40
# Chance alone leaves a column about one standard error out of balance; two are tolerated.
TOLERATED = 2.0
# A column that is this many out is no accident, even among thousands: it joins the refit.
INDISPENSABLE = 3.7
# It must hold this share of all multipliers: a profile that stands out in hundreds of columns
# rests on none of them.
_LEANED_ON = 0.05
# Columns that are alike in an arm have shares that agree to this many digits, but for rounding.
_TIED_DIGITS = 3
# A profile is sparse if it sets at most this many columns, as a spline of one variable does.
FEW_MOVED = 8
# A column that is closer to its mean, in standard deviations, is there but for rounding.
_UNMOVED = 1e-6
# A column is likely to bind if the profile is this many standard errors from its mean.
_FAR = 4.0
# With this share of them far, as for a whole person, the matrix costs less than one profile does.
_MANY = 0.25
# Up to this many columns and entries it costs at most what five profiles save, and a tenth of a
# second. A profile that moves a covariate is seldom the only one, so it is worth that too.
_FEW_COLUMNS = 1000
_FEW_ENTRIES = 5 * 10**6
# It takes at most this many times the arm's memory. With more than two columns of floats for each
# row, most of it would never be read.
_GRAM_SIZE = 2


class Constraints:
    """Exact balance on the selected columns, and bounds on the others by their new part."""

    def __init__(self, model: OutcomeModel, z: Floats) -> None:
        span = model.span
        n = len(model.arm.y)
        unit = np.mean(span.columns.row_weight**2)
        self.model = model
        self._z = z
        self.load = np.sqrt(np.maximum(model.unexplained / n, _LEAST_VARIANCE * unit))
        self.ridge = np.full(len(z), _RIDGE * unit * n)
        self.load[span.positions] = self.ridge[span.positions] = 0.0
        # The shortest weights that match the selected columns lie in their span.
        (self._coordinates,) = model.coordinates(z[None, span.positions])
        shortest = partial(span.basis.combination, self._coordinates)
        matched = self._coordinates @ model.products
        self.loosest = Balance(shortest, np.zeros(len(z)), z - matched)

    @cached_property
    def in_full(self) -> tuple[Columns, Floats]:
        """The columns and target of the program that has the selected columns as constraints."""
        span = self.model.span
        columns = self.model.steady_columns
        target = self._z.copy()
        if columns is not span.columns:
            length = np.sqrt(len(self.model.arm.y))
            target[span.positions] = self._coordinates * length
        return columns, target


class GammaPath:
    """The solutions as gamma falls, from the one that heeds only the selected columns."""

    def __init__(self, constraints: Constraints, use_gram: bool) -> None:
        self._model = constraints.model
        self._constraints = constraints
        self._use_gram = use_gram
        self._free = constraints.load > 0
        self._per_load = ratio(np.ones(len(self._free)), constraints.load)
        self._equal_weights = bool((self._model.arm.root == 1).all())
        self._solved: dict[float, Balance] = {}  # searches set out alike

    def at(self, gamma: float, near: Balance | None = None) -> Balance:
        """The solution at ``gamma``. Its dual need not be set for the selected columns."""
        if gamma not in self._solved:
            loosest = self._constraints.loosest
            found = self._program.solve(gamma, near or loosest)
            if not self._use_gram:
                found = replace(found, find_weights=partial(np.add, loosest.weights, found.weights))
            self._solved[gamma] = found
        return self._solved[gamma]

    def standard_error(self, balance: Balance) -> float:
        """How far chance leaves a standardised column out of balance under these weights."""
        if self._use_gram and self._equal_weights and balance.dual.any():
            # u'u = v'A'u, which spares finding u
            variance = abs(float(balance.dual @ (self._constraints.in_full[1] - balance.gap)))
        else:
            variance = float(np.sum((balance.weights * self._model.arm.root) ** 2))
        return float(np.sqrt(variance * self._model.design_effect))

    def search(self, errors: float) -> tuple[float, Balance]:
        """Find the gamma that is ``errors`` standard errors of the weights that it gives."""
        balance = self._constraints.loosest
        gamma = float(self._imbalance(balance).max())
        wanted = errors * self.standard_error(balance)
        if gamma <= wanted:
            return wanted, balance
        room = int(_MOST_BOUND * (len(self._model.arm.y) - len(self._model.span)))
        # The weights grow as gamma falls, so the answer lies between gamma and what it wants.
        low = wanted
        high = gamma
        slope = 1.0
        for _ in range(_SEARCH_STEPS):
            excess = gamma - wanted
            earlier = gamma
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
        """Without the Gram matrix, that for what the weights have outside the span."""
        stated = self._constraints
        span = self._model.span
        program = partial(BalancingProgram, ridge=stated.ridge, maxiter=self._model.arm.maxiter)
        if self._use_gram:
            return program(*stated.in_full, load=stated.load, all_at_once=True)
        target = stated.loosest.gap * self._free
        load = np.where(self._free, stated.load, 1.0)
        return program(span.columns, target, load=load, outside=span.basis)

    def _imbalance(self, balance: Balance) -> Floats:
        """Each column's gap, as the gamma that would just tolerate it; zero for a selected one."""
        return np.abs(balance.gap) * self._per_load

    def _crowding(self, balance: Balance, room: int) -> float:
        """The gamma at which ``room`` further columns would exceed their bounds."""
        gaps = self._imbalance(balance)[self._free & (balance.dual == 0)]
        return float(np.partition(gaps, -room - 1)[-room - 1]) if len(gaps) > room else 0.0


@dataclass(frozen=True)
class Weights:
    """A solution of the balancing program, and the gamma that it was found at."""

    balance: Balance
    gamma: float
    imbalance: float  # the largest, in pooled standard deviations
    unmet: Floats  # (p,): by how much each column's imbalance exceeds its bound
    forgone: Floats  # (p,): the part of the profile that was not matched, in rare columns
    converged: bool
    curve: CrossValidation | None = None
    allowance: float = 0.0  # for the bias of a dense shift, as a share of the variance


class Balancer:
    """Finds the columns that a profile needs in one arm, and its weights there."""

    def __init__(self, model: OutcomeModel, z: Floats, rare: Mask, use_gram: bool) -> None:
        # Matching a rare column would stake the estimate on a row or two; it is reported instead.
        given_up = rare.copy()
        given_up[model.span.positions] = False
        self._model = model
        self._forgone = z * given_up
        self._constraints = Constraints(model, z * ~given_up)
        self._path = GammaPath(self._constraints, use_gram)

    def indispensable(self) -> Indices:
        """Double selection: the columns that the profile cannot do without, strongest first."""
        balance = self._path.search(INDISPENSABLE)[1]
        strength = np.abs(balance.dual) * self._constraints.load
        leaned_on = (strength > _LEANED_ON * strength.sum()).nonzero()[0]
        share = np.round(strength[leaned_on] / strength.sum(), _TIED_DIGITS)
        return leaned_on[np.argsort(-share, kind="stable")]

    def weights(self, settings: Settings) -> Weights:
        """The weights at the arm's own gamma, or else at the tolerated imbalance."""
        arm = self._model.arm
        stated = self._constraints
        curve = None
        converged = True
        gamma = arm.tuning.gamma
        balance = None
        if gamma is None:
            gamma, balance = self._path.search(TOLERATED)
        elif isinstance(gamma, str):
            chosen = cross_validate_gamma(
                *stated.in_full,
                gamma,
                load=stated.load,
                ridge=stated.ridge,
                clusters=arm.clusters,
                seed=settings.seed,
                maxiter=arm.maxiter,
            )
            gamma = chosen.gamma
            curve = chosen.curve
            converged = chosen.converged
        if settings.solver == "cvxpy":
            balance = PrimalProgram(
                *stated.in_full,
                load=stated.load,
                ridge=stated.ridge,
                maxiter=arm.maxiter,
            ).solve(gamma)
        elif balance is None:
            balance = self._path.at(gamma)
        imbalance = np.abs(balance.gap + self._forgone)
        tolerated = (
            TOLERATED * self._path.standard_error(balance) if arm.tuning.gamma is None else gamma
        )
        unmet = np.maximum(imbalance - tolerated * stated.load, 0.0)
        converged = converged and balance.converged and balance.feasible
        return Weights(
            balance, gamma, float(imbalance.max()), unmet, self._forgone, converged, curve
        )


def moved_columns(units: Units, z: Floats) -> Indices:
    """The few columns in which a profile differs from the mean row, or else from zero.

    They are matched exactly, however little they move, so that the estimate follows them.
    ``z`` has the formula's columns alone.
    """
    own = slice(len(z))
    level = units.level(z) if units.intercept is not None and units.intercept < len(z) else 0.0
    for origin in (level * units.centre[own], 0.0):
        distance = np.abs(z - origin) / units.scale[own] * units.varies[own]
        moved = distance > _UNMOVED * (abs(level) or distance.max())
        if np.count_nonzero(moved) <= FEW_MOVED:
            return np.flatnonzero(moved & ~units.rare[own])
    return NO_INDICES


def is_worth_gram(model: OutcomeModel, z: Floats) -> bool:
    """Whether the arm's whole Gram matrix, which spares all passes over the design, pays for ``z``.

    The profile alone decides, so that its last digits do not depend on those asked for before it.
    ``z`` is in standard units, where the mean profile is zero.
    """
    n, p = model.span.columns.shape
    error = np.linalg.norm(z[model.span.positions]) / np.sqrt(n)
    far = np.count_nonzero(np.abs(np.delete(z, model.span.positions)) > _FAR * error)
    held = model.span.columns.source.nbytes
    cheap = p <= _FEW_COLUMNS and n * p <= _FEW_ENTRIES
    return bool(far > (0 if cheap else _MANY * p)) and 8 * p * p <= _GRAM_SIZE * held
