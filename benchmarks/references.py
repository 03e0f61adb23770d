"""The default on four real data sets, beside exact quantile regressions and bootstraps.

    python -m benchmarks.references

Here --draws counts the replicates of hqte's own bootstrap, and nothing is cached.
"""

import numpy as np
import pandas as pd

from benchmarks.command import Study
from benchmarks.intervals import QUARTILES, fit_and_listen
from benchmarks.real_data import DATA_SETS, SIZES, STAR_SCHOOL_ERRORS, real_model
from hqte import HQTE

# A bootstrap standard error then has a Monte Carlo error of 7%.
REPLICATES = 100
COPIES = 4
# "Within 25%" of another standard error.
CLOSE = (0.75, 1.25)
# A third of the controls earn nothing, so no standard error holds at this level.
ON_MASS_POINT = ("nsw", 0.25)
LEVELS = pd.Index(QUARTILES, name="tau")


def std_errors(model: HQTE, **options: object) -> np.ndarray:
    return fit_and_listen(model, QUARTILES, **options)[0].bse.to_numpy()


def against_reference(name: str, size: str) -> pd.DataFrame:
    model, reference = real_model(name, size), DATA_SETS[name]
    # The references are linear in the short formula.
    results = fit_and_listen(model, QUARTILES, learner="linear" if size == "short" else "auto")[0]
    estimate, error = results.params.to_numpy(), results.bse.to_numpy()
    columns = {
        "columns": model.exog.shape[1],
        "estimate": estimate,
        "reference": reference.estimates,
        "gap in reference SEs": (estimate - reference.estimates) / reference.std_errors,
        "SE": error,
        "reference SE": reference.std_errors,
        "ratio": error / reference.std_errors,
        "warned": results.summary_frame(flags=True)["warnings"].to_numpy() != "",
    }
    return pd.DataFrame(columns, LEVELS)


def against_bootstrap(name: str, study: Study) -> pd.DataFrame:
    model = real_model(name, "short")
    analytic = std_errors(model)
    bootstrap = std_errors(
        model,
        cov_type="bootstrap",
        cov_kwds={"reps": study.draws},
        rng=study.seed,
        n_jobs=study.n_jobs,
    )
    columns = {"analytic SE": analytic, "bootstrap SE": bootstrap, "ratio": analytic / bootstrap}
    return pd.DataFrame(columns, LEVELS)


def with_repeated_rows(name: str, size: str) -> pd.DataFrame:
    model = real_model(name, size)
    rows = np.repeat(np.arange(len(model.endog)), COPIES)
    copies = HQTE(model.endog[rows], model.exog[rows], model.treatment[rows])
    original = std_errors(model)
    repeated = std_errors(copies, cov_type="cluster", cov_kwds={"groups": rows})
    columns = {"SE": original, "SE, repeated and clustered": repeated, "ratio": repeated / original}
    return pd.DataFrame(columns, LEVELS)


def by_school() -> pd.DataFrame:
    model = real_model("star", "short")
    clustered = std_errors(model, cov_type="cluster", cov_kwds={"groups": "schoolidk"})
    columns = {
        "SE by pupil": std_errors(model),
        "reference by pupil": DATA_SETS["star"].std_errors,
        "SE by school": clustered,
        "reference by school": STAR_SCHOOL_ERRORS,
        "ratio by school": clustered / STAR_SCHOOL_ERRORS,
    }
    return pd.DataFrame(columns, LEVELS)


def main() -> None:
    study = Study.from_command_line("references", __doc__, REPLICATES)
    names = study.select(list(DATA_SETS))
    cells, index = [(name, size) for name in names for size in SIZES], ["data", "formula"]

    table = pd.concat({cell: against_reference(*cell) for cell in cells}, names=index)
    study.publish("", table)
    short, long = (table.xs(size, level="formula") for size in SIZES)
    study.require("short formulas, gap in reference SEs", short["gap in reference SEs"], -1.5, 1.5)
    ratio = long["ratio"].drop(ON_MASS_POINT, errors="ignore")
    study.require("long formulas, SE over the reference", ratio, 0.5, 2)

    table = pd.concat({name: against_bootstrap(name, study) for name in names}, names=["data"])
    study.publish("bootstrap", table)
    study.require("analytic SE over our bootstrap's", table["ratio"], *CLOSE)

    table = pd.concat({cell: with_repeated_rows(*cell) for cell in cells}, names=index)
    study.publish("repeated", table)
    study.require("SE of repeated rows over the original", table["ratio"], *CLOSE)

    if "star" in names:
        table = by_school()
        study.publish("schools", table)
        study.require("SE by school over the reference", table["ratio by school"], *CLOSE)
    study.conclude()


if __name__ == "__main__":
    main()
