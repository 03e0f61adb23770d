"""Intervals, bands and tests for quantiles, by inverting tests of the distribution function.

They need no density, so they hold on mass points (Chernozhukov, Fernandez-Val, Melly and
Wuthrich, 2020). The tests allow for the error of the function's denominator, so they hold with a
weak instrument too (Anderson and Rubin, 1949). Levels that need neither keep normal limits.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hqte._inference import bands
from hqte._inference.effects import Curve, Effects
from hqte._inference.estimates import Estimates, Part
from hqte._inference.pointwise import limits, normal_critical_value, normal_score
from hqte._util.arrays import Floats, Mask

# No critical value is this large, so a test beyond it rejects at every alpha.
FARTHEST = 10.0
# Halvings of that range, which find a test's statistic to nine digits.
_HALVINGS = 34
# The levels at which limits are kept without the outcomes that they are chosen from.
USUAL_ALPHAS = (0.01, 0.05, 0.1)
# The nulls that an inverted curve tests. Their order is part of the saved format.
INVERTED_NULLS = ("zero", "constant", "nonnegative", "nonpositive")


@dataclass(frozen=True, eq=False)
class QuantileSet:
    """One quantile's confidence intervals at all critical values.

    ``values`` may be infinite. A value is too low while ``rising`` is below minus the critical
    value, and those after it are too high once ``falling`` is above the critical value.
    All three are in normal scores.
    """

    values: Floats
    rising: Floats
    falling: Floats

    @classmethod
    def of(cls, values: Floats, statistic: Floats, df: float = np.inf) -> "QuantileSet":
        """From the t statistics of ``F(value) - tau``, in order. A NaN rejects nothing."""
        statistic = np.clip(np.nan_to_num(normal_score(statistic, df)), -FARTHEST, FARTHEST)
        rising = np.maximum.accumulate(statistic)
        falling = np.minimum.accumulate(statistic[::-1])[::-1]
        rising[-1] = falling[-1] = FARTHEST
        # Only where one of them moves can a limit lie, which leaves few of the outcomes.
        moves = (np.diff(rising, prepend=-np.inf) > 0) | (np.diff(falling, prepend=-np.inf) > 0)
        return cls(values[moves], rising[moves], falling[moves])

    def limits(self, critical: float) -> Floats:
        """The least and the greatest value that is not rejected."""
        if critical >= FARTHEST:
            return np.array([-np.inf, np.inf])
        lower = np.searchsorted(self.rising, -critical)
        return self.values[[lower, np.searchsorted(self.falling, critical, side="right")]]


def merged(curves: Sequence[Estimates]) -> Estimates:
    """Curves whose parts are paired, side by side, in one part that belongs to no row."""
    parts = [
        [*map(Part.unblocked, each.parts)] if each.parts[1:] else each.parts for each in curves
    ]
    factors = [np.concatenate([part.factor for part in own], axis=2) for own in parts]
    return Estimates(
        curves[0].cells,
        np.concatenate([each.tau for each in curves]),
        np.hstack([each.value for each in curves]),
        np.hstack([each.df for each in curves]),
        (Part(np.concatenate(factors, axis=1), blocks=parts[0][0].blocks).condensed(),),
        curves[0].widened,
    )


@dataclass(frozen=True, eq=False)
class Limits:
    """One curve's limits at the `USUAL_ALPHAS`, and its tests. Bands are those of the defaults."""

    intervals: Floats  # (alphas, K, T, 2)
    bands: Floats  # (alphas, 2, K, T, 2): over each cell's levels, and over all cells
    statistics: Floats  # (nulls, K)


