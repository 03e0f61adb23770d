"""The best guess of each row's effect: a constant, and as much variation as the data vouch for.

The pilot's effect is the difference of two noisy fits. So pseudo-outcomes are regressed on the
columns that forward selection finds, and then on the pilot's effect, and each step is shrunk.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, expit

from hqte._data.profiles.new_rows import in_blocks, read_rows
from hqte._data.sample import Sample
from hqte._data.target import Population
from hqte._estimands.heterogeneity.pseudo_outcomes import (
    RowEffects,
    mean_effect,
    pilot_effects,
    precisions,
    pseudo_outcomes,
    row_effects,
)
from hqte._estimands.heterogeneity.slopes import (
    Slopes,
    coefficients,
    residuals,
    select_modifiers,
    standardised,
    with_mean,
)
from hqte._matrix import Dense, Joined
from hqte._run import Run
from hqte._util.arrays import Floats, Indices, ratio
from hqte._util.parallel import one_blas_thread

# A step counts in full from this multiple of its threshold on (firm shrinkage).
_FULL = 1.5
# The probability that a pilot which is all noise passes its threshold, at most.
_FALSE_PILOT = 0.02
# For ties, a modifier is expected to show a |t| of about the root of this.
_PRIOR_VARIANCE = 9.0


@dataclass(frozen=True, eq=False)
class Predictor:
    """Linear in the pilot's effect, and in some of the design's columns and of `_learned`."""

    method: RowEffects
    treated_share: float
    columns: Indices
    centre: Floats  # (k,)
    coef: Floats  # (T, k)
    pilot_coef: Floats  # (T,)
    pilot_centre: Floats  # (T,)
    hunch: Floats  # (k,): for the columns too weak to enter, a ranking that breaks ties

    @classmethod
    def fit(cls, method: RowEffects, sample: Sample) -> "Predictor":
        everyone = Population.of(sample)
        precision = precisions(method, sample)
        weights = sample.weights * precision
        y = pseudo_outcomes(method, sample)
        pilot = pilot_effects(method, everyone)
        known = np.isfinite(y.sum(axis=1))
        y, pilot = (np.where(known[:, None], each, 0.0) for each in (y, pilot))
        y, y_unit = standardised(y, weights)
        treated_share = float(sample.treated @ everyone.shares)
        own = _learned(method, treated_share, everyone)
        candidates = Joined(sample.exog, Dense(own.T))
        # An unidentified level is a row of zeros, which no column fits.
        found = select_modifiers(sample, precision, candidates, y, np.arange(candidates.shape[1]))
        columns = np.concatenate([found.chosen, found.runners_up])
        k = len(found.chosen)
        values = candidates.take(columns)
        x, unit = standardised(values, weights)
        unit[unit == 0] = 1

        coef = np.zeros((len(y), len(columns)))
        for step, share in enumerate(_firm(found.statistics, found.threshold), start=1):
            coef[:, :step] += share * coefficients(y, x[:step], weights)
            y = residuals(y, x[:step], weights)

        centred, pilot_unit = standardised(pilot, weights)
        overlap = coefficients(centred, x[:k], weights)
        slope = _pilot_slope(sample, precision, centred - overlap @ x[:k], y, len(own) - 1)
        coef[:, :k] -= slope[:, None] * overlap

        hunch = np.zeros(len(columns))
        hunch[k:] = _posterior_means(sample, precision, x[k:], y.mean(axis=0), candidates.shape[1])
        return cls(
            method,
            treated_share,
            columns,
            centre=values @ everyone.shares,
            coef=coef * y_unit[:, None] / unit,
            pilot_coef=ratio(slope * y_unit, pilot_unit),
            pilot_centre=pilot @ everyone.shares,
            hunch=hunch / unit,
        )

    def deviations(self, rows: Population) -> Floats:
        """Each row's effect less the mean effect of the fitted rows; (T, m)."""
        values = self._linear(rows, self.coef)
        if self.pilot_coef.any():
            pilot = pilot_effects(self.method, rows) - self.pilot_centre[:, None]
            values += np.nan_to_num(pilot) * self.pilot_coef[:, None]
        return values

    def tie_breaks(self, rows: Population) -> Floats:
        return self._linear(rows, self.hunch[None])[0]

    def _linear(self, rows: Population, coef: Floats) -> Floats:
        used = coef.any(axis=0)
        p = rows.sample.exog.shape[1]
        columns = self.columns[used]
        block = np.empty((len(columns), len(rows)))
        block[columns < p] = rows.take(columns[columns < p])
        if np.any(columns >= p):
            block[columns >= p] = _learned(self.method, self.treated_share, rows)[
                columns[columns >= p] - p
            ]
        return coef[:, used] @ (block - self.centre[used, None])


