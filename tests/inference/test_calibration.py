"""Standard errors and correlations against the spread of the estimates over repeated samples."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hqte import HQTE

TAU, DRAWS, ROWS = [0.3, 0.5, 0.7], 250, 400


@pytest.mark.filterwarnings("ignore:.*not linear in")  # a false alarm in some 400 draws
def test_the_covariance_is_that_of_repeated_samples():
    rng, estimates, covariances = np.random.default_rng(0), [], []
    treated = np.arange(ROWS) % 2
    for _ in range(DRAWS):
        exog = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, 2))])
        y = exog[:, 1] + treated * (1 + exog[:, 1]) + rng.normal(size=ROWS)
        results = HQTE(y, exog, treated).fit(TAU, [1, 0.5, 0])
        estimates.append(results.params)
        covariances.append(results.cov_params())
    stated = np.mean(covariances, axis=0)
    std_error = np.sqrt(np.diag(stated))
    # The draws leave an error of 4.5% in a standard deviation, and of 0.05 in a correlation.
    assert_allclose(std_error, np.std(estimates, axis=0), rtol=0.13)
    correlation = stated / np.outer(std_error, std_error)
    assert_allclose(correlation, np.corrcoef(np.transpose(estimates)), atol=0.12)
    assert np.all(np.abs(np.mean(estimates, axis=0) - 1.5) < 0.2 * std_error)


def test_slopes_and_means_each_vary_across_levels_as_their_covariance_says():
    steps, variances = [], []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        x, treated = np.column_stack([np.ones(400), rng.normal(size=400)]), np.arange(400) % 2
        results = HQTE(rng.normal(size=400), x, treated).fit(
            [0.4, 0.6], np.eye(2), learner="linear"
        )
        step = results.t_test([[1, -1, 0, 0], [0, 0, 1, -1]])
        steps.append(step.effect)
        variances.append(step.sd**2)
    ratios = np.var(steps, axis=0) / np.mean(variances, axis=0)
    assert_allclose(ratios, 0.93, atol=0.25)  # the intercept's covariance gives the slope 0.6
