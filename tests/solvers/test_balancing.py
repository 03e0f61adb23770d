import cvxpy as cp
import numpy as np
import pytest
from golden_data import CASES, EXPECTED, load
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from hqte._solvers import BalancingProgram, Columns, PrimalProgram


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
        problem.solve("CLARABEL", canon_backend="SCIPY", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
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


def person_problem(seed, n, p, exact=3):
    """Correlated columns, and a target that is far from their means in all of them."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n + 1, p)) + rng.standard_normal((n + 1, 1))
    if seed % 2:
        A = (A > 0.8).astype(float)
    A[:, 0], A[:, 7], A[:, 8] = 1, A[:, 6], 0
    load, ridge = rng.uniform(0.5, 2, p), np.full(p, 0.02 * n)
    load[:exact] = ridge[:exact] = 0
    return Columns.of(A[1:]), A[0], {"load": load, "ridge": ridge}


@pytest.mark.parametrize("all_at_once", [False, True])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("n", "p"), [(150, 60), (50, 90)])
def test_a_path_with_many_binding_columns_matches_the_primal(seed, n, p, all_at_once):
    columns, target, options = person_problem(seed, n, p)
    program = BalancingProgram(columns, target, **options, all_at_once=all_at_once)
    balance = None
    for gamma in (1.0, 0.05, 0.3, 0.29, 0.0, 5.0, 0.01):
        balance = program.solve(gamma, balance)
        expected = PrimalProgram(columns, target, **options).solve(gamma)
        assert balance.feasible
        assert balance.converged
        assert_allclose(balance.weights, expected.weights, atol=1e-6)
        assert_allclose(
            balance.gap, target - balance.weights @ columns.source.to_array(), atol=1e-11
        )
    assert np.count_nonzero(balance.dual) > p / 2


def test_guessing_the_binding_columns_saves_most_steps():
    columns, target, options = person_problem(0, 600, 200)
    balance = BalancingProgram(columns, target, **options, maxiter=30, all_at_once=True).solve(0.1)
    assert balance.converged
    assert np.count_nonzero(balance.dual) > 150


@pytest.mark.parametrize("shift", [0, 1])
def test_collinear_exact_columns_are_feasible_only_if_the_target_agrees(shift):
    columns, target, options = person_problem(0, 150, 60, exact=8)
    target[7] += shift
    balance = BalancingProgram(columns, target, **options, all_at_once=True).solve(0.05)
    assert balance.feasible == (shift == 0)
    if balance.feasible:
        expected = PrimalProgram(columns, target, **options).solve(0.05)
        assert_allclose(balance.weights, expected.weights, atol=1e-6)


def test_earlier_solutions_outlive_later_ones():
    columns, target, options = person_problem(0, 150, 60)
    program = BalancingProgram(columns, target, **options, all_at_once=True)
    first = program.solve(0.5)
    program.solve(0.05)
    assert_allclose(first.weights, columns.source.to_array() @ first.dual, atol=1e-12)
    assert_allclose(first.gap, target - first.weights @ columns.source.to_array(), atol=1e-11)
