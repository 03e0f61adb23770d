"""Linear combinations of the estimates: restrictions ``R @ params = q``, and integrals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from hqte._inference import pointwise
from hqte._inference.estimates import Estimates
from hqte._util.arguments import LEVEL_DECIMALS, check_flag, check_number
from hqte._util.arrays import Floats, norms, ratio

Weight = Callable[[float], float] | ArrayLike | None

# Eigenvalues of a correlation matrix this far below the largest are rounding error.
RANK_TOLERANCE = 1e-10
# A gap of this many standard errors, in a direction without variance, is no rounding error.
CONTRADICTION_TOLERANCE = 1e-3
# Signed weights whose integral is this small, beside that of their sizes, cancel.
NEGLIGIBLE_TOTAL = 1e-10


@dataclass(frozen=True)
class Combinations:
    """m linear combinations of the estimates."""

    estimate: Floats
    std_error: Floats
    df: Floats

    @classmethod
    def joined(cls, pieces: Sequence["Combinations"]) -> "Combinations":
        columns = zip(*((each.estimate, each.std_error, each.df) for each in pieces), strict=True)
        return cls(*map(np.concatenate, columns))

    def limits(self, alpha: float) -> Floats:
        """Pointwise limits, (m, 2)."""
        critical = pointwise.normal_critical_value(alpha)
        return pointwise.limits(self.estimate, self.std_error, self.df, critical)

    def table(self, alpha: float) -> Floats:
        """The six columns of a coefficient table."""
        return pointwise.statistics(self.estimate, self.std_error, self.df, self.limits(alpha))


def combine(estimates: Estimates, matrix: Floats) -> tuple[Combinations, Floats]:
    """Apply an (m, KT) matrix; the combinations and their correlation matrix.

    Only the covariance of the cells that it touches is formed.
    """
    by_cell = matrix.reshape(len(matrix), *estimates.value.shape)
    estimates.require_errors((by_cell != 0).any(axis=0), "The test")
    cells = np.flatnonzero(by_cell.any(axis=(0, 2))).tolist()
    touched = estimates.select(cells)
    used = by_cell[:, cells].reshape(len(matrix), -1)
    terms = used * np.nan_to_num(touched.std_error).ravel()
    if_uncorrelated = norms(terms)
    shares = ratio(terms, if_uncorrelated[:, None])
    covariance = shares @ touched.correlation() @ shares.T
    constant = np.flatnonzero(np.diag(covariance) <= RANK_TOLERANCE)
    if constant.size:
        raise ValueError(
            f"Restriction {constant[0] + 1} has no sampling variance, so it cannot be tested. "
            "It may compare two identical profiles; leave it out."
        )
    estimate = used @ np.nan_to_num(touched.value).ravel()
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(scale, scale)
    df = _pooled_df(shares, touched.reference_df.ravel())
    return Combinations(estimate, if_uncorrelated * scale, df), correlation


def wald_test(
    combinations: Combinations, correlation: Floats, values: Floats
) -> tuple[float, int, float]:
    """``W = (R b - q)' (R V R')^- (R b - q)``, its rank r, and its p-value.

    With df degrees of freedom, ``W (df - r + 1) / (df r)`` is F with r and df - r + 1 (Hotelling).
    """
    gap = (combinations.estimate - values) / combinations.std_error
    eigenvalues, vectors = np.linalg.eigh(correlation)
    varying = eigenvalues > RANK_TOLERANCE * eigenvalues[-1]
    components = vectors.T @ gap
    rank = int(varying.sum())
    if np.any(np.abs(components[~varying]) > CONTRADICTION_TOLERANCE):
        raise ValueError(
            f"The covariance of these {len(gap)} restrictions has rank {rank}. Either they "
            "contradict each other, or there are more of them than the clusters or replicates "
            "can measure. Test fewer, or use uniform_test()."
        )
    statistic = float(np.sum(components[varying] ** 2 / eigenvalues[varying]))
    df = float(np.median(combinations.df))
    if np.isinf(df):
        return statistic, rank, float(special.chdtrc(rank, statistic))
    spare = df - rank + 1
    if spare <= 0:
        raise ValueError(
            f"The covariance has {df:.1f} degrees of freedom, too few for a Wald test of {rank} "
            "restrictions. Test fewer, use uniform_test(), or with the bootstrap raise reps."
        )
    return statistic, rank, float(special.fdtrc(rank, spare, statistic * spare / (df * rank)))


def integration_rule(
    tau: Floats, lower: float | None, upper: float | None, weight: Weight, average: bool
) -> Floats:
    """The coefficient of each level in an integral by the trapezoid rule, (T,)."""
    rule = _trapezoid_rule(tau, *_check_limits(tau, lower, upper))
    rule *= _weight_at(tau, weight)
    if not rule.any():
        raise ValueError("weight is zero at every level between the limits.")
    if check_flag("average", average):
        if abs(rule.sum()) <= NEGLIGIBLE_TOTAL * np.abs(rule).sum():
            raise ValueError("weight integrates to zero, so it has no average. Pass average=False.")
        rule /= rule.sum()
    return rule


def integrate(estimates: Estimates, rule: Floats) -> Combinations:
    """Each curve's integral; NaN if it needs a NaN."""
    value, terms = (
        np.where(rule != 0, each * rule, 0) for each in (estimates.value, estimates.std_error)
    )
    unit = norms(terms)
    shares = ratio(terms, unit[:, None])
    variance = [own @ cell.correlation() @ own for own, cell in zip(shares, estimates, strict=True)]
    std_error = unit * np.sqrt(np.maximum(variance, 0))
    return Combinations(value.sum(axis=1), std_error, _pooled_df(shares, estimates.reference_df))


