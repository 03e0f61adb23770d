"""Designs for unconditional effects, whose truth comes from a very large population."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats
from scipy.special import expit, ndtr, ndtri

from benchmarks.curved_designs import HELD_OUT, TUNING, Design
from hqte import HQTE, QTEResults

# The truth then has a fiftieth of an estimate's error. No design uses a later column.
POPULATION, ACTIVE_COLUMNS = 1_500_000, 10
# The share of the errors' variance that the rows of a cluster have in common.
WITHIN_CLUSTERS = 0.2


@dataclass(frozen=True)
class Case:
    """A design, how it is sampled, and what is asked of it."""

    design: Design
    population: str = "all"
    split: bool = False  # into two groups, by the sign of the second column
    learner: str = "auto"
    weighted: bool = False
    cluster_size: int = 1  # clusters share their first column and their arm

    def draw(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """One sample, as the arguments of `HQTE`."""
        x, n, size = self.design.covariates(rng), self.design.nobs, self.cluster_size
        level, chance = rng.uniform(size=(2, n))
        if size > 1:
            first = np.arange(n) // size * size
            x[0], chance = x[0, first], chance[first]
            common = np.sqrt(WITHIN_CLUSTERS) * rng.normal(size=n)[first]
            level = ndtr(common + np.sqrt(1 - WITHIN_CLUSTERS) * ndtri(level))
        treated = (chance < expit(self.design.log_odds(x))).astype(int)
        return {
            "endog": self.design.quantile(x, treated, level),
            "exog": np.column_stack([np.ones(n), x.T]),
            "treatment": treated,
            "weights": self._weights(x) * rng.uniform(0.5, 1.5, n) if self.weighted else None,
        }

    def fit(self, sample: dict[str, np.ndarray], tau: np.ndarray) -> QTEResults:
        options = {"by": sample["exog"][:, 2] > 0} if self.split else {}
        if self.cluster_size > 1:
            groups = np.arange(self.design.nobs) // self.cluster_size
            options |= {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
        return HQTE(**sample).fit_unconditional(
            tau, population=self.population, learner=self.learner, **options
        )

    def quantiles(self, tau: np.ndarray) -> np.ndarray:
        """The true effects, by group and then by level."""
        return self._effects(lambda y, cdf: y[np.searchsorted(cdf, tau)])

    def probabilities(self, values: np.ndarray) -> np.ndarray:
        """The true effects on the distribution function, by group and then by value."""
        return self._effects(lambda y, cdf: cdf[np.searchsorted(y, values, side="right") - 1])

    @cached_property
    def means(self) -> np.ndarray:
        """The true average effects, by group."""
        return self._effects(lambda y, cdf: np.array([y @ np.diff(cdf, prepend=0)]))

    def _effects(self, of_arm) -> np.ndarray:
        return np.concatenate([of_arm(*one) - of_arm(*zero) for zero, one in self._laws])

    @cached_property
    def _laws(self) -> list[list[tuple[np.ndarray, np.ndarray]]]:
        """By group and arm: the sorted outcomes, and their distribution function."""
        rng = np.random.default_rng(0)
        x = replace(self.design, nobs=POPULATION, columns=ACTIVE_COLUMNS).covariates(rng)
        level, e = rng.uniform(size=POPULATION), expit(self.design.log_odds(x))
        density = {"all": 1 + 0 * e, "treated": e, "controls": 1 - e, "overlap": e * (1 - e)}
        weights = density[self.population] * (self._weights(x) if self.weighted else 1)
        outcomes = [self.design.quantile(x, d, level) for d in (0, 1)]

        def law(y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            order = np.argsort(y)
            return y[order], np.cumsum(weights[order]) / weights.sum()

        groups = [x[1] <= 0, x[1] > 0] if self.split else [slice(None)]
        return [[law(y[rows], weights[rows]) for y in outcomes] for rows in groups]

    @staticmethod
    def _weights(x: np.ndarray) -> np.ndarray:
        return np.exp(0.5 * x[1])


def _small(design: Design, nobs: int = 1000, columns: int = 12) -> Design:
    return replace(design, nobs=nobs, columns=columns)


def _shifted(x: np.ndarray, d: np.ndarray, u: np.ndarray) -> np.ndarray:
    return x[0] + 0.5 * x[1] - 0.5 * x[4] + d * (1 + 0.5 * x[1]) + ndtri(u)


def _rough(x: np.ndarray) -> np.ndarray:
    """Beyond the built-in learner: a fast wave and a product of three."""
    return np.sin(4 * x[0]) + np.tanh(x[0] * x[1] * x[4])


def _counts(x: np.ndarray, d: np.ndarray, u: np.ndarray) -> np.ndarray:
    return stats.poisson.ppf(u, np.exp(0.6 + 0.5 * x[0] - 0.3 * x[4] + 0.3 * d))


def _earnings(x: np.ndarray, d: np.ndarray, u: np.ndarray) -> np.ndarray:
    """About a third are zero."""
    idle = expit(-0.6 - 0.8 * x[0] + 0.5 * x[4] - 0.4 * d)
    above = np.clip((u - idle) / (1 - idle), 1e-12, None)
    return (u > idle) * np.exp(0.4 * x[0] + 0.3 * x[1] + 0.2 * d + 0.6 * ndtri(above))


def _heaped(x: np.ndarray, d: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Three rows in ten report halves. The heaps are about at the size of mass points."""
    y = _shifted(x, d, u)
    return np.where(1e6 * u % 1 < 0.3, np.round(2 * y) / 2, y)


