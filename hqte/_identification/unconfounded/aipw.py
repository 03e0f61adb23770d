"""Augmented inverse probability weighting, where treatment is as good as random given x."""

import numpy as np

from hqte._data.matrices import chunks
from hqte._data.sample import Sample
from hqte._data.target import Group, Population
from hqte._identification.protocol import KNOTS, Fitted, Scorer, Scores
from hqte._identification.unconfounded.lack_of_fit import ModelChecks
from hqte._matrix import Dense
from hqte._nuisance.calibration import Calibration
from hqte._nuisance.dense.block import Confounding
from hqte._nuisance.nuisances import Nuisances
from hqte._nuisance.pilot import ERROR_LEVELS, OutcomeFit
from hqte._nuisance.propensity import Propensity, bounded
from hqte._nuisance.shift import find_shift
from hqte._nuisance.sparsity import weighted_quantiles
from hqte._nuisance.treatment import density_ratio, with_target
from hqte._util.arrays import Floats, Mask


class FittedDistribution:
    """The distribution of an arm's outcome in each of m rows, by the location-scale model."""

    def __init__(self, outcome: OutcomeFit, arm: int, *parts: Population) -> None:
        self._transform = outcome.transform
        self._location = np.hstack([outcome.location(arm, rows) for rows in parts])
        self._scale = np.hstack([outcome.scale(arm, rows) for rows in parts])
        self._confounded = np.hstack([outcome.confounded_location(arm, rows) for rows in parts])
        self._errors = outcome.error_quantiles[arm]

    def cdf(self, y: Floats) -> Floats:
        """Each row's probability of an outcome of at most y; (len(y), m)."""
        errors = (self._transform(y)[:, None] - self._location) / self._scale
        return np.interp(errors, self._errors, ERROR_LEVELS)

    def basis(self, knots: Floats) -> Floats:
        """The same at some knots, but free of the row's own arm, to calibrate weights on."""
        errors = (self._transform(knots)[:, None] - self._location + self._confounded) / self._scale
        return np.interp(errors, self._errors, ERROR_LEVELS)

    def mean(self, horizon: float) -> Floats:
        """Each row's mean of the lesser of its outcome and the horizon; (m,)."""
        total = np.zeros(len(self._location))
        for some in chunks(len(self._errors), len(total)):
            values = self._location + self._scale * self._errors[some, None]
            total += np.minimum(self._transform.inverse(values), horizon).sum(axis=0)
        return total / len(self._errors)


class AIPW(Scorer):
    """Shares the models of outcome and treatment with the default conditional fit."""

    method = "calibrated AIPW"

    def __init__(self, nuisances: Nuisances) -> None:
        self.sample = nuisances.sample
        self.outcome = nuisances.outcome
        self.treatment = nuisances.treatment
        self.propensities = self.treatment.propensities
        self.assigned = self.sample.treated
        self.propensity = self.propensities[1]
        self.checks = ModelChecks(nuisances)
        self.added_terms = self.outcome.added_terms
        self.columns = np.union1d(self.outcome.covariates, self.treatment.observation.columns)

    def scores(self, group: Group) -> tuple[Scores, ...]:
        arms = range(self.sample.n_arms)
        if group.target is None:
            return tuple(ArmScores(self, group, arm) for arm in arms)
        names = self.sample.column_names
        target = Population.of(
            Sample.outside(Dense(group.target.exog), names, group.target.weights)
        )
        both = with_target(self.sample, target)
        membership = self.treatment.membership(both)
        return tuple(TargetScores(self, target, both, membership, arm) for arm in arms)

    def fitted(self, arm: int, rows: Population) -> FittedDistribution:
        return FittedDistribution(self.outcome, arm, rows)

    def adjustment(self, arm: int, rows: Population) -> Fitted:
        """What the scores of some of the study's rows subtract from their outcomes."""
        return self.fitted(arm, rows)

    def calibrated_on(self, predicted: Fitted, own: Mask, rows: Population) -> Floats:
        assert isinstance(predicted, FittedDistribution)
        return self.basis(predicted, own, rows)

    def basis(self, predicted: FittedDistribution, own: Mask, *parts: Population) -> Floats:
        """The models' columns, and the fitted distribution at the ``own`` rows' quantiles."""
        sample = self.sample
        knots = weighted_quantiles(sample.endog[own], sample.weights[own], KNOTS)
        columns = np.hstack([self.outcome.take(rows, self.columns) for rows in parts])
        return np.vstack([columns, predicted.basis(np.unique(knots))])


