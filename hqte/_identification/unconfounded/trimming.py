"""Lee's (2009) trimming: the distributions that bound an arm's among those who always respond.

With G_d(y) = P(Y(d) <= y, R(d) = 1), the rate of response s_d = G_d(inf), and the lesser rate s,

    (G_d(y) - s_d + s) / s  <=  P(Y(d) <= y | R(0) = R(1) = 1)  <=  G_d(y) / s.

G_d is a mean of a potential outcome, so its doubly robust score needs no assumption on response.
"""

from dataclasses import dataclass

import numpy as np

from hqte._data.target import Group, Population
from hqte._diagnostics.overlap import Overlap
from hqte._identification.protocol import Scorer, Scores
from hqte._identification.unconfounded.aipw import AIPW, FittedDistribution
from hqte._nuisance.calibration import Calibration
from hqte._util.arrays import Floats


class Respondents:
    """One arm's scores for the mean of R(d) times any function of Y(d), in one population."""

    def __init__(self, models: AIPW, group: Group, arm: int) -> None:
        self.sample = sample = models.sample
        rows = Population.of(sample, np.flatnonzero(group.rows))
        self.y = sample.endog[group.rows]
        self.predicted = FittedDistribution(models.outcome, arm, rows)
        self._responded = sample.responded[group.rows]
        self._response = models.treatment.response[arm, group.rows]
        basis = models.basis(
            self.predicted, group.rows & (sample.arm == arm) & sample.responded, rows
        )
        basis[len(models.columns) :] *= self._response
        basis = np.vstack([basis, self._response])
        confounding = models.outcome.confounding(rows)
        self.calibration = Calibration(
            sample, group, arm, sample.arm, models.propensities, basis, confounding
        )
        overlap = Overlap(sample, models.treatment.propensity)
        self.findings = tuple(overlap.of_group(group, arm, self.calibration.weights))
        self.size = float(self.calibration.shares @ sample.weights)
        ones = np.ones((1, len(self.y)))
        self.count = float(self.total(ones, ones)[0])
        # Left-out residuals move the scores' sum a little from the estimate, which is put back.
        (scores,) = self.scores(ones, ones)
        excess = (scores @ sample.weights - self.count) / self.size
        self.shares = scores - excess * self.calibration.shares

    @property
    def rate(self) -> float:
        return self.count / self.size

    def total(self, values: Floats, predictions: Floats) -> Floats:
        return self.calibration.total(*self._times_response(values, predictions))

    def scores(self, values: Floats, predictions: Floats) -> Floats:
        return self.calibration.scores(*self._times_response(values, predictions))

    def _times_response(self, values: Floats, predictions: Floats) -> tuple[Floats, Floats]:
        return np.where(self._responded, values, 0.0), predictions * self._response


@dataclass(frozen=True, eq=False)
class AlwaysRespondents(Group):
    """Those of a population who would respond in either arm, as far to one side as they can be."""

    sides: tuple[int, ...] = ()  # by arm: -1 for the least quantiles, and 1 for the greatest
    trimmed_to: tuple[int, ...] = ()  # by arm: that whose rate of response it is trimmed to

    def scores(self, scorer: Scorer) -> tuple[Scores, ...]:
        assert isinstance(scorer, AIPW)
        arms = [Respondents(scorer, self, d) for d in range(len(self.sides))]
        return tuple(map(_Trimmed, arms, [arms[d] for d in self.trimmed_to], self.sides))


class _Trimmed(Scores):
    """The least or the greatest of an arm's respondents, as many as the ``fewer`` are."""

    def __init__(self, own: Respondents, fewer: Respondents, side: int) -> None:
        self._own = own
        self._count = fewer.count
        self._side = side
        self.sample = own.sample
        self.shares = fewer.shares
        self.steps = own.calibration.weights * own.sample.responded
        self.findings = own.findings
        self.regressors = None if own.sample.clusters is None else own.calibration.regressors

    def at(self, y: Floats) -> Floats:
        tail = self._own.scores(*self._tail(y))
        return tail if self._side < 0 else self.shares - tail

    def total(self, y: Floats) -> Floats:
        tail = self._own.total(*self._tail(y))
        return tail if self._side < 0 else self._count - tail

    def mean(self, horizon: float) -> tuple[float, Floats]:
        """q s - E R (q - Y)+, or q s + E R (Y - q)+. An error in the cut q has no first order."""
        own = self._own
        side = self._side
        order = np.argsort(-side * self.sample.endog)[: np.count_nonzero(self.sample.responded)]
        order = order[self.steps[order] != 0]
        kept = np.cumsum((self.steps * self.sample.weights)[order])
        cut = self.sample.endog[
            order[np.argmax(kept >= min(self._count / own.count, 1) * kept[-1])]
        ]
        fitted = (cut if side < 0 else own.predicted.mean(np.inf)) - own.predicted.mean(cut)
        beyond = np.maximum(side * (own.y - cut), 0)[None], fitted[None]
        total = cut * self._count + side * own.total(*beyond)[0]
        return float(total), cut * self.shares + side * own.scores(*beyond)[0]

    def _tail(self, y: Floats) -> tuple[Floats, Floats]:
        """Whether an outcome is at most y, or for the greatest above y; and its fitted mean."""
        below = (self._own.y <= y[:, None]).astype(float)
        fitted = self._own.predicted.cdf(y)
        return (below, fitted) if self._side < 0 else (1 - below, 1 - fitted)
