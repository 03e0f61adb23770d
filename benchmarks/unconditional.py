"""Coverage of unconditional quantile effects at the nine deciles, the mean and the distribution.

python -m benchmarks.unconditional
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from benchmarks.command import Study
from benchmarks.unconditional_designs import TIED, TRIAL, TUNED, UNSEEN, Case
from hqte import HQTE
from hqte._inference.bands import uniform_band

TAU = np.arange(1, 10) / 10
DRAWS = 300
# Enough for a band's coverage, and a fifth of the default's cost.
BAND_REPS = 2000
# Limits on a grid of tenths equal the truth only up to rounding.
ROUNDING = 1e-9


def holds(limits: pd.DataFrame | np.ndarray, truth: np.ndarray) -> np.ndarray:
    lower, upper = np.asarray(limits).T
    return (lower - ROUNDING <= truth) & (truth <= upper + ROUNDING)


def draw(case: Case, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each group and level."""
    sample = case.draw(rng)
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = case.fit(sample, TAU)
    truth, shift = case.quantiles(TAU), results.distribution()
    band = results.conf_band(reps=BAND_REPS)

    def by_group(held: np.ndarray) -> np.ndarray:
        return np.repeat(held.reshape(len(case.means), -1).all(axis=1), len(TAU))

    columns = {
        "error": results.params - truth,
        "bse": results.bse,
        "interval": holds(results.conf_int(), truth),
        "band": by_group(holds(band, truth)),
        "mean": by_group(holds(results.average_effect().conf_int(), case.means)),
        "distribution": by_group(
            holds(shift.conf_band(reps=BAND_REPS), case.probabilities(shift.y))
        ),
        "warned": bool(caught),
    }
    if results.bse.isna().any():
        # The normal band leaves out the levels that have no standard error.
        normal = uniform_band(results._estimates, 0.05, over="tau", reps=BAND_REPS, seed=0)
        columns["to normal"] = (band[1] - band[0]) / np.diff(normal).ravel()
    return pd.DataFrame(columns).reset_index()


def draw_trial(rng: np.random.Generator) -> pd.DataFrame:
    """The intervals' lengths with the covariates, over those without."""
    sample = TRIAL.draw(rng)
    adjusted = TRIAL.fit(sample, TAU)
    plain = HQTE(**sample | {"exog": sample["exog"][:, :1]}).fit_unconditional(TAU)
    held = holds(adjusted.conf_int(), TRIAL.quantiles(TAU))
    columns = {"adjusted": adjusted.bse, "unadjusted": plain.bse, "coverage": held}
    return pd.DataFrame(columns).reset_index()


def summarise(frame: pd.DataFrame, has_ties: bool) -> pd.Series:
    levels = frame.groupby(["group", "tau"])
    spread = np.sqrt(levels["error"].apply(lambda error: np.mean(error**2)))
    row = {"intervals": frame["interval"].mean(), "worst level": levels["interval"].mean().min()}
    row |= frame[["band", "mean", "distribution", "warned"]].mean().to_dict()
    if has_ties:
        ties = {"inverted": frame["bse"].isna().mean(), "to normal": frame["to normal"].mean()}
        return pd.Series(row | ties)
    return pd.Series(row | {"std err / RMSE": (levels["bse"].mean() / spread).mean()})


def main() -> None:
    study = Study.from_command_line("unconditional", __doc__, DRAWS)
    chosen = study.select([*TUNED, *UNSEEN, *TIED, "trial"])

    def tabulate(part: str, cases: dict[str, Case]) -> pd.DataFrame:
        cases = {name: case for name, case in cases.items() if name in chosen}
        draws = {name: study.run(name, partial(draw, cases[name])) for name in cases}
        rows = {name: summarise(frame, name in TIED) for name, frame in draws.items()}
        table = pd.DataFrame(rows).T.rename_axis("design")
        if rows:
            study.publish(part, table)
        return table

    if len(smooth := tabulate("", TUNED | UNSEEN)):
        study.require("intervals in each design", smooth["intervals"], 0.92)
        study.require("intervals at each level", smooth["worst level"], 0.92)
        study.require("intervals on average", smooth[["intervals"]].mean(), 0.935, 0.965)
        study.require("bands", smooth["band"], 0.92)
    if len(tied := tabulate("ties", TIED)):
        study.require("bands with ties", tied["band"], 0.93)
    if "trial" in chosen:
        table = study.run("trial", draw_trial).groupby("tau").mean(numeric_only=True)
        table[["adjusted", "unadjusted"]] *= 2 * ndtri(0.975)
        study.publish("trial", table.drop(columns="draw").loc[[0.1, 0.3, 0.5, 0.7, 0.9]])
        study.require("lengths over unadjusted", table["adjusted"] / table["unadjusted"], high=1)
    study.conclude()


if __name__ == "__main__":
    main()
