"""Dense signal: what many columns say together, though none is strong enough to be selected.

A block X of such columns is summed up in a few indices, which the outcome's models then fit like
any column. One removes the block's confounding, and the others predict the outcome from it.
M projects off the selected columns, v = M D is the treatment's residual, and r the outcome's.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, stats

from hqte._data.sample import Sample
from hqte._data.target import Population
from hqte._matrix import GRAM_COLLINEAR, Basis
from hqte._nuisance.leftover import Noise, leftovers, measure_noise
from hqte._nuisance.outcome.model import Leftover, OutcomeModel
from hqte._nuisance.outcome.score_tests import significant, threshold
from hqte._nuisance.outcome.selection import CLIP, LARGEST_SHARE, clipped
from hqte._nuisance.outcome.span import Span
from hqte._nuisance.outcome.standard import Standardised
from hqte._nuisance.terms.terms import Column, Term, TermFactor, evaluate
from hqte._solvers import Columns
from hqte._util.arrays import NO_INDICES, Floats, Indices, Mask, sum_of_squares, without
from hqte.exceptions import EstimationError

# Products of different folds' sums are free of each row's own noise. One pair in so many is lost.
FOLDS = 16
# A smaller arm cannot bear the outcome's indices, and a sample under twice that size bears none.
_FEWEST_ROWS = 2 * FOLDS
# A block that leaves under this share of the treatment's variance determines it.
_DETERMINED = 0.02
# By noise, the block's part in treatment or outcome seems to vary with so many columns.
_FALSE_SLOPES = 0.02
# A block that is worth less than this many columns lies in the span of the selected ones.
_EMPTY = 1e-6
# An index is flat in an arm in which it brings under this share of its largest variance in any.
_FLAT = 0.05
# Up to this many columns the Gram matrix costs less than conjugate gradients do.
_GRAM_COLUMNS = 1280
_TOLERANCE = 1e-8
_ITERATIONS = 200
# Where each pass reads this many bytes, they stop at a tolerance that no standard error would show.
_LARGE = 10**8
_ROUGH_TOLERANCE = 1e-3
_WHOLE_GROUPS = (
    "The covariates together all but determine the treatment, as a factor does if whole "
    "groups were treated, so no effect can be told from theirs. Leave that factor out of "
    "the formula, and pass it as cov_kwds={'groups': ...} with cov_type='cluster'."
)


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
        own = np.zeros(len(sample.arm))
        origin = self.sample.origin
        is_within = origin is not None and origin.max() < len(own)
        if is_within and np.array_equal(sample.arm[origin], self.sample.arm):
            own[origin] = self.own
        return own


def lines_of(indices: Sequence[DenseIndex]) -> tuple[Term, ...]:
    return tuple((TermFactor(index, "line", 0.0, 1.0),) for index in indices)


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
        DenseIndex(
            "the sum of some dummies", False, 1.0 * own, 0.0, np.zeros(len(sample.arm)), sample
        )
        for own in (*sums, loose)
        if own.sum() > 1
    )


@dataclass(frozen=True)
class DenseSignal:
    """What a block adds to the outcome's models."""

    indices: tuple[DenseIndex, ...] = ()
    # The squared bias that a partial correction may leave, over the effect's variance.
    allowance: float = 0.0
    leftovers: tuple[Leftover, ...] = ()  # by arm, if the outcome has indices
    # The columns with which the block's part varies, which the models must fit; and those of them
    # with which its part in the outcome does, which multiply the indices.
    slopes: Indices = field(default_factory=NO_INDICES.copy)
    factors: tuple[TermFactor, ...] = ()

    @property
    def terms(self) -> tuple[Term, ...]:
        lines = lines_of(self.indices)
        return *lines, *((*line, factor) for factor in self.factors for line in lines)

    def __add__(self, other: "DenseSignal") -> "DenseSignal":
        return DenseSignal(
            self.indices + other.indices,
            self.allowance + other.allowance,
            self.leftovers + other.leftovers,
            np.append(self.slopes, other.slopes),
            self.factors + other.factors,
        )


@dataclass
class _DeterminedError(Exception):
    worth: float  # the block's effective number of columns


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


