"""The distribution of an outcome before rounding: each tie is spread evenly over its cell."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from hqte._estimands.unconditional.distribution import ROUNDING, Distribution
from hqte._estimands.unconditional.quantities import Quantiles
from hqte._identification.protocol import Scores
from hqte._inference.inversion import QuantileSet
from hqte._nuisance.records import Ties
from hqte._nuisance.ties import mass_points
from hqte._util.arrays import Floats, Indices, Mask

# Rounding ties a value's neighbours on the grid at least this share as often as itself.
_PEER = 0.2
# A cell reaches at most this many times as far on one side as on the other.
_MOST_UNEVEN = 2


def distribution_of(scores: Scores, ties: Ties) -> Distribution:
    return SpreadDistribution(scores) if ties == "spread" else Distribution(scores)


def grid_notes(arms: Iterable[Distribution], tau: Floats) -> tuple[str, ...]:
    """Point to ``ties="spread"`` if it would bring back standard errors that ties have cost."""

    def n_inverted(arm: Distribution) -> int:
        return int(Quantiles.of(arm, tau, ~np.isnan(arm.quantiles(tau))).inverted.sum())

    for arm in arms:
        if arm.mass_points.any() and n_inverted(SpreadDistribution(arm.scores)) < n_inverted(arm):
            return (
                "The outcome lies on a grid, which costs some levels their standard errors. If it "
                "is a rounded measure, ties='spread' gives them for the unrounded outcome.",
            )
    return ()


class SpreadDistribution(Distribution):
    """Its quantiles are those of the unrounded outcome. Probabilities stay those as recorded."""

    @cached_property
    def cells(self) -> Floats:
        """The range that is rounded to each value of the support; (2, m).

        It reaches halfway to the nearest values that are tied about as often. An untied value,
        an end of the range and a true mass point have none.
        """
        sample = self.scores.sample
        study = self.scores.study
        values, counts = np.unique(study.endog[study.responded], return_counts=True)
        below, above = _steps_to_peers(values, counts)
        lower = values - np.minimum(below, _MOST_UNEVEN * above) / 2
        upper = values + np.minimum(above, _MOST_UNEVEN * below) / 2
        own = self.scores.steps != 0
        points = mass_points(sample.endog[own], sample.weights[own])
        is_rounded = np.isfinite(lower) & ~np.isin(values, [point.value for point in points])
        is_rounded[[0, -1]] = False
        places = np.minimum(np.searchsorted(values, self.support), len(values) - 1)
        is_rounded = is_rounded[places] & (values[places] == self.support)
        return np.where(is_rounded, [lower[places], upper[places]], self.support)

    @cached_property
    def mass_points(self) -> Mask:
        return self._heavy_ties() & (self.cells[0] == self.cells[1])

    def quantiles(self, tau: Floats) -> Floats:
        """The inverse of ``F(y) = sum_k m_k U_k(y)``, for masses m and uniforms U on the cells."""
        return np.where(np.isnan(super().quantiles(tau)), np.nan, self._inverse(tau))

    def influence_at_quantiles(self, tau: Floats) -> Floats:
        """``sum_k U_k(q) (psi(v_k) - psi(v_k-1))``, for the influence psi at the values v."""
        lower, upper = self.cells
        found = []
        for q in self._inverse(tau):
            inside = np.clip(q - lower, 0, upper - lower) / np.where(
                upper > lower, upper - lower, 1
            )
            passed = np.where(q >= upper, 1.0, inside)
            coefficients = -np.diff(passed, append=0)
            used = np.flatnonzero(coefficients)
            found.append(coefficients[used] @ self.influence(self.support[used]))
        return np.array(found)

    def tested(self, tau: float, cov: Floats, df: float) -> QuantileSet:
        """A limit that lies on a rounded value moves out to the edge of its cell."""
        recorded = super().tested(tau, cov, df)
        places = np.minimum(np.searchsorted(self.support, recorded.values), len(self.support) - 1)
        edges = np.where(np.isinf(recorded.values), recorded.values, self.cells[:, places])
        before = np.r_[recorded.falling[0], recorded.falling[:-1]]
        return replace(
            recorded,
            values=edges.T.ravel(),
            rising=recorded.rising.repeat(2),
            falling=np.column_stack([before, recorded.falling]).ravel(),
        )

    def _inverse(self, tau: Floats) -> Floats:
        lower, upper = self.cells
        mass = np.diff(self.monotone, prepend=0)
        is_point = lower == upper
        density = mass * ~is_point / np.where(is_point, 1, upper - lower)
        edges = self.cells.T.ravel()
        order = np.argsort(edges, kind="stable")
        slopes = np.cumsum(np.column_stack([density, -density]).ravel()[order])
        jumps = np.column_stack([np.zeros(len(mass)), mass * is_point]).ravel()[order]
        rises = np.r_[0, np.maximum(slopes[:-1], 0) * np.diff(edges[order])]
        return np.interp(tau - ROUNDING, np.cumsum(rises + jumps), edges[order])


def _steps_to_peers(values: Floats, counts: Indices) -> Floats:
    """The distances from each tied value down and up to its nearest peer, or infinity; (2, m)."""
    steps = np.full((2, len(values)), np.inf)
    for count in np.unique(counts[counts > 1]):
        own = counts == count
        peers = np.r_[-np.inf, values[counts >= _PEER * count], np.inf]
        places = np.searchsorted(peers, values[own])
        steps[:, own] = values[own] - peers[places - 1], peers[places + 1] - values[own]
    return steps
