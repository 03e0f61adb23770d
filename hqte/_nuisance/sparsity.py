"""Sparsity: one over the density of the standardised residuals, at each level."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from hqte._nuisance.kernels import REFERENCE_ROWS, blurred_density, points
from hqte._nuisance.outcome.model import OutcomeModel
from hqte._nuisance.outcome.selection import typical_size
from hqte._util.arrays import Floats

# Half-width of the difference quotient in normal scores: 1.5 Hall-Sheather widths at the median.
_WINDOW = 0.65
# The window leaves at least this many rows beyond it, as the last ones may be outliers.
_ROWS_BEYOND = 2.5
# A tied value is spread over these shares of its width.
_TIE_OFFSETS = points(4)
# A gap below this share of the residuals' size means that the whole window is one tied value.
_NO_GAP = 1e-6
# Half a window can be one tied value, or only a row or two; it counts as no denser than this.
_LEAST_EVENNESS = 0.25
# A 95% Student interval's squared length grows by this much per unit of relative variance in a
# standard error that two arms estimate. It matters only far out in a tail.
_STUDENT = 2.4


@dataclass(frozen=True)
class Sparsity:
    """Each array is (T,)."""

    slope: Floats  # of the quantile function in normal scores: the local standard deviation
    value: Floats  # its slope in tau
    evenness: Floats  # the slope in the denser half of the window, relative to ``slope``
    quantile: Floats
    bandwidth: Floats  # half the window, in tau
    relative_variance: Floats  # of the estimate of ``value``

    def at(self, levels: slice) -> "Sparsity":
        return Sparsity(*(values[levels] for values in vars(self).values()))


def estimate_sparsity(model: OutcomeModel, tau: Floats) -> Sparsity:
    """That of an arm's studentised residuals, with ties spread and mass points avoided."""
    arm = model.arm
    residual = model.studentised
    weights = arm.root**2
    size = typical_size(residual)
    if arm.rounding.any():
        residual = (residual + np.outer(_TIE_OFFSETS, arm.rounding * model.precision)).ravel()
        weights = np.tile(weights, len(_TIE_OFFSETS))
    if arm.tuning.bandwidth is not None:
        low = tau - arm.tuning.bandwidth
        high = tau + arm.tuning.bandwidth
    else:
        low, high = window(tau, model.n_effective)
        # A mass point is not density: the window of a level beside it stops at its edge.
        for point in arm.mass_points:
            low = np.where(tau > point.last, np.maximum(low, point.last), low)
            high = np.where(tau < point.first, np.minimum(high, point.first), high)
    return difference_quotient(residual, weights, (low, tau, high), model.n_effective, size)


def window(tau: Floats, n_effective: float) -> tuple[Floats, Floats]:
    """``Phi(z_tau - h)`` and ``Phi(z_tau + h)``, where h shrinks as ``n^(-1/4)``."""
    half = _WINDOW * (n_effective / REFERENCE_ROWS) ** (-1 / 4)
    edge = np.minimum(_ROWS_BEYOND / n_effective, np.minimum(tau, 1 - tau) / 2)
    return np.maximum(ndtr(ndtri(tau) - half), edge), np.minimum(ndtr(ndtri(tau) + half), 1 - edge)


def difference_quotient(
    residual: Floats,
    weights: Floats,
    levels: tuple[Floats, Floats, Floats],
    n_effective: float,
    size: float,
) -> Sparsity:
    """``s(tau) = (Q(high) - Q(low)) / (z_high - z_low) / phi(z_tau)``, at (low, tau, high).

    Against normal scores z, most quantile functions are nearly straight. Weights may be negative.
    ``size``, a typical residual, stands in for the slope on a mass point, which is warned of.
    """
    low, tau, high = levels
    lower, middle, upper = weighted_quantiles(residual, weights, np.array(levels))
    slope = (upper - lower) / (ndtri(high) - ndtri(low))
    slope = np.where(slope > _NO_GAP * size, slope, size)
    sides = np.diff([lower, middle, upper], axis=0) / np.diff(ndtri(levels), axis=0)
    evenness = np.clip(sides.min(axis=0) / slope, _LEAST_EVENNESS, 1.0)
    share = high - low
    noise = (1 - share) / (share * n_effective)
    return Sparsity(slope, slope / blurred_density(tau, 0.0), evenness, middle, share / 2, noise)


def studentising(relative_variance: Floats) -> Floats:
    """What multiplies a quantile's variance if its sparsity is this noisy (Kaplan, 2015)."""
    return 1 + _STUDENT * relative_variance


def weighted_quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    """Quantiles that interpolate between the values, each at the middle of its weight.

    Under negative weights the distribution function is rearranged, so that it increases.
    """
    order = np.argsort(values)
    mass = weights[order] / weights.sum()
    middles = np.sort(np.cumsum(mass) - mass / 2, kind="stable")
    return np.interp(levels, middles, values[order])
