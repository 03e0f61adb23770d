"""The article's figure of bias, variance, coverage and standardised estimates."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import norm

from benchmarks.article_tables import NAMES, in_article_units

# Okabe and Ito's colours; the markers tell the methods apart in grey too.
STYLES = {
    "oracle": ("#000000", "s"),
    "refit": ("#009E73", "^"),
    "lasso": ("#E69F00", "v"),
    "debiased-lasso": ("#CC79A7", "D"),
    "rank-1se": ("#D55E00", "X"),
    "rank-score": ("#0072B2", "o"),
}
PANELS = (
    ("(A) √n bias", "sqrt_n_bias", "bias_mcse", 0.0),
    ("(B) n variance", "n_var", "var_mcse", 0.0),
    ("(C) Coverage of 95% intervals", "coverage", "coverage_mcse", 0.95),
)
# Each method is moved this far along the axis of levels, so that the bars do not overlap.
DODGE = 0.015


def compare(draws: pd.DataFrame) -> Figure:
    """Draw one design's four panels. Bars span two Monte Carlo errors either way."""
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    *panels, last = figure.subplots(2, 2).flat
    summary = in_article_units(draws).droplevel("design")
    for ax, (title, column, error, reference) in zip(panels, PANELS, strict=True):
        ax.axhline(reference, color="0.6", linewidth=0.8)
        for place, (method, (colour, marker)) in enumerate(STYLES.items()):
            rows = summary.xs(method)
            levels = rows.index + DODGE * (place - (len(STYLES) - 1) / 2)
            style = {"color": colour, "marker": marker, "linestyle": "none", "label": NAMES[method]}
            ax.errorbar(levels, rows[column], 2 * rows[error], **style)
        ax.set(title=title, xlabel="Quantile level τ", xticks=summary.index.unique("tau"))
    _histograms(last, draws)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.suptitle("{design}, n = {nobs:,}, p = {nvars}".format(**draws.iloc[0]))
    return figure


def _histograms(ax: Axes, draws: pd.DataFrame) -> None:
    standardised = (draws["estimate"] - draws["truth"]) / draws["std_error"]
    shown = {
        method: standardised[draws["method"] == method] for method in ("rank-1se", "rank-score")
    }
    bins = np.histogram_bin_edges(pd.concat(shown), bins=50)
    for method, values in shown.items():
        ax.hist(
            values, bins, density=True, alpha=0.55, color=STYLES[method][0], label=NAMES[method]
        )
    grid = np.linspace(-4, 4, 200)
    ax.plot(grid, norm.pdf(grid), color="black", label="N(0, 1)")
    ax.set(title="(D) Standardised estimates, all levels", xlabel="(estimate - truth) / std err")
    ax.legend(frameon=False)
