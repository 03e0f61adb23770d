"""Designs with a known effect, each of which breaks one assumption of a plain one.

The plain design has 600 rows and 100 columns: a constant, a dummy and correlated normals. Two of
the normals drive both treatment and outcome. For a uniform U, the outcome under treatment d is

    x @ centre + d * x @ effect + spread(x) * noise[d](U)
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import expit, logit, ndtri

from benchmarks.intervals import QUARTILES
from hqte.simulation import make_data

COLUMNS = 100
DUMMY, CONFOUNDER, SECOND_CONFOUNDER, BYSTANDER = 1, 2, 6, 20
CENTRE = {0: 1.0, DUMMY: 0.5, CONFOUNDER: 1.0, 3: -1.0, 4: 0.5, SECOND_CONFOUNDER: 0.5}
EFFECT = {0: 1.0, CONFOUNDER: 0.5}
# Thirty dummies of about six rows each, which move the outcome by a standard deviation.
RARE, RARE_SHARE = range(COLUMNS - 30, COLUMNS), 0.01
RARE_CENTRE = CENTRE | {j: (-1.0) ** j for j in RARE}
RARE_EFFECT = EFFECT | {RARE[0]: 1.0}
# Together they explain about as much as the noise does, but none would be selected alone.
WEAK = tuple(range(COLUMNS - 80, COLUMNS))
# A whole number of every grid's steps, so that rounding leaves the effect as it is.
GRID_EFFECT = {0: 2.0}

Function = Callable[[np.ndarray], np.ndarray]
Coefficients = dict[int, float]


def linear(x: np.ndarray, coefficients: Coefficients) -> np.ndarray:
    return x[..., list(coefficients)] @ np.array(list(coefficients.values()))


@dataclass(frozen=True)
class Design:
    nobs: int = 600
    treated_share: float = 0.5
    confounding: float = 0.5
    confounders: tuple[int, ...] = (CONFOUNDER, SECOND_CONFOUNDER)
    centre: Coefficients | None = None
    effect: Coefficients | None = None
    # Quantile functions by arm. They may differ only if the spread is linear.
    noise: tuple[Function, Function] = (ndtri, ndtri)
    spread: Function = lambda x: x[..., 0]
    record: Callable[[np.ndarray, np.random.Generator], np.ndarray] = lambda y, rng: y
    rare_dummies: bool = False
    profile: Coefficients | None = None  # the columns that differ from the mean row
    tau: tuple[float, ...] = QUARTILES
    must_hold: tuple[float, ...] = ()  # the levels at which a warning is no excuse

    def covariates(self, rng: np.random.Generator) -> np.ndarray:
        x = make_data("homoscedastic-sparse-1-sparse", self.nobs, COLUMNS, rng=rng).exog
        x[:, DUMMY] = x[:, DUMMY] > 0
        if self.rare_dummies:
            x[:, RARE] = rng.random((self.nobs, len(RARE))) < RARE_SHARE
        return x

    def assign(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        index = self.confounding * x[:, self.confounders].sum(axis=1)
        return rng.random(len(x)) < expit(logit(self.treated_share) + index)

    def outcome(self, x: np.ndarray, treated: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """The outcome before it is recorded; ``rank`` is each row's U."""
        noise = np.where(treated, self.noise[1](rank), self.noise[0](rank))
        centre, effect = linear(x, self.centre or CENTRE), linear(x, self.effect or EFFECT)
        return centre + treated * effect + self.spread(x) * noise

    def truth(self, tau: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self.outcome(z, np.True_, tau) - self.outcome(z, np.False_, tau)


def _widened(quantile: Function) -> tuple[Function, Function]:
    return quantile, lambda u: 1.5 * quantile(u)


def _upper_tail(u: np.ndarray) -> np.ndarray:
    """Normal up to the level 0.7, and three times as steep beyond it."""
    return ndtri(u) + 2 * np.maximum(ndtri(u) - ndtri(0.7), 0)


def _zero_up_to(share: float) -> Function:
    """A mass at zero, and an exponential law above it."""
    return lambda u: np.maximum(np.log((1 - share) / (1 - u)), 0)


def _heaped(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Four in ten report an even number, and the rest one decimal."""
    return np.where(rng.random(len(y)) < 0.4, 2 * np.round(y / 2), np.round(y, 1))


DESIGNS = {
    "plain": Design(must_hold=QUARTILES),
    "heavy tails (t, 2 df)": Design(noise=_widened(stats.t(2).ppf), must_hold=QUARTILES),
    "heavy tails (Cauchy)": Design(noise=_widened(stats.cauchy.ppf), must_hold=QUARTILES),
    "skewed (lognormal)": Design(noise=_widened(stats.lognorm(1).ppf), must_hold=QUARTILES),
    "spread U-shaped in a bystander": Design(
        spread=lambda x: 0.5 + 0.5 * x[..., BYSTANDER] ** 2, must_hold=QUARTILES
    ),
    "spread exponential in a confounder": Design(
        spread=lambda x: np.exp(0.5 * x[..., CONFOUNDER]), must_hold=QUARTILES
    ),
    "effect in the upper tail only": Design(
        effect={0: 0.0},
        noise=(ndtri, _upper_tail),
        spread=lambda x: 0.5 + x[..., DUMMY],
        tau=(0.5, 0.75, 0.9),
        must_hold=(0.5, 0.75, 0.9),
    ),
    "rare dummies, mean profile": Design(rare_dummies=True, centre=RARE_CENTRE, effect=RARE_EFFECT),
    "rare dummies, rare profile": Design(
        rare_dummies=True, centre=RARE_CENTRE, effect=RARE_EFFECT, profile={RARE[0]: 1.0}
    ),
    # With this confounding, 0.05 at the centre treats one row in sixteen.
    "arms 15 to 1": Design(nobs=800, treated_share=0.05),
    # Over four rows in ten have a propensity outside (0.1, 0.9).
    "poor overlap": Design(confounding=2.0),
    "80 weak confounders": Design(
        confounding=0.06, confounders=WEAK, centre=CENTRE | dict.fromkeys(WEAK, 0.06)
    ),
    "50 rows an arm": Design(nobs=100),
    "rounded to one SD": Design(effect=GRID_EFFECT, record=lambda y, rng: np.round(y)),
    "heaped": Design(effect=GRID_EFFECT, record=_heaped),
    "mass point at the lower quartile": Design(
        centre={0: 0.0},
        effect={0: 0.0},
        noise=(_zero_up_to(0.3), _zero_up_to(0.2)),
        spread=lambda x: 1 + x[..., DUMMY],
        must_hold=(0.5, 0.75),
    ),
}
