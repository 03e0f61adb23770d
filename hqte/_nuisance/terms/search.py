"""Forward selection of terms by score tests, as in MARS (Friedman, 1991).

A search has no part in which a column without information could steer it: it starts from the
columns that matter beyond doubt, and its critical values hardly depend on how many there are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from hqte._matrix import GRAM_COLLINEAR, Basis
from hqte._nuisance.outcome.selection import LARGEST_SHARE
from hqte._nuisance.outcome.standard import Standardised
from hqte._nuisance.terms.candidates import ROUNDING, Candidates, TermScreen, evidence
from hqte._nuisance.terms.terms import Column, Term, Variable, columns_in, variables_in
from hqte._util.arrays import Floats, Indices, ratio, sum_of_squares
from hqte._util.progress import stage

# The significance level of each family of shapes until the linear model is rejected, so that a
# right one is mostly left alone. After that a false term costs little, and a missed one is a bias.
STRICT = 0.002
LENIENT = 0.05
# Each round admits many terms; a product of three factors needs three rounds.
_ROUNDS = 24
# There are at most this many terms, and one for this many rows.
_MOST_TERMS = 100
_ROWS_PER_TERM = 16
# The t from which a single term enters that is worth a test of its own.
_USEFUL = 2.0


@dataclass(frozen=True)
class WorkingFit:
    """A fit as weighted least squares, which is all that a score test needs."""

    root: Floats  # (n,): the square roots of the rows' weights
    bases: list[Basis]  # for each part of the rows
    residuals: list[Floats]  # (n,) each, times ``root``; tested in turn until one admits a term


class Regression(Protocol):
    """A model with a constant, and with its own coefficients in each part of the rows."""

    fit: WorkingFit

    @property
    def parts(self) -> Sequence[slice]: ...

    def add(self, regressors: Floats) -> None:
        """Fit it with (k, n) further regressors."""


class TermSearch:
    """Grows a regression that fits some ``columns``, by other columns and by terms made of them.

    Every shape is tried of the ``pool``, and of the columns that the search brings in.
    """

    def __init__(
        self, data: Standardised, regression: Regression, columns: Indices, pool: Sequence[Variable]
    ) -> None:
        self._data = data
        self._regression = regression
        self._screen = TermScreen(data, regression.parts)
        self._most_terms = int(np.clip(len(data.order) // _ROWS_PER_TERM, 1, _MOST_TERMS))
        self._pool = list(pool)
        self.columns = columns
        self.terms: list[Term] = []
        self.pvalue = 1.0  # the least of any term, with Bonferroni's correction

    @property
    def _fit(self) -> WorkingFit:
        return self._regression.fit

    def add_terms(self, significance: float, *, products: bool) -> None:
        """Add columns and terms until none passes. With ``products``, all shapes are multiplied."""
        for _ in range(_ROUNDS):
            stage("looking for curvature, steps and products")
            if not self._has_room or not any(
                self._round(residual, significance, products) for residual in self._fit.residuals
            ):
                break

    def add_columns(self, false_entries: float) -> None:
        """Add columns until none passes the test that so many of pure noise would."""
        for _ in range(_ROUNDS):
            residual = self._fit.residuals[0]
            lines = self._screen.lines(residual * self._fit.root)
            if not self._has_room or not self._admit(residual, lines, false_entries):
                break

    def squares_of(self, variables: Sequence[Variable]) -> list[Term]:
        """Of the columns among them that have more than two values."""
        binned = [self._screen.binned(each) for each in variables if isinstance(each, Column)]
        return [(each.factor(1),) for each in binned if len(each.families) > 1]

    def try_singly(self, terms: list[Term]) -> None:
        """Add those terms that have a |t| of two."""
        if terms:
            tests = self._score_tests(self._fit.residuals[0], terms)
            self._add([terms[k] for k in _stepwise(*tests, np.full(len(terms), _USEFUL))])

    def try_predictions(self, variables: Sequence[Variable]) -> bool:
        """Add each part's out-of-fold predictions, if they go with what the model leaves.

        Useless ones go against it, since each fold's model has seen all residuals but its own.
        """
        if not variables:
            return False
        terms: list[Term] = [(self._screen.binned(variable).line,) for variable in variables]
        scores, grams, variances = self._score_tests(self._fit.residuals[0], terms)
        t = ratio(scores, np.sqrt(np.einsum("ajj->aj", grams) * variances)).diagonal()
        return self._add([term for term, own in zip(terms, t, strict=True) if own > _USEFUL])

    @property
    def _has_room(self) -> bool:
        few_columns = len(self.columns) <= LARGEST_SHARE * len(self._data.order)
        return few_columns and len(self.terms) < self._most_terms

    def _round(self, residual: Floats, significance: float, products: bool) -> bool:
        """Columns come first, or else a curve could enter on the strength of its line."""
        screen = self._screen
        score = residual * self._fit.root
        if self._admit(residual, screen.lines(score), LENIENT):
            return True
        shapes = screen.shapes(score, self._pool, self.terms, products)
        # The passes over all columns are the dearest, and seldom find more than the pool has.
        if products and self._admit(residual, shapes, significance):
            return True
        candidates = screen.squares(score) | screen.products(score, self._pool) | shapes
        return self._admit(residual, candidates, significance)

    def _admit(self, residual: Floats, candidates: Candidates, significance: float) -> bool:
        """Test with Bonferroni's correction. A term waits until its own columns are fitted."""
        if not candidates:
            return False
        terms = list(candidates)
        rivals = np.fromiter(candidates.values(), float)
        found = _stepwise(*self._score_tests(residual, terms), -ndtri(significance / rivals / 2))
        chosen = [terms[k] for k in found]
        columns = np.setdiff1d(columns_in(chosen), self.columns, assume_unique=True)
        admitted = [term for term in chosen if _is_column(term) or not len(columns)]
        self._pool = list(dict.fromkeys([*self._pool, *variables_in(admitted)]))
        if not len(columns):
            new = {k: t for k, t in found.items() if not _is_column(terms[k])}
            self.pvalue = min([self.pvalue, *(2 * ndtr(-t) * rivals[k] for k, t in new.items())])
            return self._add([terms[k] for k in new])
        self.columns = np.concatenate([self.columns, columns])
        everyone = self._data.everyone
        self._regression.add(everyone.columns.take(columns) / everyone.root)
        return True

    def _add(self, terms: list[Term]) -> bool:
        terms = terms[: self._most_terms - len(self.terms)]
        if terms:
            self.terms += terms
            self._regression.add(self._screen.evaluate(terms))
        return bool(terms)

    def _score_tests(self, residual: Floats, terms: list[Term]) -> tuple[Floats, Floats, Floats]:
        """S = r' M b, G = B' M B and v = sum r_i^2 (M b)_i^2 / b' M b, in each part of the rows.

        So S / sqrt(v b' M b) is robust to unequal variances. With clusters v has their effect too.
        """
        block = unit_length(self._screen.evaluate(terms) * self._fit.root)
        units = self._data.everyone
        scores = []
        grams = []
        variances = []
        for part, basis in zip(self._regression.parts, self._fit.bases, strict=True):
            new = basis.project_out(block[:, part])
            own = residual[part]
            scores.append(new @ own)
            grams.append(new @ new.T)
            lengths = grams[-1].diagonal()
            # Few residuals under a narrow term can all be small by chance.
            variances.append(np.maximum(ratio(new**2 @ own**2, lengths), np.mean(own**2) / 2))
            if units.clusters is not None:
                new *= own - ratio(scores[-1], lengths)[:, None] * new
        effects = 1.0 if units.clusters is None else units.design_effects(block)
        return np.array(scores), np.array(grams), np.array(variances) * effects


