"""CLIME's linear programs against HiGHS."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from hqte._solvers import clime_column


def correlations(seed, n, p, kind="normal"):
    rng = np.random.default_rng(seed)
    exog = (
        rng.standard_normal((n, p)).cumsum(axis=1) ** 2
        if kind == "skewed"
        else rng.standard_normal((n, p))
    )
    if kind == "tied":
        exog = np.sign(exog)
        exog[:, 1] = exog[:, 0]
    exog /= np.linalg.norm(exog, axis=0)
    return exog.T @ exog + 1e-3 * np.eye(p)


def least_norm(matrix, unit, bound):
    both = np.block([[matrix, -matrix], [-matrix, matrix]])
    return linprog(np.ones(len(both)), both, np.r_[bound + unit, bound - unit]).fun


@pytest.mark.parametrize("kind", ["normal", "skewed", "tied"])
@pytest.mark.parametrize(("n", "p"), [(80, 12), (20, 40)])
@pytest.mark.parametrize("bound", [0.02, 0.2])
def test_is_feasible_and_as_sparse_as_highs(kind, n, p, bound):
    matrix = correlations(0, n, p, kind)
    for column in (0, 1, 5, p - 1):
        x, converged = clime_column(matrix, column, bound)
        unit = np.eye(p)[column]
        assert converged
        assert np.abs(matrix @ x - unit).max() <= bound + 1e-8
        assert_allclose(np.abs(x).sum(), least_norm(matrix, unit, bound), rtol=1e-6)


def test_copes_with_the_products_of_a_few_dummies():
    dummies = np.c_[np.ones(60), np.random.default_rng(2).random((60, 7)) < 0.7]
    exog = (dummies[:, :, None] * dummies[:, None, :]).reshape(60, -1)
    exog /= np.linalg.norm(exog, axis=0)
    matrix = exog.T @ exog + 0.01 * np.eye(64)
    for column in range(0, 64, 7):
        x, converged = clime_column(matrix, column, 0.1)
        assert converged
        assert_allclose(np.abs(x).sum(), least_norm(matrix, np.eye(64)[column], 0.1), rtol=1e-6)


def test_a_bound_of_zero_gives_the_inverse():
    matrix = correlations(1, 50, 8)
    inverse = [clime_column(matrix, column, 0.0)[0] for column in range(8)]
    assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-8)


def test_a_bound_of_one_gives_zero():
    x, converged = clime_column(correlations(1, 50, 8), 3, 1.0)
    assert converged
    assert not x.any()


def test_reports_an_early_stop():
    assert not clime_column(correlations(1, 50, 8), 3, 0.01, maxiter=2)[1]
