"""Coverage with several arms and outcomes, the error and power of adjusted p-values, and cost.

python -m benchmarks.several

The family-wise error has three times the draws, and the power half.
"""

import functools
import time
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.command import Study
from hqte import HQTE
from hqte.exceptions import HQTEWarning

TAU = np.array([0.25, 0.5, 0.75])
FITS = {"conditional": "fit", "unconditional": "fit_unconditional"}
CORRELATION = 0.7  # of any two outcomes' errors
N_OUTCOMES, N_MOVED, SHIFT = 10, 5, 0.3


@dataclass(frozen=True)
class Design:
    """The chances of the arms and the outcomes both bend in x1 and x2. Arms differ in spread."""

    n_arms: int
    n: int
    p: int
    n_outcomes: int = 2

    def potential(self, x: np.ndarray, arm: np.ndarray | int, errors: np.ndarray) -> np.ndarray:
        """The outcomes, (rows, outcomes), of rows that have these errors."""
        dose, x1, x2, x3 = np.asarray(arm) / (self.n_arms - 1), *x[:, :3].T
        own = x[:, 3 : 3 + self.n_outcomes].T
        centre = x1 + 0.5 * x1**2 + np.sin(1.5 * x2) + 0.5 * own + dose * (1 + 0.5 * x3)
        return (centre + (1 + 0.5 * dose) * errors.T).T

    def draw(self, rng: np.random.Generator) -> HQTE:
        x = rng.normal(size=(self.n, self.p))
        index = (
            0.8 * x[:, 0] + 0.4 * (np.minimum(x[:, 0] ** 2, 4) - 1) + 0.6 * np.sin(1.5 * x[:, 1])
        )
        odds = np.outer(index, np.linspace(0, 1, self.n_arms))
        arm = (odds + rng.gumbel(size=odds.shape)).argmax(axis=1)
        y = self.potential(x, arm, correlated(rng, self.n, self.n_outcomes))
        return HQTE(y, np.c_[np.ones(self.n), x], arm, control=0)

    def conditional(self, x: np.ndarray) -> np.ndarray:
        """The effects, averaged over these rows; (arms - 1, levels), alike for all outcomes."""
        doses = np.linspace(0, 1, self.n_arms)[1:]
        return np.outer(doses, 1 + 0.5 * x[:, 2].mean() + 0.5 * special.ndtri(TAU))

    @functools.cached_property
    def unconditional(self) -> np.ndarray:
        x = np.random.default_rng(0).normal(size=(4_000_000, 4 + self.n_outcomes))
        outcomes = (self.potential(x, d, x[:, -1:])[:, 0] for d in range(self.n_arms))
        quantiles = np.array([np.quantile(y, TAU) for y in outcomes])
        return quantiles[1:] - quantiles[0]


DESIGNS = {
    "3 arms, n = 1,200, p = 20": Design(3, 1200, 20),
    "5 arms, n = 2,000, p = 20": Design(5, 2000, 20),
    "3 arms, n = 600, p = 700": Design(3, 600, 700),
    "5 arms, n = 1,000, p = 1,100": Design(5, 1000, 1100),
}


def correlated(rng: np.random.Generator, n: int, count: int) -> np.ndarray:
    shared, own = rng.normal(size=(n, 1)), rng.normal(size=(n, count))
    return np.sqrt(CORRELATION) * shared + np.sqrt(1 - CORRELATION) * own


def coverage(design: Design, fit: str, rng: np.random.Generator) -> pd.DataFrame:
    """Whether each interval, and the band over all, holds the truth. NaN counts as a miss."""
    with warnings.catch_warnings(action="ignore", category=HQTEWarning):
        model = design.draw(rng)
        results = getattr(model, fit)(TAU)
    effects = design.conditional(model.exog[:, 1:]) if fit == "fit" else design.unconditional
    truth = np.tile(effects.ravel(), design.n_outcomes)
    limits = {"interval": results.conf_int(), "band": results.conf_band(over="all")}
    held = {
        name: ((own[0] <= truth) & (truth <= own[1])).to_numpy() for name, own in limits.items()
    }
    error = ((results.params - truth) / results.bse).to_numpy()
    cell = np.arange(len(truth)) % effects.size  # the outcomes are alike, so they are pooled
    return pd.DataFrame({"cell": cell, "t": error, **held, "band": held["band"].all()})


