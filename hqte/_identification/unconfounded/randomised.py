"""A declared experiment, in which covariates serve precision alone.

Each arm's share below y is corrected by its chance imbalance in one prediction W of that share:

    F_d(y) = mean_d 1{Y <= y} - b_d (mean_d W(y) - mean W(y)).

No row's own outcome enters its W, so the errors allow for overfitting. The coefficient b_d has the
least variance under the design. It is zero where W is of no use, and so adjusting cannot lose.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special, stats

from hqte._data.sample import Sample
from hqte._data.target import Population
from hqte._identification.protocol import KNOTS, Fitted
from hqte._identification.unconfounded.aipw import AIPW
from hqte._nuisance.nuisances import Nuisances
from hqte._study.experiments import covariance_root
from hqte._util.arrays import Floats, Indices, Mask, group_sums

# The ridge penalties that are tried, for standardised columns, as shares of the number of rows.
_PENALTIES = np.r_[np.geomspace(1e-3, 10, 9), 1e9]
# With this many blocks, each is left out whole, since its rows are compared with one another.
_MANY_BLOCKS = 20
_NODES = special.ndtri((np.arange(24) + 0.5) / 24)


class RandomisedAIPW(AIPW):
    """Takes from the outcome's model only its choice of columns. Every row has an outcome."""

    method = "adjusted difference"

    def __init__(self, nuisances: Nuisances) -> None:
        super().__init__(nuisances)
        self.added_terms = self.added_terms[bool(self.outcome.transform) :]  # ranks need no scale

    def adjustment(self, arm: int, rows: Population) -> Fitted:
        return _Prediction(self._arms[arm], rows.index)

    def calibrated_on(self, predicted: Fitted, own: Mask, rows: Population) -> Floats:
        return np.empty((0, len(rows)))

    @cached_property
    def _arms(self) -> list["_Arm"]:
        sample = self.sample
        ranks = np.empty(len(self.sample.arm))
        for rows in map(sample.rows_of, range(sample.n_arms)):
            ranks[rows] = (stats.rankdata(sample.endog[rows]) - 0.5) / len(rows)
        scores = special.ndtri(ranks)
        index = _left_out_index(
            sample, self.outcome.take(Population.of(sample), self.columns), scores
        )
        spread = float(np.sqrt(np.mean((scores - index) ** 2))) or 1.0
        return [_Arm(sample, d, scores, index, spread) for d in range(sample.n_arms)]


@dataclass(frozen=True, eq=False)
class _Arm:
    """The model in which an outcome's normal score in its arm is ``index + spread * error``."""

    sample: Sample
    arm: int
    scores: Floats
    index: Floats
    spread: float

    def cdf(self, y: Floats, rows: Indices | slice = slice(None)) -> Floats:
        score = np.interp(y, *self._curve)
        return special.ndtr((score[:, None] - self.index[rows]) / self.spread)

    def mean(self, horizon: float) -> Floats:
        values, scores = self._curve
        capped = np.minimum(values, horizon)
        at_nodes = (np.interp(self.index + self.spread * e, scores, capped) for e in _NODES)
        return np.asarray(sum(at_nodes)) / len(_NODES)

    @cached_property
    def coefficient(self) -> float:
        """That of the distribution function."""
        knots = np.quantile(self.sample.endog[self.sample.rows_of(self.arm)], KNOTS)
        return self.coefficient_of(1.0 * (self.sample.endog <= knots[:, None]), self.cdf(knots))

    def coefficient_of(self, values: Floats, predictions: Floats) -> float:
        """``b = Cov(arm's mean of the values, its imbalance in W) / Var(imbalance)``, in [0, 1]."""
        everyone = self.sample.weights / self.sample.weights.sum()
        own = everyone * (self.sample.arm == self.arm)
        own /= own.sum()
        unit = np.abs(values).max() or 1.0
        values = values / unit
        predictions = predictions / unit
        error = covariance_root(self.sample, own * (values - (values @ own)[:, None]))
        imbalance = covariance_root(
            self.sample, (own - everyone) * (predictions - (predictions @ everyone)[:, None])
        )
        variance = np.sum(imbalance**2)
        return float(np.clip(np.sum(error * imbalance) / variance, 0, 1)) if variance else 0.0

    @cached_property
    def _curve(self) -> tuple[Floats, Floats]:
        """The arm's distinct outcomes, and their normal scores."""
        rows = self.sample.rows_of(self.arm)
        values, first = np.unique(self.sample.endog[rows], return_index=True)
        return values, self.scores[rows][first]


