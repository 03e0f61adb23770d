"""Passes over a design matrix, in chunks, so that no temporary is as large as the design."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hqte._matrix import Matrix
from hqte._util.arrays import Floats, Indices

FLOAT_BYTES = 8
# Below this a private copy of the input costs nothing that a user would notice.
MAX_COPIED_BYTES = 100 * 2**20
# Half a megabyte of floats stays in the processor's cache.
_CHUNK_CELLS = 2**16
# So many rows rule out nearly every column that differs from a given one.
_SCREENING_ROWS = 32

# With so many rows of an arm, a share of them is known to within 0.06.
_ROWS_PER_ARM = 64
# Blocks grow from this many rows, so that their extremes trace a column's tail without a gap.
_MOST_BLOCKS = 48
_FIRST_BLOCK = 64


def chunks(length: int, breadth: int, at_least: int = 1) -> Iterator[slice]:
    """Slices that cut ``length`` lines of ``breadth`` cells into pieces that fit the cache."""
    step = max(at_least, _CHUNK_CELLS // max(1, breadth))
    return (slice(start, start + step) for start in range(0, length, step))


def nonfinite_columns(matrix: Matrix) -> Iterator[tuple[int, Floats]]:
    """The position and the values of each column that holds a NaN or an infinity."""
    with np.errstate(all="ignore"):
        suspects = np.flatnonzero(~np.isfinite(matrix.cross(np.ones(matrix.shape[0]))))
    for j in suspects.tolist():
        if not np.isfinite(column := matrix.take(np.r_[j])[0]).all():  # a sum can overflow
            yield j, column


def columns_equal_to(matrix: Matrix, vector: Floats) -> list[int]:
    """The columns that equal ``vector`` in every row."""
    rows = np.linspace(0, len(vector) - 1, _SCREENING_ROWS).astype(np.intp)
    rows = np.union1d(rows, [vector.argmin(), vector.argmax()])
    candidates = np.flatnonzero((matrix.rows(rows).to_array() == vector[rows, None]).all(axis=0))
    return [int(j) for j in candidates if np.array_equal(matrix.take(np.r_[j])[0], vector)]


def mean_row(matrix: Matrix, weights: Floats | None) -> Floats:
    """The weighted mean of the rows.

    It sums differences from the first row, so a constant column keeps its exact value, and
    it avoids BLAS, so the result does not depend on threads, nor on a float64 array's layout.
    """
    shares = np.ones(matrix.shape[0]) if weights is None else weights / weights.max()
    origin = matrix.rows(slice(1)).to_array()[0]
    if not matrix.is_float_array:
        return origin + matrix.centred_sums(shares, origin, squared=False) / shares.sum()
    total = np.zeros(matrix.shape[1])
    for chunk in chunks(*matrix.shape):
        differences = np.subtract(matrix.rows(chunk).to_array(), origin, order="C")
        differences *= shares[chunk, None]
        total += differences.sum(axis=0)
    return origin + total / shares.sum()


@dataclass(frozen=True)
class Sketch:
    """A few rows of m adjacent columns, and their extremes: enough to rule most columns out."""

    columns: Indices  # (m,)
    rows: Indices  # (k,), spread evenly over each arm, the controls first
    values: Floats  # (m, k)
    lows: Floats  # (m, blocks): the least value in each block of adjacent rows
    highs: Floats


def sketches(exog: Matrix, arms: Sequence[Indices]) -> Iterator[Sketch]:
    """All columns, a few at a time, after one pass. ``arms`` holds each arm's rows."""
    n, p = exog.shape
    n_blocks = min(_MOST_BLOCKS, max(1, n // _FIRST_BLOCK))
    starts = np.r_[0, np.geomspace(_FIRST_BLOCK, n, n_blocks)[:-1].astype(np.intp)]
    lows, highs = np.empty((2, len(starts), p))
    for k, block in enumerate(map(slice, starts, [*starts[1:], n])):
        lows[k], highs[k] = exog.rows(block).extremes()
    chosen = [own[_spread(len(own), _ROWS_PER_ARM)] for own in arms]
    rows = np.concatenate(chosen)
    few = exog.rows(rows)
    for chunk in chunks(p, 2 * len(rows)):
        columns = np.arange(p)[chunk]
        yield Sketch(columns, rows, few.take(columns), lows.T[chunk], highs.T[chunk])


def _spread(n: int, count: int) -> Indices:
    count = min(n, count)
    return np.arange(count) * n // count
