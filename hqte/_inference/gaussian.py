"""Correlated standard normal draws for a (K, T) table of estimates, in blocks (K, T, draws)."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from hqte._util.arrays import Floats, Mask, sum_of_squares

# Normal draws are made this many at a time, which fits the cache and bounds the memory.
DRAWS_PER_BLOCK = 2**15
# With many estimates, a block keeps enough columns for an efficient matrix product.
MIN_BLOCK_REPS = 256
# Sets the draws apart from others that derive from the same seed.
RANDOM_STREAM = 1
# The bands and tests of all curves of one length and seed start from the same independent draws.
# The latest are kept if they are at most this many, which take 8 MB.
MOST_KEPT_DRAWS = 2**20

# Dropping this share of a variance moves a critical value by a hundredth of its simulation error.
NEGLIGIBLE_SHARE = 1e-4
# The search for a factor's rank takes this many directions at a time. It gives up at this share
# of the factor's columns, or of the draws, where it begins to cost more than it can save.
RANK_STEP = 64
MAX_RANK_SHARE = 0.25


def from_correlation(matrix: Floats, varying: Mask, reps: int, seed: int) -> Iterator[Floats]:
    """Draws from a (KT, KT) matrix, which may be singular; NaN outside ``varying``."""
    used = np.flatnonzero(varying)
    root = symmetric_root(matrix[np.ix_(used, used)])
    source = _kept_noise if len(used) * reps <= MOST_KEPT_DRAWS else _noise
    for noise in source(len(used), reps, seed):
        drawn = root @ noise
        size = noise.shape[1]
        if len(used) < varying.size:
            drawn, known = np.full((varying.size, size), np.nan), drawn
            drawn[used] = known
        yield drawn.reshape(*varying.shape, size)


def from_factors(
    factors: Iterable[tuple[Floats, Floats | None]], varying: Mask, reps: int, seed: int
) -> Iterator[Floats]:
    """Draws from independent (KT, r) factors, each with any kernel across levels.

    They are in single precision, which is far finer than their own noise and twice as fast.
    """
    rng = _generator(seed)
    n_cells, n_levels = varying.shape
    sources = []
    for rows, kernel in factors:
        by_cell = _reduced(rows.astype(np.float32), reps, rng).reshape(n_cells, n_levels, -1)
        across = np.ones((1, 1)) if kernel is None else symmetric_root(kernel)
        sources.append((np.ascontiguousarray(by_cell.swapaxes(0, 1)), across.astype(np.float32)))
    for size in _block_sizes(reps, varying.size):
        drawn = np.zeros((n_levels, n_cells, size), np.float32)
        for by_level, root in sources:
            noise = root @ rng.standard_normal((len(root), by_level.shape[2] * size), np.float32)
            drawn += by_level @ noise.reshape(len(root), -1, size)
        drawn[~varying.T] = np.nan
        yield drawn.swapaxes(0, 1).astype(np.float64, order="C")


def _noise(n_estimates: int, reps: int, seed: int) -> Iterator[Floats]:
    rng = _generator(seed)
    return (rng.standard_normal((n_estimates, size)) for size in _block_sizes(reps, n_estimates))


@lru_cache(maxsize=1)
def _kept_noise(n_estimates: int, reps: int, seed: int) -> tuple[Floats, ...]:
    return tuple(_noise(n_estimates, reps, seed))


def _reduced(rows: NDArray, reps: int, rng: np.random.Generator) -> NDArray:
    """Fewer columns with the same inner products, by a randomised range finder.

    Many profiles rest on few directions of the data, so their factors have a low rank.
    """
    rest = rows
    pieces = []
    for _ in range(int(MAX_RANK_SHARE * min(rows.shape[1], reps)) // RANK_STEP):
        sketch = rng.standard_normal((RANK_STEP, len(rows)), np.float32) @ rest
        basis = np.linalg.qr(sketch.T)[0]
        pieces.append(rest @ basis)
        rest = rest - pieces[-1] @ basis.T
        if sum_of_squares(rest).max() <= NEGLIGIBLE_SHARE:
            return np.hstack(pieces)
    return rows


def symmetric_root(matrix: Floats) -> Floats:
    """The symmetric root, which unlike the eigenvectors does not jump with rounding errors."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def _block_sizes(reps: int, n_estimates: int) -> Iterator[int]:
    block = max(DRAWS_PER_BLOCK // max(n_estimates, 1), MIN_BLOCK_REPS)
    return (min(block, reps - start) for start in range(0, reps, block))


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[RANDOM_STREAM]))
