"""One step of forward selection, in a single compiled pass over the candidates."""

from typing import NamedTuple

import numpy as np

from hqte._jit import kernel
from hqte._typing import Floats, Indices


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
    powers, products = np.empty((4, len(running))), np.empty((len(scores), len(running)))
    _deflate(block, running, direction, root, np.ascontiguousarray(scores), powers, products)
    return Sums(powers[0], powers[1], powers[2], powers[3], products)


@kernel
def _deflate(
    block: Floats, running: Indices, direction: Floats, root: Floats, scores: Floats,
    powers: Floats, products: Floats,
) -> None:  # fmt: skip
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
        powers[0, j], powers[1, j], powers[2, j], powers[3, j] = squares, weighted, cubes, fourths
        for k in range(len(scores)):
            product = 0.0
            for i in range(len(vector)):
                product += scores[k, i] * vector[i]
            products[k, j] = product
