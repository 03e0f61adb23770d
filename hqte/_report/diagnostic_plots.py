"""Plots of the machinery: covariance, cross-validation, overlap, and a screen's slopes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hqte._nuisance.records import CrossValidation
from hqte._report.canvas import (
    GREY,
    LITERAL,
    ZERO_LINE,
    Canvas,
    arm_style,
    shorten,
    size_for_rows,
    styles,
)
from hqte._report.curve_plots import LEVEL_LABEL, level_names
from hqte._util.arrays import Floats, Mask

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

EDGES = np.linspace(0, 1, 41)  # of a histogram of propensities
# In inches: a forest plot's row, and each level in it.
ROW_HEIGHT = 0.16
LEVEL_HEIGHT = 0.06
ROW_SHARE = 0.7  # of a row or a tick's width, over which its levels are spread

# The choice is made within two standard errors, and the loss then rises by orders of magnitude.
LOSS_LIMITS = (-0.3, 8)
MAX_RANGE_WITH_STEPS = 100  # over a wider range of gamma, only powers of ten have room for labels


def plot_covariances(
    tau: Floats, matrices: Sequence[Floats], *, titles: Sequence[str], ax: Any
) -> "Figure":
    """A heat map of each covariance function, in a colour map that is monotone in grey."""
    canvas = Canvas(len(titles), ax, panel_size=(4.2, 3.3))
    # A cell reaches halfway to the neighbouring levels.
    steps = np.diff(tau) if len(tau) > 1 else np.minimum(tau, 1 - tau)
    edges = np.concatenate([tau[:1] - steps[0] / 2, tau[:-1] + np.diff(tau) / 2])
    edges = np.append(edges, tau[-1] + steps[-1] / 2).clip(0, 1)
    for panel, matrix in zip(canvas.panels, matrices, strict=True):
        lowest = np.fmin.reduce(matrix, axis=None, initial=0)
        mesh = panel.pcolormesh(edges, edges, matrix, cmap="cividis", vmin=lowest, rasterized=True)
        panel.set_aspect("equal")
        panel.locator_params(nbins=5)
        bar = panel.figure.colorbar(mesh, cax=panel.inset_axes((1.04, 0, 0.05, 1)))
        bar.set_label("Covariance function H")
    canvas.label(titles, LEVEL_LABEL, LEVEL_LABEL)
    return canvas.figure


def plot_loss_paths(
    paths: Sequence[Sequence[tuple[int, CrossValidation, float]]],
    *,
    titles: Sequence[str],
    arm_names: Sequence[str],
    ax: Any,
) -> "Figure":
    """Each path's loss above its minimum, in standard errors of that minimum.

    A path is that of one level, and comes with its arm and the gamma that was chosen.
    """
    canvas = Canvas(len(titles), ax, share_y=True)
    handles: dict[str, Any] = {}
    for panel, own in zip(canvas.panels, paths, strict=True):
        for arm, path, gamma in own:
            line, chosen = _draw_path(panel, arm, path, gamma)
            handles[arm_names[arm]] = line
        _scale_loss_axes(panel)
    canvas.label(
        titles,
        "Imbalance allowed, \N{GREEK SMALL LETTER GAMMA}",
        "Loss above its minimum,\nin standard errors",
    )
    canvas.legend([*handles.values(), chosen], [*handles, "Chosen at each level"], columns=3)
    return canvas.figure


def _draw_path(panel: "Axes", arm: int, path: CrossValidation, chosen: float) -> tuple[Any, Any]:
    usable = np.flatnonzero(np.isfinite(path.loss) & (path.gamma > 0))
    usable = usable[np.argsort(path.gamma[usable])]
    gamma = path.gamma[usable]
    excess = path.loss[usable]
    if len(usable):
        excess = (excess - excess.min()) / (path.loss_error[usable][excess.argmin()] or 1)
    colour, dashes, _ = arm_style(arm)
    (line,) = panel.plot(gamma, excess, color=colour, linestyle=dashes, linewidth=1)
    height = np.interp(chosen, gamma, excess) if len(usable) else 0.0
    style: dict[str, Any] = {"marker": "o", "color": "black", "markersize": 4, "zorder": 3}
    (dot,) = panel.plot([chosen], [height], linestyle="", **style)
    return line, dot


def _scale_loss_axes(panel: "Axes") -> None:
    from matplotlib import ticker

    panel.set_xscale("log")
    lowest, highest = panel.get_xlim()
    steps = (1, 2, 5) if highest / lowest < MAX_RANGE_WITH_STEPS else (1,)
    panel.xaxis.set_major_locator(ticker.LogLocator(subs=steps))
    panel.xaxis.set_major_formatter("{x:g}")
    panel.xaxis.set_minor_formatter(ticker.NullFormatter())
    panel.set_ylim(*LOSS_LIMITS)
    for rule in (1, 2):
        panel.axhline(rule, color=GREY, linewidth=0.6, linestyle=":")


def plot_overlap(
    groups: Sequence[tuple[Floats, Mask, Floats]],
    *,
    titles: Sequence[str],
    arm_names: Sequence[str],
    xlabel: str,
    ax: Any,
) -> "Figure":
    """A panel for each group's propensities, arms and weights, with the treated above the axis."""
    canvas = Canvas(len(titles), ax, share_y=True)
    for panel, (propensity, assigned, own) in zip(canvas.panels, groups, strict=True):
        handles = []
        for d, sign in enumerate((-1, 1)):
            counts = np.histogram(propensity, EDGES, weights=own * (assigned == d))[0]
            heights = sign * counts / counts.sum()
            handles.append(
                panel.stairs(heights, EDGES, fill=True, color=arm_style(d)[0], alpha=0.7)
            )
        panel.axhline(0, color=GREY, linewidth=0.8)
        panel.set_xlim(0, 1)
        panel.yaxis.set_major_formatter(lambda share, _: f"{100 * abs(share):.4g}%")
    canvas.label(titles, xlabel, "Share of the arm")
    canvas.legend(handles[::-1], list(arm_names)[::-1], columns=2)
    return canvas.figure


def plot_forest(
    names: Sequence[str],
    tau: Floats,
    slopes: Floats,
    limits: Floats,
    found: Mask,
    *,
    title: str,
    xlabel: str,
    ax: Any,
) -> "Figure":
    """Slopes (m, T) with their limits, from the top down. Rows that are ``found`` are in bold."""
    names = list(map(shorten, names))
    size = size_for_rows(names, len(names) * (ROW_HEIGHT + LEVEL_HEIGHT * len(tau)))
    canvas = Canvas(1, ax, panel_size=size)
    rows = np.arange(len(names))
    handles = []
    (panel,) = canvas.panels
    panel.axvline(0, **ZERO_LINE)
    for t, (colour, _, marker) in enumerate(styles(len(tau))):
        y = rows + ROW_SHARE * ((t + 0.5) / len(tau) - 0.5)
        panel.hlines(y, *limits[:, t].T, color=colour, linewidth=1.2)
        handles += panel.plot(slopes[:, t], y, marker, color=colour, markersize=4)
    panel.set_yticks(rows, names, fontsize="small", **LITERAL)
    for text, is_found in zip(panel.get_yticklabels(), found, strict=True):
        text.set_fontweight("bold" if is_found else "normal")
    panel.set_ylim(len(names) - 0.4, -0.6)
    canvas.label([title], xlabel, "")
    canvas.legend(handles, level_names(tau), columns=min(len(tau), 4))
    return canvas.figure
