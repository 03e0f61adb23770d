"""Fits whose digits are stored in ``digits.json``, and the script that stores them.

``python tests/release/pinned_fits.py [NAME ...]`` stores the named fits, or all, as the hqte on
the path computes them. Run it only for a fit whose digits are meant to move.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from hqte import HQTE, Profile

DIGITS = Path(__file__).with_name("digits.json")

LOW, HIGH = Profile.at({"x0": -1}), Profile.at({"x0": 1})
SCHOOLS = {"groups": "school"}

# Each is the default fit at two profiles, but for these arguments.
FITS = {
    "default": {},
    "wide": {"width": 150},
    "weights": {"weights": "w"},
    "rounded": {"outcome": "np.round(2 * y)"},
    "contrasts": {"z": {"gap": HIGH - LOW, "slope": Profile.coef("x1")}},
    "cluster": {"cov_type": "cluster", "cov_kwds": SCHOOLS},
    "weighted-cluster": {"weights": "w", "cov_type": "cluster", "cov_kwds": SCHOOLS},
    "bootstrap": {"cov_type": "bootstrap", "cov_kwds": {"reps": 12}},
    "cluster-bootstrap": {"cov_type": "bootstrap", "cov_kwds": {"reps": 12, **SCHOOLS}},
    "published": {"method": "published"},
    "published-cluster": {"method": "published", "cov_type": "cluster", "cov_kwds": SCHOOLS},
    "lasso": {"method": "lasso"},
    "refit": {"method": "refit"},
    "refit-bootstrap": {"method": "refit", "cov_type": "bootstrap", "cov_kwds": {"reps": 12}},
    "debiased-lasso": {"method": "debiased-lasso"},
    "oracle": {"method": "oracle", "support": ["Intercept", "x0", "x1"]},
}


def fit(width=8, outcome="y", weights=None, **options):
    rng, n = np.random.default_rng(0), 400
    names = [f"x{j}" for j in range(width)]
    data = pd.DataFrame(rng.normal(size=(n, width)), columns=names)
    data["school"] = rng.integers(30, size=n)
    data["w"] = rng.uniform(0.5, 2, size=n)
    data["t"] = (0.5 * data.x1 + rng.logistic(size=n) > 0).astype(int)
    noise = 0.5 * rng.normal(size=30)[data.school] + np.exp(0.2 * data.x1) * rng.normal(size=n)
    data["y"] = data.x0 + data.x1 + data.t * (1 + data.x0) + noise
    model = HQTE.from_formula(f"{outcome} ~ {' + '.join(names)} | t", data, weights=weights)
    return model.fit([0.25, 0.5, 0.75], **{"z": {"low": LOW, "high": HIGH}, **options})


def digits(name):
    """All that inference yields for one fit, by the call that yields it."""
    with warnings.catch_warnings(action="ignore"):
        results = fit(**FITS[name])
        tables = {
            "params": results.params,
            "bse": results.bse,
            "cov_params": results.cov_params(),
            "band": results.conf_band(reps=500),
            "joint band": results.conf_band(over="all", reps=500),
            "constant": results.uniform_test("constant", reps=500).summary_frame(),
            "homogeneous": results.uniform_test("homogeneous", reps=500).summary_frame(),
            "integrate": results.integrate().summary_frame(),
            "wald_test": results.wald_test(np.eye(6)[:2]).statistic,
            "control": results.arm(0).summary_frame().iloc[:, :2],
            "treated": results.arm(1).summary_frame().iloc[:, :2],
        }
    return {call: np.ravel(table).tolist() for call, table in tables.items()}


if __name__ == "__main__":
    stored = json.loads(DIGITS.read_text(encoding="utf-8")) if DIGITS.exists() else {}
    stored |= {name: digits(name) for name in sys.argv[1:] or FITS}
    lines = [f"{json.dumps(name)}: {json.dumps(stored[name])}" for name in FITS]
    DIGITS.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
