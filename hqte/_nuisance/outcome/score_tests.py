"""Score tests of all columns at once, and the greedy choice among those that pass."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from hqte._matrix import inner
from hqte._nuisance.outcome.span import NOTHING_NEW, WIDELY_CARRIED, Found, Span, Stacked
from hqte._nuisance.outcome.standard import RowSet, Standardised
from hqte._solvers import Sums, deflated_sums
from hqte._util.arrays import NO_INDICES, Floats, Indices, sum_of_squares

# Columns that are looked at closely in one round; a further round finds the rest.
_SHORTLIST = 64
# Where their lengths are guessed, this many times as many are read, from a bar that much lower.
_SLACK = 1.1
# A score is of size one, or else it is rounding.
_NO_SCORE = 1e-8
# Of columns that tie to so many digits, as age and year of birth do, every arm takes the first.
_DIGITS = 4
# Fewer columns are tested as if they were this many, so that one more changes no critical value.
FEWEST_RIVALS = 64
# A column that a few rows dominate hands its coefficient to their outcomes. It is worth that
# only on clearly stronger evidence, which a skewed covariate that matters has.
_NARROW_MARGIN = 1.0
# Strong columns hide weak ones, so selection takes rounds; it has usually ended after three.
ROUNDS = 8
# A likelihood takes at most one column for this many of its events.
EVENTS_PER_COLUMN = 5


def threshold(false_entries: float, n_columns: int) -> float:
    """The |t| that pure noise passes in ``false_entries`` columns, on average."""
    return float(-ndtri(false_entries / max(n_columns, FEWEST_RIVALS) / 2))


class Explained:
    """The products of a growing span's vectors with all columns. None is computed twice.

    ``left`` is the columns' squared lengths. If the first vectors are ``skipped``, it is a
    guess at what those leave.
    """

    def __init__(self, left: Floats, skipped: int = 0) -> None:
        self._left = left
        self.skipped = skipped
        self.products = np.empty((0, len(left)))

    @property
    def unexplained(self) -> Floats:
        return self._left - sum_of_squares(self.products.T)

    def catch_up(self, span: Span, scores: Floats) -> Floats:
        """Add those of the new vectors, and return those of ``scores`` from the same pass."""
        new = span.basis.vectors[self.skipped + len(self.products) :]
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
) -> Found:
    """Columns outside the span that explain one of the (k, n) scores.

    ``norms`` are the columns' squared lengths, and ``known`` is what the span leaves of them or
    what it explained when it was smaller. Once a column is chosen, the others are judged by what
    they add to it.
    """
    rows = span.rows
    scores = span.project_out(scores * rows.root)
    weight = rows.root**2
    spread = np.sqrt(scores**2 @ weight / max(len(weight) - len(span), 1))
    scores /= np.maximum(spread, _NO_SCORE)[:, None]
    shortlist, block = _shortlist(span, norms, scores, thresholds, known)
    if not len(shortlist):
        return Found(shortlist, [], np.empty(0))
    chosen = []
    running = np.arange(len(shortlist))
    latest = np.zeros(len(rows.root))
    products = inner(scores, block)
    pulls = np.zeros(len(scores))
    while len(running):
        sums = deflated_sums(block, running, latest, weight)
        products = products - pulls[:, None] * sums.along
        is_new = sums.squares > NOTHING_NEW * norms[shortlist[running]]
        with np.errstate(divide="ignore", invalid="ignore"):
            margin = _margin(rows, block, running, sums, scores, products, thresholds)
        margin = np.where(is_new, margin, 0.0)
        best = margin.round(_DIGITS).argmax()
        if margin[best] <= 0:
            break
        chosen.append(running[best])
        length = np.sqrt(sums.squares[best])
        latest = block[running[best]] / length
        pulls = products[:, best] / length
        scores -= pulls[:, None] * latest
        margin[best] = 0.0
        running = running[margin > 0]
        products = products[:, margin > 0]
    return Found(shortlist[chosen], [block[j] for j in chosen], norms[shortlist[chosen]])


def _shortlist(
    span: Span | Stacked,
    norms: Floats,
    scores: Floats,
    thresholds: Floats,
    known: Floats | Explained | None,
) -> tuple[Indices, Floats]:
    """The strongest columns that pass if rows are independent, and what the span leaves of them."""
    slack = 1.0
    if isinstance(known, np.ndarray):
        pulls = span.columns.cross(scores)
        new = known
    else:
        assert isinstance(span, Span)
        explained = known or Explained(norms)
        pulls = explained.catch_up(span, scores)
        new = explained.unexplained
        slack = _SLACK if explained.skipped else slack

    def strongest(pulls: Floats, new: Floats, norms: Floats, slack: float) -> Indices:
        t = np.abs(pulls) / np.sqrt(np.where(new > NOTHING_NEW * norms, new, np.inf))
        margin = (t - thresholds[:, None] / slack).max(axis=0)
        passing = (margin > 0).nonzero()[0]
        order = np.argsort(-margin[passing].round(_DIGITS), kind="stable")
        return passing[order[: int(slack * _SHORTLIST)]]

    found = strongest(pulls, new, norms, slack)
    block = span.project_out(span.columns.take(found)) if len(found) else scores[:0]
    if slack == 1:
        return found, block
    passing = strongest(pulls[:, found], sum_of_squares(block), norms[found], 1.0)
    return found[passing], block[passing]


def _margin(
    rows: RowSet,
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
    carriers = sums.squares**2 / sums.fourths
    # A skewed score on a skewed column passes a normal threshold too often (Cornish-Fisher).
    # With products of splines and a long-tailed outcome, such entries widen intervals by half.
    of_scores = _sum_of_cubes(scores * rows.root) / len(rows.root)
    skew = of_scores[:, None] * (sums.cubes / sums.squares**1.5)
    if rows.clusters is not None:
        vectors = block[running]
        repeats = np.sqrt([rows.design_effects(vectors * score) for score in scores])
        t = t / repeats
        skew = skew * repeats
        carriers = carriers / rows.design_effects(vectors)
    bar = thresholds[:, None] + _NARROW_MARGIN * (carriers < WIDELY_CARRIED)
    skewed = np.maximum(np.sign(t) * skew, 0)
    return (np.abs(t) - bar - skewed * (bar**2 - 1) / 6).max(axis=0)


def _sum_of_cubes(vectors: Floats) -> Floats:
    return np.einsum("ji,ji,ji->j", vectors, vectors, vectors)


class ForwardSelection:
    """Admits column j if ``|sum_i x_ij s_i|`` is large, in any arm or in all together.

    Columns and scores s are both free of the constant and of the columns chosen so far. Noise lets
    in ``false_entries`` columns on average.
    """

    def __init__(self, data: Standardised, false_entries: float, limit: int) -> None:
        self.columns = NO_INDICES
        self._threshold = np.array([threshold(false_entries, len(data.units.scale))])
        self._limit = limit
        self._spans = [Span.of_constant(rows, rows.columns) for rows in (data.everyone, *data.arms)]
        self._norms = [span.columns.squared_norms() for span in self._spans]

    def grow(self, scores: Sequence[Floats]) -> bool:
        """Test against each arm's scores, and say whether any column has entered."""
        tested = [np.concatenate(scores), *scores]
        found = [
            significant(span, norms, own[None], self._threshold).positions
            for span, norms, own in zip(self._spans, self._norms, tested, strict=True)
        ]
        return self.add(np.concatenate(found))

    def add(self, columns: Indices) -> bool:
        """Take these columns, as far as they bring something new and there is room."""
        everyone = self._spans[0].extended(columns, limit=1 + self._limit)
        new = everyone.positions[len(self.columns) :]
        self.columns = everyone.positions
        self._spans = [everyone, *(span.extended(new) for span in self._spans[1:])]
        return len(new) > 0

    def values(self, arm: int) -> Floats:
        """An arm's rows in the chosen columns, in standard units; (k, n)."""
        rows = self._spans[1 + arm].rows
        return rows.columns.take(self.columns) / rows.root
