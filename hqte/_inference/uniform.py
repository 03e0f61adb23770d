"""Bands and tests that hold at all fitted levels at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hqte._arguments import check_alpha, check_choice, check_integer
from hqte._inference.covariance import Curves
from hqte._inference.pointwise import limits, standardize
from hqte._inference.suprema import SupremumLaw
from hqte._typing import Floats

DEFAULT_REPS = 10_000  # leaves a 95% critical value with a simulation error of about 0.02
MAX_REPS = 10**8  # 800 MB of draws

# A variance this far below the variances it was computed from is rounding error.
NEGLIGIBLE_VARIANCE = 1e-12

PROFILE_AXIS, LEVEL_AXIS = 0, 1


@dataclass(frozen=True)
class Null:
    """A null hypothesis: that the curves, or their deviations from a mean, are zero or signed."""

    words: str  # with a place for what is estimated
    centred_along: int | None = None
    violated_by_sign: int | None = None


NULLS = {
    "zero": Null("No {}"),
    "constant": Null("Constant {}", centred_along=LEVEL_AXIS),
    "nonnegative": Null("Nonnegative {}", violated_by_sign=-1),
    "nonpositive": Null("Nonpositive {}", violated_by_sign=1),
    "homogeneous": Null("Equal {} across profiles", centred_along=PROFILE_AXIS),
}


@dataclass(frozen=True)
class UniformTest:
    """One statistic and p-value per profile, or a single one if the test is joint."""

    statistic: Floats
    pvalue: Floats
    joint: bool


def uniform_band(curves: Curves, alpha: float, *, over: str, reps: int, seed: int) -> Floats:
    """Limits (K, T, 2) that hold at all levels of each profile, or of all profiles."""
    alpha, reps = check_alpha(alpha), _check_reps(reps)
    critical = np.empty((len(curves.profiles), 1))
    for family in _families(curves, joint=_is_joint(over)):
        law = _law(curves, family, curves.covariance(family), NULLS["zero"], reps, seed)
        critical[family] = law.critical_value(alpha)
    return limits(curves.estimate, curves.std_error, critical)


def uniform_test(curves: Curves, null: str, *, over: str, reps: int, seed: int) -> UniformTest:
    """Test a null hypothesis by the largest t statistic against it."""
    hypothesis, reps = NULLS[check_choice("null", null, NULLS)], _check_reps(reps)
    _check_testable(curves, null, hypothesis)
    joint = _is_joint(over) or hypothesis.centred_along == PROFILE_AXIS
    rows = [_test(curves, family, hypothesis, reps, seed) for family in _families(curves, joint)]
    statistic, pvalue = np.array(rows).T
    return UniformTest(statistic, pvalue, joint)


def _test(
    curves: Curves, family: list[int], null: Null, reps: int, seed: int
) -> tuple[float, float]:
    estimate, std_error = curves.estimate[family], curves.std_error[family]
    covariance = curves.covariance(family)
    if null.centred_along is not None:
        estimate, covariance = _deviations(estimate, covariance, null.centred_along)
        std_error = np.sqrt(np.diag(covariance)).reshape(estimate.shape)
    t = standardize(estimate, std_error)
    against = np.abs(t) if null.violated_by_sign is None else null.violated_by_sign * t
    statistic = float(np.fmax.reduce(against, axis=None))  # skips estimates that cannot vary
    return statistic, _law(curves, family, covariance, null, reps, seed).pvalue(statistic)


def _deviations(estimate: Floats, covariance: Floats, axis: int) -> tuple[Floats, Floats]:
    """The estimates (K, T) less their mean along an axis, and the covariance of that."""
    blocks = covariance.reshape(estimate.shape * 2)
    for side in (axis, axis + estimate.ndim):
        blocks = blocks - blocks.mean(axis=side, keepdims=True)
    centred = blocks.reshape(covariance.shape)
    fixed = np.diag(centred) <= NEGLIGIBLE_VARIANCE * np.diag(covariance)
    if fixed.all() and axis == PROFILE_AXIS:
        raise ValueError("The profiles have identical estimates, so there is nothing to compare.")
    centred[fixed] = centred[:, fixed] = 0
    return estimate - estimate.mean(axis=axis, keepdims=True), centred


def _law(
    curves: Curves, family: list[int], covariance: Floats, null: Null, reps: int, seed: int
) -> SupremumLaw:
    two_sided = null.violated_by_sign is None
    df = curves.typical_df(family)
    return SupremumLaw.simulate(covariance, df, two_sided=two_sided, reps=reps, seed=seed)


def _families(curves: Curves, joint: bool) -> Sequence[list[int]]:
    """The sets of profiles over which one supremum is taken."""
    return [list(curves.profiles)] if joint else [[k] for k in curves.profiles]


def _is_joint(over: str) -> bool:
    return check_choice("over", over, ("tau", "all")) == "all"


def _check_reps(reps: int) -> int:
    return check_integer("reps", reps, 1, MAX_REPS)


def _check_testable(curves: Curves, name: str, null: Null) -> None:
    if null.centred_along is not None and curves.estimate.shape[null.centred_along] == 1:
        what, argument = (("profiles", "z"), ("levels", "tau"))[null.centred_along]
        raise ValueError(
            f"null={name!r} compares {what}, and these results have only one. "
            f"Pass at least two in {argument}."
        )
