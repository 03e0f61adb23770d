"""Checks of any method's fit: thin tails, mass points, exact fits, and impossible quantiles."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hqte._data.sample import Sample
from hqte._data.target import Population, Target
from hqte._findings.findings import Finding, spoiled_by_weights, thin_tails
from hqte._nuisance.records import ArmFit, Settings
from hqte._nuisance.ties import MassPoint, mass_points, typical_deviation
from hqte._util.arrays import Floats, Indices, Mask, effective_size, norms, ratio

# Errors below this share of the outcome's spread are rounding.
NO_NOISE = 1e-9
# A quantile is far outside the outcome's range if it is beyond it by this share of that range;
_FAR_OUTSIDE = 0.25
# or below zero, which no outcome is, by this share of the outcome's typical deviation.
_FAR_BELOW_ZERO = 0.1
# Neighbouring estimates cross by chance on a fine grid, but not by this many standard errors.
_ALARMING_DROP = 3.0
# Within this many standard errors of a mass point, a level often lands on it.
_NEAR_MASS = 1.0
# A contrast is on a mass point at the end of the range if this share of its weight is.
_CONTRAST_ON_MASS = 0.1
# A subgroup needs this many rows in an arm to show a mass point of its own.
_FEWEST_IN_SUBGROUP = 20
# Hardly any rows share the values of a profile that sets more columns than this.
_MOST_MATCHED_COLUMNS = 50
# A heap at an end of the range has at least this many rows, and this share of them.
_FEWEST_TIED = 5
_LEAST_SHARE = 0.02
# It holds this many times the rows of any of the next few values, as the end of a grid does not.
_TALLER = 2.0
_NEIGHBOURS = 3
# An outcome with fewer values than this is a count or a rating, and was not cut off.
_FEWEST_VALUES = 10
# If this multiple of 1 / sqrt(n) of the rows have their quantile cut off, the average moves
# by about half of its standard error.
_BENDING = 1.25
# Standard errors by which those rows must be in the heap too often. With one, a real mass at zero
# was said to bend levels well clear of it in a fifth of samples.
_BEYOND_CHANCE = 2.0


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


class Ties:
    """One arm's mass points, and its heaps where no censoring is declared."""

    def __init__(self, sample: Sample, arm: int, tau: Floats) -> None:
        self._sample = sample
        self._arm = arm
        self._tau = tau
        self._rows = sample.rows_of(arm)
        self._y = sample.endog[self._rows]
        self._weights = sample.weights_among(self._rows)
        self._points = mass_points(self._y, self._weights)
        self._heaps = self._undeclared_heaps()

    def findings(self, fit: ArmFit, target: Target) -> list[Finding]:
        """Each level is blamed on the first mass point that holds it, or else on a heap."""
        found = []
        tied = np.zeros(len(self._tau), bool)
        for levels, code, point, whose in self._on_mass_points(fit, target):
            if (levels & ~tied).any():
                share = point.last - point.first
                found.append(self._found(code, levels, share=share, whose=whose, value=point.value))
            tied |= levels
        for value in self._heaps:
            if (bent := self._bent(fit, value) & ~tied).any():
                end, role = ("maximum", "upper") if value > self._y.min() else ("minimum", "lower")
                share = np.average(self._y == value, weights=self._weights)
                found.append(
                    self._found("heap", bent, share=share, end=end, role=role, value=value)
                )
        return found

    def _found(self, code: str, levels: Mask, **figures: object) -> Finding:
        return Finding.in_arm(self._sample, self._arm, code, self._tau[levels], **figures)

    def _on_mass_points(
        self, fit: ArmFit, target: Target
    ) -> Iterator[tuple[Mask, str, MassPoint, str]]:
        """Levels that sit on a mass point: of the arm, of the profile's rows, or of its fit."""
        fitted = [(point, *self._fitted_on(point, fit)) for point in self._points]
        for point, on_it, _ in fitted:
            yield on_it | self._near(point, self._weights), "mass point", point, "its outcomes"
        for population in target.populations:
            sample = population.sample
            rows = self._rows_like(population)
            if _FEWEST_IN_SUBGROUP <= len(rows) < len(sample.rows_of(self._arm)):
                weights = sample.weights_among(rows)
                for point in mass_points(sample.endog[rows], weights):
                    on_it = self._near(point, weights)
                    yield on_it, "mass point", point, "the profile's own outcomes"
        for point, _, too_wide in fitted:
            yield too_wide & ~self._near(point, self._weights), "reaches mass point", point, ""

    def _near(self, point: MassPoint, weights: Floats) -> Mask:
        margin = _NEAR_MASS * np.sqrt(self._tau * (1 - self._tau) / effective_size(weights))
        return (self._tau > point.first - margin) & (self._tau < point.last + margin)

    def _rows_like(self, population: Population) -> Indices:
        """The arm's rows in a population that have the values which it sets."""
        sample = population.sample
        rows = np.arange(len(sample.endog))[population.index]
        rows = rows[(sample.arm[rows] == self._arm) & sample.responded[rows]]
        if 0 < len(population.fixed) <= _MOST_MATCHED_COLUMNS:
            columns = sample.exog.rows(rows).take(population.fixed)
            rows = rows[(columns == population.mean[population.fixed, None]).all(axis=0)]
        return rows

    def _fitted_on(self, point: MassPoint, fit: ArmFit) -> tuple[Mask, Mask]:
        """Where the profile's quantile sits on the point; and where only its interval does."""
        tau = self._tau
        nowhere = np.zeros(len(tau), bool)
        lowest = -np.inf if point.value == self._y.min() else point.value
        highest = np.inf if point.value == self._y.max() else point.value
        if not fit.people:
            if lowest == highest:
                return nowhere, nowhere
            fitted = self._fitted(fit)
            weight = np.abs(fit.balancing_weights)
            within = weight * ((fitted >= lowest) & (fitted <= highest))
            return ratio(within.sum(axis=1), weight.sum(axis=1)) > _CONTRAST_ON_MASS, nowhere
        quantile = fit.estimate / fit.people
        reach = _NEAR_MASS * np.sqrt(tau * (1 - tau)) * norms(fit.loading) / abs(fit.people)
        reaches = (quantile + reach > lowest) & (quantile - reach < highest)
        # The balancing weights tell which levels the point holds among rows like the profile.
        shares = fit.balancing_weights / fit.people
        first = shares @ (self._y < point.value)
        last = shares @ (self._y <= point.value)
        margin = _NEAR_MASS * np.sqrt(tau * (1 - tau)) * norms(shares)
        on_it = (quantile >= lowest) & (quantile <= highest)
        on_it |= reaches & (tau > first - margin) & (tau < last + margin)
        return on_it, reaches & ~on_it

    def _fitted(self, fit: ArmFit) -> Floats:
        """The pilot's quantiles in the arm's rows; (T, n)."""
        used = np.flatnonzero(fit.pilot.any(axis=0))
        return fit.pilot[:, used] @ self._sample.exog.rows(self._rows).take(used)

    def _undeclared_heaps(self) -> list[float]:
        """The ends of the range at which many rows are tied, as at a limit."""
        sample = self._sample
        values, counts = np.unique(self._y, return_counts=True)
        heaps = []
        for step, roles in ((-1, (sample.upper, sample.event)), (1, (sample.lower,))):
            end, *others = counts[::step][: 1 + _NEIGHBOURS]
            least = max(_FEWEST_TIED, _LEAST_SHARE * len(self._y), _TALLER * max(others, default=0))
            undeclared = all(role is None for role in roles)
            if undeclared and end >= least and len(values) >= _FEWEST_VALUES:
                heaps.append(float(values[::step][0]))
        return heaps

    def _bent(self, fit: ArmFit, value: float) -> Mask:
        """The levels at which the fit rests on rows whose own quantile is in a heap."""
        upward = value > self._y.min()
        tails = 1 - self._tau if upward else self._tau
        outward = self._fitted(fit) * (1 if upward else -1)
        cut_off = [self._cut_off(value, *level) for level in zip(tails, outward, strict=True)]
        weights = fit.balancing_weights
        least = _BENDING / np.sqrt(effective_size(self._weights)) * np.abs(weights).sum(axis=1)
        return np.abs((weights * cut_off).sum(axis=1)) > least

    def _cut_off(self, value: float, tail: float, outward: Floats) -> Mask:
        """The rows whose probability of the heap exceeds ``tail``, if it is monotone in the fit."""
        weights = self._weights
        place = np.unique(-outward, return_inverse=True)[1]
        excess = np.cumsum(np.bincount(place, weights * ((self._y == value) - tail)))
        rows = place <= excess.argmax()
        error = np.sqrt(tail * (1 - tail) * weights[rows] @ weights[rows])
        return rows & (excess.max() > _BEYOND_CHANCE * error)
