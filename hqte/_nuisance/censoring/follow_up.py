"""The probability G(t | x) of still being followed: Cox's model of each arm's censoring."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hqte._data.target import Population
from hqte._nuisance.censoring.outcomes import Outcomes
from hqte._nuisance.outcome.score_tests import EVENTS_PER_COLUMN, ROUNDS, ForwardSelection
from hqte._nuisance.outcome.standard import Standardised
from hqte._solvers.newton import maximise
from hqte._util.arrays import Floats, Indices, ratio

# Follow-up has ended for a row once fewer than this share of rows like it are still followed.
# No row then stands for more than twenty.
LEAST_FOLLOWED = 0.05
# Noise columns let in, on average. A missed one does harm only if the outcome's model errs too.
_FALSE_ENTRIES = 0.1
# The precision of a normal prior on each standardised coefficient, for a column such as the date
# of entry that fixes the censoring time.
_PRIOR = 0.5
# Log hazard ratios are cut off here, short of overflow.
_LARGEST_INDEX = 50.0
# G is kept as a step function, with so many steps by the count of censorings and by their hazard.
_STEPS = 20


@dataclass(frozen=True)
class FollowUp:
    """One arm's model. Its ``coef`` are for the ``columns`` less their ``centre``."""

    columns: Indices
    centre: Floats
    coef: Floats
    times: Floats  # at which rows were lost
    hazard: Floats  # -log G just after each, for a relative risk of one
    count: Floats  # of the rows lost until then
    last: float  # the longest time, beyond which nothing is seen; inf if no row was lost

    def risk(self, rows: Population) -> Floats:
        """Each row's relative risk of being lost."""
        return _risk(self.coef, rows.take(self.columns) - self.centre[:, None])

    def end(self, rows: Population) -> Floats:
        """When each row's follow-up has all but surely ended."""
        reached = np.searchsorted(self.hazard, -np.log(LEAST_FOLLOWED) / self.risk(rows))
        return np.append(self.times, self.last)[reached]

    def before(self, rows: Population, times: Floats) -> Floats:
        """Each row's G just before its time, and no less than it is where follow-up ends."""
        hazard = np.append(0.0, self.hazard)[np.searchsorted(self.times, times)]
        return np.maximum(np.exp(-hazard * self.risk(rows)), LEAST_FOLLOWED)

    def inverse_steps(self, rows: Population) -> tuple[Floats, Floats]:
        """K times, and each row's 1 / G before the first and after each; (K + 1, m)."""
        ends = np.arange(len(self.times))
        if len(ends) > 2 * _STEPS:
            shares = np.arange(1, _STEPS + 1) / _STEPS
            ends = np.union1d(
                *(np.searchsorted(v / v[-1], shares) for v in (self.count, self.hazard))
            )
        # A step lies amid the censorings that it stands for.
        before = np.append(0.0, self.count[ends])
        knots = self.times[np.searchsorted(self.count, (before[:-1] + before[1:]) / 2)]
        hazard = np.outer(np.append(0.0, self.hazard[ends]), self.risk(rows))
        return knots, np.exp(np.minimum(hazard, -np.log(LEAST_FOLLOWED)))


def fit_follow_up(data: Standardised, arms: list[Outcomes]) -> list[FollowUp]:
    """``G(t | x) = exp(-H(t) exp(x' b))`` in each arm, on what predicts censoring in any."""
    sets = [_RiskSets(outcomes) for outcomes in arms]
    n_lost = sum(s.n_lost for s in sets)
    search = ForwardSelection(data, _FALSE_ENTRIES, n_lost // EVENTS_PER_COLUMN)
    coefs = [np.empty(0) for _ in sets]
    for _ in range(ROUNDS if n_lost else 0):
        scores = [s.martingale(_risk(coefs[d], search.values(d))) for d, s in enumerate(sets)]
        if not search.grow(scores):
            break
        coefs = [s.fit(search.values(d), coefs[d]) for d, s in enumerate(sets)]
    columns = search.columns
    units = data.units
    return [
        FollowUp(
            columns,
            units.centre[columns],
            coefs[d] / units.scale[columns],
            s.times,
            s.product_limit(_risk(coefs[d], search.values(d))),
            np.cumsum(s.lost),
            s.last,
        )
        for d, s in enumerate(sets)
    ]


def _risk(coef: Floats, columns: Floats) -> Floats:
    return np.exp(np.clip(coef @ columns, -_LARGEST_INDEX, _LARGEST_INDEX))


class _RiskSets:
    """Who could have been lost at each time. An event comes before a censoring at its time."""

    def __init__(self, outcomes: Outcomes) -> None:
        y = outcomes.y
        self._weights = outcomes.weights
        self.last = float(y.max()) if outcomes.lost.any() else np.inf
        # The end of the study takes all who are left, and so says nothing of their risks.
        self._is_lost = outcomes.lost & (y < y.max())
        self.n_lost = int(self._is_lost.sum())
        self.times, place = np.unique(y[self._is_lost], return_inverse=True)
        self.lost = np.bincount(place, self._weights[self._is_lost])
        self._exposures = np.searchsorted(self.times, y) + self._is_lost
        self._order = np.argsort(-self._exposures, kind="stable")
        self._sizes = np.searchsorted(-self._exposures[self._order], -np.arange(len(self.times)))

    def totals(self, values: Floats) -> Floats:
        """The weighted sums of (..., n) values over each risk set."""
        return np.cumsum((values * self._weights)[..., self._order], -1)[..., self._sizes - 1]

    def martingale(self, risk: Floats) -> Floats:
        """Each row's censoring, less what Breslow's estimate expects of it."""
        expected = np.append(0.0, np.cumsum(self.lost / self.totals(risk)))
        return self._is_lost - risk * expected[self._exposures]

    def product_limit(self, risk: Floats) -> Floats:
        """The cumulative hazard, in the form that is Kaplan and Meier's if all risks are one."""
        at_risk = self.totals(np.ones_like(risk))
        return np.cumsum(-np.log1p(-self.lost / at_risk) * at_risk / self.totals(risk))

    def fit(self, columns: Floats, start: Floats) -> Floats:
        """Maximise the partial likelihood."""

        def objective(coef: Floats) -> tuple[float, Callable[[], tuple[Floats, Floats]]]:
            risk = _risk(coef, columns)
            totals = self.totals(risk)

            def derivatives() -> tuple[Floats, Floats]:
                residual = self.martingale(risk)
                means = ratio(self.totals(columns * risk), totals)
                expected = (self._is_lost - residual) * self._weights
                information = (columns * expected) @ columns.T - (means * self.lost) @ means.T
                gradient = columns @ (residual * self._weights) - _PRIOR * coef
                return gradient, information + _PRIOR * np.eye(len(coef))

            value = (self._weights * self._is_lost) @ np.log(risk) - self.lost @ np.log(totals)
            return float(value - _PRIOR * coef @ coef / 2), derivatives

        return maximise(objective, np.pad(start, (0, len(columns) - len(start))), 1e-3)[0]
