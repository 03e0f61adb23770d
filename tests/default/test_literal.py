"""The real fit against a literal one, written from the manual."""

import numpy as np
import pytest
from default import literal, literal_models
from default.literal_models import standard
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.api import Logit

from hqte import HQTE, Profile
from hqte._data.target import Population
from hqte._nuisance.terms.terms import evaluate

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")

TAU = [0.3, 0.6]
# In standard errors. Leaving out any factor of the variance changes them by more.
ESTIMATE, STD_ERROR = 2e-3, 5e-4


def make_rows(n, p):
    rng = np.random.default_rng(4)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, p))])
    return x, rng.logistic(size=n) < 0.8 * x[:, 1], rng.normal(size=n)


def test_the_default_on_another_scale_with_added_terms():
    x, treated, noise = make_rows(900, 3)
    y = np.exp(0.6 * x[:, 1] + 0.4 * x[:, 2] * x[:, 3] + 0.3 * treated + 0.4 * noise)
    group = x[:, 2] > 0
    results = HQTE(y, x, treated).fit(TAU, Profile.mean(where=group))
    found = results._run.estimator.method.nuisances
    outcome, everyone = found.outcome, Population.of(found.sample)
    origin, width = outcome.transform.origin, outcome.transform.width
    columns = standard(np.column_stack([x, evaluate(outcome.terms, everyone).T]))
    assert columns.shape[1] > x.shape[1]

    # The prior on the logit's coefficients hardly shows.
    regressors = np.column_stack([x[:, 0], x[:, found.treatment.propensity.columns]])
    assert_allclose(
        found.treatment.propensities[1], Logit(treated, regressors).fit(disp=0).predict(), atol=1e-3
    )

    bent, shares = np.arcsinh((y - origin) / width), group / group.sum()
    arms, u, v, units, slopes = [], [], [], [], []
    for d in (0, 1):
        rows, scale = treated == d, outcome.models[d].scale.values
        arm = literal.Arm(columns[rows], bent[rows], scale, np.arange(columns.shape[1]))
        slope = literal.way_back(arm, columns, arm.centre, origin, width, bent)[1]
        weights = shares * slope / (shares @ slope)
        arms.append(arm)
        units.append(shares @ slope)
        centre = np.clip(columns[rows] @ arm.centre, bent.min(), bent.max())
        slopes.append(width * np.cosh(centre) / units[-1])
        u.append(arm.balance(weights @ columns, None))
        v.append(
            literal.inverse_weights(arm, weights[rows], found.treatment.propensities[d][rows], 1)
        )
    u = literal.shrink(arms, u, v, units, budget=1.5)
    for d, arm in enumerate(arms):
        real, plain = results.arm(d), arm.a[:, :4] / slopes[d][:, None]
        u[d] = literal.calibrate(arm, u[d], plain, shares @ columns[:, :4])
        weights = results.balancing_weights.to_numpy()[treated == d, 0]
        assert_allclose(weights @ x[treated == d], shares @ x, atol=1e-9)
        for tau, estimate, std_error in zip(TAU, real.params, real.bse, strict=True):
            quantiles, slope = literal.way_back(arm, columns, arm.refit(tau), origin, width, bent)
            own = arm.balance(shares * slope @ columns, None) + shares @ slope * arm.outside(u[d])
            total = shares @ quantiles + arm.correction(own)
            assert total == pytest.approx(estimate, abs=ESTIMATE * std_error)
            assert np.sqrt(arm.variance(own)) == pytest.approx(std_error, rel=STD_ERROR)


def test_selection_stops_where_no_column_passes_its_score_test():
    x, treated, noise = make_rows(600, 100)
    y = x[:, 1:9] @ 0.7 ** np.arange(8) + noise
    results = HQTE(y, x, treated).fit(learner="linear")
    for d in (0, 1):
        rows, selected = treated == d, np.flatnonzero(results.pilot_params.iloc[:, d])
        arm = literal.Arm(standard(x)[rows], y[rows], np.ones(rows.sum()), selected)
        ranks = arm.outside(stats.rankdata(arm.y - arm.a @ arm.centre))
        others = arm.outside(np.delete(arm.everything, selected, axis=1))
        t = ranks @ others / np.linalg.norm(others, axis=0) / np.linalg.norm(ranks)
        assert np.abs(t).max() * np.sqrt(arm.n - len(selected)) < stats.norm.isf(0.1 / 101)
        assert set(range(6)) <= set(selected)
        assert len(selected) < 16


