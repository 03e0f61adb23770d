"""Tail effects and the share harmed, against sorted outcomes and bounds that are known."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtr

from hqte import HQTE, QTEResults
from hqte.exceptions import HQTEWarning


def draw(n=2000, seed=0):
    """Given x, both outcomes are standard normal about centres that differ by x2."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x1", "x2"])
    data["treat"] = rng.random(n) < expit(0.7 * data.x1)
    data["y0"] = 2 * data.x1 + rng.normal(size=n)
    data["y1"] = 2 * data.x1 + data.x2 + rng.normal(size=n)
    return data.assign(y=data.y1.where(data.treat, data.y0))


DATA = draw()
FRESH = draw(200_000, seed=1)


def fit(data=DATA, formula="y ~ x1 + x2 | treat", roles=None, **options):
    return HQTE.from_formula(formula, data, **roles or {}).fit_unconditional(0.3, **options)


@pytest.fixture(scope="module")
def results():
    return fit()


def tail_mean(y, share, side):
    ordered = np.sort(y) if side == "lower" else np.sort(y)[::-1]
    return np.clip(share * len(y) - np.arange(len(y)), 0, 1) @ ordered / (share * len(y))


@pytest.mark.parametrize("side", ["lower", "upper"])
@pytest.mark.parametrize("digits", [0, 8])
def test_without_covariates_a_tail_is_that_of_the_sorted_outcomes(side, digits):
    data = DATA.assign(y=DATA.y.round(digits))
    found = fit(data, "y ~ 1 | treat").arm(1).tail_effect(0.23, side)
    assert found.effect == pytest.approx(tail_mean(data.y[data.treat], 0.23, side))


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_the_whole_population_is_the_mean(results, side):
    found = results.tail_effect(1, side).summary_frame()
    pd.testing.assert_frame_equal(found, results.average_effect().summary_frame())


def test_two_tails_add_up_to_the_mean(results):
    parts = 0.3 * results.tail_effect(0.3).effect + 0.7 * results.tail_effect(0.7, "upper").effect
    assert parts == pytest.approx(results.average_effect().effect)


def test_censoring_leaves_the_lower_tail_and_hides_the_upper():
    results = fit(DATA.assign(y=DATA.y.clip(upper=2)), roles={"upper": 2})
    found = results.tail_effect(0.3)
    truth = tail_mean(FRESH.y1, 0.3, "lower") - tail_mean(FRESH.y0, 0.3, "lower")
    assert abs(found.effect - truth) < 3 * found.sd < 0.4
    with pytest.warns(HQTEWarning, match="hides a part of the .* upper tail"):
        assert np.isnan(results.tail_effect(0.5, "upper").effect).all()


def test_a_tail_of_one_row_is_nan(results):
    with pytest.warns(HQTEWarning):
        assert np.isnan(results.tail_effect(0.001).effect).all()


@pytest.mark.parametrize("threshold", [0, 0.8])
def test_the_bounds_are_the_sharp_ones(results, threshold):
    gap = 2 * ndtr((threshold - FRESH.x2) / 2) - 1  # the largest distance between the arms' cdfs
    lower, upper = gap.clip(lower=0).mean(), 1 + gap.clip(upper=0).mean()
    found = results.share_harmed(threshold).bounds.loc["all"]
    assert [found.lower, found.upper] == pytest.approx([lower, upper], abs=0.04)
    assert 0.01 < found.lower - found.ci_lower < 0.05
    assert 0.01 < found.ci_upper - found.upper < 0.05


def test_each_group_has_its_own_bounds_also_by_the_bootstrap():
    options = {"cov_type": "bootstrap", "cov_kwds": {"reps": 20}, "learner": "linear"}
    found = fit(by=DATA.x2 > 0, **options).share_harmed().bounds
    assert found.lower.iloc[0] > 0.2 > 0.05 > found.lower.iloc[1]
    assert 0.01 < found.lower.iloc[0] - found.ci_lower.iloc[0] < 0.1


def test_a_binary_outcome_has_frechets_bounds():
    data = DATA.assign(y=1.0 * (DATA.y > 2.5))
    control, treated = data.groupby("treat").y.mean()
    found = fit(data, "y ~ 1 | treat").share_harmed().bounds.loc["all"]
    assert [found.lower, found.upper] == pytest.approx([max(control - treated, 0), control])


def test_bad_questions_are_refused(results, tmp_path):
    with pytest.raises(ValueError, match="at most 1"):
        results.tail_effect(20)
    with pytest.raises(ValueError, match="side"):
        results.tail_effect(0.2, "left")
    with pytest.raises(ValueError, match="compares two arms"):
        results.arm(0).share_harmed()
    results.save(tmp_path / "results", remove_data=True)
    with pytest.raises(ValueError, match="needs the data"):
        QTEResults.load(tmp_path / "results").share_harmed()


def test_a_tail_is_that_of_the_recorded_outcome_even_if_ties_are_spread():
    rng = np.random.default_rng(0)
    treated = rng.integers(2, size=4000)
    model = HQTE(np.round(rng.normal(size=4000) + 0.3 * treated), np.ones(4000), treated)
    spread = model.fit_unconditional(ties="spread").arm(0).tail_effect(0.1)
    assert spread.effect.item() == pytest.approx(
        np.sort(model.endog[treated == 0])[:200].mean(), abs=0.02
    )
