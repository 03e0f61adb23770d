"""What can be said of the effects if outcomes are not missing at random."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from hqte._estimands.unconditional.attrition import bound_attrition
from hqte._report import bounds as report
from hqte._report.summary import facts_table
from hqte._report.tables import EscapedSummary, PrintsSummary
from hqte._report.warnings import merge_findings
from hqte._results.base import Results
from hqte._results.labels import BOUNDS_COLUMNS, cell_index
from hqte._results.notes import on_sampling, on_warnings
from hqte._results.shared import WithoutRows
from hqte._storage.disclosure import Disclosure
from hqte._util.arguments import check_alpha, suggests_keywords
from hqte._util.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ASSUMPTION = (
    "The bounds are for those who would respond in either arm. They assume that treatment moves "
    "response one way only within a group, and not that outcomes are missing at random (Lee, "
    "2009). Each interval covers the true value, wherever it lies between its bounds (Imbens and "
    "Manski, 2004)."
)


@dataclass(frozen=True, eq=False)
class Bounds:
    """The limits with their labels. They hold no rows."""

    groups: tuple[str, ...]
    tau: Floats
    quantiles: Floats  # (K, T, 4)
    means: Floats  # (K, 4)
    rates: Floats  # (K, arms)
    alpha: float
    arm_names: tuple[str, ...]
    quantity: str
    facts: tuple[dict[str, str], dict[str, str]]
    notes: tuple[str, ...]


class AttritionResults(WithoutRows[Bounds], PrintsSummary):
    """Bounds under attrition, as returned by :meth:`QTEResults.attrition_bounds`.

    Parameters
    ----------
    found, public : object
        Private. Results come from `QTEResults.attrition_bounds` and `load`.

    Examples
    --------
    >>> from hqte import HQTE, simulation
    >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
    >>> data.loc[:49, "y"] = None
    >>> results = HQTE.from_formula("y ~ . | treat", data, missing="adjust").fit_unconditional()
    >>> results.attrition_bounds().mean_bounds.columns.tolist()
    ['lower', 'upper', 'ci_lower', 'ci_upper']
    """

    _KIND = "attrition"
    _SAVED = tuple[Bounds, Bounds]

    @property
    def bounds(self) -> pd.DataFrame:
        """``lower``, ``upper``, ``ci_lower`` and ``ci_upper``, by ``(group, tau)``."""
        levels = pd.Index(self._found.tau.tolist(), name="tau")
        index = cell_index(self._found.groups, "group", levels)
        return pd.DataFrame(self._found.quantiles.reshape(-1, 4), index, BOUNDS_COLUMNS, copy=True)

    @property
    def mean_bounds(self) -> pd.DataFrame:
        """The same for the mean, by group."""
        index = pd.Index(list(self._found.groups), name="group")
        return pd.DataFrame(self._found.means, index, BOUNDS_COLUMNS, copy=True)

    def summary(self) -> Summary:
        """Tabulate the bounds, with each arm's rate of response.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> data.loc[:49, "y"] = None
        >>> model = HQTE.from_formula("y ~ . | treat", data, missing="adjust")
        >>> bounds = model.fit_unconditional().attrition_bounds()
        >>> "Bounds under Attrition" in bounds.summary().as_text()
        True
        """
        found = self._found
        tables = [facts_table("Bounds under Attrition", *found.facts)]
        notes = [ASSUMPTION]
        for k, group in enumerate(found.groups):
            limits = np.vstack([found.quantiles[k], found.means[k]])
            tables.append(report.attrition_table(group, found.tau, limits, found.alpha))
            notes.append(report.response_note(group, found.arm_names, found.rates[k]))
        return EscapedSummary(tables, [*notes, *found.notes])

    @suggests_keywords
    def plot(self, *, ax: Any = None) -> "Figure":
        """Plot the quantiles' bounds and their intervals, in one panel for each group.

        Parameters
        ----------
        ax : matplotlib Axes or several, optional
            One for each group; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> data.loc[:49, "y"] = None
        >>> model = HQTE.from_formula("y ~ . | treat", data, missing="adjust")
        >>> bounds = model.fit_unconditional().attrition_bounds()
        >>> figure = bounds.plot()
        """
        found = self._found
        return report.plot_bounds(
            found.tau,
            None,
            found.quantiles.swapaxes(1, 2)[None],
            titles=found.groups,
            ylabel=found.quantity,
            alpha=found.alpha,
            ax=ax,
        )

    @classmethod
    def _of(cls, results: Results, alpha: float) -> Self:
        run = results._run
        attrition = bound_attrition(results._fit, results._curve, check_alpha(alpha))
        results._warn(attrition.findings)
        found = Bounds(
            results._effects.cells,
            run.tau,
            attrition.quantiles,
            attrition.means,
            attrition.rates,
            float(alpha),
            run.sample.arm_names,
            results._axis_label,
            results._facts(),
            (*on_sampling(results), *on_warnings(results, attrition.findings)),
        )
        aliases = Disclosure(run).aliases
        groups = tuple(map(aliases.of, found.groups))
        findings = [list(map(aliases.finding, own)) for own in attrition.findings]
        notes = *aliases.model(run.description).notes, *merge_findings(findings, "group", groups)
        left, right = ({key: aliases.of(v) for key, v in side.items()} for side in found.facts)
        texts = (*on_sampling(results), *(note.text for note in notes))
        return cls(found, replace(found, groups=groups, facts=(left, right), notes=texts))
