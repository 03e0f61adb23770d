"""Who is observed: which rows of an arm respond, and how the study differs from a target."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hqte._data.sample import Sample
from hqte._data.target import Population
from hqte._matrix import stacked
from hqte._nuisance.calibration import bounded
from hqte._nuisance.outcome.standard import Standardised, standardise
from hqte._nuisance.propensity import Propensity, fit_propensity
from hqte._nuisance.records import Settings
from hqte._nuisance.terms.terms import Term, Variable
from hqte._util.arrays import Floats, Indices, Mask, group_sums, ratio

# No row's density ratio exceeds this share of the root of the study's size.
_TRUNCATION = 0.5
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


def all_rows(sample: Sample, settings: Settings) -> Standardised:
    """The covariates of all rows, with an outcome or not, for a model of some label."""
    n_rows = len(sample.arm)
    blank = replace(
        sample, endog=np.arange(float(n_rows)), arm=np.zeros(n_rows, np.intp), arm_labels=("",)
    )
    return standardise(blank, settings)


def fit_response(
    sample: Sample, own: Mask, settings: Settings, pool: Sequence[Variable] | None
) -> Propensity | None:
    """A logit of having an outcome, among an arm's ``own`` rows."""
    if sample.responded[own].all():
        return None
    return fit_propensity(all_rows(sample.subset(own), settings), sample.responded[own], pool)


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


def fit_membership(both: Sample, settings: Settings, pool: Sequence[Variable] | None) -> Propensity:
    """A logit of being in the target, whose odds are the ratio of the two densities of x."""
    return fit_propensity(all_rows(both, settings), both.arm < 0, pool)


def density_ratio(both: Sample, in_target: Floats) -> Floats:
    """Those odds, truncated (Ionides, 2008): a curve can explode in a row unlike the target's."""
    in_study = both.arm >= 0
    odds = bounded(in_target) / (1 - bounded(in_target))
    usual = both.weights[~in_study].sum() / both.weights[in_study].sum()
    return np.minimum(odds, usual * _TRUNCATION * np.sqrt(in_study.sum()))
