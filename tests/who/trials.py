"""A small trial whose effect is 1 + 2 a, plus 1.5 in the region west."""

import functools

import numpy as np
import pandas as pd

from hqte import HQTE

TAU = [0.25, 0.5, 0.75]
FORMULA = "y ~ a + twin + bs(b, df=4) + region + noise | d"


def frame(n=900, seed=0, strength=1.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "noise"])
    data["twin"] = 0.8 * data.a + 0.6 * rng.normal(size=n)
    data["region"] = rng.choice(["east", "north", "west"], n)
    data["effect"] = 1 + strength * (2 * data.a + 1.5 * (data.region == "west"))
    data["d"], data["school"] = rng.random(n) < 0.5, np.arange(n) // 10
    data["y"] = data.b + data.d * data.effect + rng.normal(size=n)
    return data.set_axis(np.arange(n) + 100)


@functools.cache
def fitted():
    return HQTE.from_formula(FORMULA, frame()).fit(TAU)
