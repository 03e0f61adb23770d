"""Tests of a declared randomisation, by the covariates' balance between the arms."""

import numpy as np
from scipy import special, stats

from hqte._data.matrices import chunks
from hqte._data.sample import Sample
from hqte._util.arrays import Floats, group_sums, norms, ratio
from hqte.exceptions import EstimationError

# A declaration is refused if chance would leave any column so far out of balance this rarely,
_FALSE_REFUSAL = 1e-6
# and by this many standard deviations. Lost rows, or teachers' traits, leave smaller gaps.
_PLAIN_DIFFERENCE = 0.4
# A smaller gap counts if it would move the arms' difference by this many standard errors.
_PLAIN_BIAS = 2.0
# The same for an arm's share of the units, against the propensities that were given.
_PLAIN_SHARE = 0.1


def balance_tests(sample: Sample, probabilities: Floats) -> tuple[Floats, Floats]:
    """Each column's standardised difference, and its p-value under the design; (p,) each.

    ``probabilities`` are the (K, n) propensities.
    Of several arms the least balanced counts, with Bonferroni's factor.
    """
    weights = sample.weights
    n_rows, n_columns = sample.exog.shape
    difference, statistic = np.zeros((2, n_columns))
    for chunk in chunks(n_columns, n_rows):
        columns = sample.exog.take(np.arange(n_columns)[chunk]).astype(float)
        columns -= columns[:, :1].copy()  # so that a constant is exactly zero
        columns -= (columns @ weights / n_rows)[:, None]
        columns = ratio(columns, np.abs(columns).max(axis=1, keepdims=True))
        columns = ratio(columns, np.sqrt(columns**2 @ weights / n_rows)[:, None])
        difference[chunk], statistic[chunk] = _imbalance(sample, probabilities, columns * weights)
    n_tests = 1 if sample.n_arms == 2 else sample.n_arms
    return difference, np.minimum(2 * n_tests * special.ndtr(-statistic), 1)


def check_randomisation(sample: Sample, probabilities: Floats) -> None:
    """Refuse a declaration that the data plainly contradict."""
    assert sample.assignment is not None
    if sample.assignment.propensities is not None:
        _check_propensities(sample, sample.assignment.propensities)
    difference, pvalue = balance_tests(sample, probabilities)
    suspects = np.flatnonzero(pvalue * len(pvalue) < _FALSE_REFUSAL)
    ranks = stats.rankdata(sample.endog[sample.responded])
    for worst in suspects[np.argsort(-difference[suspects])]:
        bias = -special.ndtri(max(pvalue[worst], 1e-300)) * _correlation(sample, worst, ranks)
        if difference[worst] <= _PLAIN_DIFFERENCE and bias <= _PLAIN_BIAS:
            continue
        raise EstimationError(
            f"The data contradict the declared randomisation: the arms differ in "
            f"{sample.column_names[worst]!r} by {difference[worst]:.2f} standard deviations "
            f"(p < {_FALSE_REFUSAL:g}). If whole groups were assigned, pass cov_type='cluster' "
            "with those groups. If the shares varied, pass blocks= or propensity=. If that column "
            "was measured after the treatment, drop it. If rows were lost, keep them with "
            "missing='adjust'. Otherwise do not declare the design."
        )


def _correlation(sample: Sample, column: int, ranks: Floats) -> float:
    """The size of its correlation with the outcome's ranks, within the assigned arms."""
    rows = np.flatnonzero(sample.responded)
    (values,) = sample.exog.rows(rows).take(np.r_[column])
    both = np.array([values, ranks])
    arm = sample.assigned[rows]
    both -= group_sums(arm, both)[:, arm] / np.bincount(arm)[arm]
    x, y = ratio(both, norms(both)[:, None])
    return abs(float(x @ y))


def _imbalance(sample: Sample, probabilities: Floats, values: Floats) -> tuple[Floats, Floats]:
    """``S_d = sum_u (1{A_u = d} / p_du - 1) t_u`` for the units' totals t of (k, n) values.

    Return the largest over arms of its size as a difference in means, and of its size over its
    standard deviation when the units are assigned anew.
    """
    assert sample.assignment is not None
    first = np.unique(sample.assigned_units, return_index=True)[1]
    totals = group_sums(sample.assigned_units, values)
    probabilities = probabilities[:, first]
    odds = (1 - probabilities) / probabilities
    if sample.assignment.has_fixed_counts:
        block = sample.assignment.blocks[first]
        size = np.bincount(block)[block]
        totals = totals - group_sums(block, totals)[:, block] / size
        odds = odds * size / (size - 1)
    own = sample.assigned[first] == np.arange(len(probabilities))[:, None]
    gap = np.abs(totals @ (own / probabilities - 1).T)
    others = values.shape[1] * (1 - probabilities.mean(axis=1))
    deviation = np.sqrt(totals**2 @ odds.T)
    # A column that is constant within blocks leaves rounding errors alone.
    statistic = ratio(gap, deviation) * (deviation > 1e-8)
    return (gap / others).max(axis=1), statistic.max(axis=1)


def _check_propensities(sample: Sample, given: Floats) -> None:
    """Compare each arm's count with its expectation, where its propensity is low and where high."""
    first = np.unique(sample.assigned_units, return_index=True)[1]
    for arm, probabilities in reversed(list(enumerate(given[:, first]))):
        is_high = probabilities > probabilities.mean()
        for units in filter(np.any, (is_high, ~is_high)):
            share = np.mean(sample.assigned[first][units] == arm)
            expected = probabilities[units].mean()
            error = np.sqrt(expected * (1 - expected) / units.sum())
            gap = abs(share - expected)
            if gap > _PLAIN_SHARE and 2 * special.ndtr(-gap / error) < _FALSE_REFUSAL:
                raise EstimationError(
                    f"The data contradict propensity: of {units.sum():,} units with a propensity "
                    f"of {expected:.0%} on average, {share:.0%} are in the {sample.arm_names[arm]} "
                    "arm. Give the probability of that arm among the arms that are compared. If "
                    "whole groups were assigned, pass cov_type='cluster' with those groups."
                )
