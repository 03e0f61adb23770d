"""How far each arm lies from a target, column by column, before and after weighting."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hqte._data import Design
from hqte._data.sample import Sample
from hqte._report.canvas import LITERAL, ZERO_LINE, Canvas, arm_style, shorten, size_for_rows
from hqte._study.sampling import Sampling
from hqte._util.arrays import Floats, Mask

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_COLUMNS_SHOWN = 20  # as many names as can be read in one panel
ROW_HEIGHT = 0.22  # in inches
ARM_OFFSET = 0.17  # in rows, so that the arms' markers do not cover each other


def pooled_scale(design: Design) -> Floats:
    """Each column's standard deviation over all arms; exactly zero if it is constant."""
    weights = design.sample.weights
    squares = design.sample.exog.centred_sums(weights, design.pooled_mean, squared=True)
    return np.sqrt(squares / weights.sum())


def measure_gaps(sample: Sample, balancing: Sequence[Floats], z: Floats, scale: Floats) -> Floats:
    """The gaps before and after weighting, each where it is widest; (2, arms, columns that vary).

    ``balancing`` holds each arm's weights, (levels, rows of the arm); NaN where there are none.
    """
    varies = scale > 0
    before = []
    after = []
    for d, every_level in enumerate(balancing):
        by_level = every_level[~np.isnan(every_level).any(axis=1)]
        if not len(by_level):
            raise ValueError("No level is identified here, so there are no weights to show.")
        rows = sample.rows_of(d)
        totals = by_level.sum(axis=1, keepdims=True)
        sampling = sample.weights_among(rows) / len(rows)
        people = _people(sample, z, varies, float(totals.mean()))
        # Weights that add up only roughly would make a gap depend on its column's origin.
        weights = np.vstack([people * sampling, by_level + (people - totals) * sampling])
        gaps = (z - sample.exog.rows(rows).cross(weights))[:, varies] / scale[varies]
        widest = 1 + np.abs(gaps[1:]).argmax(axis=0)
        before.append(gaps[0])
        after.append(gaps[widest, np.arange(gaps.shape[1])])
    return np.array([before, after])


def balance_table(
    design: Design,
    sampling: Sampling,
    arms: Mapping[int, str],
    balancing: Sequence[Floats],
    z: Floats,
) -> pd.DataFrame:
    """Some named arms' means and gaps, from weights that add up as the target ``z`` does."""
    scale = pooled_scale(design)
    varies = scale > 0
    gaps = measure_gaps(design.sample, balancing, z, scale)
    table = {"target": z[varies]}
    for stage, by_arm in zip(("before", "after"), gaps, strict=True):
        for name, gap in zip(arms.values(), by_arm[list(arms)], strict=True):
            table[f"{name} mean {stage}"] = z[varies] - gap * scale[varies]
            table[f"{name} gap {stage}"] = gap
    if design.sample.assignment is not None:
        table["randomisation pvalue"] = sampling.balance_pvalues(design.sample)[varies]
    names = [design.exog_names[j] for j in np.flatnonzero(varies)]
    return pd.DataFrame(table, pd.Index(names, name="variable"))


def _people(sample: Sample, z: Floats, varies: Mask, otherwise: float) -> float:
    """How many people a target adds up to, as a constant column tells."""
    constants = np.flatnonzero(~varies)
    values = sample.exog.rows(slice(1)).take(constants)[:, 0]
    return next(
        (z[j] / value for j, value in zip(constants, values, strict=True) if value), otherwise
    )


def plot_balance(
    design: Design,
    weightings: Sequence[tuple[Sequence[Floats], Floats]],
    *,
    titles: Sequence[str],
    target: str,
    arms: Mapping[int, str],
    ax: Any,
) -> "Figure":
    """The worst balanced columns of each cell, given its arms' weights and their target."""
    scale = pooled_scale(design)
    if not scale.any():
        raise ValueError("No column of the design varies, so there is no balance to plot.")
    columns = [design.exog_names[j] for j in np.flatnonzero(scale)]
    balances = [measure_gaps(design.sample, *each, scale)[:, list(arms)] for each in weightings]
    shown = [_worst_columns(balance) for balance in balances]
    names = [[shorten(columns[j]) for j in own] for own in shown]
    size = size_for_rows([name for own in names for name in own], ROW_HEIGHT * len(shown[0]))
    canvas = Canvas(len(titles), ax, panel_size=size)
    for panel, balance, own, own_names in zip(canvas.panels, balances, shown, names, strict=True):
        handles = _draw_balance(panel, *balance[..., own])
        panel.set_yticks(range(len(own)), own_names, fontsize="small", **LITERAL)
    some = f"The {len(shown[0])} worst of {len(columns)} columns"
    ylabel = some if len(shown[0]) < len(columns) else ""
    canvas.label(titles, f"{target.capitalize()} minus arm, in standard deviations", ylabel)
    labels = [
        f"{name}, {stage}" for name in arms.values() for stage in ("before", "after weighting")
    ]
    canvas.legend(handles, labels, columns=2)
    return canvas.figure


def _worst_columns(balance: Floats) -> list[int]:
    """Half are the worst after weighting, which matter most; the rest, the worst before."""
    before, after = np.abs(balance).max(axis=1)
    ranked = [*np.argsort(-after)[: MAX_COLUMNS_SHOWN // 2], *np.argsort(-before)]
    return sorted(list(dict.fromkeys(ranked))[:MAX_COLUMNS_SHOWN], key=lambda j: before[j])


def _draw_balance(panel: "Axes", before: Floats, after: Floats) -> list[Any]:
    panel.axvline(0, **ZERO_LINE)
    handles: list[Any] = []
    for d, offset in enumerate(np.linspace(ARM_OFFSET, -ARM_OFFSET, len(before))):
        rows = np.arange(before.shape[1]) + offset
        colour, _, marker = arm_style(d)
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 4.5}
        panel.hlines(rows, before[d], after[d], color=colour, linewidth=0.6, alpha=0.5)
        handles += panel.plot(before[d], rows, linestyle="", markerfacecolor="white", **style)
        handles += panel.plot(after[d], rows, linestyle="", **style)
    panel.set_ylim(-0.7, before.shape[1] - 0.3)
    return handles
