"""The default recipe, step by step."""

from dataclasses import replace

import numpy as np

from hqte._arrays import effective_size, loading_variance
from hqte._data.sample import ARM_NAMES, Sample
from hqte._data.target import Target
from hqte._estimators.outcome.model import OutcomeModel, fit_outcome_models
from hqte._estimators.outcome.selection import entry_threshold
from hqte._estimators.outcome.span import Span
from hqte._estimators.outcome.standard import standardise
from hqte._estimators.rank_score.balance import Balancer, Weights, is_worth_gram
from hqte._estimators.rank_score.kernels import relative_widths, score_covariance
from hqte._estimators.rank_score.omitted import (
    allow_for_omitted,
    confounding_concerns,
    estimate_omitted_signal,
    outward_push,
)
from hqte._estimators.rank_score.refit import Refit, refit
from hqte._estimators.rank_score.support import support_concerns
from hqte._estimators.rank_score.variance import loadings_and_influence
from hqte._estimators.records import ArmFit, Settings
from hqte._progress import stage
from hqte._typing import Floats

# A column joins for a profile's sake only if this share of its variance is new in the arm:
# exact balance on a nearly collinear one would cost far more variance than it saves bias.
_NEW_SHARE = 0.2
# Each holds four numbers per row and level.
_REFITS_KEPT = 3


class RankScore:
    """Selects and models the spread once; then balances and refits for each profile."""

    def __init__(self, sample: Sample, settings: Settings) -> None:
        self._settings, self._names = settings, sample.column_names
        self._tau = np.array(settings.tau)
        stage("standardising")
        self._units, everyone, arms = standardise(sample, settings)
        self._models = fit_outcome_models(
            self._units, everyone, arms, settings.keep, min(sample.arm_sizes)
        )
        stage("looking for omitted signal")
        self._omitted = [estimate_omitted_signal(model) for model in self._models]
        self._refits: list[dict[tuple[bytes, bool], tuple[OutcomeModel, Refit]]] = [{}, {}]
        self._score_covs = [
            score_covariance(self._tau, relative_widths(model.n_effective)[0])
            for model in self._models
        ]

    def fit(self, profile: Target) -> tuple[ArmFit, ArmFit]:
        """Estimate both arms' quantiles at one profile."""
        z = profile.vector
        target, rare = self._units.profile(z), self._units.rare
        stage("finding the columns that the profile needs")
        use_gram = [is_worth_gram(model, target) for model in self._models]
        balancers = [Balancer(self._models[d], target, rare, use_gram[d]) for d in (0, 1)]
        indispensable = np.concatenate([balancer.indispensable() for balancer in balancers])
        fits, pushes, balances = [], [], []
        for d, base in enumerate(self._models):
            stage(f"refitting and balancing the {ARM_NAMES[d]} arm")
            model, levels = self._refitted(d, base.widened(indispensable, _NEW_SHARE), use_gram[d])
            unchanged = len(model.span) == len(base.span)
            balancer = balancers[d] if unchanged else Balancer(model, target, rare, use_gram[d])
            weights = balancer.weights(self._settings)
            fits.append(self._estimate(d, z, model, levels, weights))
            u, root = weights.balance.weights, model.arm.root
            push = outward_push(self._omitted[d], levels, u, root, self._tau)
            pushes.append(push * self._units.y_scale)
            balances.append(weights.balance)
        variance = sum(loading_variance(self._tau, fit.loading) for fit in fits)
        std_error = float(np.sqrt(np.min(variance))) / self._units.y_scale
        confounded = confounding_concerns(self._omitted, balances, std_error)
        fits[1] = replace(fits[1], concerns=fits[1].concerns + confounded)
        return allow_for_omitted(fits, pushes, self._tau)

    def _refitted(self, d: int, span: Span, use_gram: bool) -> tuple[OutcomeModel, Refit]:
        """An arm's model and fits on a span. Similar profiles ask for the same one."""
        use_gram &= len(span) > len(self._models[d].span)
        kept, key = self._refits[d], (span.positions.tobytes(), use_gram)
        found = kept.get(key)
        if found is None:
            model = self._models[d].on(span, use_gram)
            found = model, refit(model, self._tau)
            self._refits[d] = dict([*kept.items(), (key, found)][-_REFITS_KEPT:])
        return found

    def _estimate(
        self, d: int, z: Floats, model: OutcomeModel, levels: Refit, weights: Weights
    ) -> ArmFit:
        """The refit at the profile, plus the weighted rank scores."""
        units, tau, u = self._units, self._tau, weights.balance.weights
        correction = levels.sparsity.value * (levels.wide_score @ model.span.remainder(u))
        estimate = levels.fitted @ u + correction
        loading, influence = loadings_and_influence(model, levels, u, tau)
        row_weights = u * model.span.columns.row_weight
        return ArmFit(
            estimate=estimate * units.y_scale + units.level(z) * units.y_centre,
            loading=loading * units.y_scale,
            influence=influence * units.y_scale,
            density=np.outer(1 / (levels.sparsity.value * units.y_scale), model.precision),
            balancing_weights=np.broadcast_to(row_weights, loading.shape),
            pilot=units.coefficients(model.coefficients(levels.fitted @ model.span.basis.T)),
            diagnostics=_diagnostics(model, levels, weights),
            concerns=tuple(support_concerns(ARM_NAMES[d], self._names, units, model, weights, tau)),
            cross_validation=() if weights.curve is None else (weights.curve,) * len(tau),
            score_cov=self._score_covs[d],
        )


def _diagnostics(model: OutcomeModel, levels: Refit, weights: Weights) -> dict[str, Floats]:
    row_weights = weights.balance.weights * model.span.columns.row_weight
    values = {
        "lam": entry_threshold(model.arm),
        "n_selected": len(model.span),
        "bandwidth": levels.sparsity.bandwidth,
        "n_clipped": model.scale.n_floored,
        "gamma": weights.gamma,
        "imbalance": weights.imbalance,
        "ess": effective_size(row_weights),
        "converged": levels.converged & (model.centre.converged and weights.converged),
    }
    return {name: np.full(len(levels.fitted), value, float) for name, value in values.items()}
