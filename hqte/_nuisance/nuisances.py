"""The outcome's models beside the treatment's: all that an estimator has to learn."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from hqte._data.sample import Sample
from hqte._data.target import Population
from hqte._matrix import Basis, Dense, Joined
from hqte._nuisance.balance import FEW_MOVED
from hqte._nuisance.cross_fitting import CrossFitter
from hqte._nuisance.curvature import Curvature, find_curvature
from hqte._nuisance.dense import dense_signal
from hqte._nuisance.dense.block import FOLDS, Block, DenseSignal, lines_of
from hqte._nuisance.dense.leftover import with_leftovers
from hqte._nuisance.dense.outcome import borrowed_index, reference_indices, without_leaks
from hqte._nuisance.outcome.alternation import fit_outcome_models
from hqte._nuisance.outcome.model import NEW_SHARE, OutcomeModel
from hqte._nuisance.outcome.selection import CLIP
from hqte._nuisance.outcome.span import NOTHING_NEW, Span
from hqte._nuisance.outcome.standard import Standardised, are_many, standardise
from hqte._nuisance.pilot import OutcomeFit
from hqte._nuisance.records import Settings
from hqte._nuisance.terms.search import extended
from hqte._nuisance.terms.terms import Term, evaluate, name_of
from hqte._nuisance.transform import IDENTITY, Transform
from hqte._nuisance.treatment import TreatmentModels
from hqte._util.arrays import NO_INDICES, Indices, Mask
from hqte._util.progress import stage

# Whole groups may lie far out, so their indices clip a residual only at so many typical sizes.
_GROUPS_CLIP = 10.0
# With an instrument, so few unselected columns are fitted themselves. A profile may set most of
# them, and beside those their index would be little but the instrument.
_FEW_TO_INDEX = 2 * FEW_MOVED


class Nuisances:
    """Fits each model when it is first asked for, to the outcome on a given ``scale``."""

    def __init__(
        self,
        sample: Sample,
        settings: Settings,
        treatment: TreatmentModels | None = None,
        scale: Transform = IDENTITY,
    ) -> None:
        """``treatment`` may be that of another outcome in the same rows."""
        self.sample = replace(sample, endog=scale(sample.endog)) if scale else sample
        self.settings = settings
        self.treatment = treatment or TreatmentModels(sample, settings)
        self.data = self.treatment.data.with_outcome(self.sample)
        self._learner = None
        if regressors := settings.regressors:
            regressors.predictions.update(self.treatment.predictions)
            self._learner = CrossFitter(self.data, regressors, settings.seed, sample.endog, scale)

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
        return find_curvature(self.data, self.selection.models, self._learner)

    @property
    def outcome(self) -> OutcomeFit:
        """The outcome model of the learner that was asked for."""
        return self.linear if self.settings.learner == "linear" else self.adaptive

    @cached_property
    def adaptive(self) -> OutcomeFit:
        """The outcome model on all that predicts outcome, treatment or response."""
        found = self.curvature
        treatment = self.treatment.observation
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
        data = self.data
        sample = self.sample
        if data.thin.any():
            fit = self._with_thin_columns(fit)
        if borrowed := borrowed_index(data, fit.models):
            fit = self._with_terms(fit, lines_of(borrowed))
        is_open = np.any([m.unexplained > NOTHING_NEW * m.norms for m in fit.models], axis=0)
        is_open[fit.selected] = is_open[self.treatment.take_up_columns] = False
        is_open = is_open[: fit.n_own] & data.units.varies & ~data.units.rare
        if not is_open.any():
            return fit
        is_instrumented = sample.instrument is not None and not sample.is_complete_trial
        if is_instrumented and len(rest := np.flatnonzero(is_open)) <= _FEW_TO_INDEX:
            return replace(fit, models=[model.borrowing(rest) for model in fit.models])
        span = self._span(fit, weak := self._barely_selected(fit))
        weak = span.positions[np.isin(span.positions, weak)]  # as far as they are not collinear
        everyone = data.everyone
        block = Block(data, everyone.columns, is_open, span.basis, everyone.clusters, weak)
        all_rows = self._in_all_rows(fit, span.positions, is_open, assigned_together=False)
        predicts = are_many(is_open, sample)
        signal = dense_signal(block, fit.models, "columns", all_rows, predicts=predicts)
        if not signal.indices:
            return fit
        if len(signal.slopes):
            fit = replace(fit, models=[model.borrowing(signal.slopes) for model in fit.models])
        return _allowing(self._with_terms(fit, signal.terms), block, signal, CLIP)

    def _with_terms(self, fit: OutcomeFit, added: tuple[Term, ...]) -> OutcomeFit:
        """Each arm fits these beside what it has."""
        terms = (*fit.terms, *added)
        enlarged = self._enlarged(terms, fit.transform, fit.data.thin)
        models = list(map(OutcomeModel.enlarged, fit.models, enlarged.arms))
        return replace(fit, data=enlarged, models=models, terms=terms)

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
        span = self._span(fit)
        block = Block(data, columns, data.thin, span.basis, _assigned_together(data))
        all_rows = self._in_all_rows(fit, span.positions, data.thin, assigned_together=True)
        in_full = len(data.kept) < len(self.settings.keep)
        signal = dense_signal(
            block, fit.models, "dummies", all_rows, in_full=in_full, clip=_GROUPS_CLIP
        )
        while True:
            selected = self._selected_beside(fit, signal)
            sound = without_leaks(signal, selected.models)
            if len(sound.indices) == len(signal.indices):
                return _allowing(selected, block, signal, _GROUPS_CLIP)
            signal = sound

    def _selected_beside(self, fit: OutcomeFit, signal: DenseSignal) -> OutcomeFit:
        """Select anew, among the dummies too."""
        terms = (*fit.terms, *lines_of(reference_indices(self.data)), *signal.terms)
        enlarged = self._enlarged(terms, fit.transform, np.zeros(0, bool))
        added = fit.n_own + np.arange(len(terms) - len(signal.terms), len(terms))
        kept = np.concatenate([self.data.kept, signal.slopes, added])
        models = fit_outcome_models(enlarged, kept, fit.selected)
        models = [model.borrowing(fit.selected, NEW_SHARE) for model in models]
        return replace(fit, data=enlarged, models=models, terms=terms)

    def _in_all_rows(
        self, fit: OutcomeFit, fitted: Indices, chosen: Mask, assigned_together: bool
    ) -> Block | None:
        """A block whose two arms are the rows without and with an outcome; None if all have one."""
        sample = self.sample
        if np.count_nonzero(~sample.responded) < FOLDS:
            return None
        endog = np.where(sample.responded, sample.endog, self.data.units.y_centre)
        sample = replace(
            sample,
            endog=endog,
            arm=sample.responded.astype(np.intp),
            arm_labels=("0", "1"),
            instrument=None,
        )
        data = standardise(sample, self.settings, self.data.thin)
        root = data.everyone.root
        rows = Population.of(self.sample, data.order)
        regressors = np.vstack([root, fit.take(rows, fitted) * root])
        basis = extended(Basis(regressors[:0]), regressors)
        clusters = _assigned_together(data) if assigned_together else data.everyone.clusters
        return Block(data, data.columns_of(chosen), chosen, basis, clusters)

    def _barely_selected(self, fit: OutcomeFit) -> Indices:
        """The formula's selected columns that are strong in no arm, and could be in a block."""
        units = self.data.units
        strong = [self.data.kept, self.treatment.take_up_columns, *(m.strong for m in fit.models)]
        selected = np.intersect1d(fit.selected, np.flatnonzero(units.varies & ~units.rare))
        return np.setdiff1d(selected, np.concatenate(strong))

    def _span(self, fit: OutcomeFit, last: Indices = NO_INDICES) -> Span:
        """A constant and the columns that are fitted one by one, in all arms' rows."""
        everyone = fit.data.everyone
        columns = np.append(fit.selected, self.treatment.take_up_columns)
        columns = np.append(columns[~np.isin(columns, last)], last)
        return Span.of_constant(everyone, everyone.columns).extended(columns, insist=True)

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
        return standardise(enlarged, self.settings, thin)


def _allowing(fit: OutcomeFit, block: Block, signal: DenseSignal, clip: float) -> OutcomeFit:
    """Note what the indices leave of a block's confounding, and of its signal."""
    models = fit.models
    if signal.predicts:
        models = with_leftovers(block, models, len(signal.terms), clip)
    return replace(fit, models=models, allowance=fit.allowance + signal.allowance)


def _assigned_together(data: Standardised) -> Indices | None:
    """The clusters, if each holds one arm."""
    clusters = data.everyone.clusters
    arm = data.sample.arm[data.order]
    if clusters is None:
        return None
    cells = np.unique(clusters * data.sample.n_arms + arm)
    return None if len(cells) > len(np.unique(clusters)) else clusters
