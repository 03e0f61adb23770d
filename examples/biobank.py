"""Does a cholesterol-lowering variant do more for people who live healthily?

ALL DATA HERE ARE SYNTHETIC, and say nothing about medicine. Only their shape follows the
UK Biobank study of Giessing and Wang (2023): 563 controls, 3,150 carriers, and 637 columns of
which 619 are correlated SNP counts. The control arm has fewer rows than columns. As we made the
data, the truth can be drawn beside the estimates.

    python examples/biobank.py [folder for the figures]
"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import signal, stats

from hqte import HQTE, HQTEResults, Profile

N_CONTROL, N_TREATED, N_SNPS = 563, 3150, 619
HEALTHY = ["moderate_activity", "vigorous_activity", "cooked_vegetables", "raw_vegetables"]
HEALTHY += ["fresh_fruit", "dried_fruit", "oily_fish", "other_fish"]
UNHEALTHY = ["processed_meat", "poultry", "beef", "lamb", "pork", "alcohol"]
NOISE = stats.gamma(5, loc=-np.sqrt(5), scale=1 / np.sqrt(5))  # skewed; mean 0, variance 1
LEVELS = np.linspace(0.1, 0.9, 9)
TRUTH_STYLE = {"color": "black", "linestyle": ":", "linewidth": 2}

Truth = Callable[[np.ndarray], np.ndarray]  # design vector -> (control and treated, levels)


def make_people(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Age, sex, smoking, habits in days a week, and allele counts linked to their neighbours."""
    people = {
        "age": rng.integers(65, 71, count),
        "male": rng.binomial(1, 0.45, count),
        "smoker": rng.binomial(1, 0.1, count),
    }
    people |= {habit: rng.binomial(7, 0.4, count) for habit in HEALTHY + UNHEALTHY}
    linkage = 0.7
    shocks = rng.standard_normal((2, count, N_SNPS))
    strands = signal.lfilter([np.sqrt(1 - linkage**2)], [1, -linkage], shocks)
    alleles = (strands < stats.norm.ppf(rng.uniform(0.1, 0.5, N_SNPS))).sum(axis=0)
    genotypes = {f"snp{k + 1}": alleles[:, k] for k in range(N_SNPS)}
    return pd.DataFrame({"const": 1} | people | genotypes).astype(np.int8)


def true_model(columns: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each arm's coefficients in ``ldl = x'location + x'spread * noise``, in mg/dl."""
    location = pd.DataFrame(0.0, columns, [0, 1])
    spread = location.copy()
    location.loc["const"], spread.loc["const"] = [140.0, 135.0], [20.0, 22.0]
    location.loc["smoker"], location.loc["male"] = 6.0, -5.0
    location.loc[["snp40", "snp210", "snp480"]] = 9.0
    # Habits matter more to carriers, and most to those whose cholesterol is high.
    location.loc[HEALTHY], location.loc[UNHEALTHY] = [-0.2, -1.2], [0.2, 1.2]
    spread.loc[HEALTHY, 1], spread.loc[UNHEALTHY, 1] = -0.5, 0.5
    return location, spread


def make_cohort(rng: np.random.Generator) -> tuple[pd.DataFrame, Truth]:
    """Return the data, and a function for the true quantiles at a design vector."""
    people = make_people(N_CONTROL + N_TREATED, rng)
    location, spread = (table.to_numpy() for table in true_model(list(people)))
    carrier = rng.permutation(np.repeat([0, 1], [N_CONTROL, N_TREATED]))
    exog = people.to_numpy()
    potential = exog @ location + exog @ spread * NOISE.rvs((len(people), 1), random_state=rng)
    ldl = np.where(carrier, potential[:, 1], potential[:, 0])

    def true_quantiles(z: np.ndarray) -> np.ndarray:
        return (z @ location)[:, None] + np.outer(z @ spread, NOISE.ppf(LEVELS))

    data = pd.concat([pd.DataFrame({"ldl": ldl, "carrier": carrier}), people], axis=1)
    return data, true_quantiles


def habits(good: int, bad: int) -> dict[str, int]:
    return dict.fromkeys(HEALTHY, good) | dict.fromkeys(UNHEALTHY, bad)


def plot_contrast(results: HQTEResults, truth: Truth) -> Figure:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    results.plot_arms(ax=left)
    results.plot(ax=right)
    control, treated = truth(results.z.to_numpy()[0])
    left.plot(LEVELS, control, LEVELS, treated, **TRUTH_STYLE)
    right.plot(LEVELS, treated - control, **TRUTH_STYLE)
    left.set(title="What healthier habits change, in each arm", ylabel="Change in LDL (mg/dl)")
    right.set(title="Carriers less controls", ylabel="Difference (mg/dl)")
    figure.suptitle("Synthetic data: the lifestyle contrast (black dots: the truth)")
    return figure


def plot_individuals(results: HQTEResults, truth: Truth) -> Figure:
    figure = results.plot()
    for ax, z in zip(figure.axes, results.z.to_numpy(), strict=True):
        control, treated = truth(z)
        ax.plot(LEVELS, treated - control, **TRUTH_STYLE)
    figure.axes[0].set_ylabel("Effect on LDL (mg/dl)")
    figure.suptitle("Synthetic data: three individuals (black dots: the truth)")
    return figure


def main(folder: Path) -> None:
    data, truth = make_cohort(np.random.default_rng(0))
    # One byte for each count: a design of biobank size is used as it is, and never widened.
    model = HQTE(data["ldl"], data.drop(columns=["ldl", "carrier"]), data["carrier"])

    # One more day a week of every good habit, and one fewer of every bad one.
    lifestyle = Profile.at(habits(4, 2), name="healthier") - Profile.at(habits(3, 3), name="usual")
    contrast = model.fit(LEVELS, z=lifestyle)
    print(contrast.summary(title="Synthetic biobank: the lifestyle contrast"))
    plot_contrast(contrast, truth).savefig(folder / "biobank_lifestyle.png", dpi=150)

    # Their genotypes are left open, and so averaged. Naming all 619 counts works too, but 563
    # controls say little about one whole genotype, and the bands are then much wider.
    three = {
        "A: 65, smokes, usual habits": {"age": 65, "male": 1, "smoker": 1, **habits(3, 3)},
        "B: 70, healthy habits": {"age": 70, "male": 0, "smoker": 0, **habits(4, 2)},
        "C: 66, unhealthy habits": {"age": 66, "male": 1, "smoker": 0, **habits(2, 4)},
    }
    individuals = contrast.at(pd.DataFrame.from_dict(three, orient="index"))
    print(individuals.uniform_test("constant").summary())
    plot_individuals(individuals, truth).savefig(folder / "biobank_individuals.png", dpi=150)

    # With which of the 636 variables does the effect vary? In truth, only with the habits.
    print(contrast.modifiers().summary(top=8))


if __name__ == "__main__":
    output = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "output"
    output.mkdir(parents=True, exist_ok=True)
    main(output)
