"""The levels that follow-up and the limits let a profile have."""

from dataclasses import dataclass

import numpy as np

from hqte._concerns import Concern
from hqte._data.target import Population
from hqte._estimators.censored.models import CensoredModels
from hqte._levels import format_levels
from hqte._typing import Floats, Mask

# A level is given up if more than this share of the profile's rows would be extrapolated.
_MOST_EXTRAPOLATED = 1 / 3
# A row whose quantile is out of sight keeps this share of its weight, so that it decides a
# coefficient only where no other row can.
UNSEEN_WEIGHT = 0.02
# The levels among which a warning names the highest and the lowest that can be had.
_NAMED_LEVELS = np.arange(1, 100) / 100


@dataclass(frozen=True)
class Reach:
    """The levels between which each row's quantiles can be seen, in one arm."""

    lowest: Floats
    highest: Floats
    shares: Floats

    @classmethod
    def of(cls, models: CensoredModels, arm: int, rows: Population) -> "Reach":
        return cls(*models.reach(arm, rows), np.abs(rows.shares))

    def extrapolated(self, tau: Floats) -> Floats:
        """The share of the rows whose quantile is out of sight, at each level."""
        return np.array([self.shares @ ((t <= self.lowest) | (t > self.highest)) for t in tau])


def extrapolated(reaches: list[Reach], tau: Floats) -> Floats:
    """The largest such share among a profile's populations."""
    return np.max([reach.extrapolated(tau) for reach in reaches], axis=0)


def identified(reaches: list[Reach], tau: Floats) -> Mask:
    return extrapolated(reaches, tau) <= _MOST_EXTRAPOLATED


def visible_range(low: Floats, high: Floats, weights: Floats) -> tuple[float, float]:
    """The values between which enough of the rows lie within their own ``low`` and ``high``."""
    most = _MOST_EXTRAPOLATED * weights.sum()

    def first_to_exceed(ends: Floats) -> float:
        order = np.argsort(ends)
        return float(ends[order][np.argmax(np.cumsum(weights[order]) > most)])

    return -first_to_exceed(-low), first_to_exceed(high)


def unidentified_concerns(reaches: list[Reach], tau: Floats) -> list[Concern]:
    """Name the levels that are NaN in either arm, and those that can be had."""
    lost = tau[~identified(reaches, tau)]
    if not len(lost):
        return []
    finding = (
        f"censoring hides the quantile at tau = {format_levels(lost)} in over a third of the "
        "profile's rows, so the effect there is NaN"
    )
    remedy = "The other levels are unharmed. A subgroup that is less often censored may reach more."
    return [
        Concern(
            "density", f"{finding}; {available(identified(reaches, _NAMED_LEVELS), lost)}", remedy
        )
    ]


def available(known: Mask, lost: Floats) -> str:
    """In words, the ends of the ``known`` ones of the named levels that face the ``lost`` ones."""
    levels = _NAMED_LEVELS[known]
    if not len(levels):
        return "no level can be had"
    ends = [f"the lowest level that can be had is {levels[0]:g}"] * bool(lost[0] < levels[-1])
    ends += [f"the highest level that can be had is {levels[-1]:g}"] * bool(lost[-1] > levels[0])
    return ", and ".join(ends)
