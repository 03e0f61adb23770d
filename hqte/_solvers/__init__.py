"""Quantile regression and balancing programs on float64 arrays that are already validated."""

from hqte._solvers.balancing import Balance, BalancingProgram
from hqte._solvers.columns import Columns
from hqte._solvers.quantile import QuantileFit, fit_l1_quantile, fit_quantile

__all__ = [
    "Balance",
    "BalancingProgram",
    "Columns",
    "QuantileFit",
    "fit_l1_quantile",
    "fit_quantile",
]
