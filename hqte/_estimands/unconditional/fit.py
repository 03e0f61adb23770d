"""The fit of unconditional effects: score each group, measure its distributions, and gather."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from hqte._data.messages import count_rows
from hqte._data.sample import Sample
from hqte._data.target import Group
from hqte._diagnostics.refusals import check_group
from hqte._estimands.unconditional.distribution import Distribution
from hqte._estimands.unconditional.quantities import (
    Mean,
    Moments,
    Probabilities,
    Quantiles,
    Quantity,
    quantile_findings,
)
from hqte._estimands.unconditional.spread import distribution_of, grid_notes
from hqte._findings.findings import Finding, blanked
from hqte._identification import prepare_scorer
from hqte._identification.protocol import N_NODES, Scores
from hqte._inference.effects import Effects
from hqte._inference.inversion import Inversion, QuantileSet, merged
from hqte._nuisance.records import Settings
from hqte._run import Fit, Run
from hqte._study import bootstrap
from hqte._study.influence import Cell, Influence, gather
from hqte._util.arrays import Floats, Mask
from hqte._util.parallel import one_blas_thread
from hqte._util.progress import stage

# Results keep a few numbers per group, level and row; this many take about 10 GB.
MAX_KEPT_NUMBERS = 300_000_000
# At its peak a fit holds so many floats for each row and level, and so many more for each group.
SHARED_FLOATS = 4.5
FLOATS_PER_GROUP = 4
# `distribution` shows every value of an outcome that has so few, and else these quantiles.
FEW_VALUES = 25
DEFAULT_LEVELS = np.arange(1, 20) / 20

Arms = Sequence[Sequence[Distribution]]  # by group, then by arm
Findings = list[list[Finding]]  # by group


@dataclass(frozen=True)
class Report:
    """What the summary says of the estimator."""

    method: str
    facts: tuple[tuple[str, str], ...]
    notes: tuple[str, ...]
    added_terms: tuple[str, ...]
    weak: tuple[bool, ...]  # by group
    target: tuple[str, ...] = ()  # what is said of a population from outside the study


@dataclass(frozen=True, eq=False)
class GroupDetails:
    """What a fit keeps besides the quantiles. Only the groups have a value for each row."""

    groups: tuple[Group, ...]
    report: Report
    probabilities: Effects  # at the default values of the outcome
    means: Effects | None  # None if they need a horizon
    inversion: Inversion | None  # None if all limits are normal ones


@dataclass(frozen=True, eq=False)
class _Question:
    """A quantity for each group and arm, whose entries lie along ``axis``."""

    axis: Floats
    quantities: Sequence[Sequence[Any]]  # each a `Quantity`
    findings: Sequence[Sequence[Finding]] | None = None


def fit_groups(run: Run, groups: Sequence[Group]) -> Fit[GroupDetails]:
    """The quantiles, and with them all that the results offer without the data."""
    if run.sampling.population != groups[0].kind:  # a new run would fit its models again
        run = replace(run, sampling=replace(run.sampling, population=groups[0].kind))
    _check_size(run, groups)
    _check_groups(run.sample, groups)
    with run.working():
        scorer = run.scorer
        stage("weighting the arms")
        arms = distributions(run, groups)
        of_quantiles = _quantile_questions(arms, run.tau)
    y = _default_values(run.sample.endog[run.sample.responded])
    has_means = not scorer.needs_horizon and _longest_horizon(arms) == np.inf
    questions = [_of_all(arms, y, Probabilities(y))]
    questions += [_of_all(arms, np.zeros(1), Mean(np.inf))] if has_means else []
    # Each answer is condensed before the next is computed.
    answers = _answer(run, groups, arms, questions + of_quantiles)
    probabilities = _with_few_events(arms, next(answers))
    means = next(answers).condensed() if has_means else None
    effects, inversion = _quantiles(arms, of_quantiles[-1], answers)
    weak = tuple(any(arm.scores.weak for arm in own) for own in arms)
    facts = tuple(scorer.facts.items())
    notes = scorer.notes
    if run.settings.ties == "spread":
        notes += ("Ties are spread, so the quantiles are those of the unrounded outcome.",)
    elif inversion is not None:
        notes += grid_notes(chain(*arms), run.tau)
    report = Report(scorer.method, facts, notes, scorer.added_terms, weak, _on_target(groups))
    return Fit(run, effects, GroupDetails(tuple(groups), report, probabilities, means, inversion))


def distributions(run: Run, groups: Sequence[Group]) -> Arms:
    return [
        [distribution_of(own, run.settings.ties) for own in run.scores(group)] for group in groups
    ]


def fit_quantiles(
    run: Run, groups: Sequence[Group], arms: Arms
) -> tuple[Effects, Inversion | None]:
    """The quantiles alone, of any distributions."""
    with one_blas_thread():
        questions = _quantile_questions(arms, run.tau)
    return _quantiles(arms, questions[-1], _answer(run, groups, arms, questions))


def probabilities_at(run: Run, groups: Sequence[Group], y: Floats) -> tuple[Effects, Findings]:
    """The distribution functions at other values, and the findings of a new bootstrap."""
    arms = distributions(run, groups)
    (answer,) = _answer(run, groups, arms, [_of_all(arms, y, Probabilities(y))])
    return _with_few_events(arms, answer), _of_replicates(answer)


def means_up_to(run: Run, groups: Sequence[Group], horizon: float) -> tuple[Effects, Findings]:
    """The means up to a horizon, and the findings of a new bootstrap."""
    arms = distributions(run, groups)
    if np.isnan(_longest_horizon(arms)):
        raise ValueError(
            "A floor hides the outcome's lower tail, and so its mean, whatever the horizon. "
            "For the mean of the outcome as it was recorded, leave lower out of the model."
        )
    if horizon > _longest_horizon(arms):
        raise ValueError(
            f"horizon={horizon:g} lies beyond what the censoring shows of an arm. The longest "
            f"that can be had is {_longest_horizon(arms):.10g}."
        )
    quantities = [[Mean(horizon)] * len(own) for own in arms]
    return measure_quantities(run, groups, arms, np.array([horizon]), quantities)


def measure_quantities(
    run: Run,
    groups: Sequence[Group],
    arms: Arms,
    axis: Floats,
    quantities: Sequence[Sequence[Quantity]],
) -> tuple[Effects, Findings]:
    """Any quantity for each group and arm, and the findings of a new bootstrap."""
    (answer,) = _answer(run, groups, arms, [_Question(axis, quantities)])
    return answer.condensed(), _of_replicates(answer)


def _on_target(groups: Sequence[Group]) -> tuple[str, ...]:
    if groups[0].target is None:
        return ()
    rows = count_rows(sum(int(group.rows.sum()) for group in groups))
    is_weighted = any(group.target and group.target.weights is not None for group in groups)
    return (
        f"The population is a target of {rows}, {'with' if is_weighted else 'without'} weights, "
        "whose own sampling error counts. Given the covariates, each arm's outcomes are assumed "
        "to be distributed there as in the study.",
    )


def _longest_horizon(arms: Arms) -> float:
    return float(np.min([arm.longest_horizon for own in arms for arm in own]))


def _of_all(arms: Arms, axis: Floats, quantity: Quantity) -> _Question:
    return _Question(axis, [[quantity] * len(own) for own in arms])


def _quantile_questions(arms: Arms, tau: Floats) -> list[_Question]:
    """The quantiles come last, after the moments that any inverted tests need."""
    findings = [_findings(own, tau) for own in arms]
    quantities = [
        [Quantiles.of(arm, tau, ~np.isnan(row)) for arm, row in zip(own, values, strict=True)]
        for own, values in zip(arms, _answered(arms, tau, findings), strict=True)
    ]
    question = _Question(tau, quantities, findings)
    return [_moments_at_nodes(arms), question] if _inverted(question).any() else [question]


def _findings(arms: Sequence[Distribution], tau: Floats) -> list[Finding]:
    found = (each for d, arm in enumerate(arms) for each in quantile_findings(arm, d, tau))
    return list(dict.fromkeys(found))


def _answered(arms: Arms, tau: Floats, findings: Sequence[Sequence[Finding]]) -> Floats:
    """The quantiles that the findings leave standing; (groups, arms, T)."""
    values = np.array([[arm.quantiles(tau) for arm in own] for own in arms])
    return np.array([blanked(own, tau, found) for own, found in zip(values, findings, strict=True)])


def _inverted(quantiles: _Question) -> Mask:
    """Where tests are inverted; (arms, groups, T)."""
    return np.array([[arm.inverted for arm in own] for own in quantiles.quantities]).swapaxes(0, 1)


def _quantiles(
    arms: Arms, question: _Question, answers: Iterator[Effects]
) -> tuple[Effects, Inversion | None]:
    """From the answers to `_quantile_questions`."""
    tau = question.axis
    inverted = _inverted(question)
    if not inverted.any():
        return next(answers), None
    sets = _quantile_sets(arms, next(answers), tau, inverted)
    pivots = next(answers)
    # The quantiles take the place of the tested moments, without standard errors.
    values = _answered(arms, tau, question.findings or ()).swapaxes(0, 1)
    return pivots.with_values(values, inverted), Inversion(inverted, sets, merged(pivots.arms))


def _moments_at_nodes(arms: Arms) -> _Question:
    """Each arm's last node is repeated until all have equally many."""
    width = max(len(arm.scores.nodes) for own in arms for arm in own)

    def moments(arm: Distribution) -> Moments:
        y = arm.support[arm.scores.nodes]
        return Moments.of(arm, np.pad(y, (0, width - len(y)), mode="edge"))

    return _Question(np.arange(width + 1.0), [list(map(moments, own)) for own in arms])


