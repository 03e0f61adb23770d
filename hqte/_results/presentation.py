"""The summary, the journal table and the plots of any results, from their members."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.iolib.summary import Summary

from hqte._data.messages import label as as_text
from hqte._inference import bands
from hqte._inference.bands import DEFAULT_REPS
from hqte._report import curve_plots, journal, summary, warnings
from hqte._report.summary import Facts
from hqte._report.tables import EscapedSummary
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


def summarise(
    results: "Results", yname: str | None, xname: Any, title: str | None, alpha: float
) -> Summary:
    warned = results._has_warning
    names = warnings.marked(summary.row_names(xname, results.param_names), warned)
    statistics = results.summary_frame(alpha).to_numpy()
    if not summary.has_curve_tables(results._estimates):
        body = [summary.long_table(names, statistics, len(results.tau), alpha)]
    else:
        tests = {results._in_words(null): _summary_test(results, null) for null in SUMMARY_NULLS}
        body = summary.curve_tables(results._estimates, names, warned, statistics, tests, alpha)
    left, right = all_facts(
        results,
    )
    if yname is not None:
        left["Dep. Variable"] = str(yname)
    heading = f"{results._heading} Results{results._among}" if title is None else str(title)
    return EscapedSummary([summary.facts_table(heading, left, right), *body], results._all_notes())


def table(results: "Results", alpha: float, labels: Mapping[Any, str] | None) -> Summary:
    estimates = results._estimates
    intervals = results._all_intervals(check_alpha(alpha))
    rename = _renaming(results, labels)
    warned = results._has_warning
    left, right = all_facts(results, rename)
    facts = left | right
    whose = "".join(f"; {name.lower()}: {facts[name]}" for name in TABLE_FACTS if name in facts)
    size = "" if results._fits[1:] else f"; {results.nobs:,} observations"
    notes = [
        f"{results._estimand}{whose}{size}. " + journal.reading_note(estimates, alpha),
        *results._data_notes(),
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
        tables = journal.outcome_tables(estimates, cells, intervals, warned, sizes, title)
    else:
        names = [name for _, name in cells]
        title = results._label_of(cells[0][0])
        tables = journal.journal_tables(estimates, names, intervals, warned, title)
    return EscapedSummary(tables, notes)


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
    sets = []
    panels = []
    titles = []
    ylabels = []
    first = 0
    is_named = results._has_several_cells and not overlay
    for outcome in results._by_outcome:
        members = outcome._members
        cells = members[0]._positions(profile)
        sets += [member._curve_set(cells, alpha, band) for member in members]
        grid = first + np.arange(len(members) * len(cells)).reshape(len(members), -1)
        first += grid.size
        arms = outcome._arm_keys
        own = members[0]._panel_titles(cells)
        if overlay:
            labels = [", ".join([*arm, title]) for arm in arms for title in own]
            own = [""]
            grid = grid.reshape(-1, 1)
        else:
            labels = [", ".join(arm) or "Estimate" for arm in arms]
        panels += [dict(zip(labels, curves, strict=True)) for curves in grid.T.tolist()]
        if results._fits[1:]:
            own = [", ".join([*outcome._outcomes, *[t] * is_named]) for t in own]
        titles += own
        ylabels += [outcome._axis_label] * len(own)
    names = list(dict.fromkeys(name for panel in panels for name in panel))
    return curve_plots.plot_curves(
        results.tau,
        curve_plots.CurveSet.stacked(sets),
        [[panel.get(name) for name in names] for panel in panels],
        titles=titles,
        names=names,
        ylabel=ylabels,
        alpha=alpha,
        zero_line=results._side is None,
        ax=ax,
        share_y=share_y,
    )


def plot_arms(results: "Results", profile: Any, ax: Any) -> "Figure":
    by_outcome = []
    titles = []
    ylabels = []
    for outcome in results._by_outcome:
        arms = [outcome.arm(0), *outcome.arm(1)._members]
        cells = arms[0]._positions(profile)
        by_outcome.append([arm._curve_set(cells, ARMS_ALPHA, "uniform") for arm in arms])
        titles += arms[0]._panel_titles(cells)
        ylabels += [f"Quantile of {outcome._outcomes[0]}{results._among}"] * len(cells)
    return curve_plots.plot_arm_curves(
        results.tau,
        [curve_plots.CurveSet.stacked(own) for own in zip(*by_outcome, strict=True)],
        titles=titles,
        arm_names=list(results._legend.values()),
        ylabel=ylabels,
        alpha=ARMS_ALPHA,
        ax=ax,
    )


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


def _summary_test(results: "Results", null: str) -> bands.UniformTest:
    tests = [m._test(null, "tau", DEFAULT_REPS, results._seed(None)) for m in results._members]
    statistic = np.concatenate([test.statistic for test in tests])
    return bands.UniformTest(statistic, np.concatenate([test.pvalue for test in tests]), False)


def _renaming(results: "Results", labels: Mapping[Any, str] | None) -> Callable[[str], str]:
    """From a name to the user's word for it."""
    if labels is not None and not isinstance(labels, Mapping):
        raise TypeError(f"labels must be a dict, like {{'y': 'Earnings'}}; got {labels!r}.")
    cells = [cell for fit in results._fits for cell in fit.effects.cells]
    known = [*results._outcomes, *results._arm_labels, *cells]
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
    titles = member._panel_titles(member._positions(None))
    own = [t if rename(c) == c else rename(c) for c, t in zip(cells, titles, strict=True)]
    if len(results._curves) == 1:
        return own
    arm = rename(results._arm_labels[member._curve.arm])
    return [f"{arm}, {name}" for name in own] if results._has_several_cells else [arm]


def _plot_along(
    results: "Results", alpha: float, band: str | None, ax: Any, overlay: bool, share_y: bool
) -> "Figure":
    """A family's members follow one another, each with the panels of its own plot."""
    drawn = []
    for member in results._members:
        axis = member._axis()
        assert axis is not None
        cells = list(range(len(axis.values) * len(axis.subgroups)))
        drawn.append((axis, member._curve_set(cells, alpha, band), member._axis_label))
    return curve_plots.plot_along(
        results.tau,
        drawn,
        results._arm_keys * len(results._fits),
        alpha=alpha,
        zero_line=results._side is None,
        ax=ax,
        overlay=overlay,
        share_y=share_y,
    )
