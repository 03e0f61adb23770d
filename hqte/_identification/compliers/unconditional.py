"""The compliers' distributions, as the instrument's effect on ``1{D = d, Y <= y}`` over that on D.

Both effects are by calibrated AIPW, with the instrument in the treatment's place (Frolich and
Melly, 2013; Belloni, Chernozhukov, Fernandez-Val and Hansen, 2017).
"""

from collections.abc import Callable

import numpy as np

from hqte._data.target import Group, Population
from hqte._identification.compliers.first_stage import (
    FULL_COMPLIANCE,
    FirstStage,
    Strength,
    check_instrument,
)
from hqte._identification.protocol import Scorer, Scores
from hqte._identification.unconfounded.aipw import AIPW, FittedDistribution
from hqte._nuisance.calibration import Calibration
from hqte._nuisance.nuisances import Nuisances
from hqte._nuisance.sparsity import weighted_quantiles
from hqte._util.arrays import Floats

# The weights are calibrated on each arm's fitted distribution function at these quantiles.
_KNOTS = np.array([0.2, 0.5, 0.8])
# The summary gives the first stage of this many groups.
_GROUPS_SHOWN = 12


class AllComplyAIPW(AIPW):
    """If the treatment is the instrument, the effect among compliers is the ordinary one."""

    facts = dict(FULL_COMPLIANCE)  # noqa: RUF012

    def scores(self, group: Group) -> tuple[Scores, ...]:
        _check_population(group)
        return super().scores(group)


class InstrumentedAIPW(Scorer):
    """Shares the models of outcome, instrument and take-up with the fit at profiles."""

    method = "instrumented AIPW"

    def __init__(self, nuisances: Nuisances) -> None:
        self.sample = sample = nuisances.sample
        self.outcome = nuisances.outcome
        self.first_stage = first_stage = FirstStage(nuisances)
        self.assigned = first_stage.instrument
        self.propensity = first_stage.propensity
        self.added_terms = self.outcome.added_terms
        self.facts = dict(first_stage.strength(sample.weights / sample.weights.sum()).facts)
        self._contradictions = first_stage.contradictions()
        self._by_group: dict[str, Strength] = {}

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        """The first stage in the groups that were scored."""
        shown = [
            f"{label!r} {own.share:.3f} (F = {own.f_statistic:.1f})"
            for label, own in list(self._by_group.items())[:_GROUPS_SHOWN]
        ]
        more = ", ..." if len(self._by_group) > _GROUPS_SHOWN else "."
        return (f"The compliers' share by group is {', '.join(shown)}{more}",) if shown else ()

    def fitted(self, arm: int, rows: Population) -> FittedDistribution:
        return FittedDistribution(self.outcome, arm, rows)

    def scores(self, group: Group) -> tuple[Scores, ...]:
        _check_population(group)
        check_instrument(self.sample, group.rows, f" of the group {group.label!r}")
        sample = self.sample
        members = Population.of(sample, np.flatnonzero(group.rows))
        weights = sample.weights * group.rows
        strength = self.first_stage.strength(weights / weights.sum())
        if not group.rows.all():
            self._by_group[group.label] = strength
        faults = strength.findings(sample, "weak instrument, inverted") + self._contradictions

        by_arm = [FittedDistribution(self.outcome, d, members) for d in (0, 1)]
        take_up = self.first_stage.take_up[:, group.rows]
        in_arm = np.array([1 - take_up, take_up])  # P(D = d | Z = z, x), by d and then by z
        fitted = []
        for d, predicted in enumerate(by_arm):
            own = group.rows & (sample.arm == d) & sample.responded
            knots = weighted_quantiles(sample.endog[own], sample.weights[own], _KNOTS)
            fitted.append(in_arm[d][:, None] * predicted.basis(knots))
        sides = [self.first_stage.calibration(group, z, fitted[0][z], fitted[1][z]) for z in (0, 1)]
        control, treated = (
            _ArmScores(self.first_stage, group, d, by_arm[d], sides, in_arm[d]) for d in (0, 1)
        )
        unmatched = [each for z in (0, 1) for each in self.first_stage.overlap.of_group(group, z)]
        findings = (*faults, *unmatched)
        for arm in (control, treated):
            arm.weak = bool(faults)
            arm.findings = findings
        return control, treated


class _ArmScores(Scores):
    """``E[v 1{D = d} | Z = d] - E[v 1{D = d} | Z = 1 - d]``, for v such as ``1{Y <= y}``."""

    def __init__(
        self,
        first_stage: FirstStage,
        group: Group,
        arm: int,
        predicted: FittedDistribution,
        calibrations: list[Calibration],
        in_arm: Floats,
    ) -> None:
        self.sample = sample = first_stage.sample
        self._y = np.nan_to_num(sample.endog[group.rows])
        self._per_response = first_stage.per_response[group.rows]
        self._in_arm = sample.arm[group.rows] == arm
        self._predicted = predicted
        self._sides = [(calibrations[z], in_arm[z]) for z in (arm, 1 - arm)]
        kappa = calibrations[arm].weights - calibrations[1 - arm].weights
        self.steps = kappa * (sample.arm == arm) * first_stage.per_response
        ones = np.ones((1, len(self._y)))
        shares = self._contrast(Calibration.scores, ones, ones)[0]
        total = self._contrast(Calibration.total, ones, ones)[0]
        # Left-out residuals move the scores' sum, which must be the denominator.
        gap = (total - shares @ sample.weights) / (group.rows @ sample.weights)
        self.shares = shares + gap * group.rows

    def at(self, y: Floats) -> Floats:
        return self._contrast(Calibration.scores, self._y <= y[:, None], self._predicted.cdf(y))

    def total(self, y: Floats) -> Floats:
        return self._contrast(Calibration.total, self._y <= y[:, None], self._predicted.cdf(y))

    def mean(self, horizon: float) -> tuple[float, Floats]:
        both = np.minimum(self._y, horizon)[None], self._predicted.mean(horizon)[None]
        total = self._contrast(Calibration.total, *both)[0]
        return float(total), self._contrast(Calibration.scores, *both)[0]

    def _contrast(
        self, of: Callable[[Calibration, Floats, Floats], Floats], seen: np.ndarray, fitted: Floats
    ) -> Floats:
        seen = seen + (self._per_response - 1) * (seen - fitted)
        present, absent = (of(side, seen * self._in_arm, fitted * p) for side, p in self._sides)
        return present - absent


def _check_population(group: Group) -> None:
    if group.kind != "all":
        raise ValueError(
            f"population={group.kind!r} is not available together with instrument: the population "
            "is then the compliers. Use population='all' or a mask of rows, and by= for groups."
        )
