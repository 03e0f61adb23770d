"""Sparsity: one over the density of the standardised residuals, at each level."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from hqte._estimators.rank_score.selection import typical_size
from hqte._typing import Floats

# Bandwidths are stated for an arm of this many independent rows, and shrink with more.
REFERENCE_ROWS = 200
# Half-width of the difference quotient in normal scores: 1.5 Hall-Sheather widths at the median.
_WINDOW = 0.65
# The window leaves at least this many rows beyond it, as the last ones may be wild.
_ROWS_BEYOND = 2.5
# Four points with the triangular law's variance stand for a tied value spread over its width.
_TIE_OFFSETS = np.array([-0.55, -0.18, 0.18, 0.55])
# A gap below this share of the residuals' size means that the whole window is one tied value.
_NO_GAP = 1e-6


@dataclass(frozen=True)
class Sparsity:
    """Each array is (T,)."""

    slope: Floats  # of the quantile function in normal scores: the local standard deviation
    value: Floats  # its slope in tau
    quantile: Floats
    bandwidth: Floats  # half the window, in tau
    relative_variance: Floats  # of the estimate of ``value``


def estimate_sparsity(
    residual: Floats,
    rounding: Floats,
    weight: Floats,
    tau: Floats,
    n_effective: float,
    bandwidth: float | None,
) -> Sparsity:
    """A difference quotient against normal scores, which takes out most of the curvature."""
    low, high = _window(tau, n_effective, bandwidth)
    size = typical_size(residual)
    if rounding.any():
        residual = (residual + np.outer(_TIE_OFFSETS, rounding)).ravel()
        weight = np.tile(weight, len(_TIE_OFFSETS))
    order = np.argsort(residual)
    mass = weight[order] / weight.sum()
    lower, middle, upper = np.interp([low, tau, high], np.cumsum(mass) - mass / 2, residual[order])
    slope = (upper - lower) / (ndtri(high) - ndtri(low))
    slope = np.where(slope > _NO_GAP * size, slope, size)  # a mass point, which is warned of
    value = slope * np.sqrt(2 * np.pi) * np.exp(ndtri(tau) ** 2 / 2)
    share = high - low
    return Sparsity(slope, value, middle, share / 2, (1 - share) / (share * n_effective))


def _window(tau: Floats, n_effective: float, bandwidth: float | None) -> tuple[Floats, Floats]:
    if bandwidth is not None:
        return tau - bandwidth, tau + bandwidth
    half = _WINDOW * (n_effective / REFERENCE_ROWS) ** (-1 / 4)
    edge = np.minimum(_ROWS_BEYOND / n_effective, np.minimum(tau, 1 - tau) / 2)
    return np.maximum(ndtr(ndtri(tau) - half), edge), np.minimum(ndtr(ndtri(tau) + half), 1 - edge)
