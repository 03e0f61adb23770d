"""Comparisons of cells that leave the same columns a little out of balance.

A column that is too weak to select biases a cell by its imbalance times its coefficient. That is
small beside one cell's error, but not beside that of the difference of two close cells, whose
sampling errors cancel. So a share of each cell's variance is set aside for those biases.
"""

from dataclasses import replace

import numpy as np

from hqte._inference.estimates import Estimates, Part
from hqte._util.arrays import Floats, Indices, norms, ratio, sum_of_squares

# A column counts if it holds this share of what sets a cell apart from the closest other one.
# Hundreds of smaller shares are noise: few columns matter, and most of those have been selected.
_SHARE = 0.05
# At most this share of a standard error is set aside.
_LARGEST = 0.7
# Cells whose distances to all others are found at a time.
_BLOCK = 256


def telling_biases(biases: Floats) -> Floats | None:
    """Of each column's plausible bias, (cells, arms, p), those that set cells apart, by arm."""
    if len(biases) < 2 or not biases.any():
        return None
    telling = _telling_columns(biases.reshape(len(biases), -1) / np.abs(biases).max())
    return biases[..., np.unique(telling % biases.shape[2])].swapaxes(0, 1)


def _telling_columns(biases: Floats) -> Indices:
    lengths = sum_of_squares(biases)
    found = np.zeros(biases.shape[1], bool)
    for first in range(0, len(biases), _BLOCK):
        block = biases[first : first + _BLOCK]
        distance = lengths - 2 * block @ biases.T
        distance[np.arange(len(block)), first + np.arange(len(block))] = np.inf
        apart = (block - biases[distance.argmin(axis=1)]) ** 2
        found |= (apart > _SHARE * apart.sum(axis=1, keepdims=True)).any(axis=0)
    return np.flatnonzero(found)


def set_aside(estimates: Estimates, factor: Floats) -> Estimates:
    """Allow for the biases ``factor``, (cells, columns). It changes only correlations."""
    if not factor.any():
        return estimates
    sampled = replace(estimates, parts=tuple(part for part in estimates.parts if not part.exact))
    allowances = [part for part in estimates.parts if part.exact]
    std_error = np.nan_to_num(sampled.std_error)
    size = np.broadcast_to(norms(factor)[:, None], std_error.shape)
    share = np.minimum(ratio(size, std_error), _LARGEST)
    kept = np.sqrt(1 - share**2)[..., None]
    parts = [replace(part, factor=part.factor * kept) for part in sampled.parts]
    own = Part(factor[:, None, :] * ratio(share * std_error, size)[..., None], exact=True)
    return replace(estimates, parts=(*parts, own, *allowances))
