"""Whether an estimate rests on models that the data reject, or cannot test."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import rankdata, zscore

from hqte._data.target import Group, Population, Target
from hqte._diagnostics.checks import NO_NOISE
from hqte._diagnostics.overlap import Overlap
from hqte._diagnostics.support import SIZEABLE_BIAS
from hqte._findings.findings import Finding
from hqte._identification.unconfounded.debias import Debiaser
from hqte._nuisance.nuisances import Nuisances
from hqte._nuisance.outcome.model import NEW_SHARE
from hqte._nuisance.outcome.selection import clipped
from hqte._nuisance.records import ArmFit, Settings
from hqte._nuisance.terms.terms import Column, Term, columns_in, evaluate, variables_in
from hqte._util.arrays import Floats, loading_variance, sum_of_squares

# A bias of this many standard errors takes a 95% interval's coverage below 0.89. The
# imbalance that the weights leave in the adaptive model must amount to this many.
_SIZEABLE = 0.75
_EXPLAINED = 0.5
# Errors are compared among this many neighbours in this many columns, for at most so many rows.
_NEIGHBOURS = 16
_NEAR_IN = 4
_MOST_ASKED = 10_000
# The t statistic beyond which neighbours' errors do not follow the treatment by chance.
_BEYOND_CHANCE = 3.5


class ModelChecks:
    """What the models of outcome and treatment leave in doubt, for any estimand."""

    def __init__(self, nuisances: Nuisances) -> None:
        self._nuisances = nuisances
        self._is_resample = nuisances.sample.drawn_from is not None  # it keeps its data's findings

    @cached_property
    def overlap(self) -> Overlap:
        return Overlap(self._nuisances.sample, self._nuisances.treatment.observation)

    def of_fits(self, target: Target, fits: Sequence[ArmFit]) -> list[Finding]:
        """At a profile."""
        if self._is_resample:
            return []
        lacking = self.overlap.of_fits(target, self._nuisances.curvature.columns, fits)
        found = [*lacking, *self._exact_fits, *self._dropped]
        return found + self._pattern_for(fits[0].balancing_weights[0])

    def of_group(self, group: Group, arm: int, weights: Floats) -> tuple[Finding, ...]:
        """In a population, for which an arm's rows stand with these calibrated weights."""
        if self._is_resample:
            return ()
        loading = weights * self._nuisances.sample.weights
        found = [*self.overlap.of_group(group, arm, weights), *self._dropped]
        return *found, *self._pattern_for(loading / loading.sum())

    def _pattern_for(self, weights: Floats) -> list[Finding]:
        """The hidden pattern, if its bias is sizeable for an arm with these weights."""
        least = SIZEABLE_BIAS * np.linalg.norm(weights)
        return [each for each in self._pattern if each.figures["bias"] > least]

    @cached_property
    def _pattern(self) -> list[Finding]:
        """In an experiment, what the outcome's model misses is balanced."""
        if self._nuisances.sample.is_complete_trial:
            return []
        return _hidden_pattern(self._nuisances)

    @cached_property
    def _exact_fits(self) -> list[Finding]:
        """The search for terms would take the rounding errors of an exact line for signal."""
        return [
            Finding.in_arm(self._nuisances.sample, d, "exact fit")
            for d, model in enumerate(self._nuisances.selection.models)
            if np.abs(model.centre.residual * model.scale.values).max() < NO_NOISE
        ]

    @cached_property
    def _dropped(self) -> list[Finding]:
        """Columns in ``keep`` that no arm could fit."""
        data = self._nuisances.data
        dropped = np.setdiff1d(data.kept, self._nuisances.selection.selected)
        names = [data.sample.column_names[j] for j in dropped]
        return [Finding.of("collinear keep", columns=names)] if names else []


def allowing_for_bends(
    linear: Debiaser, terms: Sequence[Term], target: Target, fits: tuple[ArmFit, ...]
) -> tuple[ArmFit, ...]:
    """Count ``(sum_i w_i f_i - f(z))' b`` as an arm's bias, for the slopes b of unfitted terms f.

    A bend that is too faint to reject the formula can still move a slope by a standard error.
    """
    if not terms:
        return fits
    outcome = linear.outcome
    allowed = []
    sample = outcome.data.sample
    wanted = outcome.terms_at(terms, target)
    for d, (model, fit) in enumerate(zip(outcome.models, fits, strict=True)):
        values = evaluate(terms, Population.of(sample, sample.rows_of(d)))
        weighted = values * model.span.columns.row_weight
        new = model.span.remainder(weighted)
        new[sum_of_squares(new) < NEW_SHARE * sum_of_squares(weighted)] = 0  # the formula has it
        residual = clipped(model.centre.residual) * model.arm.root * outcome.data.units.y_scale
        slopes = np.linalg.lstsq(new.T, residual, rcond=None)[0]
        allowed.append(fit.allowing((values @ fit.balancing_weights[0] - wanted) @ slopes))
    return tuple(allowed)


