"""The analytic covariance against its definition."""

import tracemalloc

import numpy as np
import pytest
from inference.known_curves import bridge
from numpy.testing import assert_allclose

from hqte._inference.covariance import Curves, SamplingError, condense, independent_error

TAU = np.array([0.2, 0.5, 0.7])


def random_pair(rng, *widths):
    return tuple(rng.normal(size=(3, width)) for width in widths)


def test_it_is_the_covariance_of_weighted_rank_scores():
    rng = np.random.default_rng(0)
    loadings = [random_pair(rng, 4, 6) for _ in range(2)]
    curves = Curves(TAU, np.zeros((2, 3)), [independent_error(pair) for pair in loadings])
    control, treated = (
        TAU[:, None] - (rng.random((100_000, 1, n)) <= TAU[:, None]) for n in (4, 6)
    )
    errors = np.hstack([(a1 * treated).sum(2) - (a0 * control).sum(2) for a0, a1 in loadings])
    assert_allclose(curves.covariance([0, 1]), np.cov(errors.T), atol=0.03)
    assert_allclose(curves.covariance([1], [0]), curves.covariance([0, 1])[3:, :3])


def test_equal_weights_give_a_brownian_bridge():
    equal = np.full((3, 50), 1 / 50)
    curves = Curves(TAU, np.zeros((1, 3)), [independent_error((equal, equal))], curve=0)
    assert_allclose(curves.covariance([0]), bridge(TAU) / 50)


@pytest.mark.parametrize("curve", [0, 1, 2])
def test_condensing_keeps_every_covariance_and_drops_the_rows(curve):
    rng = np.random.default_rng(1)
    df = rng.uniform(5, 9, (3, 3))
    errors = [SamplingError(random_pair(rng, 40, 50), random_pair(rng, 30, 30), df) for _ in "ab"]
    condensed = condense(errors)
    before, after = (Curves(TAU, np.zeros((2, 3)), each, curve) for each in (errors, condensed))
    assert_allclose(after.covariance([0, 1]), before.covariance([0, 1]), atol=1e-10)
    assert [part.shape[1] for part in (*condensed[0].loadings, *condensed[0].scores)] == [
        6,
        6,
        12,
        12,
    ]


def test_a_huge_covariance_is_refused_before_it_is_allocated():
    error = independent_error(random_pair(np.random.default_rng(2), 5, 5))
    curves = Curves(TAU, np.zeros((4000, 3)), [error] * 4000)
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"1\.2 GB; the limit is 10,000"):
        curves.covariance(curves.profiles)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6
    assert curves.covariance([3999]).shape == (3, 3)