@dataclass(frozen=True, eq=False)
class Block:
    """Some of the formula's standardised columns, with the rows in the order of ``data``."""

    data: Standardised
    columns: Columns
    chosen: Mask  # the block's columns
    fitted: Basis  # of the constant and the selected columns, of which the ``weak`` are the last
    clusters: Indices | None  # no fold splits one
    weak: Indices = field(default_factory=NO_INDICES.copy)

    @property
    def root(self) -> Floats:
        return self.data.everyone.root

    @property
    def apart(self) -> float:
        """One over the number of columns that a row has a part in: one of a factor's dummies."""
        return 1 / max(np.nan_to_num(self.data.units.minority[self.chosen], nan=1).sum(), 1)

    def with_weak(self) -> "Block":
        """The block that also has the weak columns, which are then not fitted."""
        chosen = self.chosen.copy()
        chosen[self.weak] = True
        fitted = Basis(self.fitted.vectors[: len(self.fitted) - len(self.weak)])
        block = Block(self.data, self.columns, chosen, fitted, self.clusters)
        vars(block)["_members"] = self._members
        return block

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
        mostly noise, and be carried to rows that lie far out. So too if it has no room for more.
        """
        parts = self.data.parts
        known = np.array([self.root, *earlier])
        widest = max(np.var(values[part] / self.root[part]) for part in parts)
        flat = np.zeros(len(values))
        for part in parts:
            new = without(values[part], known[:, part])
            if np.mean(new**2) < _FLAT * widest or len(known) >= LARGEST_SHARE * len(new):
                flat[part] = new
        return flat

    @cached_property
    def _gram(self) -> Floats | None:
        n, p = self.columns.shape
        if p > n or 8 * p * p * n > _GRAM_COLUMNS * self.columns.source.nbytes:
            return None
        explained = self.columns.cross(self.fitted.vectors)
        return (self.columns.gram - explained.T @ explained) * np.outer(self.chosen, self.chosen)

    def _cross(self, vectors: Floats) -> Floats:
        return self.columns.cross(vectors) * self.chosen

    @cached_property
    def _members(self) -> Mask:
        """Each fold's rows; (F, n). Units are dealt by their outcomes, so their order is idle."""
        clusters = self.clusters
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
        folds = np.argsort(np.lexsort(keys)) % FOLDS
        folds = folds if clusters is None else folds[clusters]
        return folds == np.arange(folds.max() + 1)[:, None]


def dense_signal(
    block: Block,
    models: list[OutcomeModel],
    name: str,
    all_rows: Block | None,
    *,
    in_full: bool = False,
    predicts: bool = True,
    clip: float = CLIP,
) -> DenseSignal:
    """The block's indices. ``in_full`` corrects however weak the evidence of confounding is.

    If outcomes are missing, ``all_rows`` is the same block with response in the arm's place.
    """
    data = block.data
    sample = block.data.sample
    if sum(sample.arm_sizes) < 2 * _FEWEST_ROWS:
        return DenseSignal()
    residual = np.concatenate([clipped(m.centre.residual, clip) * m.scale.values for m in models])
    residual *= block.root
    label = sample.arm if sample.instrument is None else sample.instrument
    values = [1] if label.max() == 1 else range(sample.n_arms)
    indicators = np.array([label[data.order] == d for d in values])
    treatments = block.fitted.project_out(indicators * block.root)
    of_outcome = block.by_fold(without(residual, treatments))

    signal = DenseSignal()
    is_random = sample.assignment is not None and sample.responded.all()
    if not is_random:
        try:
            signal = _treatment_indices(block, treatments, None if in_full else of_outcome, name)
        except _DeterminedError as error:
            # With clusters, or with columns enough to fit anything, it is left to selection.
            if sample.clusters is None and 2 * error.worth <= len(block.root):
                raise EstimationError(_WHOLE_GROUPS) from None
    if all_rows is not None:
        signal += _response_index(block, all_rows, None if in_full else residual, name)
    if not predicts or min(sample.arm_sizes) < _FEWEST_ROWS:
        return signal
    if not is_random:
        signal += _slope_indices(block, indicators, treatments, signal, of_outcome, name)
    used = _used(block, treatments, signal)
    found = _Prediction.of(block, residual, used)
    if found is None:
        return signal
    signal += _outcome_indices(block, models, found, used, name)
    return signal + _moderators(block, residual, np.vstack([used, found.values.sum(axis=0)]))


