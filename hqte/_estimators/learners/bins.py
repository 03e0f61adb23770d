"""Variables in bins of equal count, so that all their shapes and knots cost one pass."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from hqte._arrays import ratio
from hqte._estimators.learners.bins_kernel import add_by_bin, cut, encode
from hqte._estimators.learners.terms import Shape, TermFactor, Variable, shaped
from hqte._typing import Floats

# Knots lie between the bins. A step is then moved to the best of all values.
BINS = 32
# A ramp climbs over this share of the rows on each side of its knot.
_RAMP = 0.2
# A knot has at least this many rows on each side.
_FEWEST_BESIDE = 10
# A shape with less than this share of its variance new in its variable adds nothing.
_NOTHING_NEW = 1e-8

# Where each family lies among a variable's shapes: the last three have one for each knot.
FAMILIES = {
    "line": slice(0, 1),
    "square": slice(1, 2),
    "hinge": slice(2, BINS + 1),
    "ramp": slice(BINS + 1, 2 * BINS),
    "step": slice(2 * BINS, 3 * BINS - 1),
}


class Binned:
    """One variable's bins. With few distinct values, the last ones are empty."""

    def __init__(self, variable: Variable, values: Floats) -> None:
        self.variable, self.values, n = variable, values, len(values)
        ordered = np.sort(values)
        self.edges = np.full(BINS + 1, n)  # each bin's first rank
        self.sums, self.codes = np.zeros(BINS), np.zeros(n, np.uint8)
        count = cut(ordered, self.edges, self.sums)
        self._firsts = ordered[self.edges[1:count]]
        encode(values, self._firsts, self.codes)
        # At each cut: the foot of its ramp, the values on its two sides, and the top of its ramp.
        reach = int(_RAMP * n)
        offsets = np.array([-reach, -1, 0, reach])
        self.around = ordered.take(self.edges[1:-1] + offsets[:, None], mode="clip")
        unit = float(ordered[-1] - ordered[0]) or 1.0
        self.line = TermFactor(variable, "line", float(self.sums.sum() / n), unit)

    def centred(self, shape: Shape, knot: float, unit: float) -> TermFactor:
        factor = TermFactor(self.variable, shape, knot, unit)
        return replace(factor, mean=factor.of(self.values).mean())

    def best_step(self, knot: float, pulls: Floats) -> float:
        """The peak of the cumulated ``pulls`` in the two bins beside a knot."""
        lower = self._firsts.searchsorted(knot)
        near = np.flatnonzero((self.codes == lower) | (self.codes == lower + 1))
        near = near[np.argsort(self.values[near])]
        values, below = self.values[near], np.cumsum(pulls[near])
        cuts = np.flatnonzero(np.diff(values))
        best = cuts[below[cuts].argmin()]
        return float(values[best] / 2 + values[best + 1] / 2)


class Shapes:
    """Every shape of some variables at their bins' means, centred; (variables, shapes, bins).

    A shape that a variable cannot take is zero.
    """

    def __init__(self, pool: Sequence[Binned]) -> None:
        self.pool, n = pool, len(pool[0].values)
        edges = np.array([binned.edges for binned in pool])
        cuts, counts = edges[:, 1:-1], np.diff(edges)
        self._means = ratio(np.array([binned.sums for binned in pool]), counts)
        self._shares = counts / n
        foot, below, above, top = np.array([binned.around for binned in pool]).swapaxes(0, 1)
        mean = np.array([[binned.line.knot] for binned in pool])
        unit = np.array([[binned.line.unit] for binned in pool])
        knots = below / 2 + above / 2
        can_bend = counts[:, [2]] > 0  # two values have only a line
        has_knot = can_bend & (np.minimum(cuts, n - cuts) >= _FEWEST_BESIDE)
        self._is_upper = 2 * cuts >= n  # a hinge bends toward the nearer end

        self._knots = np.hstack([mean, mean, knots, knots, knots])
        self._units = np.repeat(unit, self._knots.shape[1], axis=1)
        climb = np.maximum((top - foot) / 2, above - knots)
        self._units[:, FAMILIES["ramp"]] = np.where(has_knot, climb, unit)
        means = np.where(counts > 0, self._means, mean)

        table = means[:, None] - self._knots[..., None]
        table /= self._units[..., None]
        _, square, hinge, ramp, step = (table[:, family] for family in FAMILIES.values())
        square[:] = shaped("square", square)
        hinge[self._is_upper] = shaped("above", hinge[self._is_upper])
        hinge[~self._is_upper] = shaped("below", hinge[~self._is_upper])
        ramp[has_knot] = shaped("ramp", ramp[has_knot])
        step[:] = shaped("step", step)
        table -= table @ self._shares[..., None]
        table[:, 1:][~np.hstack([can_bend, has_knot, has_knot, has_knot])] = 0.0
        self.table, self.squares = table, table * table

    def add_by_bin(self, values: Floats, rows: slice, sums: Floats) -> None:
        """Add some rows' (m, rows) values to the (variables, bins, m) sums."""
        codes = np.array([binned.codes[rows] for binned in self.pool])
        add_by_bin(codes, np.ascontiguousarray(values.T), sums)

    def beyond(self, fitted: Sequence[TermFactor]) -> Floats:
        """What each variable's line, and its shapes among the ``fitted``, leave of the table."""
        left = self._beyond_lines.copy() if fitted else self._beyond_lines
        for v, binned in enumerate(self.pool):
            if own := [factor for factor in fitted if factor.variable == binned.variable]:
                root = np.sqrt(self._shares[v])
                known = [factor.of(self._means[v]) * root for factor in (binned.line, *own)]
                basis = ratio(np.linalg.qr(np.transpose([root, *known]))[0].T, root)
                left[v] = self._beyond(slice(v, v + 1), basis[None])[0]
        return left

    def factor(self, v: int, family: str, k: int, pulls: Floats) -> TermFactor:
        """Variable ``v`` in a family's shape at knot ``k``; a step follows the rows' ``pulls``."""
        binned, place = self.pool[v], (v, FAMILIES[family].start + k)
        knot, unit = float(self._knots[place]), float(self._units[place])
        match family:
            case "line":
                return binned.line
            case "square" | "ramp":
                return binned.centred(family, knot, unit)
            case "hinge":
                return binned.centred("above" if self._is_upper[v, k] else "below", knot, unit)
        return binned.centred("step", binned.best_step(knot, pulls), unit)

    @cached_property
    def _beyond_lines(self) -> Floats:
        lines = FAMILIES["line"]
        sizes = np.sqrt(self.squares[:, lines] @ self._shares[..., None])
        return self._beyond(slice(None), ratio(self.table[:, lines], sizes))

    def _beyond(self, some: slice, basis: Floats) -> Floats:
        """Some variables' shapes, less their regression on orthonormal ones, (some, k, bins)."""
        table, shares = self.table[some], self._shares[some, :, None]
        coef = table @ (basis.swapaxes(1, 2) * shares)
        left = table - np.einsum("vsk,vkb->vsb", coef, basis)
        variances = (self.squares[some] @ shares)[..., 0]
        left[variances - (coef * coef).sum(axis=2) <= _NOTHING_NEW * variances] = 0.0
        return left
