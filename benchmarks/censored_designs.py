"""Designs with censored outcomes, whose true quantiles are known."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize, special, stats

from hqte import HQTE

# Each has a standard deviation near one. Gumbel's law of minima makes the times Weibull.
NORMAL, WEIBULL = stats.norm(), stats.gumbel_l(0.45, 0.78)
HEAVY, SKEWED = stats.t(3, scale=0.7), stats.gamma(2, -1.4, 0.7)

# From the generator, the covariates and the arms to the limits, on the latent scale.
Censoring = Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]


def linear(x, d):
    return 0.5 * x[:, 0] - 0.3 * x[:, 1] + 0.2 * x[:, 2] + d * (0.4 + 0.2 * x[:, 0])


def steep(x, d):
    return 1.5 * x[:, 0] + d


def curved(x, d):
    return linear(x, d) + 0.3 * (x[:, 1] ** 2 - 1) + 0.3 * x[:, 0] * x[:, 2]


def even(x, d):
    return np.full(len(x), 0.8 + 0.2 * d)


def uneven(x, d):
    return (0.8 + 0.2 * d) * (1 + 0.4 * np.tanh(x[:, 1]))


@dataclass(frozen=True)
class Design:
    """The latent outcome is a location plus a scale times an error; ``days`` exponentiates it."""

    dropout: Censoring | None = None
    upper: Censoring | None = None
    lower: Censoring | None = None
    location: Callable = linear
    scale: Callable = even
    errors: stats.rv_continuous = NORMAL
    days: bool = False
    confounding: float = 0.5
    n: int = 800
    p: int = 10

    def covariates(self, rng, n, p):
        x = rng.normal(size=(n, p))
        x[:, 3] = x[:, 3] > 0.8
        return x

    def recorded(self, values):
        return 365 * np.exp(values) if self.days else values

    def draw(self, rng):
        """The model, and its covariates."""
        y, x, d, roles = self.arrays(rng)
        return HQTE(y, np.column_stack([np.ones(self.n), x]), d, **roles), x

    def arrays(self, rng):
        """The recorded outcomes, the covariates, the arms, and the event and limits by name."""
        x, roles = self.covariates(rng, self.n, self.p), {}
        d = rng.random(self.n) < special.expit(self.confounding * (x[:, 0] + x[:, 2]))
        errors = self.errors.rvs(self.n, random_state=rng)
        y = np.where(d, *(self.location(x, a) + self.scale(x, a) * errors for a in (1, 0)))
        low = self.lower(rng, x, d) if self.lower else np.full(self.n, -np.inf)
        high = self.upper(rng, x, d) if self.upper else np.full(self.n, np.inf)
        y = np.clip(y, low, high)
        if self.dropout:
            end = np.maximum(self.dropout(rng, x, d), low)
            roles["event"], y = y <= end, np.minimum(y, end)
        roles |= {"lower": self.recorded(low)} if self.lower else {}
        roles |= {"upper": self.recorded(high)} if self.upper else {}
        return self.recorded(y), x, d.astype(int), roles

    def share_censored(self, rng) -> float:
        y, _, _, roles = self.arrays(rng)
        limited = (y == roles.get("lower")) | (y == roles.get("upper"))
        return float(np.mean(limited | ~roles.get("event", np.True_)))

    def effect(self, x, tau):
        """The mean of these rows' conditional effects, at each level."""
        errors = self.errors.ppf(tau)[:, None]
        arms = [self.recorded(self.location(x, d) + self.scale(x, d) * errors) for d in (0, 1)]
        return (arms[1] - arms[0]).mean(axis=1)

    @cache  # noqa: B019 (the designs live as long as the program)
    def unconditional_effect(self, tau):
        """The difference of the arms' quantiles in the population, at each of a tuple of levels."""
        x = self.covariates(np.random.default_rng(0), 100_000, 4)
        x = np.concatenate([x, x * [-1, -1, -1, 1]])

        def quantile(d, level):
            location, scale = self.location(x, d), self.scale(x, d)
            return optimize.brentq(
                lambda q: self.errors.cdf((q - location) / scale).mean() - level, -9, 9, xtol=1e-5
            )

        arms = [self.recorded(np.array([quantile(d, level) for level in tau])) for d in (0, 1)]
        return arms[1] - arms[0]


def exponential(mean: float, by_arm: float = 0.0, by_column: float = 0.0) -> Censoring:
    """Exponential times, in logarithms; their log mean moves with the arm and with two columns."""

    def draw(rng, x, d):
        shift = by_arm * d + by_column * (x[:, 0] + x[:, 4])
        return mean + shift + np.log(rng.exponential(size=len(x)))

    return draw


def lognormal(rng, x, d):
    """Censoring that depends on covariates, and whose hazards are not proportional."""
    return 0.9 + 0.6 * x[:, 0] + 0.5 * x[:, 1] + rng.normal(size=len(x))


def staggered(rng, x, d):
    """Rows enter evenly over the first two thirds of the study."""
    return np.log(rng.uniform(1.2, 3.6, len(x)))


def fixed(value: float, by_group: float = 0.0) -> Censoring:
    return lambda rng, x, d: value + by_group * (x[:, 4] > 0)


DESIGNS = {
    "independent, logs": Design(exponential(0.6)),
    "by covariates, logs": Design(lognormal, scale=uneven),
    "by covariates, days": Design(exponential(1.2, by_column=0.5), days=True),
    "administrative, logs": Design(fixed(0.9), errors=HEAVY),
    "staggered entry, days": Design(staggered, errors=WEIBULL, days=True),
    "unequal arms, days": Design(exponential(1.6, by_arm=-0.7), errors=WEIBULL, days=True),
    "curved, logs": Design(exponential(1.3), location=curved),
    "p > n, days": Design(exponential(1.3), errors=WEIBULL, days=True, n=500, p=600),
    "steep ceiling": Design(upper=fixed(2.0), location=steep, confounding=0.0),
    "ceiling by row, skewed": Design(upper=fixed(0.4, 0.6), errors=SKEWED, scale=uneven),
    "floor and ceiling": Design(upper=fixed(1.5), lower=fixed(-1.0), errors=HEAVY),
    "p > n, ceiling": Design(upper=fixed(0.9), n=500, p=600),
}
