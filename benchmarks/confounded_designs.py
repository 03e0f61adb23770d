"""Designs in which many columns confound a little each. Unless one says so, the effect is 1."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logit


class Draw(NamedTuple):
    frame: pd.DataFrame
    formula: str
    roles: Mapping[str, Any] = {}
    options: Mapping[str, Any] = {}
    # The true effects at some levels, conditional and unconditional.
    truth: Callable[[np.ndarray], np.ndarray] = lambda tau: np.ones((2, len(tau)))
    centre: float = np.nan  # the rows' mean median without treatment, if errors are standard normal


def _frame(x: np.ndarray, **others: Any) -> pd.DataFrame:
    return pd.concat([pd.DataFrame(x).add_prefix("x"), pd.DataFrame(others)], axis=1)


def _coin(rng: np.random.Generator, log_odds: np.ndarray) -> np.ndarray:
    return rng.random(len(log_odds)) < expit(log_odds)


def _unit(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()


def columns(n: int, p: int, dense: int, strength: float, plain: float, rng: Any) -> Draw:
    """``dense`` equal confounders, beside three plain ones."""
    x = rng.normal(size=(n, p))
    index = strength * x[:, :dense].sum(axis=1) / np.sqrt(dense)
    few = plain * x[:, -3:].sum(axis=1) / np.sqrt(3)
    d = _coin(rng, 0.8 * index + 0.5 * few)
    location = 0.6 * (index + few)
    frame = _frame(x, d=d, y=location + d + rng.normal(size=n))
    return Draw(frame, "y ~ . | d", centre=location.mean())


def modified(n: int, p: int, correlation: float, slope: float, spread: float, rng: Any) -> Draw:
    """The weak confounders also move the effect, and treatment multiplies the noise."""
    covariance = correlation ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    x = rng.normal(size=(n, p)) @ np.linalg.cholesky(covariance).T
    coef = rng.normal(size=p)
    index = x @ coef / np.sqrt(coef @ covariance @ coef)
    d = _coin(rng, 0.8 * index)
    y = 0.6 * index + d * (1 + slope * index) + np.where(d, spread, 1) * rng.normal(size=n)

    def truth(tau: np.ndarray) -> np.ndarray:
        wider = np.hypot(0.6 + slope, spread) - np.hypot(0.6, 1)
        z = stats.norm.ppf(tau)
        return 1 + np.array([slope * index.mean() + (spread - 1) * z, wider * z])

    return Draw(_frame(x, d=d, y=y), "y ~ . | d", truth=truth, centre=0.6 * index.mean())


def _grouped(rng: Any, g: np.ndarray, level: np.ndarray, d: np.ndarray, **more: Any) -> Draw:
    x = rng.normal(size=len(g))
    y = level + 0.5 * x + d + rng.normal(size=len(g))
    frame = pd.DataFrame({"g": g, "x": x, "d": d, "y": y})
    return Draw(frame, "y ~ x + C(g) | d", centre=np.mean(level + 0.5 * x), **more)


def groups(count: int, size: int, rng: Any, **more: Any) -> Draw:
    g = np.repeat(np.arange(count), size)
    level = rng.normal(size=count)[g]
    return _grouped(rng, g, 0.6 * level, _coin(rng, 0.8 * level), **more)


def idle_groups(rng: Any) -> Draw:
    """The factor has no part in the outcome."""
    g = np.repeat(np.arange(50), 40)
    return _grouped(rng, g, np.zeros(len(g)), _coin(rng, 0.8 * rng.normal(size=50)[g]))


def censored_groups(rng: Any) -> Draw:
    """Groups with long times are treated more often, and followed less long."""
    g = np.repeat(np.arange(120), 12)
    level = rng.normal(size=120)[g]
    draw = _grouped(rng, g, 0.6 * level, _coin(rng, 0.8 * level))
    end = rng.normal(2.2 - 0.5 * level, 1.3)
    frame = draw.frame.assign(y=np.minimum(draw.frame.y, end), seen=draw.frame.y <= end)
    return Draw(frame, draw.formula, {"event": "seen"})


def blocks(rng: Any) -> Draw:
    """An undeclared trial that treats 30% of some blocks and 70% of others."""
    g, high = np.repeat(np.arange(80), 20), rng.random(80) < 0.5
    d = np.concatenate([rng.permutation(np.arange(20) < (14 if each else 6)) for each in high])
    return _grouped(rng, g, (high + 0.4 * rng.normal(size=80))[g], d)


def unequal_groups(rng: Any) -> Draw:
    """From 2 rows to over 100."""
    g = np.repeat(np.arange(150), 2 + rng.lognormal(1.7, 1.0, 150).astype(int))
    level = rng.normal(size=150)[g]
    return _grouped(rng, g, level, _coin(rng, 0.8 * level - 0.5))


def doubled_spread(rng: Any) -> Draw:
    """Kept groups, a skewed error, and a treatment that doubles it."""
    g = np.repeat(np.arange(200), rng.integers(15, 46, 200))
    level, x, error = rng.normal(size=200)[g], rng.normal(size=len(g)), stats.lognorm(0.7)
    d, noise = _coin(rng, (level + x) / 4), error.rvs(len(g), random_state=rng)
    frame = pd.DataFrame({"g": g, "x": x, "d": d, "y": level + x + noise + d * (1 + noise)})

    def truth(tau: np.ndarray) -> np.ndarray:
        rest, errors = np.repeat(level + x, 50), error.rvs(50 * len(g), random_state=rng)
        overall = np.quantile(rest + 1 + 2 * errors, tau) - np.quantile(rest + errors, tau)
        return np.array([1 + error.ppf(tau), overall])

    return Draw(frame, "y ~ x + C(g) | d", options={"keep": "C(g)"}, truth=truth)


def correlated(rng: Any) -> Draw:
    """Neighbours correlate at 0.7, and the coefficients have both signs."""
    x = rng.normal(size=(600, 300))
    for j in range(1, 300):
        x[:, j] = 0.7 * x[:, j - 1] + np.sqrt(0.51) * x[:, j]
    index = _unit(x @ rng.normal(size=300))
    d = _coin(rng, 0.8 * index)
    return Draw(_frame(x, d=d, y=0.7 * index + d + rng.normal(size=600)), "y ~ . | d")


def instrumented(rng: Any) -> Draw:
    """Groups move the instrument and the outcome; take-up follows the outcome's error."""
    g = np.repeat(np.arange(150), 12)
    level, (x, error) = rng.normal(size=150)[g], rng.normal(size=(2, len(g)))
    z, taste = _coin(rng, 0.8 * level), 0.5 * error + rng.normal(size=len(g))
    d = taste + 2.2 * z > 1.1
    frame = pd.DataFrame({"g": g, "x": x, "z": z, "d": d, "y": 0.6 * level + 0.5 * x + d + error})
    return Draw(frame, "y ~ x + C(g) | d", roles={"instrument": "z"})


