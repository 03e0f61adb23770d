"""The results of a screen for the variables with which the effect varies."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, get_args

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.stats.multitest import fdrcorrection

from hqte._estimands.heterogeneity.modifiers import Kind, Modifiers, Screen, find_modifiers
from hqte._inference import pointwise
from hqte._inference.linear import Combinations
from hqte._report import diagnostic_plots, summary, warnings
from hqte._report.tables import EscapedSummary, Table
from hqte._results.labels import SUMMARY_COLUMNS, cell_index
from hqte._results.shared import WithoutRows
from hqte._run import Run
from hqte._storage.disclosure import Disclosure
from hqte._storage.public import public_modifiers
from hqte._util.arguments import (
    check_alpha,
    check_choice,
    check_integer,
    format_levels,
    suggests_keywords,
)
from hqte._util.arrays import Floats, Indices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SLOPES_ALPHA = 0.05
MAX_PLOTTED_ROWS = 200
QUESTIONS = {
    "marginal": "that the effect has no trend in the variable",
    "partial": "that the effect has no trend in the variable, with the others held fixed",
}
ADJUSTMENTS = {
    "max-t": "Adjusted p-values bound the probability of naming any variable falsely.",
    "fdr": "Adjusted p-values bound the expected share of false findings (Benjamini and Hochberg).",
    None: "P-values allow for the levels, but not for the number of variables.",
}


class ModifierResults(WithoutRows[Modifiers]):
    """Which variables modify the effect, as returned by :meth:`HQTEResults.modifiers`.

    Parameters
    ----------
    found, public : object
        Private. Results come from `HQTEResults.modifiers` and `load`.

    Examples
    --------
    >>> from hqte import HQTE, simulation
    >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
    >>> screen = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75]).modifiers()
    >>> bool(screen.slopes.loc[("x3", 0.5), "Conf. Int. Low"] > 0)
    True
    """

    __slots__ = ()

    _KIND = "modifiers"
    _SAVED = tuple[Modifiers, Modifiers]

    def __repr__(self) -> str:
        found = self._found
        return f"<ModifierResults: {len(found.variables):,} variables, {found.kind}; {found.model}>"

    @property
    def slopes(self) -> pd.DataFrame:
        """How much the effect changes per unit of each variable, by ``(variable, tau)``.

        A level of a factor, such as ``region[west]``, is compared with all its other levels. The
        95% intervals and the p-values are for one slope that was chosen in advance.
        """
        index = cell_index(self._found.features, "variable", pd.Index(self._found.tau, name="tau"))
        table = self._slopes.table(SLOPES_ALPHA)
        return pd.DataFrame(table.reshape(len(index), -1), index, SUMMARY_COLUMNS)

    def summary_frame(self) -> pd.DataFrame:
        """Collect each variable's test over all fitted levels, the strongest first.

        Returns
        -------
        DataFrame
            Indexed by variable. ``statistic`` is its largest absolute score statistic, ``pvalue``
            allows for the levels, and ``adjusted pvalue`` also for the other variables.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> results.modifiers().summary_frame().columns.tolist()
        ['statistic', 'pvalue', 'adjusted pvalue']
        """
        tests = self._found.screen.tests
        index = pd.Index(self._found.variables, name="variable")
        table = {
            "statistic": tests.statistic,
            "pvalue": tests.pvalue,
            "adjusted pvalue": self._adjusted,
        }
        return pd.DataFrame(table, index).iloc[self._order]

    @suggests_keywords
    def summary(self, top: int = 15, *, alpha: float = 0.05) -> Summary:
        """Tabulate the tests of the strongest variables, with every warning.

        Parameters
        ----------
        top : int, default 15
            The number of variables to show.
        alpha : float, default 0.05
            Variables with an adjusted p-value up to this are counted as modifiers.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> print(results.modifiers().summary(top=3).tables[1].as_csv())
        ,max |z|,p-value,adjusted
        x...
        """
        found = self._found
        frame = self.summary_frame()
        top = check_integer("top", top, 1)
        n_found = int((frame["adjusted pvalue"] <= check_alpha(alpha)).sum())
        left = {
            "Dep. Variable": found.model.endog_name,
            "Treatment": found.model.treatment_of(),
            "Kind": found.kind,
            **summary.learner_facts(found.learner),
        }
        right = {
            "No. Observations": str(sum(found.model.arm_sizes)),
            "No. Variables": str(len(frame)),
            f"Modifiers at {alpha:g}": str(n_found),
            "Covariance Type": found.cov_type,
        }
        rows = [
            [str(name), *(f"{number:.3f}" for number in row)]
            for name, *row in frame[:top].itertuples()
        ]
        notes = [
            f"Each row tests {QUESTIONS[found.kind]}, at tau = {format_levels(found.tau)}. "
            + ADJUSTMENTS[found.adjust],
            *([f"summary_frame() has {len(frame) - top:,} more."] if len(frame) > top else []),
            *(
                ["A variable that the others determine has no test."]
                if frame.isna().any(axis=None)
                else []
            ),
            *(note.text for note in (*found.model.notes, *found.warnings)),
            *summary.learner_notes(found.learner),
        ]
        header = summary.facts_table("Modifiers of the Quantile Treatment Effect", left, right)
        return EscapedSummary(
            [header, Table(rows, "lrrr", header=["", "max |z|", "p-value", "adjusted"])], notes
        )

    @suggests_keywords
    def plot(self, top: int = 15, *, ax: Any = None) -> "Figure":
        """Draw a forest plot of the strongest variables' slopes, per standard deviation.

        Names are in bold where the adjusted p-value is at most 0.05. The 95% intervals are not
        adjusted, so those of the strongest among many leave out zero by chance.

        Parameters
        ----------
        top : int, default 15
            The number of variables to show. A factor is shown by its strongest level.
        ax : Axes, optional
            By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> len(results.modifiers().plot(top=5).axes[0].get_yticks())
        5
        """
        found = self._found
        screen = found.screen
        shown = self._order[: check_integer("top", top, 1, MAX_PLOTTED_ROWS)]
        t = pointwise.standardize(screen.slope, screen.std_error)
        strength = np.nan_to_num(np.abs(t)).max(axis=1)
        rows = [int(np.where(np.equal(found.owners, v), strength, -1).argmax()) for v in shown]
        scale = screen.scale[rows, None]
        rule = "p" if found.adjust is None else "adjusted p"
        return diagnostic_plots.plot_forest(
            [found.features[j] for j in rows],
            np.array(found.tau),
            screen.slope[rows] * scale,
            self._slopes.limits(SLOPES_ALPHA)[rows] * scale[..., None],
            self._adjusted[shown] <= SLOPES_ALPHA,
            title=f"{len(shown)} of {len(found.variables):,} variables; "
            f"bold: {rule} \u2264 {SLOPES_ALPHA}",
            xlabel=f"Change in the effect on {found.model.endog_name}\n"
            "per standard deviation, with 95% pointwise intervals",
            ax=ax,
        )

    @classmethod
    def _of(cls, run: Run, variables: Any, kind: Any, adjust: Any) -> Self:
        kind = check_choice("kind", kind, get_args(Kind))
        adjust = check_choice("adjust", adjust, ADJUSTMENTS)
        features, screen, findings = find_modifiers(run, variables, kind == "partial")
        notes = warnings.merge_findings([findings], "profile", ["mean"])
        raised = [each for each in findings if each.consequence != "note"]
        warnings.warn(warnings.merge_findings([raised], "profile", ["mean"]))
        lines = ~features.is_curve
        found = Modifiers(
            run.description,
            run.sampling.cov_type,
            run.settings.learner,
            run.settings.tau,
            kind,
            adjust,
            features.variables,
            features.plain_names,
            tuple(features.owners[lines].tolist()),
            tuple(notes),
            Screen(
                screen.slope[lines],
                screen.std_error[lines],
                screen.scale[lines],
                screen.tests,
                np.broadcast_to(screen.df, screen.slope.shape)[lines],
            ),
        )
        disclosure = Disclosure(run)
        rare = disclosure.rare_features(found.features, slice(None))
        reworded = [list(map(disclosure.aliases.finding, findings))]
        public_notes = tuple(warnings.merge_findings(reworded, "profile", ["mean"]))
        public = public_modifiers(replace(found, warnings=public_notes), disclosure.aliases, rare)
        return cls(found, public)

    @property
    def _adjusted(self) -> Floats:
        tests = self._found.screen.tests
        adjust = self._found.adjust
        values = (tests.max_t if adjust == "max-t" else tests.pvalue).copy()
        if adjust == "fdr" and (known := ~np.isnan(values)).any():
            values[known] = fdrcorrection(values[known])[1]
        return values

    @property
    def _order(self) -> Indices:
        return np.argsort(-self._found.screen.tests.statistic, kind="stable")

    @property
    def _slopes(self) -> Combinations:
        screen = self._found.screen
        return Combinations(screen.slope, screen.std_error, np.asarray(screen.df))