def _used(block: Block, v: Floats, signal: DenseSignal) -> Floats:
    """What the treatment's indices fit, and the outcome's must not fit again."""
    scale = block.data.units.scale
    lines = [block.combine(index.coef * scale) for index in signal.indices]
    return np.array([*v, *lines, *block.data.everyone.columns.take(signal.slopes)])


def _treatment_indices(
    block: Block, v: Floats, of_outcome: Floats | None, name: str
) -> DenseSignal:
    """The regressors of `_confounding`, as each arm can bear them."""
    found = _confounding(block, v, of_outcome)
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


def _slope_indices(
    block: Block, indicators: Mask, v: Floats, found: DenseSignal, of_outcome: Floats, name: str
) -> DenseSignal:
    """The indices of M (D w), for each column w with which v m or u m varies.

    The weights u are what the indices ``found`` leave of v, and m is the block's prediction of the
    outcome. The arms can be alike in m on average, and yet differ one way at high w and the other
    way at low w. That would pass for a modifier.
    """
    values = evaluate(found.terms, block.data.rows) * block.root
    u = [without(each, block.fitted.project_out(values)) for each in v]
    coef, own = block.out_of_fold(of_outcome)
    slopes = _varying_with(block, np.vstack([v, u]) * (block.combine(coef) - own))
    signal = DenseSignal(slopes=slopes)
    columns = block.data.everyone.columns.take(slopes)
    for w in columns:
        known = np.vstack([v, block.fitted.project_out(columns.copy())])
        products = [without(each, known) for each in block.fitted.project_out(indicators * w)]
        with suppress(_DeterminedError):  # the block's own columns then hold that slope
            signal += _treatment_indices(block, np.array(products), None, name)
    return signal


def _moderators(block: Block, residual: Floats, indices: Floats) -> DenseSignal:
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
    slopes = _varying_with(block, products[None])
    names = block.data.sample.column_names
    factors = (
        TermFactor(Column(names[j], j), "line", units.centre[j], units.scale[j])
        for j in slopes.tolist()
    )
    return DenseSignal(slopes=slopes, factors=tuple(factors))


