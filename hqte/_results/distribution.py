"""The effect on the probability that the outcome is at most y, at several values of y."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from hqte._inference import bands, pointwise
from hqte._inference.bands import DEFAULT_REPS
from hqte._inference.estimates import Estimates
from hqte._report import curve_plots
from hqte._report.canvas import Canvas
from hqte._report.summary import coefficient_table
from hqte._report.tables import EscapedSummary, PrintsSummary
from hqte._results.labels import cell_index, summary_frame
from hqte._results.presentation import BANDS
from hqte._util.arguments import (
    SeedLike,
    check_alpha,
    check_choice,
    resolve_seed,
    suggests_keywords,
)
from hqte._util.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_TICKS = 5


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class DistributionResults(PrintsSummary):
    """The effect on P(Y <= y), or one arm's distribution, from :meth:`QTEResults.distribution`.

    Estimates are indexed by ``(group, y)``. A treatment that raises the outcome has negative
    effects here. They need no density, so their limits are valid for any kind of outcome.

    Parameters
    ----------
    _estimates, _title, _outcome, _is_effect, _seed, _notes, _panels : object
        Private.

    Examples
    --------
    >>> from hqte import HQTE, simulation
    >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
    >>> results = HQTE.from_formula("y ~ . | treat", data).fit_unconditional()
    >>> results.distribution([0, 1]).params.index.tolist()
    [('all', 0.0), ('all', 1.0)]
    """

    _estimates: Estimates
    _title: str
    _outcome: str
    _is_effect: bool
    _seed: int
    _notes: Sequence[str]
    _panels: Sequence[str]

    @property
    def y(self) -> Floats:
        """The values of the outcome, in increasing order, (M,)."""
        return self._estimates.tau.copy()

    @property
    def params(self) -> pd.Series:
        """The estimates, (KM,)."""
        return pd.Series(self._estimates.value.flatten(), self._index())

    @property
    def bse(self) -> pd.Series:
        """The standard errors, (KM,)."""
        return pd.Series(self._estimates.std_error.flatten(), self._index())

    @suggests_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Compute intervals that cover one estimate at a time.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Lower limits in column 0 and upper limits in column 1, (KM, 2).

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit_unconditional()
        >>> results.distribution([0, 1]).conf_int().shape
        (2, 2)
        """
        return self._framed(pointwise.pointwise_intervals(self._estimates, alpha))

    @suggests_keywords
    def conf_band(
        self,
        alpha: float = 0.05,
        *,
        over: str = "y",
        reps: int = DEFAULT_REPS,
        rng: SeedLike = None,
    ) -> pd.DataFrame:
        """Compute a band that covers at all the values at once.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        over : {"y", "all"}, default "y"
            Whether it covers each group's curve, or all curves together.
        reps, rng : optional
            As in `QTEResults.conf_band`.

        Returns
        -------
        DataFrame
            Lower limits in column 0 and upper limits in column 1, (KM, 2).

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> shift = HQTE.from_formula("y ~ . | treat", data).fit_unconditional().distribution()
        >>> bool((shift.conf_band()[0] < shift.conf_int()[0]).all())
        True
        """
        family = "all" if check_choice("over", over, ("y", "all")) == "all" else "tau"
        seed = self._seed if rng is None else resolve_seed(rng)
        alpha = check_alpha(alpha)
        reps = bands.check_reps(reps)
        band = bands.uniform_band(self._estimates, alpha, over=family, reps=reps, seed=seed)
        return self._framed(band)

    @suggests_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Collect the estimates, their tests and their pointwise intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Of shape (KM, 6), with the columns of `QTEResults.summary_frame`.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit_unconditional()
        >>> results.distribution([0, 1]).summary_frame().shape
        (2, 6)
        """
        return summary_frame(self._estimates, self.conf_int(alpha))

    @suggests_keywords
    def summary(self, alpha: float = 0.05) -> Summary:
        """Tabulate the estimates.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit_unconditional()
        >>> print(results.distribution([0, 1]).summary().as_csv())
        Effect on P(y <= value)
        ,coef,...
        """
        frame = self.summary_frame(alpha)
        several = len(self._estimates.cells) > 1
        names = [f"{group if several else 'value'}[{y:.10g}]" for group, y in frame.index]
        table = coefficient_table(names, frame.to_numpy(), alpha, title=self._title)
        return EscapedSummary([table], ["Intervals are pointwise.", *self._notes])

    @suggests_keywords
    def plot(self, *, alpha: float = 0.05, band: str | None = "both", ax: Any = None) -> "Figure":
        """Plot the curve over the outcome's values with its bands, in one panel per group.

        Parameters
        ----------
        alpha, band, ax : optional
            As in `QTEResults.plot`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit_unconditional()
        >>> results.distribution().plot().axes[0].get_xlabel()
        'Value of y'
        """
        value = self._estimates.value
        alpha = check_alpha(alpha)
        find = {"uniform": self.conf_band, "pointwise": self.conf_int}
        kinds = BANDS[check_choice("band", band, BANDS)]
        limits = {kind: find[kind](alpha).to_numpy().reshape(*value.shape, 2) for kind in kinds}
        canvas = Canvas(len(value), ax, share_y=True)
        panels = [[k] for k in range(len(value))]
        canvas.label(self._panels, f"Value of {self._outcome}", self._title)
        curves = curve_plots.CurveSet(value, limits, np.zeros(value.shape, bool))
        curve_plots.draw_panels(
            canvas, self.y, curves, panels, ["Estimate"], alpha, self._is_effect
        )
        for panel in canvas.panels:  # an outcome's values can be long
            panel.locator_params(axis="x", nbins=MAX_TICKS)
        return canvas.figure

    def _index(self) -> pd.MultiIndex:
        return cell_index(self._estimates.cells, "group", pd.Index(self.y, name="y"))

    def _framed(self, limits: Floats) -> pd.DataFrame:
        """No limit lies beyond what a probability, or a difference of two, can be."""
        possible = np.clip(limits, -1 if self._is_effect else 0, 1)
        return pd.DataFrame(possible.reshape(-1, 2), self._index())