def _stepwise(scores: Floats, grams: Floats, variances: Floats, bars: Floats) -> dict[int, float]:
    """Admit the best candidate whose |t| passes its bar, and judge the others by what they add.

    The arrays are those of `TermSearch._score_tests`, for candidates of unit length.
    """
    chosen: dict[int, float] = {}  # with their |t|
    while True:
        lengths = np.einsum("ajj->aj", grams)
        lengths = np.where(lengths > GRAM_COLLINEAR, lengths, 0.0)
        t = np.sqrt(evidence(scores * (lengths > 0), lengths * variances))
        if (t <= bars).all():
            break
        gain = ratio(scores**2, lengths).sum(axis=0) / variances.min() - bars**2
        gain = np.where(t > bars, gain, -np.inf)
        # Of candidates that are alike but for rounding, the first is taken.
        best = int(np.argmax(gain >= gain.max() - ROUNDING * abs(gain.max())))
        along = ratio(grams[:, best], lengths[:, [best]])
        scores = scores - along * scores[:, [best]]
        grams = grams - along[:, :, None] * grams[:, None, best]
        chosen[best] = t[best]
    return chosen


def extended(basis: Basis, regressors: Floats) -> Basis:
    """A basis that also spans (k, n) regressors, as far as they are not collinear."""
    new = basis.project_out(unit_length(regressors))
    values, vectors = np.linalg.eigh(new @ new.T)
    kept = values > GRAM_COLLINEAR
    basis = Basis(np.vstack([basis.vectors, (vectors[:, kept] / np.sqrt(values[kept])).T @ new]))
    # The Gram matrix loses a direction as short as that of a year's cube, but not the vectors.
    short = basis.project_out(vectors[:, ~kept].T @ new)
    short = short[sum_of_squares(short) > GRAM_COLLINEAR**1.5]
    return extended(basis, short) if len(short) else basis


def unit_length(vectors: Floats) -> Floats:
    return ratio(vectors, np.sqrt(sum_of_squares(vectors))[:, None])


def _is_column(term: Term) -> bool:
    return len(term) == 1 and term[0].shape == "line" and isinstance(term[0].variable, Column)
