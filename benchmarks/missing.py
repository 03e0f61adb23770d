"""Coverage with missing outcomes and covariates, of the bounds under attrition, and in a target."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.command import Study
from hqte import HQTE, Profile

TAU = [0.25, 0.5, 0.75]
FORMULA = "y ~ . | t"
GAPPY = "3% of 200 covariates"
COMPARISON_DRAWS = 50  # of the cells with a colon, which only set the others off
LARGE = 2_000_000  # rows from which a population's quantiles are taken

Covariates = np.ndarray  # (p, n)


def linear(x: Covariates, t: np.ndarray | int) -> np.ndarray:
    return x[0] + 0.5 * x[1] + 0.5 * x[2] + t * (1 + x[0])


def curved(x: Covariates, t: np.ndarray | int) -> np.ndarray:
    return linear(x, t) + (1 + t) * (np.abs(x[0]) + 0.5 * x[0] * x[1])


def logistic(x: Covariates, t: np.ndarray) -> np.ndarray:
    return expit(0.6 + 0.3 * t + (0.6 + 0.4 * t) * x[0] - 0.3 * x[2])


def steep(x: Covariates, t: np.ndarray) -> np.ndarray:
    return expit(0.3 + 0.3 * t + (1 + 0.4 * t) * x[0])


def stepped(x: Covariates, t: np.ndarray) -> np.ndarray:
    return np.where(x[0] + 0.5 * x[1] * x[2] > 0.3 - 0.5 * t, 0.95, 0.3 + 0.1 * t)


@dataclass(frozen=True)
class Design:
    """Normal covariates and errors; the treatment follows x1 and x2 unless it is a trial."""

    n: int
    p: int
    outcome: Callable = linear
    response: Callable = logistic
    learner: str = "auto"  # "linear" cannot mend a model that is wrong
    is_trial: bool = False

    def draw(self, rng: np.random.Generator) -> tuple[pd.DataFrame, Covariates]:
        x = rng.normal(size=(self.p, self.n))
        t = rng.random(self.n) < (0.5 if self.is_trial else expit(0.4 * (x[1] - x[2])))
        y = self.outcome(x, t) + rng.normal(size=self.n)
        return frame_of(x).assign(t=t, y=y), x

    def conditional(self, x: Covariates) -> float:
        return float(np.mean(self.outcome(x, 1) - self.outcome(x, 0)))


def frame_of(x: Covariates) -> pd.DataFrame:
    return pd.DataFrame(x.T).add_prefix("x")


@cache
def unconditional(outcome: Callable, shift: float = 0.0) -> np.ndarray:
    x = np.random.default_rng(0).normal(size=(4, LARGE))
    x[0] += shift
    control, treated = (np.quantile(outcome(x, t) + x[3], TAU) for t in (0, 1))
    return treated - control


def judged(name: str, limits: np.ndarray, truth: np.ndarray | float) -> pd.DataFrame:
    """An interval that is NaN does not cover."""
    low, high = np.asarray(limits).T
    covers = (low <= truth) & (truth <= high)
    columns = {"covers": covers, "width": high - low, "error": (low + high) / 2 - truth}
    return pd.DataFrame({"fit": name, "entry": range(len(low)), **columns})


MISSING_OUTCOMES = {
    "both models right": Design(1500, 10),
    "outcome's model wrong": Design(1500, 10, outcome=curved, learner="linear"),
    "response's model wrong": Design(1500, 10, response=stepped, learner="linear"),
    "both curved, default learner": Design(1500, 10, outcome=curved, response=stepped),
    "800 x 1,000": Design(800, 1000, response=steep),
}


def both_fits(
    design: Design, data: pd.DataFrame, x: Covariates, missing: str, **roles: str
) -> pd.DataFrame:
    """Only the default learner weights a conditional fit by the response, so that keeps it."""
    model = HQTE.from_formula(FORMULA, data, missing=missing, **roles)
    average = model.fit(TAU).conf_int()
    whole = model.fit_unconditional(TAU, learner=design.learner).conf_int()
    return pd.concat(
        [
            judged("fit", average, design.conditional(x)),
            judged("unconditional", whole, unconditional(design.outcome)),
        ]
    )


def missing_outcomes(design: Design, missing: str, rng: np.random.Generator) -> pd.DataFrame:
    data, x = design.draw(rng)
    responds = rng.random(design.n) < design.response(x, data.t.to_numpy())
    return both_fits(design, data.assign(y=data.y.where(responds)), x, missing)


def censored_too(missing: str, rng: np.random.Generator) -> pd.DataFrame:
    """A fifth of the times are censored, and a row without a time has no status either."""
    design = Design(1500, 10)
    data, x = design.draw(rng)
    time, end = 20 + data.y, 14 + rng.exponential(30 * np.exp(0.3 * x[1]))
    responds = rng.random(design.n) < design.response(x, data.t.to_numpy())
    seen = pd.DataFrame({"y": np.minimum(time, end), "died": 1.0 * (time <= end)})[responds]
    return both_fits(design, data.assign(**seen), x, missing, event="died")


def among_compliers(missing: str, rng: np.random.Generator) -> pd.DataFrame:
    """Seven rows in ten comply. Response follows the offer as well as the treatment."""
    design = Design(1500, 10)
    data, x = design.draw(rng)
    offer, kind = data.t.to_numpy(), rng.random(design.n)
    always = kind > 0.85
    t = np.where(kind < 0.7, offer, always)
    y = linear(x, t) + always + rng.normal(size=design.n)
    responds = rng.random(design.n) < design.response(x, (t + 1.0 * offer) / 2)
    data = data.assign(z=offer, t=t, y=np.where(responds, y, np.nan))
    return both_fits(design, data, x, missing, instrument="z")


def in_blocks(missing: str, rng: np.random.Generator) -> pd.DataFrame:
    """A trial in 50 blocks. The treated respond more in those with high outcomes."""
    design = Design(1500, 10)
    x, noise = rng.normal(size=(design.p, design.n)), rng.normal(size=(2, design.n))
    t, block = np.arange(design.n) % 2, np.arange(design.n) // 30
    level = np.sort(noise[0])
    y = linear(x, t) + 0.6 * level + 0.8 * noise[1]
    responds = rng.random(design.n) < expit(1 + 0.5 * x[0] + level * t)
    data = frame_of(x).assign(t=t, y=np.where(responds, y, np.nan), block=block)
    return both_fits(design, data, x, missing, blocks="block")


def missing_covariates(share: float, rng: np.random.Generator) -> pd.DataFrame:
    design = Design(1000, 200, is_trial=True)
    data, x = design.draw(rng)
    gappy = frame_of(np.where(rng.random(x.shape) < share, np.nan, x))
    return both_fits(design, gappy.assign(t=data.t, y=data.y), x, "adjust")


@dataclass(frozen=True)
class Attrition:
    """Treatment adds 0.5 to all outcomes, and brings a further ``share`` to respond."""

    side: int  # 1: those whom it brings have the highest outcomes, so the truth is the lower bound
    share: float = 0.12
    kind: str = "trial"

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        data, options, fitting = self._rows(rng)
        model = HQTE.from_formula("y ~ x0 + x1 | t", data, missing="adjust", **options)
        found = model.fit_unconditional(TAU, **fitting).attrition_bounds()
        limits = np.vstack([found.bounds, found.mean_bounds])[:, 2:]
        return judged("bounds", limits, 0.5)

    def _rows(self, rng: np.random.Generator) -> tuple[pd.DataFrame, dict, dict]:
        n = 1200
        x = rng.normal(size=(2, n))
        unit = np.arange(n) // 20
        t = rng.random(n) < (expit(0.7 * x[0]) if self.kind == "confounded" else 0.5)
        noise = rng.normal(size=n)
        options, fitting = {}, {}
        if self.kind in ("clusters", "blocks"):
            noise = 0.9 * noise + 0.4 * rng.normal(size=n // 20)[unit]
        if self.kind == "clusters":
            t = unit % 2 == 1
            fitting = {"cov_type": "cluster", "cov_kwds": {"groups": unit}}
        if self.kind == "blocks":
            t = np.arange(n) % 20 < 6 + 2 * (unit % 5)
            options = {"blocks": unit}
        if self.kind == "weights":
            options = {"weights": rng.lognormal(0, 0.5, n) * (1 + (x[0] > 0))}
        y = 0.7 * x[0] + noise
        if self.kind == "heaped":
            y = np.round(2 * y) / 2
        # Those whom treatment brings to respond lie beyond all who always do.
        is_brought = rng.random(n) < self.share
        y = np.where(is_brought, self.side * (5 + np.abs(y)), y) + 0.5 * t
        responds = (rng.random(n) < expit(1.2 + 0.4 * x[1])) & (t | ~is_brought)
        return frame_of(x).assign(t=t, y=np.where(responds, y, np.nan)), options, fitting


ATTRITION = {
    "truth at the lower bound": Attrition(1),
    "truth at the upper bound": Attrition(-1),
    "equal response": Attrition(1, share=0),
    "nearly equal response": Attrition(1, share=0.02),
    **{kind: Attrition(1, kind=kind) for kind in ("weights", "blocks", "heaped")},
    **{kind: Attrition(-1, kind=kind) for kind in ("clusters", "confounded")},
}


def in_target(n_rows: int, rng: np.random.Generator) -> pd.DataFrame:
    design, shift = Design(1500, 10), 0.6
    model = HQTE.from_formula(FORMULA, design.draw(rng)[0])
    x = rng.normal(size=(design.p, n_rows))
    x[0] += shift
    target = frame_of(x)
    average = model.fit(TAU, Profile.mean(data=target)).conf_int()
    whole = model.fit_unconditional(TAU, population=target).conf_int()
    return pd.concat(
        [
            judged("fit", average, design.conditional(x)),
            judged("unconditional", whole, unconditional(linear, shift)),
        ]
    )


def tabulate(
    study: Study, part: str, cells: dict[str, Callable], entries: list[str]
) -> pd.DataFrame:
    """Coverage by entry, and the intervals' mean width."""
    tables = {}
    for cell in (name for name in cells if re.search(study.only, name)):
        draws = study.run(cell, cells[cell], COMPARISON_DRAWS if ":" in cell else None)
        table = draws.pivot_table("covers", "fit", "entry").set_axis(entries, axis=1)
        tables[cell] = table.assign(width=draws.groupby("fit").width.mean())
    if not tables:
        return pd.DataFrame(columns=[*entries, "width"], index=[[], []])
    table = pd.concat(tables, names=["design"])
    study.publish(part, table)
    return table


