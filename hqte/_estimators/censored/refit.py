"""One arm's quantile regressions by the augmented scores, and their correction at a profile."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.special import ndtri

from hqte._arrays import loading_variance, ratio, sum_of_squares
from hqte._data.target import Population, Target
from hqte._estimators.censored.identification import UNSEEN_WEIGHT
from hqte._estimators.censored.models import CensoredModels
from hqte._estimators.rank_score.debias import Debiaser
from hqte._estimators.rank_score.kernels import blurred_level, relative_widths
from hqte._estimators.rank_score.sparsity import estimate_sparsity
from hqte._estimators.records import ArmFit
from hqte._typing import Floats, Indices, Mask

# A row whose quantile is out of sight has at least this share of an uncensored one's precision.
_LEAST_INFORMATION = 0.01
# Six equally likely points with the variance of the triangular kernel.
_KERNEL = np.array([-0.63, -0.3, -0.09, 0.09, 0.3, 0.63])
# A direction of the columns that is shorter than this share of the longest is rounding.
_COLLINEAR = 1e-9
# A row with all of a column to itself would otherwise get an infinite variance.
_HIGHEST_LEVERAGE = 0.9


@dataclass(frozen=True)
class RowScores:
    """An arm's rows at their fitted quantiles; (T, n) each."""

    value: Floats
    seen: Mask  # whether the quantile lies within the row's limits and follow-up
    inflation: Floats  # the score's variance over tau (1 - tau)

    @property
    def precision(self) -> Floats:
        """Each row's efficient weight, relative to what it would be without censoring."""
        return np.where(self.seen, 1.0, UNSEEN_WEIGHT) / self.inflation


