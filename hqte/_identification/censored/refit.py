"""One arm's quantile regressions by the augmented scores, and their correction at a profile."""

from dataclasses import dataclass, replace

import numpy as np

from hqte._data.target import Population, Target
from hqte._identification.censored.scores import (
    UNSEEN_WEIGHT,
    Anchor,
    AugmentedScores,
    find_anchors,
    with_donors,
)
from hqte._identification.unconfounded.debias import Debiaser
from hqte._matrix.basis import orthonormal_mix
from hqte._nuisance.censoring.models import CensoredModels
from hqte._nuisance.dense.leftover import deconvolution
from hqte._nuisance.kernels import blurred_density, blurred_level, points, relative_widths
from hqte._nuisance.outcome.model import HIGHEST_LEVERAGE
from hqte._nuisance.pilot import at_profile
from hqte._nuisance.records import ArmFit
from hqte._nuisance.sparsity import estimate_sparsity
from hqte._util.arrays import Floats, Indices, Mask, loading_variance, ratio, sum_of_squares

# A row that has no anchor in sight has at least this share of an uncensored one's precision.
_LEAST_INFORMATION = 0.01
# The scores have no closed form under the kernel, and are averaged over these points of it.
_KERNEL = points(6)
# Hidden rows decide an estimate if they give this share of its variance, twice the share of a
# profile that they may be; or the second share, if they have no anchor.
_HIDDEN_SHARE = 2 / 3
_UNSCORED_SHARE = 0.25


@dataclass(frozen=True)
class RowScores:
    """An arm's rows at their fitted quantiles, or else at their anchors; (T, n) each."""

    value: Floats
    seen: Mask  # whether the quantile lies within the row's limits and follow-up
    scored: Mask  # whether it or an anchor does
    inflation: Floats  # by which censoring raises the score's variance
    response: Floats  # the score's slope in the row's location, relative to a seen one's
    variance: Floats  # over tau (1 - tau)
    anchors: list[Anchor]

    @property
    def precision(self) -> Floats:
        """Each row's weight, relative to what it would be without censoring."""
        return np.where(self.scored, 1.0, UNSEEN_WEIGHT) / self.inflation