def misfit_findings(
    linear: Debiaser,
    adaptive: Debiaser,
    target: Target,
    fits: Sequence[ArmFit],
    settings: Settings,
) -> list[Finding]:
    """Compare a linear estimate with what the adaptive model says of the same profile."""
    tau = np.array(settings.tau)
    sample = linear.outcome.data.sample
    unit = linear.outcome.data.units.y_scale
    variances = np.array([loading_variance(tau, fit.loading / unit) for fit in fits])
    std_error = np.sqrt(variances[1:] + variances[0]) * unit
    readings = _readings(linear, adaptive, target)

    def gaps(quantiles: Floats) -> Floats:
        """Of each arm's effect from each reading, in standard errors."""
        differences = quantiles - readings
        return np.abs(differences[:, 1:] - differences[:, :1]) / std_error

    # The two fits also differ by chance, so the linear weights must account for the gap.
    weighted = [
        np.sum(
            fit.balancing_weights * adaptive.quantiles(d, Population.of(sample, sample.rows_of(d))),
            1,
        )
        for d, fit in enumerate(fits)
    ]
    explained = gaps(np.array(weighted)) > _EXPLAINED
    gap = np.max(gaps(np.array([fit.estimate for fit in fits])) * explained, axis=(0, 1))
    biased = gap > _SIZEABLE
    if not biased.any():
        return []
    outcome = adaptive.outcome
    names = [v.name for v in variables_in(outcome.terms) if isinstance(v, Column)]
    chose_linear = target.populations and settings.learner == "linear"
    finding = Finding.of(
        "not linear" if chose_linear else "vector not linear",
        tau[biased],
        columns=names or "the formula's columns together",
        scale=", and fits better on another scale" if outcome.transform else "",
        errors=gap[biased].max(),
    )
    return [finding]


def _hidden_pattern(nuisances: Nuisances) -> list[Finding]:
    """What the models of outcome and treatment both miss, in the leading columns.

    A doubly robust estimate has the bias E[(p - p_hat)(m - m_hat)] / E[p (1 - p)]. A row's own
    residual in the model of its arm stands for the first factor, and the mean error of its nearest
    neighbours for the second. In a randomised trial the product has mean zero, whatever is missed.
    """
    data = nuisances.data
    sample = nuisances.sample
    if sample.assignment or not nuisances.curvature.rejects_formula:
        return []
    outcome = nuisances.adaptive
    leading = [v.position for v in nuisances.curvature.pool if isinstance(v, Column)]
    columns = np.array(list(dict.fromkeys([*columns_in(outcome.terms), *leading]))[:_NEAR_IN])
    if not len(columns):
        return []
    n = len(data.order)
    clusters = data.everyone.clusters
    units = np.arange(n) if clusters is None else clusters
    # Ranks suit long tails. The jitter keeps the order of the data from deciding among ties.
    place = rankdata(data.rows.take(columns), axis=1).T
    place += np.random.default_rng(0).random(place.shape) / 2
    asked = np.arange(0, n, 1 + n // _MOST_ASKED)
    near = KDTree(place).query(place[asked], min(_NEIGHBOURS + 1, n))[1]
    errors = np.concatenate([zscore(rankdata(outcome.errors(d))) for d in range(sample.n_arms)])
    missed = np.mean(errors[near] * (units[near] != units[asked, None]), axis=1)
    missed *= sample.weights[data.order[asked]]

    biases = [0.0]
    for arm in range(1, sample.n_arms):
        residual = ((sample.arm == arm) - nuisances.treatment.propensities[arm])[data.order[asked]]
        products = np.bincount(units[asked], residual * missed)
        if abs(products.sum()) > _BEYOND_CHANCE * np.linalg.norm(products):
            biases.append(abs(products.sum()) / (residual @ residual))
    names = [sample.column_names[j] for j in columns]
    return [Finding.of("pattern", columns=names, bias=max(biases))] if max(biases) else []


def _readings(linear: Debiaser, adaptive: Debiaser, target: Target) -> Floats:
    """The adaptive pilot's quantiles under each meaning that the profile may have; (k, K, T).

    A design vector stands for the best linear approximation over all rows, or for one person.
    """
    outcome = linear.outcome
    sample = outcome.data.sample
    units = outcome.data.units

    def quantiles(rows: Population) -> Floats:
        return np.array([adaptive.quantiles(d, rows) for d in range(sample.n_arms)])

    if target.populations:
        return np.sum([quantiles(rows) @ rows.shares for rows in target.populations], axis=0)[None]
    z = units.profile(outcome.vector(target))
    everyone = Population.of(sample)
    columns = np.union1d(outcome.selected, np.argsort(-np.abs(z))[: len(outcome.selected)])
    root = np.sqrt(sample.weights)
    regressors = outcome.take(everyone, columns) * root
    shares = np.linalg.lstsq(regressors, z[columns], rcond=None)[0] * root
    readings = [quantiles(everyone) @ shares]
    if np.isclose(units.level(target.vector), 1):
        own = np.arange(len(target.vector))
        person = Population(sample, target.vector, np.zeros(1, np.intp), own)
        readings.append(quantiles(person)[..., 0])
    return np.array(readings)
