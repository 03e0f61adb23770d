"""What a screen, predictions and a wide band cost, in CPU seconds and in fits.

python -m benchmarks.speed.who_benefits
"""

import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.command import TABLES
from benchmarks.modifier_designs import TAU, correlated, shifted, slope_at
from benchmarks.study import markdown_table


def seconds(task: Callable[[], object], repeats: int = 3) -> float:
    def once() -> float:
        start = time.process_time()
        task()
        return time.process_time() - start

    return min(once() for _ in range(repeats))


def trial(n: int, p: int):
    rng = np.random.default_rng(0)
    x = correlated(rng, n, p)
    control, treated = x[:, 0] + rng.normal(size=n), rng.random(n) < 0.5
    return shifted(x, control, treated, 1 + slope_at(8, n) * x[:, 5])


def cost(name: str, n: int, p: int, prepare: Callable, repeats: int = 3) -> list[str]:
    """``prepare`` takes the results of a fit to the task that is timed."""
    model = trial(n, p).model
    fit = seconds(lambda: model.fit(TAU, progress=False), repeats)
    own = seconds(prepare(model.fit(TAU, progress=False)), repeats)
    return [name, f"{n:,} x {p:,}", f"{fit:.2f}", f"{own:.2f}", f"{own / fit:.1f}"]


def new_rows(results) -> Callable:
    rows = trial(100_000, len(results.z.columns) - 1).x.assign(constant=1.0)
    return lambda: results.predict(rows)


def wide_band(results) -> Callable:
    profiles = results.at(trial(1_000, 50).x[["x0", "x5"]])
    return lambda: profiles.conf_band(over="all")


def main() -> None:
    with warnings.catch_warnings(action="ignore"):
        rows = [
            cost("`modifiers()`", 600, 5_000, lambda results: results.modifiers),
            cost("`modifiers()`", 3_000, 5_000, lambda results: results.modifiers, repeats=1),
            cost("`predict()`, the fitted rows", 100_000, 20, lambda r: r.predict, repeats=1),
            cost("`predict(data)`, 100,000 new rows", 2_000, 50, new_rows),
            cost("a joint band over 1,000 profiles", 2_000, 50, wide_band, repeats=1),
        ]
    table = markdown_table(
        pd.DataFrame(rows, columns=["task", "fitted", "fit, s", "task, s", "in fits"])
    )
    print(table)
    (TABLES / "who-speed.md").write_text(table, encoding="utf-8")


if __name__ == "__main__":
    main()
