"""Uniform bands, integrated effects and uniform tests: 600 rows, 400 columns, 17 levels.

    python -m benchmarks.bands
    python -m benchmarks.bands --only "coverage|size"

coverage: the article's design, at its own profile, at a person and at a contrast of two people.
size:     the article's covariates and treatment, and an effect that is zero at both people but not
          elsewhere. All five nulls hold, the two of dominance at their boundary.
power:    treatment also widens the noise by the share "departure", which breaks the first four
          nulls, and shifts the second person by as much. It takes a fifth of the draws.
"""

import functools

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid

from benchmarks.command import Study
from benchmarks.intervals import fit_and_listen
from hqte import HQTE, Profile
from hqte.simulation import SimulatedData, make_data

NOBS, NVARS = 600, 400
LEVELS = np.linspace(0.1, 0.9, 17)
NOISES = ("homoscedastic", "heteroscedastic")
NULLS = ("zero", "constant", "nonnegative", "nonpositive", "homogeneous")
ALPHA = 0.05
DEPARTURES = (0.25, 0.5, 1.0, 2.0)
# Power needs no second decimal.
POWER_SHARE = 0.2

# Columns 1 and 2 are the arms' spreads under heteroscedastic noise, with means 0.9 and 1.5.
FIRST, SECOND = np.zeros((2, NVARS))
FIRST[:4], SECOND[:4] = (1.0, 0.9, 1.5, 0.0), (1.0, 1.4, 1.0, 1.0)
# The people differ by one in the first column. Both are zero in the second, a confounder.
SEPARATING, MODIFYING = 3, 6


def article_sample(noise: str, rng: np.random.Generator) -> SimulatedData:
    return make_data(f"{noise}-sparse-1-sparse", NOBS, NVARS, rng=rng)


def coverage(noise: str, rng: np.random.Generator) -> pd.DataFrame:
    sample = article_sample(noise, rng)
    profiles = {
        "article's": Profile.vector(sample.z),
        "person": Profile.vector(FIRST),
        "contrast": Profile.vector(SECOND) - Profile.vector(FIRST),
    }
    model = HQTE(sample.endog, sample.exog, sample.treatment)
    results, warned = fit_and_listen(model, LEVELS, z=profiles, rng=rng)
    truth = np.array([sample.effect(LEVELS, z) for z in results.z.to_numpy()])

    def holds(limits: pd.DataFrame | np.ndarray, target: np.ndarray) -> np.ndarray:
        low, high = np.asarray(limits).T.reshape(2, *target.shape)
        return (low <= target) & (target <= high)

    return pd.DataFrame(
        {
            "profile": list(profiles),
            "band": holds(results.conf_band(ALPHA), truth).all(axis=1),
            "integral": holds(results.integrate().conf_int(ALPHA), trapezoid(truth, LEVELS)),
            "pointwise": holds(results.conf_int(ALPHA), truth).mean(axis=1),
            "warned": warned,
        }
    )


def rejections(noise: str, departure: float, rng: np.random.Generator) -> pd.DataFrame:
    """Whether each test rejects: at the first person, or for equal effects, across the two."""
    sample = article_sample(noise, rng)
    x, treated = sample.exog, sample.treatment
    error = x @ sample.scale[0] * rng.standard_normal(NOBS)
    effect = x[:, MODIFYING] + departure * (error + x[:, SEPARATING])
    model = HQTE(x @ sample.location[0] + error + treated * effect, x, treated)
    results, warned = fit_and_listen(model, LEVELS, z=np.array([FIRST, SECOND]), rng=rng)
    rejected = {null: results.uniform_test(null).pvalue.iloc[0] <= ALPHA for null in NULLS}
    return pd.DataFrame([{"departure": departure, **rejected, "warned": warned}])


def shares(draws: list[pd.DataFrame], by: str) -> pd.DataFrame:
    cells = pd.concat(draws).drop(columns="draw").groupby(["noise", by], sort=False)
    return pd.concat([cells.size().rename("draws"), cells.mean()], axis=1)


def main() -> None:
    study = Study.from_command_line("bands", __doc__)
    parts = ("coverage", "size", "power")
    chosen = study.select([f"{part} {noise}" for part in parts for noise in NOISES])
    covered, tested = [], []
    for cell in chosen:
        part, noise = cell.split()
        if part == "coverage":
            covered.append(study.run(cell, functools.partial(coverage, noise)).assign(noise=noise))
            continue
        count = study.draws if part == "size" else max(1, round(POWER_SHARE * study.draws))
        for departure in (0.0,) if part == "size" else DEPARTURES:
            draw = functools.partial(rejections, noise, departure)
            tested.append(study.run(f"{cell} {departure:g}", draw, count).assign(noise=noise))

    if covered:
        table = shares(covered, "profile")
        study.publish("", table)
        study.require("bands that hold the whole curve", table["band"], low=0.92)
        study.require("coverage of the integrated effect", table["integral"], 0.925, 0.975)
    if tested:
        table = shares(tested, "departure")
        study.publish("tests", table)
        rates = table[list(NULLS)].stack()
        departure = rates.index.get_level_values("departure")
        study.require("size", rates[departure == 0], high=0.08)
        study.require("power at the last departure", rates[departure == DEPARTURES[-1]], low=0.9)
    study.conclude()


if __name__ == "__main__":
    main()
