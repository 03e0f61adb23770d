"""Score tests of all columns at once, and the greedy choice among those that pass."""

import numpy as np
from scipy.special import ndtri

from hqte._arrays import sum_of_squares
from hqte._estimators.outcome.span import NOTHING_NEW, WIDELY_CARRIED, Span, Stacked
from hqte._estimators.outcome.standard import Stratum
from hqte._matrix import inner
from hqte._solvers import Sums, deflated_sums
from hqte._typing import Floats, Indices

# Columns that are looked at closely in one round; a further round finds the rest.
_SHORTLIST = 64
# A score is of size one, or else it is rounding.
_NO_SCORE = 1e-8
# However few the columns, each is tested at no more than this level.
_MOST_LENIENT = 0.1
# A column that a few rows dominate hands its coefficient to their outcomes. It is worth that
# only on clearly stronger evidence, which a skewed covariate that matters has.
_NARROW_MARGIN = 1.0


def threshold(false_entries: float, n_columns: int) -> float:
    """The |t| that pure noise passes in ``false_entries`` columns, on average."""
    return float(-ndtri(min(false_entries / n_columns, _MOST_LENIENT) / 2))


class Explained:
    """The products of a growing span's vectors with all columns. None is computed twice."""

    def __init__(self, within: Floats) -> None:
        self.within = within  # what absorbed groups leave of the columns' squared lengths
        self.products = np.empty((0, len(within)))

    def catch_up(self, span: Span, scores: Floats) -> Floats:
        """Add those of the new vectors, and return those of ``scores`` from the same pass."""
        new = span.basis.vectors[len(self.products) :]
        if len(new) > _SHORTLIST:  # copying so many would cost more than a pass of their own
            self.products = np.concatenate([self.products, span.columns.cross(new)])
            return span.columns.cross(scores)
        found = span.columns.cross(np.concatenate([scores, new]))
        self.products = np.concatenate([self.products, found[len(scores) :]])
        return found[: len(scores)]


def significant(
    span: Span | Stacked,
    norms: Floats,
    scores: Floats,
    thresholds: Floats,
    known: Floats | Explained | None = None,
) -> Indices:
    """Columns outside the span that explain one of the (k, n) scores.

    ``norms`` are the columns' squared lengths, and ``known`` is what the span leaves of them or
    what it explained when it was smaller. Once a column is chosen, the others are judged by what
    they add to it.
    """
    rows = span.rows
    scores = span.project_out(scores * rows.root)
    spread = np.linalg.norm(scores * rows.root, axis=1) / np.sqrt(
        max(len(rows.root) - len(span), 1)
    )
    scores /= np.maximum(spread, _NO_SCORE)[:, None]
    shortlist = _shortlist(span, norms, scores, thresholds, known)
    if not len(shortlist):
        return shortlist
    block, chosen = span.project_out(span.columns.take(shortlist)), []
    running, latest = np.arange(len(shortlist)), np.zeros(len(rows.root))
    products, pulls, weight = inner(scores, block), np.zeros(len(scores)), rows.root**2
    while len(running):
        sums = deflated_sums(block, running, latest, weight)
        products = products - np.outer(pulls, sums.along)
        is_new = sums.squares > NOTHING_NEW * norms[shortlist[running]]
        with np.errstate(divide="ignore", invalid="ignore"):
            margin = _margin(rows, block, running, sums, scores, products, thresholds)
        margin = np.where(is_new, margin, 0.0)
        best = margin.argmax()
        if margin[best] <= 0:
            break
        chosen.append(shortlist[running[best]])
        length = np.sqrt(sums.squares[best])
        latest, pulls = block[running[best]] / length, products[:, best] / length
        scores -= pulls[:, None] * latest
        margin[best] = 0.0
        running, products = running[margin > 0], products[:, margin > 0]
    return np.array(chosen, np.intp)


def _shortlist(
    span: Span | Stacked,
    norms: Floats,
    scores: Floats,
    thresholds: Floats,
    known: Floats | Explained | None,
) -> Indices:
    """The strongest columns that pass if rows are independent, from one pass over the design."""
    if isinstance(known, np.ndarray):
        pulls, new = span.columns.cross(scores), known
    else:
        assert isinstance(span, Span)
        explained = known or Explained(norms)
        pulls = explained.catch_up(span, scores)
        new = explained.within - sum_of_squares(explained.products.T)
    t = np.abs(pulls) / np.sqrt(np.where(new > NOTHING_NEW * norms, new, np.inf))
    margin = (t - thresholds[:, None]).max(axis=0)
    passing = (margin > 0).nonzero()[0]
    return passing[np.argsort(-margin[passing], kind="stable")[:_SHORTLIST]]


def _margin(
    rows: Stratum,
    block: Floats,
    running: Indices,
    sums: Sums,
    scores: Floats,
    products: Floats,
    thresholds: Floats,
) -> Floats:
    """By how much the best |t| of each ``running`` vector of the block exceeds its threshold."""
    # Heavily weighted rows, and those that a cluster repeats, are not new evidence.
    t = products / np.sqrt(np.maximum(sums.weighted_squares, sums.squares))
    carriers, repeats = sums.squares**2 / sums.fourths, np.ones((1, 1))
    if rows.clusters is not None:
        vectors = block[running]
        repeats = np.array([rows.design_effects(vectors * score) for score in scores])
        carriers /= rows.design_effects(vectors)
    t /= np.sqrt(repeats)
    # A skewed score on a skewed column passes a normal threshold too often (Cornish-Fisher).
    # With products of splines and a long-tailed outcome, such entries widen intervals by half.
    of_scores = _sum_of_cubes(scores * rows.root) / len(rows.root)
    skew = of_scores[:, None] * (sums.cubes / sums.squares**1.5)
    bar = thresholds[:, None] + _NARROW_MARGIN * (carriers < WIDELY_CARRIED)
    lean = np.maximum(np.sign(t) * skew * np.sqrt(repeats), 0)
    return (np.abs(t) - bar - lean * (bar**2 - 1) / 6).max(axis=0)


def _sum_of_cubes(vectors: Floats) -> Floats:
    return np.einsum("ji,ji,ji->j", vectors, vectors, vectors)
