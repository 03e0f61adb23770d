"""Designs with a hidden confounder, with or without an instrument, whose truth is known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

# The compliers' unconditional quantiles are read off this many rows.
POPULATION = 2_000_000
# Only the first columns matter.
ACTIVE = 6
ERRORS = {"normal": stats.norm(), "t(4)": stats.t(4), "skewed": stats.gamma(3, -1.5, 0.6)}


@dataclass(frozen=True)
class Design:
    """The instrument, the compliers' share and the outcome all depend on the covariates.

    Always-takers lie above the compliers and never-takers below, both with other slopes.
    """

    compliers: float
    n: int
    p: int
    one_sided: bool = False
    errors: str = "normal"
    curved: bool = False  # the outcome is the exponential of a linear one

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        x = _covariates(rng, self.n, self.p)
        z = rng.random(self.n) < expit(0.5 * x[:, 0] - 0.4 * x[:, 3])
        complies = rng.random(self.n) < self._compliance(x)
        always = ~complies & (rng.random(self.n) < expit(0.5 * x[:, 1])) & (not self.one_sided)
        never = ~complies & ~always
        d = always | (complies & z)
        error = ERRORS[self.errors].rvs(self.n, random_state=rng)
        y = _linear(x, d, error) + always * (1.5 + 0.5 * x[:, 2]) - never * (1 + 0.4 * x[:, 0])
        return _frame(x).assign(y=_shown(y, self.curved), d=d, z=z)

    def conditional(self, x: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """The mean over some rows of the compliers' conditional effects."""
        errors = ERRORS[self.errors].ppf(tau)[:, None]
        treated, control = (_shown(_linear(x, d, errors), self.curved) for d in (1, 0))
        return np.mean(treated - control, axis=1)

    def unconditional(self, tau: np.ndarray, group: bool | None = None) -> np.ndarray:
        """The compliers' quantile effects and then their mean one; ``group`` is x3 > 0."""
        x, outcomes = self._compliers
        control, treated = outcomes if group is None else outcomes[:, (x[:, 2] > 0) == group]
        effects = np.quantile(treated, tau) - np.quantile(control, tau)
        return np.append(effects, np.mean(treated - control))

    @cached_property
    def _compliers(self) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(0)
        x = _covariates(rng, POPULATION, ACTIVE)
        x = x[rng.random(POPULATION) * self._compliance(x).max() < self._compliance(x)]
        error = ERRORS[self.errors].rvs(len(x), random_state=rng)
        return x, np.array([_shown(_linear(x, d, error), self.curved) for d in (0, 1)])

    def _compliance(self, x: np.ndarray) -> np.ndarray:
        room = min(self.compliers, 1 - self.compliers)
        return self.compliers + 0.5 * room * np.tanh(x[:, 0] + x[:, 4])


@dataclass(frozen=True)
class Confounded:
    """A binary confounder that multiplies or divides the odds of treatment by ``odds``.

    It is the worst of its strength: it splits each arm's errors into the highest and the lowest.
    With ``sign`` 1 the true effect lies on the lower bound, and with -1 on the upper.
    """

    odds: float
    n: int
    p: int
    errors: str = "normal"
    sign: int = 1
    curved: bool = False

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        x = _covariates(rng, self.n, self.p)
        high, outcomes = self._potential(x, rng)
        d = rng.random(self.n) < expit(self._log_odds(x) + np.log(self.odds) * (2 * high - 1))
        return _frame(x).assign(y=np.where(d, outcomes[1], outcomes[0]), d=d)

    def conditional(self, x: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """The mean over some rows of the true conditional effects."""
        level, low = (tau if self.sign > 0 else 1 - tau)[:, None], 1 - self._chance_of_high(x)
        above, place = level > low, np.where(level > low, (level - low) / (1 - low), level / low)
        treated, control = (self._outcome(x, d, above, place) for d in (1, 0))
        return np.mean(treated - control, axis=1)

    def unconditional(self, tau: np.ndarray) -> np.ndarray:
        control, treated = np.quantile(self._population, tau, axis=1).T
        return treated - control

    @cached_property
    def _population(self) -> np.ndarray:
        rng = np.random.default_rng(0)
        return self._potential(_covariates(rng, POPULATION, ACTIVE), rng)[1]

    def _potential(self, x: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        high, place = rng.random(len(x)) < self._chance_of_high(x), rng.random(len(x))
        return high, np.array([self._outcome(x, d, high, place) for d in (0, 1)])

    def _outcome(self, x: np.ndarray, d: int, high: np.ndarray, place: np.ndarray) -> np.ndarray:
        """``place`` is the error's rank among those with the same confounder."""
        cut = (1 if d else self.odds) / (1 + self.odds)
        rank = np.where(high, cut + (1 - cut) * place, cut * place)
        return _shown(self.sign * _linear(x, d, ERRORS[self.errors].ppf(rank)), self.curved)

    def _chance_of_high(self, x: np.ndarray) -> np.ndarray:
        """It keeps the odds given the covariates alone at `_log_odds`."""
        return (1 + (self.odds - 1) * expit(self._log_odds(x))) / (1 + self.odds)

    @staticmethod
    def _log_odds(x: np.ndarray) -> np.ndarray:
        return -0.3 + 0.6 * x[:, 1] - 0.4 * x[:, 3]


def _frame(x: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(x.shape[1])])


def _shown(y: np.ndarray, curved: bool) -> np.ndarray:
    return np.exp(y / 2) if curved else y


def _linear(x: np.ndarray, d: np.ndarray | int, error: np.ndarray) -> np.ndarray:
    location = x[:, 0] + 0.6 * x[:, 1] - 0.5 * x[:, 3] + 0.3 * x[:, 5] + d * (1 + 0.5 * x[:, 2])
    return location + (1 + 0.3 * d) * (1 + 0.15 * np.clip(x[:, 1], -3, 3)) * error


def _covariates(rng: np.random.Generator, n: int, p: int) -> np.ndarray:
    """Standard normal, with a correlation of 0.4 between neighbours."""
    x = rng.normal(size=(p, n))
    for j in range(1, p):
        x[j] = 0.4 * x[j - 1] + np.sqrt(1 - 0.4**2) * x[j]
    return x.T
