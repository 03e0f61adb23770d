"""Results of different formulas, learners or estimands, side by side."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.stats.contrast import ContrastResults

from hqte._data.messages import label
from hqte._report import curve_plots, journal, warnings
from hqte._report.canvas import Canvas
from hqte._report.curve_plots import CurveSet
from hqte._report.tables import EscapedSummary, PrintsSummary
from hqte._results.base import AMONG_COMPLIERS, Results
from hqte._results.notes import caveats
from hqte._results.presentation import BANDS, all_facts, curve_set, estimand
from hqte._results.tests import NamedContrasts
from hqte._util.arguments import check_alpha, check_choice, suggests_keywords
from hqte._util.arrays import Floats, Mask

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def compare(results: Mapping[Any, Results | ContrastResults]) -> "Comparison":
    """Set results side by side.

    They may differ in formula, learner, estimand, data and levels. Each keeps its own intervals.
    Their differences are not tested, since fits of the same rows are not independent.

    Parameters
    ----------
    results : mapping
        From a label to `HQTEResults`, `QTEResults`, or the means of `QTEResults.average_effect`.

    Returns
    -------
    Comparison
        With a curve for each outcome, arm and profile or group of each.

    Examples
    --------
    >>> from hqte import HQTE, simulation
    >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
    >>> model = HQTE.from_formula("y ~ . | treat", data)
    >>> both = compare({"conditional": model.fit(), "unconditional": model.fit_unconditional()})
    >>> both.summary_frame().index.tolist()
    [('conditional', 'mean', 0.5), ('unconditional', 'all', 0.5)]
    """
    if not isinstance(results, Mapping):
        raise TypeError(
            "compare takes a dict from labels to results, like {'conditional': a, "
            f"'unconditional': b}}; got {type(results).__name__}."
        )
    labelled = {label(name): each for name, each in results.items()}
    if not labelled or len(labelled) < len(results):
        raise ValueError(f"compare needs results with distinct labels; got {list(results)}.")
    return Comparison(labelled)


@dataclass(frozen=True, eq=False)
class _Entry:
    """The K curves of some results. Means are curves at one level, which is NaN."""

    source: Results | NamedContrasts
    cells: tuple[str, ...]
    captions: tuple[str, ...]
    outcomes: tuple[str, ...]  # by curve, as are the next
    axis_labels: tuple[str, ...]
    tau: Floats
    warned: Mask  # (K, T)
    statements: list[str]  # what it estimates and how, with its warnings
    is_effect: bool

    def statistics(self, alpha: float) -> Floats:
        """The columns of its summary frame, (K, T, 6)."""
        return self.source.summary_frame(alpha=alpha).to_numpy().reshape(*self.warned.shape, -1)

    def curves(self, alpha: float, band: str | None) -> CurveSet:
        if isinstance(self.source, Results):
            return curve_set(self.source, None, alpha, band)
        limits = dict.fromkeys(BANDS[band], self.source.conf_int(alpha)[:, None])
        return CurveSet(self.source.effect[:, None], limits, self.warned)


def _read_entry(name: str, given: Any) -> _Entry:
    if isinstance(given, Results):
        by_curve = given._member_by_cell
        left, right = all_facts(given)
        facts = [f"{fact}: {value}." for fact, value in (left | right).items()]
        return _Entry(
            source=given,
            cells=given._estimates.cells,
            captions=given._all_captions,
            outcomes=tuple(member._outcomes[0] for member in by_curve),
            axis_labels=tuple(member._axis_label for member in by_curve),
            tau=given.tau,
            warned=given._has_warning,
            statements=[f"{estimand(given)}.", *facts, *caveats(given, given._findings)],
            is_effect=given._curves[0].is_effect,
        )
    if isinstance(given, NamedContrasts) and given._outcomes:
        prefix = "Effect on " if given._is_effect else ""
        return _Entry(
            source=given,
            cells=tuple(given.c_names),
            captions=tuple(given.c_names),
            outcomes=given._outcomes,
            axis_labels=tuple(prefix + outcome for outcome in given._outcomes),
            tau=np.array([np.nan]),
            warned=given._warned[:, None],
            statements=[f"{given._title}."],
            is_effect=given._is_effect,
        )
    raise TypeError(
        f"{name!r} must be the results of fit() or fit_unconditional(), or their "
        f"average_effect(); got {type(given).__name__}."
    )


class Comparison(PrintsSummary):
    """Several results, as returned by :func:`compare`.

    Parameters
    ----------
    results : dict
        Private.

    Examples
    --------
    >>> from hqte import HQTE, compare, simulation
    >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
    >>> model = HQTE.from_formula("y ~ . | treat", data)
    >>> compare({name: model.fit(learner=name) for name in ("auto", "linear")}).labels
    ['auto', 'linear']
    """

    __slots__ = ("_results", "_tau")

    def __init__(self, results: dict[str, Results | ContrastResults]) -> None:
        self._results = {name: _read_entry(name, each) for name, each in results.items()}
        self._tau = np.unique(np.concatenate([each.tau for each in self._results.values()]))

    @property
    def labels(self) -> list[str]:
        """The name of each curve: its results' label, with the profile or group if need be."""
        return [
            name if len(each.captions) == 1 else f"{name}: {caption}"
            for name, each in self._results.items()
            for caption in each.captions
        ]

    @suggests_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Stack the results' own ``summary_frame``.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Indexed by ``(results, curve, tau)``, where a curve is a profile or a group, after any
            outcome and arm. The level of a mean is NaN.

        Examples
        --------
        >>> from hqte import HQTE, compare, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> model = HQTE.from_formula("y ~ . | treat", data)
        >>> compare({"a": model.fit(), "b": model.fit_unconditional()}).summary_frame().shape
        (2, 6)
        """
        frames = {}
        for name, each in self._results.items():
            index = pd.MultiIndex.from_product([each.cells, each.tau])
            frames[name] = each.source.summary_frame(alpha=alpha).set_axis(index)
        return pd.concat(frames).rename_axis(["results", "curve", "tau"])

    @suggests_keywords
    def summary(self, alpha: float = 0.05) -> Summary:
        """Tabulate the curves: levels down, and results across.

        Parameters
        ----------
        alpha : float, default 0.05
            An estimate gets a star if its interval at this level leaves out zero.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            As from `HQTEResults.table`, with a note on what each column estimates, and every
            warning. Labels stay text in each format.

        Examples
        --------
        >>> from hqte import HQTE, compare, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> model = HQTE.from_formula("y ~ . | treat", data)
        >>> print(compare({"a": model.fit(), "b": model.fit_unconditional()}).summary().as_csv())
        Effect on y
        Quantile level,a,b
        0.5,...
        """
        alpha = check_alpha(alpha)
        every = self._results.values()
        statistics = self._aligned([each.statistics(alpha) for each in every])
        warned = self._aligned([each.warned for each in every]) == 1
        notes = [
            journal.reading_note(statistics, alpha) + f" {warnings.MARK_NOTE}" * bool(warned.any()),
            *_describe(self._results),
        ]
        title = _common_label([text for each in every for text in each.axis_labels])
        tables = journal.journal_tables(self._tau, self.labels, statistics, warned, title)
        return EscapedSummary(tables, notes)

    @suggests_keywords
    def plot(
        self, *, alpha: float = 0.05, band: str | None = "pointwise", ax: Any = None
    ) -> "Figure":
        """Plot the curves in one panel for each outcome. A mean is a level line.

        Parameters
        ----------
        alpha, band, ax : optional
            As in `HQTEResults.plot`, but by default only the pointwise intervals are shaded.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown.

        Examples
        --------
        >>> from hqte import HQTE, compare, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> model, tau = HQTE.from_formula("y ~ . | treat", data), [0.25, 0.75]
        >>> both = compare({"a": model.fit(tau), "b": model.fit_unconditional(tau)})
        >>> both.plot().axes[0].get_ylabel()
        'Effect on y'
        """
        alpha = check_alpha(alpha)
        band = check_choice("band", band, BANDS)
        every = self._results.values()
        x, curves = self._curves(alpha, band)
        outcomes = np.array([name for each in every for name in each.outcomes])
        ylabels = np.array([text for each in every for text in each.axis_labels])
        panels = [np.flatnonzero(outcomes == name) for name in dict.fromkeys(outcomes)]
        canvas = Canvas(len(panels), ax)
        zero_line = any(each.is_effect for each in every)
        has_levels = not np.isnan(self._tau).all()
        xlabel = curve_plots.LEVEL_LABEL * has_levels
        canvas.label([""] * len(panels), xlabel, [_common_label(ylabels[own]) for own in panels])
        for panel, own in zip(canvas.panels, panels, strict=True):
            # Each of several panels has curves of its own, and so its own legend.
            alone = Canvas(1, panel) if panels[1:] else canvas
            names = [self.labels[k] for k in own]
            curve_plots.draw_panels(alone, x, curves, [own.tolist()], names, alpha, zero_line)
            panel.xaxis.set_visible(has_levels)
        return canvas.figure

    def _curves(self, alpha: float, band: str | None) -> tuple[Floats, CurveSet]:
        """The levels of all, and the curves there. A mean spans them."""
        sets = [each.curves(alpha, band) for each in self._results.values()]
        levels = self._tau[~np.isnan(self._tau)]
        x = levels if len(levels) else np.array([0.5])

        def spread(arrays: list[Any]) -> Floats:
            aligned = self._aligned(arrays)
            if len(levels) == len(self._tau):
                return aligned
            entries = self._results.values()
            is_mean = [np.isnan(each.tau[0]) for each in entries for _ in each.cells]
            for end in (0, len(x) - 1):
                aligned[is_mean, end] = aligned[is_mean, -1]
            return aligned[:, : len(x)]

        return x, CurveSet(
            spread([own.estimate for own in sets]),
            {kind: spread([own.limits[kind] for own in sets]) for kind in BANDS[band]},
            warned=spread([own.warned for own in sets]) == 1,
            fitted=spread([np.ones(own.estimate.shape) for own in sets]) == 1,
        )

    def _aligned(self, arrays: list[Any]) -> Floats:
        """Each results' (K, T, ...) array on the levels of all, one below the other."""
        blocks = []
        for each, array in zip(self._results.values(), arrays, strict=True):
            blocks.append(np.full((len(array), len(self._tau), *array.shape[2:]), np.nan))
            blocks[-1][:, np.searchsorted(self._tau, each.tau)] = array
        return np.concatenate(blocks)


def _common_label(axis_labels: Iterable[str]) -> str:
    labels = set(map(str, axis_labels))
    if len(labels) > 1:  # the notes say which are among compliers
        labels = {each.removesuffix(AMONG_COMPLIERS) for each in labels}
    return labels.pop() if len(labels) == 1 else "Estimate"


def _describe(results: Mapping[str, _Entry]) -> list[str]:
    """What each column estimates and how, with its warnings. What all share is said once."""
    said = {name: each.statements for name, each in results.items()}
    shared = [text for text in next(iter(said.values())) if all(text in s for s in said.values())]
    own = [(name, [text for text in each if text not in shared]) for name, each in said.items()]
    return [f"{name}: {' '.join(texts)}" for name, texts in [("In all", shared), *own] if texts]
