"""Statistics, p-values and intervals for one estimate at a time, by Student's distribution.

Infinite degrees of freedom give the normal distribution.
"""

import numpy as np
from scipy import special

from hqte._inference.estimates import Estimates
from hqte._util.arguments import check_alpha
from hqte._util.arrays import Floats

Numbers = Floats | float


def standardize(estimate: Floats, std_error: Floats) -> Floats:
    """Estimates over their standard errors; NaN where there is no error to compare with."""
    return np.divide(estimate, std_error, out=np.full_like(estimate, np.nan), where=std_error > 0)


def normal_score(t: Numbers, df: Numbers) -> Floats:
    """``Phi^-1(F_df(t))``: the normal deviate that is as rare as a t statistic."""
    tail = special.stdtr(df, -np.abs(t))
    return np.where(np.isinf(df), t, np.copysign(special.ndtri(tail), t))


def student_score(z: Numbers, df: Numbers) -> Floats:
    """``F_df^-1(Phi(z))``: the inverse of `normal_score`."""
    tail = special.ndtr(-np.abs(z))
    return np.where(np.isinf(df), z, np.copysign(special.stdtrit(df, tail), z))


def two_sided_pvalue(statistic: Floats, df: Numbers = np.inf) -> Floats:
    """The probability of a statistic farther from zero."""
    return 2 * special.ndtr(-np.abs(normal_score(statistic, df)))


def normal_critical_value(alpha: float) -> float:
    """The half-width of a pointwise interval, in normal scores."""
    return float(-special.ndtri(check_alpha(alpha) / 2))


def limits(estimate: Floats, std_error: Floats, df: Numbers, critical: Numbers) -> Floats:
    """Lower and upper limits along a new last axis, for a critical value in normal scores."""
    half_width = student_score(critical, df) * std_error
    return np.stack([estimate - half_width, estimate + half_width], axis=-1)


def pointwise_intervals(estimates: Estimates, alpha: float) -> Floats:
    """Limits (K, T, 2) that hold for one estimate at a time."""
    critical = normal_critical_value(alpha)
    return limits(estimates.value, estimates.std_error, estimates.reference_df, critical)


def statistics(estimate: Floats, std_error: Floats, df: Numbers, intervals: Floats) -> Floats:
    """The six columns of a coefficient table, along a new last axis."""
    t = standardize(estimate, std_error)
    columns = np.stack([estimate, std_error, t, two_sided_pvalue(t, df)], axis=-1)
    return np.concatenate([columns, intervals], axis=-1)
