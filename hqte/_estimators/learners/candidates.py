"""A quick, approximate look at every term that could enter, which leaves a shortlist.

Variables that are known to matter form a pool, and are binned, so that all their shapes and
knots cost one pass. All other columns are looked at only for a line, a bend and a product.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np
from scipy import sparse

from hqte._arrays import ratio
from hqte._data.target import Population
from hqte._estimators.learners.terms import (
    Column,
    Shape,
    Term,
    TermFactor,
    Variable,
    multiplied_out,
    shaped,
)
from hqte._estimators.outcome.standard import Standardised
from hqte._typing import Floats, Indices

# Knots lie between bins of equal count. A step is then moved to the best of all values.
_BINS = 32
# Neighbouring knots give nearly the same test, so a variable's shapes are worth this many.
_TESTS = {"line": 1, "square": 2, "above": 8, "below": 8, "ramp": 16, "step": 64}
# A ramp climbs over this share of the rows on each side of its knot.
_RAMP = 0.2
# A term has at most this many factors.
_MOST_FACTORS = 3
# The wide screens understate a column that is partly fitted, but not to a squared t below this.
_FAINT = 2.0
# Rows that are binned at a time, which bounds the memory.
_BLOCK_ROWS = 8192
# A knot has at least this many rows on each side.
_FEWEST_BESIDE = 10
# Candidates that are tested exactly in one round: from the pool, and from each wide screen.
_SHORTLIST, _WIDE_SHORTLIST = 32, 12
# Products of any two columns are screened while that takes this many multiplications. Beyond it,
# one of the two is among the most important few.
_PRODUCT_WORK, _FEWEST_ANCHORS = 2 * 10**7, 4
# What a second degree of freedom adds to the critical value of a chi-squared, with some to spare.
_SECOND_DEGREE = 4.0
# A shape with less than this share of its variance new in its variable adds nothing.
_NOTHING_NEW = 1e-8

_SHAPES: tuple[Shape, ...] = ("line", "square", "below", "above", "ramp", "step")


@dataclass(frozen=True)
class Candidate:
    """A term, and the number of tests among which it stood out."""

    term: Term
    rivals: int


def evidence(scores: Floats, variances: Floats) -> Floats:
    """A squared t for strata (first axis) that agree in sign, or else for those that do not."""
    together = ratio(scores.sum(axis=0) ** 2, variances.sum(axis=0))
    return np.maximum(together, ratio(scores**2, variances).sum(axis=0) - _SECOND_DEGREE)


class _Binned:
    """A variable's bins, and each shape's values at their means."""

    def __init__(self, variable: Variable, values: Floats) -> None:
        self.variable, self.values, n = variable, values, len(values)
        ordered = np.sort(values)
        cuts = (ordered[1:] > ordered[:-1]).nonzero()[0] + 1
        if len(cuts) >= _BINS:
            wanted = np.searchsorted(cuts, np.arange(1, _BINS) * n / _BINS)
            cuts = np.unique(cuts[np.minimum(wanted, len(cuts) - 1)])
        edges = np.concatenate([[0], cuts, [n]])
        counts, self._firsts = edges[1:] - edges[:-1], ordered[cuts]
        self.codes = np.searchsorted(self._firsts, values, "right").astype(np.uint8)
        self.unit = float(ordered[-1] - ordered[0]) or 1.0
        self._means = np.add.reduceat(ordered, edges[:-1]) / counts
        self._shares = counts / n

        # Two values have only a line. A hinge bends toward the nearer end.
        cuts = cuts[(np.minimum(cuts, n - cuts) >= _FEWEST_BESIDE) & (len(cuts) > 1)]
        knots, mean = ordered[cuts - 1] / 2 + ordered[cuts] / 2, float(self._shares @ self._means)
        hinges, count = np.where(2 * cuts >= n, 3, 2), len(cuts)
        self.kinds = np.concatenate([[0, 1], hinges, np.full(count, 4), np.full(count, 5)])
        self.knots = np.concatenate([[mean, mean], knots, knots, knots])
        self.families = [slice(0, 1), slice(1, 2)]
        self.families += [slice(2 + k * count, 2 + (k + 1) * count) for k in range(3) if count]
        low, high = (ordered.take(cuts + int(s * _RAMP * n), mode="clip") for s in (-1, 1))
        self.units = np.full(len(self.knots), self.unit)
        self.units[self.kinds == 4] = np.maximum((high - low) / 2, ordered[cuts] - knots)
        distance = (self._means - self.knots[:, None]) / self.units[:, None]
        # The kinds are in order, so each shape has a run of rows.
        ends = np.searchsorted(self.kinds, np.arange(len(_SHAPES) + 1))
        runs = zip(_SHAPES, ends, ends[1:], strict=False)
        table = np.concatenate([shaped(shape, distance[a:b]) for shape, a, b in runs])
        table[1] *= len(counts) > 2
        self.table = table - (table @ self._shares)[:, None]
        self.line = TermFactor(variable, "line", mean, self.unit)
        self.beyond = cache(self._beyond)

    def _beyond(self, *fitted: TermFactor) -> Floats:
        """What the line and the ``fitted`` shapes of this variable leave of each shape."""
        root = np.sqrt(self._shares)
        known = np.array([np.ones(len(root)), *(f.of(self._means) for f in (self.line, *fitted))])
        basis, left = np.linalg.qr((known * root).T)[0], self.table * root
        left -= left @ basis @ basis.T
        new = (left**2).sum(axis=1) > _NOTHING_NEW * (self.table**2 @ self._shares)
        return left / root * new[:, None]

    def factor(self, k: int, pulls: Floats) -> TermFactor:
        """Shape ``k``; a step goes to the peak of the cumulated ``pulls`` in the adjacent bins."""
        shape, knot = _SHAPES[self.kinds[k]], float(self.knots[k])
        if shape == "step":
            lower = np.searchsorted(self._firsts, knot)
            near = np.flatnonzero((self.codes == lower) | (self.codes == lower + 1))
            near = near[np.argsort(self.values[near])]
            values, below = self.values[near], np.cumsum(pulls[near])
            cuts = np.flatnonzero(np.diff(values))
            best = cuts[below[cuts].argmin()]
            knot = float(values[best] / 2 + values[best + 1] / 2)
        factor = TermFactor(self.variable, shape, knot, float(self.units[k]))
        return self.line if shape == "line" else replace(factor, mean=factor.of(self.values).mean())


class Proposer:
    """Proposes terms for scores, which are zero on average where the model fits."""

    def __init__(self, data: Standardised, strata: Sequence[slice]) -> None:
        self._data, self._strata = data, strata
        self._rows: Population = data.rows
        self._pool: dict[Variable, _Binned] = {}
        self._seen: dict[Variable, Floats] = {}

    def column(self, position: int) -> Column:
        return Column(self._data.sample.column_names[position], int(position))

    def square(self, variable: Variable) -> Term:
        """The square of a variable of the pool."""
        return (self._pool[variable].factor(1, np.empty(0)),)

    def line(self, variable: Variable) -> Term:
        values = self._values(variable)
        return (TermFactor(variable, "line", float(values.mean()), float(values.std()) or 1.0),)

    def include(self, variables: Sequence[Variable]) -> None:
        """Add variables to the pool, most important first."""
        for variable in variables:
            if variable not in self._pool:
                self._pool[variable] = _Binned(variable, self._values(variable))

    def evaluate(self, terms: Sequence[Term], rows: slice = slice(None)) -> Floats:
        n_rows = len(self._data.order[rows])
        return multiplied_out(terms, lambda variable: self._values(variable)[rows], n_rows)

    def in_pool(self, score: Floats, entered: Sequence[Term], products: bool) -> list[Candidate]:
        """The pool's best shapes, alone, and with ``products`` also times lines and ``entered``."""
        pool = list(self._pool.values())
        if not pool:
            return []
        parents: list[Term] = [()]
        if products:
            parents += [(binned.line,) for binned in pool]
            parents += [term for term in entered if len(term) < _MOST_FACTORS]
        sums = self._sums_by_bin(pool, parents, score)
        ranked = []
        for binned, own in zip(pool, sums, strict=True):
            first, second = np.moveaxis(own[:, : binned.table.shape[1]], 2, 0)
            scores, variances = binned.table @ first, binned.table**2 @ second
            fitted = [t[0] for t in entered if len(t) == 1 and t[0].variable == binned.variable]
            alone = binned.beyond(*fitted)
            scores[..., 0], variances[..., 0] = first[..., 0] @ alone.T, second[..., 0] @ alone.T**2
            strength = evidence(scores, variances)
            # The best of each family of shapes compete only in the exact test.
            bests = np.maximum.reduceat(strength, [family.start for family in binned.families])
            for family, best in zip(binned.families, bests, strict=True):
                tests = len(pool) * _TESTS[_SHAPES[binned.kinds[family.start]]]
                for m in (best > 2 * math.log(tests)).nonzero()[0]:
                    rivals = tests * (len(parents) if m else 1)
                    k = family.start + int(strength[family, m].argmax())
                    ranked.append((2 * math.log(rivals) - best[m], rivals, binned, k, m, scores))
        ranked.sort(key=lambda each: each[0])
        sizes = [len(score[stratum]) for stratum in self._strata]
        found: list[Candidate] = []
        for _, rivals, binned, k, m, scores in ranked:
            if len(found) < _SHORTLIST and all(f.variable != binned.variable for f in parents[m]):
                signs = np.repeat(np.sign(scores[:, k, m]), sizes)
                pulls = self.evaluate([parents[m]])[0] * score * signs
                term = (
                    *parents[m],
                    binned.factor(k, pulls),
                )
                found.append(Candidate(term, rivals))
        return found

    def among_all(self, score: Floats, kind: Literal["lines", "curves"]) -> list[Candidate]:
        """The strongest lines of all columns, or their strongest squares and products."""
        p = len(self._data.units.scale)
        if kind == "lines":
            best = _strongest(self._products(score[None])[0], _FAINT)
            return [Candidate((self._line(j),), p) for j in best]
        squares = [
            replace(self._line(j), shape="square") for j in _strongest(self._bends(score), _FAINT)
        ]
        count = max(_FEWEST_ANCHORS, _PRODUCT_WORK // (len(score) * p))
        anchors = [v.position for v in self._pool if isinstance(v, Column)][:count]
        anchors = list(range(p)) if count >= p else anchors
        standard = self._data.everyone.columns.take(np.array(anchors, np.intp))
        strength = self._products(standard * (score / self._data.everyone.root))
        strength[np.arange(len(anchors)), anchors] = 0.0
        pairs = [
            sorted((anchors[k // p], k % p))
            for k in _strongest(strength.ravel(), 2 * np.log(strength.size or 1))
        ]
        products = dict.fromkeys((self._line(j), self._line(k)) for j, k in pairs)
        return [Candidate((square,), p) for square in squares] + [
            Candidate(product, len(anchors) * p) for product in products
        ]

    def _values(self, variable: Variable) -> Floats:
        if variable not in self._seen:
            self._seen[variable] = variable.at(self._rows)
        return self._seen[variable]

    def _line(self, j: int) -> TermFactor:
        units = self._data.units
        return TermFactor(self.column(j), "line", units.centre[j], units.scale[j])

    def _sums_by_bin(self, pool: list[_Binned], parents: list[Term], score: Floats) -> Floats:
        """Of each parent times the score, and its square; (pool, strata, bins, 2, parents)."""
        sums = np.zeros((len(self._strata), len(pool) * _BINS, 2 * len(parents)))
        for total, stratum in zip(sums, self._strata, strict=True):
            first, stop, _ = stratum.indices(len(score))
            for start in range(first, stop, _BLOCK_ROWS):
                rows = slice(start, min(start + _BLOCK_ROWS, stop))
                pulls = self.evaluate(parents, rows) * score[rows]
                codes = np.stack([binned.codes[rows] for binned in pool], axis=1)
                cells = (codes + _BINS * np.arange(len(pool))).ravel()
                starts = np.arange(0, len(cells) + 1, len(pool))
                shape = len(total), len(starts) - 1
                bins = sparse.csc_array((np.ones(len(cells)), cells, starts), shape)
                total += bins @ np.concatenate([pulls, pulls**2]).T
        return sums.reshape(len(sums), len(pool), _BINS, 2, len(parents)).swapaxes(0, 1)

    def _products(self, scores: Floats) -> Floats:
        """The evidence that each standardised column explains each of (k, n) scores."""
        everyone = self._data.everyone
        unweighted = scores / everyone.root
        sums = [everyone.columns.subset(s).cross(unweighted[:, s]) for s in self._strata]
        variances = [np.sum(scores[:, s] ** 2, axis=1, keepdims=True) for s in self._strata]
        strength = evidence(np.array(sums), np.broadcast_to(variances, np.shape(sums)))
        return strength * self._data.units.varies

    def _bends(self, score: Floats) -> Floats:
        """The same for each column's distance from its mean, which long tails cannot sway."""
        units, exog = self._data.units, self._data.sample.exog
        sums, variances = [], []
        for stratum in self._strata:
            centred = score[stratum] - score[stratum].mean()
            rows = exog.rows(self._data.order[stratum])
            sums.append(rows.moments(centred, units.centre, units.scale)[0])
            variances.append(np.full(len(units.scale), centred @ centred))
        return evidence(np.array(sums), np.array(variances)) * units.varies


def _strongest(strength: Floats, least: float) -> Indices:
    count = min(_WIDE_SHORTLIST, len(strength))
    best = np.argpartition(-strength, count - 1)[:count] if count else np.arange(0)
    return np.sort(best[strength[best] > least])
