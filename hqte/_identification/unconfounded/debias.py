"""From an outcome model to all arms' estimates at a profile: balance, refit and correct."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hqte._data.target import Population, Target
from hqte._diagnostics.support import support_findings, unmatched_contrast
from hqte._identification.unconfounded.refit import Refit, Refits
from hqte._identification.unconfounded.robust import InverseWeights, calibrated, closing_shift
from hqte._identification.unconfounded.variance import loadings_and_influence
from hqte._nuisance.balance import Balancer, Weights, is_worth_gram, moved_columns
from hqte._nuisance.dense.block import inflation
from hqte._nuisance.kernels import score_covariances
from hqte._nuisance.outcome.model import NEW_SHARE, OutcomeModel
from hqte._nuisance.outcome.selection import entry_threshold
from hqte._nuisance.outcome.span import Span
from hqte._nuisance.pilot import InFormula, OutcomeFit, at_profile
from hqte._nuisance.records import ArmFit, Settings
from hqte._util.arrays import Floats, Outer, effective_size, ratio
from hqte._util.progress import stage

# Each may hold four numbers per row and level.
_REFITS_KEPT = 3


@dataclass(frozen=True)
class Aim:
    """A profile's quantile in one arm, to first order: ``unit`` times a weighted sum of fits."""

    vector: Floats  # the weighted sum of the rows, in standard units
    row_weights: list[Floats]  # for each of the profile's populations
    unit: float


