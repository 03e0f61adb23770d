"""Forward selection of terms by score tests, as in MARS (Friedman, 1991)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hqte._arrays import ratio, sum_of_squares
from hqte._estimators.learners.candidates import Candidate, Screen, evidence
from hqte._estimators.learners.terms import Column, Term, Variable, columns_in, variables_in
from hqte._estimators.outcome.score_tests import threshold
from hqte._estimators.outcome.standard import Standardised, Stratum
from hqte._progress import stage
from hqte._typing import Floats, Indices

# The level of each family of tests while the formula stands, so that a right one is mostly left
# alone. Once it has fallen, a false term costs little and a missed one is a bias.
_STRICT, _LENIENT = 0.01, 0.3
# Each round admits many terms; a product of three factors needs three rounds.
_ROUNDS = 12
# There are at most this many terms, and one for this many rows.
_MOST_TERMS, _ROWS_PER_TERM = 100, 16
# A direction with a smaller share of new variance is collinear, as far as a Gram matrix can tell.
_COLLINEAR = 1e-9


@dataclass(frozen=True)
class Linearised:
    """A fit as weighted least squares, which is all that a score test needs."""

    root: Floats  # (n,): the square roots of the rows' weights
    bases: list[Floats]  # for each stratum, (s, rows) and orthonormal
    residuals: list[Floats]  # (n,) each, times ``root``; tested in turn until one admits a term


class Regression(Protocol):
    """A model with its own coefficients in each stratum, which starts from its last fit."""

    strata: Sequence[slice]

    def refit(self, regressors: Floats) -> Linearised: ...


def whitening(regressors: Floats) -> Floats:
    """The matrix that turns (s, n) regressors into an orthonormal basis of their span."""
    gram = regressors @ regressors.T
    scaling = ratio(np.ones(len(gram)), np.sqrt(np.diag(gram)))
    values, vectors = np.linalg.eigh(gram * np.outer(scaling, scaling))
    kept = values > _COLLINEAR
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scaling


class TermSearch:
    """Grows a regression from some columns, by other columns and by terms made of them."""

    def __init__(
        self,
        data: Standardised,
        regression: Regression,
        columns: Indices,
        pool: Sequence[Variable],
        false_columns: float,
        terms: Sequence[Term] = (),
    ) -> None:
        self._data, self._regression, self._false_columns = data, regression, false_columns
        self._screen = Screen(data, regression.strata)
        self._screen.include(pool)
        self._most_terms = min(_MOST_TERMS, len(data.order) // _ROWS_PER_TERM)
        self.columns: Indices = np.empty(0, np.intp)
        self.terms: list[Term] = []
        self.regressors = np.ones((1, len(data.order)))
        self.finished = False  # whether no candidate is left that passes its test
        self._add(columns, terms)

    def run(self, rounds: int = _ROUNDS, *, formula_stands: bool = True) -> "TermSearch":
        """Add terms for up to so many rounds; it can be called again."""
        for _ in range(rounds):
            if self.finished or len(self.terms) >= self._most_terms:
                break
            stage("looking for curvature, steps and products")
            fit = self._regression.refit(self.regressors)
            chosen = self._choose(fit, strict=formula_stands and not self.terms)
            self.finished = not chosen
            lines = [term for term in chosen if _is_column(term)]
            self._add(columns_in(lines), [term for term in chosen if term not in lines])
            self._screen.include(variables_in(chosen))
        return self

    def _choose(self, fit: Linearised, strict: bool) -> list[Term]:
        for residual in fit.residuals:
            score = residual * fit.root
            candidates = self._screen.among_all(score, "lines")
            candidates += self._screen.in_pool(score, self.terms, products=not strict)
            # The pass over all columns' curves is the dearest, and seldom finds more than the pool.
            if not strict and (chosen := self._admit(fit, residual, candidates, strict)):
                return chosen
            candidates += self._screen.among_all(score, "curves")
            if chosen := self._admit(fit, residual, candidates, strict):
                return chosen
        return []

    def _admit(
        self, fit: Linearised, residual: Floats, candidates: list[Candidate], strict: bool
    ) -> list[Term]:
        level = _STRICT if strict else _LENIENT
        bars = [
            threshold(self._false_columns if _is_column(each.term) else level, each.rivals)
            for each in candidates
        ]
        block = self._screen.evaluate([each.term for each in candidates]) * fit.root
        tests = _ScoreTests(self._data.everyone, self._regression.strata, fit, block, residual)
        chosen = tests.in_turn(np.array(bars), self._most_terms - len(self.terms))
        return [candidates[k].term for k in chosen]

    def _add(self, columns: Indices, terms: Sequence[Term]) -> None:
        """A term brings its variables' own columns, so that their origins do not matter."""
        everyone = self._data.everyone
        new = np.setdiff1d(np.concatenate([columns, columns_in(terms)]), self.columns)
        blocks = [everyone.columns.take(new) / everyone.root, self._screen.evaluate(terms)]
        self.regressors = np.concatenate([self.regressors, *blocks])
        self.columns, self.terms = np.concatenate([self.columns, new]), [*self.terms, *terms]


def _is_column(term: Term) -> bool:
    return len(term) == 1 and term[0].shape == "line" and isinstance(term[0].variable, Column)


class _ScoreTests:
    """Tests of some candidates, robust to unequal variances and to clusters."""

    def __init__(
        self,
        everyone: Stratum,
        strata: Sequence[slice],
        fit: Linearised,
        block: Floats,
        residual: Floats,
    ) -> None:
        scores, variances, grams, self._rounding = [], [], [], _COLLINEAR * sum_of_squares(block)
        for stratum, basis in zip(strata, fit.bases, strict=True):
            new, own = block[:, stratum], residual[stratum]
            new -= (new @ basis.T) @ basis
            scores.append(new @ own)
            grams.append(new @ new.T)
            variance = np.square(new) @ own**2
            # Few residuals under a narrow term can all be small by chance.
            variances.append(np.maximum(ratio(variance, np.diag(grams[-1])), np.mean(own**2) / 2))
            if everyone.clusters is not None:
                new *= own - ratio(scores[-1], np.diag(grams[-1]))[:, None] * new
        self._scores, self._grams, self._variances = map(np.array, (scores, grams, variances))
        if everyone.clusters is not None:
            self._variances *= everyone.design_effects(block)

    def in_turn(self, bars: Floats, most: int) -> list[int]:
        """Admit the best that passes its bar, and judge the others by what they add to it."""
        scores, grams, chosen = self._scores, self._grams, []
        while len(chosen) < most:
            norms = np.einsum("ajj->aj", grams)
            norms = np.where(norms > self._rounding, norms, 0.0)
            passing = evidence(scores * (norms > 0), norms * self._variances) > bars**2
            if not passing.any():
                break
            gain = ratio(scores**2, norms).sum(axis=0) / self._variances.min(initial=np.inf)
            chosen.append(best := int(np.where(passing, gain - bars**2, -np.inf).argmax()))
            along = ratio(grams[:, best], np.broadcast_to(norms[:, [best]], norms.shape))
            scores = scores - along * scores[:, [best]]
            grams = grams - along[:, :, None] * grams[:, None, best]
        return chosen
