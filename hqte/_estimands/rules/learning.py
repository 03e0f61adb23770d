"""From one sample's scores to a tree."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from hqte._data.target import Population
from hqte._estimands.rules.policy import Goal, PolicyScores
from hqte._estimands.rules.search import FEWEST_IN_LEAF, Path, best_tree
from hqte._estimands.rules.tree import Binned, Tree, tree_of
from hqte._identification.protocol import Scorer, Scores
from hqte._util.arrays import Floats, Indices, norms, ratio

# A reward is the model's, plus this share of the doubly robust correction: the model alone misses
# sharp edges, and a search fits the whole correction's noise. It is all if the model is rejected.
_CORRECTED = 0.4
# A split must earn this many standard errors of the mean reward.
_PENALTY = 0.15
# The search is over at most so many variables, of those whose best split has this |t|.
_MOST_VARIABLES = 8
_LEAST_T = 3.5
# A variable's splits are worth about so many separate tests, and the model's test has this level.
_TESTS_PER_VARIABLE = 10
_FALSE_REJECTION = 0.1
# Noise in a factor with more categories than this always passes for a gain.
_FEW_CATEGORIES = 8
# The tree and its own quantile are found in turn, until the level of that moves by less than this.
_ROUNDS = 3
_SETTLED = 0.02


def learn_rule(
    scorer: Scorer,
    arms: Sequence[Scores],
    variables: Sequence[Binned],
    rows: Indices,
    people: Floats,
    goal: Goal,
) -> tuple[Tree, Indices]:
    """The tree from the scores of some ``rows``, and the leaf that each of all rows reaches.

    ``people`` is what each of all rows counts for in a budget.
    """
    sample = arms[0].sample
    shares = sample.weights / sample.weights.sum()
    costs = people[rows] / people[rows].sum()
    fitted = [scorer.fitted(d, Population.of(sample)) for d in range(len(arms))]
    shifts = goal.shifts(len(arms))
    blankets = [
        PolicyScores(arms, probabilities, shifts) for probabilities in goal.blankets(len(arms))
    ]

    def learn(q: float) -> tuple[Tree, Indices, Scores]:
        smooth = goal.rewards(arms, q, fitted)
        robust = goal.rewards(arms, q)
        rewards, chosen = _steadied(smooth, robust, variables, rows, shares)
        orders = [each.ordered(rows, rewards, shares) for each in chosen]
        bins = [order[each.codes] for each, order in zip(chosen, orders, strict=True)]
        own_bins = [each[rows] for each in bins]
        leaves = best_tree(own_bins, rewards * shares, costs, goal.depth, _PENALTY, goal.budget)
        reached = _leaves_reached(leaves, bins)
        assigned = np.array([arm for _, arm in leaves])[reached]
        policy = PolicyScores(arms, np.eye(len(arms))[:, assigned[rows]], shifts)
        return tree_of(leaves, chosen, orders), reached, policy

    # From here on, larger is better.
    sign = goal.sign
    outcomes = sign * (sample.endog + shifts[sample.arm])[sample.responded]
    best = q = max(sign * _quantile(policy, goal.tau)[0] for policy in blankets)
    for _ in range(1 if goal.objective == "mean" else _ROUNDS):
        if q == outcomes.min() and goal.objective == "tail":  # no tail lies below it
            q = outcomes.min(where=outcomes > q, initial=np.inf)
        tree, reached, policy = learn(sign * q)
        own, moved = _quantile(policy, goal.tau, sign * q)
        q = sign * own
        best = max(best, q)
        if moved < _SETTLED * 2 * np.sqrt(goal.tau * (1 - goal.tau)):
            break
    # To pass a tied value may be beyond any rule. The task is then to reach it for sure.
    is_tied = np.mean(outcomes == best) > _SETTLED and best > outcomes.min()
    if is_tied and goal.objective == "quantile":
        tree, reached, _ = learn(sign * outcomes[outcomes < best].max())
    return tree, reached


def _quantile(policy: Scores, tau: float, before: float = 0.0) -> tuple[float, float]:
    """By inverse weights alone, and how far from tau the level of an earlier one is."""
    if np.isnan(tau):
        return np.nan, 0.0
    support = policy.support
    weights = policy.steps * policy.sample.weights
    places = np.searchsorted(support, policy.sample.endog)
    levels = np.cumsum(np.bincount(places, weights, len(support) + 1)[:-1], dtype=float)
    levels = levels / (levels[-1] if np.isinf(policy.identified[1]) else len(weights))
    q = support[min(int(np.searchsorted(levels, tau)), len(support) - 1)]
    return q, abs(np.diff(np.interp([before, q], support, levels)).item())


def _steadied(
    smooth: Floats, robust: Floats, variables: Sequence[Binned], rows: Indices, shares: Floats
) -> tuple[Floats, list[Binned]]:
    """From the model's rewards toward the robust ones, in standard errors of their mean.

    Also return the variables with which they vary most clearly, or all if those are few.
    """

    def centred(values: Floats) -> Floats:
        return values - (values @ shares)[:, None]

    smooth = smooth - smooth[0]
    robust = robust - robust[0]
    correction = centred(robust - smooth)
    # An interaction may show only in the size of the model's rewards.
    targets = np.vstack(
        [correction[1:], robust[1:], smooth[1:], np.abs(centred(smooth)).sum(axis=0)]
    )
    targets = centred(targets) * shares
    targets = ratio(targets, norms(targets)[:, None])
    t = np.array([_largest_t(each, rows, targets) for each in variables])

    misfit = t[:, : len(smooth) - 1]
    is_rejected = misfit.max() > -ndtri(_FALSE_REJECTION / (2 * misfit.size * _TESTS_PER_VARIABLE))
    rewards = robust if is_rejected else robust - (1 - _CORRECTED) * correction
    std_error = norms(centred(robust) * shares).max() or 1.0

    strength = t.max(axis=1)
    order = np.argsort(-strength, kind="stable")[:_MOST_VARIABLES]
    passes = strength > _LEAST_T
    if len(variables) <= _MOST_VARIABLES:
        passes |= np.array([len(each.categories) <= _FEW_CATEGORIES for each in variables])
    passes[order[0]] = True  # a budget is better spent on a hunch than not at all
    return rewards / std_error, [variables[j] for j in order if passes[j]]


def _largest_t(variable: Binned, rows: Indices, targets: Floats) -> Floats:
    """Among a number's splits or a factor's categories, for each centred target of length one."""
    codes = variable.codes[rows].astype(np.intp)
    sums = np.array([np.bincount(codes), *(np.bincount(codes, each) for each in targets)])
    if not variable.categories:
        sums = sums.cumsum(axis=1)
    inside = sums[0]
    outside = len(rows) - inside
    allowed = np.minimum(inside, outside) >= FEWEST_IN_LEAF
    factor = ratio(len(rows) * allowed.astype(float), np.sqrt(inside * outside))
    return np.max(np.abs(sums[1:]) * factor, axis=1)


def _leaves_reached(leaves: Sequence[tuple[Path, int]], bins: Sequence[Indices]) -> Indices:
    reached = np.zeros(len(bins[0]), np.intp)
    for number, (path, _) in enumerate(leaves):
        reached[np.all([(bins[j] <= last) == is_left for j, last, is_left in path], axis=0)] = (
            number
        )
    return reached
