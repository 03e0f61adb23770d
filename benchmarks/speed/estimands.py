"""The other estimands beside their peers. A peer that is not installed is left out."""

import warnings
from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np
from sklearn.linear_model import LogisticRegression

from benchmarks import censored_designs, instrument_designs
from benchmarks.speed.problems import SEED, sample
from benchmarks.speed.timing import Comparison, median_seconds, seconds_in_r
from hqte import HQTE

QUARTILES = [0.25, 0.5, 0.75]
NOBS, NVARS = 2000, 20
SIZE = f"three levels, {NOBS:,} x {NVARS}"

# The columns of `data` are the outcome, the arm, any event and the covariates. Neither of these
# finds standard errors, which hqte's time includes.
FORESTS = """
for (arm in 0:1) {
  own <- data[data[, 2] == arm, ]
  forest <- grf::quantile_forest(own[, -(1:2)], own[, 1], quantiles = 1:3 / 4, num.threads = 1)
  predict(forest, data[, -(1:2)], num.threads = 1)
}
"""
CENSORED = """
for (arm in 0:1) {
  own <- data[data[, 2] == arm, ]
  x <- own[, -(1:3)]
  fit <- quantreg::crq(survival::Surv(own[, 1], own[, 3]) ~ x, method = "PengHuang")
  coef(fit, taus = 1:3 / 4)
}
"""


def estimands() -> Iterator[Comparison]:
    """Unconditional, complier, conditional and censored effects."""
    rng, data = np.random.default_rng(SEED), sample(NOBS, NVARS + 1)
    y, exog, d = data.endog, data.exog, data.treatment
    if find_spec("doubleml"):
        yield _beside_double_ml("unconditional effects", y, exog, d)
        trial = instrument_designs.Design(0.5, NOBS, NVARS).draw(rng).astype(float)
        x = np.column_stack([np.ones(NOBS), trial.drop(columns=["y", "d", "z"])])
        outcome, taken, offered = trial[["y", "d", "z"]].to_numpy().T
        yield _beside_double_ml("compliers' unconditional effects", outcome, x, taken, offered)
    else:
        print("DoubleML is not installed, so it is left out.")

    if peer := seconds_in_r("grf", FORESTS, np.column_stack([y, d, exog[:, 1:]])):
        ours = median_seconds(lambda: HQTE(y, exog, d).fit(QUARTILES))
        yield Comparison(f"conditional effects, {SIZE}", ours, "grf", peer, at_least=1)

    design = censored_designs.Design(censored_designs.exponential(0.6), n=NOBS, p=NVARS)
    y, x, d, roles = design.arrays(rng)
    if peer := seconds_in_r("quantreg", CENSORED, np.column_stack([y, d, roles["event"], x])):
        exog = np.column_stack([np.ones(NOBS), x])
        ours = median_seconds(lambda: HQTE(y, exog, d, **roles).fit(QUARTILES))
        yield Comparison(f"censored effects, {SIZE}", ours, "`crq`", peer, at_least=1)


def _beside_double_ml(work: str, y, exog, d, instrument=None) -> Comparison:
    """Five folds of logits, which are its quickest learners."""
    from doubleml import DoubleMLData, DoubleMLQTE

    def peer() -> None:
        data = DoubleMLData.from_arrays(exog[:, 1:], y, d, z=instrument)
        logit, score = LogisticRegression(), "PQ" if instrument is None else "LPQ"
        with warnings.catch_warnings(action="ignore"):
            DoubleMLQTE(data, logit, logit, quantiles=QUARTILES, score=score).fit()

    ours = median_seconds(
        lambda: HQTE(y, exog, d, instrument=instrument).fit_unconditional(QUARTILES)
    )
    return Comparison(f"{work}, {SIZE}", ours, "DoubleML", median_seconds(peer), at_least=1)
