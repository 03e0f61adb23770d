"""The summary, the journal table and the plots of any results, from their members."""

from collections.abc import Callable, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.iolib.summary import Summary

from hqte._data.messages import label as as_text
from hqte._inference import bands
from hqte._inference.bands import DEFAULT_REPS
from hqte._report import curve_plots, journal, summary, warnings
from hqte._report.canvas import Canvas
from hqte._report.curve_plots import CurveSet
from hqte._report.summary import Facts
from hqte._report.tables import EscapedSummary, Table
from hqte._results import notes, tests
from hqte._util.arguments import check_alpha, check_choice, check_flag

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hqte._results.base import Results

BANDS = {
    "both": ("uniform", "pointwise"),
    "uniform": ("uniform",),
    "pointwise": ("pointwise",),
    None: (),
}
ARMS_ALPHA = 0.05  # arm(d).plot offers any other level
TABLE_FACTS = ("Treatment", "Population")
SUMMARY_NULLS = ("zero", "constant")


def summary_tables(
    results: "Results", yname: str | None, xname: Any, title: str | None, alpha: float
) -> list[Table]:
    """The header, and then the estimates."""
    warned = results._has_warning
    names = warnings.marked(summary.row_names(xname, results.param_names), warned)
    statistics = results.summary_frame(alpha).to_numpy()
    if not summary.has_curve_tables(results._estimates):
        body = [summary.long_table(names, statistics, len(results.tau), alpha)]
    else:
        found = {tests.in_words(results, h): _summary_test(results, h) for h in SUMMARY_NULLS}
        body = summary.curve_tables(results._estimates, names, warned, statistics, found, alpha)
    left, right = all_facts(results)
    if yname is not None:
        left["Dep. Variable"] = str(yname)
    heading = f"{_heading(results)} Results{results._among}" if title is None else str(title)
    return [summary.facts_table(heading, left, right), *body]


def table(results: "Results", alpha: float, labels: Mapping[Any, str] | None) -> Summary:
    warned = results._has_warning
    statistics = results.summary_frame(alpha).to_numpy().reshape(*warned.shape, -1)
    rename = _renaming(results, labels)
    left, right = all_facts(results, rename)
    facts = left | right
    whose = "".join(f"; {name.lower()}: {facts[name]}" for name in TABLE_FACTS if name in facts)
    size = "" if results._fits[1:] else f"; {results.nobs:,} observations"
    below = [
        f"{estimand(results)}{whose}{size}. " + journal.reading_note(statistics, alpha),
        *notes.on_data(results),
        *([f"{warnings.MARK_NOTE} See summary()."] if warned.any() else []),
    ]
    cells = [
        (rename(member._outcomes[0]), name)
        for member in results._members
        for name in _column_names(results, member, rename)
    ]
    if results._fits[1:]:
        sizes = {rename(each._outcomes[0]): each.nobs for each in results._by_outcome}
        title = f"{results._quantity.capitalize()}s{results._among}"
        tables = journal.outcome_tables(results.tau, cells, statistics, warned, sizes, title)
    else:
        names = [name for _, name in cells]
        title = results._label_of(cells[0][0])
        tables = journal.journal_tables(results.tau, names, statistics, warned, title)
    return EscapedSummary(tables, below)


def plot(
    results: "Results",
    profile: Any,
    alpha: float,
    band: str | None,
    ax: Any,
    overlay: bool,
    sharey: bool,
) -> "Figure":
    alpha = check_alpha(alpha)
    band = check_choice("band", band, BANDS)
    overlay = check_flag("overlay", overlay)
    share_y = check_flag("sharey", sharey) and len(results._fits) == 1
    if profile is None and results._members[0]._axis() is not None:
        return _plot_along(results, alpha, band, ax, overlay, share_y)
    panels = []
    titles = []
    ylabels = []
    first = 0
    is_named = results._has_several_cells and not overlay
    for outcome in results._by_outcome:
        arms = outcome._arm_keys
        own = outcome._panel_titles(profile)
        grid = first + np.arange(len(arms) * len(own)).reshape(len(arms), -1)
        first += grid.size
        if overlay:
            labels = [", ".join([*arm, title]) for arm in arms for title in own]
            own = [""]
            grid = grid.reshape(-1, 1)
        else:
            labels = [", ".join(arm) or "Estimate" for arm in arms]
        panels += [dict(zip(labels, places, strict=True)) for places in grid.T.tolist()]
        if results._fits[1:]:
            own = [", ".join([*outcome._outcomes, *[t] * is_named]) for t in own]
        titles += own
        ylabels += [outcome._axis_label] * len(own)
    names = list(dict.fromkeys(name for panel in panels for name in panel))
    shown = [[panel.get(name) for name in names] for panel in panels]
    curves = curve_set(results, profile, alpha, band)
    canvas = curve_plots.over_levels(results.tau, titles, ylabels, ax, share_y)
    curve_plots.draw_panels(canvas, results.tau, curves, shown, names, alpha, results._side is None)
    return canvas.figure


