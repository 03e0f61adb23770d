"""Bands and tests that hold at all fitted levels at once, by the largest t statistic.

Statistics with few degrees of freedom are compared as normal scores, each by its own Student's
distribution. So a band always holds the pointwise intervals.
"""

from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from hqte._inference import gaussian
from hqte._inference.estimates import MAX_DENSE_DRAWS, Estimates, student_factor
from hqte._inference.pointwise import limits, normal_score, standardize
from hqte._util.arguments import check_integer
from hqte._util.arrays import Floats, norms, ratio

FAMILIES = ("tau", "all")  # in the order of the saved format
DEFAULT_REPS = 10_000  # leaves a 95% critical value with a simulation error of about 0.02
MAX_REPS = 10**8  # 800 MB of draws

# A variance this far below the variances it was computed from is rounding error.
NEGLIGIBLE_VARIANCE = 1e-12

CELL_AXIS = 0
LEVEL_AXIS = 1


@dataclass(frozen=True)
class Null:
    """A null hypothesis: that the curves, or their deviations from a mean, are zero or signed."""

    words: str  # with places for what is estimated, and for what a cell is
    centred_along: int | None = None
    violated_by_sign: int | None = None


NULLS = {
    "zero": Null("No {}"),
    "constant": Null("Constant {}", centred_along=LEVEL_AXIS),
    "nonnegative": Null("Nonnegative {}", violated_by_sign=-1),
    "nonpositive": Null("Nonpositive {}", violated_by_sign=1),
    "homogeneous": Null("Equal {} across {}s", centred_along=CELL_AXIS),
}


@dataclass(frozen=True)
class UniformTest:
    """One statistic and p-value per cell, or a single one if the test is joint."""

    statistic: Floats
    pvalue: Floats


@dataclass(frozen=True)
class Supremum:
    """Draws of the largest of several correlated normal scores, in increasing order."""

    draws: Floats
    two_sided: bool
    widened_df: float  # of errors that are `Estimates.widened`; else infinite

    @classmethod
    def of(
        cls,
        blocks: Iterable[Floats],
        n_varying: int,
        family: Estimates,
        *,
        two_sided: bool,
        reps: int,
    ) -> "Supremum":
        """From ``reps`` draws of the statistics, in blocks as `Estimates.draws` yields them."""
        df = float(np.median(family.known_df)) if family.widened else np.inf
        if n_varying <= 1:
            return cls(np.full(reps, -np.inf), two_sided, df)
        maxima = [np.fmax.reduce(np.abs(b) if two_sided else b, axis=(0, 1)) for b in blocks]
        return cls(np.sort(np.concatenate(maxima)), two_sided, df)

    def pvalue(self, statistic: float) -> float:
        """``(1 + hits) / (1 + reps)``, where a hit is a draw that reaches the statistic."""
        if np.isnan(statistic):
            return np.nan
        reps = len(self.draws)
        hits = reps - bisect_left(range(reps, 0, -1), statistic, key=self._largest)
        return (1 + hits) / (1 + reps)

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
        return self._largest(rank)

    def _largest(self, rank: int) -> float:
        """The draw of this rank from the top, raised to what is known of its quantile."""
        # The largest statistic is at least any single one, whose quantiles are known exactly.
        # So simulation noise never makes a band narrower than the pointwise intervals.
        tail = rank / (len(self.draws) + 1)
        draw = np.maximum(-special.ndtri(tail / 2 if self.two_sided else tail), self.draws[-rank])
        if np.isfinite(self.widened_df):
            # Such errors match Student's distribution at 95% only, and a supremum lies farther out.
            student = -special.stdtrit(self.widened_df, special.ndtr(-draw)) / student_factor(
                self.widened_df
            )
            draw = np.maximum(draw, student)
        return float(draw)


def supremum(family: Estimates, reps: int, seed: int) -> Supremum:
    """Of the absolute statistics of all estimates that vary."""
    n_varying = int((family.std_error > 0).sum())
    return Supremum.of(family.draws(reps, seed), n_varying, family, two_sided=True, reps=reps)


