import numpy as np
import pandas as pd
import pytest
from data.resolved import design_from_formula


@pytest.fixture
def frame():
    """Two normal covariates, two 0/1 ones, three groups, and an alternating treatment."""
    rng = np.random.default_rng(0)
    n = 200
    data = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "x2": rng.normal(size=n),
            "a": rng.integers(0, 2, n),
            "b": rng.integers(0, 2, n),
            "g": rng.choice(["u", "v", "w"], n),
            "t": np.arange(n) % 2,
        }
    )
    return data.assign(y=data.x + data.t + rng.normal(size=n))


@pytest.fixture
def build(frame):
    """Build a design, from ``frame`` unless other data are given."""

    def build(formula, data=frame, subset=None, namespace=None, **options):
        return design_from_formula(formula, data, subset, namespace=namespace or {}, **options)

    return build
