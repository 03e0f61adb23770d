"""A scale for the outcome, on which covariates shift its distribution without changing its shape.

Quantiles commute with an increasing function, so a fit on any such scale answers the same question.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hqte._nuisance.terms.terms import minus
from hqte._nuisance.ties import typical_deviation
from hqte._util.arrays import Floats, Mask
from hqte._util.parallel import for_each, runs

# Distances of a logarithm's origin beyond the outcome's first or last percentile, and widths of a
# bend within its range, in typical deviations.
_ORIGINS = np.geomspace(0.02, 6, 9)
_WIDTHS = (0.1, 0.3, 1.0)
# The levels of the outcome at which such a bend may lie.
_BENDS = (0.1, 0.25, 0.5, 0.75, 0.9)
# The entropy is estimated from the gaps between residuals that are this many ranks apart.
_SPACING = 12
# The outcome keeps its own units unless the log likelihood rises by this much per row, and by this
# many times the root of their number, which is beyond the entropy's noise.
_LEAST_GAIN = 0.01
_CHANCE_GAIN = 0.5
# A transform that by itself gains this share of what a whole scale model does is the simpler story.
_AS_GOOD = 0.9
# Transforms share their passes over the regressors, in batches of about this many rows in all.
_ROWS_PER_BATCH = 2**20


@dataclass(frozen=True)
class Transform:
    """``asinh((y - origin) / width)``, a logarithm far from the origin; or with no width, ``y``."""

    origin: float = 0.0
    width: float | None = None
    reach: tuple[float, float] = (-np.inf, np.inf)  # the transformed outcome's range

    def __bool__(self) -> bool:
        return self.width is not None

    def __str__(self) -> str:
        return f"asinh(({minus('outcome', self.origin)}) / {self.width:.4g})"

    def __call__(self, y: Floats) -> Floats:
        return y if self.width is None else np.arcsinh((y - self.origin) / self.width)

    def inverse(self, values: Floats) -> Floats:
        """Back to the outcome's units. Beyond the data it goes on as a line, and cannot explode."""
        if self.width is None:
            return values
        inside = np.clip(values, *self.reach)
        return self.origin + self.width * np.sinh(inside) + (values - inside) * self.slope(values)

    def slope(self, values: Floats) -> Floats:
        """The derivative of the inverse."""
        if self.width is None:
            return np.ones_like(values)
        return self.width * np.cosh(np.clip(values, *self.reach))

    def total_log_slope(self, y: Floats) -> float:
        """The sum of the logarithms of that derivative, at outcomes in their own units."""
        if self.width is None:
            return 0.0
        return float(np.log(np.hypot(self.width, y - self.origin)).sum())


IDENTITY = Transform()


def choose_transform(
    y: Floats,
    counted: Mask,
    arms: list[slice],
    residuals_under: Callable[[Sequence[Transform]], Floats],
    rival: tuple[Floats, Floats] | None = None,
) -> Transform:
    """Maximise the likelihood of the ``counted`` rows, with any one error density in each arm.

    Box and Cox's normal likelihood would also bend an additive outcome whose errors are skewed.
    ``rival`` has the errors and scales of a model in the outcome's own units that must be matched.
    """

    def entropies(errors: Floats) -> Floats:
        return np.sum([_total_entropies(errors[:, s][:, counted[s]]) for s in arms], axis=0)

    def likelihoods(some: Sequence[Transform]) -> Floats:
        return -entropies(residuals_under(some)) - [each.total_log_slope(used) for each in some]

    used = y[counted]
    n = np.count_nonzero(counted)
    if min(np.count_nonzero(counted[s]) for s in arms) <= 2 * _SPACING:
        return IDENTITY
    transforms = [IDENTITY, *_candidates(y, used)]
    count = len(transforms) * len(y) // _ROWS_PER_BATCH + 1
    batches = runs(len(transforms), count + count % 2 if count > 1 else 1)  # even, for threads
    plain, *others = np.concatenate(list(for_each(likelihoods, [transforms[k] for k in batches])))
    best = transforms[1 + int(np.argmax(others))]
    gain = max(others) - plain
    if rival is not None:
        errors, scales = rival
        likelihood = -entropies(errors[None])[0] - np.log(scales[counted]).sum()
        if gain < _AS_GOOD * (likelihood - plain):
            return IDENTITY
    return best if gain > _LEAST_GAIN * n + _CHANCE_GAIN * np.sqrt(n) else IDENTITY


def _candidates(y: Floats, counted: Floats) -> list[Transform]:
    deviation = typical_deviation(y)
    low, middle, high, *bends = np.quantile(y, [0.01, 0.5, 0.99, *_BENDS])
    end, outward = (low, -1) if high - middle >= middle - low else (high, 1)
    pairs = [(end + outward * gap, gap / 4) for gap in deviation * _ORIGINS]
    pairs += [(bend, deviation * w) for bend in bends for w in _WIDTHS]
    # A bend within one step of a grid would gain from the ties alone.
    step = np.diff(np.unique(counted)).min(initial=deviation)
    origins, widths = np.transpose(pairs)
    widths = np.maximum(widths, step)
    first, last = np.arcsinh(([[y.min()], [y.max()]] - origins) / widths).tolist()
    return list(map(Transform, origins.tolist(), widths.tolist(), zip(first, last, strict=True)))


def _total_entropies(residuals: Floats) -> Floats:
    """Of (k, n) residuals: n times their entropy, up to a constant, by spacings (Vasicek, 1976)."""
    ordered = np.sort(residuals)
    gaps = np.sort(ordered[:, _SPACING:] - ordered[:, :-_SPACING])
    # Tied residuals say nothing of the density, so the median of the other gaps sets a floor.
    last = gaps.shape[1] - 1
    first = np.minimum(np.count_nonzero(gaps == 0, axis=1), last)
    middle = gaps[np.arange(len(gaps)), [(first + last) // 2, (first + last + 1) // 2]]
    least = np.where(gaps[:, last] > 0, middle.mean(axis=0) / _SPACING, 1.0)
    return residuals.shape[1] * np.log(np.maximum(gaps, least[:, None])).mean(axis=1)
