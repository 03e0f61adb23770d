"""The fit of a rule: learn it in folds, and measure it on the rows that were held out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hqte._data.profiles.features import read_variables
from hqte._data.sample import Sample
from hqte._data.target import Group
from hqte._estimands.folds import folds_generator, split_rows, training, within_folds
from hqte._estimands.rules.learning import learn_rule
from hqte._estimands.rules.policy import Goal, PolicyScores, quantiles_of
from hqte._estimands.rules.tree import Binned, Tree, bin_variables
from hqte._estimands.unconditional.distribution import Distribution
from hqte._estimands.unconditional.quantities import Mean, Quantiles, Quantity
from hqte._findings.findings import Finding, thin_tails
from hqte._identification import prepare_scorer
from hqte._identification.protocol import Scores
from hqte._inference.effects import Effects
from hqte._inference.estimates import Estimates
from hqte._nuisance.records import Settings
from hqte._run import Fit, Run
from hqte._study import bootstrap
from hqte._study.bootstrap import Replicate
from hqte._study.influence import Influence, gather
from hqte._util.arrays import Floats, Indices, norms
from hqte._util.parallel import one_blas_thread
from hqte.exceptions import EstimationError

NAME = "fit_rule()"
DECILES = np.arange(1, 10) / 10
# At its peak a fit holds so many floats for each row and arm.
_FLOATS_PER_ARM = 150


@dataclass(frozen=True, eq=False)
class Rule:
    """The tree from all rows, and the outcome under the folds' trees and under blanket policies."""

    goal: Goal
    tree: Tree
    n_folds: int
    n_plain: int  # of the columns, before any indicators of gaps
    deciles: Estimates  # the cells are the rule, then each arm's blanket policy
    means: Estimates


def fit_rule(run: Run, goal: Goal, variables: Any, n_folds: int) -> Fit[Rule]:
    """The cells are the rule's value, and its contrast with each blanket policy."""
    sample = run.sample
    if sample.instrument is not None:
        raise ValueError(
            f"{NAME} does not allow for an instrument, which tells only of compliers. To learn "
            "whom to encourage, make the instrument the treatment."
        )
    run.require_room(_FLOATS_PER_ARM * sample.n_arms)
    covariates = run.design_for(NAME).covariates
    binned = bin_variables(
        covariates, read_variables(covariates, variables, "variables"), goal.budget
    )
    if not binned:
        raise ValueError(f"{NAME} needs a variable that varies. Add covariates to the model.")
    people = covariates.sample.weights  # without those by which an experiment evens its arms
    folds = split_rows(sample, n_folds, folds_generator(run.settings))
    with run.working():
        arms = run.scorer.scores(_everyone(sample))
        blankets = [
            _distribution(arms, goal, probabilities) for probabilities in goal.blankets(len(arms))
        ]
        _check_identified(goal, blankets)
        tree, reached = learn_rule(run.scorer, arms, binned, np.arange(len(folds)), people, goal)
    shared = sample, within_folds(run.settings), folds, binned, people, goal
    held_out = np.empty(len(folds), np.intp)
    for fold, own in enumerate(run.map(_learn_in_fold, shared, n_folds, "Folds")):
        held_out[folds == fold] = own
    with one_blas_thread():
        value, deciles, means = _measure(run, goal, arms, blankets, held_out, _arms(tree)[reached])

    shares = np.bincount(reached, people) / people.sum()
    leaves = [replace(leaf, share=share) for leaf, share in zip(tree.leaves, shares, strict=True)]
    rule = Rule(
        goal,
        replace(tree, leaves=tuple(leaves)),
        n_folds,
        len(covariates.variables.plain),
        *(each.condensed().arms[0] for each in (deciles, means)),
    )
    contrasts = against_blankets(value.arms[0])
    own, *others = value.findings
    findings = (own, *(tuple(dict.fromkeys(own + other)) for other in others))
    return Fit(run, Effects((contrasts,), contrasts.df[None, None], findings), rule)


def against_blankets(policies: Estimates) -> Estimates:
    """The rule, and the rule less each of the other policies."""
    matrix = -np.eye(len(policies.cells))
    matrix[:, 0] = 1
    return policies.contrast(matrix, ["rule", *(f"rule - {name}" for name in policies.cells[1:])])


def _learn_in_fold(
    shared: tuple[Sample, Settings, Indices, list[Binned], Floats, Goal], fold: int
) -> Indices:
    """A fold's arms by the tree of the other folds, which also fit all its models."""
    sample, settings, folds, binned, people, goal = shared
    with training(sample, folds != fold, fold) as others, one_blas_thread():
        scorer = prepare_scorer(others, settings)
        arms = scorer.scores(_everyone(others))
        rows = np.flatnonzero(folds != fold)
        tree, leaves = learn_rule(scorer, arms, binned, rows, people, goal)
    return _arms(tree)[leaves[folds == fold]]