def uniform_band(estimates: Estimates, alpha: float, *, over: str, reps: int, seed: int) -> Floats:
    """Limits (K, T, 2) that hold at all levels of each cell, or of all cells."""
    families = [estimates] if over == "all" else estimates
    critical = [[supremum(family, reps, seed).critical_value(alpha)] for family in families]
    return limits(estimates.value, estimates.std_error, estimates.reference_df, np.array(critical))


def uniform_test(
    estimates: Estimates, null: str, *, over: str, reps: int, seed: int
) -> UniformTest:
    """Test a null hypothesis on the estimates that are identified.

    The answer is NaN if one of those has no standard error.
    """
    families = [estimates] if is_joint(null, over) else estimates
    statistic, pvalue = np.array([_test(family, NULLS[null], reps, seed) for family in families]).T
    return UniformTest(statistic, pvalue)


def is_joint(null: str, over: str) -> bool:
    """Whether there is one test for all cells, and not one for each."""
    return over == "all" or NULLS[null].centred_along == CELL_AXIS


def _test(family: Estimates, null: Null, reps: int, seed: int) -> tuple[float, float]:
    if np.any(np.isnan(family.std_error) & ~np.isnan(family.value)):
        return np.nan, np.nan
    if null.centred_along == LEVEL_AXIS:
        t, blocks = _deviations_across_levels(family, reps, seed)
    else:
        tested = family if null.centred_along is None else _deviations_across_cells(family)
        t = standardize(tested.value, tested.std_error)
        blocks = tested.draws(reps, seed)
    against = np.abs(t) if null.violated_by_sign is None else null.violated_by_sign * t
    n_varying = int((~np.isnan(t)).sum())  # the others cannot vary
    if not n_varying:
        return np.nan, np.nan
    scores = normal_score(against, family.reference_df)
    rarest = np.nanargmax(scores)
    two_sided = null.violated_by_sign is None
    largest = Supremum.of(blocks, n_varying, family, two_sided=two_sided, reps=reps)
    return float(against.flat[rarest]), largest.pvalue(scores.flat[rarest])


def _deviations_across_cells(family: Estimates) -> Estimates:
    centred = family.centred()
    varying = centred.std_error > np.sqrt(NEGLIGIBLE_VARIANCE) * family.std_error
    if not varying.any():
        raise ValueError("The curves have identical estimates, so there is nothing to compare.")
    return centred.without_errors(~varying)


def _deviations_across_levels(
    family: Estimates, reps: int, seed: int
) -> tuple[Floats, Iterable[Floats]]:
    """The t statistics (K, T) of each curve less its own mean, and draws of them."""
    t, maps = map(np.array, zip(*map(_centring, family), strict=True))
    varying = ~np.isnan(t)
    if t.size <= MAX_DENSE_DRAWS:
        joint = linalg.block_diag(*maps)
        correlation = joint @ family.correlation() @ joint.T
        return t, gaussian.from_correlation(correlation, varying, reps, seed)
    blocks = (maps @ np.nan_to_num(block) for block in family.draws(reps, seed))
    return t, (np.where(varying[..., None], block, np.nan) for block in blocks)


def _centring(cell: Estimates) -> tuple[Floats, Floats]:
    """One centred curve's t statistics, and the matrix that takes the curve's errors to them.

    The errors are in units of their standard errors.
    """
    known = (~np.isnan(cell.value[0])).astype(float)
    centring = np.diag(known) - np.outer(known, known) / max(known.sum(), 1)
    std_error = np.nan_to_num(cell.std_error[0])
    unit = norms(std_error[None])[0] or 1.0
    matrix = centring * (std_error / unit)
    variance = ((matrix @ cell.correlation()) * matrix).sum(axis=1)
    variance[variance <= NEGLIGIBLE_VARIANCE * (std_error / unit) ** 2] = 0
    scale = np.sqrt(variance)
    t = standardize(centring @ np.nan_to_num(cell.value[0]), unit * scale)
    return t, ratio(matrix, scale[:, None])


def check_reps(reps: int) -> int:
    return check_integer("reps", reps, 1, MAX_REPS)
