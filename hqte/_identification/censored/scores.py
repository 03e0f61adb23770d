"""Augmented inverse-probability-of-censoring scores (Robins and Rotnitzky, 1992).

With S the outcome's survival function, G that of follow-up, and m = min(Y, q), the indicator that
the outcome exceeds q is replaced by

    S(q) [1{no event by q} / (S(m) G(m-)) - integral to m of d(1 / G) / S].

Its mean is right if either model is, and without censoring it is the indicator itself.

A row that hides its quantile is scored at an anchor, the nearest level that it can show. Only the
distance from there to the quantile is borrowed, from the rows that show both. Powell's estimator
extrapolates the quantile itself, which misses any bend among the hidden rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from hqte._data.target import Population
from hqte._nuisance.censoring.follow_up import FollowUp
from hqte._nuisance.censoring.latent import Distributions
from hqte._nuisance.censoring.outcomes import Outcomes
from hqte._util.arrays import Floats, Mask, ratio

# A level is given up if more than this share of a population's rows would be extrapolated.
MOST_EXTRAPOLATED = 1 / 3
# A level is at the edge of those that can be had within this many standard errors of it.
EDGE = 2.0
# A row that shows nothing near its quantile keeps this share of its weight, so that it
# decides a coefficient only where no other row can.
UNSEEN_WEIGHT = 0.02
# The anchors lie this far from a level, in normal scores. Further off, a score hardly responds to
# the row's location (by a fifth, at the median), and the distance depends on the tail's shape.
_DISTANCES = (0.15, 0.4, 0.8, 1.4)
# Survival functions enter through their ratios; two that are both zero have the ratio one.
_LEAST_SURVIVAL = 1e-12


class AugmentedScores:
    """The scores of one arm's own rows. Thresholds ``q`` are (T, n) or (T, 1)."""

    def __init__(self, rows: Population, latent: Distributions, follow_up: FollowUp) -> None:
        self.outcomes = Outcomes.of(rows.sample, rows.index)
        self.latent = latent
        self._knots, self._inverse = follow_up.inverse_steps(rows)
        self._ties = np.unique(self.outcomes.y[self.outcomes.exact], return_counts=True)
        steps = np.diff(self._inverse, axis=0) / self._survival(self._knots[:, None])
        self._integral = np.concatenate([np.zeros((1, len(rows))), np.cumsum(steps, axis=0)])

    def exceeds(self, q: Floats) -> Floats:
        """What stands for 1{outcome > q}, where q lies between the row's limits."""
        y = self.outcomes.y
        weight, integral = self._until(np.minimum(y, q))
        return self._survival(q) * ((self.outcomes.above | (y > q)) * weight - integral)

    def spread_exceeds(self, q: Floats) -> Floats:
        """The same, with each tied outcome spread halfway to its neighbours, as if rounded."""
        values, counts = self._ties
        if len(values) < 3 or counts.max() == 1:
            return self.exceeds(q)
        edges = (values[1:] + values[:-1]) / 2
        cell = np.searchsorted(edges, q).clip(1, len(edges) - 1)
        low, high = edges[cell - 1], edges[cell]
        tied = (counts[cell] > 1) & (low < q) & (q <= high)
        tied &= (self.outcomes.floor <= low) & (high < self.outcomes.ceiling)
        first, second = (self.exceeds(np.where(tied, edge, q)) for edge in (low, high))
        return first + (second - first) * (q - low) / (high - low)

    def inflation(self, q: Floats) -> Floats:
        """By what factor censoring raises the variance, Greenwood's integral of d(1 / S) / G."""
        weight, integral = self._until(q)
        plain = 1 / self._survival(q) - 1
        return np.maximum((weight - integral - 1) / np.maximum(plain, _LEAST_SURVIVAL), 1.0)

    def _until(self, m: Floats) -> tuple[Floats, Floats]:
        passed = np.searchsorted(self._knots, m), np.arange(len(self.outcomes.y))
        return self._inverse[passed] / self._survival(m), self._integral[passed]

    def _survival(self, y: Floats) -> Floats:
        return np.maximum(self.latent.survival(y), _LEAST_SURVIVAL)


@dataclass(frozen=True)
class Anchor:
    """Another level beside each of T levels. Its scores are scaled to predict theirs."""

    side: int  # -1 below a ceiling or the end of follow-up, 1 above a floor
    value: Floats  # (T, n): the scores
    users: Mask  # (T, n): the hidden rows for which it is the nearest anchor in sight
    donors: Mask  # (T, n): the rows that show both it and the level
    inflation: Floats  # (T, n): by which censoring raises the scores' variance
    response: Floats  # (T, 1): the scores' slope in the row's location, as a share of the level's
    variance: Floats  # (T, 1): their variance, likewise


def find_anchors(
    scores: AugmentedScores,
    tau: Floats,
    quantiles: Floats,
    limits: tuple[Floats, Floats],
    quantiles_at: Callable[[Floats], Floats],
) -> list[Anchor]:
    """Those that some row uses, nearest first. ``quantiles_at`` takes (T, 1) levels."""
    tau = tau[:, None]
    low, high = limits
    anchors = []
    seen = (quantiles >= low) & (quantiles <= high)
    z = ndtri(tau)
    for side, hidden in ((-1, quantiles > high), (1, quantiles < low)):
        for distance in _DISTANCES:
            if not hidden.any():
                break
            level = ndtr(z + side * distance)
            q = quantiles_at(level)
            visible = (q >= low) & (q <= high)
            users = hidden & visible
            hidden = hidden & ~visible
            q = q.clip(low, high)
            if not users.any():
                continue
            factor = np.minimum((1 - tau) / (1 - level), tau / level)
            anchors.append(
                Anchor(
                    side,
                    factor * (level - 1 + scores.spread_exceeds(q)),
                    users,
                    seen & visible,
                    scores.inflation(q),
                    factor * np.exp((z**2 - ndtri(level) ** 2) / 2),
                    factor**2 * level * (1 - level) / (tau * (1 - tau)),
                )
            )
    return anchors


def with_donors(
    anchors: list[Anchor], loading: Floats, value: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """Add to the weighted scores the donors' correction of each anchor's distance.

    Return each row's term, and its variance over that of a score; (T, n) each.
    """
    borrowed = []
    for anchor in anchors:
        donors = weights * anchor.donors
        share = ratio(np.sum(loading * anchor.users, axis=1), donors.sum(axis=1))
        borrowed.append(share[:, None] * donors)
    pairs = list(zip(anchors, borrowed, strict=True))
    own = loading + sum(anchor.response * share for anchor, share in pairs)
    terms = own * value
    variance = own**2
    for anchor, share in pairs:
        terms -= share * anchor.value
        variance -= 2 * own * share * anchor.variance
        variance += share * sum(_covariance(anchor, other) * each for other, each in pairs)
    return terms, np.maximum(variance, 0.0)


def _covariance(first: Anchor, second: Anchor) -> Floats:
    """On either side the scores are a martingale toward the level."""
    if first.side == second.side:
        return np.minimum(first.variance, second.variance)
    return first.variance * second.variance
