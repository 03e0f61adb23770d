"""Bounds on the share whom treatment harms, ``P(Y(1) - Y(0) < threshold)``.

For any function t of the covariates (Makarov, 1981),

    share >= P(Y(1) <= t) - P(Y(0) <= t - threshold),
    share <= P(Y(1) < t) - P(Y(0) <= t - threshold) + 1.

The best t is learned on other folds, and both sides are estimated as effects. A wrong model then
loosens the bounds, but does not break them (Ji, Lei and Spector, 2023).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hqte._data.sample import Sample
from hqte._data.target import Group, Population
from hqte._estimands.folds import folds_generator, split_rows, training, within_folds
from hqte._estimands.unconditional.distribution import Distribution
from hqte._estimands.unconditional.fit import Findings, distributions, measure_quantities
from hqte._estimands.unconditional.tails import between_values
from hqte._identification import prepare_scorer
from hqte._inference.effects import Curve, Effects
from hqte._nuisance.records import Settings
from hqte._run import Run
from hqte._util.arrays import Floats, Indices
from hqte._util.parallel import one_blas_thread

_FOLDS = 5
# t is one of the outcomes' quantiles at these levels.
_LEVELS = (np.arange(64) + 0.5) / 64
_ABSTAIN = -1


@dataclass(frozen=True, eq=False)
class _AtOwnPoints:
    """``P(Y <= t(X))`` for the lower and the upper bound, where each row has one of G points."""

    points: Floats  # (2, G)
    choice: Indices  # (2, n); a row that abstains has t = -inf, and adds the trivial bound

    def value(self, arm: Distribution) -> Floats:
        return self._scores(arm) @ arm.weights / arm.size

    def influence(self, arm: Distribution) -> Floats:
        return arm.linearised(self._scores(arm))

    def _scores(self, arm: Distribution) -> Floats:
        sample = arm.scores.study
        positions = arm.scores.positions
        choice = self.choice if sample.drawn_from is None else self.choice[:, sample.origin]
        choice = choice if positions is None else choice[:, positions]
        scores = np.zeros(choice.shape)
        for side, own in enumerate(choice):
            for g in np.unique(own[own != _ABSTAIN]):
                scores[side, own == g] = arm.scores.at(self.points[side, [g]])[0, own == g]
        return scores


def bound_harm(
    run: Run, groups: Sequence[Group], curve: Curve, threshold: float
) -> tuple[Effects, Findings]:
    """Along the axis, the curve has the lower bound, and the upper one less one."""
    if groups[0].target is not None:
        raise ValueError(
            "share_harmed() is not available in a target population. Fit without population=, "
            "and use by= for the groups that matter there."
        )
    sample = run.sample
    baseline, treated = curve.arms
    y0, y1 = (sample.endog[sample.rows_of(d)] for d in curve.arms)
    t = np.unique(np.quantile(np.r_[y0 + threshold, y1], _LEVELS, method="inverted_cdf"))
    points = {
        baseline: np.array([between_values(np.unique(y0), t - threshold, strict=False)] * 2),
        treated: np.array([between_values(np.unique(y1), t, strict) for strict in (False, True)]),
    }
    folds = split_rows(sample, _FOLDS, folds_generator(run.settings))
    shared = sample, within_folds(run.settings), folds, points
    gains = np.empty((2, len(t), len(folds)))
    for fold, own in enumerate(run.map(_fitted_gains, shared, _FOLDS, "Folds")):
        gains[..., folds == fold] = own

    arms = distributions(run, groups)
    quantities = []
    for own in arms:
        visible = np.ones((2, len(t)), bool)
        for d in curve.arms:
            low, high = own[d].scores.identified
            visible &= (points[d] >= low) & (points[d] <= high)
        allowed = gains * visible[..., None]
        choice = np.where(allowed.max(axis=1) > 0, allowed.argmax(axis=1), _ABSTAIN)
        by_arm = [points.get(d, points[baseline]) for d in range(len(own))]
        quantities.append([_AtOwnPoints(each, choice) for each in by_arm])
    return measure_quantities(run, groups, arms, np.array([0.0, 1.0]), quantities)


def _fitted_gains(shared: tuple[Sample, Settings, Indices, dict[int, Floats]], fold: int) -> Floats:
    """By how much each point tightens each bound in a fold's rows, by the other folds' model."""
    sample, settings, folds, points = shared
    rows = Population.of(sample, np.flatnonzero(folds == fold))
    with training(sample, folds != fold, fold) as others, one_blas_thread():
        scorer = prepare_scorer(others, settings)
        baseline, treated = (scorer.fitted(d, rows).cdf(own.ravel()) for d, own in points.items())
    lower, upper = np.split(treated - baseline, 2)
    return np.array([lower, -upper])
