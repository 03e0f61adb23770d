"""Twins of real studies: their covariates, with treatment and outcome drawn from flexible fits.

The fits give every row's quantile function under each arm, so the effect of any rows is known.
"""

import functools
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm

from benchmarks.real_data import DATA_SETS, load

LEVELS = np.concatenate([[0.005, 0.02], np.linspace(0.05, 0.95, 19), [0.98, 0.995]])


@dataclass(frozen=True)
class Twin:
    data: pd.DataFrame
    outcome: str
    treatment: str
    chance: np.ndarray  # of treatment, (n,)
    quantiles: np.ndarray  # (2, n, levels)

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        treated, rank = rng.random(len(self.data)) < self.chance, rng.random(len(self.data))
        y = np.where(treated, self._at(1, rank), self._at(0, rank))
        return self.data.assign(**{self.treatment: treated, self.outcome: y})

    def effect(self, rows: np.ndarray, tau: float) -> float:
        level = np.full(len(self.data), tau)
        return float(np.mean((self._at(1, level) - self._at(0, level))[rows]))

    def _at(self, arm: int, level: np.ndarray) -> np.ndarray:
        place = np.interp(level, LEVELS, np.arange(len(LEVELS)))
        below, rows = np.minimum(place.astype(int), len(LEVELS) - 2), np.arange(len(level))
        low, high = self.quantiles[arm, rows, below], self.quantiles[arm, rows, below + 1]
        return low + (place - below) * (high - low)


def _by_splines(name: str, covariates: str, width: float) -> Twin:
    """Quantile regressions of ``asinh(y / width)``, and a logit."""
    data, y, treated = _complete(name)
    x = np.linalg.qr(patsy.dmatrix(covariates, data))[0] * np.sqrt(len(data))
    bent, quantiles = np.arcsinh(y / width), []
    for arm in (~treated, treated):
        with warnings.catch_warnings(action="ignore"):
            fits = [sm.QuantReg(bent[arm], x[arm]).fit(tau, max_iter=200).params for tau in LEVELS]
        ordered = np.sort(x @ np.transpose(fits), axis=1)
        quantiles.append(width * np.sinh(np.clip(ordered, bent[arm].min(), bent[arm].max())))
    chance = sm.Logit(1.0 * treated, x).fit(disp=0).predict()
    return Twin(
        data, DATA_SETS[name].outcome, DATA_SETS[name].treatment, chance, np.array(quantiles)
    )


def _by_forests(name: str) -> Twin:
    """Random forests for the location, the scale and the treatment; the errors' own quantiles."""
    from sklearn.ensemble import RandomForestRegressor

    data, y, treated = _complete(name)
    x = np.asarray(patsy.dmatrix(DATA_SETS[name].short, data))

    def forest(rows: np.ndarray, response: np.ndarray, leaf: int) -> np.ndarray:
        options = {"min_samples_leaf": leaf, "max_features": 0.4, "random_state": 0}
        return RandomForestRegressor(**options).fit(x[rows], response[rows]).predict(x)

    quantiles = []
    for arm in (~treated, treated):
        location = forest(arm, y, 20)
        scale = forest(arm, np.abs(y - location), 50)
        errors = np.quantile(((y - location) / scale)[arm], LEVELS)
        quantiles.append(location[:, None] + np.outer(scale, errors))
    chance = forest(np.ones(len(y), bool), 1.0 * treated, 30)
    return Twin(
        data, DATA_SETS[name].outcome, DATA_SETS[name].treatment, chance, np.array(quantiles)
    )


def _complete(name: str) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    data_set = DATA_SETS[name]
    columns = f"{data_set.outcome} + {data_set.short}"
    used = patsy.dmatrix(columns, load(name), return_type="dataframe")
    data = load(name).loc[used.index].reset_index(drop=True)
    return data, data[data_set.outcome].to_numpy(float), data[data_set.treatment].to_numpy() == 1


@functools.cache
def twin(name: str) -> Twin:
    if name == "k401":
        splines = "cr(inc, df=4, constraints='center') + cr(age, df=3, constraints='center')"
        others = "marr + male + pira + fsize.clip(upper=5) + pira:inc"
        return _by_splines(name, f"{splines} + {others}", width=3.0)
    return _by_forests(name)