class Debiaser:
    """Estimates any profile from one outcome model, and keeps the refits that profiles share.

    With ``inverse``, the weights shrink toward those of the propensity.
    """

    def __init__(
        self, outcome: OutcomeFit, settings: Settings, inverse: InverseWeights | None = None
    ) -> None:
        self.outcome = outcome
        self._settings = settings
        self._inverse = inverse
        self._tau = np.array(settings.tau)
        self._units = outcome.data.units
        self._models = outcome.models
        self._refits: list[dict[tuple[bytes, bool], Refits]] = [{} for _ in self._models]
        self._score_covs = [
            score_covariances(self._tau, model.n_effective, outcome.allowance)
            for model in self._models
        ]

    def fit(self, target: Target) -> tuple[ArmFit, ...]:
        """Estimate all arms' quantiles at one profile."""
        rare = self._units.rare
        z = self.outcome.vector(target)
        arms = range(len(self._models))
        aims = [self._aim(d, target, z) for d in arms]
        stage("finding the columns that the profile needs")
        use_gram = [is_worth_gram(self._models[d], aims[d].vector) for d in arms]
        balancers = [Balancer(self._models[d], aims[d].vector, rare, use_gram[d]) for d in arms]
        needed = np.concatenate([balancer.indispensable() for balancer in balancers])
        moved = moved_columns(self._units, z[: self.outcome.n_own])
        for rows in target.populations:
            if rows.rows is not None:  # a subgroup moves all columns, and hides those that are set
                moved = np.union1d(moved, rows.changed[~rare[rows.changed]])
        models = []
        refits = []
        weights = []
        for d, base in enumerate(self._models):
            stage(f"refitting and balancing the {self.outcome.data.sample.arm_names[d]} arm")
            span = base.widened(needed, NEW_SHARE, span=base.widened(moved))
            refits.append(self._refitted(d, span, use_gram[d]))
            model = refits[d].model
            if len(model.span) > len(base.span):
                balancers[d] = Balancer(model, aims[d].vector, rare, use_gram[d])
            models.append(model)
            weights.append(balancers[d].weights(self._settings))
        if self._inverse is not None and target.populations:
            shares = [[each * aim.unit for each in aim.row_weights] for aim in aims]
            weights = self._inverse.shrink(target, models, weights, shares, [a.unit for a in aims])
        weights = closing_shift(self.outcome, target, models, weights)

        return tuple(self._estimate(d, target, z, aims[d], refits[d], weights[d]) for d in arms)

    def quantiles(self, arm: int, rows: Population) -> Floats:
        """The pilot's quantiles for some rows, in the outcome's units; (T, m)."""
        coef = self._refitted(arm, self._models[arm].span, False).coef
        return self.outcome.transform.inverse(self.outcome.fitted(rows, coef))

    def sparsities(self, arm: int, rows: Population) -> Floats:
        """One over the density at those quantiles; (T, m)."""
        outcome = self.outcome
        levels = self._refitted(arm, self._models[arm].span, False)
        slope = outcome.transform.slope(outcome.fitted(rows, levels.coef))
        return np.outer(levels.sparsity.value, outcome.scale(arm, rows)) * slope

    def _aim(self, d: int, target: Target, z: Floats) -> Aim:
        """A row counts by the slope of the inverse transform at its centre."""
        outcome = self.outcome
        shares = [rows.shares for rows in target.populations]
        if not outcome.transform:
            return Aim(self._units.profile(z), shares, self._units.y_scale)
        centre = self._models[d].centre_coefficients
        slopes = [outcome.inverse_transform(d, rows, centre)[1] for rows in target.populations]
        mean = float(np.average(np.hstack(slopes), weights=np.abs(np.hstack(shares))))
        weights = [share * (slope / mean) for share, slope in zip(shares, slopes, strict=True)]
        vector = np.sum(list(map(outcome.cross, target.populations, weights)), axis=0)
        return Aim(self._units.profile(vector), weights, self._units.y_scale * mean)

    def _refitted(self, d: int, span: Span, use_gram: bool) -> Refits:
        """An arm's model and fits on a span. Similar profiles ask for the same one."""
        use_gram &= len(span) > len(self._models[d].span)
        kept = self._refits[d]
        key = (span.positions.tobytes(), use_gram)
        found = kept.get(key)
        if found is None:
            found = Refits(self._models[d].on(span, use_gram), self._tau)
            self._refits[d] = dict([*kept.items(), (key, found)][-_REFITS_KEPT:])
        return found

    def _estimate(
        self, d: int, target: Target, z: Floats, aim: Aim, refits: Refits, weights: Weights
    ) -> ArmFit:
        """An arm's estimates at all levels, with all that is reported beside them."""
        outcome = self.outcome
        units = self._units
        tau = self._tau
        model = refits.model
        row_weight = model.span.columns.row_weight  # times u, a row's weight in the outcome's units
        if outcome.transform:
            centre = model.arm.y - model.centre.residual * model.scale.values
            row_weight = row_weight * (aim.unit / units.y_scale)
            row_weight /= outcome.transform.slope(centre * units.y_scale + units.y_centre)
            weights = calibrated(model, weights, row_weight, units.profile(z), outcome.n_own)
        u = weights.balance.weights
        row_weights = weights.balance.weights * row_weight
        estimate, loading, influence, doubt, slope, pilot, converged = refits.gather(
            partial(
                self._corrected,
                d,
                target,
                z,
                aim,
                model,
                u,
                InFormula(outcome, d, model.span.positions),
            )
        )
        factor = inflation(outcome.allowance, row_weights / model.arm.root**2)
        factor *= np.sqrt(1 + weights.allowance)
        loading *= factor
        influence *= factor
        density = Outer(1 / (refits.sparsity.value * units.y_scale), model.precision)
        sample = outcome.data.sample
        biases = weights.balance.gap * self._models[d].plausible_slopes
        biases[model.span.positions] = 0.0
        n_indices = int(np.sum(model.span.positions >= len(units.scale) - outcome.n_indices))
        fit = ArmFit(
            estimate=estimate,
            loading=loading,
            influence=influence,
            density=np.divide(density, slope, out=slope) if outcome.transform else density,
            balancing_weights=np.broadcast_to(row_weights, loading.shape),
            pilot=pilot,
            diagnostics=_diagnostics(refits, converged, weights, row_weights, n_indices),
            findings=tuple(support_findings(sample, d, units, model, weights, tau)),
            cross_validation=() if weights.curve is None else (weights.curve,) * len(tau),
            score_cov=self._score_covs[d][0],
            mean_cov=self._score_covs[d][1],
            added_terms=outcome.added_terms,
            bias=doubt if model.leftover.share else None,
            column_biases=biases[: outcome.n_own] * aim.unit,
        )
        if cause := unmatched_contrast(sample, d, units, aim.vector, weights):
            return replace(fit, estimate=np.full(len(tau), np.nan), findings=(cause,))
        return fit.allowing(self._unfitted_bias(model, weights) * aim.unit)

    def _corrected(
        self,
        d: int,
        target: Target,
        z: Floats,
        aim: Aim,
        model: OutcomeModel,
        u: Floats,
        in_formula: InFormula,
        fit: Refit,
    ) -> tuple[Floats, ...]:
        """Some levels' refit at the profile, plus the weighted rank scores; and its errors."""
        outcome = self.outcome
        units = self._units
        own_fit = fit.fitted / model.span.columns.row_weight * units.y_scale + units.y_centre
        if outcome.transform:
            pilot, u = self._on_own_scale(d, target, aim, model, fit.coef, u)
        else:
            pilot = fit.fitted @ u * aim.unit + units.level(z) * units.y_centre
            u = u[None]
        outside = model.span.remainder(u)
        correction = fit.sparsity.value * np.sum(fit.wide_score * outside, axis=1)
        loading, influence = loadings_and_influence(model, fit, u, outside)
        sample = outcome.data.sample
        if sample.has_independent_rows and sample.units is None:  # the loadings then tell all
            influence = influence[:, :0]
        return (
            pilot + correction * aim.unit,
            loading * aim.unit,
            influence * aim.unit,
            fit.doubt * (u @ fit.shift) * aim.unit,
            outcome.transform.slope(own_fit) if outcome.transform else np.ones((len(pilot), 1)),
            in_formula(fit.coef, own_fit),
            fit.converged.astype(float),
        )

    def _on_own_scale(
        self, d: int, target: Target, aim: Aim, model: OutcomeModel, coef: Floats, u: Floats
    ) -> tuple[Floats, Floats]:
        """The average of the rows' quantiles, and the weights that match its gradient; (T, n)."""
        pilot = at_profile(self.outcome, d, target, coef, model.span.positions)
        per_unit = self._units.y_scale / aim.unit
        inside = model.span.basis.combination(model.coordinates(pilot.gradient * per_unit))
        return pilot.value, inside + np.outer(pilot.slope * per_unit, model.span.remainder(u))

    def _unfitted_bias(self, model: OutcomeModel, weights: Weights) -> float:
        """``-sum_j gap_j b_j``, over the columns that only other arms can fit, with their slopes b.

        So it is with a bend that lies where this arm has a few rows alone.
        """
        lacking = np.setdiff1d(self.outcome.selected, model.span.positions)
        lacking = lacking[lacking < len(self._units.scale) - self.outcome.n_indices]
        if not len(lacking):
            return 0.0
        slopes = np.array([each.centre_coefficients[lacking] for each in self._models])
        gap = (weights.balance.gap + weights.forgone)[lacking]
        return -float(gap @ ratio(slopes.sum(axis=0), (slopes != 0).sum(axis=0) * 1.0))


def _diagnostics(
    levels: Refits, converged: Floats, weights: Weights, row_weights: Floats, n_indices: int
) -> dict[str, Floats]:
    model = levels.model
    values = {
        "lam": entry_threshold(model.arm),
        "n_selected": len(model.span) - n_indices,
        "bandwidth": levels.sparsity.bandwidth,
        "n_clipped": model.scale.n_floored,
        "gamma": weights.gamma,
        "imbalance": weights.imbalance,
        "ess": effective_size(row_weights),
        "converged": converged * (model.centre.converged and weights.converged),
    }
    return {name: np.full(len(converged), value, float) for name, value in values.items()}
