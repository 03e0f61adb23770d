"""Unconditional effects on a censored outcome: calibrated AIPW of the augmented scores."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from hqte._data.target import Group, Population
from hqte._findings.findings import Finding
from hqte._identification.censored.scores import (
    EDGE,
    MOST_EXTRAPOLATED,
    UNSEEN_WEIGHT,
    AugmentedScores,
)
from hqte._identification.protocol import KNOTS, Scorer, Scores
from hqte._identification.unconfounded.lack_of_fit import ModelChecks
from hqte._nuisance.calibration import Calibration
from hqte._nuisance.censoring.latent import Distributions
from hqte._nuisance.censoring.models import CensoredModels
from hqte._nuisance.nuisances import Nuisances
from hqte._nuisance.sparsity import weighted_quantiles
from hqte._util.arrays import Floats
from hqte.exceptions import EstimationError

# A row's fitted probabilities stay this far from 0 and 1 where its weight is worked out.
_LEAST_PROBABILITY = 0.01


class CensoredAIPW(Scorer):
    """Shares the models of outcome, follow-up and treatment with the conditional fit."""

    method = "calibrated AIPW with censoring weights"

    def __init__(self, nuisances: Nuisances) -> None:
        self.models = models = CensoredModels(nuisances)
        sample = nuisances.sample
        self.assigned = sample.treated
        self.propensity = models.treatment.propensities[1]
        self.propensities = models.treatment.propensities
        self.checks = ModelChecks(models.nuisances)
        self.tau = np.array(nuisances.settings.tau)
        self.added_terms = models.outcome.added_terms
        self.columns = np.union1d(models.outcome.covariates, models.treatment.observation.columns)
        arms = models.outcomes
        shares = [
            f"{arm.share_censored:.0%} {name}"
            for arm, name in zip(arms, sample.arm_names, strict=True)
        ]
        self.needs_horizon = any(arm.above.any() for arm in arms)
        self.facts = {
            "Share censored": ", ".join(reversed(shares)),
            "Rows extrapolated": f"up to {max(map(self._extrapolated, range(len(arms)))):.0%}",
        }

    def scores(self, group: Group) -> tuple[Scores, ...]:
        return tuple(_ArmScores(self, group, d) for d in range(self.models.sample.n_arms))

    def fitted(self, arm: int, rows: Population) -> Distributions:
        return self.models.latent.arms[arm].at(rows)

    def _extrapolated(self, arm: int) -> float:
        """The largest share of the rows that cannot show an identified quantile of the arm."""
        models = self.models
        sample = self.models.sample
        own = sample.rows_of(arm)
        weights = sample.weights[own] / np.maximum(
            models.treatment.seen[arm, own], _LEAST_PROBABILITY
        )
        quantiles = weighted_quantiles(models.completed.endog[own], weights, self.tau)[:, None]
        low, high = models.limits(arm, Population.of(sample, own))
        shares = ((quantiles < low) | (quantiles > high)) @ weights / weights.sum()
        return float(shares[shares <= MOST_EXTRAPOLATED].max(initial=0.0))


class _ArmScores(Scores):
    def __init__(self, scorer: CensoredAIPW, group: Group, arm: int) -> None:
        models = scorer.models
        self.sample = sample = models.sample
        rows = Population.of(sample, np.flatnonzero(group.rows))
        is_own = group.rows & (sample.arm == arm) & sample.responded
        own = Population.of(sample, np.flatnonzero(is_own))
        self._is_own = is_own[group.rows]
        latent = models.latent.arms[arm]
        self._latent = latent.at(rows)
        self._augmented = AugmentedScores(own, latent.at(own), models.follow_up[arm])
        outcomes = self._augmented.outcomes
        if not outcomes.exact.any():
            raise EstimationError(
                f"All {sample.arm_names[arm]} rows of the group {group.label!r} are censored, so "
                "none of its quantiles is known. Merge it with another group, or leave it out."
            )
        knots = np.unique(np.quantile(outcomes.y[outcomes.exact], KNOTS, method="nearest"))
        columns = models.outcome.take(rows, scorer.columns)
        location = self._latent.location - models.outcome.confounded_location(arm, rows)
        fitted = replace(self._latent, location=location).survival(knots[:, None])
        basis = np.vstack([columns, fitted])
        confounding = models.outcome.confounding(rows)
        propensities = models.treatment.propensities
        response = models.treatment.response[arm]
        calibration = Calibration(
            sample, group, arm, sample.arm, propensities, basis, confounding, response
        )
        self._calibration = calibration
        self.shares = calibration.shares
        self.findings = scorer.checks.of_group(group, arm, calibration.weights)
        self.regressors = None if sample.clusters is None else calibration.regressors

        self._weights = (calibration.weights * sample.weights)[own.index]
        self._columns = np.vstack([np.ones(len(own)), columns[:, self._is_own]])
        self._limits = models.limits(arm, own)
        low, high = _visible_range(*self._limits, self._weights)
        self.identified = (
            low if outcomes.below.any() else -np.inf,
            min(high, outcomes.y.max()) if outcomes.above.any() else np.inf,
        )
        jumps = outcomes.exact | outcomes.below & (outcomes.y <= low)
        followed = models.follow_up[arm].before(own, outcomes.y)
        self.steps = np.zeros(len(sample.endog))
        self.steps[own.index] = calibration.weights[own.index] * jumps / followed
        if sample.drawn_from is None and len(levels := self._near_an_end(scorer.tau)):
            self.findings += (Finding.in_arm(sample, arm, "edge of follow-up", levels),)

    def at(self, y: Floats) -> Floats:
        return self._calibration.scores(*self._seen_and_fitted(y))

    def total(self, y: Floats) -> Floats:
        return self._calibration.total(*self._seen_and_fitted(y))

    def _near_an_end(self, tau: Floats) -> Floats:
        """The identified levels from which the level at an end of the range hardly differs."""
        weights = self.sample.weights
        near = np.zeros(len(tau), bool)
        size = self.shares @ weights
        for end, inward in zip(self.identified, (1, -1), strict=True):
            if np.isfinite(end):
                scores = self.at(np.array([end]))[0]
                probability = self.total(np.array([end]))[0] / size
                error = np.linalg.norm((scores - probability * self.shares) * weights) / size
                near |= (inward * (tau - probability) >= 0) & (
                    np.abs(tau - probability) < EDGE * error
                )
        return tau[near]

    def _seen_and_fitted(self, y: Floats) -> tuple[Floats, Floats]:
        fitted = self._latent.cdf(y)
        visible = np.clip(y[:, None], *self._limits)
        residuals = self._augmented.latent.survival(visible) - self._augmented.exceeds(visible)
        for k in np.flatnonzero((visible != y[:, None]).any(axis=1)):
            residuals[k] *= self._stand_in_weights(y[k : k + 1], visible[k])
        values = fitted.copy()
        values[:, self._is_own] += residuals
        return values, fitted

    def _stand_in_weights(self, y: Floats, visible: Floats) -> Floats:
        """Factors with which the rows that show ``y`` also correct the model in those that do not.

        They are the least that respond to each coefficient of the model as all rows would.
        """
        wanted = self._response(y)[0]
        response, variance = self._response(visible)
        seen = visible == y
        variance = variance * self._augmented.inflation(visible)
        direction = response * (np.where(seen, 1.0, UNSEEN_WEIGHT) / variance)
        gap = (wanted - response * seen) @ self._weights
        jacobian = (direction * self._weights) @ response.T
        return seen + np.linalg.lstsq(jacobian, gap, rcond=None)[0] @ direction

    def _response(self, y: Floats) -> tuple[Floats, Floats]:
        """How each row's survival moves with the model, if errors are normal; and its variance."""
        latent = self._augmented.latent
        probability = np.clip(latent.survival(y), _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        z = ndtri(probability)
        density = np.exp(-(z**2) / 2) * (latent.scale.mean() / latent.scale)
        return np.vstack([self._columns, z]) * density, probability * (1 - probability)


def _visible_range(low: Floats, high: Floats, weights: Floats) -> tuple[float, float]:
    """The values between which enough of the rows lie within their own ``low`` and ``high``."""
    most = MOST_EXTRAPOLATED * weights.sum()

    def first_to_exceed(ends: Floats) -> float:
        order = np.argsort(ends)
        return float(ends[order][np.argmax(np.cumsum(weights[order]) > most)])

    return -first_to_exceed(-low), first_to_exceed(high)
