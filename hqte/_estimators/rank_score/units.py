"""Standard units, in which the recipe's constants have a meaning whatever the data's are."""

from dataclasses import dataclass

import numpy as np

from hqte._data.sample import Sample
from hqte._estimators.ties import typical_deviation
from hqte._typing import Floats, Mask

# A column whose spread is below this share of its size differs from a constant by rounding.
_CONSTANT_TOLERANCE = 1e-13
# A column is rare if it lives on at most this many rows of both arms, and this share of them.
_HANDFUL, _RARE_SHARE = 5.0, 0.03


@dataclass(frozen=True)
class Units:
    """The map from the data's units to standard ones: ``(value - centre) / scale``."""

    centre: Floats
    scale: Floats
    span: Floats  # each column's range, in standard units
    rare: Mask  # the columns that differ from their centre in only a handful of rows
    intercept: int | None
    y_centre: float
    y_scale: float

    def profile(self, z: Floats) -> Floats:
        """Carry a design vector along."""
        return (z - self.level(z) * self.centre) / self.scale

    def level(self, z: Floats) -> float:
        """How many intercepts ``z`` holds: one for a person, none for a contrast."""
        return 0.0 if self.intercept is None else z[self.intercept] / self.scale[self.intercept]

    def coefficients(self, standard: Floats) -> Floats:
        """Return (T, p) coefficients to the data's units."""
        coef = standard * (self.y_scale / self.scale)
        if self.intercept is not None:
            shift = self.y_centre - coef @ self.centre
            coef[:, self.intercept] += shift / self.scale[self.intercept]
        return coef


def measure_units(sample: Sample) -> Units:
    """Measure each column, and the outcome, over both arms."""
    exog = sample.exog
    n, p = exog.shape
    low, high = exog.extremes()
    size = np.maximum(np.abs(low), np.abs(high))
    constant = high - low <= _CONSTANT_TOLERANCE * size
    intercept = next(map(int, (constant & (size > 0)).nonzero()[0]), None)
    share = sample.weights / n
    # Without an intercept, centring would add one.
    centre = np.zeros(p) if intercept is None else exog.cross(share)
    size[size == 0] = 1.0
    first, second = exog.moments(share, centre, size)
    scale = np.where(constant, size, size * np.sqrt(second))
    # For a centred dummy of m rows, n first^2 / (4 second) is m.
    rare = n * first**2 <= 4 * min(_HANDFUL, _RARE_SHARE * n) * second
    span = np.where(constant, 1.0, (high - low) / scale)
    median = float(np.median(sample.endog))
    y_scale = typical_deviation(sample.endog)
    if intercept is None:
        return Units(centre, scale, span, rare, None, 0.0, y_scale)
    centre[intercept], scale[intercept] = 0.0, high[intercept]
    return Units(centre, scale, span, rare, intercept, median, y_scale)
