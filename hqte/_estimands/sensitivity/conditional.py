"""Bounds at profiles: each row's quantile moves to another level of the same arm's curve.

The arms are fitted again on a grid of levels, so a bound is a weighted sum of estimates whose
covariance is known. The pilot adds how the rows' levels go together with their own curves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from hqte._data.sample import ARM_NAMES, Sample
from hqte._data.target import Population, Target
from hqte._estimands.conditional import ArmDetails, ProfileDetails, fit_targets
from hqte._estimands.sensitivity.model import observed_level
from hqte._findings.findings import FEWEST_IN_TAIL, Finding, blanked
from hqte._identification.unconfounded.estimator import RankScore
from hqte._inference.effects import TWO_ARM_CURVES, Curve, Effects
from hqte._inference.pointwise import normal_critical_value, student_score
from hqte._nuisance.records import Settings
from hqte._nuisance.ties import MassPoint, mass_points
from hqte._run import Fit, Run
from hqte._util.arrays import Floats, Mask, effective_size
from hqte._util.parallel import one_blas_thread

# The grid's step in normal scores, in which quantile curves are nearly straight, and its end.
_STEP = 0.25
_OUTERMOST = 0.002
# Rows are pooled into this many strata of the propensity, in which the levels are nearly linear.
_STRATA = 40
# The step of the difference quotient in the propensity.
_NUDGE = 1e-4
# A weight below this is zero but for rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class _Rows:
    """One population of a profile, in S strata, and its part in the estimate."""

    cell: int  # among the profile's fitted cells
    sign: float
    shares: Floats  # (S,)
    propensity: Floats  # (S,)
    departures: Floats  # (2, S, G): each arm's pilot quantiles, less their mean over the strata
    propensity_error: Floats  # each row's or cluster's share in the error of the mean propensity


@dataclass(frozen=True)
class _Profile:
    """The bounds at one profile, from C cells at G levels. The first cell is the profile."""

    tau: Floats
    grid: Floats
    signs: tuple[int, int]  # of the arms in the curve
    value: Floats  # (2, C, G)
    cov: Floats  # (3, CG, CG): of each arm and of the effect, in units of ``unit``
    unit: float
    populations: list[_Rows]
    mass_points: list[list[MassPoint]]
    df: Floats  # (T,): those of the estimates themselves

    def limits(self, odds: float, alpha: float) -> Floats:
        low, low_error = self._bound(odds, -1)
        high, high_error = self._bound(odds, 1)
        critical = student_score(normal_critical_value(alpha), self.df)
        limits = np.array([low, high, low - critical * low_error, high + critical * high_error])
        return blanked(limits, self.tau, self.findings(odds))

    def findings(self, odds: float) -> list[Finding]:
        found = []
        for d in np.flatnonzero(self.signs).tolist():
            levels = np.hstack(
                [self._levels(rows, d, odds, side) for rows in self.populations for side in (-1, 1)]
            )
            for point in self.mass_points[d]:
                on_it = (levels.min(axis=1) < point.last) & (levels.max(axis=1) > point.first)
                if on_it.any():
                    figures = {"arm": ARM_NAMES[d], "value": point.value}
                    found.append(Finding.of("bounds reach mass point", self.tau[on_it], **figures))
        return found

    def _bound(self, odds: float, side: int) -> tuple[Floats, Floats]:
        """One bound and its standard error."""
        own = (self.tau[:, None] == self.grid).astype(float)
        weights = np.zeros((2, len(self.tau), *self.value.shape[1:]))
        weights[:, :, 0] = np.multiply.outer(np.abs(self.signs), own)
        bound = np.zeros(len(self.tau))
        beyond = np.zeros(len(self.tau), bool)
        propensity_error = np.zeros((1, 1))
        value = np.nan_to_num(self.value)
        for d in np.flatnonzero(self.signs).tolist():
            for rows in self.populations:
                sign = self.signs[d] * rows.sign
                levels = self._levels(rows, d, odds, side * np.sign(sign))
                beyond |= _outside(levels, self.grid).any(axis=1)
                moved = _interpolation(levels, self.grid) - own[:, None]
                weights[d, :, rows.cell] += rows.sign * (rows.shares @ moved)
                bound += sign * np.einsum("s,tsg,sg->t", rows.shares, moved, rows.departures[d])
                nudged = replace(rows, propensity=rows.propensity + _NUDGE)
                further = self._levels(nudged, d, odds, side * np.sign(sign))
                change = rows.shares @ (_interpolation(further, self.grid) - own[:, None] - moved)
                slope = sign * change @ value[d, rows.cell] / (_NUDGE * self.unit)
                propensity_error = propensity_error + np.outer(slope, rows.propensity_error)
        bound += np.einsum("d,dtcg,dcg->t", self.signs, weights, value)
        # A level of the grid without an estimate spoils only the bounds that need it.
        needs = np.abs(weights) > _ROUNDING
        bound[np.any(needs & np.isnan(self.value)[:, None], axis=(0, 2, 3))] = np.nan
        variance = self._variance(weights) + np.sum(propensity_error**2, axis=1)
        return np.where(beyond, side * np.inf, bound), np.sqrt(variance) * self.unit

    def _levels(self, rows: _Rows, d: int, odds: float, side: int) -> Floats:
        own_propensity = rows.propensity if d else 1 - rows.propensity
        return observed_level(self.tau[:, None], own_propensity, odds, side)

    def _variance(self, weights: Floats) -> Floats:
        """The arms' covariance is taken as symmetric; then the three curves determine it."""
        control, treated = weights.reshape(2, len(self.tau), -1)
        between = self.cov[0] + self.cov[1] - self.cov[2]
        terms = (control @ self.cov[0] - treated @ between) * control
        return np.maximum(np.sum(terms + treated @ self.cov[1] * treated, axis=1), 0)


