"""Censored regression of location and log scale, by maximum likelihood with log-Burr errors.

The errors' survival function is (1 + k exp(z))^(-1/k). That is the Weibull model as k nears zero
and the log-logistic at one; a large k skews them to the right.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from hqte._matrix import inner, whitening
from hqte._nuisance.censoring.outcomes import Outcomes
from hqte._solvers.newton import maximise
from hqte._util.arrays import Floats

# Precisions of normal priors, which keep the fit finite where a group has no events: on a
# standardised coefficient of the location, on one of the log scale, and on log k.
_LOCATION_PRIOR = 0.1
_SCALE_PRIOR = 4.0
_SHAPE_PRIOR = 1.0
# The scale is exponential in its columns, so these count for at most so many standard deviations.
_FURTHEST = 3.0
# This share of the outcomes at either end counts as censored, so that outliers have no say.
_TRIMMED = 0.01
# A row below its floor is given at least this probability of that.
_LEAST_PROBABILITY = 1e-100


@dataclass(frozen=True)
class CensoredFit:
    """One arm's fit. Each set of coefficients starts with that of a constant."""

    location_coef: Floats
    scale_coef: Floats
    log_shape: float
    likelihood: float = -np.inf

    def location(self, columns: Floats) -> Floats:
        return self.location_coef[0] + self.location_coef[1:] @ columns

    def scale(self, columns: Floats) -> Floats:
        return np.exp(self.scale_coef @ _scale_design(columns))

    def beyond(self, z: float, shares: Floats, upward: bool) -> Floats:
        """The errors beyond which lie these shares of the tail that starts at ``z``."""
        k = np.exp(self.log_shape)
        start = np.logaddexp(0, z + self.log_shape) / k
        hazard = start - np.log(shares) if upward else -np.log1p(shares * np.expm1(-start))
        power = np.maximum(k * hazard, _LEAST_PROBABILITY)
        found = power + np.log(-np.expm1(-power)) - self.log_shape
        return np.maximum(found, z) if upward else np.minimum(found, z)


def fit_regression(
    outcomes: Outcomes, location: Floats, scale: Floats, start: CensoredFit | None = None
) -> tuple[CensoredFit, Floats]:
    """Fit on (k, n) standardised columns, of which ``start`` has the first.

    Also return each row's scores for its location and its log scale, (2, n).
    """
    design = np.concatenate([np.ones((1, len(outcomes.y))), location])
    white = whitening(inner(design, design)) * np.sqrt(len(outcomes.y))
    likelihood = _Likelihood(outcomes, white @ design, _scale_design(scale))
    if start is None:
        fitted = likelihood.basis @ outcomes.y @ likelihood.basis / len(outcomes.y)
        size = np.abs(outcomes.y - fitted).mean() or 1.0
        start = CensoredFit(np.zeros(1), np.log([size]), 0.0)
    else:
        fitted = start.location(location[: len(start.location_coef) - 1])
    scale_coef = np.pad(start.scale_coef, (0, 1 + len(scale) - len(start.scale_coef)))
    first = np.hstack([likelihood.basis @ fitted / len(fitted), scale_coef, start.log_shape])
    best, value, _ = maximise(likelihood, first, 1e-3)
    fit = CensoredFit(best[: len(white)] @ white, best[len(white) : -1], best[-1], value)
    return fit, likelihood.scores(best)


def _log_survival(z: Floats, log_shape: float) -> Floats:
    return np.minimum(-np.logaddexp(0, z + log_shape) * np.exp(-log_shape), -_LEAST_PROBABILITY)


def _scale_design(columns: Floats) -> Floats:
    return np.concatenate([np.ones((1, columns.shape[1])), columns.clip(-_FURTHEST, _FURTHEST)])


