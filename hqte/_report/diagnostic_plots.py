"""Plots of the machinery: the covariance function, and cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hqte._report.canvas import ARM_COLOURS, ARM_LINES, GREY, Canvas
from hqte._report.curve_plots import LEVEL_LABEL
from hqte._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The choice is made within two standard errors, and the loss then rises by orders of magnitude.
LOSS_LIMITS = (-0.3, 8)
MAX_RANGE_WITH_STEPS = 100  # over a wider range of gamma, only powers of ten have room for labels


@dataclass(frozen=True)
class LossPath:
    """The cross-validated loss of one arm at one level, and the gamma that was chosen."""

    arm: int
    gamma: Floats
    loss: Floats
    loss_error: Floats
    chosen: float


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
    paths: Sequence[Sequence[LossPath]], *, titles: Sequence[str], arm_names: Sequence[str], ax: Any
) -> "Figure":
    """Each path's loss above its minimum, in standard errors of that minimum."""
    canvas = Canvas(len(titles), ax, share_y=True)
    handles: dict[str, Any] = {}
    for panel, own in zip(canvas.panels, paths, strict=True):
        for path in own:
            line, chosen = _draw_path(panel, path)
            handles[arm_names[path.arm]] = line
        _scale_loss_axes(panel)
    canvas.label(
        titles,
        "Imbalance allowed, \N{GREEK SMALL LETTER GAMMA}",
        "Loss above its minimum,\nin standard errors",
    )
    canvas.legend([*handles.values(), chosen], [*handles, "Chosen at each level"], columns=3)
    return canvas.figure


def _draw_path(panel: "Axes", path: LossPath) -> tuple[Any, Any]:
    usable = np.flatnonzero(np.isfinite(path.loss) & (path.gamma > 0))
    usable = usable[np.argsort(path.gamma[usable])]
    gamma, excess = path.gamma[usable], path.loss[usable]
    if len(usable):
        excess = (excess - excess.min()) / (path.loss_error[usable][excess.argmin()] or 1)
    colour = ARM_COLOURS[path.arm]
    (line,) = panel.plot(gamma, excess, color=colour, linestyle=ARM_LINES[path.arm], linewidth=1)
    height = np.interp(path.chosen, gamma, excess) if len(usable) else 0.0
    style: dict[str, Any] = {"marker": "o", "color": "black", "markersize": 4, "zorder": 3}
    (chosen,) = panel.plot([path.chosen], [height], linestyle="", **style)
    return line, chosen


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
