"""Variables in bins of equal count, so that all their shapes and knots cost one pass."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hqte._arrays import ratio
from hqte._estimators.learners.terms import Shape, TermFactor, Variable, shaped
from hqte._typing import Floats, Indices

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
        cuts = _cuts(ordered)
        self._firsts = ordered[cuts]
        self.codes = (values >= self._firsts[:, None]).view(np.uint8).sum(axis=0, dtype=np.uint8)
        self.edges = np.full(BINS + 1, n)  # each bin's first rank
        self.edges[0], self.edges[1 : len(cuts) + 1] = 0, cuts
        self.sums = np.zeros(BINS)
        self.sums[: len(cuts) + 1] = np.add.reduceat(ordered, self.edges[: len(cuts) + 1])
        # At each cut: the foot of its ramp, the values on its two sides, and the top of its ramp.
        reach = int(_RAMP * n)
        self.around = ordered.take(
            np.add.outer([-reach, -1, 0, reach], self.edges[1:-1]), mode="clip"
        )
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


def _cuts(ordered: Floats) -> Indices:
    """The ranks at which a new bin starts; tied values share one."""
    rises = (ordered[1:] > ordered[:-1]).nonzero()[0] + 1
    if len(rises) < BINS:
        return rises
    cuts = rises.take(rises.searchsorted(np.arange(1, BINS) * len(ordered) / BINS), mode="clip")
    return cuts[np.append(True, cuts[1:] > cuts[:-1])]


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
        foot, below, above, top = np.stack([binned.around for binned in pool], axis=1)
        mean, unit = np.array([[[each.line.knot], [each.line.unit]] for each in pool]).swapaxes(
            0, 1
        )
        knots = below / 2 + above / 2
        can_bend = counts[:, [2]] > 0  # two values have only a line
        has_knot = can_bend & (np.minimum(cuts, n - cuts) >= _FEWEST_BESIDE)
        self._is_upper = 2 * cuts >= n  # a hinge bends toward the nearer end

        self._knots = np.hstack([mean, mean, knots, knots, knots])
        self._units = np.repeat(unit, self._knots.shape[1], axis=1)
        climb = np.maximum((top - foot) / 2, above - knots)
        self._units[:, FAMILIES["ramp"]] = np.where(has_knot, climb, unit)
        means = np.where(counts > 0, self._means, mean)
        distance = (means[:, None] - self._knots[..., None]) / self._units[..., None]
        line, square, hinge, ramp, step = (distance[:, family] for family in FAMILIES.values())
        hinge = np.where(self._is_upper[..., None], shaped("above", hinge), shaped("below", hinge))
        table = np.hstack(
            [line, shaped("square", square), hinge, shaped("ramp", ramp), shaped("step", step)]
        )
        table -= table @ self._shares[..., None]
        table[:, 1:] *= np.hstack([can_bend, has_knot, has_knot, has_knot])[..., None]
        self.table, self.squares = table, table * table
        self._beyond_lines = self._beyond(slice(None), line)

    def beyond(self, fitted: Sequence[TermFactor]) -> Floats:
        """What each variable's line, and its shapes among the ``fitted``, leave of the table."""
        left = self._beyond_lines.copy()
        for v, binned in enumerate(self.pool):
            if own := [factor for factor in fitted if factor.variable == binned.variable]:
                known = np.array([[factor.of(self._means[v]) for factor in (binned.line, *own)]])
                left[v] = self._beyond(slice(v, v + 1), known)[0]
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

    def _beyond(self, some: slice, known: Floats) -> Floats:
        """Some variables' shapes, less their regression on a constant and the ``known`` ones."""
        table, shares = self.table[some], self._shares[some, :, None]
        root = np.sqrt(shares)
        basis = np.linalg.qr(np.concatenate([root, known.swapaxes(1, 2) * root], axis=2))[0]
        left = table - table @ (basis * root) @ ratio(basis, root).swapaxes(1, 2)
        left *= (left * left) @ shares > _NOTHING_NEW * (self.squares[some] @ shares)
        return left
