"""Inverse probability weights that are calibrated on a basis, and the scores that go with them.

An arm's rows stand for themselves and, through their odds, for the other arms' rows. Tilting the
odds until they reproduce those rows' totals of the basis is the calibrated estimation of Tan
(2020). The error of the weights then shows in the scores as a regression on the basis, whichever
of the two models is wrong.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, special

from hqte._data.sample import Sample
from hqte._data.target import Group
from hqte._nuisance.dense.block import Confounding, inflation
from hqte._nuisance.outcome.model import HIGHEST_LEVERAGE
from hqte._nuisance.propensity import bounded
from hqte._solvers.newton import maximise
from hqte._util.arrays import Floats, Indices, Mask, sum_of_squares

# The prior standard deviation of the tilt, in log odds for each standard deviation of a column.
# It keeps the weights finite where the arms do not overlap; the outcome model bridges the rest.
_TILT = 0.5
# A column whose spread is below this share of its size differs from a constant by rounding.
_CONSTANT = 1e-9
# Newton's method stops at this decrement, after about five steps.
_CONVERGED = 1e-16


class Calibration:
    """The weights with which the rows of one arm stand for a population.

    ``assigned`` has each of the n rows' arm, and ``propensities`` is (K, n). Any other array that
    is passed in, such as the (s, m) ``basis``, has only the group's m rows. With the (n,)
    probabilities of ``response``, the arm's rows that have an outcome stand for the others too.

    The indices of dense ``confounding`` are matched by a regression step, and not by tilting:
    each holds a row's own arm, so the arms overlap in it far less than in any covariate.
    """

    def __init__(
        self,
        sample: Sample,
        group: Group,
        arm: int,
        assigned: Indices | Mask,
        propensities: Floats,
        basis: Floats,
        confounding: Confounding,
        response: Floats | None = None,
    ) -> None:
        self._rows = rows = group.rows
        self._sampling = sample.weights[rows]
        self._own = assigned[rows] == arm
        p = bounded(propensities)
        seen = p[arm]
        if response is not None:
            self._own &= sample.responded[rows]
            seen = bounded(p[arm] * response)
        treated = p[1:].sum(axis=0)
        self.shares = group.shares(assigned > 0, treated)
        self._basis = _standardised(np.vstack([-special.logit(seen[rows]), basis]), self._sampling)

        n_tilted = len(self._basis)
        indices = _standardised(confounding.indices, self._sampling)[1:]
        self._basis = np.vstack([self._basis, indices])

        sampling = self._sampling[self._own]
        others = self._sampling * self.shares[rows] * ~self._own
        absent = np.sum([group.shares(k > 0, treated) * p[k] for k in range(len(p)) if k != arm], 0)
        absent += group.shares(arm > 0, treated) * (p[arm] - seen)
        odds = (absent / seen)[rows][self._own]
        self._projection = np.zeros((len(self._basis), len(odds)))
        if others.any():  # the treated need no model to stand for the treated
            columns = self._basis[:, self._own]
            tilted, ridge = _tilt(
                columns[:n_tilted], sampling * odds, self._basis[:n_tilted], others
            )
            hessian = (columns * tilted) @ columns.T + ridge * np.diag(np.arange(len(columns)) > 0)
            self._projection = linalg.solve(hessian, columns * tilted, assume_a="pos")
            gap = self._basis[n_tilted:] @ others - columns[n_tilted:] @ tilted
            odds = (tilted + gap @ self._projection[n_tilted:]) / sampling
        self._weights = self.shares[rows] * self._own
        self._weights[self._own] += odds
        self.weights = self._spread(self._weights)
        self._inflation = inflation(confounding.allowance, self._weights[self._own])

    @property
    def regressors(self) -> Floats:
        """The basis times each row's whole weight; (n, s)."""
        fitted = self._basis if self._projection.any() else self._basis[:1]
        return self._spread(fitted * (self._weights * self._sampling)).T

    def total(self, values: Floats, predictions: Floats) -> Floats:
        """``sum_i s_i mu_i + sum_i w_i (v_i - mu_i)``, for (k, m) values v and predictions mu.

        The population's rows have the shares s. Only the arm's own rows have a weight w.
        """
        weighted = self._sampling * self._weights
        return values @ weighted + predictions @ (
            self._sampling * self.shares[self._rows] - weighted
        )

    def scores(self, values: Floats, predictions: Floats) -> Floats:
        """Each row's share in the error of `total`, with left-out residuals; (k, n)."""
        own = self._own
        residuals = values - predictions
        fitted = predictions + residuals[:, own] @ self._projection.T @ self._basis
        leverage = np.einsum("ji,ji->i", self._basis[:, own], self._projection)
        factor = self._weights * self._inflation
        factor[own] /= 1 - np.minimum(leverage, HIGHEST_LEVERAGE)
        return self._spread(self.shares[self._rows] * fitted + factor * (values - fitted))

    def _spread(self, values: Floats) -> Floats:
        """From the group's rows to all rows."""
        if self._rows.all():
            return values
        spread = np.zeros((*values.shape[:-1], len(self._rows)))
        spread[..., self._rows] = values
        return spread


def _standardised(columns: Floats, weights: Floats) -> Floats:
    """A constant, then those columns that vary, with mean zero and variance one."""
    share = weights / weights.sum()
    centred = columns - (columns @ share)[:, None]
    spread = np.sqrt(sum_of_squares(centred * np.sqrt(share)))
    varies = spread > _CONSTANT * np.maximum(np.abs(columns).max(axis=1), 1)
    return np.vstack([np.ones(len(weights)), centred[varies] / spread[varies, None]])


def _tilt(columns: Floats, odds: Floats, basis: Floats, others: Floats) -> tuple[Floats, float]:
    """``max_t  t' target - sum_i odds_i exp(t' x_i) - t' R t / 2``, for ``basis @ others``.

    Return the tilted odds, and the ridge on their scale.
    """
    size = others.sum()
    odds = odds / odds.sum()
    target = basis @ others / size
    # An imbalance has this variance by chance alone, so the ridge is that of a normal posterior.
    noise = odds @ odds + others @ others / size**2
    ridge = np.r_[0, np.full(len(columns) - 1, noise / _TILT**2)]

    def objective(tilt: Floats) -> tuple[float, Callable[[], tuple[Floats, Floats]]]:
        with np.errstate(over="ignore"):  # a step too far
            tilted = odds * np.exp(tilt @ columns)
            value = target @ tilt - tilted.sum() - ridge @ tilt**2 / 2
        return float(value), lambda: (target - columns @ tilted - ridge * tilt, hessian(tilted))

    def hessian(tilted: Floats) -> Floats:
        return (columns * tilted) @ columns.T + np.diag(ridge)

    tilted = odds * np.exp(maximise(objective, np.zeros(len(columns)), _CONVERGED).point @ columns)
    return tilted * (size / tilted.sum()), float(noise / _TILT**2 * size)
