"""Curves with their intervals and bands, over quantile levels or along a covariate."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hqte._data.profiles.along import Axis
from hqte._report.canvas import (
    BLUE,
    GREY,
    LITERAL,
    ZERO_LINE,
    Canvas,
    arm_style,
    shorten,
    styles,
)
from hqte._report.tables import confidence
from hqte._util.arguments import format_level
from hqte._util.arrays import Floats, Mask

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEVEL_LABEL = "Quantile level \N{GREEK SMALL LETTER TAU}"

# The wider uniform band is the lighter; where they overlap, the two add up.
OPACITY = {"uniform": 0.16, "pointwise": 0.28}
BAR_WIDTH = {"uniform": 14, "pointwise": 7}  # in points, where one level leaves no area to fill

MAX_MARKED_LEVELS = 12  # more markers than this would hide the line
MAX_OVERLAID = 20  # as many as there can be arms; more cannot be told apart
OVERLAID_OPACITY = 0.6  # of the usual, where several curves' bands cover each other
DODGE = 0.06  # between overlaid curves at a single level
BARS_SHARE = 0.7  # of the room between two categories, over which their bars are spread
MAX_LEVEL_TICKS = 40  # letters of all ticks that fit side by side

WARNED_LABEL = "Has a warning"
WARNED_STYLE: dict[str, Any] = {"marker": "x", "color": "black", "markersize": 7, "linestyle": ""}


@dataclass(frozen=True)
class CurveSet:
    """K curves over T levels, or over the values of a covariate."""

    estimate: Floats  # (K, T)
    limits: dict[str, Floats]  # (K, T, 2), under "uniform" or "pointwise" or both
    warned: Mask  # (K, T)
    fitted: Mask | None = None  # (K, T): each curve's own levels, if it lacks some of the others'


def over_levels(
    tau: Floats, titles: Sequence[str], ylabel: str | Sequence[str], ax: Any, share_y: bool = True
) -> Canvas:
    """Labelled panels that have the quantile levels on their horizontal axis."""
    canvas = Canvas(len(titles), ax, share_y=share_y)
    canvas.label(titles, LEVEL_LABEL, ylabel)
    if len(tau) == 1:
        for panel in canvas.panels:
            panel.set_xlim(0, 1)
    return canvas


def draw_panels(
    canvas: Canvas,
    x: Floats,
    curves: CurveSet,
    panels: Sequence[Sequence[int | None]],
    names: Sequence[str],
    alpha: float,
    zero_line: bool,
    joined: bool = True,
) -> None:
    """Draw in each panel the curves at some positions, whose ``names`` go in the legend.

    None stands for one that a panel lacks.
    Unless they are ``joined``, the estimates stand side by side at each x, as bars.
    """
    from matplotlib.patches import Patch

    if len(names) > MAX_OVERLAID:
        raise ValueError(
            f"A panel takes at most {MAX_OVERLAID} curves, and there are {len(names)}. "
            "Choose some with profile= or select(), or fit fewer."
        )
    fade = 1.0 if len(names) == 1 else OVERLAID_OPACITY
    step = DODGE * (len(x) == 1) if joined else BARS_SHARE / len(names)
    shifts = (np.arange(len(names)) - (len(names) - 1) / 2) * step
    lines = [None] * len(names)
    for panel, own in zip(canvas.panels, panels, strict=True):
        if zero_line:
            panel.axhline(0, zorder=1.5, **ZERO_LINE)
        for j, (k, shift, style) in enumerate(zip(own, shifts, styles(len(names)), strict=True)):
            if k is not None:
                lines[j] = _draw(panel, x + shift, curves, k, *style, fade, joined)[0]
    kinds = list(reversed(curves.limits))
    colour = BLUE if len(names) == 1 else GREY
    shades = [Patch(color=colour, alpha=OPACITY[kind] * fade, linewidth=0) for kind in kinds]
    handles = [*lines, *shades]
    labels = [*names, *(f"{confidence(alpha)} {kind}" for kind in kinds)]
    _legend(canvas, handles, labels, [curves], columns=3)


def draw_arms(
    canvas: Canvas, tau: Floats, arms: Sequence[CurveSet], names: Iterable[str], alpha: float
) -> None:
    """The arms' curves and uniform bands, together in a panel for each profile."""
    for k, panel in enumerate(canvas.panels):
        drawn = [_draw(panel, tau, curves, k, *arm_style(d)) for d, curves in enumerate(arms)]
    handles = [(bands["uniform"], line) for line, bands in drawn]
    labels = [f"{name}, {confidence(alpha)} uniform band" for name in names]
    _legend(canvas, handles[::-1], labels[::-1], arms, columns=min(len(canvas.panels), 2))


