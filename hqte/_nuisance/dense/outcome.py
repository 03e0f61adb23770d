"""The indices that predict the outcome from columns that an arm does not fit one by one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hqte._nuisance.dense.block import EMPTY, FOLDS, Block, DenseIndex, DenseSignal, varying_with
from hqte._nuisance.outcome.model import NEW_SHARE, OutcomeModel
from hqte._nuisance.outcome.selection import LARGEST_SHARE
from hqte._nuisance.outcome.standard import Standardised
from hqte._nuisance.terms.terms import Column, TermFactor
from hqte._util.arrays import Floats, ratio, sum_of_squares, without


class Prediction(NamedTuple):
    """Each arm's index of the outcome, m_i = x_i' X' r / mean |x|^2, from the other folds."""

    residual: Floats  # (n,): r, which is free of the treatment's indices
    coefs: Floats  # (K, p)
    owns: Floats  # (K, n)
    lines: Floats  # (K, n): X coef
    values: Floats  # (K, n): M X coef - own

    @classmethod
    def of(cls, block: Block, residual: Floats, used: Floats) -> "Prediction | None":
        """None if the block is empty."""
        sources = np.zeros((len(block.data.parts), len(residual)))
        for source, part in zip(sources, block.data.parts, strict=True):
            source[part] = without(residual[part], used[:, part])
        sums = [block.by_fold(source) for source in sources]
        spread = sum(np.sum((each - each.mean(axis=0)) ** 2) for each in sums)
        size = spread * FOLDS / (FOLDS - 1) / np.vdot(sources, sources)
        if not size > EMPTY:
            return None
        coefs, owns = map(np.array, zip(*(block.out_of_fold(b / size) for b in sums), strict=True))
        lines = block.columns.combine(coefs)
        values = block.fitted.project_out(lines.copy()) - owns
        if not (sum_of_squares(values) > EMPTY * sum_of_squares(sources)).all():
            return None
        return cls(sources.sum(axis=0), coefs, owns, lines, values)


def outcome_indices(block: Block, found: Prediction, name: str) -> DenseSignal:
    """Two arms have one each, since the treatment may change the signal. More share one."""
    n_arms = len(block.data.parts)
    are_separate = n_arms == 2 and block.data.sample.clusters is None
    mix = np.eye(2) if are_separate else np.ones((1, n_arms))
    if any(block.flat_part(index, []).any() for index in mix @ (found.lines - found.owns)):
        return DenseSignal()
    pairs = zip(mix @ found.coefs, mix @ found.owns, strict=True)
    return DenseSignal(tuple(block.index(f"outcome index of {name}", False, *p) for p in pairs))


def without_leaks(signal: DenseSignal, models: list[OutcomeModel]) -> DenseSignal:
    """Without the outcome's indices that have a negative slope, in the rows that they come from.

    A group's dummy, less its index from the other folds, is a row's own residual. So beside such a
    slope each dummy seems to matter, and the more of them enter, the steeper it gets.
    """
    places = [k for k, index in enumerate(signal.indices) if not index.confounds]
    columns = np.array(places, np.intp) - len(signal.terms)
    slopes = np.array([model.centre_coefficients[columns] for model in models])
    own = slopes.diagonal() if len(places) == len(models) else slopes.sum(axis=0)
    leaking = np.compress(own < 0, places)
    kept = (index for k, index in enumerate(signal.indices) if k not in leaking)
    return replace(signal, indices=tuple(kept))


def moderators(block: Block, residual: Floats, indices: Floats) -> DenseSignal:
    """The columns w with which e f varies, if each arm's indices fit f of its residual and leave e.

    If the block matters more at high w, one slope on its indices leaves some confounding there, and
    takes off too much at low w. That too would pass for a modifier.
    """
    units = block.data.units
    products = np.empty(len(residual))
    for part in block.data.parts:
        centred = without(residual[part], block.root[None, part])
        left = without(centred, np.vstack([block.root, indices])[:, part])
        products[part] = left * (centred - left)
    slopes = varying_with(block, products[None])
    names = block.data.sample.column_names
    factors = (
        TermFactor(Column(names[j], j), "line", units.centre[j], units.scale[j])
        for j in slopes.tolist()
    )
    return DenseSignal(slopes=slopes, factors=tuple(factors))


def reference_indices(data: Standardised) -> tuple[DenseIndex, ...]:
    """The sum of the dummies of each factor that has thin ones, and that of all other thin dummies.

    A reference category has no column, and would else pass for an average one.
    """
    sample = data.sample
    loose = data.thin.copy()
    sums = []
    for factor in (each for each in sample.categories if len(each.labels) > 2):
        own = np.zeros(len(loose), bool)
        own[factor.start : factor.start + len(factor.labels) - 1] = True
        if (own & loose).any():
            sums.append(own)
        loose &= ~own
    return tuple(
        DenseIndex.plain("the sum of some dummies", False, 1.0 * own, sample)
        for own in (*sums, loose)
        if own.sum() > 1
    )


def borrowed_index(data: Standardised, models: list[OutcomeModel]) -> tuple[DenseIndex, ...]:
    """The sum of the columns for which an arm has no room, with the other arms' slopes.

    Those count as selected, so no block has them, and a small arm would else go unadjusted.
    """
    units = data.units
    own = slice(len(units.scale))
    lacking = np.zeros(len(units.scale), bool)
    for model in models:
        if len(model.span) + 1 > LARGEST_SHARE * len(model.arm.y):
            lacking |= (model.unexplained > NEW_SHARE * model.norms)[own]
    slopes = np.array([model.centre_coefficients[own] for model in models]) * lacking
    coef = ratio(slopes.sum(axis=0), units.scale * np.count_nonzero(slopes, axis=0))
    if data.sample.is_complete_trial or not coef.any():
        return ()
    return (DenseIndex.plain("the other arms' columns", True, coef, data.sample),)
