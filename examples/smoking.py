"""How much weight do people gain by quitting smoking, and does the gain spread out?

Quitters are older and heavier than those who go on, so the comparison needs covariates. With all
their pairwise products, the design has more columns than there are quitters, and an ordinary
quantile regression cannot be fitted in that arm.

Data: 1,629 smokers of the NHANES I Epidemiologic Follow-up Study (US National Center for Health
Statistics), as prepared by Hernán and Robins for Causal Inference: What If, by way of the
causaldata package.

    python examples/smoking.py [folder for the figure and the table]
"""

import sys
from pathlib import Path

import numpy as np
from causaldata import nhefs
from matplotlib.figure import Figure

from hqte import HQTE

FORMULA = """
    wt82_71 ~ (
        sex + race + bs(age, df=4) + C(education) + C(marital) + ht + bs(wt71, df=4)
        + bs(smokeintensity, df=3) + smokeyrs + C(exercise) + C(active) + C(alcoholfreq)
        + asthma + bronch + hf + pepticulcer + hayfever + tumor + polio
    )**2 | qsmk
"""


def main(folder: Path) -> None:
    # 63 people were not weighed again in 1982. Leaving them out assumes that, among people with
    # the same covariates, this had nothing to do with their weight.
    data = nhefs.load_pandas().data.dropna(subset="wt82_71")
    results = HQTE.from_formula(FORMULA, data).fit(np.linspace(0.1, 0.9, 9))
    print(results.summary(title="Quitting smoking and weight gain, 1971 to 1982 (kg)"))
    (folder / "smoking.tex").write_text(results.table().as_latex(), encoding="utf-8")

    print("\nIs the effect larger at the top of the distribution than at the bottom?")
    print(results.t_test("tau[0.9] = tau[0.1]"))

    print("\nRows, selected columns and effective rows of each arm (1: quitters):")
    print(results.diagnostics.loc[("mean", 0.5), ["nobs", "n_selected", "ess"]].round())

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    results.plot_arms(ax=left)
    results.plot(ax=right)
    left.set(title="Quitters (treated) and smokers", ylabel="Weight gain (kg)")
    right.set(title="Quitters less smokers", ylabel="Effect on weight gain (kg)")
    figure.savefig(folder / "smoking.png", dpi=120)


if __name__ == "__main__":
    output = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "output"
    output.mkdir(parents=True, exist_ok=True)
    main(output)
