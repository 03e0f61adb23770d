"""Score tests of all columns at once, and the greedy choice among those that pass."""

import numpy as np
from scipy.special import ndtri

from hqte._estimators.rank_score.arm import Rows
from hqte._estimators.rank_score.span import Span
from hqte._typing import Floats, Indices

# Columns that are looked at closely in one round; a further round finds the rest.
_SHORTLIST = 48
# Rounding leaves about this share of a column that lies in the span.
_NOTHING_NEW = 1e-10


def threshold(false_entries: float, n_columns: int) -> float:
    """The |t| that pure noise passes in ``false_entries`` columns, on average."""
    return float(-ndtri(false_entries / (2 * n_columns)))


def significant(
    rows: Rows, span: Span, norms: Floats, scores: Floats, thresholds: Floats, carriers: float = 0
) -> tuple[Indices, Floats]:
    """Columns outside the span that explain one of the (k, n) scores, and each one's |t|.

    ``norms`` are the columns' squared lengths. Once a column is chosen the others are judged by
    what they add to it. A column must be carried by over ``carriers`` rows.
    """
    n = len(rows.root)
    scores = span.remainder(scores * rows.root)
    weighted = scores * rows.root
    spread = np.sqrt(np.mean(weighted**2, axis=1) * n / max(n - len(span), 1))
    spread = np.maximum(spread, np.finfo(float).tiny)[:, None]
    scores, skew = scores / spread, np.mean((weighted / spread) ** 3, axis=1)[:, None]
    products = span.columns.cross(np.concatenate([scores, span.basis]))
    new = norms - np.einsum("kj,kj->j", products[len(scores) :], products[len(scores) :])
    strength = (np.abs(products[: len(scores)]) / thresholds[:, None]).max(axis=0)
    strength /= np.sqrt(np.where(new > _NOTHING_NEW * norms, new, np.inf))
    shortlist = (strength > 1).nonzero()[0]
    shortlist = shortlist[np.argsort(-strength[shortlist], kind="stable")[:_SHORTLIST]]

    chosen, statistics = [], []
    block = span.remainder(span.columns.take(shortlist))
    while len(shortlist):
        squares = block * block
        length = np.sqrt(np.maximum(squares.sum(axis=1), np.finfo(float).tiny))
        t = scores @ block.T / length
        # A skewed score on few rows passes a normal threshold too often (Cornish-Fisher).
        lean = np.sign(t) * skew * np.einsum("ji,ji->j", squares, block / length[:, None]) / length**2
        bar = thresholds[:, None] + np.maximum(lean, 0) * (thresholds[:, None] ** 2 - 1) / 6
        if rows.membership is not None or np.ptp(rows.root) > 0:
            for k, score in enumerate(scores):
                robust = np.linalg.norm(rows.totals(block * score), axis=1) / length
                t[k] /= np.maximum(robust, 1.0)
        strength = (np.abs(t) / bar).max(axis=0)
        strength[length**2 <= _NOTHING_NEW * norms[shortlist]] = 0.0
        if carriers:
            strength[length**4 <= carriers * np.einsum("ji,ji->j", squares, squares)] = 0.0
        best = strength.argmax()
        if strength[best] <= 1:
            break
        chosen.append(shortlist[best])
        statistics.append(strength[best] * thresholds[0])
        direction = block[best] / length[best]
        scores = scores - np.outer(scores @ direction, direction)
        strength[best] = 0.0
        shortlist, block = shortlist[strength > 1], block[strength > 1]
        block -= np.outer(block @ direction, direction)
    return np.array(chosen, np.intp), np.array(statistics)