def plot_arms(results: "Results", profile: Any, ax: Any) -> "Figure":
    titles = []
    ylabels = []
    for outcome in results._by_outcome:
        own = outcome._panel_titles(profile)
        titles += own
        ylabels += [f"Quantile of {outcome._outcomes[0]}{results._among}"] * len(own)
    treated = [type(results)(results._fits, [pair], 1) for pair in results._pairs]
    curves = [curve_set(arm, profile, ARMS_ALPHA, "uniform") for arm in (results.arm(0), *treated)]
    canvas = curve_plots.over_levels(results.tau, titles, ylabels, ax, len(results._fits) == 1)
    curve_plots.draw_arms(canvas, results.tau, curves, results._legend.values(), ARMS_ALPHA)
    return canvas.figure


def curve_set(results: "Results", profile: Any, alpha: float, band: str | None) -> CurveSet:
    """The curves with these labels, member by member, with the limits that ``band`` asks for."""
    chosen = [(member, member._positions(profile)) for member in results._members]
    limits = {}
    for kind in BANDS[band]:
        if kind == "uniform":
            own = [m._band(cells, alpha, "tau", DEFAULT_REPS, m._seed(None)) for m, cells in chosen]
        else:
            own = [m._intervals(alpha)[cells] for m, cells in chosen]
        limits[kind] = np.concatenate(own)
    estimate = np.concatenate([m._estimates.value[cells] for m, cells in chosen])
    warned = np.concatenate([m._has_warning[cells] for m, cells in chosen])
    return CurveSet(estimate, limits, warned)


def all_facts(results: "Results", rename: Callable[[str], str] = str) -> Facts:
    left, right = summary.common_facts([member._facts() for member in results._members])
    arms = [rename(results._arm_labels[d]) for d in results._arms]
    if results._is_family or arms != [results._arm_labels[d] for d in results._arms]:
        shown = f"{', '.join(arms[1:])} vs {arms[0]}" if results._side is None else ", ".join(arms)
        left["Treatment"] = f"{results._fits[0].run.description.treatment_name} ({shown})"
    if results._is_family:
        order = [*results._compared[1:], results._compared[0]]
        models = [fit.run.description for fit in results._fits]
        sizes = [" / ".join(str(model.arm_sizes[d]) for d in order) for model in models]
        right["Treated / Control"] = summary.listed(sizes)
    return left, right


def estimand(results: "Results") -> str:
    """What is estimated, at the start of a sentence."""
    return _heading(results).rstrip(":").capitalize() + results._among


def _heading(results: "Results") -> str:
    if results._side is not None and results._curves[1:]:
        return "Quantiles of the Treated Arms:"
    return results._members[0]._title()


def _summary_test(results: "Results", null: str) -> bands.UniformTest:
    found = [m._test(null, "tau", DEFAULT_REPS, results._seed(None)) for m in results._members]
    statistic = np.concatenate([test.statistic for test in found])
    return bands.UniformTest(statistic, np.concatenate([test.pvalue for test in found]))


def _renaming(results: "Results", labels: Mapping[Any, str] | None) -> Callable[[str], str]:
    """From a name to the user's word for it."""
    if labels is not None and not isinstance(labels, Mapping):
        raise TypeError(f"labels must be a dict, like {{'y': 'Earnings'}}; got {labels!r}.")
    cells = [cell for fit in results._fits for cell in fit.effects.cells]
    known = dict.fromkeys([*results._outcomes, *results._arm_labels, *cells])
    words = {
        check_choice("A key of labels", as_text(name), known): str(word)
        for name, word in (labels or {}).items()
    }
    for names in (results._outcomes, results._arm_labels, set(cells)):
        if len({words.get(name, name) for name in names}) < len(names):
            raise ValueError(f"labels must keep {sorted(names)} apart; got {labels}.")
    return lambda name: words.get(name, name)


def _column_names(results: "Results", member: "Results", rename: Callable[[str], str]) -> list[str]:
    cells = member._effects.cells
    titles = member._panel_titles(None)
    own = [t if rename(c) == c else rename(c) for c, t in zip(cells, titles, strict=True)]
    if len(results._curves) == 1:
        return own
    arm = rename(results._arm_labels[member._curve.arm])
    return [f"{arm}, {name}" for name in own] if results._has_several_cells else [arm]


def _plot_along(
    results: "Results", alpha: float, band: str | None, ax: Any, overlay: bool, share_y: bool
) -> "Figure":
    """A panel per subgroup with a curve per level; overlaid, a panel per level.

    A family's members follow one another, each with the panels of its own plot.
    """
    tau = results.tau
    members = results._members
    axes = [axis for member in members if (axis := member._axis()) is not None]
    by_level = (overlay and len(axes[0].subgroups) > 1) or len(tau) > curve_plots.MAX_OVERLAID
    titles: list[str] = []
    ylabels = []
    places = []
    for member, axis, arm in zip(members, axes, cycle(results._arm_keys)):
        own = curve_plots.level_names(tau) if by_level else axis.subgroups
        places.append(slice(len(titles), len(titles) + len(own)))
        titles += [", ".join(filter(None, [*arm, title])) for title in own]
        ylabels += [member._axis_label] * len(own)
    sets = [curve_set(member, None, alpha, band) for member in members]
    canvas = Canvas(len(titles), ax, share_y=share_y)
    canvas.label(titles, axes[0].variable, ylabels)
    panels = canvas.panels
    for axis, curves, place in zip(axes, sets, places, strict=True):
        canvas.panels = panels[place]
        curve_plots.draw_along(canvas, axis, tau, curves, by_level, alpha, results._side is None)
    return canvas.figure
