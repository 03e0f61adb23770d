"""The indices that remove a block's confounding: of the treatment, its slopes, and response."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hqte._matrix import GRAM_COLLINEAR
from hqte._nuisance.dense.block import (
    EMPTY,
    Block,
    DenseSignal,
    varying_with,
)
from hqte._nuisance.terms.terms import evaluate
from hqte._util.arrays import Floats, Mask, without

# A block that leaves under this share of the treatment's variance determines it.
_DETERMINED = 0.02


@dataclass
class DeterminedError(Exception):
    worth: float  # the block's effective number of columns


def treatment_indices(
    block: Block, v: Floats, of_outcome: Floats, in_full: bool, name: str
) -> DenseSignal:
    """The regressors of `_confounding`, as each arm can bear them."""
    found = _confounding(block, v, of_outcome, in_full)
    if found is None:
        return DenseSignal()
    coefs, owns, allowance = found
    indices = []
    earlier: list[Floats] = []
    # Those of several arms add up to zero, so the control arm's is left out.
    for coef, whole in list(zip(coefs, owns, strict=True))[1 - block.data.sample.n_arms :]:
        line = block.columns.combine(coef)
        own = whole + block.flat_part(line - whole, earlier)
        earlier.append(line - own)
        indices.append(block.index(f"treatment index of {name}", True, coef, own))
    return DenseSignal(tuple(indices), allowance)


def with_slope_indices(
    block: Block, indicators: Mask, v: Floats, found: DenseSignal, of_outcome: Floats, name: str
) -> DenseSignal:
    """Add the indices of M (D w), for each column w with which v m or u m varies.

    The weights u are what the indices ``found`` leave of v, and m is the block's prediction of the
    outcome. The arms can be alike in m on average, and yet differ one way at high w and the other
    way at low w. That would pass for a modifier.
    """
    values = evaluate(found.terms, block.data.rows) * block.root
    u = [without(each, block.fitted.project_out(values)) for each in v]
    coef, own = block.out_of_fold(of_outcome)
    slopes = varying_with(block, np.vstack([v, u]) * (block.combine(coef) - own))
    signal = found + DenseSignal(slopes=slopes)
    columns = block.data.everyone.columns.take(slopes)
    for w in columns:
        known = np.vstack([v, block.fitted.project_out(columns.copy())])
        products = [without(each, known) for each in block.fitted.project_out(indicators * w)]
        if np.vdot(products, products) < EMPTY * (w @ w):  # w varies in one arm alone
            continue
        with suppress(DeterminedError):  # the block's own columns then hold that slope
            more = treatment_indices(block, np.array(products), of_outcome, True, name)
            signal = block.joined(signal, more)
    return signal


def response_index(
    block: Block, all_rows: Block, residual: Floats, in_full: bool, name: str
) -> DenseSignal:
    """The index of M R in all rows, by which those with an outcome stand for the others.

    An arm's mean takes the contrast of the two times the share q that is missing, and so has
    q / K of its allowance.
    """
    sample = block.data.sample
    order = all_rows.data.order
    v = all_rows.fitted.project_out((sample.responded[order] * all_rows.root)[None])
    by_row = np.zeros(len(order))
    by_row[block.data.order] = residual
    of_outcome = all_rows.by_fold(by_row[order])
    try:
        found = treatment_indices(all_rows, v, of_outcome, in_full, name)
    except DeterminedError:  # whole groups are missing, and nothing tells of them
        return DenseSignal()
    indices = []
    for index in found.indices:
        index = replace(index, name=f"response index of {name}", sample=sample)
        flat = block.flat_part(index.at(block.data.rows) * block.root, [])
        index.own[block.data.order] += flat / block.root
        indices.append(index)
    share = np.average(~sample.responded, weights=sample.weights)
    return DenseSignal(tuple(indices), found.allowance * share / sample.n_arms)


def _confounding(
    block: Block, v: Floats, of_outcome: Floats, in_full: bool
) -> tuple[Floats, Floats, float] | None:
    """The regressor X b - delta v, beside which the effect's weights are u; and the allowance.

    b = (G + lambda)^-1 X' v,  with G = X' M X and lambda = p^2 / [n (1 + z_BB / 2)]
    u_1 = v - t M X b,  with t = tr G / tr[G^2 (G + lambda)^-1]
    u = (1 - kappa) v / v'v + kappa u_1 / u_1'v,  with kappa = s / (s + cost / 2)

    The weights u_1 leave no bias if the columns' coefficients in the two models are exchangeable,
    however they are correlated. They raise the variance by the share ``cost``. The evidence s
    comes from each signal and from their product. The allowance is for the squared bias that is
    left: (1 - kappa) cost [2 kappa + cost / (cost + 2)]. Its first part is what the evidence shows.
    The second is what a costly correction's own noise can hide.

    Selection spoils that exchangeability, by more the stronger the outcome's signal z_BB is. A
    smaller penalty balances the columns more nearly, and so relies on it less.

    With several arms, v has a row for each, and all products are summed over those rows. If each
    had its own delta, the sum of their regressors would be nothing but the arm itself.
    """
    by_arm = np.array([block.by_fold(own) for own in v])
    n = v.shape[1]
    sums = np.hstack(list(by_arm))
    length = np.vdot(v, v)
    deviations = sums - sums.mean(axis=0)  # draws of X' noise, which give the traces
    trace = np.sum(deviations**2)
    worth = trace / length * len(sums) / max(len(sums) - 1, 1)
    if not worth > EMPTY:
        return None
    z = partial(_z, fitted=len(block.fitted) / n)
    of_signal = z(of_outcome, of_outcome)
    penalty = worth**2 / n / (1 + max(of_signal, 0) / 2)
    solved = np.hstack([block.ridge(own, penalty) for own in by_arm])
    t = trace / (trace - penalty * np.sum(deviations * solved))
    coef = solved.sum(axis=0).reshape(len(v), -1)
    fitted = block.combine(coef)
    full = v - t * fitted
    kept = np.vdot(full, v)
    if kept < _DETERMINED * length:
        raise DeterminedError(worth)
    cost = np.vdot(full, full) * length / kept**2 - 1
    kappa = 1.0
    if not in_full:
        together = max(abs(z(own, of_outcome)) for own in by_arm)
        evidence = max((z(sums, sums) + of_signal) / 2 + together, 0) ** 2 / 2
        kappa = evidence / (evidence + cost / 2 or 1.0)
    u = (1 - kappa) * v / length + kappa * full / kept
    allowance = (1 - kappa) * cost * (2 * kappa + cost / (cost + 2))
    own = np.vdot(u, fitted) * v
    if 0 < kappa < 1 and block.data.sample.instrument is None:
        for part in block.data.parts:
            own[:, part] += _spared((fitted - own)[:, part], block.root[part], kappa, cost)
    return coef, own, allowance


def _spared(indices: Floats, root: Floats, kappa: float, cost: float) -> Floats:
    """What to take off an arm's indices, if the correction costs it over twice the usual share.

    A rare arm lies far out in them, and pays the squared distance from its mean to that of all
    rows. So it gets the kappa that goes with its own cost.
    """
    mean = indices @ root / (root @ root)
    centred = indices - np.outer(mean, root)
    distance = mean @ np.linalg.pinv(centred @ centred.T / len(root), GRAM_COLLINEAR) @ mean
    excess = max(float(distance) / kappa**2 / cost - 2, 0.0) * (1 - kappa)
    return np.outer(mean, root) * excess / (1 + excess)


def _z(left: Floats, right: Floats, fitted: float) -> float:
    """sum_{f != g} A_f' B_g - (k / n) sum_f A_f' B_f, over its standard deviation without signal.

    The second sum is the mean that the first has from the share k / n of ``fitted`` columns.
    """
    products = left @ right.T
    products = products + products.T
    expected = fitted * products.trace()
    np.fill_diagonal(products, 0.0)
    return float((products.sum() - expected) / (np.sqrt(2 * np.sum(products**2)) or 1.0))
