"""Bins, and the tables of shapes on them, against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hqte._estimators.learners.bins import BINS, FAMILIES, Binned, Shapes
from hqte._estimators.learners.terms import Column

VALUES = {
    "distinct": lambda z: z,
    "constant": lambda z: 0 * z,
    "dummy": lambda z: 1.0 * (z > 0.5),
    "few values": np.round,
    "as many values as bins": lambda z: 1.0 * (np.argsort(z) % BINS),
    "one more": lambda z: 1.0 * (np.argsort(z) % (BINS + 1)),
    "a grid": lambda z: np.round(z, 1),
    "heaped at the bottom": lambda z: np.maximum(z, 0.5),
    "heaped at the top": lambda z: np.minimum(z, 0.3),
}


def make_pool(n):
    z = np.random.default_rng(n).normal(size=(len(VALUES), n))
    return [Binned(Column(kind, j), VALUES[kind](z[j])) for j, kind in enumerate(VALUES)]


def literal_cuts(ordered):
    rises = [i for i in range(1, len(ordered)) if ordered[i] > ordered[i - 1]]
    if len(rises) < BINS:
        return rises
    shares = [k * len(ordered) / BINS for k in range(1, BINS)]
    return sorted({next((i for i in rises if i >= share), rises[-1]) for share in shares})


@pytest.mark.parametrize("n", [1, 20, 33, 64, 301, 2000])
def test_bins_are_of_equal_count_but_for_ties(n):
    for binned in make_pool(n):
        ordered = np.sort(binned.values)
        cuts = literal_cuts(ordered)
        codes = np.searchsorted(ordered[cuts], binned.values, side="right")
        assert_array_equal(binned.edges, [0, *cuts] + [n] * (BINS - len(cuts)))
        assert_array_equal(binned.codes, codes)
        assert_allclose(binned.sums, np.bincount(codes, binned.values, BINS), atol=1e-10)


def test_sums_by_bin():
    shapes, rows = Shapes(make_pool(301)), slice(40, 250)
    values = np.random.default_rng(0).normal(size=(3, 210))
    sums = np.ones((len(VALUES), BINS, 3))
    shapes.add_by_bin(values, rows, sums)
    for found, binned in zip(sums, shapes.pool, strict=True):
        assert_allclose(found, 1 + np.eye(BINS)[binned.codes[rows]].T @ values.T, atol=1e-12)


@pytest.mark.parametrize("with_square", [False, True])
def test_shapes_beyond_the_fitted_ones_are_residuals(with_square):
    shapes = Shapes(make_pool(301))
    square = shapes.factor(0, "square", 0, np.empty(0))
    left = shapes.beyond([square] if with_square else [])
    for v, binned in enumerate(shapes.pool):
        by_row = shapes.table[v][:, binned.codes].T
        n_known = FAMILIES["square" if with_square and v == 0 else "line"].stop
        known = np.column_stack([np.ones(301), by_row[:, :n_known]])
        residuals = by_row - known @ np.linalg.lstsq(known, by_row, rcond=None)[0]
        assert_allclose(left[v][:, binned.codes].T, residuals, atol=1e-10)
        assert not left[v, :n_known].any()
