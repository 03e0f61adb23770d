"""Bands and uniform tests against laws known in closed form."""

import numpy as np
import pytest
from api.samples import COVARIANCES, PROFILES, QUARTILES, make_model
from inference.known_curves import bridge, curves_with
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from hqte._inference.bands import uniform_band, uniform_test


def critical_values(curves, alpha=0.05, over="tau", reps=100_000):
    band = uniform_band(curves, alpha, over=over, reps=reps, seed=0)
    return (band[..., 1] - curves.value) / curves.std_error


def pvalue(curves, null, over="tau", reps=100_000):
    return uniform_test(curves, null, over=over, reps=reps, seed=0).pvalue


@pytest.mark.parametrize(("over", "size"), [("tau", 4), ("all", 8)])
def test_independent_estimates_get_sidaks_critical_value(over, size):
    curves = curves_with(np.zeros((2, 4)), np.diag(np.logspace(-3, 3, 8)))
    expected = stats.norm.isf((1 - 0.95 ** (1 / size)) / 2)
    assert_allclose(critical_values(curves, over=over), expected, atol=0.015)


def test_perfectly_correlated_estimates_get_the_pointwise_value_and_never_less():
    critical = critical_values(curves_with(np.zeros(5), np.ones((5, 5))))
    assert np.all((critical >= stats.norm.isf(0.025)) & (critical < 1.98))


def test_with_one_level_the_band_is_the_interval():
    results = make_model().fit()
    assert_allclose(results.conf_band(), results.conf_int(), atol=1e-4)
    assert results.uniform_test().null == "No effect at level 0.5"


def test_few_degrees_of_freedom_give_students_tail():
    curves = curves_with(np.zeros(4), np.eye(4), df=6)
    expected = stats.t(6).isf((1 - 0.95 ** (1 / 4)) / 2)
    assert_allclose(critical_values(curves) * curves.std_error, expected, atol=0.04)


def test_dominance_is_one_sided():
    curves = curves_with([-2.0, 0.5, 1.0], np.eye(3))
    assert_allclose(pvalue(curves, "nonnegative"), 1 - stats.norm.cdf(2) ** 3, atol=0.005)
    assert_allclose(pvalue(curves, "nonpositive"), 1 - stats.norm.cdf(1) ** 3, atol=0.005)


def test_two_levels_or_profiles_reduce_to_a_test_of_their_difference():
    covariance, expected = np.array([[1, 0.6], [0.6, 2]]), 2 * stats.norm.sf(2.5 / np.sqrt(1.8))
    assert_allclose(pvalue(curves_with([7, 9.5], covariance), "constant"), expected, atol=0.003)
    by_profile = curves_with([[7], [9.5]], covariance)
    assert_allclose(pvalue(by_profile, "homogeneous"), expected, atol=0.003)


@pytest.mark.parametrize(
    ("null", "truth"),
    [
        ("zero", 0),
        ("nonnegative", 0),
        ("nonpositive", 0),
        ("constant", [[3], [-2]]),
        ("homogeneous", [0, 1, 2, 5, 9]),
    ],
)
def test_pvalues_are_uniform_under_each_null(null, truth):
    covariance = np.kron([[1, 0.5], [0.5, 2]], bridge(np.linspace(0.1, 0.9, 5)))
    noise = np.random.default_rng(0).multivariate_normal(np.zeros(10), covariance, 300)
    curves = (curves_with(truth + draw.reshape(2, 5), covariance) for draw in noise)
    pvalues = [pvalue(each, null, over="all", reps=2000)[0] for each in curves]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001


def test_a_pvalue_is_never_zero():
    assert pvalue(curves_with([50, 50], np.eye(2)), "zero", reps=999) == 1 / 1000


@pytest.mark.parametrize("options", COVARIANCES.values(), ids=COVARIANCES)
@pytest.mark.parametrize("over", ["tau", "all"])
def test_band_and_test_agree_even_at_the_boundary(options, over):
    results = make_model().fit(QUARTILES, {"young": PROFILES["young"]}, **options)
    pvalue = results.uniform_test(over=over).pvalue.iloc[0]
    for alpha in (0.01, 0.05, 0.5, pvalue, np.nextafter(pvalue, 0)):
        band = results.conf_band(alpha, over=over)
        assert ((band[0] > 0) | (band[1] < 0)).any() == (pvalue <= alpha)


def test_the_seed_of_the_fit_decides_the_draws():
    results = make_model().fit(QUARTILES, rng=5)
    assert_array_equal(results.conf_band(), results.conf_band(rng=5))
    assert not results.conf_band().equals(results.conf_band(rng=6))


def test_results_of_a_test_are_labelled():
    results = make_model().fit(QUARTILES, PROFILES)
    test = results.uniform_test(reps=2000)
    assert_allclose(test.statistic, results.tvalues.abs().groupby("profile", sort=False).max())
    assert (list(test.pvalue.index), test.reps) == (["young", "old"], 2000)
    assert list(results.uniform_test("homogeneous").pvalue.index) == ["all"]
    assert (
        results.arm(1).uniform_test("nonnegative").null.startswith("Nonnegative treated quantile")
    )


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda results: results.uniform_test("constant"), "compares levels"),
        (lambda results: results.uniform_test("homogeneous"), "compares profiles"),
        (lambda results: results.uniform_test("homogenous"), "Did you mean 'homogeneous'"),
        (lambda results: results.conf_band(over="profile"), "'tau', 'all'"),
        (lambda results: results.conf_band(reps=10), "too few"),
        (lambda results: results.conf_band(reps=10**12), "at most"),
        (lambda results: results.uniform_test(reps=0), "at least 1"),
        (lambda results: results.at(np.ones((2, 5))).uniform_test("homogeneous"), "identical"),
    ],
)
def test_questions_without_an_answer_are_refused(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(make_model().fit())
