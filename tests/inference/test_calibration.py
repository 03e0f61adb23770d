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
