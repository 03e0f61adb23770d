"""Outcomes that are known by their value or only by a bound, and their distribution."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hqte._data.sample import Sample
from hqte._util.arrays import Floats, Indices, Mask

# What the data leave beyond their last error is spread over the parametric tail, at these shares.
_TAIL = (np.arange(40) + 0.5) / 40
# Turnbull's iteration stops when no probability moves by more than this.
_CONVERGED = 1e-5
_STEPS = 200


@dataclass(frozen=True)
class Outcomes:
    """Some rows' recorded values. The true one lies ``above`` or ``below`` some of them."""

    y: Floats
    above: Mask
    below: Mask
    weights: Floats
    floor: Floats  # -inf where there is none
    ceiling: Floats  # inf where there is none

    @classmethod
    def of(cls, sample: Sample, rows: Indices | slice = slice(None)) -> "Outcomes":
        y = sample.endog[rows]
        floor = np.full(len(y), -np.inf) if sample.lower is None else sample.lower[rows]
        ceiling = np.full(len(y), np.inf) if sample.upper is None else sample.upper[rows]
        above = y == ceiling if sample.event is None else (y == ceiling) | ~sample.event[rows]
        return cls(y, above, (y == floor) & ~above, sample.weights_among(rows), floor, ceiling)

    @property
    def exact(self) -> Mask:
        return ~(self.above | self.below)

    @property
    def lost(self) -> Mask:
        """The rows whose follow-up ended before any known ceiling."""
        return self.above & (self.y < self.ceiling)

    @property
    def share_censored(self) -> float:
        return float(np.average(~self.exact, weights=self.weights))

    def at(self, values: Floats) -> "Outcomes":
        """The same rows after an increasing map of each one's outcome; the limits do not follow."""
        return replace(self, y=values)


def is_censored(sample: Sample) -> bool:
    """Whether any outcome is known only by a bound."""
    return not Outcomes.of(sample).exact[sample.responded].all()


@dataclass(frozen=True)
class ProductLimit:
    """Kaplan and Meier's distribution, or with floors Turnbull's, on increasing ``atoms``."""

    atoms: Floats
    mass: Floats

    @cached_property
    def _beyond(self) -> Floats:
        return np.append(np.cumsum(self.mass[::-1])[::-1], 0.0)

    def survival(self, values: Floats) -> Floats:
        """The probability of more than each value."""
        return self._beyond[np.searchsorted(self.atoms, values, side="right")]

    def quantile(self, levels: Floats) -> Floats:
        """Interpolated between the atoms."""
        return np.interp(levels, 1 - self._beyond[1:] - self.mass / 2, self.atoms)


def product_limit(errors: Outcomes, tail: Callable[[float, Floats, bool], Floats]) -> ProductLimit:
    """``tail(start, shares, upward)`` continues the distribution where censoring hides its ends."""
    values = errors.y.copy()
    weights = errors.weights
    atoms = [values[errors.exact]]
    counts = [weights[errors.exact]]
    above = errors.above.copy()
    below = errors.below.copy()
    for censored, sign in ((above, 1), (below, -1)):
        last = np.max(sign * values[censored], initial=-np.inf)
        if censored.any() and last >= np.max(sign * values[errors.exact], initial=-np.inf):
            outermost = censored & (sign * values == last)
            atoms.append(tail(sign * last, _TAIL, sign > 0))
            counts.append(np.full(len(_TAIL), weights[outermost].sum() / len(_TAIL)))
            censored &= ~outermost
    support, place = np.unique(np.concatenate(atoms), return_inverse=True)
    events = np.bincount(place, np.concatenate(counts)).astype(float)
    size = len(support)

    def count_by_last_atom(censored: Mask) -> Floats:
        reached = np.searchsorted(support, values[censored], side="right")
        return np.bincount(reached, weights[censored], size + 1)[1:].astype(float)

    leaving = count_by_last_atom(above)
    floored = count_by_last_atom(below)
    mass = _kaplan_meier(events, leaving)
    for _ in range(_STEPS if below.any() else 0):
        # Each row below its floor is shared among the atoms under it.
        shared = mass * np.cumsum((floored / np.cumsum(mass))[::-1])[::-1]
        mass, before = _kaplan_meier(events + shared, leaving), mass
        if np.abs(np.cumsum(mass - before)).max() < _CONVERGED:
            break
    return ProductLimit(support, mass)


def _kaplan_meier(events: Floats, leaving: Floats) -> Floats:
    """``mass_j = h_j prod_{i < j} (1 - h_i)``, for the hazards h."""
    hazard = events / np.cumsum((events + leaving)[::-1])[::-1]
    return hazard * np.append(1.0, np.cumprod(1 - hazard[:-1]))
