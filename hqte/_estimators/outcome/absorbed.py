"""Fixed effects: the kept dummies of a large factor are absorbed, by taking out groups' means."""

from bisect import bisect
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hqte._arrays import NO_INDICES, sum_of_squares
from hqte._estimators.outcome.standard import Standardised, Units
from hqte._matrix import Groups, Matrix
from hqte._solvers import Columns
from hqte._typing import Floats, Indices

# Fewer dummies are as quick to fit as columns.
_FEWEST_DUMMIES = 64
# The other columns are read this many at a time, which bounds the memory.
_PANEL = 32


@dataclass(frozen=True)
class Factor:
    """An intercept and dummies that put each of an arm's rows in one of G groups."""

    units: Units
    dummies: Indices  # also those that have no row in the arm
    positions: Indices  # (G,): the intercept, for the reference group, and the others' dummies
    codes: Indices  # (n,): each row's place in those


@dataclass(frozen=True)
class Absorbed:
    """A factor among weighted columns, where the ``groups`` span what its own columns do."""

    factor: Factor
    columns: Columns

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.factor.codes, self.columns.row_weight)

    def beside(self, positions: Indices) -> Indices:
        """Those that are not the factor's."""
        factor = self.factor
        return positions[~np.isin(positions, factor.dummies) & (positions != factor.positions[0])]

    def unexplained(self, norms: Floats) -> Floats:
        """What the groups leave of the columns' squared lengths."""
        others, left = self.beside(np.arange(len(norms))), np.zeros(len(norms))
        for panel in np.split(others, range(_PANEL, len(others), _PANEL)):
            between = self.groups.coordinates(self.columns.take(panel))
            left[panel] = norms[panel] - sum_of_squares(between)
        return left

    def coefficients(self, coordinates: Floats) -> Floats:
        """Those of the factor's G columns that give (k, G) combinations of the groups."""
        (centre, scale), levels = self._units_of_dummies, coordinates / self.groups.lengths
        contrasts = levels[:, 1:] - levels[:, :1]
        return np.column_stack([levels[:, 0] + contrasts @ centre, contrasts * scale])

    def coordinates(self, rows: Floats) -> Floats:
        """The combinations of the groups whose products with those columns are (k, G) ``rows``."""
        centre, scale = self._units_of_dummies
        shares = rows[:, 1:] * scale + rows[:, :1] * centre
        return np.column_stack([rows[:, 0] - shares.sum(axis=1), shares]) / self.groups.lengths

    @property
    def variances(self) -> Floats:
        """Of the dummies' coefficients, if the coordinates are independent with variance one."""
        of_levels = self.groups.lengths**-2
        return (of_levels[1:] + of_levels[0]) * self._units_of_dummies[1] ** 2

    @property
    def _units_of_dummies(self) -> tuple[Floats, Floats]:
        units, dummies = self.factor.units, self.factor.positions[1:]
        return units.centre[dummies], units.scale[dummies]


def find_factors(data: Standardised, kept: Indices) -> list[Factor | None]:
    """For each arm, the factor to absorb, if one makes up most of the kept dummies."""
    exog, units = data.sample.exog, data.units
    if units.intercept is None or len(kept) <= _FEWEST_DUMMIES:
        return [None, None]
    dummies = _exclusive(exog, np.intersect1d(kept, _binary(exog)))
    if len(dummies) < _FEWEST_DUMMIES:
        return [None, None]
    place = _sum_of(exog, dummies, np.arange(1, len(dummies) + 1)).astype(np.intp)[data.order]
    factors: list[Factor | None] = []
    for rows in data.parts:
        present = np.unique(place[rows])
        # If the formula's reference group has no row in the arm, the last one stands in for it.
        present = np.roll(present, 1) if present[0] else present
        codes = np.zeros(len(dummies) + 1, np.intp)
        codes[present] = np.arange(len(present))
        positions = np.append(units.intercept, dummies[present[1:] - 1])
        factors.append(Factor(units, dummies, positions, codes[place[rows]]))
    return factors


def _binary(exog: Matrix) -> Indices:
    """The columns that hold zeros, ones and nothing else."""
    (n, p), (low, high) = exog.shape, exog.extremes()
    is_bounded = (low == 0) & (high == 1)
    unit = np.where(is_bounded, 0.5, np.inf)
    distance = exog.moments(np.ones(n), np.full(p, 0.5), unit)[0]
    return np.flatnonzero(is_bounded & (distance == n))


def _exclusive(exog: Matrix, dummies: Indices) -> Indices:
    """The longest run around the middle one in which no row has two ones."""
    if len(dummies) < _FEWEST_DUMMIES:
        return NO_INDICES

    def overlap(first: int, stop: int) -> bool:
        return bool(_sum_of(exog, dummies[first:stop], 1).max() > 1)

    middle, stops = len(dummies) // 2, range(len(dummies) + 1)
    if not overlap(0, len(dummies)):
        return dummies
    stop = bisect(stops, False, lo=middle + 1, key=lambda stop: overlap(middle, stop)) - 1
    first = bisect(stops, False, hi=middle, key=lambda first: not overlap(first, stop))
    return dummies[first:stop]


def _sum_of(exog: Matrix, columns: Indices, coef: Indices | int) -> Floats:
    whole = np.zeros(exog.shape[1])
    whole[columns] = coef
    return exog.dot(whole)
