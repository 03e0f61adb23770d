"""Dense signal: what many columns say together, though none is strong enough to be selected.

A block X of such columns is summed up in a few indices, which the outcome's models then fit like
any column. One removes the block's confounding, and the others predict the outcome from it.
M projects off the selected columns, v = M D is the treatment's residual, and r the outcome's.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special, stats

from hqte._data.sample import Sample
from hqte._data.target import Population
from hqte._matrix import Basis
from hqte._nuisance.outcome.model import Leftover, OutcomeModel
from hqte._nuisance.outcome.selection import CLIP, clipped
from hqte._nuisance.outcome.standard import Standardised
from hqte._nuisance.sparsity import weighted_quantiles
from hqte._solvers import Columns
from hqte._util.arrays import Floats, Indices, Mask, ratio, sum_of_squares
from hqte.exceptions import EstimationError

# Products of different folds' sums are free of each row's own noise. One pair in so many is lost.
_FOLDS = 16
# A smaller arm cannot bear three more regressors.
_FEWEST_ROWS = 2 * _FOLDS
# A block that leaves under this share of the treatment's variance determines it.
_DETERMINED = 0.02
# A block that is worth less than this many columns lies in the span of the selected ones.
_EMPTY = 1e-6
# An index is flat in an arm in which it brings under this share of its largest variance in any.
_FLAT = 0.05
# Up to this many columns the Gram matrix costs less than conjugate gradients do.
_GRAM_COLUMNS = 1280
_TOLERANCE, _ITERATIONS = 1e-8, 200
# Where each pass reads this many bytes, they stop at a tolerance that no standard error would show.
_LARGE, _ROUGH_TOLERANCE = 10**8, 1e-3
# At most this share of the residuals' variance is taken for signal.
_MOST_SIGNAL = 0.75
# The residuals' distribution is smoothed from its quantiles at these levels, in so many steps.
_LEVELS, _NEWTON_STEPS = (np.arange(256) + 0.5) / 256, 5


@dataclass(frozen=True, eq=False)
class DenseIndex:
    """``x @ coef``, less a part of its own in each row of the sample that it was learned on."""

    name: str
    of_treatment: bool  # if so, it holds each row's own arm
    coef: Floats  # of the formula's columns, in the data's units
    constant: float
    own: Floats
    sample: Sample = field(repr=False)

    def at(self, rows: Population) -> Floats:
        used = np.flatnonzero(self.coef)
        values = rows.combine(used, self.coef[used]) + self.constant
        if np.isin(used, rows.changed).all():  # nothing is left of the rows themselves
            return values
        return values - self._own_in(rows.sample)[rows.index]

    def of_vector(self, z: Floats, level: float) -> float:
        """At a design vector that holds so many intercepts."""
        return float(z @ self.coef) + level * self.constant

    def _own_in(self, sample: Sample) -> Floats:
        if np.array_equal(sample.arm, self.sample.arm):
            return self.own
        own, origin = np.zeros(len(sample.arm)), self.sample.origin
        is_within = origin is not None and origin.max() < len(own)
        if is_within and np.array_equal(sample.arm[origin], self.sample.arm):
            own[origin] = self.own
        return own


@dataclass(frozen=True)
class DenseSignal:
    """What a block adds to the outcome's models."""

    indices: tuple[DenseIndex, ...] = ()
    # The squared bias that a partial correction may leave, over the effect's variance.
    allowance: float = 0.0
    leftovers: tuple[Leftover, ...] = ()  # by arm, if the outcome has indices


class Confounding(NamedTuple):
    """What weights must know of the dense signal in some m rows."""

    indices: Floats  # (k, m): those of the treatment
    allowance: float = 0.0


def inflation(allowance: float, weights: Floats) -> float:
    """sqrt(1 + allowance (sum w)^2 / (n sum w^2)), which multiplies an arm's error.

    The bias is that of the arms' means, so it counts for less beside a noisier estimate.
    """
    of_mean = weights.sum() ** 2 / (len(weights) * (weights @ weights) or 1.0)
    return float(np.sqrt(1 + allowance * of_mean))


