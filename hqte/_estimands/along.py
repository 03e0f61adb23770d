"""The fit along a variable, with a spline series in it.

A learner adds a curve only where a test finds it, and a band would miss the curves that are a
little too faint for that. So the series is always fitted, in each subgroup.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hqte._data.profiles.along import Axis, targets_along
from hqte._data.profiles.setting import columns_of
from hqte._data.sample import Sample
from hqte._data.target import Population, Target
from hqte._estimands.conditional import ArmDetails, ProfileDetails, fit_targets
from hqte._matrix import Dense, Joined
from hqte._run import Fit, Run
from hqte._util.arguments import for_outcomes
from hqte._util.arrays import Floats, Indices
from hqte._util.parallel import one_blas_thread

# The knots number this multiple of the fifth root of the smaller arm's rows: six for 400.
_KNOTS = 1.8
_OUTER_KNOTS = (0.025, 0.975)  # as quantiles; the spline is a line beyond them
_ROWS_PER_COLUMN = 10  # in the smaller arm
# A column is left out if the formula's own leave less than this share of its variance.
_NEW_SHARE = 1e-8


def fit_along(runs: Sequence[Run], variable: Any, grid: Any, by: Any) -> list[Fit[ProfileDetails]]:
    """Fit a profile for each value of a variable, in each subgroup and for each outcome."""
    if runs[1:]:  # the outcome with the most rows sets the numbers for all
        largest = max(runs, key=lambda run: sum(run.description.arm_sizes))
        axis = targets_along(largest.design_for("along()").covariates, variable, grid, None)[1]
        grid = grid if axis.ticks else axis.values
    names = [run.description.endog_name for run in runs]
    return for_outcomes(names, lambda run: _fit_along(run, variable, grid, by), runs)


def _fit_along(run: Run, variable: Any, grid: Any, by: Any) -> Fit[ProfileDetails]:
    design = run.design_for("along()")
    with one_blas_thread():
        targets, axis = targets_along(design.covariates, variable, grid, by)
        series = None
        if run.settings.learner != "linear" and not axis.ticks:
            x = design.covariates.filled(variable).to_numpy(float)
            own = np.array(columns_of(design.covariates, variable, "variable"), np.intp)
            series = _Series.of(design.sample, x, own, targets, axis)
    fit = fit_targets(run, targets) if series is None else series.fit(run, targets)
    return replace(fit, details=replace(fit.details, axis=axis))


@dataclass(frozen=True, eq=False)
class _Series:
    """The k columns that the series adds to the design."""

    name: str
    rows: Floats  # (k, n)
    profiles: Floats  # (k, K)
    own: Indices  # the formula's columns that are functions of the variable alone

    @classmethod
    def of(
        cls, sample: Sample, x: Floats, entered: Indices, targets: list[Target], axis: Axis
    ) -> "_Series | None":
        n = len(x)
        size = len(axis.values)
        blocks = []
        own = np.intersect1d(entered, targets[0].populations[0].fixed)
        for first in range(0, len(targets), size):
            rows = np.arange(n)[targets[first].populations[0].index]
            knots = _knots(x[rows], np.bincount(sample.arm[rows], minlength=sample.n_arms).min())
            # As rich a spline in the formula serves the first subgroup; others add their own.
            is_served = first == 0 and len(own) >= max(len(knots) - 1, 2)
            if len(knots) > 1 and not is_served:
                places = np.concatenate([rows, n + first + np.arange(size)])
                blocks.append(np.zeros((len(knots), n + len(targets))))
                blocks[-1][:, places] = _natural_spline(np.append(x[rows], axis.values), knots)
        if not blocks:
            return None
        columns = np.vstack(blocks)
        columns = columns[
            _new_among(columns[:, :n], np.vstack([np.ones(n), sample.exog.take(own)]))
        ]
        name = f"a spline in {axis.variable}" + " by subgroup" * (len(axis.subgroups) > 1)
        return cls(name, columns[:, :n], columns[:, n:], own) if len(columns) else None

    def fit(self, run: Run, targets: list[Target]) -> Fit[ProfileDetails]:
        """Fit on the larger design, and report in the formula's columns."""
        design = run.design_for("along()")
        settings = run.settings
        plain = design.sample
        p = len(design.exog_names)
        added = p + np.arange(len(self.rows))
        names = (*plain.column_names, *(f"{self.name}[{j}]" for j in range(len(added))))
        sample = replace(plain, exog=Joined(plain.exog, Dense(self.rows.T)), column_names=names)
        keep = tuple(dict.fromkeys([*settings.keep, *self.own.tolist(), *added.tolist()]))
        learned = settings.regressors and replace(settings.regressors, predictions={})

        def enlarged(target: Target, values: Floats) -> Target:
            (rows,) = target.populations
            mean = np.append(rows.mean, values)
            fixed = np.append(rows.fixed, added)
            return Target.of(target.label, Population(sample, mean, rows.rows, fixed, rows.varying))

        larger = replace(
            run,
            design=replace(design, sample=sample),
            settings=replace(settings, keep=keep, regressors=learned),
        )
        fit = fit_targets(larger, list(map(enlarged, targets, self.profiles.T)))
        projection = self._projection(plain)

        def reported(arm: ArmDetails) -> ArmDetails:
            pilot = arm.pilot[:, :p] + arm.pilot[:, p:] @ projection
            return replace(arm, pilot=pilot, added_terms=(self.name, *arm.added_terms))

        arms = tuple(tuple(map(reported, own)) for own in fit.details.arms)
        details = replace(fit.details, z=fit.details.z[:, :p], arms=arms, targets=tuple(targets))
        return Fit(run, fit.effects, details)

    def _projection(self, sample: Sample) -> Floats:
        """The series' least-squares coefficients, (k, p), on its variable and any constant."""
        used = np.union1d(self.own, np.flatnonzero(np.equal(*sample.exog.extremes())))
        coef = np.zeros((len(self.rows), sample.exog.shape[1]))
        coef[:, used] = np.linalg.lstsq(sample.exog.take(used).T, self.rows.T, rcond=None)[0].T
        return coef


def _knots(x: Floats, smaller_arm: int) -> Floats:
    count = min(round(_KNOTS * smaller_arm ** (1 / 5)), smaller_arm // _ROWS_PER_COLUMN)
    return np.unique(np.quantile(x, np.linspace(*_OUTER_KNOTS, count), method="nearest"))


def _natural_spline(x: Floats, knots: Floats) -> Floats:
    """A constant, a line and the bends, in the truncated power basis; (knots, len(x))."""
    x, knots = ((each - knots[0]) / (knots[-1] - knots[0]) for each in (x, knots))
    cubes = np.maximum(x - knots[:, None], 0) ** 3
    bends = (cubes[:-1] - cubes[-1]) / (1 - knots[:-1, None])
    return np.vstack([np.ones_like(x), x, bends[:-1] - bends[-1]])


def _new_among(columns: Floats, held: Floats) -> list[int]:
    """The positions of the columns that add to the held ones and to each other."""
    held = held - np.vstack([0, held[1:].mean(axis=1, keepdims=True)])
    new = []
    held /= np.maximum(np.abs(held).max(axis=1, keepdims=True), np.finfo(float).tiny)
    for j, column in enumerate(columns):
        left = column - np.linalg.lstsq(held.T, column, rcond=None)[0] @ held
        if left.var() > _NEW_SHARE * column.var() > 0:
            held = np.vstack([held, left / np.abs(left).max()])
            new.append(j)
    return new
