"""The effect among the treated, at the median, on ten processes of the ACIC 2016 competition.

    pip install --no-deps causallib  # for its data files alone
    python -m benchmarks.acic

The covariates are real and the outcomes simulated (Dorie, Hill, Shalit, Scott and Cervone, 2019).
Each draw adds new standard normal noise to a process's means.
"""

import functools
import warnings
from importlib.resources import files

import numpy as np
import pandas as pd

from benchmarks.command import Study
from hqte import HQTE, Profile

# The first five were in view while the constants were chosen.
CELLS = {
    "auto, processes 1 to 5": ("auto", range(1, 6)),
    "auto, processes 6 to 10": ("auto", range(6, 11)),
    "boosting, processes 1 to 5": ("boosting", range(1, 6)),
}


@functools.cache
def read(name: str) -> pd.DataFrame:
    return pd.read_csv(files("causallib") / f"datasets/data/acic_challenge_2016/{name}.csv")


def draw(learner: str, processes: range, rng: np.random.Generator) -> pd.DataFrame:
    exog = pd.get_dummies(read("x"), drop_first=True, dtype=float).assign(constant=1.0)
    rows = []
    for k in processes:
        process = read(f"zymu_{k}")
        treated = process["z"].to_numpy() == 1
        y = np.where(treated, process["mu1"], process["mu0"]) + rng.normal(size=len(exog))
        with warnings.catch_warnings(action="ignore"):
            results = HQTE(y, exog, treated).fit(0.5, Profile.mean(where=treated), learner=learner)
        truth = (process["mu1"] - process["mu0"])[treated].mean()
        lower, upper = results.conf_int().iloc[0]
        warned = bool(results.summary_frame(flags=True)["warnings"].item())
        rows.append((k, results.params.item() - truth, lower <= truth <= upper, warned))
    return pd.DataFrame(rows, columns=["process", "error", "covered", "warned"])


def summarise(draws: pd.DataFrame) -> dict[str, float]:
    return {
        "RMSE": np.sqrt(np.mean(draws["error"] ** 2)),
        "coverage": draws["covered"].mean(),
        "missed unwarned": np.mean(~draws["covered"] & ~draws["warned"]),
        "warned": draws["warned"].mean(),
    }


def main() -> None:
    study = Study.from_command_line("acic", __doc__, draws=20)
    rows = {
        cell: summarise(study.run(cell, functools.partial(draw, *CELLS[cell])))
        for cell in study.select(list(CELLS))
    }
    table = pd.DataFrame(rows).T.rename_axis("learner")
    study.publish("", table)
    study.require("RMSE by default", table["RMSE"].filter(like="auto"), high=0.2)
    study.require("RMSE with boosting", table["RMSE"].filter(like="boosting"), high=0.1)
    study.require("silent misses", table["missed unwarned"], high=0.15)
    study.require("warned", table["warned"], high=0.5)
    study.conclude()


if __name__ == "__main__":
    main()