class Block:
    """Some of the formula's standardised columns, with the rows in the order of ``data``.

    The block is the ``chosen`` ones of the ``columns``. ``fitted`` spans the constant and the
    selected columns, and no fold splits one of the ``clusters``.
    """

    def __init__(
        self,
        data: Standardised,
        columns: Columns,
        chosen: Mask,
        fitted: Basis,
        clusters: Indices | None,
    ) -> None:
        self.data, self.columns, self.fitted = data, columns, fitted
        self._chosen = chosen
        self.root = data.everyone.root
        folds = self._deal(clusters)
        self._members = folds == np.arange(folds.max() + 1)[:, None]

    def by_fold(self, vector: Floats) -> Floats:
        """A_f = X' M (vector in fold f); (F, p)."""
        return self._cross(self.fitted.project_out(self._members * vector))

    def combine(self, coef: Floats) -> Floats:
        """M X coef, for (k, p) coefficients; (k, n)."""
        return self.fitted.project_out(np.ascontiguousarray(self.columns.combine(coef)))

    def out_of_fold(self, sums: Floats) -> tuple[Floats, Floats]:
        """x_i' (A - A_f(i)), as coefficients for any row and each row's own part."""
        mean = sums.mean(axis=0)
        own = np.einsum("fi,fi->i", self.combine(sums - mean), self._members)
        return (len(sums) - 1) * mean, own

    def ridge(self, sums: Floats, penalty: float) -> Floats:
        """(X' M X + penalty)^-1 times each of the (F, p) sums."""
        if self._gram is not None:
            gram = self._gram + penalty * np.eye(len(self._gram))
            return np.asarray(linalg.cho_solve(linalg.cho_factor(gram), sums.T).T)

        def times(flat: Floats) -> Floats:
            coef = flat.reshape(sums.shape)
            return (self._cross(self.combine(coef)) + penalty * coef).ravel()

        operator = sparse.linalg.LinearOperator((sums.size,) * 2, times, dtype=float)
        # An index from unfinished iterations is another linear combination, and as valid.
        tolerance = _ROUGH_TOLERANCE if self.columns.source.nbytes > _LARGE else _TOLERANCE
        solution, _ = sparse.linalg.cg(operator, sums.ravel(), rtol=tolerance, maxiter=_ITERATIONS)
        return np.asarray(solution).reshape(sums.shape)

    def index(self, name: str, of_treatment: bool, coef: Floats, own: Floats) -> DenseIndex:
        """``X coef - own`` as a variable of any rows."""
        data = self.data
        raw = coef / data.units.scale
        by_row = np.zeros(len(data.sample.arm))
        by_row[data.order] = own / self.root
        return DenseIndex(
            name, of_treatment, raw, -float(raw @ data.units.centre), by_row, data.sample
        )

    def flat_part(self, values: Floats, earlier: list[Floats]) -> Floats:
        """What an index adds to the ``earlier`` ones, in the arms in which that is almost nothing.

        So it is in an arm that lacks the block's dummies. That arm's slope on the index would be
        mostly noise, and be carried to rows that lie far out.
        """
        parts, known = self.data.parts, np.array([self.root, *earlier])
        widest = max(np.var(values[part] / self.root[part]) for part in parts)
        flat = np.zeros(len(values))
        for part in parts:
            new = _without(values[part], known[:, part])
            if np.mean(new**2) < _FLAT * widest:
                flat[part] = new
        return flat

    @cached_property
    def _gram(self) -> Floats | None:
        n, p = self.columns.shape
        if p > n or 8 * p * p * n > _GRAM_COLUMNS * self.columns.source.nbytes:
            return None
        explained = self.columns.cross(self.fitted.vectors)
        return (self.columns.gram - explained.T @ explained) * np.outer(self._chosen, self._chosen)

    def _cross(self, vectors: Floats) -> Floats:
        return self.columns.cross(vectors) * self._chosen

    def _deal(self, clusters: Indices | None) -> Indices:
        """Each row's fold. Units are dealt by their outcomes, so the rows' order is idle."""
        size = np.abs(np.concatenate([arm.y for arm in self.data.arms])).round(10)
        ranks = stats.rankdata(size)
        # Tied outcomes are told apart by mixtures of the columns that have nothing to do with them.
        # The block's is coarse, since rounding in a column of tiny values reaches its fourth digit.
        idle = np.cos(ranks)[None]
        fitted = self.fitted.projection(idle)[0]
        mixture = self.combine(self._cross(idle - fitted))[0]
        coarse = np.round(mixture / (mixture.std() or 1.0), 2)
        keys = np.array([np.round(fitted, 7), coarse, ranks])
        if clusters is not None:
            clusters = np.unique(clusters, return_inverse=True)[1]
            keys = np.array([np.bincount(clusters, key) for key in keys])
        folds = np.argsort(np.lexsort(keys)) % _FOLDS
        return folds if clusters is None else folds[clusters]


