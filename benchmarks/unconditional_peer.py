"""Unconditional effects beside DoubleML's, on identical draws: their errors and their CPU time.

pip install doubleml lightgbm
python -m benchmarks.unconditional_peer
"""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.command import Study
from benchmarks.unconditional_designs import TUNED, UNSEEN, Case

DRAWS = 60  # each takes DoubleML four seconds
QUARTILES, GRID = np.array([0.25, 0.5, 0.75]), np.arange(1, 20) / 20
CASES = {"linear": TUNED["linear"], "multiplicative errors": UNSEEN["multiplicative errors"]}


def fit_peer(sample: dict[str, np.ndarray], tau: np.ndarray):
    """Five folds of LightGBM. Its default trees overfit 1,000 rows, so these are small."""
    from doubleml import DoubleMLData, DoubleMLQTE
    from lightgbm import LGBMClassifier

    trees = LGBMClassifier(n_estimators=100, learning_rate=0.05, num_leaves=4, n_jobs=1, verbose=-1)
    data = DoubleMLData.from_arrays(sample["exog"][:, 1:], sample["endog"], sample["treatment"])
    np.random.seed(0)  # noqa: NPY002 (it draws its folds from the global state)
    with warnings.catch_warnings(action="ignore"):
        return DoubleMLQTE(data, trees, trees, quantiles=tau, n_folds=5).fit()


def draw_errors(case: Case, rng: np.random.Generator) -> pd.DataFrame:
    sample, truth = case.draw(rng), case.quantiles(QUARTILES)
    ours, theirs = case.fit(sample, QUARTILES).params.to_numpy(), fit_peer(sample, QUARTILES).coef
    return pd.DataFrame({"hqte": ours - truth, "DoubleML": theirs - truth})


def draw_times(case: Case, rng: np.random.Generator) -> pd.DataFrame:
    """Nineteen levels with a band, once both libraries have loaded all that they need."""
    sample = case.draw(rng)
    case.fit(sample, QUARTILES), fit_peer(sample, QUARTILES[:1])
    start = time.process_time()
    case.fit(sample, GRID).conf_band()
    middle = time.process_time()
    fit_peer(sample, GRID).bootstrap().confint(joint=True)
    return pd.DataFrame({"hqte": [middle - start], "DoubleML": time.process_time() - middle})


def main() -> None:
    study, libraries = (
        Study.from_command_line("unconditional-peer", __doc__, DRAWS),
        ["hqte", "DoubleML"],
    )
    rows = {}
    for name in study.select(list(CASES)):
        errors = study.run(name, partial(draw_errors, CASES[name]))[libraries]
        seconds = study.run(f"{name}, time", partial(draw_times, CASES[name]), 1)[libraries]
        rmse = np.sqrt((errors**2).mean())
        rows[name] = pd.concat([rmse.add_prefix("RMSE, "), seconds.mean().add_prefix("seconds, ")])
    table = pd.DataFrame(rows).T.rename_axis("design")
    study.publish("", table)
    study.require("RMSE over DoubleML's", table["RMSE, hqte"] / table["RMSE, DoubleML"], high=1)
    study.require("speed-up", table["seconds, DoubleML"] / table["seconds, hqte"], low=50)
    study.conclude()


if __name__ == "__main__":
    main()
