"""A quick, approximate look at every term that could enter, which leaves a shortlist.

The variables that are known to matter form a pool. They are binned, so that all their shapes and
knots cost one pass. All other columns are looked at only for a line, a square and a product.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hqte._nuisance.outcome.score_tests import FEWEST_RIVALS
from hqte._nuisance.outcome.standard import Standardised
from hqte._nuisance.terms.terms import (
    Column,
    Shape,
    Term,
    TermFactor,
    Variable,
    multiplied_out,
    shaped,
    variables_in,
)
from hqte._util.arrays import Floats, Indices, ratio, sum_of_squares

# Knots lie between bins of equal count. Their number is odd, so that no knot is at the median,
# where neither end is nearer.
BINS = 63
# A knot has at least this many rows on each side.
_FEWEST_BESIDE = 10
# Values are tied if they differ by less than this share of their standard deviation.
ROUNDING = 1e-6
_MOST_FACTORS = 3
# What each further degree of freedom adds to a critical chi-squared, with some to spare.
_FURTHER_DEGREE = 4.0
# Candidates that each screen passes on to the exact test; a further round finds the rest.
_SHORTLIST = 24
# A screen understates a term that is partly fitted, but hardly to a squared t below this.
_FAINT = 4.0
# Products of any two columns are screened while that takes this many multiplications. Beyond it,
# one of the two is among the first few of the pool.
_PRODUCT_WORK = 2 * 10**7
_FEWEST_ANCHORS = 4
# Rows that are summed at a time, which bounds the memory.
_BLOCK_ROWS = 8192

# Each term, and the number of tests among which it stood out.
Candidates = dict[Term, int]


def evidence(scores: Floats, variances: Floats) -> Floats:
    """max{(sum_d S_d)^2 / sum_d V_d, sum_d S_d^2 / V_d - 4 (K - 1)}, with the arms d first.

    The first is the squared t for arms that agree in sign, and the second for those that do not.
    """
    together = ratio(scores.sum(axis=0) ** 2, variances.sum(axis=0))
    apart = ratio(scores**2, variances).sum(axis=0) - _FURTHER_DEGREE * (len(scores) - 1)
    return np.maximum(together, apart)


def knots_of(values: Floats) -> Floats:
    """The middles of those gaps between distinct values that are nearest to the bins' edges."""
    ordered = np.sort(values)
    n = len(values)
    ranks = 1 + np.flatnonzero(np.diff(ordered) > ROUNDING * values.std())
    ranks = ranks[np.minimum(ranks, n - ranks) >= _FEWEST_BESIDE]
    if len(ranks) >= BINS:
        edges = np.arange(1, BINS) * n / BINS
        ranks = np.unique(ranks[np.searchsorted((ranks[1:] + ranks[:-1]) / 2, edges)])
    return ordered[ranks - 1] / 2 + ordered[ranks] / 2


class Binned:
    """A variable's bins, and its shapes at their means."""

    def __init__(self, variable: Variable, values: Floats) -> None:
        knots = knots_of(values)
        self.codes = np.searchsorted(knots, values).astype(np.uint8)
        counts = np.bincount(self.codes)
        self._means = np.bincount(self.codes, values) / counts
        self._shares = counts / len(values)
        self.line = TermFactor(variable, "line", values.mean(), values.std() or 1.0)

        # The line, the square, a hinge at each knot that bends toward the nearer end, and a step.
        knots = knots if len(knots) > 1 else knots[:0]
        hinges = np.where(self._shares.cumsum()[: len(knots)] > 0.5, "above", "below").tolist()
        steps: list[Shape] = ["step"] * len(knots)
        self._shapes: list[Shape] = ["line", "square", *hinges, *steps]
        self._knots = np.concatenate([[self.line.knot] * 2, knots, knots])
        self.families = np.split(np.arange(len(self._knots)), [1, 2, 2 + len(knots)])
        self.families = self.families[: 4 if len(knots) else 1]
        distances = (self._means - self._knots[:, None]) / self.line.unit
        self.table = np.empty_like(distances)
        shapes = np.array(self._shapes)
        for shape in set(self._shapes):
            self.table[shapes == shape] = shaped(shape, distances[shapes == shape])
        self.table -= (self.table @ self._shares)[:, None]

    def factor(self, k: int) -> TermFactor:
        """The shape in row ``k`` of the table."""
        factor = replace(self.line, shape=self._shapes[k], knot=float(self._knots[k]))
        mean = float(factor.of(self._means) @ self._shares)
        return replace(factor, mean=mean) if k else self.line

    def beyond(self, terms: Sequence[Term]) -> Floats:
        """What the variable's line, and its shapes among the ``terms``, leave of the table."""
        own = [t[0] for t in terms if len(t) == 1 and t[0].variable == self.line.variable]
        root = np.sqrt(self._shares)
        known = np.array([factor.of(self._means) * root for factor in (self.line, *own)])
        basis = np.linalg.qr(known.T)[0]
        table = self.table * root
        left = table - table @ basis @ basis.T
        return left / root * (sum_of_squares(left) > ROUNDING * sum_of_squares(table))[:, None]


