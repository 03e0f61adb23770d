"""Leftover signal: many columns that each matter too little to be selected.

Their sum acts as extra noise, which pushes an arm's outer quantiles outward. Where both arms have
the same share of it the push cancels in the effect; what does not cancel is allowed for.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from hqte._estimators.rank_score.model import OutcomeModel
from hqte._estimators.rank_score.refit import Refit
from hqte._estimators.rank_score.selection import typical_size
from hqte._estimators.records import ARM_NAMES, ArmFit, Concern
from hqte._levels import format_levels
from hqte._typing import Floats

# Sign flips of the residuals that show what chance explains; they give its spread to a tenth.
_FLIPS = 48
# Residuals are clipped at this many typical sizes, so that outliers do not decide.
_CLIP = 3.0
# A column with less of its length outside the selected ones has nothing left to explain with.
_NOTHING_NEW = 1e-6
# Where noise makes the estimate larger, at least a fifth of the residuals is taken as noise.
_LARGEST_SHARE = 0.8
# A bias counts only by what exceeds this many of its own standard errors.
_CHANCE = 1.5
# It is warned of if it is this many, and larger than the sampling error.
_NO_DOUBT = 3.0


@dataclass(frozen=True)
class Leftover:
    """The share of an arm's residual variance that unselected columns explain together."""

    share: float
    error: float


def estimate_leftover(model: OutcomeModel) -> Leftover:
    """Compare the columns' summed squared score statistics with those of sign-flipped residuals.

    This is Haseman-Elston regression, which takes the coefficients as unrelated to the columns'
    correlations.
    """
    arm, residual = model.arm, model.centre.residual
    open_columns = model.unexplained > _NOTHING_NEW * model.norms
    if not open_columns.any():
        return Leftover(0.0, 0.0)
    limit = _CLIP * typical_size(residual)
    # Signs go to rows by their residual's rank, so that the order of the rows does not matter.
    units = np.argsort(np.argsort(np.abs(residual))) if arm.clusters is None else arm.clusters
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (units.max() + 1, _FLIPS + 1))
    signs[:, 0] = 1.0
    scores = model.span.remainder(signs[units].T * (np.clip(residual, -limit, limit) * arm.root))
    products = model.span.columns.cross(scores)[:, open_columns]
    variance = np.maximum(np.mean(scores**2, axis=1), np.finfo(float).tiny)
    totals = products**2 @ (1 / model.unexplained[open_columns]) / variance
    chance = totals[1:].std(ddof=1)
    if chance <= _NOTHING_NEW * totals[1:].mean():
        return Leftover(0.0, 0.0)
    per_total = 2 * totals[1:].mean() / (model.n_effective * chance**2)
    share = np.clip((totals[0] - totals[1:].mean()) * per_total, 0.0, _LARGEST_SHARE)
    # A signal adds noise of its own to the statistic.
    error = np.sqrt((chance * per_total) ** 2 + 4 * share / model.n_effective)
    return Leftover(float(share), float(error))


def outward_push(leftover: Leftover, fit: Refit, u: Floats, root: Floats, tau: Floats) -> Floats:
    """The bias of an arm's quantiles under normal errors, and its standard error; (2, T)."""
    # Only the part of a profile that is a level, and not a contrast, feels the push.
    reach = (u @ fit.shift) * (fit.shift @ root) * ndtri(tau) * fit.sparsity.slope
    return np.outer([1 - np.sqrt(1 - leftover.share), leftover.error / 2], reach)


def allow_for_leftover(
    fits: list[ArmFit], pushes: list[Floats], tau: Floats
) -> tuple[ArmFit, ArmFit]:
    """Add the effect's squared bias to the variance of the arm that is pushed further."""
    (control, control_error), (treated, treated_error) = pushes
    squared, noise = (treated - control) ** 2, treated_error**2 + control_error**2
    allowance = np.maximum(squared - _CHANCE**2 * noise, 0.0)
    if not allowance.any():
        return fits[0], fits[1]
    variances = [tau * (1 - tau) * np.sum(fit.loading**2, axis=1) for fit in fits]
    alarming = (squared > _NO_DOUBT**2 * noise) & (allowance > sum(variances))
    further, allowed = np.abs(treated) > np.abs(control), []
    for d, (fit, variance) in enumerate(zip(fits, variances, strict=True)):
        own = further == d
        factor = np.sqrt(1 + own * allowance / np.maximum(variance, np.finfo(float).tiny))[:, None]
        concerns = fit.concerns + _concerns(ARM_NAMES[d], tau[own & alarming])
        loading, influence = fit.loading * factor, fit.influence * factor
        allowed.append(replace(fit, loading=loading, influence=influence, concerns=concerns))
    return allowed[0], allowed[1]


def _concerns(arm_name: str, levels: Floats) -> tuple[Concern, ...]:
    finding = (
        f"many columns that are each too weak to select move the {arm_name} arm's outcome, which "
        f"may bias the effect at tau = {format_levels(levels)} by more than its sampling error"
    )
    remedy = (
        "Analytic and clustered intervals allow for a rough estimate of that bias; bootstrap ones "
        "do not. Trust levels near 0.5, or combine such columns into a score chosen in advance."
    )
    return (Concern("method", finding, remedy),) if len(levels) else ()
