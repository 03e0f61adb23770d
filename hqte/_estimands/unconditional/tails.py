"""The mean of a tail: what the worst off gain, or the best off."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hqte._data.target import Group
from hqte._estimands.unconditional.distribution import Distribution
from hqte._estimands.unconditional.fit import Findings, distributions, measure_quantities
from hqte._findings.findings import FEWEST_IN_TAIL, Finding, blanked, thin_tail
from hqte._inference.effects import Effects
from hqte._run import Run
from hqte._util.arrays import Floats

Side = Literal["lower", "upper"]

# Sums of recorded values that differ by less than this share of their size are ties.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Tail:
    """``q - E(q - Y)_+ / share`` or ``q + E(Y - q)_+ / share``, at the tail's own quantile q.

    Both are stationary in q, so its error does not count, and no density enters.
    """

    share: float
    side: Side

    @property
    def level(self) -> float:
        return self.share if self.side == "lower" else 1 - self.share

    def value(self, arm: Distribution) -> Floats:
        return np.array([self._with_scores(arm)[0]])

    def influence(self, arm: Distribution) -> Floats:
        return arm.linearised(self._with_scores(arm)[1][None])

    def _with_scores(self, arm: Distribution) -> tuple[float, Floats]:
        scores = arm.scores
        has_floor, has_end = np.isfinite(scores.identified)
        if self.share == 1 and not has_floor and not has_end:
            total, own = scores.mean(np.inf)
            return total / arm.size, own
        (q,) = Distribution.quantiles(arm, np.array([self.level]))  # as recorded, like the hinge
        if self.share == 1 or np.isnan(q) or (has_floor if self.side == "lower" else has_end):
            return np.nan, np.zeros(len(scores.shares))
        total, own = scores.mean(q)
        if self.side == "lower":
            return q - (q - total / arm.size) / self.share, own / self.share
        whole, of_whole = scores.mean(np.inf)
        return q + (whole - total) / (arm.size * self.share), (of_whole - own) / self.share


def tail_means(run: Run, groups: Sequence[Group], tail: Tail) -> tuple[Effects, Findings]:
    """Each arm's, and what is in doubt about them."""
    arms = distributions(run, groups)
    level = np.array([tail.level])
    means, findings = measure_quantities(run, groups, arms, level, [[tail] * len(a) for a in arms])
    values = np.array([arm.value for arm in means.arms])
    for k, own in enumerate(arms):
        for d, (name, arm) in enumerate(zip(run.sample.arm_names, own, strict=True)):
            if np.isnan(tail.value(arm)).any():
                findings[k].append(Finding.in_arm(run.sample, d, "hidden tail", side=tail.side))
            elif (rows := tail.share * arm.n_effective) < FEWEST_IN_TAIL:
                findings[k].append(thin_tail(name, tail.level, rows, d))
        values[:, k] = blanked(values[:, k], level, findings[k])
    return means.with_values(values, np.isnan(values)), findings


def between_values(values: Floats, y: Floats, strict: bool) -> Floats:
    """Points that split the sorted values as ``<= y`` does, or ``< y``, but are far from any.

    A continuous model of a discrete outcome is nearest to the truth there.
    """
    if len(values) == 1:
        return y
    slack = _ROUNDING * np.maximum(np.abs(y), np.abs(values[len(values) // 2]))
    count = np.searchsorted(
        values, y - slack if strict else y + slack, "left" if strict else "right"
    )
    padded = np.r_[2 * values[0] - values[1], values, 2 * values[-1] - values[-2]]
    return padded[count] / 2 + padded[count + 1] / 2
