"""Conditional effects on a censored outcome, at the levels that follow-up and the limits allow."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hqte._data.target import Population, Target
from hqte._findings.findings import FEWEST_IN_TAIL, Finding, thin_tail
from hqte._identification.censored.refit import CensoredRefit
from hqte._identification.censored.scores import EDGE, MOST_EXTRAPOLATED
from hqte._identification.unconfounded.debias import Debiaser
from hqte._identification.unconfounded.estimator import RankScore
from hqte._identification.unconfounded.lack_of_fit import ModelChecks
from hqte._identification.unconfounded.robust import InverseWeights
from hqte._nuisance.censoring.models import CensoredModels
from hqte._nuisance.nuisances import Nuisances
from hqte._nuisance.records import ArmFit
from hqte._util.arrays import Floats, Mask, effective_size

# The levels among which a warning names the highest and the lowest that can be had.
_NAMED_LEVELS = np.arange(1, 100) / 100


@dataclass(frozen=True)
class _Visible:
    """The levels between which each row's quantiles can be seen, in one arm."""

    lowest: Floats
    highest: Floats
    shares: Floats
    sway: Floats  # each row's share in the estimate: on a log scale, long times have more

    @classmethod
    def of(cls, models: CensoredModels, arm: int, rows: Population) -> "_Visible":
        latent = models.latent.arms[arm].at(rows)
        shares = np.abs(rows.shares)
        sway = shares * latent.transform.slope(latent.transform(latent.quantile(np.array(0.5))))
        return cls(*models.reach(arm, rows), shares, sway / sway.sum())

    def extrapolated(self, tau: Floats, by_sway: bool) -> Floats:
        """The share of the rows whose quantile is out of sight, at each level."""
        shares = self.sway if by_sway else self.shares
        return np.array([shares @ ((t <= self.lowest) | (t > self.highest)) for t in tau])


