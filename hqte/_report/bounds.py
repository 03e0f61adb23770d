"""The tables, sentences and plots of bounds: under a hidden confounder, and under attrition."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hqte._estimands.sensitivity.model import LARGEST_ODDS
from hqte._report.canvas import BLUE, GREY, MAX_PANELS_ACROSS, ZERO_LINE
from hqte._report.curve_plots import MAX_MARKED_LEVELS, over_levels
from hqte._report.tables import Table, confidence, limit_headers
from hqte._util.arguments import format_level
from hqte._util.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# How much white is mixed into the shades of the smallest and of the largest factor.
_TINTS = (0.45, 0.88)


def sensitivity_table(
    title: str, tau: Floats, odds: list[float], limits: Floats, breakdown: Floats, alpha: float
) -> Table:
    """One cell's (odds, 4, T) limits, level by level. The first factor is 1."""
    header = [title, "odds", "lower", "upper", *limit_headers(alpha), "breakdown"]
    style = _number_style(limits)
    rows = [
        [
            "" if g else f"tau = {format_level(level)}",
            f"{factor:g}",
            *(format(limit, style) for limit in limits[g, :, t]),
            "" if g else _factor(breakdown[t]),
        ]
        for t, level in enumerate(tau)
        for g, factor in enumerate(odds)
    ]
    return Table(rows, "lrrrrrr", header=header)


def attrition_table(title: str, tau: Floats, limits: Floats, alpha: float) -> Table:
    """One group's (T + 1, 4) limits, of which the last are the mean's."""
    labels = [*(f"tau = {format_level(level)}" for level in tau), "mean"]
    style = _number_style(limits)
    rows = [
        [label, *(format(limit, style) for limit in own)]
        for label, own in zip(labels, limits, strict=True)
    ]
    header = [title, "lower", "upper", f"[{confidence(alpha)}", "interval]"]
    return Table(rows, "lrrrr", header=header)


def response_note(group: str, arm_names: Sequence[str], rates: Floats) -> str:
    shares = ", ".join(f"{rate:.1%} {name}" for name, rate in zip(arm_names, rates, strict=True))
    return f"Rates of response in {group!r}, adjusted for the covariates: {shares}."


def _number_style(limits: Floats) -> str:
    """One format for all the numbers of a table."""
    largest = np.abs(limits[np.isfinite(limits)]).max(initial=0.0)
    return ".3f" if 0.1 <= largest < 1e3 else ".0f" if 1e3 <= largest < 1e9 else ".4g"


def sentence(quantity: str, where: str, tau: Floats, breakdown: Floats, alpha: float) -> str:
    """What a reader can quote of one cell, at the level nearest to the median."""
    t = int(np.argmin(np.abs(tau - 0.5) + np.isnan(breakdown)))
    interval = f"the {confidence(alpha)} interval"
    subject = f"the {quantity} at tau = {format_level(tau[t])}{where}"
    if np.isnan(breakdown[t]):
        return f"There is no interval for {subject}, even without a hidden confounder."
    if breakdown[t] == 1:
        return f"Even without a hidden confounder, {interval} for {subject} includes zero."
    size = "more than " * bool(np.isinf(breakdown[t])) + f"{min(breakdown[t], LARGEST_ODDS):.3g}"
    return (
        f"A hidden confounder would have to change the odds of treatment by a factor of {size}, "
        f"beyond what the covariates explain, for {interval} for {subject} to include zero."
    )


def plot_bounds(
    tau: Floats,
    odds: list[float] | None,
    limits: Floats,
    *,
    titles: Sequence[str],
    ylabel: str,
    alpha: float,
    ax: Any,
) -> "Figure":
    """Nested bounds around the estimate, from (odds, K, 4, T) limits. The first factor is 1.

    Without ``odds``, there is one pair of bounds, and no estimate.
    """
    from matplotlib.colors import to_rgb

    canvas = over_levels(tau, titles, ylabel, ax)
    finite = limits[np.isfinite(limits)]
    low = finite.min(initial=0.0)
    high = finite.max(initial=0.0)
    margin = 0.05 * (high - low) or 1.0
    # An infinite bound runs off the panel.
    limits = np.clip(limits, low - 2 * margin, high + 2 * margin)
    levels = tau if len(tau) > 1 else tau + np.array([-0.04, 0.04])
    limits = np.broadcast_to(limits, (*limits.shape[:3], len(levels)))
    bounds = limits if odds is None else limits[1:]
    tints = np.linspace(*_TINTS, len(bounds))[:, None]
    shades = tints + (1 - tints) * np.array(to_rgb(BLUE))
    marker = "o" if len(tau) <= MAX_MARKED_LEVELS else ""
    for k, panel in enumerate(canvas.panels):
        areas = [
            panel.fill_between(levels, *own[k, :2], color=shade, linewidth=0)
            for own, shade in zip(bounds[::-1], shades[::-1], strict=True)
        ]
        edges = panel.plot(levels, limits[-1, k, 2:].T, color=GREY, linewidth=0.9, linestyle="--")
        estimate = limits[0, k, 0, : len(tau)]
        style: dict[str, Any] = {"color": BLUE, "linewidth": 1.6, "marker": marker, "markersize": 4}
        lines = [] if odds is None else panel.plot(tau, estimate, **style)
        panel.axhline(0, **ZERO_LINE)
        panel.set_ylim(low - margin, high + margin)
    labels = ["Bounds", f"{confidence(alpha)} interval"]
    if odds is not None:
        labels = [f"Bounds at odds {factor:g}" for factor in odds[1:]]
        labels = ["Estimate", *labels, f"{confidence(alpha)} limits at odds {odds[-1]:g}"]
    columns = min(len(labels), (2, 3, 5)[min(len(titles), MAX_PANELS_ACROSS) - 1])
    canvas.legend([*lines, *areas[::-1], edges[0]], labels, columns=columns)
    return canvas.figure


def _factor(breakdown: float) -> str:
    return f"> {LARGEST_ODDS:g}" if np.isinf(breakdown) else f"{breakdown:.2f}"
