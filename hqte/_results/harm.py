"""Bounds on the share whom treatment harms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from hqte._inference import pointwise
from hqte._inference.estimates import Estimates
from hqte._report.tables import EscapedSummary, PrintsSummary, Table
from hqte._results.labels import BOUNDS_COLUMNS


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class HarmResults(PrintsSummary):
    """Bounds on the share harmed, from :meth:`QTEResults.share_harmed`.

    Nobody is seen under both arms, so the share is not identified, however many the rows.

    Parameters
    ----------
    _estimates, _alpha, _title, _notes : object
        Private.

    Examples
    --------
    >>> from hqte import HQTE, simulation
    >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
    >>> results = HQTE.from_formula("y ~ . | treat", data).fit_unconditional()
    >>> results.share_harmed().bounds.columns.tolist()
    ['lower', 'upper', 'ci_lower', 'ci_upper']
    """

    _estimates: Estimates
    _alpha: float
    _title: str
    _notes: Sequence[str]

    @property
    def bounds(self) -> pd.DataFrame:
        """By group: ``lower`` and ``upper``, and ``ci_lower`` and ``ci_upper`` for the share."""
        estimates = self._estimates
        bounds = estimates.value + np.array([0, 1])
        limits = pointwise.pointwise_intervals(replace(estimates, value=bounds), self._alpha)
        outer = np.column_stack([limits[..., 0].min(axis=1), limits[..., 1].max(axis=1)])
        index = pd.Index(list(estimates.cells), name="group")
        return pd.DataFrame(np.hstack([np.sort(bounds), outer]).clip(0, 1), index, BOUNDS_COLUMNS)

    def summary(self) -> Summary:
        """Tabulate the bounds.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit_unconditional()
        >>> print(results.share_harmed().summary().as_csv())
        Share with an effect on y below 0
        ,lower,...
        """
        rows = [[str(name), *(f"{v:.3f}" for v in row)] for name, row in self.bounds.iterrows()]
        header = ["", "lower", "upper", f"[{self._alpha / 2:g}", f"{1 - self._alpha / 2:g}]"]
        note = (
            "The bounds hold whatever ties a row's two outcomes together. Covariates that predict "
            "the outcome narrow them."
        )
        table = Table(rows, "lrrrr", header=header, title=self._title)
        return EscapedSummary([table], [note, *self._notes])
