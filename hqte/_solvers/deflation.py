"""One step of forward selection, in a single compiled pass over the candidates."""

from typing import NamedTuple

import numpy as np

from hqte._jit import kernel
from hqte._pieces import for_each, is_one_piece, runs
from hqte._typing import Floats, Indices

# A step reads each candidate about this often. If that is much work, threads share so many groups.
_PASSES, _GROUPS = 4, 4


class Sums(NamedTuple):
    """Of each of m vectors, over its entries."""

    squares: Floats
    weighted_squares: Floats
    cubes: Floats
    fourths: Floats
    products: Floats  # (k, m): with each score


def deflated_sums(
    block: Floats, running: Indices, direction: Floats, root: Floats, scores: Floats
) -> Sums:
    """Take a unit ``direction`` out of the ``running`` rows of ``block``, in place, and sum them.

    The weights of the squares are ``root**2``.
    """
    sums = np.empty((len(running), 4 + len(scores)))
    scores = np.ascontiguousarray(scores)

    def deflate(some: slice) -> None:
        _deflate(block, running[some], direction, root, scores, sums[some])

    count = 1 if is_one_piece(len(root), _PASSES * len(running)) else _GROUPS
    list(for_each(deflate, runs(len(running), count)))
    return Sums(sums[:, 0], sums[:, 1], sums[:, 2], sums[:, 3], sums[:, 4:].T)


@kernel
def _deflate(
    block: Floats, running: Indices, direction: Floats, root: Floats, scores: Floats, sums: Floats
) -> None:
    for j in range(len(running)):
        vector = block[running[j]]
        along = squares = weighted = cubes = fourths = 0.0
        for i in range(len(vector)):
            along += vector[i] * direction[i]
        for i in range(len(vector)):
            value = vector[i] - along * direction[i]
            vector[i], square = value, value * value
            squares += square
            weighted += square * root[i] * root[i]
            cubes += square * value
            fourths += square * square
        sums[j, 0], sums[j, 1], sums[j, 2], sums[j, 3] = squares, weighted, cubes, fourths
        for k in range(len(scores)):
            product = 0.0
            for i in range(len(vector)):
                product += scores[k, i] * vector[i]
            sums[j, 4 + k] = product
