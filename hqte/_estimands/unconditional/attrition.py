"""Bounds on the effects among those who would respond in either arm, and intervals for them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize, special

from hqte._estimands.unconditional.fit import GroupDetails, fit_groups
from hqte._findings.findings import Finding
from hqte._identification.unconfounded.aipw import AIPW
from hqte._identification.unconfounded.trimming import AlwaysRespondents, Respondents
from hqte._inference.effects import Curve
from hqte._inference.inversion import InvertedCurve
from hqte._inference.pointwise import normal_critical_value, pointwise_intervals
from hqte._run import Fit
from hqte._util.arrays import Floats
from hqte._util.parallel import one_blas_thread


@dataclass(frozen=True, eq=False)
class Attrition:
    """The bounds in K groups. The four limits are the bounds, and then the interval's ends."""

    quantiles: Floats  # (K, T, 4)
    means: Floats  # (K, 4)
    rates: Floats  # (K, arms): of response, were the whole group in each arm
    findings: tuple[tuple[Finding, ...], ...]


def bound_attrition(fit: Fit[GroupDetails], curve: Curve, alpha: float) -> Attrition:
    """Trim the arm that responds more from either side, and measure each as a fit of its own."""
    run = fit.run
    groups = fit.details.groups
    _check_supported(fit)
    scorer = run.scorer
    arms = range(run.sample.n_arms)
    assert isinstance(scorer, AIPW)
    with one_blas_thread():
        rates = np.array([[Respondents(scorer, g, d).rate for d in arms] for g in groups])
    compared = curve.arms if curve.is_effect else list(arms)
    bounding = []
    for side in (-1, 1):
        # The effect is least where its arm's outcomes are least, and the baseline's greatest.
        sides = tuple(-side if d == curve.baseline else side for d in arms)
        for group, own in zip(groups, rates, strict=True):
            fewest = min(compared, key=own.__getitem__)
            trimmed_to = tuple(fewest if d in compared else d for d in arms)
            parts = group.label, group.rows, group.kind
            bounding.append(AlwaysRespondents(*parts, sides=sides, trimmed_to=trimmed_to))
    found = fit_groups(run, bounding)

    estimates = found.effects.curve(curve)
    inversion = found.details.inversion
    intervals = partial(pointwise_intervals, estimates)
    if inversion is not None and inversion.levels(curve).any():
        intervals = InvertedCurve(inversion, curve, estimates).intervals  # type: ignore[assignment]
    assert found.details.means is not None
    means = found.details.means.curve(curve)
    findings = found.effects.findings
    return Attrition(
        imbens_manski(estimates.value, intervals, alpha),
        imbens_manski(means.value, partial(pointwise_intervals, means), alpha)[:, 0],
        rates,
        tuple(findings[k] + findings[len(groups) + k] for k in range(len(groups))),
    )


def imbens_manski(bounds: Floats, intervals: Callable[[float], Floats], alpha: float) -> Floats:
    """[L - c se_L, U + c se_U], where Phi(c + (U - L) / max(se)) - Phi(-c) = 1 - alpha.

    It covers the true value, wherever that lies between the bounds (Imbens and Manski, 2004).
    ``bounds`` has K lower bounds and then K upper ones, (2 K, T); the result is (K, T, 4).
    Where tests are inverted, an interval's reach beyond its bound takes the place of an error.
    """
    lower, upper = np.split(bounds, 2)
    n_groups = len(lower)
    two_sided = normal_critical_value(alpha)
    widest = intervals(alpha)
    reach = np.maximum(lower - widest[:n_groups, :, 0], widest[n_groups:, :, 1] - upper)
    limits = np.stack([lower, upper, widest[:n_groups, :, 0], widest[n_groups:, :, 1]], axis=-1)

    def excess(critical: float, gap: float) -> float:
        return float(special.ndtr(-critical) + special.ndtr(-critical - gap) - alpha)

    for k, t in np.argwhere((upper > lower) & (reach > 0)).tolist():
        gap = (upper[k, t] - lower[k, t]) / (reach[k, t] / two_sided)
        if excess(two_sided, gap) < 0 < excess(0, gap):
            own = intervals(2 * special.ndtr(-optimize.brentq(excess, 0, two_sided, (gap,))))
            limits[k, t, 2:] = own[k, t, 0], own[n_groups + k, t, 1]
    # Weights that are calibrated apart can cross the bounds by a hair.
    limits[..., :2] = np.sort(limits[..., :2])
    return limits


def _check_supported(fit: Fit[GroupDetails]) -> None:
    if fit.run.design_for("attrition_bounds()").sample.responded.all():
        raise ValueError(
            "attrition_bounds() needs the rows whose outcome is missing, and this model has none. "
            "Build it with missing='adjust', from data that still have those rows."
        )
    if not isinstance(fit.run.scorer, AIPW):
        raise ValueError(
            f"attrition_bounds() does not allow for {' or '.join(fit.run.sample.roles)}. Leave "
            "that out of the model, to bound the effect on the outcome as it was recorded; for "
            "an instrument, make it the treatment."
        )
    if fit.details.groups[0].target is not None:
        raise ValueError(
            "attrition_bounds() describes the study's own rows, and does not allow for a target "
            "population. Leave population out, or pass a mask."
        )