def by_arm(x, treated, y):
    order = np.argsort(treated, kind="stable")
    parts = [slice(np.sum(~treated)), slice(np.sum(~treated), None)]
    return x[order], treated[order], y[order], parts


@pytest.mark.parametrize("kind", ["step", "logarithm"])
def test_the_searches_find_the_scale_the_terms_and_the_propensities(kind):
    x, treated, noise = make_rows(701, 3)
    y = x[:, 1] + 1.5 * (x[:, 2] > 0.5) + 0.3 * treated + 0.4 * noise
    if kind == "logarithm":
        y = np.exp(0.6 * x[:, 1] + 0.4 * x[:, 2] * x[:, 3] + 0.3 * treated + 0.4 * noise)
    x, treated, y, parts = by_arm(x, treated, y)
    found = HQTE(y, x, treated).fit(TAU)._run.estimator.method.nuisances
    real, x = found.curvature, standard(x)

    arms = literal_models.location_scale(x, y, parts)
    search, scale, rejected = literal_models.curvature(x, y, parts, arms)
    assert rejected == real.rejects_formula
    assert bool(scale) == bool(real.transform) == (kind == "logarithm")
    if scale:
        assert_allclose(scale, (real.transform.origin, real.transform.width))
    terms = evaluate(real.terms, Population.of(found.sample)).T
    assert terms.shape[1] == len(search.terms) > 0
    assert_allclose(literal_models.outside(search.regressors, terms), 0, atol=1e-8)
    treatment = literal_models.treatment_search(x, treated)
    assert_allclose(
        literal_models.logit(treatment.regressors, treated),
        found.treatment.propensities[1],
        atol=1e-6,
    )


def test_every_step_from_the_rows_to_the_errors_under_dense_confounding():
    x, _, noise = make_rows(601, 70)
    weak, rng = x[:, 4:].sum(axis=1), np.random.default_rng(1)
    x[:, 2] = rng.random(len(x))
    treated = rng.logistic(size=len(x)) < 0.6 * x[:, 1] + 0.06 * weak
    y = x[:, 1] + 0.09 * weak + treated + (0.4 + 1.2 * x[:, 2]) * noise
    x, treated, y, parts = by_arm(x, treated, y)
    results, x = HQTE(y, x, treated).fit(TAU), standard(x)

    arms = literal_models.location_scale(x, y, parts)
    search, _, rejected = literal_models.curvature(x, y, parts, arms)
    treatment = literal_models.treatment_search(x, treated)
    assert search.terms == treatment.terms == []
    assert not rejected
    arms = [arm.taking(treatment.columns) for arm in arms]
    indices, allowance = literal_models.dense_indices(x, y, treated, arms)
    assert arms[0].scale.std() > 0.1
    strong = literal_models.strong_columns(arms, x.shape[1])

    x = standard(np.column_stack([x, indices]))
    arms = [arm.taking([71, 72, 73], x[s]) for arm, s in zip(arms, parts, strict=True)]
    signals = literal_models.missed_signal(x[:, :71], y, treated, arms, strong)
    assert (signals > 0.005).all()
    z, chance = x.mean(axis=0), literal_models.logit(treatment.regressors, treated)
    chances = 1 - chance[parts[0]], chance[parts[1]]
    inverse = [literal.inverse_weights(arm, 1, p, 1) for arm, p in zip(arms, chances, strict=True)]
    weights = literal.shrink(arms, [arm.weights(z) for arm in arms], inverse, [1, 1], budget=0.15)
    corrections = []
    for d, (arm, u) in enumerate(zip(arms, weights, strict=True)):
        real, own = results.arm(d), u / arm.scale
        inflation = 1 + allowance / arm.n / (own @ own)
        for tau, estimate, std_error in zip(TAU, real.params, real.bse, strict=True):
            pilot = arm.refit(tau) @ z[arm.selected]
            back, doubt = np.multiply(arm.deconvolution(tau, *signals[d]), u @ arm.ones)
            corrections.append(abs(arm.correction(u)) / std_error)
            total = pilot + back + arm.correction(u)
            assert total == pytest.approx(estimate, abs=5 * ESTIMATE * std_error)
            variance = inflation * arm.variance(u) + doubt**2
            assert np.sqrt(variance) == pytest.approx(std_error, rel=5 * STD_ERROR)
    assert max(corrections) > 50 * ESTIMATE
