"""Least-squares slopes of pseudo-outcomes, their score tests, and forward selection by those."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from hqte._data.sample import Sample, Survey
from hqte._inference.pointwise import normal_score
from hqte._matrix import Matrix
from hqte._nuisance.outcome.model import HIGHEST_LEVERAGE
from hqte._nuisance.outcome.score_tests import significant
from hqte._nuisance.outcome.span import Span
from hqte._nuisance.outcome.standard import RowSet
from hqte._util.arrays import Floats, Indices, ratio, sum_of_squares

# The probability that any of the columns enters by noise, at most.
_FALSE_ENTRY = 0.1
# A fine grid of levels is worth about so many separate tests, their mean among them.
_MOST_TESTS = 4
_RUNNERS_UP = 20
_ROWS_PER_COLUMN = 20
# A column with a smaller share of new variance lies among the chosen ones.
COLLINEAR = 1e-8


def sum_within(codes: Indices, factors: Floats) -> sparse.csc_array:
    """The matrix that sums rows within codes, each row times its factor."""
    return sparse.csc_array(
        (factors, codes, np.arange(len(codes) + 1)), (codes.max() + 1, len(codes))
    )


def standardised(columns: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Columns (k, n) less their means, over their largest distances from those; and these."""
    centred = columns - (columns @ weights / weights.sum())[:, None]
    unit = np.maximum(centred.max(axis=1, initial=0), -centred.min(axis=1, initial=0))
    centred /= np.where(unit > 0, unit, 1)[:, None]
    return centred, unit


def residuals(values: Floats, controls: Floats, weights: Floats) -> Floats:
    """What a weighted regression on the controls, (c, n), leaves of each of the values, (k, n)."""
    return values - coefficients(values, controls, weights) @ controls


def coefficients(values: Floats, controls: Floats, weights: Floats) -> Floats:
    """That regression's coefficients, (k, c)."""
    weighted = controls * weights
    solution = np.linalg.lstsq(weighted @ controls.T, weighted @ values.T, rcond=None)[0]
    return np.asarray(solution.T, float)


