"""Our draws beside the figures that Giessing and Wang (2023) print, as Markdown."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.study import markdown_table
from hqte.simulation import summarize

PUBLISHED = Path(__file__).parent / "data" / "giessing_wang_2023.csv"
KEY = ["method", "design", "tau"]
NAMES = {
    "oracle": "Oracle",
    "refit": "Refit",
    "lasso": "Lasso",
    "debiased-lasso": "Debiased lasso",
    "rank-1se": "Published, 1SE",
    "rank-2se": "Published, 2SE",
    "rank-score": "Default",
}
MEASURES = {"sqrt_n_bias": ("√n bias", 1), "n_var": ("n variance", 1), "coverage": ("coverage", 2)}

# The article's text says 2,000 draws and its captions 1,000, which its standard errors bear out.
PUBLISHED_DRAWS = 1000
# A difference of more combined Monte Carlo errors than this is no accident.
ERRORS_TOLERATED = 3


def read_published() -> pd.DataFrame:
    table = pd.read_csv(PUBLISHED, comment="#")
    table["design"] = table[["noise", "theta", "norm", "z"]].astype(str).agg("-".join, axis=1)
    table["coverage_mcse"] = np.sqrt(table["coverage"] * (1 - table["coverage"]) / PUBLISHED_DRAWS)
    return table.set_index(KEY)


def in_article_units(draws: pd.DataFrame) -> pd.DataFrame:
    """Summarise with the article's names and its scaling by the number of rows."""
    summary = summarize(draws).reset_index()
    n = summary["nobs"]
    return summary.assign(
        sqrt_n_bias=summary["bias"] * np.sqrt(n),
        bias_mcse=summary["bias_mcse"] * np.sqrt(n),
        n_var=summary["variance"] * n,
        var_mcse=summary["variance_mcse"] * n,
    ).set_index(KEY)


def mse_ratio(ours: pd.DataFrame, theirs: pd.DataFrame) -> float:
    """The geometric mean, over our cells, of our mean squared error divided by theirs."""
    top, bottom = (t["sqrt_n_bias"] ** 2 + t["n_var"] for t in (ours, theirs.loc[ours.index]))
    return float(np.exp(np.log(top / bottom).mean()))


def write_up(draws: pd.DataFrame) -> dict[str, str]:
    """Return each table's text by its name."""
    ours, theirs = in_article_units(draws), read_published()
    tables = {noise: side_by_side(ours, theirs, noise) for noise in theirs["noise"].unique()}
    return {**tables, "oracle": oracle_check(ours, theirs), "overview": overview(ours, theirs)}


def side_by_side(ours: pd.DataFrame, theirs: pd.DataFrame, noise: str) -> str:
    """One of the article's tables; a cell is our figure, then theirs in brackets."""
    blocks = []
    for design in _designs(theirs, noise):
        rows = []
        for column, (measure, digits) in MEASURES.items():
            for tau in theirs.index.unique("tau"):
                keys = {name: (method, design, tau) for method, name in NAMES.items()}
                texts = {
                    name: _pair(ours[column], theirs[column], key, digits)
                    for name, key in keys.items()
                }
                rows.append({"Measure": measure, "τ": tau, **texts})
        blocks.append(f"`{design}`\n\n{markdown_table(pd.DataFrame(rows))}")
    return "\n".join(blocks)


def oracle_check(ours: pd.DataFrame, theirs: pd.DataFrame) -> str:
    """How far the oracle is from the article's, in combined Monte Carlo errors."""
    own = ours[ours.index.isin(["oracle"], "method")]
    other = theirs.loc[own.index]
    table = own.index.to_frame()[["design", "tau"]].set_axis(["Design", "τ"], axis=1)
    agrees = pd.Series(True, own.index)
    for column, error in (("n_var", "var_mcse"), ("coverage", "coverage_mcse")):
        distance = (own[column] - other[column]) / np.hypot(own[error], other[error])
        table[f"Gap in {MEASURES[column][0]}"] = distance.map("{:+.1f}".format)
        agrees &= distance.abs() <= ERRORS_TOLERATED
    table[f"Both within {ERRORS_TOLERATED}"] = agrees.map({True: "yes", False: "**no**"})
    return markdown_table(table)


def overview(ours: pd.DataFrame, theirs: pd.DataFrame) -> str:
    """A line for each method. The default is set against the article's 1SE rows."""
    rows = []
    for method, name in NAMES.items():
        own = ours.xs(method)
        other = theirs.xs("rank-1se" if method == "rank-score" else method)
        mine, printed = own["coverage"], other["coverage"]
        rows.append(
            {
                "Method": name,
                "Draws a cell": own["reps"].min(),
                "Mean coverage": f"{mine.mean():.3f} ({printed.mean():.3f})",
                "Lowest coverage": f"{mine.min():.2f} ({printed.min():.2f})",
                "Mean squared error, ours / theirs": f"{mse_ratio(own, other):.2f}",
                "Draws that warned": f"{own['warned'].mean():.1%}",
            }
        )
    return markdown_table(pd.DataFrame(rows))


def _designs(table: pd.DataFrame, noise: str) -> pd.Index:
    return table[table["noise"] == noise].index.unique("design")


def _pair(ours: pd.Series, theirs: pd.Series, key: tuple[str, str, float], digits: int) -> str:
    if key not in ours.index:
        return ""
    printed = f" ({theirs[key]:.{digits}f})" if key in theirs.index else ""
    return f"{ours[key]:.{digits}f}{printed}"
