"""Compiled passes over the rows of binned variables."""

import numpy as np
from numpy.typing import NDArray

from hqte._jit import kernel
from hqte._typing import Floats, Indices

Codes = NDArray[np.uint8]  # each row's bin


@kernel
def cut(ordered: Floats, edges: Indices, sums: Floats) -> int:
    """Set each bin's first rank in ``edges`` and add its values to ``sums``; return their number.

    A bin starts at the first rise from its share of the ranks on, or else at the last rise, so that
    tied values share one. With no more distinct values than bins, each has its own.
    """
    n, most = len(ordered), len(sums)
    n_rises = last_rise = 0
    for i in range(1, n):
        if ordered[i] > ordered[i - 1]:
            n_rises, last_rise = n_rises + 1, i
    count, due = 1, n  # the rank at which the next bin is due, times ``most``
    edges[0], sums[0] = 0, ordered[0]
    for i in range(1, n):
        is_due = i * most >= due or (i == last_rise and due < n * most)
        if (is_due or n_rises < most) and ordered[i] > ordered[i - 1]:
            edges[count], count, due = i, count + 1, (i * most // n + 1) * n
        sums[count - 1] += ordered[i]
    return count


@kernel
def encode(values: Floats, firsts: Floats, codes: Codes) -> None:
    """Add to ``codes`` how many of the bins' ``firsts`` each value reaches."""
    for first in firsts:
        for i in range(len(values)):
            codes[i] += values[i] >= first


@kernel
def add_by_bin(codes: Codes, values: Floats, sums: Floats) -> None:
    """Add (rows, m) values to the (variables, bins, m) sums, by their (variables, rows) codes."""
    for i in range(len(values)):
        for v in range(len(codes)):
            code = codes[v, i]
            for j in range(values.shape[1]):
                sums[v, code, j] += values[i, j]
