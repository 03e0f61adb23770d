"""The results of a rule for whom to treat."""

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from hqte._data.messages import Note, label, listing
from hqte._data.profiles.new_rows import as_rows
from hqte._estimands.rules.fit import DECILES, Rule, against_blankets
from hqte._inference import pointwise
from hqte._report import curve_plots, warnings
from hqte._report.summary import learner_facts, learner_notes
from hqte._report.tables import EscapedSummary, Table
from hqte._results.base import Results
from hqte._results.notes import caveats
from hqte._results.presentation import summary_tables
from hqte._util.arguments import check_alpha, format_level, suggests_keywords
from hqte.exceptions import HQTEWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# An error under this share of the others' is what rounding leaves of zero.
_ROUNDING = 1e-9


class RuleResults(Results[Rule]):
    """A rule for whom to treat, and what it achieves, from :meth:`HQTE.fit_rule`.

    Estimates are the objective's values, indexed by ``(policy, tau)``. The policies are ``"rule"``,
    ``"rule - none"`` and ``"rule - all"``; with several arms there is a contrast with each.
    Intervals, tests and files work as in `HQTEResults`.

    Parameters
    ----------
    fits, curves : object
        Private. Results come from `HQTE.fit_rule` and `load`.

    Examples
    --------
    >>> from hqte import HQTE, simulation
    >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
    >>> HQTE.from_formula("y ~ . | treat", data).fit_rule().params.index.tolist()
    [('rule', 0.5), ('rule - none', 0.5), ('rule - all', 0.5)]
    """

    __slots__ = ()

    _KIND = "rule"
    _DETAILS = Rule
    _NOUN = "policy"

    @property
    def leaves(self) -> pd.DataFrame:
        """The tree: each leaf's ``condition``, its ``arm`` and its ``share`` of the population."""
        leaves = self._details.tree.leaves
        return pd.DataFrame(
            {
                "condition": list(map(self._details.tree.in_words, leaves)),
                "arm": self._as_arms(np.array([leaf.arm for leaf in leaves])),
                "share": [leaf.share for leaf in leaves],
            }
        )

    @property
    def share_treated(self) -> float:
        """The share of the population to which the tree gives any arm but the control."""
        return float(sum(leaf.share for leaf in self._details.tree.leaves if leaf.arm))

    def predict(self, data: Any) -> pd.Series:
        """Give each row its arm.

        Parameters
        ----------
        data : DataFrame or array_like
            Rows with the variables that the tree uses. A model of arrays also takes a matrix
            with the columns of ``exog``.

        Returns
        -------
        Series
            With two arms, whether to treat; else the arm's label. It is missing where a row lacks
            a value that it needs, unless the model was adjusted for that variable's gaps.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> HQTE.from_formula("y ~ . | treat", data).fit_rule().predict(data).dtype
        dtype('bool')
        """
        model = self._run.description
        frame = as_rows(data, None if model.formula else model.exog_names[: self._details.n_plain])
        arms = self._details.tree.arms(frame)
        for name, new in self._details.tree.unlisted(frame).items():
            text = (
                f"The column {name!r} has {listing(new)}, which the rule takes for rare "
                "categories. A file without data does not list those, so check the spelling."
            )
            warnings.warn([Note(HQTEWarning, text)])
        found = self._as_arms(arms).set_axis(frame.index.copy()).rename(model.treatment_name)
        return found.convert_dtypes().mask(arms < 0) if (arms < 0).any() else found

    @suggests_keywords
    def summary(
        self,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Print the tree, its value, and what it does to the mean and the deciles.

        Parameters
        ----------
        yname, xname, title, alpha : optional
            As in `HQTEResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> "Share Treated" in str(HQTE.from_formula("y ~ . | treat", data).fit_rule().summary())
        True
        """
        header, estimates = summary_tables(self, yname, xname, title, alpha)
        tables = [header, self._tree_table(), estimates, self._distribution_table()]
        return EscapedSummary(tables, [self._verdict(alpha), *self._notes()])

    @suggests_keywords
    def plot(self, *, alpha: float = 0.05, ax: Any = None) -> "Figure":  # type: ignore[override]
        """Plot the outcome's deciles under the rule and under each blanket policy.

        Parameters
        ----------
        alpha, ax : optional
            As in `HQTEResults.plot`. The intervals are pointwise.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> HQTE.from_formula("y ~ . | treat", data).fit_rule().plot().axes[0].get_ylabel()
        'Quantile of y'
        """
        deciles = self._details.deciles
        limits = {"pointwise": pointwise.pointwise_intervals(deciles, check_alpha(alpha))}
        curves = curve_plots.CurveSet(deciles.value, limits, np.zeros(deciles.value.shape, bool))
        canvas = curve_plots.over_levels(DECILES, [""], f"Quantile of {self._outcome}", ax)
        panels = [range(len(deciles.cells))]
        curve_plots.draw_panels(
            canvas, DECILES, curves, panels, deciles.cells, alpha, zero_line=False
        )
        return canvas.figure

    def __repr__(self) -> str:
        size = len(self._details.tree.leaves)
        return f"<RuleResults: {size} leaves for the {self._quantity}; {self._run.description}>"

    @property
    def param_names(self) -> list[str]:
        """The policies, as labels of the estimates."""
        return list(self._estimates.cells)

    def _no_arms(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse: a rule has policies in place of arms.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> HQTE.from_formula("y ~ . | treat", data).fit_rule().arm(0)
        Traceback (most recent call last):
        ValueError: A rule's results compare policies, not arms: ...
        """
        raise ValueError(
            "A rule's results compare policies, not arms: see params and plot(). For the arms' "
            "quantiles, use fit_unconditional()."
        )

    arm = plot_arms = select = contrast = _no_arms

    def _as_arms(self, arms: np.ndarray) -> pd.Series:
        labels = pd.Series(self._run.description.arm_labels)
        if len(labels) == 2:
            return pd.Series(arms > 0)
        numbers = pd.to_numeric(labels, errors="coerce")
        are_numbers = numbers.notna().all() and list(map(label, numbers)) == labels.tolist()
        return (numbers if are_numbers else labels).take(arms).reset_index(drop=True)

    def _tree_table(self) -> Table:
        labels = self._run.description.arm_labels
        names = ("do not treat", "treat") if len(labels) == 2 else labels
        tree = self._details.tree
        rows = [[tree.in_words(leaf), names[leaf.arm], f"{leaf.share:.1%}"] for leaf in tree.leaves]
        return Table(rows, "llr", header=["If", "then", "Share"])

    def _distribution_table(self) -> Table:
        rows = []
        by_decile = [f"tau = {format_level(level)}" for level in DECILES]
        for names, policies in [
            (["mean"], self._details.means),
            (by_decile, self._details.deciles),
        ]:
            shown = against_blankets(policies)
            noise = _ROUNDING * np.nansum(shown.std_error, axis=0)
            known = np.where(shown.std_error > noise, shown.std_error, np.nan)
            for name, values, errors in zip(names, shown.value.T, known.T, strict=True):
                rows.append([name, *map(_with_error, values, errors)])
        return Table(
            rows, "l" + "r" * len(shown.cells), header=["Estimate (std err)", *shown.cells]
        )

    def _verdict(self, alpha: float) -> str:
        blankets = "treating none and treating all"
        if len(self._estimates.cells) > 3:
            blankets = "each arm's blanket policy"
        limits = self._details.goal.sign * self._intervals(alpha)[1:]
        if (limits > 0).all():
            return f"The rule beats {blankets}, each at the {100 * alpha:g}% level."
        if np.isnan(limits).any() and not (limits <= 0).any():
            return "A gain cannot be tested, since a contrast has no standard error; see the mean."
        return f"No gain is shown: that takes intervals that exclude zero against {blankets}."

    @property
    def _compared(self) -> list[int]:
        return list(range(len(self._arm_labels)))

    @property
    def _outcome(self) -> str:
        return self._run.description.endog_name + " net of cost" * bool(self._details.goal.cost)

    @property
    def _quantity(self) -> str:
        goal = self._details.goal
        if goal.objective == "mean":
            return "mean"
        quantile = f"{format_level(goal.tau)}-quantile"
        side = "below" if goal.maximize else "above"
        return quantile if goal.objective == "quantile" else f"mean {side} the {quantile}"

    def _title(self) -> str:
        return "Treatment Rule"

    def _method_facts(self) -> dict[str, str]:
        goal = self._details.goal
        return {
            "Objective": f"{'max' if goal.maximize else 'min'} {goal.objective}"
            + (f", tau = {format_level(goal.tau)}" if goal.objective != "mean" else ""),
            **({"Cost": f"{goal.cost:g}"} if goal.cost else {}),
            **({"Budget": f"{goal.budget:.1%}"} if goal.budget else {}),
            "Share Treated": f"{self.share_treated:.1%}",
            **learner_facts(self._run.settings.learner),
        }

    def _facts(self) -> tuple[dict[str, str], dict[str, str]]:
        left, right = super()._facts()
        del left["Policy"]
        return left | {"Treatment": self._run.description.treatment_name}, right

    def _notes(self) -> list[str]:
        rule = self._details
        notes = [
            f"The first estimates are of the {self._quantity} of {self._outcome}. The printed tree "
            f"is learned on all rows. The estimates are those of {rule.n_folds} folds' trees, each "
            "on the rows that did not choose it."
        ]
        if rule.goal.budget is not None:
            notes.append(f"A blanket policy treats {rule.goal.budget:.1%} of the rows, at random.")
        if rule.goal.objective == "quantile":
            notes.append(
                "A rule for a quantile may gamble on those who lie beyond it anyway: see the other "
                "deciles, or use objective='tail'."
            )
        if self._has_warning.any():
            notes.append(warnings.MARK_NOTE)
        learner = learner_notes(self._run.settings.learner)
        return [*notes, *caveats(self, self._findings), *learner]


def _with_error(value: float, std_error: float) -> str:
    """To the error's second digit. A mass point has none, nor has a policy against itself."""
    if not std_error > 0:
        return f"{value:.6g}"
    decimals = 1 - int(np.floor(np.log10(std_error)))
    style = f".{max(decimals, 0)}f" if -9 < decimals < 9 else ".4g"
    return f"{value:{style}} ({std_error:{style}})"
