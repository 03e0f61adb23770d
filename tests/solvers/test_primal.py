"""The primal program against R's numbers and against our dual."""

import pickle

import numpy as np
import pytest
from golden_data import CASES, EXPECTED, load
from numpy.testing import assert_allclose

from hqte._solvers import BalancingProgram, Columns, PrimalProgram


def problem(seed, n, p):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((n, p)) * rng.uniform(0.5, 2, (n, 1))
    return rng, matrix, rng.standard_normal(p) / np.arange(1, p + 1)


def assert_same_solution(primal, dual):
    assert primal.feasible
    assert primal.converged
    for name in ("weights", "dual", "gap"):
        expected = getattr(dual, name)
        assert_allclose(getattr(primal, name), expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize(("name", "tau"), CASES)
def test_weights_match_r(name, tau):
    exog, _ = load(name)
    z = np.array(EXPECTED[name]["z"])
    density = np.array(EXPECTED[name]["tau"][tau]["density"])
    for case in EXPECTED[name]["tau"][tau]["balance"]:
        balance = PrimalProgram(Columns.of(exog).weighted(density), z).solve(case["gamma"])
        assert_allclose(balance.weights * density * np.sqrt(len(exog)), case["w"], atol=1e-4)
        assert_allclose(-2 * len(exog) * balance.dual, case["v"], atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("n", "p"), [(60, 15), (40, 70)])
def test_agrees_with_the_dual(seed, n, p):
    _, matrix, target = problem(seed, n, p)
    arguments, gamma = (Columns.of(matrix), target), 0.25 * np.abs(target).max()
    primal, dual = PrimalProgram(*arguments).solve(gamma), BalancingProgram(*arguments).solve(gamma)
    assert_same_solution(primal, dual)
    assert np.array_equal(primal.dual != 0, dual.dual != 0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_agrees_with_exact_columns_and_ridges_in_any_units(seed, unit):
    rng, matrix, target = problem(seed, 40, 70)
    matrix[:, -1] = 0.0
    load, ridge = rng.uniform(0.5, 2, 70), rng.uniform(1, 5, 70) * unit**2
    load[:4] = ridge[:4] = 0.0
    programs = [
        program(Columns.of(matrix * unit), target, load=load, ridge=ridge)
        for program in (PrimalProgram, BalancingProgram)
    ]
    for gamma in (0.2, 0.02, 0.0):
        assert_same_solution(*(program.solve(gamma) for program in programs))


def test_reports_an_infeasible_gamma():
    _, matrix, target = problem(0, 10, 40)
    assert not PrimalProgram(Columns.of(matrix), target).solve(1e-3).feasible


def test_reports_an_early_stop():
    _, matrix, target = problem(0, 60, 15)
    assert not PrimalProgram(Columns.of(matrix), target, maxiter=1).solve(0.05).converged


def test_pickles_after_a_solve():
    _, matrix, target = problem(0, 60, 15)
    program = PrimalProgram(Columns.of(matrix), target)
    before = program.solve(0.05)
    assert_allclose(pickle.loads(pickle.dumps(program)).solve(0.05).weights, before.weights)
