"""How far a hidden confounder could move the estimates."""

from collections.abc import Callable
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from hqte._data.profiles.setting import columns_of
from hqte._estimands.sensitivity.model import (
    SHARES,
    Bounds,
    breakdown,
    check_supported,
    odds_factors,
)
from hqte._inference.effects import Curve
from hqte._report import bounds as report
from hqte._report.summary import facts_table
from hqte._report.tables import EscapedSummary, PrintsSummary
from hqte._results.base import Labels, Results
from hqte._results.labels import BOUNDS_COLUMNS
from hqte._results.notes import caveats
from hqte._run import Fit
from hqte._util.arguments import check_alpha, check_number, suggests_keywords

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_ODDS = (1.25, 1.5, 2)
# Each factor is a fit of its own.
MAX_ODDS = 1_000


class SensitivityResults(PrintsSummary):
    """Bounds under a hidden confounder, as returned by :meth:`HQTEResults.sensitivity`.

    Parameters
    ----------
    results, find_bounds, odds, alpha : object
        Private.

    Examples
    --------
    >>> from hqte import HQTE, simulation
    >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
    >>> results = HQTE.from_formula("y ~ . | treat", data).fit_unconditional()
    >>> bool(results.sensitivity().bounds["lower"].is_monotonic_decreasing)
    True
    """

    def __init__(
        self,
        results: Results,
        find_bounds: Callable[[Fit, Curve], Bounds],
        odds: Any,
        alpha: float,
    ) -> None:
        self._results = results
        self._odds = _read_odds(odds)
        self._alpha = check_alpha(alpha)
        check_supported(results._run.design_for("sensitivity()").sample, results._run.settings)
        self._bounds = bounds = find_bounds(results._fit, results._curve)
        self._is_blank = results.params.isna().to_numpy().reshape(-1, len(results._run.tau))
        self._factors = sorted({1.0, *self._odds})
        limits = [bounds.limits(factor, alpha) for factor in self._factors]
        self._limits = np.where(self._is_blank[:, None], np.nan, limits)  # (factors, K, 4, T)
        own = bounds.findings(max(self._odds))
        results._warn(own)
        self._findings = [(*a, *b) for a, b in zip(results._effects.findings, own, strict=True)]

    @property
    def bounds(self) -> pd.DataFrame:
        """``lower``, ``upper``, ``ci_lower`` and ``ci_upper``, by ``(odds, profile, tau)``.

        A bound is infinite where it lies further out than the data reach.
        """
        index = self._results._index()
        asked = self._limits[-len(self._odds) :].swapaxes(2, 3)
        frames = [pd.DataFrame(own.reshape(-1, 4), index, BOUNDS_COLUMNS) for own in asked]
        return pd.concat(frames, keys=self._odds, names=["odds"])

    @property
    def breakdown(self) -> pd.Series:
        """The least factor at which the interval includes zero; infinite if that is over 20."""
        return pd.Series(self._breakdown.flatten(), self._results._index(), name="breakdown")

    @suggests_keywords
    def benchmark(self, variables: Any) -> pd.DataFrame:
        """Measure the factors that observed covariates would reach if they were hidden.

        Each row's odds of treatment are fitted with and without a variable. Their ratio, or its
        inverse if that is larger, is the row's factor.

        Parameters
        ----------
        variables : str or list
            Variables, terms or columns. Those in an inner list are hidden together.

        Returns
        -------
        DataFrame
            By variable, the ``median``, ``95th percentile`` and ``largest`` of the rows' factors.
            All are 1 for a variable that does not detectably predict the treatment.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit_unconditional()
        >>> results.sensitivity().benchmark(["x1", ["x6", "x7"]]).index.tolist()
        ['x1', 'x6 + x7']
        """
        run = self._results._run
        covariates = run.design_for("benchmark()").covariates
        sets = [_as_list(each) for each in _as_list(variables)]
        if not sets or not all(sets):
            raise ValueError("variables must name at least one covariate, as in ['age', 'educ'].")
        hidden = [
            [j for name in each for j in columns_of(covariates, name, "variables")] for each in sets
        ]
        index = pd.Index([" + ".join(map(str, each)) for each in sets], name="variable")
        return pd.DataFrame(odds_factors(run.sample, run.settings, hidden), index, list(SHARES))

    def summary(self) -> Summary:
        """Tabulate the bounds, with a sentence to quote for each profile or group.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit_unconditional()
        >>> "hidden confounder" in results.sensitivity().summary().as_text()
        True
        """
        results = self._results
        alpha = self._alpha
        tau = results.tau
        noun = results._NOUN
        cells = results._captions()
        tables = [facts_table("Sensitivity to a Hidden Confounder", *results._facts())]
        notes = []
        for k, (cell, least) in enumerate(zip(cells, self._breakdown, strict=True)):
            limits = self._limits[:, k]
            tables.append(report.sensitivity_table(cell, tau, self._factors, limits, least, alpha))
            where = f" in {noun} {cell!r}" if len(cells) > 1 else ""
            notes.append(report.sentence(results._quantity, where, tau, least, alpha))
        notes.append(
            '"odds" bounds the ratio of the odds of treatment given the covariates and the '
            "confounder to the odds given the covariates alone (Tan's model, not Rosenbaum's)."
        )
        if np.isinf(self._limits).any():
            notes.append("An infinite limit lies further out in a tail than the data reach.")
        return EscapedSummary(tables, [*notes, *caveats(results, self._findings)])

    @suggests_keywords
    def plot(self, profile: Labels = None, *, ax: Any = None) -> "Figure":
        """Plot the bounds around the estimate, and the confidence limits of the widest.

        Parameters
        ----------
        profile : str or list of str, optional
            The profiles or groups to show; by default all.
        ax : matplotlib Axes or several, optional
            One for each of those; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit_unconditional([0.25, 0.75])
        >>> results.sensitivity().plot().axes[0].get_title()
        'Whole population'
        """
        results = self._results
        return report.plot_bounds(
            results.tau,
            self._factors,
            self._limits[:, results._positions(profile)],
            titles=results._panel_titles(profile),
            ylabel=results._axis_label,
            alpha=self._alpha,
            ax=ax,
        )

    @cached_property
    def _breakdown(self) -> np.ndarray:
        return np.where(self._is_blank, np.nan, breakdown(self._bounds, self._alpha))


def _as_list(value: Any) -> list:
    return list(value) if pd.api.types.is_list_like(value) else [value]


def _read_odds(odds: Any) -> list[float]:
    given = list(islice(odds, MAX_ODDS + 1)) if pd.api.types.is_list_like(odds) else [odds]
    if len(given) > MAX_ODDS:
        raise ValueError(
            f"odds has more than {MAX_ODDS:,} factors. Pass a few, such as [1.25, 1.5, 2]; "
            "breakdown finds the factor at which an interval reaches zero."
        )
    factors = sorted({check_number("odds", factor) for factor in given})
    if not factors or factors[0] < 1:
        raise ValueError(
            f"odds must be factors of at least 1; got {odds!r}. A factor of 2 lets a confounder "
            "both double and halve the odds of treatment."
        )
    return factors