def crossed(rng: Any) -> Draw:
    """Two factors, of 120 and 60 levels, that go together."""
    g = rng.integers(120, size=2000)
    h = (g // 2 + rng.integers(12, size=2000)) % 60
    level = rng.normal(size=120)[g] + rng.normal(size=60)[h]
    draw = _grouped(rng, g, 0.5 * level, _coin(rng, 0.6 * level))
    return draw._replace(frame=draw.frame.assign(h=h), formula="y ~ x + C(g) + C(h) | d")


def rare_dummies(rng: Any) -> Draw:
    """Diagnoses: each in 0.3% to 4% of the rows, and each a little harmful."""
    x = (rng.random((1500, 400)) < rng.uniform(0.003, 0.04, 400)) * 1.0
    index = _unit(x @ rng.exponential(size=400))
    d = _coin(rng, 0.8 * index - 0.4)
    return Draw(_frame(x, d=d, y=0.7 * index + d + rng.normal(size=1500)), "y ~ . | d")


def censored(rng: Any) -> Draw:
    """Random censoring of a fifth of the outcomes."""
    draw = columns(900, 300, 150, 1.0, 0.0, rng)
    end = rng.normal(2.2, 1.6, 900)
    frame = draw.frame.assign(y=np.minimum(draw.frame.y, end), seen=draw.frame.y <= end)
    return Draw(frame, "y ~ . | d", roles={"event": "seen"})


def genotypes(rng: Any) -> Draw:
    """Allele counts from two populations, heavy tails, and a quarter treated."""
    frequency = np.clip(rng.uniform(0.1, 0.5, 500) + 0.05 * rng.normal(size=(2, 500)), 0.02, 1)
    x = rng.binomial(2, frequency[rng.integers(2, size=1000)]) * 1.0
    shared, own = (_unit(x @ rng.normal(size=500)) for _ in range(2))
    d = _coin(rng, logit(0.25) + 0.8 * shared)
    y = -0.6 * shared + 0.4 * own + d + rng.standard_t(4, 1000)
    return Draw(_frame(x, d=d, y=y), "y ~ . | d")


def dropout(rng: Any) -> Draw:
    """An undeclared trial in which sites decide who stays, and move the effect."""
    g = np.repeat(np.arange(140), 10)
    level, d = rng.normal(size=140)[g], rng.random(len(g)) < 0.5
    y = level + d * (1 + 0.6 * level) + rng.normal(size=len(g))
    frame = pd.DataFrame({"g": g, "d": d, "y": np.where(_coin(rng, 1.2 + level), y, np.nan)})

    def truth(tau: np.ndarray) -> np.ndarray:
        levels, errors = np.repeat(level, 100), rng.normal(size=100 * len(g))
        overall = np.quantile(1.6 * levels + errors, tau) - np.quantile(levels + errors, tau)
        return 1 + np.array([np.full(len(tau), 0.6 * level.mean()), overall])

    return Draw(frame, "y ~ C(g) | d", {"missing": "adjust"}, truth=truth, centre=level.mean())


def small_arm(rng: Any) -> Draw:
    """An eighth are treated: too few to fit the 120 columns, all of which matter."""
    x = rng.normal(size=(1200, 120))
    index = _unit(x @ rng.normal(size=120))
    d = _coin(rng, 0.8 * index - 2.2)
    frame = _frame(x, d=d, y=index + d + rng.normal(size=1200))
    return Draw(frame, "y ~ . | d", centre=0.0)


def instrumented_columns(rng: Any) -> Draw:
    """Weak columns move the instrument and the outcome."""
    x, error = rng.normal(size=(1400, 300)), rng.normal(size=1400)
    index = _unit(x @ rng.normal(size=300))
    z = _coin(rng, 0.8 * index)
    d = 0.5 * error + rng.normal(size=1400) + 2.2 * z > 1.1
    return Draw(_frame(x, z=z, d=d, y=index + d + error), "y ~ . | d", {"instrument": "z"})


_CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}