class CensoredRefit:
    """Starts from the ordinary fit of the completed outcomes, and replaces its scores."""

    def __init__(self, models: CensoredModels, completed: Debiaser, d: int, tau: Floats) -> None:
        self.rows = Population.of(models.sample, models.sample.rows_of(d))
        self.outcome = completed.outcome
        self._arm = d
        self._tau = tau
        latent = models.latent.arms[d].at(self.rows)
        self._augmented = AugmentedScores(self.rows, latent, models.follow_up[d])
        self._limits = models.limits(d, self.rows)
        self._reach = models.reach(d, self.rows)
        self._model = self.outcome.models[d]
        self._columns = self._model.span.positions
        transform = self.outcome.transform
        units = self.outcome.data.units
        start = transform(completed.quantiles(d, self.rows))
        # On the transformed scale, in standard units.
        self._density = transform.slope(start) * units.y_scale / completed.sparsities(d, self.rows)
        white, basis = self._basis(self._columns)
        self._coef = np.zeros((len(tau), len(units.scale)))
        self._coef[:, self._columns] = (start - units.y_centre) / units.y_scale @ basis.T @ white
        self.scores = self._score()
        self._score_cov = self._covariance_across_levels()

    def quantiles(self, rows: Population) -> Floats:
        """The fitted quantiles of any rows, in the outcome's units; (T, m)."""
        return self.outcome.transform.inverse(self._fitted(rows))

    def row_errors(self) -> Floats:
        """Each of the arm's scores over its density, in the outcome's units; (T, n)."""
        slope = self.outcome.transform.slope(self._fitted(self.rows))
        return self.scores.value * slope * self.outcome.data.units.y_scale / self._density

    def correct(self, target: Target, fit: ArmFit) -> tuple[ArmFit, Mask]:
        """``Q = pilot + sum_i a_i psi_i``, for the augmented scores psi and rebalanced loadings a.

        ``fit`` is that of the completed data. Also return the levels at which hidden rows decide.
        """
        outcome = self.outcome
        model = self._model
        scores = self.scores
        tau = self._tau
        unit = outcome.data.units.y_scale
        slope = outcome.transform.slope(self._fitted(self.rows))
        columns = np.union1d(self._columns, np.flatnonzero(fit.pilot.any(axis=0)))
        pilot, gradient, _ = at_profile(outcome, self._arm, target, self._coef, columns)
        plain = fit.balancing_weights / np.multiply(fit.density, unit)
        loading, leverage = self._rebalanced(plain, gradient, columns)
        left_out = 1 / np.sqrt(1 - np.minimum(leverage, HIGHEST_LEVERAGE))

        donors = self._augmented.outcomes.weights * scores.precision
        terms, squares = with_donors(scores.anchors, loading, scores.value, donors)
        spread = np.copysign(np.sqrt(squares * scores.variance), loading) * left_out
        influence = terms * left_out
        formula = loading_variance(tau, spread)
        unscored = loading_variance(tau, spread * ~scores.scored)
        observed = sum_of_squares(influence)
        # The completed fit has checked the densities, and says by what factor the formula errs.
        expected = sum_of_squares(plain / np.sqrt(1 - model.leverage / model.design_effect))
        checked = ratio(sum_of_squares(fit.loading / unit), expected)
        variance = np.maximum(observed + unscored, formula * checked)
        # The scores aim at the residuals' quantile, and so undo the pilot's deconvolution.
        mean_scale = (loading * self._density * scores.response) @ model.scale.values
        narrowing = deconvolution(model, tau)[0] * mean_scale
        estimate = pilot + self._damped(target, pilot, (terms.sum(axis=1) + narrowing) * unit)
        corrected = replace(
            fit,
            estimate=np.where(np.isnan(fit.estimate), np.nan, estimate),
            loading=spread * (np.sqrt(ratio(variance, formula)) * unit)[:, None],
            influence=influence * (np.sqrt(ratio(variance, observed)) * unit)[:, None],
            balancing_weights=loading * (self._density * scores.response) / slope,
            score_cov=self._score_cov,
            mean_cov=None,
        )
        hidden = loading_variance(tau, spread * ~scores.seen)
        decided = (hidden > _HIDDEN_SHARE * formula) | (unscored > _UNSCORED_SHARE * formula)
        return corrected, decided

    def _rebalanced(
        self, plain: Floats, gradient: Floats, columns: Indices
    ) -> tuple[Floats, Floats]:
        """Move the weights toward the rows that censoring spares, and match the columns again.

        Also return each row's leverage.
        """
        scores = self.scores
        white, basis = self._basis(columns)
        weights = self._augmented.outcomes.weights * scores.precision * self._density
        response = self._density * scores.response
        kept = scores.precision * scores.response
        shrunk = plain * scores.precision
        shrunk /= np.average(kept, axis=1, weights=np.abs(plain) + 1e-300)[:, None]
        inverse = np.linalg.inv([(basis * row) @ basis.T for row in weights * response])
        unmatched = gradient @ white.T - (shrunk * response) @ basis.T
        loading = shrunk + weights * (np.einsum("tjk,tk->tj", inverse, unmatched) @ basis)
        leverage = np.array([sum_of_squares((np.linalg.cholesky(m).T @ basis).T) for m in inverse])
        return loading, leverage * weights * response

    def _damped(self, target: Target, pilot: Floats, step: Floats) -> Floats:
        """The shorter of the step in the outcome's units and the same step on the fitted scale.

        They agree to first order, but on a logarithm only the second keeps a time positive.
        """
        transform = self.outcome.transform
        if not transform or len(target.populations) > 1:  # a contrast has no scale of its own
            return step
        start = transform(pilot)
        end = start + step / transform.slope(start)
        on_scale = transform.inverse(end) - transform.inverse(start)
        return np.where(np.abs(on_scale) < np.abs(step), on_scale, step)

    def _fitted(self, rows: Population) -> Floats:
        return self.outcome.fitted(rows, self._coef)

    def _basis(self, columns: Indices) -> tuple[Floats, Floats]:
        """An orthonormal basis of the arm's columns, and the matrix that gives it."""
        values = self.outcome.take(self.rows, columns)
        white = orthonormal_mix(values)
        return white, white @ values

    def _score(self) -> RowScores:
        q = self.quantiles(self.rows)
        tau = self._tau[:, None]
        low, high = self._limits
        seen = (q >= low) & (q <= high)
        value = np.where(seen, self._smoothed_scores(), 0.0)
        scored = seen.copy()
        # A row without a score tells the less of its distribution, the further it stops short.
        shown = np.where(q < low, (1 - self._reach[0]) / (1 - tau), self._reach[1] / tau)
        inflation = self._augmented.inflation(np.minimum(q, high))
        inflation /= np.where(seen, 1, shown.clip(_LEAST_INFORMATION, 1))
        response, variance = np.ones((2, *q.shape))
        anchors = find_anchors(self._augmented, self._tau, q, self._limits, self._quantiles_at)
        for anchor in anchors:
            scored |= anchor.users
            np.copyto(value, anchor.value, where=anchor.users)
            np.copyto(inflation, anchor.inflation, where=anchor.users)
            np.copyto(response, anchor.response, where=anchor.users)
            np.copyto(variance, anchor.variance, where=anchor.users)
        return RowScores(value, seen, scored, inflation, response, variance * inflation, anchors)

    def _quantiles_at(self, levels: Floats) -> Floats:
        """The arm's fitted quantiles, moved to other levels as the working model's move."""
        transform = self.outcome.transform
        latent = self._augmented.latent
        moved, start = (transform(latent.quantile(u)) for u in (levels, self._tau[:, None]))
        return transform.inverse(self._fitted(self.rows) + moved - start)

    def _smoothed_scores(self) -> Floats:
        """The scores under the default's narrow kernel, which narrows further beside a limit.

        Without covariates there is none, so that the estimate is Kaplan and Meier's.
        """
        outcome = self.outcome
        model = self._model
        tau = self._tau[:, None]
        transform = outcome.transform
        fitted = self._fitted(self.rows)
        widest = (
            relative_widths(model.n_effective)[1] * estimate_sparsity(model, self._tau).evenness
        )
        deviation = blurred_density(tau, 0.0) * outcome.data.units.y_scale / self._density
        room = np.minimum(fitted - transform(self._limits[0]), transform(self._limits[1]) - fitted)
        relative = np.clip(room / (deviation * _KERNEL[-1]), 0, widest[:, None])
        relative *= outcome.data.units.varies[self._columns].any()
        thresholds = (transform.inverse(fitted + step * relative * deviation) for step in _KERNEL)
        above = sum(self._augmented.spread_exceeds(q.clip(*self._limits)) for q in thresholds)
        return blurred_level(tau, relative) - 1 + above / len(_KERNEL)

    def _covariance_across_levels(self) -> Floats:
        """Scores are a martingale in the level, whose variance grows faster under censoring."""
        scores = self.scores
        tau = self._tau
        both = (scores.precision * scores.seen)[1:] * scores.seen[:-1]
        growth = np.log(scores.inflation[1:] / scores.inflation[:-1])
        growth = np.maximum(ratio(np.sum(growth * both, axis=1), both.sum(axis=1)), 0.0)
        total = np.append(0.0, np.cumsum(growth))
        bridge = np.minimum.outer(tau, tau) - np.outer(tau, tau)
        return bridge * np.exp(-np.abs(np.subtract.outer(total, total)) / 2)
