"""The compliers' quantiles at profiles: a pilot, plus a correction by instrumented rank scores.

Abadie's (2003) weights ``kappa = (2d - 1) 1{D = d} (Z - m)`` leave only the compliers of arm d.
The pilot starts from the arm's own fit, which mixes compliers with others, and moves toward the
compliers' by a James-Stein factor. The correction moves it along the profile's balancing direction
until the weighted rank scores vanish there, which removes the pilot's error to first order.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hqte._data.target import Population, Target
from hqte._findings.findings import Finding, thin_tails
from hqte._identification.compliers.first_stage import FULL_COMPLIANCE, FirstStage
from hqte._identification.unconfounded.estimator import RankScore
from hqte._matrix.basis import orthonormal_mix
from hqte._nuisance import kernels
from hqte._nuisance.balance import INDISPENSABLE, TOLERATED, moved_columns
from hqte._nuisance.dense.block import inflation
from hqte._nuisance.dense.leftover import deconvolution
from hqte._nuisance.nuisances import Nuisances
from hqte._nuisance.outcome.selection import entry_threshold, typical_size
from hqte._nuisance.outcome.span import Span
from hqte._nuisance.pilot import InFormula, OutcomeFit, at_profile
from hqte._nuisance.records import ArmFit, Settings
from hqte._nuisance.sparsity import Sparsity, difference_quotient, studentising, window
from hqte._solvers.newton import Maximum, maximise
from hqte._util.arrays import Floats, norms, ratio, sum_of_squares
from hqte._util.progress import stage

# Each round adds one index of those columns; a whole person in 400 columns takes about three.
_ROUNDS = 8
# No row is given under this share of the mean compliance, nor a profile of the mean density.
_LEAST_SHARE = 0.25
# The pilot keeps at least this share of the step toward the compliers' own fit.
_LEAST_STEP = 0.05
# Scoring stops at a step of this many bandwidths, as a rule after about ten.
_CONVERGED = 1e-4
_STEPS = 500


class AllComplyRankScore(RankScore):
    """If the treatment is the instrument, the effect among compliers is the ordinary one."""

    def fit(self, target: Target) -> tuple[ArmFit, ArmFit]:
        control, treated = super().fit(target)
        return control, replace(treated, facts=FULL_COMPLIANCE)


class Compliers:
    """Fits the nuisance models once; then a pilot and a correction for each profile."""

    def __init__(self, nuisances: Nuisances) -> None:
        settings = nuisances.settings
        _refuse_tuning(settings)
        self._sample = sample = nuisances.sample
        self._tau = np.array(settings.tau)
        self._nuisances = nuisances
        self._is_linear = settings.learner == "linear"
        self._first_stage = FirstStage(self._nuisances)
        self._overall = self._first_stage.strength(sample.weights / len(sample.weights))
        self._faults = self._overall.findings(sample, "weak instrument")
        self._faults += self._first_stage.contradictions()

    def fit(self, target: Target) -> tuple[ArmFit, ArmFit]:
        """Estimate both arms' quantiles among the compliers at one profile."""
        outcome = self._nuisances.outcome if target.populations else self._nuisances.linear
        stage("finding the columns that the profile needs")
        columns = _Regressors.balancing(outcome, self._first_stage, target)
        control, treated = (
            _Arm(outcome, self._first_stage, columns, d, count).fit(target, self._tau)
            for d, count in enumerate(self._overall.compliers)
        )
        if self._sample.drawn_from is not None:
            return control, treated
        findings = self._faults or self._weak_at(outcome, target, columns)
        if findings:  # they leave no estimate to say more of
            control = replace(control, findings=())
        else:
            findings = [*treated.findings, *self._doubts(outcome, target, columns)]
        return control, replace(treated, findings=tuple(findings), facts=self._overall.facts)

    def _weak_at(self, outcome: OutcomeFit, target: Target, own: "_Regressors") -> list[Finding]:
        """The first stage at each person or population that the profile is made of."""
        sides = [own]
        if len(target.populations) > 1:
            parts = [Target.of("", replace(rows, sign=1.0)) for rows in target.populations]
            sides = [_Regressors.balancing(outcome, self._first_stage, part) for part in parts]
        found = []
        for shares in (side.shares for side in sides if round(side.shares.sum())):
            there = self._first_stage.strength(shares / shares.sum())
            found += there.findings(self._sample, "weak instrument", is_local=True)
        return found

    def _doubts(self, outcome: OutcomeFit, target: Target, columns: "_Regressors") -> list[Finding]:
        found = []
        for name, count in zip(self._sample.arm_names, self._overall.compliers, strict=True):
            found += thin_tails(f"compliers' {name}", self._tau, count)
        found += self._first_stage.overlap.of_fits(target, self._nuisances.curvature.columns)
        trusts_formula = self._is_linear or not target.populations
        if trusts_formula and self._nuisances.curvature.rejects_formula:
            found.append(Finding.of("formula rejected"))
        excess = np.abs(columns.gap) - columns.tolerance
        if count := np.count_nonzero(excess > 0):
            names = [outcome.data.sample.column_names[j] for j in np.argsort(-excess)[:count]]
            found.append(Finding.of("unmatched profile", columns=names))
        return found


