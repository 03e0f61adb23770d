"""Seeded samples with a known effect, and comparisons in units of the standard error."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from hqte import HQTE
from hqte.simulation import make_data

QUARTILES = [0.25, 0.5, 0.75]
# A fit that is the same but for rounding, in standard errors.
ROUNDING = 1e-4
# An estimate is this many standard errors from the truth once in 16,000 times.
FAR = 4


@dataclass(frozen=True)
class Case:
    """The arguments of a model and its fit."""

    y: np.ndarray
    x: np.ndarray
    treated: np.ndarray
    z: np.ndarray
    weights: np.ndarray | None = None
    groups: np.ndarray | None = None

    def fit(self, tau=QUARTILES, **options):
        if self.groups is not None:
            options |= {"cov_type": "cluster", "cov_kwds": {"groups": self.groups}}
        return HQTE(self.y, self.x, self.treated, weights=self.weights).fit(tau, self.z, **options)

    def but(self, **changes):
        return replace(self, **changes)

    def take(self, rows):
        by_row = {name: getattr(self, name) for name in ("y", "x", "treated", "weights", "groups")}
        return self.but(**{name: v[rows] for name, v in by_row.items() if v is not None})


def simulate(noise="homoscedastic", nobs=500, nvars=60, seed=0):
    return make_data(f"{noise}-sparse-2-sparse", nobs, nvars, rng=seed)


def case_of(sample):
    """The profile is a person a little away from the mean."""
    z = sample.exog.mean(axis=0)
    z[3:5] += 0.5
    return Case(sample.endog, sample.exog, sample.treatment, z)


def base_frame(n=200, seed=0):
    """The effect is one everywhere."""
    rng = np.random.default_rng(seed)
    x, x2, noise = rng.normal(size=(3, n))
    t = np.arange(n) % 2
    g = rng.choice(["u", "v", "w"], n)
    return pd.DataFrame({"y": x + t + noise, "x": x, "x2": x2, "g": g, "t": t})


def assert_same(results, expected, factor=1.0, within=ROUNDING):
    """The estimates are ``factor`` times those expected, and the standard errors to match."""
    error = expected.bse.to_numpy()
    estimate = results.params.to_numpy() / factor
    assert_allclose(estimate / error, expected.params.to_numpy() / error, rtol=0, atol=within)
    assert_allclose(results.bse.to_numpy() / abs(factor), error, rtol=within)


def assert_near(results, truth):
    assert results.converged
    assert np.all(np.isfinite(results.bse) & (results.bse > 0))
    assert ((results.params - truth) / results.bse).abs().max(skipna=False) < FAR