def _arms(tree: Tree) -> Indices:
    return np.array([leaf.arm for leaf in tree.leaves])


def _measure(
    run: Run,
    goal: Goal,
    arms: Sequence[Scores],
    blankets: list[Distribution],
    held_out: Indices,
    printed: Indices,
) -> list[Effects]:
    """The objective, the deciles and the mean, each with the policies as the cells of one arm.

    Each row has an arm by its fold's tree, and one by the ``printed`` tree. Where those differ, a
    fold follows noise by which the others are judged, so that part of the variance counts twice.
    """
    sample = run.sample
    indicators = np.eye(len(arms))
    policies = [_distribution(arms, goal, indicators[:, held_out]), *blankets]
    _check_identified(goal, policies[:1])
    as_printed = _distribution(arms, goal, indicators[:, printed])
    labels = ["rule", *(("none", "all") if len(arms) == 2 else sample.arm_labels)]
    replicates: list[Any] = []
    if run.sampling.reps is not None:
        statistic = partial(_refit, run.settings, goal, indicators[:, held_out])
        replicates = run.replicates(statistic, 3 * len(policies), within_arms=False)

    found = []
    quantities = [_quantities(goal, policy) for policy in policies]
    for j, axis in enumerate([np.array([goal.tau]), DECILES, np.array([np.nan])]):
        cells = []
        for k, policy in enumerate(policies):
            quantity = quantities[k][j]
            influence = Influence(
                _value(quantity, policy),
                quantity.influence(policy),
                loading=policy.loading,
                regressors=policy.scores.regressors,
            )
            findings = _findings(labels[k], quantity, policy, goal, is_objective=j == 0)
            cell = run.sampling.measure(sample, [influence], findings)
            if replicates:
                cell = bootstrap.with_replicates(cell, labels[k], axis, replicates[3 * k + j])
            cells.append(cell)
        departure = quantities[0][j].influence(policies[0]) - quantities[0][j].influence(as_printed)
        unsteady = np.zeros((1, len(policies), len(axis)))
        unsteady[0, 0] = norms(sample.totals(departure))
        effects = gather(labels, axis, cells).widened(unsteady)
        on_mass = np.array([getattr(own[j], "inverted", [False]) for own in quantities])
        found.append(effects.with_values(effects.arms[0].value[None], on_mass[None]))
    return found


def _quantities(goal: Goal, policy: Distribution) -> list[Quantity]:
    return [goal.quantity(policy), quantiles_of(policy, DECILES), Mean(np.inf)]


def _value(quantity: Quantity, policy: Distribution) -> Floats:
    """A quantile is itself also on a mass point, where it has no standard error."""
    if isinstance(quantity, Quantiles):
        return policy.quantiles(quantity.tau)
    return quantity.value(policy)


def _findings(
    label: str, quantity: Quantity, policy: Distribution, goal: Goal, is_objective: bool
) -> list[Finding]:
    found = list(policy.scores.findings)
    if not is_objective:
        found = [each for each in found if not each.levels]
    elif goal.objective != "mean":
        found += thin_tails(repr(label), np.array([goal.tau]), policy.n_effective)
    if is_objective and isinstance(quantity, Quantiles) and quantity.inverted.any():
        found.append(Finding.of("policy on a mass point", [goal.tau]))
    return [replace(each, arm=None) for each in found]


def _check_identified(goal: Goal, policies: Sequence[Distribution]) -> None:
    if not any(np.isnan(_value(goal.quantity(each), each)).any() for each in policies):
        return
    lowest, highest = np.array([each.levels for each in policies]).T
    raise EstimationError(
        f"Censoring hides the outcome's {goal.objective} under some policy. Quantiles can be had "
        f"from tau = {lowest.max():.2f} to {highest.min():.2f}, and a tail's mean only if nothing "
        "in that tail is hidden. Change tau or objective."
    )


def _refit(
    settings: Settings, goal: Goal, held_out: Floats, resample: Sample
) -> list[Floats | Replicate]:
    """One replicate of the bootstrap. Rows keep the arms that the folds' trees gave them."""
    arms = prepare_scorer(resample, settings).scores(_everyone(resample))
    allocations = [held_out[:, resample.origin], *goal.blankets(len(arms))]
    policies = [_distribution(arms, goal, probabilities) for probabilities in allocations]
    return [_value(each, policy)[None] for policy in policies for each in _quantities(goal, policy)]


def _distribution(arms: Sequence[Scores], goal: Goal, probabilities: Floats) -> Distribution:
    return Distribution(PolicyScores(arms, probabilities, goal.shifts(len(arms))))


def _everyone(sample: Sample) -> Group:
    return Group("all", np.ones(len(sample.endog), bool))
