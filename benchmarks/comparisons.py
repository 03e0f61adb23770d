"""Coverage of the difference between two profiles, by t_test and as one contrast.

    python -m benchmarks.comparisons

There are 600 rows and 100 normal columns, treatment is random, and the effect is 1 + slope * x5.
"""

import functools
import warnings

import numpy as np
import pandas as pd

from benchmarks.command import Study
from hqte import HQTE, Profile

ROWS, COLUMNS = 600, 100
SLOPES = (0.0, 0.15, 0.3, 1.0)
DISTANCES = (0.05, 0.2, 2.0)  # in standard deviations of x5


def draw(slope: float, rng: np.random.Generator) -> pd.DataFrame:
    x = pd.DataFrame(rng.normal(size=(ROWS, COLUMNS))).add_prefix("x")
    treated = rng.random(ROWS) < 0.5
    y = x.x0 + x.x1 + treated * (1 + slope * x.x5) + rng.normal(size=ROWS)
    model, mean, person = HQTE(y, x.assign(constant=1.0), treated), x.x5.mean(), x.iloc[0].to_dict()
    pairs = {}
    for distance in DISTANCES:
        low, high = (Profile.at({"x5": mean + side * distance / 2}) for side in (-1, 1))
        pairs["either side of the mean", distance] = high, low
        pairs["the mean and beside it", distance] = (
            Profile.at({"x5": mean + distance}),
            Profile.mean(),
        )
        moved = person | {"x5": person["x5"] + distance}
        pairs["a person, moved", distance] = Profile.at(moved), Profile.at(person)
    rows = []
    with warnings.catch_warnings(action="ignore"):
        fitted = model.fit(0.5)
        for (kind, distance), (first, second) in pairs.items():
            both = fitted.at([first, second])
            if both.params.isna().any():  # a person lies beyond an arm's range
                rows.append([kind, distance, np.nan, np.nan])
                continue
            test = both.t_test([1, -1])
            error, std_error = test.effect.item() - slope * distance, test.sd.item()
            width = std_error / fitted.at(first - second).bse.item()
            rows.append([kind, distance, 1.0 * (abs(error) < 1.96 * std_error), width])
    return pd.DataFrame(rows, columns=["profiles", "distance", "coverage", "width / contrast's"])


def main() -> None:
    study = Study.from_command_line("comparisons", __doc__, draws=300)
    slopes = [float(cell) for cell in study.select(list(map(str, SLOPES)))]
    draws = pd.concat(study.run(str(s), functools.partial(draw, s)).assign(slope=s) for s in slopes)
    cells = draws.drop(columns="draw").groupby(["profiles", "distance", "slope"], sort=False).mean()
    table = cells["coverage"].unstack().add_prefix("slope ")
    widths = cells["width / contrast's"]
    by_row = ["profiles", "distance"]
    blank = draws["coverage"].isna().groupby([draws[name] for name in by_row]).mean()
    study.publish("", table.assign(width=widths.groupby(by_row).max(), NaN=blank))
    study.require("coverage", cells["coverage"], low=0.925)
    study.require("width, over that of one contrast", widths, high=2)
    study.conclude()


if __name__ == "__main__":
    main()
