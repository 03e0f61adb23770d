"""The samples follow the law that the article prints."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

from hqte import HQTE
from hqte.simulation import make_data

SPARSE = "homoscedastic-sparse-1-sparse"


def test_covariates_are_autoregressive_and_treatment_is_logistic():
    sample = make_data(SPARSE, 40_000, 9, rng=0)
    distance = np.abs(np.subtract.outer(range(8), range(8)))
    assert_array_equal(sample.exog[:, 0], 1.0)
    assert_allclose(np.cov(sample.exog[:, 1:].T), 0.5**distance, atol=0.03)
    propensity = sm.Logit(sample.treatment, sample.exog).fit(disp=0).params
    assert_allclose(propensity, [1, 0, 0, 0, 0, 0, -1, 1, 0], atol=0.06)


@pytest.mark.parametrize("noise", ["homoscedastic", "heteroscedastic"])
@pytest.mark.parametrize("tau", [0.2, 0.7])
def test_the_stated_quantiles_have_that_share_below_them(noise, tau):
    sample = make_data(f"{noise}-dense-2-dense", 40_000, 8, rng=1)
    quantile = (sample.exog * sample.coef(tau)[sample.treatment]).sum(axis=1)
    below = sample.endog <= quantile
    for part in (sample.treatment == 0, sample.exog[:, 1] > 1, sample.exog[:, 2] > 1):
        assert below[part].mean() == pytest.approx(tau, abs=0.02)


@pytest.mark.parametrize("norm", [1, 2, 4])
@pytest.mark.parametrize(
    ("theta", "shape"),
    [
        ("sparse", [1, 1, 1, 1, 1, 1, 0, 0]),
        ("pseudo-sparse", 1 / np.arange(1, 9)),
        ("dense", 1 / np.sqrt(np.arange(1, 9))),
    ],
)
def test_coefficients(theta, shape, norm):
    control, treated = make_data(f"homoscedastic-{theta}-{norm}-sparse", 5, 8, rng=0).coef(0.5)
    assert_array_equal(control, [0.5, 0, 1, -1, 0, 0, 0, 0])
    assert_allclose(treated, norm * np.array(shape) / np.linalg.norm(shape))


def test_the_tables_differ_only_in_the_homoscedastic_control_arm():
    printed, tables = (make_data(SPARSE, 50, 8, reading=r, rng=0) for r in ("printed", "tables"))
    assert_array_equal(printed.endog, make_data(SPARSE, 50, 8, rng=0).endog)
    assert_array_equal(tables.location, [[0.5, 1, -1, 0, 0, 0, 0, 0], printed.location[1]])
    shift = (printed.treatment == 0) * (printed.exog @ [0, 1, -2, 1, 0, 0, 0, 0])
    assert_allclose(tables.endog, printed.endog + shift)
    other = "heteroscedastic-sparse-1-sparse"
    assert_array_equal(
        make_data(other, 50, 8, reading="tables", rng=0).endog, make_data(other, 50, 8, rng=0).endog
    )


def test_profiles_and_effects():
    sample = make_data("heteroscedastic-sparse-1-dense", 5, 8, rng=0)
    assert_allclose(sample.z**-2, np.arange(1, 9))
    assert_allclose(make_data(SPARSE, 5, 8, rng=0).z ** 2, [0, 0.5, 0.5, 0, 0, 0, 0, 0])
    # Only the control arm's spread grows with x1; 0.8413 is one standard deviation up.
    assert_allclose(sample.effect([0.5, 0.8413], np.eye(8)[1]), 6**-0.5 - np.arange(2), atol=1e-3)


def test_the_frame_and_the_arrays_are_one_sample():
    sample = make_data(SPARSE, 50, 12, rng=3)
    model = HQTE.from_formula("y ~ . | treat", sample.data)
    assert_array_equal(model.exog, sample.exog)
    assert_array_equal(model.endog, sample.endog)
    assert_array_equal(model.treatment, sample.treatment)


def test_a_seed_fixes_the_sample():
    first, again, other = (make_data(SPARSE, 20, 8, rng=seed).endog for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.allclose(first, other)


def test_refusals():
    with pytest.raises(ValueError, match=f"Did you mean '{SPARSE}'"):
        make_data("homoskedastic-sparse-1-sparse", 20, 8)
    with pytest.raises(ValueError, match="Did you mean 'tables'"):
        make_data(SPARSE, 20, 8, reading="table")
    with pytest.raises(ValueError, match="nvars must be at least 8"):
        make_data(SPARSE, 20, 7)
    with pytest.raises(ValueError, match="between 0 and 1"):
        make_data(SPARSE, 20, 8, rng=0).effect(50)
    with pytest.raises(ValueError, match="z must have shape"):
        make_data(SPARSE, 20, 8, rng=0).effect(0.5, [1, 0])