class ArmScores(Scores):
    """One arm's scores, from weights that are calibrated on the outcome model."""

    def __init__(self, models: AIPW, group: Group, arm: int) -> None:
        self.sample = self._study = study = models.sample
        rows = Population.of(study, np.flatnonzero(group.rows))
        if not group.rows.all():
            self.sample = study.subset(group.rows)
            self.positions = rows.rows
        sample = self.sample
        self._y = sample.endog
        self._predicted = models.adjustment(arm, rows)
        own = group.rows & (study.arm == arm) & study.responded
        response = models.treatment.response[arm, rows.index]
        self.calibration = calibration = Calibration(
            sample,
            Group(group.label, np.ones(len(rows), bool), group.kind),
            arm,
            sample.arm,
            models.propensities[:, rows.index],
            models.calibrated_on(self._predicted, own, rows),
            models.outcome.confounding(rows),
            response,
        )
        self.per_response = sample.responded / np.maximum(response, bounded(response))
        self.shares = calibration.shares
        self.steps = calibration.weights
        self.findings = models.checks.of_group(group, arm, self.in_all_rows(self.steps))
        self.regressors = None if sample.clusters is None else calibration.regressors

    @property
    def study(self) -> Sample:
        return self._study

    def at(self, y: Floats) -> Floats:
        return self.calibration.scores(*self.seen_and_fitted(y))

    def total(self, y: Floats) -> Floats:
        return self.calibration.total(*self.seen_and_fitted(y))

    def mean(self, horizon: float) -> tuple[float, Floats]:
        both = (
            np.nan_to_num(np.minimum(self._y, horizon))[None],
            self._predicted.mean(horizon)[None],
        )
        return float(self.calibration.total(*both)[0]), self.calibration.scores(*both)[0]

    def seen_and_fitted(self, y: Floats) -> tuple[Floats, Floats]:
        """``1{Y <= y}`` and its fitted mean, in the group's rows."""
        return (self._y <= y[:, None]).astype(float), self._predicted.cdf(y)


class TargetScores(ArmScores):
    """mean_target F_d(y | x) + mean_study w(x) / p_d(x) (1{Y <= y} - F_d(y | x)).

    w is the target's density over the study's (Dahabreh and others, 2020). The arm's rows stand
    for the target's as the treated stand for the controls, and are calibrated in the same way.
    """

    def __init__(
        self, models: AIPW, target: Population, both: Sample, membership: Propensity, arm: int
    ) -> None:
        study = models.sample
        outcome = models.outcome
        is_own = (both.arm == arm) & both.responded
        parts = Population.of(study, study.rows_of(arm)), target
        self.sample = both
        self._study = study
        used = is_own | (both.arm < 0)
        self._y = both.endog[used]
        self._predicted = FittedDistribution(outcome, arm, *parts)
        self.in_target = membership.at(Population.of(both))
        seen = np.r_[
            models.treatment.seen[arm], models.treatment.observation.probabilities(target)[arm]
        ]
        odds = np.array([density_ratio(both, self.in_target), seen])
        shifted = np.hstack([rows.take(membership.columns) for rows in parts])
        self.calibration = calibration = Calibration(
            both,
            Group("", used, "controls"),
            1,
            is_own,
            odds / odds.sum(axis=0),
            np.vstack([models.basis(self._predicted, is_own[: len(study.arm)], *parts), shifted]),
            _confounding(outcome, *parts),
        )
        self.shares = calibration.shares
        self.steps = calibration.weights
        loading = self.steps * both.weights / (self.shares @ both.weights)
        self.findings = tuple(models.checks.overlap.of_target(target, arm, loading))
        self.regressors = None if study.clusters is None else calibration.regressors


def _confounding(outcome: OutcomeFit, own: Population, target: Population) -> Confounding:
    """The treatment's indices in an arm's rows and then the target's, and that of any `Shift`."""
    indices = np.hstack([outcome.confounding(rows).indices for rows in (own, target)])
    shift = find_shift(outcome, outcome.models, (target,))
    if shift is None:
        return Confounding(indices, outcome.allowance)
    inside, outside = (outcome.combine(rows, shift.coef) for rows in (own, target))
    gap = outside @ target.shares - inside @ own.shares
    index = np.r_[inside, outside - (1 - shift.kappa) * gap]
    left = shift.kappa * (1 - shift.kappa) * gap**2 / inside.var()
    return Confounding(np.vstack([indices, index]), outcome.allowance + left)