@dataclass(frozen=True, eq=False)
class Inversion:
    """What the limits need at the levels, of K cells and T in all, that have no normal ones."""

    inverted: Mask  # (arms, K, T)
    # By cell and level, all arms' sets wherever any arm is inverted.
    sets: dict[tuple[int, int], tuple[QuantileSet, ...]]
    # (K, arms T): each arm's errors; at its inverted levels, those of the tested moment.
    pivots: Estimates
    # By `curves`. A file without data has these in place of the sets, which hold many outcomes.
    limits: tuple[Limits, ...] = ()
    contrasts: tuple[Curve, ...] = ()  # of other arms than the control, as such a file was saved

    @property
    def curves(self) -> list[Curve]:
        """Those whose limits a file without data keeps: the arms, their effects, and more."""
        arms = range(len(self.inverted))
        return [*map(Curve, arms), *(Curve(d, baseline=0) for d in arms[1:]), *self.contrasts]

    def levels(self, curve: Curve) -> Mask:
        """Where a curve's limits come from inverted tests; (K, T)."""
        return np.asarray(self.inverted[curve.arms].any(axis=0))

    def pivots_of(self, effects: Effects) -> Effects:
        """The same effects, with the pivots' errors."""
        (part,) = self.pivots.parts
        factors = np.split(part.factor, len(effects.arms), axis=1)
        arms = [
            replace(arm, parts=(part.stacked(own),))
            for arm, own in zip(effects.arms, factors, strict=True)
        ]
        return replace(effects, arms=tuple(arms), n_separate=0)


@dataclass(frozen=True, eq=False)
class InvertedCurve:
    """Limits and tests for one curve, some of whose levels are inverted."""

    inversion: Inversion
    curve: Curve
    estimates: Estimates

    def intervals(self, alpha: float) -> Floats:
        """Pointwise limits, (K, T, 2). Two arms that are both in doubt share alpha (Sidak)."""
        cells = range(len(self.estimates.cells))
        alone = normal_critical_value(alpha)
        found = np.array([self.limits_at(k, alone) for k in cells])
        shared = normal_critical_value(-np.expm1(np.log1p(-alpha) / 2))
        inverted = self.inversion.levels(self.curve) & self.curve.is_effect
        for k, j in np.argwhere(inverted).tolist():
            sets = self.inversion.sets[k, j]
            if all(np.less(*sets[d].limits(shared)) for d in self.curve.arms):
                found[k, j] = self._inverted_limits(k, j, shared)
        return found

    def usual_limits(self, seed: int) -> Limits:
        """All that `StoredCurve` offers."""
        cells = list(range(len(self.estimates.cells)))
        uniform = [
            [self.band(cells, alpha, over, bands.DEFAULT_REPS, seed) for over in bands.FAMILIES]
            for alpha in USUAL_ALPHAS
        ]
        return Limits(
            intervals=np.array([self.intervals(alpha) for alpha in USUAL_ALPHAS]),
            bands=np.array(uniform),
            statistics=np.array([[self.statistic(k, h) for k in cells] for h in INVERTED_NULLS]),
        )

    def band(self, cells: list[int], alpha: float, over: str, reps: int, seed: int) -> Floats:
        """Uniform limits for some cells, (cells, T, 2)."""
        found = []
        for family in _families(cells, over):
            critical = self._supremum(family, reps, seed).critical_value(alpha)
            found += [self.limits_at(k, critical) for k in family]
        return np.array(found)

    def test(self, null: str, over: str, reps: int, seed: int) -> bands.UniformTest:
        """The largest critical value at which the band excludes the null, and its p-value.

        A family without inverted levels has the usual test. That of equal curves is NaN.
        """
        usual = bands.uniform_test
        if bands.NULLS[null].centred_along == bands.CELL_AXIS:
            return usual(self.estimates, null, over=over, reps=reps, seed=seed)
        rows = []
        for family in _families(list(range(len(self.estimates.cells))), over):
            if self.inversion.levels(self.curve)[family].any():
                statistic = max(self.statistic(k, null) for k in family)
                rows.append((statistic, self._supremum(family, reps, seed).pvalue(statistic)))
            else:
                test = usual(self.estimates.select(family), null, over=over, reps=reps, seed=seed)
                rows.append((test.statistic[0], test.pvalue[0]))
        statistics, pvalues = np.array(rows).T
        return bands.UniformTest(statistics, pvalues)

    def statistic(self, k: int, name: str) -> float:
        null = bands.NULLS[name]
        low, high = 0.0, FARTHEST
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            lower, upper = self.limits_at(k, middle).T
            floor = np.fmax.reduce(lower)
            ceiling = np.fmin.reduce(upper)
            excluded = {1: floor > 0, -1: ceiling < 0, None: floor > 0 or ceiling < 0}
            rejects = floor > ceiling if null.centred_along else excluded[null.violated_by_sign]
            low, high = (middle, high) if rejects else (low, middle)
        return low

    def limits_at(self, k: int, critical: float) -> Floats:
        curve = self.estimates
        found = limits(curve.value[k], curve.std_error[k], curve.reference_df[k], critical)
        for j in np.flatnonzero(self.inversion.levels(self.curve)[k]).tolist():
            found[j] = self._inverted_limits(k, j, critical)
        return found

    def _inverted_limits(self, k: int, j: int, critical: float) -> Floats:
        """An arm's limits, or all differences of the two arms'. They hold the estimate."""
        arms = self.inversion.sets[k, j]
        value = self.estimates.value[k, j]
        found = arms[self.curve.arm].limits(critical)
        if self.curve.baseline is not None:
            found = found - arms[self.curve.baseline].limits(critical)[::-1]
        lower, upper = found
        return np.array([np.minimum(lower, value), np.maximum(upper, value)])

    def _supremum(self, family: list[int], reps: int, seed: int) -> bands.Supremum:
        """Of the largest statistic behind the limits: at an inverted level, both arms'."""
        curve = self.curve
        pivots = self.inversion.pivots
        known = ~np.isnan(self.estimates.value)
        inverted = self.inversion.levels(curve)
        blocks = np.arange(len(pivots.tau)).reshape(-1, known.shape[1])
        factors = [pivots.parts[0].factor[:, block] for block in blocks]
        shown = [(factors[d], pivots.df[:, blocks[d]], known & inverted) for d in curve.arms]
        shown.append((curve.of(factors), self.estimates.df, known & ~inverted))
        factor, df, used = (np.concatenate(each, axis=1) for each in zip(*shown, strict=True))
        tau = np.tile(self.estimates.tau, len(shown))
        value = np.where(used, 0.0, np.nan)
        pivots = replace(
            pivots, tau=tau, value=value, df=df, parts=(pivots.parts[0].stacked(factor),)
        )
        return bands.supremum(pivots.select(family), reps, seed)


