"""The probability of each arm, or of any other label: a logit on forward-selected terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert
from scipy.special import expit, log_softmax, softmax

from hqte._data.target import Population
from hqte._matrix import Basis
from hqte._nuisance.cross_fitting import CrossFitter
from hqte._nuisance.outcome.standard import Standardised
from hqte._nuisance.terms.search import STRICT, TermSearch, WorkingFit, extended
from hqte._nuisance.terms.terms import Term, evaluate
from hqte._solvers.newton import maximise
from hqte._util.arrays import NO_INDICES, Floats, Indices, Mask

# Noise columns let in, on average. One costs a little precision; a missed confounder is a bias.
_FALSE_ENTRIES = 1.0
# A normal prior with this precision on each standardised coefficient keeps separated rows finite.
_RIDGE = 0.2
# A fitted propensity stays this far from 0 and 1, so that its odds are finite.
_LEAST_PROPENSITY = 1e-6
# No inverse weight exceeds their mean, times this share of the root of their number.
_TRUNCATION = 0.5
# Newton's method stops at this decrement, after about five steps.
_CONVERGED = 1e-16


@dataclass(frozen=True)
class Propensity:
    """A fitted multinomial logit, on a constant, the ``columns`` and the ``terms``."""

    columns: Indices
    terms: tuple[Term, ...]
    coef: Floats  # (K, s)

    @classmethod
    def constant(cls, label: Indices | Mask, weights: Floats) -> "Propensity":
        """That of a label which was assigned at random."""
        return cls(NO_INDICES, (), np.log(np.bincount(label, weights))[:, None])

    def probabilities(self, rows: Population) -> Floats:
        """The probability of each value of the label in these rows; (K, m)."""
        regressors = np.concatenate([rows.take(self.columns), evaluate(self.terms, rows)])
        return softmax(self.coef[:, :1] + self.coef[:, 1:] @ regressors, axis=0)

    def at(self, rows: Population) -> Floats:
        """The probability that a binary label is true."""
        return self.probabilities(rows)[1]


def fit_propensity(
    data: Standardised, label: Indices | Mask, curved: bool, learner: CrossFitter | None = None
) -> Propensity:
    """Model a ``label`` with the values 0 to K - 1, given in the sample's order.

    Only if it is ``curved`` do terms enter beside the columns. Each value is told from the rest by
    its own search, and one model takes all that they find.
    """
    label = label.astype(np.intp)
    weights = data.sample.weights[data.order]
    n_values = max(label.max() + 1, 2)
    searches = []
    for value in range(n_values) if n_values > 2 else [1]:
        regression = _GrowingLogit(label[data.order] == value, weights)
        search = TermSearch(data, regression, NO_INDICES, ())
        if curved:
            search.add_terms(STRICT, products=False)
        search.add_columns(_FALSE_ENTRIES)
        if learner is not None:
            search.try_predictions(learner.treatment(label == value))
        searches.append(search)
    columns = np.fromiter(dict.fromkeys(j for each in searches for j in each.columns), np.intp)
    terms = tuple(dict.fromkeys(term for each in searches for term in each.terms))
    lines = data.everyone.columns.take(columns) / data.everyone.root
    regressors = np.concatenate([np.ones((1, len(label))), lines, evaluate(terms, data.rows)])
    coef = multinomial_logit(regressors, label[data.order], weights, n_values)
    slopes = coef[:, 1 : 1 + len(columns)]
    slopes /= data.units.scale[columns]
    coef[:, 0] -= slopes @ data.units.centre[columns]
    return Propensity(columns, terms, coef)


def multinomial_logit(regressors: Floats, label: Indices, weights: Floats, n_values: int) -> Floats:
    """Maximise sum_i w_i log softmax(B x_i)[label_i] - ridge sum_j var(x_j) |B_j|^2; (K, s).

    B = C theta for Helmert's contrasts C, so no value is the reference and their order is idle.
    With two values, theta is the usual logit's coefficient.
    """
    contrasts = helmert(n_values).T / np.sqrt(2)
    if n_values == 2:
        return np.outer(contrasts, logit(regressors, label == 0, weights))
    observed = contrasts[label].T
    ridge = np.tile(_RIDGE * regressors.var(axis=1), n_values - 1)

    def objective(theta: Floats) -> tuple[float, Callable[[], tuple[Floats, Floats]]]:
        logs = log_softmax(contrasts @ theta.reshape(n_values - 1, -1) @ regressors, axis=0)
        fit = weights @ logs[label, np.arange(len(label))]
        return float(fit - ridge @ theta**2 / 2), lambda: derivatives(theta, np.exp(logs))

    def derivatives(theta: Floats, probabilities: Floats) -> tuple[Floats, Floats]:
        mean = contrasts.T @ probabilities
        second = np.einsum("ka,kb,ki->abi", contrasts, contrasts, probabilities)
        information = (second - mean[:, None] * mean) * weights
        blocks = [[(regressors * each) @ regressors.T for each in row] for row in information]
        gradient = (((observed - mean) * weights) @ regressors.T).ravel() - ridge * theta
        return gradient, np.block(blocks) + np.diag(ridge)

    theta = maximise(objective, np.zeros(len(ridge)), _CONVERGED).point
    return contrasts @ theta.reshape(n_values - 1, -1)


def logit(regressors: Floats, label: Mask, weights: Floats, start: Floats | None = None) -> Floats:
    """The same for two values, which is several times as fast; ``start`` has the first ones."""
    ridge = _RIDGE * regressors.var(axis=1)

    def objective(coef: Floats) -> tuple[float, Callable[[], tuple[Floats, Floats]]]:
        index = coef @ regressors
        fit = weights @ (label * index - np.logaddexp(0, index))
        return float(fit - ridge @ coef**2 / 2), lambda: derivatives(coef, expit(index))

    def derivatives(coef: Floats, p: Floats) -> tuple[Floats, Floats]:
        information = (regressors * (weights * p * (1 - p))) @ regressors.T + np.diag(ridge)
        return regressors @ (weights * (label - p)) - ridge * coef, information

    first = np.zeros(len(ridge)) if start is None else np.pad(start, (0, len(ridge) - len(start)))
    return maximise(objective, first, _CONVERGED).point


def bounded(propensity: Floats) -> Floats:
    """The propensities, kept from 0 and 1. Calibration, and not this bound, tames the weights."""
    return np.clip(propensity, _LEAST_PROPENSITY, 1 - _LEAST_PROPENSITY)


def weight_limit(mean: float, count: int) -> float:
    """Where so many inverse weights are truncated, lest a few carry an estimate (Ionides, 2008)."""
    return float(mean * _TRUNCATION * np.sqrt(count))


class _GrowingLogit:
    """The `Regression` that a search refits."""

    parts: Sequence[slice] = (slice(None),)

    def __init__(self, label: Mask, weights: Floats) -> None:
        self._label = label
        self._weights = weights
        self._coef = np.empty(0)
        self._regressors = np.empty((0, len(label)))
        self.add(np.ones((1, len(label))))

    def add(self, regressors: Floats) -> None:
        self._regressors = np.vstack([self._regressors, regressors])
        self._coef = logit(self._regressors, self._label, self._weights, self._coef)
        index = self._coef @ self._regressors
        root = np.sqrt(self._weights * np.maximum(expit(index) * expit(-index), 1e-12))
        basis = extended(Basis(regressors[:0]), self._regressors * root)
        residual = self._weights * (self._label - expit(index)) / root
        self.fit = WorkingFit(root, [basis], [basis.project_out(residual)])