@dataclass(frozen=True, eq=False)
class _Prediction:
    """``b W`` in some rows, moved to the mean of W."""

    model: _Arm
    rows: Indices | slice

    def cdf(self, y: Floats) -> Floats:
        return _shrunk(self.model.cdf(y, self.rows), self.model.coefficient)

    def mean(self, horizon: float) -> Floats:
        predictions = self.model.mean(horizon)[None]
        values = np.minimum(self.model.sample.endog, horizon)[None]
        return _shrunk(predictions[:, self.rows], self.model.coefficient_of(values, predictions))[0]


def _shrunk(predictions: Floats, coefficient: float) -> Floats:
    mean = predictions.mean(axis=1, keepdims=True)
    return mean + coefficient * (predictions - mean)


def _left_out_index(sample: Sample, columns: Floats, scores: Floats) -> Floats:
    """``x_i' b_-i``, for the ridge regression b within blocks, fitted without row i's unit.

    All arms share it: their average slope is the best one for their difference. The penalty is
    that with the least left-out error.
    """
    assert sample.assignment is not None
    blocks = sample.assignment.blocks
    weights = sample.weights
    columns = columns[np.ptp(columns, axis=1) > 0]
    if not len(columns):
        return np.zeros(len(scores))
    columns = columns - (columns @ weights / len(scores))[:, None]
    columns /= np.sqrt(columns**2 @ weights / len(scores))[:, None]
    both = np.vstack([columns, scores])
    both -= (group_sums(blocks, both * weights) / np.bincount(blocks, weights))[:, blocks]
    both *= np.sqrt(weights)
    units = blocks if blocks.max() + 1 >= _MANY_BLOCKS else None
    if sample.clusters is not None and (
        units is None or sample.assigned_units is not sample.clusters
    ):
        units = sample.clusters
    # In the eigenvectors' basis, every penalty leaves the normal equations diagonal.
    values, vectors = np.linalg.eigh(both[:-1] @ both[:-1].T)
    within = vectors.T @ both[:-1]
    columns = vectors.T @ columns
    best = np.zeros(len(scores))
    least = np.inf
    for penalty in _PENALTIES * len(scores):
        slopes = _left_out_slopes(within, both[-1], values + penalty, units)
        error = np.sum((both[-1] - np.sum(within * slopes, axis=0)) ** 2)
        if error < least:
            best = np.sum(columns * slopes, axis=0)
            least = error
    return best


def _left_out_slopes(x: Floats, y: Floats, diagonal: Floats, units: Indices | None) -> Floats:
    """``b_-g = b - A^-1 X_g' (I - H_gg)^-1 r_g`` for each row's unit g, (s, n); A is diagonal."""
    solved = x / diagonal[:, None]
    slopes = solved @ y
    residuals = y - slopes @ x
    if units is None:
        return slopes[:, None] - solved * (residuals / (1 - np.sum(solved * x, axis=0)))
    found = np.empty(x.shape)
    order = np.argsort(units, kind="stable")
    sizes = np.bincount(units)
    for size in np.unique(sizes[sizes > 0]):
        rows = order[sizes[units[order]] == size].reshape(-1, size)
        own = x.T[rows]
        own_solved = solved.T[rows].swapaxes(1, 2)
        if size < len(x):
            step = own_solved @ np.linalg.solve(
                np.eye(size) - own @ own_solved, residuals[rows, None]
            )
        else:  # the same, by a smaller system
            step = np.linalg.solve(
                np.eye(len(x)) - own_solved @ own, own_solved @ residuals[rows, None]
            )
        found.T[rows] = slopes - step.swapaxes(1, 2)
    return found
