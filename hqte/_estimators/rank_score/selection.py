"""Select: the columns that move an arm's outcome, in its centre or in either tail."""

from dataclasses import dataclass

import numpy as np

from hqte._estimators.rank_score.arm import Arm
from hqte._estimators.rank_score.screening import significant, threshold
from hqte._estimators.rank_score.span import Span
from hqte._solvers import fit_quantile, fit_smooth_quantile
from hqte._typing import Floats

_FALSE_ENTRIES = 0.2
_TAIL_MARGIN = 0.4
_TAIL = 0.2
_ROUNDS = 12
_LARGEST_SHARE = 0.25
_CENTRE_WIDTH = 2.0


@dataclass(frozen=True)
class Centre:
    """An arm's fit at the median, on weighted rows."""

    span: Span
    residual: Floats  # in units of the outcome times the row's precision
    converged: bool


def entry_threshold(arm: Arm) -> float:
    """The |t| at which a column enters."""
    if arm.tuning.lam is not None:
        return arm.tuning.lam
    return threshold(_FALSE_ENTRIES, arm.columns.shape[1])


def typical_size(residual: Floats) -> float:
    """A mean absolute value that the largest tenth cannot sway."""
    size = np.abs(residual)
    cut = int(0.9 * len(size))
    return float(np.minimum(size, np.partition(size, cut)[cut]).mean()) or float(size.mean())


def fit_centre(arm: Arm, precision: Floats, span: Span, start: Floats | None = None) -> Centre:
    """A smoothed median regression: robust, and a continuous function of the data."""
    y = arm.y * precision * arm.root
    exact = fit_quantile(span.basis.T, y, 0.5, maxiter=arm.maxiter)
    start = y - exact.coef @ span.basis
    width = _CENTRE_WIDTH * max(typical_size(start / arm.root), 1e-9)
    widths = np.maximum(width, arm.rounding * precision) * arm.root
    fit = fit_smooth_quantile(span.basis, start, 0.5, widths, arm.root, arm.maxiter)
    return Centre(span, fit.residual / arm.root, exact.converged and fit.converged)


def rank_scores(residual: Floats, weight: Floats) -> Floats:
    """Centred scores, (3, n), for a shift of all quantiles, of the lowest and of the highest."""
    place = np.unique(np.round(residual / (typical_size(residual) or 1), 7), return_inverse=True)[1]
    share = np.bincount(place, weight) / weight.sum()
    rank = (np.cumsum(share) - share / 2)[place]
    scores = np.array([rank, np.minimum(rank, _TAIL), np.maximum(rank, 1 - _TAIL)])
    return scores - (scores @ weight / weight.sum())[:, None]


def select(arm: Arm, precision: Floats, span: Span, norms: Floats) -> tuple[Centre, Floats]:
    """Grow the span in rounds, until no column explains the ranks of what is left."""
    thresholds = entry_threshold(arm) + np.array([0, _TAIL_MARGIN, _TAIL_MARGIN])
    centre = fit_centre(arm, precision, span)
    seen = [np.empty(0)]
    for _ in range(_ROUNDS):
        scores = rank_scores(centre.residual, arm.root**2)
        chosen, t = significant(arm, centre.span, norms, scores, thresholds)
        span = centre.span.extended(chosen, limit=_LARGEST_SHARE * len(arm.y))
        if len(span) == len(centre.span):
            break
        seen.append(t)
        centre = fit_centre(arm, precision, span)
    return centre, np.concatenate(seen)