class CensoredRefit:
    """Starts from the ordinary fit of the completed outcomes, and replaces its scores."""

    def __init__(self, models: CensoredModels, completed: Debiaser, d: int, tau: Floats) -> None:
        self.rows = Population.of(models.sample, models.sample.rows_of(d))
        self.outcome, self._tau = completed.outcome, tau
        self._augmented = models.scores_of(d, self.rows)
        self._limits, self._reach = models.limits(d, self.rows), models.reach(d, self.rows)
        self._model = self.outcome.models[d]
        self._columns = self._model.span.positions
        transform, units = self.outcome.transform, self.outcome.data.units
        start = transform(completed.quantiles(d, self.rows))
        # On the transformed scale, in standard units.
        self._density = transform.slope(start) * units.y_scale / completed.sparsities(d, self.rows)
        white, basis = self._basis(self._columns)
        self._coef = (start - units.y_centre) / units.y_scale @ basis.T @ white
        self.scores = self._score()
        self._score_cov = self._covariance_across_levels()

    def quantiles(self, rows: Population) -> Floats:
        """The fitted quantiles of any rows, in the outcome's units; (T, m)."""
        return self.outcome.transform.inverse(self._fitted(rows))

    def row_errors(self) -> Floats:
        """Each of the arm's scores over its density, in the outcome's units; (T, n)."""
        slope = self.outcome.transform.slope(self._fitted(self.rows))
        return self.scores.value * slope * self.outcome.data.units.y_scale / self._density

    def correct(self, target: Target, fit: ArmFit) -> tuple[ArmFit, Floats]:
        """Turn the completed data's fit at a profile into that of the censored data.

        Its weights move toward the rows that censoring spares, and match the same columns again.
        Also return the share of the variance that comes from rows without a score.
        """
        outcome, scores, tau = self.outcome, self.scores, self._tau
        unit, slope = outcome.data.units.y_scale, outcome.transform.slope(self._fitted(self.rows))
        columns = np.union1d(self._columns, np.flatnonzero(fit.pilot.any(axis=0)))
        (white, basis), weights = self._basis(columns), self._weights()
        pilot, gradient = self._at(target, columns)
        plain = fit.balancing_weights / (fit.density * unit)
        shrunk = plain * scores.precision
        shrunk /= np.average(scores.precision, axis=1, weights=np.abs(plain) + 1e-300)[:, None]
        inverse = self._inverse(basis, weights)
        unmatched = gradient @ white.T - (shrunk * self._density) @ basis.T
        loading = shrunk + weights * (np.einsum("tjk,tk->tj", inverse, unmatched) @ basis)
        leverage = np.array([sum_of_squares((np.linalg.cholesky(m).T @ basis).T) for m in inverse])
        leverage = np.minimum(leverage * weights * self._density, _HIGHEST_LEVERAGE)

        spread = loading * np.sqrt(scores.inflation / (1 - leverage))
        influence = loading * scores.value / (1 - leverage)
        formula = loading_variance(tau, spread)
        unseen = loading_variance(tau, spread * ~scores.seen)
        observed = sum_of_squares(influence)
        # The completed fit has checked the densities, and says by what factor the formula errs.
        checked = ratio(sum_of_squares(fit.loading / unit), sum_of_squares(plain))
        variance = np.maximum(observed + unseen, formula * checked)
        estimate = pilot + np.sum(loading * scores.value, axis=1) * unit
        corrected = replace(
            fit,
            estimate=np.where(np.isnan(fit.estimate), np.nan, estimate),
            loading=spread * (np.sqrt(ratio(variance, formula)) * unit)[:, None],
            influence=influence * (np.sqrt(ratio(variance, observed)) * unit)[:, None],
            balancing_weights=loading * self._density / slope,
            score_cov=self._score_cov,
        )
        return corrected, ratio(unseen, formula)

    def _fitted(self, rows: Population) -> Floats:
        units = self.outcome.data.units
        return self._coef @ self.outcome.take(rows, self._columns) * units.y_scale + units.y_centre

    def _at(self, target: Target, columns: Indices) -> tuple[Floats, Floats]:
        """The profile's fitted quantiles, and their gradient in standard coefficients."""
        outcome, units = self.outcome, self.outcome.data.units
        if not outcome.transform:
            z = outcome.vector(target)
            pilot = self._coef @ units.profile(z)[self._columns] * units.y_scale
            return pilot + units.level(z) * units.y_centre, units.profile(z)[None, columns]
        pilot, gradient = np.zeros(len(self._tau)), np.zeros((len(self._tau), len(columns)))
        for rows in target.populations:
            fitted = self._fitted(rows)
            pilot += outcome.transform.inverse(fitted) @ rows.shares
            gradient += (
                outcome.transform.slope(fitted) * rows.shares @ outcome.take(rows, columns).T
            )
        return pilot, gradient

    def _basis(self, columns: Indices) -> tuple[Floats, Floats]:
        """An orthonormal basis of the arm's columns, and the matrix that gives it."""
        left, sizes, basis = np.linalg.svd(self.outcome.take(self.rows, columns), False)
        kept = sizes > _COLLINEAR * sizes.max(initial=0.0)
        return (left[:, kept] / sizes[kept]).T, basis[kept]

    def _weights(self) -> Floats:
        return self._augmented.outcomes.weights * self.scores.precision * self._density

    def _inverse(self, basis: Floats, weights: Floats) -> Floats:
        return np.linalg.inv([(basis * row) @ basis.T for row in weights * self._density])

    def _score(self) -> RowScores:
        q, tau, (low, high) = self.quantiles(self.rows), self._tau[:, None], self._limits
        seen = (q >= low) & (q <= high)
        value = np.where(seen, self._smoothed_scores(), 0.0)
        # What a row shows of its distribution tells the less, the further it stops short.
        shown = np.where(q < low, (1 - self._reach[0]) / (1 - tau), self._reach[1] / tau)
        inflation = self._augmented.inflation(np.minimum(q, high))
        return RowScores(
            value, seen, inflation / np.where(seen, 1, shown.clip(_LEAST_INFORMATION, 1))
        )

    def _smoothed_scores(self) -> Floats:
        """The scores under the default's narrow kernel, which narrows further beside a limit.

        Without covariates there is none, so that the estimate is Kaplan and Meier's.
        """
        outcome, model, tau = self.outcome, self._model, self._tau[:, None]
        transform, fitted = outcome.transform, self._fitted(self.rows)
        widest = (
            relative_widths(model.n_effective)[1] * estimate_sparsity(model, self._tau).evenness
        )
        deviation = stats.norm.pdf(ndtri(tau)) * outcome.data.units.y_scale / self._density
        room = np.minimum(fitted - transform(self._limits[0]), transform(self._limits[1]) - fitted)
        relative = np.clip(room / (deviation * _KERNEL[-1]), 0, widest[:, None])
        relative *= outcome.data.units.varies[self._columns].any()
        thresholds = (transform.inverse(fitted + step * relative * deviation) for step in _KERNEL)
        above = sum(self._augmented.spread_exceeds(q.clip(*self._limits)) for q in thresholds)
        return blurred_level(tau, relative) - 1 + above / len(_KERNEL)

    def _covariance_across_levels(self) -> Floats:
        """Scores are a martingale in the level, whose variance grows faster under censoring."""
        scores, tau = self.scores, self._tau
        both = (scores.precision * scores.seen)[1:] * scores.seen[:-1]
        growth = np.log(scores.inflation[1:] / scores.inflation[:-1])
        growth = np.maximum(ratio(np.sum(growth * both, axis=1), both.sum(axis=1)), 0.0)
        total = np.append(0.0, np.cumsum(growth))
        bridge = np.minimum.outer(tau, tau) - np.outer(tau, tau)
        return bridge * np.exp(-np.abs(np.subtract.outer(total, total)) / 2)
