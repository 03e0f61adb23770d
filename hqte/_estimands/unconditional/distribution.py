"""An arm's distribution function, from its scores: quantiles, their slopes and mass points."""

from functools import cached_property

import numpy as np
from scipy import special

from hqte._identification.protocol import Scores
from hqte._inference.inversion import QuantileSet
from hqte._nuisance.kernels import blurred_density
from hqte._nuisance.sparsity import studentising
from hqte._util.arrays import Floats, Indices, Mask, effective_size
from hqte.exceptions import EstimationError

# A sum of weights that falls short of a level by rounding has reached it.
ROUNDING = 1e-12
# A value is a mass point if its tie, and the mean one of the rows within an interval's reach, hold
# this many standard errors of the distribution function and this many rows. On a finer grid,
# rounding adds under 8% to a quantile's mean squared error. A lone heap must be 2.4 times that.
_HEAVY = 2 / 3
_FEWEST_TIED = 3
# That standard error vanishes in the tails, where it is taken at this level instead.
_TAIL = 0.1
# A slope from so many rows is as good as known.
_MANY_IN_WINDOW = 30
# Hall and Sheather's bandwidth and the reach of a mass point are those of a 95% interval.
USUAL_Z = float(special.ndtri(0.975))


class Distribution:
    """The estimate of P(Y(d) <= y) in one population: a step function on ``support``."""

    def __init__(self, scores: Scores) -> None:
        self.scores = scores
        self.support = scores.support
        self.weights = weights = scores.sample.weights
        self.size = float(scores.shares @ weights)
        if not len(self.support) or self.size == 0:
            raise EstimationError("No outcome of an arm is observed in one of the groups.")
        self.loading = scores.steps * weights / self.size
        self.n_effective = effective_size(self.loading)

    @cached_property
    def raw(self) -> Floats:
        """The estimate at each value of the support. It need not be monotone."""
        scores = self.scores
        nodes = self.scores.nodes
        places = np.searchsorted(self.support, scores.sample.endog)
        stepped = np.cumsum(np.bincount(places, self.loading, len(self.support) + 1)[:-1])
        smooth = scores.total(self.support[nodes]) / self.size - stepped[nodes]
        raw = stepped + np.interp(scores.ranks, scores.ranks[nodes], smooth)
        if self._is_whole:
            raw[-1] = 1.0
        return raw

    @cached_property
    def monotone(self) -> Floats:
        """Its increasing rearrangement (Chernozhukov, Fernandez-Val and Galichon, 2010)."""
        return np.clip(np.sort(self.raw), 0, 1)

    @property
    def levels(self) -> tuple[float, float]:
        """Quantiles are identified above the first of these levels, and up to the second."""
        on_floor = self.support[0] <= self.scores.identified[0]
        return float(self.monotone[0]) if on_floor else 0.0, float(self.monotone[-1])

    @property
    def longest_horizon(self) -> float:
        """Up to where a restricted mean is identified; NaN if the lower tail is hidden."""
        low, high = self.scores.identified
        return float(np.nextafter(high, np.inf)) if np.isinf(low) else np.nan

    def places(self, tau: Floats) -> Indices:
        """The position of the least value at which the function reaches each level."""
        return np.minimum(np.searchsorted(self.monotone, tau - ROUNDING), len(self.support) - 1)

    def quantiles(self, tau: Floats) -> Floats:
        """The left inverse; NaN at levels that are not identified."""
        lowest, highest = self.levels
        known = (tau - ROUNDING > lowest) & (tau - ROUNDING <= highest)
        return np.where(known, self.support[self.places(tau)], np.nan)

    def probabilities(self, y: Floats) -> Floats:
        """The monotone function at any values; NaN where it is not identified."""
        low, high = self.scores.identified
        return np.where((y >= low) & (y <= high), self.lookup(self.monotone, y), np.nan)

    def lookup(self, heights: Floats, y: Floats) -> Floats:
        """At any values, the step function that has these heights on the support."""
        return np.r_[0.0, heights][np.searchsorted(self.support, y, side="right")]

    def influence(self, y: Floats) -> Floats:
        """Each row's share in the function's error at these values; (len(y), n)."""
        varies = (y >= self.support[0]) & ~(self._is_whole & (y >= self.support[-1]))
        return self.linearised(self.scores.at(y)) * varies[:, None]

    def influence_at_quantiles(self, tau: Floats) -> Floats:
        """The same at the quantiles."""
        return self.influence(self.tested_values(tau))

    def tested_values(self, tau: Floats) -> Floats:
        """The quantiles. At the last value the function is one, and the one before is in doubt."""
        return np.minimum(self.support[self.places(tau)], self.support[-2:][0])

    def linearised(self, scores: Floats) -> Floats:
        """The influence values of a total of (k, n) scores over the total of the shares."""
        ratio = scores @ self.weights / self.size
        return (scores - ratio[:, None] * self.scores.shares) * (self.weights / self.size)

    @cached_property
    def mass_points(self) -> Mask:
        """The values of the support at which tests are inverted."""
        return self._heavy_ties()

    def _heavy_ties(self) -> Mask:
        """Those that are too often tied for a normal approximation."""
        ranks = np.r_[0, self.scores.ranks]
        counts = np.diff(ranks)
        n_rows = np.count_nonzero(self.scores.steps)
        level = np.clip(self.monotone - counts / n_rows / 2, _TAIL, 1 - _TAIL)
        error = n_rows * np.sqrt(level * (1 - level) / self.n_effective)  # in rows
        reach = np.clip(ranks[1:] - counts / 2 + np.outer([-USUAL_Z, USUAL_Z], error), 0, ranks[-1])
        squares = np.interp(reach, ranks, np.r_[0, np.cumsum(counts**2)])
        mean_tie = (squares[1] - squares[0]) / (reach[1] - reach[0])
        heavy = np.minimum(counts, mean_tie) > _HEAVY * error
        return heavy & (counts >= _FEWEST_TIED) & (self.support > self.scores.identified[0])

    def touches_mass(self, tau: Floats, reach: Floats) -> Mask:
        """Whether a mass point holds any level within ``reach`` of each of these."""
        passed = np.r_[0, np.cumsum(self.mass_points)]
        return passed[self.places(tau + reach) + 1] > passed[self.places(tau - reach)]

    def sparsity(self, tau: Floats) -> Floats:
        """The quantile function's slope, by a difference quotient that stops at mass points.

        The bandwidth is Hall and Sheather's (1988). The quotient is taken against normal scores,
        on which most quantile functions are nearly straight; against levels it is 5% to 15% too
        large with 150 rows. Its window is centred in those scores too: one that is centred in
        levels reaches far into the tail, and at 0.1 is up to a fifth too flat for skewed times.
        NaN where there is no stretch to measure.
        """
        z, density, half = self._window(tau)
        middles = self.monotone - np.diff(self.monotone, prepend=0) / 2
        barred = self.mass_points | (self.support <= self.scores.identified[0])
        walls = np.r_[-1, np.flatnonzero(barred), len(barred)]
        wall = np.searchsorted(walls, self.places(tau))
        last = len(barred) - 1
        low = np.maximum(special.ndtr(z - half), middles[np.minimum(walls[wall - 1] + 1, last)])
        high = np.minimum(special.ndtr(z + half), middles[np.maximum(walls[wall] - 1, 0)])
        rise = np.interp(high, middles, self.support) - np.interp(low, middles, self.support)
        # A stretch of levels may end at 0 or 1 where the estimate was clipped.
        edge = 0.5 / np.count_nonzero(self.scores.steps)
        run = np.diff(special.ndtri(np.clip([low, high], edge, 1 - edge)), axis=0)[0]
        return rise / np.where(run > 0, run, np.nan) / density

    def widening(self, tau: Floats) -> Floats:
        """What multiplies a standard error, where the slope's window holds few rows."""
        _, density, half = self._window(tau)
        rows = 2 * half * density * self.n_effective
        return np.sqrt(studentising(np.maximum(1 / rows - 1 / _MANY_IN_WINDOW, 0)))

    def _window(self, tau: Floats) -> tuple[Floats, Floats, Floats]:
        """The normal scores, their density, and half the window's width in them."""
        z = special.ndtri(tau)
        density = blurred_density(tau, 0.0)
        shape = 1.5 * (USUAL_Z * density) ** 2 / (2 * z**2 + 1)
        return z, density, np.cbrt(shape / self.n_effective) / density

    def tested(self, tau: float, cov: Floats, df: float) -> QuantileSet:
        """Test each value for being the quantile; ``cov`` is that of `Moments` at the nodes."""
        ranks = self.scores.ranks
        nodes = self.scores.nodes
        gap = self.raw[nodes] - tau
        own = slice(len(nodes))
        variance = np.diag(cov)[own] + 2 * gap * cov[-1, own] + gap**2 * cov[-1, -1]
        error = np.sqrt(np.maximum(np.interp(ranks, ranks[nodes], variance), ROUNDING**2))
        statistic = (self.raw - tau + ROUNDING) / error
        # Beyond all outcomes the moment is a multiple of the denominator, which may be zero.
        strength = 1 / np.sqrt(max(cov[-1, -1], ROUNDING**2))
        lowest = statistic[0] if self.support[0] <= self.scores.identified[0] else -strength
        values = np.r_[-np.inf, self.support, np.inf]
        return QuantileSet.of(values, np.r_[lowest, statistic, np.inf], df)

    @property
    def _is_whole(self) -> bool:
        """Whether nothing lies hidden beyond the last value."""
        return bool(np.isinf(self.scores.identified[1]))
