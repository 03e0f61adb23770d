"""Tied outcomes: how far rounding has moved each, and which are true mass points."""

from dataclasses import dataclass

import numpy as np

from hqte._util.arrays import Floats, median

# A value is spread at most this far, in probability, past its own share, so that a mass point
# leaves the levels around it alone.
_LONGEST_REACH = 0.15
# A lighter value, or one tied by fewer rows, fits inside the kernels and does no harm.
_HEAVY = 0.1
_FEWEST_TIED = 5
# A heap or a grid point has a peer with at least this much of its share,
_PEER = 0.2
# and one on each side if it holds this share of all rows. An end of the range never has.
_DOMINANT = 0.25
# A grid with this share on one point is wider than the outcome's standard deviation.
_TOO_COARSE = 0.45


def typical_deviation(y: Floats) -> float:
    """The median distance from the median, among the outcomes that are not tied with it."""
    deviation = np.abs(y - median(y))
    return median(deviation[deviation > 0])


def rounding_widths(y: Floats) -> Floats:
    """Half-widths over which to spread tied outcomes so that they have a density again.

    On a grid this is the grid's step, and for a heap the range that its share would fill.
    It is zero for an untied value and at either end of the outcome's range.
    """
    if _are_distinct(y):
        return np.zeros(len(y))
    values, place, counts = np.unique(y, return_inverse=True, return_counts=True)
    share = counts / len(y)
    middle = np.cumsum(share) - share / 2
    reach = share / 2 + np.minimum(share / 2, _LONGEST_REACH)
    below = values - np.interp(middle - reach, middle, values)
    above = np.interp(middle + reach, middle, values) - values
    return np.where(counts > 1, np.minimum(below, above), 0.0)[place]


@dataclass(frozen=True)
class MassPoint:
    """A value that holds the levels from ``first`` to ``last``."""

    value: float
    first: float
    last: float


def mass_points(y: Floats, weights: Floats) -> list[MassPoint]:
    """The tied values that rounding does not explain, or that it makes too coarse."""
    if _are_distinct(y):
        return []
    values, place, counts = np.unique(y, return_inverse=True, return_counts=True)
    share = np.bincount(place, weights) / weights.sum()
    last = np.cumsum(share)
    points = []
    for k in ((share >= _HEAVY) & (counts >= _FEWEST_TIED)).nonzero()[0]:
        sides = share[:k].max(initial=0.0), share[k + 1 :].max(initial=0.0)
        peers = sum(side >= _PEER * share[k] for side in sides)
        needed = 1 if share[k] < _DOMINANT and min(sides) > 0 else 2
        if peers < needed or share[k] >= _TOO_COARSE:
            points.append(MassPoint(values[k], last[k] - share[k], last[k]))
    return points


def _are_distinct(y: Floats) -> bool:
    ordered = np.sort(y)
    return bool((ordered[1:] > ordered[:-1]).all())
