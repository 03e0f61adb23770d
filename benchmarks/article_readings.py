"""Other ways to read the published recipe, each on the same samples from the eight designs.

    python -m benchmarks.article_readings

The table goes to docs/tables. The steps that the library fixes are written out here again,
with the choices left open.
"""

import argparse
import functools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from benchmarks.article import DOCS, LEVELS, SEED, TABLE_SIZE
from benchmarks.article_tables import in_article_units, mse_ratio, read_published
from benchmarks.study import markdown_table, run_draws
from hqte._data.sample import Sample
from hqte._estimators.article.density import GAP_FLOOR, quantile_gap
from hqte._estimators.article.pilot import lasso_pilots, refitted_pilots
from hqte._estimators.article.records import Arm, Pilot
from hqte._estimators.cross_validation import FOLDS, GRID
from hqte._estimators.records import Settings, Tuning
from hqte._matrix import Dense
from hqte._solvers import BalancingProgram, Columns
from hqte._typing import Floats
from hqte.simulation import make_data

DRAWS = 15  # 360 intervals a reading: its mean coverage is good to about 0.03


@dataclass(frozen=True)
class Steps:
    """Choices that change the pilot or the densities."""

    penalty: float = 1.0  # as a share of the printed one
    pooled_size: bool = False  # sigma_k divides by both arms' n in the penalty, and only there
    free_intercept: bool = False
    floor: float = GAP_FLOOR


@dataclass(frozen=True)
class Rule:
    """Choices that change only gamma."""

    errors: float = 1.0
    l1_term: float = 0.0
    held_out_scale: float = FOLDS  # 1 leaves the printed 1 / n on a tenth of the rows


LITERAL_LOSS = Rule(l1_term=1.0, held_out_scale=1.0)
READINGS = {
    "As in the library": (Steps(), Rule()),
    "Standard deviation of the folds": (Steps(), Rule(errors=np.sqrt(FOLDS))),
    "Loss with its l1 term": (Steps(), Rule(l1_term=1.0)),
    "Loss with its l1 term, held-out rows not scaled up": (Steps(), LITERAL_LOSS),
    "Gap floored at 1% of its median": (Steps(floor=0.01), Rule()),
    "Intercept not penalised": (Steps(free_intercept=True), Rule()),
    "Column size over both arms' n": (Steps(pooled_size=True), Rule()),
    "Half the penalty": (Steps(penalty=0.5), Rule()),
    "Half the penalty, gap floored at its median": (Steps(penalty=0.5, floor=1.0), Rule()),
    "The same, held-out rows not scaled up": (Steps(penalty=0.5, floor=1.0), LITERAL_LOSS),
}


class Level:
    """One arm at one level. The folds' path is shared by all rules, and grows on demand."""

    def __init__(self, arm: Arm, pilot: Pilot, floor: float, z: Floats) -> None:
        h = pilot.tau * (1 - pilot.tau) / 2
        gap = quantile_gap(arm, pilot, h)[0]
        density = 2 * h / np.maximum(gap, floor * np.median(gap[gap > 0]))
        self.pilot, self.z, self.grid = pilot, z, np.abs(z).max() * GRID
        self.columns = Columns.of(arm.exog).weighted(density)
        fold = np.arange(len(arm.y)) % FOLDS  # the rows are in random order
        self.held_out = [(arm.exog * density[:, None])[fold == k] for k in range(FOLDS)]
        training = [(fold != k) / np.sqrt(np.mean(fold != k)) for k in range(FOLDS)]
        self.programs = [BalancingProgram(self.columns.weighted(rows), z) for rows in training]
        self.path: list[Floats] = []

    def terms(self, step: int) -> Floats:
        """The dual's quadratic, linear and l1 terms in each fold; NaN where it is infeasible."""
        if step == len(self.path):
            solved = [program.solve(self.grid[step]) for program in self.programs]
            v = np.array([one.dual if one.feasible else np.nan * one.dual for one in solved])
            quadratic = [np.sum((rows @ v[k]) ** 2) / 2 for k, rows in enumerate(self.held_out)]
            self.path.append(np.array([quadratic, -v @ self.z, self.grid[step] * abs(v).sum(1)]))
        return self.path[step]

    def gamma(self, rule: Rule) -> float:
        least = threshold = np.inf
        for step in range(len(self.grid)):
            losses = [rule.held_out_scale, 1.0, rule.l1_term] @ self.terms(step)
            if not losses.mean() <= threshold:
                return self.grid[max(step - 1, 0)]
            if losses.mean() < least:
                least = losses.mean()
                threshold = least + rule.errors * losses.std(ddof=1) / np.sqrt(FOLDS)
        return self.grid[-1]

    def estimate(self, rule: Rule) -> tuple[float, float]:
        """The debiased quantile and its variance."""
        a = BalancingProgram(self.columns, self.z).solve(self.gamma(rule)).weights
        tau = self.pilot.tau
        return self.z @ self.pilot.coef + a @ self.pilot.score, tau * (1 - tau) * a @ a


