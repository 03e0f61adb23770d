"""The triangular kernels that smooth the rank scores, and what they do to normal errors.

Widths are half-widths. ``relative`` ones are in units of the errors' local standard deviation.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from hqte._util.arrays import Floats

# Bandwidths are stated for an arm of this many independent rows, and shrink with more.
REFERENCE_ROWS = 200
# There the wide kernel saves about a quarter of a slope's variance. The narrow one is biased by
# 0.025 standard deviations at a lognormal median: a quarter of a standard error.
_WIDE = 0.8
_NARROW = 0.55
# Smoothed scores of close levels differ so little that terms of higher order decide. This share
# of the exact scores' covariance stands for those terms, and keeps tests across levels honest.
_EXACT_SHARE = 0.1
# Standard normal errors on which the scores' covariance is integrated.
_ERRORS = np.linspace(-6, 6, 601)
_PROBABILITIES = np.exp(-(_ERRORS**2) / 2) / np.exp(-(_ERRORS**2) / 2).sum()


def relative_widths(n_effective: float) -> tuple[float, float]:
    """The wide and the narrow kernel. At this rate their bias vanishes against the noise."""
    shrinkage = (n_effective / REFERENCE_ROWS) ** (-1 / 3)
    return _WIDE * shrinkage, _NARROW * shrinkage


def triangular(residual: Floats, width: Floats | float) -> Floats:
    """The kernel's density at each residual."""
    density = np.abs(residual)
    np.subtract(width, np.minimum(density, width, out=density), out=density)
    density /= width * width
    return density


def points(count: int) -> Floats:
    """So many equally likely points that stand for the kernel of width one, with its variance."""
    middles = (np.arange(count) + 0.5) * 2 / count - 1
    quantiles = np.sign(middles) * (1 - np.sqrt(1 - np.abs(middles)))
    return quantiles / quantiles.std() / np.sqrt(6)


def smoothed_score(residual: Floats, level: float, width: float) -> Floats:
    """``level - K(-residual / width)``, where K is the kernel's distribution function."""
    t = np.clip(residual / width, -1, 1)
    return level - 0.5 + t - t * np.abs(t) / 2


def smoothed_loss(residual: Floats, level: float, width: float) -> Floats:
    """The check loss, convolved with the kernel. Its derivative is `smoothed_score`."""
    inside = np.maximum(1 - np.abs(residual) / width, 0)
    return (level - 0.5) * residual + np.abs(residual) / 2 + width * inside**3 / 6


def blurred_level(tau: Floats, relative: Floats) -> Floats:
    """The share of smoothed errors that lies below the errors' own quantile."""
    return ndtr(ndtri(tau) / np.sqrt(_blurred_variance(relative)))


def blurred_density(tau: Floats, relative: Floats | float) -> Floats:
    """The density of smoothed errors at that quantile."""
    variance = _blurred_variance(relative)
    return np.exp(-(ndtri(tau) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def variance_kept(tau: Floats, relative: Floats) -> Floats:
    """A smoothed quantile's variance, as a share of an exact one's."""
    slope = blurred_density(tau, relative) / blurred_density(tau, 0.0)
    return np.sum(_centred_scores(tau, relative[:, None]) ** 2, axis=1) / (
        tau * (1 - tau) * slope**2
    )


def score_covariances(tau: Floats, n_effective: float, allowance: float) -> tuple[Floats, Floats]:
    """Those of the scores behind the slopes, and behind the intercept.

    The second holds the ``allowance`` for dense confounding, a bias that all levels share.
    """
    wide, narrow = (_score_covariance(tau, width) for width in relative_widths(n_effective))
    deviation = np.sqrt(tau * (1 - tau))
    return wide, (narrow + allowance * np.outer(deviation, deviation)) / (1 + allowance)


def _score_covariance(tau: Floats, relative: float) -> Floats:
    """The covariance of smoothed scores across levels, scaled to the variance of exact ones."""
    exact = np.minimum.outer(tau, tau) - np.outer(tau, tau)
    scores = _centred_scores(tau, relative)
    mixed = _EXACT_SHARE * exact + (1 - _EXACT_SHARE) * (scores @ scores.T)
    scale = np.sqrt(np.diag(exact) / np.diag(mixed))
    return mixed * np.outer(scale, scale)


def _blurred_variance(relative: Floats | float) -> Floats | float:
    return 1 + relative**2 / 6


def _centred_scores(tau: Floats, relative: Floats | float) -> Floats:
    """Smoothed scores along the errors, scaled so that inner products are covariances."""
    scores = smoothed_score((_ERRORS - ndtri(tau)[:, None]) / relative, 0.5, 1.0)
    return (scores - (scores @ _PROBABILITIES)[:, None]) * np.sqrt(_PROBABILITIES)
