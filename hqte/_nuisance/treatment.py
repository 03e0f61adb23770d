"""Who is seen in which arm: the models of treatment, instrument, response and target.

No outcome's values enter them, so a model's outcomes share them if they have the same rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hqte._data.sample import Sample
from hqte._data.target import Population
from hqte._matrix import stacked
from hqte._nuisance.cross_fitting import CrossFitter
from hqte._nuisance.outcome.standard import Standardised, standardise
from hqte._nuisance.propensity import Propensity, bounded, fit_propensity, weight_limit
from hqte._nuisance.records import Settings
from hqte._nuisance.terms.terms import Term
from hqte._nuisance.transform import IDENTITY
from hqte._util.arrays import NO_INDICES, Floats, Indices, Mask, group_sums, ratio
from hqte._util.progress import stage

# With fewer of an arm's rows, too many blocks would have no respondent to stand for them.
_FEWEST_IN_CLASS = 4


@dataclass(frozen=True)
class Observation:
    """P(D = d, R = 1 | x) = e_d(x) r_d(x): to be in an arm and respond is an arm like any other."""

    propensity: Propensity
    responses: tuple[Propensity | None, ...]  # by arm; None if all of it responded

    @property
    def columns(self) -> Indices:
        columns = (j for model in self._models for j in model.columns)
        return np.fromiter(dict.fromkeys(columns), np.intp)

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple(dict.fromkeys(term for model in self._models for term in model.terms))

    def response(self, rows: Population) -> Floats:
        """r_d(x); (K, m)."""
        return np.array(
            [model.at(rows) if model else np.ones(len(rows)) for model in self.responses]
        )

    def response_in(self, sample: Sample, label: Indices | Mask) -> Floats:
        """The same in the study's own rows, where any declared blocks are weighting classes.

        In each, it is scaled so that the respondents of an arm stand for just that arm's rows.
        """
        response = self.response(Population.of(sample))
        if sample.assignment is None or not sample.assignment.blocks.any():
            return response
        blocks = sample.assignment.blocks
        for d in (d for d, model in enumerate(self.responses) if model):
            own = label == d
            inverse = own * sample.responded / bounded(response[d])
            stood_for, total = group_sums(blocks, sample.weights * np.array([inverse, own]))
            is_class = (np.bincount(blocks, own) >= _FEWEST_IN_CLASS) & (stood_for > 0)
            scale = np.where(is_class, ratio(stood_for, total), 1.0)
            response[d] = np.minimum(response[d] * scale[blocks], 1.0)
        return response

    def probabilities(self, rows: Population) -> Floats:
        """e_d(x) r_d(x); (K, m)."""
        return self.propensity.probabilities(rows) * self.response(rows)

    @property
    def _models(self) -> list[Propensity]:
        return [self.propensity, *filter(None, self.responses)]


class TreatmentModels:
    """Fits each model when it is first asked for."""

    def __init__(self, sample: Sample, settings: Settings) -> None:
        self.sample = sample
        self._settings = settings
        regressors = settings.regressors
        self._regressors = regressors and replace(
            regressors, predictions=dict(regressors.predictions)
        )

    @cached_property
    def data(self) -> Standardised:
        stage("standardising")
        return standardise(self.sample, self._settings)

    @cached_property
    def propensity(self) -> Propensity:
        """The model of the treatment."""
        if self.sample.assignment is not None and self.sample.instrument is None:
            return Propensity.constant(self.sample.arm, self.sample.weights)
        stage("modelling the treatment")
        return self._model_of(self.sample.arm)

    @cached_property
    def observation(self) -> Observation:
        """The models of the treatment and of each arm's response."""
        return self._with_responses(self.propensity, self.sample.arm)

    @cached_property
    def first_stage(self) -> tuple[Propensity, Observation, Propensity]:
        """The models of agreement with an instrument, of the instrument, and of the treatment.

        A column that changes the compliers' share predicts agreement, but may not predict D.
        """
        sample = self.sample
        assert sample.instrument is not None
        stage("modelling the instrument")
        if sample.assignment is None:
            own = self._model_of(sample.instrument)
        else:
            own = Propensity.constant(sample.instrument, sample.weights)
        agreement = self._model_of(sample.instrument == sample.treated)
        return agreement, self._with_responses(own, sample.instrument), self.propensity

    @cached_property
    def take_up_columns(self) -> Indices:
        """Those of the first stage, which every fit among compliers takes."""
        if self.sample.instrument is None or self.sample.everyone_complies:
            return NO_INDICES
        return np.unique(np.concatenate([model.columns for model in self.first_stage]))

    @property
    def predictions(self) -> dict[str, Floats]:
        """What a learner has predicted for those models, which each outcome's file must hold."""
        _ = self.propensity, self.take_up_columns
        return self._regressors.predictions if self._regressors else {}

    @cached_property
    def propensities(self) -> Floats:
        """Each row's probability of each arm; (K, n)."""
        return self.propensity.probabilities(Population.of(self.sample))

    @cached_property
    def response(self) -> Floats:
        """Each row's probability of having an outcome, were it in each arm; (K, n)."""
        return self.observation.response_in(self.sample, self.sample.arm)

    @cached_property
    def seen(self) -> Floats:
        """Each row's probability of showing each arm's outcome, by which weights divide; (K, n)."""
        return self.propensities * self.response

    def inverse_weights(self, arm: int) -> Floats:
        """One over that, truncated, in the arm's rows that have an outcome."""
        weights = self.sample.weights
        own = self.sample.rows_of(arm)
        limit = weight_limit(weights.sum() / weights[own].sum(), len(own))
        return 1 / np.maximum(self.seen[arm, own], 1 / limit)

    def membership(self, both: Sample) -> Propensity:
        """A logit of being in the target, whose odds are the ratio of the two densities of x."""
        return self._logit(self._all_rows(both), both.arm < 0)

    def _model_of(self, label: Indices | Mask) -> Propensity:
        sample = self.sample
        learner = None
        if self._regressors:
            seed = self._settings.seed
            learner = CrossFitter(self.data, self._regressors, seed, sample.endog, IDENTITY)
        data = self.data if sample.responded.all() else self._all_rows(sample)
        return self._logit(data, label, learner)

    def _with_responses(self, model: Propensity, label: Indices | Mask) -> Observation:
        """The model of a label, and one of response among the rows with each of its values."""
        parts = (self.sample.subset(label == value) for value in range(self.sample.n_arms))
        responses = (
            None if own.responded.all() else self._logit(self._all_rows(own), own.responded)
            for own in parts
        )
        return Observation(model, tuple(responses))

    def _logit(
        self, data: Standardised, label: Indices | Mask, learner: CrossFitter | None = None
    ) -> Propensity:
        return fit_propensity(data, label, self._settings.learner != "linear", learner)

    def _all_rows(self, sample: Sample) -> Standardised:
        """The covariates of all rows, with an outcome or not."""
        n_rows = len(sample.arm)
        blank = replace(
            sample, endog=np.arange(float(n_rows)), arm=np.zeros(n_rows, np.intp), arm_labels=("",)
        )
        return standardise(blank, self._settings)


def with_target(study: Sample, target: Population) -> Sample:
    """The study's rows, and below them the target's, each of which is a unit of its own."""
    n_rows = len(target)
    weights = study.weights * (sum(study.arm_sizes) / len(study.arm))  # as heavy in a resample
    clusters = study.clusters
    if clusters is not None:
        clusters = np.r_[clusters, clusters.max() + 1 + np.arange(n_rows)]
    return Sample(
        endog=np.r_[study.endog, np.full(n_rows, np.nan)],
        exog=stacked(study.exog, target.sample.exog.rows(target.index)),
        arm=np.r_[study.arm, np.full(n_rows, -1)],
        column_names=study.column_names,
        given_weights=np.r_[weights, target.sample.weights_among(target.index)],
        clusters=clusters,
        drawn_from=study.drawn_from,
        arm_labels=study.arm_labels,
    )


def density_ratio(both: Sample, in_target: Floats) -> Floats:
    """The odds of membership, truncated: a curve can explode in a row unlike the target's."""
    in_study = both.arm >= 0
    odds = bounded(in_target) / (1 - bounded(in_target))
    usual = both.weights[~in_study].sum() / both.weights[in_study].sum()
    return np.minimum(odds, weight_limit(usual, in_study.sum()))