_LINEAR = _small(Design(_shifted))

# Those on which the constants were chosen.
TUNED = {
    "linear": Case(_LINEAR),
    "linear, 300 rows": Case(_small(_LINEAR, 300)),
    "log-linear, treated": Case(_small(TUNING["log-linear"]), "treated"),
    "products, two groups": Case(_small(TUNING["products"]), split=True),
    "ten confounders, 600 x 300": Case(TUNING["ten confounders"]),
    "60 clusters": Case(_small(Design(_shifted, lambda x: 0.6 * x[0]), 900), cluster_size=15),
    "weights": Case(_LINEAR, weighted=True),
    "rough outcome": Case(_small(Design(lambda x, d, u: _shifted(x, d, u) + 1.5 * _rough(x)))),
    "rough treatment": Case(_small(Design(_shifted, lambda x: 0.5 * x[0] + 1.2 * _rough(x)))),
    "quadratic, trusting the formula": Case(_small(TUNING["quadratic"]), learner="linear"),
}

# Those that were run only once the constants were fixed.
UNSEEN = {
    "multiplicative errors": Case(_small(HELD_OUT["multiplicative errors"])),
    "arms curve apart, controls": Case(_small(HELD_OUT["arms curve apart"]), "controls"),
    "mixed columns, overlap": Case(_small(HELD_OUT["mixed columns"]), "overlap"),
    "heavy tails, curved treatment": Case(_small(HELD_OUT["heavy tails, curved treatment"])),
    "log-linear, 600 x 800": Case(HELD_OUT["wide, log-linear"]),
    "curved treatment, trusting the formula": Case(
        _small(Design(_shifted, HELD_OUT["heavy tails, curved treatment"].log_odds)),
        learner="linear",
    ),
}

TIED = {
    "counts": Case(_small(Design(_counts))),
    "a third at zero": Case(_small(Design(_earnings))),
    "rounded to tenths": Case(_small(Design(lambda x, d, u: np.round(_shifted(x, d, u), 1)))),
    "on a grid of twentieths": Case(
        _small(Design(lambda *row: np.round(20 * _shifted(*row)) / 20))
    ),
    "heaped": Case(_small(Design(_heaped))),
}

TRIAL = Case(_small(Design(_shifted, lambda x: 0 * x[0]), 600))
