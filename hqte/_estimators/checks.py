"""Checks of any method's fit: thin tails, mass points, exact fits, solvers that stopped early."""

from dataclasses import replace

import numpy as np

from hqte._arrays import effective_size, loading_variance, ratio
from hqte._data.sample import ARM_NAMES, Sample
from hqte._estimators.concerns import thin_tail
from hqte._estimators.records import ArmFit, Concern, Settings
from hqte._estimators.ties import MassPoint, mass_points, typical_deviation
from hqte._levels import format_levels
from hqte._matrix import Dense
from hqte._typing import Floats

# The usual condition for a binomial count, and so a quantile, to be close to normal.
FEWEST_IN_TAIL = 5
# A level this many standard errors from a mass point still lands on it now and then.
_NEAR_MASS = 2.0
# A contrast is on a mass point at the end of the range if this share of its weight is.
_CONTRAST_ON_MASS = 0.1
# Errors below this share of the outcome's spread are rounding.
_NO_NOISE = 1e-9

_MASS_REMEDY = (
    "No density exists at a mass point, so the normal interval does not hold there, and nor do "
    "bands or tests that include it. Use levels clear of it, and analyse the chance of that "
    "value as an outcome of its own."
)


class ArmChecks:
    """Adds the concerns that every method shares to one arm's fits."""

    def __init__(self, sample: Sample, settings: Settings, d: int) -> None:
        rows = sample.rows_of(d)
        y, weights = sample.endog[rows], sample.weights_among(rows)
        self._name, self._tau = ARM_NAMES[d], np.array(settings.tau)
        self._n = effective_size(weights)
        self._low, self._high, self._spread = y.min(), y.max(), typical_deviation(y)
        self._mass_points = mass_points(y, weights)
        # Only a mass point needs the design, which would double what is sent to workers.
        self._exog = sample.exog.rows(rows) if self._mass_points else Dense(np.empty((0, 0)))

    def __call__(self, fit: ArmFit) -> ArmFit:
        found = [*fit.concerns, *self._stopped_early(fit), *self._thin_tails()]
        found += self._exact_fit(fit)
        for point in self._mass_points:
            found += self._on_mass_point(point, fit)
        return replace(fit, concerns=tuple(found))

    def _stopped_early(self, fit: ArmFit) -> list[Concern]:
        levels = format_levels(self._tau[fit.diagnostics["converged"] == 0])
        finding = f"in the {self._name} arm, a solver stopped early at tau = {levels}"
        return [Concern("convergence", finding, "Raise maxiter.")] if levels else []

    def _thin_tails(self) -> list[Concern]:
        beyond = np.round(self._n * np.minimum(self._tau, 1 - self._tau), 6)
        return [
            thin_tail(self._name, tau, rows)
            for tau, rows in zip(self._tau, beyond, strict=True)
            if rows < FEWEST_IN_TAIL
        ]

    def _exact_fit(self, fit: ArmFit) -> list[Concern]:
        if fit.density.mean(axis=1).min() * self._spread * _NO_NOISE < 1:
            return []
        finding = f"the covariates determine the outcome exactly in the {self._name} arm"
        remedy = "The standard errors mean nothing. Drop the covariates made from the outcome."
        return [Concern("density", finding, remedy)]

    def _on_mass_point(self, point: MassPoint, fit: ArmFit) -> list[Concern]:
        """Levels at which the arm as a whole, or the profile's own quantile, sits on the point."""
        tau = self._tau
        margin = _NEAR_MASS * np.sqrt(tau * (1 - tau) / self._n)
        on_it = (tau > point.first - margin) & (tau < point.last + margin)
        lowest = -np.inf if point.value == self._low else point.value
        highest = np.inf if point.value == self._high else point.value
        if fit.people:
            quantile = fit.estimate / fit.people
            reach = _NEAR_MASS * np.sqrt(loading_variance(tau, fit.loading)) / abs(fit.people)
            on_it |= (quantile + reach > lowest) & (quantile - reach < highest)
        elif lowest < highest:
            on_it |= self._share_fitted_within(fit, lowest, highest) > _CONTRAST_ON_MASS
        finding = (
            f"the {self._name} arm has a mass point at tau = {format_levels(tau[on_it])}: "
            f"{point.last - point.first:.0%} of its outcomes are tied at {point.value:g}"
        )
        return [Concern("density", finding, _MASS_REMEDY)] if on_it.any() else []

    def _share_fitted_within(self, fit: ArmFit, lowest: float, highest: float) -> Floats:
        """The share of the balancing weights on rows whose own fitted quantile is in a range."""
        used = np.flatnonzero(fit.pilot.any(axis=0))
        fitted = fit.pilot[:, used] @ self._exog.take(used)
        weight = np.abs(fit.balancing_weights)
        within = (fitted >= lowest) & (fitted <= highest)
        return ratio((weight * within).sum(axis=1), weight.sum(axis=1))
