"""A block of weak columns, the sums over it, and the indices in which it enters a model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, stats

from hqte._data.sample import Sample
from hqte._data.target import Population
from hqte._matrix import Basis
from hqte._nuisance.outcome.score_tests import significant, threshold
from hqte._nuisance.outcome.selection import LARGEST_SHARE
from hqte._nuisance.outcome.span import Span
from hqte._nuisance.outcome.standard import Standardised, carried_by
from hqte._nuisance.terms.terms import Term, TermFactor
from hqte._solvers import Columns
from hqte._util.arrays import NO_INDICES, Floats, Indices, Mask, without

# Products of different folds' sums are free of each row's own noise. One pair in so many is lost.
FOLDS = 16
# A smaller arm cannot bear the outcome's indices, and a sample under twice that size bears none.
FEWEST_ROWS = 2 * FOLDS
# By noise, the block's part in treatment or outcome seems to vary with so many columns.
_FALSE_SLOPES = 0.02
# A block that is worth less than this many columns lies in the span of the selected ones.
EMPTY = 1e-6
# An index is flat in an arm in which it brings under this share of its largest variance in any.
_FLAT = 0.05
# Up to this many columns the Gram matrix costs less than conjugate gradients do.
_GRAM_COLUMNS = 1280
_TOLERANCE = 1e-8
_ITERATIONS = 200
# Where each pass reads this many bytes, they stop at a tolerance that no standard error would show.
_LARGE = 10**8
_ROUGH_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class DenseIndex:
    """``x @ coef``, less a part of its own in each row of the sample that it was learned on."""

    name: str
    confounds: bool  # if so, the arms differ in it widely, and it may hold each row's own arm
    coef: Floats  # of the formula's columns, in the data's units
    constant: float
    own: Floats
    sample: Sample = field(repr=False)

    @classmethod
    def plain(cls, name: str, confounds: bool, coef: Floats, sample: Sample) -> "DenseIndex":
        return cls(name, confounds, coef, 0.0, np.zeros(len(sample.arm)), sample)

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


@dataclass(frozen=True)
class DenseSignal:
    """What a block adds to the outcome's models."""

    indices: tuple[DenseIndex, ...] = ()
    # The squared bias that a partial correction may leave, over the effect's variance.
    allowance: float = 0.0
    # The columns with which the block's part varies, which the models must fit; and those of them
    # with which its part in the outcome does, which multiply the indices.
    slopes: Indices = field(default_factory=NO_INDICES.copy)
    factors: tuple[TermFactor, ...] = ()

    @property
    def predicts(self) -> bool:
        return not all(index.confounds for index in self.indices)

    @property
    def terms(self) -> tuple[Term, ...]:
        lines = lines_of(self.indices)
        return *lines, *((*line, factor) for factor in self.factors for line in lines)

    def __add__(self, other: "DenseSignal") -> "DenseSignal":
        return DenseSignal(
            self.indices + other.indices,
            self.allowance + other.allowance,
            np.append(self.slopes, other.slopes),
            self.factors + other.factors,
        )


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

    def index(self, name: str, confounds: bool, coef: Floats, own: Floats) -> DenseIndex:
        """``X coef - own`` as a variable of any rows."""
        data = self.data
        raw = coef / data.units.scale
        by_row = np.zeros(len(data.sample.arm))
        by_row[data.order] = own / self.root
        return DenseIndex(
            name, confounds, raw, -float(raw @ data.units.centre), by_row, data.sample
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

    def joined(self, earlier: DenseSignal, found: DenseSignal) -> DenseSignal:
        """Both signals, without any index ``found`` that all but repeats those before it.

        So it is if the block has few directions. Only the rows' own parts would tell the two apart.
        """
        rows = self.data.rows
        known = [self.fitted.project_out(each.at(rows) * self.root) for each in earlier.indices]
        kept = []
        for index in found.indices:
            values = self.fitted.project_out(index.at(rows) * self.root)
            if self._within(values, known) > _FLAT * self._within(values, []):
                known.append(values)
                kept.append(index)
        return earlier + replace(found, indices=tuple(kept)) if kept else earlier

    def _within(self, values: Floats, known: list[Floats]) -> float:
        """The sum of squares that each arm's own fit on the ``known`` values leaves."""
        regressors = np.array([self.root, *known])
        left = [without(values[part], regressors[:, part]) for part in self.data.parts]
        return float(sum(each @ each for each in left))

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


def varying_with(block: Block, products: Floats) -> Indices:
    """The columns that explain any of (k, n) products, as far as each arm can bear them.

    Products are far from equally noisy, so the robust statistic must pass too.
    """
    data = block.data
    columns = data.everyone.columns
    bar = threshold(_FALSE_SLOPES, columns.shape[1])
    span = Span.of_constant(data.everyone, columns)
    scores = products / block.root**2
    found = significant(span, columns.squared_norms(), scores, np.full(len(scores), bar)).positions
    if not len(found):
        return found
    values = span.project_out(columns.take(found))
    pulls = values[:, None] * span.remainder(scores * block.root)
    is_robust = (pulls.sum(axis=2) ** 2 > bar**2 * np.sum(pulls**2, axis=2)).any(axis=1)
    fewest = np.min([carried_by(values[:, part]) for part in data.parts], axis=0)
    return found[is_robust & (fewest >= FEWEST_ROWS)][: min(data.sample.arm_sizes) // FEWEST_ROWS]
