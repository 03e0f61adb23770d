"""The results of tests: linear restrictions, and hypotheses about all levels at once."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.iolib.summary import Summary
from statsmodels.stats.contrast import ContrastResults

from hqte._inference import bands, pointwise
from hqte._inference.effects import Curve
from hqte._inference.linear import Combinations
from hqte._report.summary import coefficient_table, row_names, uniform_test_table
from hqte._report.tables import EscapedSummary, PrintsSummary, Table
from hqte._report.warnings import MARK, marked
from hqte._results.labels import row_index
from hqte._util.arguments import SeedLike, check_choice, format_level, format_levels
from hqte._util.arrays import Floats, Mask

if TYPE_CHECKING:
    from hqte._results.base import Results

EQUAL_ARMS = "equal arms"


class UniformTestResults(PrintsSummary):
    """The outcome of :meth:`HQTEResults.uniform_test`; it is not built directly.

    Parameters
    ----------
    null : str
        The null hypothesis, in words.
    reps : int
        The number of simulated draws.
    rows : iterable of tuple
        The labels, a statistic and a p-value for each test.
    nouns : sequence of str
        What the labels are of.

    Examples
    --------
    >>> from hqte import HQTE, simulation
    >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
    >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
    >>> test = results.uniform_test("constant")
    >>> test.null
    'Constant effect at all 3 levels from 0.25 to 0.75'
    >>> list(test.pvalue.index)
    ['mean']
    """

    __slots__ = ("_nouns", "_null", "_reps", "_rows")

    def __init__(self, null: str, reps: int, rows: Iterable[tuple], nouns: Sequence[str]) -> None:
        self._null = null
        self._reps = reps
        self._rows = tuple(rows)
        self._nouns = list(nouns)

    @property
    def null(self) -> str:
        """The null hypothesis, in words."""
        return self._null

    @property
    def reps(self) -> int:
        """The number of draws behind the p-values."""
        return self._reps

    @property
    def statistic(self) -> pd.Series:
        """The largest t statistic against the null, by profile or in one row ``all``."""
        return self.summary_frame()["statistic"]

    @property
    def pvalue(self) -> pd.Series:
        """The p-values, ``(1 + hits) / (1 + reps)``, indexed like `statistic`."""
        return self.summary_frame()["pvalue"]

    def summary_frame(self) -> pd.DataFrame:
        """Collect the statistics and p-values.

        Returns
        -------
        DataFrame
            Columns ``statistic`` and ``pvalue``, indexed by profile.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> results.uniform_test().summary_frame().columns.tolist()
        ['statistic', 'pvalue']
        """
        index = row_index([row[:-2] for row in self._rows], self._nouns)
        return pd.DataFrame([row[-2:] for row in self._rows], index, ["statistic", "pvalue"])

    def summary(self) -> Summary:
        """Tabulate the test.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> print(results.uniform_test().summary().as_csv())
        H0: No effect at all 3 levels from 0.25 to 0.75
        Profile,sup statistic,p-value
        mean,...
        """
        rows = [(", ".join(row[:-2]), row[-2], row[-1]) for row in self._rows]
        heading = ", ".join(self._nouns).capitalize()
        table = uniform_test_table(heading, rows, title=f"H0: {self._null}")
        note = f"P-values are from {self._reps:,} draws of the largest t statistic."
        return EscapedSummary([table], [note])


class Contrasts(ContrastResults):
    """Tests that have been made, and that say so when asked for another."""

    def __getattr__(self, name: str) -> Any:
        advice = (
            " These are tests already: read pvalue, or print summary(). To test an estimate "
            "against a value v, write (result.effect - v) / result.sd, which is a t statistic. "
            "To compare quantile effects, call t_test or wald_test on the results of the fit."
        )
        advice *= name in ("t_test", "wald_test", "f_test", "uniform_test")
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}.{advice}")


class NamedContrasts(Contrasts):
    """Named estimates, each tested against ``null``. Every attribute is a vector."""

    # Of estimates that describe a fit's cells: their labels, and if they are means, of what.
    _index: pd.Index | None = None
    _outcomes: tuple[str, ...] = ()
    _is_effect = True

    def __init__(
        self,
        combinations: Combinations,
        names: Sequence[str],
        title: str,
        warned: Mask | None = None,
        null: Floats | float = 0.0,
    ) -> None:
        effect = combinations.estimate
        sd = combinations.std_error
        statistic = pointwise.standardize(effect - null, sd)
        # statsmodels takes the columns' names from the distribution, and they stay "z".
        super().__init__(effect=effect, sd=sd, statistic=statistic, distribution="norm")
        self.pvalue = pointwise.two_sided_pvalue(statistic, combinations.df)
        self._combinations = combinations
        self.c_names = list(names)
        self._title = title
        self._warned = np.zeros(len(names), bool) if warned is None else warned

    def conf_int(self, alpha: float = 0.05) -> Floats:
        return self._combinations.limits(alpha)

    def summary_frame(self, xname: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        frame = super().summary_frame(row_names(xname, self.c_names), alpha)
        is_nested = xname is None and isinstance(self._index, pd.MultiIndex)
        return frame.set_axis(self._index) if is_nested else frame

    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> Table:
        frame = self.summary_frame(xname, alpha)
        title = self._title if title is None else title
        title += f" ({MARK}: see the fit's warnings)" * bool(self._warned.any())
        names = marked(row_names(xname, self.c_names), self._warned)
        return coefficient_table(names, frame.to_numpy(), alpha, title=title)


def by_cell(
    results: "Results", found: Combinations, title: str, warned: Mask, are_means: bool = True
) -> NamedContrasts:
    """An estimate for each cell."""
    contrasts = NamedContrasts(found, results._estimates.cells, title, warned)
    contrasts._index = row_index(*results._cell_keys)
    contrasts._is_effect = results._side is None
    if are_means:
        contrasts._outcomes = tuple(member._outcomes[0] for member in results._member_by_cell)
    return contrasts


def wald_result(statistic: float, rank: int, pvalue: float) -> ContrastResults:
    result = Contrasts(statistic=statistic, df_denom=rank, distribution="chi2", dist_args=(rank,))
    result.pvalue = np.float64(pvalue)
    return result


def in_words(results: "Results", null: str) -> str:
    if null == EQUAL_ARMS:
        return "Equal arms"
    if null == "zero" and not results._curves[0].is_effect:
        return f"Zero {results._quantity}"
    return bands.NULLS[null].words.format(results._quantity, results._NOUN)


def uniform_test(
    results: "Results", null: str, over: str, reps: int, rng: SeedLike
) -> UniformTestResults:
    null = check_choice("null", null, [*bands.NULLS, EQUAL_ARMS])
    axis = None if null == EQUAL_ARMS else bands.NULLS[null].centred_along
    if axis is not None and any(m._estimates.value.shape[axis] == 1 for m in results._members):
        what = (f"{results._NOUN}s", "levels")[axis]
        raise ValueError(
            f"null={null!r} compares {what}, and these results have only one. Fit at least two."
        )
    over = check_choice("over", over, bands.FAMILIES)
    reps = bands.check_reps(reps)
    nouns, rows = _tests(results, null, over, reps, results._seed(rng))
    tau = [format_level(level) for level in results.tau]
    where = f"all {len(tau)} levels from {tau[0]} to {tau[-1]}" if tau[1:] else f"level {tau[0]}"
    unidentified = np.isnan(results._estimates.value).any(axis=0)
    if unidentified.any():
        where += f", but where unidentified ({format_levels(results.tau[unidentified])})"
    return UniformTestResults(f"{in_words(results, null)} at {where}", reps, rows, nouns)


def _tests(
    results: "Results", null: str, over: str, reps: int, seed: int
) -> tuple[list[str], list[tuple]]:
    """The names of the labels, and each test's labels, statistic and p-value."""
    if null == EQUAL_ARMS:
        return _equal_arms(results, over, reps, seed)
    estimates = results._estimates
    if results._is_family and over == "all":
        family = results._family
        tested = null
        if bands.NULLS[null].centred_along == bands.CELL_AXIS:
            estimates.require_errors(~np.isnan(estimates.value), "The test")
            sizes = [len(member._effects.cells) for member in results._members]
            centred = estimates.contrast(linalg.block_diag(*(np.eye(n) - 1 / n for n in sizes)))
            family = replace(family, estimates=centred, inversions=())
            tested = "zero"
        every = np.arange(len(estimates.cells))
        return [results._NOUN], [("all", *family.test(tested, every, reps, seed))]
    keys, nouns = results._member_keys
    rows = []
    for key, member in zip(keys, results._members, strict=True):
        test = member._test(null, over, reps, seed)
        own = member._estimates
        own.require_errors(~np.isnan(own.value) & np.isnan(test.pvalue)[:, None], "The test")
        labels = ("all",) if bands.is_joint(null, over) else own.cells
        found = zip(labels, test.statistic.tolist(), test.pvalue.tolist(), strict=True)
        rows += [(*key, *row) for row in found]
    return [*nouns, results._NOUN], rows


def _equal_arms(
    results: "Results", over: str, reps: int, seed: int
) -> tuple[list[str], list[tuple]]:
    """By the largest t statistic of any two arms' difference, as in Tukey's test."""
    results.arm(0)  # which refuses if there are no arms to compare
    arms = sorted(results._compared, key=results._arm_labels.__getitem__)  # the draws follow this
    pairs = [Curve(b, a) for a, b in combinations(arms, 2)]
    differences = type(results)(results._fits, pairs)
    if over == "all" or len(pairs) == 1:
        return _tests(differences, "zero", over, reps, seed)
    rows = []
    for key, outcome in zip(results._outcome_keys, differences._by_outcome, strict=True):
        family = outcome._family
        cells = outcome._effects.cells
        for k, cell in enumerate(cells):
            own = k + len(cells) * np.arange(len(pairs))
            rows.append((*key, cell, *family.test("zero", own, reps, seed)))
    return ["outcome"] * bool(results._fits[1:]) + [results._NOUN], rows