@dataclass(frozen=True)
class _Regressors:
    """s combinations of p columns in standard units, for n rows in the sample's order."""

    mix: Floats  # (s, p)
    values: Floats  # (s, n)
    gap: Floats  # (p,): the profile, less the rows' weighted sum
    tolerance: float
    shares: Floats  # (n,): the rows' weights in that sum, before any index joins

    @classmethod
    def balancing(
        cls, outcome: OutcomeFit, first_stage: FirstStage, target: Target
    ) -> "_Regressors":
        """Widen the selected columns until the shortest weights that match them match all.

        The bounds are the balancing program's. Its weights cannot serve here, since the
        instrumented scores need regressors to solve for.
        """
        data = outcome.data
        rows = Population.of(first_stage.sample)
        vector = outcome.vector(target)
        z = data.units.profile(vector)
        moved = moved_columns(data.units, vector[: outcome.n_own])
        wanted = np.concatenate([outcome.selected, moved, first_stage.take_up_columns])
        positions = Span.empty(data.everyone, data.everyone.columns).extended(wanted).positions
        mix = (positions[:, None] == np.arange(len(z))).astype(float)
        values = outcome.take(rows, positions)
        weights = first_stage.sample.weights * first_stage.variance
        by_round = []
        while True:
            white = orthonormal_mix(values, weights)
            by_round.append((white @ mix @ z) @ (white @ values) * weights)
            gap = z - outcome.totals(rows, by_round[-1][None], np.arange(len(z)))[0]
            error = float(np.linalg.norm(by_round[-1]))
            if np.abs(gap).max() <= INDISPENSABLE * error or len(by_round) > _ROUNDS:
                return cls(mix, values, gap, INDISPENSABLE * error, by_round[0])
            excess = np.sign(gap) * np.maximum(np.abs(gap) - TOLERATED * error, 0)
            mix = np.vstack([mix, excess / np.linalg.norm(excess)])
            values = np.vstack([values, outcome.combine(rows, mix[-1])])


class _Kernel(NamedTuple):
    """One level's smoothed rank score, at the level that keeps a normal error's quantile."""

    level: float
    width: float
    density: float  # of the errors at the quantile
    blur: float  # by which smoothing multiplies that
    widening: float  # of a standard error, for the noise in the density

    @classmethod
    def of(cls, tau: float, sparsity: Sparsity, relative: float) -> "_Kernel":
        level = np.array(tau)
        width = np.array(relative)
        blur = kernels.blurred_density(level, width) / kernels.blurred_density(level, 0.0)
        return cls(
            float(kernels.blurred_level(level, width)),
            relative * sparsity.slope.item(),
            1 / sparsity.value.item(),
            float(blur),
            np.sqrt(studentising(sparsity.relative_variance)).item(),
        )

    def score(self, residual: Floats) -> Floats:
        return kernels.smoothed_score(residual, self.level, self.width)


class _LevelFit(NamedTuple):
    estimate: float
    coef: Floats  # (p,), in standard units
    weights: Floats  # of the arm's rows; signed, and close to the profile in their sum of x
    influence: Floats  # of all rows
    doubt: float
    density: float
    bandwidth: float
    converged: bool
    lost: bool  # whether the moment has no root near the pilot