def predict(run: Run, data: Any) -> tuple[Floats, pd.Index]:
    """The effects, (rows, T), and the rows' labels."""
    design = run.design_for("predict()")
    sample = run.sample
    frame = None if data is None else read_rows(design.covariates, data)
    with one_blas_thread():
        predictor = Predictor.fit(
            row_effects(run.estimator, sample, run.settings, "predict()"), sample
        )
        mean = mean_effect(run)[0]
        if frame is None:
            return predictor.deviations(Population.of(sample)).T + mean, design.row_labels
        values = np.full((len(frame), len(mean)), np.nan)
        for positions, rows in in_blocks(design.covariates, frame):
            values[positions] = predictor.deviations(rows).T + mean
    return values, frame.index.copy()


def _learned(method: RowEffects, treated_share: float, rows: Population) -> Floats:
    """The pilot's columns, and its level of the outcome, to which many effects are proportional.

    Pooled by the arms' shares, the level's noise is about uncorrelated with the effect's.
    """
    control, treated = (np.nan_to_num(method.pilot_quantiles(d, rows)).mean(axis=0) for d in (0, 1))
    return np.vstack([method.pilot_columns(rows), control + treated_share * (treated - control)])


def _firm(statistic: Floats, threshold: float) -> Floats:
    """Nothing up to the threshold, so that a false entry costs little, and soon all."""
    return np.minimum((1 - threshold / np.maximum(statistic, threshold)) / (1 - 1 / _FULL), 1)


def _pilot_slope(sample: Sample, precision: Floats, pilot: Floats, y: Floats, size: int) -> Floats:
    """The shrunken slope, (T,), of each level's ``y`` on its own pilot, which has ``size`` columns.

    The pilot has fitted the same noise, so its squared statistic is then chi-squared. Choosing
    its columns among more adds what the best of those would fit.
    """
    fits = [
        Slopes.weighted(sample, precision, x[None], own[None])
        for x, own in zip(with_mean(pilot), with_mean(y), strict=True)
    ]
    squares = np.array([max(fit.statistic.item(), 0.0) ** 2 for fit in fits])
    search = 2 * np.log(max(sample.exog.shape[1] - size, 1))
    share = _firm(squares.max(keepdims=True), chdtri(size, _FALSE_PILOT / len(fits)) + search)
    james_stein = np.maximum(1 - ratio(np.full(len(fits), size + search), squares), 0)
    return (share * james_stein * np.clip([fit.value.item() for fit in fits], 0, None))[: len(y)]


def _posterior_means(
    sample: Sample, precision: Floats, x: Floats, y: Floats, n_candidates: int
) -> Floats:
    """Slopes under a spike-and-slab prior that expects one modifier among the candidates."""
    fit = Slopes.weighted(sample, precision, x, y[None])
    v = _PRIOR_VARIANCE
    log_odds = fit.statistic**2 * v / (2 + 2 * v) - np.log(n_candidates * np.sqrt(1 + v))
    return (expit(log_odds) * fit.value)[:, 0]
