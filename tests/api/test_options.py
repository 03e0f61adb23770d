"""The options of fit are read, or refused, before any fitting."""

import numpy as np
import pandas as pd
import pytest
from api.samples import make_model

from hqte._nuisance.records import Tuning


class ReachedError(Exception):
    """The estimator was reached, with these arguments."""


@pytest.fixture
def model(monkeypatch):
    def stop(sample, settings, treatment):
        raise ReachedError(sample, settings)

    monkeypatch.setattr("hqte._run.prepare", stop)
    return make_model()


def passed_on(model, **options):
    with pytest.raises(ReachedError) as reached:
        model.fit(**options)
    return reached.value.args


@pytest.mark.parametrize(
    "tau",
    [
        [0.3, 0.1, 0.2],
        np.linspace(0.1, 0.3, 3),
        np.array([0.1, 0.2, 0.3], dtype=np.float32),
        pd.Series([0.1, 0.2, 0.3], index=[7, 8, 9]),
        {0.1, 0.2, 0.1 + 0.2},
        (k / 10 for k in (1, 2, 3)),
    ],
)
def test_levels_are_sorted_and_can_be_typed(model, tau):
    assert passed_on(model, tau=tau)[1].tau == (0.1, 0.2, 0.3)


def test_tuning_goes_to_its_arm(model):
    options = {"lam": {1: 2}, "gamma": {0: "1se", 1: 0.1}, "bandwidth": 0.1, "keep": ["x", 1]}
    settings = passed_on(model, **options, maxiter=np.int64(7), rng=3)[1]
    assert settings.tuning == (Tuning(None, "1se", 0.1), Tuning(2.0, 0.1, 0.1))
    assert (set(settings.keep), settings.maxiter, settings.seed) == ({1, 3}, 7, 3)
    settings = passed_on(model, method="oracle", support={0: [0], 1: ["Intercept", "x2"]})[1]
    assert [arm.support for arm in settings.tuning] == [(0,), (0, 4)]


@pytest.mark.parametrize("cov_type", ["cluster", "bootstrap"])
def test_the_estimator_learns_of_clusters(model, cov_type):
    sample = passed_on(model, cov_type=cov_type, cov_kwds={"groups": "school"})[0]
    assert set(sample.clusters) == set(range(40))


def test_one_seed_is_drawn_from_a_generator_or_afresh(model):
    seeds = [passed_on(model, rng=np.random.default_rng(k))[1].seed for k in (1, 1, 2)]
    assert seeds[0] == seeds[1] != seeds[2]
    assert passed_on(model, rng=None)[1].seed != passed_on(model, rng=None)[1].seed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 0}, "strictly between 0 and 1"),
        ({"tau": [0.5, 1]}, "strictly between 0 and 1"),
        ({"tau": 1e-12}, "strictly between 0 and 1"),
        ({"tau": 50}, "pass 0.5"),
        ({"tau": np.nan}, "finite"),
        ({"tau": []}, "between 1 and 1,000 levels"),
        ({"tau": np.linspace(0.1, 0.9, 1001)}, "between 1 and 1,000 levels"),
        ({"tau": [0.3, 0.1 + 0.2]}, "0.3 more than once"),
        ({"method": "rankscore"}, "Did you mean 'rank-score'"),
        ({"method": ["lasso"]}, "Choose from"),
        ({"solver": "CVXPY"}, "Did you mean 'cvxpy'"),
        ({"cov_type": "clustered"}, "Did you mean 'cluster'"),
        ({"gamma": "1SE"}, "Did you mean '1se'"),
        ({"gamma": -1}, "cannot be negative"),
        ({"learner": "liner"}, "Did you mean 'linear'"),
        ({"lam": {0: np.inf}}, r"lam\[0\] must be finite"),
        ({"lam": {"treated": 1}}, "0 for control and 1 for treated"),
        ({"bandwidth": 0.5}, "between 0 and 0.5"),
        ({"maxiter": 0}, "at least 1"),
        ({"method": "oracle"}, "needs the true columns"),
        ({"method": "oracle", "support": {0: ["x"]}}, "both arms"),
        ({"support": ["x"]}, "only with method='oracle'"),
        ({"keep": ["x22"]}, "x2"),
        ({"cov_type": "cluster"}, "needs to know the clusters"),
        ({"cov_kwds": {"groups": "school"}}, "Pass cov_type='cluster'"),
        ({"cov_type": "cluster", "cov_kwds": {"group": "school"}}, "Did you mean 'groups'"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "school", "reps": 50}}, "'reps'"),
        ({"cov_type": "bootstrap", "cov_kwds": {"reps": 1}}, "at least 10"),
        ({"n_jobs": 0}, "-1 for all cores"),
        ({"progress": "yes"}, "'auto', True or False"),
        ({"rng": -1}, "at least 0"),
    ],
)
def test_bad_values_are_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.fit(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": "0.5"}, "must be a number"),
        ({"tau": None}, "must be a number"),
        ({"tau": True}, "must be a number"),
        ({"tau": [[0.25, 0.5]]}, "must be a number"),
        ({"taus": 0.5}, "Did you mean 'tau'"),
        ({"njobs": 2}, "Did you mean 'n_jobs'"),
        ({"lam": "auto"}, "lam must be a number"),
        ({"maxiter": 10.5}, "must be an integer"),
        ({"n_jobs": None}, "must be an integer"),
        ({"cov_type": "cluster", "cov_kwds": "school"}, "must be a dict"),
        ({"rng": np.random.RandomState(0)}, "Generator"),
    ],
)
def test_bad_types_and_keywords_are_refused(model, options, message):
    with pytest.raises(TypeError, match=message):
        model.fit(**options)
