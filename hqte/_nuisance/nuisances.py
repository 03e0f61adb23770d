"""The fitted models of outcome and treatment, on which every estimand builds."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from hqte._data.sample import Sample
from hqte._data.target import Population
from hqte._matrix import Basis, Dense, Joined
from hqte._nuisance.balance import FEW_MOVED
from hqte._nuisance.cross_fitting import CrossFitter
from hqte._nuisance.curvature import Curvature, find_curvature
from hqte._nuisance.dense import Block, DenseSignal, dense_signal
from hqte._nuisance.observation import Observation, all_rows, fit_membership, fit_response
from hqte._nuisance.outcome.alternation import fit_outcome_models
from hqte._nuisance.outcome.model import NEW_SHARE, OutcomeModel
from hqte._nuisance.outcome.span import NOTHING_NEW, Span
from hqte._nuisance.outcome.standard import Standardised, are_many, standardise
from hqte._nuisance.pilot import OutcomeFit
from hqte._nuisance.propensity import Propensity, fit_propensity
from hqte._nuisance.records import Settings
from hqte._nuisance.terms.terms import Column, Term, TermFactor, evaluate, name_of
from hqte._nuisance.transform import IDENTITY, Transform
from hqte._util.arrays import NO_INDICES, Floats, Indices, Mask
from hqte._util.progress import stage

# Whole groups may lie far out, so their indices clip a residual only at so many typical sizes.
_GROUPS_CLIP = 10.0
# With an instrument, so few unselected columns are fitted themselves. A profile may set most of
# them, and beside those their index would be little but the instrument.
_FEW_TO_INDEX = 2 * FEW_MOVED


class Nuisances:
    """Fits each model when it is first asked for, to the outcome on a given ``scale``."""

    def __init__(self, sample: Sample, settings: Settings, scale: Transform = IDENTITY) -> None:
        self.sample = replace(sample, endog=scale(sample.endog)) if scale else sample
        self._settings = settings
        stage("standardising")
        self.data = standardise(self.sample, settings)
        self.learner = None
        if regressors := settings.regressors:
            self.learner = CrossFitter(self.data, regressors, settings.seed, sample.endog, scale)

    @cached_property
    def selection(self) -> OutcomeFit:
        """The outcome model on the formula's selected columns alone."""
        return OutcomeFit(self.data, fit_outcome_models(self.data, self.data.kept))

    @cached_property
    def linear(self) -> OutcomeFit:
        """The outcome model that trusts the formula."""
        return self._with_dense_signal(self.selection)

    @cached_property
    def curvature(self) -> Curvature:
        """What that model misses."""
        return find_curvature(self.data, self.selection.models, self.learner)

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
        sample, instrument = self.sample, self.sample.instrument
        assert instrument is not None
        stage("modelling the instrument")
        if sample.assignment is None:
            own = self._model_of(instrument)
        else:
            own = Propensity.constant(instrument, sample.weights)
        agreement = self._model_of(instrument == sample.treated)
        return agreement, self._with_responses(own, instrument), self.propensity

    @cached_property
    def take_up_columns(self) -> Indices:
        """Those of the first stage, which every fit among compliers takes."""
        if self.sample.instrument is None or self.sample.everyone_complies:
            return NO_INDICES
        return np.unique(np.concatenate([model.columns for model in self.first_stage]))

    def _model_of(self, label: Indices | Mask) -> Propensity:
        return fit_propensity(self._all_rows, label, self._pool, self.learner)

    def _with_responses(self, model: Propensity, label: Indices | Mask) -> Observation:
        """The model of a label, and one of response among the rows with each of its values."""
        parts = (label == value for value in range(self.sample.n_arms))
        responses = (fit_response(self.sample, rows, self._settings, self._pool) for rows in parts)
        return Observation(model, tuple(responses))

    @cached_property
    def _all_rows(self) -> Standardised:
        return self.data if self.sample.responded.all() else all_rows(self.sample, self._settings)

    def membership(self, both: Sample) -> Propensity:
        """The model that tells a target's rows from the study's."""
        return fit_membership(both, self._settings, self._pool)

    @property
    def _pool(self) -> list[Column] | None:
        """The columns whose curves such models try."""
        if self._settings.learner == "linear":
            return None
        return [variable for variable in self.curvature.pool if isinstance(variable, Column)]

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

    @property
    def outcome(self) -> OutcomeFit:
        """The outcome model of the learner that was asked for."""
        return self.linear if self._settings.learner == "linear" else self.adaptive

    @cached_property
    def adaptive(self) -> OutcomeFit:
        """The outcome model on all that predicts outcome, treatment or response."""
        found, treatment = self.curvature, self.observation
        terms = tuple(dict.fromkeys([*found.terms, *treatment.terms]))
        fit = self.selection
        if terms or found.transform:
            # The terms are centred, and a transformed outcome has no natural origin.
            terms += ((),) if self.data.units.intercept is None else ()
            data = self._enlarged(terms, found.transform, self.data.thin)
            # The treatment's own terms join only where a profile needs them and an arm can bear
            # them: those that separate the arms would be fitted in one, and diverge in the other.
            start = [found.columns, fit.n_own + np.arange(len(found.terms))]
            models = fit_outcome_models(data, self.data.kept, np.concatenate(start))
            fit = OutcomeFit(data, models, terms, found.transform)
        models = [model.borrowing(treatment.columns, NEW_SHARE) for model in fit.models]
        return self._with_dense_signal(replace(fit, models=models))

    def _with_dense_signal(self, fit: OutcomeFit) -> OutcomeFit:
        """Add the indices of the thin dummies, and then those of the other unselected columns."""
        stage("adjusting for the unselected columns")
        data, sample = self.data, self.sample
        if data.thin.any():
            fit = self._with_thin_columns(fit)
        is_open = np.any([m.unexplained > NOTHING_NEW * m.norms for m in fit.models], axis=0)
        is_open[fit.selected] = is_open[self.take_up_columns] = False
        is_open = is_open[: fit.n_own] & data.units.varies & ~data.units.rare
        if not is_open.any():
            return fit
        is_instrumented = sample.instrument is not None and not sample.is_complete_trial
        if is_instrumented and len(rest := np.flatnonzero(is_open)) <= _FEW_TO_INDEX:
            return replace(fit, models=[model.borrowing(rest) for model in fit.models])
        block = Block(
            data, data.everyone.columns, is_open, self._basis(fit), data.everyone.clusters
        )
        signal = dense_signal(block, fit.models, "columns", predicts=are_many(is_open, sample))
        if not signal.indices:
            return fit
        terms = _lines(fit.terms, signal)
        enlarged = self._enlarged(terms, fit.transform, fit.data.thin)
        models = list(map(OutcomeModel.enlarged, fit.models, enlarged.arms))
        return _allowing(replace(fit, data=enlarged, models=models, terms=terms), signal)

    def _with_thin_columns(self, fit: OutcomeFit) -> OutcomeFit:
        """Beside their indices, selection finds the few dummies that still stand out."""
        data = self.data
        if fit.data.units.intercept is None:  # the dummies that add up to one are set aside
            terms = (*fit.terms, ())
            enlarged = self._enlarged(terms, fit.transform, data.thin)
            fit = replace(
                fit, data=enlarged, models=fit_outcome_models(enlarged, data.kept), terms=terms
            )
        columns = data.columns_of(data.thin)
        block = Block(data, columns, data.thin, self._basis(fit), _assigned_together(data))
        in_full = len(data.kept) < len(self._settings.keep)
        signal = dense_signal(block, fit.models, "dummies", in_full=in_full, clip=_GROUPS_CLIP)
        terms = _lines(fit.terms, signal)
        enlarged = self._enlarged(terms, fit.transform, np.zeros(0, bool))
        added = fit.n_own + np.arange(len(fit.terms), len(terms))
        models = fit_outcome_models(enlarged, np.append(data.kept, added), fit.selected)
        models = [model.borrowing(fit.selected, NEW_SHARE) for model in models]
        return _allowing(replace(fit, data=enlarged, models=models, terms=terms), signal)

    def _basis(self, fit: OutcomeFit) -> Basis:
        """That of a constant and the columns that are fitted one by one, in all arms' rows."""
        everyone, columns = fit.data.everyone, np.append(fit.selected, self.take_up_columns)
        return Span.of_constant(everyone, everyone.columns).extended(columns, insist=True).basis

    def _enlarged(self, terms: tuple[Term, ...], transform: Transform, thin: Mask) -> Standardised:
        """The data with further terms, on another scale."""
        sample = self.sample
        added = Dense(evaluate(terms, Population.of(sample)).T)
        enlarged = replace(
            sample,
            endog=transform(sample.endog),
            exog=Joined(sample.exog, added) if terms else sample.exog,
            column_names=(*sample.column_names, *map(name_of, terms)),
        )
        return standardise(enlarged, self._settings, thin)


def _assigned_together(data: Standardised) -> Indices | None:
    """The clusters, if each holds one arm."""
    clusters, arm = data.everyone.clusters, data.sample.arm[data.order]
    if clusters is None:
        return None
    cells = np.unique(clusters * data.sample.n_arms + arm)
    return None if len(cells) > len(np.unique(clusters)) else clusters


def _lines(terms: tuple[Term, ...], signal: DenseSignal) -> tuple[Term, ...]:
    return *terms, *((TermFactor(index, "line", 0.0, 1.0),) for index in signal.indices)


def _allowing(fit: OutcomeFit, signal: DenseSignal) -> OutcomeFit:
    """Note what the indices leave of the signal."""
    models = fit.models
    if signal.leftovers:
        pairs = zip(models, signal.leftovers, strict=True)
        models = [replace(model, leftover=model.leftover.plus(own)) for model, own in pairs]
    return replace(fit, models=models, allowance=fit.allowance + signal.allowance)
