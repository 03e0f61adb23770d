"""The joint covariance of estimated curves, kept as factors and multiplied out on request."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from hqte._arrays import loading_variance, sum_of_squares
from hqte._typing import Floats

Pair = tuple[Floats, Floats]  # (control, treated)

# A curve is one arm's quantiles (0 or 1), or their difference.
EFFECT = 2
ARM_SIGNS = ({0: 1.0}, {1: 1.0}, {0: -1.0, 1: 1.0})

# A covariance matrix of this many estimates takes 800 MB, and its eigenvalues take minutes.
MAX_JOINT_ESTIMATES = 10_000

# Intervals use the normal law. A noisy standard error is widened until the usual 95% interval
# equals Student's.
MATCHED_QUANTILE = 0.975


@dataclass(frozen=True)
class SamplingError:
    """The two parts of both arms' estimation error at one profile, over T levels.

    Every kind of covariance is a case of this record; a part that it lacks has no columns.
    """

    # (T, rows of the arm). Rows are independent, and their rank scores have a known covariance.
    loadings: Pair
    # (T, clusters or replicates). The covariance is the sum of the columns' outer products.
    scores: Pair
    # (3, T): the degrees of freedom of each curve's variance; infinite if it is not estimated.
    df: Floats
    # (2, T, T): each arm's covariance of smoothed rank scores, scaled to the variance of exact
    # ones. None stands for exact scores. It is the same at every profile of a fit.
    score_cov: Floats | None = None


def independent_error(loadings: Pair, score_cov: Floats | None = None) -> SamplingError:
    """The error of estimates from independent rows."""
    n_levels = len(loadings[0])
    no_scores = np.empty((n_levels, 0))
    df = np.full((3, n_levels), np.inf)
    return SamplingError(loadings, (no_scores, no_scores), df, score_cov)


def student_factor(df: Floats | float) -> Floats:
    """The factor by which a standard error with ``df`` degrees of freedom is widened."""
    quotient = special.stdtrit(df, MATCHED_QUANTILE) / special.ndtri(MATCHED_QUANTILE)
    return np.where(np.isinf(df), 1.0, quotient)


@dataclass(frozen=True)
class Curves:
    """K estimated curves on a grid of T levels, with their joint covariance."""

    tau: Floats  # (T,)
    estimate: Floats  # (K, T)
    errors: Sequence[SamplingError]  # one per profile
    curve: int = EFFECT

    @cached_property
    def df(self) -> Floats:
        """Degrees of freedom of the variances, (K, T)."""
        return np.array([error.df[self.curve] for error in self.errors])

    @cached_property
    def std_error(self) -> Floats:
        """Standard errors, (K, T)."""
        variance = np.empty_like(self.estimate)
        for k, error in enumerate(self.errors):
            independent = sum(loading_variance(self.tau, error.loadings[d]) for d in self._signs)
            variance[k] = independent + sum_of_squares(self._scores(k))
        return np.sqrt(variance) * student_factor(self.df)

    def covariance(self, profiles: Sequence[int], others: Sequence[int] | None = None) -> Floats:
        """The covariance of some profiles' estimates, among themselves or with others'."""
        others = profiles if others is None else others
        _check_size(max(len(profiles), len(others)), len(self.tau))
        left = self._factors(profiles)
        right = left if others is profiles else self._factors(others)
        matrix = left[0] @ right[0].T
        shape = len(profiles), len(self.tau), len(others), len(self.tau)
        for arm, loading, other in zip(self._signs, left[1:], right[1:], strict=True):
            blocks = (loading @ other.T).reshape(shape)
            blocks *= self._score_cov(arm)[:, None, :]
            matrix += blocks.reshape(matrix.shape)
        matrix *= np.outer(self._widening(profiles), self._widening(others))
        return matrix

    def typical_df(self, profiles: Sequence[int]) -> float:
        """One number of degrees of freedom for a statistic that combines several estimates."""
        return float(np.median(self.df[list(profiles)]))

    @property
    def profiles(self) -> range:
        """The positions of all profiles."""
        return range(len(self.errors))

    @property
    def _signs(self) -> dict[int, float]:
        return ARM_SIGNS[self.curve]

    def _score_cov(self, arm: int) -> Floats:
        smoothed = self.errors[0].score_cov
        if smoothed is not None:
            return smoothed[arm]
        return np.minimum.outer(self.tau, self.tau) - np.outer(self.tau, self.tau)

    def _scores(self, profile: int) -> Floats:
        scores = self.errors[profile].scores
        return np.sum([sign * scores[arm] for arm, sign in self._signs.items()], axis=0)

    def _factors(self, profiles: Sequence[int]) -> list[Floats]:
        """The profiles' stacked scores, then their stacked loadings in each arm."""
        scores = np.vstack([self._scores(k) for k in profiles])
        loadings = [np.vstack([self.errors[k].loadings[d] for k in profiles]) for d in self._signs]
        return [scores, *loadings]

    def _widening(self, profiles: Sequence[int]) -> Floats:
        return student_factor(self.df[list(profiles)]).ravel()


def condense(errors: Sequence[SamplingError]) -> list[SamplingError]:
    """Errors with the same covariances, whose columns no longer belong to rows or clusters."""
    control, treated = (_rotate([error.loadings[arm] for error in errors]) for arm in (0, 1))
    scores = _rotate([scores for error in errors for scores in error.scores])
    return [
        replace(error, loadings=(control[k], treated[k]), scores=(scores[2 * k], scores[2 * k + 1]))
        for k, error in enumerate(errors)
    ]


def _rotate(blocks: list[Floats]) -> list[Floats]:
    """Blocks with the same inner products between all rows, and no more columns than rows."""
    stacked = np.vstack(blocks)
    triangle = np.asarray(np.linalg.qr(stacked.T, mode="r")).T if stacked.size else stacked
    return np.split(np.ascontiguousarray(triangle), len(blocks))


def _check_size(n_profiles: int, n_levels: int) -> None:
    size = n_profiles * n_levels
    if size > MAX_JOINT_ESTIMATES:
        raise ValueError(
            f"The joint covariance of {n_profiles:,} profiles at {n_levels:,} levels would take "
            f"{8 * size**2 / 1e9:.1f} GB; the limit is {MAX_JOINT_ESTIMATES:,} estimates. Take "
            "fewer profiles with at(), or work profile by profile with cov_function() and "
            "over='tau'."
        )