class CensoredRankScore:
    """Fits the completed outcomes as the default method would, and then undoes the completion."""

    def __init__(self, nuisances: Nuisances) -> None:
        self.models = CensoredModels(nuisances)
        self._checks = ModelChecks(self.models.nuisances)
        self._settings = nuisances.settings
        self._sample = nuisances.sample
        self._tau = np.array(self._settings.tau)
        self._arms = range(self._sample.n_arms)

    @cached_property
    def _adaptive(self) -> Debiaser:
        return Debiaser(self.models.outcome, self._settings, InverseWeights(self.models.nuisances))

    @cached_property
    def _linear(self) -> RankScore:
        return RankScore(Nuisances(self.models.completed, self._settings, self.models.treatment))

    @cached_property
    def _adaptive_refits(self) -> list[CensoredRefit]:
        return [CensoredRefit(self.models, self._adaptive, d, self._tau) for d in self._arms]

    @cached_property
    def _linear_refits(self) -> list[CensoredRefit]:
        return [CensoredRefit(self.models, self._linear.linear, d, self._tau) for d in self._arms]

    def fit(self, target: Target) -> tuple[ArmFit, ...]:
        """Estimate all arms' quantiles at one profile."""
        if self._settings.learner == "linear" or not target.populations:
            completed = self._linear.fit_linear(target)
            refits = self._linear_refits
            findings = []
        else:
            completed = self._adaptive.fit(target)
            refits = self._adaptive_refits
            findings = self._checks.of_fits(target, completed)
        fits, rough = zip(
            *(refits[d].correct(target, completed[d]) for d in self._arms), strict=True
        )
        if self._sample.drawn_from is not None:  # a resample keeps the levels of its data
            return fits
        populations = target.populations or self._stand_ins(target, fits[0])
        visible = [[_Visible.of(self.models, d, rows) for rows in populations] for d in self._arms]
        findings += _unidentified([each for own in visible for each in own], self._tau)
        *others, last = (
            self._judged(d, fits[d], refits[d], visible[d], rough[d]) for d in self._arms
        )
        return *others, replace(last, findings=(*last.findings, *findings))

    def pilot_quantiles(self, arm: int, rows: Population) -> Floats:
        """The pilot's quantiles for any rows; NaN at the levels that the sample does not reach."""
        quantiles = self._for_rows[arm].quantiles(rows)
        return np.where(self._identified_in_sample[:, None], quantiles, np.nan)

    def pilot_columns(self, rows: Population) -> Floats:
        outcome = self._for_rows[0].outcome
        return outcome.take(rows, outcome.selected)

    def corrections(self, arm: int) -> Floats:
        return self._for_rows[arm].row_errors() * self.models.treatment.inverse_weights(arm)

    def rows_in_sight(self) -> Mask:
        """The rows that can show their quantiles in all arms, at all identified levels."""
        tau = self._tau[self._identified_in_sample, None]
        reaches = (self.models.reach(d, Population.of(self._sample)) for d in self._arms)
        return np.all([(low < tau) & (tau <= high) for low, high in reaches], axis=(0, 1))

    @property
    def _for_rows(self) -> list[CensoredRefit]:
        return self._linear_refits if self._settings.learner == "linear" else self._adaptive_refits

    @cached_property
    def _identified_in_sample(self) -> Mask:
        everyone = Population.of(self._sample)
        return _identified([_Visible.of(self.models, d, everyone) for d in self._arms], self._tau)

    def _stand_ins(self, target: Target, fit: ArmFit) -> tuple[Population]:
        """A design vector is one person under each row's limits, or else a contrast of all rows."""
        if round(fit.people, 1) != 1:
            return (Population.of(self._sample),)
        return (Population(self._sample, target.vector, fixed=np.arange(len(target.vector))),)

    def _judged(
        self, d: int, fit: ArmFit, refit: CensoredRefit, visible: list[_Visible], rough: Mask
    ) -> ArmFit:
        """The fit with NaN at the levels that are out of sight, and with what to say of it."""
        sample = self._sample
        tau = self._tau
        outcomes = self.models.outcomes[d]
        known = _identified(visible, tau)
        short_side = np.minimum(tau, 1 - tau)

        # Where covariates matter little, all rows pass out of sight at nearly the same level.
        margin = EDGE * np.sqrt(tau * (1 - tau) / effective_size(outcomes.weights))
        nearby = np.maximum(*(_extrapolated(visible, tau + step) for step in (-margin, margin)))
        at_edge = known & (nearby > 1 - MOST_EXTRAPOLATED) & (short_side > margin)
        beyond = short_side * np.sum(refit.scores.seen / refit.scores.inflation, axis=1)
        # If the arm is too small in any case, the shared check on tails says so.
        thin = known & (beyond < FEWEST_IN_TAIL) & (short_side * len(refit.rows) >= FEWEST_IN_TAIL)
        sway = _extrapolated(visible, tau, by_sway=True) * known

        findings = [
            thin_tail(sample.arm_names[d], level, rows, d)
            for level, rows in zip(tau[thin], beyond[thin], strict=True)
        ]
        for code, where, figures in [
            ("edge of follow-up", at_edge, {}),
            ("hidden group", known & ~thin & rough, {}),
            ("mostly extrapolated", sway > 1 - MOST_EXTRAPOLATED, {"share": sway.max()}),
        ]:
            if where.any():
                findings.append(Finding.in_arm(sample, d, code, tau[where], **figures))
        most = _extrapolated(visible, tau)[known].max(initial=0.0)
        facts = (
            ("Share censored", f"{outcomes.share_censored:.0%}"),
            ("Rows extrapolated", f"up to {most:.0%}"),
        )
        return replace(
            fit,
            estimate=np.where(known, fit.estimate, np.nan),
            findings=(*fit.findings, *findings),
            facts=(*fit.facts, *facts),
        )


def _extrapolated(visible: list[_Visible], tau: Floats, by_sway: bool = False) -> Floats:
    """The largest share of rows that is out of sight, among a profile's populations."""
    return np.max([each.extrapolated(tau, by_sway) for each in visible], axis=0)


def _identified(visible: list[_Visible], tau: Floats) -> Mask:
    return _extrapolated(visible, tau) <= MOST_EXTRAPOLATED


def _unidentified(visible: list[_Visible], tau: Floats) -> list[Finding]:
    """Name the levels that are NaN in any arm, and those that can be had."""
    lost = tau[~_identified(visible, tau)]
    if not len(lost):
        return []
    levels = _NAMED_LEVELS[_identified(visible, _NAMED_LEVELS)]
    ends = []
    if len(levels) and lost[0] < levels[-1]:
        ends.append(f"the lowest level that can be had is {levels[0]:g}")
    if len(levels) and lost[-1] > levels[0]:
        ends.append(f"the highest level that can be had is {levels[-1]:g}")
    return [Finding.of("hidden rows", lost, reach=", and ".join(ends) or "no level can be had")]
