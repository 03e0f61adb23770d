"""What an estimator of unconditional effects is asked, and what it supplies."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Protocol

import numpy as np

from hqte._data.sample import Sample
from hqte._data.target import Group, Population
from hqte._findings.findings import Finding
from hqte._util.arrays import Floats, Indices, Mask

# What is smooth in y is computed at so many of the outcome's quantiles, and interpolated between.
N_NODES = 32
# The weights are calibrated on the fitted distribution function at these quantiles of the outcome.
KNOTS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


class Scores(ABC):
    """One arm's scores in one population, for all n rows and without their sampling weights w.

    They estimate ``P(Y(d) <= y)`` by ``at(y) @ w / (shares @ w)``.
    """

    sample: Sample
    # If ``sample`` has only a group's rows, which spares many groups the others: where they lie.
    positions: Indices | None = None
    shares: Floats  # (n,): the scores for the denominator, the population's share of all rows
    # (n,): by how much each row's score jumps as y passes its own outcome. These are the inverse
    # probability weights; the rest of the score must be smooth enough to interpolate.
    steps: Floats

    # P(Y(d) <= y) is known from the first to the second, and so a quantile above the first.
    identified: tuple[float, float] = (-np.inf, np.inf)
    # Whether the denominator is too unsure for normal intervals, so that tests are inverted.
    weak: bool = False
    findings: tuple[Finding, ...] = ()
    # (n, s): the columns that were fitted, times the rows' weights, for the clusters' correction.
    regressors: Floats | None = None

    @property
    def study(self) -> Sample:
        """All rows, also those outside the group."""
        return self.sample

    def in_all_rows(self, values: Floats) -> Floats:
        """Values along the last axis, with zeros for the rows that ``sample`` leaves out."""
        if self.positions is None:
            return values
        spread = np.zeros((*values.shape[:-1], len(self.study.arm)))
        spread[..., self.positions] = values
        return spread

    @abstractmethod
    def at(self, y: Floats) -> Floats:
        """The scores for the population's share times ``P(Y(d) <= y)``; (len(y), n)."""

    def total(self, y: Floats) -> Floats:
        """The estimate's numerator. Override it if `at` is adjusted for the variance's sake."""
        return self.at(y) @ self.sample.weights

    def mean(self, horizon: float) -> tuple[float, Floats]:
        """The numerator for the mean of ``min(Y(d), horizon)``, and its (n,) scores.

        That mean is the horizon less the integral of the distribution function.
        """
        y = self.sample.endog
        support = self.support
        end = horizon if np.isfinite(horizon) else support[-1]
        widths = np.diff(np.minimum(support, end), append=end)
        hats = (np.interp(self.ranks, self.ranks[self.nodes], e) for e in np.eye(len(self.nodes)))
        points = support[self.nodes]
        smooth = self.at(points) - self.steps * (y <= points[:, None])
        integral = self.steps * np.fmax(end - y, 0) + [hat @ widths for hat in hats] @ smooth
        scores = end * self.shares - integral
        return float(scores @ self.sample.weights), scores

    @cached_property
    def support(self) -> Floats:
        """The identified values at which the distribution function may jump, in order."""
        low, high = self.identified
        values = self.sample.endog[self.steps != 0]
        return np.unique(np.maximum(values[values <= high], low))

    @cached_property
    def ranks(self) -> Floats:
        """The number of rows with a step at or below each of those values."""
        values = np.sort(self.sample.endog[self.steps != 0])
        return np.searchsorted(values, self.support, side="right").astype(float)

    @cached_property
    def nodes(self) -> Indices:
        """Positions in the support, evenly spaced in rank, and on both sides of a large jump."""
        ranks = self.ranks
        even = np.searchsorted(ranks, np.linspace(0, ranks[-1], N_NODES + 1))
        return np.union1d(even, np.flatnonzero(np.diff(ranks) * N_NODES > ranks[-1] / 2))


class Fitted(Protocol):
    """An arm's outcome in each of m rows, by a working model that may be wrong."""

    def cdf(self, y: Floats) -> Floats:
        """Each row's probability of an outcome of at most y; (len(y), m)."""

    def mean(self, horizon: float) -> Floats:
        """Each row's mean of the lesser of its outcome and the horizon; (m,)."""


class Scorer(ABC):
    """An estimator that has fitted all its models, which do not depend on the population."""

    method: str  # its name in the summary
    facts: Mapping[str, str] = MappingProxyType({})  # further rows of the summary's header
    notes: tuple[str, ...] = ()  # sentences below the summary that are no warnings
    added_terms: tuple[str, ...] = ()
    needs_horizon: bool = False  # whether the outcome's upper tail is hidden, and so its mean

    propensities: Floats  # (K, n), if there can be more than two arms
    # The binary variable whose probabilities are modelled, as `plot_overlap` shows them; (n,) each.
    assigned: Mask
    propensity: Floats

    @abstractmethod
    def scores(self, group: Group) -> tuple[Scores, ...]:
        """Each arm's scores in a population."""

    @abstractmethod
    def fitted(self, arm: int, rows: Population) -> Fitted:
        """The outcome's model in any rows, also in some that were held out."""