DESIGNS: dict[str, Callable[[np.random.Generator], Draw]] = {
    "200 weak of 400": partial(columns, 600, 400, 200, 1.0, 0.0),
    "300 weak of 1,000": partial(columns, 300, 1000, 300, 1.0, 0.0),
    "3 strong of 400": partial(columns, 600, 400, 3, 1.0, 0.0),
    **{
        f"strength {strength}": partial(columns, 600, 400, 200, strength, 1.0)
        for strength in (0, 0.3, 0.45, 0.6, 0.8, 1)
    },
    "effect moved by 400": partial(modified, 600, 400, 0.0, 0.8, 1.0),
    "effect moved by 1,000": partial(modified, 300, 1000, 0.0, 0.8, 1.0),
    "200 groups of 8": partial(groups, 200, 8),
    "50 groups of 80": partial(groups, 50, 80),
    "50 idle groups of 40": idle_groups,
    "censored by group": censored_groups,
    "80 blocks of 20": blocks,
    "unequal groups": unequal_groups,
    "spread doubled": doubled_spread,
    "correlated": correlated,
    "instrument": instrumented,
}
# No choice in the estimator was made in view of these.
HELD_OUT: dict[str, Callable[[np.random.Generator], Draw]] = {
    "crossed factors": crossed,
    "rare dummies": rare_dummies,
    "clustered on the factor": partial(groups, 150, 14, options=_CLUSTERED),
    "censored": censored,
    "genotypes": genotypes,
    "effect moved by 500, correlated": partial(modified, 900, 500, 0.4, 0.7, 1.3),
    "dropout by site": dropout,
    "small arm": small_arm,
    "instrument, 300 weak": instrumented_columns,
}