def trimmed(outcomes: Outcomes) -> Outcomes:
    """The outcomes with the most extreme ones censored."""
    y = outcomes.y
    low, high = np.quantile(y, [_TRIMMED, 1 - _TRIMMED], method="nearest")
    above = outcomes.above | (y > high) & outcomes.exact
    below = outcomes.below | (y < low) & outcomes.exact
    y = np.where(above, np.minimum(y, high), np.where(below, np.maximum(y, low), y))
    return replace(outcomes, y=y, above=above, below=below)


class _Likelihood:
    """A function of the location's coordinates, the log scale's coefficients, and log k."""

    def __init__(self, outcomes: Outcomes, basis: Floats, scale_design: Floats) -> None:
        self.basis = basis
        self._scale_design = scale_design
        self._outcomes = outcomes
        self._exact = outcomes.exact.astype(float)
        self._below = np.flatnonzero(outcomes.below)
        sizes = [len(basis), 1, len(scale_design) - 1, 1]
        self._prior = np.repeat([_LOCATION_PRIOR, 0.0, _SCALE_PRIOR, _SHAPE_PRIOR], sizes)

    def __call__(self, point: Floats) -> tuple[float, Callable[[], tuple[Floats, Floats]]]:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # a step too far
            z, log_scale = self._errors(point)
            value = _log_survival(z, point[-1])
            value[self._below] = np.log(-np.expm1(value[self._below]))
            value -= self._exact * (np.logaddexp(0, -z - point[-1]) + point[-1] + log_scale)
            total = self._outcomes.weights @ value - self._prior @ point**2 / 2
        return float(total), lambda: self._derivatives(point)

    def scores(self, point: Floats) -> Floats:
        z = self._errors(point)[0]
        slope = self._row_derivatives(z, point[-1])[0]
        return -np.array([slope, z * slope + self._exact])

    def _errors(self, point: Floats) -> tuple[Floats, Floats]:
        log_scale = point[len(self.basis) : -1] @ self._scale_design
        residual = self._outcomes.y - point[: len(self.basis)] @ self.basis
        return residual * np.exp(-log_scale), log_scale

    def _row_derivatives(self, z: Floats, log_shape: float) -> Floats:
        """Those of a row's log likelihood by z, k, zz, zk and kk, where k stands for log k."""
        probability = expit(z + log_shape)
        log_survival = _log_survival(z, log_shape)
        bend = probability * (1 - probability)
        by_z = -probability * np.exp(-log_shape)
        by_zz = -bend * np.exp(-log_shape)
        by_k = by_z - log_survival
        found = np.array([by_z, by_k, by_zz, by_zz - by_z, by_zz - by_z - by_k])
        if len(below := self._below):
            odds = np.exp(log_survival[below]) / -np.expm1(log_survival[below])
            first = -odds * found[:2, below]
            products = first[[0, 0, 1]] * (found[:2, below] - first)[[0, 1, 1]]
            found[:, below] = np.concatenate([first, products - odds * found[2:, below]])
        return found + self._exact * np.array([1 - probability, -probability, -bend, -bend, -bend])

    def _derivatives(self, point: Floats) -> tuple[Floats, Floats]:
        z, log_scale = self._errors(point)
        weights = self._outcomes.weights
        by_z, by_k, by_zz, by_zk, by_kk = self._row_derivatives(z, point[-1]) * weights
        # The derivatives of -z by the location's coordinates and by the scale's coefficients.
        moves = np.concatenate([self.basis * np.exp(-log_scale), self._scale_design * z])
        k = len(self.basis)
        gradient = np.append(-moves @ by_z, by_k.sum())
        gradient[k:-1] -= self._scale_design @ (self._exact * weights)
        hessian = np.zeros((len(point), len(point)))
        hessian[:-1, :-1] = (moves * by_zz) @ moves.T
        hessian[k:-1, :-1] += (self._scale_design * by_z) @ moves.T
        hessian[-1] = np.append(-moves @ by_zk, by_kk.sum())
        hessian = np.tril(hessian) + np.tril(hessian, -1).T
        return gradient - self._prior * point, np.diag(self._prior) - hessian
