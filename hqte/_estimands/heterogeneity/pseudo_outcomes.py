"""Each row's pseudo-outcome, whose conditional mean is its effect (Kallus and Oprescu, 2023)."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from hqte._data.sample import Sample
from hqte._data.target import Population
from hqte._diagnostics.refusals import require_two_arms
from hqte._findings.findings import Finding, blanked
from hqte._identification import Checked
from hqte._identification.unconfounded.estimator import RankScore
from hqte._nuisance.records import ArmFit, Settings
from hqte._run import Run
from hqte._util.arrays import Floats

# Rows count alike up to this multiple of the median noise, and beyond it by their precision.
_NOISY = 2.0


@runtime_checkable
class RowEffects(Protocol):
    """What a method needs for `modifiers`, `predict` and `fit_sorted`. NaN: not identified."""

    def pilot_quantiles(self, arm: int, rows: Population) -> Floats:
        """The pilot's quantiles for any m rows; (T, m)."""

    def pilot_columns(self, rows: Population) -> Floats:
        """The k columns and added terms on which either arm's pilot rests; (k, m)."""

    def corrections(self, arm: int) -> Floats:
        """For the arm's own rows, the rank score over the density, times the inverse propensity."""


@runtime_checkable
class KnownNoise(Protocol):
    """A method that can also tell which rows' pseudo-outcomes are noisy."""

    def noise(self) -> Floats:
        """A multiple of each row's standard deviation, given its covariates alone; (n,)."""

    def leverages(self) -> Floats:
        """Each row's share in its own arm's pilot; (n,)."""

    def deviations(self) -> Floats:
        """The standard deviation that the model gives to each row's correction; (T, n)."""


def precisions(method: RowEffects, sample: Sample, left_out: bool = False) -> Floats:
    """Weights up to one, without which the rows in a long tail would drown out all others."""
    if not isinstance(method, KnownNoise):
        return np.ones(len(sample.endog))
    noise = method.noise() / (1 - method.leverages() if left_out else 1)
    limit = _NOISY * np.median(noise)
    return (limit / np.maximum(noise, limit)) ** 2


def model_errors(method: RowEffects) -> Floats | None:
    """Each row's left-out (HC3) error by the model; (T, n).

    A few rows far out in a column hide the pilot's error there, so their sandwich is too small.
    """
    if not isinstance(method, KnownNoise):
        return None
    return method.deviations() / (1 - method.leverages())


def pilot_effects(method: RowEffects, rows: Population) -> Floats:
    return method.pilot_quantiles(1, rows) - method.pilot_quantiles(0, rows)


def pseudo_outcomes(method: RowEffects, sample: Sample) -> Floats:
    """Each fitted row's pilot effect, corrected by its own outcome; (T, n)."""
    values = pilot_effects(method, Population.of(sample))
    values[:, sample.rows_of(0)] -= method.corrections(0)
    values[:, sample.rows_of(1)] += method.corrections(1)
    return values


def mean_effect(run: Run, *, only_corrected: bool = False) -> tuple[Floats, tuple[Finding, ...]]:
    """The effect at the mean profile, (T,), and the findings about it or about corrected rows."""
    (target,) = run.design_for("This").resolve_targets(None)
    control, treated = fits = run.estimator.fit(target)
    findings = after_correction(fits) if only_corrected else control.findings + treated.findings
    quantiles = blanked(np.array([control.estimate, treated.estimate]), run.tau, findings)
    return quantiles[1] - quantiles[0], findings


def after_correction(fits: Sequence[ArmFit]) -> tuple[Finding, ...]:
    """A profile's findings that bear on pseudo-outcomes, whose weights correct a linear pilot."""
    return tuple(each for fit in fits for each in fit.findings if each.code != "not linear")


def row_effects(estimator: Checked, sample: Sample, settings: Settings, name: str) -> RowEffects:
    """The effects by row of an estimator from `prepare`; ``name`` says who asks."""
    require_two_arms(sample, name)
    method = estimator.method
    if isinstance(method, RowEffects):
        return method
    if isinstance(method, RankScore):
        return _RankScoreRows(method, np.array(settings.tau))
    if settings.method != "rank-score":
        raise ValueError(
            f"{name} needs a model of the treatment, which method={settings.method!r} lacks. "
            "Fit with the default method, 'rank-score'."
        )
    what = "a censored outcome" if sample.instrument is None else "an instrument"
    raise ValueError(
        f"{name} is not available with {what}. Compare profiles that you choose in advance, "
        "with at() or along()."
    )


class _RankScoreRows:
    def __init__(self, method: RankScore, tau: Floats) -> None:
        self._nuisances = method.nuisances
        self._pilot = method.for_rows
        self._tau = tau

    def pilot_quantiles(self, arm: int, rows: Population) -> Floats:
        return self._pilot.quantiles(arm, rows)

    def pilot_columns(self, rows: Population) -> Floats:
        return self._pilot.outcome.take(rows, self._pilot.outcome.selected)

    def corrections(self, arm: int) -> Floats:
        sample = self._nuisances.sample
        pilot = self._pilot
        own = Population.of(sample, sample.rows_of(arm))
        scores = self._tau[:, None] - (sample.endog[own.index] <= pilot.quantiles(arm, own))
        # The fit has absorbed this share of any signal (a degrees-of-freedom adjustment).
        scores /= 1 - pilot.outcome.models[arm].leverage.mean()
        return scores * self._loadings(arm)

    def noise(self) -> Floats:
        everyone = Population.of(self._nuisances.sample)
        propensities = np.maximum(self._nuisances.treatment.seen, np.finfo(float).eps)
        sparsities = [self._pilot.sparsities(d, everyone).mean(axis=0) for d in (0, 1)]
        return np.hypot(*(sparsities / np.sqrt(propensities)))

    def leverages(self) -> Floats:
        return self._by_row([model.leverage for model in self._pilot.outcome.models])

    def deviations(self) -> Floats:
        loadings = self._by_row([self._loadings(d) for d in (0, 1)])
        return np.sqrt(self._tau * (1 - self._tau))[:, None] * loadings

    def _loadings(self, arm: int) -> Floats:
        """What multiplies the rank scores of an arm's own rows; (T, m)."""
        sample = self._nuisances.sample
        sparsities = self._pilot.sparsities(arm, Population.of(sample, sample.rows_of(arm)))
        return sparsities * self._nuisances.treatment.inverse_weights(arm)

    def _by_row(self, by_arm: list[Floats]) -> Floats:
        """Zero in the rows without an outcome."""
        values = np.zeros((*by_arm[0].shape[:-1], len(self._nuisances.sample.arm)))
        values[..., self._nuisances.data.order] = np.concatenate(by_arm, axis=-1)
        return values
