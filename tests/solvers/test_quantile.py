import cvxpy as cp
import numpy as np
import pytest
from golden_data import CASES, EXPECTED, load
from numpy.testing import assert_allclose

from hqte._solvers import Columns, fit_l1_quantile, fit_quantile


def check_loss(residual, tau):
    return residual * (tau - (residual < 0))


def awkward_problem(seed, n, p):
    """Ties, repeated rows, dummies, and collinear, empty and badly scaled columns."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    if seed % 2:
        X = (X > 0.8).astype(float)
    X[:, 0], X[:, 3], X[:, 4], X[:, 5] = 1, X[:, 1] + X[:, 2], X[:, 1], 0
    y = X[:, 1] + (1 + np.abs(X[:, 2])) * rng.standard_t(2, n)
    if seed % 3:
        y = np.round(y)
    if seed % 3 == 2:
        y = np.maximum(y, 0)
    X[:, 6] *= 1e4
    X[: n // 5], y[: n // 5] = X[-(n // 5) :], y[-(n // 5) :]
    return X, y, rng.choice([0.05, 0.25, 0.5, 0.9]), rng


def assert_optimal(fit, X, y, tau, penalty):
    """A feasible dual point with the same objective proves optimality."""
    assert fit.converged
    assert ((tau - 1 <= fit.score) & (fit.score <= tau)).all()
    assert (np.abs(fit.score @ X) <= penalty + 1e-8 * (1 + np.linalg.norm(X, axis=0))).all()
    objective = check_loss(y - X @ fit.coef, tau).sum() + penalty @ np.abs(fit.coef)
    assert objective == pytest.approx(fit.score @ y, rel=1e-7, abs=1e-7)
    return objective


@pytest.mark.parametrize(("name", "tau"), CASES)
def test_plain_and_weighted_fits_match_r(name, tau):
    X, frame = load(name)
    everyone = np.ones(len(X), bool)
    rows_of = {"rq": everyone, "rq_weighted": everyone}
    if name == "small":
        rows_of |= {"rq_treated": frame.d == 1, "rq_control": frame.d == 0}
    for key, rows in rows_of.items():
        expected = EXPECTED[name]["tau"][tau][key]
        exog, y = X[rows, : expected["n_columns"]], frame.y[rows].to_numpy()
        weights = frame.wt.to_numpy() if key == "rq_weighted" else np.ones(len(y))
        fit = fit_quantile(exog, y, float(tau), weights=weights)
        assert_allclose(fit.coef, expected["coef"], atol=1e-8)
        objective = weights @ check_loss(y - exog @ fit.coef, float(tau))
        assert objective == pytest.approx(expected["objective"], rel=1e-8)


@pytest.mark.parametrize("kind", ["uniform", "varying"])
@pytest.mark.parametrize(("name", "tau"), CASES)
def test_l1_fits_match_r(name, tau, kind):
    X, frame = load(name)
    y, penalty = frame.y.to_numpy(), np.array(EXPECTED[name]["penalties"][kind], float)
    expected = EXPECTED[name]["tau"][tau]["lasso"][kind]
    fit = fit_l1_quantile(Columns.of(X), y, float(tau), penalty)
    assert_allclose(fit.coef, expected["coef"], atol=1e-6)
    assert np.count_nonzero(fit.coef) == expected["n_nonzero"]
    objective = assert_optimal(fit, X, y, float(tau), penalty)
    assert objective == pytest.approx(expected["objective"], rel=1e-8)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("n", "p"), [(60, 12), (40, 90)])
def test_l1_fit_matches_cvxpy(seed, n, p):
    X, y, tau, rng = awkward_problem(seed, n, p)
    penalty = rng.uniform(0.1, 3, p) * (rng.random(p) < 0.9)
    coef = cp.Variable(p)
    residual = y - X @ coef
    loss = cp.sum(cp.maximum(tau * residual, (tau - 1) * residual)) + penalty @ cp.abs(coef)
    reference = cp.Problem(cp.Minimize(loss)).solve("CLARABEL", canon_backend="SCIPY")
    fit = fit_l1_quantile(Columns.of(X), y, tau, penalty)
    assert assert_optimal(fit, X, y, tau, penalty) == pytest.approx(reference, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(("n", "p"), [(20, 30), (300, 40), (6000, 10)])
def test_cold_and_warm_fits_are_optimal(seed, n, p):
    X, y, tau, rng = awkward_problem(seed, n, p)
    cold = fit_quantile(X, y, tau)
    assert_optimal(cold, X, y, tau, np.zeros(p))
    assert_optimal(fit_quantile(X, y, 0.6, start=cold), X, y, 0.6, np.zeros(p))
    penalty = rng.uniform(0, 0.5, p) * np.sqrt(n)
    fit = fit_l1_quantile(Columns.of(X), y, tau, penalty, start=cold)
    assert_optimal(fit, X, y, tau, penalty)


@pytest.mark.parametrize("n", [100, 6000])
def test_stopping_early_is_reported(n):
    X, y, tau, _ = awkward_problem(0, n, 10)
    assert not fit_quantile(X, y, tau, maxiter=1).converged
    assert not fit_l1_quantile(Columns.of(X), y, tau, np.ones(10), maxiter=1).converged


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("n", "p"), [(40, 60), (300, 20), (6000, 10)])
def test_a_rough_start_reaches_the_optimum(monkeypatch, seed, n, p):
    monkeypatch.setattr("hqte._solvers.quantile._WORK_FOR_ROUGH_START", 0)
    X, y, tau, _ = awkward_problem(seed, n, p)
    assert_optimal(fit_quantile(X, y, tau), X, y, tau, np.zeros(p))


def test_many_columns_take_a_few_pivots_each():
    rng, n, p = np.random.default_rng(0), 20_000, 60
    X = np.column_stack([np.ones(n), rng.standard_normal((n, p - 1))])
    y = X.sum(axis=1) + rng.standard_normal(n)
    assert_optimal(fit_quantile(X, y, 0.5, maxiter=5 * p), X, y, 0.5, np.zeros(p))
