"""The results of a test at all fitted levels at once."""

from collections.abc import Iterable

import pandas as pd
from statsmodels.iolib.summary import Summary

from hqte._report.summary import uniform_test_table
from hqte._report.tables import EscapedSummary, PrintsSummary


class UniformTestResults(PrintsSummary):
    """The outcome of :meth:`HQTEResults.uniform_test`; it is not built directly.

    Parameters
    ----------
    null : str
        The null hypothesis, in words.
    reps : int
        The number of simulated draws.
    rows : iterable of tuple
        A label, a statistic and a p-value for each test.
    noun : str, default "profile"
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

    __slots__ = ("_noun", "_null", "_reps", "_rows")

    def __init__(
        self, null: str, reps: int, rows: Iterable[tuple[str, float, float]], noun: str = "profile"
    ) -> None:
        self._null, self._reps, self._rows, self._noun = null, reps, tuple(rows), noun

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
        frame = pd.DataFrame(list(self._rows), columns=[self._noun, "statistic", "pvalue"])
        return frame.set_index(self._noun)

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
        table = uniform_test_table(self._noun.capitalize(), self._rows, title=f"H0: {self._null}")
        note = f"P-values are from {self._reps:,} draws of the largest t statistic."
        return EscapedSummary([table], [note])
