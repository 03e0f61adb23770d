"""Tied outcomes: how far rounding has moved each, and which are true mass points."""

import numpy as np

from hqte._typing import Floats

# A value is spread at most this far, in probability, past its own share, so that a mass point
# leaves the levels around it alone.
_LONGEST_REACH = 0.15


def rounding_widths(y: Floats) -> Floats:
    """Half-widths over which to spread tied outcomes so that they have a density again.

    On a grid this is the grid's step, and for a heap the range that its share would fill.
    It is zero for an untied value and at either end of the outcome's range.
    """
    values, place, counts = np.unique(y, return_inverse=True, return_counts=True)
    share = counts / len(y)
    middle = np.cumsum(share) - share / 2
    reach = share / 2 + np.minimum(share / 2, _LONGEST_REACH)
    below = values - np.interp(middle - reach, middle, values)
    above = np.interp(middle + reach, middle, values) - values
    return np.where(counts > 1, np.minimum(below, above), 0.0)[place]
