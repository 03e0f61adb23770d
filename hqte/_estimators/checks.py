"""What no method can mend: too few rows, thin tails, mass points, solvers that stopped early."""

from dataclasses import replace

import numpy as np

from hqte._estimators.records import ARM_NAMES, ArmFit, Concern, Sample, Settings
from hqte._estimators.ties import MassPoint, mass_points, typical_deviation
from hqte._levels import format_level, format_levels
from hqte.exceptions import EstimationError

# A quantile and its density need a few rows each.
_FEWEST_ROWS = 8
# The usual condition for a binomial count, and so a quantile, to be close to normal.
FEWEST_IN_TAIL = 5
# A level this many standard errors from a mass point still lands on it now and then.
_NEAR_MASS = 2.0
# Balancing weights that sum to within this of one describe a person, and not a contrast.
_PERSON_TOLERANCE = 0.2
# Errors below this share of the outcome's spread are rounding.
_NO_NOISE = 1e-9
# A message lists this many columns.
_NAMED_COLUMNS = 5

_MASS_REMEDY = (
    "No density exists at a mass point, so the normal interval does not hold there, and nor do "
    "bands or tests that include it. Use levels clear of it, and analyse the chance of that "
    "value as an outcome of its own."
)


def check_sample(sample: Sample, settings: Settings) -> None:
    """Refuse a sample or tuning values that admit no estimate."""
    room = min(settings.tau[0], 1 - settings.tau[-1])
    for d, (name, tuning) in enumerate(zip(ARM_NAMES, settings.tuning, strict=True)):
        y = sample.endog[sample.treated == d]
        if len(y) < _FEWEST_ROWS:
            raise EstimationError(
                f"The {name} arm has {len(y)} rows; a quantile and its standard error need at "
                f"least {_FEWEST_ROWS}. Check the treatment's coding and the dropped rows."
            )
        if y.min() == y.max():
            raise EstimationError(
                f"The outcome is constant ({y[0]:g}) in the {name} arm, so its quantiles have no "
                "density. Check the outcome, or describe the other arm alone."
            )
        if 2 * len(settings.keep) > len(y):
            raise EstimationError(
                f"keep names {len(settings.keep)} columns, but the {name} arm has only {len(y)} "
                "rows. Keep at most half as many columns as rows."
            )
        if tuning.bandwidth is not None and tuning.bandwidth >= room:
            raise ValueError(
                f"bandwidth={tuning.bandwidth:g} takes tau outside (0, 1) in the {name} arm. "
                f"With these levels it must be below {room:g}."
            )


def unsupported_profile(finding: str, columns: list[str]) -> Concern:
    """The concern that an arm cannot support a profile; ``finding`` leads up to the columns."""
    more = len(columns) - _NAMED_COLUMNS
    listed = ", ".join(columns[:_NAMED_COLUMNS]) + (f" and {more} more" if more > 0 else "")
    remedy = (
        "The estimate extrapolates, and its interval may miss. Ask for a profile that both arms "
        "have rows like, or merge rare categories."
    )
    return Concern("balance", f"{finding} {listed}", remedy)


def thin_tail(arm_name: str, tau: float, rows: float) -> Concern:
    """The concern that too few rows, in effect, lie beyond a level."""
    finding = (
        f"only about {rows:.0f} rows of the {arm_name} arm lie in the tail beyond "
        f"tau = {format_level(tau)}"
    )
    return Concern("density", finding, "A normal interval needs more. Use levels nearer to 0.5.")


class ArmChecks:
    """Adds the concerns that every method shares to one arm's fits."""

    def __init__(self, sample: Sample, settings: Settings, d: int) -> None:
        rows = sample.treated == d
        y = sample.endog[rows]
        weights = None if sample.weights is None else sample.weights[rows] / sample.weights.max()
        self._name, self._tau = ARM_NAMES[d], np.array(settings.tau)
        self._n = len(y) if weights is None else weights.sum() ** 2 / (weights @ weights)
        self._low, self._high, self._spread = y.min(), y.max(), typical_deviation(y)
        self._mass_points = mass_points(y, weights)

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
        person = np.abs(fit.balancing_weights.sum(axis=1) - 1) < _PERSON_TOLERANCE
        reach = _NEAR_MASS * np.sqrt(tau * (1 - tau)) * np.linalg.norm(fit.loading, axis=1)
        on_it |= person & (fit.estimate + reach > lowest) & (fit.estimate - reach < highest)
        finding = (
            f"the {self._name} arm has a mass point at tau = {format_levels(tau[on_it])}: "
            f"{point.last - point.first:.0%} of its outcomes are tied at {point.value:g}"
        )
        return [Concern("density", finding, _MASS_REMEDY)] if on_it.any() else []