def rejections(shift: float, fit: str, rng: np.random.Generator, n: int = 600) -> pd.DataFrame:
    """For ten outcomes, of which the treatment shifts the first five: the share rejected."""
    x = np.c_[np.ones(n), rng.normal(size=(n, 4))]
    treated = rng.logistic(size=n) < 0.5 * x[:, 1]
    y = x[:, [1]] + correlated(rng, n, N_OUTCOMES)
    y[treated, :N_MOVED] += shift
    with warnings.catch_warnings(action="ignore", category=HQTEWarning):
        results = getattr(HQTE(y, x, treated), fit)(TAU)
    found = {}
    for method in ("max-t", "holm"):
        rejected = results.adjusted_pvalues(method).to_numpy() <= 0.05
        found[method] = rejected[: N_MOVED * len(TAU)].mean() if shift else float(rejected.any())
    return pd.DataFrame([found])


def seconds(design: Design, fit: str) -> float:
    """The least processor time of three, from the arrays to the results."""
    times = []
    for _ in range(3):
        start = time.process_time()
        with warnings.catch_warnings(action="ignore", category=HQTEWarning):
            getattr(design.draw(np.random.default_rng(0)), fit)(TAU)
        times.append(time.process_time() - start)
    return min(times)


def study_coverage(study: Study, cells: list[str]) -> None:
    rows = {}
    for name, design in DESIGNS.items():
        for kind, fit in FITS.items():
            if (cell := f"{name}, {kind}") in cells:
                draws = study.run(cell, functools.partial(coverage, design, fit))
                by_cell = draws.groupby("cell")
                rows[name, kind] = {
                    "coverage": draws["interval"].mean(),
                    "lowest cell": by_cell["interval"].mean().min(),
                    "band over all": draws["band"].mean(),
                    "largest bias / se": by_cell["t"].mean().abs().max(),
                }
    if rows:
        table = pd.DataFrame(rows).T.rename_axis(["design", "effect"])
        study.publish("", table)
        study.require("lowest cell", table["lowest cell"], low=0.92)
        study.require("band", table["band over all"], low=0.93)


def study_testing(study: Study, cells: list[str]) -> None:
    rows = {}
    for kind, fit in FITS.items():
        if f"testing, {kind}" in cells:
            unmoved = functools.partial(rejections, 0.0, fit)
            null = study.run(f"no effect, {kind}", unmoved, 3 * study.draws)
            moved = functools.partial(rejections, SHIFT, fit)
            power = study.run(f"five effects, {kind}", moved, study.draws // 2)
            rows[kind] = {
                f"{what}, {method}": draws[method].mean()
                for what, draws in (("any false finding", null), ("power", power))
                for method in ("max-t", "holm")
            }
    if rows:
        table = pd.DataFrame(rows).T.rename_axis("effect")
        study.publish("testing", table)
        study.require("family-wise error", table["any false finding, max-t"], 0.03, 0.07)
        study.require("gain in power", table["power, max-t"] - table["power, holm"], low=0)


def study_cost(study: Study) -> None:
    larger = {"3 arms": (3, 1), "5 arms": (5, 1), "20 arms": (20, 1), "10 outcomes": (2, 10)}
    rows = {}
    for kind, fit in FITS.items():
        one = seconds(Design(2, 4000, 50, 1), fit)
        rows[kind] = {
            name: seconds(Design(arms, 4000, 50, outcomes), fit) / one
            for name, (arms, outcomes) in larger.items()
        }
    table = pd.DataFrame(rows).T.rename_axis("effect")
    study.publish("cost", table)
    for name, (arms, outcomes) in larger.items():
        study.require(f"cost of {name}", table[name], high=arms / 2 if outcomes == 1 else 6)


def main() -> None:
    study = Study.from_command_line("several", __doc__, draws=200)
    names = [f"{name}, {kind}" for name in (*DESIGNS, "testing") for kind in FITS]
    cells = study.select([*names, "cost"])
    study_coverage(study, cells)
    study_testing(study, cells)
    if "cost" in cells:
        study_cost(study)
    study.conclude()


if __name__ == "__main__":
    main()
