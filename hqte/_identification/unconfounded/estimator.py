"""The default method: which outcome model serves a profile, and whether it can be trusted there."""

from dataclasses import replace
from functools import cached_property

from hqte._data.target import Target
from hqte._findings.findings import Finding
from hqte._identification.unconfounded.debias import Debiaser
from hqte._identification.unconfounded.lack_of_fit import (
    ModelChecks,
    allowing_for_bends,
    misfit_findings,
)
from hqte._identification.unconfounded.robust import InverseWeights
from hqte._nuisance.nuisances import Nuisances
from hqte._nuisance.records import ArmFit


class RankScore:
    """Fits the nuisance models once; then balances and refits for each profile."""

    def __init__(self, nuisances: Nuisances) -> None:
        self.nuisances = nuisances
        self._settings = nuisances.settings
        self._checks = ModelChecks(nuisances)
        self._is_resample = nuisances.sample.drawn_from is not None

    @cached_property
    def linear(self) -> Debiaser:
        return Debiaser(self.nuisances.linear, self._settings)

    @cached_property
    def adaptive(self) -> Debiaser:
        return Debiaser(self.nuisances.adaptive, self._settings, InverseWeights(self.nuisances))

    @property
    def for_rows(self) -> Debiaser:
        """The one that serves profiles with rows behind them."""
        return self.linear if self._settings.learner == "linear" else self.adaptive

    def fit(self, target: Target) -> tuple[ArmFit, ...]:
        """Estimate all arms' quantiles at one profile."""
        if self._settings.learner == "linear" or not (target.populations or self._can_project):
            return self.fit_linear(target)
        fits = self.adaptive.fit(target)
        notes = [] if target.populations else [Finding.of("projection")]
        return _with(fits, self._checks.of_fits(target, fits) + notes)

    def fit_linear(self, target: Target) -> tuple[ArmFit, ...]:
        """The estimates that trust the formula."""
        fits = self.linear.fit(target)
        if self._is_resample:
            return fits
        findings = self._checks.of_fits(target, fits)
        found = self.nuisances.curvature
        if found.rejects_formula:
            findings += misfit_findings(self.linear, self.adaptive, target, fits, self._settings)
        elif found.terms or self._settings.learner != "linear":
            fits = allowing_for_bends(self.linear, found.terms or found.squares, target, fits)
        return _with(fits, findings)

    @property
    def _can_project(self) -> bool:
        """Whether the outcome has added terms, and keeps its own scale, on which they add up."""
        found = self.nuisances.curvature
        has_intercept = self.nuisances.data.units.intercept is not None
        return bool(found.terms) and not found.transform and has_intercept


def _with(fits: tuple[ArmFit, ...], findings: list[Finding]) -> tuple[ArmFit, ...]:
    return *fits[:-1], replace(fits[-1], findings=(*fits[-1].findings, *findings))
