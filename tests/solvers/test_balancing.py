import cvxpy as cp
import numpy as np
import pytest
from golden_data import CASES, EXPECTED, load
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from hqte._solvers import BalancingProgram, Columns


def awkward_problem(seed, n, p):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, p))
    if seed % 2:
        A = (A > 0.8).astype(float)
    A[:, 0], A[:, 3], A[:, 4], A[:, 5] = 1, A[:, 1] + A[:, 2], A[:, 1], 0
    target = np.round(rng.standard_normal(p), 1)
    target[3:6] = target[1] + target[2], target[1], 0
    return A, target


def smallest_feasible_gamma(A, target):
    ones = np.ones((len(target), 1))
    cost = np.append(np.zeros(len(A)), 1)
    bounds = np.block([[A.T, -ones], [-A.T, -ones]]), np.append(target, -target)
    return linprog(cost, *bounds, bounds=(None, None)).fun


@pytest.mark.parametrize(("name", "tau"), CASES)
def test_weights_and_duals_match_r(name, tau):
    X, _ = load(name)
    n, case = len(X), EXPECTED[name]["tau"][tau]
    density, z = np.array(case["density"]), np.array(EXPECTED[name]["z"])
    program = BalancingProgram(Columns.of(X).weighted(density), z)
    for expected in case["balance"]:
        balance = program.solve(expected["gamma"])
        assert_allclose(-2 * n * balance.dual, expected["v"], rtol=1e-6, atol=1e-6)
        assert_allclose(np.sqrt(n) * density * balance.weights, expected["w"], atol=1e-4)
        objective = n * balance.weights @ balance.weights
        assert objective == pytest.approx(-expected["dual_objective"], rel=1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("n", "p"), [(60, 12), (30, 80)])
def test_path_matches_cvxpy_and_ends_where_the_primal_is_infeasible(seed, n, p):
    A, target = awkward_problem(seed, n, p)
    smallest = smallest_feasible_gamma(A, target)
    program = BalancingProgram(Columns.of(A), target)
    for gamma in smallest * 1.01 + np.array([1, 0.3, 1e-3, 0.1]):
        u = cp.Variable(n)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(u)), [cp.abs(u @ A - target) <= gamma])
        problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        balance = program.solve(gamma)
        assert balance.feasible
        assert balance.converged
        assert_allclose(balance.weights, u.value, atol=1e-5)
    if p > n:
        assert not program.solve(0.99 * smallest).feasible
        assert np.abs(program.solve(1.01 * smallest).gap).max() == pytest.approx(1.01 * smallest)


@pytest.mark.parametrize("seed", range(4))
def test_loads_and_ridges_meet_the_optimality_conditions(seed):
    A, target = awkward_problem(seed, 30, 80)
    load, ridge = np.linspace(0.5, 2, 80), np.full(80, 0.6)
    load[:3] = ridge[:3] = 0
    balance = BalancingProgram(Columns.of(A), target, load=load, ridge=ridge).solve(0.05)
    assert_allclose(balance.weights, A @ balance.dual, atol=1e-10)
    left = target - balance.weights @ A - ridge * balance.dual
    assert (np.abs(left) <= 0.05 * load + 1e-8).all()
    used = balance.dual != 0
    assert_allclose(left[used], 0.05 * (load * np.sign(balance.dual))[used], atol=1e-8)


def test_stopping_early_is_reported():
    A, target = awkward_problem(0, 60, 12)
    assert not BalancingProgram(Columns.of(A), target, maxiter=1).solve(0.01).converged