def dense_signal(
    block: Block,
    models: list[OutcomeModel],
    name: str,
    *,
    in_full: bool = False,
    predicts: bool = True,
    clip: float = CLIP,
) -> DenseSignal:
    """The block's indices. ``in_full`` corrects however weak the evidence of confounding is."""
    data, sample = block.data, block.data.sample
    if min(sample.arm_sizes) < _FEWEST_ROWS:
        return DenseSignal()
    residual = np.concatenate([clipped(m.centre.residual, clip) * m.scale.values for m in models])
    residual *= block.root
    label = sample.arm if sample.instrument is None else sample.instrument
    values = [1] if label.max() == 1 else range(sample.n_arms)
    treatments = block.fitted.project_out(
        np.array([label[data.order] == d for d in values]) * block.root
    )
    of_outcome = block.by_fold(_without(residual, treatments))

    indices, allowance, used = [], 0.0, [*treatments]
    is_random = sample.assignment is not None and sample.responded.all()
    found = None if is_random else _confounding(block, treatments, None if in_full else of_outcome)
    if found is not None:
        coefs, owns, allowance = found
        earlier: list[Floats] = []
        # Those of several arms add up to zero, so the control arm's is left out.
        for coef, whole in list(zip(coefs, owns, strict=True))[1 - sample.n_arms :]:
            line = block.columns.combine(coef)
            own = whole + block.flat_part(line - whole, earlier)
            earlier.append(line - own)
            indices.append(block.index(f"treatment index of {name}", True, coef, own))
            used.append(block.fitted.project_out(line))
    leftovers: tuple[Leftover, ...] = ()
    if predicts:
        predictions, leftovers = _prediction(block, residual, np.array(used))
        indices += [block.index(f"outcome index of {name}", False, *each) for each in predictions]
    return DenseSignal(tuple(indices), allowance, leftovers)


