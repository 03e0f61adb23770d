"""What a rule is to achieve, and the scores of the outcome if the population follows it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from hqte._estimands.unconditional.distribution import Distribution
from hqte._estimands.unconditional.quantities import Mean, Quantiles, Quantity
from hqte._estimands.unconditional.tails import Tail, between_values
from hqte._identification.protocol import Fitted, Scores
from hqte._util.arguments import check_choice, check_flag, check_integer, check_number, check_share
from hqte._util.arrays import Floats

Objective = Literal["quantile", "tail", "mean"]

# Sixteen leaves are more than anyone reads.
_DEEPEST = 4
# An outcome less its cost, plus that cost again, is within this share of what it was.
_ROUNDING = 4 * np.finfo(float).eps


@dataclass(frozen=True)
class Goal:
    """The user's objective and constraints."""

    objective: Objective
    tau: float  # NaN for the mean
    maximize: bool
    cost: float
    budget: float | None
    depth: int

    @classmethod
    def read(
        cls, tau: Sequence[float], objective: Any, maximize: Any, cost: Any, budget: Any, depth: Any
    ) -> "Goal":
        objective = check_choice("objective", objective, get_args(Objective))
        if len(tau) > 1:
            raise ValueError(f"A rule serves one level, and tau has {len(tau)}. Fit one for each.")
        if objective == "mean" and tau[0] != 0.5:
            raise ValueError("objective='mean' has no level. Leave tau out, or use 'tail'.")
        return cls(
            objective,
            np.nan if objective == "mean" else tau[0],
            check_flag("maximize", maximize),
            check_number("cost", cost),
            None if budget is None else check_share("budget", budget),
            check_integer("depth", depth, 1, _DEEPEST),
        )

    @property
    def sign(self) -> int:
        return 1 if self.maximize else -1

    @property
    def tail(self) -> Tail:
        return Tail(self.tau, "lower") if self.maximize else Tail(1 - self.tau, "upper")

    def shifts(self, n_arms: int) -> Floats:
        """What the cost adds to each arm's outcomes."""
        return np.where(np.arange(n_arms) > 0, -self.sign * self.cost, 0.0)

    def blankets(self, n_arms: int) -> Floats:
        """For each arm, all arms' probabilities if it goes to all whom the budget allows."""
        share = 1.0 if self.budget is None else self.budget
        return share * np.eye(n_arms) + (1 - share) * np.eye(n_arms)[0]

    def quantity(self, policy: Distribution) -> Quantity:
        if self.objective == "quantile":
            return quantiles_of(policy, np.array([self.tau]))
        return self.tail if self.objective == "tail" else Mean(np.inf)

    def rewards(self, arms: Sequence[Scores], q: float, fitted: Sequence[Fitted] = ()) -> Floats:
        """Each row's score under each arm, (K, n); or else its mean by the ``fitted`` models.

        A policy improves on the quantile q if it lowers ``P(Y <= q)``, and on the tail below q if
        it raises ``E min(Y, q)``. To minimise, these are ``P(Y >= q)`` and ``E max(Y, q)``.
        """
        found = []
        for d, (arm, shift) in enumerate(zip(arms, self.shifts(len(arms)), strict=True)):
            mean = fitted[d].mean if fitted else lambda horizon, arm=arm: arm.mean(horizon)[1]
            if self.objective == "quantile":
                y = between_values(arm.support, np.array([q - shift]), strict=not self.maximize)
                found.append(-(fitted[d].cdf(y) if fitted else arm.at(y))[0])
            elif self.objective == "mean":
                found.append(mean(np.inf) + shift)
            elif self.maximize:
                found.append(mean(q - shift) + shift)
            else:
                found.append(mean(np.inf) - mean(q - shift))
        return self.sign * np.array(found)


class PolicyScores(Scores):
    """``sum_d pi_d(x_i) score_d,i(y - shift_d)``, where pi_d is the probability of arm d."""

    def __init__(self, arms: Sequence[Scores], probabilities: Floats, shifts: Floats) -> None:
        """``probabilities`` is (K, n), or (K,) if it is the same in all rows."""
        sample = arms[0].sample
        self._used = [
            each for each in zip(arms, probabilities, shifts, strict=True) if each[1].any()
        ]
        self.sample = replace(sample, endog=sample.endog + shifts[sample.arm])
        self.shares = arms[0].shares
        self.findings = tuple(dict.fromkeys(f for arm, _, _ in self._used for f in arm.findings))
        self.steps = np.sum([arm.steps * probability for arm, probability, _ in self._used], axis=0)
        ranges = np.array([np.add(arm.identified, shift) for arm, _, shift in self._used])
        self.identified = ranges[:, 0].max(), ranges[:, 1].min()
        if regressors := [arm.regressors for arm, _, _ in self._used if arm.regressors is not None]:
            self.regressors = np.hstack(regressors)

    def at(self, y: Floats) -> Floats:
        return np.sum([arm.at(_less(y, shift)) * p for arm, p, shift in self._used], axis=0)

    def total(self, y: Floats) -> Floats:
        total = np.zeros(len(y))
        for arm, probability, shift in self._used:
            share, weights = self._apart(probability)
            total += share * arm.total(_less(y, shift))
            if weights.any():
                total += arm.at(_less(y, shift)) @ weights
        return total

    def mean(self, horizon: float) -> tuple[float, Floats]:
        total = 0.0
        scores = np.zeros(len(self.shares))
        for arm, probability, shift in self._used:
            share, weights = self._apart(probability)
            own_total, own = arm.mean(horizon - shift)
            total += share * (own_total + shift * self.shares @ self.sample.weights) + own @ weights
            scores += probability * (own + shift * self.shares)
        return total, scores

    def _apart(self, probability: Floats) -> tuple[float, Floats]:
        """An arm's share, and the weighted rest: a blanket policy has the arm's own total."""
        weights = self.sample.weights
        share = (
            probability.max()
            if probability.min() == probability.max()
            else np.average(probability, weights=weights)
        )
        return float(share), (probability - share) * weights


def quantiles_of(policy: Distribution, tau: Floats) -> Quantiles:
    return Quantiles.of(policy, tau, ~np.isnan(policy.quantiles(tau)))


def _less(y: Floats, shift: float) -> Floats:
    return y - shift + _ROUNDING * (np.abs(y) + abs(shift)) if shift else y
