"""What is measured of an arm's distribution, in the data or in a resample."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hqte._estimands.unconditional.distribution import USUAL_Z, Distribution
from hqte._findings.findings import Finding, spoiled_by_weights, thin_tails
from hqte._util.arrays import Floats, Mask, norms


class Quantity(Protocol):
    """Some numbers that depend on a distribution."""

    def value(self, arm: Distribution) -> Floats:
        """The k estimates; NaN where they are not identified."""

    def influence(self, arm: Distribution) -> Floats:
        """Each row's share in their error; (k, n)."""


@dataclass(frozen=True, eq=False)
class Probabilities:
    """The distribution function at some values."""

    y: Floats

    def value(self, arm: Distribution) -> Floats:
        return arm.probabilities(self.y)

    def influence(self, arm: Distribution) -> Floats:
        return arm.influence(self.y)


@dataclass(frozen=True)
class Mean:
    """The mean of the lesser of the outcome and a horizon."""

    horizon: float

    def value(self, arm: Distribution) -> Floats:
        known = self.horizon <= arm.longest_horizon
        return np.array([arm.scores.mean(self.horizon)[0] / arm.size if known else np.nan])

    def influence(self, arm: Distribution) -> Floats:
        return arm.linearised(arm.scores.mean(self.horizon)[1][None])


@dataclass(frozen=True, eq=False)
class Moments:
    """The numerator less ``fitted`` times the denominator at some values, then the denominator.

    All are in units of the data's denominator. Unlike ratios, they are normal if that is unsure.
    """

    y: Floats
    fitted: Floats
    size: float  # the data's denominator for each row

    @classmethod
    def of(cls, arm: Distribution, y: Floats) -> "Moments":
        return cls(y, arm.lookup(arm.raw, y), arm.size / len(arm.weights))

    def value(self, arm: Distribution) -> Floats:
        gaps = np.r_[arm.lookup(arm.raw, self.y) - self.fitted, 1]
        return gaps * (arm.size / len(arm.weights) / self.size)

    def influence(self, arm: Distribution) -> Floats:
        of_size = (arm.scores.shares - self.size) * arm.weights / arm.size
        return np.vstack([arm.influence(self.y), of_size])


@dataclass(frozen=True, eq=False)
class Quantiles:
    """The quantiles, but where tests are ``inverted``, the moments on which those rest."""

    tau: Floats
    inverted: Mask
    moments: Moments  # at the data's quantiles

    @classmethod
    def of(cls, arm: Distribution, tau: Floats, known: Mask) -> "Quantiles":
        """Tests are inverted where the 95% interval touches a mass point, or all if it is weak."""
        points = arm.support[arm.places(tau)]
        inverted = np.full(len(tau), arm.scores.weak) | ~(arm.sparsity(tau) > 0)
        if arm.mass_points.any():
            inverted |= arm.touches_mass(tau, USUAL_Z * _rough_error(arm, points))
        return cls(tau, inverted & known, Moments.of(arm, arm.tested_values(tau)))

    def value(self, arm: Distribution) -> Floats:
        return np.where(self.inverted, self.moments.value(arm)[:-1], arm.quantiles(self.tau))

    def influence(self, arm: Distribution) -> Floats:
        slope = np.nan_to_num(arm.sparsity(self.tau)) * arm.widening(self.tau)
        values = -slope[:, None] * arm.influence_at_quantiles(self.tau)
        if self.inverted.any():
            values[self.inverted] = arm.influence(self.moments.y[self.inverted])
        return values


def _rough_error(arm: Distribution, y: Floats) -> Floats:
    """The function's standard error, without the corrections for few clusters."""
    influence = arm.influence(y)
    return np.maximum(norms(influence), norms(arm.scores.sample.totals(influence)))


def quantile_findings(arm: Distribution, d: int, tau: Floats) -> list[Finding]:
    """The estimator's own findings, and levels that are not identified or have a thin tail."""
    sample = arm.scores.sample
    hidden = np.isnan(arm.quantiles(tau))
    lowest, highest = arm.levels
    findings = list(arm.scores.findings)
    for levels, end, level in (
        (tau[hidden & (tau > highest)], "highest", np.floor(highest * 1e3) / 1e3),
        (tau[hidden & (tau <= highest)], "lowest", np.ceil(lowest * 1e3) / 1e3),
    ):
        if len(levels):
            findings.append(
                Finding.in_arm(sample, d, "hidden quantile", levels, end=end, level=level)
            )
    rows = int(np.count_nonzero(arm.loading))
    spoiled = spoiled_by_weights(tau, arm.n_effective, rows) & ~hidden
    if spoiled.any():
        figures = {"rows": rows, "effective": arm.n_effective}
        findings.append(Finding.in_arm(sample, d, "uneven weights", tau[spoiled], **figures))
    return findings + thin_tails(sample.arm_names[d], tau[~hidden & ~spoiled], arm.n_effective, d)
