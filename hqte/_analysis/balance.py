"""How far each arm lies from a profile, column by column, before and after weighting."""

import numpy as np

from hqte._analysis.records import Data, ProfileFit
from hqte._data.matrices import chunks
from hqte._report.diagnostic_plots import Balance
from hqte._typing import Floats


def pooled_spread(data: Data) -> Floats:
    """Each column's standard deviation over both arms; exactly zero if it is constant."""
    exog, mean = data.design.exog, data.design.pooled_mean
    weight = _sampling_weights(data)
    squares = sum(weight[rows] @ (exog[rows] - mean) ** 2 for rows in chunks(*exog.shape))
    return np.sqrt(squares / weight.sum())


def _sampling_weights(data: Data) -> Floats:
    return np.ones(len(data.design.exog)) if data.design.weights is None else data.design.weights


def measure(data: Data, fit: ProfileFit, z: Floats, spread: Floats) -> Balance:
    """The gaps in the columns that vary, each at the level where it is widest."""
    varies = spread > 0
    before, after = [], []
    for d, arm in enumerate(fit.arms):
        rows = data.rows_of(d)
        # Zeros for the other arm spare a copy of this arm's rows.
        weights = np.zeros((1 + len(arm.balancing_weights), len(data.design.exog)))
        sampling = _sampling_weights(data)[rows]
        weights[0, rows] = arm.balancing_weights.sum(axis=1).mean() * sampling / sampling.sum()
        weights[1:, rows] = arm.balancing_weights
        gaps = (z - weights @ data.design.exog)[:, varies] / spread[varies]
        widest = 1 + np.abs(gaps[1:]).argmax(axis=0)
        before.append(gaps[0])
        after.append(gaps[widest, np.arange(gaps.shape[1])])
    return Balance(np.array(before), np.array(after))