@dataclass(frozen=True)
class ProfileBounds:
    """The bounds at several profiles."""

    profiles: list[_Profile]

    def limits(self, odds: float, alpha: float) -> Floats:
        return np.array([profile.limits(odds, alpha) for profile in self.profiles])

    def findings(self, odds: float) -> list[list[Finding]]:
        return [profile.findings(odds) for profile in self.profiles]


def bound_profiles(fit: Fit[ProfileDetails], curve: Curve) -> ProfileBounds:
    """Fit the grid of levels once, for all factors."""
    run = fit.run
    fitted = fit.details
    if fitted.axis is not None and not fitted.axis.ticks and run.settings.learner != "linear":
        raise ValueError(
            "sensitivity() does not allow for the spline that along() adds. Put a spline in the "
            "formula, and name the values with at(), as in results.at({'age': 30}).sensitivity()."
        )
    targets = fitted.targets or _saved_targets(run, fitted)
    sample = run.sample
    tau = run.tau
    grid = _grid(sample, run.settings)
    on_grid = replace(run, settings=replace(run.settings, tau=tuple(grid.tolist())))
    populations = [_populations(sample, target) for target in targets]
    cells = [_cells(*each) for each in zip(targets, populations, strict=True)]
    found_on_grid = fit_targets(on_grid, [cell for own in cells for cell in own])
    effects = found_on_grid.effects
    details = found_on_grid.details
    method = on_grid.estimator.method
    assert isinstance(method, RankScore)
    points = [mass_points(sample.endog[r], sample.weights[r]) for r in map(sample.rows_of, (0, 1))]
    signs = curve.sign(0), curve.sign(1)
    found = []
    first = 0
    for own, rows in zip(cells, populations, strict=True):
        positions = list(range(first, first + len(own)))
        with one_blas_thread():
            strata = [
                _stratified(method, each, cell, details.arms[first + cell])
                for cell, each in enumerate(rows, start=len(own) - len(rows))
            ]
        df = effects.curve(curve).df[first, np.searchsorted(grid, tau)]
        found.append(_Profile(tau, grid, signs, *_moments(effects, positions), strata, points, df))
        first += len(own)
    return ProfileBounds(found)


def _saved_targets(run: Run, fitted: ProfileDetails) -> list[Target]:
    """A file holds the profiles' vectors but not their rows, which are known only for the mean."""
    default = run.design_for("sensitivity()").resolve_targets(None)
    is_default = fitted.captions == (default[0].label,)
    if not is_default or not np.allclose(fitted.z[0], default[0].vector, rtol=1e-12, atol=0):
        raise ValueError(
            "sensitivity() needs the rows behind each profile, which a saved file does not hold. "
            "Name the profiles again, as in results.at(z).sensitivity()."
        )
    return default


