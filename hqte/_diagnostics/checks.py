"""Checks of any method's fit: thin tails, exact fits, and impossible quantiles."""

from dataclasses import replace

import numpy as np

from hqte._data.sample import Sample
from hqte._data.target import Target
from hqte._diagnostics.mass_points import Ties
from hqte._findings.findings import Finding, spoiled_by_weights, thin_tails
from hqte._nuisance.records import ArmFit, Settings
from hqte._nuisance.ties import typical_deviation
from hqte._util.arrays import Floats, Mask, effective_size, norms

# Errors below this share of the outcome's spread are rounding.
NO_NOISE = 1e-9
# A quantile is far outside the outcome's range if it is beyond it by this share of that range;
_FAR_OUTSIDE = 0.25
# or below zero, which no outcome is, by this share of the outcome's typical deviation.
_FAR_BELOW_ZERO = 0.1
# Neighbouring estimates cross by chance on a fine grid, but not by this many standard errors.
_ALARMING_DROP = 3.0


class ArmChecks:
    """Adds the findings that every method shares to one arm's fits, and names their true cause."""

    def __init__(self, sample: Sample, settings: Settings, arm: int) -> None:
        self._sample = sample
        self._arm = arm
        self._tau = np.array(settings.tau)
        self._weights = sample.weights_among(sample.rows_of(arm))
        self._spread = typical_deviation(sample.endog[sample.rows_of(arm)])
        self._ties = Ties(sample, arm, self._tau)

    def __call__(self, fit: ArmFit, target: Target) -> ArmFit:
        ties = self._ties.findings(fit, target)
        tied = np.isin(self._tau, [level for finding in ties for level in finding.levels])
        found = [*fit.findings, *self._stopped_early(fit), *self._exact_fit(fit)]
        found = self._with_thin_tails(found) + ties + self._outside_range(fit, target, ~tied)
        return replace(fit, findings=tuple(found))

    def _found(self, code: str, levels: Mask, **figures: object) -> list[Finding]:
        if not levels.any():
            return []
        return [Finding.in_arm(self._sample, self._arm, code, self._tau[levels], **figures)]

    def _stopped_early(self, fit: ArmFit) -> list[Finding]:
        return self._found("not converged", fit.diagnostics["converged"] == 0)

    def _exact_fit(self, fit: ArmFit) -> list[Finding]:
        density = fit.density.mean(axis=1)
        known = density[~np.isnan(density)]  # a level that is not identified has none
        if not len(known) or known.min() * self._spread * NO_NOISE < 1:
            return []
        return [Finding.in_arm(self._sample, self._arm, "exact fit")]

    def _with_thin_tails(self, found: list[Finding]) -> list[Finding]:
        rows = len(self._weights)
        effective = effective_size(self._weights)
        by_weights = spoiled_by_weights(self._tau, effective, rows)
        if by_weights.any():  # no profile has support at those levels
            found = [finding for finding in found if finding.code != "few rows"]
        heaviest = self._weights.max() / rows
        heavy = self._found(
            "heavy weights", by_weights, rows=rows, effective=effective, heaviest=heaviest
        )
        name = self._sample.arm_names[self._arm]
        return found + heavy + thin_tails(name, self._tau[~by_weights], effective, self._arm)

    def _outside_range(self, fit: ArmFit, target: Target, among: Mask) -> list[Finding]:
        """Levels at which a person's quantile is a value that the outcome does not come near."""
        sample = self._sample
        if len(target.populations) > 1 or not (target.populations or round(fit.people, 1) == 1):
            return []
        low = float(np.nanmin(sample.endog))
        high = float(np.nanmax(sample.endog))
        floor = low - _FAR_OUTSIDE * (high - low)
        ceiling = high + _FAR_OUTSIDE * (high - low)
        floor = max(floor, -_FAR_BELOW_ZERO * self._spread) if low >= 0 else floor
        # Beyond a limit or the follow-up, the outcome is not seen but may well lie.
        below = (fit.estimate < floor) & (sample.lower is None)
        above = (fit.estimate > ceiling) & (sample.upper is None and sample.event is None)
        outside = (below | above) & among
        worst = max(fit.estimate[outside], key=lambda y: max(low - y, y - high), default=None)
        return self._found("outside range", outside, worst=worst, low=low, high=high)


def drops(fit: ArmFit) -> Floats:
    """How far each quantile lies below the highest before it; NaN if that has no meaning."""
    if fit.people <= 0:  # a contrast or a coefficient may fall freely
        return np.full(len(fit.estimate), np.nan)
    return np.fmax.accumulate(fit.estimate) - fit.estimate


def crossing_findings(arm_name: str, tau: Floats, fit: ArmFit) -> list[Finding]:
    """A finding if the quantiles cross by more than chance explains."""
    drop = drops(fit)
    if not np.any(drop > 0):
        return []
    std_error = np.sqrt(tau * (1 - tau)) * norms(fit.loading)
    peak = np.maximum.accumulate(np.where(drop == 0, np.arange(len(tau)), 0))
    alarming = drop > _ALARMING_DROP * np.maximum(std_error, std_error[peak])
    if not alarming.any():
        return []
    return [Finding.of("crossing", tau[alarming], arm=arm_name, errors=_ALARMING_DROP)]
