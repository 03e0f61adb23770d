"""Data with a known effect, and ways to stand in for the estimator."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hqte import HQTE, Profile
from hqte._findings.findings import Finding
from hqte._identification import prepare

FORMULA = "y ~ x + x2 + C(g) | t"
QUARTILES = [0.25, 0.5, 0.75]
# Not in alphabetical order, so that sorting shows.
PROFILES = {"young": Profile.at({"x": -1}), "old": Profile.at({"x": 1})}


def make_frame(n=400, seed=0):
    """The effect is 1 + x at every level. Clusters are arbitrary, and span both arms."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "x2": rng.normal(size=n),
            "g": rng.choice(["u", "v", "w"], size=n),
            "t": np.arange(n) % 2,
            "school": rng.integers(40, size=n),
        },
        index=pd.Index(np.arange(n) * 3 + 1000, name="person"),
    )
    return frame.assign(y=frame.x + frame.t * (1 + frame.x) + rng.normal(size=n))


def make_model(n=400, seed=0):
    return HQTE.from_formula(FORMULA, make_frame(n, seed))


COVARIANCES = {
    "analytic": {},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "school"}},
    "bootstrap": {"cov_type": "bootstrap", "cov_kwds": {"reps": 12}},
    "cluster-bootstrap": {"cov_type": "bootstrap", "cov_kwds": {"reps": 12, "groups": "school"}},
}


class Altered:
    """The real estimator, whose fits pass through ``change(fit, arm, z, sample)``."""

    def __init__(self, sample, settings, change):
        self.estimator, self.sample, self.change = prepare(sample, settings), sample, change

    def fit(self, target):
        fits = enumerate(self.estimator.fit(target))
        return tuple(self.change(fit, arm, target.vector, self.sample) for arm, fit in fits)


def alter_fits(monkeypatch, change, where="fitting"):
    """Alter the main fit, or with where="bootstrap" the replicates, or "both"."""

    def prepare_altered(sample, settings, treatment=None):
        is_chosen = (sample.drawn_from is not None) == (where == "bootstrap") or where == "both"
        return Altered(sample, settings, change) if is_chosen else prepare(sample, settings)

    for module in ("hqte._run", "hqte._estimands.conditional"):
        monkeypatch.setattr(f"{module}.prepare", prepare_altered)


def add_findings(monkeypatch, *findings):
    added = tuple(Finding(*finding) for finding in findings)
    alter_fits(monkeypatch, lambda fit, *_: replace(fit, findings=added))


def numbers(results):
    """All that inference yields, in one vector."""
    parts = [
        results.params,
        results.bse,
        results.cov_params(),
        results.conf_band(reps=500),
        results.uniform_test("constant", reps=500).summary_frame(),
        results.integrate().summary_frame(),
        results.arm(0).summary_frame(),
        results.arm(1).summary_frame(),
    ]
    return np.concatenate([part.to_numpy().ravel() for part in parts])