def _grid(sample: Sample, settings: Settings) -> Floats:
    """The fitted levels, and others as far out as the smaller arm has rows."""
    fewest = min(effective_size(sample.weights[sample.rows_of(d)]) for d in (0, 1))
    windows = [tuning.bandwidth or 0.0 for tuning in settings.tuning]
    edge = ndtri(min(max(FEWEST_IN_TAIL / fewest, max(windows) + _OUTERMOST), 0.5))
    scores = np.linspace(edge, -edge, 1 + int(np.ceil(-2 * edge / _STEP)))
    return np.union1d(ndtr(scores), settings.tau)


def _populations(sample: Sample, target: Target) -> tuple[Population, ...]:
    """A design vector counts as one person, if its constant columns say that it is one."""
    if target.populations:
        return target.populations
    low, high = sample.exog.extremes()
    constant = (low == high) & (low != 0)
    if not constant.any() or not np.allclose(target.vector[constant], low[constant]):
        raise ValueError(
            f"The profile {target.label!r} is a coefficient or a vector that is no person, so it "
            "has no propensity for a confounder to move. Give it as values of variables, "
            "or as a difference such as Profile.at(...) - Profile.at(...)."
        )
    return (Population(sample, target.vector, np.zeros(1, np.intp), np.arange(len(low))),)


def _cells(target: Target, populations: tuple[Population, ...]) -> list[Target]:
    """The profile, and each side of a difference: their bounds lie in opposite directions."""
    if len(populations) == 1 and populations[0].sign == 1:
        return [target]
    return [target, *(Target.of(target.label, replace(each, sign=1.0)) for each in populations)]


def _moments(effects: Effects, cells: list[int]) -> tuple[Floats, Floats, float]:
    curves = [effects.curve(curve).select(cells) for curve in TWO_ARM_CURVES]
    unit = float(np.nan_to_num(curves[-1].std_error).max()) or 1.0
    errors = [np.nan_to_num(curve.std_error).ravel() / unit for curve in curves]
    cov = [c.correlation() * np.outer(e, e) for c, e in zip(curves, errors, strict=True)]
    return np.array([curves[0].value, curves[1].value]), np.array(cov), unit


def _stratified(
    method: RankScore, rows: Population, cell: int, arms: Sequence[ArmDetails]
) -> _Rows:
    propensity = method.nuisances.treatment.propensity.at(rows)
    weights = np.abs(rows.shares)
    strata = np.array_split(np.argsort(propensity), min(_STRATA, len(rows)))

    def means(values: Floats) -> Floats:
        return np.array([np.average(values[..., s], -1, weights[s]) for s in strata])

    shares = np.array([weights[stratum].sum() for stratum in strata]) / weights.sum()
    pilots = np.array([means(method.for_rows.quantiles(d, rows)) for d in (0, 1)])
    departures = pilots - (shares @ pilots)[:, None]
    error = _propensity_error(method, arms)
    return _Rows(cell, rows.sign, shares, means(propensity), departures, error)


def _propensity_error(method: RankScore, arms: Sequence[ArmDetails]) -> Floats:
    """A balancing weight times the row's own propensity is its weight in a mean over both."""
    sample = method.nuisances.sample
    propensities = method.nuisances.treatment.propensities
    error = (sample.treated - propensities[1]) * np.where(
        sample.treated, propensities[1], propensities[0]
    )
    error *= sample.responded
    for d, arm in enumerate(arms):
        error[sample.rows_of(d)] *= arm.balancing_weights[len(arm.balancing_weights) // 2]
    return sample.totals(error[None])[0]


def _outside(levels: Floats, grid: Floats) -> Mask:
    return ~np.isclose(levels, np.clip(levels, grid[0], grid[-1]), rtol=1e-12, atol=0)


def _interpolation(levels: Floats, grid: Floats) -> Floats:
    """The weights on the grid that interpolate at each level, along a new last axis."""
    place = np.interp(ndtri(levels), ndtri(grid), np.arange(len(grid)))
    return np.maximum(1 - np.abs(place[..., None] - np.arange(len(grid))), 0)
