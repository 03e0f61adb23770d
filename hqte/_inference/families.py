"""Several arms' curves of several outcomes, as one family of estimates.

Each outcome has its own covariance, by whatever formula or resampling was asked for. Between
outcomes, it comes from their `Effects.links`: influence values in the units that they share.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hqte._inference import bands
from hqte._inference.effects import Curve, Effects
from hqte._inference.estimates import MAX_DENSE_DRAWS, Estimates, Part
from hqte._inference.gaussian import symmetric_root
from hqte._inference.inversion import Inversion, InvertedCurve, not_stored
from hqte._util.arrays import Floats, Indices, Mask, norms, ratio, require_memory

# An eigenvalue of a correlation matrix below this is rounding error.
_NO_VARIANCE = 1e-10


def joint_estimates(outcomes: Sequence[Effects], curves: Sequence[Curve]) -> Estimates:
    """The curves' cells, by outcome and then by curve, with the covariance between all."""
    own = [each.joint(curves) if curves[1:] else each.curve(curves[0]) for each in outcomes]
    if len(own) == 1:
        return own[0]
    n_units = max(each.n_units for each in outcomes)
    shape = sum(len(each.cells) for each in own), len(own[0].tau)
    work = f"The joint error of {shape[0] * shape[1]:,} estimates"
    require_memory(2 * 8 * shape[0] * shape[1] * n_units, work, "Choose some with select().")
    shared = np.zeros((*shape, n_units))
    parts = []
    first = 0
    for effects, estimates in zip(outcomes, own, strict=True):
        cells = slice(first, first := first + len(estimates.cells))
        linked, rest = _in_shared_units(estimates, effects.linking(curves))
        shared[cells, :, : effects.n_units] = linked
        if rest.size:
            parts.append(Part(np.zeros((*shape, rest.shape[2]))))
            parts[-1].factor[cells] = rest
    return Estimates(
        cells=tuple(label for each in own for label in each.cells),
        tau=own[0].tau,
        value=np.concatenate([each.value for each in own]),
        df=np.concatenate([each.df for each in own]),
        parts=(Part(shared), *parts),
    )


def _in_shared_units(estimates: Estimates, links: Floats) -> tuple[Floats, Floats]:
    """``G = R^(1/2) (F F')^(-1/2) F``: the links F, turned so that ``G G'`` is the correlation R.

    Return G, and a factor for what few units leave of R, both times the standard errors. Many
    estimates keep the links' own correlation, which estimates the same thing.
    """
    scale = estimates.std_error.reshape(-1, 1)
    rows = links.reshape(len(scale), -1) * (scale > 0)
    linked = ratio(rows, norms(rows)[:, None])
    rest = np.zeros((len(scale), 0))
    if len(scale) <= MAX_DENSE_DRAWS:
        root = symmetric_root(estimates.correlation())
        values, vectors = np.linalg.eigh(linked @ linked.T)
        spanned = values > _NO_VARIANCE
        whitening = (vectors[:, spanned] / np.sqrt(values[spanned])) @ vectors[:, spanned].T
        linked = root @ whitening @ linked
        rest = root @ vectors[:, ~spanned]
        rest = rest[:, norms(rest.T) ** 2 > _NO_VARIANCE]
    shape = estimates.value.shape
    return (linked * scale).reshape(*shape, -1), (rest * scale).reshape(*shape, rest.shape[1])


@dataclass(frozen=True, eq=False)
class Family:
    """Bands and tests that span the curves of several outcomes or arms."""

    outcomes: Sequence[Effects]
    inversions: Sequence[Inversion | None]  # by outcome
    curves: Sequence[Curve]
    estimates: Estimates  # their `joint_estimates`

    def band(self, alpha: float, reps: int, seed: int) -> Floats:
        """Limits (cells, T, 2) that hold for all estimates at once."""
        if not self._is_inverted:
            order = in_fixed_order(self.estimates)
            chosen = self.estimates.select(order)
            limits = bands.uniform_band(chosen, alpha, over="all", reps=reps, seed=seed)
            return limits[np.argsort(order)]
        every = np.arange(len(self.estimates.cells))
        critical = self._supremum(every, reps, seed).critical_value(alpha)
        return np.array([curve.limits_at(k, critical) for curve, k in self._inverted_cells()])

    def test(self, null: str, cells: Indices, reps: int, seed: int) -> tuple[float, float]:
        """The largest statistic in some cells, and its p-value."""
        if not self._is_inverted:
            some = self.estimates.select(cells.tolist())
            chosen = some.select(in_fixed_order(some))
            test = bands.uniform_test(chosen, null, over="all", reps=reps, seed=seed)
            return test.statistic[0], test.pvalue[0]
        inverted = self._inverted_cells()
        statistic = max(curve.statistic(k, null) for curve, k in (inverted[j] for j in cells))
        return statistic, self._supremum(cells, reps, seed).pvalue(statistic)

    @property
    def _is_inverted(self) -> bool:
        found = [each for each in self.inversions if each is not None]
        return any(each.levels(curve).any() for each in found for curve in self.curves)

    def _inverted_cells(self) -> list[tuple[InvertedCurve, int]]:
        """Each cell's curve and its place there; an outcome may have no inverted level."""
        cells = []
        for effects, inversion in zip(self.outcomes, self.inversions, strict=True):
            if inversion is not None and inversion.limits:
                raise not_stored("for one outcome and one arm at a time")
            own = inversion or Inversion(_inverted(effects, None), {}, effects.arms[0])
            for curve in self.curves:
                inverted = InvertedCurve(own, curve, effects.curve(curve))
                cells += [(inverted, k) for k in range(len(effects.cells))]
        return cells

    def _supremum(self, cells: Indices, reps: int, seed: int) -> bands.Supremum:
        """Of the statistics behind some cells' limits: at an inverted level, the arms' own."""
        arms = sorted({d for curve in self.curves for d in curve.arms})
        counts = [len(self.curves) * len(each.cells) for each in self.outcomes]
        chosen = np.split(np.isin(np.arange(sum(counts)), cells), np.cumsum(counts)[:-1])
        pivots = []
        used = []
        for effects, inversion, own in zip(self.outcomes, self.inversions, chosen, strict=True):
            inverted = _inverted(effects, inversion)
            of_arms = np.zeros_like(inverted)
            of_curves = []
            for curve, wanted in zip(self.curves, own.reshape(len(self.curves), -1), strict=True):
                known = wanted[:, None] & ~np.isnan(effects.curve(curve).value)
                where = inverted[curve.arms].any(axis=0)
                of_arms[curve.arms] |= known & where
                of_curves.append(known & ~where)
            used += [*of_arms[arms], *of_curves]
            pivots.append(effects if inversion is None else inversion.pivots_of(effects))
        joint = joint_estimates(pivots, [*map(Curve, arms), *self.curves])
        order = in_fixed_order(joint)
        joint = replace(joint, value=np.where(np.concatenate(used), 0.0, np.nan))
        return bands.supremum(joint.select(order), reps, seed)


def in_fixed_order(estimates: Estimates) -> list[int]:
    """Cells by the size of their t statistics, so that the draws ignore the order of the arms."""
    size = np.nansum(ratio(np.abs(estimates.value), estimates.std_error), axis=1)
    return np.argsort(size, kind="stable").tolist()


def _inverted(effects: Effects, inversion: Inversion | None) -> Mask:
    shape = len(effects.arms), *effects.arms[0].value.shape
    return np.zeros(shape, bool) if inversion is None else inversion.inverted