def _answer(
    run: Run, groups: Sequence[Group], arms: Arms, questions: Sequence[_Question]
) -> Iterator[Effects]:
    """Measure each, with the errors that the user asked for; one bootstrap serves them all."""
    by_cell = None
    if run.sampling.reps is not None:
        statistic = partial(_refit, run.settings, groups, questions)
        n_cells = len(questions) * len(groups)
        by_cell = iter(run.replicates(statistic, n_cells, within_arms=False))
    return (_measure(run, groups, arms, question, by_cell) for question in questions)


def _measure(
    run: Run,
    groups: Sequence[Group],
    arms: Arms,
    question: _Question,
    replicates: Iterator[Sequence[bootstrap.Replicate]] | None,
) -> Effects:
    sample = run.sample
    labels = [group.label for group in groups]
    cells = []
    are_apart = len(groups) > 1 and np.count_nonzero([g.rows for g in groups], axis=0).max() == 1
    for k, own in enumerate(arms):
        with one_blas_thread():
            influences = list(map(_influence, question.quantities[k], own))
            found = question.findings[k] if question.findings else ()
            scores = own[0].scores
            if groups[k].target is not None:
                cell = _measure_in_target(run, groups[k], influences, found)
            elif not are_apart or scores.positions is None:
                cell = run.sampling.measure(sample, _in_all_rows(scores, influences), found)
            elif sample.has_independent_rows and sample.units is None:
                cell = Cell.of(influences, found).apart()
            else:
                cell = run.sampling.measure(sample, _in_all_rows(scores, influences), found)
                cell = cell.apart(scores.positions)
        if question.findings is None:  # the quantiles have told of all that leaves an answer
            fatal = [c for arm in own for c in arm.scores.findings if c.consequence == "nan"]
            cell = replace(cell, findings=tuple(dict.fromkeys(fatal)))
        if replicates is not None:
            drawn = cell, labels[k], question.axis, next(replicates)
            cell = bootstrap.with_replicates(*drawn)
        cells.append(cell)
    return gather(labels, question.axis, cells)


