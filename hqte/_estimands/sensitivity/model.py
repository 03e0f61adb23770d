"""Tan's (2006) marginal sensitivity model, and the factors that observed covariates reach."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Protocol

import numpy as np
from scipy import special
from scipy.stats import zscore

from hqte._data.sample import Sample
from hqte._data.target import Population
from hqte._diagnostics.refusals import require_two_arms
from hqte._findings.findings import Finding
from hqte._matrix import Dense
from hqte._nuisance.censoring.outcomes import is_censored
from hqte._nuisance.nuisances import Nuisances
from hqte._nuisance.propensity import bounded, logit
from hqte._nuisance.records import Settings
from hqte._nuisance.sparsity import weighted_quantiles
from hqte._nuisance.terms.terms import evaluate
from hqte._nuisance.treatment import TreatmentModels
from hqte._util.arrays import Floats, Indices
from hqte._util.parallel import one_blas_thread

# The search for a breakdown factor ends here, far beyond what observed covariates tend to reach.
LARGEST_ODDS = 20.0
# It bisects factors 8% apart, between which the limits are nearly linear in the logarithm.
_SCANNED = 41
SHARES = {"median": 0.5, "95th percentile": 0.95, "largest": 1.0}


class Bounds(Protocol):
    """The bounds in K profiles or groups at T levels."""

    def limits(self, odds: float, alpha: float) -> Floats:
        """The lower and the upper bound, then their confidence limits; (K, 4, T)."""

    def findings(self, odds: float) -> list[list[Finding]]:
        """By cell, reasons to distrust those, besides the fit's own."""


def check_supported(sample: Sample, settings: Settings) -> None:
    """Refuse the fits for which the model has no bounds here."""
    require_two_arms(sample, "sensitivity()")
    if sample.instrument is not None:
        raise ValueError(
            "sensitivity() does not allow for an instrument: effects among compliers already "
            "allow for hidden confounders of the treatment. Fit without instrument= to bound "
            "the ordinary effect."
        )
    if is_censored(sample):
        raise ValueError(f"sensitivity() does not allow for censoring ({', '.join(sample.roles)}).")
    if settings.method != "rank-score":
        raise ValueError(
            f"sensitivity() does not allow for method={settings.method!r}. "
            "Use the default, 'rank-score'."
        )


def observed_level(tau: Floats, own_propensity: Floats, odds: float, side: int) -> Floats:
    """The level of an arm's outcomes that bounds the tau-quantile of its potential outcome.

    ``own_propensity`` is the arm's propensity, and ``side`` is -1 for the lower bound or 1 for the
    upper. The potential outcome's density is between ``least`` and ``most`` times the observed.
    """
    least = own_propensity + (1 - own_propensity) / odds
    most = own_propensity + (1 - own_propensity) * odds
    if side < 0:
        return np.maximum(tau / most, 1 - (1 - tau) / least)
    return np.minimum(tau / least, 1 - (1 - tau) / most)


def breakdown(bounds: Bounds, alpha: float) -> Floats:
    """The least factor at which each interval includes zero, (K, T); infinite if none is found."""
    grid = np.geomspace(1, LARGEST_ODDS, _SCANNED)

    @cache
    def clearance(step: int) -> Floats:
        limits = bounds.limits(grid[step], alpha)
        return np.maximum(limits[:, 2], -limits[:, 3])

    found = np.where(clearance(0) <= 0, 1.0, np.nan)
    for k, t in np.argwhere(clearance(0) > 0).tolist():
        step = bisect_left(range(_SCANNED), True, key=lambda s: not clearance(s)[k, t] > 0)
        found[k, t] = np.inf
        if step < _SCANNED:
            before = clearance(step - 1)[k, t]
            after = clearance(step)[k, t]
            found[k, t] = grid[step - 1] * grid[1] ** (before / (before - after))
    return found


def odds_factors(sample: Sample, settings: Settings, hidden: Sequence[Sequence[int]]) -> Floats:
    """For each set of columns, the `SHARES` of the rows' odds ratios with and without it.

    Both models choose among the columns that the built-in learner selects. The first always
    has the set itself, since its strength is wanted even if no test would detect it.
    """
    learner = "linear" if settings.learner == "linear" else "auto"
    settings = Settings(settings.tau, seed=settings.seed, learner=learner)
    with one_blas_thread():
        outcome = Nuisances(sample, settings).outcome
        selected = outcome.selected[outcome.selected < outcome.n_own]
        found = []
        for columns in hidden:
            with_it = _log_odds(sample, settings, np.union1d(selected, columns), columns)
            without = _log_odds(sample, settings, np.setdiff1d(selected, columns), ())
            factors = np.exp(np.abs(with_it - without))
            levels = np.array([*SHARES.values()])
            found.append(weighted_quantiles(factors, sample.weights, levels))
    return np.array(found)


def _log_odds(sample: Sample, settings: Settings, columns: Indices, kept: Sequence[int]) -> Floats:
    exog = sample.exog.take(columns)
    varies = np.ptp(exog, axis=1) > 0
    reduced = replace(
        sample,
        exog=Dense(np.column_stack([np.ones(len(sample.endog)), *exog[varies]])),
        categories=(),
        column_names=("Intercept", *(sample.column_names[j] for j in columns[varies])),
    )
    model = TreatmentModels(reduced, settings).propensity
    used = np.union1d(model.columns, 1 + np.flatnonzero(np.isin(columns[varies], kept)))
    rows = Population.of(reduced)
    lines = zscore(rows.take(used), axis=1)
    regressors = np.vstack([np.ones(len(rows)), lines, evaluate(model.terms, rows)])
    log_odds = logit(regressors, sample.treated, sample.weights) @ regressors
    return special.logit(bounded(special.expit(log_odds)))