def main() -> None:
    warnings.simplefilter("ignore")
    study = Study.from_command_line("missing", __doc__)
    levels = [str(level) for level in TAU]

    cells: dict[str, Callable] = {}
    for name, design in MISSING_OUTCOMES.items():
        cells[name] = partial(missing_outcomes, design, "adjust")
        cells[f"{name}: dropped"] = partial(missing_outcomes, design, "drop")
    for name, cell in {"censored": censored_too, "compliers": among_compliers}.items():
        cells |= {name: partial(cell, "adjust"), f"{name}: dropped": partial(cell, "drop")}
    cells["response by block"] = partial(in_blocks, "adjust")
    cells[GAPPY] = partial(missing_covariates, 0.03)
    cells[f"{GAPPY}: complete"] = partial(missing_covariates, 0)
    cells |= {f"target of {n:,}": partial(in_target, n) for n in (200, 20_000)}
    table = tabulate(study, "", cells, levels)
    kept = table[np.array([":" not in cell for cell, _ in table.index], bool)]
    study.require("coverage", kept[levels].min(axis=1), low=0.92)
    if f"{GAPPY}: complete" in table.index and GAPPY in table.index:
        growth = table.width[GAPPY] / table.width[f"{GAPPY}: complete"]
        study.require("width over that from complete data", growth, high=1.15)

    bounds = tabulate(study, "bounds", ATTRITION, [*levels, "mean"])
    study.require("coverage of the bounds", bounds.drop(columns="width").min(axis=1), low=0.93)
    study.conclude()


if __name__ == "__main__":
    main()
