"""The simulated law of the largest t statistic, which bands and uniform tests share."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from hqte._inference.covariance import student_factor
from hqte._typing import Floats

# Normal draws are made this many at a time, which fits the cache and bounds the memory.
DRAWS_PER_BLOCK = 2**15
# With many estimates, a block keeps enough columns for an efficient matrix product.
MIN_BLOCK_REPS = 256
# Sets the draws apart from others that derive from the same seed.
RANDOM_STREAM = 1


@dataclass(frozen=True)
class SupremumLaw:
    """Draws of the largest of several correlated t statistics, in increasing order."""

    draws: Floats

    @classmethod
    def simulate(
        cls, covariance: Floats, df: float, *, two_sided: bool, reps: int, seed: int
    ) -> "SupremumLaw":
        """Draw from the Gaussian law with this covariance, which may be singular."""
        # The largest statistic is at least any single one, whose quantiles are known exactly.
        # So simulation noise never makes a band narrower than the pointwise intervals.
        tail = np.arange(reps, 0, -1) / (reps + 1)
        draws = -special.ndtri(tail / 2 if two_sided else tail)
        varying = np.flatnonzero(np.diag(covariance) > 0)
        if len(varying) > 1:
            root = _correlation_root(covariance[np.ix_(varying, varying)])
            draws = np.maximum(draws, np.sort(_maxima(root, two_sided, reps, seed)))
        if np.isfinite(df):
            # Standard errors match Student's law at 95% only, and a supremum lies farther out.
            student = -special.stdtrit(df, special.ndtr(-draws)) / student_factor(df)
            draws = np.maximum(draws, student)
        return cls(draws)

    def pvalue(self, statistic: float) -> float:
        """``(1 + hits) / (1 + reps)``, where a hit is a draw that reaches the statistic."""
        if np.isnan(statistic):
            return np.nan
        hits = len(self.draws) - int(np.searchsorted(self.draws, statistic))
        return (1 + hits) / (1 + len(self.draws))

    def critical_value(self, alpha: float) -> float:
        """The value that a statistic exceeds exactly when its p-value is at most ``alpha``."""
        reps = len(self.draws)
        attainable = np.arange(1, reps + 1) / (1 + reps)
        rank = int(np.searchsorted(attainable, alpha, side="right"))
        if rank == 0:
            raise ValueError(
                f"reps={reps} is too few to find the critical value at alpha={alpha}. "
                f"Pass reps={np.ceil(1 / alpha):.0f} at the least, and better a hundred times that."
            )
        return float(self.draws[-rank])


def _correlation_root(covariance: Floats) -> Floats:
    """The symmetric root, which unlike the eigenvectors does not jump with rounding errors."""
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def _maxima(root: Floats, two_sided: bool, reps: int, seed: int) -> Floats:
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[RANDOM_STREAM]))
    block = max(DRAWS_PER_BLOCK // len(root), MIN_BLOCK_REPS)
    maxima = np.empty(reps)
    for start in range(0, reps, block):
        paths = root @ rng.standard_normal((len(root), min(block, reps - start)))
        maxima[start : start + block] = (np.abs(paths) if two_sided else paths).max(axis=0)
    return maxima
