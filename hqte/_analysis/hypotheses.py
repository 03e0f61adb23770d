"""Tests and integrals, with their labels."""

from typing import Any

from statsmodels.stats.contrast import ContrastResults

from hqte._analysis.notices import warn
from hqte._analysis.view import View
from hqte._arguments import SeedLike
from hqte._data import Note, read_restrictions
from hqte._inference import integrals, linear, uniform
from hqte._inference.pointwise import standardize
from hqte._levels import format_level
from hqte._report.contrasts import NormalContrasts, chi_squared_result
from hqte._report.uniform_test import UniformTestResults
from hqte.exceptions import HQTEWarning


def t_test(view: View, r_matrix: Any) -> ContrastResults:
    matrix, values = read_restrictions(r_matrix, view.param_names)
    combined = linear.combine(view.curves, matrix)
    statistic = standardize(combined.estimate - values, combined.std_error)
    names = [f"c{row}" for row in range(len(matrix))]
    title = "Test for Constraints"
    return NormalContrasts(combined.estimate, combined.std_error, statistic, names, title)


def wald_test(view: View, r_matrix: Any) -> ContrastResults:
    matrix, values = read_restrictions(r_matrix, view.param_names)
    test = linear.wald_test(linear.combine(view.curves, matrix), values)
    if test.caution is not None:
        warn([Note(HQTEWarning, test.caution)])
    return chi_squared_result(test.statistic, test.rank)


def integrate(
    view: View, lower: float | None, upper: float | None, weight: integrals.Weight, average: bool
) -> ContrastResults:
    tau = view.settings.tau
    estimate, std_error = integrals.integrate(view.curves, lower, upper, weight, average)
    span = f"[{format_level(lower or tau[0])}, {format_level(upper or tau[-1])}]"
    kind = ("" if weight is None else "weighted ") + ("average" if average else "integrated")
    title = f"{kind} {view.quantity} over {span}".capitalize()
    return NormalContrasts(
        estimate, std_error, standardize(estimate, std_error), view.labels, title
    )


def uniform_test(view: View, null: str, over: str, reps: int, rng: SeedLike) -> UniformTestResults:
    test = uniform.uniform_test(view.curves, null, over=over, reps=reps, seed=view.seed(rng))
    tau = [format_level(level) for level in view.settings.tau]
    where = f"all {len(tau)} levels from {tau[0]} to {tau[-1]}" if tau[1:] else f"level {tau[0]}"
    labels = ("all",) if test.joint else view.labels
    rows = zip(labels, test.statistic.tolist(), test.pvalue.tolist(), strict=True)
    return UniformTestResults(f"{null_in_words(view, null)} at {where}", int(reps), rows)


def null_in_words(view: View, null: str) -> str:
    if null == "zero" and len(view.arms) == 1:
        return f"Zero {view.quantity}"
    return uniform.NULLS[null].words.format(view.quantity)