def _pooled_df(shares: Floats, df: Floats) -> Floats:
    """The harmonic mean of the estimates' degrees of freedom, weighted by their squared shares."""
    inverse = np.nansum(shares**2 / df, axis=1)
    return np.divide(1, inverse, out=np.full(len(shares), np.inf), where=inverse > 0)


def _trapezoid_rule(tau: Floats, lower: float, upper: float) -> Floats:
    """Coefficients that integrate the straight lines between fitted levels exactly."""
    start = np.clip(tau[:-1], lower, upper)
    stop = np.clip(tau[1:], lower, upper)
    # A line's integral over a piece of a segment is its length times the value at its middle.
    toward_next = ((start + stop) / 2 - tau[:-1]) / np.diff(tau)
    rule = np.zeros(len(tau))
    rule[:-1] += (stop - start) * (1 - toward_next)
    rule[1:] += (stop - start) * toward_next
    return rule


def _check_limits(tau: Floats, lower: float | None, upper: float | None) -> tuple[float, float]:
    if len(tau) == 1:
        raise ValueError(
            "An integral needs at least two fitted levels. "
            "Fit on a grid, such as tau=np.linspace(0.1, 0.9, 17)."
        )

    def limit(name: str, given: float | None, default: float) -> float:
        value = default if given is None else round(check_number(name, given), LEVEL_DECIMALS)
        if not tau[0] <= value <= tau[-1]:
            raise ValueError(
                f"{name}={given} lies outside the fitted levels, which run from {tau[0]} to "
                f"{tau[-1]}. Move the limit, or fit on a wider grid."
            )
        return value

    start = limit("lower", lower, tau[0])
    stop = limit("upper", upper, tau[-1])
    if start >= stop:
        raise ValueError(f"lower must be below upper; got {start} and {stop}.")
    return start, stop


def _weight_at(tau: Floats, weight: Weight) -> Floats:
    if weight is None:
        return np.ones(len(tau))
    if isinstance(weight, pd.Series) and list(weight.index) != list(tau):
        raise ValueError(
            "A Series passed as weight must be indexed by the fitted levels, in order. "
            "To go by position, pass weight.to_numpy()."
        )
    given = [weight(level) for level in tau.tolist()] if callable(weight) else weight
    values = np.asarray(given)
    if values.dtype.kind not in "biuf" or values.shape != tau.shape:
        raise ValueError(
            f"weight must be a function of the level, or {len(tau)} numbers, one for each fitted "
            f"level; got values of shape {values.shape} and type {values.dtype}."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"weight is not finite at tau={tau[~np.isfinite(values)][0]}.")
    return values.astype(float)
