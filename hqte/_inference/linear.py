"""Tests of linear restrictions ``R @ params = q``."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from hqte._inference.covariance import Curves, student_factor
from hqte._typing import Floats

# Eigenvalues of a correlation matrix this far below the largest are rounding error.
RANK_TOLERANCE = 1e-10
# A gap of this many standard errors, in a direction without variance, is no rounding error.
CONTRADICTION_TOLERANCE = 1e-3
# A Wald test at the usual level is flagged once it would reject this many true nulls.
USUAL_LEVEL, MAX_TRUE_SIZE = 0.05, 0.08


@dataclass(frozen=True)
class Combinations:
    """Linear combinations of the estimates."""

    estimate: Floats
    covariance: Floats
    df: float

    @property
    def std_error(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))


@dataclass(frozen=True)
class WaldTest:
    """A chi-squared statistic, and a caution if the covariance is too noisy for that law."""

    statistic: float
    rank: int
    caution: str | None


def combine(curves: Curves, matrix: Floats) -> Combinations:
    """Apply an (m, KT) matrix, forming only the covariance of the profiles that it touches."""
    by_profile = matrix.reshape(len(matrix), *curves.estimate.shape)
    touched = np.flatnonzero(by_profile.any(axis=(0, 2))).tolist()
    used = by_profile[:, touched].reshape(len(matrix), -1)
    covariance = used @ curves.covariance(touched) @ used.T
    if_uncorrelated = used**2 @ curves.std_error[touched].ravel() ** 2
    constant = np.flatnonzero(np.diag(covariance) <= RANK_TOLERANCE * if_uncorrelated)
    if constant.size:
        raise ValueError(
            f"Restriction {constant[0] + 1} has no sampling variance, so it cannot be tested. "
            "It may compare two identical profiles; leave it out."
        )
    estimate = used @ curves.estimate[touched].ravel()
    return Combinations(estimate, covariance, curves.typical_df(touched))


def wald_test(combinations: Combinations, values: Floats) -> WaldTest:
    """Test all restrictions at once; redundant ones do not count."""
    scale = combinations.std_error
    gap = (combinations.estimate - values) / scale
    eigenvalues, vectors = np.linalg.eigh(combinations.covariance / np.outer(scale, scale))
    varying = eigenvalues > RANK_TOLERANCE * eigenvalues[-1]
    components, rank = vectors.T @ gap, int(varying.sum())
    if np.any(np.abs(components[~varying]) > CONTRADICTION_TOLERANCE):
        raise ValueError(
            f"The covariance of these {len(gap)} restrictions has rank {rank}. Either they "
            "contradict each other, or there are more of them than the clusters or replicates "
            "can measure. Test fewer, or use uniform_test()."
        )
    statistic = float(np.sum(components[varying] ** 2 / eigenvalues[varying]))
    return WaldTest(statistic, rank, _caution(rank, combinations.df))


def _caution(rank: int, df: float) -> str | None:
    if np.isinf(df) or _true_size(rank, df) <= MAX_TRUE_SIZE:
        return None
    return (
        f"The covariance has about {df:.0f} degrees of freedom, too few for a Wald test of {rank} "
        "restrictions: its p-value is too small. Test fewer restrictions, use uniform_test(), "
        "or with the bootstrap raise reps."
    )


def _true_size(rank: int, df: float) -> float:
    """How often the chi-squared test rejects a true null, by Hotelling's law."""
    spare = df - rank + 1
    if spare <= 0:
        return 1.0
    critical = special.chdtri(rank, USUAL_LEVEL) * student_factor(df) ** 2
    return float(special.fdtrc(rank, spare, critical * spare / (df * rank)))
