"""Narrow and sparse matrices against plain NumPy on their float64 copies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from hqte._matrix import unwrap, wrap

HOLDERS = {
    "float64": lambda x: x,
    "float64 by columns": np.asfortranarray,
    "int8": lambda x: x.astype(np.int8),
    "int8 by columns": lambda x: x.astype(np.int8, order="F"),
    "float16": lambda x: x.astype(np.float16),
    "big-endian": lambda x: x.astype(">f4"),
    "bool": lambda x: x != 0,
    "csr": sparse.csr_array,
    "coo matrix of int8": lambda x: sparse.coo_matrix(x.astype(np.int8)),
}
VIEWS = {
    "all": [],
    "run": [slice(5, 290)],
    "shuffled, then masked": [np.random.default_rng(0).permutation(300), np.arange(300) % 3 > 0],
    "one row": [slice(1)],
}


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("holder", HOLDERS)
def test_each_operation_agrees_with_numpy(holder, view):
    rng = np.random.default_rng(1)
    values = rng.integers(-128, 128, (300, 700)) * (rng.random((300, 700)) < 0.2) * 1.0
    values[:, 0], values[:, 1], values[:, 2] = 1, 0, rng.integers(-9, -1, 300)
    stored = HOLDERS[holder](values)
    matrix, x = (
        wrap(stored),
        (stored.toarray() if sparse.issparse(stored) else stored).astype(float),
    )
    for index in VIEWS[view]:
        matrix, x = matrix.rows(index), x[index]
    (n, p), columns = x.shape, np.array([699, 0, 3, 3])
    vectors, (centre, unit) = rng.normal(size=(3, n)), rng.uniform(1, 2, (2, p))
    weights, distance = vectors[0], np.abs(x - centre) / unit

    assert matrix.shape == x.shape
    assert_array_equal(matrix.to_array(), x, strict=True)
    assert_array_equal(matrix.take(columns), x.T[columns], strict=True)
    assert matrix.take(columns).flags.c_contiguous
    assert matrix.take(columns[:0]).shape == (0, n)
    assert_array_equal(matrix.extremes(), [x.min(axis=0), x.max(axis=0)])
    for found, expected in [
        (matrix.cross(weights), weights @ x),
        (matrix.cross(vectors), vectors @ x),
        (matrix.cross(vectors[:0]), vectors[:0] @ x),
        (matrix.dot(centre), x @ centre),
        (matrix.dot(np.c_[centre, unit]), x @ np.c_[centre, unit]),
        (matrix.centred_sums(weights, centre, squared=False), weights @ (x - centre)),
        (matrix.centred_sums(weights, centre, squared=True), weights @ (x - centre) ** 2),
        (matrix.moments(weights, centre, unit), [weights @ distance, weights @ distance**2]),
    ]:
        assert_allclose(found, expected, rtol=1e-10, atol=1e-8)


def test_repeated_sparse_entries_are_summed_in_a_copy():
    given = sparse.csr_array(([1.0, 2.0, 5.0], [1, 1, 0], [0, 3, 3]), (2, 2))
    matrix = wrap(given)
    assert_array_equal(matrix.extremes(), [[0, 0], [5, 3]])
    unwrap(matrix).data[:] = 0
    assert_array_equal(matrix.to_array(), [[5, 3], [0, 0]])
    assert_array_equal(given.data, [1, 2, 5])


def test_a_full_sparse_column_far_from_zero_keeps_its_spread():
    rng = np.random.default_rng(0)
    x, weights = 1e9 + rng.normal(size=(999, 1)), rng.random(999)
    found = wrap(sparse.csr_array(x)).centred_sums(weights, np.array([1e9]), squared=True)
    assert_allclose(found, weights @ (x - 1e9) ** 2)
