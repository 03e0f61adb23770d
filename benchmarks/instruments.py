"""Coverage of effects among compliers, and of the bounds under the worst hidden confounder."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.command import Study
from benchmarks.instrument_designs import ACTIVE, Confounded, Design
from hqte import HQTE, Profile
from hqte.exceptions import HQTEWarning

TAU = np.array([0.25, 0.5, 0.75])
STRONG = {
    "30%, normal, 1500 x 100": Design(0.3, 1500, 100),
    "50%, one-sided, t(4), 1000 x 400": Design(0.5, 1000, 400, one_sided=True, errors="t(4)"),
    "70%, exponential, 1000 x 200": Design(0.7, 1000, 200, errors="skewed", curved=True),
}
WEAK = {"3%, normal, 1000 x 100": Design(0.03, 1000, 100)}
CONFOUNDED = {
    "odds 1.5, normal, 1000 x 100": Confounded(1.5, 1000, 100),
    "odds 2.5, skewed, 1000 x 50": Confounded(2.5, 1000, 50, errors="skewed", sign=-1),
}


def listening(fit: Callable[[], Any]) -> tuple[Any, bool]:
    """The results, and whether hqte warned. Any other warning stops the study."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", HQTEWarning)
        return fit(), bool(caught)


def profiles(design: Design | Confounded, data: pd.DataFrame) -> tuple[dict, np.ndarray]:
    """Three profiles, and their true effects."""
    x = data.iloc[:, :ACTIVE]
    z = {"mean": Profile.mean(), "at": Profile.at({"x3": 1}), "group": Profile.mean(where=x.x1 > 0)}
    rows = x, x.assign(x3=1.0), x[x.x1 > 0]
    return z, np.concatenate([design.conditional(each.to_numpy(), TAU) for each in rows])


def holds(limits: Any, truth: np.ndarray) -> np.ndarray:
    low, high = np.asarray(limits).T
    return (low <= truth) & (truth <= high)


def draw_compliers(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    data = design.draw(rng)
    model = HQTE.from_formula("y ~ . | d", data, instrument="z")
    z, at_profiles = profiles(design, data)
    whole, rows = true_unconditional(design, None), []

    def record(estimand: str, covered: np.ndarray, warned: bool) -> None:
        cells = {"cell": range(len(covered)), "covered": covered}
        rows.append(pd.DataFrame({"estimand": estimand, **cells, "warned": warned}))

    results, warned = listening(lambda: model.fit_unconditional(TAU))
    record("unconditional", holds(results.conf_int(), whole[:-1]), warned)
    record("band", holds(results.conf_band(), whole[:-1]).all(keepdims=True), warned)
    mean, mean_warned = listening(results.average_effect)
    record("mean effect", holds(mean.conf_int(), whole[-1:]), warned or mean_warned)
    results, warned = listening(lambda: model.fit(TAU, z))
    record("profiles", holds(results.conf_int(), at_profiles), warned)
    if design in STRONG.values():
        results, warned = listening(lambda: model.fit_unconditional(TAU, by=data.x3 > 0))
        truth = np.concatenate([true_unconditional(design, g)[:-1] for g in (False, True)])
        record("by group", holds(results.conf_int(), truth), warned)
        # The failure is so plain that a tenth of the draws shows it.
        if rng.random() < 0.1:
            plain = HQTE.from_formula("y ~ . - z | d", data)
            results, warned = listening(lambda: plain.fit(TAU, z))
            record("profiles, no instrument", holds(results.conf_int(), at_profiles), warned)
    return pd.concat(rows)


@cache
def true_unconditional(design: Design | Confounded, *group: bool | None) -> np.ndarray:
    return design.unconditional(TAU, *group)


def draw_bounds(design: Confounded, rng: np.random.Generator) -> pd.DataFrame:
    data = design.draw(rng)
    model, (z, truth) = HQTE.from_formula("y ~ . | d", data), profiles(design, data)
    fits = {
        "profiles": (lambda: model.fit(TAU, z), truth),
        "unconditional": (lambda: model.fit_unconditional(TAU), true_unconditional(design)),
    }
    rows = []
    for estimand, (fit, true) in fits.items():
        results = listening(fit)[0]
        bounds = listening(partial(results.sensitivity, design.odds))[0].bounds
        near = bounds["lower" if design.sign > 0 else "upper"].to_numpy()
        columns = {
            "cell": range(len(true)),
            "covered": holds(bounds[["ci_lower", "ci_upper"]], true),
            "unadjusted": holds(results.conf_int(), true),
            "gap": design.sign * (true - near),
            "width": (bounds["upper"] - bounds["lower"]).to_numpy(),
        }
        rows.append(pd.DataFrame({"estimand": estimand, **columns}))
    return pd.concat(rows)


def by_cell(study: Study, designs: dict, draw: Callable) -> pd.DataFrame:
    """Means over the draws, for each design, estimand, profile or group, and level."""
    chosen = [name for name in study.select([*STRONG, *WEAK, *CONFOUNDED]) if name in designs]
    frames = {name: study.run(name, partial(draw, designs[name])) for name in chosen}
    if not frames:
        return pd.DataFrame()
    draws = pd.concat(frames, names=["design"]).reset_index("design").drop(columns="draw")
    if "warned" in draws:
        draws["silent"] = ~draws["covered"] & ~draws["warned"]
    return draws.groupby(["design", "estimand", "cell"], sort=False).mean()


def report_compliers(study: Study, cells: pd.DataFrame) -> None:
    table = cells.groupby(["design", "estimand"], sort=False).agg(
        **{
            "least coverage": ("covered", "min"),
            "greatest": ("covered", "max"),
            "warned": ("warned", "max"),
            "missed unwarned": ("silent", "max"),
        }
    )
    study.publish("", table)
    design, estimand = (table.index.get_level_values(name) for name in ("design", "estimand"))
    least, strong = table["least coverage"], design.isin(list(STRONG))
    study.require("unconditional", least[strong & ~estimand.str.startswith("profiles")], low=0.92)
    study.require("profiles", least[strong & (estimand == "profiles")], low=0.91)
    study.require("weak, missed unwarned", table["missed unwarned"][~strong], high=0.1)


def report_bounds(study: Study, cells: pd.DataFrame) -> None:
    cells["gap"] = (cells["gap"] / cells["width"]).abs()
    table = cells.groupby(["design", "estimand"], sort=False).agg(
        **{
            "least coverage": ("covered", "min"),
            "greatest without bounds": ("unadjusted", "max"),
            "largest gap / width": ("gap", "max"),
        }
    )
    study.publish("bounds", table)
    study.require("bounds", table["least coverage"], low=0.93)


def main() -> None:
    study = Study.from_command_line("instruments", __doc__, draws=300)
    if len(cells := by_cell(study, STRONG | WEAK, draw_compliers)):
        report_compliers(study, cells)
    if len(cells := by_cell(study, CONFOUNDED, draw_bounds)):
        report_bounds(study, cells)
    study.conclude()


if __name__ == "__main__":
    main()
