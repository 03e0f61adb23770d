"""Coverage with the kept dummies of many groups, whose own levels are fitted with a bias.

    python -m benchmarks.fixed_effects

Groups vary in size, and a group's level moves both the outcome and the chance of treatment.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logit

from benchmarks.command import Study
from benchmarks.intervals import intervals, measure
from hqte import HQTE

LEVELS = (0.1, 0.5, 0.75)
SKEWED = stats.gamma(4, loc=-2, scale=0.5)


class Design(NamedTuple):
    groups: int
    mean_size: int
    treated_share: float
    noise: Any
    widening: float  # of the noise, by treatment


DESIGNS = {
    "100 groups of 80, unlike arms": Design(100, 80, 0.35, SKEWED, 0.5),
    "500 groups of 16, like arms": Design(500, 16, 0.5, SKEWED, 0.0),
    "500 groups of 16, a quarter treated": Design(500, 16, 0.25, stats.logistic(), 0.0),
    "500 groups of 30, spread doubled": Design(500, 30, 0.5, stats.lognorm(0.7), 1.0),
}


def draw(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    sizes = rng.integers(design.mean_size // 2, design.mean_size * 3 // 2 + 1, design.groups)
    group = np.repeat(np.arange(design.groups), sizes)
    level, (x, w) = rng.normal(size=design.groups)[group], rng.normal(size=(2, len(group)))
    treated = rng.random(len(x)) < expit(logit(design.treated_share) + (level + x) / 4)
    noise = design.noise.rvs(len(x), random_state=rng)
    y = level + x + noise + treated * (1 + design.widening * noise)
    data = pd.DataFrame({"y": y, "x": x, "w": w, "g": group, "t": treated})

    def truth(tau: np.ndarray, z: np.ndarray) -> np.ndarray:
        return 1 + design.widening * design.noise.ppf(tau)

    return intervals(HQTE.from_formula("y ~ x + w + C(g) | t", data), truth, LEVELS, keep="C(g)")


def main() -> None:
    study = Study.from_command_line("fixed_effects", __doc__, draws=200)
    frames = [
        study.run(name, functools.partial(draw, DESIGNS[name])).assign(design=name)
        for name in study.select(list(DESIGNS))
    ]
    table = measure(pd.concat(frames), ["design"])
    study.publish("", table)
    study.require("missed unwarned", table["missed unwarned"], high=0.10)
    study.conclude()


if __name__ == "__main__":
    main()