def draw(design: str, rng: np.random.Generator) -> pd.DataFrame:
    data = make_data(design, *TABLE_SIZE, rng=rng)
    sample = Sample(data.endog, Dense(data.exog), data.treatment == 1, ())
    printed = [Arm.of(sample, Settings(LEVELS), d) for d in (0, 1)]
    lam = [lasso_pilots(arm)[0].lam for arm in printed]

    @functools.cache
    def prepare(steps: Steps, d: int) -> tuple[list[Level], Floats]:
        shrink = np.sqrt(np.mean(data.treatment == d)) if steps.pooled_size else 1.0
        arm = replace(
            printed[d],
            tuning=Tuning(lam=lam[d] * steps.penalty * shrink),
            settings=Settings(LEVELS, keep=(0,) if steps.free_intercept else ()),
        )
        levels = [Level(arm, pilot, steps.floor, data.z) for pilot in lasso_pilots(arm)]
        return levels, np.array([refit.coef @ data.z for refit in refitted_pilots(arm)])

    frames, truth = [], data.effect(LEVELS)
    for name, (steps, rule) in READINGS.items():
        arms, refits = zip(prepare(steps, 0), prepare(steps, 1), strict=True)
        control, treated = np.array([[level.estimate(rule) for level in arm] for arm in arms])
        measured = {
            "estimate": treated[:, 0] - control[:, 0],
            "std_error": np.sqrt(treated[:, 1] + control[:, 1]),
            "refit_error": refits[1] - refits[0] - truth,
        }
        frames.append(pd.DataFrame({"method": name, "tau": LEVELS, "truth": truth, **measured}))
    nobs, nvars = TABLE_SIZE
    return pd.concat(frames).assign(design=design, nobs=nobs, nvars=nvars, warned=False)


def tabulate(draws: pd.DataFrame, theirs: pd.DataFrame) -> str:
    ours, rows = in_article_units(draws), []
    refit_bias = draws.groupby(["method", "design", "tau"])["refit_error"].mean()
    for name in READINGS:
        own = ours.xs(name)
        gap = refit_bias[name] * np.sqrt(TABLE_SIZE[0]) - theirs.xs("refit")["sqrt_n_bias"]
        rows.append(
            {
                "Reading": name,
                "Mean coverage": f"{own['coverage'].mean():.2f}",
                "Lowest": f"{own['coverage'].min():.2f}",
                "Mean squared error, ours / theirs": f"{mse_ratio(own, theirs.xs('rank-1se')):.1f}",
                "Gap in the refit's √n bias": f"{gap.abs().mean():.1f}",
            }
        )
    return markdown_table(pd.DataFrame(rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n-jobs", type=int, default=1)
    n_jobs, theirs = parser.parse_args().n_jobs, read_published()
    frames = [
        run_draws(f"readings/{design}", functools.partial(draw, design), DRAWS, SEED, n_jobs)
        for design in theirs.index.unique("design")
    ]
    text = tabulate(pd.concat(frames), theirs)
    (DOCS / "tables" / "article-readings.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