def _varying_with(block: Block, products: Floats) -> Indices:
    """The columns that explain any of (k, n) products, as far as the arms have room for them."""
    everyone = block.data.everyone
    bar = np.full(len(products), threshold(_FALSE_SLOPES, everyone.columns.shape[1]))
    span = Span.of_constant(everyone, everyone.columns)
    found = significant(span, everyone.columns.squared_norms(), products / block.root**2, bar)
    return found.positions[: min(block.data.sample.arm_sizes) // _FEWEST_ROWS]


def _response_index(
    block: Block, all_rows: Block, residual: Floats | None, name: str
) -> DenseSignal:
    """The index of M R in all rows, by which those with an outcome stand for the others.

    An arm's mean takes the contrast of the two times the share q that is missing, and so has
    q / K of its allowance.
    """
    sample = block.data.sample
    order = all_rows.data.order
    v = all_rows.fitted.project_out((sample.responded[order] * all_rows.root)[None])
    of_outcome = None
    if residual is not None:
        by_row = np.zeros(len(order))
        by_row[block.data.order] = residual
        of_outcome = all_rows.by_fold(by_row[order])
    try:
        found = _treatment_indices(all_rows, v, of_outcome, name)
    except _DeterminedError:  # whole groups are missing, and nothing tells of them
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
    block: Block, v: Floats, of_outcome: Floats | None
) -> tuple[Floats, Floats, float] | None:
    """The regressor X b - delta v, beside which the effect's weights are u; and the allowance.

    b = (G + lambda)^-1 X' v,  with G = X' M X and lambda = p^2 / n
    u_1 = v - t M X b,  with t = tr G / tr[G^2 (G + lambda)^-1]
    u = (1 - kappa) v / v'v + kappa u_1 / u_1'v,  with kappa = s / (s + cost / 2)

    The weights u_1 leave no bias if the columns' coefficients in the two models are exchangeable,
    however they are correlated. They raise the variance by the share ``cost``. The evidence s
    comes from each signal and from their product. The allowance is for the squared bias that is
    left: (1 - kappa) cost [2 kappa + cost / (cost + 2)]. Its first part is what the evidence shows.
    The second is what a costly correction's own noise can hide.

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
        raise _DeterminedError(worth)
    cost = np.vdot(full, full) * length / kept**2 - 1
    kappa = 1.0
    if of_outcome is not None:
        z = partial(_z, fitted=len(block.fitted) / n)
        together = max(abs(z(own, of_outcome)) for own in by_arm)
        evidence = max((z(sums, sums) + z(of_outcome, of_outcome)) / 2 + together, 0) ** 2 / 2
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


class _Prediction(NamedTuple):
    """Each arm's index of the outcome, m_i = x_i' X' r / mean |x|^2, from the other folds."""

    residual: Floats  # (n,): r, which is free of the treatment's indices
    coefs: Floats  # (K, p)
    owns: Floats  # (K, n)
    lines: Floats  # (K, n): X coef
    values: Floats  # (K, n): M X coef - own

    @classmethod
    def of(cls, block: Block, residual: Floats, used: Floats) -> "_Prediction | None":
        """None if the block is empty."""
        sources = np.zeros((len(block.data.parts), len(residual)))
        for source, part in zip(sources, block.data.parts, strict=True):
            source[part] = without(residual[part], used[:, part])
        sums = [block.by_fold(source) for source in sources]
        spread = sum(np.sum((each - each.mean(axis=0)) ** 2) for each in sums)
        size = spread * FOLDS / (FOLDS - 1) / np.vdot(sources, sources)
        if not size > _EMPTY:
            return None
        coefs, owns = map(np.array, zip(*(block.out_of_fold(b / size) for b in sums), strict=True))
        lines = block.columns.combine(coefs)
        values = block.fitted.project_out(lines.copy()) - owns
        if not (sum_of_squares(values) > _EMPTY * sum_of_squares(sources)).all():
            return None
        return cls(sources.sum(axis=0), coefs, owns, lines, values)


def _outcome_indices(
    block: Block, models: list[OutcomeModel], found: _Prediction, used: Floats, name: str
) -> DenseSignal:
    """The indices, and the signal that they leave.

    Two arms have an index each, since the treatment may change the signal. Else they share one.
    """
    parts = block.data.parts
    are_separate = len(parts) == 2 and block.data.sample.clusters is None
    mix = np.eye(2) if are_separate else np.ones((1, len(parts)))
    if any(block.flat_part(index, []).any() for index in mix @ (found.lines - found.owns)):
        return DenseSignal()
    variances = np.empty(len(parts))
    for d, (model, part) in enumerate(zip(models, parts, strict=True)):
        indices = model.span.remainder(mix @ found.values[:, part] * model.precision)
        left = without(found.residual[part], indices * model.scale.values)
        variances[d] = left @ left / (len(left) - len(model.span))
    pairs = zip(mix @ found.coefs, mix @ found.owns, strict=True)
    return DenseSignal(
        tuple(block.index(f"outcome index of {name}", False, *pair) for pair in pairs),
        leftovers=leftovers(variances, _noises(block, models, found, used)),
    )


def _noises(
    block: Block, models: list[OutcomeModel], found: _Prediction, used: Floats
) -> list[Noise]:
    """Each arm's, as it shows once the columns that were barely selected are back in the block.

    A column is selected also for its chance likeness to others, whose signal it then hides.
    """
    is_weak = [np.isin(model.span.positions, block.weak) for model in models]
    if len(block.weak):
        fits = [
            model.span.basis.combination(model.centre_coordinates * own) * model.scale.values
            for model, own in zip(models, is_weak, strict=True)
        ]
        block = block.with_weak()
        found = _Prediction.of(block, found.residual + np.concatenate(fits), used) or found
    total = found.values.sum(axis=0)
    noises = []
    for part, own, weak in zip(block.data.parts, found.values, is_weak, strict=True):
        df = len(own[part]) - int(np.sum(~weak))
        indices = own[part], (total - own)[part]
        noises.append(measure_noise(found.residual[part], *indices, block.apart, df))
    return noises
