"""One step of forward selection, in a single compiled pass over the candidates."""

from typing import NamedTuple

import numpy as np

from hqte._util.arrays import Floats, Indices
from hqte._util.jit import kernel
from hqte._util.parallel import in_runs

# A step reads or writes each candidate this often.
_PASSES = 3


class Sums(NamedTuple):
    """Of each of m vectors, over its entries."""

    along: Floats  # its product with the direction, before that was taken out
    squares: Floats
    weighted_squares: Floats
    cubes: Floats
    fourths: Floats


def deflated_sums(block: Floats, running: Indices, direction: Floats, weight: Floats) -> Sums:
    """Take a unit ``direction`` out of the ``running`` rows of ``block``, in place; sum them."""
    sums = np.empty((len(running), len(Sums._fields)))

    def deflate(some: slice) -> None:
        _deflate(block, running[some], direction, weight, sums[some])

    in_runs(deflate, len(running), _PASSES * len(weight))
    return Sums(*sums.T)


@kernel
def _deflate(
    block: Floats, running: Indices, direction: Floats, weight: Floats, sums: Floats
) -> None:
    for j in range(len(running)):
        vector = block[running[j]]
        along = squares = weighted = cubes = fourths = 0.0
        for i in range(len(vector)):
            along += vector[i] * direction[i]
        for i in range(len(vector)):
            value = vector[i] - along * direction[i]
            vector[i] = value
            square = value * value
            squares += square
            weighted += square * weight[i]
            cubes += square * value
            fourths += square * square
        sums[j, 0] = along
        sums[j, 1] = squares
        sums[j, 2] = weighted
        sums[j, 3] = cubes
        sums[j, 4] = fourths
