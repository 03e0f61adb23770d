"""Designs whose outcome is not linear in the columns, which are all that the formula has.

A design gives each row's quantile function under each arm, so the effect of any rows is known.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.signal import lfilter
from scipy.special import expit, ndtri

# Of the covariates (one per row of x), the arm (0 or 1) and the level.
Quantile = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Design:
    quantile: Quantile
    log_odds: Callable[[np.ndarray], np.ndarray] = lambda x: 0.8 * x[0] - 0.4 * x[4]
    nobs: int = 2000
    columns: int = 50
    correlation: float = 0.5
    recode: Callable[[np.ndarray], np.ndarray] = lambda x: x

    def covariates(self, rng: np.random.Generator) -> np.ndarray:
        """Normal columns with an autoregressive correlation, before ``recode``; (columns, nobs)."""
        noise = rng.standard_normal((self.columns, self.nobs))
        noise[1:] *= np.sqrt(1 - self.correlation**2)
        return self.recode(lfilter([1], [1, -self.correlation], noise, axis=0))

    def effect(self, x: np.ndarray, tau: float) -> float:
        return float(np.mean(self.quantile(x, 1, tau) - self.quantile(x, 0, tau)))


def _index(x: np.ndarray) -> np.ndarray:
    return 0.5 * x[0] + 0.3 * x[1] - 0.3 * x[4]


def _mixed(x: np.ndarray) -> np.ndarray:
    """A skewed column, two dummies and a count."""
    x[1], x[2], x[3], x[5] = (
        np.exp(0.7 * x[1]) - 1,
        x[2] > 0,
        x[3] > 0.7,
        np.round(np.abs(2 * x[5])),
    )
    return x


# Those on which the default's constants were chosen.
TUNING = {
    "linear": Design(lambda x, d, u: _index(x) + ndtri(u)),
    "log-linear": Design(lambda x, d, u: np.exp(_index(x) + 0.6 * ndtri(u))),
    "quadratic": Design(
        lambda x, d, u: x[0] + 0.3 * x[0] ** 2 + ndtri(u), lambda x: 0.8 * x[0] - 1
    ),
    "multiplied in a trial": Design(
        lambda x, d, u: np.exp(0.6 * x[0] + 0.4 * d + 0.5 * ndtri(u)), lambda x: 0 * x[0]
    ),
    "ten confounders": Design(
        lambda x, d, u: 0.1 * x[:10].sum(axis=0) + ndtri(u),
        lambda x: 0.3 * x[:10].sum(axis=0),
        nobs=600,
        columns=300,
        correlation=0.0,
    ),
    "steps": Design(lambda x, d, u: 1.5 * (x[0] > 0.4) - (x[4] > -0.6) + d * (x[1] > 0) + ndtri(u)),
    "products": Design(
        lambda x, d, u: _index(x) + 0.6 * x[0] * x[4] + 0.4 * d * x[0] * x[1] + ndtri(u)
    ),
    "saturation": Design(
        lambda x, d, u: 2 * np.tanh(1.5 * x[0]) + d * expit(2 * x[0]) + 0.5 * x[4] + ndtri(u)
    ),
    "faint curvature": Design(
        lambda x, d, u: _index(x) + 0.08 * x[0] ** 2 + d + ndtri(u),
        lambda x: x[0] - 0.7,
        nobs=1000,
        columns=20,
    ),
    "wide, with a bend": Design(
        lambda x, d, u: x[0] + np.abs(x[0]) - x[4] + d * (1 + 0.5 * x[0]) + ndtri(u),
        nobs=600,
        columns=800,
    ),
}

# Those that were written beforehand, and run only once the constants were fixed.
HELD_OUT = {
    "multiplicative errors": Design(
        lambda x, d, u: (1 + x[0] ** 2 / 2 + expit(x[4]) + d) * stats.gamma(4).ppf(u) / 4
    ),
    "arms curve apart": Design(
        lambda x, d, u: x[0] + (0.8 * d - 0.4) * x[0] ** 2 + d * np.sin(x[4]) + ndtri(u)
    ),
    "wave in an index": Design(lambda x, d, u: 1.5 * np.sin(1.5 * _index(x)) + d + 0.7 * ndtri(u)),
    "scale exponential": Design(
        lambda x, d, u: _index(x) + d + np.exp(0.5 * x[0] + 0.3 * d) * ndtri(u)
    ),
    "mixed columns": Design(
        lambda x, d, u: (
            np.log(x[1] + 1) + x[2] * (x[0] > 0) + np.sqrt(x[5]) + d * (1 + x[2] * x[3]) + ndtri(u)
        ),
        lambda x: 0.6 * x[0] + 0.4 * x[1] + x[2] - 0.8,
        columns=30,
        recode=_mixed,
    ),
    "heavy tails, curved treatment": Design(
        lambda x, d, u: np.maximum(x[0], x[4]) + 0.5 * d + stats.t(3).ppf(u) * 0.8,
        lambda x: 0.5 * x[0] ** 2 - 0.5 * x[4] - 0.6,
    ),
    "squared index": Design(
        lambda x, d, u: (4 + _index(x) + 0.3 * d + 0.5 * ndtri(u)) ** 2, nobs=1000, columns=20
    ),
    "wide, log-linear": Design(
        lambda x, d, u: np.exp(_index(x) + 0.3 * d + 0.5 * ndtri(u)), nobs=600, columns=800
    ),
}
