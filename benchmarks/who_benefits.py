"""Error rates, power and coverage of modifiers(), fit_sorted(), predict() and along().

    python -m benchmarks.who_benefits
    python -m benchmarks.who_benefits --only "along" --fresh

The designs are in benchmarks/modifier_designs.py. All fits are at the three quartiles.
"""

import functools
import warnings

import numpy as np
import pandas as pd

from benchmarks.command import Study
from benchmarks.modifier_designs import CONSTANT, CURVES, MODIFIED, RACED, TAU, Trial

ALPHA = 0.05
REPEATS = 5
RACE_DRAWS = 10  # the methods' errors differ by far more than their noise


def covers(limits: pd.DataFrame, truth: np.ndarray) -> np.ndarray:
    low, high = limits.to_numpy()[:, -2:].T
    return (low <= truth.ravel()) & (truth.ravel() <= high)


def screen_and_sort(trial: Trial) -> dict[str, float]:
    results = trial.model.fit(TAU, progress=False, **trial.options)
    screen = results.modifiers()
    groups = trial.model.fit_sorted(TAU, progress=False, **trial.options)
    named = screen.summary_frame()["adjusted pvalue"] <= ALPHA

    x = trial.x[screen.slopes.index.unique("variable")].to_numpy()
    x = x - np.average(x, axis=0, weights=trial.weights)
    slopes = (x.T * trial.weights) @ trial.effect / (trial.weights @ x**2)[:, None]
    slope_covered = pd.Series(covers(screen.slopes, slopes), screen.slopes.index)

    members = pd.get_dummies(groups.groups).to_numpy().T * trial.weights
    means = members @ trial.effect / members.sum(axis=1, keepdims=True)
    group_covered = covers(groups.conf_int(), np.vstack([means, means[-1] - means[0]]))
    return {
        "any named": named.any(),
        "modifier named": named[trial.modifier],
        "ends apart": groups.pvalues["top - bottom", 0.5] <= ALPHA,
        "ends apart, any level": groups.uniform_test().pvalue["top - bottom"] <= ALPHA,
        "slopes": slope_covered.mean(),
        "modifier's slope": slope_covered[trial.modifier].mean(),
        "groups": group_covered[: -len(TAU)].mean(),
        "gap": group_covered[-len(TAU) :].mean(),
        "predict": np.mean((results.predict().to_numpy() - trial.effect) ** 2),
        "constant": np.mean((results.params.to_numpy() - trial.effect) ** 2),
    }


def pool_splits(trial: Trial) -> dict[str, float]:
    """The truth is the mean over the splits of each group's effect."""
    groups = trial.model.fit_sorted(TAU, repeats=REPEATS, progress=False, **trial.options)
    splits = groups._details.by_split
    members = (splits[:, None] == np.arange(1, splits.max() + 1)[:, None]) * trial.weights
    means = np.mean(members @ trial.effect / members.sum(axis=2, keepdims=True), axis=0)
    covered = covers(groups.conf_int(), np.vstack([means, means[-1] - means[0]]))
    return {
        "ends apart": groups.pvalues["top - bottom", 0.5] <= ALPHA,
        "groups": covered[: -len(TAU)].mean(),
        "gap": covered[-len(TAU) :].mean(),
    }


def follow_curve(trial: Trial) -> dict[str, float]:
    curve = trial.model.fit(TAU, progress=False, **trial.options).along(trial.modifier)
    truth = np.repeat(trial.curve(curve.z[trial.modifier].to_numpy()), len(TAU))
    band = curve.conf_band()
    return {
        "band holds": covers(band, truth).all(),
        "pointwise": covers(curve.conf_int(), truth).mean(),
        "half-width": (band[1] - band[0]).mean() / 2,
        "warned": curve.summary_frame(flags=True)["warnings"].astype(bool).any(),
    }