class _Arm:
    """One arm's rows, in standard units and over their scale. Their ``kappa`` add up to one."""

    def __init__(
        self,
        outcome: OutcomeFit,
        first_stage: FirstStage,
        columns: _Regressors,
        d: int,
        count: float,
    ) -> None:
        sample = first_stage.sample
        y_scale = outcome.data.units.y_scale
        everyone = Population.of(sample)
        self.outcome = outcome
        self.first_stage = first_stage
        self.columns = columns
        self.d = d
        self.rows = sample.rows_of(d)
        self.n_effective = max(count, 1.0)

        scale = outcome.scale(d, everyone)
        self.errors = outcome.errors(d)  # raw residuals would pull the compliers toward the rest
        self.scale = scale[self.rows] / y_scale
        surprise = first_stage.instrument - first_stage.propensity
        kappa = (2 * d - 1) * (sample.weights * surprise * first_stage.per_response)[self.rows]
        # A weak instrument leaves a total near zero, and no estimate.
        self.total = np.copysign(max(abs(kappa.sum()), np.linalg.norm(kappa)), kappa.sum())
        self.kappa = kappa / self.total

        # The regressors are made orthonormal among the compliers, as the first stage models them.
        share = np.sign(self.total) * (first_stage.take_up[1] - first_stage.take_up[0])
        share = np.maximum(share, _LEAST_SHARE * (np.abs(share).mean() or 1.0))
        mass = sample.weights * first_stage.variance * share
        mass /= mass.sum()
        regressors = columns.values * (y_scale / scale)
        white = orthonormal_mix(regressors, mass)
        self.mix = white @ columns.mix
        self.regressors = white @ regressors[:, self.rows]
        self.constant = white @ regressors @ mass  # the nearest to it in their span

    def fit(self, target: Target, tau: Floats) -> ArmFit:
        stage(f"fitting the {self.first_stage.sample.arm_names[self.d]} arm's compliers")
        centre = self._pilot(np.zeros(len(self.mix)), 0.5)[0]
        moves = deconvolution(self.outcome.models[self.d], tau).T
        fits = [
            self._corrected(target, *self._pilot(centre, level), *move)
            for level, move in zip(tau, moves, strict=True)
        ]
        by_field: list[Any] = [np.array(values) for values in zip(*fits, strict=True)]
        return self._gathered(target, tau, _LevelFit(*by_field))

    def _pilot(self, start: Floats, tau: float) -> tuple[Floats, _Kernel, _Kernel]:
        """From ``start`` toward the compliers' fit, by the share of the step that is not noise.

        Also return the level's wide and narrow kernel.
        """
        residual = self.errors - start @ self.regressors
        low, high = window(np.array([tau]), self.n_effective)
        levels = low, np.array([tau]), high
        size = typical_size(residual)
        sparsity = difference_quotient(residual, self.kappa, levels, self.n_effective, size)
        widths = kernels.relative_widths(self.n_effective)
        wide, narrow = (_Kernel.of(tau, sparsity, relative) for relative in widths)

        start = start + sparsity.quantile * self.constant
        residual = self.errors - start @ self.regressors
        scores = self.regressors * wide.score(residual)
        noise = sum_of_squares(self._influence(scores)).sum()
        observed = scores @ self.kappa
        step = max(1 - noise / (observed @ observed or noise or 1.0), _LEAST_STEP)
        moved = self._solve(self.regressors, residual, wide, ridge=1 / step - 1)
        return start + moved.point, wide, narrow

    def _corrected(
        self,
        target: Target,
        pilot: Floats,
        wide: _Kernel,
        narrow: _Kernel,
        narrowing: float,
        doubt: float,
    ) -> _LevelFit:
        """Solve ``sum_i kappa_i u_i psi(r_i - t u_i) = 0`` for the shift t.

        The balancing weights u are the regressors times the profile's gradient. ``narrowing`` and
        its error ``doubt`` are the `deconvolution`'s.
        """
        _, gradient, slope = self._at_profile(target, pilot)
        size = np.linalg.norm(gradient)
        direction = gradient / (size or 1.0)
        balancing = direction @ self.regressors
        residual = self.errors - pilot @ self.regressors
        (shift,), _, converged = self._solve(balancing[None], residual, narrow)
        coef = pilot + shift * direction + narrowing * self.constant
        residual -= shift * balancing
        # The model's density stands, unless the rows that carry this profile show a lower one.
        seen = self.kappa @ (balancing**2 * kernels.triangular(residual, wide.width)) / wide.blur
        density = np.clip(seen, _LEAST_SHARE * wide.density, wide.density)
        scores = balancing * narrow.score(residual) * narrow.widening / (density * narrow.blur)
        unit = self.outcome.data.units.y_scale * inflation(self.outcome.allowance, balancing)
        return _LevelFit(
            estimate=self._at_profile(target, coef)[0],
            coef=self._in_columns(coef),
            weights=self.kappa * balancing * size / (slope * self.scale),
            influence=self._influence(scores[None])[0] * size * unit,
            doubt=doubt * float(gradient @ self.constant) * self.outcome.data.units.y_scale,
            density=narrow.density,
            bandwidth=narrow.width * narrow.density,
            converged=converged,
            lost=abs(shift) * narrow.density > 1,
        )

    def _solve(
        self, regressors: Floats, residual: Floats, kernel: _Kernel, ridge: float = 0.0
    ) -> Maximum:
        """``min_b  sum_i kappa_i rho(r_i - x_i' b) + ridge f |b|^2 / 2``, by Fisher scoring.

        Some kappa are negative, so the loss is convex only in the population. The minimum is the
        one nearest to zero, and there is none near once b is longer than the errors spread.
        """
        penalty = ridge * kernel.density
        information = (kernel.density + penalty) * np.eye(len(regressors))

        def objective(coef: Floats) -> tuple[float, Callable[[], tuple[Floats, Floats]]]:
            left = residual - coef @ regressors
            loss = self.kappa @ kernels.smoothed_loss(left, kernel.level, kernel.width)
            return -float(loss + penalty * coef @ coef / 2), lambda: (
                regressors @ (self.kappa * kernel.score(left)) - penalty * coef,
                information,
            )

        tolerance = kernel.density * (_CONVERGED * kernel.width) ** 2
        maxiter = self.outcome.models[self.d].arm.maxiter or _STEPS
        start = np.zeros(len(regressors))
        return maximise(objective, start, tolerance, maxiter, radius=1 / kernel.density)

    def _influence(self, scores: Floats) -> Floats:
        """Every row's share in the error of ``scores @ kappa``."""
        values = np.zeros((len(scores), len(self.first_stage.instrument)))
        values[:, self.rows] = scores * ((2 * self.d - 1) / self.total)
        return self.first_stage.net_of_propensity(values * self.first_stage.per_response)

    def _in_columns(self, coef: Floats) -> Floats:
        return self.outcome.models[self.d].centre_coefficients + coef @ self.mix

    def _at_profile(self, target: Target, coef: Floats) -> tuple[float, Floats, float]:
        used = np.flatnonzero(self.mix.any(axis=0))
        found = at_profile(self.outcome, self.d, target, self._in_columns(coef)[None], used)
        return found.value.item(), self.mix[:, used] @ found.gradient[0], found.slope.item()

    def _gathered(self, target: Target, tau: Floats, fits: _LevelFit) -> ArmFit:
        """``fits`` holds arrays with a first axis for the levels."""
        outcome = self.outcome
        units = outcome.data.units
        model = outcome.models[self.d]
        sample = self.first_stage.sample
        weights = fits.weights
        # A row's weight in the estimate, at the length that gives the rank scores' variance.
        loading = np.zeros(fits.influence.shape)
        loading[:, self.rows] = weights * self.scale
        loading *= ratio(norms(fits.influence), norms(loading) * np.sqrt(tau * (1 - tau)))[:, None]
        if units.intercept is not None:  # signed weights add up to the profile only on average
            people = units.level(outcome.vector(target))
            weights += np.outer(people - weights.sum(axis=1), self.kappa)
        own_fit = outcome.fitted(Population.of(sample, self.rows), fits.coef)
        stretch = outcome.transform.slope(own_fit) * units.y_scale * self.scale
        diagnostics = {
            "lam": entry_threshold(model.arm),
            "n_selected": len(self.mix),
            "bandwidth": fits.bandwidth,
            "n_clipped": model.scale.n_floored,
            "gamma": self.columns.tolerance,
            "imbalance": np.abs(self.columns.gap).max(),
            "ess": ratio(weights.sum(axis=1) ** 2, sum_of_squares(weights)),
            "converged": fits.converged,
        }
        lost = tau[fits.lost]
        used = np.flatnonzero(fits.coef.any(axis=0))
        return ArmFit(
            estimate=np.asarray(fits.estimate),
            loading=loading,
            influence=fits.influence,
            within_arm=False,
            bias=np.asarray(fits.doubt) if model.leftover.share else None,
            density=np.reshape(fits.density, (-1, 1)) / stretch,
            balancing_weights=weights,
            pilot=InFormula(outcome, self.d, used)(fits.coef, own_fit),
            diagnostics={name: np.full(len(tau), v, float) for name, v in diagnostics.items()},
            findings=(Finding.in_arm(sample, self.d, "few compliers", lost),) if len(lost) else (),
            added_terms=outcome.added_terms,
        )


def _refuse_tuning(settings: Settings) -> None:
    given = [
        name
        for name in ("gamma", "bandwidth")
        for arm in settings.tuning
        if getattr(arm, name) is not None
    ]
    given += ["solver"] * (settings.solver != "dual")
    if given:
        raise ValueError(
            f"fit() does not allow for {given[0]} together with instrument: effects among "
            f"compliers have no such step to tune. Leave {given[0]} out."
        )
