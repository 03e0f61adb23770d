"""The panels, colours and lettering that all plots share. matplotlib loads on first use."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hqte._report.tables import one_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which the colour-blind tell apart. Lines and markers differ too, for
# print in grey.
BLUE = "#0072B2"
VERMILLION = "#D55E00"
GREY = "#555555"
CURVE_COLOURS = (BLUE, VERMILLION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
CURVE_LINES = ("-", "--", "-.", ":")
CURVE_MARKERS = ("o", "s", "^", "D", "v")
ZERO_LINE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": ":"}

# Labels are the user's text, in which a dollar sign is a dollar sign.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

# In inches: one panel suits a journal's column, and three span its page.
SINGLE_PANEL = (4.8, 3.5)
GRID_PANEL = (3.1, 2.9)
# A panel without its rows and their names, and what each letter of the longest name adds.
BARE_PANEL = (4.0, 1.5)
LETTER_WIDTH = 0.065
MAX_NAME_LENGTH = 44
MAX_PANELS_ACROSS = 3
MAX_PANELS = 24  # eight rows of them, which is already more than a page


class Canvas:
    """One panel per profile, on the user's axes or in a new figure."""

    def __init__(
        self,
        n_panels: int,
        ax: Any,
        *,
        share_y: bool = False,
        panel_size: tuple[float, float] | None = None,
    ) -> None:
        self.is_ours = ax is None
        self._share_y = share_y
        size = panel_size or (SINGLE_PANEL if n_panels == 1 else GRID_PANEL)
        self.panels = _new_panels(n_panels, size, share_y) if ax is None else _given(ax, n_panels)

    @property
    def figure(self) -> "Figure":
        figure: Any = self.panels[0].figure
        return figure.figure  # the root, if the axes are in a subfigure

    def label(self, titles: Sequence[str], xlabel: str, ylabel: str | Sequence[str]) -> None:
        ylabels = [ylabel] * len(titles) if isinstance(ylabel, str) else ylabel
        for panel, title, own in zip(self.panels, titles, ylabels, strict=True):
            panel.set_title(title, fontsize="medium", **LITERAL)
            panel.set_xlabel(xlabel, **LITERAL)
            place = panel.get_subplotspec()
            if not (self.is_ours and self._share_y) or place is None or place.is_first_col():
                panel.set_ylabel(own, **LITERAL)

    def legend(self, handles: Sequence[Any], labels: Sequence[str], columns: int) -> None:
        """Below a figure of our own, where it hides nothing; else within the first panel."""
        style: dict[str, Any] = {"frameon": False, "fontsize": "small"}
        if self.is_ours:
            style |= {"loc": "outside lower center", "ncols": columns, "columnspacing": 1.2}
            self.figure.legends.clear()  # of panels that were drawn earlier
        owner = self.figure if self.is_ours else self.panels[0]
        for text in owner.legend(handles, labels, **style).get_texts():
            text.set(**LITERAL)


def styles(count: int) -> list[tuple[Any, str, str]]:
    """A colour, a kind of line and a marker for each of several curves in one panel."""
    cycles = map(itertools.cycle, (CURVE_COLOURS, CURVE_LINES, CURVE_MARKERS))
    return list(itertools.islice(zip(*cycles, strict=False), count))


def arm_style(arm: int) -> tuple[Any, str, str]:
    """The style of an arm, in which the treated one, or the first of several, leads."""
    return styles(max(arm + 1, 2))[1 - arm if arm < 2 else arm]


def shorten(name: str) -> str:
    """Both ends of a long name, since an interaction's terms differ at either."""
    name = one_line(name)
    half = MAX_NAME_LENGTH // 2
    return name if len(name) <= MAX_NAME_LENGTH else f"{name[:half]}\u2026{name[-half + 1 :]}"


def size_for_rows(names: Sequence[str], height: float) -> tuple[float, float]:
    """The size of a panel with these names down its side, and rows of this total height."""
    return BARE_PANEL[0] + LETTER_WIDTH * max(map(len, names)), BARE_PANEL[1] + height


def _new_panels(n_panels: int, size: tuple[float, float], share_y: bool) -> list["Axes"]:
    if n_panels > MAX_PANELS:
        raise ValueError(
            f"A figure takes at most {MAX_PANELS} panels, and there are {n_panels} profiles. "
            "Pass profile= with a label or a list of labels, or select() fewer outcomes or arms."
        )
    from matplotlib import pyplot

    rows = math.ceil(n_panels / MAX_PANELS_ACROSS)
    columns = math.ceil(n_panels / rows)
    figsize = (size[0] * columns, size[1] * rows)
    _, grid = pyplot.subplots(
        rows, columns, figsize=figsize, sharey=share_y, squeeze=False, layout="constrained"
    )
    for panel in grid.flat:
        panel.spines[["top", "right"]].set_visible(False)
    for spare in grid.flat[n_panels:]:
        spare.remove()
    return list(grid.flat[:n_panels])


def _given(ax: Any, n_panels: int) -> list["Axes"]:
    from matplotlib.axes import Axes

    panels = list(np.ravel(np.asarray(ax, dtype=object)))
    if not all(isinstance(panel, Axes) for panel in panels):
        raise TypeError(f"ax must be a matplotlib Axes or several; got {type(ax).__name__}.")
    if len(panels) != n_panels:
        raise ValueError(
            f"Each profile needs its own Axes; got {len(panels)} for {n_panels}. "
            "Pass that many as ax, or choose with profile=."
        )
    return panels
