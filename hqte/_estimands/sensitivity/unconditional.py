"""Bounds on unconditional effects: bound each row's distribution function, average, and invert.

The scores are those of Dorn, Guo and Kallus (2025) for ``1{Y <= y}``. If the outcome model is
wrong and the propensity right, the bounds still hold, but are wider than they need be.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from hqte._data.sample import Sample
from hqte._estimands.unconditional.distribution import Distribution
from hqte._estimands.unconditional.fit import GroupDetails, distributions, fit_quantiles
from hqte._estimands.unconditional.spread import distribution_of
from hqte._findings.findings import FEWEST_IN_TAIL, Finding
from hqte._identification.protocol import Scores
from hqte._identification.unconfounded.aipw import ArmScores
from hqte._inference.effects import Curve, Effects
from hqte._inference.inversion import InvertedCurve
from hqte._inference.pointwise import pointwise_intervals
from hqte._run import Fit
from hqte._util.arrays import Floats, Mask

# Each doubles the share of rows beyond it, up to the first of the evenly spaced nodes.
_TAIL_NODES = 2.0 ** np.arange(-9, -5)


class GroupBounds:
    """Measures the bounding distributions as the fit measures its own, mass points included."""

    def __init__(self, fit: Fit[GroupDetails], curve: Curve) -> None:
        run = fit.run
        groups = fit.details.groups
        if groups[0].kind == "overlap":
            raise ValueError(
                "sensitivity() does not allow for population='overlap', which is defined by the "
                "propensities that a confounder would move. Pass a mask of rows as population."
            )
        if groups[0].target is not None:
            raise ValueError(
                "sensitivity() does not allow for a target population here. Use "
                "fit(z=Profile.mean(data=target)).sensitivity() for its average conditional effect."
            )
        self._groups = groups
        self._curve = curve
        self._arms = distributions(run, groups)
        self._observed = [[_Observed(a.scores, d) for d, a in enumerate(own)] for own in self._arms]
        self._run = replace(run, sampling=replace(run.sampling, reps=None))
        self._fitted = fit.effects.curve(curve)
        # A bootstrap for each factor would take hours, so its ratio to the formula carries over.
        self._formula = None if run.sampling.reps is None else self._fit(1.0, 1)[0].curve(curve)

    def limits(self, odds: float, alpha: float) -> Floats:
        lower, upper = (self._side(odds, side, alpha) for side in (-1, 1))
        return np.stack([lower[0], upper[0], lower[1], upper[1]], axis=1)

    def findings(self, odds: float) -> list[list[Finding]]:
        return [[] for _ in self._groups]

    def _side(self, odds: float, side: int, alpha: float) -> Floats:
        """One bound and its confidence limit; (2, K, T)."""
        effects, inverted, beyond = self._fit(odds, side)
        estimates = effects.curve(self._curve)
        both = inverted.intervals(alpha) if inverted else pointwise_intervals(estimates, alpha)
        limit = estimates.value + self._stretch(alpha) * (both[..., max(side, 0)] - estimates.value)
        return np.where(beyond & (odds > 1), side * np.inf, [estimates.value, limit])

    def _stretch(self, alpha: float) -> Floats | float:
        if self._formula is None:
            return 1.0
        fitted, formula = (
            pointwise_intervals(each, alpha)[..., 1] - each.value
            for each in (self._fitted, self._formula)
        )
        return np.divide(fitted, formula, np.ones(fitted.shape), where=(formula > 0) & (fitted > 0))

    def _fit(self, odds: float, side: int) -> tuple[Effects, InvertedCurve | None, Mask]:
        curve = self._curve
        # The effect is least where the treated arm's quantile is least and the other's greatest.
        sides = [-side if d == curve.baseline else side for d in (0, 1)]
        bounded = [
            [_Bounding(arm, odds, sides[d]) for d, arm in enumerate(own)] for own in self._observed
        ]
        arms = [[distribution_of(arm, self._run.settings.ties) for arm in own] for own in bounded]
        effects, inversion = fit_quantiles(self._run, self._groups, arms)
        inverted = None
        if inversion is not None and inversion.levels(curve).any():
            inverted = InvertedCurve(inversion, curve, effects.curve(curve))
        beyond = np.zeros(effects.curve(curve).value.shape, bool)
        for k, own in enumerate(self._arms):
            for d in curve.arms:
                if not self._observed[k][d].is_whole:
                    beyond[k] |= _in_thin_tail(own[d], effects.arms[d].value[k], sides[d])
        return effects, inverted, beyond


class _Observed:
    """What the bounds on one arm's distribution share at all factors.

    A probability F is between ``min`` or ``max`` of g F and 1 - (1 - F) / g, where g is the factor
    or its inverse. The outcome model picks the binding line h for each row, and the bound is

        sum_i own_i v_i + sum_i (a_i h(1{Y_i <= y}) + b_i h(F_i(y))),

    where v is doubly robust for the arm's own rows, and a and b weight for the other arms' rows.
    """

    def __init__(self, scores: Scores, arm: int) -> None:
        assert isinstance(scores, ArmScores)
        self.scores = scores
        self.own = scores.shares * (scores.sample.arm == arm)
        self.is_whole = bool(np.all(self.own == scores.shares))
        # More in the tails, where a bound bends sharply and interpolation would narrow it.
        levels = np.r_[_TAIL_NODES, 1 - _TAIL_NODES] * scores.ranks[-1]
        self.nodes = np.union1d(scores.nodes, np.searchsorted(scores.ranks, levels))
        self.points = scores.support[self.nodes]

    def at(self, y: Floats, g: float) -> Floats:
        observed = self.scores
        seen, fitted = observed.seen_and_fitted(y)
        by_first = fitted * (1 + g) < 1
        hidden, mean = (np.where(by_first, g * f, 1 - (1 - f) / g) for f in (seen, fitted))
        expected = fitted - mean  # which stands in where an outcome is missing
        gap = expected + observed.per_response * (seen - hidden - expected)
        return observed.calibration.scores(hidden, mean) + self.own * gap

    def total_at_nodes(self, g: float) -> Floats:
        """The second line is linear in F, and the rows on the first add what they differ by."""
        of_own, fitted, weighted, weights = self._at_nodes
        by_first = fitted < 1 / (1 + g)
        on_second = weights.sum() * (1 - 1 / g) + weighted.sum(axis=1) / g
        on_first = (g - 1 / g) * np.einsum("ki,ki->k", by_first, weighted)
        return of_own + on_second + on_first - (1 - 1 / g) * np.einsum("ki,i->k", by_first, weights)

    @cached_property
    def _at_nodes(self) -> tuple[Floats, Floats, Floats, Floats]:
        observed = self.scores
        seen, fitted = observed.seen_and_fitted(self.points)
        own, steps, shares = (
            each * observed.sample.weights for each in (self.own, observed.steps, observed.shares)
        )
        of_seen = own * observed.per_response
        a = steps - of_seen
        b = shares - own - a
        return seen @ of_seen + fitted @ (own - of_seen), fitted, a * seen + b * fitted, a + b


class _Bounding(Scores):
    """The distribution function whose quantiles are the least (side -1) or the greatest."""

    def __init__(self, observed: _Observed, odds: float, side: int) -> None:
        self._observed = observed
        self._factor = odds**-side
        scores = observed.scores
        self.sample = scores.sample
        self.shares = scores.shares
        self.steps = scores.steps
        self.support = scores.support
        self.ranks = scores.ranks
        self.regressors = scores.regressors
        self.positions = scores.positions
        self.nodes = scores.nodes if odds == 1 else observed.nodes

    @property
    def study(self) -> Sample:
        return self._observed.scores.study

    def at(self, y: Floats) -> Floats:
        return self._observed.at(y, self._factor)

    def total(self, y: Floats) -> Floats:
        """At nodes, which is where a distribution asks for it."""
        return self._observed.total_at_nodes(self._factor)[
            np.searchsorted(self._observed.points, y)
        ]

    def mean(self, horizon: float) -> tuple[float, Floats]:
        return np.nan, np.zeros(len(self.shares))  # not bounded here


def _in_thin_tail(observed: Distribution, bound: Floats, side: int) -> Mask:
    """Whether too few of the arm's rows lie at or beyond each bound."""
    beyond = side * observed.scores.sample.endog >= side * bound[:, None]
    return beyond @ observed.loading * observed.n_effective < FEWEST_IN_TAIL