def race(trial: Trial) -> dict[str, float]:
    """Squared errors at the median, with the difference of two boosted quantile models."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    def boosted(rows: np.ndarray) -> np.ndarray:
        model = HistGradientBoostingRegressor(
            loss="quantile",
            quantile=0.5,
            max_depth=3,
            max_bins=32,
            early_stopping=True,
            random_state=0,
        )
        return model.fit(trial.x[rows], trial.y[rows], trial.weights[rows]).predict(trial.x)

    results = trial.model.fit(0.5, progress=False, **trial.options)
    guesses = {
        "predict()": results.predict()[0.5].to_numpy(),
        "a constant": results.params.item(),
        "two boosted models": boosted(trial.treated) - boosted(~trial.treated),
    }
    return {name: np.mean((guess - trial.effect[:, 1]) ** 2) for name, guess in guesses.items()}


def draw(measure, design, rng: np.random.Generator) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore"):
        return pd.DataFrame([measure(design(rng))], dtype=float)


def tabulate(
    study: Study, part: str, measure, designs: dict, draws: int | None = None
) -> pd.DataFrame | None:
    chosen = study.select(CELLS)
    rows = {
        name: study.run(f"{part} {name}", functools.partial(draw, measure, design), draws)
        for name, design in designs.items()
        if f"{part} {name}" in chosen
    }
    if not rows:
        return None
    return averages(rows)


def averages(cells: dict[str, pd.DataFrame]) -> pd.DataFrame:
    table = pd.DataFrame({name: own.drop(columns="draw").mean() for name, own in cells.items()}).T
    table = table.rename_axis("design")
    table.insert(0, "draws", [len(own) for own in cells.values()])
    if "predict" in table:
        table["RMSE / constant's"] = np.sqrt(table.pop("predict") / table.pop("constant"))
    return table


REPEATED = {
    name: CONSTANT[name] for name in ("skewed, confounded, weighted", "clustered")
} | MODIFIED
PARTS = {
    "constant": CONSTANT,
    "modified": MODIFIED,
    "repeats": REPEATED,
    "along": CURVES,
    "peers": RACED,
}
CELLS = [f"{part} {name}" for part, designs in PARTS.items() for name in designs]
COVERAGES = ["slopes", "modifier's slope", "groups", "gap"]


def main() -> None:
    study = Study.from_command_line("who", __doc__, draws=300)
    if (table := tabulate(study, "constant", screen_and_sort, CONSTANT)) is not None:
        study.publish("constant", table.drop(columns=["modifier named", "modifier's slope"]))
        rates = table[["any named", "ends apart", "ends apart, any level"]]
        study.require("false findings", rates.stack(), high=0.075)
        study.require("coverage, constant effect", table[COVERAGES].stack(), low=0.92)
        study.require("predict, constant effect", table["RMSE / constant's"], high=1.1)
    if (table := tabulate(study, "modified", screen_and_sort, MODIFIED)) is not None:
        study.publish("modified", table.drop(columns="any named"))
        study.require("modifier named", table["modifier named"].filter(like="t = 8"), low=0.9)
        study.require("ends apart", table["ends apart"].filter(like="t = 8"), low=0.85)
        study.require("coverage", table[COVERAGES].stack(), low=0.92)
        study.require("predict", table["RMSE / constant's"], high=1)
    if (table := tabulate(study, "repeats", pool_splits, REPEATED, study.draws // 2)) is not None:
        study.publish("repeats", table)
        study.require("coverage, repeated splits", table[["groups", "gap"]].stack(), low=0.92)
    if (table := tabulate(study, "along", follow_curve, CURVES)) is not None:
        study.publish("along", table)
        study.require("band holds the whole curve", table["band holds"], low=0.92)
    if (table := tabulate(study, "peers", race, RACED, min(study.draws, RACE_DRAWS))) is not None:
        study.publish("peers", np.sqrt(table.drop(columns="draws")))
    study.conclude()


if __name__ == "__main__":
    main()
