"""Double robustness: shrink the balancing weights toward inverse propensities.

The shortest weights match the fitted columns, and nothing else. Inverse propensities match every
function of the covariates on average, so they remove misfit that no search has found.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from hqte._data.target import Population, Target
from hqte._nuisance.balance import Weights
from hqte._nuisance.nuisances import Nuisances
from hqte._nuisance.outcome.model import OutcomeModel
from hqte._nuisance.outcome.selection import clipped
from hqte._nuisance.pilot import OutcomeFit
from hqte._nuisance.propensity import weight_limit
from hqte._nuisance.shift import find_shift
from hqte._nuisance.treatment import density_ratio, with_target
from hqte._util.arrays import Floats, Indices, ratio, sum_of_squares

# The share by which the variance may grow, by whether the linear model is rejected.
_BUDGET = {False: 0.15, True: 1.5}
# Between these values of Hausman's |t| for the two sets of weights, the budget ceases to matter.
_DOUBT = 2.0
_NO_DOUBT = 3.0
# A combination with less than this share of its length outside the fitted columns is one of them.
_NEARLY_FITTED = 1e-4
# The penalties that calibration tries, from none to one that forbids any change.
_RIDGES = np.r_[0.0, np.geomspace(_NEARLY_FITTED**2, 1, 200), np.inf]
# Where a profile sets columns, the weights go to this multiple of n^(4/5) nearest rows.
_NEIGHBOURS = 1.5


@dataclass(frozen=True)
class InverseWeights:
    """Each arm's inverse propensities, and what the profiles may pay for them."""

    nuisances: Nuisances

    def shrink(
        self,
        target: Target,
        models: list[OutcomeModel],
        weights: list[Weights],
        shares: list[list[Floats]],
        units: list[float],
    ) -> list[Weights]:
        """Move all arms' weights alike, outside the span of the columns that they match exactly.

        ``shares`` are the weights of the profile's rows, by arm and population.
        """
        steps = []
        costs = []
        gaps = []
        ratios = [self._density_ratio(rows) for rows in target.populations]
        for d, (model, unit) in enumerate(zip(models, np.divide(units, max(units)), strict=True)):
            u = weights[d].balance.weights
            wanted = [
                self._stand_ins(d, model, rows, share / units[d], density)
                for rows, share, density in zip(target.populations, shares[d], ratios, strict=True)
            ]
            if model.arm.tuning.gamma is not None or not all(each.any() for each in wanted):
                return weights
            step = model.span.remainder(np.sum(wanted, axis=0) / model.span.columns.row_weight - u)
            score = clipped(model.studentised) * model.arm.root * unit
            steps.append(step)
            costs.append(sum_of_squares(np.array([u, step]) * model.arm.root) * np.mean(score**2))
            gaps.append(step * score)
        variance, cost = np.sum(costs, axis=0)
        budget = _BUDGET[self.nuisances.curvature.rejects_formula] * variance
        hausman = np.interp(self._hausman(gaps), [_DOUBT, _NO_DOUBT], [0, 1])
        share = 1.0 if cost <= budget else max(budget / cost, hausman)
        return list(map(_moved, models, weights, [share * step for step in steps]))

    def _hausman(self, gaps: list[Floats]) -> float:
        """The largest |t| of the change that the steps make to a difference of two arms."""
        pairs = list(combinations(np.eye(len(gaps)), 2))
        signs = np.repeat([b - a for a, b in pairs], list(map(len, gaps)), axis=1)
        changes = signs * np.concatenate(gaps)
        variance = sum_of_squares(changes) * self.nuisances.data.everyone.design_effects(changes)
        return float(ratio(np.abs(changes.sum(axis=1)), np.sqrt(variance)).max())

    def _density_ratio(self, rows: Population) -> Floats | None:
        """For rows from outside the study: their density over the study's, at the study's rows."""
        if not rows.sample.is_outside:
            return None
        study = self.nuisances.sample
        both = with_target(study, rows)
        return density_ratio(
            both, self.nuisances.treatment.membership(both).at(Population.of(both))
        )

    def _stand_ins(
        self, d: int, model: OutcomeModel, rows: Population, shares: Floats, density: Floats | None
    ) -> Floats:
        """Hájek's weights on the arm's rows, among those that are like the population's."""
        nuisances = self.nuisances
        data = nuisances.data
        own = data.order[data.parts[d]]
        total = shares.sum()
        propensity = np.maximum(nuisances.treatment.seen[d, own], np.finfo(float).eps)
        resampled = data.sample.weights[own]
        if density is not None:
            weights = density[own] * resampled / propensity
        else:
            if data.sample.drawn_from and data.sample.origin is not None:
                own = data.sample.origin[own]  # a resample keeps the profiles of its data
            weights = np.zeros(len(rows.sample.endog))
            weights[rows.index] = shares
            weights = weights[own] * (resampled / rows.sample.weights[own]) / propensity
        if len(changed := np.intersect1d(rows.changed, model.span.positions)):
            inside = weights != 0
            weights[inside] *= _nearness(data.units.scale[changed], rows, changed, own[inside])
        size = np.abs(weights / model.precision)
        count = int(np.count_nonzero(size)) or 1
        for _ in range(2):  # one outlying weight inflates the first limit
            size = np.minimum(size, weight_limit(size.sum() / count, count))
        return size * model.precision * (total / (size @ model.precision or 1.0))