def _draw(
    panel: "Axes",
    x: Floats,
    curves: CurveSet,
    k: int,
    colour: Any,
    dashes: str,
    marker: str,
    fade: float = 1.0,
    joined: bool = True,
) -> tuple[Any, dict[str, Any]]:
    own = slice(None) if curves.fitted is None else curves.fitted[k]
    x = x[own]
    estimate = curves.estimate[k, own]
    warned = curves.warned[k, own]
    bands: dict[str, Any] = {}
    for kind, limits in curves.limits.items():
        lower, upper = limits[k, own].T
        style: dict[str, Any] = {"color": colour, "alpha": OPACITY[kind] * fade}
        if len(x) > 1 and joined:
            bands[kind] = panel.fill_between(x, lower, upper, linewidth=0, **style)
        # An estimate without neighbours, as between two that are NaN, has no area to fill.
        known = np.pad(~np.isnan(lower), 1)
        alone = known[1:-1] & ~((known[:-2] | known[2:]) & joined)
        if alone.any() or len(x) == 1:
            bars = panel.vlines(x[alone], lower[alone], upper[alone], lw=BAR_WIDTH[kind], **style)
            bands.setdefault(kind, bars)
    (line,) = panel.plot(
        x,
        estimate,
        color=colour,
        linestyle=dashes if joined else "",
        linewidth=1.6,
        marker=marker if len(x) <= MAX_MARKED_LEVELS or not joined else "",
        markersize=4,
    )
    if warned.any():
        panel.plot(x[warned], estimate[warned], **WARNED_STYLE)
    return line, bands


def _legend(
    canvas: Canvas, handles: list[Any], labels: list[str], sets: Sequence[CurveSet], columns: int
) -> None:
    from matplotlib.lines import Line2D

    if any(np.any(each.warned & ~np.isnan(each.estimate)) for each in sets):
        handles = [*handles, Line2D([], [], **WARNED_STYLE)]
        labels = [*labels, WARNED_LABEL]
    canvas.legend(handles, labels, columns=columns)


def level_names(tau: Floats) -> list[str]:
    return [f"\N{GREEK SMALL LETTER TAU} = {format_level(level)}" for level in tau]


def draw_along(
    canvas: Canvas,
    axis: Axis,
    tau: Floats,
    profiles: CurveSet,
    by_level: bool,
    alpha: float,
    zero_line: bool,
) -> None:
    """A panel per subgroup with a curve per level; or ``by_level``, the other way round."""

    def by_curve(array: Any) -> Any:
        on_axis = array[: len(axis.subgroups) * len(axis.values)]
        split = on_axis.reshape(len(axis.subgroups), len(axis.values), *array.shape[1:])
        return split.swapaxes(1, 2).reshape(-1, len(axis.values), *array.shape[2:])

    limits = {kind: by_curve(own) for kind, own in profiles.limits.items()}
    curves = CurveSet(by_curve(profiles.estimate), limits, by_curve(profiles.warned))
    panels = np.arange(len(curves.estimate)).reshape(-1, len(tau))
    names = level_names(tau)
    if by_level:
        panels = panels.T
        names = [title or "Estimate" for title in axis.subgroups]
    x = np.array(axis.values)
    draw_panels(canvas, x, curves, panels.tolist(), names, alpha, zero_line, joined=not axis.ticks)
    for k, panel in enumerate(canvas.panels):
        if axis.ticks:
            is_long = sum(map(len, axis.ticks)) > MAX_LEVEL_TICKS
            slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if is_long else {}
            panel.set_xticks(x, list(map(shorten, axis.ticks)), **slant, **LITERAL)
            panel.set_xlim(-0.5, len(x) - 0.5)
        elif axis.rugs:
            rug = np.concatenate(axis.rugs) if by_level else np.array(axis.rugs[k])
            style: dict[str, Any] = {"color": "black", "linewidth": 0.6, "alpha": 0.3}
            shown = panel.get_xlim()
            panel.vlines(rug, 0, 0.03, transform=panel.get_xaxis_transform(), **style)
            panel.set_xlim(shown)