class TermScreen:
    """Proposes terms for scores, which are zero on average where the model fits."""

    def __init__(self, data: Standardised, parts: Sequence[slice]) -> None:
        self._data = data
        self._parts = parts
        self._n_columns = max(len(data.units.scale), FEWEST_RIVALS)
        self._values: dict[Variable, Floats] = {}
        self._binned: dict[Variable, Binned] = {}

    def binned(self, variable: Variable) -> Binned:
        if variable not in self._binned:
            self._read([variable])
            self._binned[variable] = Binned(variable, self._values[variable])
        return self._binned[variable]

    def evaluate(self, terms: Sequence[Term], rows: slice = slice(None)) -> Floats:
        self._read(variables_in(terms))
        n_rows = len(self._data.order[rows])
        return multiplied_out(terms, lambda variable: self._values[variable][rows], n_rows)

    def standard(self, j: int, shape: Shape = "line") -> TermFactor:
        """A shape of a standardised column."""
        column = Column(self._data.sample.column_names[j], int(j))
        return TermFactor(column, shape, self._data.units.centre[j], self._data.units.scale[j])

    def lines(self, score: Floats) -> Candidates:
        """The strongest of all columns."""
        best = _strongest(self._evidence(score[None])[0])
        return {(self.standard(j),): self._n_columns for j in best}

    def squares(self, score: Floats) -> Candidates:
        """The same by each column's distance from its mean, which long tails cannot sway."""
        units = self._data.units
        exog = self._data.sample.exog
        sums = []
        variances = []
        for part in self._parts:
            centred = score[part] - score[part].mean()
            rows = exog.rows(self._data.order[part])
            sums.append(rows.moments(centred, units.centre, units.scale)[0])
            variances.append([centred @ centred])
        best = _strongest(evidence(np.array(sums), np.array(variances)) * units.varies)
        return {(self.standard(j, "square"),): self._n_columns for j in best}

    def products(self, score: Floats, pool: Sequence[Variable]) -> Candidates:
        """The strongest products of two columns."""
        everyone = self._data.everyone
        p = len(self._data.units.scale)
        count = max(_FEWEST_ANCHORS, _PRODUCT_WORK // (len(score) * self._n_columns))
        leading = [variable.position for variable in pool if isinstance(variable, Column)]
        anchors = np.array(range(p) if count >= p else leading[:count], np.intp)
        strength = self._evidence(everyone.columns.take(anchors) * (score / everyone.root))
        strength[np.arange(len(anchors)), anchors] = 0.0
        rivals = min(count, self._n_columns) * self._n_columns
        best = _strongest(strength.ravel(), 2 * np.log(rivals))
        pairs = [sorted((anchors[k // p], k % p)) for k in best]
        return {(self.standard(j), self.standard(k)): rivals for j, k in pairs}

    def shapes(
        self, score: Floats, pool: Sequence[Variable], entered: Sequence[Term], products: bool
    ) -> Candidates:
        """The pool's best shapes, alone, and with ``products`` also times lines and ``entered``."""
        parents: list[Term] = [()]
        if products:
            parents += [(self.binned(variable).line,) for variable in pool]
            parents += [term for term in entered if len(term) < _MOST_FACTORS]
        tests = len(pool) * np.array([1] + [len(parents)] * (len(parents) - 1))
        ranked = []
        for variable, sums in zip(pool, self._sums_by_bin(score, pool, parents), strict=True):
            binned = self.binned(variable)
            table = binned.table
            alone = binned.beyond(entered)
            first, second = sums[:, :, : table.shape[1]]
            scores = table @ first
            variances = table**2 @ second
            scores[..., 0] = first[..., 0] @ alone.T
            variances[..., 0] = second[..., 0] @ alone.T**2
            strength = evidence(scores, variances)
            strength[:, [any(f.variable == variable for f in term) for term in parents]] = 0.0
            # The families compete only in the exact test, each with its best knot.
            for family in binned.families:
                rivals = tests * len(family)
                margins = strength[family].max(axis=0) - 2 * np.log(rivals)
                for m in (margins > ROUNDING).nonzero()[0]:
                    best = family[strength[family, m].round(4).argmax()]
                    ranked.append((margins[m], parents[m], binned, best, int(rivals[m])))
        ranked.sort(key=lambda entry: -round(entry[0], 4))
        return {(*t, binned.factor(k)): rivals for _, t, binned, k, rivals in ranked[:_SHORTLIST]}

    def _read(self, variables: Sequence[Variable]) -> None:
        """The columns among them are fetched together, in one walk over the rows."""
        new = [variable for variable in variables if variable not in self._values]
        if columns := [variable for variable in new if isinstance(variable, Column)]:
            values = self._data.rows.take(np.array([column.position for column in columns]))
            self._values.update(zip(columns, values, strict=True))
        self._values.update({v: v.at(self._data.rows) for v in new if v not in self._values})

    def _sums_by_bin(self, score: Floats, pool: Sequence[Variable], parents: list[Term]) -> Floats:
        """Of each parent times the score, and of its square; (pool, 2, arms, bins, parents)."""
        sums = np.zeros((len(self._parts), len(pool) * BINS, 2 * len(parents)))
        for total, part in zip(sums, self._parts if pool else (), strict=False):
            first, stop, _ = part.indices(len(score))
            for start in range(first, stop, _BLOCK_ROWS):
                rows = slice(start, min(start + _BLOCK_ROWS, stop))
                pulls = self.evaluate(parents, rows) * score[rows]
                codes = np.transpose([self.binned(variable).codes[rows] for variable in pool])
                total += _indicators(codes) @ np.concatenate([pulls, pulls**2]).T
        return sums.reshape(len(sums), len(pool), BINS, 2, len(parents)).transpose(1, 3, 0, 2, 4)

    def _evidence(self, scores: Floats) -> Floats:
        """That each standardised column explains each of (k, n) scores."""
        everyone = self._data.everyone
        unweighted = scores / everyone.root
        sums = [everyone.columns.subset(part).cross(unweighted[:, part]) for part in self._parts]
        variances = [sum_of_squares(scores[:, part])[:, None] for part in self._parts]
        return evidence(np.array(sums), np.array(variances)) * self._data.units.varies


def _indicators(codes: NDArray[np.integer]) -> sparse.csc_array:
    """The (variables times bins, rows) indicator matrix of (rows, variables) codes."""
    n, k = codes.shape
    places = (codes + BINS * np.arange(k)).ravel()
    return sparse.csc_array((np.ones(n * k), places, k * np.arange(n + 1)), (k * BINS, n))


def _strongest(strength: Floats, least: float = _FAINT) -> Indices:
    """The shortlist, in its own order."""
    passing = np.flatnonzero(strength > least)
    return np.sort(passing[np.argsort(-strength[passing].round(4), kind="stable")[:_SHORTLIST]])