@dataclass(frozen=True, eq=False)
class StoredCurve(InvertedCurve):
    """An inverted curve from a file without data, which can only look its limits up."""

    seed: int

    def intervals(self, alpha: float) -> Floats:
        return self._stored.intervals[_place_of(alpha)].copy()

    def band(self, cells: list[int], alpha: float, over: str, reps: int, seed: int) -> Floats:
        if (reps, seed) != (bands.DEFAULT_REPS, self.seed):
            raise not_stored("with the default reps and rng")
        return self._stored.bands[_place_of(alpha), bands.FAMILIES.index(over), cells]

    def statistic(self, k: int, name: str) -> float:
        return float(self._stored.statistics[INVERTED_NULLS.index(name), k])

    @property
    def _stored(self) -> Limits:
        if self.curve not in self.inversion.curves:
            raise not_stored("for the arms, and for their effects against the control arm")
        return self.inversion.limits[self.inversion.curves.index(self.curve)]


def _place_of(alpha: float) -> int:
    (places,) = np.nonzero(np.isclose(alpha, USUAL_ALPHAS, rtol=1e-9, atol=0))
    if not len(places):
        raise not_stored(f"at alpha = 0.01, 0.05 and 0.1, not at {alpha:g}")
    return int(places[0])


def not_stored(kept: str) -> ValueError:
    return ValueError(
        "Where there is no standard error, limits are outcomes of the data. These results were "
        f"saved with remove_data=True, and so have them only {kept}. For others, load results "
        "that were saved with their data."
    )


def _families(cells: list[int], over: str) -> list[list[int]]:
    return [cells] if over == "all" else [[k] for k in cells]