def _in_all_rows(scores: Scores, arms: Sequence[Influence]) -> list[Influence]:
    def spread(values: Floats | None, axis: int = -1) -> Floats | None:
        if values is None:
            return None
        return scores.in_all_rows(values.swapaxes(axis, -1)).swapaxes(axis, -1)

    return [
        Influence(
            arm.estimate,
            spread(arm.values),
            loading=spread(arm.loading),
            regressors=spread(arm.regressors, axis=0),
        )
        for arm in arms
    ]


def _measure_in_target(
    run: Run, group: Group, arms: Sequence[Influence], findings: Sequence[Finding]
) -> Cell:
    """The study's rows err as its design says, and the target's independently of them."""
    n_rows = len(run.sample.arm)
    of_target = np.zeros((len(arms), len(arms[0].estimate), len(group.rows)))
    of_study = []
    for d, arm in enumerate(arms):
        assert arm.values is not None
        assert arm.loading is not None
        of_target[d][:, group.rows] = arm.values[:, n_rows:]
        regressors = None if arm.regressors is None else arm.regressors[:n_rows]
        values = arm.values[:, :n_rows]
        loading = arm.loading[:n_rows]
        of_study.append(Influence(arm.estimate, values, loading=loading, regressors=regressors))
    return replace(run.sampling.measure(run.sample, of_study, findings), of_target=of_target)


