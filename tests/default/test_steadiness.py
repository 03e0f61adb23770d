"""Changes that carry no information leave the default's choices, and its numbers, alone."""

import numpy as np
import pytest
from default.cases import QUARTILES, assert_same
from numpy.testing import assert_allclose

from benchmarks.real_data import real_model
from benchmarks.steadiness import results, with_irrelevant, with_noise
from hqte import HQTE
from hqte._nuisance.terms.candidates import BINS, knots_of

pytestmark = pytest.mark.filterwarnings("ignore::hqte.exceptions.HQTEWarning")


def fits_before_and_after(name, size, change):
    real = real_model(name, size)
    exog = np.asarray(real.exog)
    changed = change(exog, np.random.default_rng(0))
    fits = [HQTE(real.endog, x, real.treatment).fit(QUARTILES) for x in (exog, changed)]
    assert fits[0].params.notna().all()
    return fits


@pytest.mark.parametrize(("name", "size"), [("star", "short"), ("nhefs", "long")])
def test_rounding_in_the_covariates_moves_nothing(name, size):
    before, after = fits_before_and_after(name, size, with_noise)
    assert after.added_terms == before.added_terms
    assert_same(after, before, within=0.1)


def test_a_column_that_varies_in_one_arm_gives_no_index_of_rounding_error():
    real = real_model("star", "long")
    exog = np.asarray(real.exog)
    before = results(real, exog)[:, 0]
    after = results(real, with_noise(exog, np.random.default_rng(0)))[:, 0]
    assert np.isfinite(before).all()
    assert_allclose(after, before, atol=0.01 * before[1].min())


def test_rounding_does_not_choose_between_age_and_year_of_birth():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(400), rng.normal(size=(400, 40))])
    x[:, 40] = 1990 - x[:, 1]
    y = x[:, 1] + rng.normal(size=400)
    for _ in range(6):
        fit = HQTE(y, with_noise(x, rng), np.arange(400) % 2).fit(0.5)
        assert (fit.pilot_params.loc["x1"] != 0).all()
        assert (fit.pilot_params.loc["x40"] == 0).all()


def test_irrelevant_columns_do_not_steer_the_search():
    before, after = fits_before_and_after("star", "short", with_irrelevant)
    assert after.added_terms == before.added_terms != []
    assert_same(after, before, within=0.3)


def test_a_dummy_has_no_shape_but_its_line():
    """It matters in one arm only, where its square would explain as much as it does."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(2000), rng.random((2000, 80)) < 0.2])
    treated = np.arange(2000) % 2
    y = x[:, 1] * treated + 2 * x[:, 2] * x[:, 3] + rng.normal(size=2000)
    assert HQTE(y, x, treated).fit(0.5).added_terms in (["x2:x3"], ["x3:x2"])


def test_knots_lie_between_bins_of_equal_count():
    values = np.random.default_rng(0).exponential(size=10 * BINS)
    assert (np.bincount(np.searchsorted(knots_of(values), values)) == 10).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_knots_lie_between_tied_values_that_have_rows_beside_them(sign):
    values = sign * np.repeat([0.0, 1, 2, 5, 9], [200, 50, 3, 10, 9])
    blurred = values + 1e-9 * np.random.default_rng(0).normal(size=len(values))
    assert_allclose(np.sort(sign * knots_of(blurred)), [0.5, 1.5, 3.5])
