"""A ceiling or a floor that nobody has declared."""

import numpy as np
import pytest

from hqte import HQTE
from hqte.exceptions import DensityWarning


def model_of(cut, slope=1.5, n=1000, **roles):
    rng = np.random.default_rng(0)
    x, t = rng.normal(size=(n, 3)), rng.integers(2, size=n)
    y = cut(slope * x[:, 0] + t + rng.normal(size=n))
    return HQTE(y, np.column_stack([np.ones(n), x]), t, **roles)


@pytest.mark.parametrize("learner", ["auto", "linear"])
@pytest.mark.parametrize("tau", [0.25, 0.5])
def test_a_ceiling_warns_at_levels_far_below_its_heap(learner, tau):
    with pytest.warns(DensityWarning, match=rf"maximum, 2, which bends .* = {tau}.* upper=2"):
        model_of(lambda y: y.clip(max=2)).fit(tau, learner=learner)


def test_a_floor_points_to_lower():
    with pytest.warns(DensityWarning, match=r"minimum, -1, which bends .* lower=-1"):
        model_of(lambda y: y.clip(min=-1)).fit(0.75)


@pytest.mark.parametrize(
    "model",
    [
        model_of(lambda y: y.clip(max=2), upper=2),
        model_of(lambda y: y.clip(max=2), slope=0.2),
        model_of(lambda y: np.round(2 * y)),
    ],
    ids=["declared", "no row's quantile is cut off", "rounded"],
)
def test_nothing_bent_is_no_warning(model):
    assert model.fit([0.25, 0.5]).params.notna().all()
