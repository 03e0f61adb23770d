"""Our draws beside the figures that Giessing and Wang (2023) print, as Markdown."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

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
    "printed": "Published, 1SE, all as printed",
    "rank-score": "Default",
}
# The article has no rows for these runs, so they are set against its 1SE rows.
OWN_RUNS = ("printed", "rank-score")
MEASURES = {"sqrt_n_bias": ("√n bias", 1), "n_var": ("n variance", 1), "coverage": ("coverage", 2)}


def read_published() -> pd.DataFrame:
    table = pd.read_csv(PUBLISHED, comment="#")
    table["design"] = table[["noise", "theta", "norm", "z"]].astype(str).agg("-".join, axis=1)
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
    top, bottom = (t["sqrt_n_bias"] ** 2 + t["n_var"] for t in (ours, theirs))
    return float(np.exp(np.log(top / bottom).mean()))


def write_up(draws: pd.DataFrame) -> dict[str, str]:
    """Return each table's text by its name."""
    ours, theirs = in_article_units(draws), read_published()
    tables = {noise: side_by_side(ours, theirs, noise) for noise in theirs["noise"].unique()}
    return {**tables, "overview": overview(ours, theirs)}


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


def overview(ours: pd.DataFrame, theirs: pd.DataFrame) -> str:
    """A line for each method, with a figure for each of the article's two tables."""
    rows = []
    for method, name in NAMES.items():
        other = theirs.xs("rank-1se" if method in OWN_RUNS else method)
        own = ours.xs(method)
        tables = [other[other["noise"] == noise] for noise in theirs["noise"].unique()]
        figures = pd.DataFrame([_compare(own.loc[table.index], table) for table in tables])
        rows.append({"Method": name, "Draws": own["reps"].min(), **figures.agg(" / ".join)})
    return markdown_table(pd.DataFrame(rows))


def _compare(ours: pd.DataFrame, theirs: pd.DataFrame) -> dict[str, str]:
    bias_gap = (ours["sqrt_n_bias"] - theirs["sqrt_n_bias"]).abs().mean()
    std_error = ours["length"] / (2 * ndtri(0.975))
    return {
        "MSE ratio": f"{mse_ratio(ours, theirs):.2f}",
        "Gap in √n bias": f"{bias_gap:.1f}",
        "SE ÷ SD": f"{(std_error / np.sqrt(ours['variance'])).mean():.2f}",
        "Coverage": f"{ours['coverage'].mean():.2f}",
        "Article's coverage": f"{theirs['coverage'].mean():.2f}",
    }


def _designs(table: pd.DataFrame, noise: str) -> pd.Index:
    return table[table["noise"] == noise].index.unique("design")


def _pair(ours: pd.Series, theirs: pd.Series, key: tuple[str, str, float], digits: int) -> str:
    if key not in ours.index:
        return ""
    printed = f" ({theirs[key]:.{digits}f})" if key in theirs.index else ""
    return f"{ours[key]:.{digits}f}{printed}"
