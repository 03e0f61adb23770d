"""Coverage on real covariates, at the mean profile of all eight formulas.

    python -m benchmarks.placebo
    python -m benchmarks.placebo --only "k401 long" --fresh

placebo:    real outcomes and a random treatment, so the effect is zero.
confounded: three real covariates drive the treatment, and the centre, spread and effect of a
            simulated, skewed outcome whose conditional quantiles are linear in the design.
"""

import functools

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logit

from benchmarks.command import Study
from benchmarks.intervals import fit_and_listen, intervals, measure
from benchmarks.real_data import DATA_SETS, SIZES, load, real_model
from hqte import HQTE

MOST_ROWS = 1200
TREATED_SHARE = 0.4

# Coefficients of the three standardised confounders. Their signs agree, so the biases add up.
PROPENSITY = np.array([0.5, 0.4, 0.3])
CENTRE = np.array([1.0, 0.5, 0.5])
MODIFICATION = np.array([0.5, 0.0, -0.25])
# Treatment also shifts the outcome by one and widens it by half, so the effect varies with tau.
SHIFT, WIDENING = 1.0, 0.5
# Mean zero, variance one, skewness one.
NOISE = stats.gamma(4, loc=-2, scale=0.5)


def some_rows(model: HQTE, rng: np.random.Generator) -> np.ndarray:
    return rng.permutation(len(model.endog))[:MOST_ROWS]


def placebo(name: str, size: str, rng: np.random.Generator) -> pd.DataFrame:
    real = real_model(name, size)
    rows = some_rows(real, rng)
    treated = np.arange(len(rows)) < TREATED_SHARE * len(rows)  # the rows are in random order
    model = HQTE(real.endog[rows], real.exog[rows], treated)
    return intervals(model, lambda tau, z: np.zeros_like(tau))


@functools.cache
def confounders(name: str, size: str) -> np.ndarray:
    """The standardised confounders of the model's rows, as (n, 3)."""
    model = real_model(name, size)
    used = load(name).loc[fit_and_listen(model, 0.5)[0].densities.index]
    values = np.column_stack([used.eval(text) for text in DATA_SETS[name].confounders]).astype(
        float
    )
    values = stats.zscore(values)
    fitted = model.exog @ np.linalg.lstsq(model.exog, values, rcond=None)[0]
    if not np.allclose(fitted, values, atol=1e-4):
        raise ValueError(f"The {size} formula of {name} does not span its confounders.")
    return values


def confounded(name: str, size: str, rng: np.random.Generator) -> pd.DataFrame:
    real, everyone = real_model(name, size), confounders(name, size)
    rows = some_rows(real, rng)
    x = everyone[rows]
    treated = rng.random(len(x)) < expit(logit(TREATED_SHARE) + x @ PROPENSITY)
    # One on average, and a half where the first confounder is lowest.
    spread = 1 - x[:, 0] / (2 * everyone[:, 0].min())
    noise = spread * NOISE.rvs(len(x), random_state=rng)
    shift = SHIFT + x @ MODIFICATION
    y = x @ CENTRE + noise + treated * (shift + WIDENING * noise)

    def truth(tau: np.ndarray, z: np.ndarray) -> np.ndarray:
        return shift.mean() + WIDENING * spread.mean() * NOISE.ppf(tau)

    return intervals(HQTE(y, real.exog[rows], treated), truth)


VARIANTS = {"placebo": placebo, "confounded": confounded}


def judge(study: Study, table: pd.DataFrame) -> None:
    variant, name, tau = map(table.index.get_level_values, ["variant", "data", "tau"])
    # Only real outcomes have mass points: nsw's covers the lower quartile, and k401's is near it.
    nsw = (variant == "placebo") & (name == "nsw")
    on_mass = nsw & (tau == 0.25)
    near_mass = nsw | ((variant == "placebo") & (name == "k401") & (tau == 0.25))
    regular = table[~on_mass]
    study.require("coverage", regular["coverage"], low=0.92)
    study.require("mean coverage", pd.Series({"all": regular["coverage"].mean()}), high=0.97)
    study.require("SE / spread", regular["SE / spread"], 0.85, 1.25)
    study.require("warned, away from mass points", table["warned"][~near_mass], high=0.05)
    study.require("warned, on nsw's mass point", table["warned"][on_mass], low=1)


def main() -> None:
    study = Study.from_command_line("placebo", __doc__)
    keys = [(variant, name, size) for variant in VARIANTS for name in DATA_SETS for size in SIZES]
    cells = {" ".join(key): key for key in keys}
    frames = []
    for cell in study.select(list(cells)):
        variant, name, size = cells[cell]
        draws = study.run(cell, functools.partial(VARIANTS[variant], name, size))
        frames.append(draws.assign(variant=variant, data=name, formula=size))
    table = measure(pd.concat(frames), ["variant", "data", "formula"])
    for variant in table.index.unique("variant"):
        study.publish("" if variant == "placebo" else variant, table.xs(variant))
    judge(study, table)
    study.conclude()


if __name__ == "__main__":
    main()