def _confounding(
    block: Block, v: Floats, of_outcome: Floats | None
) -> tuple[Floats, Floats, float] | None:
    """The regressor X b - delta v, beside which the effect's weights are u; and the allowance.

    b = (G + lambda)^-1 X' v,  with G = X' M X and lambda = p^2 / n
    u_1 = v - t M X b,  with t = tr G / tr[G^2 (G + lambda)^-1]
    u = (1 - kappa) v / v'v + kappa u_1 / u_1'v,  with kappa = s / (s + cost / 2)

    The weights u_1 leave no bias if the columns' coefficients in the two models are exchangeable,
    however they are correlated. They raise the variance by the share ``cost``. The evidence s
    comes from each signal and from their product. The allowance is (1 - kappa)^2 (4 s + cost / 4):
    the squared bias that the evidence shows, and some that is too faint for it.

    With several arms, v has a row for each, and all products are summed over those rows. If each
    had its own delta, the sum of their regressors would be nothing but the arm itself.
    """
    by_arm, n = np.array([block.by_fold(own) for own in v]), v.shape[1]
    sums, length = np.hstack(list(by_arm)), np.vdot(v, v)
    deviations = sums - sums.mean(axis=0)  # draws of X' noise, which give the traces
    trace = np.sum(deviations**2)
    worth = trace / length * len(sums) / max(len(sums) - 1, 1)
    if not worth > _EMPTY:
        return None
    penalty = worth**2 / n
    solved = np.hstack([block.ridge(own, penalty) for own in by_arm])
    t = trace / (trace - penalty * np.sum(deviations * solved))
    coef = solved.sum(axis=0).reshape(len(v), -1)
    fitted = block.combine(coef)
    full = v - t * fitted
    kept = np.vdot(full, v)
    if kept < _DETERMINED * length:
        _refuse_if_determined(block, worth)
        return None
    cost = np.vdot(full, full) * length / kept**2 - 1
    kappa = 1.0
    if of_outcome is not None:
        together = max(abs(_z(own, of_outcome)) for own in by_arm) / np.sqrt(2)
        evidence = max((_z(sums, sums) + _z(of_outcome, of_outcome)) / 2 + together, 0) ** 2 / 2
        kappa = evidence / (evidence + cost / 2 or 1.0)
    u = (1 - kappa) * v / length + kappa * full / kept
    return coef, np.vdot(u, fitted) * v, (1 - kappa) * (2 * kappa + (1 - kappa) / 4) * cost


def _refuse_if_determined(block: Block, worth: float) -> None:
    """With clusters, or with columns enough to fit anything, the block is left to selection."""
    if block.data.sample.clusters is None and 2 * worth <= len(block.root):
        raise EstimationError(
            "The covariates together all but determine the treatment, as a factor does if whole "
            "groups were treated, so no effect can be told from theirs. Leave that factor out of "
            "the formula, and pass it as cov_kwds={'groups': ...} with cov_type='cluster'."
        )


def _z(left: Floats, right: Floats) -> float:
    """The U statistic sum_{f != g} A_f' B_g, over its standard deviation without signal."""
    products = left @ right.T
    products = products + products.T
    np.fill_diagonal(products, 0.0)
    return float(products.sum() / (np.sqrt(2 * np.sum(products**2)) or 1.0))


def _prediction(
    block: Block, residual: Floats, used: Floats
) -> tuple[list[tuple[Floats, Floats]], tuple[Leftover, ...]]:
    """The indices m_i = x_i' X' r / mean |x|^2 from the other folds; and what they leave.

    With two arms each has its own, since the treatment may change the signal. The slope theta of
    an arm's r on its own m is about the share of the remaining variance that is still signal.
    """
    parts = block.data.parts
    pooled = _without(residual, used)
    sources = [pooled]
    if len(parts) == 2 and block.data.sample.clusters is None:
        in_arm = np.repeat(np.eye(2), [part.stop - part.start for part in parts], axis=1)
        sources = [_without(residual * each, used * each) for each in in_arm]
    sums = [block.by_fold(source) for source in sources]
    noise = sum(np.sum((each - each.mean(axis=0)) ** 2) for each in sums) * _FOLDS / (_FOLDS - 1)
    size = noise / (pooled @ pooled)
    if not size > _EMPTY:
        return [], ()
    found = [block.out_of_fold(each / size) for each in sums]
    coefs, owns = map(np.array, zip(*found, strict=True))
    lines = np.array([block.columns.combine(coef) for coef in coefs])
    values = block.fitted.project_out(lines.copy()) - owns
    if not (sum_of_squares(values) > _EMPTY * sum_of_squares(np.array(sources))).all():
        return [], ()
    if any(block.flat_part(index, []).any() for index in lines - owns):
        return [], ()
    thetas, errors = _slopes(values, np.sum(sources, axis=0), parts)
    # A group's other rows leave theta / (1 + theta); far more columns than rows leave theta.
    damping = 1 + thetas * len(residual) / (len(residual) + size)
    return found, tuple(map(Leftover, thetas / damping, errors / damping))


