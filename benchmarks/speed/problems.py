"""The data that are timed, and what "whole analysis" and "peer fit" mean."""

from dataclasses import replace

import numpy as np

from hqte import HQTE, HQTEResults
from hqte._typing import Floats
from hqte.simulation import SimulatedData, make_data

SEED = 2026
# Of the article's designs, the heteroscedastic ones take longest: each arm needs a scale model.
DESIGN = "heteroscedastic-sparse-1-sparse"
# With no scale model to fit, the whole analysis is quickest, and a further profile's share largest.
QUICKEST_DESIGN = "homoscedastic-sparse-1-sparse"
LEVELS = np.arange(1, 20) / 20
BIOBANK_ARMS = (563, 3150)


def sample(nobs: int, nvars: int, design: str = DESIGN) -> SimulatedData:
    """A draw of the design; at the size of the article's case study, also with its arms."""
    if nobs != sum(BIOBANK_ARMS):
        return make_data(design, nobs, nvars, rng=SEED)
    pool = make_data(design, 2 * nobs, nvars, rng=SEED)
    arms = [np.flatnonzero(pool.treatment == d)[:size] for d, size in enumerate(BIOBANK_ARMS)]
    rows = np.sort(np.concatenate(arms))
    return replace(
        pool, endog=pool.endog[rows], exog=pool.exog[rows], treatment=pool.treatment[rows]
    )


def whole_analysis(endog: Floats, exog: Floats, treatment: np.ndarray) -> HQTEResults:
    """From arrays to both arms at 19 levels, the mean profile and its uniform band."""
    results = HQTE(endog, exog, treatment).fit(LEVELS)
    results.conf_band()
    return results


def penalised_problem(data: SimulatedData) -> tuple[Floats, Floats, float]:
    """The larger arm with columns of unit size, and the article's penalty at the median."""
    exog, endog = data.exog[data.treatment == 1], data.endog[data.treatment == 1]
    exog = exog / np.sqrt(np.mean(exog**2, axis=0))
    scores = 0.5 - (np.random.default_rng(SEED).random((500, len(endog))) < 0.5)
    return exog, endog, 1.5 * float(np.quantile(np.abs(scores @ exog).max(axis=1), 0.9))
