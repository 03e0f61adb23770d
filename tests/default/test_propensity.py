"""The model of the arms: the usual multinomial logit, whatever the arms' order."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.special import softmax
from statsmodels.api import MNLogit

from hqte._data.sample import Sample
from hqte._data.target import Population
from hqte._matrix import Dense
from hqte._nuisance.outcome.standard import standardise
from hqte._nuisance.propensity import fit_propensity
from hqte._nuisance.records import Settings


def test_three_arms_get_a_multinomial_logit_in_any_order():
    rng, n = np.random.default_rng(0), 3000
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 30))])
    index = np.array([np.zeros(n), x[:, 1], x[:, 2] - 0.5])
    label = (index + rng.gumbel(size=index.shape)).argmax(axis=0)
    sample = Sample(rng.normal(size=n), Dense(x), np.arange(n) % 2, tuple(map(str, range(31))))
    data, rows = standardise(sample, Settings((0.5,))), Population.of(sample)
    model = fit_propensity(data, label, False)
    fitted = model.probabilities(rows)
    exact = MNLogit(label, x[:, [0, *model.columns]]).fit(disp=0).predict().T
    assert_allclose(fitted, exact, atol=2e-3)
    assert np.abs(fitted - softmax(index, axis=0)).mean() < 0.02
    order = np.array([2, 0, 1])
    assert_allclose(
        fit_propensity(data, order[label], False).probabilities(rows)[order], fitted, atol=1e-8
    )
