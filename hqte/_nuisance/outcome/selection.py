"""Select: the columns that move an arm's outcome, as a whole or in either tail."""

from dataclasses import dataclass

import numpy as np

from hqte._matrix import Basis
from hqte._nuisance.outcome.score_tests import Explained, significant, threshold
from hqte._nuisance.outcome.span import Span, Stacked
from hqte._nuisance.outcome.standard import Arm, RowSet
from hqte._solvers import fit_quantile, fit_smooth_quantile, near_median
from hqte._util.arrays import Floats, Indices
from hqte._util.progress import stage

# Noise columns let in per arm, on average. Each makes the residuals look smaller than they are.
FALSE_ENTRIES = 0.2
# A noise column that both arms fit does their difference little harm, and a missed confounder
# does much; so the joint search is lenient.
FALSE_JOINT_ENTRIES = 3.0
# The tails are the outer fifths. Their tests are stricter, and add half as many false entries.
_TAIL = 0.2
_TAIL_MARGIN = 0.4
# Strong columns hide weak ones, so selection takes rounds; it has usually ended after four.
_ROUNDS = 12
# With more columns per row than this, the fit's own noise would swamp the residuals.
LARGEST_SHARE = 0.25
# Half-width of the median fit's kernel in typical residuals: near Huber's usual constant.
_CENTRE_WIDTH = 2.0
# A residual counts as at most this many typical sizes, which tames heavy tails.
CLIP = 3.0
# Residuals are in units of the outcome's spread; those that agree to this many digits are tied.
_DIGITS = 10
_NOTHING = 10.0**-_DIGITS
# The median fit only sets that width. With this many rows for each column, one that is near it
# gives the same width to three or four digits; it stands in where n s^2 is this large.
_MANY_ROWS_EACH = 50
_COSTLY = 10**8


@dataclass(frozen=True)
class Centre:
    """An arm's fit at the median."""

    span: Span
    residual: Floats  # times the row's precision
    converged: bool


def entry_threshold(arm: Arm) -> float:
    """The |t| at which a column enters."""
    if arm.tuning.lam is not None:
        return float(arm.tuning.lam)
    return threshold(FALSE_ENTRIES, arm.columns.shape[1])


def select(arm: Arm, precision: Floats, span: Span, norms: Floats, explained: Explained) -> Centre:
    """Grow the span, and what it has ``explained``, until no column explains the ranks left."""
    bar = entry_threshold(arm)
    thresholds = bar + np.array([0, _TAIL_MARGIN, _TAIL_MARGIN, _TAIL_MARGIN])
    centre = fit_centre(arm, precision, span)
    for _ in range(_ROUNDS):
        stage("selecting columns")
        scores = _rank_scores(centre.residual, arm.root**2)
        if not arm.has_intercept:
            # Ranks are blind to the level, so columns that add up to a constant are sought too.
            scores = np.vstack([scores, precision])
        span = span.admitting(
            significant(span, norms, scores, thresholds[: len(scores)], explained),
            limit=LARGEST_SHARE * len(arm.y),
        )
        if len(span) == len(centre.span):
            break
        centre = fit_centre(arm, precision, span)
    return centre


def select_jointly(
    everyone: RowSet, centres: list[Centre], norms: Floats, unexplained: Floats
) -> Indices:
    """Columns that move all arms' outcomes alike, too weakly for one to tell alone."""
    stage("selecting columns for all arms")
    joint = Stacked(everyone, [centre.span for centre in centres])
    stops = np.cumsum([len(centre.residual) for centre in centres])
    weights = np.split(everyone.root**2, stops[:-1])
    ranks = [_rank_scores(c.residual, w)[:1] for c, w in zip(centres, weights, strict=True)]
    bar = threshold(FALSE_JOINT_ENTRIES, len(norms))
    return significant(joint, norms, np.hstack(ranks), np.array([bar]), unexplained).positions


def fit_centre(arm: Arm, precision: Floats, span: Span) -> Centre:
    """Start from a median fit, which needs no bandwidth, and polish it."""
    residual, converged = _median_fit(arm, span.basis, arm.y * precision * arm.root)
    return polish_centre(arm, precision, span, Centre(span, residual / arm.root, converged))


def _median_fit(arm: Arm, basis: Basis, y: Floats) -> tuple[Floats, bool]:
    """Its residuals, and whether it converged."""
    n = len(y)
    s = len(basis)
    if n >= _MANY_ROWS_EACH * s and n * s * s > _COSTLY:
        start = basis.project_out(y.copy())
        if (residual := near_median(basis, start, arm.root)) is not None:
            return residual, True
    if (arm.root == 1).all():
        exact = fit_quantile(basis.vectors.T, y, 0.5, gram=np.eye(s), maxiter=arm.maxiter)
    else:
        exact = fit_quantile(basis.vectors.T, y, 0.5, weights=arm.root, maxiter=arm.maxiter)
    return y - basis.combination(exact.coef), exact.converged


def polish_centre(arm: Arm, precision: Floats, span: Span, start: Centre) -> Centre:
    """Smooth the median fit with a wide kernel, which makes it efficient and unique."""
    width = np.maximum(_CENTRE_WIDTH * typical_size(start.residual), arm.rounding * precision)
    residual = (start.residual * arm.root)[None]
    width = (width * arm.root)[None]
    fit = fit_smooth_quantile(span.basis, residual, np.array([0.5]), width, arm.root, arm.maxiter)
    return Centre(span, fit.residual[0] / arm.root, start.converged and fit.converged[0])


def clipped(residual: Floats, sizes: float = CLIP) -> Floats:
    """Huber's score: the residuals, cut off at a few typical sizes."""
    limit = sizes * typical_size(residual)
    return np.clip(residual, -limit, limit)


def typical_size(residual: Floats) -> float:
    """A positive mean absolute value, which the largest tenth cannot sway."""
    return float(typical_sizes(residual))


def typical_sizes(residuals: Floats) -> Floats:
    """That of each row of (k, n) residuals; (k,)."""
    size = np.abs(residuals)
    n = residuals.shape[-1]
    size.partition(cut := 9 * n // 10)
    clipped = (size[..., :cut].sum(axis=-1) + (n - cut) * size[..., cut]) / n
    if (clipped > _NOTHING).all():
        return clipped
    return np.where(clipped > _NOTHING, clipped, size.mean(axis=-1).clip(_NOTHING))


def _rank_scores(residual: Floats, weight: Floats) -> Floats:
    """Centred scores, (3, n): the rank score averaged over all levels, and over each tail."""
    order = residual.argsort()
    ordered = residual[order].round(_DIGITS)
    share = weight / weight.sum()
    below = np.zeros(len(order) + 1)
    share[order].cumsum(out=below[1:])
    scores = np.empty((3, len(order)))
    # Tied rows share the middle of their ranks.
    ends = below[ordered.searchsorted(ordered)] + below[ordered.searchsorted(ordered, "right")]
    scores[0, order] = ends / 2
    np.minimum(scores[0], _TAIL, out=scores[1])
    np.maximum(scores[0], 1 - _TAIL, out=scores[2])
    return scores - (scores @ share)[:, None]
