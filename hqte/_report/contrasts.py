"""statsmodels' results of linear tests, with a table that keeps labels as text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from hqte._arguments import check_alpha
from hqte._report.blocks import coefficient_table, row_names
from hqte._report.tables import Table
from hqte._typing import Floats


class NormalContrasts(ContrastResults):
    """Named estimates with normal tests. Every attribute is a vector, also for one row."""

    def __init__(
        self, effect: Floats, sd: Floats, statistic: Floats, names: Sequence[str], title: str
    ) -> None:
        super().__init__(effect=effect, sd=sd, statistic=statistic, distribution="norm")
        self.pvalue: Floats = np.atleast_1d(self.pvalue)
        self.c_names, self._title = list(names), title

    def conf_int(self, alpha: float = 0.05) -> Floats:
        return super().conf_int(check_alpha(alpha))

    def summary_frame(self, xname: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        return super().summary_frame(row_names(xname, self.c_names), alpha)

    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> Table:
        frame = self.summary_frame(xname, alpha)
        title = self._title if title is None else title
        return coefficient_table(list(frame.index), frame.to_numpy(), alpha, title=title)


def chi_squared_result(statistic: float, df: int) -> ContrastResults:
    return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,))
