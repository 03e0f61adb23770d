"""A quick, approximate look at every term that could enter, which leaves a shortlist.

Variables that are known to matter form a pool, and are binned, so that all their shapes and
knots cost one pass. All other columns are looked at only for a line, a bend and a product.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from hqte._arrays import ratio
from hqte._data.target import Population
from hqte._estimators.learners.terms import Column, Factor, Shape, Term, Variable, shaped
from hqte._estimators.outcome.standard import Standardised
from hqte._typing import Floats, Indices

# Knots lie between bins of equal count. A step is then moved to the best of all values.
_BINS = 32
# Neighbouring knots give nearly the same test: a variable's shapes are worth this many.
_TESTS_PER_VARIABLE = 8
# A knot has at least this many rows on each side.
_FEWEST_BESIDE = 10
# Candidates that are tested exactly in one round: from the pool, and from each wide screen.
_SHORTLIST, _WIDE_SHORTLIST = 32, 12
# Products of any two columns are screened while that takes this many multiplications. Beyond it,
# one of the two is among the most important few.
_PRODUCT_WORK, _FEWEST_ANCHORS = 2 * 10**7, 4
# A chi-squared with two degrees of freedom passes t^2 plus this about half as often as a t passes t.
_SECOND_DEGREE = 4.0
# A shape with less than this share of its variance new in its variable adds nothing.
_NOTHING_NEW = 1e-8

_SHAPES: tuple[Shape, ...] = ("line", "square", "above", "below", "step")


@dataclass(frozen=True)
class Candidate:
    """A term, and the number of tests among which it stood out."""

    term: Term
    rivals: float


def evidence(scores: Floats, variances: Floats) -> Floats:
    """A squared t for strata (first axis) that agree in sign, or else for those that do not."""
    together = ratio(scores.sum(axis=0) ** 2, variances.sum(axis=0))
    return np.maximum(together, ratio(scores**2, variances).sum(axis=0) - _SECOND_DEGREE)


class _Binned:
    """A variable's bins, and each shape's values at their means."""

    def __init__(self, variable: Variable, values: Floats) -> None:
        self.variable, self.values, n = variable, values, len(values)
        self.order = np.argsort(values, kind="stable")
        ordered = self.ordered = values[self.order]
        cuts = np.flatnonzero(np.diff(ordered)) + 1
        if len(cuts) >= _BINS:
            wanted = np.searchsorted(cuts, np.arange(1, _BINS) * n / _BINS)
            cuts = np.unique(cuts[np.minimum(wanted, len(cuts) - 1)])
        self.edges = np.concatenate([[0], cuts, [n]])
        counts = np.diff(self.edges)
        self.codes = np.empty(n, np.intp)
        self.codes[self.order] = np.repeat(np.arange(len(counts)), counts)
        self.unit = float(ordered[-1] - ordered[0]) or 1.0
        self._means = np.add.reduceat(ordered, self.edges[:-1]) / counts
        self._shares = counts / n

        # Two values have only a line. A hinge bends toward the nearer end.
        cuts = cuts[(np.minimum(cuts, n - cuts) >= _FEWEST_BESIDE) & (len(cuts) > 1)]
        knots, mean = ordered[cuts - 1] / 2 + ordered[cuts] / 2, float(self._shares @ self._means)
        self.kinds = np.concatenate([[0, 1], np.where(2 * cuts >= n, 2, 3), np.full(len(cuts), 4)])
        self.knots = np.concatenate([[mean, mean], knots, knots])
        distance = (self._means - self.knots[:, None]) / self.unit
        table = np.choose(self.kinds[:, None], [shaped(shape, distance) for shape in _SHAPES])
        table[1] *= len(counts) > 2
        self.table = table - (table @ self._shares)[:, None]
        self.line = Factor(variable, "line", mean, self.unit)

    def beyond(self, fitted: Sequence[Factor]) -> Floats:
        """What the line and the ``fitted`` shapes of this variable leave of each shape."""
        root = np.sqrt(self._shares)
        known = np.array([np.ones(len(root)), *(f.of(self._means) for f in (self.line, *fitted))])
        basis = np.linalg.qr((known * root).T)[0]
        left = self.table * root - self.table * root @ basis @ basis.T
        new = (left**2).sum(axis=1) > _NOTHING_NEW * (self.table**2 @ self._shares)
        return left / root * new[:, None]

    def factor(self, k: int, pulls: Floats) -> Factor:
        """Shape ``k``; a step goes to the peak of the cumulated ``pulls`` in the adjacent bins."""
        shape, knot = _SHAPES[self.kinds[k]], float(self.knots[k])
        if shape == "step":
            edge = np.searchsorted(self.edges, np.searchsorted(self.ordered, knot))
            near = slice(self.edges[edge - 1], self.edges[edge + 1])
            values, below = self.ordered[near], np.cumsum(pulls[self.order[near]])
            cuts = np.flatnonzero(np.diff(values))
            best = cuts[below[cuts].argmin()]
            knot = float(values[best] / 2 + values[best + 1] / 2)
        factor = Factor(self.variable, shape, knot, self.unit)
        return self.line if shape == "line" else replace(factor, mean=factor.of(self.values).mean())


class Screen:
    """Proposes terms for scores, which are zero on average where the model fits."""

    def __init__(self, data: Standardised, strata: Sequence[slice]) -> None:
        self._data, self._strata = data, strata
        self._rows: Population = data.rows
        self._pool: dict[Variable, _Binned] = {}
        self._lines: dict[Variable, Floats] = {}

    def column(self, position: int) -> Column:
        return Column(self._data.sample.column_names[position], int(position))

    def include(self, variables: Sequence[Variable]) -> None:
        """Add variables to the pool, most important first."""
        for variable in variables:
            if variable not in self._pool:
                self._pool[variable] = binned = _Binned(variable, self._values(variable))
                self._lines[variable] = binned.line.of(binned.values)

    def evaluate(self, terms: Sequence[Term]) -> Floats:
        block = np.ones((len(terms), len(self._rows)))
        for product, term in zip(block, terms, strict=True):
            for factor in term:
                product *= factor.of(self._values(factor.variable))
        return block

    def in_pool(self, score: Floats, entered: Sequence[Term], products: bool) -> list[Candidate]:
        """The pool's best shapes, alone, and with ``products`` also times lines and ``entered``."""
        pool = list(self._pool.values())
        if not pool:
            return []
        parents: list[Term] = [()]
        multipliers = [np.ones((1, len(score)))]
        if products:
            grown = [term for term in entered if len(term) < 3]
            parents += [(binned.line,) for binned in pool] + grown
            multipliers += [np.array(list(self._lines.values())), self.evaluate(grown)]
        pulls = np.concatenate(multipliers) * score
        sums = self._histogram(pool) @ np.concatenate([pulls, pulls**2]).T
        sums = sums.reshape(len(pool), len(self._strata), _BINS, 2, len(parents))
        ranked = []
        for binned, own in zip(pool, sums, strict=True):
            first, second = np.moveaxis(own[:, : binned.table.shape[1]], 2, 0)
            scores, variances = binned.table @ first, binned.table**2 @ second
            fitted = [t[0] for t in entered if len(t) == 1 and t[0].variable == binned.variable]
            alone = binned.beyond(fitted)
            scores[..., 0], variances[..., 0] = first[..., 0] @ alone.T, second[..., 0] @ alone.T**2
            strength = evidence(scores, variances)
            # The line, the square, the best hinge and the best step compete only in the exact test.
            middle = 1 + len(strength) // 2
            for family in (slice(0, 1), slice(1, 2), slice(2, middle), slice(middle, None)):
                if len(part := strength[family]):
                    shapes, best = part.argmax(axis=0) + family.start, part.max(axis=0)
                    ranked += [
                        (best[m], binned, shapes[m], m, np.sign(scores[:, shapes[m], m]))
                        for m in np.flatnonzero(best > _SECOND_DEGREE)
                    ]
        rivals = len(pool) * _TESTS_PER_VARIABLE * np.array([1, len(parents)])
        ranked.sort(key=lambda each: 2 * np.log(rivals[int(each[3] > 0)]) - each[0])
        sizes = [len(score[stratum]) for stratum in self._strata]
        found: list[Candidate] = []
        for _, binned, k, m, signs in ranked:
            if len(found) < _SHORTLIST and all(f.variable != binned.variable for f in parents[m]):
                term = (*parents[m], binned.factor(k, pulls[m] * np.repeat(signs, sizes)))
                found.append(Candidate(term, rivals[int(m > 0)]))
        return found

    def among_all(self, score: Floats, kind: Literal["lines", "curves"]) -> list[Candidate]:
        """The strongest lines of all columns, or their strongest squares and products."""
        p = len(self._data.units.scale)
        if kind == "lines":
            best = _strongest(self._products(score[None])[0])
            return [Candidate((self._line(j),), p) for j in best]
        squares = [replace(self._line(j), shape="square") for j in _strongest(self._bends(score))]
        count = max(_FEWEST_ANCHORS, _PRODUCT_WORK // (len(score) * p))
        anchors = [v.position for v in self._pool if isinstance(v, Column)][:count]
        anchors = list(range(p)) if count >= p else anchors
        standard = self._data.everyone.columns.take(np.array(anchors, np.intp))
        strength = self._products(standard * (score / self._data.everyone.root))
        strength[np.arange(len(anchors)), anchors] = 0.0
        pairs = [sorted((anchors[k // p], k % p)) for k in _strongest(strength.ravel())]
        products = dict.fromkeys((self._line(j), self._line(k)) for j, k in pairs)
        return [Candidate((square,), p) for square in squares] + [
            Candidate(product, len(anchors) * p) for product in products
        ]

    def _values(self, variable: Variable) -> Floats:
        return self._pool[variable].values if variable in self._pool else variable.at(self._rows)

    def _line(self, j: int) -> Factor:
        units = self._data.units
        return Factor(self.column(j), "line", units.centre[j], units.scale[j])

    def _histogram(self, pool: list[_Binned]) -> sparse.csc_array:
        """The indicators of each variable's bins in each stratum, as rows."""
        n, width = len(self._rows), len(self._strata) * _BINS
        cells = np.stack([binned.codes for binned in pool], axis=1) + width * np.arange(len(pool))
        for a, stratum in enumerate(self._strata):
            cells[stratum] += a * _BINS
        starts = np.arange(n + 1) * len(pool)
        return sparse.csc_array((np.ones(cells.size), cells.ravel(), starts), (width * len(pool), n))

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


def _strongest(strength: Floats) -> Indices:
    count = min(_WIDE_SHORTLIST, len(strength))
    best = np.argpartition(-strength, count - 1)[:count] if count else np.arange(0)
    return np.sort(best[strength[best] > 0])