def _slopes(indices: Floats, residual: Floats, parts: list[slice]) -> tuple[Floats, Floats]:
    """Each arm's theta and its error. L = theta var(r - theta m) is shared, unless it differs."""
    common, common_error, _ = _leftover(indices.sum(axis=0)[None], residual, 0)
    weight = ratio(np.array(max(common, 0.0) ** 2), np.array(common**2 + common_error**2))
    own = np.array(
        [_leftover(indices[:, s], residual[s], d % len(indices)) for d, s in enumerate(parts)]
    )
    variances = np.full(len(parts), weight * common)
    errors = np.full(len(parts), np.sqrt(weight) * common_error)
    if len(indices) == 2:
        gap, gap_error = own[1, 0] - own[0, 0], np.hypot(*own[:, 1])
        kept = max(1 - (2 * gap_error / (gap or gap_error)) ** 2, 0.0)
        sizes = np.array([s.stop - s.start for s in parts])
        variances += kept * gap * np.array([-sizes[1], sizes[0]]) / sizes.sum()
        errors[int(gap > 0)] += np.sqrt(kept) * gap_error
    # No arm is given more than its own rows allow.
    allowed = np.clip(ratio(own[:, 0] + 2 * own[:, 1], variances), 0, 1) * (variances > 0)
    return variances * allowed / own[:, 2], errors * allowed / own[:, 2]


def _leftover(indices: Floats, residual: Floats, k: int) -> tuple[float, float, float]:
    """L by the slope on index ``k``, its standard error, and the remaining variance."""
    inverse = np.linalg.pinv(indices @ indices.T)
    slopes = inverse @ (indices @ residual)
    variance = float(np.mean((residual - slopes @ indices) ** 2))
    # Each pair of rows is in the sum twice.
    return slopes[k] * variance, np.sqrt(2 * inverse[k, k] * variance) * variance, variance


def deconvolution(model: OutcomeModel, tau: Floats) -> Floats:
    """From the residuals' quantiles to the errors' own, and the error of that step; (2, T).

    Q_error - Q_residual = c [Q(h^2) - Q(h^2 + L)]

    Signal of variance L that no index has caught widens the residuals. Q(s^2) is their quantile
    after normal noise of variance s^2 is added, so this extrapolates backward, as SIMEX does
    (Cook and Stefanski, 1994). The factor c makes it exact for normal errors.
    """
    share, error = min(model.leftover.share, _MOST_SIGNAL), model.leftover.error
    if not share:
        return np.zeros((2, len(tau)))
    size = clipped(model.studentised).std()
    points = weighted_quantiles(model.studentised, model.arm.root**2, _LEVELS) / size
    widths = np.sqrt(model.n_effective ** (-2 / 7) + np.array([0, max(share, _EMPTY)]))[:, None]
    quantiles = np.tile(np.quantile(points, tau), (2, 1))
    for _ in range(_NEWTON_STEPS):
        z = (quantiles[..., None] - points) / widths[..., None]
        density = np.exp(-(z**2) / 2).mean(axis=-1) / np.sqrt(2 * np.pi)
        step = ratio(tau - special.ndtr(z).mean(axis=-1), density)
        quantiles += np.clip(step, -1, 1) * widths
    in_normal_scores = size * (quantiles[1] - quantiles[0]) / np.ptp(np.hypot(1, widths))
    left = np.sqrt(1 - share)
    return np.outer([left - 1, error / (2 * left)], in_normal_scores)


def _without(vector: Floats, others: Floats) -> Floats:
    """The residual of least squares on a few (k, n) vectors."""
    return vector - np.linalg.lstsq(others.T, vector, rcond=None)[0] @ others
