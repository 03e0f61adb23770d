"""Curves over quantile levels, with their intervals and bands."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hqte._report.canvas import ARM_COLOURS, ARM_LINES, ARM_MARKERS, BLUE, GREY, Canvas
from hqte._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LEVEL_LABEL = "Quantile level \N{GREEK SMALL LETTER TAU}"

# The wider uniform band is the lighter; where they overlap, the two add up.
OPACITY = {"uniform": 0.16, "pointwise": 0.28}
BAR_WIDTH = {"uniform": 14, "pointwise": 7}  # in points, where one level leaves no area to fill

MAX_MARKED_LEVELS = 12  # more markers than this would hide the line


@dataclass(frozen=True)
class CurveSet:
    """K curves over T levels."""

    estimate: Floats  # (K, T)
    limits: dict[str, Floats]  # (K, T, 2), under "uniform" or "pointwise" or both


def plot_curves(
    tau: Floats,
    curves: CurveSet,
    *,
    titles: Sequence[str],
    ylabel: str,
    alpha: float,
    zero_line: bool,
    ax: Any,
) -> "Figure":
    """A panel for each curve."""
    canvas = Canvas(len(titles), ax, share_y=True)
    for k, panel in enumerate(canvas.panels):
        if zero_line:
            panel.axhline(0, color=GREY, linewidth=0.8, linestyle=":", zorder=1.5)
        line, bands = _draw(panel, tau, curves, k, BLUE, "-", "o")
    canvas.label(titles, LEVEL_LABEL, ylabel)
    kinds = list(reversed(bands))
    labels = ["Estimate", *(f"{_percent(alpha)} {kind}" for kind in kinds)]
    canvas.legend([line, *(bands[kind] for kind in kinds)], labels, columns=len(labels))
    return canvas.figure


def plot_arm_curves(
    tau: Floats,
    arms: Sequence[CurveSet],
    *,
    titles: Sequence[str],
    arm_names: Sequence[str],
    ylabel: str,
    alpha: float,
    ax: Any,
) -> "Figure":
    """Both arms' curves and uniform bands, together in a panel for each profile."""
    canvas = Canvas(len(titles), ax, share_y=True)
    for k, panel in enumerate(canvas.panels):
        drawn = [
            _draw(panel, tau, curves, k, ARM_COLOURS[d], ARM_LINES[d], ARM_MARKERS[d])
            for d, curves in enumerate(arms)
        ]
    canvas.label(titles, LEVEL_LABEL, ylabel)
    handles = [(bands["uniform"], line) for line, bands in drawn]
    labels = [f"{name}, {_percent(alpha)} uniform band" for name in arm_names]
    canvas.legend(handles[::-1], labels[::-1], columns=min(len(titles), 2))
    return canvas.figure


def _draw(
    panel: "Axes", tau: Floats, curves: CurveSet, k: int, colour: str, dashes: str, marker: str
) -> tuple[Any, dict[str, Any]]:
    bands: dict[str, Any] = {}
    for kind, limits in curves.limits.items():
        lower, upper = limits[k].T
        style: dict[str, Any] = {"color": colour, "alpha": OPACITY[kind]}
        if len(tau) > 1:
            bands[kind] = panel.fill_between(tau, lower, upper, linewidth=0, **style)
        else:
            bands[kind] = panel.vlines(tau, lower, upper, linewidth=BAR_WIDTH[kind], **style)
    (line,) = panel.plot(
        tau,
        curves.estimate[k],
        color=colour,
        linestyle=dashes,
        linewidth=1.6,
        marker=marker if len(tau) <= MAX_MARKED_LEVELS else "",
        markersize=4,
    )
    if len(tau) == 1:
        panel.set_xlim(0, 1)
    return line, bands


def _percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):.10g}%"
