"""Curves with their intervals and bands, over quantile levels or along a covariate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hqte._data.profiles.along import Axis
from hqte._report.canvas import (
    BLUE,
    GREY,
    LITERAL,
    Canvas,
    arm_style,
    shorten,
    styles,
)
from hqte._util.arguments import format_level
from hqte._util.arrays import Floats, Mask

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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
    warned: Mask | None = None  # (K, T)
    fitted: Mask | None = None  # (K, T): each curve's own levels, if it lacks some of the others'

    @classmethod
    def stacked(cls, sets: Sequence["CurveSet"]) -> "CurveSet":
        """The curves of all, which have the same levels."""
        limits = {k: np.concatenate([each.limits[k] for each in sets]) for k in sets[0].limits}
        warned = np.concatenate([np.asarray(each.warned) for each in sets])
        return cls(np.concatenate([each.estimate for each in sets]), limits, warned)

    def alone(self, k: int, x: Floats) -> tuple[Floats, "CurveSet"]:
        """One curve, at its own levels among ``x``."""
        own = np.ones(len(x), bool) if self.fitted is None else self.fitted[k]
        limits = {kind: each[[k]][:, own] for kind, each in self.limits.items()}
        warned = None if self.warned is None else self.warned[[k]][:, own]
        return x[own], CurveSet(self.estimate[[k]][:, own], limits, warned)


def plot_curves(
    tau: Floats,
    curves: CurveSet,
    panels: Sequence[Sequence[int | None]],
    *,
    titles: Sequence[str],
    names: Sequence[str],
    ylabel: str | Sequence[str],
    alpha: float,
    zero_line: bool,
    ax: Any,
    share_y: bool = True,
) -> "Figure":
    """In each panel the curves at some positions, whose ``names`` go in the legend."""
    canvas = Canvas(len(panels), ax, share_y=share_y)
    canvas.label(titles, LEVEL_LABEL, ylabel)
    draw_panels(canvas, tau, curves, panels, names, alpha, zero_line)
    if len(tau) == 1:
        for panel in canvas.panels:
            panel.set_xlim(0, 1)
    return canvas.figure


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
            panel.axhline(0, color=GREY, linewidth=0.8, linestyle=":", zorder=1.5)
        for j, (k, shift, style) in enumerate(zip(own, shifts, styles(len(names)), strict=True)):
            if k is not None:
                lines[j] = _draw(panel, *curves.alone(k, x + shift), 0, *style, fade, joined)[0]
    kinds = list(reversed(curves.limits))
    shades = [_shade(BLUE if len(names) == 1 else GREY, OPACITY[kind] * fade) for kind in kinds]
    handles = [*lines, *shades]
    labels = [*names, *(f"{_percent(alpha)} {kind}" for kind in kinds)]
    _legend(canvas, handles, labels, [curves], columns=3)


def plot_arm_curves(
    tau: Floats,
    arms: Sequence[CurveSet],
    *,
    titles: Sequence[str],
    arm_names: Sequence[str],
    ylabel: Sequence[str],
    alpha: float,
    ax: Any,
) -> "Figure":
    """The arms' curves and uniform bands, together in a panel for each profile."""
    canvas = Canvas(len(titles), ax, share_y=len(set(ylabel)) == 1)
    for k, panel in enumerate(canvas.panels):
        drawn = [_draw(panel, tau, curves, k, *arm_style(d)) for d, curves in enumerate(arms)]
        if len(tau) == 1:
            panel.set_xlim(0, 1)
    canvas.label(titles, LEVEL_LABEL, ylabel)
    handles = [(bands["uniform"], line) for line, bands in drawn]
    labels = [f"{name}, {_percent(alpha)} uniform band" for name in arm_names]
    _legend(canvas, handles[::-1], labels[::-1], arms, columns=min(len(titles), 2))
    return canvas.figure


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
    bands: dict[str, Any] = {}
    for kind, limits in curves.limits.items():
        lower, upper = limits[k].T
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
        curves.estimate[k],
        color=colour,
        linestyle=dashes if joined else "",
        linewidth=1.6,
        marker=marker if len(x) <= MAX_MARKED_LEVELS or not joined else "",
        markersize=4,
    )
    if curves.warned is not None and (warned := curves.warned[k]).any():
        panel.plot(x[warned], curves.estimate[k, warned], **WARNED_STYLE)
    return line, bands


def _shade(colour: str, opacity: float) -> Any:
    from matplotlib.patches import Patch

    return Patch(color=colour, alpha=opacity, linewidth=0)


def _legend(
    canvas: Canvas, handles: list[Any], labels: list[str], sets: Sequence[CurveSet], columns: int
) -> None:
    from matplotlib.lines import Line2D

    if any(
        np.any(each.warned & ~np.isnan(each.estimate)) for each in sets if each.warned is not None
    ):
        handles = [*handles, Line2D([], [], **WARNED_STYLE)]
        labels = [*labels, WARNED_LABEL]
    canvas.legend(handles, labels, columns=columns)


def _percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):.10g}%"


def level_names(tau: Floats) -> list[str]:
    return [f"\N{GREEK SMALL LETTER TAU} = {format_level(level)}" for level in tau]


def plot_along(
    tau: Floats,
    members: Sequence[tuple[Axis, CurveSet, str]],
    keys: Sequence[Sequence[str]],
    *,
    alpha: float,
    zero_line: bool,
    ax: Any,
    overlay: bool,
    share_y: bool,
) -> "Figure":
    """A panel per subgroup with a curve per level; overlaid, a panel per level.

    Each member has its axis, its profiles and their label, and its ``keys`` start its titles.
    """
    by_level = (overlay and len(members[0][0].subgroups) > 1) or len(tau) > MAX_OVERLAID
    titles = [level_names(tau) if by_level else list(axis.subgroups) for axis, _, _ in members]
    canvas = Canvas(sum(map(len, titles)), ax, share_y=share_y)
    canvas.label(
        [
            ", ".join(filter(None, [*key, t]))
            for key, own in zip(keys, titles, strict=True)
            for t in own
        ],
        members[0][0].variable,
        [ylabel for (_, _, ylabel), own in zip(members, titles, strict=True) for _ in own],
    )
    remaining = canvas.panels
    for (axis, profiles, _), own in zip(members, titles, strict=True):
        canvas.panels = remaining[: len(own)]
        remaining = remaining[len(own) :]
        _draw_along(canvas, axis, tau, profiles, by_level, alpha, zero_line)
    return canvas.figure


def _draw_along(
    canvas: Canvas,
    axis: Axis,
    tau: Floats,
    profiles: CurveSet,
    by_level: bool,
    alpha: float,
    zero_line: bool,
) -> None:
    def by_curve(array: Any) -> Any:
        split = array.reshape(len(axis.subgroups), len(axis.values), *array.shape[1:])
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