def _with_few_events(arms: Arms, probabilities: Effects) -> Effects:
    """Take each arm's variance as if two rows more lay on either side (Agresti and Coull).

    Otherwise a value with no outcome beyond it would have no error.
    """
    sizes = np.array([[arm.n_effective for arm in own] for own in arms])
    shares = np.array([arm.value for arm in probabilities.arms])
    added = np.sqrt(2) * np.abs(1 - 2 * shares) / sizes.T[..., None]
    return probabilities.widened(added).condensed()


def _check_size(run: Run, groups: Sequence[Group]) -> None:
    """Each group takes floats for all rows, unless its errors can be held in its own alone."""
    sample = run.sample
    if not (sample.roles or groups[0].target) and sample.units is None:
        run.require_room(SHARED_FLOATS + FLOATS_PER_GROUP)
        return
    per_group = max(len(run.settings.tau), N_NODES) * len(run.sample.endog)
    if len(groups) > max(limit := MAX_KEPT_NUMBERS // per_group, 1):
        raise ValueError(
            f"The results for {len(groups):,} groups would not fit in memory: with these "
            f"data and levels the limit is {max(limit, 1):,} at a time. Pass masks as "
            "population to fit them in batches, or fit fewer levels."
        )
    run.require_room(
        SHARED_FLOATS + FLOATS_PER_GROUP * len(groups),
        "Pass masks as population to fit the groups in batches." if len(groups) > 1 else "",
    )


def _check_groups(sample: Sample, groups: Sequence[Group]) -> None:
    for group in groups:
        if not (group.target or group.rows.all()):  # the whole sample has refusals of its own
            check_group(sample, group.label, group.rows)


def _refit(
    settings: Settings, groups: Sequence[Group], questions: Sequence[_Question], resample: Sample
) -> list[Floats]:
    """One replicate of the bootstrap: each question's values in each group."""
    groups = [g if g.target else replace(g, rows=g.rows[resample.origin]) for g in groups]
    _check_groups(resample, groups)
    scorer = prepare_scorer(resample, settings)
    arms = [
        [distribution_of(own, settings.ties) for own in group.scores(scorer)] for group in groups
    ]
    return [
        np.array([quantity.value(arm) for quantity, arm in zip(*pair, strict=True)])
        for question in questions
        for pair in zip(question.quantities, arms, strict=True)
    ]


def _influence(quantity: Quantity, arm: Distribution) -> Influence:
    return Influence(
        quantity.value(arm),
        quantity.influence(arm),
        loading=arm.loading,
        regressors=arm.scores.regressors,
    )


def _default_values(y: Floats) -> Floats:
    """At the largest value every distribution function is one, so it is left out."""
    values = np.unique(y)
    if len(values) > FEW_VALUES:
        values = np.unique(np.quantile(y, DEFAULT_LEVELS, method="inverted_cdf"))
    return values[values < y.max()] if values[0] < y.max() else np.unique(y)[-2:-1]


def _of_replicates(answer: Effects) -> Findings:
    """An answer's own findings, which speak of values of y where the fit's speak of levels."""
    return [
        [
            Finding.of(each.code, each.levels, axis="y", **each.figures) if each.levels else each
            for each in own
            if each.code != "no standard error"  # a probability of 0 or 1 gets one later
        ]
        for own in answer.findings
    ]


def _quantile_sets(
    arms: Arms, moments: Effects, tau: Floats, inverted: Mask
) -> dict[tuple[int, int], tuple[QuantileSet, ...]]:
    sets = {}
    for k, own in enumerate(arms):
        covs = [arm.cov([k]) for arm in moments.arms]
        df = [float(np.median(arm.select([k]).known_df)) for arm in moments.arms]
        for j in np.flatnonzero(inverted[:, k].any(axis=0)).tolist():
            sets[k, j] = tuple(arm.tested(tau[j], covs[d], df[d]) for d, arm in enumerate(own))
    return sets