def closing_shift(
    outcome: OutcomeFit, target: Target, models: list[OutcomeModel], weights: list[Weights]
) -> list[Weights]:
    """u + kappa s, for the step s that balances the index of a `Shift`.

    The bias that is left has the variance of weights with the squared length kappa (1 - kappa) s's.
    """
    shift = find_shift(outcome, models, target.populations)
    if shift is None or any(model.arm.tuning.gamma is not None for model in models):
        return weights
    moved = []
    for model, own, line in zip(models, weights, shift.lines, strict=True):
        step = line * (shift.coef @ own.balance.gap / (line @ line))
        closer = _moved(model, own, shift.kappa * step)
        whole, length = sum_of_squares(np.array([step, closer.balance.weights]) * model.arm.root)
        moved.append(replace(closer, allowance=shift.kappa * (1 - shift.kappa) * whole / length))
    return moved


def calibrated(
    model: OutcomeModel, weights: Weights, row_weight: Floats, z: Floats, n_own: int
) -> Weights:
    """The least change by which weights for a transformed outcome match ``z`` in its own units.

    There a row weighs ``u * row_weight``. Only the formula's selected columns are matched.
    """
    span = model.span
    own = span.positions[span.positions < n_own]
    columns = model.arm.columns.take(own) * (row_weight / model.arm.root)
    sizes = np.linalg.norm(columns, axis=1)
    gap = (z[own] - columns @ weights.balance.weights) / sizes
    left, values, right = np.linalg.svd(model.span.remainder(columns / sizes[:, None]), False)
    free = values > _NEARLY_FITTED
    gaps = gap @ left[:, free]
    values = values[free]
    # Exact balance on a nearly fitted combination has no limit to its cost, so take the least
    # ridge penalty that keeps within the lower budget.
    steps = gaps * values / (values**2 + _RIDGES[:, None])
    affordable = sum_of_squares(steps) <= _BUDGET[False] * np.sum(weights.balance.weights**2)
    return _moved(model, weights, steps[affordable.argmax()] @ right[free])


def _nearness(scale: Floats, rows: Population, changed: Indices, own: Indices) -> Floats:
    """The tricube kernel of each row's distance from itself as the profile sets it."""
    actual = rows.sample.exog.rows(own).take(changed)
    if not len(own):
        return np.empty(0)
    wanted = rows.take(changed)[:, own if rows.rows is None else np.searchsorted(rows.rows, own)]
    distance = np.linalg.norm((actual - wanted) / scale[:, None], axis=0)
    count = min(int(_NEIGHBOURS * len(own) ** (4 / 5)), len(own) - 1)
    reach = np.partition(distance, count)[count]
    return (1 - np.minimum(distance / reach, 1) ** 3) ** 3 if reach > 0 else 1.0 * (distance == 0)


def _moved(model: OutcomeModel, weights: Weights, step: Floats) -> Weights:
    u = weights.balance.weights + step
    balance = weights.balance
    change = model.span.columns.cross(step)
    moved = replace(balance, find_weights=lambda: u, gap=balance.gap - change)
    return replace(
        weights, balance=moved, imbalance=float(np.abs(moved.gap + weights.forgone).max())
    )