@dataclass(frozen=True, eq=False)
class Slopes:
    """T outcomes, each on each of k columns. Both are free of the constant and any controls.

    A variance is the largest of the classical one, the sandwich of rows, that of any clusters, and
    any model's. A sandwich alone is too often too small where few rows carry a column.
    """

    sample: Sample
    x: Floats  # (k, n)
    y: Floats  # (T, n)
    errors: Floats | None = None  # (T, n): the rows' standard deviations by a model

    @classmethod
    def weighted(
        cls, sample: Sample, precision: Floats, x: Floats, y: Floats, errors: Floats | None = None
    ) -> "Slopes":
        """Weighted least squares, for columns and outcomes that are free under its weights."""
        root = np.sqrt(precision)
        return cls(sample, x * root, y * root, None if errors is None else errors * root)

    @cached_property
    def scores(self) -> Floats:
        return self.x @ (self.y * self.sample.weights).T

    @cached_property
    def value(self) -> Floats:
        """(k, T); zero for a column of zeros."""
        return ratio(self.scores, self._length[:, None])

    @cached_property
    def statistic(self) -> Floats:
        """Signed score statistics, (k, T), whose variance is estimated under a slope of zero."""
        weights = self.sample.weights
        squares = self.y**2
        classical = np.outer(self._squares @ weights**2, squares @ weights / weights.sum())
        variance = np.maximum(classical, self._squares @ (squares * weights**2).T)
        variance = np.maximum(variance, self._by_model)
        if (survey := self.sample.survey) is not None:
            variance = np.maximum(variance, self._by_survey(survey, np.zeros(self.scores.shape)))
            return normal_score(ratio(self.scores, np.sqrt(variance)), survey.df)
        if self.sample.clusters is not None:
            variance = np.maximum(variance, (self._cluster_scores**2).sum(axis=1).T)
        return ratio(self.scores, np.sqrt(variance))

    def std_errors(self) -> tuple[Floats, Floats]:
        """(k, T), by HC2, CR2 or a survey's design; and their degrees of freedom, (k,)."""
        weights = self.sample.weights
        length = self._length[:, None]
        if (survey := self.sample.survey) is not None:
            std_error = ratio(np.sqrt(self._by_survey(survey, self.value)), length)
            return std_error, np.full(len(std_error), survey.df)
        leverage = ratio(self._squares * weights, length)
        weighted = self.x * weights
        inflated = weighted**2 / (1 - np.minimum(leverage, HIGHEST_LEVERAGE))
        variance = np.empty(self.value.shape)
        shares = weighted**2
        for t, (y, slope) in enumerate(zip(self.y, self.value.T, strict=True)):
            squares = (y - slope[:, None] * self.x) ** 2
            classical = shares.sum(axis=1) * (squares @ weights) / weights.sum()
            variance[:, t] = np.maximum(classical, np.einsum("kn,kn->k", inflated, squares))
        variance = np.maximum(variance, self._by_model)
        if self.sample.clusters is not None:
            members = sum_within(self.sample.clusters, np.ones(len(weights)))
            leverage = members @ leverage.T
            shares = (members @ shares.T).T
            left = self._cluster_scores - self.scores.T[:, None, :] * leverage
            clustered = (left**2 / (1 - np.minimum(leverage, HIGHEST_LEVERAGE))).sum(axis=1)
            variance = np.maximum(variance, clustered.T)
        df = ratio(shares.sum(axis=1) ** 2, (shares**2).sum(axis=1)) - 1
        return ratio(np.sqrt(variance), length), np.maximum(df, 1)

    def summed_scores(self, codes: Indices, signs: Floats | float = 1.0) -> Floats:
        """The rows' scores, times their signs, summed within codes; (T, codes, k)."""
        by_row = np.ascontiguousarray(self.x.T)
        factors = self.y * (self.sample.weights * signs)
        return np.array([sum_within(codes, own) @ by_row for own in factors])

    def _by_survey(self, survey: Survey, slopes: Floats) -> Floats:
        """The variance of the scores under these (k, T) slopes."""
        weights = self.sample.weights
        variance = np.empty(slopes.shape)
        for t, y in enumerate(self.y):
            values = self.x * (y - slopes[:, t, None] * self.x) * weights
            variance[:, t] = sum_of_squares(survey.scores(values, weights[None]))
        return variance

    @cached_property
    def _by_model(self) -> Floats | float:
        if self.errors is None:
            return 0.0
        return self._squares @ ((self.errors * self.sample.weights) ** 2).T

    @cached_property
    def _cluster_scores(self) -> Floats:
        assert self.sample.clusters is not None
        return self.summed_scores(self.sample.clusters)

    @cached_property
    def _squares(self) -> Floats:
        return self.x**2

    @cached_property
    def _length(self) -> Floats:
        return self._squares @ self.sample.weights


@dataclass(frozen=True)
class Entries:
    """The columns in their order of entry, and the best of those that stayed out."""

    chosen: Indices
    statistics: Floats  # each one's largest robust |t| when it entered
    threshold: float
    runners_up: Indices


def with_mean(y: Floats) -> Floats:
    """The levels and their mean, in which a modifier of all levels shows best."""
    return np.vstack([y, y.mean(axis=0)]) if len(y) > 1 else y


def select_modifiers(
    sample: Sample, precision: Floats, matrix: Matrix, y: Floats, among: Indices
) -> Entries:
    """``y`` is (T, n), and ``among`` has the positions of the columns that may enter."""
    weights = sample.weights * precision
    rows = RowSet.of(matrix, among, weights / weights.mean(), sample.clusters)
    root = rows.root
    span = Span.of_constant(rows, rows.columns)
    norms = rows.columns.squared_norms()
    bar = float(-ndtri(_FALSE_ENTRY / (2 * len(among) * min(len(y), _MOST_TESTS))))
    y = with_mean(y)
    statistics: list[float] = []
    size = 0
    while size < len(span):
        size = len(span)
        for j in significant(span, norms, y, np.full(len(y), bar)).positions:
            grown = span.extended(np.r_[j], limit=1 + len(root) / _ROWS_PER_COLUMN, insist=True)
            # Pseudo-outcomes are far from equally noisy, so the robust statistic must pass too.
            new = grown.basis.vectors[len(span) :] / root
            left = span.remainder(y * root) / root
            robust = np.abs(Slopes.weighted(sample, precision, new, left).statistic).max(initial=0)
            if robust > bar:
                span = grown
                statistics.append(robust)
    pulls = rows.columns.cross(span.remainder(y[-1] * root))
    others = np.setdiff1d(among, span.positions)
    strength = ratio(np.abs(pulls), np.sqrt(norms))[others]
    runners_up = others[np.argsort(-strength, kind="stable")[:_RUNNERS_UP]]
    return Entries(span.positions, np.array(statistics), bar, runners_up)
